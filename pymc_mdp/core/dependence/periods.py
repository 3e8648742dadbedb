"""Rows in time: a series, or a panel whose rows may depend within and between the periods.

With psi_t the sum of the influences in period t, and C the first nu cosines of the periods,

    V = sum_j (C_j'psi)(C_j'psi)' / nu                      (Lazarus, Lewis, Stock and Watson 2018)

and each contrast has its own factor and Student t, from `autoregression`. With `lags` = L it is

    V = sum_ts (1 - |t - s| / (L + 1))+ psi_t psi_s'        (Newey and West 1987)

instead, with normal margins. For a panel the periods' sums are Driscoll and Kraay's (1998).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..codes import GroupSums
from ..corrections import COSINES, HC0, UNCORRECTED, Correction
from ..data.rows import Block, Rows
from ..influence import Influence
from ..linalg import Array, scaled
from .autoregression import (
    LARGEST_RHO,
    CosineSums,
    Margins,
    cosine_count,
    cosine_sums,
)
from .base import Covariance, Dependence, FittedMean, Partition, Term, UnitTotals, unit_rows
from .clusters import Cells
from .error_models import ErrorModel, PanelErrors, SeriesErrors
from .of_draws import SampledSeries

_FEWEST_PERIODS, _FEW_PERIODS = 3, 20
_ROWS_OF_A_PANEL = 1.5  # in the average period; with fewer it is a series with some repeats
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
        return HC0 if asked is UNCORRECTED else asked

    @property
    def common_dof(self) -> float:
        """The periods over the sum of the kernel's squares. The margins do not use it."""
        width = self._windows.lags + 1
        return self.n_units * 3 * width / (2 * width**2 + 1)


class Serial(_InTime):
    """With clusters as well, their own covariance is added."""

    varies_by_unit = False

    def __init__(self, rows: Rows, clusters: Cells | None) -> None:
        super().__init__(rows)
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
        return cosine_count(self.n_units)

    def correction(self, asked: Correction) -> Correction:
        if asked not in (UNCORRECTED, COSINES):
            raise ValueError(
                f"correction={asked.name!r} does not work with time, which has a small-sample "
                "correction of its own. Leave correction out, or give lags= with 'hc0' or 'hc1'."
            )
        return COSINES

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        def excess(whitened: Array) -> Array:
            plain = np.vecdot(whitened @ outers[0], whitened)
            return (self._margins(influence, whitened).factor - 1) * plain

        return Covariance(self.signed_sum(outers), (), excess if correction.is_student else None)

    def dof(self, influence: Influence, whitened: Array) -> Array:
        """The cosines see nothing of a single period's own coefficient; only clusters can."""
        dof = self._margins(influence, whitened).dof
        return np.where(np.isnan(dof), max(self.n_clusters - 1, 1), dof)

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
        if self._error_model(influence).rho(influence.whitened()).max() >= LARGEST_RHO:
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
