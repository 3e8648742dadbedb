"""The layout of a result of `robustify`: writing it, and reading it back.

posterior         the widened draws
model_posterior   the model's own draws of the same variables
calibration       the same variables, with `STATISTICS` in place of chain and draw
influence         the same variables, with the units in place of chain and draw
robustify         `UNIT_ARRAYS` and `WEIGHT_ARRAYS` by unit, and `ATTRIBUTES`
`DATA_GROUPS`     the model's own, if it has them, by which `compare` checks the outcomes

Every group keeps the model's dimensions, so a selection by label acts on all of them alike.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.jackknife.calibration import Calibration
from ..core.jackknife.reweighting import WeightChecks
from ..core.linalg import Array
from ..support.messages import listing
from .container import InferenceData, groups_of, make_container, require_dims, savable_labels
from .writing import FORMAT_VERSION, _library

SAMPLE_DIMS = ("chain", "draw")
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
}
UNIT_ARRAYS = {"observations": "sizes"}
WEIGHT_ARRAYS = {"pareto_k": "pareto_k", "weights_ess": "ess"}
ATTRIBUTES = {"unit": "kind"}  # besides format_version, and `findings`: JSON, a list of these
FINDING_KEYS = {"topic": "topic", "finding": "finding", "advice": "advice"}
# What says how the variables are named, copied from the model's posterior.
_INHERITED = ("modeling_interface", "modeling_interface_version")


@dataclass(frozen=True)
class UnitFacts:
    kind: str  # "row" or "cluster"
    labels: pd.Index
    sizes: Array  # how many terms of the log likelihood each has
    weights: WeightChecks


def is_robustified(groups: dict[str, xr.Dataset]) -> bool:
    posterior = groups.get("posterior", xr.Dataset())
    return "robustify" in groups or "robustified" in posterior.attrs


def own_dims(array: xr.DataArray) -> list[Any]:
    return [dim for dim in array.dims if dim not in (*SAMPLE_DIMS, UNIT, STATISTIC)]


def entry_labels(array: xr.DataArray) -> list[str]:
    """ArviZ's label of each scalar, such as `b[x, 2]`, in C order."""
    levels = [array.get_index(dim).map(str) for dim in own_dims(array)]
    name = str(array.name)
    return [f"{name}[{', '.join(entry)}]" if entry else name for entry in product(*levels)]


def write_robustified(
    model: xr.Dataset,
    widened: dict[str, Array],
    calibration: Calibration,
    influence: Array,
    units: UnitFacts,
    findings: Iterable[Any],
    source: dict[str, xr.Dataset],
) -> InferenceData:
    """`model` has chain and draw first. The parameters are its variables' entries, in order."""
    attrs = {key: str(model.attrs[key]) for key in _INHERITED if key in model.attrs} | _library()
    model = model.drop_encoding().drop_attrs()
    statistics = np.array([getattr(calibration, field) for field in STATISTICS.values()])
    labels = {UNIT: savable_labels(units.labels)}
    saved = [{key: getattr(f, field) for key, field in FINDING_KEYS.items()} for f in findings]
    about = {key: getattr(units, field) for key, field in ATTRIBUTES.items()}
    about |= {"findings": json.dumps(saved), "format_version": FORMAT_VERSION}
    by_unit = {key: (UNIT, getattr(units, field)) for key, field in UNIT_ARRAYS.items()}
    by_unit |= {key: (UNIT, getattr(units.weights, field)) for key, field in WEIGHT_ARRAYS.items()}
    groups = {
        "posterior": model.copy(data=widened).assign_attrs(attrs, robustified=1),
        "model_posterior": model.assign_attrs(attrs),
        "calibration": _by_variable(
            model, statistics, {STATISTIC: np.array([*STATISTICS], object)}
        ),
        "influence": _by_variable(model, influence, labels),
        "robustify": xr.Dataset(by_unit, labels, about | _library()),
    }
    return make_container(
        groups | {key: source[key].copy() for key in DATA_GROUPS if key in source}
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


class Robustified:
    """The parameters are those that are still in the posterior, in its order."""

    def __init__(self, idata: InferenceData) -> None:
        self.groups = groups_of(idata)
        if lost := [name for name in GROUPS if name not in self.groups]:
            raise ValueError(
                f"This result of robustify has lost its groups {listing(lost)}. Pass the whole "
                "result; to narrow one, use .sel or .isel."
            )
        self.attrs = self.groups["robustify"].attrs
        if self.attrs["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This result has format_version {self.attrs['format_version']}, and this "
                f"pymc_mdp reads up to {FORMAT_VERSION}. Upgrade pymc_mdp."
            )
        self.posterior = self.groups["posterior"]
        require_dims(self.posterior, *SAMPLE_DIMS)

    @cached_property
    def labels(self) -> pd.Index:
        labels = [label for array in self.posterior.values() for label in entry_labels(array)]
        if not labels:
            raise ValueError("Every parameter of this result was selected away. Pass all of it.")
        return pd.Index(labels, name="parameter")

    def draws(self) -> Array:
        """Draws x parameters."""
        return self._table("posterior", *SAMPLE_DIMS)

    def unwidened(self) -> InferenceData:
        """The model's own draws of the same variables."""
        return make_container({"posterior": self.groups["model_posterior"]})

    @cached_property
    def calibration(self) -> Calibration:
        table = self._table("calibration", STATISTIC)
        rows = dict(zip(self.groups["calibration"][STATISTIC].values, table, strict=True))
        if lost := [key for key in STATISTICS if key not in rows]:
            raise ValueError(f"The statistics {listing(lost)} were selected away. Keep them all.")
        return Calibration(**{field: rows[key] for key, field in STATISTICS.items()})

    def influence(self) -> Array:
        """Units x parameters."""
        return self._table("influence", UNIT)

    @cached_property
    def units(self) -> UnitFacts:
        group = self.groups["robustify"]
        require_dims(group, UNIT)
        facts: dict[str, Any] = {field: group[key].values for key, field in UNIT_ARRAYS.items()}
        facts |= {field: self.attrs[key] for key, field in ATTRIBUTES.items()}
        weights = WeightChecks(**{field: group[key].values for key, field in WEIGHT_ARRAYS.items()})
        labels = group.get_index(UNIT).rename(facts["kind"])
        return UnitFacts(labels=labels, weights=weights, **facts)

    @property
    def errors(self) -> str:
        """The kind of dependence, for a table. Format 2 knew only two, and did not name them."""
        unnamed = "clustered" if self.units.kind == "cluster" else "independent rows"
        return str(self.attrs.get("errors", unnamed))

    @property
    def findings(self) -> list[dict[str, str]]:
        """What `robustify` warned of."""
        saved = json.loads(self.attrs["findings"])
        return [{field: str(f[key]) for key, field in FINDING_KEYS.items()} for f in saved]

    def _table(self, group: str, *leading: str) -> Array:
        saved = self.groups[group]
        require_dims(saved, *leading)
        size = int(np.prod([saved.sizes[dim] for dim in leading]))
        columns = [
            self._matched(saved, array).transpose(*leading, *own_dims(array)).values
            for array in self.posterior.values()
        ]
        return np.hstack([values.reshape(size, values.size // size) for values in columns])

    @staticmethod
    def _matched(saved: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
        """What a group holds for this variable of the posterior, which may have been edited."""
        dims = own_dims(array)
        try:
            found = saved[array.name]
            picked = {dim: array[dim].values for dim in own_dims(found) if dim not in dims}
            moved = [dim for dim in dims if not found.get_index(dim).equals(array.get_index(dim))]
            return found.sel(picked | {dim: array[dim].values for dim in moved})
        except KeyError:
            raise ValueError(
                f"{array.name!r} was added to the posterior, or relabelled, after robustify, so is "
                "not calibrated. Change the model's own posterior, and call robustify again."
            ) from None
