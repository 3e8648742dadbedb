"""The number of distinct rows, which is all that the data say about alpha."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.threads import map_in_order
from ..codes import sorted_distinct
from ..linalg import Array
from .rows import ArrayRows, Block, Rows, less_offset

_PROBE_ROWS = 2048
_CHUNK_VALUES = 2**16
_GOLDEN = 0x9E3779B97F4A7C15  # odd, with well-mixed bits

SKETCH_SIZE = 2**20


def count_distinct(rows: Rows) -> int:
    """The exact count, for rows in memory."""
    if rows.has_offset:
        rows = ArrayRows(less_offset(rows.whole()))
    block = rows.whole()
    if _has_distinct_column(block):
        return rows.size

    def are_equal(left: Array, right: Array) -> Array:
        same = (block.X[left] == block.X[right]).all(axis=1)
        if block.levels is not None:
            same &= (block.levels[left] == block.levels[right]).all(axis=1)
        return same & (block.y[left] == block.y[right])

    hashes = np.concatenate(rows.total(lambda part: [row_hashes(part)]))
    return _count_keys(hashes, max(64, 4 * _CHUNK_VALUES // (rows.width + 4)), are_equal)


def _is_distinct(values: Array) -> bool:
    ordered = np.sort(values)
    return not (ordered[1:] == ordered[:-1]).any()


def _bits(values: Array) -> Array:
    # Adding zero makes a float64 copy in which -0.0 has become 0.0.
    return np.add(values, 0.0, dtype=float).view(np.uint64)


def _has_distinct_column(block: Block) -> bool:
    """Try the two likeliest columns: each failure is time lost."""
    step = max(1, len(block) // _PROBE_ROWS)
    columns = [block.y, *block.X.T[:32]]
    likely = (column for column in columns if _is_distinct(column[::step]))
    return any(_is_distinct(column) for _, column in zip(range(2), likely, strict=False))


def _mix(bits: Array) -> Array:
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(_GOLDEN)
    bits ^= bits >> np.uint64(29)
    return bits


def row_hashes(block: Block) -> Array:
    X = block.X if block.levels is None else np.hstack([block.X, block.levels])
    salts = _mix(np.arange(1, X.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    return _mix(_mix(np.einsum("ik,k->i", _mix(_bits(X)), salts) + _mix(_bits(block.y))))


def _count_keys(keys: Array, chunk: int, are_equal: Callable[[Array, Array], Array]) -> int:
    """Count distinct items in linear time; `are_equal` verifies those whose keys are equal.

    Items claim the slots of a hash table. One wins each slot and settles its equals; the others
    go on to another round, with another hash.
    """
    count, multiplier = 0, 1
    items = np.arange(len(keys), dtype=np.min_scalar_type(len(keys)))

    def claim(part: Array) -> None:  # threads may race for a slot; any winner will do
        table[_slots(keys.take(part), multiplier, bits)] = part

    def settle(part: Array) -> tuple[int, Array]:
        winners = table.take(_slots(keys.take(part), multiplier, bits))
        lost = np.flatnonzero(winners != part)
        losers, winners = part.take(lost), winners.take(lost)
        settled = keys.take(losers) == keys.take(winners)
        settled[settled] = are_equal(losers[settled], winners[settled])
        return len(part) - len(lost), losers.compress(~settled)

    while len(items):
        bits, multiplier = len(items).bit_length(), multiplier * _GOLDEN % 2**64
        table = np.empty(2**bits, items.dtype)
        parts = [items[first : first + chunk] for first in range(0, len(items), chunk)]
        each: Any = map_in_order if len(parts) > 3 else map
        list(each(claim, parts))
        wins, unsettled = zip(*each(settle, parts), strict=True)
        count, items = count + sum(wins), np.concatenate(unsettled)
    return count


def _slots(keys: Array, multiplier: int, bits: int) -> Array:
    keys *= np.uint64(multiplier)
    keys >>= np.uint64(64 - bits)
    return keys.view(np.int64)


@dataclass(frozen=True)
class Sketch:
    """The smallest hashes: exact up to SKETCH_SIZE rows, and then within about 0.1%."""

    parts: list[Array]

    @classmethod
    def of(cls, block: Block) -> "Sketch":
        return cls([row_hashes(less_offset(block))])

    def __add__(self, other: "Sketch") -> "Sketch":
        joined = Sketch(self.parts + other.parts)
        is_large = sum(map(len, joined.parts)) > 2 * SKETCH_SIZE
        return Sketch([joined._smallest()]) if is_large else joined

    def _smallest(self) -> Array:
        return sorted_distinct(np.concatenate(self.parts))[: SKETCH_SIZE + 1]

    def count(self) -> tuple[int, bool]:
        """The count, and whether it is an estimate."""
        smallest = self._smallest()
        if len(smallest) <= SKETCH_SIZE:
            return len(smallest), False
        return round(SKETCH_SIZE * 2.0**64 / float(smallest[-1])), True
