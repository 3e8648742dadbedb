"""Clusters: V = sum_g psi_g psi_g' over independent groups of rows (Liang and Zeger 1986)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..corrections import SMALL_SAMPLE, Correction
from ..data.rows import Block
from ..influence import Influence
from ..linalg import Array
from ..random_weights import UnitWeights, unit_weights
from .adjusted_scores import AdjustedScores
from .base import Covariance, Dependence, Partition, Term, UnitScores
from .cluster_adjustment import adjust_clusters
from .dof import Dof


@dataclass(frozen=True, eq=False)
class Cells(Partition):
    """The clusters of one clustering, or the cells in which those of several meet."""

    n_units: int
    sizes: dict[int, int]  # the number of clusters, by column of a block's `clusters`
    keys: Array | None = None  # (n_units,): of the cells that occur, in order
    of_rows: Array | None = None  # (n,): or else each row's cell, for rows in memory

    def codes(self, block: Block) -> Array:
        if self.of_rows is not None:
            return self.of_rows[block.span]
        keys = cell_keys(block, self.sizes)
        return keys if self.keys is None else np.searchsorted(self.keys, keys)

    def adjusted(self, influence: Influence, power: float) -> AdjustedScores:
        """CR2 for a power of one half; for one, CR3, the change if the cluster is left out."""
        key = self, power, influence.is_plain
        return influence.kept(key, lambda: adjust_clusters(influence, self, power))

    def unit_scores(self, influence: Influence, power: float) -> UnitScores:
        if not power:
            return super().unit_scores(influence, power)
        codes = influence.problem.rows.total(lambda block: [self.codes(block)])
        scores = self.adjusted(influence, power).scores()
        return UnitScores(np.concatenate(codes), scores, np.ones(self.n_units))


def cell_keys(block: Block, sizes: dict[int, int]) -> Array:
    """(n,): one number for each combination of these clusterings' codes."""
    assert block.clusters is not None
    first, *others = sizes
    keys = block.clusters[:, first]
    for column in others:
        keys = keys * sizes[column] + block.clusters[:, column]
    return keys


class Clustered(Dependence):
    unit_name = "clusters"
    description = "clustered"

    def __init__(self, clusters: Cells) -> None:
        self.clusters = clusters
        self.n_units = self.n_clusters = clusters.n_units

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, self.clusters),)

    @property
    def ways(self) -> tuple[Partition, ...]:
        return (self.clusters,)

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        if power := correction.leverage_power:
            outers = [self.clusters.adjusted(influence, power).meat()]
        return super().covariance(influence, outers, correction)

    def dof(self, influence: Influence, outers: Sequence[Array], correction: Correction) -> Dof:
        cr2 = self.clusters.adjusted(influence, SMALL_SAMPLE.leverage_power)
        return cr2.bound() if correction.bounds_dof else cr2

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None
    ) -> UnitWeights:
        return UnitWeights(unit_weights(rng, size, self.n_units, None, picks), self.clusters.codes)
