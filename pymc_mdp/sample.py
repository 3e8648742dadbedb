"""`sample`: any model's robust posterior, by the fastest route that is right for it."""

import inspect
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from .core.linalg import Array
from .core.solve.mode import curvature
from .diagnostics import model_findings as findings
from .inputs.limits import check_draws
from .results.bootstrapped import entries_of
from .results.container import InferenceData, draw_coords, groups_of
from .results.robustified import SAMPLE_DIMS, as_sampled
from .robustify import reweighted_result, widened_result
from .sampled.sampled_result import Reading, by_reweighting, from_derivatives, read_sampled
from .sampled.units import Units
from .sampled.widening import widen_variables
from .support.messages import Finding, listing, unknown_name
from .support.options import Seed, chain_count, check_choice, check_count, check_flag, generator
from .support.progress import ignore_progress, part_of, progress

if TYPE_CHECKING:
    from .sampled.approximation import Approximation
    from .sampled.log_posterior import LogPosterior

SampleMethod = Literal["sandwich", "dirichlet"]

_CHAINS_AT_ONCE = 4  # that are widened together; the first such set gives the calibration
_STEP_OPTIONS = "target_accept", "max_treedepth", "nuts"  # which `pm.sample` passes on
_LOG = logging.getLogger("pymc.mdp")  # so that it shows wherever PyMC's messages do


class _Request(NamedTuple):
    """The arguments that every route needs."""

    chains: int
    draws: int
    rng: np.random.Generator
    progressbar: bool
    reading: dict[str, Any]  # those of `read_sampled`
    log_likelihood: bool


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
    mcmc: bool | Literal["auto"] = "auto",
    **options: Any,
) -> InferenceData:
    """Give any PyMC or Bambi model a robust posterior, without MCMC where that is right.

    Call it in place of `pm.sample`. One grouping's effects are integrated out, and the normal at
    the mode is checked and mended by importance weights. Where that fails, NUTS runs. The draws are
    then widened to what the rows or groups support, whether or not the likelihood is right.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        The default is the model in context.
    method : {"sandwich", "dirichlet"}, default "sandwich"
        "sandwich" widens the model's posterior as `robustify` does, so is never narrower than the
        model. With "dirichlet" each draw is the mode under Dirichlet weights on the units (Lyddon,
        Holmes and Walker 2019). Those draws may be skewed, or narrower than the model's.
    cluster, time, strata : vector, str or dict, optional
        As in `robustify`. Only the sandwich takes `time`, or several clusterings.
    weights : vector, str or dict, optional
        Survey weights, given as `cluster` is. Only their ratios matter. A group with effects has
        one weight for all its rows.
    counts : vector or str, optional
        For a table of frequencies, given like `cluster`: each term of the likelihood already stands
        for this many identical, independent rows, as with Bambi's ``weighted(y, n)``.
    draws : int, default 1000
        The number of draws in each chain. As in `pm.sample`, it may be the first argument.
    chains : int, optional
        By default as many as `pm.sample` runs on this machine, so that ArviZ can draw both results
        together. Without NUTS, a seed gives the same first chains however many there are.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.
    progressbar : bool, default True
        Whether to show a bar when the draws take more than a second.
    initvals : dict, optional
        Where the search for the mode starts, by variable, as in `pm.sample`.
    mcmc : "auto" or bool, default "auto"
        "auto" runs NUTS where nothing faster is right, and says why. True always runs it, and False
        refuses such models. NUTS cannot take `weights` or the method "dirichlet".
    **options
        Those of `pm.sample` or Bambi's `fit`, such as `tune` and `target_accept`, in case NUTS
        runs. On every route, `var_names` chooses the variables to report, and
        ``idata_kwargs={"log_likelihood": True}`` adds that of the unwidened draws, for `az.loo`.

    Returns
    -------
    InferenceData or DataTree
        What `robustify` returns. Its `posterior` has the model's variables and Deterministics, so
        ArviZ, `pm.sample_posterior_predictive` and Bambi's `predict` take it.

    Raises
    ------
    ValueError
        If the model needs NUTS, and `mcmc`, `weights` or `method` rules that out.

    Warns
    -----
    MDPWarning
        If only the prior holds the posterior in some direction, and as `robustify` does. `diagnose`
        repeats these.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mdp as mdp
    >>> visits = mdp.datasets.load("randhie")["mdvis"].to_numpy()[::40]
    >>> with pm.Model():
    ...     rate = pm.Exponential("rate", 0.1)
    ...     _ = pm.Poisson("visits", rate, observed=visits)
    ...     idata = mdp.sample(random_seed=1)
    >>> mdp.summary(idata)[["robust_sd", "verdict"]].round(1)
               robust_sd                verdict
    parameter
    rate             0.2  overconfident by 2.6x
    """
    from .sampled.log_posterior import LogPosterior, NeedsMCMC  # loads PyMC

    if isinstance(model, Integral):
        model, draws = None, int(model)
    check_choice("method", method, SampleMethod)
    check_count("draws", draws)
    check_flag("progressbar", progressbar)
    if not (isinstance(mcmc, bool | np.bool_) or (isinstance(mcmc, str) and mcmc == "auto")):
        raise ValueError(f"mcmc must be 'auto', True or False, not {mcmc!r}.")
    joint = LogPosterior(model, initvals)
    _check_sampler_options(joint, options)
    declared = {"cluster": cluster, "time": time, "strata": strata, "counts": counts}
    declared["var_names"] = options.pop("var_names", None)
    saves_terms = bool((options.pop("idata_kwargs", None) or {}).get("log_likelihood"))
    request = _Request(
        chain_count(chains), draws, generator(random_seed), progressbar, declared, saves_terms
    )
    check_draws(request.chains * draws, len(joint.start), "parameters")

    cause = "mcmc=True asks for NUTS."
    if mcmc == "auto" or not mcmc:
        try:
            return _without_mcmc(joint, request, method, weights)
        except NeedsMCMC as need:
            if not mcmc:
                raise
            cause = need.cause
    if weights is not None or method == "dirichlet":
        obstacle = "weights" if weights is not None else "method='dirichlet'"
        raise ValueError(f"{cause} But NUTS cannot take {obstacle}. Leave that out.")
    return _by_mcmc(joint, request, cause, options | {"initvals": initvals})


def _check_sampler_options(joint: "LogPosterior", options: dict[str, Any]) -> None:
    """A misspelt argument must not pass in silence on the routes that run no sampler."""
    known = [name for f in (sample, *joint.samplers) for name in inspect.signature(f).parameters]
    for name in options:
        if name not in (*known, *_STEP_OPTIONS):
            raise TypeError(str(unknown_name("argument", name, dict.fromkeys(known))))
    if not options.get("return_inferencedata", True):
        raise ValueError("sample returns no MultiTrace. Leave return_inferencedata out.")


def _by_mcmc(
    joint: "LogPosterior", request: _Request, cause: str, options: dict[str, Any]
) -> InferenceData:
    if any(value is not None for value in request.reading.values()):  # refuse before the long run
        read_sampled(joint.groups(joint.nearby(1e-9)), joint.given, **request.reading)
    _LOG.info("%s Sampling by MCMC, and then widening the draws.", cause)
    options |= {"chains": request.chains, "draws": request.draws}
    options |= {"progressbar": request.progressbar, "random_seed": int(request.rng.integers(2**31))}
    groups = groups_of(joint.samplers[0](**options))
    reading = _read(groups, joint, request)
    route = f"Drawn by MCMC. {cause} "
    result = reweighted_result(reading, request.reading["counts"], request.progressbar, route)
    more = _log_likelihood(reading, request) | {
        name: groups[name] for name in groups.keys() & {"sample_stats"}
    }
    return as_sampled([groups_of(result) | more], request.chains, "mcmc")


def _without_mcmc(
    joint: "LogPosterior", request: _Request, method: str, weights: Any
) -> InferenceData:
    from .sampled.approximation import N_STARTS, Approximation

    chains, draws, is_refitted = request.chains, request.draws, method == "dirichlet"
    joint.prepare(chains * draws if is_refitted else 0)
    fixed = _survey_weights(joint, weights)
    *rngs, refit_rng = map(np.random.default_rng, _seeds(request.rng, chains))
    with progress("Drawing", request.progressbar) as advance, np.errstate(all="ignore"):
        fitted = Approximation(joint, fixed)
        _check_size(_CHAINS_AT_ONCE * draws, len(fitted.mode.theta))
        share = part_of(advance, 1 / len(rngs))
        first, *others = (fitted.draws(_CHAINS_AT_ONCE, draws, rng, share) for rng in rngs)

    def read(points: Array) -> Reading:
        reading = _read(joint.groups(points), joint, request)
        return replace(reading, has_independent_draws=fitted.proposal is None)

    reading = read(first.points)
    units, target = reading.units, fitted.target

    halved = None  # the draws are reweighted if the units split the groups, or the mode misleads
    if all(target.is_constant_in_groups(np.concatenate(x.codes)) for x in units.partitions):
        if weights is not None or not fitted.has_long_tail(first.whitened):
            with np.errstate(all="ignore"):
                halved = fitted.halved(units)
    elif is_refitted or weights is not None:
        raise ValueError(
            f"The units split the groups of {listing(target.effects)}, which weights and "
            "method='dirichlet' take whole. Give those groups, or coarser ones, as cluster=."
        )

    def influences(reading: Reading, whitened: Array) -> Any:
        if halved is None:
            return partial(by_reweighting, reading, ignore_progress)
        return partial(from_derivatives, reading.units, whitened, halved)

    found, refits = list(findings.possible_frequencies(reading, request.reading["counts"])), None
    if is_refitted:
        refits, said = _dirichlet_draws(joint, fitted, reading, first.whitened, request, refit_rng)
        found += said
    checked = (
        f"{fitted.description} Checked: each sd against the spread of its estimate over "
        f"{units.partitions[0].n_units:,} {units.partitions[0].kind}s "
        f"({units.dependence.description}); convergence; and other modes, from {N_STARTS} more "
        "starts."
    )
    doubts = [findings.unidentified(fitted.uninformed)] if fitted.uninformed else []
    widened = widened_result(reading, influences(reading, first.whitened), checked, doubts, found)
    if weights is not None:
        widened["robustify"].attrs["weights"] = weights if isinstance(weights, str) else "given"
    sets = [groups_of(widened) | _log_likelihood(reading, request)]
    for whitened, points in others:
        further = read(points)
        moved, kept = widen_variables(further, influences(further, whitened)), further.chosen.kept
        sets.append({"model_posterior": kept, "posterior": kept.copy(data=moved.draws)})
        sets[-1] |= _log_likelihood(further, request)
    return as_sampled(sets, chains, "importance" if fitted.proposal else "normal", refits)


def _seeds(rng: np.random.Generator, chains: int) -> list[list[int]]:
    """For each set of chains, and last for the refits. None depends on how many there are."""
    seed = int(rng.integers(2**63))
    return [[seed, number] for number in (*range(1, 1 + -(-chains // _CHAINS_AT_ONCE)), 0)]


def _read(groups: dict[str, xr.Dataset], joint: "LogPosterior", request: _Request) -> Reading:
    """The fitted values are kept too, as a sampler keeps them."""
    reading = read_sampled(groups, joint.given, **request.reading)
    kept = groups["posterior"].assign(reading.chosen.kept)
    return replace(reading, chosen=replace(reading.chosen, kept=kept))


def _log_likelihood(reading: Reading, request: _Request) -> dict[str, xr.Dataset]:
    """That group, if it was asked for. Only the model's own draws suit cross-validation."""
    if not (request.log_likelihood and reading.model):
        return {}
    blank, model = reading.model.blank_log_likelihood(), reading.model.densities
    terms = model.function([model.terms[str(name)] for name in blank]).whole(model.draws)
    return {"log_likelihood": blank.copy(data=dict(zip(blank, terms, strict=True)))}


def _check_size(size: int, n_parameters: int) -> None:
    if size < n_parameters + 4:
        least = -(-(n_parameters + 4) // _CHAINS_AT_ONCE)
        raise ValueError(f"This model needs at least {least} draws in each chain. Raise draws.")


def _survey_weights(joint: "LogPosterior", weights: Any) -> Array:
    """(terms,), with mean one over the positive ones, so that the prior keeps its strength."""
    if weights is None:
        return np.ones(joint.n_terms)
    reading = read_sampled(joint.groups(joint.nearby(1e-9)), joint.given, cluster=False)
    values = reading.terms.numbers("weights", weights)
    if not values.any():
        raise ValueError("weights are all zero. Give some row a weight above zero.")
    values = values / values.max()
    return values / values[values > 0].mean()


def _dirichlet_draws(
    joint: "LogPosterior",
    fitted: "Approximation",
    reading: Reading,
    whitened: Array,
    request: _Request,
    rng: np.random.Generator,
) -> tuple[dict[str, xr.Dataset], list[Finding]]:
    """The groups `posterior` and `sample_stats`, and what is to be said of them."""
    shape, size, mode = (request.chains, request.draws), request.chains * request.draws, fitted.mode
    weights_rng, effects_rng = rng.spawn(2)
    weightings = _dirichlet_weights(reading.units, size, weights_rng)
    with progress("Drawing (dirichlet)", request.progressbar) as advance, np.errstate(all="ignore"):
        thetas, converged = fitted.refits(weightings, size, advance)
        points = [fitted.target.completed(x, effects_rng) for x in np.split(thetas, shape[0])]
        prior = curvature(fitted.target.density(0 * fitted.weights), mode.theta, mode.root)
    drawn = joint.groups(np.array(points))["posterior"]
    groups = {
        "posterior": reading.model.unwrapped(drawn) if reading.model else drawn,
        "sample_stats": xr.Dataset(
            {"converged": (SAMPLE_DIMS, converged.reshape(shape))}, draw_coords(shape)
        ),
    }
    shared = [name for name in reading.chosen.shown if name not in reading.latents.owned]
    entries = entries_of(reading.chosen.kept[shared or reading.chosen.shown], *SAMPLE_DIMS)
    slopes = (whitened - whitened.mean(axis=0)).T @ (entries - entries.iloc[0]).to_numpy()
    shares = (slopes * (prior @ slopes)).sum(axis=0) / (slopes**2).sum(axis=0).clip(1e-300)
    units = reading.units.partitions[0]
    return groups, [
        *findings.refit_caveats(converged, shares, entries.columns, units.n_units, units.kind)
    ]


def _dirichlet_weights(units: Units, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each draw, the weights (terms,) of the terms' units, which have mean one."""
    units.dependence.check_resampling("dirichlet")
    codes = np.concatenate(units.partitions[0].codes)
    drawn = (units.dependence.random_weights(rng, 1)[0] for _ in range(size))
    return ((weights / weights.mean())[codes] for weights in drawn)
