"""The `by` of `effects`: groups of fitted rows, and values to which variables are set."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...inputs.column_types import label_positions, read_labels
from ...inputs.formula.frozen import probe_rows
from ...inputs.frames import as_table
from ...results.container import savable_labels
from ...support.messages import listing, unknown_name
from ...support.options import is_number
from .variable_design import VariableDesign

Chosen = dict[str, list[Any]]  # the values of each variable


def split_by(by: Any, variables: VariableDesign, row_labels: pd.Index) -> tuple[Chosen, Any]:
    """The chosen values in a dict, and what is left of `by` to group the rows."""
    if not (isinstance(by, Mapping) and by):
        return {}, by
    rows = row_labels[variables.block.starts_a_given_row]
    labels = {name: given for name, given in by.items() if _labels_the_rows(given, rows)}
    others = ((str(name), given) for name, given in by.items() if name not in labels)
    chosen = {name: _chosen_values(name, given, variables) for name, given in others}
    return chosen, labels or None


def _labels_the_rows(given: Any, rows: pd.Index) -> bool:
    if isinstance(given, str) or not hasattr(given, "__len__") or not getattr(given, "ndim", 1):
        return False
    if len(given) >= len(rows):
        return True
    return isinstance(given, pd.Series) and bool(rows.isin(savable_labels(given.index)).all())


def _chosen_values(name: str, given: Any, variables: VariableDesign) -> list[Any]:
    if reason := variables.unchangeable.get(name):
        raise ValueError(f"by cannot set {name!r}. {reason}")
    if name not in variables.values:
        raise ValueError(
            f"{unknown_name('variable of the fit', name, variables.values)} To group by another "
            "column, give by a value for each fitted row."
        )
    fitted = variables.values[name]
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(fitted, pd.Categorical):
        levels = fitted.categories.tolist()
        positions = label_positions(levels, values)
        if unseen := [value for value, k in zip(values, positions, strict=True) if k < 0]:
            raise ValueError(
                f"by sets {name!r} to levels that the fit never saw: {listing(unseen)}. Choose "
                f"from {listing(levels)}."
            )
        values = [levels[k] for k in positions]
    elif unfit := [value for value in values if not _is_finite_number(value)]:
        raise ValueError(f"by must set {name!r} to finite numbers, not {listing(unfit)}.")
    if not values or len(set(values)) < len(values):
        raise ValueError(
            f"by must give {name!r} one or more different values, or else a label for each "
            "fitted row."
        )
    return values


def _is_finite_number(value: Any) -> bool:
    return (is_number(value) or isinstance(value, bool | np.bool_)) and bool(np.isfinite(value))


def at_each(chosen: Chosen, variables: VariableDesign) -> Iterator[VariableDesign]:
    """The fitted rows at each combination of the values; the last variable changes fastest."""
    if not chosen:
        yield variables
        return
    for values in product(*chosen.values()):
        moved = variables.at(dict(zip(chosen, values, strict=True)))
        try:
            design = moved.design(probe_rows(len(variables.block)))
        except ValueError as error:
            raise ValueError(
                f"The formula cannot code the rows at {moved.where}. {error}"
            ) from None
        if not np.isfinite(design).all():
            raise moved.no_value()
        yield moved


@dataclass(frozen=True)
class EffectGroups:
    codes: Array  # of each fitted row
    shares: Array  # each row's part of its group's weight, its count included
    labels: pd.MultiIndex | None  # None for all rows together

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)


def groups_by(by: Any, variables: VariableDesign, row_labels: pd.Index) -> EffectGroups:
    block = variables.block
    codes, labels = np.zeros(len(block), np.intp), None
    if by is not None:
        columns = _columns(by, variables, row_labels)
        for name, column in columns.items():
            if (missing := column.codes < 0).any():
                raise ValueError(
                    f"The grouping {name!r} is missing in the fitted rows "
                    f"{listing(row_labels[missing])}. Give them a group of their own with fillna."
                )
        for column in columns.values():
            codes = pd.factorize(codes * len(column.categories) + column.codes, sort=True)[0]
        members = np.empty(codes.max() + 1, np.intp)
        members[codes] = np.arange(len(codes))
        cells = [column.codes[members] for column in columns.values()]
        levels = [column.categories for column in columns.values()]
        labels = pd.MultiIndex(levels, cells, names=list(columns))
    weights = np.ones(len(block)) if block.total_weights is None else block.total_weights
    totals = weights.sum() if by is None else np.bincount(codes, weights)[codes]
    return EffectGroups(codes, weights / totals, labels)


def _columns(by: Any, variables: VariableDesign, rows: pd.Index) -> dict[str, pd.Categorical]:
    if isinstance(by, str):
        by = [by]
    if not (hasattr(by, "__len__") and len(by)):
        raise TypeError(f"by must be a name, a list of names, or a label for each row, not {by!r}.")
    is_first = variables.block.starts_a_given_row
    rows = rows[is_first]
    is_list = isinstance(by, list | tuple) and len(by) != len(rows)
    if is_list and all(isinstance(name, str) for name in by) and len(set(by)) == len(by):
        return {name: _variable(name, variables) for name in by}
    table = as_table(by, "by")
    positions = _positions(table.index, table.length, rows)[is_first.cumsum() - 1]
    columns = {name: read_labels("by", table.column(name).iloc[positions]) for name in table.names}
    if len(columns) == 1 and not table.named:
        return {str(getattr(by, "name", None) or "by"): columns[table.names[0]]}
    return columns


def _variable(name: str, variables: VariableDesign) -> pd.Categorical:
    if name not in variables.values:
        raise ValueError(
            f"{unknown_name('variable of the fit', name, variables.values)} To group by another "
            f"column, pass its values, as in by=data[{name!r}]."
        )
    values = pd.Series(variables.values[name])
    if values.dtype.kind == "f" and (values.abs() < 2**53).all() and (values % 1 == 0).all():
        values = values.astype(int)  # a result keeps all numbers as floats
    return read_labels(name, values)


def _positions(index: pd.Index | None, length: int, rows: pd.Index) -> Array:
    """Where the fitted rows stand in `by`: by label if it has labels, as in `fit`."""
    if index is None:
        if length != len(rows):
            raise ValueError(
                f"by has {length:,} values, and the fit has {len(rows):,} rows. If rows were "
                "dropped, pass a pandas Series, which is matched by its labels."
            )
        return np.arange(length)
    given = pd.Index(savable_labels(index))
    if given.equals(rows):
        return np.arange(length)
    remedy = "To match by position, pass one value for each fitted row, with .to_numpy()."
    if not given.is_unique:
        raise ValueError(f"by and the fit have different row labels, and some repeat. {remedy}")
    positions = given.get_indexer(rows)
    if (positions < 0).any():
        raise ValueError(f"by lacks the fitted rows {listing(rows[positions < 0])}. {remedy}")
    return positions
