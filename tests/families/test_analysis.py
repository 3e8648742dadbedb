"""What each function that reads a result makes of a logistic or count fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mdp as mdp
from tests.comparison.posteriors import (
    NOT,
    compared,
    container,
    glm_draws,
)
from tests.families.data import COVARIATES, FORMULAS, PEERS, PEOPLE, peer_fit
from tests.helpers import SEED, closed, draws_of, quiet_fit, with_ones

each_family = pytest.mark.parametrize("family", FORMULAS)
CELLS = PEOPLE.groupby(["idp", "small"], as_index=False)["visited"].agg(share="mean", n="size")


def fitted(family, data=PEOPLE, **options):
    return quiet_fit(FORMULAS[family], data, family=family, **options)


@each_family
def test_predictions_are_those_of_statsmodels_and_stay_in_range(family):
    new = pd.concat([PEOPLE[:3], PEOPLE[:1].assign(disea=150)], ignore_index=True)
    idata, peer = fitted(family, alpha=0, correction="hc0"), peer_fit(family)
    for scale, which in (("response", "mean"), ("link", "linear")):
        expected = peer.get_prediction(new, which=which)
        predicted = mdp.predict(idata, new, scale=scale)
        table = mdp.summary(predicted)
        np.testing.assert_allclose(table[["mean", "sd"]].T, [expected.predicted, expected.se], 1e-6)
        np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(), 1e-6)
    mu = mdp.predict(idata, new)["predictions"]["mu"].values.reshape(-1, 4)
    np.testing.assert_allclose(
        mu, PEERS[family].fitted(draws_of(idata) @ with_ones(new[COVARIATES]).T)
    )


def test_a_resampled_prediction_takes_its_interval_from_the_draws():
    predicted = mdp.predict(fitted("bernoulli", method="dirichlet", draws=100), PEOPLE[:2])
    quantiles = predicted["predictions"]["mu"].quantile([0.025, 0.975], ("chain", "draw"))
    np.testing.assert_allclose(mdp.summary(predicted)[["lower", "upper"]].T, quantiles)


@each_family
def test_ratios_are_the_exponentials(family):
    idata, peer = fitted(family, alpha=0, correction="hc0"), peer_fit(family)
    table = mdp.summary(idata, exponentiate=True)
    np.testing.assert_allclose(table[["mean", "ols"]].T, [np.exp(peer.params)] * 2, 1e-7)
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(peer.conf_int()), 1e-7)
    ratio = mdp.contrast(idata, "10 * disea", exponentiate=True)[["mean", "lower"]]
    np.testing.assert_allclose(ratio.iloc[0], table.loc["disea", ["mean", "lower"]] ** 10)


@pytest.mark.parametrize(
    "idata", [quiet_fit("mdvis ~ idp", PEOPLE), mdp.predict(fitted("poisson"), PEOPLE[:2])]
)
def test_ratios_of_anything_else_are_refused(idata):
    with pytest.raises(ValueError, match="exponentiate"):
        mdp.summary(idata, exponentiate=True)


@each_family
def test_diagnose_has_the_models_own_sds_residuals_and_leverage(family):
    report, peer = mdp.diagnose(fitted(family, alpha=0)), peer_fit(family, cov_type="nonrobust")
    np.testing.assert_allclose(report.coefficients["classical_sd"], peer.bse, 1e-6)
    rows = report.rows.sort_index()
    np.testing.assert_allclose(rows["residual"], peer.resid_response, 1e-6)
    np.testing.assert_allclose(rows["leverage"], peer.get_hat_matrix_diag(), 1e-6)
    assert ("overdispersion" in report.findings["topic"].tolist()) == (family == "poisson")
    expected = [peer.pearson_chi2 / peer.df_resid] * (family == "poisson")
    np.testing.assert_allclose(report.dispersion["dispersion"], expected, 1e-6)


def test_trials_given_as_weights_set_the_models_own_scale():
    idata = quiet_fit("share ~ idp", CELLS, family="bernoulli", weights="n", alpha=0, draws=50)
    peer = peer_fit("bernoulli", CELLS, "share ~ idp", "nonrobust", var_weights=CELLS["n"])
    report = mdp.diagnose(idata)
    np.testing.assert_allclose(report.coefficients["classical_sd"], peer.bse, 1e-6)
    np.testing.assert_allclose(report.dispersion["dispersion"], peer.pearson_chi2 / peer.df_resid)
    events = mdp.add_predictive(idata)["posterior_predictive"]["y"].values * CELLS["n"].to_numpy()
    np.testing.assert_allclose(events, events.round().clip(0, CELLS["n"].to_numpy()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.1, 5])
def test_true_poisson_counts_are_seldom_called_overdispersed(rate):
    rng, size = np.random.default_rng(SEED), 60
    X = rng.normal(size=(300, 1))
    fits = (
        quiet_fit(X, rng.poisson(rate * np.exp(X[:, 0])), family="poisson", draws=1)
        for _ in range(size)
    )
    alarms = sum(mdp.diagnose(idata).dispersion["p_value"].item() < 0.01 for idata in fits)
    assert stats.binom.sf(alarms - 1, size, 0.01) > 1e-4


@each_family
def test_predictive_draws_are_in_the_support_and_the_likelihood_is_the_familys(family):
    idata = mdp.add_predictive(fitted(family, offset="log_years", alpha=0), random_seed=SEED)
    peer = peer_fit(family, offset=PEOPLE["log_years"])
    simulated = idata["posterior_predictive"]["y"].values.reshape(4000, -1)
    assert simulated.dtype.kind == "i"
    assert simulated.min() == 0
    assert (simulated.max() == 1) == (family == "bernoulli")
    mu = idata["working_model"]["mu"].values.reshape(4000, -1)
    errors = (simulated - mu).mean(axis=1)
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    # The means are drawn with the likelihood's covariance, whose leverages add up to four.
    distances = (mu - np.asarray(peer.mu)) ** 2 @ (1 / PEERS[family].variance(np.asarray(peer.mu)))
    assert abs(distances.mean() - 4) < 4 * stats.sem(distances)


def test_a_predictive_with_no_meaning_is_refused():
    with pytest.raises(ValueError, match="variance='loglinear'"):
        mdp.add_predictive(fitted("poisson"), "loglinear")
    with pytest.raises(ValueError, match="needs whole numbers"):
        mdp.add_predictive(quiet_fit("disea ~ idp", PEOPLE, family="poisson"))


@each_family
def test_the_sandwich_likelihood_is_that_of_the_fit_without_a_prior(family):
    peer, beta = peer_fit(family), closed(fitted(family))
    with pm.Model():
        observed = mdp.models.sandwich_likelihood(fitted(family, correction="hc0"), beta)
    density = pm.logp(observed, observed.tag.observations).eval(mode="FAST_COMPILE")
    expected = stats.multivariate_normal(beta, peer.cov_params()).logpdf(peer.params)
    np.testing.assert_allclose(density, expected, 1e-6)


@each_family
def test_the_plotted_curve_is_the_prediction_at_typical_values(family):
    idata = quiet_fit(FORMULAS[family] + " + offset(log(years))", PEOPLE, family=family)
    ax = mdp.plot_fit(idata, "disea")
    x, y = ax.lines[0].get_data()
    typical = PEOPLE[["lncoins", "idp", "years"]].quantile(0.5, interpolation="higher")
    predicted = mdp.predict(idata, pd.DataFrame({**typical, "disea": x}))
    np.testing.assert_allclose(y, closed(predicted, "mu_mean"))
    assert ax.collections[0].get_offsets()[:, 1].min() >= 0
    plt.close("all")


HIE = mdp.datasets.load("randhie").iloc[::5].assign(visited=lambda rows: 1.0 * (rows["mdvis"] > 0))
X = HIE[COVARIATES]


def test_a_model_on_our_scale_is_judged():
    y = HIE["visited"]
    draws = glm_draws(X, y, PEERS["bernoulli"])
    assert set(compared(fitted("bernoulli", HIE), container(draws, y))["verdict"]) == {"agrees"}
    shrunk = {name: values / 5 for name, values in draws.items()}
    shrunk["Intercept"] += special.logit(y.mean()) - (with_ones(X) @ [*shrunk.values()]).mean()
    assert (
        "shifted"
        in compared(fitted("bernoulli", HIE), container(shrunk, y)).loc["disea", "verdict"]
    )
    poisson = container(glm_draws(X, HIE["mdvis"], PEERS["poisson"]), HIE["mdvis"])
    assert set(compared(fitted("poisson", HIE), poisson)["verdict"]) == {"overconfident"}


def test_two_fits_with_another_family_or_offset_are_not_comparable():
    ours = fitted("poisson")
    for other in (quiet_fit(FORMULAS["poisson"], PEOPLE), fitted("poisson", offset="log_years")):
        assert set(compared(ours, other)["verdict"]) == {NOT}
        assert set(compared(other, ours)["verdict"]) == {NOT}
