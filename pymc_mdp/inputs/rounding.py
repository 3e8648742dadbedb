"""How coarsely each variable was stored, which decides what counts as collinear.

Its type tells, unless that is double: some library may have widened single precision, which is
Stata's default. Then the values tell, in all rows.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.linalg import Array
from .complete_rows import Variables, blockwise
from .encoder import Encoder
from .frames import Table

# The relative error of each variable that may be rounded; zero where its values show none.
Epsilons = dict[str, float]

_FIRST_ROWS = 64  # in which one value that needs a double settles nearly every column
_OPERATIONS = 2  # that may have been done in the coarse type
_FEWEST_STEPS = 1000  # of a double within a column's range, which then keeps three digits
_SINGLE = np.dtype(np.float32)


def find_epsilons(variables: Variables, table: Table, has_formula: bool) -> Epsilons:
    """For the variables from which the covariates are made: a formula's inputs, or the columns."""
    columns, matrix = variables.inputs if has_formula else variables.columns, variables.matrix
    numbers = {name: values for name, values in columns.items() if isinstance(values, np.ndarray)}
    if matrix is not None:
        numbers = dict(zip(variables.names, matrix.T, strict=True))
    if not numbers or (matrix is not None and matrix.dtype.kind != "f"):
        return {}
    first = np.array([values[:_FIRST_ROWS] for values in numbers.values()]).T
    is_suspect, is_whole = _fit_single(first), _are_small_integers(first)
    if matrix is not None and is_whole.any():  # one pass, as its columns may lie apart
        chosen = np.flatnonzero(is_whole)
        is_whole[chosen] = blockwise(matrix, lambda X: 1 - _are_small_integers(X[:, chosen])) == 0
    epsilons = {}
    for name, suspect, whole in zip(numbers, is_suspect, is_whole, strict=True):
        if not suspect:
            continue
        dtype = _stored_type(table.column(name)) if matrix is None else matrix.dtype
        if dtype.kind == "f" and dtype.itemsize < 8:
            epsilons[name] = _epsilon_of_narrow(numbers[name], dtype)
        elif dtype.kind not in "fO":
            continue
        elif whole and (matrix is not None or _are_small_integers(numbers[name])):
            epsilons[name] = 0.0
        elif _fit_single(numbers[name]):
            epsilons[name] = _epsilon_of_widened(numbers[name])
    return epsilons


def refuse_merged_integers(encoder: Encoder, X: Array, table: Table) -> None:
    """Beyond 2**53 a double has only some integers, which may be all that a column of X spans."""
    for k in np.flatnonzero(np.abs(X[0].astype(float)) > 2**53):
        name = encoder.columns[k]
        if table.has(name) and (column := table.column(name)).dtype.kind in "iu":
            low, high = int(column.min()), int(column.max())
            if 0 < high - low < _FEWEST_STEPS * np.spacing(float(abs(high))):
                raise ValueError(
                    f"Column {name!r} runs from {low} to {high}, and doubles cannot tell such "
                    "integers apart. Subtract its least value first."
                )


def common_epsilons(partitions: list[Epsilons]) -> Epsilons:
    """A variable is rounded if some partition shows it, and none rules it out."""
    names = (name for name in partitions[0] if all(name in part for part in partitions))
    return {name: max(part[name] for part in partitions) for name in names}


def squared_errors(
    encoder: Encoder, X: Array, inputs: Mapping[str, Array], epsilons: Epsilons
) -> Array:
    """(k,): the sum over the rows of each column's squared error, for X (n, k) with all columns."""
    errors = np.zeros(X.shape[1])
    if not any(epsilons.values()):
        return errors
    position = {name: k for k, name in enumerate(encoder.columns)}
    with np.errstate(over="ignore"):  # the fit refuses columns of such a size
        sizes = blockwise(X, lambda part: np.einsum("ij,ij->j", part, part, dtype=float))
        for term, names in encoder.term_variables().items():
            columns = [position[column] for column in encoder.terms[term]]
            for name in filter(epsilons.get, names):
                size = sizes[columns]
                if encoder.formula and encoder.terms[term] != [name]:
                    size = np.maximum(size, _inherited(X[:, columns], inputs[name]))
                errors[columns] = np.maximum(errors[columns], epsilons[name] ** 2 * size)
    return errors


def stored_errors(encoder: Encoder, squared: Array, n_rows: int) -> Array | None:
    """(covariates,): the error of one value. None if all are doubles or exact."""
    if not squared.any():
        return None
    errors = _OPERATIONS * np.sqrt(encoder.varying(squared[None])[0] / n_rows)
    return errors if errors.any() else None


def _inherited(columns: Array, values: Array) -> Array:
    """Centring a variable, or taking its logarithm, keeps its error's share of its spread."""
    known = values[np.isfinite(values)]
    if not (len(known) and np.ptp(known)):
        return np.zeros(columns.shape[1])
    return len(columns) * columns.var(axis=0) * np.mean(known**2) / known.var()


def _stored_type(column: pd.Series) -> np.dtype:
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)


def _fit_single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return ((values.astype(_SINGLE) == values) | np.isnan(values)).all(axis=0)


def _are_small_integers(values: Array, bits: int = 24) -> Array:
    largest = np.float64(2**bits)
    return ((np.rint(values) == values) & (np.abs(values) <= largest) | np.isnan(values)).all(0)


def _epsilon_of_narrow(values: Array, dtype: np.dtype) -> float:
    """Counts, codes and quarters are exact even there: rounding leaves few zeros at the end."""
    bits = np.finfo(dtype).nmant + 1
    for part in (values[:_FIRST_ROWS], values):
        part = part[np.isfinite(part)].astype(float)
        is_long = np.frexp(part)[0] * 2 ** (bits - 4) % 1 != 0
        if not _are_small_integers(part[is_long], bits):
            return float(np.finfo(dtype).eps)
    return 0.0


def _epsilon_of_widened(values: Array) -> float:
    """Rounded values fill single precision's grid. Hours in Unix seconds lie on a coarser one."""
    known = values[np.isfinite(values)]
    if not (epsilon := _epsilon_of_narrow(known, _SINGLE)):
        return 0.0
    steps = known / float(np.spacing(np.abs(known).max().astype(_SINGLE)))
    is_on_grid = (steps == np.rint(steps)).all()
    is_exact = is_on_grid and np.gcd.reduce((steps - steps[0]).astype(np.int64)) != 1
    return 0.0 if is_exact else epsilon
