"""Scan and cut a matrix by blocks, so that a memory-mapped one is never loaded whole."""

import tempfile
from typing import Any

import numpy as np

from ..core.rows import Array, ArrayRows, Block, cached_rows


def blockwise(matrix: Array, statistic: Any) -> Any:
    rows = ArrayRows(Block(matrix, np.broadcast_to(0.0, len(matrix))))
    return rows.total(lambda block: statistic(block.X))


def all_finite(matrix: Array) -> bool:
    return matrix.dtype.kind != "f" or not blockwise(matrix, lambda X: 1 - np.isfinite(X).all())


def subset(matrix: Array, rows: Array | slice, columns: Any, zeroed: Array | None = None) -> Array:
    """A copy of part of a matrix; that of a memory-mapped one goes to a temporary file."""
    keep = np.zeros(len(matrix), bool)
    keep[rows] = True
    shape = int(keep.sum()), matrix[:0, columns].shape[1]
    copy: Array
    if isinstance(matrix, np.memmap) and all(shape):
        with tempfile.TemporaryFile() as file:
            copy = np.memmap(file, matrix.dtype, "w+", shape=shape)
    else:
        copy = np.empty(shape, matrix.dtype)
    step, filled = cached_rows(matrix.shape[1]), 0
    for first in range(0, len(matrix), step):
        part = matrix[first : first + step][keep[first : first + step]][:, columns]
        if zeroed is not None:
            part[:, zeroed] = 0
        copy[filled : filled + len(part)] = part
        filled += len(part)
    return copy
