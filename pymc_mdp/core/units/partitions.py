"""The rows in units, and the sums of their influences within those."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..codes import GroupSums, sorted_distinct
from ..data.rows import Block, Groups, Rows, Total
from ..linalg import Array, gram_of, root_scaled, scaled, squares


@dataclass(frozen=True)
class Membership:
    """Each row's weight, count and codes, as a `Block` has them, for rows that have no design."""

    size: int
    weights: Array | None = None
    counts: Array | None = None
    clusters: Array | None = None  # (size, clusterings)
    periods: Array | None = None
    strata: Array | None = None

    start, in_memory = 0, True

    def __len__(self) -> int:
        return self.size

    @property
    def n(self) -> int:
        return self.size if self.counts is None else int(self.counts.sum())

    @property
    def span(self) -> slice:
        return slice(self.size)

    @property
    def total_weights(self) -> Array:
        return scaled(scaled(np.ones(self.size), self.weights), self.counts)

    @property
    def groups(self) -> Groups:
        clusters = () if self.clusters is None else (self.clusters.max(axis=0) + 1).tolist()
        periods = 0 if self.periods is None else int(self.periods.max()) + 1
        return Groups(tuple(clusters), (), periods)

    def whole(self) -> "Membership":
        return self

    def total(self, statistic: Callable[["Membership"], Total]) -> Total:
        return statistic(self)

    def take(self, positions: Array) -> "Membership":
        """These rows, with their codes as they are."""
        arrays = self.weights, self.counts, self.clusters, self.periods, self.strata
        return Membership(len(positions), *(x if x is None else x[positions] for x in arrays))


CodedBlock = Block | Membership
CodedRows = Rows | Membership


class UnitTotals(NamedTuple):
    outer: Array  # (r, r): (L psi)' (L psi)
    leverage: Array  # a bound for each unit; for single rows, the largest of each block


class Partition(ABC):
    """The rows in units. Each `_sums` method is a block statistic, which its `_total` finishes."""

    n_units: int

    @abstractmethod
    def codes(self, block: CodedBlock) -> Array:
        """(n,): each row's unit."""

    def mapped(self, sums: Array) -> Array:
        """L times the units' sums (units, m), which may be sparse. Its rows are uncorrelated."""
        return sums

    @property
    def is_mapped(self) -> bool:
        """If not, the units' squares can be added as they come."""
        return type(self).mapped is not Partition.mapped

    def square_sums(self, block: Block, influence: Array) -> Any:
        """For the diagonal of V alone, from influences (n, m)."""
        return self._summed(block, self.codes(block), influence)

    def square_total(self, sums: Any) -> Array:
        return squares(self.mapped(sums.dense()).T)

    def outer_sums(self, block: Block, influence: Array, leverage: Array) -> Any:
        """From influences (n, r) and leverages (n,)."""
        codes = self.codes(block)
        return self._summed(block, codes, influence), self._summed(block, codes, leverage[:, None])

    def outer_total(self, sums: Any) -> UnitTotals:
        influence, leverage = (part.dense() for part in sums)
        return UnitTotals(gram_of(self.mapped(influence)), leverage[:, 0])

    def _summed(self, block: Block, codes: Array, values: Array) -> GroupSums:
        return GroupSums.from_codes(codes, scaled(values, block.counts), self.n_units)


class Term(NamedTuple):
    sign: int
    partition: Partition


@dataclass(frozen=True)
class SingleRows(Partition):
    """Each observation is a unit, so the squares are summed as they come and none is stored."""

    n_units: int

    def codes(self, block: CodedBlock) -> Array:
        return block.start + np.arange(len(block))

    def factors(self, block: Block) -> Array | None:
        """(n,): what multiplies each row's square."""
        return block.counts

    def square_sums(self, block: Block, influence: Array) -> Array:
        return squares(root_scaled(influence, self.factors(block)).T)

    def square_total(self, sums: Array) -> Array:
        return sums

    def outer_sums(self, block: Block, influence: Array, leverage: Array) -> tuple[Array, list]:
        return gram_of(root_scaled(influence, self.factors(block))), [float(leverage.max())]

    def outer_total(self, sums: tuple[Array, list]) -> UnitTotals:
        return UnitTotals(sums[0], np.array(sums[1]))


@dataclass(frozen=True, eq=False)
class Cells(Partition):
    """The clusters of one clustering, or the cells in which those of several meet."""

    n_units: int
    sizes: dict[int, int]  # the number of clusters, by column of a block's `clusters`
    keys: Array | None = None  # (n_units,): of the cells that occur, in order
    row_cells: Array | None = None  # (n,): or else each row's cell, for rows in memory

    def codes(self, block: CodedBlock) -> Array:
        if self.row_cells is not None:
            return self.row_cells[block.span]
        keys = _cell_keys(block, self.sizes)
        return keys if self.keys is None else np.searchsorted(self.keys, keys)


def _cell_keys(block: CodedBlock, sizes: dict[int, int]) -> Array:
    """(n,): one number for each combination of these clusterings' codes."""
    assert block.clusters is not None
    first, *others = sizes
    keys = block.clusters[:, first]
    for column in others:
        keys = keys.astype(np.int64) * sizes[column] + block.clusters[:, column]
    return keys


def meeting_cells(rows: CodedRows, sizes: dict[int, int]) -> Cells:
    """Those of these clusterings that occur."""
    if rows.in_memory:
        keys, codes = np.unique(_cell_keys(rows.whole(), sizes), return_inverse=True)
        return Cells(len(keys), sizes, row_cells=codes)

    def statistic(block: CodedBlock) -> list[Array]:
        return [sorted_distinct(_cell_keys(block, sizes))]

    keys = sorted_distinct(np.concatenate(rows.total(statistic)))
    return Cells(len(keys), sizes, keys)
