"""Read `time`: anything with a sure order becomes numbers, whose ranks are the periods.

A double cannot tell neighbouring nanoseconds apart, nor integers beyond 2**53. Where it would lose
digits, a time is a complex number: a rounded real part, and the rest as the imaginary part. NumPy
orders those by the first and then by the second, so ranks are exact, across Dask's partitions too.
"""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..support.messages import Finding, listing
from .column_types import read_numbers

_IN_A_YEAR = {"Q": 4, "M": 12, "W": 53}
_YEAR_AND_PART = r"^(\d{4})[-_ ]?([QMWqmw])(\d{1,2})$"
_NUMBERED = r"^(\D*)(\d+)$"
_NO_DURATION = np.timedelta64("NaT", "ns")
_LONG_GAP = 4.5  # usual steps; a long weekend is four
_GAPS_THAT_MATTER = 0.05  # of the whole span


def read_time(name: str, values: pd.Series) -> Array:
    """(n,): numbers in the order of time, and NaN where it is missing."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        is_declared = dtype.ordered and dtype.categories.dtype.kind not in "iufMm"
        if is_declared and (misplaced := _sorted_as_text(dtype.categories)):
            raise ValueError(
                f"The categories of {name!r} are in the alphabet's order, which is not that of "
                f"time: {listing(misplaced)}. Convert it, as in pd.to_datetime(column, "
                "format=...) or pd.to_numeric(column), or list the categories in order."
            )
        if is_declared:
            return _spread(values.cat.codes.to_numpy(), np.arange(len(dtype.categories)))
        times = read_time(name, pd.Series(dtype.categories))
        return _spread(values.cat.codes.to_numpy(), times)
    if isinstance(dtype, pd.PeriodDtype):
        return _integer_times(values.array.asi8, values.isna().to_numpy())
    if dtype.kind in "mM":
        return _seconds(values)
    if dtype.kind in "iu":
        integers = values.to_numpy(f"{dtype.kind}8", na_value=0)
        return _integer_times(integers, values.isna().to_numpy())
    if dtype.kind in "bf":
        return read_numbers(name, values, "time").astype(float, copy=False)
    codes, distinct = pd.factorize(values.mask(values.eq("").fillna(False).astype(bool)))
    return _spread(codes, _object_times(name, pd.Series(distinct, dtype=object)))


def _sorted_as_text(categories: pd.Index) -> list[str]:
    """Two neighbours out of order, if ordered=True alone has left dates or numbers so."""
    if categories.inferred_type != "string" or not categories.is_monotonic_increasing:
        return []
    readings = [pd.to_numeric(categories, errors="coerce")]
    if readings[0].hasnans:
        readings = [
            pd.to_datetime(categories, errors="coerce", format="mixed", dayfirst=first, utc=True)
            for first in (False, True)
        ]
    if any(times.hasnans or times.is_monotonic_increasing for times in readings):
        return []
    k = np.argmax(readings[0][1:] < readings[0][:-1])
    return categories[k : k + 2].tolist()


def _spread(codes: Array, times: Array) -> Array:
    return np.append(times, np.nan)[codes]


def _with_rest(rounded: Array, rest: Array, is_missing: Array) -> Array:
    return np.where(is_missing, np.nan, rounded + 1j * rest if rest[~is_missing].any() else rounded)


def _integer_times(integers: Array, is_missing: Array) -> Array:
    if not (is_long := (integers > 2**53) | (integers < -(2**53))).any():
        return np.where(is_missing, np.nan, integers)
    rest = np.where(is_long, integers % 2**11, 0)  # the 53 bits above these fit
    return _with_rest(integers - rest, rest, is_missing)


def _seconds(times: pd.Series) -> Array:
    """Of dates or durations, in whatever unit they are held."""
    if times.dtype.kind == "m":
        ticks = times.to_numpy(getattr(times.dtype, "numpy_dtype", None), na_value=_NO_DURATION)
    else:
        ticks = pd.to_datetime(times, utc=True).dt.tz_localize(None).to_numpy()
    micro = ticks.astype(f"{ticks.dtype.kind}8[us]")
    is_far = np.abs(micro.astype(np.int64)) > 2**52  # from 1970, so that only whole seconds fit
    micro[is_far] = micro[is_far].astype(f"{ticks.dtype.kind}8[s]")
    rest = (ticks - micro) / np.timedelta64(1, "s")
    return _with_rest(micro.astype(np.int64) / 1e6, rest, times.isna().to_numpy())


def _object_times(name: str, distinct: pd.Series) -> Array:
    is_date = distinct.map(lambda value: isinstance(value, datetime.date | np.datetime64))
    if is_date.all():
        return _seconds(distinct)
    is_text = distinct.map(lambda value: isinstance(value, str))
    if is_text.all():
        text = distinct.astype(str).str.strip()
        times = _text_times(text)
        if times is not None and (np.diff(times[np.argsort(text.to_numpy(str))]) >= 0).all():
            return times
    elif (inferred := distinct.infer_objects()).dtype != object:
        return read_time(name, inferred)
    raise ValueError(
        f"time needs a sure order, and {name!r} has values such as {listing(_oddest(distinct))}, "
        "which may sort wrongly. Convert it, as in pd.to_datetime(column, format=...) or "
        "pd.to_numeric(column), or make it an ordered Categorical."
    )


def _oddest(distinct: pd.Series) -> pd.Series:
    """A few values of the rarest form, such as 'Total' or '2021-02-30' among dates."""
    text = distinct.astype(str).str.strip()
    is_date = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").notna()
    if is_date.mean() > 0.5 and not is_date.all():
        return distinct[~is_date][:3]
    forms = distinct.map(type).astype(str) + text.str.replace(r"\d", "0", regex=True)
    return distinct[forms == forms.value_counts().idxmin()][:3]


def _text_times(text: pd.Series) -> Array | None:
    """2020-03-01, 202003, 2020Q1 or t07; None for anything else."""
    if text.str.fullmatch(r"\d{6}|\d{8}").all():  # 032020 is numbered too, and sorts by month
        form = "%Y%m" if len(text.iloc[0]) == 6 else "%Y%m%d"
        dates = pd.to_datetime(text, format=form, utc=True, errors="coerce")
        return _seconds(dates) if dates.dt.year.between(1300, 2999).all() else None
    numbered, parts = text.str.extract(_NUMBERED), text.str.extract(_YEAR_AND_PART)
    if numbered.notna().all(axis=None) and numbered[0].nunique() == 1:
        return read_time("time", pd.to_numeric(numbered[1]))
    if parts.notna().all(axis=None) and parts[1].nunique() == 1:
        return parts[0].to_numpy(float) * _IN_A_YEAR[parts[1][0].upper()] + parts[2].to_numpy(float)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return _seconds(dates) if dates.notna().all() else None


def plain_times(times: Array) -> Array:
    """Distinct times (T,) as floats. Complex ones are counted from the first, for their digits."""
    if not np.iscomplexobj(times):
        return times
    elapsed = times - times[0]
    return elapsed.real + elapsed.imag


def gap_findings(times: Array) -> Iterator[Finding]:
    """From the distinct times (T,), in order."""
    steps = np.diff(plain_times(times))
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
