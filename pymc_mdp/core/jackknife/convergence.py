"""Rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021)."""

import numpy as np
from scipy import fft, special

from ..linalg import Array

_BLOCK_VALUES = 2**20


def convergence(draws: Array) -> tuple[Array, Array]:
    """R-hat and the ESS of each parameter in chains x draws x parameters, none of them constant."""
    chains, length, count = draws.shape
    r_hat, ess = np.full(count, np.nan), np.zeros(count)
    if length < 4:
        return r_hat, ess
    step = max(1, _BLOCK_VALUES // (chains * length))
    for start in range(0, count, step):
        block = slice(start, start + step)
        halves = _split(draws[:, :, block])
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
            r_hat[block] = np.fmax(_r_hat(bulk), _r_hat(folded))
            ess[block] = np.nan_to_num(_ess(bulk))
    return r_hat, ess


def _split(draws: Array) -> Array:
    """As parameters x half-chains x draws."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(
        np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    )


def _normal_scores(chains: Array) -> Array:
    flat = chains.reshape(len(chains), -1)
    size = flat.shape[1]
    by_doubled_rank = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    for row, values in zip(scores, flat, strict=True):
        _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
        row[:] = by_doubled_rank[2 * np.cumsum(ties) - ties - 1][position]
    return scores.reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / chains.shape[2]) + between


def _r_hat(chains: Array) -> Array:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _ess(chains: Array) -> Array:
    """By Geyer's initial monotone sequence of the autocorrelations, summed in pairs."""
    _, count, length = chains.shape
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    covariances = fft.irfft((np.abs(spectrum) ** 2).mean(axis=1), padded)[:, :length] / length
    within, total = _variances(chains)
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    pairs = correlations[:, : length - 1 : 2] + correlations[:, 1::2]
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1
    return count * length / np.maximum(time, 1 / np.log10(count * length))
