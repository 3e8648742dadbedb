"""Draws of alpha and beta, by any of the three methods.

The closed form's are b + R z sqrt(dof / chi2_dof), with z standard normal and R R' the covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...support.options import Method
from ...support.progress import Advance
from ...support.threads import in_background
from ..closed_form import ClosedForm
from ..data.rows import Rows
from ..estimator import Estimate
from ..linalg import Array
from ..student import student_scales
from .resampling import resample

_NORMALS_FOR_A_THREAD = 50_000


class Normals:
    """The standard normals behind `size` draws of a closed form, which one seed always gives.

    No two threads can share a seed's stream. So where the root's likely `rank` is known early, a
    spare thread draws them while the fit goes on.
    """

    def __init__(self, seed: int, size: int, rank: int = 0) -> None:
        self.seed, self.size, self._rank = seed, size, rank
        self._early: Callable[[], tuple[Array, np.random.Generator]] | None = None
        if size * rank >= _NORMALS_FOR_A_THREAD:
            self._early = in_background(partial(self._filled, np.empty((size, rank))))

    def take(self, rank: int) -> tuple[Array, np.random.Generator]:
        """(size, rank), for the caller to keep, and the generator as it stands after them."""
        early, self._early = self._early, None
        if early and rank == self._rank:
            return early()
        return self._filled(np.empty((self.size, rank)))

    def _filled(self, values: Array) -> tuple[Array, np.random.Generator]:
        rng = np.random.default_rng(self.seed)
        return rng.standard_normal(out=values), rng


def start_normals(
    rows: Rows,
    n_coefficients: int,
    method: Method,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Normals:
    """With K > n the rank is known only after the fit."""
    is_known = method == "sandwich" and rows.size >= n_coefficients
    return Normals(int(rng.integers(2**63)), shape[0] * shape[1], n_coefficients if is_known else 0)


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
    normals: Normals,
    rng: np.random.Generator,
    advance: Advance,
) -> Draws:
    closed, regression, posterior = (
        estimate.sandwich,
        estimate.regression,
        estimate.precision.posterior,
    )
    size, seed = normals.size, normals.seed
    alpha = posterior.draw(rng, size).reshape(shape) if posterior else None
    if method == "sandwich" or not len(closed.beta):
        beta = closed_form_deviations(closed.posterior, normals, dof)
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
    normals: Normals,
    dof: Array,
    contrasts: Array | None = None,
    kept: Array | slice = slice(None),
) -> Array:
    """Draws of beta, or of its contrasts, less their means; a finite dof makes a margin a t.

    One seed gives the same normals whatever the contrasts, and whichever draws are `kept`.
    """
    values, rng = normals.take(posterior.root.shape[1])
    deviations = posterior.deviations(values, rng)[kept]
    if contrasts is not None:
        deviations = deviations @ contrasts.T
    if (widening := posterior.widening(contrasts)) is not None:
        deviations *= widening
    if np.isfinite(dof).any():
        deviations *= student_scales(rng, normals.size, dof)[kept]
    return deviations
