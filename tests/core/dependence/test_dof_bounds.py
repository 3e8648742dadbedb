"""The shortcuts to the degrees of freedom, against the exact route and against whole matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.core.checks.residuals import coefficient_dof, row_influence
from pymc_mdp.core.dependence.sparse_rows import SparseRows
from pymc_mdp.results.result import Result
from tests.helpers import quiet_fit


def table(size, levels=3):
    rng = np.random.default_rng()
    rows = pd.DataFrame({"a": rng.uniform(-2, 2, size), "far": 1e4 + rng.random(size)})
    return rows.assign(
        g=pd.Categorical(np.arange(size) % levels),
        y=rng.poisson(np.exp(rows["a"])),
        w=0.5 + rng.random(size),
        repeats=rng.integers(1, 4, size),
        unit=rng.integers(size // 10, size=size),
    )


def bounds_of(fit):
    whitened = fit.influence.whitened()
    return fit.dependence.dof_bounds(fit.influence, whitened, row_influence(fit).dof_bounds)


@pytest.mark.parametrize(
    ("options", "width"),
    [
        ({}, 0.01),
        ({"weights": "w", "alpha": 50}, 0.01),
        ({"counts": "repeats", "family": "poisson"}, 0.01),
        ({"cluster": "unit"}, 0.002),
        ({"cluster": "unit", "counts": "repeats", "alpha": 50}, 0.002),
        ({"cluster": "unit", "weights": "w", "family": "poisson"}, 0.005),
    ],
)
def test_the_bounds_hold_the_exact_dof(options, width):
    fit = Result(quiet_fit("y ~ a + far + g", table(2000), draws=2, **options)).sandwich
    (lower, upper), exact = bounds_of(fit), fit.effective_dof()
    assert (lower < exact).all()
    assert (exact < upper).all()
    assert (upper < lower * (1 + width)).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a | g", {}),
        ("y ~ a | g", {"cluster": "unit"}),
        ("y ~ a", {"cluster": "unit", "weights": "w"}),
        ("y ~ a", {"cluster": "g"}),
    ],
)
def test_no_bounds_are_claimed_where_they_are_not_proved(formula, options):
    assert bounds_of(Result(quiet_fit(formula, table(300), draws=2, **options)).sandwich) is None


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_diagnose_has_four_digits_and_all_of_them_where_the_bounds_are_apart(cluster):
    rows = table(40_000).assign(rare=lambda rows: 1.0 * (rows.index < (1 if not cluster else 30)))
    idata = quiet_fit("y ~ a + rare", rows, draws=2, cluster=cluster, alpha=0)
    fit = Result(idata).sandwich
    error = np.abs(coefficient_dof(fit, row_influence(fit)) / fit.effective_dof() - 1)
    assert 0 < error[1] < 1e-4
    assert error[2] < 1e-9
    assert_allclose(mdp.diagnose(idata).coefficients["dof"][:2], fit.effective_dof()[:2], 1e-4)


@pytest.mark.parametrize("formula", ["y ~ a + far + g + lone", "y ~ 0 + g + a + lone"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_rows_of_dummies_give_the_dof_of_the_whole_hat_matrix(formula, weights):
    rows = table(400, 20).assign(lone=lambda rows: (rows.index == 0) + 0.01 * (rows.index % 7 == 1))
    fit = Result(quiet_fit(formula, rows, draws=2, weights=weights, alpha=0)).sandwich
    whole, each = fit.influence.whole(), slice(None)
    assert SparseRows.of(fit.influence).spread(whole.block, each, np.ones((1, 400))) is not None
    assert whole.leverage.max() > 0.9
    left = np.eye(400) - whole.loads @ whole.loads.T
    d = (fit.influence.whitened() @ whole.loads.T) ** 2 / left.diagonal()
    expected = (d @ left.diagonal()) ** 2 / ((d @ left**2) * d).sum(axis=1)
    assert_allclose(fit.effective_dof(), expected, 1e-9)
