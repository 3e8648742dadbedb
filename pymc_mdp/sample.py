"""`sample`: the posterior of a smooth model's mode, as a functional of the data's distribution."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .core.codes import sum_by_group
from .core.linalg import Array, squares
from .core.solve.mode import (
    STEP,
    Density,
    Mode,
    NoMode,
    ascend,
    curvature,
    differences,
    find_mode,
    other_modes,
    shape_around,
    standard_normals,
)
from .diagnostics import model_findings as findings
from .inputs.limits import check_draws
from .results.bootstrapped import entries_of
from .results.container import InferenceData
from .results.robustified import SAMPLE_DIMS, as_sampled
from .robustify import widened_result
from .sampled.latents import FEWEST_POOLED
from .sampled.sampled_result import Reading, from_gradients, read_sampled
from .sampled.units import PartitionUnits, Units
from .support.messages import Finding
from .support.options import Seed, chain_count, check_choice, check_count, check_flag, generator
from .support.progress import Advance, progress

if TYPE_CHECKING:
    from .sampled.log_posterior import LogPosterior

SampleMethod = Literal["sandwich", "dirichlet"]

_RANDOM_STARTS = 4
_REFITTED_UNITS = 3
_NO_INFORMATION = 1e-9  # the squared whitened scores along a direction, which are about 1 in all
_DRAW_TOLERANCE = 1e-3  # in sds
_FAR_FROM_NORMAL = 1.0  # a shift of a mean, in sds, after which no verdict can be given


def sample(
    model: Any = None,
    *,
    method: SampleMethod = "sandwich",
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    weights: Any = None,
    draws: int = 1000,
    chains: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    initvals: Mapping[Any, Any] | None = None,
) -> InferenceData:
    """Give a smooth PyMC or Bambi model a robust posterior, without MCMC.

    Call it in place of `pm.sample`. The estimate is the posterior's mode on the unconstrained
    scale, and its spread is what the rows or clusters support, whether or not the likelihood is
    right. It suits models with a fixed set of continuous parameters and many rows for each.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        The default is the model in context.
    method : {"sandwich", "dirichlet"}, default "sandwich"
        "sandwich" widens the normal at the mode as `robustify` does, so is never narrower than the
        model. With "dirichlet" each draw is the mode under Dirichlet weights on the units (Lyddon,
        Holmes and Walker 2019). Those draws may be skewed, or narrower than the model's.
    cluster, time, strata : vector, str or dict, optional
        As in `robustify`. Only the sandwich takes `time`, or several clusterings.
    weights : vector, str or dict, optional
        Survey weights, given as `cluster` is. Only their ratios matter.
    draws : int, default 1000
        The number of draws in each chain. All are independent; chains exist for ArviZ's sake.
    chains : int, optional
        By default as many as `pm.sample` runs on this machine, so that ArviZ can draw both results
        together. A seed gives the same first chains however many there are.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.
    progressbar : bool, default True
        Whether to show a bar when Dirichlet draws take more than a second.
    initvals : dict, optional
        Where the search for the mode starts, by variable, as in `pm.sample`.

    Returns
    -------
    InferenceData or DataTree
        What `robustify` returns. Its `posterior` has the model's variables and Deterministics, so
        ArviZ, `pm.sample_posterior_predictive` and Bambi's `predict` take it.

    Raises
    ------
    ValueError
        If the model is hierarchical, has discrete parameters, is not smooth, or has no mode. Use
        `pm.sample` and `robustify` for those.

    Warns
    -----
    MDPWarning
        If the posterior has other modes, is not near normal, or is held only by the prior in some
        direction; if a few units have much leverage; and as `robustify` does.
        `diagnose` repeats these.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mdp as mdp
    >>> visits = mdp.datasets.load("randhie")["mdvis"].to_numpy()[::40]
    >>> with pm.Model():
    ...     rate = pm.Exponential("rate", 0.1)
    ...     _ = pm.Poisson("visits", rate, observed=visits)
    ...     idata = mdp.sample(random_seed=1)
    >>> mdp.summary(idata)[["model_sd", "robust_sd", "verdict"]].round(2)
               model_sd  robust_sd                verdict
    parameter
    rate           0.07       0.19  overconfident by 2.6x
    """
    from .sampled.log_posterior import LogPosterior, no_mode  # loads PyMC

    _check_options(method, draws, progressbar)
    chains = chain_count(chains)
    rng, size, is_refitted = generator(random_seed), int(chains * draws), method == "dirichlet"
    posterior = LogPosterior(model, initvals, size * is_refitted)
    _check_size(size, len(posterior.start))
    fixed = _survey_weights(posterior, weights)
    density = posterior.density(fixed)

    with np.errstate(all="ignore"):
        try:
            mode, others = _largest_mode(posterior, density)
            uninformed = _uninformed(posterior, mode, fixed)
            shape = shape_around(density, mode)
        except NoMode as failure:
            raise no_mode(failure, posterior.names, posterior.stepped) from None
        scores = fixed[:, None] * differences(posterior.terms, mode.theta, mode.root, STEP)
    normals = standard_normals(rng, size, len(mode.theta))
    groups = posterior.groups((mode.theta + normals @ mode.root.T).reshape(chains, draws, -1))
    reading = read_sampled(groups, posterior.given, cluster=cluster, time=time, strata=strata)
    reading = replace(reading, chosen=replace(reading.chosen, kept=groups["posterior"]))

    labels, loads = _loads(reading, normals)
    ratios = np.maximum(1, np.linalg.norm(scores @ loads, axis=0))
    doubts = list(findings.of_other_modes(mode, others, posterior.names))
    doubts += [findings.unidentified(posterior.names[uninformed])] * bool(uninformed.any())
    found: list[Finding] = []
    is_far = (np.abs(shape.shift @ loads) / ratios).max() > _FAR_FROM_NORMAL
    (doubts if is_far else found).extend(findings.of_shape(shape, loads, ratios, labels))

    refits, units = None, reading.units.partitions[0]
    if is_refitted:
        weightings = _dirichlet_weights(reading.units, size, rng)
        with progress("Drawing (dirichlet)", progressbar) as advance, np.errstate(all="ignore"):
            thetas, converged = _refit(
                posterior, mode, (fixed * w for w in weightings), size, advance
            )
            prior = curvature(posterior.density(0 * fixed), mode.theta, mode.root)
        shares = np.einsum("km,km->m", loads, prior @ loads)
        found += findings.of_refits(converged, shares, labels, units.n_units, units.kind)
        drawn = posterior.groups(thetas.reshape(chains, draws, -1))["posterior"]
        refits = drawn, converged.reshape(chains, draws)
    else:
        for own in reading.units.partitions:
            if own.labels is not None:
                strongest, gains = _leverage(posterior, mode, fixed, own, scores, loads)
                found += findings.of_leverage(gains, labels, own.kind, own.labels[strongest])

    checked = (
        f"Checked: each sd against the spread of the mode over {units.n_units:,} {units.kind}s "
        f"({reading.units.dependence.description}); convergence; other modes, from "
        f"{_RANDOM_STARTS + 2} more starts; and how near to normal the posterior is."
    )
    # In whitened coordinates H is the identity, so the influences H^-1 g are the scores.
    influences = partial(from_gradients, reading.units, normals, scores)
    widened = widened_result(reading, influences, checked, doubts, found)
    if weights is not None:
        widened["robustify"].attrs["weights"] = weights if isinstance(weights, str) else "given"
    return as_sampled(widened, refits)


def _check_options(method: str, draws: int, progressbar: bool) -> None:
    check_choice("method", method, SampleMethod)
    check_count("draws", draws)
    check_flag("progressbar", progressbar)


def _check_size(size: int, n_parameters: int) -> None:
    check_draws(size, n_parameters, "parameters")
    if size < (least := n_parameters + 4):
        raise ValueError(f"This model needs at least {least} draws over all chains. Raise draws.")


def _survey_weights(posterior: "LogPosterior", weights: Any) -> Array:
    """(terms,), with mean one over the positive ones, so that the prior keeps its strength."""
    if weights is None:
        return np.ones(posterior.n_terms)
    # Any draws will do for learning the rows' labels.
    nearby = posterior.start + np.linspace(0, 1e-9, 4)[None, :, None]
    reading = read_sampled(posterior.groups(nearby), posterior.given)
    values = reading.terms.numbers("weights", weights)
    if not values.any():
        raise ValueError("weights are all zero. Give some row a weight above zero.")
    values = values / values.max()
    return values / values[values > 0].mean()


def _largest_mode(posterior: "LogPosterior", density: Density) -> tuple[Mode, list[Mode]]:
    """And the others that were found.

    The other starts mirror the mode, reverse each of its variables, and lie as far from it as a
    single row would allow. They do not depend on the seed, so neither does a refusal.
    """
    first, names = find_mode(density, posterior.start), posterior.names
    theta = first.theta
    reversed_ = np.concatenate([theta[names == name][::-1] for name in dict.fromkeys(names)])
    normals = np.random.default_rng(0).standard_normal((_RANDOM_STARTS // 2, len(theta)))
    moves = (np.sqrt(posterior.n_terms) * normals @ first.root.T).clip(
        -density.reach, density.reach
    )
    starts = [2 * posterior.start - theta, reversed_, *(theta + moves), *(theta - moves)]
    modes = [first, *other_modes(density, first, starts)]
    largest = max(modes, key=lambda mode: mode.log_mass + 1e-3 * (mode is first))
    return largest, [mode for mode in modes if mode is not largest]


def _uninformed(posterior: "LogPosterior", mode: Mode, weights: Array) -> Array:
    """(k,): the parameters in directions that change no term of the likelihood.

    It is tried beside the mode, where a row that fits itself exactly has a score too. Effects that
    trade off against a scale are those of a non-centred hierarchical model.
    """
    count, names = len(mode.theta), posterior.names
    beside = mode.theta + mode.root @ np.random.default_rng(0).normal(0, 0.3 / count**0.5, count)
    scores = weights[:, None] * differences(posterior.terms, beside, mode.root, STEP / 10)
    values, vectors = np.linalg.eigh(np.nan_to_num(scores.T @ scores, posinf=0, neginf=0))
    null = mode.root @ vectors[:, values < _NO_INFORMATION]
    mask = np.linalg.norm(null, axis=1) > 0.1 * np.linalg.norm(mode.root, axis=1)
    effects, sizes = np.unique(names[mask & ~posterior.is_bounded], return_counts=True)
    if (mask & posterior.is_bounded).any() and (sizes >= FEWEST_POOLED).any():
        from .sampled.log_posterior import hierarchical  # loads PyMC

        raise hierarchical(effects[sizes >= FEWEST_POOLED].tolist())
    return mask


def _loads(reading: Reading, normals: Array) -> tuple[pd.Index, Array]:
    """Each calibrated entry's label, and the unit direction (k, m) in which it varies."""
    entries = entries_of(reading.chosen.kept[reading.chosen.shown], *SAMPLE_DIMS)
    slopes = normals.T @ (entries - entries.iloc[0]).to_numpy()
    lengths = np.linalg.norm(slopes, axis=0)
    return entries.columns, slopes / np.where(lengths > 0, lengths, 1)


def _leverage(
    posterior: "LogPosterior",
    mode: Mode,
    weights: Array,
    units: PartitionUnits,
    scores: Array,
    loads: Array,
) -> tuple[Array, Array]:
    """The strongest units, and by what factor (m,) each sd grows if they are refitted.

    A unit with leverage moves the mode further than its scores (terms, k) say. As in `robustify`,
    its influence is then twice what halving its weight does.
    """
    codes = np.concatenate(units.codes)
    linear = sum_by_group(codes, scores, units.n_units)
    strongest, refitted = np.argsort(-squares(linear))[:_REFITTED_UNITS], linear.copy()
    for unit in strongest:
        density = posterior.density(np.where(codes == unit, weights / 2, weights))
        with np.errstate(all="ignore"):
            halved = ascend(density, mode.theta, mode.root, _DRAW_TOLERANCE)
        refitted[unit] = 2 * np.linalg.solve(mode.root, mode.theta - halved.theta)
    before, after = (np.linalg.norm(own @ loads, axis=0).clip(1) for own in (linear, refitted))
    return strongest, after / before


def _dirichlet_weights(units: Units, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each draw, the weights (terms,) of the terms' units, which have mean one."""
    units.dependence.check_resampling("dirichlet")
    codes = np.concatenate(units.partitions[0].codes)
    drawn = (units.dependence.random_weights(rng, 1)[0] for _ in range(size))
    return ((weights / weights.mean())[codes] for weights in drawn)


def _refit(
    posterior: "LogPosterior", mode: Mode, weightings: Iterator[Array], size: int, advance: Advance
) -> tuple[Array, Array]:
    """The modes (size, k), and which converged. Each climbs from the mode, whitened by its H."""
    points = []
    for weights in weightings:
        points.append(ascend(posterior.density(weights), mode.theta, mode.root, _DRAW_TOLERANCE))
        advance(1 / size)
    distances = np.array([point.distance for point in points])
    return np.array([point.theta for point in points]), distances <= _DRAW_TOLERANCE
