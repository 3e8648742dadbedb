"""The first pass: all that least squares needs to know of the data, in one triangular matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.messages import listing
from .centring import Centring
from .linalg import gram_of, gram_root, qr_root, squares
from .rows import Array, Block, Rows, root_scaled

# The meat holds fourth powers of the data, which must stay within float64's range.
_LARGEST_SCALE = 1e70


@dataclass(frozen=True)
class Sample:
    rows: Rows
    names: Sequence[str]
    centring: Centring
    root: Array  # R with R'R the weighted Gram matrix of the working rows [Z, y]
    gram: Array | None  # that matrix, only where it is well conditioned

    @property
    def is_wide(self) -> bool:
        return self.rows.size < self.centring.n_coefficients

    def variances(self) -> Array:
        """Weighted variances of the columns of [Z, y]; mean squares without an intercept."""
        return squares(self.root[int(self.centring.intercept) :].T) / self.rows.n

    def fingerprint(self) -> Array:
        """Each column's length and its cosine with y: they change if the data do."""
        lengths = np.sqrt(squares(self.root.T))
        unit = self.root / np.where(lengths > 0, lengths, 1.0)
        return np.vstack([lengths, 2 + unit[:, -1] @ unit])


@dataclass(frozen=True)
class _StackedRoot:
    """Tall-skinny QR as a block statistic."""

    rows: Array

    def __add__(self, other: "_StackedRoot") -> "_StackedRoot":
        stacked = np.vstack([self.rows, other.rows])
        return _StackedRoot(qr_root(stacked) if len(stacked) > 4 * stacked.shape[1] else stacked)


def summarise(
    rows: Rows, names: Sequence[str], intercept: bool, shift: Array | None = None
) -> Sample:
    """Take the Gram route where conditioning allows, and QR otherwise."""
    if shift is None:
        shift = rows.centre() if intercept else np.zeros(rows.width + 1)
    centring = Centring(intercept, shift)

    def weighted(block: Block) -> Array:
        return root_scaled(centring.rows(block), block.mass)

    def block_gram(block: Block) -> Array:
        working = weighted(block)
        with np.errstate(over="ignore", invalid="ignore"):  # _check_range reports it
            return gram_of(working)

    if rows.size >= len(names):
        gram = rows.total(block_gram)
        _check_range(np.sqrt(gram.diagonal() / rows.n), names)
        if factored := gram_root(gram):
            return Sample(rows, names, centring, factored[0], gram)
    root = qr_root(rows.total(lambda block: _StackedRoot(qr_root(weighted(block)))).rows)
    _check_range(np.abs(root).max(axis=0) / np.sqrt(rows.n), names)
    return Sample(rows, names, centring, root, None)


def _check_range(scales: Array, names: Sequence[str]) -> None:
    usable = (scales < _LARGEST_SCALE) & ((scales > 1 / _LARGEST_SCALE) | (scales == 0))
    if not usable.all():
        columns = [name for name, ok in zip([*names, "y"], usable, strict=True) if not ok]
        raise ValueError(
            f"The values of {listing(columns)} vary on a scale outside 1e-70 to 1e70, where "
            "their variances overflow or underflow. Change their unit."
        )
