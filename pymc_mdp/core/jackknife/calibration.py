"""From the jackknife to each parameter's widening, and to the evidence of overconfidence."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from ..dependence.base import Dependence
from ..linalg import Array
from ..student import critical_value
from .convergence import convergence
from .reweighting import BATCHES, UnitInfluences

FEWEST_DRAWS = 4
LEAST_ESS = 100
LARGEST_R_HAT = 1.05

# Saved codes. An unseen parameter's jackknife sd is only a lower bound; an own latent has none.
CHECKED, UNSEEN, OWN_LATENT = BLIND_CODES = 0, 1, 2

_MATERIAL_RATIO = 1.2  # at which a 95% interval covers under 90% of the time
_FALSE_ALARMS = 0.05
_TOLERATED_NOISE = 0.5  # the Monte Carlo margin of a variance, as a share of it
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Calibration:
    """One value for each parameter. A constant has zero sds, and NaN for the rest."""

    mean: Array
    model_sd: Array
    jackknife_sd: Array
    variance_mcse: Array  # of the jackknife's variance over the model's
    dof: Array
    ess: Array
    r_hat: Array
    blind: Array  # CHECKED, UNSEEN or OWN_LATENT

    def take(self, positions: Array | slice) -> "Calibration":
        return Calibration(*(getattr(self, field.name)[positions] for field in fields(self)))

    @property
    def is_constant(self) -> Array:
        return self.model_sd == 0

    @property
    def raw_ratio(self) -> Array:
        return self.jackknife_sd / np.where(self.is_constant, 1, self.model_sd)

    @property
    def scale(self) -> Array:
        """What makes the model's 95% interval the jackknife's Student-t one; never below one."""
        return np.fmax(1, allowance(self.dof) * self.raw_ratio)

    @property
    def has_mixed(self) -> Array:
        return self.is_constant | ((self.ess >= LEAST_ESS) & (self.r_hat <= LARGEST_R_HAT))

    @property
    def _monte_carlo_margin(self) -> Array:
        return special.stdtrit(BATCHES - 1, 1 - _FALSE_ALARMS) * self.variance_mcse

    @property
    def least_variance(self) -> Array:
        """The jackknife's over the model's, less what may be Monte Carlo error."""
        return self.raw_ratio**2 - self._monte_carlo_margin

    @property
    def _lower_share(self) -> Array:
        """The lower confidence limit of a variance with `dof`, as a share of it."""
        return self.dof / special.chdtri(self.dof, _FALSE_ALARMS)

    @property
    def is_overconfident(self) -> Array:
        """The ratio matters, and exceeds one by more than the data's and the draws' noise."""
        variance = self.raw_ratio**2
        sampling_margin = variance * (1 - self._lower_share)
        is_clear = variance - np.hypot(sampling_margin, self._monte_carlo_margin) > 1
        is_material = (self.raw_ratio > _MATERIAL_RATIO) & (self.blind != OWN_LATENT)
        return self.has_mixed & is_clear & is_material

    @property
    def cannot_check(self) -> Array:
        is_unseen = (self.blind == UNSEEN) & self.has_mixed & ~self.is_overconfident
        return (is_unseen | (self.blind == OWN_LATENT)) & ~self.is_constant

    @property
    def needs_draws(self) -> Array:
        """The chains have not mixed, or their noise could hide overconfidence."""
        variance, margin = self.raw_ratio**2, self._monte_carlo_margin
        is_noisy = margin > _TOLERATED_NOISE * np.maximum(variance, 1)
        could_matter = (variance + margin) * self._lower_share > 1
        is_open = ~self.has_mixed | (is_noisy & could_matter & ~self.is_overconfident)
        return is_open & ~self.cannot_check


# From standardised draws (S, m) and the joint columns (k,): an entry for each term of a dependence.
Influences = Callable[[Array, Array], list[UnitInfluences]]


class Calibrated(NamedTuple):
    calibration: Calibration
    standard: Array  # (S, m): the draws, centred and in sds
    terms: list[UnitInfluences]


def calibrate(
    draws: Array, influences: Influences, dependence: Dependence, joint: Array
) -> Calibrated:
    """Of draws (chains, draws, m), which are standardised in place."""
    flat = draws.reshape(-1, draws.shape[-1])
    mean, varies = flat.mean(axis=0), is_varying(flat)
    sd = np.where(varies, flat.std(axis=0, ddof=1), 0)
    r_hat, ess = np.full((2, len(mean)), np.nan)
    r_hat[varies], ess[varies] = convergence(draws if varies.all() else draws[:, :, varies])
    flat -= mean
    flat /= np.where(varies, sd, np.inf)

    terms = influences(flat, joint)
    variances = [term.variance for term in terms]
    factor, dof = dependence.sampled_margins(variances, [term.influence for term in terms], flat)
    variance = dependence.sampled_variance([factor * variances[0], *variances[1:]])
    first, *others = (term.variance + term.deviations for term in terms)
    parts = dependence.sampled_variance([factor * first, *others])
    mcse = np.sqrt((len(parts) - 1) * parts.var(axis=0))
    mcse, dof = (np.where(varies, values, np.nan) for values in (mcse, dof))
    blind = np.full(len(mean), CHECKED)
    calibration = Calibration(mean, sd, sd * np.sqrt(variance), mcse, dof, ess, r_hat, blind)
    return Calibrated(calibration, flat, terms)


def allowance(dof: Array) -> Array:
    """How much wider a Student t's 95% interval is than the normal's."""
    return critical_value(dof, 0.95) / critical_value(np.inf, 0.95)


def is_varying(flat: Array) -> Array:
    """For each column, whether it varies by more than rounding."""
    return np.ptp(flat, axis=0) > _ROUNDING * np.abs(flat).max(axis=0)
