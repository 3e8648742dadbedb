"""Calibrate the chosen variables, and widen them together where they are unconstrained."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from ..core.jackknife.calibration import (
    AS_DUE,
    CHECKED,
    LARGEST_R_HAT,
    LEAST_WIDTH,
    UNIT_LATENT,
    UNSEEN,
    Calibrated,
    Calibration,
    Influences,
    Stretches,
    calibrate,
    is_varying,
    mismatches,
    moves_to_targets,
    principal_stretches,
    widths,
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
    from .graph_function import Node

_MOST_JOINT = 1000
_OFF_THE_RIDGE = 0.1  # a product's root mean square gap from its stretched value, in sds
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


class _Part(NamedTuple):
    """Columns of the table that is calibrated: one variable, on one scale."""

    name: str
    values: Array  # (chains, draws, ...)
    is_stretched: bool  # otherwise it is computed from those that are

    @property
    def size(self) -> int:
        return self.values[0, 0].size

    def mask(self, masks: Mapping[str, Array]) -> Array:
        mask = masks.get(self.name, np.zeros(1, bool))
        return mask.ravel() if mask.size == self.size else np.full(self.size, mask.any())


class _Variables:
    """The kept and the free ones, each as (chains, draws, ...), and how they follow each other."""

    def __init__(self, reading: Reading) -> None:
        kept, model = reading.chosen.kept, reading.densities
        self.model, self.shown = model, reading.chosen.shown
        self.saved = dict(model.draws if model else {}) | {
            str(k): x.values for k, x in kept.items()
        }
        self.derived = _reproduced(model, kept) if model else []
        transforms = reading.model.transforms(self.saved) if reading.model else {}
        self.constrained = list(transforms)
        free = {name: x.forward(self.saved[name].astype(float)) for name, x in transforms.items()}
        # A draw on the very edge of its support has no such value; its variable is taken as it is.
        self.transforms = {k: x for k, x in transforms.items() if np.isfinite(free[k]).all()}
        self.unconstrained = {
            name: free[name] if name in self.transforms else values
            for name, values in self.saved.items()
            if name not in self.derived and values.dtype.kind == "f"
        }
        self.ridges, self.factors = model.ridges if model else ({}, set())
        self.products = self.evaluated(self.ridges, self.saved)

    def evaluated(self, graphs: Mapping[str, "Node"], draws: dict[str, Array]) -> dict[str, Array]:
        if not (graphs and self.model):
            return {}
        return dict(zip(graphs, self.model.function([*graphs.values()]).whole(draws), strict=True))

    def graphs(self, names: Iterable[str]) -> dict[str, "Node"]:
        """Of the Deterministics among these."""
        return {k: self.model.derived[k] for k in names if self.model and k in self.derived}

    def draws(self, unconstrained: dict[str, Array], wanted: Iterable[str]) -> dict[str, Array]:
        """In their supports again, and with the wanted Deterministics."""
        draws = self.saved | unconstrained
        for name, transform in self.transforms.items():  # parents first
            draws[name] = transform.backward(unconstrained[name], draws)
        return draws | self.evaluated(self.graphs(wanted), draws)

    def table(self, draws: Mapping[str, Array]) -> Array:
        """(S, m): of the shown ones."""
        return _columns(draws[name] for name in self.shown)

    def parts(self, latents: Latents) -> list[_Part]:
        """The shown variables come first."""
        is_plain = self.unconstrained.keys() - self.transforms.keys()
        parts = [_Part(name, self.saved[name], name in is_plain) for name in self.shown]
        for name, values in (self.unconstrained | self.products).items():
            part = _Part(name, values, True)
            is_latent = (part.mask(latents.owned) | part.mask(latents.loose)).all()
            is_listed = name in self.shown and name in is_plain
            if not (is_latent or is_listed or name.endswith("_unobserved")):
                parts.append(part)
        return parts


def widen_variables(reading: Reading, influences: Influences) -> Widened:
    """All the kept variables are widened, and the shown ones are calibrated, in one pass.

    Latent effects are not stretched themselves: they follow the shared parameters by regression,
    and so does what has not mixed. With the model, its Deterministics are then computed again.
    """
    variables, latents, units = _Variables(reading), reading.latents, reading.units
    parts = variables.parts(latents)
    sizes = [part.size for part in parts]
    is_owned, is_loose = (
        np.concatenate([part.mask(masks) for part in parts])
        for masks in (latents.owned, latents.loose)
    )
    is_stretched = np.repeat([part.is_stretched for part in parts], sizes)
    columns = _columns(part.values for part in parts)
    by_chain = columns.reshape(*parts[0].values.shape[:2], -1)
    r_hat, ess = _convergence(by_chain, reading.has_independent_draws)
    names, is_apart = np.repeat([part.name for part in parts], sizes), r_hat > LARGEST_R_HAT
    is_of_mixture = np.isin(names, names[is_apart])  # or of any array that has not mixed
    shared = np.flatnonzero(is_stretched & ~(is_owned | is_loose | is_of_mixture))
    joint = shared[np.argsort(np.repeat(sizes, sizes)[shared], kind="stable")[:_MOST_JOINT]]
    found = calibrate(columns, influences, units.dependence, units.errors, joint, (r_hat, ess))
    _check_units_differ(found)

    blind = _blind_spots(found, names, is_owned, is_loose, latents, variables.saved)
    calibration, terms = replace(found.calibration, blind=blind), found.terms
    is_margin = ~calibration.is_constant & (~is_of_mixture | (LEAST_WIDTH * calibration.scale > 1))
    is_margin &= ~is_owned & ~is_apart & (~is_loose | calibration.is_overconfident)
    stretches = _stretches(found, joint, np.flatnonzero(is_margin), is_stretched, units)
    del found, columns, by_chain  # the standardised draws are large

    calibration = calibration.take(slice(sum(sizes[: len(variables.shown)])))
    moved = {name: stretches.apply(values) for name, values in variables.unconstrained.items()}
    for name, transform in variables.transforms.items():
        due = calibration.scale[names[: len(calibration.scale)] == name]
        if len(due) and not (transform.is_elementwise or name in latents.owned | latents.loose):
            moved[name] = _wide_enough(moved[name], transform, variables.saved[name], due)
    moved, mismatch = _as_due(variables, moved, stretches, calibration)

    kept = reading.chosen.kept
    is_same = not len(stretches.factors) and all(
        x is variables.unconstrained[k] for k, x in moved.items()
    )
    draws = variables.saved if is_same else variables.draws(moved, map(str, kept))
    return Widened(
        {str(name): draws[str(name)].astype(x.dtype, copy=is_same) for name, x in kept.items()},
        replace(calibration, mismatch=mismatch),
        terms,
        [*variables.transforms, *variables.derived],
        variables.constrained,
    )


def _columns(arrays: Iterable[Array]) -> Array:
    """(S, m), from arrays (chains, draws, ...)."""
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in arrays], dtype=float)


def _arrays(columns: Array, like: list[Array]) -> list[Array]:
    """The reverse, as one chain, with the entries of these arrays."""
    parts = np.split(columns, np.cumsum([x[0, 0].size for x in like])[:-1], axis=1)
    return [part.reshape(1, -1, *x.shape[2:]) for part, x in zip(parts, like, strict=True)]


def _convergence(draws: Array, are_independent: bool) -> Array:
    """(2, m): R-hat and the ESS of draws (chains, draws, m); NaN for a constant."""
    found, varies = np.full((2, draws.shape[2]), np.nan), is_varying(np.concatenate(draws))
    if are_independent:
        found[:, varies] = [[1], [draws.shape[0] * draws.shape[1]]]
    else:
        found[:, varies] = convergence(draws if varies.all() else draws[:, :, varies])
    return found


def _as_due(
    variables: _Variables, moved: dict[str, Array], stretches: Stretches, calibration: Calibration
) -> tuple[dict[str, Array], Array]:
    """The unconstrained variables, mended where a straight stretch fails; and what still does.

    It leaves a curved ridge such as that of scale * z, so the factors are first moved until their
    product has its stretched value. Then any Deterministic that is not as due is tried likewise.
    """
    targets = {name: stretches.apply(values) for name, values in variables.products.items()}
    if targets and len(stretches.factors):
        moved = _moved_to(variables, moved, variables.ridges, targets, variables.factors)

    before = variables.table(variables.saved)
    is_judged = calibration.has_mixed & ~calibration.cannot_check & ~calibration.is_constant
    due = calibration.take(is_judged)

    def judged(moved: dict[str, Array]) -> tuple[Array, Array]:
        after = variables.table(variables.draws(moved, variables.shown))
        codes = np.full(len(is_judged), AS_DUE)
        codes[is_judged] = mismatches(due, before[:, is_judged], after[:, is_judged], stretches)
        return after, codes

    after, codes = judged(moved)
    graphs, start = dict(variables.ridges), 0
    for name in variables.shown:
        saved = variables.saved[name]
        entries = slice(start, start := start + saved[0, 0].size)
        if name in variables.derived and codes[entries].any():
            straight = stretches.apply(before[:, entries])
            gain = calibration.scale[entries] * calibration.model_sd[entries]
            gain = np.maximum(1, gain / straight.std(axis=0, ddof=1).clip(1e-300))
            straight = straight + (gain - 1) * (straight - calibration.mean[entries])
            targets[name] = np.where(codes[entries], straight, after[:, entries]).reshape(
                saved.shape
            )
            graphs |= variables.graphs([name])
    if variables.model and len(graphs) > len(variables.ridges):
        tried = _moved_to(variables, moved, graphs, targets, variables.model.free)
        if np.count_nonzero(left := judged(tried)[1]) < np.count_nonzero(codes):
            return tried, left
    return moved, codes


def _moved_to(
    variables: _Variables,
    moved: dict[str, Array],
    graphs: Mapping[str, "Node"],
    targets: Mapping[str, Array],
    movable: Collection[str],
) -> dict[str, Array]:
    """The unconstrained variables, with the movable ones changed so that the graphs hit targets."""
    from .graph_function import GRAPH_ERRORS  # loads PyTensor

    target = _columns(targets[name] for name in graphs)
    unit = np.where(is_varying(target), target.std(axis=0), np.inf)
    now = _columns(variables.evaluated(graphs, variables.draws(moved, ())).values())
    if not (np.mean(((now - target) / unit) ** 2, axis=0) > _OFF_THE_RIDGE**2).any():
        return moved
    assert variables.model
    names = [name for name in moved if name in movable]
    flat = {k: np.concatenate((variables.saved | moved)[k]) for k in variables.model.free}
    sds = _columns(variables.unconstrained[name] for name in names).std(axis=0)

    def at(positions: Array, moves: Array) -> dict[str, Array]:
        point = {name: draws[None, positions] for name, draws in flat.items()}
        steps = _arrays(moves * sds, [moved[name] for name in names])
        return point | {k: point[k] + step for k, step in zip(names, steps, strict=True)}

    def gaps(positions: Array, moves: Array) -> Array:
        return (_columns(values.whole(at(positions, moves))) - target[positions]) / unit

    def pulled_back(positions: Array, moves: Array, weights: Array) -> Array:
        arrays = _arrays(weights / unit, [targets[name] for name in graphs])
        point = at(positions, moves) | {f"/{k}": array for k, array in enumerate(arrays)}
        return _columns(gradients.whole(point)) * sds

    try:
        values, gradients = variables.model.differentiated(
            [*graphs.values()], variables.transforms, names
        )
        with np.errstate(all="ignore"):
            moves = moves_to_targets(gaps, pulled_back, (len(target), len(sds)))
    except GRAPH_ERRORS:  # there is no gradient; the verdicts say what is not as due
        return moved
    point = at(np.arange(len(target)), moves)
    return moved | {name: point[name].reshape(moved[name].shape) for name in names}


def _reproduced(model: "Densities", kept: xr.Dataset) -> list[str]:
    """The Deterministics that the model gives as they were saved; the others were edited since."""
    names = [name for name in model.derived if name in kept]
    values = model.function([model.derived[k] for k in names]).at(model.point()) if names else []
    saved = [kept[name].values[0, 0] for name in names]
    return [
        name
        for name, now, then in zip(names, values, saved, strict=True)
        if now.shape == then.shape and np.allclose(now, then, 1e-4, 1e-4 * np.abs(then).max())
    ]


def _wide_enough(free: Array, transform: "Transform", saved: Array, due: Array) -> Array:
    """Where a transform mixes entries, widening some can narrow others: all then go further."""
    least = np.maximum(1, LEAST_WIDTH * due) * widths(_columns([saved])) * (1 - 1e-9) - 1e-14
    for gain in _FURTHER_GAINS:
        wider = free + gain * (free - free.mean(axis=(0, 1))) if gain else free
        if (widths(_columns([transform.backward(wider, {})])) >= least).all():
            break
    return wider


def _stretches(
    found: Calibrated, joint: Array, margins: Array, is_stretched: Array, units: Units
) -> Stretches:
    """A margin that is computed from others is stretched through its linear part in them."""
    first = principal_stretches(found.standard, joint, found.terms, units.dependence, units.errors)
    columns, is_derived = found.standard[:, margins], ~is_stretched[margins]
    if is_derived.any() and len(joint):
        basis = found.standard[:, joint]
        columns[:, is_derived] = basis @ np.linalg.lstsq(basis, columns[:, is_derived])[0]
    is_linear = columns.var(axis=0) > _MOSTLY_LINEAR
    due = found.calibration.scale[margins[is_linear]]
    return with_margins(first, columns[:, is_linear], due, found.standard[:, joint])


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
    is_owned: Array,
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
        calibration, has_many = found.calibration, latents.loose or latents.owned
        seen = calibration.least_variance if has_many else calibration.raw_ratio**2
        is_unseen |= seen < _LEAST_SEEN
        masks = latents.loose if latents.is_exact else latents.loose | latents.owned
        open_columns = np.flatnonzero(~is_unseen & ~is_owned)
        shares = np.zeros(len(open_columns))
        for name in masks.keys() & draws.keys():
            effects = draws[name].reshape(len(found.standard), -1)[:, masks[name].ravel()]
            shares = np.maximum(shares, _shared_variance(found.standard[:, open_columns], effects))
        is_unseen[open_columns] = shares > _MOST_SHARED
    return np.select([is_owned, is_unseen], [UNIT_LATENT, UNSEEN], CHECKED)


def _shared_variance(standard: Array, effects: Array) -> Array:
    """(m,): the sum of the squared correlations of each column of (S, m) with the effects (S, k).

    The product of two halves' correlations is free of Monte Carlo noise.
    """
    centred, sd, half = effects - effects.mean(axis=0), effects.std(axis=0), len(effects) // 2
    first, second = (standard[k].T @ centred[k] / half for k in (slice(half), slice(-half, None)))
    return (first * second) @ np.divide(1, sd**2, out=np.zeros(len(sd)), where=sd > 0)
