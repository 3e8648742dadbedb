"""Several models' intervals, with one axis for each term."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..answers.factor_levels import FactorTerm, plain_term
from ..answers.intervals import exponentiated
from ..answers.predict import with_covariates
from ..answers.summary import summary
from ..answers.views import ModelView, View, find_view, require_ratio
from ..comparison.compare import IN_DOUBT, PRIOR_ONLY, Verdicts, verdicts_of
from ..comparison.matching import Matched, Names, match_quietly, warn_of_unmatched
from ..results.result import Result
from ..support.messages import listing, unknown_name, warn
from ..support.options import check_flag, check_probability, name_list
from .forest_page import (
    LABEL_SIZE,
    TITLE_SIZE,
    VERDICT_SIZE,
    Page,
    Panel,
    Placed,
    axis_limits,
    caption_of,
    factors_of,
    figures_of,
    lay_out,
    panels_of,
    ratio_of,
    rows_of,
    table_panels,
    terms_of,
)
from .style import (
    ACCENT,
    COLOURS,
    MARKERS,
    MUTED,
    height_of,
    new_figure,
    space_ratio_ticks,
    space_ticks,
    width_of,
    wrapped,
)

_MOST_PANELS = 48
_MOST_COEFFICIENTS = 120
_MOST_UNASKED = 48  # of a robustified model, whose group effects are seldom wanted
_MOST_PANELS_WITH_NAMES = 8  # with more, a legend names the models
_USUAL_PROB = 0.95
_BACKGROUND = "#f7f8fa"
_SCALES = {"bernoulli": " (log odds)", "poisson": " (log rate)"}


def plot_forest(
    models: Any,
    names: Names = None,
    *,
    coefs: str | Sequence[str] | None = None,
    prob: float = 0.95,
    exponentiate: bool = False,
) -> Figure:
    """Draw each model's means and intervals on one page, with the verdicts against them.

    Each term has its own scale, which fits its intervals and which its levels share, the reference
    among them. If zero is far off, an arrow points to it. The first model's interval is shaded
    behind the others. The verdicts are those of `compare` against the first result of `fit`, or, if
    there is none, those of `robustify`.

    Parameters
    ----------
    models : dict, InferenceData, DataTree or pandas.DataFrame
        Results of `fit`, `robustify`, `pm.sample` or Bambi by name, or one result. One of
        `robustify` alone is drawn beside its model. A pair ``(model, its result)`` in place of a
        result is checked exactly, as in `compare`. Results of `sample` are drawn as those of
        `robustify` are, and those of `bootstrap` by the labels of their `summary`.

        Or a table from `effects`, `contrast` or `summary`, or a dict of such tables. Odds and rate
        ratios are drawn on a log scale, with the line at one.
    names : dict, optional
        As in `align`.
    coefs : str or sequence of str, optional
        The coefficients to draw, at most 120 on 48 axes; the name of a term or a variable stands
        for all its entries. The default is all, except those variables of a result of `robustify`
        that would bring it over 48.
    prob : float, default 0.95
        The probability of the equal-tailed intervals. A table has its own.
    exponentiate : bool, default False
        Draw results as ratios, as `summary` gives them.

    Returns
    -------
    matplotlib.figure.Figure

    Warns
    -----
    MDPWarning
        If a model is not comparable with the others, as `compare` judges it. Its intervals are
        drawn, and marked so. Likewise for a coefficient that the data do not determine.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> firms = mdp.datasets.load("grunfeld")
    >>> formula = "invest ~ value + capital"
    >>> pooled = mdp.fit(formula, firms, cluster="firm")
    >>> within = mdp.fit(f"{formula} | firm", firms)
    >>> figure = mdp.plot_forest({"pooled": pooled, "within": within}, coefs=["value", "capital"])
    """
    check_probability(prob)
    check_flag("exponentiate", exponentiate)
    models = _by_name(models)
    if any(isinstance(model, pd.DataFrame) for model in models.values()):
        if exponentiate:
            raise ValueError("A table is drawn as it is. Give exponentiate to summary or contrast.")
        return _tables_forest(models, names, coefs, prob)
    views = {name: view for name, model in models.items() if (view := find_view(model))}
    if models and all(name in views and not views[name].are_coefficients for name in models):
        tables = {
            name: summary(model, prob, exponentiate=exponentiate) for name, model in models.items()
        }
        return _tables_forest(tables, names, coefs, prob)
    models = models | {name: view.parameters() for name, view in views.items()}
    return _models_forest(match_quietly(models, names), coefs, prob, exponentiate)


def _models_forest(
    matched: Matched, coefs: str | Sequence[str] | None, prob: float, exponentiate: bool
) -> Figure:
    views = {name: model.view for name, model in matched.models.items() if model.view}
    fits = [view.regression for view in views.values() if view.regression]
    is_chosen = coefs is not None
    if coefs is None and any(view.is_widened for view in views.values()):
        coefs = _smallest_variables(_worth_drawing(matched.labels, views.values()))
    terms = _known_terms(fits)
    chosen = _chosen(coefs, matched.labels, terms)
    ratio = ""
    if exponentiate:
        ratios = {require_ratio(view, repr(name)) for name, view in views.items()}
        ratio = ratios.pop() if len(ratios) == 1 else "ratio"
        auxiliary = {label for view in views.values() for label in view.auxiliary}
        chosen = [label for label in chosen if label not in auxiliary]
    _require_room(len(chosen), "coefficients", _MOST_COEFFICIENTS)
    warn_of_unmatched(matched, chosen if is_chosen else None)
    tables = {model: matched.interval_table(model, prob) for model in matched.models}
    factors = _known_factors([*views.values()], matched.labels)
    intervals = pd.concat([table.loc[chosen] for table in tables.values()], keys=range(len(tables)))
    panels = panels_of(intervals, terms, factors)
    verdicts = verdicts_of(replace(matched, labels=chosen) if is_chosen else matched, tables)
    for name, view in views.items():
        view.warn_of_prior_only(chosen, name if len(tables) > 1 else "")
    marks = {key: _brief(words) for key, words in verdicts.by_entry.items() if key[1] in chosen}
    if ratio:
        tables = {model: exponentiated(table) for model, table in tables.items()}
    caption = _caption(fits, prob, panels, verdicts, marks, ratio)
    return _forest(panels, tables, marks, caption, bool(ratio))


def _tables_forest(
    given: dict[str, Any], names: Names, coefs: str | Sequence[str] | None, prob: float
) -> Figure:
    if not all(isinstance(table, pd.DataFrame) for table in given.values()):
        raise TypeError("Pass only tables, or only results. For a result's table, call summary.")
    if names is not None:
        raise ValueError("names does not work with tables or statistics. Rename a table's rows.")
    given = {model: with_covariates(table) for model, table in given.items()}
    rows = list({row.key: row for table in given.values() for row in rows_of(table)}.values())
    caption = caption_of(given, None if prob == _USUAL_PROB else prob)
    terms = terms_of(factors_of(given))
    chosen = _chosen(coefs, list(dict.fromkeys(row.name for row in rows)), terms)
    if coefs is not None:
        rows = [row for name in chosen for row in rows if row.name == name]
    _require_room(len(rows), "rows", _MOST_COEFFICIENTS)
    tables = {model: figures_of(table, rows) for model, table in given.items()}
    intervals, is_ratio = pd.concat(tables.values(), keys=range(len(tables))), bool(ratio_of(given))
    with np.errstate(divide="ignore", invalid="ignore"):  # ratios are laid out on the log scale
        panels = table_panels(given, rows, intervals.apply(np.log) if is_ratio else intervals)
    return _forest(panels, tables, {}, caption, is_ratio)


def _forest(
    panels: list[Panel],
    tables: dict[str, pd.DataFrame],
    marks: dict[tuple[str, str], str],
    caption: str,
    is_ratio: bool = False,
) -> Figure:
    _require_room(len(panels), "panels", _MOST_PANELS)
    has_levels = any(any(panel.levels.values()) for panel in panels)
    are_named = len(tables) > 1 and not has_levels and len(panels) <= _MOST_PANELS_WITH_NAMES
    right = max((width_of(mark, VERDICT_SIZE) for mark in marks.values()), default=0.0)
    page = lay_out(panels, list(tables), are_named, right)
    in_legend = [] if are_named or len(tables) == 1 else list(tables)
    figure, axes = _new_page(page, in_legend, caption)
    for ax, placed in zip(axes, page.placed, strict=True):
        _draw_panel(ax, placed, tables, marks, are_named, is_ratio)
        _draw_scale(ax, axis_limits(placed.panel), placed.width, is_ratio)
    return figure


def _by_name(models: Any) -> dict[str, Any]:
    if isinstance(models, dict):
        return models
    if isinstance(models, tuple | pd.DataFrame):
        return {"model": models}
    return view.with_origin() if (view := find_view(models)) else {"MDP": models}


def _worth_drawing(labels: list[str], views: Iterable[View]) -> list[str]:
    """Without those that a robustified model's table leaves out."""
    results = [view.result for view in views if isinstance(view, ModelView)]
    left_out = {label for result in results for label in result.labels.delete(result.reported)}
    return [label for label in labels if label not in left_out]


def _smallest_variables(labels: list[str]) -> list[str]:
    """The labels of as many whole variables as fit, which leaves out group effects first."""
    sizes = Counter(label.partition("[")[0] for label in labels)
    left_out = []
    while sizes.total() > _MOST_UNASKED and len(sizes) > 1:
        left_out.append(sizes.most_common(1)[0][0])
        del sizes[left_out[-1]]
    if left_out and sizes.total() <= _MOST_UNASKED:
        warn(f"There is no room to draw {listing(left_out)}. Choose among the entries with coefs=.")
    return [label for label in labels if label.partition("[")[0] in sizes]


def _chosen(
    coefs: str | Sequence[str] | None, labels: list[str], terms: dict[str, str]
) -> list[str]:
    chosen = []
    for name in labels if coefs is None else name_list("coefs", coefs):
        members = [x for x in labels if x.startswith(f"{name}[") or terms.get(x) == name]
        members = members or [x for x in labels if plain_term(terms.get(x, x)) == plain_term(name)]
        entries = [name] if name in labels else members
        if not entries:
            raise unknown_name("coefficient", name, labels)
        chosen += entries
    return list(dict.fromkeys(chosen))


def _known_terms(fits: list[Result]) -> dict[str, str]:
    """The term of each coefficient. An older fit of a Bambi model has none, so is left to guess."""
    return {
        column: term
        for result in reversed(fits)
        for term, columns in (
            result.encoder.term_columns if result.encoder.bambi_formula else result.encoder.terms
        ).items()
        for column in columns
    }


def _known_factors(views: list[View], labels: list[str]) -> dict[str, FactorTerm]:
    """By term. A level is shown as the reference only if no model has an estimate for it."""
    naming = [view for view in views if view.regression] or views  # a fit's labels lead
    factors: dict[str, FactorTerm] = {}
    for view in naming:
        for term, factor in view.factors.items():
            first = factors.setdefault(term, factor)
            if first.reference == factor.reference:
                factors[term] = first._replace(levels=first.levels | factor.levels)
    return {term: factor for term, factor in factors.items() if factor.reference not in labels}


def _require_room(count: int, what: str, most: int) -> None:
    if not 0 < count <= most:
        raise ValueError(f"{count} {what} cannot be drawn. Name 1 to {most} in coefs=.")


def _brief(verdict: str) -> str:
    return verdict.replace(" and ", ", ").replace(IN_DOUBT, " †")


def _caption(
    fits: list[Result],
    prob: float,
    panels: list[Panel],
    verdicts: Verdicts,
    marks: dict[tuple[str, str], str],
    ratio: str,
) -> str:
    families = {result.family.name for result in fits}
    scale = _SCALES.get(families.pop(), "") if len(families) == 1 else ""
    caption = f"Coefficient{scale}: mean and {100 * prob:g}% interval."
    if ratio:
        caption = f"{ratio.capitalize()}, with its {100 * prob:g}% interval."
    if any(panel.reference or "[T." in "".join(panel.levels) for panel in panels):
        caption += f" A factor's levels are {'ratios to' if ratio else 'differences from'} its "
        caption += "reference level."
    if marks and verdicts.reference is not None:
        caption += f" Verdicts are against “{verdicts.reference}”."
    if PRIOR_ONLY in marks.values():
        caption += " The data do not determine what rests on a prior: diagnose says why."
    if any("†" in mark for mark in marks.values()):
        caption += " † That fit is itself in doubt: compare says why."
    return caption


def _new_page(page: Page, models: list[str], caption: str) -> tuple[Figure, list[Axes]]:
    """The empty axes, between the models' legend and the caption."""
    names = [wrapped(model, 2.4, TITLE_SIZE) for model in models]
    widest = max((width_of(name, TITLE_SIZE) for name in names), default=0.0)
    per_row = int(page.width // (widest + 0.8))
    rows = [names[first : first + per_row] for first in range(0, len(names), per_row)]
    head = 0.12 + sum(0.1 + max(height_of(name, TITLE_SIZE) for name in row) for row in rows)
    if rows:
        head += 0.08
    caption = wrapped(caption, page.width - 0.5, TITLE_SIZE)
    height = head + page.height + height_of(caption, TITLE_SIZE) + 0.12

    figure = new_figure((page.width, height), "none")
    inch = np.array([page.width, height] * 2)
    boxes = [(p.left, height - head - p.bottom, p.width, sum(p.heights)) for p in page.placed]
    axes = [figure.add_axes(tuple(box / inch)) for box in boxes]
    figure.supxlabel(caption, y=0.08 / height, size=TITLE_SIZE)
    if names:
        handles = [Line2D([], [], **_marker(k)) for k in range(len(names))]
        figure.legend(
            handles, names, loc="upper center", ncols=per_row, frameon=False, fontsize=TITLE_SIZE
        )
    return figure, axes


def _marker(k: int) -> dict[str, Any]:
    colour, shape = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
    return {"color": colour, "marker": shape, "ms": 4.5, "mfc": "white"}


def _draw_panel(
    ax: Axes,
    placed: Placed,
    tables: dict[str, pd.DataFrame],
    marks: dict[tuple[str, str], str],
    are_named: bool,
    is_ratio: bool,
) -> None:
    """The vertical unit is the inch, downwards."""
    edges, count = np.cumsum([0, *placed.heights]), len(tables)
    centres = (edges[:-1] + edges[1:]) / 2
    step = (min(placed.heights) - 0.07) / count
    dodges = step * (np.arange(count) - (count - 1) / 2)
    for label, centre in zip(placed.panel.levels, centres, strict=True):
        if label == placed.panel.reference:
            ax.scatter(int(is_ratio), centre, s=18, color="black", marker="s", zorder=3)
            continue
        for k, (model, table) in enumerate(tables.items()):
            row = table.loc[label]
            if k == 0 and count > 1 and np.isfinite(row["upper"] - row["lower"]):
                span = centre + step * count * np.array([-0.5, 0.5])
                ax.fill_betweenx(span, row["lower"], row["upper"], color=MUTED, alpha=0.2, lw=0)
            _draw_interval(ax, row, centre + dodges[k], k, marks.get((model, label)))
    ax.hlines(edges[1:-1], 0, 1, color="0.9", lw=0.6, transform=ax.get_yaxis_transform(), zorder=0)
    ax.set_yticks(centres[0] + dodges if are_named else centres, placed.levels)
    ax.set_ylim(edges[-1], 0)
    start = -placed.indent / placed.width
    ax.set_title(placed.title, x=start, y=1, ha="left", ma="left", pad=4, size=TITLE_SIZE)
    ax.tick_params(left=False, labelsize=LABEL_SIZE, pad=1.5, length=2.5)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.spines["bottom"].set_color(MUTED)
    ax.set_facecolor(_BACKGROUND)


def _draw_interval(ax: Axes, row: pd.Series, height: float, k: int, mark: str | None) -> None:
    style = _marker(k)
    ax.plot([row["lower"], row["upper"]], [height, height], color=style["color"], lw=1.8)
    ax.plot(row["mean"], height, ls="", **style)
    text: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
    text["size"] = VERDICT_SIZE
    if np.isnan(row["mean"]):  # in the middle, clear of an arrow to zero
        cover = {"fc": _BACKGROUND, "lw": 0, "pad": 0.5}
        words = "not determined by the data" if row.get("is_held") == 1 else "not in this model"
        ax.text(0.5, height, words, ha="center", style="italic", bbox=cover, **text)
    elif np.isnan(row["lower"]):
        place, side = (0.99, "right") if row["mean"] < 0 else (0.01, "left")  # away from the mean
        ax.text(place, height, "no standard error", ha=side, style="italic", **text)
    elif mark:
        ax.text(1.01, height, mark, color=ACCENT, **text)


def _draw_scale(ax: Axes, ends: tuple[float, float], width: float, is_ratio: bool) -> None:
    """`ends` are those of the logarithm, for a ratio."""
    (low, high), null = ends, int(is_ratio)
    if is_ratio:
        ax.set_xscale("log")
    ax.set_xlim(*(np.exp(np.clip(ends, -700, 700)) if is_ratio else ends))
    if low <= 0 <= high:
        ax.axvline(null, color="black", lw=0.8, ls=":", clip_on=False)
    else:
        x, side, arrow = (0.005, "left", f"← {null}") if low > 0 else (0.995, "right", f"{null} →")
        ax.text(x, 0.5, arrow, ha=side, va="center", size=LABEL_SIZE, transform=ax.transAxes)
    (space_ratio_ticks if is_ratio else space_ticks)(ax, width, LABEL_SIZE)
