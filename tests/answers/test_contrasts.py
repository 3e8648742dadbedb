"""The text of a contrast, against Python's own arithmetic."""

import contextlib
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_mdp.answers.contrasts import contrast_matrix
from pymc_mdp.results.result import Result
from tests import helpers
from tests.helpers import frame, quiet_fit

TRIALS = 2000
PIECES = [*"ab+-*/()=,`[]:. 2", "1e999", "0", "I(a**2)", "I(", "g[T.v]", "'", "\\", "\0", "é"]


@pytest.fixture(scope="module")
def encoder():
    return Result(quiet_fit("y ~ a + b + I(a**2) + g", frame(40), draws=1)).encoder


def linear(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "-a", "3", "+.5"])
    left, right = linear(rng, depth - 1), linear(rng, rng.randrange(depth))
    shapes = ["{} + {}", "{}-{}", "({}) * 2 - {}", "-({}) / -4 + {}", "(1 - 3) * ({} - ({}))"]
    return rng.choice(shapes).format(left, right)


def test_the_weights_are_those_of_pythons_arithmetic(encoder):
    rng = random.Random(helpers.SEED)
    for _ in range(200):
        left, right = f"{linear(rng, 3)} + 0.123 * a", linear(rng, 1)
        weights, constant, _ = contrast_matrix(f"{left} = {right}", encoder)
        for a, b in ((0, 0), (1, 0), (0, 1)):
            expected = eval(f"({left}) - ({right})", {"a": a, "b": b})
            assert_allclose(weights[0, 1:3] @ [a, b] + constant, expected, atol=1e-12)


def test_any_text_gives_weights_or_a_value_error(encoder):
    rng, answered = random.Random(helpers.SEED), 0
    for _ in range(TRIALS):
        with contextlib.suppress(ValueError):
            text = "".join(rng.choices(PIECES, k=rng.randrange(8)))
            answered += np.isfinite(contrast_matrix(text, encoder)[0]).all()
    assert 0 < answered < TRIALS


def test_a_long_contrast_is_answered(encoder):
    weights = contrast_matrix(" + ".join(["I(a**2) - b"] * 1100), encoder)[0]
    assert weights[0].tolist() == [0, 0, -1100, 1100, 0, 0]
    assert contrast_matrix("-" * 5001 + "a", encoder)[0][0, 1] == -1


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("(" * 5000 + "a" + ")" * 5000, "nested too deeply"),
        ("I(" * 5000, "no coefficient"),
        ("a * b", "not a linear"),
        ("a / 0", "not a linear"),
        ("a = b = 1", "not a linear"),
        ("a +", "not a linear"),
        ({"a": 10**400}, "finite weights"),
    ],
    ids=range(7),
)
def test_refusals(spec, message, encoder):
    with pytest.raises(ValueError, match=message):
        contrast_matrix(spec, encoder)
