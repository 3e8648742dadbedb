"""The coefficients at other values of alpha: a ridge trace, on the fit's own rows and baseline."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..answers.intervals import all_coefficients
from ..core.linalg import Array
from ..core.solve.least_squares import NotIdentified, solve
from ..core.solve.newton import NotConverged, fit_penalised
from ..results.result import Result

SHOWN_SDS = 4.0

_FLAT_SDS = 0.02
_STEPS_PER_DECADE = 5
_MOST_DECADES = {-1: 5, 1: 12}  # below and above the start; under separation no path settles


@dataclass(frozen=True)
class AlphaPath:
    shifts: pd.DataFrame  # from the fit's estimates, in its sds; by alpha, for each coefficient
    without_spread: list[str]  # the coefficients that have no sd to measure by


def alpha_path(result: Result, names: list[str]) -> AlphaPath:
    """From where the coefficients stop moving to where they have moved far, or all they can."""
    estimates = all_coefficients(result)
    position = {name: k for k, name in enumerate(result.names)}
    measurable = [name for name in names if estimates.sd[position[name]] > 0]
    if not measurable:
        raise ValueError(
            "None of these coefficients has a standard error to measure its change by. See "
            "diagnose(idata)."
        )
    chosen = [position[name] for name in measurable]
    start = result.alpha_moments.prior_strength or 1.0
    shifts: dict[float, Array] = {}
    for direction in (-1, 1):
        walked: list[Array] = []
        for alpha, beta in _walk(result, start, direction):
            walked.append(((beta - estimates.mean)[chosen]) / estimates.sd[chosen])
            shifts[alpha] = walked[-1]
            if _is_far_enough(walked, direction, alpha / result.attrs["n"] / len(result.names)):
                break
    table = pd.DataFrame.from_dict(shifts, "index", columns=measurable).sort_index()
    return AlphaPath(table, [name for name in names if not estimates.sd[position[name]] > 0])


def _walk(result: Result, start: float, direction: int) -> Iterator[tuple[float, Array]]:
    """Each fit starts from the last, and the walk ends where there is no fit."""
    regression, imaginary, model = result.regression, result.imaginary, None
    for step in range(_STEPS_PER_DECADE * _MOST_DECADES[direction] + 1):
        alpha = start * 10 ** (direction * step / _STEPS_PER_DECADE)
        try:
            model = fit_penalised(regression, imaginary, alpha, model)
            solution = solve(
                model.problem, regression.working_imaginary(imaginary, model.at), alpha
            )
        except (NotIdentified, NotConverged):
            return
        yield alpha, model.problem.centring.beta(solution.centred_beta)


def _is_far_enough(walked: list[Array], direction: int, share_of_the_data: float) -> bool:
    if len(walked) <= _STEPS_PER_DECADE:
        return False
    last_decade = np.abs(walked[-1] - walked[-1 - _STEPS_PER_DECADE]).max()
    if direction < 0:
        return bool(last_decade < _FLAT_SDS or np.abs(walked[-1]).max() > SHOWN_SDS)
    # The default baseline spreads alpha over the coefficients, so n times their number matches n.
    return bool(np.abs(walked[-1]).max() > SHOWN_SDS or share_of_the_data > 10)
