"""Other models' mean responses at the points of a fit's curves. Bambi is never imported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..answers.fitted_values import own_likelihood
from ..answers.intervals import Estimates, combination_estimates, transformed
from ..comparison.comparability import different_outcomes
from ..comparison.outcomes import Agreement, Outcomes, agreement, observed_outcomes
from ..core.linalg import Array
from ..results.container import groups_of, make_container
from ..results.result import Result, is_ours
from ..results.robustified import is_robustified
from ..sampled.bambi_design import is_bambi_model
from ..support.messages import listing, warn
from .curve import FittedCurves
from .curve_points import FittedVariables, as_variable, typical_value

_MOST_OTHERS = 3
_NO_LEVEL = "such a fit gives only changes, and the other curves have levels"
# Bambi's families whose main parameter is the mean of y, or of its share of the trials.
_WITH_A_MEAN = {
    "bernoulli", "beta", "beta_binomial", "binomial", "exponential", "gamma", "gaussian",
    "laplace", "negativebinomial", "poisson", "t", "wald",
}  # fmt: skip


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
        if isinstance(other, tuple | list) and len(other) == 2 and is_bambi_model(other[0]):
            found[name] = _of_bambi(name, other[0], other[1], ours, fitted, prob)
        elif _is_a_fit(other):
            found[name] = _of_a_fit(name, Result(other), ours, fitted, prob)
        else:
            raise TypeError(
                f"others[{name!r}] must be a result of fit, or a Bambi model with its result, as "
                "in (model, model.fit()). Draws alone do not say how to make a curve of them."
            )
    return found


def _is_a_fit(other: Any) -> bool:
    try:
        return is_ours(groups_of(other))
    except (TypeError, ValueError):
        return False


def _of_a_fit(
    name: str, theirs: Result, ours: Result, fitted: FittedCurves, prob: float
) -> Overlay:
    theirs.require_no_effects(f"others[{name!r}]", _NO_LEVEL)
    _require_same_outcomes(name, ours, [Outcomes.from_values(theirs.block.y, theirs.block.counts)])
    _require_same_event(name, ours, theirs.block.y)
    variables = FittedVariables(theirs, theirs.evaluable_encoder(None))
    _require_the_variable(name, fitted, list(variables.columns))
    own = [variable for variable in variables.columns if variable not in fitted.curves[0].grid]
    held, bands = {variable: variables.typical(variable) for variable in own}, []
    for curve in fitted.curves:
        contrasts, offset = variables.contrasts_at(curve.grid.assign(**held), [])
        estimates = combination_estimates(theirs, contrasts, pd.Index(curve.grid[fitted.variable]))
        band = estimates.shifted(offset).table(curve.band.index, prob)
        bands.append(band if theirs.family.is_linear else transformed(band, theirs.family))
    return Overlay(bands, held, variables.given_offset)


def _of_bambi(
    name: str, model: Any, idata: Any, ours: Result, fitted: FittedCurves, prob: float
) -> Overlay:
    groups = groups_of(idata, f"The result in others[{name!r}]")
    parent = model.family.likelihood.parent
    parameters = getattr(model, "parameters", None) or model.components
    _require_a_mean(name, model, groups)
    observed = observed_outcomes(groups)
    _require_same_outcomes(name, ours, observed)
    for values in groups["observed_data"].values() if observed else ():
        _require_same_event(name, ours, values.values)

    used = _common_variables(parameters.values())
    _require_the_variable(name, fitted, list(_common_variables([parameters[parent]])))
    own = [
        column for column in model.data if column in used and column not in fitted.curves[0].grid
    ]
    held = {column: typical_value(as_variable(model.data[column]), None) for column in own}
    new = pd.concat([curve.grid for curve in fitted.curves], ignore_index=True).assign(**held)
    sampled = make_container({"posterior": groups["posterior"].copy()})
    try:
        predicted = model.predict(
            sampled, data=_typed_like(new, model.data), inplace=False, include_group_specific=False
        )
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"Bambi cannot give the curve of {name!r} ({error}). Pass the model with its own "
            "result, fitted to the same data as idata."
        ) from error
    mean = groups_of(predicted)["posterior"][parameters[parent].alias or parent]
    draws = mean.transpose("chain", "draw", ...).values
    ends = np.cumsum([len(curve.grid) for curve in fitted.curves])[:-1]
    bands = [
        Estimates.from_draws(part).table(curve.band.index, prob)
        for part, curve in zip(np.split(draws, ends, axis=-1), fitted.curves, strict=True)
    ]
    has_groups = parameters[parent].design.group is not None
    if has_groups and model.family.link[parent].name != "identity":
        warn(
            f"{name!r} has group effects inside its link, so its curve is that of a typical "
            "group, and ours is averaged over the population. They differ even if both are right."
        )
    return Overlay(bands, held, None, has_groups)


def _common_variables(parameters: Any) -> set[str]:
    designs = [parameter.design.common for parameter in parameters if hasattr(parameter, "design")]
    terms = [term for common in designs if common is not None for term in common.terms.values()]
    return {name for term in terms for name in term.var_names}


def _typed_like(new: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """A result keeps every number as a float, and Bambi knows the level 2 from the level 2.0."""
    whole = [name for name in new if name in data and data[name].dtype.kind in "biu"]
    numeric = [name for name in whole if new[name].dtype.kind == "f"]
    return new.astype({name: int for name in numeric if (new[name] % 1 == 0).all()})


def _require_a_mean(name: str, model: Any, groups: dict[str, Any]) -> None:
    if is_robustified(groups):
        raise ValueError(
            f"others[{name!r}] has a result of robustify, which widens each parameter and not "
            "the curve that they make together. Pass the model's own result."
        )
    if is_ours(groups) or "posterior" not in groups:
        raise ValueError(f"others[{name!r}] needs the model's own draws: (model, model.fit()).")
    if model.family.name not in _WITH_A_MEAN:
        raise ValueError(
            f"{name!r} has the family {model.family.name!r}, whose linear predictor does not give "
            "the mean response. Leave it out, and draw it with bambi.interpret."
        )
    response = getattr(model, "response_term", None) or model.response_component.term
    for kind in ("censored", "truncated", "constrained"):
        if getattr(response, f"is_{kind}", False):
            raise ValueError(
                f"{name!r} has a {kind} outcome, so its curve is not the mean of the observed one. "
                "Leave it out, and draw it with bambi.interpret."
            )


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
        return
    forms, counts = [ours.block.y], ours.block.counts
    if likelihood := own_likelihood(ours):
        forms.append(likelihood.events)
    accepted = [Outcomes.from_values(y, repeats) for y in forms for repeats in (counts, None)]
    if agreement(accepted, theirs) is Agreement.DIFFERENT:
        reason = different_outcomes(theirs[0], accepted[0]).reason
        raise ValueError(f"{name!r} cannot be drawn over this fit. {reason}")


def _require_same_event(name: str, ours: Result, y: Array) -> None:
    """With as many ones as zeros, only the rows' order shows that the coding is reversed."""
    if np.array_equal(np.ravel(y), 1 - ours.block.y):
        raise ValueError(f"{name!r} counts the other level of the outcome as 1. Code both alike.")
