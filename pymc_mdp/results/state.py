"""The private `fit_state` group: the core's objects as plain arrays, and back."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..core.centring import Centring
from ..core.closed_form import ClosedForm, LowRankRoot
from ..core.dof import DofTable
from ..core.imaginary import DataRows, Imaginary, NormalRows, RidgeRows
from ..core.isolation import Isolation
from ..core.least_squares import Solution, Unpenalised
from ..core.ols import Ols
from ..core.rows import Array

Part = TypeVar("Part", LowRankRoot, Isolation, DofTable)

Arrays = dict[str, Array]


def state_dataset(arrays: Arrays, attrs: dict[str, Any]) -> xr.Dataset:
    """Each array has dimensions of its own, so that no selection on `coef` reaches it."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in arrays.items()
    }
    return xr.Dataset(variables, attrs=attrs)


def part_arrays(prefix: str, part: LowRankRoot | Isolation | DofTable | None) -> Arrays:
    if part is None:
        return {}
    return {f"{prefix}_{field.name}": getattr(part, field.name) for field in fields(part)}


def read_part(state: xr.Dataset, prefix: str, kind: type[Part]) -> Part | None:
    names = [f"{prefix}_{field.name}" for field in fields(kind)]
    return kind(*(state[name].values for name in names)) if names[0] in state else None


def closed_form_arrays(posterior: ClosedForm) -> Arrays:
    arrays = {"shift": posterior.centring.shift, "gamma": posterior.gamma, "root": posterior.root}
    return arrays | part_arrays("wide", posterior.wide)


def read_closed_form(state: xr.Dataset) -> ClosedForm:
    shift, gamma = state["shift"].values, state["gamma"].values
    centring = Centring(len(gamma) == len(shift), shift)
    return ClosedForm(centring, gamma, state["root"].values, read_part(state, "wide", LowRankRoot))


def imaginary_arrays(imaginary: Imaginary) -> Arrays:
    if isinstance(imaginary, RidgeRows):
        return {"ridge_variances": imaginary.variances, "ridge_mass": np.array(imaginary.mass)}
    if isinstance(imaginary, NormalRows):
        return {"normal_mean": imaginary.mean, "normal_spread": imaginary.spread}
    assert isinstance(imaginary, DataRows)
    return {"imaginary_rows": imaginary.rows}


def read_imaginary(state: xr.Dataset) -> Imaginary:
    if "ridge_variances" in state:
        return RidgeRows(state["ridge_variances"].values, float(state["ridge_mass"]) == 1)
    if "normal_mean" in state:
        return NormalRows(state["normal_mean"].values, state["normal_spread"].values)
    return DataRows(state["imaginary_rows"].values)


def ols_arrays(ols: Ols) -> Arrays:
    arrays = {
        "ols_beta": ols.beta,
        "ols_gamma": ols.closed_form.gamma,
        "ols_root": ols.closed_form.root,
        "ols_identified": ols.plain.identified.astype(np.int8),
    }
    if ols.plain.span is not None and ols.plain.scale is not None:
        arrays |= {"ols_span": ols.plain.span, "ols_scale": ols.plain.scale}
    return arrays | part_arrays("ols", ols.isolation)


def read_ols(state: xr.Dataset, centring: Centring) -> Ols:
    saved = {str(name)[4:]: state[name].values for name in state if str(name).startswith("ols_")}
    isolation = Isolation(saved["whitener"], saved["directions"])
    solution = Solution(saved["gamma"], saved["whitener"])
    plain = Unpenalised(solution, saved["identified"] == 1, saved.get("span"), saved.get("scale"))
    return Ols(plain, saved["beta"], ClosedForm(centring, saved["gamma"], saved["root"]), isolation)
