"""The units and the absorbed effects: number their labels, and drop the rows that tell nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.codes import sorted_distinct
from ..core.data.pruning import Uninformative, find_uninformative
from ..core.data.rows import Groups
from ..core.linalg import Array
from ..core.solve.families import BERNOULLI, Family
from ..core.units.partitions import Membership
from ..support.messages import Finding, listing, warn
from .arguments import DataArguments, GroupColumns
from .column_types import (
    Column,
    clean_label,
    clean_labels,
    is_missing,
    label_positions,
    read_labels,
    used_categories,
    warn_of_twins,
)
from .complete_rows import Variables
from .times import gap_findings


@dataclass(frozen=True)
class Grouping:
    """The groups that occur: the labels of one column, or the cells of several."""

    labels: tuple[pd.Index, ...]  # for each column
    cells: Array | None = None  # the keys of those that occur, in order

    @classmethod
    def from_columns(cls, columns: Sequence[pd.Categorical]) -> "Grouping":
        """From complete rows."""
        labels = tuple(_cleaned(used_categories(column)) for column in columns)
        if len(labels) == 1:
            return cls(labels)
        if math.prod(map(len, labels)) >= 2**63:
            raise ValueError("An interaction of groups has too many cells. Make it one column.")
        return cls(labels, sorted_distinct(cls(labels).codes(columns)))

    def __len__(self) -> int:
        return len(self.labels[0] if self.cells is None else self.cells)

    def names(self) -> pd.Index:
        """Each group's label; for cells, those of their columns joined by ^."""
        if self.cells is None:
            return self.labels[0]
        positions = np.unravel_index(self.cells, [len(labels) for labels in self.labels])
        parts = (labels[at].astype(str) for labels, at in zip(self.labels, positions, strict=True))
        return pd.Index(map("^".join, zip(*parts, strict=True)))

    def codes(self, columns: Sequence[pd.Categorical]) -> Array:
        """Each row's group; -1 if it lacks a label, or is in none of them."""
        positions = [
            np.append(label_positions(labels, column.categories), -1).take(column.codes)
            for labels, column in zip(self.labels, columns, strict=True)
        ]
        keys = positions[0]
        for labels, places in zip(self.labels[1:], positions[1:], strict=True):
            keys = np.where((keys < 0) | (places < 0), -1, keys * np.int64(len(labels)) + places)
        return keys if self.cells is None else pd.Index(self.cells).get_indexer(keys)


def _cleaned(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind in "biufM" or clean_labels(given := labels.tolist()) == given:
        return labels
    return labels.map(clean_label).unique()


class Groupings(NamedTuple):
    clusterings: dict[GroupColumns, Grouping]
    effects: dict[GroupColumns, Grouping]
    strata: dict[GroupColumns, Grouping]
    times: Array | None  # (periods,): the distinct values of `time`, in order

    @property
    def sizes(self) -> Groups:
        clusters, levels = (tuple(map(len, kind.values())) for kind in self[:2])
        return Groups(clusters, levels, 0 if self.times is None else len(self.times))


def find_groupings(arguments: DataArguments, vectors: dict[str, Column]) -> Groupings:
    """`vectors` need only hold each combination of labels that occurs, and each time."""
    named = {
        name: vectors[role]
        for columns in (*arguments.clusterings, *arguments.effects, *arguments.strata)
        for role, name in zip(columns.roles, columns.names, strict=True)
    }
    for name, column in named.items():
        if column.categories.dtype.kind not in "biufM":
            warn_of_twins(name, used_categories(column).tolist())
    found = Groupings(
        _each(arguments.clusterings, vectors),
        _each(arguments.effects, vectors),
        _each(arguments.strata, vectors),
        sorted_distinct(vectors["time"]) if "time" in vectors else None,
    )
    for columns, clusters in found.clusterings.items():
        if len(clusters) < 2:
            which = f" of {columns.label!r}" if len(found.clusterings) > 1 else ""
            raise ValueError(
                f"All rows are in one cluster{which}, so there is no spread between clusters to "
                "measure. Use a finer grouping, or leave cluster out."
            )
    return found


def _each(
    given: Sequence[GroupColumns], vectors: dict[str, Column]
) -> dict[GroupColumns, Grouping]:
    return {
        columns: Grouping.from_columns([vectors[role] for role in columns.roles])
        for columns in given
    }


def group_codes(
    groupings: dict[GroupColumns, Grouping], vectors: dict[str, Column]
) -> Array | None:
    """A column for each grouping."""
    codes = [
        grouping.codes([vectors[r] for r in columns.roles])
        for columns, grouping in groupings.items()
    ]
    return np.array(codes, np.intp).T if codes else None


def check_family_with_effects(family: Family) -> None:
    if family is BERNOULLI:
        raise ValueError(
            "family='bernoulli' does not work with absorbed effects: with few rows in a level, "
            "the slopes of a logistic fit are biased, and twice too large with two (the "
            "incidental-parameter problem). Fit the 0/1 outcome with family='gaussian', or write "
            "an effect whose levels all have many rows as C(g)."
        )


def effect_codes(arguments: DataArguments, vectors: dict[str, Column]) -> Array:
    """(n, effects): among the levels that these rows have."""
    levels = group_codes(_each(arguments.effects, vectors), vectors)
    assert levels is not None
    return levels


def uninformative_rows(
    arguments: DataArguments, vectors: dict[str, Column], levels: Array
) -> Uninformative:
    is_positive = None if arguments.family.is_linear else vectors["y"] > 0
    return find_uninformative(levels, vectors.get("counts"), is_positive)


class DroppedRows(NamedTuple):
    singletons: int = 0
    separated: int = 0

    @classmethod
    def counted(cls, found: Uninformative, counts: Array | None) -> "DroppedRows":
        sizes = (np.count_nonzero(rows) if counts is None else counts @ rows for rows in found)
        return cls(*map(int, sizes))

    def report(self, effects: Sequence[GroupColumns], n_left: int) -> None:
        reasons = []
        if self.singletons:
            reasons.append(f"{self.singletons:,} alone in their level (singletons)")
        if self.separated:
            reasons.append(
                f"{self.separated:,} in levels with only zero counts, or that the effects separate"
            )
        counted = " and ".join(reasons)
        names = listing(effect.label for effect in effects)
        if not n_left:
            raise ValueError(
                f"The absorbed effects {names} fit every row exactly: {counted}. Absorb only "
                "groups that have several rows."
            )
        if counted:
            warn(
                f"Dropped {sum(self):,} of {sum(self) + n_left:,} rows, which the absorbed effects "
                f"{names} fit exactly whatever the slopes: {counted}."
            )


@dataclass(frozen=True)
class LabelCounts:
    """Labels by role, and the `counts` and the total `y` of their rows. Those of partitions add."""

    frame: pd.DataFrame

    @classmethod
    def from_rows(cls, variables: Variables, roles: list[str]) -> "LabelCounts":
        vectors = variables.vectors
        sums = {"counts": vectors.get("counts", 1.0), "y": vectors["y"]}
        return cls.summed(pd.DataFrame({role: np.asarray(vectors[role]) for role in roles} | sums))

    @classmethod
    def summed(cls, frame: pd.DataFrame) -> "LabelCounts":
        return cls(frame.groupby(list(frame.columns[:-2]), sort=False, as_index=False).sum())

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        return self.summed(pd.concat([self.frame, other.frame], ignore_index=True))

    def vectors(self) -> dict[str, Column]:
        """As if each cell were a row."""
        labels = {role: read_labels(role, self.frame[role]) for role in self.frame.columns[:-2]}
        return labels | {name: self.frame[name].to_numpy() for name in ("counts", "y")}


def roles_of(groupings: tuple[GroupColumns, ...]) -> list[str]:
    return [role for columns in groupings for role in columns.roles]


def survey_units(arguments: DataArguments, variables: Variables) -> LabelCounts | None:
    """From all the rows as read: one that is not fitted still counts in its stratum."""
    if not arguments.strata:
        return None
    roles, vectors = roles_of(arguments.clusterings[:1] or arguments.strata), variables.vectors
    repeats = [vectors[role] for role in ("counts", "trials") if role in vectors]
    counts = np.nan_to_num(repeats[0]) if repeats else np.ones(variables.length)
    kept = (counts > 0) & ~np.any([is_missing(vectors[role]) for role in roles], axis=0)
    labels = {role: np.asarray(vectors[role][kept]) for role in roles}
    return LabelCounts.summed(pd.DataFrame(labels | {"counts": counts[kept], "y": 0.0}))


def stratum_sizes(
    arguments: DataArguments, groupings: Groupings, units: LabelCounts | None
) -> Array | None:
    """(strata,): the number of primary units in each stratum that has a fitted row."""
    if units is None:
        return None
    vectors, (strata,) = units.vectors(), groupings.strata.values()
    codes = strata.codes([vectors[role] for role in roles_of(arguments.strata)])
    counts = vectors["counts"]
    if arguments.clusterings:
        columns = [vectors[role] for role in arguments.clusterings[0].roles]
        clusters = Grouping.from_columns(columns).codes(columns)
        codes = codes[np.unique(clusters, return_index=True)[1]]
        counts = np.ones(len(codes))
    return np.bincount(codes[codes >= 0], counts[codes >= 0]).astype(int)


class UnitColumns(NamedTuple):
    groupings: Groupings
    rows: Membership
    stratum_sizes: Array | None  # the primary units in each, in use or not

    @property
    def findings(self) -> list[Finding]:
        return [] if self.groupings.times is None else list(gap_findings(self.groupings.times))


def read_units(arguments: DataArguments, read: Variables, kept: Variables) -> UnitColumns:
    """Of the complete rows that are `kept`, among those that were `read`."""
    groupings = find_groupings(arguments, kept.vectors)
    sizes = stratum_sizes(arguments, groupings, survey_units(arguments, read))
    return UnitColumns(groupings, membership(kept, groupings), sizes)


def membership(rows: Variables, groupings: Groupings) -> Membership:
    vectors, times = rows.vectors, groupings.times
    strata = group_codes(groupings.strata, vectors)
    return Membership(
        rows.length,
        vectors.get("weights"),
        vectors.get("counts"),
        group_codes(groupings.clusterings, vectors),
        None if times is None else times.searchsorted(np.asarray(vectors["time"])),
        None if strata is None else strata[:, 0],
    )


def unit_facts(groupings: Groupings) -> dict[str, Any]:
    """What a result records of them."""
    facts: dict[str, Any] = {}
    if groupings.clusterings:
        facts["clustered_by"] = ", ".join(columns.label for columns in groupings.clusterings)
        facts["n_clusters"] = groupings.sizes.fewest_clusters
    if groupings.times is not None:
        facts["n_periods"] = len(groupings.times)
    for columns, strata in groupings.strata.items():
        facts |= {"strata": columns.label, "n_strata": len(strata)}
    return facts
