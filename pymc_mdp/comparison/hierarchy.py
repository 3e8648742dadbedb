"""Recognise a hierarchical model's group effects, and say whether our fit allows for the groups."""

from dataclasses import dataclass, field

from ..results.result import Result
from ..sampled.posterior_variables import Variable
from ..sampled.term_labels import factors_of, words_in
from ..support.messages import listing

_FEWEST_GROUPS = 3
_HYPERPARAMETER_WORDS = {"bar", "mean", "hyper", "pop", "global", "corr", "cov", "rho"}


@dataclass(frozen=True)
class GroupEffects:
    variables: set[str] = field(default_factory=set)  # with their hyperparameters
    groupings: dict[str, int] = field(default_factory=dict)  # the number of groups, by name


def bambi_group_effects(variables: list[Variable]) -> GroupEffects:
    """Bambi names them `1|g`, with the groups on the dimension `g__factor_dim`."""
    effects = [variable for variable in variables if "|" in variable.name]
    groupings = {}
    for variable in effects:
        if variable.sizes and not variable.name.endswith(("_sigma", "_offset")):
            sizes = [size for dim, size in variable.sizes.items() if dim.endswith("__factor_dim")]
            groupings[variable.name.partition("|")[2]] = max(sizes or variable.sizes.values())
    return GroupEffects({variable.name for variable in effects}, groupings)


def pymc_group_effects(
    unmatched: list[Variable], coefficient_dims: set[str], coefficient_counts: set[int]
) -> GroupEffects:
    """Unmatched arrays are group effects if the model also has a scale for them.

    Arrays on `coefficient_dims`, or with one of `coefficient_counts` entries, are more likely
    coefficients that still need `names`.
    """
    scales = [variable for variable in unmatched if _is_group_scale(variable, unmatched)]
    effects = [
        variable
        for variable in unmatched
        if max(variable.sizes.values(), default=0) >= _FEWEST_GROUPS
        and not (variable.is_scale or variable.is_noise or variable.is_shape)
        and not variable.sizes.keys() <= coefficient_dims
        and variable.size not in coefficient_counts
    ]
    if not (scales and effects):
        return GroupEffects()
    means = [v for v in unmatched if words_in(v.name) & _HYPERPARAMETER_WORDS]
    groupings = dict(_grouping(variable, coefficient_dims) for variable in effects)
    return GroupEffects({variable.name for variable in (*effects, *scales, *means)}, groupings)


def _is_group_scale(variable: Variable, unmatched: list[Variable]) -> bool:
    """A scale other than that of the errors; or a second one named like that of the errors."""
    if variable.is_noise:
        return sum(other.is_noise for other in unmatched) > 1
    if variable.is_scale:
        return True
    is_named_so = bool(words_in(variable.name) & {"s", "scale", "var", "omega", "prec"})
    return is_named_so and not variable.sizes and variable.is_positive


def _grouping(variable: Variable, coefficient_dims: set[str]) -> tuple[str, int]:
    sizes = {dim: size for dim, size in variable.sizes.items() if dim not in coefficient_dims}
    dim = max(sizes, key=sizes.__getitem__)
    return dim, sizes[dim]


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
