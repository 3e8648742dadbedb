"""Coverage of 95% intervals in series and panels, beside Newey-West and Driscoll-Kraay.

A cell is a design and a kind of error. The width is the median of ours over that of the paper's
Gaussian for independent rows.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

import pymc_mdp as mdp
from pymc_mdp.core.closed_form import critical_value

LENGTH, UNITS, PERIODS = 156, 20, 40
Draw = Callable[[np.random.Generator], dict[str, Any]]  # the last coefficient is truly zero


def ar1(rng: np.random.Generator, shape: Any, rho: float) -> np.ndarray:
    """Stationary along the last axis, with unit variance."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def media(rng: np.random.Generator, t: np.ndarray) -> list[np.ndarray]:
    """A trend, a season, and two channels whose bursts of spending fade and saturate."""
    bursts = rng.exponential(size=(2, len(t))) * (rng.random((2, len(t))) < 0.3)
    season = 2 * np.pi * t / 52
    return [t, np.sin(season), np.cos(season), *np.tanh(signal.lfilter([1], [1, -0.7], bursts) / 2)]


COVARIATES = {
    "an AR(1) covariate": lambda rng, t: [ar1(rng, len(t), 0.8)],
    "a media mix": media,
    "a trend": lambda rng, t: [t],
    "an interruption beside a trend": lambda rng, t: [t, t >= 0.6 * len(t)],
    "a step": lambda rng, t: [t >= 0.6 * len(t)],
}


def series(rng: np.random.Generator, design: str, rho: float, family: str) -> dict[str, Any]:
    t = np.arange(LENGTH)
    X, y = np.column_stack(COVARIATES[design](rng, t)).astype(float), ar1(rng, LENGTH, rho)
    if family == "poisson":
        y = rng.poisson(np.exp(2 + y / 2))
    elif family == "bernoulli":
        y = rng.binomial(1, special.expit(1.5 * y))
    return {"X": X, "y": y, "time": t, "family": family}


def panel(
    rng: np.random.Generator, shared: float, own: float, is_clustered: bool
) -> dict[str, Any]:
    """X and the errors each load on a persistent common shock, and have one of the unit's own."""

    def variable() -> np.ndarray:
        common = rng.normal(1, 1, (UNITS, 1)) * ar1(rng, PERIODS, shared)
        return (common + ar1(rng, (UNITS, PERIODS), own)).ravel()

    unit, period = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    rows = {"X": variable()[:, None], "y": variable(), "time": period, "absorb": unit}
    return rows | {"cluster": unit if is_clustered else False}


def event_study(rng: np.random.Generator) -> dict[str, Any]:
    """Half of the units are treated, and each of the last ten periods has its own coefficient."""
    unit, period = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    X = (period[:, None] == np.arange(PERIODS - 10, PERIODS)) * (unit % 2.0)[:, None]
    y = ar1(rng, (UNITS, PERIODS), 0.8).ravel()
    return {"X": X, "y": y, "time": period, "absorb": [unit, period], "cluster": unit}


CELLS: dict[tuple[str, str], Draw] = {
    (design, f"rho = {rho}"): partial(series, design=design, rho=rho, family="gaussian")
    for rho in (0.8, 0)
    for design in COVARIATES
}
CELLS |= {
    (design, f"{family}, rho = 0.8"): partial(series, design=design, rho=0.8, family=family)
    for family in ("bernoulli", "poisson")
    for design in ("an AR(1) covariate", "an interruption beside a trend")
}
CELLS |= {
    (f"a panel{', with cluster' * is_clustered}", f"rho = {shared} shared, {own} own"): partial(
        panel, shared=shared, own=own, is_clustered=is_clustered
    )
    for shared, own, is_clustered in [
        (0, 0, False),
        (0.8, 0.5, False),
        (0.8, 0.8, False),
        (0.8, 0.8, True),
    ]
}
CELLS["an event study, with cluster", "rho = 0.8 own"] = event_study


def run_cell(cell: tuple[str, str], datasets: int) -> dict[str, float]:
    rng, figures = np.random.default_rng(0), []
    for _ in range(datasets):
        rows = CELLS[cell](rng)
        lags = int(4 * ((rows["time"].max() + 1) / 100) ** (2 / 9))  # the usual rule
        others = {"lags": lags}, {"time": None, "correction": None}
        settings = [rows, *(rows | {"cluster": False} | other for other in others)]
        with warnings.catch_warnings(action="ignore", category=mdp.MDPWarning):
            fits = [mdp.fit(**setting, draws=1, chains=1)["fit"] for setting in settings]
        mean, sd, dof = (
            [fit[k].values[-1] for fit in fits] for k in ("beta_mean", "beta_sd", "dof")
        )
        half = critical_value(np.array(dof), 0.95) * sd
        figures.append([*(np.abs(mean) < half), half[0] / half[2]])
    coverage, width = np.mean(figures, axis=0)[:3], np.median(figures, axis=0)[3]
    return dict(zip(["time", "lags", "no time", "width"], [*coverage, width], strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=500)
    datasets = parser.parse_args().datasets
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(run_cell, datasets=datasets), CELLS)
        table = pd.DataFrame(results, pd.MultiIndex.from_tuples(CELLS))
    print(table.round(3).to_string())
    error = np.sqrt(0.05 * 0.95 / datasets)
    print(f"Worst: {table['time'].min():.3f}, {table['time'].idxmin()}; standard error {error:.3f}")
