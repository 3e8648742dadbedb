"""What an answer says where the data do not determine it. Every table and plot asks here.

A coefficient keeps its posterior, with a warning. What is derived from the coefficients is NaN,
unless the prior was meant to answer: with more columns than rows, or if the user chose it so.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..core.data.absorbed import absorb, looked_up
from ..core.data.rows import ArrayRows, Block
from ..core.linalg import Array
from ..inputs.column_types import Column
from ..inputs.encoder import Encoder
from ..inputs.new_rows import Causes, NewRows
from ..results.result import Result
from ..support.messages import listing, warn, with_labels

ROW = "row"  # the name of an index of new rows
COLLINEAR = "rest on the prior alone, because of collinear columns or an empty cell"
WIDE = "rest on the prior, as there are more columns than rows"
SEPARATED = "rest on the prior, as the outcome is separated and they have no finite estimate"
_UNLINKED = "combine levels of the absorbed effects that the fitted rows do not connect"


def undetermined(result: Result, contrasts: Array, are_rows: bool = False) -> Causes:
    """Of contrasts (m, K). `are_rows` if they are on the scale of the design's rows."""
    estimability = result.estimability
    if not (estimability.span or estimability.separation):
        return {}
    working = result.closed_form.centring.centre_contrasts(contrasts)
    least = float(result.attrs["n"]) ** -0.5 if are_rows else 0.0
    return _causes(
        result, estimability.is_collinear(working, least), estimability.is_separated(working, least)
    )


def _causes(result: Result, is_collinear: Array, is_separated: Array) -> Causes:
    causes = {WIDE if _is_wide(result) else COLLINEAR: is_collinear, SEPARATED: is_separated}
    return {cause: chosen for cause, chosen in causes.items() if chosen.any()}


def _is_wide(result: Result) -> bool:
    span = result.estimability.span
    return bool(result.closed_form.low_rank or (span and len(span.basis) >= result.attrs["n"]))


def prior_only(result: Result) -> dict[str, str]:
    """The coefficients that the data do not determine, each with the cause as a clause."""
    estimability, names = result.estimability, np.array(result.names, object)
    separated = np.zeros(len(names), bool)
    if estimability.separation:
        separated = estimability.separation.coefficients
    causes = _causes(result, ~estimability.identified & ~separated, separated)
    return {name: cause for cause, chosen in causes.items() for name in names[chosen]}


def warn_of_prior_only(result: Result, names: Iterable[str], model: str = "") -> list[str]:
    """Those of these coefficients that the data do not determine."""
    causes = prior_only(result)
    found = [name for name in names if name in causes]
    for cause in dict.fromkeys(causes[name] for name in found):
        named = listing(name for name in found if causes[name] == cause)
        if model:
            named += f" of {model!r}"
        warn(f"The coefficients {named} {cause}. Do not interpret them; diagnose tells more.")
    return found


def which(labels: pd.Index) -> str:
    return with_labels(ROW, labels) if labels.name == ROW else listing(labels)


def withheld(result: Result, causes: Causes, labels: pd.Index) -> Array:
    """Warn of each cause, and give the estimates (m,) that are to be NaN."""
    is_meant = _is_wide(result) or result.attrs["alpha_prior"] == "loo"
    is_meant |= result.attrs["baseline"] != "RidgeBaseline"
    if not is_meant:
        return warn_of_nan(causes, labels)
    for cause, chosen in causes.items():
        warn(
            f"The estimates for {which(labels[chosen])} {cause}. Trust them only as far as you "
            "trust the prior."
        )
    return np.zeros(len(labels), bool)


def warn_of_nan(causes: Causes, labels: pd.Index) -> Array:
    unknown = np.zeros(len(labels), bool)
    for cause, chosen in causes.items():
        if (new := chosen & ~unknown).any():
            warn(
                f"The estimates for {which(labels[new])} are NaN: they {cause}. The data do not "
                "determine them."
            )
        unknown |= chosen
    return unknown


def beyond_the_effects(result: Result, rows: NewRows, levels: Array | None) -> Causes:
    """New rows that the fitted ones do not span. `levels` (n, effects) is -1 where unknown."""
    projection, spanned, causes = result.projection, result.spanned, Causes()
    names, explained = np.array(result.encoder.absorbed, object), np.zeros(1)
    if projection and levels is not None:
        is_known = (levels >= 0).all(axis=1)
        causes[_UNLINKED] = is_known & ~projection.identifies(levels)
        if spanned:
            tables = np.split(spanned.tables, np.cumsum([len(t) for t in projection.tables]))
            explained = np.where(is_known[:, None], looked_up(tables[:-1], levels), np.nan)
    if spanned:
        departs = spanned.departs(rows.absorbed, result.with_intercept(rows.X), explained)
        causes[changed_covariate(names[departs.any(axis=0)])] = departs.any(axis=1)
    elif len(names):
        warn(
            f"The effects absorb {listing(names)}, and this result, from an earlier release, "
            "cannot tell whether `new` changes them. Any change is ignored. Fit again to check."
        )
    return {cause: chosen for cause, chosen in causes.items() if chosen.any()}


def changed_covariate(names: Iterable[str]) -> str:
    return f"have a changed covariate that the effects or other columns absorb ({listing(names)})"


def is_absorbed(name: str, values: Column | None, encoder: Encoder, block: Block) -> bool:
    """Whether the effects hold some of the outcome's change with this variable."""
    if block.levels is None:
        return False
    terms = [term for term, inputs in encoder.term_variables().items() if name in inputs]
    if any({*encoder.terms[term]} & {*encoder.absorbed} for term in terms):
        return True
    if values is None:
        return name in encoder.effect_labels
    numbers = values.codes if isinstance(values, pd.Categorical) else values
    if any(_is_constant_within(numbers, levels) for levels in block.levels.T):
        return True
    # Had a column of its own been a sum of the effects, the fit would have left it out.
    is_open = numbers is values and name not in encoder.terms and block.levels.shape[1] > 1
    return is_open and _is_sum_of_effects(numbers.astype(float), block.levels)


def _is_sum_of_effects(values: Array, levels: Array) -> bool:
    """As age is, of a person's effect and a year's. `levels` is (n, effects)."""
    if not np.isfinite(values).all():
        return False
    block = Block(np.empty((len(values), 0)), values, levels=levels)
    absorbed = absorb(ArrayRows(block), values.mean(keepdims=True))
    return bool(np.linalg.norm(absorbed.projection.rows(block)) <= absorbed.errors[0])


def _is_constant_within(values: Array, levels: Array) -> bool:
    last = np.empty(levels.max() + 1, values.dtype)
    last[levels] = values
    return np.array_equal(last[levels], values, equal_nan=True)
