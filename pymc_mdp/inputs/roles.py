"""Decide from the columns' names what each is used for, then read them all in X's row order.

The outcome is then coded as its family needs: two levels as 0 and 1, or successes in trials.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.solve.families import BERNOULLI, POISSON, Family
from ..support.messages import listing, warn
from .arguments import VECTORS, DataArguments, argument_of, is_name, names_column, with_groupings
from .column_types import (
    Column,
    choose_levels,
    is_missing,
    level_codes,
    read_column,
    read_labels,
    read_numbers,
)
from .complete_rows import Variables
from .encoder import Encoder
from .formula.evaluator import LearningRows
from .formula.frozen import Evaluated, FactorValues, FrozenFormula, callers_scope, freeze
from .formula.library import Coding, variables_of
from .formula.operations import as_numbers
from .formula.parsing import (
    Factor,
    FormulaTerm,
    check_spelling,
    parse_effects,
    parse_outcome,
    parse_right_side,
    tokenise,
)
from .frames import Table, as_table
from .groups import check_family_with_effects
from .limits import check_columns
from .times import read_time


@dataclass(frozen=True)
class ColumnRoles:
    inputs: list[str]  # the columns from which the covariates are made
    outcome: str
    formula: FrozenFormula | None = None
    outcome_factors: tuple[Factor, ...] = ()

    def columns_read(self, arguments: DataArguments) -> list[str]:
        named = [str(value) for value in arguments.vectors.values() if is_name(value)]
        return [*(self.formula.columns if self.formula else self.inputs), *named]


def assign_roles(arguments: DataArguments, table: Table) -> tuple[DataArguments, ColumnRoles]:
    """With the arguments, in which each grouping's columns are now vectors of their holder."""
    check_grouped_outcome(arguments)
    in_formula = parse_effects(arguments.formula) if arguments.formula else []
    arguments = with_groupings(arguments, table, in_formula)
    if arguments.effects:  # they span the intercept, so factors are coded as beside one
        check_family_with_effects(arguments.family)
        arguments = replace(arguments, intercept=True)
    return arguments, _column_roles(arguments, table)


def _column_roles(arguments: DataArguments, table: Table) -> ColumnRoles:
    taken = {str(value) for value in arguments.vectors.values() if names_column(value, table)}
    free = [name for name in table.names if name not in taken]
    if arguments.formula is not None:
        return _formula_roles(arguments.formula, arguments, table, free)
    check_columns(len(free))
    y = arguments.vectors["y"]
    name = y if names_column(y, table) or is_name(y) else getattr(y, "name", None)
    is_label = isinstance(name, Hashable) and name and not hasattr(y, "dask")
    return ColumnRoles(free, str(name) if is_label else "y")


def _formula_roles(
    text: str, arguments: DataArguments, table: Table, free: list[str]
) -> ColumnRoles:
    outcome = parse_outcome(text)
    on_left = {name for factor in outcome.factors for name in variables_of(factor)}
    has_dot = any(token.kind == "dot" for token in tokenise(text))
    dot = [name for name in free if name not in on_left] if has_dot else []
    right = parse_right_side(text, tuple(dot), callable(callers_scope().get("offset")))
    factors = [*right.factors, *outcome.factors]
    if repeated := [label for label, n in Counter(f.label for f in right.factors).items() if n > 1]:
        raise ValueError(f"Two terms of {text!r} are named {listing(repeated)}. Rename a column.")

    has_intercept = bool(arguments.effects) or (arguments.intercept and right.has_intercept)
    formula = FrozenFormula(text, dot, has_intercept)
    formula = formula.with_callers_names(factors, table.has)
    columns = []
    for factor in factors:
        check_spelling(factor, table.has, formula.constants | formula.objects)
        for name in variables_of(factor):
            is_whole = name in (factor.column, factor.declared_column)
            if table.has(name) or is_whole or not formula.is_defined(name):
                columns.append(table.require(name))
    _check_removed_terms(right.not_removed, table, has_dot)
    formula = replace(formula, columns=list(dict.fromkeys(columns)))
    label = ":".join(factor.label for factor in outcome.factors)
    return ColumnRoles(formula.inputs_of(right.factors), label, formula, outcome.factors)


def _check_removed_terms(terms: list[FormulaTerm], table: Table, has_dot: bool) -> None:
    for term in terms:
        for factor in term.factors:
            if column := factor.source:
                table.require(column)
        is_column = len(term.factors) == 1 and term.factors[0].column == term.factors[0].label
        if not (has_dot and is_column):  # such as the weights, which a dot leaves out anyway
            warn(
                f"'- {term.label}' removes nothing, as no such term stands before it. To subtract "
                "one variable from another, write I(a - b)."
            )


class ReadVariables(NamedTuple):
    variables: Variables
    formula: FrozenFormula | None  # with what it learned from these rows
    codings: dict[str, Coding]  # of a formula's factors


def read_variables(
    arguments: DataArguments,
    table: Table,
    roles: ColumnRoles,
    encoder: Encoder | None = None,
    dropped: Array | None = None,
) -> ReadVariables:
    """With an `encoder`, a formula is evaluated as that has frozen it.

    Nothing is learned from the rows in the positions `dropped`.
    """
    index, vectors, labels = table.index, {}, {}
    for role in sorted(arguments.vectors, key=lambda role: VECTORS.index(argument_of(role))):
        labels[role], vectors[role], index = read_vector(role, arguments, table, index)
    variables = Variables(roles.inputs, None, {}, vectors, labels, index, table.length)
    if roles.formula is None:
        matrix = table.matrix(roles.inputs)
        wanted = roles.inputs if matrix is None else []
        columns = {name: read_column(name, table.column(name)) for name in wanted}
        return ReadVariables(replace(variables, matrix=matrix, columns=columns), None, {})
    if encoder is not None and encoder.formula is not None:
        formula = encoder.formula
        factors = [
            f for f in [*formula.factors, *roles.outcome_factors] if f.label not in encoder.empty
        ]
        categorical = [*encoder.levels]
        if encoder.outcome_levels:
            categorical.append(roles.outcome)
        values = formula.evaluate(table, factors, categorical)
        values |= {label: FactorValues(np.zeros(table.length)) for label in encoder.empty}
        return _with_factors(variables, formula, values, roles, arguments.family)

    is_used = variables.has_weight()
    for vector in vectors.values():
        is_used &= ~is_missing(vector)
    if dropped is not None:
        is_used[dropped] = False
    rows = LearningRows(is_used, vectors.get("counts", vectors.get("trials")))
    evaluated = freeze(roles.formula, roles.outcome_factors, table, rows)
    factors = [*roles.formula.factors, *roles.outcome_factors]
    variables = replace(
        variables, inputs=_inputs(evaluated, roles), origins=_origins(evaluated, factors)
    )
    return _with_factors(variables, evaluated.formula, evaluated.factors, roles, arguments.family)


def _with_factors(
    variables: Variables,
    formula: FrozenFormula,
    values: dict[str, FactorValues],
    roles: ColumnRoles,
    family: Family,
) -> ReadVariables:
    offsets = [factor.label for factor in formula.right_side.offsets]
    labels = [factor.label for factor in formula.factors if factor.label not in offsets]
    may_have_levels = family is BERNOULLI and len(roles.outcome_factors) == 1
    outcome = [
        _outcome(f.label, values[f.label].values, may_have_levels) for f in roles.outcome_factors
    ]
    vectors = {"y": reduce(np.multiply, outcome)} | variables.vectors
    names = variables.labels | {"y": roles.outcome}
    if offsets:
        vectors["offset"] = vectors.get("offset", 0.0) + formula_offset(formula, values)
        names["offset"] = " + ".join([*offsets, *filter(None, [names.get("offset")])])
    columns = {label: values[label].values for label in labels}
    finite = frozenset(label for label in labels if values[label].is_finite)
    variables = replace(
        variables, names=labels, columns=columns, vectors=vectors, labels=names, finite=finite
    )
    return ReadVariables(variables, formula, {label: values[label].coding for label in labels})


def formula_offset(formula: FrozenFormula, values: dict[str, FactorValues]) -> Any:
    """The sum of the offset() terms; zero if there are none."""
    total: Any = 0.0
    for factor in formula.right_side.offsets:
        if not _is_one_number(part := values[factor.label].values):
            raise TypeError(
                f"{factor.label!r} must be numbers, in one column. Convert it, as in "
                "pd.to_numeric(column)."
            )
        total = total + part.reshape(-1)
    return total


def _is_one_number(values: Column) -> bool:
    return not isinstance(values, pd.Categorical) and values.shape[1:] in ((), (1,))


def _outcome(label: str, values: Column, may_have_levels: bool) -> Column:
    if may_have_levels and isinstance(values, pd.Categorical):
        return values
    if not _is_one_number(values):
        raise TypeError(
            f"The outcome must be numbers, in one column, and {label!r} is not. Convert it, as in "
            "pd.to_numeric(column). For a yes/no outcome use family='bernoulli', or for a linear "
            "fit write I(column == 'yes')."
        )
    return values.reshape(-1)


def _inputs(evaluated: Evaluated, roles: ColumnRoles) -> dict[str, Column]:
    """The right side's columns that a result can keep, as numbers or as categories."""
    inputs: dict[str, Column] = {}
    for factor in evaluated.formula.factors:
        name, values = factor.source, evaluated.factors[factor.label].values
        if name is not None and not isinstance(inputs.get(name), pd.Categorical):
            inputs[name] = values
    for name, kind in evaluated.formula.types.items():
        if name in inputs or name not in roles.inputs:
            continue
        if kind.levels:
            inputs[name] = read_labels(name, evaluated.evaluator.column(name))
        elif kind.kind not in ("text", "other", "category"):
            inputs[name] = as_numbers(evaluated.evaluator.column(name)).to_numpy()
    return {name: inputs[name] for name in roles.inputs if name in inputs}


def _origins(evaluated: Evaluated, factors: list[Factor]) -> dict[str, str]:
    """Name the column, not the term, where that is where the values are missing."""
    origins = {}
    for factor in factors:
        if evaluated.factors[factor.label].is_finite:
            continue
        missing = is_missing(evaluated.factors[factor.label].values)
        names = evaluated.formula.inputs_of([factor])
        if len(names) != 1 or not missing.any():
            continue
        if (evaluated.evaluator.raw_column(names[0]).isna().to_numpy() == missing).all():
            origins[factor.label] = names[0]
    return origins


def read_vector(
    role: str, arguments: DataArguments, table: Table, index: pd.Index | None
) -> tuple[str, Column, pd.Index | None]:
    """A vector's label, its values in the rows' order, and the rows' labels if any are known."""
    given, source = arguments.vectors[role], arguments.source_name
    if is_name(given) or names_column(given, table):
        holder = table if arguments.lookup is None else as_table(arguments.lookup, "data")
        holder = table if not holder.has(given) and table.has(given) else holder
        if not holder.named:
            raise TypeError(
                f"{role}={given!r} is a column name, but {source} has none. Pass values."
            )
        label = holder.require(given)
        values = holder.column(label)
    else:
        holder, label = as_table(given, role), role
        if len(holder.names) != 1:
            shape = holder.length, len(holder.names)
            raise ValueError(f"{role} must be one column, but has the shape {shape}.")
        values = holder.column(holder.names[0])
    if index is not None and holder.index is not None and not index.equals(holder.index):
        values = values.iloc[_order_by_label(source, role, index, holder.index)]
    elif holder.length != table.length:
        raise ValueError(
            f"{source} has {table.length:,} rows but {role} has {holder.length:,}. Their lengths "
            "must match."
        )
    if argument_of(role) in ("cluster", "absorb", "by", "strata"):
        read = read_labels(label, values)
    elif role == "time":
        read = read_time(label, values)
    elif role == "y" and arguments.family is BERNOULLI:
        read = read_column(label, values)
    else:
        read = read_numbers(label, values, role)
    return label, read, holder.index if index is None else index


def _order_by_label(source: str, role: str, wanted: pd.Index, given: pd.Index) -> Array:
    remedy = "Rows are matched by label; to match them by position, pass .to_numpy()."
    if not (wanted.is_unique and given.is_unique):
        raise ValueError(
            f"{source} and {role} have different row labels, and some repeat. {remedy}"
        )
    wanted, given = wanted.to_flat_index(), given.to_flat_index()
    order = given.get_indexer(wanted)
    if len(given) != len(wanted) or (order < 0).any():
        odd = [*wanted[order < 0], *given[~given.isin(wanted)]]
        raise ValueError(
            f"{source} ({len(wanted):,} rows) and {role} ({len(given):,} rows) have different "
            f"row labels: {listing(odd)} are in only one of them. {remedy}"
        )
    return order


def check_grouped_outcome(arguments: DataArguments) -> None:
    given = arguments.vectors
    for role, family, name in (("trials", BERNOULLI, "binomial"), ("exposure", POISSON, "poisson")):
        if role in given and arguments.family is not family:
            raise ValueError(f"{role} is only for family={name!r}. Pass that, or leave {role} out.")
    if {"trials", "counts"} <= given.keys():
        raise ValueError(
            "trials does not work with counts. Multiply the successes and the trials by the counts."
        )
    if {"exposure", "offset"} <= given.keys():
        raise ValueError(
            "exposure is an offset of its logarithm, so give it or offset=, not both. Add the two, "
            "or write offset() in the formula."
        )


def is_categorical_outcome(variables: Variables) -> bool:
    return isinstance(variables.vectors["y"], pd.Categorical)


def two_levels(outcome: str, used: Iterable[Any]) -> list[Any]:
    """The level that is 0 and the level that is 1: as in R, the first and the second."""
    levels = choose_levels(outcome, list(used))
    if len(levels) != 2:
        raise ValueError(
            f"family='bernoulli' needs an outcome of two levels, and {outcome!r} has "
            f"{len(levels)}: {listing(levels)}. Say which rows count as 1, as in "
            f"(column == {levels[-1]!r}), or in a formula I(column == {levels[-1]!r})."
        )
    return sorted(levels) if set(levels) == {0, 1} else levels


def with_coded_outcome(variables: Variables, family: Family, levels: list[Any]) -> Variables:
    """For complete rows. `levels` is empty for an outcome that is numbers already."""
    y, label = variables.vectors["y"], variables.labels["y"]
    if levels and "trials" in variables.vectors:
        raise ValueError(f"With trials, {label!r} must be the number of successes, not a category.")
    if levels:
        coded = level_codes(label, y, levels).astype(float)
        return replace(variables, vectors=variables.vectors | {"y": coded})
    if "trials" in variables.vectors:
        return _by_trial(variables)
    if (exposure := variables.vectors.get("exposure")) is not None:
        offset = variables.vectors.get("offset", 0.0) + np.log(exposure, dtype=float)
        vectors, labels = variables.vectors | {"offset": offset}, {"offset": "exposure"}
        variables = replace(variables, vectors=vectors, labels=variables.labels | labels)
    if not family.is_linear:
        rule = "must not be negative"
        if family is BERNOULLI:
            rule = (
                "must lie between 0 and 1 (make two codes a category; for successes in trials, "
                "pass trials=)"
            )
        outside = (y < family.lowest) | (y > family.highest)
        variables.refuse_rows(outside, f"With family={family.name!r}, {label!r} {rule}", y)
    return variables


def _by_trial(variables: Variables) -> Variables:
    """Each row becomes a row of 1 and a row of 0, counted as its successes and its failures."""
    successes, trials = variables.vectors["y"], variables.vectors["trials"]
    label = variables.labels["y"]
    variables.refuse_rows(trials != np.round(trials), "trials must be whole numbers", trials)
    # A proportion times its trials misses a whole number by its rounding, perhaps in float32.
    whole = np.round(successes)
    slack = np.clip(2 * np.finfo(np.float32).eps * whole, 1e-6, 0.1)
    variables.refuse_rows(
        (np.abs(successes - whole) > slack) | (whole < 0) | (whole > trials),
        f"With trials, {label!r} must be a whole number of successes, from 0 to the trials (for a "
        "proportion, multiply it by them)",
        successes,
    )
    counts = np.column_stack([whole, trials - whole]).astype(float)
    rows, is_failure = np.nonzero(counts)
    split = variables.repeated(rows)
    vectors = split.vectors | {"y": 1.0 - is_failure, "counts": counts[rows, is_failure]}
    return replace(split, vectors=vectors, labels=split.labels | {"counts": "trials"})


def read_vectors(table: Table, **vectors: Any) -> tuple[DataArguments, Variables]:
    """The arguments that are values for each row, or names of the table's columns."""
    given = {role: values for role, values in vectors.items() if values is not None}
    arguments = with_groupings(
        DataArguments(None, given, source_name="data", effects_name="by"), table
    )
    return arguments, read_variables(arguments, table, ColumnRoles([], "")).variables
