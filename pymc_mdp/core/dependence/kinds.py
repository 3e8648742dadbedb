"""Which kind of dependence the user's arguments describe."""

from ..data.rows import Rows
from ..linalg import Array
from .base import Dependence
from .clusters import Cells, Clustered
from .crossed import Crossed
from .independent import Independent
from .periods import NeweyWest, Serial
from .strata import Stratified


def dependence_of(
    rows: Rows, lags: int | None = None, stratum_sizes: Array | None = None
) -> Dependence:
    """`stratum_sizes` (strata,) counts each stratum's primary units, fitted or not."""
    ways = [Cells(size, {column: size}) for column, size in enumerate(rows.groups.clusters)]
    clusters, has_time = next(iter(ways), None), bool(rows.groups.periods)
    if has_time and stratum_sizes is not None:
        raise ValueError("time does not work with strata. Leave one of them out.")
    if len(ways) > 1 and (has_time or stratum_sizes is not None):
        raise ValueError(
            f"{'time' if has_time else 'strata'} does not work with several clusterings. Give "
            "cluster one grouping."
        )
    if lags is not None and not has_time:
        raise ValueError("lags needs time, which puts the rows in order. Give both, or neither.")
    if lags is not None and clusters:
        raise ValueError("lags does not work with cluster. Leave one of them out.")

    if stratum_sizes is not None:
        return Stratified(rows, clusters, stratum_sizes)
    if has_time:
        return Serial(rows, clusters) if lags is None else NeweyWest(rows, lags)
    if len(ways) > 1:
        return Crossed(rows, ways)
    return Clustered(clusters) if clusters else Independent(rows.n)
