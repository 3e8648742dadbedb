"""Evaluate a formula's factors on a table, by walking their syntax trees."""

import ast
import builtins
import copy
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...support.messages import listing
from ...support.options import is_number
from ..frames import Table
from ..limits import MOST_COEFFICIENTS
from . import library, operations, safety
from .library import Values
from .operations import (
    ColumnType,
    as_dates,
    as_numbers,
    as_type,
    columns_in,
    map_arguments,
    missing_in,
    numeric,
    on_rows,
    type_of,
)
from .parsing import Factor, declares_category, name_of

_MOST_REPEATED_ROWS = 20_000_000
_MOST_DIGITS = 400  # no float has more, and NumPy takes a step for each

# pandas or NumPy would turn a missing value into False, -1 or the text 'nan' in these.
_STRICT = {
    *("str", "dt", "cat", "astype", "isin", "between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("digitize", "searchsorted", "hashed", "select"),
    *(library.ELEMENTWISE.keys() - {"isnan", "isfinite", "isnat", "fmax", "fmin"}),
}
_ON_NUMBERS = {
    *library.ELEMENTWISE,
    "exp10",
    "add",
    "sub",
    "mul",
    "pow",
    "diff",
    "cumsum",
    "cumprod",
}
_ON_LABELS = {"map", "apply", "replace", "isin", "eq", "ne"}
_ON_TEXT = {"str", "astype", "apply", "C", "factor", "hashed"}


@dataclass(frozen=True)
class LearningRows:
    """The rows from which knots and centres are learned."""

    is_used: Array  # (n,)
    counts: Array | None = None  # (n,)


@dataclass
class Evaluator:
    """With `learning`, it fills in `types` and `states`; without, it only reads them."""

    table: Table
    columns: Collection[str]  # the names that are columns
    settings: Mapping[str, Any]  # the user's constants and functions
    types: dict[str, ColumnType]
    states: dict[str, Any]  # by the text of a call
    is_trusted: bool  # whether the formula came from the user's own program
    widest: int = MOST_COEFFICIENTS  # the most columns that one basis may have
    learning: LearningRows | None = None
    overflowed: set[str] = field(default_factory=set)
    out_of_range: dict[str, str] = field(default_factory=dict)  # by factor, NumPy's word for it
    _read: dict[str, pd.Series] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._label = ""  # of the factor in hand
        index = self.table.index
        self.index = pd.RangeIndex(self.table.length) if index is None else index
        if _could_be_positions(self.index) and not self.index.is_monotonic_increasing:
            # Sorting keeps the name, which then tells these labels from a new Series' positions.
            self.index = self.index.rename("index")

    def raw_column(self, name: str) -> pd.Series:
        if self.types.get(name) == ColumnType("empty"):
            return pd.Series(0.0, self.index, name=name)
        values = self.table.column(name)
        if values.index.is_(self.index) and values.name == name and not values.attrs:
            return values
        return pd.Series(values.array, self.index, values.dtype, name, copy=False)

    def column(self, name: str) -> pd.Series:
        if name not in self._read:
            values = self.raw_column(name)
            if name not in self.types:
                self.types[name] = type_of(name, values)
            self._read[name] = as_type(name, values, self.types[name])
        return self._read[name]

    def __call__(self, factor: Factor) -> Values:
        """The factor's value in every row."""
        self._label = factor.label
        try:
            # NaN and infinity are reported by row.
            with np.errstate(all="ignore", over="call", under="call", call=self._note_range):
                return self._aligned(self._value(factor.tree))
        except Exception as error:
            cause = str(error) if isinstance(error, ValueError | TypeError) else repr(error)
            raise ValueError(f"The term {factor.label!r} failed on the data: {cause}") from error

    def _note_range(self, kind: str, _flag: int = 0) -> None:
        if self.out_of_range.get(self._label) != "overflow":
            self.out_of_range[self._label] = kind

    def _aligned(self, value: object) -> Values:
        """In the order of the table's rows."""
        value = np.asarray(value) if isinstance(value, list | pd.Index) else value
        value = self._labelled(library.unwrapped(value, self.index))
        if not isinstance(value, Values):
            raise ValueError("it must give one value for each row.")
        if value.index.equals(self.index):
            return value
        if value.index.nlevels != self.index.nlevels or not value.index.isin(self.index).all():
            raise ValueError(
                "its row labels are not those of the data. After groupby, use .transform."
            )
        if not (self.index.is_unique and value.index.is_unique):
            raise ValueError(
                "it moves rows, and their labels repeat. Use data.reset_index() first."
            )
        return value.reindex(self.index)

    def _labelled(self, value: Any) -> Any:
        """A column that was made from an array has positions for labels."""
        if not (isinstance(value, Values) and isinstance(value.index, pd.RangeIndex)):
            return value
        is_new = value.index.name is None and value.index.equals(pd.RangeIndex(len(self.index)))
        return value.set_axis(self.index) if is_new and value.index is not self.index else value

    def _in_table_order(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """For a function that pairs rows by position. Its value keeps the first column's order."""
        columns = [c for c in columns_in([*args, *kwargs.values()]) if len(c) == len(self.index)]
        if all(column.index.equals(self.index) for column in columns):
            return function(*args, **kwargs)
        ordered, kwargs = map_arguments(self._aligned, args, kwargs)
        return self._aligned(function(*ordered, **kwargs)).reindex(columns[0].index)

    def _value(self, node: ast.expr) -> Any:
        if (name := name_of(node)) is not None:
            return self._variable(name)
        match node:
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple() if not _is_unpacked(node.elts):
                items = [self._value(item) for item in node.elts]
                return items if isinstance(node, ast.List) else tuple(items)
            case ast.Dict() if None not in node.keys:
                pairs = zip(node.keys, node.values, strict=True)
                return {self._value(key): self._value(item) for key, item in pairs if key}
            case ast.BinOp() | ast.UnaryOp() if type(node.op) in operations.OPERATORS:
                return self._operation(node)
            case ast.Compare() if all(type(op) in operations.COMPARISONS for op in node.ops):
                return self._comparison(node)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Slice():
                return slice(
                    *(end and self._value(end) for end in (node.lower, node.upper, node.step))
                )
            case ast.Subscript():
                return self._subscript(node)
            case ast.Call() if not _is_unpacked([*node.args, *node.keywords]):
                return self._labelled(self._call(node))
        return self._labelled(self._as_python(node))

    def _variable(self, name: str) -> Any:
        return self.column(name) if name in self.columns else self._function(name)

    def _function(self, name: str) -> Any:
        for table in (self.settings, library.FUNCTIONS, library.MODULES, library.TYPES):
            if name in table:
                return table[name]
        if self.is_trusted and hasattr(builtins, name):
            return getattr(builtins, name)
        raise ValueError(f"there is no function {name!r}. Define or import it before the call.")

    def _argument(self, node: ast.expr, as_text: bool = False) -> Any:
        """Text that reads as numbers is numbers, and dates are pandas', unless used as text."""
        value, name = self._value(node), name_of(node)
        if as_text or name is None or name not in self.columns:
            return value
        if self.types[name].kind == "other":
            return as_dates(value)
        return as_numbers(value) if self.types[name].kind == "numerals" else value

    def _operands(self, nodes: list[ast.expr]) -> list[Any]:
        """Beside text, numerals are text too."""
        values = [self._argument(node) for node in nodes]
        if any(isinstance(value, pd.Series) and value.dtype.kind == "M" for value in values):
            return [*map(operations.beside_dates, values)]
        if any(map(operations.is_text, values)):
            pairs = zip(nodes, values, strict=True)
            return [value if name_of(node) is None else self._value(node) for node, value in pairs]
        return values

    def _operation(self, node: ast.BinOp | ast.UnaryOp) -> Any:
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        if function := operations.LOGIC.get(type(node.op)):
            return operations.logic(function, *self._operands(parts))
        function, operands = operations.ARITHMETIC[type(node.op)], self._operands(parts)
        value = operations.arithmetic(function, *operands)
        if kind := operations.range_fault(function, operands, value):  # pandas silences NumPy
            self._note_range(kind)
        return value

    def _comparison(self, node: ast.Compare) -> Any:
        values = self._operands([node.left, *node.comparators])
        functions = (operations.COMPARISONS[type(op)] for op in node.ops)
        compare = partial(operations.compare, index=self.index)
        in_order = partial(self._in_table_order, compare)
        return reduce(operator.and_, map(in_order, functions, values, values[1:]))

    def _attribute(self, node: ast.Attribute) -> Any:
        if library.module_member(node):
            return getattr(self._function(node.value.id), node.attr)  # type: ignore[attr-defined]
        self._require_trust(node)
        owner, path = _owner_and_path(node)
        value, get = self._argument(owner, path[0] in _ON_TEXT), operator.attrgetter(".".join(path))
        return self._by_row(get, path[0], [value], {}) if len(path) > 1 else get(value)

    def _subscript(self, node: ast.Subscript) -> Any:
        self._require_trust(node)
        value, key = self._value(node.value), self._value(node.slice)
        if isinstance(value, pd.DataFrame) and isinstance(key, tuple):
            return library.unwrapped(value.to_numpy()[key], self.index)
        return value[key]

    def _call(self, node: ast.Call) -> Any:
        name, function, nodes = self._callee(node)
        is_users = any(function is setting for setting in self.settings.values())
        args = self._arguments(node, nodes, is_users or name in _ON_TEXT)
        kwargs = {str(key.arg): self._keyword(node, key.value, is_users) for key in node.keywords}
        if library.is_stateful(function):
            args = args if is_users else [*map(numeric, args)]
            stateful = partial(self._stateful, ast.unparse(node), function)
            return self._in_table_order(stateful, *args, **kwargs)
        if is_users or name == "pipe":
            return self._call_users_function(ast.unparse(node), function, args, kwargs)
        if isinstance(function, np.ufunc) and len(args) > function.nin:
            raise ValueError(
                f"{name} takes {function.nin} argument(s). For a base, use log2 or log10."
            )
        digits = [kwargs.get("decimals", 0), kwargs.get("precision", 0)]
        if name == "round":
            digits += args[1:2]
        if any(is_number(count) and abs(count) > _MOST_DIGITS for count in digits):
            raise ValueError(f"it can round to at most {_MOST_DIGITS} digits.")
        return self._by_row(function, name, _prepared(name, args), kwargs)

    def _callee(self, node: ast.Call) -> tuple[str, Callable[..., Any], list[ast.expr]]:
        """The name that decides how it is called, the function, and its positional arguments."""
        if isinstance(node.func, ast.Name):
            return node.func.id, self._function(node.func.id), node.args
        if not isinstance(node.func, ast.Attribute):
            return "", self._value(node.func), node.args
        if library.module_member(node.func):
            return node.func.attr, self._attribute(node.func), node.args
        owner, path = _owner_and_path(node.func)
        if not safety.is_safe_method(path):
            self._require_trust(node)
        if _root_name(owner) in self.settings.keys() - self.columns:  # as in scipy.special.expit(x)
            self._require_trust(node)
            return "pipe", self._attribute(node.func), node.args

        def method(value: Any, *args: Any, **kwargs: Any) -> Any:
            return operator.attrgetter(".".join(path))(value)(*args, **kwargs)

        return path[0], method, [owner, *node.args]

    def _arguments(self, call: ast.Call, nodes: list[ast.expr], as_text: bool) -> list[Any]:
        if declares_category(call):  # the first as it stands, so that long IDs keep their digits
            name = name_of(nodes[0])
            is_column = name is not None and name in self.columns
            first = self.raw_column(str(name)) if is_column else self._value(nodes[0])
            return [first, *(self._keyword(call, node, True) for node in nodes[1:])]
        return [*map(self._value, nodes)] if as_text else self._operands(nodes)

    def _keyword(self, call: ast.Call, node: ast.expr, as_text: bool) -> Any:
        if isinstance(node, ast.Name) and node is library.names_a_coding(call):
            return self._function(node.id)
        return self._argument(node, as_text)

    def _by_row(
        self, function: Callable[..., Any], name: str, args: list[Any], kwargs: dict[str, Any]
    ) -> Any:
        if next(columns_in([*args, *kwargs.values()]), None) is None:
            return function(*args, **kwargs)
        if name in ("where", "mask"):  # only the condition must be known
            watched = slice(1) if function is np.where else slice(1, 2)
        elif name in _STRICT:
            watched = slice(1 if name in ("isin", "select") else None)
        else:
            return library.unwrapped(function(*args, **kwargs), self.index)

        def where_known(*args: Any, **kwargs: Any) -> Any:
            known = ~missing_in(args[watched], len(self.index))
            return on_rows(function, known, self.index, args, kwargs)

        return self._in_table_order(where_known, *args, **kwargs)

    def _call_users_function(
        self, text: str, function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any]
    ) -> Any:
        """The user's function gets the columns' own types, and floats where those go wrong."""

        def run(convert: Callable[[Values], Values]) -> Any:
            given, keywords = map_arguments(convert, args, kwargs)
            result = function(*given, **keywords)
            return library.unwrapped(result, self.index) if columns else result

        columns = list(columns_in([*args, *kwargs.values()]))
        try:
            as_given = run(lambda column: column.copy())
        except Exception as error:
            try:
                return run(lambda column: numeric(column).copy())
            except Exception:
                raise error from None
        if not any(map(operations.may_overflow, columns)):
            return as_given
        try:
            exact = run(
                lambda column: numeric(column) if operations.may_overflow(column) else column.copy()
            )
            is_same = np.allclose(
                np.asarray(as_given, float), np.asarray(exact, float), equal_nan=True
            )
        except Exception:
            return as_given
        if not is_same:
            self.overflowed.add(text)
        return as_given if is_same else exact

    def _stateful(
        self, key: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        if not (args and isinstance(args[0], Values)):
            raise ValueError("its first argument must be a column.")
        rows = ~missing_in(args, len(self.index))
        if self.learning is not None:
            used = rows & self.learning.is_used
            if not used.any():
                return pd.Series(np.nan, self.index)
            state = self.states[key] = dict[str, Any]()
            learn = partial(library.transform, function, state, self.widest)
            learned = _learn(learn, used, self.learning.counts, args, kwargs)
            if rows.all() and used.all() and self.learning.counts is None:
                return library.unwrapped(learned, self.index)
            if function in library.SPLINES.values():  # rows that are not fitted may lie outside
                rows &= args[0].between(args[0][used].min(), args[0][used].max()).to_numpy()
        elif key not in self.states or not isinstance(self.states[key], dict):
            raise ValueError("what it learned from the data was not saved. Fit again.")
        apply = partial(library.transform, function, copy.deepcopy(self.states[key]), self.widest)
        return on_rows(apply, rows, self.index, args, kwargs)

    def _require_trust(self, node: ast.AST) -> None:
        if not self.is_trusted:
            raise ValueError(f"{ast.unparse(node)!r} came from a file, and could run any code.")

    def _as_python(self, node: ast.expr) -> Any:
        """Lambdas, comprehensions and whatever else only Python itself can evaluate."""
        self._require_trust(node)
        scope = {**library.FUNCTIONS, **library.MODULES, **self.settings}
        called = {call.func for call in ast.walk(node) if isinstance(call, ast.Call)}
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and part not in called and name_of(part) in self.columns:
                scope[part.id] = self._argument(part)
        scope["Q"] = self.column
        return eval(
            compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), scope
        )


def _could_be_positions(index: pd.Index) -> bool:
    is_whole = index.name is None and index.dtype.kind in "iuf" and len(index) > 0
    return is_whole and not index.hasnans and (index.min(), index.max()) == (0, len(index) - 1)


def _is_unpacked(parts: Sequence[ast.AST]) -> bool:
    return any(isinstance(p, ast.Starred) or getattr(p, "arg", "") is None for p in parts)


def _owner_and_path(node: ast.Attribute) -> tuple[ast.expr, tuple[str, ...]]:
    """g.str.upper is g and ("str", "upper"); x.abs is x and ("abs",)."""
    inner = node.value
    if isinstance(inner, ast.Attribute) and inner.attr in ("str", "dt", "cat"):
        return inner.value, (inner.attr, node.attr)
    return inner, (node.attr,)


def _root_name(node: ast.expr) -> str | None:
    return _root_name(node.value) if isinstance(node, ast.Attribute) else name_of(node)


def _prepared(name: str, args: list[Any]) -> list[Any]:
    """The arguments of a NumPy function or a pandas method, in the types that it needs."""
    if name in _ON_NUMBERS:
        return [*map(numeric, args)]
    first = args[0] if args else None
    is_category = isinstance(first, pd.Series) and isinstance(first.dtype, pd.CategoricalDtype)
    if name in _ON_LABELS and isinstance(first, pd.Series):
        first = first.astype(object) if is_category else first
        others = [*map(operations.cleaned, args[1:])]
        is_lookup = others and not callable(others[0]) and name != "replace"
        return [operations.spelled_as(others[0], first) if is_lookup else first, *others]
    if name == "fillna" and is_category and len(args) == 2 and np.isscalar(args[1]):
        new = {args[1]} - set(first.cat.categories)  # type: ignore[union-attr]
        return [first.cat.add_categories(list(new)), args[1]]  # type: ignore[union-attr]
    return args


def _learn(
    function: Callable[..., Any],
    used: Array,
    counts: Array | None,
    args: Sequence[Any],
    kwargs: dict[str, Any],
) -> Any:
    """Call a transform on the rows that are `used` (n,), each as often as its count (n,)."""
    rows = np.flatnonzero(used)
    if counts is not None:
        if counts[rows].sum() > _MOST_REPEATED_ROWS:
            raise ValueError(
                "with counts, transforms such as center() and bs() are learned on the repeated "
                f"rows, and the limit is {_MOST_REPEATED_ROWS:,}. Add the term to the data."
            )
        rows = np.repeat(rows, counts[rows].astype(int))
    args, kwargs = map_arguments(lambda column: column.iloc[rows], args, kwargs)
    infinite = args[0].isin([np.inf, -np.inf]).to_numpy().reshape(len(rows), -1).any(axis=1)
    if infinite.any():
        raise ValueError(
            "it has infinite values; replace them with NaN to drop their rows: see rows "
            f"{listing(args[0].index[infinite])}."
        )
    return function(*args, **kwargs)
