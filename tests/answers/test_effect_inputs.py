"""Which fits, variables and groups `effects` takes, and what it says of the rest."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_mdp as mdp
from tests.answers.peer_answers import ROWS
from tests.families.test_bambi import model_of
from tests.helpers import frame, messages, quiet, quiet_fit, reloaded

DATA = frame().assign(k=np.arange(200) % 7, flag=np.arange(200) % 3 == 0)
POISSON = {"family": "poisson", "draws": 2}


def effects(formula, *args, data=DATA, **options):
    return mdp.effects(quiet_fit(formula, data, alpha=0, draws=2), *args, **options)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_frame_and_an_array_give_what_a_formula_does(intercept):
    options = POISSON | {"intercept": intercept, "offset": ROWS["log_years"]}
    expected = mdp.effects(quiet_fit("mdvis ~ disea + g + idp", ROWS, **options))
    columns = ROWS[["disea", "g", "idp"]]
    assert_frame_equal(mdp.effects(quiet_fit(columns, ROWS["mdvis"], **options)), expected)
    X = np.column_stack([ROWS["disea"], np.ones(len(ROWS)), ROWS["idp"]])
    expected = mdp.effects(quiet_fit("mdvis ~ disea + idp", ROWS, **POISSON))
    assert_allclose(mdp.effects(quiet_fit(X, ROWS["mdvis"].to_numpy(), **POISSON)), expected)


def test_a_bambi_model_gives_what_its_formula_does(tmp_path):
    formula = "mdvis ~ scale(disea) * g + C(w) + idp + offset(np.log(years))"
    idata = quiet_fit(model_of(formula, ROWS, family="poisson"), alpha=0)
    expected = mdp.effects(quiet_fit(formula, ROWS, alpha=0, **POISSON), by="g")
    assert_frame_equal(mdp.effects(idata, by="g"), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="saved fit of the Bambi model"):
        mdp.effects(reloaded(idata, tmp_path))
    with pytest.raises(ValueError, match="depends on the other rows"):
        mdp.effects(quiet_fit(model_of("mdvis ~ I(disea - np.mean(disea))", ROWS)))


def test_the_coding_changes_only_the_reference():
    plain = effects("y ~ a * g + flag")
    assert plain.index.tolist() == ["a", "g[v - u]", "g[w - u]", "flag[1 - 0]"]
    for right in ("center(a) * C(g, Sum) + flag", "0 + a:g + g + I(~flag)"):
        assert_frame_equal(effects(f"y ~ {right}").loc[plain.index], plain, rtol=1e-7)
    other = effects("y ~ a * C(g, Treatment('w')) + flag", "g")
    assert other.index.tolist() == ["g[u - w]", "g[v - w]"]
    assert_allclose(other.loc["g[u - w]", "mean"], -plain.loc["g[w - u]", "mean"])
    assert effects("y ~ C(k)").index.tolist() == [f"k[{k} - 0]" for k in range(1, 7)]


def test_every_way_of_giving_groups():
    data = DATA.assign(a=DATA["a"].where(DATA.index % 9 > 0)).rename(index=lambda k: f"r{k}")
    idata, kept = quiet_fit("y ~ a * b + g + k", data), data.dropna()
    expected = mdp.effects(idata, "a", by="g")
    slope, change = mdp.summary(idata).loc[["a", "a:b"], "mean"]
    assert_allclose(expected.loc["a", "mean"], slope + change * kept.groupby("g")["b"].mean())
    assert_frame_equal(mdp.effects(idata, "a", by=data["g"][::-1]), expected)
    for by in (kept["g"].to_numpy(), kept["g"].tolist()):
        assert_allclose(mdp.effects(idata, "a", by=by), expected)
    both = mdp.effects(idata, "a", by=["g", "k"])
    assert_frame_equal(mdp.effects(idata, "a", by=data[["g", "k"]]), both)
    for by, message in [
        ("flag", r"by=data\['flag'\]"),
        (data["g"].to_numpy(), "200 values, and the fit has 177 rows"),
        (DATA["g"], "lacks the fitted rows 'r1'"),
        (data["g"].where(data["k"] > 0), "missing in the fitted rows 'r7'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdp.effects(idata, by=by)
    with pytest.raises(TypeError, match="by must be"):
        mdp.effects(idata, by=3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("k + I(k > 2.5):flag", "jumps as 'k' passes 2.5"),
        ("I(np.log(k + 0.01)) + np.floor(k / 1.3)", "jumps as 'k'"),
        ("pd.cut(k, [-1, 2.2, 9])", "jumps as 'k' passes 2.2"),
        ("I(k * (k > 1.5) / 100 + k**2)", "jumps as 'k' passes 1.5"),
        ("k + I(k == 1)", "no slope in 'k' at 1"),
        ("np.sqrt(k)", "'k' (at|passes) 0"),
        ("gaps.fillna(0)", "'gaps' is missing"),
    ],
)
def test_a_variable_with_no_slope_is_named(term, message):
    data, name = DATA.assign(gaps=DATA["b"].where(DATA["k"] > 0)), "gaps" if "gaps" in term else "k"
    with pytest.raises(ValueError, match=message):
        effects(f"y ~ a + {term}", ["a", name], data=data)
    table, (said,) = messages(effects, f"y ~ a + {term}", data=data)
    assert said.startswith(f"{name!r} is left out")
    assert name not in table.index
    assert "a" in table.index


def test_effects_that_the_data_do_not_determine():
    def without(cell):
        data = DATA.query(f"not (g == '{cell}' and flag)")
        return messages(mdp.effects, quiet_fit("y ~ g * flag", data), "g", by="flag")

    table, (said,) = without("w")
    assert table["mean"].isna().tolist() == [False, False, False, True]
    assert "('g[w - u]', 1) are NaN" in said
    table, (said,) = without("u")
    assert table["mean"].isna().tolist() == [False, True, False, True]
    assert "('g[v - u]', 1), ('g[w - u]', 1) are NaN" in said
    # A basis that repeats the intercept leaves the slope as it was.
    assert np.isfinite(mdp.effects(quiet_fit("y ~ cr(a, df=4)", DATA))["ols_se"]).all()


def test_a_level_of_one_row_has_no_sd():
    data = DATA.assign(g=DATA["g"].where(DATA.index > 0, "z"))
    _, (said,) = messages(effects, "y ~ a + g", data=data)
    assert "'g[z - u]' rest on rows or clusters of leverage one" in said


def test_a_column_computed_from_another_is_noticed():
    data = DATA.assign(a2=(DATA["a"] ** 2).astype("float32"))
    _, (said,) = messages(effects, "y ~ a + a2 + b", data=data)
    assert "'a2 from a'" in said
    effects("y ~ a + a2 + b", "b", data=data)


def test_a_saved_function_runs_only_when_vouched_for(tmp_path):
    def cube(x):
        return x**3

    with quiet():
        idata = mdp.fit("y ~ cube(a) + b", DATA)
    saved = reloaded(idata, tmp_path)
    with pytest.raises(ValueError, match="could run any code"):
        mdp.effects(saved)
    assert_frame_equal(mdp.effects(saved, formula="y ~ cube(a) + b"), mdp.effects(idata))


def test_refusals():
    data = DATA.assign(one=1, day=pd.date_range("2020", periods=200))
    for formula, variables, message in [
        ("y ~ I(a - a.mean())", None, "depends on the other rows"),
        ("y ~ a + I(day.dt.month)", "day", "does not keep the values of 'day'"),
        ("y ~ 1", None, "no covariate"),
        ("y ~ a + one", "one", "constant"),
        ("y ~ a + g", "g[T.v]", "no variable 'g.T.v.'. Choose from 'a', 'g'"),
        ("y ~ a", [], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            effects(formula, variables, data=data)
    with pytest.raises(ValueError, match="Dask"):
        effects("y ~ a", data=dd.from_pandas(DATA[["y", "a"]], 2))
    with pytest.raises(ValueError, match="prob must"):
        effects("y ~ a", prob=95)


def test_chosen_values_are_averaged_predictions(tmp_path):
    options = POISSON | {"alpha": 0, "offset": "log_years"}
    idata = quiet_fit("mdvis ~ disea + g + idp", ROWS, **options)
    level = ROWS["g"].iloc[0]
    by = {"g": level, "disea": ROWS["disea"].quantile([0.25, 0.75])}
    table = mdp.effects(idata, "idp", by=by)
    for disea in by["disea"]:
        rows = ROWS.assign(g=level, disea=disea)
        each = (mdp.summary(mdp.predict(idata, rows.assign(idp=k))) for k in (0, 1))
        low, high = (own["mean"].mean() for own in each)
        assert_allclose(table.loc[("idp[1 - 0]", level, disea), "mean"], high - low, 1e-9)
    options["offset"] = ROWS["log_years"]
    plain = quiet_fit(ROWS[["disea", "g", "idp"]], ROWS["mdvis"], **options)
    assert_frame_equal(mdp.effects(reloaded(plain, tmp_path), "idp", by=by), table)


def test_a_slope_at_a_chosen_value_needs_no_slope_elsewhere():
    idata = quiet_fit("y ~ k * I(k > 2.5)", DATA, alpha=0)
    _, below, _, turn = mdp.summary(idata)["mean"]
    assert_allclose(mdp.effects(idata, by={"k": [1, 9]})["mean"], [below, below + turn], 1e-7)
    with pytest.raises(ValueError, match=r"no slope in 'k' at 2\.5"):
        mdp.effects(idata, by={"k": 2.5})


def test_a_dict_with_a_label_for_each_row_still_groups():
    idata = quiet_fit("y ~ a * b + k", DATA)
    assert_frame_equal(mdp.effects(idata, by={"k": DATA["k"]}), mdp.effects(idata, by="k"))


def test_chosen_values_that_cannot_be_used():
    idata = quiet_fit("y ~ bs(a, df=4) + np.log(k + 1) + g + I(b - b.mean())", DATA)
    for by, message in [
        ({"age": [30]}, "no variable of the fit 'age'"),
        ({"g": ["u", "z"]}, "never saw: 'z'"),
        ({"k": ["old", np.nan]}, "finite numbers, not 'old', nan"),
        ({"k": []}, "one or more different values"),
        ({"k": DATA["k"].to_numpy()[1:]}, "or else a label for each"),
        ({"k": -3}, "no value at k = -3"),
        ({"a": 99}, "at a = 99"),
        ({"b": 0}, "cannot set 'b'.*depends on the other rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdp.effects(idata, "g", by=by)
