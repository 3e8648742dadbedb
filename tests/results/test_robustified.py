"""A result of `robustify`: saved, selected from, and passed to every public function."""

import inspect

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_mdp as mdp
from tests.exact_draws import SAMPLE, edited, linear, quiet_robustify
from tests.helpers import DATA, OLD_ARVIZ, load, messages, quiet, reloaded
from tests.results.released_robustified import example, figures, table_and_findings

IDATA = linear(n=200)
ROBUST = mdp.robustify(IDATA)
ROWS = pd.DataFrame({"x": IDATA["constant_data"]["x"], "y": IDATA["observed_data"]["y"]})

# Each public function that takes a result: those that read this one, and those that refuse it.
WORKS = {
    "report": lambda robust: str(mdp.report(robust)),
    "summary": mdp.summary,
    "diagnose": lambda robust: repr(mdp.diagnose(robust)),
    "plot_diagnostics": mdp.plot_diagnostics,
    "plot_forest": mdp.plot_forest,
    "table": lambda robust: mdp.table({"robust": robust}),
    "align": lambda robust: mdp.align({"model": IDATA, "robust": robust}),
    "compare": lambda robust: mdp.compare(mdp.fit(ROWS, "y"), {"robust": robust}),
    "contrast": lambda robust: mdp.contrast(robust, "beta[x] / sigma"),
    "fragility": lambda robust: mdp.fragility(robust, "beta[x]"),
    "joint_test": mdp.joint_test,
    "plot_fit": mdp.plot_fit,
    "plot_fragility": lambda robust: mdp.plot_fragility(robust, "beta[x]"),
}
REFUSES = {
    "add_predictive": mdp.add_predictive,
    "compare": lambda robust: mdp.compare(robust, {"model": IDATA}),
    "effects": mdp.effects,
    "hidden_bias": lambda robust: mdp.hidden_bias(robust, "x"),
    "plot_alpha": mdp.plot_alpha,
    "plot_hidden_bias": lambda robust: mdp.plot_hidden_bias(robust, "x"),
    "plot_vibration": lambda robust: mdp.plot_vibration(robust, "x"),
    "predict": lambda robust: mdp.predict(robust, ROWS),
    "robustify": mdp.robustify,
    "robustness": lambda robust: mdp.robustness(robust, "x"),
    "vibration": lambda robust: mdp.vibration(robust, "x"),
    "coefficients": lambda robust: mdp.models.coefficients("beta", robust),
    "precision": lambda robust: mdp.models.precision("alpha", robust),
    "sandwich_likelihood": lambda robust: mdp.models.sandwich_likelihood(robust, np.zeros(2)),
}


@pytest.fixture(scope="module", params=["fresh", "reloaded"])
def robust(request, tmp_path_factory):
    return (
        ROBUST if request.param == "fresh" else reloaded(ROBUST, tmp_path_factory.mktemp("saved"))
    )


def test_every_public_function_reads_it_or_refuses_it_by_name(robust):
    members = [getattr(module, name) for module in (mdp, mdp.models) for name in module.__all__]
    readers = {
        member.__name__
        for member in filter(inspect.isfunction, members)
        if {"idata", "models", "source", "result"} & inspect.signature(member).parameters.keys()
    }
    assert readers == WORKS.keys() | REFUSES.keys()
    for call in WORKS.values():
        call(robust)
    for call in REFUSES.values():
        with pytest.raises(ValueError, match=r"a result of robustify.*summary"):
            call(robust)
    assert figures(robust) == figures(ROBUST)


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("writer", ["arviz0", "arviz1"])
def test_each_released_format_still_opens(writer, version, tmp_path):
    path = DATA / f"format_{version}" / f"robustified_{writer}.nc"
    saved = load(path)
    assert saved["robustify"].attrs["format_version"] == version
    assert figures(saved) == path.with_suffix(".txt").read_text()
    assert figures(reloaded(saved, tmp_path)) == figures(saved)
    assert "few clusters" in set(mdp.diagnose(saved).findings["topic"])


@pytest.mark.parametrize("writer", ["arviz0", "arviz1"])
@pytest.mark.parametrize("function", ["sample", "bootstrap"])
def test_the_other_ways_in_of_format_4_still_open(function, writer):
    path = DATA / "format_4" / "ways_in" / f"{function}_{writer}.nc"
    assert table_and_findings(load(path)) == path.with_suffix(".txt").read_text()


def test_a_later_format_or_a_lost_group_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        mdp.summary(edited(ROBUST, robustify=lambda x: x.assign_attrs(format_version=99)))
    with pytest.raises(ValueError, match="lost its groups 'robustify'"):
        mdp.summary(edited(ROBUST, robustify=None))
    with pytest.raises(ValueError, match="'twice' was added"):
        mdp.summary(edited(ROBUST, posterior=lambda x: x.assign(twice=2 * x["sigma"])))


def test_selections(robust):
    whole = mdp.summary(robust)
    for part, labels in [
        (robust.sel(coef=["x", "Intercept"]), ["beta[x]", "beta[Intercept]", "sigma"]),
        (robust.isel(coef=[1]), ["beta[x]", "sigma"]),
        (robust.sel(coef="x"), ["beta[x]", "sigma"]),
        (edited(robust, posterior=lambda x: x[["beta"]].sel(coef="x")), ["beta[x]"]),
    ]:
        np.testing.assert_array_equal(mdp.summary(part), whole.loc[labels])
        assert mdp.diagnose(part).influence.shape == (200, len(labels))
    thinned = mdp.summary(robust.isel(draw=slice(None, None, 2)))
    pd.testing.assert_series_equal(thinned["robust_sd"], whole["robust_sd"])
    with pytest.raises(ValueError, match="selected away"):
        mdp.summary(robust.isel(chain=0))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=20, tz="UTC"),
        pd.Index([True, *range(2, 20), "mixed"], dtype=object),
        pd.CategoricalIndex([f"a/{k}" for k in range(20)]),
    ],
)
def test_any_cluster_labels_can_be_saved(labels, tmp_path):
    robust = quiet_robustify(IDATA, labels.repeat(10).array)
    assert figures(reloaded(robust, tmp_path)) == figures(robust)


def test_arviz_draws_the_pair_and_labels_it_as_we_do():
    assert set(mdp.summary(ROBUST).index) == set(az.summary(ROBUST).index)
    if OLD_ARVIZ:
        (ax,) = az.plot_forest([IDATA, ROBUST], model_names=["model", "robust"], combined=True)
        assert len(ax.get_yticklabels()) == 3
        assert len({line.get_ydata()[0] for line in ax.lines if line.get_marker() == "o"}) == 6
    else:
        drawn = az.plot_forest({"model": IDATA, "robust": ROBUST}, combined=True)
        lines = drawn.viz["trunk"]["beta"].values.ravel()
        assert len(lines) == 4
        assert all(np.isfinite(line.get_xdata()).all() for line in lines)


def test_the_forest_has_the_model_s_interval_and_the_widened_one():
    own = np.quantile(IDATA["posterior"]["beta"].values[..., 1], [0.025, 0.975])
    widened = mdp.summary(ROBUST).loc["beta[x]", ["lower", "upper"]].to_numpy(float)
    for models in (ROBUST, {"model": IDATA, "robust": ROBUST}):
        axes = mdp.plot_forest(models).axes
        assert [ax.get_title() for ax in axes] == ["beta", "sigma"]
        lines = axes[0].lines[4], axes[0].lines[6]
        np.testing.assert_allclose([line.get_xdata() for line in lines], [own, widened])
        marks = {text.get_position()[1]: text.get_text() for text in axes[0].texts}
        assert marks[lines[0].get_ydata()[0]] == mdp.summary(ROBUST).loc["beta[x]", "verdict"]
    assert len(mdp.plot_forest(ROBUST, coefs="beta").axes) == 1


def test_the_forest_leaves_out_what_cannot_fit():
    effects = (*SAMPLE, "site"), np.random.default_rng(0).normal(size=(2, 400, 50))
    robust = quiet_robustify(edited(IDATA, posterior=lambda x: x.assign(u=effects)))
    figure, (said,) = messages(mdp.plot_forest, robust)
    assert [ax.get_title() for ax in figure.axes] == ["beta", "sigma"]
    assert "no room to draw 'u'" in said


def test_compare_judges_the_widened_draws_and_checks_their_outcomes():
    table = mdp.compare(mdp.fit(ROWS, "y"), {"model": IDATA, "robust": ROBUST})
    assert table.xs("x", level="coef")["verdict"].tolist() == ["overconfident", "agrees"]
    with quiet():
        other = mdp.compare(mdp.fit(ROWS[:150], "y"), {"robust": ROBUST})
    assert set(other["verdict"]) == {"not comparable"}


def test_the_report_names_the_unit_that_moves_a_parameter():
    report = mdp.diagnose(ROBUST)
    X = np.column_stack([np.ones(200), ROWS["x"]])
    without = [np.linalg.lstsq(np.delete(X, i, 0), ROWS["y"].drop(i))[0][1] for i in range(200)]
    changes = np.linalg.lstsq(X, ROWS["y"])[0][1] - np.array(without)
    assert np.corrcoef(report.influence["beta[x]"], changes)[0, 1] > 0.99
    assert report.coefficients.loc["beta[x]", "moved_by"] == np.abs(changes).argmax()
    xr.testing.assert_equal(ROBUST["influence"]["beta"]["coef"], IDATA["posterior"]["beta"]["coef"])


def test_labels_stay_text():
    robust = edited(example(), **dict.fromkeys(
        ["posterior", "model_posterior", "calibration", "influence"],
        lambda x: x.assign_coords(coef=[r"$\nothing$", "<script>"]),
    ))  # fmt: skip
    page = mdp.diagnose(robust)._repr_html_()
    assert "<b>" not in page
    assert "<script>" not in page
    for plot in (mdp.plot_diagnostics, mdp.plot_forest):
        plot(robust).canvas.draw()


def without(key):
    return lambda group: group.drop_attrs().assign_attrs(
        {k: v for k, v in group.attrs.items() if k != key}
    )


def with_attribute(key, value):
    return lambda group: group.assign_attrs({key: value})


DAMAGES = {
    **{f"no {key}": {"robustify": without(key)} for key in ROBUST["robustify"].attrs},
    **{
        f"{key} is {value}": {"robustify": with_attribute(key, value)}
        for key in ("format_version", "unit", "findings", "checked", "uncalibrated", "clusterings")
        for value in ("{", "[[1], null]", np.array([1.5, 2]))
    },
    **{
        f"{group}: {name}": {group: edit}
        for group in ("posterior", "model_posterior", "calibration", "influence", "robustify")
        for name, edit in {
            "empty": lambda x: x.drop_vars(list(x)),
            "NaN": lambda x: (x * np.nan).assign_attrs(x.attrs),
            "negative": lambda x: (-x).assign_attrs(x.attrs),
            "text": lambda x: x.astype(str),
            "another dimension": lambda x: x.expand_dims(more=2),
            "no labels": lambda x: x.drop_vars(list(x.coords)),
            "shorter": lambda x: x.isel(dict.fromkeys(x.dims, slice(1))),
            "repeated": lambda x: x.isel({dim: [0, 0] for dim in x.dims}),
        }.items()
    },
}


def test_a_damaged_result_gives_an_answer_or_a_value_error():
    saved, outcomes = example(), set()
    for changes in DAMAGES.values():
        for read in (mdp.summary, WORKS["diagnose"], WORKS["table"]):
            try:
                read(edited(saved, **changes))
                outcomes.add("an answer")
            except ValueError:
                outcomes.add("an error")
    assert outcomes == {"an answer", "an error"}
    with pytest.raises(ValueError, match="damaged: its 'findings'"):
        mdp.diagnose(edited(saved, **DAMAGES["findings is {"]))
