"""The second pass: the scores' outer products, and what the rows' leverage tells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .centring import Centring
from .corrections import leverage_factor
from .group_sums import GroupSums
from .least_squares import Solution
from .linalg import gram_of, squares
from .rows import Array, Block, root_scaled, scaled
from .sample import Sample

# Below this leverage a Bell-McCaffrey interval has at least 9 degrees of freedom, so it
# cannot be a quarter wider than the plain one.
HARMLESS_LEVERAGE = 0.1
NEAR_LEVERAGE_ONE = 0.99


@dataclass(frozen=True)
class Meat:
    matrix: Array  # the sum of u^2 q q' over rows or clusters, q whitened
    score: Array  # Z'u
    rss: float
    has_leverage: bool  # whether a row or cluster may pass HARMLESS_LEVERAGE
    isolated: Array  # the whitened rows whose leverage is near one
    heavy_clusters: Array  # the clusters whose leverage may be


def whiten(block: Block, centring: Centring, solution: Solution) -> tuple[Array, Array]:
    """Each row's whitened covariates and residual, neither weighted."""
    rows = centring.rows(block)
    return rows[:, :-1] @ solution.whitener, rows @ np.append(-solution.gamma, 1.0)


def real_meat(sample: Sample, solution: Solution, power: float = 0.0) -> Meat:
    """The meat of the real rows, with each residual divided by (1 - leverage)^power."""
    # Whitening row by row doubles the work; a well-conditioned sum can be whitened afterwards.
    whiten_rows = bool(power) or sample.gram is None or solution.condition == np.inf
    clusters, whitener = sample.rows.n_clusters, solution.whitener
    to_residual = np.append(-solution.gamma, 1.0)
    bound = None if whiten_rows else _leverage_bound(whitener)

    def statistic(block: Block) -> tuple[Any, ...]:
        rows = sample.centring.rows(block)
        residual = rows @ to_residual
        weighted = scaled(residual, block.mass)
        score = (weighted @ rows)[:-1]
        if bound is None:
            features = rows[:, :-1] @ whitener
            leverage = scaled(squares(features), block.weights)
        else:
            features = rows
            leverage = _bounded_leverage(rows, block.weights, bound, whitener)
        near_one = np.flatnonzero(leverage > NEAR_LEVERAGE_ONE)
        isolated = []
        if len(near_one):
            isolated = [root_scaled(rows[:, :-1], block.weights)[near_one] @ whitener]
        if block.cluster is not None:
            sums = np.column_stack([scaled(features, weighted), scaled(leverage, block.counts)])
            outer: Any = GroupSums.of(block.cluster, sums, clusters)
        else:
            factor = root_scaled(scaled(residual, block.weights), block.counts)
            features *= (factor * leverage_factor(leverage, power) if power else factor)[:, None]
            outer = gram_of(features)
        return outer, score, weighted @ residual, int(leverage.max() > HARMLESS_LEVERAGE), isolated

    matrix, score, rss, high, isolated = sample.rows.total(statistic)
    heavy_clusters = np.empty(0, int)
    if clusters:
        sums = matrix.dense()
        heavy_clusters = np.flatnonzero(sums[:, -1] > NEAR_LEVERAGE_ONE)
        matrix, high = sums[:, :-1].T @ sums[:, :-1], sums[:, -1].max() > HARMLESS_LEVERAGE
    if not whiten_rows:
        matrix = whitener.T @ matrix[:-1, :-1] @ whitener
    isolated = np.vstack(isolated) if isolated else np.empty((0, len(matrix)))
    return Meat(matrix, score, float(rss), bool(high), isolated, heavy_clusters)


def _leverage_bound(whitener: Array) -> Array:
    """Weights b with z'(bread)z <= sum(b z^2) for every z, by diagonal dominance."""
    bread = whitener @ whitener.T
    scale = np.sqrt(bread.diagonal())
    return np.append(scale * (np.abs(bread) @ (1 / scale)), 0.0)


def _bounded_leverage(rows: Array, weights: Array | None, bound: Array, whitener: Array) -> Array:
    """A cheap upper bound on each row's leverage, made exact where it is not harmless."""
    leverage = scaled(np.square(rows) @ bound, weights)
    doubtful = np.flatnonzero(leverage > HARMLESS_LEVERAGE)
    if len(doubtful):
        exact = squares(rows[doubtful, :-1] @ whitener)
        leverage[doubtful] = exact if weights is None else exact * weights[doubtful]
    return leverage
