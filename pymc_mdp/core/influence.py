"""What single rows do to a fit, and what their leverage leaves of the residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .corrections import LEVERAGE_ONE, leverage_factor
from .linalg import squares
from .meat import whiten
from .rows import Array, Block, scaled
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
