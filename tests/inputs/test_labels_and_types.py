"""How a column is stored, and how its rows are labelled, never changes a fit."""

import datetime

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, quiet, quiet_fit, reloaded

N = 120
RNG = np.random.default_rng(0)
D = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "y": RNG.normal(size=N),
        "k": RNG.integers(1, 5, N),
        "p": RNG.random(N) < 0.5,
        "g": RNG.choice(["a", "b", "c"], N),
        "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 90, N), "D"),
        "id": np.resize(["007", "8", "10", "X"], N),
    }
)
CUTOFF = datetime.date(2021, 2, 1)


def design(formula, data):
    with quiet():
        return mdp.fit(formula, data, draws=1, chains=1)["constant_data"]["X"].values


def arrow_backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


HOLDERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow_backed,
    "narrow arrow": lambda d: arrow_backed(d).astype(
        {"k": "uint8[pyarrow]", "day": "date32[pyarrow]"}
    ),
    "objects": lambda d: d.assign(day=d["day"].dt.date).astype(object),
    "polars": lambda d: pl.from_pandas(d).with_columns(pl.col("day").cast(pl.Date)),
    "pyarrow": lambda d: pa.Table.from_pandas(d.assign(day=d["day"].dt.date)),
}
TERMS = [
    "log(k + 1) + center(k) + I(k * x) + I(k - 9) + C(k)",
    "k.isin([1, 2]) + k.map({1: 0, 2: 1, 3: 5, 4: 2})",
    "p + I(~p | (k > 2)) + np.where(p, x, k) + x.fillna(0).clip(0, 1) + pd.cut(k, [0, 2, 9])",
    "g + I(g == 'a') + g.isin(['b']) + C(g + id) + g.str.upper() + lag(k) + bs(x, df=4)",
    "C(day.dt.month) + I((day - day.min()).dt.days) + I(day > '2021-02-10') + I(day >= CUTOFF)",
]


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_any_storage_gives_the_same_columns(hold):
    data = D.convert_dtypes()
    for row, name in enumerate(["x", "k", "p", "g", "day"]):
        data.loc[row, name] = None
    plain = D.astype({"k": float, "p": float}).mask(data.isna())
    formula = "y ~ " + " + ".join(TERMS)
    assert_allclose(design(formula, hold(data)), design(formula, plain), atol=1e-12)


def with_numbers(kind):
    """As read_csv gives IDs whose first rows all read as numbers."""
    ids = [kind(v) if k < N / 2 and v != "X" else v for k, v in enumerate(D["id"])]
    return D.assign(id=pd.Series(ids, dtype=object))


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + C(id) + x:I(id == '8') + k:id.isin(['007'])", {}),
        ("y ~ x | id", {}),
        ("y ~ x | id^p", {"cluster": "id"}),
    ],
)
def test_a_number_and_its_text_are_one_label(formula, options, kind, tmp_path):
    mixed = with_numbers(kind)
    found, expected = (quiet_fit(formula, d, draws=1, **options) for d in (mixed, D))
    assert_same_fit(found, expected)
    with quiet():
        means = [mdp.predict(i, d) for i, d in ((reloaded(found, tmp_path), mixed), (expected, D))]
    assert_allclose(*(closed(mean, "mu_mean") for mean in means))


def test_numbers_alone_find_the_levels_that_spell_them():
    idata, mixed = quiet_fit("y ~ C(id) + x:I(id == '007')", D, draws=1), with_numbers(float)
    assert_allclose(*(closed(mdp.predict(idata, d.head(3)), "mu_mean") for d in (mixed, D)))
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(mixed, npartitions=4)
        assert_same_fit(quiet_fit("y ~ C(id)", lazy), quiet_fit("y ~ C(id)", D))


def test_a_number_that_two_labels_spell_is_refused():
    with pytest.raises(ValueError, match="7 could be '07' or '7'"):
        mdp.fit("y ~ C(id)", D.assign(id=pd.Series([7, "07", "7"] * (N // 3), dtype=object)))


def as_new_series(values):
    return pd.Series(values.to_numpy())


SORTED = {
    "x.sort_index().shift()": lambda lagged, d: lagged,
    "np.exp(x.sort_index().shift())": lambda lagged, d: np.exp(lagged),
    "np.exp(x.sort_index()).shift()": lambda lagged, d: np.exp(lagged),
    "center(x.sort_index().shift())": lambda lagged, d: lagged - lagged.mean(),
    "I(x.sort_index().shift() > x)": lambda lagged, d: (lagged > d["x"]).where(lagged.notna()),
    "np.where(p, x.sort_index().shift(), 0)": lambda lagged, d: lagged.where(d["p"], 0),
    "I(k * as_new_series(x))": lambda lagged, d: d["k"] * d["x"],
}


@pytest.mark.parametrize("term", SORTED)
def test_a_term_that_sorts_keeps_each_value_with_its_row(term):
    for data in (D.iloc[::-1], D.sample(frac=1, random_state=0), D.set_axis(D.index[::-1] * 2)):
        expected = SORTED[term](data["x"].sort_index().shift().reindex(data.index), data)
        assert_allclose(
            design(f"y ~ {term}", data)[:, 0], expected.dropna().astype(float), atol=1e-12
        )


def test_repeated_row_labels_serve_all_terms_but_those_that_move_rows():
    repeated, formula = D.set_axis(D.index % 50), "y ~ x.groupby(g).shift() + center(k) + I(x > 0)"
    assert_allclose(design(formula, repeated), design(formula, D))
    with pytest.raises(ValueError, match="labels repeat"):
        design("y ~ np.exp(x.sort_index().shift())", repeated)


@pytest.mark.parametrize("terms", ["x + x:{}", "center({}) + I(x * 2)", "C({}) + log(x + 9)"])
def test_a_column_may_have_an_empty_name(terms):
    found = design(f"y ~ {terms.format('``')}", D.rename(columns={"k": ""}))
    assert_allclose(found, design(f"y ~ {terms.format('k')}", D))


@pytest.mark.parametrize(
    "terms",
    ["g.fillna('w') + g.isna():x", "C(g + id)", "I(g == 'a') + g.isin(['b']) + log(digits)"],
)
def test_a_partition_may_have_no_text_at_all(terms):
    data = D.assign(digits=D["k"].astype(str))
    data.loc[: N // 4, ["g", "digits"]] = None
    lazy = dd.from_pandas(data, npartitions=4)
    assert_same_fit(*(quiet_fit(f"y ~ {terms}", d, draws=1) for d in (lazy, data)), 1e-8)
