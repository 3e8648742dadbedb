"""The sums of d q q' that `independent` needs, from the few entries of rows with many dummies.

A whitened row is q = sqrt(w) W'z, and dense. With z left uncentred where that costs no digits, its
zeros stay, and the sum is W'(sum d w z z')W for a W that does the centring too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..data.problem import Centring
from ..data.rows import Block
from ..influence import Influence
from ..linalg import Array, upper_triangle

_COST_OF_A_SPARSE_PRODUCT = 8  # in dense ones


@dataclass(frozen=True)
class SparseRows:
    centring: Centring  # of z
    root: Array  # (K, r): W

    @classmethod
    def of(cls, influence: Influence) -> "SparseRows | None":
        """None unless the design is well conditioned."""
        problem, root = influence.problem, influence.solution.bread_root.copy()
        if problem.gram is None or influence.solution.condition == np.inf:
            return None
        centring = problem.centring
        if centring.intercept:
            shift = np.where(centring.shift**2 > problem.variances()[1:], centring.shift, 0.0)
            root[0] -= (centring.shift - shift)[:-1] @ root[1:]
            centring = replace(centring, shift=shift)
        return cls(centring, root)

    def spread(self, block: Block, chosen: Array | slice, loads: Array) -> Array | None:
        """(K^2, m): sum d w z z', upper triangle, for d (m, chosen rows); None if z is dense."""
        design, width = self.centring.rows(block)[chosen, :-1], len(self.root)
        is_entry = design != 0
        sizes = is_entry.sum(axis=1)
        n_pairs = sizes * (sizes + 1) // 2
        if _COST_OF_A_SPARSE_PRODUCT * n_pairs.mean() > width * (width + 1) / 2:
            return None
        rows, columns = np.nonzero(is_entry)
        values, places = design[rows, columns], np.arange(len(rows))
        weighted = values if block.weights is None else values * block.weights[chosen][rows]
        # Each entry is paired with itself and with the later ones of its row.
        partners = np.cumsum(sizes)[rows] - places
        others = np.arange(n_pairs.sum()) - np.repeat(
            np.cumsum(partners) - partners - places, partners
        )
        products = weighted.repeat(partners) * values[others]
        cells, ends = (columns * width).repeat(partners) + columns[others], np.cumsum(n_pairs)
        pairs = sparse.csc_array((products, cells, np.append(0, ends)), (width**2, len(design)))
        return pairs @ loads.T

    def whitened(self, spread: Array) -> Array:
        """(m, pairs): sum d q q', laid out as `pair_products` does."""
        upper = spread.T.reshape(-1, len(self.root), len(self.root))
        whole = self.root.T @ (upper + np.triu(upper, 1).mT) @ self.root
        left, right, scale = upper_triangle(self.root.shape[1])
        return whole[:, left, right] * scale
