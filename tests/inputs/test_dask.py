from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import (
    CORRECTIONS,
    assert_same_fit,
    draws_of,
    frame,
    messages,
    quiet_fit,
    regression,
    reloaded,
)

pytestmark = pytest.mark.slow

N = 2600


def messy():
    rng = np.random.default_rng(0)
    data = frame(N).assign(w=rng.uniform(0, 2, N).round(1), n=rng.integers(0, 3, N))
    data["firm"] = [f"firm {k}" for k in rng.integers(0, 80, N)]
    data.loc[100:130, "a"] = data.loc[7, "g"] = None
    return data.sort_values("g", kind="stable")  # most partitions then lack a level


def cut(data, cuts):
    edges = [0, *sorted(cuts), len(data)]
    parts = [data.iloc[a:b] for a, b in pairwise(edges)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data.iloc[:0])


def assert_same_result(lazy, eager):
    assert_same_fit(lazy, eager)
    assert_allclose(draws_of(lazy), draws_of(eager), 0, 1e-10)
    pd.testing.assert_frame_equal(mdp.summary(lazy), mdp.summary(eager), rtol=1e-10, atol=1e-10)
    assert "observed_data" not in lazy


@settings(max_examples=8)
@given(st.lists(st.sampled_from([0, 1, 2, 700, 1024, 1030, 2048, N]), max_size=6))
def test_any_partitioning(cuts):
    options = {"weights": "w", "counts": "n", "method": "dirichlet", "draws": 20}
    fits = [quiet_fit("y ~ a * g + I(b**2)", d, **options) for d in (cut(messy(), cuts), messy())]
    assert_same_result(*fits)


@pytest.mark.parametrize(
    "options",
    [
        *({"correction": correction, "weights": "w", "counts": "n"} for correction in CORRECTIONS),
        {"cluster": "firm", "correction": "hc1", "weights": "w"},
        {"cluster": "firm", "method": "polya"},
        {"cluster": "firm", "method": "dirichlet", "counts": "n"},
        {"method": "polya"},
        {"method": "polya", "counts": "n"},
        {"alpha": 0, "intercept": False},
        {"baseline": mdp.ImaginaryData(frame(9), "y")},
    ],
    ids=lambda options: "-".join(f"{k}={v}"[:24] for k, v in options.items()),
)
def test_options_equal_memory_and_the_result_works(options, tmp_path):
    used = [value for value in options.values() if value in ("w", "n", "firm")]
    data = messy()[["a", "b", "g", "y", *used]]
    lazy = quiet_fit(cut(data, [0, 300, 300, 1500]), "y", draws=20, **options)
    eager = quiet_fit(data, "y", draws=20, **options)
    lazy = reloaded(lazy, tmp_path)
    assert_same_result(lazy, eager)
    for use in (
        lambda i: mdp.contrast(i, "a - b"),
        lambda i: mdp.summary(mdp.predict(i, data[:50])),
    ):
        assert_allclose(use(lazy), use(eager), 1e-9)


def test_arrays_with_other_chunks_constants_and_collinear_columns():
    X, y = regression(N)
    X = np.column_stack([X, np.ones(N), np.full(N, np.nan), X[:, 0]])
    lazy = da.from_array(X, ((0, 900, 1700), (2, 4)))
    for outcome in (y, da.from_array(y, 1000), da.from_array(y[:, None], 333)):
        with pytest.warns(mdp.MDPWarning, match="'x0', 'x5' rest on the prior alone"):
            assert_same_result(quiet_fit(lazy, outcome), quiet_fit(X, y))


def test_parquet_with_series_arguments_and_declared_categories(tmp_path):
    data = messy().astype({"g": pd.CategoricalDtype(["w", "v", "u"])}).reset_index(drop=True)
    lazy = dd.from_pandas(data, npartitions=5)
    assert_same_result(quiet_fit("y ~ g + C(n)", lazy), quiet_fit("y ~ g + C(n)", data))
    lazy.to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    fits = [quiet_fit(d[["a", "b", "g"]], d["y"], weights=d["w"]) for d in (lazy, data)]
    assert_same_result(*fits)


def test_leave_one_out():
    X, y = regression(300, 20)
    fits = [quiet_fit(Z, y, alpha="loo") for Z in (da.from_array(X, 70), X)]
    assert fits[0]["fit"].attrs["alpha"] == pytest.approx(fits[1]["fit"].attrs["alpha"], 1e-5)


def test_warnings_are_those_of_memory():
    data = messy()[["a", "g", "y"]].assign(dull=3)
    assert messages(mdp.fit, cut(data, [900]), "y")[1] == messages(mdp.fit, data, "y")[1]


def test_a_fixed_number_of_passes():
    reads = []

    def read(k):
        reads.append(k)
        return frame(500, seed=k)

    mdp.fit(dd.from_delayed([dask.delayed(read)(k) for k in range(6)], meta=frame(0)), "y")
    assert np.bincount(reads).tolist() == [5] * 6


def test_the_distinct_count_is_marked_as_an_estimate_past_a_million():
    x = da.arange(1_300_000, chunks=400_000)
    attrs = mdp.fit(x, da.sin(2 * x))["fit"].attrs
    assert attrs["n_distinct_is_estimate"]
    assert 0.996 * 1_300_000 < attrs["n_distinct"] <= 1_300_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mdp.fit("y ~ center(a)", d), r"'center\(a\)' may depend on all rows"),
        (lambda d: mdp.fit("scale(y) ~ a", d), r"'scale\(y\)' may depend"),
        (lambda d: mdp.fit("y ~ I(a - a.mean())", d), "may depend on all rows"),
        (lambda d: mdp.fit("y ~ lag(a)", d), "may depend on all rows"),
        (lambda d: quiet_fit("y ~ a | g", d, cluster="firm", correction="hc2"), "cluster's rows"),
        (lambda d: mdp.fit(d[["a"]], np.zeros(N)), "y must be a column's name"),
        (lambda d: mdp.fit(np.zeros(N), d["y"]), "y is held by Dask"),
        (lambda d: mdp.fit(xr.DataArray(da.ones((N, 2))), np.zeros(N)), "X is held by Dask"),
        (lambda d: mdp.fit(d[["a"]], d["y"].repartition(npartitions=1)), "numbers of partitions"),
        (lambda d: mdp.fit(da.ones((9, 2)), da.ones(8)), "9 rows but y has 8"),
        (lambda d: mdp.fit(d[d["b"] > 99], "y"), "no rows"),
        (lambda d: mdp.fit("y ~ a", d, missing="raise"), "31 rows"),
        (lambda d: mdp.predict(quiet_fit("y ~ a", d), d), "new is held by Dask"),
        (lambda d: mdp.diagnose(quiet_fit("y ~ a", d)), "came from Dask"),
        (lambda d: mdp.vibration(quiet_fit("y ~ a", d), "a"), "came from Dask"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(cut(messy(), [1000]))


def test_a_column_of_numbers_here_and_text_there():
    data = frame().assign(odd=["1", "2"] * 50 + ["p", "q"] * 50)
    with pytest.raises(ValueError, match="'odd' holds numbers in some partitions"):
        mdp.fit(cut(data, [100]), "y")


@pytest.mark.scheduled
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the killed worker leaves sockets open
def test_a_cluster_that_loses_a_worker_gives_the_same_answer():
    from benchmarks.cluster import run

    (_, calm), (_, disturbed) = run(parts=24, rows=5000, limit="1GB")
    pd.testing.assert_frame_equal(calm, disturbed, rtol=1e-10, atol=0)


def test_leave_one_out_with_clusters_allows_for_the_shrinkage():
    rows = messy().dropna()
    lazy, eager = (
        quiet_fit("y ~ a", data, alpha="loo", cluster="firm") for data in (cut(rows, [900]), rows)
    )
    assert_same_fit(lazy, eager, 1e-6)
    assert lazy["fit"].attrs["correction"] == "shrinkage"


@pytest.mark.parametrize("partitions", [1, 4])
def test_unknown_categories_are_ordered_as_pandas_orders_them(partitions):
    data = frame().sort_values("g", ascending=False).reset_index(drop=True)
    lazy = dd.from_pandas(data, npartitions=partitions).astype({"g": "category"})
    assert_same_fit(*(mdp.fit("y ~ C(g, contr.poly)", rows) for rows in (lazy, data)))


def test_arrays_that_come_from_a_shuffle_draw_a_warning_whose_remedy_works():
    data = frame().assign(key=range(200))
    parts = [dd.from_pandas(data[["key", name]], npartitions=4) for name in "ay"]
    merged = parts[0].merge(parts[1].repartition(npartitions=3), on="key")

    def fit(lazy):
        return mdp.fit(*(lazy[name].to_dask_array(lengths=True) for name in "ay"))

    assert "comes from a shuffle" in messages(fit, merged)[1][0]
    assert_same_fit(fit(merged.persist()), mdp.fit("y ~ a", data))
    assert_same_fit(fit(dd.from_pandas(data, npartitions=3)), mdp.fit("y ~ a", merged))
