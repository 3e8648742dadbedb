"""Give an interaction back its reference level, where the rest of the model needs it to have one.

C(t, 4):treat has a column for every period, and these add up to treat. Where other columns or the
absorbed effects span treat, only differences between periods are identified. Leaving out period 4
then changes no fitted value, and makes each coefficient a difference from it, as in fixest's
i(t, treat, ref=4). Where they do not, each level has a slope of its own, and all columns stay.
Only the data can tell which it is.
"""

import numpy as np

from ..core.data.problem import LeastSquaresProblem
from ..core.linalg import EPSILON, Array
from .design import Design, without_columns
from .encoder import Encoder

_LEAST_ENTRY = 1e-6  # of a unit null vector, below which it is rounding


def without_spanned_references(design: Design, problem: LeastSquaresProblem) -> Design | None:
    """None if no reference level's column is a combination of the other columns."""
    encoder = design.encoder
    if problem.gram is not None or problem.is_wide or not (names := _reference_columns(encoder)):
        return None
    null, spanned = _null_space(problem), set()
    position = {name: k for k, name in enumerate(design.names)}
    for name in filter(position.__contains__, names):
        row = null[position[name]]
        if (length := np.linalg.norm(row)) > _LEAST_ENTRY:
            spanned.add(name)
            null = null - np.outer(null @ row, row) / length**2  # the dependences that are left
    if not spanned:
        return None
    return without_columns(design, np.isin(encoder.covariates, list(spanned)))


def _reference_columns(encoder: Encoder) -> list[str]:
    """First those with most factors at their reference, and of those the user's own choice."""
    codings = encoder.formula.codings if encoder.formula else {}
    if not any(coding.has_reference for coding in codings.values()):
        return []
    ranks = {
        column.name: (len(labels), sum(codings[label].has_reference for label in labels))
        for term in encoder.lay_out(codings, 0).values()
        for column in term
        if (labels := encoder.references_in(column, codings))
    }
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def _null_space(problem: LeastSquaresProblem) -> Array:
    """Orthonormal columns (K, d): the combinations of unit-length columns that are zero."""
    root = problem.root[:, :-1]
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, directions = np.linalg.svd(root / lengths)
    error = np.linalg.norm(problem.rounding()[:-1] / lengths) + problem.rows.size * EPSILON
    return directions[(singular > error * max(singular[0], 1)).sum() :].T
