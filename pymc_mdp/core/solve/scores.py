"""The rows' residuals u = y - z'beta, and a family's working weights and outcomes.

A working row is [z, y]: the centred covariates with the intercept's 1, then the centred outcome.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data.problem import Centring
from ..data.rows import Block
from ..linalg import Array, scaled, squares
from ..prior.imaginary import Imaginary
from .families import Family

# Keeps a working outcome finite where the mean is 0 or 1 to the last digit.
_LEAST_WORKING_WEIGHT = 1e-20


def residual_map(centred_beta: Array) -> Array:
    """What a working row, real or imaginary, is multiplied by to give its residual.

    Coefficients (K,) give (K + 1,), and (K, m) give one map in each column.
    """
    return np.concatenate([-centred_beta, np.ones((1, *centred_beta.shape[1:]))])


def residual_squares(root: Array, centred_beta: Array) -> Array:
    """The sum of squared residuals, from a root of the working rows' Gram matrix."""
    return squares((root @ residual_map(centred_beta)).T)


def penalty_at(imaginary: Imaginary, centred_beta: Array) -> Array:
    """The imaginary rows' squared residuals, summed by their masses."""
    to_residual = residual_map(centred_beta)
    sums = squares(imaginary.root_times(np.column_stack([to_residual])).T)
    return sums.reshape(centred_beta.shape[1:])


@dataclass(frozen=True)
class Scores:
    """One block at given coefficients. A row's score is z times its weighted residual."""

    block: Block
    rows: Array  # (n, K + 1): working rows
    residual: Array  # (n,): y less the mean

    @classmethod
    def from_block(cls, block: Block, centring: Centring, centred_beta: Array) -> "Scores":
        rows = centring.rows(block)
        return cls(block, rows, rows @ residual_map(centred_beta))

    @property
    def weighted_residual(self) -> Array:
        return scaled(self.residual, self.block.weights)

    def projected(self, directions: Array) -> Array:
        """(n, m): the covariates along `directions` (K, m). The bread's root whitens them."""
        return self.rows[:, :-1] @ directions

    def influence(self, rows_of_bread: Array) -> Array:
        """(n, fits): on one coefficient of several fits, from its row of each bread (K, fits)."""
        return self.projected(rows_of_bread) * self.weighted_residual

    def leverage(self, whitened: Array) -> Array:
        return scaled(squares(whitened), self.block.weights)


@dataclass(frozen=True)
class WorkingRows:
    """A family's rows as those of a linear model: there, weight times residual is y - mean."""

    rows: Array  # (n, K + 1): [z, working outcome]
    weights: Array  # (n,)
    loss: Array  # (n,)

    @classmethod
    def at_eta(
        cls, rows: Array, linear: Array, offset: Array | float, family: Family, unit: float
    ) -> "WorkingRows":
        """Overwrites y in `rows`. Weights and losses are divided by `unit`."""
        terms = family.terms(linear + offset, rows[:, -1])
        weights = np.maximum(terms.weight / unit, _LEAST_WORKING_WEIGHT)
        rows[:, -1] = linear + terms.residual / unit / weights
        return cls(rows, weights, terms.loss / unit)

    def as_block(self, block: Block) -> Block:
        variances = self.weights if block.weights is None else self.weights / block.weights
        y, weights = self.rows[:, -1].copy(), scaled(self.weights, block.weights)
        return replace(block, y=y, weights=weights, offset=None, variances=variances)
