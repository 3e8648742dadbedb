"""The variables as read, and the one mask that removes incomplete rows from all of them."""

import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.rows import ArrayRows, Block, cached_rows
from ..core.linalg import Array
from ..support.messages import listing, warn
from ..support.options import Missing
from .column_types import Column, is_missing


def blockwise(matrix: Array, statistic: Any) -> Any:
    rows = ArrayRows(Block(matrix, np.broadcast_to(0.0, len(matrix))))
    return rows.total(lambda block: statistic(block.X))


def all_finite(matrix: Array) -> bool:
    return matrix.dtype.kind != "f" or not blockwise(matrix, lambda X: 1 - np.isfinite(X).all())


def subset(matrix: Array, rows: Array | slice, columns: Any, zeroed: Array | None = None) -> Array:
    """A copy of part of a matrix; that of a memory-mapped one goes to a temporary file."""
    keep = np.zeros(len(matrix), bool)
    keep[rows] = True
    shape = int(keep.sum()), matrix[:0, columns].shape[1]
    copy: Array
    if isinstance(matrix, np.memmap) and all(shape):
        with tempfile.TemporaryFile() as file:
            copy = np.memmap(file, matrix.dtype, "w+", shape=shape)
    else:
        copy = np.empty(shape, matrix.dtype)
    step, filled = cached_rows(matrix.shape[1]), 0
    for first in range(0, len(matrix), step):
        part = matrix[first : first + step][keep[first : first + step]][:, columns]
        if zeroed is not None:
            part[:, zeroed] = 0
        copy[filled : filled + len(part)] = part
        filled += len(part)
    return copy


@dataclass(frozen=True)
class MissingRows:
    """What was missing. Those of several partitions add up."""

    n_rows: int = 0
    by_column: Counter[str] = field(default_factory=Counter)
    examples: tuple[Any, ...] = ()

    def __add__(self, other: "MissingRows") -> "MissingRows":
        examples = (self.examples + other.examples)[:5]
        return MissingRows(self.n_rows + other.n_rows, self.by_column + other.by_column, examples)

    def report(self, missing: Missing, n_left: int) -> None:
        if not self.n_rows:
            return
        columns = [f"{name!r} ({count:,})" for name, count in self.by_column.most_common()]
        where = ", ".join(columns[:8])
        if len(columns) > 8:
            where += f" and {len(columns) - 8} more"
        if missing == "raise" or not n_left:
            rows = listing(self.examples)
            if self.n_rows > len(self.examples):
                rows += ", ..."
            remedy = "or pass missing='drop'" if n_left else "as no complete row is left"
            raise ValueError(
                f"{self.n_rows:,} rows ({rows}) have missing values, in {where}. "
                f"Fill them or leave those columns out, {remedy}."
            )
        warn(
            f"Dropped {self.n_rows:,} of {self.n_rows + n_left:,} rows for missing values in "
            f"{where}. Pass missing='raise' to make this an error."
        )


@dataclass(frozen=True)
class Variables:
    """The covariates are in `matrix` if that needs no copy, and otherwise in `columns`.

    For a formula they are its factors, by label.
    """

    names: list[str]
    matrix: Array | None
    columns: dict[str, Column]
    vectors: dict[str, Column]  # by role: y, weights, counts, offset, and groupings' columns
    labels: dict[str, str]  # what the user calls each vector
    index: pd.Index | None
    length: int
    is_finite: bool = False  # whether the matrix is known to be
    inputs: dict[str, Column] = field(default_factory=dict)  # a formula's own columns
    origins: dict[str, str] = field(default_factory=dict)  # whose missing values a term inherits
    finite: frozenset[str] = frozenset()  # the columns that are known to be
    positions: Array | None = None  # among the rows as read; None while they are all there

    @property
    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.length) if self.index is None else self.index

    def _unchecked(self) -> list[tuple[str, Column]]:
        columns = [
            (name, column) for name, column in self.columns.items() if name not in self.finite
        ]
        return columns + [(self.labels[role], column) for role, column in self.vectors.items()]

    def positions_of(self, chosen: Array) -> Array:
        return np.flatnonzero(chosen) if self.positions is None else self.positions[chosen]

    def take(self, keep: Array) -> "Variables":
        if keep.all():
            return self
        matrix = None if self.matrix is None else subset(self.matrix, keep, slice(None))
        return replace(replace(self, matrix=None).repeated(np.flatnonzero(keep)), matrix=matrix)

    def repeated(self, rows: Array) -> "Variables":
        """The rows in these positions, each as often as it is listed."""
        held = [*self.columns.values(), *self.inputs.values(), *self.vectors.values()]
        taken = {
            key: column[rows] for key, column in {id(column): column for column in held}.items()
        }  # once each
        return replace(
            self,
            matrix=None if self.matrix is None else self.matrix[rows],
            columns={name: taken[id(column)] for name, column in self.columns.items()},
            inputs={name: taken[id(column)] for name, column in self.inputs.items()},
            vectors={role: taken[id(column)] for role, column in self.vectors.items()},
            index=self.row_labels[rows],
            length=len(rows),
            positions=rows if self.positions is None else self.positions[rows],
        )

    def has_weight(self) -> Array:
        """False for the rows of weight or count zero."""
        keep = np.ones(self.length, bool)
        for role in ("weights", "counts", "trials", "exposure"):
            if (values := self.vectors.get(role)) is not None:
                self.refuse_rows(values < 0, f"{role} must not be negative", values)
                keep &= values != 0
        for role in {"trials", "exposure"} & self.vectors.keys():
            if "y" in self.vectors and not isinstance(y := self.vectors["y"], pd.Categorical):
                has_events = (self.vectors[role] == 0) & (y > 0)
                self.refuse_rows(has_events, f"The outcome must be zero where {role} is zero", y)
        if (counts := self.vectors.get("counts")) is not None:
            is_fraction = (counts != np.floor(counts)) & ~np.isnan(counts)
            self.refuse_rows(is_fraction, "counts must be whole numbers (or use weights=)", counts)
        return keep

    def present(self) -> "Variables":
        """Without the rows of weight or count zero."""
        kept = self.take(self.has_weight())
        return replace(kept, is_finite=kept.matrix is not None and all_finite(kept.matrix))

    def refuse_rows(self, bad: Array, rule: str, values: Array | None = None) -> None:
        if bad.any():
            shown = "" if values is None else f" They have {listing(values[bad][:6])}."
            raise ValueError(f"{rule}: see rows {listing(self.row_labels[bad])}.{shown}")

    def refuse_infinite(self) -> None:
        named = self._unchecked()
        if self.matrix is not None and not (self.is_finite or all_finite(self.matrix)):
            named += zip(self.names, self.matrix.T, strict=True)
        for name, column in named:
            if isinstance(column, np.ndarray):
                rule = f"{name!r} has infinite values; replace them with NaN to drop their rows"
                infinite = np.isinf(column)
                self.refuse_rows(infinite if column.ndim == 1 else infinite.any(axis=1), rule)

    def missing_counts(self) -> Counter[str]:
        """By covariate."""
        if self.matrix is None:
            names = [name for name in self.names if name not in self.finite]
            return Counter({name: int(is_missing(self.columns[name]).sum()) for name in names})
        if self.is_finite:
            return Counter()
        counts = blockwise(self.matrix, lambda X: np.isnan(X).sum(axis=0))
        return Counter(dict(zip(self.names, counts.tolist(), strict=True)))

    def complete(self, empty: list[str]) -> tuple["Variables", MissingRows]:
        """Drop incomplete rows. Empty covariates become zeros, and so are left out later."""
        zeros = {name: np.zeros(self.length) for name in empty if name in self.columns}
        filled = replace(self, columns=self.columns | zeros)
        bad, counts = np.zeros(self.length, bool), Counter[str]()
        for name, column in filled._unchecked():
            bad |= (missing := is_missing(column))
            counts[self.origins.get(name, name)] = int(np.count_nonzero(missing))
        matrix = self.matrix
        if matrix is not None and not self.is_finite:
            used = np.isin(self.names, empty, invert=True)
            bad |= np.concatenate(blockwise(matrix, lambda X: [np.isnan(X) @ used]))
            counts.update({k: v for k, v in self.missing_counts().items() if k not in empty})
            matrix = subset(matrix, slice(None), slice(None), ~used) if empty else matrix
        missing_rows = MissingRows(
            int(np.count_nonzero(bad)), +counts, tuple(self.row_labels[np.flatnonzero(bad)[:5]])
        )
        return replace(filled, matrix=matrix).take(~bad), missing_rows
