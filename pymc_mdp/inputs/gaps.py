"""Count missing values, and tell the user of them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..support.messages import listing, warn
from ..support.options import Missing


@dataclass(frozen=True)
class Gaps:
    """What was missing. Those of several partitions add up."""

    n_rows: int = 0
    by_column: Counter[str] = field(default_factory=Counter)
    examples: tuple[Any, ...] = ()

    def __add__(self, other: "Gaps") -> "Gaps":
        examples = (self.examples + other.examples)[:5]
        return Gaps(self.n_rows + other.n_rows, self.by_column + other.by_column, examples)

    def report(self, missing: Missing, n_left: int) -> None:
        if not self.n_rows:
            return
        columns = [f"{name!r} ({count:,})" for name, count in self.by_column.most_common()]
        where = ", ".join(columns[:8]) + (f" and {len(columns) - 8} more" * (len(columns) > 8))
        if missing == "raise" or not n_left:
            rows = listing(self.examples) + (", ..." * (self.n_rows > len(self.examples)))
            remedy = "or pass missing='drop'" if n_left else "as no complete row is left"
            raise ValueError(
                f"{self.n_rows:,} rows ({rows}) have missing values, in {where}. "
                f"Fill them or leave those columns out, {remedy}."
            )
        warn(
            f"Dropped {self.n_rows:,} of {self.n_rows + n_left:,} rows for missing values in "
            f"{where}. Pass missing='raise' to make this an error."
        )
