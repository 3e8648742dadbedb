import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import ROOT, closed, quiet_fit, regression, with_ones

NIST = ROOT.parent / "shared" / "reference" / "nist"
# The most correct digits that statsmodels, pyfixest or a centred, scaled QR reach.
BEST_DIGITS = {
    **{"Filip": 8.0, "Longley": 13.4, "Norris": 12.4, "Pontius": 12.6, "NoInt1": 14.7},
    **{"NoInt2": 15.0, "Wampler1": 9.7, "Wampler2": 13.4, "Wampler3": 9.6, "Wampler4": 8.9},
    "Wampler5": 7.0,
}


def nist_digits(name):
    lines = (NIST / f"{name}.dat").read_text().splitlines()
    found = (re.match(r"\s*B\d+\s+(\S+)", line) for line in lines[30:60])
    certified = np.array([float(match[1]) for match in found if match])
    data, intercept = np.loadtxt(lines[60:]), not name.startswith("NoInt")
    X = data[:, 1:]
    if X.shape[1] == 1 and intercept:
        X = X ** np.arange(1, len(certified))
    beta = closed(quiet_fit(X, data[:, 0], alpha=0, intercept=intercept))
    return -np.log10(max(np.abs(beta / certified - 1).max(), 1e-15))


@pytest.mark.skipif(not NIST.exists(), reason="needs NIST's reference data sets")
@pytest.mark.parametrize("name", BEST_DIGITS)
@pytest.mark.may_skip
def test_nist_certified_coefficients(name):
    assert nist_digits(name) >= BEST_DIGITS[name] - 0.5


@pytest.mark.parametrize("noise", [0, 1e3, 1e7])
def test_refinement_recovers_a_polynomial_that_is_known_exactly(noise):
    x = np.arange(21.0)
    X = x[:, None] ** np.arange(1, 6)
    # Sixth differences are orthogonal to every quintic, so every coefficient is exactly one.
    residual = np.convolve(np.resize([3, -1, 4, -1, -5], 15), [1, -6, 15, -20, 15, -6, 1])
    y = 1 + X.sum(axis=1) + noise * residual
    assert_allclose(closed(quiet_fit(X, y, alpha=0)), 1, 1e-13)
    assert np.abs(np.linalg.lstsq(with_ones(X), y)[0] - 1).max() > 1e-11


@pytest.mark.parametrize("alpha", [0, mdp.UniformPrior(3)])
@pytest.mark.parametrize("n", [300, 300_000])
@pytest.mark.parametrize(("origin", "unit"), [(1e14, 1), (0, 1e-12), (1e14, 2.0**40)])
def test_far_origins_and_tiny_units(origin, unit, n, alpha):
    X, y = regression(n, 2)
    X[:, 0] = np.round(1000 * X[:, 0])
    moved = np.column_stack([(X[:, 0] + origin) * unit, X[:, 1]])
    tidy, hard = (mdp.fit(Z, y, alpha=alpha) for Z in (X, moved))
    for name in ("beta_mean", "beta_sd"):
        assert_allclose(closed(hard, name)[1:] * [unit, 1], closed(tidy, name)[1:], 1e-11)
    predictions = [mdp.summary(mdp.predict(i, Z[:3])) for i, Z in ((tidy, X), (hard, moved))]
    assert_allclose(*predictions, 1e-9)


def test_a_dependence_hidden_by_rounding_is_found():
    X, y = regression(100, 2)
    start = 1.7e9 + X[:, 0]
    with pytest.raises(ValueError, match="collinear"):
        mdp.fit(np.column_stack([start, X[:, 1], start + X[:, 1]]), y, alpha=0)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-9])
def test_nearly_collinear_columns_over_many_blocks(gap):
    X, y = regression(200_000, 2)
    near = X[:, 0] + gap * X[:, 1]
    hard = quiet_fit(np.column_stack([X[:, 0], near]), y, alpha=0)
    easy = mdp.fit(np.column_stack([X[:, 0], near - X[:, 0]]), y, alpha=0)
    for name in ("beta_mean", "beta_sd"):
        assert closed(hard, name)[2] == pytest.approx(
            closed(easy, name)[2], rel=1e-11 + 1e-14 / gap
        )
