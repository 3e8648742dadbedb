"""Each unit's score after CR2 or CR3, and the degrees of freedom of their sums of squares.

The residuals' working covariance is I - U C U' - V D V', with U dense and V, which only absorbed
effects give, sparse. For contrasts a and b, G_ab is the covariance of the units' scores along a
with those along b. It is never formed, as there may be a million units.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..linalg import Array, root_scaled, sum_by_group
from .dof import satterthwaite

_HEAVY_LEVERAGE = 0.9
_TILE_VALUES = 2**20


class Factors(NamedTuple):
    """The matrix left @ right.T."""

    left: Any
    right: Any


class _Loaded(NamedTuple):
    """One contrast's load on each residual, and the two parts' loaded sums within units."""

    loads: Array
    dense: Factors
    sparse: Factors | None


@dataclass(frozen=True)
class AdjustedScores:
    codes: Array  # each row's unit
    outer: Array  # U
    inner: Array | None  # C; None for the identity
    levels: Factors | None  # V and V D
    adjusted: Array  # each unit's weighted rows, times a power of its residuals' covariance
    residual: Array
    leverage: Array  # each unit's largest eigenvalue of what is taken from I
    copies: Array | None = None  # how often each unit occurs

    def meat(self) -> Array:
        scores = sum_by_group(self.codes, self.adjusted, len(self.leverage), self.residual)
        scores = root_scaled(scores, self.copies)
        return scores.T @ scores

    def degrees_of_freedom(self, whitened: Array) -> Array:
        """Bell-McCaffrey degrees of freedom of whitened contrasts, one a row."""
        traces = [
            (self._trace(a, a), self._trace_of_product(a, a, a, a))
            for a in map(self._loaded, whitened)
        ]
        return satterthwaite(*np.transpose(traces))

    def wishart_dof(self, whitened: Array) -> float:
        """Of the Wishart with the same total variance as these contrasts' estimated covariance.

        It is NaN where the residuals tell nothing of some combination of them.
        """
        loaded = [self._loaded(contrast) for contrast in whitened]
        values, vectors = np.linalg.eigh([[self._trace(a, b) for b in loaded] for a in loaded])
        if values[0] <= 1e-12 * values[-1]:
            return np.nan
        loaded = [self._loaded(row) for row in (vectors / np.sqrt(values)).T @ whitened]
        variance = sum(
            (self._trace_of_product(a, a, b, b) + self._trace_of_product(a, b, a, b))
            * (1 if a is b else 2)
            for a, b in combinations_with_replacement(loaded, 2)
        )
        return len(loaded) * (len(loaded) + 1) / variance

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
        whole = np.bincount(self.codes, a.loads * b.loads, len(self.leverage))
        return whole - _own(a.dense, b.dense) - _own(a.sparse, b.sparse)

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
                total += _all_pairs(one, other) - per_copy @ (_own(one, one) * _own(other, other))
        return float(total)

    def _dense_pairs(self, one: Factors, other: Factors, per_copy: Array) -> float:
        """Subtracting the diagonal from a full sum would cancel for units of high leverage."""
        n_units, width = one.left.shape
        is_heavy = ((self.leverage > _HEAVY_LEVERAGE) | (n_units <= width)) & (per_copy == 1)
        heavy = np.flatnonzero(is_heavy)
        light = ~is_heavy if len(heavy) else slice(None)
        first, second = (Factors(own.left[light], own.right[light]) for own in (one, other))
        total = _all_pairs(first, second)
        total -= per_copy[light] @ (_own(first, first) * _own(second, second))
        step = max(1, _TILE_VALUES // n_units)
        for start in range(0, len(heavy), step):
            tile = heavy[start : start + step]
            products = (one.left[tile] @ one.right.T) * (other.right[tile] @ other.left.T)
            products[np.arange(len(tile)), tile] = 0.0
            mirrored = (second.right @ other.left[tile].T) * (first.left @ one.right[tile].T)
            total += products.sum() + mirrored.sum()
        return float(total)


def _across(a: Factors, b: Factors) -> Factors:
    return Factors(a.left, b.right)


def _own(a: Factors | None, b: Factors | None) -> Any:
    """The diagonal of a.left @ b.right.T."""
    if a is None or b is None:
        return 0.0
    if sparse.issparse(a.left):
        return (a.left * b.right).sum(axis=1)
    return np.einsum("gk,gk->g", a.left, b.right)


def _all_pairs(one: Factors, other: Factors) -> float:
    """The trace of the two matrices' product, with the brackets that keep it small."""
    if sparse.issparse(other.left):
        by_unit, by_level = np.diff(other.left.indptr), np.bincount(other.left.indices)
        if np.square(by_level, dtype=float).sum() < np.square(by_unit, dtype=float).sum():
            return float(((one.left @ one.right.T) * (other.right @ other.left.T)).sum())
    return float(((one.left.T @ other.right) * (one.right.T @ other.left)).sum())
