"""The cosine estimator's bias and degrees of freedom, if the errors are an AR(1).

Over T periods, with nu cosines C, a contrast's loads a and the hat matrix H, the estimate of its
variance is |C'(a u)|^2 / nu = |B'e|^2 / nu, where e are the errors and B = (I - H) diag(a) C. As
Bell and McCaffrey (2002) do for HC2, take Var(e) = Sigma, here rho^|t - s|, and G = B' Sigma B:

    factor = nu a'Sigma a / tr G          dof = (tr G)^2 / tr G^2

The factor makes the estimate unbiased. Sigma times a vector is two recursive filters, so no T x T
matrix is ever formed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from ..linalg import Array
from .base import satterthwaite

LARGEST_RHO = 0.98
_FEWEST_COSINES, _MOST_COSINES = 2, 100
_LONGEST_EXACT, _RUNS = 8192, 2048  # a longer series is worked on in this many runs of periods
_NODES = 8  # within a run, which keep every digit of the cosines
_NEGLIGIBLE = 1e-12
_WORKING_VALUES = 2**22


class Margins(NamedTuple):
    """For each contrast. Where the cosines see nothing of one, its factor is 0 and its dof NaN."""

    factor: Array
    dof: Array

    @classmethod
    def of(cls, variances: Array, trace: Array, trace_of_square: Array, count: int) -> "Margins":
        """From a'Sigma a, tr G and tr G^2, each (m,), for `count` cosines."""
        is_seen = trace > _NEGLIGIBLE * count * variances
        factor = count * variances / np.where(is_seen, trace, np.inf)
        return cls(factor, np.where(is_seen, satterthwaite(trace, trace_of_square), np.nan))


def cosine_count(length: int) -> int:
    """The floor of 0.4 T^(2/3) (Lazarus, Lewis, Stock and Watson 2018), in whole numbers."""
    allowed = (count for count in range(_MOST_COSINES + 1) if 125 * count**3 <= 8 * length**2)
    return max(_FEWEST_COSINES, *allowed)


def cosines(times: Array, length: int) -> Array:
    """(times, nu): sqrt(2) cos(pi j (t + 1/2) / T), for times counted from zero."""
    orders = np.arange(1, cosine_count(length) + 1)
    return np.sqrt(2) * np.cos(np.outer(np.pi * (times + 0.5) / length, orders))


def cosine_sums(series: Array) -> Array:
    """(nu, m): C' times series (T, m). Within a short run each cosine is a polynomial."""
    runs = _in_runs(series)
    count, run = runs.shape[:2]
    if run <= _NODES:
        return cosines(np.arange(len(series)), len(series)).T @ series
    nodes, places = chebyshev.chebpts1(_NODES), np.linspace(-1, 1, run)
    vandermondes = (chebyshev.chebvander(own, _NODES - 1).T for own in (nodes, places))
    times = run * np.arange(count)[:, None] + (nodes + 1) * (run - 1) / 2
    at_nodes = np.linalg.solve(*vandermondes) @ runs
    return cosines(times.ravel(), len(series)).T @ at_nodes.reshape(count * _NODES, -1)


def _in_runs(series: Array) -> Array:
    """(runs, periods in each, m), with zeros at the end. A short series has runs of one."""
    run = 1 if len(series) <= _LONGEST_EXACT else -(-len(series) // _RUNS)
    if missing := -len(series) % run:
        series = np.vstack([series, np.zeros((missing, series.shape[1]))])
    return series.reshape(-1, run, series.shape[1])


def _decayed(series: Array, rho: float) -> Array:
    """The sum over s <= t of rho^(t - s) times row s."""
    from scipy.signal import lfilter  # which takes a third of a second to import

    return lfilter([1.0], [1.0, -rho], series, axis=0)


def correlated(series: Array, rho: float) -> Array:
    """Sigma times series (T, m)."""
    total = _decayed(series, rho)
    total += _decayed(series[::-1], rho)[::-1]
    total -= series
    return total


def restricted_rho(rows: Array) -> float:
    """By restricted maximum likelihood, from the rows [X, y] (T, k + 1) in their order.

    With Q = (1 - rho^2) Sigma^-1, which is tridiagonal, it minimises

        log det X'QX + (T - k) log(the least e'Qe) - log(1 - rho^2)        (Harville 1977).
    """
    gram, lagged = rows.T @ rows, rows[1:].T @ rows[:-1]
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    kept = values > _NEGLIGIBLE * values.max(initial=0.0)
    basis = np.zeros((len(gram), kept.sum() + 1))  # X made orthonormal, and y's residual
    basis[:-1, :-1], basis[-1, -1] = vectors[:, kept] / np.sqrt(values[kept]), 1.0
    basis[:, -1] -= basis[:, :-1] @ (basis[:, :-1].T @ gram[:, -1])
    ends, freedom = rows[[0, -1]] @ basis, len(rows) - kept.sum()
    whole, across = basis.T @ gram @ basis, basis.T @ (lagged + lagged.T) @ basis
    if freedom < 2 or whole[-1, -1] <= _NEGLIGIBLE * gram[-1, -1]:
        return 0.0

    def deviance(rho: float) -> float:
        matrix = whole - rho * across + rho**2 * (whole - ends.T @ ends)
        logs = 2 * np.log(np.linalg.cholesky(matrix).diagonal())
        return float(logs[:-1].sum() + freedom * logs[-1] - np.log1p(-(rho**2)))

    grid = np.linspace(0, LARGEST_RHO, 12)
    best = int(np.argmin([deviance(rho) for rho in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8})
    return float(found.x if found.fun < deviance(grid[best]) else grid[best])


def factor_of_a_mean(length: int, rho: float) -> float:
    """Nu 1'Sigma 1 / tr(C'Sigma C), by summing over the lags."""
    lags = np.arange(1, min(length, 2000))[:, None]  # LARGEST_RHO^2000 is below rounding
    angles = np.pi * np.arange(1, cosine_count(length) + 1) / length
    products = (length - lags) * np.cos(angles * lags) - np.sin(angles * lags) / np.sin(angles)
    decay = 2 * rho ** lags[:, 0]
    return float(
        (length + decay @ (length - lags[:, 0])) / (length + decay @ products.mean(axis=1))
    )


@dataclass(frozen=True)
class Series:
    """A design over T periods, with H = design design' if each period has one row.

    Beyond 8,192 periods the cosines in G are held at their middle value within each of 2,048 runs,
    which changes the factor and the dof in about their fourth digit.
    """

    design: Array  # (T, k): each period's sum of whitened rows
    rho: float
    # For periods of several rows: their positions (p,), and for each the sum of its rows' outer
    # products, less the outer product of their sum (p, k, k).
    repeats: tuple[Array, Array] | None = None

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The design and Sigma times it, in runs; and their product (k, k)."""
        spread = correlated(self.design, self.rho)
        return _in_runs(self.design), _in_runs(spread), self.design.T @ spread

    def margins(self, contrasts: Array) -> Margins:
        """For the loads design @ contrast, of each contrast (m, k)."""
        design, _, gram = self._parts
        (count, run, width), length = design.shape, len(self.design)
        waves = cosines(run * np.arange(count) + (run - 1) / 2, length)
        step, traces = max(1, _WORKING_VALUES // (count * width)), []
        for first in range(0, len(contrasts), step):
            own = contrasts[first : first + step]
            for contrast, *sums in zip(own, *self._run_sums(own), strict=True):
                G = self._cosine_covariance(contrast, waves, *sums)
                traces.append((np.trace(G), np.sum(G * G)))
        variances = np.vecdot(contrasts @ gram, contrasts)
        trace, trace_of_square = np.transpose(traces)
        return Margins.of(variances, trace, trace_of_square, waves.shape[1])

    def _run_sums(self, contrasts: Array) -> tuple[Array, ...]:
        """By contrast and run, the sums of its loads a times the design, and times Sigma design.

        Then those of a, decayed from the run's start and to its end.
        """
        design, spread, _ = self._parts
        steps = np.arange(design.shape[1])
        decayed = self.rho ** np.array([steps + 1, steps[::-1]]) @ design @ contrasts.T
        if len(steps) < design.shape[2]:
            loads = design @ contrasts.T
            plain, spread = design.mT @ loads, spread.mT @ loads
        else:
            plain, spread = (own.mT @ design @ contrasts.T for own in (design, spread))
        return plain.transpose(2, 0, 1), spread.transpose(2, 0, 1), *decayed.transpose(1, 2, 0)

    def _cosine_covariance(
        self, contrast: Array, waves: Array, plain: Array, spread: Array, start: Array, end: Array
    ) -> Array:
        """G (nu, nu). With B = diag(a) C - design P, it is expanded in its four products."""
        design, _, gram = self._parts
        fitted, cross = waves.T @ plain, waves.T @ spread  # P', and C' diag(a) Sigma design
        if self.repeats:
            periods, within = self.repeats
            fitted += waves[periods // design.shape[1]].T @ (within @ contrast)
        # What earlier runs carry into each one gives the pairs of periods in different runs.
        fading = self.rho ** design.shape[1]
        carried = _decayed(end[:, None] * np.column_stack([waves, np.ones(len(waves))]), fading)
        between = (start[1:, None] * waves[1:]).T @ carried[:-1, :-1]
        inside = spread @ contrast
        inside[1:] -= start[1:] * carried[:-1, -1]
        inside[:-1] -= end[:-1] * _decayed(start[::-1], fading)[::-1][1:]
        half = between - fitted @ cross.T
        return (waves.T * inside) @ waves + half + half.T + fitted @ gram @ fitted.T
