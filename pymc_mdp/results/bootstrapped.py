"""The layout of a result of `bootstrap`: writing it, and reading it back.

posterior   the draws of each variable of the statistic; the groups of `by` are its next dimension
bootstrap   the same variables for the data as they are, and as attributes what was done
units       for each entry of the statistic, what `diagnose` shows of its units
"""

import json
import re
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.linalg import Array
from ..inputs.statistic import Layout
from ..support.messages import Finding, listing
from .container import (
    InferenceData,
    SavedDraws,
    draw_coords,
    library,
    make_container,
    savable_labels,
    saved_findings,
)
from .migrate import FORMAT_VERSION
from .robustified import SAMPLE_DIMS, entry_labels

_SAVABLE_NAME = re.compile(r"\w([^/\x00-\x1f]*[^/\s])?")


def with_groups(layout: Layout, by: str | None, labels: pd.Index | None) -> tuple[Layout, str]:
    """With the groups as each variable's first dimension; and that dimension's name."""
    dims = {*SAMPLE_DIMS, *(dim for labelled in layout.values() for dim in labelled)}
    if bad := [name for name in layout if name in dims or not _SAVABLE_NAME.fullmatch(name)]:
        raise ValueError(
            f"A result cannot hold the names {listing(bad)} that the statistic returns. Start each "
            "with a letter or a digit, write no '/', and use neither 'chain' nor 'draw'."
        )
    if by is None or labels is None:
        return layout, ""
    dim = by if _SAVABLE_NAME.fullmatch(by) else "by"
    while dim in dims or dim in layout:
        dim += "_"
    return {name: {dim: labels} | labelled for name, labelled in layout.items()}, dim


def as_dataset(values: Array, layout: Layout, leading: dict[str, Array]) -> xr.Dataset:
    """From (..., groups, entries), whose first axes have the dimensions and labels `leading`."""
    variables, coords, start = {}, dict(leading), 0
    for name, dims in layout.items():
        shape = [len(labels) for labels in dims.values()]
        part = values[..., start : (start := start + prod(shape) // values.shape[-2])]
        variables[name] = (*leading, *dims), part.reshape([*values.shape[:-2], *shape])
        coords |= {dim: savable_labels(labels) for dim, labels in dims.items()}
    return xr.Dataset(variables, coords)


def entry_names(layout: Layout, shape: tuple[int, ...]) -> Array:
    """(groups, entries): the labels that `summary` shows."""
    positions = entries_of(as_dataset(np.arange(prod(shape)).reshape(shape), layout, {})).iloc[0]
    return positions.sort_values().index.to_numpy().reshape(shape)


def write_bootstrapped(
    draws: Array,
    estimates: Array,
    layout: Layout,
    attrs: dict[str, Any],
    findings: list[Finding],
    units: pd.DataFrame,
) -> InferenceData:
    """From draws (chains, draws, groups, entries) and estimates (groups, entries)."""
    posterior = as_dataset(draws, layout, draw_coords(draws.shape))
    attrs = attrs | library() | {"format_version": FORMAT_VERSION}
    attrs["findings"] = json.dumps(saved_findings(findings))
    by_entry = {name: ("entry", column.to_numpy()) for name, column in units.items()}
    return make_container(
        {
            "posterior": posterior.assign_attrs(library(), bootstrapped=1),
            "bootstrap": as_dataset(estimates, layout, {}).assign_attrs(attrs),
            "units": xr.Dataset(by_entry, {"entry": savable_labels(units.index)}),
        }
    )


def entries_of(group: xr.Dataset, *leading: str) -> pd.DataFrame:
    """A column for each scalar, by ArviZ's label, and a row for each draw."""
    arrays = [array.transpose(*leading, ...) for array in group.values()]
    size = prod(group.sizes[dim] for dim in leading)
    columns = [array.values.reshape(size, array.size // size) for array in arrays]
    labels = [label for array in arrays for label in entry_labels(array)]
    return pd.DataFrame(np.hstack([np.empty((size, 0)), *columns]), columns=labels)


class Bootstrapped(SavedDraws):
    """The entries are those now in the posterior, with any that the user has added."""

    def __init__(self, idata: InferenceData) -> None:
        super().__init__(idata, "bootstrap", ("posterior", "bootstrap"))
        self.posterior = _numbers(self.groups["posterior"], {*SAMPLE_DIMS})
        self.plain = _numbers(self.groups["bootstrap"], set())
        if not self.posterior:
            raise self.damaged("posterior")

    def number(self, key: str) -> float:
        """Zero if it does not apply."""
        value = self.attrs.get(key, 0)
        if not isinstance(value, int | float | np.integer | np.floating):
            raise self.damaged(key)
        return float(value) if key == "alpha" or not np.isfinite(value) else int(value)

    def text(self, key: str) -> str:
        return str(self.attrs.get(key, ""))

    @property
    def warnings(self) -> list[str] | None:
        """Those of `bootstrap` about its answer; None if they were not kept."""
        return [str(x).strip() for x in self.findings] if "findings" in self.attrs else None

    @property
    def units(self) -> pd.DataFrame:
        """By entry: NaN for what was added, and no columns if they were not kept."""
        saved = self.groups.get("units", xr.Dataset())
        if "entry" not in saved.indexes or len(saved.dims) > 1:
            return pd.DataFrame(index=self.draws.columns)
        table = saved.to_dataframe()
        return table[~table.index.duplicated(False)].reindex(self.draws.columns)

    @property
    def checked(self) -> list[str]:
        """What `bootstrap` looked at, and what it did not."""
        if "findings" not in self.attrs:
            return ["This result does not record what was checked."]
        done = ["that each group has enough units", "that the draws are finite and vary"]
        unseen = "dependence beyond the kind that you declared"
        if "units" in self.groups:
            done.insert(1, "that no unit dominates")
            if self.text("errors") == "independent rows" and not self.text("counts"):
                done.append("autocorrelation in the rows' order")
                unseen = "dependence in any other order, or in groups that you have not named"
        return [
            f"Checked: {'; '.join(done)}.",
            f"Not checked: {unseen}; whether the statistic is one that a bootstrap suits (a "
            "maximum is not); its bias; and confounding.",
        ]

    @cached_property
    def draws(self) -> pd.DataFrame:
        return entries_of(self.posterior, *SAMPLE_DIMS)

    @property
    def estimates(self) -> Array:
        """(entries,): NaN for what was added."""
        saved = entries_of(self.plain).iloc[0]
        return saved[~saved.index.duplicated(False)].reindex(self.draws.columns).to_numpy()

    def by_group(self) -> tuple[list[str], dict[str, Array]] | None:
        """The groups of `by`, and for each entry of the statistic their columns among the draws."""
        dim, found, start = self.text("by"), dict[str, Array](), 0
        if dim not in self.posterior.dims:
            return None
        for array in self.posterior.values():
            one = array.isel(dict.fromkeys(SAMPLE_DIMS, 0))
            columns = one.copy(data=np.arange(start, start := start + one.size).reshape(one.shape))
            if dim in one.dims:
                rows = columns.transpose(..., dim).values.reshape(-1, one.sizes[dim])
                found |= dict(zip(entry_labels(one.isel({dim: 0})), rows, strict=True))
        return self.posterior.get_index(dim).map(str).tolist(), found


def _numbers(group: xr.Dataset, sampled: set[str]) -> xr.Dataset:
    """The variables of numbers that have just these of the sample dimensions."""
    is_kept = {
        name: x.size and x.dtype.kind in "biuf" and {*x.dims} & {*SAMPLE_DIMS} == sampled
        for name, x in group.items()
    }
    return group[[name for name in group if is_kept[name]]]
