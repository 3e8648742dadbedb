"""What the data do not determine is NaN or marked, and all else is as least squares has it."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import pymc_mdp as mdp
from pymc_mdp.core.data.pruning import find_uninformative
from tests.helpers import closed, messages, quiet, quiet_fit, reloaded

CELLS = pd.DataFrame(itertools.product("abc", "uvw", range(3)), columns=["g", "h", "site"])


def means(idata, new):
    predicted, said = messages(mdp.predict, idata, new)
    return predicted["fit"]["mu_mean"].values, " ".join(said)


def panel(seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(240) // 6, "t": np.arange(240) % 6})
    rows["x"], rows["treat"] = rng.normal(size=240), rows["id"] % 2
    return rows.assign(y=rows["x"] + rng.normal(size=40)[rows["id"]] + rng.normal(size=240))


def counts_with_a_level_of_zeros():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=600), "g": rng.choice(list("abc"), 600)})
    return rows.assign(y=rng.poisson(np.exp(1 + rows["x"] / 3)) * (rows["g"] != "a"))


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    terms=st.sampled_from(["g * h", "g + h + nest", "x * g + g:h", "g * h | site", "g + h | nest"]),
    family=st.sampled_from(["gaussian", "poisson"]),
)
def test_an_unmarked_answer_is_the_same_under_any_recoding(seed, terms, family):
    rng = np.random.default_rng(seed)
    grid = CELLS.assign(x=0.5, nest=lambda d: np.where(d["g"] == "a", "first", "rest"))
    is_empty = (grid["g"] + grid["h"]).isin(rng.choice((grid["g"] + grid["h"]).unique(), 2))
    rows = grid[~is_empty].sample(250, replace=True, random_state=rng, ignore_index=True)
    rows["x"] = rng.normal(size=250)
    rows["y"] = rng.poisson(np.exp(1 + (rows["g"] == "b") * (rows["h"] != "v") + rows["x"] / 4))
    grid = pd.concat([grid, grid.assign(nest="rest")], ignore_index=True)
    predictions, effects = [], []
    for _ in range(2):
        orders = {
            k: pd.CategoricalDtype(rng.permutation(rows[k].unique())) for k in ("g", "h", "nest")
        }
        idata = quiet_fit(f"y ~ x + {terms}", rows.astype(orders), family=family, draws=2)
        with quiet():
            predictions.append(mdp.summary(mdp.predict(idata, grid, scale="link")))
            if "|" not in terms or family == "gaussian":
                effects.append(_from_u(mdp.effects(idata, "h", by="g")))

    dummies = f"y ~ x + {terms}".replace("| site", "+ C(site)").replace("|", "+")
    design = smf.ols(dummies, pd.concat([rows, grid.assign(y=0)])).exog
    fitted, new = design[:250], design[250:]
    is_estimable = np.abs(new - new @ np.linalg.pinv(fitted, 1e-10) @ fitted).max(axis=1) < 1e-8
    one, other = predictions
    assert one["mean"].notna().tolist() == other["mean"].notna().tolist() == is_estimable.tolist()
    # Each is within a quarter of a classical sd of least squares, which is under 0.1 here.
    noise = rows["y"].std() if family == "gaussian" else 1
    assert (one["mean"] - other["mean"]).abs().max() < 0.5 * noise / np.sqrt(10)
    if effects:
        assert (effects[0] - effects[1]).abs().fillna(0).max() < 0.5 * rows["y"].std() / np.sqrt(5)


def _from_u(table):
    """Differences from the level u, whichever level was the reference."""
    found = {}
    for (label, group), mean in table["mean"].items():
        level, reference = label[2:-1].split(" - ")
        if "u" in (level, reference):
            found[group, max(level, reference)] = mean if reference == "u" else -mean
    return pd.Series(found, dtype=float)


@pytest.mark.parametrize("empty", ["au", "cw"])
def test_an_empty_cell_is_nan_everywhere(empty, tmp_path):
    rows = CELLS[CELLS["g"] + CELLS["h"] != empty].sample(200, replace=True, random_state=0)
    rows["y"] = np.random.default_rng(0).normal(size=200)
    idata = reloaded(quiet_fit("y ~ g * h", rows), tmp_path)
    values, said = means(idata, CELLS)
    assert (np.isnan(values) == (CELLS["g"] + CELLS["h"] == empty)).all()
    assert "empty cell" in said
    table, said = messages(mdp.effects, idata, "h", by="g")
    assert {group for _, group in table.index[table["mean"].isna()]} == {empty[0]}
    assert "empty cell" in said[0]


def test_a_separated_level_is_marked_and_a_finite_contrast_is_given(tmp_path):
    rows = counts_with_a_level_of_zeros()
    idata, (warning, *_) = messages(mdp.fit, "y ~ x + g", rows, family="poisson")
    zeros = rows.index[rows["g"] == "a"]
    assert (
        f"drop the separated rows ({len(zeros)} in all: the rows labelled {zeros[0]}, {zeros[1]},"
        in warning
    )
    idata, rest = reloaded(idata, tmp_path), smf.poisson("y ~ x + g", rows.drop(zeros)).fit(disp=0)
    table, said = messages(mdp.contrast, idata, ["g[T.b]", "g[T.c] - g[T.b]"])
    assert np.isnan(table["mean"].iloc[0])
    assert "separated" in said[0]
    assert table["mean"].iloc[1] == pytest.approx(rest.params["g[T.c]"], abs=0.01)
    assert mdp.joint_test(idata, "g[T.c] - g[T.b]")["df"].item() == 1
    assert (np.isnan(means(idata, rows)[0]) == (rows["g"] == "a")).all()
    table, said = messages(mdp.effects, idata)
    assert table["mean"].isna().tolist() == [False, True, True]
    assert "separated" in messages(mdp.summary, idata)[1][0]
    cells, said = messages(mdp.table, {"m": idata})
    assert cells["m"].str.endswith("[prior]").tolist()[:4] == [True, False, True, True]
    with pytest.raises(ValueError, match="drop the separated rows"):
        mdp.fit("y ~ x + g", rows, family="poisson", alpha=0)


def test_a_prior_that_was_meant_to_answer_does_so_with_a_warning():
    rng = np.random.default_rng(0)
    values, said = means(
        quiet_fit(rng.normal(size=(20, 40)), rng.normal(size=20)), np.ones((2, 40))
    )
    assert np.isfinite(values).all()
    assert "more columns than rows" in said


@pytest.mark.parametrize(
    "terms", ["x + treat | id", "x + C(t, 2):treat | id + t", "x + C(id) + C(t) + C(t, 2):treat"]
)
def test_a_changed_covariate_that_is_absorbed_is_nan(terms, tmp_path):
    rows = panel()
    idata = reloaded(quiet_fit(f"y ~ {terms}", rows), tmp_path)
    values, said = means(idata, pd.concat([rows[:12], rows[:12].assign(treat=1 - rows["treat"])]))
    assert np.isnan(values).tolist() == [False] * 12 + [True] * 12
    assert "changed covariate" in said


@pytest.mark.parametrize("term", ["I(age**2)", "I((age - 40)**2)", "log(age)", "x:age"])
def test_a_sum_of_the_effects_has_no_effect_of_its_own(term, tmp_path):
    rows = panel().assign(age=lambda d: 20.1 + d["id"] % 7 + d["t"])
    formula = f"y ~ x + {term} | id + t"
    idata = reloaded(quiet_fit(formula, rows), tmp_path)
    for function in (mdp.effects, mdp.plot_fit):
        with pytest.raises(ValueError, match="absorbed effects hold all or part"):
            function(idata, "age")
    rows.loc[0, "age"] += 1e-3
    with quiet():
        assert np.isfinite(mdp.effects(quiet_fit(formula, rows), "age")["mean"]).all()


def test_a_row_that_cannot_be_predicted_does_not_refuse_the_others():
    rows = panel().assign(
        g=lambda d: np.where(d["t"] % 2, "odd", "even"), size=lambda d: d["t"] + 1.0
    )
    idata = quiet_fit("y ~ g + log(size) | id", rows[5:])
    new = rows[5:10].assign(g=["odd", "new", "odd", "odd", "odd"], size=[1, 1, 0, 1, 2])
    values, said = means(idata, new)
    assert np.isnan(values).tolist() == [True, True, True, False, False]
    assert all(cause in said for cause in ("'id' has levels", "'g' has levels", "infinite"))
    with pytest.raises(ValueError, match="never saw: 'new'"):
        mdp.predict(idata, new[1:2])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_effects_alone_fit_and_predict(family, tmp_path):
    rows = panel().assign(y=lambda d: np.exp(d["y"] / 3))
    untreated = rows[(rows["treat"] == 0) | (rows["t"] < 3)]
    idata = reloaded(mdp.fit("y ~ 1 | id + t", untreated, family=family), tmp_path)
    model = smf.ols if family == "gaussian" else smf.poisson
    theirs = model("y ~ C(id) + C(t)", untreated).fit(**{"disp": 0} if family == "poisson" else {})
    assert_allclose(means(idata, rows)[0], theirs.predict(rows), 1e-7)
    assert mdp.summary(idata).empty
    with pytest.raises(ValueError, match="absorbed effects alone"):
        mdp.diagnose(idata)


def test_effects_alone_have_no_intervals_to_warn_of():
    _, said = messages(mdp.fit, "invest ~ 1 | firm + year", mdp.datasets.load("grunfeld"))
    assert not said


@pytest.mark.parametrize("alpha", ["auto", 0, 30, mdp.UniformPrior(3), "loo"], ids=str)
@pytest.mark.parametrize("terms", ["d | id + t", "d + C(id) + C(t)"])
def test_one_treated_cluster_is_warned_of_under_every_prior(alpha, terms):
    rows = panel().assign(d=lambda d: (d["id"] == 0) & (d["t"] > 2))
    _, said = messages(mdp.fit, f"y ~ {terms}", rows, cluster="id", alpha=alpha)
    assert any("'d'" in text and "leverage one" in text for text in said)


@given(seed=st.integers(0, 10**6), n_effects=st.integers(3, 4))
def test_separation_by_many_effects_equals_a_linear_programme(seed, n_effects):
    rng = np.random.default_rng(seed)
    levels = rng.integers(4, size=(16, n_effects)).repeat(2, axis=0)
    is_positive = (rng.random(16) < 0.5).repeat(2)
    D = np.hstack([np.eye(4)[codes] for codes in levels.T])
    zeros, expected = D[~is_positive], np.zeros(32, bool)
    constraints = {"A_eq": D[is_positive], "b_eq": np.zeros(is_positive.sum()), "bounds": (-1, 1)}
    for row in np.flatnonzero(~is_positive)[::2]:
        lowest = optimize.linprog(D[row], zeros, np.zeros(len(zeros)), **constraints).fun
        expected[[row, row + 1]] = lowest < -1e-6
    assert (find_uninformative(levels, None, is_positive).is_separated == expected).all()


def test_rows_that_three_effects_separate_together_are_dropped_and_counted():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(itertools.product(*[range(2)] * 3, range(12)), columns=list("ijkr"))
    corner = (rows["i"] == rows["j"]) & (rows["j"] == rows["k"])
    rows = rows.assign(x=rng.normal(size=96), y=(1 + rng.poisson(4, 96)) * ~corner)
    idata = quiet_fit("y ~ x | i^j + i^k + j^k", rows, family="poisson", alpha=0)
    theirs = smf.poisson("y ~ x + C(4 * i + 2 * j + k)", rows[~corner]).fit(disp=0)
    assert idata["fit"].attrs["n_separated"] == 24
    assert_allclose(closed(idata), theirs.params["x"], 1e-7)


def hand_made():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.choice(list("abc"), 400), "d": rng.integers(2, size=400)})
    rows[["x", "z"]], rows["post"] = rng.normal(3, 1, (400, 2)), rng.integers(2, size=400)
    rows = rows.join(pd.get_dummies(rows["g"])).assign(y=rng.poisson(3, 400))
    centred = ((rows.x - rows.x.mean()) * (rows.z - 3)).astype("float32")
    return rows.assign(xz=centred, xd=rows.x * rows.d, did=rows.d * rows.post, xb=rows.x * rows.b)


@pytest.mark.parametrize(
    ("terms", "family", "tie"),
    [
        ("b + c", "poisson", "the dummies b, c"),
        ("0 + a + b + c", "gaussian", "the dummies a, b, c"),
        ("x + z + xz", "gaussian", "xz from x times z"),
        ("x + d + xd", "gaussian", "xd from x times d"),
        ("d + xd", "gaussian", "xd is 0 wherever d is 0"),
        ("d + post + did", "gaussian", "did from d times post"),
        ("g + x + xb", "gaussian", "xb from g times x"),
        ("b + c + x", "gaussian", None),
        ("g * x + d * post + z", "poisson", None),
    ],
)
def test_effects_warn_of_columns_made_by_hand(terms, family, tie):
    _, said = messages(mdp.effects, quiet_fit(f"y ~ {terms}", hand_made(), family=family))
    assert [tie in text for text in said] == [True] * bool(tie)


@pytest.mark.parametrize("lag", ["x.groupby(id).shift()", "C(t.shift())"])
def test_a_lag_does_not_hinder_the_other_variables_effects(lag):
    rows = panel().assign(k=lambda d: np.round(np.exp(d["y"] / 2)))
    rows["made"] = rows["x"].groupby(rows["id"]).shift() if "x" in lag else rows["t"].shift()
    fits = (
        quiet_fit(f"k ~ treat + {term}", rows, family="poisson")
        for term in (lag, "made" if "x" in lag else "C(made)")
    )
    (ours, said), (expected, _) = (messages(mdp.effects, idata) for idata in fits)
    assert_allclose(ours, expected[:1])
    assert "depends on the other rows" in said[0]
