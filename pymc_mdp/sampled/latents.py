"""A model's latent effects, such as those of groups of rows, and the unit whose own each one is.

Group effects show that rows are not the independent units. Given a group's effect, its rows say
nothing more about a group-level coefficient. The unit is therefore the group with its effect, whose
prior density is weighted along with the rows. A latent is a unit's own if changing it changes that
unit's terms alone. With the model, that is found by changing it. Without, the latents can only be
guessed, from the draws' names, shapes and data, and none is weighted.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.jackknife.mean_field import standardised
from ..core.linalg import Array
from ..inputs.formula.frozen import probe_rows
from ..results.robustified import SAMPLE_DIMS, entry_dims, pooled
from .bambi_model import BambiModel, term_name
from .likelihood import Likelihood
from .posterior_variables import Variable, is_bambi, is_per_observation, variables_of
from .term_labels import words_in
from .units import ModelGroups, Units

if TYPE_CHECKING:
    from .graph import Densities, SampledModel

RowReader = Callable[[Mapping[str, Array]], Array]  # one value of each variable -> one for each row

FEWEST_POOLED = 3
FEWEST_UNPOOLED = 5  # a shorter vector with no scale of its own is taken for a factor's levels
_PROBED_ROWS = 200
_STANDING_OUT = 2.5
_SCALE = r"(sigma|sd|tau|scale|std)"
_NOT_GROUPS = re.compile("coef|pred|feat|covar|term|spline|knot|basis|component|stick|cutpoint")
_HYPERPARAMETER_WORDS = {"bar", "mean", "hyper", "pop", "global", "corr", "cov", "rho"}

SHARED, IDLE = -1, -2  # in place of a unit: it bears on several, or on no data at all
_MOST_MOVED_SINGLY = 300
_PROBED_ENTRIES = 50
_FREE_VARIANCE = 0.05  # the least share of a latent's variance that the other variables leave


@dataclass(frozen=True)
class GroupEffects:
    effects: list[str] = field(default_factory=list)
    hyperparameters: set[str] = field(default_factory=set)
    groupings: dict[str, int] = field(default_factory=dict)  # the number of groups, by name

    @property
    def variables(self) -> set[str]:
        return {*self.effects, *self.hyperparameters}


def effects_of_bambi(model: BambiModel) -> GroupEffects:
    names = [term_name(term) for term in model.group_terms]
    return GroupEffects(names, {f"{name}_sigma" for name in names}, model.group_counts)


def effects_of_model(model: "SampledModel") -> GroupEffects | None:
    """None if the graph cannot be evaluated at the draws, so that they must be guessed."""
    if model.bambi:
        return effects_of_bambi(model.bambi)
    try:
        densities = model.densities
    except ValueError:
        return None
    found = [
        grouping
        for grouping in find_groupings(densities, model.observed)
        if grouping.joins_terms and (grouping.is_pooled or len(grouping.labels) >= FEWEST_UNPOOLED)
    ]
    return GroupEffects(
        list(dict.fromkeys(grouping.variable for grouping in found)),
        {name for grouping in found for name in densities.hyperparameters(grouping.variable)},
        {grouping.dim: len(grouping.labels) for grouping in found},
    )


def find_groupings(model: "Densities", observed: Sequence[str]) -> list[ModelGroups]:
    """Of the terms of these observed variables, in turn. Children come before their parents."""
    found: list[ModelGroups] = []
    for name in reversed(model.free) if observed else ():
        is_pooled = model.is_pooled(name)
        for axis, dim in enumerate(entry_dims(model.posterior[name])):
            labels = model.posterior.get_index(dim)
            if len(labels) < FEWEST_POOLED:
                continue
            codes = _followed(model, observed, name, axis)
            for child in found:  # a school may reach the rows through its classes' prior
                if name in model.parents(child.variable) and not (codes >= 0).any():
                    codes = _through(model, child, name, axis)
            sizes = np.bincount(codes[codes >= 0])
            if np.count_nonzero(sizes) >= FEWEST_POOLED:
                found.append(ModelGroups(name, dim, labels, codes, is_pooled))
    return found[::-1]


def _followed(model: "Densities", names: Sequence[str], name: str, axis: int) -> Array:
    """For each term of `names`, the position along a variable's axis that it follows, or -1."""
    terms, moved = partial(model.joined, names), _another_value(model.draws[name])
    codes = entry_of_each_row(terms, model.point(), name, moved, axis)
    if codes is not None and (codes >= 0).any():  # a mixture's members change with the draw
        again = entry_of_each_row(
            terms, model.point(-1, -1) | {name: model.point()[name]}, name, moved, axis
        )
        if again is not None and (codes == again)[(codes >= 0) & (again >= 0)].all():
            return codes
    return np.full(len(terms(model.point())), -1)


def _through(model: "Densities", child: ModelGroups, name: str, axis: int) -> Array:
    """The same for the terms that follow a child, whose prior follows the variable."""
    position = entry_dims(model.posterior[child.variable]).index(child.dim)
    shape = model.terms_at(model.point())[child.variable].shape
    if shape[position : position + 1] != (len(child.labels),):
        return np.full(len(child.codes), -1)
    codes = np.moveaxis(_followed(model, [child.variable], name, axis).reshape(shape), position, 0)
    return np.where(child.codes < 0, -1, codes.reshape(len(codes), -1).max(axis=1)[child.codes])


def entry_of_each_row(
    pointwise: RowReader, point: Mapping[str, Array], name: str, moved: Array, axis: int
) -> Array | None:
    """The position along `axis` that each row follows, or -1; None if some row follows several.

    For each binary digit of the positions, the entries where it is 1 take their values from
    `moved`, and then those where it is 0. A row that follows one entry answers to just one of the
    two, and so spells out its position, in 2 log2(entries) evaluations.
    """
    base, value = pointwise(point), point[name]
    positions = np.indices(value.shape)[axis]
    entries, is_moved = np.zeros(len(base), int), np.zeros(len(base), bool)
    for digit in range((value.shape[axis] - 1).bit_length()):
        is_one = (positions >> digit) & 1 == 1
        one, zero = (
            ~np.isclose(pointwise({**point, name: np.where(which, moved, value)}), base, 1e-12, 0)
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
    arrays = [x for x in variables if x.sizes and x.size and x.array.dtype.kind == "f"]
    effects = [array for array in arrays if _has_bambi_name(array)]
    related = [x for x in variables if "|" in x.name]
    if not is_bambi(groups["posterior"]):
        scales = [x for x in variables if _is_group_scale(x, variables)]
        indexed = _index_lengths(groups.get("constant_data", xr.Dataset()), likelihoods)
        probes = [_probe(likelihood) for likelihood in likelihoods] if arrays else []

        def is_effect(array: Variable) -> bool:
            if _possible_groupings(array, FEWEST_POOLED):
                is_location = not (array.is_scale or array.is_noise or array.is_shape)
                if _has_named_scale(array, variables) or (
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
    groupings = dict(_grouping(x) for x in effects if not x.name.endswith("_offset"))
    return GroupEffects(names, {x.name for x in related} - {*names}, groupings)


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


def _has_named_scale(array: Variable, variables: Sequence[Variable]) -> bool:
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
    values = values[:, probe_rows(values.shape[1], _PROBED_ROWS)]
    return standardised(np.where(np.isfinite(values), values, 0))[0]  # others are refused later


def _is_local(array: xr.DataArray, dim: str, rows: Array) -> bool:
    """Whether a typical row's likelihood follows one entry along `dim` far more than any other."""
    values = array.transpose(*SAMPLE_DIMS, dim, ...).values
    draws = standardised(values.reshape(len(rows), -1))[0]
    correlations = (rows.T @ draws).reshape(rows.shape[1], array.sizes[dim], -1)
    excess = np.abs(correlations - np.median(correlations, axis=1, keepdims=True))
    second, first = np.sort(excess, axis=1)[:, -2:].transpose(1, 0, 2)
    return bool(((first > _STANDING_OUT * second).mean(axis=0) > 0.5).any())


@dataclass(frozen=True)
class Latents:
    """Masks have their variable's shape, and cover the Deterministics that follow a latent."""

    owned: dict[str, Array] = field(default_factory=dict)  # masks of the entries that a unit owns
    loose: dict[str, Array] = field(default_factory=dict)  # masks of the effects that none does
    # For each term of a latent's prior, its unit or a negative number: (partitions, ...).
    owners: dict[str, Array] = field(default_factory=dict)
    hyperparameters: set[str] = field(default_factory=set)  # in the priors of those not owned
    # Arrays that can absorb what the data say of another parameter, with no prior that is weighted.
    unweighted: list[str] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)  # the pooled group effects
    left_out: list[str] = field(default_factory=list)  # pooled ones whose groups span units
    tied: list[str] = field(default_factory=list)  # with a prior that ties the units together
    is_exact: bool = False

    def counts(self, partition: int, n_units: int) -> Array | None:
        """(units, variables): how many terms of each variable's prior a unit owns."""
        units = [owners[partition].ravel() for owners in self.owners.values()]
        counts = [np.bincount(codes[codes >= 0], minlength=n_units) for codes in units]
        return np.column_stack(counts) if counts else None


class _Links(NamedTuple):
    """Entries with the same key move the same terms."""

    keys: Array  # of the variable's shape
    pairs: Iterator[tuple[Array, Array]]  # keys, and the positions of the terms that they move
    axes: list[int]  # along which every term follows a single entry


def find_latents(model: "Densities", likelihoods: list[Likelihood], units: Units) -> Latents:
    """Children come before parents, so that a school owns its classes' effects, and its own."""
    point = model.point()
    shapes = {name: values.shape for name, values in model.terms_at(point).items()}
    n_partitions, n_rows = len(units.partitions), sum(x.size for x in likelihoods)
    fewest_units = min(x.n_units for x in units.partitions)
    owners = {name: np.full((n_partitions, *shape), SHARED) for name, shape in shapes.items()}
    for k, likelihood in enumerate(likelihoods):
        owners[likelihood.name] = np.array([part.codes[k] for part in units.partitions])
    weighted = [x.name for x in likelihoods]
    found, moves = Latents(is_exact=True), {}

    for name in reversed(model.free):
        others = [*weighted, *(key for key in shapes if key != name and key not in weighted)]
        moved = moves[name] = _another_value(model.draws[name])
        links = _links(partial(model.joined, others), point, name, moved)
        targets = np.hstack([owners[key].reshape(n_partitions, -1) for key in others])
        by_entry, n_groups, largest_group = _owners(links, targets)
        owners[name] = _by_prior_term(by_entry, shapes[name])
        is_pooled = model.is_pooled(name)
        is_grouped = n_groups >= (FEWEST_POOLED if is_pooled else FEWEST_UNPOOLED)
        label = name.removesuffix("_offset") if "|" in name else name
        if is_pooled and is_grouped and largest_group > 1:
            found.effects.insert(0, label)

        is_shared = _by_entry((owners[name] == SHARED).all(axis=0), moved.shape)
        if (owners[name] >= 0).any():
            found.owners[name], found.owned[name] = owners[name], ~is_shared
            if not is_pooled:
                found.unweighted.append(label)
        if moved.size < FEWEST_POOLED or not is_shared.any():
            continue
        is_joint = moved.size >= FEWEST_POOLED * max(1, int(np.prod(shapes[name])))
        is_tied = is_joint or name in model.in_potentials
        is_many = 2 * moved.size >= (
            fewest_units if is_pooled or (is_tied and is_grouped) else n_rows
        )
        if is_pooled or is_many:
            found.unweighted.append(label)
            found.hyperparameters.update(model.parents(name))
            if is_grouped or is_tied or is_many:
                found.loose[name] = is_shared
            if is_pooled and is_grouped and (by_entry == SHARED).all(axis=0).any() and not is_tied:
                found.left_out.insert(0, label)
            elif name in found.loose:
                found.tied.insert(0, label)
    found.loose.update(_followers(model, found.loose, moves, {}))
    found.owned.update(
        _followers(model, {k: found.owned[k] for k in found.owners}, moves, model.ridges[0])
    )
    return found


def _another_value(draws: Array) -> Array:
    """One that differs from the first draw's in every entry that varies."""
    flat = draws.reshape(-1, *draws.shape[2:])
    if (flat[-1] != flat[0]).all():
        return flat[-1]
    return np.take_along_axis(flat, (flat != flat[0]).argmax(axis=0)[None], 0)[0]


def _links(
    terms: Callable[[Mapping[str, Array]], Array], point: dict[str, Array], name: str, moved: Array
) -> _Links:
    """By binary digits along the axes where that works; otherwise entry by entry, or as a whole."""
    shape = moved.shape
    found = {
        axis: entry_of_each_row(terms, point, name, moved, axis)
        for axis, length in enumerate(shape)
        if length > 1
    }
    followed = {axis: entries for axis, entries in found.items() if entries is not None}
    if followed:
        lengths, entries = [shape[axis] for axis in followed], np.array(list(followed.values()))
        is_moved = ((entries >= 0) & (entries < np.array(lengths)[:, None])).all(axis=0)
        keys = np.ravel_multi_index(tuple(np.indices(shape)[list(followed)]), lengths)
        pair = np.ravel_multi_index(tuple(entries[:, is_moved]), lengths), np.flatnonzero(is_moved)
        return _Links(keys, iter([pair]), list(followed))
    is_small = moved.size <= _MOST_MOVED_SINGLY
    keys, base = np.arange(moved.size).reshape(shape) * is_small, terms(point)

    def pairs() -> Iterator[tuple[Array, Array]]:
        for key in np.unique(keys):
            now = terms(point | {name: np.where(keys == key, moved, point[name])})
            changed = np.flatnonzero(~np.isclose(now, base, 1e-12, 0, equal_nan=True))
            yield np.full(len(changed), key), changed

    return _Links(keys, pairs(), [])


def _owners(links: _Links, targets: Array) -> tuple[Array, int, int]:
    """Each entry's unit (partitions, ...); how many groups it has, and the most terms in one.

    `targets` (partitions, terms) has each term's unit.
    """
    n_keys = int(links.keys.max(initial=0)) + 1
    lowest = np.full((len(targets), n_keys), np.iinfo(int).max)
    highest, sizes = np.full(lowest.shape, IDLE), np.zeros(n_keys, int)
    for keys, positions in links.pairs:
        sizes += np.bincount(keys, minlength=n_keys) * bool(links.axes)
        for low, high, units in zip(lowest, highest, targets[:, positions], strict=True):
            np.minimum.at(low, keys[units != IDLE], units[units != IDLE])
            np.maximum.at(high, keys, units)
    return _agreed(lowest, highest)[:, links.keys], int((sizes > 0).sum()), int(sizes.max())


def _agreed(lowest: Array, highest: Array) -> Array:
    return np.where((lowest == highest) | (highest == IDLE), highest, SHARED)


def _by_prior_term(by_entry: Array, shape: tuple[int, ...]) -> Array:
    """A multivariate prior has one term for several entries, which one unit must own together."""
    if by_entry.shape[1 : 1 + len(shape)] != shape:
        return np.full((len(by_entry), *shape), SHARED)
    joined = by_entry.reshape(len(by_entry), *shape, -1)
    lowest = np.where(joined == IDLE, np.iinfo(int).max, joined).min(axis=-1)
    return _agreed(lowest, joined.max(axis=-1))


def _by_entry(mask: Array, shape: tuple[int, ...]) -> Array:
    if shape[: mask.ndim] != mask.shape:
        return np.full(shape, mask.any())
    return np.broadcast_to(mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)), shape)


def _followers(
    model: "Densities", masks: dict[str, Array], moves: dict[str, Array], products: dict[str, Any]
) -> dict[str, Array]:
    """The entries of the Deterministics, and of the products, that move with these."""
    graphs = model.derived | products
    if not (masks and graphs):
        return {}
    function, point = model.function(list(graphs.values())), model.point()
    moved = {name: np.where(mask, moves[name], point[name]) for name, mask in masks.items()}
    changes = zip(graphs, function.at(point), function.at(point | moved), strict=True)
    found = {name: ~np.isclose(a, b, 1e-12, 0, equal_nan=True) for name, a, b in changes}
    return {name: mask for name, mask in found.items() if mask.any()}


def guess_latents(
    groups: dict[str, xr.Dataset],
    log_likelihood: xr.Dataset,
    likelihoods: list[Likelihood],
    units: Units,
) -> Latents:
    """From the draws alone. An array with an entry for each unit is taken for the units' own."""
    variables = variables_of(groups["posterior"])
    by_row = [x for x in variables if is_per_observation(x.array, log_likelihood)]
    names = {x.name for x in by_row}
    shared = [x for x in variables if x.name not in names]
    guessed = guess_group_effects(groups, shared, likelihoods)
    counts = {part.n_units for part in units.partitions}
    # With nothing that could be its scale, an index has a fixed prior, and is a treatment.
    has_scale = any(
        x.is_positive and not x.is_noise and x.name not in guessed.effects for x in shared
    )
    is_named_so = bool(guessed.hyperparameters) or any("|" in name for name in guessed.effects)
    found = Latents(effects=guessed.effects if has_scale or is_named_so else [])
    for variable in variables:
        name, is_each_unit_s = variable.name, bool(counts & {*variable.sizes.values()})
        if name in names:
            is_owned = _varies_by_itself(variable, shared)
        else:
            is_long = max(variable.sizes.values(), default=0) >= FEWEST_UNPOOLED
            is_named = name in guessed.effects or (guessed.hyperparameters and is_long)
            is_owned = bool(is_each_unit_s and is_named)
        is_pooled = name in guessed.effects and bool(guessed.hyperparameters)
        if is_owned or is_pooled:
            (found.owned if is_owned else found.loose)[name] = np.ones(
                [*variable.sizes.values()], bool
            )
            found.unweighted.append(name)
            if not is_owned:
                found.left_out.append(name)
    found.hyperparameters.update(guessed.hyperparameters - {x.name for x in shared if x.is_noise})
    return found


def _varies_by_itself(variable: Variable, shared: list[Variable]) -> bool:
    """Whether a typical entry is no function of the rest, as one of a fitted mean would be."""
    if variable.name.endswith("_unobserved") or variable.array.dtype.kind != "f":
        return False
    count = variable.array.sizes["chain"] * variable.array.sizes["draw"]

    def columns(array: xr.DataArray) -> Array:
        values = pooled(array)
        return values - values.mean(axis=0)

    longest = max(entry_dims(variable.array), key=variable.sizes.__getitem__)
    entries = columns(variable.array.isel({longest: slice(_PROBED_ENTRIES)}))[:, :_PROBED_ENTRIES]
    # If these are all the entries, it is enough that they are free of each other.
    rest, room = [], (count // 2 - _PROBED_ENTRIES) * (variable.size > _PROBED_ENTRIES)
    for other in sorted(shared, key=lambda x: x.size):
        if (room := room - other.size) >= 0:
            rest.append(columns(other.array.astype(float)))
    table = np.hstack([entries, *rest])
    norms = np.linalg.norm(table, axis=0)
    is_usable = np.isfinite(norms) & (norms > 0)
    table, n_entries = table[:, is_usable] / norms[is_usable], is_usable[: entries.shape[1]].sum()
    if 2 * n_entries <= entries.shape[1]:
        return False
    precision = np.linalg.inv(table.T @ table + 1e-8 * np.eye(table.shape[1]))
    return bool(np.median(1 / precision.diagonal()[:n_entries]) > _FREE_VARIANCE)
