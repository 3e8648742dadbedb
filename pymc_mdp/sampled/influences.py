"""Each unit's influence on the posterior means: by reweighting the draws, or from gradients."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..core.jackknife.calibration import Influences
from ..core.jackknife.reweighting import UnitInfluences, exact_influences, jackknife
from ..core.linalg import Array, sum_by_group
from ..support.progress import Advance
from .likelihood import checked_runs, summed_by_unit, summed_over_runs
from .sampled_result import Reading
from .units import Units


def by_reweighting(reading: Reading, advance: Advance) -> Influences:
    """Halve each unit's weight in turn: its rows' likelihood, and the prior of its own latents."""
    partitions = reading.units.partitions

    def influences(standard: Array, joint: Array) -> list[UnitInfluences]:
        return [
            jackknife(
                standard,
                log_densities(reading, k, lambda share: advance(share / len(partitions))),
                own.partition,
                joint,
                reading.latents.counts(k, own.n_units),
            )
            for k, own in enumerate(partitions)
        ]

    return influences


def log_densities(reading: Reading, position: int, advance: Advance) -> Iterator[Array]:
    """Consecutive blocks (S, units) for one of the partitions."""
    likelihoods, units = reading.likelihoods, reading.units.partitions[position]
    model, n_draws = reading.densities, likelihoods[0].n_draws
    owners = {name: own[position].ravel() for name, own in reading.latents.owners.items()}
    if reading.is_computed:
        assert model is not None
        runs = model.terms_over_draws([*(own.name for own in likelihoods), *owners])
        codes = list(chain(units.codes, owners.values()))
        yield from summed_over_runs(
            checked_runs(runs, likelihoods), codes, units.n_units, n_draws, advance
        )
        return
    blocks = summed_by_unit(likelihoods, units.codes, units.n_units, advance)
    if not (model and owners):
        yield from blocks
        return
    runs = model.terms_over_draws(list(owners))
    priors = summed_over_runs(runs, list(owners.values()), units.n_units, n_draws)
    for block, prior in zip(blocks, priors, strict=True):
        yield np.add(block, prior, out=block)


def from_gradients(units: Units, draws: Array, by_term: Sequence[Array]) -> Influences:
    """Where each term's influence on k parameters is known, such as H^-1 g for a mode.

    `draws` (S, k) are of those parameters, and `by_term` has an array (terms, k) for each
    likelihood. Any other column's influence is that of its regression on them.
    """
    centred, stacked = draws - draws.mean(axis=0), np.vstack(by_term)
    sd = centred.std(axis=0)

    def influences(standard: Array, joint: Array) -> list[UnitInfluences]:
        slopes = np.linalg.lstsq(centred / sd, standard)[0] / sd[:, None]
        return [
            exact_influences(
                sum_by_group(np.concatenate(own.codes), stacked, own.n_units) @ slopes,
                own.partition,
                joint,
            )
            for own in units.partitions
        ]

    return influences
