"""Build a design from Dask input in two passes, with the steps used for data in memory.

The first pass finds the levels and freezes the encoder. The second encodes the rows, and finds
their sizes, ranges and groups.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.data.distinct import Sketch
from ...core.data.rows import Block, add, cached_rows, serial_total
from ...core.linalg import Array, sorted_distinct
from ...support.messages import listing
from ..arguments import DataArguments, GroupColumns, is_name
from ..design import (
    Design,
    Extremes,
    as_block,
    categorical,
    check_size,
    choose_all_levels,
    constant_columns,
    encoded,
    freeze_encoder,
    with_weights_over,
)
from ..encoder import Encoder
from ..formula.frozen import learns
from ..groups import (
    DroppedRows,
    Grouping,
    Groupings,
    LabelCounts,
    find_groupings,
    roles_of,
    stratum_sizes,
    survey_units,
    uninformative_rows,
)
from ..levels import common_order
from ..limits import MOST_COEFFICIENTS
from ..outcome import is_categorical_outcome, two_levels, with_coded_outcome
from ..reading import ColumnRoles, Reading, assign_roles, read_variables
from ..rounding import SAMPLED_ROWS, stored_errors
from ..tables import Table, as_table
from ..variables import MissingRows, Variables
from .partitions import DaskRows, each, header, partitions, total_of

_MOST_EFFECTS = 2


def check_effects(arguments: DataArguments) -> None:
    if len(arguments.effects) > _MOST_EFFECTS:
        raise ValueError(
            f"With Dask input at most {_MOST_EFFECTS} effects can be absorbed. Write a small one "
            "as a C() term, or load the data with .compute()."
        )


@dataclass(frozen=True)
class Pruning:
    """The cells of the absorbed effects whose rows tell nothing."""

    roles: list[str]
    cells: Grouping
    dropped: DroppedRows

    @classmethod
    def of(cls, arguments: DataArguments, cells: LabelCounts) -> "Pruning | None":
        vectors, roles = cells.vectors(), roles_of(arguments.effects)
        found = uninformative_rows(arguments, vectors)
        dropped = DroppedRows.of(found, vectors["counts"])
        dropped.report(arguments.effects, int(vectors["counts"] @ ~found.is_dropped))
        if not sum(dropped):
            return None
        return cls(roles, Grouping.of([vectors[role][found.is_dropped] for role in roles]), dropped)

    def __call__(self, variables: Variables) -> Variables:
        return variables.take(self.cells.codes([variables.vectors[r] for r in self.roles]) < 0)


_PROTOTYPE_ROWS = 8
_OUTCOME = "<the outcome>"  # its key among the variables


def design_on_dask(arguments: DataArguments) -> Design:
    table = header(arguments)
    arguments, roles = assign_roles(arguments, table)
    check_effects(arguments)
    _refuse_terms_that_need_all_rows(roles)
    parts = partitions(arguments, roles, table)
    encoder, pruning, profile = _first_pass(parts, arguments, roles, table)

    # The clusters come after the strata, whose labels they hold too.
    grouped = (*arguments.strata, *arguments.clusterings, *arguments.effects)
    encoded_parts = each(partial(_encode, roles=roles, encoder=encoder, pruning=pruning), parts)
    survey = total_of(each(partial(_survey, groupings=grouped), encoded_parts))
    low, high = np.min(survey.lows, axis=0), np.max(survey.highs, axis=0)
    encoder = encoder.without_constants(
        constant_columns(encoder.columns, Extremes(low[:-1], high[:-1]))
    )
    centre = (survey.sums / survey.total_weight).clip(low, high)
    centre = np.append(encoder.varying(centre[None, :-1]), centre[-1])
    vectors = {
        role: column for cells in survey.groups or () for role, column in cells.vectors().items()
    }
    if survey.times:
        vectors["time"] = np.concatenate(survey.times)
    groupings = find_groupings(arguments, vectors)

    mean = survey.total_weight / survey.n
    finish = partial(_block, encoder=encoder, groupings=groupings, mean=mean)
    offsets = encoder.formula.right_side.offsets if encoder.formula else []
    has_offset = encoder.has_offset_argument or bool(offsets)
    rows = DaskRows(
        each(finish, encoded_parts), survey.sizes, survey.n, groupings.sizes, centre, has_offset
    )
    # Rows that differ only in their levels are distinct, and those had no codes in the survey.
    count, is_estimate = (rows.total(Sketch.of) if arguments.effects else survey.sketch).count()
    return Design(
        rows,
        encoder,
        roles.outcome,
        arguments.family,
        distinct=(min(count, rows.size), is_estimate),
        mean_weight=mean,
        groupings=groupings,
        dropped=pruning.dropped if pruning else DroppedRows(),
        stored_errors=stored_errors(encoder, encoder.varying(np.vstack(survey.samples)), {}),
        stratum_sizes=stratum_sizes(arguments, groupings, profile.units),
        n_missing=profile.missing_rows.n_rows,
        n_weightless=profile.n_read - profile.n_present,
        given={role: str(own) if is_name(own) else role for role, own in arguments.vectors.items()},
    )


def _refuse_terms_that_need_all_rows(roles: ColumnRoles) -> None:
    if (formula := roles.formula) is None:
        return
    factors = [*formula.factors, *roles.outcome_factors]
    if terms := [f.label for f in factors if learns(formula, f) or not formula.is_vetted(f)]:
        raise ValueError(
            f"With Dask input a formula is evaluated one partition at a time, but {listing(terms)} "
            "may depend on all rows. Add the term to the data as a column."
        )


class _Profile(NamedTuple):
    """What the first pass learns. Those of the partitions add up, field by field."""

    n_read: int
    n_present: int
    n_complete: int
    missing_counts: Counter[str]
    missing_rows: MissingRows
    units: LabelCounts | None  # of a survey
    labels: list[dict[str, pd.Series]]  # for each partition and variable, the rows by label
    numeric: Counter[str]
    prototypes: list[Reading]  # a few rows of each partition that has any
    cells: LabelCounts | None = None  # of the absorbed effects


def _first_pass(
    parts: list[Any], arguments: DataArguments, roles: ColumnRoles, table: Table
) -> tuple[Encoder, Pruning | None, _Profile]:
    def profiled(empty: list[str], pruning: Pruning | None = None) -> _Profile:
        return total_of(each(partial(_profile, roles=roles, empty=empty, pruning=pruning), parts))

    profile = profiled([])
    check_size(profile.n_present)
    empty = [name for name, count in profile.missing_counts.items() if count == profile.n_present]
    if empty:  # they spoiled every row, so look again without them
        profile = profiled(empty)
    profile.missing_rows.report(arguments.missing, profile.n_complete)
    check_size(profile.n_complete)
    if pruning := profile.cells and Pruning.of(arguments, profile.cells):
        # The dropped rows may be all that a level of a covariate has.
        profile = profiled(empty, pruning)

    reading = profile.prototypes[0]
    if formula := reading.formula:
        parts_types = [own.formula.types for own in profile.prototypes]
        types = {
            name: reduce(add, (own.get(name) for own in parts_types)) for name in formula.types
        }
        reading = reading._replace(formula=replace(formula, types=types))
    used = _used_labels(profile)
    outcome_levels = two_levels(roles.outcome, used.pop(_OUTCOME)) if _OUTCOME in used else []
    levels = choose_all_levels(used, profile.n_complete, reading.formula, table)
    encoder = freeze_encoder(reading, roles, levels, arguments, table.named, empty)
    return replace(encoder, outcome_levels=outcome_levels), pruning, profile


def _profile(
    arguments: DataArguments, roles: ColumnRoles, empty: list[str], pruning: Pruning | None = None
) -> _Profile:
    reading = read_variables(arguments, as_table(arguments.source, "X"), roles)
    present, units = reading.variables.present(), survey_units(arguments, reading.variables)
    variables, missing_rows = present.complete(empty)
    variables.refuse_infinite()
    variables = pruning(variables) if pruning else variables
    lengths = reading.variables.length, present.length, variables.length
    counted = *lengths, present.missing_counts(), missing_rows, units
    if not variables.length:
        return _Profile(*counted, [], Counter(), [])
    labels = {name: _label_counts(column) for name, column in categorical(variables).items()}
    numeric = Counter(variables.columns.keys() - labels.keys())
    numbers = {name: variables.columns[name][:_PROTOTYPE_ROWS].copy() for name in numeric}
    if is_categorical_outcome(variables):
        labels[_OUTCOME] = _label_counts(variables.vectors["y"])
    else:
        numeric[_OUTCOME] = 1
    few = Variables(
        variables.names, None, numbers, {}, {}, None, min(variables.length, _PROTOTYPE_ROWS)
    )
    cells = None
    if arguments.effects and not pruning:
        cells = LabelCounts.of(
            with_coded_outcome(variables, arguments.family, []), roles_of(arguments.effects)
        )
    return _Profile(*counted, [labels], numeric, [reading._replace(variables=few)], cells)


def _label_counts(column: pd.Categorical) -> pd.Series:
    counts = pd.Series(
        np.bincount(column.codes, minlength=len(column.categories)), column.categories
    )
    if len(counts) > MOST_COEFFICIENTS:  # too many to fit; send only enough to say so
        return counts[counts > 0].iloc[: MOST_COEFFICIENTS + 2]
    return counts


def _used_labels(profile: _Profile) -> dict[str, list[Any]]:
    used = {}
    for name in dict.fromkeys(name for part in profile.labels for name in part):
        counts = [part[name] for part in profile.labels if name in part]
        occurring = {label for part in counts for label in part.index[part.to_numpy() > 0]}
        order = common_order(part.index.tolist() for part in counts)
        used[name] = [label for label in order if label in occurring]
        if name in profile.numeric:
            raise ValueError(
                f"Column {name!r} holds numbers in some partitions and text, such as "
                f"{used[name][0]!r}, in others. Use dd.to_numeric or .astype('category')."
            )
    return used


class _Encoded(NamedTuple):
    X: Array  # with its constant columns
    variables: Variables


def _encode(
    arguments: DataArguments, roles: ColumnRoles, encoder: Encoder, pruning: Pruning | None
) -> _Encoded | None:
    reading = read_variables(arguments, as_table(arguments.source, "X"), roles, encoder)
    variables = reading.variables.present().complete(encoder.empty)[0]
    variables = pruning(variables) if pruning else variables
    if not variables.length:
        return None
    variables = with_coded_outcome(variables, arguments.family, encoder.outcome_levels)
    X = encoded(variables, encoder, reading.codings)
    return _Encoded(X, replace(variables, columns={}, matrix=None))


class _Survey(NamedTuple):
    """What the second pass learns. Arrays have an entry for each column and then for y."""

    sizes: list[int]
    n: int = 0
    total_weight: float = 0.0
    sums: Array | None = None
    lows: list[Array] | None = None
    highs: list[Array] | None = None
    samples: list[Array] | None = None  # a few rows of X from each partition
    times: list[Array] | None = None  # the distinct ones of each partition
    sketch: Sketch | None = None
    groups: tuple[LabelCounts, ...] | None = None  # for each clustering and absorbed effect


def _survey(part: _Encoded | None, groupings: tuple[GroupColumns, ...]) -> _Survey:
    if part is None:
        return _Survey([0])
    X, vectors = part.X, part.variables.vectors
    block = Block(
        X, vectors["y"], vectors.get("weights"), vectors.get("counts"), offset=vectors.get("offset")
    )
    weights = np.ones(len(block)) if block.total_weights is None else block.total_weights
    return _Survey(
        sizes=[len(block)],
        n=block.n,
        total_weight=weights.sum(),
        sums=np.append(weights @ X, weights @ block.y),
        lows=[np.append(X.min(axis=0), block.y.min())],
        highs=[np.append(X.max(axis=0), block.y.max())],
        samples=[X[:: max(1, 8 * len(X) // SAMPLED_ROWS)].copy()],
        times=[sorted_distinct(vectors["time"])] if "time" in vectors else None,
        sketch=serial_total(Sketch.of, block, cached_rows(X.shape[1])),
        groups=tuple(LabelCounts.of(part.variables, list(own.roles)) for own in groupings),
    )


def _block(
    part: _Encoded | None, encoder: Encoder, groupings: Groupings, mean: float
) -> Block | None:
    if part is None:
        return None
    return with_weights_over(as_block(part.X, part.variables, encoder, groupings), mean)
