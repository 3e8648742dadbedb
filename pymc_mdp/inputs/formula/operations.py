"""How a formula's terms see columns, and compute with them.

A column has its own type, frozen so that new rows match it. Under operators and calls a missing
value stays missing, and nothing overflows. pandas alone would make `NaN > 0` False, `True + True`
True, and the cube of an integer negative.
"""

import ast
import datetime
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...support.messages import listing
from ...support.options import is_number
from ..column_types import (
    MANY_LEVELS,
    as_number,
    clean_label,
    common_order,
    is_temporal,
    label_positions,
    label_text,
    level_codes,
    read_column,
    read_labels,
    read_numbers,
)
from .library import Values, unwrapped

Kind = Literal[  # the widest first
    "category",
    "other",  # dates and the like, left as they are
    "text",
    "numerals",  # text, all of which reads as plain numbers
    "number",
    "integer",
    "boolean",
    "unknown",  # no value at all, as in some partitions
    "guessed",  # numbers if the rows at hand all read as such, else text
    "empty",  # zeros
]
_NUMERIC_KINDS: dict[str, Kind] = {"b": "boolean", "i": "integer", "u": "integer", "f": "number"}

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
}
OPERATORS = ARITHMETIC.keys() | LOGIC.keys()
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

_EXACT_ON_INTEGERS = (operator.add, operator.sub, operator.floordiv, operator.mod)
_MAY_LEAVE_RANGE = (operator.mul, operator.truediv, operator.pow)
_LARGEST_EXACT_FLOAT = 2**53
_LONGEST_JOINED_TEXT = 1000
_ZONE = re.compile(r"[A-Z][\w/:+-]*")  # pandas takes some other text for the path of a file


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    levels: list[Any] = field(default_factory=list)  # of categories; of text, if they are few
    ordered: bool = False
    unit: Literal["", "s", "ms", "us", "ns"] = ""  # of dates and durations
    zone: str = ""

    def __add__(self, other: "ColumnType") -> "ColumnType":
        """The type of a column with these two partitions."""
        kind = min(self.kind, other.kind, key=get_args(Kind).index)
        levels = common_order([self.levels, other.levels])
        return replace(self if self.unit or not other.unit else other, kind=kind, levels=levels)


def type_of(name: str, values: pd.Series) -> ColumnType:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ColumnType("category", read_labels(name, values).categories.tolist(), dtype.ordered)
    if dtype.kind in _NUMERIC_KINDS:
        return ColumnType(_NUMERIC_KINDS[dtype.kind])
    if is_temporal(values) or dtype.kind == "c":
        return _other_type(values)
    labels = read_labels(name, values).categories.tolist()
    if not labels:
        return ColumnType("unknown")
    n_texts = sum(isinstance(label, str) for label in labels)
    if all(as_number(label) is not None for label in labels):
        is_boolean = all(isinstance(label, bool | np.bool_) for label in labels)
        return ColumnType("numerals" if n_texts else "boolean" if is_boolean else "number")
    if n_texts < len(labels):
        return _other_type(values)
    return ColumnType("text", labels if len(labels) <= MANY_LEVELS else [])


def _other_type(values: pd.Series) -> ColumnType:
    try:
        dates = as_dates(values)
        return ColumnType("other", unit=dates.dt.unit, zone=str(getattr(dates.dtype, "tz", "")))
    except (AttributeError, ValueError):  # no dates, or those of several zones
        return ColumnType("other")


def in_fitted_unit(values: pd.Series, fitted: ColumnType) -> pd.Series:
    """The same instants in the fit's unit and zone, on which their numbers and hours depend."""
    found = _other_type(values) if fitted.unit else fitted
    if found == fitted or not found.unit:
        return values
    dates = as_dates(values).dt.as_unit(fitted.unit)
    is_movable = found.zone and _ZONE.fullmatch(fitted.zone)
    return dates.dt.tz_convert(fitted.zone) if is_movable else dates


def as_type(name: str, values: pd.Series, kind: ColumnType) -> pd.Series:
    """The column in a lossless, standard form of that type. Text loses its padding."""
    if kind.kind == "unknown":
        return values.astype(object)
    if kind.kind == "other" or (kind.kind == "guessed" and is_temporal(values)):
        return in_fitted_unit(values, kind)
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


def columns_in(value: object) -> Iterator[Values]:
    """The Series and DataFrames in a value, or in a list of them."""
    if isinstance(value, pd.Series | pd.DataFrame):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from columns_in(item)


def map_columns(function: Callable[[Values], Values], value: object) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        return function(value)
    if isinstance(value, list | tuple) and next(columns_in(value), None) is not None:
        return [map_columns(function, item) for item in value]
    return value


def map_arguments(
    function: Callable[[Values], Values], args: Sequence[object], kwargs: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    keywords = {key: map_columns(function, value) for key, value in kwargs.items()}
    return [map_columns(function, value) for value in args], keywords


def missing_in(value: object, length: int) -> Array:
    """Whether any of its columns lacks a value: (length,)."""
    missing = np.zeros(length, bool)
    for column in columns_in(value):
        if len(column) == length:
            missing |= column.isna().to_numpy().reshape(length, -1).any(axis=1)
    return missing


def on_rows(
    function: Callable[..., Any],
    rows: Array,
    index: pd.Index,
    args: Sequence[object],
    kwargs: dict[str, Any],
) -> Any:
    """Call a function on the rows in the mask `rows` (n,); the others get a missing value."""

    def chosen(column: Values) -> Values:
        return _plain_dtype(column if rows.all() or len(column) != len(rows) else column[rows])

    args, kwargs = map_arguments(chosen, args, kwargs)
    result = unwrapped(function(*args, **kwargs), index if rows.all() else index[rows])
    if rows.all() or not isinstance(result, pd.Series | pd.DataFrame):
        return result
    spread = result.set_axis(np.flatnonzero(rows))
    if isinstance(spread, pd.Series) and spread.dtype.kind in "bi":
        spread = spread.astype("boolean" if spread.dtype.kind == "b" else "Int64")
    spread = spread.reindex(range(len(rows))).set_axis(index)
    spread.attrs = result.attrs
    return spread


def _plain_dtype(column: Values) -> Values:
    """NumPy takes pandas' nullable types for objects."""
    if isinstance(column, pd.Series) and column.dtype in ("boolean", "Int64"):
        return as_numbers(column) if column.hasnans else column.astype(column.dtype.numpy_dtype)
    return column


def is_text(value: object) -> bool:
    if isinstance(value, pd.Series):
        is_category = isinstance(value.dtype, pd.CategoricalDtype)
        labels = value.cat.categories if is_category else value
        return pd.api.types.infer_dtype(labels, skipna=True) == "string"
    if isinstance(value, list | tuple | set | dict):
        return any(map(is_text, value))
    return isinstance(value, str)


def _holds(value: object, kinds: str) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in kinds


def numeric(value: Any) -> Any:
    """A column as floats or as dates. Python's own objects could grow without bound."""
    if not isinstance(value, pd.Series):
        return float(value) if isinstance(value, int) and abs(value) >= 2**63 else value
    value = as_dates(value)
    is_labels = is_text(value) or value.dtype in (object, "category")
    return as_numbers(value) if is_labels or _holds(value, "biuf") else value


def beside_dates(value: object) -> object:
    """Pandas compares a column of dates with a Timestamp, and not with a date."""
    return pd.Timestamp(value) if type(value) is datetime.date else value


def arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    if all(map(is_number, operands)):
        return _on_numbers(function, *operands)
    if function is operator.add and any(map(is_text, operands)):  # as in C(state + county)
        texts = [map_columns(lambda text: text.astype(object), part) for part in operands]
        if all(is_text(part) or np.all(pd.isna(part)) for part in texts):
            return _joined(*texts)
    if function is operator.mul and any(isinstance(part, str | list | tuple) for part in operands):
        raise ValueError("text and lists cannot be multiplied. For numbers, use np.array([...]).")
    if function in _EXACT_ON_INTEGERS and any(map(_has_long_integers, operands)):
        return function(*(numeric(part) if _holds(part, "OU") else part for part in operands))
    return function(*map(numeric, operands))


def range_fault(function: Callable[..., Any], operands: list[Any], value: Any) -> str | None:
    """Whether numbers that are neither infinite nor zero have given one of those."""
    if function not in _MAY_LEAVE_RANGE or not _holds(value, "f"):
        return None
    sizes = np.abs(value.to_numpy(float, na_value=np.nan))
    for kind, is_lost in {"overflow": sizes == np.inf, "underflow": sizes == 0}.items():
        if not is_lost.any():
            continue
        for part in map(numeric, operands):
            if isinstance(part, pd.Series) and not part.index.equals(value.index):
                return None
            if not (is_number(part) or _holds(part, "f")):
                return None
            is_lost &= np.asarray((part != 0) & np.isfinite(part))
        if is_lost.any():
            return kind
    return None


def _joined(left: Any, right: Any) -> Any:
    distinct = (pd.Series(part).dropna().unique() for part in (left, right))
    if sum(len(max(texts, key=len, default="")) for texts in distinct) > _LONGEST_JOINED_TEXT:
        raise ValueError(
            f"joined text may have {_LONGEST_JOINED_TEXT:,} letters. Make it a column."
        )
    return left + right


def _on_numbers(function: Callable[..., Any], *operands: Any) -> Any:
    """Whole numbers stay whole, as for df=2 + 3, but cannot grow without bound."""
    value = function(*map(np.float64, operands))
    is_small = abs(value) < 2**64 and np.isfinite(value)
    return function(*operands) if is_small else value


def _has_long_integers(value: object) -> bool:
    return _holds(value, "iu") and bool((pd.Series(value).abs() > _LARGEST_EXACT_FLOAT).any())


def may_overflow(value: object) -> bool:
    """Whether it holds integers or booleans that floats hold exactly too."""
    return _holds(value, "biu") and not _has_long_integers(value)


def logic(function: Callable[..., Any], *operands: Any) -> Any:
    """True | missing is True and False & missing is False; otherwise missing stays missing."""
    return function(*map(_as_truth, operands))


def _as_truth(value: Any) -> Any:
    if isinstance(value, bool | np.bool_) or getattr(getattr(value, "dtype", 0), "kind", "") == "b":
        return value
    if isinstance(value, pd.Series) and not is_text(value) and value.dropna().isin((0, 1)).all():
        return as_numbers(value).astype("boolean")
    raise ValueError(
        "&, | and ~ need True and False, or 0 and 1. Put each comparison in brackets, as in "
        "(a > 0) & (b > 0)."
    )


def compare(function: Callable[..., Any], left: Any, right: Any, index: pd.Index) -> Any:
    left, right = clean_label(left), clean_label(right)
    left, right = _comparable(function, left, right), _comparable(function, right, left)
    if function in (operator.eq, operator.ne):
        left, right = spelled_as(right, left), spelled_as(left, right)
    return on_rows(function, ~missing_in([left, right], len(index)), index, [left, right], {})


def _comparable(function: Callable[..., Any], value: Any, other: Any) -> Any:
    if not isinstance(value, pd.Series):
        return value
    if is_text(value) and is_number(other):
        raise ValueError(f"{value.name!r} is text, so compare it with text, as in == '{other}'.")
    if not isinstance(value.dtype, pd.CategoricalDtype):
        return value
    levels = value.cat.categories
    if function in (operator.eq, operator.ne):
        return value.astype(object)
    if value.cat.ordered and (isinstance(other, pd.Series) or other in levels):
        return value
    if levels.dtype.kind in "biuf":
        return as_numbers(value)
    if value.cat.ordered:
        raise ValueError(f"{other!r} is not one of the levels, {listing(levels)}.")
    raise ValueError(
        f"the categories of {value.name!r} have no order. Give them one with "
        "pd.Categorical(column, levels, ordered=True), or use .isin([...])."
    )


def cleaned(value: Any) -> Any:
    """Labels that are to be matched with a column's, in the form that those have."""
    if isinstance(value, dict):
        return {clean_label(key): item for key, item in value.items()}
    return (
        [*map(clean_label, value)] if isinstance(value, list | tuple | set) else clean_label(value)
    )


def spelled_as(given: object, column: Any) -> Any:
    """The column with each of the given labels in its given type, so that 7 is found by "7"."""
    labels = list(given) if isinstance(given, list | tuple | set | dict) else [given]
    is_one_type = (is_text(column) and all(isinstance(label, str) for label in labels)) or (
        _holds(column, "biuf") and not is_text(labels)
    )
    if is_one_type or not (
        _holds(column, "biufOUM") and all(isinstance(k, Hashable) for k in labels)
    ):
        return column
    codes, distinct = pd.factorize(column)
    found = zip(distinct, label_positions(labels, distinct), strict=True)
    spelled = pd.Series(
        [*(label if k < 0 else labels[k] for label, k in found), np.nan], dtype=object
    )
    return spelled.iloc[codes].set_axis(column.index).rename(column.name)
