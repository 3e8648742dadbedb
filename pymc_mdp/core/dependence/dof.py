"""Bell-McCaffrey degrees of freedom for independent rows, without an n x n matrix.

With whitened rows q, leverage h = q'q and d = (l'q)^2 / (1 - h) for a whitened contrast l,

    tr G = sum d (1 - h),        tr G^2 = sum d^2 (1 - 2h) + |sum d q q'|^2.

The second form cancels as h nears one, so such heavy rows, of which there are at most about K,
are kept and paired explicitly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..corrections import leverage_factor
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, add
from ..linalg import Array, pair_products, root_scaled, squares
from ..solve.least_squares import Solution
from ..solve.scores import Scores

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


def tabulate(problem: LeastSquaresProblem, solution: Solution) -> DofTable:
    """One pass, after which no contrast needs the rows."""

    def statistic(block: Block) -> _Traces:
        rows = _split(block, problem, solution, _HEAVY_LEVERAGE)
        pairs, once = pair_products(rows.light), rows.counts / (1 - rows.leverage)
        twice = once * (1 - 2 * rows.leverage) / (1 - rows.leverage)
        diagonal, spread = (pairs.T * twice) @ pairs, (pairs.T * once) @ pairs
        return _Traces(rows.counts @ pairs, diagonal, spread, [rows.heavy])

    sums = problem.rows.total(statistic)
    assert sums.spread is not None
    return DofTable(sums.trace, sums.diagonal, sums.spread, np.vstack(sums.heavy))


def row_degrees_of_freedom(
    problem: LeastSquaresProblem, solution: Solution, whitened: Array
) -> Array:
    """Degrees of freedom of whitened contrasts, one a row, by the cheapest exact route."""
    count, rank = whitened.shape
    n_pairs = rank * (rank + 1) // 2
    if count > 2 * n_pairs and rank <= MOST_TABULATED_COEFFICIENTS:
        return tabulate(problem, solution)(whitened)
    explicit = problem.rows.size * (rank + count) < count * n_pairs
    step = max(1, _WORKING_VALUES // (problem.rows.size if explicit else max(n_pairs, _TILE)))
    parts = [
        _direct(problem, solution, whitened[first : first + step], explicit)
        for first in range(0, count, step)
    ]
    return np.concatenate(parts)


def _direct(
    problem: LeastSquaresProblem, solution: Solution, whitened: Array, explicit: bool
) -> Array:
    """`explicit` pairs all rows as if they were heavy, which is cheaper when they are few."""

    def statistic(block: Block) -> _Traces:
        rows = _split(block, problem, solution, -1.0 if explicit else _HEAVY_LEVERAGE)
        loads = (whitened @ rows.light.T) ** 2
        trace = loads @ rows.counts
        loads /= 1 - rows.leverage
        diagonal = loads**2 @ (rows.counts * (1 - 2 * rows.leverage))
        loads *= rows.counts
        spread, step = None, max(16, 2**18 // whitened.shape[1] ** 2)
        for first in range(0, len(rows.light), step):
            part = slice(first, first + step)
            spread = add(spread, loads[:, part] @ pair_products(rows.light[part]))
        return _Traces(trace, diagonal, spread, [rows.heavy])

    return _from_traces(whitened, problem.rows.total(statistic))


def _split(
    block: Block, problem: LeastSquaresProblem, solution: Solution, limit: float
) -> _SplitRows:
    """Whitened rows, parted at a leverage of `limit`."""
    scores = Scores.of(block, problem.centring, solution.centred_beta)
    rows = root_scaled(scores.projected(solution.bread_root), scores.working_weights)
    counts = np.ones(len(rows)) if block.counts is None else block.counts
    leverage = squares(rows)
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


def satterthwaite(trace: Array, trace_of_square: Array) -> Array:
    """At least one; infinite where no real row has a say, as the prior's part is normal."""
    has_say = trace_of_square > 0
    dof = trace**2 / np.where(has_say, trace_of_square, 1.0)
    return np.where(has_say, np.maximum(dof, 1.0), np.inf)


def unit_rows(whitened: Array) -> Array:
    """Degrees of freedom have no unit, and eighth powers of a unit could overflow."""
    return whitened / np.maximum(np.abs(whitened).max(axis=1, keepdims=True), 1e-300)
