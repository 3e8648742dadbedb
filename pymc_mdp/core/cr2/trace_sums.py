"""The traces of `adjusted_scores` for many contrasts at once, where only U links the units.

For m contrasts, unit g has the loads P_g (s, m), and L_g = P_g'U_g (m, k). Over the contrasts,

    G[g, h] = -L_g C L_h'  for g != h,        G[g, g] = P_g'(I - V D V')P_g - L_g C L_g'.

A sum over all pairs of units comes from the sum of L_g (x) L_g, less the pairs of a unit with
itself. That would cancel for *heavy* units, of high leverage, so those are paired explicitly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..codes import Batch, Grouped
from ..data.rows import add
from ..linalg import Array, gram_of, squares
from .dof import DofTable, as_pairs

_HELD_VALUES = 2**23


class _LoadedUnits(NamedTuple):
    """Of b units."""

    units: Array  # (b,)
    within: Array  # (b, m, m): P'(I - V D V')P; or (b, m), its diagonal
    dense: Array  # (b, m, k): L


class _Gram:
    """Of rows that come in parts. They are kept as they are while that takes less memory."""

    def __init__(self, width: int) -> None:
        self._width, self._size = width, 0
        self._parts: list[Array] = []
        self._total: Array | None = None

    def add(self, rows: Array) -> None:
        self._parts.append(rows)
        self._size += len(rows)
        if self._size > self._width:
            self._total = add(self._total, gram_of(self._rows()))
            self._parts, self._size = [rows[:0]], 0

    def below(self, columns: slice) -> Array:
        """Those columns, from their first row down."""
        rows = self._rows()
        products = rows[:, columns.start :].T @ rows[:, columns]
        return products if self._total is None else products + self._total[columns.start :, columns]

    def _rows(self) -> Array:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


@dataclass(frozen=True)
class DenselyLinked:
    units: Grouped
    outer: Array  # (n, k): U
    inner: Array | None  # (k, k): C; None for the identity
    adjusted: Array  # (n, r): times a whitened contrast, the loads
    damped: Array | None  # (n, r): I - V D V' times those; None if there is no V
    is_heavy: Array  # (units,)

    def traces(self, whitened: Array) -> tuple[Array, Array]:
        """Tr G_aa and tr(G_aa G_aa), each (m,), for contrasts (m, r)."""
        width, n_heavy = self.outer.shape[1], int(self.is_heavy.sum())
        held = width * (n_heavy + width * (n_heavy < len(self.is_heavy)))
        step = max(1, _HELD_VALUES // held)
        parts = [self._traces(whitened[k : k + step]) for k in range(0, len(whitened), step)]
        trace, trace_of_square = np.hstack(parts)
        return trace, trace_of_square

    def _traces(self, whitened: Array) -> tuple[Array, Array]:
        trace, square = np.zeros((2, len(whitened)))
        gram, heavy = None, []  # (m, k, k): of the light units' L
        for units, within, dense in self._loaded(whitened, _diagonal_products):
            with_itself = np.einsum("bmk,bmk->bm", self._times_inner(dense), dense)
            within, is_heavy = within - with_itself, self.is_heavy[units]
            trace += within.sum(axis=0)
            square += squares(within.T)
            if is_heavy.any():
                heavy.append(dense[is_heavy])
                dense, with_itself = dense[~is_heavy], with_itself[~is_heavy]
            if len(dense):
                square -= squares(with_itself.T)
                gram = add(gram, dense.transpose(1, 2, 0) @ dense.swapaxes(0, 1))
        if gram is not None:
            product = self._times_inner(gram)
            square += np.einsum("mij,mji->m", product, product)
        if heavy:
            left = np.concatenate(heavy).swapaxes(0, 1)
            right = self._times_inner(left)
            pairs = (left @ right.mT) * (1 - np.eye(left.shape[1]))
            square += np.einsum("mgh,mgh->m", pairs, pairs)
            if gram is not None:
                square += 2 * np.einsum("mgk,mgk->m", right @ gram, right)
        return trace, square

    def table(self) -> DofTable:
        """The same two traces, as polynomials in the contrast."""
        rank, width = self.adjusted.shape[1], self.outer.shape[1]
        n_pairs = rank * (rank + 1) // 2
        trace, square = np.zeros(n_pairs), np.zeros((n_pairs, n_pairs))
        light, parts = np.zeros((rank * width, rank * width)), []
        for units, whole, dense in self._loaded(np.eye(rank), _products):
            with_itself = as_pairs(dense @ self._times_inner(dense).mT)
            is_heavy = self.is_heavy[units]
            diagonal = as_pairs(whole) - with_itself
            trace += diagonal.sum(axis=0)
            square += gram_of(diagonal) - gram_of(with_itself[~is_heavy])
            light += gram_of(dense[~is_heavy].reshape(-1, rank * width))
            parts.append(dense[is_heavy])
        heavy = np.concatenate(parts)

        def moment(gram: Array) -> Array:
            """(p, k, k): the sum of L_g'L_g C, from the Gram matrix of the flat L_g."""
            by_pair = as_pairs(gram.reshape(rank, width, rank, width).transpose(1, 3, 0, 2))
            return self._times_inner(by_pair.transpose(2, 0, 1))

        if not self.is_heavy.all():
            both = moment(light + 2 * gram_of(heavy.reshape(-1, rank * width)))
            square += np.tensordot(both, moment(light), ((1, 2), (2, 1)))
        for k, dense in enumerate(self._times_inner(heavy)):
            square += 2 * gram_of(as_pairs(dense @ heavy[:k].mT))
        return DofTable(trace, square)

    def trace_matrix(self, whitened: Array) -> Array:
        """(q, q): tr G_ab, for contrasts (q, r)."""
        total = np.zeros((len(whitened), len(whitened)))
        for _, within, dense in self._loaded(whitened, _products):
            total += within.sum(axis=0) - np.tensordot(
                self._times_inner(dense), dense, ((0, 2), (0, 2))
            )
        return total

    def total_variance(self, whitened: Array) -> float:
        """The sum over all units g, h of (tr M)^2 + tr(M M), where M (q, q) is G[g, h]."""
        count, width = len(whitened), self.outer.shape[1]
        heavy = {
            part.units[k]: part.dense[k].copy()
            for part in (self._loaded(whitened, _diagonal_products) if self.is_heavy.any() else ())
            for k in np.flatnonzero(self.is_heavy[part.units])
        }
        total, light = 0.0, _Gram(count * width)
        for units, within, dense in self._loaded(whitened, _products):
            is_heavy, right = self.is_heavy[units], self._times_inner(dense)
            with_itself = dense @ right.mT
            total += _spread(within - with_itself).sum() - _spread(with_itself) @ ~is_heavy
            for unit, other in heavy.items():  # its pairs with a light unit come in both orders
                total += _spread(right @ other.T) @ ((2 - is_heavy) * (units != unit))
            light.add(dense[~is_heavy].reshape(-1, count * width))
        for a in range(count * (not self.is_heavy.all())):
            # For each b >= a, the sum over the light units of L_g[b]' L_g[a].
            sums = light.below(slice(a * width, (a + 1) * width)).reshape(-1, width, width)
            both = self._times_inner(sums + sums.mT)
            traces = np.einsum("bij,bji->b", both, both) / 2
            total += 2 * traces.sum() - traces[0]
        return float(total)

    def _loaded(
        self, whitened: Array, products: Callable[[Array, Array], Array]
    ) -> Iterator[_LoadedUnits]:
        count, width = len(whitened), self.outer.shape[1]

        def loads_of(rows: Array) -> Array:
            return (rows.reshape(-1, rows.shape[2]) @ whitened.T).reshape(*rows.shape[:2], count)

        def load(batch: Batch) -> _LoadedUnits:
            loads, outer = loads_of(batch.take(self.adjusted)), batch.take(self.outer)
            damped = loads if self.damped is None else loads_of(batch.take(self.damped))
            dense = loads.mT * outer if outer.shape[1] == 1 else loads.mT @ outer
            return _LoadedUnits(batch.groups, products(loads, damped), dense)

        return self.units.map(load, lambda size: max(size, count) * width)

    def _times_inner(self, values: Array) -> Array:
        return values if self.inner is None else values @ self.inner


def _diagonal_products(left: Array, right: Array) -> Array:
    return np.einsum("bsm,bsm->bm", left, right)


def _products(left: Array, right: Array) -> Array:
    return left.mT @ right


def _spread(matrices: Array) -> Array:
    """(b,): (tr M)^2 + tr(M M)."""
    return np.einsum("bii->b", matrices) ** 2 + np.einsum("bij,bji->b", matrices, matrices)
