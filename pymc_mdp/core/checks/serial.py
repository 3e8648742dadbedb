"""Signs that the rows depend on each other, where the user has declared no dependence.

Neither check proves independence by its silence. docs/dependence.md gives their error rates.
"""

from typing import NamedTuple

import numpy as np

from ..corrections import leverage_factor
from ..data.effect_leverage import reachable_basis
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
    residuals = fit.meat.autocorrelation
    if not is_autocorrelated(residuals, 1.0, rows.size):  # which spares most fits a pass
        return None
    whitened = fit.influence.whitened()

    def statistic(own: WhitenedRows) -> tuple[Array, Array]:
        influence = own.influence @ whitened.T
        return np.einsum("ik,ik->k", influence[1:], influence[:-1]), squares(influence.T)

    lagged, total = fit.influence.total(statistic)
    scores = lagged / np.where(total > 0, total, np.inf)
    if not is_autocorrelated(residuals, scores.max(), rows.size):
        return None
    if is_sorted(*rows.total(lambda block: steps(block.y))):
        return None
    return SerialSigns(residuals, float(scores.max()), int(scores.argmax()))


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
        return tuple(GroupSums.of(block.levels[:, j], influence, n) for j, n in sizes.items())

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
