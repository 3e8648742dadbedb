"""The private `fit_state` group: the core's objects as plain arrays, and back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..core.checks.isolation import Isolation
from ..core.closed_form import ClosedForm, LowRankRoot
from ..core.data.absorbed import Projection
from ..core.data.problem import Centring
from ..core.dependence.independent import DofTable
from ..core.linalg import Array
from ..core.prior.imaginary import DataRows, Imaginary, NormalRows, RidgeRows
from ..core.prior.precision import Precision
from ..core.prior.priors import PowerPrior
from ..core.refits.ols import Ols
from ..core.solve.identification import Estimability, Separation, Span, Spanned
from ..core.solve.least_squares import Solution, Unpenalised
from ..inputs.groups import Grouping
from .container import dataset, savable_labels

_TABLE_POINTS = 400

Part = TypeVar("Part")
Arrays = dict[str, Array]


@dataclass(frozen=True)
class Keys(Generic[Part]):
    """The saved name of each field of a class. Fields may be renamed; saved names never."""

    kind: Callable[..., Part]
    by_field: dict[str, str]


LOW_RANK = Keys(
    LowRankRoot, {"diagonal": "wide_diagonal", "left": "wide_left", "right": "wide_right"}
)
ISOLATION = Keys(
    Isolation, {"bread_root": "isolation_whitener", "directions": "isolation_directions"}
)
OLS_ISOLATION = Keys(Isolation, {"bread_root": "ols_whitener", "directions": "ols_directions"})
SPAN = Keys(Span, {"basis": "span", "scale": "span_scale", "tolerance": "span_tolerance"})
FINITE_SPAN = Keys(
    Span, {"basis": "finite_span", "scale": "finite_scale", "tolerance": "finite_tolerance"}
)
SPANNED = Keys(
    Spanned,
    {"slopes": "spanned_slopes", "tables": "spanned_tables", "tolerance": "spanned_tolerance"},
)
DOF_TABLE = Keys(
    DofTable,
    {
        "trace": "dof_trace",
        "diagonal": "dof_diagonal",
        "spread": "dof_spread",
        "heavy": "dof_heavy",
    },
)


def state_dataset(arrays: Arrays, attrs: dict[str, Any]) -> xr.Dataset:
    """Each array has dimensions of its own, so that no selection on `coef` reaches it."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in arrays.items()
    }
    return dataset(variables, attrs=attrs)


def part_arrays(keys: Keys[Part], part: Part | None) -> Arrays:
    if part is None:
        return {}
    return {key: getattr(part, name) for name, key in keys.by_field.items()}


def read_part(state: xr.Dataset, keys: Keys[Part]) -> Part | None:
    if not all(key in state for key in keys.by_field.values()):
        return None
    return keys.kind(**{name: state[key].values for name, key in keys.by_field.items()})


def closed_form_arrays(posterior: ClosedForm) -> Arrays:
    arrays = {
        "shift": posterior.centring.shift,
        "gamma": posterior.centred_beta,
        "root": posterior.root,
    }
    if posterior.floors is not None:
        arrays["floor_roots"] = posterior.floors
    return arrays | part_arrays(LOW_RANK, posterior.low_rank)


def read_closed_form(state: xr.Dataset) -> ClosedForm:
    shift, centred_beta = state["shift"].values, state["gamma"].values
    centring = Centring(len(centred_beta) == len(shift), shift)
    low_rank, floors = read_part(state, LOW_RANK), optional_array(state, "floor_roots")
    return ClosedForm(centring, centred_beta, state["root"].values, low_rank, floors)


def effect_arrays(projection: Projection, effects: Iterable[Grouping]) -> Arrays:
    arrays = {"effect_lost": projection.is_lost.astype(np.int8)}
    for j, grouping in enumerate(effects):
        arrays |= {f"effect{j}_table": projection.tables[j], f"effect{j}_null": projection.null[j]}
        arrays |= grouping_arrays(f"effect{j}", grouping)
    return arrays


def grouping_arrays(name: str, grouping: Grouping) -> Arrays:
    labels = enumerate(grouping.labels)
    arrays = {f"{name}_labels{k}": np.asarray(savable_labels(own)) for k, own in labels}
    return arrays | ({} if grouping.cells is None else {f"{name}_cells": grouping.cells})


def read_projection(state: xr.Dataset, n_effects: int) -> Projection:
    tables, null = (
        tuple(state[f"effect{j}_{part}"].values for j in range(n_effects))
        for part in ("table", "null")
    )
    return Projection(tables, null, state["effect_lost"].values == 1)


def read_grouping(state: xr.Dataset, name: str) -> Grouping:
    keys = takewhile(state.__contains__, (f"{name}_labels{k}" for k in count()))
    labels = tuple(pd.Index(state[key].values) for key in keys)
    return Grouping(labels, optional_array(state, f"{name}_cells"))


def imaginary_arrays(imaginary: Imaginary) -> Arrays:
    if isinstance(imaginary, RidgeRows):
        return {"ridge_variances": imaginary.variances, "ridge_mass": np.array(imaginary.mass)}
    if isinstance(imaginary, NormalRows):
        return {"normal_mean": imaginary.mean, "normal_spread": imaginary.spread}
    assert isinstance(imaginary, DataRows)
    offset = {} if imaginary.offset is None else {"imaginary_offset": imaginary.offset}
    return {"imaginary_rows": imaginary.rows} | offset


def read_imaginary(state: xr.Dataset) -> Imaginary:
    if "ridge_variances" in state:
        return RidgeRows(state["ridge_variances"].values, float(state["ridge_mass"]) == 1)
    if "normal_mean" in state:
        return NormalRows(state["normal_mean"].values, state["normal_spread"].values)
    return DataRows(state["imaginary_rows"].values, optional_array(state, "imaginary_offset"))


def optional_array(group: xr.Dataset, key: str) -> Array | None:
    return group[key].values if key in group else None


def estimability_arrays(estimability: Estimability) -> Arrays:
    """None at all where the data determine everything."""
    arrays = part_arrays(SPAN, estimability.span)
    if estimability.span:
        arrays["identified"] = estimability.identified.astype(np.int8)
    if separation := estimability.separation:
        arrays |= part_arrays(FINITE_SPAN, separation.finite)
        arrays["separated"] = separation.coefficients.astype(np.int8)
        arrays["separated_rows"] = separation.rows
    return arrays


def read_estimability(state: xr.Dataset, centring: Centring) -> Estimability:
    """Formats 1 and 2 hold the span only for Dask input, and under other names."""
    size = centring.n_coefficients
    span, identified = read_part(state, SPAN), optional_array(state, "identified")
    if "ols_span" in state:
        span = Span(state["ols_span"].values, state["ols_scale"].values)
        identified = state["ols_identified"].values
    separation = None
    if "separated" in state:
        separated, rows = state["separated"].values == 1, optional_array(state, "separated_rows")
        finite = read_part(state, FINITE_SPAN)
        if finite is None:  # format 2 tells only which single coefficients are finite
            each = centring.centre_contrasts(np.eye(size)[~separated])
            finite = Span(np.linalg.qr(each.T)[0].T, np.ones(size))
        separation = Separation(separated, finite, np.empty(0, int) if rows is None else rows)
    return Estimability(
        np.ones(size, bool) if identified is None else identified == 1, span, separation
    )


def ols_arrays(ols: Ols) -> Arrays:
    arrays = {
        "ols_beta": ols.beta,
        "ols_gamma": ols.closed_form.centred_beta,
        "ols_root": ols.closed_form.root,
    }
    return arrays | part_arrays(OLS_ISOLATION, ols.isolation)


def read_ols(state: xr.Dataset, centring: Centring, estimability: Estimability) -> Ols:
    isolation, centred = read_part(state, OLS_ISOLATION), state["ols_gamma"].values
    assert isolation is not None
    plain = Unpenalised(Solution(centred, isolation.bread_root), estimability)
    closed_form = ClosedForm(centring, centred, state["ols_root"].values)
    return Ols(plain, state["ols_beta"].values, closed_form, isolation)


@dataclass(frozen=True)
class TabulatedPrior:
    """The log density on a grid that spans the bulk of the prior and of the posterior."""

    grid: Array
    log_density: Array
    xi: float  # the upper end of the support


SavedPrior = PowerPrior | TabulatedPrior


def prior_state(precision: Precision) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the attributes to save; none for a fixed alpha."""
    prior = precision.prior
    if prior is None or precision.posterior is None:
        return {}, {}
    attrs = {"prior_upper": prior.support[1]}
    if isinstance(prior, PowerPrior):
        return {}, attrs | {"prior_power": prior.power}
    ends = np.append(prior.landmarks(), precision.posterior.grid)
    ends = ends[np.isfinite(ends) & (ends > 0)]
    grid = np.unique(np.append(ends, np.geomspace(ends.min(), ends.max(), _TABLE_POINTS)))
    log_density = prior.log_density(grid)
    return {"prior_table": np.vstack([grid, log_density])[:, np.isfinite(log_density)]}, attrs


def read_prior(state: xr.Dataset) -> SavedPrior | None:
    if "prior_upper" not in state.attrs:
        return None
    xi = float(state.attrs["prior_upper"])
    if "prior_table" not in state:
        return PowerPrior(int(state.attrs["prior_power"]), xi)
    grid, log_density = state["prior_table"].values
    return TabulatedPrior(grid, log_density, xi)
