"""The variables as read, and the one mask that removes incomplete rows from all of them."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.rows import Array
from ..support.messages import listing
from .columns import Column
from .gaps import Gaps
from .matrices import all_finite, blockwise, subset


@dataclass(frozen=True)
class Variables:
    """The covariates are in `matrix` if that needs no copy, and otherwise in `columns`."""

    names: list[str]
    matrix: Array | None
    columns: dict[str, Column]
    vectors: dict[str, Column]  # by role: y, weights, counts, cluster
    labels: dict[str, str]  # what the user calls each vector
    index: pd.Index | None
    length: int
    is_finite: bool = False  # whether the matrix is known to be

    @property
    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.length) if self.index is None else self.index

    def take(self, keep: Array) -> "Variables":
        if keep.all():
            return self
        return replace(
            self,
            matrix=None if self.matrix is None else subset(self.matrix, keep, slice(None)),
            columns={name: column[keep] for name, column in self.columns.items()},
            vectors={role: vector[keep] for role, vector in self.vectors.items()},
            index=self.row_labels[keep],
            length=int(keep.sum()),
        )

    def present(self) -> "Variables":
        """Without the rows of weight or count zero."""
        keep = np.ones(self.length, bool)
        for role in ("weights", "counts"):
            if (values := self.vectors.get(role)) is not None:
                self.refuse_rows(values < 0, f"{role} must not be negative")
                keep &= values != 0
        if (counts := self.vectors.get("counts")) is not None:
            is_fraction = (counts != np.floor(counts)) & ~np.isnan(counts)
            self.refuse_rows(is_fraction, "counts must be whole numbers (or use weights=)")
        kept = self.take(keep)
        return replace(kept, is_finite=kept.matrix is not None and all_finite(kept.matrix))

    def refuse_rows(self, bad: Array, rule: str) -> None:
        if bad.any():
            raise ValueError(f"{rule}: see rows {listing(self.row_labels[bad])}.")

    def missing_counts(self) -> Counter[str]:
        """By covariate."""
        if self.matrix is None:
            return Counter({name: int(pd.isna(self.columns[name]).sum()) for name in self.names})
        if self.is_finite:
            return Counter()
        counts = blockwise(self.matrix, lambda X: np.isnan(X).sum(axis=0))
        return Counter(dict(zip(self.names, counts.tolist(), strict=True)))

    def complete(self, empty: list[str]) -> tuple["Variables", Gaps]:
        """Drop incomplete rows. Empty covariates become zeros, and so are left out later."""
        zeros = {name: np.zeros(self.length) for name in empty if name in self.columns}
        columns = {**self.columns, **zeros}
        named = [*columns.items(), *((self.labels[r], v) for r, v in self.vectors.items())]
        bad, counts = np.zeros(self.length, bool), Counter[str]()
        for name, column in named:
            is_missing = pd.isna(column)
            bad |= is_missing
            counts[name] = int(is_missing.sum())
        matrix = self.matrix
        if matrix is not None and not self.is_finite:
            used = np.isin(self.names, empty, invert=True)
            bad |= np.concatenate(blockwise(matrix, lambda X: [np.isnan(X) @ used]))
            counts.update({k: v for k, v in self.missing_counts().items() if k not in empty})
            matrix = subset(matrix, slice(None), slice(None), ~used) if empty else matrix
        gaps = Gaps(int(bad.sum()), +counts, tuple(self.row_labels[np.flatnonzero(bad)[:5]]))
        return replace(self, columns=columns, matrix=matrix).take(~bad), gaps
