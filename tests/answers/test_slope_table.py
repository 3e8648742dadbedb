"""Each row's slope from the grid, against hand derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from pymc_mdp.answers.slope_table import _by_cubics, slopes_in_rows

SPLINE = BSpline(np.r_[[-2.0] * 4, -0.7, 0.3, [2.0] * 4], np.eye(6), 3)
ENDS = -2.0, 2.0


def values():
    return np.append([*ENDS, 0.3, 0.30001], np.random.default_rng().uniform(*ENDS, 20_000))


def in_columns(function):
    return lambda x: function(x).reshape(len(x), -1)


@pytest.mark.parametrize(
    ("function", "slope", "share"),
    [
        (SPLINE, SPLINE.derivative(), 0.99),
        (np.square, lambda x: 2 * x, 0.99),
        (lambda x: np.log(x + 2.001), lambda x: 1 / (x + 2.001), 0.85),
        (lambda x: np.abs(x - 0.3), lambda x: np.sign(x - 0.3), 0.99),
        (lambda x: np.sin(4096 * np.pi * x), lambda x: 4096 * np.pi * np.cos(4096 * np.pi * x), 0),
    ],
)
def test_the_grid_serves_most_rows_and_differences_the_rest(function, slope, share):
    """The sine is zero at every point of the grid."""
    x = values()
    expected, from_grid = in_columns(slope)(x), _by_cubics(in_columns(function), x, ENDS)
    is_kept, unit = np.isfinite(from_grid[:, 0]), np.abs(expected).mean()
    assert is_kept.mean() >= share
    assert_allclose(from_grid[is_kept], expected[is_kept], 1e-8, 1e-10 * unit)
    assert_allclose(slopes_in_rows(in_columns(function), x, ENDS), expected, 1e-6, 1e-6 * unit)


def test_a_jump_at_one_value_between_the_grids_points_is_seen():
    x = values()
    slopes = slopes_in_rows(in_columns(lambda x: x + (x == 0.3)), x, ENDS)
    assert np.flatnonzero(np.isnan(slopes)).tolist() == [2]


def test_a_function_needs_no_value_on_the_grid():
    def logarithm(x):
        if not x.all():
            raise ValueError("It has no value at zero.")
        return np.log(np.abs(x))[:, None]

    x = (x := values())[np.abs(x) > 0.01]
    assert_allclose(slopes_in_rows(logarithm, x, ENDS)[:, 0], 1 / x, 1e-6)
