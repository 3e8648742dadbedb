"""The simulation of Karabatsos (2016): coverage of a slope's 95% interval in 80 designs.

Each data set goes through the estimator that `pymc_mdp.fit` calls. The private core is used
directly only to skip the draws and the container, which would take most of the time.
published_coverage.csv holds the figures of the paper's Table 1.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from rich.progress import track
from scipy import signal

from pymc_mdp import CauchyPrior, UniformPrior
from pymc_mdp.core.closed_form import critical_value
from pymc_mdp.core.corrections import HC0, UNCORRECTED, correction_named
from pymc_mdp.core.data.rows import ArrayRows, Block
from pymc_mdp.core.estimator import estimate
from pymc_mdp.core.prior.imaginary import RidgeRows
from pymc_mdp.core.prior.precision import AlphaMoments, alpha_posterior
from pymc_mdp.core.prior.priors import as_prior
from pymc_mdp.core.sandwich import sandwich
from pymc_mdp.core.solve.families import GAUSSIAN
from pymc_mdp.core.solve.regression import set_up_regression
from pymc_mdp.core.units.dependence import Independent

PUBLISHED = ["cauchy", "uniform", "hc0"]
ESTIMATORS = ["default", *PUBLISHED]
Cell = tuple[str, int, float]


def published() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("published_coverage.csv"), index_col=[0, 1, 2])


def simulate(cell: Cell, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Data sets, one a row, with y = 1 + x + e and log var(e) = a_h (x + x^2)."""
    covariate, n, a_h = cell
    shape = count, n
    x = {
        "uniform": lambda: rng.random(shape),
        "exponential": lambda: rng.standard_exponential(shape),
        "normal": lambda: rng.normal(0, 5, shape),
        "ar1": lambda: signal.lfilter([1], [1, -0.5], 1 + rng.standard_t(n - 1, shape)),
    }[covariate]()
    y = 1 + x + rng.standard_normal(shape) * np.exp(a_h * (x + x**2) / 2)
    return x - x.mean(axis=1, keepdims=True), y


def slope_intervals(x: np.ndarray, y: np.ndarray) -> list[tuple[float, float, float]]:
    """The slope's estimate, sd and degrees of freedom under each of ESTIMATORS."""
    n = len(y)
    regression = set_up_regression(
        ArrayRows(Block(x[:, None], y)), ["Intercept", "x"], True, GAUSSIAN
    )
    problem, rows = regression.problem, Independent(n)
    cauchy, uniform = (
        alpha_posterior(as_prior(prior), n, n).alpha_moments
        for prior in (CauchyPrior(3), UniformPrior(3))
    )
    unit_ridge = RidgeRows(np.array([0.0, 1.0]), shared=True)
    default_ridge = RidgeRows(np.array([0.0, problem.variances()[1]]), shared=True)
    fits = [
        estimate(
            regression, rows, default_ridge, "auto", correction_named("auto"), n, False
        ).sandwich,
        sandwich(problem, rows, unit_ridge, cauchy, UNCORRECTED),
        sandwich(problem, rows, unit_ridge, uniform, UNCORRECTED),
        sandwich(problem, rows, unit_ridge, AlphaMoments.fixed(0.0, n), HC0),
    ]
    return [(fit.beta[1], fit.posterior.sd()[1], fit.degrees_of_freedom()[1]) for fit in fits]


def run_cell(cell: Cell, seed: int, count: int) -> pd.Series:
    """Each estimator's coverage and median interval width."""
    data = zip(*simulate(cell, count, np.random.default_rng(seed)), strict=True)
    mean, sd, dof = np.moveaxis([slope_intervals(x, y) for x, y in data], -1, 0)
    half = critical_value(dof, 0.95) * sd
    figures = {"coverage": (abs(mean - 1) <= half).mean(axis=0), "width": np.median(2 * half, 0)}
    return pd.DataFrame(figures, ESTIMATORS).unstack()


def report(results: pd.DataFrame, paper: pd.DataFrame) -> None:
    coverage, width = results["coverage"], results["width"]
    table = pd.concat({"here": coverage, "published": paper, "median width": width}, axis=1)
    print("Table 1: coverage by cell", table.to_string(float_format="{:.3f}".format), sep="\n")
    both = table[["here", "published"]]
    groups = [both.groupby(level, sort=False) for level in ("covariate", "n")]
    groups.append(both.groupby(lambda _: "total"))
    for statistic in ("mean", "std"):
        summary = pd.concat([group.agg(statistic) for group in groups])
        print(f"\nTable 2: {statistic} of coverage", summary.round(3).to_string(), sep="\n")
    gap = (coverage[PUBLISHED] - paper).abs().max(axis=None)
    print(f"\nLargest difference from the {paper.size} published figures: {gap:.4f}")
    overview = {
        "lowest coverage": coverage.min(),
        "cells under 0.93": (coverage < 0.93).sum(),
        "median width over HC0's": width.div(width["hc0"], axis=0).median(),
        "largest width over HC0's": width.div(width["hc0"], axis=0).max(),
    }
    print(pd.DataFrame(overview).round(4).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=10_000, help="data sets in each cell")
    parser.add_argument("--processes", type=int, help="the default is one for each core")
    options, paper = parser.parse_args(), published()
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        cells = pool.map(partial(run_cell, count=options.datasets), paper.index, range(len(paper)))
        results = pd.DataFrame(track(cells, "Cells", total=len(paper)), paper.index)
    report(results, paper)


if __name__ == "__main__":
    main()
