"""Each tool's robust linear fit. None is timed until its answer agrees with this package's."""

from collections.abc import Callable
from functools import partial

import numpy as np

import pymc_mdp as mdp

from .data import Problem, as_formula
from .in_r import fit_in_r, fixest, version_in_r
from .measure import in_turns, with_peak_memory

# Preparing the input in the form that a tool wants is not timed. A fit gives (estimates, errors).
Fit = Callable[[], tuple[np.ndarray, np.ndarray]]
OURS = "pymc_mdp"


def ours(*data: object, **options: object) -> Fit:
    def fit() -> tuple[np.ndarray, np.ndarray]:
        closed = mdp.fit(*data, **options)["fit"]
        return closed["beta_mean"].values, closed["beta_sd"].values

    return fit


def statsmodels_arrays(X: np.ndarray, y: np.ndarray, **options: object) -> Fit:
    import statsmodels.api as sm

    design = sm.add_constant(X)

    def fit() -> tuple[np.ndarray, np.ndarray]:
        result = sm.OLS(y, design, **options).fit(cov_type="HC0")
        return result.params, result.bse

    return fit


def statsmodels_formula(X: np.ndarray, y: np.ndarray, **options: object) -> Fit:
    import statsmodels.formula.api as smf

    formula, data = as_formula(X, y)

    def fit() -> tuple[np.ndarray, np.ndarray]:
        result = smf.ols(formula, data, **options).fit(cov_type="HC0")
        return result.params.to_numpy(), result.bse.to_numpy()

    return fit


def pyfixest(X: np.ndarray, y: np.ndarray, **options: object) -> Fit:
    import pyfixest as pf

    formula, data = as_formula(X, y)
    to_hc0 = np.sqrt(1 - data.shape[1] / len(y))

    def fit() -> tuple[np.ndarray, np.ndarray]:
        result = pf.feols(formula, data, vcov="hetero", **options)
        return result.coef().to_numpy(), result.se().to_numpy() * to_hc0

    return fit


def in_fixest(X: np.ndarray, y: np.ndarray) -> Fit:
    formula, data = as_formula(X, y)
    fit, to_hc0 = fixest("feols", formula, "'hetero'", data), np.sqrt(1 - data.shape[1] / len(y))
    return lambda: tuple(fit() * [[1], [to_hc0]])


def in_estimatr(X: np.ndarray, y: np.ndarray) -> Fit:
    formula, data = as_formula(X, y)
    fit = fit_in_r(f"estimatr::lm_robust({formula}, data, se_type = 'HC0')", data)
    return lambda: tuple(fit())


IN_R = {"fixest": in_fixest, "estimatr": in_estimatr}
# By the way in, and then by tool.
TOOLS: dict[str, dict[str, Callable[..., Fit]]] = {
    "formula": {
        OURS: lambda X, y: ours(*as_formula(X, y)),
        "statsmodels, lean": partial(statsmodels_formula, hasconst=True, missing="none"),
        "pyfixest": pyfixest,
        "pyfixest, lean": partial(pyfixest, copy_data=False, store_data=False, lean=True),
        **IN_R,
    },
    "arrays": {
        OURS: ours,
        "statsmodels, lean": partial(statsmodels_arrays, hasconst=True),
    },
}


def tools_for(door: str, problem: Problem) -> list[str]:
    """R's take minutes on the largest, and statsmodels cannot parse the longest formula."""
    is_large = problem.n * problem.p > 2e6
    left_out = {tool for tool in IN_R if is_large or not version_in_r(tool)}
    if door == "formula" and problem.p >= 500:
        left_out.add("statsmodels, lean")
    return [tool for tool in TOOLS[door] if tool not in left_out]


def reference(problem: Problem) -> np.ndarray:
    """Least squares and its HC0 errors, by this package."""
    return np.array(ours(*problem.make(), alpha=0, correction="hc0", draws=1)())


def times(door: str, problem: Problem, rounds: int) -> dict[str, float]:
    (X, y), expected = problem.make(), reference(problem)
    fits = {tool: TOOLS[door][tool](X, y) for tool in tools_for(door, problem)}
    for tool, fit in fits.items():
        # Ours has the default prior, which is worth three rows.
        slack = 0.05 * expected[1] if tool == OURS else 1e-9
        assert (abs(np.array(fit()) - expected) < slack).all(), tool
    is_long = door == "formula" and X.size > 10**7  # a round then takes half a minute
    if X.size < 10**5:  # the shortest fits vary most
        rounds *= 3
    return in_turns(fits, 1 if is_long else rounds)


def megabytes(door: str, tool: str, problem: Problem) -> float:
    TOOLS[door][tool](*Problem(100, 2).make())()  # imports and compilation
    return with_peak_memory(TOOLS[door][tool](*problem.make()))[1]
