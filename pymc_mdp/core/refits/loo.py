"""The fixed alpha with the least leave-one-out error: squared, or a family's deviance.

Left out, a row of leverage h has the residual u / (1 - h) (Allen 1974), so alpha minimises
sum w (u / (1 - h))^2. Under a family that is one Newton step, and its deviance is summed.
"""

import numpy as np
from scipy import optimize

from ..corrections import leverage_factor
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block
from ..linalg import Array, scaled, squares
from ..prior.imaginary import Imaginary
from ..solve.least_squares import Solution, solve
from ..solve.newton import NotConverged, fit_penalised
from ..solve.regression import Regression, WorkingModel
from ..solve.scores import Scores

_ZOOMS = 3
_MARGIN = 1e5
_LIGHTEST = 1e-4


def leave_one_out_alpha(regression: Regression, imaginary: Imaginary) -> float:
    if regression.family.is_linear:
        return _by_squared_error(regression.problem, imaginary)
    return _by_deviance(regression, imaginary)


def _by_deviance(regression: Regression, imaginary: Imaginary) -> float:
    """A fit for each alpha, and one Newton step from it in place of each refit without a row."""
    last: WorkingModel | None = None

    def loss(log_alpha: float) -> float:
        nonlocal last
        try:
            last = fit_penalised(regression, imaginary, np.exp(log_alpha), last)
        except NotConverged:
            return np.inf
        working = regression.working_imaginary(imaginary, last.at)
        return _held_out_loss(regression, last, solve(last.problem, working, np.exp(log_alpha)))

    heaviest = np.log(
        _MARGIN**0.5 * regression.rows.n * len(regression.problem.names) / imaginary.mass
    )
    grid = np.arange(heaviest, np.log(_LIGHTEST), -1.5)
    losses = [loss(log_alpha) for log_alpha in grid]
    best = int(np.argmin(losses))
    ends = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
    found = optimize.minimize_scalar(loss, bounds=ends, options={"xatol": 1e-3})
    return float(np.exp(found.x if found.fun < losses[best] else grid[best]))


def _held_out_loss(regression: Regression, model: WorkingModel, solution: Solution) -> float:
    problem, beta = model.problem, solution.centred_beta
    absorbed, of_effects = problem.absorbed, problem.effect_leverage()
    at = model.at if absorbed else beta  # where the projection was made

    def statistic(block: Block) -> float:
        working = regression.working_rows(block, at).as_block(block)
        scores = Scores.from_block(
            absorbed.projection(working) if absorbed else working, problem.centring, beta
        )
        leverage = scores.leverage(scores.projected(solution.bread_root)) + of_effects(working)
        eta = working.y - scores.residual if absorbed else scores.projected(beta)
        eta = eta - leverage * leverage_factor(leverage, 1.0) * scores.residual
        offset = 0.0 if block.offset is None else block.offset
        return float(
            scaled(regression.family.terms(eta + offset, block.y).loss, block.total_weights).sum()
        )

    return regression.rows.total(statistic)


def _by_squared_error(problem: LeastSquaresProblem, imaginary: Imaginary) -> float:
    # In a basis that makes both Gram matrices diagonal, every alpha costs one division.
    bread_root = solve(problem, imaginary, problem.rows.n / imaginary.mass).bread_root
    basis = np.zeros((len(bread_root) + 1, bread_root.shape[1] + 1))
    basis[:-1, :-1], basis[-1, -1] = bread_root, 1.0
    real, prior = problem.root @ basis, imaginary.root_times(basis)
    rotation = np.linalg.svd(real[:, :-1], full_matrices=len(real) < bread_root.shape[1])[2].T
    real_part, prior_part = real[:, :-1] @ rotation, prior[:, :-1] @ rotation
    real_size, prior_size = squares(real_part.T), squares(prior_part.T)
    real_pull, prior_pull = real[:, -1] @ real_part, prior[:, -1] @ prior_part
    bread_root, of_effects = bread_root @ rotation, problem.effect_leverage()

    def errors(alphas: Array) -> Array:
        inverse = 1 / (real_size[:, None] + prior_size[:, None] * alphas)
        betas = bread_root @ ((real_pull[:, None] + prior_pull[:, None] * alphas) * inverse)

        def statistic(block: Block) -> Array:
            scores = Scores.from_block(block, problem.centring, betas)
            leverage = scaled(scores.projected(bread_root) ** 2 @ inverse, block.weights)
            # A row that no alpha can predict (leverage one, unpenalised) drops out.
            error = scores.residual * leverage_factor((leverage.T + of_effects(block)).T, 1.0)
            return scaled(error**2, block.total_weights).sum(axis=0)

        return problem.rows.total(statistic)

    contested = (real_size > 1e-20) & (real_size < 1 - 1e-12)
    if not contested.any():
        return 0.0 if real_size.min() > 0.5 else 1.0
    turning = real_size[contested] / prior_size[contested]
    low, high = turning.min() / _MARGIN, turning.max() * _MARGIN
    alphas = np.geomspace(low, high, int(8 * np.log10(high / low)))
    for _ in range(_ZOOMS):
        best = int(np.argmin(errors(alphas)))
        alphas = np.geomspace(alphas[max(best - 1, 0)], alphas[min(best + 1, len(alphas) - 1)], 41)
    return float(alphas[np.argmin(errors(alphas))])
