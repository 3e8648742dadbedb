"""Draws of alpha and beta, by any of the three methods."""

from dataclasses import dataclass

import numpy as np

from ..support.options import Method
from ..support.progress import Advance
from .precision import Precision
from .resampling import resample
from .rows import Array
from .sandwich import Sandwich
from .student import student_scales


@dataclass(frozen=True)
class Draws:
    """Arrays whose first two axes are chain and draw."""

    beta: Array
    alpha: Array | None
    rank_deficient: Array | None
    seed: int  # regenerates the closed form's normal draws


def draw(
    closed: Sandwich,
    precision: Precision,
    dof: Array,
    method: Method,
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Advance,
) -> Draws:
    size, seed, flags = shape[0] * shape[1], int(rng.integers(2**63)), None
    alpha = precision.posterior.draw(rng, size) if precision.posterior else None
    if method == "sandwich":
        normals = np.random.default_rng(seed)
        beta = closed.posterior.deviations(normals, size)
        if closed.correction == "small_sample":
            beta *= student_scales(normals, size, dof)
        beta += closed.beta
    else:
        alphas = np.full(size, closed.shrinkage.weight) if alpha is None else alpha
        beta, flags = resample(closed, alphas, method == "polya", rng, advance)
    alpha, flags = (None if part is None else part.reshape(shape) for part in (alpha, flags))
    return Draws(beta.reshape(*shape, -1), alpha, flags, seed)
