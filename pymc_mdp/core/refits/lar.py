"""Least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004) from Gram matrices.

The fit moves along the direction that lowers the active columns' correlations c with the residual
equally. Column j, whose own falls at the rate a_j, enters after min (c -+ c_j) / (1 -+ a_j).
"""

import numpy as np

from ..data.problem import LeastSquaresProblem
from ..linalg import Array, qr_root
from ..prior.imaginary import Imaginary

_DEPENDENT = 1e-13
_TIE = 1e-12
_BATCH_VALUES = 2**21


def lar_order(grams: Array) -> tuple[Array, Array]:
    """The order in which columns enter, and the common correlation at each entry.

    `grams` is a batch of Gram matrices of [X, y], which are standardised here. A column that
    depends on earlier ones can never enter, and is put last with correlation zero.
    """
    scale = np.sqrt(np.einsum("bkk->bk", grams).clip(1e-300))
    unit = grams / scale[:, :, None] / scale[:, None, :]
    batch, size = np.arange(len(unit)), unit.shape[1] - 1
    correlation = unit[:, :-1, -1].copy()
    level = np.abs(correlation).max(axis=1)
    cholesky, solved = np.zeros((len(unit), size, size)), np.zeros((len(unit), size))
    rate, unexplained = np.zeros_like(solved), np.einsum("bkk->bk", unit)[:, :-1].copy()
    waiting = np.ones(solved.shape, bool)
    order, levels = np.empty(solved.shape, int), np.empty(solved.shape)
    for step in range(size):
        travel = _travel_to_tie(level[:, None], correlation, rate if step else None)
        travel = np.where(unexplained > _DEPENDENT, travel, level[:, None] + 1)
        travel[~waiting] = np.inf
        entering = np.argmax(travel <= travel.min(axis=1, keepdims=True) + _TIE, axis=1)
        distance = np.minimum(travel[batch, entering], level)
        correlation -= distance[:, None] * rate
        level = level - distance
        order[:, step], levels[:, step], waiting[batch, entering] = entering, level, False

        # One more Cholesky column updates the equiangular direction without a solve.
        pivot, row = unexplained[batch, entering], cholesky[batch, entering]
        inverse = (pivot > _DEPENDENT) / np.sqrt(pivot.clip(_DEPENDENT))
        column = unit[batch, entering, :-1] - np.einsum("bks,bs->bk", cholesky, row)
        cholesky[:, :, step] = column = column * inverse[:, None]
        sign = np.where(correlation[batch, entering] < 0, -1.0, 1.0)
        solved[:, step] = (sign - np.einsum("bs,bs->b", row, solved)) * inverse
        rate += column * solved[:, step, None]
        unexplained -= column**2
    return order, levels


def _travel_to_tie(level: Array, correlation: Array, rate: Array | None) -> Array:
    """How far the active correlation falls before each column's, of either sign, equals it."""
    if rate is None:
        return level - np.abs(correlation)
    margins = np.stack([level - correlation, level + correlation])
    closing = np.stack([1 - rate, 1 + rate])
    travel = np.where(closing > _TIE, margins.clip(0) / closing.clip(_TIE), np.inf)
    return np.minimum(travel.min(axis=0), level)


def lar_orders(
    problem: LeastSquaresProblem, imaginary: Imaginary, alphas: Array, fixed: Array, free: Array
) -> Array:
    """For each alpha, the free columns in LAR's order, with the fixed ones partialled out."""
    columns = np.concatenate([fixed, free, [-1]])
    real, prior = problem.root[:, columns], imaginary.root()[:, columns]
    if not len(free):
        return np.empty((len(alphas), 0), int)
    real, prior = qr_root(real), qr_root(prior)
    step, orders = max(1, _BATCH_VALUES // len(columns) ** 2), []
    for first in range(0, len(alphas), step):
        root_alphas = np.sqrt(alphas[first : first + step, None, None])
        stacked = np.hstack(
            [np.broadcast_to(real, (len(root_alphas), *real.shape)), root_alphas * prior]
        )
        rest = np.linalg.qr(stacked, mode="r")[:, len(fixed) :, len(fixed) :]
        orders.append(free[lar_order(rest.mT @ rest)[0]])
    return np.vstack(orders)
