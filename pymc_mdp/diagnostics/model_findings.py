"""Where the widened posterior may mislead, and what to do: `robustify` warns of these."""

import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from ..core.jackknife.calibration import LARGEST_R_HAT, LEAST_ESS, Calibration
from ..core.jackknife.reweighting import LARGEST_RELIABLE_K
from ..core.linalg import Array
from ..results.robustified import UnitFacts
from ..sampled.likelihood import Likelihood
from ..sampled.model_facts import ModelFacts
from ..sampled.parameters import has_unnamed_dims
from ..sampled.widening import Widened
from ..support.messages import listing
from .findings import Finding

_FEW_UNITS = 10
_DIVERGENT_SHARE = 0.01
_SKEWED = 0.4
_POSITIVE = re.compile(
    r"(.*[_|])?(sigma|sds?|stds?|scale|tau|var|kappa|nu|phi|lam|lambda|rate)\d*(_.*)?",
    re.IGNORECASE,
)
_PROBABILITY = re.compile(r"(.*_)?(p|pi|psi|probs?|w|weights?|rho|corr)\d*(_.*)?", re.IGNORECASE)


def of_rows(effects: list[str], likelihoods: list[Likelihood]) -> Iterator[Finding]:
    """Signs that rows are not independent, where no clusters were given."""
    if effects:
        yield Finding(
            "no clusters",
            f"The model has group effects ({listing(effects)}), and no clusters were given. Going "
            "by row misses what the model leaves out within groups, so the intervals can still be "
            "far too narrow.",
            "Pass the groups as cluster=; if rows are independent, give each a cluster of its own.",
        )
    for first, second in combinations(likelihoods, 2):
        is_unclear = has_unnamed_dims(first.array) or has_unnamed_dims(second.array)
        if is_unclear and first.dims != second.dims and first.shape == second.shape:
            yield Finding(
                "rows may be shared",
                f"{first.name!r} and {second.name!r} are equally long, and their dimensions do not "
                "say whether they are outcomes of the same rows. They were taken as independent.",
                "Name their dims in the model, or say which belong together with cluster=.",
            )


def of_units(units: UnitFacts) -> Iterator[Finding]:
    count, kind = len(units.labels), units.kind
    if count <= _FEW_UNITS:
        yield Finding(
            f"few {kind}s",
            f"There are only {count} {kind}s. So few tell little of the sampling variance: the "
            "intervals are wide to allow for that, and overconfidence is easily missed.",
            "Do not read a verdict of no sign as support for the model.",
        )
    order = np.argsort(-units.weights.pareto_k)
    failed = order[units.weights.have_failed[order]]
    if len(failed):
        yield Finding(
            "importance weights",
            f"The importance weights fail for {len(failed):,} of {count:,} {kind}s (Pareto k up to "
            f"{units.weights.pareto_k[failed[0]]:.2f}, over {LARGEST_RELIABLE_K}): "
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


def of_model(model: ModelFacts, draws: xr.Dataset, widened: Widened) -> Iterator[Finding]:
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
        if name not in (*widened.transformed, *model.unconstrained)
        and _leaves_support(name, draws[name].values, values, name in model.transforms)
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
