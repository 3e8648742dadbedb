"""Weighted means and quantiles, for many draws at once.

With weights w that sum to one, the mean is sum w_i y_i, and the tau-quantile is the smallest y_i
at which the cumulative weight reaches tau.
"""

from collections.abc import Callable

import numpy as np

from ...support.progress import Advance, part_of
from ..data.rows import Block, Rows
from ..linalg import Array, scaled
from ..random_weights import CHUNK_ROWS, RealWeights, stream
from .resampling import CACHED_DRAWS, Resampler

# From weights (draws, n), of any positive total, to a statistic's entries (draws, m).
OfWeights = Callable[[Array], Array]

_ROUNDING = 1e-12  # of a cumulative weight that reaches tau exactly, as the urn's can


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


def streamed_means(resampler: Resampler, n_draws: int, advance: Advance) -> Array:
    """(draws, k): of the rows' X. No draw's weights are ever held whole."""

    def means(real: RealWeights) -> Array:
        def sums(block: Block) -> Array:
            rows = scaled(np.column_stack([block.X, np.ones(len(block))]), real.fixed(block))
            rng, starts = real.stream(block), range(0, real.size, CACHED_DRAWS)
            return np.vstack(
                [real.of(block, rng, slice(i, i + CACHED_DRAWS)) @ rows for i in starts]
            )

        totals = resampler.rows.total(sums, CHUNK_ROWS, part_of(advance, real.size / n_draws))
        with np.errstate(invalid="ignore"):  # a survey's draw may give these rows no weight
            return totals[:, :-1] / totals[:, -1:]

    return np.vstack([means(batch.real) for batch in resampler.batches(n_draws)])


def means_of_many(rows: Rows, n_draws: int, seed: int, advance: Advance) -> Array:
    """(draws, k): the same for independent, unweighted rows, several times as fast.

    A weight is -log(u) for a 31-bit uniform u, in single precision. The values are centred and
    scaled first, and the chunks are added in double precision, so rounding is far below the sd.
    """
    values = rows.whole().X
    centre, scale = values.mean(axis=0), np.ptp(values, axis=0).clip(1e-300)

    def sums(block: Block) -> Array:
        columns = np.column_stack([(block.X - centre) / scale, np.ones(len(block))]).astype("f4")
        bits, parts = stream(seed, block.start).bit_generator, []
        for first in range(0, n_draws, CACHED_DRAWS):
            size = min(CACHED_DRAWS, n_draws - first) * len(block)
            words = bits.random_raw(-(-size // 2)).view(np.uint32)[:size]
            words >>= 1  # signed integers convert faster
            u = words.view(np.int32).astype("f4")
            u += 0.5
            u *= 2.0**-31
            parts.append(np.log(u, out=u).reshape(-1, len(block)) @ columns)
        return np.vstack(parts, dtype=float)

    totals = rows.total(sums, CHUNK_ROWS, advance)
    return centre + scale * totals[:, :-1] / totals[:, -1:]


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
