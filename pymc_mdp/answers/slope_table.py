"""The slopes of functions of x alone, in all the rows.

Taking differences needs six values for each row. So where x has many values, a cubic is passed
through the four nearest points of an even grid. Its slope is kept if the fourth differences show
that it is right, and it also gives the function's value at x; so not near a knot, kink or pole.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..core.codes import as_slice
from ..core.linalg import EPSILON, Array
from ..support.threads import map_in_order
from .derivatives import derivative
from .variable_design import rows_of

Functions = Callable[[Array], Array]  # (n, k) at values (n,)

_VALUES_AT_A_TIME = 2**17
_STEPS = 2**13  # of the grid
_PRECISION = 1e-8  # of a slope from it


def slopes_in_rows(functions: Functions, x: Array, ends: tuple[float, float]) -> Array:
    """(n, k); NaN in a row that has none."""

    def of_distinct(values: Array) -> Array:
        codes, distinct = pd.factorize(values)
        found = derivative(lambda _, at: functions(at), np.arange(len(distinct)), distinct, ends)
        return rows_of(found, as_slice(codes))

    def by_differences(values: Array) -> Array:
        return np.hstack([of_distinct(values[rows]).T for rows in _parts(values)]).T

    if len(pd.unique(x[: 4 * _STEPS])) > _STEPS:
        with suppress(ValueError):  # a point of the grid may have no value
            slopes = _by_cubics(functions, x, ends)
            if (is_open := np.isnan(slopes[:, 0])).any():
                slopes[is_open] = by_differences(x[is_open])
            return slopes
    return by_differences(x)


def _parts(values: Array) -> list[slice]:
    return [slice(i, i + _VALUES_AT_A_TIME) for i in range(0, len(values), _VALUES_AT_A_TIME)]


def _by_cubics(functions: Functions, x: Array, ends: tuple[float, float]) -> Array:
    """(n, k): the slopes, with NaN in the rows where one is in doubt."""
    grid, step = np.linspace(*ends, _STEPS + 1, retstep=True)
    values = functions(grid).T
    at, first, second, third = (np.diff(values, k)[:, : _STEPS - 2] for k in range(4))
    fourth = np.pad(np.abs(np.diff(values, 4)), ((0, 0), (1, 1)), "edge")
    allowed = _PRECISION * (np.abs(first) + np.abs(second)) + 16 * EPSILON * np.abs(at)
    allowed[np.maximum(fourth[:, 1:], fourth[:, :-1]) > allowed] = -1.0
    # (k, 5, cubics): the coefficients of u, the steps from a cubic's first point; and its error.
    linear = first - second / 2 + third / 3
    table = np.stack([at, linear, (second - third) / 2, third / 6, allowed], axis=1)

    slopes = np.empty((len(table), len(x)))

    def fill(rows: slice, exact: Array) -> None:
        place = (x[rows] - ends[0]) / step
        start = (place.astype(np.intp) - 1).clip(0, _STEPS - 3)
        u, is_right = place - start, np.ones(len(place), bool)
        for cubics, own, slope in zip(table, exact.T, slopes[:, rows], strict=True):
            a, b, c, d, error = cubics.take(start, axis=1)
            d *= u
            is_right &= np.abs(a + u * (b + u * (c + d)) - own) <= error
            np.divide(b + u * (2 * c + 3 * d), step, out=slope)
        slopes[:, rows][:, ~is_right] = np.nan

    evaluated = ((rows, functions(x[rows])) for rows in _parts(x))  # on this thread alone
    list(map_in_order(lambda pair: fill(*pair), evaluated))
    return slopes.T
