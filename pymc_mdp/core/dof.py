"""Bell-McCaffrey degrees of freedom for independent rows, without an n x n matrix.

With whitened rows q, leverage h = q'q and d = (l'q)^2 / (1 - h) for a whitened contrast l,

    tr G = sum d (1 - h),        tr G^2 = sum d^2 (1 - 2h) + |sum d q q'|^2.

The second form cancels as h nears one, so such heavy rows, of which there are at most about K,
are kept and paired explicitly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .corrections import leverage_factor
from .least_squares import Solution
from .linalg import squares
from .meat import whiten
from .rows import Array, Block, root_scaled
from .sample import Sample
from .weighted_grams import pair_products

MOST_TABULATED_COEFFICIENTS = 30

_HEAVY_LEVERAGE = 0.9
_WORKING_VALUES = 2**22
_TILE = 1024


@dataclass(frozen=True)
class DofTable:
    """Fourth moments of the rows, from which any contrast's degrees of freedom follow."""

    trace: Array
    diagonal: Array
    spread: Array
    heavy: Array

    def __call__(self, whitened: Array) -> Array:
        step = max(1, _WORKING_VALUES // len(self.trace))
        parts = [self._of(whitened[i : i + step]) for i in range(0, len(whitened), step)]
        return np.concatenate(parts)

    def _of(self, whitened: Array) -> Array:
        pairs = pair_products(whitened)
        diagonal = np.einsum("jm,jm->j", pairs @ self.diagonal, pairs)
        return _combine(whitened, pairs @ self.trace, diagonal, pairs @ self.spread, self.heavy)


def tabulate(sample: Sample, solution: Solution) -> DofTable:
    def statistic(block: Block) -> tuple[Any, ...]:
        rows, counts, leverage, heavy = _split(block, sample, solution, _HEAVY_LEVERAGE)
        pairs, once = pair_products(rows), counts / (1 - leverage)
        twice = once * (1 - 2 * leverage) / (1 - leverage)
        return counts @ pairs, (pairs.T * twice) @ pairs, (pairs.T * once) @ pairs, heavy

    trace, diagonal, spread, heavy = sample.rows.total(statistic)
    return DofTable(trace, diagonal, spread, np.vstack(heavy))


def row_degrees_of_freedom(sample: Sample, solution: Solution, whitened: Array) -> Array:
    """Degrees of freedom of whitened contrasts, one a row, by the cheapest exact route."""
    count, rank = whitened.shape
    n_pairs = rank * (rank + 1) // 2
    if count > 2 * n_pairs and rank <= MOST_TABULATED_COEFFICIENTS:
        return tabulate(sample, solution)(whitened)
    explicit = sample.rows.size * (rank + count) < count * n_pairs
    step = max(1, _WORKING_VALUES // (sample.rows.size if explicit else max(n_pairs, _TILE)))
    parts = [
        _direct(sample, solution, whitened[first : first + step], explicit)
        for first in range(0, count, step)
    ]
    return np.concatenate(parts)


def _direct(sample: Sample, solution: Solution, whitened: Array, explicit: bool) -> Array:
    def statistic(block: Block) -> tuple[Any, ...]:
        limit = -1.0 if explicit else _HEAVY_LEVERAGE
        rows, counts, leverage, heavy = _split(block, sample, solution, limit)
        loads = (whitened @ rows.T) ** 2
        trace = loads @ counts
        loads /= 1 - leverage
        diagonal = loads**2 @ (counts * (1 - 2 * leverage))
        loads *= counts
        step = max(16, 2**18 // rows.shape[1] ** 2)
        spread = sum(
            loads[:, first : first + step] @ pair_products(rows[first : first + step])
            for first in range(0, len(rows), step)
        )
        return trace, diagonal, spread, heavy

    trace, diagonal, spread, heavy = sample.rows.total(statistic)
    return _combine(whitened, trace, diagonal, spread, np.vstack(heavy))


def _split(
    block: Block, sample: Sample, solution: Solution, limit: float
) -> tuple[Array, Array, Array, list[Array]]:
    """The light rows with their counts and leverage, and the heavy ones as [q, count]."""
    rows = root_scaled(whiten(block, sample.centring, solution)[0], block.weights)
    counts = np.ones(len(rows)) if block.counts is None else block.counts
    leverage = squares(rows)
    heavy = leverage > limit
    if not heavy.any():
        return rows, counts, leverage, [np.empty((0, rows.shape[1] + 1))]
    kept = np.column_stack([rows[heavy], counts[heavy]])
    return rows[~heavy], counts[~heavy], leverage[~heavy], [kept]


def _combine(whitened: Array, trace: Array, diagonal: Array, spread: Any, heavy: Array) -> Array:
    has_light = np.ndim(spread) > 0
    total = diagonal + squares(spread) if has_light else diagonal
    if len(heavy):
        rows, counts = heavy[:, :-1], heavy[:, -1]
        leverage = squares(rows)
        each = (whitened @ rows.T) ** 2 * leverage_factor(leverage, 1.0)
        loads = each * counts
        trace = trace + loads @ (1 - leverage)
        total = total + (loads * each) @ ((1 - leverage) ** 2 + (counts - 1) * leverage**2)
        step = max(1, min(_TILE, _WORKING_VALUES // max(len(rows), rows.shape[1] ** 2 * has_light)))
        for first in range(0, len(rows), step):
            tile = slice(first, first + step)
            hat = (rows[tile] @ rows.T) ** 2
            np.fill_diagonal(hat[:, tile], 0.0)
            others = loads @ hat.T
            if has_light:
                others += 2 * spread @ pair_products(rows[tile]).T
            total = total + np.einsum("ji,ji->j", loads[:, tile], others)
    return trace**2 / np.where(total > 0, total, np.nan)


def unit_rows(whitened: Array) -> Array:
    """Degrees of freedom have no unit, and eighth powers of a unit could overflow."""
    return whitened / np.maximum(np.abs(whitened).max(axis=1, keepdims=True), 1e-300)


def usable_dof(dof: Array) -> Array:
    """They are at least one; 0/0 means that no real row has a say, and the prior is normal."""
    return np.where(np.isnan(dof), np.inf, np.maximum(dof, 1.0))
