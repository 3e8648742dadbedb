"""The frozen map from the user's variables to the columns of the design."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..support.messages import listing, warn
from .column_types import Label, level_codes
from .complete_rows import Variables, subset
from .formula.coding import DesignColumn, build, lay_out
from .formula.frozen import FrozenFormula, range_error
from .formula.library import Coding, coded_levels, reference_of
from .formula.parsing import respelled
from .limits import check_design

INTERCEPT = "Intercept"
WIDEST_FROM_A_FILE = 1000  # of a basis or a coding matrix that the user has not vouched for


class BambiCoding(NamedTuple):
    variables: pd.DataFrame  # those of the common terms, in the fitted rows
    design_of: Callable[[pd.DataFrame], tuple[pd.DataFrame, Array]]  # the columns and the offset


@dataclass(frozen=True)
class Encoder:
    inputs: list[str]
    levels: dict[str, list[Label]]  # of the categorical columns, or of a formula's such factors
    terms: dict[str, list[str]]  # each term's columns, before constant ones are left out
    intercept: str | None  # its name
    named: bool
    formula: FrozenFormula | None = None
    constants: dict[str, float] = field(default_factory=dict)  # the columns left out
    empty: list[str] = field(default_factory=list)  # the columns or factors that had no value
    input_levels: dict[str, list[Label]] = field(default_factory=dict)  # of a formula's own columns
    outcome_levels: list[Label] = field(default_factory=list)  # those coded as 0 and as 1
    has_offset_argument: bool = False
    offset_column: str | None = None  # the column that the argument named
    bambi_formula: str | None = None  # where the inputs are the columns of a Bambi model's design
    bambi_coding: BambiCoding | None = None  # makes those columns; no file holds it
    effects: list[list[str]] = field(default_factory=list)  # the columns of each absorbed effect
    absorbed: list[str] = field(default_factory=list)  # the columns that the effects span
    term_columns: dict[str, list[str]] = field(default_factory=dict)  # of a Bambi model's own terms
    term_references: dict[str, str] = field(default_factory=dict)  # and their reference levels
    has_exposure_argument: bool = False
    exposure_column: str | None = None  # the column that the argument named

    @property
    def has_formula(self) -> bool:
        return bool(self.formula or self.bambi_formula)

    @property
    def effect_labels(self) -> list[str]:
        return ["^".join(names) for names in self.effects]

    @property
    def columns(self) -> list[str]:
        return [column for columns in self.terms.values() for column in columns]

    @property
    def covariates(self) -> list[str]:
        left_out = {*self.constants, *self.absorbed}
        return [column for column in self.columns if column not in left_out]

    @property
    def coefficients(self) -> list[str]:
        return self.covariates if self.intercept is None else [self.intercept, *self.covariates]

    @property
    def plain_inputs(self) -> dict[str, int]:
        """A formula's variables that are covariates as they stand, and their positions."""
        terms = self.formula.right_side.terms if self.formula else ()
        alone = [term.factors[0] for term in terms if len(term.factors) == term.scale == 1]
        position = {name: k for k, name in enumerate(self.covariates)}
        return {
            factor.column: position[factor.label]
            for factor in alone
            if factor.column and factor.label in position and factor.column not in self.input_levels
        }

    def encode(self, variables: Variables, codings: Mapping[str, Coding]) -> Array:
        """All of `columns` for n complete rows, (n, k). `codings` are a formula's factors'."""
        if variables.matrix is not None:
            return variables.matrix
        if self.formula:
            fitted = set(self.columns)  # a reference level's may have been left out of its term
            layout = [
                column
                for term in self.lay_out(codings, variables.length).values()
                for column in term
                if column.name in fitted or not self.references_in(column, codings)
            ]
            if [column.name for column in layout] != self.columns:
                raise ValueError(
                    f"The formula {self.formula.text!r} no longer gives the columns that were "
                    "fitted. Fit again."
                )
            codes = {
                f.label: level_codes(f.source or f.label, variables.columns[f.label], levels)
                for f in self.formula.factors
                if (levels := self.levels.get(f.label)) is not None
            }
            return build(layout, variables.columns, codes, variables.length)
        check_design(variables.length, len(self.columns))
        X, first = np.empty((variables.length, len(self.columns)), order="F"), 0
        for name, columns in self.terms.items():
            values = variables.columns[name]
            if name in self.levels:
                count = len(self.levels[name])
                coded = level_codes(name, values, self.levels[name])
                values = coded[:, None] == np.arange(count - len(columns), count)
            X[:, first : first + len(columns)] = values.reshape(variables.length, len(columns))
            first += len(columns)
        return X

    def lay_out(self, codings: Mapping[str, Coding], n_rows: int) -> dict[str, list[DesignColumn]]:
        assert self.formula is not None
        codings = {**codings, **dict.fromkeys(self.empty, Coding())}
        for label, coding in () if self.formula.is_trusted else codings.items():
            is_large = len(levels := self.levels.get(label, [])) > WIDEST_FROM_A_FILE
            if is_large and reference_of(label, coding.contrasts, levels) is None:
                raise ValueError(
                    f"The term {label!r} came from a file, and asks for a square matrix of its "
                    f"{len(levels):,} levels. If you trust it, pass formula=."
                )
        terms = self.formula.right_side.terms
        return lay_out(terms, self.formula.has_intercept, codings, self.levels, n_rows)

    def references_in(self, column: DesignColumn, codings: Mapping[str, Coding]) -> list[str]:
        """Its factors that are at their reference level, if the user chose one for any factor."""
        factors = {label: codings[label] for label in column.parts if label in self.levels}
        if not any(coding.has_reference for coding in factors.values()):
            return []
        found = {
            k: reference_of(k, coding.contrasts, self.levels[k]) for k, coding in factors.items()
        }
        return [k for k, level in found.items() if level is not None and level == column.parts[k]]

    def term_variables(self) -> dict[str, set[str]]:
        """The inputs from which each term is built."""
        if (formula := self.formula) is None:
            return {term: {term} for term in self.terms}
        terms = (term for term in formula.right_side.terms if term.label in self.terms)
        return {term.label: {*formula.inputs_of(term.factors)} for term in terms}

    def respelled(self, text: str) -> str:
        """The text with the formula's terms spaced as in the coefficients' names."""
        if self.formula is None:
            return text
        return respelled(text, {factor.label for factor in self.formula.factors})

    def varying(self, X: Array) -> Array:
        """X (n, k) without the columns left out; a view where the others are adjacent."""
        if not (self.constants or self.absorbed):
            return X
        kept = np.flatnonzero(np.isin(self.columns, self.covariates))
        if len(kept) and kept[-1] - kept[0] == len(kept) - 1:
            return X[:, kept[0] : kept[-1] + 1]
        return subset(X, slice(None), kept)

    def _refuse_overflown(self, constants: dict[str, float]) -> None:
        if not (self.formula and self.formula.out_of_range):
            return
        for term in self.formula.right_side.terms:
            is_suspect = any(factor.label in self.formula.out_of_range for factor in term.factors)
            columns = self.terms[term.label]
            if is_suspect and columns and constants.keys() >= {*columns}:
                raise range_error(term.label, "and so is constant")

    def without_constants(self, constants: dict[str, float]) -> "Encoder":
        """A column of ones becomes the intercept; other constants duplicate it, so must go."""
        self._refuse_overflown(constants)
        intercept = self.intercept
        ones = [name for name, value in constants.items() if value == 1]
        if ones and not (self.effects or (self.formula and intercept)):
            intercept = INTERCEPT if INTERCEPT in ones else ones[0]
        is_spanned = intercept is not None or bool(self.effects)
        dropped = {name: value for name, value in constants.items() if is_spanned or value == 0}
        lost = [name for name in dropped if name != intercept]
        lost += [term for term, columns in self.terms.items() if not columns]
        if lost:
            warn(f"Left out, as constant or empty in the rows used: {listing(lost)}.")
        encoder = replace(self, intercept=intercept, constants=dropped)
        names = encoder.coefficients
        if not (names or self.effects):
            raise ValueError("There is nothing to fit: give a covariate, or keep the intercept.")
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Two coefficients would be named {listing(repeated)}. Rename one.")
        if unnamed := [name for name in names if name.startswith("Unnamed: ")]:
            warn(
                f"Used as a covariate: {listing(unnamed)}, which had no header in its file. If it "
                "is a saved row index, read the file with index_col=0."
            )
        return encoder


def plain_terms(
    inputs: list[str], levels: dict[str, list[Label]], intercept: bool
) -> dict[str, list[str]]:
    """The columns of a frame without a formula, coded as a formula would code them."""
    terms, is_spanned = {}, intercept
    for name in inputs:
        if name in levels:
            terms[name], is_spanned = list(coded_levels(name, None, levels[name], is_spanned)), True
        else:
            terms[name] = [name]
    return terms
