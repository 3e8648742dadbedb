"""`bootstrap` beside SciPy's, and `sample` of a multilevel model beside R's glmmTMB."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pymc_mdp as mdp

from .in_r import fit_in_r, version_in_r
from .measure import in_new_process, in_turns
from .report import duration, lead, markdown

DRAWS, SCIPYS_DRAWS = 4000, 100  # SciPy's time is scaled up
ROWS_IN_A_GROUP = 50


def bootstrap(name: str, rows: int) -> tuple[float, float]:
    y, sds = np.random.default_rng(0).lognormal(size=rows), {}

    def ours() -> None:
        sds["ours"] = mdp.summary(mdp.bootstrap(y, name, progressbar=False))["sd"].item()

    def theirs() -> None:
        options = {"n_resamples": SCIPYS_DRAWS, "batch": 4, "method": "percentile"}
        sds["theirs"] = stats.bootstrap((y,), getattr(np, name), **options).standard_error

    seconds = in_turns({"ours": ours, "theirs": theirs}, 1)
    assert abs(sds["theirs"] / sds["ours"] - 1) < 4.5 / np.sqrt(2 * SCIPYS_DRAWS)
    return seconds["ours"], seconds["theirs"] * DRAWS / SCIPYS_DRAWS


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


def sample(family: str, rows: int) -> tuple[float, float]:
    """Our first call, with whatever PyTensor has to compile for it."""
    (model, data), found = multilevel(rows, family), {}
    call = f"glmmTMB::glmmTMB(y ~ X0 + X1 + X2 + X3 + (1 | g), data, family = {family})"
    glmm = fit_in_r(f"coef(summary({call}))$cond[, 1:2]", data)
    calls = {
        "ours": lambda: found.update(ours=mdp.sample(model, mcmc=False, progressbar=False)),
        "theirs": lambda: found.update(theirs=glmm()),
    }
    ours, theirs = in_turns(calls, 1).values()
    slopes = found["ours"]["posterior"]["b"].mean(("chain", "draw")).values
    estimates, errors = found["theirs"][:, 1:]
    assert (abs(slopes - estimates) < 0.15 * errors).all()
    return ours, theirs


def table(rows: int) -> str:
    timed = {
        (f"`bootstrap` of a {name}, {rows:,} values", "SciPy"): in_new_process(
            bootstrap, name, rows
        )
        for name in ("mean", "median")
    }
    size = f"{rows // 10:,} rows in {rows // 10 // ROWS_IN_A_GROUP:,} groups"
    for family in ("binomial", "poisson") if version_in_r("glmmTMB") else ():
        timed[f"`sample`, {family}, {size}", "glmmTMB"] = in_new_process(sample, family, rows // 10)
    lines = [
        [work, duration(ours), f"{peer}, {lead(theirs / ours)}"]
        for (work, peer), (ours, theirs) in timed.items()
    ]
    return markdown("Other ways in", ["work", "pymc_mdp", "peer"], lines)
