"""The tables of the linear fit: formula against formula, and arrays against arrays."""

import pandas as pd

from . import runners
from .data import Problem
from .measure import in_new_process
from .report import duration, lead, markdown
from .runners import OURS


def timed(door: str, problems: list[Problem], rounds: int) -> pd.DataFrame:
    """Seconds, by rows and covariates, with a column for each tool."""
    found = {
        (size.n, size.p): in_new_process(runners.times, door, size, rounds) for size in problems
    }
    return pd.DataFrame(found).T.rename_axis(["n", "p"])


def time_table(door: str, seconds: pd.DataFrame) -> str:
    peers, lines = seconds.columns.drop(OURS), []
    for (n, p), row in seconds.iterrows():
        leads = (row[peers] / row[OURS]).map(lead, na_action="ignore").fillna("")
        lines.append([f"{n:,}", f"{p:,}", duration(row[OURS]), *leads])
    header = ["rows", "covariates", OURS, *peers]
    return markdown(f"{door.capitalize()}: the time, and each peer's over it", header, lines)


def memory_table(problems: list[Problem]) -> str:
    tools, lines = [tool for tool in runners.TOOLS["formula"] if tool not in runners.IN_R], []
    for problem in problems:
        peaks = [in_new_process(runners.megabytes, "formula", tool, problem) for tool in tools]
        figures = [problem.n, problem.p, 8e-6 * problem.n * problem.p, *peaks]
        lines.append([f"{figure:,.0f}" for figure in figures])
    title = "Formula: peak memory beyond the data (MB)"
    return markdown(title, ["rows", "covariates", "X", *tools], lines)
