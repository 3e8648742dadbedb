import numpy as np
import pytest
from scipy import stats

from pymc_mdp.core.closed_form import student_scales


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 1.5), (1, 30), (1, 1e7), (3000, 3500)])
@pytest.mark.parametrize("sds", [4.0, 1.0])
def test_interpolated_scales_are_the_chi_square_quantiles(monkeypatch, low, high, sds):
    monkeypatch.setattr("pymc_mdp.core.closed_form._GRID_SDS", sds)
    dof = np.geomspace(low, high, 150)
    uniform = np.random.default_rng(0).random((300, 1))
    chains = student_scales(np.random.default_rng(0), (3, 100), np.append(dof, [np.inf, np.nan]))
    scales = np.vstack(list(chains))
    np.testing.assert_allclose(scales[:, :-2], np.sqrt(dof / stats.chi2.ppf(uniform, dof)), 1e-9)
    assert (scales[:, -2:] == 1).all()
