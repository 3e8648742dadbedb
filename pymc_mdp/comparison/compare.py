"""Judge other models' coefficients against the robust posterior, or line them up for ArviZ.

A disagreement may be the robust fit's own fault: its prior, or an outlier.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.estimability import prior_only
from ..answers.intervals import coefficient_table
from ..answers.views import verdicts as robustified_verdicts
from ..core.checks.reliability import SHRUNK_SHARE, Reliability, assess
from ..core.checks.residuals import INFLUENTIAL_SDS, row_influence
from ..core.corrections import leverage_factor
from ..core.linalg import Array, scaled
from ..results.container import InferenceData, draw_coords, make_container
from ..results.result import DataUnavailable, Result
from ..results.robustified import Robustified
from ..support.options import check_probability
from .comparability import Comparability, checked_against, checked_against_each_other
from .matching import Matched, Models, Names, match_models
from .outcomes import Reference

_SHIFTED_SDS = 1.0
_SD_RATIO = 0.75
NOT_COMPARABLE = "not comparable"
PRIOR_ONLY = "rests on its prior"
IN_DOUBT = ", but the robust fit is in doubt"
_UNREMARKABLE = {
    "agrees",
    "constant",
    "more precise",
    "no robust estimate",
    "no sign of overconfidence",
    "not in this model",
}

_NEGLIGIBLE_PRIOR_SDS = 0.3
_UNEXPLAINED = 0.3  # of a row's effect


def compare(
    idata: InferenceData,
    others: Models,
    names: Names = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Ask whether other models' coefficients, and their certainty, survive without assumptions.

    A model whose variance is right weights the rows better than least squares does, so may be
    narrower with good reason. "overconfident" says that its certainty rests on its assumptions;
    predictive checks tell whether they hold. A coefficient that `robustify` or `sample` has
    checked over the fit's units owes them nothing, so is "more precise" instead.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`: the robust reference.
    others : dict
        By name, pairs ``(model, its result)`` from PyMC or Bambi, or results alone, of those or of
        `robustify` or `fit`. With the model, its link and each coefficient's unit, origin and
        coding are checked exactly; of draws alone, only the outcomes and the terms' names.
    names : dict, optional
        As in `align`.
    prob : float, default 0.95
        The probability of the intervals behind `overlap`.

    Returns
    -------
    pandas.DataFrame
        By (model, coef): `shift` of the mean in robust sds; `sd_ratio`, the model's over the
        robust one (of the intervals' widths, if either is a Student t); `overlap`, the
        mean share of the two intervals that they have in common; and a `verdict`. That is
        "shifted" beyond one sd, "overconfident" below a ratio of 3/4, "less certain" above 4/3,
        two of these joined by "and", or else "agrees". A coefficient that only one side has is
        "not in this model" or "no robust estimate". So is one that the data do not determine, as
        with collinear columns; in another result of `fit`, such a one "rests on its prior".

        The verdict is "not comparable", and the three figures NaN, if the outcomes differ, or the
        link, unit, origin or coding does. A disagreement ends in ", but the robust fit is in
        doubt" if that fit's prior or one outlier may be its cause, or it needs `cluster`.
        `reason` gives the cause and the remedy, or what could not be checked, and is empty where
        there is nothing to add.

    Warns
    -----
    MDPWarning
        If a coefficient is unmatched, if the outcomes cannot be checked because a result of `fit`
        has no rows, or if a model is hierarchical and the robust fit is not clustered.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel").sample(frac=1, random_state=0)
    >>> weighted = mdp.fit(engel, "foodexp", weights=engel["income"] ** -2, alpha=0)
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"wls": weighted}).drop(columns="reason").round(2)
                     shift  sd_ratio  overlap                    verdict
    model coef
    wls   Intercept  -1.63      0.23     0.58  shifted and overconfident
          income      1.60      0.27     0.63  shifted and overconfident
    """
    check_probability(prob)
    ours = Reference(Result(idata))
    matched = match_models(others, names, ours.result)
    robust = coefficient_table(ours.result, prob).reindex(matched.labels)
    doubts, tables = _Doubts(ours.result), {}
    for model in matched.models:
        check = checked_against(ours, matched, model)
        tables[model] = _judged(matched.interval_table(model, prob), robust, check, doubts)
    return pd.concat(tables, names=["model", "coef"])


def align(models: Models, names: Names = None) -> dict[str, InferenceData]:
    """Give several results one variable, dimension, label set and draw shape.

    ArviZ's forest plot silently omits or misplaces models that differ in any of these.

    Parameters
    ----------
    models : dict
        Results of `fit`, `robustify`, `pm.sample` or Bambi, by name; or pairs ``(model, its
        result)``, which are checked exactly, as in `compare`.
    names : dict, optional
        For a model whose names differ, a mapping from its variables to coefficients, such as
        ``{"mine": {"a": "Intercept", "b": ["educ", "age"], "c[0]": "tenure", "noise": None}}``.
        Equal names, Bambi's terms and arrays over a factor's levels are matched without it. A
        list goes by the variable's labels where they name its entries, and else by position.

    Returns
    -------
    dict
        For each name, a container whose posterior has only `beta` (chain, draw, coef). Longer
        runs are thinned to the shortest. A coefficient that a model lacks is NaN, with a warning.

    Warns
    -----
    MDPWarning
        If a model is not comparable with the others, as `compare` judges it.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> exact = mdp.fit(engel, "foodexp", method="dirichlet", chains=2, draws=500)
    >>> aligned = mdp.align({"sandwich": mdp.fit(engel, "foodexp"), "exact": exact})
    >>> aligned["sandwich"]["posterior"]["beta"].shape
    (2, 500, 2)
    """
    matched = match_models(models, names)
    checked_against_each_other(matched)
    shapes = [next(iter(found.draws.values())).shape for found in matched.found.values()]
    chains = min(shape[0] for shape in shapes)
    shape = chains, min(shape[0] * shape[1] for shape in shapes) // chains
    aligned = {}
    for model in models:
        pooled = matched.pooled_draws(model)
        kept = pooled[np.arange(shape[0] * shape[1]) * len(pooled) // (shape[0] * shape[1])]
        beta = ("chain", "draw", "coef"), kept.reshape(*shape, -1)
        posterior = xr.Dataset({"beta": beta}, draw_coords(shape) | {"coef": matched.labels})
        aligned[model] = make_container({"posterior": posterior})
    return aligned


def _judged(
    theirs: pd.DataFrame, ours: pd.DataFrame, check: Comparability, doubts: "_Doubts"
) -> pd.DataFrame:
    def verdict_and_reason(name: str, shift: float, ratio: float) -> tuple[str, str]:
        if np.isnan(theirs.at[name, "mean"]):
            return "not in this model", ""
        if reason := check.mismatches.get(name):
            return NOT_COMPARABLE, reason
        if cause := doubts.prior_only.get(name):
            return "no robust estimate", f"It is among the robust fit's coefficients that {cause}."
        if cause := check.prior_only.get(name):
            return PRIOR_ONLY, f"It is among that fit's coefficients that {cause}."
        if np.isfinite(ours.at[name, "mean"]) and np.isnan(ours.at[name, "sd"]):
            return "no robust estimate", "The robust fit gives it no sd. See diagnose(idata)."
        if not np.isfinite(shift + ratio):
            return "no robust estimate", ""
        verdict = _verdict(shift, ratio, name in check.widened)
        reasons = [] if verdict == "agrees" else list(doubts.about(name, shift))
        if check.missing_clusters:
            reasons.append(check.missing_clusters)
        if verdict != "agrees" and reasons:
            verdict += IN_DOUBT
        reasons += check.caveats
        if verdict != "agrees" and name in check.unchecked:
            reasons.append(check.unchecked[name])
        return verdict, " ".join(reasons)

    figures = _figures(theirs, ours)
    rows = [verdict_and_reason(*row) for row in figures[["shift", "sd_ratio"]].itertuples()]
    words = pd.DataFrame(rows, figures.index, ["verdict", "reason"])
    figures.loc[words["verdict"] == NOT_COMPARABLE] = np.nan
    return figures.join(words)


def _figures(theirs: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    upper = np.minimum(theirs["upper"], ours["upper"])
    common = (upper - np.maximum(theirs["lower"], ours["lower"])).clip(0)
    their_width, our_width = (side["upper"] - side["lower"] for side in (theirs, ours))
    # The `sd` of a Student t is only its scale, so there the intervals are compared.
    has_t = np.isfinite(theirs["dof"]) | np.isfinite(ours["dof"])
    columns = {
        "shift": (theirs["mean"] - ours["mean"]) / ours["sd"],
        "sd_ratio": (theirs["sd"] / ours["sd"]).mask(has_t, their_width / our_width),
        "overlap": (common / their_width + common / our_width) / 2,
    }
    return pd.DataFrame(columns)


def _verdict(shift: float, ratio: float, is_widened: bool) -> str:
    applies = {
        "shifted": abs(shift) > _SHIFTED_SDS,
        "more precise" if is_widened else "overconfident": ratio < _SD_RATIO,
        "less certain": ratio > 1 / _SD_RATIO,
    }
    return " and ".join(word for word in applies if applies[word]) or "agrees"


@dataclass(frozen=True)
class Verdicts:
    """What there is to say against each of several models' intervals, for a picture of them."""

    by_entry: dict[tuple[str, str], str]  # by model and coefficient; only what is remarkable
    reference: str | None  # the result of `fit` against which the others were judged


def verdicts_of(matched: Matched, tables: dict[str, pd.DataFrame]) -> Verdicts:
    """Those of `compare` if there is a result of `fit`, and otherwise those of `robustify`."""
    checks, found = checked_against_each_other(matched), dict[tuple[str, str], str]()
    fits = [name for name, model in matched.models.items() if model.is_fit]
    reference = next((name for name in fits if name not in {*checks, *matched.renamed}), None)
    if reference is None or not checks:
        reference, found = None, _robustify_verdicts(matched, tables)
    else:
        doubts = _Doubts(Result(matched.models[reference].idata))
        for model, check in checks.items():
            verdicts = _judged(tables[model], tables[reference], check, doubts)["verdict"]
            found |= {(model, str(label)): words for label, words in verdicts.items()}
    for model, check in checks.items():
        found |= {(model, label): NOT_COMPARABLE for label in check.mismatches}
    for model in {*fits} - matched.renamed:
        undetermined = prior_only(Result(matched.models[model].idata))
        found |= {(model, label): PRIOR_ONLY for label in undetermined}
    remarkable = {key: words for key, words in found.items() if words not in _UNREMARKABLE}
    return Verdicts(remarkable, reference)


def _robustify_verdicts(
    matched: Matched, tables: dict[str, pd.DataFrame]
) -> dict[tuple[str, str], str]:
    """Each is about the model before widening, so goes to that model if it is among the others."""
    widened = [name for name, model in matched.models.items() if model.is_widened]
    found = {}
    for name in widened:
        result = Robustified(matched.models[name].idata)
        owners = [m for m in tables if m not in widened and _is_model_of(tables[m], result)]
        for label, words in zip(
            result.labels, robustified_verdicts(result.calibration), strict=True
        ):
            if len(owners) == 1 and len(widened) == 1:
                found[owners[0], label] = words
            else:
                found[name, label] = words.replace("overconfident by", "widened by")
    return found


def _is_model_of(table: pd.DataFrame, result: Robustified) -> bool:
    means, calibration = table["mean"].reindex(result.labels).to_numpy(), result.calibration
    is_near = np.abs(means - calibration.mean) <= 1e-4 * calibration.model_sd
    return bool((is_near | calibration.is_constant).all())


class _Doubts:
    """Why a disagreement may be the robust fit's fault, from the figures that `diagnose` gives."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self.prior_only = prior_only(result)

    def about(self, name: str, shift: float) -> Iterator[str]:
        """For a model that is `shift` robust sds from our coefficient."""
        result, position = self._result, self._result.names.index(name)
        # The default's bound is chosen so that the prior hardly moves an identified fit.
        can_pull = result.alpha_moments.prior_strength and (not result.bound or self.prior_only)
        if can_pull and (cause := self._prior_effect(position, shift)):
            yield f"The robust fit's own prior {cause}. Compare again with alpha=0."
        if self._largest_changes is None:
            return
        row, change = (values[position] for values in self._largest_changes)
        if abs(change) > INFLUENTIAL_SDS and abs(shift - change) < _UNEXPLAINED * abs(change):
            yield (
                f"Row {result.row_labels[row]} dominates the robust fit: without it, this "
                f"coefficient moves by {change:+.1f} sds, to near this model's. Least squares does "
                "not resist outliers, so check the row, and compare again without it."
            )

    def _prior_effect(self, position: int, shift: float) -> str | None:
        if (facts := self._reliability) is None:
            return "may have moved it (checking needs its rows)"
        moved = facts.prior_shift[position]
        makes_the_shift = abs(shift + moved) <= _SHIFTED_SDS < abs(shift)
        if facts.moved[position] or (makes_the_shift and abs(moved) > _NEGLIGIBLE_PRIOR_SDS):
            return f"moved it {moved:+.1f} sds from least squares"
        if facts.shrunk_share[position] > SHRUNK_SHARE:
            return "narrowed it, by shrinking it"
        if facts.dominated[position]:
            return f"supplies {facts.prior_share[position]:.0%} of its variance"
        return None

    @cached_property
    def _reliability(self) -> Reliability | None:
        try:
            return assess(self._result.sandwich, self._result.unpenalised)
        except DataUnavailable:
            return None

    @cached_property
    def _largest_changes(self) -> tuple[Array, Array] | None:
        """(K,) each: the row that moves a coefficient most if left out, and by how many sds."""
        try:
            fit = self._result.sandwich
        except DataUnavailable:
            return None
        sd, rows = fit.posterior.sd(), fit.influence.whole()
        left_out = scaled(rows.influence, leverage_factor(row_influence(fit).leverage, 1.0))
        changes = -left_out @ fit.influence.whitened().T
        worst = np.abs(changes).argmax(axis=0)
        return worst, changes[worst, np.arange(len(sd))] / np.where(sd > 0, sd, np.inf)
