"""How well NUTS samples each reference model. Run `python -m benchmarks.convergence`."""

import time
from functools import partial

import arviz as az
import pymc as pm

import pymc_mdp as mdp

from .data import Problem
from .report import markdown

MODELS = {
    "homoscedastic": mdp.models.homoscedastic,
    "heteroscedastic": mdp.models.heteroscedastic,
    "ddp": mdp.models.ddp,
    "ddp, constant sticks": partial(mdp.models.ddp, sticks="constant"),
}


def main() -> None:
    datasets = {
        "Engel": (mdp.datasets.load("engel"), "foodexp"),
        "simulated": Problem(300, 5).make(),
    }
    rows = []
    for data_name, data in datasets.items():
        for name, build in MODELS.items():
            options = {"target_accept": 0.95} if name.startswith("ddp") else {}
            began = time.perf_counter()
            idata = pm.sample(
                model=build(*data), chains=4, random_seed=1, progressbar=False, **options
            )
            r_hat = float(az.rhat(idata, var_names=["beta"])["beta"].max())
            divergences = int(idata["sample_stats"]["diverging"].sum())
            figures = f"{r_hat:.3f}", str(divergences), f"{time.perf_counter() - began:.0f}"
            rows.append([data_name, name, *figures])
    header = ["data", "model", "largest r_hat of beta", "divergences", "seconds"]
    print(markdown(f"PyMC {pm.__version__}", header, rows))


if __name__ == "__main__":
    main()
