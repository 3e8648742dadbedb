"""Saved results of earlier formats, brought up to today's as they are opened.

Each step takes the groups of one format to the next. No other file knows an earlier format. A step
never changes a saved number, nor the user's own container.
"""

import ast
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ..core.cr2.row_dof import row_table
from ..core.data.problem import Centring
from ..core.jackknife.calibration import AS_DUE, CHECKED
from ..core.solve.identification import NULL_LOADING
from ..inputs.encoder import INTERCEPT
from ..inputs.formula.parsing import parse_right_side
from ..inputs.limits import check_columns
from .saved_encoder import MALFORMED, from_json, to_json

FORMAT_VERSION = 4

Groups = dict[str, xr.Dataset]

# The group with the attribute `format_version`. A prediction has "fit", but no "fit_state".
_VERSIONED_GROUPS = ("fit", "robustify", "bootstrap")


def upgraded(groups: Groups) -> Groups:
    """In today's format. Groups that state none are left for their reader to judge."""
    name = next((name for name in _VERSIONED_GROUPS if name in groups), None)
    version = groups[name].attrs.get("format_version") if name else None
    if name is None or not isinstance(version, int | np.integer):
        return groups
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format_version {version}, and this pymc_mdp reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_mdp."
        )
    if version not in _STEPS:
        return groups
    groups = {key: group.copy() for key, group in groups.items()}  # shallow: the arrays are shared
    for group in groups.values():
        group.encoding = {}  # it names the file's dimensions, some of which a step may drop
    try:
        for step in range(version, FORMAT_VERSION):
            _STEPS[step](groups)
    except MALFORMED as error:  # nothing has been validated yet
        raise ValueError(
            f"This result is damaged ({error!r:.200}). Open the file as it was saved, or make the "
            "result again."
        ) from None
    groups[name].attrs["format_version"] = FORMAT_VERSION
    return groups


def _from_1_to_2(groups: Groups) -> None:
    if "fit_state" in groups:
        attrs = groups["fit_state"].attrs
        attrs["encoder"] = to_json(_recoding_encoder(from_json(attrs["encoder"])))


def _from_2_to_3(groups: Groups) -> None:
    if "fit_state" in groups:
        _describe_rows(groups)
        _add_spans(groups)
    if "robustify" in groups and "calibration" in groups:
        attrs, calibration = groups["robustify"].attrs, groups["calibration"]
        attrs["errors"] = "clustered" if attrs["unit"] == "cluster" else "independent rows"
        statistics = [*calibration["robust_statistic"].values, "blind"]
        groups["calibration"] = calibration.reindex(robust_statistic=statistics, fill_value=CHECKED)


def _from_3_to_4(groups: Groups) -> None:
    if "dof_heavy" in groups.get("fit_state", ()):  # a Dask fit's dof, which were in four parts
        state, parts = groups["fit_state"], ["dof_trace", "dof_diagonal", "dof_spread", "dof_heavy"]
        table = row_table(*(state[name].values for name in parts))
        groups["fit_state"] = state.drop_vars(parts)
        _add_arrays(groups, {"dof_trace": table.trace, "dof_square": table.square})
    if "robustify" in groups and "calibration" in groups:
        calibration = groups["calibration"]
        statistics = [*calibration["robust_statistic"].values, "mismatch"]
        groups["calibration"] = calibration.reindex(robust_statistic=statistics, fill_value=AS_DUE)
    if "bootstrap" in groups:  # which had no correction, and kept its warnings as plain texts
        attrs = groups["bootstrap"].attrs
        attrs["correction"] = "none"
        if "findings" in attrs:
            texts = json.loads(attrs["findings"])
            attrs["findings"] = json.dumps(
                [{"topic": "", "finding": x, "advice": ""} for x in texts]
            )


_STEPS: dict[int, Callable[[Groups], None]] = {1: _from_1_to_2, 2: _from_2_to_3, 3: _from_3_to_4}


def _recoding_encoder(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 recoded the columns, and dropped rows, before the terms saw them. So does this."""
    if not (saved := content["formula"]):
        return content | {"input_levels": {}}
    inputs, levels = content["inputs"], content["levels"]
    types = {name: {"kind": "guessed", "levels": [], "ordered": False} for name in inputs}
    for name in inputs:
        if name in levels:
            types[name] |= {"kind": "category", "levels": levels[name]}
        elif name in content["empty"]:
            types[name] |= {"kind": "empty"}
    # A dot stood for all that the left side was not seen to use, which shows in the terms.
    in_terms = {label.strip("`") for term in content["terms"] for label in (term, *term.split(":"))}
    formula = saved | {
        "available": [name for name in saved["available"] if name in inputs and name in in_terms],
        "intercept": content["intercept"] == INTERCEPT and INTERCEPT not in content["constants"],
        "columns": inputs,
        "types": types,
        "imputing": [],
        "needs_complete_inputs": True,
    }
    with suppress(ValueError):  # a text that cannot be read is refused only when it is needed
        factors = parse_right_side(formula["text"], tuple(formula["available"]), True).factors
        calls = (ast.unparse(call) for factor in factors for call in factor.calls)
        old = saved["transforms"]
        formula["transforms"] = {c: old[key] for c in calls if (key := _format_1_key(c)) in old}
    moved = {"levels": saved["categories"], "input_levels": levels, "empty": []}
    return content | moved | {"formula": formula}


def _format_1_key(call: str) -> str:
    """There a call's state was saved with each quoted name turned into an identifier."""

    def identifier(quoted: re.Match[str]) -> str:
        name = re.sub(r"\W", "_", quoted[1])
        return f"_{name}" if name[:1].isdigit() else name

    return re.sub(r"`([^`]*)`", identifier, call)


def _describe_rows(groups: Groups) -> None:
    """Format 2 named neither its kind of errors, nor its vectors, nor its clusters."""
    attrs, data = groups["fit"].attrs, groups.get("constant_data", xr.Dataset())
    attrs["errors"] = "clustered" if attrs["n_clusters"] else "independent rows"
    for role in ("weights", "counts", "offset"):
        if role in data:
            attrs[role] = role
    clusters = data.get("cluster", data.get("clusters"))
    if clusters is None:
        return
    for j, codes in enumerate(clusters.values.reshape(len(clusters), -1).T):
        labels = np.array([f"number {k}" for k in range(len(np.unique(codes)))], object)
        _add_arrays(groups, {f"clustering{j}_labels0": labels})


def _add_spans(groups: Groups) -> None:
    """Format 2 held the design's span for Dask input alone, and no span of the finite contrasts."""
    state = groups["fit_state"]
    tolerance = np.array(NULL_LOADING)
    if "ols_beta" not in state:
        state.attrs["span_is_unsaved"] = 1  # so it is found from the rows when it is needed
    elif "ols_span" in state:
        names = {"span": "ols_span", "span_scale": "ols_scale", "identified": "ols_identified"}
        span = {name: state[old].values for name, old in names.items()}
        _add_arrays(groups, span | {"span_tolerance": tolerance})
    if "separated" in state:
        size, shift = state["gamma"].size, state["shift"].values
        check_columns(size - 1)
        finite = np.eye(size)[state["separated"].values != 1]
        contrasts = Centring(size == len(shift), shift).centre_contrasts(finite)
        span = {
            "finite_span": np.linalg.qr(contrasts.T)[0].T,
            "finite_scale": np.ones(size),
            "finite_tolerance": tolerance,
            "separated_rows": np.empty(0, int),
        }
        _add_arrays(groups, span)


def _add_arrays(groups: Groups, arrays: dict[str, Any]) -> None:
    """To `fit_state`, where no two arrays share a dimension."""
    for name, array in arrays.items():
        groups["fit_state"][name] = [f"{name}_{axis}" for axis in range(array.ndim)], array
