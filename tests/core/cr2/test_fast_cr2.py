"""Each fast route of CR2 and CR3 against the plain one, which other tests hold to clubSandwich."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_mdp.core.cr2.cluster_adjustment import adjust_clusters
from pymc_mdp.core.cr2.hat_powers import _nodes, adjusted_rows, by_decomposition
from pymc_mdp.results.result import Result
from tests.helpers import quiet_fit


def clusters(size, width, leverages):
    """U whose H has these largest eigenvalues, and rows for it."""
    rng = np.random.default_rng()
    left, values, right = np.linalg.svd(rng.normal(size=(len(leverages), size, width)), False)
    values *= 0.6 / values[:, :1]
    values[:, 0] = 1.0
    outer = left * (values * np.sqrt(leverages)[:, None])[:, None] @ right
    return outer, rng.normal(size=(len(leverages), size, 2))


@pytest.mark.parametrize("power", [0.5, 1.0])
@pytest.mark.parametrize("size", [1, 3, 40])
@pytest.mark.parametrize("leverages", [[0.0], [1e-6, 1e-4], [1e-3, 0.2, 0.6, 1.0]])
def test_powers_under_equal_variances(leverages, size, power):
    outer, rows = clusters(size, 4, leverages)
    for inner in (None, np.diag([1.0, -0.5, 0.3, 1.0])):
        fast, plain = (
            f(outer, inner, rows, None, power) for f in (adjusted_rows, by_decomposition)
        )
        assert_allclose(fast.rows, plain.rows, 0, 1e-12)
        assert (fast.leverage >= plain.leverage - 1e-12).all()


@pytest.mark.parametrize("spread", [0, 1, 10])
@pytest.mark.parametrize("size", [1, 7, 60])
@pytest.mark.parametrize("leverages", [[1e-6, 1e-4], [1e-3, 0.22, 0.6, 0.999, 1.0]])
def test_powers_under_unequal_variances(leverages, size, spread):
    outer, rows = clusters(size, 4, leverages)
    variances = np.exp(spread * np.random.default_rng().random(rows.shape[:2]))
    fast, plain = (f(outer, None, rows, variances, 0.5) for f in (adjusted_rows, by_decomposition))
    assert_allclose(fast.rows, plain.rows, 0, 1e-9 if spread > 1 else 1e-10)


@pytest.mark.parametrize("least", [1.0, 0.3, 1e-4, 1e-20])
def test_the_quadrature_has_the_precision_that_was_asked(least):
    t, weights = _nodes(least, 1e-12)
    x = np.geomspace(least, 1, 500)
    assert_allclose((weights / (x[:, None] ** 2 + t**2)).sum(axis=1), 1 / x, 1e-12)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b + nearly", {}),
        ("y ~ a + b + nearly", {"weights": "w"}),
        ("y ~ a + b + nearly | unit + period", {"family": "poisson"}),
        ("y ~ a + b + nearly | unit", {"weights": "w"}),
        ("y ~ a + b + nearly", {"cluster": "period"}),
    ],
)
def test_degrees_of_freedom_of_all_contrasts_at_once(monkeypatch, formula, options):
    monkeypatch.setattr("pymc_mdp.core.codes._CACHED_VALUES", 300)
    rng, unit = np.random.default_rng(), np.arange(40).repeat(3 + np.arange(40) % 8)
    rows = pd.DataFrame(rng.normal(size=(len(unit), 3)), columns=["a", "b", "nearly"])
    rows = rows.assign(unit=unit, period=rows.index % 3, w=1 + rng.random(len(unit)))
    rows["nearly"] *= np.where(unit == 7, 1, 0.005)  # that cluster is heavy
    rows["y"] = 1 + rng.poisson(np.exp(rows["a"]))
    fit = Result(quiet_fit(formula, rows, draws=2, **{"cluster": "unit"} | options)).sandwich
    plain = adjust_clusters(fit.influence, fit.dependence.ways[0], 0.5)
    assert plain._is_heavy.any()
    whitened = rng.normal(size=(3, plain.adjusted.shape[1]))
    for method in ("traces", "trace_matrix", "total_variance"):
        assert_allclose(
            getattr(plain._fast, method)(whitened), getattr(plain, method)(whitened), 1e-9
        )
