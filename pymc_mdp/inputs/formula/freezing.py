"""Evaluate a formula on the rows to be fitted, and freeze what it learns from them."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...support.messages import listing, warn
from ..columns import is_missing
from ..tables import Table
from ..variables import finite_columns
from . import library, safety
from .evaluator import Evaluator, LearningRows
from .factors import Factor
from .frozen import (
    FactorValues,
    FrozenFormula,
    Probe,
    factor_value,
    masked,
    probe_rows,
    read_factor,
)


@dataclass(frozen=True)
class Evaluated:
    formula: FrozenFormula
    factors: dict[str, FactorValues]  # in all rows
    evaluator: Evaluator  # has the columns as the terms saw them


def freeze(
    formula: FrozenFormula, outcome: Iterable[Factor], table: Table, rows: LearningRows
) -> Evaluated:
    """`rows` are those that the weights, counts and clusters leave."""
    _refuse_row_data(formula, table.length)
    evaluator, imputing = formula.evaluator(table), dict[str, int]()

    def evaluate(factors: Iterable[Factor], is_used: Array) -> dict[str, FactorValues]:
        evaluator.learning = replace(rows, is_used=is_used)
        return {factor.label: _evaluate(formula, evaluator, factor, imputing) for factor in factors}

    factors = list(dict.fromkeys([*formula.factors, *outcome]))
    stateful = [factor for factor in factors if learns(formula, factor)]
    values = _plain_numbers(factors, table)
    rest = [factor for factor in factors if factor.label not in values and factor not in stateful]
    values |= evaluate(rest, rows.is_used)
    candidates = _complete(values, rows.is_used)
    values |= evaluate(stateful, candidates)
    fitted = _complete(values, candidates)
    if (fitted != candidates).any():
        states, again = dict(evaluator.states), evaluate(stateful, fitted)
        if (_complete(again, candidates) == fitted).all():
            values |= again
        else:  # as in log(center(x)), where the centre itself decides which rows are missing
            evaluator.states = states

    _warn_of_own_functions(evaluator.overflowed, imputing)
    formula = replace(
        formula,
        types=evaluator.types,
        states=evaluator.states,
        imputing=[*imputing],
        codings={label: factor.coding for label, factor in values.items()},
    )
    if fitted.any() and formula.unvetted():
        formula = _probed(formula, evaluator, values, np.flatnonzero(fitted))
    return Evaluated(formula, values, evaluator)


def _plain_numbers(factors: list[Factor], table: Table) -> dict[str, FactorValues]:
    """Columns of NumPy's numbers need no evaluation, and are checked all at once."""
    columns = {}
    for factor in factors:
        if factor.column is not None:
            values = table.column(factor.column)
            if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
                columns[factor.label] = np.asarray(values.to_numpy(), float)
    return {
        label: FactorValues(values, is_finite=is_finite)
        for (label, values), is_finite in zip(
            columns.items(), finite_columns([*columns.values()]), strict=True
        )
    }


def learns(formula: FrozenFormula, factor: Factor) -> bool:
    """Whether it calls a transform that has a state."""
    functions = library.FUNCTIONS | formula.objects if factor.calls else {}
    for call in factor.calls:
        name, *path = ast.unparse(call.func).split(".")
        function = reduce(
            lambda owner, member: getattr(owner, member, None), path, functions.get(name)
        )
        if library.is_stateful(function):
            return True
    return False


def _refuse_row_data(formula: FrozenFormula, n_rows: int) -> None:
    for name, value in (formula.constants | formula.objects).items():
        if isinstance(value, Mapping | str) or callable(value) or not hasattr(value, "__len__"):
            continue
        if getattr(value, "ndim", 1) > 0 and len(value) == n_rows:
            raise ValueError(
                f"The formula uses {name!r}, which is not a column of data. Add it to data, so "
                "that its rows stay with the others."
            )


def _evaluate(
    formula: FrozenFormula, evaluator: Evaluator, factor: Factor, imputing: dict[str, int]
) -> FactorValues:
    """Notes in `imputing` how many missing values a function of the user's has filled."""
    value = factor_value(evaluator, factor)
    evaluated = read_factor(factor, value)
    if not formula.is_opaque(factor):
        return evaluated
    missing = formula.missing_inputs(evaluator, factor)
    if not (filled := missing & ~is_missing(evaluated.values)).any():
        return evaluated
    if evaluated.coding.is_boolean and len(np.unique(evaluated.values == missing)) > 1:
        return read_factor(factor, masked(value, missing))  # a comparison took NaN for False
    imputing[factor.label] = int(filled.sum())
    return evaluated


def _complete(values: dict[str, FactorValues], rows: Array) -> Array:
    """A factor with no value at all is left out of the fit, so spoils none of `rows` (n,)."""
    complete = rows.copy()
    for factor in values.values():
        if factor.is_finite:
            continue
        known = ~is_missing(factor.values)
        if (known & rows).any():
            complete &= known
    return complete


def _warn_of_own_functions(overflowed: set[str], imputing: dict[str, int]) -> None:
    if overflowed:
        warn(
            f"{listing(sorted(overflowed))} gives other values on integers or booleans than on "
            "floats, as when integers overflow. Floats were used; to say so yourself, pass "
            "x.astype(float)."
        )
    for label, count in imputing.items():
        warn(
            f"{label!r} has a value in {count:,} rows where a column that it reads is missing, so "
            "those rows are kept. If that is not intended, drop them first; to fill them on "
            "purpose, use .fillna() in the formula."
        )


def _probed(
    formula: FrozenFormula, evaluator: Evaluator, values: dict[str, FactorValues], fitted: Array
) -> FrozenFormula:
    """Find out whether the unvetted factors act row by row; x - x.mean() cannot predict."""
    factors = [factor for factor in formula.factors if not formula.is_vetted(factor)]
    if any(safety.reads_other_rows(factor, formula.objects) for factor in factors):
        return replace(formula, is_rowwise=False)
    columns = {name: evaluator.raw_column(name) for name in formula.inputs_of(factors)}
    frame = pd.DataFrame(columns, evaluator.index)

    def probe(rows: Array) -> Probe:
        return Probe(frame.iloc[rows], {f.label: values[f.label].values[rows] for f in factors})

    subsets = [np.array([row]) for row in _telling_rows(frame, fitted)]
    subsets.append(fitted[:: -max(2, len(fitted) // 50)])
    try:
        is_rowwise = all(formula.gives(probe(rows)) for rows in subsets)
    except (TypeError, ValueError):
        is_rowwise = False
    kept = probe(fitted[probe_rows(len(fitted))]) if formula.objects else None
    return replace(formula, is_rowwise=is_rowwise, probe=kept)


def _telling_rows(frame: pd.DataFrame, fitted: Array) -> set[int]:
    """The first, the last, and for each column its extremes and a missing value."""
    positions = {0, len(fitted) - 1}
    for _, column in frame.iloc[fitted, :10].items():
        column = column.reset_index(drop=True)
        positions.add(int(column.isna().argmax()))
        if column.dtype.kind in "biuf" and column.count():
            positions |= {int(column.argmin()), int(column.argmax())}
    return {int(fitted[position]) for position in positions}
