"""Whether another model's coefficients mean what ours do, and if not, why."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..answers.estimability import prior_only
from ..answers.views import ModelView
from ..core.jackknife.calibration import is_varying
from ..results.container import convergence
from ..results.result import Result
from ..sampled.mean import LinearMean, UnreadableMean
from ..sampled.term_labels import Part, factors_of, parts_of, variables_in
from ..support.messages import listing, warn
from .matching import Candidate, CoefficientDraws, Matched
from .outcomes import Outcomes, Reference, difference, observed_outcomes, observes_our_estimates
from .scale import Scale, exact_scale

_CONDITIONAL = (
    "It has group effects inside its link, so this coefficient holds within a group, and the "
    "fit's is averaged over the population. To check that model, pass its result to robustify."
)
_PASS_THE_MODEL = (
    "Its scale is unchecked: draws alone cannot rule out another unit, origin, coding or link. "
    "Passing the model, as (model, idata), settles it."
)
_NO_ROWS = "a result of fit does not hold its rows"
_UNCONFIRMED_OUTCOMES = (
    "A result of fit does not hold its rows, so the outcomes could not be checked. For a full "
    "check, fit data in memory and keep the result's data groups."
)
_UNIT_COUNTS = "n_clusters", "n_periods", "n_strata"
# Looser than robustify's limits: the verdicts need a mean to one sd and an sd to a quarter.
_LARGEST_R_HAT, _LEAST_ESS = 1.2, 20


@dataclass(frozen=True)
class Comparability:
    mismatches: dict[str, str]  # by coefficient, why it cannot be compared, and the remedy
    unchecked: dict[str, str] = field(default_factory=dict)  # likewise, what we could not tell
    caveats: list[str] = field(default_factory=list)  # of the whole model, and worth a warning
    missing_clusters: str | None = None
    prior_only: dict[str, str] = field(default_factory=dict)  # for a result of fit, the causes
    widened: set[str] = field(default_factory=set)  # checked by robustify, over the fit's units


def checked_against(ours: Reference, matched: Matched, name: str) -> Comparability:
    """Warns where a model that seems comparable may not be, or shows that we need clusters."""
    found = matched.found[name]
    check = _comparability(ours, matched.models[name], found)
    if not found.entries.keys() <= check.mismatches.keys():
        if check.caveats:
            warn(f"{name!r} may not be comparable. {' '.join(check.caveats)}")
        if check.missing_clusters:
            warn(f"{name!r} is hierarchical. {check.missing_clusters}")
    return replace(check, widened=_widened(ours.result, matched.models[name], found))


def _widened(ours: Result, model: Candidate, found: CoefficientDraws) -> set[str]:
    if not isinstance(view := model.view, ModelView):
        return set()
    if any(getattr(view.facts, key) != ours.attrs.get(key, 0) for key in _UNIT_COUNTS):
        return set()
    checked = {*view.result.labels[~view.result.calibration.cannot_check]}
    return {name for name, entry in found.entries.items() if entry.label in checked}


def checked_against_each_other(matched: Matched) -> dict[str, Comparability]:
    """Against a result of `fit` among the models, or else by their outcomes; with warnings."""
    models = matched.models
    if len(models) == 1:
        return {}
    if fits := {
        name: Reference(Result(model.idata)) for name, model in models.items() if model.is_fit
    }:
        base = next((name for name in fits if fits[name].forms), next(iter(fits)))
        checks = {
            name: checked_against(fits[base], matched, name) for name in models if name != base
        }
    else:
        base, checks = _among_sampled(matched)
    for name, check in checks.items():
        for reason in dict.fromkeys(check.mismatches.values()):
            labels = [label for label in matched.labels if check.mismatches.get(label) == reason]
            is_all = len(labels) == len(matched.found[name].entries)
            if labels:
                where = "" if is_all else f" in {listing(labels)}"
                warn(f"{name!r} is not comparable with {base!r}{where}. {reason}")
    return checks


def _among_sampled(matched: Matched) -> tuple[str, dict[str, Comparability]]:
    """The first model that has observed data, and those that differ from it."""
    observed = {name: observed_outcomes(model.groups) for name, model in matched.models.items()}
    base = next((name for name in observed if observed[name]), next(iter(observed)))
    mismatches, means = {}, {}
    for name, found in matched.found.items():
        if observed[name] and (reason := difference(observed[base], observed[name])):
            mismatches[name] = dict.fromkeys(found.entries, reason)
            continue
        with suppress(UnreadableMean):
            if mean := matched.models[name].mean_in(list(found.entries.values())):
                means[name] = mean
    if len(means) > 1:  # then the first that came with its model stands in for a fit
        base, *others = means
        first, entries = means[base], matched.found[base].entries.items()
        columns = {
            k: first.columns[entry.label] for k, entry in entries if entry.label in first.columns
        }
        for name in others:
            theirs = matched.found[name].entries
            shared = {label: entry.label for label, entry in theirs.items() if label in columns}
            if link := _other_link(first.link, means[name].link):
                mismatches[name] = dict.fromkeys(theirs, link)
            elif shared and all(np.isfinite(column).all() for column in columns.values()):
                with suppress(UnreadableMean):
                    forms = [replace(first, columns=columns)]
                    mismatches[name] = exact_scale(forms, means[name], shared).mismatches
    return base, {name: Comparability(reasons) for name, reasons in mismatches.items()}


def _comparability(ours: Reference, model: Candidate, found: CoefficientDraws) -> Comparability:
    """Check the link and the outcomes, then the columns if there is a model, and then the terms."""
    result = ours.result
    shared = [found.entries[name] for name in result.names if name in found.entries]
    if observes_our_estimates(model.groups, result):
        return Comparability({}, caveats=_unmixed_chains(found))
    other = Reference(Result(model.idata)) if model.is_fit else None
    mean, obstacle = None, None
    try:
        mean = model.mean_in(shared) if other is None else _mean_of_fit(other)
    except UnreadableMean as error:
        obstacle = str(error)

    theirs = other.outcomes[:1] if other else observed_outcomes(model.groups, result)
    if mean and not other:
        forms = [mean] if mean.trials is None else [mean, mean.by_trial()]
        theirs = [Outcomes.from_values(form.y, form.counts) for form in forms] + theirs[1:]
    link = other.link if other else mean.link if mean else None
    refusal = _other_link(ours.link, link) or _other_event(ours, mean)
    if theirs and not refusal:
        refusal = difference(ours.outcomes, theirs)
    if not refusal and ours.link == "logit" and found.effects.groupings:
        refusal = _CONDITIONAL
    if refusal:
        return Comparability(dict.fromkeys(found.entries, refusal))

    scale = _scale(ours, mean, obstacle, found)
    caveats = [] if other else _unmixed_chains(found)
    if mean and mean.caveat:
        caveats.append(f"It {mean.caveat}.")
    has_moments = theirs and all(len(side[0].moments) for side in (ours.outcomes, theirs))
    if not (has_moments or (ours.forms and other is None)):
        caveats.append(_UNCONFIRMED_OUTCOMES)
    mismatches = _varying_rates(ours, found) | _other_terms(result, found, scale) | scale.mismatches
    mismatches = {name: reason for name, reason in mismatches.items() if name in found.entries}
    causes = prior_only(other.result) if other else {}
    return Comparability(
        mismatches, scale.unchecked, caveats, _missing_clusters(result, found), causes
    )


def _mean_of_fit(other: Reference) -> LinearMean:
    if not other.forms:
        raise UnreadableMean(_NO_ROWS)
    columns = {f"beta[{name}]": column for name, column in other.forms[0].columns.items()}
    return replace(other.forms[0], columns=columns)


def _scale(
    ours: Reference, mean: LinearMean | None, obstacle: str | None, found: CoefficientDraws
) -> Scale:
    """Exact where the model and our rows allow it."""
    result = ours.result
    pairs = {name: found.entries[name].label for name in result.names if name in found.entries}
    if not ours.forms:
        obstacle = _NO_ROWS
    elif mean:
        try:
            return exact_scale(ours.forms, mean, pairs, bool(result.encoder.effects))
        except UnreadableMean as error:
            obstacle = str(error)
    reason = f"Its scale is unchecked, as {obstacle}." if obstacle else _PASS_THE_MODEL
    return Scale(unchecked=dict.fromkeys(pairs, reason))


def _other_link(ours: str, theirs: str | None) -> str | None:
    if theirs in (None, ours):
        return None
    return (
        f"Its coefficients are for the {theirs} link, and the fit's for the {ours} link. Fit both "
        "with the same family and link, or check a sampled model with robustify."
    )


def _other_event(ours: Reference, theirs: LinearMean | None) -> str | None:
    if theirs and ours.forms and np.array_equal(theirs.y, 1 - ours.forms[0].y):
        return "It counts the other level of the outcome as 1. Code the outcome alike in both."
    return None


def _unmixed_chains(found: CoefficientDraws) -> list[str]:
    draws = np.stack(list(found.draws.values()), axis=-1)
    varies = is_varying(draws.reshape(-1, draws.shape[-1]))
    r_hat, ess = convergence(draws[:, :, varies])
    names = np.array(list(found.entries))[varies][(r_hat > _LARGEST_R_HAT) | (ess < _LEAST_ESS)]
    if not len(names):
        return []
    return [
        f"Its chains have not converged, or are too short, for {listing(names.tolist())}, so the "
        "verdicts may be the sampler's doing. Sample for longer, or rescale the covariates."
    ]


def _missing_clusters(result: Result, found: CoefficientDraws) -> str | None:
    """What to tell the user if our fit takes as independent the rows that the model groups."""
    ours = {factor for label in result.names for factor in factors_of(label)}
    groupings = {name: size for name, size in found.effects.groupings.items() if name not in ours}
    clusters = int(result.attrs["n_clusters"])
    if not groupings or 0 < clusters <= max(groupings.values()):
        return None
    name = min(groupings, key=groupings.__getitem__)
    units = f"{clusters:,} finer clusters" if clusters else "rows"
    return (
        f"The model has effects for the {groupings[name]:,} groups of {listing([name])}, and the "
        f"robust fit takes its {units} as independent, so its sds may be wrong. Fit again with "
        "cluster= set to those groups."
    )


def _varying_rates(ours: Reference, found: CoefficientDraws) -> dict[str, str]:
    """Under a log link, a group effect raises the mean rate above that of the typical group."""
    names, encoder = ours.result.names, ours.result.encoder
    if ours.link != "log" or not found.effects.groupings:
        return {}
    varying = {
        "Intercept",
        encoder.intercept,
        *(x.partition("|")[0] for x in found.effects.effects),
    }
    has_level = encoder.intercept or encoder.effects
    return {x: _CONDITIONAL for x in names if not has_level or x.partition("[")[0] in varying}


def _other_terms(result: Result, found: CoefficientDraws, scale: Scale) -> dict[str, str]:
    """By its name, a variable is in another form, as `log(x)`, which moves the terms beside it."""
    entries = {
        name: entry for name, entry in found.entries.items() if entry.label not in scale.spanned
    }
    labels = [*entries, *(label for label in found.left_out if label not in scale.spanned)]
    unpaired = [label for label in result.names if label not in found.entries]
    only_ours = _parts(unpaired) - _parts(labels)
    only_theirs = _parts([x for x in labels if x not in result.names]) - _parts(result.names)
    changed = _variables(only_theirs) & _variables(only_ours)
    if not changed:
        return {}
    involved = [label for label in unpaired if _variables(_parts([label])) & changed]
    partners = {factor for label in involved for factor in factors_of(label)}
    reason = (
        f"It has {listing(sorted(changed))} in another form or coding, which gives this "
        "coefficient another meaning. Write the terms alike in both fits."
    )
    return {
        name: reason
        for name in result.names
        if name in found.entries
        and (name == result.encoder.intercept or set(factors_of(name)) <= partners)
        and _is_apart(result, name, found)
    }


def _parts(labels: list[str]) -> set[Part]:
    return {part for label in labels for part in parts_of(label)}


def _variables(parts: set[Part]) -> set[str]:
    return {name for part in parts for name in variables_in(part.factor)}


def _is_apart(result: Result, name: str, found: CoefficientDraws) -> bool:
    """A mere change of unit, or of spelling, leaves the other coefficients where they were."""
    contrasts = np.eye(1, len(result.names), result.names.index(name))
    mean, sd = result.closed_form.moments(contrasts)
    return bool(abs(found.draws[name].mean() - mean[0]) > sd[0] / 4)
