"""The slope of a term in a variable, and its jumps. It may call any function: only values tell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.linalg import EPSILON, Array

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
