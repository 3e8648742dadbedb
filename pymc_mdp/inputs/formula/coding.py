"""From terms to the columns of the design, leaving out those that earlier terms already span."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core.linalg import Array
from ..column_types import Column, Label, side_by_side
from ..limits import MOST_COEFFICIENTS, check_design
from .library import Coding, coded_levels
from .parsing import FormulaTerm

_MOST_CATEGORICAL_FACTORS = 14
_MOST_PIECES = 1024
_MOST_LETTERS = 20_000_000  # in the names of all columns

_Part = int | Array | None


class _Use(NamedTuple):
    """A factor in one piece of a term. Reduced, it lacks the direction of a constant."""

    label: str
    is_reduced: bool


_Piece = tuple[_Use, ...]


@dataclass(frozen=True)
class DesignColumn:
    """A product with one part from each factor.

    A part is a level or a basis column by position, a value for each level, or None for a plain
    number.
    """

    name: str
    parts: dict[str, _Part]
    scale: float

    @property
    def plain(self) -> str | None:
        """The label of the factor that it is, as that stands."""
        (label, part), *others = self.parts.items()
        return label if part is None and not others and self.scale == 1 else None


def lay_out(
    terms: Sequence[FormulaTerm],
    has_intercept: bool,
    codings: Mapping[str, Coding],
    levels: Mapping[str, list[Label]],
    n_rows: int,
) -> dict[str, list[DesignColumn]]:
    """Each term's columns. Too many are refused before any is made."""
    spanned: set[frozenset[_Use]] = {frozenset()} if has_intercept else set()
    coded: dict[_Use, Mapping[str, _Part]] = {}
    layout, width, letters = {}, 0, 0
    for term in terms:
        columns = layout[term.label] = list[DesignColumn]()
        cells = math.prod(len(levels[f.label]) for f in term.factors if f.label in levels)
        check_design(n_rows, cells - 1)  # the design spans every cell
        letters += _letters(term, codings, levels)
        if letters > _MOST_LETTERS:
            raise ValueError(
                f"The columns' names would be too long; the limit is {_MOST_LETTERS:,} letters in "
                "all. Use fewer columns, or shorter labels."
            )
        for piece in _pieces(term, codings, spanned):
            for use in piece:
                if use not in coded:
                    coded[use] = _parts(use, codings[use.label], levels.get(use.label))
            check_design(n_rows, width := width + math.prod(len(coded[use]) for use in piece))
            # The first factor varies fastest.
            for backwards in product(*(coded[use].items() for use in reversed(piece))):
                names, parts = zip(*reversed(backwards), strict=True)
                by_label = dict(zip((use.label for use in piece), parts, strict=True))
                columns.append(DesignColumn(":".join(names), by_label, term.scale))
    return layout


def _letters(
    term: FormulaTerm, codings: Mapping[str, Coding], levels: Mapping[str, list[Label]]
) -> int:
    """About the most that the names of its columns can have."""
    tags = [levels.get(f.label) or codings[f.label].fields or [""] for f in term.factors]
    longest = len(term.label) + sum(max(len(str(tag)) for tag in names) for names in tags)
    return min(math.prod(map(len, tags)), MOST_COEFFICIENTS) * longest


def _pieces(
    term: FormulaTerm,
    codings: Mapping[str, Coding],
    spanned: set[frozenset[_Use]],
) -> list[_Piece]:
    """What a term adds to `spanned`. A full set of dummies is a constant plus a reduced set."""
    labels = [factor.label for factor in term.factors]
    spanning = [label for label in labels if codings[label].spans_intercept]
    choices = [
        (_Use(label, True), None) if label in spanning else (_Use(label, False),)
        for label in labels
    ]
    if len(spanning) <= _MOST_CATEGORICAL_FACTORS:
        pieces = [tuple(use for use in uses if use) for uses in product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        if len(new) <= _MOST_PIECES:
            spanned.update(map(frozenset, new))
            return _merged(new)
    raise ValueError(
        f"The term {term.label!r} crosses too many factors. Combine them into one column of cells."
    )


def _merged(pieces: Iterable[_Piece]) -> list[_Piece]:
    """A piece with a reduced factor, and the piece without it, are one with the full factor."""
    done: dict[frozenset[_Use], _Piece] = {}
    for piece in sorted(pieces, key=len):
        partners = {frozenset(piece) - {use}: use for use in piece if use.is_reduced}
        partner = next((key for key in done if key in partners), None)
        if partner is None:
            done[frozenset(piece)] = piece
            continue
        del done[partner]
        full = tuple(_Use(use.label, False) if use == partners[partner] else use for use in piece)
        done = {frozenset(merged): merged for merged in _merged([*done.values(), full])}
    return list(done.values())


def _parts(use: _Use, coding: Coding, levels: list[Label] | None) -> Mapping[str, _Part]:
    if levels is not None:
        return coded_levels(use.label, coding.contrasts, levels, use.is_reduced)
    if coding.fields is None:
        return {use.label: None}
    fields = list(enumerate(coding.fields))[int(use.is_reduced) :]
    return {f"{use.label}[{name}]": position for position, name in fields}


def build(
    columns: Sequence[DesignColumn],
    values: Mapping[str, Column],
    codes: Mapping[str, Array],
    length: int,
) -> Array:
    """The (length, columns) design, from the factors' values or levels' codes in complete rows."""

    def values_of(label: str, part: _Part) -> Array:
        if label in codes and part is not None:
            return codes[label] == part if isinstance(part, int) else part[codes[label]]
        return values[label] if part is None else values[label][:, part]

    plain = [None if column.plain is None else values[column.plain] for column in columns]
    if (view := side_by_side(plain)) is not None:
        return view
    X = np.empty((length, len(columns)), order="F")
    with np.errstate(all="ignore"):  # an overflow is reported by row
        for column, target in zip(columns, X.T, strict=True):
            first, *others = (values_of(label, part) for label, part in column.parts.items())
            np.multiply(first, column.scale, out=target)
            for other in others:
                target *= other
    return X
