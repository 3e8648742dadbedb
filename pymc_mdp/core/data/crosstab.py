"""The Gram matrix of absorbed effects' dummies, which is their cross-tabulation, and its solver.

With D1 the largest effect's dummies, whose Gram matrix is diagonal, and D2 the others',

    (D2'D2 - D2'D1 (D1'D1)^-1 D1'D2) g2 = D2'x - D2'D1 (D1'D1)^-1 D1'x.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..codes import components, number_cells, occurring
from ..linalg import Array
from .rows import Block
from .semidefinite import PivotedCholesky, SparseSystem

MOST_DENSE_LEVELS = 1500

_ALWAYS_FORMED = 5e7  # products, for the matrix that is left after elimination
_PRODUCTS_PER_CELL, _FEW_PRODUCTS_PER_CELL = 40, 2
_LEAST_DENSITY = 1 / 8  # from which a table multiplies faster as a plain array

Table: TypeAlias = Array | sparse.csr_array


@dataclass(frozen=True)
class Pattern:
    """The cells of two codings that rows fall in. It serves for any weights."""

    shape: tuple[int, int]
    cells: Array  # (n,): each row's
    indices: tuple[Array, Array] | None  # those of a sparse table; None where all cells count

    @classmethod
    def of(cls, first: Array, second: Array, shape: tuple[int, int]) -> "Pattern":
        """From two codes (n,). Where the table is no larger than the data, it is kept whole."""
        if (size := math.prod(shape)) <= 2 * len(first):
            cells = np.multiply(second, shape[0], dtype=np.intp)  # by columns, which are long
            cells += first
            if np.count_nonzero(occurring(cells, size)) >= _LEAST_DENSITY * size:
                return cls(shape, cells, None)
        cells, counts, seconds = number_cells(first, second, shape)
        index = np.int32 if max(len(first), *shape) < 2**31 else np.int64
        return cls(shape, cells, (seconds.astype(index), np.append(0, counts).cumsum(dtype=index)))

    def table(self, weights: Array | None) -> Table:
        size = math.prod(self.shape) if self.indices is None else len(self.indices[0])
        totals = _totals(self.cells, weights, size)
        if self.indices is None:
            return totals.reshape(self.shape, order="F")
        # Copies, as SciPy may sort a table's indices in place.
        return sparse.csr_array((totals, *(own.copy() for own in self.indices)), self.shape)


Patterns = dict[tuple[int, int], Pattern]  # each pair of effects once, with the larger one first


def patterns_of(block: Block, sizes: Sequence[int]) -> Patterns:
    assert block.levels is not None
    codes, largest_first = block.levels.T, sorted(range(len(sizes)), key=lambda j: -sizes[j])
    return {
        (i, j): Pattern.of(codes[i], codes[j], (sizes[i], sizes[j]))
        for i, j in combinations(largest_first, 2)
    }


def _totals(codes: Array, weights: Array | None, size: int) -> Array:
    totals = np.zeros(size)
    np.add.at(totals, codes, 1.0 if weights is None else weights)
    return totals


@dataclass(frozen=True)
class CrossTab:
    """The total weight of each level, and of each pair of levels. Those of blocks add up."""

    totals: tuple[Array, ...]
    pairs: dict[tuple[int, int], Table]  # as in Patterns

    @classmethod
    def of(cls, block: Block, sizes: Sequence[int], patterns: Patterns | None = None) -> "CrossTab":
        assert block.levels is not None
        weights, patterns = block.total_weights, patterns or patterns_of(block, sizes)
        pairs, totals = {key: own.table(weights) for key, own in patterns.items()}, {}
        for (i, j), pair in reversed(pairs.items()):  # the smallest tables that have them
            if i not in totals:
                totals[i] = pair @ np.ones(sizes[j])
            if j not in totals:
                totals[j] = np.ones(sizes[i]) @ pair
        totals = totals or {0: _totals(block.levels[:, 0], weights, sizes[0])}
        return cls(tuple(totals[j] for j in range(len(sizes))), pairs)

    def __add__(self, other: "CrossTab") -> "CrossTab":
        totals = tuple(map(np.add, self.totals, other.totals))
        return CrossTab(totals, {key: own + other.pairs[key] for key, own in self.pairs.items()})

    def size(self, effects: Sequence[int]) -> int:
        return sum(len(self.totals[j]) for j in effects)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> sparse.csr_array:
        """The products of some effects' dummies with those of others."""
        if not (rows and columns):
            return sparse.csr_array((self.size(rows), self.size(columns)))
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

    @property
    def most_cells(self) -> int:
        """Of any pair of effects. There are at least as many distinct rows."""
        entries = (own.data if sparse.issparse(own) else own for own in self.pairs.values())
        return max((int(np.count_nonzero(own != 0)) for own in entries), default=0)

    def n_components(self, i: int, j: int) -> int:
        """How many sets of levels the two effects have that no row links."""
        pair = self.pairs[(i, j) if (i, j) in self.pairs else (j, i)]
        if isinstance(pair, np.ndarray) and pair[: 1 + len(pair) // 64].all(axis=1).any():
            return 1 + int((pair @ np.ones(pair.shape[1]) == 0).sum())  # one level links them all
        cells = sparse.coo_array(pair)
        return int(components(cells.row, cells.col, pair.shape).max()) + 1


class LevelSystem:
    """The normal equations of some effects. The largest is eliminated exactly."""

    def __init__(self, table: CrossTab, effects: Sequence[int]) -> None:
        self._table = table
        self._largest, *self._others = sorted(effects, key=lambda j: -len(table.totals[j]))
        self._inverse = 1 / table.sizes_of_levels([self._largest])[:, None]
        self._crosses = {j: table.pair(self._largest, j) for j in self._others}
        self.is_direct = table.size(self._others) <= MOST_DENSE_LEVELS
        # Of the sums that it solves fastest: NumPy is slow along short rows, and SciPy needs them.
        self.layout: Any = "C" if any(map(sparse.issparse, self._crosses.values())) else "F"

    def solve(
        self,
        sums: dict[int, Array],
        lengths: Array,
        start: Sequence[Array] | None = None,
    ) -> dict[int, Array]:
        """Each effect's coefficients (levels, m), from its sums of columns that have these lengths.

        An iteration begins at `start`.
        """
        means = sums[self._largest] * self._inverse
        if not self._others:
            return {self._largest: means}
        right = np.vstack([sums[j] - cross.T @ means for j, cross in self._crosses.items()])
        if self.is_direct:
            solved = self._cholesky.solve(right)
        else:
            first = None if start is None else np.vstack([start[j] for j in self._others])
            solved = self._sparse.solve(right, lengths, first)
        parts = self._table.split(solved, self._others)
        means -= self._averaged(parts, self._others)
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

    def _averaged(self, values: dict[int, Array], effects: Sequence[int]) -> Array:
        """The means of these other effects' values within the largest one's levels."""
        if self.layout == "F":
            return reduce(operator.iadd, (values[j].T @ self._averaging[j].T for j in effects)).T
        return reduce(operator.iadd, (self._averaging[j] @ values[j] for j in effects))

    @cached_property
    def _averaging(self) -> dict[int, Table]:
        return {j: _rows_scaled(cross, self._inverse) for j, cross in self._crosses.items()}

    def _blocks(self, skipped: Sequence[int] = ()) -> list[list[Table]]:
        """Of the matrix in the equation. Among `skipped` effects, its second term is left out."""
        upper = {}
        for i, j in combinations_with_replacement(self._others, 2):
            upper[i, j] = self._table.pair(i, j)
            if not (i in skipped and j in skipped):
                upper[i, j] = upper[i, j] - self._crosses[i].T @ self._averaging[j]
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
        if cells @ cells <= _FEW_PRODUCTS_PER_CELL * cells.sum():
            unformed = []
        blocks = self._blocks(unformed)

        def times(values: Array) -> Array:
            parts = self._table.split(values, others)
            images = {
                i: sum(block @ parts[j] for j, block in zip(others, row, strict=True))
                for i, row in zip(others, blocks, strict=True)
            }
            means = self._averaged(parts, unformed) if unformed else None
            for j in unformed:
                images[j] -= crosses[j].T @ means
            return np.vstack([*images.values()])

        @cache
        def formed() -> sparse.csr_array | None:
            if cells @ cells > max(_ALWAYS_FORMED, _PRODUCTS_PER_CELL * cells.sum()):
                return None
            return _joined(self._blocks() if unformed else blocks)

        diagonal = [
            blocks[place][place].diagonal()
            - (_squared(crosses[j]).T @ inverse[:, 0] if j in unformed else 0)
            for place, j in enumerate(others)
        ]
        sizes = self._table.sizes_of_levels(others)
        return SparseSystem(times, np.concatenate(diagonal), sizes, formed)


def _joined(blocks: list[list[Table]]) -> sparse.csr_array:
    return sparse.block_array([list(map(sparse.csr_array, row)) for row in blocks], format="csr")


def _squared(table: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((table.data**2, table.indices, table.indptr), table.shape)


def _rows_scaled(table: Table, column: Array) -> Table:
    if isinstance(table, np.ndarray):
        return table * column
    entries = table.data * np.repeat(column[:, 0], np.diff(table.indptr))
    return sparse.csr_array((entries, table.indices, table.indptr), table.shape)


def _dense(table: Table) -> Array:
    return table if isinstance(table, np.ndarray) else table.toarray()
