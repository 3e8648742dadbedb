"""The units that `fit` takes by default, where the user names none but the data show them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.data.absorbed import Owners
from ..core.data.rows import ArrayRows, Block, MappedRows, Rows
from ..core.linalg import Array
from .arguments import GroupColumns
from .design import Design
from .groups import Grouping

_FEWEST_LEVELS = 10


def clustered_by_an_effect(design: Design) -> Design:
    """By the first absorbed effect that is not one of time, if it has enough levels."""
    for place, (columns, levels) in enumerate(design.groupings.effects.items()):
        if _is_of_time(design.rows, place):
            continue
        if len(levels) < _FEWEST_LEVELS:
            break

        def codes(block: Block, place: int = place) -> Array:
            assert block.levels is not None
            return block.levels[:, place]

        return _clustered(design, columns, levels, codes, "absorbed")
    return design


def _is_of_time(rows: Rows, effect: int) -> bool:
    """Whether each period has one level, as with an effect of the period itself or of a season."""

    def statistic(block: Block) -> Owners:
        assert block.periods is not None
        assert block.levels is not None
        return Owners.from_codes(block.periods, block.levels[:, effect], rows.groups.periods)

    return bool(rows.groups.periods) and rows.total(statistic, 2**20).is_nested


def clustered_by_row(design: Design) -> Design:
    """A row of successes in trials is held as its successes, and then its failures."""
    is_second = design.rows.total(lambda block: [(block.y == 0) & (block.counts != block.trials)])
    is_first = ~np.concatenate(is_second)
    codes = np.cumsum(is_first) - 1
    labels = pd.RangeIndex(codes[-1] + 1) if design.labels is None else design.labels[is_first]
    columns, rows = GroupColumns(("row",), ("row",)), Grouping((labels.to_flat_index(),))
    return _clustered(design, columns, rows, lambda block: codes[block.span], "overdispersed")


def _clustered(
    design: Design,
    columns: GroupColumns,
    clusters: Grouping,
    codes: Callable[[Block], Array],
    reason: str,
) -> Design:
    rows = MappedRows(design.rows, lambda block: replace(block, clusters=codes(block)[:, None]))
    rows.groups = rows.groups._replace(clusters=(len(clusters),))
    rows.n_clusters, rows.has_offset = len(clusters), design.rows.has_offset
    return replace(
        design,
        rows=ArrayRows(rows.whole()) if rows.in_memory else rows,
        groupings=design.groupings._replace(clusterings={columns: clusters}),
        cluster_reason=reason,
    )
