"""The data as the core sees them: a pass is a sum of per-block statistics."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ...support.progress import Advance, ignore_progress
from ...support.threads import map_in_order, single_threaded_blas
from ..codes import compacted, joined
from ..linalg import Array

Total = TypeVar("Total")

_CACHED_VALUES = 2**18
_FEWEST_BLOCK_ROWS = 2048
_WIDTH_FOR_BLAS_THREADS = 400


@dataclass(frozen=True)
class Block:
    """Consecutive rows. X has no intercept column; `start` is the first row's position."""

    X: Array  # (n, covariates); all other arrays have n rows too
    y: Array
    weights: Array | None = None
    counts: Array | None = None
    clusters: Array | None = None  # codes, with a column for each clustering
    offset: Array | None = None
    variances: Array | None = None  # of a family's errors, up to a factor; only in working rows
    levels: Array | None = None  # codes, with a column for each absorbed effect
    trials: Array | None = None  # of the row of successes in trials that each row is a part of
    periods: Array | None = None  # codes, in the order of time
    strata: Array | None = None  # codes
    start: int = 0

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n(self) -> int:
        """Observations: the sum of the counts."""
        return len(self) if self.counts is None else int(self.counts.sum())

    @property
    def arrays(self) -> tuple[Any, ...]:
        """In the order of the fields."""
        return tuple(vars(self).values())[:-1]

    @property
    def total_weights(self) -> Array | None:
        """Each row's weight times its count, or None if all are one."""
        if self.weights is None or self.counts is None:
            return self.counts if self.weights is None else self.weights
        return self.weights * self.counts

    @property
    def span(self) -> slice:
        """Its place among all the rows."""
        return slice(self.start, self.start + len(self))

    @property
    def starts_a_given_row(self) -> Array:
        """(n,). A row of successes in trials is held as its successes, and then its failures."""
        if self.trials is None:
            return np.ones(len(self), bool)
        return (self.y != 0) | (self.counts == self.trials)

    def part(self, first: int, stop: int) -> "Block":
        parts = [None if array is None else array[first:stop] for array in self.arrays]
        fields: list[Any] = [*parts, self.start + first]
        return Block(*fields)


def less_offset(block: Block) -> Block:
    return block if block.offset is None else replace(block, y=block.y - block.offset, offset=None)


class Groups(NamedTuple):
    """How many clusters each clustering has, levels each absorbed effect, and periods there are."""

    clusters: tuple[int, ...] = ()
    levels: tuple[int, ...] = ()
    periods: int = 0

    @property
    def fewest_clusters(self) -> int:
        return min(self.clusters, default=0)


def _code_counts(codes: Array | None) -> tuple[int, ...]:
    return () if codes is None else tuple(int(column.max()) + 1 for column in codes.T)


class Rows(Protocol):
    """Complete rows with positive weights of mean one, in memory or elsewhere."""

    size: int  # stored rows
    n: int  # observations: the sum of the counts
    width: int  # columns of X
    groups: Groups
    n_clusters: int  # of the clustering that has fewest; zero without clusters
    has_offset: bool
    in_memory: bool

    def total(
        self,
        statistic: Callable[[Block], Total],
        block_rows: int | None = None,
        advance: Advance = ignore_progress,
    ) -> Total:
        """Sum a statistic over blocks, which start at multiples of `block_rows` if it is given."""

    def centre(self) -> Array:
        """A point near the mean of (X, y)."""

    def whole(self) -> Block:
        """All rows at once; only for rows in memory."""

    def head(self, size: int) -> Block:
        """The first rows; likewise."""


def add(left: Any, right: Any) -> Any:
    """Add two statistics: tuples, named or not, by element, lists by joining, None as zero."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        sums = (add(a, b) for a, b in zip(left, right, strict=True))
        return getattr(left, "_make", tuple)(sums)
    return left + right


def cached_rows(width: int, size: int = 0) -> int:
    """Rows in a block: it stays in the processor's cache, and threads can share `size` rows."""
    shared = max(2**14, size // 16)
    return max(_FEWEST_BLOCK_ROWS, min(_CACHED_VALUES // (width + 2), shared))


def blas_limit_for(width: int) -> AbstractContextManager[object]:
    """Hold BLAS to one thread between passes too, where its idle threads would spin in our way."""
    return single_threaded_blas() if width <= _WIDTH_FOR_BLAS_THREADS else nullcontext()


def serial_total(statistic: Callable[[Block], Total], rows: Block, block_rows: int) -> Total:
    starts = range(0, len(rows), block_rows)
    return reduce(add, (statistic(rows.part(first, first + block_rows)) for first in starts))


class ArrayRows:
    """Rows in memory or memory-mapped. The order of summation never depends on the threads."""

    in_memory = True

    def __init__(self, block: Block) -> None:
        self._block = block
        self.size, self.width = block.X.shape
        self.n, self.has_offset = block.n, block.offset is not None
        periods = 0 if block.periods is None else int(block.periods.max()) + 1
        self.groups = Groups(_code_counts(block.clusters), _code_counts(block.levels), periods)
        self.n_clusters = self.groups.fewest_clusters

    def total(
        self,
        statistic: Callable[[Block], Total],
        block_rows: int | None = None,
        advance: Advance = ignore_progress,
    ) -> Total:
        step = block_rows or cached_rows(self.width, self.size)
        if self.size <= step:
            whole = statistic(self._block)
            advance(1.0)
            return whole
        if block_rows is None and self.width > _WIDTH_FOR_BLAS_THREADS:
            return serial_total(statistic, self._block, step)
        starts = range(0, self.size, step)
        total: Any = None
        for part in map_in_order(statistic, (self._block.part(i, i + step) for i in starts)):
            total = add(total, part)
            advance(1 / len(starts))
        return total

    def centre(self) -> Array:
        step = max(1, self.size // 1024)
        X, y = self._block.X[::step], self._block.y[::step]
        # Rounded data keep an exact origin this way, and a constant y gives exact zeros.
        first = np.append(X[0], y[0])
        return first + np.append((X - first[:-1]).mean(axis=0), (y - y[0]).mean())

    def whole(self) -> Block:
        return self._block

    def head(self, size: int) -> Block:
        return self._block.part(0, size)


class MappedRows:
    """Other rows with new outcomes or weights, made a block at a time when they are needed."""

    has_offset = False

    def __init__(self, rows: Rows, function: Callable[[Block], Block]) -> None:
        self._rows, self._function = rows, function
        self.size, self.n, self.width = rows.size, rows.n, rows.width
        self.groups, self.n_clusters, self.in_memory = rows.groups, rows.n_clusters, rows.in_memory

    def total(
        self,
        statistic: Callable[[Block], Total],
        block_rows: int | None = None,
        advance: Advance = ignore_progress,
    ) -> Total:
        function = self._function
        return self._rows.total(lambda block: statistic(function(block)), block_rows, advance)

    def centre(self) -> Array:
        return self._rows.centre()

    def whole(self) -> Block:
        return self._function(self._rows.whole())

    def head(self, size: int) -> Block:
        return self._function(self._rows.head(size))


class _FewerColumns(MappedRows):
    def __init__(self, rows: Rows, columns: Array) -> None:
        super().__init__(rows, lambda block: replace(block, X=block.X[:, columns]))
        self.width, self.has_offset, self._columns = len(columns), rows.has_offset, columns

    def centre(self) -> Array:
        return super().centre()[np.append(self._columns, -1)]


def with_columns(rows: Rows, columns: Array) -> Rows:
    """With only the columns of X in these positions."""
    fewer = _FewerColumns(rows, columns)
    return ArrayRows(fewer.whole()) if rows.in_memory else fewer


def compacted_total(
    rows: Rows, statistic: Callable[[Block], tuple[Array, Array]], n_groups: int
) -> tuple[Array, Array]:
    """`compacted`, of the codes and rows that a statistic makes of each block."""
    block_rows = min(max(2**16, 16 * n_groups * rows.width), 2**20)
    parts = rows.total(lambda block: [compacted(*statistic(block))], block_rows)
    return parts[0] if len(parts) == 1 else compacted(*joined(parts))
