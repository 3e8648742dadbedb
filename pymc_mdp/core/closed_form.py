"""The closed-form posterior: a mean and a root of the covariance, in working coordinates.

    l'beta ~ Normal(l'b, |l'R|^2)

for a contrast l, the estimate b, and R R' the covariance of `sandwich`. A dependence may widen it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .data.problem import Centring
from .linalg import Array, scaled, squares


@dataclass(frozen=True)
class LowRankRoot:
    """The K x K matrix diag(diagonal) + left @ right, which is never formed."""

    diagonal: Array  # (K,)
    left: Array  # (K, r)
    right: Array  # (r, K)

    def row_squares(self) -> Array:
        low_diagonal = np.einsum("kr,rk->k", self.left, self.right)
        low_rank = np.einsum("kr,kr->k", self.left @ (self.right @ self.right.T), self.left)
        return np.maximum(self.diagonal * (self.diagonal + 2 * low_diagonal) + low_rank, 0.0)


@dataclass(frozen=True)
class ClosedForm:
    """Normal around centred_beta, with the covariance root root' + low_rank low_rank'."""

    centring: Centring
    centred_beta: Array  # (K,)
    root: Array  # (K, r)
    low_rank: LowRankRoot | None = None
    floors: Array | None = None  # (ways, K, r): roots of covariances that no variance falls below
    excess: Callable[[Array], Array] | None = None  # the variance that each contrast adds itself

    def widening(self, contrasts: Array | None = None) -> Array | None:
        """By what the floors or the excess multiply the sd of each contrast, or coefficient."""
        if self.floors is None and self.excess is None:
            return None
        contrasts = np.eye(len(self.centred_beta)) if contrasts is None else contrasts
        sd = plain_sd = self._moments(contrasts)[1]
        if self.excess is not None:
            sd = np.sqrt(np.maximum(plain_sd**2 + self.excess(contrasts), 0.0))
        for root in () if self.floors is None else self.floors:
            sd = np.maximum(sd, replace(self, root=root)._moments(contrasts)[1])
        return sd / np.where(plain_sd > 0, plain_sd, 1.0)

    def unwidened(self) -> "ClosedForm":
        return replace(self, floors=None, excess=None)

    def moments(self, contrasts: Array) -> tuple[Array, Array]:
        """The mean and sd of linear combinations (m, K) of beta."""
        mean, sd = self._moments(contrasts)
        return mean, scaled(sd, self.widening(contrasts))

    def _moments(self, contrasts: Array) -> tuple[Array, Array]:
        working = self.centring.centre_contrasts(contrasts)
        variance = squares(working @ self.root)
        if low_rank := self.low_rank:
            variance += squares(
                working * low_rank.diagonal + (working @ low_rank.left) @ low_rank.right
            )
        mean = working @ self.centred_beta + contrasts[:, :1].sum(axis=1) * self.centring.shift[-1]
        return mean, np.sqrt(variance)

    def uncentred_low_rank(self) -> LowRankRoot | None:
        """The low-rank root for beta: the intercept's new row becomes one more term."""
        low_rank = self.low_rank
        if low_rank is None or not self.centring.intercept:
            return low_rank
        row = np.append(0.0, -self.centring.shift[:-1] * low_rank.diagonal[1:])
        left = np.column_stack([self.centring.uncentre(low_rank.left), np.eye(len(row), 1)])
        return LowRankRoot(low_rank.diagonal, left, np.vstack([low_rank.right, row]))

    def sd(self) -> Array:
        variance = squares(self.centring.uncentre(self.root))
        if low_rank := self.uncentred_low_rank():
            variance += low_rank.row_squares()
        return scaled(np.sqrt(variance), self.widening())

    def covariance(self) -> Array:
        if (widening := self.widening()) is not None:
            return self.unwidened().covariance() * np.outer(widening, widening)
        root = self.centring.uncentre(self.root)
        low_rank = self.uncentred_low_rank()
        if low_rank is None:
            return root @ root.T
        cross = (
            low_rank.diagonal[:, None] * low_rank.right.T
            + low_rank.left @ (low_rank.right @ low_rank.right.T) / 2
        )
        half = np.hstack([root, low_rank.left]) @ np.hstack([root / 2, cross]).T
        _add_transpose(half)
        half[np.diag_indices_from(half)] = self.sd() ** 2
        return half

    def deviations(self, normals: Array, rng: np.random.Generator) -> Array:
        """Draws (size, K) of beta minus its mean, before any widening.

        They are made from the standard `normals` (size, r). A low-rank root takes more from `rng`.
        """
        draws = normals @ self.centring.uncentre(self.root).T
        if low_rank := self.uncentred_low_rank():
            for first in range(0, len(draws), 256):
                more = rng.standard_normal(draws[first : first + 256].shape)
                draws[first : first + 256] += (
                    more * low_rank.diagonal + (more @ low_rank.right.T) @ low_rank.left.T
                )
        return draws


def _add_transpose(matrix: Array, tile: int = 256) -> None:
    """In place and by tiles: a whole transposed copy is slow and doubles the memory."""
    for i in range(0, len(matrix), tile):
        for j in range(0, i + 1, tile):
            total = matrix[i : i + tile, j : j + tile] + matrix[j : j + tile, i : i + tile].T
            matrix[i : i + tile, j : j + tile], matrix[j : j + tile, i : i + tile] = total, total.T
