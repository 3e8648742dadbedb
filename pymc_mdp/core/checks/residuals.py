"""What the residuals show: each row's influence, the classical sd, and unequal variance.

Leaving out a row moves the coefficients by psi / (1 - h), and a cluster by its CR3 score. The test
of constant variance is n R^2 of the squared residuals on some regressors (Koenker 1981).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..corrections import LEVERAGE_ONE, leverage_factor
from ..data.effect_leverage import OutOfReach, reachable_basis
from ..data.problem import set_up_problem
from ..data.rows import ArrayRows, Block
from ..linalg import Array, scaled, squares
from ..robust_errors import unit_scores
from ..sandwich import Sandwich
from ..units.partitions import Partition

INFLUENTIAL_SDS = 0.5


@dataclass(frozen=True)
class RowInfluence:
    """Arrays with one entry for each row."""

    residual: Array
    leverage: Array
    influence: Array  # the largest change in a coefficient, in sds, if the row is left out
    coefficient: Array  # which one that is
    effect_leverage: Array  # the absorbed effects' part of the leverage
    is_exact: bool  # False if that counts only the largest effect


class ClusterInfluence(NamedTuple):
    """Arrays with one entry for each cluster."""

    size: Array
    influence: Array  # the largest change in a coefficient, in sds, if the cluster is left out
    coefficient: Array  # which one that is


def _per_sd(fit: Sandwich) -> Array:
    """(r, K): from a whitened influence to the change in each coefficient, in its sds."""
    sd = fit.posterior.sd()
    return fit.influence.whitened().T / np.where(sd > 0, sd, np.inf)


def row_influence(fit: Sandwich) -> RowInfluence:
    absorbed, per_sd = fit.problem.absorbed, _per_sd(fit)
    basis, is_exact = reachable_basis(absorbed) if absorbed else (None, True)
    residual, leverage, influence, by_effects = np.zeros((4, fit.problem.rows.size))
    coefficient = np.empty(len(residual), np.intp)

    def statistic(block: Block) -> None:
        scores, span = fit.influence.scores(block), block.span
        rows = fit.influence.whiten(scores)
        loads, direct = np.abs(rows.loads @ per_sd), rows.leverage
        if basis:
            by_effects[span] = basis.leverage(block)
        residual[span], leverage[span] = scores.residual, direct + by_effects[span]
        coefficient[span] = loads.argmax(axis=1)
        largest = loads.max(axis=1) * np.abs(rows.errors) * leverage_factor(leverage[span], 1.0)
        # A coefficient needs the row, and not only an absorbed effect.
        is_needed = (leverage[span] >= LEVERAGE_ONE) & (direct > 1 - LEVERAGE_ONE)
        influence[span] = np.where(is_needed, np.inf, largest)

    fit.problem.rows.total(statistic)
    return RowInfluence(residual, leverage, influence, coefficient, by_effects, is_exact)


def cluster_influence(fit: Sandwich, clusters: Partition) -> ClusterInfluence:
    """To first order only, where the absorbed effects' leverage is out of reach."""
    try:
        units = unit_scores(clusters, fit.influence, 1.0)
    except OutOfReach:
        units = unit_scores(clusters, fit.influence, 0.0)
    changes = np.abs(units.scores @ _per_sd(fit))
    size = np.bincount(units.codes, fit.problem.rows.whole().counts).astype(int)
    return ClusterInfluence(size, changes.max(axis=1), changes.argmax(axis=1))


def residual_freedom(fit: Sandwich, rows: RowInfluence) -> float:
    """The observations less the trace of the hat matrix."""
    leverage = scaled(rows.leverage - rows.effect_leverage, fit.problem.rows.whole().counts)
    return float(fit.problem.rows.n - fit.problem.absorbed_rank - leverage.sum())


def classical_sd(fit: Sandwich, rows: RowInfluence, variance: float | None = None) -> Array:
    """The estimator's sd if the errors were independent, with `variance` over their weight.

    None takes it from the residuals.
    """
    if variance is None:
        freedom = residual_freedom(fit, rows)
        variance = fit.meat.rss / freedom if freedom > 0.5 else np.nan
    bread_root = fit.solution.bread_root
    response = fit.problem.centring.uncentre(bread_root) @ (fit.problem.root[:, :-1] @ bread_root).T
    return np.sqrt(variance * squares(response))


def variance_test(regressors: Array, residual: Array, block: Block) -> tuple[float, int, float]:
    """Koenker's studentised Breusch-Pagan test: the statistic, its dof and its p-value."""
    squared = scaled((residual / (np.abs(residual).max() or 1.0)) ** 2, block.weights)
    rows = ArrayRows(Block(regressors, squared, counts=block.counts))
    # The root without the intercept stands for the centred columns.
    columns = set_up_problem(rows, [""] * (rows.width + 1), True).root[1:, 1:]
    lengths = np.sqrt(squares(columns.T))
    if not (lengths[-1] and lengths[:-1].any()):
        return np.nan, 0, np.nan
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    solution, _, rank, _ = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=1e-10)
    if rank >= len(block) - 1:
        return np.nan, int(rank), np.nan
    statistic = float(block.n * np.sum((columns[:, :-1] @ solution) ** 2))
    return statistic, int(rank), float(special.chdtrc(rank, statistic))
