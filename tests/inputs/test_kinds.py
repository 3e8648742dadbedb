"""The same numbers give the same result, however they are held."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, frame, quiet_fit, reloaded


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def named(X):
    return {f"c{k}": column for k, column in enumerate(X.T)}


MATRICES = {
    "int": lambda X: X.astype(np.int16),
    "float32": lambda X: X.astype(np.float32),
    "float16": lambda X: X.astype(np.float16),
    "big endian": lambda X: X.astype(">f8"),
    "object": lambda X: X.astype(object),
    "text": lambda X: X.astype(str),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "read only": read_only,
    "masked": np.ma.masked_invalid,
    "structured": lambda X: pd.DataFrame(named(X)).to_records(index=False),
    "lists": np.ndarray.tolist,
    "dict": named,
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "nullable float": lambda X: pd.DataFrame(X).astype("Float64"),
    "arrow backed": lambda X: pd.DataFrame(X).astype("float64[pyarrow]"),
    "decimal": lambda X: pd.DataFrame(X).map(Decimal),
    "polars": lambda X: pl.DataFrame(named(X)),
    "polars decimal": lambda X: pl.DataFrame(named(X)).cast(pl.Decimal(10, 2)),
    "pyarrow": lambda X: pa.table(named(X)),
    "xarray": xr.DataArray,
    "dataset": lambda X: xr.Dataset({name: ("row", c) for name, c in named(X).items()}),
    "csr": sparse.csr_array,
    "coo": sparse.coo_matrix,
}
VECTORS = {
    "list": list,
    "tuple": tuple,
    "column": lambda y: y[:, None],
    "int": lambda y: y.astype(int),
    "series": pd.Series,
    "frame": pd.DataFrame,
    "index": pd.Index,
    "polars": pl.Series,
    "arrow array": pa.array,
    "arrow chunks": lambda y: pa.chunked_array([y[:3], y[3:]]),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("kind", MATRICES)
@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_kinds_of_x(kind, seed, width):
    values = np.random.default_rng(seed).integers(-9, 9, (30, width + 1)).astype(float)
    X, y = values[:, 1:], values[:, 0]
    assert_same_fit(quiet_fit(MATRICES[kind](X), y), quiet_fit(X, y), 1e-12)


@pytest.mark.parametrize("kind", VECTORS)
def test_kinds_of_vector(kind):
    x, y, weights, cluster = np.random.default_rng(0).integers(1, 9, (4, 40)).astype(float)
    hold = VECTORS[kind]
    held = quiet_fit(hold(x), hold(y), weights=hold(weights), cluster=hold(cluster))
    assert_same_fit(held, quiet_fit(x[:, None], y, weights=weights, cluster=cluster), 1e-12)


@pytest.mark.parametrize(
    "hold", [pl.from_pandas, pa.Table.from_pandas, lambda df: df.to_dict("list")]
)
@pytest.mark.parametrize("as_category", [False, True])
def test_frames_with_text_booleans_and_nulls(hold, as_category):
    data = frame().assign(flag=lambda d: d["a"] > 0)
    data.loc[3, "g"] = data.loc[5, "b"] = None
    data = data.astype({"g": "category"}) if as_category else data
    expected = quiet_fit("y ~ a + b + g + flag", data=data)
    assert expected["fit"].attrs["n"] == 198
    for idata in (quiet_fit(hold(data), "y"), quiet_fit("y ~ a + b + g + flag", data=hold(data))):
        assert_same_fit(idata, expected)
        assert list(mdp.summary(idata).index) == ["Intercept", "a", "b", "g[T.v]", "g[T.w]", "flag"]


def test_booleans_beside_floats():
    data = frame().drop(columns="g").assign(p=lambda d: d["a"] > 0, q=lambda d: d["b"] > 1)
    for dtype in (bool, "boolean", object):
        assert_same_fit(mdp.fit(data.astype({"q": dtype}), "y"), mdp.fit(data.astype(float), "y"))


@pytest.mark.parametrize(
    "columns", [[0, 1, 2], [("a", 1), ("a", 2), ("y", 0)], ["größe $a$", "年/月 <b>", "é"]], ids=str
)
def test_odd_column_names_work_and_save(columns, tmp_path):
    data = frame()[["a", "b", "y"]].set_axis(pd.Index(columns), axis=1)
    idata = reloaded(mdp.fit(data, columns[2]), tmp_path)
    assert list(mdp.summary(idata).index) == ["Intercept", *map(str, columns[:2])]
    assert np.isfinite(mdp.summary(mdp.predict(idata, data))["mean"]).all()


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=200),
        pd.date_range("2020", periods=200, tz="Europe/Paris"),
        pd.period_range("2020", periods=200, freq="M"),
        pd.to_timedelta(range(200), "D"),
        pd.Index([1, 2] * 100, name="a"),
        pd.Index([1, "x", None, 2.5] * 50),
        pd.Index([1, None] * 100, dtype="Int64"),
        pd.Index([True, False] * 100),
        pd.CategoricalIndex(["p", "q"] * 100),
        pd.interval_range(0, 200),
        pd.MultiIndex.from_product([range(100), ["x", "y"]], names=["obs", "coef"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_odd_row_labels_work_and_save(index, tmp_path):
    data = frame().set_axis(index)
    idata = reloaded(mdp.fit(data.drop(columns="y"), data["y"]), tmp_path)
    assert_same_fit(idata, mdp.fit(frame(), "y"))
    assert len(mdp.diagnose(idata).rows) == 200
    assert reloaded(mdp.predict(idata, data), tmp_path)["predictions"].sizes["obs"] == 200


@pytest.mark.parametrize("hold", [pl.DataFrame, pa.table])
def test_long_cluster_ids_beside_a_null_stay_apart(hold):
    data = frame()[["a", "y"]].to_dict("list") | {"id": [None, *range(2**60, 2**60 + 199)]}
    assert quiet_fit(hold(data), "y", cluster="id")["fit"].attrs["n_clusters"] == 199


def names_and_means(*args, **options):
    return mdp.summary(quiet_fit(*args, **options))["mean"]


def arrow_backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


FRAMES = {
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow backed": arrow_backed,
    "polars": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["w", "v", "u"])}),
    "polars lazy": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["w", "v", "u"])}).lazy(),
    "duckdb": lambda d: duckdb.from_df(d),
    "xarray": pd.DataFrame.to_xarray,
    "dict of arrow": lambda d: {name: pa.array(d[name]) for name in d},
}


@pytest.mark.parametrize("kind", FRAMES)
def test_ordered_categories_and_booleans_are_as_pandas_gives(kind):
    data = frame().astype({"g": pd.CategoricalDtype(["w", "v", "u"], ordered=True)})
    data, formula = data.assign(p=data["a"] > 0), "y ~ g + C(p) + a:I((g >= 'v') & p)"
    held, idata = FRAMES[kind](data), quiet_fit(formula, data)
    pd.testing.assert_series_equal(names_and_means(formula, held), mdp.summary(idata)["mean"])
    pd.testing.assert_series_equal(names_and_means(held, "y"), names_and_means(data, "y"))
    assert_allclose(*(closed(mdp.predict(idata, rows), "mu_mean") for rows in (held, data)))


def test_a_lazy_frame_is_asked_only_for_the_columns_used():
    def fail(column):
        raise AssertionError

    data = frame().assign(w=np.linspace(1, 2, 200))
    lazy = pl.from_pandas(data).lazy().with_columns(pl.col("b").map_batches(fail, pl.Float64))
    fits = [mdp.fit("y ~ a + g", rows, weights="w") for rows in (lazy, data)]
    assert_same_fit(*fits)
    assert np.isfinite(closed(mdp.predict(fits[0], lazy), "mu_mean")).all()
    with pytest.raises(TypeError, match="name of a column"):
        mdp.fit("y ~ a", lazy, weights=lazy.select("w"))


@pytest.mark.parametrize("dtype", [pl.Decimal(38, 0), pl.Int128])
@pytest.mark.parametrize("start", [0, 10**18, 10**30])
def test_long_ids_stay_apart_and_wide_integers_are_numbers(dtype, start):
    ids = pl.Series("id", [str(start + k % 40) for k in range(200)]).cast(dtype)
    data = pl.from_pandas(frame()).with_columns(ids, k=pl.Series(range(200)).cast(dtype))
    plain = frame().assign(id=np.arange(200) % 40, k=range(200))
    for held in [data] if dtype == pl.Int128 else [data, data.to_arrow()]:
        assert_same_fit(*(quiet_fit("y ~ k", rows, cluster="id") for rows in (held, plain)))
        assert_same_fit(*(quiet_fit("y ~ C(id)", rows) for rows in (held, plain)))


@pytest.mark.parametrize(
    "hold",
    [
        lambda d: {"a": d["a"].to_numpy()},
        lambda d: d[["a"]].to_records(index=False),
        lambda d: {"a": d["a"].sort_index()},
        lambda d: {"a": xr.DataArray(d["a"].sort_index())},
    ],
)
def test_rows_go_by_label_only_where_both_sides_have_labels(hold):
    data = frame().sort_values("b")
    assert_same_fit(mdp.fit(hold(data), data["y"]), mdp.fit(data[["a"]], data["y"]))


def test_an_index_level_is_a_column_when_it_is_named():
    data = frame().assign(firm=np.arange(200) // 4)
    indexed, expected = data.set_index(["firm", "g"]), mdp.fit("y ~ a + g", data, cluster="firm")
    idata = mdp.fit("y ~ a + g", indexed, cluster=["firm"])
    assert_same_fit(idata, expected)
    assert_allclose(*(closed(mdp.predict(idata, rows), "mu_mean") for rows in (indexed, data)))
    assert list(names_and_means(indexed, "y", cluster="firm").index) == ["Intercept", "a", "b"]
    assert_same_fit(*(quiet_fit("y ~ a", rows, cluster=["firm", "g"]) for rows in (indexed, data)))
