"""Whether a model's coefficients are on the scale of a logistic or count fit.

They are read in several ways, and each reading is scored by its deviance in our rows. A model
that is merely wrong fits badly however it is read.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..answers.fitted_values import linear_predictor
from ..core.linalg import Array, scaled
from ..core.solve.families import BERNOULLI
from ..results.result import Result
from .coefficient_draws import CoefficientDraws
from .fitted_rows import FittedRows
from .interpretations import Interpretation
from .scale_check import Scale

_MISFIT = 4.0  # in chi-square units; less is no evidence of anything
_IMPROVEMENT = 12
_SAME_LINK = "Fit both with the same link, or check that model with robustify."
_SAME_COVARIATES = "Fit both to the same covariates, in the same units."
_INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda eta: eta,
    "logit": special.expit,
    "probit": special.ndtr,
    "complementary log-log": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
}


class _Reading(NamedTuple):
    mean: Array
    interpretation: Interpretation


def check_family_scale(result: Result, rows: FittedRows, found: CoefficientDraws) -> Scale:
    if not (rows.is_real and all(name in found.draws for name in rows.names)):
        return _without_all_terms(rows, found)
    family, block, ours = result.family, result.block, linear_predictor(result)
    beta = np.array([found.draws[name].mean() for name in rows.names])
    offset = np.zeros(len(block)) if block.offset is None else block.offset
    at_ours = family.terms(ours, block.y)
    pearson = at_ours.residual**2 / np.maximum(at_ours.weight, 1e-300)
    dispersion = max(scaled(pearson, block.total_weights).sum() / block.n, 1e-12)
    if rows.is_binary:
        dispersion = 1.0

    def misfit(mean: Array) -> float:
        """The deviance beyond ours, over the dispersion."""
        inside = mean.clip(
            1e-3 * family.mean(ours), 1 - 1e-3 * family.mean(-ours) if family is BERNOULLI else None
        )
        excess = family.terms(family.link(inside), block.y).loss - at_ours.loss
        total = 2 * scaled(excess, block.total_weights).sum() / dispersion
        return float(total) if np.isfinite(total) else np.inf

    with np.errstate(all="ignore"):  # most readings overflow, and are simply bad
        plain_mean = family.mean(rows.design @ beta + offset)
        if (plain := misfit(plain_mean)) < _MISFIT:
            return Scale()
        scores = [(misfit(r.mean), r.interpretation) for r in _readings(result, rows, beta, offset)]
    least = min(score for score, _ in scores)
    # A wrong link fits a little worse than ours even when it is read rightly.
    if least < plain / _IMPROVEMENT and least < 10 * len(beta) + plain / 100:
        return Scale(next(meant for score, meant in scores if score <= least + 1))
    gap = abs(rows.mean(plain_mean - block.y))
    has_other_terms = len(found.draws) > len(beta) or found.left_out or found.groupings
    if has_other_terms or gap < rows.sd(block.y) * max(0.25, 4 / np.sqrt(rows.n)):
        return Scale()
    return Scale(
        suspicion=f"Its coefficients miss our mean outcome by {gap:.3g}. The verdict holds if its "
        "priors are the cause, but not if it has another link, offset or transformed variables: "
        "check which."
    )


def _without_all_terms(rows: FittedRows, found: CoefficientDraws) -> Scale:
    if found.has_scale and rows.is_binary and not found.groupings:
        return Scale(
            Interpretation("are on the outcome's own scale, as it has a sigma", _SAME_LINK)
        )
    lacking = "our rows are not in the result" if not rows.is_real else "it lacks some of our terms"
    return Scale(suspicion=f"Its link could not be checked, as {lacking}.")


def _readings(result: Result, rows: FittedRows, beta: Array, offset: Array) -> Iterator[_Reading]:
    """The simplest first."""
    family, linear = result.family, rows.design @ beta
    own_link = "logit" if family is BERNOULLI else "log"
    for link, inverse in _INVERSE_LINKS.items():
        if link != own_link and (family is BERNOULLI or link in ("identity", "inverse")):
            cause = f"are for the {link} link, and ours for the {own_link} link"
            yield _Reading(inverse(linear + offset), Interpretation(cause, _SAME_LINK))
    if family is BERNOULLI:
        cause, remedy = (
            "take the other level of the outcome as 1",
            "Code the outcome alike in both.",
        )
        yield _Reading(family.mean(offset - linear), Interpretation(cause, remedy))
    if offset.any():
        cause, remedy = "are for a model without our offset", "Give both fits the same offset."
        yield _Reading(family.mean(linear), Interpretation(cause, remedy))
    varies = rows.column_sds > 0
    for chosen in (varies & ~rows.is_indicator, varies):
        centred = rows.design - rows.column_means * chosen
        meant = Interpretation("are for centred covariates", _SAME_COVARIATES, keeps_slopes=True)
        yield _Reading(family.mean(centred @ beta + offset), meant)
        for multiple in (1, 2):
            standard = centred / np.where(chosen, multiple * rows.column_sds, 1.0)
            meant = Interpretation("are for standardised covariates", _SAME_COVARIATES)
            yield _Reading(family.mean(standard @ beta + offset), meant)
