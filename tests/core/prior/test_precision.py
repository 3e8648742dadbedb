import mpmath as mp
import numpy as np
import preliz as pz
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_mdp as mdp
from pymc_mdp.core.prior.precision import alpha_posterior
from pymc_mdp.core.prior.priors import as_prior
from tests.helpers import closed, regression

PRIORS = {
    "uniform": (mdp.UniformPrior(3), 3, lambda a: 0),
    "cauchy": (mdp.CauchyPrior(3), 3, lambda a: -2 * mp.log1p(a)),
    "lowered": (mdp.UniformPrior(0.4), 0.4, lambda a: 0),
    "vast": (mdp.UniformPrior(1e13), 1e13, lambda a: 0),
    "gamma": (stats.gamma(2, scale=3), mp.inf, lambda a: mp.log(a) - a / 3),
}
SIZES = [(2, 1), (2, 2), (50, 7), (10**4, 10**4), (10**10, 1), (10**10, 30), (10**10, 5 * 10**9)]


def exact_moments(log_prior, upper, n, c, mean, sd):
    """In 40 digits. The mean and sd under test only place the break points."""
    with mp.workdps(40):

        def log_density(a):
            return log_prior(a) + c * mp.log(a) + mp.loggamma(a) - mp.loggamma(a + n)

        peak, known = log_density(mp.mpf(mean)), {}

        def integral(function):
            def integrand(a):
                if a not in known:
                    known[a] = mp.exp(log_density(a) - peak)
                return function(a) * known[a]

            return mp.quad(integrand, points, method="gauss-legendre", maxdegree=4)

        ladder = [mean + sd * mp.mpf(k) for k in (-60, -20, -6, -2, 0, 2, 6, 20, 60)]
        ladder += [mp.mpf(mean) * 10**k for k in range(-14, 15)] if sd > mean / 10 else []
        points = sorted({min(max(point, 0), upper) for point in ladder})
        total = integral(lambda a: 1)
        first = integral(lambda a: a) / total
        inflation = integral(lambda a: 1 + 1 / (n + a))
        weight = integral(lambda a: a + a / (n + a)) / inflation
        spread = mp.sqrt(integral(lambda a: (a - first) ** 2) / total)
        return [float(value) for value in (first, spread, weight, inflation / total)]


@pytest.mark.parametrize(("n", "c"), [*SIZES, (10**10, 10**10)])
@pytest.mark.parametrize("name", PRIORS)
def test_moments_agree_with_high_precision_integration(name, n, c):
    prior, upper, log_prior = PRIORS[name]
    ours = alpha_posterior(as_prior(prior), n, c)
    found = [ours.mean, ours.sd, ours.alpha_moments.prior_strength, ours.alpha_moments.divisor]
    assert_allclose(found, exact_moments(log_prior, upper, n, c, ours.mean, ours.sd), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        mdp.CauchyPrior(3),
        stats.lognorm(1),
        pz.Gamma(2, 1),
        stats.uniform(1, 1),
        stats.gamma(1e6, 0, 1e-6),
    ],
)
def test_draws_follow_the_density_in_the_result(prior):
    X, y = regression(12)
    fit = mdp.fit(X, y, counts=np.full(12, 30), alpha=prior, random_seed=1)
    grid, density = closed(fit, "alpha_grid"), closed(fit, "alpha_density")
    cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-3)
    draws = fit["posterior"]["alpha"].values.ravel()
    assert stats.kstest(draws, lambda a: np.interp(a, grid, cumulative)).pvalue > 1e-3
    assert abs(draws.mean() - closed(fit, "alpha_mean")) < 4 * closed(fit, "alpha_sd") / 4000**0.5


@pytest.mark.parametrize(("n", "c"), SIZES)
def test_under_a_vanishing_bound_alpha_over_it_is_beta_c_1(n, c):
    ours = alpha_posterior(as_prior(mdp.UniformPrior(1e-30)), n, c)
    expected = np.array([c, np.sqrt(c / (c + 2))]) / (c + 1)
    assert_allclose([ours.mean, ours.sd], 1e-30 * expected, 1e-8)


def test_scipy_and_preliz_give_the_same_posterior():
    fits = [
        alpha_posterior(as_prior(p), 500, 40) for p in (stats.gamma(2, scale=2), pz.Gamma(2, 0.5))
    ]
    assert_allclose([fits[0].mean, fits[0].sd], [fits[1].mean, fits[1].sd], 1e-9)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (mdp.UniformPrior(np.inf), "improper"),
        (stats.halfcauchy(), "has no mean"),
        (stats.norm(2, 1), "must lie on alpha > 0"),
        (stats.poisson(2), "continuous"),
        (pz.Poisson(2), "continuous"),
        (stats.gamma, "valid scalar parameters"),
        (stats.gamma(-1), "valid scalar parameters"),
        (pz.Gamma(), "valid scalar parameters"),
    ],
)
def test_unusable_priors_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        mdp.fit(*regression(), alpha=prior)


def test_the_bound_must_be_positive():
    with pytest.raises(ValueError, match="pass alpha=0"):
        mdp.UniformPrior(0)
