"""What the argument `statistic` of `bootstrap` means: a built-in one, or the user's function."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.codes import sum_by_group
from ..core.draws.statistics import RowShares, UnderWeights, weighted_means, weighted_quantiles
from ..core.linalg import Array
from ..support.messages import listing
from ..support.options import is_number
from .observations import Values

Layout = dict[str, dict[str, pd.Index]]  # each variable's dimensions and their labels

_LEFT_OUT, _ROUNDING = 1e-6, 1e-13
USAGE = (
    "It is called as statistic(data, weights), with weights that sum to one, as in "
    "lambda x, w: np.average(x, weights=w)."
)


@dataclass(frozen=True)
class BuiltIn:
    name: str
    probabilities: Array | None = None  # None for the mean
    units: RowShares | None = None  # if the weights are those of clusters

    def under_weights(self, values: Values, where: str = "") -> UnderWeights:
        if self.probabilities is None:
            return weighted_means(np.asarray(values))
        return weighted_quantiles(np.asarray(values), self.probabilities, self.units)

    def influences(
        self, values: Values, weights: Array, units: Array, estimate: Array, most: int
    ) -> Array:
        """(units, entries), each column up to a factor; from each row's weight and unit (n,)."""
        scores = np.asarray(values)
        if self.probabilities is not None:
            scores = np.repeat(scores, len(self.probabilities), axis=1) > estimate
        scores = scores.astype(float) - scores[0]  # so that a constant leaves no rounding error
        scores -= weights @ scores / weights.sum()
        scores /= np.abs(scores).max(axis=0).clip(1e-300)  # so that no square overflows
        return sum_by_group(units, scores, units.max() + 1, weights)

    def layout(self, columns: list[str]) -> Layout:
        dims = {"column": pd.Index(columns)} if len(columns) > 1 else {}
        if self.name == "quantile":
            dims["probability"] = pd.Index(self.probabilities)
        return {self.name: dims}


class _Returned(NamedTuple):
    entries: Array  # (m,)
    labels: dict[str, list[pd.Index]]  # by variable and axis


class UsersFunction:
    """Every call must return what the first did: the same names, shapes and labels."""

    name = "function"

    def __init__(self, function: Callable[[Any, Array], Any]) -> None:
        self._function = function
        self._labels: dict[str, list[pd.Index]] | None = None

    def under_weights(self, values: Values, where: str = "") -> UnderWeights:
        """`where` names the group in messages."""
        if isinstance(values, np.ndarray):  # a function that sorted them would spoil later draws
            values = values.view()
            values.flags.writeable = False
        return lambda weights: np.array([self._call(values, w / w.sum(), where) for w in weights])

    def influences(
        self, values: Values, weights: Array, units: Array, estimate: Array, most: int
    ) -> Array:
        """Of the `most` first units, as each takes a call in which it is all but left out."""
        function, count = self.under_weights(values), min(units.max() + 1, most)
        without = (np.where(units == unit, _LEFT_OUT * weights, weights) for unit in range(count))
        with np.errstate(invalid="ignore"):
            changes = estimate - np.vstack([function(others[None]) for others in without])
        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        changes[np.abs(changes) <= _ROUNDING * np.abs(estimate)] = 0
        return (changes - changes.mean(axis=0)) / np.abs(changes).max(axis=0).clip(1e-300)

    def layout(self, columns: list[str]) -> Layout:
        assert self._labels is not None
        return {
            name: {f"{name}_dim_{k}": index for k, index in enumerate(axes)}
            for name, axes in self._labels.items()
        }

    def _call(self, values: Values, weights: Array, where: str) -> Array:
        data = values if isinstance(values, np.ndarray) else values.copy(deep=False)
        try:
            returned = self._function(data, weights)
        except Exception as error:
            raise ValueError(
                f"The statistic failed{where}, with {type(error).__name__}: {error}. {USAGE}"
            ) from error
        entries, labels = _flattened(returned, self._labels or {})
        self._labels = self._labels or labels
        if not _is_same(labels, self._labels):
            raise ValueError(
                f"The statistic's names, shape or labels changed between calls{where}. Return the "
                "same entries each time, with NaN for one that does not exist."
            )
        return entries


Statistic = BuiltIn | UsersFunction


def read_statistic(statistic: Any) -> Statistic:
    if callable(statistic):
        return UsersFunction(statistic)
    if isinstance(statistic, str) and statistic in ("mean", "median"):
        return BuiltIn(statistic, np.array([0.5]) if statistic == "median" else None)
    given = list(statistic) if np.iterable(statistic) else [statistic]
    if not (given and all(map(is_number, given))):
        raise (ValueError if isinstance(statistic, str) else TypeError)(
            "statistic must be 'mean', 'median', a list of quantiles such as [0.1, 0.9], or a "
            f"function of (data, weights), not {reprlib.repr(statistic)}."
        )
    if not all(0 < tau < 1 for tau in given) or len(set(given)) < len(given):
        raise ValueError(
            f"The quantiles in statistic must differ, and lie strictly between 0 and 1, as in "
            f"[0.1, 0.9]. Got {listing(given)}."
        )
    return BuiltIn("quantile", np.array(given, float))


def _flattened(returned: Any, expected: Mapping[str, list[pd.Index]]) -> _Returned:
    """A dict or a Series that comes in another order is put in the `expected` one."""
    named = returned if isinstance(returned, Mapping) else {"statistic": returned}
    parts = {str(name): part for name, part in named.items()}
    entries, labels = [], {}
    for name in expected if expected.keys() == parts.keys() else parts:
        part, known = parts[name], expected.get(name, [])
        if isinstance(part, pd.Series) and len(known) == 1 and _is_shuffled(part.index, known[0]):
            part = part.reindex(known[0])
        array = _numbers(part)
        is_labelled = isinstance(part, pd.Series | pd.DataFrame)
        labels[name] = part.axes if is_labelled else [pd.RangeIndex(n) for n in array.shape]
        entries.append(array.ravel())
    if not entries or len(parts) < len(named):
        raise ValueError("The statistic returned an empty dict, or keys that print alike.")
    return _Returned(np.concatenate(entries), labels)


def _numbers(part: Any) -> Array:
    try:
        array = np.asarray(part)
        if array.size and array.dtype.kind in "biufO" and part is not None:
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        "The statistic must return a number, an array, a Series or a dict of them, not "
        f"{reprlib.repr(part)}."
    )


def _is_shuffled(index: pd.Index, known: pd.Index) -> bool:
    is_alike = len(index) == len(known) and not index.equals(known)
    return is_alike and index.is_unique and bool(index.isin(known).all())


def _is_same(left: dict[str, list[pd.Index]], right: dict[str, list[pd.Index]]) -> bool:
    return left.keys() == right.keys() and all(
        len(axes) == len(right[name]) and all(map(pd.Index.equals, axes, right[name]))
        for name, axes in left.items()
    )
