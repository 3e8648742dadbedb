"""The steps from variables to a design that data in memory and Dask partitions share."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.rows import Array, Block
from .columns import warn_of_twins
from .encoder import Encoder
from .gaps import Gaps
from .learning import repeat_rows
from .levels import choose_levels
from .matrices import all_finite
from .plan import Plan
from .tables import Table
from .variables import Variables


def check_size(n_rows: int, kind: str = "") -> None:
    if n_rows < 2:
        amount = "only one row" if n_rows else "no rows (it is empty)"
        raise ValueError(f"The input has {amount}{kind}. A regression needs at least two rows.")


def check_clusters(name: str, labels: pd.Index) -> None:
    if len(labels) < 2:
        raise ValueError(
            "All rows are in one cluster, so there is no spread between clusters to measure. "
            "Use a finer grouping, or leave cluster out."
        )
    if labels.dtype.kind not in "biufM":
        warn_of_twins(name, labels)


def categorical(plan: Plan, variables: Variables) -> list[str]:
    """The variables that get a column for each level."""
    return [
        name
        for name, column in variables.columns.items()
        if isinstance(column, pd.Categorical) and (name in plan.bare or name in plan.declared)
    ]


def used_labels(column: pd.Categorical) -> list[Any]:
    is_used = np.bincount(column.codes, minlength=len(column.categories)) > 0
    return list(column.categories[is_used])


def choose_all_levels(
    used: dict[str, list[Any]], n_rows: int, plan: Plan, table: Table
) -> dict[str, list[Any]]:
    def is_declared(name: str) -> bool:
        return name in plan.declared or isinstance(table.column(name).dtype, pd.CategoricalDtype)

    return {
        name: choose_levels(name, labels, n_rows, is_declared(name), bool(plan.formula))
        for name, labels in used.items()
    }


def refuse_infinite_inputs(variables: Variables) -> None:
    named = [*variables.columns.items()]
    named += [(variables.labels[role], vector) for role, vector in variables.vectors.items()]
    for name, column in named:
        if isinstance(column, np.ndarray):
            _refuse_infinite(variables, name, column)


def _refuse_infinite(variables: Variables, name: str, values: Array) -> None:
    rule = f"{name!r} has infinite values; replace them with NaN to drop their rows"
    variables.refuse_rows(np.isinf(values), rule)


def finish(variables: Variables, X: Array, encoder: Encoder, plan: Plan) -> tuple[Variables, Gaps]:
    """Put in the design and a formula's outcome, and drop rows that a transform made NaN."""
    is_checked = variables.is_finite or (variables.matrix is None and not plan.formula)
    done = replace(variables, names=encoder.columns, matrix=X)
    if plan.formula:
        y = _outcome(variables, encoder, plan)
        done = replace(done, vectors={**done.vectors, "y": y})
        _refuse_infinite(done, plan.outcome, y)
    bad, counts = np.isnan(done.vectors["y"]), Counter[str]()
    counts[plan.outcome] = int(bad.sum())
    if not (is_checked or all_finite(X)):
        for name, column in zip(encoder.columns, X.T, strict=True):
            _refuse_infinite(done, name, column)
            counts[name] = int(np.isnan(column).sum())
            bad |= np.isnan(column)
    examples = tuple(done.row_labels[np.flatnonzero(bad)[:5]])
    return done.take(~bad), Gaps(int(bad.sum()), +counts, examples)


def _outcome(variables: Variables, encoder: Encoder, plan: Plan) -> Array:
    assert plan.formula is not None
    if plan.outcome in variables.columns:
        return variables.columns[plan.outcome]
    frame, counts = encoder.frame(variables), variables.vectors.get("counts")
    y, depends_on_data = plan.formula.outcome(frame)
    if depends_on_data and counts is not None:
        return plan.formula.outcome(repeat_rows(frame, counts))[0][counts.cumsum().astype(int) - 1]
    return y


def as_block(variables: Variables, encoder: Encoder, cluster: Array | None) -> Block:
    assert variables.matrix is not None
    vectors = variables.vectors
    codes = None if cluster is None else cluster.astype(np.intp)
    X = np.asarray(encoder.varying(variables.matrix))
    return Block(X, vectors["y"], vectors.get("weights"), vectors.get("counts"), codes)
