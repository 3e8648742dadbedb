"""The levels of a categorical variable: choose them once, then hold new data to them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..core.codes import occurring
from ..core.linalg import Array
from ..support.messages import listing, warn
from .columns import as_text_if_mixed, clean_label, exact_number, label_text, sort_labels

Label = str | int | float  # a level as a saved result can hold it

MANY_LEVELS = 100

_FEWEST_ID_LEVELS = 10


def used_categories(column: pd.Categorical) -> pd.Index:
    occurs = occurring(column.codes, len(column.categories))
    return column.categories if occurs.all() else column.categories[occurs]


def check_is_not_an_id(name: str, used: Sequence[Hashable], n_rows: int, in_formula: bool) -> None:
    """For text that the user has not declared to be categories, by dtype or with C()."""
    is_id = len(used) > max(_FEWEST_ID_LEVELS, n_rows / 2) or len(used) == n_rows > 3
    if is_id or len(used) > MANY_LEVELS:
        problem = (
            f"Column {name!r} is text with {len(used):,} different values in {n_rows:,} rows, "
            f"such as {used[0]!r}"
        )
        remedy = "If each value should get a coefficient, use .astype('category') or C()."
        remedy += " If each should get a fixed effect, absorb it."
        if is_id or not in_formula:
            raise ValueError(f"{problem}: an ID or free text, it seems. Drop it. {remedy}")
        warn(f"{problem}. {remedy} Otherwise drop it.")


def choose_levels(name: str, used: Iterable[Hashable]) -> list[Label]:
    """Labels that differ only in padding, Unicode form or type are one level."""
    labels = [*map(clean_label, used)]
    distinct = dict.fromkeys(sorted(as_text_if_mixed(name, labels) or []) or labels)
    levels = [plain_label(label) for label in distinct]
    if len(set(levels)) < len(distinct):
        raise ValueError(f"Column {name!r} has different levels that print alike. Rename them.")
    return levels


def warn_of_twins(name: str, labels: Sequence[object]) -> None:
    texts = [label for label in labels if isinstance(label, str)]
    if merged := _twins(texts, clean_label):
        warn(
            f"{name!r} has labels that differ only in padding or Unicode form, and are taken as "
            f"one level: {listing(merged)}."
        )
    one_each = {clean_label(text): text for text in texts}.values()
    if apart := _twins(one_each, lambda text: " ".join(clean_label(text).casefold().split())):
        warn(
            f"{name!r} has levels that differ only in case or inner spaces: {listing(apart)}. They "
            "are kept apart; to merge them use .str.lower() or .str.replace."
        )


def _twins(texts: Iterable[str], key: Callable[[str], str]) -> list[str]:
    spellings = defaultdict(list)
    for text in texts:
        spellings[key(text)].append(text)
    return [text for group in spellings.values() if len(group) > 1 for text in group]


def plain_label(level: object) -> Label:
    if isinstance(level, np.bool_ | np.number | np.str_):
        level = level.item()
    if isinstance(level, Decimal) and str(level).lstrip("-").isdigit():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def common_order(orders: Iterable[Sequence[Hashable]]) -> list[Any]:
    """The labels of several partitions: in the order that they all share, or else sorted."""
    orders = list(orders)
    longest = max(orders, key=len, default=[])
    position = {label: k for k, label in enumerate(longest)}
    places = ([position.get(label, -1) for label in order] for order in orders)
    if all(-1 not in positions and positions == sorted(positions) for positions in places):
        return list(longest)
    labels = list(dict.fromkeys(label for order in orders for label in order))
    return [labels[k] for k in sort_labels(range(len(labels)), labels)]


def label_positions(known: Iterable[Hashable], labels: Iterable[Hashable]) -> Array:
    """Where each label is among the known ones, or -1. A number also finds text that spells it."""
    if isinstance(known, pd.Index) and isinstance(labels, pd.Index):
        is_alike = known.dtype == labels.dtype and known.is_unique
        if is_alike and known is labels:
            return np.arange(len(known))
        if is_alike:  # this spares the loops, which find no more among numbers
            found = known.get_indexer(labels)
            if known.dtype.kind in "iu" or (found >= 0).all():
                return found
    known, labels = list(known), list(labels)
    exact = {plain_label(level): k for k, level in enumerate(known)}
    positions = np.array([exact.get(plain_label(label), -1) for label in labels], int)
    if (positions >= 0).all():
        return positions
    by_text = {label_text(level): k for k, level in enumerate(known)}
    by_number: dict[tuple[bool, Hashable], int] = {}
    for k, level in enumerate(known):
        if (number := exact_number(level)) is not None:
            key = isinstance(level, str), number
            by_number[key] = -1 if key in by_number else k
    for k in np.flatnonzero(positions < 0).tolist():  # "07" and "7" stay two labels
        other_type = not isinstance(labels[k], str), exact_number(labels[k])
        positions[k] = by_text.get(label_text(labels[k]), by_number.get(other_type, -1))
    return positions


def level_codes(
    name: str, column: pd.Categorical, levels: Sequence[Hashable], source: str = "the fit never saw"
) -> Array:
    """Each row's position among the levels, or -1 where it is missing: (n,)."""
    positions = label_positions(levels, column.categories)
    codes = np.append(np.where(positions < 0, -2, positions), -1)[column.codes]
    if (codes == -2).any():
        unseen = column.categories[np.unique(column.codes[codes == -2])]
        raise ValueError(
            f"{name!r} has levels that {source}: {listing(unseen)}. "
            f"Its levels are {listing(levels)}. Drop or recode those rows."
        )
    return codes
