"""Which terms of the log likelihood form one independent unit: a row, or the user's cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.data.rows import ArrayRows, Block
from ..core.dependence.base import Dependence
from ..core.dependence.kinds import dependence_of
from ..core.linalg import Array
from ..inputs.columns import read_labels
from ..inputs.tables import as_table
from ..results.robustified import SAMPLE_DIMS
from ..support.messages import listing, unknown_name
from .likelihood import Likelihood
from .model_facts import ModelFacts

BAMBI_ROWS = "__obs__"  # its labels are positions, whatever the data's index

_BY_POSITION = "If it is in the order of the model's rows, pass cluster.to_numpy()"


@dataclass(frozen=True)
class Units:
    kind: str  # "row" or "cluster"
    labels: pd.Index
    codes: list[Array]  # for each likelihood, the unit of each term
    dependence: Dependence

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
    dependence = _dependence(len(codes), codes[:, None])
    return Units("cluster", labels.categories[present], np.split(codes, edges), dependence)


def _dependence(n: int, clusters: Array | None = None) -> Dependence:
    return dependence_of(ArrayRows(Block(np.empty((n, 0)), np.zeros(n), clusters=clusters)))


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
    return Units("row", labels[0], codes, _dependence(len(labels[0])))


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
    """A value for each term. A list of one name, as `fit` takes it, is that name."""
    if isinstance(cluster, list | tuple) and len(cluster) == 1 < likelihood.size:
        cluster = cluster[0]
    if isinstance(cluster, str | int):
        name = str(cluster)
        if model.rows and model.rows.table.has(name):
            column, dims = model.rows.table.column(name), [BAMBI_ROWS]
            if BAMBI_ROWS in likelihood.dims:
                return column.iloc[_positions(dims, likelihood)]
            cluster = column.array
        elif (cluster := _stored(name, likelihood, groups)) is None:
            if "^" not in name:
                raise _unknown_cluster(name, likelihood, groups, model)
            return _cells([part.strip() for part in name.split("^")], likelihood, groups, model)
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
    return _in_row_order(values, index, dims, likelihood, model).iloc[_positions(dims, likelihood)]


def _data_groups(groups: dict[str, xr.Dataset]) -> list[xr.Dataset]:
    return [groups[key] for key in ("constant_data", "observed_data") if key in groups]


def _stored(
    name: str, likelihood: Likelihood, groups: dict[str, xr.Dataset]
) -> xr.DataArray | None:
    if name in likelihood.dims or name in likelihood.array.coords:
        return likelihood.array[name]
    for source in _data_groups(groups):
        if name in source.data_vars or (name in source.coords and name not in source.dims):
            return source[name]
    return None


def _unknown_cluster(
    name: str, likelihood: Likelihood, groups: dict[str, xr.Dataset], model: ModelFacts
) -> ValueError:
    known = [*likelihood.dims, *likelihood.array.coords]
    known += [stored for source in _data_groups(groups) for stored in source.data_vars]
    known += [*model.rows.table.names, *model.rows.table.index_levels] if model.rows else []
    names = dict.fromkeys(str(n) for n in known if n not in SAMPLE_DIMS)
    return ValueError(
        f"{unknown_name('coordinate, constant or column of the rows named', name, names)} "
        "Otherwise give cluster as a vector with a value for each row, or pass a Bambi model as "
        "model= to name one of its columns."
    )


def _cells(
    names: list[str], likelihood: Likelihood, groups: dict[str, xr.Dataset], model: ModelFacts
) -> pd.Series:
    """The clusters of `a^b`: for each term, the labels that it has in all of them."""
    columns = [read_labels(n, _cluster_of_terms(n, likelihood, groups, model)) for n in names]
    is_known = np.all([column.codes >= 0 for column in columns], axis=0)
    codes, cells = pd.MultiIndex.from_arrays(columns).factorize()
    labels = [", ".join(map(str, cell)) for cell in cells]
    if len(set(labels)) < len(labels):  # a label has a comma of its own
        labels = [repr(cell) for cell in cells]
    return pd.Series(np.array(labels, object)[codes]).where(is_known)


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


def _in_row_order(
    values: pd.Series,
    index: pd.Index | None,
    dims: list[Any],
    likelihood: Likelihood,
    model: ModelFacts,
) -> pd.Series:
    """One value for each entry of these dimensions: by label if both have labels, else in turn."""
    size = prod(likelihood.array.sizes[dim] for dim in dims)
    in_turn = np.arange(size) if len(values) == size else None
    if (rows := model.rows) and dims == [BAMBI_ROWS]:
        rows.require_known_order("cluster", index)
        labels, are_real = rows.labels, True
        if len(values) == len(rows.frame):
            in_turn = rows.positions
            index = None if index is None or index.equals(rows.frame.index) else index
    else:
        indexes = [likelihood.array.get_index(dim) for dim in dims] or [pd.RangeIndex(1)]
        labels = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
        are_real = not _is_counting(labels)
    positions = in_turn if index is None else _by_label(values, index, labels, are_real, in_turn)
    if positions is None:
        raise ValueError(
            f"cluster has {len(values):,} values, and the log likelihood of {likelihood.name!r} "
            f"has {size:,} rows. Give one for each. If rows were dropped, drop them from cluster "
            "too, or pass a Bambi model as model=; for several observed variables, give a dict."
        )
    return values.iloc[positions]


def _by_label(
    values: pd.Series, index: pd.Index, labels: pd.Index, are_real: bool, in_turn: Array | None
) -> Array | None:
    """`are_real` is false for labels that may be no more than a count of the rows."""
    if index.equals(labels):
        return np.arange(len(labels))
    is_known = labels.isin(index) if index.nlevels == labels.nlevels else np.zeros(1, bool)
    if not (is_known.all() and index.is_unique):
        if in_turn is not None and are_real and is_known.any() and not _is_counting(index):
            raise ValueError(
                "cluster does not line up with the model's rows: its index lacks some of their "
                f"labels, or repeats them in another order. {_BY_POSITION}."
            )
        return in_turn
    by_label = index.get_indexer(labels)
    if in_turn is None:
        return by_label if are_real else None
    if are_real and not _is_counting(index):
        return by_label
    if np.array_equal(*(pd.factorize(values.iloc[rows])[0] for rows in (by_label, in_turn))):
        return in_turn
    raise ValueError(
        "The index of cluster has the labels of the likelihood's rows in another order, and one of "
        f"the two only counts rows, so either order could be meant. {_BY_POSITION}; to go by "
        "label, put it in that order first, with .sort_index() or .loc."
    )


def _is_counting(labels: pd.Index) -> bool:
    return any(labels.equals(pd.RangeIndex(first, first + len(labels))) for first in (0, 1))
