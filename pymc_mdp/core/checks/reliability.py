"""The numbers that tell whether a fit's answer can be taken at face value.

With b the estimate and b0 that with no prior, each coefficient has

    prior_shift = (b - b0) / sd          prior_share = (A^-1 Mbar A^-1)_kk / sd^2
    shrunk_share = 1 - (A^-1)_kk / (A0^-1)_kk
"""

from dataclasses import dataclass, replace

import numpy as np

from ..corrections import SMALL_SAMPLE, leverage_factor
from ..data.effect_leverage import dense_width
from ..data.rows import Block
from ..dependence.base import satterthwaite
from ..influence import Influence
from ..linalg import EPSILON, Array, scaled, squares
from ..meat import NEAR_LEVERAGE_ONE, real_meat
from ..sandwich import Sandwich, sandwich
from ..solve.least_squares import Unpenalised, unpenalised
from ..student import critical_value
from .isolation import Isolation, find_isolation
from .squared_loads import SquaredLoads

ISOLATED_SHARE = 0.2
_HIDDEN_LEVERAGE = (1 - NEAR_LEVERAGE_ONE) / 2

# Rows x columns^2 up to which the small-sample interval is computed rather than approximated.
_EXACT_WORK = 2e7


@dataclass(frozen=True)
class Reliability:
    """Arrays have one entry for each coefficient."""

    least_squares: Unpenalised
    isolation: Isolation | None
    isolated_share: Array
    no_spread: Array  # rests on leverage-one rows alone
    prior_shift: Array  # from least squares, in sds; NaN where that is not identified
    prior_share: Array  # of the variance
    shrunk_share: Array  # of the bread, which the prior takes away; NaN as above
    small_sample_ratio: Array | None  # its interval over the reported one; None if harmless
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
        share, no_spread = isolation.shares(centring.uncentre(isolation.bread_root))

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
        _small_sample_ratio(fit, plain, unit),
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
    at_any_cost, problem = bool(fit.correction.leverage_power), fit.problem
    isolation = find_isolation(fit.influence, fit.dependence, fit.meat, at_any_cost)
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


def _is_affordable(fit: Sandwich, plain: Unpenalised) -> bool:
    rows = fit.problem.rows
    # CR2 under a family's unequal variances takes about a hundred solves for each cluster.
    cost = 50 if rows.n_clusters and plain.pearson is not None else 1
    width = len(fit.beta)
    if absorbed := fit.problem.absorbed:
        in_a_cluster = rows.size // rows.n_clusters if rows.n_clusters else 0
        width += dense_width(absorbed) + min(in_a_cluster, max(rows.groups.levels))
    return rows.in_memory and cost * rows.size * width**2 <= _EXACT_WORK


def _small_sample_ratio(fit: Sandwich, plain: Unpenalised, sd: Array) -> Array | None:
    """How much wider than the reported interval the small-sample one would be."""
    if fit.correction.is_student or fit.problem.is_wide or not fit.meat.has_leverage:
        return None
    try:
        fit.dependence.correction(SMALL_SAMPLE)
    except ValueError:  # it has no such interval
        return None
    if _is_affordable(fit, plain):
        careful = sandwich(
            fit.problem, fit.dependence, fit.imaginary, fit.alpha_moments, SMALL_SAMPLE
        )
        ratio, dof = careful.posterior.sd() / sd, careful.degrees_of_freedom()
    else:
        ratio, dof = _approximate_small_sample(fit)
    return ratio * critical_value(dof, 0.95) / critical_value(np.inf, 0.95)


def _approximate_small_sample(fit: Sandwich) -> tuple[Array, Array]:
    """The sd ratio and dof from the diagonal of the hat matrix alone, in one pass."""
    problem, dependence, squared_loads = fit.problem, fit.dependence, SquaredLoads(fit.influence)
    partition = min(dependence.ways or [dependence.terms[0].partition], key=lambda p: p.n_units)

    def statistic(block: Block) -> tuple[Array, Array, Array, object]:
        scores = fit.influence.scores(block)
        each, leverage = squared_loads(scores)
        factor = leverage_factor(leverage, 1.0)
        loads, noise = scaled(each, block.counts), scores.weighted_residual * scores.residual
        spread = partition.square_sums(block, each)
        return noise @ loads, (noise * factor) @ loads, loads.sum(axis=0), spread

    plain, corrected, trace, spread = problem.rows.total(statistic)
    ratio = np.sqrt(corrected / np.where(plain > 0, plain, np.inf))
    if fit.correction.leverage_power:
        ratio = np.ones_like(ratio)
    return ratio, satterthwaite(trace, partition.square_total(spread))
