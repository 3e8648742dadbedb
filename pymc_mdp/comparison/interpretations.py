"""The ways other than ours in which a model's coefficients may have been meant."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from ..core.linalg import Array
from ..sampled.term_labels import split_term
from .fitted_rows import FittedRows

_LINK_REMEDY = "Compare a model with the identity link, or compare the two fits' predictions."
_OUTCOME_REMEDY = "Fit both to the same outcome, in the same units and with the identity link."
_UNITS_REMEDY = "Fit both in the same units, or convert the draws to the data's units."
_ORIGIN_REMEDY = "Centre the covariates in both fits or in neither."

Transform = Callable[[Array], Array]


def _unchanged(values: Array) -> Array:
    return values


@dataclass(frozen=True)
class Interpretation:
    """The model says that `outcome(y)` has the mean `inverse_link(predictor(coefficients))`."""

    cause: str
    remedy: str
    predictor: Transform = _unchanged  # a function, since a design for each would not fit in memory
    outcome: Transform = _unchanged
    link: Transform = _unchanged
    inverse_link: Transform = _unchanged
    keeps_slopes: bool = False  # whether only the origin moves

    @property
    def has_link(self) -> bool:
        return self.link is not _unchanged


def as_ours(rows: FittedRows) -> Interpretation:
    return Interpretation("", "", rows.design.dot)


def link_interpretations(rows: FittedRows) -> Iterator[Interpretation]:
    """The links that the outcome's mean allows."""
    mean, sigmoid = rows.mean(rows.y), "logit, probit or a similar"  # their fits differ little
    links: list[tuple[str, Transform, Transform]] = []
    if 0 < mean < 1:
        links += [
            (sigmoid, special.logit, special.expit),
            (sigmoid, special.ndtri, special.ndtr),
            (sigmoid, lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta))),
        ]
    if mean > 0:
        links += [("log", np.log, np.exp), ("inverse", np.reciprocal, np.reciprocal)]
    for _, predictor in _treated_covariates(rows):
        for name, link, inverse in links:
            cause = f"are on the {name} scale"
            yield Interpretation(cause, _LINK_REMEDY, predictor, link=link, inverse_link=inverse)


def unit_interpretations(rows: FittedRows, may_centre_outcome: bool) -> Iterator[Interpretation]:
    """The covariates centred or standardised, the outcome transformed, or both."""
    outcomes = (_centred_outcomes(rows) if may_centre_outcome else []) + _curved_outcomes(rows)
    for treatment, predictor in _treated_covariates(rows):
        if treatment:
            is_centred = treatment == "centred"
            cause = f"refer to {treatment} covariates"
            remedy = _ORIGIN_REMEDY if is_centred else _UNITS_REMEDY
            yield Interpretation(cause, remedy, predictor, keeps_slopes=is_centred)
        for name, outcome in outcomes:
            # The treatment goes unnamed: beside a wrong guess at the outcome it may fit by chance.
            yield Interpretation(f"refer to {name}", _OUTCOME_REMEDY, predictor, outcome)


def _centred_outcomes(rows: FittedRows) -> list[tuple[str, Transform]]:
    mean, sd = rows.mean(rows.y), rows.sd(rows.y)
    return [
        ("a standardised outcome", lambda y: (y - mean) / sd),
        ("a centred outcome", lambda y: y - mean),
    ]


def _curved_outcomes(rows: FittedRows) -> list[tuple[str, Transform]]:
    outcomes: list[tuple[str, Transform]] = []
    if rows.is_binary:
        return outcomes
    if rows.y.min() > 0:
        outcomes += [("the log scale", log) for log in (np.log, np.log10, np.log2)]
    if rows.y.min() >= 0:
        outcomes += [("the log scale", np.log1p), ("the outcome's square root", np.sqrt)]
    return outcomes


def _treated_covariates(rows: FittedRows) -> Iterator[tuple[str, Transform]]:
    """Each usual treatment, of the numeric columns alone and of the indicators too."""
    yield "", rows.design.dot
    means, sds = rows.column_means, rows.column_sds
    varies = np.array([name != rows.intercept for name in rows.names]) & (sds > 0)
    choices = [varies & ~rows.is_indicator]
    if (varies & rows.is_indicator).any():
        choices.append(varies)
    products = _products(rows)
    for chosen in filter(np.any, choices):
        for treatment, unit in (("centred", 1.0), ("standardised", sds)):
            scale = 1 / np.where(chosen, unit, 1)
            offset = -np.where(chosen, means, 0) * scale
            yield treatment, _rescaled(rows, scale, offset, {})
            if products:
                yield treatment, _rescaled(rows, scale, offset, products)


def _products(rows: FittedRows) -> dict[int, list[int]]:
    """The columns that are interactions or powers of other columns, with their factors."""
    products, positions = {}, {name: k for k, name in enumerate(rows.names)}
    for name, position in positions.items():
        pieces = split_term(name)
        if power := re.fullmatch(r"I\((.+?) ?\*\* ?([2-9])\)", name):
            pieces = [power[1] for _ in range(int(power[2]))]
        if len(pieces) > 1 and set(pieces) <= positions.keys() and rows.is_real:
            products[position] = [positions[piece] for piece in pieces]
    return products


def _rescaled(
    rows: FittedRows, scale: Array, offset: Array, products: dict[int, list[int]]
) -> Transform:
    """The predictor for `design * scale + offset`, with `products` formed afterwards."""

    def predictor(coefficients: Array) -> Array:
        plain = coefficients.copy()
        plain[list(products)] = 0
        linear = rows.design @ (plain * scale) + offset @ plain
        for position, factors in products.items():
            columns = rows.design[:, factors] * scale[factors] + offset[factors]
            linear += coefficients[position] * columns.prod(axis=1)
        return np.asarray(linear)

    return predictor


def other_origin(rows: FittedRows, pivot: Array) -> Interpretation:
    """The covariates moved so that their means are at `pivot`."""
    predictor = _rescaled(rows, np.ones(len(pivot)), pivot - rows.column_means, {})
    cause = "refer to covariates that are centred, or counted from another origin"
    return Interpretation(cause, _ORIGIN_REMEDY, predictor, keeps_slopes=True)


def other_units(rows: FittedRows, pivot: Array, units: Array) -> Interpretation:
    """The covariates' spreads multiplied by `units`, around means at `pivot`."""
    predictor = _rescaled(rows, units, pivot - rows.column_means * units, {})
    return Interpretation("refer to covariates in other units", _UNITS_REMEDY, predictor)


def other_outcome_unit(rows: FittedRows, unit: float) -> Interpretation:
    cause = "refer to an outcome in other units"
    return replace(as_ours(rows), cause=cause, remedy=_UNITS_REMEDY, outcome=lambda y: y / unit)


def stored_interpretation(rows: FittedRows, stored: xr.Dataset) -> Interpretation | None:
    """The design in a model's `constant_data`, if it has our columns only in another form."""
    changed = _stored_forms(rows, stored) if rows.is_real else {}
    if not changed:
        return None

    def predictor(coefficients: Array) -> Array:
        changes = (coefficients[k] * (form - rows.design[:, k]) for k, form in changed.items())
        return np.asarray(rows.design @ coefficients + sum(changes))

    keeps_slopes = all(
        np.ptp(form - rows.design[:, k]) < 1e-4 * rows.column_sds[k] for k, form in changed.items()
    )
    remedy = _ORIGIN_REMEDY if keeps_slopes else _UNITS_REMEDY
    cause = f"refer to the {'shifted' if keeps_slopes else 'rescaled'} covariates in constant_data"
    return Interpretation(cause, remedy, predictor, keeps_slopes=keeps_slopes)


def _stored_forms(rows: FittedRows, stored: xr.Dataset) -> dict[int, Array]:
    """By column, a stored vector that ranks the rows alike, unless one equals the column."""
    length, by_ranking = len(rows.y), dict[bytes, list[Array]]()
    for array in (variable.values for variable in stored.data_vars.values()):
        if array.dtype.kind in "iuf" and array.shape[:1] == (length,):
            for vector in array.reshape(length, -1).T:
                by_ranking.setdefault(_ranking(vector), []).append(vector)
    changed = {}
    for position in np.flatnonzero(~rows.is_indicator).tolist() if by_ranking else []:
        column, tolerance = rows.design[:, position], 1e-4 * rows.column_sds[position]
        forms = by_ranking.get(_ranking(column), [])
        if forms and not any(np.allclose(form, column, 2e-7, tolerance) for form in forms):
            changed[position] = forms[0]
    return changed


def _ranking(values: Array) -> bytes:
    """The same for a vector and any increasing function of it. Some 500 rows identify it."""
    return np.unique(values[:: 1 + len(values) // 500], return_inverse=True)[1].tobytes()
