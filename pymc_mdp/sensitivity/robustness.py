"""The omitted-variable bounds of Cinelli and Hazlett (2020), and the tipping point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from ..core.linalg import Array, squares
from ..core.solve.least_squares import unpenalised
from ..results.container import InferenceData
from ..results.result import Result
from ..support.options import check_probability, is_number, name_list
from ..support.progress import shows_progress
from .treatment import find_treatment, stands_in_for_intercept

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


@shows_progress("Finding the robustness")
def robustness(
    idata: InferenceData,
    treatment: str,
    benchmark: str | Sequence[str] | None = None,
    times: float | Sequence[float] = (1, 2, 3),
    *,
    prob: float = 0.95,
) -> Robustness:
    """Measure how strong a confounder would have to be to change the conclusion.

    The partial R2, the robustness value and the biases are identities of (weighted) least
    squares, so use no prior and no robust variance. The tipping point and the bounds start from
    the estimate and robust interval of `summary`, and keep that interval's width.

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
        `partial_r2` of the treatment with the outcome; the `robustness_value`, the partial R2
        with both at which a confounder brings the estimate to zero; the `tipping_point`, the bias
        at which the interval reaches zero (0 if it holds zero already); and `bounds`, a DataFrame
        of `benchmark`, `times`, `r2_treatment`, `r2_outcome`, `bias`, `estimate`, `lower` and
        `upper`, for a confounder that works against the estimate.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> report = mdp.robustness(idata, "idp", benchmark="physlm")
    >>> round(report.robustness_value, 3), len(report.bounds)
    (0.071, 3)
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
        f"all the variance. The largest possible multiple is {largest:g}."
    )
