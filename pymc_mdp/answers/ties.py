"""Notice a column of the data that was computed from another, such as age2 beside age."""

import numpy as np

from ..core.linalg import Array, squares
from ..inputs.formula.frozen import probe_rows
from ..support.messages import listing, warn
from .variable_design import VariableDesign

_ENOUGH_ROWS = 200
_FEWEST_VALUES = 6  # with fewer, a cubic and a logarithm pass through anything
_ROUNDING = 1e-5  # covers single precision, in which such columns often come


def warn_of_derived(variables: VariableDesign, names: list[str]) -> None:
    """The formula cannot know of the tie, so would move one column and hold the other."""
    rows = probe_rows(len(variables.block))
    rows = rows[:: max(1, len(rows) // _ENOUGH_ROWS)]
    numbers = {
        name: values[rows]
        for name, values in variables.values.items()
        if isinstance(values, np.ndarray)
        and np.isfinite(values[rows]).all()
        and np.ptp(values[rows]) > 0
    }
    if len(numbers) < 2:
        return
    labels, columns = np.array(list(numbers)), np.column_stack(list(numbers.values()))
    centred = columns - columns.mean(axis=0)
    centred /= np.sqrt(squares(centred.T))
    pairs = []
    for name, x in numbers.items():
        if len(np.unique(x)) >= _FEWEST_VALUES:
            found = labels[_are_functions_of(x, centred)].tolist()
            pairs += [(other, name) for other in found if {other, name} & {*names}]
    if pairs:
        ties = listing(f"{other} from {name}" for other, name in pairs)
        warn(
            f"Some columns seem to be computed from others: {ties}. An effect moves one and holds "
            "the other fixed, so is not the whole effect. Write the term in the formula instead, "
            f"as in I({pairs[0][1]}**2) or log({pairs[0][1]})."
        )


def _are_functions_of(x: Array, columns: Array) -> Array:
    """Which are curves in x, of powers and a logarithm. Straight lines are mere collinearity."""
    z = (x - x.mean()) / x.std()
    basis = np.column_stack([z**0, z, z**2, z**3, *([np.log(x)] if x.min() > 0 else [])])
    explained = (np.linalg.qr(basis)[0].T @ columns) ** 2
    return (1 - explained.sum(axis=0) < _ROUNDING**2) & (1 - explained[1] > _ROUNDING**2)
