"""The fixed alpha with the least leave-one-out squared error, from one decomposition."""

import numpy as np

from .corrections import leverage_factor
from .imaginary import Imaginary
from .least_squares import solve
from .linalg import squares
from .rows import Array, Block, scaled
from .sample import Sample

_ZOOMS = 3
_MARGIN = 1e5


def leave_one_out_alpha(sample: Sample, imaginary: Imaginary) -> float:
    # In a basis that makes both Gram matrices diagonal, every alpha costs one division.
    whitener = solve(sample, imaginary, sample.rows.n / imaginary.mass).whitener
    basis = np.zeros((len(whitener) + 1, whitener.shape[1] + 1))
    basis[:-1, :-1], basis[-1, -1] = whitener, 1.0
    real, prior = sample.root @ basis, imaginary.root_times(basis)
    rotation = np.linalg.svd(real[:, :-1], full_matrices=len(real) < whitener.shape[1])[2].T
    real_part, prior_part = real[:, :-1] @ rotation, prior[:, :-1] @ rotation
    real_size, prior_size = squares(real_part.T), squares(prior_part.T)
    real_pull, prior_pull = real[:, -1] @ real_part, prior[:, -1] @ prior_part
    whitener = whitener @ rotation

    def errors(alphas: Array) -> Array:
        inverse = 1 / (real_size[:, None] + prior_size[:, None] * alphas)
        coefficients = (real_pull[:, None] + prior_pull[:, None] * alphas) * inverse

        def statistic(block: Block) -> Array:
            rows = sample.centring.rows(block)
            whitened = rows[:, :-1] @ whitener
            leverage = scaled(whitened**2 @ inverse, block.weights)
            # A row that no alpha can predict (leverage one, unpenalised) drops out.
            error = (rows[:, -1:] - whitened @ coefficients) * leverage_factor(leverage, 1.0)
            return scaled(error**2, block.mass).sum(axis=0)

        return sample.rows.total(statistic)

    contested = (real_size > 1e-20) & (real_size < 1 - 1e-12)
    if not contested.any():
        return 0.0 if real_size.min() > 0.5 else 1.0
    turning = real_size[contested] / prior_size[contested]
    low, high = turning.min() / _MARGIN, turning.max() * _MARGIN
    alphas = np.geomspace(low, high, int(8 * np.log10(high / low)))
    for _ in range(_ZOOMS):
        best = int(np.argmin(errors(alphas)))
        alphas = np.geomspace(alphas[max(best - 1, 0)], alphas[min(best + 1, len(alphas) - 1)], 41)
    return float(alphas[np.argmin(errors(alphas))])
