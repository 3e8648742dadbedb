"""The rows in their order: the model's mean over them, and signs that they are a series."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..core.checks.serial import is_autocorrelated, is_sorted, steps
from ..core.dependence.base import FittedMean
from ..core.linalg import Array
from .likelihood import Likelihood

if TYPE_CHECKING:
    from .densities import Densities

_MOST_DRAWS, _FEWEST_DRAWS = 1000, 100
_MOST_VALUES = 2**24


def fitted_mean(
    model: "Densities | None", likelihoods: list[Likelihood], most_draws: int = _MOST_DRAWS
) -> FittedMean | None:
    """For each term, at evenly spaced draws. None if the model has no mean for each."""
    names, n_terms = [own.name for own in likelihoods], sum(own.size for own in likelihoods)
    if model is None or (function := model.mean_function(names)) is None:
        return None
    count = likelihoods[0].n_draws
    wanted = min(most_draws, max(_FEWEST_DRAWS, _MOST_VALUES // n_terms))
    positions = np.arange(0, count, -(-count // wanted))
    draws = {k: x.reshape(count, *x.shape[2:])[None, positions] for k, x in model.draws.items()}
    means, outcomes = function.whole(draws), [model.outcome(name) for name in names]
    if any(y.shape != own.shape for y, own in zip(outcomes, likelihoods, strict=True)):
        return None
    pairs = zip(means, outcomes, strict=True)
    full = [np.broadcast_to(np.moveaxis(x[0], 0, -1), (*y.shape, len(positions))) for x, y in pairs]
    table = np.vstack([own.reshape(-1, len(positions)) for own in full]).T
    if not np.isfinite(table).all():
        return None
    centre = table.mean(axis=0)
    return FittedMean(positions, table - centre, np.concatenate(outcomes, axis=None) - centre)


def serial_influence(
    influence: Array,
    model: "Densities | None",
    likelihoods: list[Likelihood],
    groups: dict[str, xr.Dataset],
) -> tuple[int, float] | None:
    """The column of the rows' influences (n, m) that is most autocorrelated, and by how much.

    None if the rows do not look like a series. Without the model there are no residuals, and the
    influences' own z statistic takes the place of theirs.
    """
    count, products = len(influence), influence[1:] * influence[:-1]
    lagged, total = products.sum(axis=0), np.einsum("ik,ik->k", influence, influence)
    scores = lagged / np.where(total > 0, total, np.inf)
    if not len(scores) or not is_autocorrelated(1.0, scores.max(), count):
        return None
    first = likelihoods[0]
    if mean := fitted_mean(model, [first], _FEWEST_DRAWS):
        centred = mean.residuals - mean.residuals.mean()
        residuals = np.full(len(scores), centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))
    else:
        spread = np.einsum("ik,ik->k", products, products)
        residuals = lagged / np.sqrt(count * np.where(spread > 0, spread, np.inf))
    fired = [k for k in np.argsort(-scores) if is_autocorrelated(residuals[k], scores[k], count)]
    saved = groups.get("observed_data", xr.Dataset()).get(first.name)
    outcome = model.outcome(first.name) if model else None if saved is None else saved.values
    if not fired or (outcome is not None and is_sorted(*steps(np.ravel(outcome)))):
        return None
    return int(fired[0]), float(scores[fired[0]])
