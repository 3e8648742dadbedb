"""Print the figures behind the tests that docs/validation.md quotes: `python -m tests.figures`."""

import warnings

import pymc_mdp as mdp
from tests.core.refits.test_loo import held_out_errors
from tests.core.solve.test_accuracy import BEST_DIGITS, NIST, nist_digits
from tests.diagnostics.test_predictive import brute_force_elpd, elpd
from tests.helpers import regression

if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    if NIST.exists():
        print("Correct digits:", {name: round(float(nist_digits(name)), 1) for name in BEST_DIGITS})
    for kind in ("spline", "wide"):
        print(kind, "held-out error here {:.4f}, of RidgeCV {:.4f}".format(*held_out_errors(kind)))
    engel = mdp.datasets.load("engel").to_numpy()
    for name, (X, y) in {
        "simulated": regression(100, 2),
        "Engel": (engel[:, :1], engel[:, 1]),
    }.items():
        for variance in ("constant", "loglinear"):
            checked = mdp.add_predictive(mdp.fit(X, y, random_seed=0), variance, random_seed=0)
            refitted = brute_force_elpd(X, y, variance)
            print(f"{name}, {variance}: az.loo {elpd(checked):.2f}, refits {refitted:.2f}")
