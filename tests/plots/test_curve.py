import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.results.container import make_container
from tests.families.data import PEOPLE
from tests.families.test_bambi import model_of
from tests.helpers import closed, frame, quiet_fit, reloaded
from tests.models.sampling import sampler_noise
from tests.plots.looks import LONG, SCHOOL, WAGES, assert_legible

ROWS = frame().assign(year=2001 + np.arange(200) % 3, flag=np.arange(200) % 5 == 0)
COMMON, MEDIAN = ROWS["g"].mode()[0], ROWS["b"].quantile(0.5, interpolation="higher")


def predicted(idata, **values):
    return mdp.summary(mdp.predict(idata, pd.DataFrame(values)))


def note(ax):
    return ax.texts[0].get_text().replace("\n", " ")


def test_the_curve_is_the_prediction_and_points_keep_their_residuals():
    idata = quiet_fit("y ~ bs(a, df=4) + g", ROWS)
    ax = mdp.plot_fit(idata, "a")
    x, curve = ax.lines[0].get_data()

    def mean(new):
        return closed(mdp.predict(idata, new), "mu_mean")

    assert_allclose(curve, mean({"a": x, "g": COMMON}))
    points = ax.collections[0].get_offsets()[:, 1]
    assert_allclose(points - mean(ROWS.assign(g=COMMON)), ROWS["y"] - mean(ROWS), atol=1e-10)


@pytest.mark.parametrize("formula", [None, "y ~ a + b + g"])
def test_the_curve_with_counts_is_that_of_the_repeated_rows(formula):
    data = frame()
    counts = np.where((data["g"] == "w") & (data["b"] > 1), 9, 1)

    def curve(rows, **options):
        idata = quiet_fit(formula, rows, **options) if formula else quiet_fit(rows, "y", **options)
        return mdp.plot_fit(idata).lines[0].get_ydata()

    assert_allclose(curve(data, counts=counts), curve(data.loc[data.index.repeat(counts)]), 1e-9)


def test_the_note_says_for_whom_the_curve_is():
    said = note(mdp.plot_fit(mdp.fit("y ~ b + a * g", ROWS), "a"))
    assert said.startswith(
        f"Held fixed: g = {COMMON}, b = {MEDIAN:.4g}. The pattern changes with g."
    )


def test_without_a_formula_a_factor_is_averaged_over():
    idata = mdp.fit(frame(), "y")
    ax = mdp.plot_fit(idata)
    x, curve = ax.lines[0].get_data()
    assert_allclose(curve[0], predicted(idata, **ROWS.assign(a=x[0]))["mean"].mean())
    assert "Averaged over the levels of g." in note(ax)


@pytest.mark.parametrize(
    ("formula", "by"),
    [("y ~ a * g", "g"), ("y ~ a * C(year)", "year"), ("y ~ a * flag", "flag"), (None, "g")],
)
def test_each_level_has_its_prediction_over_its_own_rows(formula, by, tmp_path):
    idata = mdp.fit(formula, ROWS) if formula else mdp.fit(ROWS[["a", "g", "y"]], "y")
    ax = mdp.plot_fit(reloaded(idata, tmp_path), by=by)
    for (level, rows), line, points, band in zip(
        ROWS.groupby(by), ax.lines, ax.collections[::2], ax.collections[1::2], strict=True
    ):
        x, curve = line.get_data()
        table = predicted(idata, a=x, **{by: level})
        assert_allclose(curve, table["mean"])
        assert_allclose(band.get_paths()[0].vertices[1:201, 1], table["lower"])
        assert_allclose(x[[0, -1]], rows["a"].agg(["min", "max"]))
        assert_allclose(points.get_offsets(), rows[["a", "y"]])


@pytest.mark.parametrize("values", [None, [0, 2.5]])
def test_a_numeric_by_is_taken_at_quantiles_or_at_the_users_values(values):
    idata = mdp.fit("y ~ a * b", ROWS)
    ax = mdp.plot_fit(idata, "a", by={"b": values} if values else "b")
    values = values or ROWS["b"].quantile([0.1, 0.5, 0.9], interpolation="higher")
    for value, line in zip(values, ax.lines, strict=True):
        assert_allclose(line.get_ydata(), predicted(idata, a=line.get_xdata(), b=value)["mean"])
    assert sum(len(points.get_offsets()) for points in ax.collections[::2]) == len(ROWS)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("mdvis", {"correction": "small_sample"}),
        ("mdvis", {"family": "poisson"}),
        ("answer", {"family": "bernoulli"}),
    ],
)
def test_a_factor_on_the_axis_has_each_levels_prediction(outcome, options):
    idata = quiet_fit(f"{outcome} ~ C(years) * idp", PEOPLE, **options)
    ax = mdp.plot_fit(idata, "years", by={"idp": 1})
    table = predicted(idata, years=[1, 2, 3], idp=1)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]
    ends = np.array(ax.collections[1].get_segments())[..., 1]
    assert_allclose(ends, table[["lower", "upper"]])
    assert_allclose(ax.lines[0].get_ydata(), table["mean"])
    if "family" in options:
        y = PEOPLE["answer"] == "yes" if outcome == "answer" else PEOPLE[outcome]
        means = y[PEOPLE["idp"] == 1].groupby(PEOPLE["years"]).mean()
        assert_allclose(ax.collections[0].get_offsets()[:, 1], means)


def test_a_yes_or_no_covariate_has_two_intervals():
    idata = quiet_fit("mdvis ~ idp", PEOPLE)
    ax = mdp.plot_fit(idata)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "1"]
    ends = np.array(ax.collections[1].get_segments())[..., 1]
    assert_allclose(ends, predicted(idata, idp=[0, 1])[["lower", "upper"]])


def test_a_factors_rows_are_drawn_only_if_they_leave_the_intervals_room():
    for shift, n_points in ((0, 0), (20, len(ROWS))):
        rows = ROWS.assign(y=ROWS["y"] + shift * (ROWS["g"] == "w"))
        ax = mdp.plot_fit(quiet_fit("y ~ g", rows, alpha=0))
        assert len(ax.collections[0].get_offsets()) == n_points
        ends = np.array(ax.collections[1].get_segments())[..., 1]
        assert np.ptp(ends) > 0.45 * np.ptp(ax.get_ylim())
    weights = 1 + ROWS["year"] % 3
    ax = mdp.plot_fit(quiet_fit("y ~ g + flag", ROWS, weights=weights), "g", by="flag")
    sums = (
        pd.DataFrame({"y": ROWS["y"] * weights, "w": weights})[ROWS["flag"]]
        .groupby(ROWS["g"])
        .sum()
    )
    assert_allclose(ax.collections[2].get_offsets()[:, 1], sums["y"] / sums["w"])


def test_an_empty_cell_is_not_drawn():
    rows = ROWS[(ROWS["g"] != "v") | ~ROWS["flag"]]
    ax = mdp.plot_fit(quiet_fit("y ~ g * flag", rows), "g", by="flag")
    assert [np.round(line.get_xdata()).tolist() for line in ax.lines] == [[0, 1, 2], [0, 2]]


def test_long_names_can_be_read_also_in_the_users_small_axes():
    idata = quiet_fit(LONG, WAGES)
    assert_legible(mdp.plot_fit(idata, "occupation", by="gender").figure)
    assert_legible(mdp.plot_fit(idata, SCHOOL, by="occupation").figure)
    figure, (_, ax) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
    assert mdp.plot_fit(idata, ax=ax) is ax
    assert_legible(figure)
    highest = ax.transData.transform(ax.collections[0].get_offsets())[:, 1].max()
    assert highest < ax.texts[0].get_window_extent().y0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x": "gg"}, ValueError, "no covariate 'gg'"),
        ({"x": ROWS["a"]}, TypeError, "name of a covariate"),
        ({"by": "gg"}, ValueError, "no covariate 'gg'"),
        ({"x": "a", "by": "a"}, ValueError, "both x and by"),
        ({"by": ["g", "b"]}, TypeError, "one covariate's name"),
        ({"by": {"g": ["z"]}}, ValueError, "no level 'z'"),
        ({"by": {"b": ["z"]}}, TypeError, "finite numbers"),
        ({"by": {"b": range(9)}}, ValueError, "9 curves"),
        ({"others": [1]}, TypeError, "dict by name"),
        ({"others": {"m": 1}}, TypeError, "Bambi model with its result"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(options, error, message):
    with pytest.raises(error, match=message):
        mdp.plot_fit(mdp.fit("y ~ a + b + g", ROWS, draws=2), **options)
    assert not plt.get_fignums()


def test_another_fit_is_drawn_at_the_same_values():
    ours, theirs = mdp.fit(ROWS[["a", "g", "y"]], "y"), quiet_fit("y ~ bs(a, df=4) * g + b", ROWS)
    ax = mdp.plot_fit(ours, others={"spline": theirs})
    x = ax.lines[0].get_xdata()
    assert_allclose(ax.lines[0].get_ydata(), predicted(ours, a=x, g=COMMON)["mean"])
    table = predicted(theirs, a=x, g=COMMON, b=MEDIAN)[["mean", "lower", "upper"]]
    assert_allclose([line.get_ydata() for line in ax.lines[1:]], table.T)
    assert f"In “spline”: b = {MEDIAN:.4g}." in note(ax)


def test_a_fit_that_is_about_something_else_is_refused_or_warned_of():
    ours = mdp.fit("y ~ a", ROWS)
    with pytest.raises(ValueError, match=r"'m' cannot be drawn .* outcomes differ"):
        mdp.plot_fit(ours, others={"m": mdp.fit("I(2 * y) ~ a", ROWS)})
    with pytest.warns(mdp.MDPWarning, match="'m' has no variable 'a'"):
        mdp.plot_fit(ours, others={"m": mdp.fit("y ~ z", ROWS.assign(z=ROWS["a"] - 1))})
    even = ROWS.assign(y=np.random.default_rng(0).permutation(200) % 2)
    one, other = (mdp.fit(f"{y} ~ a", even, family="bernoulli") for y in ("y", "I(1 - y)"))
    with pytest.raises(ValueError, match="the other level"):
        mdp.plot_fit(one, others={"m": other})


def made_up_result(y, **variables):
    posterior = xr.Dataset(
        {name: (("chain", "draw", f"{name}_dim")[: v.ndim], v) for name, v in variables.items()}
    )
    posterior = posterior.assign_coords({dim: range(size) for dim, size in posterior.sizes.items()})
    return make_container({"posterior": posterior, "observed_data": xr.Dataset({"y": ("row", y)})})


def test_a_bambi_models_curve_is_its_draws_through_its_link_and_offset():
    level, slope = np.random.default_rng(0).normal(0, 0.02, (2, 1, 50))
    by_year = np.random.default_rng(1).normal(size=(1, 50, 2))
    formula = "mdvis ~ disea + C(years) + offset(np.log(exposure))"
    rows = PEOPLE.assign(exposure=1.0 + np.arange(len(PEOPLE)) % 3)
    result = made_up_result(
        rows["mdvis"].values, Intercept=level, disea=slope, **{"C(years)": by_year}
    )
    ours = quiet_fit(
        "mdvis ~ disea + C(years)", rows, family="poisson", offset=np.log(rows["exposure"])
    )
    with sampler_noise():
        ax = mdp.plot_fit(
            ours, by={"years": 3}, others={"m": (model_of(formula, rows, family="poisson"), result)}
        )
    draws = 2 * np.exp(level.T + by_year[0, :, 1:] + slope.T * ax.lines[0].get_xdata())
    expected = [draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]
    assert_allclose([line.get_ydata() for line in ax.lines[1:]], expected)
    assert "offset = 0.6931" in note(ax)
    assert "In “m”: exposure = 2." in note(ax)
    assert "mu" not in result["posterior"]


def test_a_bambi_model_without_a_mean_or_its_own_draws_is_refused():
    ours, result = (
        quiet_fit("mdvis ~ disea", PEOPLE),
        made_up_result(PEOPLE["mdvis"].values, a=np.ones((1, 2))),
    )
    for family, draws, message in (
        ("zero_inflated_poisson", result, "does not give the mean"),
        ("poisson", ours, "own draws"),
        ("poisson", result, "its own result"),
    ):
        with sampler_noise(), pytest.raises(ValueError, match=message):
            mdp.plot_fit(ours, others={"m": (model_of("mdvis ~ disea", family=family), draws)})


def test_constant_columns_leave_the_curve_as_it_is():
    engel = mdp.datasets.load("engel")
    fits = [quiet_fit(rows, "foodexp", alpha=0) for rows in (engel, engel.assign(k="a", c=2.0))]
    plain, padded = (mdp.plot_fit(idata).lines[0].get_xydata() for idata in fits)
    np.testing.assert_allclose(padded, plain)
