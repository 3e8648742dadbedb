"""Build the validated design: read, evaluate, drop rows, freeze, leave out spanned columns.

Dask partitions go through the same public steps. Where the user names no units but the data show
them, `fit` then clusters the design by default.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.absorbed import Owners
from ..core.data.problem import LeastSquaresProblem
from ..core.data.rows import ArrayRows, Block, MappedRows, Rows, with_columns
from ..core.linalg import EPSILON, Array
from ..core.solve.families import BERNOULLI, Family
from ..core.solve.identification import Spanned
from ..support.messages import listing, warn
from .arguments import DataArguments, GroupColumns, is_name
from .column_types import (
    check_is_not_an_id,
    choose_levels,
    level_codes,
    used_categories,
    warn_of_twins,
)
from .complete_rows import Variables, blockwise
from .encoder import INTERCEPT, Encoder, plain_terms
from .formula.frozen import FrozenFormula
from .formula.library import Coding
from .formula.parsing import Factor
from .frames import Table, as_table
from .groups import (
    DroppedRows,
    Grouping,
    Groupings,
    effect_codes,
    find_groupings,
    group_codes,
    membership,
    stratum_sizes,
    survey_units,
    uninformative_rows,
)
from .limits import check_fit
from .roles import (
    ColumnRoles,
    ReadVariables,
    assign_roles,
    is_categorical_outcome,
    read_variables,
    two_levels,
    with_coded_outcome,
)
from .rounding import find_epsilons, refuse_merged_integers, squared_errors, stored_errors

_MANY_DUMMIES = 199

_LEAST_ENTRY = 1e-6  # of a unit null vector, below which it is rounding

_FEWEST_LEVELS = 10


@dataclass(frozen=True)
class Design:
    """All that the estimator is given."""

    rows: Rows
    encoder: Encoder
    outcome: str
    family: Family
    labels: pd.Index | None = None  # of the rows; None where they are not in memory
    inputs: dict[str, Array] | None = None  # a formula's variables: numbers or level codes
    distinct: tuple[int, bool] | None = None  # the count, if found on the way; is it an estimate?
    mean_weight: float = 1.0  # by which the user's weights were divided
    groupings: Groupings = field(default_factory=lambda: Groupings({}, {}, {}, None))
    dropped: DroppedRows = field(default_factory=DroppedRows)
    stored_errors: Array | None = None  # of one value of each covariate, if some are not doubles
    given: dict[str, str] = field(default_factory=dict)  # what the user calls each vector, by role
    stratum_sizes: Array | None = None  # the primary units in each, fitted or not
    spanned: Spanned | None = None  # gives the columns that were left out for being spanned
    n_missing: int = 0  # the rows dropped for missing values
    n_weightless: int = 0  # and those of weight, count, trials or exposure zero
    cluster_reason: str = ""  # why the rows were clustered, if the user did not ask for that

    @property
    def names(self) -> list[str]:
        return self.encoder.coefficients

    @property
    def intercept(self) -> bool:
        return self.encoder.intercept is not None


def design_in_memory(arguments: DataArguments) -> Design:
    table = as_table(arguments.source, "data" if arguments.formula else "X", may_be_lazy=True)
    if table.collect is None:
        check_size(table.length)
    arguments, roles = assign_roles(arguments, table)
    table = table.loaded(roles.columns_read(arguments))
    check_size(table.length)
    reading = read_variables(arguments, table, roles)
    variables = reading.variables.present()
    units = survey_units(arguments, reading.variables)
    check_size(variables.length, " with a weight above zero")
    n_weightless = table.length - variables.length

    empty = [name for name, n in variables.missing_counts().items() if n == variables.length]
    variables, missing_rows = variables.complete(empty)
    missing_rows.report(arguments.missing, variables.length if variables.length > 1 else 0)
    variables.refuse_infinite()
    outcome_levels = []
    if is_categorical_outcome(variables):
        outcome_levels = two_levels(roles.outcome, used_categories(variables.vectors["y"]))
    variables = with_coded_outcome(variables, arguments.family, outcome_levels)
    dropped, effect_levels = DroppedRows(), None
    if arguments.effects:
        effect_levels = effect_codes(arguments, variables.vectors)
        found = uninformative_rows(arguments, variables.vectors, effect_levels)
        counts = variables.vectors.get("counts")
        dropped = DroppedRows.counted(found, counts)
        n = variables.length if counts is None else counts.sum()
        dropped.report(arguments.effects, int(n) - sum(dropped))
    if sum(dropped):
        positions, effect_levels = variables.positions_of(found.is_dropped), None
        variables = variables.take(~found.is_dropped)
        if reading.formula and reading.formula.states:
            reading, variables = _relearned(arguments, table, roles, positions, reading, variables)

    used = {
        name: used_categories(column).tolist() for name, column in categorical(variables).items()
    }
    levels = choose_all_levels(used, variables.length, reading.formula, table)
    reading = reading._replace(variables=variables)
    encoder = freeze_encoder(reading, roles, levels, arguments, table.named, empty)
    check_fit(variables.length, len(encoder.columns), is_built=variables.matrix is None)
    X = encoded(variables, encoder, reading.codings)
    refuse_merged_integers(encoder, X, table)
    encoder = encoder.without_constants(_constant_columns(encoder.columns, X))

    groupings = find_groupings(arguments, variables.vectors)
    block = as_block(X, variables, encoder, groupings, effect_levels)
    mean = mean_weight(block)
    input_levels, inputs = _coded_inputs(variables)
    encoder = replace(encoder, input_levels=input_levels, outcome_levels=outcome_levels)
    rows = ArrayRows(with_weights_over(block, mean))
    epsilons = find_epsilons(variables, table, reading.formula is not None)
    squared = squared_errors(encoder, X, variables.inputs, epsilons)
    return Design(
        rows,
        encoder,
        roles.outcome,
        arguments.family,
        variables.row_labels,
        inputs,
        mean_weight=mean,
        groupings=groupings,
        dropped=dropped,
        stored_errors=stored_errors(encoder, squared, len(X)),
        given=variables.labels,
        stratum_sizes=stratum_sizes(arguments, groupings, units),
        n_missing=missing_rows.n_rows,
        n_weightless=n_weightless,
    )


def _relearned(
    arguments: DataArguments,
    table: Table,
    roles: ColumnRoles,
    dropped: Array,
    reading: ReadVariables,
    variables: Variables,
) -> tuple[ReadVariables, Variables]:
    """Knots and centres come from the fitted rows alone, unless some then fall outside them."""
    again = read_variables(arguments, table, roles, dropped=dropped)
    keep = np.zeros(table.length, bool)
    keep[variables.positions] = True
    relearned = replace(again.variables.take(keep), vectors=variables.vectors)
    is_as_complete = relearned.missing_counts().total() == 0
    return (again, relearned) if is_as_complete else (reading, variables)


def check_size(n_rows: int, kind: str = "") -> None:
    if n_rows < 2:
        amount = "only one row" if n_rows else "no rows (it is empty)"
        raise ValueError(f"The input has {amount}{kind}. A regression needs at least two rows.")


def categorical(variables: Variables) -> dict[str, pd.Categorical]:
    """The variables that get a column for each level."""
    return {
        k: column for k, column in variables.columns.items() if isinstance(column, pd.Categorical)
    }


def choose_all_levels(
    used: dict[str, list[Any]], n_rows: int, formula: FrozenFormula | None, table: Table
) -> dict[str, list[Any]]:
    """Each column's odd labels are reported once, however many terms read it."""
    factors = {factor.label: factor for factor in formula.factors} if formula else {}
    spellings = {name: kind.levels for name, kind in formula.types.items()} if formula else {}
    for label, labels in used.items():
        factor = factors.get(label) or Factor.from_column(label)
        if factor.column and not isinstance(table.column(factor.column).dtype, pd.CategoricalDtype):
            check_is_not_an_id(factor.column, labels, n_rows, formula is not None)
        spellings[factor.column or factor.declared_column or label] = labels
    for name, labels in spellings.items():
        warn_of_twins(name, labels)
    return {label: choose_levels(label, labels) for label, labels in used.items()}


def freeze_encoder(
    reading: ReadVariables,
    roles: ColumnRoles,
    levels: dict[str, list[Any]],
    arguments: DataArguments,
    named: bool,
    empty: list[str],
) -> Encoder:
    """Constant columns are still in it."""
    formula, intercept = reading.formula, arguments.intercept
    offset, exposure = arguments.vectors.get("offset"), arguments.vectors.get("exposure")
    has_intercept = formula.has_intercept if formula else intercept
    encoder = Encoder(
        roles.inputs,
        levels,
        {},
        INTERCEPT if has_intercept and not arguments.effects else None,
        named,
        formula,
        empty=empty,
        effects=[list(columns.names) for columns in arguments.effects],
        has_offset_argument=offset is not None or exposure is not None,
        has_exposure_argument=exposure is not None,
        exposure_column=str(exposure) if is_name(exposure) else None,
        offset_column=str(offset) if is_name(offset) else None,
    )
    if formula is None:
        return replace(encoder, terms=plain_terms(roles.inputs, levels, intercept))
    _warn_of_lost_terms(formula, reading)
    layout = encoder.lay_out(reading.codings, reading.variables.length)
    terms = {term: [column.name for column in columns] for term, columns in layout.items()}
    _suggest_absorbing(formula, terms, levels, arguments)
    return replace(encoder, terms=terms)


def _suggest_absorbing(
    formula: FrozenFormula,
    terms: dict[str, list[str]],
    levels: dict[str, list[Any]],
    arguments: DataArguments,
) -> None:
    for term in formula.right_side.terms:
        count = len(terms[term.label])
        if (
            count >= _MANY_DUMMIES
            and arguments.family is not BERNOULLI
            and all(factor.label in levels for factor in term.factors)
        ):
            effect = "^".join(f.column or f.declared_column or f.label for f in term.factors)
            warn(
                f"{term.label!r} makes {count:,} dummies. If their own coefficients are of no "
                f"interest, absorb them, which is far faster: y ~ x | {effect}."
            )


def _warn_of_lost_terms(formula: FrozenFormula, reading: ReadVariables) -> None:
    codings, right = reading.codings, formula.right_side
    for factor, power in right.lost_powers.items():
        coding = codings.get(factor.label)
        if coding == Coding():  # a power of a factor or a boolean is itself
            code = ast.unparse(factor.tree)
            name = factor.label if factor.label.isidentifier() else code
            warn(
                f"In a formula, {name} times itself is only {name}, so its power was not fitted. "
                f"For that, write I({name}**{power})."
            )
    alone = [term.factors[0].label for term in right.terms if len(term.factors) == 1]
    flags = [label for label in alone if codings[label].is_boolean]
    if flags and not (formula.has_intercept or any(codings[k].spans_intercept for k in alone)):
        covered = np.any([reading.variables.columns[label] for label in flags], axis=0)
        if len(flags) == 1 or not covered.all():
            warn(
                f"A boolean is one column of 0 and 1, so with no intercept the rows where "
                f"{flags[0]!r} is False get no mean of their own. For one, write C({flags[0]})."
            )


def encoded(variables: Variables, encoder: Encoder, codings: Mapping[str, Coding]) -> Array:
    """The design's columns; a product of finite factors can still overflow."""
    X = encoder.encode(variables, codings)
    if encoder.formula and any(len(term.factors) > 1 for term in encoder.formula.right_side.terms):
        replace(
            variables, names=encoder.columns, matrix=X, columns={}, vectors={}
        ).refuse_infinite()
    return X


def _constant_columns(names: list[str], X: Array) -> dict[str, float]:
    suspects = np.flatnonzero((X[:64] == X[0]).all(axis=0))  # nearly all vary in the first rows
    changes = blockwise(X, lambda part: (part[:, suspects] != X[0, suspects]).sum(axis=0))
    return {names[k]: float(X[0, k]) for k in suspects[changes == 0]}


def as_block(
    X: Array,
    variables: Variables,
    encoder: Encoder,
    groupings: Groupings,
    levels: Array | None = None,
) -> Block:
    """`levels` are the absorbed effects' codes, if they are known already."""
    vectors, rows = variables.vectors, membership(variables, groupings)
    return Block(
        np.asarray(encoder.varying(X)),
        vectors["y"],
        rows.weights,
        rows.counts,
        clusters=rows.clusters,
        offset=vectors.get("offset"),
        levels=group_codes(groupings.effects, vectors) if levels is None else levels,
        trials=vectors.get("trials"),
        periods=rows.periods,
        strata=rows.strata,
    )


def without_absorbed(design: Design, is_absorbed: Array) -> Design:
    """Leave out the covariates that the absorbed effects span."""
    names = list(compress(design.names, is_absorbed))
    effects = listing(design.encoder.effect_labels)
    if is_absorbed.all():
        raise ValueError(
            f"There is nothing to fit: the effects {effects} absorb {listing(names)}. Only what "
            "varies within their levels can be estimated; absorb less, or add such a covariate."
        )
    warn(f"Left out, as the effects {effects} absorb all of its variation: {listing(names, 12)}.")
    return without_columns(design, is_absorbed)


def without_columns(design: Design, is_spanned: Array) -> Design:
    """Leave out these covariates, which the effects or the other columns span."""
    encoder, errors = design.encoder, design.stored_errors
    left_out = {*encoder.absorbed, *compress(encoder.covariates, is_spanned)}
    return replace(
        design,
        rows=with_columns(design.rows, np.flatnonzero(~is_spanned)),
        encoder=replace(encoder, absorbed=[name for name in encoder.columns if name in left_out]),
        stored_errors=None if errors is None else errors[~is_spanned],
    )


def mean_weight(block: Block) -> float:
    """Over the observations, with no overflow for weights of any size."""
    if block.weights is None:
        return 1.0
    largest = block.weights.max()
    return float(largest * np.average(block.weights / largest, weights=block.counts))


def with_weights_over(block: Block, mean: float) -> Block:
    return block if block.weights is None else replace(block, weights=block.weights / mean)


def _coded_inputs(variables: Variables) -> tuple[dict[str, list[Any]], dict[str, Array]]:
    """The levels of a formula's categorical columns, and all its columns as numbers."""
    levels, inputs = {}, dict(variables.inputs)
    for name, column in variables.inputs.items():
        if isinstance(column, pd.Categorical):
            levels[name] = choose_levels(name, used_categories(column))
            inputs[name] = level_codes(name, column, levels[name])
    return levels, inputs


def without_spanned_references(design: Design, problem: LeastSquaresProblem) -> Design | None:
    """Give an interaction back its reference level; None if the model does not need that.

    C(t, 4):treat has a column for every period, and these add up to treat. Where other columns or
    the absorbed effects span treat, only differences between periods are identified. Leaving out
    period 4 then changes no fitted value, and makes each coefficient a difference from it, as in
    fixest's i(t, treat, ref=4). Where they do not, each level has a slope of its own, and all
    columns stay. Only the data can tell which it is.
    """
    encoder = design.encoder
    if problem.gram is not None or problem.is_wide or not (names := _reference_columns(encoder)):
        return None
    null, spanned = _null_space(problem), set()
    position = {name: k for k, name in enumerate(design.names)}
    for name in filter(position.__contains__, names):
        row = null[position[name]]
        if (length := np.linalg.norm(row)) > _LEAST_ENTRY:
            spanned.add(name)
            null = null - np.outer(null @ row, row) / length**2  # the dependences that are left
    if not spanned:
        return None
    return without_columns(design, np.isin(encoder.covariates, list(spanned)))


def _reference_columns(encoder: Encoder) -> list[str]:
    """First those with most factors at their reference, and of those the user's own choice."""
    codings = encoder.formula.codings if encoder.formula else {}
    if not any(coding.has_reference for coding in codings.values()):
        return []
    ranks = {
        column.name: (len(labels), sum(codings[label].has_reference for label in labels))
        for term in encoder.lay_out(codings, 0).values()
        for column in term
        if (labels := encoder.references_in(column, codings))
    }
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def _null_space(problem: LeastSquaresProblem) -> Array:
    """Orthonormal columns (K, d): the combinations of unit-length columns that are zero."""
    root = problem.root[:, :-1]
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, directions = np.linalg.svd(root / lengths)
    error = np.linalg.norm(problem.rounding()[:-1] / lengths) + problem.rows.size * EPSILON
    return directions[(singular > error * max(singular[0], 1)).sum() :].T


def clustered_by_an_effect(design: Design) -> Design:
    """By the first absorbed effect that is not one of time, if it has enough levels."""
    for place, (columns, levels) in enumerate(design.groupings.effects.items()):
        if _is_of_time(design.rows, place):
            continue
        if len(levels) < _FEWEST_LEVELS:
            break

        def codes(block: Block, place: int = place) -> Array:
            assert block.levels is not None
            return block.levels[:, place]

        return _clustered(design, columns, levels, codes, "absorbed")
    return design


def _is_of_time(rows: Rows, effect: int) -> bool:
    """Whether each period has one level, as with an effect of the period itself or of a season."""

    def statistic(block: Block) -> Owners:
        assert block.periods is not None
        assert block.levels is not None
        return Owners.from_codes(block.periods, block.levels[:, effect], rows.groups.periods)

    return bool(rows.groups.periods) and rows.total(statistic, 2**20).is_nested


def clustered_by_row(design: Design) -> Design:
    is_first = np.concatenate(design.rows.total(lambda block: [block.starts_a_given_row]))
    codes = np.cumsum(is_first) - 1
    labels = pd.RangeIndex(codes[-1] + 1) if design.labels is None else design.labels[is_first]
    columns, rows = GroupColumns(("row",), ("row",)), Grouping((labels.to_flat_index(),))
    return _clustered(design, columns, rows, lambda block: codes[block.span], "overdispersed")


def _clustered(
    design: Design,
    columns: GroupColumns,
    clusters: Grouping,
    codes: Callable[[Block], Array],
    reason: str,
) -> Design:
    rows = MappedRows(design.rows, lambda block: replace(block, clusters=codes(block)[:, None]))
    rows.groups = rows.groups._replace(clusters=(len(clusters),))
    rows.n_clusters, rows.has_offset = len(clusters), design.rows.has_offset
    return replace(
        design,
        rows=ArrayRows(rows.whole()) if rows.in_memory else rows,
        groupings=design.groupings._replace(clusterings={columns: clusters}),
        cluster_reason=reason,
    )
