"""The second pass: the meat, sum psi psi' over the units, and what the rows' leverage tells.

The plain route whitens each row. That doubles the work, so on a well-conditioned design the fused
route sums the centred rows' products and whitens the total, with only a bound on each leverage.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .data.rows import Block, Rows
from .influence import Influence
from .linalg import Array, root_scaled, scaled, squares
from .solve.scores import Scores
from .units.dependence import Dependence

NEGLIGIBLE_LEVERAGE = 0.01  # up to which the paper's Gaussian stands
HARMLESS_LEVERAGE = 0.1  # up to which no unit is looked at for hiding its noise
NEAR_LEVERAGE_ONE = 0.99
_HEAD_ROWS, _HEAD_SHARE = 2**13, 1 / 64


@dataclass(frozen=True)
class Meat:
    outers: list[Array]  # (r, r), whitened: one for each term of the dependence
    score: Array  # (K,): Z'u
    rss: float
    autocorrelation: float  # of the residuals at lag 1, in the order given; 0 with counts
    first_errors: Array  # the first rows' weighted residuals; none with counts, or not in memory
    leverage: float  # a bound on that of every row or cluster
    isolated: Array  # (rows, r): the whitened rows whose leverage is near one
    cluster_leverage: list[Array]  # for each of the dependence's ways, a bound on each unit's

    @property
    def has_leverage(self) -> bool:
        return self.leverage > HARMLESS_LEVERAGE


@dataclass(frozen=True)
class PlainRoute:
    influence: Influence

    def rows(self, scores: Scores) -> tuple[Array, Array]:
        """The influences (n, r) and the leverages (n,)."""
        rows = self.influence.whiten(scores)
        return rows.influence, rows.leverage

    def whitened(self, outer: Array) -> Array:
        return outer


class FusedRoute:
    def __init__(self, bread_root: Array, exact_from: float) -> None:
        """A bound on a row's leverage that is over `exact_from` is made exact."""
        self._root, self._exact_from = bread_root, exact_from
        # By diagonal dominance, z'(bread)z <= sum(bound z^2) for every z.
        bread = bread_root @ bread_root.T
        scale = np.sqrt(bread.diagonal())
        self._bound = np.append(scale * (np.abs(bread) @ (1 / scale)), 0.0)

    def rows(self, scores: Scores) -> tuple[Array, Array]:
        """The scores and an idle column (n, K + 1), in place, and bounds on the leverages (n,)."""
        bounds = scaled(np.dot(np.square(scores.rows), self._bound), scores.block.weights)
        self._tighten(bounds, scores)
        is_spent = bounds.max() <= NEAR_LEVERAGE_ONE  # else the rows are read once more
        out = scores.rows if is_spent else None
        return np.multiply(scores.rows, scores.weighted_residual[:, None], out=out), bounds

    def whitened(self, outer: Array) -> Array:
        return self._root.T @ outer[:-1, :-1] @ self._root

    def _tighten(self, bounds: Array, scores: Scores) -> None:
        doubtful = np.flatnonzero(bounds > self._exact_from)
        leverage = squares(scores.rows[doubtful, :-1] @ self._root)
        weights = scores.block.weights
        bounds[doubtful] = leverage if weights is None else leverage * weights[doubtful]


class _BlockSums(NamedTuple):
    outers: tuple[Any, ...]  # as each partition sums them
    score: Array  # (K,)
    rss: float
    lagged: float
    first_errors: list[Array]
    isolated: list[Array]


def _head_size(rows: Rows) -> int:
    """How many of the first rows are searched for dependence: enough to show what matters."""
    return max(_HEAD_ROWS, int(_HEAD_SHARE * rows.size)) if rows.in_memory else 0


def real_meat(influence: Influence, dependence: Dependence) -> Meat:
    """The meat of the real rows, with no correction."""
    problem, solution = influence.problem, influence.solution
    size, most_clusters = len(problem.names), max((w.n_units for w in dependence.ways), default=0)
    has_leverage = size > NEGLIGIBLE_LEVERAGE * problem.rows.n  # then no bound will do
    if problem.gram is None or solution.condition == np.inf or has_leverage:
        return meat_by(PlainRoute(influence), influence, dependence)
    exact_from = HARMLESS_LEVERAGE
    if size <= NEGLIGIBLE_LEVERAGE * dependence.n_units:
        exact_from = NEGLIGIBLE_LEVERAGE
    elif 0 < most_clusters <= size and not problem.absorbed:
        exact_from = np.inf  # most clusters' own leverage is looked at anyway
    return meat_by(FusedRoute(solution.bread_root, exact_from), influence, dependence)


def meat_by(route: PlainRoute | FusedRoute, influence: Influence, dependence: Dependence) -> Meat:
    partitions = [partition for _, partition in dependence.terms]
    bread_root = influence.solution.bread_root
    has_ways = bool(dependence.ways)  # whose own leverage then shows what is isolated
    head = _head_size(influence.problem.rows)

    def statistic(block: Block) -> _BlockSums:
        scores, isolated = influence.scores(block), []
        score = np.dot(scaled(scores.weighted_residual, block.counts), scores.rows)[:-1]
        influences, leverage = route.rows(scores)
        if not has_ways and (near_one := leverage > NEAR_LEVERAGE_ONE).any():
            rows = root_scaled(scores.rows[:, :-1], scores.block.weights)
            isolated = [rows[near_one] @ bread_root]
        if has_ways:  # sums by cluster take the rows in C's order
            influences = np.ascontiguousarray(influences)
        outers = tuple(
            partition.outer_sums(block, influences, leverage) for partition in partitions
        )
        errors = root_scaled(scores.residual, block.weights)
        rss = float(np.dot(scaled(errors, block.counts), errors))
        if block.counts is not None:  # which leave no order
            return _BlockSums(outers, score, rss, 0.0, [], isolated)
        lagged = float(errors[1:] @ errors[:-1])
        first = [errors[: head - block.start]] if block.start < head else []
        return _BlockSums(outers, score, rss, lagged, first, isolated)

    sums = influence.problem.rows.total(statistic)
    totals = [
        partition.outer_total(outer)
        for partition, outer in zip(partitions, sums.outers, strict=True)
    ]
    return Meat(
        outers=[route.whitened(total.outer) for total in totals],
        score=sums.score,
        rss=sums.rss,
        autocorrelation=sums.lagged / (sums.rss or 1.0),
        first_errors=np.concatenate([np.empty(0), *sums.first_errors]),
        leverage=float(max(total.leverage.max() for total in totals)),
        isolated=np.vstack([np.empty((0, bread_root.shape[1])), *sums.isolated]),
        cluster_leverage=[total.leverage for total in totals[: len(dependence.ways)]],
    )
