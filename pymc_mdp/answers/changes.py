"""What is asked of each variable: a slope, or the differences from its reference level.

A term may call any function, so only its values can tell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import EPSILON, Array
from ..core.solve.families import BERNOULLI, GAUSSIAN, POISSON, Family
from .variable_design import VariableDesign

_PROBES_PER_STEP = 40

# The second derivative of the mean in the linear predictor, from the mean.
_CURVATURE: dict[Family, Callable[[Array], Array]] = {
    GAUSSIAN: np.zeros_like,
    BERNOULLI: lambda mean: mean * (1 - mean) * (1 - 2 * mean),
    POISSON: lambda mean: mean,
}


class NoEffect(ValueError):
    """The variable has no average effect that could be reported."""


@dataclass(frozen=True)
class Slope:
    """Of the mean in some rows. Coefficients are those of a design whose first column is ones."""

    design: Array
    change: Array  # the design's derivative

    @property
    def designs(self) -> list[Array]:
        return [self.design]

    def values(self, family: Family, coefficients: Array) -> Array:
        mean = family.mean(self.design @ coefficients)
        return family.variance(mean) * (self.change @ coefficients)

    def gradients(self, family: Family, coefficients: Array) -> Array:
        mean = family.mean(self.design @ coefficients)
        bend = _CURVATURE[family](mean) * (self.change @ coefficients)
        return family.variance(mean)[:, None] * self.change + bend[:, None] * self.design


@dataclass(frozen=True)
class Difference:
    """Of the mean in some rows, between a level and the reference."""

    level: Array
    reference: Array

    @property
    def designs(self) -> list[Array]:
        return [self.level, self.reference]

    @property
    def change(self) -> Array:
        return self.level - self.reference

    def values(self, family: Family, coefficients: Array) -> Array:
        if family.is_linear:  # the other terms cancel before they can cost digits
            return self.change @ coefficients
        return family.mean(self.level @ coefficients) - family.mean(self.reference @ coefficients)

    def gradients(self, family: Family, coefficients: Array) -> Array:
        high, low = (
            family.variance(family.mean(design @ coefficients))[:, None] * design
            for design in self.designs
        )
        return high - low


@dataclass(frozen=True)
class Change:
    """One line of the table, before any grouping."""

    label: str
    in_rows: Callable[[Array], Slope | Difference]


def changes_of(variables: VariableDesign, name: str) -> list[Change]:
    values = variables.values[name]
    if isinstance(values, pd.Categorical):
        levels = values.categories.tolist()
        _require_variation(name, len(levels))
        reference = _reference(variables, name, levels)
        return [_difference(variables, name, k, reference) for k in levels if k != reference]
    distinct = np.unique(values[~np.isnan(values)])
    _require_variation(name, len(distinct))
    if distinct.tolist() == [0, 1]:
        return [_difference(variables, name, 1, 0)]
    if (chosen := variables.chosen.get(name)) is not None:  # a jump elsewhere does not matter
        ends = min(float(distinct[0]), chosen), max(float(distinct[-1]), chosen)
        return [Change(name, partial(_slope, variables, name, ends))]
    if np.isnan(values).any():
        raise NoEffect(
            f"{name!r} is missing in some fitted rows, where it has no slope. Drop those rows, or "
            "fill them in the data, and fit again."
        )
    ends = float(distinct[0]), float(distinct[-1])
    if variables.is_transformed(name):
        _refuse_jumps(variables, name, ends)
    return [Change(name, partial(_slope, variables, name, ends))]


def _require_variation(name: str, n_values: int) -> None:
    if n_values < 2:
        raise NoEffect(f"{name!r} is constant in the fitted rows, so has no effect to estimate.")


def _design(variables: VariableDesign, name: str, rows: Array, values: Any) -> Array:
    try:
        design = variables.design(rows, {name: values})
    except ValueError as error:
        raise NoEffect(f"The formula cannot code the rows with {name!r} changed. {error}") from None
    return np.column_stack([np.ones(len(design)), design])


def _reference(variables: VariableDesign, name: str, levels: list[Any]) -> Any:
    """The level that the coding gives no column, if there is just one; else the first."""
    row = np.array([0])
    designs = np.vstack([_design(variables, name, row, level) for level in levels])
    own = designs[:, np.ptp(designs, axis=0) > 0]
    unmarked = np.flatnonzero(~own.any(axis=1))
    return levels[unmarked[0] if len(unmarked) == 1 else 0]


def _difference(variables: VariableDesign, name: str, level: Any, reference: Any) -> Change:
    def in_rows(rows: Array) -> Difference:
        moved = Difference(*(_design(variables, name, rows, k) for k in (level, reference)))
        if np.isnan(moved.change).any():
            raise NoEffect(
                f"The formula has no value in some rows once {name!r} is set to {level!r} or "
                f"{reference!r}. Use predict for the rows that you mean."
            )
        return moved

    return Change(f"{name}[{level} - {reference}]", in_rows)


def _slope(variables: VariableDesign, name: str, ends: tuple[float, float], rows: Array) -> Slope:
    x, design_at = variables.values[name][rows], partial(_design, variables, name)
    if name in variables.chosen:
        x = np.full(len(x), variables.chosen[name], float)
    if not variables.is_transformed(name):
        return Slope(design_at(rows, x), design_at(rows, 1.0) - design_at(rows, 0.0))
    change = derivative(design_at, rows, x, ends)
    if (unknown := np.isnan(change).any(axis=1)).any():
        raise NoEffect(
            f"The fit has no slope in {name!r} at {x[unknown][0]:g}: it jumps or is vertical "
            "there. Compare chosen values with predict, or add the term to the data as a column."
        )
    return Slope(design_at(rows, x), change)


def _refuse_jumps(variables: VariableDesign, name: str, ends: tuple[float, float]) -> None:
    """An average slope would leave the jump out. Each column is tried in a row that has it."""
    held, X = set(variables.columns_of(name)), variables.block.X
    own = [k for k, column in enumerate(variables.encoder.covariates) if column in held]
    # The offset, last in a design, is tried in the first row.
    rows = np.array([*(np.abs(X[:, k]).argmax() for k in own), 0])
    columns = np.append(1 + np.flatnonzero(variables.is_fitted)[own], -1)
    for first in range(0, len(rows), _PROBES_PER_STEP):
        part = slice(first, first + _PROBES_PER_STEP)
        jump = find_jump(partial(_design, variables, name), rows[part], columns[part], ends)
        if jump is not None:
            raise NoEffect(
                f"The fit jumps as {name!r} passes {round(jump, 8):zg}, and a slope would miss "
                "that. Add the step or the categories to the data as a column, and fit again; or "
                "compare chosen values with predict."
            )


# The design of some rows, by position, with the variable at these values.
DesignAt = Callable[[Array, Any], Array]

_FIRST_STEP = 2.0**-15  # of the variable's range
_SHRINKAGE, _MOST_STEPS = 8, 11
_AGREEMENT = 1e-5  # of two steps' estimates; the error of the finer is far smaller
_GRID_POINTS, _ZOOMS = 257, 5
_SMALLEST_JUMP = 1e-4  # of all that a column moves


class _Parabola(NamedTuple):
    """Through three values of each column of each row."""

    slope: Array
    bend: Array  # between its two chords; it grows as the step shrinks only at a jump or a cusp
    rounding: Array  # of either


def derivative(design_at: DesignAt, rows: Array, x: Array, ends: tuple[float, float]) -> Array:
    """NaN in a row that has none. Each row's step shrinks until its estimate stands still.

    No one step serves: log(x + 1) bends near zero however far the other rows reach.
    """
    step = _FIRST_STEP * (ends[1] - ends[0])
    slope, bend, _ = _parabola(design_at, rows, x, ends, step)
    typical = np.abs(np.nan_to_num(slope)).mean(axis=0)
    unsettled = np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        step /= _SHRINKAGE
        finer = _parabola(design_at, rows[unsettled], x[unsettled], ends, step)
        slack = _AGREEMENT * (np.abs(finer.slope) + typical) + finer.rounding
        agrees = np.abs(finer.slope - slope[unsettled]) <= slack
        agrees &= finer.bend <= 2 * bend[unsettled] + slack
        slope[unsettled], bend[unsettled] = finer.slope, finer.bend
        if not len(unsettled := unsettled[~agrees.all(axis=1)]):
            break
    slope[unsettled] = np.nan
    return slope


def _parabola(
    design_at: DesignAt, rows: Array, x: Array, ends: tuple[float, float], step: float
) -> _Parabola:
    """The three points stay within the data's range, beyond which a spline may not exist."""
    middle = x.clip(ends[0] + step, ends[1] - step)
    points = [np.maximum(middle - step, ends[0]), middle, np.minimum(middle + step, ends[1])]
    below, at, above = (design_at(rows, point) for point in points)
    low, middle, high = (point[:, None] for point in points)
    with np.errstate(divide="ignore", invalid="ignore"):  # the step may be below x's last digit
        left, right = (at - below) / (middle - low), (above - at) / (high - middle)
        share = ((x[:, None] - low) + (x[:, None] - middle)) / (high - low)
        turn = right - left
        return _Parabola(left + turn * share, np.abs(turn), 16 * EPSILON * np.abs(at) / step)


def find_jump(
    design_at: DesignAt, rows: Array, columns: Array, ends: tuple[float, float]
) -> float | None:
    """A value at which one of the columns jumps in its row, as that of I(x > 65) does.

    Zooming in on the sharpest bend leaves nothing of a curve or a kink, and all of a jump.
    """
    low, high, each = np.full(len(rows), ends[0]), np.full(len(rows), ends[1]), np.arange(len(rows))
    for zoom in range(_ZOOMS):
        grid = np.linspace(low, high, _GRID_POINTS, axis=1).clip(*ends)
        design = design_at(rows.repeat(_GRID_POINTS), grid.ravel())
        values = design.reshape(*grid.shape, -1)[each, :, columns]
        rises = np.nan_to_num(np.diff(values))
        if not zoom:
            rounding = 64 * EPSILON * np.abs(np.nan_to_num(values)).max(axis=1)
            smallest = _SMALLEST_JUMP * np.abs(rises).sum(axis=1) + rounding
        bends = np.abs(np.diff(rises))
        sharpest = bends.argmax(axis=1)
        low, high = grid[each, sharpest], grid[each, sharpest + 2]
    jumps = low[bends[each, sharpest] > smallest]
    return float(jumps[0]) if len(jumps) else None
