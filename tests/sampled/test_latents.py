"""A unit's own latents: which they are, what they add, and what is said where they are unknown."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import sparse

import pymc_mdp as mdp
from pymc_mdp.sampled import likelihood
from pymc_mdp.sampled.graph import labelled
from pymc_mdp.sampled.sampled_result import read_sampled
from studies import robustify_coverage as coverage
from tests.exact_draws import SAMPLE, assert_same_sds, edited, jackknife_sd
from tests.helpers import messages, quiet

ROOM = np.arange(72) // 3
SCHOOL, ITEM = ROOM // 2, np.arange(72) % 6
X, Y = np.random.default_rng(0).normal(size=(2, 72))
NO_SIGN, CANNOT = "no sign of overconfidence", "cannot check"


def latents_of(mean, cluster=SCHOOL):
    return read(mean, cluster).latents


def read(mean, cluster, **options):
    """Any values in the support serve for draws."""
    with pm.Model() as model:
        pm.Normal("y", mean() + pm.Normal("b") * X, observed=Y)
    rng, draws = np.random.default_rng(0), {}
    for rv in model.free_RVs:
        values = rng.uniform(1, 2, (1, 4, *rv.shape.eval(mode="FAST_COMPILE")))
        if rv.dtype == "int64":
            values = (np.indices(values.shape).sum(axis=0) // 2) % 2
        draws[rv.name] = values
    return read_sampled(
        {"posterior": labelled(model, draws, *SAMPLE)}, model, cluster=cluster, **options
    )


def tau():
    return pm.HalfNormal("tau")


def nested():
    school = pm.Normal("u", 0, tau(), shape=12)
    return pm.Normal("v", school[np.arange(24) // 2], 1, shape=24)[ROOM]


def correlated_slopes():
    u = pm.MvNormal("u", np.zeros(2), pt.eye(2) * tau(), shape=(12, 2))
    return u[SCHOOL, 0] + u[SCHOOL, 1] * X


def flat_slopes():
    u = pm.Normal("u", 0, tau(), shape=24)
    return u[2 * SCHOOL] + u[2 * SCHOOL + 1] * X


def soft_zero_sum():
    u = pm.Normal("u", 0, tau(), shape=12)
    pm.Potential("sum", -(u.sum() ** 2))
    return u[SCHOOL]


TWELVE = np.arange(12)
OWNED = {
    "centred": (lambda: pm.Normal("u", 0, tau(), shape=12)[SCHOOL], {"u": TWELVE}),
    "non-centred": (lambda: (pm.Normal("u", shape=12) * tau())[SCHOOL], {"u": TWELVE}),
    "dummies": (lambda: np.eye(12)[SCHOOL] @ pm.Normal("u", 0, tau(), shape=12), {"u": TWELVE}),
    "nested": (nested, {"u": TWELVE, "v": np.arange(24) // 2}),
    "correlated slopes": (correlated_slopes, {"u": TWELVE}),
    "slopes in one vector": (flat_slopes, {"u": np.arange(24) // 2}),
    "one a row": (lambda: pm.Normal("u", 0, tau(), shape=72), {"u": SCHOOL}),
    "discrete": (lambda: pm.Bernoulli("u", pm.Beta("p", 1, 1), shape=12)[SCHOOL], {"u": TWELVE}),
    "an empty group": (lambda: pm.Normal("u", 0, tau(), shape=13)[SCHOOL], {"u": [*TWELVE, -2]}),
}


@pytest.mark.parametrize("case", OWNED)
def test_each_latent_goes_to_its_own_unit(case):
    mean, expected = OWNED[case]
    found = latents_of(mean)
    assert {name: own[0].tolist() for name, own in found.owners.items()} == {
        name: list(own) for name, own in expected.items()
    }
    assert not found.unweighted


ROOT = np.linalg.cholesky(0.5 ** np.abs(TWELVE - TWELVE[:, None]))
TIED = {
    "zero-sum": lambda: pm.ZeroSumNormal("u", tau(), shape=12)[SCHOOL],
    "soft zero-sum": soft_zero_sum,
    "centred on their mean": lambda: ((u := pm.Normal("u", 0, tau(), shape=12)) - u.mean())[SCHOOL],
    "random walk": lambda: pm.GaussianRandomWalk(
        "u", 0, tau(), init_dist=pm.Normal.dist(), shape=12
    )[SCHOOL],
    "steps over a precision": lambda: (pm.Normal("u", shape=12) / tau()).cumsum()[SCHOOL],
    "summed steps": lambda: (pm.Normal("u", shape=12) * tau()).cumsum()[SCHOOL],
    "Gaussian process": lambda: pm.MvNormal("u", 0, chol=ROOT * tau(), shape=12)[SCHOOL],
    "rotated": lambda: ((ROOT * tau()) @ pm.Normal("u", shape=12))[SCHOOL],
    "spatial": lambda: pm.ICAR("u", W=sparse.diags([1.0, 1.0], [-1, 1], (12, 12)).toarray())[
        SCHOOL
    ],
}


@pytest.mark.parametrize("case", TIED)
def test_a_prior_that_ties_the_units_is_known_for_that(case):
    assert latents_of(TIED[case]).tied == ["u"]


def test_the_few_levels_of_a_zero_sum_factor_are_no_latents():
    assert not latents_of(lambda: pm.ZeroSumNormal("u", shape=6)[ITEM], None).unweighted


def test_crossed_effects_belong_each_to_its_clustering():
    def mean():
        return (
            pm.Normal("u", 0, tau(), shape=12)[SCHOOL]
            + pm.Normal("v", 0, pm.HalfNormal("s"), shape=6)[ITEM]
        )

    assert latents_of(mean).left_out == ["v"]
    both = latents_of(mean, [SCHOOL, ITEM])
    assert not both.left_out
    assert both.owners["u"].tolist() == [[*TWELVE], [-1] * 12, [-1] * 12]
    assert both.owners["v"].tolist() == [[-1] * 6, [*range(6)], [-1] * 6]


@pytest.fixture(scope="module")
def trial():
    return coverage.cluster_trial(np.random.default_rng(0))


def test_a_cluster_trial_gets_the_sandwich_of_its_schools_means(trial):
    robust = trial.robustified()
    y = trial.model.rvs_to_values[trial.model["y"]].data
    design = np.column_stack([np.ones(60), np.arange(60) < 15])
    expected = sm.OLS(y.reshape(60, 5).mean(axis=1), design).fit(cov_type="HC2").bse[1]
    table = mdp.diagnose(robust).coefficients
    row = table.loc["slope"]
    assert abs(row["ratio"] - expected / row["model_sd"]) < 3 * row["ratio_mcse"]
    assert row["verdict"].startswith("overconfident")
    assert table.loc["intercept", "verdict"] == NO_SIGN
    assert set(table.filter(like="school[", axis=0)["verdict"]) == {CANNOT}
    means = [
        own["intercept"]
        + own["school"]
        + own["slope"] * xr.DataArray(design[:, 1], dims="school_group")
        for own in (robust["posterior"], robust["model_posterior"])
    ]
    assert (means[0].std(SAMPLE) / means[1].std(SAMPLE)).max() < 1.3


def test_the_two_forms_agree_though_the_schools_have_unequal_numbers_of_latents():
    rng = np.random.default_rng(1)
    of_room = np.repeat(np.arange(24), 1 + np.arange(24) % 4 * 2)
    room = np.repeat(np.arange(len(of_room)), 4)
    x, y = rng.normal(size=(2, len(room)))
    y += rng.normal(size=len(of_room))[room]
    found = [
        coverage.mixed(np.random.default_rng(0), x, y, 1.0, {"room": room}, is_centred)
        for is_centred in (True, False)
    ]
    results = (mdp.robustify(s.idata(), of_room[room], model=s.model) for s in found)
    centred, other = (mdp.diagnose(own).coefficients[:3] for own in results)
    gaps = (centred["jackknife_sd"] - other["jackknife_sd"]).abs() / centred["model_sd"]
    assert (gaps < 2 * np.hypot(centred["ratio_mcse"], other["ratio_mcse"])).all()
    assert gaps["room_sd"] < 0.03


def test_without_the_model_it_cannot_check(trial):
    robust, (said, *_) = messages(mdp.robustify, trial.idata(), trial.cluster)
    assert set(mdp.summary(robust)["verdict"]) == {CANNOT}
    assert "cannot check 'intercept', 'slope', 'school_sd'" in said
    assert "model=model" in said
    within = coverage.grouped(np.random.default_rng(0), slope_sd=1e-9)
    with quiet():
        verdicts = mdp.summary(within.robustified())["verdict"]
    assert verdicts[["slope", "intercept", "tau"]].tolist() == [NO_SIGN, CANNOT, CANNOT]


def test_by_row_a_model_with_group_effects_is_not_passed(trial):
    robust, (said,) = messages(mdp.robustify, trial.idata(), False, model=trial.model)
    assert NO_SIGN not in set(mdp.summary(robust)["verdict"])
    assert "the groups of those are not the units" in said


def test_the_model_in_context_gives_its_groups(trial):
    with trial.model:
        found = mdp.summary(mdp.robustify(trial.idata()))
    pd.testing.assert_frame_equal(found, mdp.summary(trial.robustified()))


def units_of(mean, cluster=None, **options):
    partitions = read(mean, cluster, **options).units.partitions
    return [(part.name, part.n_units) for part in partitions if part.labels is not None]


def effect(name, codes):
    return (pm.Normal(name, shape=len({*codes})) * pm.HalfNormal(f"{name}_sd"))[codes]


DEFAULT_UNITS = {
    "nested in the prior": (nested, [("u", 12)]),
    "nested in the mean": (lambda: effect("v", ROOM) + effect("u", SCHOOL), [("u", 12)]),
    "crossed": (
        lambda: effect("r", ROOM) + effect("u", SCHOOL) + effect("v", ITEM),
        [("v", 6), ("u", 12)],
    ),
    "correlated slopes": (correlated_slopes, [("u", 12)]),
    "scaled by row": (lambda: pm.Normal("u", shape=12)[SCHOOL] * (tau() * X), [("u", 12)]),
    "in one arm only": (lambda: effect("u", SCHOOL) * (SCHOOL < 6), [("u", 6 + 36)]),
    "one a row": (lambda: effect("u", np.arange(72)), [("row", 72)]),
    "a treatment": (lambda: pm.Normal("u", shape=12)[SCHOOL], [("row", 72)]),
    "a treatment's curve": (
        lambda: pm.Normal("u", shape=6)[ITEM] * pm.math.exp(-tau() * X),
        [("row", 72)],
    ),
    "a mixture's members": (
        lambda: pm.Normal("u", 0, tau(), shape=4)[pm.Bernoulli("k", 0.5, shape=72) + 2 * (X > 0)],
        [("row", 72)],
    ),
    "shrinkage": (lambda: np.vander(X, 6) @ (pm.Normal("u", shape=6) * tau()), [("row", 72)]),
}


@pytest.mark.parametrize("case", DEFAULT_UNITS)
def test_the_pooled_groups_are_the_default_units(case):
    mean, expected = DEFAULT_UNITS[case]
    assert units_of(mean) == expected


def test_time_goes_with_the_groups_that_are_not_its_periods():
    def mean():
        return effect("u", SCHOOL) + effect("v", ITEM)

    assert units_of(mean, time=ITEM) == [("time", 6), ("u", 12)]
    assert units_of(mean, False, time=ITEM) == [("time", 6)]


@pytest.mark.parametrize("cluster", [None, "school", SCHOOL])
def test_units_are_named_by_the_model_s_coordinates(cluster):
    def mean():
        pm.modelcontext(None).add_coord("school", list("lkjihgfedcba"))
        return pm.Normal("u", 0, tau(), dims="school")[SCHOOL]

    assert "".join(read(mean, cluster).units.partitions[0].labels) == "lkjihgfedcba"


def test_a_meta_analysis_needs_no_clusters_and_its_deterministics_follow():
    sampled = coverage.meta_regression(np.random.default_rng(0))
    robust = sampled.robustified()
    verdicts, draws = mdp.summary(robust)["verdict"], robust["posterior"]
    assert verdicts["slope"].startswith("overconfident")
    assert verdicts["study_z[3]"] == CANNOT
    with quiet():
        named = mdp.robustify(sampled.idata(), var_names="study", model=sampled.model)
        blind = mdp.summary(mdp.robustify(sampled.idata()))["verdict"]
    product = draws["study_z"].values * draws["study_sd"].values[..., None]
    np.testing.assert_allclose(named["posterior"]["study"].values, product, rtol=1e-6)
    assert set(blind) == {CANNOT}


@pytest.mark.parametrize("units_at_once", [8, 60])
def test_the_model_s_own_log_likelihood_gives_the_same(trial, units_at_once, monkeypatch):
    expected = jackknife_sd(trial.idata(), trial.cluster, model=trial.model)
    monkeypatch.setattr(likelihood, "_SUMMED_VALUES", coverage.SIZE * units_at_once)
    for idata in (trial.idata(), edited(trial.idata(), log_likelihood=None)):
        assert_same_sds(jackknife_sd(idata, trial.cluster, model=trial.model), expected)


def test_crossed_clusters():
    sampled = coverage.crossed(np.random.default_rng(0))
    subject, item = sampled.cluster
    report = mdp.diagnose(sampled.robustified())
    y = sampled.model.rvs_to_values[sampled.model["y"]].data
    x = (subject + item) % 2 - 0.5
    ols = sm.OLS(y, np.column_stack([x, np.eye(30)[subject], np.eye(16)[item, 1:]])).fit()
    scores = x * ols.resid / (x @ x)
    by_way = [
        np.sum(np.bincount(own, scores) ** 2) * k / (k - 1)
        for own, k in [(subject, 30), (item, 16)]
    ]
    row = report.coefficients.loc["slope"]
    expected = np.sqrt(sum(by_way) - scores @ scores) / row["model_sd"]
    assert abs(row["ratio"] - expected) < 3 * row["ratio_mcse"]
    assert {"cluster 1: 29", "cluster 2: 15"} < set(report.rows.index)
    said = " ".join(messages(mdp.robustify, sampled.idata(), subject, model=sampled.model)[1])
    assert "cluster leaves out ('item')" in said
    assert "leaves out ('item')" in " ".join(messages(mdp.robustify, sampled.idata(), subject)[1])
