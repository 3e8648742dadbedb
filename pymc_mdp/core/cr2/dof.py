"""The degrees of freedom of a variance that is a sum over units, for any contrast.

Along a whitened contrast l, the units' adjusted scores have a covariance G(l) under a working model
of the errors. The chi-square with the mean and variance of their sum of squares has

    dof = (tr G)^2 / tr G^2                                            (Bell and McCaffrey 2002).

For q contrasts scaled so that tr G_ab is the identity, the Wishart with the same total variance has

    q (q + 1) / sum_ab [tr(G_aa G_bb) + tr(G_ab G_ab)]          (Pustejovsky and Tipton 2018).

Shapes: `whitened` is (m, r), and p = r (r + 1) / 2 counts the pairs of its columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..closed_form import satterthwaite
from ..codes import Grouped, as_slice
from ..linalg import Array, gram_of, pair_products, root_scaled, squares, upper_triangle

HEAVY_LEVERAGE = 0.9  # above which the exact sums cancel, so a unit is paired explicitly
MOST_TABULATED_COLUMNS = 30
_CHEAP_TABLE_COLUMNS, _CHEAP_TABLE_WORK = 20, 5e7
WORKING_VALUES = 2**22
_MOST_HEAVY_UNITS, _LIGHT_LEVERAGE = 4096, 0.01


def wishart(
    whitened: Array, trace_matrix: Array, total_variance: Callable[[Array], float]
) -> float:
    """From tr G_ab (q, q). NaN where the residuals tell nothing of some combination."""
    values, vectors = np.linalg.eigh(trace_matrix)
    if values[0] <= 1e-12 * values[-1]:
        return np.nan
    count = len(whitened)
    return count * (count + 1) / total_variance((vectors / np.sqrt(values)).T @ whitened)


def as_pairs(matrices: Array) -> Array:
    """(..., p) from M (..., r, r), so that its product with `pair_products` of l is l'M l."""
    left, right, scale = upper_triangle(matrices.shape[-1])
    return (matrices[..., left, right] + matrices[..., right, left]) * (scale / 2)


def is_cheap_to_tabulate(n_units: int, width: int, rank: int) -> bool:
    """If each unit gives a (width, rank) matrix."""
    return rank <= _CHEAP_TABLE_COLUMNS and n_units * (width * rank) ** 2 <= _CHEAP_TABLE_WORK


def is_tabulated_for(whitened: Array) -> bool:
    """Whether these contrasts are so many that a table is the cheaper way to their dof."""
    count, rank = whitened.shape
    return count > rank * (rank + 1) and rank <= MOST_TABULATED_COLUMNS


def in_parts(whitened: Array, values_each: int) -> Iterator[Array]:
    step = max(1, WORKING_VALUES // max(values_each, 1))
    return (whitened[first : first + step] for first in range(0, len(whitened), step))


class Dof(ABC):
    @abstractmethod
    def each(self, whitened: Array) -> Array:
        """(m,): of each contrast's Student t."""

    def joint(self, whitened: Array) -> float:
        """Of the estimated covariance of several orthonormal contrasts."""
        with np.errstate(divide="ignore"):
            return float(1 / np.mean(1 / self.each(whitened)))

    def summary(self) -> "DofTable | DofBound | None":
        """What a result keeps, to give any contrast's dof without the rows. It shows no row."""
        return None


@dataclass(frozen=True)
class CommonDof(Dof):
    dof: float

    def each(self, whitened: Array) -> Array:
        return np.full(len(whitened), self.dof)


@dataclass(frozen=True)
class DofTable(Dof):
    """Tr G is quadratic in the contrast and tr G^2 quartic, so their coefficients give both."""

    trace: Array  # (p,)
    square: Array  # (p, p)

    def each(self, whitened: Array) -> Array:
        parts = map(pair_products, in_parts(whitened, len(self.trace)))
        return np.concatenate([satterthwaite(p @ self.trace, self._square(p)) for p in parts])

    def joint(self, whitened: Array) -> float:
        """From the symmetric part of G_ab: exact for single rows, within about 1% for clusters."""

        def total_variance(scaled: Array) -> float:
            each_pair = _outer_pairs(scaled)
            return float(self._square(np.trace(each_pair)) + self._square(each_pair).sum())

        return wishart(whitened, _outer_pairs(whitened) @ self.trace, total_variance)

    def summary(self) -> "DofTable":
        return self

    def _square(self, pairs: Array) -> Array:
        return np.vecdot(pairs @ self.square, pairs)


def _outer_pairs(whitened: Array) -> Array:
    """(q, q, p): the outer product of each two contrasts."""
    return as_pairs(whitened[:, None, :, None] * whitened[None, :, None, :])


class UnitRows(NamedTuple):
    """Some units, each with the matrices A = left'left and D = right'right over its rows."""

    codes: Array  # (n,)
    left: Array  # (n, r)
    right: Array  # (n, r)

    def grams(self, basis: Array) -> Iterator[tuple[Array, Array]]:
        """A and D for a batch of units at a time, each (b, q, q), along contrasts (q, r)."""
        left, right, count = self.left @ basis.T, self.right @ basis.T, len(basis)
        most = WORKING_VALUES // count
        for batch in Grouped(self.codes).batches(lambda size: most // max(size, count)):
            first, second = batch.take(left), batch.take(right)
            yield first.mT @ first, second.mT @ second

    def products(self, whitened: Array) -> Array:
        """(m,): the sum over the units of (l'A l)(l'D l)."""
        starts = np.flatnonzero(np.diff(self.codes, prepend=-1))
        first = (whitened @ self.left.T) ** 2
        if len(starts) == len(self.codes):  # a single row's right is a multiple of its left
            return first**2 @ (squares(self.right) / np.maximum(squares(self.left), 1e-300))
        second = (whitened @ self.right.T) ** 2
        first, second = (np.add.reduceat(side, starts, axis=1) for side in (first, second))
        return np.vecdot(first, second)

    def leverage_weighted(self) -> Array:
        """(r, r): the sum of D times A's largest eigenvalue."""
        total, rank = np.zeros((self.left.shape[1],) * 2), self.left.shape[1]
        for batch in Grouped(self.codes).batches(lambda size: WORKING_VALUES // (size * rank)):
            left = batch.take(self.left)
            gram = left @ left.mT if left.shape[1] < rank else left.mT @ left
            largest = np.linalg.eigvalsh(gram)[:, -1].clip(0)
            total += gram_of(
                (batch.take(self.right) * largest[:, None, None] ** 0.5).reshape(-1, rank)
            )
        return total


@dataclass(frozen=True)
class DofBound(Dof):
    """A lower bound, at a cost for each contrast that does not grow with the rows.

    Unit g's entry of G is a = l'A l, and d = l'D l if no residual were lost to the fit. As G is at
    most diag(d),

        tr G^2 <= sum a d <= (sum over heavy units of a d) + |l|^2 l'(sum over the rest of h D) l

    where h bounds A's eigenvalues. The first bound is exact for a group's mean.
    """

    trace: Array  # (r, r): sum A
    light: Array  # (r, r): sum h D
    unit_rank: int | Array  # the most that an A has
    heavy: UnitRows | None = None  # in the order of their codes

    def each(self, whitened: Array) -> Array:
        square = squares(whitened) * np.vecdot(whitened @ self.light, whitened)
        if self.heavy:
            parts = in_parts(whitened, len(self.heavy.codes))
            square += np.concatenate([self.heavy.products(part) for part in parts])
        return satterthwaite(np.vecdot(whitened @ self.trace, whitened), square)

    def joint(self, whitened: Array) -> float:
        def total_variance(scaled: Array) -> float:
            """Each unit adds tr A tr D + tr(A D)."""
            most = np.linalg.norm(scaled, 2) ** 2 * (min(len(scaled), int(self.unit_rank)) + 1)
            total = most * np.vecdot(scaled @ self.light, scaled).sum()
            if self.heavy and self.unit_rank == 1:
                left, right = (squares(side @ scaled.T) for side in self.heavy[1:])
                return float(total + 2 * left @ right)
            for first, second in self.heavy.grams(scaled) if self.heavy else ():
                total += np.einsum("bii->b", first) @ np.einsum("bii->b", second)
                total += np.vdot(first, second)
            return float(total)

        return wishart(whitened, whitened @ self.trace @ whitened.T, total_variance)

    def summary(self) -> "DofTable | DofBound":
        if not self.heavy:
            return self
        rank, n_units = len(self.trace), np.count_nonzero(np.diff(self.heavy.codes, prepend=-1))
        if not is_cheap_to_tabulate(int(n_units), rank, rank):
            return replace(self, light=self.light + self.heavy.leverage_weighted(), heavy=None)
        square = np.outer(as_pairs(np.eye(rank)), as_pairs(self.light))
        for first, second in self.heavy.grams(np.eye(rank)):
            square += as_pairs(first).T @ as_pairs(second)
        return DofTable(as_pairs(self.trace), square)


class BoundSums(NamedTuple):
    """A block statistic for a `DofBound`, from whole units in blocks of rising codes."""

    trace: Array
    light: Array
    heavy: list[UnitRows]

    @classmethod
    def from_units(cls, units: UnitRows, leverage: Array, counts: Array | None) -> "BoundSums":
        """`leverage` (n,) is the trace of the A of each row's unit, which may repeat."""
        rank = units.left.shape[1]
        is_heavy = leverage > min(_LIGHT_LEVERAGE, rank / _MOST_HEAVY_UNITS)
        right = root_scaled(units.right, counts)
        places = np.flatnonzero(is_heavy)
        chosen = as_slice(places[np.argsort(units.codes[places], kind="stable")])
        heavy = UnitRows(units.codes[chosen], units.left[chosen], right[chosen])
        light = gram_of(root_scaled(right[~is_heavy], leverage[~is_heavy]))
        return cls(gram_of(root_scaled(units.left, counts)), light, [heavy])

    def bound(self, unit_rank: int) -> DofBound:
        heavy, *others = self.heavy
        if others:
            heavy = UnitRows(*map(np.concatenate, zip(*self.heavy, strict=True)))
        return DofBound(self.trace, self.light, unit_rank, heavy if len(heavy.codes) else None)


@dataclass(frozen=True)
class ScaledDof(Dof):
    """A share of another's, for the residuals that absorbed effects take."""

    whole: Dof
    share: float

    def each(self, whitened: Array) -> Array:
        return np.maximum(self.share * self.whole.each(whitened), 1.0)

    def joint(self, whitened: Array) -> float:
        return self.share * self.whole.joint(whitened)

    def summary(self) -> DofTable | DofBound | None:
        summary = self.whole.summary()
        return summary and replace(summary, trace=summary.trace * self.share**0.5)
