"""Fit Parquet data larger than a local cluster's memory, then again while a worker is lost.

Run `python -m benchmarks.cluster`.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import pymc_mdp as mdp

COVARIATES = 20


def write_parts(folder: Path, parts: int, rows: int) -> np.ndarray:
    """Write the files, and return least squares on them by a plain sum of Gram matrices."""
    gram = np.zeros((COVARIATES + 2, COVARIATES + 2))
    for part in range(parts):
        rng = np.random.default_rng(part)
        X = rng.standard_normal((rows, COVARIATES))
        y = 1 + X.mean(axis=1) + rng.standard_normal(rows) * np.exp(0.3 * X[:, 0])
        frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
        frame.to_parquet(folder / f"{part:05}.parquet", compression=None, use_dictionary=False)
        stacked = np.column_stack([np.ones(rows), X, y])
        gram += stacked.T @ stacked
    return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])


def lose_a_worker(client: Client, after_tasks: int) -> str:
    """Kill a worker's process once it has run this many more tasks. Its nanny replaces it."""

    def executed() -> dict[str, int]:
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    address, before = next(iter(executed().items()))
    while executed()[address] < before + after_tasks:
        time.sleep(0.02)
    nanny = next(n for n in client.cluster.workers.values() if n.worker_address == address)
    nanny.process.process._process.kill()
    return address


def run(parts: int, rows: int, limit: str) -> list[tuple[float, pd.DataFrame]]:
    """The seconds and summary of an undisturbed fit, and of one that loses a worker."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **settings) as cluster,
        Client(cluster) as client,
    ):
        expected = write_parts(Path(folder), parts, rows)
        data, fits, lost = dd.read_parquet(folder), [], []
        for is_disturbed in (False, True):
            if is_disturbed:
                threading.Thread(
                    target=lambda: lost.append(lose_a_worker(client, 3 * parts)), daemon=True
                ).start()
            began = time.perf_counter()
            table = mdp.summary(mdp.fit(data, "y", random_seed=0))
            fits.append((time.perf_counter() - began, table))
            np.testing.assert_allclose(table["ols"], expected, rtol=1e-10)
        assert lost, "the fit ended before a worker was lost"
        assert lost[0] not in client.scheduler_info()["workers"]
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=int, default=300, help="files of 100,000 rows (16.8 MB)")
    parts = parser.parse_args().parts
    (first, calm), (second, disturbed) = run(parts, 100_000, "600MB")
    print(f"{parts * 0.0168:.1f} GB on two workers of 0.6 GB each: {first:.0f} s")
    change = (disturbed / calm - 1).abs().max(axis=None)
    print(f"With a worker killed: {second:.0f} s; largest relative change {change:.0e}")


if __name__ == "__main__":
    main()
