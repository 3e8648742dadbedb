"""Find the coefficients in a PyMC or Bambi posterior, under this package's labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.linalg import Array
from ..results.result import is_ours
from ..sampled.group_effects import GroupEffects, guess_group_effects
from ..sampled.posterior_variables import Entry, Variable, has_our_layout, is_bambi, variables_of
from ..sampled.term_labels import columns_by_level, factors_of, level_of, words_in
from ..support.messages import listing, warn
from .renaming import Target, levels_are_labels, renamed_entries

_BAMBI_FAMILY_PARAMETER = re.compile(r"(sigma|nu|kappa|alpha|lam|psi)(_.*)?")
_OFFSET_WORDS = {"z", "raw", "offset", "tilde"}
_SLOPE_WORDS = {"slope", "slopes"}
_LEVEL_WORDS = {"a", "alpha", "mu", "mean", "means", "intercept", "intercepts"}

Pairs = dict[str, Target]  # by an entry's label


@dataclass(frozen=True)
class CoefficientDraws:
    """A posterior, sorted into coefficients and the rest."""

    draws: dict[str, Array]  # chain x draw, by coefficient
    arrays: dict[str, list[str]]  # the coefficients in each array of a PyMC model
    left_out: list[str]  # entries that may be coefficients but match none
    groupings: dict[str, int]  # the number of groups in each grouping with effects of its own
    noise_sd: float | None  # the posterior median of the errors' sd, if there is just one
    has_scale: bool  # whether anything is named like an sd of the errors
    varying_terms: frozenset[str] = frozenset()  # those that Bambi gives a slope for each group


def coefficient_draws(
    model: str, groups: dict[str, xr.Dataset], known: list[str], mapping: Mapping[str, Any]
) -> CoefficientDraws:
    """Match a posterior to the labels in `known`, with the user's `mapping` taking precedence."""
    posterior = groups["posterior"]
    variables = _candidates(groups, mapping)
    pairs = renamed_entries(model, variables, mapping, known)
    if is_bambi(posterior):
        effects = guess_group_effects(groups, variables)
        terms = [variable for variable in variables if variable.name not in effects.variables]
        pairs = _bambi_pairs(terms, known) | pairs
    else:
        pairs = _pymc_pairs(variables, known, pairs, has_our_layout(posterior))
        effects = _pymc_effects(groups, variables, known, pairs)
    draws = _draws_by_coefficient(model, variables, pairs)
    rest = [v for v in variables if v.name not in effects.variables and not _is_used(v, pairs)]
    left_out = _left_out(variables, pairs, effects)
    if has_our_layout(posterior):  # its other variables are what `beta` is made from
        left_out = []
    if not draws:
        raise _nothing_matches(model, left_out, variables, known)
    if left_out:
        warn(
            f"Left out of {model!r}: {listing(left_out)}. {_remedy(model)}, or to None to confirm."
        )
    arrays = {} if is_ours(groups) or is_bambi(posterior) else _arrays(variables, pairs)
    has_scale = any(variable.is_scale or variable.is_noise for variable in rest)
    varying = frozenset(name.partition("|")[0] for name in effects.variables if "|" in name)
    return CoefficientDraws(
        draws, arrays, left_out, effects.groupings, _noise_sd(rest), has_scale, varying
    )


def _candidates(groups: dict[str, xr.Dataset], mapping: Mapping[str, Any]) -> list[Variable]:
    """The variables that the user names, and those that do not have a value for each row."""
    named = {*mapping, *(key.partition("[")[0] for key in mapping)}
    variables = variables_of(groups["posterior"])
    if is_ours(groups):
        return [variable for variable in variables if variable.name in {"beta", *named}]
    observed = groups.get("observed_data", xr.Dataset())
    rows = {"__obs__", *map(str, observed.dims)} - {"coef"}
    lengths = {array.size for array in observed.data_vars.values()}

    def is_per_row(variable: Variable) -> bool:
        is_as_long = variable.size in lengths and variable.size > 10 and not variable.has_labels
        return bool(variable.sizes) and (is_as_long or variable.sizes.keys() <= rows)

    return [v for v in variables if v.name in named or not is_per_row(v)]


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
        and levels_are_labels(variable, known)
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
        own
        for own in unmatched
        if own.is_scale or not own.sizes or not (own.sizes.keys() <= dims or own.size in counts)
    ]
    return guess_group_effects(groups, rest, are_no_coefficients=True)


def _is_used(variable: Variable, pairs: Pairs) -> bool:
    return any(pairs.get(entry.label) for entry in variable.entries)


def _draws_by_coefficient(model: str, variables: list[Variable], pairs: Pairs) -> dict[str, Array]:
    draws: dict[str, Array] = {}
    for entry in (entry for variable in variables for entry in variable.entries):
        name = pairs.get(entry.label)
        if name in draws:
            raise ValueError(f"Two entries of {model!r} match {name!r}. Choose one with names=.")
        if name is not None:
            draws[name] = entry.draws
    return draws


def _arrays(variables: list[Variable], pairs: Pairs) -> dict[str, list[str]]:
    return {
        variable.name: [name for entry in variable.entries if (name := pairs.get(entry.label))]
        for variable in variables
        if variable.sizes
    }


def _left_out(variables: list[Variable], pairs: Pairs, effects: GroupEffects) -> list[str]:
    return [
        entry.label
        for variable in variables
        if not (variable.is_auxiliary or variable.is_noise or variable.name in effects.variables)
        for entry in variable.entries
        if entry.label not in pairs
    ]


def _noise_sd(rest: list[Variable]) -> float | None:
    found = [variable for variable in rest if variable.is_noise and not variable.sizes]
    return float(np.median(found[0].array.values)) if len(found) == 1 else None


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
    return f"Map them, as in names={{{model!r}: {{'theirs': 'ours'}}}}"
