"""No text in a file is run, whichever function reads it."""

import builtins
import contextlib
import json
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from tests.helpers import frame, quiet, quiet_fit, reloaded

PAYLOAD = "tripwire()"
FORMULA = "y ~ a + center(b) + C(g)"


def in_model(part):
    with pm.Model():
        return part()


USES = {
    "add_predictive": mdp.add_predictive,
    "align": lambda i: mdp.align({"m": i}),
    "compare": lambda i: mdp.compare(i, {"m": i}),
    "contrast": lambda i: mdp.contrast(i, "a - center(b)"),
    "diagnose": lambda i: mdp.diagnose(i)._repr_html_(),
    "effects": lambda i: mdp.effects(i, by="g"),
    "fragility": lambda i: mdp.fragility(i, "a"),
    "hidden_bias": lambda i: mdp.hidden_bias(i, "a", 2),
    "joint_test": lambda i: mdp.joint_test(i, ["a", "C(g)"]),
    "plot_alpha": mdp.plot_alpha,
    "plot_diagnostics": mdp.plot_diagnostics,
    "plot_fit": mdp.plot_fit,
    "plot_forest": lambda i: mdp.plot_forest(i, coefs="a"),
    "plot_fragility": lambda i: mdp.plot_fragility(i, "a"),
    "plot_hidden_bias": lambda i: mdp.plot_hidden_bias(i, "a", draws=2),
    "plot_vibration": lambda i: mdp.plot_vibration(i, "a", subsets="all"),
    "predict": lambda i: mdp.predict(i, frame(9)),
    "report": lambda i: mdp.report(i)._repr_html_(),
    "robustness": lambda i: mdp.robustness(i, "a", "center(b)", 0.5),
    "summary": mdp.summary,
    "table": lambda i: mdp.table({"m": i}).to_latex(),
    "vibration": lambda i: mdp.vibration(i, "a", "all"),
    "coefficients": lambda i: in_model(lambda: mdp.models.coefficients("b", i)),
    "precision": lambda i: in_model(lambda: mdp.models.precision("alpha", i)),
    "sandwich_likelihood": lambda i: in_model(
        lambda: mdp.models.sandwich_likelihood(i, np.zeros(5))
    ),
}
FORMULAS = [
    "center(tripwire()) ~ a + center(b) + C(g)",
    "Q(tripwire()) + {tripwire()} ~ a",
    "y ~ a + center(tripwire()) + C(g)",
    "y ~ a + center(b) + C(g) - scale(tripwire())",
    "y ~ a + center(b) + C(g) | scale(tripwire())",
    "y ~ a + center(b) + C(g) ~ scale(tripwire())",
    "y ~ a:center(b, tripwire())**2",
    "y ~ C(g, contr.treatment(base=tripwire()))",
    "y ~ {tripwire()()} + tripwire().log(a)",
    'y ~ scale(`a"]+tripwire()+["`) + scale(a, center=\'"+tripwire()+"\')',
    "y ~ I(f'{tripwire()}') + I([tripwire() for _ in a]) + I((lambda: tripwire())())",
    "y ~ a.map(tripwire) + g.pipe(tripwire)",
    "y ~ np.log(a).__class__.__init__.__globals__['__builtins__']['tripwire']()",
]


@pytest.fixture(scope="module")
def idata():
    return quiet_fit(FORMULA, frame(40), draws=2, chains=1)


@pytest.fixture
def calls(monkeypatch):
    """Every call of `tripwire`, which any evaluator would find among the builtins."""
    seen = []
    monkeypatch.setattr(builtins, "tripwire", lambda *_: seen.append(1), raising=False)
    return seen


def copied(idata):
    return make_container({name: group.copy() for name, group in groups_of(idata).items()})


def with_encoder(idata, content):
    edited = copied(idata)
    edited["fit_state"].attrs["encoder"] = json.dumps(content)
    return edited


def use_in_every_way(idata, names=USES, allowed=ValueError):
    for name in names:
        with quiet(), contextlib.suppress(allowed):
            USES[name](idata)
        if name.startswith("plot"):
            sys.modules["matplotlib.pyplot"].close("all")


def test_every_function_that_reads_a_result_is_tried_and_works_unedited(idata, tmp_path):
    makers = {"fit", "robustify", "sample", "bootstrap", "homoscedastic", "heteroscedastic", "ddp"}
    public = {name: getattr(m, name) for m in (mdp, mdp.models) for name in m.__all__}
    functions = {name for name, member in public.items() if type(member) is type(mdp.fit)}
    assert functions - makers == USES.keys()
    use_in_every_way(reloaded(idata, tmp_path), allowed=())


@pytest.mark.parametrize("formula", FORMULAS)
def test_no_part_of_a_saved_formula_runs(formula, idata, calls, tmp_path):
    content = json.loads(idata["fit_state"].attrs["encoder"])
    content["formula"]["text"] = formula
    edited = with_encoder(idata, content)
    edited["fit"].attrs["formula"] = formula
    use_in_every_way(reloaded(edited, tmp_path))
    assert not calls


def edits(value):
    """Copies of a JSON value, each with one key or one text replaced by code."""
    code = f"center({PAYLOAD})"
    if isinstance(value, str):
        yield code
    elif isinstance(value, list):
        yield [*value, code]
        for k, item in enumerate(value[:1]):
            yield from ([*value[:k], edit, *value[k + 1 :]] for edit in edits(item))
    elif isinstance(value, dict):
        yield value | {code: next(iter(value.values()), code)}
        for key, item in value.items():
            yield from (value | {key: edit} for edit in edits(item))


def test_no_other_saved_text_runs(idata, calls):
    for content in edits(json.loads(idata["fit_state"].attrs["encoder"])):
        use_in_every_way(
            with_encoder(idata, content), ["predict", "effects", "vibration"], Exception
        )
    text = idata["fit_state"].attrs["encoder"].replace("center(b)", f"center({PAYLOAD})")
    edited = with_encoder(idata, json.loads(text))
    for name in ("outcome", "formula", "alpha_prior", "baseline", "baseline_mass"):
        edited["fit"].attrs[name] = f"center({PAYLOAD})"
    use_in_every_way(edited, allowed=Exception)
    assert not calls


def test_formulaic_never_parses_a_formula(idata, monkeypatch, tmp_path):
    from formulaic.parser import DefaultFormulaParser

    monkeypatch.setattr(DefaultFormulaParser, "get_terms", pytest.fail)
    use_in_every_way(reloaded(idata, tmp_path), ["predict", "effects", "plot_fit", "vibration"], ())
