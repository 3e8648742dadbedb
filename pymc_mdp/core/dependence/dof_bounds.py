"""Bounds on Bell and McCaffrey's degrees of freedom, which are close where leverage is low.

In the terms of `adjusted_scores`, let unit g have the whitened rows Q_g, and the loads p_g along a
whitened contrast l. CR2 is made so that G[g, g] is exactly a_g = |Q_g l|^2. So

    dof = (sum a)^2 / (sum a^2 + X),        X = sum over g != h of (L_g'L_h)^2,    L_g = Q_g'p_g,

and only X is costly. As Q'Q is at most I, for any loads

    |sum L_g L_g'|^2 <= sum |p_g|^2 |L_g|^2.                                                    (1)

Matrices have Frobenius's norm. Bounds are (2, m): the lower, and the upper.
"""

from typing import NamedTuple

import numpy as np

from ..corrections import LEVERAGE_ONE
from ..data.batches import Batch, Grouped
from ..data.rows import add
from ..linalg import Array, squares
from .base import satterthwaite

_LOW_LEVERAGE = 0.2


class RowSquares(NamedTuple):
    """A block statistic, for units that are single rows. By (1), X <= sum a^2 h / (1 - h)."""

    trace: Array  # (m,)
    trace_of_square: Array  # (2, m): the most, and the least

    @classmethod
    def of(cls, loads: Array, leverage: Array, counts: Array | None) -> "RowSquares":
        """From a (n, m), which is overwritten, and h (n,)."""
        counts = np.ones(len(loads)) if counts is None else counts
        most = counts / (1 - np.minimum(leverage, LEVERAGE_ONE))
        trace, squared = counts @ loads, np.square(loads, out=loads)
        return cls(trace, np.array([most @ squared, counts @ squared]))

    def bounds(self) -> Array:
        """The lower is not raised to one: a row of leverage one must leave them far apart."""
        most, least = self.trace_of_square
        upper = satterthwaite(self.trace, least)
        return np.array([self.trace**2 / np.where(most > 0, most, 1.0), upper])


def cluster_bounds(clusters: Grouped, rows: Array, whitened: Array) -> Array | None:
    """For whitened rows (n, r) that make all of H; None if a cluster's leverage is not low.

    X is taken with the unadjusted loads Q_g l. CR2 multiplies those by (I - Z)^-1, where
    |Z| <= |H_g| + |Z|^2 (`hat_powers`), so moves them by a share of at most e = |Z| / (1 - |Z|).
    By (1) and Cauchy and Schwarz, that moves the root of X by at most 2 sqrt(S E) + E, where

        S = |sum L_g L_g'|,        E^2 = sum e^4 a^2 |H_g|.
    """
    count, width = whitened.shape

    def of_batch(batch: Batch) -> tuple[Array, Array] | None:
        own = batch.take(rows)
        gram = own.mT @ own
        leverage = np.sqrt(np.einsum("bij,bij->b", gram, gram))
        if leverage.max() > _LOW_LEVERAGE:
            return None
        change = 2 * leverage / (1 + np.sqrt(1 - 4 * leverage))
        loaded = (whitened @ gram).swapaxes(0, 1)  # (m, b, r): L
        a = np.einsum("mbr,mr->mb", loaded, whitened)
        moved = a**2 @ ((change / (1 - change)) ** 4 * leverage)
        sums = np.array([a.sum(axis=1), squares(a), squares(squares(loaded)), moved])
        return sums, loaded.mT @ loaded

    total = None
    for part in clusters.map(of_batch, lambda size: max(size, count, width) * width):
        if part is None:
            return None
        total = add(total, part)
    assert total is not None
    (trace, diagonal, with_itself, moved), spread = total
    whole, moved = squares(spread.reshape(count, -1)), np.sqrt(moved)
    root, slack = np.sqrt((whole - with_itself).clip(0)), 2 * whole**0.25 * moved**0.5 + moved
    return satterthwaite(trace, diagonal + np.array([root + slack, root - slack]).clip(0) ** 2)
