"""What the plots share: labels that stay text and fit, and series that read in grey too."""

import numbers
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

_POINTS_PER_INCH = 72
_LONGEST = 2000  # characters
_WORDS = re.compile(r"\S+\s*")
_PARTS = re.compile(r".+?(?:[\s_:,(\[]+|\.(?=[^\W\d])|$)", re.DOTALL)


def literal(text: object, most: int = 40) -> str:
    """A user's label on one line, short enough to fit."""
    return _escaped(_shortened(str(text), most))


def wrapped(text: object, inches: float, size: float, most_lines: int = 4) -> str:
    """A user's label in lines of at most this width, broken between words where possible."""
    lines = [""]
    for piece in _pieces(_shortened(" ".join(str(text).split()), _LONGEST), inches, size):
        if lines[-1] and _width((lines[-1] + piece).rstrip(), size) > inches:
            lines.append("")
        lines[-1] += piece
    if len(lines) > 1 and most_lines < 2:
        return literal(text, max(int(1.7 * inches * _POINTS_PER_INCH / size), 4))
    if len(lines) > most_lines:  # names that begin alike differ at their ends
        lines[most_lines - 2 : -1] = [lines[most_lines - 2][:-1] + "…"]
    return _escaped("\n".join(line.strip() for line in lines))


def written(value: object, digits: int = 4) -> str:
    """A level as it is, and a number without needless digits or a power of ten."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    is_whole = float(value) % 1 == 0 or abs(float(value)) >= 10 ** (digits - 1)
    return f"{value:z.0f}" if is_whole else f"{value:z.{digits}g}"


def width_of(label: str, size: float) -> float:
    """In inches, of what `literal` or `wrapped` gave."""
    return max(_width(line, size) for line in label.replace(r"\$", "$").split("\n"))


def height_of(label: str, size: float) -> float:
    """In inches."""
    return 1.25 * size * (label.count("\n") + 1) / _POINTS_PER_INCH


def points(size: str | float) -> float:
    """A font size such as "small", in points."""
    return FontProperties(size=size).get_size_in_points()


def _pieces(text: str, inches: float, size: float) -> list[str]:
    """Words; but the parts of a word that is too wide, and the letters of such a part."""
    pieces = [text]
    for split in (_WORDS.findall, _PARTS.findall, list):
        pieces = [
            part
            for piece in pieces
            for part in ([piece] if _width(piece.rstrip(), size) <= inches else split(piece))
        ]
    return pieces


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")


def _width(line: str, size: float) -> float:
    return size * sum(map(_advance, line)) / _POINTS_PER_INCH


@lru_cache(maxsize=1024)
def _advance(character: str) -> float:
    """A character's width over the font's size, and a little more, as hinting widens small text."""
    if not (character.isascii() and character.isprintable()):
        return 1.0  # the font may lack it, and only drawing should warn of that
    font = FontProperties(family="DejaVu Sans", size=100)
    with_it, without = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{character}|", "||")
    )
    return 1.03 * (with_it - without) / 100


INK, ACCENT, MUTED = "#12355b", "#d1495b", "#8d99a6"
MARKERS = "osD^vP<>X"
# None is red, which is kept for what needs attention.
COLOURS = INK, "#d98a00", "#00896c", "#4aa3df", "#8e5ea2", "#7a5230", "#9aa61f", "#444444"
DASHES = "-", "--", "-.", ":"

_MOST_VECTOR_POINTS = 2000


class NotebookFigure(Figure):
    """A notebook shows a cell's last value, and then every open figure: so this one twice."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        """Once shown, it is no longer open. IPython's own formatters make the picture."""
        if "inline" in plt.get_backend():
            plt.close(self)


def new_figure(size: tuple[float, float], layout: str = "constrained") -> Figure:
    """An empty one, of this size in inches."""
    return plt.figure(figsize=size, layout=layout, FigureClass=NotebookFigure)


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The user's axes, or new ones."""
    return new_figure(size).subplots() if ax is None else ax


def size_of(ax: Axes) -> tuple[float, float]:
    """Its width and height in inches, before a layout engine has moved it."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def label_axes(ax: Axes, x: object, y: object) -> None:
    """In as many lines as the labels need."""
    (width, height), size = size_of(ax), ax.xaxis.label.get_fontproperties().get_size_in_points()
    ax.set(xlabel=wrapped(x, width, size, 3), ylabel=wrapped(y, 0.85 * height, size, 3))


def space_ticks(ax: Axes, width: float, size: float) -> None:
    """As many ticks on the x axis as have room for their labels."""
    low, high = ax.get_xlim()
    # Each tick has its whole number, as a common factor in the corner is easily missed.
    formatter = FuncFormatter(lambda value, _: f"{value:z,.10g}".replace("-", "\N{MINUS SIGN}"))
    ax.xaxis.set_major_formatter(formatter)
    for bins in range(7, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 4, 5, 10], min_n_ticks=2)
        ticks = np.asarray(locator.tick_values(low, high))
        widest = max(width_of(formatter(tick), size) for tick in ticks)
        if width * (ticks[1] - ticks[0]) / (high - low) > widest + 0.1:
            break
    ax.xaxis.set_major_locator(locator)


def space_ratio_ticks(ax: Axes, width: float, size: float) -> None:
    """Likewise on a log scale, in plain numbers."""
    low, high = ax.get_xlim()
    ax.xaxis.set_minor_locator(NullLocator())
    if high < 4 * low:  # so short a stretch is nearly linear
        space_ticks(ax, 0.6 * width, size)
        return
    steps: tuple[float, ...] = (1.0, 2.0, 5.0) if high < 1000 * low else (1.0,)
    widest = max(width_of(f"{end:.2g}", size) for end in (low, high))
    # 1.5 and 2 are the closest of the finer ticks.
    if high < 10 * low and width * np.log(2 / 1.5) / np.log(high / low) > widest + 0.1:
        steps = (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
    ax.xaxis.set_major_locator(LogLocator(subs=steps, numticks=6))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def add_note(ax: Axes, versions: Sequence[str], is_inside: bool) -> None:
    """The first version that is short enough; under the axes, or inside them above the data.

    The user's own axes may have no room around them, so there the note goes inside.
    """
    (width, height), size = size_of(ax), points("x-small" if is_inside else "small")
    notes = [wrapped(version, width - 0.1 * is_inside, size, most_lines=12) for version in versions]
    note = next((note for note in notes if height_of(note, size) < 0.25 * height), notes[-1])
    if not note:
        return
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "color": "0.3"}
    if not is_inside:
        ax.annotate(note, (0, 0), (0, -5), ("axes fraction", ax.xaxis.label), size=size, **style)
        return
    ax.annotate(note, (0, 1), (3, -3), "axes fraction", size=size, **style)
    low, high = ax.get_ylim()
    share = min((height_of(note, size) + 0.05) / height, 0.5)
    if ax.get_autoscaley_on() and ax.get_yscale() == "linear":
        ax.update_datalim([(0, low + (high - low) / (1 - share))], updatex=False)
        ax.autoscale_view(scalex=False)


def dots(count: int) -> dict[str, Any]:
    """Arguments of `scatter` that stay readable, and light in files, for any number of points."""
    is_many = count > _MOST_VECTOR_POINTS
    return {
        "s": 4 if is_many else 14,
        "alpha": 0.35 if is_many else 0.7,
        "lw": 0,
        "rasterized": is_many,
    }


def table_from(source: Any, treatment: str | None, make: Callable[..., Any], options: Any) -> Any:
    """`source` itself if it is a table, and otherwise what `make` gives for it."""
    if isinstance(source, pd.DataFrame):
        if options:
            raise TypeError(f"A table is drawn as it is. Give {[*options]} to {make.__name__}.")
        if "effect_size" not in source or source.empty:
            raise ValueError(f"The table must be one that {make.__name__} returned, with rows.")
        if source["effect_size"].isna().all():
            raise ValueError(
                "The treatment has no standard error, so there is no z-score to draw. See "
                "diagnose(idata)."
            )
        return source
    if treatment is None:
        raise TypeError(f"Pass the table from {make.__name__}, or a result and its treatment.")
    return table_from(make(source, treatment, **options), None, make, {})
