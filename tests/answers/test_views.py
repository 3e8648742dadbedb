"""Every kind of result answers the same questions, and is described in the same words."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from pymc_mdp.answers import views
from pymc_mdp.answers.facts import Facts
from pymc_mdp.answers.intervals import Estimates
from pymc_mdp.answers.views import DrawsView, find_view, view_of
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
    view = view_of(example(kind))
    labels, columns = pd.Index(view.labels), ["lower", "upper"]
    doubled = view.combinations(2 * np.eye(len(labels)), labels).table(labels, 0.9)
    np.testing.assert_allclose(doubled[columns], 2 * mdp.summary(view.idata, 0.9)[columns], 1e-9)


def test_a_combination_of_a_models_parameters_is_that_of_its_draws():
    idata = example("robustify")
    draws = (idata["posterior"]["beta"].sel(coef="x") - idata["posterior"]["sigma"]).values
    found = view_of(idata).combinations(np.array([[0.0, 1, -1]]), pd.Index(["difference"]))
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [draws.mean(), draws.std(ddof=1)])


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
