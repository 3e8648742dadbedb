"""The tables and the plot of the manual."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from .in_r import version_in_r

_STYLES = {
    "pymc_mdp": "ko-",
    "statsmodels, lean": "C0s--",
    "pyfixest, lean": "C1^-.",
    "fixest": "C3v--",
    "estimatr": "C2D:",
}


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def lead(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 1 else 1 if ratio < 100 else 0}f}x"


def markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ["numpy", "pymc", "arviz", "statsmodels", "pyfixest", "glum"]
    in_r = [
        f"{name} {own}" for name in ("fixest", "estimatr", "glmmTMB") if (own := version_in_r(name))
    ]
    versions = ", ".join([*(f"{name} {version(name)}" for name in packages), *in_r])
    return (
        f"Measured on {os.cpu_count()} cores ({found[1] if found else platform.machine()}) with "
        f"Python {platform.python_version()}, {versions}.\n"
    )


def plot(seconds: pd.DataFrame, fixed_p: int, fixed_n: int, path: Path) -> None:
    """Of the formula's times, by rows and covariates."""
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    panels = {
        f"Rows ({fixed_p} covariates)": seconds.xs(fixed_p, level="p"),
        f"Covariates ({fixed_n:,} rows)": seconds.xs(fixed_n, level="n"),
    }
    for ax, (label, rows) in zip(axes, panels.items(), strict=True):
        for tool in rows.columns.intersection(list(_STYLES)):
            ax.loglog(rows[tool].sort_index(), _STYLES[tool], label=tool, mfc="white")
        ax.set(xlabel=label, ylabel="Seconds")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=110)
