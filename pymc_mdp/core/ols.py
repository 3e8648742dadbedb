"""Plain least squares with its HC0 covariance, for comparison with the posterior."""

from dataclasses import dataclass

import numpy as np

from .closed_form import ClosedForm
from .imaginary import RidgeRows
from .isolation import Isolation, find_isolation
from .least_squares import Unpenalised
from .linalg import covariance_root
from .meat import real_meat
from .rows import Array
from .sample import Sample
from .sandwich import sandwich
from .shrinkage import Shrinkage


@dataclass(frozen=True)
class Ols:
    plain: Unpenalised
    beta: Array
    closed_form: ClosedForm
    isolation: Isolation

    def coefficients(self) -> tuple[Array, Array]:
        """Estimates and standard errors; NaN where the data do not give them."""
        whitened = self.closed_form.centring.uncentre(self.isolation.whitener)
        return self._mask(self.beta, self.closed_form.sd(), self.plain.identified, whitened)

    def combinations(self, weights: Array) -> tuple[Array, Array]:
        working = self.closed_form.centring.contrasts(weights)
        mean, sd = self.closed_form.moments(weights)
        return self._mask(
            mean, sd, self.plain.identifies(working), working @ self.isolation.whitener
        )

    def _mask(self, mean: Array, sd: Array, known: Array, whitened: Array) -> tuple[Array, Array]:
        has_spread = known & ~self.isolation.shares(whitened)[1]
        return np.where(known, mean, np.nan), np.where(has_spread, sd, np.nan)


def ordinary_least_squares(sample: Sample, plain: Unpenalised) -> Ols:
    size = len(sample.names)
    if plain.rank == size:
        fit = sandwich(sample, RidgeRows(np.zeros(size), True), Shrinkage(0.0, 1.0), "hc0")
        return Ols(plain, fit.beta, fit.posterior, find_isolation(sample, fit.solution, fit.meat))
    solution = plain.solution
    meat = real_meat(sample, solution)
    root = solution.whitener @ covariance_root(meat.matrix)
    closed_form = ClosedForm(sample.centring, solution.gamma, root)
    isolation = find_isolation(sample, solution, meat)
    return Ols(plain, sample.centring.beta(solution.gamma), closed_form, isolation)
