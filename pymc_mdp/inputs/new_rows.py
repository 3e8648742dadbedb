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
from .column_types import Column, is_missing, label_positions, read_labels, read_numbers
from .complete_rows import Variables
from .encoder import BambiCoding, Encoder
from .formula.frozen import FactorValues
from .formula.operations import ColumnType, in_fitted_unit, type_of
from .formula.parsing import Factor
from .frames import Table, as_table, reading_hint
from .groups import Grouping
from .roles import formula_offset, read_vector

# Why some rows have no answer, as a clause: which rows (n,).
Causes = dict[str, Array]


class NewRows(NamedTuple):
    X: Array  # (n, covariates), with NaN across each incomplete or uncoded row
    labels: pd.Index
    offset: Array  # (n,): that of the formula; NaN likewise
    absorbed: Array  # (n, the columns that the effects absorb)
    uncoded: Causes  # the rows that the fit has no columns for
    unseen: Causes  # those that change a column which never varied in the fit
    given: Table  # the user's own variables, which made these rows


def encode_new(encoder: Encoder, source: Any, argument: str) -> NewRows:
    """Rows that cannot be coded are refused."""
    rows = encode_what_can_be(encoder, source, argument)
    refuse_uncoded(rows.uncoded, rows.labels, argument)
    for cause, chosen in rows.unseen.items():
        warn(f"Rows {listing(rows.labels[chosen])} of {argument} {cause}. That is ignored.")
    return rows


def refuse_uncoded(causes: Causes, labels: pd.Index, argument: str) -> None:
    for cause, chosen in causes.items():
        raise ValueError(
            f"Rows {listing(labels[chosen])} of {argument} {cause}. Drop or recode those rows."
        )


def encode_what_can_be(encoder: Encoder, source: Any, argument: str) -> NewRows:
    formula_offsets: Array | float = 0.0
    uncoded: Causes = {}
    variables = None
    if encoder.bambi_formula is not None:
        needed = list(bambi_coding(encoder).variables)
        table = as_table(source, argument, may_be_lazy=True).loaded(needed)
        variables = _with_names(table, needed)
        source, formula_offsets, uncoded = _through_bambi(encoder, table, argument)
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
    factors = (
        {factor.label: factor for factor in encoder.formula.factors} if encoder.formula else {}
    )
    complete = np.ones(table.length, bool)
    for label, column in columns.items():
        factor = factors.get(label) or Factor.from_column(label)
        name = factor.column or factor.declared_column or label
        uncoded |= _out_of_range(name, column, encoder.levels.get(label, []))
        complete &= ~is_missing(column)
    for chosen in uncoded.values():
        complete &= ~chosen
    design = np.full((table.length, len(encoder.columns)), np.nan)
    if complete.any():
        codings = {name: factor.coding for name, factor in values.items()}
        design[complete] = encoder.encode(given.take(complete), codings)
    if (overflows := complete & ~np.isfinite(design).all(axis=1)).any():
        uncoded["make a term infinite"], design[overflows] = overflows, np.nan
        complete &= ~overflows
    if encoder.formula:
        formula_offsets = formula_offset(encoder.formula, values)
    return NewRows(
        encoder.varying(design),
        given.row_labels,
        np.where(complete, formula_offsets, np.nan),
        design[:, np.isin(encoder.columns, encoder.absorbed)],
        uncoded,
        _changed_constants(encoder, design, table, complete),
        variables or _with_names(table, needed),
    )


def _with_names(table: Table, names: list[str]) -> Table:
    return Table(names, table.length, table.column, table.index)


def _out_of_range(name: str, column: Column, levels: Sequence[Any]) -> Causes:
    if isinstance(column, pd.Categorical):
        is_new = np.append(label_positions(levels, column.categories) < 0, False)[column.codes]
        if not is_new.any():
            return {}
        new = listing(dict.fromkeys(column[is_new].tolist()))
        cause = f"{name!r} has levels that the fit never saw: {new} (only {listing(levels)})"
        return {f"cannot be coded, as {cause}": is_new}
    is_infinite = np.isinf(column).reshape(len(column), -1).any(axis=1)
    cause = f"cannot be coded, as {name!r} has infinite values"
    return {cause: is_infinite} if is_infinite.any() else {}


def whole_offset(
    encoder: Encoder, rows: NewRows, source: Any, offset: Any, argument: str, exposure: Any = None
) -> Array:
    """The formula's offset plus the new rows' value of `fit`'s argument, given or by its name."""
    if exposure is not None and (offset is not None or not encoder.has_exposure_argument):
        raise ValueError("exposure is only for a fit that was given exposure=, in place of offset.")
    if not encoder.has_offset_argument:
        if offset is not None:
            raise ValueError(
                "offset is only for a fit that was given offset=; a formula's offset() is taken "
                f"from the columns of {argument}. Leave it out."
            )
        return rows.offset
    if offset is not None or not encoder.has_exposure_argument:
        given = encoder.offset_column if offset is None else offset
        return rows.offset + _vector("offset", given, rows, source, argument)
    given = encoder.exposure_column if exposure is None else exposure
    values = _vector("exposure", given, rows, source, argument)
    if (negative := values < 0).any():
        raise ValueError(f"exposure is negative: see rows {listing(rows.labels[negative])}.")
    with np.errstate(divide="ignore"):  # no exposure, no events
        return rows.offset + np.log(values)


def _vector(role: str, given: Any, rows: NewRows, source: Any, argument: str) -> Array:
    if is_number(given) and np.isfinite(given):
        return np.full(len(rows.X), float(given))
    table = as_table(source, argument, may_be_lazy=True)
    if given is None or (is_name(given) and not table.has(given)):
        column = "" if given is None else f"{argument} has no column {given!r}. Add it, or "
        raise ValueError(
            f"The fit has an {role}, so {argument} needs one too: {column}pass {role}= "
            f"({int(role == 'exposure')} gives the rate for one unit of exposure)."
        )
    table = table.loaded([str(given)]) if is_name(given) else replace(table, length=len(rows.X))
    values = read_vector(role, DataArguments(source, {role: given}), table, table.index)[1]
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"{role} has infinite values: see rows {listing(rows.labels[infinite])}.")
    return np.asarray(values, float)


def bambi_coding(encoder: Encoder) -> BambiCoding:
    if encoder.bambi_coding is None:
        raise ValueError(
            f"This is a saved fit of the Bambi model {encoder.bambi_formula!r}, and only that "
            "model can code new rows. Call fit(model) again, or fit the formula itself."
        )
    return encoder.bambi_coding


def _through_bambi(
    encoder: Encoder, table: Table, argument: str
) -> tuple[pd.DataFrame, Array, Causes]:
    """The columns of the model's design, its offset, and the rows that it cannot code."""
    coding = bambi_coding(encoder)
    needed = list(coding.variables)
    _require_columns(table, needed, argument)
    labels = pd.RangeIndex(table.length) if table.index is None else table.index
    frame = pd.DataFrame({name: table.column(name).array for name in needed}, range(table.length))
    uncoded: Causes = {}
    for name, fitted in coding.variables.items():
        if fitted.dtype.kind in "mM":
            frame[name] = in_fitted_unit(frame[name], type_of(name, fitted))
        if fitted.dtype.kind not in "biufM":
            uncoded |= _out_of_range(name, read_labels(name, frame[name]), [*fitted.unique()])
    is_uncoded = np.any([np.zeros(len(frame), bool), *uncoded.values()], axis=0)
    if is_uncoded.all():
        refuse_uncoded(uncoded, labels, argument)
    design, offset = coding.design_of(frame[~is_uncoded])
    offsets = np.full(len(frame), np.nan)
    offsets[~is_uncoded] = offset
    design = design.set_axis(frame.index[~is_uncoded]).reindex(frame.index)
    return design.set_axis(labels), offsets, uncoded


def _require_columns(table: Table, needed: list[str], argument: str) -> None:
    if not table.length:
        raise ValueError(f"{argument} has no rows.")
    if absent := [name for name in needed if not table.has(name)]:
        hint = reading_hint(table.names) if len(table.names) > 1 else ""
        raise ValueError(
            f"{argument} is missing the columns {listing(absent)}. It has "
            f"{listing(table.names)}.{hint}"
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
    given_name = dict(zip(widths[len(table.names)], table.names, strict=True))
    return Table(
        list(given_name), table.length, lambda name: table.column(given_name[name]), table.index
    )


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


def _changed_constants(encoder: Encoder, design: Array, table: Table, complete: Array) -> Causes:
    changed, position = {}, {name: k for k, name in enumerate(encoder.columns)}
    for name, value in encoder.constants.items():
        values = design[:, position[name]]
        if name in table.names and not encoder.formula:  # it was not read
            values = pd.to_numeric(table.column(name), errors="coerce").to_numpy(
                float, na_value=np.nan
            )
        if (differs := complete & ~np.isnan(values) & ~np.isclose(values, value, 1e-9, 0)).any():
            changed[name] = differs
    if not changed:
        return {}
    cause = f"lie in an empty cell, as the fit saw only one value of {listing(changed)}"
    return {cause: np.any(list(changed.values()), axis=0)}


def level_codes_of_new_rows(
    encoder: Encoder, effects: Sequence[Grouping], source: Any, absorb: Any, n_rows: int
) -> tuple[Array, Causes]:
    """(n, effects), with -1 where a label is missing or unknown. `absorb` is `predict`'s."""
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
    if [len(effect.roles) for effect in arguments.effects] != list(map(len, encoder.effects)):
        raise ValueError(
            f"absorb must have the fit's effects, in order: {listing(encoder.effect_labels)}."
        )
    table = table.loaded(str(vector) for vector in arguments.vectors.values() if is_name(vector))
    table = replace(table, length=n_rows)
    codes, unknown = [], Causes()
    for label, grouping, effect in zip(
        encoder.effect_labels, effects, arguments.effects, strict=True
    ):
        columns = [read_vector(role, arguments, table, table.index)[1] for role in effect.roles]
        effect_codes, causes = _codes(label, grouping, columns)
        codes.append(effect_codes)
        unknown |= causes
    return np.array(codes).T, unknown


def _codes(label: str, grouping: Grouping, columns: list[pd.Categorical]) -> tuple[Array, Causes]:
    codes = grouping.codes(columns)
    is_missing = np.any([column.isna() for column in columns], axis=0)
    if (unseen := (codes < 0) & ~is_missing).any():
        cells = zip(*(column[unseen].tolist() for column in columns), strict=True)
        shown = dict.fromkeys(cell[0] if len(cell) == 1 else cell for cell in cells)
        cause = f"{label!r} has levels that the fit never saw, or dropped with their rows"
        return codes, {f"cannot be coded, as {cause}: {listing(shown)}": unseen}
    return codes, {}
