"""Work on groups of rows, given as integer codes: their sums, batches of them, and their pairs.

A batch stacks b groups of about one size s as (b, s, ...), for batched products.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from ..support.progress import Advance, ignore_progress
from ..support.threads import ROWS_FOR_THREADS, map_in_order
from .linalg import Array

Part = TypeVar("Part")
_CACHED_VALUES = 2**17
_SIZES_PER_DOUBLING = 3


def sum_by_group(codes: Array, values: Array, n_groups: int, factors: Array | None = None) -> Array:
    """(groups, m): the rows of values (n, m), each times its factor (n,), summed by code (n,)."""
    size = len(codes)
    factors = np.ones(size) if factors is None else factors
    return sparse.csc_array((factors, codes, np.arange(size + 1)), (n_groups, size)) @ values


def sorted_distinct(keys: Array) -> Array:
    """As np.unique, whose hash table is several times slower on many distinct integers."""
    ordered = np.sort(keys)
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


@dataclass(frozen=True)
class GroupSums:
    """Sums by cluster as a block statistic. Merging is put off until it pays, so stays linear."""

    parts: list[tuple[Array | slice, Array]]  # the groups, which may repeat, and their values
    n_groups: int

    @classmethod
    def from_codes(cls, codes: Array, values: Array, n_groups: int) -> "GroupSums":
        """From codes (n,) and values (n, m)."""
        low, high = int(codes.min()), int(codes.max()) + 1
        if high - low > len(codes):
            return cls([(codes, values)], n_groups)
        return cls([(slice(low, high), sum_by_group(codes - low, values, high - low))], n_groups)

    def __add__(self, other: "GroupSums") -> "GroupSums":
        joined = replace(self, parts=self.parts + other.parts)
        if sum(len(values) for _, values in joined.parts) <= 3 * self.n_groups:
            return joined
        return replace(self, parts=[(slice(None), joined.dense())])

    def dense(self) -> Array:
        """(groups, m)."""
        total = np.zeros((self.n_groups, self.parts[0][1].shape[1]))
        for groups, values in self.parts:
            if isinstance(groups, slice):
                total[groups] += values
            else:
                for sums, column in zip(total.T, values.T, strict=True):
                    np.add.at(sums, groups, column)
        return total


def as_slice(positions: Array) -> Array | slice:
    """As a slice where they are consecutive, which is faster."""
    could_be = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    is_run = could_be and (positions[1:] > positions[:-1]).all()
    return slice(positions[0], positions[-1] + 1) if is_run else positions


def occurring(codes: Array, size: int) -> Array:
    """(size,): whether each code is among these (n,), in which -1 stands for none."""
    occurs = np.zeros(size + 1, bool)
    for part in np.split(codes, [32 * size]):  # the first rows often have them all
        if not occurs[:-1].all():
            occurs[part.astype(np.intp, copy=False)] = True
    return occurs[:-1]


def components(first: Array, second: Array, shape: tuple[int, int]) -> Array:
    """A label for each first code, then each second: the same where pairs (n,) link them.

    It is fastest where the second codes are the fewer. Not every label need occur.
    """
    size = sum(shape)
    labels = np.arange(size)
    labels[first] = second + shape[0]  # each joins one of its partners
    # The first pairs often link nearly all, and then few of the rest are left for the search.
    for part in np.s_[: 16 * shape[1], 16 * shape[1] :]:
        tails, heads = labels.take(first[part]), labels[shape[0] :].take(second[part])
        apart = np.flatnonzero(tails != heads)
        graph = sparse.coo_array((np.ones(len(apart)), (tails[apart], heads[apart])), (size, size))
        labels = csgraph.connected_components(graph, directed=False)[1][labels]
    return labels


@dataclass(frozen=True)
class Batch:
    groups: Array  # (b,)
    members: Array  # (b, s): the rows' positions; a smaller group repeats its last
    is_real: Array | None = None  # (b, s): false for those repeats; None if there are none

    def take(self, values: Array) -> Array:
        """(b, s, ...) from (n, ...), with zeros for the repeats."""
        # `take` is faster, but would first copy an array that is not in C's order.
        taken = values.take(self.members, 0) if values.flags.c_contiguous else values[self.members]
        if self.is_real is not None:
            taken[~self.is_real] = 0
        return taken

    def put(self, target: Array, values: Array) -> None:
        """The reverse of `take`."""
        if self.is_real is None:
            target[self.members] = values
        else:
            target[self.members[self.is_real]] = values[self.is_real]


@dataclass(frozen=True)
class Grouped:
    codes: Array  # (n,): each row's group

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def order(self) -> Array:
        small = self.codes.astype(np.min_scalar_type(len(self.sizes)))  # may sort by radix
        return np.argsort(small, kind="stable")

    def map(self, work: Callable[[Batch], Part], values: Callable[[int], int]) -> Iterator[Part]:
        """Over the groups that occur. The work on one of s rows holds `values(s)` numbers."""
        batches = self.batches(lambda size: _CACHED_VALUES // max(1, values(size)))
        return (map_in_order if len(self.codes) > ROWS_FOR_THREADS else map)(work, batches)

    def batches(self, most: Callable[[int], int]) -> Iterator[Batch]:
        """With `most(s)` groups of s rows in each, or else one."""
        starts, present = np.cumsum(self.sizes) - self.sizes, np.flatnonzero(self.sizes)
        present = present[np.argsort(self.sizes[present], kind="stable")]
        classes = np.ceil(_SIZES_PER_DOUBLING * np.log2(self.sizes[present]))
        for alike in np.split(present, np.flatnonzero(np.diff(classes)) + 1):
            step = max(1, most(int(self.sizes[alike[-1]])))
            for first in range(0, len(alike), step):
                groups = alike[first : first + step]
                sizes = self.sizes[groups, None]
                places = np.arange(sizes[-1, 0])
                members = self.order[starts[groups, None] + np.minimum(places, sizes - 1)]
                yield Batch(groups, members, None if sizes[0] == sizes[-1] else places < sizes)


def compacted(codes: Array, rows: Array) -> tuple[Array, Array]:
    """Codes and rows (n, k) again, at most k for each group, with that group's Gram matrix."""
    width, parts = rows.shape[1], [(codes[:0], rows[:0])]
    batches = Grouped(codes).batches(lambda size: _CACHED_VALUES // (size * width))
    for batch in batches if len(codes) else ():
        stacked = batch.take(rows)
        if stacked.shape[1] > width:
            stacked = np.linalg.qr(stacked, mode="r")
        parts.append((batch.groups.repeat(stacked.shape[1]), stacked.reshape(-1, width)))
    return joined(parts)


def joined(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    codes, rows = zip(*parts, strict=True)
    return np.concatenate(codes), np.concatenate(rows)


@dataclass(frozen=True)
class Pieces:
    """A batch of b pieces of groups, with their s rows each laid end to end."""

    groups: Array  # (b,): several pieces may be of one group
    rows: Array | slice
    weights: Array  # (b, s): zero for the repeats

    @property
    def size(self) -> int:
        return self.weights.size

    def sums(self, values: Array) -> Array:
        """(b, ...): of values (..., rows), weighted."""
        sums = self._by_piece(values) @ self.weights[..., None]
        return sums.reshape(len(self.groups), *values.shape[:-1])

    def crossed(self, left: Array, right: Array) -> Array:
        """(b, ..., k): the weighted sums of left (..., rows) times right (rows, k)."""
        stacked, columns = self._by_piece(left), self._by_piece(right.T) * self.weights[:, None]
        return (stacked @ columns.mT).reshape(len(self.groups), *left.shape[:-1], right.shape[1])

    def spanning(self, values: Array) -> Array:
        """(b, j): places among the rows of some whose values (rows, k) span their piece's."""
        places, width = np.arange(self.size).reshape(self.weights.shape), values.shape[1]
        if len(places[0]) <= 2 * width:
            return places
        for piece in places:  # the pivots of Gaussian elimination do, at any rank
            for k, pivot in enumerate(lapack.dgetrf(values[piece[0] : piece[-1] + 1])[1]):
                piece[k], piece[pivot] = piece[pivot], piece[k]
        return places[:, :width]

    def _by_piece(self, values: Array) -> Array:
        return values.reshape(-1, *self.weights.shape).swapaxes(0, 1)


def sum_by_pieces(
    statistic: Callable[[Pieces], dict[str, Array]],
    codes: Array,
    weights: Array,
    size: int,
    may_use_threads: bool = True,
    advance: Advance = ignore_progress,
) -> dict[str, Array]:
    """Add up arrays (b, ...) within the groups `codes` (n,), for about `size` rows at a time."""
    totals: dict[str, Array] = {}
    n_groups = int(codes.max()) + 1
    batches = _pieces(codes, weights, size)
    each = map_in_order if may_use_threads and len(codes) > ROWS_FOR_THREADS else map
    for pieces, sums in each(lambda pieces: (pieces, statistic(pieces)), batches):
        for key, values in sums.items():
            if key not in totals:
                totals[key] = np.zeros((n_groups, *values.shape[1:]), values.dtype)
            np.add.at(totals[key], pieces.groups, values)
        advance(np.count_nonzero(pieces.weights) / len(codes))
    return totals


def _pieces(codes: Array, weights: Array, size: int) -> Iterator[Pieces]:
    groups = Grouped(codes)
    counts = -(-groups.sizes // size)
    group_of, piece_of = np.arange(len(counts)).repeat(counts), np.empty(len(codes), np.intp)
    nth = np.arange(len(group_of)) - (np.cumsum(counts) - counts)[group_of]
    lengths = np.minimum(groups.sizes[group_of] - nth * size, size)
    piece_of[groups.order] = np.arange(len(lengths)).repeat(lengths)
    for batch in Grouped(piece_of).batches(lambda rows: size // rows):
        yield Pieces(group_of[batch.groups], as_slice(batch.members.ravel()), batch.take(weights))
