"""Frames and series of text that stays text in LaTeX, Markdown, HTML and spreadsheets.

pandas' own writers leave the `_`, `%`, `|` or leading `=` of a name as markup.
"""

import copy
import html
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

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
_STARTS_A_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NUMBER = r"(-?(\d[\d,]*(\.\d+)?(e[-+]?\d+)?|inf)|NaN)"
_FIGURE = re.compile(rf"{_NUMBER}( \({_NUMBER}\)| \[{_NUMBER}, {_NUMBER}\])?[ *\u2020\u2021]*")


def _for_spreadsheets(writer: str) -> Callable[..., Any]:
    def write(self: pd.DataFrame | pd.Series, *args: Any, **options: Any) -> Any:
        """As pandas', but with an apostrophe before text that would be taken for a formula."""
        frame = _escaped(_chosen(self, options), _as_cell)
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
        labels = "l" * frame.index.nlevels * bool(options.get("index", True))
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
        """As pandas', but text that no formatter has changed is escaped."""
        return _text_styler()(self)


class TextSeries(_Text, pd.Series):
    @property
    def _constructor(self) -> type["TextSeries"]:
        return TextSeries

    @property
    def _constructor_expanddim(self) -> type[TextTable]:
        return TextTable


@cache
def _text_styler() -> type["Styler"]:
    from pandas.io.formats.style import Styler  # which may load matplotlib

    class TextStyler(Styler):
        def to_html(self, *args: Any, **options: Any) -> str | None:
            return Styler.to_html(_escaping(self, html.escape), *args, **options)

        def to_latex(self, *args: Any, **options: Any) -> str | None:
            return Styler.to_latex(_escaping(self, _as_latex), *args, **options)

    return TextStyler


def _escaping(styler: "Styler", escape: _Escape) -> "Styler":
    """A Styler's public `escape=` serves one language, and each `format` undoes it."""

    def wrapped(show: Callable[[object], object]) -> Callable[[object], object]:
        return lambda v: escape(v) if isinstance(v, str) and show(v) == v else show(v)

    twin = copy.deepcopy(styler)
    on_names = partial(_on_text, escape)
    twin.data = styler.data.rename_axis(index=on_names, columns=on_names)
    for part in ("_display_funcs", "_display_funcs_index", "_display_funcs_columns"):
        own = getattr(styler, part)
        default = partial(wrapped, own.default_factory())
        setattr(twin, part, defaultdict(default, {key: wrapped(own[key]) for key in own}))
    return twin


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


def _as_cell(text: str) -> str:
    return f"'{text}" if _STARTS_A_FORMULA.match(text) and not _FIGURE.fullmatch(text) else text
