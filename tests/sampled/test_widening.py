"""The widened draws are what the table says, where a model is not linear in its variables."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.results.container import make_container
from studies import robustify_draws as study
from tests.exact_draws import SAMPLE, edited, linear, quiet_robustify
from tests.helpers import messages
from tests.models.sampling import sampler_noise

RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
Y = 2 * X + (0.3 + np.abs(X)) * RNG.normal(size=300)
NOISE = np.std(Y - 2 * X)


def as_idata(**draws):
    return make_container({"posterior": xr.Dataset({k: (SAMPLE, x) for k, x in draws.items()})})


def non_centred_draws():
    """Exact: the scale by a grid, and the slope given it."""
    rng, estimate, error = np.random.default_rng(1), X @ Y / (X @ X), NOISE / np.sqrt(X @ X)
    grid = np.linspace(0.01, 12, 20000)
    mass = stats.halfnorm.pdf(grid, scale=2) * stats.norm.pdf(estimate, 0, np.hypot(grid, error))
    tau = rng.choice(grid, (2, 1000), p=mass / mass.sum())
    variance = 1 / (error**-2 + tau**-2)
    slope = rng.normal(variance * estimate / error**2, np.sqrt(variance))
    return {"tau": tau, "z": slope / tau, "slope": slope}


MEANS = {
    "named": lambda tau, z: pm.Deterministic("slope", tau * z) * X,
    "unnamed": lambda tau, z: tau * z * X,
    "by row": lambda tau, z: tau * (z * X),
}


@pytest.mark.parametrize("form", MEANS)
def test_a_product_gets_its_due_width_and_its_factors_reproduce_it(form):
    draws = non_centred_draws()
    with pm.Model() as model:
        pm.Normal("y", MEANS[form](pm.HalfNormal("tau", 2), pm.Normal("z")), NOISE, observed=Y)
    idata = as_idata(**{name: x for name, x in draws.items() if name in model})
    widened = quiet_robustify(idata, model=model)["posterior"]
    slope = widened["tau"] * widened["z"]
    sandwich = np.linalg.norm(X * (Y - X * (X @ Y) / (X @ X))) / (X @ X)
    assert float(slope.std()) == pytest.approx(1.05 * sandwich, rel=0.1)
    assert abs(slope.mean() - draws["slope"].mean()) < 0.1 * sandwich
    if form == "named":
        np.testing.assert_allclose(widened["slope"], slope)


def slope_model(derived=None):
    with pm.Model() as model:
        slope = pm.Flat("slope")
        pm.Normal("y", slope * X, NOISE / 2, observed=Y)
        if derived:
            pm.Deterministic("derived", derived(slope - X @ Y / (X @ X)))
    return model


SLOPE = RNG.normal(X @ Y / (X @ X), NOISE / 2 / np.sqrt(X @ X), (2, 1000))


def test_a_monotone_function_follows_its_argument():
    idata = as_idata(slope=SLOPE, derived=np.exp(12 * (SLOPE - X @ Y / (X @ X))))
    robust = mdp.robustify(idata, model=slope_model(lambda gap: pm.math.exp(12 * gap)))
    assert mdp.summary(robust)["verdict"].str.fullmatch(r"overconfident by [\d.]+x").all()
    assert robust["posterior"]["slope"].std() < 1.2 * mdp.summary(robust).loc["slope", "robust_sd"]


def test_what_cannot_be_reached_is_said():
    """A sine cannot be three times as wide."""
    idata = as_idata(slope=SLOPE, derived=np.sin(15 * (SLOPE - X @ Y / (X @ X))))
    model = slope_model(lambda gap: pm.math.sin(15 * gap))
    robust, (said,) = messages(mdp.robustify, idata, model=model)
    assert mdp.summary(robust).loc["derived", "verdict"].endswith("draws too narrow")
    assert "'derived' could not be widened" in said


def test_a_variable_without_its_transform_stays_in_its_support():
    with pm.Model() as model:
        rate = pm.HalfNormal("rate", 10, default_transform=None)
        pm.Poisson("y", rate, observed=np.r_[np.zeros(38), 3, 30])
    idata = as_idata(rate=np.random.default_rng(0).gamma(34, 1 / 40, (2, 1000)))
    assert quiet_robustify(idata, model=model)["posterior"]["rate"].min() > 0


@pytest.mark.parametrize("var_names", ["beta", "~sigma"])
def test_var_names_changes_the_table_and_not_the_draws(var_names):
    idata = linear(n=200)
    robust = mdp.robustify(idata, var_names=var_names)
    assert list(mdp.summary(robust).index) == ["beta[Intercept]", "beta[x]"]
    for name, draws in mdp.robustify(idata)["posterior"].data_vars.items():
        np.testing.assert_allclose(robust["posterior"][name], draws)


def test_nothing_is_stretched_along_what_has_not_mixed():
    idata, shift = linear(n=200), xr.DataArray([0, 1], dims="chain")
    apart = edited(
        idata, posterior=lambda x: x.assign(label=x["beta"].isel(coef=1, drop=True) + shift)
    )
    found, expected = (quiet_robustify(x)["posterior"]["beta"] for x in (apart, idata))
    np.testing.assert_allclose(found, expected)


@pytest.mark.sampling
def test_a_horseshoe_and_its_predictions_by_nuts():
    with sampler_noise():
        table, new_rows = study.study(
            study.horseshoe, study.sample(study.horseshoe, sampler="pymc")
        )
    for rows in (table.filter(like="beta", axis=0), new_rows):
        assert rows["verdict"].str.startswith("overconfident").all()
        assert (rows["shift"] < 0.25).all()
        assert rows["width"].between(0.9, 1.4).all()
