"""Work on integer codes: sums within their groups, and the cells and components of pairs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import kernels
from .linalg import Array


def sum_by_group(codes: Array, values: Array, n_groups: int, factors: Array | None = None) -> Array:
    """(groups, m): the rows of values (n, m), each times its factor (n,), summed by code (n,)."""
    size = len(codes)
    factors = np.ones(size) if factors is None else factors
    return sparse.csc_array((factors, codes, np.arange(size + 1)), (n_groups, size)) @ values


def sorted_distinct(keys: Array) -> Array:
    """As np.unique, whose hash table is several times slower on many distinct integers."""
    if (keys[1:] > keys[:-1]).all():
        return keys.copy()
    ordered = np.sort(keys)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


@dataclass(frozen=True)
class GroupSums:
    """Sums by cluster as a block statistic. Merging is put off until it pays, so stays linear."""

    parts: list[tuple[Array | slice, Array]]  # the groups, which may repeat, and their values
    n_groups: int
    is_large: bool

    @classmethod
    def from_codes(cls, codes: Array, values: Array, n_groups: int, is_large: bool) -> "GroupSums":
        """From codes (n,) and values (n, m). `is_large` is the block's."""
        low, high = int(codes.min()), int(codes.max()) + 1
        if high - low >= len(codes):
            return cls([(codes, values)], n_groups, is_large)
        sums = np.zeros((high - low, values.shape[1]))
        _add_by_group(codes - low, values, sums, is_large)
        return cls([(slice(low, high), sums)], n_groups, is_large)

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
                _add_by_group(groups, values, total, self.is_large)
        return total


def _add_by_group(codes: Array, values: Array, total: Array, is_large: bool) -> None:
    if is_large:
        kernels.add_by_group(kernels.in_range(codes, len(total)), values, total)
    elif len(total) <= len(codes):
        total += sum_by_group(codes, values, len(total))
    else:
        present, local = np.unique(codes, return_inverse=True)
        total[present] += sum_by_group(local, values, len(present))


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


def number_cells(first: Array, second: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Number the pairs of two codes (n,) that occur, in the order of the first.

    Gives each row's cell, how many cells each first code has, and each cell's second code.
    """
    keys, cells = np.unique(first.astype(np.int64) * shape[1] + second, return_inverse=True)
    return cells, np.bincount(keys // shape[1], minlength=shape[0]), keys % shape[1]


def components(first: Array, second: Array, shape: tuple[int, int]) -> Array:
    """A label for each first code, then each second: the same where pairs (n,) link them."""
    size = sum(shape)
    graph = sparse.coo_array((np.ones(len(first)), (first, second + shape[0])), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]
