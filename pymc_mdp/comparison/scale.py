"""Each coefficient's unit, origin and coding in another model: exactly, or as its draws suggest.

If its columns are T = X A in terms of ours, then T b = X (A b): our coefficients are A b. One of
its own is the same quantity as ours just where that row of A picks it alone. A column of ours that
it lacks, or a further one that ours do not span, leaves the others comparable.

A posterior that the data made is near the classical fit, in its means and in its sds. So the draws
are set against that fit on our scale, and on each usual other one: another link, a transformed
outcome, and centred, standardised or logged covariates. A wrong prior can move a mean anywhere, but
it also narrows the sd, so resembles none of them. What resembles none is left unchecked.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ..core.linalg import Array
from ..results.result import Result
from ..sampled.mean import LINKS, LinearMean, UnreadableMean
from ..sampled.term_labels import factors_of, split_term, variables_in
from ..support.messages import listing
from .matching import CoefficientDraws
from .outcomes import Reference

_SAME = 1e-4  # as a share of a column's spread; single precision and text files lose digits
_MOST_TERMS = 4  # in a reason
_ALIKE = "Fit both to the same columns, or convert its draws in a Deterministic."

_MOST_VALUES = 200_000  # of the design, on which the other scales are tried
_SD_FACTOR = 2.0  # by which the sds of draws may differ from those of a fit that they resemble
_CLEARER = 4.0  # how many times nearer than ours another scale must be
_FAR_SDS = 3.0
_SAME_VARIABLES = "Fit both to the same variables, in the same units and with the same link."
_ABSORBED = "Beside a fit with absorbed effects, its draws cannot show its link and units."


@dataclass(frozen=True)
class Scale:
    """What is known of the meaning of a model's coefficients. The reasons are by coefficient."""

    mismatches: dict[str, str] = field(default_factory=dict)
    unchecked: dict[str, str] = field(default_factory=dict)
    suspicion: str | None = None  # a sign of another scale that is no proof
    spanned: dict[str, dict[str, float]] = field(default_factory=dict)  # A's columns that differ


def exact_scale(
    forms: list[LinearMean], theirs: LinearMean, pairs: dict[str, str], has_effects: bool = False
) -> Scale:
    """`forms` are our rows, and `pairs` has the model's entry for each coefficient that it has."""
    if foreign := [entry for entry in pairs.values() if entry not in theirs.columns]:
        raise UnreadableMean(f"its mean has no term {listing(foreign)}")
    scales = [
        _Relation(*rows, pairs).scale(has_effects) for rows in same_rows(forms, theirs, pairs)
    ]
    if not scales:
        raise UnreadableMean("its rows are in another order, and cannot be paired with ours")
    return min(scales, key=lambda scale: len(scale.mismatches))


def same_rows(
    forms: list[LinearMean], theirs: LinearMean, pairs: dict[str, str]
) -> Iterator[tuple[LinearMean, LinearMean]]:
    """Our rows and the model's, in one order: as they come, or by their outcomes and columns."""
    for mine, own in product(
        forms, [theirs] if theirs.trials is None else [theirs, theirs.by_trial()]
    ):
        if len(own.y) == len(mine.y) and _is_same(own.y, mine.y):
            yield mine, own
            if all(_is_same(own.columns[pairs[name]], mine.columns[name]) for name in pairs):
                continue
        for names in ([], list(pairs)):
            our_keys = _keys([mine.y, *(mine.columns[name] for name in names)])
            their_keys = _keys([own.y, *(own.columns[pairs[name]] for name in names)])
            rows = _paired(mine, our_keys, own, their_keys)
            if rows is not None and _is_same(own.y, mine.y[rows]):
                yield mine.taken(rows), own
                break


def _keys(columns: list[Array]) -> Array:
    """Rows x columns of ranks, which no change of unit or origin alters. Near ties are ties."""
    ranks = np.empty((len(columns[0]), len(columns)), int)
    for k, column in enumerate(columns):
        order = np.argsort(column)
        is_step = np.diff(column[order]) > 1e-7 * np.nanmax(np.abs(column))
        ranks[order, k] = np.concatenate([[0], np.cumsum(is_step)])
    return ranks


def _paired(mine: LinearMean, our_keys: Array, own: LinearMean, their_keys: Array) -> Array | None:
    """Our row for each of the model's, if rows with one key are the same in all our columns."""
    (keys, first, ours), (others, _, theirs) = (
        np.unique(side, return_index=True, return_inverse=True, axis=0)
        for side in (our_keys, their_keys)
    )
    ours, theirs = ours.ravel(), theirs.ravel()
    if not np.array_equal(keys, others):
        return None
    is_as_many = np.allclose(np.bincount(ours, mine.counts), np.bincount(theirs, own.counts))
    parts = [*mine.columns.values(), mine.offset]
    is_clear = all(part is None or np.array_equal(part, part[first][ours]) for part in parts)
    return first[theirs] if is_as_many and is_clear else None


def _tolerance(column: Array) -> float:
    return float(_SAME * np.nanstd(column) + 1e-6 * np.nanmax(np.abs(column)))


def _is_same(column: Array, other: Array) -> bool:
    return not (np.abs(column - other) > _tolerance(other)).any()


class _Relation:
    """The model's columns in terms of ours, on the same rows. The key "" is the offsets' gap."""

    def __init__(self, ours: LinearMean, theirs: LinearMean, pairs: dict[str, str]) -> None:
        self.pairs, self.partners = pairs, {entry: name for name, entry in pairs.items()}
        columns, self.has_offset = dict(theirs.columns), theirs.offset is not None
        if theirs.offset is not None and ours.offset is not None:
            gap = theirs.offset - ours.offset
            unit = ours.y if ours.link == "identity" else np.eye(2)
            if (np.abs(gap) > _tolerance(unit)).any():
                columns[""] = gap  # as a column whose coefficient is one
        usable = np.all([np.isfinite(column) for column in columns.values()], axis=0)
        rows = slice(None) if usable.all() else usable
        self.ours = {name: column[rows] for name, column in ours.columns.items()}
        self.theirs = {entry: column[rows] for entry, column in columns.items()}
        self.indirect = theirs.indirect
        self.slack = max(_SAME, 0.6 / len(ours.y))  # so that an sd may be over n or over n - 1

    def _weights(self, entries: list[str], has_effects: bool) -> dict[str, dict[str, float]]:
        """Each entry's column of A, if our columns span it."""
        if not entries:
            return {}
        T = np.column_stack([self.theirs[entry] for entry in entries])
        level = [np.ones(len(T))] * has_effects  # which absorbed effects span
        X = np.column_stack([*self.ours.values(), *level]).astype(float, copy=False)
        lengths = np.linalg.norm(X, axis=0).clip(1e-300)
        X /= lengths
        A, _, rank, _ = np.linalg.lstsq(X, T, rcond=1e-11)
        if rank == len(X) < X.shape[1]:  # then anything is spanned, in many ways
            return {}
        errors, tolerances = np.abs(T - X @ A).max(axis=0), np.array([*map(_tolerance, T.T)])
        A[np.abs(A) < tolerances * np.sqrt(len(T))] = 0
        return {
            entry: dict(zip(self.ours, A[:, k] / lengths, strict=False))
            for k, entry in enumerate(entries)
            if errors[k] <= tolerances[k]
        }

    def scale(self, has_effects: bool) -> Scale:
        differing = [
            entry
            for entry, column in self.theirs.items()
            if entry not in self.partners or not _is_same(column, self.ours[self.partners[entry]])
        ]
        scale = Scale(spanned=self._weights(differing, has_effects))
        for name, entry in self.pairs.items():
            row = {entry: 1.0} | {other: column[name] for other, column in scale.spanned.items()}
            causes = [other for other in row if row[other] and other != entry]
            if causes := [entry] * bool(abs(row[entry] - 1) > self.slack) + causes:
                words = " ".join(dict.fromkeys(map(self._cause, causes[:_MOST_TERMS])))
                scale.mismatches[name] = (
                    f"{words} So ours is its {_sum(row, self.indirect)}. {_ALIKE}"
                )
        for entry in (entry for entry in differing if entry not in scale.spanned):
            for name, reason in self._of_another_variable(entry).items():
                if has_effects:
                    scale.unchecked[name] = f"{reason} The absorbed effects may make up for it."
                else:
                    scale.mismatches[name] = reason
        if not self.has_offset:
            note = "Its mean has further terms, which leave its offset unchecked."
            scale.unchecked.update(dict.fromkeys(_moved_by_origin(self.ours), note))
        return scale

    def _of_another_variable(self, entry: str) -> dict[str, str]:
        column = self.theirs[entry]
        if not entry:
            reason = f"Its offset differs from ours, by up to {np.abs(column).max():.3g}."
            return dict.fromkeys(self.pairs, f"{reason} Give both fits the same offset.")
        if entry not in self.partners:
            return {}
        name = self.partners[entry]
        reason = (
            f"Its {entry!r} multiplies other values than our {name!r}, which no change of unit or "
            f"origin gives: {_spread(column)}, against {_spread(self.ours[name])}. Fit both to "
            "the same covariates."
        )
        moved = {name, *_moved_by_origin(self.ours, name)}
        return {other: reason for other in self.pairs if other in moved}

    def _cause(self, entry: str) -> str:
        """How a column differs from ours, in words."""
        if not entry:
            return "Its offset differs from ours."
        if entry not in self.partners:
            return "It has a further term that our columns span, as under another coding or form."
        name, theirs = self.partners[entry], self.theirs[entry]
        ours = self.ours[name]
        for other, column in self.ours.items():
            if _is_same(theirs, column):
                return f"Its {entry!r} is for our {other!r}, not {name!r}: see its coords."
        unit = theirs.std() / ours.std() if ours.std() > 0 else 0.0
        origin = ours.mean() - theirs.mean() / unit if unit else 0.0
        if not (unit and _is_same(theirs, unit * (ours - origin))):
            return f"Its {entry!r} is coded in another way than our {name!r}."
        is_rescaled, is_moved = abs(unit - 1) > _SAME, abs(origin) > _tolerance(ours)
        is_centred = abs(origin - ours.mean()) <= _tolerance(ours)
        if not is_moved:
            return f"It has {name!r} in other units: ours times {unit:.4g}."
        less = f"ours less {origin:.4g}" if origin > 0 else f"ours plus {-origin:.4g}"
        if not is_rescaled:
            return f"It has {name!r} {'centred' if is_centred else 'from another origin'}: {less}."
        how = "standardised" if is_centred else "in other units and from another origin"
        return f"It has {name!r} {how}: {less}, over {1 / unit:.4g}."


def _spread(column: Array) -> str:
    return f"from {column.min():.4g} to {column.max():.4g}"


def _sum(row: dict[str, float], indirect: frozenset[str]) -> str:
    """As in "'Intercept' - 3.2 * 'x'"."""
    terms = []
    for entry, weight in row.items():
        if weight and entry in indirect:
            terms.append(f"+ a term in {entry!r}")
        elif weight:
            size = f"{abs(weight):.4g}"
            term = size if not entry else repr(entry) if size == "1" else f"{size} * {entry!r}"
            terms.append(f"{'-' if weight < 0 else '+'} {term}")
    shown = [*terms[:_MOST_TERMS], *["and more"] * (len(terms) > _MOST_TERMS)]
    return " ".join(shown).removeprefix("+ ") or "0"


def _moved_by_origin(columns: dict[str, Array], name: str | None = None) -> set[str]:
    """The coefficients that depend on where a covariate is zero, or where any is.

    They are the intercept or what takes its place, and the parts of a product or a power.
    """
    terms = {label: set(factors_of(label)) for label in columns}
    inputs = {label: set().union(*map(variables_in, terms[label])) for label in columns}

    def is_part_of(label: str, other: str) -> bool:
        is_power = "**" in other and "**" not in label and inputs[label] == inputs[other]
        return terms[label] < terms[other] or is_power

    higher = [x for x in columns if name in (None, x) and (len(terms[x]) > 1 or "**" in x)]
    lower = {label for label in columns if any(is_part_of(label, other) for other in higher)}
    levels = {label for label, column in columns.items() if (column == 1).all()}
    return lower | (levels or {x for x, column in columns.items() if np.isin(column, (0, 1)).all()})


class _Fit(NamedTuple):
    """The classical fit on one scale, beside the draws. The arrays are by coefficient."""

    means: Array
    shifts: Array  # of the draws from it, in its sds
    spreads: Array  # the logs of the draws' sds over its own
    level_error: float  # by how much the draws' line misses the mean outcome

    @property
    def distance(self) -> float:
        return float(np.nan_to_num(np.mean(self.shifts**2 + 8 * self.spreads**2), nan=np.inf))


def guessed_scale(ours: Reference, found: CoefficientDraws, unchecked: str) -> Scale:
    """`unchecked` is the reason for each coefficient whose scale the draws do not confirm."""
    result = ours.result
    names = [name for name in result.names if name in found.entries]
    scale = Scale(_misordered(result, found), dict.fromkeys(names, unchecked))
    if scale.mismatches or not names:
        return scale
    if result.encoder.effects:
        return replace(scale, suspicion=_ABSORBED)
    if not ours.forms:
        return replace(scale, mismatches=_standardised_by_moments(result, found, names))
    rows, draws = ours.forms[0], _moments(found, names)
    rows = replace(rows, columns={name: rows.columns[name] for name in names})
    if result.encoder.intercept not in (None, *names):  # it may have one under another name
        rows.columns[""] = np.ones(len(rows.y))
    with np.errstate(all="ignore"):  # most other scales overflow, and are simply bad
        plain = _fit(rows, *draws, 1)
        has_all_terms = not found.left_out or len(names) == len(result.names)
        # In few rows, priors move a model this far, and can make logit look like probit.
        is_near = (np.abs(plain.shifts) < _FAR_SDS) & (np.abs(plain.spreads) < np.log(_SD_FACTOR))
        if not is_near.all() and has_all_terms and (words := _evident_scale(rows, found, names)):
            moved = _moved_by_origin(rows.columns) if "centred covariates" in words else names
            reason = f"To judge by its draws, its coefficients {words}. {_SAME_VARIABLES}"
            return replace(scale, mismatches={name: reason for name in names if name in moved})
        return _against_our_scale(scale, plain, rows, found)


def _fit(rows: LinearMean, means: Array, sds: Array, step: int) -> _Fit:
    """One step of Fisher scoring from the draws' means, on every `step`th row.

    That is exact for a linear model. A last column that has no mean is a free intercept.
    """
    link, y, own = LINKS[rows.link], rows.y[::step], slice(len(means))
    counts = np.ones(len(rows.y)) if rows.counts is None else rows.counts
    counts, share = counts[::step], counts[::step].sum() / counts.sum()
    X = np.column_stack([column[::step] for column in rows.columns.values()]).astype(
        float, copy=False
    )
    eta = X[:, own] @ means + (0 if rows.offset is None else rows.offset[::step])
    if len(rows.columns) > len(means):
        eta += link.function(counts @ y / counts.sum()) - counts @ eta / counts.sum()
    mean, roots = link.inverse(eta), np.sqrt(counts)
    if rows.link != "identity":
        variance = mean**2 if rows.link == "inverse" else mean - mean**2 * link.is_of_a_probability
        roots = roots / np.sqrt(np.abs(variance).clip(1e-12))
        X *= ((link.inverse(eta + 1e-8) - mean) / 1e-8)[:, None]
    X *= roots[:, None]
    errors, lengths = (y - mean) * roots, np.sqrt(np.einsum("ij,ij->j", X, X))
    if not (np.isfinite(errors @ errors + lengths.sum()) and lengths.all()):
        return _Fit(means * np.nan, means * np.nan, means * np.nan, np.inf)
    X /= lengths
    bread = np.linalg.pinv(X.T @ X, 1e-13, hermitian=True)
    move = bread @ (errors @ X)
    noise = np.sqrt(np.sum((errors - X @ move) ** 2) / max(counts.sum() - len(move), 1))
    move, unit = (move / lengths)[own], (np.sqrt(bread.diagonal()) / lengths)[own]
    # A likelihood with a link may or may not allow for the dispersion.
    options = [np.log(sds / unit / np.sqrt(share) / factor) for factor in (noise, 1)]
    spreads = min(options[: 1 + (rows.link != "identity")], key=lambda logs: np.abs(logs).sum())
    shifts = -move / unit / (min(noise, 1) if link.is_of_a_probability else noise)
    return _Fit(means + move, shifts, spreads, abs(counts @ (y - mean)) / counts.sum())


def _evident_scale(rows: LinearMean, found: CoefficientDraws, names: list[str]) -> str | None:
    means, sds = _moments(found, names)
    step = -(-len(rows.y) // max(_MOST_VALUES // len(means), 20 * len(means)))
    near = 1 if step == 1 else 3  # the mean squared shift; a part of the rows adds its own noise
    best, least = None, _fit(rows, means, sds, step).distance / _CLEARER
    for words, other in _other_scales(rows):
        if other.link == "identity" != rows.link and not found.noise_sd:
            continue  # a linear model has a sigma, and shrunken log odds look like its slopes
        fit = _fit(other, means, sds, step)
        resembles = np.mean(fit.shifts**2) < near and np.abs(fit.spreads).max() < np.log(_SD_FACTOR)
        if resembles and fit.distance < least - 0.25:
            best, least = words, fit.distance
    return best


def _other_scales(rows: LinearMean) -> Iterator[tuple[str, LinearMean]]:
    """The simplest first."""
    others = list(_other_outcomes(rows))
    yield from others
    for words, columns in _other_covariates(rows.columns):
        yield words, replace(rows, columns=columns)
        for cause, other in others:  # the covariates go unnamed, as they may fit by chance
            yield cause, replace(other, columns=columns)


def _other_outcomes(rows: LinearMean) -> Iterator[tuple[str, LinearMean]]:
    y, is_share = rows.y * 1.0, rows.y.min() >= 0 and rows.y.max() <= 1
    for name, link in LINKS.items():
        if name != rows.link and (is_share or not link.is_of_a_probability) and y.mean() > 0:
            is_vague = link.is_of_a_probability and rows.link != "logit"  # their fits differ little
            theirs = "logit, probit or a similar" if is_vague else name
            words = f"are on the {theirs} scale, and ours on the {rows.link} scale"
            yield words, replace(rows, link=name)
    if np.any(rows.offset):
        yield "are for a model without our offset", replace(rows, offset=None)
    if rows.link == "logit":
        yield "take the other level of the outcome as 1", replace(rows, y=1 - y)
    if rows.link == "identity" and not np.isin(y, (0, 1)).all():
        forms = [("logged", log(y)) for log in (np.log, np.log10, np.log2, np.log1p)]
        forms += [("square-rooted", np.sqrt(y)), ("standardised", _standardised(y))]
        for words, values in [*forms, ("centred", y - y.mean())]:
            yield f"are for a {words} outcome", replace(rows, y=values)


def _other_covariates(columns: dict[str, Array]) -> Iterator[tuple[str, dict[str, Array]]]:
    """Each usual treatment: of the numeric columns, of the indicators too, or of just one."""
    products = {name: parts for name in columns if (parts := _parts(name, list(columns)))}
    varying = tuple(name for name in columns if np.ptp(columns[name]) and name not in products)
    numeric = tuple(name for name in varying if not np.isin(columns[name], (0, 1)).all())
    singly = [(name,) for name in numeric] if len(numeric) <= 5 else []
    treatments: dict[str, Callable[[Array], Array]] = {
        "centred": lambda x: x - x.mean(),
        "standardised": _standardised,
        "logged": np.log,
    }
    for chosen in filter(None, dict.fromkeys([numeric, varying, *singly])):
        for words, treat in treatments.items():
            treated = columns | {name: treat(columns[name]) for name in chosen}
            for name, parts in products.items():
                treated[name] = np.prod([treated[part] for part in parts], axis=0)
            yield f"are for {words} covariates in place of {listing(chosen)}", treated


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _parts(name: str, names: list[str]) -> list[str]:
    """The columns of which a product or a power is made; empty for any other."""
    parts = split_term(name)
    if power := re.fullmatch(r"I\((.+?) ?\*\* ?([2-9])\)", name):
        parts = [power[1]] * int(power[2])
    return parts if len(parts) > 1 and {*parts} <= {*names} else []


def _moments(found: CoefficientDraws, names: list[str]) -> tuple[Array, Array]:
    draws = [found.entries[name].draws for name in names]
    return np.array([own.mean() for own in draws]), np.array([own.std() for own in draws])


def _against_our_scale(scale: Scale, fit: _Fit, rows: LinearMean, found: CoefficientDraws) -> Scale:
    """Which coefficients are where our scale puts them, and the signs of a scale not tried."""
    names = list(scale.unchecked)
    means, sds = _moments(found, names)
    # Another unit would change the mean and the sd by the same factor, and so leave their ratio.
    is_as_large = (np.abs(means / fit.means - 1) < 0.03) | (np.abs(fit.spreads) < 0.07)
    is_open = ~((np.abs(fit.shifts) < 0.3) & is_as_large)
    scale = replace(scale, unchecked={k: scale.unchecked[k] for k in compress(names, is_open)})
    z = fit.means / sds * np.exp(fit.spreads)
    has_same_z = np.abs(means / sds - z) < 0.1 + 0.1 * np.abs(z)
    is_rescaled = has_same_z & (np.abs(z) > 0.5) & (np.abs(fit.spreads) > np.log(_SD_FACTOR))
    if is_rescaled.any() and rows.link == "identity":
        sign = (
            f"For {listing(compress(names, is_rescaled))}, its mean and its sd are both about "
            f"{np.exp(fit.spreads[is_rescaled][0]):.3g} times those of the classical fit, as with "
            f"{'an outcome' if is_rescaled.all() else 'covariates'} in other units."
        )
        if has_same_z.all() and found.noise_sd:
            return replace(scale, mismatches=dict.fromkeys(names, f"{sign} {_SAME_VARIABLES}"))
        return replace(scale, suspicion=f"{sign} The verdict holds if its priors are the cause.")
    has_other_terms = len(found.entries) > len(names) or found.left_out or found.effects.groupings
    is_far = fit.level_error > rows.y.std() * max(0.25, 4 / np.sqrt(len(rows.y)))
    least_sigma = rows.y.std() / 10 if has_other_terms else fit.level_error / 2
    if (
        not is_far
        or (found.noise_sd or 0) > least_sigma
        or (has_other_terms and rows.link != "identity")
    ):
        return scale
    suspicion = (
        f"Its coefficients miss our mean outcome by {fit.level_error:.3g}, and it has no sigma "
        "that accounts for that. The verdict holds if its priors or further terms are the cause, "
        "but not if it has a link or transformed variables."
    )
    return replace(scale, suspicion=suspicion)


def _our_moments(result: Result, names: list[str]) -> tuple[Array, Array]:
    """The closed form's means and sds of these coefficients."""
    positions, closed_form = [*map(result.names.index, names)], result.closed_form
    means = closed_form.centring.beta(closed_form.centred_beta)
    return means[positions], closed_form.sd()[positions]


def _standardised_by_moments(
    result: Result, found: CoefficientDraws, names: list[str]
) -> dict[str, str]:
    """A result without rows still knows its columns' sds."""
    slopes = [name for name in names if name != result.encoder.intercept]
    if not (slopes and result.encoder.intercept):
        return {}
    (means, sds), theirs = _our_moments(result, slopes), _moments(found, slopes)[0]
    units = result.fingerprint[0, [*map(result.names.index, slopes)]] / np.sqrt(result.attrs["n"])
    plain, standard = (np.mean(((own - means) / sds) ** 2) for own in (theirs, theirs / units))
    if not (standard < 1 and plain > _FAR_SDS**2):
        return {}
    reason = "To judge by its draws, its coefficients are for standardised covariates."
    return dict.fromkeys(names, f"{reason} {_SAME_VARIABLES}")


def _misordered(result: Result, found: CoefficientDraws) -> dict[str, str]:
    """An array whose entries are our coefficients in another order than they were matched in.

    `pd.factorize` numbers the levels as they first appear, and we sort them. An array without
    coordinates, or with the wrong ones, shows that only in its values.
    """
    arrays: dict[str, list[str]] = {}
    for name in (name for name in result.names if name in found.entries):
        arrays.setdefault(found.entries[name].variable, []).append(name)
    reasons: dict[str, str] = {}
    for array, names in arrays.items():
        (means, sds), theirs = _our_moments(result, names), _moments(found, names)[0]
        if len(names) < 2 or not (sds > 0).all():
            continue
        nearest = np.argsort(means)[np.argsort(np.argsort(theirs))]
        before, after = (((theirs - means[k]) / sds[k]) ** 2 for k in (slice(None), nearest))
        if after.mean() < min(before.mean() / 12, 4) and before.max() > _FAR_SDS**2:
            reasons |= dict.fromkeys(
                names,
                f"To judge by their values, the entries of {array!r} that were matched to "
                f"{listing(names)} are {listing(names[k] for k in nearest)}. Correct its coords or "
                "its list in names; pd.factorize numbers the levels as they first appear.",
            )
    return reasons
