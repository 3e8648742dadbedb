"""Whether another model's coefficients mean what ours do, and if not, why."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..answers.fitted_values import own_likelihood
from ..core.jackknife.calibration import is_varying
from ..core.jackknife.convergence import convergence
from ..core.solve.families import BERNOULLI, POISSON
from ..results.container import InferenceData, groups_of
from ..results.result import DataUnavailable, Result, is_ours
from ..sampled.posterior_variables import is_bambi
from ..sampled.term_labels import Part, factors_of, parts_of, variables_in
from ..support.messages import listing
from .coefficient_draws import CoefficientDraws
from .entry_order import misordered_arrays
from .family_check import check_family_scale
from .fitted_rows import FittedRows, fitted_rows
from .outcomes import (
    Agreement,
    Outcomes,
    agreement,
    observed_outcomes,
    observes_our_estimates,
    our_outcomes,
    same_values,
)
from .scale_check import Scale, check_scale

_SAME_DATA = "Fit both to the same rows and the same outcome, in the same units."
_CONDITIONAL = (
    "It has group effects inside its link, so this coefficient holds within a group, and ours is "
    "averaged over the population. To check that model, pass its result to robustify."
)
_ABSORBED = (
    "Beside a fit with absorbed effects, its link and units cannot be checked: see that they agree."
)
_KEEP_ROWS = "For a full check, fit data in memory and keep the result's data groups."
# Looser than robustify's limits: the verdicts need a mean to one sd and an sd to a quarter.
_LARGEST_R_HAT, _LEAST_ESS = 1.2, 20


@dataclass(frozen=True)
class Mismatch:
    """Why some coefficients cannot be compared, and the remedy."""

    reason: str
    only: frozenset[str] | None = None  # the coefficients concerned, if not all

    def concerns(self, label: str) -> bool:
        return self.only is None or label in self.only


@dataclass(frozen=True)
class Comparability:
    mismatches: list[Mismatch]
    unchecked: str | None = None  # what could not be checked or explained
    is_unconfirmed: bool = False  # whether that leaves it open if the model is comparable

    def reason_against(self, label: str) -> str | None:
        return next((found.reason for found in self.mismatches if found.concerns(label)), None)


class Reference:
    """A result of `fit`, which other models are checked against."""

    def __init__(self, idata: InferenceData) -> None:
        self.result = Result(idata)

    @cached_property
    def rows(self) -> FittedRows:
        return fitted_rows(self.result)

    @cached_property
    def outcomes(self) -> Outcomes:
        return our_outcomes(self.result, self.rows)


def comparability(ours: Reference, idata: InferenceData, found: CoefficientDraws) -> Comparability:
    """Check the outcomes, then the arrays' order, the covariates or the scale, and the terms."""
    groups = groups_of(idata)
    other = Reference(idata) if is_ours(groups) else None
    if other and (mismatch := _other_family(ours.result, other.result)):
        return Comparability([mismatch])
    if ours.result.family is BERNOULLI and found.groupings:
        return Comparability([Mismatch(_CONDITIONAL)])
    theirs = [other.outcomes] if other else observed_outcomes(groups, ours.result)
    sides = [ours, other] if other else [ours]
    # With absorbed effects and no rows, a result knows only the moments within the levels.
    is_known = all(side.rows.is_real or not side.result.encoder.effects for side in sides)
    outcomes = agreement(_accepted_outcomes(ours, other), theirs) if theirs and is_known else None
    if outcomes is Agreement.DIFFERENT:
        return Comparability([different_outcomes(theirs[0], ours.outcomes)])
    has_rows = all(side.rows.is_real for side in sides)
    scale = Scale()
    mismatches: list[Mismatch | None]
    if other and has_rows:
        mismatches = [_other_columns(ours.rows, other.rows)]
    elif any(side.result.encoder.effects for side in sides):
        scale, mismatches = Scale(suspicion=_ABSORBED), _other_orders(ours.result, found)
    elif not (mismatches := _other_orders(ours.result, found)):
        scale = _scale(ours, groups, found, theirs)
        mismatches = [_other_scale(ours.rows, scale)]
    mismatches += [_other_terms(ours, found), _varying_rates(ours.result, found)]
    unmixed = None if other else _unmixed_chains(found)
    caveats = [unmixed or scale.suspicion, None if has_rows else _unchecked(outcomes)]
    return Comparability(
        list(filter(None, mismatches)),
        " ".join(filter(None, caveats)) or None,
        bool(unmixed or scale.suspicion) or not (has_rows or outcomes is Agreement.SAME),
    )


def _unmixed_chains(found: CoefficientDraws) -> str | None:
    draws = np.stack(list(found.draws.values()), axis=-1)
    varies = is_varying(draws.reshape(-1, draws.shape[-1]))
    r_hat, ess = convergence(draws[:, :, varies])
    names = np.array(list(found.draws))[varies][(r_hat > _LARGEST_R_HAT) | (ess < _LEAST_ESS)]
    if not len(names):
        return None
    return (
        f"Its chains have not converged, or are too short, for {listing(names.tolist())}, so the "
        "verdicts may be the sampler's doing. Sample for longer, or rescale the covariates."
    )


def _other_family(ours: Result, theirs: Result) -> Mismatch | None:
    if ours.family is not theirs.family:
        return Mismatch(
            f"It has family={theirs.family.name!r}, and ours has {ours.family.name!r}. Fit both "
            "with the same family."
        )
    if ours.family.is_linear:  # there the outcomes are compared less their offsets
        return None
    try:
        blocks = ours.block, theirs.block
    except DataUnavailable:
        return None
    offsets = [np.zeros(len(b)) if b.offset is None else b.offset for b in blocks]
    samples = [Outcomes.from_values(o, b.counts) for o, b in zip(offsets, blocks, strict=True)]
    if samples[0].n != samples[1].n or same_values(*samples):
        return None
    return Mismatch("Its offset differs from ours. Give both fits the same offset.")


def _varying_rates(result: Result, found: CoefficientDraws) -> Mismatch | None:
    """Under a log link, a group effect raises the mean rate above that of the typical group."""
    if result.family is not POISSON or not found.groupings:
        return None
    varying = {"Intercept", *found.varying_terms}
    moved = {name for name in result.names if name.partition("[")[0] in varying}
    if result.encoder.effects:
        return Mismatch(_CONDITIONAL, frozenset(moved))
    if result.encoder.intercept is None:
        return Mismatch(_CONDITIONAL)
    return Mismatch(_CONDITIONAL, frozenset({result.encoder.intercept, *moved}))


def different_outcomes(theirs: Outcomes, ours: Outcomes) -> Mismatch:
    if str(theirs) == str(ours):
        return Mismatch(f"The outcomes differ in some of their {ours.n:,} values. {_SAME_DATA}")
    return Mismatch(f"The outcomes differ: it has {theirs}, against {ours}. {_SAME_DATA}")


def _accepted_outcomes(ours: Reference, other: Reference | None) -> list[Outcomes]:
    """A likelihood may take our `counts` as repeated rows, or as weights on the distinct ones."""
    rows = ours.rows
    if other or not rows.is_real:
        return [ours.outcomes]
    forms = [rows.y, ours.result.block.y]  # less a linear fit's offset, and as given
    if likelihood := own_likelihood(ours.result):
        forms.append(likelihood.events)
    repeats = [rows.counts, None] if rows.n != len(rows.y) else [None]
    return [Outcomes.from_values(y, counts) for y in forms for counts in repeats]


def _unchecked(outcomes: Agreement | None) -> str:
    checked = {
        Agreement.SAME: "the outcomes and the scale were checked by their moments alone",
        Agreement.UNLESS_WEIGHTED: "the outcomes could not be confirmed: their mean or sd "
        "differs, so the models are not comparable unless weights= explains it",
        None: "the outcomes could not be checked, and the scale only by its moments",
    }
    return f"A result of fit does not hold its rows, so {checked[outcomes]}. {_KEEP_ROWS}"


def _other_orders(result: Result, found: CoefficientDraws) -> list[Mismatch | None]:
    return [
        Mismatch(
            f"To judge by their values, the entries of {array!r} that were matched to "
            f"{listing(resembled)} are {listing(resembled.values())}. Correct its coords or its "
            "list in names; pd.factorize numbers the levels as they first appear.",
            frozenset(resembled),
        )
        for array, resembled in misordered_arrays(result, found).items()
    ]


def _scale(
    ours: Reference, groups: dict[str, xr.Dataset], found: CoefficientDraws, theirs: list[Outcomes]
) -> Scale:
    if observes_our_estimates(groups, ours.result):
        return Scale()
    rows = ours.rows
    if not ours.result.family.is_linear:
        return Scale() if is_ours(groups) else check_family_scale(ours.result, rows, found)
    values = theirs[0].values if theirs else rows.y
    is_count = values is not None and bool(((values >= 0) & (values % 1 == 0)).all())
    has_shape = is_bambi(groups["posterior"]) and bool(
        {"alpha", "kappa", "lam"} & (set(groups["posterior"]) - set(rows.names))
    )
    may_be_glm = (rows.is_binary or is_count or has_shape) and not found.has_scale
    stored = groups.get("constant_data", xr.Dataset())
    return check_scale(rows, found, stored, may_be_glm and not is_ours(groups))


def _other_scale(rows: FittedRows, scale: Scale) -> Mismatch | None:
    if (interpretation := scale.evident) is None:
        return None
    cause = f"To judge by their fit to our rows, its coefficients {interpretation.cause}."
    reason = f"{cause} {interpretation.remedy}"
    return Mismatch(reason, _moved_by_origin(rows) if interpretation.keeps_slopes else None)


def _moved_by_origin(rows: FittedRows) -> frozenset[str]:
    """The intercept or what takes its place, and terms that are part of a higher one."""
    terms = {name: set(factors_of(name)) for name in rows.names}
    names = {name: set().union(*map(variables_in, factors)) for name, factors in terms.items()}

    def is_part_of(name: str, other: str) -> bool:
        is_power = "**" in other and other != name and names[name] == names[other]
        return terms[name] < terms[other] or (is_power and "**" not in name)

    higher = [name for name in terms if len(terms[name]) > 1 or "**" in name]
    lower = {name for name in terms if any(is_part_of(name, other) for other in higher)}
    if rows.intercept is not None:
        return frozenset({rows.intercept, *lower})
    return frozenset({*np.array(rows.names)[rows.is_indicator].tolist(), *lower})


def _other_columns(ours: FittedRows, theirs: FittedRows) -> Mismatch | None:
    """Two results of `fit` hold their designs, so columns of the same name can be compared."""

    def differs(name: str, centred: bool) -> bool:
        samples = []
        for rows in (ours, theirs):
            origin = rows.mean(rows.column(name)) if centred else 0
            samples.append(Outcomes.from_values(rows.column(name) - origin, rows.counts))
        return not same_values(*samples)

    changed = [name for name in ours.names if name in theirs.names and differs(name, False)]
    if not changed:
        return None
    if any(differs(name, True) for name in changed):
        reason = f"Its values of {listing(changed)} differ from ours."
        return Mismatch(f"{reason} Fit both to the same covariates, in the same units.")
    reason = f"It has {listing(changed)} centred, or counted from another origin."
    return Mismatch(f"{reason} Use the same origin in both fits.", _moved_by_origin(ours))


def _other_terms(ours: Reference, found: CoefficientDraws) -> Mismatch | None:
    """A variable in another form, as `center(x)` or under another baseline, moves other terms."""
    result = ours.result
    unpaired = [label for label in result.names if label not in found.draws]
    extra = [label for label in (*found.draws, *found.left_out) if label not in result.names]
    our_parts, their_parts = _parts(result.names), _parts([*found.draws, *found.left_out])
    only_ours = {part for part in _parts(unpaired) if part not in their_parts}
    only_theirs = {part for part in _parts(extra) if part not in our_parts}
    changed = _variables(only_theirs) & _variables(only_ours) & set(result.encoder.inputs)
    involved = [label for label in unpaired if _variables(_parts([label])) & changed]
    partners = {factor for label in involved for factor in factors_of(label)}
    candidates = [
        name
        for name in result.names
        if name in found.draws
        and (name == result.encoder.intercept or set(factors_of(name)) <= partners)
    ]
    moved = frozenset(name for name in candidates if _is_apart(result, name, found))
    if not (changed and moved):
        return None
    reason = (
        f"It has {listing(sorted(changed))} in another form or coding, which gives this "
        "coefficient another meaning. Write the terms alike in both fits."
    )
    return Mismatch(reason, moved)


def _parts(labels: list[str]) -> set[Part]:
    return {part for label in labels for part in parts_of(label)}


def _variables(parts: set[Part]) -> set[str]:
    return {name for part in parts for name in variables_in(part.factor)}


def _is_apart(result: Result, name: str, found: CoefficientDraws) -> bool:
    """A mere change of unit, or of spelling, leaves the other coefficients where they were."""
    contrasts = np.eye(1, len(result.names), result.names.index(name))
    mean, sd = result.closed_form.moments(contrasts)
    return bool(abs(found.draws[name].mean() - mean[0]) > sd[0] / 4)
