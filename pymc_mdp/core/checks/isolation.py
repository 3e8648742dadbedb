"""Directions that one row or cluster alone determines, where residuals cannot show the noise.

They are the eigenvectors d of a unit's Q_g'Q_g whose eigenvalue, a leverage, is near one. A
whitened contrast l rests on them with the share sum (l'd)^2 / l'l.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..corrections import LEVERAGE_ONE
from ..cr2.cluster_adjustment import ClusterHat, cluster_hat
from ..data.effect_leverage import OutOfReach, dense_width
from ..data.rows import Block, compacted_total
from ..influence import Influence
from ..linalg import Array, root_scaled, squares
from ..meat import HARMLESS_LEVERAGE, NEAR_LEVERAGE_ONE, Meat
from ..units.dependence import Dependence
from ..units.partitions import Partition

ISOLATED_SHARE = 0.2  # from which an sd is known to be too small
_CHEAP_WORK = 1e9  # rows x columns^2


@dataclass(frozen=True)
class Isolation:
    bread_root: Array  # (K, r)
    directions: Array  # (directions, r), whitened; a squared length is a leverage

    def shares(self, whitened: Array, withholds: bool = False) -> tuple[Array, Array]:
        """Of contrasts (m, r): the share from leverage near one, and whether each has no sd.

        It has none if leverage one gives all of it; or if it `withholds` one that is too small.
        """
        parts = (whitened @ self.directions.T) ** 2 / np.maximum(squares(whitened), 1e-300)[:, None]
        share, exact = parts.sum(axis=1), squares(self.directions) >= LEVERAGE_ONE
        return share, share > ISOLATED_SHARE if withholds else parts[:, exact].sum(
            axis=1
        ) > 1 - 1e-9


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
        if 2 * len(chosen) > len(block):  # picking rows out of columns is the slower part
            rows = (rows @ solution.bread_root)[chosen]
        else:
            rows = rows[chosen] @ solution.bread_root
        return codes[chosen], rows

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
        rows, own = whitened.loads, whitened.leverage
        of_effects = np.asarray(problem.effect_leverage()(whitened.block))
        chosen = (own > HARMLESS_LEVERAGE) & (own + of_effects > NEAR_LEVERAGE_ONE)
        found = [np.column_stack([rows[chosen], np.sqrt(of_effects[chosen])])]
    if not (found := [own for own in found if len(own)]):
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
        own = vectors[:, near_one].T @ hat.rows[members]
        rest = np.sqrt(np.maximum(values[near_one] - squares(own), 0.0))
        directions.append(np.column_stack([own, rest])[squares(own) > 1e-12])
    return np.vstack(directions)
