import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from threadpoolctl import threadpool_limits

import pymc_mdp as mdp
from pymc_mdp.core.random_weights import RealWeights
from pymc_mdp.support import progress, threads
from tests.helpers import closed, draws_of, messages, quiet_fit, regression, ridge_rows, with_ones

pytestmark = pytest.mark.parametrize("method", ["polya", "dirichlet"])

MEAN, COV = np.array([1.0, 0.0, 3.0]), np.array([[2, 0.5, 1], [0.5, 1, 0], [1, 0, 4]])
SHORT, LONG = regression(5, 2, seed=8), regression(3000, 2, seed=9)
BASELINES = {
    "ridge": mdp.RidgeBaseline(),
    "per_row": mdp.RidgeBaseline(mass="per_row"),
    "normal": mdp.NormalBaseline(MEAN, COV),
    "short": mdp.ImaginaryData(*SHORT),
    "long": mdp.ImaginaryData(*LONG),
}


def slow_draw(rng, method, X, y, kind, alpha, weights=1.0, cluster=None):
    """One draw, straight from the definition, with a smallest-penalty limit for deficient ones."""
    cluster = np.arange(len(y)) if cluster is None else cluster
    units = cluster.max() + 1
    if kind == "normal":  # 400 atoms of a finite Dirichlet approximate the process closely
        atoms = rng.multivariate_normal(MEAN, COV, 400)
        rows, outcomes, mass = with_ones(atoms[:, :2]), atoms[:, 2], 1 / 400
    elif kind in ("short", "long"):
        rows, outcomes = SHORT if kind == "short" else LONG
        rows, mass = with_ones(rows), 1 / len(rows)
    else:
        rows, outcomes, mass = ridge_rows(X, weights * np.ones(len(y)))
        mass = 1.0 if kind == "per_row" else mass
    shapes = np.append(np.ones(units), np.full(len(rows), alpha * mass))
    if method == "polya":
        drawn = rng.multinomial(units + int(np.ceil(alpha)) + 1, shapes / shapes.sum())
    else:
        drawn = rng.gamma(shapes)
    root = np.sqrt(np.append(drawn[cluster] * weights / np.mean(weights), drawn[units:] + 1e-13))
    stacked = np.vstack([with_ones(X), rows]) * root[:, None]
    return np.linalg.lstsq(stacked, np.append(y, outcomes) * root)[0]


def assert_same_distribution(ours, theirs):
    for a, b in zip(ours.T, np.transpose(theirs), strict=True):
        assert stats.ks_2samp(a.round(6), b.round(6)).pvalue > 1e-4
        for level in (0.01, 0.99):
            error = np.sqrt(0.01 * 0.99 * (1 / len(a) + 1 / len(b)))
            assert abs(np.mean(b <= np.quantile(a, level)) - level) < 4.5 * error


@pytest.mark.slow
@pytest.mark.parametrize("kind", BASELINES)
def test_matches_a_slow_implementation(method, kind):
    (X, y), rng = regression(15, 2), np.random.default_rng(1)
    prior = stats.uniform(0.5, 5)
    idata = quiet_fit(X, y, method=method, baseline=BASELINES[kind], alpha=prior, draws=5000)
    alphas = idata["posterior"]["alpha"].values.ravel()[:3000]
    assert_same_distribution(
        draws_of(idata), [slow_draw(rng, method, X, y, kind, a) for a in alphas]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "extras"),
    [
        ((30, 2), {"weights": np.linspace(1, 9, 30)}),
        ((30, 2), {"cluster": np.arange(30) % 9, "weights": np.linspace(1, 2, 30)}),
        ((2500, 1), {}),
        ((6, 8), {}),
        ((6, 8), {"weights": np.linspace(1, 9, 6)}),
    ],
    ids=["weights", "clusters", "several chunks", "wide", "wide with weights"],
)
def test_other_designs_match_the_slow_implementation(method, shape, extras):
    (X, y), rng = regression(*shape), np.random.default_rng(2)
    idata = quiet_fit(X, y, method=method, alpha=4.5, draws=2500, **extras)
    slow = [slow_draw(rng, method, X, y, "ridge", 4.5, **extras) for _ in range(3000)]
    assert_same_distribution(draws_of(idata), slow)


@pytest.mark.parametrize("n", [12, 1500])
def test_counts_match_repeated_rows(method, n):
    (X, y), counts = regression(n, 2), 1 + np.arange(n) % 4
    counted = quiet_fit(X, y, counts=counts, method=method)
    repeated = quiet_fit(X.repeat(counts, 0), y.repeat(counts), method=method, random_seed=1)
    assert_same_distribution(draws_of(counted), draws_of(repeated))


def assert_moments(draws, mean, variance):
    error = np.sqrt(len(draws))
    assert abs(draws.mean() - mean) < 4 * draws.std() / error
    squares = (draws - mean) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / error


def test_bayesian_bootstrap_of_a_mean(method):
    y = np.random.default_rng(0).exponential(size=12)
    idata = quiet_fit(np.ones(12), y, alpha=0, method=method, draws=25_000)
    assert_moments(draws_of(idata)[:, 0], y.mean(), y.var() / 13)


def test_each_draw_is_least_squares_under_its_weights(method, monkeypatch):
    original, by_chunk, (X, y) = RealWeights.in_block, {}, regression(2500)

    def recorded(self, block, rng, draws):
        return by_chunk.setdefault(block.start, original(self, block, rng, draws))

    monkeypatch.setattr(RealWeights, "in_block", recorded)
    idata = quiet_fit(X, y, method=method, alpha=0, draws=5, chains=1)
    roots = np.sqrt(np.hstack([by_chunk[start] for start in sorted(by_chunk)]))
    refits = [np.linalg.lstsq(with_ones(X) * root[:, None], y * root)[0] for root in roots]
    assert_allclose((draws_of(idata) - refits) / closed(idata, "beta_sd"), 0, atol=1e-11)


def test_a_skewed_mean_has_its_exact_moments(method):
    y = np.random.default_rng(0).lognormal(0, 2, n := 2500)
    idata = quiet_fit(np.ones(n), y, method=method, alpha=0, draws=4000)
    second, third = (np.mean((y - y.mean()) ** power) / (n + 1) for power in (2, 3))
    third *= 1 / (n + 1) if method == "polya" else 2 / (n + 2)
    for power, exact in enumerate([0, second, third], 1):
        values = (draws_of(idata)[:, 0] - y.mean()) ** power
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))


def test_posterior_of_a_probability(method):
    """The mean of an indicator is F(B); its variance is p(1 - p) / (n + alpha + 1)."""
    y, baseline = np.arange(10) < 3, mdp.ImaginaryData(np.ones(5), [1, 1, 1, 1, 0])
    idata = quiet_fit(np.ones(10), y, alpha=6, baseline=baseline, method=method, draws=25_000)
    p = (3 + 6 * 0.8) / 16
    assert_moments(draws_of(idata)[:, 0], p, p * (1 - p) / 17)


def test_each_draws_alpha_made_its_coefficients(method):
    baseline = mdp.ImaginaryData(np.ones(1), [1.0])
    y, prior = np.linspace(-1e-9, 1e-9, 4), mdp.CauchyPrior(200)
    idata = quiet_fit(np.ones(4), y, alpha=prior, baseline=baseline, method=method)
    alpha, share = idata["posterior"]["alpha"].values.ravel(), draws_of(idata)[:, 0]
    line = stats.linregress(alpha / (alpha + 4), share)
    assert abs(line.slope - 1) < 5 * line.stderr < 0.1


@pytest.mark.parametrize("kind", ["ridge", "normal", "short"])
def test_converges_to_the_sandwich(method, kind):
    idata = mdp.fit(*regression(8000, 2), method=method, baseline=BASELINES[kind], random_seed=0)
    scores = (draws_of(idata) - closed(idata)) / closed(idata, "beta_sd")
    for column in scores.T:
        assert_moments(column, 0, 1)
        assert stats.kstest(column, "norm").pvalue > 1e-3


def hard_designs():
    X, y = regression(40)
    yield "seen once", np.column_stack([X, np.arange(40) == 0]), y
    yield "duplicated", np.hstack([X, X]), y
    yield "wide", *regression(15, 200)
    yield "many columns", *regression(90, 70)
    yield "ill scaled", X * [1e-30, 1, 1e30] + [0, 1e9, 0], y
    yield "two rows", X[:2, :1], y[:2]


@pytest.mark.parametrize("design", [*hard_designs()], ids=lambda design: design[0])
def test_hard_designs_give_finite_draws_and_one_count(method, design):
    options = {"method": method, "draws": 50, "random_seed": 0, "progressbar": False}
    idata, said = messages(mdp.fit, *design[1:], **options)
    assert np.isfinite(draws_of(idata)).all()
    count = int(idata["sample_stats"]["rank_deficient"].sum())
    warned = [text for text in said if "rank deficient" in text]
    assert [text.partition(" draws")[0] for text in warned] == [f"{count} of 200"] * (count > 0)


def test_a_category_that_is_not_picked_gets_the_smallest_penalty(method):
    X, y = regression(40, 1)
    idata = quiet_fit(np.column_stack([X, np.arange(40) == 0]), y, method=method, alpha=0)
    flags = idata["sample_stats"]["rank_deficient"].values.ravel()
    expected = (39 / 40) ** 41 if method == "polya" else 0
    assert abs(flags.mean() - expected) <= 4 * np.sqrt(expected * (1 - expected) / 4000)
    assert_allclose(draws_of(idata)[flags, 2], 0, atol=1e-9)


@pytest.mark.parametrize("shape", [(5000, 3), (20, 300), (300, 80)])
def test_threads_do_not_change_the_draws(method, shape, monkeypatch):
    def draws_on(workers):
        monkeypatch.setattr(threads, "_allowed_workers", lambda: workers)
        with threads.single_threaded_blas() as used:
            assert used == workers
            return draws_of(quiet_fit(*regression(*shape), method=method, draws=30))

    assert_array_equal(draws_on(1), draws_on(3))


def test_memory_is_far_below_draws_times_rows(method):
    X, y = regression(50_000)
    tracemalloc.start()
    with threadpool_limits(2):
        quiet_fit(X, y, method=method, draws=250)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 50_000 / 10


def test_progress_bar_shows_only_when_slow_and_wanted(method, monkeypatch, capsys):
    X, y = regression()
    for patience, wanted, shown in ((1e9, True, False), (0, False, False), (0, True, True)):
        monkeypatch.setattr(progress, "_QUIET_SECONDS", patience)
        mdp.fit(X, y, method=method, draws=10, progressbar=wanted)
        assert ("100%" in capsys.readouterr().err) == shown
