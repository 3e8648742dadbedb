"""`sample`: the posterior of a smooth model's mode, as a functional of the data's distribution."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .core.linalg import Array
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
from .results.container import InferenceData, groups_of
from .results.robustified import SAMPLE_DIMS, as_sampled
from .robustify import widened_result
from .sampled.latents import FEWEST_POOLED
from .sampled.sampled_result import Halved, Reading, from_derivatives, read_sampled
from .sampled.units import Units
from .sampled.widening import widen_variables
from .support.options import Seed, chain_count, check_choice, check_count, check_flag, generator
from .support.progress import Advance, progress

if TYPE_CHECKING:
    from .sampled.log_posterior import LogPosterior

SampleMethod = Literal["sandwich", "dirichlet"]

_RANDOM_STARTS = 4
_CHAINS_AT_ONCE = 4  # that are widened together; the first such set gives the calibration
_SLIGHT_LEVERAGE = 0.01  # of every unit, at which its curvature changes no interval by 2%
_MOST_CURVATURES = 2**25  # terms times second differences
_CURVATURE_STEP = 0.01  # in sds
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
    counts: Any = None,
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
    counts : vector or str, optional
        For a table of frequencies, given like `cluster`: each term of the likelihood already stands
        for this many identical, independent rows, as with Bambi's ``weighted(y, n)``.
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
        direction; and as `robustify` does. `diagnose` repeats these.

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
    check_draws(size, len(posterior.start), "parameters")
    _check_size(_CHAINS_AT_ONCE * draws, len(posterior.start))
    fixed = _survey_weights(posterior, weights)
    density = posterior.density(fixed)

    with np.errstate(all="ignore"):
        try:
            mode, others = _largest_mode(posterior, density)
            uninformed = _uninformed(posterior, mode, fixed)
            shape = shape_around(density, mode)
        except NoMode as failure:
            raise no_mode(failure, posterior.names, posterior.stepped) from None
    declared = {"cluster": cluster, "time": time, "strata": strata, "counts": counts}
    reader = partial(_read_normal_draws, posterior, mode, draws, declared)
    first_rng, *rngs, refit_rng = map(np.random.default_rng, _seeds(rng, chains))
    reading, normals = reader(first_rng)
    with np.errstate(all="ignore"):
        halved = _halved(posterior, mode, fixed, reading.units)

    labels, loads = _loads(reading, normals)
    influences = partial(from_derivatives, reading.units, normals, halved)
    spread = influences(normals @ loads, np.arange(0))
    ratios = np.sqrt(np.maximum(1, reading.units.dependence.variance([x.variance for x in spread])))
    doubts = list(findings.of_other_modes(mode, others, posterior.names))
    if uninformed.any():
        doubts.append(findings.unidentified(posterior.names[uninformed]))
    found = list(findings.of_weights(reading, counts))
    is_far = (np.abs(shape.shift @ loads) / ratios).max() > _FAR_FROM_NORMAL
    (doubts if is_far else found).extend(findings.of_shape(shape, loads, ratios, labels))

    refits, units = None, reading.units.partitions[0]
    if is_refitted:
        weightings = _dirichlet_weights(reading.units, size, refit_rng)
        with progress("Drawing (dirichlet)", progressbar) as advance, np.errstate(all="ignore"):
            thetas, converged = _refit(
                posterior, mode, (fixed * w for w in weightings), size, advance
            )
            prior = curvature(posterior.density(0 * fixed), mode.theta, mode.root)
        shares = np.einsum("km,km->m", loads, prior @ loads)
        found += findings.of_refits(converged, shares, labels, units.n_units, units.kind)
        drawn = posterior.groups(thetas.reshape(chains, draws, -1))["posterior"]
        refits = (
            reading.model.unwrapped(drawn) if reading.model else drawn,
            converged.reshape(chains, draws),
        )

    checked = (
        f"Checked: each sd against the spread of the mode over {units.n_units:,} {units.kind}s "
        f"({reading.units.dependence.description}); convergence; other modes, from "
        f"{_RANDOM_STARTS + 2} more starts; and how near to normal the posterior is."
    )
    widened = widened_result(reading, influences, checked, doubts, found)
    if weights is not None:
        widened["robustify"].attrs["weights"] = weights if isinstance(weights, str) else "given"
    sets = [groups_of(widened)]
    for further, normals in map(reader, rngs):
        moved = widen_variables(further, partial(from_derivatives, further.units, normals, halved))
        kept = further.chosen.kept
        sets.append({"model_posterior": kept, "posterior": kept.copy(data=moved.draws)})
    return as_sampled(sets, chains, refits)


def _seeds(rng: np.random.Generator, chains: int) -> list[list[int]]:
    """For each set of chains, and last for the refits. None depends on how many there are."""
    seed = int(rng.integers(2**63))
    return [[seed, number] for number in (*range(1, 1 + -(-chains // _CHAINS_AT_ONCE)), 0)]


def _read_normal_draws(
    posterior: "LogPosterior",
    mode: Mode,
    draws: int,
    units: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[Reading, Array]:
    """A set of chains from the normal at the mode, and their whitened values (S, k)."""
    normals = standard_normals(rng, _CHAINS_AT_ONCE * draws, len(mode.theta))
    thetas = (mode.theta + normals @ mode.root.T).reshape(_CHAINS_AT_ONCE, draws, -1)
    groups = posterior.groups(thetas)
    reading = read_sampled(groups, posterior.given, **units)
    kept = groups["posterior"].assign(reading.chosen.kept)  # with the fitted values too
    return replace(reading, chosen=replace(reading.chosen, kept=kept)), normals


def _check_options(method: str, draws: int, progressbar: bool) -> None:
    check_choice("method", method, SampleMethod)
    check_count("draws", draws)
    check_flag("progressbar", progressbar)


def _check_size(size: int, n_parameters: int) -> None:
    if size < n_parameters + 4:
        least = -(-(n_parameters + 4) // _CHAINS_AT_ONCE)
        raise ValueError(f"This model needs at least {least} draws in each chain. Raise draws.")


def _survey_weights(posterior: "LogPosterior", weights: Any) -> Array:
    """(terms,), with mean one over the positive ones, so that the prior keeps its strength."""
    if weights is None:
        return np.ones(posterior.n_terms)
    # Any draws will do for learning the rows' labels.
    nearby = posterior.start + np.linspace(0, 1e-9, 4)[None, :, None]
    reading = read_sampled(posterior.groups(nearby), posterior.given, cluster=False)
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
    modes = [first]
    for other in other_modes(density, first, starts):
        turns = np.where(posterior.is_angle, np.round((other.theta - theta) / (2 * np.pi)), 0)
        if not turns.any() or first.sds_from(other.theta - 2 * np.pi * turns) > 1:
            modes.append(other)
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


def _halved(posterior: "LogPosterior", mode: Mode, weights: Array, units: Units) -> list[Halved]:
    """For each partition, (H - H_g / 2)^-1 g_g: twice what halving a unit does to the mode.

    That allows for leverage as `robustify` does. H is the identity in whitened coordinates. Where
    the units' Hessians H_g are slight or too many, their mean eigenvalue stands for each.
    """
    size, step = len(mode.theta), _CURVATURE_STEP
    axes, repeats = step * mode.root.T, 1 if units.counts is None else np.maximum(units.counts, 1)
    edges = np.cumsum([part.n_units for part in units.partitions])[:-1]
    partitions = [(np.concatenate(part.codes), part.n_units) for part in units.partitions]

    def losses(move: Array) -> Array:
        """Of the units of each partition in turn."""
        terms = -weights * posterior.terms(mode.theta + move)
        return np.concatenate([np.bincount(codes, terms, count) for codes, count in partitions])

    base, up, down = (
        losses(0 * mode.theta),
        *(np.array([losses(x) for x in y]) for y in (axes, -axes)),
    )
    scores, bends = (down - up).T / (2 * step), (up + down - 2 * base).T / step**2
    leverage, n_pairs = bends.sum(axis=1) / repeats, size * (size - 1) // 2
    if leverage.max() <= _SLIGHT_LEVERAGE or n_pairs * (len(weights) + 1000) > _MOST_CURVATURES:
        ranks = np.minimum(np.concatenate([part.sizes for part in units.partitions]), size)
        influence = scores / (1 - (leverage / ranks).clip(0, 1) / 2)[:, None]
        return [Halved(part, None) for part in np.split(influence, edges)]
    hessians = bends[:, :, None] * np.eye(size)
    for i, j in combinations(range(size), 2):
        mixed = losses(axes[i] + axes[j]) - up[i] - up[j] + base
        hessians[:, i, j] = hessians[:, j, i] = mixed / step**2
    values, vectors = np.linalg.eigh(hessians)
    gains = 1 / (1 - (values.T / repeats).T.clip(None, 1) / 2)
    influence = np.einsum("gij,gj->gi", vectors, gains * np.einsum("gij,gi->gj", vectors, scores))
    return list(map(Halved, np.split(influence, edges), np.split(hessians, edges)))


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
