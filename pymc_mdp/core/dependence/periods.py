"""Rows in time: a series, or a panel whose rows may depend within and between the periods.

With psi_t the sum of the influences in period t, and C the first nu cosines of the periods,

    V = sum_j (C_j'psi)(C_j'psi)' / nu                      (Lazarus, Lewis, Stock and Watson 2018)

and each contrast has its own factor and Student t, from `autoregression`. With `lags` = L it is

    V = sum_ts (1 - |t - s| / (L + 1))+ psi_t psi_s'        (Newey and West 1987)

instead, with normal margins. For a panel the periods' sums are Driscoll and Kraay's (1998).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
from scipy import sparse

from ...support.messages import Finding, listing
from ..codes import GroupSums
from ..corrections import COSINES, HC0, SMALL_SAMPLE, Correction
from ..data.rows import Block, Rows
from ..influence import Influence, WhitenedRows
from ..linalg import Array, scaled, squares
from .autoregression import (
    LARGEST_RHO,
    CosineSums,
    Margins,
    cosine_count,
    cosine_sums,
)
from .base import Covariance, Dependence, FittedMean, Partition, Term, UnitTotals, unit_rows
from .clusters import Cells, Clustered
from .dof import CommonDof, Dof, satterthwaite
from .error_models import ErrorModel, PanelErrors, SeriesErrors, rho_about_a_mean
from .of_draws import SampledSeries

_FEWEST_PERIODS, _FEW_PERIODS = 3, 20
_ROWS_OF_A_PANEL = 1.5  # in the average period; with fewer it is a series with some repeats
_FEW_WINDOWS = 6  # below which a t would be a quarter wider than the normal
_UNIT_ROOT = Finding(
    "near a unit root",
    f"The errors' autocorrelation is {LARGEST_RHO} or more, so the series may have a "
    "unit root. A relation can then be spurious, and the intervals too narrow.",
    "Fit the changes from one period to the next, in the outcome and the covariates.",
)


@dataclass(frozen=True)
class _Periods(Partition):
    n_units: int

    def codes(self, block: Block) -> Array:
        assert block.periods is not None
        return block.periods


class Cosines(_Periods):
    def mapped(self, sums: Array) -> Array:
        return cosine_sums(_dense(sums)) / np.sqrt(cosine_count(self.n_units))


class _CosinesOfASeries(Cosines):
    """There may be millions of periods, so their sums are mapped as they come."""

    @cached_property
    def _sums(self) -> CosineSums:
        return CosineSums(self.n_units)

    def outer_sums(self, block: Block, influence: Array, leverage: Array) -> tuple[GroupSums, list]:
        sums = self._sums.of(self.codes(block), scaled(influence, block.counts))
        return sums, [float(leverage.max())]

    def outer_total(self, sums: tuple[GroupSums, list]) -> UnitTotals:
        scores = self._sums.total(sums[0])
        return UnitTotals(scores.T @ scores / len(scores), np.array(sums[1]))


@dataclass(frozen=True)
class Bartlett(_Periods):
    lags: int

    def mapped(self, sums: Array) -> Array:
        """Sums over the windows of L + 1 periods: two periods share L + 1 - |t - s| of them."""
        width = self.lags + 1
        running = np.pad(_dense(sums), ((width, self.lags), (0, 0))).cumsum(axis=0)
        return (running[width:] - running[:-width]) / np.sqrt(width)


class _InflatedCells(Cells):
    def mapped(self, sums: Array) -> Array:
        return sums * np.sqrt(self.n_units / (self.n_units - 1))


def _dense(sums: Array) -> Array:
    return sums.toarray() if isinstance(sums, sparse.sparray) else sums


class _InTime(Dependence):
    unit_name = "periods"

    def __init__(self, rows: Rows) -> None:
        self.n_units = rows.groups.periods
        self.is_panel = rows.n >= _ROWS_OF_A_PANEL * self.n_units
        if self.n_units < _FEWEST_PERIODS:
            raise ValueError(
                f"time has only {self.n_units} distinct values, too few periods to measure the "
                "dependence between them. For a short panel, give its units as cluster= instead."
            )

    @property
    def ways(self) -> tuple[Partition, ...]:
        return (self.terms[0].partition,) if self.is_panel and not self.n_clusters else ()

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with time, as periods that depend on each other "
            "cannot be reweighted one by one. Use the sandwich."
        )

    def findings(self, influence: Influence) -> Iterator[Finding]:
        return self._of_length()

    def _of_length(self) -> Iterator[Finding]:
        if self.n_units < _FEW_PERIODS:
            yield Finding(
                "few periods",
                f"With only {self.n_units} periods (fewer than {_FEW_PERIODS}), the dependence in "
                "time is barely measured, so the intervals are unreliable.",
                "If the panel's units are independent, give them as cluster= in place of time=."
                if self.is_panel
                else "Add periods, or use a model of the series with informative priors.",
            )


class NeweyWest(_InTime):
    def __init__(self, rows: Rows, lags: int) -> None:
        super().__init__(rows)
        if lags >= self.n_units:
            raise ValueError(f"lags must be below the {self.n_units:,} periods, not {lags:,}.")
        self._windows = Bartlett(self.n_units, lags)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, self._windows),)

    @property
    def description(self) -> str:
        return f"{'Driscoll-Kraay' if self.is_panel else 'Newey-West'}, lags={self._windows.lags}"

    def correction(self, asked: Correction) -> Correction:
        if asked.leverage_power:
            raise ValueError(
                f"correction={asked.name!r} does not work with lags, which takes 'hc0' or 'hc1'. "
                "For intervals that allow for a short series, give time alone."
            )
        return asked.or_else(HC0)

    def findings(self, influence: Influence) -> Iterator[Finding]:
        yield from super().findings(influence)
        if self.n_units < _FEW_PERIODS or not influence.problem.names:
            return
        n_windows, rho = self._windows_and_rho(influence)
        if (is_carried_by_few := n_windows < _FEW_WINDOWS).any():
            yield Finding(
                "few periods",
                "Few periods carry the estimate of "
                f"{listing(compress(influence.problem.names, is_carried_by_few))}, so with lags "
                "its interval is too narrow.",
                "Give time without lags; for a panel, with its units as cluster=.",
            )
        if (rho[~is_carried_by_few] if self.is_panel else rho).max(initial=0) >= LARGEST_RHO:
            yield _UNIT_ROOT

    def _windows_and_rho(self, influence: Influence) -> tuple[Array, Array]:
        """(K,) each: how many disjoint windows share a coefficient's squared loads, and rho."""
        whitened = unit_rows(influence.whitened())

        def statistic(rows: WhitenedRows) -> GroupSums:
            loads = rows.loads @ whitened.T
            both = np.hstack([loads**2, scaled(loads, rows.errors)]) if self.is_panel else loads**2
            return self._windows.square_sums(rows.block, both)

        squared, scores = np.hsplit(influence.total(statistic).dense(), [len(whitened)])
        windows = self._windows.mapped(squared)
        n_windows = satterthwaite(windows.sum(axis=0), squares(windows.T)) / (
            self._windows.lags + 1
        )
        if self.is_panel:
            return n_windows, np.array([rho_about_a_mean(series) for series in scores.T])
        errors = SeriesErrors(influence, self.n_units, has_dummies=False)
        return n_windows, np.array([errors.largest_rho(whitened)])

    @property
    def common_dof(self) -> float:
        """The periods over the sum of the kernel's squares. The margins do not use it."""
        width = self._windows.lags + 1
        return self.n_units * 3 * width / (2 * width**2 + 1)


class Serial(_InTime):
    """With clusters as well, their own covariance is added; by default that is CR2.

    A contrast that belongs to a few periods has no spread over time, so takes theirs alone.
    """

    varies_by_unit = False

    def __init__(self, rows: Rows, clusters: Cells | None) -> None:
        super().__init__(rows)
        self._clustered = Clustered(clusters) if clusters else None
        self._terms = [Term(1, (Cosines if self.is_panel else _CosinesOfASeries)(self.n_units))]
        if clusters:
            self.n_clusters = clusters.n_units
            self._terms.append(Term(1, _InflatedCells(clusters.n_units, clusters.sizes)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self._terms)

    @property
    def description(self) -> str:
        return "correlated in time" + ", and clustered" * bool(self.n_clusters)

    @property
    def rank(self) -> int:
        return max(cosine_count(self.n_units), self.n_clusters - 1)

    def correction(self, asked: Correction) -> Correction:
        if asked.or_else(COSINES).name != COSINES.name:
            raise ValueError(
                f"correction={asked.name!r} does not work with time, which has a small-sample "
                "correction of its own. Leave correction out, or give lags= with 'hc0' or 'hc1'."
            )
        return asked.or_else(COSINES)

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        def excess(whitened: Array) -> Array:
            plain = np.vecdot(whitened @ outers[0], whitened)
            return (self._margins(influence, whitened).factor - 1) * plain

        matrix = outers[0] + self._clustered_matrix(influence, outers, correction)
        return Covariance(matrix, (), excess if correction.is_student else None)

    def dof(self, influence: Influence, outers: Sequence[Array], correction: Correction) -> Dof:
        clustered: Dof = CommonDof(max(self.n_clusters - 1, 1))
        if self._clustered and correction.is_automatic:
            clustered = self._clustered.dof(influence, outers[1:], _as_small_sample(correction))
        matrices = outers[0], self._clustered_matrix(influence, outers, correction)
        margins = partial(self._margins, influence)
        return _SerialDof(margins, clustered, matrices if correction.is_automatic else None)

    def _clustered_matrix(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Array:
        if self._clustered and correction.is_automatic:
            small_sample = _as_small_sample(correction)
            return self._clustered.covariance(influence, outers[1:], small_sample).matrix
        return outers[1] if self._clustered else np.zeros_like(outers[0])

    def _margins(self, influence: Influence, whitened: Array) -> Margins:
        whitened = unit_rows(whitened)
        if not whitened.size:
            return Margins(np.empty(0), np.empty(0))
        key = self, (whitened.round(12) + 0.0).tobytes()  # the sd and the dof ask in turn
        return influence.kept(key, lambda: self._error_model(influence).margins(whitened))

    def _error_model(self, influence: Influence) -> ErrorModel:
        kind = PanelErrors if self.is_panel else SeriesErrors
        return influence.kept(self, lambda: kind(influence, self.n_units))

    def findings(self, influence: Influence) -> Iterator[Finding]:
        yield from super().findings(influence)
        if self.n_units < _FEW_PERIODS or not influence.problem.names:
            return
        if self._error_model(influence).largest_rho(influence.whitened()) >= LARGEST_RHO:
            yield _UNIT_ROOT

    def for_draws(self, block: Block, mean: Callable[[], FittedMean | None]) -> Dependence:
        found, fitted, periods = (
            list(self._of_length()),
            mean(),
            self.terms[0].partition.codes(block),
        )
        if self.is_panel:
            return SampledSeries(self, found, _UNIT_ROOT, periods, fitted)
        return SampledSeries(self, found, _UNIT_ROOT, None, fitted and fitted.by_group(periods))


def _as_small_sample(correction: Correction) -> Correction:
    return replace(SMALL_SAMPLE, is_plain=correction.is_plain, bounds_dof=correction.bounds_dof)


@dataclass(frozen=True)
class _SerialDof(Dof):
    """Welch's, V^2 / (V_t^2 / dof_t + V_c^2 / dof_c), given both covariances; else the cosines'."""

    margins: Callable[[Array], Margins]
    clustered: Dof
    matrices: tuple[Array, Array] | None  # (r, r): of the cosines, and of the clusters

    def each(self, whitened: Array) -> Array:
        (factor, dof), clustered_dof = self.margins(whitened), self.clustered.each(whitened)
        if self.matrices and self.matrices[1].any():
            serial, clustered = (np.vecdot(whitened @ part, whitened) for part in self.matrices)
            share = factor * serial / np.maximum(factor * serial + clustered, 1e-300)
            dof = 1 / (share**2 / dof + (1 - share) ** 2 / clustered_dof)
        return np.where(np.isnan(dof), clustered_dof, dof)

    def joint(self, whitened: Array) -> float:
        is_unseen = np.isnan(self.margins(whitened).dof)
        return self.clustered.joint(whitened) if is_unseen.all() else super().joint(whitened)
