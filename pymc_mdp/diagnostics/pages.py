"""The pages that `report` and `diagnose` return, as text and as HTML."""

import html
import io
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from rich.console import RenderableType

WIDTH = 100
_INDENT = 2
_SHOWN_ROWS = 5
_FRAME = {"float_format": "{:.3g}".format, "max_rows": 30}
_NOTHING_FOUND = "None of the checks below found anything."
# No colour is set, so that the page follows a notebook's light or dark theme.
_CELL = "padding:0.15em 0.7em;vertical-align:top;border:0;background:none"
_HEADING = "font-size:1em;font-weight:bold;margin:1em 0 0.3em"
_RULE = "1px solid rgba(128,128,128,0.6)"
_TABLE = "border-collapse:collapse;table-layout:auto;margin:0.6em 0 1em;border:0;font-size:inherit"


class Line(NamedTuple):
    label: str
    cells: tuple[str, ...] = ()  # none for a term's heading
    is_level: bool = False  # it then stands under such a heading


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """Every string is plain text, which may hold the user's names."""

    findings: list[str] | None  # None if nothing could be checked
    checked: list[str]
    title: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)  # of the cells
    lines: list[Line] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # last, by title

    def _sections(self) -> dict[str, list[str]]:
        found = [] if self.findings is None else self.findings or [_NOTHING_FOUND]
        sections = {"Findings": found, "Checks": self.checked}
        return {title: texts for title, texts in sections.items() if texts}

    def _cells(self, line: Line) -> list[str]:
        return [*line.cells, *[""] * (len(self.columns) - len(line.cells))]

    def _is_words(self, column: int) -> bool:
        return self.columns[column] == "Verdict"

    def __repr__(self) -> str:
        from rich.console import Console  # which knows how wide each character is

        console = Console(
            file=io.StringIO(), width=WIDTH, force_jupyter=False, legacy_windows=False
        )
        blocks = [[_printable(self.title), _listed([*self.facts.items()], 2)]] if self.title else []
        blocks += [[self._text_table()]] if self.lines else []
        blocks += [[_printable(note) for note in self.notes]] if self.notes else []
        for title, texts in self._sections().items():
            blocks.append([_printable(title), _listed([("-", text) for text in texts], 1)])
        texts = [
            "\n".join(
                "".join(piece.text for piece in line).rstrip()
                for part in block
                for line in console.render_lines(part, pad=False)
            )
            for block in blocks
        ]
        texts += [f"{title}\n{table.to_string(**_FRAME)}" for title, table in self.tables.items()]
        return "\n\n".join(texts)

    def _text_table(self) -> "RenderableType":
        from rich.padding import Padding
        from rich.table import Table

        table = Table(box=None, pad_edge=False, padding=(0, 2, 0, 0))
        table.add_column(overflow="fold")
        for k, name in enumerate(self.columns):
            table.add_column(
                name, justify="left" if self._is_words(k) else "right", overflow="fold"
            )
        for line in self.lines:
            label = Padding(_printable(line.label), (0, 0, 0, _INDENT if line.is_level else 0))
            table.add_row(label, *map(_printable, self._cells(line)))
        return table

    def _repr_html_(self) -> str:
        facts = "".join(
            _row([_cell("th", name, "text-align:left"), _cell("td", text, "text-align:left")])
            for name, text in self.facts.items()
        )
        head = f'<h4>{_escaped(self.title)}</h4><table style="{_TABLE}">{facts}</table>'
        parts = [head] if self.title else []
        parts += [self._html_table()] if self.lines else []
        small = "font-size:0.9em;opacity:0.8;margin:0.2em 0"
        parts += [f'<p style="{small}">{_escaped(note)}</p>' for note in self.notes]
        for title, texts in self._sections().items():
            items = "".join(f"<li>{_escaped(text)}</li>" for text in texts)
            parts.append(f'<h5 style="{_HEADING}">{title}</h5><ul>{items}</ul>')
        for title, table in self.tables.items():
            parts.append(f'<h5 style="{_HEADING}">{_escaped(title)}</h5>{table.to_html(**_FRAME)}')
        # The classes stop notebooks from reading a $ in a label as mathematics.
        style = "max-width:56em;overflow-x:auto;overflow-wrap:break-word"
        return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'

    def _html_table(self) -> str:
        aligned = [
            f"text-align:{'left' if self._is_words(k) else 'right'};white-space:nowrap"
            for k in range(len(self.columns))
        ]
        head = [
            _cell("th", name.replace("\n", " "), f"{style};border-bottom:{_RULE}")
            for name, style in zip(["", *self.columns], ["", *aligned], strict=True)
        ]
        rows = []
        for line in self.lines:
            style = "text-align:left;font-weight:normal"
            if line.is_level:
                style += ";padding-left:2em"
            cells = map(_cell, ["td"] * len(aligned), self._cells(line), aligned)
            rows.append(_row([_cell("th", line.label, style), *cells]))
        style = f"{_TABLE};font-variant-numeric:tabular-nums;border-bottom:{_RULE}"
        body = f"<thead>{_row(head)}</thead><tbody>{''.join(rows)}</tbody>"
        return f'<table style="{style}">{body}</table>'


def _visible(text: str) -> str:
    """A line break or a terminal's escape in a name is shown, and not obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _printable(text: str) -> "RenderableType":
    from rich.text import Text  # a str would be read as markup

    return Text(_visible(text))


def _listed(pairs: list[tuple[str, str]], gap: int) -> "RenderableType":
    from rich.table import Table

    grid = Table.grid(padding=(0, gap, 0, 0))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for pair in pairs:
        grid.add_row(*map(_printable, pair))
    return grid


def _escaped(text: str) -> str:
    return html.escape(_visible(text))


def _cell(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{_CELL};{style}">{_escaped(text)}</{tag}>'


def _row(cells: list[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


class _Findings:
    """Findings in sentences, then tables."""

    findings: pd.DataFrame
    checked: list[str]  # sentences on what was checked, and what was not

    def _tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _page(self) -> Report:
        return Report(sentences(self.findings), self.checked, tables=self._tables())

    def __repr__(self) -> str:
        return repr(self._page())

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()


def sentences(findings: pd.DataFrame) -> list[str]:
    return [f"{row.finding} {row.advice}" for row in findings.itertuples()]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(_Findings):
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
class BootstrapDiagnosis(_Findings):
    """The parts of a report on a result of `bootstrap`; `diagnose` describes them."""

    findings: pd.DataFrame
    coefficients: pd.DataFrame
    checked: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Statistics": self.coefficients}


@dataclass(frozen=True, repr=False, eq=False)
class InfluenceDiagnosis(_Findings):
    """The parts of a report on a result of `robustify`; `diagnose` describes them."""

    findings: pd.DataFrame
    coefficients: pd.DataFrame
    rows: pd.DataFrame
    influence: pd.DataFrame
    checked: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "Parameters": self.coefficients,
            f"Most influential {self.rows.index.name}s": self.rows.head(_SHOWN_ROWS),
        }
