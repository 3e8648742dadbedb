"""Each tool's robust fit. None is timed until its answer agrees with this package's."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_mdp as mdp

from .data import Problem
from .measure import seconds, with_peak_memory

# Preparing the input in the form that a tool wants is not timed. A fit gives (estimates, errors).
Fit = Callable[[], tuple[np.ndarray, np.ndarray]]


def ours(X: np.ndarray, y: np.ndarray, **options: object) -> Fit:
    def fit() -> tuple[np.ndarray, np.ndarray]:
        closed = mdp.fit(X, y, **options)["fit"]
        return closed["beta_mean"].values, closed["beta_sd"].values

    return fit


def statsmodels(X: np.ndarray, y: np.ndarray) -> Fit:
    import statsmodels.api as sm

    design = sm.add_constant(X)

    def fit() -> tuple[np.ndarray, np.ndarray]:
        result = sm.OLS(y, design).fit(cov_type="HC0")
        return result.params, result.bse

    return fit


def pyfixest(X: np.ndarray, y: np.ndarray, **options: object) -> Fit:
    import pyfixest as pf

    data = pd.DataFrame(X).add_prefix("x")
    formula, data = "y ~ " + " + ".join(data), data.assign(y=y)

    def fit() -> tuple[np.ndarray, np.ndarray]:
        result = pf.feols(formula, data, vcov="hetero", **options)
        return result.coef().to_numpy(), result.se().to_numpy() * np.sqrt(
            1 - data.shape[1] / len(y)
        )

    return fit


def nuts(X: np.ndarray, y: np.ndarray) -> Fit:
    import pymc as pm

    def fit() -> tuple[np.ndarray, np.ndarray]:
        model = mdp.models.heteroscedastic(X, y)
        beta = pm.sample(model=model, chains=4, progressbar=False, random_seed=0)["posterior"][
            "beta"
        ]
        return beta.mean(("chain", "draw")).values, beta.std(("chain", "draw")).values

    return fit


TOOLS = {"pymc_mdp": ours, "statsmodels": statsmodels, "pyfixest": pyfixest, "NUTS": nuts}
LEAN_PYFIXEST = "pyfixest, keeping no data"
TOOLS[LEAN_PYFIXEST] = partial(pyfixest, copy_data=False, store_data=False)


def reference(problem: Problem) -> np.ndarray:
    """Least squares and its HC0 errors, by this package."""
    return np.array(ours(*problem.make(), alpha=0, correction="hc0", draws=1)())


def check_answer(tool: str, answer: tuple[np.ndarray, np.ndarray], expected: np.ndarray) -> None:
    if tool == "NUTS":  # another model, so only near
        assert (abs(answer[0] - expected[0]) < 3 * expected[1]).all()
    elif tool == "pymc_mdp":  # the default prior, worth three rows
        assert (abs(np.array(answer) - expected) < 0.05 * expected[1]).all()
    else:
        np.testing.assert_allclose(answer, expected, rtol=0, atol=1e-9)


def run_python(tool: str, problem: Problem, expected: np.ndarray) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    TOOLS[tool](*Problem(100, 2).make())()  # imports and compilation
    fit = TOOLS[tool](*problem.make())
    began = time.perf_counter()
    answer, megabytes = with_peak_memory(fit)
    first = time.perf_counter() - began
    check_answer(tool, answer, expected)
    return first if first > 60 else seconds(fit), megabytes


def in_turns(tools: list[str], problem: Problem, rounds: int) -> list[float]:
    """Median seconds when the tools take turns, so that a busy spell slows them all alike."""
    data = problem.make()
    fits, expected = [TOOLS[tool](*data) for tool in tools], reference(problem)
    for tool, fit in zip(tools, fits, strict=True):
        check_answer(tool, fit(), expected)
    return list(np.median([[seconds(fit, 0.5) for fit in fits] for _ in range(rounds)], axis=0))


def run_estimatr(problem: Problem, expected: np.ndarray) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, (X, y) = Path(folder, "data"), problem.make()
        with path.open("wb") as file:
            for column in (*X.T, y, expected):
                file.write(column.tobytes())
        script = Path(__file__).with_name("estimatr.R")
        output = subprocess.check_output(["Rscript", script, path, str(problem.n), str(problem.p)])
    median, megabytes = map(float, output.split())
    return median, megabytes


@cache
def is_installed(tool: str) -> bool:
    if tool != "estimatr":
        return tool == "NUTS" or find_spec(tool) is not None
    probe = ["Rscript", "-e", "library(estimatr)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )
