"""`trials` and `exposure`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, frame, messages, quiet_fit, reloaded

RNG = np.random.default_rng(0)
ROWS = frame(60).assign(n=RNG.integers(0, 9, 60), t=np.arange(60), h=np.arange(60) % 3)
ROWS["k"] = RNG.binomial(ROWS["n"], 1 / (1 + np.exp(-ROWS["a"])))
BY_TRIAL = ROWS.loc[ROWS.index.repeat(ROWS["n"])]
BY_TRIAL = BY_TRIAL.assign(k=1 * (BY_TRIAL.groupby(level=0).cumcount() < BY_TRIAL["k"]))


def test_a_table_of_two_rows_gives_woolfs_log_odds_ratio():
    arms = pd.DataFrame({"arm": ["A", "B"], "views": [8000, 9000], "clicks": [800, 1030]})
    row = mdp.summary(mdp.fit("clicks ~ arm", arms, family="binomial", trials="views")).iloc[1]
    cells = np.array([1030, 7970, 800, 7200])
    assert_allclose(
        row[["mean", "sd"]], [np.log(cells) @ [1, -1, -1, 1], sum(1 / cells) ** 0.5], 1e-3
    )
    _, said = messages(mdp.fit, "I(clicks / views) ~ arm", arms, family="binomial", weights="views")
    assert any("trials=" in text for text in said)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correction": "small_sample", "cluster": "t"},
        {"weights": "t"},
        {"time": "t"},
        {"strata": "h"},
    ],
    ids=str,
)
def test_trials_equal_a_row_for_each(options):
    options = options | {"family": "binomial"}
    grouped = quiet_fit("k ~ scale(a) + g", ROWS, trials="n", **options)
    expanded = quiet_fit("k ~ scale(a) + g", BY_TRIAL, **options)
    assert_same_fit(grouped, expanded, 1e-6)
    assert_allclose(mdp.effects(grouped), mdp.effects(expanded), 1e-5)


def test_trials_from_arrays_and_on_dask():
    expected = mdp.fit("k ~ a + b", ROWS, family="binomial", trials="n")
    arrays = ROWS[["a", "b"]].to_numpy(), ROWS["k"].to_numpy()
    assert_same_fit(mdp.fit(*arrays, family="binomial", trials=ROWS["n"].to_numpy()), expected)
    source = dd.from_pandas(ROWS, npartitions=3)
    assert_same_fit(mdp.fit("k ~ a + b", source, family="binomial", trials="n"), expected)


def test_spread_between_the_rows_is_warned_of_off_the_default(tmp_path):
    rng = np.random.default_rng(1)
    rows = ROWS.assign(n=50, k=rng.binomial(50, rng.beta(2, 2, 60)))
    options = {"family": "binomial", "trials": "n", "alpha": 0, "correction": None}
    idata, (text,) = messages(mdp.fit, "k ~ a", rows, **options)
    theirs = sm.GLM(
        np.c_[rows.k, 50 - rows.k], sm.add_constant(rows.a), sm.families.Binomial()
    ).fit()
    dispersion = theirs.pearson_chi2 / theirs.df_resid
    assert f"vary {dispersion:.3g} times" in text
    assert "Leave correction out" in text
    assert_allclose(mdp.diagnose(reloaded(idata, tmp_path)).dispersion["dispersion"], dispersion)


def test_exposure_is_an_offset_of_its_logarithm(tmp_path):
    idata = reloaded(mdp.fit("k ~ a", ROWS, family="poisson", exposure="n"), tmp_path)
    expected = mdp.fit("k ~ a + offset(log(n))", ROWS[ROWS["n"] > 0], family="poisson")
    assert_same_fit(idata, expected)
    assert_allclose(mdp.effects(idata), mdp.effects(expected))
    rate = np.exp(closed(idata) @ [1, 2])
    for new, given, events in [({"n": [3, 0]}, {}, [3, 0]), ({}, {"exposure": 5}, [5, 5])]:
        predicted = mdp.predict(idata, {"a": [2, 2]} | new, **given)
        assert_allclose(predicted["fit"]["mu_mean"], rate * np.array(events))
    with pytest.raises(ValueError, match="pass exposure="):
        mdp.predict(idata, {"a": [2]})


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("k ~ a", {"trials": "n"}, "trials is only for family='binomial'"),
        ("k ~ a", {"exposure": "n"}, "exposure is only for family='poisson'"),
        ("I(k / 9) ~ a", {"trials": "n", "family": "binomial"}, "whole number of successes"),
        ("I(2 * k) ~ a", {"trials": "n", "family": "binomial"}, "from 0 to the trials"),
        ("k ~ a", {"trials": "n", "counts": "t", "family": "binomial"}, "not work with counts"),
        ("k ~ a", {"exposure": "a", "family": "poisson"}, "must not be negative"),
        ("t ~ a", {"exposure": "n", "family": "poisson"}, "zero where exposure is zero"),
        ("k ~ a", {"exposure": "n", "offset": "b", "family": "poisson"}, "not both"),
    ],
)
def test_refusals(formula, options, text):
    with pytest.raises(ValueError, match=text):
        mdp.fit(formula, ROWS, **options)


def test_effects_take_a_group_for_each_row_as_it_was_given():
    rows = ROWS[ROWS["n"] > 0]
    grouped = quiet_fit("k ~ a", rows, family="binomial", trials="n", alpha=0)
    single = quiet_fit("k ~ a", BY_TRIAL, family="binomial", alpha=0)
    assert_allclose(
        mdp.effects(grouped, by=rows["h"].to_numpy()),
        mdp.effects(single, by=BY_TRIAL["h"].to_numpy()),
        1e-6,
    )


def test_successes_may_come_from_a_single_precision_proportion():
    arms = pd.DataFrame({"arm": [0, 1], "k": [600, 690], "n": 2000})
    rounded = arms.assign(k=(arms["k"] / arms["n"]).astype("float32") * arms["n"])
    assert (rounded["k"] != arms["k"]).any()
    assert_same_fit(
        *(mdp.fit("k ~ arm", d, family="binomial", trials="n") for d in (arms, rounded))
    )
