"""The layout of a result of `fit`: writing it, and reading its parts back.

The private group `fit_state` has the core's objects as plain arrays. Those that tell of single rows
or units stand in `constant_data`, so that deleting the data groups removes them.
"""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..core.checks.family_likelihood import classical_errors
from ..core.checks.reliability import Isolation
from ..core.closed_form import ClosedForm, LowRankRoot
from ..core.corrections import UNCORRECTED
from ..core.cr2.dof import DofBound, DofTable
from ..core.data.absorbed import Projection
from ..core.data.problem import Centring
from ..core.data.rows import ArrayRows, Block
from ..core.draws.posterior import CoefficientDraws
from ..core.estimator import Estimate
from ..core.linalg import Array
from ..core.prior.imaginary import DataRows, Imaginary, NormalRows, RidgeRows
from ..core.prior.precision import AlphaPosterior
from ..core.prior.priors import PowerPrior
from ..core.refits.ols import Ols, ordinary_least_squares
from ..core.robust_errors import applied_correction
from ..core.solve.identification import Estimability, Separation, Span, Spanned
from ..core.solve.least_squares import Solution, Unpenalised
from ..inputs.design import Design
from ..inputs.groups import Grouping
from ..inputs.times import plain_times
from ..support.messages import Finding
from .container import (
    InferenceData,
    draw_coords,
    library,
    make_container,
    savable_labels,
)
from .migrate import FORMAT_VERSION
from .saved_encoder import encoder_to_json, live_encoder

_TABLE_POINTS = 400

Part = TypeVar("Part")
Arrays = dict[str, Array | None]  # one that is None is not saved

# Larger data are referred to, not copied: a copy would cost more than the fit.
_LARGEST_COPIED_BYTES = 2**25
_LARGEST_UNCOMPRESSED_BYTES = 2**16  # in a file
# The arrays whose first axis runs over rows, periods, clusters or absorbed levels.
_BY_UNIT = re.compile(
    r"(clustering|effect)\d+_\w+|times|spanned_tables|separated_rows|\w+_(directions|at)|dof_heavy"
)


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
DOF_TABLE = Keys(DofTable, {"trace": "dof_trace", "square": "dof_square"})
DOF_BOUND = Keys(
    DofBound, {"trace": "bound_trace", "light": "bound_light", "unit_rank": "bound_rank"}
)
CORRECTION_FLAGS = {
    "is_automatic": "is_automatic",
    "is_plain": "is_plain",
    "bounds_dof": "bounds_dof",
}


def _state_dataset(arrays: Arrays, attrs: dict[str, Any]) -> xr.Dataset:
    """Each array has dimensions of its own, so that no selection on `coef` reaches it."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in arrays.items()
        if array is not None
    }
    return xr.Dataset(
        variables, attrs={key: value for key, value in attrs.items() if value is not None}
    )


def _part_arrays(keys: Keys[Part], part: Part | None) -> Arrays:
    if part is None:
        return {}
    return {key: getattr(part, name) for name, key in keys.by_field.items()}


def read_part(state: xr.Dataset, keys: Keys[Part]) -> Part | None:
    if not all(key in state for key in keys.by_field.values()):
        return None
    return keys.kind(**{name: state[key].values for name, key in keys.by_field.items()})


def _closed_form_arrays(posterior: ClosedForm) -> Arrays:
    arrays = {
        "shift": posterior.centring.shift,
        "gamma": posterior.centred_beta,
        "root": posterior.root,
        "floor_roots": posterior.floors,
    }
    return arrays | _part_arrays(LOW_RANK, posterior.low_rank)


def read_closed_form(state: xr.Dataset) -> ClosedForm:
    shift, centred_beta = state["shift"].values, state["gamma"].values
    centring = Centring(len(centred_beta) == len(shift), shift)
    low_rank, floors = read_part(state, LOW_RANK), optional_array(state, "floor_roots")
    return ClosedForm(centring, centred_beta, state["root"].values, low_rank, floors)


def _effect_arrays(projection: Projection, effects: Iterable[Grouping]) -> Arrays:
    arrays: Arrays = {"effect_lost": projection.is_lost.astype(np.int8)}
    for j, grouping in enumerate(effects):
        arrays |= {f"effect{j}_table": projection.tables[j], f"effect{j}_null": projection.null[j]}
        arrays |= _grouping_arrays(f"effect{j}", grouping)
    return arrays


def _grouping_arrays(name: str, grouping: Grouping) -> Arrays:
    labels = enumerate(grouping.labels)
    arrays = {f"{name}_labels{k}": np.asarray(savable_labels(column)) for k, column in labels}
    return arrays | {f"{name}_cells": grouping.cells}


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


def _imaginary_arrays(imaginary: Imaginary) -> Arrays:
    if isinstance(imaginary, RidgeRows):
        return {"ridge_variances": imaginary.variances, "ridge_mass": np.array(imaginary.mass)}
    if isinstance(imaginary, NormalRows):
        return {"normal_mean": imaginary.mean, "normal_spread": imaginary.spread}
    assert isinstance(imaginary, DataRows)
    return {"imaginary_rows": imaginary.rows, "imaginary_offset": imaginary.offset}


def read_imaginary(state: xr.Dataset) -> Imaginary:
    if "ridge_variances" in state:
        return RidgeRows(state["ridge_variances"].values, float(state["ridge_mass"]) == 1)
    if "normal_mean" in state:
        return NormalRows(state["normal_mean"].values, state["normal_spread"].values)
    return DataRows(state["imaginary_rows"].values, optional_array(state, "imaginary_offset"))


def optional_array(group: xr.Dataset, key: str) -> Array | None:
    return group[key].values if key in group else None


def _estimability_arrays(estimability: Estimability) -> Arrays:
    """None at all where the data determine everything."""
    arrays = _part_arrays(SPAN, estimability.span)
    if estimability.span:
        arrays["identified"] = estimability.identified.astype(np.int8)
    if separation := estimability.separation:
        arrays |= _part_arrays(FINITE_SPAN, separation.finite)
        arrays["separated"] = separation.coefficients.astype(np.int8)
        arrays["separated_rows"] = separation.rows
    return arrays


def read_estimability(state: xr.Dataset) -> Estimability:
    identified, separation = optional_array(state, "identified"), None
    if finite := read_part(state, FINITE_SPAN):
        separated = state["separated"].values == 1
        separation = Separation(separated, finite, state["separated_rows"].values)
    is_identified = np.ones(state["gamma"].size, bool) if identified is None else identified == 1
    return Estimability(is_identified, read_part(state, SPAN), separation)


def _ols_arrays(ols: Ols) -> Arrays:
    arrays = {
        "ols_beta": ols.beta,
        "ols_gamma": ols.closed_form.centred_beta,
        "ols_root": ols.closed_form.root,
    }
    return arrays | _part_arrays(OLS_ISOLATION, ols.isolation)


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


def _prior_state(posterior: AlphaPosterior | None) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the attributes to save; none for a fixed alpha."""
    if posterior is None:
        return {}, {}
    prior = posterior.prior
    attrs = {"prior_upper": prior.support[1]}
    if isinstance(prior, PowerPrior):
        return {}, attrs | {"prior_power": prior.power}
    ends = np.append(prior.landmarks(), posterior.grid)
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


def write_result(
    design: Design,
    estimate: Estimate,
    dof: Array,
    draws: CoefficientDraws,
    attrs: dict[str, Any],
    findings: list[Finding],
) -> InferenceData:
    coef = np.array(design.names, dtype=object)
    posterior: dict[str, Any] = {"beta": (("chain", "draw", "coef"), draws.beta)}
    if draws.alpha is not None:
        posterior["alpha"] = ("chain", "draw"), draws.alpha
    sample = draw_coords(draws.beta.shape)
    data = {} if design.labels is None else _data_groups(design, savable_labels(design.labels))
    state, by_unit = _state_group(design, estimate, draws, data_arrays(data), findings)
    if by_unit:
        data["constant_data"] = data.get("constant_data", xr.Dataset()).assign(by_unit)
    groups = {
        "posterior": xr.Dataset(posterior, sample | {"coef": coef}, library()),
        "fit": _fit_group(estimate, dof, coef, attrs),
        "fit_state": state,
    }
    if draws.rank_deficient is not None:
        flags = {"rank_deficient": (("chain", "draw"), draws.rank_deficient)}
        if draws.converged is not None:
            flags["converged"] = ("chain", "draw"), draws.converged
        groups["sample_stats"] = xr.Dataset(flags, sample)
    for group in (groups["fit"], state, *data.values()):  # random draws would not shrink
        for array in group.variables.values():
            if array.nbytes > _LARGEST_UNCOMPRESSED_BYTES and array.dtype.kind in "if":
                array.encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
    return make_container(groups | data)


def data_arrays(groups: dict[str, xr.Dataset]) -> dict[str, Array]:
    """Those with an entry for each fitted row, by name."""
    held = (groups[name] for name in ("observed_data", "constant_data") if name in groups)
    arrays = ((str(key), group.variables[key]) for group in held for key in group.data_vars)
    return {key: array.data for key, array in arrays if "obs" in array.dims}


def checksum(values: Array) -> int:
    """Of every value of (n,) or (n, k) and its place, whatever their type and order in memory."""

    def odd_multipliers(first: int, size: int) -> Array:
        numbers = np.arange(first + 1, first + size + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
        return numbers ^ (numbers >> 29) | 1

    def block_sum(block: Block) -> int:
        bits = np.asarray(block.X, float).view(np.uint64)
        by_column = np.einsum("i,ij->j", odd_multipliers(block.start, len(bits)), bits)
        return int(by_column @ odd_multipliers(len(values), len(by_column)))

    matrix = values.reshape(len(values), -1)
    return (
        ArrayRows(Block(matrix, np.broadcast_to(0.0, len(matrix)))).total(block_sum) % 2**64 - 2**63
    )


def _set_apart(arrays: Arrays, n_coefficients: int) -> tuple[Arrays, Arrays]:
    """The arrays with no entry for any unit, and the whole of those that had some."""
    common, by_unit = dict(arrays), Arrays()
    for key, array in arrays.items():
        kept = n_coefficients if key.endswith("_at") else 0  # the absorbed effects follow those
        if array is not None and _BY_UNIT.fullmatch(key) and len(array) > kept:
            common[key], by_unit[key] = None if key == "times" else array[:kept].copy(), array
    return common, by_unit


def whole_state(groups: dict[str, xr.Dataset]) -> tuple[xr.Dataset, list[str]]:
    """`fit_state` with its arrays by unit, and the names of those if they were deleted."""
    state, data = groups["fit_state"], groups.get("constant_data", xr.Dataset())
    names = str(state.attrs.get("by_unit", "")).split()
    if not names or not all(name in data for name in names):
        return state, names
    by_unit = {name: data.variables[name] for name in names}
    return state.drop_vars(names, errors="ignore").assign(by_unit), []


def _fit_group(estimate: Estimate, dof: Array, coef: Array, attrs: dict[str, Any]) -> xr.Dataset:
    fit, reliability, alpha = estimate.sandwich, estimate.reliability, estimate.precision
    sd, covariance, unknown = fit.posterior.sd(), fit.posterior.covariance(), reliability.no_spread
    sd[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan
    variables: dict[str, Any] = {
        "beta_mean": ("coef", fit.beta),
        "beta_sd": ("coef", sd),
        "dof": ("coef", np.where(unknown, np.nan, dof)),
        "beta_cov": (("coef", "coef_bis"), covariance),
        "gaussian_cov": (("coef", "coef_bis"), _gaussian_covariance(estimate, covariance)),
        "alpha_mean": alpha.mean if alpha else fit.alpha_moments.prior_strength,
        "alpha_sd": alpha.sd if alpha else 0.0,
    }
    coords = {"coef": coef, "coef_bis": coef}
    if alpha:
        variables["alpha_density"] = "alpha_grid", alpha.density.copy()  # of a cached one
        coords["alpha_grid"] = alpha.grid.copy()
        attrs = attrs | {"alpha_bound": alpha.prior.support[1]}
    else:
        attrs = attrs | {"alpha": fit.alpha_moments.prior_strength}
    attrs = attrs | library() | {"format_version": FORMAT_VERSION}
    return xr.Dataset(variables, coords, attrs)


def _gaussian_covariance(estimate: Estimate, covariance: Array) -> Array:
    """What `correction=None` gives for the same units; `covariance` is the fit's own."""
    fit, isolation = estimate.sandwich, estimate.reliability.isolation
    paper = applied_correction(fit.dependence, UNCORRECTED)
    if fit.correction == paper or (fit.correction.is_divided and isolation is None):
        return covariance.view()
    covariance = fit.corrected(paper).posterior.covariance()
    if isolation:
        unknown = isolation.shares(fit.problem.centring.uncentre(isolation.bread_root))[1]
        covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def _state_group(
    design: Design,
    estimate: Estimate,
    draws: CoefficientDraws,
    data: dict[str, Array],
    findings: list[Finding],
) -> tuple[xr.Dataset, xr.Dataset]:
    """With the arrays by unit, which belong among the data."""
    fit, reliability = estimate.sandwich, estimate.reliability
    arrays = _closed_form_arrays(fit.posterior) | _imaginary_arrays(estimate.imaginary)
    arrays |= _part_arrays(ISOLATION, reliability.isolation)
    arrays |= _part_arrays(SPANNED, design.spanned)
    arrays |= _estimability_arrays(reliability.least_squares.estimability)
    arrays |= {"stored_errors": design.stored_errors, "stratum_sizes": design.stratum_sizes}
    # Where a family's two iterations stopped, so that no reader needs to iterate.
    arrays |= {"working_at": estimate.model.at, "unpenalised_at": estimate.unpenalised_model.at}
    if design.rows.in_memory:
        times = design.groupings.times
        arrays["times"] = None if times is None else plain_times(times)
        for j, clusters in enumerate(design.groupings.clusterings.values()):
            arrays |= _grouping_arrays(f"clustering{j}", clusters)
    for name, values in data.items():
        if not values.flags.writeable:  # it is the user's own, who may change it
            arrays[f"checksum_{name}"] = np.array(checksum(values), np.int64)
    if absorbed := fit.problem.absorbed:
        arrays |= _effect_arrays(absorbed.projection, design.groupings.effects.values())
    arrays["fingerprint"] = estimate.regression.problem.fingerprint()
    if not estimate.regression.family.is_linear:
        arrays["working_fingerprint"] = fit.problem.fingerprint()
    if not design.rows.in_memory:  # what is otherwise recomputed from the rows on demand
        problem, plain = estimate.unpenalised_model.problem, reliability.least_squares
        arrays |= _ols_arrays(ordinary_least_squares(problem, fit.dependence, plain))
        classical = classical_errors(estimate.regression, problem, plain, design.mean_weight)
        arrays["classical"] = np.array([classical.variance, classical.dof])
    summary = fit.dof.summary() if fit.correction.is_student and len(fit.beta) else None
    if isinstance(summary, DofTable):
        arrays |= _part_arrays(DOF_TABLE, summary) | {"whitener": fit.solution.bread_root}
    elif summary:
        arrays |= _part_arrays(DOF_BOUND, summary) | {"whitener": fit.solution.bread_root}
    attrs = {
        "encoder": encoder_to_json(design.encoder),
        "shrinkage": fit.alpha_moments.prior_strength,
        "divisor": fit.alpha_moments.divisor,
        "mean_weight": design.mean_weight,
        "seed": draws.seed,
        "chains": draws.beta.shape[0],
        "draws": draws.beta.shape[1],
        "findings": None if design.rows.in_memory else json.dumps([*map(str, findings)]),
        "most_restrictions": fit.dependence.rank if fit.dependence.is_declared else None,
        "common_dof": None if summary else fit.dependence.common_dof,
        **{key: 1 for name, key in CORRECTION_FLAGS.items() if getattr(fit.correction, name)},
        "has_excess": 1 if fit.posterior.excess else None,
        "bound_reason": estimate.bound.reason if estimate.bound else None,
    }
    prior_arrays, prior_attrs = _prior_state(estimate.precision)
    common, by_unit = _set_apart(arrays | prior_arrays, len(design.names))
    group = _state_dataset(common, attrs | prior_attrs | {"by_unit": " ".join(by_unit) or None})
    if live := live_encoder(str(attrs["encoder"]), design.encoder):
        group["gamma"].encoding["live_encoder"] = live
    return group, _state_dataset(by_unit, {})


def _data_groups(design: Design, labels: Any) -> dict[str, xr.Dataset]:
    block = design.rows.whole()
    observed = xr.Dataset({"y": ("obs", _kept(block.y))}, {"obs": labels})
    variables: dict[str, Any] = {"X": (("obs", "covariate"), _kept(block.X))}
    for name in ("weights", "counts", "offset", "trials", "periods", "strata"):
        if (values := getattr(block, name)) is not None:
            variables[name] = "obs", _kept(values)
    if block.clusters is not None and block.clusters.shape[1] == 1:
        variables["cluster"] = "obs", block.clusters[:, 0]
    elif block.clusters is not None:
        variables["clusters"] = ("obs", "clustering"), block.clusters
    if block.levels is not None:
        variables["levels"] = ("obs", "effect"), block.levels
    coords = {"obs": labels, "covariate": np.array(design.encoder.covariates, dtype=str)}
    plain = design.encoder.plain_inputs  # X has them already
    if inputs := {name: x for name, x in (design.inputs or {}).items() if name not in plain}:
        variables["inputs"] = ("obs", "input"), np.array(list(inputs.values()), float).T
        coords["input"] = np.array(list(inputs), dtype=str)
    return {"observed_data": observed, "constant_data": xr.Dataset(variables, coords)}


def _kept(values: Array) -> Array:
    if values.nbytes <= _LARGEST_COPIED_BYTES:
        return np.array(values, dtype=np.intp if values.dtype == np.intp else float)
    view = values.view()
    view.flags.writeable = False
    return view
