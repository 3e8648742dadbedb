"""Whether the size of the noise depends on the covariates."""

import numpy as np
from scipy import special

from .linalg import squares
from .rows import Array, Block, root_scaled, scaled


def variance_test(regressors: Array, residual: Array, block: Block) -> tuple[float, int, float]:
    """Koenker's studentised Breusch-Pagan test: the statistic, its dof and its p-value."""
    columns = np.column_stack([regressors, scaled(residual**2, block.weights)])
    columns = root_scaled(columns - np.average(columns, axis=0, weights=block.counts), block.counts)
    lengths = np.sqrt(squares(columns.T))
    if not (lengths[-1] and lengths[:-1].any()):
        return np.nan, 0, np.nan
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    solution, _, rank, _ = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=1e-10)
    if rank >= len(block) - 1:
        return np.nan, int(rank), np.nan
    statistic = float(block.n * np.sum((columns[:, :-1] @ solution) ** 2))
    return statistic, int(rank), float(special.chdtrc(rank, statistic))
