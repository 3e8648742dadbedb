"""Whether a result's draws are a mean-field approximation's rather than the posterior's."""

import numpy as np
import xarray as xr

from ..core.jackknife.mean_field import (
    are_uncorrelated,
    breaks_stein_identity,
    has_excess_curvature,
    standardised,
)
from ..support.progress import ignore_progress
from .influences import log_densities
from .parameters import is_per_observation
from .posterior_variables import variables_of
from .sampled_result import Reading

_OF_A_SAMPLER = {"diverging", "accept", "accepted", "nstep_in"}


def is_mean_field(reading: Reading) -> bool:
    """By the model's gradients if it has them, and otherwise by the likelihood's curvature."""
    if _OF_A_SAMPLER & {*reading.groups.get("sample_stats", xr.Dataset())}:
        return False
    if model := reading.densities:
        from .graph_function import GRAPH_ERRORS  # loads PyTensor

        try:
            with np.errstate(all="ignore"):
                standard, sd = standardised(model.unconstrained_draws())
                if not are_uncorrelated(standard):
                    return False
                return breaks_stein_identity(standard, model.gradients() * sd)
        except GRAPH_ERRORS:
            pass  # there is no gradient
    terms = xr.Dataset({own.name: own.array for own in reading.likelihoods})
    arrays = [
        own.array.transpose("chain", "draw", ...).values.reshape(-1, own.size)
        for own in variables_of(reading.groups["posterior"])
        if own.size and own.array.dtype.kind == "f" and not is_per_observation(own.array, terms)
    ]
    arrays = [own.astype(float) for own in arrays if np.isfinite(own).all()]
    if not arrays or not are_uncorrelated(standard := standardised(np.hstack(arrays))[0]):
        return False
    total = sum(block.sum(axis=1) for block in log_densities(reading, 0, ignore_progress))
    return has_excess_curvature(standard, np.asarray(total))
