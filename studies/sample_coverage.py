"""How often `sample`'s 95% intervals cover, in samples from a real population.

The population is the RAND Health Insurance Experiment, and the truth is the mode over all of it.
The model is compiled once, and each interval is the least that `sample` gives: its mode, plus or
minus the larger of the model's half-width and the sandwich's Student t. The joint widening only
adds to that, which is checked by a whole call of `sample` on the last data set.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.core.solve.mode import STEP, differences, find_mode
from pymc_mdp.core.units.dependence import dof_of_squares
from pymc_mdp.sampled.log_posterior import LogPosterior

PEOPLE = mdp.datasets.load("randhie")
NAMES = ["Intercept", "disea", "idp"]
X = np.column_stack([np.ones(len(PEOPLE)), PEOPLE[NAMES[1:]]])
VISITS = PEOPLE["mdvis"].to_numpy()
OUTCOMES = {"negative binomial": VISITS, "logistic": (VISITS > 0).astype(int)}


def model_of(family: str) -> pm.Model:
    with pm.Model() as model:
        eta = pm.Data("X", X) @ pm.Normal("b", 0, 10, shape=3)
        y = pm.Data("outcome", OUTCOMES[family])
        if family == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y, shape=y.shape)
        else:
            alpha = pm.LogNormal("alpha", 0, 2)
            pm.NegativeBinomial("y", pm.math.exp(eta), alpha, observed=y, shape=y.shape)
    return model


def coverage(family: str, sizes: list[int], datasets: int) -> pd.DataFrame:
    model, rng, shares = model_of(family), np.random.default_rng(0), {}
    posterior = LogPosterior(model, None)
    posterior.prepare(0)
    truth = find_mode(posterior.density(np.ones(len(X))), posterior.start).theta
    for n in sizes:
        covered = []
        for _ in range(datasets):
            rows = rng.integers(len(X), size=n)
            pm.set_data({"X": X[rows], "outcome": OUTCOMES[family][rows]}, model)
            posterior.prepare(0)
            mode = find_mode(posterior.density(np.ones(n)), truth)
            influence = differences(posterior.terms, mode.theta, mode.root, STEP) @ mode.root.T
            influence -= influence.mean(axis=0)
            own = stats.norm.ppf(0.975) * np.linalg.norm(mode.root, axis=1)
            robust = stats.t.ppf(0.975, dof_of_squares(influence)) * np.linalg.norm(
                influence, axis=0
            )
            halves = np.array([own, np.maximum(own, robust)])[:, :3]
            covered.append(np.abs(mode.theta - truth)[:3] <= halves)
        shares[n, "model"], shares[n, "sample"] = np.mean(covered, axis=0)
    with warnings.catch_warnings(action="ignore", category=mdp.MDPWarning):
        draws = mdp.sample(model, random_seed=0)["posterior"]["b"].values.reshape(-1, 3)
    assert (stats.norm.ppf(0.975) * draws.std(axis=0, ddof=1) > 0.999 * halves[1]).all()
    return pd.DataFrame(shares, NAMES).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    datasets = parser.parse_args().datasets
    print(f"Monte Carlo error of a coverage of 0.95: {np.sqrt(0.95 * 0.05 / datasets):.3f}")
    for family in OUTCOMES:
        print(family, coverage(family, [100, 400], datasets).round(3), sep="\n", flush=True)
