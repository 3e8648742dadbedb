"""Which kind of dependence the user's arguments describe."""

from ..linalg import Array
from .dependence import Clustered, Crossed, Dependence, Independent
from .in_time import NeweyWest, Serial
from .partitions import Cells, CodedRows, Membership
from .survey import Stratified


def declared_dependence(
    rows: CodedRows, stratum_sizes: Array | None = None, lags: int | None = None
) -> Dependence:
    """`stratum_sizes` (strata,) counts each stratum's primary units, whether in use or not."""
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
    if clusters:
        return Clustered(clusters)
    return Independent(rows.n, rows.counts if isinstance(rows, Membership) else None)
