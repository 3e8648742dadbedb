"""Count distinct rows that are not in one place, from their smallest hashes."""

from dataclasses import dataclass

import numpy as np

from .distinct import row_hashes
from .rows import Array, Block

SKETCH_SIZE = 2**20


@dataclass(frozen=True)
class Sketch:
    """The smallest hashes: exact up to SKETCH_SIZE rows, and then within about 0.1%."""

    parts: list[Array]

    @classmethod
    def of(cls, block: Block) -> "Sketch":
        return cls([row_hashes(block)])

    def __add__(self, other: "Sketch") -> "Sketch":
        joined = Sketch(self.parts + other.parts)
        is_large = sum(map(len, joined.parts)) > 2 * SKETCH_SIZE
        return Sketch([joined._smallest()]) if is_large else joined

    def _smallest(self) -> Array:
        ordered = np.sort(np.concatenate(self.parts))
        return ordered[np.append(True, ordered[1:] != ordered[:-1])][: SKETCH_SIZE + 1]

    def count(self) -> tuple[int, bool]:
        """The count, and whether it is an estimate."""
        smallest = self._smallest()
        if len(smallest) <= SKETCH_SIZE:
            return len(smallest), False
        return round(SKETCH_SIZE * 2.0**64 / float(smallest[-1])), True
