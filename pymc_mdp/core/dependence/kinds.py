"""Which kind of dependence the user's arguments describe."""

from ..data.rows import Rows
from .base import Dependence
from .clusters import Cells, Clustered
from .crossed import Crossed
from .independent import Independent


def dependence_of(rows: Rows) -> Dependence:
    ways = [Cells(size, {column: size}) for column, size in enumerate(rows.groups.clusters)]
    if len(ways) > 1:
        return Crossed(rows, ways)
    return Clustered(ways[0]) if ways else Independent(rows.n)
