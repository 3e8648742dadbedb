"""A formula means what the user wrote. The right columns are made by hand."""

import os
import pickle
import re
import subprocess
import sys
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import stateful_transform
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, messages, quiet, quiet_fit, reloaded, with_ones

N = 240


def survey():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=N),
            "z": np.where(rng.random(N) < 0.15, np.nan, rng.uniform(0, 9, N)),
            "year": np.tile(np.arange(2000, 2008, dtype=np.int16), N // 8),
            "unit": np.repeat(np.arange(N // 8), 8),
            "small": rng.integers(1, 120, N).astype(np.int8),
            "big": rng.integers(10**7, 10**8, N),
            "p": rng.random(N) < 0.5,
            "q": rng.random(N) < 0.4,
            "g": rng.choice(np.array(["a", "b", "c", None]), N, p=[0.3, 0.3, 0.3, 0.1]),
            "code": rng.choice(["1", "A", "B"], N),
            "digits": rng.choice(["1", "02", "30"], N),
            "dose": pd.Categorical.from_codes(rng.integers(0, 3, N), ["low", "mid", "high"], True),
        },
        index=rng.permutation(N) + 1000,
    )
    data["y"] = (data["x"] + rng.normal(size=N)).mask(np.arange(N) % 7 == 3)
    return data.assign(**{"cost ($)": data["x"], "cost (%)": data["small"], "class": data["code"]})


D = survey()


def known(values, *sources):
    """As floats, and NaN where a source is missing."""
    values = pd.Series(values, D.index).astype(float)
    return values.mask(np.any([source.isna() for source in sources], axis=0)) if sources else values


def on_fitted(values, statistic):
    return getattr(values[D["y"].notna()], statistic)()


def scores(values):
    return (values - on_fitted(values, "mean")) / on_fitted(values, "std")


def cube(values):
    return values**3 / 1e21


def above(values):
    return values > 4


YEARS = [D["year"] == year for year in range(2001, 2008)]
DOSES = [D["dose"] == "mid", D["dose"] == "high"]
CENTRED = D["x"] - on_fitted(D["x"], "mean")
BY_HAND = {
    "lag(x)": [D["x"].shift()],
    "x.shift(-2) + z.diff()": [D["x"].shift(-2), D["z"].diff()],
    "x.groupby(unit).shift()": [D.groupby("unit")["x"].shift()],
    "I(lag(x) > 0)": [known(D["x"].shift() > 0, D["x"].shift())],
    "p.diff()": [known(D["p"]).diff()],
    "C(year) + x:year": [*YEARS, D["x"] * D["year"]],
    "C(year) + x:I(year >= 2004)": [*YEARS, D["x"] * (D["year"] >= 2004)],
    "I(dose >= 'mid')": [D["dose"] != "low"],
    "dose + x:I(dose > 'low')": [*DOSES, D["x"] * (D["dose"] != "low")],
    "pd.cut(z, [3, 6, 9])": [known(D["z"] > 6).where(D["z"] > 3)],
    "g.map({'a': 'one', 'b': 'two'})": [known(D["g"] == "b").where(D["g"].isin(["a", "b"]))],
    "dose.map({'low': 1, 'mid': 2, 'high': 5})": [np.array([1, 2, 5])[D["dose"].cat.codes]],
    "z.fillna(0) + z.isna()": [D["z"].fillna(0), D["z"].isna()],
    "C(g.fillna('none'))": [D["g"] == "b", D["g"] == "c", D["g"].isna()],
    "np.where(z.isna(), x, z)": [D["z"].fillna(D["x"])],
    "np.where(p, z, 0)": [D["z"].where(D["p"], 0)],
    "I(z.isna() | (z > 3))": [~(D["z"] <= 3)],
    "I(z > 3) + I(g != 'a')": [known(D["z"] > 3, D["z"]), known(D["g"] != "a", D["g"])],
    "I(2 < z <= 6)": [known(D["z"].between(2, 6), D["z"])],
    "I((z > 3).astype(int))": [known(D["z"] > 3, D["z"])],
    "np.where(z > 3, x, 0)": [known(D["x"] * (D["z"] > 3), D["z"])],
    "g.isin(['a', 'b'])": [known(D["g"] != "c", D["g"])],
    "g.str.startswith('a')": [known(D["g"] == "a", D["g"])],
    "above(z)": [known(D["z"] > 4, D["z"])],
    "I(p & ~q) + I(p + q)": [D["p"] & ~D["q"], known(D["p"]) + D["q"]],
    "I(small**2) + np.log(small)": [known(D["small"]) ** 2, np.log(known(D["small"]))],
    "I(big**3 / 1e21) + I(year**-1)": [cube(known(D["big"])), 1 / D["year"]],
    "cube(big)": [cube(known(D["big"]))],
    "scale(`cost ($)`) + scale(`cost (%)`)": [scores(D["x"]), scores(known(D["small"]))],
    "x + np.where(center(x) > 0, center(x), 0)": [D["x"], CENTRED.clip(0)],
    "I(center(x) * center(x))": [CENTRED**2],
    "I(code == '1') + I(digits == '02')": [D["code"] == "1", D["digits"] == "02"],
    "log(digits) + I(digits > 5)": [np.log(known(D["digits"])), D["digits"] == "30"],
    "factor(year) + sqrt(small) + log1p(z)": [*YEARS, np.sqrt(known(D["small"])), np.log1p(D["z"])],
    "C(code, 'A')": [D["code"] == "1", D["code"] == "B"],
    "C(`class`)": [D["code"] == "A", D["code"] == "B"],
    "poly(x, 2, raw=True)[:, 1]": [D["x"] ** 2],
    "x.apply(lambda v: max(v, 0))": [D["x"].clip(0)],
}  # fmt: skip
ACROSS_ROWS = re.compile(r"lag|shift|diff")


def fit_here(formula):
    """In this module, where the formula finds its functions."""
    with quiet():
        return mdp.fit(formula, D, alpha=0, draws=1)


def by_hand(terms):
    columns = np.column_stack([np.asarray(column, float) for column in BY_HAND[terms]])
    return columns, ~np.isnan(columns).any(axis=1) & D["y"].notna().to_numpy()


@pytest.mark.parametrize("terms", BY_HAND)
def test_the_design_is_the_one_made_by_hand(terms):
    idata, (columns, kept) = fit_here(f"y ~ {terms}"), by_hand(terms)
    assert idata["observed_data"]["obs"].values.tolist() == D.index[kept].tolist()
    assert_allclose(idata["constant_data"]["X"], columns[kept], 1e-12, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("terms", BY_HAND)
def test_a_rows_prediction_is_its_own_or_is_refused(terms, tmp_path):
    formula = f"y ~ {terms}"
    fresh = fit_here(formula)
    expected = with_ones(by_hand(terms)[0]) @ closed(fresh)
    plain = D.astype({"dose": object, "year": float, "p": int})  # as new rows often come
    lone = [[int(np.argmax(mask))] for mask in (D["z"].isna(), D["g"].isna(), D["code"] == "1")]
    for idata in (fresh, reloaded(fresh, tmp_path)):
        if ACROSS_ROWS.search(terms):
            with pytest.raises(ValueError, match="depends on the other rows"):
                mdp.predict(idata, D, formula=formula)
            continue
        for rows in (slice(None), *lone):
            found = closed(mdp.predict(idata, plain.iloc[rows], formula=formula), "mu_mean")
            assert_allclose(found, expected[rows], 1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        "I(dose >= 'mid') + C(year) + x:year",
        "pd.cut(z, [3, 6, 9]) + C(x > 0)",
        "z.fillna(0) + I(code == '1')",
    ],
)
def test_dask_reads_them_alike(terms):
    data = D.sort_values(["code", "x"]).reset_index(drop=True)
    lazy = dd.from_pandas(data, npartitions=5)
    assert_same_fit(quiet_fit(f"y ~ {terms}", lazy), quiet_fit(f"y ~ {terms}", data), 1e-7)


def test_knots_and_centres_are_learned_on_the_rows_that_every_term_leaves():
    formula = "scale(y) ~ bs(x, df=5) + center(small) + np.log(z - 2) + lagged"
    data = D.assign(lagged=D["big"].shift())
    complete = data.query("z > 2").dropna(subset=["y", "lagged"])
    assert_same_fit(
        quiet_fit(formula.replace("lagged", "lag(big)"), D), quiet_fit(formula, complete)
    )
    shifted = quiet_fit("y ~ lag(center(x))", D)["constant_data"]["X"].values[:, 0]
    kept = D["y"].notna() & D["x"].shift().notna()
    assert_allclose(shifted, (D["x"] - D["x"][kept].mean()).shift()[kept])


def test_the_users_own_stateful_transform_is_frozen():
    @stateful_transform
    def from_least(values, _state=None):
        return values - _state.setdefault("least", values.min())

    with quiet():
        idata = mdp.fit("y ~ from_least(x)", D)
    expected = closed(idata) @ [1, 5 - on_fitted(D["x"], "min")]
    assert_allclose(closed(mdp.predict(idata, {"x": 5}), "mu_mean"), expected)


def test_a_dot_never_holds_the_outcome():
    data = D[["x", "y"]].dropna()
    assert_same_fit(mdp.fit("scale(y) ~ .", data), mdp.fit("scale(y) ~ x", data))


@pytest.mark.parametrize("name", ["Treatment", "C", "I", "np", "pd", "Sum", "log", "µg", "in"])
def test_a_column_may_have_the_name_of_a_function(name):
    data, quoted = D.rename(columns={"code": name}), name if name != "in" else "`in`"
    formula = "y ~ C({0}, Treatment('A')) + I(x**2):C({0}, Sum) + np.log(small) + log(big)"
    idata = quiet_fit(formula.format(quoted), data)
    assert_same_fit(idata, quiet_fit(formula.format("code"), D))
    assert np.isfinite(closed(mdp.predict(idata, data.head(2)), "mu_mean")).all()


def fill(values):
    return values.fillna(3)


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("y ~ x + x^2", "write I(x**2)"),
        ("y ~ x**3", "write I(x**3)"),
        ("y ~ x*x", "write I(x**2)"),
        ("y ~ x:(x + small)", "write I(x**2)"),
        ("y ~ `cost ($)`**2", "write I(`cost ($)`**2)"),
        ("y ~ 0 + p", "write C(p)"),
        ("y ~ x + p + q - 1", "write C(p)"),
        ("y ~ x - small", "'- small' removes nothing"),
        ("y ~ pd.cut(x, [-1, 0, 9])", "'pd.cut(x, [-1, 0, 9])' ("),
        ("y ~ np.log(z)", "values in 'z' ("),
        ("y ~ fill(z)", "where a column that it reads is missing"),
        ("y ~ cube(big)", "as when integers overflow"),
    ],
)
def test_what_the_user_may_not_have_meant_is_said_once(formula, text):
    said = messages(lambda: mdp.fit(formula, D.fillna({"y": 0}), correction="small_sample"))[1]
    assert len(said) == 1
    assert text in said[0]


@pytest.mark.parametrize(
    "formula",
    ["y ~ (x + small)**2", "y ~ 0 + code + p", "y ~ 0 + p + I(~p)", "y ~ x * .", "y ~ . - y"],
)
def test_what_they_did_mean_is_not_questioned(formula):
    data = D[["x", "small", "code", "p", "y"]].dropna()
    assert messages(mdp.fit, formula, data, correction="small_sample")[1] == []


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y - x ~ p", "write I(y - x)"),
        ("y / big ~ p", "write I(y / big)"),
        ("y**2 ~ p", "write I(y**2)"),
        ("y ~ . - X", "no column 'X'. Did you mean 'x'"),
        ("y ~ I(small^2)", "I(x**2)"),
        ("y ~ ns(x, 3)", "cr(x, df=4"),
        ("y ~ relevel(g, ref='b')", "C(g, Treatment('level'))"),
        ("y ~ C(g, ref='b')", "C(g, Treatment('level'))"),
        ("y ~ i(year)", "C(g) for i(g)"),
        ("y ~ as.factor(year)", "C(x) for as.factor(x)"),
        ("y ~ poly(x, 2, raw=TRUE)", "write True"),
        ("y ~ I(g %in% c('a'))", ".isin("),
        ("y ~ I(!p)", "~p"),
        ("y ~ log(Leaf.Width)", "`Leaf.Width`"),
        ("y ~ C(class)", "`class`"),
        ("y ~ (z > 3)", "I(z > 3)"),
        ("y ~ 2 * x", "I(2 * x)"),
        ("y ~ x**0.5", "I(x**0.5)"),
        ("y ~ log(x, 2)", "log2"),
        ("y ~ C(g, 'B')", "Choose from 'a', 'b', 'c'"),
        ("y ~ C(g, levels=['a', 'b'])", "levels= leaves out: 'c'"),
        ("y ~ C(g, [[1], [2]])", "one row or score for each"),
        ("y ~ I(dose > 'Mid')", "not one of the levels"),
        ("y ~ I(code.astype('category') > 'A')", "have no order"),
        ("y ~ I(code == 1)", "compare it with text"),
        ("y ~ I(x > 0 & small > 3)", "(a > 0) & (b > 0)"),
        ("y ~ I(~small)", "need True and False"),
        ("y ~ I(p and q)", "write & | ~"),
        ("y ~ I(g in ['a'])", ".isin for in"),
        ("y ~ dose.cat.codes", "I(dose.cat.codes)"),
        ("y ~ x.groupby(unit).rolling(2).mean()", "use .transform"),
        ("y ~ x.mean()", "one value for each row"),
        ("y ~ poly(year, 8)", "Lower the degree"),
        ("y ~ log(x", "never closed"),
    ],
)
def test_a_refusal_gives_the_spelling_to_use(formula, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)), quiet():
        mdp.fit(formula, D.assign(**{"Leaf.Width": 1 + D["unit"]}))


def test_a_spline_says_how_to_go_beyond_its_knots():
    with pytest.raises(ValueError, match=r"9\.0 lies outside the spline's range.*'extend'"):
        mdp.predict(quiet_fit("y ~ bs(x, df=4)", D), {"x": 9})


def test_own_functions_are_found_through_pipe_and_do_not_stop_a_pickle():
    def square(values):
        return values**2

    data = D.dropna()
    idata = data.pipe((mdp.fit, "data"), "y ~ square(x)", correction="small_sample")
    assert_same_fit(idata, mdp.fit("y ~ I(x**2)", data, correction="small_sample"))
    with pytest.raises(ValueError, match="pass it again"):
        mdp.predict(pickle.loads(pickle.dumps(idata)), data)


def test_names_may_be_spelled_as_in_the_formula():
    idata = quiet_fit('y ~ x * C(code,Treatment("A")) + I(x**2) + I((small*.5)/2)', D)
    typed = {"I(x**2)": 2, 'x : C(code,Treatment( "A" ))[T.B]': 1, "I((small*.5)/2)": -1}
    expected = closed(idata) @ [0, 0, 0, 0, 2, -1, 0, 1]
    for spec in (typed, " + ".join(f"{weight}*{name}" for name, weight in typed.items())):
        assert_allclose(mdp.contrast(idata, spec)["mean"], expected)
    assert mdp.robustness(idata, "I(x**2)").treatment == "I(x ** 2)"
    with pytest.raises(ValueError, match="Pass them as a list"):
        mdp.contrast(idata, "x = 0, I(x**2) = 0")


@pytest.mark.parametrize(
    "hold", [lambda data: data, lambda data: dd.from_pandas(data, 4, sort=False)]
)
@pytest.mark.parametrize("terms", ["town", "C(town, 'Åre') + x:town", "I(town == 'Åre')", "x"])
def test_padding_and_unicode_form_make_no_new_level(terms, hold):
    spellings = ["Åre", unicodedata.normalize("NFD", "Åre"), "Åre\u00a0", "Oslo", " Oslo", "Bern"]
    tidy, messy = (
        D.fillna({"y": 0}).assign(town=np.resize(towns, N))
        for towns in (["Åre"] * 3 + ["Oslo"] * 2 + ["Bern"], spellings)
    )
    options = {"cluster": "town"} if terms == "x" else {}
    idata, said = messages(mdp.fit, f"y ~ {terms}", hold(messy), **options)
    assert sum("padding or Unicode form" in text for text in said) == 1
    assert_same_fit(idata, quiet_fit(f"y ~ {terms}", tidy, **options))
    assert_allclose(*(closed(mdp.predict(idata, rows), "mu_mean") for rows in (messy, tidy)))


def test_a_curve_can_be_drawn_through_such_terms():
    idata = quiet_fit("y ~ z.fillna(0) + I(dose >= 'mid') + C(year) + x:year", D)
    z, curve = mdp.plot_fit(idata).lines[0].get_data()
    assert_allclose(np.diff(curve) / np.diff(z), closed(idata)[1], 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps its address space")
def test_huge_designs_are_refused_before_they_are_allocated():
    code = """if True:
        import resource, numpy as np, pandas as pd, pymc_mdp as mdp
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
        names = [f"v{k}" for k in range(30)]
        data = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 30)), columns=names)
        data["g"] = pd.Categorical(np.arange(200_000) % 10_000)
        flags = ":".join(f"C({name} > 0)" for name in names)
        terms = [f"({'+'.join(names)})**30", "*".join(names), flags, "poly(v1, 20000)"]
        terms += ["poly(v1, 2000, raw=True)", "bs(v1, df=9000)", "g", "C(g, Helmert)"]
        calls = [(f"v0 ~ {term}", data) for term in terms] + [(data[["v0", "g"]], "v0")]
        for call in calls:
            try:
                mdp.fit(*call)
            except ValueError as error:
                print("the limit is" in str(error) or "the memory here is" in str(error))
    """
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=300)
    assert output.split() == [b"True"] * 9
