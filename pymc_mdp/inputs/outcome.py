"""The outcome as a family needs it: two levels as 0 and 1, successes in trials, and an exposure."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.solve.families import BERNOULLI, POISSON, Family
from ..support.messages import listing
from .arguments import DataArguments
from .levels import choose_levels, level_codes
from .variables import Variables


def check_grouped_outcome(arguments: DataArguments) -> None:
    given = arguments.vectors
    for role, family, name in (("trials", BERNOULLI, "binomial"), ("exposure", POISSON, "poisson")):
        if role in given and arguments.family is not family:
            raise ValueError(f"{role} is only for family={name!r}. Pass that, or leave {role} out.")
    if {"trials", "counts"} <= given.keys():
        raise ValueError(
            "trials does not work with counts. Multiply the successes and the trials by the counts."
        )
    if {"exposure", "offset"} <= given.keys():
        raise ValueError(
            "exposure is an offset of its logarithm, so give it or offset=, not both. Add the two, "
            "or write offset() in the formula."
        )


def is_categorical_outcome(variables: Variables) -> bool:
    return isinstance(variables.vectors["y"], pd.Categorical)


def two_levels(outcome: str, used: Iterable[Any]) -> list[Any]:
    """The level that is 0 and the level that is 1: as in R, the first and the second."""
    levels = choose_levels(outcome, list(used))
    if len(levels) != 2:
        raise ValueError(
            f"family='bernoulli' needs an outcome of two levels, and {outcome!r} has "
            f"{len(levels)}: {listing(levels)}. Say which rows count as 1, as in "
            f"(column == {levels[-1]!r}), or in a formula I(column == {levels[-1]!r})."
        )
    return sorted(levels) if set(levels) == {0, 1} else levels


def with_coded_outcome(variables: Variables, family: Family, levels: list[Any]) -> Variables:
    """For complete rows. `levels` is empty for an outcome that is numbers already."""
    y, label = variables.vectors["y"], variables.labels["y"]
    if levels and "trials" in variables.vectors:
        raise ValueError(f"With trials, {label!r} must be the number of successes, not a category.")
    if levels:
        coded = level_codes(label, y, levels).astype(float)
        return replace(variables, vectors=variables.vectors | {"y": coded})
    if "trials" in variables.vectors:
        return _by_trial(variables)
    if (exposure := variables.vectors.get("exposure")) is not None:
        offset = variables.vectors.get("offset", 0.0) + np.log(exposure, dtype=float)
        vectors, labels = variables.vectors | {"offset": offset}, {"offset": "exposure"}
        variables = replace(variables, vectors=vectors, labels=variables.labels | labels)
    if not family.is_linear:
        rule = "must not be negative"
        if family is BERNOULLI:
            rule = (
                "must lie between 0 and 1 (make two codes a category; for successes in trials, "
                "pass trials=)"
            )
        outside = (y < family.lowest) | (y > family.highest)
        variables.refuse_rows(outside, f"With family={family.name!r}, {label!r} {rule}", y)
    return variables


def _by_trial(variables: Variables) -> Variables:
    """Each row becomes a row of 1 and a row of 0, counted as its successes and its failures."""
    successes, trials = variables.vectors["y"], variables.vectors["trials"]
    label = variables.labels["y"]
    variables.refuse_rows(trials != np.round(trials), "trials must be whole numbers", trials)
    # A proportion times its trials misses a whole number by its rounding, perhaps in float32.
    whole = np.round(successes)
    slack = np.clip(2 * np.finfo(np.float32).eps * whole, 1e-6, 0.1)
    variables.refuse_rows(
        (np.abs(successes - whole) > slack) | (whole < 0) | (whole > trials),
        f"With trials, {label!r} must be a whole number of successes, from 0 to the trials (for a "
        "proportion, multiply it by them)",
        successes,
    )
    counts = np.column_stack([whole, trials - whole]).astype(float)
    rows, is_failure = np.nonzero(counts)
    split = variables.repeated(rows)
    vectors = split.vectors | {"y": 1.0 - is_failure, "counts": counts[rows, is_failure]}
    return replace(split, vectors=vectors, labels=split.labels | {"counts": "trials"})
