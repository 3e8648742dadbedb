import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pymc_mdp as mdp
from studies.noticing import false_alarms
from studies.time_coverage import ar1
from tests.helpers import frame, messages


def interrupted():
    t = np.arange(200)
    return pd.DataFrame({"t": t, "post": t >= 120, "y": ar1(np.random.default_rng(1), 200, 0.8)})


def test_an_autocorrelated_series_is_noticed_with_the_evidence():
    rows = interrupted()
    idata, said = messages(mdp.fit, "y ~ t + post", rows)
    u = smf.ols("y ~ t + post", rows).fit().resid.to_numpy()
    (text,) = said
    assert f"autocorrelation is {u[1:] @ u[:-1] / (u @ u):.2f} for the residuals" in text
    assert "time=" in text
    assert "serial correlation" in mdp.diagnose(idata).findings["topic"].tolist()
    assert len(mdp.plot_diagnostics(idata).axes) == 4


@pytest.mark.parametrize("options", [{"time": "t"}, {"cluster": np.arange(200) // 5}])
def test_a_declared_dependence_is_not_warned_of(options):
    _, said = messages(mdp.fit, "y ~ t", interrupted(), **options)
    assert said == []


@pytest.mark.parametrize("order", ["as drawn", "by the outcome", "by a count, in pieces"])
def test_independent_rows_are_not_warned_of(order):
    rows = frame(600)
    if order == "by the outcome":
        rows = rows.sort_values("y")
    elif order != "as drawn":
        rows = rows.assign(y=(3 * rows["y"]).round(), piece=rows.index % 2).sort_values(
            ["piece", "y"]
        )
    idata, said = messages(mdp.fit, "y ~ a", rows)
    assert said == []
    assert "autocorrelation in the rows' order" in repr(mdp.diagnose(idata)).replace("\n  ", " ")


@pytest.mark.parametrize("is_dependent", [False, True])
def test_dependence_within_absorbed_levels_is_noticed_in_any_order(is_dependent):
    x, noise = np.random.default_rng(0).normal(size=(2, 40, 20))
    rows = pd.DataFrame({"firm": np.arange(800) // 20, "x": x.cumsum(axis=1).ravel()})
    rows["y"] = (noise.cumsum(axis=1) if is_dependent else noise).ravel()
    _, said = messages(mdp.fit, "y ~ x | firm", rows.sample(frac=1, random_state=0), cluster=False)
    dummies = smf.ols("y ~ x + C(firm)", rows)
    options = {"groups": rows["firm"], "use_correction": False}
    clustered = dummies.fit(cov_type="cluster", cov_kwds=options).bse["x"] * np.sqrt(40 / 39)
    ratio = clustered / dummies.fit(cov_type="HC2").bse["x"]
    assert [f"{ratio:.1f} times" in text and "cluster='firm'" in text for text in said] == [
        True
    ] * is_dependent


def test_short_panels_of_independent_errors_are_seldom_warned_of():
    rng, firm = np.random.default_rng(0), np.arange(75) // 5
    x = rng.normal(size=(60, 15, 5)).cumsum(axis=2).reshape(60, 75)
    said = [messages(mdp.fit, own, rng.normal(size=75), absorb=firm, draws=1)[1] for own in x]
    assert sum(any("look dependent" in text for text in own) for own in said) <= 1


def test_a_panel_stacked_by_period_is_noticed_at_its_number_of_units():
    rng = np.random.default_rng(0)
    x, y = (np.tile(rng.normal(size=45), 3) + 0.5 * rng.normal(size=135) for _ in range(2))
    _, (text,) = messages(mdp.fit, x, y)
    u = y - np.polyval(np.polyfit(x, y, 1), x)
    assert f"between rows 45 apart is {u[45:] @ u[:-45] / (u @ u):.2f} for the residuals" in text


def test_a_mild_autocorrelation_is_noticed_if_it_costs_coverage():
    rng = np.random.default_rng(0)
    said = [messages(mdp.fit, "y ~ 1", {"y": ar1(rng, 20_000, rho)})[1] for rho in (0.08, 0.17)]
    assert [len(own) for own in said] == [0, 1]


def test_a_crash_does_not_hide_the_autocorrelation_of_neighbours():
    y = ar1(np.random.default_rng(0), 200, 0.4)
    y[100:102] += 40, 7
    u = y - y.mean()
    products = u[1:] * u[:-1]
    assert products.sum() < min(3 * (u @ u) / np.sqrt(200), 2 * np.sqrt(products @ products))
    assert any("look dependent" in text for text in messages(mdp.fit, "y ~ 1", {"y": y})[1])


@pytest.mark.parametrize("rho", [0, 0.7])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_strong_priors_bias_is_no_dependence(family, rho):
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 300)
    y = rng.poisson(np.exp(2 + x / 2 + ar1(rng, 300, rho) / 3))
    idata, said = messages(mdp.fit, x, y, family=family, alpha=1000)
    assert any("The prior moved" in text for text in said)
    assert any("look dependent" in text for text in said) == bool(rho)
    assert ("serial correlation" in mdp.diagnose(idata).findings["topic"].tolist()) == bool(rho)


def test_two_outliers_are_no_season():
    rows = frame(200)
    rows.loc[[20, 70], "y"] += 100
    assert not any("look dependent" in text for text in messages(mdp.fit, "y ~ 1", rows)[1])


def test_a_moderate_ratio_counts_once_neighbours_bear_it_out():
    rng = np.random.default_rng(0)
    x, y = (np.concatenate([ar1(rng, 8, rho) for _ in range(300)]) for rho in (0.95, 0.55))
    rows = pd.DataFrame({"firm": np.arange(2400) // 8, "x": x, "y": y})
    _, (text,) = messages(mdp.fit, "y ~ x | firm", rows, cluster=False)
    assert re.search(r"is 1\.[34] times as large.*cluster='firm'", text)
    assert (
        messages(mdp.fit, "y ~ x | firm", rows.sample(frac=1, random_state=0), cluster=False)[1]
        == []
    )


@pytest.mark.slow
def test_independent_errors_are_seldom_warned_of():
    size = 400
    for name, rate in false_alarms(np.random.default_rng(1), size):
        assert rate < 0.02 + 3 * np.sqrt(0.02 * 0.98 / size), name
