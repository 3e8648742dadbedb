"""Whatever a formula or a saved encoder holds, it gives an answer or a ValueError, in bounds."""

import copy
import json
import random
import tracemalloc

import numpy as np
import pytest

import pymc_mdp as mdp
from pymc_mdp.inputs.formula.parsing import parse_effects, parse_outcome, parse_right_side
from pymc_mdp.inputs.new_rows import encode_new
from pymc_mdp.results.saved_encoder import encoder_from_json, evaluable_encoder
from tests import helpers
from tests.helpers import frame, quiet, quiet_fit

pytestmark = pytest.mark.slow

TRIALS = 400
MOST_BYTES = 20e6
DATA = frame(60).assign(k=np.arange(60) % 3)
FORMULA = (
    "y ~ bs(a, df=4) + cr(b, df=3, constraints='center') + poly(a, 2):g + scale(k) + C(k, Sum)"
)


@pytest.fixture(scope="module")
def saved():
    fits = quiet_fit(FORMULA, DATA, draws=1), quiet_fit(DATA.assign(c=2.0), "y", draws=1)
    return [json.loads(idata["fit_state"].attrs["encoder"]) for idata in fits]


@pytest.fixture(autouse=True)
def bounded_memory(saved):
    refusal(saved[0])  # so that its imports are not counted
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MOST_BYTES


def refusal(content):
    """The message, or None if new rows are coded."""
    try:
        with quiet():
            encode_new(evaluable_encoder(json.dumps(content), None, None), DATA, "new")
    except ValueError as error:
        return str(error)
    return None


def with_formula(content, **changes):
    return content | {"formula": content["formula"] | changes}


@pytest.mark.parametrize(
    ("term", "constants"),
    [
        ("a.astype(float)", {"float": "datetime64[ns, dateutil/zone]"}),
        ("a.astype(kind)", {"kind": "U100000000"}),
        ("I(a + (form % 1 == 'a'))", {"form": "%300000000d"}),
        ("I(a + (row * 10**8 == 1))", {"row": [1]}),
        ("np.left_shift(k, 10**9, dtype='O')", {}),
        ("np.multiply(np.where(True, 'ab', ''), 10**8)", {}),
        ("I(a + tall * wide)", {"tall": [[1]] * 3000, "wide": [1] * 3000}),
        ("I(bs(a, df=4) * a)", {}),
        ("np.log(a)", {"np": "text"}),
        ("C(g, Sum)", {"Sum": {"a": 1}}),
    ],
)
def test_an_operation_is_vetted_with_the_types_of_its_arguments(term, constants, saved):
    assert "could run any code" in refusal(
        with_formula(saved[0], text=f"y ~ {term}", constants=constants)
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(a + np.left_shift(10**30, 2000000000))",
        "I(a + np.power(100000000000000000000000, 100000000))",
        "I(k.map({0: 'ab', 1: 2}) * 100000000)",
        "I(k.map({0: '%300000000d'}) % k.map({0: 9007199254740999, 1: 1, 2: 1}))",
        "C(g" + f" + '{'z' * 200}'" * 100 + ")",
        "poly(a, 11000, raw=True)",
        "cr(a, df=11000)",
        "bs(a, degree=11000)",
    ],
    ids=range(8),
)
def test_a_vetted_term_cannot_grow(term, saved):
    assert refusal(with_formula(saved[0], text=f"y ~ {term}", transforms={term: {}}))


@pytest.mark.parametrize(
    ("call", "state"),
    [
        ("cr(b, df=3, constraints='center')", {"knots": list(range(9000))}),
        (
            "cr(b, df=3, constraints='center')",
            {"constraints": {"$": "array", "items": [[1] * 9000]}},
        ),
        ("bs(a, df=4)", {"knots": [[[0]] * 2000] * 9}),
        ("scale(k)", {"center": [[0]] * 9000}),
    ],
)
def test_a_saved_state_is_no_larger_than_its_term_makes_it(call, state, saved):
    states = saved[0]["formula"]["transforms"]
    edited = with_formula(saved[0], transforms=states | {call: states[call] | state})
    assert "does not have the size" in refusal(edited)


def test_saved_levels_and_arrays_cannot_be_made_to_grow(saved):
    content, levels = saved[0], saved[0]["levels"]
    assert "square matrix" in refusal(content | {"levels": levels | {"C(k, Sum)": [*range(9000)]}})
    padded = ["z" * 30_000, *map(str, range(9000))]
    assert "damaged" in refusal(content | {"levels": levels | {"g": padded}})
    assert refusal(with_formula(content, constants={"c": {"$": "array", "items": padded}})) is None
    with pytest.raises(ValueError, match="damaged"):
        encoder_from_json("[" * 100_000)


VALUES = [
    *(None, True, 0, -1, 2.5, 10**400, float("nan"), "", "a", "g", "category", "empty", "text"),
    *([], {}, [[]], ["a"], [1, 1], {"a": []}, {"g": 1}, {"$": "array"}, {"$": "dict", "items": 3}),
]


def mutated(value, rng):
    """With one part of it replaced, removed or repeated."""
    if not (value and isinstance(value, dict | list)) or rng.random() < 0.1:
        return rng.choice(VALUES)
    value = copy.copy(value)
    key = rng.choice(
        [*value] + ["formula"] * 8 * ("formula" in value)
        if isinstance(value, dict)
        else range(len(value))
    )
    if (choice := rng.random()) < 0.1:
        del value[key]
    elif choice < 0.2 and isinstance(value, list):
        value.append(value[key])
    else:
        value[key] = mutated(value[key], rng)
    return value


def test_any_edit_gives_an_answer_or_a_value_error(saved):
    rng = random.Random(helpers.SEED)
    assert [*map(refusal, saved)] == [None, None]
    found = {refusal(mutated(rng.choice(saved), rng)) for _ in range(TRIALS // 2)}
    assert None in found
    assert len(found) > 10


ATOMS = [*"aabkg", "0", "-3", "2.5", "10**9", "9" * 30, "None", "True", "'u'", "'%999999999d'"]
ATOMS += ["[0, 1]", "['u', 2]", "[[1], [2], [3]]", "{0: 'u', 1: 2}", "{}", "Sum", "str", "np.inf"]
SHAPES = [f"(# {sign} #)" for sign in ("+", "*", "%", "**", "//", "&", "==", "<")]
SHAPES += ["-#", "~#", "C(#)", "C(#, #)", "C(#, levels=#)", "C(g, Poly(#))", "C(k, Treatment(#))"]
SHAPES += [f"{name}(#, #)" for name in ("power", "left_shift", "round", "poly", "bs", "pd.cut")]
SHAPES += [f"(#).{name}(#)" for name in ("map", "isin", "fillna", "astype", "clip", "round")]
SHAPES += ["where(#, #, #)", "center(#)", "exp10(#)", "poly(#, 2, True)"]


def expression(rng, depth):
    if not depth:
        return rng.choice(ATOMS)
    first, *rest = rng.choice(SHAPES).split("#")
    return first + "".join(expression(rng, rng.randrange(depth)) + part for part in rest)


def test_any_saved_term_gives_an_answer_or_a_value_error(saved):
    rng, n_evaluated = random.Random(helpers.SEED), 0
    for _ in range(TRIALS):
        text = f"y ~ {{{expression(rng, rng.randint(1, 3))}}}"
        n_evaluated += "could run any code" not in refusal(with_formula(saved[0], text=text))
    assert n_evaluated > TRIALS / 20


PIECES = [*"ab+-*/:^~|().01 `'\"{}[],\\\0é\n", "**", "%in%", "C(", "I(", "offset(", "+ a", ":b"]


def test_any_text_is_parsed_or_refused():
    rng, n_parsed = random.Random(helpers.SEED), 0
    for _ in range(5 * TRIALS):
        left, right = ("".join(rng.choices(PIECES, k=rng.randrange(most))) for most in (2, 9))
        try:
            parse_effects(text := f"y{left} ~ {right}")
            n_parsed += bool(parse_outcome(text) and parse_right_side(text, ("a", "b")))
        except ValueError:
            continue
    assert n_parsed > TRIALS / 20


@pytest.mark.parametrize(
    "terms",
    [
        "(" * 3000 + "a" + ")" * 3000,
        "I(" * 3000 + "a" + ")" * 3000,
        *("I(a" + " + a" * count + ")" for count in (240, 300, 3000)),
        "I(" + "-" * 9000 + "a)",
        "a" + ".abs()" * 3000,
        f"({'+'.join(f'v{k}' for k in range(2000))})**1:({'+'.join(f'w{k}' for k in range(2000))})",
        "I('" + "\\'" * 30_000,
    ],
    ids=range(9),
)
def test_a_long_or_deep_formula_is_fitted_or_refused(terms):
    tracemalloc.stop()  # it is slow on deep stacks
    try:
        idata = quiet_fit(f"y ~ {terms}", DATA, draws=1)
    except ValueError:
        return
    assert len(mdp.summary(idata)) == 2
