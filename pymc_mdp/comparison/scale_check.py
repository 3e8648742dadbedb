"""Tell coefficients on another scale from coefficients that are merely wrong.

Both fit our rows badly. But those on another scale fit well once they are read as they were
meant, and a merely wrong model owns up to its misfit in its sigma. Where neither holds, we say
that we cannot tell.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..support.messages import listing
from .coefficient_draws import CoefficientDraws
from .fitted_rows import FittedRows
from .interpretations import (
    Interpretation,
    link_interpretations,
    other_origin,
    other_outcome_unit,
    other_units,
    stored_interpretation,
    unit_interpretations,
)
from .trial import Reading, Trial

_IMPROVEMENT = 12  # the factor by which an interpretation must cut the misfit
_EXACT_IMPROVEMENT = 100  # the same for a misfit so small that chance could explain less
_UNEXPLAINED_SHARE = 0.25  # of what least squares explains
_CLOSE_NOISE = 0.15  # between a model's sigma and its residuals, on the log scale
_ROUGH_NOISE = 0.4
_SAME_UNIT = np.log(1.4)
_TIGHT = 0.5  # a posterior sd below this share of the data's own comes from the prior


@dataclass(frozen=True)
class Scale:
    """What a model's fit to our rows says of its scale."""

    evident: Interpretation | None = None  # how its coefficients were meant, if not as ours are
    suspicion: str | None = None  # a misfit that nothing explains


def check_scale(
    rows: FittedRows, found: CoefficientDraws, stored: xr.Dataset, may_be_glm: bool
) -> Scale:
    trial = _trial(rows, found)
    with np.errstate(all="ignore"):  # most interpretations overflow, and are simply bad
        if not (trial and trial.plain.noise > 1e-9 * rows.sd(rows.y)):
            return Scale()
        if not trial.plain.misfit > 1:
            return Scale(suspicion=_same_z_scores(trial))
        evident = (
            _by_stored_data(trial, stored)
            or (_by_family(trial) if may_be_glm else None)
            or _by_fit(trial)
            or _by_contradiction(trial)
        )
        if evident:
            return Scale(evident, _same_z_scores(trial) if evident.keeps_slopes else None)
        return Scale(suspicion=_far_level(trial) or _same_z_scores(trial))


def _trial(rows: FittedRows, found: CoefficientDraws) -> Trial | None:
    shared = [k for k, name in enumerate(rows.names) if name in found.draws]
    if not shared or min(rows.n, len(rows.y)) <= len(shared) + 2:
        return None
    draws = np.column_stack([found.draws[rows.names[k]].ravel() for k in shared])
    if len(draws) < 2 or not np.isfinite(draws).all() or not rows.sd(rows.y) > 0:
        return None
    has_other_terms = len(found.draws) > len(shared) or bool(found.left_out)
    # Group effects absorb misfit, so that sigma need not own up to it.
    return Trial(rows, shared, draws, None if found.groupings else found.noise_sd, has_other_terms)


def _by_stored_data(trial: Trial, stored: xr.Dataset) -> Interpretation | None:
    """Stored covariates are no proof alone: the draws may have been converted back."""
    interpretation = stored_interpretation(trial.rows, stored)
    if interpretation and Reading(trial, interpretation).misfit < trial.plain.misfit / 2:
        return interpretation
    return None


def _by_fit(trial: Trial) -> Interpretation | None:
    """The best interpretation that fits about as well as least squares, where ours does not."""
    best, least = None, np.inf
    for interpretation in _interpretations(trial):
        reading = Reading(trial, interpretation)
        # Interpretations that are about equally good go by their order, the simplest first.
        if reading.misfit < least - 1 and _is_convincing(reading, trial.plain):
            best, least = interpretation, reading.misfit
    return best


def _interpretations(trial: Trial) -> Iterator[Interpretation]:
    rows = trial.rows
    yield from link_interpretations(rows)
    # A prior around zero also leaves the intercept there, and only sigma tells the two apart.
    yield from unit_interpretations(rows, may_centre_outcome=trial.noise_sd is not None)
    if not (trial.is_slope.any() and (trial.sd_ratios > 0).all()):
        return
    pivot = trial.pivot()
    yield other_origin(rows, pivot)
    # A change of units scales a coefficient and its sd alike. So may a prior, by chance, but
    # then sigma grows; and no prior widens a posterior.
    is_rescaled = np.abs(np.log(trial.sd_ratios)) > _SAME_UNIT
    if trial.noise_sd is None:
        is_rescaled = trial.sd_ratios > 4
    if (changed := is_rescaled & trial.is_slope).any():
        units = np.ones(len(rows.names))
        units[np.array(trial.shared)[changed]] = 1 / trial.sd_ratios[changed]
        yield other_units(rows, pivot, units)
    if is_rescaled.all() and not trial.has_free_level:
        linear = trial.plain.fitted(trial.means)
        unit = float(rows.mean(linear * rows.y) / rows.mean(linear**2))
        if (np.abs(np.log(unit * trial.sd_ratios)) < _SAME_UNIT).all():
            yield other_outcome_unit(rows, unit)


def _is_convincing(reading: Reading, plain: Reading) -> bool:
    trial = reading.trial
    # Through the origin, any interpretation that brings an intercept would fit better.
    misfit = reading.misfit if trial.can_fit_level else abs(reading.misfit)
    if not misfit < max(plain.misfit / _IMPROVEMENT - 0.7, plain.misfit / _EXACT_IMPROVEMENT):
        return False
    if plain.noise_gap < min(_CLOSE_NOISE, reading.noise_gap - 0.03):
        return False  # its sigma shows that it knows how badly it fits
    unexplained = _UNEXPLAINED_SHARE * reading.explained
    is_confirmed = reading.noise_gap < _CLOSE_NOISE
    allowed = unexplained + 2 * len(trial.shared) + 6
    if trial.noise_sd is None and not reading.interpretation.has_link:
        allowed = unexplained / 10 + 0.5  # no sigma vouches for it, so it must be least squares
    if not (is_confirmed or misfit < allowed):
        return False
    # A prior may put the coefficients anywhere, so a tight posterior needs more proof.
    return reading.spread > _TIGHT or (is_confirmed and misfit < unexplained / 2)


def _by_family(trial: Trial) -> Interpretation | None:
    """A model of counts or of 0 and 1 that has no sigma needs less proof of a link."""
    plain = trial.plain
    readings = [Reading(trial, link) for link in link_interpretations(trial.rows)]
    better = [
        reading
        for reading in readings
        if reading.misfit < min(plain.misfit / 4 - 2, plain.explained + 2 * len(trial.shared))
        and reading.level_error < max(plain.level_error / 2, 2 * plain.level_sd)
    ]
    best = min(better, key=lambda reading: reading.misfit, default=None)
    return best.interpretation if best and best.spread > _TIGHT else None


def _by_contradiction(trial: Trial) -> Interpretation | None:
    """A model with a free slope and a small sigma cannot miss its own data altogether."""
    plain, sigma = trial.plain, trial.noise_sd
    if sigma is None or trial.has_other_terms or trial.lacks_terms or not _claims_to_fit(trial):
        return None
    is_free = (trial.sd_ratios[trial.is_slope] > 0.75).any() and plain.spread > _TIGHT
    if not is_free or plain.level_error < 2 * max(plain.noise, sigma):
        return None
    cause = (
        f"miss our rows by {plain.residual_sd:.3g} where its sigma is {sigma:.3g}, so refer to "
        "covariates in another form"
    )
    remedy = "Fit both to the same covariates, in the same units."
    return replace(plain.interpretation, cause=cause, remedy=remedy)


def _claims_to_fit(trial: Trial) -> bool:
    """Whether the model's sigma is about that of least squares."""
    sigma = trial.noise_sd
    return sigma is not None and bool(abs(np.log(sigma / trial.plain.noise)) < _ROUGH_NOISE)


def _far_level(trial: Trial) -> str | None:
    """A line that passes far from the mean outcome, unless sigma or further terms explain it."""
    plain = trial.plain
    is_far = plain.level_error > max(plain.noise / 2, 4 * plain.level_sd)
    is_explained = plain.noise_gap < _CLOSE_NOISE or (
        trial.has_other_terms and (trial.noise_sd or 0) > plain.noise / 4
    )
    if not is_far or is_explained:
        return None
    return (
        f"Its coefficients miss our mean outcome by {plain.level_error:.3g}, and it has no sigma "
        "that accounts for that. The verdict holds if its priors or further terms are the cause, "
        "but not if it has a link or transformed variables: check which."
    )


def _same_z_scores(trial: Trial) -> str | None:
    """Slopes with another sd but the z-score of least squares, as a change of units gives."""
    classical, ratios = trial.classical_z_scores, trial.sd_ratios
    gap = np.abs(trial.means / trial.draws.std(axis=0) - classical)
    # Near zero, a prior that shrinks the slope leaves its z-score about the same too.
    is_same = (gap < 0.1 + 0.1 * np.abs(classical)) & (np.abs(classical) > 0.5)
    is_suspect = trial.is_slope & is_same & (np.abs(np.log(ratios)) > np.log(2))
    if not is_suspect.any():
        return None
    names = [trial.rows.names[k] for k in np.array(trial.shared)[is_suspect]]
    return (
        f"For {listing(names)}, its mean and its sd differ from those of least squares by the same "
        "factor. The verdict holds if its priors are the cause, but not if its covariates are in "
        "other units: check which."
    )
