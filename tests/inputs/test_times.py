import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, frame, messages

ROWS = frame(40).assign(t=np.random.default_rng(0).permutation(40))
MONTHS = pd.date_range("2019-11-01", periods=40, freq="MS")
SPELLINGS = {
    "dates": MONTHS,
    "in a time zone": MONTHS.tz_localize("Europe/Paris"),
    "date objects": pd.Index(MONTHS.date),
    "arrow dates": pd.array(MONTHS.date, pd.ArrowDtype(pa.date32())),
    "periods": MONTHS.to_period(),
    "period objects": MONTHS.to_period().astype(object),
    "durations": MONTHS - MONTHS[0],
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
