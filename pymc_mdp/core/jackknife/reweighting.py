"""The infinitesimal jackknife of posterior means, with each unit's weight halved in turn."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..linalg import Array

LARGEST_RELIABLE_K = 0.7

_FEWEST_DRAWS = 100
_CLEARLY_FAILING_K = 0.9
_EVEN_WEIGHTS = 3  # the largest over the mean: up to this there is no tail to speak of


@dataclass(frozen=True)
class WeightChecks:
    """For each unit's importance weights."""

    pareto_k: Array
    ess: Array  # Kish's

    @property
    def have_failed(self) -> Array:
        """A cluster with an effect of its own has k = 1/2, which is estimated to about 0.1.

        Among many, some pass 0.7 by chance; so just above that, few draws must carry the weight.
        """
        is_doubtful = (self.pareto_k > LARGEST_RELIABLE_K) & (self.ess < _FEWEST_DRAWS)
        return is_doubtful | (self.pareto_k > _CLEARLY_FAILING_K)


def effective_draws(weights: Array) -> Array:
    return weights.sum(axis=0) ** 2 / np.einsum("su,su->u", weights, weights)


def tail_length(n_draws: int) -> int:
    return int(np.ceil(min(n_draws / 5, 3 * np.sqrt(n_draws))))


def pareto_k(weights: Array) -> Array:
    """For each column of draws x units; NaN if the weights are nearly even, or too few."""
    k = np.full(weights.shape[1], np.nan)
    has_tail = weights.max(axis=0) > _EVEN_WEIGHTS * weights.mean(axis=0)
    if len(weights) < _FEWEST_DRAWS or not has_tail.any():
        return k
    cut = len(weights) - tail_length(len(weights)) - 1
    largest = np.sort(np.partition(weights.T[has_tail], cut, axis=1)[:, cut:], axis=1)
    k[has_tail] = _generalised_pareto_shape(largest[:, 1:] - largest[:, :1])
    return k


def _generalised_pareto_shape(excesses: Array) -> Array:
    """Zhang and Stephens's estimate for each sorted row, with PSIS's weak prior at one half.

    Ties, as under a discrete posterior, can leave no tail to fit; that gives NaN, unless a few
    draws have all the weight.
    """
    n = excesses.shape[1]
    size = 30 + int(np.sqrt(n))
    quartile, largest = excesses[:, [int(n / 4 + 0.5) - 1]], excesses[:, -1:]
    with np.errstate(all="ignore"):
        steps = 1 - np.sqrt(size / (np.arange(size) + 0.5))
        grid = 1 / largest + steps / (3 * quartile)
        shapes = np.column_stack([np.log1p(-b[:, None] * excesses).mean(axis=1) for b in grid.T])
        profile = n * (np.log(-grid / shapes) - shapes - 1)
        mass = np.exp(profile - profile.max(axis=1, keepdims=True))
        best = (grid * mass).sum(axis=1) / mass.sum(axis=1)
        shape = np.log1p(-best[:, None] * excesses).mean(axis=1)
    is_degenerate = np.isnan(shape) & (excesses[:, -n // 4] < 1e-12 * largest[:, 0])
    return np.where(is_degenerate, np.inf, (n * shape + 5) / (n + 10))


BATCHES = 12  # of consecutive draws; with 1, 2, 3, 4 or 6 chains, none spans two

_BLOCK_VALUES = 2**19
_MOST_DOUBLES = 2**24  # a larger table of influences is kept in single precision
_LEAST_LOG_WEIGHT = -300.0  # so that no batch's weights all underflow


@dataclass(frozen=True)
class Jackknife:
    """Everything is in units of each parameter's posterior sd."""

    influence: Array  # units x parameters, centred over the units
    variance: Array  # of the posterior mean, without the part that is Monte Carlo noise
    variance_mcse: Array
    dof: Array
    weights: WeightChecks


class _Batches:
    """Standardised draws, and their weighted means with each batch of draws left out in turn."""

    def __init__(self, draws: Array) -> None:
        count = min(BATCHES, len(draws))
        edges = np.linspace(0, len(draws), count + 1).round().astype(int)
        self.slices = [slice(*pair) for pair in pairwise(edges)]
        self.kept = np.vstack([np.ones(count), 1 - np.eye(count)])  # first, all of them
        self.terms = np.column_stack([np.ones(len(draws)), draws])
        self.plain_means = self.means(np.ones((len(draws), 1)))
        squares = self.kept @ np.array([(draws[batch] ** 2).sum(axis=0) for batch in self.slices])
        self.variances = squares / (self.kept @ np.diff(edges))[:, None]
        self.variances -= self.plain_means[:, 0] ** 2

    def means(self, weights: Array) -> Array:
        """As (1 + batches) x units x parameters."""
        sums = np.array([weights[batch].T @ self.terms[batch] for batch in self.slices])
        sums = np.tensordot(self.kept, sums, 1)
        return sums[..., 1:] / sums[..., :1]


def jackknife(draws: Array, log_likelihoods: Iterable[Array], n_units: int) -> Jackknife:
    """From standardised draws x parameters, and consecutive blocks of draws x units."""
    batches, size = _Batches(draws), draws.shape[1]
    influence = np.empty((n_units, size), float if n_units * size <= _MOST_DOUBLES else np.float32)
    checks, done = np.empty((2, n_units)), 0
    sums, squares = np.zeros((2, len(batches.kept), size))
    step = max(16, _BLOCK_VALUES // max(len(draws), len(batches.kept) * size))
    for block in log_likelihoods:
        for start in range(0, block.shape[1], step):
            weights = halving_weights(block[:, start : start + step])
            changes = 2 * (batches.plain_means - batches.means(weights))
            units = slice(done, done := done + weights.shape[1])
            influence[units] = changes[0]
            checks[:, units] = pareto_k(weights), effective_draws(weights)
            sums += changes.sum(axis=1)
            squares += np.einsum("bup,bup->bp", changes, changes)
    influence -= sums[0] / n_units
    ratios = (squares - sums**2 / n_units) / np.maximum(batches.variances, 1e-12)
    dof = _degrees_of_freedom(influence)
    return Jackknife(influence, *_without_noise(ratios), dof, WeightChecks(*checks))


def halving_weights(log_likelihood: Array) -> Array:
    """Importance weights, up to a factor, of the posterior in which a unit counts half."""
    logs = log_likelihood.min(axis=0) - log_likelihood
    logs /= 2
    return np.exp(np.maximum(logs, _LEAST_LOG_WEIGHT, out=logs), out=logs)


def _without_noise(estimates: Array) -> tuple[Array, Array]:
    """Quenouille's correction and its error, from the whole and the leave-one-batch-out estimates.

    Noise adds to a sum of squares. To first order, the corrected one is the sum of products of the
    influences from two halves of the draws, averaged over every way to halve the batches.
    """
    whole, parts = estimates[0], estimates[1:]
    corrected = whole - (len(parts) - 1) * (parts.mean(axis=0) - whole)
    return corrected.clip(0), np.sqrt((len(parts) - 1) * parts.var(axis=0))


def _degrees_of_freedom(influence: Array) -> Array:
    """Satterthwaite's, from the spread of the squared influences."""
    n_units = len(influence)
    second, fourth = np.zeros((2, influence.shape[1]))
    for block in np.array_split(influence, 1 + influence.size // _BLOCK_VALUES):
        squares = block.astype(float) ** 2
        second += squares.sum(axis=0)
        fourth += (squares**2).sum(axis=0)
    spread = fourth - second**2 / n_units
    dof = np.divide(2 * second**2, spread, out=np.full(len(spread), np.inf), where=spread > 0)
    return np.minimum(np.maximum(dof, 2), n_units - 1)
