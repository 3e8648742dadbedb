"""Each option of `fit` works with each function, also after reloading, or is refused by name."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mdp as mdp
from tests.families.data import PEOPLE
from tests.helpers import closed, quiet, quiet_fit, reloaded

pytestmark = pytest.mark.slow

ROWS = PEOPLE[:120].assign(order=np.arange(120), tries=lambda rows: rows["mdvis"] + 3)


def drawn(plot):
    """The points of every line."""
    figure = (plot.ravel()[0] if isinstance(plot, np.ndarray) else plot).figure
    points = [line.get_xydata().ravel() for ax in figure.axes for line in ax.lines]
    points += [np.ravel(dots.get_offsets()) for ax in figure.axes for dots in ax.collections]
    plt.close("all")
    return np.concatenate(points)


def named(part):
    with pm.Model():
        return part().name


FUNCTIONS = {
    "add_predictive": lambda i: mdp.add_predictive(i, random_seed=1)["log_likelihood"]["y"].values,
    "align": lambda i: mdp.align({"m": i})["m"]["posterior"]["beta"].values,
    "compare": lambda i: mdp.compare(i, {"m": i}),
    "contrast": lambda i: mdp.contrast(i, ["disea - idp", "exp(idp) * disea"]),
    "diagnose": lambda i: repr(mdp.diagnose(i)),
    "effects": lambda i: mdp.effects(i, by="idp"),
    "fragility": lambda i: mdp.fragility(i, "idp"),
    "hidden_bias": lambda i: mdp.hidden_bias(i, "idp", gamma=1, imbalance=0.5),
    "joint_test": mdp.joint_test,
    "plot_alpha": lambda i: drawn(mdp.plot_alpha(i)),
    "plot_diagnostics": lambda i: drawn(mdp.plot_diagnostics(i)),
    "plot_fit": lambda i: drawn(mdp.plot_fit(i, by="idp", others={"m": i})),
    "plot_forest": lambda i: drawn(mdp.plot_forest(i)),
    "plot_fragility": lambda i: drawn(mdp.plot_fragility(i, "idp")),
    "plot_hidden_bias": lambda i: drawn(mdp.plot_hidden_bias(i, "idp", draws=2, random_seed=1)),
    "plot_vibration": lambda i: drawn(mdp.plot_vibration(i, "idp")),
    "predict": lambda i: mdp.summary(mdp.predict(i, ROWS[:3])),
    "report": lambda i: str(mdp.report(i)),
    "robustness": lambda i: repr(mdp.robustness(i, "idp")),
    "summary": mdp.summary,
    "table": lambda i: mdp.table({"m": i}),
    "vibration": lambda i: mdp.vibration(i, "idp"),
    "coefficients": lambda i: named(lambda: mdp.models.coefficients("b", i)),
    "precision": lambda i: named(lambda: mdp.models.precision("alpha", i)),
    "sandwich_likelihood": lambda i: named(lambda: mdp.models.sandwich_likelihood(i, closed(i))),
}
SENSITIVITY = ["hidden_bias", "plot_hidden_bias", "plot_vibration", "robustness", "vibration"]

# The outcome, the options, and the functions that refuse them with what they must say.
OPTIONS = {
    "auto": ("mdvis", {}, {}),
    "shrinkage": ("mdvis", {"correction": "shrinkage"}, {}),
    "loo": ("mdvis", {"alpha": "loo"}, {"precision": "fixed"}),
    "offset": ("mdvis", {"offset": "years"}, {}),
    "bernoulli": (
        "answer",
        {"family": "bernoulli"},
        dict.fromkeys(SENSITIVITY, "family='bernoulli'"),
    ),
    "poisson": (
        "mdvis",
        {"family": "poisson", "offset": "log_years", "method": "dirichlet", "cluster": "small"},
        dict.fromkeys(SENSITIVITY, "family='poisson'"),
    ),
    "absorb": (
        "mdvis",
        {"absorb": ["small", "years"], "correction": "small_sample"},
        dict.fromkeys(["add_predictive", "plot_fit"], "absorbed"),
    ),
    "absorb with counts": (
        "mdvis",
        {"absorb": "small", "family": "poisson", "cluster": "small"},
        dict.fromkeys(SENSITIVITY, "family='poisson'")
        | dict.fromkeys(["add_predictive", "effects", "plot_fit"], "absorbed"),
    ),
    "time": ("mdvis", {"time": "order", "cluster": "small", "alpha": 1}, {"precision": "fixed"}),
    "lags": ("mdvis", {"time": "order", "lags": 2}, {}),
    "strata": ("mdvis", {"strata": "years", "cluster": "small", "method": "dirichlet"}, {}),
    "trials": (
        "mdvis",
        {"family": "binomial", "trials": "tries"},
        dict.fromkeys(SENSITIVITY, "family='bernoulli'") | {"add_predictive": "trials"},
    ),
    "exposure": (
        "mdvis",
        {"family": "poisson", "exposure": "years"},
        dict.fromkeys(SENSITIVITY, "family='poisson'"),
    ),
    "two clusterings": ("mdvis", {"cluster": ["small", "w"], "correction": "small_sample"}, {}),
}


@pytest.fixture(scope="module", params=OPTIONS)
def case(request, tmp_path_factory):
    outcome, options, refusals = OPTIONS[request.param]
    idata = quiet_fit(f"{outcome} ~ disea + idp", ROWS, draws=10, **options)
    return idata, reloaded(idata, tmp_path_factory.mktemp("saved")), refusals


def answer(function, idata):
    try:
        return np.asarray(FUNCTIONS[function](idata)).tolist()
    except ValueError as refusal:  # its wording is checked apart
        return str(refusal)


def test_every_function_that_reads_a_fit_is_in_the_table():
    makers = {"fit", "robustify", "sample", "bootstrap", "homoscedastic", "heteroscedastic", "ddp"}
    public = {name: getattr(m, name) for m in (mdp, mdp.models) for name in m.__all__}
    functions = {name for name, member in public.items() if type(member) is type(mdp.fit)}
    assert functions - makers == FUNCTIONS.keys()


@pytest.mark.parametrize("function", FUNCTIONS)
def test_an_option_works_or_is_refused_by_name(case, function):
    *results, refusals = case
    if function in refusals:
        for idata in results:
            with pytest.raises(ValueError, match=refusals[function]):
                FUNCTIONS[function](idata)
        return
    with quiet():
        fresh, saved = map(FUNCTIONS[function], results)
    if isinstance(fresh, pd.DataFrame):
        pd.testing.assert_frame_equal(fresh, saved)
    elif isinstance(fresh, str):
        assert fresh == saved
    else:
        np.testing.assert_allclose(fresh, saved, atol=1e-10)


@pytest.mark.parametrize(
    "function",
    sorted(FUNCTIONS.keys() - {"compare", "coefficients", "precision", "sandwich_likelihood"}),
)
@pytest.mark.parametrize(
    "option",
    [
        {"offset": "years"},
        {"absorb": "years"},
        {"cluster": ["small", "w"]},
        {"time": "order"},
        {"strata": "years"},
    ],
    ids=str,
)
def test_no_function_ignores_an_option(function, option):
    # By default a second clustering may rightly leave an sd at that of the first.
    plain = {"cluster": "small", "alpha": 1, "correction": None if "cluster" in option else "auto"}
    fits = (quiet_fit("mdvis ~ disea + idp", ROWS, draws=10, **plain | o) for o in ({}, option))
    with quiet():
        without, with_it = (answer(function, idata) for idata in fits)
    if function == "add_predictive" and option.keys() <= {"cluster", "time", "strata"}:
        np.testing.assert_allclose(without, with_it)  # its working model has independent rows
    else:
        assert without != with_it


@pytest.mark.parametrize("option", [{"family": "poisson"}, {"offset": "years"}])
def test_a_normal_baseline_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"NormalBaseline .*{next(iter(option))}"):
        mdp.fit("mdvis ~ idp", ROWS, baseline=mdp.NormalBaseline([0, 0], np.eye(2)), **option)


@pytest.mark.parametrize("model", ["homoscedastic", "heteroscedastic", "ddp"])
def test_the_reference_models_refuse_an_offset(model):
    with pytest.raises(ValueError, match="no offset"):
        getattr(mdp.models, model)("mdvis ~ idp + offset(years)", data=ROWS)
