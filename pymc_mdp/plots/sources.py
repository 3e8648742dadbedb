"""The sensitivity plots take a finished table, or a result from which to make one."""

from collections.abc import Callable
from typing import Any

import pandas as pd


def table_from(source: Any, treatment: str | None, make: Callable[..., Any], options: Any) -> Any:
    """`source` itself if it is a table, and otherwise what `make` gives for it."""
    if isinstance(source, pd.DataFrame):
        if options:
            raise TypeError(f"A table is drawn as it is. Give {[*options]} to {make.__name__}.")
        if "effect_size" not in source or source.empty:
            raise ValueError(f"The table must be one that {make.__name__} returned, with rows.")
        return source
    if treatment is None:
        raise TypeError(f"Pass the table from {make.__name__}, or a result and its treatment.")
    return make(source, treatment, **options)
