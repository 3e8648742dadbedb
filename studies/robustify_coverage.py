"""How often the 95% intervals of `robustify` cover, with exact conjugate samplers."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, signal, special

import pymc_mdp as mdp

CHAINS, DRAWS = 2, 1000
SIZE = CHAINS * DRAWS
SLOPE = 0.5
COEFFICIENTS = "intercept", "slope", "second", "third"
Generator = np.random.Generator


@dataclass(frozen=True)
class Sampled:
    """One data set's posterior. Every array has the draws first."""

    posterior: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    truth: float = SLOPE
    cluster: Any = None
    time: np.ndarray | None = None
    model: Any = None
    judged: dict[str, float] | None = None  # a sum of variables, in place of `slope`

    def idata(self) -> xr.DataTree:
        def variable(values: np.ndarray, dim: str) -> tuple[tuple[str, ...], np.ndarray]:
            dims = ("chain", "draw", *(f"{dim}{k or ''}" for k in range(values.ndim - 1)))
            return dims, values.reshape(CHAINS, DRAWS, *values.shape[1:])

        posterior = {name: variable(own, f"{name}_group") for name, own in self.posterior.items()}
        terms = {"y": variable(self.log_likelihood, "row")}
        groups = {"posterior": xr.Dataset(posterior), "log_likelihood": xr.Dataset(terms)}
        return xr.DataTree.from_dict(groups)

    def robustified(self) -> Any:
        return mdp.robustify(self.idata(), self.cluster, time=self.time, model=self.model)


def normal_terms(y: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return -np.log(sigma)[:, None] - ((y - mean) / sigma[:, None]) ** 2 / 2


def conjugate_linear(rng: Generator, x: np.ndarray, y: np.ndarray) -> Sampled:
    """Flat priors on the coefficients and on log sigma. `slope` is that of x's first column."""
    X = np.column_stack([np.ones(len(x)), x])
    fitted, (squares,), *_ = np.linalg.lstsq(X, y)
    sigma = np.sqrt(squares / rng.chisquare(len(y) - len(fitted), SIZE))
    root = np.linalg.cholesky(np.linalg.inv(X.T @ X))
    beta = fitted + sigma[:, None] * rng.normal(size=(SIZE, len(fitted))) @ root.T
    posterior = dict(zip(COEFFICIENTS, beta.T, strict=False)) | {"sigma": sigma}
    return Sampled(posterior, normal_terms(y, beta @ X.T, sigma))


def linear(rng: Generator, n: int, is_even: bool = False, is_skewed: bool = False) -> Sampled:
    x = 0.6 * np.exp(rng.normal(size=n)) if is_skewed else rng.normal(size=n)
    noise = rng.normal(size=n) * (1 if is_even else 0.3 + np.abs(x))
    return conjugate_linear(rng, x, 1 + SLOPE * x + noise)


def strong_prior(rng: Generator, n: int = 30, sd: float = 0.15) -> Sampled:
    """The noise's sd is known, and the truth is drawn from the prior."""
    x, truth = rng.normal(size=n), rng.normal(0, sd)
    y, precision = truth * x + rng.normal(size=n), x @ x + sd**-2
    slope = rng.normal(x @ y / precision, precision**-0.5, SIZE)
    return Sampled({"slope": slope}, normal_terms(y, np.outer(slope, x), np.ones(SIZE)), truth)


def poisson(rng: Generator, n: int = 200, is_overdispersed: bool = True) -> Sampled:
    """The slope's margin is inverted on a fine grid; given it, exp(intercept) is gamma."""
    x = rng.normal(size=n)
    y = rng.poisson(np.exp(1 + SLOPE * x) * (rng.exponential(size=n) if is_overdispersed else 1))
    grid, step = np.linspace(-1, 2, 1501, retstep=True)
    margin = grid * (x @ y) - y.sum() * special.logsumexp(np.outer(grid, x), axis=1)
    slope = rng.choice(grid, SIZE, p=special.softmax(margin)) + step * rng.uniform(-0.5, 0.5, SIZE)
    linear_part = np.outer(slope, x)
    intercept = np.log(rng.gamma(y.sum(), 1 / np.exp(linear_part).sum(axis=1)))
    log_mean = intercept[:, None] + linear_part
    return Sampled({"intercept": intercept, "slope": slope}, y * log_mean - np.exp(log_mean))


def random_intercepts(rng: Generator, x: np.ndarray, y: np.ndarray) -> tuple[dict, np.ndarray]:
    """Exact draws for groups x rows, with flat priors on the coefficients, log sigma and tau.

    The ratio tau / sigma is drawn from its margin on a grid, and the rest is conjugate given it.
    """
    groups, rows = y.shape
    Z = np.stack([np.ones_like(x), x, y], axis=-1)
    means = Z.mean(axis=1)
    centred = (Z - means[:, None]).reshape(-1, 3)
    ratios = np.geomspace(0.01, 30, 800)
    inflation = 1 + rows * ratios**2
    grams = centred.T @ centred + rows * means.T @ means / inflation[:, None, None]
    covariances = np.linalg.inv(grams[:, :2, :2])
    fitted = np.einsum("kij,kj->ki", covariances, grams[:, :2, 2])
    squares, dof = grams[:, 2, 2] - (fitted * grams[:, :2, 2]).sum(axis=1), y.size - 3
    margin = np.log(np.linalg.det(covariances)) - groups * np.log(inflation) - dof * np.log(squares)
    k = rng.choice(len(ratios), SIZE, p=special.softmax(margin / 2 + np.log(ratios)))

    sigma = np.sqrt(squares[k] / rng.chisquare(dof, SIZE))
    noise = np.einsum("sij,sj->si", np.linalg.cholesky(covariances)[k], rng.normal(size=(SIZE, 2)))
    beta, kept = fitted[k] + sigma[:, None] * noise, (1 - 1 / inflation[k])[:, None]
    a = rng.normal(
        kept * (means[:, 2] - beta @ means[:, :2].T), sigma[:, None] * (kept / rows) ** 0.5
    )
    mean = beta @ Z[..., :2].reshape(-1, 2).T + np.repeat(a, rows, axis=1)
    posterior = {"intercept": beta[:, 0], "slope": beta[:, 1], "sigma": sigma}
    return posterior | {"tau": sigma * ratios[k], "a": a}, normal_terms(y.ravel(), mean, sigma)


def grouped(
    rng: Generator, groups: int = 20, rows: int = 10, slope_sd: float = 0, by_row: bool = False
) -> Sampled:
    """With no random slopes, the covariate is the group's own."""
    x = rng.normal(size=(groups, rows if slope_sd else 1)) * np.ones(rows)
    slopes = rng.normal(SLOPE, slope_sd, (groups, 1))
    y = 1 + rng.normal(size=(groups, 1)) + slopes * x + rng.normal(size=x.shape)
    cluster = None if by_row else np.repeat(np.arange(groups), rows)
    return Sampled(*random_intercepts(rng, x, y), cluster=cluster)


def mixed(
    rng: Generator,
    x: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray | float,
    groups: dict[str, np.ndarray],
    is_centred: bool = True,
) -> Sampled:
    """Exact draws, and the PyMC model, of y = intercept + slope x + each group's effect + noise.

    The noise's sd is known, and all other priors are flat. The effects' sds are drawn from their
    margin on a grid, and the rest is normal given them.
    """
    import pymc as pm

    sizes = [codes.max() + 1 for codes in groups.values()]
    dummies = [np.eye(size)[codes] for size, codes in zip(sizes, groups.values(), strict=True)]
    X = np.column_stack([np.ones(len(y)), x, *dummies])
    gram, moment = (X.T / noise**2) @ X, X.T @ (y / noise**2)

    def posterior_given(sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.cholesky(gram + np.diag(np.r_[0, 0, np.repeat(sds**-2.0, sizes)]))
        return root, linalg.solve_triangular(root, moment, lower=True)

    axis = np.geomspace(0.1, 5, 150 if len(groups) == 1 else 28)
    grid = np.stack(np.meshgrid(*[axis] * len(groups)), axis=-1).reshape(-1, len(groups))
    margin = np.log(grid) @ (1 - np.array(sizes))
    margin += [z @ z / 2 - np.log(root.diagonal()).sum() for root, z in map(posterior_given, grid)]
    picks, draws = (
        rng.choice(len(grid), SIZE, p=special.softmax(margin)),
        np.empty((SIZE, len(gram))),
    )
    for k in np.unique(picks):
        root, z = posterior_given(grid[k])
        shocks = z + rng.normal(size=((picks == k).sum(), len(z)))
        draws[picks == k] = linalg.solve_triangular(root.T, shocks.T).T

    posterior = {"intercept": draws[:, 0], "slope": draws[:, 1]}
    effects = np.split(draws[:, 2:], np.cumsum(sizes)[:-1], axis=1)
    with pm.Model() as model:
        mean = pm.Flat("intercept") + pm.Flat("slope") * x
        for name, own, sd in zip(groups, effects, grid[picks].T, strict=True):
            scale, size = pm.HalfFlat(f"{name}_sd"), own.shape[1]
            posterior |= {f"{name}_sd": sd, name: own}
            if is_centred:
                effect = pm.Normal(name, 0, scale, shape=size)
            else:
                effect = pm.Deterministic(name, scale * pm.Normal(f"{name}_z", shape=size))
                posterior[f"{name}_z"] = own / sd[:, None]
            mean += effect[groups[name]]
        pm.Normal("y", mean, noise, observed=y)
    return Sampled(posterior, -(((y - draws @ X.T) / noise) ** 2) / 2, model=model)


def cluster_trial(
    rng: Generator, schools: int = 60, is_even: bool = False, is_centred: bool = True
) -> Sampled:
    """A quarter of the schools are treated. Unless it is even, they vary more than the others."""
    treated, school = np.arange(schools) < schools // 4, np.repeat(np.arange(schools), 5)
    effects = rng.normal(size=schools) * (1 if is_even else np.where(treated, 2.5, 0.6))
    y = (SLOPE * treated + effects)[school] + rng.normal(size=len(school))
    found = mixed(rng, 1.0 * treated[school], y, 1.0, {"school": school}, is_centred)
    return replace(found, cluster=school)


def meta_regression(rng: Generator, studies: int = 60) -> Sampled:
    """Each study has an effect of its own, whose spread grows with the moderator."""
    x, errors = rng.normal(size=studies), rng.uniform(0.2, 0.6, studies)
    y = SLOPE * x + rng.normal(size=studies) * (0.3 + np.abs(x)) + errors * rng.normal(size=studies)
    return mixed(rng, x, y, errors, {"study": np.arange(studies)}, is_centred=False)


def nested(rng: Generator, schools: int = 30, most_classes: int = 5) -> Sampled:
    """A correct model of pupils in classes, in schools of unequal size."""
    of_class = np.repeat(np.arange(schools), 1 + np.arange(schools) % most_classes)
    room = np.repeat(np.arange(len(of_class)), 4)
    school = of_class[room]
    x = rng.normal(size=schools)[school]
    y = SLOPE * x + rng.normal(size=schools)[school] + rng.normal(size=len(of_class))[room]
    y += rng.normal(size=len(y))
    found = mixed(rng, x, y, 1.0, {"school": school, "room": room}, is_centred=False)
    return replace(found, cluster=school)


def crossed(rng: Generator, subjects: int = 30, items: int = 16, slope_sd: float = 0.6) -> Sampled:
    """The model has an intercept for each subject and item, and leaves out their slopes."""
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = (subject + item) % 2 - 0.5
    slopes = slope_sd * (rng.normal(size=subjects)[subject] + rng.normal(size=items)[item])
    y = rng.normal(size=subjects)[subject] + rng.normal(size=items)[item] + x * (SLOPE + slopes)
    y += 0.7 * rng.normal(size=len(y))
    found = mixed(rng, x, y, np.sqrt(0.49 + slope_sd**2 / 2), {"subject": subject, "item": item})
    return replace(found, cluster=[subject, item])


def correlated_slopes(rng: Generator, n: int = 400) -> Sampled:
    """Their sum is judged. The noise is largest where both covariates are."""
    common = rng.normal(size=n)
    x = common[:, None] + 0.25 * rng.normal(size=(n, 2))
    y = SLOPE * x.sum(axis=1) + rng.normal(size=n) * np.where(np.abs(common) > 1.5, 2, 0.7)
    return replace(conjugate_linear(rng, x, y), truth=2 * SLOPE, judged={"slope": 1, "second": 1})


def noisy_cell(rng: Generator, n: int = 200) -> Sampled:
    """The mean of the one noisy cell in a 2 x 2 is judged."""
    a, b = np.divmod(np.arange(n) % 4, 2)
    y = SLOPE * a + rng.normal(size=n) * np.where(a * b, 3, 0.7)
    found = conjugate_linear(rng, np.column_stack([a, b, a * b]), y)
    return replace(found, judged=dict.fromkeys(COEFFICIENTS, 1))


def autoregressive(rng: Generator, size: int | tuple[int, int], rho: float = 0.8) -> np.ndarray:
    shocks = rng.normal(size=size)
    shocks[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def series(
    rng: Generator, covariate: str, length: int = 156, width: int = 1, has_model: bool = True
) -> Sampled:
    """The model takes AR(1) errors for independent. A panel's `width` rows share a period's."""
    import pymc as pm

    time = np.repeat(np.arange(length), width)
    x = {
        "persistent": autoregressive(rng, length)[time, None],
        "trend": time[:, None] / length,
        "interruption": np.column_stack([time >= 0.6 * length, time / length]),
    }[covariate]
    y = SLOPE * x[:, 0] + autoregressive(rng, length)[time] + (width > 1) * rng.normal(size=len(x))
    with pm.Model() as model:
        slopes = [pm.Flat(name) * own for name, own in zip(COEFFICIENTS[1:], x.T, strict=False)]
        pm.Normal("y", pm.Flat("intercept") + sum(slopes), pm.HalfFlat("sigma"), observed=y)
    return replace(conjugate_linear(rng, x, y), time=time, model=model if has_model else None)


DESIGNS: dict[str, Callable[[Generator], Sampled]] = {
    "linear, correct": partial(linear, n=100, is_even=True),
    "heteroscedastic, 50 rows": partial(linear, n=50),
    "heteroscedastic, 300 rows": partial(linear, n=300),
    "heteroscedastic, lognormal covariate": partial(linear, n=100, is_skewed=True),
    "strong prior, correct": strong_prior,
    "Poisson, correct": partial(poisson, is_overdispersed=False),
    "Poisson, overdispersed": poisson,
    "random intercepts, correct": grouped,
    "slopes left out, 20 groups": partial(grouped, slope_sd=0.8),
    "slopes left out, 8 groups": partial(grouped, groups=8, rows=20, slope_sd=0.8),
    "slopes left out, by row": partial(grouped, slope_sd=0.8, by_row=True),
    "cluster trial, 60 schools": cluster_trial,
    "cluster trial, 20 schools, non-centred": partial(cluster_trial, schools=20, is_centred=False),
    "cluster trial, correct": partial(cluster_trial, is_even=True),
    "meta-regression, uneven spread": meta_regression,
    "classes in schools, correct": nested,
    "crossed, slopes left out": crossed,
    "crossed, correct": partial(crossed, slope_sd=0),
    "sum of correlated slopes": correlated_slopes,
    "noisy cell of a 2 x 2": noisy_cell,
    "in time, persistent covariate": partial(series, covariate="persistent"),
    "in time, interruption": partial(series, covariate="interruption"),
    "in time, panel with a trend": partial(series, covariate="trend", length=100, width=4),
    "in time, interruption, no model": partial(series, covariate="interruption", has_model=False),
}


def trial(design: str, seed: int) -> dict[str, float]:
    """Whether each interval covers; and the verdicts on the slope and on all checked parameters."""
    sampled = DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mdp.MDPWarning)
        robust = sampled.robustified()

    def interval(group: str) -> np.ndarray:
        judged = sampled.judged or {"slope": 1}
        total = sum(weight * robust[group][name].values for name, weight in judged.items())
        return np.quantile(total, [0.025, 0.975])

    own, widened, verdicts = interval("model_posterior"), interval("posterior"), mdp.summary(robust)
    is_called = verdicts["verdict"].str.startswith("overconfident")
    is_checked = verdicts["verdict"] != "cannot check"
    return {
        "model covers": own[0] < sampled.truth < own[1],
        "robust covers": widened[0] < sampled.truth < widened[1],
        "widening": np.ptp(widened) / np.ptp(own),
        "slope called": is_called["slope"],
        "parameters called": is_called[is_checked].mean(),
        "Pareto warning": any("Pareto" in str(warning.message) for warning in caught),
    }


def study(design: str, datasets: int) -> pd.Series:
    return pd.DataFrame([trial(design, seed) for seed in range(datasets)]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000, help="data sets in each design")
    parser.add_argument("words", nargs="*", help="run the designs whose names have one of these")
    arguments = parser.parse_args()
    datasets, words = arguments.datasets, arguments.words or [""]
    for name in DESIGNS:
        if any(word in name for word in words):
            found = study(name, datasets)
            print(
                f"{name}:", ", ".join(f"{key} {own:.3f}" for key, own in found.items()), flush=True
            )
    print(f"The standard error of a share of 0.95 is {(0.95 * 0.05 / datasets) ** 0.5:.3f}.")


if __name__ == "__main__":
    main()
