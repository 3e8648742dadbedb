"""Solve consistent systems with a positive semi-definite matrix, dense or large and sparse.

Each matrix comes with `sizes`, a positive diagonal beside which its pivots and residuals are small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..linalg import Array

_LEAST_PIVOT = 1e-11
_RESIDUAL_TOLERANCE = 1e-12  # the error is at most this over the root of the least eigenvalue
_STEP_TOLERANCE = 1e-9
_UNFORMED_ITERATIONS = 25
_QUICK_ITERATIONS = 200
_MOST_ITERATIONS = 10_000
_MOST_REFINEMENTS = 100
_MOST_FACTOR_WORK = 1e11


class NotSolved(ArithmeticError):
    """The iteration did not reach its tolerance."""


class PivotedCholesky:
    """A solution has zeros in the places that earlier pivots determine."""

    def __init__(self, matrix: Array, sizes: Array) -> None:
        self._scale = np.sqrt(sizes)
        unit = matrix / self._scale / self._scale[:, None]
        upper, order, rank = unit, np.empty(0, int), 0
        if unit.diagonal().max(initial=0.0) > _LEAST_PIVOT:  # LAPACK always takes the first pivot
            upper, order, rank, _ = linalg.lapack.dpstrf(unit, tol=_LEAST_PIVOT)
        self.rank = int(rank)
        self._kept, self._upper = order[:rank] - 1, upper[:rank, :rank]

    def solve(self, right: Array) -> Array:
        scale, solution = self._scale[self._kept, None], np.zeros_like(right)
        if self.rank:
            solved = linalg.cho_solve((self._upper, False), right[self._kept] / scale)
            solution[self._kept] = solved / scale
        return solution

    def inverse_root(self) -> Array:
        """R with R R' a generalised inverse."""
        root = np.zeros((len(self._scale), self.rank))
        if self.rank:
            inverse = linalg.solve_triangular(self._upper, np.eye(self.rank))
            root[self._kept] = inverse / self._scale[self._kept, None]
        return root


@dataclass(frozen=True)
class SparseSystem:
    times: Callable[[Array], Array]
    diagonal: Array
    sizes: Array
    formed: Callable[[], sparse.csr_array | None]  # the matrix; None where it is too full

    def solve(self, right: Array, lengths: Array) -> Array:
        """Each column's error, in the matrix's norm, is about 1e-9 of its entry of `lengths`.

        Conjugate gradients are quick on a well-connected graph. Where they are slow it is thinly
        connected, and then the matrix and its factor are usually sparse.
        """
        iteration = _ConjugateGradients(self, right, _RESIDUAL_TOLERANCE * lengths)
        if iteration.run(self.times, _UNFORMED_ITERATIONS):
            return iteration.solution
        matrix = self.formed()
        times = self.times if matrix is None else matrix.dot
        if iteration.run(times, _QUICK_ITERATIONS):
            return iteration.solution
        if matrix is not None and (order := _affordable_order(matrix)) is not None:
            return self._by_factor(matrix, order, right, _STEP_TOLERANCE * lengths)
        if iteration.run(times, _MOST_ITERATIONS):
            return iteration.solution
        raise NotSolved

    def _by_factor(
        self, matrix: sparse.csr_array, order: Array, right: Array, tolerance: Array
    ) -> Array:
        """A small ridge makes the matrix regular, and refinement takes its effect out again."""
        regular = (matrix + sparse.diags_array(_LEAST_PIVOT * self.sizes))[order][:, order]
        factor = splu(regular.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        solution, step = np.zeros_like(right), np.empty_like(right)
        for _ in range(_MOST_REFINEMENTS):
            step[order] = factor.solve((right - matrix @ solution)[order])
            solution += step
            if (_column_products(step, matrix @ step) <= tolerance**2).all():
                return solution
        raise NotSolved


class _ConjugateGradients:
    """For all columns at once, with the diagonal as preconditioner."""

    def __init__(self, system: SparseSystem, right: Array, tolerance: Array) -> None:
        is_free = system.diagonal > _LEAST_PIVOT * system.sizes
        self._inverse = (is_free / np.where(is_free, system.diagonal, 1.0))[:, None]
        self._goal = tolerance**2
        self.solution = np.zeros_like(right)
        self._residual = right.copy()
        self._direction = self._inverse * self._residual
        self._size = _column_products(self._residual, self._direction)

    def run(self, times: Callable[[Array], Array], iterations: int) -> bool:
        for _ in range(iterations):
            if not (is_open := self._size > self._goal).any():
                break
            image = times(self._direction)
            curvature = _column_products(self._direction, image)
            is_open &= curvature > 0
            step = is_open * self._size / np.where(is_open, curvature, 1.0)
            self.solution += step * self._direction
            self._residual -= step * image
            scaled = self._inverse * self._residual
            size = _column_products(self._residual, scaled)
            self._direction *= is_open * size / np.where(is_open, self._size, 1.0)
            self._direction += scaled
            self._size = size
        return bool((self._size <= self._goal).all())


def _column_products(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->k", left, right)


def _affordable_order(matrix: sparse.csr_array) -> Array | None:
    """An order with a narrow band, and the few full rows last; None if the band is too wide."""
    degrees = np.diff(matrix.indptr)
    is_hub = degrees > 10 * np.median(degrees)
    others = np.flatnonzero(~is_hub)
    band = csgraph.reverse_cuthill_mckee(matrix[others][:, others], symmetric_mode=True)
    order = np.concatenate([others[band], np.flatnonzero(is_hub)])
    rows, columns = matrix[order][:, order].nonzero()
    first = np.arange(len(order))
    np.minimum.at(first, rows, columns)
    # A pivot's work is the square of the number of later rows that reach back to it.
    front = np.cumsum(np.bincount(first, minlength=len(order)) - 1.0)
    return order if front @ front <= _MOST_FACTOR_WORK else None
