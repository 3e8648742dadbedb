"""Recognise group effects, which suggest that rows are not the independent units."""

import re

import numpy as np
import xarray as xr

from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, own_dims
from .likelihood import Likelihood
from .parameters import is_per_observation

_FEWEST_POOLED = 3
_FEWEST_UNPOOLED = 5  # a shorter vector with no scale of its own is taken for a factor's levels
_PROBED_ROWS = 200
_STANDING_OUT = 2.5
_SCALE = r"(sigma|sd|tau|scale|std)"
_NOT_GROUPS = re.compile("coef|pred|feat|covar|term|spline|knot|basis|component|stick|cutpoint")


def group_effects(
    groups: dict[str, xr.Dataset], log_likelihood: xr.Dataset, likelihoods: list[Likelihood]
) -> list[str]:
    """The posterior's variables that have an entry for each group of rows."""
    posterior = groups["posterior"]
    arrays = [
        array
        for array in posterior.values()
        if array.dtype.kind == "f"
        and {*SAMPLE_DIMS} < {*array.dims}
        and array.size
        and not is_per_observation(array, log_likelihood)
    ]
    if posterior.attrs.get("modeling_interface") == "bambi":
        return [str(array.name) for array in arrays if _is_bambi_effect(array)]
    indexed = _index_lengths(groups.get("constant_data", xr.Dataset()), likelihoods)
    probes = [_probe(likelihood) for likelihood in likelihoods] if arrays else []
    return [
        str(array.name)
        for array in arrays
        if _is_bambi_effect(array)
        or _has_own_scale(array, posterior)
        or any(
            array.sizes[dim] in indexed or any(_is_local(array, dim, rows) for rows in probes)
            for dim in _possible_groupings(array, _FEWEST_UNPOOLED)
        )
    ]


def _possible_groupings(array: xr.DataArray, fewest: int) -> list[str]:
    dims = [str(dim) for dim in own_dims(array) if array.sizes[dim] >= fewest]
    return [dim for dim in dims if not _NOT_GROUPS.search(dim.lower())]


def _is_bambi_effect(array: xr.DataArray) -> bool:
    return any(str(dim).endswith("__factor_dim") for dim in array.dims) or (
        "|" in str(array.name) and not str(array.name).endswith("_sigma")
    )


def _has_own_scale(array: xr.DataArray, posterior: xr.Dataset) -> bool:
    """As `a` on `county` has in `sigma_a`, `a_sd` or `tau_county`."""
    dims = _possible_groupings(array, _FEWEST_POOLED)
    stem = re.sub(r"^z_|_(raw|offset|z)$", "", str(array.name))
    owners = "|".join(map(re.escape, [stem, *dims]))
    pattern = re.compile(f"{_SCALE}_({owners})|({owners})_{_SCALE}")
    return bool(dims) and any(pattern.fullmatch(str(name)) for name in posterior)


def _index_lengths(constants: xr.Dataset, likelihoods: list[Likelihood]) -> set[int]:
    """The lengths of the vectors that the model's integer data could index, using every entry."""
    sizes, lengths = {likelihood.size for likelihood in likelihoods}, set()
    for array in constants.values():
        if array.dtype.kind in "iu" and array.size in sizes:
            distinct = np.unique(array.values)
            if np.array_equal(distinct, np.arange(len(distinct))):
                lengths.add(len(distinct))
    return lengths


def _probe(likelihood: Likelihood) -> Array:
    """The standardised log likelihood of some rows, as draws x rows."""
    values = likelihood.read(next(likelihood.slabs())[1])
    return _standardised(values[:, :: -(-values.shape[1] // _PROBED_ROWS)])


def _is_local(array: xr.DataArray, dim: str, rows: Array) -> bool:
    """Whether a typical row's likelihood follows one entry along `dim` far more than any other."""
    values = array.transpose(*SAMPLE_DIMS, dim, ...).values
    draws = _standardised(values.reshape(len(rows), -1))
    correlations = (rows.T @ draws).reshape(rows.shape[1], array.sizes[dim], -1)
    excess = np.abs(correlations - np.median(correlations, axis=1, keepdims=True))
    second, first = np.sort(excess, axis=1)[:, -2:].transpose(1, 0, 2)
    return bool(((first > _STANDING_OUT * second).mean(axis=0) > 0.5).any())


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    sd = centred.std(axis=0)
    return centred / np.where(sd > 0, sd, np.inf)
