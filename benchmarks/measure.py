"""Time and peak memory, each measured in a process of its own."""

import gc
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def seconds(call: Callable[[], object], budget: float = 3.0) -> float:
    """The median of as many calls as fit in the budget, and at least one."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 100:
        if not times or times[-1] > 0.5:
            gc.collect()  # results caught in reference cycles can hold gigabytes
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _status_megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def with_peak_memory(call: Callable[[], Any]) -> tuple[Any, float]:
    """The call's value, and the resident megabytes it added at its peak; NaN off Linux."""
    if not Path("/proc/self/clear_refs").exists():
        return call(), np.nan
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before, value = _status_megabytes("VmRSS"), call()
    return value, max(_status_megabytes("VmHWM") - before, 0.0)


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(function, *arguments).result()


def in_turns(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds when the calls take turns, so that a busy spell slows them all alike."""

    def turn(call: Callable[[], object]) -> float:
        time.sleep(0.2)  # BLAS's idle threads spin for a while, and would slow the next call
        return seconds(call, 0.3)

    times = [[turn(call) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.median(times, axis=0), strict=True))
