"""Figures as text, to the digits that their uncertainty warrants."""

import numpy as np

_MOST_DECIMALS, _LARGEST_PLAIN = 8, 1e12


def decimals_for(mean: float, sd: float, digits: int) -> int:
    """The decimal place of the sd's last significant digit; the mean's, if there is no sd."""
    unit = next((size for size in (sd, abs(mean)) if 0 < size < np.inf), 1.0)
    return digits - 1 - _exponent(float(f"{unit:.{digits - 1}e}"))


def figure(value: float, decimals: int) -> str:
    """To a given decimal place; whole numbers are never rounded."""
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else str(value)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.{np.clip(_exponent(value) + decimals, 0, 12) if value else 0}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def _exponent(value: float) -> int:
    return int(f"{value:.15e}".partition("e")[2])
