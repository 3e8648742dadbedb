"""The adjusted cosine estimator against its formulas, with n x n matrices."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_mdp as mdp
from pymc_mdp.core.cr2 import error_models
from pymc_mdp.core.units import autoregression
from studies.time_coverage import ar1
from tests.helpers import assert_same_fit, closed, messages, quiet, quiet_fit, reloaded


def restricted_rho(X, y):
    lags = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))

    def deviance(rho):
        root = np.linalg.cholesky(rho**lags)
        Z, z = np.linalg.solve(root, X), np.linalg.solve(root, y)
        rss = np.sum((z - Z @ np.linalg.lstsq(Z, z)[0]) ** 2)
        logs = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(Z.T @ Z)[1]
        return logs + (len(y) - X.shape[1]) * np.log(rss)

    return optimize.minimize_scalar(deviance, bounds=(0, 0.98), options={"xatol": 1e-9}).x


def plain_margins(X, y, t, contrast, cluster=None):
    """The sd and the dof, for rows that are multiplied by their root weights."""
    T = t.max() + 1
    count = max(2, int(0.4 * T ** (2 / 3) + 1e-9))
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(T) + 0.5, np.arange(1, count + 1)) / T)
    solver, C, in_period = np.linalg.pinv(X), waves[t], 1.0 * (np.arange(T)[:, None] == t)
    a, u = contrast @ solver, y - X @ solver @ y
    variance, Sigma = np.mean((C.T @ (a * u)) ** 2), np.eye(len(y))
    if len(y) < 1.5 * T:
        means = in_period / in_period.sum(axis=1, keepdims=True)
        Sigma = restricted_rho(means @ X, means @ y) ** np.abs(t[:, None] - t)
    else:
        rho = restricted_rho(np.ones((T, 1)), in_period @ (a * u))
        over_time = rho ** np.abs(np.subtract.outer(*[np.arange(T)] * 2))
        variance *= count * over_time.sum() / np.trace(waves.T @ over_time @ waves)
    B = (np.eye(len(y)) - X @ solver) @ (a[:, None] * C)
    G = B.T @ Sigma @ B
    variance *= count * (a @ Sigma @ a) / np.trace(G)
    if cluster is not None:
        sums = np.bincount(cluster, a * u)
        variance += len(sums) / (len(sums) - 1) * sums @ sums
    return np.sqrt(variance), np.trace(G) ** 2 / np.sum(G * G)


def rows_in_time(kind, seed=0):
    rng = np.random.default_rng(seed)
    t = {"series": np.arange(70), "repeats": np.r_[0:70, 3, 3, 40], "panel": np.arange(150) % 30}[
        kind
    ]
    rows = pd.DataFrame({"t": t, "unit": np.arange(len(t)) // 30, "season": t % 4})
    rows["x"] = ar1(rng, 70, 0.7)[t] + 0.5 * rng.normal(size=len(t))
    rows["post"], rows["w"] = 1.0 * (t >= 20), rng.uniform(0.5, 2, len(t))
    rows["y"] = rows["x"] + ar1(rng, 70, 0.6)[t] + 0.3 * rng.normal(size=len(t))
    rows["k"] = rng.poisson(np.exp(1.5 + rows["y"] / 3))
    return rows.sample(frac=1, random_state=seed)


@pytest.mark.parametrize("kind", ["series", "repeats", "panel"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "absorb": ["season", "unit"]},
        {"cluster": "unit"},
        {"family": "poisson", "absorb": "season"},
    ],
    ids=str,
)
def test_equals_the_formulas(kind, options):
    rows = rows_in_time(kind)
    y = rows["k" if "family" in options else "y"].to_numpy()
    idata = quiet_fit(
        rows[["x", "post"]], y, data=rows, time="t", alpha=0, correction=None, **options
    )
    effects = np.atleast_1d(options.get("absorb", []))
    dummies = [pd.get_dummies(rows[name], drop_first=True) for name in effects]
    X = np.column_stack([rows["x"], rows["post"], np.ones(len(y)), *dummies]).astype(float)
    weights = rows["w"].to_numpy() if "weights" in options else np.ones(len(y))
    if "family" in options:
        with quiet():
            weights = mdp.predict(idata, rows)["fit"]["mu_mean"].values
        y = np.log(weights) + y / weights - 1
    X, y = X * np.sqrt(weights)[:, None], y * np.sqrt(weights)
    cluster = rows["unit"].to_numpy() if "cluster" in options else None
    contrasts = np.pad([[1, 0], [0, 1], [2, -1]], ((0, 0), (0, X.shape[1] - 2)))
    expected = [plain_margins(X, y, rows["t"].to_numpy(), own, cluster) for own in contrasts]
    table = pd.concat([mdp.summary(idata).loc[["x", "post"]], mdp.contrast(idata, "2 * x - post")])
    assert_allclose(table[["sd", "dof"]], expected, 2e-5)
    assert_allclose(np.diag(closed(idata, "beta_cov")), closed(idata, "beta_sd") ** 2)


@pytest.mark.parametrize("kind", ["series", "repeats", "panel"])
@pytest.mark.parametrize(
    "options", [{"absorb": "season"}, {"cluster": "unit"}, {"lags": 2}], ids=str
)
def test_dask_equals_memory(kind, options):
    rows = rows_in_time(kind)
    sources = dd.from_pandas(rows, npartitions=3), rows
    ours, expected = (quiet_fit("y ~ x + post", own, time="t", **options) for own in sources)
    assert_same_fit(ours, expected, 1e-6)
    assert_allclose(mdp.summary(ours), mdp.summary(expected), 1e-5)
    if "lags" not in options:
        with pytest.raises(ValueError, match=r"With time.*Dask"):
            mdp.contrast(ours, "x - post")


@pytest.mark.parametrize("share", [0.05, 1])
def test_counts_equal_repeated_rows(share):
    rows = rows_in_time("series").assign(c=1 + 2 * (np.arange(70) < 70 * share))
    repeated = rows.loc[rows.index.repeat(rows["c"])]
    fits = quiet_fit("y ~ x", rows, time="t", counts="c"), quiet_fit("y ~ x", repeated, time="t")
    assert_same_fit(*fits, 1e-6)


def test_predictions_have_their_own_t_after_reloading(tmp_path):
    idata = reloaded(mdp.fit("y ~ x + post", rows_in_time("series"), time="t"), tmp_path)
    predicted = mdp.predict(idata, {"x": [2.0], "post": [1.0]})
    row = mdp.summary(predicted).iloc[0]
    assert_allclose(row, mdp.contrast(idata, "Intercept + 2 * x + post").iloc[0, :6])
    draws = predicted["predictions"]["mu"].values.ravel()
    assert stats.kstest(draws, stats.t(row["dof"], row["mean"], row["sd"]).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["repeats", "panel"])
def test_many_predictions_equal_single_ones(kind):
    rows = rows_in_time(kind)
    idata = quiet_fit("y ~ x + post | season", rows, time="t", draws=1)
    with quiet():
        many, few = (mdp.summary(mdp.predict(idata, own)) for own in (rows, rows[:2]))
    assert_allclose(many[:2], few, 1e-7)
    assert mdp.summary(quiet_fit("y ~ 1 | season", rows, time="t")).empty


def test_an_average_effect_allows_for_time_in_the_covariates():
    rows = rows_in_time("series")
    idata = mdp.fit("y ~ x + post", rows, time="t")
    assert_allclose(mdp.effects(idata)[["sd", "dof"]], mdp.summary(idata)[["sd", "dof"]][1:], 1e-6)
    # With almost no noise, the average slope of x^2 is twice the mean of x, a mean of a series.
    rows["y"] = rows["x"] ** 2 + 1e-7 * rows["y"]
    slope = mdp.effects(quiet_fit("y ~ x + I(x**2)", rows, time="t", alpha=0))
    x = rows.sort_values("t")["x"].to_numpy()
    sums = np.cos(np.pi * np.outer(np.arange(1, 7), np.arange(70) + 0.5) / 70) @ x * np.sqrt(2) / 70
    assert_allclose(slope["sd"], 2 * np.sqrt(np.mean(sums**2)), 1e-5)


def test_a_joint_test_does_not_depend_on_its_spelling_and_is_limited_by_the_cosines():
    idata = quiet_fit("y ~ x + post + C(t % 8)", rows_in_time("series"), time="t")
    one, other = (
        mdp.joint_test(idata, own) for own in (["x", "post"], ["x + post", "x - 3 * post"])
    )
    assert_allclose(one, other, 1e-7)
    with pytest.raises(ValueError, match="70 periods of time can carry at most 6"):
        mdp.joint_test(idata, "C(t % 8)")


def test_by_default_clusters_add_their_cr2_and_their_degrees_of_freedom():
    rows = rows_in_time("panel")
    both, in_time, clustered = (
        quiet_fit("y ~ x + post", rows, alpha=0, **options)
        for options in ({"time": "t", "cluster": "unit"}, {"time": "t"}, {"cluster": "unit"})
    )
    parts = np.array([closed(part, "beta_sd") ** 2 for part in (in_time, clustered)])
    spread = (parts**2 / [closed(in_time, "dof"), closed(clustered, "dof")]).sum(axis=0)
    assert_allclose(closed(both, "beta_sd") ** 2, parts.sum(axis=0))
    assert_allclose(closed(both, "dof"), parts.sum(axis=0) ** 2 / spread)


def test_a_periods_own_coefficient_needs_clusters():
    rows = rows_in_time("panel").assign(event=lambda d: 1.0 * (d["unit"] < 2) * (d["t"] == 9))
    _, said = messages(mdp.fit, "y ~ event | t", rows, time="t")
    assert any("'event'" in text and "leverage one" in text for text in said)
    both, clustered = (
        quiet_fit("y ~ event | t", rows, cluster="unit", alpha=0, **own)
        for own in ({"time": "t", "correction": None}, {"correction": "hc0"})
    )
    assert_allclose(closed(both, "beta_sd"), closed(clustered, "beta_sd") * np.sqrt(5 / 4))
    assert closed(both, "dof") == 4


@pytest.mark.parametrize(
    ("length", "count"), [(3, 2), (20, 2), (125, 10), (1000, 40), (10**6, 100)]
)
def test_the_number_of_cosines(length, count):
    assert autoregression.cosine_count(length) == count


def test_a_long_series_in_runs_keeps_its_digits(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(20_011)
    X = np.column_stack([t / len(t), ar1(rng, len(t), 0.9), t > 19_000])
    y = ar1(rng, len(t), 0.95)
    direct = autoregression.cosines(t, len(t)).T @ X
    assert_allclose(autoregression.cosine_sums(X), direct, 0, 1e-9)
    in_runs = quiet_fit(X, y, time=t, draws=1)
    monkeypatch.setattr(autoregression, "_LONGEST_EXACT", len(t))
    assert_same_fit(in_runs, quiet_fit(X, y, time=t, draws=1), 1e-3)


@pytest.mark.parametrize("length", [2, 3, 5, 12, 200])
def test_rho_about_a_mean_is_that_of_a_regression_on_a_constant(length):
    rng = np.random.default_rng(length)
    series = np.column_stack([3 + ar1(rng, length, rho) for rho in np.linspace(-0.5, 0.999, 40)])
    series[:, 0] = 0.1
    expected = [autoregression.restricted_rho(np.c_[np.ones(length), y]) for y in series.T]
    assert_allclose(autoregression.rho_about_a_mean(series), expected, atol=1e-6)


@pytest.mark.parametrize("rho", [0.3, 0.97])
def test_a_very_long_series_needs_no_allowance_for_its_columns(monkeypatch, rho):
    rng, t = np.random.default_rng(0), np.arange(100_001)
    X = np.column_stack([t / len(t), t > 99_800, ar1(rng, len(t), 0.999)])
    y = ar1(rng, len(t), rho)
    without = quiet_fit(X, y, time=t, draws=1)
    monkeypatch.setattr(error_models, "_PERIODS_PER_COLUMN", np.inf)
    assert_same_fit(without, quiet_fit(X, y, time=t, draws=1), 1e-3)


@pytest.mark.parametrize("length", [4609, 5120, 20_011])
def test_cosine_sums_of_a_long_series(length):
    values = np.random.default_rng(0).normal(size=(length, 2))
    direct = autoregression.cosines(np.arange(length), length).T @ values
    assert_allclose(autoregression.cosine_sums(values), direct, 0, 1e-11 * length**0.5)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "dirichlet"}, "does not work with time"),
        ({"correction": "hc3"}, "does not work with time"),
        ({"alpha": "loo"}, "does not work with time"),
        ({"strata": "unit"}, "time does not work with strata"),
        ({"cluster": ["unit", "season"]}, "several clusterings"),
        ({"lags": 2, "cluster": "unit"}, "lags does not work with cluster"),
        ({"lags": 2, "correction": "small_sample"}, "does not work with lags"),
        ({"lags": 30}, "below the 30 periods"),
        ({"lags": -1}, "at least 0"),
        ({"lags": 1, "time": None}, "lags needs time"),
        ({"time": "post"}, "only 2 distinct values"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(ValueError, match=text):
        mdp.fit("y ~ x", rows_in_time("panel"), **{"time": "t"} | options)


@pytest.mark.parametrize(
    ("topic", "change"),
    [
        ("few periods", lambda rows: rows[rows["t"] < 15]),
        ("gaps in time", lambda rows: rows[~rows["t"].between(30, 45)]),
        ("near a unit root", lambda rows: rows.assign(y=np.sin(rows["t"] / 15))),
        (None, lambda rows: rows[rows["t"] % 7 < 5]),
    ],
)
def test_warnings_come_from_fit_and_from_diagnose(topic, change):
    idata, said = messages(mdp.fit, "y ~ x", change(rows_in_time("series")), time="t")
    findings = mdp.diagnose(idata).findings.set_index("topic")
    assert said == [" ".join(findings.loc[own]) for own in [topic] if own]
