"""The table of a result of `robustify`, with its verdicts."""

import numpy as np
import pandas as pd

from ..core.jackknife.calibration import Calibration
from ..core.linalg import Array
from ..results.robustified import Robustified


def robustified_table(result: Robustified, prob: float) -> pd.DataFrame:
    calibration = result.calibration
    lower, upper = interval(result.draws(), prob)
    columns = {
        "mean": calibration.mean,
        "model_sd": calibration.model_sd,
        "robust_sd": np.maximum(calibration.model_sd, calibration.jackknife_sd),
        "ratio": np.maximum(1, calibration.raw_ratio),
        "dof": calibration.dof,
        "lower": lower,
        "upper": upper,
        "verdict": verdicts(calibration),
    }
    return pd.DataFrame(columns, result.labels)


def interval(draws: Array, prob: float) -> Array:
    return np.quantile(draws.astype(float), [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def verdicts(calibration: Calibration) -> list[str]:
    cases = [
        (calibration.is_constant, "constant"),
        (calibration.cannot_check, "cannot check"),
        (calibration.needs_draws, "too few draws to tell"),
        (
            calibration.is_overconfident,
            [f"overconfident by {r:.1f}x" for r in calibration.raw_ratio],
        ),
    ]
    conditions, words = zip(*cases, strict=True)
    return np.select(conditions, words, "no sign of overconfidence").tolist()
