"""Student-t margins for normal draws, and their intervals.

t = z sqrt(dof / x),   x the chi-square's quantile at one uniform that the margins share
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .linalg import Array


def student_scales(rng: np.random.Generator, size: int, dof: Array) -> Array:
    """(size, m): factors that turn normal margins into Student t on dof (m,)."""
    uniform = rng.uniform(1e-18, 1.0, size)
    scales, is_t = np.ones((size, len(dof))), np.isfinite(dof)
    if not is_t.any():
        return scales
    # The quantile is slow, and so smooth in log(dof) and in the normal's that a grid will do.
    normals, to_draws = _interpolation(special.ndtri(uniform))
    logs, to_margins = _interpolation(np.log(dof[is_t]))
    halves = np.exp(logs) / 2
    on_grid = np.log(halves / special.gammaincinv(halves, special.ndtr(normals)[:, None])) / 2
    scales[:, is_t] = np.exp(to_draws @ on_grid @ to_margins.T)
    return scales


def _interpolation(points: Array) -> tuple[Array, Array]:
    """Chebyshev nodes enough for nine digits, and the map (points, nodes) from values at them."""
    middle, half = (points.max() + points.min()) / 2, max(np.ptp(points) / 2, 1e-6)
    degree = int(np.ceil(23 / np.arcsinh(2 / half)))
    if len(points) <= degree + 1:
        return points, np.eye(len(points))
    nodes = chebyshev.chebpts1(degree + 1)
    at_nodes, at_points = (
        chebyshev.chebvander(x, degree) for x in (nodes, (points - middle) / half)
    )
    return middle + half * nodes, at_points @ np.linalg.inv(at_nodes)


def critical_value(dof: Array | float, prob: float) -> Array:
    """The half-width of a central interval, in sds; infinite dof gives the normal's."""
    tail = (1 - prob) / 2
    finite = np.where(np.isinf(dof), 1.0, dof)
    return -np.where(np.isinf(dof), special.ndtri(tail), special.stdtrit(finite, tail))


def allowance(dof: Array) -> Array:
    """How much wider a Student t's 95% interval is than the normal's."""
    return critical_value(dof, 0.95) / critical_value(np.inf, 0.95)
