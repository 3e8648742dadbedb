"""A fit's errors as an AR(1), in a series or in a panel: each contrast's factor and dof."""

from typing import Protocol

import numpy as np
from scipy import sparse

from ..data.crosstab import LevelSystem
from ..data.effect_leverage import OutOfReach, whole_basis
from ..data.rows import Block
from ..influence import Influence, WhitenedRows
from ..linalg import Array, as_slice, place_rows, root_scaled, scaled, sum_by_group
from .autoregression import (
    Margins,
    Runs,
    Series,
    cosine_count,
    cosines,
    factor_of_a_mean,
    is_long,
    margins_from,
    restricted_rho,
)
from .base import unit_rows

_MOST_DUMMY_VALUES = 6e7
_PANEL_BLOCK_ROWS = 2**17  # so that a block holds many rows of each period
_GRAM_VALUES = 2**20
_PERIODS_PER_COLUMN = 25_000  # from which allowing for the columns moves an sd by about 0.02%


class ErrorModel(Protocol):
    """The errors as an AR(1). Both methods take whitened contrasts (m, r)."""

    def rho(self, whitened: Array) -> Array: ...

    def margins(self, whitened: Array) -> Margins: ...


class SeriesErrors:
    """Rows in periods t and s have the correlation rho^|t - s|; rho is from the periods' means."""

    def __init__(self, influence: Influence, length: int) -> None:
        dummies, rows = _Dummies(influence, length), influence.problem.rows

        def loads(own: WhitenedRows) -> Array:
            return np.hstack([own.loads, *more]) if (more := dummies(own)) else own.loads

        self._series: Series | Runs
        is_single = rows.in_memory and rows.n == length
        if is_single and (streamed := _streamed(influence)):
            self._series = streamed
            return
        if is_single:
            first = influence.of(rows.head(1))
            design, errors = np.empty((length, loads(first).shape[1])), np.empty((length, 1))

            def place(own: WhitenedRows) -> None:
                periods = own.block.periods
                assert periods is not None
                place_rows(periods, loads(own), design, own.block.is_large)
                place_rows(periods, own.errors[:, None], errors, own.block.is_large)

            influence.total(place)
            self._series = Series(design, _rho(design, errors))
            return

        def statistic(own: WhitenedRows) -> list[tuple[Array | None, Array, Array]]:
            counts = scaled(np.ones(len(own.block)), own.block.counts)
            return [(own.block.periods, counts, np.column_stack([loads(own), own.errors]))]

        periods, counts, each = map(np.concatenate, zip(*influence.total(statistic), strict=True))
        sums, sizes = sum_by_group(periods, each, length, counts), np.bincount(periods, counts)
        repeats = None
        if (chosen := sizes[periods] > 1).any():
            repeated, places = np.unique(periods[chosen], return_inverse=True)
            within = _grams_by_group(places, root_scaled(each[chosen, :-1], counts[chosen]))
            own = sums[repeated, :-1]
            repeats = repeated, within - own[:, :, None] * own[:, None, :]
        means = sums / sizes[:, None]
        self._series = Series(sums[:, :-1], _rho(means[:, :-1], means[:, -1:]), repeats)

    def rho(self, whitened: Array) -> Array:
        return np.full(len(whitened), self._series.rho)

    def margins(self, whitened: Array) -> Margins:
        of_effects = self._series.width - whitened.shape[1]
        return self._series.margins(np.pad(whitened, ((0, 0), (0, of_effects))))


def _rho(design: Array, errors: Array) -> float:
    """From (T, k) and (T, 1). In a very long series the fitted columns make no difference."""
    return restricted_rho(errors if _is_very_long(*design.shape) else np.hstack([design, errors]))


def _is_very_long(length: int, width: int) -> bool:
    return length > _PERIODS_PER_COLUMN * width


def _streamed(influence: Influence) -> Runs | None:
    """A very long series of one row a period, read in the order of time and never copied whole.

    Only its sums are whitened, so None unless the design is well conditioned. None too for
    shuffled rows that are stored by column, which are faster copied into order than looked up.
    """
    problem, shape = influence.problem, (influence.problem.rows.size, len(influence.problem.names))
    if problem.gram is None or problem.absorbed or not (is_long(*shape) and _is_very_long(*shape)):
        return None
    whole, order = problem.rows.whole(), None
    assert whole.periods is not None
    if not isinstance(as_slice(whole.periods), slice):
        if not whole.X.flags.c_contiguous:
            return None
        order = np.empty(len(whole), np.intp)
        order[whole.periods] = np.arange(len(whole))

    def taken(values: Array, periods: slice) -> Array:
        return values[periods] if order is None else values.take(order[periods], axis=0)

    def rows_in(periods: slice) -> Array:
        """(n, K + 1): the weighted working rows."""
        weights = None if whole.weights is None else taken(whole.weights, periods)
        rows = problem.centring.stack(taken(whole.X, periods), taken(whole.y, periods))
        return root_scaled(rows, weights)

    beta, first = problem.centring.beta(influence.solution.centred_beta), problem.centring.intercept
    errors = root_scaled(whole.y - whole.X @ beta[first:] - beta[:first].sum(), whole.weights)
    rho = restricted_rho(taken(errors, slice(None))[:, None])
    return Runs(rows_in, len(whole), influence.solution.basis()[:, :-1], rho)


class _Dummies:
    """The absorbed effects of a series, as further whitened columns."""

    def __init__(self, influence: Influence, length: int) -> None:
        self._basis = None
        if absorbed := influence.problem.absorbed:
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
        return [root_scaled(own, block.weights) for own in (basis.dense(block), largest)]


def _grams_by_group(codes: Array, rows: Array) -> Array:
    """(groups, k, k), for codes (n,) that all occur and rows (n, k)."""
    order = np.argsort(codes, kind="stable")
    parts = np.split(rows.take(order, axis=0), np.cumsum(np.bincount(codes))[:-1])
    return np.array([part.T @ part for part in parts])


class PanelErrors:
    """Sigma = I over the rows; then the factor of a mean, for the periods' sums of influences.

    A product of two cosines is the sum of two others, so all that G needs of the rows is their
    Gram matrix under each of the cosines of orders 0 to 2 nu.
    """

    def __init__(self, influence: Influence, length: int) -> None:
        self._length, self._count, problem = length, cosine_count(length), influence.problem
        waves = cosines(np.arange(length), length) if problem.absorbed else None
        sizes = problem.rows.groups.levels

        def statistic(block: Block) -> tuple[Array, Array, tuple[Array, ...]]:
            assert block.periods is not None
            rows = influence.of(block)
            scores = sum_by_group(block.periods, rows.influence, length, block.counts)
            by_level = (_level_sums(rows, j, size, waves) for j, size in enumerate(sizes))
            return scores, self._cosine_grams(rows), tuple(by_level)

        self._scores, self._grams, by_level = problem.rows.total(statistic, _PANEL_BLOCK_ROWS)
        self._of_effects = None
        if problem.absorbed:  # what they fit of each whitened column times each cosine
            system = LevelSystem(problem.absorbed.crosstab, range(len(sizes)))
            solved = system.solve(dict(enumerate(by_level)), np.ones(by_level[0].shape[1]))
            explained = sum(own.T @ solved[j] for j, own in enumerate(by_level))
            self._of_effects = np.reshape(explained, (self._scores.shape[1], self._count) * 2)

    def _cosine_grams(self, rows: WhitenedRows) -> Array:
        """(2 nu + 1, r, r)."""
        assert rows.block.periods is not None
        loads, width = root_scaled(rows.loads, rows.block.counts), rows.loads.shape[1]
        periods = rows.block.periods.astype(np.min_scalar_type(self._length))  # sorts by radix
        order, sizes = np.argsort(periods, kind="stable"), np.bincount(periods)
        present, ends = np.flatnonzero(sizes), np.cumsum(sizes)
        loads, orders = loads.take(order, axis=0), np.arange(2 * self._count + 1)
        total, step = np.zeros((len(orders), width**2)), max(1, _GRAM_VALUES // width**2)
        for first in range(0, len(present), step):
            own = present[first : first + step]
            parts = (
                loads[end - size : end] for end, size in zip(ends[own], sizes[own], strict=True)
            )
            grams = np.array([np.dot(part.T, part).ravel() for part in parts])
            total += np.cos(np.outer(orders, np.pi * (own + 0.5) / self._length)) @ grams
        return total.reshape(-1, width, width)

    def rho(self, whitened: Array) -> Array:
        ones = np.ones(self._length)
        series = (self._scores @ contrast for contrast in unit_rows(whitened))
        return np.array([restricted_rho(np.column_stack([ones, own])) for own in series])

    def margins(self, whitened: Array) -> Margins:
        factor, dof = margins_from(self._moments, whitened, self._count)
        in_time = [factor_of_a_mean(self._length, rho) for rho in self.rho(whitened)]
        return Margins(factor * in_time, dof)

    def _moments(self, contrast: Array) -> tuple[float, Array]:
        """The moments a'a and G (nu, nu)."""
        loaded, orders = self._grams @ contrast, np.arange(1, self._count + 1)
        squares, fitted = loaded @ contrast, np.sqrt(2) * loaded[orders]
        G = squares[np.abs(orders - orders[:, None])] + squares[orders + orders[:, None]]
        G -= 2 * fitted @ fitted.T - fitted @ self._grams[0] @ fitted.T
        if self._of_effects is not None:
            G -= contrast @ np.tensordot(contrast, self._of_effects, 1)
        return squares[0], G


def _level_sums(rows: WhitenedRows, effect: int, n_levels: int, waves: Array | None) -> Array:
    """(levels, r nu): of each whitened column times each cosine, against an effect's dummies."""
    block = rows.block
    assert block.levels is not None
    assert waves is not None
    loads = scaled(root_scaled(rows.loads, block.weights), block.counts)
    at, shape = (block.levels[:, effect], block.periods), (n_levels, len(waves))
    return np.hstack([sparse.coo_array((column, at), shape) @ waves for column in loads.T])
