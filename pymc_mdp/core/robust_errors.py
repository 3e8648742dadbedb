"""A regression on top of the units: its covariance and dof, under a dependence and a correction.

The dependence sums the influences. What needs the design is added here: the factor of HC1, the
leverage of HC2 and CR2, and each contrast's degrees of freedom. A kind of dependence that is not
listed in `_KINDS` gets the plain sum, and its `common_dof`.

Shapes: `whitened` is always whitened contrasts (m, r).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..support.messages import Finding, listing
from .closed_form import satterthwaite, unit_rows
from .codes import GroupSums
from .corrections import COSINES, HC0, SMALL_SAMPLE, SURVEY, Correction
from .cr2.cluster_adjustment import adjust_clusters
from .cr2.dof import CommonDof, Dof, DofBound, UnitRows
from .cr2.error_models import PanelErrors, SeriesErrors
from .cr2.row_dof import row_dof, row_meat
from .data.absorbed import Owners
from .data.problem import LeastSquaresProblem
from .data.rows import Block, Rows, compacted_total
from .influence import Influence, WhitenedRows
from .linalg import Array, gram_of, root_scaled, scaled, squares
from .units.autoregression import LARGEST_RHO, Margins, rho_about_a_mean
from .units.dependence import Clustered, Crossed, Dependence, Independent
from .units.in_time import FEW_PERIODS, UNIT_ROOT, NeweyWest, Serial, welch
from .units.partitions import Cells, Partition, SingleRows
from .units.survey import Stratified

_ROUNDING = 1e-10
_FEW_WINDOWS = 6  # below which a t would be a quarter wider than the normal


@dataclass(frozen=True)
class Covariance:
    """Of the whitened estimate, from the real rows."""

    matrix: Array  # (r, r)
    floors: Sequence[Array] = ()  # covariances, below none of which a variance may fall
    # What each whitened contrast (m, r) has beyond the matrix's variance, where that is its own.
    excess: Callable[[Array], Array] | None = None
    is_repaired: bool = False  # whether the signed sum was indefinite


@dataclass(frozen=True)
class RobustErrors:
    dependence: Dependence
    influence: Influence
    outers: Sequence[Array]  # (r, r): each term's (L psi)' (L psi)
    correction: Correction

    @staticmethod
    def applied(asked: Correction) -> Correction:
        return asked

    def covariance(self) -> Covariance:
        return Covariance(self._factor * self.dependence.signed_sum(self.outers))

    def dof(self) -> Dof:
        """Of each contrast's Student t, whether or not the correction uses one."""
        assert self.dependence.common_dof is not None
        return CommonDof(self.dependence.common_dof)

    def findings(self) -> Iterator[Finding]:
        return self.dependence.findings()

    @property
    def _factor(self) -> float:
        problem = self.influence.problem
        return meat_factor(self.dependence, problem, self.correction, len(problem.names))


class _RowErrors(RobustErrors):
    def covariance(self) -> Covariance:
        if not (power := self.correction.leverage_power):
            return super().covariance()
        return Covariance(self._factor * row_meat(self.influence, power))

    def dof(self) -> Dof:
        return row_dof(self.influence, self.correction.bounds_dof)


class _ClusterErrors(RobustErrors):
    def covariance(self) -> Covariance:
        if not (power := self.correction.leverage_power):
            return super().covariance()
        adjusted = adjust_clusters(self.influence, self.dependence.ways[0], power)
        return Covariance(self._factor * adjusted.meat())

    def dof(self) -> Dof:
        cr2 = adjust_clusters(self.influence, self.dependence.ways[0], SMALL_SAMPLE.leverage_power)
        return cr2.bound() if self.correction.bounds_dof else cr2


class _CrossedErrors(RobustErrors):
    def covariance(self) -> Covariance:
        """Each term takes its own correction."""
        terms = zip(self.dependence.terms, self.outers, strict=True)
        parts = [self._corrected(term.partition, outer) for term, outer in terms]
        one_way = parts[: len(self.dependence.ways)]
        matrix, is_repaired = _repaired(self.dependence.signed_sum(parts), one_way)
        return Covariance(matrix, one_way if self.correction.is_student else (), None, is_repaired)

    def _corrected(self, partition: Partition, outer: Array) -> Array:
        problem, correction = self.influence.problem, self.correction
        # R's sandwich counts each term's clusters. For panels fixest is followed instead.
        if problem.absorbed and correction.counts_coefficients:
            return self._factor * outer
        alone = (
            Clustered(partition) if isinstance(partition, Cells) else Independent(partition.n_units)
        )
        matrix = robust_errors(alone, self.influence, [outer], correction).covariance().matrix
        if problem.absorbed and correction.is_plain and correction.leverage_power:
            # Each term counts the levels that it does not nest itself.
            ranks, n = problem.absorbed.ranks, problem.rows.n
            unnested = ranks.total - _most_nested_levels(problem.rows, partition)
            return matrix * (n - ranks.unnested) / (n - unnested)
        return matrix


def _repaired(total: Array, one_way: Sequence[Array]) -> tuple[Array, bool]:
    """With the largest one-way variance wherever the total's is negative. All are (r, r).

    The usual zero would claim certainty. On whitened matrices the repair does not depend on units.
    """
    values, vectors = np.linalg.eigh(total)
    negative = values < -_ROUNDING * max(np.trace(way) for way in one_way)
    if not negative.any():
        return total, False
    largest = np.max([np.einsum("kj,kj->j", vectors, way @ vectors) for way in one_way], axis=0)
    return (vectors * np.where(negative, largest, values)) @ vectors.T, True


def _most_nested_levels(rows: Rows, partition: Partition) -> int:
    """Of an absorbed effect each of whose levels lies in one unit."""

    def statistic(block: Block) -> tuple[Owners, ...]:
        assert block.levels is not None
        effects = zip(block.levels.T, rows.groups.levels, strict=True)
        return tuple(Owners.from_codes(codes, partition.codes(block), n) for codes, n in effects)

    effects = rows.total(statistic, 2**20)
    return max((len(owners.clusters) for owners in effects if owners.is_nested), default=0)


class _SurveyErrors(RobustErrors):
    dependence: Stratified

    @staticmethod
    def applied(asked: Correction) -> Correction:
        if asked.or_else(SURVEY).name != SURVEY.name:
            raise ValueError(
                f"correction={asked.name!r} does not work with strata, for which the design sets "
                "the variance and its degrees of freedom. Leave correction out."
            )
        return asked.or_else(SURVEY)

    def dof(self) -> Dof:
        """By default a stratum's share is the sum of the squares of its rows' weighted loads."""
        influence, sizes = self.influence, self.dependence.sizes
        if not self.correction.is_automatic:
            return super().dof()

        def statistic(block: Block) -> tuple[Array, Array]:
            assert block.strata is not None
            weights = block.total_weights  # a family's hold its variances, which the loads have
            if weights is not None and block.variances is not None:
                weights = weights / block.variances
            return block.strata, root_scaled(influence.in_block(block).loads, weights)

        strata, rows = compacted_total(influence.problem.rows, statistic, len(sizes))
        order = np.argsort(strata, kind="stable")
        strata, rows, rank = strata[order], rows[order], rows.shape[1]
        per_dof = root_scaled(rows, 1 / np.maximum(sizes - 1, 1)[strata])
        return DofBound(
            gram_of(rows), np.zeros((rank, rank)), rank, UnitRows(strata, rows, per_dof)
        )


class _WindowErrors(RobustErrors):
    dependence: NeweyWest

    @staticmethod
    def applied(asked: Correction) -> Correction:
        if asked.leverage_power:
            raise ValueError(
                f"correction={asked.name!r} does not work with lags, which takes 'hc0' or 'hc1'. "
                "For intervals that allow for a short series, give time alone."
            )
        return asked.or_else(HC0)

    def findings(self) -> Iterator[Finding]:
        influence, dependence = self.influence, self.dependence
        yield from super().findings()
        if dependence.n_units < FEW_PERIODS or not influence.problem.names:
            return
        n_windows, rho = self._windows_and_rho()
        if (is_carried_by_few := n_windows < _FEW_WINDOWS).any():
            yield Finding(
                "few periods",
                "Few periods carry the estimate of "
                f"{listing(compress(influence.problem.names, is_carried_by_few))}, so with lags "
                "its interval is too narrow.",
                "Give time without lags; for a panel, with its units as cluster=.",
            )
        if (rho[~is_carried_by_few] if dependence.is_panel else rho).max(initial=0) >= LARGEST_RHO:
            yield UNIT_ROOT

    def _windows_and_rho(self) -> tuple[Array, Array]:
        """(K,) each: how many disjoint windows share a coefficient's squared loads, and rho."""
        influence, dependence = self.influence, self.dependence
        whitened = unit_rows(influence.whitened())

        def statistic(rows: WhitenedRows) -> GroupSums:
            loads = rows.loads @ whitened.T
            both = (
                np.hstack([loads**2, scaled(loads, rows.errors)])
                if dependence.is_panel
                else loads**2
            )
            return dependence.windows.square_sums(rows.block, both)

        squared, scores = np.hsplit(influence.total(statistic).dense(), [len(whitened)])
        windows = dependence.windows.mapped(squared)
        n_windows = satterthwaite(windows.sum(axis=0), squares(windows.T)) / (
            dependence.windows.lags + 1
        )
        if dependence.is_panel:
            return n_windows, rho_about_a_mean(scores)
        errors = SeriesErrors(influence, dependence.n_units, is_for_rho=True)
        return n_windows, np.array([errors.largest_rho(whitened)])


class _CosineErrors(RobustErrors):
    """With clusters as well, their covariance is added; by default that is CR2.

    A contrast that belongs to a few periods has no spread over time, so takes theirs alone.
    """

    dependence: Serial

    @staticmethod
    def applied(asked: Correction) -> Correction:
        if asked.or_else(COSINES).name != COSINES.name:
            raise ValueError(
                f"correction={asked.name!r} does not work with time, which has a small-sample "
                "correction of its own. Leave correction out, or give lags= with 'hc0' or 'hc1'."
            )
        return asked.or_else(COSINES)

    def covariance(self) -> Covariance:
        def excess(whitened: Array) -> Array:
            plain = np.vecdot(whitened @ self.outers[0], whitened)
            return (self.margins(whitened).factor - 1) * plain

        matrix = self.outers[0] + self.clustered_matrix
        return Covariance(matrix, (), excess if self.correction.is_student else None)

    def dof(self) -> Dof:
        plain = CommonDof(max(self.dependence.n_clusters - 1, 1))
        return _CosineDof(self, self._cr2.dof() if self._cr2 else plain)

    @cached_property
    def _cr2(self) -> RobustErrors | None:
        correction, clustered = self.correction, self.dependence.clustered
        if not (clustered and correction.is_automatic):
            return None
        cr2 = replace(SMALL_SAMPLE, is_plain=correction.is_plain, bounds_dof=correction.bounds_dof)
        return _ClusterErrors(clustered, self.influence, self.outers[1:], cr2)

    @cached_property
    def clustered_matrix(self) -> Array:
        if self._cr2:
            return self._cr2.covariance().matrix
        return self.outers[1] if self.dependence.clustered else np.zeros_like(self.outers[0])

    def margins(self, whitened: Array) -> Margins:
        whitened = unit_rows(whitened)
        if not whitened.size:
            return Margins(np.empty(0), np.empty(0))
        key = self.dependence, (whitened.round(12) + 0.0).tobytes()  # the sd and dof ask in turn
        return self.influence.kept(key, lambda: self._error_model().margins(whitened))

    def _error_model(self) -> SeriesErrors | PanelErrors:
        influence, dependence = self.influence, self.dependence
        kind = PanelErrors if dependence.is_panel else SeriesErrors
        return influence.kept(dependence, lambda: kind(influence, dependence.n_units))

    def findings(self) -> Iterator[Finding]:
        yield from super().findings()
        if self.dependence.n_units < FEW_PERIODS or not self.influence.problem.names:
            return
        if self._error_model().largest_rho(self.influence.whitened()) >= LARGEST_RHO:
            yield UNIT_ROOT


@dataclass(frozen=True)
class _CosineDof(Dof):
    """The cosines'; by default, Welch's for their variance and the clusters'."""

    errors: _CosineErrors
    clustered: Dof

    def each(self, whitened: Array) -> Array:
        errors = self.errors
        (factor, dof), clustered_dof = errors.margins(whitened), self.clustered.each(whitened)
        if errors.correction.is_automatic and errors.clustered_matrix.any():
            matrices = errors.outers[0], errors.clustered_matrix
            serial, clustered = (np.vecdot(whitened @ part, whitened) for part in matrices)
            dof = welch(factor * serial, dof, clustered, clustered_dof)
        return np.where(np.isnan(dof), clustered_dof, dof)

    def joint(self, whitened: Array) -> float:
        is_unseen = np.isnan(self.errors.margins(whitened).dof)
        return self.clustered.joint(whitened) if is_unseen.all() else super().joint(whitened)


_KINDS: dict[type[Dependence], type[RobustErrors]] = {
    Independent: _RowErrors,
    Clustered: _ClusterErrors,
    Crossed: _CrossedErrors,
    Stratified: _SurveyErrors,
    NeweyWest: _WindowErrors,
    Serial: _CosineErrors,
}


def robust_errors(
    dependence: Dependence, influence: Influence, outers: Sequence[Array], correction: Correction
) -> RobustErrors:
    return _KINDS.get(type(dependence), RobustErrors)(dependence, influence, outers, correction)


def applied_correction(dependence: Dependence, asked: Correction) -> Correction:
    """The one to apply under this dependence; or a refusal."""
    return _KINDS.get(type(dependence), RobustErrors).applied(asked)


def meat_factor(
    dependence: Dependence, problem: LeastSquaresProblem, correction: Correction, size: int
) -> float:
    """What multiplies the real rows' meat in a fit of `size` coefficients."""
    n, absorbed = problem.rows.n, problem.absorbed
    if not correction.counts_coefficients:
        is_multiplied = absorbed and correction.multiplies_for_levels
        return n / (n - absorbed.ranks.unnested) if absorbed and is_multiplied else 1
    size += absorbed.ranks.counted if absorbed else 0
    if n <= size:
        raise ValueError(
            f"correction={correction.name!r} divides by n - K, so needs more rows ({n:,}) than "
            f"coefficients ({size:,}). Leave correction out."
        )
    return dependence.n_units / (dependence.n_units - 1) * (n - 1) / (n - size)  # as Stata has it


class UnitScores(NamedTuple):
    """With counts and no clusters, one unit stands for all the repeats of a row."""

    codes: Array  # (n,): each row's unit
    scores: Array  # (units, r): the whitened influence of one repeat, as a correction adjusts it
    repeats: Array  # (units,)


def unit_scores(partition: Partition, influence: Influence, power: float) -> UnitScores:
    """Each unit's influence, over (1 - leverage)^power. Only for rows in memory."""
    if isinstance(partition, SingleRows):
        return _row_scores(influence, power)
    codes = np.concatenate(influence.problem.rows.total(lambda block: [partition.codes(block)]))

    def statistic(rows: WhitenedRows) -> GroupSums:
        return partition.square_sums(rows.block, rows.influence)

    if power:
        scores = adjust_clusters(influence, partition, power).scores()
    else:
        scores = influence.total(statistic).dense()
    return UnitScores(codes, scores, np.ones(partition.n_units))


def _row_scores(influence: Influence, power: float) -> UnitScores:
    size = influence.problem.rows.size
    scores, repeats = np.empty((size, influence.solution.bread_root.shape[1])), np.ones(size)

    def place(rows: WhitenedRows) -> None:
        scores[rows.block.span] = influence.adjusted(rows, power)
        if rows.block.counts is not None:
            repeats[rows.block.span] = rows.block.counts

    influence.total(place)
    return UnitScores(np.arange(size), scores, repeats)
