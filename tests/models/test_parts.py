import mpmath
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from tests.helpers import closed, messages, quiet_fit, regression, reloaded, with_ones
from tests.models.sampling import assert_mean_and_sd, sample, sampler_noise

X, Y = regression(40, 2)
NAMES = ["Intercept", "x0", "x1"]


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("prior", "repeats"),
    [
        (mdp.UniformPrior(3), 1),
        pytest.param(mdp.CauchyPrior(30), 20, marks=pytest.mark.scheduled),
        pytest.param(stats.gamma(2, scale=2), 20, marks=pytest.mark.scheduled),
    ],
)
def test_nuts_on_precision_matches_the_closed_form(prior, repeats, tmp_path):
    idata = reloaded(quiet_fit(X, Y, counts=np.full(40, repeats), alpha=prior), tmp_path)
    with pm.Model() as model:
        mdp.models.precision("alpha", idata)
    expected = closed(idata, "alpha_mean"), closed(idata, "alpha_sd")
    assert_mean_and_sd(sample(model, draws=2000), "alpha", *expected)


@pytest.mark.sampling
def test_sandwich_likelihood_gives_the_conjugate_answer_with_one_prior():
    idata = quiet_fit(X, Y, alpha=40, correction="hc1")  # a prior that would show if it counted
    with pm.Model(coords={"coef": NAMES[::-1]}) as model:
        mdp.models.sandwich_likelihood(idata, pm.Normal("beta", 1, 0.3, dims="coef"))
    ols = sm.OLS(Y, with_ones(X)).fit(cov_type="HC1")
    information = np.linalg.inv(ols.cov_params())
    cov = np.linalg.inv(information + np.eye(3) / 0.09)
    mean = cov @ (information @ ols.params + 1 / 0.09)
    assert_mean_and_sd(sample(model, draws=2000), "beta", mean[::-1], np.sqrt(np.diag(cov))[::-1])


def test_small_sample_likelihood_is_a_t():
    idata = quiet_fit(X, Y, alpha=0, correction="small_sample")
    with pm.Model() as model, sampler_noise():
        mdp.models.sandwich_likelihood(idata, pm.Flat("beta", shape=3))
        found = model.compile_logp(mode="FAST_COMPILE")({"beta": np.zeros(3)})
    t = stats.multivariate_t(closed(idata), closed(idata, "beta_cov"), closed(idata, "dof").min())
    assert found == pytest.approx(t.logpdf(np.zeros(3)))


@pytest.mark.parametrize(("shape", "correction"), [((40, 2), "small_sample"), ((5, 7), None)])
def test_coefficients_have_the_posteriors_distribution(shape, correction):
    idata = quiet_fit(*regression(*shape), correction=correction)
    with pm.Model(coords={"coef": ["other"]}) as model, sampler_noise():
        draws = pm.draw(mdp.models.coefficients("b", idata), 5000, random_seed=0)
    assert model.named_vars_to_dims["b"] == ("b_coef",)
    weights = np.cos(np.arange(shape[1] + 1))
    sd = np.sqrt(weights @ closed(idata, "beta_cov") @ weights)
    margin = stats.t(min(closed(idata, "dof").min(), 1e9), weights @ closed(idata), sd)
    assert stats.kstest(draws @ weights, margin.cdf).pvalue > 1e-3
    found, said = messages(mdp.contrast, idata, weights)
    assert_allclose(sd, found["sd"])
    assert any("rest on the prior" in own for own in said) == (shape[1] > shape[0])


def test_refusals():
    with pm.Model():
        beta = pm.Normal("beta", shape=3)
        for idata, message in (
            (quiet_fit(X[:, 0], Y), "needs one entry for"),
            (quiet_fit(X[:, [0, 0]], Y), "collinear. A likelihood has no prior"),
            (quiet_fit(X, Y, cluster=np.arange(40) % 3), "singular"),
        ):
            with pytest.raises(ValueError, match=message):
                mdp.models.sandwich_likelihood(idata, beta)
        with pytest.raises(ValueError, match="Alpha was fixed"):
            mdp.models.precision("alpha", quiet_fit(X, Y, alpha=1))


def test_a_label_in_another_coefficients_place_is_reported():
    idata = quiet_fit(X, Y)
    with pm.Model(coords={"coef": ["x0", "x1", "const"]}):
        beta = pm.Flat("beta", dims="coef")
        with pytest.warns(mdp.MDPWarning, match="pairs 'x0', 'x1' with another"):
            mdp.models.sandwich_likelihood(idata, beta)


@pytest.mark.parametrize("alpha", [0, "auto"])
@pytest.mark.parametrize("chosen", [NAMES[::-1], ["x1"]])
def test_a_selection_of_coefficients_changes_neither_part(chosen, alpha):
    def figures(idata):
        with pm.Model() as model:
            beta = mdp.models.coefficients("b", idata)
            observed = mdp.models.sandwich_likelihood(idata, pm.Flat("c", shape=3))
        point = {model["b_z"]: np.ones(3), model["b_mixing"]: 1.0}
        shape = model["b_mixing"].owner.inputs[2].data
        return [*beta.eval(point, mode="FAST_COMPILE"), *model.rvs_to_values[observed].data, shape]

    idata = quiet_fit(X, Y, alpha=alpha, correction="small_sample")
    assert_allclose(figures(idata.sel(coef=chosen)), figures(idata))


@pytest.mark.parametrize("repeats", [1, 250_000_000])
def test_alphas_model_keeps_its_digits_for_any_number_of_rows(repeats):
    idata = quiet_fit(X, Y, counts=np.full(40, repeats), alpha=mdp.UniformPrior(30))
    with pm.Model() as model:
        alpha = mdp.models.precision("alpha", idata)
    found = [model.potentials[0].eval({alpha: a}, mode="FAST_COMPILE") for a in (1.5, 2.5)]
    with mpmath.workdps(40):
        exact = [40 * mpmath.log(a) - mpmath.log(mpmath.rf(a, 40 * repeats)) for a in (1.5, 2.5)]
    assert found[1] - found[0] == pytest.approx(float(exact[1] - exact[0]), abs=1e-10)
