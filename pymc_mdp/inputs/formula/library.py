"""What a formula may call without an import. This is the only module that uses formulaic.

It lends the splines, polynomials, scalings and contrast matrices, and is never given a formula.
Two things that we rely on are not part of its documented interface: a transform's `_state`
argument, and the `__formulaic_metadata__` of what it returns.
"""

import ast
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ...support.messages import listing
from ..column_types import Label, label_positions, level_codes, read_labels
from ..limits import check_design
from .parsing import Factor, declares_category, name_of

Values: TypeAlias = pd.Series | pd.DataFrame  # of a column, or of a basis

SPLINES = {name: TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs")}
STATEFUL = SPLINES | {name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly")}
CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}
ELEMENTWISE: dict[str, Any] = {
    name: member
    for name, member in vars(np).items()
    if isinstance(member, np.ufunc) and member.signature is None and member.nout == 1
} | {"clip": np.clip, "round": np.round}
MODULES = {"np": np, "pd": pd, "contr": TRANSFORMS["contr"]}
TYPES = {"int": int, "float": float, "str": str, "bool": bool}

_WORKING_COPIES = 3  # of its result, which a basis holds while it is built
_HIGHEST_SPLINE_DEGREE = 50  # the time grows with its square


@dataclass(frozen=True)
class Coding:
    """How a factor's values become columns."""

    fields: tuple[str, ...] | None = None  # a basis's columns
    spans_intercept: bool = False  # then its first column goes, where others span a constant
    contrasts: Contrasts | None = None  # of categories; None for the first level as the reference
    is_boolean: bool = False
    has_reference: bool = False  # whether the user chose a reference level


def categories(
    data: object,
    contrasts: object = None,
    *,
    levels: Iterable[Label] | None = None,
    spans_intercept: bool = True,
) -> pd.Series:
    """A formula's C(): the values as categories, with their coding in `attrs`."""
    values = pd.Series(data)
    name, labels = str(values.name), read_labels(str(values.name), values)
    if levels is not None:
        levels = list(levels)
        labels = pd.Categorical.from_codes(
            level_codes(name, labels, levels, "levels= leaves out"), levels
        )
    result = pd.Series(labels, values.index, name=values.name)
    contrasts = _as_contrasts(contrasts)
    is_chosen = isinstance(contrasts, TreatmentContrasts) or (contrasts is None and bool(levels))
    result.attrs["coding"] = Coding(None, bool(spans_intercept), contrasts, has_reference=is_chosen)
    return result


def _as_contrasts(given: object) -> Contrasts | None:
    if given is None or isinstance(given, Contrasts):
        return given
    if callable(given):
        given = given()
        if not isinstance(given, Contrasts):
            raise TypeError("a coding must be one such as Sum, Helmert or Treatment('level').")
        return given
    return TreatmentContrasts(given) if np.isscalar(given) else CustomContrasts(given)


def _hashed(data: pd.Series, levels: int) -> pd.DataFrame:
    check_design(len(data), levels)
    codes = np.asarray(TRANSFORMS["hashed"](data, levels).__wrapped__)
    return pd.DataFrame(codes[:, None] == np.arange(levels), data.index, dtype=float)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **STATEFUL,
    **CONTRASTS,
    "C": categories,
    "factor": categories,
    "I": lambda values: values,
    "where": np.where,
    "exp10": lambda values: 10.0**values,
    "lag": lambda values, offset=1: values.shift(offset),
    "hashed": _hashed,
}


def is_built_in(name: str, value: object) -> bool:
    """Whether the user's own `name` is only an import of what a formula has anyway."""
    return any(value is table[name] for table in (FUNCTIONS, MODULES, TRANSFORMS) if name in table)


def is_stateful(function: object) -> bool:
    """Whether it learns from the data, as ours do and those made with formulaic's decorator."""
    return getattr(function, "__is_stateful_transform__", False) is True


def module_member(node: ast.AST) -> bool:
    """Whether this is np.log or the like, even where a column is called np."""
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    return node.value.id in MODULES and node.attr in dir(MODULES[node.value.id])


def names_a_coding(call: ast.Call) -> ast.Name | None:
    """The Sum in C(g, Sum), even where a column is called Sum."""
    second = [*call.args[1:2], *(key.value for key in call.keywords if key.arg == "contrasts")]
    if declares_category(call) and second and getattr(second[0], "id", "") in CONTRASTS:
        return second[0]  # type: ignore[return-value]
    return None


def variables_of(factor: Factor) -> list[str]:
    """The names in a factor that are columns, or else settings of the user's."""
    if (column := factor.column) is not None:
        return [column]
    nodes = list(ast.walk(factor.tree))
    taken: set[ast.expr | None] = {call.func for call in factor.calls} | {
        *map(names_a_coding, factor.calls)
    }
    taken |= {node.value for node in nodes if module_member(node)}  # type: ignore[attr-defined]
    names = (name_of(node) for node in nodes if node not in taken)
    return list(dict.fromkeys(n for n in names if n is not None and n not in factor.local_names))


def transform(
    function: Callable[..., Any],
    state: dict[str, Any],
    widest: int,
    values: Values,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Call a stateful transform. An empty `state` is filled in; a filled one is only read."""
    if function in STATEFUL.values():
        bound = inspect.signature(function).bind(values, *args, **kwargs)
        bound.apply_defaults()
        _check_size(function, state, values, bound.arguments, widest)
        _check_range(function, state, values, bound.arguments)
        values = values.to_numpy()
        if function is STATEFUL["poly"] and not bound.arguments["raw"]:
            if not state:  # a power of two changes no digit, and keeps the powers within range
                state["unit"] = float(2.0 ** np.frexp(np.ptp(values))[1])
            values = values / state.get("unit", 1.0)
    return function(values, *args, _state=state, **kwargs)


def _check_size(
    function: Callable[..., Any],
    state: dict[str, Any],
    values: Values,
    given: dict[str, Any],
    widest: int,
) -> None:
    """The state may come from a file, so must be no larger than the arguments would make it."""
    degree, knots = given.get("degree", 0), given.get("knots")
    n_columns = 1 if values.ndim == 1 else values.shape[1]
    width = max(given.get("df") or 0, degree, n_columns, 0 if knots is None else len(knots))
    is_spline = function in SPLINES.values()  # a cubic one solves a system in its knots
    check_design(max(len(values), width) if is_spline else len(values), width, _WORKING_COPIES)
    if is_spline and degree > _HIGHEST_SPLINE_DEGREE:
        raise ValueError(f"a spline's degree may be at most {_HIGHEST_SPLINE_DEGREE}.")
    if width > widest:
        raise ValueError(
            f"it came from a file, and asks for {width:,} columns. If you trust it, pass formula=."
        )
    longest = width
    if is_spline:
        longest += 2 * degree + 2 + np.size(given.get("constraints", 0))
    for key, learned in state.items():
        for part in learned.values() if isinstance(learned, dict) else [learned]:
            shape = np.shape(part)
            if len(shape) > 1 + (key == "constraints") or max(shape, default=0) > longest:
                raise ValueError(
                    f"its saved {key!r} does not have the size that it had. Fit again."
                )


def _check_range(
    function: Callable[..., Any], state: dict[str, Any], values: Values, given: dict[str, Any]
) -> None:
    degree = given.get("degree", 0)
    if function is STATEFUL["poly"] and not (state or given["raw"]) and degree >= values.nunique():
        raise ValueError(
            f"a polynomial of degree {degree} needs more than {values.nunique()} distinct values. "
            "Lower the degree."
        )
    if given.get("extrapolation") == "raise":
        ends = [state.get(key, given[key]) for key in ("lower_bound", "upper_bound")]
        low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
        if len(outside := values[(values < low) | (values > high)]):
            raise ValueError(
                f"{listing(outside.tolist(), 3)} lies outside the spline's range, {low:g} to "
                f"{high:g}. Drop those rows, or fit with extrapolation='extend' or with wider "
                "lower_bound= and upper_bound= in the term."
            )


def unwrapped(result: Any, index: pd.Index) -> Any:
    """What a transform returns, as a Series or a DataFrame on these rows where it fits them."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is not None:
        result = result.__wrapped__
        if metadata.kind.value == "categorical":
            raise TypeError("only the formula's own C() can give a coding. Write C(...) around it.")
    if isinstance(result, dict) and all(
        np.shape(part) == (len(index),) for part in result.values()
    ):
        result = pd.DataFrame({key: np.asarray(part) for key, part in result.items()}, index)
    elif isinstance(result, np.ndarray | pd.Categorical) and result.shape[:1] == (len(index),):
        names = getattr(metadata, "column_names", None)
        result = (
            pd.Series(result, index) if result.ndim == 1 else pd.DataFrame(result, index, names)
        )
    if isinstance(result, pd.DataFrame) and getattr(metadata, "spans_intercept", False):
        result.attrs["coding"] = Coding(spans_intercept=True)
    return result


def coded_levels(
    label: str, contrasts: Contrasts | None, levels: Sequence[Label], is_reduced: bool
) -> dict[str, int | np.ndarray]:
    """A factor's columns by name: the level that each marks, or its value at every level."""
    if is_reduced and len(levels) == 1:
        return {}
    if (reference := reference_of(label, contrasts, levels)) is not None:
        mark = "T." if is_reduced else ""
        kept = (k for k in range(len(levels)) if not (is_reduced and k == reference))
        return {f"{label}[{mark}{levels[k]}]": k for k in kept}
    assert contrasts is not None
    try:
        matrix = contrasts.get_coding_matrix(list(levels), reduced_rank=is_reduced).astype(float)
    except (TypeError, ValueError, LookupError, OverflowError):
        raise ValueError(
            f"The coding in {label!r} needs one row or score for each of its levels: "
            f"{listing(levels)}."
        ) from None
    form = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
    return {
        form.format(name=label, field=key): part.to_numpy(float) for key, part in matrix.items()
    }


def reference_of(label: str, contrasts: Contrasts | None, levels: Sequence[Label]) -> int | None:
    """The position of the reference level; None for a coding that has none, such as Sum."""
    if not isinstance(contrasts, TreatmentContrasts):
        return 0 if contrasts is None else None
    if contrasts.base is TreatmentContrasts().base:  # not given: the first, or for SAS the last
        kept = contrasts.get_coding_column_names(list(range(len(levels))), reduced_rank=True)
        return len(levels) - 1 if 0 in kept else 0
    if (position := int(label_positions(levels, [contrasts.base])[0])) < 0:
        raise ValueError(
            f"The reference level {contrasts.base!r} of {label!r} is not among the rows used. "
            f"Choose from {listing(levels, 12)}."
        )
    return position
