import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import Ridge

import pymc_mdp as mdp
from tests.helpers import (
    CORRECTIONS,
    assert_same_fit,
    closed,
    draws_of,
    quiet_fit,
    regression,
    with_ones,
)

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([(40, 1), (40, 4), (8, 12)])
corrections = st.sampled_from([None, "hc3", "small_sample"])


def test_engel_check_values():
    engel = mdp.datasets.load("engel")
    table = mdp.summary(mdp.fit(engel, "foodexp", correction=None))
    assert list(table) == ["mean", "sd", "effect_size", "lower", "upper", "dof", "ols", "ols_se"]
    assert_allclose(table["mean"], [150.48507, 0.48211505], 1e-7)
    assert_allclose(table["sd"], [45.519133, 0.05077992], 1e-7)
    table = mdp.summary(mdp.fit(engel, "foodexp"))
    assert_allclose(table["sd"], [51.612765, 0.05737423], 1e-7)
    assert_allclose(table["dof"], [27.861188, 12.901701], 1e-7)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n", [200, 60_000])
def test_alpha_zero_is_ols_with_scaled_hc0(n, intercept):
    X, y = regression(n)
    ours = mdp.fit(X, y, alpha=0, intercept=intercept, correction=None)
    theirs = sm.OLS(y, with_ones(X) if intercept else X).fit(cov_type="HC0")
    assert_allclose(closed(ours), theirs.params, 1e-10)
    assert_allclose(closed(ours, "beta_cov"), theirs.cov_params() * n / (n + 1), 1e-9)


@pytest.mark.parametrize("shape", [(50, 4), (20, 60)])
@pytest.mark.parametrize("intercept", [True, False])
def test_unit_ridge_per_row_is_scikit_learns(shape, intercept):
    X, y = regression(*shape)
    ridge = mdp.RidgeBaseline(1, mass="per_row")
    ours = closed(quiet_fit(X, y, alpha=2.5, baseline=ridge, intercept=intercept))
    theirs = Ridge(2.5, fit_intercept=intercept).fit(X, y)
    assert_allclose(ours, np.append([theirs.intercept_] * intercept, theirs.coef_), 1e-9)


@given(seeds, shapes, corrections)
def test_row_order_does_not_matter(seed, shape, correction):
    X, y = regression(*shape, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    fits = [quiet_fit(X[rows], y[rows], correction=correction) for rows in (order, slice(None))]
    assert_same_fit(*fits, 1e-9)


@given(seeds, shapes, corrections, st.integers(-12, 12), st.floats(-1e4, 1e4))
def test_a_columns_unit_and_origin_do_not_matter(seed, shape, correction, power, origin):
    X, y = regression(*shape, seed)
    moved = np.column_stack([(X[:, 0] + origin) * 10.0**power, X[:, 1:]])
    before, after = (quiet_fit(Z, y, correction=correction) for Z in (X, moved))
    unit = np.append(10.0**power, np.ones(shape[1] - 1))
    for name in ("beta_mean", "beta_sd"):
        assert_allclose(closed(after, name)[1:] * unit, closed(before, name)[1:], 1e-7)
    assert_allclose(closed(after, "dof")[1:], closed(before, "dof")[1:], 1e-7)


@given(seeds, shapes, corrections, st.booleans())
def test_covariance_is_symmetric_and_positive_semidefinite(seed, shape, correction, duplicate):
    X, y = regression(*shape, seed)
    idata = quiet_fit(np.hstack([X, X[:, :1]]) if duplicate else X, y, correction=correction)
    cov, sd = closed(idata, "beta_cov"), closed(idata, "beta_sd")
    assert_array_equal(cov, cov.T)
    assert_allclose(np.diag(cov), sd**2, 1e-12)
    assert np.linalg.eigvalsh(cov / sd / sd[:, None])[0] > -1e-9


@given(seeds, st.sampled_from(["sandwich", "polya", "dirichlet"]))
def test_inputs_are_neither_modified_nor_tied_to_the_result(seed, method):
    X, y = regression(30, 2, seed)
    weights = np.arange(1.0, 31)
    copies = X.copy(), y.copy(), weights.copy()
    idata = quiet_fit(X, y, weights=weights, method=method, draws=5)
    before = mdp.summary(idata)
    for given_array, copy in zip((X, y, weights), copies, strict=True):
        assert_array_equal(given_array, copy)
        given_array[:] = 0
    assert mdp.summary(idata).equals(before)


@pytest.mark.parametrize("shape", [(60, 3), (10, 25)])
def test_draws_have_the_closed_forms_moments(shape):
    idata = quiet_fit(*regression(*shape), draws=10_000, correction=None)
    sd = closed(idata, "beta_sd")
    scores = (draws_of(idata) - closed(idata)) / sd
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(len(scores))
    gap = scores.T @ scores / len(scores) - closed(idata, "beta_cov") / sd / sd[:, None]
    assert np.abs(gap).max() < 4.5 * np.sqrt(2 / len(scores))


@pytest.mark.parametrize("shape", [(9, 2), (70, 45)])
def test_small_sample_margins_are_student_t(shape):
    idata = quiet_fit(*regression(*shape), correction="small_sample", draws=10_000)
    scores = (draws_of(idata) - closed(idata)) / closed(idata, "beta_sd")
    for column, dof in list(zip(scores.T, closed(idata, "dof"), strict=True))[:5]:
        assert stats.kstest(column, stats.t(dof).cdf).pvalue > 1e-3
        tail = np.mean(np.abs(column) > stats.t(dof).isf(0.005))
        assert abs(tail - 0.01) < 4 * np.sqrt(0.01 / len(column))


def test_seeds():
    X, y = regression()
    first, again, other = (mdp.fit(X, y, random_seed=seed) for seed in (2**80, 2**80, 1))
    assert first["posterior"]["beta"].shape == (4, 1000, 4)
    assert first["posterior"].equals(again["posterior"])
    assert not first["posterior"].equals(other["posterior"])
    assert_array_equal(
        draws_of(mdp.fit(X, y, random_seed=np.random.default_rng(1))), draws_of(other)
    )


def test_alpha_zero_names_the_collinear_columns():
    X, y = regression()
    X = np.column_stack([X, 1e-9 * X[:, 0] - 1e3 * X[:, 2] * 1e-9])
    with pytest.raises(ValueError, match=r"identify 'x0', 'x2', 'x3': their columns are collinear"):
        mdp.fit(X, y, alpha=0)
    with pytest.raises(ValueError, match=r"'x0'.*11 coefficients and only 5 rows"):
        mdp.fit(*regression(5, 10), alpha=0)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_intercept_only(correction):
    y = regression()[1]
    idata = mdp.fit(np.ones(200), y, alpha=0, correction=correction)
    factor = {None: 200 / 201, "hc0": 1, "hc3": (200 / 199) ** 2}.get(correction, 200 / 199)
    assert_allclose(closed(idata), y.mean())
    assert_allclose(closed(idata, "beta_sd") ** 2, y.var() / 200 * factor)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"X": [], "y": []}, ValueError, "empty"),
        ({"X": [[1.0]], "y": [1.0]}, ValueError, "only one row"),
        ({"y": np.ones(5)}, ValueError, "200 rows but y has 5"),
        ({"y": None}, TypeError, "y is missing"),
        ({"y": np.ones((200, 2))}, ValueError, "y must be one column"),
        ({"X": np.ones((200, 2, 2))}, ValueError, "3 dimensions"),
        ({"X": None}, TypeError, "X must be an array"),
        ({"y": np.append(np.inf, np.ones(199))}, ValueError, "'y' has infinite.*rows 0"),
        ({"X": np.append(np.arange(199), -np.inf)}, ValueError, "'x0' has infinite.*rows 199"),
        ({"X": np.arange(200) * 1e200}, ValueError, "'x0' vary on a scale"),
        ({"X": np.arange(200) * 1e-200}, ValueError, "'x0' vary on a scale"),
        ({"alpha": -1}, ValueError, "alpha must be finite and not negative"),
        ({"alpha": np.nan}, ValueError, "alpha must be finite"),
        ({"alpha": "cv"}, ValueError, "alpha='cv' is not an option"),
        ({"alpha": True}, TypeError, "alpha=True is not an option"),
        ({"method": "mcmc"}, ValueError, "'sandwich', 'polya', 'dirichlet'"),
        ({"correction": "HC4"}, ValueError, "correction='HC4' is not an option"),
        ({"missing": "fill"}, ValueError, "'drop', 'raise'"),
        ({"method": "polya", "correction": "hc1"}, ValueError, "no meaning"),
        ({"baseline": "ridge"}, TypeError, "baseline must be"),
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"chains": 1.5}, TypeError, "chains must be a whole number"),
        ({"draws": 10**9}, ValueError, "limit is 500,000,000"),
        ({"intercept": "no"}, TypeError, "intercept must be True or False"),
        ({"random_seed": "a"}, TypeError, "random_seed"),
        ({"data": {"a": [1]}}, TypeError, "data is only for"),
        ({"weights": -np.ones(200)}, ValueError, "weights must not be negative"),
        ({"weights": np.zeros(200)}, ValueError, "no rows.*weight above zero"),
        ({"counts": np.full(200, 1.5)}, ValueError, "counts must be whole"),
        ({"cluster": np.zeros(200)}, ValueError, "one cluster"),
        ({"cluster": "firm"}, TypeError, "X has none"),
        ({"X": np.eye(200), "correction": "hc1"}, ValueError, "needs more rows"),
        ({"X": np.broadcast_to(1.0, (200, 50_000))}, ValueError, "limit is 12,000"),
    ],
)
def test_bad_input_names_the_cause(options, error, message):
    with pytest.raises(error, match=message):
        mdp.fit(**dict(zip("Xy", regression(), strict=True)) | options)


def test_sums_that_would_not_fit_in_memory_are_refused(monkeypatch):
    X, y = regression(20_000, 300)
    monkeypatch.setattr("pymc_mdp.inputs.limits._memory", lambda: 2**27)
    with pytest.raises(ValueError, match="clusters and cells in 300 columns would take"):
        mdp.fit(X, y, cluster=[np.arange(20_000) // 2, np.arange(20_000) // 3])
