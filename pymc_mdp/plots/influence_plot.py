"""The diagnostics of a result of `robustify`: what is overconfident, and which units move it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.jackknife.calibration import OWN_LATENT
from ..core.jackknife.reweighting import LARGEST_RELIABLE_K
from ..core.linalg import Array
from ..diagnostics.model_findings import diagnose_robustified
from ..results.robustified import Robustified
from .style import ACCENT, INK, MUTED, literal, new_figure, points, wrapped

_MOST_PARAMETERS = 12
_MOST_UNITS = 10
_VERDICTS: dict[str, dict[str, Any]] = {
    "overconfident": {"marker": "D", "color": ACCENT},
    "no sign": {"marker": "o", "color": INK},
    "too few draws": {"marker": "x", "color": MUTED},
    "cannot check": {"marker": "o", "color": MUTED, "markerfacecolor": "white"},
}


def plot_influence(result: Robustified) -> Figure:
    """The ratios beside the influences, on a shared axis of parameters."""
    report = diagnose_robustified(result)
    shown = _worst_parameters(result)
    influence = report.influence.iloc[:, shown]
    units = np.argsort(-influence.abs().max(axis=1).to_numpy(), kind="stable")[:_MOST_UNITS]
    size = 11, 2.6 + 0.36 * max(len(shown), 3)
    figure = new_figure(size)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    _influences(right, influence.iloc[units], result.all_units.weights.have_failed[units])
    _ratios(left, report.coefficients.iloc[shown])
    if len(shown) < len(result.labels):
        left.set_ylabel(f"The worst {len(shown)} of {len(result.labels):,} parameters")
    return figure


def _worst_parameters(result: Robustified) -> Array:
    """Positions: the overconfident first, then the largest ratios; no unit's own latents."""
    calibration = result.calibration
    is_latent = calibration.blind == OWN_LATENT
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
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small")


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
