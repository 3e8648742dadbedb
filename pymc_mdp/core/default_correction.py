"""`correction="auto"`: the paper's Gaussian where that provably changes no interval by 2%.

If no unit's leverage is over h, every contrast has at least (1 - h) / h of Bell and McCaffrey's
degrees of freedom, and HC2 or CR2 is at most 1 / (1 - h) times HC0 or CR0. At h = 0.01 the
small-sample interval is therefore at most 1.8% wider. Otherwise the result is that interval.
"""

from dataclasses import replace

import numpy as np

from .codes import GroupSums
from .corrections import SMALL_SAMPLE, Correction
from .cr2.dof import Dof
from .data.effect_leverage import dense_width
from .influence import WhitenedRows
from .linalg import scaled
from .meat import NEGLIGIBLE_LEVERAGE
from .sandwich import Sandwich
from .units.partitions import Partition

# Multiplications that take a few milliseconds.
_CHEAP_LEVERAGE, _CHEAP_DOF = 1e8, 2e8
_MOST_COLUMNS_UNDER_A_FAMILY = 24  # whose unequal variances cost a dozen solves for each cluster
_DOF_WORK_PER_VALUE, _DOF_WORK_PER_PAIR = 128, 8  # which is a few passes over the rows


def default_correction(fit: Sandwich) -> Correction:
    """For a fit that has the paper's Gaussian, or the correction that its dependence brings."""
    correction = fit.correction
    if correction.is_divided and not is_leverage_negligible(fit):
        correction = replace(SMALL_SAMPLE, is_automatic=correction.is_automatic)
    return (
        affordable(correction, fit)
        if correction.is_student or correction.leverage_power
        else correction
    )


def effective_dof(fit: Sandwich) -> Dof:
    """Those of the fit's Student t; for normal margins, those that a t would have."""
    if fit.correction.is_student:
        return fit.dof
    return fit.corrected(affordable(SMALL_SAMPLE, fit)).dof


def is_leverage_negligible(fit: Sandwich) -> bool:
    """The meat's is a bound. For single rows it is exact where that decides."""
    if len(fit.beta) > NEGLIGIBLE_LEVERAGE * fit.dependence.n_units:  # even the mean is too large
        return False
    if fit.meat.leverage <= NEGLIGIBLE_LEVERAGE or not fit.dependence.ways:
        return fit.meat.leverage <= NEGLIGIBLE_LEVERAGE
    return all(_largest_leverage(fit, way) <= NEGLIGIBLE_LEVERAGE for way in fit.dependence.ways)


def _largest_leverage(fit: Sandwich, units: Partition) -> float:
    def statistic(rows: WhitenedRows) -> GroupSums:
        block = rows.block
        leverage = scaled(rows.leverage, block.counts)[:, None]
        return GroupSums.from_codes(units.codes(block), leverage, units.n_units, block.is_large)

    return float(np.max(fit.influence.total(statistic).dense()))


def affordable(correction: Correction, fit: Sandwich) -> Correction:
    """With the costly parts of the small-sample interval replaced. Only sizes decide."""
    rows, absorbed, count = fit.problem.rows, fit.problem.absorbed, len(fit.beta)
    width = rank = fit.solution.bread_root.shape[1]
    if absorbed:
        in_a_cluster = rows.size // rows.n_clusters if rows.n_clusters else 0
        width += dense_width(absorbed) + min(in_a_cluster, max(rows.groups.levels))
    work = rows.size * width**2 * (1 if rows.n_clusters else count)  # rows take a pass for each
    is_costly = not rows.in_memory or work > _CHEAP_LEVERAGE
    has_variances = rows.n_clusters and rows.in_memory and rows.head(1).variances is not None
    is_plain = is_costly and bool(
        absorbed or (has_variances and rank > _MOST_COLUMNS_UNDER_A_FAMILY)
    )

    if n_clusters := rows.n_clusters:
        work = count * n_clusters * rank * min(n_clusters, rank)
    else:
        work = count * rows.size * min(rows.size, rank**2 // 2)
    passes = rows.size * count * max(_DOF_WORK_PER_VALUE, _DOF_WORK_PER_PAIR * rank)
    return replace(correction, is_plain=is_plain, bounds_dof=work > max(_CHEAP_DOF, passes))
