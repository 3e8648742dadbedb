"""An opt-in likelihood for y: normal errors with a constant or log-linear variance.

    y ~ Normal(z'beta, exp(2 z'g) / w)

For a constant variance, g has only its intercept (Harvey 1976).
"""

import numpy as np

from ..corrections import LEVERAGE_ONE, leverage_factor
from ..linalg import Array
from ..sandwich import Sandwich
from .residuals import RowInfluence

_SELF_FITTED = 0.5  # leverage


def constant_log_sd(rng: np.random.Generator, size: int, rss: float, freedom: float) -> Array:
    """Draws (size x 1) under the prior 1 / sd."""
    return np.log(rss / rng.chisquare(freedom, (size, 1))) / 2


def loglinear_log_sd(
    rng: np.random.Generator, size: int, X: Array, residual: Array, leverage: Array
) -> Array:
    """Draws (size, n) of a log sd that is linear in X (n, covariates), by Laplace's approximation.

    The intercept is flat and the slopes of the standardised columns are standard normal. A row
    counts as 1 - leverage observations, as in restricted maximum likelihood.
    """
    centred = X - X.mean(axis=0)
    # A row that fits itself says little of its noise, so the prior must hold it. Standardised,
    # the dummy of a one-row level is sqrt(n), and its sd would range over exp(sqrt(n)).
    unseen = np.abs(centred[leverage > _SELF_FITTED]).max(axis=0, initial=0.0)
    spread = np.maximum(X.std(axis=0), unseen)
    design = np.column_stack([np.ones(len(X)), centred[:, spread > 0] / spread[spread > 0]])
    prior = np.append(0.0, np.ones(design.shape[1] - 1))
    freedom, squared = np.maximum(1 - leverage, 0.0), residual**2

    def loss(point: Array) -> float:
        log_sd = design @ point
        with np.errstate(over="ignore", invalid="ignore"):
            return freedom @ log_sd + squared @ np.exp(-2 * log_sd) / 2 + prior @ point**2 / 2

    point = np.log(squared.sum() / freedom.sum()) / 2 * (1 - prior)
    for _ in range(100):  # Newton's method, damped; the loss is convex
        ratio = squared * np.exp(-2 * design @ point)
        gradient = (freedom - ratio) @ design + prior * point
        curvature = 2 * (design.T * ratio) @ design + np.diag(prior)
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-10:
            break
        while not loss(point - step) <= loss(point):
            step /= 2
        point = point - step
    normals = rng.standard_normal((len(point), size))
    return (point + np.linalg.solve(np.linalg.cholesky(curvature).T, normals).T) @ design.T


def held_out_moments(fit: Sandwich, rows: RowInfluence, contrasts: Array) -> tuple[Array, Array]:
    """Each row's error, and its mean's variance, under the fit to all other rows.

    The error is exact. The variance drops the row's own score and keeps the others' residuals.
    """
    leverage = np.minimum(rows.leverage, LEVERAGE_ONE)
    own = leverage * rows.residual
    own = own * leverage_factor(leverage, fit.correction.leverage_power)
    variance = np.maximum(fit.posterior.moments(contrasts)[1] ** 2 - fit.meat_scale * own**2, 0)
    return rows.residual / (1 - leverage), variance / (1 - leverage) ** 2
