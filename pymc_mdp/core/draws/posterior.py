"""Draws of alpha and beta, by any of the three methods.

The closed form's are b + R z sqrt(dof / chi2_dof), with z standard normal and R R' the covariance.
Chains are drawn one after another, so a seed gives the same first ones however many follow.
"""

from dataclasses import dataclass

import numpy as np

from ...support.options import Method
from ...support.progress import Advance, part_of
from ..closed_form import ClosedForm, student_scales
from ..estimator import Estimate
from ..linalg import Array
from .resampling import resample


@dataclass(frozen=True)
class Draws:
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
) -> Draws:
    closed, regression, posterior = estimate.sandwich, estimate.regression, estimate.precision
    chains, length = shape
    seed = int(rng.integers(2**63))
    if method == "sandwich" or not len(closed.beta):
        alpha = posterior.draw(rng, chains * length).reshape(shape) if posterior else None
        beta = closed_form_deviations(closed.posterior, seed, shape, dof)
        beta += closed.beta
        return Draws(beta.reshape(*shape, len(closed.beta)), alpha, seed)
    alphas, drawn = np.full(shape, float(closed.alpha_moments.prior_strength)), []
    is_urn, share = method == "polya", part_of(advance, 1 / chains)
    for chain in range(chains):
        if posterior:
            alphas[chain] = posterior.draw(rng, length)
        drawn.append(
            resample(closed, regression, estimate.imaginary, alphas[chain], is_urn, rng, share)
        )
    beta, rank_deficient, converged = (np.stack(parts) for parts in zip(*drawn, strict=True))
    return Draws(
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
            chain *= student_scales(scale_rng, length, dof)
    return deviations.reshape(chains * length, len(dof))[kept]
