"""`sample` against statsmodels and `fit`, and on models for which a mode stands for nothing."""

import re

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from tests.helpers import DATA, closed, damaged, frame, load, messages, quiet, quiet_fit, reloaded

PEOPLE = mdp.datasets.load("randhie")[::50].reset_index(drop=True)
X, VISITS = sm.add_constant(PEOPLE[["disea", "idp"]]).to_numpy(), PEOPLE["mdvis"].to_numpy()
ROWS = frame(240).assign(c=np.arange(240) % 40, h=np.arange(240) % 4, w=1.0 + np.arange(240) % 3)
Z, Y = sm.add_constant(ROWS[["a", "b"]]).to_numpy(), ROWS["y"].to_numpy()


def sampled(model, **options):
    with quiet():
        return mdp.sample(model, **{"draws": 100, "random_seed": 1, "progressbar": False} | options)


def linear(prior=None):
    with pm.Model(coords={"coef": ["Intercept", "a", "b"], "row": ROWS.index}) as model:
        beta = pm.Normal("beta", 0, prior, dims="coef") if prior else pm.Flat("beta", dims="coef")
        mu = pm.Deterministic("mu", pm.Data("Z", Z, dims=("row", "coef")) @ beta, dims="row")
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=Y, dims="row")
    return model


def negative_binomial():
    mu = pm.math.exp(X @ pm.Flat("b", shape=3))
    pm.NegativeBinomial("y", mu, pm.math.exp(pm.Flat("log_alpha")), observed=VISITS)
    return sm.NegativeBinomial(VISITS, X), slice(3)


def probit():
    pm.Bernoulli("y", pm.math.invprobit(X @ pm.Flat("b", shape=3)), observed=VISITS > 0)
    return sm.Probit(VISITS > 0, X), slice(3)


def ordinal():
    eta, level = X[:, 1:] @ pm.Flat("b", shape=2), np.digitize(VISITS, [1, 4])
    cuts = pm.Flat("first") + pm.math.exp(pm.Flat("gap")) * np.arange(2)
    pm.OrderedLogistic("y", eta, cuts, observed=level, compute_p=False)
    return OrderedModel(level, X[:, 1:], distr="logit"), slice(4)


def zero_inflated():
    psi = pm.math.sigmoid(-pm.Flat("zero"))
    pm.ZeroInflatedPoisson("y", psi, pm.math.exp(X @ pm.Flat("b", shape=3)), observed=VISITS)
    return sm.ZeroInflatedPoisson(VISITS, X), slice(4)


def assert_same(idata, mean, sd, which=slice(3)):
    table = mdp.diagnose(idata).coefficients
    np.testing.assert_allclose(mdp.summary(idata)["mean"][which] / sd, mean / sd, atol=2e-3)
    np.testing.assert_allclose(table["jackknife_sd"][which], sd, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "is_clustered"),
    [(negative_binomial, False), (probit, True), (ordinal, False), (zero_inflated, True)],
)
def test_flat_priors_give_statsmodels_estimates_and_errors(build, is_clustered):
    with pm.Model() as model:
        peer, which = build()
    groups = np.arange(len(X)) // (4 if is_clustered else 1)
    found = peer.fit(method="bfgs", gtol=1e-8, maxiter=500, disp=0, warn_convergence=False).params
    # ZeroInflatedPoisson.hessian leaves out the cross terms, so the scores are differenced.
    bread = np.linalg.inv(sm.tools.numdiff.approx_fprime(found, peer.score, 1e-4, centered=True))
    influences = pd.DataFrame(peer.score_obs(found) @ bread).groupby(groups).sum()
    idata = sampled(model, cluster=groups if is_clustered else None)
    assert_same(idata, found[which], np.linalg.norm(influences, axis=0)[which], which)


def test_unscaled_covariates_give_the_poisson_fit():
    scaled = X * [1, 1e7, 1e-6] + [0, 2e10, 0]
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(scaled @ pm.Flat("b", shape=3)), observed=VISITS)
    theirs = quiet_fit(scaled, VISITS, family="poisson", alpha=0, correction="hc0")
    assert_same(sampled(model), closed(theirs), closed(theirs, "beta_sd"))


def test_a_logistic_model_gives_the_bernoulli_fit():
    clusters, visited = np.arange(len(X)) // 4, VISITS > 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Flat("b", shape=3), observed=visited)
    options = {"family": "bernoulli", "alpha": 0, "correction": "hc0", "cluster": clusters}
    theirs = quiet_fit(X[:, 1:], visited, **options)
    assert_same(sampled(model, cluster=clusters), closed(theirs), closed(theirs, "beta_sd"))


def test_leverage_is_warned_of_with_what_halving_the_weights_adds():
    engel = mdp.datasets.load("engel")
    design, spent = sm.add_constant(engel["income"]).to_numpy(), engel["foodexp"].to_numpy()
    with pm.Model():
        pm.Normal("y", design @ pm.Flat("b", shape=2), 100, observed=spent)
        found = messages(mdp.sample, draws=100)[1]
    ols = sm.OLS(spent, design).fit()
    linear, leverage = np.linalg.pinv(design)[1] * ols.resid, ols.get_influence().hat_matrix_diag
    halved = linear / (1 - leverage / 2 * (engel.index == 137))
    gain = np.linalg.norm(halved) / np.linalg.norm(linear) - 1
    (text,) = (text for text in found if "leverage" in text)
    assert "each of 137, " in text
    assert f"by up to {gain:.0%}" in text


@pytest.mark.slow
def test_a_survey_gives_the_errors_of_fit_by_both_methods():
    design = {"cluster": ROWS["c"], "strata": ROWS["h"], "weights": ROWS["w"]}
    theirs = quiet_fit("y ~ a + b", ROWS, alpha=0, **design)
    assert_same(sampled(linear(), **design), closed(theirs), closed(theirs, "beta_sd"))
    idata = sampled(linear(), method="dirichlet", draws=60, **design)
    assert idata["sample_stats"]["converged"].all()
    ratios = mdp.summary(idata)["robust_sd"][:3] / closed(theirs, "beta_sd")
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * 240)
    assert mdp.table({"m": idata}).loc["Method", "m"] == "sample, dirichlet"


def test_time_widens_a_series():
    series = np.convolve(np.random.default_rng(0).normal(size=309), np.ones(10), "valid")
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level"), series.std(), observed=series)
    ours = mdp.summary(sampled(model, time=np.arange(300)))["robust_sd"].item()
    theirs = quiet_fit("y ~ 1", {"y": series}, time=np.arange(300), alpha=0)
    assert ours == pytest.approx(closed(theirs, "beta_sd")[0], rel=0.05)


def test_dirichlet_draws_of_a_mean_have_their_exact_variance_and_warn_of_a_strong_prior():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 20**-0.5), 1, observed=Y[:20])
    idata, found = messages(mdp.sample, model, method="dirichlet", draws=250, progressbar=False)
    squares = (2 * idata["posterior"]["level"].values - Y[:20].mean()) ** 2  # it is shrunk by half
    assert abs(squares.mean() - Y[:20].var() / 21) < 4 * squares.std() / np.sqrt(1000)
    assert any("comes from the prior" in text for text in found)


def test_draws_that_do_not_converge_are_marked_and_kept():
    with pm.Model() as model:  # a draw that gives the last row much weight has no top
        level = pm.Flat("level")
        pm.CustomDist("y", level, logp=lambda y, m: m - y * m.exp(), observed=[1.0] * 11 + [-8.0])
    idata, found = messages(mdp.sample, model, method="dirichlet", draws=10, random_seed=0)
    assert idata["posterior"]["level"].shape == idata["sample_stats"]["converged"].shape == (4, 10)
    assert 0 < idata["sample_stats"]["converged"].mean() < 1
    assert any("did not converge" in text for text in found)


@pytest.fixture(scope="module")
def example():
    with linear(10) as model:
        return model, sampled(None)


def test_the_result_is_laid_out_as_pymcs(example, tmp_path):
    model, idata = example
    posterior = reloaded(idata, tmp_path)["posterior"]
    assert posterior["mu"].dims == ("chain", "draw", "row")
    np.testing.assert_allclose(posterior["mu"], posterior["beta"].values @ Z.T)
    assert (mdp.summary(idata)["ratio"] >= 1).all()
    with pytensor_as_numpy():
        drawn = pm.sample_posterior_predictive(idata, model, progressbar=False)
    assert abs(drawn["posterior_predictive"]["y"].mean() - Y.mean()) < 0.05


def pytensor_as_numpy():
    return pytensor.config.change_flags(mode="FAST_COMPILE")


@pytest.mark.parametrize("function", [mdp.plot_forest, mdp.plot_diagnostics, mdp.diagnose])
def test_it_is_read_as_a_result_of_robustify(example, function):
    assert function(example[1]) is not None


def test_a_saved_result_of_format_3_opens_with_its_numbers():
    saved = load(DATA / "format_3" / "ways_in" / "sample.nc")
    draws = saved["posterior"]["level"].values
    assert mdp.summary(saved).loc["level", "robust_sd"] == pytest.approx(draws.std(ddof=1))
    assert mdp.table({"m": saved}).loc["Method", "m"] == "sample, dirichlet"


@pytest.mark.slow
def test_a_damaged_result_ends_in_an_answer_or_a_value_error():
    saved, refusals = load(DATA / "format_3" / "ways_in" / "sample.nc"), []
    for groups in damaged(groups_of(saved)):
        for function in (mdp.summary, mdp.diagnose, mdp.report, lambda own: mdp.table({"m": own})):
            try:
                with quiet():
                    function(make_container(groups))
            except ValueError as error:
                refusals.append(str(error))
    assert any("result of sample is damaged" in text for text in refusals)
    assert all(re.search("result|idata|robustify|selected away", text) for text in refusals)


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")  # Bambi's
def test_a_bambi_model_has_its_own_intercept_and_predicts():
    model = bmb.Model("y ~ a + b + g", ROWS.astype({"g": "category"}))
    idata = sampled(model, cluster="c", weights="w")
    theirs = quiet_fit("y ~ a + b + g", ROWS, weights="w", alpha=0)
    means = mdp.summary(idata)["mean"][["Intercept", "a", "b", "g[v]", "g[w]"]]
    np.testing.assert_allclose(means, closed(theirs), atol=0.02)
    with pytensor_as_numpy():
        mu = model.predict(idata, data=ROWS[:3], inplace=False)["posterior"]["mu"]
    wanted = mdp.summary(mdp.predict(theirs, ROWS[:3]))["mean"]
    np.testing.assert_allclose(mu.mean(["chain", "draw"]), wanted, atol=0.02)


GROUP = ROWS["h"].to_numpy()
MEANS = {
    "hierarchical.*'u'": lambda: pm.Normal("u", 0, pm.HalfNormal("tau"), shape=4)[GROUP],
    "hierarchical.*'z'": lambda: (pm.HalfNormal("tau") * pm.Normal("z", shape=4))[GROUP],
    "'k' are discrete": lambda: pm.Poisson("k", 1),
    "not identified.*'p', 'q'": lambda: pm.Flat("p") + pm.Flat("q") + pm.Flat("r") * Z[:, 1],
    "not smooth in 'lasso'": lambda: pm.Laplace("lasso", 0.3, 0.001),
    "'cut'.*switch point": lambda: 2.0 * (Z[:, 1] > pm.Normal("cut", 1, 0.3)),
    "'year'.*switch point": lambda: pm.math.switch(
        pm.Uniform("year", 0, 240) >= np.arange(240), pm.Normal("early"), pm.Normal("late")
    ),
    "'dose'.*rounding": lambda: pm.math.floor(pm.Normal("dose") * Z[:, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", MEANS)
def test_a_model_without_a_telling_mode_is_refused_by_cause(cause):
    with pm.Model() as model:
        pm.Normal("y", MEANS[cause](), 1, observed=Y)
    with pytest.raises(ValueError, match=f"{cause}.*pm.sample.*robustify"):
        sampled(model)


def test_separation_and_a_median_are_refused():
    with pm.Model() as separated:
        pm.Bernoulli("y", logit_p=Z @ pm.Flat("b", shape=3), observed=Z[:, 1] > 0)
    with pm.Model() as median:
        pm.Laplace("y", Z @ pm.Flat("b", shape=3), 1, observed=Y)
    for model, cause in ((separated, "separates"), (median, "smooth")):
        with pytest.raises(ValueError, match=f"{cause}.*pm.sample.*robustify"):
            sampled(model)


def two_signs():
    pm.Normal("y", pm.Normal("root", 0, 3) ** 2, 1, observed=Y + 3)


def mixture():
    y = Y + 8 * (GROUP > 0)
    pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), pm.Normal("m", 3, 9, shape=2), 1, observed=y)


def redundant():
    pm.Normal("y", pm.Normal("p", 0, 5) + pm.Normal("q", 0, 5), 1, observed=Y)


def rare_event():
    pm.Poisson("y", pm.Exponential("rate", 1), observed=np.arange(40) == 7)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (two_signs, "multimodal"),
        (mixture, "multimodal"),
        (redundant, "do not identify a combination of 'p', 'q'"),
        (rare_event, "not near normal in 'rate'"),
    ],
)
def test_a_doubtful_mode_is_warned_of_by_cause(build, cause):
    with pm.Model():
        build()
        idata, found = messages(mdp.sample, draws=100, random_seed=1)
    (text,) = (text for text in found if cause in text)
    assert "pm.sample" in text
    assert mdp.diagnose(idata).findings["finding"].str.contains(cause).any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "polya"}, "not an option"),
        ({"method": "dirichlet", "time": ROWS.index}, "does not work with time"),
        ({"initvals": {"sigm": 1}}, "Did you mean 'sigma'"),
        ({"weights": -ROWS["w"]}, "must not be negative"),
        ({"draws": 1}, "at least 8 draws"),
        ({"method": "dirichlet", "cluster": ROWS[["c", "g"]]}, "several clusterings"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        sampled(linear(), **options)


def test_a_model_is_needed():
    with pytest.raises(TypeError, match="needs a model"):
        mdp.sample()
