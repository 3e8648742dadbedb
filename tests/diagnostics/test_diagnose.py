"""The warnings of fit, and the report."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_breuschpagan

import pymc_mdp as mdp
from tests.helpers import PAPER, closed, frame, messages, quiet_fit, regression, with_ones


def said(*args, **options):
    return " | ".join(messages(mdp.fit, *args, **options)[1])


@pytest.mark.parametrize("shape", [(100, 1), (200, 5), (5000, 50), (100_000, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_well_behaved_data_give_no_warning(shape, seed):
    X, y = regression(*shape, seed)
    assert said(X, y) == said(X, y, cluster=np.arange(len(y)) % 50) == ""


def test_the_shipped_data_give_no_untrue_warning():
    assert said(mdp.datasets.load("engel"), "foodexp") == ""
    visits = mdp.datasets.load("randhie")  # each person has up to five adjacent rows
    assert said(visits[::5], "mdvis") == ""
    assert said(visits, "mdvis").startswith("The rows look dependent")


@pytest.mark.parametrize("seed", range(12))
def test_the_warning_of_narrow_draws_fires_exactly_past_a_quarter(seed):
    X, y = regression(22, 2, seed)
    plain, careful = (mdp.summary(quiet_fit(X, y, correction=c)) for c in (None, "small_sample"))
    ratio = (careful["upper"] - careful["mean"]) / (plain["upper"] - plain["mean"])
    text = "".join(
        text
        for text in messages(mdp.fit, X, y, method="dirichlet", draws=2)[1]
        if "default interval" in text
    )
    assert [f"'{name}'" in text for name in ratio.index] == (ratio > 1.25).tolist()


@pytest.mark.parametrize("shape", [(5000, 49), (300_000, 20)])
def test_a_rare_dummy_is_found_in_large_data(shape):
    X, y = regression(*shape)
    X[:, 0] = np.arange(len(y)) < 4
    assert closed(mdp.fit(X, y, draws=1), "dof")[1] == pytest.approx(3, abs=0.1)
    X[:, 0] = np.arange(len(y)) < 1
    assert "No standard error for 'x0':" in said(X, y, draws=1)


def test_few_clusters():
    X, y = regression()
    assert "only 8 clusters" in said(X, y, cluster=np.arange(200) % 8, correction=None)
    assert said(X, y, cluster=np.arange(200) % 8) == ""
    assert "only 3 clusters" in said(X, y, cluster=np.arange(200) % 3)


@pytest.mark.parametrize("correction", [None, "hc2", "hc3", "small_sample"])
def test_a_coefficient_on_a_leverage_one_row_alone_has_no_spread(correction):
    data = frame().assign(g=["once"] + ["u"] * 199)
    idata, texts = messages(mdp.fit, "y ~ g - 1", data, alpha=0, correction=correction)
    assert [text.partition(":")[0] for text in texts] == ["No standard error for 'g[once]'"]
    table = mdp.summary(idata)
    assert table.loc["g[once]", "mean"] == pytest.approx(data["y"][0])
    assert table[["sd", "ols_se"]].isna().to_numpy().tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize("alpha", [0, mdp.UniformPrior(3)])
def test_perfect_fits(alpha):
    X, y = regression()
    for outcome in (X @ [1, 2, 3] + 1e6, np.full(200, 0.1)):
        assert "fit is perfect" in said(X, outcome, alpha=alpha)
    assert "perfect" not in said(X, X @ [1, 2, 3] + 1e-4 * y, alpha=alpha)


def test_the_prior_is_named_where_it_matters():
    X, y = regression()
    assert "over half of the variance of 'Intercept', 'x1'" in said(
        X, X[:, 1] + 1e-3 * y, alpha=PAPER
    )
    assert "prior moved 'x0' by" in said(X, y, alpha=300, baseline=mdp.RidgeBaseline([1, 0, 0]))
    assert said(np.hstack([X, X[:, :1]]), y).startswith("Only the prior identifies 'x0', 'x3':")
    assert "more columns than rows" in said(*regression(10, 20))


def test_warnings_point_at_the_users_line():
    with pytest.warns(mdp.MDPWarning) as caught:
        mdp.fit(*regression(3, 2))
    assert {warning.filename for warning in caught} == {__file__}


def test_report_agrees_with_statsmodels():
    X, y = regression()
    idata, theirs = mdp.fit(X, y, alpha=0), sm.OLS(y, with_ones(X)).fit()
    report, influence = mdp.diagnose(idata), theirs.get_influence()
    rows = report.rows.sort_index()
    assert_allclose(rows["leverage"], influence.hat_matrix_diag)
    assert_allclose(rows["influence"], abs(influence.dfbeta / closed(idata, "beta_sd")).max(axis=1))
    assert_allclose(report.coefficients["classical_sd"], theirs.bse)
    test = report.heteroscedasticity.loc["covariates", ["statistic", "p_value"]]
    assert_allclose(test, het_breuschpagan(theirs.resid, with_ones(X))[:2])


@pytest.mark.parametrize("cluster", [None, np.arange(200) % 40])
def test_report_has_the_effective_dof_and_the_priors_shift(cluster):
    X, y = regression()
    idata = quiet_fit(X, y, alpha=30, cluster=cluster, correction="hc3")
    table, summary = mdp.diagnose(idata).coefficients, mdp.summary(idata)
    careful = quiet_fit(X, y, alpha=30, cluster=cluster, correction="small_sample")
    assert_allclose(table["dof"], closed(careful, "dof"))
    assert_allclose(table["prior_shift"], (summary["mean"] - summary["ols"]) / summary["sd"])


def test_findings_use_row_labels_and_give_advice():
    engel = mdp.datasets.load("engel").rename(index="home {}".format)
    report = mdp.diagnose(mdp.fit(engel, "foodexp", method="dirichlet", random_seed=0))
    findings = report.findings.set_index("topic")
    assert "'home 137'" in findings.loc["influential rows", "finding"]
    assert "'income'" in findings.loc["not Gaussian", "finding"]
    assert findings["advice"].str.len().min() > 20
    assert report.draws.loc["income", "sd_ratio"] == pytest.approx(0.85, abs=0.05)
    assert "home 137" in str(report)


def test_alpha_findings():
    X, y = regression(6, 1)
    topics = [
        mdp.diagnose(quiet_fit(X.repeat(40, 0), y.repeat(40), alpha=alpha))
        .findings["topic"]
        .tolist()
        for alpha in (mdp.UniformPrior(30), "loo")
    ]
    assert "alpha at its bound" not in topics[0]
    assert "alpha was chosen" in topics[1]
    assert mdp.diagnose(mdp.fit(*regression())).alpha["at_bound"].item()


def test_wide_report_and_escaped_html():
    data = frame(8).assign(**{f"<b>{k}": np.sin(k * np.arange(8)) for k in range(1, 9)})
    report = mdp.diagnose(quiet_fit(data, "y"))
    assert report.coefficients["prior_only"].all()
    assert "&lt;b&gt;1" in report._repr_html_()
    assert "<b>" not in report._repr_html_()


@pytest.mark.parametrize("hold", [lambda data: data, partial(dd.from_pandas, npartitions=3)])
@pytest.mark.parametrize("n", [400, 40_000])
def test_a_clusters_own_coefficients_have_no_spread_at_any_size(n, hold):
    data = frame(n).assign(firm=np.arange(n) % 20)
    idata, texts = messages(mdp.fit, "y ~ C(firm) + a:C(firm)", hold(data), cluster="firm", alpha=0)
    assert "No standard error" in texts[0]
    assert mdp.summary(idata)[["sd", "ols_se"]].isna().all(axis=None)
    text = said("y ~ a + I(firm == 3)", hold(data), cluster="firm", correction=None)
    assert "sd of 'I(firm == 3)' is too small" in text


@pytest.mark.parametrize("terms", ["a + b", "a + b | g"])
def test_a_clusters_influence_is_the_change_when_it_is_left_out(terms):
    rows = frame(300).assign(firm=[f"f{k % 30}" for k in range(300)])
    rows["y"] += 3 * (rows["firm"] == "f7") * rows["a"]
    idata = quiet_fit(f"y ~ {terms}", rows, cluster="firm", alpha=0)
    without = quiet_fit(f"y ~ {terms}", rows[rows["firm"] != "f7"], alpha=0)
    change = np.abs(closed(idata) - closed(without)) / closed(idata, "beta_sd")
    report = mdp.diagnose(idata)
    assert report.clusters.index[0] == ("firm", "f7")
    assert report.clusters.iloc[0].tolist() == [10, pytest.approx(change.max()), "a"]
    assert "firm = f7" in report.findings.set_index("topic").loc["influential clusters", "finding"]
