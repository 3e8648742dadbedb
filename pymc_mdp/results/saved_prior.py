"""Alpha's prior as a result holds it: two numbers, or a table for a user's distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.precision import Precision
from ..core.priors import PowerPrior
from ..core.rows import Array

_TABLE_POINTS = 400


@dataclass(frozen=True)
class TabulatedPrior:
    """The log density on a grid that spans the bulk of the prior and of the posterior."""

    grid: Array
    log_density: Array
    xi: float  # the upper end of the support


SavedPrior = PowerPrior | TabulatedPrior


def prior_state(precision: Precision) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the attributes to save; none for a fixed alpha."""
    prior = precision.prior
    if prior is None or precision.posterior is None:
        return {}, {}
    attrs = {"prior_upper": prior.support[1]}
    if isinstance(prior, PowerPrior):
        return {}, attrs | {"prior_power": prior.power}
    ends = np.append(prior.landmarks(), precision.posterior.grid)
    ends = ends[np.isfinite(ends) & (ends > 0)]
    grid = np.unique(np.append(ends, np.geomspace(ends.min(), ends.max(), _TABLE_POINTS)))
    log_density = prior.log_density(grid)
    return {"prior_table": np.vstack([grid, log_density])[:, np.isfinite(log_density)]}, attrs


def read_prior(state: xr.Dataset) -> SavedPrior | None:
    if "prior_upper" not in state.attrs:
        return None
    xi = float(state.attrs["prior_upper"])
    if "prior_table" not in state:
        return PowerPrior(int(state.attrs["prior_power"]), xi)
    grid, log_density = state["prior_table"].values
    return TabulatedPrior(grid, log_density, xi)
