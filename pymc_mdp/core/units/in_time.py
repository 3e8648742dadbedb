"""Rows in time: a series, or a panel whose rows may depend within and between the periods.

With psi_t the influence of period t, and C the first nu cosines of the periods,

    V = sum_j (C_j'psi)(C_j'psi)' / nu                      (Lazarus, Lewis, Stock and Watson 2018)

and each estimate has a factor and a Student t, from `autoregression`. With `lags` = L it is

    V = sum_ts (1 - |t - s| / (L + 1))+ psi_t psi_s'        (Newey and West 1987)

instead, with normal margins. For a panel the periods' sums are Driscoll and Kraay's (1998).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..linalg import Array
from .autoregression import LARGEST_RHO, Margins, cosine_count, cosine_sums
from .dependence import Clustered, Dependence, Spread
from .partitions import Cells, CodedBlock, CodedRows, Partition, Term
from .warning_signs import few_units

_FEWEST_PERIODS, FEW_PERIODS = 3, 20
_ROWS_OF_A_PANEL = 1.5  # in the average period; with fewer it is a series with some repeats
UNIT_ROOT = Finding(
    "near a unit root",
    f"The errors' autocorrelation is {LARGEST_RHO} or more, so the series may have a "
    "unit root. A relation can then be spurious, and the intervals too narrow.",
    "Use the changes from one period to the next, in every variable.",
)


@dataclass(frozen=True)
class _Periods(Partition):
    n_units: int

    def codes(self, block: CodedBlock) -> Array:
        assert block.periods is not None
        return block.periods


class _Cosines(_Periods):
    def mapped(self, sums: Array) -> Array:
        return cosine_sums(_dense(sums)) / np.sqrt(cosine_count(self.n_units))


@dataclass(frozen=True)
class Bartlett(_Periods):
    lags: int

    def mapped(self, sums: Array) -> Array:
        """Sums over the windows of L + 1 periods: two periods share L + 1 - |t - s| of them."""
        width = self.lags + 1
        running = np.pad(_dense(sums), ((width, self.lags), (0, 0)))
        running.cumsum(axis=0, out=running)
        return (running[width:] - running[:-width]) / np.sqrt(width)


class _InflatedCells(Cells):
    def mapped(self, sums: Array) -> Array:
        return sums * np.sqrt(self.n_units / (self.n_units - 1))


def _dense(sums: Array) -> Array:
    return sums.toarray() if isinstance(sums, sparse.sparray) else sums


class InTime(Dependence):
    unit_name = "periods"

    def __init__(self, rows: CodedRows) -> None:
        self.n_units = rows.groups.periods
        self.is_panel = rows.n >= _ROWS_OF_A_PANEL * self.n_units
        if self.n_units < _FEWEST_PERIODS:
            raise ValueError(
                f"time has only {self.n_units} distinct values, too few periods to measure the "
                "dependence between them. For a short panel, give its units as cluster= instead."
            )

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with time, as periods that depend on each other "
            "cannot be reweighted one by one. Use the sandwich."
        )

    def findings(self) -> Iterator[Finding]:
        advice = "Add periods, or use a model of the series with informative priors."
        if self.is_panel:
            advice = (
                "If the panel's units are independent, give them as cluster= in place of time=."
            )
        return few_units(self.n_units, FEW_PERIODS, self.unit_name, advice)


class NeweyWest(InTime):
    def __init__(self, rows: CodedRows, lags: int) -> None:
        super().__init__(rows)
        if lags >= self.n_units:
            raise ValueError(f"lags must be below the {self.n_units:,} periods, not {lags:,}.")
        self.windows = Bartlett(self.n_units, lags)
        self.terms, self.ways = (Term(1, self.windows),), (self.windows,) if self.is_panel else ()
        self.description = f"{'Driscoll-Kraay' if self.is_panel else 'Newey-West'}, lags={lags}"
        # The periods over the sum of the kernel's squares. The margins do not use it.
        self.common_dof = self.n_units * 3 * (lags + 1) / (2 * (lags + 1) ** 2 + 1)


class Serial(InTime):
    """With clusters as well, their covariance is added."""

    description, is_of_low_rank, is_sum_of_squares = "correlated in time", True, False

    def __init__(self, rows: CodedRows, clusters: Cells | None) -> None:
        super().__init__(rows)
        self.n_cosines = cosine_count(self.n_units)
        self.clustered = Clustered(clusters) if clusters else None
        self.terms = (Term(1, _Cosines(self.n_units)),)
        if clusters:
            self.n_clusters = clusters.n_units
            self.description += ", and clustered"
            self.terms += (Term(1, _InflatedCells(clusters.n_units, clusters.sizes)),)
        elif self.is_panel:
            self.ways = (self.terms[0].partition,)

    @property
    def rank(self) -> int:
        return max(self.n_cosines, self.n_clusters - 1)

    def margins(self, spreads: Sequence[Spread], in_time: Margins | None = None) -> Margins:
        ones = np.ones(len(spreads[0].variance))
        factor, dof = in_time or (ones, self.n_cosines * ones)
        if self.clustered:
            serial, clustered = factor * spreads[0].variance, spreads[1].variance
            dof = welch(serial, dof, clustered, self.clustered.margins(spreads[1:]).dof)
        return Margins(factor, dof)


def welch(first: Array, first_dof: Array, second: Array, second_dof: Array) -> Array:
    """The degrees of freedom of a sum of two variances, V^2 / (V_1^2 / dof_1 + V_2^2 / dof_2)."""
    share = first / np.maximum(first + second, 1e-300)
    return 1 / (share**2 / first_dof + (1 - share) ** 2 / second_dof)
