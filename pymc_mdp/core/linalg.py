"""Array arithmetic that the core shares: Gram matrices, their roots, and sums within groups."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from ..support.threads import blas_architectures, single_threaded_blas
from . import kernels

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)

# Beyond this condition number of a scaled Gram matrix, Cholesky would keep under 11 digits.
_GRAM_CONDITION_LIMIT = 1e5
_WIDTH_FOR_COLUMNS, _WIDTH_FOR_SLABS = 14, 40
_SLAB_ROWS = 512
_TILE_VALUES = 2**15
_LONG_RUN = 6  # rows of one group, from which summing along each column is the faster way
_FEW_COLUMNS, _MANY_COLUMNS = 100, 2000
_WITH_SMALL_KERNELS = {"SkylakeX", "Cooperlake", "SapphireRapids"}  # OpenBLAS with AVX-512


def squares(matrix: Array) -> Array:
    """The squared length of each row."""
    return np.einsum("...j,...j->...", matrix, matrix)


def weighted_squares(rows: Array, weights: Array) -> Array:
    """(n,): the squares of rows (n, m) times weights (m,), a few rows at a time for the cache."""
    step = max(_SLAB_ROWS, _TILE_VALUES // rows.shape[1]) if rows.flags.c_contiguous else len(rows)
    return np.concatenate(
        [np.dot(np.square(rows[i : i + step]), weights) for i in range(0, len(rows), step)]
    )


def scaled(values: Array, factors: Array | None) -> Array:
    """Multiply each row of values (n, ...) by its factor (n,), if there are factors."""
    if factors is None:
        return values
    return values * (factors if values.ndim == 1 else factors[:, None])


def root_scaled(values: Array, factors: Array | None) -> Array:
    """Multiply each row by the root of its factor, if there are factors."""
    return values if factors is None else scaled(values, np.sqrt(factors))


def gram_of(rows: Array) -> Array:
    """Rows' rows. Where they are narrow, columns or thin slabs are twice as fast as the whole."""
    size, width = rows.shape
    if width <= _WIDTH_FOR_COLUMNS and size >= _SLAB_ROWS * 8 and rows.strides[0] == rows.itemsize:
        gram = np.empty((width, width))
        for k, column in enumerate(rows.T):
            gram[k, k:] = gram[k:, k] = np.dot(column, rows[:, k:])
        return gram
    is_sliceable = width <= _WIDTH_FOR_SLABS and not size % _SLAB_ROWS and rows.flags.c_contiguous
    if not (is_sliceable and blas_architectures() & _WITH_SMALL_KERNELS):
        return np.dot(rows.T, rows)  # `@` holds the GIL where the result is small
    slabs, gram = rows.reshape(-1, _SLAB_ROWS, width), np.empty((width, width))
    gram[:, :-1] = (slabs.mT @ slabs[:, :, :-1]).sum(axis=0)
    gram[:-1, -1], gram[-1, -1] = gram[-1, :-1], rows[:, -1] @ rows[:, -1]
    return gram


def lapack_threads(size: int) -> AbstractContextManager[object]:
    """SciPy has a BLAS of its own, whose threads wait long for NumPy's to stop spinning."""
    return single_threaded_blas() if _FEW_COLUMNS < size <= _MANY_COLUMNS else nullcontext()


def gram_root(gram: Array) -> tuple[Array, float] | None:
    """The triangular root of a Gram matrix of [Z, y] and Z's part's condition, if that is low."""
    scale = np.sqrt(gram.diagonal()[:-1])
    if not scale.all():
        return None
    if not len(scale):
        return np.sqrt(gram), 1.0
    unit = gram[:-1, :-1] / scale / scale[:, None]
    with lapack_threads(len(unit)):
        upper, failed = lapack.dpotrf(unit)
    if failed:
        return None
    reciprocal = lapack.dpocon(upper, np.abs(unit).sum(axis=0).max())[0]
    if reciprocal * _GRAM_CONDITION_LIMIT < 1:
        return None
    root = np.zeros_like(gram)
    root[:-1, :-1] = upper * scale
    explained = root[:-1, -1] = lapack.dtrtrs(upper, gram[:-1, -1] / scale, trans=1)[0]
    root[-1, -1] = max(gram[-1, -1] - explained @ explained, 0.0) ** 0.5
    return root, 1 / reciprocal


def qr_root(rows: Array) -> Array:
    """R of a QR decomposition, with the signs that a Cholesky root has."""
    root = np.linalg.qr(rows, mode="r")
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]


def covariance_root(matrix: Array) -> Array:
    """F with F F' equal to a positive semi-definite matrix."""
    if not len(matrix):
        return matrix
    with lapack_threads(len(matrix)):
        lower, failed = lapack.dpotrf(matrix, lower=1)
    if not failed and (lower.diagonal() ** 2 > 1e-10 * matrix.diagonal()).all():
        return lower
    # The symmetric root is unique, so equal seeds give equal draws for a singular matrix too.
    values, vectors = np.linalg.eigh(matrix)
    values[values < len(values) * EPSILON * values[-1]] = 0.0
    return (vectors * np.sqrt(values)) @ vectors.T


_WIDTH_FOR_PAIRS = 64
# With this many sets of weights as its columns, OpenBLAS's float32 product can be twice as fast.
MANY_WEIGHTS = 384


@lru_cache(maxsize=8)
def _upper_triangle(width: int) -> tuple[Array, Array, Array]:
    left, right = np.triu_indices(width)
    return left, right, np.where(left == right, 1.0, np.sqrt(2.0))


def pair_products(rows: Array) -> Array:
    """Each row's outer product as a vector, scaled so that dot products are traces."""
    columns, width, first = np.ascontiguousarray(rows.T), rows.shape[1], 0
    products = np.empty((width * (width + 1) // 2, len(rows)), columns.dtype)
    for k, column in enumerate(columns):
        np.square(column, out=products[first])
        np.multiply(2**0.5 * column, columns[k + 1 :], out=products[first + 1 : first + width - k])
        first += width - k
    return products.T


class WeightedGrams:
    """Gram matrices of fixed rows under many sets of weights, each batch one matrix product."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._pairs = pair_products(rows) if rows.shape[1] <= _WIDTH_FOR_PAIRS else None

    def __call__(self, draw_weights: Array) -> Array:
        """One flat Gram matrix for each row of weights; `unpack_grams` restores the squares."""
        if self._pairs is not None and len(draw_weights) >= MANY_WEIGHTS:
            return (self._pairs.T @ draw_weights.T).T
        if self._pairs is not None:
            return draw_weights @ self._pairs
        step = max(1, 2**21 // self._rows.size)
        parts = (
            (draw_weights[first : first + step, None, :] * self._rows.T) @ self._rows
            for first in range(0, len(draw_weights), step)
        )
        return np.concatenate(list(parts)).reshape(len(draw_weights), -1)


def unpack_grams(flat: Array, width: int) -> Array:
    if width > _WIDTH_FOR_PAIRS:
        return flat.reshape(-1, width, width)
    left, right, scale = _upper_triangle(width)
    places = np.empty((width, width), np.intp)
    places[left, right] = places[right, left] = np.arange(len(left))
    return (flat / scale).take(places, axis=1)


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
    def of(cls, codes: Array, values: Array, n_groups: int, is_large: bool) -> "GroupSums":
        """From codes (n,) and values (n, m). `is_large` is the block's."""
        low, high = int(codes.min()), int(codes.max()) + 1
        has_long_runs = (high - low) * _LONG_RUN <= len(codes) and values.flags.f_contiguous
        if has_long_runs and is_large:
            sums = np.zeros((values.shape[1], high - low))
            kernels.add_runs(np.subtract(codes, low, dtype=np.intp).view(np.uintp), values.T, sums)
            return cls([(slice(low, high), sums.T)], n_groups, is_large)
        if has_long_runs and (codes[1:] >= codes[:-1]).all():
            starts = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
            sums = np.add.reduceat(values.T, starts, axis=1).T
            return cls([(as_slice(codes[starts]), sums)], n_groups, is_large)
        if high - low > len(codes):
            return cls([(codes, values)], n_groups, is_large)
        if high - low == len(codes) and (codes[1:] > codes[:-1]).all():  # as in a series
            return cls([(slice(low, high), values)], n_groups, is_large)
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
        first = self.parts[0][1]
        is_sliced = all(isinstance(groups, slice) for groups, _ in self.parts)
        order: Any = "F" if is_sliced and first.flags.f_contiguous else "C"
        total = np.zeros((self.n_groups, first.shape[1]), order=order)
        for groups, values in self.parts:
            if isinstance(groups, slice):
                total[groups] += values
            else:
                _add_by_group(groups, values, total, self.is_large)
        return total

    def reader(self) -> Callable[[slice], Array]:
        """What gives the sums of some consecutive groups, if possible with no copy of them all."""
        runs = [(own.start or 0, values) for own, values in self.parts if isinstance(own, slice)]
        if len(runs) < len(self.parts):
            return self.dense().__getitem__

        def between(groups: slice) -> Array:
            total = np.zeros_like(runs[0][1], shape=(groups.stop - groups.start, width))
            for start, values in runs:
                low, high = max(start, groups.start), min(start + len(values), groups.stop)
                if low < high:
                    places = slice(low - groups.start, high - groups.start)
                    total[places] += values[low - start : high - start]
            return total

        width = runs[0][1].shape[1]
        return between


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


def place_rows(codes: Array, values: Array, table: Array, is_large: bool) -> None:
    """Write each row of values (n, m) to the row of the table that its own code (n,) names."""
    places = as_slice(codes)
    if is_large and not isinstance(places, slice):
        kernels.place_rows(kernels.in_range(codes, len(table)), values, table)
    else:
        table[places] = values


def occurring(codes: Array, size: int) -> Array:
    """(size,): whether each code is among these (n,), in which -1 stands for none."""
    occurs = np.zeros(size + 1, bool)
    samples = (codes[: 32 * size : 8], codes[: 32 * size]) if len(codes) > 8 * size else ()
    for some in (*samples, codes[32 * size :] if samples else codes):  # a few rows often have all
        occurs[some.astype(np.intp, copy=False)] = True
        if occurs[:-1].all():
            break
    return occurs[:-1]


def number_cells(
    first: Array, second: Array, shape: tuple[int, int], is_large: bool
) -> tuple[Array, Array, Array]:
    """Number the pairs of two codes (n,) that occur, in the order of the first.

    Gives each row's cell, how many cells each first code has, and each cell's second code.
    """
    if not is_large:
        keys, cells = np.unique(first.astype(np.int64) * shape[1] + second, return_inverse=True)
        return cells, np.bincount(keys // shape[1], minlength=shape[0]), keys % shape[1]
    codes = kernels.in_range(first, shape[0]), kernels.in_range(second, shape[1])
    order = np.arange(len(first), dtype=np.uintp)
    if (first[1:] < first[:-1]).any():
        places = np.append(0, np.bincount(first).cumsum())
        kernels.sort_by_count(codes[0], places.view(np.uintp), order)
    counts, latest = np.zeros(shape[0], np.uintp), np.zeros(shape[1], np.uintp)
    seconds, cells = np.empty_like(order), np.empty_like(order)
    kernels.number_cells(*codes, order, latest, counts, seconds, cells)
    return cells.view(np.intp), counts.view(np.intp), seconds[: counts.sum()].view(np.intp)


def components(first: Array, second: Array, shape: tuple[int, int], is_large: bool) -> Array:
    """A label for each first code, then each second: the same where pairs (n,) link them."""
    size = sum(shape)
    if not is_large:
        graph = sparse.coo_array((np.ones(len(first)), (first, second + shape[0])), (size, size))
        return csgraph.connected_components(graph, directed=False)[1]
    codes = kernels.in_range(first, shape[0]), kernels.in_range(second, shape[1])
    roots = np.arange(size, dtype=np.uintp)
    kernels.join_components(*codes, np.array(shape[:1], np.uintp), roots)
    return roots.view(np.intp)
