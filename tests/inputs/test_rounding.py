import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, messages, quiet_fit, reloaded


def panel():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"firm": np.arange(400) // 8, "year": np.arange(400) % 8})
    rows[["x", "z", "y"]] = rng.normal(size=(400, 3))
    size, price = rng.uniform(1e3, 1e6, 50)[rows["firm"]], rng.uniform(1, 2, 8)[rows["year"]]
    return rows.assign(
        value=size * price, log_value=np.log(size * price), total=rows.x + rows.z + 50
    )


@pytest.mark.parametrize("term", ["log_value", "log(value)", "center(log_value)"])
@pytest.mark.parametrize("widened", [False, True])
def test_a_single_precision_column_that_the_effects_span_is_left_out(term, widened):
    rows = panel().astype({"value": "float32", "log_value": "float32"})
    rows = rows.astype(float) if widened else rows
    idata, said = messages(mdp.fit, f"y ~ x + {term} | firm + year", rows)
    assert [term in text and "absorb all" in text for text in said] == [True]
    assert_same_fit(idata, mdp.fit("y ~ x | firm + year", rows))
    predicted, _ = messages(mdp.predict, idata, rows)
    assert np.isfinite(predicted["fit"]["mu_mean"]).all()


@pytest.mark.parametrize(
    "hold", [lambda rows: rows, lambda rows: dd.from_pandas(rows, npartitions=2)]
)
def test_single_precision_columns_that_add_up_are_collinear(hold, tmp_path):
    rows = panel()
    single = hold(rows.astype("float32"))
    idata, said = messages(mdp.fit, "y ~ x + z + total", single)
    assert any("Only the prior identifies" in text for text in said)
    with pytest.raises(ValueError, match="collinear"):
        mdp.fit("y ~ x + z + total", single, alpha=0)
    table = mdp.contrast(reloaded(idata, tmp_path), "x + total")
    expected = mdp.summary(mdp.fit("y ~ x + z", rows)).loc["x", "ols"]
    assert table["ols"].item() == pytest.approx(expected, 1e-4)


def test_a_small_real_difference_is_kept_in_either_precision():
    rows = panel().assign(near=lambda d: d.x + 1e-4 * d.z)
    for dtype in ("float32", "float64"):
        assert mdp.summary(mdp.fit("y ~ x + near", rows.astype(dtype)))["ols"].notna().all()


def test_single_precision_is_seen_in_columns_that_are_mostly_zero():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((1024, 3)), columns=["tv", "radio", "y"], dtype="float32")
    rows.loc[rows.index % 4 != 1, ["tv", "radio"]] = 0
    _, said = messages(mdp.fit, "y ~ tv + radio + total", rows.assign(total=rows.tv + rows.radio))
    assert any("Only the prior identifies" in text for text in said)


MIDNIGHT = 1_704_067_200  # in Unix seconds, where single precision has every 128th


@pytest.mark.parametrize("hold", [lambda rows: rows, lambda rows: dd.from_pandas(rows, 3)])
@pytest.mark.parametrize(
    ("origin", "step", "dtype"),
    [
        (MIDNIGHT, 86_400, "int64"),
        (MIDNIGHT, 86_400, "float64"),
        (MIDNIGHT, 128, "int64"),
        (MIDNIGHT, 128, "Int64"),
        (2_460_000.5, 1, "float64"),  # Julian days
    ],
)
def test_exact_times_that_single_precision_could_hold_keep_their_square(origin, step, dtype, hold):
    rng = np.random.default_rng(0)
    k = rng.integers(2000 if step == 128 else 30, size=600)
    z = (k - k.mean()) / k.std()
    rows = pd.DataFrame({"t": origin + step * k, "y": z + z**2 + rng.normal(size=600)})
    idata = quiet_fit("y ~ t + I(t**2)", hold(rows.astype({"t": dtype})), alpha=0)
    assert closed(idata)[2] == pytest.approx(np.polyfit(step * k, rows.y, 2)[0], 1e-3)


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32", "float32[pyarrow]"])
def test_a_narrow_type_tells_its_precision(dtype):
    rows = panel().astype(dict.fromkeys(["x", "z", "total"], dtype))
    with pytest.raises(ValueError, match="collinear"):
        mdp.fit(rows[["x", "z", "total"]], rows.y, alpha=0)


def test_large_whole_numbers_that_were_rounded_are_still_noticed():
    parts = np.random.default_rng(0).uniform(1e9, 1.07e9, (300, 2))
    X = np.column_stack([parts, parts.sum(axis=1)]).astype("float32").astype(float)
    with pytest.raises(ValueError, match="collinear"):
        mdp.fit(X, np.arange(300.0), alpha=0)
