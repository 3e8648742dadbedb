"""Tell a mean-field approximation, such as ADVI's, from draws of the posterior itself.

Its parameters are independent, though the likelihood ties them. That hides both the posterior's
spread and the units' influences, so the jackknife would pass it.
"""

import numpy as np

from ..linalg import Array

_LARGEST_Z = 4.5  # of a correlation that is chance
_MOST_COLUMNS = 500
_EXCESS_CURVATURE = 1.3
_STEIN_MISFIT = 0.2
_BATCHES = 20


def standardised(draws: Array) -> tuple[Array, Array]:
    """The draws (S, k) centred and in sds, with zeros for a constant; and those sds (k,)."""
    sd = draws.std(axis=0)
    return (draws - draws.mean(axis=0)) / np.where(sd > 0, sd, np.inf), sd


def are_uncorrelated(standard: Array) -> bool:
    """Whether no two columns of (S, k) are correlated by more than chance allows so many pairs."""
    count, size = standard[:, :_MOST_COLUMNS].shape
    correlations = standard[:, :size].T @ standard[:, :size] / count
    limit = np.sqrt(_LARGEST_Z**2 + 4 * np.log(max(1, size / 5))) / np.sqrt(count)
    return size > 1 and bool(np.abs(np.triu(correlations, 1)).max() < limit)


def has_excess_curvature(standard: Array, log_likelihood: Array) -> bool:
    """Whether the total log likelihood (S,) is more curved than the posterior's spread allows.

    It is regressed on a quadratic in the draws (S, k). Under a true posterior no eigenvalue of the
    curvature is much over one, as the prior only adds to it.
    """
    count, size = standard.shape
    rows, columns = np.triu_indices(size)
    if 4 * len(rows) > count:
        return False
    design = np.column_stack([np.ones(count), standard, standard[:, rows] * standard[:, columns]])
    half = np.zeros((size, size))
    half[rows, columns] = -np.linalg.lstsq(design, log_likelihood)[0][1 + size :]
    largest = np.linalg.eigvalsh(half + half.T)[-1]
    return bool(largest > _EXCESS_CURVATURE * (1 + np.sqrt(size / count)) ** 2)


def breaks_stein_identity(standard: Array, gradients: Array) -> bool:
    """Under a true posterior Cov(v'theta, v'grad log p) = -1 for every v of length one.

    Both are (S, k), on the scale of `standard`. One half of the draws picks the directions that
    look worst, and the other half tests them.
    """
    half = len(standard) // 2
    if half < 2 * _BATCHES or not np.isfinite(gradients).all():
        return False
    gradients = gradients - gradients.mean(axis=0)
    steepest = np.linalg.svd(gradients[:half], full_matrices=False)[2][: half // 10].T
    products = (standard[:half] @ steepest).T @ (gradients[:half] @ steepest)
    extremes = steepest @ np.linalg.eigh(products + products.T)[1][:, [0, -1]]
    directions = np.column_stack([extremes, steepest[:, 0]])
    misfits = 1 + (standard[half:] @ directions) * (gradients[half:] @ directions)
    means = np.array([batch.mean(axis=0) for batch in np.array_split(misfits, _BATCHES)])
    errors = means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    return bool((np.abs(means.mean(axis=0)) > np.maximum(_STEIN_MISFIT, _LARGEST_Z * errors)).any())
