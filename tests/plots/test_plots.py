import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from tests.helpers import closed, frame, quiet_fit, reloaded

ODD = r"_$\oops$"
PLOTS = {
    "forest": lambda idata: mdp.plot_forest({ODD: idata, "again": idata}),
    "alpha": mdp.plot_alpha,
    "fit": mdp.plot_fit,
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
    data = data.drop(columns="b")  # the diagnostics name four coefficients at most
    idata = reloaded(mdp.fit(data, "$y_$", method="dirichlet", draws=100), tmp_path)
    figure = PLOTS[name](idata).figure
    figure.savefig(io.BytesIO())  # invalid mathematics would raise here
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert name == "alpha" or any(r"_\$\oops\$" in text for text in texts)


def test_forest_draws_the_summarys_intervals():
    idata = mdp.fit(frame(), "y", correction="small_sample")
    figure, table = mdp.plot_forest(idata, coefs=["b", "a"]), mdp.summary(idata)
    for ax in figure.axes:
        assert_allclose(ax.lines[0].get_xdata(), table.loc[ax.get_title(), ["lower", "upper"]])
    with pytest.raises(ValueError, match="no coefficient 'aa'"):
        mdp.plot_forest(idata, coefs="aa")


def test_forest_says_when_a_model_lacks_a_coefficient():
    fits = {"small": mdp.fit("y ~ a", frame()), "large": mdp.fit("y ~ a + b", frame())}
    with pytest.warns(mdp.MDPWarning, match="'small' has no 'b'"):
        assert mdp.plot_forest(fits).axes[2].texts[0].get_text() == "not in this model"


def test_fit_curve_is_the_prediction_and_points_keep_their_residuals():
    data = frame()
    idata = quiet_fit("y ~ bs(a, df=4) + g", data)
    ax = mdp.plot_fit(idata, "a")
    x, curve = ax.lines[0].get_data()

    def mean(new):
        return closed(mdp.predict(idata, new), "mu_mean")

    common = data["g"].mode()[0]
    assert_allclose(curve, mean({"a": x, "g": common}))
    points = ax.collections[0].get_offsets()[:, 1]
    assert_allclose(points - mean(data.assign(g=common)), data["y"] - mean(data), atol=1e-10)
    with pytest.raises(ValueError, match="no numeric covariate 'g'"):
        mdp.plot_fit(idata, "g")


def test_alpha_plot_shows_the_prior():
    prior = stats.gamma(3)
    x, height = mdp.plot_alpha(quiet_fit(frame(20), "y", alpha=prior)).lines[0].get_data()
    assert_allclose(height, prior.pdf(x) / prior.pdf(x).max(), 1e-9)
    with pytest.raises(ValueError, match="fixed at 2"):
        mdp.plot_alpha(mdp.fit(frame(), "y", alpha=2))


def test_the_tipping_contour_is_where_the_interval_reaches_zero():
    idata = mdp.fit(frame(), "y")
    ax = mdp.plot_hidden_bias(idata, "g[T.v]", random_seed=0).axes[1]
    gamma, imbalance = ax.collections[-1].get_paths()[-1].vertices.T
    assert_allclose(gamma * imbalance, mdp.robustness(idata, "g[T.v]").tipping_point, 1e-6)
    assert np.ptp(np.sign(gamma)) == 2


@pytest.mark.parametrize("formula", [None, "y ~ a + b + g"])
def test_fit_curve_with_counts_is_that_of_the_repeated_rows(formula):
    data = frame()
    counts = np.where((data["g"] == "w") & (data["b"] > 1), 9, 1)

    def curve(rows, **options):
        idata = quiet_fit(formula, rows, **options) if formula else quiet_fit(rows, "y", **options)
        return mdp.plot_fit(idata).lines[0].get_ydata()

    assert_allclose(curve(data, counts=counts), curve(data.loc[data.index.repeat(counts)]), 1e-9)


def test_vibrations_lines_are_where_the_small_sample_interval_reaches_zero(tmp_path):
    idata = mdp.fit(frame(), "y", cluster=np.arange(200) % 6, correction="small_sample")
    row = mdp.summary(idata).loc["a"]
    mdp.vibration(idata, "a", "all").to_parquet(tmp_path / "table")
    ax = mdp.plot_vibration(pd.read_parquet(tmp_path / "table")).axes[0]
    assert_allclose(ax.lines[-1].get_ydata(), (row["upper"] - row["mean"]) / row["sd"])
