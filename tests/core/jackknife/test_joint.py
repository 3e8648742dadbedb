"""Sums, contrasts and predictions from the widened draws, against HC2."""

import numpy as np
import pytest
import statsmodels.api as sm

import pymc_mdp as mdp
from pymc_mdp.core.jackknife import calibration
from studies import robustify_coverage as coverage
from tests.exact_draws import edited

NAMES = list(coverage.COEFFICIENTS[:3])


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    common = rng.normal(size=500)
    x = 10 + common[:, None] + 0.3 * rng.normal(size=(500, 2))
    y = x.sum(axis=1) + rng.normal(size=500) * (0.2 + np.abs(common))
    ols = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2")
    return coverage.conjugate_linear(rng, x, y).idata(), ols


def covariance(group):
    return np.cov([group[name].values.ravel() for name in NAMES])


def test_no_combination_is_narrower_than_the_model_s_or_the_sandwich_s(fitted):
    idata, ols = fitted
    widened, own = covariance(mdp.robustify(idata)["posterior"]), covariance(idata["posterior"])
    assert np.linalg.eigvals(np.linalg.solve(own, widened)).real.min() > 1 - 1e-9
    assert np.linalg.eigvals(np.linalg.solve(ols.cov_params(), widened)).real.min() > 0.85
    for contrast in np.array([[0, 1, 1], [0, 1, -1], [1, 10, 10], [1, 12, 12]]):
        due = max(contrast @ matrix @ contrast for matrix in (own, ols.cov_params()))
        assert np.sqrt(contrast @ widened @ contrast / due) == pytest.approx(1.03, abs=0.1)


def test_a_linear_deterministic_agrees_with_its_parents(fitted):
    idata = edited(fitted[0], posterior=lambda x: x.assign(at=x["intercept"] + 10 * x["slope"]))
    draws = mdp.robustify(idata)["posterior"]
    np.testing.assert_allclose(draws["at"], draws["intercept"] + 10 * draws["slope"], atol=1e-9)


def test_few_draws_for_many_parameters_still_find_the_leading_direction(fitted, monkeypatch):
    idata = fitted[0]
    monkeypatch.setattr(calibration, "_DRAWS_FOR_EACH_DIRECTION", coverage.SIZE // 3)
    robust = mdp.robustify(idata)
    sds = np.sqrt(covariance(robust["posterior"]).diagonal())
    assert (sds >= mdp.summary(robust).loc[NAMES, "robust_sd"]).all()


def test_stretches_compose_as_if_done_in_turn():
    rng = np.random.default_rng(0)
    draws, directions = rng.normal(size=(2, 50, 3)), rng.normal(size=(100, 4))
    directions -= directions.mean(axis=0)
    directions /= np.linalg.norm(directions, axis=0)
    factors, expected = np.array([2, 1.5, 3, 1.1]), draws.reshape(100, 3)
    for z, factor in zip(directions.T, factors, strict=True):
        expected = expected + (factor - 1) * np.outer(z, z @ expected)
    found = calibration.Stretches(directions, factors).apply(draws)
    np.testing.assert_allclose(found.reshape(100, 3), expected, atol=1e-12)
