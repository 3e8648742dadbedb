"""Set a PyMC model of Engel's household budgets beside the robust fit, and save forest.png."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_mdp as mdp


def main() -> None:
    engel = mdp.datasets.load("engel") / 1000  # in thousands of francs
    X, y = engel[["income"]], engel["foodexp"]

    robust = mdp.fit(X, y, random_seed=1)
    print(mdp.report(robust))

    design = np.column_stack([np.ones(len(X)), X])
    with pm.Model(coords={"coef": ["Intercept", "income"]}) as model:
        beta = pm.Normal("beta", 0, 2, dims="coef")
        gamma = pm.Normal("gamma", 0, 3, dims="coef")  # of the log sd
        pm.Normal("y", design @ beta, pm.math.exp(design @ gamma), observed=y)
        sampled = pm.sample(random_seed=1)
    print(mdp.compare(robust, {"heteroscedastic": (model, sampled)}).round(2).to_string())

    shown = {"var_names": "beta", "combined": True}
    results = {"robust": robust, "heteroscedastic": sampled}
    if az.__version__.startswith("0."):  # which takes a list, and draws a legend by itself
        az.plot_forest(list(results.values()), model_names=list(results), **shown)
    else:
        az.plot_forest(results, **shown).add_legend("model")
    plt.savefig("forest.png", dpi=120, bbox_inches="tight")
    print("Saved forest.png")


if __name__ == "__main__":  # pm.sample may start processes, which import this file
    main()
