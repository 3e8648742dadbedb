"""Powers of I - H for a batch of b clusters of s rows, each with a hat matrix H = U C U'.

    equal variances         (I - H)^-p R
    unequal variances T     T (T (I - H) T)^-1/2 R

`by_decomposition` is the definition. `adjusted_rows` gives the same to about 13 digits, by routes
that need no decomposition where the leverage is low, as it is in all but a few clusters, and no
s x s matrix where a cluster is large.

Shapes: U is `outer` (b, s, k); C is `inner` (k, k), or None for I; R is `rows` (b, s, r); T is
`variances` (b, s), or None.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..corrections import LEVERAGE_ONE, leverage_factor
from ..linalg import Array

_LOW_LEVERAGE = 0.25
_PRECISION = 1e-14  # of a series


class Adjusted(NamedTuple):
    rows: Array  # (b, s, r)
    leverage: Array  # (b,): H's largest eigenvalue short of one; where that is low, a bound


def is_small(size: int, width: int) -> bool:
    """Whether, under unequal variances, s x s matrices are cheaper than a dozen k x k ones."""
    return size <= 24 + 2 * width


def adjusted_rows(
    outer: Array, inner: Array | None, rows: Array, variances: Array | None, power: float
) -> Adjusted:
    size, width = outer.shape[1:]
    is_square = size <= width if variances is None else is_small(size, width)
    # H itself, or else C U'U, which has the same eigenvalues.
    right = _times(outer, inner).mT
    core = outer @ np.ascontiguousarray(right) if is_square else right @ outer
    bound = np.sqrt(np.abs(np.einsum("bij,bji->b", core, core)))
    adjusted = np.empty(rows.shape)

    def chosen(which: Array) -> tuple[Array | slice, Array | None]:
        some = slice(None) if which.all() else which
        return some, None if variances is None else variances[some]

    is_low = (bound <= _LOW_LEVERAGE) & (variances is None or not is_square)
    if is_low.any():
        some, unequal = chosen(is_low)
        most = float(bound[some].max())
        if unequal is None and is_square:
            adjusted[some] = _binomial_series(core[some], rows[some], power, most)
        elif unequal is None:
            change = _binomial_series(core[some], right[some] @ rows[some], power, most, skipped=1)
            adjusted[some] = rows[some] + outer[some] @ change
        else:
            gap, ends = np.eye(width) - core[some], (1 - most, most)
            adjusted[some] = _by_quadrature(outer[some], gap, rows[some], unequal, ends)
    if not is_low.all():
        some, unequal = chosen(~is_low)
        if unequal is None or is_square:
            found = by_decomposition(outer[some], inner, rows[some], unequal, power)
        else:
            found = _large_and_unequal(outer[some], rows[some], unequal)
        adjusted[some], bound[some] = found
    return Adjusted(adjusted, bound)


def by_decomposition(
    outer: Array, inner: Array | None, rows: Array, variances: Array | None, power: float
) -> Adjusted:
    """Directions of leverage one are left out."""
    values, vectors = eigenpairs(outer, inner)

    def times_power(matrix: Array, power: float) -> Array:
        change = leverage_factor(values, -power) - 1
        return matrix + vectors @ (change[..., None] * (vectors.mT @ matrix))

    if variances is not None:
        # With B = (I - H)^1/2, it is B^-1 times the rotation nearest to B T: no T is inverted.
        diagonal = _relative(variances)[:, :, None] * np.eye(rows.shape[1])
        left, _, right = np.linalg.svd(times_power(diagonal, 0.5))
        rows = left @ (right @ rows)
    return Adjusted(times_power(rows, -power), _largest_short_of_one(values))


def eigenpairs(outer: Array, inner: Array | None) -> tuple[Array, Array]:
    """The values (b, j) and vectors (b, s, j) of each H that need not be zero."""
    frame = None
    if outer.shape[1] > outer.shape[2]:
        frame, outer = np.linalg.qr(outer)
    values, vectors = np.linalg.eigh(_times(outer, inner) @ outer.mT)
    return values, vectors if frame is None else frame @ vectors


def _times(outer: Array, inner: Array | None) -> Array:
    return outer if inner is None else outer @ inner


def _relative(variances: Array) -> Array:
    return variances / variances.max(axis=1, keepdims=True)


def _largest_short_of_one(values: Array) -> Array:
    return values.max(axis=1, where=values < LEVERAGE_ONE, initial=0.0)


def _binomial_series(
    matrix: Array, right: Array, power: float, rate: float, skipped: int = 0
) -> Array:
    """(I - M)^-p R = sum_j c_j M^j R, by Horner's rule; or sum_j c_(j + skipped) M^j R.

    The terms shrink at this `rate`.
    """
    orders = np.arange(max(1, int(np.log(_PRECISION) / np.log(max(rate, _PRECISION)))))
    *others, last = np.append(1.0, np.cumprod((orders + power) / (orders + 1)))[skipped:]
    total = last * right
    for coefficient in reversed(others):
        total = matrix @ total
        total += right if coefficient == 1 else coefficient * right
    return total


def _large_and_unequal(outer: Array, rows: Array, variances: Array) -> Adjusted:
    """At any leverage. A direction v of leverage one leaves T (I - H) T the null vector v / T."""
    values, vectors = (part[..., ::-1] for part in eigenpairs(outer, None))
    leverage, is_one = _largest_short_of_one(values), values >= LEVERAGE_ONE
    values, count = np.where(is_one, 1.0, values.clip(0)), is_one.sum(axis=1).max()
    ones, is_one = vectors[..., :count], is_one[:, None, :count]
    if count:
        null = np.linalg.qr(ones / _relative(variances)[..., None])[0] * is_one
        rows = rows - null @ (null.mT @ rows)
    gap, ends = (1 - values)[..., None] * np.eye(values.shape[1]), (1 - leverage.max(), 1.0)
    found = _by_quadrature(vectors * np.sqrt(values)[:, None], gap, rows, variances, ends)
    return Adjusted(found - (ones * is_one) @ (ones.mT @ found), leverage)


def _by_quadrature(
    outer: Array, gap: Array, rows: Array, variances: Array, ends: tuple[float, float]
) -> Array:
    """For large clusters. `gap` (b, k, k) is I - U'U; `ends` bound 1 - H from below, and H above.

    For G = T (I - H) T, the root G^-1/2 is 2/pi times the integral of (G + t^2)^-1 over t > 0. With
    the diagonal D = T^2 / (T^2 + t^2), Woodbury's identity makes the answer

        R + 2/pi int D U (I - U'D U)^-1 U'D R / T dt.
    """
    variances = _relative(variances)
    right, squared = rows / variances[..., None], variances[:, None, :] ** 2
    across, total = np.ascontiguousarray(outer.mT), rows.mT.copy()
    least = float(variances.min() * np.sqrt(ends[0]))
    for t, weight in zip(*_nodes(least, 10 * _PRECISION / max(ends[1], 1e-6)), strict=True):
        scale = 1 / (squared + t**2)
        kept = across * (squared * scale)
        # I - U'D U, in a form that does not cancel where the leverage is near one.
        inner = gap + (across * (t**2 * scale)) @ outer
        total += (weight * np.linalg.solve(inner, kept @ right)).mT @ kept
    return total.mT


def _nodes(least: float, tolerance: float) -> tuple[Array, Array]:
    """T and w such that sum w / (x^2 + t^2) = 1 / x, for x between `least` and one.

    They are those of the midpoint rule after the substitution t = least sc(u), with Jacobi's
    elliptic function (Hale, Higham and Trefethen 2008). SciPy's loses digits for a small `least`,
    so sc is summed from its series in the nome (DLMF 22.11.1) on the first half, and mirrored.
    """
    least = min(least, 0.5)
    period, other = special.ellipkm1(least**2), special.ellipk(least**2)
    half = int(np.ceil(period * np.log(4 / tolerance) / (4 * np.pi * other)))
    step, odd = period / (2 * half), np.arange(1, 24, 2)[:, None]
    decay, rise = (np.pi / (2 * other) * odd * u for u in (period, step * (np.arange(half) + 0.5)))
    terms = np.exp(rise - decay) * np.expm1(-2 * rise) / np.expm1(-2 * decay)
    t = np.pi / other * terms.sum(axis=0)
    t = np.append(t, least / t)
    return t, 2 / np.pi * step * np.sqrt((least**2 + t**2) * (1 + t**2))
