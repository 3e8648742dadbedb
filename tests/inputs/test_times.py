import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, frame, messages, reloaded

ROWS = frame(40).assign(t=np.random.default_rng(0).permutation(40))
MONTHS = pd.date_range("2019-11-01", periods=40, freq="MS")
TICKS = pd.date_range("2024-01-01", periods=40, freq="100ns", unit="ns")
SPELLINGS = {
    "dates": MONTHS,
    "in a time zone": MONTHS.tz_localize("Europe/Paris"),
    "date objects": pd.Index(MONTHS.date),
    "arrow dates": pd.array(MONTHS.date, pd.ArrowDtype(pa.date32())),
    "periods": MONTHS.to_period(),
    "period objects": pd.Series(MONTHS.to_period()).astype(object),
    "durations": MONTHS - MONTHS[0],
    "arrow durations": pd.array(MONTHS - MONTHS[0], pd.ArrowDtype(pa.duration("s"))),
    **{f"dates in {unit}": MONTHS.as_unit(unit) for unit in ("s", "ms", "ns")},
    "far microseconds": np.datetime64("2900", "us") + np.arange(40),
    "nanoseconds": TICKS,
    "nanoseconds in a zone": TICKS.tz_localize("Asia/Tokyo"),
    "nanoseconds in arrow": pd.array(TICKS, pd.ArrowDtype(pa.timestamp("ns"))),
    "nanoseconds since 1970": TICKS - pd.Timestamp(0),
    "nanoseconds as periods": TICKS.to_period("ns"),
    "nanoseconds as text": TICKS.astype(str),
    "long integers": pd.array(TICKS.asi8, "Int64"),
    "long integers as text": pd.Index(TICKS.asi8.astype(str)),
    "unsigned": pd.array(np.arange(40, dtype="uint64") + 2**63, "UInt64"),
    "fractions of years": 2019 + np.arange(40) / 12,
    "nullable": pd.array(np.arange(40), "Int64"),
    "ISO text": MONTHS.strftime("%Y-%m-%d"),
    "ISO months": MONTHS.strftime("%Y-%m"),
    "compact months": MONTHS.strftime("%Y%m"),
    "ordered ISO text": pd.Categorical(MONTHS.strftime("%Y-%m-%d"), ordered=True),
    "quarters": pd.period_range("2010Q3", periods=40, freq="Q").astype(str),
    "numbered": pd.Index([f"week {k:02}" for k in range(40)]),
    "ordered": pd.Categorical(MONTHS.strftime("%b %y"), MONTHS.strftime("%b %y"), ordered=True),
    "unordered": pd.Categorical(MONTHS, MONTHS[::-1]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_time_gives_the_same_fit(spelling):
    time = pd.Series(SPELLINGS[spelling]).iloc[ROWS["t"]].reset_index(drop=True)
    expected = mdp.fit("y ~ a", ROWS, time="t")
    assert_same_fit(mdp.fit("y ~ a", ROWS.assign(when=time), time="when"), expected, 1e-7)
    _, said = messages(mdp.fit, "y ~ a", ROWS, time=time.mask(ROWS.index == 3))
    assert [text[:36] for text in said] == ["Dropped 1 of 40 rows for missing val"]


def test_time_from_polars_and_from_the_index():
    dated, expected = ROWS.assign(when=MONTHS[ROWS["t"]]), mdp.fit("y ~ a", ROWS, time="t")
    for source in (pl.from_pandas(dated).cast({"when": pl.Date}), dated.set_index("when")):
        assert_same_fit(mdp.fit("y ~ a", source, time="when"), expected, 1e-7)


@pytest.mark.parametrize(
    "text",
    [
        MONTHS.strftime("%m/%d/%Y"),
        MONTHS.strftime("%b %Y"),
        MONTHS.strftime("%m%Y"),
        MONTHS.strftime("%d%m%Y"),
        [f"t{k}" for k in range(40)],
        [f"2020.{k}" for k in range(40)],
        [*range(39), "end"],
    ],
)
def test_text_that_would_sort_wrongly_is_refused(text):
    with pytest.raises(ValueError, match=r"may sort wrongly.*pd\.to_datetime"):
        mdp.fit("y ~ a", ROWS.assign(when=text), time="when")


@pytest.mark.parametrize(
    "text", [MONTHS.strftime("%m/%d/%Y"), MONTHS.strftime("%b %Y"), np.arange(40).astype(str)]
)
def test_categories_left_in_the_order_of_the_alphabet_are_refused(text):
    with pytest.raises(ValueError, match="alphabet's order"):
        mdp.fit("y ~ a", ROWS, time=pd.Categorical(text, ordered=True))


@pytest.mark.parametrize("hold", [pl.from_pandas, lambda rows: dd.from_pandas(rows, 7)])
def test_nanoseconds_stay_apart_in_other_libraries(hold):
    idata = mdp.fit("y ~ a", hold(ROWS.assign(when=TICKS[ROWS["t"]])), time="when", lags=2)
    assert_same_fit(idata, mdp.fit("y ~ a", ROWS, time="t", lags=2), 1e-7)


@pytest.mark.parametrize("odd", ["Total", "2021-02-30", 7])
def test_the_value_that_is_no_date_is_shown(odd):
    with pytest.raises(ValueError, match=f"such as '?{odd}'?, which"):
        mdp.fit("y ~ a", ROWS, time=pd.Series([*MONTHS.strftime("%Y-%m-%d")[:39], odd]))


HOURS = pd.date_range("2020-01-01", periods=40, freq="7h", tz="Europe/Paris")


@pytest.mark.parametrize("term", ["pd.to_numeric(day)", "day.astype(int)", "I(day.dt.hour)"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_an_instant_predicts_alike_in_any_unit_and_zone(term, unit, tmp_path):
    formula, rows = f"y ~ {term}", ROWS.assign(day=HOURS.as_unit(unit))
    fresh = mdp.fit(formula, rows)
    expected = closed(mdp.predict(fresh, rows), "mu_mean")
    others = [pd.DataFrame({"day": HOURS.as_unit(other)}) for other in ("s", "ms", "us", "ns")]
    others += [*map(pl.from_pandas, others[1:]), {"day": HOURS.tz_convert("UTC")}]
    others.append(others[1].astype(pd.ArrowDtype(pa.timestamp("ms", "UTC"))))
    for idata in (fresh, reloaded(fresh, tmp_path)):
        for new in others:
            found = closed(mdp.predict(idata, new, formula=formula), "mu_mean")
            np.testing.assert_allclose(found, expected, 1e-9)


def test_a_polynomial_in_nanoseconds_is_that_in_seconds():
    fits = [
        messages(
            mdp.fit, "y ~ a + poly(t, 10)", frame().assign(t=unit * np.arange(17e8, 18e8, 5e5))
        )
        for unit in (1, 1e9)
    ]
    assert_same_fit(fits[0][0], fits[1][0], 1e-7)
