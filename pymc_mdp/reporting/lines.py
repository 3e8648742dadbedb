"""What every report shares: its figures, its lines by term, and the count of its rows."""

from collections.abc import Iterable

import pandas as pd

from ..answers.rounded import decimals_for, figure
from .page import Line

_DIGITS = 2  # of an sd
_MOST_LINES = 60
_KEPT_OF_A_LONG_TERM = 5
_LONGEST = 300  # characters of a formula


def figures(row: pd.Series, *columns: str, sd: str = "sd") -> tuple[str, ...]:
    """Those columns and then the interval, all to the same decimal place."""
    decimals = decimals_for(float(row["mean"]), float(row[sd]), _DIGITS)
    *texts, lower, upper = (figure(float(row[k]), decimals) for k in (*columns, "lower", "upper"))
    return *texts, f"[{lower}, {upper}]"


def percent(prob: float) -> str:
    return f"{100 * prob:.10g}%"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * int(count != 1)}"


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."


def rows_used(used: str, dropped: dict[str, int]) -> str:
    """`dropped` counts the rows by their reason."""
    reasons = [f"{count:,} dropped {reason}" for reason, count in dropped.items() if count]
    return "; ".join([f"{used} used", *(reasons or ["none dropped"])])


def sentences(findings: pd.DataFrame) -> list[str]:
    return [f"{row.finding} {row.advice}" for row in findings.itertuples()]


def within_a_page(terms: Iterable[list[Line]]) -> list[Line]:
    """The terms' lines. If they are too many, the longest terms are cut first."""
    terms = list(terms)
    for k in sorted(range(len(terms)), key=lambda k: -len(terms[k])):
        if len(terms[k]) <= 2 * _KEPT_OF_A_LONG_TERM or sum(map(len, terms)) <= _MOST_LINES:
            break
        shown, rest = terms[k][:_KEPT_OF_A_LONG_TERM], terms[k][_KEPT_OF_A_LONG_TERM:]
        terms[k] = [*shown, Line(f"and {len(rest):,} more", (), rest[0].is_level)]
    lines = [line for term in terms for line in term]
    return lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], Line("and more")]


def of_cuts(terms: Iterable[list[Line]], shown: list[Line]) -> list[str]:
    """A note, if lines were left out."""
    is_whole = sum(map(len, terms)) == len(shown)
    return [] if is_whole else ["There is no room for every line; summary has them all."]
