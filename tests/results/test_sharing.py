"""What a saved result holds, with and without its data groups."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from pymc_mdp.results import fitted
from pymc_mdp.results.container import groups_of
from tests.helpers import closed, quiet, quiet_fit, reloaded

RNG = np.random.default_rng(0)
N_FIRMS, N_DAYS = 37, 23
ROWS = pd.DataFrame(RNG.normal(size=(N_FIRMS * N_DAYS, 3)), columns=["x", "z", "y"]).assign(
    firm=np.repeat([f"secret {k}" for k in range(N_FIRMS)], N_DAYS),
    size=np.repeat(RNG.normal(size=N_FIRMS), N_DAYS),
    day=np.tile(7e8 + np.arange(N_DAYS), N_FIRMS),
    events=RNG.poisson(3, N_FIRMS * N_DAYS),
)
ROWS.index = "secret row " + ROWS.index.astype(str)


def without_data(idata, folder):
    for name in {"observed_data", "constant_data"} & groups_of(idata).keys():
        del idata[name]
    return reloaded(idata, folder)


@pytest.mark.parametrize("hold", [lambda rows: rows, lambda rows: dd.from_pandas(rows, 2)])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {"cluster": ["firm", "day"]}),
        ("y ~ x + exp(z)", {"time": "day", "lags": 2}),
        ("y ~ x + size | firm + day", {"cluster": "firm"}),
        ("events ~ x | firm", {"family": "poisson"}),
        ("y ~ x + alone", {}),
    ],
)
def test_without_its_data_groups_a_fit_has_nothing_of_a_unit(
    formula, options, hold, tmp_path, monkeypatch
):
    monkeypatch.setattr(fitted, "_LARGEST_COPIED_BYTES", 0)
    rows = ROWS.assign(alone=np.arange(len(ROWS)) == 5)
    idata = quiet_fit(formula, hold(rows), draws=5, **options)
    with quiet():
        expected = mdp.summary(idata)[["mean", "sd", "lower", "upper"]]
        shared = without_data(idata, tmp_path)
        pd.testing.assert_frame_equal(mdp.summary(shared)[expected.columns], expected)
        assert "secret" not in str(mdp.report(shared))
    raw = ROWS[["x", "z", "y", "size", "day"]].to_numpy()
    for group in groups_of(shared).values():
        assert "secret" not in str(group.attrs)
        for name, array in group.variables.items():
            assert "secret" not in str(array.values.tolist())
            assert name.startswith("alpha") or max(array.shape, default=0) < N_DAYS
            assert array.dtype.kind != "f" or not np.isin(raw, array.values).any()
            assert not (name.endswith("directions") and array.size)


def test_the_absorbed_effects_go_with_the_data(tmp_path):
    shared = without_data(quiet_fit("y ~ x | firm", ROWS), tmp_path)
    with pytest.raises(ValueError, match="absorbed effects, which went with"):
        mdp.predict(shared, ROWS)


def test_plain_columns_are_saved_once(tmp_path):
    idata = quiet_fit("y ~ x + I(x**2) + exp(z) + size", ROWS)
    assert idata["constant_data"]["input"].values.tolist() == ["z"]
    effects = mdp.effects(reloaded(idata, tmp_path))["mean"]
    _, linear, square, growth, size = closed(idata)
    expected = [linear + 2 * square * ROWS.x.mean(), growth * np.exp(ROWS.z).mean(), size]
    np.testing.assert_allclose(effects[["x", "z", "size"]], expected, 1e-6)


@pytest.mark.parametrize("order", ["C", "F"])
def test_any_two_rows_that_change_places_are_noticed(order, tmp_path, monkeypatch):
    monkeypatch.setattr(fitted, "_LARGEST_COPIED_BYTES", 0)
    X, y = np.asarray(RNG.normal(size=(200_000, 2)), order=order), RNG.normal(size=200_000)
    idata = quiet_fit(X, y, draws=1)
    mdp.diagnose(reloaded(idata, tmp_path))
    X[[7, 8]], y[[7, 8]] = X[[8, 7]], y[[8, 7]]
    with pytest.raises(ValueError, match="data have changed"):
        mdp.diagnose(idata)
