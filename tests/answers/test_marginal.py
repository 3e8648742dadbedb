"""Average predictions, their ratios and non-linear contrasts, against R and by brute force."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_mdp as mdp
from pymc_mdp.answers import predict
from tests import helpers
from tests.helpers import DATA, frame, messages, quiet, quiet_fit, reloaded

R = json.loads((DATA / "r_marginal.json").read_text())
PEOPLE = mdp.datasets.load("randhie")[::20].reset_index(drop=True)
PEOPLE = PEOPLE.assign(visited=PEOPLE["mdvis"] > 0, g=np.resize([*"abc"], len(PEOPLE)))
FAMILIES = {"gaussian": "mdvis", "bernoulli": "visited", "poisson": "mdvis"}
QUESTIONS = {
    "mean_idp": ("idp", None),
    "mean_g": ("g", None),
    "mean_at": ("disea", {"disea": [5, 25]}),
    "mean_by": ("disea", "g"),
    "ratio_idp": ("idp", None),
    "ratio_g": ("g", None),
    "ratio_disea": ("disea", None),
    "ratio_by": ("idp", "g"),
}
CONTRASTS = ["idp / disea", "exp(idp) - 1", "-disea / (2 * lncoins)", "log(disea) * idp^2"]


def fitted(family, **options):
    formula, plain = f"{FAMILIES[family]} ~ idp * g + disea + lncoins", {"correction": "hc0"}
    return quiet_fit(formula, PEOPLE, family=family, alpha=0, **options or plain)


@pytest.mark.parametrize("family", FAMILIES)
def test_averages_and_ratios_are_those_of_rs_marginaleffects(family):
    idata = fitted(family)
    for question, (variable, by) in QUESTIONS.items():
        kind, peer = question.partition("_")[0], R[family][question]
        table = mdp.effects(idata, variable, by=by, kind=kind)
        if kind == "ratio":
            assert_allclose(table["lower"] * table["upper"], table["mean"] ** 2)
            table = np.log(table[["mean"]]).assign(ols_se=table["ols_se"] / table["ols"])
        assert_allclose(table["mean"], peer["estimate"], 1e-7, 1e-10, err_msg=question)
        assert_allclose(table["ols_se"], peer["se"], 1e-4, err_msg=question)


@pytest.mark.parametrize("family", FAMILIES)
def test_contrasts_are_those_of_rs_marginaleffects(family):
    with quiet():
        table, peer = mdp.contrast(fitted(family), CONTRASTS), R[family]["contrasts"]
    assert_allclose(table[["mean", "ols"]].T, [peer["estimate"]] * 2, 1e-6)
    assert_allclose(table[["sd", "ols_se"]].T, [peer["se"]] * 2, 1e-4)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(idp + disea)", np.exp),
        ("100 * (1 - exp(idp) * exp(disea))", lambda x: 100 * (1 - np.exp(x))),
        ("exp(idp + disea) / (1 + exp(idp + disea))", special.expit),
        ("2 ** -(idp + disea)", lambda x: 2**-x),
    ],
)
def test_a_monotone_function_of_a_contrast_has_that_contrasts_interval(text, function, tmp_path):
    idata = helpers.reloaded(fitted("bernoulli", correction="small_sample"), tmp_path)
    inner, outer = mdp.contrast(idata, ["idp + disea", text])[["lower", "upper"]].to_numpy()
    assert_allclose(outer, np.sort(function(inner)))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_other_functions_keep_the_delta_methods_interval(unit):
    idata = quiet_fit("mdvis ~ idp + disea", PEOPLE.assign(disea=unit * PEOPLE["disea"]))
    mean, sd = mdp.summary(idata).loc["idp", ["mean", "sd"]]
    table = mdp.contrast(idata, ["idp / disea", "idp * disea", f"(idp - {mean - sd / 4}) ** 2"])
    assert_allclose(table["lower"] + table["upper"], 2 * table["mean"])


@pytest.mark.parametrize("kind", ["mean", "ratio"])
def test_the_sd_is_that_of_each_rows_whole_influence(kind):
    rows = PEOPLE[:60]

    def effect(weights):
        options = {"family": "poisson", "alpha": 0, "correction": "hc0", "draws": 1}
        idata = quiet_fit("mdvis ~ idp * disea", rows, weights=weights, **options)
        beta = helpers.closed(idata)
        low, high = (
            np.average(
                np.exp(beta[0] + beta[1] * t + (beta[2] + beta[3] * t) * rows["disea"]), 0, weights
            )
            for t in (0, 1)
        )
        return idata, high if kind == "mean" else high / low

    idata, value = effect(np.ones(60))
    influence = [(effect(1 + 1e-5 * row)[1] - value) / 1e-5 for row in np.eye(60)]
    with quiet():
        found = mdp.effects(idata, "idp", kind=kind).iloc[-1]
    assert_allclose(found[["mean", "sd"]], [value, np.linalg.norm(influence)], 1e-3)


def test_a_resampled_fit_agrees_with_the_closed_form():
    exact, drawn = fitted("poisson"), fitted("poisson", method="dirichlet", draws=250, chains=2)
    for kind in ("mean", "ratio"):
        left, right = (mdp.effects(x, ["idp", "disea"], kind=kind) for x in (exact, drawn))
        assert_allclose(right["sd"], left["sd"], 5 / np.sqrt(2 * 500))
    assert left.index.tolist() == ["idp[1 / 0]", "disea[+1]"]
    beta = drawn["posterior"]["beta"]
    draws = np.exp(beta.sel(coef="idp")) / beta.sel(coef="disea")
    found = mdp.contrast(drawn, "exp(idp) / disea").iloc[0]
    assert_allclose(found[["lower", "upper"]], draws.quantile([0.025, 0.975]))


def test_every_level_has_one_line_and_the_numbers_share_one():
    idata = fitted("bernoulli")
    table = mdp.effects(idata, kind="mean")
    assert table.index.tolist() == ["idp[0]", "idp[1]", "g[a]", "g[b]", "g[c]", "average"]
    assert table.loc["average", "mean"] == pytest.approx(PEOPLE["visited"].mean())
    assert mdp.plot_forest(table).get_supxlabel().startswith("Average prediction")


def test_what_has_no_ratio_is_refused_or_nan():
    rows = frame().assign(t=np.arange(200) % 2, c=np.arange(200) // 10)
    with pytest.raises(ValueError, match="not positive"):
        mdp.effects(quiet_fit("I(y - 99) ~ t", rows), kind="ratio")
    with pytest.raises(ValueError, match=r"kind='mean'.*absorbed"):
        mdp.effects(quiet_fit("y ~ t | c", rows), kind="mean")
    with pytest.raises(ValueError, match="kind"):
        mdp.effects(quiet_fit("y ~ t", rows), kind="odds")
    rows["event"] = (rows["a"] > 0) & (rows["t"] == 1)
    with pytest.warns(mdp.MDPWarning, match="separated"):
        table = mdp.effects(quiet_fit("event ~ t + b", rows, family="bernoulli"), "t", kind="ratio")
    assert table["mean"].isna().all()


@pytest.mark.slow
@pytest.mark.scheduled
def test_a_marginal_risk_ratio_covers_in_a_trial_of_200():
    rng, runs, grid = (
        np.random.default_rng(helpers.SEED),
        400,
        special.ndtri(np.arange(1, 4000) / 4000),
    )

    def risk(x, t):
        return special.expit(-1.2 + 0.6 * t + x + 0.5 * t * x + 0.3 * x**2)

    truth, covered = risk(grid, 1).mean() / risk(grid, 0).mean(), 0
    for _ in range(runs):
        x, t = rng.normal(size=200), rng.integers(2, size=200)
        rows = {"x": x, "t": t, "y": rng.random(200) < risk(x, t)}
        with quiet():
            idata = mdp.fit("y ~ t + x", pd.DataFrame(rows), family="bernoulli", draws=1)
            found = mdp.effects(idata, "t", kind="ratio").iloc[0]
        covered += found["lower"] < truth < found["upper"]
    assert abs(covered / runs - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)


def test_a_ratio_has_the_degrees_of_freedom_of_its_tangent():
    idata = quiet_fit("y ~ a + b", frame(), cluster=np.arange(200) // 20)
    _, a, b = helpers.closed(idata)
    with quiet():
        table = mdp.contrast(idata, ["b / a", {"a": -b / a**2, "b": 1 / a}])
    assert_allclose(*table[["sd", "dof"]].to_numpy())
    test = mdp.joint_test(idata, "b / a").iloc[0]
    assert test["statistic"] == pytest.approx(table["effect_size"].iloc[0] ** 2)


@pytest.mark.parametrize(
    "text", ["disea / lncoins", "disea * lncoins ** -1", "exp(1 / (1 / lncoins))"]
)
def test_a_denominator_near_zero_is_warned_of(text):
    idata = quiet_fit("mdvis ~ disea + lncoins", PEOPLE[:100])
    assert "denominator" in messages(mdp.contrast, idata, text)[1][0]
    mdp.contrast(fitted("poisson"), "idp / disea")


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"method": "dirichlet"}], ids=str)
def test_a_prediction_keeps_the_draws_asked_for(options, tmp_path, monkeypatch):
    idata, new = quiet_fit("mdvis ~ disea + g", PEOPLE[:99], draws=20, **options), PEOPLE[:5]
    whole, few, none = (mdp.predict(idata, new, draws=draws) for draws in (None, 3, 0))
    assert_allclose(few["predictions"]["mu"], whole["predictions"]["mu"][:, :3])
    table = mdp.summary(reloaded(none, tmp_path))
    if "method" in options:
        idata_exact = quiet_fit("mdvis ~ disea + g", PEOPLE[:99], correction=None)
        whole = mdp.predict(idata_exact, new)
    assert_allclose(table, mdp.summary(whole))
    with pytest.raises(ValueError, match="no draws"):
        mdp.contrast(none, "`1` - `0`")
    with pytest.raises(ValueError, match="more draws"):
        mdp.predict(idata, new, draws=21)
    monkeypatch.setattr(predict, "MOST_DRAWN_VALUES", 10)
    with quiet():
        assert_allclose(mdp.summary(mdp.predict(idata, new)), table)
    with pytest.warns(mdp.MDPWarning, match="closed form alone"):
        assert_allclose(mdp.summary(mdp.predict(idata, new, draws=3)), table)


def test_a_prediction_is_saved_with_all_its_covariates_as_text():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 9)), columns=[*"abcdefghy"])
    rows["=k"] = np.resize(["=1+1", "v"], 60)
    idata = quiet_fit(rows, "y")
    for new in (rows[:4], rows[:4].set_axis([0, 0, 1, 1])):
        table = mdp.summary(mdp.predict(idata, new))
        saved = pd.read_csv(io.StringIO(table.to_csv(index=False)))
        assert_allclose(saved[[*"abcdefgh", "mean"]], np.c_[new[[*"abcdefgh"]], table["mean"]])
        assert saved["'=k"].tolist() == ["'=1+1", "v"] * 2
    assert "a" not in pd.read_csv(io.StringIO(table[::-1].to_csv()))  # the labels repeat
