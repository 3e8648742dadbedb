"""How a binary confounder that nobody measured would change a treatment's effect."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.data.rows import Block
from ..core.linalg import Array, scaled
from ..results.container import InferenceData
from ..results.result import Result
from ..support.options import Seed, check_count, generator
from ..support.progress import shows_progress
from .treatment import Treatment, find_treatment, outcome_sd

_DRAWS_PER_STEP = 256


@shows_progress("Varying the hidden bias")
def hidden_bias(
    idata: InferenceData,
    treatment: str,
    draws: int = 50,
    random_seed: Seed = None,
    *,
    gamma: Any = None,
    imbalance: Any = None,
    gamma_treated: Any = None,
) -> pd.DataFrame:
    """Correct a treatment's effect for hypothetical binary confounders.

    A confounder adds `gamma` to y, and is more common by `imbalance` at the largest treatment
    value than at the smallest. The bias is their product over the treatment's range.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory.
    treatment : str
        The coefficient of interest, binary or continuous.
    draws : int, default 50
        The number of random confounders. Gamma is normal with the sd of y, and the confounder
        follows a logistic model with standard normal coefficients on the standardised treatment
        and covariates.
    random_seed : int or numpy.random.Generator, optional
        Makes them reproducible.
    gamma : float or sequence of float, optional
        Your own values, in the units of y, instead of random ones.
    imbalance : float or sequence of float, optional
        Your own values, from -1 to 1. Given values are taken in every combination.
    gamma_treated : float or sequence of float, optional
        For a treatment of two values, the confounder's effect on y at the larger one; `gamma` is
        then its effect at the smaller. The bias takes a weighted mean of the two, and the
        corrected estimate is the treatment's effect averaged over the confounder.

    Returns
    -------
    pandas.DataFrame
        One confounder a row: `gamma`, `imbalance`, `bias`, the corrected `estimate`, and its
        `effect_size` on the fit's own sd. With `gamma_treated` there is a column of that name,
        and its weight in the mean is ``attrs["treated_weight"]``.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> mdp.hidden_bias(idata, "idp", gamma=[0, -2], imbalance=0.25).round(2)
       gamma  imbalance  bias  estimate  effect_size
    0    0.0       0.25   0.0     -0.77        -5.21
    1   -2.0       0.25  -0.5     -0.27        -1.83
    >>> mdp.hidden_bias(idata, "idp", gamma=-2, gamma_treated=-1, imbalance=0.25).round(2)
       gamma  gamma_treated  imbalance  bias  estimate  effect_size
    0   -2.0           -1.0       0.25 -0.32     -0.45        -3.05
    """
    check_count("draws", draws)
    result, rng = Result(idata), generator(random_seed)
    result.require_linear("hidden_bias")
    target = find_treatment(result, treatment)
    column = target.position - result.problem.centring.intercept
    values = result.block.X[:, column]
    span = float(values.max()) - float(values.min())
    if not span:
        raise ValueError(f"The treatment {treatment!r} does not vary.")

    gammas, imbalances = _given("gamma", gamma, np.inf), _given("imbalance", imbalance, 1.0)
    treated_gammas = _given("gamma_treated", gamma_treated, np.inf)
    is_paired = gammas is None and imbalances is None
    if gammas is None:
        gammas = rng.standard_normal(draws) * outcome_sd(result)
    if imbalances is None:
        imbalances = _random_imbalances(result, column, draws, rng)
    if not is_paired:
        gammas, imbalances = (a.ravel() for a in np.meshgrid(gammas, imbalances, indexing="ij"))
    table = pd.DataFrame({"gamma": gammas, "imbalance": imbalances})
    attrs = asdict(target) | {"span": span, "outcome": result.attrs["outcome"]}
    mean_gamma = table["gamma"]
    if treated_gammas is not None:
        weight = attrs["treated_weight"] = _treated_weight(result, target, values)
        table = table.merge(pd.Series(treated_gammas, name="gamma_treated"), how="cross")
        table = table[["gamma", "gamma_treated", "imbalance"]]
        mean_gamma = table["gamma"] + weight * (table["gamma_treated"] - table["gamma"])
    bias = mean_gamma * table["imbalance"] / span
    estimate = target.estimate - bias
    table = table.assign(bias=bias, estimate=estimate, effect_size=estimate / target.sd)
    table.attrs = attrs
    return table


def _treated_weight(result: Result, target: Treatment, values: Array) -> float:
    """The treated rows' share of the squares of the treatment, given the other covariates.

    Where a share p of the rows is treated, the bias is the imbalance times (1 - p) gamma_treated
    + p gamma (VanderWeele and Arah 2011). Least squares averages such strata with the weights
    p (1 - p), and so do these squares. With no covariates the result is 1 - p.
    """
    is_treated = values == values.max()
    if not (is_treated | (values == values.min())).all():
        raise ValueError(
            f"gamma_treated needs a treatment with two arms, and {target.name!r} has "
            f"{len(np.unique(values)):,} values. Leave it out, or fit a treatment of 0 and 1."
        )
    influence = result.sandwich.influence
    rows = influence.whole()
    # A row's load on the treatment's coefficient is a multiple of the treatment's residual.
    squared = scaled((rows.loads @ influence.whitened()[target.position]) ** 2, rows.block.counts)
    return float(squared[is_treated].sum() / squared.sum())


def _given(name: str, values: Any, largest: float) -> Array | None:
    if values is None:
        return None
    try:
        array = np.asarray(values, float).ravel()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a sequence of numbers.") from None
    if not (len(array) and np.isfinite(array).all() and (np.abs(array) <= largest).all()):
        rule = "between -1 and 1, as a difference of probabilities" if largest == 1 else "finite"
        raise ValueError(f"{name} needs at least one value, and each must be {rule}.")
    return array


def _random_imbalances(result: Result, column: int, draws: int, rng: np.random.Generator) -> Array:
    rows = result.problem.rows
    whole = rows.whole()
    mean = rows.total(lambda block: scaled(block.X, block.total_weights).sum(axis=0)) / rows.n
    variance = rows.total(
        lambda block: scaled((block.X - mean) ** 2, block.total_weights).sum(axis=0)
    )
    scale = np.sqrt(np.where(variance > 0, variance / rows.n, np.inf))
    ends = np.array([whole.X[:, column].max(), whole.X[:, column].min()]) - mean[column]
    ends /= scale[column]

    def imbalances(coefficients: Array) -> Array:
        level, slopes = coefficients[:, 0], coefficients[:, 1:].T.copy()
        on_treatment, slopes[column] = slopes[column].copy(), 0.0

        def statistic(block: Block) -> Array:
            rest = level + (block.X - mean) / scale @ slopes
            high, low = (special.expit(rest + on_treatment * end) for end in ends)
            return scaled(high - low, block.total_weights).sum(axis=0)

        return rows.total(statistic) / rows.n

    drawn = rng.standard_normal((draws, 1 + rows.width))
    starts = range(0, draws, _DRAWS_PER_STEP)
    return np.concatenate([imbalances(drawn[first : first + _DRAWS_PER_STEP]) for first in starts])
