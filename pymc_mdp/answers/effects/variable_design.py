"""The fitted rows as the user's own variables, and their design with one variable changed."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.codes import as_slice
from ...core.data.rows import Block
from ...core.linalg import Array
from ...inputs.column_types import Column
from ...inputs.encoder import Encoder
from ...inputs.formula.frozen import probe_rows, same_values
from ...inputs.formula.parsing import Factor
from ...inputs.new_rows import bambi_coding, encode_new
from ...results.result import Result
from ...support.messages import listing

Positions = slice | Array


@dataclass(frozen=True)
class VariableDesign:
    """A design here has ones, the encoder's columns with those left out, and last the offset."""

    encoder: Encoder
    block: Block
    values: dict[str, Column]  # numbers or categories, in the formula's order
    # A formula's factors that cannot be evaluated for a row alone, and why. They stay as fitted.
    frozen: dict[Factor, str] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)  # variables set to one value in all rows

    def at(self, chosen: dict[str, Any]) -> "VariableDesign":
        return self if chosen == self.chosen else replace(self, chosen=chosen)

    @cached_property
    def _frozen_terms(self) -> dict[str, str]:
        terms = self.encoder.formula.right_side.terms if self.encoder.formula else ()
        return {t.label: self.frozen[f] for t in terms for f in t.factors if f in self.frozen}

    @cached_property
    def unchangeable(self) -> dict[str, str]:
        """The variables of the terms that hold such a factor, and why."""
        terms = self._frozen_terms.items()
        return {name: reason for term, reason in terms for name in self._term_variables[term]}

    @cached_property
    def is_fitted(self) -> Array:
        """Which columns of a design are those of X."""
        return np.pad(np.isin(self.encoder.columns, self.encoder.covariates), 1)

    @cached_property
    def in_beta(self) -> Array:
        """Which have a coefficient."""
        return np.append(self.encoder.intercept is not None, self.is_fitted[1:])

    def columns_of(self, name: str) -> list[str]:
        """The encoder's columns that hold the variable."""
        encoder = self.encoder
        if encoder.bambi_formula:
            word = re.compile(rf"(?<![\w.\[]){re.escape(name)}(?![\w.(=])")
            return [column for column in encoder.columns if word.search(column)]
        terms = [term for term, names in self._term_variables.items() if name in names]
        return [column for term in terms for column in encoder.terms.get(term, [])]

    @cached_property
    def _term_variables(self) -> dict[str, set[str]]:
        return self.encoder.term_variables()

    def is_transformed(self, name: str) -> bool:
        """False only where every column is surely a straight line in the variable."""
        if self.encoder.has_formula and name == self.encoder.exposure_column:
            return True
        if self.encoder.bambi_formula:  # every function has brackets
            text = self.encoder.bambi_formula
            depth = np.cumsum([(letter in "({") - (letter in ")}") for letter in text])
            places = [found.start() for found in re.finditer(rf"\b{re.escape(name)}\b", text)]
            return not places or bool(depth[places].any())
        if (formula := self.encoder.formula) is None:
            return False
        return any(f.column is None and name in formula.inputs_of([f]) for f in formula.factors)

    def current(self, name: str) -> Column:
        """The variable in all rows: as it was fitted, or at its chosen value."""
        if name in self.chosen:
            return self.column(name, slice(None), self.chosen[name])
        return self.values[name]

    def column(self, name: str, rows: Positions, values: Any) -> Column:
        """The variable in these rows, set to one value or level, or to one for each."""
        fitted = self.values[name][rows]
        if isinstance(values, pd.Categorical):
            return values
        if isinstance(fitted, pd.Categorical):
            codes = np.full(len(fitted), fitted.categories.get_loc(values))
            return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
        return np.full(len(fitted), values, float)

    def reader(self) -> Callable[[Positions], Array]:
        """What gives the design of some rows without the formula, so on any thread."""
        if not (self.chosen and self.encoder.has_formula):
            return self.design
        if not np.isfinite(whole := self.design(slice(None))).all():
            raise self.no_value()
        return lambda rows: whole[rows]

    @property
    def where(self) -> str:
        return " and ".join(f"{name} = {value}" for name, value in self.chosen.items())

    def no_value(self) -> ValueError:
        return ValueError(f"The formula has no value at {self.where}. Give by other values.")

    def design(self, rows: Positions, changes: dict[str, Any] | None = None) -> Array:
        """Of these rows, with variables set to the chosen values and then as in `changes`."""
        settings = self.chosen | (changes or {})
        changed = {name: self.column(name, rows, value) for name, value in settings.items()}
        if not (self.encoder.has_formula and changed):
            return self._with_columns(rows, changed)
        design = self._encoded(rows, changed)
        design[:, -1] += self._given_offset[rows]
        for name, new in changed.items():
            if name == self.encoder.exposure_column:
                design[:, -1] += np.log(np.asarray(new, float) / self._numbers(name, rows))
            if name == self.encoder.offset_column:
                design[:, -1] += np.asarray(new, float) - self._numbers(name, rows)
        return design

    def _numbers(self, name: str, rows: Positions) -> Array:
        return np.asarray(self.values[name][rows], float)

    def _encoded(self, rows: Positions, changed: dict[str, Column]) -> Array:
        frame = pd.DataFrame({name: column[rows] for name, column in self.values.items()} | changed)
        new = encode_new(self.row_encoder, frame, "the changed rows")
        if not self.frozen:
            return np.column_stack([np.ones(len(frame)), new.X, new.offset])
        design = self._as_fitted(rows, len(frame))
        held = [column for term in self._frozen_terms for column in self.encoder.terms[term]]
        moved = [column for column in self.encoder.columns if column not in held]
        X = new.X[:, np.isin(self.row_encoder.columns, moved)]
        design[:, np.pad(np.isin(self.encoder.columns, moved), 1)], design[:, -1] = X, new.offset
        return design

    def _as_fitted(self, rows: Positions, size: int) -> Array:
        design = np.empty((size, len(self.is_fitted)), order="F")
        design[:, ~self.is_fitted] = self.constant_row[~self.is_fitted]
        design[:, as_slice(np.flatnonzero(self.is_fitted))] = self.block.X[rows]
        return design

    @cached_property
    def row_encoder(self) -> Encoder:
        """It gives all the columns, with zeros for the frozen factors."""
        encoder = replace(self.encoder, constants={}, absorbed=[])
        if encoder.formula is None or not self.frozen:
            return encoder
        labels = [factor.label for factor in self.frozen]
        levels = {label: names for label, names in encoder.levels.items() if label not in labels}
        formula = replace(encoder.formula, is_rowwise=True)
        encoder = replace(encoder, formula=formula, levels=levels, empty=[*encoder.empty, *labels])
        # As zeros, a frozen factor has one column, whatever number it had in the fit.
        single = {label: [label] for label in labels if label in encoder.terms}
        return replace(encoder, terms=encoder.terms | single)

    @cached_property
    def _given_offset(self) -> Array:
        """The part of the offset that came from `fit`'s argument, not from the formula."""
        if not self.encoder.has_offset_argument:
            return np.zeros(len(self.block))
        return self.block.offset - self._encoded(slice(None), {})[:, -1]

    def _with_columns(self, rows: Positions, changed: dict[str, Column]) -> Array:
        """With no formula, a variable has columns of its own, and the rest can be copied."""
        design = self._as_fitted(rows, len(self.block.y[rows]))
        if self.block.offset is not None:
            design[:, -1] = self.block.offset[rows]
        for name, new in changed.items():
            columns = self.encoder.terms[name]
            first = 1 + self.encoder.columns.index(columns[0])
            if isinstance(new, pd.Categorical):
                marked = np.arange(len(new.categories))[-len(columns) :]
                design[:, first : first + len(columns)] = new.codes[:, None] == marked
            else:
                design[:, first] = new
        return design

    @cached_property
    def constant_row(self) -> Array:
        """A row of a design with its one, the values of the columns left out, and else zeros."""
        return np.array([1, *(self.encoder.constants.get(c, 0.0) for c in self.encoder.columns), 0])

    def gives_the_fitted_design(self) -> bool:
        """Also in single rows, which a Bambi term such as I(x - x.mean()) does not."""
        rows = probe_rows(len(self.block))
        together = self._encoded(rows, {})
        alone = together.copy()
        for k in (0, len(rows) // 2, -1) if self.encoder.bambi_formula else ():
            alone[k] = self._encoded(rows[[k]], {})[0]
        is_fitted = same_values(together[:, self.is_fitted], self.block.X[rows])
        return is_fitted and same_values(alone, together)


def variable_design(result: Result, formula: str | None) -> VariableDesign:
    block, encoder = result.block, result.evaluable_encoder(formula)
    frozen: dict[Factor, str] = {}
    if encoder.bambi_formula is not None:
        values = _bambi_variables(encoder)
    elif encoder.formula is not None:
        values, frozen = _formula_variables(result, encoder)
    else:
        return VariableDesign(encoder, block, plain_variables(encoder, block))
    variables = VariableDesign(encoder, block, values, frozen)
    if values and not variables.gives_the_fitted_design():
        raise ValueError(
            "A row's own variables do not give the columns that were fitted, as when a term "
            "depends on the other rows. Use center() or scale(), or add the term to the data as "
            "a column, and fit again."
        )
    return variables


def _formula_variables(
    result: Result, encoder: Encoder
) -> tuple[dict[str, Column], dict[Factor, str]]:
    """The variables, and the frozen factors."""
    formula, stored, frozen = encoder.formula, result.formula_inputs(), {}
    assert formula is not None
    for factor in formula.factors:
        if not (formula.is_rowwise or formula.is_vetted(factor)):
            frozen[factor] = (
                f"The value of {factor.label!r} in one row depends on the other rows, so a "
                "variable cannot be changed in one row alone. Use center(), scale() or bs(), or "
                "add the term to the data as a column, and fit again."
            )
        elif absent := [name for name in formula.inputs_of([factor]) if name not in stored]:
            frozen[factor] = (
                f"The result does not keep the values of {listing(absent)}, which effects needs. "
                "Add the terms that use them to the data as columns, and fit again."
            )
    for factor, reason in frozen.items():
        if factor in formula.right_side.offsets:
            raise ValueError(reason)
    return {name: stored[name] for name in encoder.inputs if name in stored}, frozen


def _bambi_variables(encoder: Encoder) -> dict[str, Column]:
    frame, text = bambi_coding(encoder).variables, str(encoder.bambi_formula).partition("~")[2]

    def place(name: str) -> int:
        found = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)
        return found.start() if found else len(text)

    def read(column: pd.Series) -> Column:
        if column.dtype.kind in "biuf":
            return column.to_numpy(float)
        return pd.Categorical(column).remove_unused_categories()

    return {name: read(frame[name]) for name in sorted(frame, key=place)}


def plain_variables(encoder: Encoder, block: Block) -> dict[str, Column]:
    """Of a fit with no formula, read back from their columns."""
    position = {column: k for k, column in enumerate(encoder.covariates)}
    values: dict[str, Column] = {}
    for name, columns in encoder.terms.items():
        if not (columns and all(column in position for column in columns)):
            continue
        if (levels := encoder.levels.get(name)) is None:
            values[name] = block.X[:, position[name]]
        else:  # the dummies mark the last levels, and none of them the first
            dummies = block.X[:, [position[column] for column in columns]]
            codes = dummies @ np.arange(len(levels))[-len(columns) :]
            values[name] = pd.Categorical.from_codes(codes.astype(int), levels)
    return values
