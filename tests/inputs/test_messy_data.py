import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, frame, messages, quiet_fit, regression


def names(idata):
    return idata["fit"]["coef"].values.tolist()


def with_gaps():
    data = frame().assign(w=np.linspace(1, 2, 200), firm=np.arange(200) // 2)
    data = data.astype({"b": "Float64", "g": object, "firm": "Int64", "y": object})
    data.loc[1, "a"], data.loc[2, "b"], data.loc[3, "g"] = np.nan, pd.NA, None
    data.loc[4, "y"], data.loc[5, "w"], data.loc[6, "firm"] = None, np.nan, pd.NA
    return data.reindex(range(201))


@pytest.mark.parametrize("formula", [False, True])
def test_one_mask_and_one_warning_for_missing_values(formula):
    def fit(data, **options):
        args = {"X": "y ~ a + b + g", "data": data} if formula else {"X": data, "y": "y"}
        return mdp.fit(**args, weights="w", cluster="firm", **options)

    idata, said = messages(fit, with_gaps())
    assert len(said) == 1
    assert "Dropped 7 of 201 rows" in said[0]
    assert all(f"'{name}' (2)" in said[0] for name in with_gaps())
    assert_same_fit(idata, fit(with_gaps().dropna()))
    assert idata["observed_data"]["obs"].values[:2].tolist() == [0, 7]
    with pytest.raises(ValueError, match=r"7 rows \(1, 2, 3, 4, 5, \.\.\.\).*'firm'"):
        fit(with_gaps(), missing="raise")


def test_masked_entries_are_missing():
    X, y = regression()
    masked = np.ma.masked_array(X, np.arange(600).reshape(200, 3) == 4)
    with pytest.warns(mdp.MDPWarning, match=r"Dropped 1 of 200 .*'x1' \(1\)"):
        assert_same_fit(mdp.fit(masked, y), mdp.fit(np.delete(X, 1, 0), np.delete(y, 1)))


def test_no_complete_row():
    with pytest.raises(ValueError, match=r"'y' \(200\).*no complete row"):
        mdp.fit(frame().assign(y=np.nan), "y")


@pytest.mark.parametrize("hold", [lambda series: series, xr.DataArray])
def test_labelled_vectors_are_aligned(hold):
    data = frame().assign(w=np.linspace(1, 2, 200), firm=np.arange(200) // 2)
    X, shuffled = data[["a", "b"]], data.sample(frac=1, random_state=0)
    y, weights, cluster = (hold(shuffled[name]) for name in ("y", "w", "firm"))
    expected = mdp.fit(X, "y", data=data, weights="w", cluster="firm")
    assert_same_fit(mdp.fit(X, y, weights=weights, cluster=cluster), expected)
    assert_same_fit(mdp.fit(X.to_numpy(), data["y"], weights=weights, cluster=cluster), expected)


@pytest.mark.parametrize(
    ("index", "message"), [(range(1, 201), "0, 200 are in only one"), ([0, 1] * 100, "some repeat")]
)
def test_different_labels_are_never_paired_by_position(index, message):
    with pytest.raises(ValueError, match=message):
        mdp.fit(frame()[["a"]], frame()["y"].set_axis(index))


def test_plain_numbers_in_text_are_numbers():
    data = frame()
    text = data.assign(a=[f" {value!r}" for value in data["a"]], y=data["y"].map("{:.17e} ".format))
    assert_same_fit(mdp.fit(text, "y"), mdp.fit(data, "y"))
    assert_same_fit(mdp.fit("y ~ a + b + g", data=text), mdp.fit(data, "y"))


@pytest.mark.parametrize("formula", [False, True])
@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (["1,5", "2,5"], ValueError, "'1,5'"),
        (["1,200", "900"], ValueError, "'1,200'"),
        (["12%", "7%"], ValueError, "'12%'"),
        (["$5", "$7"], ValueError, r"'\$5'"),
        (["1.5", "2", "3", "n/a"], ValueError, "'n/a'"),
        ([1.5, 2, 3, "?"], ValueError, r"'\?'"),
        ([f"{k} kg" for k in range(20)], ValueError, "'0 kg'"),
        ([f"id{k}" for k in range(200)], ValueError, "'id0'.*an ID or free text"),
        (["2020-01-05", "2020-02-05"], TypeError, "dates.*Convert"),
        (pd.date_range("2020", periods=2), TypeError, "dates.*Convert"),
        (pd.date_range("2020", periods=2).date, TypeError, "dates.*Convert"),
        (pd.to_timedelta([1, 2], "D"), TypeError, "dates.*Convert"),
        ([1j, 2], TypeError, "complex.*Convert"),
        ([[1], [2]], TypeError, "nested"),
    ],
)
def test_columns_that_need_a_guess_are_errors(values, error, message, formula):
    data = frame().assign(odd=list(values) * (200 // len(values)))
    args = {"X": "y ~ odd", "data": data} if formula else {"X": data, "y": "y"}
    with pytest.raises(error, match=f"'odd'.*{message}"):
        mdp.fit(**args)


def test_hundreds_of_levels_are_never_silent_unless_declared():
    data = frame(1500).assign(g=[f"town {k % 150}" for k in range(1500)])
    with pytest.raises(ValueError, match="'g' is text with 150 different values"):
        mdp.fit(data, "y")
    assert "150 different values" in messages(mdp.fit, "y ~ g", data=data)[1][0]
    for args in (("y ~ C(g)", data), (data.astype({"g": "category"}), "y")):
        assert not any("different values" in text for text in messages(mdp.fit, *args)[1])


def test_bands_and_codes_can_be_categories():
    data = frame().assign(g=["18-24", "25-34", "65+", "35-64"] * 50, zip=["02139", "10001"] * 100)
    assert names(quiet_fit("y ~ g + C(zip)", data=data))[1:] == [
        "g[T.25-34]", "g[T.35-64]", "g[T.65+]", "C(zip)[T.10001]",
    ]  # fmt: skip


@pytest.mark.parametrize("role", ["covariate", "cluster"])
def test_levels_that_differ_in_case_or_spaces(role):
    data = frame().assign(g=["Male", "male ", "Female", "Female"] * 50)
    said = messages(mdp.fit, data, "y", cluster="g" if role == "cluster" else None)[1]
    assert "'Male', 'male '" in said[0]


def test_text_outcome_and_duplicate_names():
    for args in ((frame(), "g"), ("g ~ a", frame()), (frame()[["a"]], ["no", "yes"] * 100)):
        with pytest.raises(TypeError, match=r"must be numbers.*Convert"):
            mdp.fit(*args)
    with pytest.raises(ValueError, match=r"duplicate column names: 'a'. Rename"):
        mdp.fit(frame()[["a", "a", "y"]], "y")
    with pytest.raises(ValueError, match=r"named 'Intercept'. Rename"):
        mdp.fit(frame().rename(columns={"a": "Intercept"}), "y")
    with pytest.raises(ValueError, match=r"no column 'Y'. Did you mean 'y'"):
        mdp.fit(frame(), "Y")


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("prepend", [True, False])
def test_a_column_of_ones_is_the_intercept(prepend, intercept):
    data = frame()
    X = sm.add_constant(data[["a", "b"]], prepend=prepend)
    idata = mdp.fit(X, data["y"], intercept=intercept)
    assert names(idata) == ["const", "a", "b"]
    assert_same_fit(idata, mdp.fit(data[["a", "b"]], data["y"]))
    for new in (X, data, X.to_numpy()):
        assert_allclose(mdp.predict(idata, new)["fit"]["mu_mean"], X[names(idata)] @ closed(idata))


@pytest.mark.parametrize("value", [7.0, 0.0, np.nan, None, "same"])
@pytest.mark.parametrize("kind", ["frame", "formula", "floats"])
def test_constant_and_empty_columns_are_left_out_by_name(kind, value):
    data = frame().drop(columns="g")
    data.insert(1, "dull", np.nan if kind == "floats" and value is None else value)
    args = ("y ~ a + dull + b", data) if kind == "formula" else (data, "y")
    idata, said = messages(mdp.fit, *args)
    assert said == ["Left out, as constant or empty in the rows used: 'dull'."]
    assert_same_fit(idata, mdp.fit("y ~ a + b", data=data))
    assert np.isfinite(mdp.predict(idata, data)["fit"]["mu_mean"]).all()


def test_unused_levels_go_silently_and_order_is_kept():
    data = frame().astype({"g": pd.CategoricalDtype(["never", "w", "v", "u"])})
    for args in ((data, "y"), ("y ~ a + b + g", data)):
        assert names(mdp.fit(*args))[3:] == ["g[T.v]", "g[T.u]"]


def test_plain_frames_without_intercept_are_coded_as_formulas_are():
    data = frame().assign(h=["p", "q"] * 100)
    plain, formula = (
        mdp.fit(data, "y", intercept=False),
        mdp.fit("y ~ a + b + g + h - 1", data=data),
    )
    assert names(plain) == names(formula)
    assert_same_fit(plain, formula)


def test_too_many_levels_are_refused_before_the_design_is_built():
    data = frame(40_000).assign(g=np.arange(40_000) % 200, h=np.arange(40_000) // 200)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 12,000"):
        mdp.fit("y ~ C(g) * C(h)", data=data)
    with pytest.raises(ValueError, match="limit is 12,000"):
        mdp.fit(data.astype({"a": "category"}), "y")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def saved_as(data, form):
    text = data.to_csv(index=False)
    lines = text.splitlines()
    return {
        "semicolons": data.to_csv(index=False, sep=";", decimal=","),
        "decimal commas": data.to_csv(index=False, decimal=","),
        "tabs": data.to_csv(index=False, sep="\t"),
        "byte-order mark": "\ufeff" + text,
        "empty rows": "\n".join([*lines[:5], "", "," * lines[0].count(","), *lines[5:]]),
        "padded cells": "\n".join([lines[0], *(f" {x.replace(',', ' , ')} " for x in lines[1:])]),
        "padded header": text.replace(",", ", "),
        "title": "Household data\n" + text,
        "wide title": "Household data" + "," * lines[0].count(",") + "\n" + text,
    }[form].encode()


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("byte-order mark", None),
        ("empty rows", None),
        ("padded cells", None),
        ("padded header", "spaces around"),
        ("semicolons", "sep=';'"),
        ("decimal commas", "decimal="),
        ("tabs", "sep='"),
        ("title", "title above"),
        ("wide title", "title above"),
    ],
)
@pytest.mark.parametrize(("name", "outcome"), [("engel", "foodexp"), ("grunfeld", "value")])
def test_files_as_people_save_them(name, outcome, form, cause):
    clean = mdp.datasets.load(name)
    # pandas itself refuses semicolon rows that hold unequal numbers of decimal commas.
    clean = clean.head(5) if form == "semicolons" else clean
    data = pd.read_csv(io.BytesIO(saved_as(clean, form)))
    if cause:
        with pytest.raises(ValueError, match=cause):
            mdp.fit(data, outcome)
    else:
        assert names(quiet_fit(data, outcome)) == names(quiet_fit(clean, outcome))
        assert_same_fit(quiet_fit(data, outcome), quiet_fit(clean, outcome))


def test_a_saved_row_index_is_pointed_out():
    with pytest.warns(mdp.MDPWarning, match="index_col=0"):
        mdp.fit(pd.read_csv(io.StringIO(frame().to_csv())), "y")


@pytest.mark.parametrize("dirty", [False, True])
def test_a_memory_map_is_never_loaded_whole(dirty, tmp_path):
    X, y = regression(400_000, 30)
    if dirty:
        X[5, 3], X[:, 7] = np.nan, 2.0
    np.save(tmp_path / "X.npy", X.astype(np.float32))
    mapped, expected = np.load(tmp_path / "X.npy", "r"), quiet_fit(X.astype(np.float32), y)
    tracemalloc.start()
    idata = quiet_fit(mapped, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert_same_fit(idata, expected)
