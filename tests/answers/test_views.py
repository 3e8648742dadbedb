"""Every kind of result answers the same questions, and is described in the same words."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from pymc_mdp.answers import views
from pymc_mdp.answers.facts import Facts
from pymc_mdp.answers.intervals import Estimates
from pymc_mdp.answers.views import DrawsView, find_view
from tests.exact_draws import linear, quiet_robustify
from tests.helpers import frame, quiet, quiet_fit

ROWS = frame().assign(cluster=np.arange(200) // 4)
MAKERS = {
    "fit": lambda: quiet_fit("y ~ a", ROWS, cluster="cluster"),
    "resampled": lambda: quiet_fit("y ~ a", ROWS, cluster="cluster", method="dirichlet", draws=50),
    "robustify": lambda: quiet_robustify(linear(n=200), ROWS["cluster"].to_numpy()),
    "bootstrap": lambda: mdp.bootstrap(ROWS[["y", "a"]], cluster=ROWS["cluster"], draws=50),
}


@cache
def example(kind):
    with quiet():
        return MAKERS[kind]()


@pytest.mark.parametrize("kind", MAKERS)
def test_a_multiple_of_each_label_has_that_multiple_of_its_interval(kind):
    idata, columns = example(kind), ["lower", "upper"]
    table = mdp.summary(idata, 0.9)
    doubled = mdp.contrast(idata, [f"2 * {label}" for label in table.index], 0.9)
    np.testing.assert_allclose(doubled[columns], 2 * table[columns], 1e-9)


@pytest.mark.parametrize("kind", MAKERS)
def test_the_same_design_is_described_in_the_same_words(kind):
    facts, foot = mdp.report(example(kind)).facts, mdp.table({"m": example(kind)})["m"]
    assert facts["Errors"] == "clustered (50 clusters)"
    assert facts["Rows"].startswith("200 used")
    assert foot[["Observations", "Clusters", "Errors"]].tolist() == ["200", "50", "clustered"]


def test_what_is_not_ours_has_no_view():
    assert find_view(linear()) is find_view(ROWS) is None
    with pytest.raises(ValueError, match="through robustify first"):
        mdp.summary(linear())


class Ramp(DrawsView):
    """The least that a kind of result must say."""

    labels, facts = ("u",), Facts("A ramp", "counting", "from the draws", n=5)

    def draws(self):
        return np.arange(101.0)[:, None]

    def estimates(self, prob):
        return Estimates.from_draws(self.draws()).table(pd.Index(self.labels), prob)


def test_a_new_kind_of_result_needs_only_its_view(monkeypatch):
    idata = example("bootstrap")
    monkeypatch.setitem(views._VIEWS, "bootstrap", Ramp)
    assert mdp.summary(idata, 0.9).loc["u", ["lower", "upper"]].tolist() == pytest.approx([5, 95])
    assert mdp.table({"m": idata}, prob=0.9).loc["u", "m"] == "50 [5, 95]"
    assert mdp.report(idata, prob=0.9).lines[0].cells == ("50", "29", "[5, 95]")


def test_arithmetic_on_a_model_is_that_of_its_draws():
    idata = example("robustify")
    draws = idata["posterior"]["beta"].sel(coef="x") / idata["posterior"]["sigma"] - 1
    found = mdp.contrast(idata, "beta[x] / sigma - 1").iloc[0]
    expected = [draws.mean(), *draws.quantile([0.025, 0.975])]
    np.testing.assert_allclose(found[["mean", "lower", "upper"]], expected)


@pytest.mark.parametrize("kind", ["robustify", "bootstrap"])
def test_a_joint_test_of_draws_is_near_walds(kind):
    idata = example(kind)
    (first, second), draws = find_view(idata).labels[:2], find_view(idata).draws()[:, :2]
    null = draws.mean(axis=0) + draws.std(axis=0) / 2
    spec = [f"{first} = {null[0]}", f"{second} = {null[1]}"]
    found = mdp.joint_test(idata, [*spec, f"2 * {first} = {2 * null[0]}"]).iloc[0]
    distance = (offset := draws.std(axis=0) / 2) @ np.linalg.solve(np.cov(draws.T), offset)
    assert found["df"] == 2
    if kind == "bootstrap":
        assert found["statistic"] == pytest.approx(distance / 2)
    assert found["p_value"] == pytest.approx(np.exp(-distance / 2), abs=2 / np.sqrt(len(draws)))


def test_a_models_test_of_one_parameter_rejects_at_the_end_of_its_interval():
    idata = example("robustify")
    draws = idata["posterior"]["beta"].sel(coef="x").values
    end = draws.mean() + 1.959964 * draws.std(ddof=1)
    assert mdp.joint_test(idata, f"beta[x] = {end}")["p_value"].item() == pytest.approx(0.05)
    assert mdp.joint_test(idata).index.tolist() == ["beta"]


def test_a_number_that_names_a_group_is_a_number_beside_its_quoted_self():
    idata = mdp.bootstrap(ROWS["y"] + 9, by=np.arange(200) % 2, draws=50)
    table = mdp.contrast(idata, ["`1` / `0` - 1", "`1` / `0` - 1.0"])
    np.testing.assert_array_equal(*table.to_numpy())


@pytest.mark.parametrize("kind", ["robustify", "bootstrap"])
def test_every_reader_exponentiates_all_but_the_scales(kind):
    idata = example(kind)
    plain, table = mdp.summary(idata), mdp.summary(idata, exponentiate=True)
    columns, label = ["mean", "lower", "upper"], table.index[-1]
    np.testing.assert_allclose(
        table[columns], np.exp(plain[columns].drop("sigma", errors="ignore"))
    )
    cell = mdp.table({"m": idata}, prob=0.95, exponentiate=True).loc[label, "m"]
    assert float(cell.split()[0]) == pytest.approx(table.loc[label, "mean"], 0.05)
    page = mdp.report(idata, exponentiate=True)
    assert float(page.lines[-1].cells[0]) == pytest.approx(table.loc[label, "mean"], 0.05)
    ax = mdp.plot_forest(idata, exponentiate=True).axes[-1]
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(
        ax.lines[-3 + (ax.get_xlim()[0] > 1)].get_xdata(), table[columns[1:]].loc[label]
    )


def test_a_linear_fit_of_a_logarithm_has_ratios():
    idata = quiet_fit("np.log(y + 99) ~ a", ROWS)
    assert mdp.report(idata, exponentiate=True).columns[0] == "Ratio of geometric means"


def test_the_groups_of_a_bootstrap_are_compared():
    arms = pd.DataFrame({"y": ROWS["y"] + 9, "arm": np.resize(["control", "treat", "x"], 200)})
    with quiet():
        idata = mdp.bootstrap(arms, by="arm", draws=200)
    control, treat, _ = find_view(idata).draws().T
    means = arms.groupby("arm")["y"].mean()
    lift = mdp.contrast(idata, "treat / control - 1").iloc[0]
    expected = [means["treat"] / means["control"] - 1, (treat / control).mean() - 1]
    np.testing.assert_allclose(lift[["estimate", "mean"]], expected)
    heading, line, _ = mdp.report(idata).lines[3:]
    assert heading.label.endswith("difference from control")
    assert float(line.cells[0]) == pytest.approx(means["treat"] - means["control"], abs=0.01)
    assert line.cells[-1] == f"{(treat > control).mean():.3f}"
    assert mdp.joint_test(idata)["df"].tolist() == [2]


def test_a_long_variable_is_drawn_as_two_bands():
    idata = example("robustify")
    ax, table = mdp.plot_fit(idata, "beta"), mdp.summary(idata).filter(like="beta", axis=0)
    robust, model = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    np.testing.assert_allclose(np.unique(robust), np.unique(table[["lower", "upper"]]))
    ends = idata["model_posterior"]["beta"].quantile([0.025, 0.975], ("chain", "draw"))
    np.testing.assert_allclose(np.unique(model), np.unique(ends))
    with pytest.raises(ValueError, match="var_names"):
        mdp.plot_fit(idata, "sigma")
