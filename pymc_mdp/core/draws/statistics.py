"""Weighted means and quantiles, for many draws at once.

With weights w that sum to one, the mean is sum w_i y_i, and the tau-quantile is the smallest y_i
at which the cumulative weight reaches tau.
"""

from collections.abc import Callable

import numpy as np

from ...support.progress import Advance, part_of
from ..data.rows import Block
from ..linalg import Array, scaled
from ..random_weights import CHUNK_ROWS, RealWeights
from .resampling import CACHED_DRAWS, Resampler

# From weights (draws, n), of any positive total, to a statistic's entries (draws, m).
OfWeights = Callable[[Array], Array]

_ROUNDING = 1e-12  # of a cumulative weight that reaches tau exactly, as the urn's can
_MERGED_SDS = 1e-3


def weighted_means(values: Array) -> OfWeights:
    """Of each column of `values` (n, k)."""
    return lambda weights: weights @ values / weights.sum(axis=1, keepdims=True)


def weighted_quantiles(values: Array, probabilities: Array) -> OfWeights:
    """The entries are by column of `values` (n, k), then by probability (q,)."""
    orders = np.argsort(values, axis=0, kind="stable").T

    def quantiles(weights: Array) -> Array:
        entries = []
        for column, order in zip(values.T, orders, strict=True):
            below = np.cumsum(weights.take(order, axis=1), axis=1)
            for tau in probabilities * (1 - _ROUNDING):
                entries.append(column[order[(below >= tau * below[:, -1:]).argmax(axis=1)]])
        return np.column_stack(entries)

    return quantiles


def streamed_means(resampler: Resampler, values: Array, n_draws: int, advance: Advance) -> Array:
    """(draws, k): of the values (n, k) in its rows. No draw's weights are ever held whole."""

    def means(real: RealWeights) -> Array:
        def sums(block: Block) -> Array:
            own = values[block.span]
            rows = scaled(np.column_stack([own, np.ones(len(block))]), real.fixed(block))
            rng, starts = real.stream(block), range(0, real.size, CACHED_DRAWS)
            return np.vstack(
                [real.of(block, rng, slice(i, i + CACHED_DRAWS)) @ rows for i in starts]
            )

        totals = resampler.rows.total(sums, CHUNK_ROWS, part_of(advance, real.size / n_draws))
        with np.errstate(invalid="ignore"):  # a survey's draw may give these rows no weight
            return totals[:, :-1] / totals[:, -1:]

    return np.vstack([means(batch.real) for batch in resampler.batches(n_draws)])


def merged(values: Array) -> Block:
    """Values (n,) that round to the same thousandth of an sd, as one row with their mean and count.

    Their Dirichlet weights add up to that of the row, so a mean's draw loses only what varies
    within the rows: none of its expectation, and under 3e-7 of its variance. At most about
    230 n^(1/3) rows are left.
    """
    origin = values.min()
    shares = (values - origin) / (span := np.ptp(values) or 1.0)  # whose squares cannot overflow
    bins = np.rint(shares / (_MERGED_SDS * shares.std() or 1.0)).astype(int)
    counts = np.bincount(bins)
    sums, counts = np.bincount(bins, shares)[counts > 0], counts[counts > 0]
    means = origin + span * sums / counts
    return Block(means[:, None], means, counts=counts.astype(float))


def quantiles_by_rank(
    values: Array,
    counts: Array | None,
    probabilities: Array,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """(draws, q): of `values` (n,) under flat Dirichlet weights, with no weights drawn.

    The cumulative weights are the order statistics of n - 1 uniforms (Rubin 1981). A quantile's
    rank is one more than the number of those below tau, so the ranks follow from a multinomial.
    """
    order, rising = np.argsort(values), np.argsort(probabilities)
    last_ranks = np.cumsum(np.ones(len(order)) if counts is None else counts[order])
    cells = np.diff(probabilities[rising], prepend=0, append=1)
    below = rng.multinomial(int(last_ranks[-1]) - 1, cells, n_draws).cumsum(axis=1)
    return values[order[last_ranks.searchsorted(below[:, np.argsort(rising)] + 1)]]
