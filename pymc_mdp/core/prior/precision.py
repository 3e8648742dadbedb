"""The posterior of the precision alpha, by quadrature in the log of alpha over its mode.

    p(alpha | data) ~ prior(alpha) alpha^c Gamma(alpha) / Gamma(alpha + n)

for n rows of which c are distinct (Antoniak 1974).
That count is all that the data say of alpha.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from ..codes import sorted_distinct
from ..data.rows import ArrayRows, Block, Rows, less_offset
from ..linalg import Array
from .priors import Prior

_LOG1P_SERIES = [(-1) ** (k + 1) / k for k in range(10, 1, -1)]
_STIRLING_SERIES = [1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]

_LOG_RANGE = 160.0
_TOLERANCE = 1e-11
_MOST_PANELS = 2000
_CELLS_PER_PANEL = 64
_PROBE_ROWS = 2048
_GOLDEN = 0x9E3779B97F4A7C15  # odd, with well-mixed bits
SKETCH_SIZE = 2**20


def log_likelihood_ratio(
    offset: Any, anchor: float, n: float, distinct: float, xp: ModuleType = np
) -> Any:
    """The log likelihood at alpha = anchor * exp(offset), less that at the anchor.

    `xp` is NumPy, or for a PyMC model `pytensor.tensor`.

    At n = 1e10, log Gamma(alpha + n) has only five digits after the point. Both forms below
    rearrange Stirling's series exactly; each point takes the one with the smaller terms.
    """
    alpha, step = anchor * xp.exp(offset), anchor * xp.expm1(offset)
    remainders = _remainders(alpha, n, xp) - _remainders(anchor, n, np)
    with np.errstate(all="ignore"):  # a form overflows only where the other one is taken
        near = (
            (distinct + alpha - 0.5) * offset
            - (alpha + n - 0.5) * xp.log1p(step / (anchor + n))
            - step * np.log1p(n / anchor)
        )
        excess = _excess(alpha, n, xp) - _excess(np.float64(anchor), n, np)
        far = (distinct - n) * offset - excess
    smaller = xp.maximum(xp.minimum(alpha, anchor), 1.0)
    is_near = 25 * abs(step) < n * xp.minimum(1.0, n / smaller)
    return xp.where(is_near, near, far) + remainders


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    value: Any = np.float64(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + np.float64(coefficient)
    return value


def _excess(alpha: Any, n: float, xp: ModuleType) -> Any:
    """The log of the rising factorial over alpha^n, but for Stirling's remainders."""
    ratio = n / alpha
    small = xp.minimum(ratio, 1.0)  # the series must not overflow where it is not taken
    series = small**2 * _polynomial(_LOG1P_SERIES, small)
    curvature = xp.where(ratio < 0.01, series, xp.log1p(ratio) - ratio)
    return alpha * curvature + (n - 0.5) * xp.log1p(ratio)


def _remainders(alpha: Any, n: float, xp: ModuleType) -> Any:
    return _stirling_remainder(alpha, xp) - _stirling_remainder(alpha + n, xp)


def _stirling_remainder(x: Any, xp: ModuleType) -> Any:
    small, inverse = xp.minimum(x, 20.0), 1 / xp.maximum(x, 20.0)
    gammaln = special.gammaln if xp is np else xp.gammaln
    direct = gammaln(small) - (small - 0.5) * xp.log(small) + small - np.log(2 * np.pi) / 2
    return xp.where(x < 20, direct, inverse * _polynomial(_STIRLING_SERIES, inverse**2))


def divisor(alpha: Any, n: int) -> Any:
    """(n + alpha + 1) / (n + alpha), by which the Dirichlet process divides the covariance."""
    return 1 + 1 / (n + alpha)


@dataclass(frozen=True)
class AlphaMoments:
    """The two expectations over alpha's posterior through which it enters the estimator."""

    prior_strength: float  # lambda: the imaginary rows' total weight for each unit of mass
    divisor: float  # a: the expectation of (n + alpha + 1) / (n + alpha)

    @classmethod
    def fixed(cls, alpha: float, n: int) -> "AlphaMoments":
        return cls(alpha, divisor(alpha, n))


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)

LogDensity = Callable[[Array], Array]


@dataclass(frozen=True)
class AlphaPosterior:
    prior: Prior
    mean: float
    sd: float
    alpha_moments: AlphaMoments
    grid: Array
    density: Array
    _cumulative: Array
    _quantiles: Array

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.interp(rng.random(size), self._cumulative, self._quantiles)


@lru_cache(maxsize=32)  # the models of one analysis mostly share all three
def alpha_posterior(prior: Prior, n: int, distinct: int) -> AlphaPosterior:
    low = max(prior.support[0], np.exp(-_LOG_RANGE))
    high = min(prior.support[1], np.exp(_LOG_RANGE))
    if low >= high:
        raise ValueError("alpha's prior lies outside 1e-69 to 1e69. For no shrinkage use alpha=0.")
    inside = np.nextafter(low, np.inf), np.nextafter(high, 0)

    def around(anchor: float) -> LogDensity:
        return lambda offset: (
            log_likelihood_ratio(offset, anchor, n, distinct)
            + prior.log_density(np.clip(anchor * np.exp(offset), *inside))
            + offset
        )

    landmarks = np.clip(np.append(np.geomspace(low, high, 161), prior.landmarks()), low, high)
    landmarks = np.unique(landmarks[np.isfinite(landmarks)])
    mode = _find_mode(around, landmarks)
    height = around(mode)(np.zeros(1))[0]

    def log_density(offset: Array) -> Array:
        """Of the offset log(alpha / mode); zero at the mode."""
        return around(mode)(offset) - height

    edges = _panels(log_density, np.log(landmarks / mode))
    offsets, probabilities = _quadrature(log_density, edges[:-1], edges[1:])
    total = probabilities.sum()
    probabilities /= total
    alpha, distances = mode * np.exp(offsets), mode * np.expm1(offsets)
    mean_distance = np.sum(probabilities * distances)
    mean = mode + mean_distance
    sd = np.sqrt(np.sum(probabilities * (distances - mean_distance) ** 2))

    # The range was cut, so what lies beyond it must be negligible.
    at_low, at_high = np.exp(log_density(np.log(np.array([low, high]) / mode))) / total
    if prior.support[1] > high:
        if not at_high * high < 1e-9 * mean:
            raise _improper(n, distinct)
        sd = sd if at_high * high**2 < 1e-9 * sd**2 else np.inf
    if prior.support[0] < low and at_low > 1e-9:
        raise ValueError("alpha's posterior piles up at zero under this prior. Use alpha=0.")

    inflation = probabilities * divisor(alpha, n)
    alpha_moments = AlphaMoments(
        float(np.sum(inflation * alpha) / inflation.sum()), inflation.sum()
    )
    cumulative, quantiles = _inverse_cdf(log_density, edges, probabilities.sum(axis=1))
    quantiles = np.clip(mode * np.exp(quantiles), low, high)
    bulk = np.interp(np.linspace(1e-7, 1 - 1e-7, 200), cumulative, quantiles)
    grid = np.unique(np.append(bulk, np.linspace(bulk[0], bulk[-1], 400)))  # for plots
    density = np.exp(log_density(np.log(grid / mode))) / (total * grid)
    return AlphaPosterior(
        prior, float(mean), float(sd), alpha_moments, grid, density, cumulative, quantiles
    )


def _find_mode(around: Callable[[float], LogDensity], points: Array) -> float:
    """Zoom in on the best point, each time measuring from it."""
    mode = float(np.clip(1.0, points[0], points[-1]))
    for _ in range(9):
        values = around(mode)(np.log(points / mode))
        best = int(np.argmax(values))
        mode = float(points[best])
        if values[best] - values[max(best - 1, 0) : best + 2].min() < 1:
            break
        sides = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
        points = np.unique(np.append(np.geomspace(*sides, 129), mode))
    return mode


def _panels(log_density: LogDensity, landmarks: Array) -> Array:
    """Panels that double in width away from the mode, then split until halving changes nothing."""
    doubling = 2.0 ** np.arange(-46, 3)
    edges = np.concatenate([-doubling, [0.0], doubling, landmarks])
    edges = np.unique(edges.clip(landmarks[0], landmarks[-1]))
    # Far tails matter only through the second moment.
    matters = np.flatnonzero(log_density(edges) + 2 * edges.clip(0) > -80)
    edges = edges[max(matters[0] - 1, 0) : matters[-1] + 2]
    left, right, found, total = edges[:-1], edges[1:], [edges], 0.0
    while len(left) and sum(map(len, found)) < _MOST_PANELS:
        middle = (left + right) / 2
        ends = np.concatenate([left, left, middle]), np.concatenate([right, middle, right])
        whole, first, second = _quadrature(log_density, *ends)[1].sum(axis=1).reshape(3, -1)
        total = max(total, whole.sum())
        rough = (np.abs(whole - first - second) > _TOLERANCE * total) & (right - left > 1e-15)
        found.append(middle[rough])
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
    return np.unique(np.concatenate(found))


def _quadrature(log_density: LogDensity, left: Array, right: Array) -> tuple[Array, Array]:
    half = ((right - left) / 2)[:, None]
    offsets = left[:, None] + half * (1 + _NODES)
    return offsets, half * _WEIGHTS * np.exp(log_density(offsets))


def _inverse_cdf(
    log_density: LogDensity, edges: Array, probabilities: Array
) -> tuple[Array, Array]:
    """The cumulative probability at finely spaced offsets."""
    cells = np.where(probabilities > 1e-6, _CELLS_PER_PANEL, 1)
    panel = np.repeat(np.arange(len(probabilities)), cells)
    within = np.arange(len(panel)) - np.repeat(np.cumsum(cells) - cells, cells)
    width = (np.diff(edges) / cells)[panel]
    ends = edges[panel] + (within + 1) * width
    heights = np.exp(log_density(ends - width / 2)) + 1e-300
    shares = heights / np.bincount(panel, heights)[panel] * probabilities[panel]
    return np.append(0.0, np.cumsum(shares)), np.append(edges[0], ends)


def _improper(n: int, distinct: int) -> ValueError:
    return ValueError(
        f"With {distinct:,} distinct rows of {n:,}, the data do not bound alpha from above, and "
        "under this prior its posterior is improper or has no mean. Give the prior an upper "
        "bound, as in UniformPrior(3), or a lighter tail."
    )


def count_distinct(rows: Rows) -> int:
    """For rows in memory. Two unequal rows share a hash with a chance of 2^-64."""
    if rows.has_offset:
        rows = ArrayRows(less_offset(rows.whole()))
    if _has_distinct_column(rows.whole()):
        return rows.size
    return len(sorted_distinct(np.concatenate(rows.total(lambda block: [row_hashes(block)]))))


def _is_distinct(values: Array) -> bool:
    ordered = np.sort(values)
    return not (ordered[1:] == ordered[:-1]).any()


def _bits(values: Array) -> Array:
    # Adding zero makes a float64 copy in which -0.0 has become 0.0.
    return np.add(values, 0.0, dtype=float).view(np.uint64)


def _has_distinct_column(block: Block) -> bool:
    """Try the two likeliest columns: each failure is time lost."""
    step = max(1, len(block) // _PROBE_ROWS)
    columns = [block.y, *block.X.T[:32]]
    likely = (column for column in columns if _is_distinct(column[::step]))
    return any(_is_distinct(column) for _, column in zip(range(2), likely, strict=False))


def _mix(bits: Array) -> Array:
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(_GOLDEN)
    bits ^= bits >> np.uint64(29)
    return bits


def row_hashes(block: Block) -> Array:
    X = block.X if block.levels is None else np.hstack([block.X, block.levels])
    salts = _mix(np.arange(1, X.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    return _mix(_mix(np.einsum("ik,k->i", _mix(_bits(X)), salts) + _mix(_bits(block.y))))


@dataclass(frozen=True)
class Sketch:
    """The smallest hashes: exact up to SKETCH_SIZE rows, and then within about 0.1%."""

    parts: list[Array]

    @classmethod
    def from_block(cls, block: Block) -> "Sketch":
        return cls([row_hashes(less_offset(block))])

    def __add__(self, other: "Sketch") -> "Sketch":
        joined = Sketch(self.parts + other.parts)
        is_large = sum(map(len, joined.parts)) > 2 * SKETCH_SIZE
        return Sketch([joined._smallest()]) if is_large else joined

    def _smallest(self) -> Array:
        return sorted_distinct(np.concatenate(self.parts))[: SKETCH_SIZE + 1]

    def count(self) -> tuple[int, bool]:
        """The count, and whether it is an estimate."""
        smallest = self._smallest()
        if len(smallest) <= SKETCH_SIZE:
            return len(smallest), False
        return round(SKETCH_SIZE * 2.0**64 / float(smallest[-1])), True
