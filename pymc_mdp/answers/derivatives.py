"""The slope of a term in a variable, and its jumps. It may call any function: only values tell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.linalg import EPSILON, Array

# The design of some rows, by position, with the variable at these values.
DesignAt = Callable[[Array, Any], Array]

_FIRST_STEP = 2.0**-15  # of the variable's range
_SHRINKAGE = 8
_AGREEMENT = 1e-5  # of two steps' estimates; the error of the finer is far smaller
_GRID_POINTS = 257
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
    sizes = np.abs(np.append(x, [*ends, ends[1] - ends[0]]))
    finest = max(EPSILON * sizes[sizes > 0].min(), np.finfo(float).tiny)
    while step > _SHRINKAGE * finest:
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

    Zooming in on the sharpest bend leaves nothing of a curve or a kink, and all of a jump. It goes
    on to the last digits, as a logarithm over many decades looks like a jump until then.
    """
    low, high, smallest = np.full(len(rows), ends[0]), np.full(len(rows), ends[1]), None
    while len(rows):
        each, grid = np.arange(len(rows)), np.linspace(low, high, _GRID_POINTS, axis=1).clip(*ends)
        design = design_at(rows.repeat(_GRID_POINTS), grid.ravel())
        values = design.reshape(*grid.shape, -1)[each, :, columns]
        rises = np.nan_to_num(np.diff(values))
        if smallest is None:
            rounding = 64 * EPSILON * np.abs(np.nan_to_num(values)).max(axis=1)
            smallest = _SMALLEST_JUMP * np.abs(rises).sum(axis=1) + rounding
        bends = np.abs(np.diff(rises))
        sharpest = bends.argmax(axis=1)
        low, high = grid[each, sharpest], grid[each, sharpest + 2]
        is_sharp = bends[each, sharpest] > smallest
        is_finest = high - low <= _GRID_POINTS * np.spacing(np.maximum(np.abs(low), np.abs(high)))
        if len(jumps := low[is_sharp & is_finest]):
            return float(jumps[0])
        rows, columns, low, high, smallest = (
            array[is_sharp] for array in (rows, columns, low, high, smallest)
        )
    return None
