"""Coverage of the 95% interval of a region's mean, where the region is a few strata of a survey."""

from functools import partial
from typing import Any

import numpy as np

from .panels import Draw, main

STRATA, UNITS, ROWS = 40, 2, 10  # the primary units in a stratum, and the rows in each


def survey(rng: np.random.Generator, strata_in_region: int) -> dict[str, Any]:
    """The mean is one everywhere. A primary unit's rows share an effect, and weights vary."""
    stratum, unit, _ = np.indices((STRATA, UNITS, ROWS)).reshape(3, -1)
    y = 1 + rng.normal(0, 0.5, (STRATA, UNITS))[stratum, unit] + rng.normal(size=len(unit))
    X = np.column_stack([stratum < strata_in_region, stratum >= strata_in_region]).astype(float)
    design = {"strata": stratum, "cluster": unit, "weights": rng.uniform(0.5, 2, len(y))}
    return {"X": X, "y": y, "intercept": False, **design}


DESIGNS: dict[str, Draw] = {
    f"{n} of {STRATA} strata": partial(survey, strata_in_region=n) for n in (1, 2, 5)
}

if __name__ == "__main__":
    main(DESIGNS, __doc__)
