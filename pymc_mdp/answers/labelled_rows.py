"""The covariates of a prediction's rows: in its result, and beside its table's figures."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..results.container import savable_labels

GROUP = "predictions_constant_data"  # ArviZ's name for them
_MOST_KEPT, _MOST_SHOWN = 50, 6
_SAVABLE_NAME = re.compile(r"(?!obs$|covariate_\d+$)\w([^/\x00-\x1f]{0,60}[^/\s])?")


def covariates_group(
    names: Sequence[str], column_of: Callable[[str], pd.Series], obs: dict[str, Any]
) -> xr.Dataset:
    """One variable for each. `long_name` has its name, of which netCDF refuses some."""
    variables = {}
    for k, name in enumerate(names if len(names) <= _MOST_KEPT else []):
        values = pd.Index(column_of(name), tupleize_cols=False)
        key = name if _SAVABLE_NAME.fullmatch(name) else f"covariate_{k}"
        variables[key] = "obs", np.array(savable_labels(values)), {"long_name": name}
    return xr.Dataset(variables, obs)


class LabelledTable(pd.DataFrame):
    """It is shown with each row's covariates beside its label.

    They are neither columns nor levels of the index, so that `new.join(table)` and `table.loc[0]`
    work as on any table of estimates.
    """

    _metadata = ["_covariates"]  # noqa: RUF012  (pandas' own way to declare them)
    _covariates: pd.DataFrame | None = None

    @property
    def _constructor(self) -> type["LabelledTable"]:
        return LabelledTable

    def _shown(self) -> pd.DataFrame:
        """Plain, once the index is no longer sure to name the rows that were predicted."""
        table, covariates = pd.DataFrame(self), self._covariates
        if covariates is None or self.index.names != ["obs"]:
            return table
        if not (covariates.index.is_unique and self.index.isin(covariates.index).all()):
            return table
        levels = [self.index, *(values for _, values in covariates.loc[self.index].items())]
        return table.set_axis(pd.MultiIndex.from_arrays(levels))

    def __repr__(self) -> str:
        with pd.option_context("display.multi_sparse", False):
            return repr(self._shown())

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.multi_sparse", False):
            return self._shown()._repr_html_()


def labelled(table: pd.DataFrame, groups: dict[str, xr.Dataset]) -> pd.DataFrame:
    """With the covariates that the result keeps; of many, only those that tell its rows apart."""
    group = groups.get(GROUP, xr.Dataset())
    if "obs" not in group.dims or not group.get_index("obs").equals(table.index):
        return table
    columns = {
        str(array.attrs.get("long_name", key)): array.values
        for key, array in group.items()
        if array.dims == ("obs",)
    }
    covariates = pd.DataFrame(columns, table.index)
    if len(columns) > _MOST_SHOWN:
        covariates = covariates.loc[:, covariates.nunique(dropna=False) > 1]
    if not 0 < covariates.shape[1] <= _MOST_SHOWN:
        return table
    table = LabelledTable(table)
    table._covariates = covariates
    return table


def with_covariates(table: pd.DataFrame) -> pd.DataFrame:
    """A prediction's table, indexed by its rows' covariates. Any other stays as it is."""
    if not isinstance(table, LabelledTable) or (shown := table._shown()).index.nlevels == 1:
        return table
    shown.attrs = table.attrs
    return shown
