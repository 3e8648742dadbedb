"""Iterative refinement in twice the working precision, for designs that lose digits."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.problem import Centring, LeastSquaresProblem
from ..linalg import Array
from ..prior.imaginary import Imaginary
from .exact import as_fractions
from .least_squares import Solution
from .scores import exact_score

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
            partial(exact_score, centring=centring, centred_beta=centred_beta)
        )
        change = solution.bread_root @ newton_step(
            solution, score.astype(float), imaginary, prior_strength
        )
        solution = replace(solution, centred_beta=centred_beta + change)
    exact = Centring(centring.intercept, as_fractions(centring.shift))
    return solution, exact.beta(as_fractions(centred_beta) + as_fractions(change)).astype(float)
