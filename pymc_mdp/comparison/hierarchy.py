"""Say whether our fit allows for a hierarchical model's groups."""

from ..results.result import Result
from ..sampled.term_labels import factors_of
from ..support.messages import listing


def missing_clusters(result: Result, groupings: dict[str, int]) -> str | None:
    """What to tell the user if our fit takes as independent the rows that the model groups."""
    ours = {factor for label in result.names for factor in factors_of(label)}
    groupings = {name: size for name, size in groupings.items() if name not in ours}
    clusters = int(result.attrs["n_clusters"])
    if not groupings or 0 < clusters <= max(groupings.values()):
        return None
    name = min(groupings, key=groupings.__getitem__)
    units = f"{clusters:,} finer clusters" if clusters else "rows"
    return (
        f"The model has effects for the {groupings[name]:,} groups of {listing([name])}, and the "
        f"robust fit takes its {units} as independent, so its sds may be wrong. Fit again with "
        "cluster= set to those groups."
    )
