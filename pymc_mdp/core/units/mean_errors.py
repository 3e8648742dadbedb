"""A sampled model's errors in time, for the cosines' bias and degrees of freedom.

Those need a working linear model. Its design spans the draws of the model's mean, and a parameter's
loads are a_t = Cov(theta, mu_t), whose scale cancels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...support.messages import Finding
from ..codes import sum_by_group
from ..linalg import Array
from .autoregression import (
    LARGEST_RHO,
    Margins,
    Series,
    cosines,
    factor_of_a_mean,
    restricted_rho,
    rho_about_a_mean,
)
from .in_time import UNIT_ROOT, Serial

# A direction of the mean that is fitted freely varies over the draws about as much as any other.
_LEAST_FITTED = 0.02  # of the largest variance
NO_MEAN = Finding(
    "time without a mean",
    "Without the model's mean, the allowance for time is not adjusted for what the model has "
    "fitted. Such 95% intervals can cover as little as 70% for a trend or a step.",
    "Pass the model as model=. If PyMC has no mean for its likelihood, read them as too narrow.",
)


class FittedMean(NamedTuple):
    """A sampled model's mean, at s of its draws."""

    positions: Array  # (s,): of those draws
    draws: Array  # (s, n), centred
    residuals: Array  # (n,): the outcome less the posterior mean

    def by_group(self, codes: Array) -> "FittedMean":
        """The means within groups of rows, which all occur."""
        sizes = np.bincount(codes)
        rows = np.column_stack([self.residuals, self.draws.T])
        means = sum_by_group(codes, rows, len(sizes), 1 / sizes[codes])
        return FittedMean(self.positions, means[:, 1:].T, means[:, 0])


class MeanErrors:
    def __init__(self, serial: Serial, periods: Array, mean: FittedMean) -> None:
        """`periods` (n,) has each row's."""
        self._serial, self._periods, self._series = serial, periods, None
        self._mean = mean if serial.is_panel else mean.by_group(periods)
        values, vectors = np.linalg.eigh(self._mean.draws @ self._mean.draws.T)
        is_kept = values > _LEAST_FITTED * values[-1]
        self._design = self._mean.draws.T @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
        if not serial.is_panel and 0 < 2 * is_kept.sum() <= serial.n_units:
            rho = restricted_rho(np.column_stack([self._design, self._mean.residuals]))
            self._series = Series(self._design, rho)

    def findings(self) -> Iterator[Finding]:
        if self._series and self._series.rho >= LARGEST_RHO:
            yield UNIT_ROOT

    def margins(self, draws: Array, influence: Array) -> Margins:
        """For centred draws (S, m), and the periods' influences (T, m) on their means.

        If each period has an effect, rho comes from the influences, as in a panel.
        """
        length, count = self._serial.n_units, self._serial.n_cosines
        contrasts = draws[self._mean.positions].T @ (self._mean.draws @ self._design)
        contrasts /= np.abs(contrasts).max(axis=1, keepdims=True, initial=1e-300)
        factor, dof = np.full((2, len(contrasts)), np.nan)
        if self._series:
            factor, dof = self._series.margins(contrasts)
        elif self._serial.is_panel:
            factor, dof = self._panel_margins(contrasts)
        factor, dof = np.where(np.isnan(dof), [[1], [count]], [factor, dof])
        if not self._series:
            factor *= factor_of_a_mean(length, rho_about_a_mean(influence))
        return Margins(factor, dof)

    def _panel_margins(self, contrasts: Array) -> Margins:
        """With Sigma = I over the rows, G = C' diag(a^2) C - P P', where P = C' diag(a) design."""
        length, moments = self._serial.n_units, []
        waves = cosines(np.arange(length), length)
        for contrast in contrasts:
            loads = self._design @ contrast
            fitted = waves.T @ sum_by_group(self._periods, self._design, length, loads)
            G = (waves.T * np.bincount(self._periods, loads**2)) @ waves - fitted @ fitted.T
            moments.append((loads @ loads, np.trace(G), np.sum(G * G)))
        variances, trace, trace_of_square = np.reshape(moments, (-1, 3)).T
        return Margins.from_traces(variances, trace, trace_of_square, self._serial.n_cosines)
