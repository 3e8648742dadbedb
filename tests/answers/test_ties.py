"""Columns that were made from others in the data, and what `effects` says of them."""

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.helpers import messages, quiet_fit

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RNG.integers(0, 30, 200) * 1.0, "y": RNG.normal(size=200)})


def said_of(rows):
    return messages(mdp.effects, quiet_fit("y ~ x + made", rows, draws=1))[1]


@pytest.mark.parametrize(
    "curve",
    [np.log1p, np.arcsinh, lambda x: x**4, lambda x: x.clip(12) - 12, lambda x: x.clip(None, 20)],
)
def test_a_curve_in_another_column_is_noticed(curve):
    (text,) = said_of(ROWS.assign(made=curve(ROWS["x"])))
    assert "computed from others: 'made from x'" in text


def test_a_step_or_an_unrelated_column_is_no_curve():
    assert not said_of(ROWS.assign(made=1 * (ROWS["x"] > 12)))
    assert not said_of(ROWS.assign(made=RNG.normal(size=200).clip(0)))


def test_a_pattern_of_zeros_is_stated_and_not_called_computed():
    married = np.arange(200) % 2
    (text,) = said_of(ROWS.assign(x=married, made=married * RNG.poisson(1, 200)))
    assert text.startswith("In the fitted rows, 'made is 0 wherever x is 0'")


def test_a_tie_is_decided_on_all_rows():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.normal(size=(60_000, 3)), columns=["x", "z", "y"])
    assert not said_of(rows.assign(made=(rows.x**2).mask(rows.index == 7, 9.0)))
    (text,) = said_of(rows.assign(made=rows.x.clip(3.7) - 3.7))  # in a handful of rows
    assert "'made from x'" in text
    rows["made"] = (rows.x * rows.z).mask(rows.index == 7, 9.0)
    mdp.effects(quiet_fit("y ~ x + z + made", rows, draws=1))
