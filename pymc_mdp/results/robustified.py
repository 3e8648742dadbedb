"""The layout of a result of `robustify`: writing it, and reading it back.

posterior         the widened draws, with any that only predictions need
model_posterior   the model's own draws of the same variables
calibration       the calibrated variables, with `STATISTICS` in place of chain and draw
influence         the same variables, with the units in place of chain and draw
robustify         `UNIT_ARRAYS` and `WEIGHT_ARRAYS` by unit, and what was found
`DATA_GROUPS`     the model's own, if it has them, by which `compare` checks the outcomes

Every group keeps the model's dimensions, so a selection by label acts on all of them alike.

In a result of `sample`, `robustify` has the attributes `sample`, the method, and `route`: "normal",
"importance" or "mcmc". Under "dirichlet" the posterior holds the refitted modes, `sample_stats`
marks those that converged, and the rest is the sandwich's.
"""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.jackknife.calibration import BLIND_CODES, MISMATCH_CODES, UNIT_LATENT, Calibration
from ..core.jackknife.reweighting import WeightChecks
from ..core.linalg import Array
from ..support.messages import Finding, listing
from .container import (
    InferenceData,
    SavedDraws,
    groups_of,
    library,
    made_by,
    make_container,
    require_dims,
    savable_labels,
    saved_findings,
)
from .migrate import FORMAT_VERSION

SAMPLE_DIMS = ("chain", "draw")
BAMBI_ROWS = "__obs__"  # its labels are positions, whatever the data's index
UNIT, STATISTIC = "robust_unit", "robust_statistic"
GROUPS = ("posterior", "model_posterior", "calibration", "influence", "robustify")
DATA_GROUPS = ("observed_data", "constant_data")

# Saved name: the field that it holds. The saved names never change.
STATISTICS = {
    "mean": "mean",
    "model_sd": "model_sd",
    "jackknife_sd": "jackknife_sd",
    "variance_mcse": "variance_mcse",
    "dof": "dof",
    "ess": "ess",
    "r_hat": "r_hat",
    "blind": "blind",
    "mismatch": "mismatch",
}
UNIT_ARRAYS = {"observations": "sizes"}
WEIGHT_ARRAYS = {"pareto_k": "pareto_k", "weights_ess": "ess"}
# The attributes of `robustify` are format_version, `unit` (the kind), `findings`,
# `errors`, `checked`, `uncalibrated` and `clusterings`, the names that the array
# `clustering` numbers. Lists are saved as JSON. Those that only `report` reads may be absent:
# `outcome`, `family`, `dropped`, `weights` and `references`.
# What says how the variables are named, copied from the model's posterior.
_INHERITED = ("modeling_interface", "modeling_interface_version")


@dataclass(frozen=True)
class UnitFacts:
    kind: str  # "row", "cluster" or "period"
    labels: pd.Index
    sizes: Array  # how many terms of the log likelihood each has
    weights: WeightChecks

    def take(self, chosen: Array) -> "UnitFacts":
        weights = WeightChecks(self.weights.pareto_k[chosen], self.weights.ess[chosen])
        return UnitFacts(self.kind, self.labels[chosen], self.sizes[chosen], weights)


@dataclass(frozen=True)
class Account:
    """What was done, in words."""

    errors: str  # the kind of dependence
    findings: list[Finding]
    checked: list[str]  # what was looked at, and what was not
    uncalibrated: list[str]  # the variables that were left out, or kept only for predictions
    about: dict[str, str]  # the outcome, and what else the model tells of itself
    references: dict[str, str]  # the reference level of each variable that is a Bambi factor


def entry_dims(array: xr.DataArray) -> list[Any]:
    return [dim for dim in array.dims if dim not in (*SAMPLE_DIMS, UNIT, STATISTIC)]


def by_draw(array: xr.DataArray) -> Array:
    """As (chains, draws, ...)."""
    return array.transpose(*SAMPLE_DIMS, ...).values


def pooled(array: xr.DataArray) -> Array:
    """As (draws, entries)."""
    return by_draw(array).reshape(array.sizes["chain"] * array.sizes["draw"], -1)


def entry_labels(array: xr.DataArray) -> list[str]:
    """ArviZ's label of each scalar, such as `b[x, 2]`, in C order."""
    levels = [array.get_index(dim).map(str) for dim in entry_dims(array)]
    name = str(array.name)
    return [f"{name}[{', '.join(entry)}]" if entry else name for entry in product(*levels)]


def write_robustified(
    model: xr.Dataset,
    widened: dict[str, Array],
    calibration: Calibration,
    influence: Array,
    clusterings: dict[str, UnitFacts],
    account: Account,
    source: dict[str, xr.Dataset],
) -> InferenceData:
    """`model` has chain and draw first. The parameters are its calibrated entries, in order.

    `influence` (units, parameters) has the units of each clustering in turn.
    """
    attrs = {key: str(model.attrs[key]) for key in _INHERITED if key in model.attrs} | library()
    model = model.drop_encoding().drop_attrs()
    shown = model[[name for name in model if name not in account.uncalibrated]]
    statistics = np.array([getattr(calibration, field) for field in STATISTICS.values()])
    units = joined_units(clusterings)
    labels = {UNIT: savable_labels(units.labels)}
    saved = saved_findings(account.findings)
    lists = {"findings": saved, "checked": account.checked, "uncalibrated": account.uncalibrated}
    about = {
        key: json.dumps(items) for key, items in (lists | {"clusterings": [*clusterings]}).items()
    }
    about |= {"unit": units.kind, "errors": account.errors} | account.about
    about["references"] = json.dumps([*account.references.items()])
    counts = [len(facts.labels) for facts in clusterings.values()]
    by_unit = {key: (UNIT, getattr(units, field)) for key, field in UNIT_ARRAYS.items()}
    by_unit |= {key: (UNIT, getattr(units.weights, field)) for key, field in WEIGHT_ARRAYS.items()}
    by_unit["clustering"] = UNIT, np.repeat(np.arange(len(counts)), counts)
    order = _unchecked_last(model, shown, calibration)
    groups = {
        "posterior": model.copy(data=widened)[order].assign_attrs(attrs, robustified=1),
        "model_posterior": model[order].assign_attrs(attrs),
        "calibration": _by_variable(
            shown, statistics, {STATISTIC: np.array([*STATISTICS], object)}
        ),
        "influence": _by_variable(shown, influence, labels),
        "robustify": xr.Dataset(
            by_unit, labels, about | {"format_version": FORMAT_VERSION} | library()
        ),
    }
    return make_container(
        groups | {key: source[key].copy() for key in DATA_GROUPS if key in source}
    )


def _unchecked_last(model: xr.Dataset, shown: xr.Dataset, calibration: Calibration) -> list[Any]:
    """The names. Unchecked arrays follow what is flagged, and units' latents all else."""
    last, start, has_flags = set(), 0, calibration.is_overconfident.any()
    is_last = calibration.cannot_check & (has_flags | (calibration.blind == UNIT_LATENT))
    for name, array in shown.items():
        entries = slice(start, start := start + array[0, 0].size)
        if array.ndim > 2 and is_last[entries].all():
            last.add(name)
    return sorted(model, key=last.__contains__)


def joined_units(clusterings: dict[str, UnitFacts]) -> UnitFacts:
    """With several clusterings, each label is led by its clustering's name."""
    parts = list(clusterings.values())
    if len(parts) == 1:
        return parts[0]
    labels = [f"{name}: {label}" for name, facts in clusterings.items() for label in facts.labels]
    kinds = {facts.kind for facts in parts}
    return UnitFacts(
        kinds.pop() if len(kinds) == 1 else "unit",
        pd.Index(labels),
        np.concatenate([facts.sizes for facts in parts]),
        WeightChecks(*np.hstack([facts.weights for facts in parts])),
    )


def _by_variable(model: xr.Dataset, table: Array, rows: dict[str, Any]) -> xr.Dataset:
    """Cut the columns of a table into the model's variables."""
    variables, start = {}, 0
    for name, array in model.data_vars.items():
        shape = array.shape[2:]
        columns = table[:, start : (start := start + int(np.prod(shape)))]
        variables[name] = (*rows, *array.dims[2:]), columns.reshape(len(table), *shape)
    coords = {name: c for name, c in model.coords.items() if not {*c.dims} & {*SAMPLE_DIMS}}
    return xr.Dataset(variables, coords | rows)


class Robustified(SavedDraws):
    """The parameters are those that are still in the posterior, in its order."""

    def __init__(self, idata: InferenceData) -> None:
        super().__init__(idata, made_by(groups_of(idata)) or "robustify", GROUPS)
        self.posterior = self.groups["posterior"].drop_vars(self._not_parameters())

    def _not_parameters(self) -> list[Hashable]:
        """Those that were left uncalibrated, and the fitted values that a prediction has added."""
        rows = {BAMBI_ROWS, *self.groups.get("observed_data", xr.Dataset()).dims}
        uncalibrated = self._texts("uncalibrated")
        return [
            name
            for name, array in self.groups["posterior"].items()
            if name not in self.groups["calibration"]
            and (name in uncalibrated or rows & {*array.dims})
        ]

    @cached_property
    def labels(self) -> pd.Index:
        labels = [label for array in self.posterior.values() for label in entry_labels(array)]
        if not labels:
            raise ValueError("Every parameter of this result was selected away. Pass all of it.")
        return pd.Index(labels, name="parameter")

    @cached_property
    def reported(self) -> Array:
        """The positions that tables and plots show: no constant, and half a symmetric matrix."""
        is_shown, start = ~self.calibration.is_constant, 0
        for draws in map(by_draw, self.posterior.values()):
            entries = slice(start, start := start + draws[0, 0].size)
            is_square = draws.ndim > 3 and draws.shape[-1] == draws.shape[-2]
            if is_square and np.allclose(draws, draws.swapaxes(-1, -2), 1e-6, 0):
                is_shown[entries] &= np.triu(np.ones(draws.shape[2:], bool)).ravel()
        return np.flatnonzero(is_shown if is_shown.any() else ~is_shown)

    def draws(self) -> Array:
        """Draws x parameters."""
        return self._table("posterior", *SAMPLE_DIMS)

    def unwidened(self) -> InferenceData:
        """The model's own draws of the same variables."""
        draws = self.groups["model_posterior"]
        return make_container(
            {"posterior": draws.drop_vars(self._not_parameters(), errors="ignore")}
        )

    @cached_property
    def calibration(self) -> Calibration:
        table = self._table("calibration", STATISTIC)
        rows = dict(zip(self.groups["calibration"][STATISTIC].values, table, strict=True))
        if lost := [key for key in STATISTICS if key not in rows]:
            raise ValueError(f"The statistics {listing(lost)} were selected away. Keep them all.")
        found = Calibration(**{field: rows[key] for key, field in STATISTICS.items()})
        sds = np.array([found.model_sd, found.jackknife_sd])
        is_coded = np.isin(found.blind, BLIND_CODES) & np.isin(found.mismatch, MISMATCH_CODES)
        if not (np.isfinite(sds) & (sds >= 0) & is_coded).all():
            raise self.damaged("calibration")
        return found

    def influence(self) -> Array:
        """Units x parameters, for `all_units`."""
        table = self._table("influence", UNIT)
        is_same = self.groups["influence"].get_index(UNIT).equals(self.all_units.labels)
        if not (is_same and np.isfinite(table).all()):
            raise self.damaged("influence")
        return table

    @cached_property
    def all_units(self) -> UnitFacts:
        """Of every clustering."""
        group, kind = self.groups["robustify"], self.attrs.get("unit")
        require_dims(group, UNIT)
        if not isinstance(kind, str):
            raise self.damaged("unit")
        facts = {field: self._by_unit(key) for key, field in UNIT_ARRAYS.items()}
        weights = WeightChecks(
            **{field: self._by_unit(key) for key, field in WEIGHT_ARRAYS.items()}
        )
        return UnitFacts(kind, group.get_index(UNIT).rename(kind), weights=weights, **facts)

    @cached_property
    def units(self) -> UnitFacts:
        """Of the clustering that has fewest, so that each observation is in one."""
        units = self.all_units
        if len(self._texts("clusterings")) < 2:
            return units
        codes = self._by_unit("clustering")
        present, counts = np.unique(codes, return_counts=True)
        return units.take(codes == present[counts.argmin()])

    def _by_unit(self, key: str) -> Array:
        array = self.groups["robustify"].get(key)
        if array is None or array.dims != (UNIT,) or array.dtype.kind not in "iuf":
            raise self.damaged(key)
        if key not in WEIGHT_ARRAYS and not np.isfinite(array.values).all():
            raise self.damaged(key)
        return array.values

    @property
    def errors(self) -> str:
        """The kind of dependence, for a table."""
        if "errors" not in self.attrs:
            raise self.damaged("errors")
        return str(self.attrs["errors"])

    @property
    def checked(self) -> list[str]:
        """What was looked at, and what was not."""
        return self._texts("checked")

    @property
    def references(self) -> dict[str, str]:
        """By variable; known only where a Bambi model was given."""
        pairs = self._list("references", "[]")
        if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
            raise self.damaged("references")
        return {str(name): str(level) for name, level in pairs}

    def _table(self, group: str, *leading: str) -> Array:
        saved = self.groups[group]
        require_dims(saved, *leading)
        size = int(np.prod([saved.sizes[dim] for dim in leading]))
        columns = []
        for array in self.posterior.values():
            found, dims = self._matched(saved, array), [*leading, *entry_dims(array)]
            if {*found.dims} != {*dims} or found.dtype.kind not in "iuf":
                raise self.damaged(group)
            columns.append(found.transpose(*dims).values.reshape(size, found.size // size))
        table = np.hstack([np.empty((size, 0), np.float32), *columns])
        if table.shape[1] != len(self.labels):
            raise self.damaged(group)
        return table

    @staticmethod
    def _matched(saved: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
        """What a group holds for this variable of the posterior, which may have been edited."""
        dims = entry_dims(array)
        try:
            found = saved[array.name]
            picked = {dim: array[dim].values for dim in entry_dims(found) if dim not in dims}
            moved = [dim for dim in dims if not found.get_index(dim).equals(array.get_index(dim))]
            return found.sel(picked | {dim: array[dim].values for dim in moved})
        except (KeyError, IndexError, TypeError, pd.errors.InvalidIndexError):
            raise ValueError(
                f"{array.name!r} was added to the posterior, or relabelled, after robustify, so is "
                "not calibrated. Change the model's own posterior, and call robustify again."
            ) from None


def as_sampled(
    sets: list[dict[str, xr.Dataset]],
    chains: int,
    route: str,
    refits: dict[str, xr.Dataset] | None = None,
) -> InferenceData:
    """The first set of chains has every group, and any others have draws. Some chains are kept.

    `refits` has the groups of the Dirichlet draws.
    """
    groups, method = dict(sets[0]), "dirichlet" if refits else "sandwich"
    for name in groups.keys() & {"posterior", "model_posterior", "log_likelihood"}:
        joined = xr.concat([each[name] for each in sets], "chain") if sets[1:] else groups[name]
        groups[name] = joined.isel(chain=slice(chains)).assign_coords(chain=np.arange(chains))
    groups["robustify"] = groups["robustify"].assign_attrs(sample=method, route=route)
    if refits:
        draws = refits["posterior"].drop_attrs().assign_attrs(groups["posterior"].attrs)
        groups |= refits | {"posterior": draws}
    return make_container(groups)
