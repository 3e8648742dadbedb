"""What `correction="auto"` does, against the explicit corrections and against n x n matrices."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.core import estimator
from studies.time_coverage import ar1
from tests.comparison.posteriors import compared, container
from tests.helpers import assert_same_fit, closed, messages, quiet, quiet_fit, reloaded, with_ones


def panel(units=30, periods=8, seed=0):
    rng, size = np.random.default_rng(seed), units * periods
    rows = pd.DataFrame({"unit": np.arange(size) // periods, "t": np.arange(size) % periods})
    rows = rows.assign(a=rng.normal(size=size), b=rng.exponential(size=size))
    rows["w"], rows["treated"] = rng.uniform(0.5, 2, size), 1.0 * (rows["unit"] % 2)
    rows["y"] = rows["a"] + rng.normal(size=size)
    return rows.assign(k=rng.poisson(np.exp(1 + rows["y"] / 3)))


def half_widths(idata):
    return closed(idata, "beta_sd") * stats.t.ppf(0.975, closed(idata, "dof"))


def reported(idata):
    return " ".join(str(mdp.report(idata)).split())


def without_rows(idata):
    idata = idata.copy()
    del idata["constant_data"], idata["observed_data"]
    return idata


@pytest.mark.parametrize("cluster_size", [1, 3])
@pytest.mark.parametrize("correlation", [0, 0.99])
@pytest.mark.parametrize("n", [450, 900, 1500, 2400, 6000])
def test_the_gaussian_stands_exactly_up_to_a_leverage_of_a_hundredth(n, correlation, cluster_size):
    rng = np.random.default_rng(n)
    X = rng.uniform(size=(n, 2)) @ [[1, correlation], [0, 1 - correlation]]
    y, cluster = rng.normal(size=n), np.arange(n) // cluster_size
    options = {"alpha": 0, "draws": 1, "cluster": cluster if cluster_size > 1 else None}
    default, paper, careful = (
        quiet_fit(X, y, correction=name, **options) for name in ("auto", None, "small_sample")
    )
    leverage = np.bincount(cluster, (np.linalg.qr(with_ones(X))[0] ** 2).sum(axis=1)).max()
    assert_same_fit(default, paper if leverage <= 0.01 else careful)
    assert_allclose(half_widths(default), half_widths(careful), 0.02)
    assert ("a leverage over 0.01" in reported(default)) == (leverage > 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correction": "hc3", "weights": "w"},
        {"cluster": ["unit", "t"]},
        {"cluster": "unit", "absorb": "t", "family": "poisson"},
        {"cluster": "unit", "time": "t"},
        {"cluster": "unit", "strata": "treated"},
        {"time": "t", "lags": 2},
        {"method": "dirichlet"},
    ],
    ids=str,
)
def test_every_result_keeps_the_papers_covariance(options, tmp_path):
    ours, paper = (
        quiet_fit("k ~ a + b", panel(), draws=2, **options | change)
        for change in ({}, {"correction": None})
    )
    saved = reloaded(ours, tmp_path)
    assert_allclose(closed(saved, "gaussian_cov"), closed(paper, "beta_cov"), 1e-9)
    assert_allclose(closed(paper, "gaussian_cov"), closed(paper, "beta_cov"))


@pytest.mark.parametrize(
    ("formula", "options", "cluster"),
    [
        ("y ~ a | unit + t", {}, "unit"),
        ("y ~ a | t + unit", {"time": "t"}, "unit"),
        ("y ~ a | season + unit", {"time": "t"}, "unit"),
        ("y ~ a | t + unit", {}, "t"),
        ("y ~ a | treated + unit", {}, None),
        ("y ~ a | unit", {"cluster": False}, None),
        ("y ~ a | unit", {"correction": None}, None),
        ("y ~ a | unit", {"time": "t", "lags": 1}, None),
        ("y ~ a | unit", {"method": "dirichlet"}, "unit"),
    ],
    ids=str,
)
def test_the_first_absorbed_effect_is_the_cluster(formula, options, cluster, tmp_path):
    rows = panel(periods=24).assign(season=lambda rows: rows["t"] % 12)
    idata = reloaded(quiet_fit(formula, rows, draws=2, **options), tmp_path)
    assert_same_fit(idata, quiet_fit(formula, rows, **options | {"cluster": cluster or False}))
    assert idata["fit"].attrs.get("clustered_by") == cluster
    assert ("first absorbed effect" in reported(idata)) == bool(cluster)


def test_dependence_within_another_effect_is_noticed_beside_the_assumed_cluster():
    rng, rows = np.random.default_rng(0), panel(40, 20)
    rows["a"], rows["y"] = rng.normal(size=(2, 40, 20)).cumsum(axis=2).reshape(2, -1)
    assert "same 'unit' look dependent" in messages(mdp.fit, "y ~ a | t + unit", rows)[1][0]
    assert not messages(mdp.fit, "y ~ a | unit + t", rows)[1]


@pytest.mark.parametrize("hold", [lambda rows: rows, lambda rows: dd.from_pandas(rows, 3)])
@pytest.mark.parametrize("spread", [0, 1])
def test_overdispersed_trials_take_the_row_as_the_unit(spread, hold):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(1, 40, 60)})
    rows["s"] = rng.binomial(rows["n"], 1 / (1 + np.exp(rows["x"] + spread * rng.normal(size=60))))
    options = {"family": "binomial", "alpha": 0, "draws": 2}
    idata, said = messages(mdp.fit, "s ~ x", hold(rows), trials="n", **options)
    by_row = mdp.fit("I(s / n) ~ x", rows, weights="n", **options)
    assert not said
    assert np.allclose(half_widths(idata), half_widths(by_row), 1e-6) == bool(spread)
    assert ("rows vary more" in reported(idata)) == bool(spread)


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_a_survey_contrast_has_its_own_degrees_of_freedom(cluster, tmp_path):
    rows = panel(40).assign(h=lambda rows: np.minimum(rows["unit"] // 2, 11))
    rows["region"] = 1.0 * (rows["h"] < 2)
    idata = quiet_fit("y ~ a + region", rows, strata="h", cluster=cluster, weights="w", alpha=0)
    Z, w, contrast = with_ones(rows[["a", "region"]]), rows["w"].to_numpy(), np.array([[1, 0, 1]])
    loads = np.vstack([np.eye(3), contrast]) @ np.linalg.solve(Z.T * w @ Z, Z.T * w)
    shares = pd.DataFrame(loads.T**2).groupby(rows["h"]).sum()
    sizes = rows.groupby("h")[cluster or "y"].nunique()
    expected = (shares.sum() ** 2 / (shares**2).div(sizes - 1, axis=0).sum()).to_numpy()
    assert_allclose(closed(idata, "dof"), expected[:3])
    for result in (reloaded(idata, tmp_path), without_rows(idata)):
        with quiet():
            assert_allclose(mdp.contrast(result, contrast)["dof"], expected[3])


def test_an_sd_that_is_known_to_be_too_small_is_nan_everywhere():
    rows = panel().assign(rare=lambda rows: 1.0 * (rows.index == 0))
    idata, (text,) = messages(mdp.fit, "y ~ a + rare", rows)
    assert "No standard error for 'rare'" in text
    assert np.isnan(closed(idata, "beta_sd")).tolist() == [False, False, True]
    assert np.isfinite(closed(idata, "gaussian_cov")).all()
    with quiet():
        assert mdp.contrast(idata, ["rare - a", "a"])["sd"].isna().tolist() == [True, False]
        assert mdp.summary(mdp.predict(idata, rows[:2]))["lower"].isna().tolist() == [True, False]
        assert mdp.effects(idata)["sd"].isna().tolist() == [False, True]
        assert mdp.joint_test(idata)["p_value"].isna().tolist() == [False, True]


def test_a_prediction_with_absorbed_effects_has_its_mean_and_no_interval():
    with quiet():
        default, paper = (
            mdp.summary(mdp.predict(mdp.fit("y ~ a | unit", panel(), correction=name), panel()[:3]))
            for name in ("auto", None)
        )
    assert_allclose(default["mean"], paper["mean"])
    assert default[["sd", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("columns", [2, 35])
@pytest.mark.parametrize("options", [{}, {"cluster": "unit"}, {"cluster": "unit", "weights": "w"}])
def test_without_the_rows_a_contrast_has_its_dof_or_a_lower_bound(options, columns):
    rows = panel(60, 30)
    X = pd.DataFrame(np.random.default_rng(0).exponential(size=(len(rows), columns)))
    rows = rows.join(X.add_prefix("x"))
    formula = f"y ~ {' + '.join(rows.columns[-columns:])}"
    whole = quiet_fit(formula, rows, draws=2, **options)
    lazy = quiet_fit(formula, dd.from_pandas(rows, 3), draws=2, **options)
    assert_same_fit(lazy, whole, 1e-9)
    exact = mdp.summary(mdp.predict(whole, rows[:4]))
    for idata in (lazy, without_rows(whole)):
        table = mdp.summary(mdp.predict(idata, rows[:4]))
        assert_allclose(table["sd"], exact["sd"])
        assert (table["dof"] <= exact["dof"] * (1 + 1e-9)).all()
        assert_allclose(table["upper"] - table["mean"], exact["upper"] - exact["mean"], 0.16)
        assert np.allclose(table["dof"], exact["dof"]) == (columns == 2)
    test, exact_test = (mdp.joint_test(idata, ["x0", "x1"]).iloc[0] for idata in (lazy, whole))
    assert (0.99 if columns == 2 else 0.05) < test["dof"] / exact_test["dof"] < 1.01


@pytest.mark.parametrize("options", [{}, {"cluster": "unit"}, {"cluster": "unit", "weights": "w"}])
@pytest.mark.parametrize("units", [3, 30])
def test_many_predictions_have_the_dof_of_single_ones(units, options):
    rows = panel(units, 40).assign(nearly=lambda rows: rows["w"] * 0.01 ** (rows.index > 0))
    idata = quiet_fit("y ~ a + b + nearly", rows, draws=2, **options)
    with quiet():
        many, few = (mdp.predict(idata, rows[:size])["fit"]["dof"][:3] for size in (100, 3))
    assert_allclose(many, few, 1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b | unit + t", {}),
        ("y ~ a + b | unit + t", {"cluster": False}),
        ("y ~ a + b | unit + t", {"cluster": ["unit", "t"]}),
        ("y ~ a + b | unit + t", {"time": "t"}),
        ("y ~ a + b | unit", {"weights": "w"}),
        ("k ~ a + b", {"cluster": "unit", "family": "poisson"}),
        ("y ~ a + b + C(t)", {}),
        ("y ~ a + b + C(t)", {"cluster": "unit"}),
    ],
    ids=str,
)
def test_the_default_is_close_to_a_costly_exact_interval(monkeypatch, formula, options):
    rows = panel(40, 20)
    exact = quiet_fit(formula, rows, draws=2, **options)
    for name in ("_CHEAP_LEVERAGE", "_CHEAP_DOF", "_DOF_WORK_PER_VALUE", "_DOF_WORK_PER_PAIR"):
        monkeypatch.setattr(estimator, name, 0)
    monkeypatch.setattr(estimator, "_MOST_COLUMNS_UNDER_A_FAMILY", 0)
    for data in (dd.from_pandas(rows, 3), rows):
        quick = quiet_fit(formula, data, draws=2, **options)
        assert_allclose(half_widths(quick), half_widths(exact), 0.02)
    with quiet():
        ours, theirs = (mdp.joint_test(idata, ["a", "b"])["dof"] for idata in (quick, exact))
        assert_allclose(ours, theirs, 0.15)
        assert_allclose(mdp.effects(quick, "a")["sd"], mdp.effects(exact, "a")["sd"], 0.02)


def test_effects_whose_leverage_is_out_of_reach_are_not_refused():
    rng = np.random.default_rng(0)
    rows = panel(3000, 3).assign(firm=rng.integers(1700, size=9000))
    rows["few"] = 1.0 * (rows["unit"] < 12) * (rows["t"] == 2)
    idata = quiet_fit("y ~ a + few | unit + firm", rows, draws=2)
    assert closed(idata, "dof")[1] < 24 < 1000 < closed(idata, "dof")[0]
    assert "Student t" in reported(idata)


def test_many_restrictions_allow_for_the_noise_of_a_covariance_that_is_left_gaussian():
    rows = panel(25, 120)
    default, careful = (
        quiet_fit("y ~ C(unit)", rows, draws=2, alpha=0, correction=name)
        for name in ("auto", "small_sample")
    )
    assert np.isinf(closed(default, "dof")).all()
    assert_allclose(mdp.joint_test(default)["dof"], mdp.joint_test(careful)["dof"])
    assert np.isinf(mdp.joint_test(default, np.eye(25)[1:4])["dof"]).all()


def test_compare_needs_no_leverage_that_is_out_of_reach():
    rows = panel(3000, 3).assign(firm=np.random.default_rng(0).integers(1700, size=9000))
    idata = quiet_fit("y ~ a | unit + firm", rows, draws=400, chains=2)
    moved = container({"a": idata["posterior"]["beta"].values.ravel() + 1})
    with quiet():
        assert compared(idata, moved).loc["a", "shift"] > 10


def test_sensitivity_without_an_sd_keeps_the_figures_that_need_none():
    rows = panel().assign(rare=lambda rows: 1.0 * (rows.index == 0))
    default, paper = (quiet_fit("y ~ a + rare", rows, correction=name) for name in ("auto", None))
    with quiet():
        for analysis in (mdp.vibration, partial(mdp.hidden_bias, random_seed=0)):
            ours = analysis(default, "rare")
            assert_allclose(ours["estimate"], analysis(paper, "rare")["estimate"])
            assert ours["effect_size"].isna().all()
        ours, theirs = (mdp.robustness(idata, "rare") for idata in (default, paper))
        assert ours.robustness_value == pytest.approx(theirs.robustness_value)
        assert np.isnan(ours.tipping_point)
        for plot in (mdp.plot_vibration, mdp.plot_hidden_bias):
            with pytest.raises(ValueError, match="no standard error"):
                plot(default, "rare")


def test_an_event_study_in_time_takes_the_clustered_answer():
    formula, rows = "y ~ a + C(t, 14):treated | unit + t", panel(60, 30)
    (both, said), clustered = messages(mdp.fit, formula, rows, time="t"), mdp.fit(formula, rows)
    assert not said
    assert_allclose(half_widths(both)[1:], half_widths(clustered)[1:], 0.01)
    before = both["fit"]["coef"].values[1:15].tolist()
    assert_allclose(mdp.joint_test(both, before), mdp.joint_test(clustered, before), 0.02)


@pytest.mark.parametrize("declared", [{"time": "t"}, {"cluster": "t"}])
@pytest.mark.parametrize("order", [["unit", "t"], ["t", "unit"]])
@pytest.mark.parametrize("lasting", [0, 1])
def test_lasting_effects_of_undeclared_units_are_noticed(lasting, order, declared):
    rows, effects = panel(80, 30), np.random.default_rng(1).normal(size=(2, 80))
    rows[["a", "y"]] += lasting * effects.T[rows["unit"]]
    said = messages(mdp.fit, "y ~ a", rows.sort_values(order), **declared)[1]
    assert ["80 groups that cross" in text for text in said] == [True] * lasting


@pytest.mark.parametrize("shared", ["h", "unit"])
def test_primary_units_that_a_survey_leaves_out_are_noticed(shared):
    rows = panel(80).assign(h=lambda rows: rows["unit"] // 8)
    rows["y"] += np.random.default_rng(1).normal(size=80)[rows[shared]]
    said = messages(mdp.fit, "y ~ a", rows, strata="h")[1]
    assert ["primary units" in text for text in said] == [True] * (shared == "unit")


@pytest.mark.parametrize("units", [1, 10])
@pytest.mark.parametrize(
    ("rho", "start", "text"), [(0.3, 500, ""), (1.0, 500, "unit root"), (0.3, 994, "Few periods")]
)
def test_lags_warn_of_a_unit_root_and_of_few_periods(rho, start, text, units):
    rows, rng = panel(units, 1000), np.random.default_rng(3)
    shocks = rng.normal(size=1000).cumsum() if rho == 1 else ar1(rng, 1000, rho)
    rows["y"] += 10 * shocks[rows["t"]]
    rows["post"] = 1.0 * (rows["t"] >= start)
    said = messages(mdp.fit, "y ~ post", rows, time="t", lags=4)[1]
    assert [text in warning for warning in said] == [True] * bool(text)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_a_strong_prior_is_not_taken_for_serial_correlation(family):
    rng, x, warned = np.random.default_rng(0), np.linspace(-2, 2, 300), 0
    for _ in range(25):
        y = rng.poisson(np.exp(1 + x)) if family == "poisson" else rng.logistic(size=300) < 2.5 * x
        said = messages(mdp.fit, x, y, family=family, alpha=1000, draws=1)[1]
        warned += any("look dependent" in text for text in said)
    assert warned <= 2
