import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_mdp as mdp
from tests.helpers import frame, messages, quiet_fit, reloaded

FIT = mdp.fit("y ~ a + g", frame(), draws=5)
NEW = pd.DataFrame({"g": ["w", "u", "w"], "a": [0.5, 1.5, np.nan], "other": 1}, [7, 3, 5])


def labels(table, count):
    return [line.split()[:count] for line in repr(table[["mean"]]).splitlines()[1:]]


def test_a_prediction_is_shown_with_its_covariates_and_keeps_its_index_and_columns(tmp_path):
    predicted = reloaded(mdp.predict(FIT, NEW), tmp_path)
    assert predicted["predictions_constant_data"]["g"].values.tolist() == ["w", "u", "w"]
    table = mdp.summary(predicted)
    rows = [["obs", "a", "g"], ["7", "0.5", "w"], ["3", "1.5", "u"], ["5", "NaN", "w"]]
    assert labels(table.round(2), 3) == rows
    assert labels(table.loc[[3, 7]], 3) == [rows[0], rows[2], rows[1]]
    assert "<th>1.5</th>" in table._repr_html_()
    assert table.index.tolist() == [7, 3, 5]
    assert [*NEW.join(table)] == [*NEW, "mean", "sd", "effect_size", "lower", "upper", "dof"]
    ticks = mdp.plot_forest(table[:2]).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["a = 0.5, g = w", "a = 1.5, g = u"]


def test_renumbered_rows_are_never_given_another_rows_covariates():
    table = mdp.summary(mdp.predict(FIT, {"a": [0.25, 0.75], "g": "u"}))
    for changed in (table[::-1].reset_index(drop=True), pd.concat([table, table])):
        assert "0.25 " not in repr(changed[["dof"]])


@pytest.mark.parametrize("name", ["obs", "a/b", "<i>$", "mu"])
def test_any_name_is_saved_and_stays_text(name, tmp_path):
    idata = mdp.fit(frame()[["a", "y"]].rename(columns={"a": name}), "y", draws=5)
    table = mdp.summary(reloaded(mdp.predict(idata, pl.LazyFrame({name: [2.5]})), tmp_path))
    assert labels(table, 2) == [["obs", name], ["0", "2.5"]]
    assert "<i>" not in table._repr_html_()


def test_of_many_covariates_those_that_vary_are_shown():
    X = np.random.default_rng(0).normal(size=(100, 9))
    new = np.zeros((2, 8))
    new[1, 4] = 3
    table = mdp.summary(mdp.predict(quiet_fit(X[:, 1:], X[:, 0], draws=5), new))
    assert labels(table, 2) == [["obs", "x4"], ["0", "0.0"], ["1", "3.0"]]


def test_a_rows_label_cannot_be_read_as_a_count():
    (said,) = messages(mdp.predict, FIT, NEW.assign(g=["u", "z", "u"]))[1]
    assert said.startswith("The estimates for the row labelled 3 are NaN")
    engel = mdp.datasets.load("engel")
    whole, rest = (mdp.fit("foodexp ~ income", rows, alpha=0) for rows in (engel, engel.drop(137)))
    whole_table = mdp.summary(whole)
    moves = (mdp.summary(rest)["mean"] - whole_table["mean"]).abs() / whole_table["sd"]
    assert mdp.diagnose(whole).findings["finding"][0] == (
        f"Leaving out the row labelled 137 moves {moves.idxmax()!r} by {moves.max():.1f} "
        "standard errors."
    )
