"""A fit's factors level by level, with the reference level in its place.

They are read from the columns' names, since a saved result does not hold the factors' codings.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..results.result import Result
from ..sampled.term_labels import split_term

_ROUNDING = 1e-6
_DECLARED = re.compile(r"(?:C|T|factor)\(\s*(`[^`]+`|[\w.]+)\s*(,.*)?\)")
# In these codings a column is not a level, so the label must go on saying so.
_OTHER_CODING = re.compile(r"Sum|Helmert|Diff|Poly|contr\.(?!treatment)|^, *(\[|\{|contrasts)")


class FactorTerm(NamedTuple):
    """A term with one column for each level of one factor, perhaps times a number."""

    factor: str
    levels: dict[str, str]  # by column, in the levels' order
    reference: str | None  # the column among those that was not fitted, and is zero


def factor_terms(result: Result) -> dict[str, FactorTerm]:
    """By term."""
    encoder, found = result.encoder, {}
    for term, columns in encoder.term_columns.items():
        if (level := encoder.term_references.get(term)) is not None:
            levels = {column: column.removeprefix(f"{term}[")[:-1] for column in columns}
            found[term] = FactorTerm(term, {f"{term}[{level}]": level} | levels, f"{term}[{level}]")
    for term, columns in encoder.terms.items():
        for factor, labels in encoder.levels.items():
            if factor in term and (levels := _levels_by_column(columns, factor, labels)):
                found[term] = FactorTerm(factor, levels, _reference(result, columns, [*levels]))
    return found


def reference_levels(result: Result) -> dict[str, str]:
    """By factor, for each that is in the treatment coding in any term."""
    found = dict(result.encoder.term_references)
    for factor, labels in result.encoder.levels.items():
        names = "\0".join(name for name in result.encoder.columns if f"{factor}[T." in name)
        uncoded = [level for level in labels if f"{factor}[T.{level}]" not in names]
        if names and len(uncoded) == 1:
            found[factor] = str(uncoded[0])
    return found


def plain_term(term: str) -> str:
    """For reading: C(year, 2009):treated becomes year, a times sign, and treated."""
    names = []
    for factor in split_term(term):
        match = _DECLARED.fullmatch(factor)
        names.append(match[1] if match and not _OTHER_CODING.search(match[2] or "") else factor)
    return " \N{MULTIPLICATION SIGN} ".join(re.sub("^`(.*)`$", r"\1", name) for name in names)


def _levels_by_column(columns: list[str], factor: str, labels: Sequence[object]) -> dict[str, str]:
    """Empty unless the columns differ only in this factor's level."""
    if len(columns) not in (len(labels) - 1, len(labels)) or not columns:
        return {}
    for mark in ("T.", ""):
        tags = {f"{factor}[{mark}{level}]": str(level) for level in labels}
        for tag in filter(columns[0].__contains__, tags):
            before, _, after = columns[0].partition(tag)
            levels = {f"{before}{other}{after}": level for other, level in tags.items()}
            # Beside a level of another factor, the term is a set of cells.
            if levels.keys() >= {*columns} and "[T." not in before + after:
                return levels
    return {}


def _reference(result: Result, columns: list[str], possible: list[str]) -> str | None:
    """The column that the coding leaves out, or the one that the term's others stand in for."""
    if uncoded := {*possible} - {*columns}:
        return uncoded.pop()
    absorbed, spanned = result.encoder.absorbed, result.spanned
    left_out = [name for name in columns if name in absorbed]
    if spanned is None:
        return left_out[0] if len(left_out) == 1 else None
    # The columns add up to what the rest of the model spans, so one is that less all the others.
    others = np.isin(result.names, columns)
    for name in left_out if others.any() else ():
        if np.allclose(spanned.slopes[others, absorbed.index(name)], -1, 0, _ROUNDING):
            return name
    return None
