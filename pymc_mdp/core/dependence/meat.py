"""The second pass: the scores' outer products, and what the rows' leverage tells."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..corrections import leverage_factor
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, add
from ..linalg import Array, root_scaled, scaled, squares
from ..solve.least_squares import Solution
from ..solve.scores import Scores

# Below this leverage a Bell-McCaffrey interval has at least 9 degrees of freedom, so it
# cannot be a quarter wider than the plain one.
HARMLESS_LEVERAGE = 0.1
NEAR_LEVERAGE_ONE = 0.99

_WORK_FOR_SINGLE_PRECISION = 1e7  # rows x columns^2


@dataclass(frozen=True)
class Meat:
    matrix: Array  # the sum of u^2 q q' over rows or clusters, q whitened
    terms: list[Array]  # that of each partition; with several, `matrix` is their signed sum
    score: Array  # Z'u
    rss: float
    has_leverage: bool  # whether a row or cluster may pass HARMLESS_LEVERAGE
    isolated: Array  # the whitened rows whose leverage is near one
    cluster_leverage: list[Array]  # for each clustering, a bound on that of each cluster


class _BlockSums(NamedTuple):
    outer: tuple[Any, ...]  # as each partition sums it
    score: Array
    rss: float
    isolated: list[Array]


def real_meat(problem: LeastSquaresProblem, solution: Solution, power: float = 0.0) -> Meat:
    """The meat of the real rows, with each residual divided by (1 - leverage)^power."""
    clustering, bread_root = problem.clustering, solution.bread_root
    # Whitening row by row doubles the work; a well-conditioned sum can be whitened afterwards.
    whiten_rows = bool(power) or problem.gram is None or solution.condition == np.inf
    bound = None if whiten_rows else _leverage_bound(bread_root)
    # With a coefficient for each cluster, most clusters' own leverage is looked at anyway.
    most_clusters = max(problem.rows.groups.clusters, default=0)
    is_loose = 0 < most_clusters <= len(bread_root) and not problem.absorbed
    of_effects = problem.effect_leverage() if power else lambda block: 0.0
    partitions = [term.partition for term in clustering.terms]

    def statistic(block: Block) -> _BlockSums:
        scores = Scores.of(block, problem.centring, solution.centred_beta)
        if bound is None:
            features = scores.projected(bread_root)
            leverage = scores.leverage(features)
        else:
            features = scores.rows
            leverage = scaled(np.square(features) @ bound, scores.working_weights)
            if not is_loose:
                _tighten(leverage, scores, bread_root)
        factors = scores.weighted_residual
        counted = scaled(factors, block.counts)
        score = np.dot(counted, scores.rows)[:-1]
        isolated = [] if is_loose else _isolated_rows(scores, leverage, bread_root)
        if power:
            factors = factors * leverage_factor(leverage + of_effects(block), power)
        outer = tuple(own.outer_sums(block, features, factors, leverage) for own in partitions)
        return _BlockSums(outer, score, float(counted @ scores.residual), isolated)

    sums = problem.rows.total(statistic)
    units = [own.outer_total(outer) for own, outer in zip(partitions, sums.outer, strict=True)]
    terms = [
        own.outer if whiten_rows else bread_root.T @ own.outer[:-1, :-1] @ bread_root
        for own in units
    ]
    return Meat(
        matrix=reduce(add, (t.sign * own for t, own in zip(clustering.terms, terms, strict=True))),
        terms=terms,
        score=sums.score,
        rss=sums.rss,
        has_leverage=max(own.largest_leverage for own in units) > HARMLESS_LEVERAGE,
        isolated=np.vstack([np.empty((0, bread_root.shape[1])), *sums.isolated]),
        cluster_leverage=[own.cluster_leverage for own in units[: len(clustering.ways)]],
    )


def _isolated_rows(scores: Scores, leverage: Array, bread_root: Array) -> list[Array]:
    near_one = np.flatnonzero(leverage > NEAR_LEVERAGE_ONE)
    if not len(near_one):
        return []
    return [root_scaled(scores.rows[:, :-1], scores.working_weights)[near_one] @ bread_root]


def _leverage_bound(bread_root: Array) -> Array:
    """Weights b with z'(bread)z <= sum(b z^2) for every z, by diagonal dominance."""
    bread = bread_root @ bread_root.T
    scale = np.sqrt(bread.diagonal())
    return np.append(scale * (np.abs(bread) @ (1 / scale)), 0.0)


def _tighten(bounds: Array, scores: Scores, bread_root: Array) -> None:
    """Make the bounds on the rows' leverage exact where they are not harmless."""
    doubtful, weights = np.flatnonzero(bounds > HARMLESS_LEVERAGE), scores.working_weights

    def leverage(chosen: Array, dtype: type) -> Array:
        unit = np.sqrt(squares(bread_root))  # keeps every product within float32's range
        rows = scores.rows if len(chosen) == len(bounds) else scores.rows[chosen]
        rows = root_scaled(rows[:, :-1], None if weights is None else weights[chosen])
        rows = np.multiply(rows, unit, out=np.empty_like(rows, dtype), casting="same_kind")
        return squares(rows @ (bread_root / unit[:, None]).astype(dtype))

    if len(doubtful) * bread_root.size > _WORK_FOR_SINGLE_PRECISION:
        # Twice as fast; and the design is well conditioned, so the error is far below the margin.
        bounds[doubtful] = 1.02 * leverage(doubtful, np.float32)
        doubtful = doubtful[bounds[doubtful] > HARMLESS_LEVERAGE]
    if len(doubtful):
        bounds[doubtful] = leverage(doubtful, np.float64)
