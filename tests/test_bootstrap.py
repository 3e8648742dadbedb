"""`bootstrap` against its exact laws, against `fit`, and as every other function's input."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import signal, stats

import pymc_mdp as mdp
from pymc_mdp.core.draws.statistics import merged
from pymc_mdp.results.container import groups_of, make_container
from tests.helpers import DATA, damaged, draws_of, frame, load, messages, quiet, quiet_fit, reloaded
from tests.test_options import FUNCTIONS

ROWS = frame(1200).assign(
    c=np.arange(1200) % 40, h=np.arange(1200) % 4, w=1.0 + np.arange(1200) % 3
)
Y = np.random.default_rng(3).lognormal(size=25)
RUBIN = {"alpha": 0, "correction": None}


def pooled(idata):
    (values,) = idata["posterior"].data_vars.values()
    return values.values.reshape(-1, *values.shape[2:])


def mean(x, w):
    return w @ x


def regression(d, w):
    X = np.column_stack([np.ones(len(d)), d[:, 1:]])
    return np.linalg.solve(X.T * w @ X, X.T * w @ d[:, 0])


@pytest.mark.parametrize(
    ("y", "count"), [(Y, 20_000), (1e9 + np.random.default_rng(0).choice(Y, 20_001), 501)]
)
def test_a_means_sd_is_exact(y, count):
    draws = pooled(mdp.bootstrap(y, draws=count, progressbar=False, **RUBIN))
    squares = (draws - y.mean()) ** 2
    assert abs(draws.mean() - y.mean()) < 4 * stats.sem(draws)
    assert abs(squares.mean() - y.var() / (len(y) + 1)) < 4 * stats.sem(squares)


@pytest.mark.parametrize("power", [0, 1, 5])
def test_merging_near_ties_keeps_a_means_law(power):
    y = 1e150 * np.random.default_rng(0).lognormal(size=100_000) ** power
    means, counts = merged(y)
    assert len(means) < 230 * len(y) ** (1 / 3)
    assert counts.sum() == len(y)
    assert np.average(means, weights=counts) == pytest.approx(y.mean(), rel=1e-12)
    kept = np.average(((means - y.mean()) / 1e150) ** 2, weights=counts)
    assert kept == pytest.approx((y / 1e150).var(), rel=3e-7)


@pytest.mark.parametrize("options", [{}, {"weights": np.ones(25)}], ids=["ranks", "weights"])
@pytest.mark.parametrize("correction", [None, "auto"])
def test_quantiles_follow_their_beta_law(options, correction):
    taus, k = [0.9, 0.25, 0.5], np.arange(1, 25)
    a = (
        24 / 25 * (stats.norm.ppf(0.975) / stats.t.ppf(0.975, 24)) ** 2 - 1 / 25
        if correction
        else 1
    )
    draws = pooled(mdp.bootstrap(Y, taus, draws=5000, correction=correction, **options))
    for tau, own in zip(taus, draws.T, strict=True):
        found = (own[:, None] <= np.sort(Y)[:-1]).mean(axis=0)
        law = stats.beta.sf(tau, a * k, a * (25 - k))
        assert np.abs(found - law).max() < 4 * 0.5 / np.sqrt(len(own))
    assert (draws[:, 1] <= draws[:, 2]).all()


def assert_same_law(ours, theirs):
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4


def test_quantiles_by_rank_have_the_joint_law_of_those_by_weight():
    by_rank, by_weight = (
        pooled(mdp.bootstrap(Y[:8], [0.3, 0.5], draws=2000, weights=w)) for w in (None, np.ones(8))
    )
    assert_same_law(np.diff(by_rank), np.diff(by_weight))


@pytest.mark.parametrize("method", ["dirichlet", "polya"])
@pytest.mark.parametrize("n", [5, 64, 333])
@pytest.mark.parametrize(
    "options", [{"weights": "w"}, {"cluster": "c"}, {"cluster": "c", "strata": "h", "weights": "w"}]
)
def test_each_draw_of_a_quantile_is_numpys(method, n, options):
    def by_numpy(x, w):
        return np.quantile(x, np.array([0.1, 0.5, 0.99]) - 1e-12, weights=w, method="inverted_cdf")

    y, given = ROWS["y"].to_numpy()[:n], {role: ROWS[name][:n] for role, name in options.items()}
    given |= {"method": method, "draws": 20, "random_seed": 1, **RUBIN}
    with quiet():
        ours, theirs = (pooled(mdp.bootstrap(y, x, **given)) for x in ([0.1, 0.5, 0.99], by_numpy))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("statistic", ["mean", [0.3, 0.6]])
def test_counts_are_repeated_rows(statistic):
    counts = 1 + np.arange(6) % 2
    repeated = np.random.default_rng(1).permutation(np.repeat(Y[:6], counts))
    both = [mdp.bootstrap(Y[:6], statistic, counts=counts), mdp.bootstrap(repeated, statistic)]
    assert_same_law(*map(pooled, both))
    assert [x["units"]["dof"].values[0] for x in both] == pytest.approx([8, 8])


@pytest.mark.parametrize("method", ["dirichlet", "polya"])
@pytest.mark.parametrize(
    "options",
    [{}, {"counts": "w"}, {"cluster": "c"}, {"cluster": "c", "strata": "h", "weights": "w"}],
    ids=str,
)
def test_a_regression_has_the_law_of_fits_draws(method, options):
    options = options | {"method": method, "draws": 1000, "chains": 1, "alpha": 0}
    arrays = {k: ROWS.get(x, x) for k, x in options.items()}
    ours = mdp.bootstrap(ROWS[["y", "a", "b"]].to_numpy(), regression, correction=None, **arrays)
    assert_same_law(pooled(ours), draws_of(quiet_fit("y ~ a + b", ROWS, **options)))
    by_function, built_in = (
        pooled(mdp.bootstrap(ROWS["y"].to_numpy(), x, random_seed=5, **arrays))
        for x in (mean, "mean")
    )
    np.testing.assert_allclose(by_function, built_in)


def half_width(idata):
    """That of a normal interval with the draws' sd."""
    return stats.norm.ppf(0.975) * pooled(idata).std(axis=0)


@pytest.mark.parametrize("method", ["dirichlet", "polya"])
@pytest.mark.parametrize("n", [2, 4, 6, 25])
def test_a_means_sd_gives_students_interval(n, method):
    idata, found = messages(mdp.bootstrap, Y[:n], method=method, draws=10_000)
    due = stats.t.ppf(0.975, n - 1) * stats.sem(Y[:n])
    assert half_width(idata) == pytest.approx(due, rel=0.03)
    assert len(found) == (n < 5)
    if n > 4 and method == "dirichlet":
        assert Y[:n].min() <= pooled(idata).min() < pooled(idata).max() <= Y[:n].max()


def test_large_data_keep_rubins_draws():
    y = np.random.default_rng(0).normal(size=1200)
    both = [pooled(mdp.bootstrap(y, draws=5, random_seed=1, **how)) for how in ({}, RUBIN)]
    np.testing.assert_array_equal(*both)


def test_each_region_of_a_survey_has_the_interval_of_its_strata():
    rows = ROWS.assign(h=ROWS["c"] // 4, region=ROWS["c"] < 12)[["y", "h", "c", "region"]]
    idata = mdp.bootstrap(rows, by="region", cluster="c", strata="h", draws=5000)
    means = rows.groupby(["region", "h", "c"])["y"].mean().groupby(["region", "h"])
    sd = np.sqrt((means.var() / 4).groupby("region").sum()) / [7, 3]
    assert half_width(idata) == pytest.approx(sd * stats.t.ppf(0.975, [21, 9]), rel=0.03)


def test_two_strata_of_two_give_students_interval():
    idata, _ = messages(mdp.bootstrap, Y[:4], strata=[0, 0, 1, 1], draws=5000)
    due = stats.t.ppf(0.975, 2) * np.hypot(Y[0] - Y[1], Y[2] - Y[3]) / 4
    assert half_width(idata) == pytest.approx(due, rel=0.03)
    assert len(np.unique(pooled(idata))) == len(pooled(idata))


@pytest.mark.parametrize("events", [0, 1, 40])
@pytest.mark.parametrize("size", [40, 30_000])
def test_a_rate_has_jeffreys_posterior(events, size):
    rows = pd.DataFrame({"y": np.arange(size) < events})
    law = stats.beta(events + 0.5, size - events + 0.5)
    assert stats.kstest(pooled(mdp.bootstrap(rows)), law.cdf).pvalue > 1e-4


def test_only_a_yes_no_column_gets_the_prior():
    rows = pd.DataFrame({"event": np.zeros(25), "y": 100 + Y})
    table = mdp.summary(mdp.bootstrap(rows))
    assert table["mean"].tolist() == pytest.approx([0.5 / 26, 100 + Y.mean()], abs=0.05)
    assert table["lower"].iloc[0] > 0


@pytest.mark.parametrize("statistic", ["mean", "median", mean])
def test_a_group_with_no_spread_has_no_interval(statistic):
    y, arm = np.append(Y, np.full(25, 0.3)), np.repeat(["a", "b"], 25)
    idata, (said,) = messages(mdp.bootstrap, y, statistic, by=arm, draws=50)
    assert "no interval" in said
    assert mdp.summary(idata)["upper"].isna().tolist() == [False, True]
    assert mdp.contrast(idata, "a - b")["lower"].isna().all()
    assert mdp.summary(idata)["estimate"].iloc[1] == pytest.approx(0.3)


def series(length, rho, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=length + 99))[99:]


def test_a_series_has_the_sd_of_its_process():
    """The mean of 400 values of this AR(1) has the sd 1 / (0.3 sqrt(400)); its t has 21 dof."""
    widths = [
        half_width(mdp.bootstrap(series(400, 0.7, seed), time=range(400), draws=200)) ** 2
        for seed in range(60)
    ]
    assert abs(np.mean(widths) - (stats.t.ppf(0.975, 21) / 6) ** 2) < 4 * stats.sem(widths)


def test_time_orders_the_rows_for_any_statistic():
    y, order = series(90, 0.8), np.random.default_rng(0).permutation(90)
    dates, options = pd.date_range("2020", periods=90), {"draws": 20, "random_seed": 1}
    wanted = pooled(mdp.bootstrap(y, time=dates, **options))
    for statistic in ("mean", mean):
        found = pooled(mdp.bootstrap(y[order], statistic, time=dates[order], **options))
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_groups_share_their_runs_only_if_they_overlap_in_time():
    y = series(100, 0.5)
    both = mdp.bootstrap([*y, *(y + 1)], by=np.repeat(["a", "b"], 100), time=[*range(100)] * 2)
    assert mdp.contrast(both, "b - a")["sd"].item() == pytest.approx(0, abs=1e-9)
    apart = mdp.bootstrap([*y, *y], by=np.repeat(["a", "b"], 100), time=range(200))
    assert apart["units"]["units"].values.tolist() == [9, 9]


@pytest.mark.parametrize("baseline", [stats.norm(5, 2), [3.0, 7.0]], ids=["normal", "rows"])
@pytest.mark.parametrize("statistic", ["mean", mean], ids=["built in", "function"])
def test_a_baseline_gives_the_processs_mean_and_variance(baseline, statistic):
    draws = pooled(
        mdp.bootstrap(Y, statistic, alpha=10, baseline=baseline, correction=None, draws=500)
    )
    centre = (Y.sum() + 10 * 5) / 35
    variance = ((Y @ Y + 10 * (25 + 4)) / 35 - centre**2) / 36
    squares = (draws - centre) ** 2
    assert abs(draws.mean() - centre) < 4 * stats.sem(draws)
    assert abs(squares.mean() - variance) < 4 * stats.sem(squares)


def test_groups_are_independent_unless_they_share_clusters():
    pairs = pd.DataFrame(
        {"y": [*Y, *(Y + 1)], "arm": np.repeat(["a", "b"], 25), "id": [*range(25)] * 2}
    )
    apart = mdp.contrast(mdp.bootstrap(pairs[["y", "arm"]], by="arm", **RUBIN), "b - a").iloc[0]
    assert apart["sd"] == pytest.approx(np.sqrt(2 * Y.var() / 26), rel=0.07)
    paired = mdp.contrast(mdp.bootstrap(pairs, by="arm", cluster="id"), "b - a").iloc[0]
    assert paired[["mean", "sd", "estimate"]].tolist() == pytest.approx([1, 0, 1])


def test_contrasts_and_ratios_of_several_entries():
    idata = mdp.bootstrap(ROWS[["y", "g"]], [0.2, 0.8], by="g", draws=50)
    table, quantile = mdp.contrast(idata, "v - u"), idata["posterior"]["quantile"]
    assert table.index.tolist() == ["quantile[0.2]: v - u", "quantile[0.8]: v - u"]
    difference = quantile.sel(g="v") - quantile.sel(g="u")
    np.testing.assert_allclose(table["mean"], difference.mean(["chain", "draw"]))
    idata["posterior"]["ratio"] = quantile.sel(g="v", drop=True) / quantile.sel(g="u", drop=True)
    assert np.isfinite(mdp.summary(idata).loc["ratio[0.8]", "sd"])
    with pytest.raises(ValueError, match="no coefficient 'z'"):
        mdp.contrast(idata, "z - u")


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.LazyFrame(d.to_dict("list")),
        lambda d: pa.table(d.to_dict("list")),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
        lambda d: dd.from_pandas(d, npartitions=2),
        xr.Dataset.from_dataframe,
    ],
)
def test_every_kind_of_frame_gives_the_same_draws(convert):
    rows, options = ROWS.loc[:99, ["y", "g"]], {"by": "g", "draws": 5, "random_seed": 1}
    wanted = pooled(mdp.bootstrap(rows, **options))
    for statistic in ("mean", lambda d, w: w @ d["y"]):
        np.testing.assert_allclose(
            pooled(mdp.bootstrap(convert(rows), statistic, **options)), wanted
        )


@pytest.mark.parametrize("convert", [list, pd.Series, pl.Series, pa.array, xr.DataArray])
def test_every_kind_of_vector_gives_the_same_draws(convert):
    found = mdp.bootstrap(convert(Y), mean, draws=5, random_seed=1)
    np.testing.assert_allclose(pooled(found), pooled(mdp.bootstrap(Y, draws=5, random_seed=1)))


def test_a_dict_of_numbers_and_series_keeps_its_names(tmp_path):
    def several(d, w):
        return {"total": w @ d["y"], "share": pd.Series(w).groupby(d["g"]).sum().sort_values()}

    table = mdp.summary(reloaded(mdp.bootstrap(ROWS, several, draws=5), tmp_path))
    assert table.loc["total", "estimate"] == pytest.approx(ROWS["y"].mean())
    assert table.loc["share[v]", "estimate"] == pytest.approx((ROWS["g"] == "v").mean())


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (Y, {"statistic": lambda x, w: x.mean()}, "ignores its weights"),
        (Y, {"statistic": np.mean}, r"failed, with TypeError.*statistic\(data, weights\)"),
        (Y, {"statistic": lambda x, w: x.sort()}, "read-only"),
        (Y, {"statistic": lambda x, w: x[w > 0.04]}, "must return|changed between calls"),
        (Y, {"statistic": lambda x, w: "big"}, "must return a number"),
        (Y, {"statistic": lambda x, w: np.nan}, "NaN or infinite"),
        (Y, {"statistic": lambda x, w: {"a/b": w @ x}}, "cannot hold the names 'a/b'"),
        (Y, {"statistic": "mode"}, "'mean', 'median'"),
        (Y, {"statistic": [5, 95]}, "between 0 and 1"),
        (Y, {"by": [1, 2]}, "data has 25 rows but by has 2"),
        (Y, {"by": "X"}, "by='X' is a column name, but data has none"),
        (ROWS, {"by": "absorb me"}, "no column 'absorb me'"),
        (ROWS, {"by": []}, "by is an empty list"),
        (ROWS["y"], {"by": ROWS["g"][1:]}, r"data \(1,200 rows\) and by"),
        (Y, {"alpha": 1}, "give both"),
        (Y, {"baseline": [1.0]}, "give both"),
        (Y, {"alpha": 1, "baseline": mdp.RidgeBaseline()}, "not RidgeBaseline"),
        (Y, {"correction": "hc1"}, "'auto' or None"),
        (Y, {"alpha": "loo"}, "'auto' or a number"),
        (ROWS, {"statistic": mean, "time": "h", "cluster": "c"}, "both time and cluster"),
        (Y, {"time": range(25), "strata": np.arange(25) % 2}, "time does not work with strata"),
        (Y, {"time": np.arange(25) % 2}, "too few periods"),
        (Y, {"method": "sandwich"}, "not an option"),
        ([], {}, "no rows"),
        ([1.0], {}, "single row"),
        ([1.0, np.inf], {}, "infinite"),
        (ROWS, {}, "'g' holds text"),
        (ROWS, {"cluster": ["c", "h"]}, "several clusterings"),
    ],
)
def test_bad_input_is_refused_by_cause(data, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mdp.bootstrap(data, draws=5, **options)


def test_missing_values_and_thin_groups_are_reported():
    by = pd.Categorical(["a"] * 20 + ["b"] * 3 + ["c", "d"], list("abcde"))
    idata, found = messages(mdp.bootstrap, np.append(Y[:-1], np.nan), by=by, draws=20)
    starts = [
        "Dropped 1 of 25",
        "The groups 'd', 'e' of 'by'",
        "There is a single row in group 'c'",
        "With only 3 rows in group 'b'",
    ]
    assert [text[: len(start)] for text, start in zip(found, starts, strict=True)] == starts
    assert mdp.summary(idata)["sd"].isna().tolist() == [False, False, True]
    assert np.isfinite(mdp.contrast(idata, "b - a")["sd"]).all()


def test_a_tied_median_is_warned_of_and_not_taken_for_unweighted():
    def median(x, w):
        return np.quantile(x, 0.5, weights=w, method="inverted_cdf")

    for statistic in ("median", median):
        with pytest.warns(mdp.MDPWarning, match="are the same"):
            mdp.bootstrap(np.repeat([0.0, 1.0], [200, 3]), statistic, draws=10)


def test_draws_that_do_not_exist_are_kept_and_reported():
    with pytest.warns(mdp.MDPWarning, match="They are kept"):
        idata = mdp.bootstrap(Y, lambda x, w: w @ x if w[0] < 0.08 else np.nan, draws=50)
    with pytest.warns(mdp.MDPWarning, match="those of the other draws"):
        assert mdp.summary(idata)["mean"].item() == pytest.approx(np.nanmean(pooled(idata)))


def example():
    return mdp.bootstrap(ROWS[["y", "g", "c"]], by="g", cluster="c", draws=10, random_seed=1)


READERS = FUNCTIONS | {"contrast": lambda i: mdp.contrast(i, "v - u")}
READERS["align"] = lambda i: pooled(mdp.align({"m": i}, {"m": {"mean[u]": "u"}})["m"])
READERS["sandwich_likelihood"] = lambda i: mdp.models.sandwich_likelihood(i, np.zeros(3))
WORKING = [
    "align",
    "contrast",
    "diagnose",
    "joint_test",
    "plot_forest",
    "report",
    "summary",
    "table",
]


@pytest.mark.parametrize("function", [*READERS, "robustify"])
def test_every_function_works_or_refuses(function, tmp_path):
    results = [idata := example(), reloaded(idata, tmp_path)]
    if function in WORKING:
        with quiet():
            np.testing.assert_array_equal(*map(READERS[function], results))
        return
    for idata in results:
        with pytest.raises(ValueError, match="bootstrap"):
            READERS.get(function, mdp.robustify)(idata)


def test_a_saved_result_of_format_3_opens_with_its_numbers():
    saved = load(DATA / "format_3" / "ways_in" / "bootstrap.nc")
    table = mdp.summary(saved)
    np.testing.assert_allclose(table["mean"], [0.53558781, 1.40647950, 0.47843816], 1e-7)
    np.testing.assert_allclose(table["sd"], [0.06538826, 0.06903995, 0.05192423], 1e-7)
    pd.testing.assert_series_equal(table["estimate"], mdp.summary(example())["estimate"])
    assert mdp.table({"m": saved}).loc["Clusters", "m"] == "40"


def test_the_warnings_of_format_3_are_read_as_findings():
    saved = load(DATA / "format_3" / "ways_in" / "bootstrap.nc")
    saved["bootstrap"].attrs["findings"] = '["Too few rows."]'
    assert mdp.report(saved).findings == ["Too few rows."]


def test_a_damaged_result_ends_in_an_answer_or_a_value_error():
    outcomes = set()
    for groups in damaged(groups_of(example())):
        for function in ("summary", "contrast", "table"):
            try:
                outcomes.add(type(READERS[function](make_container(groups))).__name__)
            except ValueError:
                outcomes.add("refused")
    assert outcomes == {"DataFrame", "TextTable", "refused"}
