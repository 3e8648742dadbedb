"""The textbook interval, which trusts the model of the errors and takes the rows as independent.

    V = sigma^2 (Z'WZ)^-1

at the fit with no prior. A binomial or Poisson likelihood fixes sigma^2, and the margins are
normal. Otherwise it is the weighted squared (Pearson) residuals over n - K, and they are a Student
t on n - K degrees of freedom, as in least squares and quasi-likelihood (Wedderburn 1974).
"""

from typing import NamedTuple

import numpy as np

from ..data.problem import Centring, LeastSquaresProblem
from ..linalg import Array, squares
from ..solve.least_squares import Unpenalised
from ..solve.regression import Regression
from ..solve.scores import residual_squares
from .family_likelihood import trials_per_weight


class Classical(NamedTuple):
    variance: float  # sigma^2, of a working row of weight one; NaN if no residual is left
    dof: float  # infinite where the likelihood fixes the variance

    def sd(self, plain: Unpenalised, centring: Centring) -> Array:
        """(K,): NaN where the data alone give no estimate."""
        sd = np.sqrt(self.variance * squares(centring.uncentre(plain.solution.bread_root)))
        return np.where(plain.is_finite, sd, np.nan)


def classical_errors(
    regression: Regression, problem: LeastSquaresProblem, plain: Unpenalised, mean_weight: float
) -> Classical:
    """`problem` is the working model at the fit with no prior, and `plain` its solution."""
    if (trials := trials_per_weight(regression, mean_weight)) is not None:
        return Classical(1 / (regression.unit_weight * trials), np.inf)
    dof = float(problem.rows.n - problem.absorbed_rank - plain.rank)
    if dof < 1:
        return Classical(np.nan, np.nan)
    return Classical(float(residual_squares(problem.root, plain.solution.centred_beta)) / dof, dof)
