"""Ask whether three PyMC models' slopes on Engel's data survive without their assumptions.

Saves compare_forest.png and compare_predictive.png.
"""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_mdp as mdp

CONCLUSION = """
What to conclude
- The homoscedastic model finds the least-squares slope, but with under a third of its sd. Its
  simulated data are too spread for poor households and too tight for rich ones. Do not report it.
- The heteroscedastic model predicts far better. It discounts the rich households, and as the
  curve bends, it estimates a steeper line: the slope among the poor. That is another quantity
  than the best linear fit over all households, and its narrow interval rests on the model.
- The DDP lets the mean bend, so its projection is near the robust slope, but two fifths
  narrower.
- LOO ranks predictions, not intervals. For the average slope, report the robust interval.
"""


def sample(model: pm.Model, draws: int) -> object:
    """The DDP's components swap labels, so convergence is judged on beta alone."""
    with model:
        idata = pm.sample(
            draws,
            tune=draws,
            chains=4,
            target_accept=0.95,
            random_seed=1,
            compute_convergence_checks=False,
        )
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
    return idata


def predictive_check(fits: dict[str, object], engel: pd.DataFrame) -> Figure:
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    order = np.argsort(engel["income"].to_numpy())
    income, spending = engel["income"].iloc[order], engel["foodexp"].iloc[order]
    for ax, (name, idata) in zip(axes.flat, fits.items(), strict=True):
        simulated = idata["posterior_predictive"]["y"]
        low, high = simulated.quantile([0.05, 0.95], ("chain", "draw")).values[:, order]
        ax.fill_between(income, low, high, color="0.8", label="90% of simulated data")
        ax.plot(income, spending, ".", color="#12355b", ms=4, label="observed")
        ax.set(title=name, xscale="log", ylim=(0, 3000))
        ax.set_xticks([500, 1000, 2000, 4000], ["500", "1,000", "2,000", "4,000"])
        ax.minorticks_off()
    axes[0, 0].legend(loc="upper left")
    figure.supxlabel("Income (Belgian francs, log scale)")
    figure.supylabel("Food expenditure (Belgian francs)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="draws in each of four chains")
    draws, engel = parser.parse_args().draws, mdp.datasets.load("engel")
    robust = mdp.fit(engel, "foodexp", draws=draws, chains=4, random_seed=1)
    models = {
        name: getattr(mdp.models, name)(engel, "foodexp")
        for name in ("homoscedastic", "heteroscedastic", "ddp")
    }
    sampled = {name: sample(model, draws) for name, model in models.items()}
    pairs = {name: (models[name], sampled[name]) for name in models}
    for name, idata in sampled.items():
        r_hat = float(az.rhat(idata, var_names=["beta"])["beta"].max())
        divergences = int(idata["sample_stats"]["diverging"].sum())
        print(f"{name}: r_hat of beta {r_hat:.3f}, {divergences} divergences")
    print(mdp.compare(robust, pairs).drop(columns="reason").round(2).to_string())
    mdp.plot_forest({"robust (MDP)": robust, **pairs}).savefig("compare_forest.png", dpi=120)

    working = mdp.add_predictive(robust, variance="loglinear", random_seed=1)
    fits = {"robust mean, log-linear variance": working, **sampled}
    predictive_check(fits, engel).savefig("compare_predictive.png", dpi=120)
    ranking = az.compare(fits).filter(regex="^(rank|elpd|elpd_loo|elpd_diff|se|dse)$")
    print(ranking.round(1).to_string(), CONCLUSION, sep="\n")


if __name__ == "__main__":
    main()
