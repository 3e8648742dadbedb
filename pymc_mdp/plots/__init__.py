"""Private: the plots, which load with matplotlib on first use."""

from .checks import plot_alpha, plot_diagnostics
from .curve import plot_fit
from .forest import plot_forest
from .sensitivity import plot_hidden_bias, plot_vibration

__all__ = [
    "plot_alpha",
    "plot_diagnostics",
    "plot_fit",
    "plot_forest",
    "plot_hidden_bias",
    "plot_vibration",
]
