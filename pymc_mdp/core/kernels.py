"""The compiled loops. No index is checked here: their callers pass codes through `in_range`.

Shapes: n rows, k columns of X, J absorbed effects whose levels are stacked, with effect j's from
`firsts[j]` on.
"""

import numpy as np

from ..support.compiled import Array, compiled

ROWS_TO_COMPILE = 500_000


def in_range(codes: Array, sizes: int | tuple[int, ...]) -> Array:
    """Codes (n,) or (n, J) as the loops take them."""
    unsigned = codes.astype(np.intp, copy=False).view(np.uintp)  # so a negative one is too large
    if len(codes) and (unsigned.T.max(axis=-1) >= sizes).any():
        raise IndexError("A code is not among its groups.")
    return unsigned


@compiled("code1 float2 out:float2")
def add_by_group(codes: Array, values: Array, total: Array) -> None:
    """Add each row of values (n, m) to its code's row of the total."""
    for i in range(len(codes)):
        for k in range(values.shape[1]):
            total[codes[i], k] += values[i, k]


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
    """Add the weighted [X, y] - origin to sums (k + 1, levels), and its squares to (k + 1,)."""
    for k in range(len(origin)):
        column, centre = X[:, k] if k < X.shape[1] else y, origin[k]
        for j in range(len(firsts)):
            totals, codes, square = sums[k, firsts[j] :], levels[:, j], 0.0
            for i in range(len(y)):
                centred = column[i] - centre
                totals[codes[i]] += weights[i] * centred
                square += weights[i] * centred**2
        squares[k] += square


@compiled("float2 float1 packed:float2 code2 code1 out:float2")
def subtract_effects(
    X: Array, y: Array, table: Array, levels: Array, firsts: Array, columns: Array
) -> None:
    """Fill columns (k + 1, n) with [X, y] less each row's entries of the table (k + 1, levels)."""
    for k in range(len(columns)):
        source, left = X[:, k] if k < X.shape[1] else y, columns[k]
        for j in range(len(firsts)):
            effects, codes = table[k, firsts[j] :], levels[:, j]
            for i in range(len(y)):
                left[i] = source[i] - effects[codes[i]]
            source = left
