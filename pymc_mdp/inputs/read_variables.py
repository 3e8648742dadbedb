"""Read every variable that a plan needs, in X's row order."""

import pandas as pd

from ..core.rows import Array
from ..support.messages import listing
from .columns import Column, is_temporal, read_column, read_labels, read_numbers
from .plan import Plan
from .request import VECTORS, Request, is_name, names_column
from .tables import Table, as_table
from .variables import Variables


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
    if is_name(given) or names_column(given, table):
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
