"""A treatment's effect, and how a confounder that nobody measured would change it.

`hidden_bias` tries binary ones. `robustness` gives the bounds of Cinelli and Hazlett (2020).
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..answers.estimability import warn_of_prior_only
from ..answers.intervals import coefficient_table
from ..core.data.rows import Block
from ..core.linalg import Array, scaled, squares
from ..core.solve.least_squares import unpenalised
from ..results.container import InferenceData
from ..results.result import Result
from ..support.messages import listing, warn
from ..support.options import Seed, check_count, check_probability, generator, is_number, name_list

_DRAWS_PER_STEP = 256

_COLUMNS = [
    "benchmark",
    "times",
    "r2_treatment",
    "r2_outcome",
    "bias",
    "estimate",
    "lower",
    "upper",
]


@dataclass(frozen=True)
class Treatment:
    """With the figures that `summary` reports for it."""

    name: str
    position: int
    estimate: float
    sd: float
    lower: float
    upper: float


def find_treatment(result: Result, name: str, prob: float = 0.95) -> Treatment:
    positions = result.columns_of(name, "treatment")
    names = [result.names[k] for k in positions]
    if len(names) > 1:
        raise ValueError(f"The treatment {name!r} has several columns. Name one: {listing(names)}.")
    if names[0] == result.encoder.intercept:
        raise ValueError(
            f"{name!r} is the intercept, so cannot be the treatment. Name a covariate."
        )
    table = coefficient_table(result, prob)
    if names[0] not in table.index:
        raise ValueError(f"The treatment {name!r} was selected away. Pass the whole result.")
    row = table.loc[names[0]]
    warn_of_prior_only(result, names)
    if np.isnan(row["sd"]) and result.correction.withholds_narrow_sds:
        warn(f"The treatment {name!r} has no standard error, so the figures that need one are NaN.")
    elif not np.isfinite(row["effect_size"]):
        raise ValueError(f"The treatment {name!r} has no standard error. See diagnose(idata).")
    return Treatment(names[0], positions[0], *map(float, row[["mean", "sd", "lower", "upper"]]))


def outcome_sd(result: Result) -> float:
    block = result.problem.rows.whole()
    deviations = block.y - np.average(block.y, weights=block.total_weights)
    return float(np.sqrt(np.average(deviations**2, weights=block.total_weights)))


def stands_in_for_intercept(result: Result, columns: list[int]) -> bool:
    """Whether the fit has no intercept, and these columns add up to a constant."""
    if result.encoder.intercept is not None or result.encoder.effects:
        return False
    sums = result.problem.rows.whole().X[:, columns].sum(axis=1)
    return bool(sums[0]) and np.allclose(sums, sums[0], rtol=1e-9, atol=0)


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
    r"""Correct a treatment's effect for hypothetical binary confounders.

    A confounder adds :math:`\gamma` to y. Its share at the largest treatment value :math:`t_1`
    exceeds that at the smallest, :math:`t_0`, by the imbalance :math:`\delta`. The bias is
    :math:`\gamma \delta / (t_1 - t_0)` (VanderWeele and Arah 2011).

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
    0    0.0       0.25   0.0     -0.77        -5.20
    1   -2.0       0.25  -0.5     -0.27        -1.83
    >>> mdp.hidden_bias(idata, "idp", gamma=-2, gamma_treated=-1, imbalance=0.25).round(2)
       gamma  gamma_treated  imbalance  bias  estimate  effect_size
    0   -2.0           -1.0       0.25 -0.32     -0.45        -3.04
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


@dataclass(frozen=True, repr=False, eq=False)
class Robustness:
    """The figures that `robustness` describes."""

    treatment: str
    partial_r2: float
    robustness_value: float
    tipping_point: float
    bounds: pd.DataFrame

    def __repr__(self) -> str:
        lines = [
            f"Robustness of {self.treatment!r} to a confounder",
            f"  partial_r2        {self.partial_r2:<10.4g} explained by the treatment",
            f"  robustness_value  {self.robustness_value:<10.4g} partial R2 with both treatment "
            "and outcome that erases the estimate",
            f"  tipping_point     {self.tipping_point:<10.4g} bias at which the interval reaches 0",
        ]
        if len(self.bounds):
            lines.append(self.bounds.to_string(index=False, float_format="{:.4g}".format))
        return "\n".join(lines)


def robustness(
    idata: InferenceData,
    treatment: str,
    benchmark: str | Sequence[str] | None = None,
    times: float | Sequence[float] = (1, 2, 3),
    *,
    prob: float = 0.95,
) -> Robustness:
    """Measure how strong a confounder would have to be to change the conclusion.

    The partial :math:`R^2`, the robustness value and the biases (Cinelli and Hazlett 2020) are
    identities of least squares, so use no prior and no robust variance. The tipping point and the
    bounds start from the estimate and robust interval of `summary`, and keep that interval's width.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory.
    treatment : str
        The coefficient of interest.
    benchmark : str or sequence of str, optional
        A covariate or term with which to compare the confounder; each of several gets its rows.
    times : float or sequence of float, default (1, 2, 3)
        How many times as strong as the benchmark the confounder is, for treatment and outcome.
    prob : float, default 0.95
        The probability of the intervals.

    Returns
    -------
    report
        `partial_r2` of the treatment with the outcome; the `robustness_value`, the partial
        :math:`R^2` with both at which a confounder brings the estimate to zero; the
        `tipping_point`, the bias at which the interval reaches zero (0 if it holds zero already);
        and `bounds`, a DataFrame of `benchmark`, `times`, `r2_treatment`, `r2_outcome`, `bias`,
        `estimate`, `lower` and `upper`, for a confounder that works against the estimate.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> report = mdp.robustness(idata, "idp", benchmark="physlm")
    >>> round(report.robustness_value, 3), round(report.tipping_point, 2)
    (0.071, -0.48)
    """
    check_probability(prob)
    multiples = list(times) if np.iterable(times) else [times]
    if not all(is_number(k) and 0 <= k < np.inf for k in multiples):
        raise ValueError(f"times must be finite numbers that are not negative, not {times!r}.")
    result = Result(idata)
    result.require_linear("robustness")
    target, root = find_treatment(result, treatment, prob), result.problem.root
    plain = unpenalised(result.problem)
    if (
        not plain.identified[target.position]
        or plain.rank + result.problem.absorbed_rank >= result.problem.rows.size
    ):
        raise ValueError(
            f"Least squares does not identify {treatment!r}, or leaves no residual, so these "
            "bounds do not exist. Drop collinear columns, or use hidden_bias."
        )
    others = [k for k in range(len(result.names)) if k != target.position]
    rss = _rss(root, -1, [*others, target.position])
    treatment_rss = _rss(root, target.position, others)
    partial_r2 = max(1 - rss / _rss(root, -1, others), 0.0)
    value = 2 * partial_r2**0.5 / (partial_r2**0.5 + (4 - 3 * partial_r2) ** 0.5)

    rows = []
    for name in name_list("benchmark", benchmark):
        columns = _benchmark_columns(result, name, target.position)
        rest = [k for k in others if k not in columns]
        with_treatment = max(1 - treatment_rss / _rss(root, target.position, rest), 0.0)
        with_outcome = max(1 - rss / _rss(root, -1, [*rest, target.position]), 0.0)
        for multiple in np.array(multiples, float):
            r2 = _confounder(name, multiple, with_treatment, with_outcome)
            bias = np.copysign(
                np.sqrt(r2[1] * r2[0] / (1 - r2[0]) * rss / treatment_rss), target.estimate
            )
            moved = np.array([target.estimate, target.lower, target.upper]) - bias
            rows.append([name, multiple, *r2, bias, *moved])
    tipping_point = max(target.lower, 0.0) + min(target.upper, 0.0)
    return Robustness(
        target.name, partial_r2, value, tipping_point, pd.DataFrame(rows, columns=_COLUMNS)
    )


def _benchmark_columns(result: Result, name: str, treatment: int) -> list[int]:
    columns = result.columns_of(name, "benchmark")
    if treatment in columns or result.names[columns[0]] == result.encoder.intercept:
        raise ValueError("The benchmark must be a covariate other than the treatment.")
    if stands_in_for_intercept(result, columns):
        raise ValueError(
            f"The columns of {name!r} stand in for the intercept, so would be credited with the "
            "means. Fit with an intercept."
        )
    return columns


def _rss(root: Array, outcome: int, regressors: list[int]) -> float:
    columns, target = root[:, regressors], root[:, outcome]
    columns = columns / np.sqrt(squares(columns.T))
    return float(squares(target - columns @ np.linalg.lstsq(columns, target, rcond=1e-12)[0]))


def _confounder(
    name: str, times: float, with_treatment: float, with_outcome: float
) -> tuple[float, float]:
    """The partial R2s of a confounder `times` as strong as a benchmark with the given ones."""

    def strengths(k: float) -> tuple[float, float]:
        shared = k * with_treatment**2 / ((1 - k * with_treatment) * (1 - with_treatment))
        reach = (k**0.5 + shared**0.5) ** 2 / max(1 - shared, 1e-300)
        return k * with_treatment / (1 - with_treatment), reach * with_outcome / (1 - with_outcome)

    limit = min(times, (1 - with_treatment) / max(with_treatment, 1e-300))
    if limit == times and max(strengths(times)) < 1:
        return strengths(times)
    if strengths(limit)[1] > 1:
        limit = optimize.brentq(lambda k: min(strengths(k)[1], 2) - 1, 0, limit, xtol=1e-300)
    step = 10.0 ** (np.floor(np.log10(limit)) - 3)
    largest = (np.ceil(limit / step) - 1) * step  # four digits, rounded down so that it works
    raise ValueError(
        f"No confounder can be {times:g} times as strong as {name!r}: it would explain more than "
        f"all the variance. Pass a smaller times=; the largest possible multiple is {largest:g}."
    )
