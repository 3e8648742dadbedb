"""Iterative refinement in twice the working precision, for designs that lose digits.

    beta <- beta + A^-1 (Z'u + lambda Zbar'ubar)

with each sum and product kept as a rounded value and what rounding left (Dekker 1971).
"""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from ..data.problem import Centring, LeastSquaresProblem
from ..data.rows import Block
from ..linalg import Array
from ..prior.imaginary import Imaginary
from .least_squares import Solution
from .scores import residual_map

_LARGEST_POLISHED = 500_000  # values in X; beyond, sampling error dwarfs the last digits
_TOLERATED_LOSS = 1e3
_STEPS = 2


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
