"""The numbers that tell whether a fit's answer can be taken at face value.

With b the estimate and b0 that with no prior, each coefficient has

    prior_shift = (b - b0) / sd          prior_share = (A^-1 Mbar A^-1)_kk / sd^2
    shrunk_share = 1 - (A^-1)_kk / (A0^-1)_kk
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..corrections import LEVERAGE_ONE
from ..cr2.cluster_adjustment import ClusterHat, cluster_hat
from ..data.effect_leverage import OutOfReach, dense_width
from ..data.rows import Block, compacted_total
from ..influence import Influence
from ..linalg import EPSILON, Array, root_scaled, squares
from ..meat import HARMLESS_LEVERAGE, NEAR_LEVERAGE_ONE, Meat, real_meat
from ..sandwich import Sandwich
from ..solve.least_squares import Unpenalised, unpenalised
from ..units.dependence import Dependence
from ..units.partitions import Partition

_HIDDEN_LEVERAGE = (1 - NEAR_LEVERAGE_ONE) / 2
ISOLATED_SHARE = 0.2  # from which an sd is known to be too small
SHRUNK_SHARE = 0.3  # of a coefficient's bread, from which the prior is felt
_CHEAP_WORK = 1e9  # rows x columns^2


@dataclass(frozen=True)
class Isolation:
    """Directions that one row or cluster alone determines, where residuals cannot show the noise.

    They are the eigenvectors d of a unit's Q_g'Q_g whose eigenvalue, a leverage, is near one. A
    whitened contrast l rests on them with the share sum (l'd)^2 / l'l.
    """

    bread_root: Array  # (K, r)
    directions: Array  # (directions, r), whitened; a squared length is a leverage

    def shares(self, whitened: Array, withholds: bool = False) -> tuple[Array, Array]:
        """Of contrasts (m, r): the share from leverage near one, and whether each has no sd.

        It has none if leverage one gives all of it; or if it `withholds` one that is too small.
        """
        parts = (whitened @ self.directions.T) ** 2 / np.maximum(squares(whitened), 1e-300)[:, None]
        share, exact = parts.sum(axis=1), squares(self.directions) >= LEVERAGE_ONE
        if withholds:
            return share, share > ISOLATED_SHARE
        return share, parts[:, exact].sum(axis=1) > 1 - 1e-9


def find_isolation(
    influence: Influence, dependence: Dependence, meat: Meat, at_any_cost: bool = False
) -> Isolation:
    """Absorbed effects' own leverage counts if it is cheap to find, or if `at_any_cost`."""
    problem, solution = influence.problem, influence.solution
    if problem.absorbed and problem.rows.in_memory and meat.has_leverage:
        width = len(problem.names) + dense_width(problem.absorbed)
        if at_any_cost or problem.rows.size * width**2 <= _CHEAP_WORK:
            with suppress(OutOfReach):
                return _with_effects(influence, dependence, meat, at_any_cost)
    found = [
        _in_clusters(influence, way, heavy)
        for way, leverage in zip(dependence.ways, meat.cluster_leverage, strict=True)
        if len(heavy := np.flatnonzero(leverage > NEAR_LEVERAGE_ONE))
    ]
    return Isolation(solution.bread_root, _joined(found) if found else meat.isolated)


def _joined(by_way: list[Array]) -> Array:
    """A direction that two clusterings isolate must count once."""
    if len(by_way) == 1:
        return by_way[0]
    _, lengths, directions = np.linalg.svd(np.vstack(by_way), full_matrices=False)
    return directions * np.minimum(lengths, 1.0)[:, None]


def _in_clusters(influence: Influence, way: Partition, heavy: Array) -> Array:
    problem, solution = influence.problem, influence.solution

    def statistic(block: Block) -> tuple[Array, Array]:
        scores, codes = influence.scores(block), way.codes(block)
        chosen = np.flatnonzero(np.isin(codes, heavy))
        rows = root_scaled(scores.rows[:, :-1], block.total_weights)
        return codes[chosen], rows[chosen] @ solution.bread_root

    codes, compact = compacted_total(problem.rows, statistic, len(heavy))
    order = np.argsort(codes, kind="stable")
    directions = [np.empty((0, solution.bread_root.shape[1]))]
    for rows in np.split(compact[order], np.flatnonzero(np.diff(codes[order])) + 1):
        hat = rows @ rows.T
        if np.linalg.norm(hat) > NEAR_LEVERAGE_ONE:  # it bounds the eigenvalues
            values, vectors = np.linalg.eigh(hat)
            directions.append(vectors[:, values > NEAR_LEVERAGE_ONE].T @ rows)
    return np.vstack(directions)


def _with_effects(
    influence: Influence, dependence: Dependence, meat: Meat, at_any_cost: bool
) -> Isolation:
    """As for a single treated unit, whose leverage is one only together with the effects'.

    The effects' part of each direction's length stands in one more column, on which no estimate
    loads. Only units that carry a good part of some estimate are looked at.
    """
    problem, solution, found = influence.problem, influence.solution, []
    for way, bounds in zip(dependence.ways, meat.cluster_leverage, strict=True):
        if len(suspects := np.flatnonzero(bounds > HARMLESS_LEVERAGE)):
            hat = cluster_hat(influence, way, 1.0)
            found.append(_in_panel_clusters(hat, suspects, at_any_cost))
    if not dependence.ways:
        whitened = influence.whole()
        rows, leverage = whitened.loads, whitened.leverage
        effect_leverage = np.asarray(problem.effect_leverage()(whitened.block))
        chosen = (leverage > HARMLESS_LEVERAGE) & (leverage + effect_leverage > NEAR_LEVERAGE_ONE)
        found = [np.column_stack([rows[chosen], np.sqrt(effect_leverage[chosen])])]
    if not (found := [directions for directions in found if len(directions)]):
        return Isolation(solution.bread_root, meat.isolated)
    return Isolation(np.pad(solution.bread_root, ((0, 0), (0, 1))), _joined(found))


def _in_panel_clusters(hat: ClusterHat, suspects: Array, at_any_cost: bool) -> Array:
    work = np.bincount(hat.codes)[suspects].sum() * float(hat.width()) ** 2
    if work > _CHEAP_WORK and not at_any_cost:
        raise OutOfReach("the clusters are large")
    directions = []
    for cluster in suspects:
        members = np.flatnonzero(hat.codes == cluster)
        values, vectors = (part[0] for part in hat.eigen(members[None]))
        near_one = values > NEAR_LEVERAGE_ONE
        loads = vectors[:, near_one].T @ hat.rows[members]
        rest = np.sqrt(np.maximum(values[near_one] - squares(loads), 0.0))
        directions.append(np.column_stack([loads, rest])[squares(loads) > 1e-12])
    return np.vstack(directions)


@dataclass(frozen=True)
class Reliability:
    """Arrays have one entry for each coefficient."""

    least_squares: Unpenalised
    isolation: Isolation | None
    isolated_share: Array
    no_spread: Array  # has no sd, as it rests on units of leverage one
    prior_shift: Array  # from least squares, in sds; NaN where that is not identified
    prior_share: Array  # of the variance
    shrunk_share: Array  # of the bread, which the prior takes away; NaN as above
    is_perfect: bool

    @property
    def has_noise(self) -> Array:
        """Whether least squares gives the coefficient, and residuals that measure its noise."""
        is_isolated = self.isolated_share > ISOLATED_SHARE
        return self.least_squares.is_finite & ~is_isolated & (not self.is_perfect)

    @property
    def moved(self) -> Array:
        return self.has_noise & (np.abs(self.prior_shift) > 1)

    @property
    def dominated(self) -> Array:
        return self.has_noise & (self.prior_share > 0.5)

    @property
    def prior_distorts(self) -> bool:
        return bool((self.moved | self.dominated).any())


def assess(fit: Sandwich, plain: Unpenalised | None = None) -> Reliability:
    problem, centring = fit.problem, fit.problem.centring
    sd, plain = fit.posterior.sd(), plain or unpenalised(problem)
    whitened = centring.uncentre(fit.solution.bread_root)
    isolation = _isolation(fit)
    share, no_spread = np.zeros(len(sd)), np.zeros(len(sd), bool)
    if isolation:
        share, no_spread = isolation.shares(
            centring.uncentre(isolation.bread_root), fit.correction.withholds_narrow_sds
        )

    prior_variance = np.zeros(len(sd))
    if low_rank := fit.posterior.uncentred_low_rank():
        prior_variance = low_rank.row_squares()
    elif fit.prior_meat is not None:
        prior_variance = np.einsum("kr,kr->k", whitened @ fit.prior_meat, whitened)
    moved = (fit.solution.centred_beta - plain.solution.centred_beta) * bool(
        fit.alpha_moments.prior_strength
    )
    unit = np.where(sd > 0, sd, np.inf)
    shift = np.where(plain.is_finite, centring.uncentre(moved) / unit, np.nan)
    return Reliability(
        plain,
        isolation,
        share,
        no_spread,
        shift,
        prior_variance / unit**2,
        _shrunk_share(fit, plain),
        _is_perfect(fit, plain, moved),
    )


def _shrunk_share(fit: Sandwich, plain: Unpenalised) -> Array:
    centring = fit.problem.centring
    with_prior, without = (
        squares(centring.uncentre(solution.bread_root))
        for solution in (fit.solution, plain.solution)
    )
    return 1 - with_prior / np.where(plain.is_finite, without, np.nan)


def _isolation(fit: Sandwich) -> Isolation | None:
    if fit.problem.is_wide:
        return None
    problem, is_adjusted = fit.problem, bool(fit.correction.leverage_power)
    at_any_cost = is_adjusted and (not fit.correction.is_plain or fit.meat.leverage > 0.5)
    isolation = find_isolation(
        replace(fit.influence, is_plain=False), fit.dependence, fit.meat, at_any_cost
    )
    if _prior_share_of_the_bread(fit) > _HIDDEN_LEVERAGE:
        # The prior takes some of a lone unit's leverage, and still shows nothing of its noise.
        plain = replace(unpenalised(problem).solution, condition=fit.solution.condition)
        influence = Influence(problem, plain)
        meat = real_meat(influence, fit.dependence)
        free = find_isolation(influence, fit.dependence, meat, at_any_cost)
        if len(free.directions) > len(isolation.directions):
            isolation = replace(free, directions=free.directions * np.sqrt(1 - 1e-6))
    return isolation if len(isolation.directions) else None


def _prior_share_of_the_bread(fit: Sandwich) -> float:
    """The imaginary rows' total leverage; zero where no real unit's could come near one."""
    if not (strength := fit.alpha_moments.prior_strength):
        return 0.0
    whitened = fit.imaginary.root_times(fit.solution.basis()[:, :-1])
    share = strength * float(squares(whitened).sum())
    return share if fit.meat.has_leverage or share > 0.5 else 0.0


def _is_perfect(fit: Sandwich, plain: Unpenalised, moved: Array) -> bool:
    """Whether least squares leaves no more than rounding error."""
    problem = fit.problem
    if problem.is_wide:
        return False
    if plain.pearson is not None:
        return plain.separated is None and plain.pearson < 1e-13 * problem.rows.n
    rss = fit.meat.rss - np.sum((problem.root[:, :-1] @ moved) ** 2)
    errors = (2 * EPSILON) ** 2 * squares(problem.root.T) + problem.rounding() ** 2
    rounding = errors @ np.append(fit.solution.centred_beta, 1.0) ** 2
    return bool(rss <= rounding + 1e-9 * fit.meat.rss)
