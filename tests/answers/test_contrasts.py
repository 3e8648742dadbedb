"""The text of a contrast, against Python's own arithmetic."""

import contextlib
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_mdp.answers.contrasts import read_contrasts, tangents
from pymc_mdp.results.result import Result
from tests import helpers
from tests.helpers import frame, quiet_fit

TRIALS = 2000
POINT = np.array([0.3, 0.7, 1.9, -0.4, 0.2, 0.5])
PIECES = [*"ab+-*/()=,`[]:. 2", "1e999", "0", "I(a**2)", "I(", "g[T.v]", "'", "\\", "\0", "é"]
PIECES += ["exp(", "log(", "^"]


@pytest.fixture(scope="module")
def encoder():
    return Result(quiet_fit("y ~ a + b + I(a**2) + g", frame(40), draws=1)).encoder


def contrast_matrix(spec, encoder):
    return tangents(read_contrasts(spec, encoder, POINT[None])[0], POINT)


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
        weights, constant = contrast_matrix(f"{left} = {right}", encoder)
        for a, b in ((0, 0), (1, 0), (0, 1)):
            expected = eval(f"({left}) - ({right})", {"a": a, "b": b})
            assert_allclose(weights[0, 1:3] @ [a, b] + constant, expected, atol=1e-12)


def arithmetic(rng, depth):
    """It is positive, so that it may stand under a logarithm or a power."""
    if not depth:
        return rng.choice(["a", "b", "1.5"])
    shapes = ["{} + {}", "{} * {}", "{} / ({})", "exp(-({})) * {}", "log(1 + {}) + {}"]
    shapes += ["({}) ** -(1 / (1 + {}))", "2 ** -a ** 2 * {} / {}"]
    return rng.choice(shapes).format(arithmetic(rng, depth - 1), arithmetic(rng, depth - 1))


def test_values_and_gradients_are_those_of_pythons_complex_arithmetic(encoder):
    rng, step = random.Random(helpers.SEED), 1e-20j
    for _ in range(200):
        text = f"{arithmetic(rng, 3)} - a * b"
        (found,), _ = read_contrasts(text, encoder, POINT[None])
        a, b = POINT[1] + np.array([step, 0]), POINT[2] + np.array([0, step])
        expected = eval(text, {"a": a, "b": b, "exp": np.exp, "log": np.log})
        assert_allclose(found.values[0], expected[0].real, 1e-10, 1e-12)
        assert_allclose(found.gradient[1:3], expected.imag / step.imag, 1e-9, 1e-12)


def test_any_text_gives_weights_or_a_value_error(encoder):
    rng, answered = random.Random(helpers.SEED), 0
    for _ in range(TRIALS):
        with contextlib.suppress(ValueError):
            text = "".join(rng.choices(PIECES, k=rng.randrange(8)))
            answered += len(read_contrasts(text, encoder, POINT[None])[0])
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
        ("__import__('os').getcwd()", "no coefficient"),
        ("a / 0", "finite weights"),
        ("a = b = 1", "cannot be read"),
        ("a +", "cannot be read"),
        ({"a": 10**400}, "finite weights"),
    ],
    ids=range(7),
)
def test_refusals(spec, message, encoder):
    with pytest.raises(ValueError, match=message):
        contrast_matrix(spec, encoder)
