import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import pymc_mdp as mdp
from pymc_mdp.core.checks.residuals import row_influence
from pymc_mdp.core.checks.working_model import constant_log_sd, held_out_moments, loglinear_log_sd
from pymc_mdp.results.result import Result
from tests.helpers import OLD_ARVIZ, closed, draws_of, quiet_fit, regression, reloaded, with_ones


def elpd(idata):
    result = az.loo(idata)
    return float(result.elpd_loo if OLD_ARVIZ else result.elpd)


def brute_force_elpd(X, y, variance):
    """Refit the mean and the variance without each row in turn, and score that row."""
    rng, total = np.random.default_rng(0), 0.0
    for i in range(len(y)):
        others = np.arange(len(y)) != i
        idata = quiet_fit(X[others], y[others], draws=1)
        rows = mdp.diagnose(idata).rows.sort_index()
        residual, leverage = rows["residual"].to_numpy(), rows["leverage"].to_numpy()
        if variance == "constant":
            log_sd = constant_log_sd(rng, 4000, residual @ residual, np.sum(1 - leverage))[:, 0]
        else:  # the draws are linear in X, so extend to the new row exactly
            at_others = loglinear_log_sd(rng, 4000, X[others], residual, leverage)
            log_sd = at_others @ (with_ones(X)[i] @ np.linalg.pinv(with_ones(X[others])))
        row = with_ones(X)[i]
        spread = np.sqrt(np.exp(2 * log_sd) + row @ closed(idata, "beta_cov") @ row)
        total += special.logsumexp(stats.norm.logpdf(y[i], row @ closed(idata), spread), b=1 / 4000)
    return total


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["constant", "loglinear"])
def test_loo_is_close_to_brute_force_refits(variance):
    X, y = regression(100, 2)
    checked = mdp.add_predictive(mdp.fit(X, y, random_seed=0), variance, random_seed=0)
    assert elpd(checked) == pytest.approx(brute_force_elpd(X, y, variance), abs=0.5)


@pytest.mark.parametrize("variance", ["constant", "loglinear"])
def test_recovers_the_noise_and_respects_weights(variance):
    rng, weights = np.random.default_rng(0), np.linspace(0.5, 4, 3000)
    x = rng.normal(size=3000)
    sd = 2 * np.exp(0.4 * x * (variance == "loglinear")) / np.sqrt(weights)
    idata = mdp.fit(x, x + sd * rng.normal(size=3000), weights=weights, draws=100, random_seed=0)
    simulated = mdp.add_predictive(idata, variance, random_seed=0)["posterior_predictive"]["y"]
    scores = (simulated.values.reshape(400, -1) - draws_of(idata) @ with_ones(x).T) / sd
    for part in (x < -0.5, x > 0.5, weights > 3):
        assert scores[:, part].std() == pytest.approx(1, abs=4 / np.sqrt(2 * part.sum()))
    assert scores.std(axis=1).std() > 1.2 / np.sqrt(2 * 3000)  # the sd's own uncertainty is drawn


def test_it_is_a_labelled_copy_that_saves_and_that_arviz_checks(tmp_path):
    idata = mdp.fit(*regression(), random_seed=0)
    checked = reloaded(mdp.add_predictive(idata, random_seed=0), tmp_path)
    assert "log_likelihood" not in idata
    assert "normal errors, constant" in checked["log_likelihood"].attrs["working_model"]
    assert mdp.summary(checked).equals(mdp.summary(idata))
    values = az.loo_pit(checked, y="y") if OLD_ARVIZ else az.loo_pit(checked)["y"]
    assert stats.kstest(np.asarray(values), "uniform").pvalue > 0.01


def test_refusals():
    X, y = regression()
    for idata, message in (
        (mdp.fit(X, y, counts=np.full(200, 2)), "Repeat the rows"),
        (quiet_fit(*regression(10, 40)), "too little residual"),
    ):
        with pytest.raises(ValueError, match=message):
            mdp.add_predictive(idata)


@pytest.mark.parametrize("n", [200, 5000])
def test_a_level_with_one_row_gets_noise_like_the_others(n):
    X, y = regression(n, 1)
    idata = quiet_fit(np.column_stack([X, np.arange(n) == 0]), y, draws=250)
    simulated = mdp.add_predictive(idata, "loglinear", 0)["posterior_predictive"]["y"].values
    # Its log sd is within a standard normal of theirs: a factor of e^4 at the very most.
    assert np.abs(simulated[..., 0] - y[0]).max() < np.exp(4) * 4 * y.std()


@pytest.mark.parametrize("correction", [None, "hc0", "hc1", "hc2", "hc3"])
def test_a_held_out_variance_is_the_sandwich_without_that_rows_score(correction):
    X, y = regression(12, 2)
    fit, Z = Result(quiet_fit(X, y, alpha=0, correction=correction)).sandwich, with_ones(X)
    hat = Z @ np.linalg.pinv(Z)
    left, residual = 1 - np.diag(hat), y - hat @ y
    factor = {None: 12 / 13, "hc0": 1, "hc1": 12 / 9, "hc2": 1 / left, "hc3": left**-2}[correction]
    expected = (hat**2 * (1 - np.eye(12))) @ (factor * residual**2) / left**2
    np.testing.assert_allclose(held_out_moments(fit, row_influence(fit), Z)[1], expected, 1e-9)
