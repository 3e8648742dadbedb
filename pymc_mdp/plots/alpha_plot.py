"""How the coefficients move with alpha; and its prior and posterior."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ..answers.intervals import all_coefficients
from ..core.linalg import Array
from ..core.solve.least_squares import NotIdentified, solve
from ..core.solve.newton import NotConverged, fit_penalised
from ..results.container import InferenceData
from ..results.fitted import TabulatedPrior
from ..results.result import Result
from ..support.messages import listing
from ..support.options import AlphaPlot, check_choice, name_list
from .style import (
    ACCENT,
    COLOURS,
    DASHES,
    INK,
    MUTED,
    add_note,
    label_axes,
    literal,
    new_axes,
    points,
    size_of,
    wrapped,
    written,
)

_MOST_NAMED = 7
_SHOWN_SDS = 4.0

_FLAT_SDS = 0.02
_STEPS_PER_DECADE = 5
_MOST_DECADES = {-1: 5, 1: 12}  # below and above the start; under separation no path settles


def plot_alpha(
    idata: InferenceData,
    *,
    coefs: str | Sequence[str] | None = None,
    kind: AlphaPlot | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how far each coefficient would move under another alpha, the weight of the prior.

    Each line is the closed-form estimate at a fixed alpha, less that of the fit, in its sds.
    The fit's alpha and its prior's bound are marked. If the lines are flat to the left of those,
    the prior does not matter.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    coefs : str or sequence of str, optional
        The coefficients or terms to draw. The default is all; the seven that move most are named.
    kind : {"path", "density"}, optional
        "density" draws alpha's prior and posterior instead, each scaled to a peak of one. The
        default is "path", except for a result without rows, such as one from Dask.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> ax = mdp.plot_alpha(idata)
    """
    result = Result(idata)
    if kind is None:
        kind = "path" if result.holds_rows or coefs is not None else "density"
    check_choice("kind", kind, AlphaPlot)
    if kind == "path":
        return _draw_path(result, _chosen(result, coefs), ax)
    if coefs is not None:
        raise ValueError("coefs has no meaning with kind='density'. Leave one of them out.")
    return _draw_density(result, ax)


def _chosen(result: Result, coefs: str | Sequence[str] | None) -> list[str]:
    if coefs is None:
        return list(dict.fromkeys(result.fit["coef"].values.tolist()))
    if not (names := name_list("coefs", coefs)):
        raise ValueError("coefs is empty. Name a coefficient, or leave it out.")
    positions = [k for name in names for k in result.columns_of(name, "coefficient")]
    return [result.names[k] for k in dict.fromkeys(positions)]


def _draw_path(result: Result, names: list[str], ax: Axes | None) -> Axes:
    shifts, is_users, ax = _shifts(result, names), ax is not None, new_axes(ax, (8.5, 4.8))
    ax.set_xscale("log")
    ax.axhspan(-1, 1, color=MUTED, alpha=0.15, lw=0)
    ax.set_xlim(shifts.index[0], shifts.index[-1])
    labels = _draw_shifts(ax, shifts) + _mark_alpha(ax, result)
    ax.set_ylim(-_SHOWN_SDS, _SHOWN_SDS)
    label_axes(ax, "alpha: the weight of the prior", "Change, in the fit's sds")
    # The user's own axes may have no room beside them.
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    size, room = points("x-small" if is_users else "small"), max(0.36 * size_of(ax)[0], 1.5)
    ax.legend(
        [handle for handle, _ in labels],
        [wrapped(label, room, size) for _, label in labels],
        fontsize=size,
        **({"loc": "upper left"} if is_users else beside),
    )
    if left_out := [name for name in names if name not in shifts]:
        note = f"Left out, having no standard error: {listing(left_out)}."
        add_note(ax, [note], is_users)
    return ax


def _draw_shifts(ax: Axes, shifts: pd.DataFrame) -> list[tuple[Artist, str]]:
    """Those that move most in colour, and the rest in grey."""
    order = shifts.abs().mean().sort_values(ascending=False, kind="stable").index
    named, rest = order[:_MOST_NAMED], order[_MOST_NAMED:]
    labels: list[tuple[Artist, str]] = []
    for k, name in enumerate(named):
        (line,) = ax.plot(
            shifts.index,
            shifts[name],
            color=COLOURS[k],
            ls=DASHES[k % len(DASHES)],
            label=literal(name, 200),
        )
        labels.append((line, name))
    if len(rest):
        paths = [np.column_stack([shifts.index, shifts[name]]) for name in rest]
        lines = ax.add_collection(LineCollection(paths, colors=MUTED, linewidths=0.6, zorder=1))
        labels.append((lines, f"{len(rest):,} more"))
    return labels


def _mark_alpha(ax: Axes, result: Result) -> list[tuple[Artist, str]]:
    """Under the default prior the fit's alpha is all but at the bound, so both must show."""
    alpha, prior = result.alpha_moments.prior_strength, result.prior
    if not alpha:
        return [(Line2D([], [], ls=""), "this fit: alpha = 0, off to the left")]
    (dot,) = ax.plot(alpha, 0, "o", color="black", zorder=4)
    labels: list[tuple[Artist, str]] = [(dot, f"this fit: alpha = {written(alpha, 3)}")]
    if prior is not None and np.isfinite(prior.xi):
        line = ax.axvline(prior.xi, color=ACCENT, lw=1.2)
        beyond = ", off to the right" if prior.xi > ax.get_xlim()[1] else ""
        labels.append((line, f"its prior's bound: {written(prior.xi, 3)}{beyond}"))
    return labels


def _draw_density(result: Result, ax: Axes | None) -> Axes:
    if (prior := result.prior) is None:
        raise ValueError(
            f"Alpha was fixed at {result.attrs['alpha']:g}, so has no distribution to draw. Fit "
            "with a prior on it, or use kind='path'."
        )
    grid, density = result.fit["alpha_grid"].values, result.fit["alpha_density"].values
    if isinstance(prior, TabulatedPrior):
        support, log_prior = prior.grid, prior.log_density
    else:
        support = np.linspace(0, prior.xi if np.isfinite(prior.xi) else grid[-1], 400)
        log_prior = prior.log_density(support)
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


def _shifts(result: Result, names: list[str]) -> pd.DataFrame:
    """A ridge trace: by alpha, each coefficient's shift from the fit's estimate, in its sds.

    It runs from where they stop moving to where they have moved far, or all they can.
    """
    estimates = all_coefficients(result)
    position = {name: k for k, name in enumerate(result.names)}
    measurable = [name for name in names if estimates.sd[position[name]] > 0]
    if not measurable:
        raise ValueError(
            "None of these coefficients has a standard error to measure its change by. See "
            "diagnose(idata)."
        )
    chosen = [position[name] for name in measurable]
    start = result.alpha_moments.prior_strength or 1.0
    shifts: dict[float, Array] = {}
    for direction in (-1, 1):
        walked: list[Array] = []
        for alpha, beta in _walk(result, start, direction):
            walked.append(((beta - estimates.mean)[chosen]) / estimates.sd[chosen])
            shifts[alpha] = walked[-1]
            if _is_far_enough(walked, direction, alpha / result.attrs["n"] / len(result.names)):
                break
    return pd.DataFrame.from_dict(shifts, "index", columns=measurable).sort_index()


def _walk(result: Result, start: float, direction: int) -> Iterator[tuple[float, Array]]:
    """Each fit starts from the last, and the walk ends where there is no fit."""
    regression, imaginary, model = result.regression, result.imaginary, None
    for step in range(_STEPS_PER_DECADE * _MOST_DECADES[direction] + 1):
        alpha = start * 10 ** (direction * step / _STEPS_PER_DECADE)
        try:
            model = fit_penalised(regression, imaginary, alpha, model)
            solution = solve(
                model.problem, regression.working_imaginary(imaginary, model.at), alpha
            )
        except (NotIdentified, NotConverged):
            return
        yield alpha, model.problem.centring.beta(solution.centred_beta)


def _is_far_enough(walked: list[Array], direction: int, share_of_the_data: float) -> bool:
    if len(walked) <= _STEPS_PER_DECADE:
        return False
    last_decade = np.abs(walked[-1] - walked[-1 - _STEPS_PER_DECADE]).max()
    if direction < 0:
        return bool(last_decade < _FLAT_SDS or np.abs(walked[-1]).max() > _SHOWN_SDS)
    # The default baseline spreads alpha over the coefficients, so n times their number matches n.
    return bool(np.abs(walked[-1]).max() > _SHOWN_SDS or share_of_the_data > 10)
