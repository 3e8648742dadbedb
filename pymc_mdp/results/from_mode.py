"""A result of `sample`: that of `robustify`, with its own account and perhaps its own draws.

`robustify` has the attribute `sample`, the method. Under "dirichlet" the posterior holds the
refitted modes, `sample_stats` marks those that converged, and the rest is the sandwich's.
"""

import json
from collections.abc import Sequence

import xarray as xr

from ..core.linalg import Array
from ..support.messages import Finding
from .container import InferenceData, groups_of, make_container
from .robustified import FINDING_KEYS, SAMPLE_DIMS, Robustified
from .writing import draw_coords


def sample_method(result: Robustified) -> str:
    """Empty for a result of `robustify` itself."""
    return str(result.attrs.get("sample", ""))


def write_from_mode(
    widened: InferenceData,
    findings: Sequence[Finding],
    checked: str,
    refits: tuple[xr.Dataset, Array] | None,
) -> InferenceData:
    """`checked` replaces the first such line. `refits` has draws, and which converged."""
    result, groups = Robustified(widened), groups_of(widened)
    found = [*result.findings, *findings]
    saved = [{key: getattr(f, own) for key, own in FINDING_KEYS.items()} for f in found]
    groups["robustify"] = groups["robustify"].assign_attrs(
        findings=json.dumps(saved),
        checked=json.dumps([checked, *result.checked[1:]]),
        sample="dirichlet" if refits else "sandwich",
    )
    if refits:
        draws, converged = refits
        groups["posterior"] = draws.drop_attrs().assign_attrs(groups["posterior"].attrs)
        flags = {"converged": (SAMPLE_DIMS, converged)}
        groups["sample_stats"] = xr.Dataset(flags, draw_coords(converged.shape))
    return make_container(groups)
