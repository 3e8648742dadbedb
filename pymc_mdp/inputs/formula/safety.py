"""What a factor may do, read from its syntax and the types of its parts.

A harmless factor can neither run other code, nor look at other rows once its knots and centres
are frozen, nor make more than a bounded value for each row. Only those are evaluated when they
come from a file, or on Dask. Each operation is allowed only on the types listed for it: `%` is
harmless on numbers, but on text it builds a string of any length.
"""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Flag, auto

import numpy as np

from . import library, operations
from .parsing import Factor, name_of


class _Type(Flag):
    UNSAFE = auto()
    NUMBER = auto()  # also True, False and None
    TEXT = auto()
    NUMBERS = auto()  # a flat list
    LABELS = auto()  # a flat list with text in it
    MATRIX = auto()  # lists of numbers, in a list or by name
    MAPPING = auto()  # from labels to labels
    CODING = auto()
    COLUMN = auto()
    BASIS = auto()  # several columns

    LABEL = NUMBER | TEXT
    LIST = NUMBERS | LABELS
    VALUES = COLUMN | BASIS
    NUMERIC = NUMBER | VALUES
    ROWWISE = LABEL | COLUMN


@dataclass(frozen=True)
class _Signature:
    first: _Type
    others: _Type
    counts: Collection[int]  # of positional arguments, of which a method's column is the first
    keywords: str = ""
    result: _Type | None = None  # by default that of the widest argument


_T = _Type
_SPLINE_KEYWORDS = (
    "df knots degree include_intercept lower_bound upper_bound extrapolation constraints cyclic"
)
_IS_MISSING = dict.fromkeys(
    ("isna", "notna", "isnull", "notnull"), _Signature(_T.VALUES, _T.NUMBER, [1])
)
_NUMPY = {
    name: _Signature(_T.NUMERIC, _T.NUMERIC, [getattr(function, "nin", 1)])
    for name, function in library.ELEMENTWISE.items()
} | {
    "clip": _Signature(_T.NUMERIC, _T.NUMERIC, [1, 2, 3], "a_min a_max min max"),
    "round": _Signature(_T.NUMERIC, _T.NUMBER, [1, 2], "decimals"),
    "where": _Signature(_T.COLUMN, _T.ROWWISE, [3]),
}
_CODING = _Signature(
    _T.LABEL | _T.NUMBERS,
    _T.LABEL | _T.NUMBERS,
    [0, 1, 2],
    "reference base reverse scale backward scores",
    _T.CODING,
)
_CATEGORIES = _Signature(
    _T.COLUMN,
    _T.LABEL | _T.LIST | _T.MATRIX | _T.CODING,
    [1, 2],
    "contrasts levels spans_intercept",
)
_SCALING = _Signature(_T.VALUES, _T.NUMBER, range(1, 5), "center scale rescale ddof")
_SPLINE = _Signature(_T.COLUMN, _T.LABEL | _T.NUMBERS, range(1, 9), _SPLINE_KEYWORDS, _T.BASIS)
_FUNCTIONS = {
    **_NUMPY,
    **dict.fromkeys(library.CONTRASTS, _CODING),
    **dict.fromkeys(library.SPLINES, _SPLINE),
    **dict.fromkeys(("center", "scale", "standardize"), _SCALING),
    **dict.fromkeys(("C", "factor"), _CATEGORIES),
    "I": _Signature(_T.NUMERIC, _T.NUMBER, [1]),
    "exp10": _Signature(_T.NUMERIC, _T.NUMBER, [1]),
    "poly": _Signature(_T.COLUMN, _T.NUMBER, [1, 2, 3], "degree raw", _T.BASIS),
}
_CUT = _Signature(
    _T.COLUMN,
    _T.LABEL | _T.LIST,
    range(1, 5),
    "bins right labels precision include_lowest ordered duplicates",
)
_MODULES = {
    "np": _NUMPY,
    "pd": _IS_MISSING | {"cut": _CUT},
    "contr": dict.fromkeys(("treatment", "sum", "helmert", "diff", "poly", "SAS"), _CODING),
}
_METHODS = _IS_MISSING | {
    "abs": _Signature(_T.VALUES, _T.NUMBER, [1]),
    "astype": _Signature(_T.VALUES, _T.NUMBER, [1]),  # its type is checked by name
    "between": _Signature(_T.COLUMN, _T.ROWWISE, [3], "inclusive"),
    "clip": _Signature(_T.VALUES, _T.NUMERIC, [1, 2, 3], "lower upper"),
    "fillna": _Signature(_T.VALUES, _T.ROWWISE, [1, 2], "value"),
    "isin": _Signature(_T.COLUMN, _T.LIST, [2]),
    "map": _Signature(_T.COLUMN, _T.MAPPING, [2]),
    "round": _Signature(_T.VALUES, _T.NUMBER, [1, 2], "decimals"),
}
_LONGEST_TEXT, _LONGEST_LIST = 200, 10_000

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


def is_harmless(factor: Factor, columns: Collection[str], constants: Mapping[str, object]) -> bool:
    try:
        return _Typing(columns, constants).infer(factor.tree) in _T.NUMERIC
    except RecursionError:
        return False


@dataclass(frozen=True)
class _Typing:
    """Names are looked up as the evaluator does: columns, then constants, then the library."""

    columns: Collection[str]
    constants: Mapping[str, object]

    def infer(self, node: ast.expr) -> _Type:
        if (name := name_of(node)) is not None:
            if name in self.columns:
                return _T.COLUMN
            if name in self.constants:
                return _type_of_value(self.constants[name])
            return _T.CODING if name in library.CONTRASTS else _T.UNSAFE
        match node:
            case ast.Constant():
                return _type_of_value(node.value)
            case ast.List() | ast.Tuple():
                return _type_of_list([*map(self.infer, node.elts)])
            case ast.Dict() if all(key and self.infer(key) in _T.LABEL for key in node.keys):
                values = _type_of_list([*map(self.infer, node.values)])
                return _T.MAPPING if values in _T.LIST else values
            case ast.UnaryOp() if type(node.op) in operations.OPERATORS:
                return _widest([self.infer(node.operand)], _T.NUMERIC)
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):  # as in 9**9**9
                return _T.UNSAFE
            case ast.BinOp() if type(node.op) in operations.OPERATORS:
                text = _T.TEXT if isinstance(node.op, ast.Add) else _T.NUMBER
                return _widest([self.infer(node.left), self.infer(node.right)], _T.NUMERIC | text)
            case ast.Compare() if all(type(op) in operations.COMPARISONS for op in node.ops):
                return _widest(
                    [*map(self.infer, [node.left, *node.comparators])], _T.NUMERIC | _T.TEXT
                )
            case ast.Attribute(ast.Name(module), member) if module not in self.constants:
                if module == "np" and member in ("pi", "e", "inf", "nan"):
                    return _T.NUMBER
                return _T.CODING if module == "contr" and member in _MODULES[module] else _T.UNSAFE
            case ast.Call():
                return self._infer_call(node)
        return _T.UNSAFE

    def _infer_call(self, call: ast.Call) -> _Type:
        signature, args = self._signature(call)
        if signature is None or len(args) not in signature.counts:
            return _T.UNSAFE
        if any(key.arg not in signature.keywords.split() for key in call.keywords):
            return _T.UNSAFE
        coding = library.names_a_coding(call)
        types = [
            _T.CODING if node is coding and coding.id not in self.constants else self.infer(node)
            for node in [*args, *(key.value for key in call.keywords)]
        ]
        if any(
            kind not in (signature.others if k else signature.first) for k, kind in enumerate(types)
        ):
            return _T.UNSAFE
        if signature is _CUT:  # a number of bins would be spread over the rows at hand
            bins = [*args[1:2], *(key.value for key in call.keywords if key.arg == "bins")]
            return _T.COLUMN if bins and self.infer(bins[0]) == _T.NUMBERS else _T.UNSAFE
        return signature.result or _widest(types, ~_T.UNSAFE)

    def _signature(self, call: ast.Call) -> tuple[_Signature | None, list[ast.expr]]:
        match call.func:
            case ast.Name(name) if name not in self.constants:
                return _FUNCTIONS.get(name), call.args
            case ast.Attribute(ast.Name(module), member) if library.module_member(call.func):
                return None if module in self.constants else _MODULES[module].get(member), call.args
            case ast.Attribute(owner, "astype"):
                is_plain = len(call.args) == 1 and self._is_plain_type(call.args[0])
                return _METHODS["astype"] if is_plain else None, [owner]
            case ast.Attribute(owner, method):
                return _METHODS.get(method), [owner, *call.args]
        return None, []

    def _is_plain_type(self, node: ast.expr) -> bool:
        """Pandas reads much into other text, such as the path of a time zone's file."""
        if isinstance(node, ast.Name) and node.id not in (*self.columns, *self.constants):
            return node.id in library.TYPES
        return isinstance(node, ast.Constant) and node.value in library.TYPES


def _widest(types: list[_Type], allowed: _Type) -> _Type:
    """The type of a value that is computed row by row from these."""
    if any(kind not in allowed for kind in types):
        return _T.UNSAFE
    if _T.BASIS in types:  # pandas would pair its columns with the other's rows
        return _T.UNSAFE if _T.COLUMN in types or types.count(_T.BASIS) > 1 else _T.BASIS
    if _T.COLUMN in types:
        return _T.COLUMN
    return _T.NUMBER if set(types) == {_T.NUMBER} else _T.UNSAFE


def _type_of_value(value: object) -> _Type:
    if isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) > 0:
        return _type_of_list([*map(_type_of_value, value)])
    if isinstance(value, str):
        return _T.TEXT if len(value) <= _LONGEST_TEXT else _T.UNSAFE
    return _T.NUMBER if value is None or isinstance(value, int | float | np.number) else _T.UNSAFE


def _type_of_list(items: list[_Type]) -> _Type:
    if len(items) <= _LONGEST_LIST and all(item in _T.LABEL for item in items):
        return _T.LABELS if _T.TEXT in items else _T.NUMBERS
    return _T.MATRIX if set(items) == {_T.NUMBERS} else _T.UNSAFE


def _called(factor: Factor, users_functions: Collection[str]) -> list[str]:
    """The names of the known functions and methods that it calls down the rows."""
    calls = [call for call in factor.calls if all(key.arg != "axis" for key in call.keywords)]
    names = [call.func.id for call in calls if isinstance(call.func, ast.Name)]
    methods = [call.func for call in calls if isinstance(call.func, ast.Attribute)]
    methods = [method for method in methods if getattr(method.value, "id", "") != "contr"]
    return [name for name in names if name in library.FUNCTIONS and name not in users_functions] + [
        m.attr for m in methods
    ]


def reads_other_rows(factor: Factor, users_functions: Collection[str]) -> bool:
    """Whether it is known to. The user's own functions have to be tried instead."""
    names = _called(factor, users_functions)
    return any(_AGGREGATE.fullmatch(name) or _FROM_OTHER_ROWS.fullmatch(name) for name in names)


def expects_missing(factor: Factor, users_functions: Collection[str]) -> bool:
    """Whether it is known to have a value, at times, in a row where a column has none."""
    names = _called(factor, users_functions)
    return any(_HANDLES_MISSING.fullmatch(n) or _FROM_OTHER_ROWS.fullmatch(n) for n in names)


def is_plain_state(state: object) -> bool:
    """Whether what a transform learned is numbers alone."""
    if isinstance(state, dict):
        return all(map(is_plain_state, state.values()))
    if isinstance(state, list):
        return all(map(is_plain_state, state))
    return np.asarray(state).dtype.kind in "biuf" or state is None


def is_safe_method(path: tuple[str, ...]) -> bool:
    return len(path) == 1 and path[0] in _METHODS
