"""What `robustify` takes, what it makes of it, and when it warns."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of
from studies import robustify_coverage as coverage
from tests.exact_draws import SAMPLE, edited, linear, linear_groups, quiet_robustify
from tests.helpers import messages

IDATA = linear(n=200)
NO_SIGN, TOO_FEW = "no sign of overconfidence", "too few draws to tell"


def with_variables(idata=IDATA, **variables):
    return edited(idata, posterior=lambda posterior: posterior.assign(variables))


def warned(*args, **options):
    return " ".join(messages(mdp.robustify, *args, **options)[1])


@pytest.mark.parametrize("cluster", [None, np.arange(200) // 4])
def test_the_sd_is_the_sandwich_s(cluster):
    idata = linear(n=200, chains=4, draws=1000)
    ols = sm.OLS(
        idata["observed_data"]["y"].values, sm.add_constant(idata["constant_data"]["x"].values)
    )
    fit = (
        ols.fit(cov_type="HC2")
        if cluster is None
        else ols.fit("pinv", "cluster", {"groups": cluster})
    )
    row = mdp.diagnose(mdp.robustify(idata, cluster)).coefficients.loc["beta[x]"]
    assert abs(row["ratio"] - fit.bse[1] / row["model_sd"]) < 4 * row["ratio_mcse"]
    assert row["verdict"] == f"overconfident by {row['ratio']:.1f}x"


def test_the_table_describes_the_draws():
    robust = mdp.robustify(IDATA)
    table = mdp.summary(robust)
    assert " ".join(table) == "mean model_sd robust_sd ratio dof lower upper verdict"
    assert list(table.index) == ["beta[Intercept]", "beta[x]", "sigma"]
    row, own = table.loc["beta[x]"], IDATA["posterior"]["beta"].values[..., 1]
    widened = robust["posterior"]["beta"].values[..., 1]
    half_width = stats.t(row["dof"]).ppf(0.975) * row["robust_sd"]
    assert widened.std(ddof=1) * stats.norm.ppf(0.975) == pytest.approx(half_width, rel=0.01)
    assert widened.std(ddof=1) * stats.norm.ppf(0.975) >= half_width * (1 - 1e-9)
    assert [row["mean"], row["model_sd"]] == pytest.approx([widened.mean(), own.std(ddof=1)])
    assert [row["lower"], row["upper"]] == pytest.approx(np.quantile(widened, [0.025, 0.975]))
    assert mdp.summary(robust, 0.5).loc["beta[x]", "upper"] == np.quantile(widened, 0.75)


def test_a_correct_model_is_silent_and_never_narrowed():
    noise = np.random.default_rng(0).normal(size=(2, 400))
    idata = with_variables(linear(n=200, is_even=True), prior_only=(SAMPLE, noise))
    robust = mdp.robustify(idata)
    assert set(mdp.summary(robust)["verdict"]) == {NO_SIGN}
    assert mdp.summary(robust).loc["prior_only", "ratio"] == 1
    assert 1 <= robust["posterior"]["prior_only"].values.std() / noise.std() < 1.01


def test_the_input_is_left_unchanged():
    idata = linear()
    robust = mdp.robustify(idata)
    for group in ("posterior", "model_posterior"):
        robust[group]["beta"].values[:] = 0
    assert groups_of(idata).keys() == linear_groups().keys()
    for name, group in linear_groups().items():
        xr.testing.assert_identical(groups_of(idata)[name], group)


def test_which_variables_are_taken():
    beta = IDATA["posterior"]["beta"]
    idata = with_variables(
        grid=(beta * xr.DataArray([1, -2, 1e-12], {"unit": ["a", "b", "c"]})).astype("float32").T,
        fixed=(SAMPLE, np.full((2, 400), 0.1)),
        count=(beta.sum("coef") * 9).astype(int),
        flag=(beta.isel(coef=1, drop=True) > 0.5) * 1.0,
        mu=beta.isel(coef=1, drop=True) * IDATA["constant_data"]["x"],
        unnamed=((*SAMPLE, "unnamed_dim_0"), IDATA["log_likelihood"]["y"].values),
    )
    robust = mdp.robustify(idata)
    table = mdp.summary(robust)
    assert list(robust["calibration"].data_vars) == ["beta", "sigma", "grid", "fixed"]
    assert {*robust["posterior"].data_vars} - {*robust["calibration"].data_vars} == {
        "count",
        "flag",
    }
    assert robust["posterior"]["grid"].dtype == "float32"
    ratios = table.loc[["grid[a, x]", "grid[b, x]", "grid[c, x]"], "ratio"]
    np.testing.assert_allclose(ratios, table.loc["beta[x]", "ratio"], rtol=1e-5)
    assert "fixed" not in table.index
    assert (robust["posterior"]["fixed"] == 0.1).all()
    assert len(mdp.summary(mdp.robustify(idata, var_names="mu"))) == 200
    assert len(mdp.summary(mdp.robustify(idata, var_names=["~grid", "~beta"]))) == 1
    for names, message in [
        ("count", "discrete"),
        ("bet", "Did you mean 'beta'"),
        ([], "no variable"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdp.robustify(idata, var_names=names)


def test_tables_and_plots_skip_duplicates_and_put_group_effects_last():
    rho = np.tanh(IDATA["posterior"]["beta"].values[..., 1])
    corr = np.where(np.eye(2), 1, rho[..., None, None])
    effects = np.random.default_rng(0).normal(size=(2, 400, 20))
    first = {"1|site": ((*SAMPLE, "site"), effects), "corr": ((*SAMPLE, "i", "j"), corr)}
    idata = edited(IDATA, posterior=lambda x: xr.Dataset(first).assign(x))
    robust = quiet_robustify(idata, np.arange(200) % 20)
    expected = ["corr[0, 1]", "beta[Intercept]", "beta[x]", "sigma", "1|site[0]"]
    for table in (mdp.summary(robust), mdp.diagnose(robust).coefficients):
        assert list(table.index[:5]) == expected
    assert list(mdp.table({"m": robust}).index[:5]) == [*expected[:4], "Outcome"]
    text = str(mdp.report(robust))
    assert text.index("sigma") < text.index("1|site")
    titles = [ax.get_title() for ax in mdp.plot_forest(robust).axes]
    assert titles[-1] == "1|site"


def test_draws_that_are_not_finite():
    sigma = IDATA["posterior"]["sigma"]
    idata = with_variables(broken=sigma.where(sigma > sigma.min()))
    assert "'broken' is left out" in warned(idata)
    with pytest.raises(ValueError, match="'broken' has NaN"):
        mdp.robustify(idata, var_names="broken")


def test_one_chain_serves():
    table = mdp.summary(mdp.robustify(linear(n=200, chains=1, draws=800)))
    assert table.loc["beta[x]", "verdict"].startswith("overconfident")


@pytest.mark.parametrize(("chains", "draws"), [(1, 4), (4, 1), (2, 7), (2, 25)])
def test_few_draws_give_no_verdict(chains, draws):
    robust, said = messages(mdp.robustify, linear(chains=chains, draws=draws))
    table = mdp.summary(robust)
    assert set(table["verdict"]) == {TOO_FEW}
    assert np.isfinite(table.drop(columns="verdict").to_numpy()).all()
    assert "too few draws to tell" in said[0]


def test_what_is_not_a_sampled_posterior_is_refused():
    fitted = mdp.fit(mdp.datasets.load("engel"), "foodexp", draws=5)
    for idata, message in [
        (linear(chains=1, draws=3), "too few draws"),
        (IDATA.isel(chain=0), r"isel\(chain=\[0\]\)"),
        (edited(IDATA, posterior=None), "no posterior"),
        (fitted, "robust already"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdp.robustify(idata)
    with pytest.raises(TypeError, match="not DataFrame"):
        mdp.robustify(pd.DataFrame())


def test_chains_that_have_not_converged():
    idata = with_variables(sigma=IDATA["posterior"]["sigma"] + xr.DataArray([0, 1], dims="chain"))
    robust, (said,) = messages(mdp.robustify, idata)
    assert "not converged for 'sigma'" in said
    assert mdp.summary(robust).loc["sigma", "verdict"] == TOO_FEW
    diverging = xr.Dataset({"diverging": (SAMPLE, np.arange(800).reshape(2, 400) < 80)})
    assert "10% of the draws diverged" in warned(edited(IDATA, sample_stats=lambda _: diverging))


def test_few_clusters():
    assert "only 5 clusters" in warned(IDATA, np.arange(200) % 5)
    assert (mdp.summary(quiet_robustify(IDATA, np.arange(200) % 2))["dof"] == 1).all()


def test_weights_that_fail_are_named():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=29), 60)
    mean = rng.normal(y.mean(), 30**-0.5, 2000)
    idata = coverage.Sampled({"mean": mean}, -((y - mean[:, None]) ** 2) / 2).idata()
    assert "fail for 1 of 30 rows (Pareto k" in warned(idata)
    assert mdp.diagnose(quiet_robustify(idata)).rows.index[0] == 29


def test_group_effects_call_for_clusters():
    sampled = coverage.grouped(np.random.default_rng(0))
    assert "group effects ('a')" in warned(sampled.idata(), var_names="slope")
    assert "no clusters" not in warned(sampled.idata(), sampled.cluster, var_names="slope")
    effects = (*SAMPLE, "site"), np.random.default_rng(0).normal(size=(2, 400, 6))
    assert warned(with_variables(u=effects)) == ""
    assert "group effects" in warned(with_variables(u=effects, u_sd=IDATA["posterior"]["sigma"]))
    assert "group effects" in warned(with_variables(**{"1|site": effects}))
    index = edited(IDATA, constant_data=lambda x: x.assign(site_idx=x["obs"] % 6))
    assert "group effects" in warned(with_variables(index, u=effects))


def test_a_scale_that_is_widened_past_zero():
    slope = IDATA["posterior"]["beta"].isel(coef=1, drop=True)
    near_zero = slope - slope.min() + 0.01
    assert "pass model=" in warned(with_variables(tau=near_zero))
    assert warned(with_variables(effect=near_zero)) == ""


def test_pymc_is_not_loaded():
    code = (
        "import sys, pymc_mdp as mdp, numpy as np\n"
        "from studies.robustify_coverage import linear\n"
        "mdp.diagnose(mdp.robustify(linear(np.random.default_rng(0), 50).idata()))\n"
        "print(*[name for name in ('pymc', 'pytensor') if name in sys.modules])"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.split() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "expected", "datasets"),
    [
        ("heteroscedastic, 50 rows", 0.95, 100),
        # Each data set gives only one verdict.
        pytest.param("random intercepts, correct", 0.96, 1000, marks=pytest.mark.scheduled),
        ("slopes left out, 8 groups", 0.95, 100),
    ],
)
def test_coverage(design, expected, datasets):
    found = coverage.study(design, datasets)
    assert found["robust covers"] > expected - 3 * np.sqrt(expected * (1 - expected) / datasets)
    assert (
        found["parameters called"] <= 0.05 if "correct" in design else found["slope called"] > 0.5
    )
