"""Dask input as matching partitions, and block statistics summed where the partitions are."""

import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NoReturn

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ...core.data.rows import Block, Groups, Total, add, cached_rows, serial_total
from ...core.linalg import Array
from ...support.messages import warn
from ...support.progress import Advance, ignore_progress
from ...support.threads import single_threaded_blas
from ..arguments import DataArguments, is_name
from ..reading import ColumnRoles
from ..tables import Table, as_table, is_dask

_SHUFFLE_TASK = re.compile(
    r"(disk|task|simple|p2p)[-_]?shuffle|shuffle[-_](transfer|barrier|p2p)|hash[-_]?join|zpartd",
    re.IGNORECASE,
)


def header(arguments: DataArguments) -> Table:
    """A table with the source's columns and no rows."""
    source = arguments.source
    if arguments.lookup is not None:
        raise TypeError("With Dask input, data= is only for a formula. Put all columns in X.")
    if not isinstance(source, da.Array):
        return replace(as_table(source._meta, "X"), length=-1)
    if source.ndim > 2 or np.isnan(source.shape[1:]).any():
        raise ValueError(f"X must have rows and a known number of columns, not {source.shape}.")
    return replace(as_table(np.empty((0, *source.shape[1:]), source.dtype), "X"), length=-1)


def partitions(arguments: DataArguments, roles: ColumnRoles, table: Table) -> list[Delayed]:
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


_FAN_IN = 8


def each(function: Callable[..., Any], *arguments: Sequence[object]) -> list[Delayed]:
    """One delayed call for each partition. The function travels whole, and only once."""
    shared = dask.delayed(partial(function), name=f"mdp-{uuid.uuid4().hex}", traverse=False)
    return [_lazy_call(shared, *values) for values in zip(*arguments, strict=True)]


def _call(function: Callable[..., Total], *arguments: object) -> Total:
    with single_threaded_blas():
        return function(*arguments)


def _sum(*parts: Total) -> Total:
    return reduce(add, parts)


_lazy_call, _lazy_sum = dask.delayed(_call, pure=False), dask.delayed(_sum, pure=False)


def total_of(parts: list[Delayed], advance: Advance = ignore_progress) -> Any:
    """Add delayed statistics in a fixed tree, so that the schedule cannot change the sum."""
    waiting, share = {part.key for part in parts}, 1 / len(parts)
    while len(parts) > 1:
        parts = [_lazy_sum(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]

    def finished(key: object, *_: object) -> None:
        if key in waiting:
            waiting.remove(key)
            advance(share)

    # Only the local schedulers call back. Dask's `Callback` context is not safe in threads.
    callbacks = [(None, None, None, finished, None)]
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
        located = each(_locate, blocks, starts[:-1], sizes)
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
        return total_of(each(lambda p: serial_total(statistic, _join(p), step), pieces), advance)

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
