"""From the jackknife to each parameter's widening, and to the evidence of overconfidence.

Convergence is judged by the rank-normalised split R-hat and the bulk ESS (Vehtari et al. 2021).

Draws are widened together, so that sums, contrasts and predictions are calibrated too.
To stretch a combination z of the centred draws by r is to add

    (r - 1) z Cov(theta, z) / Var(z)

to every theta: all else follows by regression, and nothing is narrowed. First the principal
directions of the jackknife's covariance are stretched, then each margin that still falls short.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..linalg import Array
from ..student import allowance
from ..units.dependence import Dependence, Spread
from ..units.mean_errors import MeanErrors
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

# From standardised draws (S, m) and the joint columns (k,): an entry for each term of a dependence.
Influences = Callable[[Array, Array], list[UnitInfluences]]
_DRAWS_FOR_EACH_DIRECTION = 10
_COLLINEAR = 1e-11
_SHORT = 1 + 1e-9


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


class Calibrated(NamedTuple):
    calibration: Calibration
    standard: Array  # (S, m): the draws, centred and in sds
    terms: list[UnitInfluences]


def calibrate(
    draws: Array,
    influences: Influences,
    dependence: Dependence,
    errors: MeanErrors | None,
    joint: Array,
    convergence: Callable[[Array], tuple[Array, Array]],
) -> Calibrated:
    """Of draws (chains, draws, m), standardised in place. `convergence` gives R-hat and ESS."""
    flat = draws.reshape(-1, draws.shape[-1])
    mean, varies = flat.mean(axis=0), is_varying(flat)
    sd = np.where(varies, flat.std(axis=0, ddof=1), 0)
    r_hat, ess = np.full((2, len(mean)), np.nan)
    r_hat[varies], ess[varies] = convergence(draws if varies.all() else draws[:, :, varies])
    flat -= mean
    flat /= np.where(varies, sd, np.inf)

    terms = influences(flat, joint)
    variances = [term.variance for term in terms]
    spreads = [Spread(term.influence, term.variance, term.shares) for term in terms]
    in_time = errors.margins(flat, terms[0].influence) if errors else None
    factor, dof = dependence.margins(spreads, in_time)
    variance = dependence.variance([factor * variances[0], *variances[1:]])
    first, *others = (term.variance + term.deviations for term in terms)
    parts = dependence.variance([factor * first, *others])
    mcse = np.sqrt((len(parts) - 1) * parts.var(axis=0))
    mcse, dof = (np.where(varies, values, np.nan) for values in (mcse, dof))
    blind = np.full(len(mean), CHECKED)
    calibration = Calibration(mean, sd, sd * np.sqrt(variance), mcse, dof, ess, r_hat, blind)
    return Calibrated(calibration, flat, terms)


def is_varying(flat: Array) -> Array:
    """For each column, whether it varies by more than rounding."""
    return np.ptp(flat, axis=0) > _ROUNDING * np.abs(flat).max(axis=0)


@dataclass(frozen=True)
class Stretches:
    """In the order in which they apply."""

    directions: Array  # (S, t): centred, of length one
    factors: Array  # (t,)

    def apply(self, draws: Array) -> Array:
        """To any variable's draws (chains, draws, ...). With no stretch, not a bit changes."""
        if not len(self.factors):
            return draws
        flat, gains = draws.reshape(len(self.directions), -1), self.factors[:, None] - 1
        # Each stretch acts on the draws as the earlier ones left them.
        earlier = np.tril(self.directions.T @ self.directions, -1)
        slopes = gains * (self.directions.T @ (flat - flat[0]))
        steps = linalg.solve_triangular(
            -gains * earlier, slopes, lower=True, unit_diagonal=True, check_finite=False
        )
        moved = self.directions @ steps
        moved += flat
        return moved.reshape(draws.shape)


def principal_stretches(
    standard: Array,
    joint: Array,
    terms: Sequence[UnitInfluences],
    dependence: Dependence,
    errors: MeanErrors | None,
) -> Stretches:
    """Of the columns `joint` (k,) of the standardised draws (S, m).

    The jackknife's covariance is whitened by the posterior's, and each eigenvector is stretched to
    the jackknife's sd. Whitening needs many draws, so they limit the number of directions.
    """
    draws, outer = standard[:, joint], dependence.signed_sum([term.outer for term in terms])
    most = max(1, len(draws) // _DRAWS_FOR_EACH_DIRECTION)
    basis = np.eye(len(joint)) if len(joint) <= most else np.linalg.eigh(outer)[1][:, -most:]
    leading = draws @ basis
    values, vectors = np.linalg.eigh(leading.T @ leading / (len(draws) - 1))
    is_kept = values > _COLLINEAR * values.max(initial=0)
    basis = basis @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
    basis = basis @ np.linalg.eigh(basis.T @ outer @ basis)[1]

    variances = [np.einsum("kj,kj->j", basis, term.outer @ basis).clip(0) for term in terms]
    gain = np.ones(basis.shape[1])
    if dependence.is_of_low_rank and basis.size:  # each direction then counts as a parameter
        influences = [term.influence[:, joint] @ basis for term in terms]
        in_time = errors.margins(draws @ basis, influences[0]) if errors else None
        factor, dof = dependence.margins(list(map(Spread, influences, variances)), in_time)
        variances[0], gain = factor * variances[0], allowance(dof)
    factors = gain * np.sqrt(dependence.variance(variances))
    directions = draws @ basis[:, factors > 1]
    return Stretches(directions / np.linalg.norm(directions, axis=0), factors[factors > 1])


def with_margins(first: Stretches, margins: Array, due: Array) -> Stretches:
    """Go on until each of the centred `margins` (S, m) is `due` (m,) times as wide as it was."""
    wanted = due * np.linalg.norm(margins, axis=0)
    margins = np.array(first.apply(margins), order="F")
    directions, factors = list(first.directions.T), list(first.factors)
    squares = np.einsum("sm,sm->m", margins, margins)
    for _ in due:
        shortfalls = wanted / np.sqrt(squares)
        worst = shortfalls.argmax()
        if (factor := shortfalls[worst]) < _SHORT:
            break
        direction = margins[:, worst] / np.linalg.norm(margins[:, worst])
        slopes = direction @ margins
        margins = linalg.blas.dger(factor - 1, direction, slopes, a=margins, overwrite_a=True)
        squares += (factor**2 - 1) * slopes**2
        directions.append(direction)
        factors.append(factor)
    return Stretches(np.reshape(directions, (len(factors), len(margins))).T, np.array(factors))
