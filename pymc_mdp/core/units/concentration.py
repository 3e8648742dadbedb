"""Dirichlet weights that allow for few units, and for a series.

Under weights of concentration a on G units, a mean's variance is proportional to 1 / (a + 1 / G).
Rubin's a = 1 makes no allowance for the spread being estimated. With p the units' shares of the
total weight and q = sum p^2, a 95% interval is as wide as Student's on nu = 1 / q - 1 if

    a + 1 / G = (1 - q) f (z / t_nu)^2,

which is called the precision here. A series is cut into runs of consecutive periods, and f allows
for the dependence that is left between them; otherwise it is one. What a cannot give is left to a
stretch of the draws about the estimate.
"""

import numpy as np

from ..closed_form import allowance
from ..linalg import Array
from .autoregression import LARGEST_RHO, cosine_count
from .warning_signs import autocorrelations

_NEGLIGIBLE = 1.002  # a widening for which Rubin's weights stand
# Of G a. Below the first, a draw is nearly one unit, and its tails are too short for an interval.
_LEAST_TOTAL, _TOTAL_INSTEAD = 0.5, 2.0
_FEW_SURVEY_DOF, _SMOOTH_SURVEY = 8, 3.0  # at which a weight is uniform in a stratum of two


def due_precision(effective_units: float, dof: float) -> float:
    """From 1 / q and nu."""
    return float(max(1 - 1 / effective_units, 1e-12) / allowance(np.array(dof)) ** 2)


def concentration(precision: Array, n_units: Array) -> float:
    """The one for weights that several estimates share: the largest, which widens none too much."""
    if (stretch(1.0, precision, n_units) == 1).any():
        return 1.0
    exact = precision - 1 / n_units
    usable = np.where(exact * n_units < _LEAST_TOTAL, _TOTAL_INSTEAD / n_units, exact)
    return float(min(usable.max(), 1.0))


def stretch(concentration: float, precision: Array, n_units: Array) -> Array:
    """What gives the due precision to draws under weights of this concentration."""
    factor = np.sqrt((concentration + 1 / n_units) / precision)
    return np.where(factor < _NEGLIGIBLE, 1.0, factor)


def survey_concentration(dof: Array) -> float:
    """A few strata of two units give a few distinct draws, unless their weights are more even."""
    return _SMOOTH_SURVEY if dof.min() < _FEW_SURVEY_DOF else 1.0


def survey_stretch(concentration: float, dof: float) -> float:
    """A survey's weights have its variance over their concentration, which leaves Student's t."""
    factor = np.sqrt(concentration) * float(allowance(np.array(dof)))
    return 1.0 if factor < _NEGLIGIBLE else factor


def runs_of(periods: Array) -> Array:
    """(n,): each row's run, of one more than the cosines that `fit` would use."""
    distinct, ranks = np.unique(periods, return_inverse=True)
    return ranks * min(cosine_count(len(distinct)) + 1, len(distinct)) // len(distinct)


def lag_one_rho(influence: Array) -> Array:
    """(m,): of the periods' influences (T, m), without its bias (Kendall 1954)."""
    seen = autocorrelations(influence - influence.mean(axis=0), 1)
    return seen + (1 + 3 * seen) / len(influence)


def run_factor(rho: Array, rho_periods: int, length: int, n_runs: int) -> Array:
    """(m,): f, the spread between the runs of an AR(1) over what independent runs would show.

    With v(m) the variance of a sum of m terms, f = (G v(T / G) - v(T) / G) / (v(T) (1 - 1 / G)).
    It falls steeply with rho, which is therefore raised by its standard error in `rho_periods`.
    """
    rho = np.clip(rho + np.sqrt((1 - rho**2).clip(0) / rho_periods), 0, LARGEST_RHO)

    def variance(m: float) -> Array:
        return m * (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**m) / (1 - rho) ** 2

    between = n_runs * variance(length / n_runs) - variance(length) / n_runs
    return between / (variance(length) * (1 - 1 / n_runs))
