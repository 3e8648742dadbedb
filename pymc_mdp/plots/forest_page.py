"""The forest's page: which lines of the tables share an axis, and where it goes, in inches."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..answers.factor_levels import FactorTerm, plain_term
from ..sampled.term_labels import level_of, parts_of
from ..support.messages import listing
from .style import height_of, width_of, wrapped, written

TITLE_SIZE, LABEL_SIZE, VERDICT_SIZE = 9.5, 8.5, 7.5  # points

_WIDTHS = {1: 7.0, 2: 10.5, 3: 13.5}  # of the page, by its number of columns
_GOOD_HEIGHT = 8.5  # a taller column is split, while there is room for another
_MODEL_HEIGHT = 0.135
_NAMED_MODEL_HEIGHT = 0.2
_TICKS_HEIGHT = 0.32
_GAP = 0.22
_MOST_WIDTH_RATIO = 10  # of intervals on one axis, unless they are known to be one term's
_LEAST_DATA_SHARE = 1 / 3  # of an axis that is stretched to reach zero
_FIGURES = ["mean", "lower", "upper"]
_NOUNS = {"effect": "Average effect", "contrast": "Contrast", "obs": "Prediction"}
_GROUPED = "coef", "parameter", "statistic"  # their labels are grouped as a result's are


@dataclass(frozen=True)
class Panel:
    """The coefficients that share an axis."""

    title: str
    levels: dict[str, str]  # each coefficient's label on the axis; empty if the title names it
    low: float  # the ends of the term's intervals
    high: float
    reference: str | None = None  # among the levels, the one that is zero by definition


@dataclass(frozen=True)
class Placed:
    """A panel, with its labels in lines and its place on the page."""

    panel: Panel
    title: str
    levels: list[str]
    heights: list[float]  # of each coefficient's row
    left: float
    top: float  # of the axes, down from that of the first title
    width: float
    indent: float = 0.0  # of the axes from the title, which starts at the column's edge

    @property
    def bottom(self) -> float:
        return self.top + sum(self.heights)


@dataclass(frozen=True)
class Page:
    """The panels, without the legend above them or the caption below."""

    width: float
    placed: list[Placed]

    @property
    def height(self) -> float:
        return max(placed.bottom for placed in self.placed) + _TICKS_HEIGHT


def panels_of(
    intervals: pd.DataFrame, terms: dict[str, str], factors: Mapping[str, FactorTerm]
) -> list[Panel]:
    """`intervals` is by (model, coefficient). `terms` has those coefficients' that are known."""
    (low, high), terms = _ends_of(intervals), terms | terms_of(factors)
    members: dict[str, list[str]] = {}
    for label in low.index:
        members.setdefault(terms.get(label) or _term_of(label), []).append(label)
    panels = []
    for term, labels in members.items():
        if len(labels) > 1 and (labels[0] in terms or _are_alike((high - low)[labels])):
            ends = low[labels].min(), high[labels].max()
            panels.append(Panel(plain_term(term), _levels(labels), *ends))
        else:
            panels += [Panel(_title(k), {k: ""}, low[k], high[k]) for k in labels]
    return [_with_levels(panel, factors) for panel in panels]


def terms_of(factors: Mapping[str, FactorTerm]) -> dict[str, str]:
    """The term of each level's column."""
    return {column: term for term, factor in factors.items() for column in factor.levels}


def _ends_of(intervals: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each coefficient's lowest and highest finite value, over the models."""
    ends = intervals[["lower", "mean", "upper"]].replace([np.inf, -np.inf], np.nan)
    low = ends.min(axis=1).groupby(level=1, sort=False).min()
    return low, ends.max(axis=1).groupby(level=1, sort=False).max()


def _are_alike(widths: pd.Series) -> bool:
    """An array's entries may be in different units, and one axis would shrink some to dots."""
    widths = widths[widths > 0]
    return not widths.max() > _MOST_WIDTH_RATIO * widths.min()


def _with_levels(panel: Panel, factors: Mapping[str, FactorTerm]) -> Panel:
    """If it shows a factor: with the levels in their order, and the reference among them."""
    for term, (_, levels, reference) in factors.items():
        if panel.levels.keys() <= levels.keys() - {reference}:
            shown = {k: level for k, level in levels.items() if k in (*panel.levels, reference)}
            if reference is None:
                return replace(panel, title=plain_term(term), levels=shown)
            shown[reference] += " (reference)"
            ends = np.fmin(panel.low, 0), np.fmax(panel.high, 0)
            return Panel(plain_term(term), shown, *ends, reference)
    return panel


def _title(label: str) -> str:
    """A lone level of a factor, as in g[T.v]:x, says which it is."""
    if "[T." not in label:
        return label if level_of(label) else plain_term(label)
    parts = [(plain_term(part.factor), part.level) for part in parts_of(label)]
    return plain_term(":".join(f"{name} = {level}" if level else name for name, level in parts))


def _term_of(label: str) -> str:
    return ":".join(part.factor for part in parts_of(label)) if level_of(label) else label


def _levels(labels: list[str]) -> dict[str, str]:
    """Whole labels, if the levels alone would not tell them apart."""
    levels = [level_of(label) for label in labels]
    is_clear = all(levels) and len(set(levels)) == len(levels)
    return dict(zip(labels, levels if is_clear else labels, strict=True))


def axis_limits(panel: Panel) -> tuple[float, float]:
    """Around the intervals, and out to zero if that is near; past zero only if they pass it."""
    low, high = np.nan_to_num([panel.low, panel.high]).tolist()
    reach = max(abs(low), abs(high))
    if 0 < high - low < _LEAST_DATA_SHARE * reach:
        margin = 0.15 * (high - low)  # with room to say where zero is
        return low - margin, high + margin
    left, right = min(low, 0), max(high, 0)
    margin = 0.05 * (right - left or 1.0)
    if panel.reference is not None or not reach:  # a marker stands at zero
        return left - margin, right + margin
    return left - margin * (left < 0), right + margin * (right > 0)


def lay_out(panels: list[Panel], models: list[str], are_named: bool, right: float) -> Page:
    """In as few columns as keep it to a page. `right` is the room that the verdicts need."""
    for n_columns in _WIDTHS:
        page = _Columns(n_columns, models, are_named, right).page(panels)
        if page.height <= _GOOD_HEIGHT:
            break
    return page


@dataclass(frozen=True)
class _Columns:
    count: int
    models: list[str]
    are_named: bool  # whether the models' names label the axes, instead of a legend
    right: float

    @property
    def width(self) -> float:
        return _WIDTHS[self.count] / self.count

    def page(self, panels: list[Panel]) -> Page:
        """With the shortest columns that hold the panels."""
        sized = [self._sized(panel) for panel in panels]
        total = sum(placed.bottom + _TICKS_HEIGHT for placed in sized)
        room = total / self.count
        while len(columns := self._flowed(sized, room + 1e-9)) > self.count:
            room += 0.1
        placed = [each for k, column in enumerate(columns) for each in self._aligned(column, k)]
        return Page(_WIDTHS[self.count], placed)

    def _sized(self, panel: Panel) -> Placed:
        room = 0.36 * self.width
        if self.are_named:
            levels = [wrapped(model, room, LABEL_SIZE) for model in self.models]
            tallest = max(height_of(level, LABEL_SIZE) + 0.04 for level in levels)
            heights = [len(levels) * max(_NAMED_MODEL_HEIGHT, tallest) + 0.08]
        else:
            levels = [wrapped(level, room, LABEL_SIZE) for level in panel.levels.values()]
            least = len(self.models) * _MODEL_HEIGHT + 0.07
            heights = [max(least, height_of(level, LABEL_SIZE) + 0.04) for level in levels]
        title = wrapped(panel.title, self.width - 2 * _GAP, TITLE_SIZE)
        return Placed(panel, title, levels, heights, 0.0, height_of(title, TITLE_SIZE) + 0.06, 0.0)

    def _flowed(self, sized: list[Placed], room: float) -> list[list[Placed]]:
        columns: list[list[Placed]] = [[]]
        used = 0.0
        for whole in sized:
            for placed in _pieces(whole, max(room, _GOOD_HEIGHT / 2)):
                height = placed.bottom + _TICKS_HEIGHT
                if columns[-1] and used + height > room:
                    columns.append([])
                    used = 0.0
                columns[-1].append(replace(placed, top=used + placed.top))
                used += height
        return columns

    def _aligned(self, column: list[Placed], position: int) -> list[Placed]:
        labels = max(width_of(level, LABEL_SIZE) for placed in column for level in placed.levels)
        left = position * self.width + _GAP + labels + 0.05
        width = (position + 1) * self.width - _GAP - self.right - left
        return [replace(placed, left=left, width=width, indent=labels + 0.05) for placed in column]


def _pieces(whole: Placed, room: float) -> Iterator[Placed]:
    """A term that is taller than a column goes on in the next, on the same scale."""
    count = int(np.ceil(sum(whole.heights) / max(room - whole.top - _TICKS_HEIGHT, 1.0)))
    if count == 1 or len(whole.heights) == 1:
        yield whole
        return
    entries = list(whole.panel.levels.items())
    for rows in np.array_split(np.arange(len(entries)), min(count, len(entries))):
        span = slice(rows[0], rows[-1] + 1)
        panel = replace(whole.panel, levels=dict(entries[span]))
        yield replace(whole, panel=panel, levels=whole.levels[span], heights=whole.heights[span])


class Row(NamedTuple):
    """A line of a table."""

    key: str  # no other row of its table has it
    name: str  # as the table has it, without its group
    title: str  # of its panel
    level: str  # its label there
    variable: str  # whose effect it is, if any; the panels of one variable have one scale


def rows_of(table: pd.DataFrame) -> list[Row]:
    """In the table's order."""
    if absent := [column for column in _FIGURES if column not in table]:
        raise ValueError(
            f"The table has no column {listing(absent)}. Pass one that effects, contrast or "
            "summary returned, with its columns 'mean', 'lower' and 'upper'."
        )
    seen, rows = Counter[str](), []
    for label in table.index:
        repeats = seen[key := str(label)]
        rows.append(Row(key + " " * repeats, *_parts(label, list(table.index.names))))
        seen[key] += 1
    return rows


def _parts(label: Hashable, names: list[Hashable]) -> tuple[str, str, str, str]:
    values = label if isinstance(label, tuple) and len(names) > 1 else (label,)
    settings = [
        written(value) if name in (*_NOUNS, None) else f"{name} = {written(value)}"
        for name, value in zip(names, values, strict=True)
    ]
    name = str(values[0])
    if names[0] != "effect":  # all are of one kind
        return name, "", ", ".join(settings[names[0] == "obs" :] or settings), ""
    variable, _, change = name.partition("[") if name.endswith("]") else (name, "", "")
    change = change[:-1].replace(" - ", " \N{MINUS SIGN} ")
    if len(names) == 1:
        return name, variable, change, variable
    title = f"{variable}: {change}" if change else variable
    return name, title, ", ".join(settings[1:]), variable


def figures_of(table: pd.DataFrame, rows: list[Row]) -> pd.DataFrame:
    """For these rows; `is_held` is NaN in those that the table lacks."""
    figures = pd.DataFrame(
        table[_FIGURES].to_numpy(float), [r.key for r in rows_of(table)], _FIGURES
    )
    return figures.assign(is_held=1.0).reindex([row.key for row in rows])


def factors_of(tables: dict[str, pd.DataFrame]) -> dict[str, FactorTerm]:
    """Those that `summary` noted, unless a table has an estimate for the reference level."""
    noted = {k: factor for t in tables.values() for k, factor in t.attrs.get("factors", {}).items()}
    factors = {term: FactorTerm(*factor) for term, factor in noted.items()}
    labels = {label for table in tables.values() for label in table.index}
    return {term: factor for term, factor in factors.items() if factor.reference not in labels}


def table_panels(
    tables: dict[str, pd.DataFrame], rows: list[Row], intervals: pd.DataFrame
) -> list[Panel]:
    """`intervals` is by model and the rows' keys."""
    if all(t.index.nlevels == 1 and t.index.name in _GROUPED for t in tables.values()):
        return panels_of(intervals, {}, factors_of(tables))
    (low, high), panels = _ends_of(intervals), []
    have_one_unit = all(t.index.name != "contrast" for t in tables.values())
    for title, variable in {row.title: row.variable for row in rows}.items():
        levels = {row.key: row.level for row in rows if row.title == title}
        on_one_scale = [row.key for row in rows if row.variable == variable]
        if have_one_unit or _are_alike((high - low)[[*levels]]):
            panels.append(Panel(title, levels, low[on_one_scale].min(), high[on_one_scale].max()))
        else:
            panels += [Panel(text, {k: ""}, low[k], high[k]) for k, text in levels.items()]
    return panels


def caption_of(tables: dict[str, pd.DataFrame], prob: float | None) -> str:
    """`prob` is the one that the user asked for, which can only confirm the tables' own."""
    probs = {table.attrs.get("prob") for table in tables.values()}
    if prob is not None and probs != {prob}:
        raise ValueError(
            "A table is drawn with the intervals that it has. Give prob to effects, contrast or "
            "summary instead."
        )
    if len(probs - {None}) > 1:
        raise ValueError("The tables' intervals have different probabilities. Give them one prob.")
    first, prob = next(iter(tables.values())), probs.pop() if len(probs) == 1 else None
    nouns = _NOUNS | {"statistic": "Posterior mean"}
    noun = (ratio_of(tables) or str(first.attrs.get("mean", ""))).capitalize()
    noun = noun or nouns.get(first.index.names[0], "Estimate")
    event = f" ({first.columns.name})" if first.columns.name else ""
    return f"{noun}{event}, with its {'' if prob is None else f'{100 * prob:g}% '}interval."


def ratio_of(tables: dict[str, pd.DataFrame]) -> str:
    """What the exponentiated tables hold; empty if they are not."""
    ratios = {str(table.attrs.get("ratio", "")) for table in tables.values()}
    if len(ratios) > 1 and "" in ratios:
        raise ValueError(
            "Only some of the tables hold ratios. Exponentiate all of them, or none; for a ratio "
            "of two estimates, call contrast(idata, 'log(a / b)', exponentiate=True)."
        )
    return ratios.pop() if len(ratios) == 1 else "ratio"
