"""Project absorbed effects out of X and y, and count the degrees of freedom that they take.

With D the effects' dummies, each column x becomes x - D (D'D)^- D'x. The slopes and residuals are
then those of the fit with all the dummies (Frisch and Waugh 1933; Lovell 1963).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..linalg import EPSILON, Array, scaled
from .crosstab import CrossTab, LevelSystem
from .rows import Block, Rows
from .semidefinite import NotSolved

# The error of a projection, as a share of the column's length about its mean.
_DIRECT_ERROR, _ITERATIVE_ERROR = 1e-11, 1e-9
_NULL_LOADING = 1e-3


def looked_up(tables: Sequence[Array], levels: Array | None) -> Array:
    """For each row, the sum over the effects of its level's entry."""
    assert levels is not None
    total = tables[0].take(levels[:, 0], axis=0)
    for table, codes in zip(tables[1:], levels.T[1:], strict=True):
        total += table.take(codes, axis=0)
    return total


@dataclass(frozen=True)
class Projection:
    """Each column of [X, y] regressed on the effects. Tuples have a member for each effect."""

    tables: tuple[Array, ...]  # levels x columns
    null: tuple[Array, ...]  # random values that add up to zero in every fitted row
    is_lost: Array  # the columns of which only rounding would be left; they become zeros

    def __call__(self, block: Block) -> Block:
        fitted = looked_up(self.tables, block.levels)
        X, y = np.subtract(block.X, fitted[:, :-1], out=fitted[:, :-1]), block.y - fitted[:, -1]
        X[:, self.is_lost[:-1]] = 0.0
        return replace(block, X=X, y=np.zeros_like(y) if self.is_lost[-1] else y)

    def effects_at(self, beta: Array) -> Array:
        """The best effects given the slopes, for all levels in a row."""
        return np.concatenate([table[:, -1] - table[:, :-1] @ beta for table in self.tables])

    def identifies(self, levels: Array) -> Array:
        """Whether the fitted rows determine the sum of each row's effects."""
        return np.abs(looked_up(self.null, levels)) < _NULL_LOADING


class EffectRanks(NamedTuple):
    total: int
    unnested: int  # of the effects that are not nested in a clustering
    counted: int  # as fixest counts: their levels, less one for each, and an intercept


@dataclass(frozen=True)
class Absorbed:
    rows: Rows  # before the projection
    origin: Array  # near the mean of (X, y)
    projection: Projection
    errors: Array  # a bound on the length of each projected column's error
    ranks: EffectRanks
    bases: dict[Sequence[int], tuple[Array, ...]] = field(default_factory=dict)  # of their leverage

    @cached_property
    def crosstab(self) -> CrossTab:
        sizes = self.rows.groups.levels
        return self.rows.total(lambda block: CrossTab.of(block, sizes), _block_rows(self.rows))

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker needs only the projection."""
        return {key: own for key, own in vars(self).items() if key != "crosstab"} | {"bases": {}}


class _LevelSums(NamedTuple):
    crosstab: CrossTab
    sums: tuple[Array, ...]  # for each effect, columns x levels
    squares: Array


def absorb(rows: Rows, origin: Array, ranks: EffectRanks | None = None) -> Absorbed:
    """One pass and one solve. `ranks` are those of an earlier projection of these rows."""
    sizes = rows.groups.levels
    table, sums, squares = rows.total(lambda b: _level_sums(b, sizes, origin), _block_rows(rows))
    effects = range(len(sizes))
    system, lengths = LevelSystem(table, effects), np.sqrt(squares)
    # Known effects are solved for alongside: what is not found again is in the null space.
    known = np.random.default_rng(0).standard_normal(sum(sizes))
    known_by_effect, images = table.split(known, effects), table.times(known[:, None])
    try:
        solved = system.solve(
            {j: np.column_stack([sums[j].T, images[j]]) for j in effects},
            np.append(lengths, np.sqrt(known @ np.vstack([*images.values()]))),
        )
    except NotSolved:
        raise ValueError(
            "The projection on the absorbed effects did not converge: their levels are many, and "
            "only thinly linked. Absorb their interaction instead (a^b), or fewer effects."
        ) from None
    tables = [np.ascontiguousarray(solved[j][:, :-1]) for j in effects]
    tables[0] += origin
    null = tuple(known_by_effect[j] - solved[j][:, -1] for j in effects)
    errors = lengths * (_DIRECT_ERROR if system.is_direct else _ITERATIVE_ERROR)
    errors += 4 * EPSILON * np.sqrt(table.totals[0].sum()) * np.abs(origin)
    projection = Projection(tuple(tables), null, np.zeros(len(origin), bool))
    return Absorbed(rows, origin, projection, errors, ranks or _ranks(rows, table, system))


def _block_rows(rows: Rows) -> int:
    """Each block has sums for all levels, so there must be few blocks."""
    return max(2**17, -(-rows.size // 2)) if rows.in_memory else 2**20


def _level_sums(block: Block, sizes: Sequence[int], origin: Array) -> _LevelSums:
    assert block.levels is not None
    sums = tuple(np.empty((len(origin), size)) for size in sizes)
    squares, weights = np.empty(len(origin)), block.total_weights
    centred = np.empty(len(block))
    for k, column in enumerate([*block.X.T, block.y]):
        np.subtract(column, origin[k], dtype=float, out=centred)
        weighted = scaled(centred, weights)
        with np.errstate(over="ignore"):  # reported with the columns' ranges
            squares[k] = weighted @ centred
        for own, codes in zip(sums, block.levels.T, strict=True):
            own[k] = np.bincount(codes, weighted, own.shape[1])
    return _LevelSums(CrossTab.of(block, sizes), sums, squares)


@dataclass(frozen=True)
class Owners:
    """The one cluster in which each level lies, as a block statistic."""

    clusters: Array  # -1 for a level with no row
    is_nested: bool

    @classmethod
    def of(cls, levels: Array, clusters: Array, n_levels: int) -> "Owners":
        owners = np.full(n_levels, -1)
        owners[levels] = clusters
        return cls(owners, bool((owners[levels] == clusters).all()))

    def __add__(self, other: "Owners") -> "Owners":
        agree = (self.clusters == other.clusters) | (np.minimum(self.clusters, other.clusters) < 0)
        is_nested = self.is_nested and other.is_nested and bool(agree.all())
        return Owners(np.maximum(self.clusters, other.clusters), is_nested)


def unnested_effects(rows: Rows) -> list[int]:
    """Those that are nested in no clustering."""
    sizes = rows.groups.levels

    def statistic(block: Block) -> tuple[tuple[Owners, ...], ...]:
        assert block.levels is not None
        assert block.clusters is not None
        return tuple(
            tuple(Owners.of(codes, clusters, size) for clusters in block.clusters.T)
            for codes, size in zip(block.levels.T, sizes, strict=True)
        )

    if not rows.n_clusters:
        return list(range(len(sizes)))
    owners = rows.total(statistic, _block_rows(rows))
    return [j for j, ways in enumerate(owners) if not any(way.is_nested for way in ways)]


def _ranks(rows: Rows, table: CrossTab, system: LevelSystem) -> EffectRanks:
    total, unnested = system.rank(), unnested_effects(rows)
    counted = table.size(unnested) - len(unnested) + 1
    if len(unnested) == len(table.totals):
        return EffectRanks(total, total, counted)
    return EffectRanks(total, LevelSystem(table, unnested).rank() if unnested else 0, counted)
