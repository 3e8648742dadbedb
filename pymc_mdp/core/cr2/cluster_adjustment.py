"""CR2 and CR3: undo the shrinkage of each cluster's residuals towards the fit.

Residuals are (I - H) times the errors, so a cluster's own block H_g of the hat matrix makes them
too small. Its influence Q_g'e_g, with Q the whitened rows, therefore becomes

    Q_g' (I - H_g)^-p e_g,        p = 1/2 for CR2, and 1 for CR3

(Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). H_g is never formed. It is U_g C U_g' with
U as wide as the design, from which `hat_powers` finds any power of I - H_g.

    no weights, or CR3      U = Q                C = I
    CR2 with weights w      U = [Q0, w Q0]       C = [[-(w Q0)'(w Q0), I], [I, 0]]
    CR2 under a family      U = Q                C = I, and the power is T (T (I - H_g) T)^-1/2

The second line takes the errors, not the weighted errors, as homoscedastic; Q0 is whitened but not
weighted. The third takes them to have the family's variances T. Both are as in R's clubSandwich.
Absorbed effects add columns to Q: dense ones, and for the largest effect sparse ones.

But for those, and for T, all this depends on a cluster's rows only through their Gram matrix. So a
large cluster is first made a few rows, in a pass that also runs on Dask, where T is left out.
The effects' columns are constant among rows that share all their levels, so those become one row
for their mean, and their deviations from it are compacted likewise.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..codes import Batch, Grouped, compacted, sum_by_group
from ..corrections import leverage_factor
from ..data.effect_leverage import EffectBasis, OutOfReach, basis_beyond_nested, whole_basis
from ..data.rows import Block, compacted_total
from ..influence import Influence, WhitenedRows
from ..linalg import Array, root_scaled, scaled, squares
from ..units.partitions import Partition
from .adjusted_scores import AdjustedScores, Factors
from .hat_powers import adjusted_rows, eigenpairs, is_small

_MOST_LEVEL_WORK = 5e10
_ROWS_PER_COLUMN = 8  # in the average cluster, from which compacting it pays


@dataclass(frozen=True)
class _LevelColumns:
    """The largest absorbed effect's columns of U, each row of which has one entry in a set.

    With one set of columns their C is I; with two it is [[0, I], [I, 0]].
    """

    codes: Array  # (n,): each row's level
    entries: list[Array]  # (n,) for each set

    def factors(self) -> Factors:
        pointers = np.arange(len(self.codes) + 1)
        sets = [sparse.csr_array((entries, self.codes, pointers)) for entries in self.entries]
        return Factors(sparse.hstack(sets, format="csr"), sparse.hstack(sets[::-1], format="csr"))

    def local(self, batch: Batch) -> tuple[Array, Array]:
        """Each cluster's U for the levels that it holds, and their C."""
        codes = self.codes[batch.members]
        order = np.argsort(codes, axis=1)
        is_new = np.diff(np.take_along_axis(codes, order, axis=1), prepend=-1) > 0
        np.put_along_axis(codes, order, is_new.cumsum(axis=1) - 1, axis=1)
        dummies = codes[..., None] == np.arange(codes.max() + 1)
        outer = np.concatenate(
            [dummies * batch.take(entries)[..., None] for entries in self.entries], axis=2
        )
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

    def factors(self, batch: Batch) -> tuple[Array, Array | None]:
        """These clusters' U (b, s, k), and their C."""
        if self.levels is None:
            return batch.take(self.outer), self.inner
        outer, inner = self.levels.local(batch)
        outer = np.concatenate([batch.take(self.outer), outer], axis=2)
        return outer, None if self.inner is None else linalg.block_diag(self.inner, inner)

    def eigen(self, members: Array) -> tuple[Array, Array]:
        """The values (b, j) and vectors (b, s, j) of H_g, for clusters with the rows (b, s)."""
        return eigenpairs(*self.factors(Batch(self.codes[members[:, 0]], members)))


def cluster_hat(influence: Influence, clusters: Partition, power: float) -> ClusterHat:
    rows = influence.problem.rows
    absorbed = None if influence.is_plain else influence.problem.absorbed
    size, basis = influence.solution.bread_root.shape[1], None
    is_cr2 = power == 0.5 and not influence.is_plain
    if not rows.in_memory:
        if absorbed:
            raise OutOfReach("Dask input does not give each cluster's rows together")
        return _compact_hat(influence, clusters, None, is_cr2)
    first = rows.head(1)
    is_weighted_cr2 = is_cr2 and first.weights is not None
    if absorbed:
        block = absorbed.rows.whole()
        # Nested effects change nothing (Pustejovsky and Tipton 2018), except in a weighted CR2.
        basis = (
            whole_basis(absorbed)
            if is_weighted_cr2
            else basis_beyond_nested(absorbed, block, clusters.codes(block))
        )
        if not is_weighted_cr2 and (hat := _hat_by_cells(influence, clusters, basis)):
            return hat
    width = (size + (basis.held_width(rows.size) if basis else 0)) * (1 + is_weighted_cr2)
    needs_rows = is_weighted_cr2 and first.variances is not None
    needs_rows |= basis is not None and basis.sparse_effect is not None
    if not needs_rows and rows.size > _ROWS_PER_COLUMN * clusters.n_units * (width + 1):
        return _compact_hat(influence, clusters, basis, is_weighted_cr2)
    whitened = _all_rows(influence, basis)
    block, codes = whitened.block, clusters.codes(whitened.block)
    outer, errors = (root_scaled(part, block.counts) for part in (whitened.loads, whitened.errors))
    if is_weighted_cr2 and block.weights is not None and block.variances is None:
        unweighted, residual = (root_scaled(part, 1 / block.weights) for part in (outer, errors))
        levels = _level_columns(basis, block, block.counts)
        weighted = root_scaled(outer, block.weights)
        return _homoscedastic_hat(
            codes, unweighted, weighted, size, residual, levels, block.weights
        )
    levels = _level_columns(basis, block, block.total_weights)
    variances = block.variances if is_weighted_cr2 else None
    return ClusterHat(codes, outer, None, levels, outer[:, :size], errors, variances)


def _compact_hat(
    influence: Influence, clusters: Partition, basis: EffectBasis | None, is_cr2: bool
) -> ClusterHat:
    """From the columns [Q, e]; or for CR2 with the user's weights, [Q0, w Q0, e0]."""

    def statistic(block: Block) -> tuple[Array, Array]:
        rows = influence.in_block(block)
        dense = [root_scaled(basis.dense(block), block.weights)] if basis else []
        columns = np.column_stack([rows.loads, *dense, rows.errors])
        if is_cr2 and block.weights is not None and block.variances is None:
            plain, weighted = (root_scaled(columns, block.weights**power) for power in (-1, 1))
            columns = np.hstack([plain[:, :-1], weighted[:, :-1], plain[:, -1:]])
        return clusters.codes(block), root_scaled(columns, block.counts)

    size = influence.solution.bread_root.shape[1]
    width = size + (basis.tables[0].shape[1] if basis else 0)
    codes, columns = compacted_total(influence.problem.rows, statistic, clusters.n_units)
    outer, weighted, errors = columns[:, :width].copy(), columns[:, width:-1], columns[:, -1]
    if weighted.size:
        return _homoscedastic_hat(codes, outer, weighted, size, errors)
    return ClusterHat(codes, outer, None, None, outer[:, :size], errors, None)


def _hat_by_cells(
    influence: Influence, clusters: Partition, basis: EffectBasis
) -> ClusterHat | None:
    """A cell is the rows of a cluster that share all their levels. None if cells are many."""
    rows, size = influence.problem.rows, influence.solution.bread_root.shape[1]
    if rows.size <= 2 * clusters.n_units * (size + 2):
        return None
    assert influence.problem.absorbed is not None
    block = influence.problem.absorbed.rows.whole()
    assert block.levels is not None
    cells = codes = clusters.codes(block)
    for levels, n_levels in zip(block.levels.T, rows.groups.levels, strict=True):
        cells = np.unique(cells * n_levels + levels, return_inverse=True)[1]
    if 2 * (n_cells := int(cells.max()) + 1) > rows.size:
        return None
    whitened, weights = _all_rows(influence, None), scaled(np.ones(rows.size), block.total_weights)
    columns = root_scaled(np.column_stack([whitened.loads, whitened.errors]), block.counts)
    totals = np.bincount(cells, weights)
    unit = np.sqrt(weights / totals[cells])  # each cell's dummy, of length one
    means = sum_by_group(cells, columns, n_cells, unit)
    owners, deviations = compacted(codes, columns - scaled(means[cells], unit))
    # A row of each cell gives it its levels. Deviations have no weight, so any of their cluster do.
    in_cell, in_cluster = np.empty(n_cells, int), np.empty(clusters.n_units, int)
    in_cell[cells] = in_cluster[codes] = np.arange(rows.size)
    places, columns = np.append(in_cell, in_cluster[owners]), np.vstack([means, deviations])
    totals = np.append(totals, np.zeros(len(owners)))
    few = Block(columns[:, :-1], columns[:, -1], totals, levels=block.levels[places])
    outer = np.hstack([few.X, root_scaled(basis.dense(few), totals)])
    levels = _level_columns(basis, few, totals)
    return ClusterHat(codes[places], outer, None, levels, outer[:, :size], few.y, None)


def _all_rows(influence: Influence, basis: EffectBasis | None) -> WhitenedRows:
    """With the effects' dense columns after the covariates'. Its block has no X."""
    rows, size = influence.problem.rows, influence.solution.bread_root.shape[1]
    outer = np.empty((rows.size, size + (basis.held_width(rows.size) if basis else 0)))

    def place(whitened: WhitenedRows) -> list[tuple[Array | None, ...]]:
        block = whitened.block
        outer[block.span, :size] = whitened.loads
        if basis:
            outer[block.span, size:] = root_scaled(basis.dense(block), block.weights)
        return [replace(block, X=np.empty((len(block), 0)), y=whitened.errors).arrays]

    columns = zip(*influence.total(place), strict=True)
    arrays: list[Any] = [None if parts[0] is None else np.concatenate(parts) for parts in columns]
    block = Block(*arrays)
    return WhitenedRows(block, outer, block.y)


def _level_columns(
    basis: EffectBasis | None, block: Block, weights: Array | None
) -> _LevelColumns | None:
    if basis is None or basis.sparse_effect is None:
        return None
    codes = basis.sparse_codes(block)
    return _LevelColumns(codes, [root_scaled(basis.sparse_entries[codes], weights)])


def _homoscedastic_hat(
    codes: Array,
    whitened: Array,
    rows: Array,
    size: int,
    residual: Array,
    levels: _LevelColumns | None = None,
    weights: Array | None = None,
) -> ClusterHat:
    """For CR2 with weights, from Q0 and w Q0 (n, width); `size` columns are the covariates'."""
    partners = rows
    identity = np.eye(rows.shape[1])
    # The imaginary rows enter with unit weight: their share is what the real rows leave of I.
    second = rows.T @ rows + identity - whitened.T @ rows
    if levels:
        entries = levels.entries[0]
        weighted = scaled(entries, weights)
        # Their cross terms with the dense columns amount to projecting those once more.
        sums = sum_by_group(levels.codes, rows, levels.codes.max() + 1, weighted)
        partners = rows - entries[:, None] * sums[levels.codes]
        halves = np.bincount(levels.codes, weighted**2)[levels.codes] / 2
        levels = _LevelColumns(levels.codes, [entries, weighted - entries * halves])
    inner = np.block([[-second, identity], [identity, 0 * identity]])
    outer = np.hstack([whitened, partners])
    return ClusterHat(codes, outer, inner, levels, rows[:, :size], residual, None)


def adjust_clusters(influence: Influence, partition: Partition, power: float) -> AdjustedScores:
    """CR2 for a power of one half; for one, CR3, the change if the cluster is left out."""
    key = partition, power, influence.is_plain
    return influence.kept(key, lambda: _adjusted_clusters(influence, partition, power))


def _adjusted_clusters(influence: Influence, partition: Partition, power: float) -> AdjustedScores:
    """CR3 has no degrees of freedom to find, so it adjusts the residuals, which are one column."""
    hat = cluster_hat(influence, partition, power)
    given = hat.residual[:, None] if power == 1 else hat.rows
    clusters, width = Grouped(hat.codes), hat.width()
    adjusted, leverage = np.empty(given.shape), np.empty(partition.n_units)

    def adjust(batch: Batch) -> None:
        variances = None if hat.variances is None else hat.variances[batch.members]
        found = adjusted_rows(*hat.factors(batch), batch.take(given), variances, power)
        batch.put(adjusted, found.rows)
        leverage[batch.groups] = found.leverage

    def values(size: int) -> int:
        is_square = hat.variances is not None and is_small(size, width)
        return size * max(width, size * is_square)

    list(clusters.map(adjust, values))
    levels = hat.levels.factors() if hat.levels else None
    rows, residual = (hat.rows, adjusted[:, 0]) if power == 1 else (adjusted, hat.residual)
    return AdjustedScores(
        clusters, hat.outer, hat.inner, levels, hat.rows, rows, residual, leverage,
        is_kept=influence.problem.rows.in_memory,
    )  # fmt: skip


def adjust_rows(influence: Influence) -> AdjustedScores:
    """HC2, with each row as a cluster. Single contrasts with no effects have a cheaper way."""
    problem = influence.problem
    if not problem.rows.in_memory:
        raise OutOfReach("Dask input does not give all rows together")
    basis = whole_basis(problem.absorbed) if problem.absorbed and not influence.is_plain else None
    whitened = _all_rows(influence, basis)
    block, outer = whitened.block, whitened.loads
    rows = outer[:, : influence.solution.bread_root.shape[1]]
    levels = _level_columns(basis, block, block.weights)
    leverage = squares(outer) + (levels.entries[0] ** 2 if levels else 0.0)
    adjusted = scaled(rows, leverage_factor(leverage, 0.5))
    return AdjustedScores(
        Grouped(np.arange(len(block))), outer, None, levels.factors() if levels else None,
        rows, adjusted, whitened.errors, leverage, block.counts,
    )  # fmt: skip
