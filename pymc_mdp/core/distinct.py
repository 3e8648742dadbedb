"""The number of distinct rows, which is all that the data say about alpha."""

from dataclasses import dataclass

import numpy as np

from .rows import Array, Block, Rows

SKETCH_SIZE = 2**20

_PROBE_ROWS = 2048
_COMPARED_VALUES = 2**17


def count_distinct(rows: Rows) -> int:
    """The exact count, for rows in memory."""
    block = rows.whole()
    if _has_distinct_column(block):
        return rows.size
    hashes = np.concatenate(rows.total(lambda part: [_hashes(part)]))
    return _verified_count(block, hashes)


def sketch_of(block: Block) -> "_Sketch":
    """A block statistic that counts distinct rows wherever they are."""
    return _Sketch([_hashes(block)])


def _is_distinct(values: Array) -> bool:
    ordered = np.sort(values)
    return not (ordered[1:] == ordered[:-1]).any()


def _has_distinct_column(block: Block) -> bool:
    """Try the two likeliest columns: each failed sort is time lost."""
    step = max(1, len(block) // _PROBE_ROWS)
    columns = [block.y, *block.X.T[:32]]
    likely = (column for column in columns if _is_distinct(column[::step]))
    return any(_is_distinct(column) for _, column in zip(range(2), likely, strict=False))


def _mix(bits: Array) -> Array:
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def _hashes(block: Block) -> Array:
    # Adding zero makes a float64 copy in which -0.0 has become 0.0.
    X = np.add(block.X, 0.0, dtype=float).view(np.uint64)
    y = (block.y + 0.0).view(np.uint64)
    keys = np.random.default_rng(0).integers(2**63, size=X.shape[1], dtype=np.uint64) * 2 + 1
    return _mix(_mix(_mix(X) @ keys + _mix(y)))


def _verified_count(block: Block, hashes: Array) -> int:
    """Rows with equal hashes are compared in full, so a collision cannot change the count."""
    # With the position in the low bits, one plain sort does the work of a slower argsort.
    bits = np.uint64(len(hashes).bit_length())
    hashes >>= bits
    hashes <<= bits
    hashes |= np.arange(len(hashes), dtype=np.uint64)
    hashes.sort()
    order = (hashes & ((np.uint64(1) << bits) - np.uint64(1))).view(np.int64)
    hashes >>= bits
    is_first = np.append(True, hashes[1:] != hashes[:-1])
    leader = hashes.view(np.int64)  # the hashes are spent; reuse their memory
    leader[order] = order[is_first][np.cumsum(is_first) - 1]

    strays = [np.empty(0, int)]
    step = max(1, _COMPARED_VALUES // (block.X.shape[1] + 1))
    for first in range(0, len(leader), step):
        leaders = leader[first : first + step]
        rows = first + np.flatnonzero(leaders != np.arange(first, first + len(leaders)))
        differs = (block.X[rows] != block.X[leader[rows]]).any(axis=1)
        strays.append(rows[differs | (block.y[rows] != block.y[leader[rows]])])
    collided = np.concatenate(strays)
    others = np.column_stack([block.X[collided], block.y[collided]]) + 0.0
    return int(is_first.sum()) + (len(np.unique(others, axis=0)) if len(others) else 0)


@dataclass(frozen=True)
class _Sketch:
    """The smallest hashes: exact up to SKETCH_SIZE rows, and then within about 0.1%."""

    parts: list[Array]

    def __add__(self, other: "_Sketch") -> "_Sketch":
        joined = _Sketch(self.parts + other.parts)
        is_large = sum(map(len, joined.parts)) > 2 * SKETCH_SIZE
        return _Sketch([joined._smallest()]) if is_large else joined

    def _smallest(self) -> Array:
        ordered = np.sort(np.concatenate(self.parts))
        return ordered[np.append(True, ordered[1:] != ordered[:-1])][: SKETCH_SIZE + 1]

    def count(self) -> tuple[int, bool]:
        """The count, and whether it is an estimate."""
        smallest = self._smallest()
        if len(smallest) <= SKETCH_SIZE:
            return len(smallest), False
        return round(SKETCH_SIZE * 2.0**64 / float(smallest[-1])), True
