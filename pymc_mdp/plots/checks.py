"""Plots for criticising a fit."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ..core.influence import row_influence
from ..core.rows import Array
from ..results.container import InferenceData
from ..results.reading import Result
from .style import ACCENT, INK, MUTED, dots, literal, new_axes

_LABELLED_ROWS = 3
_MOST_QUANTILE_LINES = 4


def plot_alpha(idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Draw the prior and posterior of alpha, each scaled to a peak of one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` in which alpha had a prior.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> [line.get_label() for line in mdp.plot_alpha(idata).lines]
    ['prior', 'posterior']
    """
    result = Result(idata)
    if "alpha" in result.attrs:
        raise ValueError(
            f"Alpha was fixed at {result.attrs['alpha']:g}, so has no distribution to draw. Fit "
            "with a prior on it."
        )
    grid, density = result.fit["alpha_grid"].values, result.fit["alpha_density"].values
    if "prior_table" in result.state:
        support, log_prior = result.state["prior_table"].values
    else:
        upper = float(result.state.attrs["prior_upper"])
        support = np.linspace(0, upper if np.isfinite(upper) else grid[-1], 400)
        log_prior = -result.state.attrs["prior_power"] * np.log1p(support)
    ax = new_axes(ax)
    ax.plot(support, np.exp(log_prior - log_prior.max()), "--", color=ACCENT, label="prior")
    ax.plot(grid, density / density.max(), color=INK, lw=2, label="posterior")
    ax.fill_between(grid, density / density.max(), color=INK, alpha=0.2, lw=0)
    ax.set(xlabel="alpha", ylabel="Density, relative to its peak", ylim=(0, 1.05))
    ax.set_title(
        f"{result.attrs['n_distinct']:,} distinct rows of {result.attrs['n']:,}; "
        f"posterior mean {float(result.fit['alpha_mean']):.4g}",
        fontsize="medium",
    )
    ax.legend(loc="best")
    return ax


def plot_diagnostics(idata: InferenceData) -> Figure:
    """Draw the residuals, the leverage and, for a resampled fit, its draws against the Gaussian.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory. With ``method="dirichlet"`` or ``"polya"`` a third
        panel has the quantiles of the four coefficients that are farthest from the Gaussian.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp", method="dirichlet")
    >>> len(mdp.plot_diagnostics(idata).axes)
    3
    """
    result = Result(idata)
    rows, count = row_influence(result.sandwich), 2 + result.is_resampled
    figure, axes = plt.subplots(1, count, figsize=(4.2 * count, 3.8), layout="constrained")
    fitted = result.sample.rows.whole().y - rows.residual
    for ax, x, label in zip(
        axes, (fitted, rows.leverage), ("Fitted value", "Leverage"), strict=False
    ):
        ax.scatter(x, rows.residual, color=INK, **dots(len(x)))
        ax.axhline(0, color=MUTED, lw=1)
        ax.set(xlabel=label, ylabel="Residual")
    axes[0].set_title("Is the mean linear, the spread even?", fontsize="medium")
    axes[1].set_title("The most influential rows", fontsize="medium")
    influential = np.argsort(-rows.influence)[:_LABELLED_ROWS]
    _label_rows(axes[1], result, rows.leverage, rows.residual, influential)
    if result.is_resampled:
        _quantiles(axes[2], result)
    return figure


def _label_rows(ax: Axes, result: Result, x: Array, y: Array, chosen: Array) -> None:
    """In a legend, where no label can cover another."""
    for row, marker in zip(chosen, "osD", strict=False):
        label = f"row {literal(result.row_labels[row], 22)}"
        ax.plot(x[row], y[row], marker, ms=9, color=ACCENT, mfc="none", label=label)
    ax.legend(loc="best", fontsize="small")


def _quantiles(ax: Axes, result: Result) -> None:
    levels = np.linspace(-2.6, 2.6, 53)
    draws, sd = result.draws().values.reshape(-1, len(result.names)), result.closed_form.sd()
    exact = np.quantile(draws, special.ndtr(levels), axis=0) - result.sandwich.beta
    exact /= np.where(sd > 0, sd, np.inf)
    farthest = np.argsort(-np.abs(exact - levels[:, None]).max(axis=0))[:_MOST_QUANTILE_LINES]
    ax.plot(levels, levels, color=MUTED, lw=4, alpha=0.5, label=" equal")
    for k, dashes in zip(farthest, ("-", "--", "-.", ":"), strict=False):
        ax.plot(levels, exact[:, k], dashes, color=INK, label=f" {literal(result.names[k], 24)}")
    ax.set(xlabel="Gaussian quantile (sds)", ylabel="Quantile of the draws (sds)")
    ax.set_title("Exact draws against the Gaussian", fontsize="medium")
    ax.legend(loc="best", fontsize="small")
