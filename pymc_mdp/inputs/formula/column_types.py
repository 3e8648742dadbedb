"""The type that a formula's terms see a column as: its own, frozen so that new rows match it."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ..columns import (
    as_number,
    clean_label,
    is_temporal,
    label_text,
    read_column,
    read_labels,
    read_numbers,
)
from ..levels import MANY_LEVELS, common_order, label_positions, level_codes

Kind = Literal[  # the widest first
    "category",
    "other",  # dates and the like, left as they are
    "text",
    "numerals",  # text, all of which reads as plain numbers
    "number",
    "integer",
    "boolean",
    "unknown",  # no value at all, as in some partitions
    "guessed",  # format 1 only: numbers if the rows at hand all read as such, else text
    "empty",  # format 1 only: zeros
]
_NUMERIC_KINDS: dict[str, Kind] = {"b": "boolean", "i": "integer", "u": "integer", "f": "number"}


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    levels: list[Any] = field(default_factory=list)  # of categories; of text, if they are few
    ordered: bool = False

    def __add__(self, other: "ColumnType") -> "ColumnType":
        """The type of a column with these two partitions."""
        kind = min(self.kind, other.kind, key=get_args(Kind).index)
        return ColumnType(kind, common_order([self.levels, other.levels]), self.ordered)


def type_of(name: str, values: pd.Series) -> ColumnType:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ColumnType("category", read_labels(name, values).categories.tolist(), dtype.ordered)
    if dtype.kind in _NUMERIC_KINDS:
        return ColumnType(_NUMERIC_KINDS[dtype.kind])
    if is_temporal(values) or dtype.kind == "c":
        return ColumnType("other")
    labels = read_labels(name, values).categories.tolist()
    if not labels:
        return ColumnType("unknown")
    n_texts = sum(isinstance(label, str) for label in labels)
    if all(as_number(label) is not None for label in labels):
        is_boolean = all(isinstance(label, bool | np.bool_) for label in labels)
        return ColumnType("numerals" if n_texts else "boolean" if is_boolean else "number")
    if n_texts < len(labels):
        return ColumnType("other")
    return ColumnType("text", labels if len(labels) <= MANY_LEVELS else [])


def as_type(name: str, values: pd.Series, kind: ColumnType) -> pd.Series:
    """The column in a lossless, standard form of that type. Text loses its padding."""
    if kind.kind == "unknown":
        return values.astype(object)
    if kind.kind == "other" or (kind.kind == "guessed" and is_temporal(values)):
        return values
    if kind.kind == "category":
        converted = _as_category(name, values, kind)
    elif kind.kind in ("text", "numerals"):
        labels = read_labels(name, values)
        found = zip(labels.categories, label_positions(kind.levels, labels.categories), strict=True)
        texts = [_as_text(label if k < 0 else kind.levels[k]) for label, k in found]
        converted = np.array([*texts, np.nan], object)[labels.codes]
    elif kind.kind == "guessed":
        converted = np.asarray(read_column(name, values))
    else:
        converted = _as_numeric(name, values, kind.kind)
    return pd.Series(converted, values.index, converted.dtype, name, copy=False)


def _as_text(label: object) -> str:
    return clean_label(label) if isinstance(label, str) else label_text(label)


def _as_category(name: str, values: pd.Series, kind: ColumnType) -> pd.Categorical:
    labels = read_labels(name, values)
    levels = list(dict.fromkeys(map(clean_label, kind.levels)))
    if not kind.ordered:  # a term such as g == 'a' has a value for a new level too
        new = labels.categories[label_positions(levels, labels.categories) < 0]
        levels += dict.fromkeys(map(clean_label, new))
    return pd.Categorical.from_codes(level_codes(name, labels, levels), levels, kind.ordered)


def _as_numeric(
    name: str, values: pd.Series, kind: Kind
) -> Array | pd.api.extensions.ExtensionArray:
    """Narrow integers and floats are widened, so that arithmetic on them does not overflow."""
    if kind == "integer" and values.dtype.kind in "iu":
        if (values >= 2**63).any():
            return values.array
        return values.astype("Int64").array if values.hasnans else values.to_numpy(np.int64)
    numbers = as_numbers(values.rename(name)).to_numpy()
    known = numbers[~np.isnan(numbers)] if kind != "number" else numbers[:0]
    is_complete = len(known) == len(numbers)
    if kind == "boolean" and np.isin(known, (0, 1)).all():
        return numbers.astype(bool) if is_complete else pd.array(numbers, "boolean")
    if kind == "integer" and (np.abs(known) < 2**53).all() and (known == np.floor(known)).all():
        return numbers.astype(np.int64) if is_complete else pd.array(numbers, "Int64")
    return numbers


def as_numbers(values: pd.Series) -> pd.Series:
    """Floats with NaN for missing, from anything that holds numbers."""
    if values.dtype == np.float64:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    name = "the value" if values.name is None else str(values.name)
    return pd.Series(read_numbers(name, values, "Here the values"), values.index, name=values.name)


def as_dates(values: pd.Series) -> pd.Series:
    """Dates and durations in NumPy's types, however they are held; other values as they are."""
    if values.dtype != object and not (
        isinstance(values.dtype, pd.ArrowDtype) and is_temporal(values)
    ):
        return values
    kind = pd.api.types.infer_dtype(objects := values.astype(object).where(values.notna(), None))
    if kind in ("date", "datetime"):
        return pd.to_datetime(objects)
    return pd.to_timedelta(objects) if kind == "timedelta" else values
