"""Choose and check the pointwise log likelihoods, and read them a slab at a time."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.codes import as_slice
from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, entry_dims
from ..support.messages import listing, unknown_name
from ..support.progress import Advance, ignore_progress
from .posterior_variables import Variable, is_bambi

_SLAB_VALUES = 2**23  # read at once
_SUMMED_VALUES = 2**24  # draws x units, added up at once
_SPOOLED_BYTES = 8 * _SUMMED_VALUES

USE_MCMC = "use pm.sample (for Bambi, model.fit), and then robustify."
NOT_POINTWISE = (
    "robustify needs one term for each independent row or cluster: write the likelihood that way, "
    "with any shared effects as parameters"
)


@dataclass(frozen=True)
class Likelihood(Variable):
    """One observed variable's terms, which may be lazy. They are counted in C order."""

    draws: dict[str, Array]  # where the posterior's chains and draws are, if they are not all
    # Where PyMC imputed some of the outcome: which of all its values are these terms.
    is_observed: xr.DataArray | None = None

    @property
    def dims(self) -> list[Any]:
        return entry_dims(self.array)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def whole(self) -> "Likelihood":
        """With the dimensions and labels of all the outcome, imputed or not."""
        return self if self.is_observed is None else Likelihood(self.name, self.is_observed, {})

    @property
    def n_draws(self) -> int:
        return prod(len(self.draws.get(dim, self.array[dim])) for dim in SAMPLE_DIMS)

    @cached_property
    def labels(self) -> pd.Index:
        indexes = [self.array.get_index(dim) for dim in self.dims]
        if len(indexes) < 2:
            return indexes[0] if indexes else pd.Index([self.name])
        return pd.MultiIndex.from_product([index.map(str) for index in indexes]).map(", ".join)

    def positions_on(self, dim: str) -> Array:
        """(terms,): along a dimension of the whole outcome."""
        positions = np.indices(self.whole.shape)[self.whole.dims.index(dim)].ravel()
        return positions if self.is_observed is None else positions[self.is_observed.values.ravel()]

    def slabs(self) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Runs of consecutive terms that are small enough to read, each with its indexer."""
        most, shape = max(1, _SLAB_VALUES // self.n_draws), self.shape
        if self.size <= most:
            yield slice(0, self.size), {}
            return
        axis = next(axis for axis in range(len(shape)) if prod(shape[axis + 1 :]) <= most)
        inner, start = prod(shape[axis + 1 :]), 0
        for outer in np.ndindex(shape[:axis]):
            for first in range(0, shape[axis], most // inner):
                last = min(first + most // inner, shape[axis])
                index = [*(slice(k, k + 1) for k in outer), slice(first, last)]
                terms = slice(start, start := start + (last - first) * inner)
                yield terms, dict(zip(self.dims, index, strict=False))

    def read(self, indexer: dict[str, Any]) -> Array:
        """Draws x terms. Arrays on disk are slow to reorder, so that is done once they are read."""
        slab = self.array.variable.isel(indexer).compute().isel(self.draws)
        return slab.transpose(*SAMPLE_DIMS, *self.dims).values.reshape(self.n_draws, -1)


def choose_likelihoods(
    log_likelihood: xr.Dataset, groups: dict[str, xr.Dataset], observed: list[str] | None
) -> list[Likelihood]:
    if not log_likelihood:
        line = "pm.compute_log_likelihood(idata, model=model)"
        if is_bambi(groups["posterior"]):
            line = "model.compute_log_likelihood(idata)"
        raise ValueError(
            f"idata has no log_likelihood group. Run {line} first, or pass the model, as in "
            "robustify(idata, model=model)."
        )
    known = [str(name) for name in log_likelihood.data_vars]
    names = known if observed is None else list(dict.fromkeys(observed))
    if not names:
        raise ValueError(f"observed is empty. Choose from {listing(known)}, or leave it out.")
    chosen = []
    for name in names:
        if name not in known:
            raise unknown_name("observed variable", name, known)
        array = log_likelihood[name]
        draws = _matching_draws(array, groups["posterior"])
        likelihood = Likelihood(name, array, draws, _observed_part(array, groups["posterior"]))
        _check_pointwise(likelihood, groups.get("observed_data", xr.Dataset()), len(names) > 1)
        chosen.append(likelihood)
    return chosen


def _observed_part(array: xr.DataArray, posterior: xr.Dataset) -> xr.DataArray | None:
    """PyMC saves an outcome that has gaps whole, with its observed values the same in each draw."""
    name = str(array.name).removesuffix("_observed")
    if name == array.name or name not in posterior or len(entry_dims(array)) != 1:
        return None
    whole = posterior[name]
    is_observed = whole.max(SAMPLE_DIMS) == whole.min(SAMPLE_DIMS)
    return is_observed if is_observed.sum() == array.sizes[entry_dims(array)[0]] else None


def _matching_draws(array: xr.DataArray, posterior: xr.Dataset) -> dict[str, Array]:
    positions = {}
    for dim in SAMPLE_DIMS:
        wanted = posterior.get_index(dim)
        present = array.get_index(dim) if dim in array.dims else pd.Index([])
        if present.equals(wanted):
            continue
        if not (present.is_unique and wanted.isin(present).all()):
            raise ValueError(
                f"The log likelihood of {array.name!r} is not that of the posterior's draws: their "
                f"{dim!r} labels differ ({len(present):,} and {len(wanted):,} of them). Select "
                "from the whole of idata, not from one group, or compute the log likelihood again."
            )
        positions[dim] = present.get_indexer(wanted)
    return positions


def _check_pointwise(likelihood: Likelihood, data: xr.Dataset, has_others: bool) -> None:
    name, size = likelihood.name, likelihood.size
    values = data[name].size if name in data else None
    if not size:
        raise ValueError(f"The log likelihood of {name!r} has no rows. Pass all of idata.")
    if size == 1 and not (has_others and values == 1):
        remedy = ", or leave it out with observed=" if has_others else ""
        raise ValueError(
            f"The log likelihood of {name!r} is not pointwise: it is one number for each draw, as "
            f"for a Gaussian process or a time series. {NOT_POINTWISE}{remedy}."
        )
    if values and size > values > 1 and len(likelihood.shape) > 1:
        raise ValueError(
            f"The log likelihood of {name!r} is not pointwise: it has the shape "
            f"{likelihood.shape} for {values:,} observations, so each counts many times. Look in "
            "the model for a column that is broadcast against a vector."
        )


def summed_by_unit(
    likelihoods: list[Likelihood], codes: list[Array], n_units: int, advance: Advance
) -> Iterator[Array]:
    """Consecutive blocks of draws x units. `codes` has each term's unit. The buffer is reused."""
    n_draws, n_terms = likelihoods[0].n_draws, sum(map(len, codes))
    step = _units_at_once(n_units, n_draws)
    buffer = np.empty((n_draws, step))
    for first in range(0, n_units, step):
        total = buffer[:, : min(step, n_units - first)]
        total[:] = 0
        for likelihood, units in zip(likelihoods, codes, strict=True):
            for terms, indexer in likelihood.slabs():
                columns = units[terms] - first
                wanted = np.flatnonzero((columns >= 0) & (columns < step))
                if not len(wanted):
                    continue
                wanted = wanted[np.argsort(columns[wanted], kind="stable")]
                targets, starts = np.unique(columns[wanted], return_index=True)
                values = likelihood.read(indexer)[:, as_slice(wanted)]
                _check_finite(values, likelihood, terms.start + wanted)
                if len(targets) < len(wanted):
                    values = np.add.reduceat(values, starts, axis=1, dtype=float)
                total[:, as_slice(targets)] += values
                advance(len(wanted) / n_terms / 2)
        yield total
        advance(total.shape[1] / n_units / 2)


def _units_at_once(n_units: int, n_draws: int) -> int:
    return min(n_units, 2 * max(1, _SUMMED_VALUES // n_draws // 2))


def summed_over_runs(
    runs: Iterable[list[Array]],
    likelihoods: list[Likelihood],
    codes: list[Array],
    n_units: int,
    n_draws: int,
    advance: Advance = ignore_progress,
) -> Iterator[Array]:
    """The same blocks, from arrays (draws, ...) that a model gives for consecutive runs of draws.

    The first arrays of a run are the likelihoods', and any others are priors. Terms with a negative
    code are no unit's. The sums wait in a file, if they are large.
    """
    bins = [np.where(units < 0, n_units, units) for units in codes]
    step = _units_at_once(n_units, n_draws)
    starts, done = range(0, n_units, step), 0
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES) as file:
        for arrays in runs:
            for array, likelihood in zip(arrays, likelihoods, strict=False):
                _check_finite(array.reshape(len(array), -1), likelihood, np.arange(likelihood.size))
            total = np.zeros((len(arrays[0]), n_units + 1))
            for array, units in zip(arrays, bins, strict=True):
                for row, terms in zip(total, array, strict=True):
                    row += np.bincount(units, terms.ravel(), n_units + 1)
            if not np.isfinite(total := total[:, :-1]).all():
                raise ValueError(
                    "The prior of a latent effect is zero or NaN at some of the draws, so they are "
                    "not this model's. Pass the model that was sampled."
                )
            for first in starts:
                part = np.ascontiguousarray(total[:, first : first + step])
                file.seek(part.itemsize * (first * n_draws + done * part.shape[1]))
                file.write(part.data)
            done += len(total)
            advance(len(total) / n_draws / 2)
        file.seek(0)
        for first in starts:
            block = np.empty((n_draws, min(step, n_units - first)))
            file.readinto(block.data)
            yield block
            advance(block.shape[1] / n_units / 2)


def _check_finite(values: Array, likelihood: Likelihood, positions: Array) -> None:
    is_finite = np.isfinite(values).all(axis=0)
    if not is_finite.all():
        rows = likelihood.labels[np.sort(positions[~is_finite])]
        raise ValueError(
            f"The log likelihood of {likelihood.name!r} is NaN or infinite in rows such as "
            f"{listing(rows)}, which cannot be at draws from its own posterior. Drop rows with "
            "missing values, check that the data are those that were sampled, and compute it again."
        )
