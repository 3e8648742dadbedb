import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import frame, reloaded
from tests.plots.looks import assert_legible

ODD = r"_$\oops$"
PLOTS = {
    "forest": lambda idata: mdp.plot_forest({ODD: idata, "again": idata}),
    "alpha": mdp.plot_alpha,
    "fit": mdp.plot_fit,
    "fit by": lambda idata: mdp.plot_fit(idata, "g", by=ODD, others={ODD: idata}),
    "diagnostics": mdp.plot_diagnostics,
    "vibration": lambda idata: mdp.plot_vibration(idata, ODD),
    "all subsets": lambda idata: mdp.plot_vibration(mdp.vibration(idata, ODD, "all")),
    "hidden bias": lambda idata: mdp.plot_hidden_bias(idata, ODD),
    "one confounder": lambda idata: mdp.plot_hidden_bias(idata, ODD, gamma=0, imbalance=0),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_of_a_reloaded_result_keep_text_as_text(name, tmp_path, monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    data = frame().rename(columns={"a": ODD, "y": "$y_$"}, index="$row_{}_$".format)
    data["g"] = "$\\" + data["g"] + "_$"
    data = data.drop(columns="b")  # the diagnostics name four coefficients at most
    idata = reloaded(mdp.fit(data, "$y_$", method="dirichlet", draws=100), tmp_path)
    figure = PLOTS[name](idata).figure
    figure.savefig(io.BytesIO())  # invalid mathematics would raise here
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert any(r"_\$\oops\$" in text for text in texts)


@pytest.mark.slow
def test_each_plot_shows_once_in_a_notebook():
    import nbclient
    from nbformat import v4

    start = "%matplotlib inline\nimport pymc_mdp as mdp\n"
    start += "i = mdp.fit(mdp.datasets.load('engel'), 'foodexp')"
    calls = [f"mdp.plot_{name}(i)" for name in ("forest", "fit", "alpha", "diagnostics")]
    calls += [f"mdp.plot_{name}(i, 'income')" for name in ("vibration", "hidden_bias")]
    calls += ["mdp.plot_forest(i);", "f = mdp.plot_forest(i)", "f", "display(mdp.plot_forest(i))"]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(code) for code in (start, *calls)])
    nbclient.NotebookClient(notebook, timeout=600).execute()
    shown = [sum("image/png" in o.get("data", {}) for o in c.outputs) for c in notebook.cells[1:]]
    assert shown == [1] * len(calls)


def test_the_vibration_plot_explains_itself():
    figure = mdp.plot_vibration(mdp.fit(frame(), "y"), "a")
    assert figure.get_supxlabel().startswith("Each shape is one subset")
    assert "GIC is the share" in figure.get_supxlabel().replace("\n", " ")
    assert [text.get_text() for text in figure.legends[0].texts][:2] == [
        "one regression",
        "smallest GIC",
    ]
    assert_legible(figure)


def test_the_tipping_contour_is_where_the_interval_reaches_zero():
    idata = mdp.fit(frame(), "y")
    ax = mdp.plot_hidden_bias(idata, "g[T.v]", random_seed=0).axes[1]
    gamma, imbalance = ax.collections[-1].get_paths()[-1].vertices.T
    assert_allclose(gamma * imbalance, mdp.robustness(idata, "g[T.v]").tipping_point, 1e-6)
    assert np.ptp(np.sign(gamma)) == 2


def test_a_confounder_with_an_effect_in_each_arm_lies_on_its_own_contour():
    table = mdp.hidden_bias(mdp.fit(frame(), "y"), "g[T.v]", gamma=[1.5, 3], imbalance=0.5)
    table.attrs["treated_weight"] = 0.25
    table = table.assign(gamma=[1, 2], gamma_treated=[3, 6])  # with the same weighted means
    ax = mdp.plot_hidden_bias(table).axes[1]
    points = np.vstack([np.asarray(dots.get_offsets()) for dots in ax.collections[:2]])
    assert_allclose(np.sort(points.prod(axis=1)), table["bias"])


def test_the_sensitivity_plots_name_the_z_score_and_keep_their_ticks_apart():
    idata = mdp.fit(frame().assign(y=lambda rows: 1e5 * rows["y"]), "y")
    for figure in (mdp.plot_hidden_bias(idata, "a"), mdp.plot_vibration(idata, "a", subsets="all")):
        assert figure.axes[0].get_ylabel().startswith("z-score")
        assert_legible(figure)


def test_vibrations_lines_are_where_the_small_sample_interval_reaches_zero(tmp_path):
    idata = mdp.fit(frame(), "y", cluster=np.arange(200) % 6, correction="small_sample")
    row = mdp.summary(idata).loc["a"]
    mdp.vibration(idata, "a", "all").to_parquet(tmp_path / "table")
    ax = mdp.plot_vibration(pd.read_parquet(tmp_path / "table")).axes[0]
    assert_allclose(ax.lines[-1].get_ydata(), (row["upper"] - row["mean"]) / row["sd"])
