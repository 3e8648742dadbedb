"""On both sides of every threshold of size, a balanced panel gets the plain route's answers.

The thresholds are read from the package, so a new one is tried as soon as it is written. The rows
repeat with a period that divides them, and the times lie on single precision's grid: whatever
looked at every k-th row would go wrong.
"""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import ROOT, assert_same_fit, closed, messages, quiet_fit, with_ones

MIDNIGHT, PERIODS, WIDTH = 1_704_067_200, 8, 4
QUICK = {"draws": 2, "chains": 1, "random_seed": 0}
PLAIN = {"alpha": 0, "correction": "hc0"} | QUICK


def thresholds(low, high):
    """The package's whole constants, as numbers of rows or of values in WIDTH columns."""
    found = set()
    for path in (ROOT / "pymc_mdp").rglob("*.py"):
        for text in re.findall(
            r"^[A-Z_, ]+ = ([\d_*, ]+)(?:#.*)?$", path.read_text(), re.MULTILINE
        ):
            for number in text.split(","):
                base, _, power = number.strip().partition("**")
                found.add(ast.literal_eval(base) ** int(power or 1) if "*" not in base else 0)
    found |= {size // WIDTH for size in found if size > 2**16}
    return sorted(size for size in found if low <= size <= high)


SIZES = [
    pytest.param(size, marks=[pytest.mark.slow] if size > 10_000 else [])
    for size in thresholds(200, 2**20)
]


def panel(n):
    rng, row = np.random.default_rng(n), np.arange(n)
    rows = pd.DataFrame({"firm": row // PERIODS, "year": row % PERIODS + 1.0})
    rows["square"], rows["delay"] = rows.year**2, 128 * rng.integers(1, 10, n)
    rows["due"] = MIDNIGHT + 86_400 * (row % PERIODS)
    rows["done"], rows["x"] = rows.due + rows.delay, rng.normal(size=n)
    rows["events"] = rng.poisson(np.exp(1 + 0.2 * rows.x + 0.05 * rows.year))
    return rows.assign(y=0.01 * rows.delay + 0.1 * rows.square + rows.x + rng.normal(size=n))


def assert_is_plain(idata, Z, y, clusters, working_weights=1.0):
    """The slopes, and their clustered sds, from the textbook's formulas."""
    solver = np.linalg.pinv(Z * np.sqrt(working_weights)[..., None])
    beta = solver @ (y * np.sqrt(working_weights))
    errors = (y - Z @ beta) * np.sqrt(working_weights)
    sd = np.sqrt([np.sum(np.bincount(clusters, loads * errors) ** 2) for loads in solver])
    slopes = slice(int(idata["fit"].attrs["intercept"]), None)
    assert_allclose(closed(idata)[slopes] / sd[slopes], (beta / sd)[slopes], 1e-7, 1e-5)
    assert_allclose(closed(idata, "beta_sd")[slopes], sd[slopes], 1e-5)


@pytest.mark.parametrize("size", SIZES)
def test_estimates_are_those_of_the_textbook(size):
    for n in (size - PERIODS - size % PERIODS, size + PERIODS - size % PERIODS):
        rows = panel(n)
        X = rows[["due", "done", "square", "x"]].to_numpy(float)
        y, firms = rows.y.to_numpy(), rows.firm.to_numpy()
        idata = quiet_fit("y ~ due + done + square + x", rows, cluster="firm", **PLAIN)
        assert_is_plain(idata, with_ones(X - X.mean(axis=0)), y, firms)

        within = rows[["delay", "x", "y"]].to_numpy(float).reshape(-1, PERIODS, 3)
        within = within - within.mean(axis=0)
        within = (within - within.mean(axis=1, keepdims=True)).reshape(n, 3)
        idata = quiet_fit("y ~ done + x | firm + due", rows, cluster="firm", **PLAIN)
        assert_is_plain(idata, within[:, :2], within[:, 2], firms)

        idata = quiet_fit("events ~ x + year", rows, family="poisson", cluster="firm", **PLAIN)
        Z = with_ones(rows[["x", "year"]])
        mean = np.exp(eta := Z @ closed(idata))
        assert_is_plain(idata, Z, eta + (rows.events.to_numpy() - mean) / mean, firms, mean)


@pytest.mark.parametrize("size", SIZES)
def test_defaults_and_warnings_are_those_of_shuffled_rows_and_small_numbers(size):
    for n in (size - 1, size, size + 1):
        rows = panel(n).assign(hour=MIDNIGHT + 3600 * np.arange(n))
        plain = rows.assign(done=rows.done - MIDNIGHT, hour=range(n)).sample(n, random_state=0)
        for formula, options in [
            ("y ~ done + x | firm + due", {"cluster": "firm"}),
            ("y ~ delay + x + C(year)", {"time": "hour"}),
            ("y ~ year + square + delay + x", {"cluster": "firm"}),
        ]:
            idata, said = messages(mdp.fit, formula, rows, **options, **QUICK)
            expected, expected_said = messages(mdp.fit, formula, plain, **options, **QUICK)
            assert_same_fit(idata, expected, 1e-5)
            assert said == expected_said
        table, (text,) = messages(mdp.effects, idata, "year")
        assert "'square from year'" in text or "'year from square'" in text
        assert table["mean"].item() == pytest.approx(closed(idata)[1])


@pytest.mark.parametrize("width", [size for size in thresholds(30, 400) if size % 2 == 0])
def test_every_width_gives_the_textbook_s_estimates(width):
    rng, n = np.random.default_rng(width), 1200
    for k in (width - 2, width + 1):
        X, y, firms = rng.normal(size=(n, k)), rng.normal(size=n), np.arange(n) // 2
        X[:, 0] = MIDNIGHT + 86_400 * (np.arange(n) % PERIODS)
        idata = quiet_fit(X, y, cluster=firms, **PLAIN)
        assert_is_plain(idata, with_ones(X - X.mean(axis=0)), y, firms)
