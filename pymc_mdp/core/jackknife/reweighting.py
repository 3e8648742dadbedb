"""The infinitesimal jackknife of posterior means, with each unit's weight halved in turn."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..linalg import Array, squares
from ..units.partitions import Partition

LARGEST_RELIABLE_K = 0.7

_FEWEST_DRAWS = 100
_CLEARLY_FAILING_K = 0.9
_EVEN_WEIGHTS = 3  # the largest over the mean: up to this there is no tail to speak of


class WeightChecks(NamedTuple):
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
_MOST_SHARES = 2**22  # with more units and parameters, the influences alone give the dof
_COLLINEAR = 1e-6
_DRAWS_FOR_EACH_TERM = 40
_LEAST_LOG_WEIGHT = -300.0  # so that no batch's weights all underflow


@dataclass(frozen=True)
class UnitInfluences:
    """Of one partition's units on m posterior means, in units of each one's posterior sd."""

    influence: Array  # (units, m), centred over the units
    variance: Array  # (m,): (L psi)' (L psi), without the part that is Monte Carlo noise
    deviations: Array  # (batches, m): its change when each batch of draws is left out
    outer: Array  # (k, k): the same with the covariances, of the k joint columns
    weights: WeightChecks
    shares: Array | None = None  # of the information, as `Dependence.share_dof` takes them


class _Batches:
    """Standardised draws, and their weighted means with each batch of draws left out in turn."""

    def __init__(self, draws: Array) -> None:
        count = min(BATCHES, len(draws))
        edges = np.linspace(0, len(draws), count + 1).round().astype(int)
        self.slices = [slice(*pair) for pair in pairwise(edges)]
        self.kept = np.vstack([np.ones(count), 1 - np.eye(count)])  # first, all of them
        self.draws = draws
        self.plain_means = self.means(np.ones((len(draws), 1)))
        totals = self.kept @ np.array([(draws[batch] ** 2).sum(axis=0) for batch in self.slices])
        self.variances = totals / (self.kept @ np.diff(edges))[:, None]
        self.variances -= self.plain_means[:, 0] ** 2

    def means(self, weights: Array) -> Array:
        """(1 + batches, units, m), from weights (draws, units)."""
        sums = np.array([weights[batch].T @ self.draws[batch] for batch in self.slices])
        totals = self.kept @ np.array([weights[batch].sum(axis=0) for batch in self.slices])
        return np.tensordot(self.kept, sums, 1) / totals[..., None]


class _Squares:
    """Sums of squares of influences (1 + batches, rows, m), and the joint columns' products."""

    def __init__(self, count: int, size: int, joint: Array) -> None:
        self.joint, self.squares = joint, np.zeros((count, size))
        self.whole, self.parts = np.zeros((2, len(joint), len(joint)))

    def add(self, changes: Array, sign: int = 1) -> None:
        self.squares += sign * np.einsum("bup,bup->bp", changes, changes)
        chosen = changes[:, :, self.joint]
        parts = np.concatenate(chosen[1:])
        self.whole += sign * (chosen[0].T @ chosen[0])
        self.parts += sign * (parts.T @ parts) / (len(changes) - 1)


def jackknife(
    draws: Array,
    log_likelihoods: Iterable[Array],
    partition: Partition,
    joint: Array,
    n_latents: Array | None = None,
    counts: Array | None = None,
) -> UnitInfluences:
    """From standardised draws (S, m), and consecutive blocks (S, units) of the log likelihood.

        psi_g = 2 (mean(theta) - sum_s w_sg theta_s),   w_sg proportional to exp(-l_sg / 2).

    `joint` (k,) has the columns whose covariances are wanted too, and `n_latents` (units, any)
    counts each unit's own latents of each kind. A unit that stands for `counts` (units,)
    identical ones has the influence of one, times the root of that. See Giordano and Broderick
    (2023).
    """
    batches, size, n_units = _Batches(draws), draws.shape[1], partition.n_units
    count, basis = len(batches.kept), centring_basis(n_units, n_latents, counts)
    stored = count if partition.is_mapped else 1
    dtype = float if stored * n_units * size <= _MOST_DOUBLES else np.float32
    influence = np.empty((stored, n_units, size), dtype)
    checks, done = np.empty((2, n_units)), 0
    sums, common = _Squares(count, size, joint), np.zeros((count, basis.shape[1], size))
    has_latents = np.zeros(n_units, bool) if n_latents is None else n_latents.any(axis=1)
    shared = _smooth_functions(draws[:, joint]) if has_latents.any() else draws[:, :0]
    step = max(64, _BLOCK_VALUES // max(len(draws), count * size))
    bends = _bends(draws, joint) if n_units * size <= _MOST_SHARES else []
    shares = np.empty((len(bends), n_units, size))
    is_new = np.r_[True, (draws[1:] != draws[:-1]).any(axis=1)]  # repeats would pass for a tail
    distinct = slice(None) if is_new.all() else is_new
    for block in log_likelihoods:
        for start in range(0, block.shape[1], step):
            logs = block[:, start : start + step]
            units = slice(done, done := done + logs.shape[1])
            for share, (half, bend) in zip(shares, bends, strict=True):
                share[units] = logs[half].T @ bend
            if counts is not None:
                logs = logs / np.maximum(counts[units], 1)
            if has_latents[units].any():
                weights, signed = _weights_with_latents(logs, shared, has_latents[units])
            else:
                weights = signed = halving_weights(logs)
            changes = 2 * (batches.plain_means - batches.means(signed))
            if counts is not None:
                changes *= np.sqrt(counts[units])[:, None]
            influence[:, units] = changes[:stored]
            checks[:, units] = pareto_k(weights[distinct]), effective_draws(weights)
            common += basis[units].T @ changes
            if not partition.is_mapped:
                sums.add(changes)
    for start in range(0, n_units, step):
        influence[:, start : start + step] -= basis[start : start + step] @ common[:stored]
    if partition.is_mapped:
        sums.add(np.array([partition.mapped(part) for part in influence]))
    else:
        sums.add(common, -1)
    ratios = sums.squares / np.maximum(batches.variances, 1e-12)
    whole, parts = ratios[0], ratios[1:]
    return UnitInfluences(
        influence[0],
        _without_noise(whole, parts.mean(axis=0), len(parts)).clip(0),
        parts - parts.mean(axis=0),
        _without_noise(sums.whole, sums.parts, len(parts)),
        WeightChecks(*checks),
        shares if bends else None,
    )


def _bends(draws: Array, joint: Array) -> list[tuple[slice, Array]]:
    """For each half of the standardised draws (S, m): what takes a log likelihood to its curvature.

    Along the regression on a column x, that is -2 times its slope on x^2, once what is linear in
    the draws is taken out. By Stein's identity it is the unit's share of x's posterior precision.
    """
    found, middle = [], len(draws) // 2
    for half in (slice(middle), slice(middle, None)) if middle >= _FEWEST_DRAWS else ():
        x = draws[half]
        linear = linalg.orth(np.column_stack([np.ones(len(x)), x[:, joint[: middle // 10]]]))
        bend, rest = (values - linear @ (linear.T @ values) for values in (x**2, x))
        bend -= rest * np.einsum("sm,sm->m", rest, bend) / (squares(rest.T) + _COLLINEAR)
        found.append((half, -2 * bend / (squares(bend.T) + _COLLINEAR)))
    return found


def exact_influences(
    influence: Array, shares: Array | None, partition: Partition, joint: Array, counts: Array | None
) -> UnitInfluences:
    """From influences (units, m), in posterior sds, and shares that have no Monte Carlo noise."""
    if counts is not None:
        influence = influence / np.sqrt(np.maximum(counts, 1))[:, None]
    basis = centring_basis(len(influence), None, counts)
    influence = influence - basis @ (basis.T @ influence)
    mapped, unknown = partition.mapped(influence), np.full(len(influence), np.nan)
    return UnitInfluences(
        influence,
        (mapped**2).sum(axis=0),
        np.zeros((BATCHES, influence.shape[1])),
        mapped[:, joint].T @ mapped[:, joint],
        WeightChecks(unknown, unknown),
        None if shares is None else np.broadcast_to(shares, (2, *shares.shape)),
    )


def centring_basis(n_units: int, n_latents: Array | None, counts: Array | None) -> Array:
    """(units, r), orthonormal: what the units' influences share, which is no sampling variance.

    That is a constant, and a multiple of each count of own latents: a latent's density carries the
    Jacobian of its parameterisation, such as log(tau), which would otherwise pass for an influence.
    A count that singles out one unit would take that unit's real influence with it.
    """
    repeats = np.ones(n_units) if counts is None else counts
    basis = np.sqrt(repeats / repeats.sum())[:, None]
    for owned in () if n_latents is None else n_latents.T:
        rest = owned - basis @ (basis.T @ owned)
        if rest @ rest > max(1e-9, 2 * np.max(rest**2)):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis


def halving_weights(log_likelihood: Array) -> Array:
    """Importance weights, up to a factor, of the posterior in which a unit counts half."""
    logs = log_likelihood.min(axis=0) - log_likelihood
    logs /= 2
    return np.exp(np.maximum(logs, _LEAST_LOG_WEIGHT, out=logs), out=logs)


def _smooth_functions(draws: Array) -> Array:
    """(S, r), orthonormal: spans the draws (S, k), and their products if those are few enough."""
    linear = linalg.orth(draws, _COLLINEAR) if draws.size else draws
    rows, columns = np.triu_indices(linear.shape[1])
    if not 0 < len(rows) * _DRAWS_FOR_EACH_TERM <= len(draws):
        return linear
    products = linear[:, rows] * linear[:, columns] * np.sqrt(len(draws))
    return linalg.orth(np.hstack([linear, products - products.mean(axis=0)]), _COLLINEAR)


def _weights_with_latents(logs: Array, shared: Array, has_latents: Array) -> tuple[Array, Array]:
    """Importance weights (S, units), and the signed weights that stand for halving.

    Own latents add noise to l, of variance 1/2 for each, that says nothing of the shared parameters
    and would give exp(-l / 2) an infinite variance. So l is split into its regression f on those,
    which `shared` (S, r) spans, and the rest e, which is taken to first order:

        w proportional to exp(-f / 2),        signed = w (1 - (e - mean_w(e)) / 2).

    That keeps the allowance for leverage, which is in f, or else in the product of f and e.
    """
    centred = logs - logs.mean(axis=0)
    fitted = np.where(has_latents, shared @ (shared.T @ centred), centred)
    weights, rest = halving_weights(fitted), centred - fitted
    rest -= np.einsum("su,su->u", weights, rest) / weights.sum(axis=0)
    return weights, weights * (1 - rest / 2)


def _without_noise(whole: Array, mean_of_parts: Array, n_batches: int) -> Array:
    """Quenouille's correction, from the whole and the leave-one-batch-out estimates.

    Noise adds to a sum of squares. To first order, the corrected one is the sum of products of the
    influences from two halves of the draws, averaged over every way to halve the batches.
    """
    return whole - (n_batches - 1) * (mean_of_parts - whole)
