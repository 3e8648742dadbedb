"""The scores of CR2, and the traces that give their degrees of freedom.

Along a contrast a, unit g's adjusted score is p_ag'e, where the *loads* p_ag are zero outside the
unit. The residuals e have the working covariance I - H. So the scores along a and b have the
covariance, over pairs of units,

    G_ab[g, h] = p_ag' (I - H) p_bh.

There may be a million units, so G is never formed. H is U C U' + V D V', with U dense and V, which
only absorbed effects give, sparse. Each part makes G a product of two thin `Factors`, with a row
for each unit, and a trace of a product is that of the diagonals plus that over different units.
That takes a pass for each contrast, or pair of them. Where V links no two units, `trace_sums`
gives the same in one.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..closed_form import satterthwaite
from ..codes import Grouped, sum_by_group
from ..linalg import Array, root_scaled, squares
from .dof import (
    HEAVY_LEVERAGE,
    MOST_TABULATED_COLUMNS,
    BoundSums,
    Dof,
    DofBound,
    DofTable,
    UnitRows,
    is_cheap_to_tabulate,
    is_tabulated_for,
    wishart,
)
from .trace_sums import DenselyLinked

_TILE_VALUES = 2**20


Matrix: TypeAlias = Array | sparse.csr_array


class Factors(NamedTuple):
    """The matrix left @ right.T."""

    left: Matrix
    right: Matrix


class _Loaded(NamedTuple):
    """One contrast's load on each residual, and the two parts' loaded sums within units."""

    loads: Array  # (n,): p
    dense: Factors  # (units, width): p'U and p'U C
    sparse: Factors | None  # (units, levels): p'V and p'V D


@dataclass(frozen=True)
class AdjustedScores(Dof):
    units: Grouped
    outer: Array  # (n, width): U
    inner: Array | None  # (width, width): C; None for the identity
    levels: Factors | None  # (n, levels): V and V D
    rows: Array  # (n, r): whitened
    adjusted: Array  # (n, r): each unit's, times a power of I - H_g
    residual: Array  # (n,); under CR3 the power is here instead, so that only the scores hold
    leverage: Array  # (units,): H_g's largest eigenvalue short of one; if that is low, a bound
    copies: Array | None = None  # (units,): how often each occurs
    is_kept: bool = True  # whether a result holds the rows to make these again

    @property
    def codes(self) -> Array:
        return self.units.codes

    def scores(self) -> Array:
        """(units, r)."""
        return sum_by_group(self.codes, self.adjusted, len(self.leverage), self.residual)

    def meat(self) -> Array:
        scores = root_scaled(self.scores(), self.copies)
        return scores.T @ scores

    def each(self, whitened: Array) -> Array:
        if self._fast and is_tabulated_for(whitened) and self._is_narrow:
            return self._fast.table().each(whitened)
        return satterthwaite(*(self._fast or self).traces(whitened))

    def joint(self, whitened: Array) -> float:
        traces = self._fast or self
        return wishart(whitened, traces.trace_matrix(whitened), traces.total_variance)

    def summary(self) -> DofTable | DofBound:
        is_cheap = is_cheap_to_tabulate(len(self.leverage), self.outer.shape[1], self.rows.shape[1])
        if self._fast and (is_cheap or (self._is_narrow and not self.is_kept)):
            return self._fast.table()
        return self.bound().summary()

    def bound(self) -> DofBound:
        leverage = np.bincount(self.codes, squares(self.rows))[self.codes]
        copies = None if self.copies is None else self.copies[self.codes]
        sums = BoundSums.from_units(
            UnitRows(self.codes, self.rows, self.adjusted), leverage, copies
        )
        return sums.bound(min(self.rows.shape[1], int(self.units.sizes.max())))

    @property
    def _is_narrow(self) -> bool:
        rank, width = self.rows.shape[1], self.outer.shape[1]
        return rank <= MOST_TABULATED_COLUMNS and width <= 2 * MOST_TABULATED_COLUMNS

    @cached_property
    def _fast(self) -> DenselyLinked | None:
        if self.copies is not None:
            return None
        damped = None
        if self.levels is not None:
            left, right = (sparse.csr_array(side) for side in self.levels)
            owners, units = np.empty(left.shape[1], int), self.codes.repeat(np.diff(left.indptr))
            owners[left.indices] = units
            if (owners[left.indices] != units).any():
                return None
            damped = self.adjusted - right @ (left.T @ self.adjusted)
        return DenselyLinked(
            self.units, self.outer, self.inner, self.adjusted, damped, self._is_heavy
        )

    @cached_property
    def _is_heavy(self) -> Array:
        """(units,): those to pair explicitly, which is also the cheaper way if all are few."""
        is_heavy = (self.leverage > HEAVY_LEVERAGE) | (len(self.leverage) <= self.outer.shape[1])
        return is_heavy if self.copies is None else is_heavy & (self.copies == 1)

    def traces(self, whitened: Array) -> tuple[Array, Array]:
        """Tr G_aa and tr(G_aa G_aa), each (m,), for contrasts (m, r)."""
        each = map(self._loaded, whitened)
        both = np.array([(self._trace(a, a), self._trace_of_product(a, a, a, a)) for a in each])
        return both[:, 0], both[:, 1]

    def trace_matrix(self, whitened: Array) -> Array:
        """(q, q): tr G_ab, for contrasts (q, r)."""
        loaded = [self._loaded(contrast) for contrast in whitened]
        return np.array([[self._trace(a, b) for b in loaded] for a in loaded])

    def total_variance(self, whitened: Array) -> float:
        """The sum over the contrasts a, b of tr(G_aa G_bb) + tr(G_ab G_ab)."""
        return sum(
            (self._trace_of_product(a, a, b, b) + self._trace_of_product(a, b, a, b))
            * (1 if a is b else 2)
            for a, b in combinations_with_replacement([self._loaded(row) for row in whitened], 2)
        )

    def _loaded(self, contrast: Array) -> _Loaded:
        loads, size = self.adjusted @ contrast, len(self.codes)
        if self.copies is not None:
            loads *= np.sqrt(self.copies[self.codes])
        sums = sparse.csc_array(
            (loads, self.codes, np.arange(size + 1)), (len(self.leverage), size)
        )
        left = sums @ self.outer
        dense = Factors(left, left if self.inner is None else left @ self.inner)
        if self.levels is None:
            return _Loaded(loads, dense, None)
        return _Loaded(loads, dense, Factors(*(sums.tocsr() @ side for side in self.levels)))

    def _diagonal(self, a: _Loaded, b: _Loaded) -> Array:
        """Of G_ab."""
        whole = np.bincount(self.codes, a.loads * b.loads, len(self.leverage))
        return whole - _product_diagonal(a.dense, b.dense) - _product_diagonal(a.sparse, b.sparse)

    def _trace(self, a: _Loaded, b: _Loaded) -> float:
        return float(self._diagonal(a, b).sum())

    def _trace_of_product(self, a: _Loaded, b: _Loaded, c: _Loaded, d: _Loaded) -> float:
        """Of G_ab G_cd: the diagonals, then the pairs of different units."""
        per_copy = np.ones(len(self.leverage)) if self.copies is None else 1 / self.copies
        total = per_copy @ (self._diagonal(a, b) * self._diagonal(c, d))
        total += self._dense_pairs(_across(a.dense, b.dense), _across(c.dense, d.dense), per_copy)
        if a.sparse and b.sparse and c.sparse and d.sparse:
            for one, other in (
                (_across(a.sparse, b.sparse), _across(c.sparse, d.sparse)),
                (_across(a.sparse, b.sparse), _across(c.dense, d.dense)),
                (_across(c.sparse, d.sparse), _across(a.dense, b.dense)),
            ):
                diagonal = _product_diagonal(one, one) * _product_diagonal(other, other)
                total += _product_trace(one, other) - np.dot(per_copy, diagonal)
        return float(total)

    def _dense_pairs(self, one: Factors, other: Factors, per_copy: Array) -> float:
        """The sum of one[g, h] other[h, g] over g != h.

        The whole trace less its diagonal would cancel for units of high leverage, so those are
        paired explicitly, a tile at a time.
        """
        n_units, is_heavy = len(one.left), self._is_heavy
        heavy = np.flatnonzero(is_heavy)
        light = ~is_heavy if len(heavy) else slice(None)
        first, second = (Factors(side.left[light], side.right[light]) for side in (one, other))
        diagonal = _product_diagonal(first, first) * _product_diagonal(second, second)
        total = _product_trace(first, second) - float(np.sum(per_copy[light] * diagonal))
        step = max(1, _TILE_VALUES // n_units)
        for start in range(0, len(heavy), step):
            tile = heavy[start : start + step]
            products = (one.left[tile] @ one.right.T) * (other.right[tile] @ other.left.T)
            products[np.arange(len(tile)), tile] = 0.0
            mirrored = (second.right @ other.left[tile].T) * (first.left @ one.right[tile].T)
            total += products.sum() + mirrored.sum()
        return float(total)


def _across(a: Factors, b: Factors) -> Factors:
    """One part of H, between the loads of two contrasts."""
    return Factors(a.left, b.right)


def _product_diagonal(a: Factors | None, b: Factors | None) -> Array | float:
    """The diagonal of a.left @ b.right.T."""
    if a is None or b is None:
        return 0.0
    if sparse.issparse(a.left):
        return (a.left * b.right).sum(axis=1)
    return np.einsum("gk,gk->g", a.left, b.right)


def _product_trace(one: Factors, other: Factors) -> float:
    """The trace of the two matrices' product, with the brackets that keep it small."""
    if isinstance(other.left, sparse.csr_array):
        by_unit, by_level = np.diff(other.left.indptr), np.bincount(other.left.indices)
        if np.square(by_level, dtype=float).sum() < np.square(by_unit, dtype=float).sum():
            return float(((one.left @ one.right.T) * (other.right @ other.left.T)).sum())
    return float(((one.left.T @ other.right) * (one.right.T @ other.left)).sum())
