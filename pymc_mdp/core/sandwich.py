"""The sandwich posterior (Karabatsos 2016): beta | data ~ N(b, V).

    A = sum z z' + lambda sum m zbar zbar'      b = A^-1 (sum z y + lambda sum m zbar ybar)
    V = A^-1 (M + Mbar) A^-1 / a                Mbar = lambda sum m ubar^2 zbar zbar'

Bars mark the imaginary rows, of masses m. The dependence makes the real rows' meat M.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .closed_form import ClosedForm, LowRankRoot, unit_rows
from .corrections import Correction
from .cr2.dof import Dof, ScaledDof
from .data.problem import LeastSquaresProblem
from .data.rows import add
from .influence import Influence
from .linalg import Array, covariance_root
from .meat import Meat, real_meat
from .prior.imaginary import Imaginary, RidgeRows
from .prior.precision import AlphaMoments
from .robust_errors import Covariance, RobustErrors, meat_factor, robust_errors
from .solve.least_squares import Solution, needs_polish, newton_step, polish, solve
from .solve.scores import penalty_at
from .units.dependence import Dependence

# A refinement step beyond this share of the residuals' length would change the meat.
_NEGLIGIBLE_STEP = 1e-11


@dataclass(frozen=True)
class Sandwich:
    """Contrasts (m, K) are of the user's coefficients; None stands for each of those."""

    influence: Influence
    dependence: Dependence
    imaginary: Imaginary
    alpha_moments: AlphaMoments
    correction: Correction
    beta: Array  # (K,)
    meat: Meat

    @property
    def problem(self) -> LeastSquaresProblem:
        return self.influence.problem

    @property
    def solution(self) -> Solution:
        return self.influence.solution

    @property
    def meat_scale(self) -> float:
        """What multiplies the real rows' meat in the covariance."""
        factor = meat_factor(self.dependence, self.problem, self.correction, len(self.beta))
        return float(factor * self.correction.scale(self.alpha_moments.divisor))

    def corrected(self, correction: Correction) -> "Sandwich":
        """The same estimate and second pass, under another correction."""
        influence = replace(self.influence, is_plain=correction.is_plain)
        return replace(self, influence=influence, correction=correction)

    @cached_property
    def errors(self) -> RobustErrors:
        return robust_errors(self.dependence, self.influence, self.meat.outers, self.correction)

    @cached_property
    def real(self) -> Covariance:
        """Of the whitened estimate, from the real rows."""
        return self.errors.covariance()

    @cached_property
    def prior_meat(self) -> Array | None:
        """(r, r), whitened; None with K > n, where the low-rank root holds it."""
        if self.solution.diagonal is not None or not self._prior_factor:
            return None
        return self._prior_factor * _imaginary_meat(self.solution, self.imaginary, self._noise)

    @cached_property
    def posterior(self) -> ClosedForm:
        real, solution, low_rank = self.real, self.solution, None
        scale = float(self.correction.scale(self.alpha_moments.divisor))
        if solution.diagonal is not None:
            factor = self._prior_factor
            low_rank = _low_rank_prior_root(solution, self.imaginary, factor, self._noise)

        def root_of(matrix: Array) -> Array:
            return solution.bread_root @ covariance_root(add(scale * matrix, self.prior_meat))

        def excess(contrasts: Array) -> Array:
            assert real.excess is not None
            return scale * real.excess(influence.whitened(contrasts))

        influence = self.influence  # a closure on self would be a cycle, and keep the rows alive
        return ClosedForm(
            self.problem.centring,
            solution.centred_beta,
            root_of(real.matrix),
            low_rank,
            np.array([root_of(floor) for floor in real.floors]) if real.floors else None,
            excess if real.excess else None,
        )

    @property
    def _prior_factor(self) -> float:
        moments = self.alpha_moments
        return float(self.correction.scale(moments.divisor)) * moments.prior_strength

    @property
    def _noise(self) -> float | None:
        if not self.correction.allows_for_bias:
            return None
        penalty = penalty_at(self.imaginary, self.solution.centred_beta)
        rss = self.meat.rss + self.alpha_moments.prior_strength * penalty
        return float(pooled_noise(rss, self.problem))

    @cached_property
    def dof(self) -> Dof:
        """Those of a Student t, whatever the fit's own margins."""
        dof = self.errors.dof()
        is_counted = self.correction.is_plain and self.dependence.common_dof is None
        if is_counted and self.correction.leverage_power and self.problem.absorbed:
            return ScaledDof(dof, 1 / self.meat_scale)
        return dof

    def degrees_of_freedom(self, contrasts: Array | None = None) -> Array:
        """Infinite for normal margins."""
        if not (self.correction.is_student and len(self.beta)):
            return np.full(len(self.beta if contrasts is None else contrasts), np.inf)
        return self.dof.each(unit_rows(self.influence.whitened(contrasts)))


def sandwich(
    problem: LeastSquaresProblem,
    dependence: Dependence,
    imaginary: Imaginary,
    alpha_moments: AlphaMoments,
    correction: Correction,
) -> Sandwich:
    """The posterior's mean and covariance, from a second pass over the rows."""
    influence, beta, meat = _refined(problem, dependence, imaginary, alpha_moments.prior_strength)
    influence = replace(influence, is_plain=correction.is_plain)
    return Sandwich(influence, dependence, imaginary, alpha_moments, correction, beta, meat)


def pooled_noise(penalised_rss: Array, problem: LeastSquaresProblem) -> Array:
    """The variance of the errors, if the ridge is taken as a normal prior."""
    return penalised_rss / (problem.rows.n - max(problem.absorbed_rank, 1))


def _imaginary_meat(solution: Solution, imaginary: Imaginary, noise: float | None) -> Array:
    """With each imaginary row's own squared residual, or else `noise` for all of them."""
    if noise is None:
        return imaginary.meat(solution.basis())
    whitened = imaginary.root_times(solution.basis()[:, :-1])
    return noise * (whitened.T @ whitened)


def _refined(
    problem: LeastSquaresProblem,
    dependence: Dependence,
    imaginary: Imaginary,
    prior_strength: float,
) -> tuple[Influence, Array, Meat]:
    """Solve and take the meat, whose pass also gives the score for a refinement step."""
    solution, beta = solve(problem, imaginary, prior_strength), None
    if needs_polish(problem, solution):
        solution, beta = polish(problem, solution, imaginary, prior_strength)
    influence = Influence(problem, solution)
    meat = real_meat(influence, dependence)
    if beta is None and solution.condition < np.inf:
        step = newton_step(solution, meat.score, imaginary, prior_strength)
        moved = solution.centred_beta + solution.bread_root @ step
        solution = replace(solution, centred_beta=moved)
        influence = replace(influence, solution=solution)  # the whitened rows stay as they are
        if step @ step > _NEGLIGIBLE_STEP**2 * meat.rss:
            meat = real_meat(influence, dependence)
    beta = problem.centring.beta(solution.centred_beta) if beta is None else beta
    return influence, beta, meat


def _low_rank_prior_root(
    solution: Solution, ridge: Imaginary, prior_strength: float, noise: float | None
) -> LowRankRoot:
    """The bread times the root of the ridge rows' meat, which is diagonal."""
    assert isinstance(ridge, RidgeRows)
    assert solution.diagonal is not None
    assert solution.remainder is not None
    squared_residual = ridge.variances * solution.centred_beta**2 if noise is None else noise
    scores = np.sqrt(prior_strength * ridge.penalty * squared_residual)
    return LowRankRoot(solution.diagonal * scores, solution.bread_root, solution.remainder * scores)
