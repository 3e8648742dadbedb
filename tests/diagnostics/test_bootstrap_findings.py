"""What `bootstrap` warns of, and `diagnose` shows."""

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.helpers import messages, reloaded
from tests.test_bootstrap import RUBIN, Y, mean, series

PANEL = (np.random.default_rng(0).normal(size=(10, 40)) + 2 * np.resize(Y, 40)).ravel()
LONELY = {"cluster": np.arange(25) // 2, "strata": np.minimum(np.arange(25) // 12, 2)}


@pytest.mark.parametrize(
    ("data", "options", "topic"),
    [
        (series(300, 0.7), {}, "serial correlation"),
        (series(300, 0.7), {"statistic": "median"}, "serial correlation"),
        (series(300, 0.7), {"statistic": mean}, "serial correlation"),
        (PANEL, {}, "serial correlation"),
        (series(300, 0.7).cumsum(), {"time": range(300)}, "near a unit root"),
        (Y[:12], {"time": range(12)}, "few periods"),
        (Y, {"time": [*range(24), 100]}, "gaps in time"),
        (Y, {"cluster": np.arange(25) % 3}, "few clusters"),
        (Y[:8], RUBIN, "few rows"),
        (Y, {"cluster": np.maximum(np.arange(25), 15)}, "one cluster dominates"),
        (Y, {"weights": [100] + [1] * 24}, "one row dominates"),
        (Y, LONELY, "lonely units"),
    ],
)
def test_doubtful_units_are_warned_of_and_diagnosed(data, options, topic, tmp_path):
    idata, said = messages(mdp.bootstrap, data, draws=300, chains=1, **options)
    found = mdp.diagnose(reloaded(idata, tmp_path)).findings
    assert found["topic"].tolist() == [topic]
    assert said == (found["finding"] + " " + found["advice"]).tolist()


@pytest.mark.parametrize("statistic", ["mean", [0.2, 0.7], lambda x, w: w @ (x - w @ x) ** 2])
def test_sorted_values_are_not_taken_for_a_series(statistic):
    assert not len(mdp.diagnose(mdp.bootstrap(np.sort(Y), statistic, draws=50)).findings)


@pytest.mark.parametrize("statistic", ["mean", mean])
def test_diagnose_names_the_strongest_row(statistic):
    table = mdp.diagnose(mdp.bootstrap(pd.Series(Y, range(100, 125)), statistic)).coefficients
    squares = (Y - Y.mean()) ** 2
    assert table["moved_by"].item() == str(100 + squares.argmax())
    assert table["share"].item() == pytest.approx(squares.max() / squares.sum())
