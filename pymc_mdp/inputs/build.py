"""The way in: any supported input becomes a design."""

from typing import Any

from ..support.options import Missing
from .design import Design
from .memory_design import design_in_memory
from .request import make_request
from .tables import is_dask


def build_design(
    X: Any, y: Any, data: Any, *, intercept: bool, missing: Missing, **extras: Any
) -> Design:
    """`extras` are the weights, counts and cluster."""
    request = make_request(X, y, data, extras, intercept, missing)
    if not is_dask(request.source):
        return design_in_memory(request)
    from .dask_design import design_on_dask  # Dask is optional

    return design_on_dask(request)
