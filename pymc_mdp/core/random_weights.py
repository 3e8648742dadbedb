"""The urn's counts and the Dirichlet process's weights, for a batch of draws.

A unit that occurs c times gets the weight Gamma(c), and an imaginary row of mass m gets
Gamma(alpha m) (Ferguson 1973). The urn makes n + ceil(alpha) + 1 picks with those odds instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .data.rows import Block
from .linalg import Array, WeightedGrams, unpack_grams
from .prior.imaginary import FiniteRows, Imaginary

# Rows share a random stream in chunks of this size, whatever the threads or partitions.
CHUNK_ROWS = 1024

_STICK_REMAINDER = 1e-12
# Breaking a stick down to that remainder takes about -log(1e-12) atoms for each unit of alpha.
ATOMS_PER_ALPHA = 30
_ATOMS_PER_STEP = 32


def stream(*key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(key))


def spread_picks(rng: np.random.Generator, picks: Array, size: int) -> Array:
    """For each draw, count where its picks fall among `size` equally likely places."""
    if picks.sum() > 16 * size * len(picks):
        return rng.multinomial(picks, np.full(size, 1 / size)).astype(float)
    places = np.repeat(np.arange(len(picks)) * size, picks)
    places += rng.integers(size, size=len(places), dtype=np.min_scalar_type(size))
    return np.bincount(places, minlength=len(picks) * size).reshape(-1, size).astype(float)


def unit_weights(
    rng: np.random.Generator, n_draws: int, size: int, counts: Array | None, picks: Array | None
) -> Array:
    """Weights of real rows or clusters: the urn's if there are picks, else gamma variates."""
    if picks is not None:
        if counts is None:
            return spread_picks(rng, picks, size)
        return rng.multinomial(picks, counts / counts.sum()).astype(float)
    if counts is None:
        return rng.standard_exponential((n_draws, size))
    return rng.standard_gamma(counts, (n_draws, size))


@dataclass(frozen=True)
class ImaginaryShare:
    """What each draw gives the baseline: a number of picks, or the shape of a gamma weight."""

    amount: Array
    is_picks: bool

    def finite_weights(self, rng: np.random.Generator, size: int) -> Iterator[tuple[slice, Array]]:
        """Weights of `size` rows of equal mass, a chunk at a time."""
        left = self.amount
        for first in range(0, size, CHUNK_ROWS):
            width = min(CHUNK_ROWS, size - first)
            if self.is_picks:
                picks = rng.binomial(left, width / (size - first))
                left, draw_weights = left - picks, spread_picks(rng, picks, width)
            else:
                draw_weights = rng.standard_gamma(self.amount[:, None] / size, (len(left), width))
            yield slice(first, first + width), draw_weights

    def atom_weights(self, rng: np.random.Generator) -> Iterator[Array]:
        """Weights of fresh rows from the baseline: one for each pick, or by stick-breaking."""
        if self.is_picks:
            for first in range(0, int(self.amount.max()), _ATOMS_PER_STEP):
                yield (first + np.arange(_ATOMS_PER_STEP) < self.amount[:, None]).astype(float)
            return
        total, log_left = rng.standard_gamma(self.amount)[:, None], np.zeros((len(self.amount), 1))
        while log_left.max() > np.log(_STICK_REMAINDER):
            log_kept = -rng.standard_exponential((len(total), _ATOMS_PER_STEP))
            log_kept /= self.amount[:, None].clip(1e-300)
            log_after = log_left + np.cumsum(log_kept, axis=1)
            log_before = np.hstack([log_left, log_after[:, :-1]])
            yield total * np.exp(log_before) * -np.expm1(log_kept)
            log_left = log_after[:, -1:]

    def grams(self, rng: np.random.Generator, imaginary: Imaginary, basis: Array) -> Array:
        """Each draw's Gram matrix of the imaginary rows."""
        width = basis.shape[1]
        grams = np.zeros((len(self.amount), width, width))
        if not self.amount.any():
            return grams
        # Sampling a long table's rows as atoms gives the same process with fewer variates.
        most_direct = max(256, width, ATOMS_PER_ALPHA * self.amount.max())
        if isinstance(imaginary, FiniteRows) and len(imaginary) <= most_direct:
            for which, draw_weights in self.finite_weights(rng, len(imaginary)):
                grams += unpack_grams(
                    WeightedGrams(imaginary.atoms(basis, which))(draw_weights), width
                )
            return grams
        for draw_weights in self.atom_weights(rng):
            atoms = imaginary.draw(rng, draw_weights.shape, basis)
            grams += (atoms.mT * draw_weights[:, None, :]) @ atoms
        return grams


def deal(
    rng: np.random.Generator, n_units: int, alpha: Array, is_urn: bool, mass: float = 1.0
) -> tuple[ImaginaryShare, Array | None]:
    """For each alpha (draws,): the share of a baseline of this mass, and the urn's other picks."""
    if not is_urn:
        return ImaginaryShare(alpha * mass, False), None
    total = n_units + np.ceil(alpha).astype(np.int64) + 1
    imaginary = rng.binomial(total, alpha * mass / (n_units + alpha * mass))
    return ImaginaryShare(imaginary, True), total - imaginary


class UnitWeights(NamedTuple):
    """Where the rows share their random weights, or those of different rows depend."""

    by_unit: Array  # (draws, units)
    codes: Callable[[Block], Array]  # each row's unit
    fixed: Callable[[Block], Array | None] = attrgetter("total_weights")  # what multiplies them


@dataclass(frozen=True)
class RealWeights:
    """The real rows' random weights in some draws. They are made where the rows are."""

    key: tuple[int, int]
    size: int
    picks: Array | None = None  # for the urn: draws x chunks
    units: UnitWeights | None = None  # None where each row has its own

    def in_block(self, block: Block, rng: np.random.Generator, draws: slice) -> Array:
        """(draws, n)."""
        if self.units is not None:
            return self.units.by_unit[draws][:, self.units.codes(block)]
        picks = None if self.picks is None else self.picks[draws, block.start // CHUNK_ROWS]
        n_draws = len(range(self.size)[draws])
        return unit_weights(rng, n_draws, len(block), block.counts, picks)

    def fixed(self, block: Block) -> Array | None:
        """(n,): what multiplies a row's random weight. One of its own holds its count already."""
        return block.weights if self.units is None else self.units.fixed(block)

    def stream(self, block: Block) -> np.random.Generator:
        return stream(*self.key, 1 + block.start // CHUNK_ROWS)


class DrawBatch(NamedTuple):
    real: RealWeights
    imaginary: ImaginaryShare
    rng: np.random.Generator  # goes on to spread the imaginary share
