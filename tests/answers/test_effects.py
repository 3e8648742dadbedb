"""Average effects against other packages, hand derivatives and brute force."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import pymc_mdp as mdp
from pymc_mdp.answers.effects.averages import Averager
from pymc_mdp.answers.effects.products import ProductFinder
from tests.answers.peer_answers import ANSWERS, CASES, ROWS
from tests.families.data import FORMULAS, PEOPLE
from tests.helpers import CORRECTIONS, frame, quiet_fit

MEANS = {"gaussian": lambda eta: eta, "bernoulli": special.expit, "poisson": np.exp}
SLOPES = {"gaussian": np.ones_like, "bernoulli": lambda m: m * (1 - m), "poisson": lambda m: m}


@pytest.mark.parametrize("family", FORMULAS)
def test_equal_statsmodels(family):
    model = {"bernoulli": smf.logit, "poisson": smf.poisson}[family](FORMULAS[family], PEOPLE)
    peer = model.fit(cov_type="HC0", tol=1e-13, disp=False).get_margeff(dummy=True)
    table = mdp.effects(quiet_fit(FORMULAS[family], PEOPLE, family=family, alpha=0))
    assert table.index.tolist() == ["lncoins", "idp[1 - 0]", "disea"]
    assert_allclose(table[["mean", "ols"]].T, [peer.margeff] * 2, 1e-8)
    assert_allclose(table["ols_se"], peer.margeff_se, 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_equal_marginaleffects(case):
    family, formula, options = CASES[case]
    table = mdp.effects(quiet_fit(formula, ROWS, family=family, alpha=0), **options)
    answers = json.loads(ANSWERS.read_text())[case]
    assert len(answers) == len(table)
    for peer in answers:
        label = re.sub(r"mean\((.*?)\)", r"\1", peer["effect"])
        row = table.loc[(label, peer["group"]) if options else label]
        # The peer's differences take a fixed step.
        assert_allclose(row[["mean", "ols"]], peer["estimate"], 1e-5)
        assert_allclose(row["ols_se"], peer["se"], 1e-4)


def study(family, n=1500):
    """Effects vary so much among rows that the covariates' own uncertainty matters."""
    rng = np.random.default_rng(5)
    site = np.arange(n) % (n // 3)
    x, t = rng.uniform(-1, 1, n), rng.integers(0, 2, n)
    z = rng.uniform(-1, 1, n // 3)[site]
    mean = MEANS[family]((2 if family == "poisson" else 0) + z * (3 * x + 3 * t - 1.5))
    y = {
        "gaussian": mean + z * x**2 + 0.5 * rng.normal(size=n),
        "bernoulli": rng.binomial(8, mean.clip(0, 1)) / 8,
        "poisson": rng.poisson(mean.clip(0)),
    }[family]
    return pd.DataFrame(
        {"y": y, "x": x, "t": t, "z": z, "site": site, "w": rng.uniform(0.5, 2, n), "half": x > 0}
    )


def by_hand(data, family):
    """The effects of x and t under y ~ (x + t) * z in each half, as a function of the weights."""
    y, x, t, z, half = (data[name].to_numpy(float) for name in ("y", "x", "t", "z", "half"))
    X, X1, X0 = (np.column_stack([z**0, x, s, z, x * z, s * z]) for s in (t, t**0, 0 * t))
    mean, slope, halves = MEANS[family], SLOPES[family], np.array([1 - half, half])

    def solve(w, b, steps):
        for _ in range(steps):
            mu = mean(X @ b)
            b = b + np.linalg.solve((X.T * (w * slope(mu))) @ X, (w * (y - mu)) @ X)
        return b

    start = solve(z**0, np.linalg.lstsq(X, np.log1p(y * (family == "poisson")))[0], 30)

    def effects(w, steps=6):
        b = solve(w, start, 1 if family == "gaussian" else steps)
        own = [slope(mean(X @ b)) * (b[1] + b[4] * z), mean(X1 @ b) - mean(X0 @ b)]
        return ((own * w) @ halves.T / (halves @ w)).ravel()

    return effects


def study_effects(data, family, **options):
    idata = quiet_fit("y ~ (x + t) * z", data, family=family, alpha=0, **options)
    return mdp.effects(idata, ["x", "t"], by=data["half"])


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "site"}])
@pytest.mark.parametrize("family", MEANS)
def test_the_sd_is_that_of_the_exact_influences(family, options):
    data = study(family, 90)
    effects, units = by_hand(data, family), data["site"] if options else data.index
    w = data["w"].to_numpy() if options else np.ones(90)
    nudges = 1e-5 * (np.unique(units)[:, None] == np.asarray(units))
    influences = [(effects(w * (1 + h)) - effects(w * (1 - h))) / 2e-5 for h in nudges]
    table = study_effects(data, family, correction="hc0", **options)
    assert_allclose(table["mean"], effects(w), 1e-8)
    assert_allclose(table["sd"], np.linalg.norm(influences, axis=0), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {"cluster": "site"}), ("bernoulli", {}), ("poisson", {"weights": "w"})],
)
def test_the_sd_is_that_of_dirichlet_draws(family, options):
    data, rng, size = study(family), np.random.default_rng(), 1500
    effects = by_hand(data, family)
    units = data["site"].to_numpy() if "cluster" in options else np.arange(len(data))
    w = data["w"].to_numpy() if "weights" in options else 1.0
    draws = np.array([effects(w * rng.exponential(size=len(data))[units], 3) for _ in range(size)])
    sd = draws.std(axis=0, ddof=1)
    error = ((draws - draws.mean(axis=0)) ** 2).std(axis=0) / (2 * sd * np.sqrt(size))
    closed = study_effects(data, family, **options)
    assert (np.abs(closed["sd"] - sd) < 4 * error).all()
    assert (sd - closed["ols_se"] > 8 * error).all()  # so fixed covariates would fail
    for method in ("dirichlet", "polya"):
        table = study_effects(data, family, method=method, chains=1, draws=500, **options)
        assert (np.abs(table["sd"] - sd) < 4 * error * np.sqrt(1 + size / 500)).all()
        assert (np.abs(table["mean"] - draws.mean(0)) < 4 * sd * np.sqrt(1 / size + 1 / 500)).all()


@pytest.mark.parametrize(
    "options",
    [{"correction": name, "cluster": c} for name in CORRECTIONS for c in (None, "small")]
    + [{"method": "polya", "draws": 20}],
)
def test_with_no_interaction_an_effect_is_its_coefficient(options):
    idata = quiet_fit("mdvis ~ disea + idp + g + offset(years)", ROWS, weights="w", **options)
    assert_allclose(mdp.effects(idata), mdp.summary(idata)[1:], 1e-9)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_with_no_noise_the_corrections_are_those_of_a_mean(cluster):
    data = study("gaussian", 60).eval("y = x * z")
    units = data.groupby(cluster or data.index)["z"].mean()
    size = len(units)
    for correction, sd in [
        ("small_sample", units.sem()),
        ("hc3", units.sem() / (1 - 1 / size) ** 0.5),
    ]:
        idata = quiet_fit("y ~ x * z", data, alpha=0, correction=correction, cluster=cluster)
        row = mdp.effects(idata, "x").iloc[0]
        assert_allclose(row["sd"], sd, 1e-9)
        assert_allclose(row["dof"], size - 1 if correction == "small_sample" else np.inf)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_hc3_is_the_jackknife_up_to_its_second_order(cluster):
    data = study("gaussian", 300)
    effects, units = by_hand(data, "gaussian"), np.asarray(data["site"] if cluster else data.index)
    changes = [effects(1.0 * (units != unit)) - effects(np.ones(300)) for unit in np.unique(units)]
    jackknife = np.linalg.norm(changes, axis=0)
    errors = {
        name: np.abs(
            study_effects(data, "gaussian", correction=name, cluster=cluster)["sd"] / jackknife - 1
        )
        for name in ("hc0", "hc3")
    }
    assert (errors["hc3"] < errors["hc0"] / 4).all()


@pytest.mark.parametrize("cluster", [None, "small"])
@pytest.mark.parametrize("correction", [None, "hc1", "hc3", "small_sample", "shrinkage"])
def test_counts_are_repeated_rows(correction, cluster):
    options = {"family": "poisson", "correction": correction, "cluster": cluster}
    rows, formula = ROWS[:100], "mdvis ~ disea * idp"
    counted = quiet_fit(formula, rows, counts="w", weights="years", **options)
    repeated = quiet_fit(
        formula, rows.loc[rows.index.repeat(rows["w"])], weights="years", **options
    )
    assert_allclose(mdp.effects(counted, by="idp"), mdp.effects(repeated, by="idp"), 1e-7)


@pytest.mark.parametrize(
    ("term", "derivative"),
    [
        ("np.log(x + 1)", lambda x: 1 / (x + 1)),
        ("np.log(x + 1e-3)", lambda x: 1 / (x + 1e-3)),
        ("I((x + 1e7)**2)", lambda x: 2 * (x + 1e7)),
        ("scale(x)", lambda x: 1 / x.std()),
        ("np.maximum(x - 50, 0)", lambda x: (x > 50) + (x == 50) / 2),
    ],
)
def test_slopes_hold_over_many_orders_of_magnitude(term, derivative):
    data = frame().assign(x=np.append([0, 1e-14, 50], np.geomspace(1e-4, 1e6, 197)))
    idata = quiet_fit(f"y ~ {term}", data, alpha=0)
    expected = mdp.summary(idata)["mean"].iloc[1] * np.mean(derivative(data["x"]))
    assert_allclose(mdp.effects(idata)["mean"], expected, 1e-6)


def test_an_effect_passes_through_an_offset():
    options = {"family": "poisson", "alpha": 0}
    idata = quiet_fit("mdvis ~ idp + offset(np.log(years))", ROWS, **options)
    assert mdp.effects(idata).index.tolist() == ["idp[1 - 0]"]
    intercept, slope = mdp.summary(idata)["mean"]
    rate = np.exp(intercept + slope * ROWS["idp"]).mean()
    difference = np.exp(intercept) * np.expm1(slope) * ROWS["years"].mean()
    assert_allclose(mdp.effects(idata, ["years", "idp"])["mean"], [rate, difference], 1e-7)
    for right in ("idp", "idp + log_years"):
        inside = quiet_fit(f"mdvis ~ {right} + offset(log_years)", ROWS, **options)
        outside = quiet_fit(f"mdvis ~ {right}", ROWS, offset="log_years", **options)
        assert_allclose(mdp.effects(inside), mdp.effects(outside), 1e-7)


def test_blocks_of_rows_add_up(monkeypatch):
    idata = quiet_fit(
        "visited ~ bs(disea, df=4) + g", ROWS, family="bernoulli", method="dirichlet", draws=5
    )
    whole = mdp.effects(idata, by="g")
    monkeypatch.setattr("pymc_mdp.answers.effects.averages._WORKING_VALUES", 1)
    monkeypatch.setattr("pymc_mdp.answers.effects.averages._FEWEST_ROWS", 70)
    monkeypatch.setattr("pymc_mdp.answers.effects.covariate_spread._WORKING_VALUES", 1)
    monkeypatch.setattr("pymc_mdp.answers.effects.covariate_spread._PIECE", 45)
    monkeypatch.setattr("pymc_mdp.core.codes.ROWS_FOR_THREADS", 0)
    assert_allclose(mdp.effects(idata, by="g"), whole, 1e-7)


@pytest.mark.parametrize("family", MEANS)
def test_chosen_values_equal_brute_force(family):
    data, chosen = study(family, 60), {"z": [0.5, -2.0], "x": [0.3]}
    y, w, half = data["y"].to_numpy(), data["w"].to_numpy(), data["half"].to_numpy()
    mean, slope = MEANS[family], SLOPES[family]

    def design(**changed):
        x, t, z = data.assign(**changed)[["x", "t", "z"]].to_numpy().T
        return np.column_stack([z**0, x, x**2, t, z, t * z])

    X = design()
    # For each effect and value of z: the two designs to compare, and their distance.
    pairs = [(design(z=z, x=0.3 + 1e-4), design(z=z, x=0.3 - 1e-4), 2e-4) for z in chosen["z"]]
    pairs += [(design(z=z, x=0.3, t=1), design(z=z, x=0.3, t=0), 1) for z in chosen["z"]]

    def effects(w):
        b = np.linalg.lstsq(X, np.log1p(y * (family == "poisson")))[0]
        for _ in range(12):
            mu = mean(X @ b)
            b = b + np.linalg.solve((X.T * (w * slope(mu))) @ X, (w * (y - mu)) @ X)
        own = [(mean(high @ b) - mean(low @ b)) / step for high, low, step in pairs]
        return np.array([np.average(e[g], weights=w[g]) for e in own for g in (~half, half)])

    options = {"family": family, "alpha": 0, "weights": "w", "correction": "hc0"}
    idata = quiet_fit("y ~ x + I(x**2) + t * z", data, **options)
    table = mdp.effects(idata, ["x", "t"], by={**chosen, "half": half})
    assert table.index.names == ["effect", "z", "x", "half"]
    assert table.index[3] == ("x", -2.0, 0.3, True)
    influences = [(effects(w * (1 + h)) - effects(w * (1 - h))) / 2e-4 for h in 1e-4 * np.eye(60)]
    assert_allclose(table["mean"], effects(w), 1e-6)
    assert_allclose(table["sd"], np.linalg.norm(influences, axis=0), 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "by"),
    [
        ("visited ~ C(g, Sum) * disea + idp", {"family": "bernoulli", "cluster": "small"}, "idp"),
        ("mdvis ~ 0 + g:idp + np.log(disea + 1):g + 2:disea:lncoins", {"family": "poisson"}, None),
        ("mdvis ~ bs(disea, df=3) * C(w) + I(g == 'a')", {"weights": "years"}, {"w": [2, 1]}),
    ],
)
def test_the_quick_route_equals_coding_the_rows_again(monkeypatch, formula, options, by):
    idata, routes = quiet_fit(formula, ROWS, draws=2, **options), []
    call = Averager.__call__

    def watched(self, changes, advance):
        routes.extend(own.is_quick for own in changes)
        return call(self, changes, advance)

    monkeypatch.setattr(Averager, "__call__", watched)
    quick = mdp.effects(idata, by=by)
    assert all(routes)
    routes.clear()
    monkeypatch.setattr(ProductFinder, "__call__", lambda self, name: None)
    assert_frame_equal(mdp.effects(idata, by=by), quick, rtol=1e-8)
    assert not any(routes)


def test_an_effect_passes_through_an_exposure_that_is_also_a_covariate():
    options = {"family": "poisson", "alpha": 0}
    inside = quiet_fit("mdvis ~ idp + years + offset(np.log(years))", ROWS, **options)
    outside = quiet_fit("mdvis ~ idp + years", ROWS, exposure="years", **options)
    assert_allclose(mdp.effects(outside), mdp.effects(inside), 1e-7)


def test_a_column_may_be_both_a_number_and_a_factor(monkeypatch):
    idata = quiet_fit("mdvis ~ years:disea + C(years) + idp", ROWS, family="poisson")
    quick = mdp.effects(idata)
    monkeypatch.setattr(ProductFinder, "__call__", lambda self, name: None)
    assert_frame_equal(mdp.effects(idata), quick, rtol=1e-8)
