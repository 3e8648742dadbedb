"""Frames and series of text that stays text in LaTeX, Markdown, HTML and spreadsheets.

pandas' own writers leave the `_`, `%`, `|` or leading `=` of a name as markup.
"""

import html
import re
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import cache, partial, partialmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.messages import as_cell

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler

_Escape = Callable[[str], str]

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
        "\r": " ",
    }
)
_MARKDOWN = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "\\`*|$~"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": " ", "\r": " "}
)
# An underscore within a word, and a bracket that starts no link, are text already.
_MARKDOWN_IN_CONTEXT = re.compile(r"(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])")
_SIGN = re.compile(r"(?:^|(?<=[ {}]))-(?=\d)")


def _for_spreadsheets(writer: str) -> Callable[..., Any]:
    def write(self: pd.DataFrame | pd.Series, *args: Any, **options: Any) -> Any:
        """As pandas', but with an apostrophe before text that would be taken for a formula."""
        frame = _escaped(_chosen(self, options), as_cell)
        return getattr(frame, writer)(*args, **options)

    return write


class _Text:
    """The writers that a table and its rows and columns share."""

    to_csv = _for_spreadsheets("to_csv")
    to_excel = _for_spreadsheets("to_excel")
    to_clipboard = _for_spreadsheets("to_clipboard")

    def to_latex(self, *args: Any, escape: bool | None = True, **options: Any) -> str | None:
        """As pandas', but with all text escaped unless ``escape=False``."""
        frame = _chosen(self, options)
        if escape is not False:
            frame = _escaped(frame, _as_latex).map(partial(_on_text, _with_minus_signs))
        labels = "l" * frame.index.nlevels if options.get("index", True) else ""
        options.setdefault("column_format", labels + "c" * frame.shape[1])
        return frame.to_latex(*args, escape=False, **options)

    def to_markdown(self, *args: Any, **options: Any) -> str | None:
        """As pandas', but with all text escaped, and no figure read as a number again."""
        frame = _escaped(pd.DataFrame(self), _as_markdown)
        if frame.index.names == [None]:  # Markdown has no place for the columns' own title
            frame = frame.rename_axis(index=frame.columns.name)
        return frame.to_markdown(*args, **{"disable_numparse": True} | options)


class TextTable(_Text, pd.DataFrame):
    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    @property
    def _constructor_sliced(self) -> type["TextSeries"]:
        return TextSeries

    @property
    def style(self) -> "Styler":
        """As pandas', but its text is escaped."""
        frame = pd.DataFrame({k: _literal(self.iloc[:, k]) for k in range(self.shape[1])})
        frame.index, frame.columns = map(_literal_labels, self.axes)
        return _text_styler()(frame)


class TextSeries(_Text, pd.Series):
    @property
    def _constructor(self) -> type["TextSeries"]:
        return TextSeries

    @property
    def _constructor_expanddim(self) -> type[TextTable]:
        return TextTable


class _Literal(str):
    """Text that a Styler writes escaped. Its own `escape=` is undone by each call of `format`."""

    escape: ContextVar[_Escape] = ContextVar("escape", default=str)  # of the language being written

    def __str__(self) -> str:
        return self.escape.get()(self[:])

    __html__ = __str__  # so that it is not escaped twice


def _literal(values: pd.Series | pd.Index) -> pd.Series:
    """As objects, for pandas' own strings would be plain text again. Numbers stay as they are."""
    dtype = object if values.dtype.kind == "O" else values.dtype
    return pd.Series([_on_text(_Literal, value) for value in values], dtype=dtype)


def _literal_labels(axis: pd.Index) -> pd.Index:
    names = [_on_text(_Literal, name) for name in axis.names]
    if not isinstance(axis, pd.MultiIndex):
        return pd.Index(labels := _literal(axis), labels.dtype, name=names[0])
    return pd.MultiIndex([*map(_literal_labels, axis.levels)], axis.codes, names=names)


@cache
def _text_styler() -> type["Styler"]:
    from pandas.io.formats.style import Styler  # which may load matplotlib

    class TextStyler(Styler):
        to_html = partialmethod(_escaping, Styler.to_html, html.escape)
        to_latex = partialmethod(_escaping, Styler.to_latex, _as_latex)

    return TextStyler


def _escaping(
    styler: "Styler", write: Callable[..., Any], escape: _Escape, *args: Any, **options: Any
) -> Any:
    token = _Literal.escape.set(escape)
    try:
        return write(styler, *args, **options)
    finally:
        _Literal.escape.reset(token)


def _chosen(table: object, options: dict[str, Any]) -> pd.DataFrame:
    """A writer's `columns=` has the names as they were before escaping."""
    frame, columns = pd.DataFrame(table), options.pop("columns", None)
    return frame if columns is None else frame[list(columns)]


def _escaped(frame: pd.DataFrame, escape: _Escape) -> pd.DataFrame:
    each = partial(_on_text, escape)
    return frame.map(each).rename(index=each, columns=each).rename_axis(index=each, columns=each)


def _on_text(escape: _Escape, value: Hashable) -> Hashable:
    if isinstance(value, tuple):
        return tuple(_on_text(escape, part) for part in value)
    return escape(value) if isinstance(value, str) else value


def _as_latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))  # two hyphens would be a dash


def _with_minus_signs(text: str) -> str:
    return _SIGN.sub("$-$", text)


def _as_markdown(text: str) -> str:
    return _MARKDOWN_IN_CONTEXT.sub(r"\\\g<0>", text.translate(_MARKDOWN))
