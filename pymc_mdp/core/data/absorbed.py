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
from .crosstab import CrossTab, LevelSystem, NotSolved
from .rows import Block, Rows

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
        rows = self.rows(block)
        return replace(block, X=rows[:, :-1], y=rows[:, -1])

    def rows(self, block: Block) -> Array:
        """(n, columns): a new array of what is left of [X, y]."""
        assert block.levels is not None
        columns = np.empty((len(self.is_lost), len(block)))
        columns[:-1], columns[-1] = block.X.T, block.y
        for table, codes in zip(self._by_column, block.levels.T, strict=True):
            columns -= table.take(codes, axis=1)
        columns[self.is_lost] = 0.0
        return columns.T

    @cached_property
    def _by_column(self) -> list[Array]:
        return [np.ascontiguousarray(table.T) for table in self.tables]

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
    crosstab: CrossTab
    bases: dict[Sequence[int], tuple[Array, ...]] = field(default_factory=dict)  # of their leverage

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker needs only the projection."""
        return vars(self) | {"crosstab": None, "bases": {}}


def _long_block_rows(rows: Rows) -> int:
    """Each block has sums for all levels, so there must be few."""
    return max(2**19, 4 * sum(rows.groups.levels))


def absorb(rows: Rows, origin: Array, like: Absorbed | None = None) -> Absorbed:
    """One pass and one solve. `like` has the same columns, whatever its weights and outcomes."""
    sizes, effects = rows.groups.levels, range(len(rows.groups.levels))
    table, (sums, squares) = rows.total(
        lambda block: (CrossTab.from_block(block, sizes), _level_sums(block, sizes, origin)),
        _long_block_rows(rows),
    )
    system, lengths = LevelSystem(table, effects), np.sqrt(squares)
    try:
        if like:
            solved = system.solve(table.split(np.ascontiguousarray(sums), effects), lengths)
            tables, null = [solved[j] for j in effects], like.projection.null
        else:
            tables, null = _solved_with_null(table, system, sums, lengths)
    except NotSolved:
        raise ValueError(
            "The projection on the absorbed effects did not converge: their levels are many, and "
            "only thinly linked. Absorb their interaction instead (a^b), or fewer effects."
        ) from None
    tables[0] += origin
    errors = lengths * (_DIRECT_ERROR if system.is_direct else _ITERATIVE_ERROR)
    errors += 4 * EPSILON * np.sqrt(table.totals[0].sum()) * np.abs(origin)
    projection = Projection(tuple(tables), null, np.zeros(len(origin), bool))
    ranks = like.ranks if like else _ranks(rows, table, system)
    return Absorbed(rows, origin, projection, errors, ranks, table)


def _solved_with_null(
    table: CrossTab, system: LevelSystem, sums: Array, lengths: Array
) -> tuple[list[Array], tuple[Array, ...]]:
    """Known effects are solved for alongside: what is not found again is in the null space."""
    effects = range(len(table.totals))
    known = np.random.default_rng(0).standard_normal((len(sums), 1))
    images = np.vstack([*table.times(known).values()])
    both = np.empty((len(sums), len(lengths) + 1))
    both[:, :-1], both[:, -1:] = sums, images
    solved = system.solve(table.split(both, effects), np.append(lengths, np.sqrt(known.T @ images)))
    null = tuple(
        values - solved[j][:, -1] for j, values in table.split(known[:, 0], effects).items()
    )
    return [solved[j][:, :-1] for j in effects], null


def _level_sums(block: Block, sizes: tuple[int, ...], origin: Array) -> tuple[Array, Array]:
    """Of the weighted [X, y] - origin: the sums (all levels, columns), and the sums of squares."""
    assert block.levels is not None
    sums, squares = np.zeros((sum(sizes), len(origin)), order="F"), np.zeros(len(origin))
    weights, centred = block.total_weights, np.empty(len(block))
    for k, column in enumerate([*block.X.T, block.y]):
        np.subtract(column, origin[k], out=centred, dtype=float)
        weighted = scaled(centred, weights)
        with np.errstate(over="ignore"):  # reported with the columns' ranges
            squares[k] = np.dot(weighted, centred)
        by_effect = zip(block.levels.T, sizes, strict=True)
        sums[:, k] = np.concatenate([np.bincount(codes, weighted, n) for codes, n in by_effect])
    return sums, squares


@dataclass(frozen=True)
class Owners:
    """The one cluster in which each level lies, as a block statistic."""

    clusters: Array  # -1 for a level with no row
    is_nested: bool

    @classmethod
    def from_codes(cls, levels: Array, clusters: Array, n_levels: int) -> "Owners":
        owners = np.full(n_levels, -1)
        owners[levels] = clusters
        return cls(owners, np.array_equal(owners[levels], clusters))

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
            tuple(Owners.from_codes(codes, clusters, size) for clusters in block.clusters.T)
            for codes, size in zip(block.levels.T, sizes, strict=True)
        )

    if not rows.n_clusters:
        return list(range(len(sizes)))
    owners = rows.total(statistic, _long_block_rows(rows))
    return [j for j, ways in enumerate(owners) if not any(way.is_nested for way in ways)]


def _ranks(rows: Rows, table: CrossTab, system: LevelSystem) -> EffectRanks:
    total, unnested = system.rank(), unnested_effects(rows)
    counted = table.size(unnested) - len(unnested) + 1
    if len(unnested) == len(table.totals):
        return EffectRanks(total, total, counted)
    return EffectRanks(total, LevelSystem(table, unnested).rank() if unnested else 0, counted)
