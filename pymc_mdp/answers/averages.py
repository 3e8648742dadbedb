"""An effect's average over groups of fitted rows, and its influence through beta and directly.

A unit's influence is b + d: b through the coefficients, and d directly, as its rows' own effects
differ from their group's mean. The posterior of beta has the sum of b^2; the rest is found here.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.corrections import leverage_factor
from ..core.data.rows import add
from ..core.dependence.base import Partition, UnitScores
from ..core.linalg import Array, root_scaled, sum_by_group
from ..inputs.new_rows import Causes
from ..results.result import Result
from .changes import Change, Difference, Slope
from .effect_groups import Groups
from .estimability import SEPARATED, changed_covariate, undetermined
from .intervals import Estimates
from .variable_design import VariableDesign

_WORKING_VALUES = 2**21
_CACHED_VALUES = 2**17


_UNSEEN = "need a combination of values that no fitted row has, such as an empty cell"


class Counts(dict[str, Array]):
    """For each group. Those of parts of the data add up."""

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self | other | {key: self[key] + other[key] for key in self.keys() & other.keys()}
        )


class Averages(NamedTuple):
    """Arrays have a row for each group; those of parts of the data add up."""

    own: list[Array]  # each row's effect, at the estimate
    mean: Array
    gradient: Array  # in beta
    ols_mean: Array
    ols_gradient: Array
    undetermined: Counts  # the rows in which the data do not give the effect, by cause
    draws: Array | None  # groups x draws, with the rows held fixed


@dataclass(frozen=True)
class Averager:
    result: Result
    variables: VariableDesign
    groups: Groups
    beta: Array
    ols_beta: Array
    beta_draws: Array | None  # one a row, for a resampled fit

    @property
    def in_beta(self) -> Array:
        """Which columns of a change's design have an entry in beta."""
        return np.append(self.variables.encoder.intercept is not None, self.variables.is_fitted)

    def coefficients(self, beta: Array) -> Array:
        """For a change's design, in which the offset's is one; a column for each draw."""
        padded = np.zeros((len(self.in_beta), *beta.shape[:-1]))
        padded[self.in_beta], padded[-1] = beta.T, 1.0
        return padded

    def __call__(self, change: Change) -> Averages:
        size, step = len(self.variables.block), max(1, _WORKING_VALUES // len(self.in_beta))
        parts = (np.arange(first, min(first + step, size)) for first in range(0, size, step))
        with np.errstate(over="ignore", invalid="ignore"):  # a runaway draw may be infinite
            return reduce(add, (self._of_rows(change.in_rows(rows), rows) for rows in parts))

    def _of_rows(self, moved: Slope | Difference, rows: Array) -> Averages:
        def average(values: Array) -> Array:
            groups = self.groups
            return sum_by_group(groups.codes[rows], values, len(groups), groups.shares[rows])

        family, in_beta = self.result.family, self.in_beta
        at, at_ols = self.coefficients(self.beta), self.coefficients(self.ols_beta)
        own = moved.values(family, at)
        draws = None
        if self.beta_draws is not None and family.is_linear:
            draws = average(moved.change) @ self.coefficients(self.beta_draws)
        elif self.beta_draws is not None:
            each, step = self.coefficients(self.beta_draws), max(8, _CACHED_VALUES // len(rows))
            batches = (each[:, first : first + step] for first in range(0, each.shape[1], step))
            draws = np.hstack([average(moved.values(family, batch)) for batch in batches])
        return Averages(
            own=[own],
            mean=average(own),
            gradient=average(moved.gradients(family, at))[:, in_beta],
            ols_mean=average(moved.values(family, at_ols)),
            ols_gradient=average(moved.gradients(family, at_ols))[:, in_beta],
            undetermined=Counts({k: average(1.0 * own) for k, own in self._causes(moved).items()}),
            draws=draws,
        )

    def _causes(self, moved: Slope | Difference) -> Causes:
        """A linear effect needs only its average change, which is tested later."""
        causes, result = {_UNSEEN: self._is_unseen(moved)}, self.result
        if spanned := result.spanned:
            names = result.encoder.absorbed
            left_out = moved.change[:, 1:-1][:, np.isin(result.encoder.columns, names)]
            departs = spanned.departs(left_out, moved.change[:, self.in_beta])
            causes[changed_covariate(names)] = departs.any(axis=1)
        if result.family.is_linear:
            return causes
        causes |= undetermined(result, moved.change[:, self.in_beta], are_rows=True)
        for design in moved.designs:
            # A separated row stays so under a finite change, and its effect is then about zero.
            found = undetermined(result, design[:, self.in_beta], are_rows=True)
            causes |= {k: own | causes.get(k, False) for k, own in found.items() if k != SEPARATED}
        return causes

    def _is_unseen(self, moved: Slope | Difference) -> Array:
        """A column that never varied, such as an empty cell's, has no coefficient to go by."""
        encoder = self.variables.encoder
        left_out = np.flatnonzero(np.isin(encoder.columns, list(encoder.constants)))
        is_unseen = moved.change[:, 1 + left_out].any(axis=1)
        for design in moved.designs:
            constants = self.variables.constant_row[left_out]
            is_unseen |= ~np.isclose(design[:, 1 + left_out], constants, 1e-9, 0).all(axis=1)
        return is_unseen


class _DirectPart(NamedTuple):
    """For each group."""

    variance: Array
    covariance: Array  # with the part through beta
    dof: Array


@dataclass(frozen=True)
class CovariateSpread:
    result: Result
    groups: Groups

    def added_to(self, fixed: Estimates, averages: Averages) -> Estimates:
        """`fixed` has the average effects with the rows' covariates taken as given."""
        own = np.concatenate(averages.own)
        if np.ptp(own) == 0:  # the effect is a coefficient
            return fixed
        direct = self._direct_part(own - averages.mean[self.groups.codes], averages.gradient)
        if fixed.draws is not None:
            return self._with_draws(fixed, direct, averages.gradient)
        through_beta = fixed.sd**2
        variance = np.maximum(through_beta + 2 * direct.covariance + direct.variance, 0.0)
        dof = fixed.dof
        if self.result.correction.is_student:
            # Both parts come from the same units, so their degrees of freedom do not add up.
            share = direct.variance / np.maximum(through_beta + direct.variance, 1e-300)
            with np.errstate(divide="ignore"):
                dof = 1 / ((1 - share) / fixed.dof + share / direct.dof)
        return Estimates(fixed.mean, np.sqrt(variance), dof)

    def _with_draws(self, fixed: Estimates, direct: _DirectPart, gradient: Array) -> Estimates:
        """A draw's random weights are not kept, so its direct part is drawn given the other."""
        assert fixed.draws is not None
        sd, closed_sd = np.sqrt(direct.variance), self.result.closed_form.moments(gradient)[1]
        correlation = (direct.covariance / np.maximum(sd * closed_sd, 1e-300)).clip(-1, 1)
        standard = (fixed.draws - fixed.mean) / np.where(fixed.sd > 0, fixed.sd, np.inf)
        kept, size = self.result.draw_positions()
        noise = np.random.default_rng(self.result.seed).standard_normal((size, 1))[kept]
        draws = fixed.draws + sd * (correlation * standard + np.sqrt(1 - correlation**2) * noise)
        return Estimates.from_draws(draws)

    def _direct_part(self, deviations: Array, gradient: Array) -> _DirectPart:
        """From the rows' own effects less their group's (n,), and the gradients (groups, K)."""
        dependence = self.result.dependence
        parts = [self._of_units(*own, deviations, gradient) for own in self._units]
        if len(parts) == 1:
            return parts[0]
        variances, covariances, dofs = zip(*parts, strict=True)
        total = np.maximum(dependence.sampled_variance(variances), 0.0)
        # Only a sum with signs can break the Cauchy-Schwarz bound.
        bound = np.sqrt(total) * self.result.closed_form.moments(gradient)[1]
        covariance = dependence.signed_sum(covariances).clip(-bound, bound)
        return _DirectPart(total, covariance, np.min(dofs[: max(1, len(dependence.ways))], axis=0))

    def _of_units(
        self, partition: Partition, units: UnitScores, deviations: Array, gradient: Array
    ) -> _DirectPart:
        fit, groups = self.result.sandwich, self.groups
        shape = len(units.scores), len(groups)
        shares, direct = (
            sparse.csr_array((values, (units.codes, groups.codes)), shape).tocoo()
            for values in (groups.shares, groups.shares * deviations)
        )
        # A mean is a regression on a constant, in which a unit's leverage is its share.
        unit, group = direct.coords
        repeats = units.repeats[unit]
        share = shares.data / repeats
        direct.data *= leverage_factor(share, fit.correction.leverage_power) / np.sqrt(repeats)
        direct = partition.mapped(direct.tocsr())
        scores = partition.mapped(root_scaled(units.scores, units.repeats))
        through_beta = np.vecdot(direct.T @ scores, fit.influence.whitened(gradient))
        dof = 1 / np.bincount(group, repeats * share**2, len(groups)) - 1
        return _DirectPart(
            fit.meat_scale * (direct * direct).sum(axis=0),
            fit.meat_scale * through_beta,
            dof.clip(1.0, fit.dependence.rank),
        )

    @cached_property
    def _units(self) -> list[tuple[Partition, UnitScores]]:
        fit = self.result.sandwich
        power = fit.correction.leverage_power
        return [(own, own.unit_scores(fit.influence, power)) for _, own in fit.dependence.terms]
