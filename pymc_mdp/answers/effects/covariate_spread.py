"""What the sampling of the covariates adds to an average effect's variance.

A unit's influence is b + d: b through the coefficients, and d directly, as its rows' own effects
differ from their group's mean. The posterior of beta has the sum of b^2; the rest is found here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.codes import Pieces, as_slice, sum_by_pieces
from ...core.corrections import leverage_factor
from ...core.linalg import Array, root_scaled, scaled
from ...core.robust_errors import UnitScores, unit_scores
from ...core.units.partitions import Partition
from ...results.result import Result
from ..intervals import Estimates
from .averages import Averages
from .effect_groups import EffectGroups

_WORKING_VALUES, _PIECE = 2**17, 2048


class DirectPart(NamedTuple):
    """Arrays of one shape: (groups, lines), or those flat."""

    variance: Array
    covariance: Array  # with the part through beta
    dof: Array


class _UnitsInGroups(NamedTuple):
    """Where a unit and a group meet."""

    codes: Array | None  # (n,); None if each row is one
    unit: Array
    group: Array

    def sums(self, values: Array, factors: Array) -> Array:
        """(lines, cells), from (lines, n) and each row's factor."""
        assert self.codes is not None
        return np.array(
            [np.bincount(self.codes, line * factors, len(self.unit)) for line in values]
        )


@dataclass(frozen=True)
class CovariateSpread:
    result: Result
    groups: EffectGroups

    def direct_part(self, averages: Averages) -> DirectPart:
        """It takes each row's own effect to its deviation from the mean, in place."""
        means = averages.means[:, 0]
        gradient = averages.gradients[:, 0]
        deviations = averages.by_row
        if deviations is None:
            return DirectPart(np.zeros(means.shape), np.zeros(means.shape), np.ones(means.shape))
        for line, mean in zip(deviations, means.T, strict=True):
            line -= mean[self.groups.codes] if len(mean) > 1 else mean
        dependence, flat = self.result.dependence, gradient.reshape(-1, gradient.shape[2])
        whitened = self.result.sandwich.influence.whitened(flat).reshape(*means.shape, -1)
        parts = [self._part_by_units(*term, deviations, whitened) for term in self._units]
        if len(parts) == 1:
            return parts[0]
        variances, covariances, dofs = zip(*parts, strict=True)
        total = np.maximum(dependence.variance(variances), 0.0)
        # Only a sum with signs can break the Cauchy-Schwarz bound.
        bound = np.sqrt(total) * self.result.closed_form.moments(flat)[1].reshape(means.shape)
        covariance = dependence.signed_sum(covariances).clip(-bound, bound)
        return DirectPart(total, covariance, np.min(dofs[: max(1, len(dependence.ways))], axis=0))

    def added_to(self, fixed: Estimates, direct: DirectPart, gradient: Array) -> Estimates:
        """`fixed` has m average effects with the rows' covariates taken as given."""
        if fixed.draws is not None:
            return self._with_draws(fixed, direct, gradient)
        through_beta = fixed.sd**2
        variance = np.maximum(through_beta + 2 * direct.covariance + direct.variance, 0.0)
        dof = fixed.dof
        if self.result.correction.is_student:
            # Both parts come from the same units, so their degrees of freedom do not add up.
            share = direct.variance / np.maximum(through_beta + direct.variance, 1e-300)
            with np.errstate(divide="ignore"):
                dof = np.where(share > 0, 1 / ((1 - share) / dof + share / direct.dof), dof)
        return Estimates(fixed.mean, np.sqrt(variance), dof)

    def _with_draws(self, fixed: Estimates, direct: DirectPart, gradient: Array) -> Estimates:
        """A draw's random weights are not kept, so its direct part is drawn given the other."""
        assert fixed.draws is not None
        if not direct.variance.any():
            return fixed
        sd, closed_sd = np.sqrt(direct.variance), self.result.closed_form.moments(gradient)[1]
        correlation = (direct.covariance / np.maximum(sd * closed_sd, 1e-300)).clip(-1, 1)
        standard = (fixed.draws - fixed.mean) / np.where(fixed.sd > 0, fixed.sd, np.inf)
        kept, size = self.result.draw_positions()
        noise = np.random.default_rng(self.result.seed).standard_normal((size, 1))[kept]
        draws = fixed.draws + sd * (correlation * standard + np.sqrt(1 - correlation**2) * noise)
        return Estimates.from_draws(draws)

    def _part_by_units(
        self, partition: Partition, units: UnitScores, deviations: Array, whitened: Array
    ) -> DirectPart:
        """From the deviations (lines, n), and the whitened gradients (groups, lines, r)."""
        fit, shares, cells = self.result.sandwich, self.groups.shares, self._cells(units)
        # A mean is a regression on a constant, in which a unit's leverage is its share.
        per_repeat = 1 / units.repeats[cells.unit] if (units.repeats != 1).any() else None
        cell_shares = shares if cells.codes is None else np.bincount(cells.codes, shares)
        share = scaled(cell_shares, per_repeat)
        factors = root_scaled(leverage_factor(share, fit.correction.leverage_power), per_repeat)
        if cells.codes is None:
            factors *= shares
        else:
            deviations = cells.sums(deviations, shares)
        if partition.is_mapped:
            squared, crossed = self._mapped_sums(partition, units, cells, deviations * factors)
        else:
            squared, crossed = _sums(units, cells, deviations, factors)
        dof = 1 / np.bincount(cells.group, cell_shares * share) - 1
        return DirectPart(
            fit.meat_scale * squared,
            fit.meat_scale * np.vecdot(crossed, whitened),
            np.broadcast_to(dof.clip(1.0, fit.dependence.rank)[:, None], squared.shape),
        )

    def _cells(self, units: UnitScores) -> _UnitsInGroups:
        codes, n_units, n_groups = self.groups.codes, len(units.scores), len(self.groups)
        if n_units == len(codes):
            return _UnitsInGroups(None, units.codes, codes)
        cells, keys = pd.factorize(units.codes.astype(np.int64) * n_groups + codes)
        return _UnitsInGroups(cells, *np.divmod(keys, n_groups))

    def _mapped_sums(
        self, partition: Partition, units: UnitScores, cells: _UnitsInGroups, direct: Array
    ) -> tuple[Array, Array]:
        """As `_sums`, where the dependence first maps the units' sums, as to cosines in time."""
        scores = partition.mapped(root_scaled(units.scores, units.repeats))
        shape = len(units.scores), len(self.groups)
        at = cells.unit, cells.group
        each = (partition.mapped(sparse.csr_array((line, at), shape)) for line in direct)
        squared, crossed = zip(*(((m * m).sum(axis=0), m.T @ scores) for m in each), strict=True)
        return np.stack(squared, axis=1), np.stack(crossed, axis=1)

    @cached_property
    def _units(self) -> list[tuple[Partition, UnitScores]]:
        fit = self.result.sandwich
        power = fit.correction.leverage_power
        return [
            (units, unit_scores(units, fit.influence, power)) for _, units in fit.dependence.terms
        ]


def _sums(
    units: UnitScores, cells: _UnitsInGroups, values: Array, factors: Array
) -> tuple[Array, Array]:
    """Of d^2 (groups, lines), and of d times the unit's score (groups, lines, r).

    d is the cells' values (lines, cells) times their factors.
    """

    def statistic(pieces: Pieces) -> dict[str, Array]:
        unit, direct = cells.unit[pieces.rows], values[:, pieces.rows] * factors[pieces.rows]
        squared = pieces.sums(direct**2)
        direct *= np.sqrt(units.repeats[unit])
        return {"squared": squared, "crossed": pieces.crossed(direct, units.scores[as_slice(unit)])}

    size = max(_WORKING_VALUES // (len(values) + units.scores.shape[1]), _PIECE)
    sums = sum_by_pieces(statistic, cells.group, np.broadcast_to(1.0, len(factors)), size)
    return sums["squared"], sums["crossed"]
