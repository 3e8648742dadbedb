"""Where a curve is evaluated: a fit's variables, the values to hold them at, and `by=`.

A change is a contrast of the slopes alone, so its interval is exact. That of a level would leave
out the uncertainty of the effects.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..answers.effects.variable_design import plain_variables
from ..answers.estimability import is_absorbed
from ..core.linalg import Array
from ..inputs.column_types import Column
from ..inputs.encoder import Encoder
from ..inputs.new_rows import Causes, bambi_coding, encode_new, encode_what_can_be, refuse_uncoded
from ..results.result import Result
from ..sampled.term_labels import factors_of, variables_in
from ..support.messages import listing, unknown_name
from ..support.options import is_number


class Points(NamedTuple):
    contrasts: Array  # (points, K)
    offset: Array  # (points,)
    unseen: Causes


@dataclass(frozen=True)
class FittedVariables:
    result: Result
    encoder: Encoder  # one that can code new rows

    @cached_property
    def columns(self) -> dict[str, Column]:
        """Factors are categorical, even where their levels are numbers."""
        block = self.result.block  # it explains itself if the rows are gone
        if self.encoder.bambi_formula is not None:
            frame = bambi_coding(self.encoder).variables
            return {name: as_variable(frame[name]) for name in frame}
        return (
            self._formula_variables()
            if self.encoder.formula
            else plain_variables(self.encoder, block)
        )

    def is_absorbed(self, name: str) -> bool:
        return is_absorbed(name, self.columns.get(name), self.encoder, self.result.block)

    def typical(self, name: str) -> Any:
        """A design's column is held at its mean; a formula's variable at a value that it takes."""
        column, counts = self.columns[name], self.result.block.counts
        if self.encoder.has_formula or isinstance(column, pd.Categorical):
            return typical_value(column, counts)
        return np.average(column, weights=counts)

    @cached_property
    def given_offset(self) -> float | None:
        """The typical value of `fit`'s argument; a formula's offset() follows its variables."""
        block = self.result.block
        if not self.encoder.has_offset_argument or block.offset is None:
            return None
        from_formula: Array | float = 0.0
        if self.encoder.has_formula and self.columns:
            from_formula = encode_new(self.encoder, self.columns, "the fitted rows").offset
        return float(typical_value(block.offset - from_formula, block.counts))

    def contrasts_at(self, frame: pd.DataFrame, averaged: list[str]) -> tuple[Array, Array]:
        """Of the coefficients, and the offset."""
        return self.points_at(frame, averaged)[:2]

    def points_at(self, frame: pd.DataFrame, averaged: list[str]) -> Points:
        """The `averaged` factors have their levels' shares."""
        rows = encode_what_can_be(self.encoder, frame.assign(**self._stand_ins), "the grid")
        refuse_uncoded(rows.uncoded, rows.labels, "the grid")
        block = self.result.block
        for name in averaged:
            positions = np.isin(self.encoder.covariates, self.encoder.terms[name])
            rows.X[:, positions] = np.average(block.X[:, positions], axis=0, weights=block.counts)
        offset = rows.offset + (self.given_offset or 0.0)
        return Points(self.result.with_intercept(rows.X), offset, rows.unseen)

    def partners_of(self, name: str) -> list[str]:
        """The variables that share a term with this one."""
        if self.encoder.bambi_formula is None:
            terms = list(self.encoder.term_variables().values())
        else:
            terms = [set().union(*map(variables_in, factors_of(c))) for c in self.encoder.terms]
        shared = set().union(*(variables for variables in terms if name in variables))
        return [other for other in self.columns if other in shared and other != name]

    def _formula_variables(self) -> dict[str, Column]:
        stored, encoder = self.result.formula_inputs(), self.encoder
        if absent := [name for name in encoder.inputs if name not in stored]:
            raise ValueError(
                f"The result does not keep the values of {listing(absent)}. Add the terms that use "
                "them to the data as columns and fit again, or draw the curve from predict."
            )
        assert encoder.formula is not None
        for factor in encoder.formula.factors:
            name = factor.column or factor.declared_column
            is_factor = factor.label in encoder.levels and name in stored
            if name and is_factor and not isinstance(stored[name], pd.Categorical):
                stored[name] = pd.Categorical(stored[name])
        return stored

    @cached_property
    def _stand_ins(self) -> dict[str, Any]:
        """For a design's inputs that are constant, or absorbed and so cancel from a change."""
        levels, constants = self.encoder.levels, self.encoder.constants
        absent = [] if self.encoder.has_formula else {*self.encoder.inputs} - {*self.columns}
        return {k: levels[k][0] if k in levels else constants.get(k, 0.0) for k in absent}


def as_variable(column: pd.Series) -> Column:
    return column.to_numpy() if column.dtype.kind in "iuf" else pd.Categorical(column)


def typical_value(column: Column, counts: Array | None) -> Any:
    """The most common level, or the median."""
    if isinstance(column, pd.Categorical):
        return column.categories[np.bincount(column.codes.astype(int) + 1, counts)[1:].argmax()]
    return quantile_taken(column, 0.5, counts)


def quantile_taken(column: Array, share: float, counts: Array | None) -> Any:
    """A value that the column takes, as one between two might be of no use to a formula."""
    order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))]  # NaN sorts last
    reached = np.arange(1, len(order) + 1) if counts is None else counts[order].cumsum()
    return column[order[np.searchsorted(reached, int(share * reached[-1]), side="right")]]


_MOST_GROUPS = 8
_MOST_DISTINCT_NUMBERS = 5  # with more, a numeric variable is shown at three quantiles
_QUANTILES = 0.1, 0.5, 0.9


@dataclass(frozen=True)
class CurveGroup:
    setting: dict[str, Any]  # the variable and its value; empty without `by`
    rows: Array  # a mask
    is_exact: bool = True  # whether those rows have this very value, or only lie nearest to it


def groups_by(variables: FittedVariables, by: Any, x: str) -> list[CurveGroup]:
    if by is None:
        return [CurveGroup({}, np.ones(len(variables.columns[x]), bool))]
    name, values = _name_and_values(by)
    if name not in variables.columns:
        if name in (*variables.encoder.effect_labels, *variables.encoder.absorbed):
            raise ValueError(
                f"by={name!r} is absorbed and interacts with nothing, so all its curves would be "
                "the same. Leave it out."
            )
        raise unknown_name("covariate", name, variables.columns)
    if name == x:
        raise ValueError(f"{name!r} is both x and by. Name another covariate in one of them.")
    column = variables.columns[name]
    if values is None:
        values = _default_values(column, variables.result.block.counts)
    if not 0 < len(values) <= _MOST_GROUPS:
        raise ValueError(
            f"by={name!r} gives {len(values)} curves, and 1 to {_MOST_GROUPS} can be told apart. "
            f"Choose among its values, as in by={{{name!r}: [...]}}."
        )
    if isinstance(column, pd.Categorical):
        return _by_level(name, column, values)
    if not all(is_number(value) and np.isfinite(value) for value in values):
        raise TypeError(f"{name!r} is numeric, so by needs finite numbers, not {listing(values)}.")
    distinct = np.unique(column[~np.isnan(column)])
    if len(distinct) <= _MOST_DISTINCT_NUMBERS and np.isin(values, distinct).all():
        return [CurveGroup({name: value}, column == value) for value in values]
    nearest = np.abs(column[:, None] - np.array(values, float)).argmin(axis=1)
    nearest[np.isnan(column)] = -1
    return [
        CurveGroup({name: value}, nearest == k, is_exact=False) for k, value in enumerate(values)
    ]


def _name_and_values(by: Any) -> tuple[str, list[Any] | None]:
    if isinstance(by, str):
        return by, None
    if not (isinstance(by, Mapping) and len(by) == 1):
        raise TypeError("by must be one covariate's name, or a dict such as {'age': [30, 60]}.")
    ((name, values),) = by.items()
    is_one = isinstance(values, str) or not np.iterable(values)
    return name, [values] if is_one else list(dict.fromkeys(values))


def _default_values(column: Column, counts: Array | None) -> list[Any]:
    if isinstance(column, pd.Categorical):
        return list(column.remove_unused_categories().categories)
    distinct = np.unique(column[~np.isnan(column)])
    if len(distinct) <= _MOST_DISTINCT_NUMBERS:
        return list(distinct)
    return sorted({quantile_taken(column, share, counts) for share in _QUANTILES})


def _by_level(name: str, column: pd.Categorical, values: list[Any]) -> list[CurveGroup]:
    levels = list(column.remove_unused_categories().categories)
    if unknown := [value for value in values if value not in levels]:
        raise ValueError(
            f"{name!r} has no level {listing(unknown)}. Choose from {listing(levels, 12)}."
        )
    return [CurveGroup({name: value}, np.asarray(column == value)) for value in values]


def absorbed_error(name: str) -> ValueError:
    return ValueError(
        f"plot_fit cannot follow {name!r}: the absorbed effects hold all or part of the outcome's "
        "change with it. Choose another x, use plot_forest, or write the effects as C() terms."
    )


def shared_places(name: str, places: Array, groups: list[CurveGroup]) -> Array:
    """Those of a factor's levels that every curve has, as a change from an empty cell is void."""
    seen = [np.unique(places[group.rows] if group.is_exact else places) for group in groups]
    shared: Array = reduce(np.intersect1d, seen)
    if not len(shared := shared[~np.isnan(shared)]):
        raise ValueError(
            f"With absorbed effects each curve is a change from one level of {name!r}, and no "
            "level occurs with every value of by. Choose fewer values, as in by={name: [...]}."
        )
    return shared
