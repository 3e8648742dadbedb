"""A user's draws, model and arguments, read once; and each unit's influence on the means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.jackknife.reweighting import UnitInfluences, exact_influences, jackknife
from ..core.linalg import Array
from ..core.units.mean_errors import FittedMean
from ..support.options import name_list
from ..support.progress import Advance, part_of
from .latents import Latents, find_groupings, find_latents, guess_latents
from .likelihood import (
    Likelihood,
    choose_likelihoods,
    summed_by_unit,
    summed_over_runs,
)
from .posterior_variables import Chosen, choose_variables, is_per_observation
from .units import Terms, Units, find_units

if TYPE_CHECKING:
    from .graph import Densities, SampledModel


_MOST_DRAWS, FEWEST_MEAN_DRAWS = 1000, 100  # at which the mean is evaluated
_MOST_VALUES = 2**24


class Halved(NamedTuple):
    """What halving each unit's weight does to a mode, in whitened coordinates."""

    influence: Array  # (units, k)
    hessians: Array | None  # (units, k, k), of the negative log likelihood, if they were needed


@dataclass(frozen=True)
class Reading:
    model: "SampledModel | None"
    densities: "Densities | None"  # None too if the model cannot be evaluated at the draws
    terms: Terms
    is_computed: bool  # the likelihoods then have only shapes and labels, and the model the values
    units: Units
    latents: Latents
    chosen: Chosen
    has_independent_draws: bool = False  # as they were made, so that convergence needs no check

    @property
    def unreadable(self) -> str:
        """Why the model cannot be evaluated at the draws, and the remedy."""
        return self.model.unreadable if self.model else ""


def read_sampled(
    groups: dict[str, xr.Dataset],
    model: Any = None,
    *,
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    counts: Any = None,
    var_names: str | Sequence[str] | None = None,
    observed: str | Sequence[str] | None = None,
) -> Reading:
    """`groups` has a posterior. The other arguments are those of `robustify`."""
    names = None if var_names is None else name_list("var_names", var_names)
    outcomes = None if observed is None else name_list("observed", observed)
    sampled, is_computed, log_likelihood = None, False, groups.get("log_likelihood", xr.Dataset())
    if model is not None:
        from .graph import SampledModel  # loads PyMC

        sampled = SampledModel(model, groups)
        groups = sampled.groups
        log_likelihood = groups.get("log_likelihood", log_likelihood)
        if is_computed := sampled.must_compute(log_likelihood, outcomes):
            log_likelihood = sampled.blank_log_likelihood()
    likelihoods = choose_likelihoods(log_likelihood, groups, outcomes)
    densities = sampled.densities_for(likelihoods, is_computed) if sampled else None
    groupings = find_groupings(densities, [x.name for x in likelihoods]) if densities else []
    rows = sampled.bambi.rows if sampled and sampled.bambi else None
    terms = Terms(likelihoods, groups, rows, groupings)
    mean = partial(fitted_mean, densities, likelihoods)
    units = find_units(terms, cluster, time, strata, counts, mean)
    if densities:
        latents = find_latents(densities, likelihoods, units)
    else:
        latents = guess_latents(groups, log_likelihood, likelihoods, units)
    posterior = sampled.unwrapped(groups["posterior"]) if sampled else groups["posterior"]
    if densities:
        needed = [*densities.free]
    else:  # any may be free, but for the fitted values
        needed = [str(k) for k, x in posterior.items() if not is_per_observation(x, log_likelihood)]
        needed += latents.owned
    n_units = sum(partition.n_units for partition in units.partitions)
    chosen = choose_variables(posterior, names, log_likelihood, needed, n_units, latents.owned)
    return Reading(sampled, densities, terms, is_computed, units, latents, chosen)


def fitted_mean(
    model: "Densities | None", likelihoods: list[Likelihood], most_draws: int = _MOST_DRAWS
) -> FittedMean | None:
    """For each term, at evenly spaced draws. None if the model has no mean for each."""
    names, n_terms = [x.name for x in likelihoods], sum(x.size for x in likelihoods)
    if model is None or (function := model.mean_function(names)) is None:
        return None
    count = likelihoods[0].n_draws
    wanted = min(most_draws, max(FEWEST_MEAN_DRAWS, _MOST_VALUES // n_terms))
    positions = np.arange(0, count, -(-count // wanted))
    draws = {k: x.reshape(count, *x.shape[2:])[None, positions] for k, x in model.draws.items()}
    means, outcomes = function.whole(draws), [model.outcome(name) for name in names]
    if any(y.shape != x.shape for y, x in zip(outcomes, likelihoods, strict=True)):
        return None
    pairs = zip(means, outcomes, strict=True)
    full = [np.broadcast_to(np.moveaxis(x[0], 0, -1), (*y.shape, len(positions))) for x, y in pairs]
    table = np.vstack([mean.reshape(-1, len(positions)) for mean in full]).T
    if not np.isfinite(table).all():
        return None
    centre = table.mean(axis=0)
    return FittedMean(positions, table - centre, np.concatenate(outcomes, axis=None) - centre)


def by_reweighting(
    reading: Reading, advance: Advance, standard: Array, joint: Array
) -> list[UnitInfluences]:
    """Halve each unit's weight in turn: its rows' likelihood, and the prior of its own latents."""
    partitions, terms = reading.units.partitions, []
    for k, part in enumerate(partitions):
        blocks = log_densities(reading, k, part_of(advance, 1 / len(partitions)))
        n_latents = reading.latents.counts(k, part.n_units)
        terms.append(
            jackknife(standard, blocks, part.partition, joint, n_latents, reading.units.counts)
        )
    return terms


def log_densities(reading: Reading, position: int, advance: Advance) -> Iterator[Array]:
    """Consecutive blocks (S, units) for one of the partitions."""
    likelihoods, units = reading.terms.likelihoods, reading.units.partitions[position]
    model, n_draws = reading.densities, likelihoods[0].n_draws
    owners = {name: codes[position].ravel() for name, codes in reading.latents.owners.items()}
    if reading.is_computed:
        assert model is not None
        runs = model.terms_over_draws([*(x.name for x in likelihoods), *owners])
        codes = [*units.codes, *owners.values()]
        yield from summed_over_runs(runs, likelihoods, codes, units.n_units, n_draws, advance)
        return
    blocks = summed_by_unit(likelihoods, units.codes, units.n_units, advance)
    if not (model and owners):
        yield from blocks
        return
    runs = model.terms_over_draws(list(owners))
    priors = summed_over_runs(runs, [], list(owners.values()), units.n_units, n_draws)
    for block, prior in zip(blocks, priors, strict=True):
        yield np.add(block, prior, out=block)


def from_derivatives(
    units: Units, draws: Array, by_partition: list[Halved], standard: Array, joint: Array
) -> list[UnitInfluences]:
    """Where each unit's influence on k whitened parameters is known, as it is for a mode.

    `draws` (S, k) are of those parameters. Any other column's influence is that of its regression
    on them, and a unit's share of the information is its curvature in that direction.
    """
    slopes = np.linalg.lstsq(draws - draws.mean(axis=0), standard)[0]
    directions, terms = slopes / np.linalg.norm(slopes, axis=0).clip(1e-300), []
    for part, (influence, hessians) in zip(units.partitions, by_partition, strict=True):
        shares = None
        if hessians is not None:
            shares = np.tensordot(hessians, directions[:, None] * directions)
        terms.append(
            exact_influences(influence @ slopes, shares, part.partition, joint, units.counts)
        )
    return terms
