"""What every result has: ArviZ's container, InferenceData in 0.x or DataTree in 1.x."""

import json
import threading
import warnings
from dataclasses import astuple
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.linalg import Array
from ..support.messages import Finding, listing
from .migrate import FORMAT_VERSION as FORMAT_VERSION
from .migrate import upgraded

InferenceData = Any  # whichever of the two `pm.sample` returns here


_IMPORTING = threading.Lock()  # threads in catch_warnings at once leave its filter behind


@cache
def _arviz() -> Any:
    with _IMPORTING, warnings.catch_warnings():  # ArviZ 0.x announces its rewrite on import
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


@cache
def _is_old_arviz() -> bool:
    return version("arviz").startswith("0.")


def convergence(draws: Array) -> tuple[Array, Array]:
    """ArviZ's R-hat and bulk ESS of draws (chains, draws, m). A single chain's halves serve."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    if draws.shape[1] < 4 or not draws.size:
        return np.full(draws.shape[2], np.nan), np.zeros(draws.shape[2])
    data = xr.Dataset({"x": (("chain", "draw", "entry"), draws)})
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
        return _arviz().rhat(data)["x"].values, np.nan_to_num(_arviz().ess(data)["x"].values)


def make_container(groups: dict[str, xr.Dataset]) -> InferenceData:
    if _is_old_arviz():
        return _arviz().InferenceData(**groups)
    tree = xr.DataTree()  # its constructor would copy each child again
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
    return tree


@cache
def library() -> dict[str, str]:
    return {"inference_library": "pymc_mdp", "inference_library_version": version("pymc-mdp")}


def draw_coords(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def is_container(value: object) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def groups_of(idata: InferenceData, argument: str = "idata") -> dict[str, xr.Dataset]:
    """The groups of either kind of container; those of our results in today's format."""
    if isinstance(idata, xr.DataTree):
        return upgraded({name: node.to_dataset() for name, node in idata.children.items()})
    if is_container(idata):
        return upgraded({name: idata[name] for name in idata.groups()})
    raise TypeError(
        f"{argument} must be a result, as pymc_mdp.fit, pm.sample or az.from_netcdf return, not "
        f"{type(idata).__name__}."
    )


def made_by(groups: dict[str, xr.Dataset]) -> str | None:
    """The function whose result this is; None if it is not ours. Nothing else tells them apart.

    A posterior that was taken from its other groups still bears a mark.
    """
    empty = xr.Dataset()
    fit, marks = groups.get("fit", empty), groups.get("posterior", empty).attrs
    if "robustify" in groups or "robustified" in marks:
        return "sample" if "sample" in groups.get("robustify", empty).attrs else "robustify"
    if "bootstrap" in groups or "bootstrapped" in marks:
        return "bootstrap"
    if "mu_mean" in fit:
        return "predict"
    return "fit" if "fit_state" in groups and "format_version" in fit.attrs else None


_FINDING_KEYS = "topic", "finding", "advice"  # as saved, in the order of the fields


def saved_findings(findings: list[Finding]) -> list[dict[str, str]]:
    return [dict(zip(_FINDING_KEYS, astuple(x), strict=True)) for x in findings]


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
        if not isinstance(self.attrs.get("format_version"), int | np.integer):
            raise self.damaged("format_version")
        require_dims(self.groups["posterior"], "chain", "draw")

    @property
    def findings(self) -> list[Finding]:
        """Those that `function` warned of."""
        saved = self._list("findings", "")
        if not all(isinstance(x, dict) and x.keys() >= {*_FINDING_KEYS} for x in saved):
            raise self.damaged("findings")
        return [Finding(*(str(x[key]) for key in _FINDING_KEYS)) for x in saved]

    def _texts(self, key: str) -> list[str]:
        return [str(item) for item in self._list(key, "[]")]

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
