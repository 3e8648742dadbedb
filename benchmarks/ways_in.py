"""CPU seconds of `bootstrap` beside SciPy's, and of `sample` beside nutpie and R (Linux).

A peer makes only a share of its draws or chains, and its time for those is scaled up.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pymc_mdp as mdp

from .in_r import version_in_r

CHAINS, DRAWS = 4, 4000
ROWS_IN_A_GROUP = 50
GLMMTMB = """library(glmmTMB); rows <- read.csv('{}')
spent <- system.time(glmmTMB(y ~ X0 + X1 + X2 + X3 + (1 | g), rows, family = {}))
cat(spent[[1]] + spent[[2]])"""


def cpu_seconds(call: Callable[[], object]) -> float:
    """With those of the compilers that it starts."""

    def spent() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    began = spent()
    call()
    return spent() - began


def bootstrap(rows: int, peer_draws: int) -> None:
    y = np.random.default_rng(0).lognormal(size=rows)
    for name in ("median", "mean"):
        ours = cpu_seconds(
            lambda name=name: mdp.bootstrap(y, name, chains=CHAINS, progressbar=False)
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        options = {"n_resamples": peer_draws, "batch": 4, "method": "percentile"}
        theirs = cpu_seconds(lambda n=name, o=options: stats.bootstrap((y,), getattr(np, n), **o))
        theirs *= DRAWS / peer_draws
        print(f"{name}: {ours:.2f} s, peak {peak:.0f} MB; SciPy {theirs:.0f} s", flush=True)


def negative_binomial(rows: int) -> Any:
    import pymc as pm

    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 9))])
    y = rng.poisson(np.exp(X @ np.full(10, 0.2)) * rng.gamma(2, 0.5, rows))
    with pm.Model() as model:
        mean = pm.math.exp(X @ pm.Normal("b", 0, 2, shape=10))
        pm.NegativeBinomial("y", mean, pm.Exponential("alpha", 1), observed=y)
    return model


def multilevel(rows: int, family: str) -> tuple[Any, pd.DataFrame]:
    import pymc as pm

    rng, n_groups = np.random.default_rng(0), rows // ROWS_IN_A_GROUP
    X, group = rng.normal(size=(rows, 4)), np.arange(rows) // ROWS_IN_A_GROUP
    mean = np.exp(X @ [0.3, -0.2, 0.1, 0] + rng.normal(-0.3, 0.7, n_groups)[group])
    y = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean / (1 + mean))
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 5) + X @ pm.Normal("b", 0, 5, shape=4)
        eta += (pm.HalfNormal("tau", 2) * pm.Normal("z", shape=n_groups))[group]
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    return model, pd.DataFrame(X).add_prefix("X").assign(y=y, g=group)


def sample(rows: int, family: str | None, peer_chains: int) -> None:
    model, data = multilevel(rows, family) if family else (negative_binomial(rows), None)
    ours = cpu_seconds(lambda: mdp.sample(model, chains=CHAINS, mcmc=False, progressbar=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"sample: {ours:.1f} s, peak {peak:.0f} MB", flush=True)
    if data is not None and version_in_r("glmmTMB"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name)
            call = ["Rscript", "-e", GLMMTMB.format(file.name, family)]
            print(f"glmmTMB: {float(subprocess.check_output(call)):.1f} s", flush=True)
    if not peer_chains:
        return
    import nutpie

    compiled = []
    compiling = cpu_seconds(lambda: compiled.append(nutpie.compile_pymc_model(model)))
    options = {"chains": peer_chains, "draws": DRAWS // CHAINS, "cores": 1, "progress_bar": False}
    chain = cpu_seconds(lambda: nutpie.sample(compiled[0], seed=0, **options)) / peer_chains
    theirs = compiling + CHAINS * chain
    print(f"nutpie: {theirs:.0f} s ({compiling:.0f} s to compile, and {chain:.0f} s a chain)")
    print(f"ratio: {theirs / ours:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("function", choices=["bootstrap", "sample"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--multilevel", choices=["binomial", "poisson"], help="for sample")
    parser.add_argument("--peer-draws", type=int, default=60, help="of SciPy")
    parser.add_argument("--peer-chains", type=int, default=1, help="of nutpie")
    given = parser.parse_args()
    if given.function == "bootstrap":
        bootstrap(given.rows or 10**6, given.peer_draws)
    else:
        sample(given.rows or 10**5, given.multilevel, given.peer_chains)
