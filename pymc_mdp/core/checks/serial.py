"""Signs that the rows depend on each other, where the user has declared no dependence.

Neither check proves independence by its silence. docs/dependence.md gives their error rates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..corrections import leverage_factor
from ..data.effect_leverage import reachable_basis
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, Rows
from ..influence import WhitenedRows
from ..linalg import Array, GroupSums, root_scaled, scaled, squares
from ..sandwich import Sandwich

_LEAST_Z = 3.0  # of the residuals' autocorrelation
_LEAST_OF_SCORES = 0.25  # at which an AR(1)'s interval is a quarter too narrow
_ONE_WAY = 0.95
FEWEST_LEVELS = 20
_LEAST_RATIO = 1.5
_BLOCK_ROWS = 2**16


class SerialSigns(NamedTuple):
    """Lag-1 autocorrelations, with the rows in the order given."""

    residuals: float
    scores: float  # the largest of any coefficient's influences
    coefficient: int


class GroupSigns(NamedTuple):
    effect: int
    ratio: float  # the largest of a coefficient's clustered sd to its unclustered one
    coefficient: int


def is_autocorrelated(residuals: float, scores: float, n: int) -> bool:
    """From the lag-1 autocorrelation of n residuals, and the largest of any influences'."""
    return residuals * np.sqrt(n) > _LEAST_Z and scores > _LEAST_OF_SCORES


def serial_signs(fit: Sandwich, rows: Rows) -> SerialSigns | None:
    """`rows` have the user's own outcome. None if nothing is seen."""
    problem, residuals = fit.problem, fit.meat.autocorrelation
    rank = problem.absorbed_rank + len(problem.names)
    freedom = max(rows.size - rank, 1)
    # This spares most fits a pass: fitting lowers an autocorrelation by at most rank / freedom.
    if residuals <= 0 or not is_autocorrelated(residuals + rank / freedom, 1.0, rows.size):
        return None
    whitened, neighbours = fit.influence.whitened(), _neighbours_leverage(problem)

    def statistic(own: WhitenedRows) -> tuple[Array, ...]:
        loads, shared = own.loads @ whitened.T, neighbours(own)
        pairs, squared = loads[1:] * loads[:-1], loads**2
        seen = (own.errors[1:] * own.errors[:-1]) @ pairs, own.errors**2 @ squared
        return *seen, shared @ pairs, squared.sum(axis=0), shared.sum()

    lagged, total, shared_pairs, squared, shared = fit.influence.total(statistic)
    scores = lagged / np.where(total > 0, total, np.inf)
    # Even for independent errors, neighbours' residuals have the covariance -H[i, i + 1] (Durbin
    # and Watson 1950), which hides much in a short series or panel. So that is added back.
    corrected = scores + shared_pairs / np.maximum(squared, 1e-300) * rows.size / freedom
    if not is_autocorrelated(residuals + float(shared) / freedom, corrected.max(), rows.size):
        return None
    if is_sorted(*rows.total(lambda block: steps(block.y))):
        return None
    worst = int(corrected.argmax())
    return SerialSigns(residuals, float(scores[worst]), worst)


def _neighbours_leverage(problem: LeastSquaresProblem) -> Callable[[WhitenedRows], Array]:
    """What gives H[i, i + 1] (n - 1,). Of absorbed effects it counts only the largest."""
    largest = int(np.argmax(problem.rows.groups.levels or [0]))
    totals = problem.absorbed.crosstab.totals[largest] if problem.absorbed else None

    def leverage(rows: WhitenedRows) -> Array:
        own, block = np.vecdot(rows.loads[1:], rows.loads[:-1]), rows.block
        if totals is None or block.levels is None:
            return own
        codes = block.levels[:, largest]
        entries = root_scaled(totals[codes] ** -0.5, block.weights)
        return own + (codes[1:] == codes[:-1]) * entries[1:] * entries[:-1]

    return leverage


def steps(y: Array) -> tuple[int, int, int]:
    """How often the outcome (n,) falls, stays and rises from one row to the next."""
    return int((y[1:] < y[:-1]).sum()), int((y[1:] == y[:-1]).sum()), int((y[1:] > y[:-1]).sum())


def is_sorted(falls: int, ties: int, rises: int) -> bool:
    """By the outcome, wholly or in pieces, which makes any residuals look autocorrelated."""
    moves = falls + rises
    return not (falls and rises) or (ties > moves and max(falls, rises) >= _ONE_WAY * moves)


def group_signs(fit: Sandwich) -> GroupSigns | None:
    """Of the absorbed effect within whose levels the rows depend most. None if nothing is seen."""
    absorbed, whitened = fit.problem.absorbed, fit.influence.whitened()
    sizes = {j: n for j, n in enumerate(fit.problem.rows.groups.levels) if n >= FEWEST_LEVELS}
    if not (absorbed and sizes):
        return None

    def by_level(block: Block) -> tuple[GroupSums, ...]:
        assert block.levels is not None
        influence = scaled(fit.influence.of(block).influence, block.counts)
        return tuple(
            GroupSums.of(block.levels[:, j], influence, n, block.is_large) for j, n in sizes.items()
        )

    sums = fit.problem.rows.total(by_level, _BLOCK_ROWS)
    clustered = np.array(
        [squares(whitened @ own.dense().T) * own.n_groups / (own.n_groups - 1) for own in sums]
    )
    # The fit's own meat is a lower bound on HC2's, and costs nothing.
    bound = np.vecdot(whitened @ fit.meat.outers[0], whitened)
    if fit.correction.leverage_power <= 0.5 and (clustered <= _LEAST_RATIO**2 * bound).all():
        return None
    basis = reachable_basis(absorbed)[0]

    def hc2(rows: WhitenedRows) -> Array:
        factor = leverage_factor(rows.leverage + basis.leverage(rows.block), 1.0)
        return squares(whitened @ root_scaled(rows.influence, scaled(factor, rows.block.counts)).T)

    unclustered = fit.influence.total(hc2)
    ratios = np.sqrt(clustered / np.where(unclustered > 0, unclustered, np.inf))
    place, coefficient = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() <= _LEAST_RATIO:
        return None
    return GroupSigns(list(sizes)[place], float(ratios.max()), int(coefficient))
