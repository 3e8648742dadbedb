"""The verdicts of `robustify`."""

import numpy as np

from ..core.jackknife.calibration import Calibration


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
