"""The cosine estimator's bias and degrees of freedom, if the errors are an AR(1).

Over T periods, with nu cosines C, a contrast's loads a and the hat matrix H, the estimate of its
variance is |C'(a u)|^2 / nu = |B'e|^2 / nu, where e are the errors and B = (I - H) diag(a) C. As
Bell and McCaffrey (2002) do for HC2, take Var(e) = Sigma, here rho^|t - s|, and G = B' Sigma B:

    factor = nu a'Sigma a / tr G          dof = (tr G)^2 / tr G^2

The factor makes the estimate unbiased. Sigma times a vector is two recursive filters, so no T x T
matrix is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import optimize

from ...support.threads import map_in_order
from ..closed_form import satterthwaite
from ..linalg import Array, gram_of, squares

LARGEST_RHO = 0.98
_FEWEST_COSINES, _MOST_COSINES = 2, 100
_LONGEST_EXACT, _RUNS = 8192, 2048  # a longer series is worked on in about this many runs
_PIECES, _NODES = 512, 9  # of a series, and in each piece: they keep twelve digits of the cosines
_CACHED_VALUES, _MOST_TABLE_VALUES = 2**18, 2**25
_GRID = np.linspace(0, LARGEST_RHO, 12)
_SLOPE_STEP, _BISECTIONS = 1e-5, 36
_NEGLIGIBLE = 1e-12


class Margins(NamedTuple):
    """For each contrast. Where the cosines see nothing of one, its factor is 0 and its dof NaN."""

    factor: Array
    dof: Array

    @classmethod
    def from_traces(
        cls, variances: Array, trace: Array, trace_of_square: Array, count: int
    ) -> "Margins":
        """From a'Sigma a, tr G and tr G^2, each (m,), for `count` cosines."""
        is_seen = trace > _NEGLIGIBLE * count * variances
        factor = count * variances / np.where(is_seen, trace, np.inf)
        return cls(factor, np.where(is_seen, satterthwaite(trace, trace_of_square), np.nan))


def margins_from(
    moments: Callable[[Array], tuple[float, Array]], contrasts: Array, count: int
) -> Margins:
    """Of contrasts (m, k), where `moments` gives one's a'Sigma a and G (count, count).

    Both are quadratic in the contrast, so for many contrasts those of pairs of columns suffice.
    """
    used = np.flatnonzero(contrasts.any(axis=0))
    left, right = np.triu_indices(len(used))

    def flat(contrast: Array) -> Array:
        return np.append(*moments(contrast))

    def traces(values: Array) -> Array:
        variances, G = values[:, 0], values[:, 1:]
        return np.array([variances, G[:, :: count + 1].sum(axis=1), squares(G)])

    if len(contrasts) <= len(left) or len(left) * count**2 > _MOST_TABLE_VALUES:
        each = map_in_order if count == _MOST_COSINES else map  # threads pay in a long series
        variances, trace, square = np.hstack([*each(lambda c: traces(flat(c)[None]), contrasts)])
        return Margins.from_traces(variances, trace, square, count)
    units = np.eye(contrasts.shape[1])[used]
    table = np.array([flat(units[a] + units[b]) for a, b in zip(left, right, strict=True)])
    singles = table[left == right] / 4
    table -= singles[left] + singles[right]
    table[left == right] = singles
    root = np.linalg.qr(table[:, 1:].T, mode="r").T  # has the lengths of the G, in fewer columns
    table = np.column_stack([*traces(table)[:2], root])

    def from_table(part: Array) -> Array:
        values = (part[:, left] * part[:, right]) @ table
        return np.array([values[:, 0], values[:, 1], squares(values[:, 2:])])

    parts = np.array_split(contrasts[:, used], 1 + len(contrasts) * len(table) // 2**20)
    variances, trace, square = np.hstack([from_table(part) for part in parts])
    return Margins.from_traces(variances, trace, square, count)


def cosine_count(length: int) -> int:
    """The floor of 0.4 T^(2/3) (Lazarus, Lewis, Stock and Watson 2018), in whole numbers."""
    allowed = (count for count in range(_MOST_COSINES + 1) if 125 * count**3 <= 8 * length**2)
    return max(_FEWEST_COSINES, *allowed)


def cosines(times: Array, length: int, count: int | None = None) -> Array:
    """(times, nu or count): sqrt(2) cos(pi j (t + 1/2) / T), for times counted from zero."""
    turns = np.exp(1j * np.pi * (times + 0.5) / length)  # whose powers cost less than cosines
    shape = len(turns), count or cosine_count(length)
    powers = np.broadcast_to(turns[:, None], shape).cumprod(axis=1)
    return np.sqrt(2) * powers.real


def cosine_sums(series: Array) -> Array:
    """(nu, m): C' times series (T, m).

    Within a short piece of periods each cosine is a polynomial, so a long series needs only its
    sums against the Lagrange polynomials of a few nodes in each piece.
    """
    length = len(series)
    if length <= _PIECES * _NODES:
        return cosines(np.arange(length), length).T @ series
    piece, nodes = -(-length // _PIECES), chebyshev.chebpts1(_NODES)
    at_nodes = chebyshev.chebvander(nodes, _NODES - 1)
    at_periods = chebyshev.chebvander(np.linspace(-1, 1, piece), _NODES - 1)
    lagrange = (at_periods @ np.linalg.inv(at_nodes)).T
    parts = np.split(series, [length - length % piece])  # so that only the last piece is copied
    by_node = np.concatenate([lagrange @ _in_runs(part, piece) for part in parts])
    times = np.arange(0, length, piece)[:, None] + (nodes + 1) * (piece - 1) / 2
    return cosines(times.ravel(), length).T @ by_node.reshape(times.size, series.shape[1])


def decayed_sums(series: Array, rho: float) -> Array:
    """For series (..., T, m), the sum over s <= t of rho^(t - s) times row s."""
    from scipy.signal import lfilter  # which takes half a second to import

    return lfilter([1.0], [1.0, -rho], series, axis=-2)


def _in_runs(series: Array, run: int) -> Array:
    """(..., runs, run, m), with zeros at the end."""
    *batch, length, width = series.shape
    if missing := -length % run:
        series = np.concatenate([series, np.zeros((*batch, missing, width))], axis=-2)
    return series.reshape(*batch, -1, run, width)


def correlated(series: Array, rho: float) -> Array:
    """Sigma times series (T, m)."""
    return decayed_sums(series, rho) + decayed_sums(series[::-1], rho)[::-1] - series


def restricted_rho(rows: Array) -> float:
    """By restricted maximum likelihood, from the rows [X, y] (T, k + 1) in their order.

    With Q = (1 - rho^2) Sigma^-1, which is tridiagonal, it minimises

        log det X'QX + (T - k) log(the least e'Qe) - log(1 - rho^2)        (Harville 1977).
    """
    gram, lagged = gram_of(rows), np.dot(rows[1:].T, rows[:-1])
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

    best = int(np.argmin([deviance(rho) for rho in _GRID]))
    if best == 0 and deviance(1e-7) >= deviance(0.0):
        return 0.0
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    found = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8})
    if found.fun >= deviance(_GRID[best]):
        return float(_GRID[best])
    # A minimum's place is sure to only half the digits; its slope's zero is sure to ten.
    below, above = deviance(found.x - _SLOPE_STEP), deviance(found.x + _SLOPE_STEP)
    step = (above - below) / max(2 * (above + below - 2 * found.fun), abs(above - below), 1e-300)
    return float(np.clip(found.x - _SLOPE_STEP * step, *bounds))


def rho_about_a_mean(series: Array) -> Array:
    """(m,): `restricted_rho` of each column of (T, m) on a constant, by bisection of the slope.

    With e the centred series and g = T - (T - 2) rho, what is minimised is then

        log g - log(1 + rho) + (T - 1) log[e'Qe - rho^2 (1 - rho) (e_1 + e_T)^2 / g].
    """
    length, e = len(series), series - series.mean(axis=0)
    whole, lagged = squares(e.T), np.einsum("tm,tm->m", e[1:], e[:-1])
    inner, ends = whole - e[0] ** 2 - e[-1] ** 2, (e[0] + e[-1]) ** 2

    def terms(rho: Array) -> tuple[Array, Array, Array]:
        """Of each rho: g, what is in brackets, and its slope."""
        g = length - (length - 2) * rho
        share = rho**2 * (1 - rho) / g
        rise = (rho * (2 - 3 * rho) + (length - 2) * share) / g
        least = whole - 2 * rho * lagged + rho**2 * inner - share * ends
        return g, least.clip(1e-300), 2 * (rho * inner - lagged) - rise * ends

    g, least, _ = terms(_GRID[:, None])  # there may be two minima
    best = np.argmin(np.log(g / (1 + _GRID[:, None])) + (length - 1) * np.log(least), axis=0)
    low, high = _GRID.take([best - 1, best + 1], mode="clip")
    for _ in range(_BISECTIONS):
        g, least, slope = terms(rho := (low + high) / 2)
        is_past = slope * g * (1 + rho) >= 2 * least
        low, high = np.where(is_past, low, rho), np.where(is_past, rho, high)
    has_noise = (whole > _NEGLIGIBLE * squares(series.T)) & (length > 2)
    return np.where(has_noise & (low > 0), high, 0.0)


def factor_of_a_mean(length: int, rho: Array) -> Array:
    """(m,): the ratio nu 1'Sigma 1 / tr(C'Sigma C) at each rho (m,), by summing over the lags."""
    last = 2 + int(40 / (1 - rho.max(initial=0)))  # later ones are rounding
    lags = np.arange(1, min(length, last))[:, None]
    angles = np.pi * np.arange(1, cosine_count(length) + 1) / length
    products = (length - lags) * np.cos(angles * lags) - np.sin(angles * lags) / np.sin(angles)
    by_lag = np.column_stack([length - lags, products.mean(axis=1)])
    due, seen = length + 2 * rho * polynomial.polyval(rho, by_lag)
    return due / seen


@dataclass(frozen=True)
class Series:
    """A design over T periods, with H = design design' if each period has one row."""

    design: Array  # (T, k): each period's sum of whitened rows
    rho: float
    # For periods of several rows: their positions (p,), and for each the sum of its rows' outer
    # products, less the outer product of their sum (p, k, k).
    repeats: tuple[Array, Array] | None = None

    def margins(self, contrasts: Array) -> Margins:
        """For the loads design @ contrast, of each contrast (m, k)."""
        length, width = self.design.shape
        if length > _LONGEST_EXACT and _RUNS * width**2 <= _MOST_TABLE_VALUES:
            return self._runs.margins(contrasts)
        return margins_from(self.moments, contrasts, cosine_count(length))

    def moments(self, contrast: Array) -> tuple[float, Array]:
        """The moments a'Sigma a and G (nu, nu), as the formulas have them."""
        loads = self.design @ contrast
        B = loads[:, None] * self._cosines
        B -= self.design @ (self.design.T @ B + self.within_periods(contrast).T)
        both = correlated(np.column_stack([B, loads]), self.rho)
        return float(loads @ both[:, -1]), B.T @ both[:, :-1]

    def within_periods(self, contrast: Array) -> Array:
        """(nu, k): what the rows of one period add to C' diag(a) design, beyond their sum."""
        if self.repeats is None:
            return np.zeros((1, 1))
        periods, within = self.repeats
        return cosines(periods, len(self.design)).T @ (within @ contrast)

    @cached_property
    def _cosines(self) -> Array:
        return cosines(np.arange(len(self.design)), len(self.design))

    @cached_property
    def _runs(self) -> "Runs":
        return Runs(self)


class Runs:
    """A long series' moments from a few k x k sums for each short run of periods.

    The cosines are held at their middle value within a run, which changes the factor and the dof
    in about their fourth digit. Between runs Sigma has rank one: all that a run passes on is its
    rows decayed to its end, and all that it takes in meets its rows decayed from its start.
    """

    def __init__(self, series: Series) -> None:
        (length, columns), rho = series.design.shape, series.rho
        run = -(-length // _RUNS)
        step = run * max(1, _CACHED_VALUES // (run * columns))
        from_start = rho ** np.arange(1, run + 1)[None]

        def sums(first: int) -> Array:
            """With D the decayed rows and d the last, Z'Sigma Z = (1 - rho^2) D'D + rho^2 d d'."""
            rows = _in_runs(series.design[first : first + step], run)
            decayed = decayed_sums(rows, rho)
            start, end = from_start @ rows, decayed[:, -1:]
            inside = (1 - rho**2) * (decayed.mT @ decayed) + rho**2 * end.mT * end
            return np.hstack([rows.mT @ rows, inside, start, end])

        tables = np.concatenate(list(map_in_order(sums, range(0, length, step))))
        self._fading, self._within_periods = rho**run, series.within_periods
        self._waves = cosines(np.arange(0, length, run) + (run - 1) / 2, length)
        # The runs' Z'Z and their Z'Sigma Z, summed under each cosine: (2, nu, k, k).
        under_waves = np.tensordot(self._waves.T, tables, 1)[:, :-2]
        self._under_waves = np.array(np.hsplit(under_waves, 2))
        self._inside = tables[:, columns:-2].copy()
        self._start, self._end = tables[:, -2], tables[:, -1]
        self._earlier = self._carried(self._end)
        self._later = self._carried(self._start[::-1])[::-1]
        across = self._start.T @ self._earlier
        self._gram = self._inside.sum(axis=0) + across + across.T

    def margins(self, contrasts: Array) -> Margins:
        return margins_from(self._moments, contrasts, self._waves.shape[1])

    def _carried(self, passed_on: Array) -> Array:
        """(runs, m): what all the runs before each one carry into it."""
        earlier = decayed_sums(passed_on[:-1], self._fading)
        return np.pad(earlier, ((1, 0), (0, 0)))

    def _moments(self, contrast: Array) -> tuple[float, Array]:
        """With B = diag(a) C - design P, G is expanded in its four products."""
        waves = self._waves
        plain, inside = self._under_waves @ contrast
        start, end = (self._start @ contrast)[:, None], (self._end @ contrast)[:, None]
        fitted = plain + self._within_periods(contrast)  # P'
        cross = inside + waves.T @ (start * self._earlier + end * self._later)
        loaded = waves * np.tensordot(self._inside, np.outer(contrast, contrast / 2))[:, None]
        carried = decayed_sums(end[:-1] * waves[:-1], self._fading)
        loaded[1:] += np.multiply(start[1:], carried, out=carried)
        half = waves.T @ loaded - fitted @ cross.T
        G = half + half.T + fitted @ self._gram @ fitted.T
        return float(contrast @ self._gram @ contrast), G
