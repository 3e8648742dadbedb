import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.plots.style import width_of, wrapped
from tests.helpers import frame, messages, quiet_fit
from tests.plots.looks import LONG, SCHOOL, WAGES, assert_legible, unwrapped


def intervals(ax):
    """From the top down. Each is followed by its mean, and the last line is at zero."""
    return [line.get_xdata() for line in ax.lines[:-1:2]]


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_a_terms_levels_share_an_axis_and_have_the_summarys_intervals():
    idata = mdp.fit("y ~ a + b * g", frame(), correction="small_sample")
    table = mdp.summary(idata)[["lower", "upper"]]
    axes = mdp.plot_forest(idata, coefs=["g", "a", "b:g"]).axes
    assert [ax.get_title() for ax in axes] == ["g", "a", "b \N{MULTIPLICATION SIGN} g"]
    assert labels(axes[2]) == ["u (reference)", "v", "w"]
    rows = ["g[T.v]", "g[T.w]", "a", "b:g[T.v]", "b:g[T.w]"]
    assert_allclose([ends for ax in axes for ends in intervals(ax)], table.loc[rows])
    with pytest.raises(ValueError, match="no coefficient 'aa'"):
        mdp.plot_forest(idata, coefs="aa")


def test_34_long_names_keep_to_a_page_with_the_verdicts_of_compare():
    robust, other = quiet_fit(LONG, WAGES), quiet_fit(LONG, WAGES, weights=WAGES[SCHOOL] ** -3.0)
    figure = mdp.plot_forest({"robust": robust, "weighted": other})
    assert_legible(figure)
    assert (figure.get_size_inches() <= (14, 10)).all()
    assert f"{SCHOOL}\N{MULTIPLICATION SIGN}occupation" in [
        unwrapped(ax.get_title()) for ax in figure.axes
    ]
    for ax in figure.axes:
        assert np.ptp(intervals(ax)) > 0.3 * np.ptp(ax.get_xlim())

    verdicts = mdp.compare(robust, {"weighted": other})["verdict"]["weighted"]
    lower, marked = mdp.summary(other)["lower"], {}
    for ax in figure.axes:
        starts = {line.get_ydata()[0]: line.get_xdata()[0] for line in ax.lines[:-1:2]}
        for text in (text for text in ax.texts if "0" not in text.get_text()):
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


def test_chosen_coefficients_draw_no_warning_about_the_others():
    moved = frame().assign(b=lambda rows: 1000 * rows["b"])
    fits = {"small": mdp.fit("y ~ a + b", moved), "large": mdp.fit("y ~ a + b + g", frame())}
    assert len(messages(mdp.plot_forest, fits)[1]) == 2
    assert messages(mdp.plot_forest, fits, coefs="a")[1] == []
    (said,) = messages(mdp.plot_forest, fits, coefs=["a", "g[T.v]"])[1]
    assert "has no 'g[T.v]'," in said


def test_an_axis_does_not_pass_a_zero_that_no_interval_passes():
    table = pd.DataFrame({"mean": [1, -1, 0.1], "lower": [0.1, -2, -1], "upper": [2, -0.1, 1]})
    table.index = pd.Index(["sigma", "a", "b"], name="parameter")
    limits = [ax.get_xlim() for ax in mdp.plot_forest(table).axes]
    assert_allclose(limits, [(0, 2.1), (-2.1, 0), (-1.1, 1.1)])


def test_models_with_different_references_show_none():
    other = frame().astype({"g": pd.CategoricalDtype(["w", "v", "u"])})
    fits = {"one": mdp.fit("y ~ g", frame()), "other": mdp.fit("y ~ g", other)}
    figure = messages(mdp.plot_forest, fits, coefs="g")[0]
    assert sorted(labels(figure.axes[0])) == ["u", "v", "w"]


def test_tables_of_effects_and_contrasts_are_drawn_as_they_are():
    idata = mdp.fit("y ~ a * g", frame())
    table = mdp.effects(idata, ["a", "g"], by=frame()["b"].gt(1).rename("high"), prob=0.8)
    figure = mdp.plot_forest(table)
    assert [ax.get_title()[:4] for ax in figure.axes] == ["a", "g: v", "g: w"]
    assert labels(figure.axes[0]) == ["high = False", "high = True"]
    drawn = [ends for ax in figure.axes for ends in intervals(ax)]
    assert_allclose(drawn, table[["lower", "upper"]])
    assert figure.get_supxlabel() == "Average effect, with its 80% interval."
    assert_legible(figure)
    assert len(mdp.plot_forest(table, coefs="g").axes) == 2

    table = mdp.contrast(idata, ["a", "g[T.v] - g[T.w]"])
    (ax,) = mdp.plot_forest({"all": table, "one": table[:1]}).axes
    assert labels(ax) == table.index.tolist()
    assert_allclose(intervals(ax)[::2], table[["lower", "upper"]])
    assert ax.texts[0].get_text() == "not in this model"


def test_ratios_are_drawn_on_a_log_scale_around_one():
    idata = mdp.fit("I(y > 1) ~ a + C(g, 'v')", frame(), family="bernoulli")
    table = mdp.summary(idata, exponentiate=True)
    (ax,) = (figure := mdp.plot_forest(table, coefs="g")).axes
    assert (ax.get_xscale(), ax.lines[-1].get_xdata()[0]) == ("log", 1)
    assert labels(ax) == ["u", "v (reference)", "w"]
    assert_allclose(intervals(ax), table[["lower", "upper"]][2:])
    assert figure.get_supxlabel().startswith("Odds ratio")
    assert_legible(figure)
    for models, options, message in (
        ({"a": table, "b": mdp.summary(idata)}, {}, "Only some"),
        ({"a": table, "b": mdp.summary(idata, 0.5, exponentiate=True)}, {}, "different prob"),
        ({"a": table, "b": idata}, {}, "only tables"),
        (table, {"prob": 0.5}, "Give prob to effects"),
        (table, {"names": {}}, "names does not work"),
        (table[["mean"]], {}, "no column 'lower', 'upper'"),
        (table[:0], {}, "0 rows"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mdp.plot_forest(models, **options)


def test_brackets_in_a_columns_name_make_no_term():
    rows = frame().rename(columns={"a": "dose[mg]", "b": "dose[ml]"}).drop(columns="g")
    titles = [ax.get_title() for ax in mdp.plot_forest(mdp.fit(rows, "y")).axes]
    assert titles == ["Intercept", "dose[mg]", "dose[ml]"]


@pytest.mark.parametrize(("size", "titles"), [(2, ["b"]), (500, ["b[u]", "b[v]"])])
def test_an_arrays_entries_share_an_axis_only_if_they_are_of_a_size(size, titles):
    table = pd.DataFrame(
        np.outer([1, size], [1, 2, 3]), ["b[u]", "b[v]"], ["lower", "mean", "upper"]
    )
    assert [ax.get_title() for ax in mdp.plot_forest(table.rename_axis("coef")).axes] == titles


def test_a_statistics_groups_share_an_axis_from_the_result_and_from_its_table():
    rows = frame().assign(y=lambda rows: rows["y"] * np.where(rows["g"] == "u", 1000, 1))
    idata = mdp.bootstrap(rows["y"], by=rows["g"], draws=50)
    for source in (idata, mdp.summary(idata)):
        (ax,) = mdp.plot_forest(source).axes
        assert [label.get_text() for label in ax.get_yticklabels()] == ["u", "v", "w"]


def test_too_many_panels_are_refused():
    X = np.random.default_rng(0).normal(size=(300, 50))
    with pytest.raises(ValueError, match=r"50 panels cannot be drawn\. Name 1 to 48 in coefs="):
        mdp.plot_forest(quiet_fit(X[:, 1:], X[:, 0], draws=2))


@pytest.mark.parametrize("name", [f"{SCHOOL}:C(pay)[T.$5 to $9]", "W" * 40, "収入" * 12])
def test_wrapping_loses_nothing(name):
    label = wrapped(name, 1.8, 9)
    assert unwrapped(label) == unwrapped(name)
    assert width_of(label, 9) <= 1.8


def test_the_effects_of_one_factor_are_on_one_scale():
    table = mdp.effects(mdp.fit("y ~ a * g + b", frame()), ["g", "b"], by={"a": [-1, 1]})
    first, second, other = mdp.plot_forest(table).axes
    assert first.get_xlim() == second.get_xlim() != other.get_xlim()


@pytest.mark.parametrize(("lower", "upper"), [(0.22, 0.55), (1.6, 4.2), (0.38, 1.57)])
def test_a_short_log_axis_has_enough_ticks_to_read(lower, upper):
    table = pd.DataFrame({"mean": (lower * upper) ** 0.5, "lower": lower, "upper": upper}, ["a"])
    table.attrs["ratio"] = "odds ratio"
    (ax,) = (figure := mdp.plot_forest(table)).axes
    low, high = ax.get_xlim()
    assert sum(low <= tick <= high for tick in ax.get_xticks()) >= 4
    assert_legible(figure)


def test_a_ratio_of_two_means_stands_beside_a_ratio_of_effects():
    rows = frame().assign(y=lambda rows: np.exp(rows["y"] / 5))
    fitted = mdp.effects(quiet_fit("y ~ g", rows, family="poisson"), kind="ratio")
    means = mdp.bootstrap(rows["y"], by=rows["g"])
    with pytest.raises(ValueError, match=r"'log\(a / b\)', exponentiate=True"):
        mdp.plot_forest({"fit": fitted, "means": mdp.contrast(means, "v / u")})
    ratio = mdp.contrast(means, "log(v / u)", exponentiate=True)
    assert_allclose(ratio["estimate"], fitted["ols"].iloc[0])
    assert mdp.plot_forest({"fit": fitted, "means": ratio}).axes[-1].get_xscale() == "log"
