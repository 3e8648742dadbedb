"""The baseline's imaginary rows, in working coordinates [Z, y].

A `basis` maps such a row to (q, u): its whitened covariates, then its residual.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..linalg import Array, qr_root, squares


class Imaginary(ABC):
    """A measure on rows. Moments are integrals over it, so include its total mass."""

    @property
    def mass(self) -> float:
        return 1.0

    @abstractmethod
    def root(self) -> Array:
        """R with R'R the second moments."""

    @abstractmethod
    def meat(self, basis: Array) -> Array:
        """The integral of u^2 q q'."""

    @abstractmethod
    def fourth_moments(self, left: Array, right: Array) -> Array:
        """The integral of (row @ a)^2 (row @ b)^2 for each pair of columns a, b."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], basis: Array) -> Array:
        """Independent rows (q, u)."""

    @abstractmethod
    def subset(self, columns: Array) -> "Imaginary":
        """The baseline of a regression on these columns of Z alone."""

    def subset_factor(self, size: int) -> float:
        """How much heavier each row is in a subset of this many coefficients."""
        return 1.0

    def gram(self) -> Array:
        root = self.root()
        return root.T @ root

    def root_times(self, matrix: Array) -> Array:
        return self.root() @ matrix


class FiniteRows(Imaginary):
    """Rows of equal mass."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def atoms(self, basis: Array, which: slice | Array = slice(None)) -> Array:
        """The chosen rows times the basis."""

    def meat(self, basis: Array) -> Array:
        atoms = self.atoms(basis)
        scores = atoms[:, :-1] * atoms[:, -1:]
        return scores.T @ scores * (self.mass / max(len(self), 1))

    def fourth_moments(self, left: Array, right: Array) -> Array:
        chunks = (slice(first, first + 1024) for first in range(0, len(self), 1024))
        sums = [squares((self.atoms(left, c) * self.atoms(right, c)).T) for c in chunks]
        return np.sum(sums, axis=0) * (self.mass / len(self))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], basis: Array) -> Array:
        return self.atoms(basis, rng.integers(len(self), size=shape))


@dataclass(frozen=True)
class RidgeRows(FiniteRows):
    variances: Array  # one for each coefficient; zero for the intercept
    shared: bool

    def __len__(self) -> int:
        return len(self.variances)

    @property
    def mass(self) -> float:
        return 1.0 if self.shared else float(len(self))

    @property
    def penalty(self) -> Array:
        return self.variances * (self.mass / max(len(self), 1))

    def root(self) -> Array:
        return np.diag(np.append(np.sqrt(self.penalty), 0.0))[:-1]

    def gram(self) -> Array:
        return np.diag(np.append(self.penalty, 0.0))

    def root_times(self, matrix: Array) -> Array:
        return np.sqrt(self.penalty)[:, None] * matrix[:-1]

    def atoms(self, basis: Array, which: slice | Array = slice(None)) -> Array:
        return np.sqrt(self.variances)[which][..., None] * basis[:-1][which]

    def subset(self, columns: Array) -> "RidgeRows":
        return RidgeRows(self.variances[columns], self.shared)

    def subset_factor(self, size: int) -> float:
        return len(self) / size if self.shared else 1.0


@dataclass(frozen=True)
class DataRows(FiniteRows):
    rows: Array
    offset: Array | None = None  # only under a family's loss

    def __len__(self) -> int:
        return len(self.rows)

    def root(self) -> Array:
        return qr_root(self.rows) / np.sqrt(len(self))

    def atoms(self, basis: Array, which: slice | Array = slice(None)) -> Array:
        return self.rows[which] @ basis

    def subset(self, columns: Array) -> "DataRows":
        return DataRows(self.rows[:, np.append(columns, -1)])


@dataclass(frozen=True)
class NormalRows(Imaginary):
    mean: Array
    spread: Array  # a row is mean + (standard normals) @ spread

    def root(self) -> Array:
        return np.vstack([self.mean, self.spread])

    def meat(self, basis: Array) -> Array:
        # Isserlis' theorem for a normal vector with a mean.
        mean, spread = self.mean @ basis, self.spread @ basis
        covariance = spread.T @ spread
        moments = covariance + np.outer(mean, mean)
        cross = covariance[:-1, -1]
        mixed = np.outer(cross, cross + 2 * mean[-1] * mean[:-1])
        return moments[-1, -1] * moments[:-1, :-1] + mixed + mixed.T

    def fourth_moments(self, left: Array, right: Array) -> Array:
        a, b = self.root() @ left, self.root() @ right
        cross = np.einsum("rj,rj->j", a, b)
        return squares(a.T) * squares(b.T) + 2 * cross**2 - 2 * (a[0] * b[0]) ** 2

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], basis: Array) -> Array:
        normals = rng.standard_normal((*shape, len(self.spread)))
        return self.mean @ basis + normals @ (self.spread @ basis)

    def subset(self, columns: Array) -> "NormalRows":
        keep = np.append(columns, -1)
        return NormalRows(self.mean[keep], self.spread[:, keep])
