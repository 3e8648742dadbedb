"""`table`: several results side by side, as a paper prints them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..answers.intervals import exponentiated
from ..answers.views import View, require_ratio, view_of
from ..results.container import InferenceData
from ..sampled.term_labels import split_term
from ..support.options import check_count, check_flag, check_probability
from .text_table import TextTable

PRIOR_MARK = "[prior]"
_MOST_DIGITS = 17  # a double has no more
_MOST_DECIMALS, _LARGEST_PLAIN = 8, 1e12


class _ModelColumn(NamedTuple):
    estimates: pd.DataFrame  # mean, sd, lower and upper, by label
    prior_only: list[str]


def table(
    models: Mapping[str, InferenceData],
    *,
    digits: int = 2,
    prob: float | None = None,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Set fits and robustified models side by side, for a paper or a report.

    Parameters
    ----------
    models : dict
        Results of `fit`, `robustify`, `sample` or `bootstrap`, by the name of their column. A
        model's parameter shares a line with the coefficient that it names. Single groups' effects
        are left to `summary`.
    digits : int, default 2
        The significant digits of each sd. The estimate is rounded to the same place.
    prob : float, optional
        Show intervals of this probability instead of sds. Prefer that with few degrees of freedom,
        where an interval is wider than two sds.
    exponentiate : bool, default False
        Give odds ratios, rate ratios or others as `summary` does, and head them so. The sds follow
        by the delta method, so prefer `prob`.

    Returns
    -------
    pandas.DataFrame
        Of text: `summary`'s mean and sd (for `robustify`, `robust_sd`) by coefficient, and below
        them the outcome, family, weights, absorbed effects, observations, errors and method.
        "[prior]" marks a coefficient that the data do not determine. Its
        `to_latex`, `to_html` and `to_markdown` escape every name, also after selecting or
        renaming; ``to_latex(escape=False)`` leaves your own LaTeX as it is.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::5]
    >>> mdp.table({
    ...     "linear": mdp.fit("mdvis ~ disea", data=people),
    ...     "counts": mdp.fit("mdvis ~ idp + disea", data=people, family="poisson"),
    ... })
    mean (sd)                     linear                  counts
    Intercept                1.30 (0.16)           0.609 (0.049)
    disea                  0.137 (0.016)         0.0397 (0.0035)
    idp                                           -0.207 (0.055)
    Outcome                        mdvis                   mdvis
    Family                      gaussian                 poisson
    Observations                   4,038                   4,038
    Errors              independent rows        independent rows
    Method        sandwich, small_sample  sandwich, small_sample
    """
    check_count("digits", digits)
    if digits > _MOST_DIGITS:
        raise ValueError(f"digits must be at most {_MOST_DIGITS}, as no figure has more.")
    if prob is not None:
        check_probability(prob)
    check_flag("exponentiate", exponentiate)
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    views = {model: view_of(idata, repr(model)) for model, idata in models.items()}
    facts = pd.DataFrame({model: view.facts.in_brief() for model, view in views.items()})
    if len({*facts.loc["Prior"]} - {""}) == 1:
        facts = facts.drop("Prior")
    estimate, columns = "mean", _with_one_spelling(_columns(views, prob or 0.95, exponentiate))
    if exponentiate:
        ratios = [require_ratio(view, repr(model)) for model, view in views.items()]
        estimate = ratios[0] if len({*ratios}) == 1 else "ratio"
        if estimate == "ratio":
            facts.loc["Estimates"] = [
                re.sub(r"(ratio|estimate)\b", r"\1s", ratio) for ratio in ratios
            ]
    marked = [bool(column.prior_only) for column in columns.values()]
    facts.loc[PRIOR_MARK] = ["not determined by the data" if mark else "" for mark in marked]
    facts = facts[(facts != "").any(axis=1)]
    labels = list(dict.fromkeys(k for column in columns.values() for k in column.estimates.index))
    cells = {}
    for position, (model, (estimates, prior_only)) in enumerate(columns.items()):
        texts = {label: _cell(row, digits, prob is not None) for label, row in estimates.iterrows()}
        texts |= {label: f"{texts[label]} {PRIOR_MARK}" for label in prior_only}
        cells[model] = [*(texts.get(label, "") for label in labels), *facts.iloc[:, position]]
    title = f"{estimate} (sd)" if prob is None else f"{estimate} [{100 * prob:g}% interval]"
    return TextTable(cells, [*labels, *facts.index]).rename_axis(columns=title)


def _columns(views: dict[str, View], prob: float, exponentiate: bool) -> dict[str, _ModelColumn]:
    """A model's parameter takes the label of the fitted coefficient that it names."""
    known = [label for view in views.values() if view.regression for label in view.labels]
    columns = {}
    for model, view in views.items():
        estimates = view.estimates(prob).drop(view.unit_effects, errors="ignore")
        if exponentiate:
            estimates = exponentiated(estimates.drop(view.auxiliary, errors="ignore"))
        estimates = estimates.rename(index=view.respelled([*dict.fromkeys(known)]))
        columns[model] = _ModelColumn(
            estimates, view.warn_of_prior_only(estimates.index, str(model))
        )
    return columns


def _with_one_spelling(columns: dict[str, _ModelColumn]) -> dict[str, _ModelColumn]:
    """An interaction takes the order of its factors from the first model that has it."""
    first: dict[tuple[str, ...], str] = {}
    respelt = {}
    for model, (estimates, prior_only) in columns.items():
        names = {k: first.setdefault(tuple(sorted(split_term(k))), k) for k in estimates.index}
        if len(set(names.values())) < len(names):  # a:b and b:a are two columns of one model
            names = {label: label for label in names}
        respelt[model] = _ModelColumn(estimates.rename(index=names), [names[k] for k in prior_only])
    return respelt


def _cell(row: pd.Series, digits: int, as_interval: bool) -> str:
    mean, sd = float(row["mean"]), float(row["sd"])
    decimals = decimals_for(mean, sd, digits)
    if as_interval:
        lower, upper = (figure(float(row[end]), decimals) for end in ("lower", "upper"))
        return f"{figure(mean, decimals)} [{lower}, {upper}]"
    return f"{figure(mean, decimals)} ({figure(sd, decimals)})"


def decimals_for(mean: float, sd: float, digits: int) -> int:
    """The decimal place of the sd's last significant digit; the mean's, if there is no sd."""
    unit = next((size for size in (sd, abs(mean)) if 0 < size < np.inf), 1.0)
    return digits - 1 - _exponent(float(f"{unit:.{digits - 1}e}"))


def figure(value: float, decimals: int) -> str:
    """To a given decimal place; whole numbers are never rounded."""
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else str(value)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.{np.clip(_exponent(value) + decimals, 0, 12) if value else 0}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def _exponent(value: float) -> int:
    return int(f"{value:.15e}".partition("e")[2])
