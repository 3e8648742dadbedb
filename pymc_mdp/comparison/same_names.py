"""Match results of `robustify` to sampled models by ArviZ's labels, which they share."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..core.linalg import Array
from ..results.result import is_ours
from ..results.robustified import SAMPLE_DIMS, entry_labels, is_robustified
from .coefficient_draws import CoefficientDraws


def draws_by_own_labels(
    models: Mapping[str, dict[str, xr.Dataset]],
) -> tuple[list[str], dict[str, CoefficientDraws]] | None:
    """The robustified results' labels, and each model's draws of them.

    None unless there is such a result, none of `fit`, and every model has some of the labels.
    """
    robustified = [groups["posterior"] for groups in models.values() if is_robustified(groups)]
    if not robustified or any(is_ours(groups) for groups in models.values()):
        return None
    arrays = [array for posterior in robustified for array in posterior.values()]
    labels = dict.fromkeys(label for array in arrays for label in entry_labels(array))
    found = {}
    for model, groups in models.items():
        draws = _entries(groups["posterior"], arrays)
        if not (shared := {label: draws[label] for label in labels if label in draws}):
            return None
        found[model] = CoefficientDraws(shared, {}, [], {}, None, False)
    return list(labels), found


def _entries(posterior: xr.Dataset, wanted: list[xr.DataArray]) -> dict[str, Array]:
    """Chains x draws by label, with each variable's dimensions in the wanted one's order."""
    entries: dict[str, Array] = {}
    for like in wanted:
        if like.name in posterior:
            order = [dim for dim in like.dims if dim not in SAMPLE_DIMS]
            array = posterior[like.name].transpose(*order, ..., *SAMPLE_DIMS, missing_dims="ignore")
            values = np.asarray(array.values, float).reshape(-1, *array.shape[-2:])
            entries |= zip(entry_labels(array), values, strict=True)
    return entries
