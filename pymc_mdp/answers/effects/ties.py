"""Notice columns of the data that were made from others by hand: squares, products and dummies.

A formula cannot know of such a tie, so an effect would move one column and hold the other.
A sample of the rows can only rule a tie out; what it leaves is decided on all of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.linalg import Array, squares
from ...inputs.formula.frozen import probe_rows
from ...support.messages import listing, warn
from .variable_design import VariableDesign

_ROWS_FOR_PRODUCTS = 20_000
_ROWS_FOR_CURVES = 200
_FEWEST_VALUES = 6  # with fewer, a cubic and a logarithm pass through anything
_ROUNDING = 1e-5  # covers single precision, in which such columns often come


class _Regressor(NamedTuple):
    variable: str
    values: Array
    is_level: bool  # a dummy that stands for one level of a factor

    @property
    def is_binary(self) -> bool:
        return all(((part == 0) | (part == 1)).all() for part in (self.values[:64], self.values))


class _Tie(NamedTuple):
    variables: frozenset[str]
    text: str
    is_computed: bool = True  # a pattern of zeros may also come about by nature, or by chance


def warn_of_ties(variables: VariableDesign, names: list[str], is_linear: bool) -> None:
    """Of those that bear on the effects of the variables `names`."""
    columns = list(_columns(variables))
    if len(columns) < 2:
        return
    found = [*_curves(columns), *_products(columns, is_linear)]
    found = [tie for tie in found if tie.variables & {*names}]
    computed = {tie.variables: tie.text for tie in found if tie.is_computed}
    if ties := list(computed.values()):
        warn(
            f"Some columns seem to be computed from others: {listing(ties)}. An effect moves one "
            "and holds the others fixed, so is not the whole effect. Write the terms in the "
            "formula instead, as in I(x**2), log(x), a:b, or a factor in place of its dummies."
        )
    zeros = [tie.text for tie in found if not any(tie.variables <= tied for tied in computed)]
    if zeros:
        warn(
            f"In the fitted rows, {listing(dict.fromkeys(zeros))}. An effect moves one and holds "
            "the others fixed, so averages over rows unlike any of those. If the columns are a "
            "product or a factor's dummies, write a:b or the factor in the formula instead."
        )


def _columns(variables: VariableDesign) -> Iterator[_Regressor]:
    for name, values in variables.values.items():
        if name in variables.unchangeable:
            continue
        if isinstance(values, pd.Categorical):
            codes = values.codes
            yield from (_Regressor(name, codes == k, True) for k in np.sort(pd.unique(codes))[1:])
        elif 0 < np.ptp(values) < np.inf:
            yield _Regressor(name, np.asarray(values, float), False)


def _standardised(values: Array) -> Array:
    """Columns (n, k), centred and of unit length."""
    centred = values - values.mean(axis=0)
    return centred / np.maximum(np.sqrt(squares(centred.T)), 1e-300)


def _curves(columns: list[_Regressor]) -> Iterator[_Tie]:
    numbers = [column for column in columns if not column.is_binary]
    if len(numbers) < 2:
        return
    rows = probe_rows(len(numbers[0].values), _ROWS_FOR_CURVES)
    sample = np.column_stack([column.values[rows] for column in numbers])
    for j, (name, x, _) in enumerate(numbers):
        ends = [x.argmin(), x.argmax()]
        some = np.vstack([sample, np.array([column.values[ends] for column in numbers]).T])
        is_suspect = _follow_a_curve(some[:, j], _standardised(some)) | (np.ptp(some, axis=0) == 0)
        suspects = [numbers[k] for k in np.flatnonzero(is_suspect) if k != j]
        if suspects and len(distinct := np.unique(x)) >= _FEWEST_VALUES:
            whole = _standardised(np.array([column.values for column in suspects]).T)
            is_line = 1 - (_standardised(x[:, None]).T @ whole)[0] ** 2 <= _ROUNDING**2
            for k in np.flatnonzero(_follow_a_curve(x, whole, distinct) & ~is_line):
                made = suspects[k].variable
                yield _Tie(frozenset({name, made}), f"{made} from {name}")


def _spanned_products(columns: list[_Regressor], rows: Array | slice) -> tuple[Array, Array]:
    """The standardised columns (n, k), and which products of two variables they span (k, k).

    A product is among the columns if it is orthogonal to all that they leave unexplained.
    """
    unit = _standardised(np.array([column.values[rows] for column in columns], float).T)
    noise = _standardised(np.random.default_rng(0).standard_normal((len(unit), 2)))
    noise = _standardised(_unexplained(noise, unit))
    squared = unit**2
    slack = _ROUNDING * np.sqrt(squared.T @ squared / len(unit))
    is_spanned = np.all([np.abs((unit.T * each) @ unit) <= slack for each in noise.T], axis=0)
    owners = pd.factorize(np.array([column.variable for column in columns]))[0]
    return unit, is_spanned & (owners[:, None] < owners)


def _products(columns: list[_Regressor], is_linear: bool) -> Iterator[_Tie]:
    size = len(columns[0].values)
    if size < len(columns) + _FEWEST_VALUES:
        return
    unit, is_spanned = _spanned_products(columns, probe_rows(size, _ROWS_FOR_PRODUCTS))
    if len(unit) < size and is_spanned.any():
        unit, is_spanned = _spanned_products(columns, slice(None))
    is_common = (unit != np.median(unit[:3], axis=0)).sum(axis=0) > 1
    exclusive: set[str] = set()
    for i, j in zip(*np.nonzero(is_spanned & np.outer(is_common, is_common)), strict=True):
        a, b = columns[i], columns[j]
        pair = frozenset({a.variable, b.variable})
        product = _standardised((unit[:, i] * unit[:, j])[:, None])
        both = unit[:, [i, j]]
        if squares((product - both @ np.linalg.lstsq(both, product)[0]).T) > _ROUNDING**2:
            parts = np.abs(np.linalg.lstsq(unit, product, rcond=1e-9)[0][:, 0]) > 1e-3
            if made := {columns[k].variable for k in np.flatnonzero(parts)} - pair:
                yield _Tie(
                    pair | made,
                    f"{' and '.join(sorted(made))} from {a.variable} times {b.variable}",
                )
        elif a.is_binary and b.is_binary and not (a.values * b.values).any():
            exclusive |= pair if not (a.is_level or b.is_level) else set()
        elif not (a.is_level and b.is_level) and (text := _zeros(a, b) or _zeros(b, a)):
            yield _Tie(pair, text, is_computed=False)
    dummies = [dummy for dummy in columns if dummy.variable in exclusive]
    # A linear mean makes a dummy's effect its difference from the rows that have none, if any do.
    if dummies and not (
        is_linear and np.sum([dummy.values for dummy in dummies], axis=0).min() == 0
    ):
        names = ", ".join(dummy.variable for dummy in dummies)
        text = f"some of the dummies {names} exclude each other"
        yield _Tie(frozenset(exclusive), text, is_computed=False)


def _unexplained(values: Array, unit: Array) -> Array:
    """The residuals of values (n, m) on standardised columns (n, k)."""
    gram = unit.T @ unit
    if np.linalg.eigvalsh(gram)[0] > _ROUNDING:  # the normal equations keep enough digits
        return values - unit @ np.linalg.solve(gram, unit.T @ values)
    return values - unit @ np.linalg.lstsq(unit, values, rcond=1e-9)[0]


def _zeros(column: _Regressor, flag: _Regressor) -> str | None:
    """Where the column is always zero, as a product is if one of its factors is a dummy."""
    for k in (0, 1) if flag.is_binary else ():
        if not column.values[flag.values == k].any():
            where = "at some of its levels" if flag.is_level else k
            what = "lacks a level" if column.is_level else "is 0"
            return f"{column.variable} {what} wherever {flag.variable} is {where}"
    return None


def _follow_a_curve(x: Array, columns: Array, distinct: Array | None = None) -> Array:
    """Which standardised columns (n, k) lie on a curve or a line in x (n,).

    Given the `distinct` values of x, curves that would pass through any so few are not tried.
    """
    z = (x - x.mean()) / x.std()
    powers = np.polynomial.polynomial.polyvander(z, 4).T
    cubic = [*powers[:4], *([np.log(x)] if x.min() > 0 else [])]
    with np.errstate(all="ignore"):
        others = [np.log1p(x), np.arcsinh(x), 1 / x]
    bases = [cubic, *([*powers[:2], curve] for curve in others if np.isfinite(curve).all())]
    if distinct is None or len(distinct) > _FEWEST_VALUES:
        bases.append([*powers])
    explained = (squares(columns.T @ np.linalg.qr(np.array(basis).T)[0]) for basis in bases)
    is_curve = np.any([1 - share < _ROUNDING**2 for share in explained], axis=0)
    return is_curve | _are_hinges(z, columns, 1 if distinct is None else 3)


def _are_hinges(z: Array, columns: Array, fewest_beyond: int) -> Array:
    """Flat up to some value and straight beyond it, as the time since an interruption is."""
    is_hinge = np.zeros(columns.shape[1], bool)
    for along in (z, -z):
        is_flat = columns == columns[along.argmin()]
        knots = np.where(is_flat, along[:, None], -np.inf).max(axis=0)
        is_split = (is_flat == (along[:, None] <= knots)).all(axis=0)
        is_split &= np.unique(along)[-fewest_beyond] > knots  # two values always lie on a line
        beyond, y = ~is_flat[:, is_split], columns[:, is_split]
        x, y = (
            beyond * (v - (beyond * v).sum(axis=0) / beyond.sum(axis=0))
            for v in (along[:, None], y - y[along.argmax()])
        )
        both = squares(x.T) * squares(y.T)
        is_straight = both - (x * y).sum(axis=0) ** 2 <= _ROUNDING**2 * both
        is_hinge[is_split] |= is_straight & ((both > 0) | (fewest_beyond == 1))  # else a step
    return is_hinge
