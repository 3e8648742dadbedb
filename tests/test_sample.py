"""`sample` against statsmodels and `fit`, and on models for which a mode stands for nothing."""

import re

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from pymc_mdp.sampled.log_posterior import LogPosterior
from studies import sample_models
from tests.helpers import DATA, closed, damaged, frame, load, messages, quiet, quiet_fit, reloaded
from tests.test_chains import assert_same_first_chains

PEOPLE = mdp.datasets.load("randhie")[::50].reset_index(drop=True)
X, VISITS = sm.add_constant(PEOPLE[["disea", "idp"]]).to_numpy(), PEOPLE["mdvis"].to_numpy()
ROWS = frame(240).assign(c=np.arange(240) % 40, h=np.arange(240) % 4, w=1.0 + np.arange(240) % 3)
Z, Y = sm.add_constant(ROWS[["a", "b"]]).to_numpy(), ROWS["y"].to_numpy()


def sampled(model, **options):
    usual = {"draws": 100, "random_seed": 1, "progressbar": False, "mcmc": False}
    with quiet():
        return mdp.sample(model, **usual | options)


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


def halved_sd(peer, estimate, groups):
    """From (H - H_g / 2)^-1 g_g, with a statsmodels model's scores and their differences."""

    def scores(at):
        return pd.DataFrame(peer.score_obs(at)).groupby(groups).sum().to_numpy()

    steps = 1e-5 * np.eye(len(estimate))
    hessians = np.stack([scores(estimate - h) - scores(estimate + h) for h in steps], -1) / 2e-5
    moves = np.linalg.solve(hessians.sum(axis=0) - hessians / 2, scores(estimate)[..., None])
    return np.linalg.norm(moves - moves.mean(axis=0), axis=0).ravel()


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
    idata = sampled(model, cluster=groups if is_clustered else None)
    assert_same(idata, found[which], halved_sd(peer, found, groups)[which], which)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_tied_counts_have_scipy_s_log_likelihood_and_its_gradient(is_shared, slope):
    with pm.Model() as model:
        beta, log_alpha = pm.Flat("beta", shape=3), pm.Flat("log_alpha")
        alpha = pm.math.exp(log_alpha + slope * X[:, 2] if slope else log_alpha)
        counts = pm.Data("counts", VISITS) if is_shared else VISITS
        pm.NegativeBinomial("y", pm.math.exp(X @ beta), alpha, observed=counts)

    def terms(theta):
        alpha = np.exp(theta[3] + slope * X[:, 2])
        return stats.nbinom.logpmf(VISITS, alpha, alpha / (alpha + np.exp(X @ theta[:3])))

    joint, theta = LogPosterior(model, None), np.array([0.5, 0.03, -0.2, 0.1])
    joint.prepare(0)
    weights = 1.0 + np.arange(len(X)) % 3
    value, gradient = joint.density(weights).evaluate(theta)
    slopes = [weights @ (terms(theta + h) - terms(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(joint.terms(theta), terms(theta))
    np.testing.assert_allclose([value, *gradient], [weights @ terms(theta), *slopes], 1e-5)
    poisson = stats.poisson.logpmf(VISITS, np.exp(X @ theta[:3]))
    stacked = joint.every_term(np.array([theta, [*theta[:3], 30]]))[:, : len(X)]
    np.testing.assert_allclose(stacked, [terms(theta), poisson])


def test_a_seed_s_draws_do_not_turn_with_rounding():
    def drawn(rows):
        with pm.Model() as model:
            pm.Poisson("y", pm.math.exp(X[rows] @ pm.Flat("beta", shape=3)), observed=VISITS[rows])
        return sampled(model)["model_posterior"]["beta"]

    np.testing.assert_allclose(drawn(slice(None)), drawn(slice(None, None, -1)), atol=1e-5)


def test_unscaled_covariates_give_the_poisson_fit():
    scaled = X * [1, 1e7, 1e-6] + [0, 2e10, 0]
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(scaled @ pm.Flat("b", shape=3)), observed=VISITS)
    peer = sm.Poisson(VISITS, X)
    found, scale = peer.fit(disp=0).params, np.array([1e7, 1e-6])
    sd = halved_sd(peer, found, np.arange(len(X)))
    assert_same(sampled(model), found[1:] / scale, sd[1:] / scale, slice(1, 3))


def test_a_logistic_model_gives_the_clustered_errors():
    clusters, visited = np.arange(len(X)) // 4, VISITS > 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Flat("b", shape=3), observed=visited)
    peer = sm.Logit(visited, X)
    found = peer.fit(disp=0).params
    assert_same(sampled(model, cluster=clusters), found, halved_sd(peer, found, clusters))


def test_grunfeld_s_firms_give_about_the_dof_and_the_interval_of_fit():
    firms = mdp.datasets.load("grunfeld")
    design = sm.add_constant(firms[["value", "capital"]]).to_numpy()
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("b", shape=3), 90, observed=firms["invest"])
    ours = mdp.summary(sampled(model, cluster=firms["firm"], draws=1000))[1:]
    options = {"cluster": "firm", "alpha": 0, "correction": "small_sample"}
    theirs = mdp.summary(quiet_fit("invest ~ value + capital", firms, **options))[1:]
    np.testing.assert_allclose(ours["dof"], theirs["dof"], atol=0.6)
    widths = [(table["upper"] - table["lower"]).to_numpy() for table in (ours, theirs)]
    np.testing.assert_allclose(*widths, rtol=0.25)


def test_a_subpopulation_has_the_dof_of_its_strata():
    rows = np.arange(240)
    design = {"cluster": rows // 6, "strata": rows // 12, "weights": 1.0 * (rows < 36)}
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level"), 1, observed=Y)
    assert 2 <= mdp.summary(sampled(model, **design)).loc["level", "dof"] < 3.001


@pytest.mark.parametrize("method", ["sandwich", "dirichlet"])
def test_a_table_of_counts_gives_what_its_rows_do(method):
    rows = PEOPLE[["idp", "mdvis"]].sample(frac=1, random_state=0)
    table = rows.value_counts().rename("n").reset_index()
    priors = {"Intercept": bmb.Prior("Flat"), "idp": bmb.Prior("Flat")}
    model = bmb.Model("weighted(mdvis, n) ~ idp", table, family="poisson", priors=priors)
    ours = mdp.summary(mdp.sample(model, counts="n", method=method, draws=60, progressbar=False))
    theirs = mdp.summary(sampled(bmb.Model("mdvis ~ idp", rows, family="poisson", priors=priors)))
    columns = ["robust_sd", "dof"] if method == "sandwich" else ["robust_sd"]
    tolerance = 0.01 if method == "sandwich" else 4 / np.sqrt(2 * 240)
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=tolerance)
    assert "read as sampling weights" in " ".join(messages(mdp.sample, model, draws=60)[1])


def test_an_angle_near_a_half_turn_is_like_any_other():
    angles, tables = np.random.default_rng(0).vonmises(0, 2, 60), []
    for turn in (0, np.pi - 0.02):
        with pm.Model():
            turned = np.angle(np.exp(1j * (angles + turn)))
            pm.VonMises("y", pm.VonMises("m", 0, 1e-6), 2, observed=turned)
            tables.append(mdp.summary(mdp.sample(draws=100))[["model_sd", "robust_sd"]])
    np.testing.assert_allclose(*tables, rtol=0.01)


def test_float32_is_refused_by_name():
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="float32"):
        sampled(linear())


@pytest.mark.parametrize("method", ["sandwich", "dirichlet"])
def test_a_seed_gives_the_same_first_chains(method):
    model = linear()
    assert_same_first_chains(lambda **shape: sampled(model, method=method, **shape))


@pytest.mark.slow
def test_a_survey_gives_the_errors_of_fit_by_both_methods():
    design = {"cluster": ROWS["c"], "strata": ROWS["h"], "weights": ROWS["w"]}
    theirs = quiet_fit("y ~ a + b", ROWS, alpha=0, **design)
    gains = mdp.diagnose(sampled(linear(), **design)).coefficients["jackknife_sd"][:3]
    np.testing.assert_allclose(gains / closed(theirs, "beta_sd"), 1.02, atol=0.03)  # for leverage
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


def effects(name, shape):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), shape=shape)


MEANS = {
    "hierarchical in 'u'": lambda: Z @ pm.Normal("u", 0, pm.HalfNormal("tau"), shape=3),
    "hierarchical in 'z'": lambda: Z @ (pm.HalfNormal("tau") * pm.Normal("z", shape=3)),
    "hierarchical in 'walk'": lambda: pm.GaussianRandomWalk(
        "walk", 0, pm.HalfNormal("tau"), init_dist=pm.Normal.dist(), shape=4
    )[GROUP],
    "'u', 'v' are crossed": lambda: effects("u", 4)[GROUP] + effects("v", 7)[np.arange(240) % 7],
    "more than 3 effects": lambda: effects("u", (40, 4))[np.arange(240) // 6, GROUP],
    "multimodal.*'root'": lambda: pm.Normal("root", 0, 3) ** 2 - 3,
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


def test_a_direction_that_only_the_prior_holds_is_warned_of():
    with pm.Model():
        pm.Normal("y", pm.Normal("p", 0, 5) + pm.Normal("q", 0, 5), 1, observed=Y)
        idata, found = messages(mdp.sample, draws=100, random_seed=1)
    assert any("do not identify a combination of 'p', 'q'" in text for text in found)
    assert (mdp.summary(idata)["verdict"] == "cannot check").all()


def test_a_skewed_posterior_is_mended():
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate", 1), observed=np.arange(40) == 7)
        idata = mdp.sample(1000, chains=4, tune=500, target_accept=0.9, random_seed=1)
    draws, exact = idata["model_posterior"]["rate"].values, stats.gamma(2, scale=1 / 41)
    ess = mdp.diagnose(idata).coefficients["ess"].item()
    assert idata["robustify"].attrs["route"] == "importance"
    assert 1000 < ess < 4000
    for share in (0.05, 0.5, 0.95):
        assert (
            abs(np.mean(draws < exact.ppf(share)) - share) < 4 * (share * (1 - share) / ess) ** 0.5
        )


@pytest.mark.slow
def test_a_saturating_curve_has_the_sds_of_a_grid():
    idata = sampled(sample_models.saturating_curve(), draws=1000, chains=4)
    income, spent = (sample_models.ENGEL[name].to_numpy() for name in ("income", "foodexp"))
    half, ratio, sigma = np.ix_(
        np.linspace(7, 11, 150), np.linspace(-0.6, 0, 150), np.linspace(0.1, 0.19, 40)
    )  # the logs of half and of top / half
    gaps = np.log(spent * (np.exp(half[..., None]) + income) / income) - half[..., None]
    squares = len(spent) * (gaps.var(axis=-1) + (gaps.mean(axis=-1) - ratio) ** 2)
    logs = -len(spent) * np.log(sigma) - squares / (2 * sigma**2)
    logs -= ((half - 8) ** 2 + (half + ratio - 8) ** 2 + sigma**2) / 2
    masses = np.exp(logs - logs.max()).sum(axis=(1, 2))
    exact = np.cov(np.exp(half.ravel()), aweights=masses, ddof=0) ** 0.5
    assert mdp.summary(idata).loc["half", "model_sd"] == pytest.approx(exact, rel=0.06)


def test_the_log_likelihood_is_that_of_the_model_s_own_draws():
    idata = sampled(linear(), chains=5, idata_kwargs={"log_likelihood": True})
    drawn = idata["model_posterior"]
    wanted = stats.norm.logpdf(Y, drawn["mu"].values, drawn["sigma"].values[..., None])
    np.testing.assert_allclose(idata["log_likelihood"]["y"], wanted)
    assert len(az.loo(idata, pointwise=True).pareto_k) == len(Y)


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")  # PyMC's
def test_nuts_runs_where_nothing_faster_is_right_and_says_why(caplog, tmp_path):
    with pm.Model() as model:
        shift = pm.Bernoulli("on", 0.5) * 0.01
        mu = pm.Deterministic("mu", pm.Normal("level", 0, 10) + shift * Z[:, 1])
        pm.Normal("y", mu, Y.std() / 2, observed=Y)
    with pytest.raises(ValueError, match="cluster has 3 values"):
        sampled(model, mcmc="auto", cluster=np.arange(3))
    with pytest.raises(ValueError, match=r"discrete.*NUTS cannot take weights"):
        sampled(model, mcmc="auto", weights=ROWS["w"])
    with caplog.at_level("INFO", "pymc"):
        idata = sampled(model, mcmc="auto", draws=600, tune=200, chains=2, cores=1)
    idata = reloaded(idata, tmp_path)
    assert "'on' are discrete" in caplog.messages[0]
    assert idata["robustify"].attrs["route"] == "mcmc"
    assert "Drawn by MCMC" in str(mdp.report(idata))
    assert {*idata["posterior"].data_vars} == {"on", "level", "mu"}
    assert mdp.summary(idata).loc["level", "ratio"] == pytest.approx(2, rel=0.25)


def test_a_misspelt_argument_is_refused():
    with pytest.raises(TypeError, match="Did you mean 'cluster'"):
        sampled(linear(), clustr=ROWS["c"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "polya"}, "not an option"),
        ({"method": "dirichlet", "time": ROWS.index}, "does not work with time"),
        ({"initvals": {"sigm": 1}}, "Did you mean 'sigma'"),
        ({"weights": -ROWS["w"]}, "must not be negative"),
        ({"mcmc": "yes"}, "mcmc must be"),
        ({"return_inferencedata": False}, "no MultiTrace"),
        ({"draws": 1}, "at least 2 draws"),
        ({"method": "dirichlet", "cluster": ROWS[["c", "g"]]}, "several clusterings"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        sampled(linear(), **options)


def test_a_model_is_needed():
    with pytest.raises(TypeError, match="needs a model"):
        mdp.sample()
