import numpy as np
import pytest

import pymc_mdp as mdp
from tests.comparison.posteriors import (
    BAMBI,
    NOT,
    compared,
    container,
    linear_draws,
    standardised,
    without_data,
)
from tests.helpers import frame, messages, quiet_fit, reloaded

DATA = frame().assign(a=lambda rows: 10 + 3 * rows["a"])
X, Y = DATA[["a", "b"]], DATA["y"]
ROBUST = mdp.fit("y ~ a + b", data=DATA, alpha=0)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return reloaded(ROBUST, tmp_path_factory.mktemp("saved"))


def judged(other, robust=ROBUST, names=None):
    return compared(robust, other, names)


@pytest.mark.parametrize(
    "other",
    [
        container(linear_draws(X[:150], Y[:150]), Y[:150]),
        container(linear_draws(X, standardised(Y)), standardised(Y)),
        quiet_fit(standardised(X), Y),
    ],
)
def test_other_outcomes_or_units_are_not_comparable(other, saved):
    for robust in (ROBUST, saved, ROBUST.sel(coef=["a"])):
        table = judged(other, robust)
        assert set(table["verdict"]) == {NOT}
        assert table["reason"].str.contains("Fit both").all()
        assert table[["shift", "sd_ratio", "overlap"]].isna().all(axis=None)
    for models in ({"r": ROBUST, "m": other}, {"m": other, "r": ROBUST}):
        with pytest.warns(mdp.MDPWarning, match=NOT):
            mdp.align(models)


@pytest.mark.parametrize(
    "priors", [{"a": (0, 1e-3)}, {"a": (2, 1e-3)}, dict.fromkeys(["Intercept", *X], (0, 1e-3))]
)
def test_a_badly_wrong_model_is_comparable(priors):
    table = judged(container(linear_draws(X, Y, priors), Y[::-1]))
    assert table.at["a", "verdict"] == "shifted and overconfident"
    assert NOT not in set(table["verdict"])


def test_counts_are_repeated_rows():
    counts = np.arange(200) % 3 + 1
    rows = DATA.loc[DATA.index.repeat(counts)]
    other = container(linear_draws(rows[["a", "b"]], rows["y"]), rows["y"])
    assert judged(other, quiet_fit(X, Y, counts=counts, alpha=0))["shift"].abs().max() < 0.2


def test_a_result_without_rows_says_what_it_cannot_check():
    with pytest.warns(mdp.MDPWarning, match="could not be checked"):
        table = judged(container(linear_draws(X, Y)), without_data(ROBUST))
    assert table["reason"].str.contains("does not hold its rows").all()


def test_labels_go_before_positions():
    robust = mdp.fit("y ~ 0 + g", data=DATA, alpha=0)
    draws = robust["posterior"]["beta"].values.reshape(-1, 3)[:800, [2, 0, 1]]
    other = container({"a": ("group", draws)}, Y, {"group": ["w", "u", "v"]})
    assert set(judged(other, robust)["verdict"]) == {"agrees"}
    with pytest.warns(mdp.MDPWarning, match="labels were followed"):
        table = judged(other, robust, {"a": ["g[u]", "g[v]", "g[w]"]})
    assert set(table["verdict"]) == {"agrees"}


def test_beta_on_coef_does_not_hide_an_intercept():
    draws = linear_draws(X, Y)
    beta = "coef", np.column_stack([draws["a"], draws["b"]])
    other = container({"Intercept": draws["Intercept"], "beta": beta}, Y, {"coef": ["a", "b"]})
    assert set(judged(other)["verdict"]) == {"agrees"}


@pytest.mark.parametrize(
    ("term", "levels"), [("poly(b, 2, raw=True)", [0, 1]), ("C(g, Sum)", ["u", "v"])]
)
def test_bambis_names(term, levels):
    robust = quiet_fit(f"y ~ {term}", data=DATA, alpha=0)
    draws = robust["posterior"]["beta"].values.reshape(-1, 3)[:800]
    other = container(
        {"Intercept": draws[:, 0], term: ("k", draws[:, 1:])}, Y, {"k": levels}, BAMBI
    )
    assert set(judged(other, robust)["verdict"]) == {"agrees"}


@pytest.mark.parametrize(("name", "attrs"), [("1|school", BAMBI), ("u", None)])
def test_group_effects_ask_for_clusters(name, attrs):
    draws = linear_draws(X, Y)
    draws |= {name: ("school", np.zeros((800, 40))), f"{name}_sigma": draws["sigma"]}
    other = container(draws, Y, attrs=attrs)
    table, said = messages(judged, other)
    assert len(said) == 1
    assert table["reason"].str.contains("cluster=").all()
    clustered = quiet_fit(X, Y, cluster=np.arange(200) % 40, alpha=0)
    assert not judged(other, clustered)["reason"].str.contains("cluster=").any()


def test_the_verdict_says_when_our_fit_is_the_doubtful_one():
    row = judged(container(linear_draws(X, Y), Y), quiet_fit(X, Y, alpha=500)).loc["a"]
    assert row["verdict"].endswith("the robust fit is in doubt")
    assert "own prior" in row["reason"]
    wild = Y.mask(Y.index == X["a"].idxmax(), 80)
    row = judged(container(linear_draws(X, Y), wild), quiet_fit(X, wild, alpha=0)).loc["a"]
    assert row["verdict"].endswith("the robust fit is in doubt")
    assert f"Row {X['a'].idxmax()} dominates" in row["reason"]


def test_rows_that_absorbed_effects_fit_exactly_do_not_make_another_outcome():
    data = DATA.assign(firm=np.maximum(np.arange(len(DATA)) // 4, 2))
    data["firm"] = np.r_[0, 1, data["firm"][2:]]
    data["year"] = np.r_[np.arange(len(DATA) - 1) % 4, 9]
    within, by_year = (quiet_fit(f"y ~ a + b | {effect}", data) for effect in ("firm", "year"))
    for ours, theirs in [(ROBUST, within), (within, ROBUST), (within, by_year)]:
        table = messages(mdp.compare, ours, {"m": theirs})[0].loc["m"]
        first, second = (mdp.summary(idata).loc["a"] for idata in (ours, theirs))
        shift = (second["mean"] - first["mean"]) / first["sd"]
        assert table.loc["a", "shift"] == pytest.approx(shift)
    for other in (data.assign(y=2 * Y), data[:-1]):
        table = messages(mdp.compare, ROBUST, {"m": quiet_fit("y ~ a + b | firm", other)})[0]
        assert table.loc[("m", "a"), "verdict"] == NOT
