"""Sums and products in twice the working precision: a rounded value, and what rounding left."""

from fractions import Fraction

import numpy as np

from ..linalg import Array


def as_fractions(values: Array) -> Array:
    return np.array([Fraction(value) for value in values.tolist()], dtype=object)


def exact_dot(high: Array, low: Array, vector: Array, vector_low: Array) -> tuple[Array, Array]:
    """(vector + vector_low) @ (high + low), as a rounded value and what rounding left."""
    terms, errors = two_product(high, vector[:, None])
    rest = errors.sum(axis=0) + vector @ low + vector_low @ high
    while len(terms) > 1:
        half = len(terms) // 2
        sums, errors = two_sum(terms[:half], terms[half : 2 * half])
        terms, rest = np.vstack([sums, terms[2 * half :]]), rest + errors.sum(axis=0)
    return two_sum(terms[0], rest)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def two_product(a: Array, b: Array) -> tuple[Array, Array]:
    (a_high, a_low), (b_high, b_low), product = _split(a), _split(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def _split(values: Array) -> tuple[Array, Array]:
    """Halve the 53 bits, so that products of halves are exact."""
    stretched = values * (2.0**27 + 1)
    high = stretched - (stretched - values)
    return high, values - high
