"""What a factor may do, read from its syntax alone.

A harmless factor can neither run other code nor look at other rows, once its knots and centres
are frozen. Only those are evaluated when they come from a file, or on Dask.
"""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

from . import library, operations
from .factors import Factor, name_of

_FUNCTIONS = library.FUNCTIONS.keys() - {"lag", "hashed"} | {"Q"}
_MODULE_MEMBERS = {
    "np": {*library.ELEMENTWISE, "where", "pi", "e", "inf", "nan"},
    "pd": {"cut", "isna", "notna", "isnull", "notnull"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_METHOD_KEYWORDS = {"lower", "upper", "decimals", "inclusive", "value"}
_PLAIN_NODES = (
    *(ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword, ast.Compare, ast.UnaryOp),
    *(*operations.ARITHMETIC, *operations.LOGIC, *operations.COMPARISONS),
)
_ESCAPES = re.compile(r'["`\\]')  # a level needs none of them, and text that hides code does
_LARGEST_EXPONENT = 100

_AGGREGATE = re.compile(
    r"(nan)?(mean|median|std|var|min|max|sum|quantile|percentile)|average|mode|ptp|rank|rankdata"
    r"|zscore|qcut|factorize|duplicated|value_counts|unique|nunique"
)
_FROM_OTHER_ROWS = re.compile(
    r"lag|shift|roll|diff|pct_change|cum\w+|[fb]fill|interpolate|rolling|expanding|ewm|groupby"
)
_HANDLES_MISSING = re.compile(
    r"fillna|(is|not)(na|null)|isnan|isfinite|nan\w+|fmax|fmin|combine_first|replace"
    r"|where|mask|select"
)


def is_harmless(factor: Factor, constants: Mapping[str, Any]) -> bool:
    methods = {call.func for call in factor.calls if _is_safe_method(call, constants)}
    nodes = (node for node in ast.walk(factor.tree) if node not in methods)
    return all(_is_harmless(node, constants) for node in nodes)


def _is_harmless(node: ast.AST, constants: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.Call):
        if any((key.arg or "_").startswith(("_", "out")) for key in node.keywords):
            return False
        if isinstance(node.func, ast.Attribute):  # judged as a node of its own
            return node.func.attr != "cut" or _has_fixed_bins(node, constants)
        return getattr(node.func, "id", "") in _FUNCTIONS
    if isinstance(node, ast.Attribute):
        return node.attr in _MODULE_MEMBERS.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.Constant):
        if isinstance(node.value, str):
            return node.value.isprintable() and not _ESCAPES.search(node.value)
        return node.value is None or isinstance(node.value, int | float)
    if isinstance(node, ast.Dict):
        return None not in node.keys
    if isinstance(node, ast.BinOp):
        return _is_bounded(node)
    return isinstance(node, _PLAIN_NODES)


def _is_safe_method(call: ast.Call, constants: Mapping[str, Any]) -> bool:
    method = call.func
    if not isinstance(method, ast.Attribute) or (method.attr,) not in library.SAFE_METHODS:
        return False
    if library.module_member(method) or name_of(method.value) in constants:
        return False
    if any(key.arg not in _METHOD_KEYWORDS for key in call.keywords):
        return False
    if method.attr == "astype":
        types = [getattr(node, "id", getattr(node, "value", None)) for node in call.args]
        return all(isinstance(name, str) and name in library.TYPES for name in types)
    if method.attr in ("isin", "map"):  # a column as the argument would be read whole
        names = (name_of(node) for argument in call.args for node in ast.walk(argument))
        return all(name is None or name in constants for name in names)
    return len(call.args) <= 2


def _has_fixed_bins(call: ast.Call, constants: Mapping[str, Any]) -> bool:
    """A number of bins would be spread over the range of the rows at hand."""
    bins = [*call.args[1:2], *(key.value for key in call.keywords if key.arg == "bins")]
    if not bins or isinstance(bins[0], ast.List | ast.Tuple):
        return bool(bins)
    return hasattr(constants.get(name_of(bins[0]) or ""), "__len__")


def _is_bounded(node: ast.BinOp) -> bool:
    """Refuse arithmetic that would build huge numbers or lists."""
    if any(isinstance(side, ast.List | ast.Tuple) for side in (node.left, node.right)):
        return False
    if not isinstance(node.op, ast.Pow):
        return True
    exponent = list(ast.walk(node.right))
    return not any(isinstance(part, ast.Pow | ast.Mult) for part in exponent) and all(
        isinstance(part.value, int | float) and abs(part.value) <= _LARGEST_EXPONENT
        for part in exponent
        if isinstance(part, ast.Constant)
    )


def _called(factor: Factor, own_functions: Collection[str]) -> list[str]:
    """The names of the known functions and methods that it calls down the rows."""
    calls = [call for call in factor.calls if all(key.arg != "axis" for key in call.keywords)]
    names = [call.func.id for call in calls if isinstance(call.func, ast.Name)]
    methods = [call.func for call in calls if isinstance(call.func, ast.Attribute)]
    methods = [method for method in methods if getattr(method.value, "id", "") != "contr"]
    return [name for name in names if name in library.FUNCTIONS and name not in own_functions] + [
        m.attr for m in methods
    ]


def reads_other_rows(factor: Factor, own_functions: Collection[str]) -> bool:
    """Whether it is known to. The user's own functions have to be tried instead."""
    names = _called(factor, own_functions)
    return any(_AGGREGATE.fullmatch(name) or _FROM_OTHER_ROWS.fullmatch(name) for name in names)


def expects_missing(factor: Factor, own_functions: Collection[str]) -> bool:
    """Whether it is known to have a value, at times, in a row where a column has none."""
    names = _called(factor, own_functions)
    return any(_HANDLES_MISSING.fullmatch(n) or _FROM_OTHER_ROWS.fullmatch(n) for n in names)


def is_plain_state(state: Any) -> bool:
    """Whether what a transform learned is numbers alone."""
    if isinstance(state, dict):
        return all(map(is_plain_state, state.values()))
    if isinstance(state, list):
        return all(map(is_plain_state, state))
    return (
        not isinstance(state, str) and getattr(getattr(state, "dtype", None), "kind", "f") in "biuf"
    )
