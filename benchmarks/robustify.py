"""The time and memory of `robustify` beside those of `az.loo`, on the same object (Linux)."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import make_container

from .measure import in_new_process, with_peak_memory
from .report import duration, lead, markdown

CHAINS, PARAMETERS, CLUSTERS = 4, 20, 1000
CASES = ["by row", "by scattered clusters", "by row, on disk", "by row, Dask", "az.loo"]


def regression(draws: int, rows: int) -> dict[str, xr.Dataset]:
    """The exact posterior of a regression that takes its heteroscedastic noise to have sd one."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, PARAMETERS))
    y = X.sum(axis=1) + rng.normal(size=rows) * (0.3 + np.abs(X[:, 0]))
    covariance = np.linalg.inv(X.T @ X)
    beta = rng.multivariate_normal(covariance @ X.T @ y, covariance, (CHAINS, draws // CHAINS))
    terms = beta @ X.T
    terms -= y
    terms **= 2
    terms /= -2
    coords = {"chain": np.arange(CHAINS), "draw": np.arange(draws // CHAINS)}
    return {
        "posterior": xr.Dataset({"beta": (("chain", "draw", "coef"), beta)}, coords),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "row"), terms)}, coords),
    }


def call_of(case: str, draws: int, rows: int, folder: Path) -> Callable[[], object]:
    groups = regression(draws, rows)
    if case.endswith(("disk", "Dask")):
        groups["log_likelihood"].to_netcdf(folder / "terms.nc")
        chunks = {"row": 2000} if case.endswith("Dask") else None
        groups["log_likelihood"] = xr.open_dataset(folder / "terms.nc", chunks=chunks)
    idata = make_container(groups)
    if case == "az.loo":
        return lambda: az.loo(idata)
    return lambda: mdp.robustify(idata, np.arange(rows) % CLUSTERS if "clusters" in case else None)


def measure(case: str, draws: int, rows: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        call = call_of(case, draws, rows, Path(folder))
        began = time.perf_counter()
        megabytes = with_peak_memory(call)[1]
        return {"seconds": time.perf_counter() - began, "extra MB": megabytes}


def table(draws: int, rows: int) -> str:
    found = {case: in_new_process(measure, case, draws, rows) for case in CASES}
    return _compared(f"robustify: {draws:,} draws, {rows:,} rows, {PARAMETERS} parameters", found)


class Hierarchy(NamedTuple):
    model: Any
    posterior: xr.Dataset
    group: np.ndarray  # of each row
    y: np.ndarray
    means: np.ndarray  # chains x draws x groups


def hierarchy(draws: int, rows: int, groups: int) -> Hierarchy:
    """A non-centred model of random intercepts with exact draws of it.

    The groups are equal, the priors flat, and the noise's sd is known to be one.
    """
    import pymc as pm

    rng, group = np.random.default_rng(0), np.arange(rows) % groups
    X = np.column_stack([np.ones(groups), rng.normal(size=groups)])
    y = (X.sum(axis=1) + rng.normal(size=groups))[group] + rng.normal(size=rows)
    means, noise, shape = (
        np.bincount(group, y) * groups / rows,
        groups / rows,
        (CHAINS, draws // CHAINS),
    )
    fitted, (squares,), *_ = np.linalg.lstsq(X, means)
    total = squares / rng.chisquare(groups - 3, (*shape, 1))
    beta = fitted + total**0.5 * rng.multivariate_normal([0, 0], np.linalg.inv(X.T @ X), shape)
    kept, tau = 1 - noise / total, np.sqrt(total - noise)
    effects = rng.normal(kept * (means - beta @ X.T), np.sqrt(kept * noise))
    with pm.Model() as model:
        fixed = X @ pm.Flat("beta", shape=2)
        own = pm.Deterministic("effect", pm.HalfFlat("tau") * pm.Normal("z", shape=groups))
        pm.Normal("y", (fixed + own)[group], 1, observed=y)
    sample = "chain", "draw"
    posterior = {
        "beta": ((*sample, "coef"), beta),
        "tau": (sample, tau[..., 0]),
        "z": ((*sample, "group"), effects / tau),
        "effect": ((*sample, "group"), effects),
    }
    coords = dict(zip(sample, map(np.arange, shape), strict=True))
    return Hierarchy(model, xr.Dataset(posterior, coords), group, y, beta @ X.T + effects)


def measure_hierarchy(case: str, draws: int, rows: int, groups: int) -> dict[str, float]:
    """`az.loo` is given its log likelihood; `robustify` computes its own, unless it is saved."""
    model, posterior, group, y, means = hierarchy(draws, rows, groups)
    found = {"posterior": posterior}
    if case != "from the model":
        terms = means.take(group, axis=-1)
        terms -= y
        terms **= 2
        terms /= -2
        found["log_likelihood"] = xr.Dataset(
            {"y": (("chain", "draw", "row"), terms)}, posterior.coords
        )
    idata, began = make_container(found), time.process_time()
    call = (
        partial(az.loo, idata)
        if case == "az.loo"
        else partial(mdp.robustify, idata, group, model=model)
    )
    megabytes = with_peak_memory(call)[1]
    return {"seconds": time.process_time() - began, "extra MB": megabytes}


def hierarchy_table(draws: int, rows: int, groups: int) -> str:
    cases = "from the model", "saved", "az.loo"
    found = {case: in_new_process(measure_hierarchy, case, draws, rows, groups) for case in cases}
    return _compared(f"robustify: {draws:,} draws, {rows:,} rows, {groups:,} group effects", found)


def _compared(title: str, found: dict[str, dict[str, float]]) -> str:
    loo = found["az.loo"]["seconds"]
    lines = [
        [case, duration(own["seconds"]), lead(loo / own["seconds"]), f"{own['extra MB']:,.0f}"]
        for case, own in found.items()
    ]
    return markdown(title, ["log likelihood", "time", "az.loo", "peak MB beyond it"], lines)


if __name__ == "__main__":
    print(hierarchy_table(4000, 100_000, 2000))
