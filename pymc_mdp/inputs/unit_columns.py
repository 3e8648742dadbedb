"""Read `cluster`, `strata`, `time`, `weights` and `counts` into each row's codes."""

from typing import Any, NamedTuple

import numpy as np

from ..core.linalg import Array
from ..core.units.partitions import Membership
from ..support.messages import Finding
from .arguments import DataArguments, with_groupings
from .groups import (
    Groupings,
    cluster_codes,
    find_groupings,
    group_codes,
    period_codes,
    stratum_sizes,
    survey_units,
)
from .roles import ColumnRoles, read_variables
from .tables import Table
from .times import gap_findings
from .variables import Variables


class UnitColumns(NamedTuple):
    groupings: Groupings
    rows: Membership
    stratum_sizes: Array | None  # the primary units in each, in use or not

    @property
    def findings(self) -> list[Finding]:
        return [] if self.groupings.times is None else list(gap_findings(self.groupings.times))


def read_vectors(table: Table, **vectors: Any) -> tuple[DataArguments, Variables]:
    """The arguments that are values for each row, or names of the table's columns."""
    given = {role: values for role, values in vectors.items() if values is not None}
    arguments = with_groupings(
        DataArguments(None, given, source_name="data", effects_name="by"), table
    )
    return arguments, read_variables(arguments, table, ColumnRoles([], "")).variables


def read_units(arguments: DataArguments, read: Variables, kept: Variables) -> UnitColumns:
    """Of the complete rows that are `kept`, among those that were `read`."""
    groupings = find_groupings(arguments, kept.vectors)
    sizes = stratum_sizes(arguments, groupings, survey_units(arguments, read))
    return UnitColumns(groupings, membership(kept, groupings), sizes)


def membership(rows: Variables, groupings: Groupings, levels: Array | None = None) -> Membership:
    """`levels` are the absorbed effects' codes, which a clustering may share."""
    vectors, times = rows.vectors, groupings.times
    strata = group_codes(groupings.strata, vectors)
    return Membership(
        rows.length,
        vectors.get("weights"),
        vectors.get("counts"),
        cluster_codes(groupings, vectors, levels),
        None if times is None else period_codes(np.asarray(vectors["time"]), times),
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
