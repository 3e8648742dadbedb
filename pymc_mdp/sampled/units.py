"""The units that `cluster`, `time` and `strata`, in any form, make of a likelihood's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.linalg import Array
from ..core.units.declaration import declared_dependence
from ..core.units.dependence import Dependence
from ..core.units.in_time import Serial
from ..core.units.mean_errors import NO_MEAN, FittedMean, MeanErrors
from ..core.units.partitions import Partition, SingleRows
from ..inputs.arguments import argument_of
from ..inputs.column_types import is_missing, read_labels
from ..inputs.complete_rows import Variables
from ..inputs.frames import as_table
from ..inputs.groups import read_units
from ..inputs.roles import read_vectors
from ..results.robustified import BAMBI_ROWS, DATA_GROUPS, SAMPLE_DIMS
from ..support.messages import Finding, listing, unknown_name
from .bambi_model import BambiRows, coarsest, is_nested
from .likelihood import Likelihood
from .posterior_variables import UNNAMED_DIM

_MOST_NAMES = 4  # a longer list is of labels


class ModelGroups(NamedTuple):
    """A dimension of a model's free variable, along which each term follows a single entry."""

    variable: str
    dim: str
    labels: pd.Index
    codes: Array  # (terms,): that entry's position, or -1 if the term follows none
    is_pooled: bool  # otherwise its prior is fixed, and the groups are a treatment's levels

    @property
    def name(self) -> str:
        if UNNAMED_DIM.fullmatch(self.dim):
            return self.variable
        return self.dim.removesuffix("__factor_dim")

    @property
    def joins_terms(self) -> bool:
        return bool(np.bincount(self.codes[self.codes >= 0]).max() > 1)

    def values(self, rows: Array) -> pd.Series:
        """Each term's label. Outside the groups, each of the terms' `rows` is alone."""
        values, is_alone = pd.Series(self.labels[self.codes], name=self.name), self.codes < 0
        if is_alone.any():
            values = values.astype(str).mask(is_alone, pd.Series(rows).map("row {}".format))
        return values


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
    errors: MeanErrors | None  # in time, if the model has a mean
    findings: list[Finding]  # on the arguments themselves
    counts: Array | None  # how many identical rows each stands for, where rows are the units
    is_stated: bool  # whether the user or the model has said what the units are


@dataclass(frozen=True)
class Terms:
    """Those of all the likelihoods in turn, and where their labels and data are found."""

    likelihoods: list[Likelihood]
    groups: dict[str, xr.Dataset]
    rows: BambiRows | None
    groupings: Sequence[ModelGroups] = ()  # the model's

    def split(self, values: Array) -> list[Array]:
        """(terms,) by likelihood."""
        return np.split(values, np.cumsum([x.size for x in self.likelihoods])[:-1])

    def labels(self, likelihood: Likelihood) -> pd.Index:
        is_bambis = likelihood.dims == [BAMBI_ROWS]
        return self.rows.labels if self.rows and is_bambis else likelihood.labels

    def columns(self, argument: str, given: Any) -> dict[str, pd.Series]:
        """Each column's value for every term, by a name of its own."""
        rows, found = _rows(self)[1] if self.groupings else None, []
        by_dim = {x.dim: x.values(rows).to_numpy() for x in self.groupings if rows is not None}
        for number, likelihood in enumerate(self.likelihoods):
            dims = {dim: self.split(values)[number] for dim, values in by_dim.items()}
            reader = _RowValues(argument, likelihood, self.groups, self.rows, dims)
            found.append(reader.columns(given))
        if len({len(columns) for columns in found}) > 1:
            raise ValueError(f"{argument} must have as many columns for each observed variable.")
        if len(found[0]) > 1 and argument != "cluster":
            cells = " For the cells of two columns, write 'a^b'." if argument == "strata" else ""
            raise ValueError(f"{argument} is one column, not {len(found[0])}.{cells}")
        columns = {}
        for number, parts in enumerate(zip(*found, strict=True), 1):
            name = parts[0][0] or (f"{argument} {number}" if len(found[0]) > 1 else argument)
            values = pd.concat([values for _, values in parts], ignore_index=True)
            columns[f"{name} {number}" if name in columns else name] = values.rename(name)
        return columns

    def numbers(self, argument: str, given: Any) -> Array:
        """(terms,): weights or counts."""
        (values,) = self.columns(argument, given).values()
        read = read_vectors(as_table(values, argument), **{argument: values})[1]
        self.require_all(read)
        read.has_weight()  # which refuses negative ones
        read.refuse_infinite()
        return read.vectors[argument]

    def require_all(self, read: Variables, terms: Array | slice = slice(None)) -> None:
        """`read` has the values of these terms."""
        for role, column in read.vectors.items():
            lacks = np.zeros(sum(likelihood.size for likelihood in self.likelihoods), bool)
            lacks[terms] = is_missing(column)
            for likelihood, rows in zip(self.likelihoods, self.split(lacks), strict=True):
                if rows.any():
                    raise ValueError(
                        f"{argument_of(role)} is missing in the rows "
                        f"{listing(self.labels(likelihood)[rows])}. The model used them, so each "
                        "needs a value; a row may be a cluster of its own."
                    )


def find_units(
    terms: Terms,
    cluster: Any,
    time: Any,
    strata: Any,
    counts: Any,
    mean: Callable[[], FittedMean | None],
) -> Units:
    """The arguments are those of `robustify`. `mean` is called only for time."""
    _check_rows(terms)
    times = {} if time is None else terms.columns("time", time)
    layers = {} if strata is None else terms.columns("strata", strata)
    row_labels, row_of_term = _rows(terms)
    if cluster is None:
        ways = {} if layers else _model_groups(terms.groupings, row_of_term, [*times.values()])
    elif cluster is False:
        ways = {}
    else:
        given = _distinct(terms.columns("cluster", cluster))
        ways = {name: _labelled(values, terms.groupings) for name, values in given.items()}

    # The dependence's rows are the terms, except that the outcomes of one row stay together.
    repeats = None if counts is None else terms.numbers("counts", counts)
    if ways or times:
        row_of_term = np.arange(len(row_of_term))
    first_terms = np.unique(row_of_term, return_index=True)[1]
    arguments, read = read_vectors(
        as_table(first_terms, "data"),
        cluster=pd.DataFrame(ways) if ways else None,
        time=next(iter(times.values()), None),
        strata=next((values.iloc[first_terms] for values in layers.values()), None),
    )
    terms.require_all(read, first_terms)
    columns = read_units(arguments, read, read)
    rows, named = columns.rows, []
    if repeats is not None and not (ways or times):  # or the repeats are in one unit anyway
        if layers:
            raise ValueError("counts does not work with strata, unless cluster gives their units.")
        if not np.array_equal(repeats, repeats[first_terms][row_of_term]):
            raise ValueError("counts must be the same for all the outcomes of a row.")
        rows = replace(rows, counts=repeats[first_terms])
    if rows.periods is not None:
        ((name, values),), first = times.items(), np.unique(rows.periods, return_index=True)[1]
        named.append(("period", name, pd.Index(values.iloc[first])))
    if rows.clusters is not None:  # in order of appearance, so that the terms are read in one pass
        by_way = np.array([pd.factorize(codes)[0] for codes in rows.clusters.T])
        rows = replace(rows, clusters=by_way.T)
        for name, way, codes in zip(ways, arguments.clusterings, by_way, strict=True):
            first = np.unique(codes, return_index=True)[1]
            named.append(("cluster", name, _labels([read.vectors[r][first] for r in way.roles])))

    dependence = declared_dependence(rows, columns.stratum_sizes)
    # The named partitions come first, and then the cells in which clusterings meet.
    about = chain(named or [("row", "row", row_labels)], repeat(("cluster", "", None)))
    partitions = [
        PartitionUnits(partition, terms.split(partition.codes(rows)[row_of_term]), *facts)
        for (_, partition), facts in zip(dependence.terms, about, strict=False)
    ]
    errors, found = None, [*columns.findings, *dependence.findings()]
    if isinstance(dependence, Serial) and rows.periods is not None:
        errors = MeanErrors(dependence, rows.periods, fitted) if (fitted := mean()) else None
        found += errors.findings() if errors else [NO_MEAN]
    if rows.counts is not None:  # the dependence counts every repeat, and these each row once
        partitions = [replace(partitions[0], partition=SingleRows(rows.size))]
    is_stated = dependence.is_declared or cluster is False
    return Units(dependence, partitions, errors, found, rows.counts, is_stated)


def _model_groups(
    groupings: Sequence[ModelGroups], rows: Array, times: list[pd.Series]
) -> dict[str, pd.Series]:
    """The coarsest of nested pooled groups, and all of crossed ones.

    `rows` has each term's. Time goes with one clustering at most, and not with its own periods.
    """
    pooled = [x.values(rows) for x in groupings if x.is_pooled]
    pooled = [x for x in pooled if not any(is_nested(x, other) for other in [rows, *times])]
    ways = coarsest(pooled)
    return {} if times and len(ways) > 1 else ways


def _labelled(values: pd.Series, groupings: Sequence[ModelGroups]) -> pd.Series:
    """Positions along a dimension of the model become its coordinates."""
    for grouping in groupings:
        is_index = values.dtype.kind in "iu" and np.array_equal(values, grouping.codes)
        if is_index and grouping.labels.is_unique and values.min() >= 0:
            return pd.Series(grouping.labels[grouping.codes], name=values.name)
    return values


def _distinct(ways: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Clusterings that differ only in their labels count once."""
    first_names: dict[bytes, str] = {}
    for name, values in ways.items():
        first_names.setdefault(pd.factorize(read_labels(name, values).codes)[0].tobytes(), name)
    return {name: ways[name] for name in first_names.values()}


def _labels(columns: list[pd.Categorical]) -> pd.Index:
    """From each cluster's stratum, if there are any, and its label, which may repeat in another."""
    labels = columns[-1].categories[columns[-1].codes]
    if labels.is_unique:
        return labels
    return pd.Index([", ".join(map(str, cell)) for cell in zip(*columns, strict=True)])


def _check_rows(terms: Terms) -> None:
    for likelihood in terms.likelihoods:
        if terms.rows and BAMBI_ROWS in likelihood.dims:
            rows, count = likelihood.array.get_index(BAMBI_ROWS), len(terms.rows.labels)
            if not rows.equals(pd.RangeIndex(count)):
                raise ValueError(
                    f"The model has {count:,} rows, and the {len(rows):,} of the log likelihood "
                    "are not those. Pass the model that was sampled, and all of idata."
                )


def _rows(terms: Terms) -> tuple[pd.Index, Array]:
    """Their labels, and each term's row. Likelihoods on the same dimensions share their rows."""
    starts: dict[str, int] = {}
    labels: list[pd.Index] = []
    codes = []
    wholes = [likelihood.whole for likelihood in terms.likelihoods]
    for likelihood, whole in zip(terms.likelihoods, wholes, strict=True):
        sharing = [x for x in wholes if x.dims and {*x.dims} <= {*whole.dims}]
        owner = min(sharing, key=lambda other: len(other.dims), default=whole)
        if owner.name not in starts:
            starts[owner.name] = sum(map(len, labels))
            labels.append(terms.labels(owner))
        rows = starts[owner.name] + _positions_in(owner.dims, whole)
        is_observed = likelihood.is_observed
        codes.append(rows if is_observed is None else rows[is_observed.values.ravel()])
    if len(labels) > 1:
        pairs = zip(starts, labels, strict=True)
        labels = [pd.Index([f"{name}[{row}]" for name, rows in pairs for row in rows])]
    present, rows = np.unique(np.concatenate(codes), return_inverse=True)
    return labels[0] if len(present) == len(labels[0]) else labels[0][present], rows


def _positions_in(dims: list[Any], likelihood: Likelihood) -> Array:
    """For each term, its position in an array that has only these of its dimensions."""
    shape = [likelihood.sizes[dim] for dim in dims]
    positions = xr.Variable(dims, np.arange(np.prod(shape, dtype=int)).reshape(shape))
    return positions.set_dims(likelihood.sizes).values.ravel()


@dataclass(frozen=True)
class _RowValues:
    """Reads one argument, such as `cluster`, for one likelihood."""

    argument: str
    likelihood: Likelihood
    groups: dict[str, xr.Dataset]
    rows: BambiRows | None
    model_dims: dict[str, Array]  # each term's label on a dimension of the model's variables

    def columns(self, given: Any) -> list[tuple[str | None, pd.Series]]:
        """Each column that is given: its name if it has one, and its value for each term."""
        if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
            given = self._entry(given)
        return [(_name_of(column), self._by_term(column)) for column in self._several(given)]

    def _entry(self, given: Mapping[str, Any]) -> Any:
        name = self.likelihood.name
        if self.likelihood.is_observed is not None and name not in given:
            name = name.removesuffix("_observed")
        if given.get(name) is None:
            raise ValueError(
                f"{self.argument} is a dict with no entry for the observed variable {name!r}. Give "
                "an entry for each, or choose among them with observed=. For several clusterings, "
                "give a list."
            )
        return given[name]

    def _several(self, given: Any) -> list[Any]:
        """A list is of columns, unless it could be a value for each row or has the rows' shape."""
        lengths = {self.likelihood.size, *self.likelihood.shape}
        if isinstance(given, list | tuple):
            is_deep = any(
                not pd.api.types.is_scalar(entry) and entry is not None for entry in given[:9]
            )
            if is_deep and not (len(self.likelihood.dims) > 1 and self._has_shape(given)):
                return list(given) if len(given) not in lengths or len(given) < 4 else [given]
            is_short = 0 < len(given) <= _MOST_NAMES and len(given) not in lengths
            are_names = 0 < len(given) <= _MOST_NAMES and all(map(self._is_name, given))
            return list(given) if not is_deep and (is_short or are_names) else [given]
        shape = [] if isinstance(given, xr.DataArray) else list(getattr(given, "shape", ()))
        is_observed = self.likelihood.is_observed
        rows = self.likelihood.shape if is_observed is None else is_observed.shape
        if len(shape) != 2 or shape[1] < 2 or shape == list(rows):
            return [given]
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        table = as_table(given, self.argument)
        return [table.column(name).array for name in table.names]

    def _has_shape(self, given: Sequence[Any]) -> bool:
        rest = self.likelihood.shape[1:]
        return len(given) == self.likelihood.shape[0] and all(np.shape(x) == rest for x in given)

    def _is_name(self, name: Any) -> bool:
        if not isinstance(name, str):
            return False
        is_column = bool(self.rows and self.rows.table.has(name))
        return is_column or name in self.model_dims or self._stored(name) is not None

    def _by_term(self, given: Any) -> pd.Series:
        """With an imputed outcome, the values may be those of all rows or of the observed ones."""
        likelihood, is_observed = self.likelihood, self.likelihood.is_observed
        is_dim = isinstance(given, str) and given in self.model_dims
        if is_observed is None or is_dim or (np.ndim(given) == 1 and len(given) == likelihood.size):
            return self._read(given)
        whole = replace(self, likelihood=likelihood.whole)
        return whole._read(given).iloc[np.flatnonzero(is_observed.values)]

    def _read(self, given: Any) -> pd.Series:
        likelihood, rows = self.likelihood, self.rows
        if isinstance(given, str | int):
            name = str(given)
            if rows and rows.table.has(name):
                column = rows.table.column(name)
                if BAMBI_ROWS in likelihood.dims:
                    return column.iloc[_positions_in([BAMBI_ROWS], likelihood)]
                given = column.array
            elif (given := self._stored(name)) is None:
                if name in self.model_dims:
                    return pd.Series(self.model_dims[name])
                if "^" not in name or self.argument == "time":
                    raise self._unknown(name)
                return self._cells([part.strip() for part in name.split("^")])
        if isinstance(given, xr.DataArray):
            if given.dims and {*given.dims} <= {*likelihood.dims}:
                values = pd.Series(self._aligned(given).values.ravel())
                return values.iloc[_positions_in(list(given.dims), likelihood)]
            given = given.values
        if len(likelihood.dims) > 1 and np.shape(given) == likelihood.shape:
            if isinstance(given, pd.DataFrame):
                return self._read(xr.DataArray(given, dims=likelihood.dims))
            given = np.ravel(given)
        table = as_table(given, self.argument)
        if len(table.names) != 1:
            raise ValueError(
                f"{self.argument} has {len(table.names)} columns where one is needed. Give a "
                "value for each row."
            )
        values = table.column(table.names[0])
        dims = self._spanned_dims(len(values))
        return self._in_row_order(values, table.index, dims).iloc[_positions_in(dims, likelihood)]

    @property
    def _data_groups(self) -> list[xr.Dataset]:
        return [self.groups[key] for key in DATA_GROUPS[::-1] if key in self.groups]

    def _stored(self, name: str) -> xr.DataArray | None:
        if name in self.likelihood.dims or name in self.likelihood.array.coords:
            return self.likelihood.array[name]
        for source in self._data_groups:
            if name in source.data_vars or (name in source.coords and name not in source.dims):
                return source[name]
        return None

    def _unknown(self, name: str) -> ValueError:
        rows = self.rows
        known = [*self.likelihood.dims, *self.likelihood.array.coords, *self.model_dims]
        known += [stored for source in self._data_groups for stored in source.data_vars]
        known += [*rows.table.names, *rows.table.index_levels] if rows else []
        names = dict.fromkeys(str(n) for n in known if n not in SAMPLE_DIMS)
        return ValueError(
            f"{unknown_name('coordinate, constant or column of the rows named', name, names)} "
            f"Otherwise give {self.argument} as a vector with a value for each row, or pass a "
            "Bambi model as model= to name one of its columns."
        )

    def _cells(self, names: list[str]) -> pd.Series:
        """The clusters of `a^b`: for each term, the labels that it has in all of them."""
        columns = [read_labels(n, self._read(n)) for n in names]
        is_known = np.all([column.codes >= 0 for column in columns], axis=0)
        codes, cells = pd.MultiIndex.from_arrays(columns).factorize()
        labels = [", ".join(map(str, cell)) for cell in cells]
        if len(set(labels)) < len(labels):  # a label has a comma of its own
            labels = [repr(cell) for cell in cells]
        return pd.Series(np.array(labels, object)[codes]).where(is_known)

    def _aligned(self, given: xr.DataArray) -> xr.DataArray:
        likelihood = self.likelihood
        array = given.copy(data=given.values)  # xarray cannot index every pandas array
        for dim in array.dims:
            wanted, present = likelihood.array.get_index(dim), array.get_index(dim)
            if present.equals(wanted) or (dim not in array.indexes and len(present) == len(wanted)):
                continue
            if not (dim in array.indexes and present.is_unique and wanted.isin(present).all()):
                raise ValueError(
                    f"{self.argument} does not line up with the log likelihood of "
                    f"{likelihood.name!r}: their labels on {dim!r} differ. Give it the same ones."
                )
            array = array.isel({dim: present.get_indexer(wanted)})
        return array

    def _spanned_dims(self, length: int) -> list[Any]:
        """The dimensions that a vector runs along: one, or all of them in C order."""
        likelihood = self.likelihood
        if len(likelihood.dims) < 2 or length == likelihood.size:
            return likelihood.dims
        matching = [dim for dim in likelihood.dims if likelihood.array.sizes[dim] == length]
        if len(matching) != 1:
            raise ValueError(
                f"{self.argument} has {length:,} values, which does not tell where they belong in "
                f"the log likelihood of {likelihood.name!r}, of shape {likelihood.shape}. Give an "
                f"array of that shape, or a DataArray on one of {listing(likelihood.dims)}, or "
                "such a name."
            )
        return matching

    def _in_row_order(
        self, values: pd.Series, index: pd.Index | None, dims: list[Any]
    ) -> pd.Series:
        """A value for each entry of these dimensions: by label if both have them, else in turn."""
        likelihood = self.likelihood
        size = prod(likelihood.sizes[dim] for dim in dims)
        in_turn = np.arange(size) if len(values) == size else None
        if (rows := self.rows) and dims == [BAMBI_ROWS]:
            rows.require_known_order(self.argument, index)
            labels, are_real = rows.labels, True
            if len(values) == len(rows.frame):
                in_turn = rows.positions
                index = None if index is None or index.equals(rows.frame.index) else index
        else:
            indexes = [likelihood.array.get_index(dim) for dim in dims] or [pd.RangeIndex(1)]
            labels = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
            are_real = not _is_counting(labels)
        positions = (
            in_turn if index is None else self._by_label(values, index, labels, are_real, in_turn)
        )
        if positions is None:
            raise ValueError(
                f"{self.argument} has {len(values):,} values, and the log likelihood of "
                f"{likelihood.name!r} has {size:,} rows. Give one for each. If rows were dropped, "
                f"drop them from {self.argument} too, or pass a Bambi model as model=; for several "
                "observed variables, give a dict."
            )
        return values.iloc[positions]

    def _by_label(
        self,
        values: pd.Series,
        index: pd.Index,
        labels: pd.Index,
        are_real: bool,
        in_turn: Array | None,
    ) -> Array | None:
        """`are_real` is false for labels that may be no more than a count of the rows."""
        remedy = f"If it is in the order of the model's rows, pass {self.argument}.to_numpy()"
        if index.equals(labels):
            return np.arange(len(labels))
        is_known = labels.isin(index) if index.nlevels == labels.nlevels else np.zeros(1, bool)
        if not (is_known.all() and index.is_unique):
            if in_turn is not None and are_real and is_known.any() and not _is_counting(index):
                raise ValueError(
                    f"{self.argument} does not line up with the model's rows: its index lacks some "
                    f"of their labels, or repeats them in another order. {remedy}."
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
            f"The index of {self.argument} has the labels of the likelihood's rows in another "
            "order, and one of the two only counts rows, so either order could be meant. "
            f"{remedy}; to go by label, put it in that order first, with .sort_index() or .loc."
        )


def _name_of(column: Any) -> str | None:
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


def _is_counting(labels: pd.Index) -> bool:
    return any(labels.equals(pd.RangeIndex(first, first + len(labels))) for first in (0, 1))
