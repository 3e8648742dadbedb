"""Which terms of the log likelihood form one independent unit: a row, or the user's cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.linalg import Array
from ..inputs.columns import read_labels
from ..inputs.tables import as_table
from ..support.messages import listing, unknown_name
from .likelihood import Likelihood
from .model_facts import ModelFacts
from .row_order import BAMBI_ROWS, in_row_order


@dataclass(frozen=True)
class Units:
    kind: str  # "row" or "cluster"
    labels: pd.Index
    codes: list[Array]  # for each likelihood, the unit of each term

    @property
    def sizes(self) -> Array:
        return np.bincount(np.concatenate(self.codes))


def find_units(
    cluster: Any, likelihoods: list[Likelihood], groups: dict[str, xr.Dataset], model: ModelFacts
) -> Units:
    for likelihood in likelihoods:
        _check_rows(likelihood, model)
    if cluster is None:
        return _rows(likelihoods, model)
    columns = [
        _cluster_of_terms(_entry(cluster, likelihood), likelihood, groups, model)
        for likelihood in likelihoods
    ]
    labels = read_labels("cluster", pd.concat(columns, ignore_index=True))
    edges = np.cumsum([len(column) for column in columns])[:-1]
    for likelihood, codes in zip(likelihoods, np.split(labels.codes, edges), strict=True):
        if (codes < 0).any():
            raise ValueError(
                f"cluster is missing in the rows {listing(_labels(likelihood, model)[codes < 0])}. "
                "The model used them, so each needs a cluster, even if one of its own."
            )
    codes, present = pd.factorize(labels.codes)  # in order of appearance, so read in one pass
    if len(present) < 2:
        raise ValueError("cluster has only one value. Give many clusters, or none to go by row.")
    return Units("cluster", labels.categories[present], np.split(codes, edges))


def _check_rows(likelihood: Likelihood, model: ModelFacts) -> None:
    if model.kept is not None and BAMBI_ROWS in likelihood.dims:
        rows = likelihood.array.get_index(BAMBI_ROWS)
        if not rows.equals(pd.RangeIndex(len(model.kept))):
            raise ValueError(
                f"The model has {len(model.kept):,} rows, and the {len(rows):,} of the log "
                "likelihood are not those. Pass the model that was sampled, and all of idata."
            )


def _labels(likelihood: Likelihood, model: ModelFacts) -> pd.Index:
    if model.frame is not None and likelihood.dims == [BAMBI_ROWS]:
        return model.frame.index[model.kept]
    return likelihood.labels


def _rows(likelihoods: list[Likelihood], model: ModelFacts) -> Units:
    """Likelihoods on the same dimensions are outcomes of the same rows."""
    starts: dict[str, int] = {}
    labels: list[pd.Index] = []
    codes = []
    for likelihood in likelihoods:
        sharing = [x for x in likelihoods if x.dims and {*x.dims} <= {*likelihood.dims}]
        owner = min(sharing, key=lambda other: len(other.dims), default=likelihood)
        if owner.name not in starts:
            starts[owner.name] = sum(map(len, labels))
            labels.append(_labels(owner, model))
        codes.append(starts[owner.name] + _positions(owner.dims, likelihood))
    if len(labels) > 1:
        pairs = zip(starts, labels, strict=True)
        labels = [pd.Index([f"{name}[{row}]" for name, rows in pairs for row in rows])]
    return Units("row", labels[0], codes)


def _positions(dims: list[Any], likelihood: Likelihood) -> Array:
    """For each term, its position in an array that has only these of its dimensions."""
    sizes = dict(zip(likelihood.dims, likelihood.shape, strict=True))
    shape = [sizes[dim] for dim in dims]
    positions = xr.Variable(dims, np.arange(np.prod(shape, dtype=int)).reshape(shape))
    return positions.set_dims(sizes).values.ravel()


def _entry(cluster: Any, likelihood: Likelihood) -> Any:
    if not isinstance(cluster, Mapping) or isinstance(cluster, xr.Dataset):
        return cluster
    if cluster.get(likelihood.name) is None:
        raise ValueError(
            f"cluster is a dict with no entry for the observed variable {likelihood.name!r}. Give "
            "the clusters of each, or choose among them with observed=."
        )
    return cluster[likelihood.name]


def _cluster_of_terms(
    cluster: Any, likelihood: Likelihood, groups: dict[str, xr.Dataset], model: ModelFacts
) -> pd.Series:
    if isinstance(cluster, str):
        cluster = _named(cluster, likelihood, groups, model)
    if isinstance(cluster, xr.DataArray):
        if cluster.dims and {*cluster.dims} <= {*likelihood.dims}:
            values = pd.Series(_aligned(cluster, likelihood).values.ravel())
            return values.iloc[_positions(list(cluster.dims), likelihood)]
        cluster = cluster.values
    if len(likelihood.dims) > 1 and np.shape(cluster) == likelihood.shape:
        if isinstance(cluster, pd.DataFrame):
            return _cluster_of_terms(
                xr.DataArray(cluster, dims=likelihood.dims), likelihood, {}, model
            )
        cluster = np.ravel(cluster)
    values, index = _vector(cluster)
    dims = _spanned_dims(len(values), likelihood)
    return in_row_order(values, index, dims, likelihood, model).iloc[_positions(dims, likelihood)]


def _named(
    name: str, likelihood: Likelihood, groups: dict[str, xr.Dataset], model: ModelFacts
) -> Any:
    if model.frame is not None and name in model.frame:
        return model.frame[name].array
    if name in likelihood.dims or name in likelihood.array.coords:
        return likelihood.array[name]
    sources = [groups[key] for key in ("constant_data", "observed_data") if key in groups]
    for source in sources:
        if name in source.data_vars or (name in source.coords and name not in source.dims):
            return source[name]
    known = [*likelihood.dims, *likelihood.array.coords, *(n for s in sources for n in s.data_vars)]
    known += [] if model.frame is None else list(model.frame)
    names = dict.fromkeys(str(n) for n in known if n not in ("chain", "draw"))
    raise ValueError(
        f"{unknown_name('coordinate, constant or column of the rows named', name, names)} "
        "Otherwise give cluster as a vector with a value for each row, or pass a Bambi model as "
        "model= to name one of its columns."
    )


def _aligned(cluster: xr.DataArray, likelihood: Likelihood) -> xr.DataArray:
    cluster = cluster.copy(data=cluster.values)  # xarray cannot index every pandas array
    for dim in cluster.dims:
        wanted, given = likelihood.array.get_index(dim), cluster.get_index(dim)
        if given.equals(wanted) or (dim not in cluster.indexes and len(given) == len(wanted)):
            continue
        if not (dim in cluster.indexes and given.is_unique and wanted.isin(given).all()):
            raise ValueError(
                f"cluster does not line up with the log likelihood of {likelihood.name!r}: their "
                f"labels on {dim!r} differ. Give it the same ones."
            )
        cluster = cluster.isel({dim: given.get_indexer(wanted)})
    return cluster


def _vector(cluster: Any) -> tuple[pd.Series, pd.Index | None]:
    table = as_table(cluster, "cluster")
    if len(table.names) != 1:
        raise ValueError(
            f"cluster has {len(table.names)} columns, and robustify takes one. If the groupings "
            "are nested, give the coarsest."
        )
    return table.column(table.names[0]), table.index


def _spanned_dims(length: int, likelihood: Likelihood) -> list[Any]:
    """The dimensions that a vector runs along: one, or all of them in C order."""
    if len(likelihood.dims) < 2 or length == likelihood.size:
        return likelihood.dims
    matching = [dim for dim in likelihood.dims if likelihood.array.sizes[dim] == length]
    if len(matching) != 1:
        raise ValueError(
            f"cluster has {length:,} values, which does not tell where they belong in the log "
            f"likelihood of {likelihood.name!r}, of shape {likelihood.shape}. Give an array of "
            f"that shape, or a DataArray on one of {listing(likelihood.dims)}, or such a name."
        )
    return matching
