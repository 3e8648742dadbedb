from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_mdp as mdp
from tests.helpers import draws_of, frame, with_ones
from tests.models.sampling import sample, sampler_noise

ENGEL = mdp.datasets.load("engel")
MODELS = {
    "homoscedastic": (mdp.models.homoscedastic, {}),
    "heteroscedastic": (mdp.models.heteroscedastic, {}),
    "ddp": (mdp.models.ddp, {"target_accept": 0.95}),
    "ddp constant": (partial(mdp.models.ddp, sticks="constant"), {"target_accept": 0.95}),
}


def simulate(name, n=200):
    """Raw, unscaled data from the model, and the true coefficients."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=n)
    mean, noise = 1 + 0.5 * z, rng.normal(size=n) * 0.4
    if name == "heteroscedastic":
        noise *= np.exp(0.5 * z)
    if name.startswith("ddp"):
        share, other = special.expit(1.5 * z * (name == "ddp")), -0.6 + 0.4 * z
        mean, noise = mean + share * other, noise + ((rng.random(n) < share) - share) * other
    x = 5e4 + 2e3 * z
    return x, 1e-3 * (mean + noise), 1e-3 * np.linalg.lstsq(with_ones(x), mean)[0]


@pytest.mark.sampling
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.scheduled if "ddp" in name else ()) for name in MODELS],
)
def test_recovers_its_own_coefficients(name):
    (build, options), (x, y, truth) = MODELS[name], simulate(name)
    idata = sample(build(x, y), draws=300, tune=400, **options)
    draws = draws_of(idata)
    assert (abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all()
    assert draws[:, 1].std() < truth[1] / 5
    if name == "homoscedastic":
        assert set(mdp.compare(mdp.fit(x, y), {name: idata})["verdict"]) == {"agrees"}


@pytest.mark.sampling
@pytest.mark.scheduled
@pytest.mark.parametrize("name", ["homoscedastic", "heteroscedastic", "ddp"])
def test_engel_converges_and_supports_model_checks(name):
    build, options = MODELS[name]
    model, robust = build(ENGEL, "foodexp"), mdp.fit(ENGEL, "foodexp", random_seed=0)
    idata = sample(model, chains=4, **options)
    assert az.rhat(idata, var_names=["beta"])["beta"].max() <= 1.01
    assert not idata["sample_stats"]["diverging"].any()
    if name == "homoscedastic":
        assert set(mdp.compare(robust, {name: idata})["verdict"]) == {"overconfident"}
    with sampler_noise():  # Engel's richest household draws ArviZ's Pareto warning
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        simulated = pm.sample_posterior_predictive(idata, model, progressbar=False, random_seed=0)
        ranking = az.compare({name: idata, "robust": mdp.add_predictive(robust, "loglinear", 0)})
    assert simulated["posterior_predictive"]["y"].median() == pytest.approx(582.5, rel=0.06)
    assert (ranking.index[0] == "robust") == (name == "homoscedastic")


@pytest.mark.parametrize("formula", ["y ~ a + g", "y ~ a + b - 1", "y ~ 1"])
def test_likelihood_is_that_of_beta_in_the_users_units(formula):
    data = frame(30).assign(w=np.linspace(1, 3, 30), n=[1, 2] * 15)
    model = mdp.models.homoscedastic(formula, data=data, weights="w", counts="n")
    repeated = data.loc[data.index.repeat(data["n"])]
    fit = mdp.fit(formula, data=frame())
    assert list(model.coords["coef"]) == list(mdp.summary(fit).index)
    b = np.linspace(0.3, -0.4, len(model.coords["coef"]))
    mean, sd = (
        value.eval(
            {model["b"]: b, model["sigma"]: 1.0}, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        for value in model["y"].owner.inputs[-2:]
    )
    beta = model["beta"].eval({model["b"]: b}, mode="FAST_COMPILE")
    columns = pd.get_dummies(repeated, prefix_sep="[T.").assign(Intercept=1)
    design = columns[[name.rstrip("]") for name in model.coords["coef"]]].to_numpy(float)
    assert_allclose(mean, design @ beta)
    assert_allclose(sd * np.sqrt(repeated["w"]), sd[0])


@pytest.mark.parametrize("prior", [partial(pm.Laplace, mu=1, b=2), pz.Laplace(1, 2)])
def test_priors_can_be_replaced(prior):
    model = mdp.models.heteroscedastic(ENGEL, "foodexp", priors={"g": prior})
    found = pm.logp(model["g"], np.array([0.0, 4.0])).eval(mode="FAST_COMPILE")
    assert_allclose(found, stats.laplace(1, 2).logpdf([0, 4]), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"sigma": pm.HalfNormal}}, "no prior 'sigma'"),
        ({"priors": {"s": 3}}, "must be a PreliZ distribution"),
        ({"sticks": "probit"}, "'logit', 'constant'"),
        ({"components": 1}, "at least 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mdp.models.ddp(ENGEL, "foodexp", **options)
