"""Draws of alpha and beta, by any of the three methods.

The closed form's are b + R z sqrt(dof / chi2_dof), with z standard normal and R R' the covariance.
The exact ones are those of the Polya-urn bootstrap and the Dirichlet-process posterior.
Chains are drawn one after another, so a seed gives the same first ones however many follow.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...support.options import Method
from ...support.progress import Advance, part_of
from ...support.threads import map_in_order, single_threaded_blas
from ..closed_form import ClosedForm, student_scales
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, Rows
from ..estimator import Estimate
from ..linalg import Array, WeightedGrams, root_scaled, scaled, unpack_grams
from ..prior.imaginary import Imaginary, NormalRows, RidgeRows
from ..random_weights import (
    ATOMS_PER_ALPHA,
    CHUNK_ROWS,
    DrawBatch,
    RealWeights,
    UnitWeights,
    deal,
    stream,
)
from ..sandwich import Sandwich
from ..solve.regression import Regression
from ..units.dependence import Dependence
from .batch_solve import DualRidge, FamilyDraws, solve_grams

_BATCH_VALUES = 2**22
_BATCH_OPERATIONS = 2**30  # for each chunk or solve: keeps the bar moving and Ctrl-C prompt
CACHED_DRAWS = 64
_ITERATED_DRAWS = 512
_PARTS_OF_A_BATCH = 8  # which threads solve
LARGEST_ATOMIC_ALPHA = 10_000  # for a baseline whose rows are drawn afresh each time


@dataclass(frozen=True)
class CoefficientDraws:
    """Arrays whose first two axes are chain and draw."""

    beta: Array
    alpha: Array | None
    seed: int  # regenerates the closed form's normal draws
    rank_deficient: Array | None = None
    converged: Array | None = None  # only where each draw is iterated


def draw(
    estimate: Estimate,
    dof: Array,
    method: Method,
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Advance,
) -> CoefficientDraws:
    closed, regression, posterior = estimate.sandwich, estimate.regression, estimate.precision
    chains, length = shape
    seed = int(rng.integers(2**63))
    if method == "sandwich" or not len(closed.beta):
        alpha = posterior.draw(rng, chains * length).reshape(shape) if posterior else None
        beta = closed_form_deviations(closed.posterior, seed, shape, dof)
        beta += closed.beta
        return CoefficientDraws(beta.reshape(*shape, len(closed.beta)), alpha, seed)
    alphas, drawn = np.full(shape, float(closed.alpha_moments.prior_strength)), []
    is_urn, share = method == "polya", part_of(advance, 1 / chains)
    for chain in range(chains):
        if posterior:
            alphas[chain] = posterior.draw(rng, length)
        drawn.append(
            resample(closed, regression, estimate.imaginary, alphas[chain], is_urn, rng, share)
        )
    beta, rank_deficient, converged = (np.stack(parts) for parts in zip(*drawn, strict=True))
    return CoefficientDraws(
        beta,
        alphas if posterior else None,
        seed,
        rank_deficient,
        None if regression.family.is_linear else converged,
    )


def closed_form_deviations(
    posterior: ClosedForm,
    seed: int,
    shape: tuple[int, int],
    dof: Array,
    contrasts: Array | None = None,
    kept: Array | slice = slice(None),
) -> Array:
    """Draws (chains x draws, m) of beta, or of m contrasts, less their means.

    A finite dof makes a margin a t. One seed gives the same normals whatever the contrasts, and
    whichever draws are `kept`.
    """
    chains, length = shape
    normal_rng = np.random.default_rng(seed)
    low_rank_rng, scale_rng = normal_rng.spawn(2)
    widening, deviations = posterior.widening(contrasts), np.empty((chains, length, len(dof)))
    for chain in deviations:
        normals = normal_rng.standard_normal((length, posterior.root.shape[1]))
        beta = posterior.deviations(normals, low_rank_rng)
        chain[:] = beta if contrasts is None else beta @ contrasts.T
        if widening is not None:
            chain *= widening
    if np.isfinite(dof).any():
        for chain, scales in zip(deviations, student_scales(scale_rng, shape, dof), strict=True):
            chain *= scales
    return deviations.reshape(chains * length, len(dof))[kept]


class Resampled(NamedTuple):
    """One row or entry for each draw."""

    beta: Array
    rank_deficient: Array
    converged: Array


class Resampler:
    """Deals each draw's weight between the real units and the baseline, whose mass is given."""

    def __init__(
        self, dependence: Dependence, rows: Rows, urn: bool, seed: int, mass: float = 1.0
    ) -> None:
        self.dependence, self.rows, self.seed, self.mass = dependence, rows, seed, mass
        self.chunk_counts = _chunk_counts(self.rows) if urn else None

    @property
    def most_draws(self) -> int:
        """In one batch, for what is held for each."""
        n_chunks = 0 if self.chunk_counts is None else len(self.chunk_counts)
        n_held = self.dependence.n_units * self.dependence.is_declared
        return max(1, _BATCH_VALUES // max(CHUNK_ROWS, n_held, n_chunks))

    def batch(self, number: int, alpha: Array) -> DrawBatch:
        rng, dependence = stream(self.seed, number, 0), self.dependence
        real = RealWeights((self.seed, number), len(alpha))
        share, picks = deal(
            rng, dependence.n_units, alpha, self.chunk_counts is not None, self.mass
        )
        if dependence.is_declared:
            by_unit = dependence.random_weights(rng, len(alpha), picks)
            real = replace(real, units=UnitWeights(by_unit, dependence.terms[0].partition.codes))
        elif self.chunk_counts is not None and picks is not None:
            real = replace(real, picks=rng.multinomial(picks, self.chunk_counts / self.rows.n))
        return DrawBatch(real, share, rng)


def check_resampling(regression: Regression, dependence: Dependence, method: str) -> None:
    """Reweighting whole clusters leaves the projection on nested effects as it is."""
    problem = regression.problem
    dependence.check_resampling(method)
    if problem.absorbed and not regression.family.is_linear:
        cause = f"absorbed effects and family={regression.family.name!r}"
        remedy = "write the effects as C() terms"
    elif problem.absorbed and problem.absorbed.ranks.unnested:
        cause = "absorbed effects that are not nested in the clusters"
        remedy = "cluster by an effect, and write those that it does not nest as C() terms"
    else:
        return
    raise ValueError(
        f"method={method!r} does not work with {cause}. Use the sandwich, or {remedy}."
    )


def resample(
    fit: Sandwich,
    regression: Regression,
    imaginary: Imaginary,
    alpha: Array,
    urn: bool,
    rng: np.random.Generator,
    advance: Advance,
) -> Resampled:
    """One draw of beta for each alpha."""
    if urn and alpha.max() > 1e15:
        raise ValueError("method='polya' makes n + alpha picks, too many here. Lower alpha.")
    if isinstance(fit.imaginary, NormalRows) and alpha.max() > LARGEST_ATOMIC_ALPHA:
        raise ValueError(
            f"Alpha reaches {alpha.max():.3g}, and resampling a NormalBaseline draws more rows "
            f"than that each time; the limit is {LARGEST_ATOMIC_ALPHA:,}. Use the sandwich, or "
            "ImaginaryData with a sample from the normal."
        )
    seed = int(rng.integers(2**63))
    resampler = Resampler(fit.dependence, regression.rows, urn, seed, fit.imaginary.mass)
    if fit.solution.diagonal is None:
        batches = _primal(fit, regression, imaginary, resampler, alpha, advance)
    elif regression.family.is_linear:
        batches = _dual(fit, resampler, alpha, advance)
    else:
        raise ValueError(
            f"With more columns than rows, a resampled {regression.family.name} fit has no finite "
            "minimum in most draws. Use method='sandwich'."
        )
    with single_threaded_blas(), closing(batches):
        return Resampled(*map(np.concatenate, zip(*batches, strict=True)))


def _chunk_counts(rows: Rows) -> Array:
    if rows.n == rows.size:
        return np.diff(np.append(np.arange(0, rows.size, CHUNK_ROWS), rows.size))
    return np.array(rows.total(lambda block: [block.n], CHUNK_ROWS))


def _primal(
    fit: Sandwich,
    regression: Regression,
    imaginary: Imaginary,
    resampler: Resampler,
    alpha: Array,
    advance: Advance,
) -> Generator[Resampled, None, None]:
    """Solve for each draw's change from the closed form, whitened so that Gram matrices suffice."""
    to_beta = fit.problem.centring.uncentre(fit.solution.bread_root).T
    if is_linear := regression.family.is_linear:
        size = _primal_batch_size(fit, resampler, alpha.max())
    else:
        size = min(_primal_batch_size(fit, resampler, 0.0), _ITERATED_DRAWS)
    for number, first in enumerate(range(0, len(alpha), size)):
        batch = resampler.batch(number, alpha[first : first + size])
        share = batch.real.size / len(alpha)
        if is_linear:
            changes, deficient = _changes(fit, batch, part_of(advance, share))
            converged = np.ones(len(changes), bool)
        else:
            changes, deficient, converged = FamilyDraws(regression, imaginary, fit)(batch)
            advance(share)
        yield Resampled(fit.beta + changes @ to_beta, deficient, converged)


def _changes(fit: Sandwich, batch: DrawBatch, advance: Advance) -> tuple[Array, Array]:
    """The whitened changes (draws, r), and which draws are rank deficient."""
    basis = fit.solution.basis()
    real = _real_grams(fit.problem, basis, batch.real, advance)
    prior_root = fit.imaginary.root_times(basis)
    penalty = prior_root.T @ prior_root
    step = max(CACHED_DRAWS, -(-len(real) // _PARTS_OF_A_BATCH))

    def solved(first: int) -> tuple[Array, Array]:
        part, rng = slice(first, first + step), stream(*batch.real.key, 0, 1 + first)
        share = replace(batch.imaginary, amount=batch.imaginary.amount[part])
        grams = unpack_grams(real[part], basis.shape[1]) + share.grams(rng, fit.imaginary, basis)
        return solve_grams(grams, penalty)

    changes, flags = zip(*map_in_order(solved, range(0, len(real), step)), strict=True)
    return np.concatenate(changes), np.concatenate(flags)


def _primal_batch_size(fit: Sandwich, resampler: Resampler, largest_alpha: float) -> int:
    width, is_ridge = fit.solution.bread_root.shape[1] + 1, isinstance(fit.imaginary, RidgeRows)
    atoms = 0 if is_ridge else int(min(ATOMS_PER_ALPHA * largest_alpha, 1e6))
    by_memory = min(resampler.most_draws, _BATCH_VALUES // width**2)
    by_time = _BATCH_OPERATIONS // (width**2 * max(CHUNK_ROWS, 4 * width, 4 * atoms))
    return max(1, min(by_memory, by_time))


def _real_grams(
    problem: LeastSquaresProblem, basis: Array, real: RealWeights, advance: Advance
) -> Array:
    """Each draw's flat Gram matrix of the real rows' whitened covariates and residuals."""

    def statistic(block: Block) -> Array:
        rows = root_scaled(problem.centring.rows(block) @ basis, real.fixed(block))
        grams, rng = WeightedGrams(rows), real.stream(block)
        parts = (slice(i, i + CACHED_DRAWS) for i in range(0, real.size, CACHED_DRAWS))
        return np.vstack([grams(real.in_block(block, rng, part)) for part in parts])

    return problem.rows.total(statistic, CHUNK_ROWS, advance)


def _dual(
    fit: Sandwich, resampler: Resampler, alpha: Array, advance: Advance
) -> Generator[Resampled, None, None]:
    """For K > n under the ridge: each draw is an n x n system."""
    problem, rows, ridge = fit.problem, resampler.rows, fit.imaginary
    if not rows.in_memory:
        raise ValueError(
            "Resampling with more columns than rows needs the rows in memory. Load the Dask "
            "input with .compute(), or use method='sandwich'."
        )
    assert isinstance(ridge, RidgeRows)
    whole, centring = rows.whole(), problem.centring
    solver = DualRidge(centring.rows(whole), ridge, centring.intercept)
    chunks = [whole.part(first, first + CHUNK_ROWS) for first in range(0, rows.size, CHUNK_ROWS)]
    size = max(1, _BATCH_VALUES // (rows.size * len(ridge)))

    def work(first: int) -> Resampled:
        batch = resampler.batch(first // size, alpha[first : first + size])
        real = np.hstack(
            [batch.real.in_block(c, batch.real.stream(c), slice(None)) for c in chunks]
        )
        real = scaled(real.T, batch.real.fixed(whole)).T
        imaginary = [part for _, part in batch.imaginary.finite_weights(batch.rng, len(ridge))]
        centred_beta, deficient = solver(real, np.hstack(imaginary))
        return Resampled(centring.beta(centred_beta.T).T, deficient, np.ones_like(deficient))

    for draws in map_in_order(work, range(0, len(alpha), size)):
        advance(len(draws.beta) / len(alpha))
        yield draws
