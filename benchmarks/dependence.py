"""What `time` costs, against a plain fit of the same rows."""

from functools import partial
from typing import Any

import numpy as np

import pymc_mdp as mdp

from .measure import in_new_process, in_turns, with_peak_memory
from .report import duration, markdown

COVARIATES, PERIODS = 20, 1000


def cases(rows: int) -> dict[str, dict[str, Any]]:
    t = np.arange(rows)
    return {
        "one series": {"time": t},
        "one series, shuffled": {"time": np.random.default_rng(0).permutation(t)},
        "one series, `lags=10`": {"time": t, "lags": 10},
        f"a panel of {PERIODS:,} periods": {"time": t % PERIODS},
    }


def _fit(rows: int) -> partial[Any]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, COVARIATES))
    return partial(mdp.fit, X, X.mean(axis=1) + rng.normal(size=rows))


def timed(rows: int, rounds: int) -> dict[str, float]:
    fit = _fit(rows)
    calls = {name: partial(fit, **own) for name, own in cases(rows).items()}
    return in_turns({"plain": fit} | calls, rounds)


def megabytes(name: str, rows: int) -> float:
    _fit(20_000)(**cases(20_000)[name])  # imports are not the fit's memory
    return with_peak_memory(partial(_fit(rows), **cases(rows)[name]))[1]


def table(rows: int, rounds: int) -> str:
    times, lines = in_new_process(timed, rows, rounds), []
    for name, own in times.items():
        sizes = (rows // 10, rows) if name in cases(1) else ()
        memory = [f"{in_new_process(megabytes, name, size):,.0f}" for size in sizes] or ["", ""]
        lines.append([name, duration(own), f"{own / times['plain']:.3g}", *memory])
    header = ["fit", "time", "over plain", "MB with a tenth of the rows", "MB"]
    return markdown(f"Time: {rows:,} rows, {COVARIATES} covariates", header, lines)
