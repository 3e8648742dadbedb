"""The default interval with few clusters, which is CR2, beside R's estimatr and fixest."""

import time

import numpy as np

import pymc_mdp as mdp

from .data import Problem, as_formula
from .in_r import fit_in_r, fixest, version_in_r
from .measure import in_new_process, in_turns
from .report import duration, lead, markdown

CLUSTERS, COVARIATES = 50, 10
MOST_ROWS_FOR_ESTIMATR = 100_000  # its time grows with the cube of a cluster's size


def timed(rows: int, rounds: int) -> dict[str, float]:
    formula, data = as_formula(*Problem(rows, COVARIATES).make())
    data["g"] = np.random.default_rng(1).integers(CLUSTERS, size=rows)

    def ours(**options: object) -> np.ndarray:
        closed = mdp.fit(formula, data, cluster="g", **options)["fit"]
        return np.array([closed["beta_mean"], closed["beta_sd"]])

    plain = fixest("feols", formula, "~g", data)
    np.testing.assert_allclose(plain(), ours(alpha=0, correction="hc1"), 1e-8)
    seconds = in_turns({"ours": ours, "fixest": plain}, rounds)
    if rows <= MOST_ROWS_FOR_ESTIMATR:
        cr2 = fit_in_r(f"estimatr::lm_robust({formula}, data, clusters = g, se_type = 'CR2')", data)
        began = time.perf_counter()  # once, as it takes minutes
        theirs = cr2()
        seconds["estimatr"] = time.perf_counter() - began
        np.testing.assert_allclose(theirs, ours(alpha=0), 1e-8)
    return seconds


def table(rows: int, rounds: int) -> str:
    lines = []
    for size in (rows // 10, rows) if version_in_r("fixest") and version_in_r("estimatr") else ():
        ours, *peers = in_new_process(timed, size, rounds).values()
        leads = [lead(seconds / ours) for seconds in peers]
        lines.append([f"{size:,}", duration(ours), *leads, ""][:4])
    header = ["rows", "pymc_mdp", "fixest, plain clustered errors", "estimatr, CR2"]
    return markdown(f"{CLUSTERS} clusters, {COVARIATES} covariates", header, lines)
