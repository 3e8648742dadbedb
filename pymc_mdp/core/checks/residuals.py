"""What the residuals show: each row's influence, the classical sd, and unequal variance.

Leaving out a row moves the coefficients by psi / (1 - h), and a cluster by its CR3 score. The test
of constant variance is n R^2 of the squared residuals on some regressors (Koenker 1981).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..corrections import LEVERAGE_ONE, leverage_factor
from ..data.effect_leverage import OutOfReach, reachable_basis
from ..data.problem import Centring, LeastSquaresProblem, set_up_problem
from ..data.rows import ArrayRows, Block
from ..influence import Influence
from ..linalg import Array, root_scaled, scaled, squares
from ..robust_errors import unit_scores
from ..sandwich import Sandwich
from ..solve.scores import Scores
from ..units.partitions import Partition


class SquaredLoads:
    """Each row's leverage q'q, and its squared load (l'q)^2 on each coefficient's unit contrast l.

    One product with the bread gives both, to 11 digits in a well-conditioned design.

    That is too few for 1 - h near a leverage of one, so `is_careful` whitens the rows first.
    """

    def __init__(self, influence: Influence, is_careful: bool = False) -> None:
        problem, solution, whitened = influence.problem, influence.solution, influence.whitened()
        self.variances = squares(whitened)  # (K,): the contrasts' squared lengths before scaling
        self._per_variance = 1 / np.where(self.variances > 0, self.variances, np.inf)
        self._root, self._centring = solution.bread_root, problem.centring
        self._contrasts = root_scaled(whitened, self._per_variance)
        is_enough = problem.gram is not None and solution.condition < np.inf and not is_careful
        self._bread = self._root @ self._root.T if is_enough else None

    def __call__(self, scores: Scores) -> tuple[Array, Array]:
        """The squared loads (n, K) and the leverages (n,)."""
        rows, weights = scores.rows[:, :-1], scores.working_weights
        if self._bread is None:
            whitened = root_scaled(rows @ self._root, weights)
            return (whitened @ self._contrasts.T) ** 2, squares(whitened)
        is_by_column = rows.strides[0] < rows.strides[1]
        loads = (self._bread @ rows.T).T if is_by_column else rows @ self._bread
        leverage = np.einsum("ik,ik->i", loads, rows)
        if self._centring.intercept:
            loads[:, 0] -= loads[:, 1:] @ self._centring.shift[:-1]
        np.square(loads, out=loads)
        loads *= self._per_variance
        if weights is not None:
            loads *= weights[:, None]
        return loads, scaled(leverage, weights)


@dataclass(frozen=True)
class RowInfluence:
    """Arrays with one entry for each row."""

    residual: Array
    leverage: Array
    influence: Array  # the largest change in a coefficient, in sds, if the row is left out
    coefficient: Array  # which one that is
    effect_leverage: Array  # the absorbed effects' part of the leverage
    is_exact: bool  # False if that counts only the largest effect


class ClusterInfluence(NamedTuple):
    """Arrays with one entry for each cluster."""

    size: Array
    influence: Array  # the largest change in a coefficient, in sds, if the cluster is left out
    coefficient: Array  # which one that is


def _per_sd(fit: Sandwich) -> Array:
    """(r, K): from a whitened influence to the change in each coefficient, in its sds."""
    sd = fit.posterior.sd()
    return fit.influence.whitened().T / np.where(sd > 0, sd, np.inf)


def _largest_in_rows(values: Array) -> tuple[Array, Array]:
    """With its first place. In columns' order this is many times faster than argmax."""
    most, width = values.max(axis=1), values.shape[1]
    countdown = np.arange(width, 0, -1, dtype=np.min_scalar_type(width))
    return most, width - ((values == most[:, None]) * countdown).max(axis=1)


def row_influence(fit: Sandwich) -> RowInfluence:
    absorbed, sd = fit.problem.absorbed, fit.posterior.sd()
    basis, is_exact = reachable_basis(absorbed) if absorbed else (None, True)
    squared_loads = SquaredLoads(fit.influence, fit.meat.has_leverage or bool(absorbed))
    per_variance = (np.sqrt(squared_loads.variances) / np.where(sd > 0, sd, np.inf)) ** 2
    unit = per_variance.max(initial=0.0) or 1.0  # keeps fourth powers within range
    residual, leverage, influence, by_effects = np.zeros((4, fit.problem.rows.size))
    coefficient = np.empty(len(residual), np.intp)

    def statistic(block: Block) -> None:
        scores, span = fit.influence.scores(block), block.span
        loads, direct = squared_loads(scores)
        loads *= per_variance / unit
        if basis:
            by_effects[span] = basis.leverage(block)
        residual[span], leverage[span] = scores.residual, direct + by_effects[span]
        errors = np.abs(root_scaled(scores.residual, scores.working_weights))
        most, coefficient[span] = _largest_in_rows(loads)
        largest = np.sqrt(most * unit) * errors * leverage_factor(leverage[span], 1.0)
        # A coefficient needs the row, and not only an absorbed effect.
        is_needed = (leverage[span] >= LEVERAGE_ONE) & (direct > 1 - LEVERAGE_ONE)
        influence[span] = np.where(is_needed, np.inf, largest)

    fit.problem.rows.total(statistic)
    return RowInfluence(residual, leverage, influence, coefficient, by_effects, is_exact)


def cluster_influence(fit: Sandwich, clusters: Partition) -> ClusterInfluence:
    """To first order only, where the absorbed effects' leverage is out of reach."""
    try:
        units = unit_scores(clusters, fit.influence, 1.0)
    except OutOfReach:
        units = unit_scores(clusters, fit.influence, 0.0)
    changes = np.abs(units.scores @ _per_sd(fit))
    size = np.bincount(units.codes, fit.problem.rows.whole().counts).astype(int)
    return ClusterInfluence(size, changes.max(axis=1), changes.argmax(axis=1))


def residual_freedom(fit: Sandwich, rows: RowInfluence) -> float:
    """The observations less the trace of the hat matrix."""
    leverage = scaled(rows.leverage - rows.effect_leverage, fit.problem.rows.whole().counts)
    return float(fit.problem.rows.n - fit.problem.absorbed_rank - leverage.sum())


def classical_sd(fit: Sandwich, rows: RowInfluence, variance: float | None = None) -> Array:
    """The estimator's sd if the errors were independent, with `variance` over their weight.

    None takes it from the residuals.
    """
    if variance is None:
        freedom = residual_freedom(fit, rows)
        variance = fit.meat.rss / freedom if freedom > 0.5 else np.nan
    bread_root = fit.solution.bread_root
    response = fit.problem.centring.uncentre(bread_root) @ (fit.problem.root[:, :-1] @ bread_root).T
    return np.sqrt(variance * squares(response))


def variance_test(
    regressors: Array, residual: Array, block: Block, known: LeastSquaresProblem | None = None
) -> tuple[float, int, float]:
    """Koenker's studentised Breusch-Pagan test: the statistic, its dof and its p-value.

    `known` is a problem with these regressors, whose Gram matrix may serve again.
    """
    squared = scaled((residual / (np.abs(residual).max() or 1.0)) ** 2, block.weights)
    rows, shift, gram = ArrayRows(Block(regressors, squared, counts=block.counts)), None, None
    if known and known.gram is not None and known.centring.intercept and block.weights is None:
        centring = Centring(True, np.append(known.centring.shift[:-1], squared.mean()))

        def with_the_squares(part: Block) -> Array:
            working = centring.rows(part)
            return scaled(working[:, -1], part.counts) @ working

        shift, gram = centring.shift, known.gram.copy()
        gram[-1] = gram[:, -1] = rows.total(with_the_squares)
    # The root without the intercept stands for the centred columns.
    columns = set_up_problem(rows, [""] * (rows.width + 1), True, shift, gram).root[1:, 1:]
    lengths = np.sqrt(squares(columns.T))
    if not (lengths[-1] and lengths[:-1].any()):
        return np.nan, 0, np.nan
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    solution, _, rank, _ = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=1e-10)
    if rank >= len(block) - 1:
        return np.nan, int(rank), np.nan
    statistic = float(block.n * np.sum((columns[:, :-1] @ solution) ** 2))
    return statistic, int(rank), float(special.chdtrc(rank, statistic))
