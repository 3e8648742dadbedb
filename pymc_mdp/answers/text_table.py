"""A data frame of text that stays text in LaTeX and Markdown, as pandas keeps it in HTML."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {symbol: f"{{{symbol}}}" for symbol in "[]*"}  # the \\ before a row would take them
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",  # the default font has other signs in these places
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "\n": " ",
    }
)
_MARKDOWN = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "\\`*|$~"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": " "}
)
# An underscore within a word, and a bracket that starts no link, are text already.
_MARKDOWN_IN_CONTEXT = re.compile(r"(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])")
_SIGN = re.compile(r"(?:^|(?<=[ {}]))-(?=\d)")


class TextTable(pd.DataFrame):
    """pandas' own `to_latex` and `to_markdown` leave the `_`, `%` and `|` of a name as markup."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_latex(self, *args: Any, escape: bool | None = True, **options: Any) -> Any:
        """As pandas', but with all text escaped unless ``escape=False``."""
        frame = pd.DataFrame(self)
        if (columns := options.pop("columns", None)) is not None:
            frame = frame[list(columns)]
        if escape is not False:
            frame = _escaped(frame, _as_latex).map(_with_minus_signs)
        labels = "l" * frame.index.nlevels * bool(options.get("index", True))
        options.setdefault("column_format", labels + "c" * frame.shape[1])
        return frame.to_latex(*args, escape=False, **options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """As pandas', but with all text escaped, and no figure read as a number again."""
        frame = _escaped(pd.DataFrame(self), _as_markdown)
        if frame.index.names == [None]:  # Markdown has no place for the columns' own title
            frame = frame.rename_axis(index=frame.columns.name)
        return frame.to_markdown(*args, **{"disable_numparse": True} | options)


def _escaped(frame: pd.DataFrame, escape: Callable[[Any], Any]) -> pd.DataFrame:
    frame = frame.map(escape).rename(index=escape, columns=escape)
    return frame.rename_axis(index=escape, columns=escape)


def _as_latex(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return re.sub(r"-(?=-)", "-{}", value.translate(_LATEX))  # two hyphens would be a dash


def _with_minus_signs(cell: Any) -> Any:
    return _SIGN.sub("$-$", cell) if isinstance(cell, str) else cell


def _as_markdown(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _MARKDOWN_IN_CONTEXT.sub(r"\\\g<0>", value.translate(_MARKDOWN))
