"""Sort out which of the data arguments is which, and which columns make each grouping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.solve.families import GAUSSIAN, Family
from ..support.options import Missing, check_choice, check_flag
from .frames import Table, as_table, is_dask

VECTORS = (
    "y",
    "weights",
    "counts",
    "cluster",
    "absorb",
    "by",
    "offset",
    "trials",
    "exposure",
    "time",
    "strata",
)


class GroupColumns(NamedTuple):
    """One clustering or absorbed effect. Several columns make an interaction."""

    roles: tuple[str, ...]  # their keys among the vectors, such as "cluster[1]"
    names: tuple[str, ...]

    @property
    def label(self) -> str:
        return "^".join(self.names)


def argument_of(role: str) -> str:
    return role.partition("[")[0]


@dataclass(frozen=True)
class DataArguments:
    """The data arguments of `fit`. With a formula, `source` is the data."""

    source: Any
    vectors: dict[str, Any]  # those of VECTORS that were given: values, or a column's name
    lookup: Any = None  # a second table in which to find names
    formula: str | None = None
    intercept: bool = True
    missing: Missing = "drop"
    family: Family = GAUSSIAN
    clusterings: tuple[GroupColumns, ...] = ()  # these three are filled by `with_groupings`
    effects: tuple[GroupColumns, ...] = ()
    strata: tuple[GroupColumns, ...] = ()  # at most one
    source_name: str = "X"  # in messages
    effects_name: str = "absorb"  # the argument that has the effects; `bootstrap` has "by"


def sort_arguments(
    X: Any,
    y: Any,
    data: Any,
    intercept: bool,
    missing: Missing,
    family: Family = GAUSSIAN,
    **extras: Any,
) -> DataArguments:
    """`extras` are the other data arguments of `fit`, such as the weights."""
    check_flag("intercept", intercept)
    check_choice("missing", missing, Missing)
    vectors = {name: value for name, value in extras.items() if value is not None}
    if isinstance(X, str):
        if data is None and (isinstance(y, Mapping) or hasattr(type(y), "columns")):
            data, y = y, None
        if data is None or y is not None:
            raise TypeError("A formula takes data and no y, as in fit('y ~ a + b', data=df).")
        return DataArguments(data, vectors, None, X, bool(intercept), missing, family)
    if y is None:
        raise TypeError(
            "y is missing. Call fit(X, y), fit(df, 'outcome') or fit('y ~ a + b', data=df)."
        )
    vectors["y"] = y
    members = (m for v in vectors.values() for m in (v if isinstance(v, list | tuple) else [v]))
    if data is not None and not (
        any(map(is_name, vectors.values())) or any(isinstance(m, str) for m in members)
    ):
        raise TypeError("data is only for a formula or for column names. Leave it out.")
    return DataArguments(X, vectors, data, None, bool(intercept), missing, family)


def is_name(value: object) -> bool:
    return isinstance(value, str | int | np.integer)


def names_column(value: object, table: Table) -> bool:
    return (is_name(value) or isinstance(value, tuple)) and table.has(value)


_MOST_CLUSTERINGS = 5
_MOST_NAMES = 20  # a longer list of texts is taken for labels

_Sources = list[tuple[str, Any]]  # the name and the values, or the name again, of each column


def with_groupings(
    arguments: DataArguments, table: Table, in_formula: Sequence[Sequence[str]] = ()
) -> DataArguments:
    """Each column of a grouping becomes a vector of its own. `in_formula` are the effects there."""
    vectors = dict(arguments.vectors)
    tables = [table]
    if arguments.lookup is not None:
        tables.append(as_table(arguments.lookup, "data", may_be_lazy=True))
    clusterings = _spread("cluster", vectors.pop("cluster", None), tables)
    effects = _spread(arguments.effects_name, vectors.pop(arguments.effects_name, None), tables)
    strata = _spread("strata", vectors.pop("strata", None), tables)
    if isinstance(time := vectors.get("time"), list | tuple) and _lists_groupings(time, tables):
        raise ValueError(
            "time is one column. Combine its parts, as in pd.to_datetime(data[['year', 'month', "
            "'day']])."
        )
    if len(strata) > 1:
        raise ValueError("strata is one grouping. For the cells of two columns, write 'a^b'.")
    if in_formula and effects:
        raise ValueError(
            "Give the absorbed effects after '|' in the formula or as absorb=, not both."
        )
    if in_formula:
        effects = _distinct([[(name, name) for name in names] for names in in_formula])
    if len(clusterings) > _MOST_CLUSTERINGS:
        raise ValueError(
            f"cluster has {len(clusterings):,} columns, and each would be a clustering; the limit "
            f"is {_MOST_CLUSTERINGS}. Pass one column of labels for each."
        )

    def registered(argument: str, groupings: list[_Sources]) -> tuple[GroupColumns, ...]:
        columns, is_single = [], sum(map(len, groupings)) == 1
        for position, sources in enumerate(groupings):
            base = argument if is_single else f"{argument}[{position}]"
            roles = [f"{base}[{k}]" if len(sources) > 1 else base for k in range(len(sources))]
            vectors.update(zip(roles, (values for _, values in sources), strict=True))
            names = [name or role for (name, _), role in zip(sources, roles, strict=True)]
            columns.append(GroupColumns(tuple(roles), tuple(names)))
        return tuple(columns)

    ways, absorbed = registered("cluster", clusterings), registered(arguments.effects_name, effects)
    layers = registered("strata", strata)
    for layer in layers:  # surveys number the primary units anew in each stratum
        ways = tuple(GroupColumns(layer.roles + w.roles, layer.names + w.names) for w in ways)
    return replace(arguments, vectors=vectors, clusterings=ways, effects=absorbed, strata=layers)


def _spread(argument: str, given: Any, tables: list[Table]) -> list[_Sources]:
    if given is None:
        return []
    if isinstance(given, list | tuple) and not any(names_column(given, table) for table in tables):
        if not given:
            raise ValueError(f"{argument} is an empty list. Name a column, or leave it out.")
        if _lists_groupings(given, tables):
            return _distinct([_sources(member, tables) for member in given])
    if is_dask(given) and given.ndim == 2:
        if hasattr(given, "columns"):
            return [[(str(name), given[name])] for name in given.columns]
        return [[("", given[:, k])] for k in range(given.shape[1])]
    if isinstance(given, Mapping) or len(getattr(given, "shape", ())) == 2:
        table = as_table(given, argument)
        return [[(name if table.named else "", _values(table, name))] for name in table.names]
    return [_sources(given, tables)]


def _lists_groupings(given: Sequence[Any], tables: list[Table]) -> bool:
    """Or else it has a label for each row."""
    if len(given) == tables[0].length or len(given) > _MOST_NAMES:
        return False
    return all(
        isinstance(member, str)
        or any(names_column(member, table) for table in tables)
        or hasattr(member, "__len__")
        for member in given
    )


def _sources(given: Any, tables: list[Table]) -> _Sources:
    if any(names_column(given, table) for table in tables):
        return [(str(given), given)]
    if isinstance(given, str):
        return [(name.strip(), name.strip()) for name in given.split("^")]
    name = given if is_name(given) else getattr(given, "name", None)
    is_dask_array = is_dask(given) and not hasattr(given, "index")  # its name is a task's
    return [("" if name is None or is_dask_array else str(name), given)]


def _values(table: Table, name: str) -> pd.Series | Any:
    """With row labels only if the table has some."""
    column = table.column(name)
    return column.array if table.index is None else column.set_axis(table.index)


def _distinct(groupings: list[_Sources]) -> list[_Sources]:
    """A column named twice counts once."""
    by_key: dict[object, _Sources] = {}
    for position, sources in enumerate(groupings):
        is_named = all(is_name(values) for _, values in sources)
        by_key.setdefault(frozenset(sources) if is_named else position, sources)
    return list(by_key.values())
