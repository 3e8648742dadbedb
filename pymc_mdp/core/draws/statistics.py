"""Weighted means and quantiles, for many draws at once.

With weights w that sum to one, the mean is sum w_i y_i, and the tau-quantile is the smallest y_i
at which the cumulative weight reaches tau.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..linalg import Array

# From weights (draws, units), of any positive total, to a statistic's entries (draws, m).
UnderWeights = Callable[[Array], Array]
RowShares = tuple[Array, Array]  # (n,) each: a row's unit, and its share of that unit's weight

_ROUNDING = 1e-12  # of a cumulative weight that reaches tau exactly, as the urn's can
_MERGED_SDS = 1e-3
RUNS = 32  # of the sorted rows


def weighted_means(values: Array) -> UnderWeights:
    """Of each column of `values` (n, k)."""
    return lambda weights: weights @ values / weights.sum(axis=1, keepdims=True)


def with_jeffreys(means: Array, totals: Array, shape: float, rng: np.random.Generator) -> Array:
    """Means (draws, k) of 0/1 columns, once each value has a further Gamma(shape / 2) of weight."""
    zeros, ones = rng.standard_gamma(shape / 2, (2, *means.shape))
    return (means * totals + ones) / (totals + zeros + ones)


def weighted_quantiles(
    values: Array, probabilities: Array, units: RowShares | None
) -> UnderWeights:
    """The entries are by column of `values` (n, k), then by probability (q,).

    The rows beyond those of `units` have a weight each.
    """
    codes, shares = units or (np.empty(0, np.intp), np.empty(0))
    single = codes.max(initial=-1) + 1 + np.arange(len(values) - len(codes))
    units = np.append(codes, single), np.append(shares, np.ones(len(single)))
    columns = [_column_quantiles(column, probabilities, units) for column in values.T]
    return lambda weights: np.hstack([quantiles(weights) for quantiles in columns])


def _column_quantiles(values: Array, probabilities: Array, units: RowShares) -> UnderWeights:
    """The sorted rows are cut into runs, of which only the one with the quantile is read.

    Each unit's share in each run is summed once, so a run's weight is a sum over the units.
    """
    order, length = np.argsort(values), -(-len(values) // RUNS)
    codes, shares = (np.resize(x[order], (RUNS, length)) for x in units)
    shares.flat[len(values) :] = 0
    starts = length * np.arange(RUNS + 1)
    by_run = sparse.csr_array((shares.flatten(), codes.flatten(), starts))
    by_run.sum_duplicates()

    def quantiles(weights: Array) -> Array:
        draws, below = np.arange(len(weights)), np.zeros((len(weights), RUNS + 1))
        below[:, 1:] = np.cumsum(by_run @ weights.T, axis=0).T
        ranks = []
        for tau in probabilities * (1 - _ROUNDING):
            wanted = tau * below[:, -1:]
            run = (below[:, 1:] >= wanted).argmax(axis=1)
            within = weights.take(codes[run] + weights.shape[1] * draws[:, None]) * shares[run]
            is_short = within.cumsum(axis=1) < wanted - below[draws, run, None]
            ranks.append(run * length + is_short.sum(axis=1))
        return values[order.take(np.column_stack(ranks), mode="clip")]

    return quantiles


def merged(values: Array) -> tuple[Array, Array]:
    """Values (n,) that round to the same thousandth of an sd, as one: their means and counts.

    Their Dirichlet weights add up to that of the one, so a mean's draw loses only what varies
    within the rows: none of its expectation, and under 3e-7 of its variance. At most about
    230 n^(1/3) rows are left.
    """
    origin = values.min()
    shares = (values - origin) / (span := np.ptp(values) or 1.0)  # whose squares cannot overflow
    bins = np.rint(shares / (_MERGED_SDS * shares.std() or 1.0)).astype(int)
    counts = np.bincount(bins)
    sums, counts = np.bincount(bins, shares)[counts > 0], counts[counts > 0]
    return origin + span * sums / counts, counts.astype(float)


def quantiles_by_rank(
    ordered: Array, shapes: Array, probabilities: Array, n_draws: int, rng: np.random.Generator
) -> Array:
    """(draws, q): of the `ordered` values (n,) under Dirichlet weights, with few of those drawn.

    `shapes` (n + 1,) are the cumulative ones, from zero. Between two ranks, the share of the weight
    that lies below a third has a beta law, so each quantile is found by bisection.
    """
    quantiles = np.empty((n_draws, len(probabilities)))
    # The quantile is above the `low` first values, which have the weight `below`.
    high, through = np.zeros(n_draws, int), np.zeros(n_draws)
    for column in np.argsort(probabilities):
        tau, low, below = probabilities[column], high.copy(), through.copy()
        high[below < tau], through[below < tau] = len(ordered), 1.0
        while len(wide := np.flatnonzero(high - low > 1)):
            first, last = low[wide], high[wide]
            middle = (first + last) // 2
            share = rng.beta(shapes[middle] - shapes[first], shapes[last] - shapes[middle])
            weight = below[wide] + share * (through[wide] - below[wide])
            is_past = weight >= tau
            high[wide[is_past]], through[wide[is_past]] = middle[is_past], weight[is_past]
            low[wide[~is_past]], below[wide[~is_past]] = middle[~is_past], weight[~is_past]
        quantiles[:, column] = ordered[high - 1]
    return quantiles
