"""Warnings, and the wording that errors and warnings share."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

# This package, and those through whose `pipe` and `apply` users call it.
_NOT_THE_USERS = {__name__.partition(".")[0], "pandas", "polars", "narwhals", "xarray"}
_STARTS_A_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NUMBER = r"(-?(\d[\d,]*(\.\d+)?(e[-+]?\d+)?|inf)|NaN)"
_FIGURE = re.compile(rf"{_NUMBER}( \({_NUMBER}\)| \[{_NUMBER}, {_NUMBER}\])?[ *\u2020\u2021]*")


class MDPWarning(UserWarning):
    """The category of every warning that pymc_mdp gives.

    Examples
    --------
    >>> import warnings
    >>> import pymc_mdp as mdp
    >>> with warnings.catch_warnings(record=True, action="always", category=mdp.MDPWarning) as seen:
    ...     idata = mdp.fit("HI_CHOL ~ agecat", mdp.datasets.load("nhanes"))
    >>> print(seen[0].message)
    Dropped 745 of 8,591 rows for missing values in 'HI_CHOL' (745). ...
    """


@dataclass(frozen=True)
class Finding:
    """Where an answer may mislead: a warning's text, or a line of a report."""

    topic: str
    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"


def caller() -> tuple[FrameType, int]:
    """The nearest frame of the user's own code, and its stack level as seen from the asker."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    warnings.warn(message, MDPWarning, stacklevel=caller()[1])


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def with_labels(kind: str, labels: Iterable[object]) -> str:
    """Such as "the row labelled 696", in which the number cannot be taken for a count."""
    labels = list(labels)
    return f"the {kind}{'s' if len(labels) > 1 else ''} labelled {listing(labels)}"


def unknown_name(what: str, name: object, known: Iterable[str]) -> ValueError:
    """An error for a name that does not exist, offering the nearest that do."""
    known = list(known)
    wanted = str(name).strip().lower()
    folded = {option.strip().lower(): option for option in known}
    nearest = [folded[match] for match in difflib.get_close_matches(wanted, folded, cutoff=0.6)]
    nearest += [option for key, option in folded.items() if wanted in key and option not in nearest]
    offer = f"Did you mean {listing(nearest)}?" if nearest else f"Choose from {listing(known, 12)}."
    return ValueError(f"There is no {what} {name!r}. {offer}")


def as_cell(text: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula."""
    return f"'{text}" if _STARTS_A_FORMULA.match(text) and not _FIGURE.fullmatch(text) else text
