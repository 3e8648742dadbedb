"""How scores are summed: each row alone, within one partition, or in a signed list of those.

A unit is what is taken to be independent, so a row or a cluster. Methods that take a block give a
block statistic, and their partners finish its total.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..linalg import Array, GroupSums, gram_of, root_scaled, scaled, sorted_distinct, squares
from .rows import Block, Rows


@dataclass(frozen=True)
class UnitTotals:
    outer: Array  # the sum over units of their scores' outer products
    largest_leverage: float
    cluster_leverage: Array  # a bound for each cluster; empty without clusters


class Term(NamedTuple):
    sign: int
    partition: "Partition"


@dataclass(frozen=True)
class Unclustered:
    n_units: int  # observations
    n_clusters = 0
    unit_name = "rows"
    ways = ()

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, self),)

    def outer_sums(self, block: Block, features: Array, factors: Array, leverage: Array) -> Any:
        """An observation's score is its features times its factor. Overwrites `features`."""
        features *= root_scaled(factors, block.counts)[:, None]
        return gram_of(features), [float(leverage.max())]

    def outer_total(self, sums: Any) -> UnitTotals:
        outer, leverages = sums
        return UnitTotals(outer, max(leverages), np.empty(0))

    def square_sums(self, block: Block, scores: Array) -> Any:
        """Only the diagonal of the outer products."""
        return squares(root_scaled(scores, block.counts).T)

    def square_total(self, sums: Any) -> Array:
        return sums

    def degrees_factor(self, n: int, n_coefficients: int) -> float:
        """The factor of HC1."""
        return n / (n - n_coefficients)

    def fixed_weights(self, block: Block) -> Array | None:
        """What multiplies a row's random weight, whose distribution already holds its count."""
        return block.weights


@dataclass(frozen=True)
class OneWay:
    """The clusters of one clustering, or the cells in which those of several meet."""

    n_clusters: int
    sizes: dict[int, int]  # the number of clusters, by column of a block's `clusters`
    cells: Array | None = None  # the keys of the cells that occur, in order
    unit_name = "clusters"

    @property
    def ways(self) -> tuple["OneWay", ...]:
        return (self,)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, self),)

    @property
    def n_units(self) -> int:
        return self.n_clusters

    def codes(self, block: Block) -> Array:
        keys = _keys(block, self.sizes)
        return keys if self.cells is None else np.searchsorted(self.cells, keys)

    def outer_sums(self, block: Block, features: Array, factors: Array, leverage: Array) -> Any:
        return self.square_sums(block, np.column_stack([scaled(features, factors), leverage]))

    def outer_total(self, sums: Any) -> UnitTotals:
        by_cluster = sums.dense()
        scores, leverage = by_cluster[:, :-1], by_cluster[:, -1]
        return UnitTotals(scores.T @ scores, float(leverage.max()), leverage)

    def square_sums(self, block: Block, scores: Array) -> Any:
        return GroupSums.of(self.codes(block), scaled(scores, block.counts), self.n_clusters)

    def square_total(self, sums: Any) -> Array:
        return squares(sums.dense().T)

    def degrees_factor(self, n: int, n_coefficients: int) -> float:
        """Stata's factor."""
        return self.n_clusters / (self.n_clusters - 1) * (n - 1) / (n - n_coefficients)

    def fixed_weights(self, block: Block) -> Array | None:
        return block.total_weights


Partition = Unclustered | OneWay


@dataclass(frozen=True)
class MultiWay:
    """Where one number of clusters is needed, it is that of the clustering with the fewest."""

    ways: tuple[OneWay, ...]
    terms: tuple[Term, ...]  # the ways first; single rows, if they are a term, last
    unit_name = "clusters"

    @property
    def coarsest(self) -> OneWay:
        return min(self.ways, key=lambda way: way.n_clusters)

    @property
    def n_clusters(self) -> int:
        return self.coarsest.n_clusters

    def degrees_factor(self, n: int, n_coefficients: int) -> float:
        return self.coarsest.degrees_factor(n, n_coefficients)


Clustering = Partition | MultiWay


def clustering_of(rows: Rows) -> Clustering:
    """Several clusterings take a pass for each set of them, to find its cells."""
    sizes = rows.groups.clusters
    ways = tuple(OneWay(size, {column: size}) for column, size in enumerate(sizes))
    if len(ways) < 2:
        return ways[0] if ways else Unclustered(rows.n)
    if math.prod(sizes) >= 2**63:
        raise ValueError("The clusterings have too many cells to number. Use fewer of them.")
    terms, sign_of_rows = [Term(1, way) for way in ways], 0
    for count in range(2, len(ways) + 1):
        for columns in combinations(range(len(ways)), count):
            cells, sign = _cells(rows, {k: sizes[k] for k in columns}), (-1) ** (count + 1)
            if cells.n_clusters == rows.n:
                sign_of_rows += sign
            else:
                terms.append(Term(sign, cells))
    if sign_of_rows:
        terms.append(Term(sign_of_rows, Unclustered(rows.n)))
    return MultiWay(ways, tuple(terms))


def _keys(block: Block, sizes: dict[int, int]) -> Array:
    assert block.clusters is not None
    first, *others = sizes
    keys = block.clusters[:, first]
    for column in others:
        keys = keys * sizes[column] + block.clusters[:, column]
    return keys


def _cells(rows: Rows, sizes: dict[int, int]) -> OneWay:
    keys = np.concatenate(rows.total(lambda block: [sorted_distinct(_keys(block, sizes))]))
    cells = sorted_distinct(keys)
    return OneWay(len(cells), sizes, cells)
