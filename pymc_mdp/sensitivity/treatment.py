"""The coefficient that a sensitivity analysis is about, and what gives it its meaning."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..answers.estimability import warn_of_prior_only
from ..answers.intervals import coefficient_table
from ..core.linalg import Array
from ..results.result import Result
from ..support.messages import listing, warn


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
    if not np.isfinite(row["effect_size"]):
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


def warn_of_mixed_estimands(result: Result, treatment: str, masks: Array) -> None:
    """Each mask picks the coefficients of one regression."""
    sometimes_out = set(compress(result.names, ~masks.all(axis=0)))
    terms, variables = result.encoder.terms, result.encoder.term_variables()
    its_variables = next(variables.get(term, set()) for term in terms if treatment in terms[term])
    defining = [
        term
        for term, columns in terms.items()
        if sometimes_out.intersection(columns)
        and (
            variables.get(term, set()) & its_variables
            or stands_in_for_intercept(result, result.columns_of(term, "adjuster"))
        )
    ]
    if defining:
        warn(
            f"Some subsets lack columns of {listing(defining)}, without which the coefficient of "
            f"{treatment!r} means something else: another reference level or origin. Part of the "
            f"vibration is that change. To keep them in, pass always={defining!r}."
        )
