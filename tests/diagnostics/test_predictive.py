"""ArviZ's checks of `add_predictive`, against refitting without each row."""

import warnings
from functools import cache
from typing import NamedTuple

import arviz as az
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_mdp as mdp
from pymc_mdp.core.checks.working_model import loglinear_noise
from tests.helpers import OLD_ARVIZ, closed, quiet_fit, regression, reloaded, with_ones

SHAPE = {"chains": 2, "draws": 2000, "random_seed": 0}
SIZE = 4000
GLMS = {"bernoulli": sm.families.Binomial(), "poisson": sm.families.Poisson()}
NORMALS = special.ndtri((np.arange(400) + 0.5) / 400)


class HeldOut(NamedTuple):
    """Each row's predictive distribution given the others, at its outcome."""

    log_density: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    cdf: np.ndarray


def mixed(conditional, y):
    """Of a distribution with an array of equally likely parameters."""
    density = getattr(conditional, "pdf" if hasattr(conditional.dist, "pdf") else "pmf")
    sd = np.sqrt(conditional.var().mean() + conditional.mean().var())
    return np.log(density(y).mean()), conditional.mean().mean(), sd, conditional.cdf(y).mean()


def refitted_normal(X, y, weights=None, variance="constant"):
    Z, weights = with_ones(X), np.ones(len(y)) if weights is None else weights
    rng, found = np.random.default_rng(0), []
    for i in range(len(y)):
        others = np.arange(len(y)) != i
        refit = sm.WLS(y[others], Z[others], weights[others]).fit()
        pulls = Z[i] @ refit.model.pinv_wexog
        if variance == "constant":
            scale = np.sqrt(refit.scale * (1 / weights[i] + pulls @ pulls))
            predictive = stats.t(refit.df_resid, np.array([Z[i] @ refit.params]), scale)
        else:  # the log sd is linear in X, so extends to the new row exactly
            leverage = np.einsum("nk,kn->n", refit.model.wexog, refit.model.pinv_wexog)
            model = loglinear_noise(X[others], refit.wresid, leverage)
            log_sd = model.draw(rng, 2000)
            level = np.exp(2 * np.mean(log_sd - model.typical, axis=1))
            noise = np.exp(2 * log_sd @ (Z[i] @ np.linalg.pinv(Z[others]))) / weights[i]
            sd = np.sqrt(noise + level * (np.exp(2 * model.typical) @ pulls**2))
            predictive = stats.norm(Z[i] @ refit.params, sd)
        found.append(mixed(predictive, y[i]))
    return HeldOut(*np.transpose(found))


def refitted_family(X, y, family, weights=None, trials=None, offset=None):
    """Each refit's sandwich, with the family's variances in its meat."""
    Z, found = with_ones(X), []
    weights, offset = (
        np.full(len(y), default) if given is None else given
        for given, default in ((weights, 1.0), (offset, 0.0))
    )
    n = np.ones(len(y)) if trials is None else trials
    for i in range(len(y)):
        k = np.arange(len(y)) != i
        refit = sm.GLM(y[k], Z[k], GLMS[family], offset[k], var_weights=weights[k]).fit()
        working = weights[k] * GLMS[family].variance(refit.mu)
        pulls = Z[k] @ np.linalg.solve(Z[k].T * working @ Z[k], Z[i])
        sd = np.sqrt(pulls**2 @ (working * weights[k] / n[k]))
        mean = GLMS[family].fitted(Z[i] @ refit.params + offset[i] + sd * NORMALS)
        events = stats.poisson(mean) if family == "poisson" else stats.binom(int(n[i]), mean)
        found.append(np.divide(mixed(events, round(y[i] * n[i])), [1, n[i], n[i], 1]))
    return HeldOut(*np.transpose(found))


@cache
def case(name):
    """The checked result, and what refitting gives."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(80, 30 if name == "many columns" else 3))
    weights, eta, options = rng.integers(1, 6, 80) * 1.0, 0.3 + 0.6 * X[:, 0], {}
    noise = rng.normal(size=80) * np.exp(0.4 * X[:, 1] * ("loglinear" in name))
    if "weights" in name:
        options["weights"], noise = weights, noise / np.sqrt(weights)
    y, family = eta + noise, name.split()[0]
    if name == "poisson with an offset":
        options["offset"] = np.log(weights)
    if family == "poisson":
        y = rng.poisson(np.exp(eta + options.get("offset", 0) + 0.4 * noise))
    elif family == "bernoulli":
        trials = weights if "proportions" in name else np.ones(80)
        y = rng.binomial(trials.astype(int), special.expit(eta)) / trials
    variance = "loglinear" if "loglinear" in name else "constant"
    if family in GLMS:
        exact = refitted_family(
            X, y, family, trials=trials if family == "bernoulli" else None, **options
        )
        options["family"] = family
    elif name == "counts":
        options["counts"] = counts = 1 + np.arange(80) % 2
        exact = refitted_normal(X.repeat(counts, axis=0), y.repeat(counts))
    else:
        exact = refitted_normal(X, y, options.get("weights"), variance)
    options |= {
        "clusters": {"cluster": np.arange(80) // 8, "correction": "small_sample"},
        "dirichlet": {"method": "dirichlet"},
    }.get(name, {})
    return mdp.add_predictive(quiet_fit(X, y, alpha=0, **options, **SHAPE), variance, 0), exact


LINEAR = ["plain", "many columns", "weights", "counts", "clusters", "dirichlet"]
OTHERS = [
    "loglinear",
    "loglinear with weights",
    "bernoulli",
    "bernoulli with survey weights",
    "bernoulli proportions with weights",
    "poisson",
    "poisson with an offset",
]


def loo(idata):
    """Its pointwise scores, and the effective number of parameters."""
    found = az.loo(idata, pointwise=True)
    return (found.loo_i.values, found.p_loo) if OLD_ARVIZ else (found.elpd_i.values, found.p)


def draws_of_y(idata):
    return idata["posterior_predictive"]["y"].values.reshape(SIZE, -1)


def loo_weights(idata):
    """(draws, n), unsmoothed."""
    return special.softmax(-idata["log_likelihood"]["y"].values.reshape(SIZE, -1), axis=0)


@pytest.mark.parametrize("name", LINEAR + OTHERS)
def test_loo_scores_each_row_as_refitting_does(name):
    checked, exact = case(name)
    errors = loo(checked)[0] - exact.log_density
    if name in LINEAR:  # nothing is approximate, so only the weights' noise is left
        weights = loo_weights(checked)
        variances = (weights**2).sum(axis=0) - 1 / SIZE
        assert (np.abs(errors) < 5 * np.sqrt(variances)).all()
    assert abs(errors.sum()) < 1  # the others' refits are approximated to one nat


@pytest.mark.parametrize("name", LINEAR + OTHERS)
def test_the_weighted_replicates_are_the_held_out_predictive(name):
    checked, exact = case(name)
    weights, y = loo_weights(checked), checked["observed_data"]["y"].values
    simulated = draws_of_y(checked)
    for values, expected in ((simulated, exact.mean), (simulated <= y, exact.cdf)):
        estimates = (weights * values).sum(axis=0)
        variances = (weights**2 * (values - estimates) ** 2).sum(axis=0) + SIZE**-2
        # A mean square of z-scores, whose sd is 0.16 with 80 rows.
        assert np.mean((estimates - expected) ** 2 / variances) < 1 + 4 * 0.16


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of a row with leverage over 1/2
@pytest.mark.parametrize("name", LINEAR)
def test_arviz_s_other_checks_agree_with_refitting(name):
    checked, exact = case(name)
    y, noise = checked["observed_data"]["y"].values, np.sqrt((loo_weights(checked) ** 2).sum(0))
    pit = az.loo_pit(checked, y="y") if OLD_ARVIZ else az.loo_pit(checked)["y"]
    assert (np.abs(np.asarray(pit) - exact.cdf) < 5 * noise / 2).all()
    if OLD_ARVIZ:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # WAIC's, of any influential row
            waic = az.waic(checked).elpd_waic
        assert waic == pytest.approx(exact.log_density.sum(), abs=1)
        return
    assert (np.abs(az.loo_expectations(checked)[0] - exact.mean) < 5 * noise * exact.sd).all()
    error = np.mean((y - exact.mean) ** 2)
    assert az.loo_metrics(checked, "mse", round_to="none").mean == pytest.approx(error, 0.02)
    assert az.loo_r2(checked, "y", round_to="none").mean == pytest.approx(
        1 - error / y.var(), abs=0.04
    )


def test_the_replicates_are_in_sample_and_give_the_classical_r2():
    checked = case("many columns")[0]
    y, X = checked["observed_data"]["y"].values, checked["constant_data"]["X"].values
    fitted = sm.OLS(y, with_ones(X)).fit()
    simulated = draws_of_y(checked)
    scale = np.sqrt(fitted.scale * (1 + fitted.get_influence().hat_matrix_diag))
    scores = (simulated - fitted.fittedvalues) / scale
    for column in scores.T[:5]:
        assert stats.kstest(column, stats.t(fitted.df_resid).cdf).pvalue > 1e-3
    model, rng = checked["working_model"], np.random.default_rng(0)
    noise = fitted.ssr / rng.chisquare(fitted.df_resid, SIZE)
    beta = rng.multivariate_normal(0 * fitted.params, fitted.normalized_cov_params, SIZE)
    explained = ((fitted.params + np.sqrt(noise)[:, None] * beta) @ with_ones(X).T).var(1, ddof=1)
    if OLD_ARVIZ:
        r2 = (1 / (1 + model["sigma"] ** 2 / model["mu"].var("obs", ddof=1))).values.ravel()
    else:
        r2 = az.bayesian_r2(checked, "mu", "sigma", summary=False, group="working_model")
    assert stats.ks_2samp(r2, explained / (explained + noise)).pvalue > 1e-3


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_p_loo_counts_the_parameters_of_a_true_model(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 4))
    y = rng.normal(size=1000) if family == "gaussian" else rng.poisson(1, 1000)
    idata = mdp.fit(X, y > 0 if family == "bernoulli" else y, family=family, draws=250)
    assert loo(mdp.add_predictive(idata))[1] == pytest.approx(5 + (family == "gaussian"), abs=1)


@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
def test_arviz_takes_events_as_discrete(name, tmp_path):
    checked = reloaded(case(name)[0], tmp_path)
    assert checked["observed_data"]["y"].dtype.kind == "i"
    assert len(mdp.diagnose(checked).rows) == 80
    if not OLD_ARVIZ and name == "poisson":
        az.plot_ppc_rootogram(checked)


def test_a_strong_prior_stays_when_a_row_is_left_out():
    X, y = regression(30, 40)
    checked = mdp.add_predictive(quiet_fit(X, y, alpha=800, **SHAPE), random_seed=0)
    weights, Z = loo_weights(checked), with_ones(X)
    penalty = np.diag(Z.T @ (y - Z @ closed(checked)) / closed(checked))  # as the ridge is diagonal
    refits = [
        Z[i] @ np.linalg.solve(Z.T @ Z - np.outer(Z[i], Z[i]) + penalty, Z.T @ y - Z[i] * y[i])
        for i in range(30)
    ]
    simulated = draws_of_y(checked)
    means = (weights * simulated).sum(axis=0)
    assert (
        np.abs(means - refits) < 5 * np.linalg.norm(weights * (simulated - means), axis=0)
    ).all()


@pytest.mark.parametrize("variance", ["constant", "loglinear"])
def test_recovers_the_noise_and_respects_weights(variance):
    rng, weights = np.random.default_rng(0), np.linspace(0.5, 4, 3000)
    x = rng.normal(size=3000)
    sd = 2 * np.exp(0.4 * x * (variance == "loglinear")) / np.sqrt(weights)
    idata = mdp.fit(x, x + sd * rng.normal(size=3000), weights=weights, draws=100, random_seed=0)
    checked = mdp.add_predictive(idata, variance, random_seed=0)
    errors = checked["posterior_predictive"]["y"] - checked["working_model"]["mu"]
    scores = errors.values.reshape(400, -1) / sd
    for part in (x < -0.5, x > 0.5, weights > 3):
        assert scores[:, part].std() == pytest.approx(1, abs=4 / np.sqrt(2 * part.sum()))
    assert scores.std(axis=1).std() > 1.2 / np.sqrt(2 * 3000)  # the sd's own uncertainty is drawn


@pytest.mark.parametrize("counts", [None, 1 + np.arange(200) % 3])
def test_it_is_a_labelled_copy_that_saves(counts, tmp_path):
    idata = mdp.fit(*regression(), counts=counts, draws=50, random_seed=0)
    checked = reloaded(mdp.add_predictive(idata, random_seed=0), tmp_path)
    assert "log_likelihood" not in idata
    assert "normal errors, constant" in checked["log_likelihood"].attrs["working_model"]
    assert_allclose(mdp.summary(checked), mdp.summary(idata), 1e-10)
    assert_allclose(*(mdp.diagnose(x).coefficients["sd"] for x in (checked, idata)))


def test_repeated_rows_of_a_separated_fit_are_still_known():
    x, y = np.arange(12) // 8, np.array([0, 1] * 4 + [1] * 4)
    idata = quiet_fit(x, y, family="bernoulli", counts=np.full(12, 2), draws=20)
    findings = mdp.diagnose(mdp.add_predictive(idata)).findings
    assert findings["advice"].str.contains("16, 17, 18").any(), findings.values


@pytest.mark.parametrize("how", ["constant", "loglinear", "poisson"])
def test_a_seed_gives_the_same_first_chains(how):
    X, y = regression(40, 2)
    options = {"family": "poisson"} if how == "poisson" else {}
    fits = (quiet_fit(X, np.abs(y).round(), draws=20, chains=n, **options) for n in (2, 3))
    two, three = (mdp.add_predictive(fit, "constant" if options else how, 1) for fit in fits)
    for group in ("posterior_predictive", "log_likelihood"):
        assert_array_equal(two[group]["y"], three[group]["y"][:2])


def test_a_fit_with_no_residual_is_refused():
    with pytest.raises(ValueError, match="too little residual"):
        mdp.add_predictive(quiet_fit(*regression(10, 40)))


@pytest.mark.parametrize("n", [200, 5000])
def test_a_level_with_one_row_gets_noise_like_the_others(n):
    X, y = regression(n, 1)
    idata = quiet_fit(np.column_stack([X, np.arange(n) == 0]), y, draws=250)
    simulated = mdp.add_predictive(idata, "loglinear", 0)["posterior_predictive"]["y"].values
    # Its log sd is within a standard normal of theirs: a factor of e^4 at the very most.
    assert np.abs(simulated[..., 0] - y[0]).max() < np.exp(4) * 4 * y.std()
