"""Independent rows: White's (1980) sandwich, and Bell and McCaffrey's (2002) degrees of freedom.

Those are (tr G)^2 / tr G^2, where G is n x n and is never formed. With whitened rows q, leverage
h = q'q and d = (l'q)^2 / (1 - h) for a whitened contrast l,

    tr G = sum d (1 - h),        tr G^2 = sum d^2 (1 - 2h) + |sum d q q'|^2.

The second form cancels as h nears one, so such heavy rows, of which there are at most about K,
are kept and paired explicitly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..corrections import leverage_factor
from ..data.rows import Block, add
from ..influence import Influence, WhitenedRows
from ..linalg import Array, gram_of, pair_products, root_scaled, squares
from .base import Dependence, Partition, Term, UnitScores, UnitTotals, satterthwaite
from .cluster_adjustment import adjust_rows

MOST_TABULATED_COEFFICIENTS = 30

_HEAVY_LEVERAGE = 0.9
_WORKING_VALUES = 2**22
_TILE = 1024


@dataclass(frozen=True)
class SingleRows(Partition):
    """Each observation is a unit, so the squares are summed as they come and none is stored."""

    n_units: int

    def codes(self, block: Block) -> Array:
        return block.start + np.arange(len(block))

    def factors(self, block: Block) -> Array | None:
        """(n,): what multiplies each row's square."""
        return block.counts

    def square_sums(self, block: Block, influence: Array) -> Array:
        return squares(root_scaled(influence, self.factors(block)).T)

    def square_total(self, sums: Array) -> Array:
        return sums

    def outer_sums(self, block: Block, influence: Array, leverage: Array) -> tuple[Array, list]:
        return gram_of(root_scaled(influence, self.factors(block))), [float(leverage.max())]

    def outer_total(self, sums: tuple[Array, list]) -> UnitTotals:
        return UnitTotals(sums[0], np.array(sums[1]))

    def unit_scores(self, influence: Influence, power: float) -> UnitScores:
        size = influence.problem.rows.size
        scores, repeats = np.empty((size, influence.solution.bread_root.shape[1])), np.ones(size)

        def place(rows: WhitenedRows) -> None:
            scores[rows.block.span] = influence.adjusted(rows, power)
            if rows.block.counts is not None:
                repeats[rows.block.span] = rows.block.counts

        influence.total(place)
        return UnitScores(np.arange(size), scores, repeats)


@dataclass(frozen=True)
class Independent(Dependence):
    n_units: int

    unit_name = "rows"
    description = "independent rows"
    is_declared = False
    adjusts_rows = True

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, SingleRows(self.n_units)),)

    def degrees_factor(self, n: int, n_coefficients: int) -> float:
        return n / (n - n_coefficients)

    def dof(self, influence: Influence, whitened: Array) -> Array:
        if influence.problem.absorbed:
            return adjust_rows(influence).degrees_of_freedom(whitened)
        return _row_dof(influence, whitened)

    def wishart_dof(self, influence: Influence, whitened: Array) -> float:
        return adjust_rows(influence).wishart_dof(whitened)

    def dof_table(self, influence: Influence) -> "DofTable | None":
        is_small = len(influence.problem.names) <= MOST_TABULATED_COEFFICIENTS
        return _tabulate(influence) if is_small else None


@dataclass(frozen=True)
class DofTable:
    """Fourth moments of the rows, from which any contrast's degrees of freedom follow."""

    trace: Array  # (p,), with p = r (r + 1) / 2 pairs of columns
    diagonal: Array  # (p, p)
    spread: Array  # (p, p)
    heavy: Array  # (heavy rows, r + 1)

    def __call__(self, whitened: Array) -> Array:
        step = max(1, _WORKING_VALUES // len(self.trace))
        parts = [self._of(whitened[i : i + step]) for i in range(0, len(whitened), step)]
        return np.concatenate(parts)

    def _of(self, whitened: Array) -> Array:
        pairs = pair_products(whitened)
        diagonal = np.einsum("jm,jm->j", pairs @ self.diagonal, pairs)
        light = _Traces(pairs @ self.trace, diagonal, pairs @ self.spread, [self.heavy])
        return _from_traces(whitened, light)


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
        rows = _split(block, _HEAVY_LEVERAGE)
        pairs, once = pair_products(rows.light), rows.counts / (1 - rows.leverage)
        twice = once * (1 - 2 * rows.leverage) / (1 - rows.leverage)
        diagonal, spread = (pairs.T * twice) @ pairs, (pairs.T * once) @ pairs
        return _Traces(rows.counts @ pairs, diagonal, spread, [rows.heavy])

    sums = influence.total(statistic)
    assert sums.spread is not None
    return DofTable(sums.trace, sums.diagonal, sums.spread, np.vstack(sums.heavy))


def _row_dof(influence: Influence, whitened: Array) -> Array:
    """Degrees of freedom of whitened contrasts (m, r), by the cheapest exact route."""
    problem, (count, rank) = influence.problem, whitened.shape
    n_pairs = rank * (rank + 1) // 2
    if count > 2 * n_pairs and rank <= MOST_TABULATED_COEFFICIENTS:
        return _tabulate(influence)(whitened)
    explicit = problem.rows.size * (rank + count) < count * n_pairs
    step = max(1, _WORKING_VALUES // (problem.rows.size if explicit else max(n_pairs, _TILE)))
    parts = [
        _direct(influence, whitened[first : first + step], explicit)
        for first in range(0, count, step)
    ]
    return np.concatenate(parts)


def _direct(influence: Influence, whitened: Array, explicit: bool) -> Array:
    """`explicit` pairs all rows as if they were heavy, which is cheaper when they are few."""

    def statistic(block: WhitenedRows) -> _Traces:
        rows = _split(block, -1.0 if explicit else _HEAVY_LEVERAGE)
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
    step, total = max(1, min(_TILE, _WORKING_VALUES // values_per_row)), np.zeros(len(loads))
    for first in range(0, len(rows), step):
        tile = slice(first, first + step)
        hat = (rows[tile] @ rows.T) ** 2
        np.fill_diagonal(hat[:, tile], 0.0)
        others = loads @ hat.T
        if light_spread is not None:
            others += 2 * light_spread @ pair_products(rows[tile]).T
        total += np.einsum("ji,ji->j", loads[:, tile], others)
    return total
