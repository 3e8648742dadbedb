import numpy as np
import pytest
from scipy import stats

from pymc_mdp.core.closed_form import student_scales


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 1.5), (1, 30), (1, 1e7), (3000, 3500)])
def test_interpolated_scales_are_the_chi_square_quantiles(low, high):
    dof = np.geomspace(low, high, 150)
    uniform = np.random.default_rng(0).random((300, 1))
    scales = student_scales(np.random.default_rng(0), 300, np.append(dof, [np.inf, np.nan]))
    np.testing.assert_allclose(scales[:, :-2], np.sqrt(dof / stats.chi2.ppf(uniform, dof)), 1e-9)
    assert (scales[:, -2:] == 1).all()
