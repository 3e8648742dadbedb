"""Where the widened posterior may mislead, and what to do: `robustify` warns of these."""

import re
from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from ..core.jackknife.calibration import LARGEST_R_HAT, LEAST_ESS, OWN_LATENT, UNSEEN, Calibration
from ..core.jackknife.reweighting import LARGEST_RELIABLE_K
from ..core.linalg import Array
from ..results.robustified import UnitFacts
from ..sampled.parameters import has_unnamed_dims
from ..sampled.posterior_variables import Variable
from ..sampled.row_order import serial_influence
from ..sampled.sampled_result import Reading
from ..sampled.widening import Widened
from ..support.messages import Finding, listing

_FEW_UNITS = 10
_DIVERGENT_SHARE = 0.01
_MOSTLY_NOISE = 0.5  # a ratio below which a parameter's influences may be
_SKEWED = 0.4
_POSITIVE = re.compile(
    r"(.*[_|])?(sigma|sds?|stds?|scale|tau|var|kappa|nu|phi|lam|lambda|rate)\d*(_.*)?",
    re.IGNORECASE,
)
_PROBABILITY = re.compile(r"(.*_)?(p|pi|psi|probs?|w|weights?|rho|corr)\d*(_.*)?", re.IGNORECASE)


def of_rows(reading: Reading) -> Iterator[Finding]:
    """Signs that the units are not independent."""
    dependence, latents = reading.units.dependence, reading.latents
    n_rows = max(own.size for own in reading.likelihoods)
    if 0 < dependence.n_clusters < n_rows and latents.left_out:
        unless = "" if latents.is_exact else ", unless each of those groups lies within one cluster"
        yield Finding(
            "clustering left out",
            f"The model has group effects that cluster leaves out ({listing(latents.left_out)}). "
            f"Rows of different clusters share them{unless}, so the intervals can still be far too "
            "narrow.",
            "If the groups are crossed, give cluster a list of all of them; if they are nested, "
            "give the coarsest.",
        )
    if dependence.is_declared:
        return
    if effects := latents.effects:
        yield Finding(
            "no clusters",
            f"The model has group effects ({listing(effects)}), and no clusters were given. Going "
            "by row misses what the model leaves out within groups, so the intervals can still be "
            "far too narrow" + ", and robustify cannot check them" * bool(latents.left_out) + ".",
            "Pass the groups as cluster=; if rows are independent, give each a cluster of its own.",
        )
    for first, second in combinations(reading.likelihoods, 2):
        is_unclear = has_unnamed_dims(first.array) or has_unnamed_dims(second.array)
        if is_unclear and first.dims != second.dims and first.shape == second.shape:
            yield Finding(
                "rows may be shared",
                f"{first.name!r} and {second.name!r} are equally long, and their dimensions do not "
                "say whether they are outcomes of the same rows. They were taken as independent.",
                "Name their dims in the model, or say which belong together with cluster=.",
            )


def of_units(units: UnitFacts, name: str = "") -> Iterator[Finding]:
    """`name` is the clustering's, if there are several."""
    count, kind, which = len(units.labels), units.kind, f" of {name!r}" * bool(name)
    if count <= _FEW_UNITS and kind != "period":  # whose own dependence says when they are few
        yield Finding(
            f"few {kind}s",
            f"There are only {count} {kind}s{which}. So few tell little of the sampling variance: "
            "the intervals are wide to allow for that, and overconfidence is easily missed.",
            "Do not read a verdict of no sign as support for the model.",
        )
    order = np.argsort(-units.weights.pareto_k)
    failed = order[units.weights.have_failed[order]]
    if len(failed):
        yield Finding(
            "importance weights",
            f"The importance weights fail for {len(failed):,} of {count:,} {kind}s{which} "
            f"(Pareto k up to {units.weights.pareto_k[failed[0]]:.2f}, over {LARGEST_RELIABLE_K}): "
            f"{listing(units.labels[failed])}. Their influence is probably understated, and the "
            "intervals with it.",
            "Check them for errors, sample more draws, or refit without them to see their effect.",
        )


def of_draws(
    calibration: Calibration, labels: pd.Index, sample_stats: xr.Dataset
) -> Iterator[Finding]:
    is_apart = calibration.r_hat > LARGEST_R_HAT
    if is_apart.any():
        yield Finding(
            "not converged",
            f"The chains have not converged for {listing(labels[is_apart])} (r_hat up to "
            f"{calibration.r_hat[is_apart].max():.2f}, over {LARGEST_R_HAT}), so there are too few "
            "draws to tell anything of them.",
            "Sample for longer or reparameterise; if they are a mixture's components, choose "
            "variables that do not depend on their labels with var_names=.",
        )
    if (is_short := calibration.needs_draws & ~is_apart).any():
        yield Finding(
            "too few draws",
            f"There are too few draws to tell for {listing(labels[is_short])}: the effective "
            f"sample size is under {LEAST_ESS}, or Monte Carlo error could hide overconfidence.",
            "Sample more draws before relying on their intervals.",
        )
    share = float(sample_stats["diverging"].mean()) if "diverging" in sample_stats else 0.0
    if share > _DIVERGENT_SHARE:
        yield Finding(
            "divergences",
            f"{share:.0%} of the draws diverged, so the chains may not have converged.",
            "Raise target_accept or reparameterise, and sample again.",
        )


def of_blind_spots(
    reading: Reading, calibration: Calibration, labels: pd.Index
) -> Iterator[Finding]:
    """A unit's own latent is expected to go unchecked, so is not warned of."""
    latents, model = reading.latents, reading.facts
    unseen = labels[calibration.cannot_check & (calibration.blind == UNSEEN)]
    is_said = latents.left_out and not (latents.tied or reading.units.dependence.is_declared)
    if not len(unseen) or is_said:
        return
    effects = listing(latents.tied or latents.left_out or latents.unweighted)
    if not latents.is_exact:
        reason = "only the model can tell which unit each of those belongs to"
        remedy = model.unreadable or "Pass the model, as in robustify(idata, ..., model=model)."
    elif latents.tied:
        reason = "those tie the units together, so no unit can be weighted alone"
        remedy = (
            "Check them by simulation, or by refitting without each group in turn. Effects that "
            "are independent given their hyperparameters can be checked here."
        )
    elif latents.left_out:
        reason = "the groups of those are not the units"
        remedy = "Pass the groups as cluster=; if they are crossed, as a list."
    else:
        reason = "those can take up what a unit says of another parameter"
        remedy = "Check them by simulation, or by refitting on resampled units."
    yield Finding(
        "cannot check",
        f"robustify cannot check {listing(unseen)}. The data inform them through the effects "
        f"{effects}, and {reason}.",
        remedy,
    )


def of_row_order(
    reading: Reading, calibration: Calibration, influence: Array, labels: pd.Index
) -> Iterator[Finding]:
    """From the rows' influences (n, parameters). Those on a scale follow the noise's size."""
    if not can_check_order(reading):
        return
    variables = [Variable(name, reading.chosen.kept[name]) for name in reading.chosen.shown]
    is_scale = [own.is_scale or own.is_shape or own.is_noise for own in variables]
    is_open = ~np.repeat(is_scale, [own.size for own in variables])
    is_open &= (calibration.blind != OWN_LATENT) & (calibration.raw_ratio > _MOSTLY_NOISE)
    source = reading.densities, reading.likelihoods, reading.groups
    if found := serial_influence(influence[:, is_open], *source):
        yield Finding(
            "serial correlation",
            "The rows look dependent in the order given: the autocorrelation of their influence on "
            f"{labels[is_open][found[0]]!r} is {found[1]:.2f}. The jackknife takes them as "
            "independent, so it cannot check the intervals, which may be far too narrow.",
            "If they are in time, give time= and model=; if they come in groups, give cluster=.",
        )


def can_check_order(reading: Reading) -> bool:
    return not (reading.units.dependence.is_declared or reading.latents.left_out)


def mean_field() -> Finding:
    return Finding(
        "not a posterior",
        "The draws are not the posterior's: the parameters are independent in them, though the "
        "model ties them, as under mean-field ADVI. That understates both the model's sds and the "
        "jackknife's, so robustify cannot check them.",
        "Sample with NUTS, or use a full-rank approximation.",
    )


def what_was_checked(reading: Reading, calibration: Calibration, labels: pd.Index) -> list[str]:
    """For the report, which is silent only on what was looked at."""
    latents, chosen = reading.latents, reading.chosen
    named = [own for own in reading.units.partitions if own.labels is not None]
    counts = " and ".join(f"{own.n_units:,} {own.kind}s" for own in named)
    lines = [
        f"Checked: each posterior sd against the spread of its mean over {counts} "
        f"({reading.units.dependence.description}); the importance weights; convergence"
        + "; and serial correlation in the rows' order" * can_check_order(reading)
        + ".",
        "Not checked: bias, a wrong mean, and any other dependence between the units.",
    ]
    if reading.facts.unreadable:
        lines.append(f"The model was used only for its constraints. {reading.facts.unreadable}")
    if latents.owners:
        lines.append(f"Weighted with its unit: the prior of each of {listing(latents.owners)}.")
    if (is_own := calibration.cannot_check & (calibration.blind == OWN_LATENT)).any():
        lines.append(
            f"Cannot check {listing(labels[is_own], 3)}: each rests on one unit, which shows no "
            "spread between units. They follow the widened shared parameters; to check them, "
            "predict held-out rows."
        )
    if chosen.left_out:
        lines.append(
            f"Not calibrated, as discrete or per observation: {listing(chosen.left_out, 12)}. Name "
            "a continuous one in var_names to calibrate it."
        )
    return lines


def of_model(reading: Reading, widened: Widened, constrained: Collection[str]) -> Iterator[Finding]:
    model, draws = reading.facts, reading.chosen.kept
    if model.potentials:
        yield Finding(
            "potentials",
            f"The potentials {listing(model.potentials)} are not in the log likelihood, so they "
            "were taken as part of the prior.",
            "If they hold data, that data's influence is missed: write them as observed variables, "
            "with pm.Censored or pm.CustomDist.",
        )
    outside = [
        name
        for name, values in widened.draws.items()
        if name in reading.chosen.shown
        and name not in (*widened.transformed, *model.unconstrained)
        and _leaves_support(name, draws[name].values, values, name in constrained)
    ]
    if outside:
        yield Finding(
            "outside the support",
            f"The widened draws of {listing(outside)} pass 0 or 1, which the model's never do.",
            "If that is a bound, add the variable's log or logit to the posterior and read that."
            if model.is_given
            else "If that is a bound, pass model= to widen on the unconstrained scale.",
        )


def _leaves_support(name: str, own: Array, widened: Array, is_constrained: bool) -> bool:
    """A coefficient may rightly be widened past zero: a bound shows in a name, or in skewness."""
    axes = (0, 1)
    centred = own - own.mean(axes, dtype=float)
    third, limit = (centred**3).mean(axes), _SKEWED * centred.std(axes) ** 3
    is_share = is_constrained or bool(_PROBABILITY.fullmatch(name))
    is_positive = is_share or bool(_POSITIVE.fullmatch(name))
    low = (own.min(axes) >= 0) & (widened.min(axes) < 0) & (is_positive | (third > limit))
    high = (np.abs(own).max(axes) <= 1) & (np.abs(widened).max(axes) > 1)
    return bool((low | (high & (is_share | (third < -limit)))).any())
