"""`plot_diagnostics`: a fit's residuals, leverage and draws; a model's ratios and influences."""

from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from ..answers.fitted_values import linear_predictor, pearson_residuals
from ..answers.views import ModelView, View, view_of
from ..core.checks.reliability import assess
from ..core.checks.residuals import row_influence
from ..core.checks.serial import serial_signs, without_bias
from ..core.jackknife.calibration import UNIT_LATENT
from ..core.jackknife.reweighting import LARGEST_RELIABLE_K
from ..core.linalg import Array, scaled
from ..curves.curve import binned_means
from ..diagnostics.model_findings import diagnose_robustified
from ..results.container import InferenceData
from ..results.result import Result
from ..results.robustified import Robustified
from .style import ACCENT, INK, MUTED, dots, literal, new_figure, points, wrapped

_LABELLED_ROWS = 3
_MOST_LAGS = 30
_MOST_QUANTILE_LINES = 4
_MOST_PARAMETERS = 12
_MOST_UNITS = 10
_VERDICTS: dict[str, dict[str, Any]] = {
    "overconfident": {"marker": "D", "color": ACCENT},
    "no sign": {"marker": "o", "color": INK},
    "too few draws": {"marker": "x", "color": MUTED},
    "draws too narrow": {"marker": "+", "color": ACCENT},
    "draws off centre": {"marker": "1", "color": ACCENT},
    "cannot check": {"marker": "o", "color": MUTED, "markerfacecolor": "white"},
}


def plot_diagnostics(idata: InferenceData) -> Figure:
    """Draw the residuals, the leverage and, for a resampled fit, its draws against the Gaussian.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory. With ``method="dirichlet"`` or ``"polya"`` a third
        panel has the quantiles of the four coefficients that are farthest from the Gaussian. With
        `time`, or if the rows look dependent, the residuals in order and their autocorrelation
        stand below. For a result of `robustify` or `sample` it draws the twelve most overconfident
        parameters instead, and the rows or clusters that move them.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp", method="dirichlet", random_seed=1)
    >>> figure = mdp.plot_diagnostics(idata)
    """
    return _plot(view_of(idata))


@singledispatch
def _plot(view: View) -> Figure:
    result = Result(view.idata)  # which refuses any other kind
    rows, count = row_influence(result.sandwich), 2 + result.is_resampled
    in_order = _residuals_in_order(result)
    size = 4.2 * count, 3.8 + 3.0 * (in_order is not None)
    figure = new_figure(size)
    grid = figure.add_gridspec(1 + (in_order is not None), count)
    axes = [figure.add_subplot(grid[0, k]) for k in range(count)]
    if in_order is not None:
        _in_order(figure.add_subplot(grid[1, :-1]), in_order, result.times is not None)
        _autocorrelations(figure.add_subplot(grid[1, -1]), in_order)
    family, block = result.family, result.block
    fitted = family.mean(linear_predictor(result))
    residual = rows.residual if family.is_linear else pearson_residuals(result)
    leverage = (
        "Leverage" if rows.is_exact else "Leverage, counting only the largest absorbed effect"
    )
    for ax, x, label in zip(
        axes, (fitted, rows.leverage), ("Fitted value", leverage), strict=False
    ):
        ax.scatter(x, residual, color=INK, **dots(len(x)))
        ax.axhline(0, color=MUTED, lw=1)
        ax.set(xlabel=label, ylabel="Residual" if family.is_linear else "Pearson residual")
    if family.is_linear:
        axes[0].set_title("Is the mean linear, the spread even?", fontsize="medium")
    else:  # discrete outcomes leave stripes, in which only the means can be judged
        means = binned_means(fitted, residual, block.total_weights)[:2]
        axes[0].plot(*means, "o-", ms=3, color=ACCENT, label="mean in bins")
        axes[0].legend(loc="best", fontsize="small")
        axes[0].set_title("Do the means stay near zero?", fontsize="medium")
    axes[1].set_title("The most influential rows", fontsize="medium")
    axes[1].locator_params("x", nbins=4)  # leverages have many digits
    influential = np.argsort(-rows.influence)[:_LABELLED_ROWS]
    _label_rows(axes[1], result, rows.leverage, residual, influential)
    if result.is_resampled:
        _quantiles(axes[2], result)
    return figure


def _looks_serial(result: Result) -> bool:
    if (fit := result.sandwich).dependence.is_declared:
        return False
    facts = assess(fit, result.unpenalised)
    fit = without_bias(fit, facts, result.unpenalised_model.problem)
    return serial_signs(fit, result.regression.rows) is not None


def _residuals_in_order(result: Result) -> Array | None:
    """Each period's mean, or each row's own; None unless the rows are or look to be in time."""
    fit, periods = result.sandwich, result.block.periods
    if periods is None and not _looks_serial(result):
        return None
    residual = (
        fit.influence.whole().errors if result.family.is_linear else pearson_residuals(result)
    )
    if periods is None:
        return residual
    counts = result.block.counts
    return np.bincount(periods, scaled(residual, counts)) / np.bincount(periods, counts)


def _in_order(ax: Axes, residual: Array, is_by_period: bool) -> None:
    ax.plot(np.arange(1, len(residual) + 1), residual, color=INK, lw=0.8)
    ax.axhline(0, color=MUTED, lw=1)
    ax.set(xlabel="Period" if is_by_period else "Row, in the order given")
    ax.set(ylabel="Mean residual" if is_by_period else "Residual")
    ax.set_title("Do the residuals run in streaks?", fontsize="medium")


def _autocorrelations(ax: Axes, residual: Array) -> None:
    lags = np.arange(1, np.clip(len(residual) // 4, 1, _MOST_LAGS) + 1)
    total, chance = residual @ residual or 1.0, 1.96 / np.sqrt(len(residual))
    ax.axhspan(-chance, chance, color=MUTED, alpha=0.3, lw=0, label="95% if independent")
    ax.bar(lags, [residual[lag:] @ residual[:-lag] / total for lag in lags], 0.5, color=INK)
    ax.axhline(0, color=MUTED, lw=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lag", ylabel="Autocorrelation")
    ax.set_title("How long do they last?", fontsize="medium")
    ax.legend(loc="best", fontsize="small")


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
        ax.plot(
            levels,
            exact[:, k],
            dashes,
            color=INK,
            label=f" {wrapped(result.names[k], 1.8, points('small'), 2)}",
        )
    ax.set(xlabel="Gaussian quantile (sds)", ylabel="Quantile of the draws (sds)")
    ax.set_title("Exact draws against the Gaussian", fontsize="medium")
    ax.legend(loc="best", fontsize="small")


@_plot.register
def _plot_model(view: ModelView) -> Figure:
    """The ratios beside the influences, on a shared axis of parameters."""
    result, report = view.result, diagnose_robustified(view.result)
    shown = _worst_parameters(result)
    influence = report.influence.iloc[:, shown]
    units = np.argsort(-influence.abs().max(axis=1).to_numpy(), kind="stable")[:_MOST_UNITS]
    size = 11, 2.6 + 0.36 * max(len(shown), 3)
    figure = new_figure(size)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    _influences(right, influence.iloc[units], result.all_units.weights.have_failed[units])
    _ratios(left, report.coefficients.iloc[shown])
    if len(shown) < len(result.reported):
        left.set_ylabel(f"The worst {len(shown)} of {len(result.reported):,} parameters")
    return figure


def _worst_parameters(result: Robustified) -> Array:
    """Among those reported: the overconfident, then the largest ratios; no unit's latents."""
    calibration = result.calibration.take(result.reported)
    is_latent = calibration.blind == UNIT_LATENT
    order = np.lexsort((-calibration.raw_ratio, ~calibration.is_overconfident, is_latent))
    return order[: min(_MOST_PARAMETERS, np.count_nonzero(~is_latent) or len(order))]


def _ratios(ax: Axes, table: pd.DataFrame) -> None:
    heights, size = np.arange(len(table)), points("small")
    ax.hlines(heights, 1, table["ratio"], color=MUTED, lw=1)
    for verdict, style in _VERDICTS.items():
        chosen = table["verdict"].str.startswith(verdict).to_numpy()
        if chosen.any():
            ax.plot(table["ratio"][chosen], heights[chosen], ls="", label=verdict, **style)
    ax.axvline(1, color="black", lw=0.8, ls=":")
    ax.set_xlim(0.9, max(2, 1.08 * table["ratio"].max()))
    ax.set_yticks(heights, [wrapped(label, 2.4, size, 3) for label in table.index], size=size)
    ax.set_xlabel("Robust sd over the model's")
    ax.set_title("Is the model overconfident?", fontsize="medium")
    if ax.get_legend_handles_labels()[0]:  # the largest ratios are at the top
        ax.legend(loc="lower right", fontsize="small")


def _influences(ax: Axes, influence: pd.DataFrame, has_failed: Array) -> None:
    """Each cell has its number, so the sign reads in grey too."""
    values, kind = influence.to_numpy().T, str(influence.index.name)
    limit = max(1.0, np.abs(values).max())
    ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size="small")
    pairs = zip(influence.index, has_failed, strict=True)
    labels = [literal(label, 20) + (" *" if failed else "") for label, failed in pairs]
    ax.set_xticks(range(len(labels)), labels, rotation=35, ha="right", rotation_mode="anchor")
    note = f" (* Pareto k over {LARGEST_RELIABLE_K}: understated)" if has_failed.any() else ""
    ax.set_xlabel(f"The most influential {kind}s{note}")
    ax.set_title(f"How far each {kind} pulls the mean, in the model's sds", fontsize="medium")
    ax.tick_params(left=False)
