"""The compiled loops. No index is checked here: their callers pass codes through `in_range`.

Shapes: n rows, k columns of X, J absorbed effects whose levels are stacked, with effect j's from
`firsts[j]` on.
"""

import numpy as np

from ..support.compiled import Array, compiled

ROWS_TO_COMPILE = 500_000

_TILE_ROWS = 256  # turned from columns into rows while they are in the nearest cache


def in_range(codes: Array, sizes: int | tuple[int, ...]) -> Array:
    """Codes (n,) or (n, J) as the loops take them."""
    unsigned = codes.astype(np.intp, copy=False).view(np.uintp)  # so a negative one is too large
    if len(codes) and (unsigned.T.max(axis=-1) >= sizes).any():
        raise IndexError("A code is not among its groups.")
    return unsigned


@compiled("code1 float2 out:float2")
def add_by_group(codes: Array, values: Array, total: Array) -> None:
    """Add each row of values (n, m) to its code's row of the total."""
    tile = np.empty((_TILE_ROWS, values.shape[1]))
    for first in range(0, len(codes), _TILE_ROWS):
        groups = codes[first : first + _TILE_ROWS]
        for k in range(values.shape[1]):
            column = values[first : first + _TILE_ROWS, k]
            for i in range(len(groups)):
                tile[i, k] = column[i]
        for i in range(len(groups)):
            group = groups[i]
            for k in range(values.shape[1]):
                total[group, k] += tile[i, k]


@compiled("float2 float1 float1 float1 code2 code1 out:float2 out:float1")
def add_by_level(
    X: Array,
    y: Array,
    weights: Array,
    origin: Array,
    levels: Array,
    firsts: Array,
    sums: Array,
    squares: Array,
) -> None:
    """Add the weighted [X, y] - origin to sums (k + 1, levels), and its squares to (k + 1,).

    A run of the first effect's level is summed apart, which spares a wait for memory in each row.
    """
    codes, has_second = levels[:, 0], len(firsts) > 1
    of_second = levels[:, int(has_second)]
    for k in range(len(origin)):
        column, centre = X[:, k] if k < X.shape[1] else y, origin[k]
        totals, second = sums[k], sums[k, firsts[int(has_second)] :]
        level, run, square = codes[0], 0.0, 0.0
        for i in range(len(y)):
            if codes[i] != level:
                totals[level] += run
                level, run = codes[i], 0.0
            centred = column[i] - centre
            value = weights[i] * centred
            run += value
            square += value * centred
            if has_second:
                second[of_second[i]] += value
        totals[level] += run
        squares[k] += square
        for j in range(2, len(firsts)):
            totals, others = sums[k, firsts[j] :], levels[:, j]
            for i in range(len(y)):
                totals[others[i]] += weights[i] * (column[i] - centre)


@compiled("float2 float1 packed:float2 code2 code1 out:float2")
def subtract_effects(
    X: Array, y: Array, table: Array, levels: Array, firsts: Array, columns: Array
) -> None:
    """Fill columns (k + 1, n) with [X, y] less each row's entries of the table (k + 1, levels)."""
    for k in range(len(columns)):
        source, left = X[:, k] if k < X.shape[1] else y, columns[k]
        effects, codes = table[k], levels[:, 0]
        if len(firsts) == 1:
            for i in range(len(y)):
                left[i] = source[i] - effects[codes[i]]
        else:
            second, of_second = table[k, firsts[1] :], levels[:, 1]
            for i in range(len(y)):
                left[i] = source[i] - effects[codes[i]] - second[of_second[i]]
        for j in range(2, len(firsts)):
            effects, codes = table[k, firsts[j] :], levels[:, j]
            for i in range(len(y)):
                left[i] -= effects[codes[i]]
