"""Tables from `effects`, `contrast` or `summary`, as the rows and panels of a forest."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from ..answers.factor_levels import FactorTerm
from ..support.messages import listing
from .forest_page import Panel, are_alike, ends_of, panels_of, terms_of, with_levels
from .style import written

_FIGURES = ["mean", "lower", "upper"]
_NOUNS = {"effect": "Average effect", "contrast": "Contrast", "obs": "Prediction"}
_GROUPED = "coef", "parameter", "statistic"  # their labels are grouped as a result's are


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
        factors = factors_of(tables)
        return [with_levels(panel, factors) for panel in panels_of(intervals, terms_of(factors))]
    (low, high), panels = ends_of(intervals), []
    have_one_unit = all(t.index.name != "contrast" for t in tables.values())
    for title, variable in {row.title: row.variable for row in rows}.items():
        levels = {row.key: row.level for row in rows if row.title == title}
        on_one_scale = [row.key for row in rows if row.variable == variable]
        if have_one_unit or are_alike((high - low)[[*levels]]):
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
    noun = ratio_of(tables).capitalize() or _NOUNS.get(first.index.names[0], "Estimate")
    event = f" ({first.columns.name})" if first.columns.name else ""
    return f"{noun}{event}, with its {'' if prob is None else f'{100 * prob:g}% '}interval."


def ratio_of(tables: dict[str, pd.DataFrame]) -> str:
    """What the exponentiated tables hold; empty if they are not."""
    ratios = {str(table.attrs.get("ratio", "")) for table in tables.values()}
    if len(ratios) > 1 and "" in ratios:
        raise ValueError("Only some of the tables hold ratios. Exponentiate all of them, or none.")
    return ratios.pop() if len(ratios) == 1 else "ratio"
