"""Judge other models' coefficients against the robust posterior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..answers.intervals import coefficient_table
from ..results.container import InferenceData
from ..support.options import check_probability
from .comparability import Comparability, Reference, comparability
from .hierarchy import missing_clusters
from .matching import Names, match_models, warn_of_caveats
from .own_doubts import Doubt, OwnDoubts

_SHIFTED_SDS = 1.0
_SD_RATIO = 0.75
NOT_COMPARABLE = "not comparable"
IN_DOUBT = ", but the robust fit is in doubt"


def compare(
    idata: InferenceData,
    others: Mapping[str, InferenceData],
    names: Names = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Ask whether other models' coefficients, and their certainty, survive without assumptions.

    A model whose variance is right weights the rows better than least squares does, so may be
    narrower with good reason. "overconfident" says that its certainty rests on its assumptions;
    predictive checks tell whether they hold.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`: the robust reference.
    others : dict
        Results of `pm.sample`, Bambi, `robustify` or `fit`, by name.
    names : dict, optional
        As in `align`.
    prob : float, default 0.95
        The probability of the intervals behind `overlap`.

    Returns
    -------
    pandas.DataFrame
        By (model, coef): `shift` of the mean in robust sds; `sd_ratio`, the model's over the
        robust one (of the intervals' widths, if either is a "small_sample" t); `overlap`, the
        mean share of the two intervals that they have in common; and a `verdict`. That is
        "shifted" beyond one sd, "overconfident" below a ratio of 3/4, "less certain" above 4/3,
        two of these joined by "and", or else "agrees". A coefficient that only one side has is
        "not in this model" or "no robust estimate".

        The verdict is "not comparable", and the three figures NaN, if the outcomes differ or the
        link or the units evidently do. A disagreement ends in ", but the robust fit is in doubt"
        if our own prior or one row may be its cause, or our fit needs `cluster`. `reason` gives
        the cause and the remedy, and is empty where there is nothing to add.

    Warns
    -----
    MDPWarning
        If a coefficient is unmatched, if the outcomes cannot be checked because a result of `fit`
        has no rows, or if a model is hierarchical and the robust fit is not clustered.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> weighted = mdp.fit(engel, "foodexp", weights=engel["income"] ** -2, alpha=0)
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"wls": weighted})["verdict"].tolist()
    ['shifted and overconfident', 'shifted and overconfident']
    >>> fewer = mdp.fit(engel[:100], "foodexp", alpha=0, correction="small_sample")
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"fewer": fewer})["verdict"].tolist()
    ['not comparable', 'not comparable']
    """
    check_probability(prob)
    ours = Reference(idata)
    matched = match_models(others, names, ours.result)
    robust = coefficient_table(ours.result, prob).reindex(matched.labels)
    doubts, tables = OwnDoubts(ours.result), {}
    for model, found in matched.found.items():
        check = comparability(ours, others[model], found)
        warn_of_caveats(model, ours, check, found)
        judge = Judge(check, doubts, missing_clusters(ours.result, found.groupings))
        tables[model] = judged(matched.interval_table(model, prob), robust, judge)
    return pd.concat(tables, names=["model", "coef"])


@dataclass(frozen=True)
class Judge:
    """What is known of one model and of our fit, besides the figures."""

    check: Comparability
    doubts: OwnDoubts
    missing_clusters: str | None

    def verdict_and_reason(self, name: str, shift: float, ratio: float) -> tuple[str, str]:
        """For a coefficient that the model has."""
        if reason := self.check.reason_against(name):
            return NOT_COMPARABLE, reason
        if not np.isfinite(shift + ratio):
            return "no robust estimate", ""
        verdict, doubts = _verdict(shift, ratio), list(self.doubts.about(name, shift))
        if self.missing_clusters:
            doubts.append(Doubt(self.missing_clusters))
        if verdict != "agrees" and any(doubt.changes_verdict for doubt in doubts):
            verdict += IN_DOUBT
        reasons = [*(doubt.reason for doubt in doubts), self.check.unchecked]
        return verdict, " ".join(filter(None, reasons))


def judged(theirs: pd.DataFrame, ours: pd.DataFrame, judge: Judge) -> pd.DataFrame:
    figures = _figures(theirs, ours)
    rows = [
        ("not in this model", "")
        if np.isnan(theirs.at[name, "mean"])
        else judge.verdict_and_reason(name, shift, ratio)
        for name, shift, ratio in figures[["shift", "sd_ratio"]].itertuples()
    ]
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


def _verdict(shift: float, ratio: float) -> str:
    applies = {
        "shifted": abs(shift) > _SHIFTED_SDS,
        "overconfident": ratio < _SD_RATIO,
        "less certain": ratio > 1 / _SD_RATIO,
    }
    return " and ".join(word for word in applies if applies[word]) or "agrees"
