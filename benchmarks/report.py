"""The tables and the plot of the manual."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

_STYLES = {"pymc_mdp": "ko-", "statsmodels": "C0s--", "pyfixest": "C1^-.", "estimatr": "C2D:"}


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def lead(ratio: float) -> str:
    return f"{ratio:.2f}x" if ratio < 1 else f"{ratio:.1f}x"


def markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"## {title}", "", *lines, ""])


def machine(tools: list[str]) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ["numpy", "pymc", *(tool for tool in tools if tool in ("statsmodels", "pyfixest"))]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"Measured on {os.cpu_count()} cores ({found[1] if found else platform.machine()}) with "
        f"Python {platform.python_version()}, {versions}.\n"
    )


def peer_tables(results: pd.DataFrame) -> list[str]:
    tools, times, memory = list(results["tool"].unique()), [], []
    for (n, p), group in results.groupby(["n", "p"], sort=False):
        by_tool, size = group.set_index("tool").reindex(tools), [f"{n:,}", f"{p:,}"]
        peers = by_tool["seconds"].drop(["pymc_mdp", "NUTS"], errors="ignore")
        ratio = peers.min() / by_tool.loc["pymc_mdp", "seconds"]
        cells = by_tool["seconds"].map(duration, na_action="ignore").fillna("")
        times.append([*size, *cells, lead(ratio)])
        cells = by_tool["megabytes"].map("{:,.0f}".format, na_action="ignore").fillna("")
        memory.append([*size, f"{8e-6 * n * p:,.0f}", *cells])
    return [
        markdown(
            "Time, each tool in a process of its own",
            ["rows", "covariates", *tools, "lead on the fastest peer"],
            times,
        ),
        markdown("Peak memory beyond the data (MB)", ["rows", "covariates", "X", *tools], memory),
    ]


def plot(results: pd.DataFrame, fixed_p: int, fixed_n: int, path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    by_rows, by_columns = results[results["p"] == fixed_p], results[results["n"] == fixed_n]
    panels = [
        (by_rows, "n", "seconds", f"Rows ({fixed_p} covariates)", "Seconds"),
        (by_columns, "p", "seconds", f"Covariates ({fixed_n:,} rows)", "Seconds"),
        (
            by_rows[by_rows["megabytes"] >= 1],
            "n",
            "megabytes",
            f"Rows ({fixed_p} covariates)",
            "Peak MB beyond the data",
        ),
    ]
    for ax, (rows, x, y, xlabel, ylabel) in zip(axes, panels, strict=True):
        for tool, style in _STYLES.items():
            if len(line := rows[rows["tool"] == tool].sort_values(x)):
                ax.loglog(line[x], line[y], style, label=tool, mfc="white")
        ax.set(xlabel=xlabel, ylabel=ylabel)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=110)
