"""`sample` beside NUTS with `robustify`, on models as PyMC's and Bambi's examples write them."""

import argparse
import warnings
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm

import pymc_mdp as mdp

ENGEL = mdp.datasets.load("engel")
PEOPLE = mdp.datasets.load("randhie")[::40].reset_index(drop=True)
PEOPLE["visited"] = (PEOPLE["mdvis"] > 0).astype(int)
PEOPLE["use"] = pd.cut(PEOPLE["mdvis"], [-1, 0, 3, np.inf], labels=["none", "some", "much"])
DISEASES = ((PEOPLE["disea"] - PEOPLE["disea"].mean()) / PEOPLE["disea"].std()).to_numpy()


def student_t() -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 200) + pm.Normal("b", 0, 2) * ENGEL["income"].to_numpy()
        pm.StudentT("y", 3, mu=mean, sigma=pm.HalfCauchy("sigma", 100), observed=ENGEL["foodexp"])
    return model


def saturating_curve() -> pm.Model:
    income = ENGEL["income"].to_numpy()
    with pm.Model() as model:
        mean = pm.LogNormal("top", 8, 1) * income / (pm.LogNormal("half", 8, 1) + income)
        pm.LogNormal("y", pm.math.log(mean), pm.HalfNormal("sigma"), observed=ENGEL["foodexp"])
    return model


def zero_inflated() -> pm.Model:
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 1) * DISEASES)
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), mean, observed=PEOPLE["mdvis"])
    return model


def censored_weibull() -> pm.Model:
    spent, income = ENGEL["foodexp"].to_numpy() / 1000, np.log(ENGEL["income"].to_numpy() / 1000)
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * income)
        latent = pm.Weibull.dist(pm.Gamma("shape", 2, 0.2), scale)
        pm.Censored("y", latent, lower=None, upper=0.9, observed=np.minimum(spent, 0.9))
    return model


MODELS = {
    "Student t": student_t,
    "saturating curve": saturating_curve,
    "zero-inflated Poisson": zero_inflated,
    "censored Weibull": censored_weibull,
    "Bambi linear": lambda: bmb.Model("foodexp ~ income", ENGEL),
    "Bambi logistic": lambda: bmb.Model("visited ~ disea + idp", PEOPLE, family="bernoulli"),
    "Bambi counts": lambda: bmb.Model("mdvis ~ disea + idp", PEOPLE, family="negativebinomial"),
    "Bambi ordinal": lambda: bmb.Model("use ~ 0 + disea + idp", PEOPLE, family="cumulative"),
}


def compared(model: Any, draws: int) -> dict[str, Any]:
    """The largest differences over the parameters, in the widened draws."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mdp.MDPWarning)
        ours = mdp.sample(model, random_seed=0)
    options = {"draws": draws, "tune": 1000, "chains": 2, "cores": 1, "random_seed": 0}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    with warnings.catch_warnings(action="ignore"):
        is_pymc = isinstance(model, pm.Model)
        nuts = pm.sample(model=model, **options) if is_pymc else model.fit(**options)
        widened = mdp.robustify(nuts, model=model)
    theirs, noise = mdp.summary(widened), mdp.diagnose(widened).coefficients
    table = mdp.summary(ours)
    return {
        "means, in sds": ((table["mean"] - theirs["mean"]) / theirs["robust_sd"]).abs().max(),
        "sds": (table["robust_sd"] / theirs["robust_sd"] - 1).abs().max(),
        "error": (noise["ratio_mcse"] / noise["ratio"]).max(),
        "warned": [str(w.message)[:70] for w in caught if w.category is mdp.MDPWarning],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=list(MODELS))
    arguments = parser.parse_args()
    for name in arguments.models:
        found = compared(MODELS[name](), arguments.draws)
        print(
            f"{name}: means {found['means, in sds']:.2f} sd, sds {found['sds']:.0%}",
            f"(Monte Carlo error of the reference's widening {found['error']:.0%})",
            found["warned"],
            flush=True,
        )
