import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes

from pymc_mdp.core.refits.subsets import lar_order


def standardised(X, y):
    data = np.column_stack([X, y])
    data = data - data.mean(axis=0)
    return data / np.linalg.norm(data, axis=0)


def path(X, y):
    data = standardised(X, y)
    return [part[0] for part in lar_order((data.T @ data)[None])]


def assert_is_least_angle(X, y):
    """At each entry, the one fit that equalises the active correlations also ties the newcomer."""
    data, (order, levels) = standardised(X, y), path(X, y)
    assert sorted(order) == list(range(X.shape[1]))
    X, y, signs = data[:, :-1], data[:, -1], []
    for step, level in enumerate(levels[levels > 1e-9]):
        active = X[:, order[:step]]
        beta = np.linalg.lstsq(active.T @ active, active.T @ y - level * np.array(signs))[0]
        correlation = X.T @ (y - active @ beta)
        np.testing.assert_allclose(abs(correlation[order[: step + 1]]), level, atol=1e-8)
        assert abs(correlation).max() < level + 1e-8
        signs.append(np.sign(correlation[order[step]]))
    return len(signs)


def test_diabetes_order():
    assert list(path(*load_diabetes(return_X_y=True))[0] + 1) == [3, 9, 4, 7, 2, 10, 5, 8, 6, 1]


@given(st.integers(0, 10_000))
def test_active_correlations_stay_equal_on_correlated_designs(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 8))
    assert assert_is_least_angle(X, X @ rng.normal(size=8) + rng.normal(size=60)) == 8


@pytest.mark.parametrize("seed", range(5))
def test_ties_duplicates_and_wide_designs(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(12, 30)), rng.normal(size=12)
    assert assert_is_least_angle(X, y) == 11
    assert assert_is_least_angle(np.hstack([X[:, :4], -X[:, :4]]), y) == 4
    factorial = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    assert assert_is_least_angle(factorial, factorial.sum(axis=1)) == 3
