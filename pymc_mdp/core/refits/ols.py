"""Plain least squares with its HC0 covariance, for comparison with the posterior.

b = (Z'Z)^- Z'y          V = (Z'Z)^- M (Z'Z)^-          (White 1980)
"""

from dataclasses import dataclass

import numpy as np

from ..checks.reliability import Isolation, find_isolation
from ..closed_form import ClosedForm
from ..corrections import HC0
from ..data.problem import LeastSquaresProblem
from ..influence import Influence
from ..linalg import Array, covariance_root
from ..meat import real_meat
from ..prior.imaginary import RidgeRows
from ..prior.precision import AlphaMoments
from ..robust_errors import robust_errors
from ..sandwich import sandwich
from ..solve.least_squares import Unpenalised
from ..units.dependence import Dependence


@dataclass(frozen=True)
class Ols:
    plain: Unpenalised
    beta: Array
    closed_form: ClosedForm
    isolation: Isolation

    def coefficients(self) -> tuple[Array, Array]:
        """Estimates and standard errors; NaN where the data do not give them."""
        whitened = self.closed_form.centring.uncentre(self.isolation.bread_root)
        return self._mask(self.beta, self.closed_form.sd(), self.plain.is_finite, whitened)

    def combinations(self, contrasts: Array) -> tuple[Array, Array]:
        working = self.closed_form.centring.centre_contrasts(contrasts)
        mean, sd = self.closed_form.moments(contrasts)
        estimability = self.plain.estimability
        known = ~(estimability.is_collinear(working) | estimability.is_separated(working))
        return self._mask(mean, sd, known, working @ self.isolation.bread_root)

    def _mask(self, mean: Array, sd: Array, known: Array, whitened: Array) -> tuple[Array, Array]:
        has_spread = known & ~self.isolation.shares(whitened)[1]
        return np.where(known, mean, np.nan), np.where(has_spread, sd, np.nan)


def ordinary_least_squares(
    problem: LeastSquaresProblem, dependence: Dependence, plain: Unpenalised
) -> Ols:
    size = len(problem.names)
    if plain.rank == size:
        no_prior = RidgeRows(np.zeros(size), True), AlphaMoments(0.0, 1.0)
        fit = sandwich(problem, dependence, *no_prior, HC0)
        influence, beta, meat, closed_form = fit.influence, fit.beta, fit.meat, fit.posterior
    else:
        solution = plain.solution
        influence, beta = Influence(problem, solution), problem.centring.beta(solution.centred_beta)
        meat = real_meat(influence, dependence)
        matrix = robust_errors(dependence, influence, meat.outers, HC0).covariance().matrix
        root = solution.bread_root @ covariance_root(matrix)
        closed_form = ClosedForm(problem.centring, solution.centred_beta, root)
    return Ols(plain, beta, closed_form, find_isolation(influence, dependence, meat))
