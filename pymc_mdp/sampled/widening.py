"""Calibrate the chosen variables, and widen them together where they are unconstrained."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..core.jackknife.calibration import (
    CHECKED,
    OWN_LATENT,
    UNSEEN,
    Calibrated,
    Calibration,
    Influences,
    Stretches,
    calibrate,
    principal_stretches,
    with_margins,
)
from ..core.jackknife.reweighting import UnitInfluences
from ..core.linalg import Array
from ..results.container import convergence
from .latents import Latents
from .likelihood import NOT_POINTWISE
from .sampled_result import Reading
from .units import Units

if TYPE_CHECKING:
    from .graph import Densities, Transform

_MOST_JOINT = 1000
_ENOUGH_WIDENING = 0.9  # of the scale that a margin is due
_FURTHER_GAINS = 0, 0.02, 0.05, 0.1, 0.2, 0.5, 1
_MOSTLY_LINEAR = 0.5  # the share of a derived margin's variance that the stretched ones explain
_LEAST_SEEN = 0.5  # of a parameter's posterior variance, that the jackknife must account for
_MOST_SHARED = 0.25  # of it, that it may share with latents whose prior is not weighted


@dataclass(frozen=True)
class Widened:
    draws: dict[str, Array]
    calibration: Calibration  # on the shown variables' own scales
    terms: list[UnitInfluences]  # the shown variables' columns come first
    transformed: list[str]  # the variables that were kept in their support
    constrained: list[str]  # those that the model says have one


@dataclass(frozen=True)
class _Part:
    """Columns of the table that is calibrated: one variable, on one scale."""

    name: str
    values: Array  # (chains, draws, ...)
    is_moved: bool  # stretched itself; otherwise it is computed from those that are
    is_margin: bool  # due its own scale

    @property
    def size(self) -> int:
        return self.values[0, 0].size

    def mask(self, masks: Mapping[str, Array]) -> Array:
        mask = masks.get(self.name, np.zeros(1, bool))
        return mask.ravel() if mask.size == self.size else np.full(self.size, mask.any())


def widen_variables(reading: Reading, influences: Influences) -> Widened:
    """All the kept variables are widened, and the shown ones are calibrated, in one pass.

    Latent effects are not stretched themselves: they follow the shared parameters by regression.
    With the model, its Deterministics are then computed again.
    """
    kept, shown, latents = reading.chosen.kept, reading.chosen.shown, reading.latents
    model, units = reading.densities, reading.units
    own = dict(model.draws if model else {}) | {str(name): x.values for name, x in kept.items()}
    transforms = reading.model.transforms(own) if reading.model else {}
    derived = _reproduced(model, kept) if model else []
    free = _unconstrained(own, transforms)
    moved = {n: free.get(n, x) for n, x in own.items() if n not in derived and x.dtype.kind == "f"}
    parts = [
        _Part(
            name,
            own[name],
            is_moved=name in moved and name not in free,
            is_margin=name not in free or not transforms[name].is_elementwise,
        )
        for name in shown
    ]
    n_shown = sum(part.size for part in parts)
    for name, values in moved.items():
        part = _Part(name, values, is_moved=True, is_margin=True)
        is_latent = (part.mask(latents.own) | part.mask(latents.loose)).all()
        is_idle = name not in shown and model is not None and name.endswith("_unobserved")
        if (name in free or name not in shown) and not (is_latent or is_idle):
            parts.append(part)

    is_own, is_loose = (
        np.concatenate([part.mask(masks) for part in parts])
        for masks in (latents.own, latents.loose)
    )
    sizes = [part.size for part in parts]
    is_moved = np.repeat([part.is_moved for part in parts], sizes)
    shared = np.flatnonzero(is_moved & ~is_own & ~is_loose)
    joint = shared[np.argsort(np.repeat(sizes, sizes)[shared], kind="stable")[:_MOST_JOINT]]
    table = [part.values.reshape(*part.values.shape[:2], -1) for part in parts]
    columns = np.concatenate(table, axis=2, dtype=float)
    found = calibrate(columns, influences, units.dependence, units.errors, joint, convergence)
    _check_units_differ(found)

    names = np.repeat([part.name for part in parts], sizes)
    blind = _blind_spots(found, names, is_own, is_loose, latents, own)
    calibration, terms = replace(found.calibration, blind=blind), found.terms
    is_margin = np.repeat([part.is_margin for part in parts], sizes) & (calibration.scale > 1)
    is_margin &= ~is_own & (~is_loose | calibration.is_overconfident)
    stretches = _stretches(found, joint, np.flatnonzero(is_margin), is_moved, units)
    del found, columns  # its standardised draws are large

    draws = {name: x.copy() for name, x in own.items() if name in kept}
    if len(stretches.factors):
        wanted = {name: x for name, x in moved.items() if name in kept or derived or name in free}
        draws = own | {name: stretches.apply(values) for name, values in wanted.items()}
        for name in free:  # parents first
            due = calibration.scale[:n_shown][names[:n_shown] == name]
            follows = name in latents.own or name in latents.loose
            least = None if follows or not len(due) else _least_widths(own[name], due)
            draws[name] = _within_support(draws[name], transforms[name], draws, least)
        if model and derived:
            draws |= zip(derived, model.derived_function(derived).whole(draws), strict=True)
    draws = {str(name): draws[str(name)].astype(x.dtype, copy=False) for name, x in kept.items()}
    return Widened(draws, calibration.take(slice(n_shown)), terms, [*free, *derived], [*transforms])


def _reproduced(model: "Densities", kept: xr.Dataset) -> list[str]:
    """The Deterministics that the model gives as they were saved; the others were edited since."""
    names = [name for name in model.derived if name in kept]
    values = model.derived_function(names).at(model.point()) if names else []
    saved = [kept[name].values[0, 0] for name in names]
    return [
        name
        for name, now, then in zip(names, values, saved, strict=True)
        if now.shape == then.shape and np.allclose(now, then, 1e-4, 1e-4 * np.abs(then).max())
    ]


def _unconstrained(own: dict[str, Array], transforms: dict[str, "Transform"]) -> dict[str, Array]:
    """A draw on the very edge of its support has no such value; its variable is left as it is."""
    free = {name: t.forward(own[name].astype(float)) for name, t in transforms.items()}
    return {name: values for name, values in free.items() if np.isfinite(values).all()}


def _least_widths(own: Array, due: Array) -> Array:
    return np.maximum(1, _ENOUGH_WIDENING * due) * _widths(own) * (1 - 1e-9) - 1e-14


def _widths(draws: Array) -> Array:
    return np.ptp(np.quantile(draws, [0.025, 0.975], axis=(0, 1)), axis=0).ravel()


def _within_support(
    free: Array, transform: "Transform", others: dict[str, Array], least: Array | None
) -> Array:
    """Where a transform mixes entries, widening some can narrow others: all then go further."""
    centred = free - free.mean(axis=(0, 1))
    for gain in _FURTHER_GAINS:
        draws = transform.backward(free + gain * centred, others)
        if transform.is_elementwise or least is None or (_widths(draws) >= least).all():
            break
    return draws


def _stretches(
    found: Calibrated, joint: Array, margins: Array, is_moved: Array, units: Units
) -> Stretches:
    """A margin that is computed from others is stretched through its linear part in them."""
    first = principal_stretches(found.standard, joint, found.terms, units.dependence, units.errors)
    columns, is_derived = found.standard[:, margins], ~is_moved[margins]
    if is_derived.any() and len(joint):
        basis = found.standard[:, joint]
        columns[:, is_derived] = basis @ np.linalg.lstsq(basis, columns[:, is_derived])[0]
    is_linear = columns.var(axis=0) > _MOSTLY_LINEAR
    return with_margins(first, columns[:, is_linear], found.calibration.scale[margins[is_linear]])


def _check_units_differ(found: Calibrated) -> None:
    is_even = all(np.ptp(term.influence, axis=0).max() <= 1e-10 for term in found.terms)
    if is_even and not found.calibration.is_constant.all():
        raise ValueError(
            "The log likelihood is not pointwise: it changes over the draws in the same way for "
            f"every unit, or not at all, as when a total is repeated. {NOT_POINTWISE}."
        )


def _blind_spots(
    found: Calibrated,
    names: Array,
    is_own: Array,
    is_loose: Array,
    latents: Latents,
    draws: Mapping[str, Array],
) -> Array:
    """(m,): whether the units' weights reach each column, whose variable and role are given (m,).

    Where latents' priors are not weighted, what the data say through them is missed. That is all
    there is for their hyperparameters. It is much of it for a parameter that moves with them, or
    whose spread the jackknife does not find.
    """
    is_unseen = is_loose | np.isin(names, list(latents.hyperparameters))
    if latents.unweighted:
        # Many latents bring much Monte Carlo noise, which must not pass for something seen.
        calibration, has_many = found.calibration, latents.loose or latents.own
        seen = calibration.least_variance if has_many else calibration.raw_ratio**2
        is_unseen |= seen < _LEAST_SEEN
        masks = latents.loose if latents.is_exact else latents.loose | latents.own
        open_columns = np.flatnonzero(~is_unseen & ~is_own)
        shares = np.zeros(len(open_columns))
        for name in masks.keys() & draws.keys():
            effects = draws[name].reshape(len(found.standard), -1)[:, masks[name].ravel()]
            shares = np.maximum(shares, _shared_variance(found.standard[:, open_columns], effects))
        is_unseen[open_columns] = shares > _MOST_SHARED
    return np.select([is_own, is_unseen], [OWN_LATENT, UNSEEN], CHECKED)


def _shared_variance(standard: Array, effects: Array) -> Array:
    """(m,): the sum of the squared correlations of each column of (S, m) with the effects (S, k).

    The product of two halves' correlations is free of Monte Carlo noise.
    """
    centred, sd, half = effects - effects.mean(axis=0), effects.std(axis=0), len(effects) // 2
    first, second = (standard[k].T @ centred[k] / half for k in (slice(half), slice(-half, None)))
    return (first * second) @ np.divide(1, sd**2, out=np.zeros(len(sd)), where=sd > 0)
