"""A variable's effects in some rows, and their gradients in the coefficients b.

With z a row of the design and mu the mean as a function of z'b,

    slope         mu'(z'b) d'b              gradient   mu' d + mu'' (d'b) z,   d = dz / dx
    difference    mu(z1'b) - mu(z0'b)       gradient   mu'(z1'b) z1 - mu'(z0'b) z0

A design's first column is ones, and its last the offset. Only the `held` columns move, and those
are `partners` (rows, p) times a small map (p, H), so no line of the table needs a design of its
own. Coefficients come as (c, K), in c sets; effects are (c, lines, rows).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.codes import Pieces
from ...core.linalg import Array
from ...core.solve.families import BERNOULLI, POISSON, Family

# The second derivative of the mean in the linear predictor, over the first, from the mean.
_CURVATURE: dict[Family, Callable[[Array], Array]] = {
    BERNOULLI: lambda mean: 1 - 2 * mean,
    POISSON: np.ones_like,
}


@dataclass(frozen=True)
class Means:
    """Of a logistic or count fit, in the rows as they are."""

    family: Family
    design: Array  # (rows, K)
    coefficients: Array  # (c, K)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The first and the second, each (c, 1, rows)."""
        mean = self.family.mean(self.coefficients @ self.design.T)[:, None]
        slope = self.family.variance(mean)
        return slope, slope * _CURVATURE[self.family](mean)


@dataclass(frozen=True)
class Move(ABC):
    held: Array  # (H,): positions in a design
    partners: Array  # (rows, p)
    changes: Array  # (lines, p, H): the map to the slope, or to a level less the reference

    @abstractmethod
    def values(self, means: Means) -> Array:
        """The effects in a logistic or count fit."""

    @abstractmethod
    def with_gradients(self, means: Means, pieces: Pieces) -> tuple[Array, Array]:
        """Those, and their gradients' weighted sums (pieces, c, lines, K)."""

    @abstractmethod
    def designs(self, lines: slice, rows: Array, design: Array) -> list[Array]:
        """Those on which the effects rest, in some rows, each (lines or 1, rows, K)."""

    def times(self, maps: Array, coefficients: Array) -> Array:
        """(c, maps, rows): the mapped partners times the coefficients."""
        return np.moveaxis(maps @ coefficients[:, self.held].T, 2, 0).copy() @ self.partners.T

    def linear_gradient(self, pieces: Pieces, width: int) -> Array:
        """(pieces, lines, K): the weighted sums of the change in the design."""
        sums = pieces.sums(self.partners.T)
        gradient = np.zeros((len(sums), len(self.changes), width))
        gradient[..., self.held] = np.tensordot(sums, self.changes, (1, 1))
        return gradient

    def columns(self, maps: Array, rows: Array, others: Array) -> Array:
        """(maps, rows, K): the mapped partners of some rows, beside the `others` (rows, K)."""
        columns = np.repeat(others[None], len(maps), axis=0)
        columns[..., self.held] = self.partners[rows] @ maps
        return columns

    def _held_sums(self, weights: Array, maps: Array, pieces: Pieces) -> Array:
        """(pieces, c, maps, H): of the mapped partners, under weights (c, maps, rows)."""
        return (pieces.crossed(weights, self.partners)[..., None, :] @ maps)[..., 0, :]


@dataclass(frozen=True)
class Slope(Move):
    def values(self, means: Means) -> Array:
        return means.derivatives[0] * self.times(self.changes, means.coefficients)

    def with_gradients(self, means: Means, pieces: Pieces) -> tuple[Array, Array]:
        (first, second), rise = means.derivatives, self.times(self.changes, means.coefficients)
        gradients = pieces.crossed(second * rise, means.design)
        gradients[..., self.held] += self._held_sums(first, self.changes, pieces)
        return first * rise, gradients

    def designs(self, lines: slice, rows: Array, design: Array) -> list[Array]:
        return [design[None]]


@dataclass(frozen=True)
class Differences(Move):
    reference: Array  # (1, p, H)

    @cached_property
    def _levels(self) -> Array:
        return np.concatenate([self.reference, self.reference + self.changes])

    def _means(self, means: Means) -> Array:
        """(c, 1 + lines, rows): at the reference, and at each other level."""
        others = means.coefficients.copy()
        others[:, self.held] = 0.0
        rest = (others @ means.design.T)[:, None]
        return means.family.mean(rest + self.times(self._levels, means.coefficients))

    def _lines(self, at_levels: Array) -> Array:
        """Of values or gradients (any, 1 + lines, any)."""
        return at_levels[..., 1:, :] - at_levels[..., :1, :]

    def values(self, means: Means) -> Array:
        return self._lines(self._means(means))

    def with_gradients(self, means: Means, pieces: Pieces) -> tuple[Array, Array]:
        at_levels, width = self._means(means), means.design.shape[1]
        slopes, others = means.family.variance(at_levels), np.delete(np.arange(width), self.held)
        sums = np.empty((len(pieces.groups), *slopes.shape[:2], width))
        sums[..., others] = pieces.crossed(slopes, means.design[:, others])
        sums[..., self.held] = self._held_sums(slopes, self._levels, pieces)
        return self._lines(at_levels), self._lines(sums)

    def designs(self, lines: slice, rows: Array, design: Array) -> list[Array]:
        return [
            self.columns(maps, rows, design) for maps in (self._levels[1:][lines], self.reference)
        ]


class Levels(Differences):
    """The means themselves, in any family. The reference's makes one more line, and comes first."""

    def _lines(self, at_levels: Array) -> Array:
        return at_levels
