"""The rows that absorbed effects fit exactly, whatever the slopes, and which so tell nothing."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..linalg import Array


class Uninformative(NamedTuple):
    """For each row."""

    is_singleton: Array
    is_separated: Array  # a zero count whose mean the effects can take to zero

    @property
    def is_dropped(self) -> Array:
        return self.is_singleton | self.is_separated


def find_uninformative(
    levels: Array, counts: Array | None, is_positive: Array | None
) -> Uninformative:
    """`is_positive` tells the outcomes above zero under a log link, and is None otherwise."""
    found = Uninformative(*np.zeros((2, len(levels)), bool))
    if is_positive is None or is_positive.all():
        return found._replace(is_singleton=_singletons(levels, counts))
    while len(left := np.flatnonzero(~found.is_dropped)):
        is_separated = _separated(levels[left], is_positive[left])
        found.is_separated[left[is_separated]] = True
        left = left[~is_separated]
        is_singleton = _singletons(levels[left], None if counts is None else counts[left])
        found.is_singleton[left[is_singleton]] = True
        if levels.shape[1] < 3 or not (is_singleton.any() or is_separated.any()):
            break
    return found


def _singletons(levels: Array, counts: Array | None) -> Array:
    """Dropping one can leave another alone. A round costs only what the last one dropped."""
    is_alone = np.zeros(len(levels), bool)
    tallies = [np.bincount(codes, counts) for codes in levels.T]
    suspects = [np.flatnonzero(tally == 1) for tally in tallies]
    if not any(map(len, suspects)):
        return is_alone
    # Once a level has one row left, the sum of its rows' positions is that row.
    positions = [np.bincount(codes, np.arange(len(levels))).astype(int) for codes in levels.T]
    while any(map(len, suspects)):
        alone = [own[chosen] for own, chosen in zip(positions, suspects, strict=True)]
        rows = np.unique(np.concatenate(alone))
        is_alone[rows] = True
        for j, codes in enumerate(levels[rows].T):
            np.subtract.at(tallies[j], codes, 1)
            np.subtract.at(positions[j], codes, rows)
            suspects[j] = codes[tallies[j][codes] == 1]
    return is_alone


def _separated(levels: Array, is_positive: Array) -> Array:
    """Exact for one or two effects; for more, as far as each pair shows it.

    Let a row lead from its first level to its second, and a positive row back as well. The two
    effects can lower a zero's mean at no cost elsewhere unless its row lies on a cycle.
    """
    is_separated = np.bincount(levels[:, 0], is_positive)[levels[:, 0]] == 0
    for first, second in combinations(levels.T, 2):
        second = second + first.max() + 1
        tails, heads = np.append(first, second[is_positive]), np.append(second, first[is_positive])
        graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (second.max() + 1,) * 2)
        component = csgraph.connected_components(graph, connection="strong")[1]
        is_separated |= component[first] != component[second]
    return is_separated
