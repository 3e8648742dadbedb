"""Match `cluster`, `time` or `strata`, in any form, to the terms of a log likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.linalg import Array
from ..inputs.columns import read_labels
from ..inputs.tables import as_table
from ..results.robustified import BAMBI_ROWS, DATA_GROUPS, SAMPLE_DIMS
from ..support.messages import listing, unknown_name
from .likelihood import Likelihood
from .model_facts import ModelFacts

_MOST_NAMES = 4  # a longer list is of labels


def positions_in(dims: list[Any], likelihood: Likelihood) -> Array:
    """For each term, its position in an array that has only these of its dimensions."""
    sizes = dict(zip(likelihood.dims, likelihood.shape, strict=True))
    shape = [sizes[dim] for dim in dims]
    positions = xr.Variable(dims, np.arange(np.prod(shape, dtype=int)).reshape(shape))
    return positions.set_dims(sizes).values.ravel()


@dataclass(frozen=True)
class RowValues:
    """Reads one argument, such as `cluster`, for one likelihood."""

    argument: str
    likelihood: Likelihood
    groups: dict[str, xr.Dataset]
    model: ModelFacts

    def columns(self, given: Any) -> list[tuple[str | None, pd.Series]]:
        """Each column that is given: its name if it has one, and its value for each term."""
        if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
            given = self._entry(given)
        return [(_name_of(own), self._of_terms(own)) for own in self._several(given)]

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
            is_nested = any(
                not pd.api.types.is_scalar(own) and own is not None for own in given[:9]
            )
            if is_nested and not (len(self.likelihood.dims) > 1 and self._has_shape(given)):
                return list(given) if len(given) not in lengths or len(given) < 4 else [given]
            is_short = 0 < len(given) <= _MOST_NAMES and len(given) not in lengths
            are_names = 0 < len(given) <= _MOST_NAMES and all(map(self._is_name, given))
            return list(given) if not is_nested and (is_short or are_names) else [given]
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
        rows = self.model.rows
        return bool(rows and rows.table.has(name)) or self._stored(name) is not None

    def _of_terms(self, given: Any) -> pd.Series:
        """With an imputed outcome, the values may be those of all rows or of the observed ones."""
        likelihood, is_observed = self.likelihood, self.likelihood.is_observed
        if is_observed is None or (np.ndim(given) == 1 and len(given) == likelihood.size):
            return self._read(given)
        whole = replace(self, likelihood=Likelihood(likelihood.name, is_observed, {}))
        return whole._read(given).iloc[np.flatnonzero(is_observed.values)]

    def _read(self, given: Any) -> pd.Series:
        likelihood, rows = self.likelihood, self.model.rows
        if isinstance(given, str | int):
            name = str(given)
            if rows and rows.table.has(name):
                column = rows.table.column(name)
                if BAMBI_ROWS in likelihood.dims:
                    return column.iloc[positions_in([BAMBI_ROWS], likelihood)]
                given = column.array
            elif (given := self._stored(name)) is None:
                if "^" not in name or self.argument == "time":
                    raise self._unknown(name)
                return self._cells([part.strip() for part in name.split("^")])
        if isinstance(given, xr.DataArray):
            if given.dims and {*given.dims} <= {*likelihood.dims}:
                values = pd.Series(self._aligned(given).values.ravel())
                return values.iloc[positions_in(list(given.dims), likelihood)]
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
        return self._in_row_order(values, table.index, dims).iloc[positions_in(dims, likelihood)]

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
        rows, known = self.model.rows, [*self.likelihood.dims, *self.likelihood.array.coords]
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
            wanted, own = likelihood.array.get_index(dim), array.get_index(dim)
            if own.equals(wanted) or (dim not in array.indexes and len(own) == len(wanted)):
                continue
            if not (dim in array.indexes and own.is_unique and wanted.isin(own).all()):
                raise ValueError(
                    f"{self.argument} does not line up with the log likelihood of "
                    f"{likelihood.name!r}: their labels on {dim!r} differ. Give it the same ones."
                )
            array = array.isel({dim: own.get_indexer(wanted)})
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
        size = prod(likelihood.array.sizes[dim] for dim in dims)
        in_turn = np.arange(size) if len(values) == size else None
        if (rows := self.model.rows) and dims == [BAMBI_ROWS]:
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
