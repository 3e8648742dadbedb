"""Exponentiated coefficients, and what they are called."""

import pandas as pd

from ..core.solve.families import POISSON
from ..results.result import Result
from .intervals import transformed

RATIOS = {"bernoulli": "odds ratio", "poisson": "rate ratio"}
ONLY_COEFFICIENTS = "exponentiate is only for the coefficients of a fit. Leave it out."


def require_ratios(result: Result) -> None:
    if result.family.name not in RATIOS:
        raise ValueError(
            "exponentiate gives odds or rate ratios, and has no meaning with "
            f"family={result.family.name!r}. Leave it out."
        )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    return transformed(table, POISSON)  # whose mean is the exponential
