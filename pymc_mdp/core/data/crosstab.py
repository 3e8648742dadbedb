"""The Gram matrix of absorbed effects' dummies, which is their cross-tabulation, and its solver.

With D1 the largest effect's dummies, whose Gram matrix is diagonal, and D2 the others',

    (D2'D2 - D2'D1 (D1'D1)^-1 D1'D2) g2 = D2'x - D2'D1 (D1'D1)^-1 D1'x.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..linalg import Array
from .rows import Block
from .semidefinite import PivotedCholesky, SparseSystem

MOST_DENSE_LEVELS = 1500

_ALWAYS_FORMED = 5e7  # products, for the matrix that is left after elimination
_PRODUCTS_PER_CELL = 40
_LEAST_DENSITY = 1 / 8  # from which a table multiplies faster as a plain array


@dataclass(frozen=True)
class CrossTab:
    """The total weight of each level, and of each pair of levels. Those of blocks add up."""

    totals: tuple[Array, ...]
    pairs: dict[tuple[int, int], sparse.csr_array]  # each once, with the larger effect in the rows

    @classmethod
    def of(cls, block: Block, sizes: Sequence[int]) -> "CrossTab":
        assert block.levels is not None
        codes, weights = block.levels.T, block.total_weights
        totals = [
            np.bincount(own, weights, size).astype(float)
            for own, size in zip(codes, sizes, strict=True)
        ]
        largest_first = sorted(range(len(sizes)), key=lambda j: -sizes[j])
        pairs = {
            (i, j): _tabulated(codes[i], codes[j], weights, (sizes[i], sizes[j]))
            for i, j in combinations(largest_first, 2)
        }
        return cls(tuple(totals), pairs)

    def __add__(self, other: "CrossTab") -> "CrossTab":
        totals = tuple(map(np.add, self.totals, other.totals))
        return CrossTab(totals, {key: own + other.pairs[key] for key, own in self.pairs.items()})

    def size(self, effects: Sequence[int]) -> int:
        return sum(len(self.totals[j]) for j in effects)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> sparse.csr_array:
        """The products of some effects' dummies with those of others."""
        if not (rows and columns):
            return sparse.csr_array((self.size(rows), self.size(columns)))
        return sparse.block_array([[self.pair(i, j) for j in columns] for i in rows], format="csr")

    def pair(self, i: int, j: int) -> sparse.csr_array:
        if i == j:
            return sparse.diags_array(self.totals[i], format="csr")
        return self.pairs[i, j] if (i, j) in self.pairs else self.pairs[j, i].T.tocsr()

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
        met = np.diff(pair.indptr)
        if met.max() == pair.shape[1]:  # one level links all of the other effect's
            return 1 + int((met == 0).sum())
        pointers = np.pad(pair.indptr, (0, pair.shape[1]), "edge")
        graph = sparse.csr_array(
            (pair.data, pair.indices + pair.shape[0], pointers), (sum(pair.shape),) * 2
        )
        return int(csgraph.connected_components(graph, directed=False, return_labels=False))


class LevelSystem:
    """The normal equations of some effects. The largest is eliminated exactly."""

    def __init__(self, table: CrossTab, effects: Sequence[int]) -> None:
        self._table = table
        self._largest, *self._others = sorted(effects, key=lambda j: -len(table.totals[j]))
        self._inverse = 1 / table.sizes_of_levels([self._largest])[:, None]
        self.is_direct = table.size(self._others) <= MOST_DENSE_LEVELS

    def solve(self, sums: dict[int, Array], lengths: Array) -> dict[int, Array]:
        """Each effect's coefficients, from its sums of columns that have these lengths."""
        means = sums[self._largest] * self._inverse
        if not self._others:
            return {self._largest: means}
        right = np.vstack([sums[j] for j in self._others]) - self._summed(means)
        solved = (
            self._cholesky.solve(right) if self.is_direct else self._sparse.solve(right, lengths)
        )
        means -= self._averaged(solved)
        return {self._largest: means} | self._table.split(solved, self._others)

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

    @cached_property
    def _crosses(self) -> list[Array | sparse.csr_array]:
        """The largest effect's table with each of the others."""
        pairs = (self._table.pair(self._largest, j) for j in self._others)
        return [
            pair.toarray() if pair.nnz >= _LEAST_DENSITY * math.prod(pair.shape) else pair
            for pair in pairs
        ]

    def _summed(self, values: Array) -> Array:
        """The sums of the largest effect's values within the others' levels."""
        return np.vstack([cross.T @ values for cross in self._crosses])

    def _averaged(self, values: Array) -> Array:
        """The means of the other effects' values within the largest one's levels."""
        parts = self._table.split(values, self._others).values()
        sums = (cross @ part for cross, part in zip(self._crosses, parts, strict=True))
        return reduce(operator.iadd, sums) * self._inverse

    def _explained(self) -> list[list[Array | sparse.sparray]]:
        """The blocks of the other effects' Gram matrix that the largest one accounts for."""
        rooted = [_rows_scaled(cross, np.sqrt(self._inverse)) for cross in self._crosses]
        places = range(len(rooted))
        upper = {
            (i, j): rooted[i].T @ rooted[j] for i, j in combinations_with_replacement(places, 2)
        }
        return [[upper[i, j] if i <= j else upper[j, i].T for j in places] for i in places]

    @cached_property
    def _cholesky(self) -> PivotedCholesky:
        explained = np.block([[_dense(block) for block in row] for row in self._explained()])
        gram = self._table.part(self._others, self._others).toarray()
        return PivotedCholesky(gram - explained, self._table.sizes_of_levels(self._others))

    @cached_property
    def _sparse(self) -> SparseSystem:
        table, others = self._table, self._others
        gram, sizes = table.part(others, others), table.sizes_of_levels(others)
        pairs = [table.pair(self._largest, j) for j in others]
        cells = np.sum([np.diff(pair.indptr) for pair in pairs], axis=0, dtype=float)
        if cells @ cells <= max(_ALWAYS_FORMED, _PRODUCTS_PER_CELL * cells.sum()):
            blocks = [[sparse.csr_array(block) for block in row] for row in self._explained()]
            matrix = gram - sparse.block_array(blocks, format="csr")
            return SparseSystem(matrix.dot, matrix.diagonal(), sizes, matrix)

        def times(values: Array) -> Array:
            return gram @ values - self._summed(self._averaged(values))

        explained = np.concatenate([pair.power(2).T @ self._inverse[:, 0] for pair in pairs])
        return SparseSystem(times, gram.diagonal() - explained, sizes, None)


def _tabulated(
    first: Array, second: Array, weights: Array | None, shape: tuple[int, int]
) -> sparse.csr_array:
    if (n_cells := math.prod(shape)) <= len(first) // 2:  # counting then beats sorting
        cells = np.ravel_multi_index((first, second), shape)
        return sparse.csr_array(np.bincount(cells, weights, n_cells).reshape(shape), dtype=float)
    index = np.int32 if max(shape) < 2**31 else np.int64
    weights = np.ones(len(first)) if weights is None else weights
    return sparse.csr_array((weights, (first.astype(index), second.astype(index))), shape)


def _rows_scaled(table: Array | sparse.csr_array, column: Array) -> Array | sparse.csr_array:
    if isinstance(table, np.ndarray):
        return table * column
    entries = table.data * np.repeat(column[:, 0], np.diff(table.indptr))
    return sparse.csr_array((entries, table.indices, table.indptr), table.shape)


def _dense(table: Array | sparse.sparray) -> Array:
    return table if isinstance(table, np.ndarray) else table.toarray()
