"""Independent rows: the meat of HC2 and HC3, and Bell and McCaffrey's (2002) degrees of freedom.

Those are (tr G)^2 / tr G^2, where G is n x n and is never formed. With whitened rows q, leverage
h = q'q and d = (l'q)^2 / (1 - h) for a whitened contrast l,

    tr G = sum d (1 - h),        tr G^2 = sum d^2 (1 - 2h) + |sum d q q'|^2.

The second form cancels as h nears one, so such heavy rows, of which there are at most about K,
are kept and paired explicitly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..closed_form import satterthwaite
from ..corrections import SMALL_SAMPLE, leverage_factor
from ..data.rows import add
from ..influence import Influence, WhitenedRows
from ..linalg import Array, gram_of, pair_products, root_scaled, scaled, squares
from .cluster_adjustment import adjust_rows
from .dof import (
    HEAVY_LEVERAGE,
    MOST_TABULATED_COLUMNS,
    WORKING_VALUES,
    BoundSums,
    Dof,
    DofBound,
    DofTable,
    UnitRows,
    in_parts,
    is_cheap_to_tabulate,
    is_tabulated_for,
)

_TILE = 1024


def row_meat(influence: Influence, power: float) -> Array:
    return _adjusted_sums(influence, power)[0]


def row_dof(influence: Influence, is_bounded: bool) -> Dof:
    if is_bounded:
        return _dof_bound(influence)
    has_effects = influence.problem.absorbed and not influence.is_plain
    return adjust_rows(influence) if has_effects else _RowDof(influence)


def _adjusted_sums(influence: Influence, power: float) -> tuple[Array, BoundSums]:
    """The meat of HC2 or HC3, and in the same pass what bounds the dof."""

    def statistic(rows: WhitenedRows) -> tuple[Array, BoundSums]:
        block, factor = rows.block, leverage_factor(influence.leverage(rows), power)
        adjusted = scaled(rows.loads, factor)
        loads = rows.loads if factor.all() else scaled(rows.loads, factor > 0)
        units = UnitRows(block.start + np.arange(len(block)), loads, adjusted)
        meat = gram_of(scaled(adjusted, root_scaled(rows.errors, block.counts)))
        return meat, BoundSums.from_units(units, rows.leverage, block.counts)

    return influence.kept(("rows", power, influence.is_plain), lambda: influence.total(statistic))


def _dof_bound(influence: Influence) -> DofBound:
    return _adjusted_sums(influence, SMALL_SAMPLE.leverage_power)[1].bound(1)


@dataclass(frozen=True)
class _RowDof(Dof):
    """Exact, where H is that of the whitened rows alone."""

    influence: Influence

    def each(self, whitened: Array) -> Array:
        if is_tabulated_for(whitened):
            return _tabulate(self.influence).each(whitened)
        size, (count, rank) = self.influence.problem.rows.size, whitened.shape
        n_pairs = rank * (rank + 1) // 2
        explicit = size * (rank + count) < count * n_pairs
        parts = in_parts(whitened, size if explicit else max(n_pairs, _TILE))
        return np.concatenate([_direct(self.influence, part, explicit) for part in parts])

    def joint(self, whitened: Array) -> float:
        return adjust_rows(self.influence).joint(whitened)

    def summary(self) -> DofTable | DofBound:
        rows, rank = self.influence.problem.rows, self.influence.solution.bread_root.shape[1]
        is_needed = not rows.in_memory and rank <= MOST_TABULATED_COLUMNS
        if is_needed or is_cheap_to_tabulate(rows.size, rank, rank):
            return _tabulate(self.influence)
        return _dof_bound(self.influence).summary()


class _Traces(NamedTuple):
    """Sums over the light rows, for each contrast or for each pair of columns."""

    trace: Array  # sum d (1 - h)
    diagonal: Array  # sum d^2 (1 - 2h)
    spread: Array | None  # sum d q q', flat; None if no row is light
    heavy: list[Array]  # the other rows, as [q, count]


class _SplitRows(NamedTuple):
    light: Array
    counts: Array
    leverage: Array
    heavy: Array


def _tabulate(influence: Influence) -> DofTable:
    """One pass, after which no contrast needs the rows."""

    def statistic(block: WhitenedRows) -> _Traces:
        rows = _split(block, HEAVY_LEVERAGE)
        pairs, once = pair_products(rows.light), rows.counts / (1 - rows.leverage)
        twice = once * (1 - 2 * rows.leverage) / (1 - rows.leverage)
        diagonal, spread = (pairs.T * twice) @ pairs, (pairs.T * once) @ pairs
        return _Traces(rows.counts @ pairs, diagonal, spread, [rows.heavy])

    sums = influence.total(statistic)
    assert sums.spread is not None
    return row_table(sums.trace, sums.diagonal, sums.spread, np.vstack(sums.heavy))


def row_table(trace: Array, diagonal: Array, spread: Array, heavy: Array) -> DofTable:
    """From the light rows' `_Traces` for each pair of columns, and the heavy rows."""
    rows, counts = heavy[:, :-1], heavy[:, -1]
    leverage, pairs, hat = squares(rows), pair_products(rows), (rows @ rows.T) ** 2
    loads = scaled(pairs, counts * leverage_factor(leverage, 1.0))
    np.fill_diagonal(hat, ((1 - leverage) ** 2 + (counts - 1) * leverage**2) / counts)
    square = diagonal + spread @ spread.T + loads.T @ (hat @ loads + 2 * pairs @ spread)
    return DofTable(trace + (1 - leverage) @ loads, square)


def _direct(influence: Influence, whitened: Array, explicit: bool) -> Array:
    """`explicit` pairs all rows as if they were heavy, which is cheaper when they are few."""

    def statistic(block: WhitenedRows) -> _Traces:
        rows = _split(block, -1.0 if explicit else HEAVY_LEVERAGE)
        loads = (whitened @ rows.light.T) ** 2
        trace = loads @ rows.counts
        loads /= 1 - rows.leverage
        diagonal = loads**2 @ (rows.counts * (1 - 2 * rows.leverage))
        loads *= rows.counts
        return _Traces(trace, diagonal, _spread(loads, rows.light), [rows.heavy])

    return _from_traces(whitened, influence.total(statistic))


def _spread(loads: Array, rows: Array) -> Array | None:
    """(m, pairs): sum d q q', from d (m, n) and q (n, r)."""
    total, step = None, max(16, 2**19 // rows.shape[1] ** 2)
    for first in range(0, len(rows), step):
        part = slice(first, first + step)
        total = add(total, loads[:, part] @ pair_products(rows[part]))
    return total


def _split(whitened: WhitenedRows, limit: float) -> _SplitRows:
    """The rows, parted at a leverage of `limit`."""
    rows, leverage, counts = whitened.loads, whitened.leverage, whitened.block.counts
    counts = np.ones(len(rows)) if counts is None else counts
    is_heavy = leverage > limit
    heavy = np.column_stack([rows[is_heavy], counts[is_heavy]])
    light = ~is_heavy if len(heavy) else slice(None)
    return _SplitRows(rows[light], counts[light], leverage[light], heavy)


def _from_traces(whitened: Array, light: _Traces) -> Array:
    """Add the heavy rows, alone and in pairs, to the light rows' traces."""
    heavy = np.vstack(light.heavy)
    rows, counts = heavy[:, :-1], heavy[:, -1]
    leverage = squares(rows)
    each = (whitened @ rows.T) ** 2 * leverage_factor(leverage, 1.0)
    loads = each * counts
    trace = light.trace + loads @ (1 - leverage)
    square = light.diagonal + (0.0 if light.spread is None else squares(light.spread))
    square += (loads * each) @ ((1 - leverage) ** 2 + (counts - 1) * leverage**2)
    return satterthwaite(trace, square + _pairs_with_heavy_rows(rows, loads, light.spread))


def _pairs_with_heavy_rows(rows: Array, loads: Array, light_spread: Array | None) -> Array:
    """The part of tr G^2 from a heavy row and any other row."""
    values_per_row = max(len(rows), 1 if light_spread is None else rows.shape[1] ** 2)
    step, total = max(1, min(_TILE, WORKING_VALUES // values_per_row)), np.zeros(len(loads))
    for first in range(0, len(rows), step):
        tile = slice(first, first + step)
        hat = (rows[tile] @ rows.T) ** 2
        np.fill_diagonal(hat[:, tile], 0.0)
        others = loads @ hat.T
        if light_spread is not None:
            others += 2 * light_spread @ pair_products(rows[tile]).T
        total += np.einsum("ji,ji->j", loads[:, tile], others)
    return total
