"""Sort out which argument is which, and read every variable in X's row order."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.rows import Array
from ..support.messages import listing
from ..support.options import Missing, check_choice, check_flag
from .columns import Column, is_temporal, read_column, read_labels, read_numbers
from .formulas import FrozenFormula
from .limits import check_columns
from .tables import Table, as_table
from .variables import Variables

VECTORS = ("y", "weights", "counts", "cluster")


@dataclass(frozen=True)
class Request:
    """The data arguments of `fit`. With a formula, `source` is the data."""

    source: Any
    vectors: dict[str, Any]  # those of VECTORS that were given: values, or a column's name
    lookup: Any = None  # a second table in which to find names
    formula: str | None = None
    intercept: bool = True
    missing: Missing = "drop"


def make_request(
    X: Any, y: Any, data: Any, extras: dict[str, Any], intercept: bool, missing: Missing
) -> Request:
    check_flag("intercept", intercept)
    check_choice("missing", missing, Missing)
    vectors = {name: value for name, value in extras.items() if value is not None}
    if isinstance(X, str):
        if data is None and hasattr(y, "columns"):
            data, y = y, None
        if data is None or y is not None:
            raise TypeError("A formula takes data and no y, as in fit('y ~ a + b', data=df).")
        return Request(data, vectors, None, X, bool(intercept), missing)
    if y is None:
        raise TypeError(
            "y is missing. Call fit(X, y), fit(df, 'outcome') or fit('y ~ a + b', data=df)."
        )
    vectors["y"] = y
    if data is not None and not any(map(is_name, vectors.values())):
        raise TypeError("data is only for a formula or for column names. Leave it out.")
    return Request(X, vectors, data, None, bool(intercept), missing)


def is_name(value: object) -> bool:
    return isinstance(value, str | int | np.integer)


@dataclass(frozen=True)
class Plan:
    """Which columns are covariates, and how each is read."""

    covariates: list[str]
    outcome: str
    formula: FrozenFormula | None = None
    outcome_columns: tuple[str, ...] = ()
    declared: frozenset[str] = frozenset()  # categories by C()
    bare: frozenset[str] = frozenset()  # terms in themselves, not only inside a transform


def make_plan(request: Request, table: Table) -> Plan:
    taken = {str(value) for value in request.vectors.values() if _names_column(value, table)}
    free = [name for name in table.names if name not in taken]
    if request.formula is None:
        check_columns(len(free))
        y = request.vectors["y"]
        name = y if _names_column(y, table) or is_name(y) else getattr(y, "name", None)
        is_label = isinstance(name, Hashable) and name and not hasattr(y, "dask")
        return Plan(free, str(name) if is_label else "y", bare=frozenset(free))
    available = free if "." in request.formula else []
    formula = FrozenFormula(request.formula, available, request.intercept)
    formula = formula.with_callers_names(table.names, table.length)
    terms = formula.expressions(1)
    return Plan(
        formula.columns_used(table, 1),
        str(formula.sides[0]).strip("`"),
        formula,
        tuple(formula.columns_used(table, 0)),
        frozenset(name for term in terms if (name := term.declared_category())),
        frozenset(name for term in terms if (name := term.name_of(term.tree))),
    )


def _names_column(value: object, table: Table) -> bool:
    return (is_name(value) or isinstance(value, tuple)) and str(value) in table.names


def read_variables(request: Request, table: Table, plan: Plan) -> Variables:
    index, vectors, labels = table.index, {}, {}
    for role in VECTORS:
        if role in request.vectors:
            labels[role], vectors[role], index = read_vector(role, request, table, index)
    matrix = None if plan.formula else table.matrix(plan.covariates)
    wanted = [] if matrix is not None else dict.fromkeys([*plan.covariates, *plan.outcome_columns])
    columns = {name: _read(name, table.column(name), plan) for name in wanted}
    return Variables(plan.covariates, matrix, columns, vectors, labels, index, table.length)


def _read(name: str, values: pd.Series, plan: Plan) -> Column:
    if name in plan.declared:
        return read_labels(name, values)
    if plan.formula and name == plan.outcome:
        return read_numbers(name, values, "The outcome")
    if name not in plan.bare and is_temporal(values):
        return values.array
    return read_column(name, values)


def read_vector(
    role: str, request: Request, table: Table, index: pd.Index | None
) -> tuple[str, Column, pd.Index | None]:
    """A vector's label, its values in the rows' order, and the rows' labels if any are known."""
    given = request.vectors[role]
    if is_name(given) or _names_column(given, table):
        own = table if request.lookup is None else as_table(request.lookup, "data")
        own = table if str(given) not in own.names and str(given) in table.names else own
        if not own.named:
            raise TypeError(f"{role}={given!r} is a column name, but X has none. Pass values.")
        label = own.require(given)
        values = own.column(label)
    else:
        own, label = as_table(given, role), role
        if len(own.names) != 1:
            raise ValueError(
                f"{role} must be one column, but has the shape ({own.length}, {len(own.names)})."
            )
        values = own.column(own.names[0])
    if index is not None and own.index is not None and not index.equals(own.index):
        values = values.iloc[_order_by_label(role, index, own.index)]
    elif own.length != table.length:
        raise ValueError(
            f"X has {table.length:,} rows but {role} has {own.length:,}. Their lengths must match."
        )
    read = read_labels(label, values) if role == "cluster" else read_numbers(label, values, role)
    return label, read, own.index if index is None else index


def _order_by_label(role: str, wanted: pd.Index, given: pd.Index) -> Array:
    remedy = "Rows are matched by label; to match them by position, pass .to_numpy()."
    if not (wanted.is_unique and given.is_unique):
        raise ValueError(f"X and {role} have different row labels, and some repeat. {remedy}")
    wanted, given = wanted.to_flat_index(), given.to_flat_index()
    order = given.get_indexer(wanted)
    if len(given) != len(wanted) or (order < 0).any():
        odd = [*wanted[order < 0], *given[~given.isin(wanted)]]
        raise ValueError(
            f"X ({len(wanted):,} rows) and {role} ({len(given):,} rows) have different row "
            f"labels: {listing(odd)} are in only one of them. {remedy}"
        )
    return order
