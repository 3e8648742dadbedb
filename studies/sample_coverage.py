"""How often `sample`'s 95% intervals cover, with and without group effects.

Each model is built once, and its data are replaced. An interval is that of the normal at the mode,
widened as `sample` widens each margin. That leaves out the mending by importance weights and the
joint widening, so a whole call of `sample` on the last data set is set beside it.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_mdp as mdp
from pymc_mdp.core.jackknife.calibration import calibrate
from pymc_mdp.core.solve.mode import standard_normals
from pymc_mdp.sampled.approximation import Approximation
from pymc_mdp.sampled.log_posterior import LogPosterior
from pymc_mdp.sampled.sampled_result import from_derivatives, read_sampled

PEOPLE = mdp.datasets.load("randhie")
ROWS_IN_A_GROUP, Z = 10, stats.norm.ppf(0.975)


class Design(NamedTuple):
    model: pm.Model  # whose first free variable, b, is judged
    draw: Callable[[np.random.Generator], dict[str, np.ndarray]]
    truth: np.ndarray


def intercepts(x: np.ndarray, spreads: np.ndarray, slope_sd: float, is_logistic: bool) -> Design:
    """The model has one spread for the groups' levels, and none for their slopes."""
    group = np.arange(len(x)) // ROWS_IN_A_GROUP

    def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
        eta = rng.normal(0, spreads)[group] + rng.normal(0, slope_sd, len(spreads))[group] * x
        return {"outcome": rng.binomial(1, special.expit(eta)) if is_logistic else rng.normal(eta)}

    with pm.Model() as model:
        eta = pm.Normal("b", 0, 10, shape=1) * x + pm.Normal("a", 0, 10)
        eta += (pm.HalfNormal("tau", 2) * pm.Normal("z", shape=len(spreads)))[group]
        y = pm.Data("outcome", draw(np.random.default_rng(1))["outcome"])
        if is_logistic:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Normal("y", eta, pm.HalfNormal("sigma", 2), observed=y)
    return Design(model, draw, np.zeros(1))


def trial(schools: int) -> Design:
    """A quarter of the schools are treated, and those vary three times as much."""
    is_treated = np.arange(schools) < schools // 4
    return intercepts(np.repeat(1.0 * is_treated, ROWS_IN_A_GROUP), 0.5 + is_treated, 0, False)


def slopes(groups: int, slope_sd: float, is_logistic: bool) -> Design:
    x = np.tile(np.linspace(-1.5, 1.5, ROWS_IN_A_GROUP), groups)
    return intercepts(x, np.ones(groups), slope_sd, is_logistic)


def visits(rows: int) -> Design:
    """Samples of the RAND Health Insurance Experiment. The truth is the mode over all of it."""
    X = np.column_stack([np.ones(len(PEOPLE)), PEOPLE[["disea", "idp"]]])
    counts = PEOPLE["mdvis"].to_numpy()

    def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
        chosen = rng.integers(len(X), size=rows)
        return {"X": X[chosen], "outcome": counts[chosen]}

    with pm.Model() as model:
        mean = pm.math.exp(pm.Data("X", X) @ pm.Normal("b", 0, 10, shape=3))
        y = pm.Data("outcome", counts)
        pm.NegativeBinomial("y", mean, pm.LogNormal("alpha", 0, 2), observed=y, shape=y.shape)
    truth = approximated(model)[1].mode.theta[:3]
    pm.set_data(draw(np.random.default_rng(1)), model)
    return Design(model, draw, truth)


DESIGNS = {
    "trial of 40 schools": partial(trial, 40),
    "trial of 16 schools": partial(trial, 16),
    "slopes left out, 20 groups": partial(slopes, 20, 1, False),
    "slopes left out, 8 groups": partial(slopes, 8, 1, False),
    "logistic, slopes left out": partial(slopes, 40, 1.5, True),
    "logistic, correct": partial(slopes, 40, 0, True),
    "negative binomial, 100 rows": partial(visits, 100),
}


def approximated(model: pm.Model) -> tuple[LogPosterior, Approximation]:
    joint = LogPosterior(model, None)
    joint.prepare(0)
    return joint, Approximation(joint, np.ones(joint.n_terms))


def coverage(design: Design, datasets: int) -> tuple[float, float, float]:
    """The model's own and `sample`'s, for the worst coefficient; a whole call's width over ours."""
    (joint, fitted), rng, size = approximated(design.model), np.random.default_rng(0), 400
    points = fitted.draws(1, size, rng, lambda _: None).points
    units, count = read_sampled(joint.groups(points), design.model).units, len(design.truth)
    normals, covered = standard_normals(rng, size, len(fitted.mode.theta)), []
    fitted.target.start = fitted.mode.theta
    for _ in range(datasets):
        pm.set_data(design.draw(rng), design.model)
        mode = fitted.mode = fitted.target.mode(fitted.weights)
        influences = partial(from_derivatives, units, normals, fitted.halved(units))
        draws, mixed = normals @ mode.root[:count].T, (np.ones(count), np.full(count, size))
        found = calibrate(draws, influences, units.dependence, None, np.arange(0), mixed)[0]
        halves = Z * found.model_sd * np.array([np.ones(count), found.scale])
        covered.append(np.abs(mode.theta[:count] - design.truth) <= halves)
    table = mdp.summary(mdp.sample(design.model, random_seed=0, progressbar=False))[:count]
    widths = (table["upper"] - table["lower"]) / (2 * halves[1])
    return *np.mean(covered, axis=0).min(axis=1), widths.min()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--designs", nargs="*", default=list(DESIGNS), choices=list(DESIGNS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", mdp.MDPWarning)
    print(f"Monte Carlo error of a coverage of 0.95: {np.sqrt(0.95 * 0.05 / given.datasets):.3f}")
    for name in given.designs:
        with np.errstate(all="ignore"):
            model, ours, width = coverage(DESIGNS[name](), given.datasets)
        print(f"{name}: model {model:.3f}, sample {ours:.3f}; width {width:.2f}", flush=True)
