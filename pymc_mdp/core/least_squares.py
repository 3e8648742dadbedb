"""Least squares on the real rows and the weighted imaginary ones."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..support.messages import listing
from .imaginary import Imaginary, RidgeRows
from .linalg import EPSILON, gram_root, qr_root, squares
from .rows import Array
from .sample import Sample

_RANK_TOLERANCE = 1e-13
_NULL_LOADING = 1e-7


@dataclass(frozen=True)
class Solution:
    """The coefficients and the bread.

    The bread is `whitener @ whitener.T`, except that with K > n the whitener spans only the
    real rows' directions, and the whole bread is `diag(diagonal) + whitener @ remainder`.
    """

    gamma: Array
    whitener: Array
    condition: float = np.inf  # of the scaled Gram matrix, where that was solved
    diagonal: Array | None = None
    remainder: Array | None = None

    def basis(self) -> Array:
        """Maps a working row [z, y] to its whitened covariates and its residual."""
        basis = np.zeros((len(self.gamma) + 1, self.whitener.shape[1] + 1))
        basis[:-1, :-1] = self.whitener
        basis[:-1, -1] = -self.gamma
        basis[-1, -1] = 1.0
        return basis


@dataclass(frozen=True)
class Unpenalised:
    """Plain least squares, as far as the data identify it."""

    solution: Solution
    identified: Array  # for each coefficient
    span: Array | None = None  # orthonormal rows that span the scaled data, below full rank
    scale: Array | None = None

    def identifies(self, contrasts: Array) -> Array:
        """Whether the data determine each working contrast."""
        if self.span is None:
            return np.ones(len(contrasts), bool)
        unit = contrasts / self.scale
        outside = unit - (unit @ self.span.T) @ self.span
        return squares(outside) <= _NULL_LOADING**2 * squares(unit)

    @property
    def rank(self) -> int:
        return self.solution.whitener.shape[1]


def solve(sample: Sample, imaginary: Imaginary, shrinkage: float) -> Solution:
    """Minimise the real rows' squared error plus `shrinkage` times the imaginary rows'."""
    if sample.gram is not None:
        gram = sample.gram + shrinkage * imaginary.gram() if shrinkage else sample.gram
        if factored := gram_root(gram):
            return _triangular(*factored)
    if shrinkage and isinstance(imaginary, RidgeRows) and has_dual_form(sample, imaginary):
        return _dual(sample, shrinkage * imaginary.penalty)
    root = sample.root
    if shrinkage:
        root = qr_root(np.vstack([root, np.sqrt(shrinkage) * imaginary.root()]))
    result = _rank_revealing(root, sample)
    if result.rank < len(sample.names):
        raise _not_identified(sample, result, shrinkage)
    return result.solution


def has_dual_form(sample: Sample, ridge: RidgeRows) -> bool:
    return sample.is_wide and bool(ridge.variances[int(sample.centring.intercept) :].all())


def unpenalised(sample: Sample) -> Unpenalised:
    if sample.gram is None:
        return _rank_revealing(sample.root, sample)
    return _full_rank(_triangular(sample.root, 1.0))


def _full_rank(solution: Solution) -> Unpenalised:
    return Unpenalised(solution, np.ones(len(solution.gamma), bool))


def _triangular(root: Array, condition: float = np.inf) -> Solution:
    size = root.shape[1] - 1
    upper = root[:size, :size]
    gamma = lapack.dtrtrs(upper, root[:size, -1])[0]
    return Solution(gamma, lapack.dtrtri(upper)[0], condition)


def _rank_revealing(root: Array, sample: Sample) -> Unpenalised:
    """Decide the rank on columns of unit length, so that units play no part."""
    size, centring = root.shape[1] - 1, sample.centring
    root = root[:size]
    scale = np.sqrt(squares(root[:, :-1].T))
    scale[scale == 0] = 1.0
    left, values, right = np.linalg.svd(root[:, :-1] / scale, full_matrices=False)
    # A column far from zero was rounded at its origin's size, which hides an exact dependence.
    origin = np.append(np.zeros(int(centring.intercept)), centring.shift[:-1])
    rounding = 2 * EPSILON * np.sqrt(sample.rows.n) * np.abs(origin) / scale
    kept = values > _RANK_TOLERANCE * values[0] + np.sqrt(right**2 @ rounding**2)
    if kept.sum() == size:
        return _full_rank(_triangular(root))
    whitener = right[kept].T / values[kept] / scale[:, None]
    solution = Solution(whitener @ (left[:, kept].T @ root[:, -1]), whitener)

    intercept = centring.contrasts(np.eye(1, size))[0] / scale
    intercept /= np.linalg.norm(intercept)
    if len(right) == size:
        loading = np.sqrt(squares(right[~kept].T))
    else:  # the null space is too large to hold; this route resolves half the digits
        loading = np.sqrt(np.maximum(1 - squares(right[kept].T) - 1e-12, 0))
    loading[0] = np.linalg.norm(intercept - (right[kept] @ intercept) @ right[kept])
    noise = np.sqrt(right[~kept] ** 2 @ rounding**2).max(initial=0.0)
    return Unpenalised(solution, loading < _NULL_LOADING + 10 * noise, right[kept], scale)


def _dual(sample: Sample, penalty: Array) -> Solution:
    """Ridge with K > n, from the singular values of the n rows."""
    first = int(sample.centring.intercept)
    spread = 1 / np.sqrt(penalty[first:])
    centred = sample.root[first:, first:]
    left, values, right = np.linalg.svd(centred[:, :-1] * spread, full_matrices=False)
    damping = 1 / np.sqrt(1 + values**2)
    whitener = np.zeros((len(penalty), first + len(values)))
    slopes = whitener[first:, first:] = spread[:, None] * right.T * damping
    projected = values * damping * (left.T @ centred[:, -1])
    diagonal = np.append(np.zeros(first), spread**2)
    remainder = np.zeros_like(whitener.T)
    remainder[first:, first:] = -(slopes * values**2).T
    if first:  # the intercept is what the slopes leave of the means, which are the root's top row
        top = sample.root[0]
        whitener[0] = np.append(1.0, -top[1:-1] @ slopes) / top[0]
        projected = np.append(top[-1], projected)
        remainder[0, 1:] = -top[1:-1] * spread**2  # its column is never used: it has no penalty
    return Solution(whitener @ projected, whitener, np.inf, diagonal, remainder)


def _not_identified(sample: Sample, result: Unpenalised, shrinkage: float) -> ValueError:
    names = [name for name, ok in zip(sample.names, result.identified, strict=True) if not ok]
    cause = (
        f"there are {len(sample.names):,} coefficients and only {sample.rows.size:,} rows"
        if sample.is_wide
        else "their columns are collinear"
    )
    remedy = (
        "The baseline does not identify them either: use RidgeBaseline(), or drop columns."
        if shrinkage
        else "Drop columns, or use alpha > 0 (the default) so that the prior identifies them."
    )
    return ValueError(f"The data do not identify {listing(names, 12)}: {cause}. {remedy}")
