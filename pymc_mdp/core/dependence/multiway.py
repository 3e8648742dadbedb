"""The meat of several clusterings: inclusion and exclusion (Cameron, Gelbach and Miller 2011)."""

from dataclasses import dataclass, replace

import numpy as np

from ..corrections import Correction
from ..data.clustering import MultiWay, Partition, Unclustered
from ..data.problem import LeastSquaresProblem
from ..linalg import Array
from ..solve.least_squares import Solution
from .cluster_adjustment import adjust_clusters
from .meat import Meat, real_meat

_ROUNDING = 1e-10


@dataclass(frozen=True)
class CombinedMeat:
    matrix: Array
    one_way: list[Array]
    is_repaired: bool


def combine_meats(
    problem: LeastSquaresProblem, solution: Solution, meat: Meat, correction: Correction
) -> CombinedMeat:
    """Each term takes its own correction. `meat` has them with none."""
    clustering, power = problem.clustering, correction.leverage_power
    assert isinstance(clustering, MultiWay)

    def corrected(partition: Partition, plain: Array) -> Array:
        own = replace(problem, clustering=partition)
        if power and isinstance(partition, Unclustered):
            return real_meat(own, solution, power).matrix
        if power:
            return adjust_clusters(own, solution, power).meat()
        # R's sandwich counts each term's own clusters. For panels fixest is followed instead.
        return plain * correction.meat_factor(
            problem if problem.absorbed else own, len(problem.names)
        )

    partitions = [term.partition for term in clustering.terms]
    terms = list(map(corrected, partitions, meat.terms))
    one_way = terms[: len(clustering.ways)]
    total = np.tensordot([term.sign for term in clustering.terms], terms, axes=1)
    values, vectors = np.linalg.eigh(total)
    negative = values < -_ROUNDING * max(np.trace(own) for own in one_way)
    if not negative.any():
        return CombinedMeat(total, one_way, False)
    # The usual zero would claim certainty. Whitened, the repair does not depend on units.
    largest = np.max([np.einsum("kj,kj->j", vectors, own @ vectors) for own in one_way], axis=0)
    return CombinedMeat((vectors * np.where(negative, largest, values)) @ vectors.T, one_way, True)
