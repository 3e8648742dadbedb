"""Draws from sums in float32, against the same weights in float64 and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_mdp.core.draws import resampling
from pymc_mdp.core.random_weights import RealWeights
from tests.helpers import closed, draws_of, quiet_fit, regression, with_ones

pytestmark = pytest.mark.parametrize("method", ["polya", "dirichlet"])

N = 2500
X, Y = regression(N)
ROW = np.arange(N)


def beside(column):
    return np.column_stack([X, column])


SUITED = {
    "plain": (X, Y, {}),
    "nearly collinear": (beside(X[:, 0] + 1e-6 * np.sin(ROW)), Y, {"alpha": 0}),
    "huge units": (X * [1e-30, 1, 1e30] + [0, 1e9, 0], Y * 1e60, {}),
    "tiny units": (X, Y * 1e-60, {}),
    "almost exact": (X, X[:, 0] + 1e-6 * Y, {"alpha": 0}),
    "rare dummy": (beside(ROW % 150 == 0), Y, {}),
    "quiet group": (ROW % 2, np.sin(ROW**2) * 0.011 ** (ROW % 2), {"alpha": 0}),
    "weights": (X, Y, {"weights": 1e-12 ** (ROW / N)}),
    "strong prior": (X, Y, {"alpha": 1e4}),
}
UNSUITED = {
    "collinear": (beside(X[:, 0]), Y, {}),
    "high leverage": (beside(np.sin(ROW) + 1e3 * (ROW == 0)), Y, {}),
    "seen thrice": (beside(ROW < 3), Y, {}),
    "silent group": (ROW % 2, np.sin(ROW**2) * 1e-6 ** (ROW % 2), {"alpha": 0}),
    "extreme weights": (X, Y, {"weights": 1 + 1e12 * (ROW < 20)}),
    "counts": (X, Y, {"counts": np.full(N, 10**6)}),
    "clusters": (X, Y, {"cluster": ROW // 5}),
    "no residual": (X, np.zeros(N), {}),
    "only prior": (X, Y, {"alpha": 1e14}),
}


def fit_by(dtype, monkeypatch, X, y, **options):
    """The fit with every sum taken in this dtype, if one is given; and those that it asked for."""
    original, asked = resampling._changes, []

    def changes(fit, basis, batch, own, advance):
        asked.append(own)
        return original(fit, basis, batch, dtype or own, advance)

    with monkeypatch.context() as patch:
        patch.setattr(resampling, "_changes", changes)
        return quiet_fit(X, y, **{"draws": 400, "chains": 1} | options), asked


@pytest.mark.parametrize("name", SUITED)
def test_the_two_precisions_agree(method, name, monkeypatch):
    X, y, options = SUITED[name]
    single, asked = fit_by(None, monkeypatch, X, y, method=method, **options)
    double, _ = fit_by(float, monkeypatch, X, y, method=method, **options)
    assert asked == [np.float32]
    errors = (draws_of(single) - draws_of(double)) / closed(double, "beta_sd")
    assert 0 < np.abs(errors).max() < 1e-4


@pytest.mark.parametrize("name", UNSUITED)
def test_hard_data_stay_in_double_precision(method, name, monkeypatch):
    X, y, options = UNSUITED[name]
    assert fit_by(None, monkeypatch, X, y, method=method, draws=2, **options)[1] == [float]


def test_a_badly_conditioned_batch_is_summed_again_with_its_own_weights(method, monkeypatch):
    monkeypatch.setattr(resampling, "_DRAW_CONDITION_LIMIT", 1.2)
    again, asked = fit_by(None, monkeypatch, X, Y, method=method)
    assert asked == [np.float32, float]
    assert not again["sample_stats"]["rank_deficient"].any()
    assert_array_equal(
        draws_of(again), draws_of(fit_by(float, monkeypatch, X, Y, method=method)[0])
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-11), (np.float32, 1e-5)])
def test_each_draw_is_least_squares_under_its_weights(method, dtype, tolerance, monkeypatch):
    original, by_chunk = RealWeights.of, {}

    def recorded(self, block, rng, draws):
        return by_chunk.setdefault(block.start, original(self, block, rng, draws))

    monkeypatch.setattr(RealWeights, "of", recorded)
    idata, _ = fit_by(dtype, monkeypatch, X, Y, method=method, alpha=0, draws=5)
    roots = np.sqrt(np.hstack([by_chunk[start] for start in sorted(by_chunk)], dtype=float))
    refits = [np.linalg.lstsq(with_ones(X) * root[:, None], Y * root)[0] for root in roots]
    assert_allclose((draws_of(idata) - refits) / closed(idata, "beta_sd"), 0, atol=tolerance)


def test_a_skewed_mean_has_its_exact_moments(method, monkeypatch):
    y = np.random.default_rng(0).lognormal(0, 2, N)
    idata, asked = fit_by(None, monkeypatch, np.ones(N), y, method=method, alpha=0, draws=16000)
    assert set(asked) == {np.float32}
    second, third = (np.mean((y - y.mean()) ** power) / (N + 1) for power in (2, 3))
    third *= 1 / (N + 1) if method == "polya" else 2 / (N + 2)
    for power, exact in enumerate([0, second, third], 1):
        values = (draws_of(idata)[:, 0] - y.mean()) ** power
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))
