"""Time and strata, for influences on a sampled posterior's means, which come with no design.

In time, the cosines' bias and degrees of freedom need a working linear model. Its design spans the
draws of the model's mean, and a parameter's loads are a_t = Cov(theta, mu_t), whose scale cancels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...support.messages import Finding
from ..codes import sum_by_group
from ..data.rows import Block
from ..linalg import Array
from .autoregression import (
    LARGEST_RHO,
    Margins,
    Series,
    cosine_count,
    cosines,
    factor_of_a_mean,
    restricted_rho,
)
from .base import Dependence, FittedMean, Partition, Term, dof_of_squares

# A direction of the mean that is fitted freely varies over the draws about as much as any other.
_LEAST_FITTED = 0.02  # of the largest variance


class _OfDraws(Dependence):
    """Stands for another kind, with terms of its own."""

    def __init__(self, source: Dependence, terms: Sequence[Term], found: Sequence[Finding]) -> None:
        self._source, self._terms, self._found = source, tuple(terms), list(found)
        self.unit_name, self.n_units = source.unit_name, source.n_units
        self.n_clusters = source.n_clusters

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    @property
    def description(self) -> str:
        return self._source.description

    def sampled_findings(self) -> Iterator[Finding]:
        return iter(self._found)


class SampledSeries(_OfDraws):
    is_of_low_rank = True

    def __init__(
        self,
        source: Dependence,
        found: Sequence[Finding],
        unit_root: Finding,
        periods: Array | None,
        mean: FittedMean | None,
    ) -> None:
        """A panel has each row's period (n,). A series has none, and its mean is by period."""
        super().__init__(source, source.terms, found)
        self._periods, self._mean, self._series = periods, mean, None
        self._count, self._design = cosine_count(self.n_units), np.empty((0, 0))
        if mean is None:
            self._found.append(_PLAIN_COSINES)
            return
        self._design = _leading_directions(mean.draws)
        if periods is None and 0 < 2 * self._design.shape[1] <= self.n_units:
            rho = restricted_rho(np.column_stack([self._design, mean.residuals]))
            self._series = Series(self._design, rho)
            self._found += [unit_root] * (rho >= LARGEST_RHO)

    def sampled_margins(
        self, variances: Sequence[Array], influences: Sequence[Array], draws: Array
    ) -> tuple[Array, Array]:
        """If each period has its own effect, rho comes from the influences, as in a panel."""
        factor, dof = np.ones(draws.shape[1]), np.full(draws.shape[1], float(self._count))
        if self._mean is None:
            return factor, dof
        contrasts = draws[self._mean.positions].T @ (self._mean.draws @ self._design)
        contrasts /= np.abs(contrasts).max(axis=1, keepdims=True, initial=1e-300)
        margins = None
        if self._series:
            margins = self._series.margins(contrasts)
        elif self._periods is not None:
            margins = self._panel_margins(contrasts, self._periods)
        if margins:
            is_seen = ~np.isnan(margins.dof)
            factor[is_seen], dof[is_seen] = margins.factor[is_seen], margins.dof[is_seen]
        if not self._series:
            ones = np.ones(self.n_units)
            rhos = (restricted_rho(np.column_stack([ones, own])) for own in influences[0].T)
            factor *= [factor_of_a_mean(self.n_units, rho) for rho in rhos]
        return factor, dof

    def _panel_margins(self, contrasts: Array, periods: Array) -> Margins:
        """With Sigma = I over the rows, G = C' diag(a^2) C - P P', where P = C' diag(a) design."""
        waves, moments = cosines(np.arange(self.n_units), self.n_units), []
        for contrast in contrasts:
            loads = self._design @ contrast
            fitted = waves.T @ sum_by_group(periods, self._design, self.n_units, loads)
            G = (waves.T * np.bincount(periods, loads**2)) @ waves - fitted @ fitted.T
            moments.append((loads @ loads, np.trace(G), np.sum(G * G)))
        variances, trace, trace_of_square = np.reshape(moments, (-1, 3)).T
        return Margins.of(variances, trace, trace_of_square, self._count)


def _leading_directions(draws: Array) -> Array:
    """(n, r), orthonormal: the right singular vectors of centred draws (s, n) that matter."""
    values, vectors = np.linalg.eigh(draws @ draws.T)
    is_kept = values > _LEAST_FITTED * values[-1]
    return draws.T @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))


_PLAIN_COSINES = Finding(
    "time without a mean",
    "Without the model's mean, the allowance for time is not adjusted for what the model has "
    "fitted. Such 95% intervals can cover as little as 70% for a trend or a step.",
    "Pass the model as model=. If PyMC has no mean for its likelihood, read them as too narrow.",
)


@dataclass(frozen=True, eq=False)
class _WithinStrata(Partition):
    """The primary units, each less its stratum's mean and times the root of n_h / (n_h - 1)."""

    n_units: int
    units: Partition
    strata: Array  # (n_units,)

    def codes(self, block: Block) -> Array:
        return self.units.codes(block)

    def mapped(self, sums: Array) -> Array:
        sizes = np.bincount(self.strata)
        means = sum_by_group(self.strata, sums, len(sizes), ((sizes > 1) / sizes)[self.strata])
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.strata]
        return sparse.diags_array(factors) @ (sums - means[self.strata])


class SampledStrata(_OfDraws):
    """A whole stratum cannot be reweighted, so its units' influences are centred instead."""

    def __init__(
        self, source: Dependence, found: Sequence[Finding], units: Partition, strata: Array
    ) -> None:
        super().__init__(source, [Term(1, _WithinStrata(units.n_units, units, strata))], found)

    def sampled_margins(
        self, variances: Sequence[Array], influences: Sequence[Array], draws: Array
    ) -> tuple[Array, Array]:
        """At most the design's degrees of freedom, the units less the strata."""
        dof = dof_of_squares(self.terms[0].partition.mapped(influences[0]))
        return np.ones(len(dof)), np.minimum(dof, self._source.rank)
