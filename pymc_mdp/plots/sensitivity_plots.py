"""How a treatment's estimate moves with the covariates, alpha, a confounder and the rows."""

from collections import Counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..answers.facts import counted, percent
from ..core.closed_form import critical_value
from ..sensitivity.confounding import hidden_bias
from ..sensitivity.fragility import searches
from ..sensitivity.vibration import vibration
from .style import (
    ACCENT,
    INK,
    MARKERS,
    MUTED,
    dots,
    height_of,
    label_axes,
    new_figure,
    points,
    size_of,
    space_ticks,
    table_from,
    width_of,
    wrapped,
)

_MOST_MARKED_SUBSETS = len(MARKERS)
_MOST_SHOWN_COVARIATES = 30
_MOST_STRIPS = 400
_LABEL_SIZE = 8
_ACROSS = {
    "gic": "Information criterion, GIC (smaller is better)",
    "alpha": "alpha: the weight of the prior",
}
_MARKERS = "Each shape is one subset: find it in the middle panel, and read its covariates below."
_MEDIANS = "The middle panel has each subset's median over alpha."
_CRITERION = (
    "GIC is the share of the outcome's variance that a regression leaves unexplained, plus 2/n for "
    "each covariate. It rewards prediction, and does not tell which subset is free of confounding."
)


def plot_vibration(source: Any, treatment: str | None = None, **options: Any) -> Figure:
    """Draw the treatment's z-score against GIC and alpha, and which covariates give which.

    The z-score is the table's `effect_size`: the estimate over its sd. GIC is an information
    criterion, which the caption explains. Up to nine subsets are told apart by marker. With one
    alpha, its panel is left out. The dashed lines are where a 95% interval reaches zero; with
    Student-t margins, on the degrees of freedom of the full fit, from which those of a subset
    may differ.

    Parameters
    ----------
    source : pandas.DataFrame, InferenceData or DataTree
        The table from `vibration`, or a result of `fit`.
    treatment : str, optional
        With a result, the coefficient of interest.
    **options
        With a result, further arguments of `vibration`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> figure = mdp.plot_vibration(idata, "lncoins", subsets="all")
    """
    table = table_from(source, treatment, vibration, options)
    table = table.assign(covariates=table["covariates"].map(tuple))  # Parquet gives back arrays
    across = ["gic", "alpha"] if table["alpha"].nunique() > 1 else ["gic"]
    subsets = table.groupby("covariates", sort=False)["effect_size"].median().sort_values()
    usage = Counter(name for subset in subsets.index for name in subset)
    shown = sorted(usage, key=lambda name: -usage[name])
    shown = sorted(shown, key=lambda name: usage[name] == len(subsets))[:_MOST_SHOWN_COVARIATES]
    labels = [wrapped(name, 3.0, _LABEL_SIZE, most_lines=2) for name in shown]
    heights = [3.2, 1.6, 0.5 + len(shown) * (0.04 + max(height_of(x, _LABEL_SIZE) for x in labels))]
    layout: Any = [across, ["ranked"] * len(across), ["members"] * len(across)]
    width = 8 + max(width_of(label, _LABEL_SIZE) for label in labels)
    figure = new_figure((width, sum(heights) + 1.7))
    axes = figure.subplot_mosaic(layout, height_ratios=heights)
    is_few = len(subsets) <= _MOST_MARKED_SUBSETS
    for x in across:
        _cloud(axes[x], table, x, subsets.index if is_few else None)
        axes[x].set_xlabel(_ACROSS[x])
    _ranked(axes["ranked"], subsets, is_few)
    _members(axes["members"], subsets, shown)
    axes["members"].set_yticks(range(len(shown)), labels, fontsize=_LABEL_SIZE)
    if len(shown) < len(usage):
        axes["members"].set_ylabel(f"{len(shown)} of the {len(usage):,} covariates")
    dof = table.attrs.get("dof", np.inf)
    critical = float(critical_value(dof, 0.95))
    meaning = f"95% interval reaches zero: ±{critical:.2f}"
    meaning += f" (t, {round(dof, 1 if dof < 100 else None):,} dof)" if np.isfinite(dof) else ""
    for name in (*across, "ranked"):
        for level, label in ((-critical, meaning), (critical, "")):
            axes[name].axhline(level, color=ACCENT, ls="--", lw=1, label=label)
        axes[name].set_ylabel("z-score")
    if "treatment" in table.attrs:
        axes["gic"].set_ylabel(
            wrapped(f"z-score of {table.attrs['treatment']}", 2.6, points("medium"))
        )
    axes["ranked"].sharex(axes["members"])
    axes["ranked"].tick_params(labelbottom=False)
    figure.legend(
        *axes["gic"].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    notes = [_MARKERS if is_few else "", _MEDIANS if "alpha" in across else "", _CRITERION]
    caption = wrapped(" ".join(notes), width - 0.5, points("small"), 6)
    figure.supxlabel(caption, size="small", color="0.3")
    return figure


def _cloud(ax: Axes, table: pd.DataFrame, x: str, subsets: pd.Index | None) -> None:
    style: dict[str, Any] = dots(len(table)) | {"color": INK if subsets is None else MUTED}
    ax.scatter(table[x], table["effect_size"], label="one regression", **style)
    for subset, marker in zip([] if subsets is None else subsets, MARKERS, strict=False):
        rows = table[[members == subset for members in table["covariates"]]]
        rows = rows.iloc[
            np.unique(np.linspace(0, len(rows) - 1, 5 if x == "alpha" else 1).astype(int))
        ]
        ax.plot(rows[x], rows["effect_size"], marker, color=INK, mfc="white")
    best = table.iloc[int(np.argmin(table["gic"]))]
    ax.plot(
        best[x], best["effect_size"], "*", ms=13, color=ACCENT, mec="black", label="smallest GIC"
    )
    ax.locator_params(axis="x", nbins=5)


def _ranked(ax: Axes, subsets: pd.Series, is_few: bool) -> None:
    if not is_few:
        ax.plot(np.arange(1, len(subsets) + 1), subsets.to_numpy(), color=INK)
        return
    for rank, (value, marker) in enumerate(zip(subsets, MARKERS, strict=False), start=1):
        ax.plot(rank, value, marker, color=INK, mfc="white")


def _members(ax: Axes, subsets: pd.Series, shown: list[str]) -> None:
    """Dark where a covariate is in; with many subsets, the share of neighbours that have it."""
    is_in = np.array([[name in subset for subset in subsets.index] for name in shown], float)
    strips = np.array_split(is_in, min(len(subsets), _MOST_STRIPS), axis=1)
    shades = ListedColormap(plt.get_cmap("Greys")(np.linspace(0, 0.8, 64)))
    extent = 0.5, len(subsets) + 0.5, len(shown) - 0.5, -0.5
    shares = np.column_stack([strip.mean(axis=1) for strip in strips])
    ax.imshow(shares, shades, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent)
    ax.hlines(np.arange(len(shown) - 1) + 0.5, *extent[:2], color="white", lw=2)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(
        xlabel="Subsets, in order of z-score, the estimate over its sd (dark: the covariate is in)",
        ylabel="Covariate",
    )


def plot_hidden_bias(source: Any, treatment: str | None = None, **options: Any) -> Figure:
    """Draw the corrected z-score against the confounder's strength, and where it tips.

    Parameters
    ----------
    source : pandas.DataFrame, InferenceData or DataTree
        The table from `hidden_bias`, or a result of `fit`.
    treatment : str, optional
        With a result, the coefficient of interest.
    **options
        With a result, further arguments of `hidden_bias`.

    Returns
    -------
    matplotlib.figure.Figure
        The z-score (the table's `effect_size`: the estimate over its sd) against gamma, and its
        contours over gamma and the imbalance. The heavy contours are where an end of the 95%
        interval reaches zero. With `gamma_treated`, gamma is the weighted mean of the two arms'
        effects, on which the bias depends.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> figure = mdp.plot_hidden_bias(idata, "idp", random_seed=1)
    """
    table = table_from(source, treatment, hidden_bias, options)
    fit = table.attrs
    if "span" not in fit:
        raise ValueError("The table has lost its attrs. Pass the result and the treatment instead.")
    gamma = f"gamma: the confounder's effect on {fit['outcome']}"
    if "gamma_treated" in table:  # or the points would not lie on their own contours
        step = fit["treated_weight"] * (table["gamma_treated"] - table["gamma"])
        table, gamma = table.assign(gamma=table["gamma"] + step), f"{gamma}, averaged over the arms"
    figure = new_figure((10, 4.6))
    left, right = figure.subplots(1, 2)
    sides = np.sign(fit["lower"] - table["bias"]) + np.sign(fit["upper"] - table["bias"])
    holds = sides == np.sign(fit["lower"]) + np.sign(fit["upper"])
    for rows, label, marker, colour in (
        (table[holds], "conclusion holds", "o", MUTED),
        (table[~holds], "conclusion changes", "^", INK),
    ):
        style = dots(len(table)) | {"marker": marker, "color": colour}
        style["s"] *= 2
        left.scatter(rows["gamma"], rows["effect_size"], label=label, **style)
        right.scatter(rows["gamma"], rows["imbalance"], **style)
    tipping = (fit["estimate"] - np.array([fit["upper"], fit["lower"]])) / fit["sd"]
    for level, label in zip(tipping, ("interval reaches zero", ""), strict=True):
        left.axhline(level, color=ACCENT, lw=2, ls="--", label=label)
    left.axhline(fit["estimate"] / fit["sd"], color="black", lw=1, ls=":", label="no confounder")
    _contours(right, table, tipping)
    label_axes(left, gamma, f"z-score (estimate / sd) of {fit['name']}")
    label_axes(right, gamma, "Imbalance: difference in prevalence")
    for ax in (left, right):
        space_ticks(ax, size_of(ax)[0], points("medium"))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _contours(ax: Axes, table: pd.DataFrame, tipping: Any) -> None:
    fit = table.attrs
    nearest = min(abs(fit["lower"]), abs(fit["upper"])) * fit["span"]
    reach = max(1.1 * table["gamma"].abs().max(), 2 * nearest, fit["sd"] * fit["span"])
    gamma, imbalance = np.meshgrid(np.linspace(-reach, reach, 201), np.linspace(-1, 1, 201))
    effect = (fit["estimate"] - gamma * imbalance / fit["span"]) / fit["sd"]
    ticks = np.asarray(MaxNLocator(7).tick_values(effect.min(), effect.max()))
    ticks = ticks[ticks != 0]  # zero lies between the heavy contours
    lines = ax.contour(
        gamma, imbalance, effect, ticks, colors=MUTED, linewidths=0.6, linestyles="-"
    )
    ax.clabel(lines, fontsize="x-small", colors="black")
    if levels := [level for level in tipping if effect.min() < level < effect.max()]:
        ax.contour(gamma, imbalance, effect, levels, colors=ACCENT, linewidths=2, linestyles="--")
    ax.set_title("Contours of the z-score", fontsize="medium")


def plot_fragility(result: Any, coefficient: str, *, prob: float = 0.95) -> Figure:
    """Draw the estimate and its interval as `fragility` drops rows or clusters.

    Parameters
    ----------
    result : InferenceData or DataTree
        A result of `fit`, `robustify` or `sample`.
    coefficient : str
        A label of `summary`.
    prob : float, default 0.95
        The probability of the interval.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each of the two searches, which may drop different units.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit("mdvis ~ idp + disea", mdp.datasets.load("randhie")[::5])
    >>> figure = mdp.plot_fragility(idata, "idp")
    """
    removal, found = searches(result, coefficient, prob)
    whole, unit, figure = removal.whole, str(removal.labels.name), new_figure((9, 4))
    verb = "takes zero out of" if whole.lower <= 0 <= whole.upper else "brings zero into"
    changes = {"sign": "turns the sign", "interval": f"{verb} the interval"}
    how = "refitted" if removal.is_refitted else "predicted, not refitted"
    for ax, (goal, (path, dropped)) in zip(
        figure.subplots(1, 2, sharey=True), found.items(), strict=True
    ):
        band = f"{percent(prob)} interval"
        ax.fill_between(
            path.index, path["lower"], path["upper"], color=MUTED, alpha=0.35, lw=0, label=band
        )
        ax.plot(
            path["estimate"],
            color=INK,
            marker="." if len(path) < 40 else "",
            label=f"estimate ({how})",
        )
        ax.axhline(0, color=ACCENT, lw=1, ls="--")
        units = "no set found" if dropped is None else counted(len(dropped), unit)
        ax.set_title(f"What {changes[goal]}: {units}", fontsize="medium")
        label_axes(ax, f"{unit.capitalize()}s dropped, of {len(removal.labels):,}", coefficient)
        ax.locator_params(axis="x", integer=True, nbins=6)
        ax.label_outer()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure
