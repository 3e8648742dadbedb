"""Draws of alpha and beta, by any of the three methods.

The closed form's are b + R z sqrt(dof / chi2_dof), with z standard normal and R R' the covariance.
"""

from dataclasses import dataclass

import numpy as np

from ...support.options import Method
from ...support.progress import Advance
from ..closed_form import ClosedForm
from ..estimator import Estimate
from ..linalg import Array
from ..student import student_scales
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
    closed, regression, posterior = (
        estimate.sandwich,
        estimate.regression,
        estimate.precision.posterior,
    )
    size, seed = shape[0] * shape[1], int(rng.integers(2**63))
    alpha = posterior.draw(rng, size).reshape(shape) if posterior else None
    if method == "sandwich" or not len(closed.beta):
        beta = closed_form_deviations(closed.posterior, seed, size, dof)
        beta += closed.beta
        return Draws(beta.reshape(*shape, len(closed.beta)), alpha, seed)
    alphas = np.full(size, closed.alpha_moments.prior_strength) if alpha is None else alpha.ravel()
    drawn = resample(
        closed, regression, estimate.imaginary, alphas, method == "polya", rng, advance
    )
    converged = None if regression.family.is_linear else np.reshape(drawn.converged, shape)
    return Draws(
        drawn.beta.reshape(*shape, -1), alpha, seed, drawn.rank_deficient.reshape(shape), converged
    )


def closed_form_deviations(
    posterior: ClosedForm,
    seed: int,
    size: int,
    dof: Array,
    contrasts: Array | None = None,
    kept: Array | slice = slice(None),
) -> Array:
    """Draws of beta, or of its contrasts, less their means; a finite dof makes a margin a t.

    One seed gives the same normals whatever the contrasts, and whichever draws are `kept`.
    """
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((size, posterior.root.shape[1]))
    deviations = posterior.deviations(values, rng)[kept]
    if contrasts is not None:
        deviations = deviations @ contrasts.T
    if (widening := posterior.widening(contrasts)) is not None:
        deviations *= widening
    if np.isfinite(dof).any():
        deviations *= student_scales(rng, size, dof)[kept]
    return deviations
