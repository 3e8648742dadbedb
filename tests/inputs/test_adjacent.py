"""A formula's plain columns are used where they lie, and give what a copy gives."""

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, messages, regression, reloaded


def large_frame(order):
    X, y = regression(60_000, 4)
    return pd.DataFrame(np.array(X, order=order), columns=list("abcd"), copy=False).assign(y=y)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("names", ["abcd", "bd", "abd", "dab", "c"])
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
