"""A likelihood for y around a fit's mean, drawn so that importance sampling leaves a row out.

    y ~ Normal(eta, exp(2 z'g) / w),  or binomial or Poisson;        eta ~ Normal(m, v)

For a constant variance, g has only its intercept (Harvey 1976). m is the fit's linear predictor,
and v its variance were this model true. Without row i they become m_i and v_i. Call the densities
of a drawn quantity t, with the row and without it, p(t) and q(t). ArviZ weights the draws by one
over the likelihood, so the row's log likelihood in a draw is

    log q(y) + log p(t) - log q(t),

which turns p into q, and scores y by q(y). With t = eta this is, by Bayes' rule, the usual density
of y given eta. For an influential row those weights would be too uneven, so t is its simulated
outcome, in which p and q differ far less: that is the density of y with eta integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from ..corrections import LEVERAGE_ONE
from ..linalg import Array, covariance_root, scaled, squares
from ..sandwich import Sandwich
from .family_likelihood import FamilyLikelihood

_SELF_FITTED = 0.5  # leverage
# Within this shift in sds and this growth of the variance, weights on eta keep half of the draws.
_LARGEST_SHIFT, _LARGEST_GROWTH = 0.7, 1.2
_BLUR = 10  # in variances of eta
_NODES, _NODE_WEIGHTS = hermegauss(7)


class Normal(NamedTuple):
    """Of each row's linear predictor. The arrays are (n,) or (draws, n)."""

    mean: Array
    variance: Array

    def log_density(self, values: Array) -> Array:
        return -(np.log(2 * np.pi * self.variance) + (values - self.mean) ** 2 / self.variance) / 2

    def rows(self, chosen: Array) -> "Normal":
        return Normal(self.mean[..., chosen], self.variance[..., chosen])


class Replicates(NamedTuple):
    """Arrays are (draws, n), but for `sigma`."""

    y: Array
    log_likelihood: Array
    mu: Array
    sigma: Array  # (draws,): the root of the rows' mean variance around mu


class Predictor:
    """The linear predictor in each row, with that row and without it."""

    def __init__(self, fit: Sandwich, design: Array, eta: Array, noise: Array) -> None:
        """`design` is (n, K), and `noise` (n,) the variance of each row's weighted residual."""
        rows, whitened = fit.influence.whole(), fit.influence.whitened(design)
        loads, leverage = rows.loads, np.minimum(rows.leverage, LEVERAGE_ONE)
        prior = np.eye(loads.shape[1]) - loads.T @ loads  # the imaginary rows' part of the bread
        self.root = whitened @ covariance_root(
            scaled(loads, noise).T @ loads + noise.mean() * prior
        )
        # A row of zeros without an intercept has a known mean, which any tiny variance describes.
        variance = np.maximum(squares(self.root), 1e-300)
        pull = np.einsum("nr,nr->n", whitened, loads)
        from_others = np.maximum(variance - noise * pull**2, variance * (1 - LEVERAGE_ONE))
        self.fitted = Normal(eta, variance)
        self.held_out = Normal(
            eta - pull * rows.errors / (1 - leverage), from_others / (1 - leverage) ** 2
        )
        growth = self.held_out.variance / variance
        self.is_influential = (
            (np.abs(self.held_out.mean - eta) > _LARGEST_SHIFT * np.sqrt(variance))
            | (growth > _LARGEST_GROWTH)
            | (growth < 1 / _LARGEST_GROWTH)
        )

    def draw(self, rng: np.random.Generator, scales: Array) -> tuple[Array, Normal, Normal]:
        """Also p and q. eta is (draws, n), and each draw's sds are times `scales` (draws, 1)."""
        normals = rng.standard_normal((len(scales), self.root.shape[1]))
        fitted, held_out = (
            Normal(side.mean, scales**2 * side.variance) for side in (self.fitted, self.held_out)
        )
        return fitted.mean + (scales * normals) @ self.root.T, fitted, held_out


@dataclass(frozen=True)
class Noise:
    """The log sd of a row of weight one."""

    typical: Array  # (n,)
    draw: Callable[[np.random.Generator, int], Array]  # (draws, n), or (draws, 1)


def constant_noise(residual: Array, leverage: Array) -> Noise:
    """Under the prior 1 / sd."""
    rss, freedom = residual @ residual, np.sum(1 - leverage)
    return Noise(
        np.full(len(residual), np.log(rss / freedom) / 2),
        lambda rng, size: np.log(rss / rng.chisquare(freedom, (size, 1))) / 2,
    )


def loglinear_noise(X: Array, residual: Array, leverage: Array) -> Noise:
    """Linear in X (n, covariates), by Laplace's approximation.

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
    root, mode = np.linalg.solve(np.linalg.cholesky(curvature), design.T), design @ point
    return Noise(mode, lambda rng, size: mode + rng.standard_normal((size, len(root))) @ root)


def normal_replicates(
    predictor: Predictor,
    y: Array,
    weights: Array,
    noise: Noise,
    rng: np.random.Generator,
    size: int,
) -> Replicates:
    log_sd = noise.draw(rng, size)
    variance = np.exp(2 * log_sd) / weights
    scales = np.exp(np.mean(log_sd - noise.typical, axis=1, keepdims=True))
    eta, p, q = predictor.draw(rng, scales)
    simulated = eta + np.sqrt(variance) * rng.standard_normal(eta.shape)

    # The drawn quantity is eta, plus the noise in an influential row.
    drawn = np.where(predictor.is_influential, simulated, eta)
    added = np.where(predictor.is_influential, variance, 0.0)
    with_row, without = (Normal(side.mean, side.variance + added) for side in (p, q))
    score = Normal(q.mean, q.variance + variance).log_density(y)
    log_likelihood = score + with_row.log_density(drawn) - without.log_density(drawn)
    return Replicates(simulated, log_likelihood, eta, np.sqrt(variance.mean(axis=1)))


def family_replicates(
    predictor: Predictor,
    likelihood: FamilyLikelihood,
    score: Array,
    rng: np.random.Generator,
    size: int,
) -> Replicates:
    """`score` (n,) is log q(y), which is the same in every draw."""
    eta, p, q = predictor.draw(rng, np.ones((size, 1)))
    simulated, rows = likelihood.simulate(eta, rng), predictor.is_influential
    log_ratio = p.log_density(eta) - q.log_density(eta)
    trials = likelihood.trials[rows]
    again = replace(likelihood, events=np.round(simulated[:, rows] * trials), trials=trials)
    # ArviZ cannot smooth weights that tie, so there t has a noisy reading of eta beside the count.
    blur = _BLUR * p.variance[:, rows]
    reading = eta[:, rows] + np.sqrt(blur) * rng.standard_normal(blur.shape)
    with_row, without = (_joint_density(again, side.rows(rows), reading, blur) for side in (p, q))
    log_ratio[:, rows] = with_row - without
    mu = likelihood.family.mean(eta)
    sigma = np.sqrt(np.mean(likelihood.family.variance(mu) / likelihood.trials, axis=1))
    return Replicates(simulated, score + log_ratio, mu, sigma)


def _joint_density(likelihood: FamilyLikelihood, eta: Normal, reading: Array, blur: Array) -> Array:
    """The log density of the events, and of a reading of eta whose error has variance `blur`."""
    gain = eta.variance / (eta.variance + blur)
    given = Normal(eta.mean + gain * (reading - eta.mean), gain * blur)
    marginal = Normal(eta.mean, eta.variance + blur)
    return marginal.log_density(reading) + integrated_density(likelihood, given)


def integrated_density(likelihood: FamilyLikelihood, eta: Normal) -> Array:
    """The log probability of the events, by Gauss-Hermite quadrature around the integrand's top."""
    trials, top = likelihood.trials, eta.mean + 0 * likelihood.events
    for _ in range(100):  # Newton's method, in steps short enough not to overshoot
        terms = likelihood.family.terms(top, likelihood.events / trials)
        curvature = trials * terms.weight + 1 / eta.variance
        step = (trials * terms.residual - (top - eta.mean) / eta.variance) / curvature
        top = top + step.clip(-1, 1)
        if (step**2 * curvature < 1e-4).all():
            break
    sd = curvature**-0.5
    values = [
        likelihood.log_density(top + sd * node) + eta.log_density(top + sd * node) + node**2 / 2
        for node in _NODES
    ]
    return np.log(sd) + special.logsumexp(np.stack(values, axis=-1), axis=-1, b=_NODE_WEIGHTS)
