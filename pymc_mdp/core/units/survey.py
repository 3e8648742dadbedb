"""A survey: independent primary units within strata, as in R's survey (Binder 1983; Lumley 2004).

With psi_g the influence of unit g, and n_h units in stratum h,

    V = sum_h f_h [sum_g psi_g psi_g' - (sum_g psi_g)(sum_g psi_g)' / n_h]

with f_h = n_h / (n_h - 1). A unit with no row in use has psi = 0, and still counts. A stratum of
one unit is centred on the grand mean, which is zero, and has f = 1. With s_h the strata's shares of
the information on an estimate, its degrees of freedom are

    (sum s_h)^2 / sum s_h^2 / (n_h - 1),    and at most the units less the strata.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..codes import sum_by_group
from ..data.rows import Block
from ..linalg import Array, root_scaled, scaled
from .dependence import Dependence, inverse_squares
from .partitions import Cells, CodedBlock, CodedRows, Membership, Partition, SingleRows, Term


@dataclass(frozen=True, eq=False)
class _WithinStrata(Partition):
    """The primary units, each less its stratum's mean and times the root of f_h."""

    n_units: int
    survey: "Stratified"

    def codes(self, block: CodedBlock) -> Array:
        return self.survey.primary.codes(block)

    def mapped(self, sums: Array) -> Array:
        strata, sizes = self.survey.unit_strata, self.survey.sizes
        means = sum_by_group(strata, sums, len(sizes), ((sizes > 1) / sizes)[strata])
        return root_scaled(sums - means[strata], self.survey.factors[strata])


@dataclass(frozen=True, eq=False)
class _ScaledSums(Partition):
    """Of the primary units, or of the strata; each square is multiplied by a factor."""

    n_units: int
    factors: Array  # (n_units,)
    clusters: Cells | None = None  # None for the strata

    def codes(self, block: CodedBlock) -> Array:
        assert block.strata is not None
        return self.clusters.codes(block) if self.clusters else block.strata

    def mapped(self, sums: Array) -> Array:
        return sparse.diags_array(np.sqrt(self.factors)) @ sums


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

    def __init__(self, rows: CodedRows, clusters: Cells | None, sizes: Array) -> None:
        """`sizes` (strata,) has n_h. Each cluster lies within one stratum."""
        self._rows, self.sizes, self.factors = rows, sizes, sizes / np.maximum(sizes - 1, 1)
        self.primary = clusters or SingleRows(rows.n)
        self.unit_name = "clusters" if clusters else "rows"
        self.n_units, self.n_clusters = self.primary.n_units, rows.groups.fewest_clusters
        self.ways, self.common_dof = (clusters,) if clusters else (), float(self.rank)
        if self.rank < 1:
            raise ValueError(
                "Every stratum has a single primary unit, so there is no spread within strata to "
                "measure. Merge strata, or leave strata out."
            )
        # A model cannot reweight a whole stratum, and a pass over a design cannot hold every unit.
        if isinstance(rows, Membership):
            self.terms = (Term(1, _WithinStrata(self.n_units, self)),)
            return
        units: Partition
        if clusters:
            units = _ScaledSums(self.n_units, self.factors[self.unit_strata], clusters)
        else:
            units = _ScaledRows(
                rows.n, self.factors, rows.whole().strata if rows.in_memory else None
            )
        means = _ScaledSums(len(sizes), (sizes > 1) * self.factors / sizes)
        self.terms = Term(1, units), Term(-1, means)

    @cached_property
    def unit_strata(self) -> Array:
        """(units,): each primary unit's stratum."""
        if not self.n_clusters:
            parts: list[Any] = self._rows.total(lambda block: [block.strata])
            return np.concatenate(parts)

        clusters = self.primary

        def statistic(block: Any) -> list[tuple[Array, Array]]:
            codes, first = np.unique(clusters.codes(block), return_index=True)
            return [(block.strata[first], codes)]

        strata, codes = map(np.concatenate, zip(*self._rows.total(statistic), strict=True))
        return strata[np.unique(codes, return_index=True)[1]]

    @cached_property
    def _copies(self) -> Array:
        """(units,): how many primary units each stands for."""
        if self.n_clusters:
            return np.ones(self.n_units)
        counts = self._rows.total(lambda block: [scaled(np.ones(len(block)), block.counts)])
        return np.concatenate(counts)

    @property
    def rank(self) -> int:
        return int(self.sizes.sum()) - len(self.sizes)

    def share_dof(self, shares: Array) -> Array:
        both = shares if shares.ndim == 3 else shares[None]
        by_stratum = np.array([sum_by_group(self.unit_strata, x, len(self.sizes)) for x in both])
        return self.stratum_dof(by_stratum if shares.ndim == 3 else by_stratum[0])

    def stratum_dof(self, shares: Array) -> Array:
        """(m,): from the strata's shares (..., strata, m)."""
        per_dof = 1 / np.maximum(self.sizes - 1, 1)[:, None]
        return np.minimum(inverse_squares(shares, per_dof), self.rank)

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None = None, shape: float = 1.0
    ) -> Array:
        """Each stratum keeps its total n_h, and its weights have the variance above, over `shape`.

        They are n_h times a Dirichlet with every shape (shape (n_h - 1) - 1) / n_h. Where that is
        zero, and for the urn, n_h - 1 units are picked instead (Rao and Wu 1988).
        """
        strata, copies = self.unit_strata, self._copies
        weights = np.empty((size, len(strata)))
        members = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
        for units, n_units in zip(members, self.sizes.tolist(), strict=True):
            shares = np.append(copies[units], n_units - copies[units].sum())  # last, those not used
            if n_units == 1:
                drawn = rng.standard_gamma(shape, (size, 2)) / shape
            elif picks is not None or (n_units, shape) == (2, 1):
                drawn = (
                    rng.multinomial(n_units - 1, shares / n_units, size) * n_units / (n_units - 1)
                )
            else:
                each = (shape * (n_units - 1) - 1) / n_units
                drawn = rng.standard_gamma(each * shares, (size, len(shares)))
                drawn *= n_units / drawn.sum(axis=1, keepdims=True)
            weights[:, units] = drawn[:, :-1] / copies[units]
        return weights

    def findings(self) -> Iterator[Finding]:
        if lonely := int((self.sizes == 1).sum()):
            yield Finding(
                "lonely units",
                f"In {lonely:,} of the {len(self.sizes):,} strata there is a single primary unit. "
                "Each is measured from the grand mean, which tends to overstate the variance.",
                "Merge each such stratum with a similar one.",
            )
