"""How often `joint_test` rejects three true restrictions at the 5% level, with 15 clusters."""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_mdp as mdp

CLUSTERS = 15
SIZES = {"equal": np.full(CLUSTERS, 20), "5 to 75 rows": 5 * np.arange(1, CLUSTERS + 1)}
SHARES = (0.0, 0.5, 1.0)  # of the covariates' variance that is between clusters


def rejections(sizes: np.ndarray, share: float, datasets: int, seed: int = 0) -> pd.Series:
    """The errors have a cluster effect, and a variance that grows with the first covariate."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(CLUSTERS), sizes)
    p_values: dict[str | None, list[float]] = {"auto": [], None: []}
    for _ in range(datasets):
        between, within = rng.normal(size=(CLUSTERS, 4)), rng.normal(size=(len(cluster), 4))
        X = np.sqrt(share) * between[cluster, :3] + np.sqrt(1 - share) * within[:, :3]
        y = between[cluster, 3] + within[:, 3] * np.exp(X[:, 0] / 3)
        for correction, found in p_values.items():
            with warnings.catch_warnings(action="ignore", category=mdp.MDPWarning):
                idata = mdp.fit(X, y, cluster=cluster, correction=correction, draws=1, chains=1)
                found.append(mdp.joint_test(idata, np.eye(4)[1:])["p_value"].item())
    return (pd.DataFrame(p_values).set_axis(["default", "gaussian"], axis=1) < 0.05).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    datasets = parser.parse_args().datasets
    cells = {(k, share): rejections(SIZES[k], share, datasets) for k in SIZES for share in SHARES}
    print(pd.DataFrame(cells).T.rename_axis(["clusters", "between"]).round(3))
