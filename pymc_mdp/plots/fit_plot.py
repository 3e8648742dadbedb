"""The fitted curve over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..answers.factor_levels import plain_term
from ..answers.facts import percent
from ..answers.views import ModelView, find_view
from ..curves.curve import Curve, FittedCurves, fitted_curves
from ..curves.curve_points import FittedVariables
from ..curves.overlay import Overlay, overlays
from ..results.container import InferenceData
from ..results.result import Result
from ..results.robustified import Robustified
from ..support.messages import listing
from ..support.options import check_probability
from .style import (
    COLOURS,
    DASHES,
    MARKERS,
    MUTED,
    add_note,
    dots,
    height_of,
    label_axes,
    new_axes,
    points,
    size_of,
    width_of,
    wrapped,
    written,
)

_NAMED_VALUES = 8, 4, 1  # in the note, as far as there is room
_SMALLEST_FONT = 7
_LEVEL_WIDTH = 0.7  # the share of the way to the next level that a level's marks take up
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread points evenly, with no random numbers


def plot_fit(
    idata: InferenceData,
    x: str | None = None,
    *,
    by: str | Mapping[str, Any] | None = None,
    others: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    formula: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean response along one covariate, with its interval, over the data.

    A formula's other variables are held at their median or most common level, other covariates at
    their means, and an offset at its median; a note says so. The points are moved to those values
    too (partial residuals). An outcome of 0 and 1, or of over 300 counts, is shown as binned means.

    With absorbed effects each curve is the change from the median of `x`, or from its reference
    level, as in an event study. A factor, or a number with two values, has an interval for each
    level. Its rows are drawn only if they leave the intervals half of the axis.

    For `robustify` and `sample`, it draws a long variable, such as a spline's or a Gaussian
    process's curve, as the model's band inside the robust one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory, or of `robustify` or `sample`.
    x : str, optional
        A covariate, or a formula's variable: numeric, or a factor of up to 60 levels. The default
        is the first numeric one. If the effects absorb it, as they do the year of
        ``C(year, 2009):treated | state + year``, that term's coefficients are drawn.

        For a sampled model, a variable of one dimension; the default is the longest. It is drawn
        along that dimension's coordinates, or, if it has none, the only `pm.Data` that shares it.
    by : str or dict, optional
        A second one, with a curve for each of its levels, over the range that the level's rows
        span. One with over five numbers is taken at its 10th, 50th and 90th percentiles, and each
        row goes with the nearest. Or choose up to eight values, as in ``{"age": [30, 60]}``.
    others : dict, optional
        Up to three models of the same outcome by name, whose curves are drawn at the same values:
        results of `fit`, or pairs ``(model, its result)`` from Bambi, or from PyMC if the model's
        mean is made of the fit's terms. Group effects are set to zero. This
        compares splines, whose coefficients depend on their bases.
    prob : float, default 0.95
        The probability of the pointwise intervals.
    formula : str, optional
        As in `predict`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::5]
    >>> idata = mdp.fit("mdvis ~ disea * idp + physlm", people, family="poisson")
    >>> ax = mdp.plot_fit(idata, "disea", by="idp")
    """
    check_probability(prob)
    if isinstance(view := find_view(idata), ModelView):
        if by is not None or others is not None or formula is not None:
            raise ValueError("by, others and formula need a result of fit. Leave them out.")
        return _draw_variable(view.result, x, prob, ax)
    result = Result(idata)
    variables = FittedVariables(result, result.evaluable_encoder(formula))
    fitted = fitted_curves(variables, x, by, prob, may_average=not others)
    overlaid = {} if others is None else overlays(result, fitted, others, prob)
    is_users, ax = ax is not None, new_axes(ax, (7.0, 5.2))
    for k, curve in enumerate(fitted.curves):
        bands = [curve.band, *(overlay.bands[k] for overlay in overlaid.values())]
        _draw_group(ax, fitted, k, bands, prob)
    if fitted.levels is not None:
        _label_levels(ax, fitted.levels, fitted.reference)
    label_axes(ax, fitted.variable, _outcome(result, fitted))
    _add_legend(ax, fitted, list(overlaid), is_users)
    notes = [_note(fitted, overlaid, most) for most in _NAMED_VALUES]
    add_note(ax, [f"{notes[0]} {_key(fitted, prob)}", *notes], is_users)
    if fitted.reference is not None:
        _mark_reference(ax, fitted, result.family.mean(0.0))
    return ax


def _draw_variable(result: Robustified, name: str | None, prob: float, ax: Axes | None) -> Axes:
    posterior = result.groups["posterior"]  # with what `sample` keeps for each row
    sizes = {str(key): array.size for key, array in posterior.items() if array.ndim == 3}
    name = name or max(sizes, key=sizes.__getitem__, default="")
    if name not in sizes:
        raise ValueError(
            f"x must be a variable of one dimension, and those are: {listing(sizes)}. "
            "To keep one with a value for each row, name it in robustify's var_names."
        )
    robust = posterior[name].transpose("chain", "draw", ...)
    along = robust[dim := robust.dims[-1]]
    model = result.groups["model_posterior"][name].sel({dim: along})
    data = [x for x in result.groups.get("constant_data", {}).values() if x.dims == (dim,)]
    if len(data) == 1 and np.array_equal(along, np.arange(len(along))):
        along = data[0].sel({dim: along})
    is_ordered = along.dtype.kind in "iufM"
    order = np.argsort(along.values) if is_ordered else np.arange(len(along))
    places, ax = along.values[order] if is_ordered else order, new_axes(ax, (7.0, 4.4))
    for label, draws, colour in (("robust", robust, COLOURS[3]), ("model", model, COLOURS[0])):
        ends = draws.quantile([(1 - prob) / 2, (1 + prob) / 2], ("chain", "draw")).values[:, order]
        label = f"{label}: {percent(prob)} interval at each point"
        ax.fill_between(places, *ends, color=colour, alpha=0.35, lw=0, label=label)
    ax.plot(places, robust.mean(("chain", "draw"))[order], color=COLOURS[0], label="mean")
    label_axes(ax, along.name if is_ordered else f"position in {dim}", name)
    ax.legend(frameon=False)
    return ax


def _outcome(result: Result, fitted: FittedCurves) -> str:
    outcome = f"P({result.event})" if result.event else str(result.attrs["outcome"])
    if fitted.reference is None:
        return outcome
    relation = "change from" if result.family.is_linear else "ratio to that at"
    return f"{outcome}: {relation} {fitted.variable} = {written(fitted.reference)}"


def _mark_reference(ax: Axes, fitted: FittedCurves, no_change: float) -> None:
    ax.axhline(no_change, color="black", lw=0.8, zorder=1)
    place = fitted.reference if fitted.levels is None else fitted.levels.index(fitted.reference)
    ax.axvline(place, color=MUTED, lw=1, ls="--", zorder=1)
    beside: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "va": "top"}
    style: dict[str, Any] = {"rotation": 90, "size": "small", "color": "0.3"}
    ax.annotate("reference", (place, 1), (-2, -4), ("data", "axes fraction"), **beside, **style)


def _draw_group(
    ax: Axes, fitted: FittedCurves, k: int, bands: list[pd.DataFrame], prob: float
) -> None:
    """One value of `by`: its points, our curve, and the other models' curves."""
    curve, share = fitted.curves[k], _LEVEL_WIDTH / len(fitted.curves)
    centre = share * (k - (len(fitted.curves) - 1) / 2)
    our_place = centre + share * (0.5 / len(bands) - 0.5)
    _draw_points(ax, fitted, k, our_place, share / len(bands))
    for model, band in enumerate(bands):
        colour, dashes = COLOURS[k if curve.setting else model], DASHES[model]
        if fitted.levels is not None:
            places = band.index + centre + share * ((model + 0.5) / len(bands) - 0.5)
            marker = MARKERS[model if len(bands) > 1 else k]
            ax.plot(places, band["mean"], marker, color=colour, mfc="white", zorder=4)
            ax.vlines(places, band["lower"], band["upper"], color=colour, lw=2, zorder=3)
            continue
        marker = "_" if band.index[0] == band.index[-1] else ""  # a line of no length is invisible
        (line,) = ax.plot(
            band.index, band["mean"], color=colour, ls=dashes, marker=marker, zorder=3
        )
        if model == 0:
            area = ax.fill_between(
                band.index, band["lower"], band["upper"], color=colour, alpha=0.2, lw=0
            )
            if len(bands) == len(fitted.curves) == 1:  # for the user's own ax.legend()
                is_level = fitted.reference is None
                line.set_label("mean response" if is_level else "change")
                area.set_label(f"{100 * prob:g}% interval of the {_estimand(fitted)}")
        else:
            ends = band[["lower", "upper"]].to_numpy()
            ax.plot(band.index, ends, color=colour, ls=dashes, lw=0.7)


def _draw_points(ax: Axes, fitted: FittedCurves, k: int, centre: float, share: float) -> None:
    curve, style = fitted.curves[k], dots(sum(len(curve.x) for curve in fitted.curves))
    x = curve.x
    if fitted.levels is not None:  # a mean, or a narrow cloud of rows, beside its interval
        spread = 0.6 if fitted.is_binned else (np.arange(len(x)) * _GOLDEN_RATIO) % 1
        x = x + centre - share * (0.12 + 0.25 * spread)
    if fitted.is_binned:
        style["s"] = 8 + 32 * curve.rows / max(each.rows.max(initial=1) for each in fitted.curves)
    elif curve.setting:
        style["alpha"] *= 0.45  # or they would hide the curves of their own colour
    colour = COLOURS[k] if curve.setting else MUTED
    ax.scatter(x, curve.y, color=colour, marker=MARKERS[k], **style)


def _label_levels(ax: Axes, levels: list[Any], reference: Any) -> None:
    """Across if their words fit. Otherwise periods are thinned out, and names turned on end."""
    (width, height), names = size_of(ax), [written(level) for level in levels]
    room = 0.95 * width / (len(levels) + 0.2)
    words = [word for name in names for word in name.replace("_", "_ ").split()]
    widest = max((width_of(word, 1) for word in words), default=0.01)
    size = min(points("small"), room / widest)
    is_across = size >= _SMALLEST_FONT
    if is_across:
        labels = [wrapped(name, room, size, 5) for name in names]
    elif _are_consecutive(names):
        size, is_across = points("small"), True
        step = int(np.ceil(1.4 * widest * size / room))
        first = 0 if reference is None else levels.index(reference)
        labels = [name if (k - first) % step == 0 else "" for k, name in enumerate(names)]
    else:
        size = min(points("small"), room / height_of("one line", 1))
        lines = int(room / height_of("one line", size) + 1e-9)
        labels = [wrapped(name, 0.35 * height, size, lines) for name in names]
    ax.set_xticks(range(len(labels)), labels, size=size, rotation=0 if is_across else 90)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def _are_consecutive(names: list[str]) -> bool:
    numbers = pd.to_numeric(pd.Series(names), errors="coerce")
    return bool((numbers.diff()[1:] == 1).all())


def _add_legend(ax: Axes, fitted: FittedCurves, others: list[str], is_inside: bool) -> None:
    is_factor, has_groups = fitted.levels is not None, bool(fitted.curves[0].setting)
    entries: list[tuple[Line2D, str]] = []
    if has_groups:
        for k, curve in enumerate(fitted.curves):
            marker = "" if is_factor and others else MARKERS[k]
            entries.append(
                (Line2D([], [], color=COLOURS[k], marker=marker, ms=4), _value_of(curve))
            )
    for model, name in enumerate(["robust", *others] if others else []):
        colour = "black" if has_groups else COLOURS[model]
        style: dict[str, Any] = {"marker": MARKERS[model]} if is_factor else {"ls": DASHES[model]}
        entries.append((Line2D([], [], color=colour, mfc="white", **style), str(name)))
    if not entries:
        return
    width, size = size_of(ax)[0], points("x-small" if is_inside else "small")
    labels = [wrapped(label, max(width / 2 - 0.7, 1), size, 3) for _, label in entries]
    widest = max(width_of(label, size) for label in labels)
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    above["ncols"] = max(1, int(width // (widest + 0.6)))
    ax.legend(
        [handle for handle, _ in entries],
        labels,
        title=wrapped(next(iter(fitted.curves[0].setting), ""), width, size),
        alignment="left",
        fontsize=size,
        title_fontsize=size,
        **({"loc": "best"} if is_inside else above),
    )


def _value_of(curve: Curve) -> str:
    return written(next(iter(curve.setting.values())))


def _note(fitted: FittedCurves, overlaid: dict[str, Overlay], most: int) -> str:
    """For whom the curves are, with at most this many names in each list."""
    sentences = [] if fitted.reference is None else ["Within the absorbed effects."]
    if fitted.term:
        sentences.append(f"These are the coefficients of {plain_term(fitted.term)}.")
    # Those that bend the curve come first, as the list may be cut short.
    held = {name: fitted.held[name] for name in fitted.interacting} | fitted.held
    if values := _settings(held, fitted.offset, most):
        sentences.append(f"Held fixed: {values}.")
    if fitted.averaged:
        sentences.append(f"Averaged over the levels of {_few(fitted.averaged, most)}.")
    if fitted.interacting:
        sentences.append(f"The pattern changes with {_few(fitted.interacting, most)}.")
    for name, overlay in overlaid.items():
        offset = None if overlay.offset == fitted.offset else overlay.offset
        settings = [_settings(overlay.held, offset, most)]
        if overlay.has_group_effects:
            settings.append("group effects = 0")
        if any(settings):
            sentences.append(f"In “{name}”: {', '.join(filter(None, settings))}.")
    return " ".join(sentences)


def _key(fitted: FittedCurves, prob: float) -> str:
    """What the marks are."""
    intervals = f"Intervals are {100 * prob:g}%, for the {_estimand(fitted)}."
    if not any(len(curve.x) for curve in fitted.curves):
        return intervals
    kind = "partial residuals" if fitted.is_adjusted else "the data"
    if fitted.is_binned:
        kind += ", as means in bins" if fitted.levels is None else ", as means by level"
    return f"Points are {kind}. {intervals}"


def _estimand(fitted: FittedCurves) -> str:
    return "mean" if fitted.reference is None else "change"


def _settings(held: dict[str, Any], offset: float | None, most: int) -> str:
    parts = [] if offset is None else [f"offset = {written(offset)}"]
    return _few(parts + [f"{name} = {written(value)}" for name, value in held.items()], most)


def _few(parts: list[str], most: int) -> str:
    shown = ", ".join(parts[:most])
    return shown if len(parts) <= most else f"{shown} and {len(parts) - most:,} more"
