"""Apply a user's `names` to a posterior: by label wherever there are labels, else by position."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from ..sampled.posterior_variables import Entry, Variable
from ..sampled.term_labels import factors_of, level_of, parts_of
from ..support.messages import listing, unknown_name, warn

Target = str | None  # a coefficient, or None to leave the entry out


def renamed_entries(
    model: str, variables: list[Variable], mapping: Mapping[str, Any], known: list[str]
) -> dict[str, Target]:
    """The mapping by entry. A key is an entry, a level, or a variable with a list."""
    renamed: dict[str, Target] = {}
    by_name = {variable.name: variable for variable in variables}
    for key, target in mapping.items():
        variable = by_name.get(key)
        members = variable.entries if variable else _entries_named(model, key, variables)
        targets = _as_targets(model, key, target, len(members))
        if variable and len(members) > 1 and levels_are_labels(variable, known):
            targets = _in_label_order(model, members, targets, known)
        renamed.update(zip((entry.label for entry in members), targets, strict=True))
    return renamed


def levels_are_labels(variable: Variable, known: list[str]) -> bool:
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
