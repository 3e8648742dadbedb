"""The units that the user's arguments make of a log likelihood's terms, and how they depend."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.data.rows import ArrayRows, Block
from ..core.dependence.base import Dependence, FittedMean, Partition
from ..core.dependence.kinds import dependence_of
from ..core.linalg import Array
from ..inputs.columns import read_labels
from ..inputs.times import of_gaps, read_time
from ..results.robustified import BAMBI_ROWS
from ..support.messages import Finding, listing
from .likelihood import Likelihood
from .model_facts import ModelFacts
from .row_values import RowValues, positions_in

_CELLS = "cluster", "", None  # in which clusterings meet


@dataclass(frozen=True)
class PartitionUnits:
    """One term of the dependence."""

    partition: Partition
    codes: list[Array]  # for each likelihood, the unit of each term
    kind: str  # "row", "cluster" or "period"
    name: str  # of the clustering
    labels: pd.Index | None  # None for the cells in which clusterings meet

    @property
    def n_units(self) -> int:
        return self.partition.n_units

    @property
    def sizes(self) -> Array:
        return np.bincount(np.concatenate(self.codes), minlength=self.n_units)


@dataclass(frozen=True)
class Units:
    dependence: Dependence
    partitions: list[PartitionUnits]
    findings: list[Finding]  # on the arguments themselves


class _Column(NamedTuple):
    kind: str
    name: str
    labels: pd.Index
    codes: Array  # (terms,)


def find_units(
    likelihoods: list[Likelihood],
    groups: dict[str, xr.Dataset],
    model: ModelFacts,
    *,
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    mean: Callable[[], FittedMean | None] = lambda: None,
) -> Units:
    """The arguments are those of `robustify`. `mean` is called only for time."""
    for likelihood in likelihoods:
        _check_rows(likelihood, model)
    source = likelihoods, groups, model
    layers = None if strata is None else _strata(strata, *source)
    ways = [] if cluster is None else _clusterings(cluster, *source)
    if layers:
        ways = [_within(own, layers) for own in ways]
    periods, found = (None, []) if time is None else _periods(time, *source)
    named = (
        [periods, *ways] if periods else ways or [_Column("row", "row", *_rows(likelihoods, model))]
    )

    # The dependence's rows are the terms, except that the outcomes of one row stay together.
    of_term = named[0].codes if named[0].kind == "row" else np.arange(len(named[0].codes))
    first_terms = np.unique(of_term, return_index=True)[1]
    block = Block(
        np.empty((len(first_terms), 0)),
        np.zeros(len(first_terms)),
        clusters=np.column_stack([own.codes for own in ways]) if ways else None,
        periods=periods.codes if periods else None,
        strata=layers.codes[first_terms] if layers else None,
    )
    sizes = None
    if layers:
        sizes = np.bincount(layers.codes[np.unique(named[0].codes, return_index=True)[1]])
    dependence = dependence_of(ArrayRows(block), stratum_sizes=sizes).for_draws(block, mean)

    edges, partitions = np.cumsum([own.size for own in likelihoods])[:-1], []
    for k, (_, partition) in enumerate(dependence.terms):  # the named ones come first, in turn
        codes = np.split(partition.codes(block)[of_term], edges)
        partitions.append(
            PartitionUnits(partition, codes, *(named[k][:3] if k < len(named) else _CELLS))
        )
    return Units(dependence, partitions, found)


def _one_column(
    argument: str,
    given: Any,
    likelihoods: list[Likelihood],
    groups: dict[str, xr.Dataset],
    model: ModelFacts,
) -> tuple[str, pd.Series]:
    first, *others = _columns(argument, given, likelihoods, groups, model)
    if others:
        cells = " For the cells of two columns, write 'a^b'." * (argument == "strata")
        raise ValueError(f"{argument} is one column, not {1 + len(others)}.{cells}")
    return first


def _periods(
    time: Any, likelihoods: list[Likelihood], groups: dict[str, xr.Dataset], model: ModelFacts
) -> tuple[_Column, list[Finding]]:
    name, values = _one_column("time", time, likelihoods, groups, model)
    times = read_time(name, values)
    _require_all("time", np.isnan(times), likelihoods, model)
    distinct, first, codes = np.unique(times, return_index=True, return_inverse=True)
    return _Column("period", name, pd.Index(values.iloc[first]), codes), list(of_gaps(distinct))


def _strata(
    strata: Any, likelihoods: list[Likelihood], groups: dict[str, xr.Dataset], model: ModelFacts
) -> _Column:
    name, values = _one_column("strata", strata, likelihoods, groups, model)
    labels = read_labels("strata", values)
    _require_all("strata", labels.codes < 0, likelihoods, model)
    codes, present = pd.factorize(labels.codes)
    return _Column("stratum", name, labels.categories[present], codes)


def _within(clusters: _Column, strata: _Column) -> _Column:
    """Surveys number the primary units anew in each stratum."""
    count = len(clusters.labels)
    codes, cells = pd.factorize(strata.codes * count + clusters.codes)
    if len(cells) == count:
        return clusters
    pairs = zip(strata.labels[cells // count], clusters.labels[cells % count], strict=True)
    return clusters._replace(labels=pd.Index([f"{h}, {g}" for h, g in pairs]), codes=codes)


def _columns(
    argument: str,
    given: Any,
    likelihoods: list[Likelihood],
    groups: dict[str, xr.Dataset],
    model: ModelFacts,
) -> list[tuple[str, pd.Series]]:
    """Each column's name, and its value for every term."""
    found = [RowValues(argument, own, groups, model).columns(given) for own in likelihoods]
    if len({len(own) for own in found}) > 1:
        raise ValueError(f"{argument} must have as many columns for each observed variable.")
    return [
        (
            parts[0][0] or argument + f" {k + 1}" * (len(found[0]) > 1),
            pd.concat([values for _, values in parts], ignore_index=True),
        )
        for k, parts in enumerate(zip(*found, strict=True))
    ]


def _require_all(
    argument: str, is_missing: Array, likelihoods: list[Likelihood], model: ModelFacts
) -> None:
    edges = np.cumsum([own.size for own in likelihoods])[:-1]
    for likelihood, own in zip(likelihoods, np.split(is_missing, edges), strict=True):
        if own.any():
            remedy = "a cluster, even if one of its own" if argument == "cluster" else "a value"
            raise ValueError(
                f"{argument} is missing in the rows {listing(_labels(likelihood, model)[own])}. "
                f"The model used them, so each needs {remedy}."
            )


def _clusterings(
    cluster: Any, likelihoods: list[Likelihood], groups: dict[str, xr.Dataset], model: ModelFacts
) -> list[_Column]:
    found: list[_Column] = []
    for name, values in (columns := _columns("cluster", cluster, likelihoods, groups, model)):
        labels = read_labels("cluster", values)
        _require_all("cluster", labels.codes < 0, likelihoods, model)
        codes, present = pd.factorize(labels.codes)  # in order of appearance, so read in one pass
        if len(present) < 2:
            which = f" {name!r}" * (len(columns) > 1)
            raise ValueError(
                f"cluster{which} has only one value. Give many clusters, or none to go by row."
            )
        if not any(np.array_equal(codes, own.codes) for own in found):
            name += f" {len(found) + 1}" * any(name == own.name for own in found)
            found.append(_Column("cluster", name, labels.categories[present], codes))
    return found


def _check_rows(likelihood: Likelihood, model: ModelFacts) -> None:
    if model.rows and BAMBI_ROWS in likelihood.dims:
        rows = likelihood.array.get_index(BAMBI_ROWS)
        if not rows.equals(pd.RangeIndex(len(model.rows.labels))):
            raise ValueError(
                f"The model has {len(model.rows.labels):,} rows, and the {len(rows):,} of the log "
                "likelihood are not those. Pass the model that was sampled, and all of idata."
            )


def _labels(likelihood: Likelihood, model: ModelFacts) -> pd.Index:
    if model.rows and likelihood.dims == [BAMBI_ROWS]:
        return model.rows.labels
    return likelihood.labels


def _rows(likelihoods: list[Likelihood], model: ModelFacts) -> tuple[pd.Index, Array]:
    """Their labels, and each term's row. Likelihoods on the same dimensions share their rows."""
    starts: dict[str, int] = {}
    labels: list[pd.Index] = []
    codes = []
    for likelihood in likelihoods:
        sharing = [x for x in likelihoods if x.dims and {*x.dims} <= {*likelihood.dims}]
        owner = min(sharing, key=lambda other: len(other.dims), default=likelihood)
        if owner.name not in starts:
            starts[owner.name] = sum(map(len, labels))
            labels.append(_labels(owner, model))
        codes.append(starts[owner.name] + positions_in(owner.dims, likelihood))
    if len(labels) > 1:
        pairs = zip(starts, labels, strict=True)
        labels = [pd.Index([f"{name}[{row}]" for name, rows in pairs for row in rows])]
    return labels[0], np.concatenate(codes)
