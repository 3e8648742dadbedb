"""The report on a result of `fit`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.estimability import prior_only
from ..answers.factor_levels import FactorTerm, factor_terms, plain_term, reference_levels
from ..answers.intervals import coefficient_table
from ..answers.ratios import RATIOS, exponentiated, require_ratios
from ..core.student import critical_value
from ..diagnostics.diagnose import diagnose
from ..results.container import InferenceData
from ..results.result import DataUnavailable, Result
from ..sampled.term_labels import split_term
from .lines import (
    counted,
    figures,
    of_cuts,
    percent,
    rows_used,
    sentences,
    shortened,
    within_a_page,
)
from .page import Line, Report

_TITLES = {"gaussian": "Linear", "bernoulli": "Logistic", "poisson": "Poisson"}
_FAMILIES = {
    "gaussian": "gaussian, identity link",
    "bernoulli": "bernoulli, logit link",
    "poisson": "poisson, log link",
}
_LINK_SCALES = {"bernoulli": "log odds", "poisson": "log rates"}
_LIKELIHOODS = {"bernoulli": "binomial", "poisson": "Poisson"}
_RESAMPLED = {"dirichlet": "Dirichlet-process draws", "polya": "Polya-urn bootstrap draws"}
_CORRECTIONS = {
    "none": "",
    "cosines": "",
    "survey": "",
    "small_sample": " with the small-sample correction",
    "shrinkage": ", allowing for the bias of shrinkage",
}
_WIDTH = "Width vs\nclassical"
_PRIOR_ONLY = "[prior]"


def fit_report(idata: InferenceData, prob: float, exponentiate: bool) -> Report:
    result = Result(idata, needs_coefficients=False)
    if exponentiate:
        require_ratios(result)
    table = coefficient_table(result, prob)
    widths, of_widths = _against_classical(result, table, prob)
    cells = _cells(result, exponentiated(table) if exponentiate else table, prob, exponentiate)
    if widths.notna().any():
        cells[_WIDTH] = [f"{width:.2f}x" if np.isfinite(width) else "" for width in widths]
    factors = factor_terms(result)
    terms = list(_terms(result, cells, factors, "1" if exponentiate else "0"))
    lines = within_a_page(terms)
    notes = [*_of_the_scale(result, exponentiate), *_of_interactions(result, exponentiate)]
    notes += [*of_widths, *_of_the_lines(result, factors)]
    return Report(
        f"{_TITLES[result.family.name]} regression with robust intervals",
        _facts(result, table, prob),
        cells.columns.tolist(),
        lines,
        [*notes, *of_cuts(terms, lines)],
        *_checks(idata, result),
    )


def _facts(result: Result, table: pd.DataFrame, prob: float) -> dict[str, str]:
    attrs, encoder = result.attrs, result.encoder
    facts = {
        "Outcome": result.event or attrs["outcome"],
        "Formula": shortened(str(attrs.get("formula", encoder.bambi_formula or ""))),
        "Family": _FAMILIES[result.family.name],
    }
    for role in ("trials", "exposure", "offset", "weights", "counts"):
        name = str(attrs.get(role, ""))
        facts[role.title()] = "given" if name == role else name
    facts |= {"Counts": ""} if facts["Trials"] else {}
    facts |= (
        {"Offset": ""} if facts["Exposure"] and facts["Offset"] in ("given", "exposure") else {}
    )
    if "absorbed" in attrs:
        facts["Absorbed"] = f"{attrs['absorbed']} ({counted(attrs.get('n_levels', 0), 'level')})"
    facts |= {
        "Rows": _rows(result),
        "Errors": _errors(result),
        "Interval": _interval(result, table, prob),
        "Prior": _prior(result),
    }
    return {name: text for name, text in facts.items() if text}


def _vectors(result: Result) -> xr.Dataset:
    return result.groups.get("constant_data", xr.Dataset())


def _rows(result: Result) -> str:
    attrs, used = result.attrs, f"{result.attrs['n']:,}"
    held = _vectors(result)
    if "trials" in attrs or "counts" in attrs:
        used = counted(attrs["n"], "trial" if "trials" in attrs else "observation")
    if "counts" in held and held["counts"].sum() == attrs["n"]:
        # A row of trials is held twice: as its successes and as its failures.
        shares = held["counts"] / held["trials" if "trials" in held else "counts"]
        used = f"{float(shares.sum()):,.0f} ({used})"
    dropped = {
        "for missing values": attrs.get("n_missing", 0),
        "for a weight or size of zero": attrs.get("n_weightless", 0),
        "as alone in an absorbed level": attrs.get("n_singletons", 0),
        "as zeros that the absorbed effects fit exactly": attrs.get("n_separated", 0),
    }
    if "n_missing" in attrs:
        return rows_used(used, dropped)
    known = rows_used(used, dropped).removesuffix("; none dropped")
    return f"{known}; this result does not record those dropped for missing values"


def _errors(result: Result) -> str:
    attrs, clusters = result.attrs, counted(result.attrs["n_clusters"], "cluster")
    by = f" by {attrs['clustered_by']}" if attrs.get("clustered_by", "cluster") != "cluster" else ""
    if "n_strata" in attrs:
        units = f"{clusters}{by}" if attrs["n_clusters"] else "rows"
        return f"a survey of {units} in {attrs['n_strata']:,} strata ({attrs.get('strata')})"
    kinds = []
    if "n_periods" in attrs:
        periods = counted(attrs["n_periods"], "period")
        method = f"; {result.errors}" * ("lags" in attrs)
        kinds.append(f"correlated in time ({periods} of {attrs.get('time')}{method})")
    if attrs["n_clusters"]:
        is_crossed = "ways" in result.errors or "clusters" in _vectors(result)
        kinds.append(f"clustered{by} ({clusters}{' in the coarsest' * is_crossed})")
    return ", and ".join(kinds) or "independent rows, whose variances may differ"


def _interval(result: Result, table: pd.DataFrame, prob: float) -> str:
    if result.is_resampled:
        count, kind = np.prod(result.draws([]).shape[:2]), _RESAMPLED[result.attrs["method"]]
        return f"{percent(prob)}, from the quantiles of {count:,} {kind}"
    name = result.correction.name
    margins = "Student t" if np.isfinite(table["dof"]).any() else "normal"
    correction = _CORRECTIONS.get(name, f" with the {name.upper()} correction")
    return f"{percent(prob)}, {margins}, from the sandwich{correction}"


def _prior(result: Result) -> str:
    attrs, alpha = result.attrs, float(result.fit["alpha_mean"])
    if not alpha:
        return "none (alpha = 0)"
    how = {"loo": "chosen by leave-one-out", "fixed": "fixed"}
    how["auto"] = "set to be weak" if result.bound else "under a uniform prior"
    chosen = how.get(attrs["alpha_prior"], f"under {attrs['alpha_prior']}")
    baseline = "a ridge" if attrs["baseline"] == "RidgeBaseline" else attrs["baseline"]
    return f"{baseline} with the weight of {alpha:.3g} rows (alpha, {chosen})"


def _against_classical(
    result: Result, table: pd.DataFrame, prob: float
) -> tuple[pd.Series, list[str]]:
    """Each interval's width over that of the textbook one, and a note on which that is."""
    widths = pd.Series(np.nan, table.index)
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
    is_weighted = "weights" in result.attrs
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


def _cells(result: Result, table: pd.DataFrame, prob: float, is_ratio: bool) -> pd.DataFrame:
    """A ratio's interval is not symmetric, so its standard error is left out."""
    shown = {"mean": "Estimate", "sd": "Std. error"}
    if is_ratio:
        shown = {"mean": RATIOS[result.family.name].capitalize()}
    texts = [(_ratios(row) if is_ratio else figures(row, *shown)) for _, row in table.iterrows()]
    cells = pd.DataFrame(texts, table.index, [*shown.values(), f"{percent(prob)} interval"])
    if np.isfinite(table["dof"]).any():
        cells["Degrees of\nfreedom"] = [f"{dof:,.{int(dof < 100)}f}" for dof in table["dof"]]
    return cells


def _ratios(row: pd.Series) -> tuple[str, ...]:
    """With enough places for the lower end, which in a wide interval is far below the sd."""
    return figures(pd.Series({**row, "sd": np.fmin(row["sd"], row["lower"])}), "mean")


def _terms(
    result: Result, cells: pd.DataFrame, factors: dict[str, FactorTerm], zero: str
) -> Iterator[list[Line]]:
    texts = dict(zip(cells.index, cells.itertuples(index=False, name=None), strict=True))
    marks = dict.fromkeys(prior_only(result), f" {_PRIOR_ONLY}")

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


def _of_the_scale(result: Result, is_ratio: bool) -> Iterator[str]:
    family = result.family.name
    if is_ratio and result.encoder.intercept:
        what = RATIOS[family].removesuffix(" ratio")
        yield f"The intercept is no ratio: it is the {what} where every other column is zero."
    elif family in RATIOS and not is_ratio:
        yield f"Estimates are in {_LINK_SCALES[family]}; exponentiate=True gives {RATIOS[family]}s."


def _of_interactions(result: Result, is_ratio: bool) -> Iterator[str]:
    """A main effect beside its interaction is easily taken for the effect in all rows."""
    fitted = set(result.names)
    parts = {k: set(split_term(k)) for k, own in result.terms.items() if fitted.intersection(own)}
    interactions = [own for own in parts.values() if len(own) > 1]
    if inner := [k for k, own in parts.items() if any(own < outer for outer in interactions)]:
        yield (
            f"Also in an interaction: {shortened(', '.join(map(plain_term, inner)))}. Such a "
            "term's lines hold where the interaction's other variables are coded as zero, as at a "
            f"reference level. Elsewhere the interaction's lines "
            f"{'multiply' if is_ratio else 'add to'} them."
        )


def _of_the_lines(result: Result, factors: dict[str, FactorTerm]) -> Iterator[str]:
    encoder = result.encoder
    shown = {own.factor for own in factors.values() if own.reference}
    others = {k: level for k, level in reference_levels(result).items() if k not in shown}
    if others:
        yield f"Reference levels: {'; '.join(f'{k} = {level}' for k, level in others.items())}."
    references = {own.reference for own in factors.values()}
    left_out = {
        "constant": [name for name in encoder.constants if name != encoder.intercept],
        "spanned by the rest of the model": [k for k in encoder.absorbed if k not in references],
    }
    for reason, names in left_out.items():
        if names:
            yield f"Left out, as {reason}: {shortened(', '.join(names))}."
    if prior_only(result):
        yield f"{_PRIOR_ONLY} marks what the data do not determine. Do not interpret it."


def _checks(idata: InferenceData, result: Result) -> tuple[list[str] | None, list[str]]:
    """The findings, and what was looked at."""
    if not result.names:
        return None, ["Not checked: anything, as this fit has absorbed effects and no coefficient."]
    try:
        found = diagnose(idata)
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
