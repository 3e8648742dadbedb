"""Weighted least squares for many draws at once, rank-deficient ones included.

In whitened rows q with residuals u, a draw of weights g moves from the closed form by

    d = (sum g q q')^-1 sum g q u.

Where that matrix is singular, d is the solution with the smallest penalty under the baseline.
"""

import numpy as np

from ..linalg import Array, squares
from ..prior.imaginary import RidgeRows

_RANK_TOLERANCE = 1e-11
# An imaginary row lighter than this acts as the limit of a vanishing penalty.
_WEIGHT_FLOOR = 1e-10


def solve_grams(grams: Array, penalty: Array) -> tuple[Array, Array]:
    """Solutions (draws, r) and deficiency flags (draws,).

    From the Gram matrices (draws, r + 1, r + 1) of (q, u), and the baseline's own (r + 1, r + 1).
    """
    left, right = grams[:, :-1, :-1], grams[:, :-1, -1:]
    values = np.linalg.eigvalsh(left)
    deficient = values[:, 0] <= _RANK_TOLERANCE * values[:, -1]
    changes = np.empty_like(right)
    changes[~deficient] = np.linalg.solve(left[~deficient], right[~deficient])
    changes[deficient] = _smallest_penalty(left[deficient], right[deficient], penalty)
    return changes[..., 0], deficient


def _smallest_penalty(left: Array, right: Array, penalty: Array) -> Array:
    values, vectors = np.linalg.eigh(left)
    free = values <= _RANK_TOLERANCE * values[:, -1:]
    changes = _pseudo_solve(values, vectors, ~free, right)
    null = vectors * free[:, None, :]
    penalty = penalty / max(np.trace(penalty[:-1, :-1]), 1e-300)
    gradient = null.mT @ (penalty[:-1, -1:] - penalty[:-1, :-1] @ changes)
    values, vectors = np.linalg.eigh(null.mT @ penalty[:-1, :-1] @ null)
    return changes + null @ _pseudo_solve(values, vectors, values > 1e-14, gradient)


def _pseudo_solve(values: Array, vectors: Array, kept: Array, right: Array) -> Array:
    inverse = kept / np.where(kept, values, 1.0)
    return vectors @ (inverse[..., None] * (vectors.mT @ right))


class DualRidge:
    """Draws for K > n under the ridge baseline, each from an n x n system."""

    def __init__(self, rows: Array, ridge: RidgeRows, intercept: bool) -> None:
        self._intercept = intercept
        self._scale = np.sqrt(ridge.variances[int(intercept) :])
        self._X, self._y = rows[:, int(intercept) : -1] / self._scale, rows[:, -1]
        self._floor = _WEIGHT_FLOOR * squares(self._X).mean() / len(self._scale)
        self._rank = np.linalg.matrix_rank(rows[:, :-1] / np.append([1.0] * intercept, self._scale))

    def __call__(self, real: Array, imaginary: Array) -> tuple[Array, Array]:
        """The draws of centred_beta and their deficiency flags, from both kinds of weights."""
        imaginary, picked = imaginary[:, int(self._intercept) :], real > 0
        freedom = self._floor / (imaginary + self._floor)
        reach = self._X * np.sqrt(freedom)[:, None, :]
        kernel = reach @ reach.mT
        diagonal = np.einsum("dii->di", kernel)
        if self._intercept:  # a constant changes no solution, and undoes centring's singularity
            kernel += diagonal.mean(axis=1)[:, None, None]
        kernel *= picked[:, :, None] & picked[:, None, :]
        diagonal += np.where(picked, self._floor / np.where(picked, real, 1.0), 1.0)
        solved = np.linalg.solve(kernel, np.stack([picked * self._y, picked], axis=-1))
        level = np.zeros(len(real))
        if self._intercept:
            sums = solved.sum(axis=1)
            level = sums[:, 0] / np.where(picked.any(axis=1), sums[:, 1], 1.0)
        slopes = freedom * ((solved[..., 0] - level[:, None] * solved[..., 1]) @ self._X)
        unknowns = (imaginary < 100 * self._floor).sum(axis=1) + self._intercept
        centred_beta = np.column_stack([level, slopes / self._scale])[:, 1 - self._intercept :]
        return centred_beta, unknowns > np.minimum(picked.sum(axis=1), self._rank)
