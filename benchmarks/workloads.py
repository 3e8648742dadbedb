"""Work that has no direct peer: growth with n, wide data, resampling and vibration."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pymc_mdp as mdp

from .data import Problem
from .measure import in_turns, seconds, with_peak_memory

GROWTH = ("default", "many duplicate rows", "100,000 clusters", "small_sample")
LOOPED_DRAWS = 200  # a loop is timed on these, and scaled up


def growth(variant: str, n: int) -> tuple[float, float]:
    """Seconds at n rows and at ten times as many, in turns, with 20 covariates."""

    def fit_of(rows: int) -> Callable[[], object]:
        X, y = Problem(rows, 20, duplicates="duplicate" in variant).make()
        options = {"correction": variant} if variant == "small_sample" else {}
        if "clusters" in variant:
            options = {"cluster": np.random.default_rng(1).integers(100_000, size=rows)}
        return lambda: mdp.fit(X, y, **options)

    small, large = in_turns({"small": fit_of(n), "large": fit_of(10 * n)}, 2).values()
    return small, large


def alone(problem: Problem, options: dict[str, object]) -> tuple[float, float]:
    """Seconds and peak megabytes of one kind of fit."""
    X, y = problem.make()
    mdp.fit(X[:100, :2], y[:100])
    return with_peak_memory(lambda: seconds(lambda: mdp.fit(X, y, progressbar=False, **options)))


def resampling(method: str, draws: int, rounds: int) -> tuple[float, float]:
    """Seconds here and as a loop of statsmodels fits, at n = 10,000 with 10 covariates."""
    (X, y), rng = Problem(10_000, 10).make(), np.random.default_rng(0)
    design, n = sm.add_constant(X), len(y)

    def weights() -> np.ndarray:
        if method == "polya":
            return np.bincount(rng.integers(n, size=n + 1), minlength=n)
        return rng.standard_exponential(n)

    def loop() -> np.ndarray:
        return np.array([sm.WLS(y, design, weights()).fit().params for _ in range(LOOPED_DRAWS)])

    def fit() -> np.ndarray:
        options = {"draws": draws // 4, "progressbar": False, "random_seed": 0}
        return mdp.fit(X, y, method=method, **options)["posterior"]["beta"].values

    ratio = fit().std(axis=(0, 1)) / loop().std(axis=0)
    assert (abs(ratio - 1) < 4.5 * np.sqrt((1 / draws + 1 / LOOPED_DRAWS) / 2)).all()
    own, looped = in_turns({"ours": fit, "loop": loop}, rounds).values()
    return own, looped * draws / LOOPED_DRAWS


def vibration_study() -> tuple[float, float, int]:
    """Seconds here and as statsmodels fits, and the number of regressions, at n = 565."""
    X, y = Problem(565, 8).make()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    idata = mdp.fit(X, y, correction=None)  # which statsmodels can match
    # The third to enter is in six subsets for each alpha, as in the paper's larger study.
    names = [f"x{k}" for k in range(8)]
    treatment = min(names, key=lambda name: abs(len(mdp.vibration(idata, name)) - 3600))
    table = mdp.vibration(idata, treatment)

    def refit(alpha: float, covariates: tuple[str, ...]) -> tuple[float, float]:
        p = len(covariates)
        real = np.column_stack([np.ones(len(y)), X[:, [int(name[1:]) for name in covariates]]])
        rows = np.vstack([real, np.sqrt(alpha / (p + 1)) * np.eye(p + 1)[1:]])
        result = sm.OLS(np.append(y, np.zeros(p)), rows).fit(cov_type="HC0")
        position = 1 + covariates.index(treatment)
        return result.params[position], result.bse[position]

    def loop() -> pd.DataFrame:
        return pd.DataFrame(map(refit, table["alpha"], table["covariates"]))

    theirs = loop()
    np.testing.assert_allclose(theirs[0], table["estimate"], 1e-9)
    # statsmodels weights the ridge rows' meat twice.
    np.testing.assert_allclose(theirs[1], table["sd"], 0.01)
    return seconds(lambda: mdp.vibration(idata, treatment)), seconds(loop), len(table)


def all_subsets(adjusters: int) -> float:
    idata = mdp.fit(*Problem(10_000, adjusters + 1).make())
    return seconds(lambda: mdp.vibration(idata, "x0", "all", progressbar=False))


def nuts(problem: Problem) -> float:
    import pymc as pm

    def sample() -> None:
        model = mdp.models.heteroscedastic(*problem.make())
        pm.sample(model=model, chains=4, progressbar=False, random_seed=0)

    sample()  # fills the compiler's cache
    return seconds(sample)
