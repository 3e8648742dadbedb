"""Iterative refinement in twice the working precision, for designs that lose digits."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from .centring import Centring
from .imaginary import Imaginary
from .least_squares import Solution
from .rows import Array, Block
from .sample import Sample

_LARGEST_POLISHED = 500_000  # values in X; beyond, sampling error dwarfs the last digits
_TOLERATED_LOSS = 1e3
_STEPS = 2


def newton_step(solution: Solution, score: Array, imaginary: Imaginary, shrinkage: float) -> Array:
    """The whitened change in gamma that zeroes the gradient, given the real rows' Z'u."""
    step = solution.whitener.T @ score
    if shrinkage:
        projected = imaginary.root_times(solution.basis())
        step += shrinkage * (projected[:, -1] @ projected[:, :-1])
    return step


def needs_polish(sample: Sample, solution: Solution) -> bool:
    """Whether conditioning, or cancellation in the intercept, costs three digits or more."""
    if sample.is_wide or sample.rows.size * len(solution.gamma) > _LARGEST_POLISHED:
        return False
    shift, intercept = sample.centring.shift, sample.centring.beta(solution.gamma)[0]
    slopes = solution.gamma[int(sample.centring.intercept) :]
    terms = abs(shift[-1]) + np.abs(shift[:-1] * slopes).sum()
    return bool(
        solution.condition > _TOLERATED_LOSS
        or solution.condition * terms > _TOLERATED_LOSS * abs(intercept)
    )


def polish(
    sample: Sample, solution: Solution, imaginary: Imaginary, shrinkage: float
) -> tuple[Solution, Array]:
    """The refined solution, and beta with its intercept computed exactly from it."""
    centring = sample.centring
    for _ in range(_STEPS):
        gamma = solution.gamma
        score = sample.rows.total(partial(_exact_score, centring=centring, gamma=gamma))
        change = solution.whitener @ newton_step(
            solution, score.astype(float), imaginary, shrinkage
        )
        solution = replace(solution, gamma=gamma + change)
    exact = Centring(centring.intercept, _fractions(centring.shift))
    return solution, exact.beta(_fractions(gamma) + _fractions(change)).astype(float)


def _fractions(values: Array) -> Array:
    return np.array([Fraction(value) for value in values.tolist()], dtype=object)


def _exact_score(block: Block, centring: Centring, gamma: Array) -> Array:
    """Z'u as fractions, so that the sum over blocks loses nothing either."""
    high, low = _two_sum(np.column_stack([block.X, block.y]), -centring.shift)
    if centring.intercept:
        high, low = np.insert(high, 0, 1.0, axis=1), np.insert(low, 0, 0.0, axis=1)
    residual = _dot(high.T, low.T, np.append(-gamma, 1.0), np.zeros(len(gamma) + 1))
    if (mass := block.mass) is not None:
        product, error = _two_product(residual[0], mass)
        residual = product, error + residual[1] * mass
    score, score_low = _dot(high[:, :-1], low[:, :-1], *residual)
    return _fractions(score) + _fractions(score_low)


def _dot(high: Array, low: Array, vector: Array, vector_low: Array) -> tuple[Array, Array]:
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
