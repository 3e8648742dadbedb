"""`report`: what was computed, from what, and whether to trust it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import singledispatch

import numpy as np
import pandas as pd

from ..answers.estimability import prior_only
from ..answers.factor_levels import FactorTerm, plain_term, reference_levels
from ..answers.facts import percent, shortened
from ..answers.intervals import Estimates, exponentiated
from ..answers.views import BootstrapView, FitView, ModelView, View, require_ratio, view_of
from ..core.closed_form import critical_value
from ..core.data.rows import blas_limit_for
from ..diagnostics.diagnose import diagnose, diagnose_fit
from ..diagnostics.pages import Line, Report, sentences
from ..results.container import InferenceData
from ..results.result import DataUnavailable, Result
from ..results.robustified import entry_labels
from ..sampled.term_labels import split_term
from ..support.messages import listing
from ..support.options import check_flag, check_probability
from .table import PRIOR_MARK, decimals_for, figure

_DIGITS = 2  # of an sd
_MOST_LINES = 60
_KEPT_OF_A_LONG_TERM = 5
_LINK_SCALES = {"bernoulli": "log odds", "poisson": "log rates"}
_LIKELIHOODS = {"bernoulli": "binomial", "poisson": "Poisson"}
_WIDTH = "Width vs\nclassical"
_NOT_RECORDED = "This result does not record what was checked."


def report(result: InferenceData, *, prob: float = 0.95, exponentiate: bool = False) -> Report:
    """Describe a result on one page: the analysis, its estimates, and what may mislead.

    It is for reading. For the same figures in a DataFrame, use `summary` and `diagnose`.

    Parameters
    ----------
    result : InferenceData or DataTree
        A result of `fit`, `robustify`, `sample` or `bootstrap`, fresh or from a file.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    exponentiate : bool, default False
        Give odds ratios, rate ratios or others, as `summary` does.

    Returns
    -------
    report
        It prints as text of at most 100 columns, and shows as HTML in a notebook. For a fit,
        "Width vs classical" is each interval's width over that of the textbook one: least squares
        with constant variance, or the binomial or Poisson likelihood, on independent rows. For a
        `bootstrap` with `by`, each group's difference from the first follows the groups.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit("foodexp ~ income", data=mdp.datasets.load("engel"))
    >>> mdp.report(idata)
    Linear regression with robust intervals
    Outcome   foodexp
    ...
                                                     Degrees of   Width vs
               Estimate  Std. error    95% interval     freedom  classical
    Intercept       150          52       [45, 256]        27.9      3.36x
    income        0.482       0.057  [0.358, 0.606]        12.9      4.38x
    ...
    """
    check_probability(prob)
    check_flag("exponentiate", exponentiate)
    view = view_of(result, "result")
    facts = view.facts
    page = _body(view, prob, require_ratio(view) if exponentiate else "")
    return replace(page, title=facts.title, facts=facts.in_full(prob))


def _page(
    columns: Iterable[str],
    terms: list[list[Line]],
    notes: list[str],
    findings: list[str] | None,
    checked: list[str],
) -> Report:
    """Without its heading."""
    if len(lines := _within_a_page(terms)) != sum(map(len, terms)):
        notes = [*notes, "There is no room for every line; summary has them all."]
    return Report(findings, checked, columns=[*columns], lines=lines, notes=notes)


@singledispatch
def _body(view: View, prob: float, ratio: str) -> Report:
    """`ratio` is what to call the estimates, if they are to be exponentiated."""
    cells = _cells(view.estimates(prob), prob, ratio)
    terms = [[Line(label, tuple(texts))] for label, *texts in cells.itertuples()]
    return _page(cells.columns, terms, [], None, [_NOT_RECORDED])


@_body.register
def _fit_body(view: FitView, prob: float, ratio: str) -> Report:
    result, table, factors = view.result, view.estimates(prob), view.factors
    cells = _cells(table, prob, ratio)
    widths, notes_on_widths = _against_classical(view, table, prob)
    if widths.notna().any():
        cells[_WIDTH] = [f"{width:.2f}x" if np.isfinite(width) else "" for width in widths]
    terms = list(_terms(result, cells, factors, "1" if ratio else "0"))
    notes = [*_scale_notes(view, bool(ratio)), *_interaction_notes(result, bool(ratio))]
    notes += [*notes_on_widths, *_line_notes(result, factors)]
    return _page(cells.columns, terms, notes, *_checks(result))


@_body.register
def _model_body(view: ModelView, prob: float, ratio: str) -> Report:
    terms, diagnosis = list(_variables(view, view.summary(prob), bool(ratio))), diagnose(view.idata)
    floor = "" if view.method == "dirichlet" else ", but never less than the model's"
    notes = [
        "Model sd is the model's own posterior sd. Robust sd is the standard error from the spread "
        f"between {view.result.units.kind}s{floor}."
    ]
    if not view.facts.family:
        notes.append("The family is not recorded: robustify reads it from model=.")
    if ratio and view.auxiliary:
        notes.append(f"Left out, as they are no coefficients: {listing(view.auxiliary)}.")
    return _page(
        [
            ratio.capitalize() or "Estimate",
            "Model sd",
            "Robust sd",
            f"{percent(prob)} interval",
            "Verdict",
        ],
        terms,
        notes,
        sentences(diagnosis.findings),
        diagnosis.checked or [_NOT_RECORDED],
    )


@_body.register
def _bootstrap_body(view: BootstrapView, prob: float, ratio: str) -> Report:
    table, found = view.estimates(prob), view.result.warnings
    rows = (exponentiated(table) if ratio else table).iterrows()
    terms = [[Line(k, _figures(row, "estimate", "mean", "sd"))] for k, row in rows]
    if found is not None and len(tied := table.query("lower == upper and sd > 0").index):
        found.append(
            f"The interval of {listing(tied)} is a single value, as nearly all draws are tied. "
            "That does not show that it is certain."
        )
    notes = ["Estimate is the statistic of the data as they are. The rest is from the draws."]
    if (table["estimate"].isna() & table["mean"].notna()).any():
        notes.append(
            "It is NaN for a variable that you added to the posterior, and where the data as they "
            "are give no value."
        )
    columns = ["Estimate", "Posterior mean", "Std. error", f"{percent(prob)} interval"]
    if ratio:
        notes.append("Every figure is exponentiated.")
    if differences := list(_differences(view, prob, bool(ratio))):
        columns.append(f"P(> {int(bool(ratio))})")
        terms = [[line._replace(cells=(*line.cells, ""))] for (line,) in terms] + differences
    return _page(columns, terms, notes, found, view.result.checked)


def _differences(view: BootstrapView, prob: float, is_ratio: bool) -> Iterator[list[Line]]:
    """Of each group from the first, in each entry of the statistic."""
    points = pd.DataFrame(view.points(), columns=view.labels)
    for entry, factor in view.factors.items():
        (first, reference), *others = factor.levels.items()
        lines = [Line(f"{entry}: {'ratio to' if is_ratio else 'difference from'} {reference}")]
        for label, group in others:
            values = (points[label] - points[first]).to_numpy()
            draws = values[1:][np.isfinite(values[1:])]
            if len(draws):
                table = Estimates.from_draws(draws[:, None]).table(pd.Index([group]), prob)
                table["estimate"] = values[0]
                row = (exponentiated(table) if is_ratio else table).iloc[0]
                chance = f"{(draws > 0).mean():.3f}"
                chance = {"1.000": "> 0.999", "0.000": "< 0.001"}.get(chance, chance)
                lines.append(Line(group, (*_figures(row, "estimate", "mean", "sd"), chance), True))
        if len(lines) > 1:
            yield lines


def _figures(row: pd.Series, *columns: str, sd: str = "sd") -> tuple[str, ...]:
    """Those columns and then the interval, all to the same decimal place."""
    decimals = decimals_for(float(row["mean"]), float(row[sd]), _DIGITS)
    *texts, lower, upper = (figure(float(row[k]), decimals) for k in (*columns, "lower", "upper"))
    return *texts, f"[{lower}, {upper}]"


def _cells(table: pd.DataFrame, prob: float, ratio: str) -> pd.DataFrame:
    """A ratio's interval is not symmetric, so its standard error is left out."""
    shown = {"mean": "Estimate", "sd": "Std. error"}
    if ratio:
        table, shown = exponentiated(table), {"mean": ratio.capitalize()}
        # Enough places for the lower end, which in a wide interval is far below the sd.
        table["sd"] = np.fmin(table["sd"], table["lower"])
    texts = [_figures(row, *shown) for _, row in table.iterrows()]
    cells = pd.DataFrame(texts, table.index, [*shown.values(), f"{percent(prob)} interval"])
    if np.isfinite(table.get("dof", np.nan)).any():
        cells["Degrees of\nfreedom"] = [f"{dof:,.{int(dof < 100)}f}" for dof in table["dof"]]
    return cells


def _within_a_page(terms: list[list[Line]]) -> list[Line]:
    """The terms' lines. If they are too many, the longest terms are cut first."""
    terms = list(terms)
    for k in sorted(range(len(terms)), key=lambda k: -len(terms[k])):
        if len(terms[k]) <= 2 * _KEPT_OF_A_LONG_TERM or sum(map(len, terms)) <= _MOST_LINES:
            break
        shown, rest = terms[k][:_KEPT_OF_A_LONG_TERM], terms[k][_KEPT_OF_A_LONG_TERM:]
        terms[k] = [*shown, Line(f"and {len(rest):,} more", (), rest[0].is_level)]
    lines = [line for term in terms for line in term]
    return lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], Line("and more")]


def _variables(view: ModelView, table: pd.DataFrame, is_ratio: bool) -> Iterator[list[Line]]:
    table, left_out = (exponentiated(table), {*view.auxiliary}) if is_ratio else (table, set())
    result, references = view.result, view.result.references
    sizes = [len(entry_labels(array)) for array in result.posterior.values()]
    variables = np.repeat(list(result.posterior), sizes)[result.reported]
    for name, rows in table.groupby(variables, sort=False):
        is_array = (labels := list(rows.index)) != [name]
        lines = [Line(str(name))] if is_array else []
        if name in references:
            lines.append(Line(f"{references[str(name)]} (reference)", (f"{is_ratio:d}",), True))
        for label, (_, row) in zip(labels, rows.iterrows(), strict=True):
            cells = *_figures(row, "mean", "model_sd", "robust_sd", sd="model_sd"), row["verdict"]
            lines.append(Line(label[len(f"{name}[") : -1] if is_array else label, cells, is_array))
        if left_out.isdisjoint(labels):
            yield lines


def _against_classical(
    view: FitView, table: pd.DataFrame, prob: float
) -> tuple[pd.Series, list[str]]:
    """Each interval's width over that of the textbook one, and a note on which that is."""
    result, widths = view.result, pd.Series(np.nan, table.index)
    if table.empty:
        return widths, []
    try:
        model, sd = result.classical()
    except DataUnavailable:
        return widths, ["There is no classical interval to compare with: it needs the fitted rows."]
    classical = pd.Series(2 * critical_value(model.dof, prob) * sd, result.names)
    classical = classical.reindex(table.index)
    widths = (table["upper"] - table["lower"]) / classical.where(classical > 0).to_numpy()
    if widths.isna().all():
        return widths, ["There is no classical interval to compare with: the data alone give none."]
    is_weighted = "weights" in view.facts.vectors
    if result.family.is_linear:
        variance = "variances inverse to the weights" if is_weighted else "constant variance"
        assumed = f"{'weighted' if is_weighted else 'ordinary'} least squares, with {variance}"
    elif np.isinf(model.dof):
        assumed = f"the {_LIKELIHOODS[result.family.name]} likelihood"
    else:
        assumed = f"a quasi-{_LIKELIHOODS[result.family.name]} model, with an estimated dispersion"
    return widths, [
        "Width vs classical is the interval's width over that of the usual one, which takes the "
        f"rows as independent: {assumed}."
    ]


def _terms(
    result: Result, cells: pd.DataFrame, factors: dict[str, FactorTerm], zero: str
) -> Iterator[list[Line]]:
    texts = dict(zip(cells.index, cells.itertuples(index=False, name=None), strict=True))
    marks = dict.fromkeys(prior_only(result), f" {PRIOR_MARK}")

    def line(name: str, label: str, is_level: bool = False) -> Line:
        return Line(label + marks.get(name, ""), texts.pop(name), is_level)

    if (intercept := result.encoder.intercept) in texts:
        yield [line(str(intercept), str(intercept))]
    for term, columns in result.terms.items():
        if term not in factors or not texts.keys() & columns:
            yield [line(name, name) for name in columns if name in texts]
            continue
        lines, (_, levels, reference) = [Line(plain_term(term))], factors[term]
        for name, level in levels.items():
            if name == reference:
                lines.append(Line(f"{level} (reference)", (zero,), True))
            elif name in texts:
                lines.append(line(name, level, True))
        yield lines
    yield [line(name, name) for name in [*texts]]


def _scale_notes(view: FitView, is_ratio: bool) -> Iterator[str]:
    if is_ratio and view.result.encoder.intercept:
        what = "geometric mean" if view.result.family.is_linear else view.ratio.split()[0]
        yield f"The intercept is no ratio: it is the {what} where every other column is zero."
    elif not (is_ratio or view.result.family.is_linear):
        scale = _LINK_SCALES[view.result.family.name]
        yield f"Estimates are in {scale}; exponentiate=True gives {view.ratio}s."


def _interaction_notes(result: Result, is_ratio: bool) -> Iterator[str]:
    """A main effect beside its interaction is easily taken for the effect in all rows."""
    fitted = set(result.names)
    terms = [term for term, columns in result.terms.items() if fitted.intersection(columns)]
    parts = {term: set(split_term(term)) for term in terms}
    interactions = [factors for factors in parts.values() if len(factors) > 1]
    if inner := [term for term in terms if any(parts[term] < outer for outer in interactions)]:
        yield (
            f"Also in an interaction: {shortened(', '.join(map(plain_term, inner)))}. Such a "
            "term's lines hold where the interaction's other variables are coded as zero, as at a "
            f"reference level. Elsewhere the interaction's lines "
            f"{'multiply' if is_ratio else 'add to'} them."
        )


def _line_notes(result: Result, factors: dict[str, FactorTerm]) -> Iterator[str]:
    encoder = result.encoder
    shown = {term.factor for term in factors.values() if term.reference}
    others = {k: level for k, level in reference_levels(result).items() if k not in shown}
    if others:
        yield f"Reference levels: {'; '.join(f'{k} = {level}' for k, level in others.items())}."
    references = {term.reference for term in factors.values()}
    left_out = {
        "constant": [name for name in encoder.constants if name != encoder.intercept],
        "spanned by the rest of the model": [k for k in encoder.absorbed if k not in references],
    }
    for reason, names in left_out.items():
        if names:
            yield f"Left out, as {reason}: {shortened(', '.join(names))}."
    if prior_only(result):
        yield f"{PRIOR_MARK} marks what the data do not determine. Do not interpret it."


def _checks(result: Result) -> tuple[list[str] | None, list[str]]:
    """The findings, and what was looked at."""
    if not result.names:
        return None, ["Not checked: anything, as this fit has absorbed effects and no coefficient."]
    try:
        with blas_limit_for(len(result.names)):
            found = diagnose_fit(result)
    except DataUnavailable as reason:
        if result.warnings is None:
            return None, [f"Nothing could be checked. {reason}"]
        return result.warnings, [
            "Checked, during the fit: collinearity, separation, and the effect of the prior.",
            "Not checked: influential rows or clusters and unequal variance, which need data in "
            "memory; dependence in groups that you have not named; whether the mean has the right "
            "form; and confounding.",
        ]
    return sentences(found.findings), found.checked
