"""A formula with all that it learned from the fitted rows, so that new rows are coded alike.

Each factor is evaluated on the user's own columns and on all rows. Rows are dropped afterwards,
for what is missing in the factors; knots and centres are learned on the rows that are left.
"""

import ast
import builtins
import copy
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.linalg import Array
from ...support.messages import caller, listing, warn
from ..column_types import Column, is_missing, plain_label, read_column, read_labels, read_numbers
from ..frames import Table, as_table
from ..limits import MOST_COEFFICIENTS, check_design
from . import library, safety
from .evaluator import Evaluator, LearningRows
from .library import Coding, Values, variables_of
from .operations import ColumnType, is_text, missing_in, numeric, on_rows
from .parsing import Factor, RightSide, parse_right_side

_LONGEST_CONSTANT = 200
_PROBE_ROWS = 1000


class FactorValues(NamedTuple):
    values: Column
    coding: Coding = Coding()
    is_finite: bool = False  # if so, nothing need look for missing or infinite values again


class KnownValues(NamedTuple):
    """Some fitted rows, and what the user's functions gave for them."""

    frame: pd.DataFrame
    values: dict[str, Column]


@dataclass(frozen=True)
class FrozenFormula:
    text: str
    dot: list[str]  # the columns that a dot stands for
    has_intercept: bool
    columns: list[str] = field(default_factory=list)  # all that either side reads
    constants: dict[str, Any] = field(default_factory=dict)  # plain values of the user's
    objects: dict[str, Any] = field(default_factory=dict)  # the user's functions
    types: dict[str, ColumnType] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)  # knots, means, ...
    imputing: list[str] = field(default_factory=list)  # the user's functions that fill NaN
    is_rowwise: bool = True
    needs_complete_inputs: bool = False  # rows were dropped before the terms saw them
    is_trusted: bool = False  # only the user's own program can make it so
    widest: int = MOST_COEFFICIENTS  # the most columns of one basis; a file's has fewer
    probe: KnownValues | None = None
    codings: dict[str, Coding] = field(default_factory=dict)  # of the factors; no file holds them
    out_of_range: frozenset[str] = frozenset()  # factors with a step that a double could not hold

    @cached_property
    def right_side(self) -> RightSide:
        return parse_right_side(self.text, tuple(self.dot), "offset" in self.objects)

    @property
    def factors(self) -> list[Factor]:
        return self.right_side.factors

    @cached_property
    def _columns(self) -> frozenset[str]:
        return frozenset(self.columns)

    def is_vetted(self, factor: Factor) -> bool:
        if factor.column is not None:
            return True
        has_objects = bool(factor.identifiers & self.objects.keys())
        return not has_objects and safety.is_harmless(factor, self._columns, self.constants)

    def unvetted(self) -> list[str]:
        """The factors that may do anything at all."""
        return [factor.label for factor in self.factors if not self.is_vetted(factor)]

    def inputs_of(self, factors: Iterable[Factor]) -> list[str]:
        names = (name for factor in factors for name in variables_of(factor))
        return list(dict.fromkeys(name for name in names if name in self._columns))

    def with_callers_names(
        self, factors: Iterable[Factor], is_column: Callable[[str], bool]
    ) -> "FrozenFormula":
        """Take the functions and settings that the factors name from where the user called."""
        scope = callers_scope()
        constants, objects = dict(self.constants), dict[str, Any]()
        for factor in factors:
            called = {getattr(call.func, "id", "") for call in factor.calls}
            for name in factor.identifiers & scope.keys() - constants.keys():
                value = scope[name]
                if library.is_built_in(name, value) or (
                    name in library.MODULES and not inspect.ismodule(value)
                ):
                    continue
                if name in called or name in library.CONTRASTS:
                    objects |= {name: value} if callable(value) else {}
                elif not is_column(name):
                    (constants if _is_plain(value) else objects)[name] = value
        constants = copy.deepcopy(constants)
        return replace(
            self, constants=constants, objects=objects, is_trusted=True, widest=MOST_COEFFICIENTS
        )

    def is_defined(self, name: str) -> bool:
        """Whether a name that is no column means anything."""
        tables = self.constants, self.objects, library.FUNCTIONS, library.MODULES, vars(builtins)
        return any(name in table for table in tables)

    def evaluator(self, table: Table) -> Evaluator:
        """The one way to evaluate the formula, which vets it first if it came from a file."""
        if not self.is_trusted:
            self.require_vetted()
        settings = self.constants | self.objects
        types, states = dict(self.types), dict(self.states)
        return Evaluator(
            table, self._columns, settings, types, states, self.is_trusted, self.widest
        )

    def require_vetted(self) -> None:
        if terms := self.unvetted():
            raise ValueError(
                "This result came from a file, and its formula has terms that could run any code: "
                f"{listing(terms)}. If you trust it, pass it again, as formula={self.text!r}."
            )
        if not safety.is_plain_state(self.states):
            raise ValueError("This result's knots and centres are not numbers. Fit again.")

    def evaluate(
        self, table: Table, factors: Iterable[Factor], categorical: Collection[str]
    ) -> dict[str, FactorValues]:
        """The factors on new rows. `categorical` has those that the fit gave levels."""
        evaluator, evaluated, width = self.evaluator(table), {}, 0
        for factor in factors:
            value = _factor_value(evaluator, factor)
            if not self.is_trusted:  # a file may name any number of factors
                check_design(table.length, width := width + math.prod(value.shape[1:]))
            if self.needs_complete_inputs or (
                self.is_opaque(factor) and factor.label not in self.imputing
            ):
                value = _masked(value, self.missing_inputs(evaluator, factor))
            evaluated[factor.label] = _read_factor(factor, value, factor.label in categorical)
        return evaluated

    def is_opaque(self, factor: Factor) -> bool:
        """Whether only trying can tell what it does with a missing value."""
        return not (self.is_vetted(factor) or safety.expects_missing(factor, self.objects))

    def missing_inputs(self, evaluator: Evaluator, factor: Factor) -> Array:
        columns = [evaluator.column(name) for name in self.inputs_of([factor])]
        return missing_in(columns, evaluator.table.length)

    def gives(self, probe: KnownValues) -> bool:
        """Whether these rows, evaluated by themselves, have the values that they had in the fit."""
        factors = [factor for factor in self.factors if factor.label in probe.values]
        categorical = {
            k for k, values in probe.values.items() if isinstance(values, pd.Categorical)
        }
        now = self.evaluate(as_table(probe.frame, "the fitted rows"), factors, categorical)
        return all(same_values(now[label].values, then) for label, then in probe.values.items())

    def changed_error(self) -> ValueError:
        return ValueError(
            f"{listing(self.unvetted())} no longer gives the values that were fitted: a "
            "function, or a variable that it reads, has changed. Restore it, or pass its "
            "settings as arguments in the formula and fit again."
        )


def callers_scope() -> dict[str, Any]:
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def _factor_value(evaluator: Evaluator, factor: Factor) -> Values:
    """A column that is a factor by itself is taken as it stands."""
    return evaluator(factor) if factor.column is None else evaluator.raw_column(factor.column)


def _masked(value: Values, missing: Array) -> Values:
    """With missing values in the rows of the mask `missing` (n,)."""
    return (
        on_rows(lambda kept: kept, ~missing, value.index, [value], {}) if missing.any() else value
    )


def _read_factor(factor: Factor, value: Values, is_categorical: bool | None = None) -> FactorValues:
    """As numbers or as categories; None lets the values decide."""
    label, coding = factor.label, value.attrs.get("coding")
    coding = coding if isinstance(coding, Coding) else None
    if isinstance(value, pd.DataFrame):
        if is_categorical or not value.shape[1]:
            raise ValueError(
                f"The term {label!r} gives {value.shape[1]} columns. Check its arguments."
            )
        parts = [
            read_numbers(label, part, "A term of several columns") for _, part in value.items()
        ]
        fields = tuple(map(str, value.columns))
        return FactorValues(np.array(parts).T, replace(coding or Coding(), fields=fields))
    if is_categorical is None and factor.column is None and is_text(value):
        is_categorical = True  # computed text is never taken for numbers
    if is_categorical is None:
        values = read_column(factor.column or label, value)
    elif is_categorical:
        values = read_labels(label, value)
    else:
        values = read_numbers(
            label,
            numeric(value) if value.dtype == "category" else value,
            "As in the fit, this term",
        )
    if isinstance(values, pd.Categorical):
        return FactorValues(values, coding or Coding(spans_intercept=True))
    is_boolean = pd.api.types.infer_dtype(value, skipna=True) == "boolean"
    return FactorValues(values, Coding(is_boolean=is_boolean), bool(np.isfinite(values).all()))


def same_values(now: Column, then: Column) -> bool:
    if isinstance(then, pd.Categorical):
        plain = [[plain_label(label) for label in column.tolist()] for column in (now, then)]
        return pd.Series(plain[0], dtype=object).equals(pd.Series(plain[1], dtype=object))
    slack = 1e-9 * np.abs(np.where(np.isfinite(then), then, 0.0)).max(axis=0)
    return now.shape == then.shape and np.allclose(now, then, 0, slack, equal_nan=True)


def probe_rows(n_rows: int, size: int = _PROBE_ROWS) -> Array:
    """Some positions, in order. Every k-th would fall in step with a panel's period or a clock."""
    if n_rows <= size:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) > 0:
        return len(value) <= _LONGEST_CONSTANT and all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.integer | np.floating)


@dataclass(frozen=True)
class Evaluated:
    formula: FrozenFormula
    factors: dict[str, FactorValues]  # in all rows
    evaluator: Evaluator  # has the columns as the terms saw them


def freeze(
    formula: FrozenFormula, outcome: Iterable[Factor], table: Table, rows: LearningRows
) -> Evaluated:
    """`rows` are those that the weights, counts and clusters leave."""
    _refuse_row_data(formula, table.length)
    evaluator, imputing = formula.evaluator(table), dict[str, int]()

    def evaluate(factors: Iterable[Factor], is_used: Array) -> dict[str, FactorValues]:
        evaluator.learning = replace(rows, is_used=is_used)
        return {factor.label: _evaluate(formula, evaluator, factor, imputing) for factor in factors}

    factors = list(dict.fromkeys([*formula.factors, *outcome]))
    stateful = [factor for factor in factors if learns(formula, factor)]
    values = evaluate([factor for factor in factors if factor not in stateful], rows.is_used)
    candidates = _complete(values, rows.is_used)
    values |= evaluate(stateful, candidates)
    fitted = _complete(values, candidates)
    if (fitted != candidates).any():
        states, again = dict(evaluator.states), evaluate(stateful, fitted)
        if (_complete(again, candidates) == fitted).all():
            values |= again
        else:  # as in log(center(x)), where the centre itself decides which rows are missing
            evaluator.states = states

    _refuse_overflows(formula, evaluator, factors, values, rows.is_used)
    _warn_of_users_functions(evaluator.overflowed, imputing)
    formula = replace(
        formula,
        types=evaluator.types,
        states=evaluator.states,
        imputing=[*imputing],
        codings={label: factor.coding for label, factor in values.items()},
        out_of_range=frozenset(evaluator.out_of_range),
    )
    if fitted.any() and formula.unvetted():
        formula = _probed(formula, evaluator, values, np.flatnonzero(fitted))
    return Evaluated(formula, values, evaluator)


def learns(formula: FrozenFormula, factor: Factor) -> bool:
    """Whether it calls a transform that has a state."""
    functions = library.FUNCTIONS | formula.objects if factor.calls else {}
    for call in factor.calls:
        name, *path = ast.unparse(call.func).split(".")
        function = reduce(
            lambda owner, member: getattr(owner, member, None), path, functions.get(name)
        )
        if library.is_stateful(function):
            return True
    return False


def _refuse_row_data(formula: FrozenFormula, n_rows: int) -> None:
    for name, value in (formula.constants | formula.objects).items():
        if isinstance(value, Mapping | str) or callable(value) or not hasattr(value, "__len__"):
            continue
        if getattr(value, "ndim", 1) > 0 and len(value) == n_rows:
            raise ValueError(
                f"The formula uses {name!r}, which is not a column of data. Add it to data, so "
                "that its rows stay with the others."
            )


def _evaluate(
    formula: FrozenFormula, evaluator: Evaluator, factor: Factor, imputing: dict[str, int]
) -> FactorValues:
    """Notes in `imputing` how many missing values a function of the user's has filled."""
    value = _factor_value(evaluator, factor)
    evaluated = _read_factor(factor, value)
    if not formula.is_opaque(factor):
        return evaluated
    missing = formula.missing_inputs(evaluator, factor)
    if not (filled := missing & ~is_missing(evaluated.values)).any():
        return evaluated
    if evaluated.coding.is_boolean and len(np.unique(evaluated.values == missing)) > 1:
        return _read_factor(factor, _masked(value, missing))  # a comparison took NaN for False
    imputing[factor.label] = int(filled.sum())
    return evaluated


def _complete(values: dict[str, FactorValues], rows: Array) -> Array:
    """A factor with no value at all is left out of the fit, so spoils none of `rows` (n,)."""
    complete = rows.copy()
    for factor in values.values():
        if factor.is_finite:
            continue
        known = ~is_missing(factor.values)
        if (known & rows).any():
            complete &= known
    return complete


def _refuse_overflows(
    formula: FrozenFormula,
    evaluator: Evaluator,
    factors: list[Factor],
    values: dict[str, FactorValues],
    rows: Array,
) -> None:
    """The NaN of inf / inf must not pass for a missing value."""
    for factor in factors:
        if evaluator.out_of_range.get(factor.label) == "overflow":
            lost = rows & is_missing(values[factor.label].values)
            lost &= ~formula.missing_inputs(evaluator, factor)
            if lost.any():
                raise range_error(
                    factor.label, f"and has no value in rows {listing(evaluator.index[lost])}"
                )


def range_error(term: str, outcome: str) -> ValueError:
    return ValueError(
        f"The term {term!r} overflows or underflows, {outcome}: a step of it lies outside 1e-308 "
        "to 1e308. Change the unit or the origin of its variables."
    )


def _warn_of_users_functions(overflowed: set[str], imputing: dict[str, int]) -> None:
    if overflowed:
        warn(
            f"{listing(sorted(overflowed))} gives other values on integers or booleans than on "
            "floats, as when integers overflow. Floats were used; to say so yourself, pass "
            "x.astype(float)."
        )
    for label, count in imputing.items():
        warn(
            f"{label!r} has a value in {count:,} rows where a column that it reads is missing, so "
            "those rows are kept. If that is not intended, drop them first; to fill them on "
            "purpose, use .fillna() in the formula."
        )


def _probed(
    formula: FrozenFormula, evaluator: Evaluator, values: dict[str, FactorValues], fitted: Array
) -> FrozenFormula:
    """Find out whether the unvetted factors act row by row; x - x.mean() cannot predict."""
    factors = [factor for factor in formula.factors if not formula.is_vetted(factor)]
    if any(safety.reads_other_rows(factor, formula.objects) for factor in factors):
        return replace(formula, is_rowwise=False)
    columns = {name: evaluator.raw_column(name) for name in formula.inputs_of(factors)}
    frame = pd.DataFrame(columns, evaluator.index)

    def probe(rows: Array) -> KnownValues:
        return KnownValues(
            frame.iloc[rows], {f.label: values[f.label].values[rows] for f in factors}
        )

    subsets = [np.array([row]) for row in _telling_rows(frame, fitted)]
    subsets.append(fitted[probe_rows(len(fitted), min(50, (len(fitted) + 1) // 2))[::-1]])
    try:
        is_rowwise = all(formula.gives(probe(rows)) for rows in subsets)
    except (TypeError, ValueError):
        is_rowwise = False
    kept = probe(fitted[probe_rows(len(fitted))]) if formula.objects else None
    return replace(formula, is_rowwise=is_rowwise, probe=kept)


def _telling_rows(frame: pd.DataFrame, fitted: Array) -> set[int]:
    """The first, the last, and for each column its extremes and a missing value."""
    positions = {0, len(fitted) - 1}
    for _, column in frame.iloc[fitted, :10].items():
        column = column.reset_index(drop=True)
        positions.add(int(column.isna().argmax()))
        if column.dtype.kind in "biuf" and column.count():
            positions |= {int(column.argmin()), int(column.argmax())}
    return {int(fitted[position]) for position in positions}
