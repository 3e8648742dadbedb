"""Rows in time: a series, or a panel whose rows may depend within and between the periods.

With psi_t the influence of period t, and C the first nu cosines of the periods,

    V = sum_j (C_j'psi)(C_j'psi)' / nu                      (Lazarus, Lewis, Stock and Watson 2018)

and each estimate has a factor and a Student t, from `autoregression`. For a panel the periods' sums
are Driscoll and Kraay's (1998).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...support.messages import Finding
from ..dependence.autoregression import LARGEST_RHO, Margins, cosine_count
from ..dependence.base import Term
from ..dependence.clusters import Cells
from ..dependence.periods import Cosines, _InflatedCells
from .dependence import Dependence, Spread

_FEWEST_PERIODS, FEW_PERIODS = 3, 20
_ROWS_OF_A_PANEL = 1.5  # in the average period; with fewer it is a series with some repeats
UNIT_ROOT = Finding(
    "near a unit root",
    f"The errors' autocorrelation is {LARGEST_RHO} or more, so the series may have a "
    "unit root. A relation can then be spurious, and the intervals too narrow.",
    "Use the changes from one period to the next, in every variable.",
)


class Serial(Dependence):
    """With clusters as well, their covariance is added."""

    unit_name, description, is_of_low_rank = "periods", "correlated in time", True

    def __init__(self, rows: Any, clusters: Cells | None) -> None:
        self.n_units = rows.groups.periods
        self.is_panel = rows.n >= _ROWS_OF_A_PANEL * self.n_units
        if self.n_units < _FEWEST_PERIODS:
            raise ValueError(
                f"time has only {self.n_units} distinct values, too few periods to measure the "
                "dependence between them. For a short panel, give its units as cluster= instead."
            )
        self.terms = (Term(1, Cosines(self.n_units)),)
        if clusters:
            self.n_clusters = clusters.n_units
            self.description += ", and clustered"
            self.terms += (Term(1, _InflatedCells(clusters.n_units, clusters.sizes)),)

    @property
    def rank(self) -> int:
        return cosine_count(self.n_units)

    def margins(self, spreads: Sequence[Spread], in_time: Margins | None = None) -> Margins:
        ones = np.ones(len(spreads[0].variance))
        return in_time or Margins(ones, self.rank * ones)

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with time, as periods that depend on each other "
            "cannot be reweighted one by one. Use the sandwich."
        )

    def findings(self) -> Iterator[Finding]:
        if self.n_units < FEW_PERIODS:
            yield Finding(
                "few periods",
                f"With only {self.n_units} periods (fewer than {FEW_PERIODS}), the dependence in "
                "time is barely measured, so the intervals are unreliable.",
                "If the panel's units are independent, give them as cluster= in place of time=."
                if self.is_panel
                else "Add periods, or use a model of the series with informative priors.",
            )
