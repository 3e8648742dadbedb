"""Each row's influence on the estimate. Covariances, checks and plots all take it from here.

With the bread A^-1 = W W', a row z of weight w and residual u moves the coefficients by

    psi = A^-1 z w u = W q e,        q = sqrt(w) W'z,    e = sqrt(w) u,

to first order, and by psi / (1 - h) if it is left out, where h = q'q is its leverage (Hampel 1974;
Cook and Weisberg 1982). We work with q e, the *whitened* influence, which has no unit: a contrast l
of the coefficients moves by (l'W) q e.

Shapes, here and in `dependence`: n rows, K coefficients, r columns of W, m contrasts.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .corrections import leverage_factor
from .data.problem import LeastSquaresProblem
from .data.rows import Block, Total
from .linalg import Array, root_scaled, scaled, squares
from .solve.least_squares import Solution
from .solve.scores import Scores

Kept = TypeVar("Kept")

# From this width whitening is most of a pass, so it is done once if the rows take little memory.
_WIDTH_WORTH_KEEPING, _MOST_KEPT_VALUES = 32, 2**23


@dataclass(frozen=True)
class WhitenedRows:
    """A block of rows. One that has a count stands for a single one of its repeats."""

    block: Block
    loads: Array  # (n, r): q
    errors: Array  # (n,): e

    @property
    def leverage(self) -> Array:
        """(n,): without the absorbed effects' part."""
        return squares(self.loads)

    @property
    def influence(self) -> Array:
        """(n, r): q e."""
        return scaled(self.loads, self.errors)


@dataclass(frozen=True)
class Influence:
    """Of the rows of a problem, on one solution of it."""

    problem: LeastSquaresProblem
    solution: Solution
    is_plain: bool = False  # as a `Correction` is
    _kept: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """What is kept can be large, and no Dask worker needs it."""
        return vars(self) | {"_kept": {}}

    def scores(self, block: Block) -> Scores:
        return Scores.from_block(block, self.problem.centring, self.solution.centred_beta)

    def whiten(self, scores: Scores) -> WhitenedRows:
        block, root, rows = scores.block, self.solution.bread_root, self.problem.rows
        errors, width = root_scaled(scores.residual, block.weights), root.shape[1]

        def loads() -> Array:
            return root_scaled(scores.projected(root), block.weights)

        if rows.in_memory and _WIDTH_WORTH_KEEPING <= width <= _MOST_KEPT_VALUES // rows.size:
            return WhitenedRows(block, self.kept(("loads", block.start, len(block)), loads), errors)
        return WhitenedRows(block, loads(), errors)

    def in_block(self, block: Block) -> WhitenedRows:
        return self.whiten(self.scores(block))

    def whole(self) -> WhitenedRows:
        """Only for rows in memory."""
        return self.in_block(self.problem.rows.whole())

    def total(self, statistic: Callable[[WhitenedRows], Total]) -> Total:
        return self.problem.rows.total(lambda block: statistic(self.in_block(block)))

    def leverage(self, rows: WhitenedRows) -> Array:
        """(n,): h, with the absorbed effects' part unless that is left out."""
        if self.is_plain:
            return rows.leverage
        return rows.leverage + self.problem.effect_leverage()(rows.block)

    def adjusted(self, rows: WhitenedRows, power: float) -> Array:
        """(n, r): q e / (1 - h)^power."""
        if not power:
            return rows.influence
        return scaled(rows.loads, rows.errors * leverage_factor(self.leverage(rows), power))

    def whitened(self, contrasts: Array | None = None) -> Array:
        """(m, r): l'W, for contrasts (m, K) of the user's coefficients, or for each of those."""
        centring, bread_root = self.problem.centring, self.solution.bread_root
        if contrasts is None:
            return centring.uncentre(bread_root)
        return centring.centre_contrasts(contrasts) @ bread_root

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Something costly that derives from these influences, made only once."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]
