"""The default prior's bound on alpha: the largest, up to 3, that barely moves least squares.

With G = Z'Z, least squares b and its residual variance s^2, d_k = (G^-1)_kk v_k / K and
p_k = v_k b_k / K:

    xi = min(3,  0.05 / sum d_k,  0.1 s^2 / sum d_k v_k b_k^2,  0.25 s / sqrt(p' G^-1 p))
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..data.problem import LeastSquaresProblem
from ..linalg import Array, squares
from ..prior.imaginary import RidgeRows
from ..prior.priors import PAPERS_BOUND
from .least_squares import Unpenalised
from .scores import residual_squares

# Each holds for every linear combination of the coefficients at once.
_MOST_SHRINKAGE = 0.05
_MOST_VARIANCE_SHARE = 0.1
_MOST_SHIFT = 0.25  # classical sds

_FLOOR = 1e-30
# With collinear columns, a penalty below this share of a column's sum of squares is lost in
# rounding, and would no longer identify anything.
_FLOOR_SHARE = 1e-11

BoundReason = Literal["none", "shrinkage", "variance", "shift"]


@dataclass(frozen=True)
class Bound:
    xi: float = PAPERS_BOUND
    reason: BoundReason = "none"  # what would be too large under the paper's bound


def automatic_bound(
    problem: LeastSquaresProblem, plain: Unpenalised, ridge: RidgeRows, distinct: int
) -> Bound:
    """From the first pass alone. `ridge` must be the default baseline."""
    n, size, first = problem.rows.n, len(ridge), int(problem.centring.intercept)
    is_singular, rank = plain.rank < size, plain.rank + problem.absorbed_rank
    if size == first or plain.separated is not None or rank >= (distinct if is_singular else n):
        return Bound()  # nothing is shrunk, or there is no least-squares answer to protect
    bread_root, slopes = _standardised_least_squares(
        problem, plain, np.sqrt(ridge.variances[first:])
    )
    noise = residual_squares(problem.root, plain.solution.centred_beta) / (n - rank)
    shrunk_shares = squares(bread_root) / size
    # Each limit, and how fast alpha uses it up.
    budgets: dict[BoundReason, tuple[float | Array, float | Array]] = {
        "shrinkage": (_MOST_SHRINKAGE, shrunk_shares.sum()),
        "variance": (_MOST_VARIANCE_SHARE * noise, shrunk_shares @ slopes**2),
        "shift": (_MOST_SHIFT * np.sqrt(noise), np.sqrt(squares(slopes @ bread_root)) / size),
    }
    bounds = [Bound(float(most / rate), reason) for reason, (most, rate) in budgets.items() if rate]
    lowest = min([Bound(), *bounds], key=lambda bound: bound.xi)
    floor = _FLOOR
    if is_singular:
        share = max(_FLOOR_SHARE, (10 * problem.relative_rounding()) ** 2)
        floor = min(share * n * size, PAPERS_BOUND)
    return Bound(max(lowest.xi, floor), lowest.reason)


def _standardised_least_squares(
    problem: LeastSquaresProblem, plain: Unpenalised, sds: Array
) -> tuple[Array, Array]:
    """A root of the standardised slopes' (pseudo-)inverse Gram matrix, and those slopes."""
    first = int(problem.centring.intercept)
    if plain.rank == len(problem.names):
        return plain.solution.bread_root[first:] * sds[:, None], plain.solution.centred_beta[
            first:
        ] * sds
    centred, rank = problem.root[first:, first:], plain.rank - first
    left, values, right = np.linalg.svd(centred[:, :-1] / sds, full_matrices=False)
    bread_root = right[:rank].T / values[:rank]
    return bread_root, bread_root @ (left[:, :rank].T @ centred[:, -1])
