"""What a result must hold, since a file may be damaged or crafted. `Result` asks here first.

The tables give each saved key's type, shape and range, so that whatever is allocated later is in
proportion to the file. A changed number that is still possible cannot be noticed.
"""

from collections.abc import Iterable, Mapping
from itertools import count, takewhile
from math import inf, prod
from typing import Any, NamedTuple, get_args

import numpy as np
import xarray as xr

from ..core.linalg import Array
from ..inputs.encoder import Encoder
from ..inputs.limits import MOST_COEFFICIENTS
from ..support.options import Method

_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).smallest_subnormal)
_INTEGER, _REAL, _TEXT, _LABEL = "iu", "biuf", "U", "biufMmUOT"  # NumPy's kinds


class Saved(NamedTuple):
    """An array, or an attribute. Axes of one name have one length; "*" is of any length."""

    axes: str = ""
    kinds: str = _REAL
    least: float = -inf  # NaN is allowed only where there is no bound
    most: float = inf


def _finite(axes: str = "", least: float = -_LARGEST) -> Saved:
    return Saved(axes, _REAL, least, _LARGEST)


def _whole(axes: str = "", least: int = 0, most: float = 2**63) -> Saved:
    return Saved(axes, _INTEGER, least, most)


_WORDS = Saved("", _TEXT)
_FIT_ATTRS = {
    **dict.fromkeys(("n", "n_distinct", "n_periods", "n_strata"), _whole(least=1)),
    **dict.fromkeys(("n_clusters", "lags", "n_levels", "n_singletons", "n_separated"), _whole()),
    **dict.fromkeys(("n_missing", "n_weightless"), _whole()),
    **dict.fromkeys(("method", "alpha_prior", "correction", "baseline", "outcome"), _WORDS),
    **dict.fromkeys(("family", "errors", "success", "clustered_by", "absorbed"), _WORDS),
    "alpha": _finite(least=0),
}
_STATE_ATTRS = {
    **dict.fromkeys(("encoder", "bound_reason", "findings"), _WORDS),
    **dict.fromkeys(("seed", "chains", "draws", "most_restrictions"), _whole()),
    **dict.fromkeys(("divisor", "mean_weight", "common_dof"), _finite(least=_SMALLEST)),
    "shrinkage": _finite(least=0),
    "prior_upper": Saved(least=_SMALLEST),
    "prior_power": _whole(most=2),
}
_CHOICES = {"method": get_args(Method), "bound_reason": ("none", "shrinkage", "variance", "shift")}

# K counts the coefficients, P the covariates, and "theta" the coefficients and the effects' levels.
_STATE = {
    "shift": _finite("P+1"),
    "gamma": Saved("K", "f", -_LARGEST, _LARGEST),
    "root": Saved("K root"),
    "floor_roots": Saved("* K *"),
    "wide_diagonal": Saved("K"),
    "wide_left": Saved("K wide"),
    "wide_right": Saved("wide K"),
    "fingerprint": Saved("2 K+1"),
    "working_fingerprint": Saved("2 K+1"),
    "working_at": _finite("theta"),
    "unpenalised_at": _finite("theta"),
    "stored_errors": _finite("P", 0),
    "ridge_variances": _finite("K", 0),
    "ridge_mass": _finite(least=0),
    "normal_mean": _finite("K+1"),
    "normal_spread": _finite("* K+1"),
    "imaginary_rows": _finite("imaginary K+1"),
    "imaginary_offset": _finite("imaginary"),
    "prior_table": _finite("2 grid"),
    "isolation_whitener": Saved("K isolation"),
    "isolation_directions": Saved("* isolation"),
    **dict.fromkeys(("span", "finite_span"), _finite("* K")),
    **dict.fromkeys(("span_scale", "finite_scale"), _finite("K", _SMALLEST)),
    **dict.fromkeys(("span_tolerance", "finite_tolerance"), _finite(least=0)),
    **dict.fromkeys(("identified", "separated"), _whole("K", most=1)),
    "separated_rows": _whole("*"),
    "spanned_slopes": Saved("K absorbed"),
    "spanned_tables": Saved("levels absorbed"),
    "spanned_tolerance": Saved("absorbed"),
    "effect_lost": _whole("P+1", most=1),
    "times": _finite("periods"),
    "stratum_sizes": _whole("strata", 1, 2**53),
    "classical": Saved("2"),
    "ols_beta": Saved("K"),
    "ols_gamma": Saved("K"),
    "ols_root": Saved("K *"),
    "ols_whitener": Saved("K ols"),
    "ols_directions": Saved("* ols"),
    "whitener": Saved("K whitened"),
    "dof_trace": Saved("pairs"),
    "dof_square": Saved("pairs pairs"),
    **dict.fromkeys(("bound_trace", "bound_light"), Saved("whitened whitened")),
    "bound_rank": _whole(least=1),
}
_ROWS = {
    "X": Saved("rows P"),
    "y": Saved("rows"),
    "inputs": Saved("rows input"),
    "input": Saved("input", "UOT"),
    "offset": _finite("rows"),
    "weights": _finite("rows", 0),
    "counts": _finite("rows", 1),
    "trials": _finite("rows", 0),
    **dict.fromkeys(("cluster", "periods", "strata"), _whole("rows")),
    "clusters": _whole("rows clusterings"),
    "levels": _whole("rows effects"),
}
# A selection may have shortened or reordered these dimensions.
_FIT = {
    **dict.fromkeys(("beta_mean", "beta_sd", "dof"), ("coef",)),
    **dict.fromkeys(("alpha_mean", "alpha_sd"), ()),
}

_REQUIRED = (
    "n", "n_distinct", "n_clusters", "method", "alpha_prior", "correction", "baseline", "outcome",
    "errors", "shrinkage", "divisor", "seed", "shift", "root", "fingerprint",
)  # fmt: skip
_TOGETHER = (
    ("wide_diagonal", "wide_left", "wide_right"),
    ("working_at", "working_fingerprint"),
    ("ridge_variances", "ridge_mass"),
    ("normal_mean", "normal_spread"),
    ("isolation_whitener", "isolation_directions"),
    ("span", "span_scale", "span_tolerance", "identified"),
    ("finite_span", "finite_scale", "finite_tolerance", "separated", "separated_rows"),
    ("spanned_slopes", "spanned_tables", "spanned_tolerance"),
    ("ols_beta", "ols_gamma", "ols_root", "ols_whitener", "ols_directions"),
    ("dof_trace", "dof_square"),
    ("bound_trace", "bound_light", "bound_rank"),
    ("n_singletons", "n_separated"),
    ("n_strata", "stratum_sizes"),
)
_NEEDS = {
    **dict.fromkeys(("dof_trace", "bound_trace"), "whitener"),
    "bound_reason": "prior_upper",
    "prior_upper": "alpha_density",
    "lags": "n_periods",
    "times": "n_periods",
}

Lengths = dict[str, int]


class Damaged(ValueError):
    def __init__(self, key: str) -> None:
        super().__init__(
            f"This result is damaged: its {key!r} was lost or changed. Open the file as it was "
            "saved, or fit again."
        )


def check_version(attrs: Mapping[Any, Any]) -> None:
    _check_attrs(attrs, {"format_version": _whole(least=1)})
    _require(attrs, "format_version")


def check_attributes(fit: xr.Dataset, state: xr.Dataset) -> None:
    """All that can be checked before the encoder is read."""
    check_version(fit.attrs)
    _check_attrs(fit.attrs, _FIT_ATTRS)
    _check_attrs(state.attrs, _STATE_ATTRS)
    held = {*fit.attrs.keys() & _FIT_ATTRS, *state.attrs.keys() & _STATE_ATTRS}
    held |= {*state.variables.keys() & _STATE, *fit.variables.keys() & {"alpha_density"}}
    _require(held, "encoder", "gamma", *_REQUIRED)
    for keys in _TOGETHER:
        if not held.isdisjoint(keys):
            _require(held, *keys)
    _require(held, *(needed for key, needed in _NEEDS.items() if key in held))
    if held.isdisjoint(("ridge_variances", "normal_mean")):
        _require(held, "imaginary_rows")
    if "prior_upper" not in held or fit.attrs["alpha_prior"] == "fixed":
        _require(held, "alpha")
    if "prior_upper" in held and "prior_table" not in held:
        _require(held, "prior_power")
    if (fit.attrs.get("family", "gaussian") == "gaussian") == ("working_at" in held):
        raise Damaged("family")


def check_arrays(fit: xr.Dataset, state: xr.Dataset, encoder: Encoder) -> Lengths:
    """Against the encoder and each other. Gives the lengths of the named axes."""
    K, P = len(encoder.coefficients), len(encoder.covariates)
    lengths = {"2": 2, "K": K, "K+1": K + 1, "P": P, "P+1": P + 1}
    lengths |= {"absorbed": len(encoder.absorbed), "effects": len(encoder.effects)}
    lengths |= {a: int(fit.attrs[f"n_{a}"]) for a in ("periods", "strata") if f"n_{a}" in fit.attrs}
    arrays = state.variables
    if bool(encoder.effects) != ("effect_lost" in arrays):
        raise Damaged("effect_lost")
    for j, columns in enumerate(encoder.effects):
        name = f"effect{j}"
        table = {f"{name}_table": _finite(f"{name} P+1"), f"{name}_null": _finite(name)}
        _require(arrays, *table)
        _check_table(arrays, table, lengths)
        if _check_grouping(arrays, name, lengths) != len(columns):
            raise Damaged(f"{name}_labels")
    for name in takewhile(
        lambda name: f"{name}_labels0" in arrays, map("clustering{}".format, count())
    ):
        _check_grouping(arrays, name, lengths)
    lengths["levels"] = sum(lengths[f"effect{j}"] for j in range(len(encoder.effects)))
    lengths["theta"] = K + lengths["levels"]
    if (whitener := arrays.get("whitener")) is not None and whitener.ndim == 2:
        rank = whitener.shape[1]
        lengths |= {"pairs": rank * (rank + 1) // 2}
    _check_table(arrays, _STATE, lengths)
    if lengths["root"] > MOST_COEFFICIENTS:  # each draw takes as many normals
        raise Damaged("root")
    for axis, key in {"imaginary": "imaginary_rows", "grid": "prior_table"}.items():
        if lengths.get(axis) == 0:
            raise Damaged(key)
    check_numbers(fit, _FIT)
    _check_labels(fit, "coef")
    return lengths


def _check_grouping(arrays: Mapping[Any, xr.Variable], name: str, lengths: Lengths) -> int:
    """Gives the number of its columns."""
    keys = list(takewhile(arrays.__contains__, (f"{name}_labels{k}" for k in count())))
    axis = name if len(keys) == 1 else "*"
    _check_table(arrays, dict.fromkeys(keys, Saved(axis, _LABEL)), lengths)
    if (len(keys) > 1) != (f"{name}_cells" in arrays):
        raise Damaged(f"{name}_cells")
    most = prod(arrays[key].size for key in keys) - 1
    _check_table(arrays, {f"{name}_cells": _whole(name, most=min(most, 2**63))}, lengths)
    return len(keys)


def check_numbers(group: xr.Dataset, dims: Mapping[str, tuple[str, ...]]) -> None:
    """These variables are there, with these dimensions in any order."""
    for key, wanted in dims.items():
        array = group.variables.get(key)
        if (
            array is None
            or array.dtype.kind != "f"
            or sorted(map(str, array.dims)) != sorted(wanted)
        ):
            raise Damaged(key)


def _check_labels(group: xr.Dataset, dim: str) -> None:
    labels = group.variables.get(dim)
    if labels is None or labels.dims != (dim,):
        raise Damaged(dim)
    if not all(isinstance(label, str) for label in labels.values.tolist()):
        raise Damaged(dim)


def check_coefficient_draws(posterior: xr.Dataset) -> None:
    check_numbers(posterior, {"beta": ("chain", "draw", "coef")})
    _check_labels(posterior, "coef")


def check_draw_flags(stats: xr.Dataset) -> None:
    """The `sample_stats` of a resampled fit."""
    _require(stats.variables, "rank_deficient")
    for key in ("rank_deficient", "converged"):
        if key in stats.variables and stats.variables[key].dtype.kind not in "bi":
            raise Damaged(key)


def check_rows(groups: Mapping[str, xr.Dataset], lengths: Lengths) -> None:
    """The data groups, against `lengths` from `check_arrays`. This reads each row's codes."""
    attrs, state = groups["fit"].attrs, groups["fit_state"].variables
    observed, data = groups["observed_data"].variables, groups["constant_data"].variables
    _require(observed, "y")
    _require(data, "X")
    if "inputs" in data:
        _require(data, "input")
    if "trials" in data:
        _require(data, "counts")
    lengths = dict(lengths)
    _check_table({**data, "y": observed["y"]}, _ROWS, lengths)
    if observed["y"].dims != ("obs",):
        raise Damaged("y")
    rows = lengths["rows"]
    if attrs["n"] != (data["counts"].values.sum() if "counts" in data else rows):
        raise Damaged("n")
    if "separated_rows" in state and (state["separated_rows"].values >= rows).any():
        raise Damaged("separated_rows")

    def sizes(key: str) -> list[int]:
        columns = data[key].values.reshape(rows, -1).T if key in data else ()
        return [_count_groups(key, codes) for codes in columns]

    expected = {
        "levels": [lengths[f"effect{j}"] for j in range(lengths["effects"])],
        **{key: [lengths[key]] if key in lengths else [] for key in ("periods", "strata")},
    }
    for key, wanted in expected.items():
        if sizes(key) != wanted:
            raise Damaged(key)
    clusters = sizes("cluster") or sizes("clusters")
    is_labelled = all(lengths.get(f"clustering{j}", n) == n for j, n in enumerate(clusters))
    if min(clusters, default=0) != attrs["n_clusters"] or not is_labelled:
        raise Damaged("cluster")


def _count_groups(key: str, codes: Array) -> int:
    """Every group has a row."""
    if codes.max() >= len(codes) or not (sizes := np.bincount(codes)).all():
        raise Damaged(key)
    return len(sizes)


def check_prediction(groups: Mapping[str, xr.Dataset]) -> None:
    """A result of `predict`."""
    fit = groups["fit"]
    check_version(fit.attrs)
    _check_attrs(fit.attrs, _FIT_ATTRS)
    keys = ["mu_mean", "mu_sd", "dof"]
    if "link_mean" in fit or "family" in fit.attrs:
        keys += ["link_mean", "link_sd"]
        _require(fit.attrs, "family")
    check_numbers(fit, dict.fromkeys(keys, ("obs",)))
    _require(fit.attrs, "method")
    if fit.attrs["method"] != "sandwich":
        _require(groups, "predictions")
        check_numbers(groups["predictions"], {"mu": ("chain", "draw", "obs")})
        mu = groups["predictions"]["mu"]
        if not (mu.size and mu.get_index("obs").equals(fit.get_index("obs"))):
            raise Damaged("mu")


def _require(held: Iterable[Any], *keys: str) -> None:
    for key in keys:
        if key not in held:
            raise Damaged(key)


def _check_attrs(attrs: Mapping[Any, Any], table: Mapping[str, Saved]) -> None:
    for key, saved in table.items():
        if key not in attrs:
            continue
        value = attrs[key]
        if saved.kinds == _TEXT:
            is_right = isinstance(value, str) and value in _CHOICES.get(key, (value,))
        else:
            is_number = isinstance(value, int | np.integer) or (
                saved.kinds == _REAL and isinstance(value, float)
            )
            is_right = is_number and saved.least <= value <= saved.most
        if not is_right:
            raise Damaged(key)


def _check_table(
    arrays: Mapping[Any, xr.Variable], table: Mapping[str, Saved], lengths: Lengths
) -> None:
    """Adds to `lengths` the axes that it meets first. A lazy array is read only if it fits."""
    for key, saved in table.items():
        if key not in arrays:
            continue
        array, axes = arrays[key], saved.axes.split()
        is_right = (
            array.dtype.kind in saved.kinds
            and array.ndim == len(axes)
            and all(
                axis == "*" or lengths.setdefault(axis, length) == length
                for axis, length in zip(axes, array.shape, strict=True)
            )
        )
        if is_right and saved.least > -inf and array.size:
            values = array.values
            is_right = saved.least <= values.min().item() and values.max().item() <= saved.most
        if not is_right:
            raise Damaged(key)
