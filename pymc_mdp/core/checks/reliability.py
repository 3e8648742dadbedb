"""The numbers that tell whether a fit's answer can be taken at face value.

With b the estimate and b0 that with no prior, each coefficient has

    prior_shift = (b - b0) / sd          prior_share = (A^-1 Mbar A^-1)_kk / sd^2
    shrunk_share = 1 - (A^-1)_kk / (A0^-1)_kk
"""

from dataclasses import dataclass, replace

import numpy as np

from ..influence import Influence
from ..linalg import EPSILON, Array, squares
from ..meat import NEAR_LEVERAGE_ONE, real_meat
from ..sandwich import Sandwich
from ..solve.least_squares import Unpenalised, unpenalised
from .isolation import ISOLATED_SHARE, Isolation, find_isolation

_HIDDEN_LEVERAGE = (1 - NEAR_LEVERAGE_ONE) / 2


@dataclass(frozen=True)
class Reliability:
    """Arrays have one entry for each coefficient."""

    least_squares: Unpenalised
    isolation: Isolation | None
    isolated_share: Array
    no_spread: Array  # has no sd, as it rests on units of leverage one
    prior_shift: Array  # from least squares, in sds; NaN where that is not identified
    prior_share: Array  # of the variance
    shrunk_share: Array  # of the bread, which the prior takes away; NaN as above
    is_perfect: bool

    @property
    def has_noise(self) -> Array:
        """Whether least squares gives the coefficient, and residuals that measure its noise."""
        is_isolated = self.isolated_share > ISOLATED_SHARE
        return self.least_squares.is_finite & ~is_isolated & (not self.is_perfect)

    @property
    def moved(self) -> Array:
        return self.has_noise & (np.abs(self.prior_shift) > 1)

    @property
    def dominated(self) -> Array:
        return self.has_noise & (self.prior_share > 0.5)

    @property
    def prior_distorts(self) -> bool:
        return bool((self.moved | self.dominated).any())


def assess(fit: Sandwich, plain: Unpenalised | None = None) -> Reliability:
    problem, centring = fit.problem, fit.problem.centring
    sd, plain = fit.posterior.sd(), plain or unpenalised(problem)
    whitened = centring.uncentre(fit.solution.bread_root)
    isolation = _isolation(fit)
    share, no_spread = np.zeros(len(sd)), np.zeros(len(sd), bool)
    if isolation:
        share, no_spread = isolation.shares(
            centring.uncentre(isolation.bread_root), fit.correction.withholds_narrow_sds
        )

    prior_variance = np.zeros(len(sd))
    if low_rank := fit.posterior.uncentred_low_rank():
        prior_variance = low_rank.row_squares()
    elif fit.prior_meat is not None:
        prior_variance = np.einsum("kr,kr->k", whitened @ fit.prior_meat, whitened)
    moved = (fit.solution.centred_beta - plain.solution.centred_beta) * bool(
        fit.alpha_moments.prior_strength
    )
    unit = np.where(sd > 0, sd, np.inf)
    shift = np.where(plain.is_finite, centring.uncentre(moved) / unit, np.nan)
    return Reliability(
        plain,
        isolation,
        share,
        no_spread,
        shift,
        prior_variance / unit**2,
        _shrunk_share(fit, plain),
        _is_perfect(fit, plain, moved),
    )


def _shrunk_share(fit: Sandwich, plain: Unpenalised) -> Array:
    centring = fit.problem.centring
    with_prior, without = (
        squares(centring.uncentre(solution.bread_root))
        for solution in (fit.solution, plain.solution)
    )
    return 1 - with_prior / np.where(plain.is_finite, without, np.nan)


def _isolation(fit: Sandwich) -> Isolation | None:
    if fit.problem.is_wide:
        return None
    problem, is_adjusted = fit.problem, bool(fit.correction.leverage_power)
    at_any_cost = is_adjusted and (not fit.correction.is_plain or fit.meat.leverage > 0.5)
    isolation = find_isolation(
        replace(fit.influence, is_plain=False), fit.dependence, fit.meat, at_any_cost
    )
    if _prior_share_of_the_bread(fit) > _HIDDEN_LEVERAGE:
        # The prior takes some of a lone unit's leverage, and still shows nothing of its noise.
        plain = replace(unpenalised(problem).solution, condition=fit.solution.condition)
        influence = Influence(problem, plain)
        meat = real_meat(influence, fit.dependence)
        free = find_isolation(influence, fit.dependence, meat, at_any_cost)
        if len(free.directions) > len(isolation.directions):
            isolation = replace(free, directions=free.directions * np.sqrt(1 - 1e-6))
    return isolation if len(isolation.directions) else None


def _prior_share_of_the_bread(fit: Sandwich) -> float:
    """The imaginary rows' total leverage; zero where no real unit's could come near one."""
    if not (strength := fit.alpha_moments.prior_strength):
        return 0.0
    whitened = fit.imaginary.root_times(fit.solution.basis()[:, :-1])
    share = strength * float(squares(whitened).sum())
    return share if fit.meat.has_leverage or share > 0.5 else 0.0


def _is_perfect(fit: Sandwich, plain: Unpenalised, moved: Array) -> bool:
    """Whether least squares leaves no more than rounding error."""
    problem = fit.problem
    if problem.is_wide:
        return False
    if plain.pearson is not None:
        return plain.separated is None and plain.pearson < 1e-13 * problem.rows.n
    rss = fit.meat.rss - np.sum((problem.root[:, :-1] @ moved) ** 2)
    errors = (2 * EPSILON) ** 2 * squares(problem.root.T) + problem.rounding() ** 2
    rounding = errors @ np.append(fit.solution.centred_beta, 1.0) ** 2
    return bool(rss <= rounding + 1e-9 * fit.meat.rss)
