"""What the plots share. Series differ in shape as well as colour, so they read in grey."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

INK, ACCENT, MUTED = "#12355b", "#d1495b", "#8d99a6"
MARKERS = "osD^vP<>X"

_MOST_VECTOR_POINTS = 2000


def literal(text: object, most: int = 40) -> str:
    """A user's label, kept from being read as mathematics, and short enough to fit."""
    text = str(text)
    text = text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"
    return text.replace("$", r"\$")


def new_axes(ax: Axes | None) -> Axes:
    """The user's axes, or new ones."""
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def dots(count: int) -> dict[str, Any]:
    """Arguments of `scatter` that stay readable, and light in files, for any number of points."""
    is_many = count > _MOST_VECTOR_POINTS
    return {
        "s": 4 if is_many else 14,
        "alpha": 0.35 if is_many else 0.7,
        "lw": 0,
        "rasterized": is_many,
    }
