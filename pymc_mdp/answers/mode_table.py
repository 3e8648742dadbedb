"""The table of a result of `robustify` or `sample`, whose Dirichlet draws speak for themselves."""

import numpy as np
import pandas as pd

from ..results.robustified import Robustified, sample_method
from .jackknife_table import robustified_table


def model_table(result: Robustified, prob: float) -> pd.DataFrame:
    table = robustified_table(result, prob)
    if sample_method(result) != "dirichlet":
        return table
    draws = pd.DataFrame(result.draws(), columns=table.index, dtype=float)
    ratio = (draws.std() / table["model_sd"]).where(table["model_sd"] > 0, 1)
    return table.assign(mean=draws.mean(), robust_sd=draws.std(), ratio=ratio, dof=np.nan)
