"""Student-t margins for normal draws, and their intervals.

t = z sqrt(dof / x),   x the chi-square's quantile at one uniform that the margins share
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .linalg import Array


def student_scales(rng: np.random.Generator, size: int, dof: Array) -> Array:
    """(size, m): factors that turn normal margins into Student t on dof (m,)."""
    uniform = rng.uniform(1e-18, 1.0, (size, 1))

    def log_scales(dof: Array) -> Array:
        return np.log(dof / (2 * special.gammaincinv(dof / 2, uniform))) / 2

    scales, is_t = np.ones((size, len(dof))), np.isfinite(dof)
    logs = np.log(dof[is_t])
    if not len(logs):
        return scales
    # The quantile is slow, and so smooth in log(dof) that interpolation keeps nine digits.
    middle, half = (logs.max() + logs.min()) / 2, max(np.ptp(logs) / 2, 1e-6)
    degree = int(np.ceil(23 / np.arcsinh(2 / half)))
    if len(logs) <= degree + 1:
        scales[:, is_t] = np.exp(log_scales(dof[is_t]))
        return scales
    nodes = chebyshev.chebpts1(degree + 1)
    values = log_scales(np.exp(middle + half * nodes)).T
    series = np.linalg.solve(chebyshev.chebvander(nodes, degree), values)
    scales[:, is_t] = np.exp(chebyshev.chebvander((logs - middle) / half, degree) @ series).T
    return scales


def critical_value(dof: Array | float, prob: float) -> Array:
    """The half-width of a central interval, in sds; infinite dof gives the normal's."""
    tail = (1 - prob) / 2
    finite = np.where(np.isinf(dof), 1.0, dof)
    return -np.where(np.isinf(dof), special.ndtri(tail), special.stdtrit(finite, tail))
