"""The plots of a fit with absorbed effects, against statsmodels with a dummy for each level."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import closed, frame, quiet_fit, reloaded

ROWS = frame().assign(firm=np.arange(200) // 10, year=np.arange(200) % 10)
ROWS = ROWS.assign(
    y=ROWS["y"] + ROWS["firm"],
    n=np.random.default_rng(0).poisson(np.exp(1 + ROWS["a"] / 3 + ROWS["firm"] / 20)),
    size=np.where(ROWS["firm"] % 2, "large", "small"),
    age=ROWS["firm"] + ROWS["year"],
)
FAMILIES = {"gaussian": ("y", sm.families.Gaussian()), "poisson": ("n", sm.families.Poisson())}
MEDIAN = ROWS["a"].quantile(0.5, interpolation="higher")


def both(terms, family, correction="hc0"):
    y, theirs = FAMILIES[family]
    ours = quiet_fit(
        f"{y} ~ {terms} | firm + year", ROWS, family=family, alpha=0, correction=correction, draws=2
    )
    dummies = smf.glm(f"{y} ~ {terms} + C(firm) + C(year)", ROWS, family=theirs)
    return ours, dummies.fit(cov_type="HC0", tol=1e-12)


def change(dummies, name, values, start, **setting):
    """Its estimate and the ends of its interval, on the outcome's scale."""
    new = ROWS.iloc[[0] * (len(values) + 1)].assign(**setting, **{name: [*values, start]})
    X = np.asarray(patsy.dmatrix(dummies.model.data.orig_exog.design_info, new))
    contrasts = X[:-1] - X[-1]
    sd = np.sqrt(((contrasts @ dummies.cov_params().to_numpy()) * contrasts).sum(axis=1))
    eta = contrasts @ dummies.params.to_numpy() + np.outer([0, -1, 1], 1.959963985 * sd)
    return dummies.family.link.inverse(eta)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_curve_is_the_change_from_the_median(family, tmp_path):
    ours, dummies = both("a + a:size + I(a**2) + b", family)
    ax = mdp.plot_fit(reloaded(ours, tmp_path), by="size")
    assert f"a = {MEDIAN:.4g}" in ax.get_ylabel().replace("\n", " ")
    for size, line, points, band in zip(
        ("large", "small"), ax.lines[:2], ax.collections[::2], ax.collections[1::2], strict=True
    ):
        mean, lower, _ = change(dummies, "a", line.get_xdata(), MEDIAN, size=size)
        assert_allclose([line.get_ydata(), band.get_paths()[0].vertices[1:201, 1]], [mean, lower])
        rows = ROWS["size"] == size
        curve = change(dummies, "a", ROWS["a"][rows], MEDIAN, size=size)[0]
        y, fitted = dummies.model.endog[rows], dummies.mu[rows]
        moved = curve * y / fitted if family == "poisson" else curve + y - fitted
        assert_allclose(points.get_offsets()[:, 1], moved, 1e-6)


def test_a_factor_changes_from_its_reference_level():
    idata = quiet_fit("y ~ C(g, 'v') + a | firm", ROWS, correction="small_sample", draws=2)
    ax, table = mdp.plot_fit(idata, "g"), mdp.summary(idata)[["lower", "upper"]]
    ends = np.array(ax.collections[1].get_segments())[..., 1]
    assert_allclose(ends, [table.iloc[0], [0, 0], table.iloc[1]])
    assert ax.get_ylabel() == "y: change from g = v"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("x", "term"), [("year", "C(year, 4):treated"), ("event", "C(event, 4)")])
def test_an_event_study_has_its_reference_period_and_its_line_of_no_change(family, x, term):
    rows = ROWS.assign(treated=ROWS["firm"] % 2, event=ROWS["year"].where(ROWS["firm"] % 2 == 1, 4))
    formula = f"{FAMILIES[family][0]} ~ {term} | firm + year"
    idata, null = quiet_fit(formula, rows, family=family, draws=2), int(family == "poisson")
    ax, table = mdp.plot_fit(idata, x), mdp.summary(idata, exponentiate=bool(null))
    ends = np.array(ax.collections[1].get_segments())[..., 1]
    assert_allclose(ends, np.insert(table[["lower", "upper"]].to_numpy(), 4, null, axis=0))
    assert (ax.lines[-2].get_ydata()[0], ax.lines[-1].get_xdata()[0]) == (null, 4)
    assert ax.texts[-1].get_text() == "reference"
    assert mdp.plot_forest(idata).axes[0].get_yticklabels()[4].get_text() == "4 (reference)"


def test_a_design_with_an_absorbed_column_has_the_formulas_curve():
    design = quiet_fit(ROWS[["size", "a", "y"]], "y", absorb=ROWS["firm"], draws=2)
    curves = [mdp.plot_fit(idata).lines[0] for idata in (design, quiet_fit("y ~ a | firm", ROWS))]
    assert_allclose(curves[0].get_xydata(), curves[1].get_xydata())
    with pytest.raises(ValueError, match="cannot follow 'size'"):
        mdp.plot_fit(design, "size")


def test_what_the_effects_hold_is_refused():
    idata = quiet_fit("y ~ age + I(age**2) + a + a:size | firm + year", ROWS, draws=2)
    assert mdp.plot_fit(idata).get_xlabel() == "a"
    for x in ("age", "size", "year"):
        with pytest.raises(ValueError, match=f"cannot follow '{x}'"):
            mdp.plot_fit(idata, x)
    with pytest.raises(ValueError, match="by='firm' is absorbed"):
        mdp.plot_fit(idata, by="firm")
    plain = quiet_fit("y ~ a", ROWS, draws=2)
    for ours, theirs in ((idata, plain), (plain, idata)):
        with pytest.raises(ValueError, match=r"others.* does not work with absorbed effects"):
            mdp.plot_fit(ours, others={"m": theirs})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_diagnostics_are_those_of_the_dummies(family):
    ours, dummies = both("a + b", family)
    left, right = (ax.collections[0].get_offsets() for ax in mdp.plot_diagnostics(ours).axes)
    assert_allclose(left, np.column_stack([dummies.mu, dummies.resid_pearson]), 1e-6)
    assert_allclose(right[:, 0], dummies.get_hat_matrix_diag(), 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_alphas_path_is_the_refit(family):
    def fit(alpha):
        formula, ways = f"{FAMILIES[family][0]} ~ a + b | firm + year", ["firm", "year"]
        return quiet_fit(formula, ROWS, family=family, alpha=alpha, cluster=ways, draws=2)

    idata = fit("auto")
    lines = {line.get_label(): line for line in mdp.plot_alpha(idata).lines}
    refit = closed(fit(float(lines["a"].get_xdata()[-1])))
    shifts = pd.Series((refit - closed(idata)) / closed(idata, "beta_sd"), ["a", "b"])
    assert_allclose([lines[name].get_ydata()[-1] for name in shifts.index], shifts, 0, 1e-5)
