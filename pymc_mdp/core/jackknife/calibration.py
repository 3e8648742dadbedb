"""From the jackknife to each parameter's widening, and to the evidence of overconfidence.

Convergence is judged by the rank-normalised split R-hat and the bulk ESS (Vehtari et al. 2021).

Draws are widened together, so that sums, contrasts and predictions are calibrated too.
To stretch a combination z of the centred draws by r is to add

    (r - 1) z Cov(theta, z) / Var(z)

to every theta: all else follows by regression, and nothing is narrowed. First the principal
directions of the jackknife's covariance are stretched, then each margin that still falls short.
What is a curved function of other variables reaches its stretched value by moving those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from ..closed_form import allowance
from ..linalg import Array, squares
from ..units.dependence import Dependence, Spread
from ..units.mean_errors import MeanErrors
from .reweighting import BATCHES, UnitInfluences

FEWEST_DRAWS = 4
LEAST_ESS = 100
LARGEST_R_HAT = 1.05

# Saved codes. An unseen parameter's jackknife sd is only a lower bound; an own latent has none.
CHECKED, UNSEEN, UNIT_LATENT = BLIND_CODES = 0, 1, 2
# And how the widened draws differ from what is due.
AS_DUE, TOO_NARROW, TOO_WIDE, OFF_CENTRE = MISMATCH_CODES = 0, 1, 2, 3
LEAST_WIDTH, _MOST_WIDTH = 0.9, 1.4  # of an interval, over what is due
_LARGEST_SHIFT = 0.25  # in robust sds
_MONOTONE = 0.98  # the correlation of normal scores

_MATERIAL_RATIO = 1.2  # at which a 95% interval covers under 90% of the time
_FALSE_ALARMS = 0.05
_TOLERATED_NOISE = 0.5  # the Monte Carlo margin of a variance, as a share of it
_ROUNDING = 1e-14

# From standardised draws (S, m) and the joint columns (k,): an entry for each term of a dependence.
Influences = Callable[[Array, Array], list[UnitInfluences]]
_DRAWS_FOR_EACH_DIRECTION = 10
_COLLINEAR = 1e-11
_ROOM = 1.2  # by which a margin may exceed its due before it is taken back
_MOST_ROUNDS, _MOST_STRETCHES = 20, 1000
_SHORT = 1 + 1e-9
_NEAR = 0.03  # to a target, in its sds
_NEWTON_STEPS, _INNER_STEPS, _DIFFERENCE = 25, 8, 1e-4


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
    blind: Array  # CHECKED, UNSEEN or UNIT_LATENT
    mismatch: Array  # one of MISMATCH_CODES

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
        is_material = (self.raw_ratio > _MATERIAL_RATIO) & (self.blind != UNIT_LATENT)
        return self.has_mixed & is_clear & is_material

    @property
    def cannot_check(self) -> Array:
        is_unseen = (self.blind == UNSEEN) & self.has_mixed & ~self.is_overconfident
        return (is_unseen | (self.blind == UNIT_LATENT)) & ~self.is_constant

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
    convergence: tuple[Array, Array],
) -> Calibrated:
    """Of draws (S, m), which are standardised in place. `convergence` has R-hat and the ESS."""
    flat, (r_hat, ess) = draws, convergence
    mean, varies = flat.mean(axis=0), is_varying(flat)
    sd = np.where(varies, flat.std(axis=0, ddof=1), 0)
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
    codes = np.full(len(mean), CHECKED), np.full(len(mean), AS_DUE)
    calibration = Calibration(mean, sd, sd * np.sqrt(variance), mcse, dof, ess, r_hat, *codes)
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


def with_margins(first: Stretches, margins: Array, due: Array, joint: Array) -> Stretches:
    """Go on until each of the centred `margins` (S, m) is `due` (m,) times as wide as it was.

    Stretching one can carry another far beyond that. It is then taken back, as far as leaves no
    combination of the `joint` draws (S, k) narrower than the `first` stretches made it.
    """
    count, wanted = len(due), due * np.linalg.norm(margins, axis=0)
    columns = np.array(first.apply(margins), order="F")
    most = _ROOM * np.maximum(wanted, np.linalg.norm(columns, axis=0))
    n_rounds = min(_MOST_ROUNDS, _MOST_STRETCHES // max(1, count)) if joint.size else 0
    if n_rounds:
        columns = np.asfortranarray(np.hstack([columns, linalg.orth(first.apply(joint), 1e-6)]))
    directions, factors = list(first.directions.T), list(first.factors)

    def stretch(combination: Array, factor: float) -> None:
        direction = combination / np.linalg.norm(combination)
        linalg.blas.dger(factor - 1, direction, direction @ columns, a=columns, overwrite_a=True)
        directions.append(direction)
        factors.append(factor)

    def lengths() -> Array:
        return np.sqrt(squares(columns[:, :count].T))

    for rounds_left in range(n_rounds, -1, -1):
        for _ in due:
            if (shortfalls := wanted / lengths()).max() < _SHORT:
                break
            stretch(columns[:, shortfalls.argmax()], shortfalls.max())
        if not rounds_left or (excess := lengths() / most).max(initial=0) <= 1:
            break
        stretch(columns[:, excess.argmax()], 1 / (_ROOM * excess.max()))
        values, vectors = np.linalg.eigh(columns[:, count:].T @ columns[:, count:])
        if values[0] < 1:  # no other can be, as one direction was narrowed
            stretch(columns[:, count:] @ vectors[:, 0], values[0] ** -0.5)
    return Stretches(np.reshape(directions, (len(factors), len(columns))).T, np.array(factors))


def widths(draws: Array) -> Array:
    """(m,): of the central 95% of draws (S, m)."""
    return np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)


def mismatches(
    calibration: Calibration, before: Array, after: Array, stretches: Stretches
) -> Array:
    """(m,): a code for each column of the draws (S, m), before and after they were widened.

    A monotone function of a quantity that has its due width is right too, as an odds ratio is,
    though its centre and width move. That shows in its normal scores, which stretch linearly.
    """
    robust_sd, due = calibration.model_sd * np.maximum(1, calibration.raw_ratio), calibration.scale
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.abs(after.mean(axis=0) - calibration.mean) / robust_sd
        gains = widths(after) / widths(before) / due
    cases = [gains < LEAST_WIDTH, shifts > _LARGEST_SHIFT, gains > _MOST_WIDTH]
    codes = np.select(cases, [TOO_NARROW, OFF_CENTRE, TOO_WIDE], AS_DUE)
    for column in np.flatnonzero(codes):
        ranks = stats.rankdata([before[:, column], after[:, column]], axis=1)
        old, new = special.ndtri((ranks - 0.5) / len(before))
        stretched = stretches.apply(old)
        if stretched @ new > _MONOTONE * np.linalg.norm(stretched) * np.linalg.norm(new):
            gain = stretched.std() / old.std() / due[column]
            codes[column] = AS_DUE if LEAST_WIDTH <= gain <= _MOST_WIDTH else codes[column]
    return codes


def moves_to_targets(
    gaps: Callable[[Array, Array], Array],
    pulled_back: Callable[[Array, Array, Array], Array],
    shape: tuple[int, int],
) -> Array:
    """(S, k): for each draw, a short move x of k variables that closes its gaps. All are in sds.

    For the draws at some positions, `gaps(positions, x)` is f(x) less its target, and
    `pulled_back(positions, x, y)` is J'y, with J the Jacobian of f. Each Gauss-Newton step has
    the least norm, and moves no variable by more than one.
    """
    moves, reach, active = np.zeros(shape), np.ones(shape[0]), np.arange(shape[0])
    current = gaps(active, moves)
    for _ in range(_NEWTON_STEPS):
        is_open = (np.abs(current).max(axis=1) > _NEAR) & (reach[active] > _NEAR)
        active, current = active[is_open], current[is_open]
        if not len(active):
            break
        at = moves[active]
        step = _least_step(partial(gaps, active), partial(pulled_back, active, at), at, current)
        length = np.abs(step).max(axis=1).clip(1e-300)
        taken = np.minimum(length, reach[active])
        tried = at + step * (taken / length)[:, None]
        new = gaps(active, tried)
        is_better = squares(new) < squares(current)
        moves[active[is_better]], current[is_better] = tried[is_better], new[is_better]
        reach[active] = np.where(is_better, np.minimum(1, 2 * reach[active]), taken / 3)
    return moves


def _least_step(
    gaps: Callable[[Array], Array], pulled_back: Callable[[Array], Array], at: Array, current: Array
) -> Array:
    """J d = -current for each draw, by conjugate gradients on the normal equations (CGLS)."""

    def pushed(direction: Array) -> Array:
        length = np.linalg.norm(direction, axis=1, keepdims=True).clip(1e-300) / _DIFFERENCE
        return np.nan_to_num((gaps(at + direction / length) - current) * length, posinf=0, neginf=0)

    # They converge far sooner once J's rows are about equally long.
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, *at.shape))
    weights = 1 / np.sqrt(np.mean([pushed(probe) ** 2 for probe in probes], axis=0) + 0.01)
    step: Array = np.zeros(at.shape)
    residual = -weights * current
    direction = gradient = pulled_back(weights * residual)
    for _ in range(_INNER_STEPS):
        change, norms = weights * pushed(direction), squares(gradient).clip(1e-300)[:, None]
        size = norms / (squares(change)[:, None] + 1e-6 * norms)
        step, residual = step + size * direction, residual - size * change
        if (squares(residual) <= 0.01 * squares(weights * current)).mean() > 0.99:
            break
        gradient = pulled_back(weights * residual)
        direction = gradient + squares(gradient)[:, None] / norms * direction
    return np.nan_to_num(step, posinf=0, neginf=0)
