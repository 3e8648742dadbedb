"""Other models' mean responses at the points of a fit's curves. Bambi is never imported."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.intervals import Estimates, combination_estimates, transformed
from ..answers.views import find_view
from ..comparison.matching import Candidate
from ..comparison.outcomes import Outcomes, Reference, difference, observed_outcomes
from ..comparison.scale import same_rows
from ..core.linalg import Array
from ..results.container import groups_of, made_by, make_container
from ..results.result import Result
from ..sampled.bambi_model import BambiModel
from ..sampled.mean import LINKS, LinearMean, UnreadableMean, linked, why_no_mean
from ..support.messages import listing, warn
from .curve import FittedCurves
from .curve_points import FittedVariables, as_variable, typical_value

_MOST_OTHERS = 3
_MOST_DRAWS = 2000  # of a PyMC model, whose mean is evaluated one draw at a time
_NO_LEVEL = "such a fit gives only changes, and the other curves have levels"


@dataclass(frozen=True)
class Overlay:
    bands: list[pd.DataFrame]  # one for each of the fit's curves
    held: dict[str, Any]  # its variables that the fit lacks
    offset: float | None = None  # the value of its own `offset` argument
    has_group_effects: bool = False


def overlays(ours: Result, fitted: FittedCurves, others: Any, prob: float) -> dict[str, Overlay]:
    if not isinstance(others, Mapping):
        raise TypeError("others must be a dict by name, such as {'spline': (bambi_model, idata)}.")
    if len(others) > _MOST_OTHERS:
        raise ValueError(f"others has {len(others)} models. Pass at most {_MOST_OTHERS} at a time.")
    ours.require_no_effects("plot_fit with others=", _NO_LEVEL)
    found = {}
    for name, other in others.items():
        if isinstance(other, tuple | list) and len(other) == 2:
            found[name] = _model_overlay(name, Candidate(name, other), ours, fitted, prob)
        elif (view := find_view(other)) and view.regression:
            found[name] = _fit_overlay(name, view.regression, ours, fitted, prob)
        else:
            raise TypeError(
                f"others[{name!r}] must be a result of fit, or a PyMC or Bambi model with its "
                "result, as in (model, idata). Draws alone do not say how to make a curve of them."
            )
    return found


def _fit_overlay(
    name: str, theirs: Result, ours: Result, fitted: FittedCurves, prob: float
) -> Overlay:
    theirs.require_no_effects(f"others[{name!r}]", _NO_LEVEL)
    _require_same_outcomes(name, ours, [Outcomes.from_values(theirs.block.y, theirs.block.counts)])
    _require_same_event(name, ours, theirs.block.y)
    variables = FittedVariables(theirs, theirs.evaluable_encoder(None))
    _require_the_variable(name, fitted, list(variables.columns))
    others = [variable for variable in variables.columns if variable not in fitted.curves[0].grid]
    held, bands = {variable: variables.typical(variable) for variable in others}, []
    for curve in fitted.curves:
        contrasts, offset = variables.contrasts_at(curve.grid.assign(**held), [])
        estimates = combination_estimates(theirs, contrasts, pd.Index(curve.grid[fitted.variable]))
        band = estimates.shifted(offset).table(curve.band.index, prob)
        bands.append(band if theirs.family.is_linear else transformed(band, theirs.family))
    return Overlay(bands, held, variables.given_offset)


def _model_overlay(
    name: str, model: Candidate, result: Result, fitted: FittedCurves, prob: float
) -> Overlay:
    if function := made_by(model.groups):
        raise ValueError(
            f"others[{name!r}] has a result of {function}, whose draws do not give the curve that "
            "the parameters make together. Pass the model's own result."
        )
    if model.bambi:
        return _bambi_overlay(name, model.bambi, model.groups, result, fitted, prob)
    try:
        return _pymc_overlay(name, model, result, fitted, prob)
    except UnreadableMean as error:
        raise ValueError(
            f"The curve of {name!r} cannot be drawn, as {error}. Give the fit the same terms, or "
            "draw the curve from pm.sample_posterior_predictive."
        ) from error


def _pymc_overlay(
    name: str, model: Candidate, result: Result, fitted: FittedCurves, prob: float
) -> Overlay:
    """A graph has no variables by name, but a mean that our columns span has our curves."""
    from ..sampled.graph_mean import GraphMean  # loads PyMC

    assert model.graph is not None
    ours, variables = Reference(result), FittedVariables(result, result.evaluable_encoder(None))
    y, trials, means = GraphMean(model.graph).at_draws(_MOST_DRAWS)
    _require_same_outcomes(name, ours.result, [Outcomes.from_values(y)])
    _require_same_event(name, ours.result, y)
    theirs, first = LinearMean("", y, {"row": np.arange(len(y))}, None, trials), next(means)
    for mine, ordered in same_rows(ours.forms, theirs, {}):
        X, rows = np.column_stack(list(mine.columns.values())), ordered.columns["row"]
        lengths = np.linalg.norm(X, axis=0)
        for link in dict.fromkeys([ours.link, *LINKS]):
            offset = np.asarray(mine.offset) * (link == ours.link)
            eta = linked(link, first[rows]) - offset
            usable = np.isfinite(eta)
            projection = np.linalg.pinv(X[usable] / lengths) / lengths[:, None]
            errors = eta[usable] - X[usable] @ (projection @ eta[usable])
            if usable.mean() < 0.5 or np.abs(errors).max() > 1e-6 * np.abs(eta[usable]).max():
                continue
            beta = np.array(
                [
                    projection @ (LINKS[link].function(mean[rows][usable]) - offset[usable])
                    for mean in chain([first], means)
                ]
            )
            bands = []
            for curve in fitted.curves:
                contrasts, shift = variables.contrasts_at(curve.grid, [])
                draws = LINKS[link].inverse(beta @ contrasts.T + shift * (link == ours.link))
                bands.append(Estimates.from_draws(draws).table(curve.band.index, prob))
            return Overlay(bands, {})
    raise UnreadableMean(
        "its mean is not made of the fit's terms, or its rows are in another order"
    )


def _bambi_overlay(
    name: str,
    bambi: BambiModel,
    groups: dict[str, xr.Dataset],
    ours: Result,
    fitted: FittedCurves,
    prob: float,
) -> Overlay:
    model, data = bambi.model, bambi.rows.fitted
    if cause := why_no_mean(bambi):
        raise ValueError(f"{name!r} {cause}. Leave it out, and draw it with bambi.interpret.")
    observed = observed_outcomes(groups)
    _require_same_outcomes(name, ours, observed)
    for values in groups["observed_data"].values() if observed else ():
        _require_same_event(name, ours, values.values)

    of_mean, *of_others = bambi.common_variables
    used = of_mean.union(*of_others)
    _require_the_variable(name, fitted, list(of_mean))
    others = [
        column
        for column in bambi.rows.table.names
        if column in used and column in data and column not in fitted.curves[0].grid
    ]
    held = {column: typical_value(as_variable(data[column]), None) for column in others}
    new = pd.concat([curve.grid for curve in fitted.curves], ignore_index=True).assign(**held)
    sampled = make_container({"posterior": groups["posterior"].copy()})
    try:
        predicted = model.predict(
            sampled, data=_typed_like(new, data), inplace=False, include_group_specific=False
        )
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"Bambi cannot give the curve of {name!r} ({error}). Pass the model with its own "
            "result, fitted to the same data as idata."
        ) from error
    mean = groups_of(predicted)["posterior"][bambi.mean_name]
    draws = mean.transpose("chain", "draw", ...).values
    ends = np.cumsum([len(curve.grid) for curve in fitted.curves])[:-1]
    bands = [
        Estimates.from_draws(part).table(curve.band.index, prob)
        for part, curve in zip(np.split(draws, ends, axis=-1), fitted.curves, strict=True)
    ]
    has_groups = bambi.mean_has_groups
    if has_groups and bambi.link != "identity":
        warn(
            f"{name!r} has group effects inside its link, so its curve is that of a typical "
            "group, and the fit's is the population's average. They differ even if both are right."
        )
    return Overlay(bands, held, None, has_groups)


def _typed_like(new: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """A result keeps every number as a float, and Bambi knows the level 2 from the level 2.0."""
    whole = [name for name in new if name in data and data[name].dtype.kind in "biu"]
    numeric = [name for name in whole if new[name].dtype.kind == "f"]
    return new.astype({name: int for name in numeric if (new[name] % 1 == 0).all()})


def _require_the_variable(name: str, fitted: FittedCurves, variables: list[str]) -> None:
    """A flat line is right for a model without the variable, but not for one that renamed it."""
    if fitted.variable not in variables:
        warn(
            f"{name!r} has no variable {fitted.variable!r}, so its curve is flat. If it is among "
            f"{listing(sorted(variables))} in another form, fit both with one name and transform "
            "it in the formula."
        )


def _require_same_outcomes(name: str, ours: Result, theirs: list[Outcomes]) -> None:
    if not theirs:
        warn(f"{name!r} has no observed_data, so it may have been fitted to another outcome.")
    elif reason := difference(Reference(ours).outcomes, theirs):
        raise ValueError(f"{name!r} cannot be drawn over this fit. {reason}")


def _require_same_event(name: str, ours: Result, y: Array) -> None:
    """With as many ones as zeros, only the rows' order shows that the coding is reversed."""
    if np.array_equal(np.ravel(y), 1 - ours.block.y):
        raise ValueError(f"{name!r} counts the other level of the outcome as 1. Code both alike.")
