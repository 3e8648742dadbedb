"""Line up a vector of clusters with the likelihood's rows, or refuse to guess."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from .likelihood import Likelihood
from .model_facts import ModelFacts

BAMBI_ROWS = "__obs__"  # its labels are positions, whatever the data's index

_BY_POSITION = "If it is in the order of the model's rows, pass cluster.to_numpy()"


def in_row_order(
    values: pd.Series,
    index: pd.Index | None,
    dims: list[Any],
    likelihood: Likelihood,
    model: ModelFacts,
) -> pd.Series:
    """One value for each entry of these dimensions: by label if both have labels, else in turn."""
    size = prod(likelihood.array.sizes[dim] for dim in dims)
    in_turn = np.arange(size) if len(values) == size else None
    if model.frame is not None and dims == [BAMBI_ROWS]:
        labels, are_real = model.frame.index[model.kept], True
        if len(values) == len(model.frame):
            in_turn = model.kept
            index = None if index is None or index.equals(model.frame.index) else index
    else:
        indexes = [likelihood.array.get_index(dim) for dim in dims] or [pd.RangeIndex(1)]
        labels = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
        are_real = not _is_counting(labels)
    positions = in_turn if index is None else _positions(values, index, labels, are_real, in_turn)
    if positions is None:
        raise ValueError(
            f"cluster has {len(values):,} values, and the log likelihood of {likelihood.name!r} "
            f"has {size:,} rows. Give one for each. If rows were dropped, drop them from cluster "
            "too, or pass a Bambi model as model=; for several observed variables, give a dict."
        )
    return values.iloc[positions]


def _positions(
    values: pd.Series, index: pd.Index, labels: pd.Index, are_real: bool, in_turn: Array | None
) -> Array | None:
    """`are_real` is false for labels that may be no more than a count of the rows."""
    if index.equals(labels):
        return np.arange(len(labels))
    is_known = labels.isin(index) if index.nlevels == labels.nlevels else np.zeros(1, bool)
    if not (is_known.all() and index.is_unique):
        if in_turn is not None and are_real and is_known.any() and not _is_counting(index):
            raise ValueError(
                "cluster does not line up with the model's rows: its index lacks some of their "
                f"labels, or repeats them in another order. {_BY_POSITION}."
            )
        return in_turn
    by_label = index.get_indexer(labels)
    if in_turn is None:
        return by_label if are_real else None
    if are_real and not _is_counting(index):
        return by_label
    if np.array_equal(*(pd.factorize(values.iloc[rows])[0] for rows in (by_label, in_turn))):
        return in_turn
    raise ValueError(
        "The index of cluster has the labels of the likelihood's rows in another order, and one of "
        f"the two only counts rows, so either order could be meant. {_BY_POSITION}; to go by "
        "label, put it in that order first, with .sort_index() or .loc."
    )


def _is_counting(labels: pd.Index) -> bool:
    return any(labels.equals(pd.RangeIndex(first, first + len(labels))) for first in (0, 1))
