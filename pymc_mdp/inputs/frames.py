"""One view of every kind of table: named columns that are fetched when needed."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..core.linalg import Array
from ..support.messages import listing, unknown_name

_LARGEST_DENSIFIED = 500_000_000
_DECODED_ARROW_TYPES = ("dictionary", "decimal", "int", "uint", "bool", "null")


@dataclass(frozen=True)
class Table:
    names: list[str]
    length: int
    fetch: Callable[[str], pd.Series]
    index: pd.Index | None = None
    named: bool = True
    values: Callable[[], Array] | None = None  # (n, k): all columns, if all are plain numbers
    collect: Callable[[list[str]], "Table"] | None = None  # a lazy frame has only names until then

    def has(self, name: object) -> bool:
        return str(name) in self._name_set or str(name) in self.index_levels

    @cached_property
    def _name_set(self) -> frozenset[str]:
        return frozenset(self.names)

    @property
    def index_levels(self) -> list[str]:
        """They can be named like columns, but are covariates only if they are."""
        levels = [] if self.index is None else self.index.names
        return [str(level) for level in levels if level is not None] if self.named else []

    def column(self, name: str) -> pd.Series:
        if self.index is None or name in self._name_set:
            return self.fetch(name)
        level = [str(level) for level in self.index.names].index(name)
        return pd.Series(self.index.get_level_values(level), self.index)

    def require(self, name: object) -> str:
        """The name as this table spells it."""
        if self.has(name):
            return str(name)
        known = [*self.names, *self.index_levels]
        raise ValueError(f"{unknown_name('column', name, known)}{reading_hint(self.names)}")

    def loaded(self, wanted: Iterable[str]) -> "Table":
        """For a lazy frame, the result of one query for these columns alone."""
        if self.collect is None:
            return self
        wanted = set(wanted)
        return self.collect([name for name in self.names if name in wanted] or self.names[:1])

    def matrix(self, names: list[str]) -> Array | None:
        """These columns without a copy, if they are adjacent plain numbers."""
        if self.values is None or not names:
            return None
        first = self.names.index(names[0])
        stop = first + len(names)
        return self.values()[:, first:stop] if self.names[first:stop] == names else None


def reading_hint(names: list[str]) -> str:
    """What the column names betray about how a file was read."""
    for mark, remedy in ((";", "sep=';', and perhaps decimal=','"), ("\t", "sep='\\t'")):
        if any(mark in name for name in names):
            return f" The header was not split at {mark!r}: read the file with {remedy}."
    if any(name.startswith(("\ufeff", "ï»¿")) for name in names):
        return " The header has a byte-order mark: read the file with encoding='utf-8-sig'."
    if len(names) == 1 or any(name.startswith("Unnamed: ") for name in names):
        return (
            " If the file has a title above its header or another separator, read it with "
            "skiprows= or sep=."
        )
    if any(name != name.strip() for name in names):
        return " Some names have spaces around them: use df.rename(columns=str.strip)."
    return ""


def is_dask(value: object) -> bool:
    return type(value).__module__.partition(".")[0] in ("dask", "dask_expr")


def as_table(source: Any, argument: str, may_be_lazy: bool = False) -> Table:
    """With `may_be_lazy`, call `loaded` before reading a column."""
    if is_dask(source) or (isinstance(source, xr.DataArray | xr.Dataset) and source.chunks):
        raise TypeError(
            f"{argument} is held by Dask, and would have to be loaded whole here. Call .compute() "
            "on it; or, in fit, pass X (or data) as a Dask array or DataFrame too."
        )
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _from_xarray(source, argument)
    if isinstance(source, pd.Series):
        name = "x0" if source.name is None else str(source.name)
        return Table(
            [name], len(source), lambda _: _decoded(source), source.index, source.name is not None
        )
    if isinstance(source, pd.Index | pd.api.extensions.ExtensionArray):
        return Table(["x0"], len(source), lambda _: _decoded(pd.Series(source)), named=False)
    if isinstance(source, Mapping):
        return _from_mapping(source, argument)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return replace(_from_pandas(pd.DataFrame(source), argument), index=None)
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source, argument)
    if hasattr(source, "column_names"):  # narwhals' own error for duplicates names no remedy
        _names(source.column_names, argument)
    wrapped = nw.from_native(_whole_arrow(source), allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        return _from_lazy(wrapped, argument, may_be_lazy)
    if isinstance(wrapped, nw.Series):
        name = wrapped.name or "x0"
        return Table([name], len(wrapped), lambda _: _to_pandas(wrapped), named=bool(wrapped.name))
    if isinstance(wrapped, nw.DataFrame):
        names = _names(wrapped.columns, argument)
        return Table(names, len(wrapped), lambda name: _to_pandas(wrapped[name]))
    return _from_array(source, argument)


def _whole_arrow(source: Any) -> Any:
    """Arrow's pieces as the table or chunked array that narwhals knows."""
    if (arrow := sys.modules.get("pyarrow")) is None:
        return source
    if isinstance(source, arrow.RecordBatch):
        return arrow.Table.from_batches([source])
    if isinstance(source, arrow.RecordBatchReader):
        return source.read_all()
    return arrow.chunked_array([source]) if isinstance(source, arrow.Array) else source


def _from_lazy(frame: nw.LazyFrame[Any], argument: str, is_allowed: bool) -> Table:
    if not is_allowed:
        raise TypeError(
            f"{argument} is a lazy frame of its own, whose rows need not come in the order of the "
            "others. Pass the name of a column, or call .collect() on all of them first."
        )

    def collect(names: list[str]) -> Table:
        chosen = frame.select(nw.nth(*map(known.index, names))).collect()
        return Table(names, len(chosen), lambda name: _to_pandas(chosen[name], schema[name]))

    schema = frame.collect_schema()
    known = _names(schema.names(), argument)
    return Table(known, -1, lambda name: collect([name]).column(name), collect=collect)


def _names(labels: Iterable[object], argument: str) -> list[str]:
    names = [str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{argument} has duplicate column names: {listing(repeated)}. Rename or drop them."
        )
    return names


def _from_mapping(source: Mapping[Any, Any], argument: str) -> Table:
    """The rows have labels only if a column brought some."""
    columns = {name: _member(values, f"{argument}[{name!r}]") for name, values in source.items()}
    labelled = [values for values in columns.values() if isinstance(values, pd.Series | Mapping)]
    n_lists = sum(map(pd.api.types.is_list_like, columns.values()))
    orders = [pd.Index(values.keys()) for values in labelled]
    if n_lists > len(labelled) and not all(orders[0].equals(order) for order in orders):
        raise ValueError(
            f"{argument} has columns with different row labels beside columns with none. Give "
            "labels to all of them or to none."
        )
    try:
        frame = pd.DataFrame(columns, index=None if n_lists else [0])
    except ValueError as error:
        raise ValueError(f"{argument} must map names to columns of one length: {error}") from None
    table = _from_pandas(frame, argument)
    return table if labelled else replace(table, index=None)


def _member(values: Any, argument: str) -> Any:
    """Another library's column as pandas holds it."""
    library = type(values).__module__.partition(".")[0]
    if library not in ("xarray", "polars", "pyarrow") or not getattr(values, "ndim", 1):
        return values
    table = as_table(values, argument)
    if len(table.names) != 1:
        raise ValueError(f"{argument} must be one column.")
    column = table.column(table.names[0])
    return column.array if table.index is None else column.set_axis(table.index)


def _from_pandas(frame: pd.DataFrame, argument: str) -> Table:
    names = _names(labels := frame.columns.tolist(), argument)
    position = {name: i for i, name in enumerate(names)}
    is_float = all(dtype == np.float64 for dtype in frame.dtypes.tolist())
    values = frame.to_numpy if is_float else None

    def fetch(name: str) -> pd.Series:
        k = position[name]  # by label is faster, but only text is sure to give one column
        return _decoded(frame[name] if isinstance(labels[k], str) else frame.iloc[:, k])

    return Table(names, len(frame), fetch, frame.index, True, values)


def _decoded(values: pd.Series) -> pd.Series:
    """A pandas column that is sparse, or that Arrow holds, in the form that others have."""
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if not str(getattr(values.dtype, "pyarrow_dtype", "")).startswith(_DECODED_ARROW_TYPES):
        return values
    arrow = sys.modules["pyarrow"].array(values)
    return _to_pandas(nw.from_native(_whole_arrow(arrow), series_only=True)).set_axis(values.index)


def _to_pandas(series: nw.Series[Any], declared: nw.dtypes.DType | None = None) -> pd.Series:
    """With the order of categories, and every digit of long IDs."""
    # DuckDB hands over an enum without its order, which only the relation declares.
    dtype, native = declared if isinstance(declared, nw.Enum) else series.dtype, series.to_native()
    if getattr(getattr(native, "type", None), "ordered", False):  # Arrow's ordered dictionary
        return native.to_pandas()
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True))
    if dtype in (nw.Int128, nw.UInt128, nw.Decimal):
        numbers = series.cast(nw.Float64).to_numpy()
        if (np.abs(numbers) * 10.0 ** (getattr(dtype, "scale", 0) or 0) > 1e15).any():
            return pd.Series(series.to_list(), dtype=object)
        return pd.Series(numbers) if dtype == nw.Decimal else _to_pandas(series.cast(nw.Int64))
    if dtype.is_integer() or dtype == nw.Boolean:
        kind = pd.arrays.IntegerArray if dtype.is_integer() else pd.arrays.BooleanArray
        values = series.fill_null(0 if dtype.is_integer() else False).to_numpy()
        return pd.Series(
            kind(values, series.is_null().to_numpy()) if series.null_count() else values
        )
    if isinstance(dtype, nw.Datetime | nw.Duration) and dtype.time_unit == "ns":
        ticks = pd.Series(series.to_numpy())
        if (ticks.dropna().astype("int64") % 1000).any():  # Python's own dates would lose these
            zone = getattr(dtype, "time_zone", None)
            return ticks.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else ticks
    if dtype == nw.Float32:  # its type tells how precise it is
        return pd.Series(series.to_numpy())
    if dtype.is_numeric():
        return pd.Series(series.cast(nw.Float64).to_numpy())
    return pd.Series(series.to_list(), dtype="category" if dtype == nw.Categorical else None)


def _from_xarray(source: xr.DataArray | xr.Dataset, argument: str) -> Table:
    dims = list(source.dims)
    if len(dims) not in ((1,) if isinstance(source, xr.Dataset) else (1, 2)):
        raise ValueError(f"{argument} has the dimensions {dims}; it needs rows, then columns.")
    if isinstance(source, xr.Dataset):
        table = as_table({name: _values_of(array) for name, array in source.items()}, argument)
    elif len(dims) == 2 and dims[1] in source.indexes:
        frame = pd.DataFrame(source.values, columns=source.indexes[dims[1]], copy=False)
        table = _from_pandas(frame, argument)
    elif len(dims) == 1:
        table = as_table(pd.Series(_values_of(source), name=source.name), argument)
    else:
        table = _from_array(source.values, argument)
    return replace(table, index=source.indexes.get(dims[0]))


def _values_of(array: xr.DataArray) -> Array | pd.api.extensions.ExtensionArray:
    """`.values` would turn categories into plain labels."""
    return array.values if isinstance(array.dtype, np.dtype) else array.data


def _from_array(source: Any, argument: str) -> Table:
    array = _as_ndarray(source, argument)
    if array.ndim == 0:
        raise TypeError(
            f"{argument} must be an array, list, series or data frame, not {type(source).__name__}."
        )
    if array.ndim > 2:
        raise ValueError(f"{argument} has {array.ndim} dimensions. Reshape it to rows by columns.")
    matrix = array[:, None] if array.ndim == 1 else array
    names = [f"x{i}" for i in range(matrix.shape[1])]
    is_plain = matrix.dtype.kind in "biuf" and matrix.dtype.itemsize <= 8

    def column(name: str) -> pd.Series:
        values = matrix[:, int(name[1:])]
        return pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)

    return Table(names, len(matrix), column, None, False, (lambda: matrix) if is_plain else None)


def _as_ndarray(source: Any, argument: str) -> Array:
    if sparse.issparse(source):
        if np.prod(source.shape, dtype=float) > _LARGEST_DENSIFIED:
            raise ValueError(
                f"{argument} is sparse with shape {source.shape}, and is made dense for the fit; "
                f"the limit is {_LARGEST_DENSIFIED:,} values. Pass it as a Dask array instead."
            )
        return source.toarray()
    if isinstance(source, np.ma.MaskedArray):
        filled = source.data.astype(float if source.dtype.kind in "biuf" else object)
        filled[np.ma.getmaskarray(source)] = np.nan
        return filled
    if isinstance(source, np.memmap):
        return source
    try:
        array = np.asarray(source)
    except ValueError:
        raise ValueError(f"The rows of {argument} differ in length. Make them equal.") from None
    is_mixed = array.dtype.kind in "US" and not isinstance(source, np.ndarray)
    return np.asarray(source, dtype=object) if is_mixed else array
