import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.plots.forest_page import panels_of
from pymc_mdp.plots.style import width_of, wrapped
from tests.helpers import frame, quiet_fit
from tests.plots.looks import LONG, SCHOOL, WAGES, assert_legible, unwrapped


def intervals(ax):
    """From the top down. Each is followed by its mean, and the last line is at zero."""
    return [line.get_xdata() for line in ax.lines[:-1:2]]


def test_a_terms_levels_share_an_axis_and_have_the_summarys_intervals():
    idata = mdp.fit("y ~ a + b * g", frame(), correction="small_sample")
    table = mdp.summary(idata)[["lower", "upper"]]
    axes = mdp.plot_forest(idata, coefs=["g", "a", "b:g"]).axes
    assert [ax.get_title() for ax in axes] == ["g", "a", "b:g"]
    assert [label.get_text() for label in axes[2].get_yticklabels()] == ["v", "w"]
    rows = ["g[T.v]", "g[T.w]", "a", "b:g[T.v]", "b:g[T.w]"]
    assert_allclose([ends for ax in axes for ends in intervals(ax)], table.loc[rows])
    with pytest.raises(ValueError, match="no coefficient 'aa'"):
        mdp.plot_forest(idata, coefs="aa")


def test_34_long_names_keep_to_a_page_with_zero_in_line_and_the_verdicts_of_compare():
    robust, other = quiet_fit(LONG, WAGES), quiet_fit(LONG, WAGES, weights=WAGES[SCHOOL] ** -3.0)
    figure = mdp.plot_forest({"robust": robust, "weighted": other})
    assert_legible(figure)
    assert (figure.get_size_inches() <= (14, 10)).all()
    assert f"{SCHOOL}:occupation" in [unwrapped(ax.get_title()) for ax in figure.axes]
    zeros = [low / (low - high) for low, high in (ax.get_xlim() for ax in figure.axes)]
    assert 0 < zeros[0] < 1
    assert_allclose(zeros, zeros[0])

    verdicts = mdp.compare(robust, {"weighted": other})["verdict"]["weighted"]
    lower, marked = mdp.summary(other)["lower"], {}
    for ax in figure.axes:
        starts = {line.get_ydata()[0]: line.get_xdata()[0] for line in ax.lines[:-1:2]}
        for text in ax.texts:
            marked[(lower - starts[text.get_position()[1]]).abs().idxmin()] = text.get_text()
    assert len(marked) > 2
    assert marked == verdicts[verdicts != "agrees"].str.replace(" and", ",").to_dict()


def test_a_long_factor_goes_on_in_the_next_column_on_the_same_scale():
    rows = frame(800).assign(site=np.arange(800) % 70)
    idata = quiet_fit("y ~ C(site)", rows, draws=2)
    _, *parts = mdp.plot_forest(idata).axes
    assert len(parts) > 1
    assert len({ax.get_xlim() for ax in parts}) == 1
    drawn = [ends for ax in parts for ends in intervals(ax)]
    assert_allclose(drawn, mdp.summary(idata)[["lower", "upper"]][1:])


def test_an_arrow_points_to_a_zero_that_is_too_far_to_show():
    rows = frame().assign(y=lambda rows: rows["y"] - 1000)
    fits = {name: mdp.fit("y ~ a", rows, correction=name) for name in ("hc0", "hc3")}
    far, near = mdp.plot_forest(fits).axes
    assert ([text.get_text() for text in far.texts], list(near.texts)) == (["0 →"], [])
    assert np.ptp(far.get_xlim()) < 1


def test_a_model_that_lacks_a_coefficient_says_so():
    fits = {"small": mdp.fit("y ~ a", frame()), "large": mdp.fit("y ~ a + b", frame())}
    with pytest.warns(mdp.MDPWarning, match="'small' has no 'b'"):
        assert mdp.plot_forest(fits).axes[2].texts[0].get_text() == "not in this model"


def test_brackets_in_a_columns_name_make_no_term():
    rows = frame().rename(columns={"a": "dose[mg]", "b": "dose[ml]"}).drop(columns="g")
    titles = [ax.get_title() for ax in mdp.plot_forest(mdp.fit(rows, "y")).axes]
    assert titles == ["Intercept", "dose[mg]", "dose[ml]"]


@pytest.mark.parametrize(("size", "titles"), [(2, ["b"]), (500, ["b[u]", "b[v]"])])
def test_an_arrays_entries_share_an_axis_only_if_they_are_of_a_size(size, titles):
    table = pd.DataFrame(
        np.outer([1, size], [1, 2, 3]), ["b[u]", "b[v]"], ["lower", "mean", "upper"]
    )
    assert [panel.title for panel in panels_of(pd.concat({"m": table}), {})] == titles


def test_too_many_panels_are_refused():
    X = np.random.default_rng(0).normal(size=(300, 50))
    with pytest.raises(ValueError, match=r"50 panels cannot be drawn\. Name 1 to 48 in coefs="):
        mdp.plot_forest(quiet_fit(X[:, 1:], X[:, 0], draws=2))


@pytest.mark.parametrize("name", [f"{SCHOOL}:C(pay)[T.$5 to $9]", "W" * 40, "収入" * 12])
def test_wrapping_loses_nothing(name):
    label = wrapped(name, 1.8, 9)
    assert unwrapped(label) == unwrapped(name)
    assert width_of(label, 9) <= 1.8
