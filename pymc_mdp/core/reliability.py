"""The numbers that tell whether a fit's answer can be taken at face value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .corrections import leverage_factor
from .isolation import Isolation, find_isolation
from .least_squares import Unpenalised, unpenalised
from .linalg import EPSILON, GroupSums, squares
from .meat import whiten
from .rows import Array, Block, root_scaled, scaled
from .sandwich import Sandwich, sandwich, unit_rows, usable_dof
from .student import critical_value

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
    widening: Array | None  # small-sample over reported interval; None where it cannot matter
    is_perfect: bool


def assess(fit: Sandwich) -> Reliability:
    sample, centring = fit.sample, fit.sample.centring
    sd, plain = fit.posterior.sd(), unpenalised(sample)
    whitened = centring.uncentre(fit.solution.whitener)
    isolation = _isolation(fit)
    share, no_spread = np.zeros(len(sd)), np.zeros(len(sd), bool)
    if isolation:
        share, no_spread = isolation.shares(whitened)

    prior_variance = np.zeros(len(sd))
    if wide := fit.posterior.uncentred_wide():
        prior_variance = wide.row_squares()
    elif fit.prior_meat is not None:
        prior_variance = np.einsum("kr,kr->k", whitened @ fit.prior_meat, whitened)
    moved = (fit.solution.gamma - plain.solution.gamma) * bool(fit.shrinkage.weight)
    unit = np.where(sd > 0, sd, np.inf)
    shift = np.where(plain.identified, centring.uncentre(moved) / unit, np.nan)
    return Reliability(
        plain,
        isolation,
        share,
        no_spread,
        shift,
        prior_variance / unit**2,
        _widening(fit, unit),
        _is_perfect(fit, moved),
    )


def _is_affordable(fit: Sandwich) -> bool:
    rows = fit.sample.rows
    return rows.in_memory and rows.size * len(fit.beta) ** 2 <= _EXACT_WORK


def _isolation(fit: Sandwich) -> Isolation | None:
    if fit.sample.is_wide:
        return None
    isolation = find_isolation(fit.sample, fit.solution, fit.meat)
    return isolation if len(isolation.directions) else None


def _is_perfect(fit: Sandwich, moved: Array) -> bool:
    """Whether least squares leaves no more than rounding error."""
    sample, centring = fit.sample, fit.sample.centring
    if sample.is_wide:
        return False
    rss = fit.meat.rss - np.sum((sample.root[:, :-1] @ moved) ** 2)
    sizes = squares(sample.root.T)
    sizes[int(centring.intercept) :] += sample.rows.n * centring.shift**2
    rounding = (2 * EPSILON) ** 2 * (sizes @ np.append(fit.solution.gamma, 1.0) ** 2)
    return bool(rss <= rounding + 1e-9 * fit.meat.rss)


def _widening(fit: Sandwich, sd: Array) -> Array | None:
    if fit.correction == "small_sample" or fit.sample.is_wide or not fit.meat.has_leverage:
        return None
    if _is_affordable(fit):
        careful = sandwich(fit.sample, fit.imaginary, fit.shrinkage, "small_sample")
        ratio, dof = careful.posterior.sd() / sd, careful.degrees_of_freedom()
    else:
        ratio, dof = _approximate_small_sample(fit)
    return ratio * critical_value(dof, 0.95) / critical_value(np.inf, 0.95)


def _approximate_small_sample(fit: Sandwich) -> tuple[Array, Array]:
    """The sd ratio and dof from the diagonal of the hat matrix alone, in one pass."""
    sample, clusters = fit.sample, fit.sample.rows.n_clusters
    contrasts = unit_rows(sample.centring.uncentre(fit.solution.whitener))

    def statistic(block: Block) -> tuple[Any, ...]:
        rows, residual = whiten(block, sample.centring, fit.solution)
        rows, residual = root_scaled(rows, block.weights), root_scaled(residual, block.weights)
        each = (rows @ contrasts.T) ** 2
        loads, factor = scaled(each, block.counts), leverage_factor(squares(rows), 1.0)
        if block.cluster is None:
            spread: Any = np.einsum("ik,ik->k", loads, each)
        else:
            spread = GroupSums.of(block.cluster, loads, clusters)
        return residual**2 @ loads, (residual**2 * factor) @ loads, loads.sum(axis=0), spread

    plain, corrected, trace, spread = sample.rows.total(statistic)
    spread = squares(spread.dense().T) if clusters else spread
    ratio = np.sqrt(corrected / np.where(plain > 0, plain, np.inf))
    if fit.correction in ("hc2", "hc3"):
        ratio = np.ones_like(ratio)
    return ratio, usable_dof(trace**2 / np.where(spread > 0, spread, np.nan))
