"""Notice columns of the data that were made from others by hand: squares, products and dummies.

A formula cannot know of such a tie, so an effect would move one column and hold the other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import Array, squares
from ..support.messages import listing, warn
from .variable_design import VariableDesign

_ENOUGH_ROWS = 20_000
_ROWS_FOR_CURVES = 200
_FEWEST_VALUES = 6  # with fewer, a cubic and a logarithm pass through anything
_ROUNDING = 1e-5  # covers single precision, in which such columns often come


class _Column(NamedTuple):
    variable: str
    values: Array
    is_level: bool  # a dummy that stands for one level of a factor

    @property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())


def warn_of_ties(variables: VariableDesign, names: list[str], is_linear: bool) -> None:
    """Of those that bear on the effects of the variables `names`."""
    columns = list(_columns(variables))
    if len(columns) < 2:
        return
    found = {**dict(_curves(columns)), **dict(_products(columns, is_linear))}
    if ties := [text for tied, text in found.items() if tied & {*names}]:
        warn(
            f"Some columns seem to be computed from others: {listing(ties)}. An effect moves one "
            "and holds the others fixed, so is not the whole effect. Write the terms in the "
            "formula instead, as in I(x**2), log(x), a:b, or a factor in place of its dummies."
        )


def _columns(variables: VariableDesign) -> Iterator[_Column]:
    rows = slice(None, None, max(1, len(variables.block) // _ENOUGH_ROWS))
    for name, values in variables.values.items():
        if name in variables.unchangeable:
            continue
        if isinstance(values, pd.Categorical):
            codes = values.codes[rows]
            yield from (_Column(name, 1.0 * (codes == k), True) for k in np.unique(codes)[1:])
        elif np.isfinite(own := values[rows]).all() and np.ptp(own) > 0:
            yield _Column(name, np.asarray(own, float), False)


def _standardised(values: Array) -> Array:
    """Columns (n, k), centred and of unit length."""
    centred = values - values.mean(axis=0)
    return centred / np.maximum(np.sqrt(squares(centred.T)), 1e-300)


def _curves(columns: list[_Column]) -> Iterator[tuple[frozenset[str], str]]:
    if len(numbers := [own for own in columns if not own.is_level]) < 2:
        return
    rows = slice(None, None, max(1, len(numbers[0].values) // _ROWS_FOR_CURVES))
    unit = _standardised(np.column_stack([own.values[rows] for own in numbers]))
    for name, x, _ in numbers:
        if len(np.unique(x[rows])) >= _FEWEST_VALUES:
            for k in np.flatnonzero(_are_functions_of(x[rows], unit)):
                yield frozenset({name, numbers[k].variable}), f"{numbers[k].variable} from {name}"


def _products(columns: list[_Column], is_linear: bool) -> Iterator[tuple[frozenset[str], str]]:
    """A product a b is among the columns if it is orthogonal to all that they leave unexplained."""
    unit = _standardised(np.column_stack([own.values for own in columns]))
    size, width = unit.shape
    if size < width + _FEWEST_VALUES:
        return
    noise = _standardised(np.random.default_rng(0).standard_normal((size, 2)))
    noise = _standardised(noise - unit @ np.linalg.lstsq(unit, noise, rcond=1e-9)[0])
    lengths = np.sqrt((unit**2).T @ unit**2 / size)
    is_spanned = np.all([np.abs((unit.T * own) @ unit) < _ROUNDING * lengths for own in noise.T], 0)
    is_common = [np.count_nonzero(c.values != np.median(c.values)) > 1 for c in columns]
    exclusive: set[str] = set()
    for i, j in zip(
        *np.nonzero(np.triu(is_spanned & np.outer(is_common, is_common), 1)), strict=True
    ):
        a, b = columns[i], columns[j]
        pair = frozenset({a.variable, b.variable})
        if len(pair) == 1:
            continue
        product = _standardised((unit[:, i] * unit[:, j])[:, None])
        own = unit[:, [i, j]]
        if squares((product - own @ np.linalg.lstsq(own, product)[0]).T) > _ROUNDING**2:
            parts = np.abs(np.linalg.lstsq(unit, product, rcond=1e-9)[0][:, 0]) > 1e-3
            if made := {columns[k].variable for k in np.flatnonzero(parts)} - pair:
                yield (
                    pair | made,
                    f"{' and '.join(sorted(made))} from {a.variable} times {b.variable}",
                )
        elif a.is_binary and b.is_binary and not (a.values * b.values).any():
            exclusive |= pair if not (a.is_level or b.is_level) else set()
        elif not (a.is_level and b.is_level) and (_is_zero_where(a, b) or _is_zero_where(b, a)):
            yield pair, f"{a.variable} and {b.variable}, one of which sets the other to 0"
    dummies = [own for own in columns if own.variable in exclusive]
    # A linear mean makes a dummy's effect its difference from the rows that have none, if any do.
    if dummies and not (is_linear and np.sum([own.values for own in dummies], axis=0).min() == 0):
        names = ", ".join(own.variable for own in dummies)
        yield frozenset(exclusive), f"the dummies {names}, which exclude each other"


def _is_zero_where(column: _Column, flag: _Column) -> bool:
    """As a product is, where one of its factors is a dummy."""
    return flag.is_binary and not all(column.values[flag.values == k].any() for k in (0, 1))


def _are_functions_of(x: Array, columns: Array) -> Array:
    """Which are curves in x, of powers and a logarithm. Straight lines are mere collinearity."""
    z = (x - x.mean()) / x.std()
    basis = np.column_stack([z**0, z, z**2, z**3, *([np.log(x)] if x.min() > 0 else [])])
    explained = (np.linalg.qr(basis)[0].T @ columns) ** 2
    return (1 - explained.sum(axis=0) < _ROUNDING**2) & (1 - explained[1] > _ROUNDING**2)
