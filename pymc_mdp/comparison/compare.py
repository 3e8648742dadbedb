"""Judge other models' coefficients against the robust posterior, or line them up for ArviZ.

A disagreement may be the robust fit's own fault: its prior, or a few outliers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.estimability import prior_only
from ..answers.intervals import coefficient_table
from ..answers.jackknife_table import verdicts as robustified_verdicts
from ..core.checks.reliability import assess
from ..core.influence import WhitenedRows
from ..core.linalg import Array, root_scaled, scaled
from ..results.container import InferenceData, draw_coords, make_container
from ..results.result import DataUnavailable, Result
from ..results.robustified import Robustified
from ..support.messages import listing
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
    "no robust estimate",
    "no sign of overconfidence",
    "not in this model",
}

_PRIOR_SDS = 1.0
_NEGLIGIBLE_PRIOR_SDS = 0.3
_MOST_OF = 0.5  # of a coefficient's variance
_NARROWED = 0.8  # of the sd of least squares
_DOMINANT_SDS = 2.0
_OUTLIER_SHARE = 0.3  # of the residual sum of squares
_FAR_OUT = 6.0  # in median absolute errors, which is 4 sds of a normal
_AS_WIDE = 0.6  # the least ratio of two sds that are about the same
_FEW = 0.05  # of the rows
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
    predictive checks tell whether they hold.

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
        robust one (of the intervals' widths, if either is a "small_sample" t); `overlap`, the
        mean share of the two intervals that they have in common; and a `verdict`. That is
        "shifted" beyond one sd, "overconfident" below a ratio of 3/4, "less certain" above 4/3,
        two of these joined by "and", or else "agrees". A coefficient that only one side has is
        "not in this model" or "no robust estimate". So is one that our data do not determine, as
        with collinear columns; if another result of `fit` is so, it "rests on its prior".

        The verdict is "not comparable", and the three figures NaN, if the outcomes differ, or the
        link, unit, origin or coding does. A disagreement ends in ", but the robust fit is in
        doubt" if our own prior or a few outliers may be its cause, or our fit needs `cluster`.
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
    >>> engel = mdp.datasets.load("engel")[::2].sample(frac=1, random_state=0)
    >>> weighted = mdp.fit(engel, "foodexp", weights=engel["income"] ** -2, alpha=0)
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"wls": weighted})["verdict"].tolist()
    ['overconfident', 'overconfident']
    >>> fewer = mdp.fit(engel[:100], "foodexp", alpha=0, correction="small_sample")
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"fewer": fewer})["verdict"].tolist()
    ['not comparable', 'not comparable']
    """
    check_probability(prob)
    ours = Reference(Result(idata))
    matched = match_models(others, names, ours.result)
    robust = coefficient_table(ours.result, prob).reindex(matched.labels)
    doubts, tables = OwnDoubts(ours.result), {}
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
    theirs: pd.DataFrame, ours: pd.DataFrame, check: Comparability, doubts: "OwnDoubts"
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
        if not np.isfinite(shift + ratio):
            return "no robust estimate", ""
        verdict, found = _verdict(shift, ratio), list(doubts.about(name, shift, ratio))
        if check.missing_clusters:
            found.append(Doubt(check.missing_clusters))
        if verdict != "agrees" and any(doubt.changes_verdict for doubt in found):
            verdict += IN_DOUBT
        reasons = [*(doubt.reason for doubt in found), *check.caveats]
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


def _verdict(shift: float, ratio: float) -> str:
    applies = {
        "shifted": abs(shift) > _SHIFTED_SDS,
        "overconfident": ratio < _SD_RATIO,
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
        reference, found = None, _of_robustify(matched, tables)
    else:
        doubts = OwnDoubts(Result(matched.models[reference].idata))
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


def _of_robustify(matched: Matched, tables: dict[str, pd.DataFrame]) -> dict[tuple[str, str], str]:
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


@dataclass(frozen=True)
class Doubt:
    reason: str
    changes_verdict: bool = True


@dataclass(frozen=True)
class _DominantRow:
    label: object
    change: float  # of the coefficient, in sds, if the row is left out
    is_outlier: bool


@dataclass(frozen=True)
class _Outliers:
    labels: list[object]
    share: float  # of the residual sum of squares
    changes: Array  # (K,): of the coefficients, in sds, if they are left out
    sds_left: Array  # (K,): about what share of each sd would be left


class OwnDoubts:
    """The weak points of one result, coefficient by coefficient."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self.prior_only = prior_only(result)

    def about(self, name: str, shift: float, ratio: float) -> Iterator[Doubt]:
        """The doubts that bear on a model `shift` robust sds from ours, with `ratio` of its sd."""
        position = self._result.names.index(name)
        if prior := self._of_the_prior(position, shift):
            yield prior
        if outliers := self._of_the_outliers(position, shift, ratio):
            yield outliers
        elif row := self._dominant_rows.get(position):
            # A noisy row in a sparse region is heteroscedasticity, which the sd allows for. The
            # fault is ours if the row is an outlier, or is all that separates the two fits.
            explains = abs(shift - row.change) < _UNEXPLAINED * abs(row.change)
            reason = (
                f"Row {row.label} dominates the robust fit: without it, this coefficient moves by "
                f"{row.change:+.1f} sds. This fit does not resist outliers, so check the row, "
                "and compare again without it."
            )
            yield Doubt(reason, row.is_outlier or explains)

    def _of_the_outliers(self, position: int, shift: float, ratio: float) -> Doubt | None:
        """If the model is about where our fit would be without them, as a Student t is."""
        found = self._outliers
        if found is None or (len(found.labels) == 1 and position in self._dominant_rows):
            return None
        change, left = found.changes[position], found.sds_left[position]
        is_near = abs(shift - change) < max(2 * left, _UNEXPLAINED * abs(change))
        is_near &= _AS_WIDE < ratio / left < 1 / _AS_WIDE if left else False
        if not (is_near and (abs(change) > 0.5 or left < _NARROWED)):
            return None
        return Doubt(
            f"The robust fit rests on a few outliers: the rows labelled {listing(found.labels)} "
            f"make {found.share:.0%} of its squared errors. Without them this coefficient moves by "
            f"{change:+.1f} sds and keeps about {left:.0%} of its sd, which is near this model. "
            "Least squares does not resist outliers, so a model that does, such as a Student t, "
            "may be the right one. Check the rows, and compare again without them."
        )

    def _of_the_prior(self, position: int, shift: float) -> Doubt | None:
        if not self._result.alpha_moments.prior_strength:
            return None
        is_automatic = self._result.bound is not None
        if self._least_squares is None:
            cause = None if is_automatic else "may have moved it (checking needs its rows)"
        elif is_automatic and not np.isnan(self._least_squares[0]).any():
            cause = None  # its bound is chosen so that the prior hardly moves the fit
        else:
            cause = self._effect_of_the_prior(position, shift)
        if cause is None:
            return None
        return Doubt(f"The robust fit's own prior {cause}. Compare again with alpha=0.")

    def _effect_of_the_prior(self, position: int, shift: float) -> str | None:
        assert self._least_squares is not None
        mean, sd = (values[position] for values in self._posterior)
        plain_mean, plain_sd = (values[position] for values in self._least_squares)
        moved = (mean - plain_mean) / sd if sd > 0 else 0.0
        makes_the_shift = abs(shift + moved) <= 1 < abs(shift)
        if abs(moved) > (_NEGLIGIBLE_PRIOR_SDS if makes_the_shift else _PRIOR_SDS):
            return f"moved it {moved:+.1f} sds from least squares"
        if sd < _NARROWED * plain_sd:
            return f"narrowed it to {sd / plain_sd:.0%} of the sd of least squares"
        if self._prior_shares[position] > _MOST_OF:
            return f"supplies {self._prior_shares[position]:.0%} of its variance"
        return None

    @cached_property
    def _posterior(self) -> tuple[Array, Array]:
        closed_form = self._result.closed_form
        return closed_form.centring.beta(closed_form.centred_beta), closed_form.sd()

    @cached_property
    def _least_squares(self) -> tuple[Array, Array] | None:
        try:
            return self._result.ols().coefficients()
        except DataUnavailable:
            return None

    @cached_property
    def _prior_shares(self) -> Array:
        try:
            return assess(self._result.sandwich, self._result.unpenalised).prior_share
        except DataUnavailable:  # a Dask fit: take what it has beyond least squares
            assert self._least_squares is not None
            with np.errstate(all="ignore"):
                return np.asarray(1 - (self._least_squares[1] / self._posterior[1]) ** 2)

    @cached_property
    def _rows(self) -> tuple[WhitenedRows, Array] | None:
        """Their influences, and (r, K) what turns one into sds of each coefficient."""
        try:
            fit = self._result.sandwich
        except DataUnavailable:
            return None
        sd = fit.posterior.sd()
        return fit.influence.whole(), fit.influence.whitened().T / np.where(sd > 0, sd, np.inf)

    @cached_property
    def _dominant_rows(self) -> dict[int, _DominantRow]:
        """By a coefficient's position, the row that makes most of its variance or moves it far."""
        if self._rows is None:
            return {}
        (rows, per_sd), fit, found = self._rows, self._result.sandwich, {}
        influence, left_out = rows.influence, fit.influence.adjusted(rows, 1.0)
        for position, direction in enumerate(per_sd.T):
            pulls, changes = influence @ direction, -left_out @ direction
            row = int(np.abs(changes).argmax())
            if not pulls[row]:
                continue
            share = pulls[row] ** 2 / scaled(pulls**2, rows.block.counts).sum()
            if (share > _MOST_OF and abs(changes[row]) > 0.5) or abs(changes[row]) > _DOMINANT_SDS:
                saved = rows.errors[row] ** 2 * abs(changes[row] / pulls[row])  # e^2 / (1 - h)
                is_outlier = bool(saved > _OUTLIER_SHARE * fit.meat.rss)
                found[position] = _DominantRow(
                    self._result.row_labels[row], changes[row], is_outlier
                )
        return found

    @cached_property
    def _outliers(self) -> _Outliers | None:
        """The rows that are far out, if they are few and yet make most of the squared errors.

        Leaving out rows with the loads Q and errors e moves the whitened estimate by
        -(I - Q'Q)^-1 Q'e (Cook and Weisberg 1982).
        """
        if self._rows is None or not self._result.family.is_linear:
            return None
        rows, per_sd = self._rows
        distance, counts = np.abs(rows.errors - np.median(rows.errors)), rows.block.counts
        is_out = distance > _FAR_OUT * np.median(distance)
        loads, errors = root_scaled(rows.loads, counts), root_scaled(rows.errors, counts)
        is_few = 0 < scaled(is_out, counts).sum() <= max(3, _FEW * rows.block.n)
        if not is_few or (share := errors[is_out] @ errors[is_out] / (errors @ errors)) < _MOST_OF:
            return None
        rest = np.eye(loads.shape[1]) - loads[is_out].T @ loads[is_out]
        inverse = np.linalg.pinv(rest, hermitian=True)
        move = -inverse @ (errors[is_out] @ loads[is_out])
        before = scaled((rows.influence @ per_sd) ** 2, counts).sum(axis=0)
        refitted = (rows.errors - rows.loads @ move) * ~is_out
        after = scaled(scaled(rows.loads @ (inverse @ per_sd), refitted) ** 2, counts).sum(axis=0)
        left = np.sqrt(after / np.where(before > 0, before, np.inf))
        return _Outliers(self._result.row_labels[is_out].tolist(), share, move @ per_sd, left)
