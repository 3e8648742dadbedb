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


@compiled("packed:code1 packed:float2 out:float2")
def add_runs(codes: Array, columns: Array, total: Array) -> None:
    """The same for columns (m, n) and a total (m, groups): faster where codes come in runs."""
    for k in range(len(columns)):
        column, sums, group, run = columns[k], total[k], codes[0], 0.0
        for i in range(len(codes)):
            if codes[i] != group:
                sums[group] += run
                group, run = codes[i], 0.0
            run += column[i]
        sums[group] += run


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


@compiled("float2 float1 float1 float1 float1 out:float2 out:float1 out:float1")
def score_rows(
    X: Array,
    shift: Array,
    beta: Array,
    bound: Array,
    weights: Array,
    columns: Array,
    residual: Array,
    squares: Array,
) -> None:
    """For the rows z = [1, X - shift], which have the 1 only if beta (K,) is longer than X's.

    Takes z'beta from the residual (n,), adds z^2 times the bound (K,) to the squares (n,), and
    fills the first K columns (K + 1, n) with z times the weighted residual.
    """
    ones = len(beta) - X.shape[1]
    step = 4 * _TILE_ROWS if X.strides[0] < X.strides[1] else _TILE_ROWS
    for first in range(0, len(X), step):
        rows = slice(first, first + step)
        left, total, own = residual[rows], squares[rows], weights[rows]
        for k in range(len(beta)):
            z, slope, limit = columns[k, rows], beta[k], bound[k]
            if k < ones:
                z[:] = 1.0
            else:
                source, origin = X[rows, k - ones], shift[k - ones]
                for i in range(len(z)):
                    z[i] = source[i] - origin
            for i in range(len(z)):
                left[i] -= slope * z[i]
                total[i] += limit * z[i] * z[i]
        factors = columns[len(beta), rows]
        for i in range(len(left)):
            factors[i] = own[i] * left[i]
        for k in range(len(beta)):
            z = columns[k, rows]
            for i in range(len(z)):
                z[i] *= factors[i]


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


@compiled("code1 code1 packed:float2 packed:float2 out:float2")
def add_by_node(pieces: Array, places: Array, weights: Array, values: Array, sums: Array) -> None:
    """Add each row of values (n, m) to its piece's nodes, by its row of weights (places, nodes)."""
    nodes = np.uintp(weights.shape[1])
    for i in range(len(pieces)):
        first, place = pieces[i] * nodes, places[i]
        for node in range(nodes):
            weight, row = weights[place, node], first + np.uintp(node)
            for k in range(values.shape[1]):
                sums[row, k] += weight * values[i, k]
