"""A formula's plain columns are used where they lie, and give what a copy gives."""

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from pymc_mdp.inputs.columns import side_by_side
from tests.helpers import assert_same_fit, messages, regression, reloaded

MATRIX = np.arange(60.0).reshape(10, 6)


@pytest.mark.parametrize("matrix", [MATRIX, np.asfortranarray(MATRIX), MATRIX[::-2]])
@pytest.mark.parametrize("chosen", [[0, 1, 2], [1, 3, 5], [4], [0, 1, 3], [2, 1], [1, 1]])
def test_a_view_has_the_columns_or_there_is_none(matrix, chosen):
    view, gaps = side_by_side([matrix[:, k] for k in chosen]), set(np.diff(chosen))
    if len(gaps) > 1 or min(gaps, default=1) <= 0:
        assert view is None
    else:
        np.testing.assert_array_equal(view, matrix[:, chosen])


def test_columns_of_other_arrays_or_types_are_no_view():
    assert side_by_side([MATRIX[:, 0], MATRIX.copy()[:, 1]]) is None
    assert side_by_side([MATRIX[:, 0], MATRIX[:5, 1]]) is None
    assert side_by_side(list(MATRIX.astype(int).T)) is None


def large_frame(order):
    X, y = regression(60_000, 4)
    return pd.DataFrame(np.array(X, order=order), columns=list("abcd"), copy=False).assign(y=y)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("names", ["abcd", "bd", "dab"])
def test_the_fit_and_its_inputs_are_those_of_the_columns(order, names, tmp_path):
    data = large_frame(order)
    idata = mdp.fit(f"y ~ {' + '.join(names)}", data, draws=1)
    assert_same_fit(idata, mdp.fit(data[list(names)].to_numpy(), data["y"], draws=1))
    expected = data[list(names)].to_numpy().copy()
    data.loc[0, "b"] = 1e6  # a small result has its own copy
    np.testing.assert_array_equal(reloaded(idata, tmp_path)["constant_data"]["X"], expected)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", "acy")
def test_one_bad_value_among_many_is_found(order, name):
    data = large_frame(order)
    data.loc[59_999, name] = np.nan
    _, said = messages(mdp.fit, "y ~ a + b + c", data, draws=1)
    assert any(f"Dropped 1 of 60,000 rows for missing values in {name!r}" in text for text in said)
    data.loc[59_999, name] = np.inf
    with pytest.raises(ValueError, match=f"{name!r} has infinite values"):
        mdp.fit("y ~ a + b + c", data)
