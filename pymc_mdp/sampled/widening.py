"""Calibrate the chosen variables, and widen each on the scale where it is unconstrained."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..core.dependence.base import Dependence
from ..core.jackknife.calibration import Calibration, Influences, calibrate, widen
from ..core.jackknife.reweighting import WeightChecks
from ..core.linalg import Array
from .likelihood import NOT_POINTWISE
from .model_facts import Transform

_ENOUGH_WIDENING = 0.9  # of the scale that a margin is due
_FLOORS = 8


@dataclass(frozen=True)
class Widened:
    draws: dict[str, Array]
    calibration: Calibration  # on the variables' own scales, like the influences
    influence: Array
    weights: WeightChecks
    transformed: list[str]  # the variables that were kept in their support


def widen_variables(
    model: xr.Dataset,
    transforms: dict[str, Transform],
    influences: Influences,
    dependence: Dependence,
) -> Widened:
    """One pass over the log likelihood serves both scales."""
    own = {str(name): array.values.astype(float) for name, array in model.items()}
    free = _unconstrained(own, transforms)
    arrays = [*own.values(), *free.values()]
    columns = [values.reshape(*values.shape[:2], -1) for values in arrays]
    table = np.concatenate(columns, axis=2)
    calibration, _, (term,) = calibrate(table, influences, dependence, np.arange(0))
    influence, weights = term.influence * calibration.model_sd, term.weights
    _check_units_differ(calibration, influence)

    edges = np.cumsum([part.shape[2] for part in columns])
    parts = np.split(calibration.scale, edges[:-1])
    scales = [part.reshape(values.shape[2:]) for part, values in zip(parts, arrays, strict=True)]
    due = dict(zip(own, scales, strict=False))
    draws = {name: widen(values, due[name]) for name, values in own.items()}
    for name, scale in zip(free, scales[len(own) :], strict=True):
        transform = transforms[name]
        parents = {key: draws.get(key, values) for key, values in transform.parents.items()}
        draws[name] = _within_support(own[name], free[name], scale, due[name], transform, parents)
    draws = {name: values.astype(model[name].dtype) for name, values in draws.items()}
    shown = slice(edges[len(own) - 1])
    return Widened(draws, calibration.take(shown), influence[:, shown], weights, list(free))


def _unconstrained(own: dict[str, Array], transforms: dict[str, Transform]) -> dict[str, Array]:
    """A draw on the very edge of its support has no such value; its variable is left as it is."""
    with np.errstate(all="ignore"):
        free = {name: t.forward(own[name], t.parents) for name, t in transforms.items()}
    return {name: values for name, values in free.items() if np.isfinite(values).all()}


def _within_support(
    own: Array,
    free: Array,
    scale: Array,
    due: Array,
    transform: Transform,
    parents: dict[str, Array],
) -> Array:
    """Where a transform mixes entries, widening some can narrow others, or leave them short.

    The smallest scales are then raised, until every margin has about the width that it is due.
    """
    is_moved = any(not np.array_equal(parents[key], transform.parents[key]) for key in parents)
    if not is_moved and (due == 1).all() and (scale == 1).all():
        return own
    wanted = np.maximum(1, _ENOUGH_WIDENING * due) * _width(own) * (1 - 1e-9) - 1e-14
    for floor in np.geomspace(1, max(scale.max(), due.max()), _FLOORS):
        with np.errstate(over="ignore"):
            draws = transform.backward(widen(free, np.maximum(scale, floor)), parents)
        if transform.is_elementwise or (_width(draws) >= wanted).all():
            break
    return draws


def _width(draws: Array) -> Array:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return upper - lower


def _check_units_differ(calibration: Calibration, influence: Array) -> None:
    spread = influence.max(axis=0) - influence.min(axis=0)
    if not calibration.is_constant.all() and (spread <= 1e-10 * calibration.model_sd).all():
        raise ValueError(
            "The log likelihood is not pointwise: it changes over the draws in the same way for "
            f"every unit, or not at all, as when a total is repeated. {NOT_POINTWISE}."
        )
