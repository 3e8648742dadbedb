"""The compiled loops. No index is checked here: their callers pass codes through `in_range`.

Shapes: n rows, k columns of X, J absorbed effects whose levels are stacked, with effect j's from
`firsts[j]` on.
"""

import numpy as np

from ..support.compiled import Array, compiled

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


@compiled("code1 float2 out:float2")
def place_rows(codes: Array, values: Array, table: Array) -> None:
    """Write each row of values (n, m) to its code's row of the table."""
    for i in range(len(codes)):
        row = table[codes[i]]
        for k in range(len(row)):
            row[k] = values[i, k]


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
    """Add the weighted [X, y] - origin to sums (levels, k + 1), and its squares to (k + 1,)."""
    tile = np.empty((_TILE_ROWS, len(origin)))
    for first in range(0, len(y), _TILE_ROWS):
        rows = slice(first, first + _TILE_ROWS)
        own = weights[rows]
        for k in range(len(origin)):
            column, square = X[rows, k] if k < X.shape[1] else y[rows], 0.0
            for i in range(len(own)):
                centred = column[i] - origin[k]
                tile[i, k] = own[i] * centred
                square += own[i] * centred * centred
            squares[k] += square
        for j in range(len(firsts)):
            codes, start = levels[rows, j], firsts[j]
            for i in range(len(own)):
                level = start + codes[i]
                for k in range(len(origin)):
                    sums[level, k] += tile[i, k]


@compiled("float2 float1 packed:float2 code2 code1 out:float2")
def subtract_effects(
    X: Array, y: Array, table: Array, levels: Array, firsts: Array, columns: Array
) -> None:
    """Fill columns (k + 1, n) with [X, y] less each row's entries of the table (k + 1, levels)."""
    for k in range(len(columns)):
        source, left = X[:, k] if k < X.shape[1] else y, columns[k]
        effects, codes = table[k], levels[:, 0]
        for i in range(len(y)):
            left[i] = source[i] - effects[codes[i]]
        for j in range(1, len(firsts)):
            effects, codes = table[k, firsts[j] :], levels[:, j]
            for i in range(len(y)):
                left[i] -= effects[codes[i]]


@compiled("code1 code1 code1 out:code1")
def join_components(first: Array, second: Array, shift: Array, roots: Array) -> None:
    """Link each node `first` (n,) to the node `second` + shift[0], by union and find.

    `roots` counts up from zero at first, and ends as the lowest node of each one's component.
    """
    for i in range(len(first)):
        a, b = first[i], second[i] + shift[0]
        while roots[a] != roots[b]:
            if roots[a] < roots[b]:
                a, b = b, a
            above, roots[a] = roots[a], roots[b]
            if above == a:
                break
            a = above
    for node in range(len(roots)):
        roots[node] = roots[roots[node]]


@compiled("code1 code1 code1 out:code1 out:code1 out:code1 out:code1")
def number_cells(
    first: Array,
    second: Array,
    order: Array,
    latest: Array,
    counts: Array,
    seconds: Array,
    cells: Array,
) -> None:
    """Number the pairs of codes (n,) that occur, reading the rows in an order that sorts `first`.

    Fills how many cells each first code has, each cell's second code, and each row's cell.
    `latest`, zeros at first, is one more than the last cell that had each second code.
    """
    one, count, opened = np.uintp(1), np.uintp(0), np.uintp(0)
    for place in range(len(order)):
        i = order[place]
        if not counts[first[i]]:
            opened = count
        if latest[second[i]] <= opened:
            seconds[count] = second[i]
            count += one
            latest[second[i]] = count
            counts[first[i]] += one
        cells[i] = latest[second[i]] - one


@compiled("code1 out:code1 out:code1")
def sort_by_count(codes: Array, places: Array, order: Array) -> None:
    """Fill a stable order (n,), given the place at which each code's rows begin."""
    for i in range(len(codes)):
        order[places[codes[i]]] = i
        places[codes[i]] += np.uintp(1)


@compiled("float1 out:float3")
def decay(rho: Array, series: Array) -> None:
    """In each series (T, m) of the stack, add rho[0] times each row to the next, in turn."""
    factor = rho[0]
    for own in series:
        for t in range(1, len(own)):
            earlier, row = own[t - 1], own[t]
            for k in range(len(row)):
                row[k] += factor * earlier[k]


@compiled("code1 code1 float2 packed:float2 out:float2")
def add_by_node(pieces: Array, places: Array, weights: Array, values: Array, sums: Array) -> None:
    """Add each row of values (n, m) to its piece's nodes, by its row of weights (places, nodes)."""
    nodes = weights.shape[1]
    for i in range(len(pieces)):
        first, row = np.intp(pieces[i]) * nodes, values[i]
        for node in range(nodes):
            weight, total = weights[places[i], node], sums[first + node]
            for k in range(len(row)):
                total[k] += weight * row[k]
