"""Weighted least squares for many draws at once, rank-deficient ones included.

In whitened rows q with residuals u, a draw of weights g moves from the closed form by

    d = (sum g q q')^-1 sum g q u.

Where that matrix is singular, d is the solution with the smallest penalty under the baseline.

Under a family's loss each draw repeats that step, as Newton's method, until it reaches its minimum.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.rows import Block, add
from ..linalg import Array, WeightedGrams, scaled, squares, unpack_grams
from ..prior.imaginary import DataRows, Imaginary, RidgeRows
from ..random_weights import CHUNK_ROWS, DrawBatch
from ..sandwich import Sandwich
from ..solve.regression import Regression
from ..solve.scores import residual_map

_RANK_TOLERANCE = 1e-11
# An imaginary row lighter than this acts as the limit of a vanishing penalty.
_WEIGHT_FLOOR = 1e-10

_MOST_STEPS = 22  # a runaway eta gains about one a step, and by 25 its rows have no weight left
_MOST_PASSES = 120
_TOLERANCE = 1e-4  # on the last step, in sds; it is taken, and leaves an error of its square
_CACHED_DRAWS = 32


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


class _Derivatives(NamedTuple):
    """For each draw still open; those of blocks add up."""

    loss: Array
    size: Array  # of the loss's terms
    score: Array
    curvature: Array  # flat


@dataclass(frozen=True)
class FamilyDraws:
    regression: Regression
    imaginary: Imaginary  # with the family's own outcomes
    fit: Sandwich

    def __call__(self, batch: DrawBatch) -> tuple[Array, Array, Array]:
        """The whitened changes (draws, r), which draws are rank deficient, and which converged."""
        basis = self.fit.solution.basis()
        size, width = batch.real.size, basis.shape[1] - 1
        prior_root = self.fit.imaginary.root_times(basis)
        ridge_grams = np.zeros((size, width + 1, width + 1))
        if not isinstance(self.imaginary, DataRows):
            ridge_grams = batch.imaginary.grams(batch.rng, self.imaginary, basis)
        noise = min(1.0, max(self.fit.meat.rss / self.regression.rows.n, 1e-12))

        changes, steps = np.zeros((2, size, width))
        ceiling, n_steps = np.full(size, np.inf), np.zeros(size, int)
        deficient, converged = np.zeros((2, size), bool)
        is_open = np.ones(size, bool)
        for _ in range(_MOST_PASSES):
            if not is_open.any():
                break
            found = self._derivatives(batch, changes + steps, is_open)
            draws, trial = np.flatnonzero(is_open), (changes + steps)[is_open]
            loss = found.loss + _quadratic_loss(ridge_grams[draws], trial)
            falls = loss <= ceiling[draws]
            steps[draws[~falls]] /= 2
            draws, trial = draws[falls], trial[falls]
            changes[draws], ceiling[draws] = trial, (loss + 1e-12 * found.size)[falls]
            grams = _newton_grams(found.curvature[falls], found.score[falls], trial)
            grams += ridge_grams[draws]
            target, deficient[draws] = solve_grams(grams, prior_root.T @ prior_root)
            steps[draws], n_steps[draws] = target - trial, n_steps[draws] + 1
            converged[draws] = squares(steps[draws]) < _TOLERANCE**2 * noise
            is_open &= ~converged & (n_steps < _MOST_STEPS)
        return changes + steps * converged[:, None], deficient, converged

    def _derivatives(self, batch: DrawBatch, changes: Array, is_open: Array) -> _Derivatives:
        """One pass. The random weights are made again from their streams, so are never stored."""
        centring = self.fit.problem.centring
        real, derivatives = batch.real, self._row_derivatives

        def statistic(block: Block) -> _Derivatives:
            rng, fixed = real.stream(block), real.fixed(block)

            def weights(draws: slice) -> Array:
                return scaled(real.in_block(block, rng, draws).T, fixed).T

            return derivatives(centring.rows(block), block.offset, weights, changes, is_open)

        total = self.regression.rows.total(statistic, CHUNK_ROWS)
        if isinstance(rows := self.imaginary, DataRows):
            rng = copy.deepcopy(batch.rng)
            for chunk, weights in batch.imaginary.finite_weights(rng, len(rows)):
                offset = None if rows.offset is None else rows.offset[chunk]
                more = derivatives(rows.rows[chunk], offset, weights.__getitem__, changes, is_open)
                total = add(total, more)
        return total

    def _row_derivatives(
        self,
        rows: Array,
        offset: Array | None,
        draw_weights: Callable[[slice], Array],
        changes: Array,
        is_open: Array,
    ) -> _Derivatives:
        solution, unit = self.fit.solution, self.regression.unit_weight
        whitened, y = rows[:, :-1] @ solution.bread_root, np.ascontiguousarray(rows[:, -1])
        eta = rows[:, :-1] @ solution.centred_beta + (0.0 if offset is None else offset)
        family, grams, parts = self.regression.family, WeightedGrams(whitened), []
        for first in range(0, len(changes), _CACHED_DRAWS):
            draws = slice(first, first + _CACHED_DRAWS)
            weights = draw_weights(draws)[is_open[draws]]
            if not len(weights):
                continue
            terms = family.terms(changes[draws][is_open[draws]] @ whitened.T + eta, y)
            loss, size = np.vecdot(weights, terms.loss), np.vecdot(weights, np.abs(terms.loss))
            score = (weights * terms.residual) @ whitened
            parts.append((loss, size, score, grams(weights * terms.weight)))
        return _Derivatives(*(np.concatenate(part) / unit for part in zip(*parts, strict=True)))


def _quadratic_loss(grams: Array, changes: Array) -> Array:
    to_residual = residual_map(changes.T).T
    return np.einsum("bi,bij,bj->b", to_residual, grams, to_residual) / 2


def _newton_grams(curvature: Array, score: Array, changes: Array) -> Array:
    """The Gram matrices of the working rows, whose least squares is a Newton step."""
    width = changes.shape[1]
    grams = np.zeros((len(changes), width + 1, width + 1))
    grams[:, :-1, :-1] = hessian = unpack_grams(curvature, width)
    grams[:, :-1, -1] = score + (hessian @ changes[:, :, None])[:, :, 0]
    return grams
