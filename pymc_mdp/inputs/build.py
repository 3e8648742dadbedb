"""The way in: arrays, frames, formulas and Dask collections become a design."""

from typing import Any

from ..core.solve.families import family_named
from ..support.options import FamilyName, Missing
from .arguments import sort_arguments
from .design import Design, design_in_memory
from .tables import is_dask


def build_design(
    X: Any,
    y: Any,
    data: Any,
    *,
    intercept: bool,
    missing: Missing,
    family: FamilyName | None = None,
    **vectors: Any,
) -> Design:
    """`vectors` are the other data arguments of `fit`, such as the weights."""
    arguments = sort_arguments(
        X, y, data, vectors, intercept, missing, family_named(family or "gaussian")
    )
    if not is_dask(arguments.source):
        return design_in_memory(arguments)
    from .dask_design import design_on_dask  # Dask is optional

    return design_on_dask(arguments)
