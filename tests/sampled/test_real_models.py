"""Models and draws as users have them go through `robustify`, and its result goes back to them."""

import warnings
from types import SimpleNamespace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from pymc_mdp.sampled.graph import SampledModel
from studies import robustify_coverage as coverage
from tests.exact_draws import SAMPLE, assert_same_sds, edited, jackknife_sd, linear, quiet_robustify
from tests.helpers import messages
from tests.models.sampling import sampler_noise

IDATA = linear(n=90)
X, Y = IDATA["constant_data"]["x"].values, IDATA["observed_data"]["y"].values
WARD = np.arange(90) // 3
SAMPLED = xr.Dataset({"diverging": (SAMPLE, np.zeros((2, 400), bool))})
BARE = edited(IDATA, log_likelihood=None, sample_stats=lambda _: SAMPLED)


def regression(y=Y):
    with pm.Model(coords={"coef": ["Intercept", "x"], "obs": range(90)}) as model:
        beta, sigma = pm.Flat("beta", dims="coef"), pm.HalfFlat("sigma", initval=2.0)
        pm.Deterministic("effect", pm.math.exp(beta[1]) / sigma)
        mean = pm.Deterministic("mu", beta[0] + beta[1] * pm.Data("x", X, dims="obs"), dims="obs")
        pm.Normal("y", mean, sigma, observed=y, dims="obs")
    return model


def test_a_held_model_with_initval_recomputes_its_deterministics():
    def with_deterministics(draws):
        intercept, slope = (draws["beta"].isel(coef=k, drop=True) for k in range(2))
        mean = intercept + slope * IDATA["constant_data"]["x"]
        return draws.assign(effect=np.exp(slope) / draws["sigma"], mu=mean)

    idata = edited(BARE, posterior=with_deterministics)
    robust = mdp.robustify(idata, model=SimpleNamespace(model=regression()))
    draws, table = groups_of(robust)["posterior"], mdp.summary(robust)
    assert list(draws) == ["beta", "sigma", "effect"]
    np.testing.assert_allclose(draws["effect"], with_deterministics(draws)["effect"])
    assert draws["effect"].std() > table.loc["effect", "robust_sd"]
    assert_same_sds(table["robust_sd"][:3], mdp.summary(mdp.robustify(IDATA))["robust_sd"])
    assert "per observation: 'mu'" in " ".join(mdp.diagnose(robust).checked)
    added = edited(robust, posterior=with_deterministics)
    pd.testing.assert_frame_equal(mdp.summary(added), table)


def test_a_model_with_named_dimensions_gives_its_mean():
    """As pymc-marketing builds them."""
    with sampler_noise(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pymc.dims says that it is experimental
        import pymc.dims as pmd

        with pm.Model(coords={"coef": ["Intercept", "x"], "obs": range(90)}) as model:
            design = pmd.as_xtensor(np.column_stack([np.ones(90), X]), dims=("obs", "coef"))
            mean = (design * pmd.Normal("beta", 0, 99, dims="coef")).sum("coef")
            y = pmd.as_xtensor(Y, dims=("obs",))
            pmd.Normal("y", mean, pmd.HalfNormal("sigma", 99), observed=y, dims="obs")
    found, expected = (jackknife_sd(BARE, time="obs", model=own) for own in (model, regression()))
    assert_same_sds(found, expected)


def test_clusters_skip_the_rows_whose_outcome_was_imputed():
    is_lost = np.arange(90) % 9 == 0
    with sampler_noise(), pytest.warns(pm.exceptions.ImputationWarning):
        model = regression(np.where(is_lost, np.nan, Y))
    guesses = np.random.default_rng(0).normal(size=(2, 400, 90))
    draws = {
        "y_unobserved": ((*SAMPLE, "y_unobserved_dim_0"), guesses[..., is_lost]),
        "y": ((*SAMPLE, "obs"), np.where(is_lost, guesses, Y)),
    }
    idata = edited(BARE, posterior=lambda x: x.assign(draws), observed_data=None)
    expected = jackknife_sd(IDATA.isel(obs=~is_lost), WARD[~is_lost])
    robust = quiet_robustify(idata, WARD, model=model)
    assert_same_sds(mdp.diagnose(robust).coefficients["jackknife_sd"], expected)
    assert "y_unobserved" in robust["posterior"]
    assert_same_sds(jackknife_sd(idata, WARD[~is_lost], model=model), expected)


def test_outcomes_of_the_same_rows_stay_together_though_one_has_a_gap():
    with sampler_noise(), pytest.warns(pm.exceptions.ImputationWarning):
        model = regression(np.where(np.arange(90) == 0, np.nan, Y))
    with model:
        pm.Normal("again", model["mu"], model["sigma"], observed=Y, dims="obs")
    guesses = np.random.default_rng(0).normal(size=(2, 400, 1))
    draws = {
        "y_unobserved": ((*SAMPLE, "y_unobserved_dim_0"), guesses),
        "y": ((*SAMPLE, "obs"), np.where(np.arange(90) == 0, guesses, Y)),
    }
    idata = edited(BARE, posterior=lambda x: x.assign(draws), observed_data=None)
    assert_same_sds(jackknife_sd(idata, model=model), jackknife_sd(idata, "obs", model=model))


def test_the_rates_of_two_arms_are_kept_and_not_passed():
    wins, trials = np.array([300, 345]), 4000
    rates = np.random.default_rng(0).beta(wins, trials - wins, (2, 400, 2))
    terms = wins * np.log(rates) + (trials - wins) * np.log1p(-rates)
    posterior = {"p": ((*SAMPLE, "arm"), rates), "lift": (SAMPLE, rates[..., 1] / rates[..., 0])}
    groups = {"posterior": posterior, "log_likelihood": {"y": ((*SAMPLE, "arm"), terms)}}
    table = mdp.summary(
        quiet_robustify(make_container({k: xr.Dataset(x) for k, x in groups.items()}))
    )
    assert table["verdict"].to_dict() == dict.fromkeys(["p[0]", "p[1]", "lift"], "cannot check")


@pytest.mark.parametrize("has_model", [False, True])
@pytest.mark.parametrize(("centre", "is_exact"), [(3, False), (1, False), (0, False), (3, True)])
def test_mean_field_draws_are_called_so(centre, is_exact, has_model):
    """The optimal mean-field normal has the inverse of the precision's diagonal for variances."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(90), X - X.mean() + centre])
    y, precision = design.sum(axis=1) + rng.normal(size=90), design.T @ design
    covariance = np.linalg.inv(precision if is_exact else np.diag(precision.diagonal()))
    beta = rng.multivariate_normal(np.linalg.solve(precision, design.T @ y), covariance, 2000)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("beta", shape=2), 1, observed=y)
    sampled = coverage.Sampled({"beta": beta}, -((y - beta @ design.T) ** 2) / 2)
    robust, said = messages(mdp.robustify, sampled.idata(), model=model if has_model else None)
    is_wrong = centre and not is_exact
    assert ["mean-field" in text for text in said] == [True] * bool(is_wrong)
    assert set(mdp.summary(robust)["verdict"]) == {
        "cannot check" if is_wrong else "no sign of overconfidence"
    }


ROWS = pd.DataFrame({
    "x": X + 5, "y": Y, "ward": (WARD // 3).astype(str),
    "g": WARD % 7, "arm": np.array(["a", "b", "c"])[np.arange(90) % 3],
    "grade": np.array(["low", "mid", "top"])[np.argsort(Y) % 3],
})  # fmt: skip


def made_up_draws(model):
    """As Bambi saves them: with no offsets, and with the groups' dimension last."""
    graph, rng, draws = model.backend.model, np.random.default_rng(0), {}
    for rv in graph.free_RVs:
        dims = graph.named_vars_to_dims.get(rv.name, ())
        coords = {dim: list(graph.coords[dim]) for dim in dims}
        values = rng.uniform(0.2, 0.5, (1, 5, *map(len, coords.values())))
        draws[rv.name.removesuffix("_offset")] = xr.DataArray(values, coords, (*SAMPLE, *dims))
    found = xr.Dataset(draws, {"chain": [0], "draw": range(5)}, {"modeling_interface": "bambi"})
    groups = [dim for dim in found.dims if dim.endswith("__factor_dim")]
    order = [dim for dim in graph.coords if dim in found.dims and dim not in groups]
    return found.transpose(*SAMPLE, *order, *groups)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (["y ~ x + arm + (x + arm|ward)", "sigma ~ x"], "gaussian"),
        (["grade ~ x + arm + (1|g)"], "categorical"),  # "1|g" could be read as a dtype
    ],
)
def test_bambi_s_saved_draws_give_bambi_s_own_log_likelihood(formula, family):
    with sampler_noise():
        model = bmb.Model(bmb.Formula(*formula), ROWS, family=family)
        model.build()
        posterior = made_up_draws(model)
        idata = make_container({"posterior": posterior.copy()})
        model.compute_log_likelihood(idata)
    ((name, expected),) = groups_of(idata)["log_likelihood"].items()
    densities = SampledModel(model, {"posterior": posterior}).densities
    (found,) = densities.function([densities.terms[name]]).whole(densities.draws)
    np.testing.assert_allclose(found, expected)


@pytest.mark.sampling
def test_predictions_run_on_the_result_and_leave_its_summary():
    sampled = coverage.meta_regression(np.random.default_rng(0))
    robust = sampled.robustified().isel(draw=slice(100))
    table = mdp.summary(robust)
    with sampler_noise():
        pm.sample_posterior_predictive(
            robust, sampled.model, extend_inferencedata=True, progressbar=False, random_seed=0
        )
    y = sampled.model.rvs_to_values[sampled.model["y"]].data
    assert np.corrcoef(robust["posterior_predictive"]["y"].mean(SAMPLE), y)[0, 1] > 0.95
    pd.testing.assert_frame_equal(mdp.summary(robust), table)
