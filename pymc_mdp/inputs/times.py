"""Read `time`: anything with a sure order becomes numbers, whose ranks are the periods."""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..support.messages import Finding, listing
from .columns import read_numbers

_IN_A_YEAR = {"Q": 4, "M": 12, "W": 53}
_YEAR_AND_PART = r"^(\d{4})[-_ ]?([QMWqmw])(\d{1,2})$"
_NUMBERED = r"^(\D*)(\d+)$"
_LONG_GAP = 4.5  # usual steps; a long weekend is four
_GAPS_THAT_MATTER = 0.05  # of the whole span


def read_time(name: str, values: pd.Series) -> Array:
    """(n,): floats in the order of time, and NaN where it is missing."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        is_declared = dtype.ordered and dtype.categories.dtype.kind not in "iufMm"
        if is_declared and _is_sorted_as_text(categories := dtype.categories):
            raise ValueError(
                f"The categories of {name!r} are in the alphabet's order, which is not that of "
                f"time: {listing(categories[:4])}. Convert it, as in pd.to_datetime(column, "
                "format=...) or pd.to_numeric(column), or list the categories in order."
            )
        if is_declared:
            return _spread(values.cat.codes.to_numpy(), np.arange(len(dtype.categories)))
        times = read_time(name, pd.Series(dtype.categories))
        return _spread(values.cat.codes.to_numpy(), times)
    if isinstance(dtype, pd.PeriodDtype):
        return np.where(values.isna(), np.nan, values.array.asi8)
    if dtype.kind == "m":
        return values.astype("timedelta64[us]").dt.total_seconds().to_numpy(float, na_value=np.nan)
    if dtype.kind == "M":
        return _seconds(pd.to_datetime(values, utc=True))
    if dtype.kind in "biuf":
        return read_numbers(name, values, "time").astype(float, copy=False)
    codes, distinct = pd.factorize(values.mask(values.eq("").fillna(False).astype(bool)))
    return _spread(codes, _of_objects(name, pd.Series(distinct, dtype=object)))


def _is_sorted_as_text(categories: pd.Index) -> bool:
    """Dates or numbers that no reading puts in order, as ordered=True alone leaves them."""
    if categories.inferred_type != "string" or not categories.is_monotonic_increasing:
        return False
    readings = [pd.to_numeric(categories, errors="coerce")]
    if readings[0].hasnans:
        readings = [
            pd.to_datetime(categories, errors="coerce", format="mixed", dayfirst=own, utc=True)
            for own in (False, True)
        ]
    return not any(own.hasnans or own.is_monotonic_increasing for own in readings)


def _spread(codes: Array, times: Array) -> Array:
    return np.append(times, np.nan)[codes]


def _seconds(dates: pd.Series) -> Array:
    micro = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(micro), np.nan, micro.astype(np.int64) / 1e6)


def _of_objects(name: str, distinct: pd.Series) -> Array:
    if distinct.map(lambda value: isinstance(value, datetime.date | np.datetime64)).all():
        return _seconds(pd.to_datetime(distinct, utc=True))
    if distinct.map(lambda value: isinstance(value, str)).all():
        text = distinct.astype(str).str.strip()
        times = _of_text(text)
        if times is not None and (np.diff(times[np.argsort(text.to_numpy(str))]) >= 0).all():
            return times
    elif (inferred := distinct.infer_objects()).dtype != object:
        return read_time(name, inferred)
    raise ValueError(
        f"time needs a sure order, and {name!r} has values such as {listing(distinct[:3])}, which "
        "may sort wrongly. Convert it, as in pd.to_datetime(column, format=...) or "
        "pd.to_numeric(column), or make it an ordered Categorical."
    )


def _of_text(text: pd.Series) -> Array | None:
    """2020-03-01, 202003, 2020Q1 or t07; None for anything else."""
    if text.str.fullmatch(r"\d{6}|\d{8}").all():  # 032020 is numbered too, and sorts by month
        form = "%Y%m" if len(text.iloc[0]) == 6 else "%Y%m%d"
        dates = pd.to_datetime(text, format=form, utc=True, errors="coerce")
        return _seconds(dates) if dates.dt.year.between(1300, 2999).all() else None
    numbered, parts = text.str.extract(_NUMBERED), text.str.extract(_YEAR_AND_PART)
    if numbered.notna().all(axis=None) and numbered[0].nunique() == 1:
        return numbered[1].to_numpy(float)
    if parts.notna().all(axis=None) and parts[1].nunique() == 1:
        return parts[0].to_numpy(float) * _IN_A_YEAR[parts[1][0].upper()] + parts[2].to_numpy(float)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return _seconds(dates) if dates.notna().all() else None


def of_gaps(times: Array) -> Iterator[Finding]:
    """From the distinct times (T,), in order."""
    steps = np.diff(times)
    if not len(steps) or steps.max() <= _LONG_GAP * steps.min():
        return
    usual = np.median(steps)
    gaps = steps[steps > _LONG_GAP * usual]
    if (share := gaps.sum() / steps.sum()) > _GAPS_THAT_MATTER:
        yield Finding(
            "gaps in time",
            f"time has gaps that cover {share:.0%} of its span; the longest is "
            f"{gaps.max() / usual:,.0f} times the usual step. The periods on either side of a gap "
            "are taken as neighbours, so the dependence may be misjudged.",
            "Fit the stretches apart, or give coarser periods. If time is a code such as 202012, "
            "give dates instead.",
        )
