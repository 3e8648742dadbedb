"""Fits in R, in a process that stays alive so that they can take turns with those in Python."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd


@cache
def version_in_r(package: str) -> str | None:
    """None where R or the package is missing."""
    if not shutil.which("Rscript"):
        return None
    probe = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    found = subprocess.run(probe, capture_output=True, text=True)
    return None if found.returncode else found.stdout


def fit_in_r(call: str, data: pd.DataFrame) -> Callable[[], np.ndarray]:
    """What runs the call, and gives its estimates and standard errors (2, K).

    R ends when this process closes its input.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, column in data.items():
            kind, dtype = ("integer", np.int32) if column.dtype.kind == "i" else ("double", float)
            column.to_numpy(dtype).tofile(Path(folder, f"{name}.{kind}"))
        script = Path(__file__).with_name("peers.R")
        process = subprocess.Popen(
            ["Rscript", script, folder, str(len(data)), call],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

        def fit() -> np.ndarray:
            print(file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float).reshape(2, -1)

        process.stdout.readline()  # R has read the files once it answers
    return fit


def fixest(function: str, formula: str, vcov: str, data: pd.DataFrame) -> Callable[[], np.ndarray]:
    """On every core, with its default tolerances."""
    family = ", family = 'logit'" if function == "feglm" else ""
    options = f"vcov = {vcov}, nthreads = 0, notes = FALSE{family}"
    return fit_in_r(f"fixest::{function}({formula}, data, {options})", data)
