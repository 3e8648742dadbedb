"""The rows in units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.rows import Block, Groups, Rows, Total
from ..linalg import Array, scaled


@dataclass(frozen=True)
class Membership:
    """Each row's weight, count and codes, as a `Block` has them, for rows that have no design."""

    size: int
    weights: Array | None = None
    counts: Array | None = None
    clusters: Array | None = None  # (size, clusterings)
    periods: Array | None = None
    strata: Array | None = None

    start, is_large, in_memory = 0, False, True

    def __len__(self) -> int:
        return self.size

    @property
    def n(self) -> int:
        return self.size if self.counts is None else int(self.counts.sum())

    @property
    def span(self) -> slice:
        return slice(self.size)

    @property
    def total_weights(self) -> Array:
        return scaled(scaled(np.ones(self.size), self.weights), self.counts)

    @property
    def groups(self) -> Groups:
        clusters = () if self.clusters is None else (self.clusters.max(axis=0) + 1).tolist()
        periods = 0 if self.periods is None else int(self.periods.max()) + 1
        return Groups(tuple(clusters), (), periods)

    def whole(self) -> "Membership":
        return self

    def total(self, statistic: Callable[["Membership"], Total]) -> Total:
        return statistic(self)

    def take(self, positions: Array) -> "Membership":
        """These rows, with their codes as they are."""
        arrays = self.weights, self.counts, self.clusters, self.periods, self.strata
        return Membership(len(positions), *(x if x is None else x[positions] for x in arrays))


CodedBlock = Block | Membership
CodedRows = Rows | Membership
