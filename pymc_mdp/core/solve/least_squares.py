"""Least squares on the real rows and the weighted imaginary ones.

    beta = argmin  sum w (y - z'beta)^2 + lambda sum m (ybar - zbar'beta)^2

by Cholesky where the Gram matrix is well conditioned, else by QR, and with K > n in the dual.

A design that loses digits then takes iterative refinement in twice the working precision,

    beta <- beta + A^-1 (Z'u + lambda Zbar'ubar)

with each sum and product kept as a rounded value and what rounding left (Dekker 1971).
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
from scipy.linalg import lapack

from ...support.messages import listing
from ..data.problem import Centring, LeastSquaresProblem
from ..data.rows import Block
from ..linalg import Array, gram_root, lapack_threads, qr_root, squares
from ..prior.imaginary import Imaginary, RidgeRows
from .identification import NULL_LOADING, Estimability, Span
from .scores import residual_map

_RANK_TOLERANCE = 1e-13

_LARGEST_POLISHED = 500_000  # values in X; beyond, sampling error dwarfs the last digits
_TOLERATED_LOSS = 1e3
_STEPS = 2


@dataclass(frozen=True)
class Solution:
    """The coefficients and the bread.

    The bread is `bread_root @ bread_root.T`, and a row times that root is "whitened". With K > n
    the root spans only the real rows' directions, and the whole bread is
    `diag(diagonal) + bread_root @ remainder`.
    """

    centred_beta: Array  # (K,)
    bread_root: Array  # (K, r)
    condition: float = np.inf  # of the scaled Gram matrix, where that was solved
    diagonal: Array | None = None
    remainder: Array | None = None

    def basis(self) -> Array:
        """Maps a working row [z, y] to its whitened covariates and its residual."""
        basis = np.zeros(np.add(self.bread_root.shape, 1))
        basis[:-1, :-1], basis[:, -1] = self.bread_root, residual_map(self.centred_beta)
        return basis


@dataclass(frozen=True)
class Unpenalised:
    """Plain least squares, or a family's fit with no prior, as far as the data identify it."""

    solution: Solution
    estimability: Estimability
    pearson: float | None = None  # a family's weighted squared working residuals

    @property
    def identified(self) -> Array:
        return self.estimability.identified

    @property
    def separated(self) -> Array | None:
        """The coefficients that a family drives to infinity, if any."""
        separation = self.estimability.separation
        return None if separation is None else separation.coefficients

    @property
    def is_finite(self) -> Array:
        """For each coefficient, whether it is identified and not separated."""
        return self.identified if self.separated is None else self.identified & ~self.separated

    @property
    def rank(self) -> int:
        return self.solution.bread_root.shape[1]


def solve(problem: LeastSquaresProblem, imaginary: Imaginary, prior_strength: float) -> Solution:
    """Minimise the real rows' squared error plus `prior_strength` times the imaginary rows'."""
    if problem.gram is not None:
        gram = problem.gram + prior_strength * imaginary.gram() if prior_strength else problem.gram
        if factored := gram_root(gram):
            return _triangular(*factored)
    if prior_strength and problem.is_wide and isinstance(imaginary, RidgeRows):
        penalty = prior_strength * imaginary.penalty
        if penalty[int(problem.centring.intercept) :].all():
            return _dual(problem, penalty)
    root = problem.root
    if prior_strength:
        root = qr_root(np.vstack([root, np.sqrt(prior_strength) * imaginary.root()]))
    result = _rank_revealing(root, problem)
    if result.rank < len(problem.names):
        raise _not_identified(problem, result, prior_strength)
    return result.solution


def unpenalised(problem: LeastSquaresProblem) -> Unpenalised:
    if problem.gram is None:
        return _rank_revealing(problem.root, problem)
    return _full_rank(_triangular(problem.root, 1.0))


def _full_rank(solution: Solution) -> Unpenalised:
    return Unpenalised(solution, Estimability(np.ones(len(solution.centred_beta), bool)))


def _triangular(root: Array, condition: float = np.inf) -> Solution:
    if not (size := root.shape[1] - 1):  # absorbed effects alone
        return Solution(np.empty(0), np.empty((0, 0)), condition)
    upper = root[:size, :size]
    with lapack_threads(size):
        centred_beta = lapack.dtrtrs(upper, root[:size, -1])[0]
        return Solution(centred_beta, lapack.dtrtri(upper)[0], condition)


def _rank_revealing(root: Array, problem: LeastSquaresProblem) -> Unpenalised:
    """Decide the rank on columns of unit length, so that units play no part."""
    size, centring = root.shape[1] - 1, problem.centring
    root = root[:size]
    scale = np.sqrt(squares(root[:, :-1].T))
    scale[scale == 0] = 1.0
    left, values, right = np.linalg.svd(root[:, :-1] / scale, full_matrices=False)
    rounding = np.sqrt(right**2 @ (problem.rounding()[:-1] / scale) ** 2)
    kept = values > _RANK_TOLERANCE * values[0] + rounding
    if kept.all() and len(kept) == size:
        return _full_rank(_triangular(root))

    span = right[kept]
    bread_root = span.T / values[kept] / scale[:, None]
    solution = Solution(bread_root @ (left[:, kept].T @ root[:, -1]), bread_root)
    intercept = centring.centre_contrasts(np.eye(1, size))[0] / scale
    loading = _null_loadings(span, right[~kept], intercept / np.linalg.norm(intercept))
    tolerance = NULL_LOADING + min(10 * rounding[~kept].max(initial=0.0), 0.1)
    return Unpenalised(solution, Estimability(loading < tolerance, Span(span, scale, tolerance)))


def _null_loadings(span: Array, null: Array, intercept: Array) -> Array:
    """How far each coefficient's unit direction lies outside the span of the data."""
    if len(span) + len(null) == span.shape[1]:
        loading = np.sqrt(squares(null.T))
    else:  # with K > n only a part of the null space is known; this route resolves half the digits
        loading = np.sqrt(np.maximum(1 - squares(span.T) - 1e-12, 0))
    loading[0] = np.linalg.norm(intercept - (span @ intercept) @ span)
    return loading


def _dual(problem: LeastSquaresProblem, penalty: Array) -> Solution:
    """Ridge with K > n, from the singular values of the n rows."""
    first = int(problem.centring.intercept)
    spread = 1 / np.sqrt(penalty[first:])
    centred = problem.root[first:, first:]
    left, values, right = np.linalg.svd(centred[:, :-1] * spread, full_matrices=False)
    damping = 1 / np.sqrt(1 + values**2)
    bread_root = np.zeros((len(penalty), first + len(values)))
    slopes = bread_root[first:, first:] = spread[:, None] * right.T * damping
    projected = values * damping * (left.T @ centred[:, -1])
    diagonal = np.append(np.zeros(first), spread**2)
    remainder = np.zeros_like(bread_root.T)
    remainder[first:, first:] = -(slopes * values**2).T
    if first:  # the intercept is what the slopes leave of the means, which are the root's top row
        top = problem.root[0]
        bread_root[0] = np.append(1.0, -top[1:-1] @ slopes) / top[0]
        projected = np.append(top[-1], projected)
        remainder[0, 1:] = -top[1:-1] * spread**2  # its column is never used: it has no penalty
    return Solution(bread_root @ projected, bread_root, np.inf, diagonal, remainder)


class NotIdentified(ValueError):
    """Neither the data nor the prior determine some coefficients."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


def _not_identified(
    problem: LeastSquaresProblem, result: Unpenalised, prior_strength: float
) -> NotIdentified:
    names = [name for name, ok in zip(problem.names, result.identified, strict=True) if not ok]
    cause = (
        f"there are {len(problem.names):,} coefficients and only {problem.rows.size:,} rows"
        if problem.is_wide
        else "their columns are collinear"
    )
    remedy = (
        "The baseline does not identify them either: use RidgeBaseline(), or drop columns."
        if prior_strength
        else "Drop columns, or use alpha > 0 (the default) so that the prior identifies them."
    )
    return NotIdentified(f"The data do not identify {listing(names, 12)}: {cause}.", remedy)


def newton_step(
    solution: Solution, score: Array, imaginary: Imaginary, prior_strength: float
) -> Array:
    """The whitened change in centred_beta that zeroes the gradient, given the real rows' Z'u."""
    step = solution.bread_root.T @ score
    if prior_strength:
        projected = imaginary.root_times(solution.basis())
        step += prior_strength * (projected[:, -1] @ projected[:, :-1])
    return step


def needs_polish(problem: LeastSquaresProblem, solution: Solution) -> bool:
    """Whether conditioning, or cancellation in the intercept, costs three digits or more."""
    if problem.is_wide or not 0 < problem.rows.size * len(problem.names) <= _LARGEST_POLISHED:
        return False
    shift, intercept = problem.centring.shift, problem.centring.beta(solution.centred_beta)[0]
    slopes = solution.centred_beta[int(problem.centring.intercept) :]
    terms = abs(shift[-1]) + np.abs(shift[:-1] * slopes).sum()
    return bool(
        solution.condition > _TOLERATED_LOSS
        or solution.condition * terms > _TOLERATED_LOSS * abs(intercept)
    )


def polish(
    problem: LeastSquaresProblem, solution: Solution, imaginary: Imaginary, prior_strength: float
) -> tuple[Solution, Array]:
    """The refined solution, and beta with its intercept computed exactly from it."""
    centring = problem.centring
    for _ in range(_STEPS):
        centred_beta = solution.centred_beta
        score = problem.rows.total(
            partial(_exact_score, centring=centring, centred_beta=centred_beta)
        )
        change = solution.bread_root @ newton_step(
            solution, score.astype(float), imaginary, prior_strength
        )
        solution = replace(solution, centred_beta=centred_beta + change)
    exact = Centring(centring.intercept, _as_fractions(centring.shift))
    return solution, exact.beta(_as_fractions(centred_beta) + _as_fractions(change)).astype(float)


def _exact_score(block: Block, centring: Centring, centred_beta: Array) -> Array:
    """The block's total score as fractions, so that the sum over blocks loses nothing either."""
    high, low = _two_sum(np.column_stack([block.X, block.y]), -centring.shift)
    if centring.intercept:
        high, low = np.insert(high, 0, 1.0, axis=1), np.insert(low, 0, 0.0, axis=1)
    to_residual = residual_map(centred_beta)
    residual, residual_low = _exact_dot(high.T, low.T, to_residual, np.zeros_like(to_residual))
    if (weights := block.total_weights) is not None:
        residual, error = _two_product(residual, weights)
        residual_low = error + residual_low * weights
    score, score_low = _exact_dot(high[:, :-1], low[:, :-1], residual, residual_low)
    return _as_fractions(score) + _as_fractions(score_low)


def _as_fractions(values: Array) -> Array:
    return np.array([Fraction(value) for value in values.tolist()], dtype=object)


def _exact_dot(high: Array, low: Array, vector: Array, vector_low: Array) -> tuple[Array, Array]:
    """(vector + vector_low) @ (high + low), as a rounded value and what rounding left."""
    terms, errors = _two_product(high, vector[:, None])
    rest = errors.sum(axis=0) + vector @ low + vector_low @ high
    while len(terms) > 1:
        half = len(terms) // 2
        sums, errors = _two_sum(terms[:half], terms[half : 2 * half])
        terms, rest = np.vstack([sums, terms[2 * half :]]), rest + errors.sum(axis=0)
    return _two_sum(terms[0], rest)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _two_product(a: Array, b: Array) -> tuple[Array, Array]:
    (a_high, a_low), (b_high, b_low), product = _split(a), _split(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def _split(values: Array) -> tuple[Array, Array]:
    """Halve the 53 bits, so that products of halves are exact."""
    stretched = values * (2.0**27 + 1)
    high = stretched - (stretched - values)
    return high, values - high
