"""Print the figures behind the tests that docs/validation.md quotes: `python -m tests.figures`."""

import warnings

import numpy as np

import pymc_mdp as mdp
from tests.core.refits.test_loo import held_out_errors
from tests.core.solve.test_accuracy import BEST_DIGITS, NIST, nist_digits
from tests.diagnostics.test_predictive import (
    GLMS,
    SHAPE,
    draws_of_y,
    loo,
    loo_weights,
    refitted_family,
    refitted_normal,
)
from tests.helpers import quiet_fit

if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    if NIST.exists():
        print("Correct digits:", {name: round(float(nist_digits(name)), 1) for name in BEST_DIGITS})
    for kind in ("spline", "wide"):
        print(kind, "held-out error here {:.4f}, of RidgeCV {:.4f}".format(*held_out_errors(kind)))
    engel = mdp.datasets.load("engel").to_numpy()
    visits = mdp.datasets.load("randhie")[::60][["mdvis", "lncoins", "physlm", "disea"]].to_numpy()
    noise = np.random.default_rng(0).normal(size=(100, 41))
    for name, X, y, model in [
        ("noise", noise[:, 1:], noise[:, 0], "constant"),
        ("Engel", engel[:, :1], engel[:, 1], "constant"),
        ("Engel", engel[:, :1], engel[:, 1], "loglinear"),
        ("visits", visits[:, 1:], visits[:, 0], "poisson"),
        ("any visit", visits[:, 1:], 1.0 * (visits[:, 0] > 0), "bernoulli"),
    ]:
        family, variance = (model, "constant") if model in GLMS else (None, model)
        checked = mdp.add_predictive(quiet_fit(X, y, family=family, **SHAPE), variance, 0)
        exact = refitted_family(X, y, model) if family else refitted_normal(X, y, None, model)
        means = (loo_weights(checked) * draws_of_y(checked)).sum(axis=0)
        r2 = [1 - np.mean((y - mean) ** 2) / y.var() for mean in (means, exact.mean)]
        print(
            f"{name}, {model}: az.loo {loo(checked)[0].sum():.1f}, refits "
            f"{exact.log_density.sum():.1f}; held-out R2 {r2[0]:.2f}, refits {r2[1]:.2f}"
        )
