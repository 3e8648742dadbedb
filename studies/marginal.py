"""The coverage of a marginal risk ratio; and `fragility` beside all subsets and one sort."""

import argparse
import time
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

import pymc_mdp as mdp


def risk_ratio_coverage(datasets: int, intercept: float) -> float:
    """A trial of 200 rows, whose logistic model lacks a square and an interaction."""

    def risk(x: np.ndarray, treated: np.ndarray | int) -> np.ndarray:
        return special.expit(intercept + 0.6 * treated + x + 0.5 * treated * x + 0.3 * x**2)

    rng, grid = np.random.default_rng(0), special.ndtri(np.arange(0.5, 1e5) / 1e5)
    truth, covered = risk(grid, 1).mean() / risk(grid, 0).mean(), 0
    for _ in range(datasets):
        rows = pd.DataFrame({"x": rng.normal(size=200), "t": rng.integers(2, size=200)})
        y = rng.random(200) < risk(rows["x"], rows["t"])
        idata = mdp.fit(rows, y, family="bernoulli", draws=1)
        found = mdp.effects(idata, "t", kind="ratio").iloc[0]
        covered += found["lower"] < truth < found["upper"]
    return covered / datasets


def slope(rows: np.ndarray, dropped: tuple[int, ...] | np.ndarray = ()) -> float:
    """Times the variance of x, which leaves its sign."""
    x, y = np.delete(rows, np.array(dropped, int), axis=0).T
    return (x - x.mean()) @ y


def counts(rows: np.ndarray) -> dict[str, float]:
    """Of the rows (n, 2) that turn a slope's sign, up to half of them."""
    whole, size = slope(rows), len(rows)
    x, y = (rows - rows.mean(axis=0)).T
    order = np.argsort(-np.sign(whole) * x * (y - x * whole / (x @ x)))
    sizes = range(1, size // 2 + 1)
    sets = {
        "all subsets": (s for k in sizes for s in combinations(range(size), k)),
        "one sort": (order[:k] for k in sizes),
    }
    found = {
        name: next((len(s) for s in tried if slope(rows, s) * whole < 0), np.nan)
        for name, tried in sets.items()
    }
    idata = mdp.fit(pd.DataFrame(rows, columns=["x", "y"]), "y", alpha=0, draws=1)
    return found | {"fragility": mdp.fragility(idata, "x").loc["sign", "n_dropped"]}


def cost_in_fits() -> float:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10**6, 5))
    y, seconds = 0.01 * X[:, 0] + rng.normal(size=len(X)), []
    for _ in range(5):
        start = time.process_time()
        idata = mdp.fit(X, y)
        middle = time.process_time()
        mdp.fragility(idata, idata["fit"]["coef"].values[1])
        seconds.append([middle - start, time.process_time() - middle])
    fit, search = np.median(seconds, axis=0)
    return search / fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    datasets = parser.parse_args().datasets
    warnings.simplefilter("ignore", mdp.MDPWarning)
    for intercept in (-1.2, -2.8):
        print(f"coverage at {intercept}: {risk_ratio_coverage(datasets, intercept):.3f}")
    samples = np.random.default_rng(0).standard_t(4, (datasets // 10, 15, 2)) @ [[1, 0.3], [0, 1]]
    table = pd.DataFrame(map(counts, samples)).dropna(subset="all subsets")
    excess = table.drop(columns="all subsets").sub(table["all subsets"], axis=0)
    print("rows beyond the fewest", excess.apply(pd.Series.value_counts, dropna=False), sep="\n")
    print(f"fits at 1e6 rows: {cost_in_fits():.1f}")


if __name__ == "__main__":
    main()
