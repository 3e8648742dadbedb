"""vibration, hidden_bias and robustness."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import pymc_mdp as mdp
from pymc_mdp.core.refits.subsets import SubsetFits, lar_order
from tests.helpers import CORRECTIONS, DARFUR_FORMULA, darfur, frame, quiet, quiet_fit, regression


def study(n=80, p=5, seed=0):
    X, y = regression(n, p, seed)
    return pd.DataFrame(X + 0.6 * X[:, :1], columns=[f"x{k}" for k in range(p)]), y


def assert_rows_equal_direct_fits(
    table, X, y, baseline=lambda names: mdp.RidgeBaseline(), **options
):
    for row in table.sample(min(5, len(table)), random_state=0).itertuples():
        names = list(row.covariates)
        direct = quiet_fit(X[names], y, alpha=row.alpha, baseline=baseline(names), **options)
        with quiet():
            expected = mdp.summary(direct).loc["x1", ["mean", "sd", "effect_size"]]
        assert_allclose([row.estimate, row.sd, row.effect_size], expected, 1e-8)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("cluster", [None, np.arange(80) % 11], ids=["rows", "clusters"])
def test_rows_equal_direct_fits(correction, cluster):
    X, y = study()
    options = {"weights": np.linspace(1, 3, 80), "counts": 1 + np.arange(80) % 2}
    options |= {"correction": correction, "cluster": cluster}
    idata = quiet_fit(X, y, alpha=mdp.UniformPrior(0.05), **options)
    for subsets in ("lars", "all"):
        assert_rows_equal_direct_fits(mdp.vibration(idata, "x1", subsets), X, y, **options)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["per_row", "normal", "imaginary"])
def test_rows_use_the_fits_baseline(kind, intercept):
    (X, y), (rows, outcomes) = study(), study(12, seed=3)

    def baseline(names):
        both = rows[names].assign(y=outcomes)
        return {
            "per_row": mdp.RidgeBaseline(2, "per_row"),
            "normal": mdp.NormalBaseline(both.mean(), both.cov()),
            "imaginary": mdp.ImaginaryData(both, "y"),
        }[kind]

    idata = quiet_fit(X, y, baseline=baseline(list(X)), intercept=intercept)
    with quiet():  # with no intercept, x1 enters last
        table = mdp.vibration(idata, "x1")
    assert_rows_equal_direct_fits(table, X, y, baseline, intercept=intercept)


@pytest.mark.parametrize("kind", ["duplicated", "wide", "barely penalised"])
def test_hard_designs(kind):
    X, y = study(10, 16) if kind == "wide" else study()
    X = X if kind == "wide" else X.assign(copy=X["x1"])
    idata = quiet_fit(X, y, alpha=1e-7 if kind == "barely penalised" else mdp.UniformPrior(0.5))
    with pytest.warns(mdp.MDPWarning, match="'x1' rest on the prior"):
        table = mdp.vibration(idata, "x1")
    assert np.isfinite(table.select_dtypes(float)).all(axis=None)
    assert_rows_equal_direct_fits(table, X, y)


def test_grid_paths_and_gic_follow_their_definitions():
    X, y = study(30)
    table = mdp.vibration(quiet_fit(X, y), "x1")
    assert list(table) == ["alpha", "covariates", "estimate", "sd", "effect_size", "gic"]
    assert_allclose(table["alpha"].unique(), 0.005 * np.arange(1, 601))
    scores, outcome = ((X - X.mean()) / X.std(ddof=0)).to_numpy(), (y - y.mean()) / y.std()
    stacked = np.vstack([np.column_stack([scores, outcome]), np.sqrt(3 / 6) * np.eye(5, 6)])
    order = X.columns[lar_order((stacked.T @ stacked)[None])[0][0]]
    last = table[table["alpha"] == 3]
    expected = [tuple(sorted(order[:size])) for size in range(1, 6) if "x1" in order[:size]]
    assert last["covariates"].tolist() == expected
    for row in last.itertuples():
        p = len(row.covariates)
        rows = np.vstack(
            [scores[:, X.columns.isin(row.covariates)], np.sqrt(3 / (p + 1)) * np.eye(p)]
        )
        rss = np.linalg.lstsq(rows, np.append(outcome, np.zeros(p)))[1][0]
        assert row.gic == pytest.approx((rss + 2 * p) / 33)


def test_factors_move_together_and_always_never_leaves():
    idata = mdp.fit("y ~ a + b + g + I(b**2)", data=frame(), correction="small_sample")
    subsets = mdp.vibration(idata, "a", "all", always="b")["covariates"]
    assert sorted(map(len, subsets)) == [2, 3, 4, 5]
    for method in ("lars", "all"):
        table = mdp.vibration(idata, "a", method, always=["g", "I(b ** 2)"])
        assert all({"a", "g[T.v]", "g[T.w]", "I(b ** 2)"} <= set(s) for s in table["covariates"])


def test_too_many_adjusters():
    with pytest.raises(ValueError, match="limit is 20 adjusters"):
        mdp.vibration(quiet_fit(*regression(200, 40)), "x0", "all")


@pytest.mark.parametrize("analysis", [mdp.vibration, mdp.hidden_bias, mdp.robustness])
def test_bad_treatments(analysis):
    idata = mdp.fit(frame().rename(columns={"a": "training"}), "y")
    for name, message in (
        ("traning", "Did you mean 'training'"),
        ("g", "Name one"),
        ("Intercept", "intercept"),
    ):
        with pytest.raises(ValueError, match=message):
            analysis(idata, name)


def test_units_change_no_effect_size_or_ranking():
    X, y = study()
    fits = quiet_fit(X, y), quiet_fit(X * [1e6, 1e-3, 1, 5, 7] + 1e3, 1e4 * y - 8)
    before, after = (mdp.vibration(idata, "x1") for idata in fits)
    assert before["covariates"].equals(after["covariates"])
    assert_allclose(before[["effect_size", "gic"]], after[["effect_size", "gic"]], 1e-7)
    assert_allclose(*(mdp.hidden_bias(i, "x1", random_seed=0)["effect_size"] for i in fits), 1e-7)


@pytest.mark.parametrize("binary", [True, False])
def test_a_known_confounder_is_corrected(binary):
    rng, n = np.random.default_rng(0), 40_000
    t, x = rng.integers(0, 2, n) if binary else rng.uniform(2, 7, n), rng.normal(size=n)
    hidden = rng.random(n) < 0.2 + 0.5 * (t - t.min()) / np.ptp(t)
    idata = mdp.fit({"t": t, "x": x}, 1.5 * t + x + 3 * hidden + rng.normal(size=n))
    naive = mdp.summary(idata).loc["t"]
    table = mdp.hidden_bias(idata, "t", gamma=[0, 3], imbalance=0.5)
    assert (
        table.loc[0, ["estimate", "effect_size"]].tolist()
        == naive[["mean", "effect_size"]].tolist()
    )
    assert abs(naive["mean"] - 1.5) > 20 * naive["sd"]
    assert abs(table.loc[1, "estimate"] - 1.5) < 3 * naive["sd"]


def test_random_confounders_follow_the_logistic_model():
    X, y = study(p=2)
    table = mdp.hidden_bias(quiet_fit(X, y), "x1", draws=7, random_seed=4)
    rng, scores = np.random.default_rng(4), (X - X.mean()) / X.std(ddof=0)
    assert_allclose(table["gamma"], rng.normal(size=7) * y.std())
    for (level, on_x, on_t), row in zip(rng.normal(size=(7, 3)), table.itertuples(), strict=True):
        high, low = (
            special.expit(level + on_x * scores["x0"] + on_t * t)
            for t in scores["x1"].agg(["max", "min"])
        )
        assert row.bias == pytest.approx(row.gamma * (high - low).mean() / np.ptp(X["x1"]))
    with pytest.raises(ValueError, match="between -1 and 1"):
        mdp.hidden_bias(quiet_fit(X, y), "x1", imbalance=2)


def test_darfur_figures():
    idata = quiet_fit(DARFUR_FORMULA, data=darfur(), alpha=0)
    report = mdp.robustness(idata, "directlyharmed", benchmark="female")
    found = (
        mdp.summary(idata).loc["directlyharmed", "mean"],
        report.partial_r2,
        report.robustness_value,
    )
    assert_allclose(found, [0.09732, 0.02187, 0.13878], 0, 5e-6)
    assert_allclose(report.bounds["estimate"], [0.0752, 0.0529, 0.0304], 0, 5e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_is_exact_for_a_confounder_just_like_the_benchmark(sign):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(np.column_stack([np.ones(99), rng.normal(size=(99, 4))]))[0]
    data = pd.DataFrame(basis[:, 1:], columns=["seen", "hidden", "t", "y"])
    data["t"] += 0.4 * (data["seen"] + data["hidden"])
    data["y"] = sign * (data["y"] + data["t"] + 0.3 * (data["seen"] + data["hidden"]))
    idata, plain = quiet_fit("y ~ t + seen", data, alpha=0), smf.ols("y ~ t + seen", data).fit()
    report = mdp.robustness(idata, "t", "seen", times=1)
    assert report.bounds["estimate"].item() == pytest.approx(sign)
    assert report.partial_r2 == pytest.approx(1 / (1 + plain.df_resid / plain.tvalues["t"] ** 2))
    row = mdp.summary(idata).loc["t"]
    assert report.tipping_point == pytest.approx(row["lower" if sign > 0 else "upper"])
    assert (report.bounds["upper"] - report.bounds["lower"]).item() == pytest.approx(
        row["upper"] - row["lower"]
    )


@pytest.mark.parametrize("benchmark", ["x0", "x4"])
def test_an_impossible_multiple_gives_the_largest_possible(benchmark):
    idata = quiet_fit(*study())
    with pytest.raises(ValueError, match="largest possible multiple") as caught:
        mdp.robustness(idata, "x1", benchmark, times=1e6)
    largest = float(re.search(r"multiple is (.*)\.$", str(caught.value))[1])
    bounds = mdp.robustness(idata, "x1", benchmark, times=largest).bounds
    assert 0.99 < bounds[["r2_treatment", "r2_outcome"]].max(axis=None) < 1
    with pytest.raises(ValueError, match="largest possible multiple"):
        mdp.robustness(idata, "x1", benchmark, times=1.002 * largest)


def test_benchmarks_by_term_and_in_any_sequence():
    data = frame()
    bounds = mdp.robustness(mdp.fit(data, "y"), "a", data.columns[1:3], times=0.5).bounds
    assert bounds["benchmark"].tolist() == ["b", "g"]
    with pytest.raises(ValueError, match="stand in for the intercept"):
        mdp.robustness(mdp.fit("y ~ a + g - 1", data), "a", "g")


@pytest.mark.parametrize(
    ("formula", "treatment", "subsets", "terms"),
    [
        ("y ~ a * b + g", "a", "all", ["a:b"]),
        ("y ~ a + I(a ** 2) + b", "a", "lars", ["I(a ** 2)"]),
        ("y ~ a + C(g)", "C(g)[T.v]", "lars", ["C(g)"]),
        ("y ~ 0 + g + a + b", "a", "all", ["g"]),
    ],
)
def test_subsets_that_change_the_estimand_are_named_and_the_remedy_works(
    formula, treatment, subsets, terms
):
    idata = mdp.fit(formula, data=frame())
    with pytest.warns(mdp.MDPWarning, match=re.escape(f"always={terms}")):
        mdp.vibration(idata, treatment, subsets)
    assert len(mdp.vibration(idata, treatment, subsets, always=terms))


@pytest.mark.parametrize("correction", ["small_sample", "hc3"])
def test_adjusted_clusters_equal_direct_fits_without_a_fit_each(monkeypatch, correction):
    X, y = study()
    X = X.assign(lone=np.arange(80) == 0)  # a leverage near one is left to the full estimator
    options = {"correction": correction, "cluster": np.arange(80) ** 2 // 500}
    options["counts"] = 1 + np.arange(80) % 2
    single, alone = SubsetFits._single, []
    monkeypatch.setattr(SubsetFits, "_single", lambda *given: alone.append(1) or single(*given))
    table = mdp.vibration(quiet_fit(X.astype(float), y, alpha=1e-6, **options), "x1", "all")
    has_lone = table["covariates"].map(lambda names: "lone" in names)
    assert len(alone) == has_lone.sum()
    for part in (table[has_lone], table[~has_lone]):
        assert_rows_equal_direct_fits(part, X.astype(float), y, **options)


PANEL = list(np.divmod(np.arange(80), 5))


@pytest.mark.parametrize(
    ("options", "share_alone"),
    [
        ({"absorb": PANEL}, 0),
        ({"absorb": PANEL, "weights": 1 + np.arange(80) % 3}, 0.1),
        ({"cluster": PANEL}, 0.3),
    ],
    ids=["panel", "weighted panel", "two clusterings"],
)
def test_the_default_in_panels_equals_direct_fits_without_a_fit_each(
    monkeypatch, options, share_alone
):
    (X, y), single, alone = study(p=3), SubsetFits._single, []
    monkeypatch.setattr(SubsetFits, "_single", lambda *given: alone.append(1) or single(*given))
    with quiet():
        table = mdp.vibration(quiet_fit(X, y, **options), "x1")
    assert len(alone) <= share_alone * len(table)
    assert_rows_equal_direct_fits(table, X, y, **options)


def test_a_treatment_that_enters_last_is_not_passed_as_stable():
    X, _ = study()
    idata = quiet_fit(X, X.drop(columns="x1").sum(axis=1) + 0.01 * np.cos(np.arange(80)))
    with pytest.warns(mdp.MDPWarning, match="enters last.*subsets='all'"):
        assert mdp.vibration(idata, "x1")["covariates"].nunique() == 1
    assert mdp.vibration(idata, "x1", "all")["covariates"].nunique() == 16
    mdp.vibration(idata, "x1", always=["x0", "x2", "x3", "x4"])
