"""The parameters whose spread the units' weights do not reach, so that "no sign" would be empty."""

from collections.abc import Mapping

import numpy as np

from ..core.jackknife.calibration import CHECKED, OWN_LATENT, UNSEEN, Calibrated
from ..core.linalg import Array
from .latents import Latents

_LEAST_SEEN = 0.5  # of a parameter's posterior variance, that the jackknife must account for
_MOST_SHARED = 0.25  # of it, that it may share with latents whose prior is not weighted


def blind_spots(
    found: Calibrated,
    names: Array,
    is_own: Array,
    is_loose: Array,
    latents: Latents,
    draws: Mapping[str, Array],
) -> Array:
    """(m,): a code for each column, whose variable and role the arrays (m,) give.

    Where latents' priors are not weighted, what the data say through them is missed. That is all
    there is for their hyperparameters. It is much of it for a parameter that moves with them, or
    whose spread the jackknife does not find.
    """
    is_unseen = is_loose | np.isin(names, list(latents.hyperparameters))
    if latents.unweighted:
        # Many latents bring much Monte Carlo noise, which must not pass for something seen.
        calibration, has_many = found.calibration, latents.loose or latents.own
        seen = calibration.least_variance if has_many else calibration.raw_ratio**2
        is_unseen |= seen < _LEAST_SEEN
        masks = latents.loose if latents.is_exact else latents.loose | latents.own
        open_columns = np.flatnonzero(~is_unseen & ~is_own)
        shares = np.zeros(len(open_columns))
        for name in masks.keys() & draws.keys():
            effects = draws[name].reshape(len(found.standard), -1)[:, masks[name].ravel()]
            shares = np.maximum(shares, _shared_variance(found.standard[:, open_columns], effects))
        is_unseen[open_columns] = shares > _MOST_SHARED
    return np.select([is_own, is_unseen], [OWN_LATENT, UNSEEN], CHECKED)


def _shared_variance(standard: Array, effects: Array) -> Array:
    """(m,): the sum of the squared correlations of each column of (S, m) with the effects (S, k).

    The product of two halves' correlations is free of Monte Carlo noise.
    """
    centred, sd, half = effects - effects.mean(axis=0), effects.std(axis=0), len(effects) // 2
    first, second = (standard[k].T @ centred[k] / half for k in (slice(half), slice(-half, None)))
    return (first * second) @ np.divide(1, sd**2, out=np.zeros(len(sd)), where=sd > 0)
