"""`joint_test` against statsmodels and clubSandwich, and what it refuses."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from tests.families.data import COVARIATES, OUTCOMES, PEOPLE, peer_fit
from tests.helpers import DATA, draws_of, frame, quiet, quiet_fit

CLUB_SANDWICH = json.loads((DATA / "r_joint.json").read_text())
HYPOTHESES = [COVARIATES, ["lncoins - idp", "idp + 10 * disea - 0.5"]]  # those of r_joint.R
ROWS = frame(400).assign(firm=np.arange(400) % 50)


def quiet_test(*args):
    with quiet():
        return mdp.joint_test(*args)


@pytest.mark.parametrize(
    "answer", CLUB_SANDWICH["answers"], ids=lambda answer: str(list(answer.values())[:-1])
)
def test_small_sample_is_clubsandwichs_htz(answer):
    idata = quiet_fit(
        PEOPLE[COVARIATES], PEOPLE[OUTCOMES.get(answer["family"], "mdvis")], alpha=0, draws=1,
        family=answer["family"], correction="small_sample",
        weights=PEOPLE["w"] if answer["weighted"] else None,
        cluster=PEOPLE.get(answer["cluster"]),
        absorb=PEOPLE[answer["absorb"]] if answer["absorb"] else None,
    )  # fmt: skip
    ours = pd.concat([quiet_test(idata, spec) for spec in HYPOTHESES])
    np.testing.assert_allclose(ours, answer["tests"], 1e-8)


@pytest.mark.parametrize("correction", ["hc0", "hc1", "hc2", "hc3", "cluster"])
def test_each_term_has_statsmodels_wald_test(correction):
    formula = "y ~ a * C(g) + bs(b, df=4)"
    if correction == "cluster":
        ours = {"correction": "hc1", "cluster": "firm"}
        theirs = {"cov_type": "cluster", "cov_kwds": {"groups": ROWS["firm"]}}
    else:
        ours, theirs = {"correction": correction}, {"cov_type": correction.upper()}
    table = quiet_test(quiet_fit(formula, ROWS, alpha=0, **ours))
    expected = smf.ols(formula, ROWS).fit(**theirs).wald_test_terms(scalar=True).table[1:]
    assert sorted(table.index) == sorted(expected.index)
    expected = expected.loc[table.index].astype(float)
    np.testing.assert_allclose(table["statistic"] * table["df"], expected["statistic"], 1e-8)
    np.testing.assert_allclose(table["p_value"], expected["pvalue"], 1e-8)


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_family_has_statsmodels_wald_test(family):
    formula = f"{OUTCOMES[family]} ~ C(years) + disea"
    idata = quiet_fit(formula, PEOPLE, family=family, alpha=0, correction="hc0")
    expected = peer_fit(family, formula=formula).wald_test(np.eye(4)[1:3], scalar=True)
    np.testing.assert_allclose(mdp.joint_test(idata, "years")["p_value"], expected.pvalue, 1e-8)


def test_every_spelling_of_a_hypothesis_is_the_same_test():
    idata = quiet_fit("y ~ a + g", ROWS)
    spellings = [
        "g",
        ["g[T.v]", "g[T.w]"],
        ["g[T.v] - g[T.w]", "g[T.w]", "2 * g[T.v]"],
        np.eye(4)[2:],
    ]
    tests = pd.concat([mdp.joint_test(idata, spec) for spec in spellings])
    np.testing.assert_allclose(tests, tests.iloc[[0] * 4], 1e-10)


def test_one_restriction_is_the_t_test():
    idata = quiet_fit("y ~ a + b", ROWS[:30], correction="small_sample")
    (test,), row = mdp.joint_test(idata, "b").itertuples(), mdp.summary(idata).loc["b"]
    expected = 2 * stats.t.sf(abs(row["effect_size"]), row["dof"])
    assert test.p_value == pytest.approx(expected, 1e-10)


def test_a_resampled_fit_counts_the_draws_beyond_zero():
    idata = quiet_fit("y ~ a + b + g", ROWS, method="dirichlet", draws=500)
    draws = draws_of(idata)[:, [2, 4]]
    inverse, centred = np.linalg.inv(np.cov(draws.T)), draws - draws.mean(axis=0)
    to_zero = draws.mean(axis=0) @ inverse @ draws.mean(axis=0)
    beyond = np.mean(((centred @ inverse) * centred).sum(axis=1) >= to_zero)
    (test,) = mdp.joint_test(idata, ["b", "g[T.w]"]).itertuples()
    assert test.statistic == pytest.approx(to_zero / 2, 1e-10)
    assert test.p_value == pytest.approx(beyond, abs=3 / len(draws))


@pytest.mark.parametrize(("correction", "tolerance"), [(None, 1e-8), ("auto", 1e-6)])
def test_dask_gives_the_same_tests(correction, tolerance):
    """Without the rows, Hotelling's dof are a close lower bound."""
    sources = ROWS, dd.from_pandas(ROWS, npartitions=3)
    fits = (quiet_fit("y ~ a * g", rows, correction=correction) for rows in sources)
    pd.testing.assert_frame_equal(*map(quiet_test, fits), rtol=tolerance)


@pytest.mark.parametrize("correction", [None, "hc1", "small_sample"])
def test_more_restrictions_than_the_clusters_carry_are_refused(correction):
    rows = ROWS.assign(k=np.arange(400) % 7, site=np.arange(400) % 5)
    idata = quiet_fit("y ~ a + C(k)", rows, cluster="site", correction=correction)
    with pytest.raises(ValueError, match="6 restrictions, and 5 clusters can carry at most 4"):
        mdp.joint_test(idata, "C(k)")
    assert quiet_test(idata)["p_value"].isna().tolist() == [False, True]


def test_few_clusters_draw_a_warning_without_the_correction():
    rows = ROWS.assign(site=np.arange(400) % 12)
    idata = quiet_fit("y ~ a + b + g", rows, cluster="site", correction=None)
    with pytest.warns(mdp.MDPWarning, match="too small: too few of the 12 clusters"):
        mdp.joint_test(idata, ["a", "g"])


def test_an_empty_cell_is_left_out_of_the_count():
    rows = ROWS.assign(h=np.arange(400) % 3).query("not (g == 'u' and h == 2)")
    with pytest.warns(mdp.MDPWarning, match="only 3 of the 4 restrictions"):
        table = mdp.joint_test(quiet_fit("y ~ g * C(h)", rows), "g:C(h)")
    assert table["df"].item() == 3


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ([], "is empty"),
        ("gg", "'g'"),
        (["a", "a - 1"], "contradict"),
        ("b", "other columns can take its place"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(spec, cause):
    idata = quiet_fit("y ~ a + b + twice + g", ROWS.assign(twice=2 * ROWS["b"]))
    with pytest.raises(ValueError, match=cause):
        mdp.joint_test(idata, spec)


def test_a_factor_with_a_chosen_reference_goes_by_its_plain_name():
    idata = quiet_fit("y ~ C(g, 'v') * a", ROWS)
    assert_allclose(quiet_test(idata, "g"), quiet_test(idata).loc[["C(g, 'v')"]])
    with pytest.raises(ValueError, match="no term 'g'"):
        mdp.joint_test(quiet_fit("y ~ a + C(g, 'v'):a", ROWS), "g")
