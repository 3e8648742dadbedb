"""Each coefficient's unit, origin and coding in another model, from its columns and ours.

If its columns are T = X A in terms of ours, then T b = X (A b): our coefficients are A b. One of
its own is the same quantity as ours just where that row of A picks it alone. A column of ours that
it lacks, or a further one that ours do not span, leaves the others comparable.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..core.linalg import Array
from ..sampled.mean import LinearMean, UnreadableMean
from ..sampled.term_labels import factors_of, variables_in
from ..support.messages import listing

_SAME = 1e-4  # as a share of a column's spread; single precision and text files lose digits
_MOST_TERMS = 4  # in a reason
_ALIKE = "Fit both to the same columns, or convert its draws in a Deterministic."


@dataclass(frozen=True)
class Scale:
    """What is known of the meaning of a model's coefficients. The reasons are by coefficient."""

    mismatches: dict[str, str] = field(default_factory=dict)
    unchecked: dict[str, str] = field(default_factory=dict)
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
        raise UnreadableMean("its rows are in another order, and cannot be paired with the fit's")
    return min(scales, key=lambda scale: len(scale.mismatches))


def same_rows(
    forms: list[LinearMean], theirs: LinearMean, pairs: dict[str, str]
) -> Iterator[tuple[LinearMean, LinearMean]]:
    """Our rows and the model's, in one order: as they come, or by their outcomes and columns."""
    their_forms = [theirs] if theirs.trials is None else [theirs, theirs.by_trial()]
    for ours, model in product(forms, their_forms):
        if len(model.y) == len(ours.y) and _is_same(model.y, ours.y):
            yield ours, model
            if all(_is_same(model.columns[pairs[name]], ours.columns[name]) for name in pairs):
                continue
        for names in ([], list(pairs)):
            our_keys = _keys([ours.y, *(ours.columns[name] for name in names)])
            their_keys = _keys([model.y, *(model.columns[pairs[name]] for name in names)])
            rows = _paired(ours, our_keys, model, their_keys)
            if rows is not None and _is_same(model.y, ours.y[rows]):
                yield ours.taken(rows), model
                break


def _keys(columns: list[Array]) -> Array:
    """Rows x columns of ranks, which no change of unit or origin alters. Near ties are ties."""
    ranks = np.empty((len(columns[0]), len(columns)), int)
    for k, column in enumerate(columns):
        order = np.argsort(column)
        is_step = np.diff(column[order]) > 1e-7 * np.nanmax(np.abs(column))
        ranks[order, k] = np.concatenate([[0], np.cumsum(is_step)])
    return ranks


def _paired(fit: LinearMean, our_keys: Array, model: LinearMean, their_keys: Array) -> Array | None:
    """Our row for each of the model's, if rows with one key are the same in all our columns."""
    (keys, first, ours), (others, _, theirs) = (
        np.unique(side, return_index=True, return_inverse=True, axis=0)
        for side in (our_keys, their_keys)
    )
    ours, theirs = ours.ravel(), theirs.ravel()
    if not np.array_equal(keys, others):
        return None
    is_as_many = np.allclose(np.bincount(ours, fit.counts), np.bincount(theirs, model.counts))
    parts = [*fit.columns.values(), fit.offset]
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
        level = [np.ones(len(T))] if has_effects else []  # which absorbed effects span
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
            if abs(row[entry] - 1) > self.slack:
                causes.insert(0, entry)
            if causes:
                words = " ".join(dict.fromkeys(map(self._cause, causes[:_MOST_TERMS])))
                scale.mismatches[name] = (
                    f"{words} So the fit's is its {_sum(row, self.indirect)}. {_ALIKE}"
                )
        for entry in (entry for entry in differing if entry not in scale.spanned):
            for name, reason in self._unspanned_reasons(entry).items():
                if has_effects:
                    scale.unchecked[name] = f"{reason} The absorbed effects may make up for it."
                else:
                    scale.mismatches[name] = reason
        if not self.has_offset:
            note = "Its mean has further terms, which leave its offset unchecked."
            scale.unchecked.update(dict.fromkeys(_moved_by_origin(self.ours), note))
        return scale

    def _unspanned_reasons(self, entry: str) -> dict[str, str]:
        column = self.theirs[entry]
        if not entry:
            reason = f"Its offset differs from the fit's, by up to {np.abs(column).max():.3g}."
            return dict.fromkeys(self.pairs, f"{reason} Give both fits the same offset.")
        if entry not in self.partners:
            return {}
        name = self.partners[entry]
        reason = (
            f"Its {entry!r} multiplies other values than the fit's {name!r}, which no change of "
            f"unit or origin gives: {_spread(column)}, against {_spread(self.ours[name])}. Fit "
            "both to the same covariates."
        )
        moved = {name, *_moved_by_origin(self.ours, name)}
        return {other: reason for other in self.pairs if other in moved}

    def _cause(self, entry: str) -> str:
        """How a column differs from ours, in words."""
        if not entry:
            return "Its offset differs from the fit's."
        if entry not in self.partners:
            return "It has a further term that the fit's columns span, as under another coding."
        name, theirs = self.partners[entry], self.theirs[entry]
        ours = self.ours[name]
        for other, column in self.ours.items():
            if _is_same(theirs, column):
                return f"Its {entry!r} is for the fit's {other!r}, not {name!r}: see its coords."
        unit = theirs.std() / ours.std() if ours.std() > 0 else 0.0
        origin = ours.mean() - theirs.mean() / unit if unit else 0.0
        if not (unit and _is_same(theirs, unit * (ours - origin))):
            return f"Its {entry!r} is coded in another way than the fit's {name!r}."
        is_rescaled, is_moved = abs(unit - 1) > _SAME, abs(origin) > _tolerance(ours)
        is_centred = abs(origin - ours.mean()) <= _tolerance(ours)
        if not is_moved:
            return f"It has {name!r} in other units: the fit's times {unit:.4g}."
        less = f"the fit's {'less' if origin > 0 else 'plus'} {abs(origin):.4g}"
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
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS:] = ["and more"]
    return " ".join(terms).removeprefix("+ ") or "0"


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
