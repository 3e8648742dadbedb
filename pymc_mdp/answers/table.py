"""`table`: several results side by side, as a paper prints them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, get_args

import pandas as pd
import xarray as xr

from ..results.bootstrapped import Bootstrapped, is_bootstrapped
from ..results.container import InferenceData, groups_of
from ..results.result import Result, is_ours
from ..results.robustified import Robustified, is_robustified, sample_method
from ..sampled.posterior_variables import is_bambi, variables_of
from ..sampled.term_labels import columns_by_level, split_term
from ..support.messages import listing
from ..support.options import CorrectionName, check_count, check_flag, check_probability
from .bootstrap_table import bootstrapped_table
from .estimability import warn_of_prior_only
from .intervals import coefficient_table
from .mode_table import model_table
from .ratios import RATIOS, exponentiated
from .rounded import decimals_for, figure
from .text_table import TextTable

_FACTS = [
    "Outcome", "Family", "Estimates", "Trials", "Exposure", "Offset", "Weights", "Counts",
    "Absorbed",
    "Observations", "Clusters", "Clustered by", "Periods", "Strata", "Errors", "Method", "Prior",
]  # fmt: skip
_PRIOR_ONLY = "[prior]"
_MOST_DIGITS = 17  # a double has no more


class _Column(NamedTuple):
    estimates: pd.DataFrame  # mean, sd, lower and upper, by label
    facts: dict[str, str]
    prior_only: Sequence[str] = ()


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
        model's parameter shares a line with the coefficient that it names.
    digits : int, default 2
        The significant digits of each sd. The estimate is rounded to the same place.
    prob : float, optional
        Show intervals of this probability instead of sds. Prefer that under "small_sample" and
        for few clusters, where an interval is wider than two sds.
    exponentiate : bool, default False
        Give odds ratios for logistic fits and rate ratios for count fits, and head them so. The
        sds follow by the delta method, so prefer `prob`. Every model must be such a fit.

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
    mean (sd)               linear            counts
    Intercept          1.30 (0.16)     0.609 (0.049)
    disea            0.137 (0.016)   0.0397 (0.0035)
    idp                               -0.207 (0.055)
    Outcome                  mdvis             mdvis
    Family                gaussian           poisson
    Observations             4,038             4,038
    Errors        independent rows  independent rows
    Method                sandwich          sandwich
    """
    check_count("digits", digits)
    if digits > _MOST_DIGITS:
        raise ValueError(f"digits must be at most {_MOST_DIGITS}, as no figure has more.")
    if prob is not None:
        check_probability(prob)
    check_flag("exponentiate", exponentiate)
    columns, estimate = _with_one_spelling(_columns(models, prob or 0.95)), "mean"
    if exponentiate:
        columns, estimate = _as_ratios(columns)
    labels = list(dict.fromkeys(k for column in columns.values() for k in column.estimates.index))
    facts = [fact for fact in _FACTS if any(c.facts.get(fact) for c in columns.values())]
    if len({column.facts.get("Prior") for column in columns.values()} - {None}) == 1:
        facts.remove("Prior")
    if any(column.prior_only for column in columns.values()):
        facts.append(_PRIOR_ONLY)
    cells = {}
    for model, column in columns.items():
        texts = {k: _cell(row, digits, prob is not None) for k, row in column.estimates.iterrows()}
        texts |= {label: f"{texts[label]} {_PRIOR_ONLY}" for label in column.prior_only}
        cells[model] = [texts.get(label, "") for label in labels]
        cells[model] += [column.facts.get(fact, "") for fact in facts]
    title = f"{estimate} (sd)" if prob is None else f"{estimate} [{100 * prob:g}% interval]"
    return TextTable(cells, [*labels, *facts]).rename_axis(columns=title)


def _columns(models: Mapping[str, InferenceData], prob: float) -> dict[str, _Column]:
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    fits = {}
    for model, idata in models.items():
        if is_ours(groups := groups_of(idata, repr(model))):
            fits[model] = _fit_column(Result(idata, needs_coefficients=False), str(model), prob)
        elif is_bootstrapped(groups):
            fits[model] = _bootstrapped_column(Bootstrapped(idata), prob)
        elif not is_robustified(groups):
            raise ValueError(
                f"{model!r} is not a whole result of pymc_mdp. Pass a sampled model "
                "through robustify first; to set its own intervals beside a fit's, use compare."
            )
    known = list(dict.fromkeys(k for column in fits.values() for k in column.estimates.index))
    return {
        model: fits[model] if model in fits else _robustified_column(Robustified(i), known, prob)
        for model, i in models.items()
    }


def _as_ratios(columns: dict[str, _Column]) -> tuple[dict[str, _Column], str]:
    """And what they are called. If the models differ in that, a line says which has which."""
    names = {model: RATIOS.get(own.facts.get("Family", "")) for model, own in columns.items()}
    if others := [model for model, name in names.items() if name is None]:
        raise ValueError(
            "exponentiate gives odds or rate ratios, so needs results of fit with "
            f"family='bernoulli' or 'poisson'. Leave it out, or give {listing(others)} its own "
            "table."
        )
    kinds = sorted({str(name) for name in names.values()})
    ratios = {}
    for model, (estimates, facts, prior_only) in columns.items():
        own = {"Estimates": f"{names[model]}s"} if len(kinds) > 1 else {}
        ratios[model] = _Column(exponentiated(estimates), facts | own, prior_only)
    return ratios, kinds[0] if len(kinds) == 1 else "ratio"


def _fit_column(result: Result, model: str, prob: float) -> _Column:
    attrs = result.attrs
    correction = f", {attrs['correction']}" * (attrs["correction"] in get_args(CorrectionName))
    facts = {
        "Outcome": result.event or str(attrs["outcome"]),
        "Family": result.family.name,
        "Absorbed": str(attrs.get("absorbed", "")),
        "Observations": f"{attrs['n']:,}",
        "Clusters": f"{attrs['n_clusters']:,}" if attrs["n_clusters"] else "",
        "Clustered by": str(attrs.get("clustered_by", "")),
        "Method": f"{attrs['method']}{correction}",
        "Periods": f"{attrs['n_periods']:,}" if "n_periods" in attrs else "",
        "Strata": f"{attrs['n_strata']:,}" if "n_strata" in attrs else "",
        "Errors": result.errors,
        "Prior": _prior(result),
    }
    for role in ("trials", "exposure", "offset", "weights", "counts"):
        facts[role.title()] = str(attrs.get(role, ""))
    facts |= {"Counts": ""} if facts["Trials"] else {"Offset": ""} if facts["Exposure"] else {}
    estimates = coefficient_table(result, prob)
    prior_only = warn_of_prior_only(result, estimates.index, model)
    facts[_PRIOR_ONLY] = "not determined by the data" * bool(prior_only)
    return _Column(estimates, facts, prior_only)


def _prior(result: Result) -> str:
    attrs = result.attrs
    alpha = (
        f"alpha = {attrs['alpha']:g}" if attrs["alpha_prior"] == "fixed" else attrs["alpha_prior"]
    )
    return alpha if attrs["baseline"] == "RidgeBaseline" else f"{alpha}, {attrs['baseline']}"


def _with_one_spelling(columns: dict[str, _Column]) -> dict[str, _Column]:
    """An interaction takes the order of its factors from the first model that has it."""
    first: dict[tuple[str, ...], str] = {}
    respelt = {}
    for model, (estimates, facts, prior_only) in columns.items():
        names = {k: first.setdefault(tuple(sorted(split_term(k))), k) for k in estimates.index}
        if len(set(names.values())) < len(names):  # a:b and b:a are two columns of one model
            names = {label: label for label in names}
        respelt[model] = _Column(
            estimates.rename(index=names), facts, [names[k] for k in prior_only]
        )
    return respelt


def _bootstrapped_column(result: Bootstrapped, prob: float) -> _Column:
    counted = {"Observations": "n", "Clusters": "n_clusters", "Strata": "n_strata"}
    named = {"Outcome": "outcome", "Weights": "weights", "Counts": "counts", "Errors": "errors"}
    facts = {fact: f"{n:,}" for fact, key in counted.items() if (n := result.number(key))}
    facts |= {fact: result.text(key) for fact, key in named.items()}
    facts["Clustered by"] = result.text("clustered_by")
    facts["Method"] = f"bootstrap, {result.text('method')}"
    facts["Prior"] = f"alpha = {result.number('alpha'):g}"
    return _Column(bootstrapped_table(result, prob), facts)


def _robustified_column(result: Robustified, known: list[str], prob: float) -> _Column:
    estimates = model_table(result, prob).rename(columns={"robust_sd": "sd"})
    units, observed = result.units, result.groups.get("observed_data", xr.Dataset())
    facts = {
        "Outcome": str(next(iter(observed))) if len(observed) == 1 else "",
        "Observations": f"{int(units.sizes.sum()):,}",
        "Clusters": f"{len(units.labels):,}" if units.kind == "cluster" else "",
        "Errors": result.errors,
        "Method": f"sample, {method}" if (method := sample_method(result)) else "robustify",
    }
    return _Column(estimates.rename(index=_our_labels(result, known)), facts)


def _our_labels(result: Robustified, known: list[str]) -> dict[str, str]:
    """The coefficients that parameters plainly name. In doubt, a parameter keeps its own line."""
    pairs: dict[str, str] = {}
    variables = [v for v in variables_of(result.posterior) if not v.is_auxiliary]
    has_beta = any(variable.name == "beta" and variable.has_labels for variable in variables)
    for variable in variables:
        if is_bambi(result.posterior):
            ours = columns_by_level(variable.name, known)
            if ours.keys() == set(variable.levels):  # with other levels, the reference differs
                pairs |= {entry.label: ours[entry.level or ""] for entry in variable.entries}
        elif variable.has_labels and (variable.name == "beta" or not has_beta):
            pairs |= {e.label: e.level for e in variable.entries if e.level in known}
    claims = Counter(pairs.get(label, label) for label in result.labels)
    return {label: ours for label, ours in pairs.items() if claims[ours] == 1}


def _cell(row: pd.Series, digits: int, as_interval: bool) -> str:
    mean, sd = float(row["mean"]), float(row["sd"])
    decimals = decimals_for(mean, sd, digits)
    if as_interval:
        lower, upper = (figure(float(row[end]), decimals) for end in ("lower", "upper"))
        return f"{figure(mean, decimals)} [{lower}, {upper}]"
    return f"{figure(mean, decimals)} ({figure(sd, decimals)})"
