"""What every result has: ArviZ's container, InferenceData in 0.x or DataTree in 1.x; a format."""

import json
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from ..support.messages import listing

InferenceData = Any  # whichever of the two `pm.sample` returns here

FORMAT_VERSION = 3

_IMPORTING = threading.Lock()  # threads in catch_warnings at once leave its filter behind


@cache
def _inference_data_class() -> Any:
    if not version("arviz").startswith("0."):
        return None
    with _IMPORTING, warnings.catch_warnings():  # ArviZ announces its rewrite on import
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.InferenceData


def make_container(groups: dict[str, xr.Dataset]) -> InferenceData:
    if old := _inference_data_class():
        return old(**groups)
    tree = xr.DataTree()  # its constructor would copy each child again
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
    return tree


@cache
def library() -> dict[str, str]:
    return {"inference_library": "pymc_mdp", "inference_library_version": version("pymc-mdp")}


def draw_coords(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def index_of(dim: str, labels: Any) -> PandasIndex:
    dtype = labels.dtype
    if dtype.kind in "ifO":  # given a named index, xarray has nothing to convert or copy
        labels = pd.Index(labels, dtype, copy=False, name=dim)
    return PandasIndex(labels, dim, dtype)


def renamed(index: PandasIndex, dim: str) -> PandasIndex:
    return PandasIndex(index.index.rename(dim), dim, index.coord_dtype)


def dataset(
    arrays: dict[str, Any], indexes: Sequence[PandasIndex] = (), attrs: dict[str, Any] | None = None
) -> xr.Dataset:
    """From (dims, values) pairs or plain numbers, and the indexes of their dimensions.

    xarray's constructor merges and aligns them, which would take a quarter of a small fit. Its
    direct one only checks the sizes; being undocumented, that is used only where it exists.
    """
    variables = {
        name: xr.Variable(*own) if isinstance(own, tuple) else xr.Variable((), own)
        for name, own in arrays.items()
    }
    by_dim = {own.dim: own for own in indexes}
    labels = {dim: own.create_variables()[dim] for dim, own in by_dim.items()}
    if direct := getattr(xr.Dataset, "_construct_direct", None):
        return direct(variables | labels, set(labels), attrs=dict(attrs or {}), indexes=by_dim)
    return xr.Dataset(variables, xr.Coordinates(labels, by_dim), attrs)


def is_container(value: object) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def groups_of(idata: InferenceData, argument: str = "idata") -> dict[str, xr.Dataset]:
    """The groups of either kind of container."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if is_container(idata):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"{argument} must be a result, as pymc_mdp.fit, pm.sample or az.from_netcdf return, not "
        f"{type(idata).__name__}."
    )


def check_format(number: int) -> None:
    if number > FORMAT_VERSION:
        raise ValueError(
            f"This result has format_version {number}, and this pymc_mdp reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_mdp."
        )


class SavedDraws:
    """A result of `function`: a posterior, and the attributes of the last of its groups."""

    def __init__(self, idata: InferenceData, function: str, names: tuple[str, ...]) -> None:
        self.groups, self.function = groups_of(idata), function
        if lost := [name for name in names if name not in self.groups]:
            raise ValueError(
                f"This result of {function} has lost its groups {listing(lost)}. Pass the whole "
                "result; to narrow one, use .sel or .isel."
            )
        self.attrs = self.groups[names[-1]].attrs
        if not isinstance(number := self.attrs.get("format_version"), int | np.integer):
            raise self.damaged("format_version")
        check_format(int(number))
        require_dims(self.groups["posterior"], "chain", "draw")

    def _texts(self, key: str) -> list[str]:
        return [str(own) for own in self._list(key, "[]")]

    def _list(self, key: str, default: str) -> list[Any]:
        try:
            saved = json.loads(self.attrs.get(key, default))
        except (TypeError, ValueError, RecursionError):
            raise self.damaged(key) from None
        if not isinstance(saved, list):
            raise self.damaged(key)
        return saved

    def damaged(self, part: str) -> ValueError:
        return ValueError(
            f"This result of {self.function} is damaged: its {part!r} was lost or changed. Call "
            f"{self.function} again, or open the file as it was saved."
        )


def require_dims(group: xr.Dataset, *dims: str) -> None:
    for dim in dims:
        if not group.sizes.get(dim):
            raise ValueError(
                f"The result's dimension {dim!r} is empty or was selected away. Select with a "
                f"list, as in .isel({dim}=[0]), or pass the whole result."
            )


def savable_labels(labels: pd.Index) -> Any:
    """Row labels as netCDF can hold them: numbers and plain dates as they are, others as text."""
    if isinstance(labels, pd.RangeIndex):
        return labels.rename(None)
    if isinstance(labels.dtype, pd.CategoricalDtype) or labels.dtype.kind in "iuf":
        labels = pd.Index(np.asarray(labels))
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        return labels.to_numpy()
    return np.array([str(label) for label in labels.tolist()], dtype=object)
