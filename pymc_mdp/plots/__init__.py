"""Private: the plots, which load with matplotlib on first use."""

from .alpha_plot import plot_alpha
from .diagnostic_plots import plot_diagnostics
from .fit_plot import plot_fit
from .forest import plot_forest
from .sensitivity_plots import plot_fragility, plot_hidden_bias, plot_vibration

__all__ = [
    "plot_alpha",
    "plot_diagnostics",
    "plot_fit",
    "plot_forest",
    "plot_fragility",
    "plot_hidden_bias",
    "plot_vibration",
]
