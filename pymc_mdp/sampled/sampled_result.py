"""A user's draws, model and arguments, read once into what the jackknife needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..support.options import name_list
from .latents import Latents, find_latents, guess_latents
from .likelihood import Likelihood, choose_likelihoods, missing_log_likelihood
from .model_facts import ModelFacts
from .parameters import Chosen, choose_variables
from .row_order import fitted_mean
from .units import Units, find_units

if TYPE_CHECKING:
    from .densities import Densities
    from .graph import SampledModel


@dataclass(frozen=True)
class Reading:
    groups: dict[str, xr.Dataset]
    model: "SampledModel | None"
    densities: "Densities | None"  # None too if the model cannot be evaluated at the draws
    facts: ModelFacts
    likelihoods: list[Likelihood]
    is_computed: bool  # the likelihoods then have only shapes and labels, and the model the values
    units: Units
    latents: Latents
    chosen: Chosen


def read_sampled(
    groups: dict[str, xr.Dataset],
    model: Any = None,
    *,
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    var_names: str | Sequence[str] | None = None,
    observed: str | Sequence[str] | None = None,
) -> Reading:
    """`groups` has a posterior. The other arguments are those of `robustify`."""
    names = None if var_names is None else name_list("var_names", var_names)
    outcomes = None if observed is None else name_list("observed", observed)
    sampled = None if model is None else _read_model(model, groups)
    log_likelihood = groups.get("log_likelihood", xr.Dataset())
    is_computed = sampled is not None and sampled.must_compute(log_likelihood, outcomes)
    if sampled and is_computed:
        log_likelihood = sampled.blank_log_likelihood()
    if not log_likelihood:
        raise missing_log_likelihood(groups["posterior"])
    likelihoods = choose_likelihoods(log_likelihood, groups, outcomes)
    densities = sampled.densities_for(likelihoods) if sampled else None
    facts = sampled.facts() if sampled else ModelFacts()
    mean = partial(fitted_mean, densities, likelihoods)
    units = find_units(
        likelihoods, groups, facts, cluster=cluster, time=time, strata=strata, mean=mean
    )
    if densities:
        latents = find_latents(densities, likelihoods, units)
    else:
        latents = guess_latents(groups, log_likelihood, likelihoods, units)
    needed = [*densities.free] if densities else [*latents.own]
    n_units = sum(own.n_units for own in units.partitions)
    chosen = choose_variables(groups["posterior"], names, log_likelihood, needed, n_units)
    return Reading(
        groups, sampled, densities, facts, likelihoods, is_computed, units, latents, chosen
    )


def _read_model(model: Any, groups: dict[str, xr.Dataset]) -> "SampledModel":
    from .graph import SampledModel  # loads PyMC

    return SampledModel(model, groups)
