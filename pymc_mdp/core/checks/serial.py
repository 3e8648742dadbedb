"""Signs that the rows depend on each other, beyond what the user has declared.

Each check asks two things: that residuals are correlated beyond chance, and that this matters, as
an interval depends on the correlation of the influences, not of the residuals.

    neighbours               a series, or a panel stacked by unit
    rows k apart             seasons, or a panel stacked by period
    within absorbed levels   a panel in any order
    across the units         a panel's other dimension, under `time` or one clustering

None proves independence by its silence. docs/validation.md gives their error rates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..codes import GroupSums, sum_by_group
from ..corrections import HC0, leverage_factor
from ..data.absorbed import unnested_effects
from ..data.effect_leverage import reachable_basis
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, Rows
from ..influence import Influence, WhitenedRows
from ..linalg import Array, root_scaled, scaled, squares
from ..meat import real_meat
from ..sandwich import Sandwich
from ..solve import least_squares
from ..units.warning_signs import (
    LEAST_OF_SCORES,
    LEAST_Z,
    LEVEL,
    SerialSigns,
    is_sorted,
    steps,
    strongest_lag,
)
from .reliability import Reliability

_LEAST_RATIO = 1.125  # of the sd that is due, at which a 95% interval covers 92%
_LEAST_RATIO_BY_ITSELF = 1.5  # with few levels, chance alone gives less
FEWEST_LEVELS = 20
_BLOCK_ROWS = 2**16


class LastingSigns(NamedTuple):
    n_groups: int
    coefficient: int


class GroupSigns(NamedTuple):
    effect: int
    ratio: float  # the largest of a coefficient's clustered sd to its unclustered one
    coefficient: int


class _Lagged(NamedTuple):
    """Sums over the pairs of rows some lag apart: for the residuals, then for each influence.

    Even for independent errors, two residuals have the covariance -H[i, j] (Durbin and Watson
    1950), which hides much in a short series or panel. So that is added back.
    """

    products: Array
    squares: Array  # over the rows
    shared: Array  # of H[i, j] times the two rows' loads
    squared_loads: Array  # over the rows
    squared_products: float  # of the residuals
    size: int

    def seen(self) -> Array:
        return self.products / np.where(self.squares > 0, self.squares, np.inf)

    def corrected(self, problem: LeastSquaresProblem) -> Array:
        taken = self.shared / np.maximum(self.squared_loads, 1e-300)
        return self.seen() + taken * problem.rows.size / _freedom(problem)

    def is_significant(self, problem: LeastSquaresProblem) -> bool:
        """The products' sum over its own standard error is near normal at any variances."""
        residuals = self.corrected(problem)[0]
        z, least = residuals * np.sqrt(self.size), -special.ndtri(LEVEL)
        is_robustly = residuals * self.squares[0] > least * np.sqrt(self.squared_products)
        return bool((z > least and is_robustly) or z > LEAST_Z)


def without_bias(fit: Sandwich, facts: Reliability, unpenalised: LeastSquaresProblem) -> Sandwich:
    """What to check. Rows share a strong prior's bias, which would pass for dependence.

    `unpenalised` is the problem of the fit with no prior; under a family, its own working model.
    """
    if not facts.prior_distorts:
        return fit
    problem = unpenalised if facts.least_squares.separated is None else fit.problem
    influence = Influence(problem, least_squares.unpenalised(problem).solution)
    meat = real_meat(influence, fit.dependence)
    return replace(fit, influence=influence, meat=meat, correction=HC0)


def serial_signs(fit: Sandwich, rows: Rows) -> SerialSigns | None:
    """`rows` have the user's own outcome. None if nothing is seen."""
    if not fit.dependence.is_declared:
        signs = _between_neighbours(fit) or _at_the_strongest_lag(fit)
    else:
        signs = None if rows.n_clusters or rows.groups.periods else _within_strata(fit)
    return None if not signs or _is_sorted_by_outcome(rows) else signs


def _is_sorted_by_outcome(rows: Rows) -> bool:
    return is_sorted(*rows.total(lambda block: steps(block.y)))


def _within_strata(fit: Sandwich) -> SerialSigns | None:
    """Of neighbours among the first rows. What a stratum's rows share is no dependence."""
    if len(fit.meat.first_errors) < 2:
        return None
    rows = _head(fit)
    strata, roots = rows.block.strata, root_scaled(np.ones(len(rows.block)), rows.block.weights)
    assert strata is not None
    means = np.bincount(strata, roots * rows.errors)[strata] / np.bincount(strata, roots**2)[strata]
    sums = _lagged_sums(fit, 1)(replace(rows, errors=rows.errors - roots * means))
    return _if_it_matters(sums, fit.problem, 1) if sums.is_significant(fit.problem) else None


def lasting_signs(fit: Sandwich, rows: Rows) -> LastingSigns | None:
    """Whether the groups that cross the declared periods or clusters have effects that last.

    Each group's residuals are summed over the earlier half of those units, and over the later. The
    two sums are uncorrelated under what was declared. Of clustered rows, the first are looked at.
    """
    errors, is_timed = fit.meat.first_errors, bool(rows.groups.periods)
    if not len(errors) or len(rows.groups.clusters) + is_timed != 1:
        return None
    block = rows.whole() if is_timed else rows.head(len(errors))
    units = fit.dependence.terms[0].partition.codes(block)
    groups = _crossing_groups(units)
    if (n_groups := int(groups.max()) + 1) < FEWEST_LEVELS or 2 * n_groups > len(block):
        return None
    if len(errors) < len(block):
        errors = np.concatenate(fit.influence.total(lambda whitened: [whitened.errors]))
    halves = groups + n_groups * (units > np.median(units))
    shared = np.bincount(halves, errors, 2 * n_groups).reshape(2, -1).prod(axis=0)
    if shared.sum() <= LEAST_Z * np.sqrt(shared @ shared) or _is_sorted_by_outcome(rows):
        return None
    influence = fit.influence.in_block(fit.problem.rows.head(len(block))).influence
    influence = influence @ fit.influence.whitened().T
    earlier, later = np.split(sum_by_group(halves, influence, 2 * n_groups), 2)
    declared = squares(sum_by_group(units, influence, int(units.max()) + 1).T)
    missed = 2 * np.vecdot(earlier.T, later.T) / np.where(declared > 0, declared, np.inf)
    return (
        LastingSigns(n_groups, int(missed.argmax())) if missed.max() > _LEAST_RATIO**2 - 1 else None
    )


def _crossing_groups(units: Array) -> Array:
    """(n,): if the rows are stacked by unit, each one's place in it; else its run of units."""
    changes = np.diff(units)
    if 2 * np.count_nonzero(changes) < len(changes):
        places = np.arange(len(units))
        return places - np.maximum.accumulate(np.where(np.append(1, changes), places, 0))
    return np.append(0, np.cumsum(changes * np.sign(np.median(changes)) < 0))


def _between_neighbours(fit: Sandwich) -> SerialSigns | None:
    problem, residuals = fit.problem, fit.meat.autocorrelation
    # This spares most fits a pass: fitting lowers an autocorrelation by at most rank / freedom.
    most = residuals + problem.rows.size / _freedom(problem) - 1
    least = -special.ndtri(LEVEL) / np.sqrt(problem.rows.size)
    if residuals <= 0 or most <= least:
        return None
    if residuals <= least:  # then it is seldom significant, which a cheaper pass shows
        sums = fit.influence.total(_lagged_sums(fit, 1, has_influences=False))
        if not sums.is_significant(problem):
            return None
    sums = fit.influence.total(_lagged_sums(fit, 1))
    return _if_it_matters(sums, problem, 1) if sums.is_significant(problem) else None


def _at_the_strongest_lag(fit: Sandwich) -> SerialSigns | None:
    """Among the first rows."""
    if not (lag := strongest_lag(fit.meat.first_errors)):
        return None
    return _if_it_matters(_lagged_sums(fit, lag)(_head(fit)), fit.problem, lag)


def _if_it_matters(sums: _Lagged, problem: LeastSquaresProblem, lag: int) -> SerialSigns | None:
    scores, seen = sums.corrected(problem)[1:], sums.seen()
    if scores.max() <= LEAST_OF_SCORES:
        return None
    worst = int(scores.argmax())
    return SerialSigns(float(seen[0]), float(seen[1 + worst]), worst, lag)


def _head(fit: Sandwich) -> WhitenedRows:
    """The first rows, whose residuals the meat has kept."""
    return fit.influence.in_block(fit.problem.rows.head(len(fit.meat.first_errors)))


def _freedom(problem: LeastSquaresProblem) -> int:
    return max(problem.rows.size - problem.absorbed_rank - len(problem.names), 1)


def _lagged_sums(
    fit: Sandwich, lag: int, has_influences: bool = True
) -> Callable[[WhitenedRows], _Lagged]:
    """Of absorbed effects, H counts only the largest."""
    problem, whitened = fit.problem, fit.influence.whitened()[: None if has_influences else 0]
    largest = int(np.argmax(problem.rows.groups.levels or [0]))
    totals = problem.absorbed.crosstab.totals[largest] if problem.absorbed else None

    def statistic(rows: WhitenedRows) -> _Lagged:
        hat, block, errors = np.vecdot(rows.loads[lag:], rows.loads[:-lag]), rows.block, rows.errors
        if totals is not None and block.levels is not None:
            codes = block.levels[:, largest]
            entries = root_scaled(totals[codes] ** -0.5, block.weights)
            hat += (codes[lag:] == codes[:-lag]) * entries[lag:] * entries[:-lag]
        products = errors[lag:] * errors[:-lag]
        # The residuals come first, with loads of one.
        by_pair, by_row = np.stack([products, hat]), np.stack([errors**2, np.ones(len(block))])
        loads = whitened @ rows.loads.T
        lagged, shared = np.vstack([by_pair.sum(1), loads[:, lag:] * loads[:, :-lag] @ by_pair.T]).T
        squared, squared_loads = np.vstack([by_row.sum(1), loads**2 @ by_row.T]).T
        return _Lagged(lagged, squared, shared, squared_loads, products @ products, len(block))

    return statistic


def group_signs(fit: Sandwich) -> GroupSigns | None:
    """Of the absorbed effect within whose levels the rows depend most. None if nothing is seen."""
    absorbed, whitened = fit.problem.absorbed, fit.influence.whitened()
    levels = fit.problem.rows.groups.levels
    unnested = unnested_effects(fit.problem.rows) if absorbed else []
    sizes = {j: levels[j] for j in unnested if levels[j] >= FEWEST_LEVELS}
    if not (absorbed and sizes):
        return None

    def by_level(block: Block) -> tuple[GroupSums, ...]:
        assert block.levels is not None
        influence = scaled(fit.influence.in_block(block).influence, block.counts)
        return tuple(
            GroupSums.from_codes(block.levels[:, j], influence, n) for j, n in sizes.items()
        )

    sums = fit.problem.rows.total(by_level, _BLOCK_ROWS)
    clustered = np.array(
        [squares(whitened @ way.dense().T) * way.n_groups / (way.n_groups - 1) for way in sums]
    )
    # The fit's own meat costs nothing. Without clusters it is a lower bound on HC2's.
    bound = np.vecdot(whitened @ fit.meat.outers[0], whitened)
    if (clustered <= _LEAST_RATIO**2 * bound).all():
        return None
    least = _LEAST_RATIO_BY_ITSELF
    is_in_order = len(fit.meat.first_errors) and not fit.dependence.is_declared
    if is_in_order and _lagged_sums(fit, 1)(_head(fit)).is_significant(fit.problem):
        least = _LEAST_RATIO
    if (clustered <= least**2 * bound).all():
        return None
    basis = reachable_basis(absorbed)[0]

    def hc2(rows: WhitenedRows) -> Array:
        factor = leverage_factor(rows.leverage + basis.leverage(rows.block), 1.0)
        return squares(whitened @ root_scaled(rows.influence, scaled(factor, rows.block.counts)).T)

    unclustered = np.maximum(fit.influence.total(hc2), bound)
    ratios = np.sqrt(clustered / np.where(unclustered > 0, unclustered, np.inf))
    place, coefficient = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() <= least:
        return None
    return GroupSigns(list(sizes)[place], float(ratios.max()), int(coefficient))
