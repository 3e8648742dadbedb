"""Find the coefficients in several models' posteriors, and put them on one set of labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.intervals import Estimates, coefficient_table
from ..answers.views import find_view
from ..core.linalg import Array
from ..results.container import InferenceData, groups_of, is_container, require_dims
from ..results.result import Result
from ..results.robustified import SAMPLE_DIMS, entry_labels
from ..sampled.bambi_model import BambiModel, is_bambi_model
from ..sampled.latents import GroupEffects, effects_of_bambi, effects_of_model, guess_group_effects
from ..sampled.mean import LinearMean, UnreadableMean, mean_of_bambi
from ..sampled.posterior_variables import Entry, Variable, has_our_layout, is_bambi, variables_of
from ..sampled.term_labels import columns_by_level, factors_of, level_of, parts_of, words_in
from ..support.messages import listing, unknown_name, warn
from .outcomes import Outcomes, Reference, difference, observed_outcomes
from .scale import exact_scale

if TYPE_CHECKING:
    from ..sampled.graph import SampledModel

_BAMBI_FAMILY_PARAMETER = re.compile(r"(sigma|nu|kappa|alpha|lam|psi)(_.*)?")
_OFFSET_WORDS = {"z", "raw", "offset", "tilde"}
_SLOPE_WORDS = {"slope", "slopes"}
_LEVEL_WORDS = {"a", "alpha", "mu", "mean", "means", "intercept", "intercepts"}

Target = str | None  # a coefficient, or None to leave the entry out
Pairs = dict[str, Target]  # by an entry's label

Names = Mapping[str, Mapping[str, Any]] | None
Models = Mapping[str, InferenceData | tuple[Any, InferenceData]]


@dataclass(frozen=True)
class CoefficientDraws:
    """A posterior, sorted into coefficients and the rest."""

    entries: dict[str, Entry]  # by coefficient
    left_out: list[str] = field(default_factory=list)  # may be coefficients, but match none
    effects: GroupEffects = field(default_factory=GroupEffects)

    @property
    def draws(self) -> dict[str, Array]:
        """Chain x draw, by coefficient."""
        return {name: entry.draws for name, entry in self.entries.items()}


def _coefficient_draws(
    model: "Candidate", known: list[str], mapping: Mapping[str, Any], ours: Reference | None
) -> CoefficientDraws:
    """Match a posterior to the labels in `known`, with the user's `mapping` taking precedence."""
    groups, posterior, read = model.groups, model.groups["posterior"], model.group_effects
    variables = _candidates(model, mapping)
    renamed = _renamed_entries(model.name, variables, mapping, known)
    if is_bambi(posterior):
        effects = guess_group_effects(groups, variables)
        terms = [variable for variable in variables if variable.name not in effects.variables]
        pairs = _without_rivals(model, variables, _bambi_pairs(terms, known), renamed, ours)
    else:
        pairs = _pymc_pairs(variables, known, renamed, has_our_layout(posterior))
        pairs = _without_rivals(model, variables, pairs, renamed, ours)
        effects = _pymc_effects(groups, variables, known, pairs)
    if read:  # the guess still serves to pass over Deterministics made of them
        dims = {
            dim for variable in variables if _is_used(variable, pairs) for dim in variable.sizes
        }
        groupings = {name: size for name, size in read.groupings.items() if name not in dims}
        related = read.hyperparameters | (effects.variables if groupings else set())
        effects = replace(read, hyperparameters=related, groupings=groupings)
    entries = _entries_by_coefficient(model.name, variables, pairs)
    # Beside our own `beta`, the other variables are what that is made from.
    left_out = [] if has_our_layout(posterior) else _left_out(variables, pairs, effects)
    if not entries:
        raise _nothing_matches(model.name, left_out, variables, known)
    return CoefficientDraws(entries, left_out, effects)


def _candidates(model: "Candidate", mapping: Mapping[str, Any]) -> list[Variable]:
    """Those that the user names, and those that may move the mean and are not one for each row."""
    named = {*mapping, *(key.partition("[")[0] for key in mapping)}
    variables = variables_of(model.groups["posterior"])
    if model.is_fit:
        return [variable for variable in variables if variable.name in {"beta", *named}]
    observed = model.groups.get("observed_data", xr.Dataset())
    rows = {"__obs__", *map(str, observed.dims)} - {"coef"}
    lengths = {array.size for array in observed.data_vars.values()}

    def is_per_row(variable: Variable) -> bool:
        is_as_long = variable.size in lengths and variable.size > 10 and not variable.has_labels
        return bool(variable.sizes) and (is_as_long or variable.sizes.keys() <= rows)

    idle = model.idle_variables()
    return [v for v in variables if v.name in named or not (v.name in idle or is_per_row(v))]


def _bambi_pairs(terms: list[Variable], known: list[str]) -> Pairs:
    """Bambi has a variable for each term. Terms that we lack keep their own names."""
    pairs: Pairs = {}
    for term in terms:
        ours, levels = columns_by_level(term.name, known), term.levels
        if not ours and (term.is_auxiliary or _BAMBI_FAMILY_PARAMETER.fullmatch(term.name)):
            pairs |= dict.fromkeys(entry.label for entry in term.entries)
        elif not term.sizes and len(ours) == 1:
            pairs[term.name] = next(iter(ours.values()))
        elif ours.keys() == set(levels) or ours.keys().isdisjoint(levels):
            pairs |= {e.label: ours.get(e.level or "", e.label) for e in term.entries}
        # Otherwise the coding differs, so even the shared levels mean something else.
    return pairs


def _pymc_pairs(
    variables: list[Variable], known: list[str], renamed: Pairs, has_beta: bool
) -> Pairs:
    """The user's pairs; then `beta` on `coef`, equal names, and arrays over a factor's levels."""
    pairs = dict(renamed)
    for beta in (variable for variable in variables if has_beta and variable.name == "beta"):
        if beta.has_labels:
            pairs = {e.label: _by_name(e, known) or e.level for e in beta.entries} | pairs
    taken = set(pairs.values()) if has_beta else set()
    free = [label for label in known if label not in taken]
    for variable in variables:
        if not (variable.sizes and variable.is_auxiliary):
            named = {entry.label: _by_name(entry, free) for entry in variable.entries}
            pairs = {label: name for label, name in named.items() if name} | pairs
    return _level_pairs(variables, known, pairs) | pairs


def _by_name(entry: Entry, known: list[str]) -> str | None:
    if entry.level is None:
        guesses = [entry.variable, re.sub(r"^(b|beta)_", "", entry.variable)]
    elif entry.level.isdigit():  # a bare position says nothing of which coefficient it is
        guesses = [entry.label]
    else:
        guesses = [entry.label, entry.level]
    if guesses[-1].lower() == "intercept":
        guesses.append("Intercept")
    return next((guess for guess in guesses if guess in known), None)


def _level_pairs(variables: list[Variable], known: list[str], pairs: Pairs) -> Pairs:
    """Pair `a[group]` with the term that has just those levels, where no rival has a claim."""
    arrays = [
        variable
        for variable in variables
        if variable.sizes
        and _levels_are_labels(variable, known)
        and not (variable.is_scale or variable.is_noise or _is_used(variable, pairs))
        and not words_in(variable.name) & _OFFSET_WORDS
    ]
    terms = _terms_with_levels([label for label in known if label not in pairs.values()])
    if "Intercept" not in known and any(v.name.lower() == "intercept" for v in variables):
        # Beside an intercept the arrays hold differences, where we have the groups' means.
        terms = {factors: columns for factors, columns in terms.items() if len(factors) > 1}
    claims = {
        (variable.name, factors): _claim(variable, factors)
        for variable in arrays
        for factors, columns in terms.items()
        if columns.keys() == set(variable.levels)
    }
    found: Pairs = {}
    for (name, factors), claim in claims.items():
        rivals = [c for key, c in claims.items() if (key[0] == name) != (key[1] == factors)]
        if claim > max(rivals, default=0):
            found |= {f"{name}[{level}]": label for level, label in terms[factors].items()}
    return found


def _terms_with_levels(known: list[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """Our terms with a column for each level. Bases and special contrasts have brackets."""
    terms: dict[tuple[str, ...], dict[str, str]] = {}
    for label in known:
        factors = factors_of(label)
        if level_of(label) and not any("," in factor for factor in factors):
            terms.setdefault(factors, {})[level_of(label)] = label
    return terms


def _claim(variable: Variable, factors: tuple[str, ...]) -> int:
    """How strongly an array's name and dimensions point to a term with the same levels."""
    words = words_in(" ".join([variable.name, *variable.sizes]))
    named = sum(words_in(factor) <= words for factor in factors)
    is_main_effect = len(factors) == len(variable.sizes)
    if words & _SLOPE_WORDS:
        return 0 if is_main_effect else 2 + 2 * named
    if is_main_effect:
        return 2 + 2 * named + bool(words & _LEVEL_WORDS)
    return 1 + 2 * named


def _pymc_effects(
    groups: dict[str, xr.Dataset], variables: list[Variable], known: list[str], pairs: Pairs
) -> GroupEffects:
    """An array as long as the coefficients that are absent more likely just needs `names`."""
    used = [variable for variable in variables if _is_used(variable, pairs)]
    unmatched = [variable for variable in variables if not _is_used(variable, pairs)]
    absent = [label for label in known if label not in pairs.values()]
    slopes = [label for label in absent if label != "Intercept"]
    counts = {len(absent), len(slopes)} if slopes else set()
    dims = {dim for variable in used for dim in variable.sizes}
    rest = [
        variable
        for variable in unmatched
        if variable.is_scale
        or not variable.sizes
        or not (variable.sizes.keys() <= dims or variable.size in counts)
    ]
    return guess_group_effects(groups, rest, are_no_coefficients=True)


def _is_used(variable: Variable, pairs: Pairs) -> bool:
    return any(pairs.get(entry.label) for entry in variable.entries)


def _without_rivals(
    model: "Candidate",
    variables: list[Variable],
    found: Pairs,
    renamed: Pairs,
    ours: Reference | None,
) -> Pairs:
    """The user's pairs displace those found. Among the others, the model's mean decides."""
    chosen = set(renamed.values())
    pairs = {label: None if name in chosen else name for label, name in found.items()} | renamed
    claims: dict[str, list[Entry]] = {}
    for entry in (entry for variable in variables for entry in variable.entries):
        if name := pairs.get(entry.label):
            claims.setdefault(name, []).append(entry)
    settled = {name: entries[0] for name, entries in claims.items() if len(entries) == 1}
    # By the variables that contend, and then by each of those: its entries, by coefficient.
    contests: dict[tuple[str, ...], dict[str, dict[str, Entry]]] = {}
    for name in claims.keys() - settled.keys() - chosen:
        contest = contests.setdefault(tuple(entry.variable for entry in claims[name]), {})
        for entry in claims[name]:
            contest.setdefault(entry.variable, {})[name] = entry
    for contest in contests.values():
        faults = {v: _faults(model, settled | entries, ours) for v, entries in contest.items()}
        winner, *losers = sorted(faults, key=faults.__getitem__)
        if losers and faults[winner] < faults[losers[0]]:
            pairs |= {entry.label: None for loser in losers for entry in contest[loser].values()}
    return pairs


def _faults(model: "Candidate", entries: dict[str, Entry], ours: Reference | None) -> float:
    """How many coefficients would differ from ours; infinite if the mean is not linear in them."""
    try:
        if (mean := model.mean_in(list(entries.values()))) is None:
            return np.inf
        if not (ours and ours.forms):
            return 0
        pairs = {name: entries[name].label for name in ours.result.names if name in entries}
        has_effects = bool(ours.result.encoder.effects)
        return len(exact_scale(ours.forms, mean, pairs, has_effects).mismatches)
    except UnreadableMean:
        return np.inf


def _entries_by_coefficient(
    model: str, variables: list[Variable], pairs: Pairs
) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for entry in (entry for variable in variables for entry in variable.entries):
        name = pairs.get(entry.label)
        if name in entries:
            rivals = entries[name].label, entry.label
            raise ValueError(
                f"Two entries of {model!r} match {name!r}: {listing(rivals)}. Choose one, as in "
                f"names={{{model!r}: {{{entry.variable!r}: None}}}} to leave the second out. The "
                "model may settle it, if you pass it as (model, idata)."
            )
        if name is not None:
            entries[name] = entry
    return entries


def _left_out(variables: list[Variable], pairs: Pairs, effects: GroupEffects) -> list[str]:
    return [
        entry.label
        for variable in variables
        if not (variable.is_auxiliary or variable.is_noise or variable.name in effects.variables)
        for entry in variable.entries
        if entry.label not in pairs
    ]


def _nothing_matches(
    model: str, left_out: list[str], variables: list[Variable], known: list[str]
) -> ValueError:
    """A hierarchical model's coefficients have names such as `mu_a`, so those are listed too."""
    scalars = [v.name for v in variables if not (v.sizes or v.is_scale)]
    candidates = listing(dict.fromkeys([*left_out, *scalars])) or "none that could"
    return ValueError(
        f"No variable of {model!r} matches a coefficient: it has {candidates}, and the others "
        f"have {listing(known)}. {_remedy(model)}."
    )


def _remedy(model: str) -> str:
    return f"Map them, as in names={{{model!r}: {{'variable': 'coefficient'}}}}"


# The user's `names`: by label wherever there are labels, and else by position.


def _renamed_entries(
    model: str, variables: list[Variable], mapping: Mapping[str, Any], known: list[str]
) -> dict[str, Target]:
    """The mapping by entry. A key is an entry, a level, or a variable with a list."""
    renamed: dict[str, Target] = {}
    by_name = {variable.name: variable for variable in variables}
    for key, target in mapping.items():
        variable = by_name.get(key)
        members = variable.entries if variable else _entries_named(model, key, variables)
        targets = _as_targets(model, key, target, len(members))
        if variable and len(members) > 1 and _levels_are_labels(variable, known):
            targets = _in_label_order(model, members, targets, known)
        renamed.update(zip((entry.label for entry in members), targets, strict=True))
    return renamed


def _levels_are_labels(variable: Variable, known: list[str]) -> bool:
    """Coordinates 0, 1, 2 are mere positions, unless their dimension is named as a factor."""
    factors = {factor for label in known for factor in factors_of(label)}
    return variable.has_labels or bool(factors & {variable.name, *variable.sizes})


def _entries_named(model: str, key: str, variables: list[Variable]) -> list[Entry]:
    entries = [entry for variable in variables for entry in variable.entries]
    members = [entry for entry in entries if entry.label == key]
    members = members or [entry for entry in entries if entry.level == key]
    if not members:
        raise unknown_name(f"variable in {model!r} named", key, [e.label for e in entries])
    return members


def _as_targets(model: str, key: str, target: Any, count: int) -> list[Target]:
    if target is None:
        return [None for _ in range(count)]
    if isinstance(target, Mapping | set) or not hasattr(target, "__iter__"):
        raise TypeError(
            f"names maps {key!r} of {model!r} to {target!r}. Give a coefficient's name, a list "
            "of them, or None."
        )
    targets = [target] if isinstance(target, str) else list(target)
    if len(targets) != count:
        raise ValueError(
            f"{key!r} of {model!r} has {count} entries, so needs a list of as many "
            f"names, not {target!r}."
        )
    return targets


def _in_label_order(
    model: str, members: list[Entry], targets: list[Target], known: list[str]
) -> list[Target]:
    """Give each entry the target that its label names; the others keep their order."""
    claimed: dict[str, Target] = {}
    remaining = list(targets)
    for entry in members:
        named = _named_by(entry, targets)
        if len(named) == 1 and named[0] in remaining:
            claimed[entry.label] = remaining.pop(remaining.index(named[0]))
    ordered = [claimed[e.label] if e.label in claimed else remaining.pop(0) for e in members]
    _check_no_contradiction(model, members, ordered, known)
    if ordered != targets:
        warn(
            f"The list in names for {members[0].variable!r} of {model!r} is not in the order of "
            f"its labels, {listing(entry.level for entry in members)}, so the labels were "
            "followed. Reorder the list, or map single entries to overrule the labels."
        )
    return ordered


def _named_by(entry: Entry, labels: Sequence[Target]) -> list[str]:
    """The coefficients that an entry's coordinates name, in full or by their levels."""
    level = str(entry.level)
    candidates = [label for label in labels if label is not None]
    in_full = [label for label in candidates if label.lower() == level.lower()]
    wanted = _any_order(level)
    return in_full or [label for label in candidates if _any_order(level_of(label)) == wanted]


@lru_cache(maxsize=2**14)
def _any_order(level: str) -> str:
    return ", ".join(sorted(level.lower().split(", ")))


def _check_no_contradiction(
    model: str, members: list[Entry], targets: list[Target], known: list[str]
) -> None:
    """Refuse to pair an entry with one coefficient when its label names a sibling."""
    for entry, target in zip(members, targets, strict=True):
        named = _named_by(entry, known)
        if target is None or target in named:
            continue
        has_level = any(part.level for part in parts_of(target))
        if entry.level in named or (has_level and factors_of(target) in map(factors_of, named)):
            raise ValueError(
                f"The list in names pairs {entry.label!r} of {model!r} with {target!r}, but its "
                f"label says {named[0]!r}. Correct the list, or if that is meant, map the single "
                f"entry: {{{entry.label!r}: {target!r}}}."
            )


class Candidate:
    """A result to compare, with the PyMC or Bambi model that it came from if that was given."""

    def __init__(self, name: str, given: Any) -> None:
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        self.name = name
        model, self.idata = given if is_pair else (None, given)
        if is_pair and not is_container(self.idata):
            raise TypeError(
                f"{name!r} must be a result, or a pair (model, its result) in that order."
            )
        self.groups = groups_of(self.idata, repr(name))
        if "posterior" not in self.groups:
            raise ValueError(f"{name!r} has no posterior group. Pass the result of pm.sample.")
        require_dims(self.groups["posterior"], *SAMPLE_DIMS)
        self.view = find_view(self.idata)
        self.is_fit = bool(self.view and self.view.regression)
        self.is_widened = bool(self.view and self.view.is_widened)
        if is_pair and self.is_fit:
            raise ValueError(
                f"{name!r} needs the model's own draws, as in (model, model.fit()). A result of "
                "fit goes by itself."
            )
        self.bambi = BambiModel(model) if is_bambi_model(model) else None
        self.graph: SampledModel | None = None
        if is_pair and not self.bambi:
            from ..sampled import graph  # loads PyMC

            self.graph = graph.SampledModel(model, self.groups)

    def idle_variables(self) -> set[str]:
        """Those that the model shows to have no part in its mean."""
        if not (self.graph and self.graph.observed):
            return set()
        from ..sampled.graph_mean import GraphMean  # loads PyMC

        return GraphMean(self.graph).idle_variables()

    def mean_in(self, entries: list[Entry]) -> LinearMean | None:
        """With a column for each of these entries; None for draws alone."""
        if self.bambi:
            mean, observed = mean_of_bambi(self.bambi), observed_outcomes(self.groups)
            outcomes = [Outcomes.from_values(mean.y)]
            if observed and not mean.caveat and difference(outcomes, observed):
                raise ValueError(
                    "A Bambi model is paired with a result of other outcomes. Pass its own result."
                )
            return mean
        if not (self.graph and entries):
            return None
        from ..sampled.graph_mean import GraphMean  # loads PyMC

        return GraphMean(self.graph).linear_in(entries)

    @cached_property
    def group_effects(self) -> GroupEffects | None:
        """None if they have to be guessed."""
        if self.bambi:
            return effects_of_bambi(self.bambi)
        return effects_of_model(self.graph) if self.graph else None


@dataclass(frozen=True)
class Matched:
    """Several models, with their coefficients under common labels."""

    models: dict[str, Candidate]
    labels: list[str]
    found: dict[str, CoefficientDraws]
    renamed: set[str]  # the models with an entry in `names`

    def pooled_draws(self, model: str) -> Array:
        """A row for each draw and a column for each label; NaN where the model lacks one."""
        draws = self.found[model].draws
        absent = np.full(next(iter(draws.values())).size, np.nan)
        return np.column_stack([draws.get(label, absent).ravel() for label in self.labels])

    def interval_table(self, model: str, prob: float) -> pd.DataFrame:
        """A model's summary, from its closed form or else from all its draws."""
        candidate, index = self.models[model], pd.Index(self.labels, name="coef")
        if candidate.is_fit and model not in self.renamed:
            return coefficient_table(Result(candidate.idata), prob).reindex(index)
        return Estimates.from_draws(self.pooled_draws(model)).table(index, prob)


def match_models(given: Models, names: Names, first: Result | None = None) -> Matched:
    """Match the models to each other, and to the coefficients of `first`, which lead."""
    matched = match_quietly(given, names, first)
    warn_of_unmatched(matched)
    return matched


def match_quietly(given: Models, names: Names, first: Result | None = None) -> Matched:
    mappings = _checked_names(given, names)
    models = {name: Candidate(name, model) for name, model in given.items()}
    by_entry = None if first or mappings else _by_entry_labels(models)
    labels, found = by_entry or _by_coefficient(models, mappings, first)
    renamed = {model for model, mapping in mappings.items() if mapping}
    return Matched(models, labels, {model: found[model] for model in models}, renamed)


def warn_of_unmatched(matched: Matched, chosen: list[str] | None = None) -> None:
    """If only some coefficients are wanted, a model that has them all draws no warning."""
    for model, found in matched.found.items():
        absent = [label for label in chosen or matched.labels if label not in found.entries]
        if found.left_out and (absent or chosen is None):
            warn(
                f"Left out of {model!r}: {listing(found.left_out)}. "
                f"{_remedy(model)}, or to None to confirm."
            )
        if absent:
            warn(
                f"{model!r} has no {listing(absent)}, so has no estimate there. If it has them "
                "under other names, pass names=."
            )


def _checked_names(models: object, names: Names) -> Mapping[str, Mapping[str, Any]]:
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    names = {} if names is None else names
    if not (isinstance(names, Mapping) and all(isinstance(m, Mapping) for m in names.values())):
        raise TypeError("names must be a dict of dicts, as in {'my model': {'b': 'income'}}.")
    for model in names.keys() - models.keys():
        raise unknown_name("model", model, models)
    return names


def _by_coefficient(
    models: dict[str, Candidate], mappings: Mapping[str, Mapping[str, Any]], first: Result | None
) -> tuple[list[str], dict[str, CoefficientDraws]]:
    results = (
        [first] if first else [Result(model.idata) for model in models.values() if model.is_fit]
    )
    # Coefficients that were selected away are matched, as the checks need them, but not shown.
    known = dict.fromkeys(name for result in results for name in result.names)
    shown = dict.fromkeys(name for r in results for name in r.fit["coef"].values.tolist())
    ours = Reference(results[0]) if results else None
    hidden, found = known.keys() - shown.keys(), {}
    for name in sorted(models, key=lambda name: _naming_order(models[name].groups["posterior"])):
        found[name] = _coefficient_draws(models[name], [*known], mappings.get(name, {}), ours)
        known |= dict.fromkeys(found[name].entries)
    present = {label for draws in found.values() for label in draws.entries}
    labels = [label for label in shown | known if label not in hidden]
    return labels if first else [label for label in labels if label in present], found


def _naming_order(posterior: xr.Dataset) -> int:
    """Models that bring labels of their own go first, so that the others can be matched to them."""
    return 0 if has_our_layout(posterior) else 1 if is_bambi(posterior) else 2


def _by_entry_labels(
    models: dict[str, Candidate],
) -> tuple[list[str], dict[str, CoefficientDraws]] | None:
    """Results of `robustify` share ArviZ's labels with the models that they came from.

    None unless there is such a result, none of `fit`, and every model has some of the labels.
    """
    widened = [model.groups["posterior"] for model in models.values() if model.is_widened]
    if not widened or any(model.is_fit for model in models.values()):
        return None
    arrays = [array for posterior in widened for array in posterior.values()]
    labels = dict.fromkeys(label for array in arrays for label in entry_labels(array))
    found = {}
    for name, model in models.items():
        draws = _entries(model.groups["posterior"], arrays)
        shared = {label: Entry(label, None, draws[label]) for label in labels if label in draws}
        if not shared:
            return None
        found[name] = CoefficientDraws(shared)
    return list(labels), found


def _entries(posterior: xr.Dataset, wanted: list[xr.DataArray]) -> dict[str, Array]:
    """Chains x draws by label, with each variable's dimensions in the wanted one's order."""
    entries: dict[str, Array] = {}
    for like in wanted:
        if like.name in posterior:
            order = [dim for dim in like.dims if dim not in SAMPLE_DIMS]
            array = posterior[like.name].transpose(*order, ..., *SAMPLE_DIMS, missing_dims="ignore")
            values = np.asarray(array.values, float).reshape(-1, *array.shape[-2:])
            entries |= zip(entry_labels(array), values, strict=True)
    return entries
