"""The sandwich estimator: bread, meat, bread."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .closed_form import ClosedForm, LowRankRoot
from .corrections import SMALL_SAMPLE, Correction
from .data.clustering import MultiWay, OneWay, Unclustered
from .data.problem import LeastSquaresProblem
from .data.rows import add
from .dependence.adjusted_scores import AdjustedScores
from .dependence.cluster_adjustment import adjust_clusters, adjust_rows
from .dependence.dof import row_degrees_of_freedom, unit_rows
from .dependence.meat import Meat, real_meat
from .dependence.multiway import combine_meats
from .linalg import Array, covariance_root
from .prior.imaginary import Imaginary, RidgeRows
from .prior.precision import AlphaMoments
from .solve.least_squares import Solution, solve
from .solve.refinement import needs_polish, newton_step, polish
from .solve.scores import penalty_at

# A refinement step beyond this share of the residuals' length would change the meat.
_NEGLIGIBLE_STEP = 1e-11


@dataclass(frozen=True)
class Sandwich:
    problem: LeastSquaresProblem
    imaginary: Imaginary
    alpha_moments: AlphaMoments
    correction: Correction
    solution: Solution
    beta: Array
    meat: Meat
    meat_scale: float  # what multiplies the real rows' meat in the covariance
    prior_meat: Array | None  # whitened; None with K > n, where the low-rank root holds it
    posterior: ClosedForm
    clusters: AdjustedScores | None
    is_repaired: bool = False  # whether the sum over several clusterings was indefinite

    def degrees_of_freedom(self, contrasts: Array | None = None) -> Array:
        """Of linear combinations of beta, or of its entries; infinite for normal margins."""
        if not self.correction.is_student:
            return np.full(len(self.beta if contrasts is None else contrasts), np.inf)
        return self.effective_dof(contrasts)

    def effective_dof(self, contrasts: Array | None = None) -> Array:
        """Those of the small-sample correction, whatever the fit's own."""
        whitened, clustering = self._whitened(contrasts), self.problem.clustering
        if isinstance(clustering, MultiWay):
            return np.full(len(whitened), clustering.n_clusters - 1.0)
        if isinstance(clustering, Unclustered) and not self.problem.absorbed:
            return row_degrees_of_freedom(self.problem, self.solution, whitened)
        return self._cr2().degrees_of_freedom(whitened)

    def wishart_dof(self, contrasts: Array) -> float:
        """Of the small-sample covariance of several contrasts, which must be independent."""
        if isinstance(self.problem.clustering, MultiWay):
            return self.problem.clustering.n_clusters - 1.0
        return self._cr2().wishart_dof(np.linalg.qr(self._whitened(contrasts).T)[0].T)

    def _whitened(self, contrasts: Array | None) -> Array:
        centring, bread_root = self.problem.centring, self.solution.bread_root
        if contrasts is None:
            return unit_rows(centring.uncentre(bread_root))
        return unit_rows(centring.centre_contrasts(contrasts) @ bread_root)

    def _cr2(self) -> AdjustedScores:
        power = SMALL_SAMPLE.leverage_power
        if isinstance(self.problem.clustering, Unclustered):
            return adjust_rows(self.problem, self.solution)
        if self.clusters and self.correction.leverage_power == power:
            return self.clusters
        return adjust_clusters(self.problem, self.solution, power)


def sandwich(
    problem: LeastSquaresProblem,
    imaginary: Imaginary,
    alpha_moments: AlphaMoments,
    correction: Correction,
) -> Sandwich:
    """The posterior's mean and covariance, from a second pass over the rows."""
    scale, prior_strength = correction.scale(alpha_moments.divisor), alpha_moments.prior_strength
    meat_scale = scale * correction.meat_factor(problem, len(problem.names))
    power, clustering = correction.leverage_power, problem.clustering
    row_power = power if isinstance(clustering, Unclustered) else 0.0
    solution, beta, meat = _refined(problem, imaginary, prior_strength, row_power)
    clusters = combined = None
    if isinstance(clustering, MultiWay):
        combined = combine_meats(problem, solution, meat, correction)
        total = scale * combined.matrix
    elif power and isinstance(clustering, OneWay):
        clusters = adjust_clusters(problem, solution, power)
        total = meat_scale * clusters.meat()
    else:
        total = meat_scale * meat.matrix

    noise = prior_meat = low_rank = floors = None
    if correction.allows_for_bias:
        rss = meat.rss + prior_strength * penalty_at(imaginary, solution.centred_beta)
        noise = pooled_noise(rss, problem)
    if solution.diagonal is not None:
        low_rank = _low_rank_prior_root(solution, imaginary, scale * prior_strength, noise)
    elif prior_strength:
        prior_meat = scale * prior_strength * _imaginary_meat(solution, imaginary, noise)

    def root_of(real: Array) -> Array:
        return solution.bread_root @ covariance_root(add(real, prior_meat))

    if combined and correction.is_student:
        floors = np.array([root_of(own) for own in combined.one_way])
    posterior = ClosedForm(
        problem.centring, solution.centred_beta, root_of(total), low_rank, floors
    )
    return Sandwich(
        problem, imaginary, alpha_moments, correction, solution, beta, meat, meat_scale,
        prior_meat, posterior, clusters, bool(combined and combined.is_repaired),
    )  # fmt: skip


def pooled_noise(penalised_rss: Any, problem: LeastSquaresProblem) -> Any:
    """The variance of the errors, if the ridge is taken as a normal prior."""
    return penalised_rss / (problem.rows.n - max(problem.absorbed_rank, 1))


def _imaginary_meat(solution: Solution, imaginary: Imaginary, noise: float | None) -> Array:
    """With each imaginary row's own squared residual, or else `noise` for all of them."""
    if noise is None:
        return imaginary.meat(solution.basis())
    whitened = imaginary.root_times(solution.basis()[:, :-1])
    return noise * (whitened.T @ whitened)


def _refined(
    problem: LeastSquaresProblem, imaginary: Imaginary, prior_strength: float, power: float
) -> tuple[Solution, Array, Meat]:
    """Solve and take the meat, whose pass also gives the score for a refinement step."""
    solution = solve(problem, imaginary, prior_strength)
    if needs_polish(problem, solution):
        solution, beta = polish(problem, solution, imaginary, prior_strength)
        return solution, beta, real_meat(problem, solution, power)
    meat = real_meat(problem, solution, power)
    if solution.condition < np.inf:
        step = newton_step(solution, meat.score, imaginary, prior_strength)
        solution = replace(
            solution, centred_beta=solution.centred_beta + solution.bread_root @ step
        )
        if step @ step > _NEGLIGIBLE_STEP**2 * meat.rss:
            meat = real_meat(problem, solution, power)
    return solution, problem.centring.beta(solution.centred_beta), meat


def _low_rank_prior_root(
    solution: Solution, ridge: Imaginary, prior_strength: float, noise: float | None
) -> LowRankRoot:
    """The bread times the root of the ridge rows' meat, which is diagonal."""
    assert isinstance(ridge, RidgeRows)
    assert solution.diagonal is not None
    assert solution.remainder is not None
    squared_residual = ridge.variances * solution.centred_beta**2 if noise is None else noise
    scores = np.sqrt(prior_strength * ridge.penalty * squared_residual)
    return LowRankRoot(solution.diagonal * scores, solution.bread_root, solution.remainder * scores)
