"""Absorbed effects beside pyfixest: five covariates, clustered by worker."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import pymc_mdp as mdp

from .measure import in_new_process, in_turns, with_peak_memory
from .report import duration, lead, markdown

YEARS, ROWS_PER_FIRM = 10, 250
START = "y ~ x0 + x1 + x2 + x3 + x4"
CASES = {
    "worker + year": ("worker + year", False),
    "worker + year + firm": ("worker + year + firm", False),
    "worker + firm, in a chain": ("worker + firm", True),
}


def simulated(rows: int, is_chain: bool, moving: float = 0.2) -> pd.DataFrame:
    """A worker moves in a share of the years: to any firm, or in a chain only to the next."""
    rng, shape, firms = np.random.default_rng(0), (rows // YEARS, YEARS), rows // ROWS_PER_FIRM
    moves = rng.random(shape) < moving
    home = rng.integers(firms, size=(shape[0], 1))
    steps = moves.cumsum(axis=1) % 2 if is_chain else (moves * rng.integers(firms, size=shape))
    firm = np.minimum(home + steps, firms - 1) if is_chain else (home + steps.cumsum(1)) % firms
    worker, year = np.indices(shape).reshape(2, -1)
    level = rng.normal(size=shape[0])[worker] + rng.normal(size=firms)[firm.ravel()] + year / 10
    X = rng.normal(size=(rows, 5)) + level[:, None]
    y = X.mean(axis=1) + level + rng.normal(size=rows)
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.assign(y=y, worker=worker, year=year, firm=firm.ravel())


def ours(case: str, rows: int) -> Callable[[], object]:
    effects, is_chain = CASES[case]
    data = simulated(rows, is_chain)
    return lambda: mdp.fit(f"{START} | {effects}", data, cluster="worker")


def against_pyfixest(case: str, rows: int, rounds: int) -> dict[str, float]:
    import pyfixest

    effects, is_chain = CASES[case]
    formula, data = f"{START} | {effects}", simulated(rows, is_chain)

    def theirs(**options: bool) -> Callable[[], object]:
        return lambda: pyfixest.feols(formula, data, vcov={"CRV1": "worker"}, **options)

    calls = {"pymc_mdp": ours(case, rows)}
    if not is_chain:  # there pyfixest's projection takes minutes, or gives up
        calls |= {"pyfixest": theirs(), "lean": theirs(copy_data=False, store_data=False)}
        plain = mdp.summary(mdp.fit(formula, data, cluster="worker", alpha=0, correction="hc1"))
        peer = calls["pyfixest"]().tidy()
        np.testing.assert_allclose(plain[["mean", "sd"]], peer[["Estimate", "Std. Error"]], 1e-5)
    return in_turns(calls, rounds)


def growth(case: str, rows: int, rounds: int) -> float:
    small, large = in_turns({str(n): ours(case, n) for n in (rows, 10 * rows)}, rounds).values()
    return large / small


def megabytes(case: str, rows: int) -> float:
    ours(case, 2000)()  # imports are not the fit's memory
    return with_peak_memory(ours(case, rows))[1]


def table(rows: int, rounds: int, growth_from: int) -> str:
    lines = []
    for case in CASES:
        own, *peers = in_new_process(against_pyfixest, case, rows, rounds).values()
        cells = [f"{duration(time)} ({lead(time / own)})" for time in peers] or ["", ""]
        small, large = (in_new_process(megabytes, case, n * growth_from) for n in (1, 10))
        longer = in_new_process(growth, case, growth_from, rounds)
        lines.append([case, duration(own), *cells, f"{longer:.1f}x", f"{large / small:.1f}x"])
    scaled = f"from {growth_from:,} rows to ten times as many"
    header = ["effects", "pymc_mdp", "pyfixest", "pyfixest, lean", f"time {scaled}", "memory"]
    title = f"Panels: {rows:,} rows, {rows // YEARS:,} workers, {rows // ROWS_PER_FIRM:,} firms"
    return markdown(title, header, lines)
