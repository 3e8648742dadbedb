"""What a joint test is asked, as independent linear restrictions, and which the data can test.

The prior makes every posterior covariance invertible, so it is the fit with no prior that is asked.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.checks.reliability import ISOLATED_SHARE
from ..core.linalg import Array
from ..core.refits.ols import Ols
from ..results.result import Result
from ..support.messages import warn
from ..support.options import is_number
from .contrasts import contrast_matrix
from .estimability import SEPARATED, undetermined

_DEPENDENT = 1e-10
_LONGEST_LABEL = 80


@dataclass(frozen=True)
class Restrictions:
    """The hypothesis that ``weights @ beta + constants`` is zero."""

    label: str
    weights: Array
    constants: Array

    def __len__(self) -> int:
        return len(self.weights)

    def combined(self, combinations: Array) -> "Restrictions":
        return Restrictions(self.label, combinations @ self.weights, combinations @ self.constants)


def each_term(result: Result) -> list[Restrictions]:
    fitted = set(result.encoder.covariates)
    position = {name: k for k, name in enumerate(result.names)}
    terms = [
        _all_zero(term, positions, result)
        for term, columns in result.terms.items()
        if (positions := [position[column] for column in columns if column in fitted])
    ]
    if not terms:
        raise ValueError("The fit has no term but the intercept. Name what to test in spec.")
    return terms


def restrictions_of(spec: Any, result: Result) -> Restrictions:
    is_table = isinstance(spec, pd.DataFrame)
    is_list = isinstance(spec, list | tuple | pd.Index | np.ndarray) and np.iterable(spec)
    items = list(spec) if is_list and not all(map(is_number, spec)) else [spec]
    if is_list and not len(spec):
        raise ValueError("spec is empty. Name a term or some contrasts, or leave it out for all.")
    parts = [_read(item, result) for item in items]
    weights = np.vstack([part.weights for part in parts])
    label = ", ".join(part.label for part in parts)
    if len(label) > _LONGEST_LABEL and (is_table or len(parts) > 1):
        label = f"{label[:_LONGEST_LABEL]}..."
    return _independent(
        Restrictions(label, weights, np.concatenate([part.constants for part in parts]))
    )


def _read(item: Any, result: Result) -> Restrictions:
    if isinstance(item, str) and _names_a_term(item, result):
        return _all_zero(item, result.columns_of(item, "term"), result)
    weights, constants, labels = contrast_matrix(item, result.encoder)
    return Restrictions(", ".join(labels), weights, constants)


def _names_a_term(text: str, result: Result) -> bool:
    """A bare word counts too, so that the error for a wrong one offers the terms."""
    encoder = result.encoder
    known = {*result.terms, *encoder.columns, *encoder.effect_labels}
    spellings = {text, encoder.respelled(text), f"C({text})", f"factor({text})"}
    return text.replace(":", "_").isidentifier() or bool(known & spellings)


def _all_zero(label: str, positions: list[int], result: Result) -> Restrictions:
    weights = np.zeros((len(positions), len(result.names)))
    weights[np.arange(len(positions)), positions] = 1.0
    return Restrictions(label, weights, np.zeros(len(positions)))


def _independent(given: Restrictions) -> Restrictions:
    """Without those that follow from the others, as a = c does from a = b and b = c."""
    sizes = np.abs(given.weights).max(axis=0)
    unit = given.weights[:, sizes > 0] / sizes[sizes > 0]
    lengths = np.linalg.norm(unit, axis=1)
    unit, constants = unit / lengths[:, None], given.constants / lengths
    upper, order = linalg.qr(unit.T, mode="r", pivoting=True)
    rank = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
    kept, implied = order[:rank], order[rank:]
    if not len(implied):
        return given
    multiples = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    conflict = np.abs(constants[implied] - constants[kept] @ multiples)
    if (conflict > _DEPENDENT * np.abs(constants).max()).any():
        raise ValueError(
            f"The restrictions {given.label!r} contradict each other, so cannot all hold. Check "
            "their constants."
        )
    return Restrictions(given.label, given.weights[kept], given.constants[kept])


_UNSEEN_SHARE = 0.9  # of some combination's variance
_SINGULAR = 1e-7  # the least sd of a whitened combination, over the largest


class Untestable(ValueError):
    """The data cannot test these restrictions, though they may test others."""


def determined_part(asked: Restrictions, result: Result, ols: Ols) -> Restrictions:
    restrictions = _determined(asked, result)
    if SEPARATED in undetermined(result, restrictions.weights):
        raise Untestable(
            f"The outcome is separated, so the data give no finite estimate for {asked.label!r}. "
            "Test the other levels, after dropping the separated rows, which diagnose names."
        )
    _require_enough_units(restrictions, result)
    _require_visible_noise(restrictions, ols)
    if len(restrictions) < len(asked):
        warn(
            f"The data determine only {len(restrictions)} of the {len(asked)} restrictions in "
            f"{asked.label!r}, because of collinear columns or an empty cell. The test is of those."
        )
    return restrictions


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows with the same span, and the combinations of the given ones that they are."""
    basis, upper = np.linalg.qr(rows.T)
    return basis.T, linalg.solve_triangular(upper, np.eye(len(upper))).T


def _determined(asked: Restrictions, result: Result) -> Restrictions:
    span = result.estimability.span
    working = result.closed_form.centring.centre_contrasts(asked.weights)
    if span is None or span.contains(working).all():
        return asked
    basis, combinations = orthonormal(working / span.scale)
    rotation = np.linalg.svd(basis @ span.basis.T)[0].T
    candidates = rotation @ combinations
    if not (is_determined := span.contains(candidates @ working)).any():
        raise Untestable(
            f"The data do not determine {asked.label!r}: other columns can take its place. Drop "
            "the collinear columns, or test them together."
        )
    return asked.combined(candidates[is_determined])


def _require_enough_units(restrictions: Restrictions, result: Result) -> None:
    if len(restrictions) > (most := result.most_restrictions):
        raise Untestable(
            f"{restrictions.label!r} has {len(restrictions):,} restrictions, and "
            f"{units_of(result)} can carry at most {most:,}. Test fewer at once, or merge levels."
        )


def units_of(result: Result) -> str:
    attrs = result.attrs
    if "n_periods" in attrs:
        return f"{attrs['n_periods']:,} periods of time"
    units = f"{attrs['n_clusters']:,} clusters" if attrs["n_clusters"] else f"{attrs['n']:,} rows"
    return units + (f" in {attrs['n_strata']:,} strata" if "n_strata" in attrs else "")


def _require_visible_noise(restrictions: Restrictions, ols: Ols) -> None:
    """One combination with too small a variance is enough to make any hypothesis look false."""
    isolation, root = ols.isolation, ols.closed_form.root
    working = ols.closed_form.centring.centre_contrasts(restrictions.weights)
    whitened, combinations = orthonormal(working @ isolation.bread_root)
    share = 0.0
    if len(isolation.directions):
        share = float(np.linalg.norm(whitened @ isolation.directions.T, 2) ** 2)
    sds = np.linalg.svd(combinations @ working @ root, compute_uv=False)
    if share > _UNSEEN_SHARE or sds[-1] <= _SINGULAR * sds[0]:
        raise Untestable(
            f"The residuals cannot show the noise of {restrictions.label!r}: some part of it rests "
            "on a single row or cluster, or on rows that are fitted exactly. Merge rare levels, "
            "and do not test the factor that you cluster by."
        )
    if share > ISOLATED_SHARE:
        warn(
            f"{restrictions.label!r} rests in part on rows or clusters of leverage one or nearly "
            "so: its p-value is too small. Merge rare categories."
        )
