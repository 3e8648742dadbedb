"""Build a design from Dask input in two passes, with the steps used for data in memory.

The first pass finds the levels and freezes the encoder. The second encodes the rows, and finds
their sizes, ranges and groups. Later statistics are summed where the partitions are.
"""

import re
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.callbacks import Callback
from dask.delayed import Delayed

from ..core.codes import sorted_distinct
from ..core.data.rows import Block, Groups, Total, add, cached_rows, serial_total
from ..core.linalg import Array
from ..core.prior.precision import Sketch
from ..support.messages import listing, warn
from ..support.progress import Advance, ignore_progress
from ..support.threads import single_threaded_blas
from .arguments import DataArguments, GroupColumns, is_name
from .column_types import common_order
from .complete_rows import MissingRows, Variables
from .design import (
    Design,
    as_block,
    categorical,
    check_size,
    choose_all_levels,
    encoded,
    freeze_encoder,
    with_weights_over,
)
from .encoder import Encoder
from .formula.frozen import learns
from .formula.operations import as_numbers
from .frames import Table, as_table, is_dask
from .groups import (
    DroppedRows,
    Grouping,
    Groupings,
    LabelCounts,
    effect_codes,
    find_groupings,
    roles_of,
    stratum_sizes,
    survey_units,
    uninformative_rows,
)
from .limits import MOST_COEFFICIENTS, check_fit
from .roles import (
    ColumnRoles,
    ReadVariables,
    assign_roles,
    is_categorical_outcome,
    read_variables,
    two_levels,
    with_coded_outcome,
)
from .rounding import Epsilons, common_epsilons, find_epsilons, squared_errors, stored_errors

_MOST_EFFECTS = 2
_FAN_IN = 8
_SHUFFLE_TASK = re.compile(
    r"(disk|task|simple|p2p)[-_]?shuffle|shuffle[-_](transfer|barrier|p2p)|hash[-_]?join|zpartd",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Pruning:
    """The cells of the absorbed effects whose rows tell nothing."""

    roles: list[str]
    cells: Grouping
    dropped: DroppedRows

    @classmethod
    def from_cells(cls, arguments: DataArguments, cells: LabelCounts) -> "Pruning | None":
        vectors, roles = cells.vectors(), roles_of(arguments.effects)
        found = uninformative_rows(arguments, vectors, effect_codes(arguments, vectors))
        dropped = DroppedRows.counted(found, vectors["counts"])
        dropped.report(arguments.effects, int(vectors["counts"] @ ~found.is_dropped))
        if not sum(dropped):
            return None
        return cls(
            roles,
            Grouping.from_columns([vectors[role][found.is_dropped] for role in roles]),
            dropped,
        )

    def __call__(self, variables: Variables) -> Variables:
        return variables.take(self.cells.codes([variables.vectors[r] for r in self.roles]) < 0)


_PROTOTYPE_ROWS = 8
_OUTCOME = "<the outcome>"  # its key among the variables


def design_on_dask(arguments: DataArguments) -> Design:
    table = _header(arguments)
    arguments, roles = assign_roles(arguments, table)
    if len(arguments.effects) > _MOST_EFFECTS:
        raise ValueError(
            f"With Dask input at most {_MOST_EFFECTS} effects can be absorbed. Write a small one "
            "as a C() term, or load the data with .compute()."
        )
    _refuse_terms_that_need_all_rows(roles)
    parts = _partitions(arguments, roles, table)
    encoder, pruning, profile = _first_pass(parts, arguments, roles, table)
    check_fit(profile.n_complete, len(encoder.columns), is_built=False)

    # The clusters come after the strata, whose labels they hold too.
    grouped = (*arguments.strata, *arguments.clusterings, *arguments.effects)
    epsilons = {name: size for name, size in common_epsilons(profile.epsilons).items() if size}
    encode = partial(_encode, roles=roles, encoder=encoder, pruning=pruning, rounded=[*epsilons])
    encoded_parts = _each(encode, parts)
    survey_part = partial(_survey, groupings=grouped, encoder=encoder, epsilons=epsilons)
    survey = _total_of(_each(survey_part, encoded_parts))
    low, high = np.min(survey.lows, axis=0), np.max(survey.highs, axis=0)
    constants = {name: float(low[k]) for k, name in enumerate(encoder.columns) if low[k] == high[k]}
    encoder = encoder.without_constants(constants)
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
        _each(finish, encoded_parts), survey.sizes, survey.n, groupings.sizes, centre, has_offset
    )
    # Rows that differ only in their levels are distinct, and those had no codes in the survey.
    count, is_estimate = (
        rows.total(Sketch.from_block) if arguments.effects else survey.sketch
    ).count()
    return Design(
        rows,
        encoder,
        roles.outcome,
        arguments.family,
        distinct=(min(count, rows.size), is_estimate),
        mean_weight=mean,
        groupings=groupings,
        dropped=pruning.dropped if pruning else DroppedRows(),
        stored_errors=stored_errors(encoder, survey.squared_errors, rows.size),
        stratum_sizes=stratum_sizes(arguments, groupings, profile.units),
        n_missing=profile.missing_rows.n_rows,
        n_weightless=profile.n_read - profile.n_present,
        given={
            role: str(value) if is_name(value) else role
            for role, value in arguments.vectors.items()
        },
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
    prototypes: list[ReadVariables]  # a few rows of each partition that has any
    epsilons: list[Epsilons]  # likewise
    cells: LabelCounts | None = None  # of the absorbed effects


def _first_pass(
    parts: list[Any], arguments: DataArguments, roles: ColumnRoles, table: Table
) -> tuple[Encoder, Pruning | None, _Profile]:
    def profiled(empty: list[str], pruning: Pruning | None = None) -> _Profile:
        return _total_of(_each(partial(_profile, roles=roles, empty=empty, pruning=pruning), parts))

    profile = profiled([])
    check_size(profile.n_present)
    empty = [name for name, count in profile.missing_counts.items() if count == profile.n_present]
    if empty:  # they spoiled every row, so look again without them
        profile = profiled(empty)
    profile.missing_rows.report(arguments.missing, profile.n_complete)
    check_size(profile.n_complete)
    if pruning := Pruning.from_cells(arguments, profile.cells) if profile.cells else None:
        # The dropped rows may be all that a level of a covariate has.
        profile = profiled(empty, pruning)

    reading = profile.prototypes[0]
    if formula := reading.formula:
        parts_types = [part.formula.types for part in profile.prototypes if part.formula]
        types = {
            name: reduce(add, (part[name] for part in parts_types if name in part))
            for name in formula.types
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
    table = as_table(arguments.source, "X")
    reading = read_variables(arguments, table, roles)
    present, units = reading.variables.present(), survey_units(arguments, reading.variables)
    variables, missing_rows = present.complete(empty)
    variables.refuse_infinite()
    variables = pruning(variables) if pruning else variables
    lengths = reading.variables.length, present.length, variables.length
    counted = *lengths, present.missing_counts(), missing_rows, units
    if not variables.length:
        return _Profile(*counted, [], Counter(), [], [])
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
        cells = LabelCounts.from_rows(
            with_coded_outcome(variables, arguments.family, []), roles_of(arguments.effects)
        )
    epsilons = find_epsilons(variables, table, roles.formula is not None)
    prototype = reading._replace(variables=few)
    return _Profile(*counted, [labels], numeric, [prototype], [epsilons], cells)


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
    arguments: DataArguments,
    roles: ColumnRoles,
    encoder: Encoder,
    pruning: Pruning | None,
    rounded: list[str],
) -> _Encoded | None:
    """A formula's `rounded` inputs are kept, as its terms inherit their errors."""
    table = as_table(arguments.source, "X")
    reading = read_variables(arguments, table, roles, encoder)
    kept = rounded if roles.formula else []
    inputs = {name: as_numbers(table.column(name)).to_numpy() for name in kept}
    variables = replace(reading.variables, inputs=inputs).present().complete(encoder.empty)[0]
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
    squared_errors: Any = None  # of X's columns as they were stored
    times: list[Array] | None = None  # the distinct ones of each partition
    sketch: Sketch | None = None
    groups: tuple[LabelCounts, ...] | None = None  # for each clustering and absorbed effect


def _survey(
    part: _Encoded | None, groupings: tuple[GroupColumns, ...], encoder: Encoder, epsilons: Epsilons
) -> _Survey:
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
        squared_errors=squared_errors(encoder, X, part.variables.inputs, epsilons),
        times=[sorted_distinct(vectors["time"])] if "time" in vectors else None,
        sketch=serial_total(Sketch.from_block, block, cached_rows(X.shape[1])),
        groups=tuple(
            LabelCounts.from_rows(part.variables, list(columns.roles)) for columns in groupings
        ),
    )


def _block(
    part: _Encoded | None, encoder: Encoder, groupings: Groupings, mean: float
) -> Block | None:
    if part is None:
        return None
    return with_weights_over(as_block(part.X, part.variables, encoder, groupings), mean)


def _header(arguments: DataArguments) -> Table:
    """A table with the source's columns and no rows."""
    source = arguments.source
    if arguments.lookup is not None:
        raise TypeError("With Dask input, data= is only for a formula. Put all columns in X.")
    if not isinstance(source, da.Array):
        return replace(as_table(source._meta, "X"), length=-1)
    if source.ndim > 2 or np.isnan(source.shape[1:]).any():
        raise ValueError(f"X must have rows and a known number of columns, not {source.shape}.")
    return replace(as_table(np.empty((0, *source.shape[1:]), source.dtype), "X"), length=-1)


def _partitions(arguments: DataArguments, roles: ColumnRoles, table: Table) -> list[Delayed]:
    """Delayed requests, one for each partition."""
    given = {role: value for role, value in arguments.vectors.items() if not is_name(value)}
    for value in arguments.vectors.values():
        if is_name(value) and table.named:
            table.require(value)
    if isinstance(arguments.source, da.Array):
        pieces = _array_pieces(arguments.source, given)
    else:
        pieces = _frame_pieces(arguments.source, given, {*roles.columns_read(arguments)})
    if len({len(piece) for piece in pieces}) > 1:
        raise ValueError(
            f"X and {' and '.join(given)} have different numbers of partitions. Make them columns "
            "of one Dask DataFrame and pass their names, or call .compute_chunk_sizes() on arrays."
        )
    named = {role: value for role, value in arguments.vectors.items() if is_name(value)}
    bare, lazy_roles = replace(arguments, source=None, vectors=named), list(given)

    def assemble(source: object, *vectors: object) -> DataArguments:
        return replace(
            bare, source=source, vectors=named | dict(zip(lazy_roles, vectors, strict=True))
        )

    lazy = dask.delayed(assemble, pure=False)
    return [lazy(*parts) for parts in zip(*pieces, strict=True)]


def _array_pieces(X: da.Array, given: dict[str, Any]) -> list[list[Delayed]]:
    if shuffled := [role for role, array in {"X": X, **given}.items() if _is_shuffled(array)]:
        warn(
            f"The Dask array {shuffled[0]} comes from a shuffle (a merge, sort or set_index), "
            "whose row order may differ for each array taken from it, so rows may be paired "
            "wrongly. Pass the Dask DataFrame and column names, or .persist() it before taking "
            "the arrays."
        )
    arrays = [X if X.ndim == 1 else X.rechunk({1: -1})]
    for role, vector in given.items():
        if not isinstance(vector, da.Array):
            if is_dask(vector):
                raise TypeError(f"X is a Dask array, so {role} must be one too.")
            vector = da.from_array(np.asanyarray(vector), chunks=-1, name=False)
        if vector.shape[1:] not in ((), (1,)) or not vector.ndim:
            raise ValueError(f"{role} must be one column, but has the shape {vector.shape}.")
        if not np.isnan([X.shape[0], vector.shape[0]]).any():
            if len(vector) != len(X):
                raise ValueError(
                    f"X has {len(X):,} rows but {role} has {len(vector):,}. "
                    "Their lengths must match."
                )
            vector = vector.rechunk({0: X.chunks[0]})
        arrays.append(vector)
    return [list(array.to_delayed(optimize_graph=False).ravel()) for array in arrays]


def _is_shuffled(array: object) -> bool:
    """As far as the names of its tasks tell."""
    if not isinstance(array, da.Array):
        return False
    names = {key[0] if isinstance(key, tuple) else key for key in array.__dask_graph__()}
    return any(_SHUFFLE_TASK.search(str(name)) for name in names)


def _frame_pieces(frame: Any, given: dict[str, Any], wanted: set[str]) -> list[list[Delayed]]:
    for role, vector in given.items():
        if not is_dask(vector) or isinstance(vector, da.Array):
            raise TypeError(
                f"X is a Dask DataFrame, so {role} must be a column's name or a Dask Series."
            )
    if frame.ndim == 2:
        frame = frame[[column for column in frame.columns if str(column) in wanted]]
    # Optimising may merge partitions, and would do so differently for each argument.
    return [part.to_delayed(optimize_graph=not given) for part in (frame, *given.values())]


def _each(function: Callable[..., Any], *arguments: Sequence[object]) -> list[Delayed]:
    """One delayed call for each partition. The function travels whole, and only once."""
    shared = dask.delayed(partial(function), name=f"mdp-{uuid.uuid4().hex}", traverse=False)
    return [_lazy_call(shared, *values) for values in zip(*arguments, strict=True)]


def _call(function: Callable[..., Total], *arguments: object) -> Total:
    with single_threaded_blas():
        return function(*arguments)


def _sum(*parts: Total) -> Total:
    return reduce(add, parts)


_lazy_call, _lazy_sum = dask.delayed(_call, pure=False), dask.delayed(_sum, pure=False)


def _total_of(parts: list[Delayed], advance: Advance = ignore_progress) -> Any:
    """Add delayed statistics in a fixed tree, so that the schedule cannot change the sum."""
    waiting, share = {part.key for part in parts}, 1 / len(parts)
    while len(parts) > 1:
        parts = [_lazy_sum(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]

    def finished(key: object, *_: object) -> None:
        if key in waiting:
            waiting.remove(key)
            advance(share)

    # Only the local schedulers call back. Dask's `Callback` context is not safe in threads.
    # Those given replace the user's, such as a profiler, which must therefore be among them.
    callbacks = [*Callback.active, (None, None, None, finished, None)]
    with single_threaded_blas():
        total = parts[0].compute(callbacks=callbacks)
    advance(share * len(waiting))
    return total


class DaskRows:
    in_memory = False

    def __init__(
        self,
        blocks: list[Delayed],
        sizes: list[int],
        n: int,
        groups: Groups,
        centre: Array,  # (width + 1,): of the covariates, then of y
        has_offset: bool,
    ) -> None:
        starts = np.cumsum([0, *sizes]).tolist()
        located = _each(_locate, blocks, starts[:-1], sizes)
        self._parts = [part for part in zip(located, starts, sizes, strict=False) if part[2]]
        self._centre, self.has_offset = centre, has_offset
        self.size, self.n, self.width = starts[-1], n, len(centre) - 1
        self.groups, self.n_clusters = groups, groups.fewest_clusters

    def __getstate__(self) -> dict[str, Any]:
        """Statistics refer to the rows for their sizes; the task graph must not travel along."""
        return {**vars(self), "_parts": []}

    def total(
        self,
        statistic: Callable[[Block], Total],
        block_rows: int | None = None,
        advance: Advance = ignore_progress,
    ) -> Total:
        step = block_rows or cached_rows(self.width)
        pieces = self._aligned(step) if block_rows else [[part[0]] for part in self._parts]
        return _total_of(_each(lambda p: serial_total(statistic, _join(p), step), pieces), advance)

    def _aligned(self, step: int) -> list[list[Delayed]]:
        """Each partition hands its first few rows back, so that all start at a multiple."""
        pieces: list[list[Delayed]] = []
        for block, start, size in self._parts:
            owed = min(-start % step, size)
            if owed:
                pieces[-1].append(_lazy_part(block, 0, owed))
            if owed < size:
                pieces.append([_lazy_part(block, owed, size) if owed else block])
        return pieces

    def centre(self) -> Array:
        return self._centre

    def whole(self) -> NoReturn:
        raise ValueError("This needs all rows in memory. Load the Dask input with .compute().")

    def head(self, size: int) -> NoReturn:
        self.whole()


def _locate(block: Block | None, start: int, size: int) -> Block | None:
    if (0 if block is None else len(block)) != size:
        raise ValueError("The Dask input changed between two passes. Call .persist() on it.")
    return None if block is None else replace(block, start=start)


def _part(block: Block, first: int, stop: int) -> Block:
    part = block.part(first, stop)
    # A short view would keep its whole partition alive.
    return _join([part, part.part(0, 0)]) if stop < len(block) else part


_lazy_part = dask.delayed(_part, pure=False)


def _join(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    fields = zip(*(block.arrays for block in blocks), strict=True)
    joined: list[Any] = [None if parts[0] is None else np.concatenate(parts) for parts in fields]
    return replace(Block(*joined), start=blocks[0].start)
