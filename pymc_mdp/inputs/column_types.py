"""Read one column as numbers or as categories, and refuse what could be either.

The levels of categories are chosen once, and new data are then held to them.
"""

import datetime
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import as_strided
from pandas.api import types

from ..core.codes import occurring
from ..core.linalg import Array
from ..support.messages import listing, warn

Column = Any  # floats of shape (n,) or (n, k), or a pd.Categorical

_PLAIN = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DIGITS = r"[\s(+\-\u2212$€£¥'=\"]*[.,]?\d[\d\s.,'\u2019_]*([eE][+-]?\d+)?"
_FORMATTED = re.compile(_DIGITS + r"[\s%)$€£¥\"\-]*")
_WITH_UNIT = re.compile(_DIGITS + r"\s*[^\W\d]{1,4}(/\w{1,3})?")
_DATE = re.compile(r"\d{1,4}([-/.]) ?(\d{1,2}|[A-Za-z]{3})\1 ?\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d)?")
_PADDING = re.compile(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$")
_NUMBER_TYPES = (numbers.Real, Decimal, np.bool_)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)

Label = str | int | float  # a level as a saved result can hold it

MANY_LEVELS = 100

_FEWEST_ID_LEVELS = 10


class NotNumbers(TypeError, ValueError):
    """Either the column has the wrong type, or a saved result is wrong to expect numbers."""


def is_temporal(values: pd.Series) -> bool:
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def read_column(name: str, values: pd.Series) -> Column:
    """Floats with NaN for missing, or a Categorical."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return read_labels(name, values)
    if is_temporal(values):
        raise _dates(name, next(iter(values.dropna()), "NaT"))
    if types.is_complex_dtype(values.dtype):
        raise _complex(name, sorted(values, key=lambda value: not value.imag))
    if types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values.to_numpy(), dtype=float)
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = _factorize(name, values)
    parsed = [as_number(value) for value in distinct]
    if None not in parsed:
        return np.array([*parsed, np.nan])[codes]
    _check_is_category(name, distinct, parsed)
    return _categorical(name, codes, distinct)


def read_numbers(name: str, values: pd.Series, role: str) -> Array:
    column = read_column(name, values)
    if isinstance(column, pd.Categorical):
        texts = [label for label in column.categories if as_number(label) is None]
        raise NotNumbers(
            f"{role} must be numbers, but {name!r} holds text or categories, such as "
            f"{listing((texts or column.categories)[:2])}. Convert it, as in "
            "pd.to_numeric(column) or (column == 'yes')."
        )
    return column


def read_labels(name: str, values: pd.Series) -> pd.Categorical:
    """Any values as categories: in a Categorical's own order, otherwise sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _categorical(name, values.cat.codes.to_numpy(), values.cat.categories, True)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        numbers = values.to_numpy()
        if (span := int(numbers.max()) - (low := int(numbers.min())) + 1) <= 4 * len(numbers):
            return _counted(numbers, low, span)
    return _categorical(name, *_factorize(name, values))


def _counted(numbers: Array, low: int, span: int) -> pd.Categorical:
    """Whole numbers that lie close together need neither a hash table nor a sort."""
    codes = np.subtract(numbers, low, dtype=np.intp) if low else numbers
    if not (occurs := occurring(codes, span)).all():
        codes = (occurs.cumsum() - 1).take(codes)
    labels = pd.Index(np.flatnonzero(occurs) + low, dtype=numbers.dtype)
    codes = codes.astype(np.min_scalar_type(-len(labels) - 2))  # a copy, of the type pandas keeps
    return pd.Categorical.from_codes(codes, labels, validate=False)


def _factorize(name: str, values: pd.Series) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):
        nested = next(filter(types.is_list_like, values), values.iloc[0])
        raise TypeError(
            f"Column {name!r} holds nested values, such as {nested!r}. Give each its own column."
        ) from None


def _categorical(
    name: str, codes: Array, distinct: pd.Index, keep_order: bool = False
) -> pd.Categorical:
    """`codes` (n,) are positions in `distinct`, or -1."""
    if distinct.dtype == object and (texts := as_text_if_mixed(name, distinct.tolist())):
        merged, distinct = pd.Index(texts, dtype=object).factorize()
        codes = np.append(merged, -1)[codes]
    if distinct.dtype.kind in "biuf":
        distinct = pd.Index(distinct.to_numpy(getattr(distinct.dtype, "numpy_dtype", None)))
        order = np.flatnonzero(~np.isnan(distinct.to_numpy(float)))
        order = order if keep_order else order[np.argsort(distinct[order])]
    else:
        labels = distinct.tolist()
        filled = [i for i, x in enumerate(clean_labels(labels)) if not isinstance(x, str) or x]
        order = np.array(filled if keep_order else sort_labels(filled, labels), dtype=int)
    recoded = np.full(len(distinct) + 1, -1)
    recoded[order] = np.arange(len(order))
    return pd.Categorical.from_codes(recoded[codes], distinct[order])


def clean_label(label: Any) -> Any:
    """Text without padding and in one Unicode form, so that what looks alike is alike."""
    if not isinstance(label, str):
        return label
    if label.isascii():
        return label.strip()
    return _PADDING.sub("", unicodedata.normalize("NFC", label))


def clean_labels(labels: list[Any]) -> list[Any]:
    """Each as `clean_label` gives it. A panel has an ID for every few rows, mostly plain text."""
    if set(map(type, labels)) == {str} and "".join(labels).isascii():
        return [*map(str.strip, labels)]
    return [*map(clean_label, labels)]


def label_text(label: Hashable) -> str:
    """The same for 7, 7.0 and "7", and for a date and its midnight."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return clean_label(str(label)).removesuffix(" 00:00:00")


def exact_number(label: Hashable) -> Hashable:
    """The number that a label is or spells, with every digit of a long ID; else None."""
    if isinstance(label, str):
        text = clean_label(label)
        if not _PLAIN.fullmatch(text):
            return None
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return label if isinstance(label, _NUMBER_TYPES) else None


def as_text_if_mixed(name: str, labels: Sequence[Hashable]) -> list[str] | None:
    """All the labels as text, if one occurs both as a number and as text.

    `read_csv` gives 7 in the parts of a file that hold only numbers, and "7" or "007" in others.
    """
    numbers = {label for label in labels if isinstance(label, _NUMBER_TYPES)}
    spelling: dict[Hashable, str] = {}
    for text in labels if numbers else ():
        is_twin = isinstance(text, str) and (number := exact_number(text)) in numbers
        if is_twin and spelling.setdefault(number, clean_label(text)) != clean_label(text):
            raise ValueError(
                f"In {name!r}, the number {number} could be {spelling[number]!r} or {text!r}. "
                f"Read the file with dtype={{{name!r}: str}}."
            )
    if not spelling:
        return None
    return [k if isinstance(k, str) else spelling.get(k) or label_text(k) for k in labels]


def is_missing(column: Column) -> Array:
    """For each row, whether it lacks a value."""
    missing = pd.isna(column)
    return missing if missing.ndim == 1 else missing.any(axis=1)


def sort_labels(positions: Iterable[int], labels: Sequence[Hashable]) -> list[int]:
    """Positions in the order of their labels: numbers first, and padding ignored."""
    texts = [*map(str, labels)]
    keys: list[Any] = clean_labels(texts)
    if keys != texts or set(map(type, labels)) != {str}:
        keys = [
            (0, label, "") if isinstance(label, _NUMBER_TYPES) else (1, key, text)
            for label, key, text in zip(labels, keys, texts, strict=True)
        ]
    return sorted(positions, key=keys.__getitem__)


def as_number(value: object) -> float | None:
    if isinstance(value, str):
        text = value.strip()
        return float(text) if _PLAIN.fullmatch(text) else None if text else np.nan
    if isinstance(value, _NUMBER_TYPES) and not isinstance(value, np.timedelta64):
        return float(value)
    return None


def _check_is_category(name: str, distinct: pd.Index, parsed: list[float | None]) -> None:
    others = [value for value, number in zip(distinct, parsed, strict=True) if number is None]
    if complex_values := [value for value in others if isinstance(value, complex)]:
        raise _complex(name, complex_values)
    texts = [value.strip() for value in others if isinstance(value, str)]
    dates = [value for value in others if isinstance(value, _TIME_TYPES)]
    dates += [text for text in texts if _DATE.fullmatch(text)]
    n_plain = sum(number == number for number in parsed if number is not None)
    half = (len(others) + n_plain) / 2
    if len(dates) >= half:
        raise _dates(name, dates[0])
    patterns = [_FORMATTED, _WITH_UNIT] if len(others) > 10 else [_FORMATTED]
    n_formatted = sum(any(p.fullmatch(text) for p in patterns) for text in texts)
    if n_plain + n_formatted >= half:
        raise ValueError(
            f"Column {name!r} looks like numbers, but {listing(others, 3)} cannot be read as "
            "such without a guess. For categories, use .astype('category'), or C() in a formula. "
            "For numbers, use pd.to_numeric, or read with decimal=, thousands= or na_values=."
        )


def _dates(name: str, problem: object) -> TypeError:
    return TypeError(
        f"Column {name!r} holds dates or times, such as '{problem}'. Convert it to numbers, as in "
        "(dates - dates.min()).dt.days, or to categories with .astype('category'), or drop it."
    )


def _complex(name: str, values: list[complex]) -> TypeError:
    return TypeError(
        f"Column {name!r} holds complex numbers, such as {listing(values[:1])}. Convert it with "
        "np.real or np.abs, or give the real and imaginary parts a column each."
    )


def side_by_side(columns: Sequence[Any]) -> Array | None:
    """A read-only (n, k) view, if they are floats at even distances in one array's memory."""
    are_floats = (type(x) is np.ndarray and x.ndim == 1 and x.dtype == float for x in columns)
    if not (columns and all(are_floats)):
        return None
    first = columns[0]
    layout, owner = (first.shape, first.strides), _owner(first)
    if any(
        (column.shape, column.strides) != layout or _owner(column) is not owner
        for column in columns
    ):
        return None
    gaps = np.diff([column.__array_interface__["data"][0] for column in columns])
    gap = int(gaps[0]) if len(gaps) else first.itemsize * len(first)
    if gap <= 0 or (gaps != gap).any():
        return None
    return as_strided(first, (len(first), len(columns)), (first.strides[0], gap), writeable=False)


def _owner(array: Array) -> Array:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def used_categories(column: pd.Categorical) -> pd.Index:
    occurs = occurring(column.codes, len(column.categories))
    return column.categories if occurs.all() else column.categories[occurs]


def check_is_not_an_id(name: str, used: Sequence[Hashable], n_rows: int, in_formula: bool) -> None:
    """For text that the user has not declared to be categories, by dtype or with C()."""
    is_id = len(used) > max(_FEWEST_ID_LEVELS, n_rows / 2) or len(used) == n_rows > 3
    if is_id or len(used) > MANY_LEVELS:
        problem = (
            f"Column {name!r} is text with {len(used):,} different values in {n_rows:,} rows, "
            f"such as {used[0]!r}"
        )
        remedy = "If each value should get a coefficient, use .astype('category') or C()."
        remedy += " If each should get a fixed effect, absorb it."
        if is_id or not in_formula:
            raise ValueError(f"{problem}: an ID or free text, it seems. Drop it. {remedy}")
        warn(f"{problem}. {remedy} Otherwise drop it.")


def choose_levels(name: str, used: Iterable[Hashable]) -> list[Label]:
    """Labels that differ only in padding, Unicode form or type are one level."""
    labels = [*map(clean_label, used)]
    distinct = dict.fromkeys(sorted(as_text_if_mixed(name, labels) or []) or labels)
    levels = [plain_label(label) for label in distinct]
    if len(set(levels)) < len(distinct):
        raise ValueError(f"Column {name!r} has different levels that print alike. Rename them.")
    return levels


def warn_of_twins(name: str, labels: Sequence[object]) -> None:
    texts = [label for label in labels if isinstance(label, str)]
    if merged := _twins(texts, cleaned := clean_labels(texts)):
        warn(
            f"{name!r} has labels that differ only in padding or Unicode form, and are taken as "
            f"one level: {listing(merged)}."
        )
    one_each = dict(zip(cleaned, texts, strict=True))
    if apart := _twins(one_each.values(), [" ".join(key.casefold().split()) for key in one_each]):
        warn(
            f"{name!r} has levels that differ only in case or inner spaces: {listing(apart)}. They "
            "are kept apart; to merge them use .str.lower() or .str.replace."
        )


def _twins(texts: Iterable[str], keys: list[str]) -> list[str]:
    if len(set(keys)) == len(keys):
        return []
    spellings = defaultdict(list)
    for text, key in zip(texts, keys, strict=True):
        spellings[key].append(text)
    return [text for group in spellings.values() if len(group) > 1 for text in group]


def plain_label(level: object) -> Label:
    if isinstance(level, np.bool_ | np.number | np.str_):
        level = level.item()
    if isinstance(level, Decimal) and str(level).lstrip("-").isdigit():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def common_order(orders: Iterable[Sequence[Hashable]]) -> list[Any]:
    """The labels of several partitions: in the order that they all share, or else sorted."""
    orders = list(orders)
    longest = max(orders, key=len, default=[])
    position = {label: k for k, label in enumerate(longest)}
    places = ([position.get(label, -1) for label in order] for order in orders)
    if all(-1 not in positions and positions == sorted(positions) for positions in places):
        return list(longest)
    labels = list(dict.fromkeys(label for order in orders for label in order))
    return [labels[k] for k in sort_labels(range(len(labels)), labels)]


def label_positions(known: Iterable[Hashable], labels: Iterable[Hashable]) -> Array:
    """Where each label is among the known ones, or -1. A number also finds text that spells it."""
    if isinstance(known, pd.Index) and isinstance(labels, pd.Index):
        is_alike = known.dtype == labels.dtype and known.is_unique
        if is_alike and known is labels:
            return np.arange(len(known))
        if is_alike:  # this spares the loops, which find no more among numbers
            found = known.get_indexer(labels)
            if known.dtype.kind in "iu" or (found >= 0).all():
                return found
    known, labels = list(known), list(labels)
    exact = {plain_label(level): k for k, level in enumerate(known)}
    positions = np.array([exact.get(plain_label(label), -1) for label in labels], int)
    if (positions >= 0).all():
        return positions
    by_text = {label_text(level): k for k, level in enumerate(known)}
    by_number: dict[tuple[bool, Hashable], int] = {}
    for k, level in enumerate(known):
        if (number := exact_number(level)) is not None:
            key = isinstance(level, str), number
            by_number[key] = -1 if key in by_number else k
    for k in np.flatnonzero(positions < 0).tolist():  # "07" and "7" stay two labels
        other_type = not isinstance(labels[k], str), exact_number(labels[k])
        positions[k] = by_text.get(label_text(labels[k]), by_number.get(other_type, -1))
    return positions


def level_codes(
    name: str, column: pd.Categorical, levels: Sequence[Hashable], source: str = "the fit never saw"
) -> Array:
    """Each row's position among the levels, or -1 where it is missing: (n,)."""
    positions = label_positions(levels, column.categories)
    codes = np.append(np.where(positions < 0, -2, positions), -1)[column.codes]
    if (codes == -2).any():
        unseen = column.categories[np.unique(column.codes[codes == -2])]
        raise ValueError(
            f"{name!r} has levels that {source}: {listing(unseen)}. "
            f"Its levels are {listing(levels)}. Drop or recode those rows."
        )
    return codes
