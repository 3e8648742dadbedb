"""The shortcuts that the checks take with many columns, against the whole hat matrix."""

import numpy as np
import pytest

import pymc_mdp as mdp
from pymc_mdp.results.result import Result
from tests.helpers import messages, quiet_fit, regression, with_ones


def hat_matrix(X, weights=1.0):
    basis = np.linalg.qr(with_ones(X) * np.sqrt(np.reshape(weights, (-1, 1))))[0]
    return basis @ basis.T


@pytest.mark.parametrize("scale", [1.0, 1e60, 1e-60])
@pytest.mark.parametrize("stretch", [1.0, 1.7])
def test_the_bound_misses_no_row_of_high_leverage(scale, stretch):
    X, y = regression(2000, 110)
    X -= X.mean(axis=0)
    X[7] *= stretch
    meat = Result(quiet_fit(X * scale, y, alpha=0, draws=1)).sandwich.meat
    assert meat.has_leverage == (hat_matrix(X).diagonal().max() > 0.1) == (stretch > 1)


@pytest.mark.parametrize("is_isolated", [False, True])
def test_among_more_columns_than_clusters_only_an_isolated_one_is_named(is_isolated):
    X, y = regression(6000, 60)
    cluster = np.arange(6000) % 40
    X[:, 5] *= (cluster == 3) if is_isolated else 1
    _, said = messages(mdp.fit, X, y, cluster=cluster, draws=1)
    assert any(text.startswith("No standard error for 'x5':") for text in said) == is_isolated
