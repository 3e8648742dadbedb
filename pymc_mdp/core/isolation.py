"""Directions that one row or cluster alone determines, where residuals cannot show the noise."""

from dataclasses import dataclass

import numpy as np

from .corrections import LEVERAGE_ONE
from .least_squares import Solution
from .linalg import covariance_root, squares
from .meat import NEAR_LEVERAGE_ONE, Meat, whiten
from .rows import Array, Block, root_scaled
from .sample import Sample


@dataclass(frozen=True)
class Isolation:
    whitener: Array
    directions: Array  # whitened, one a row; its squared length is its leverage

    def shares(self, whitened: Array) -> tuple[Array, Array]:
        """Each estimate's share from leverage near one, and whether leverage one gives it all."""
        parts = (whitened @ self.directions.T) ** 2 / np.maximum(squares(whitened), 1e-300)[:, None]
        exact = squares(self.directions) >= LEVERAGE_ONE
        return parts.sum(axis=1), parts[:, exact].sum(axis=1) > 1 - 1e-9


def find_isolation(sample: Sample, solution: Solution, meat: Meat) -> Isolation:
    if not len(meat.heavy_clusters):
        return Isolation(solution.whitener, meat.isolated)

    def statistic(block: Block) -> _ClusterRows:
        assert block.cluster is not None
        rows = root_scaled(whiten(block, sample.centring, solution)[0], block.mass)
        present = np.intersect1d(meat.heavy_clusters, block.cluster)
        return _ClusterRows({code: _compact(rows[block.cluster == code]) for code in present})

    directions = []
    for _, rows in sorted(sample.rows.total(statistic).by_code.items()):
        values, vectors = np.linalg.eigh(rows @ rows.T)
        directions.append(vectors[:, values > NEAR_LEVERAGE_ONE].T @ rows)
    return Isolation(solution.whitener, np.vstack(directions))


@dataclass(frozen=True)
class _ClusterRows:
    """For each cluster, at most K rows with the Gram matrix of all its rows."""

    by_code: dict[int, Array]

    def __add__(self, other: "_ClusterRows") -> "_ClusterRows":
        joined = self.by_code | other.by_code
        for code in self.by_code.keys() & other.by_code.keys():
            joined[code] = _compact(np.vstack([self.by_code[code], other.by_code[code]]))
        return _ClusterRows(joined)


def _compact(rows: Array) -> Array:
    return rows if len(rows) <= rows.shape[1] else covariance_root(rows.T @ rows).T
