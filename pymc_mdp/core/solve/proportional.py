"""A start for Newton's method in a Poisson fit with absorbed effects, from far cheaper steps.

Given all else, an effect's best values make each level's means add up to its outcomes,

    gamma_g <- gamma_g + log(sum_g w y / sum_g w mu)                (Deming and Stephan 1940).

The effects take this step in turn, and then the slopes take a Newton step along the projected
covariates, which barely disturbs the effects. Where the levels are well linked a sweep gains about
a digit. Where they are not it gains little, and Newton's method takes over sooner.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..data.rows import ArrayRows, Block
from ..linalg import Array, gram_of, root_scaled, scaled
from .regression import Regression

Result = TypeVar("Result")

_MOST_SWEEPS, _FREE_SWEEPS = 16, 3
_LEAST_GAIN = 2.0  # by which a later sweep must move less than the one before
_CLOSE_ENOUGH = 1e-5
_STALE_MOVEMENT = 0.05  # beyond which the slopes' Hessian is taken again
_MOST_HALVINGS = 10


class Start(NamedTuple):
    at: Array  # the slopes, then all the effects' levels
    movement: float  # about the largest change in an eta during the last sweep


def proportional_start(regression: Regression, at: Array) -> Start | None:
    """From the coefficients `at`, for rows in memory. None if the sweeps break down."""
    try:
        return _strictly(_sweeps)(regression, at.copy())
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def _sweeps(regression: Regression, at: Array) -> Start | None:
    block, absorbed = regression.rows.whole(), regression.problem.absorbed
    assert absorbed is not None
    assert block.levels is not None
    X, tables = absorbed.projection(block).X, absorbed.projection.tables
    slopes, *effects = np.split(at, np.cumsum([X.shape[1], *map(len, tables[:-1])]))  # views
    rows = ArrayRows(Block(X, block.y))
    # Outcomes and means are both multiplied by the rows' weights.
    y = scaled(block.y, block.total_weights)
    eta = regression.linear(block, at) + (0.0 if block.offset is None else block.offset)
    mean = scaled(np.exp(eta), block.total_weights)
    totals, products = [np.bincount(codes, y) for codes in block.levels.T], y @ X

    movement = np.inf
    for sweep in range(_MOST_SWEEPS):
        last, movement = movement, 0.0
        for effect, codes, total in zip(effects, block.levels.T, totals, strict=True):
            ratios = total / np.bincount(codes, mean)
            mean *= ratios.take(codes)
            effect += (change := np.log(ratios))
            movement += np.abs(change).max()
        if last > _STALE_MOVEMENT:
            hessian = _hessian(rows, mean)
        step = np.linalg.solve(hessian, products - mean @ X)
        if (moved := _descended(rows, mean, products, step)) is None:
            return None
        mean, step, largest = moved
        slopes += step
        for effect, table in zip(effects, tables, strict=True):
            effect -= table[:, :-1] @ step
        movement += largest
        if movement < _CLOSE_ENOUGH or (sweep >= _FREE_SWEEPS and movement * _LEAST_GAIN > last):
            break
    return Start(at, movement)


def _hessian(rows: ArrayRows, mean: Array) -> Array:
    return rows.total(_strictly(lambda block: gram_of(root_scaled(block.X, mean[block.span]))))


def _descended(
    rows: ArrayRows, mean: Array, products: Array, step: Array
) -> tuple[Array, Array, float] | None:
    """After as much of the step as lowers the loss: the means, that part, its largest change."""
    moved = np.empty_like(mean)

    def move(block: Block) -> list[float]:
        change = block.X @ step
        np.multiply(mean[block.span], np.exp(change), out=moved[block.span])
        return [float(np.abs(change).max())]

    for _ in range(_MOST_HALVINGS):
        largest = max(rows.total(_strictly(move)))
        if largest < _STALE_MOVEMENT or moved.sum() - products @ step <= mean.sum():
            return moved, step, largest
        step = step / 2
    return None


def _strictly(function: Callable[..., Result]) -> Callable[..., Result]:
    """With an overflow or a NaN as an error, on whichever thread calls it."""
    return np.errstate(all="raise", under="ignore")(function)
