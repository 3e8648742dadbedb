"""A fit's errors as an AR(1), in a series or in a panel: each contrast's factor and dof.

Both kinds give `largest_rho` and `margins`, of whitened contrasts (m, r).
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..closed_form import unit_rows
from ..codes import Grouped, sum_by_group
from ..data.crosstab import LevelSystem
from ..data.effect_leverage import OutOfReach, whole_basis
from ..data.rows import Block
from ..influence import Influence, WhitenedRows
from ..linalg import Array, root_scaled, scaled
from ..units.autoregression import (
    Margins,
    Series,
    cosine_count,
    cosines,
    factor_of_a_mean,
    margins_from,
    restricted_rho,
    rho_about_a_mean,
)
from .dof import WORKING_VALUES

_MOST_DUMMY_VALUES = 6e7
_PANEL_BLOCK_ROWS = 2**17  # so that a block holds many rows of each period
_GRAM_VALUES = 2**19
_PERIODS_PER_COLUMN = 25_000  # from which allowing for the columns moves an sd by about 0.02%


class SeriesErrors:
    """Rows in periods t and s have the correlation rho^|t - s|; rho is from the periods' means."""

    def __init__(self, influence: Influence, length: int, is_for_rho: bool = False) -> None:
        """If it `is_for_rho` alone, it leaves out the absorbed effects, and has no margins."""
        dummies = _Dummies(influence, length, not is_for_rho)
        rank = influence.solution.bread_root.shape[1]
        width = 0 if is_for_rho and length > _PERIODS_PER_COLUMN * rank else rank

        def statistic(part: WhitenedRows) -> list[tuple[Array | None, Array, Array]]:
            counts = scaled(np.ones(len(part.block)), part.block.counts)
            columns = np.column_stack([part.loads[:, :width], *dummies(part), part.errors])
            return [(part.block.periods, counts, columns)]

        periods, counts, each = map(np.concatenate, zip(*influence.total(statistic), strict=True))
        sums, sizes = sum_by_group(periods, each, length, counts), np.bincount(periods, counts)
        repeats = None
        if (chosen := sizes[periods] > 1).any():
            repeated, places = np.unique(periods[chosen], return_inverse=True)
            total, shared = sums[repeated, :-1], root_scaled(each[chosen, :-1], counts[chosen])
            within = -total[:, :, None] * total[:, None, :]
            for groups, grams in _grams_by_group(places, shared):
                within[groups] += grams
            repeats = repeated, within
        is_very_long = length > _PERIODS_PER_COLUMN * (sums.shape[1] - 1)
        means = (sums[:, -1:] if is_very_long else sums) / sizes[:, None]
        self._series = Series(sums[:, :-1], restricted_rho(means), repeats)

    def largest_rho(self, whitened: Array) -> float:
        return self._series.rho

    def margins(self, whitened: Array) -> Margins:
        n_dummies = self._series.design.shape[1] - whitened.shape[1]
        return self._series.margins(np.pad(whitened, ((0, 0), (0, n_dummies))))


class _Dummies:
    """The absorbed effects of a series, as further whitened columns."""

    def __init__(self, influence: Influence, length: int, is_wanted: bool) -> None:
        self._basis = None
        if is_wanted and (absorbed := influence.problem.absorbed):
            n_levels = sum(absorbed.rows.groups.levels)
            try:
                if n_levels * length > _MOST_DUMMY_VALUES:
                    raise OutOfReach("")
                self._basis = whole_basis(absorbed)
            except OutOfReach:
                raise ValueError(
                    f"With time, {n_levels:,} absorbed levels are too many for a series of "
                    f"{length:,} periods. Absorb fewer, or give lags= too."
                ) from None

    def __call__(self, rows: WhitenedRows) -> list[Array]:
        if (basis := self._basis) is None:
            return []
        block, entries = rows.block, basis.sparse_entries
        largest = (basis.sparse_codes(block)[:, None] == np.arange(len(entries))) * entries
        return [root_scaled(part, block.weights) for part in (basis.dense(block), largest)]


def _grams_by_group(codes: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Some of the codes (n,) at a time, with the Gram matrix (k, k) of each one's rows (n, k)."""
    width = rows.shape[1]
    for batch in Grouped(codes).batches(lambda size: _GRAM_VALUES // (width * (size + width) or 1)):
        stacked = batch.take(rows)
        yield batch.groups, stacked.mT @ stacked


class PanelErrors:
    """Sigma = I over the rows; then the factor of a mean, for the periods' sums of influences.

    A product of two cosines is the sum of two others, so all that G needs of the rows is their
    Gram matrix under each of the cosines of orders 0 to 2 nu.
    """

    def __init__(self, influence: Influence, length: int) -> None:
        self._length, self._count, problem = length, cosine_count(length), influence.problem
        waves = cosines(np.arange(length), length) if problem.absorbed else None
        sizes, self._has_clusters = problem.rows.groups.levels, bool(problem.rows.n_clusters)

        def statistic(block: Block) -> tuple[Array, Array, tuple[Array, ...]]:
            assert block.periods is not None
            rows = influence.in_block(block)
            errors = scaled(rows.errors, block.counts)
            scores = sum_by_group(block.periods, rows.loads, length, errors)
            by_level = (_level_sums(rows, j, size, waves) for j, size in enumerate(sizes))
            return scores, self._cosine_grams(rows), tuple(by_level)

        self._scores, self._grams, by_level = problem.rows.total(statistic, _PANEL_BLOCK_ROWS)
        self._explained = None
        if problem.absorbed:  # what they fit of each whitened column times each cosine
            system = LevelSystem(problem.absorbed.crosstab, range(len(sizes)))
            solved = system.solve(dict(enumerate(by_level)), np.ones(by_level[0].shape[1]))
            explained = sum(sums.T @ solved[j] for j, sums in enumerate(by_level))
            self._explained = np.reshape(explained, (self._scores.shape[1], self._count) * 2)

    def _cosine_grams(self, rows: WhitenedRows) -> Array:
        """(2 nu + 1, r, r)."""
        assert rows.block.periods is not None
        loads, width = root_scaled(rows.loads, rows.block.counts), rows.loads.shape[1]
        total = np.zeros((2 * self._count + 1, width**2))
        for periods, grams in _grams_by_group(rows.block.periods, loads):
            waves = cosines(periods, self._length, 2 * self._count) / np.sqrt(2)
            total[0] += grams.sum(axis=0).ravel()
            total[1:] += waves.T @ grams.reshape(len(periods), -1)
        return total.reshape(-1, width, width)

    def largest_rho(self, whitened: Array) -> float:
        """The periods' sums of a contrast that the cosines hardly see hold no noise."""
        whitened = unit_rows(whitened)
        factor = margins_from(self._moments, whitened, self._count).factor
        return float(self._rhos(whitened[self._is_seen(factor)]).max(initial=0))

    def _is_seen(self, factor: Array) -> Array:
        """Whether all the cosines together see at least what one would of an even contrast."""
        return (factor > 0) & (factor < self._count)

    def _rhos(self, whitened: Array) -> Array:
        parts = np.array_split(whitened, 1 + len(whitened) * self._length // WORKING_VALUES)
        return np.concatenate([rho_about_a_mean(self._scores @ part.T) for part in parts])

    def margins(self, whitened: Array) -> Margins:
        factor, dof = margins_from(self._moments, whitened, self._count)
        is_seen = self._is_seen(factor) if self._has_clusters else factor > 0
        factor[is_seen] *= factor_of_a_mean(self._length, self._rhos(whitened[is_seen]))
        return Margins(np.where(is_seen, factor, 0.0), np.where(is_seen, dof, np.nan))

    def _moments(self, contrast: Array) -> tuple[float, Array]:
        """The moments a'a and G (nu, nu)."""
        loaded, orders = self._grams @ contrast, np.arange(1, self._count + 1)
        squares, fitted = loaded @ contrast, np.sqrt(2) * loaded[orders]
        G = squares[np.abs(orders - orders[:, None])] + squares[orders + orders[:, None]]
        G -= 2 * fitted @ fitted.T - fitted @ self._grams[0] @ fitted.T
        if self._explained is not None:
            G -= contrast @ np.tensordot(contrast, self._explained, 1)
        return squares[0], G


def _level_sums(rows: WhitenedRows, effect: int, n_levels: int, waves: Array | None) -> Array:
    """(levels, r nu): of each whitened column times each cosine, against an effect's dummies."""
    block = rows.block
    assert block.levels is not None
    assert waves is not None
    loads = scaled(root_scaled(rows.loads, block.weights), block.counts)
    at, shape = (block.levels[:, effect], block.periods), (n_levels, len(waves))
    return np.hstack([sparse.coo_array((column, at), shape) @ waves for column in loads.T])
