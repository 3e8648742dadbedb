"""One pass over a plain array both looks for missing values and gives the Gram matrix."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.core.data.rows import ArrayRows
from pymc_mdp.inputs import design
from tests.helpers import assert_same_fit, closed, messages, quiet_fit, regression

N = 40_001  # several blocks
ROW = np.arange(N)
UNSAMPLED = N - 2  # a row of the last block that the centre does not read

X, Y = regression(N, 6)
X = X * [1, 10, 0.1, 1, 1, 1] + [0, 2000, 0, 5, 0, 0]
CASES = {
    "by row": (X, {}),
    "by column": (pd.DataFrame(X), {}),
    "single precision": (X.astype(np.float32), {}),
    "integers": (np.rint(100 * X).astype(int), {}),
    "ones": (np.insert(X, 0, 1.0, axis=1), {}),
    "inner constants": (np.insert(X, [2, 4], [7.0, 0.0], axis=1), {}),
    "collinear": (np.column_stack([X, X[:, 0] - X[:, 3]]), {}),
    "cluster": (X, {"cluster": ROW % 50}),
    "missing cluster": (X, {"cluster": np.where(ROW == 5, np.nan, ROW % 50)}),
    "time": (X, {"time": ROW % 100}),
    "strata": (X, {"strata": ROW % 4}),
    "weights": (X, {"weights": ROW % 3}),
    "counts": (X, {"counts": 1 + ROW % 3}),
    "offset": (X, {"offset": X[:, 0] ** 2}),
    "absorb": (X, {"absorb": ROW % 50}),
    "no intercept": (X, {"intercept": False}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_and_its_warnings_are_those_of_separate_passes(case, monkeypatch):
    covariates, options = CASES[case]
    options = options | {"draws": 5, "random_seed": 1}
    early, said = messages(mdp.fit, covariates, Y, **options)
    monkeypatch.setattr(design, "early_gram", lambda *_: None)
    late, expected = messages(mdp.fit, covariates, Y, **options)
    assert_same_fit(early, late, 1e-7 if case == "collinear" else 1e-10)
    assert said == expected


@pytest.mark.parametrize("case", ["by row", "by column", "ones", "cluster"])
def test_a_complete_array_is_spared_a_pass(case, monkeypatch):
    passes, total = [], ArrayRows.total
    monkeypatch.setattr(ArrayRows, "total", lambda *args: passes.append(1) or total(*args))
    covariates, options = CASES[case]
    quiet_fit(covariates, Y, draws=1, **options)
    early = len(passes)
    monkeypatch.setattr(design, "early_gram", lambda *_: None)
    quiet_fit(covariates, Y, draws=1, **options)
    assert len(passes) - early == early + 1


@pytest.mark.parametrize("row", [0, UNSAMPLED])
def test_a_missing_value_is_dropped_wherever_it_is(row):
    holed = X.copy()
    holed[row, 2] = np.nan
    idata, said = messages(mdp.fit, holed, Y, alpha=0, correction="hc0", draws=1)
    peer = sm.OLS(Y, sm.add_constant(holed), missing="drop").fit(cov_type="HC0")
    assert_allclose(closed(idata), peer.params, 1e-8)
    assert_allclose(closed(idata, "beta_sd"), peer.bse, 1e-8)
    assert said[0].startswith("Dropped 1 of 40,001 rows")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", [0, UNSAMPLED])
@pytest.mark.parametrize("is_outcome", [False, True])
@pytest.mark.parametrize(
    ("value", "cause"), [(np.inf, "infinite values"), (1e200, "Change their unit")]
)
def test_infinite_and_huge_values_are_refused_by_name(row, is_outcome, value, cause):
    covariates, y = X.copy(), Y.copy()
    (y if is_outcome else covariates[:, 2])[row] = value
    with pytest.raises(ValueError, match=cause) as raised:
        mdp.fit(covariates, y)
    assert ("'y'" if is_outcome else "'x2'") in str(raised.value)
