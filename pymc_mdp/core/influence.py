"""What single rows do to a fit, and whether the noise's size depends on the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .corrections import LEVERAGE_ONE, leverage_factor
from .linalg import squares
from .meat import whiten
from .rows import Array, Block, root_scaled, scaled
from .sandwich import Sandwich


@dataclass(frozen=True)
class RowInfluence:
    """Arrays with one entry for each row."""

    residual: Array
    leverage: Array
    influence: Array  # the largest change in a coefficient, in sds, if the row is left out
    coefficient: Array  # which one that is


def row_influence(fit: Sandwich) -> RowInfluence:
    sd = fit.posterior.sd()
    per_sd = fit.sample.centring.uncentre(fit.solution.whitener).T / np.where(sd > 0, sd, np.inf)

    def statistic(block: Block) -> tuple[list[Any], ...]:
        rows, residual = whiten(block, fit.sample.centring, fit.solution)
        leverage = scaled(squares(rows), block.weights)
        reach = np.abs(rows @ per_sd)
        change = scaled(np.abs(residual), block.weights) * leverage_factor(leverage, 1.0)
        change = np.where(leverage < LEVERAGE_ONE, change * reach.max(axis=1), np.inf)
        return [residual], [leverage], [change], [reach.argmax(axis=1)]

    return RowInfluence(*map(np.concatenate, fit.sample.rows.total(statistic)))


def residual_freedom(fit: Sandwich, rows: RowInfluence) -> float:
    """The observations less the trace of the hat matrix."""
    return float(fit.sample.rows.n - scaled(rows.leverage, fit.sample.rows.whole().counts).sum())


def classical_sd(fit: Sandwich, rows: RowInfluence) -> Array:
    """The estimator's sd if the errors were independent, with variance 1 / weight."""
    freedom = residual_freedom(fit, rows)
    variance = fit.meat.rss / freedom if freedom > 0.5 else np.nan
    whitener = fit.solution.whitener
    response = fit.sample.centring.uncentre(whitener) @ (fit.sample.root[:, :-1] @ whitener).T
    return np.sqrt(variance * squares(response))


def variance_test(regressors: Array, residual: Array, block: Block) -> tuple[float, int, float]:
    """Koenker's studentised Breusch-Pagan test: the statistic, its dof and its p-value."""
    n = len(block) if block.counts is None else block.counts.sum()
    columns = np.column_stack([regressors, scaled(residual**2, block.weights)])
    columns = root_scaled(columns - np.average(columns, axis=0, weights=block.counts), block.counts)
    lengths = np.sqrt(squares(columns.T))
    if not (lengths[-1] and lengths[:-1].any()):
        return np.nan, 0, np.nan
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    solution, _, rank, _ = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=1e-10)
    if rank >= len(block) - 1:
        return np.nan, int(rank), np.nan
    statistic = float(n * np.sum((columns[:, :-1] @ solution) ** 2))
    return statistic, int(rank), float(special.chdtrc(rank, statistic))
