"""Array arithmetic that the core shares: Gram matrices and their roots."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ..support.threads import single_threaded_blas

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)

# Beyond this condition number of a scaled Gram matrix, Cholesky would keep under 11 digits.
_GRAM_CONDITION_LIMIT = 1e5
_FEW_COLUMNS, _MANY_COLUMNS = 100, 2000


def squares(matrix: Array) -> Array:
    """The squared length of each row."""
    return np.einsum("...j,...j->...", matrix, matrix)


def scaled(values: Array, factors: Array | None) -> Array:
    """Multiply each row of values (n, ...) by its factor (n,), if there are factors."""
    if factors is None:
        return values
    return values * (factors if values.ndim == 1 else factors[:, None])


def root_scaled(values: Array, factors: Array | None) -> Array:
    """Multiply each row by the root of its factor, if there are factors."""
    return values if factors is None else scaled(values, np.sqrt(factors))


def gram_of(rows: Array) -> Array:
    return np.dot(rows.T, rows)  # `@` holds the GIL where the result is small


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


@lru_cache(maxsize=8)
def upper_triangle(width: int) -> tuple[Array, Array, Array]:
    """The row, column and scale of each of `pair_products`' entries."""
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
    left, right, scale = upper_triangle(width)
    places = np.empty((width, width), np.intp)
    places[left, right] = places[right, left] = np.arange(len(left))
    return (flat / scale).take(places, axis=1)
