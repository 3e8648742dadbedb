"""The columns that hold a variable x, each as a function of x alone times a *partner* without x.

    column h of row i = functions(x_i)[h] * partners[i, partner_of[h]]

Nearly every formula has this form, and then changing x needs no new design: a factor's levels take
one small table, and a slope takes the derivative of `functions`.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...inputs.column_types import Column, level_codes
from ...inputs.formula.coding import DesignColumn, build
from ...inputs.formula.frozen import FactorValues
from ...inputs.frames import as_table
from .variable_design import Positions, VariableDesign


class Products(NamedTuple):
    held: Array  # (H,): the columns' positions in a design
    functions: Callable[[Column], Array]  # (values, distinct functions)
    function_of: Array  # (H,)
    partners: Callable[[Positions], Array]  # (rows, p)
    partner_of: Array  # (H,)
    is_alone: bool  # whether every partner is one

    def maps(self, values: Array) -> Array:
        """(values, p, H): what takes the partners to the columns, at each of some values of x."""
        is_partner = np.arange(self.partner_of.max() + 1)[:, None] == self.partner_of
        return values[:, None, self.function_of] * is_partner


@dataclass(frozen=True)
class ProductFinder:
    variables: VariableDesign

    def __call__(self, name: str) -> Products | None:
        """None where the variable is in the offset, or in one function with another."""
        variables, encoder = self.variables, self.variables.encoder
        if name in (encoder.offset_column, encoder.exposure_column) and encoder.has_formula:
            return None
        if not (columns := variables.columns_of(name)):
            return None
        held = np.array([self._positions[column] for column in columns])
        if encoder.formula is not None:
            return self._in_formula(name, columns, held)
        if encoder.bambi_formula is not None and not self._is_alone_in_bambi(name, columns):
            return None

        def functions(values: Column) -> Array:
            return variables.design(np.zeros(len(values), int), {name: values})[:, held]

        def ones(rows: Positions) -> Array:
            return np.ones((len(variables.block.y[rows]), 1))

        return Products(held, functions, np.arange(len(held)), ones, np.zeros(len(held), int), True)

    def _is_alone_in_bambi(self, name: str, columns: list[str]) -> bool:
        encoder = self.variables.encoder
        if re.search(rf"offset\s*\(.*{re.escape(name)}", str(encoder.bambi_formula), re.DOTALL):
            return False
        terms = {
            term: listed for term, listed in encoder.term_columns.items() if self._names(term, name)
        }
        others = [other for other in self.variables.values if other != name]
        is_shared = any(self._names(term, other) for term in terms for other in others)
        return not is_shared and columns == [
            column for listed in terms.values() for column in listed
        ]

    @staticmethod
    def _names(term: str, name: str) -> bool:
        return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term))

    def _in_formula(self, name: str, columns: list[str], held: Array) -> Products | None:
        formula = self.variables.encoder.formula
        assert formula is not None
        inputs = {label: names for label, names in self._inputs.items() if name in names}
        if name in formula.inputs_of(formula.right_side.offsets):
            return None
        if any(len(names) > 1 for names in inputs.values()):
            return None
        laid_out = [self._layout[column] for column in columns]
        function_columns, function_of = _distinct(
            _with_parts(c, inputs.__contains__) for c in laid_out
        )
        partner_columns, partner_of = _distinct(
            _with_parts(replace(c, scale=1), lambda label: label not in inputs) for c in laid_out
        )

        def functions(values: Column) -> Array:
            factors = {label: self._read(label, {name: values}) for label in inputs}
            return self._built(function_columns, factors, len(values))

        factors = {label: self._in_all_rows(label) for c in partner_columns for label in c.parts}

        def partners(rows: Positions) -> Array:
            taken = {label: values[rows] for label, values in factors.items()}
            return self._built(partner_columns, taken, len(self.variables.block.y[rows]))

        return Products(held, functions, function_of, partners, partner_of, not factors)

    def _built(self, columns: list[DesignColumn], factors: dict[str, Array], size: int) -> Array:
        """(size, columns), from the factors' numbers or codes. A product of no parts is one."""
        levels, built = self.variables.encoder.levels, np.ones((size, len(columns)), order="F")
        codes = {label: values for label, values in factors.items() if label in levels}
        if with_parts := [k for k, column in enumerate(columns) if column.parts]:
            built[:, with_parts] = build([columns[k] for k in with_parts], factors, codes, size)
        return built

    def _in_all_rows(self, label: str) -> Array:
        if label not in self._evaluated:
            current = {name: self.variables.current(name) for name in self._inputs[label]}
            self._evaluated[label] = self._read(label, current)
        return self._evaluated[label]

    def _read(self, label: str, columns: dict[str, Column]) -> Array:
        """A factor's numbers, or its levels' codes. A missing or infinite value is an error."""
        if not columns:
            raise ValueError(f"{label!r} reads no column.")
        levels, given = self.variables.encoder.levels.get(label), columns.get(label)
        if given is None or isinstance(given, pd.Categorical) != (levels is not None):
            given = self._evaluate([label], columns)[label].values
        values: Any = given
        if levels is not None:
            values = level_codes(label, values, levels)
        if not (np.isfinite(values) if levels is None else values >= 0).all():
            raise ValueError(f"{label!r} has no value in some rows.")
        return values

    def _evaluate(self, labels: list[str], columns: dict[str, Column]) -> dict[str, FactorValues]:
        encoder = self.variables.row_encoder
        assert encoder.formula is not None
        factors = [factor for factor in encoder.formula.factors if factor.label in labels]
        table = as_table(pd.DataFrame(columns, copy=False), "the changed rows")
        return encoder.formula.evaluate(table, factors, encoder.levels)

    @cached_property
    def _evaluated(self) -> dict[str, Array]:
        return {}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {column: k for k, column in enumerate(self.variables.encoder.columns, 1)}

    @cached_property
    def _inputs(self) -> dict[str, list[str]]:
        """Of each factor."""
        formula = self.variables.encoder.formula
        assert formula is not None
        return {factor.label: formula.inputs_of([factor]) for factor in formula.factors}

    @cached_property
    def _layout(self) -> dict[str, DesignColumn]:
        encoder, values = self.variables.row_encoder, self.variables.values
        labels = [label for label in self._inputs if label not in encoder.empty]
        found = self._evaluate(labels, {name: column[:1] for name, column in values.items()})
        terms = encoder.lay_out({label: factor.coding for label, factor in found.items()}, 1)
        return {column.name: column for columns in terms.values() for column in columns}


def _with_parts(column: DesignColumn, is_kept: Callable[[str], bool]) -> DesignColumn:
    return replace(column, parts={k: part for k, part in column.parts.items() if is_kept(k)})


def _distinct(columns: Iterable[DesignColumn]) -> tuple[list[DesignColumn], Array]:
    """Each once, and where each of the given ones is among those."""
    found: dict[object, tuple[int, DesignColumn]] = {}
    places = []
    for column in columns:
        parts = frozenset((k, str(np.asarray(part).tolist())) for k, part in column.parts.items())
        places.append(found.setdefault((parts, column.scale), (len(found), column))[0])
    return [column for _, column in found.values()], np.array(places)
