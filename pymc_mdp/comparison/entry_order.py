"""Find an array whose entries are our coefficients in another order than they were matched in."""

import numpy as np

from ..results.result import Result
from .coefficient_draws import CoefficientDraws

_FAR_SDS = 3
_NEAR_SDS = 2
_IMPROVEMENT = 12  # the factor by which the other order must cut the squared shifts


def misordered_arrays(result: Result, found: CoefficientDraws) -> dict[str, dict[str, str]]:
    """By array, each coefficient matched to one of its entries, and the one that it resembles.

    `pd.factorize` numbers the levels as they first appear, and we sort them. An array without
    coordinates, or with the wrong ones, shows that only in its values.
    """
    closed_form, positions = result.closed_form, {name: k for k, name in enumerate(result.names)}
    means, sds = closed_form.centring.beta(closed_form.centred_beta), closed_form.sd()
    misordered = {}
    for array, members in found.arrays.items():
        names = [name for name in members if name in positions and sds[positions[name]] > 0]
        if len(names) < 2:
            continue
        theirs = np.array([found.draws[name].mean() for name in names])
        matched = np.array([positions[name] for name in names])
        nearest = matched[np.argsort(means[matched])][np.argsort(np.argsort(theirs))]
        before, after = (((theirs - means[k]) / sds[k]) ** 2 for k in (matched, nearest))
        fits_better = after.mean() < min(before.mean() / _IMPROVEMENT, _NEAR_SDS**2)
        if fits_better and before.max() > _FAR_SDS**2:
            misordered[array] = {n: result.names[k] for n, k in zip(names, nearest, strict=True)}
    return misordered
