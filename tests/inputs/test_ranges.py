"""Variables that span many decades, sizes that cannot fit, and the value that an error shows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from pymc_mdp.inputs import limits
from tests.helpers import closed, frame, messages, quiet_fit

ROWS = frame().assign(x=np.linspace(800, 900, 200), some=np.linspace(0, 900, 200))


@pytest.mark.parametrize(
    "term",
    [
        "I(exp(x) - exp(x - 1))",
        "I(exp(some) / (1 + exp(some)))",
        "I(x**200 / x**199)",
        "I(1 / x**200)",
        "I(x**-200)",
        "exp(-x)",
        "scale(x * 1e200)",
        "b:exp(-x)",
    ],
)
def test_a_term_that_leaves_the_range_of_doubles_is_an_error(term):
    with pytest.raises(ValueError, match="overflows or underflows"):
        mdp.fit(f"y ~ a + {term}", ROWS)


def test_an_overflow_that_does_no_harm_and_a_pole_are_no_errors():
    mdp.fit("y ~ I(1 / (1 + exp(4 * (some - 450))))", ROWS)
    _, (said,) = messages(mdp.fit, "y ~ I(some * log(some))", ROWS)
    assert said.startswith("Dropped 1 of 200 rows")


@pytest.mark.parametrize(("low", "high"), [(1, 1e10), (1e-12, 1), (1e-20, 1e20)])
@pytest.mark.parametrize(
    ("term", "slope"),
    [("log(x)", lambda x: 1 / x), ("log1p(x)", lambda x: 1 / (1 + x)), ("x**0.1", None)],
)
def test_effects_of_a_variable_that_spans_many_decades(low, high, term, slope):
    x = np.geomspace(low, high, 200)
    idata = quiet_fit(f"y ~ I({term})", ROWS.assign(x=x))
    expected = closed(idata)[1] * np.mean(slope(x) if slope else 0.1 * x**-0.9)
    assert mdp.effects(idata)["mean"].item() == pytest.approx(expected, 1e-4)


def test_a_jump_among_many_decades_is_still_found():
    idata = quiet_fit("y ~ log(x) + I(x > 5)", ROWS.assign(x=np.geomspace(1, 1e15, 200)))
    with pytest.raises(ValueError, match="jumps as 'x' passes 5,"):
        mdp.effects(idata, "x")


def test_too_many_dummies_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 6e9)
    rows = pd.DataFrame({"g": np.arange(22_000) // 2, "y": np.arange(22_000.0)})
    with pytest.raises(ValueError, match="11,000 columns and 22,000 rows would take at least"):
        quiet_fit("y ~ 0 + C(g)", rows)


@pytest.mark.parametrize(
    ("role", "odd", "shown"),
    [
        ("weights", -2.5, "They have -2.5"),
        ("counts", 1.5, "They have 1.5"),
        ("weights", "n/a", "'n/a'"),
        ("offset", 2j, "2j"),
        ("cluster", [1, 2], r"\[1, 2\]"),
    ],
)
def test_an_error_shows_the_value_at_fault(role, odd, shown):
    with pytest.raises((TypeError, ValueError), match=shown):
        mdp.fit("y ~ a", ROWS, **{role: pd.Series([1] * 199 + [odd])})


def test_integers_that_doubles_would_merge_are_refused_until_their_origin_is_moved():
    rows = ROWS.assign(t=2**60 + np.arange(200))
    for given in (("y ~ t", rows), (rows[["t"]].to_numpy(), rows.y)):
        with pytest.raises(ValueError, match=f"runs from {2**60} to"):
            mdp.fit(*given)
    moved = mdp.fit(f"y ~ I(t - {2**60})", rows, alpha=0)
    assert closed(moved)[1] == pytest.approx(np.polyfit(np.arange(200), rows.y, 1)[0])


def test_predictions_in_pieces_are_the_same_and_are_held_once(monkeypatch):
    idata = quiet_fit("I(y > 1) ~ a + b", ROWS, family="bernoulli", draws=500, chains=2)
    new = pd.concat([ROWS] * 15, ignore_index=True)
    whole = mdp.predict(idata, new)["predictions"]["mu"].values
    monkeypatch.setattr("pymc_mdp.answers.predict._WORKING_VALUES", 2**16)
    tracemalloc.start()
    in_pieces = mdp.predict(idata, new)["predictions"]["mu"].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(in_pieces, whole, 1e-10)
    assert peak < 1.5 * whole.nbytes
