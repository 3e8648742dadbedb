"""What can be wrong with any units: they are few, one dominates, or they depend in their order.

None proves independence by its silence. docs/validation.md gives the error rates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ...support.messages import Finding, with_labels
from ..codes import sum_by_group
from ..linalg import Array

FEW_WHEN_CORRECTED = 5
_DOMINANT_SHARE = 0.5
LEAST_Z = 3.0  # of the residuals' autocorrelation, as if their variance were constant
# Of the test that needs no such variance: for neighbours, and for all other lags together.
LEVEL, _LEVEL_OF_LAGS = 0.01, 0.005
LEAST_OF_SCORES = 0.125  # at which an sd should be an eighth larger, and a 95% interval covers 92%
HEAD_ROWS = 2**13  # enough to show a lag that matters
_ONE_WAY = 0.95


def few_units(
    count: int, fewest: int, name: str, advice: str, where: str = ""
) -> Iterator[Finding]:
    """`name` is the units', in the plural. `where` says in which part of the data."""
    if count < fewest:
        yield Finding(
            f"few {name}",
            f"With only {count} {name}{where} (fewer than {fewest}), the intervals are unreliable.",
            advice,
        )


def dominant_unit(share: float, kind: str, label: object, whole: str) -> Iterator[Finding]:
    """From the largest share that a unit has of the `whole`."""
    if share > _DOMINANT_SHARE:
        yield Finding(
            f"one {kind} dominates",
            f"One {kind} holds {share:.0%} of {whole}: {with_labels(kind, [label])}. The estimate "
            "follows it, and the others tell little of its noise, so the interval is unreliable.",
            "Report the result with and without it.",
        )


class SerialSigns(NamedTuple):
    """Autocorrelations, with the rows in the order given."""

    residuals: float | None
    scores: float  # the largest of any estimate's influences
    estimate: int
    lag: int

    def finding(self, label: str, remedy: str = "time=") -> Finding:
        """`label` is that estimate's."""
        apart = f" between rows {self.lag:,} apart" if self.lag > 1 else ""
        residuals = (
            "" if self.residuals is None else f"{self.residuals:.2f} for the residuals, and "
        )
        return Finding(
            "serial correlation",
            f"The rows look dependent in the order given: the autocorrelation{apart} is "
            f"{residuals}{self.scores:.2f} for the rows' influence on {label!r}. The intervals "
            "take them as independent, so may be far too narrow.",
            f"If they are in time, give {remedy}; if they come in groups, give cluster=.",
        )


def neighbour_signs(influence: Array, residuals: Array | None = None) -> SerialSigns | None:
    """From the rows' centred influences (n, m). None if they do not look like a series.

    The `residuals` (n,) must be correlated beyond chance, and the influences enough to matter.
    With no residuals, the influences' z statistic takes the place of theirs.
    """
    products, scores = influence[1:] * influence[:-1], autocorrelations(influence, 1)
    if residuals is None:
        spread = np.einsum("ik,ik->k", products, products)
        z = products.sum(axis=0) / np.sqrt(np.where(spread > 0, spread, np.inf))
    else:
        z = np.sqrt(len(residuals)) * autocorrelations((residuals - residuals.mean())[:, None], 1)
    scores = np.where(z > LEAST_Z, scores, 0.0)
    if scores.max(initial=0) <= LEAST_OF_SCORES:
        return None
    return SerialSigns(None, float(scores.max()), int(scores.argmax()), 1)


def seasonal_signs(influence: Array) -> SerialSigns | None:
    """Likewise for rows any number apart, as in a panel that is stacked by period."""
    head = influence[:HEAD_ROWS]
    for column, errors in enumerate(head.T):
        lag = strongest_lag(errors, head.shape[1])
        if lag and (score := autocorrelations(head[:, [column]], lag)[0]) > LEAST_OF_SCORES:
            return SerialSigns(None, float(score), column, lag)
    return None


def within_groups(influence: Array, codes: Array) -> Array:
    """(m,): how many times the variance grows if rows' influences (n, m) are summed by group.

    It is one where that may be chance. Rows that are independent give a scaled chi-square.
    """
    count = int(codes.max()) + 1
    sums, second, fourth = (sum_by_group(codes, influence**k, count) for k in (1, 2, 4))
    total, spread = second.sum(axis=0), (second**2 - fourth).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gain, dof = (sums**2).sum(axis=0) / total, total**2 / spread
        is_clear = special.chdtrc(dof, dof * gain) < _LEVEL_OF_LAGS / max(1, len(total))
    return np.where(is_clear & (spread > 0), gain, 1.0)


def autocorrelations(series: Array, lag: int) -> Array:
    """(m,): of centred series (n, m)."""
    total = np.einsum("ik,ik->k", series, series)
    return np.einsum("ik,ik->k", series[lag:], series[:-lag]) / np.where(total > 0, total, np.inf)


def strongest_lag(errors: Array, n_searches: int = 1) -> int | None:
    """At which errors (n,) are correlated beyond chance, with Bonferroni's allowance.

    Outliers are clipped, as they can both feign and hide a correlation.
    """
    if len(lags := np.arange(1, len(errors) // 2 + 1)) < 3:
        return None
    most = 2 * np.abs(errors).mean()
    errors, size = errors.clip(-most, most), len(errors)
    errors -= errors.mean()
    length = fft.next_fast_len(size + len(lags) + 1, real=True)
    products = fft.irfft(np.abs(fft.rfft(errors, length)) ** 2, length)
    z = products[lags] / np.sqrt(size - lags) * size / (products[0] or 1.0)
    levels = np.where(lags == 1, LEVEL, _LEVEL_OF_LAGS / (len(lags) - 1))
    least = -special.ndtri(levels / n_searches)
    best = (z - least).argmax()
    lag = int(lags[best])
    pairs = errors[lag:] * errors[:-lag]
    is_chance = z[best] <= least[best] or pairs.sum() <= least[best] * np.sqrt(pairs @ pairs)
    return None if is_chance else lag


def steps(y: Array) -> tuple[int, int, int]:
    """How often the outcome (n,) falls, stays and rises from one row to the next."""
    return int((y[1:] < y[:-1]).sum()), int((y[1:] == y[:-1]).sum()), int((y[1:] > y[:-1]).sum())


def is_sorted(falls: int, ties: int, rises: int) -> bool:
    """By the outcome, wholly or in pieces, which makes any residuals look autocorrelated."""
    moves = falls + rises
    return not (falls and rises) or (ties > moves and max(falls, rises) >= _ONE_WAY * moves)
