"""Operators and calls on columns, such that a missing value stays missing and nothing overflows.

pandas alone would make `NaN > 0` False, `True + True` True, and the cube of an integer negative.
"""

import ast
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...support.messages import listing
from ...support.options import is_number
from ..columns import clean_label
from .column_types import as_numbers
from .library import unwrapped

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
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

_EXACT_ON_INTEGERS = (operator.add, operator.sub, operator.floordiv, operator.mod)
_LARGEST_EXACT_FLOAT = 2**53


def columns_in(value: Any) -> Iterator[Any]:
    """The Series and DataFrames in a value, or in a list of them."""
    if isinstance(value, pd.Series | pd.DataFrame):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from columns_in(item)


def map_columns(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        return function(value)
    if isinstance(value, list | tuple) and next(columns_in(value), None) is not None:
        return [map_columns(function, item) for item in value]
    return value


def missing_in(value: Any, length: int) -> Array:
    missing = np.zeros(length, bool)
    for column in columns_in(value):
        if len(column) == length:
            missing |= column.isna().to_numpy().reshape(length, -1).any(axis=1)
    return missing


def on_rows(
    function: Callable[..., Any], rows: Array, index: pd.Index, args: Any, kwargs: dict[str, Any]
) -> Any:
    """Call a function on the chosen rows of its arguments; the others get a missing value."""

    def chosen(column: Any) -> Any:
        return _plain_dtype(column if rows.all() or len(column) != len(rows) else column[rows])

    args = [map_columns(chosen, value) for value in args]
    kwargs = {key: map_columns(chosen, value) for key, value in kwargs.items()}
    result = unwrapped(function(*args, **kwargs), index if rows.all() else index[rows])
    if rows.all() or not isinstance(result, pd.Series | pd.DataFrame):
        return result
    spread = result.set_axis(np.flatnonzero(rows))
    if isinstance(spread, pd.Series) and spread.dtype.kind in "bi":
        spread = spread.astype("boolean" if spread.dtype.kind == "b" else "Int64")
    spread = spread.reindex(range(len(rows))).set_axis(index)
    spread.attrs = result.attrs
    return spread


def _plain_dtype(column: Any) -> Any:
    """NumPy takes pandas' nullable types for objects."""
    if isinstance(column, pd.Series) and column.dtype in ("boolean", "Int64"):
        return as_numbers(column) if column.hasnans else column.astype(column.dtype.numpy_dtype)
    return column


def is_text(value: Any) -> bool:
    if isinstance(value, pd.Series):
        is_category = isinstance(value.dtype, pd.CategoricalDtype)
        labels = value.cat.categories if is_category else value
        return pd.api.types.infer_dtype(labels, skipna=True) == "string"
    if isinstance(value, list | tuple | set | dict):
        return any(map(is_text, value))
    return isinstance(value, str)


def numeric(value: Any) -> Any:
    """Floats for a column of numbers, booleans or text; dates and the like are left alone."""
    if isinstance(value, pd.Series) and (
        value.dtype.kind in "biuf" or is_text(value) or value.dtype == "category"
    ):
        return as_numbers(value)
    return value


def arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    if all(map(is_number, operands)):
        return _on_numbers(function, *operands)
    if function is operator.add and all(map(is_text, operands)):  # as in C(state + county)
        return function(*(map_columns(lambda text: text.astype(object), part) for part in operands))
    if function is operator.mul and any(isinstance(part, str | list | tuple) for part in operands):
        raise ValueError("text and lists cannot be multiplied. For numbers, use np.array([...]).")
    if function in _EXACT_ON_INTEGERS and any(map(_has_long_integers, operands)):
        return function(*operands)
    return function(*map(numeric, operands))


def _on_numbers(function: Callable[..., Any], *operands: Any) -> Any:
    """Whole numbers stay whole, as for df=2 + 3, but cannot grow without bound."""
    value = function(*map(np.float64, operands))
    is_small = abs(value) < 2**64 and np.isfinite(value)
    return function(*operands) if is_small else value


def _has_long_integers(value: Any) -> bool:
    is_integer = isinstance(value, pd.Series) and value.dtype.kind in "iu"
    return is_integer and bool((value.abs() > _LARGEST_EXACT_FLOAT).any())


def may_overflow(value: Any) -> bool:
    """Whether it holds integers or booleans that floats hold exactly too."""
    is_whole = isinstance(value, pd.Series) and value.dtype.kind in "biu"
    return is_whole and not _has_long_integers(value)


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
