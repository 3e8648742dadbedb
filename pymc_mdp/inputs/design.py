"""The validated design: all that the estimator is given."""

from dataclasses import dataclass

import pandas as pd

from ..core.rows import Array, Rows
from .encoder import Encoder


@dataclass(frozen=True)
class Design:
    rows: Rows
    encoder: Encoder
    outcome: str
    labels: pd.Index | None = None  # of the rows; None where they are not in memory
    inputs: dict[str, Array] | None = None  # a formula's variables: numbers or level codes
    distinct: tuple[int, bool] | None = None  # the count, if found on the way; is it an estimate?

    @property
    def names(self) -> list[str]:
        return self.encoder.coefficients

    @property
    def intercept(self) -> bool:
        return self.encoder.intercept is not None
