"""Whether the data determine a linear combination of the coefficients.

It is *estimable* if it lies in the span of the design's rows (Searle 1971, chapter 5), with any
absorbed effects projected out. Under separation it has a finite estimate only if it lies in the
span of the rows that are not separated (Geyer 2009).
"""

from dataclasses import dataclass

import numpy as np

from ..data.problem import LeastSquaresProblem
from ..linalg import Array, squares

NULL_LOADING = 1e-7


@dataclass(frozen=True)
class Span:
    """Of some working rows, with each column scaled to unit length."""

    basis: Array  # (rank, K), orthonormal
    scale: Array  # (K,): the columns' lengths
    tolerance: float | Array = NULL_LOADING  # as a share of a contrast's length

    def contains(self, contrasts: Array, least_length: float = 0.0) -> Array:
        """For working contrasts (m, K). One shorter than `least_length` may be all rounding."""
        unit = contrasts / self.scale
        outside = unit - (unit @ self.basis.T) @ self.basis
        return squares(outside) <= self.tolerance**2 * np.maximum(squares(unit), least_length**2)


@dataclass(frozen=True)
class Separation:
    coefficients: Array  # (K,): whether each has no finite estimate
    finite: Span  # of the other rows
    rows: Array  # the positions of those whose means go to the end of their range


@dataclass(frozen=True)
class Estimability:
    identified: Array  # (K,): for each of the user's coefficients
    span: Span | None = None  # None at full rank
    separation: Separation | None = None

    def is_collinear(self, contrasts: Array, least_length: float = 0.0) -> Array:
        """Whether other coefficients can take the place of each working contrast (m, K)."""
        if self.span is None:
            return np.zeros(len(contrasts), bool)
        return ~self.span.contains(contrasts, least_length)

    def is_separated(self, contrasts: Array, least_length: float = 0.0) -> Array:
        if self.separation is None:
            return np.zeros(len(contrasts), bool)
        is_finite = self.separation.finite.contains(contrasts, least_length)
        return ~is_finite & ~self.is_collinear(contrasts, least_length)


@dataclass(frozen=True)
class Spanned:
    """Columns that were left out, as the others and the absorbed effects give them in every row.

    A new row in which they do not is outside the span of the fitted ones.
    """

    slopes: Array  # (K, left out): on the user's coefficients' columns
    tables: Array  # (levels of all the effects, left out)
    tolerance: Array  # (left out,)

    @classmethod
    def from_problem(cls, problem: LeastSquaresProblem, is_kept: Array) -> "Spanned":
        """From the problem that had all the columns, of which `is_kept` (K,) stay."""
        root, centring = problem.root[:, :-1], problem.centring
        lengths = np.sqrt(squares(root.T))
        unit = root[:, is_kept] / lengths[is_kept]
        slopes = np.zeros((len(is_kept), (~is_kept).sum()))
        slopes[is_kept] = np.linalg.lstsq(unit, root[:, ~is_kept], 1e-9)[0] / lengths[is_kept, None]
        relations = centring.uncentre(np.eye(len(is_kept))[:, ~is_kept] - slopes)
        tables, errors = np.empty((0, len(is_kept))), problem.rounding()[:-1]
        if absorbed := problem.absorbed:
            tables, errors = np.vstack(absorbed.projection.tables)[:, :-1], absorbed.errors[:-1]
        tolerance = (10 * errors + NULL_LOADING * lengths) @ np.abs(relations)
        return cls(-relations[is_kept], tables @ relations, tolerance)

    def departs(self, left_out: Array, rows: Array, of_effects: Array | float = 0.0) -> Array:
        """(n, left out), from those columns' values, the other columns (n, K) and the tables'."""
        return np.abs(left_out - rows @ self.slopes - of_effects) > self.tolerance
