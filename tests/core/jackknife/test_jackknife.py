import numpy as np
import pytest
from scipy import special, stats

from pymc_mdp.core.jackknife import calibration
from pymc_mdp.core.jackknife.reweighting import jackknife, pareto_k, tail_length
from pymc_mdp.core.units.dependence import Independent
from pymc_mdp.core.units.partitions import SingleRows
from pymc_mdp.results.container import convergence


def calibrate(theta, blocks, n):
    def influences(draws, joint):
        return [jackknife(draws, blocks, SingleRows(n), joint)]

    found = calibration.calibrate(
        np.concatenate(theta), influences, Independent(n), None, np.arange(1), convergence(theta)
    )
    return found.calibration, found.terms[0].influence * found.calibration.model_sd, found.terms[0]


def normal_mean(y, rng, chains=2, draws=1000):
    """The posterior of a mean with unit noise, and its log likelihood as draws x rows."""
    theta = rng.normal(y.mean(), len(y) ** -0.5, (chains, draws, 1))
    return theta, -((y - theta.reshape(-1, 1)) ** 2) / 2


def exact_influence(y):
    """By refitting with each row's weight halved."""
    changes = 2 * (y.mean() - (y.sum() - y / 2) / (len(y) - 0.5))
    return changes - changes.mean()


def test_the_figures_are_those_of_the_formulas():
    rng = np.random.default_rng(0)
    theta, terms = normal_mean(3 * rng.normal(size=40), rng)
    found, influence, _ = calibrate(theta, np.array_split(terms, 3, axis=1), 40)
    changes = 2 * (theta.mean() - theta.ravel() @ special.softmax(-terms / 2, axis=0))
    changes -= changes.mean()
    variance = changes @ changes
    dof = min(2 * variance**2 / np.sum((changes**2 - variance / 40) ** 2), 39)
    np.testing.assert_allclose(influence[:, 0], changes, atol=1e-12)
    assert found.dof == pytest.approx(dof)
    assert found.jackknife_sd == pytest.approx(np.sqrt(variance), rel=0.005)
    half_width = stats.t(dof).ppf(0.975) * found.jackknife_sd
    assert found.scale == pytest.approx(half_width / stats.norm.ppf(0.975) / theta.std(ddof=1))


def test_the_variance_is_that_of_refits_and_its_error_is_honest():
    rng = np.random.default_rng(1)
    y, variances, errors = 2 * rng.normal(size=30), [], []
    for _ in range(150):
        theta, terms = normal_mean(y, rng, draws=250)
        found = calibrate(theta, [terms], 30)[0]
        variances.append(found.raw_ratio[0] ** 2)
        errors.append(found.variance_mcse[0])
    exact = 30 * np.sum(exact_influence(y) ** 2)
    assert abs(np.mean(variances) - exact) < 4 * stats.sem(variances)
    ratio = np.sqrt(np.mean(np.square(errors))) / np.std(variances)
    assert abs(ratio - 1) < 4 / np.sqrt(2 * 150)


def test_monte_carlo_noise_does_not_inflate_the_variance():
    """Each of 300 rows has a parameter of its own, and none has any bearing on this one."""
    rng = np.random.default_rng(2)
    terms = -(rng.normal(size=(600, 300)) ** 2) / 8
    found, influence, _ = calibrate(rng.normal(size=(2, 300, 200)), [terms], 300)
    plain = (influence**2).sum(axis=0).mean()
    assert np.mean(found.jackknife_sd**2) < plain / 20


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    k = pareto_k(stats.genpareto(shape).rvs((2000, 200), random_state=0))
    n = tail_length(2000)
    assert abs(k.mean() - (n * shape + 5) / (n + 10)) < 4 * stats.sem(k)


def test_pareto_k_of_degenerate_weights():
    even, lone = np.ones(500), np.append(1, np.full(499, 1e-130))
    k = pareto_k(np.column_stack([even, lone]))
    assert np.isnan(k[0])
    assert k[1] > 1


def test_a_chain_that_sticks_at_one_draw_does_not_pass_for_a_heavy_tail():
    theta = np.sort(np.random.default_rng(0).normal(size=(2000, 1)), axis=0)
    stuck = np.vstack([theta, theta[[-1] * 40]])
    plain, repeated = (
        jackknife(x, [-(x**2) * [0.3, 0.4]], SingleRows(2), np.arange(1)).weights.pareto_k
        for x in (theta, stuck)
    )
    assert (plain < 0.7).all()
    np.testing.assert_allclose(repeated, plain)
