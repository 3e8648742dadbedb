"""`robustify(model=...)`: on made-up draws for the plumbing, and with NUTS for the numbers."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import special

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from studies import robustify_models as cases
from studies import robustify_refits as refits
from tests.exact_draws import SAMPLE, assert_same_sds, edited, jackknife_sd, linear, quiet_robustify
from tests.helpers import messages, quiet
from tests.models.sampling import sample, sampler_noise

IDATA = linear(n=200)
BARE = edited(IDATA, log_likelihood=None)
X, Y = IDATA["constant_data"]["x"].values, IDATA["observed_data"]["y"].values


def regression():
    with pm.Model(coords={"coef": ["Intercept", "x"], "obs": range(200)}) as model:
        beta, sigma = pm.Flat("beta", dims="coef"), pm.HalfFlat("sigma")
        pm.Normal(
            "y", beta[0] + beta[1] * pm.Data("x", X, dims="obs"), sigma, observed=Y, dims="obs"
        )
    return model


def test_constrained_variables_stay_in_their_support():
    """Each is a function of the overconfident slope, near enough to its bounds to pass them."""
    slope = IDATA["posterior"]["beta"].values[..., 1]
    z = (slope - slope.mean()) / slope.std()
    noise = np.random.default_rng(0).normal(size=(2, 400))
    with regression() as model:
        top = pm.HalfNormal("top")
        pm.Uniform("below", 0, top)
        pm.Uniform("bounded", 2, 5)
        pm.Dirichlet("shares", np.ones(3))
        pm.Normal("cuts", shape=2, transform=pm.distributions.transforms.ordered)
        pm.ZeroSumNormal("offsets", shape=3)
    triple = np.stack([z, noise, -z - noise], axis=-1)
    draws = {
        "top": (SAMPLE, np.exp(z)),
        "below": (SAMPLE, np.exp(z) * special.expit(noise + 3)),
        "bounded": (SAMPLE, 2 + 3 * special.expit(2 * z)),
        "shares": ((*SAMPLE, "k"), special.softmax(triple, axis=-1)),
        "cuts": ((*SAMPLE, "c"), np.stack([-z - noise, -z - noise + np.exp(1 + noise / 3)], -1)),
        "offsets": ((*SAMPLE, "k"), triple),
    }
    idata = edited(IDATA, posterior=lambda x: x.assign(draws))
    robust = mdp.robustify(idata, model=model)
    found = {name: robust["posterior"][name].values for name in draws}
    assert ((found["below"] > 0) & (found["below"] < found["top"])).all()
    assert ((found["bounded"] > 2) & (found["bounded"] < 5)).all()
    assert (found["shares"] > 0).all()
    assert (np.diff(found["cuts"]) > 0).all()
    np.testing.assert_allclose(found["shares"].sum(axis=-1), 1)
    np.testing.assert_allclose(found["offsets"].sum(axis=-1), 0, atol=1e-12)
    widened = (robust["posterior"]["beta"].values[..., 1] - slope.mean()) / slope.std()
    np.testing.assert_allclose(np.log(found["top"]), widened, atol=1e-9)
    for name, (_, own) in draws.items():
        widths = [
            np.ptp(np.quantile(x, [0.025, 0.975], (0, 1)), axis=0) for x in (found[name], own)
        ]
        assert (widths[0] >= widths[1] * (1 - 1e-9)).all(), name
    plain, (said,) = messages(mdp.robustify, idata)
    assert "'top'" in said
    assert_same_sds(mdp.summary(robust)["robust_sd"], mdp.summary(plain)["robust_sd"])


def test_a_model_that_was_not_sampled_is_refused():
    with pytest.raises(TypeError, match="PyMC or Bambi model, not str"):
        mdp.robustify(IDATA, model="y ~ x")
    with pm.Model() as other:
        pm.Potential("terms", pm.Normal("mean") * Y)
    with pytest.raises(ValueError, match="none of the model's variables"):
        mdp.robustify(IDATA, model=other)
    with pytest.raises(ValueError, match="not pointwise"):
        mdp.robustify(edited(BARE, posterior=lambda x: x.rename(sigma="mean")), model=other)
    with regression() as model:
        pm.set_data({"x": X + 1})
        pm.Potential("more", model["sigma"] * Y)
    with pytest.raises(ValueError, match=r"data 'x' are not those in idata.*set_data"):
        mdp.robustify(BARE, model=model)
    robust, said = messages(mdp.robustify, IDATA, model=model)
    assert "potentials 'more'" in said[0]
    assert "no sign of overconfidence" not in set(mdp.summary(robust)["verdict"])


def test_a_potential_without_data_is_a_prior():
    with regression() as model:
        pm.Potential("jeffreys", -pm.math.log(model["sigma"]))
    robust, (said,) = messages(mdp.robustify, IDATA, model=model)
    assert "taken as prior" in said
    assert "cannot check" not in set(mdp.summary(robust)["verdict"])
    with model:
        tail = pm.logcdf(pm.Normal.dist(model["beta"][0], model["sigma"]), -3)
        pm.Potential("censored", 12 * tail)
    assert "'censored' seem to hold" in " ".join(messages(mdp.robustify, IDATA, model=model)[1])


def test_draws_are_matched_to_the_model_by_label():
    reversed_ = edited(BARE, posterior=lambda x: x.isel(coef=[1, 0]))
    found, expected = (mdp.robustify(x, model=regression()) for x in (reversed_, BARE))
    pd.testing.assert_frame_equal(mdp.summary(found), mdp.summary(expected))


@pytest.mark.parametrize("name", ["lp", "logp"])
def test_the_model_is_checked_against_the_sampler_s_log_density(name):
    density = IDATA["log_likelihood"]["y"].sum("obs") + np.log(IDATA["posterior"]["sigma"])
    right, wrong = (
        edited(BARE, sample_stats=lambda _, x=saved: xr.Dataset({name: x}))
        for saved in (density, density - IDATA["posterior"]["beta"][..., 1].values ** 2 * 9)
    )
    assert_same_sds(jackknife_sd(right, model=regression()), jackknife_sd(IDATA))
    with pytest.raises(ValueError, match="not the one that the sampler saved"):
        mdp.robustify(wrong, model=regression())


def test_a_saved_log_likelihood_in_another_order_leaves_the_model_unused():
    idata = edited(IDATA, log_likelihood=lambda x: x.isel(obs=slice(None, None, -1)))
    robust, (said,) = messages(mdp.robustify, idata, model=regression())
    assert "used only for its constraints" in said
    assert_same_sds(
        mdp.summary(robust)["robust_sd"], mdp.summary(mdp.robustify(IDATA))["robust_sd"]
    )


def test_minibatches_and_bambi_s_back_end_are_refused():
    with pm.Model() as model:
        batch = pm.Minibatch(Y, batch_size=9)
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=batch, total_size=200)
    with pytest.raises(ValueError, match="Minibatch"):
        mdp.robustify(IDATA, model=model)
    idata = edited(BARE, posterior=lambda x: x.assign_attrs(modeling_interface="bambi"))
    with pytest.raises(ValueError, match=r"Pass the bambi\.Model itself"):
        mdp.robustify(idata, model=regression())


@pytest.mark.sampling
def test_a_pymc_model_computes_the_log_likelihood():
    assert_same_sds(jackknife_sd(BARE, model=regression()), jackknife_sd(IDATA))
    assert "log_likelihood" not in groups_of(BARE)


@pytest.mark.sampling
def test_clusters_follow_bambi_s_dropped_rows():
    school = np.arange(200) // 5
    rows = pd.DataFrame({"x": X, "y": Y, "school": school, "unused": np.nan}, np.arange(200) + 0.0)
    gaps = pd.DataFrame({"x": [np.nan, 1], "y": [1, np.nan]}, [2.5, 70.5])
    rows = pd.concat([rows, gaps]).sort_index().set_axis([f"r{k}" for k in range(202)])
    beta = IDATA["posterior"]["beta"]
    draws = {name: beta.sel(coef=name, drop=True) for name in ("Intercept", "x")}
    posterior = xr.Dataset(draws | {"sigma": IDATA["posterior"]["sigma"]})
    idata = make_container({"posterior": posterior})
    with sampler_noise():
        model = bmb.Model("y ~ x", rows, dropna=True)
        model.build()
    assert_same_sds(jackknife_sd(idata, "school", model=model), jackknife_sd(IDATA, school))
    assert list(groups_of(idata)) == ["posterior"]
    assert list(idata["posterior"].data_vars) == ["Intercept", "x", "sigma"]

    terms = groups_of(IDATA)["log_likelihood"].rename(obs="__obs__")
    idata = make_container({"posterior": posterior, "log_likelihood": terms})
    column = rows["school"]
    for cluster in (column, column.to_numpy(), column.sample(frac=1), column.dropna(), school):
        assert_same_sds(jackknife_sd(idata, cluster, model=model), jackknife_sd(IDATA, school))
    assert set(rows.index) - set(mdp.diagnose(mdp.robustify(idata, model=model)).rows.index) == {
        "r3",
        "r72",
    }
    with pytest.raises(ValueError, match="rows were dropped"):
        mdp.robustify(idata, column)


def report_on(case, draws):
    with sampler_noise():
        model, options = case()
        idata = cases.sample(model, draws, chains=2)
    return model, idata, mdp.diagnose(quiet_robustify(idata, model=model, **options))


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (cases.engel, 0.054),
        (cases.sleepstudy, 1.47),
        pytest.param(cases.randhie, 0.079, marks=pytest.mark.scheduled),
    ],
)
def test_nuts_gives_about_the_sandwich(case, expected):
    model, idata, report = report_on(case, 1000)
    row = report.coefficients.loc[cases.CASES[case]]
    error = np.hypot(row["ratio_mcse"], row["ratio"] / np.sqrt(2 * row["ess"])) * row["model_sd"]
    assert abs(row["jackknife_sd"] - expected) < 4 * error
    assert row["verdict"].startswith("overconfident")
    if case is cases.sleepstudy:
        robust = mdp.robustify(idata, model=model)
        assert set(mdp.diagnose(robust).rows.index.map(int)) == set(model.data["Subject"])
        table = mdp.summary(robust)
        assert table.loc["Intercept", "verdict"] == "no sign of overconfidence"
        with sampler_noise():
            model.predict(robust, kind="response")
        pd.testing.assert_frame_equal(mdp.summary(robust), table)
        change = robust["posterior"]["mu"].isel(__obs__=[0, 9]).diff("__obs__")
        assert float(change.std()) == pytest.approx(9 * float(robust["posterior"]["Days"].std()))
    if case is cases.randhie:
        covariates = sm.add_constant(model.data.drop(columns="mdvis"))
        glm = sm.GLM(model.data["mdvis"], covariates, sm.families.Poisson()).fit(cov_type="HC0")
        assert abs(row["jackknife_sd"] - glm.bse["idp"]) < 4 * error


@pytest.mark.sampling
@pytest.mark.scheduled
def test_a_nonlinear_model_agrees_with_refits_under_dirichlet_weights():
    with sampler_noise():
        table = refits.comparison(draws=1000, refits=1000)
    assert (np.abs(table["jackknife_sd"] - table["refit_sd"]) < 4 * table["error"]).all()
    assert table.loc["top", "refit_sd"] > 1.3 * table.loc["top", "model_sd"]


@pytest.mark.sampling
@pytest.mark.scheduled
@pytest.mark.parametrize("name", ["heteroscedastic", "ddp"])
def test_the_reference_models_go_through(name):
    options = {"components": 2, "sticks": "constant"} if name == "ddp" else {}
    model = getattr(mdp.models, name)(mdp.datasets.load("engel")[:80], "foodexp", **options)
    idata = sample(model, draws=300, tune=150)
    table = mdp.summary(quiet_robustify(idata, model=model))
    assert table.loc["beta[income]", "verdict"] == "no sign of overconfidence"
    assert (table["robust_sd"] >= table["model_sd"]).all()


@pytest.mark.slow
def test_uncorrelated_draws_of_a_censored_model_are_checked_by_its_gradient():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.clip(1 + x + rng.normal(size=200), -3, 2.5)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * x
        pm.Censored("y", pm.Normal.dist(mean, pm.HalfNormal("s")), -3, 2.5, observed=y)
    draws = {name: (("chain", "draw"), rng.normal(1, 0.06, (2, 500))) for name in "abs"}
    with quiet():
        robust = mdp.robustify(xr.DataTree.from_dict({"posterior": xr.Dataset(draws)}), model=model)
    assert np.isfinite(mdp.summary(robust)["robust_sd"]).all()
