"""Random weights in float32, read from tables of their quantile functions.

The unit interval is cut into 2^16 cells, so that 16 random bits choose one, and its entry gives the
variate. In the few cells that one entry would not represent, a uniform finds a place within it.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .linalg import Array

_CELLS = 2**16
_TAIL_CELLS = 64  # at each end
_CACHED_CELLS = 2**16
_POISSON_MEAN = 0.9  # under one, so that a draw's Poisson counts seldom pass its picks
_POISSON_VALUES = 18  # those beyond have a chance of 1e-17
_MIXED = 2**32 - 1


def random_places(rng: np.random.Generator, number: int, size: int) -> Array:
    """Integers below `size`. If that divides 2^16, each random word gives four."""
    if _CELLS % size:
        return rng.integers(size, size=number, dtype=np.min_scalar_type(size))
    places = rng.bit_generator.random_raw(-(-number // 4)).view(np.uint16)[:number]
    return places if size == _CELLS else places & (size - 1)


def _entries(table: Array, cells: Array) -> Array:
    """`table[cells]`. NumPy widens the indices first, so a few at a time stay in the cache."""
    entries = np.empty(len(cells), table.dtype)
    for part in (slice(i, i + _CACHED_CELLS) for i in range(0, len(cells), _CACHED_CELLS)):
        table.take(cells[part], out=entries[part], mode="wrap")
    return entries


@cache
def _exponential_table() -> Array:
    """The mean of -log(u) in each cell, rolled so that the cells of both tails come first."""
    edges = np.linspace(0, 1, _CELLS + 1)
    means = 1 - _CELLS * np.diff(xlogy(edges, edges))
    return np.roll(means, _TAIL_CELLS).astype(np.float32)


def tabled_exponentials(rng: np.random.Generator, n_draws: int, size: int) -> Array:
    """(draws, size): exponential variates, each rounded to its cell's mean unless in a tail.

    The rounding keeps their mean, and takes 2e-8 from their variance.
    """
    cells = random_places(rng, n_draws * size, _CELLS)
    variates = _entries(_exponential_table(), cells)
    in_tail = np.flatnonzero(cells < 2 * _TAIL_CELLS)
    unrolled = (cells[in_tail].astype(int) - _TAIL_CELLS) % _CELLS
    variates[in_tail] = -np.log((unrolled + (1 - rng.random(len(in_tail)))) / _CELLS)
    return variates.reshape(n_draws, size)


class _PoissonTable(NamedTuple):
    """An outcome is four independent Poisson counts, as the bytes of one integer."""

    outcomes: Array  # the likeliest first
    ends: Array  # their cumulative chances, in cells
    by_cell: Array  # _MIXED where a cell holds several outcomes


@cache
def _poisson_table() -> _PoissonTable:
    odds = np.cumprod(np.append(1, _POISSON_MEAN / np.arange(1, _POISSON_VALUES)))
    joint = reduce(np.multiply.outer, [odds] * 4)
    order = np.argsort(-joint, axis=None, kind="stable")
    counts = np.column_stack(np.unravel_index(order, joint.shape)).astype(np.uint8, order="C")
    outcomes, ends = counts.view(np.uint32).ravel(), joint.ravel()[order].cumsum()
    ends = ends / ends[-1] * _CELLS
    first = ends.searchsorted(np.arange(_CELLS), "right")
    is_pure = ends[first] >= np.arange(1, _CELLS + 1)
    return _PoissonTable(outcomes, ends, np.where(is_pure, outcomes[first], _MIXED))


def _poisson_counts(rng: np.random.Generator, size: int) -> Array:
    table, cells = _poisson_table(), random_places(rng, -(-size // 4), _CELLS)
    outcomes = _entries(table.by_cell, cells)
    mixed = np.flatnonzero(outcomes == _MIXED)
    places = cells[mixed] + rng.random(len(mixed))
    outcomes[mixed] = table.outcomes[table.ends.searchsorted(places)]
    return outcomes.view(np.uint8)[:size]


def tabled_picks(rng: np.random.Generator, picks: Array, size: int) -> Array:
    """(draws, size): where each draw's picks fall among equally likely places. Nothing is rounded.

    Given their total, Poisson counts are those of so many picks. The rest are made one by one.
    """
    counts = _poisson_counts(rng, len(picks) * size).reshape(-1, size).astype(np.float32)
    left = picks - (counts @ np.ones(size, np.float32)).astype(int)
    too_many = left < 0
    counts[too_many], left[too_many] = 0, picks[too_many]
    places = np.repeat(np.arange(len(picks)) * size, left)
    places += random_places(rng, len(places), size)
    np.add.at(counts.reshape(-1), places, np.float32(1))
    return counts
