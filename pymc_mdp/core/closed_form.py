"""The closed-form posterior: a mean and a root of the covariance, in working coordinates."""

from dataclasses import dataclass

import numpy as np

from .centring import Centring
from .linalg import squares
from .rows import Array


@dataclass(frozen=True)
class LowRankRoot:
    """The K x K matrix diag(diagonal) + left @ right, which is never formed."""

    diagonal: Array
    left: Array
    right: Array

    def row_squares(self) -> Array:
        own = np.einsum("kr,rk->k", self.left, self.right)
        low_rank = np.einsum("kr,kr->k", self.left @ (self.right @ self.right.T), self.left)
        return np.maximum(self.diagonal * (self.diagonal + 2 * own) + low_rank, 0.0)


@dataclass(frozen=True)
class ClosedForm:
    """gamma ~ N(gamma, root root' + wide wide')."""

    centring: Centring
    gamma: Array
    root: Array
    wide: LowRankRoot | None = None

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The mean and sd of linear combinations of beta, one a row."""
        working = self.centring.contrasts(weights)
        variance = squares(working @ self.root)
        if wide := self.wide:
            variance += squares(working * wide.diagonal + (working @ wide.left) @ wide.right)
        mean = working @ self.gamma + weights[:, 0] * self.centring.shift[-1]
        return mean, np.sqrt(variance)

    def uncentred_wide(self) -> LowRankRoot | None:
        """The low-rank root for beta: the intercept's new row becomes one more term."""
        wide = self.wide
        if wide is None or not self.centring.intercept:
            return wide
        row = np.append(0.0, -self.centring.shift[:-1] * wide.diagonal[1:])
        left = np.column_stack([self.centring.uncentre(wide.left), np.eye(len(row), 1)])
        return LowRankRoot(wide.diagonal, left, np.vstack([wide.right, row]))

    def sd(self) -> Array:
        variance = squares(self.centring.uncentre(self.root))
        if wide := self.uncentred_wide():
            variance += wide.row_squares()
        return np.sqrt(variance)

    def covariance(self) -> Array:
        root = self.centring.uncentre(self.root)
        wide = self.uncentred_wide()
        if wide is None:
            return root @ root.T
        cross = wide.diagonal[:, None] * wide.right.T + wide.left @ (wide.right @ wide.right.T) / 2
        half = np.hstack([root, wide.left]) @ np.hstack([root / 2, cross]).T
        _add_transpose(half)
        half[np.diag_indices_from(half)] = self.sd() ** 2
        return half

    def deviations(self, rng: np.random.Generator, size: int) -> Array:
        """Normal draws of beta minus its mean, one a row."""
        root = self.centring.uncentre(self.root)
        draws = rng.standard_normal((size, root.shape[1])) @ root.T
        if wide := self.uncentred_wide():
            for first in range(0, size, 256):
                normals = rng.standard_normal(draws[first : first + 256].shape)
                draws[first : first + 256] += (
                    normals * wide.diagonal + (normals @ wide.right.T) @ wide.left.T
                )
        return draws


def _add_transpose(matrix: Array, tile: int = 256) -> None:
    """In place and by tiles: a whole transposed copy is slow and doubles the memory."""
    for i in range(0, len(matrix), tile):
        for j in range(0, i + 1, tile):
            total = matrix[i : i + tile, j : j + tile] + matrix[j : j + tile, i : i + tile].T
            matrix[i : i + tile, j : j + tile], matrix[j : j + tile, i : i + tile] = total, total.T
