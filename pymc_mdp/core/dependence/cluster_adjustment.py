"""CR2 and CR3: undo the shrinkage of each cluster's residuals towards the fit.

Residuals are (I - H) times the errors, so a cluster's own block H_g of the hat matrix makes them
too small. Its influence Q_g'e_g, with Q the whitened rows, therefore becomes

    Q_g' (I - H_g)^-p e_g,        p = 1/2 for CR2, and 1 for CR3

(Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). H_g is never formed. It is U_g C U_g' with
U as wide as the design, so its few eigenpairs (values, vectors) give any power of I - H_g.

    no weights, or CR3      U = Q                C = I
    CR2 with weights w      U = [Q0, w Q0]       C = [[-(w Q0)'(w Q0), I], [I, 0]]
    CR2 under a family      U = Q                C = I, and the power is T (T (I - H_g) T)^-1/2

The second line takes the errors, not the weighted errors, as homoscedastic; Q0 is whitened but not
weighted. The third takes them to have the family's variances T. Both are as in R's clubSandwich.
Absorbed effects add columns to Q: dense ones, and for the largest effect sparse ones.

Clusters of one size s are worked on together, b at a time: `members` (b, s) has their rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..corrections import LEVERAGE_ONE, leverage_factor
from ..data.effect_leverage import EffectBasis, OutOfReach, basis_beyond_nested, whole_basis
from ..data.rows import Block
from ..influence import Influence
from ..linalg import Array, root_scaled, scaled, squares, sum_by_group
from .adjusted_scores import AdjustedScores, Factors
from .base import Partition

_BATCH_VALUES = 2**18
_LARGEST_DECOMPOSED = 150  # rows of a cluster
_LOG_STEP, _LOG_MARGIN = 0.4, 22.0  # of the quadrature, for about ten digits
_MOST_LEVEL_WORK = 5e10


@dataclass(frozen=True)
class _LevelColumns:
    """The largest absorbed effect's columns of U, each row of which has one entry in a set.

    With one set of columns their C is I; with two it is [[0, I], [I, 0]].
    """

    codes: Array  # (n,): each row's level
    entries: list[Array]  # (n,) for each set

    def factors(self) -> Factors:
        pointers = np.arange(len(self.codes) + 1)
        sets = [sparse.csr_array((own, self.codes, pointers)) for own in self.entries]
        return Factors(sparse.hstack(sets, format="csr"), sparse.hstack(sets[::-1], format="csr"))

    def local(self, members: Array) -> tuple[Array, Array]:
        """Each cluster's U for the levels that it holds, and their C."""
        codes = self.codes[members]
        order = np.argsort(codes, axis=1)
        is_new = np.diff(np.take_along_axis(codes, order, axis=1), prepend=-1) > 0
        np.put_along_axis(codes, order, is_new.cumsum(axis=1) - 1, axis=1)
        dummies = codes[..., None] == np.arange(codes.max() + 1)
        outer = np.concatenate([dummies * own[members][..., None] for own in self.entries], axis=2)
        return outer, np.kron(np.eye(len(self.entries))[::-1], np.eye(dummies.shape[2]))

    def most_in_a_cluster(self, clusters: Array) -> int:
        table = sparse.csr_array((np.ones(len(clusters)), (clusters, self.codes)))
        return int(np.diff(table.indptr).max()) * len(self.entries)


@dataclass(frozen=True)
class ClusterHat:
    """What is taken from I in the residuals' working covariance, and the rows to be adjusted."""

    codes: Array  # (n,): each row's cluster
    outer: Array  # (n, width): the dense columns of U
    inner: Array | None  # (width, width): their C; None for the identity
    levels: _LevelColumns | None  # the sparse columns
    rows: Array  # (n, r): what is adjusted, and then multiplies the residuals
    residual: Array  # (n,)
    variances: Array | None  # (n,): T

    def width(self) -> int:
        """A bound on the number of columns that one cluster has in U."""
        if self.levels is None:
            return self.outer.shape[1]
        width, sizes = self.levels.most_in_a_cluster(self.codes), np.bincount(self.codes)
        if (sizes * float(width) * np.minimum(sizes, width)).sum() > _MOST_LEVEL_WORK:
            raise OutOfReach(f"clusters have up to {sizes.max():,} rows, and many levels each")
        return self.outer.shape[1] + width

    def eigen(self, members: Array) -> tuple[Array, Array]:
        """The values (b, k) and vectors (b, s, k) of these clusters' H_g."""
        if self.levels is None:
            return _eigen(self.outer[members], self.inner)
        outer, inner = self.levels.local(members)
        outer = np.concatenate([self.outer[members], outer], axis=2)
        return _eigen(outer, None if self.inner is None else linalg.block_diag(self.inner, inner))


def cluster_hat(influence: Influence, clusters: Partition, power: float) -> ClusterHat:
    problem = influence.problem
    if not problem.rows.in_memory:
        raise ValueError(
            "With cluster, the corrections 'hc2', 'hc3', 'small_sample' and 'shrinkage' need each "
            "cluster's rows together, which Dask input does not give. Use correction='hc1', or "
            "load the data with .compute()."
        )
    rows = influence.whole()
    block, codes = rows.block, clusters.codes(rows.block)
    is_weighted_cr2 = block.weights is not None and power == 0.5
    outer, basis, size = rows.loads, None, rows.loads.shape[1]
    if absorbed := problem.absorbed:
        # Nested effects change nothing (Pustejovsky and Tipton 2018), except in a weighted CR2.
        basis = (
            whole_basis(absorbed)
            if is_weighted_cr2
            else basis_beyond_nested(absorbed, block, codes)
        )
        outer = np.hstack([outer, root_scaled(basis.dense(block), block.weights)])
    outer, errors = root_scaled(outer, block.counts), root_scaled(rows.errors, block.counts)
    if is_weighted_cr2 and block.weights is not None and block.variances is None:
        unweighted, residual = (root_scaled(own, 1 / block.weights) for own in (outer, errors))
        return _homoscedastic_hat(block, codes, unweighted, size, residual, basis)
    levels = _level_columns(basis, block, block.total_weights)
    variances = block.variances if is_weighted_cr2 else None
    return ClusterHat(codes, outer, None, levels, outer[:, :size], errors, variances)


def _level_columns(
    basis: EffectBasis | None, block: Block, weights: Array | None
) -> _LevelColumns | None:
    if basis is None or basis.sparse_effect is None:
        return None
    codes = basis.sparse_codes(block)
    return _LevelColumns(codes, [root_scaled(basis.sparse_entries[codes], weights)])


def _homoscedastic_hat(
    block: Block,
    codes: Array,
    whitened: Array,
    size: int,
    residual: Array,
    basis: EffectBasis | None,
) -> ClusterHat:
    """For CR2 with weights, from Q0 (n, width), of which `size` columns are the covariates'."""
    rows = partners = scaled(whitened, block.weights)
    identity = np.eye(rows.shape[1])
    # The imaginary rows enter with unit weight: their share is what the real rows leave of I.
    second = rows.T @ rows + identity - whitened.T @ rows
    if levels := _level_columns(basis, block, block.counts):
        own = levels.entries[0]
        weighted = scaled(own, block.weights)
        # Their cross terms with the dense columns amount to projecting those once more.
        sums = sum_by_group(levels.codes, rows, levels.codes.max() + 1, weighted)
        partners = rows - own[:, None] * sums[levels.codes]
        halves = np.bincount(levels.codes, weighted**2)[levels.codes] / 2
        levels = _LevelColumns(levels.codes, [own, weighted - own * halves])
    inner = np.block([[-second, identity], [identity, 0 * identity]])
    outer = np.hstack([whitened, partners])
    return ClusterHat(codes, outer, inner, levels, rows[:, :size], residual, None)


def adjust_clusters(influence: Influence, partition: Partition, power: float) -> AdjustedScores:
    hat = cluster_hat(influence, partition, power)
    rows, variances = hat.rows, hat.variances
    adjusted, leverage = np.empty(rows.shape), np.empty(partition.n_units)
    for clusters, members in _batches(hat.codes, hat.width(), variances is not None):
        values, vectors = hat.eigen(members)
        if variances is None:
            adjusted[members] = _times_power(values, vectors, rows[members], -power)
        else:
            adjusted[members] = _unequal_cr2(values, vectors, rows[members], variances[members])
        leverage[clusters] = values[:, -1]
    levels = hat.levels.factors() if hat.levels else None
    return AdjustedScores(hat.codes, hat.outer, hat.inner, levels, adjusted, hat.residual, leverage)


def adjust_rows(influence: Influence) -> AdjustedScores:
    """HC2, with each row as a cluster. Single contrasts with no effects have a cheaper way."""
    problem = influence.problem
    if not problem.rows.in_memory:
        raise ValueError(
            "With absorbed effects, correction='small_sample' needs all rows together, which Dask "
            "input does not give. Use correction='hc2', or load the data with .compute()."
        )
    whitened = influence.whole()
    block, basis = whitened.block, whole_basis(problem.absorbed) if problem.absorbed else None
    outer = rows = whitened.loads
    if basis:
        outer = np.hstack([rows, root_scaled(basis.dense(block), block.weights)])
    levels = _level_columns(basis, block, block.weights)
    leverage = squares(outer) + (levels.entries[0] ** 2 if levels else 0.0)
    adjusted = scaled(rows, leverage_factor(leverage, 0.5))
    return AdjustedScores(
        np.arange(len(block)), outer, None, levels.factors() if levels else None, adjusted,
        whitened.errors, leverage, block.counts,
    )  # fmt: skip


def _times_power(values: Array, vectors: Array, rows: Array, power: float) -> Array:
    """(I - H_g)^power times the rows (b, s, r). Directions of leverage one go."""
    change = leverage_factor(values, -power) - 1
    return rows + vectors @ (change[..., None] * (vectors.mT @ rows))


def _unequal_cr2(values: Array, vectors: Array, rows: Array, variances: Array) -> Array:
    """T (T (I - H_g) T)^-1/2 times the rows (b, s, r), for variances (b, s)."""
    variances = variances / variances.max(axis=1, keepdims=True)
    if rows.shape[1] > _LARGEST_DECOMPOSED:
        return np.array(list(map(_unequal_cr2_by_quadrature, values, vectors, rows, variances)))
    # With B = (I - H)^1/2, it is B^-1 times the rotation nearest to B T, which inverts no variance.
    diagonal = variances[:, :, None] * np.eye(rows.shape[1])
    left, _, right = np.linalg.svd(_times_power(values, vectors, diagonal, 0.5))
    return _times_power(values, vectors, left @ (right @ rows), -0.5)


def _unequal_cr2_by_quadrature(
    values: Array, vectors: Array, rows: Array, variances: Array
) -> Array:
    """The same for one large cluster, with no s x s matrix.

    For G = T (I - H_g) T, the root G^-1/2 is 2/pi times the integral of (G + t^2)^-1 over t > 0.
    Each such inverse is k x k algebra, by Woodbury's identity, and the sum is taken in log t.
    """
    leverage, is_one = values.clip(0, 1), values >= LEVERAGE_ONE
    leverage[is_one] = 1.0
    null = np.linalg.qr(vectors[:, is_one] / variances[:, None])[0]
    right = (rows - null @ (null.T @ rows)) / variances[:, None]
    low_rank, total = vectors * np.sqrt(leverage), np.zeros_like(rows)
    smallest = variances.min() * np.sqrt(1 - leverage[~is_one].max(initial=0.0))
    for t in np.exp(np.arange(np.log(smallest) - _LOG_MARGIN, _LOG_MARGIN, _LOG_STEP)):
        kept, lost = (part / (variances**2 + t**2) for part in (variances**2, t**2))
        inner = np.diag(1 - leverage) + (low_rank.T * lost) @ low_rank
        solved = np.linalg.lstsq(inner, (low_rank.T * kept) @ right, rcond=1e-15)[0]
        total += t * kept[:, None] * (right + low_rank @ solved)
    total -= vectors[:, is_one] @ (vectors[:, is_one].T @ total)
    return total * (2 / np.pi * _LOG_STEP)


def _batches(codes: Array, width: int, is_square: bool) -> Iterator[tuple[Array, Array]]:
    """Clusters of equal size, and a matrix of their rows' positions."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        step = max(1, _BATCH_VALUES // (size * max(width, size if is_square else 0)))
        for first in range(0, len(clusters), step):
            batch = clusters[first : first + step]
            yield batch, order[starts[batch, None] + np.arange(size)]


def _eigen(outer: Array, inner: Array | None) -> tuple[Array, Array]:
    """The eigenpairs of each cluster's U C U' that need not be zero, from U (b, s, width)."""
    frame = None
    if outer.shape[1] > outer.shape[2]:
        frame, outer = np.linalg.qr(outer)
    values, vectors = np.linalg.eigh((outer if inner is None else outer @ inner) @ outer.mT)
    return values, vectors if frame is None else frame @ vectors
