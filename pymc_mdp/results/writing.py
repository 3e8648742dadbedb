"""Lay out a fit as the groups of a result."""

import json
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from ..core.checks.classical import classical_errors
from ..core.draws.posterior import Draws
from ..core.estimator import Estimate
from ..core.linalg import Array
from ..core.refits.ols import ordinary_least_squares
from ..inputs.design import Design
from ..inputs.formula.frozen import probe_rows
from ..support.messages import Finding
from . import state
from .container import (
    FORMAT_VERSION,
    InferenceData,
    dataset,
    draw_coords,
    index_of,
    library,
    make_container,
    savable_labels,
)
from .saved_encoder import encoder_to_json, live_encoder

# Larger data are referred to, not copied: a copy would cost more than the fit.
_LARGEST_COPIED_BYTES = 2**25


def write_result(
    design: Design,
    estimate: Estimate,
    dof: Array,
    draws: Draws,
    attrs: dict[str, Any],
    findings: list[Finding],
) -> InferenceData:
    coef = index_of("coef", np.array(design.names, dtype=object))
    posterior: dict[str, Any] = {"beta": (("chain", "draw", "coef"), draws.beta)}
    if draws.alpha is not None:
        posterior["alpha"] = ("chain", "draw"), draws.alpha
    sample = [index_of(*labelled) for labelled in draw_coords(draws.beta.shape).items()]
    data = {} if design.labels is None else _data_groups(design, savable_labels(design.labels))
    groups = {
        "posterior": dataset(posterior, [*sample, coef], library()),
        "fit": _fit_group(estimate, dof, coef, attrs),
        "fit_state": _state_group(design, estimate, draws, data_arrays(data), findings),
    }
    if draws.rank_deficient is not None:
        flags = {"rank_deficient": (("chain", "draw"), draws.rank_deficient)}
        if draws.converged is not None:
            flags["converged"] = ("chain", "draw"), draws.converged
        groups["sample_stats"] = dataset(flags, sample)
    return make_container(groups | data)


def data_arrays(groups: dict[str, xr.Dataset]) -> dict[str, Array]:
    """Those with an entry for each fitted row, by name."""
    held = (groups[name] for name in ("observed_data", "constant_data") if name in groups)
    return {str(key): own.variables[key].data for own in held for key in own.data_vars}


def _fit_group(
    estimate: Estimate, dof: Array, coef: PandasIndex, attrs: dict[str, Any]
) -> xr.Dataset:
    fit, reliability, alpha = estimate.sandwich, estimate.reliability, estimate.precision.posterior
    if prior := estimate.precision.prior:
        attrs = attrs | {"alpha_bound": prior.support[1]}
    sd, covariance, unknown = fit.posterior.sd(), fit.posterior.covariance(), reliability.no_spread
    sd[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan
    variables: dict[str, Any] = {
        "beta_mean": ("coef", fit.beta),
        "beta_sd": ("coef", sd),
        "dof": ("coef", np.where(unknown, np.nan, dof)),
        "beta_cov": (("coef", "coef_bis"), covariance),
        "alpha_mean": alpha.mean if alpha else fit.alpha_moments.prior_strength,
        "alpha_sd": alpha.sd if alpha else 0.0,
    }
    indexes = [coef, PandasIndex(coef.index.rename("coef_bis"), "coef_bis", coef.coord_dtype)]
    if alpha:  # copies, as the posterior is cached
        variables["alpha_density"] = "alpha_grid", alpha.density.copy()
        indexes.append(index_of("alpha_grid", alpha.grid.copy()))
    else:
        attrs = attrs | {"alpha": fit.alpha_moments.prior_strength}
    attrs = attrs | library() | {"format_version": FORMAT_VERSION}
    return dataset(variables, indexes, attrs)


def _state_group(
    design: Design,
    estimate: Estimate,
    draws: Draws,
    data: dict[str, Array],
    findings: list[Finding],
) -> xr.Dataset:
    fit, reliability = estimate.sandwich, estimate.reliability
    arrays = state.closed_form_arrays(fit.posterior) | state.imaginary_arrays(estimate.imaginary)
    arrays |= state.part_arrays(state.ISOLATION, reliability.isolation)
    arrays |= state.part_arrays(state.SPANNED, design.spanned)
    arrays |= state.estimability_arrays(reliability.least_squares.estimability)
    optional = {"stored_errors": design.stored_errors, "stratum_sizes": design.stratum_sizes}
    # Where a family's two iterations stopped, so that no reader needs to iterate.
    optional |= {"working_at": estimate.model.at, "unpenalised_at": estimate.unpenalised_model.at}
    optional["times"] = design.groupings.times if design.rows.in_memory else None
    arrays |= {key: own for key, own in optional.items() if own is not None}
    for j, clusters in enumerate(design.groupings.clusterings.values()):
        arrays |= state.grouping_arrays(f"clustering{j}", clusters) if design.rows.in_memory else {}
    for name, values in data.items():
        if not values.flags.writeable:  # it is the user's own, who may change it
            arrays[f"probe_{name}"] = values[probe_rows(len(values))]
    if absorbed := fit.problem.absorbed:
        arrays |= state.effect_arrays(absorbed.projection, design.groupings.effects.values())
    arrays["fingerprint"] = estimate.regression.problem.fingerprint()
    if not estimate.regression.family.is_linear:
        arrays["working_fingerprint"] = fit.problem.fingerprint()
    if not design.rows.in_memory:  # what is otherwise recomputed from the rows on demand
        problem, plain = estimate.unpenalised_model.problem, reliability.least_squares
        arrays |= state.ols_arrays(ordinary_least_squares(problem, fit.dependence, plain))
        classical = classical_errors(estimate.regression, problem, plain, design.mean_weight)
        arrays["classical"] = np.array([classical.variance, classical.dof])
        if fit.correction.is_student and (table := fit.dependence.dof_table(fit.influence)):
            arrays |= state.part_arrays(state.DOF_TABLE, table)
            arrays["whitener"] = fit.solution.bread_root
    attrs = {
        "encoder": encoder_to_json(design.encoder),
        "shrinkage": fit.alpha_moments.prior_strength,
        "divisor": fit.alpha_moments.divisor,
        "mean_weight": design.mean_weight,
        "seed": draws.seed,
        "chains": draws.beta.shape[0],
        "draws": draws.beta.shape[1],
    }
    if not design.rows.in_memory:
        attrs["findings"] = json.dumps([str(finding) for finding in findings])
    if fit.dependence.is_declared:
        attrs["most_restrictions"] = fit.dependence.rank
    if fit.dependence.common_dof is not None:
        attrs["common_dof"] = fit.dependence.common_dof
    if fit.posterior.excess:
        attrs["has_excess"] = 1
    if estimate.bound:
        attrs["bound_reason"] = estimate.bound.reason
    prior_arrays, prior_attrs = state.prior_state(estimate.precision)
    group = state.state_dataset(arrays | prior_arrays, attrs | prior_attrs)
    if live := live_encoder(str(attrs["encoder"]), design.encoder):
        group["gamma"].encoding["live_encoder"] = live
    return group


def _data_groups(design: Design, labels: Any) -> dict[str, xr.Dataset]:
    block, obs = design.rows.whole(), index_of("obs", labels)
    observed = dataset({"y": ("obs", _kept(block.y))}, [obs])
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
    indexes = [obs, index_of("covariate", np.array(design.encoder.covariates, dtype=str))]
    if design.inputs:
        variables["inputs"] = ("obs", "input"), _inputs(design, variables["X"][1])
        indexes.append(index_of("input", np.array(list(design.inputs), dtype=str)))
    constant = dataset(variables, indexes)
    return {"observed_data": observed, "constant_data": constant}


def _inputs(design: Design, X: Array) -> Array:
    """Where a formula's variables are the design's own columns, they share its memory."""
    assert design.inputs is not None
    if design.encoder.has_only_plain_terms:
        return X.view()
    return np.array(list(design.inputs.values()), float).T


def _kept(values: Array) -> Array:
    if values.nbytes <= _LARGEST_COPIED_BYTES:
        return np.array(values, dtype=np.intp if values.dtype == np.intp else float)
    view = values.view()
    view.flags.writeable = False
    return view
