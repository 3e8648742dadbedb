"""`robustify` with time and strata, against `fit`; and its warning when time is not given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import fft, stats

import pymc_mdp as mdp
from studies import robustify_coverage as coverage
from tests.exact_draws import assert_same_sds, edited, jackknife_sd, linear, quiet_robustify
from tests.helpers import messages, quiet, reloaded
from tests.results.released_robustified import figures

IDATA = linear(n=240, chains=4, draws=1000)
ROWS = pd.DataFrame({"x": IDATA["constant_data"]["x"], "y": IDATA["observed_data"]["y"]})


def outcome(sampled):
    return sampled.model.rvs_to_values[sampled.model["y"]].data


@pytest.mark.parametrize("width", [1, 4])
def test_time_gives_the_sd_and_dof_of_fit(width, tmp_path):
    sampled = coverage.series(np.random.default_rng(0), "interruption", 120, width)
    time = sampled.time
    rows = pd.DataFrame({"y": outcome(sampled), "after": 1.0 * (time >= 72), "t": time / 120})
    with quiet():
        expected = mdp.summary(mdp.fit("y ~ after + t", data=rows, time=time, alpha=0))
    robust = sampled.robustified()
    found = mdp.diagnose(robust).coefficients[:3]
    errors = found["ratio_mcse"] + found["ratio"] / np.sqrt(2 * coverage.SIZE)
    assert (np.abs(found["ratio"] - expected["sd"].values / found["model_sd"]) < 4 * errors).all()
    np.testing.assert_allclose(found["dof"], expected["dof"], rtol=0.1)
    table = mdp.summary(robust)[:3]
    due = 2 * stats.t(table["dof"]).ppf(0.975) * table["robust_sd"]
    assert (table["upper"] - table["lower"] > 0.93 * due).all()
    assert figures(reloaded(robust, tmp_path)) == figures(robust)


def test_without_the_model_time_gives_plain_cosines_and_says_so():
    sampled = coverage.series(np.random.default_rng(0), "persistent", 125, has_model=False)
    order = np.random.default_rng(0).permutation(125)
    dates = pd.date_range("2020", periods=125, freq="W", tz="UTC")[order]
    shuffled = replace(sampled, log_likelihood=sampled.log_likelihood[:, order], time=dates)
    robust, (said,) = messages(shuffled.robustified)
    assert "Without the model's mean" in said
    report = mdp.diagnose(robust)
    cosines = fft.dct(report.influence["slope"].to_numpy())[1:11] / np.sqrt(2)
    row = report.coefficients.loc["slope"]
    assert row["dof"] == 10
    assert abs(row["ratio"] - np.sqrt(np.mean(cosines**2))) < 2 * row["ratio_mcse"]
    assert report.influence.index.name == "period"


@pytest.mark.parametrize("has_model", [False, True])
def test_a_series_without_time_is_warned_of(has_model):
    sampled = coverage.series(np.random.default_rng(1), "trend", has_model=has_model)
    robust, (said,) = messages(replace(sampled, time=None).robustified)
    assert "dependent in the order given" in said
    assert "no sign of overconfidence" not in set(mdp.summary(robust)["verdict"])


@pytest.mark.parametrize("column", ["x", "y"])
def test_sorted_rows_are_no_series(column):
    assert not messages(mdp.robustify, IDATA.isel(obs=np.argsort(ROWS[column].values)))[1]


@pytest.mark.parametrize("cluster", [None, np.arange(240) // 3 % 10])
def test_strata_give_the_sd_of_fit(cluster):
    """The strata go by the residual, so they take much of the intercept's variance."""
    order = np.argsort((ROWS["y"] - ROWS["x"] / 2).values)
    idata, rows, strata = IDATA.isel(obs=order), ROWS.iloc[order], np.arange(240) // 30
    with quiet():
        expected = mdp.summary(mdp.fit("y ~ x", data=rows, cluster=cluster, strata=strata, alpha=0))
    found = mdp.diagnose(quiet_robustify(idata, cluster, strata=strata)).coefficients[:2]
    gaps = (found["jackknife_sd"] - expected["sd"].values) / found["model_sd"]
    assert (gaps.abs() < 3 * found["ratio_mcse"]).all()
    assert (found["dof"].values <= expected["dof"].values).all()
    assert (
        found["jackknife_sd"].iloc[0]
        < 0.8 * jackknife_sd(idata, None if cluster is None else 10 * strata + cluster)[0]
    )


def test_time_and_strata_are_read_as_cluster_is():
    week = np.arange(240) // 2
    stored = edited(IDATA, constant_data=lambda x: x.assign(week=("obs", week)))
    assert_same_sds(jackknife_sd(stored, time="week"), jackknife_sd(IDATA, time=week))
    both = mdp.diagnose(quiet_robustify(stored, np.arange(240) % 2, time="week"))
    assert {"week: 119", "cluster: 1"} < set(both.rows.index)
    for options, message in [
        ({"time": week[1:]}, "time has 239 values"),
        ({"time": np.where(week == 1, np.nan, week)}, "time is missing in the rows 2, 3"),
        ({"time": np.array(["Jan", "Feb", "Mar"])[week % 3]}, "sure order"),
        ({"time": week % 2}, "only 2 distinct values"),
        ({"time": week, "strata": week % 2}, "time does not work with strata"),
        ({"time": week, "cluster": [week % 7, week % 5]}, "several clusterings"),
        ({"strata": [week % 7, week % 5]}, "strata is one column"),
        ({"strata": np.arange(240)}, "single primary unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdp.robustify(IDATA, **options)


def test_a_likelihood_without_a_mean_cannot_be_checked_in_time():
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        normal = pm.Normal.dist(beta[0] + beta[1] * ROWS["x"].values, pm.HalfFlat("sigma"))
        pm.Censored("y", normal, -100, None, observed=ROWS["y"])
    sampled = edited(
        IDATA,
        sample_stats=lambda _: IDATA["posterior"]["sigma"].isnull().to_dataset(name="diverging"),
    )
    robust, (said, *_) = messages(mdp.robustify, sampled, time="obs", model=model)
    assert "Without the model's mean" in said
    assert "no sign of overconfidence" not in set(mdp.summary(robust)["verdict"])


def warnings_on_a_mean(y, dims=None, **options):
    with pm.Model(coords={"item": range(8), "person": range(60)}):
        pm.Normal("y", pm.Flat("level"), y.std(), observed=y, dims=dims)
        return " ".join(messages(mdp.sample, draws=100, **options)[1])


def test_a_matrix_is_checked_along_each_dimension():
    rng, dims = np.random.default_rng(0), ("item", "person")
    noise = rng.normal(size=(8, 60))
    assert not warnings_on_a_mean(noise, dims)
    assert "cluster='person'" in warnings_on_a_mean(noise + rng.normal(size=60), dims)
    assert "cluster='item'" in warnings_on_a_mean(noise + rng.normal(size=(8, 1)) / 3, dims)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_panel_in_time_alone_is_checked_for_lasting_units(order):
    rng = np.random.default_rng(0)
    noise, time = rng.normal(size=(60, 25)), np.indices((60, 25))[1].ravel(order)
    assert not warnings_on_a_mean((noise + rng.normal(size=25)).ravel(order), time=time)
    lasting = (noise + rng.normal(size=(60, 1))).ravel(order)
    assert "each of the panel's units" in warnings_on_a_mean(lasting, time=time)
