"""The Gram matrix of absorbed effects' dummies, which is their cross-tabulation, and its solver.

With D1 the largest effect's dummies, whose Gram matrix is diagonal, and D2 the others',

    (D2'D2 - D2'D1 (D1'D1)^-1 D1'D2) g2 = D2'x - D2'D1 (D1'D1)^-1 D1'x.

That matrix is positive semi-definite, and dense or large and sparse. Each solver of it takes
`sizes`, a positive diagonal beside which its pivots and residuals are small.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ...support.threads import map_in_order
from ..codes import components
from ..linalg import Array
from .rows import Block

MOST_DENSE_LEVELS = 1500

_ALWAYS_FORMED = 5e7  # products, for the matrix that is left after elimination
_PRODUCTS_PER_CELL = 40
_CELLS_FOR_A_THREAD = 2**18
_LEAST_DENSITY = 1 / 8  # from which a table multiplies faster as a plain array

Table: TypeAlias = Array | sparse.csr_array

_LEAST_PIVOT = 1e-11
_RESIDUAL_TOLERANCE = 1e-12  # the error is at most this over the root of the least eigenvalue
_STEP_TOLERANCE = 1e-9
_UNFORMED_ITERATIONS = 25
_QUICK_ITERATIONS = 200
_MOST_ITERATIONS = 10_000
_MOST_REFINEMENTS = 100
_MOST_FACTOR_WORK = 1e11


def _pair_table(first: Array, second: Array, weights: Array, shape: tuple[int, int]) -> Table:
    """The total weight in each cell of two codes (n,)."""
    if (size := math.prod(shape)) <= 4 * len(first):
        totals = np.bincount(first.astype(np.intp) * shape[1] + second, weights, size)
        if np.count_nonzero(totals) >= _LEAST_DENSITY * size:
            return totals.reshape(shape)
    return sparse.csr_array((weights, (first.astype(np.int32), second.astype(np.int32))), shape)


@dataclass(frozen=True)
class CrossTab:
    """The total weight of each level, and of each pair of levels. Those of blocks add up."""

    totals: tuple[Array, ...]
    pairs: dict[tuple[int, int], Table]  # each pair of effects once, with the larger one first

    @classmethod
    def from_block(cls, block: Block, sizes: Sequence[int]) -> "CrossTab":
        assert block.levels is not None
        codes, largest_first = block.levels.T, sorted(range(len(sizes)), key=lambda j: -sizes[j])
        weights = np.ones(len(block)) if block.total_weights is None else block.total_weights
        pairs = {
            (i, j): _pair_table(codes[i], codes[j], weights, (sizes[i], sizes[j]))
            for i, j in combinations(largest_first, 2)
        }
        return cls(tuple(np.bincount(codes[j], weights, n) for j, n in enumerate(sizes)), pairs)

    def __add__(self, other: "CrossTab") -> "CrossTab":
        totals = tuple(map(np.add, self.totals, other.totals))
        return CrossTab(totals, {key: pair + other.pairs[key] for key, pair in self.pairs.items()})

    def size(self, effects: Sequence[int]) -> int:
        return sum(len(self.totals[j]) for j in effects)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> sparse.csr_array:
        """The products of some effects' dummies with those of others."""
        return _joined([[self.pair(i, j) for j in columns] for i in rows])

    def pair(self, i: int, j: int) -> Table:
        if i == j:
            return sparse.diags_array(self.totals[i], format="csr")
        return self.pairs[i, j] if (i, j) in self.pairs else self.pairs[j, i].T

    def sizes_of_levels(self, effects: Sequence[int]) -> Array:
        """Their total weights, with one in place of zero."""
        totals = np.concatenate([np.empty(0), *(self.totals[j] for j in effects)])
        return np.where(totals > 0, totals, 1.0)

    def split(self, stacked: Array, effects: Sequence[int]) -> dict[int, Array]:
        ends = np.cumsum([len(self.totals[j]) for j in effects], dtype=int)
        return dict(zip(effects, np.split(stacked, ends), strict=False))

    def times(self, values: Array) -> dict[int, Array]:
        """The Gram matrix times values (all levels, m), for each effect."""
        parts = self.split(values, range(len(self.totals)))
        images = {j: totals[:, None] * parts[j] for j, totals in enumerate(self.totals)}
        for (i, j), pair in self.pairs.items():
            images[i] += pair @ parts[j]
            images[j] += pair.T @ parts[i]
        return images

    def n_components(self, i: int, j: int) -> int:
        """How many sets of levels the two effects have that no row links."""
        pair = self.pairs[(i, j) if (i, j) in self.pairs else (j, i)]
        if isinstance(pair, np.ndarray) and pair.all(axis=1).any():  # one level links them all
            return 1 + int((~pair.any(axis=1)).sum())
        cells = sparse.coo_array(pair)
        return int(np.count_nonzero(np.bincount(components(cells.row, cells.col, pair.shape))))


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


class LevelSystem:
    """The normal equations of some effects. The largest is eliminated exactly."""

    def __init__(self, table: CrossTab, effects: Sequence[int]) -> None:
        self._table = table
        self._largest, *self._others = sorted(effects, key=lambda j: -len(table.totals[j]))
        self._inverse = 1 / table.sizes_of_levels([self._largest])[:, None]
        self._crosses = {j: table.pair(self._largest, j) for j in self._others}
        self.is_direct = table.size(self._others) <= MOST_DENSE_LEVELS

    def solve(self, sums: dict[int, Array], lengths: Array) -> dict[int, Array]:
        """Each effect's coefficients (levels, m), from its sums of columns of these lengths."""
        means = sums[self._largest] * self._inverse
        if not self._others:
            return {self._largest: means}
        right = np.vstack([sums[j] - cross.T @ means for j, cross in self._crosses.items()])
        if self.is_direct:
            solved = self._cholesky.solve(right)
        else:
            solved = self._sparse.solve(right, lengths)
        parts = self._table.split(solved, self._others)
        means -= self._inverse * sum(cross @ parts[j] for j, cross in self._crosses.items())
        return {self._largest: means} | parts

    def rank(self) -> int:
        """Exact, except for three or more large effects, where it may be a little too high."""
        effects, table = [self._largest, *self._others], self._table
        if self.is_direct:
            return table.size(effects[:1]) + (self._cholesky.rank if self._others else 0)
        redundant = (
            max(table.n_components(i, j) for i in effects[:place])
            for place, j in enumerate(self._others, start=1)
        )
        return table.size(effects) - sum(redundant)

    def _blocks(self, skipped: Sequence[int] = ()) -> list[list[Table]]:
        """Of the matrix in the equation. Among `skipped` effects, its second term is left out."""
        upper, inverse = {}, sparse.diags_array(self._inverse[:, 0])
        for i, j in combinations_with_replacement(self._others, 2):
            upper[i, j] = self._table.pair(i, j)
            if not (i in skipped and j in skipped):
                upper[i, j] = upper[i, j] - self._crosses[i].T @ (inverse @ self._crosses[j])
        return [
            [upper[i, j] if (i, j) in upper else upper[j, i].T for j in self._others]
            for i in self._others
        ]

    @cached_property
    def _cholesky(self) -> PivotedCholesky:
        matrix = np.block([[_dense(block) for block in row] for row in self._blocks()])
        return PivotedCholesky(matrix, self._table.sizes_of_levels(self._others))

    @cached_property
    def _sparse(self) -> SparseSystem:
        """A product of two sparse tables takes long to form, so is left as a product at first."""
        others, crosses, inverse = self._others, self._crosses, self._inverse
        unformed = [j for j in others if sparse.issparse(crosses[j])]
        met = (np.diff(sparse.csr_array(crosses[j]).indptr) for j in unformed)
        cells = sum(met, np.zeros(len(inverse)))  # of each level of the largest effect
        blocks = self._blocks(unformed)
        eliminated = _weighted_square([crosses[j] for j in unformed], inverse) if unformed else None

        def times(values: Array) -> Array:
            parts = self._table.split(values, others)
            images = {
                i: sum(block @ parts[j] for j, block in zip(others, row, strict=True))
                for i, row in zip(others, blocks, strict=True)
            }
            if eliminated:
                products = eliminated(np.vstack([parts[j] for j in unformed]))
                for j, product in self._table.split(products, unformed).items():
                    images[j] -= product
            return np.vstack([*images.values()])

        @cache
        def formed() -> sparse.csr_array | None:
            if cells @ cells > max(_ALWAYS_FORMED, _PRODUCTS_PER_CELL * cells.sum()):
                return None
            return _joined(self._blocks() if unformed else blocks)

        diagonal = [
            blocks[place][place].diagonal()
            - ((crosses[j] ** 2).T @ inverse[:, 0] if j in unformed else 0)
            for place, j in enumerate(others)
        ]
        sizes = self._table.sizes_of_levels(others)
        return SparseSystem(times, np.concatenate(diagonal), sizes, formed)


def _weighted_square(tables: list[Table], weights: Array) -> Callable[[Array], Array]:
    """What multiplies by T' diag(weights) T, for the sparse tables side by side as T."""
    table = _joined([tables])
    step = -(-len(weights) // (1 + table.nnz // _CELLS_FOR_A_THREAD))
    bands = [(table[k : k + step], weights[k : k + step]) for k in range(0, len(weights), step)]
    each = map_in_order if len(bands) > 1 else map
    return lambda values: sum(each(lambda band: band[0].T @ (band[1] * (band[0] @ values)), bands))


def _joined(blocks: list[list[Table]]) -> sparse.csr_array:
    return sparse.block_array([list(map(sparse.csr_array, row)) for row in blocks], format="csr")


def _dense(table: Table) -> Array:
    return table if isinstance(table, np.ndarray) else table.toarray()
