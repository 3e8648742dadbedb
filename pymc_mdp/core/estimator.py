"""From the first pass to the closed form: settle alpha, take the sandwich, and check it.

The default prior's bound on alpha is the largest, up to 3, that barely moves least squares.
With G = Z'Z, least squares b and its residual variance s^2, d_k = (G^-1)_kk v_k / K and
p_k = v_k b_k / K:

    xi = min(3,  0.05 / sum d_k,  0.1 s^2 / sum d_k v_k b_k^2,  0.25 s / sqrt(p' G^-1 p))

`correction="auto"` is the paper's Gaussian where that provably changes no interval by 2%. If no
unit's leverage is over h, every contrast has at least (1 - h) / h of Bell and McCaffrey's degrees
of freedom, and HC2 or CR2 is at most 1 / (1 - h) times HC0 or CR0. At h = 0.01 the small-sample
interval is therefore at most 1.8% wider. Otherwise the result is that interval.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .checks.reliability import Reliability, assess
from .codes import GroupSums
from .corrections import SMALL_SAMPLE, Correction
from .cr2.dof import Dof
from .data.effect_leverage import dense_width
from .data.problem import LeastSquaresProblem
from .influence import WhitenedRows
from .linalg import Array, scaled, squares
from .meat import NEGLIGIBLE_LEVERAGE
from .prior.imaginary import Imaginary, RidgeRows
from .prior.precision import AlphaMoments, AlphaPosterior, alpha_posterior
from .prior.priors import PAPERS_BOUND, AlphaChoice, PowerPrior, Prior
from .refits.loo import leave_one_out_alpha
from .sandwich import Sandwich, sandwich
from .solve.identification import Separation
from .solve.least_squares import Unpenalised
from .solve.newton import fit_penalised, fit_unpenalised
from .solve.regression import Regression, WorkingModel
from .solve.scores import residual_squares
from .units.dependence import Dependence
from .units.partitions import Partition

# Each holds for every linear combination of the coefficients at once.
_MOST_SHRINKAGE = 0.05
_MOST_VARIANCE_SHARE = 0.1
_MOST_SHIFT = 0.25  # classical sds

_FLOOR = 1e-30
# With collinear columns, a penalty below this share of a column's sum of squares is lost in
# rounding, and would no longer identify anything.
_FLOOR_SHARE = 1e-11

BoundReason = Literal["none", "shrinkage", "variance", "shift"]

_LOWERINGS = (1e-2, 1e-4, 1e-6)

# Multiplications that take a few milliseconds.
_CHEAP_LEVERAGE, _CHEAP_DOF = 1e8, 2e8
_MOST_COLUMNS_UNDER_A_FAMILY = 24  # whose unequal variances cost a dozen solves for each cluster
_DOF_WORK_PER_VALUE, _DOF_WORK_PER_PAIR = 128, 8  # which is a few passes over the rows


@dataclass(frozen=True)
class Bound:
    xi: float = PAPERS_BOUND
    reason: BoundReason = "none"  # what would be too large under the paper's bound


def automatic_bound(
    problem: LeastSquaresProblem, plain: Unpenalised, ridge: RidgeRows, distinct: int
) -> Bound:
    """From the first pass alone. `ridge` must be the default baseline."""
    n, size, first = problem.rows.n, len(ridge), int(problem.centring.intercept)
    is_singular, rank = plain.rank < size, plain.rank + problem.absorbed_rank
    if size == first or plain.separated is not None or rank >= (distinct if is_singular else n):
        return Bound()  # nothing is shrunk, or there is no least-squares answer to protect
    bread_root, slopes = _standardised_least_squares(
        problem, plain, np.sqrt(ridge.variances[first:])
    )
    noise = residual_squares(problem.root, plain.solution.centred_beta) / (n - rank)
    shrunk_shares = squares(bread_root) / size
    # Each limit, and how fast alpha uses it up.
    budgets: dict[BoundReason, tuple[float | Array, float | Array]] = {
        "shrinkage": (_MOST_SHRINKAGE, shrunk_shares.sum()),
        "variance": (_MOST_VARIANCE_SHARE * noise, shrunk_shares @ slopes**2),
        "shift": (_MOST_SHIFT * np.sqrt(noise), np.sqrt(squares(slopes @ bread_root)) / size),
    }
    bounds = [Bound(float(most / rate), reason) for reason, (most, rate) in budgets.items() if rate]
    lowest = min([Bound(), *bounds], key=lambda bound: bound.xi)
    floor = _FLOOR
    if is_singular:
        share = max(_FLOOR_SHARE, (10 * problem.relative_rounding()) ** 2)
        floor = min(share * n * size, PAPERS_BOUND)
    return Bound(max(lowest.xi, floor), lowest.reason)


def _standardised_least_squares(
    problem: LeastSquaresProblem, plain: Unpenalised, sds: Array
) -> tuple[Array, Array]:
    """A root of the standardised slopes' (pseudo-)inverse Gram matrix, and those slopes."""
    first = int(problem.centring.intercept)
    if plain.rank == len(problem.names):
        solution = plain.solution
        return solution.bread_root[first:] * sds[:, None], solution.centred_beta[first:] * sds
    centred, rank = problem.root[first:, first:], plain.rank - first
    left, values, right = np.linalg.svd(centred[:, :-1] / sds, full_matrices=False)
    bread_root = right[:rank].T / values[:rank]
    return bread_root, bread_root @ (left[:, :rank].T @ centred[:, -1])


@dataclass(frozen=True)
class Estimate:
    regression: Regression
    imaginary: Imaginary
    precision: AlphaPosterior | None  # None if alpha is fixed
    model: WorkingModel  # at the estimate; the sandwich is that of its problem
    unpenalised_model: WorkingModel
    sandwich: Sandwich
    reliability: Reliability
    bound: Bound | None  # only under alpha="auto" with the default baseline


def estimate(
    regression: Regression,
    dependence: Dependence,
    imaginary: Imaginary,
    alpha: AlphaChoice,
    correction: Correction,
    distinct: int,
    is_resampled: bool,
) -> Estimate:
    """`alpha="auto"` is for the default baseline alone. Resampled draws take no correction."""
    n, (free, plain) = regression.rows.n, fit_unpenalised(regression)

    def with_alpha(prior: Prior | float, bound: Bound | None = None) -> Estimate:
        if isinstance(prior, int | float):
            precision, moments = None, AlphaMoments.fixed(prior, n)
        else:
            precision = alpha_posterior(prior, n, distinct)
            moments = precision.alpha_moments
        model = _at_the_minimum(regression, imaginary, moments.prior_strength, free, plain)
        working = regression.working_imaginary(imaginary, model.at)
        fit = sandwich(model.problem, dependence, working, moments, correction)
        if correction.is_automatic and not is_resampled:
            fit = fit.corrected(default_correction(fit))
        return Estimate(
            regression, imaginary, precision, model, free, fit, assess(fit, plain), bound
        )

    def bounded(bound: Bound) -> Estimate:
        return with_alpha(PowerPrior(0, bound.xi), bound)

    if not isinstance(alpha, str):
        return with_alpha(alpha)
    if alpha == "loo" and not regression.problem.names:
        raise ValueError("alpha='loo' has no coefficient to shrink in this fit. Leave it out.")
    if alpha == "loo":
        return with_alpha(leave_one_out_alpha(regression, imaginary))
    assert isinstance(imaginary, RidgeRows)
    bound = automatic_bound(free.problem, plain, imaginary, distinct)
    first = bounded(bound)
    if not (plain.is_finite.all() and first.reliability.prior_distorts):
        return first
    # The bound rests on the average noise, and some coefficient's own noise is far smaller.
    lowered = (bounded(Bound(bound.xi * factor, "variance")) for factor in _LOWERINGS)
    return next((fit for fit in lowered if not fit.reliability.prior_distorts), first)


def _at_the_minimum(
    regression: Regression,
    imaginary: Imaginary,
    prior_strength: float,
    free: WorkingModel,
    plain: Unpenalised,
) -> WorkingModel:
    if prior_strength:
        return fit_penalised(
            regression, imaginary, prior_strength, None if plain.separated is not None else free
        )
    if plain.estimability.separation:
        raise Separated(plain.estimability.separation)
    return free


class Separated(ValueError):
    """The outcome is separated, and there is no prior to keep the estimate finite."""

    def __init__(self, separation: Separation) -> None:
        super().__init__("The outcome is separated.")
        self.separation = separation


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
    return all(
        bounds.max() <= NEGLIGIBLE_LEVERAGE or _largest_leverage(fit, way) <= NEGLIGIBLE_LEVERAGE
        for way, bounds in zip(fit.dependence.ways, fit.meat.cluster_leverage, strict=True)
    )


def _largest_leverage(fit: Sandwich, units: Partition) -> float:
    def statistic(rows: WhitenedRows) -> GroupSums:
        block = rows.block
        leverage = scaled(rows.leverage, block.counts)[:, None]
        return GroupSums.from_codes(units.codes(block), leverage, units.n_units)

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
