"""The number of distinct rows, which is all that the data say about alpha."""

from dataclasses import dataclass

import numpy as np

from ..codes import sorted_distinct
from ..linalg import Array
from .rows import ArrayRows, Block, Rows, less_offset

_PROBE_ROWS = 2048
_GOLDEN = 0x9E3779B97F4A7C15  # odd, with well-mixed bits

SKETCH_SIZE = 2**20


def count_distinct(rows: Rows) -> int:
    """For rows in memory. Two unequal rows share a hash with a chance of 2^-64."""
    if rows.has_offset:
        rows = ArrayRows(less_offset(rows.whole()))
    if _has_distinct_column(rows.whole()):
        return rows.size
    return len(sorted_distinct(np.concatenate(rows.total(lambda block: [row_hashes(block)]))))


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


@dataclass(frozen=True)
class Sketch:
    """The smallest hashes: exact up to SKETCH_SIZE rows, and then within about 0.1%."""

    parts: list[Array]

    @classmethod
    def from_block(cls, block: Block) -> "Sketch":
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
