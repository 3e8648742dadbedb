import copy
import gc
import json
import subprocess
import sys
import weakref

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from pymc_mdp.results.migrate import FORMAT_VERSION
from tests.helpers import DATA, OLD_ARVIZ, frame, load, quiet, quiet_fit, regression, reloaded
from tests.results.released import CASES, CASES_BY_FORMAT, figures


@pytest.mark.parametrize("options", [{}, {"alpha": 1}, {"method": "polya"}], ids=str)
def test_arviz_takes_the_result_without_a_warning(options):
    idata = mdp.fit(frame(), "y", random_seed=0, **options)
    assert isinstance(idata, az.InferenceData if OLD_ARVIZ else xr.DataTree)
    assert ("alpha" in idata["posterior"]) != ("alpha" in idata["fit"].attrs)
    assert np.isfinite(az.summary(idata).astype(float)).all(axis=None)
    assert az.rhat(idata)["beta"].max() < 1.01
    assert az.ess(idata)["beta"].min() > 3000
    az.plot_forest(idata)
    az.plot_trace(idata)


def test_alpha_has_a_finite_rhat_at_a_million_rows():
    idata = mdp.fit(*regression(1_000_000, 1), random_seed=0)
    assert 0.99 < az.rhat(idata)["alpha"] < 1.01
    assert float(idata["fit"]["alpha_sd"]) == pytest.approx(3e-6, rel=1e-3)


def test_a_file_is_far_smaller_than_its_dummies(tmp_path):
    rows = frame(6000).assign(g=np.arange(6000) % 100)
    fresh = quiet_fit("y ~ C(g)", rows, draws=10, correction=None)
    saved = reloaded(reloaded(fresh, tmp_path), tmp_path)
    X = fresh["constant_data"]["X"].values
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < X.nbytes / 8
    np.testing.assert_array_equal(saved["constant_data"]["X"], X)


def marks_of(case):
    """`vibration` adjusts the clusters of these anew in each of thousands of regressions."""
    return pytest.mark.slow if case in ("formula", "panel") else ()


@pytest.mark.parametrize("case", [pytest.param(case, marks=marks_of(case)) for case in CASES])
def test_netcdf_round_trip_keeps_everything_and_analyses_change_nothing(case, tmp_path):
    fresh = CASES[case]()
    saved = reloaded(fresh, tmp_path)
    assert_allclose(figures(saved), figures(fresh), 1e-10)
    assert groups_of(saved).keys() == groups_of(fresh).keys()
    for name, group in groups_of(fresh).items():
        xr.testing.assert_identical(group, groups_of(saved)[name])


@pytest.mark.parametrize("writer", ["arviz0", "arviz1"])
@pytest.mark.parametrize(
    ("version", "case"),
    [
        pytest.param(version, case, marks=marks_of(case))
        for version, cases in CASES_BY_FORMAT.items()
        for case in cases
    ],
)
def test_each_released_format_still_opens(version, case, writer):
    idata = load(DATA / f"format_{version}" / f"{case}_{writer}.nc")
    expected = json.loads((DATA / f"format_{version}" / f"figures_{writer}.json").read_text())[case]
    assert_allclose(figures(idata), expected, 1e-7)
    assert idata["fit"].attrs["format_version"] == version


@pytest.mark.parametrize(("version", "case"), [(1, "dask"), (2, "separated"), (2, "logistic")])
def test_an_upgraded_result_can_be_saved_again(version, case, tmp_path):
    old = load(DATA / f"format_{version}" / f"{case}_arviz1.nc")
    again = reloaded(make_container(groups_of(old)), tmp_path)
    assert again["fit"].attrs["format_version"] == FORMAT_VERSION
    assert_allclose(figures(again), figures(old), 1e-10)


def test_a_new_process_predicts_the_same(tmp_path):
    idata = CASES["formula"]()
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    code = (
        "import sys, arviz, pymc_mdp as mdp\n"
        "new = {'a': 0.3, 'b': 1, 'g': 'v'}\n"
        "print(float(mdp.predict(arviz.from_netcdf(sys.argv[1]), new)['fit']['mu_sd'][0]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.nc"])
    expected = mdp.predict(idata, {"a": 0.3, "b": 1, "g": "v"})["fit"]["mu_sd"].item()
    assert float(output) == pytest.approx(expected, 1e-12)


def test_a_result_with_thousands_of_columns_saves(tmp_path):
    X, y = regression(10, 2500)
    idata = reloaded(quiet_fit(X, y, draws=2), tmp_path)
    assert_allclose(mdp.predict(idata, X)["fit"]["mu_mean"], y, atol=1e-3)


def test_a_users_function_must_be_passed_again_after_a_reload(tmp_path):
    def hinge(x):
        return np.maximum(x, 0)

    formula, data = "y ~ hinge(a)", frame()
    idata = mdp.fit(formula, data=data)
    saved = reloaded(idata, tmp_path)
    pd.testing.assert_frame_equal(mdp.summary(saved), mdp.summary(idata))
    for use in (lambda: mdp.predict(saved, data), lambda: mdp.plot_fit(saved)):
        with pytest.raises(ValueError, match=r"'hinge\(a\)'.*pass it again"):
            use()
    with pytest.raises(ValueError, match="not that of the fit"):
        mdp.predict(saved, data, formula="y ~ a")
    again = mdp.predict(saved, data, formula=formula)
    assert_allclose(mdp.summary(again), mdp.summary(mdp.predict(idata, data)))


def fit_with_hinge():
    """A result, and a weak reference to the function in its formula."""

    def hinge(x):
        return np.maximum(x, 0)

    return mdp.fit("y ~ hinge(a)", data=frame(), draws=2), weakref.ref(hinge)


@pytest.mark.parametrize(
    "derive", [lambda idata: idata, copy.deepcopy, lambda idata: idata.isel(draw=[0])]
)
def test_a_users_function_is_kept_as_long_as_a_result_needs_it(derive):
    idata, hinge = fit_with_hinge()
    expected = mdp.predict(idata, frame())["fit"]["mu_mean"]
    idata = derive(idata)
    gc.collect()
    fit_with_hinge()
    assert_allclose(mdp.predict(idata, frame())["fit"]["mu_mean"], expected)
    del idata
    gc.collect()
    fit_with_hinge()
    gc.collect()
    assert hinge() is None


@pytest.mark.parametrize("source", ["fresh", "fresh, on text", "file"])
def test_a_function_that_changed_after_the_fit_is_refused(source, tmp_path):
    def step(x):
        return x > cut

    data, on_text = frame(), "text" in source
    formula, cuts = ("y ~ step(g)", ["u", "v"]) if on_text else ("y ~ step(a) + g", [0, 0.1])
    cut = cuts[0]
    idata = mdp.fit(formula, data=data)
    expected = mdp.summary(mdp.predict(idata, data))
    if source == "file":
        idata = reloaded(idata, tmp_path)
    cut = cuts[1]
    with pytest.raises(ValueError, match="no longer gives the values that were fitted"):
        mdp.predict(idata, data, formula=formula)
    cut = cuts[0]
    assert_allclose(mdp.summary(mdp.predict(idata, data, formula=formula)), expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(open(PATH, 'w').write('x') + a)",
        "np.save(PATH, a)",
        "I(a.to_csv(PATH))",
        "I(np.lib.npyio.save(PATH, a))",
        "I([open(PATH, 'w') for _ in a])",
        "I((lambda: open(PATH, 'w'))())",
        "scale(a, center='\"+str(open(PATH, chr(119)))+\"')",
        "I(a + 9**9**9)",
    ],
)
def test_an_edited_file_runs_no_code(term, tmp_path):
    target, idata = tmp_path / "written", mdp.fit("y ~ a", data=frame())
    content = json.loads(idata["fit_state"].attrs["encoder"])
    content["formula"] |= {"text": f"y ~ {term}", "constants": {"PATH": str(target)}}
    idata["fit_state"].attrs["encoder"] = json.dumps(content)
    saved = reloaded(idata, tmp_path)
    with pytest.raises(ValueError, match="could run any code"):
        mdp.predict(saved, frame())
    with quiet():
        mdp.summary(saved), mdp.diagnose(saved), mdp.vibration(saved, "a")
    assert not list(tmp_path.glob("written*"))


def test_large_data_that_change_after_the_fit_are_noticed():
    X, y = regression(1_500_000)
    idata = mdp.fit(X, y)
    assert np.shares_memory(idata["constant_data"]["X"].values, X)
    X[:, 0] *= 2
    with pytest.warns(mdp.MDPWarning, match="data have changed"):
        assert mdp.summary(idata)["ols"].isna().all()
    with pytest.raises(ValueError, match="data have changed"):
        mdp.diagnose(idata)


def test_other_things_are_not_results():
    with pytest.raises(TypeError, match="must be a result"):
        mdp.summary(frame())
    with pytest.raises(ValueError, match="not a whole result"):
        mdp.summary(xr.DataTree())
    idata = mdp.fit(frame(), "y")
    idata["fit"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        mdp.summary(idata)


def test_selections_work_or_say_what_is_missing():
    idata = mdp.fit(frame(), "y", method="dirichlet", draws=50)
    assert list(mdp.summary(idata.sel(coef=["b", "a"], chain=[0])).index) == ["b", "a"]
    for part in (idata.sel(chain=0), idata.sel(coef="a"), idata.isel(draw=slice(0))):
        with pytest.raises(ValueError, match="selected away"):
            mdp.summary(part)
    with pytest.raises(ValueError, match=r"draws of 'Intercept'.*selected away"):
        mdp.predict(idata.sel(coef=["a"]), frame())


def test_a_format_1_formula_predicts_with_the_meaning_that_it_was_fitted_with():
    """There `k` was a factor in every term, `dose` was compared as text, and 'a ' was not 'a'."""
    saved = json.loads((DATA / "format_1_recoded" / "figures.json").read_text())
    new = pd.DataFrame(saved["new"]).astype(
        {"dose": pd.CategoricalDtype(["low", "mid", "high"], True)}
    )
    idata = load(DATA / "format_1_recoded" / "result.nc")
    assert idata["fit"].attrs["format_version"] == 1
    assert_allclose(mdp.predict(idata, new)["fit"]["mu_mean"], saved["mu_mean"], 1e-10)


@pytest.mark.parametrize("change", ["shifted", "reordered"])
def test_a_change_that_keeps_all_the_moments_is_noticed(change, monkeypatch):
    monkeypatch.setattr("pymc_mdp.results.fitted._LARGEST_COPIED_BYTES", 0)
    X, y = regression()
    groups = np.arange(200) % 40
    idata = mdp.fit(X, y, **{"absorb" if change == "shifted" else "cluster": groups})
    if change == "shifted":
        X[:, 0] += 100
    else:
        X[:], y[:] = X[::-1].copy(), y[::-1].copy()
    with pytest.raises(ValueError, match="data have changed"):
        mdp.diagnose(idata)
