"""What is asked of each variable: a slope, or the differences from its reference level.

The plain route codes the rows again with the variable changed. The quick one gives the same from
`products`, where the terms have that form and a value in every row.

A term may call any function, so only its values tell its slope and its jumps.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...core.linalg import EPSILON, Array
from .moves import Differences, Levels, Move, Slope
from .products import ProductFinder, Products
from .variable_design import Positions, VariableDesign

Kind = Literal["difference", "mean", "ratio"]
# The design of some rows, by position, with the variable at these values.
DesignAt = Callable[[Array, Any], Array]

_FIRST_STEP = 2.0**-15  # of the variable's range
_SHRINKAGE = 8
_AGREEMENT = 1e-5  # of two steps' estimates; the error of the finer is far smaller
_GRID_POINTS = 257
_SMALLEST_JUMP = 1e-4  # of all that a column moves
_PROBES_PER_STEP = 40
_VALUES_AT_A_TIME = 2**17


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


class NoEffect(ValueError):
    """The variable has no average effect that could be reported."""


@dataclass(frozen=True)
class Change:
    """Some lines of the table, before any grouping."""

    labels: list[str]
    in_rows: Callable[[Positions], Move]
    is_quick: bool = False  # if so it evaluates no formula, and cannot fail
    is_uniform: bool = False  # whether the design changes alike in all rows


def changes_of(
    variables: VariableDesign, name: str, find: ProductFinder, kind: Kind
) -> list[Change]:
    values = variables.values[name]
    if isinstance(values, pd.Categorical):
        return _level_changes(variables, name, values, find, kind)
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    _require_variation(name, ends[0] < ends[1])
    if ends == (0, 1) and not ((values > 0) & (values < 1)).any():
        return _level_changes(variables, name, np.array([0, 1]), find, kind)
    if kind != "difference":
        x = np.asarray(variables.current(name))
        step, labels = (1, [f"{name}[+1]"]) if kind == "ratio" else (0, ["average", "average"])
        return [
            Change(labels, lambda at: _difference(Levels, variables, name, x[at] + step, x[at], at))
        ]
    if (chosen := variables.chosen.get(name)) is not None:  # a jump elsewhere does not matter
        ends = min(ends[0], chosen), max(ends[1], chosen)
    elif np.isnan(values).any():
        raise NoEffect(
            f"{name!r} is missing in some fitted rows, where it has no slope. Drop those rows, or "
            "fill them in the data, and fit again."
        )
    elif variables.is_transformed(name):
        _refuse_jumps(variables, name, ends)
    with suppress(ValueError):  # the plain route says what is wrong
        if (products := find(name)) and (quick := _quick_slope(variables, name, ends, products)):
            return [quick]
    x = np.asarray(variables.current(name))
    return [Change([name], partial(_slope, variables, name, x, ends))]


def _level_changes(
    variables: VariableDesign,
    name: str,
    values: pd.Categorical | Array,
    find: ProductFinder,
    kind: Kind,
) -> list[Change]:
    if is_factor := isinstance(values, pd.Categorical):
        values = pd.Categorical.from_codes(np.arange(len(values.categories)), dtype=values.dtype)
    levels = values.tolist()
    _require_variation(name, len(levels) > 1)
    first = _reference(variables, name, values) if is_factor else 0
    reference = levels.pop(first)
    against = {"difference": f" - {reference}", "ratio": f" / {reference}", "mean": ""}[kind]
    labels = [f"{name}[{level}{against}]" for level in levels]
    leading = [f"{name}[{reference}]"] if kind == "mean" else []
    compared = Differences if kind == "difference" else Levels
    with suppress(ValueError):
        if products := find(name):
            maps = products.maps(products.functions(values if is_factor else 1.0 * values))
            changes = np.delete(maps, first, axis=0) - maps[first]
            move = partial(compared, changes=changes, reference=maps[[first]])
            if np.isfinite(maps).all():
                return [_quick([*leading, *labels], products, move)]
    each = (partial(_difference, compared, variables, name, level, reference) for level in levels)
    return [Change([*leading, label], in_rows) for label, in_rows in zip(labels, each, strict=True)]


def _require_variation(name: str, varies: bool) -> None:
    if not varies:
        raise NoEffect(f"{name!r} is constant in the fitted rows, so has no effect to estimate.")


def _reference(variables: VariableDesign, name: str, levels: pd.Categorical) -> int:
    """The position of the level that the coding gives no column, if there is just one; else 0."""
    designs = _design(variables.at({}), name, np.zeros(len(levels), int), levels)
    varying = designs[:, np.ptp(designs, axis=0) > 0]
    unmarked = np.flatnonzero(~varying.any(axis=1))
    return int(unmarked[0]) if len(unmarked) == 1 else 0


def _quick(labels: list[str], products: Products, move: Callable[..., Move]) -> Change:
    def in_rows(rows: Positions) -> Move:
        return move(products.held, products.partners(rows))

    return Change(labels, in_rows, is_quick=True, is_uniform=products.is_alone)


def _slopes_in_rows(
    functions: Callable[[Array], Array], x: Array, ends: tuple[float, float]
) -> Array:
    """(n, k): of k functions of x alone; NaN in a row that has none."""
    slopes = []
    for first in range(0, len(x), _VALUES_AT_A_TIME):
        codes, distinct = pd.factorize(x[first : first + _VALUES_AT_A_TIME])
        found = derivative(lambda _, at: functions(at), np.arange(len(distinct)), distinct, ends)
        slopes.append(found[codes])
    return np.vstack(slopes)


def _quick_slope(
    variables: VariableDesign, name: str, ends: tuple[float, float], products: Products
) -> Change | None:
    """None if some row has no slope."""
    if not variables.is_transformed(name):
        maps = np.diff(products.maps(products.functions(np.array([0.0, 1.0]))), axis=0)
        return _quick([name], products, partial(Slope, changes=maps))
    x = np.asarray(variables.current(name), float)
    if np.isnan(slopes := _slopes_in_rows(products.functions, x, ends)).any():
        return None
    each = np.eye(len(products.held))[None]

    def in_rows(rows: Positions) -> Slope:
        change = (
            slopes[rows][:, products.function_of] * products.partners(rows)[:, products.partner_of]
        )
        return Slope(products.held, change, each)

    return Change([name], in_rows, is_quick=True)


def _design(variables: VariableDesign, name: str, rows: Positions, values: Any) -> Array:
    try:
        return variables.design(rows, {name: values})
    except ValueError as error:
        raise NoEffect(f"The formula cannot code the rows with {name!r} changed. {error}") from None


def _difference(
    compared: type[Differences],
    variables: VariableDesign,
    name: str,
    level: Any,
    reference: Any,
    rows: Positions,
) -> Differences:
    high, low = (_design(variables, name, rows, value) for value in (level, reference))
    if np.isnan(change := high - low).any():
        raise NoEffect(
            f"The formula has no value in some rows once {name!r} is changed. Use predict for the "
            "rows that you mean."
        )
    held = np.flatnonzero((change.any(axis=0)) | (low != variables.design(rows)).any(axis=0))
    first, second = np.split(np.eye(2 * len(held))[None], 2, axis=2)
    return compared(held, np.hstack([low[:, held], change[:, held]]), second, first)


def _slope(
    variables: VariableDesign, name: str, x: Array, ends: tuple[float, float], rows: Positions
) -> Slope:
    rows = np.arange(*rows.indices(len(x))) if isinstance(rows, slice) else rows
    design_at = partial(_design, variables, name)
    if not variables.is_transformed(name):
        change = design_at(rows, 1.0) - design_at(rows, 0.0)
    elif (unknown := np.isnan(change := derivative(design_at, rows, x[rows], ends))).any():
        raise NoEffect(
            f"The fit has no slope in {name!r} at {x[rows][unknown.any(axis=1)][0]:g}: it jumps or "
            "is vertical there. Compare chosen values with predict, or add the term to the data "
            "as a column."
        )
    held = np.flatnonzero(change.any(axis=0))
    return Slope(held, change[:, held], np.eye(len(held))[None])


def _refuse_jumps(variables: VariableDesign, name: str, ends: tuple[float, float]) -> None:
    """An average slope would leave the jump out. Each column is tried in a row that has it."""
    held, X = set(variables.columns_of(name)), variables.block.X
    positions = [k for k, column in enumerate(variables.encoder.covariates) if column in held]
    # The offset, last in a design, is tried in the first row.
    rows = np.array([*(np.abs(X[:, k]).argmax() for k in positions), 0])
    columns = np.append(np.flatnonzero(variables.is_fitted)[positions], -1)
    for first in range(0, len(rows), _PROBES_PER_STEP):
        part = slice(first, first + _PROBES_PER_STEP)
        jump = find_jump(partial(_design, variables, name), rows[part], columns[part], ends)
        if jump is not None:
            raise NoEffect(
                f"The fit jumps as {name!r} passes {round(jump, 8):zg}, and a slope would miss "
                "that. Add the step or the categories to the data as a column, and fit again; or "
                "compare chosen values with predict."
            )
