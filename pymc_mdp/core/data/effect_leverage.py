"""The absorbed effects' own part of the hat matrix.

Their dummies are made orthonormal in two parts. The largest effect's are so already, up to a
factor, and stay sparse. The others', less what that one explains, become dense columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg import Array, scaled, squares
from .absorbed import Absorbed, Owners, looked_up
from .crosstab import MOST_DENSE_LEVELS, LevelSystem, PivotedCholesky
from .rows import Block

_MOST_HELD_VALUES = 6e7
_MOST_VISITED_VALUES = 2e9
_CACHED_VALUES = 2**18


class OutOfReach(ValueError):
    """The exact leverage of the absorbed effects would take too long, or too much memory."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "The corrections 'hc2', 'hc3', 'small_sample' and 'shrinkage', and alpha='loo', need "
            f"the absorbed effects' own leverage, which is out of reach: {cause}. Leave correction "
            "and alpha out: the default counts the levels instead."
        )


@dataclass(frozen=True)
class EffectBasis:
    """Columns that are orthonormal under the rows' weights times their counts."""

    tables: tuple[Array, ...]  # for each effect, levels x dense columns
    sparse_effect: int | None  # None where the first part is left out
    sparse_entries: Array  # for each of its levels

    def held_width(self, size: int) -> int:
        """How many the dense columns are, if they can be held for `size` rows."""
        _check_size(size, self.tables[0].shape[1], _MOST_HELD_VALUES)
        return self.tables[0].shape[1]

    def dense(self, block: Block) -> Array:
        self.held_width(len(block))
        return looked_up(self.tables, block.levels)

    def sparse_codes(self, block: Block) -> Array:
        assert block.levels is not None
        return block.levels[:, self.sparse_effect]

    def leverage(self, block: Block) -> Array:
        step = _CACHED_VALUES // max(1, self.tables[0].shape[1])
        parts = (self.dense(block.part(i, i + step)) for i in range(0, len(block), step))
        dense = np.concatenate([squares(part) for part in parts])
        return scaled(dense + self.sparse_entries[self.sparse_codes(block)] ** 2, block.weights)


def dense_width(absorbed: Absorbed) -> int:
    sizes = absorbed.rows.groups.levels
    return sum(sizes) - max(sizes)


def whole_basis(absorbed: Absorbed) -> EffectBasis:
    largest = int(np.argmax(absorbed.rows.groups.levels))
    tables = _dense_tables(absorbed, (largest,))
    return EffectBasis(tables, largest, absorbed.crosstab.sizes_of_levels([largest]) ** -0.5)


def basis_beyond_nested(absorbed: Absorbed, block: Block, clusters: Array) -> EffectBasis:
    """Without the effects nested in the clusters, where that makes the work less."""
    assert block.levels is not None
    sizes = absorbed.rows.groups.levels
    nested = tuple(
        j
        for j, size in enumerate(sizes)
        if Owners.from_codes(block.levels[:, j], clusters, size).is_nested
    )
    if sum(sizes[j] for j in nested) < max(sizes):
        return whole_basis(absorbed)
    return EffectBasis(_dense_tables(absorbed, nested), None, np.empty(0))


def reachable_basis(absorbed: Absorbed) -> tuple[EffectBasis, bool]:
    """The whole basis, or else that of the largest effect alone; and whether it is whole."""
    try:
        return whole_basis(absorbed), True
    except OutOfReach:
        sizes = absorbed.rows.groups.levels
        largest, tables = int(np.argmax(sizes)), tuple(np.empty((size, 0)) for size in sizes)
        entries = absorbed.crosstab.sizes_of_levels([largest]) ** -0.5
        return EffectBasis(tables, largest, entries), False


def _dense_tables(absorbed: Absorbed, first: Sequence[int]) -> tuple[Array, ...]:
    """For the other effects' dummies, with the `first` effects projected out."""
    if first in absorbed.bases:
        return absorbed.bases[first]
    sizes = absorbed.rows.groups.levels
    others = [j for j in range(len(sizes)) if j not in first]
    if not (width := sum(sizes[j] for j in others)):
        return tuple(np.empty((size, 0)) for size in sizes)
    _check_size(sum(sizes), width, _MOST_HELD_VALUES)
    _check_size(absorbed.rows.size, width, _MOST_VISITED_VALUES)
    table = absorbed.crosstab
    cross, weights = table.part(first, others), table.sizes_of_levels(others)
    solved = LevelSystem(table, first).solve(table.split(cross.toarray(), first), np.sqrt(weights))
    explained = np.vstack([solved[j] for j in first])
    gram = table.part(others, others).toarray() - cross.T @ explained
    root = PivotedCholesky(gram, weights).inverse_root()
    tables = table.split(-(explained @ root), first) | table.split(root, others)
    absorbed.bases[first] = tuple(tables[j] for j in range(len(sizes)))
    return absorbed.bases[first]


def _check_size(length: int, width: int, most: float) -> None:
    if width > MOST_DENSE_LEVELS or length * width > most:
        raise OutOfReach(
            f"those besides the largest have {width:,} levels, too many for these rows"
        )
