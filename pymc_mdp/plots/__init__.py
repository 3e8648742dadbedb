"""Private: the plots, which load with matplotlib on first use."""

from .alpha import plot_alpha
from .curve import plot_fit
from .diagnostics import plot_diagnostics
from .forest import plot_forest
from .hidden_bias import plot_hidden_bias
from .vibration import plot_vibration

__all__ = [
    "plot_alpha",
    "plot_diagnostics",
    "plot_fit",
    "plot_forest",
    "plot_hidden_bias",
    "plot_vibration",
]
