"""The rows that absorbed effects fit exactly, whatever the slopes, and which so tell nothing."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from ..codes import components, occurring
from ..linalg import Array
from .absorbed import looked_up
from .crosstab import CrossTab, LevelSystem
from .rows import Block

_NOISE = 1e-6  # in sums of standard normal effects, after an iterative solve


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
    """From level codes (n, effects).

    `is_positive` tells the outcomes above zero under a log link, and is None otherwise.
    """
    found = Uninformative(*np.zeros((2, len(levels)), bool))
    if is_positive is None or is_positive.all():
        return found._replace(is_singleton=_singletons(levels, counts))
    while len(left := np.flatnonzero(~found.is_dropped)):
        kept = _chosen(levels, ~found.is_dropped)
        is_separated = _separated_by_pairs(kept, is_positive[left])
        if levels.shape[1] > 2 and not is_separated.any():
            is_separated = _separated_by_all(kept, is_positive[left])
        found.is_separated[left[is_separated]] = True
        left, kept = left[~is_separated], _chosen(kept, ~is_separated)
        is_singleton = _singletons(kept, None if counts is None else counts[left])
        found.is_singleton[left[is_singleton]] = True
        if levels.shape[1] < 3 or not (is_singleton.any() or is_separated.any()):
            break
    return found


def _chosen(levels: Array, is_chosen: Array) -> Array:
    """These rows, with each effect's codes kept together in memory."""
    return levels if is_chosen.all() else levels.T.compress(is_chosen, axis=1).T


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
        alone = [sums[chosen] for sums, chosen in zip(positions, suspects, strict=True)]
        rows = np.unique(np.concatenate(alone))
        is_alone[rows] = True
        for j, codes in enumerate(levels[rows].T):
            np.subtract.at(tallies[j], codes, 1)
            np.subtract.at(positions[j], codes, rows)
            suspects[j] = codes[tallies[j][codes] == 1]
    return is_alone


def _separated_by_pairs(levels: Array, is_positive: Array) -> Array:
    """Exact for one or two effects; for more, as far as each pair shows it.

    Let a row lead from its first level to its second, and a positive row back as well. The two
    effects can lower a zero's mean at no cost elsewhere unless its row lies on a cycle.
    """
    zeros, sizes = np.flatnonzero(~is_positive), (levels.max(axis=0) + 1).tolist()
    positive, is_separated = _chosen(levels, is_positive), np.zeros(len(levels), bool)
    is_separated[zeros] = ~occurring(positive[:, 0], sizes[0])[levels[:, 0][zeros]]
    for i, j in combinations(np.argsort(sizes)[::-1], 2):
        # What positive rows link lies on cycles, so becomes one node.
        nodes = components(positive[:, i], positive[:, j], (sizes[i], sizes[j]))
        tails, heads = nodes[levels[:, i][zeros]], nodes[sizes[i] + levels[:, j][zeros]]
        if len(between := np.flatnonzero(tails != heads)):
            tails, heads = tails[between], heads[between]
            graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (len(nodes),) * 2)
            component = csgraph.connected_components(graph, connection="strong")[1]
            is_separated[zeros[between]] |= component[tails] != component[heads]
    return is_separated


def _separated_by_all(levels: Array, is_positive: Array) -> Array:
    """Exact for any number of effects (Correia, Guimaraes and Zylkin 2021).

    Among the values of the effects that add up to zero in every positive row, a linear programme
    finds one that lowers as many zero rows as can be lowered, and raises none.
    """
    is_separated, zeros = np.zeros(len(levels), bool), np.flatnonzero(~is_positive)
    if not len(zeros):
        return is_separated
    positive = _chosen(levels, is_positive)
    block = Block(np.empty((len(positive), 0)), np.empty(len(positive)), levels=positive)
    table = CrossTab.from_block(block, (levels.max(axis=0) + 1).tolist())
    system, count = LevelSystem(table, range(levels.shape[1])), 2
    zeros = zeros[np.abs(_free_sums(table, system, levels[zeros], count)).max(axis=1) > _NOISE]
    if not len(zeros):  # the positive rows determine every zero row's mean
        return is_separated
    basis = np.empty((len(zeros), count))
    while basis.shape[1] == count:  # until more random values bring no new direction
        count *= 4
        vectors, values, _ = np.linalg.svd(_free_sums(table, system, levels[zeros], count), False)
        basis = vectors[:, values > _NOISE * values[0]] * np.sqrt(len(zeros))
    size, rank = basis.shape
    solved = optimize.linprog(  # over the directions, and how far each row falls, up to one
        np.append(np.zeros(rank), -np.ones(size)),
        sparse.hstack([sparse.csr_array(basis), sparse.eye_array(size)]),
        np.full(size, _NOISE),
        bounds=[(-1e3, 1e3)] * rank + [(0, 1)] * size,
    )
    is_separated[zeros] = solved.x[rank:] > 0.1
    return is_separated


def _free_sums(table: CrossTab, system: LevelSystem, levels: Array, count: int) -> Array:
    """(rows, count): in these rows, sums of random effects that are zero in the table's rows."""
    effects = range(len(table.totals))
    known = np.random.default_rng(0).standard_normal((table.size(effects), count))
    images = table.times(known)
    solved = system.solve(images, np.sqrt(np.vecdot(known.T, np.vstack([*images.values()]).T)))
    return looked_up(
        [values - solved[j] for j, values in table.split(known, effects).items()], levels
    )
