"""The data of `bootstrap`: its complete rows, their groups, and the baseline's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.units.partitions import Membership
from ..support.messages import listing, warn
from .arguments import DataArguments, GroupColumns, names_column
from .column_types import read_numbers
from .complete_rows import MissingRows, Variables
from .frames import Table, as_table, is_dask
from .groups import Groupings, UnitColumns, group_codes, read_units, roles_of, unit_facts
from .roles import read_vectors

Values: TypeAlias = Array | pd.Series | pd.DataFrame  # rows, as a statistic is given them
Atoms = Callable[[np.random.Generator, tuple[int, ...]], Array]  # fresh values, of any shape


class Group(NamedTuple):
    values: Values
    rows: Membership
    positions: Array  # among all the rows
    where: str  # its name in a message


@dataclass(frozen=True)
class Observations:
    values: Values
    columns: list[str]  # of the values
    is_named: bool  # whether the user named those
    labels: pd.Index  # of the rows
    units: UnitColumns
    by: str | None  # what the groups are called
    groups: pd.Index | None  # their labels
    codes: Array  # (n,): each row's group
    facts: dict[str, Any]

    @cached_property
    def cluster_labels(self) -> pd.Index:
        return next(iter(self.units.groupings.clusterings.values())).names()

    def by_group(self) -> list[Group]:
        order = np.argsort(self.codes, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(self.codes))[:-1])
        names = [""] if self.groups is None else [f" in group {listing([k])}" for k in self.groups]
        groups = []
        for positions, where in zip(members, names, strict=True):
            rows = self.units.rows.take(positions)
            if rows.weights is not None:  # to mean one, so that alpha is in the group's rows
                weights = rows.weights / rows.weights.max()
                rows = replace(rows, weights=weights / np.average(weights, weights=rows.counts))
            groups.append(Group(rows_of(self.values, positions), rows, positions, where))
        return groups


def rows_of(values: Values, positions: Array) -> Values:
    return values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]


def joined(real: Values, imaginary: Values) -> Values:
    """The real rows, then the imaginary ones in their form."""
    if isinstance(real, np.ndarray):
        return np.concatenate([real, np.reshape(np.asarray(imaginary), (-1, *real.shape[1:]))])
    if isinstance(real, pd.Series):
        imaginary = pd.Series(np.ravel(imaginary), name=real.name)
    else:
        imaginary = pd.DataFrame(imaginary).set_axis(real.columns, axis=1)
    return pd.concat([real, imaginary], ignore_index=True)


def read_observations(data: Any, as_numbers: bool, by: Any, **vectors: Any) -> Observations:
    """With `as_numbers`, the values are a matrix of the columns that no other argument names."""
    data, table = _in_memory(data, "data")
    given = {role: _computed(values) for role, values in (vectors | {"by": by}).items()}
    arguments, read = read_vectors(table, **given)
    arguments = _with_one_by(arguments)
    if len(arguments.clusterings) > 1:
        raise ValueError(
            "bootstrap does not work with several clusterings, as no unit is then independent. "
            "Give cluster one grouping: the coarsest, if they are nested."
        )
    if arguments.clusterings and "time" in arguments.vectors:
        raise ValueError(
            "bootstrap does not work with both time and cluster, as no unit is then independent. "
            "Give one of them; or for a mean, use fit."
        )
    taken = {str(name) for name in arguments.vectors.values() if names_column(name, table)}
    names = [name for name in table.names if not (as_numbers and name in taken)]
    if not names:
        raise ValueError("data has no column left to take the statistic of. Add one.")
    read = replace(read, names=names, columns=_columns(table, names, as_numbers))
    kept, missing = read.present().complete([])
    _report(missing, kept.length, len(names) > 1)
    kept.refuse_infinite()
    n_weightless = read.length - kept.length - missing.n_rows
    dropped = {"n_missing": missing.n_rows, "n_weightless": n_weightless}

    units = read_units(arguments, read, kept)
    codes = group_codes(units.groupings.effects, kept.vectors)
    facts: dict[str, Any] = {
        k: read.labels[k] for k in ("weights", "counts", "time") if k in read.labels
    }
    facts |= {"n": units.rows.n, "outcome": names[0] if table.named and len(names) == 1 else ""}
    if as_numbers:
        values: Values = np.column_stack([kept.columns[name] for name in names])
    else:
        values = rows_of(_as_given(data, table), kept.positions_of(np.ones(kept.length, bool)))
    return Observations(
        values,
        names,
        table.named,
        kept.row_labels,
        units,
        *_groups(units.groupings, read, kept),
        np.zeros(kept.length, int) if codes is None else codes[:, 0],
        facts | dropped | unit_facts(units.groupings),
    )


def _computed(source: Any) -> Any:
    """A statistic needs its rows together."""
    is_lazy = is_dask(source) or (hasattr(source, "compute") and getattr(source, "chunks", None))
    return source.compute() if is_lazy else source


def _in_memory(source: Any, argument: str) -> tuple[Any, Table]:
    table = as_table(source := _computed(source), argument, may_be_lazy=True)
    return source, table.loaded(table.names)


def _with_one_by(arguments: DataArguments) -> DataArguments:
    """Several columns make a group of each combination."""
    names = tuple(name for columns in arguments.effects for name in columns.names)
    cells = GroupColumns(tuple(roles_of(arguments.effects)), names)
    return replace(arguments, effects=(cells,)) if names else arguments


def _columns(table: Table, names: list[str], as_numbers: bool) -> dict[str, Array]:
    """Otherwise they only mark what is missing."""
    if as_numbers:
        return {name: read_numbers(name, table.column(name), "data") for name in names}
    return {name: np.where(table.column(name).isna(), np.nan, 0) for name in names}


def _as_given(source: Any, table: Table) -> Values:
    """A pandas object as it is, any other frame as a DataFrame, and all else as an array."""
    if isinstance(source, pd.Series | pd.DataFrame):
        return source
    columns = {name: table.column(name).array for name in table.names}
    frame = pd.DataFrame(columns, table.index)
    is_structured = isinstance(source, np.ndarray) and source.dtype.names
    is_flat = len(getattr(source, "shape", ())) == 1 or type(source).__name__ == "ChunkedArray"
    if (is_flat and not is_structured) or (not table.named and np.ndim(source) == 1):
        return frame.iloc[:, 0].to_numpy()
    return frame if table.named else frame.to_numpy()


def _report(missing: MissingRows, n_left: int, has_several: bool) -> None:
    where = listing(name for name, _ in missing.by_column.most_common())
    remedy = " Pass only the columns that the statistic needs." if has_several else ""
    if not n_left:
        cause = f" with no missing value in {where}" if missing.n_rows else " of any weight"
        raise ValueError(f"data has no rows{cause}.{remedy}")
    if missing.n_rows:
        warn(
            f"Dropped {missing.n_rows:,} of {missing.n_rows + n_left:,} rows for missing values in "
            f"{where}.{remedy}"
        )


def _groups(
    groupings: Groupings, read: Variables, kept: Variables
) -> tuple[str | None, pd.Index | None]:
    for columns, grouping in groupings.effects.items():
        for role, name in zip(columns.roles, columns.names, strict=True):
            column = kept.vectors[role]
            counts = np.bincount(column.codes, minlength=len(column.categories))
            if len(empty := read.vectors[role].categories[counts == 0]):
                warn(
                    f"The groups {listing(empty)} of {name!r} have no usable rows, so are left out."
                )
        return columns.label, grouping.names()
    return None, None


def read_baseline(baseline: Any, real: Observations, as_numbers: bool) -> Values | Atoms:
    """Imaginary rows with the columns of the real ones, or a distribution's sampler."""
    if hasattr(baseline, "rvs"):
        if len(real.columns) > 1:
            raise ValueError(
                f"A distribution as baseline gives one column, and data has {len(real.columns)}. "
                "Pass a frame of imaginary rows instead."
            )
        return lambda rng, shape: _atoms(baseline, rng, shape)
    if type(baseline).__module__.startswith(__package__) or isinstance(baseline, str):
        raise TypeError(
            "The baseline of bootstrap is imaginary rows in the form of data, or a SciPy or PreliZ "
            f"distribution, not {type(baseline).__name__}."
        )
    _, table = _in_memory(baseline, "baseline")
    if table.named and real.is_named and len(table.names) * len(real.columns) > 1:
        if lost := [name for name in real.columns if not table.has(name)]:
            raise ValueError(f"baseline lacks the columns {listing(lost)} of data. Add them.")
        names = real.columns
    elif len(names := table.names) != len(real.columns):
        raise ValueError(
            f"baseline has {len(names)} columns, and data has {len(real.columns)}. Make them alike."
        )
    checked = np.column_stack([*_columns(table, names, as_numbers).values()])
    if not (len(checked) and np.isfinite(checked).all()):
        raise ValueError("baseline needs rows, with no missing or infinite values. Mend them.")
    return checked if as_numbers else pd.DataFrame({n: table.column(n).array for n in names})


def _atoms(distribution: Any, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    values = np.asarray(distribution.rvs(size=shape, random_state=rng), float)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError("A distribution as baseline must give finite numbers, one for each draw.")
    return values
