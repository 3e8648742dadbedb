"""Exact draws: the Polya-urn bootstrap and the Dirichlet-process posterior."""

from dataclasses import dataclass

import numpy as np

from ..support.progress import Advance
from ..support.threads import map_in_order, single_threaded_blas
from .batch_solve import DualRidge, solve_grams
from .imaginary import NormalRows, RidgeRows
from .random_weights import ATOMS_PER_ALPHA, CHUNK_ROWS, ImaginaryShare, stream, unit_weights
from .rows import Array, Block, Rows, root_scaled, scaled
from .sandwich import Sandwich
from .weighted_grams import WeightedGrams, unpack_grams

_BATCH_VALUES = 2**22
_BATCH_OPERATIONS = 2**30  # for each chunk or solve: keeps the bar moving and Ctrl-C prompt
_CACHED_DRAWS = 64
_LARGEST_NORMAL_ALPHA = 10_000


@dataclass(frozen=True)
class _Batch:
    """The random weights of some draws. Those of rows are made where the rows are."""

    key: tuple[int, int]
    size: int
    picks: Array | None  # for the urn: draws x chunks
    cluster_weights: Array | None

    def weights(self, block: Block, rng: np.random.Generator, draws: slice) -> Array:
        if self.cluster_weights is not None:
            return self.cluster_weights[draws][:, block.cluster]
        picks = None if self.picks is None else self.picks[draws, block.start // CHUNK_ROWS]
        return unit_weights(rng, len(range(self.size)[draws]), len(block), block.counts, picks)

    def stream(self, block: Block) -> np.random.Generator:
        return stream(*self.key, 1 + block.start // CHUNK_ROWS)


class _Resampler:
    def __init__(self, fit: Sandwich, urn: bool, seed: int) -> None:
        self.fit, self.rows, self.seed = fit, fit.sample.rows, seed
        self.chunk_counts = _chunk_counts(self.rows) if urn else None

    def start(
        self, number: int, alpha: Array
    ) -> tuple[_Batch, ImaginaryShare, np.random.Generator]:
        rng, clusters = stream(self.seed, number, 0), self.rows.n_clusters
        share, picks = ImaginaryShare(alpha * self.fit.imaginary.mass, False), None
        if self.chunk_counts is not None:
            units = clusters or self.rows.n
            total = units + np.ceil(alpha).astype(np.int64) + 1
            share = ImaginaryShare(rng.binomial(total, share.amount / (units + share.amount)), True)
            picks = total - share.amount
        if clusters:
            weights = unit_weights(rng, len(alpha), clusters, None, picks)
            return _Batch((self.seed, number), len(alpha), None, weights), share, rng
        if self.chunk_counts is not None and picks is not None:
            picks = rng.multinomial(picks, self.chunk_counts / self.rows.n)
        return _Batch((self.seed, number), len(alpha), picks, None), share, rng


def resample(
    fit: Sandwich, alpha: Array, urn: bool, rng: np.random.Generator, advance: Advance
) -> tuple[Array, Array]:
    """One draw of beta for each alpha, and whether it was rank deficient."""
    if urn and alpha.max() > 1e15:
        raise ValueError("method='polya' makes n + alpha picks, too many here. Lower alpha.")
    if isinstance(fit.imaginary, NormalRows) and alpha.max() > _LARGEST_NORMAL_ALPHA:
        raise ValueError(
            f"Alpha reaches {alpha.max():.3g}, and resampling a NormalBaseline draws more rows "
            f"than that each time; the limit is {_LARGEST_NORMAL_ALPHA:,}. Use the sandwich, or "
            "ImaginaryData with a sample from the normal."
        )
    resampler = _Resampler(fit, urn, int(rng.integers(2**63)))
    beta, deficient = np.empty((len(alpha), len(fit.beta))), np.empty(len(alpha), bool)
    solver = _primal if fit.solution.diagonal is None else _dual
    with single_threaded_blas():
        solver(resampler, alpha, beta, deficient, advance)
    return beta, deficient


def _chunk_counts(rows: Rows) -> Array:
    if rows.n == rows.size:
        return np.diff(np.append(np.arange(0, rows.size, CHUNK_ROWS), rows.size))
    return np.array(rows.total(lambda block: [block.n], CHUNK_ROWS))


def _row_mass(block: Block) -> Array | None:
    """A cluster's weight multiplies its rows' counts; a row's own weight already holds them."""
    return block.weights if block.cluster is None else block.mass


def _primal(
    resampler: _Resampler, alpha: Array, beta: Array, deficient: Array, advance: Advance
) -> None:
    """Solve for each draw's step from the closed form, whitened so that Gram matrices suffice."""
    fit, rows = resampler.fit, resampler.rows
    centring, basis = fit.sample.centring, fit.solution.basis()
    width = basis.shape[1]
    penalty = fit.imaginary.root_times(basis)
    penalty = penalty.T @ penalty
    to_beta = centring.uncentre(fit.solution.whitener).T
    n_chunks = 0 if resampler.chunk_counts is None else len(resampler.chunk_counts)
    atoms = (
        0 if isinstance(fit.imaginary, RidgeRows) else int(min(ATOMS_PER_ALPHA * alpha.max(), 1e6))
    )
    size = min(
        _BATCH_VALUES // max(width**2, CHUNK_ROWS, rows.n_clusters, n_chunks),
        _BATCH_OPERATIONS // (width**2 * max(CHUNK_ROWS, 4 * width, 4 * atoms)),
    )
    size = max(size, 1)
    for number, first in enumerate(range(0, len(alpha), size)):
        draws = slice(first, first + size)
        batch, share, rng = resampler.start(number, alpha[draws])

        def statistic(block: Block, batch: _Batch = batch) -> Array:
            grams = WeightedGrams(root_scaled(centring.rows(block) @ basis, _row_mass(block)))
            rng = batch.stream(block)
            parts = (slice(i, i + _CACHED_DRAWS) for i in range(0, batch.size, _CACHED_DRAWS))
            return np.vstack([grams(batch.weights(block, rng, part)) for part in parts])

        def report(done: float, batch: _Batch = batch) -> None:
            advance(done * batch.size / len(alpha))

        grams = unpack_grams(rows.total(statistic, CHUNK_ROWS, report), width)
        grams += share.grams(rng, fit.imaginary, basis)
        steps, deficient[draws] = solve_grams(grams, penalty)
        beta[draws] = fit.beta + steps @ to_beta


def _dual(
    resampler: _Resampler, alpha: Array, beta: Array, deficient: Array, advance: Advance
) -> None:
    fit, rows, ridge = resampler.fit, resampler.rows, resampler.fit.imaginary
    if not rows.in_memory:
        raise ValueError(
            "Resampling with more columns than rows needs the rows in memory. Load the Dask "
            "input with .compute(), or use method='sandwich'."
        )
    assert isinstance(ridge, RidgeRows)
    whole, centring = rows.whole(), fit.sample.centring
    solver = DualRidge(centring.rows(whole), ridge, centring.intercept)
    chunks = [whole.part(first, first + CHUNK_ROWS) for first in range(0, rows.size, CHUNK_ROWS)]
    size = max(1, _BATCH_VALUES // (rows.size * len(ridge)))

    def work(first: int) -> float:
        draws = slice(first, first + size)
        batch, share, rng = resampler.start(first // size, alpha[draws])
        real = np.hstack([batch.weights(c, batch.stream(c), slice(None)) for c in chunks])
        imaginary = np.hstack([weights for _, weights in share.finite_weights(rng, len(ridge))])
        gamma, deficient[draws] = solver(scaled(real.T, _row_mass(whole)).T, imaginary)
        beta[draws] = centring.beta(gamma.T).T
        return batch.size / len(alpha)

    for done in map_in_order(work, range(0, len(alpha), size)):
        advance(done)
