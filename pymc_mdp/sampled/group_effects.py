"""A model's group effects: arrays with an entry for each group of rows.

They show that rows are not the independent units. Bambi's terms or PyMC's graph say exactly which
they are. Only where there is no model are they guessed, from the draws' names, shapes and data.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..core.jackknife.mean_field import standardised
from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS
from .bambi_model import BambiModel
from .likelihood import Likelihood
from .posterior_variables import Variable, is_bambi
from .term_labels import words_in

RowReader = Callable[[Mapping[str, Array]], Array]  # one value of each variable -> one for each row

FEWEST_POOLED = 3
FEWEST_UNPOOLED = 5  # a shorter vector with no scale of its own is taken for a factor's levels
_PROBED_ROWS = 200
_STANDING_OUT = 2.5
_SCALE = r"(sigma|sd|tau|scale|std)"
_NOT_GROUPS = re.compile("coef|pred|feat|covar|term|spline|knot|basis|component|stick|cutpoint")
_HYPERPARAMETER_WORDS = {"bar", "mean", "hyper", "pop", "global", "corr", "cov", "rho"}


@dataclass(frozen=True)
class GroupEffects:
    effects: list[str] = field(default_factory=list)
    hyperparameters: set[str] = field(default_factory=set)
    groupings: dict[str, int] = field(default_factory=dict)  # the number of groups, by name

    @property
    def variables(self) -> set[str]:
        return {*self.effects, *self.hyperparameters}


def effects_of_bambi(model: BambiModel) -> GroupEffects:
    terms = model.group_terms
    names = [term.alias or term.name for term in terms]
    groupings = {term.term.factor.name: len(np.unique(term.group_index)) for term in terms}
    return GroupEffects(names, {f"{name}_sigma" for name in names}, groupings)


def effects_of_graph(
    pointwise: RowReader, draws: xr.Dataset, scales: Mapping[str, set[str]]
) -> GroupEffects:
    """The arrays along one of whose dimensions each row's likelihood follows a single entry.

    `draws` has every free variable, as chain x draw x ...; `scales` has each array's
    hyperparameters.
    """
    point = {str(name): array[0, 0].values for name, array in draws.items()}
    effects, groupings = [], {}
    for name in scales:
        moved = draws[name][-1, -1].values
        fewest = FEWEST_POOLED if scales[name] else FEWEST_UNPOOLED
        for axis, dim in enumerate(draws[name].dims[2:]):
            if moved.shape[axis] < fewest:
                continue
            entries = entry_of_each_row(pointwise, point, name, moved, axis)
            sizes = np.bincount(entries[entries >= 0]) if entries is not None else np.zeros(0)
            if np.count_nonzero(sizes) >= fewest and sizes.max() > 1:
                effects.append(name)
                groupings[str(dim)] = moved.shape[axis]
    effects = list(dict.fromkeys(effects))
    return GroupEffects(effects, {scale for name in effects for scale in scales[name]}, groupings)


def entry_of_each_row(
    pointwise: RowReader, point: Mapping[str, Array], name: str, moved: Array, axis: int
) -> Array | None:
    """The position along `axis` that each row follows, or -1; None if some row follows several.

    For each binary digit of the positions, the entries where it is 1 take their values from
    `moved`, and then those where it is 0. A row that follows one entry answers to just one of the
    two, and so spells out its position, in 2 log2(entries) evaluations.
    """
    base, own = pointwise(point), point[name]
    positions = np.indices(own.shape)[axis]
    entries, is_moved = np.zeros(len(base), int), np.zeros(len(base), bool)
    for digit in range((own.shape[axis] - 1).bit_length()):
        is_one = (positions >> digit) & 1 == 1
        one, zero = (
            ~np.isclose(pointwise({**point, name: np.where(which, moved, own)}), base, 1e-12, 0)
            for which in (is_one, ~is_one)
        )
        if (one & zero).any():
            return None
        entries += one.astype(int) << digit
        is_moved |= one | zero
    return np.where(is_moved, entries, -1)


def guess_group_effects(
    groups: dict[str, xr.Dataset],
    variables: Sequence[Variable],
    likelihoods: Sequence[Likelihood] = (),
    are_no_coefficients: bool = False,
) -> GroupEffects:
    """Among `variables`, which must not have a value for each row.

    An array needs a scale named after it, an index in the data, or rows whose likelihood follows
    its entries. If none of `variables` can be a coefficient, any scale but the errors' will do.
    """
    arrays = [own for own in variables if own.sizes and own.size and own.array.dtype.kind == "f"]
    effects = [array for array in arrays if _has_bambi_name(array)]
    related = [own for own in variables if "|" in own.name]
    if not is_bambi(groups["posterior"]):
        scales = [own for own in variables if _is_group_scale(own, variables)]
        indexed = _index_lengths(groups.get("constant_data", xr.Dataset()), likelihoods)
        probes = [_probe(likelihood) for likelihood in likelihoods] if arrays else []

        def is_effect(array: Variable) -> bool:
            if _possible_groupings(array, FEWEST_POOLED):
                is_location = not (array.is_scale or array.is_noise or array.is_shape)
                if _has_own_scale(array, variables) or (
                    are_no_coefficients and scales and is_location
                ):
                    return True
            return any(
                array.sizes[dim] in indexed or any(_is_local(array.array, dim, p) for p in probes)
                for dim in _possible_groupings(array, FEWEST_UNPOOLED)
            )

        effects = [array for array in arrays if _has_bambi_name(array) or is_effect(array)]
        if effects:
            related += scales + [v for v in variables if words_in(v.name) & _HYPERPARAMETER_WORDS]
    names = [effect.name for effect in effects]
    groupings = dict(_grouping(own) for own in effects if not own.name.endswith("_offset"))
    return GroupEffects(names, {own.name for own in related} - {*names}, groupings)


def _possible_groupings(array: Variable, fewest: int) -> list[str]:
    dims = [dim for dim, size in array.sizes.items() if size >= fewest]
    return [dim for dim in dims if not _NOT_GROUPS.search(dim.lower())]


def _grouping(effect: Variable) -> tuple[str, int]:
    """The name of an effect's groups, and their number."""
    dims = [dim for dim in effect.sizes if dim.endswith("__factor_dim")]
    dims = dims or _possible_groupings(effect, 1) or list(effect.sizes)
    dim = max(dims, key=effect.sizes.__getitem__)
    return effect.name.partition("|")[2] or dim.removesuffix("__factor_dim"), effect.sizes[dim]


def _has_bambi_name(array: Variable) -> bool:
    """Bambi names them `1|g`, with the groups on the dimension `g__factor_dim`."""
    return any(dim.endswith("__factor_dim") for dim in array.sizes) or (
        "|" in array.name and not array.name.endswith("_sigma")
    )


def _has_own_scale(array: Variable, variables: Sequence[Variable]) -> bool:
    """As `a` on `county` has in `sigma_a`, `a_sd` or `tau_county`."""
    stem = re.sub(r"^z_|_(raw|offset|z)$", "", array.name)
    owners = "|".join(map(re.escape, [stem, *_possible_groupings(array, FEWEST_POOLED)]))
    pattern = re.compile(f"{_SCALE}_({owners})|({owners})_{_SCALE}")
    return any(pattern.fullmatch(other.name) for other in variables)


def _is_group_scale(variable: Variable, variables: Sequence[Variable]) -> bool:
    """A scale other than that of the errors; or a second one named like that of the errors."""
    if variable.is_noise:
        return sum(other.is_noise for other in variables) > 1
    if variable.is_scale:
        return True
    is_named_so = bool(words_in(variable.name) & {"s", "scale", "var", "omega", "prec"})
    return is_named_so and not variable.sizes and variable.is_positive


def _index_lengths(constants: xr.Dataset, likelihoods: Sequence[Likelihood]) -> set[int]:
    """The lengths of the vectors that the model's integer data could index, using every entry."""
    sizes, lengths = {likelihood.size for likelihood in likelihoods}, set()
    for array in constants.values():
        if array.dtype.kind in "iu" and array.size in sizes:
            distinct = np.unique(array.values)
            if np.array_equal(distinct, np.arange(len(distinct))):
                lengths.add(len(distinct))
    return lengths


def _probe(likelihood: Likelihood) -> Array:
    """The standardised log likelihood of some rows, as draws x rows."""
    values = likelihood.read(next(likelihood.slabs())[1])
    values = values[:, :: -(-values.shape[1] // _PROBED_ROWS)]
    return standardised(np.where(np.isfinite(values), values, 0))[0]  # others are refused later


def _is_local(array: xr.DataArray, dim: str, rows: Array) -> bool:
    """Whether a typical row's likelihood follows one entry along `dim` far more than any other."""
    values = array.transpose(*SAMPLE_DIMS, dim, ...).values
    draws = standardised(values.reshape(len(rows), -1))[0]
    correlations = (rows.T @ draws).reshape(rows.shape[1], array.sizes[dim], -1)
    excess = np.abs(correlations - np.median(correlations, axis=1, keepdims=True))
    second, first = np.sort(excess, axis=1)[:, -2:].transpose(1, 0, 2)
    return bool(((first > _STANDING_OUT * second).mean(axis=0) > 0.5).any())
