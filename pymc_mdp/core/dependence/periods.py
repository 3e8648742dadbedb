"""Rows in time: a series, or a panel whose rows may depend within and between the periods.

With psi_t the sum of the influences in period t, and C the first nu cosines of the periods,

    V = sum_j (C_j'psi)(C_j'psi)' / nu                      (Lazarus, Lewis, Stock and Watson 2018)

and each contrast has its own factor and Student t, from `autoregression`. With `lags` = L it is

    V = sum_ts (1 - |t - s| / (L + 1))+ psi_t psi_s'        (Newey and West 1987)

instead, with normal margins. For a panel the periods' sums are Driscoll and Kraay's (1998).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..corrections import COSINES, HC0, UNCORRECTED, Correction
from ..data.crosstab import LevelSystem
from ..data.effect_leverage import OutOfReach, whole_basis
from ..data.rows import Block, Rows
from ..influence import Influence, WhitenedRows
from ..linalg import Array, GroupSums, root_scaled, scaled, sum_by_group
from .autoregression import (
    LARGEST_RHO,
    Margins,
    Series,
    cosine_count,
    cosine_sums,
    cosines,
    factor_of_a_mean,
    restricted_rho,
)
from .base import Covariance, Dependence, FittedMean, Partition, Term, unit_rows
from .clusters import Cells
from .of_draws import SampledSeries

_FEWEST_PERIODS, _FEW_PERIODS = 3, 20
_ROWS_OF_A_PANEL = 1.5  # in the average period; with fewer it is a series with some repeats
_MOST_DUMMY_VALUES = 6e7
_PANEL_BLOCK_ROWS = 2**17  # so that a block holds many rows of each period
_GRAM_VALUES = 2**20
_UNIT_ROOT = Finding(
    "near a unit root",
    f"The errors' autocorrelation is {LARGEST_RHO} or more, so the series may have a "
    "unit root. A relation can then be spurious, and the intervals too narrow.",
    "Fit the changes from one period to the next, in the outcome and the covariates.",
)


@dataclass(frozen=True)
class _Periods(Partition):
    n_units: int

    def codes(self, block: Block) -> Array:
        assert block.periods is not None
        return block.periods


class Cosines(_Periods):
    def mapped(self, sums: Array) -> Array:
        return cosine_sums(_dense(sums)) / np.sqrt(cosine_count(self.n_units))


@dataclass(frozen=True)
class Bartlett(_Periods):
    lags: int

    def mapped(self, sums: Array) -> Array:
        """Sums in a moving window of L + 1 periods: two periods share L + 1 - |t - s| of those."""
        width = self.lags + 1
        running = np.pad(_dense(sums), ((width, self.lags), (0, 0))).cumsum(axis=0)
        return (running[width:] - running[:-width]) / np.sqrt(width)


class _InflatedCells(Cells):
    def mapped(self, sums: Array) -> Array:
        return sums * np.sqrt(self.n_units / (self.n_units - 1))


def _dense(sums: Array) -> Array:
    return sums.toarray() if isinstance(sums, sparse.sparray) else sums


class _InTime(Dependence):
    unit_name = "periods"

    def __init__(self, rows: Rows) -> None:
        self.n_units = rows.groups.periods
        self.is_panel = rows.n >= _ROWS_OF_A_PANEL * self.n_units
        if self.n_units < _FEWEST_PERIODS:
            raise ValueError(
                f"time has only {self.n_units} distinct values, too few periods to measure the "
                "dependence between them. For a short panel, give its units as cluster= instead."
            )

    @property
    def ways(self) -> tuple[Partition, ...]:
        return (self.terms[0].partition,) if self.is_panel and not self.n_clusters else ()

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with time, as periods that depend on each other "
            "cannot be reweighted one by one. Use the sandwich."
        )

    def findings(self, influence: Influence) -> Iterator[Finding]:
        return self._of_length()

    def _of_length(self) -> Iterator[Finding]:
        if self.n_units < _FEW_PERIODS:
            yield Finding(
                "few periods",
                f"With only {self.n_units} periods (fewer than {_FEW_PERIODS}), the dependence in "
                "time is barely measured, so the intervals are unreliable.",
                "If the panel's units are independent, give them as cluster= in place of time=."
                if self.is_panel
                else "Add periods, or use a model of the series with informative priors.",
            )


class NeweyWest(_InTime):
    def __init__(self, rows: Rows, lags: int) -> None:
        super().__init__(rows)
        if lags >= self.n_units:
            raise ValueError(f"lags must be below the {self.n_units:,} periods, not {lags:,}.")
        self._windows = Bartlett(self.n_units, lags)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1, self._windows),)

    @property
    def description(self) -> str:
        return f"{'Driscoll-Kraay' if self.is_panel else 'Newey-West'}, lags={self._windows.lags}"

    def correction(self, asked: Correction) -> Correction:
        if asked.leverage_power:
            raise ValueError(
                f"correction={asked.name!r} does not work with lags, which takes 'hc0' or 'hc1'. "
                "For intervals that allow for a short series, give time alone."
            )
        return HC0 if asked is UNCORRECTED else asked

    @property
    def common_dof(self) -> float:
        """The periods over the sum of the kernel's squares. The margins do not use it."""
        width = self._windows.lags + 1
        return self.n_units * 3 * width / (2 * width**2 + 1)


class Serial(_InTime):
    """With clusters as well, their own covariance is added."""

    varies_by_unit = False

    def __init__(self, rows: Rows, clusters: Cells | None) -> None:
        super().__init__(rows)
        self._terms = [Term(1, Cosines(self.n_units))]
        if clusters:
            self.n_clusters = clusters.n_units
            self._terms.append(Term(1, _InflatedCells(clusters.n_units, clusters.sizes)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self._terms)

    @property
    def description(self) -> str:
        return "correlated in time" + ", and clustered" * bool(self.n_clusters)

    @property
    def rank(self) -> int:
        return cosine_count(self.n_units)

    def correction(self, asked: Correction) -> Correction:
        if asked not in (UNCORRECTED, COSINES):
            raise ValueError(
                f"correction={asked.name!r} does not work with time, which has a small-sample "
                "correction of its own. Leave correction out, or give lags= with 'hc0' or 'hc1'."
            )
        return COSINES

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        def excess(whitened: Array) -> Array:
            plain = np.vecdot(whitened @ outers[0], whitened)
            return (self._margins(influence, whitened).factor - 1) * plain

        return Covariance(self.signed_sum(outers), (), excess if correction.is_student else None)

    def dof(self, influence: Influence, whitened: Array) -> Array:
        """The cosines see nothing of a single period's own coefficient; only clusters can."""
        dof = self._margins(influence, whitened).dof
        return np.where(np.isnan(dof), max(self.n_clusters - 1, 1), dof)

    def _margins(self, influence: Influence, whitened: Array) -> Margins:
        whitened = unit_rows(whitened)
        if not whitened.size:
            return Margins(np.empty(0), np.empty(0))
        key = self, (whitened.round(12) + 0.0).tobytes()  # the sd and the dof ask in turn
        return influence.kept(key, lambda: self._working_model(influence).margins(whitened))

    def _working_model(self, influence: Influence) -> "_WorkingModel":
        kind = _Panel if self.is_panel else _OneSeries
        return influence.kept(self, lambda: kind(influence, self.n_units))

    def findings(self, influence: Influence) -> Iterator[Finding]:
        yield from super().findings(influence)
        if self.n_units < _FEW_PERIODS or not influence.problem.names:
            return
        if self._working_model(influence).rho(influence.whitened()).max() >= LARGEST_RHO:
            yield _UNIT_ROOT

    def for_draws(self, block: Block, mean: Callable[[], FittedMean | None]) -> Dependence:
        found, fitted, periods = (
            list(self._of_length()),
            mean(),
            self.terms[0].partition.codes(block),
        )
        if self.is_panel:
            return SampledSeries(self, found, _UNIT_ROOT, periods, fitted)
        return SampledSeries(self, found, _UNIT_ROOT, None, fitted and fitted.by_group(periods))


class _WorkingModel(Protocol):
    """The errors as an AR(1). Both methods take whitened contrasts (m, r)."""

    def rho(self, whitened: Array) -> Array: ...

    def margins(self, whitened: Array) -> Margins: ...


class _OneSeries:
    """Rows in periods t and s have the correlation rho^|t - s|; rho is from the periods' means."""

    def __init__(self, influence: Influence, length: int) -> None:
        dummies = _Dummies(influence, length)
        has_repeats = influence.problem.rows.n > length

        def statistic(rows: WhitenedRows) -> tuple[GroupSums, list[tuple[Array, ...]]]:
            block, values = rows.block, np.column_stack([rows.loads, *dummies(rows), rows.errors])
            assert block.periods is not None
            counts = np.ones(len(block)) if block.counts is None else block.counts
            sums = GroupSums.of(block.periods, scaled(values, block.counts), length)
            return sums, [(block.periods, counts, values[:, :-1])] * has_repeats

        totals, kept = influence.total(statistic)
        sums = means = totals.dense()
        repeats = None
        if has_repeats:
            periods, counts, rows = map(np.concatenate, zip(*kept, strict=True))
            sizes = np.bincount(periods, counts)
            means, repeated = sums / sizes[:, None], np.flatnonzero(sizes > 1)
            chosen = sizes[periods] > 1
            places = np.searchsorted(repeated, periods[chosen])
            within = _grams_by_group(places, root_scaled(rows[chosen], counts[chosen]))
            own = sums[repeated, :-1]
            repeats = repeated, within - own[:, :, None] * own[:, None, :]
        self._series = Series(sums[:, :-1], restricted_rho(means), repeats)

    def rho(self, whitened: Array) -> Array:
        return np.full(len(whitened), self._series.rho)

    def margins(self, whitened: Array) -> Margins:
        of_effects = self._series.design.shape[1] - whitened.shape[1]
        return self._series.margins(np.pad(whitened, ((0, 0), (0, of_effects))))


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


class _Panel:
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
        variances, *traces = np.transpose([self._moments(contrast) for contrast in whitened])
        factor, dof = Margins.of(variances, traces[0], traces[1], self._count)
        in_time = [factor_of_a_mean(self._length, rho) for rho in self.rho(whitened)]
        return Margins(factor * in_time, dof)

    def _moments(self, contrast: Array) -> tuple[float, float, float]:
        """a'a, tr G and tr G^2."""
        loaded, orders = self._grams @ contrast, np.arange(1, self._count + 1)
        squares, fitted = loaded @ contrast, np.sqrt(2) * loaded[orders]
        G = squares[np.abs(orders - orders[:, None])] + squares[orders + orders[:, None]]
        G -= 2 * fitted @ fitted.T - fitted @ self._grams[0] @ fitted.T
        if self._of_effects is not None:
            G -= contrast @ np.tensordot(contrast, self._of_effects, 1)
        return squares[0], np.trace(G), np.sum(G * G)


def _level_sums(rows: WhitenedRows, effect: int, n_levels: int, waves: Array | None) -> Array:
    """(levels, r nu): of each whitened column times each cosine, against an effect's dummies."""
    block = rows.block
    assert block.levels is not None
    assert waves is not None
    loads = scaled(root_scaled(rows.loads, block.weights), block.counts)
    at, shape = (block.levels[:, effect], block.periods), (n_levels, len(waves))
    return np.hstack([sparse.coo_array((column, at), shape) @ waves for column in loads.T])
