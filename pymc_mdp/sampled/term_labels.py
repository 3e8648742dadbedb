"""Take coefficients' labels apart, so that formulaic's, Bambi's and PyMC's can be matched."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

_BASIS_FUNCTION = re.compile(r"(bs|cr|cc|cs|poly)\(")
_FACTOR_AND_LEVEL = re.compile(r"([^\[]*\)|[^\[(]*|.*\))\[(.*)\]")
_remembered = lru_cache(maxsize=2**14)  # matching looks at each label once for every other


class Part(NamedTuple):
    """One factor of a label: `g[T.b]:x` has the parts (g, b) and (x, "")."""

    factor: str
    level: str


def split_term(term: str) -> list[str]:
    """Split at the colons outside any brackets."""
    pieces, depth = [""], 0
    for character in term:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == ":" and not depth:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


@_remembered
def parts_of(label: str) -> tuple[Part, ...]:
    return tuple(_part(piece) for piece in split_term(label))


@_remembered
def factors_of(label: str) -> tuple[str, ...]:
    return tuple(part.factor for part in parts_of(label))


@_remembered
def level_of(label: str) -> str:
    """The levels in a label, joined as Bambi joins them; empty for a plain covariate."""
    return ", ".join(part.level for part in parts_of(label) if part.level)


def variables_in(factor: str) -> set[str]:
    """The names in a factor that are neither functions nor keywords."""
    return set(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.(=])", factor))


def words_in(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower()))


def columns_by_level(term: str, known: Iterable[str]) -> dict[str, str]:
    """Our labels for a term, by the level that Bambi gives each; "" for a single column."""
    factors = factors_of(term)
    wanted = set(factors)
    rows = {label: dict(parts_of(label)) for label in known if set(factors_of(label)) == wanted}
    for factor in filter(_BASIS_FUNCTION.match, factors):
        _count_from_zero(factor, list(rows.values()))
    return {
        ", ".join(levels[factor] for factor in factors if levels[factor]): label
        for label, levels in rows.items()
    }


def _count_from_zero(factor: str, rows: list[dict[str, str]]) -> None:
    """Bambi numbers a basis from 0; formulaic from 0 or 1, depending on its options."""
    if rows and all(levels[factor].isdigit() for levels in rows):
        first = min(int(levels[factor]) for levels in rows)
        for levels in rows:
            levels[factor] = str(int(levels[factor]) - first)


def _part(piece: str) -> Part:
    match = _FACTOR_AND_LEVEL.fullmatch(piece)
    if not match:
        return Part(_plain_spelling(piece), "")
    factor = _plain_spelling(match[1])
    prefix = "S." if factor.endswith(",Sum)") else "T."
    return Part(factor, match[2].removeprefix(prefix))


def _plain_spelling(factor: str) -> str:
    """One spelling for the ways in which the two formula languages write the same factor."""
    factor = re.sub(r"[\s`]|\b(np|numpy)\.", "", factor)
    factor = re.sub(r"^S\(([^,]*)\)$|^C\(([^,]*),contr\.sum\)$", r"C(\1\2,Sum)", factor)
    return re.sub(r"^[CT]\(([^,]*)(,Treatment|,contr\.treatment)?\)$", r"\1", factor)
