"""The report that `diagnose` returns, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass, field

import pandas as pd

_SHOWN_ROWS = 5
_SHOWN_COEFFICIENTS = 30


class _Report:
    """Findings in sentences, then tables."""

    findings: pd.DataFrame
    checked: list[str]  # sentences on what was checked, and what was not

    def _tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _sentences(self) -> list[str]:
        found = [f"{row.finding} {row.advice}" for row in self.findings.itertuples()]
        return [*(found or ["None of the checks below found anything."]), *self.checked]

    def __repr__(self) -> str:
        items = [
            textwrap.fill(text, 96, initial_indent="- ", subsequent_indent="  ")
            for text in self._sentences()
        ]
        tables = [
            f"{title}\n{table.to_string(float_format=_number, max_rows=_SHOWN_COEFFICIENTS)}"
            for title, table in self._tables().items()
        ]
        return "\n\n".join(["\n".join(["Findings", *items]), *tables])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self._sentences())
        tables = "".join(
            f"<h4>{title}</h4>{table.to_html(float_format=_number, max_rows=_SHOWN_COEFFICIENTS)}"
            for title, table in self._tables().items()
        )
        # The classes stop notebooks from reading a $ in a label as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<h4>Findings</h4><ul>{items}</ul>{tables}</div>"


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(_Report):
    """The parts of a report; `diagnose` describes them."""

    findings: pd.DataFrame
    coefficients: pd.DataFrame
    rows: pd.DataFrame
    heteroscedasticity: pd.DataFrame
    alpha: pd.DataFrame
    draws: pd.DataFrame
    dispersion: pd.DataFrame
    clusters: pd.DataFrame
    checked: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "Coefficients": self.coefficients,
            "Most influential rows": self.rows.head(_SHOWN_ROWS),
            "Most influential clusters": self.clusters.head(_SHOWN_ROWS),
            "Tests of constant variance": self.heteroscedasticity,
            "Dispersion": self.dispersion,
            "Alpha": self.alpha,
            "Exact draws against the Gaussian": self.draws,
        }
        return {title: table for title, table in tables.items() if len(table)}


@dataclass(frozen=True, repr=False, eq=False)
class InfluenceDiagnosis(_Report):
    """The parts of a report on a result of `robustify`; `diagnose` describes them."""

    findings: pd.DataFrame
    coefficients: pd.DataFrame
    rows: pd.DataFrame
    influence: pd.DataFrame
    checked: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        kind = html.escape(str(self.rows.index.name))
        return {
            "Parameters": self.coefficients,
            f"Most influential {kind}s": self.rows.head(_SHOWN_ROWS),
        }


def _number(value: float) -> str:
    return f"{value:.3g}"
