"""Generated formulas on untidy frames, against patsy and formulaic."""

import contextlib
import re

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.results.result import Result
from tests import helpers
from tests.helpers import closed, quiet, quiet_fit, reloaded

N = 260
# Ours, then patsy's. Where the two differ by design, patsy is given a column made by hand.
NUMERIC = [
    ("x", "x"),
    ("k", "k"),
    ("np.log(w)", "np.log(w)"),
    ("sqrt(w)", "np.sqrt(w)"),
    ("I(x * k)", "I(x * k)"),
    ("center(w)", "center(w)"),
    ("standardize(x)", "standardize(x)"),
    ("scale(`odd (name)`)", "standardize(Q('odd (name)'))"),
    ("`class`", "Q('class')"),
    ("bs(w, df=4)", "bs(w, df=4)"),
    ("cr(x, df=3, constraints='center')", "cr(x, df=3, constraints='center')"),
    ("poly(x, 2, raw=True)", "np.column_stack([x, x**2])"),
    ("lag(w)", "lagged"),
    ("x.diff()", "differenced"),
    ("w.fillna(1)", "filled"),
    ("flag", "flag_as_number"),
    ("I(x > 0)", "positive"),
    ("I(dose >= 'mid')", "dosed"),
]
CATEGORICAL = [
    ("g", "g"),
    ("dose", "dose"),
    ("C(k)", "C(k)"),
    ("C(flag)", "C(flag)"),
    ("C(g, Sum)", "C(g, Sum)"),
    ("C(g, 'c')", "C(g, Treatment('c'))"),
    ("C(dose, Helmert)", "C(dose, Helmert)"),
    ("C(dose, Diff)", "C(dose, Diff)"),
    ("factor(k, Poly)", "C(k, Poly)"),
    ("pd.cut(w, [1, 2.5, 9])", "band"),
]
SHAPES = [
    "{} + {} + {}", "{} * {} + {}", "{}:{} + {}", "{} / {} + {}", "({} + {} + {})**2",
    "0 + {} + {}:{}", "{} * ({} + {}) - 1", "{}:{}:{}", "({} + {}):{}",
]  # fmt: skip


def untidy(rng):
    data = pd.DataFrame(
        {
            "x": rng.normal(size=N),
            "w": rng.uniform(0.5, 5, N),
            "k": rng.integers(1, 4, N),
            "odd (name)": rng.normal(50, 9, N),
            "class": rng.normal(size=N),
            "flag": rng.random(N) < 0.5,
            "g": rng.choice(list("abc"), N).astype(object),
            "dose": pd.Categorical.from_codes(rng.integers(0, 3, N), ["low", "mid", "high"], True),
            "y": rng.normal(size=N),
        },
        index=rng.permutation(N),
    )
    for name in ("x", "w", "g", "dose", "y"):
        data[name] = data[name].mask(rng.random(N) < 0.05)
    return data


def with_columns_by_hand(data):
    return data.assign(
        lagged=data["w"].shift(),
        differenced=data["x"].diff(),
        filled=data["w"].fillna(1),
        flag_as_number=data["flag"] * 1.0,
        positive=(data["x"] > 0).astype(float).mask(data["x"].isna()),
        dosed=(data["dose"] != "low").astype(float).mask(data["dose"].isna()),
        band=pd.cut(data["w"], [1, 2.5, 9]),
    )


def generated(seed):
    rng = np.random.default_rng([helpers.SEED, seed])
    factors = NUMERIC + CATEGORICAL * 2
    chosen = {}
    while len(chosen) < 3:
        chosen.update([factors[rng.integers(len(factors))]])
    shape = SHAPES[rng.integers(len(SHAPES))]
    return untidy(rng), *(f"y ~ {shape.format(*side)}" for side in (chosen, chosen.values()))


def design_of(idata):
    X = idata["constant_data"]["X"].values
    return helpers.with_ones(X) if idata["fit"].attrs["intercept"] else X


def rank(columns):
    lengths = np.linalg.norm(columns, axis=0)
    return np.linalg.matrix_rank(columns / np.where(lengths > 0, lengths, 1), 1e-9)


@pytest.mark.parametrize("seed", range(80))
def test_the_rows_and_the_span_are_patsys(seed):
    data, ours, theirs = generated(seed)
    full = with_columns_by_hand(data)
    used = [name for name in full if name in re.findall(r"\w+", theirs)]
    # patsy learns centres and knots before it drops rows, so is given the complete ones.
    expected = patsy.dmatrices(theirs, full.dropna(subset=used), return_type="dataframe")[1]
    idata = quiet_fit(ours, data, draws=1)
    assert idata["observed_data"]["obs"].values.tolist() == expected.index.tolist(), ours
    found = design_of(idata)
    assert rank(found) == rank(expected.values) == rank(np.hstack([found, expected])), ours


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_any_rows_predict_as_they_were_fitted_or_are_refused(seed, tmp_path):
    data, formula, _ = generated(seed)
    fresh, rng = quiet_fit(formula, data, draws=1), np.random.default_rng(seed)
    fitted = pd.Series(design_of(fresh) @ closed(fresh), fresh["observed_data"]["obs"].values)
    is_refused = "lag(" in formula.replace("flag", "") or "diff(" in formula
    for idata in (fresh, reloaded(fresh, tmp_path)):
        refusal = pytest.raises(ValueError, match=r"depends on the other rows|pass it again")
        with refusal if is_refused else contextlib.nullcontext(), quiet():
            for size in (1, 2, 30):
                rows = rng.choice(fitted.index, size)
                found = closed(mdp.predict(idata, data.loc[rows]), "mu_mean")
                assert_allclose(found, fitted[rows], 1e-8, 1e-10)


FORMULAIC = [
    *("x", "np.log( w )", "`odd (name)`", "center(`odd (name)`)", "Q('w')", "{w+1}", "poly(x,2)"),
    *("bs(w, df=5, include_intercept=True)", "cc(x, df=3)", "g", "dose", "C(k)", "C(g, Sum)"),
    *("C(dose, contr.poly)", "C(g, contr.SAS)", "C(g, levels=['c', 'a', 'b'])", "2.5:k"),
    *("C(g, contr.helmert(reverse=False))", "C(dose, {'trend': [-1, 0, 1]})", "hashed(k, 2)"),
]


@pytest.mark.parametrize("seed", range(60))
def test_the_names_and_order_of_the_columns_are_formulaics(seed):
    rng = np.random.default_rng([helpers.SEED, seed])
    shape = [*SHAPES, "{} %in% {} + {}", "{0} * {1} * {2} - {0}:{1}"][seed % 11]
    # formulaic squares a term's scale when it merges pieces, so a scale stands alone.
    factors = [name for name in FORMULAIC if name != "2.5:k" or shape == SHAPES[0]]
    formula = "y ~ " + shape.format(*rng.choice(factors, 3, replace=False))
    data = untidy(rng).dropna()
    expected = formulaic.model_matrix(formula, data).rhs.astype(float)
    expected = expected.loc[:, (expected.nunique() > 1) | (expected.columns == "Intercept")]
    idata = quiet_fit(formula, data, draws=1)
    rank = np.linalg.matrix_rank(expected)
    expected = expected.drop(columns=Result(idata).encoder.absorbed)  # spanned reference levels
    assert np.linalg.matrix_rank(expected) == rank
    assert idata["fit"]["coef"].values.tolist() == expected.columns.tolist(), formula
    assert_allclose(design_of(idata), expected, 1e-10, 1e-12)
