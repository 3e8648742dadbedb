"""Crossed clusters, by inclusion and exclusion (Cameron, Gelbach and Miller 2011).

    V = V_a + V_b - V_ab

for two clusterings, where V_ab is clustered by the cells in which they meet; and so on for more.
Where one number of clusters is needed, it is that of the clustering with the fewest.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..codes import number_cells, sorted_distinct
from ..corrections import Correction
from ..data.absorbed import Owners
from ..data.rows import Block, Rows
from ..influence import Influence
from ..linalg import Array
from .base import Covariance, Dependence, Partition, Term, dof_of_squares
from .clusters import Cells, Clustered, cell_keys
from .dof import satterthwaite
from .independent import Independent, SingleRows

_ROUNDING = 1e-10


class Crossed(Dependence):
    unit_name = "clusters"
    varies_by_unit = False  # only the whole covariance shows whether it needs repair

    def __init__(self, rows: Rows, ways: Sequence[Cells]) -> None:
        """Each set of clusterings takes a pass, to find its cells."""
        sizes = rows.groups.clusters
        if math.prod(sizes) >= 2**63:
            raise ValueError("The clusterings have too many cells to number. Use fewer of them.")
        self._ways, self.n_units, self.n_clusters = tuple(ways), min(sizes), min(sizes)
        self._terms, sign_of_rows = [Term(1, way) for way in ways], 0
        for count in range(2, len(ways) + 1):
            for columns in combinations(range(len(ways)), count):
                cells, sign = _cells(rows, {k: sizes[k] for k in columns}), (-1) ** (count + 1)
                if cells.n_units == rows.n:
                    sign_of_rows += sign
                else:
                    self._terms.append(Term(sign, cells))
        if sign_of_rows:
            self._terms.append(Term(sign_of_rows, SingleRows(rows.n)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self._terms)

    @property
    def ways(self) -> tuple[Partition, ...]:
        return self._ways

    @property
    def description(self) -> str:
        return f"clustered in {len(self._ways)} ways"

    @property
    def common_dof(self) -> float:
        return self.n_clusters - 1.0

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        """Each term takes its own correction."""
        parts = [
            self._corrected(influence, term.partition, outer, correction)
            for term, outer in zip(self.terms, outers, strict=True)
        ]
        one_way = parts[: len(self._ways)]
        matrix, is_repaired = repaired(self.signed_sum(parts), one_way)
        return Covariance(matrix, one_way if correction.is_student else (), None, is_repaired)

    def _corrected(
        self, influence: Influence, partition: Partition, outer: Array, correction: Correction
    ) -> Array:
        problem = influence.problem
        alone = (
            Clustered(partition) if isinstance(partition, Cells) else Independent(problem.rows.n)
        )
        # R's sandwich counts each term's own clusters. For panels fixest is followed instead.
        if problem.absorbed and correction.counts_coefficients:
            return outer * self.meat_factor(problem, correction, len(problem.names))
        matrix = alone.covariance(influence, [outer], correction).matrix
        if problem.absorbed and correction.is_plain and correction.leverage_power:
            # Each term counts the levels that it does not nest itself.
            ranks, n = problem.absorbed.ranks, problem.rows.n
            unnested = ranks.total - _most_nested_levels(problem.rows, partition)
            return matrix * (n - ranks.unnested) / (n - unnested)
        return matrix

    def sampled_variance(self, variances: Sequence[Array]) -> Array:
        """No less than by any one clustering."""
        return np.max([self.signed_sum(variances), *variances[: len(self._ways)]], axis=0)

    def sampled_margins(
        self, variances: Sequence[Array], influences: Sequence[Array], draws: Array
    ) -> tuple[Array, Array]:
        """Welch's dof, V^2 / sum V_k^2 / dof_k over the clusterings, and at least 2."""
        ways = range(len(self._ways))
        spread = np.sum([variances[k] ** 2 / dof_of_squares(influences[k]) for k in ways], axis=0)
        dof = satterthwaite(self.sampled_variance(variances), spread)
        most = max(2, sum(way.n_units - 1 for way in self._ways))
        return np.ones(len(dof)), np.clip(dof, 2, most)

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with several clusterings, as no unit is then "
            "independent. Use the sandwich, or cluster in one way."
        )


def repaired(total: Array, one_way: Sequence[Array]) -> tuple[Array, bool]:
    """With the largest one-way variance in each direction whose own is negative. All are (r, r).

    The usual zero would claim certainty. On whitened matrices the repair does not depend on units.
    """
    values, vectors = np.linalg.eigh(total)
    negative = values < -_ROUNDING * max(np.trace(own) for own in one_way)
    if not negative.any():
        return total, False
    largest = np.max([np.einsum("kj,kj->j", vectors, own @ vectors) for own in one_way], axis=0)
    return (vectors * np.where(negative, largest, values)) @ vectors.T, True


def _most_nested_levels(rows: Rows, partition: Partition) -> int:
    """Of an absorbed effect each of whose levels lies in one unit."""

    def statistic(block: Block) -> tuple[Owners, ...]:
        assert block.levels is not None
        effects = zip(block.levels.T, rows.groups.levels, strict=True)
        return tuple(Owners.from_codes(codes, partition.codes(block), n) for codes, n in effects)

    effects = rows.total(statistic, 2**20)
    return max((len(owners.clusters) for owners in effects if owners.is_nested), default=0)


def _cells(rows: Rows, sizes: dict[int, int]) -> Cells:
    if rows.in_memory:
        block = rows.whole()
        assert block.clusters is not None
        first, *others = sorted(sizes, key=lambda column: -sizes[column])
        codes, count = block.clusters[:, first], sizes[first]
        for column in others:
            shape = count, sizes[column]
            codes, counts, _ = number_cells(codes, block.clusters[:, column], shape)
            count = int(counts.sum())
        return Cells(count, sizes, of_rows=codes)

    def statistic(block: Block) -> list[Array]:
        return [sorted_distinct(cell_keys(block, sizes))]

    keys = sorted_distinct(np.concatenate(rows.total(statistic)))
    return Cells(len(keys), sizes, keys)
