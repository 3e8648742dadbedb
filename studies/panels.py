"""Coverage of 95% intervals with absorbed effects, and with two clusterings."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_mdp as mdp

UNITS = 500
Draw = Callable[[np.random.Generator], dict[str, Any]]


def panel(rng: np.random.Generator, periods: int, is_clustered: bool) -> dict[str, Any]:
    """Unit and period effects that move with x, and errors whose variance does.

    For a clustered fit, x and the errors are random walks within a unit.
    """
    x, noise = rng.normal(size=(2, UNITS, periods))
    noise *= 0.5 + np.abs(x)
    if is_clustered:
        x, noise = x.cumsum(axis=1), noise.cumsum(axis=1)
    effects = rng.normal(size=(UNITS, 1)) + rng.normal(size=periods)
    unit, period = np.indices(x.shape).reshape(2, -1)
    return {
        "X": (x + effects).reshape(-1, 1),
        "y": (x + 3 * effects + noise).ravel(),
        "absorb": [unit, period],
        "cluster": unit if is_clustered else False,
    }


def few_treated(rng: np.random.Generator, treated: int) -> dict[str, Any]:
    """So large a panel that the default only counts the effects' leverage. The errors wander."""
    unit, period = np.indices((100, 80)).reshape(2, -1)
    x = 1.0 * (unit < treated) * (period >= 40)
    y = x + rng.normal(size=(100, 80)).cumsum(axis=1).ravel()
    return {"X": x[:, None], "y": y, "absorb": [unit, period], "cluster": unit}


def crossed(rng: np.random.Generator, clusters: int, is_absorbed: bool) -> dict[str, Any]:
    """Two rows in each cell. Both clusterings shift x and y, and have slopes of their own."""
    ways = np.indices((clusters, clusters, 2)).reshape(3, -1)[:2]

    def shared() -> np.ndarray:
        return sum(rng.normal(size=clusters)[codes] for codes in ways)

    x = shared() + rng.normal(size=ways.shape[1])
    y = x * (1 + shared() / 4) + shared() + rng.normal(size=len(x))
    return {
        "X": x[:, None],
        "y": y,
        "absorb": list(ways) if is_absorbed else None,
        "cluster": list(ways),
    }


DESIGNS: dict[str, Draw] = {
    f"{UNITS} units x {periods} periods{', clustered' * is_clustered}": partial(
        panel, periods=periods, is_clustered=is_clustered
    )
    for periods in (2, 3, 10)
    for is_clustered in (False, True)
} | {
    f"{clusters} x {clusters} clusters{', absorbed' * is_absorbed}": partial(
        crossed, clusters=clusters, is_absorbed=is_absorbed
    )
    for clusters in (10, 25)
    for is_absorbed in (False, True)
}
DESIGNS |= {f"{n} of 100 units treated": partial(few_treated, treated=n) for n in (3, 6)}


def coverage(draw: Draw, correction: Any, datasets: int, seed: int = 0) -> float:
    """The share of intervals that hold the true slope, which is one. NaN is a miss."""
    rng, hits = np.random.default_rng(seed), 0
    for _ in range(datasets):
        with warnings.catch_warnings(action="ignore", category=mdp.MDPWarning):
            idata = mdp.fit(**draw(rng), correction=correction, draws=1, chains=1)
            slope = mdp.contrast(idata, "x0").iloc[0]
        hits += slope["lower"] < 1 < slope["upper"]
    return hits / datasets


def main(designs: dict[str, Draw], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--datasets", type=int, default=2000)
    datasets = parser.parse_args().datasets
    table = {
        label: {name: coverage(draw, correction, datasets) for name, draw in designs.items()}
        for label, correction in (("default", "auto"), ("correction=None", None))
    }
    print(pd.DataFrame(table).round(3))


if __name__ == "__main__":
    main(DESIGNS, __doc__)
