"""A survey: independent primary units within strata, as in R's survey (Binder 1983; Lumley 2004).

With psi_g the sum of the influences in unit g, and n_h units in stratum h,

    V = sum_h f_h [sum_g psi_g psi_g' - (sum_g psi_g)(sum_g psi_g)' / n_h]

with f_h = n_h / (n_h - 1), and a Student t on (units - strata) degrees of freedom. A unit with no
fitted row has psi = 0, and still counts. A stratum of one unit is centred on the grand mean, which
is zero, and has f = 1.

By default each contrast has its own degrees of freedom instead. With s_h the sum over stratum h of
the squares of the rows' weighted loads on it, they are (sum s)^2 / sum [s_h^2 / (n_h - 1)].
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..corrections import SURVEY, Correction
from ..data.rows import Block, Rows, compacted_total
from ..influence import Influence
from ..linalg import Array, gram_of, root_scaled, scaled
from ..random_weights import UnitWeights
from .base import Dependence, FittedMean, Partition, Term, UnitScores
from .clusters import Cells
from .dof import Dof, DofBound, UnitRows
from .independent import SingleRows
from .of_draws import SampledStrata


@dataclass(frozen=True, eq=False)
class _ScaledSums(Partition):
    """Of the primary units, or of the strata; each square is multiplied by a factor."""

    n_units: int
    factors: Array  # (n_units,)
    clusters: Cells | None = None  # None for the strata

    def codes(self, block: Block) -> Array:
        assert block.strata is not None
        return self.clusters.codes(block) if self.clusters else block.strata

    def mapped(self, sums: Array) -> Array:
        return sparse.diags_array(np.sqrt(self.factors)) @ sums

    def unit_scores(self, influence: Influence, power: float) -> UnitScores:
        if self.clusters:
            return self.clusters.unit_scores(influence, power)
        return super().unit_scores(influence, power)


@dataclass(frozen=True, eq=False)
class _ScaledRows(SingleRows):
    """Where each row is a primary unit."""

    by_stratum: Array  # f_h
    strata: Array | None  # of the rows, if they are in memory

    def factors(self, block: Block) -> Array:
        return scaled(self.by_stratum[block.strata], block.counts)

    def mapped(self, sums: Array) -> Array:
        return sparse.diags_array(np.sqrt(self.by_stratum[self.strata])) @ sums


class Stratified(Dependence):
    description = "survey"

    def __init__(self, rows: Rows, clusters: Cells | None, sizes: Array) -> None:
        """`sizes` (strata,) has n_h. Each cluster lies within one stratum."""
        self._rows, self._clusters, self._sizes = rows, clusters, sizes
        self.unit_name = "clusters" if clusters else "rows"
        self.n_units = clusters.n_units if clusters else rows.n
        self.n_clusters = rows.n_clusters
        if self.rank < 1:
            raise ValueError(
                "Every stratum has a single primary unit, so there is no spread within strata to "
                "measure. Merge strata, or leave strata out."
            )
        factors = sizes / np.maximum(sizes - 1, 1)
        units: Partition
        if clusters:
            units = _ScaledSums(self.n_units, factors[self._units[0]], clusters)
        else:
            units = _ScaledRows(rows.n, factors, rows.whole().strata if rows.in_memory else None)
        means = _ScaledSums(len(sizes), (sizes > 1) * factors / sizes)
        self._terms = Term(1, units), Term(-1, means)

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """Each primary unit's stratum, and how many units it stands for."""
        clusters = self._clusters

        def statistic(block: Block) -> list[tuple[Array, ...]]:
            assert block.strata is not None
            if clusters is None:
                return [(block.strata, scaled(np.ones(len(block)), block.counts))]
            codes, first = np.unique(clusters.codes(block), return_index=True)
            return [(block.strata[first], codes)]

        strata, second = map(np.concatenate, zip(*self._rows.total(statistic), strict=True))
        if clusters is None:
            return strata, second
        return strata[np.unique(second, return_index=True)[1]], np.ones(clusters.n_units)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    @property
    def ways(self) -> tuple[Partition, ...]:
        return (self._terms[0].partition,) if self._clusters else ()

    @property
    def rank(self) -> int:
        return int(self._sizes.sum()) - len(self._sizes)

    @property
    def common_dof(self) -> float:
        return float(self.rank)

    def correction(self, asked: Correction) -> Correction:
        if asked.or_else(SURVEY).name != SURVEY.name:
            raise ValueError(
                f"correction={asked.name!r} does not work with strata, for which the design sets "
                "the variance and its degrees of freedom. Leave correction out."
            )
        return asked.or_else(SURVEY)

    def dof(self, influence: Influence, outers: Sequence[Array], correction: Correction) -> Dof:
        if not correction.is_automatic:
            return super().dof(influence, outers, correction)

        def statistic(block: Block) -> tuple[Array, Array]:
            assert block.strata is not None
            weights = block.total_weights  # a family's hold its variances, which the loads have
            if weights is not None and block.variances is not None:
                weights = weights / block.variances
            return block.strata, root_scaled(influence.in_block(block).loads, weights)

        strata, rows = compacted_total(influence.problem.rows, statistic, len(self._sizes))
        order = np.argsort(strata, kind="stable")
        strata, rows, rank = strata[order], rows[order], rows.shape[1]
        per_dof = root_scaled(rows, 1 / np.maximum(self._sizes - 1, 1)[strata])
        return DofBound(
            gram_of(rows), np.zeros((rank, rank)), rank, UnitRows(strata, rows, per_dof)
        )

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None
    ) -> UnitWeights:
        """Each stratum keeps its total n_h, and its weights have exactly the variance above.

        They are n_h times a Dirichlet with every shape (n_h - 2) / n_h. The urn, and a stratum of
        two, pick n_h - 1 units instead (Rao and Wu 1988).
        """
        strata, copies = self._units
        weights = np.empty((size, len(strata)))
        members = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
        for own, n_units in zip(members, self._sizes.tolist(), strict=True):
            shares = np.append(copies[own], n_units - copies[own].sum())  # last, those not fitted
            if n_units == 1:
                drawn = rng.standard_exponential((size, 2))
            elif picks is not None or n_units == 2:
                drawn = (
                    rng.multinomial(n_units - 1, shares / n_units, size) * n_units / (n_units - 1)
                )
            else:
                drawn = rng.standard_gamma(shares * (n_units - 2) / n_units, (size, len(shares)))
                drawn *= n_units / drawn.sum(axis=1, keepdims=True)
            weights[:, own] = drawn[:, :-1] / copies[own]
        return UnitWeights(weights, self._terms[0].partition.codes)

    def for_draws(self, block: Block, mean: Callable[[], FittedMean | None]) -> Dependence:
        units = self._terms[0].partition
        return SampledStrata(self, list(self._of_lonely_units()), units, self._units[0])

    def findings(self, influence: Influence) -> Iterator[Finding]:
        return self._of_lonely_units()

    def _of_lonely_units(self) -> Iterator[Finding]:
        if lonely := int((self._sizes == 1).sum()):
            yield Finding(
                "lonely units",
                f"In {lonely:,} of the {len(self._sizes):,} strata there is a single primary unit. "
                "Each is measured from the grand mean, which tends to overstate the variance.",
                "Merge each such stratum with a similar one.",
            )
