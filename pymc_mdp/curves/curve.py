"""The fitted mean along one variable, with the others held at typical values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..answers.estimability import undetermined
from ..answers.factor_levels import factor_terms, plain_term
from ..answers.fitted_values import linear_predictor
from ..answers.intervals import combination_estimates
from ..core.linalg import Array
from ..core.solve.families import BERNOULLI, POISSON
from ..support.messages import unknown_name
from .curve_points import (
    CurveGroup,
    FittedVariables,
    Points,
    absorbed_error,
    groups_by,
    shared_places,
    typical_value,
)

_GRID_POINTS = 200
_MOST_LEVELS = 60
_LEAST_INTERVAL_SHARE = 0.5  # of the axis, for a factor's rows to be drawn beside them
_MOST_SINGLE_COUNTS = 300  # among more, the largest would leave the curve flat along the axis


@dataclass(frozen=True)
class Curve:
    """A factor's levels stand at 0, 1, 2, ..."""

    setting: dict[str, Any]  # that of `by`
    grid: pd.DataFrame  # every variable, at each point of the curve
    band: pd.DataFrame  # indexed by the place along the axis
    x: Array
    y: Array  # moved to the typical values of the other variables, if there are any
    rows: Array  # how many each point stands for; for single rows, their weights


@dataclass(frozen=True)
class FittedCurves:
    variable: str
    levels: list[Any] | None  # if it is a factor
    curves: list[Curve]
    held: dict[str, Any]
    averaged: list[str]  # the factors that have their levels' shares, not one level
    offset: float | None
    interacting: list[str]  # the held variables on which the curve's shape depends
    is_adjusted: bool
    is_binned: bool
    reference: Any = None  # under absorbed effects, the value from which the change is drawn
    term: str | None = None  # if the curve is that term's coefficients, and has no points


def fitted_curves(
    variables: FittedVariables, x: str | None, by: Any, prob: float, may_average: bool
) -> FittedCurves:
    """`may_average` is false if other models must be drawn at the same values."""
    result, columns = variables.result, variables.columns
    if isinstance(x, str) and by is None and (study := _event_study(variables, x, prob)):
        return study
    x = _choose(variables, x, by)
    groups = groups_by(variables, by, x)
    others = [name for name in columns if name != x and name not in groups[0].setting]
    typical = {name: variables.typical(name) for name in others}
    averaged = [name for name in others if isinstance(columns[name], pd.Categorical)]
    averaged = averaged if may_average and not variables.encoder.has_formula else []
    is_exact = all(group.is_exact for group in groups)
    axis = _Axis.along(variables, x)
    start = _start(variables, axis, typical, groups) if variables.encoder.effects else None
    is_moved = result.block.offset is not None or start is not None
    is_adjusted = bool(others) or is_moved or not is_exact
    interacting = [name for name in variables.partners_of(x) if name in others]
    # What does not bend the curve cancels from a change.
    held = [name for name in others if name not in averaged] if start is None else interacting
    tracer = _Tracer(variables, axis, typical, averaged, is_adjusted, start)
    curves, is_binned = [tracer.curve(group, prob) for group in groups], tracer.is_binned
    if axis.levels is not None and not is_binned and _are_swamped(curves):
        curves, is_binned = [_without_rows(curve, len(curves) > 1) for curve in curves], True
    return FittedCurves(
        variable=x,
        levels=axis.levels,
        curves=curves,
        held={name: typical[name] for name in held},
        averaged=averaged if start is None else [],
        offset=variables.given_offset if start is None else None,
        interacting=interacting,
        is_adjusted=is_adjusted,
        is_binned=is_binned,
        reference=None if start is None else axis.values_at(start)[0],
    )


def _are_swamped(curves: list[Curve]) -> bool:
    """Whether an axis that holds every row would leave the intervals little room."""
    ends = pd.concat([curve.band for curve in curves]).stack()
    rows = pd.Series(np.concatenate([curve.y for curve in curves]))
    return bool(ends.max() - ends.min() < _LEAST_INTERVAL_SHARE * (rows.max() - rows.min()))


def _without_rows(curve: Curve, has_means: bool) -> Curve:
    """A lone curve passes through its levels' means, so they would only repeat it."""
    if not (has_means and len(curve.x)):
        return replace(curve, x=np.empty(0), y=np.empty(0), rows=np.empty(0))
    x, y, rows = binned_means(curve.x, curve.y, curve.rows, by_value=True)
    return replace(curve, x=x, y=y, rows=rows)


def _event_study(variables: FittedVariables, x: str, prob: float) -> FittedCurves | None:
    """The periods' own effects are absorbed, but not those of C(period, reference):treated."""
    result, inputs = variables.result, variables.encoder.term_variables()
    if x not in variables.encoder.effect_labels:
        return None
    terms = {
        term: factor
        for term, factor in factor_terms(result).items()
        if x in inputs[term] and plain_term(factor.factor) == x and factor.factor != term
    }
    if len(terms) != 1:
        return None
    ((term, (_, levels, reference)),) = terms.items()
    if reference is None or len(levels) > _MOST_LEVELS:
        return None
    is_fitted = np.isin([*levels], result.names)
    labels = pd.Index([*levels])[is_fitted]
    contrasts = (labels.to_numpy()[:, None] == np.array(result.names, object)).astype(float)
    band = combination_estimates(result, contrasts, labels).table(labels, prob)
    band = band[["mean", "lower", "upper"]].reindex([*levels])
    band.loc[reference] = 0.0
    band = band.reset_index(drop=True).apply(result.family.mean, raw=True)
    curve = Curve({}, pd.DataFrame(), band, *np.empty((3, 0)))
    return FittedCurves(
        x, [*levels.values()], [curve], {}, [], None, [], False, False, levels[reference], term
    )


def _choose(variables: FittedVariables, x: str | None, by: Any) -> str:
    columns = variables.columns
    if x is not None:
        if not isinstance(x, str):
            raise TypeError(f"x must be the name of a covariate, not {type(x).__name__}.")
        if variables.is_absorbed(x):
            raise absorbed_error(x)
        if x not in columns:
            raise unknown_name("covariate", x, columns)
        return x
    if not columns:
        raise ValueError("The fit has no covariate to draw a curve along. Use plot_forest.")
    taken = list(by) if isinstance(by, dict) else [by] if isinstance(by, str) else []
    ranked = sorted(columns, key=lambda n: (n in taken, isinstance(columns[n], pd.Categorical)))
    for name in ranked:
        if not variables.is_absorbed(name):
            return name
    raise absorbed_error(ranked[0])


@dataclass(frozen=True)
class _Axis:
    name: str
    levels: list[Any] | None
    places: Array  # of the fitted rows; NaN where the variable is missing

    @classmethod
    def along(cls, variables: FittedVariables, name: str) -> "_Axis":
        column = variables.columns[name]
        if not isinstance(column, pd.Categorical):
            values = np.asarray(column, float)
            ends = [np.nanmin(values), np.nanmax(values)]
            if not np.isin(values[~np.isnan(values)], ends).all():
                return cls(name, None, values)
            column = pd.Categorical(values)  # yes or no: there is nothing between to draw
        column = column.remove_unused_categories()
        if (count := len(column.categories)) > _MOST_LEVELS:
            raise ValueError(
                f"x={name!r} has {count} levels, and {_MOST_LEVELS} fit on an axis. Merge levels, "
                "or tabulate them with predict."
            )
        return cls(name, list(column.categories), np.where(column.codes < 0, np.nan, column.codes))

    def grid(self, group: CurveGroup) -> Array:
        """Only where the group has rows, as the fit knows nothing of it elsewhere."""
        places = self.places[group.rows] if group.is_exact else self.places
        places = places[~np.isnan(places)]
        if not len(places):
            raise ValueError(f"{self.name!r} is missing in all rows with {group.setting}.")
        if self.levels is not None:
            return np.unique(places)
        return np.linspace(places.min(), places.max(), _GRID_POINTS)

    def values_at(self, places: Array) -> Any:
        return places if self.levels is None else pd.Index(self.levels)[places.astype(int)]


def _start(
    variables: FittedVariables, axis: _Axis, typical: dict[str, Any], groups: list[CurveGroup]
) -> Array:
    """The one place from which changes are measured: the median, or a factor's reference level."""
    if axis.levels is None:
        return np.array([typical_value(axis.places, variables.result.block.counts)])
    places = shared_places(axis.name, axis.places, groups)
    frame = pd.DataFrame(typical | groups[0].setting | {axis.name: axis.values_at(places)})
    dummies = np.count_nonzero(variables.contrasts_at(frame, [])[0], axis=1)
    return places[[dummies.argmin()]]


@dataclass(frozen=True)
class _Tracer:
    variables: FittedVariables
    axis: _Axis
    typical: dict[str, Any]
    averaged: list[str]
    is_adjusted: bool
    start: Array | None  # one place, if the curve is the change from there

    @property
    def is_binned(self) -> bool:
        family, y = self.variables.result.family, self.variables.result.block.y
        if family is BERNOULLI:
            return bool(np.isin(y, (0, 1)).all())
        return family is POISSON and len(y) > _MOST_SINGLE_COUNTS

    def curve(self, group: CurveGroup, prob: float) -> Curve:
        result, places = self.variables.result, self.axis.grid(group)
        grid = self._frame(group, places)
        contrasts, offset, unseen = self._contrasts(group, places)
        moves = contrasts.any(axis=1)  # elsewhere eta is the offset, and has no degrees of freedom
        band = pd.DataFrame(dict.fromkeys(("mean", "lower", "upper"), offset), pd.Index(places))
        if moves.any():
            labels = pd.Index(grid[self.axis.name])[moves]
            if labels.dtype.kind == "f":  # for a warning
                labels = labels.map(lambda value: f"{self.axis.name} = {value:g}")
            causes = {cause: mask[moves] for cause, mask in unseen.items() if mask[moves].any()}
            causes |= undetermined(result, contrasts[moves], are_rows=True)
            estimates = combination_estimates(result, contrasts[moves], labels, causes)
            band[moves] = estimates.shifted(offset[moves]).table(labels, prob)[[*band]].to_numpy()
        if not result.family.is_linear:
            band = band.apply(result.family.mean, raw=True)
        return Curve(group.setting, grid, band, *self._points(group))

    def _contrasts(self, group: CurveGroup, places: Array) -> Points:
        if self.start is None:
            return self.variables.points_at(self._frame(group, places), self.averaged)
        frame = self._frame(group, np.append(places, self.start))
        contrasts, offset, unseen = self.variables.points_at(frame, self.averaged)
        unseen = {cause: mask[:-1] | mask[-1] for cause, mask in unseen.items()}
        return Points(contrasts[:-1] - contrasts[-1], offset[:-1] - offset[-1], unseen)

    def _frame(self, group: CurveGroup, places: Array) -> pd.DataFrame:
        along = {self.axis.name: self.axis.values_at(places)}
        return pd.DataFrame(self.typical | group.setting | along)

    def _points(self, group: CurveGroup) -> tuple[Array, Array, Array]:
        result, rows = self.variables.result, group.rows & ~np.isnan(self.axis.places)
        family, block = result.family, result.block
        x, y = self.axis.places[rows], np.asarray(block.y[rows], float)
        weights = np.ones(len(y)) if block.total_weights is None else block.total_weights[rows]
        if self.is_adjusted and len(x):
            contrasts, offset, _ = self._contrasts(group, x)
            there, here = contrasts @ result.sandwich.beta + offset, linear_predictor(result)[rows]
            if family is POISSON:  # a count that is scaled up is the noisier for it
                y, weights = y * np.exp(there - here), weights * np.exp(here - there)
            else:
                y = y + family.mean(there) - family.mean(here)
        sizes = weights
        if self.is_binned and len(x):
            x, y, sizes = binned_means(x, y, weights, by_value=self.axis.levels is not None)
        return x, y if family.is_linear else y.clip(family.lowest, family.highest), sizes


def binned_means(
    x: Array, y: Array, weights: Array | None, by_value: bool = False
) -> tuple[Array, Array, Array]:
    """Of x and y in bins of about equally many rows, and those rows' numbers."""
    known = np.isfinite(x + y)
    x, y, weights = x[known], y[known], np.ones(known.sum()) if weights is None else weights[known]
    count = int(np.clip(np.sqrt(len(x)) / 2, 4, 30))
    edges = np.quantile(x, np.linspace(0, 1, count + 1)[1:-1])
    by_value = by_value or len(np.unique(x)) <= count
    bins = np.unique(x if by_value else np.searchsorted(edges, x), return_inverse=True)[1]
    means = [np.bincount(bins, weights * values) / np.bincount(bins, weights) for values in (x, y)]
    return means[0], means[1], np.bincount(bins)
