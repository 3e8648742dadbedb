"""The fit in its own rows, on the scales that users know rather than the working model's."""

import numpy as np

from ..core.checks.family_likelihood import FamilyLikelihood, family_likelihood, trials_per_weight
from ..core.data.absorbed import Projection, looked_up
from ..core.linalg import Array
from ..results.result import Result


def linear_predictor(result: Result) -> Array:
    """At the estimate, with the offset."""
    block, closed_form = result.block, result.closed_form
    if projection := result.projection:
        assert block.levels is not None
        X, effects = within_levels(projection, block.X, block.levels)
        eta = closed_form.centred_beta @ X.T + effects
    else:
        centring = closed_form.centring
        eta = centring.rows(block)[:, :-1] @ closed_form.centred_beta + centring.shift[-1]
    return eta if block.offset is None else eta + block.offset


def within_levels(projection: Projection, X: Array, levels: Array) -> tuple[Array, Array]:
    """Contrasts and constants that give eta, as the absorbed effects move with the slopes."""
    fitted = looked_up(projection.tables, levels)
    return X - fitted[:, :-1], fitted[:, -1]


def nominal_likelihood(result: Result) -> FamilyLikelihood | None:
    return family_likelihood(result.family, result.block, result.mean_weight)


def model_variance(result: Result) -> float | None:
    """That of a working row of weight one, if the family's own likelihood is true."""
    trials = trials_per_weight(result.regression, result.mean_weight)
    return None if trials is None else 1 / (result.regression.unit_weight * trials)


def pearson_residuals(result: Result) -> Array:
    eta = linear_predictor(result)
    if likelihood := nominal_likelihood(result):
        return likelihood.pearson_residuals(eta)
    terms = result.family.terms(eta, result.block.y)
    return terms.residual / np.sqrt(np.maximum(terms.weight, 1e-300))
