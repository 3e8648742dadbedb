"""summary, contrast and predict."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from tests.helpers import closed, draws_of, frame, quiet, quiet_fit, regression, with_ones


def test_summary_is_exact_and_its_ols_is_statsmodels():
    data = frame().assign(w=np.linspace(1, 3, 200))
    table = mdp.summary(mdp.fit("y ~ a + b", data=data, weights="w", draws=1), prob=0.9)
    theirs = smf.wls("y ~ a + b", data, weights=data["w"]).fit(cov_type="HC0")
    assert_allclose(table[["ols", "ols_se"]].T, [theirs.params, theirs.bse], 1e-10)
    assert_allclose(
        table[["lower", "upper"]].T, stats.t(table["dof"], table["mean"], table["sd"]).interval(0.9)
    )
    assert_allclose(table["effect_size"], table["mean"] / table["sd"])
    with pytest.raises(ValueError, match="prob must lie between"):
        mdp.summary(mdp.fit(data, "y"), prob=95)


def test_ols_is_nan_only_where_the_data_do_not_identify_it():
    data = frame().assign(c=lambda d: 2 * d["a"])
    idata, reduced = quiet_fit("y ~ a + b + c", data), mdp.summary(mdp.fit("y ~ a + b", data))
    with pytest.warns(mdp.MDPWarning, match="'a', 'c' rest on the prior alone"):
        table, ols = mdp.summary(idata), ["ols", "ols_se"]
    assert table["ols"].isna().tolist() == [False, True, False, True]
    assert_allclose(table.loc["b", ols], reduced.loc["b", ols])
    assert_allclose(mdp.contrast(idata, "a + 2 * c")[ols].iloc[0], reduced.loc["a", ols])


def test_resampled_tables_come_from_the_draws():
    idata = mdp.fit("y ~ a + b", data=frame(), method="dirichlet")
    draws = draws_of(idata)
    for table, values in (
        (mdp.summary(idata), draws),
        (mdp.contrast(idata, "a - b = 1"), draws @ [[0], [1], [-1]] - 1),
        (mdp.summary(mdp.predict(idata, {"a": 1, "b": 2})), draws @ [[1], [1], [2]]),
    ):
        expected = [values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.025, 0.975], 0)]
        assert_allclose(table[["mean", "sd", "lower", "upper"]].T, expected)


@pytest.mark.parametrize(
    "spec",
    [
        "a - 2 * g[T.v] + I(a * b) / 2",
        "-(2*`g[T.v]` - a) + 5e-1*I(a * b)",
        "a + I(a * b)/2 = g[T.v] * 2",
        {"a": 1, "g[T.v]": -2, "I(a * b)": 0.5},
        [{"a": 1, "g[T.v]": -2, "I(a * b)": 0.5}],
        [0, 1, -2, 0, 0.5],
        np.array([[0, 1, -2, 0, 0.5]]),
        pd.Series({"I(a * b)": 0.5, "a": 1, "g[T.v]": -2}),
        pd.DataFrame({"I(a * b)": [0.5], "a": [1], "g[T.v]": [-2]}),
    ],
)
def test_ways_to_write_a_contrast(spec):
    idata = mdp.fit("y ~ a + g + I(a * b)", data=frame(), correction="hc1")
    weights = np.array([0, 1, -2, 0, 0.5])
    expected = weights @ closed(idata), np.sqrt(weights @ closed(idata, "beta_cov") @ weights)
    assert_allclose(mdp.contrast(idata, spec)[["mean", "sd"]].iloc[0], expected)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("aa - b", "no coefficient 'aa'. Did you mean 'a'"),
        ("a b", "cannot be read"),
        ("a / 0", "finite weights"),
        ("log(-a * a)", "no finite value"),
        ("", "cannot be read"),
        ("a - a", "not zero"),
        ([], "3 numbers"),
        ([1, 2], "3 numbers"),
        (None, "A contrast is"),
        ({"a": np.nan}, "finite"),
    ],
)
def test_bad_contrasts(spec, message):
    with pytest.raises(ValueError, match=message):
        mdp.contrast(mdp.fit("y ~ a + b", data=frame()), spec)


def test_a_number_that_is_also_a_name_is_not_guessed():
    X, y = regression()
    idata = mdp.fit(pd.DataFrame(X), y)
    with pytest.raises(ValueError, match="could be a number or a coefficient"):
        mdp.contrast(idata, "2 * 1")
    assert_allclose(mdp.contrast(idata, "2.0 * `1`")["mean"], 2 * closed(idata)[2])


@pytest.mark.parametrize("correction", [None, "small_sample"])
@pytest.mark.parametrize("formula", [None, "y ~ center(a) * g + bs(b, df=4)"])
def test_one_row_in_any_form_predicts_as_in_the_full_frame(formula, correction):
    data = frame()
    idata = quiet_fit(*((formula, data) if formula else (data, "y")), correction=correction)
    full = mdp.predict(idata, data)
    row = data.iloc[[17]]
    for new in (row, row.iloc[:, ::-1].assign(extra="?"), data.iloc[17], row.iloc[0].to_dict()):
        one = mdp.predict(idata, new)
        assert_allclose(mdp.summary(one).iloc[0], mdp.summary(full).iloc[17], 1e-9)
        assert_allclose(one["predictions"]["mu"][..., 0], full["predictions"]["mu"][..., 17], 1e-8)


def test_prediction_draws_are_those_of_beta():
    X, y = regression()
    idata = mdp.fit(X, y, correction=None)
    mu = mdp.predict(idata, X[:4])["predictions"]["mu"]
    assert mu.dims == ("chain", "draw", "obs")
    assert_allclose(mu.values.reshape(-1, 4), draws_of(idata) @ with_ones(X[:4]).T)
    assert_allclose(mdp.predict(idata, X[0])["predictions"]["mu"][..., 0], mu[..., 0])


def test_small_sample_predictions_have_their_own_t():
    idata = quiet_fit(*regression(12, 2), correction="small_sample", draws=5000)
    predicted = mdp.predict(idata, [[0, 1], [4, -3]])
    table = mdp.summary(predicted)
    assert_allclose(table["dof"], mdp.contrast(idata, [[1, 0, 1], [1, 4, -3]])["dof"])
    for k, row in table.iterrows():
        margin = stats.t(row["dof"], row["mean"], row["sd"])
        assert (
            stats.kstest(predicted["predictions"]["mu"][..., k].values.ravel(), margin.cdf)[1]
            > 1e-3
        )


@pytest.mark.parametrize("formula", [None, "y ~ center(a) + b + C(g)"])
def test_prediction_with_gaps_unseen_levels_and_absent_columns(formula):
    data = frame()
    idata = mdp.fit(*((formula, data) if formula else (data, "y")))
    new = data.head(4).copy()
    new.loc[1, "a"] = new.loc[2, "g"] = None
    table = mdp.summary(mdp.predict(idata, new))
    assert table["mean"].isna().tolist() == [False, True, True, False]
    assert_allclose(table.loc[3], mdp.summary(mdp.predict(idata, data)).loc[3])
    assert mdp.predict(idata, new.loc[[2]])["predictions"]["mu"].isnull().all()
    for bad, message in (
        (new.assign(g="z"), "'g' has levels that the fit never saw: 'z'"),
        (new.drop(columns="b"), "missing the columns 'b'"),
        (new.assign(b=np.inf), "'b' has infinite"),
        (new.head(0), "no rows"),
    ):
        with pytest.raises(ValueError, match=message):
            mdp.predict(idata, bad)


def test_an_unseen_level_of_a_computed_factor():
    idata = mdp.fit("y ~ C(np.sign(a))", data=frame())
    with pytest.raises(ValueError, match=r"levels that the fit never saw: 0\.0"):
        mdp.predict(idata, {"a": 0.0})


def test_predicting_where_the_fit_saw_a_constant_warns():
    with quiet():
        idata = mdp.fit(frame().assign(year=2020), "y")
    with pytest.warns(mdp.MDPWarning, match="only one value of 'year'"):
        mdp.predict(idata, frame().assign(year=2021))


def test_predicting_a_category_seen_once_has_no_spread():
    data = frame().assign(g=["once"] + ["u"] * 199)
    idata = quiet_fit("y ~ g - 1", data, alpha=0)
    with pytest.warns(mdp.MDPWarning, match="leverage one"):
        predicted = mdp.predict(idata, {"g": ["once", "u"]})
    assert predicted["fit"]["mu_sd"].isnull().values.tolist() == [True, False]
    assert np.isfinite(predicted["predictions"]["mu"][..., 1]).all()


@pytest.mark.parametrize("orient", ["dict", "list", "series"])
def test_a_frame_as_a_dict_predicts_every_row(orient):
    idata, new = mdp.fit(frame(), "y"), frame().iloc[3:6]
    means = [closed(mdp.predict(idata, rows), "mu_mean") for rows in (new.to_dict(orient), new)]
    assert_allclose(*means)


def test_an_interaction_in_the_other_order_is_offered():
    with pytest.raises(ValueError, match=r"no coefficient 'b:a'.*'a:b'"):
        mdp.contrast(mdp.fit("y ~ a * b", frame()), "b:a")


@pytest.mark.parametrize("part", [{"chain": [2]}, {"chain": [3, 0]}, {"draw": slice(5, None, 3)}])
def test_a_selection_of_draws_predicts_that_selection(part):
    idata, new = mdp.fit(frame(), "y", correction="small_sample", draws=20), frame().head(2)
    whole = mdp.predict(idata, new)["predictions"]["mu"]
    assert_allclose(mdp.predict(idata.isel(**part), new)["predictions"]["mu"], whole.isel(**part))
