"""Panels and other large fits beside R's fixest."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pymc_mdp as mdp

from . import families, panels
from .data import as_formula
from .in_r import fixest, version_in_r
from .measure import in_new_process, in_turns, seconds
from .report import duration, lead, markdown

_FUNCTIONS = {"gaussian": "feols", "bernoulli": "feglm", "poisson": "fepois"}


class Case(NamedTuple):
    terms: str | None  # what follows the panel's five covariates; None for 20 and no panel
    family: str = "gaussian"
    clusters: tuple[str, ...] = ("worker",)
    moving: float = 1.0  # the share of years in which a worker changes firm


CASES = {
    "least squares, 20 covariates": Case(None, clusters=()),
    "logistic, 20 covariates": Case(None, "bernoulli", ()),
    "a 50-level factor, clustered": Case("+ C(region)"),
    "two absorbed effects": Case("| worker + year"),
    "three absorbed effects": Case("| worker + year + firm"),
    "two-way clusters": Case("", clusters=("worker", "firm")),
    "two absorbed effects, two-way clusters": Case("| worker + year", clusters=("worker", "firm")),
    "Poisson, two effects": Case("| worker + year", "poisson"),
    "Poisson, three effects": Case("| worker + year + firm", "poisson"),
    "three effects, a move in five years": Case("| worker + year + firm", moving=0.2),
    "Poisson, three effects, a move in five years": Case(
        "| worker + year + firm", "poisson", moving=0.2
    ),
}


def model(case: Case, rows: int) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """The formula, the data and our other arguments."""
    options = {"family": case.family, "cluster": list(case.clusters) or None, "progressbar": False}
    if case.terms is None:
        X, y = families.simulated("bernoulli", rows, 20)
        return *as_formula(X, y if case.family == "bernoulli" else y + X.mean(axis=1)), options
    data, rng = panels.simulated(rows, False, case.moving), np.random.default_rng(1)
    data["region"] = rng.integers(50, size=rows)
    if case.family == "poisson":
        data["y"] = rng.poisson(np.exp(data["y"] / 4))
    return f"{panels.START} {case.terms}", data, options


def timed(name: str, rows: int, rounds: int) -> dict[str, float]:
    case = CASES[name]
    formula, data, options = model(case, rows)
    vcov = "~" + " + ".join(case.clusters) if case.clusters else "'hetero'"
    theirs = fixest(_FUNCTIONS[case.family], formula.replace("C(", "i("), vcov, data)
    plain = mdp.fit(formula, data, alpha=0, correction="hc1", **options)["fit"]
    expected = np.array([plain["beta_mean"], plain["beta_sd"]])
    # fixest stops early, and counts the clusters of a second way differently.
    np.testing.assert_array_less(abs(theirs() - expected) / expected[1], 1e-3, err_msg=name)
    return in_turns({"ours": lambda: mdp.fit(formula, data, **options), "fixest": theirs}, rounds)


def table(rows: int, rounds: int) -> str:
    lines = []
    for name in CASES if version_in_r("fixest") else ():
        ours, theirs = in_new_process(timed, name, rows, rounds).values()
        first = in_new_process(first_call, name, rows)
        lines.append([name, duration(ours), lead(theirs / ours), lead(theirs / first)])
    header = ["model", "pymc_mdp", "fixest", "fixest, over a first call"]
    return markdown(f"Against R's fixest: {rows:,} rows", header, lines)


def first_call(name: str, rows: int) -> float:
    formula, data, options = model(CASES[name], rows)
    return seconds(lambda: mdp.fit(formula, data, **options), 1e-9)
