"""Encode new rows exactly as the fitted ones were."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..support.messages import listing, warn
from ..support.options import is_number
from .arguments import DataArguments, is_name, with_groupings
from .columns import Column, clean_label, is_missing, read_labels, read_numbers
from .encoder import BambiCoding, Encoder
from .formula.column_types import ColumnType
from .formula.frozen import FactorValues
from .groups import Grouping
from .reading import formula_offset, read_vector
from .tables import Table, as_table, reading_hint
from .variables import Variables


class NewRows(NamedTuple):
    X: Array  # with NaN across each incomplete row
    labels: pd.Index
    offset: Array  # that of the formula; NaN in each incomplete row


def encode_new(encoder: Encoder, source: Any, argument: str) -> NewRows:
    formula_offsets: Any = 0.0
    if encoder.bambi_formula is not None:
        source, formula_offsets = _through_bambi(encoder, source, argument)
    if encoder.formula and not encoder.formula.is_rowwise:
        raise ValueError(
            f"The value of {listing(encoder.formula.unvetted())} in one row depends on the other "
            "rows, so new rows cannot be coded like the fitted ones. Use center(), scale() or "
            "bs(), or add the term to the data as a column, and fit again."
        )
    needed = _needed(encoder)
    table = _by_name(encoder, source, argument).loaded([*needed, *encoder.constants])
    _require_columns(table, needed, argument)
    values = _read(encoder, table)
    columns = {name: factor.values for name, factor in values.items()}
    given = Variables(list(columns), None, columns, {}, {}, table.index, table.length)
    given.refuse_infinite()
    complete = np.ones(table.length, bool)
    for column in columns.values():
        complete &= ~is_missing(column)
    X = np.full((table.length, len(encoder.covariates)), np.nan)
    if complete.any():
        codings = {name: factor.coding for name, factor in values.items()}
        all_columns = encoder.encode(given.take(complete), codings)
        _warn_of_changed_constants(encoder, all_columns, table)
        X[complete] = encoder.varying(all_columns)
    given.refuse_rows(complete & ~np.isfinite(X).all(axis=1), f"A term of {argument} is infinite")
    if encoder.formula:
        formula_offsets = formula_offset(encoder.formula, values)
    return NewRows(X, given.row_labels, np.where(complete, formula_offsets, np.nan))


def whole_offset(encoder: Encoder, rows: NewRows, source: Any, given: Any, argument: str) -> Array:
    """The formula's offset plus the new rows' value of `fit`'s argument, `given` or by its name."""
    if not encoder.has_offset_argument:
        if given is not None:
            raise ValueError(
                "offset is only for a fit that was given offset=; a formula's offset() is taken "
                f"from the columns of {argument}. Leave it out."
            )
        return rows.offset
    if is_number(given) and np.isfinite(given):
        return rows.offset + given
    table, given = (
        as_table(source, argument, may_be_lazy=True),
        encoder.offset_column if given is None else given,
    )
    if given is None or (is_name(given) and not table.has(given)):
        column = "" if given is None else f"{argument} has no column {given!r}. Add it, or "
        raise ValueError(
            f"The fit has an offset, so {argument} needs one too: {column}pass offset= (0 gives "
            "the rate for one unit of exposure)."
        )
    table = table.loaded([str(given)]) if is_name(given) else replace(table, length=len(rows.X))
    values = read_vector("offset", DataArguments(source, {"offset": given}), table, table.index)[1]
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"offset has infinite values: see rows {listing(rows.labels[infinite])}.")
    return rows.offset + values


def bambi_coding(encoder: Encoder) -> BambiCoding:
    if encoder.bambi_coding is None:
        raise ValueError(
            f"This is a saved fit of the Bambi model {encoder.bambi_formula!r}, and only that "
            "model can code new rows. Call fit(model) again, or fit the formula itself."
        )
    return encoder.bambi_coding


def _through_bambi(encoder: Encoder, source: Any, argument: str) -> tuple[pd.DataFrame, Array]:
    """The columns of the model's design, and its offset."""
    coding = bambi_coding(encoder)
    needed = list(coding.variables)
    table = as_table(source, argument, may_be_lazy=True).loaded(needed)
    _require_columns(table, needed, argument)
    labels = pd.RangeIndex(table.length) if table.index is None else table.index
    frame = pd.DataFrame({name: table.column(name).array for name in needed}, range(table.length))
    design, offset = coding.design_of(frame)
    return design.set_axis(labels), offset


def _require_columns(table: Table, needed: list[str], argument: str) -> None:
    if not table.length:
        raise ValueError(f"{argument} has no rows.")
    if absent := [name for name in needed if not table.has(name)]:
        raise ValueError(
            f"{argument} is missing the columns {listing(absent)}. It has "
            f"{listing(table.names)}.{reading_hint(table.names) * (len(table.names) > 1)}"
        )


def _needed(encoder: Encoder) -> list[str]:
    if (formula := encoder.formula) is None:
        return [name for name in encoder.inputs if name not in encoder.constants]
    names = formula.inputs_of(f for f in formula.factors if f.label not in encoder.empty)
    return [name for name in names if formula.types.get(name) != ColumnType("empty")]


def _by_name(encoder: Encoder, source: Any, argument: str) -> Table:
    """Columns go by name if both the fit and the new rows have names, else by position."""
    needed = _needed(encoder)
    if isinstance(source, pd.Series) and set(needed) <= set(map(str, source.index)):
        source = source.to_frame().T.infer_objects()  # one row, as from df.iloc[0]
    table = as_table(source, argument, may_be_lazy=True)
    if table.named and (encoder.named or set(needed) <= set(table.names)):
        return table
    table = table.loaded(table.names)
    if encoder.formula and len(needed) > 1:
        raise TypeError(f"{argument} needs named columns, to match {listing(needed)}.")
    widths = {len(names): names for names in (encoder.inputs, needed)}
    if len(needed) > 1 and np.ndim(source) == 1 and table.length in widths:
        table = as_table(np.asarray(source)[None], argument)
    if len(table.names) not in widths:
        raise ValueError(
            f"{argument} has {len(table.names)} columns, but the fit has {len(needed)}: "
            f"{listing(needed)}."
        )
    own = dict(zip(widths[len(table.names)], table.names, strict=True))
    return Table(list(own), table.length, lambda name: table.column(own[name]), table.index)


def _read(encoder: Encoder, table: Table) -> dict[str, FactorValues]:
    """Each column or factor. One that the fit left out has the value that it had there."""
    if formula := encoder.formula:
        factors = (factor for factor in formula.factors if factor.label not in encoder.empty)
        zeros = FactorValues(np.zeros(table.length))
        return formula.evaluate(table, factors, encoder.levels) | dict.fromkeys(
            encoder.empty, zeros
        )

    def read(name: str) -> Column:
        if name in encoder.constants:
            return np.full(table.length, encoder.constants[name])
        if name in encoder.levels:
            return read_labels(name, table.column(name))
        return read_numbers(name, table.column(name), "As in the fit, this column")

    return {name: FactorValues(read(name)) for name in encoder.inputs}


def _warn_of_changed_constants(encoder: Encoder, X: Array, table: Table) -> None:
    position = {name: k for k, name in enumerate(encoder.columns)}
    changed = [
        name
        for name, value in encoder.constants.items()
        if (X[:, position[name]] != value).any() or _differs(table, name, value)
    ]
    if changed:
        warn(
            f"The fit saw only one value of {listing(changed)}, so knows nothing of other values. "
            "They are ignored."
        )


def _differs(table: Table, name: str, value: float) -> bool:
    if name not in table.names:
        return False
    return bool((pd.to_numeric(table.column(name), errors="coerce").dropna() != value).any())


def level_codes_of_new_rows(
    encoder: Encoder, effects: Sequence[Grouping], source: Any, absorb: Any, n_rows: int
) -> Array:
    """A column for each effect, with -1 where a label is missing. `absorb` is `predict`'s."""
    names = [name for effect in encoder.effects for name in effect]
    if isinstance(source, pd.Series) and set(names) <= set(map(str, source.index)):
        source = source.to_frame().T.infer_objects()  # one row, as from df.iloc[0]
    table = as_table(source, "new", may_be_lazy=True)
    if absorb is None and (absent := [name for name in names if not table.has(name)]):
        raise ValueError(
            f"The fit has absorbed effects, so new needs their levels too, and has no column "
            f"{listing(absent)}. Add that, or pass absorb= as in the fit."
        )
    given = DataArguments(source, {"absorb": absorb})
    arguments = with_groupings(given, table, encoder.effects if absorb is None else ())
    if [len(own.roles) for own in arguments.effects] != list(map(len, encoder.effects)):
        raise ValueError(
            f"absorb must have the fit's effects, in order: {listing(encoder.effect_labels)}."
        )
    table = table.loaded(str(own) for own in arguments.vectors.values() if is_name(own))
    table = replace(table, length=n_rows)
    codes = []
    for label, grouping, own in zip(encoder.effect_labels, effects, arguments.effects, strict=True):
        columns = [read_vector(role, arguments, table, table.index)[1] for role in own.roles]
        codes.append(_codes(label, grouping, columns))
    return np.array(codes).T


def _codes(label: str, grouping: Grouping, columns: list[pd.Categorical]) -> Array:
    positions = [
        np.append(_positions(labels, column.categories), -1)[column.codes]
        for labels, column in zip(grouping.labels, columns, strict=True)
    ]
    codes, is_missing = (
        grouping.combined(positions),
        np.any([own.isna() for own in columns], axis=0),
    )
    if (unseen := (codes < 0) & ~is_missing).any():
        cells = zip(*(own[unseen].tolist() for own in columns), strict=True)
        shown = dict.fromkeys(cell[0] if len(cell) == 1 else cell for cell in cells)
        raise ValueError(
            f"{label!r} has levels that the fit never saw, or dropped as telling nothing: "
            f"{listing(shown)}. Their effects are not known. Leave those rows out."
        )
    return codes


def _positions(saved: pd.Index, new: pd.Index) -> Array:
    """A result holds numbers and plain dates as they are, and other labels as text."""
    kinds = {saved.dtype.kind, new.dtype.kind}
    if kinds <= {*"iuf"} or (kinds == {"M"} and new.tz is None):
        return saved.get_indexer(new)
    known, wanted = (pd.Index([clean_label(str(label)) for label in own]) for own in (saved, new))
    if not known.is_unique:
        raise ValueError("An absorbed effect has different levels that print alike. Rename them.")
    return known.get_indexer(wanted)
