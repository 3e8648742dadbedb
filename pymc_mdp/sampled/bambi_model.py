"""What a Bambi model holds, whichever Bambi built it. Bambi itself is never imported.

`model.data` is often the user's own frame, which may have been sorted or edited since. The model's
design keeps a copy of the columns that it read, so that copy is what counts here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..inputs.tables import Table, as_table


def is_bambi_model(value: object) -> bool:
    return any(
        (kind.__module__.partition(".")[0], kind.__name__) == ("bambi", "Model")
        for kind in type(value).__mro__
    )


class BambiModel:
    """The parts of a `bambi.Model`. They are Bambi's and formulae's objects, which lack types."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.parameters: dict[str, Any] = getattr(model, "parameters", None) or model.components
        self.response = getattr(model, "response_term", None) or model.response_component.term
        self.family: str = model.family.name
        self.parent: str = model.family.likelihood.parent  # the parameter that the formula is for
        self.link: str = model.family.link[self.parent].name

    @property
    def designs(self) -> list[Any]:
        """Formulae's matrices of each parameter that has a formula, the parent's first."""
        ordered = sorted(self.parameters.items(), key=lambda item: item[0] != self.parent)
        return [own.design for _, own in ordered if hasattr(own, "design")]

    @property
    def outcome_limit(self) -> str | None:
        """Whether the outcome is censored, truncated or constrained."""
        kinds = "censored", "truncated", "constrained"
        return next((kind for kind in kinds if getattr(self.response, f"is_{kind}", False)), None)

    def outcome_and_second_column(self) -> tuple[Array, Array | None]:
        """The second has the trials of `p(y, n)`, or the weights of `weighted(y, w)`."""
        try:
            values = np.array(self.response.data, float)
        except AttributeError as error:  # as for C(y); the model's own fit fails alike
            raise ValueError(
                f"Bambi cannot code the outcome {self.response.name!r}. Make it a column of the "
                "data."
            ) from error
        values = values.reshape(len(values), -1)
        return values[:, 0], values[:, 1] if values.shape[1] > 1 else None

    @property
    def group_terms(self) -> list[Any]:
        """Terms such as `1|g`, of every parameter."""
        parts = (getattr(own, "group_specific_terms", {}) for own in self.parameters.values())
        return [term for terms in parts for term in terms.values()]

    @property
    def references(self) -> dict[str, str]:
        """The reference level of each term that is one factor in the treatment coding."""
        common = getattr(getattr(self.parameters[self.parent], "design", None), "common", None)
        found = {}
        for term in () if common is None else common.terms.values():
            if term.kind == "categoric":
                (factor,) = term.components
                matrix = factor.contrast_matrix.matrix  # (levels, columns)
                if len(uncoded := np.flatnonzero(~matrix.any(axis=1))) == 1:
                    found[term.name] = str(factor.levels[uncoded[0]])
        return found

    @cached_property
    def rows(self) -> "BambiRows":
        main, *others = (design.data for design in self.designs)
        more = {name: own[name].array for own in others if len(own) == len(main) for name in own}
        fitted = main.copy()
        for name, values in more.items():
            fitted[name] = values
        return BambiRows(fitted, self.model.data)


@dataclass(frozen=True)
class BambiRows:
    """The rows that a Bambi model was built on, and where they now are in its frame."""

    fitted: pd.DataFrame  # the formula's columns as they were then, without the dropped rows
    frame: pd.DataFrame  # every row and column, as they are now

    @property
    def labels(self) -> pd.Index:
        return self.fitted.index

    @property
    def n_dropped(self) -> int:
        """By dropna=True. The frame may have changed since, so only its incomplete rows count."""
        if len(self.frame) <= len(self.fitted):
            return 0
        return len(self.frame) - len(self._complete_rows())

    @cached_property
    def positions(self) -> Array | None:
        """The position in `frame` of each fitted row; None if that can no longer be told."""
        for positions in self._possible_positions():
            if all(self._agrees(name, positions) for name in self.fitted):
                return positions
        # Some columns were edited. A column with no ties can still show that no row has moved.
        in_turn = self._complete_rows()
        if self.frame.index[in_turn].equals(self.labels) and any(
            self._agrees(name, in_turn) and self.fitted[name].is_unique for name in self.fitted
        ):
            return in_turn
        return None

    def _possible_positions(self) -> Iterator[Array]:
        """By label, in turn, and by the rows' values."""
        index = self.frame.index
        if index.is_unique and index.nlevels == self.labels.nlevels:
            yield index.get_indexer(self.labels)
        yield self._complete_rows()
        if {*self.fitted} <= {*self.frame}:
            now, then = (
                pd.util.hash_pandas_object(rows[list(self.fitted)], index=False).to_numpy()
                for rows in (self.frame, self.fitted)
            )
            found = np.flatnonzero(np.isin(now, then))
            if len(found) == len(then) == len(np.unique(now[found])):
                yield found[pd.Index(now[found]).get_indexer(then)]

    def _complete_rows(self) -> Array:
        if len(self.frame) == len(self.fitted):
            return np.arange(len(self.frame))
        used = [name for name in self.fitted if name in self.frame]
        return np.flatnonzero(self.frame[used].notna().all(axis=1))

    def _agrees(self, name: str, positions: Array) -> bool:
        if len(positions) != len(self.fitted) or (positions < 0).any() or not self._now.has(name):
            return False
        now = self._now.column(name).iloc[positions]
        return bool(now.notna().all()) and np.array_equal(now, self.fitted[name])

    @cached_property
    def _now(self) -> Table:
        return as_table(self.frame.loc[:, ~self.frame.columns.duplicated()], "The model's data")

    @cached_property
    def table(self) -> Table:
        """Every column and index level, in the fitted rows."""
        then = as_table(self.fitted, "The model's data")

        def fetch(name: str) -> pd.Series:
            if name in then.names or (then.has(name) and name not in self._now.names):
                return then.column(name)
            if self.positions is None:
                raise ValueError(
                    f"The model's data frame was changed after the model was built, so its column "
                    f"{name!r} cannot be matched to the model's rows. Build the model again."
                )
            return self._now.column(name).iloc[self.positions].set_axis(self.labels)

        names = [*self._now.names, *then.names, *self._now.index_levels]
        return Table(list(dict.fromkeys(names)), len(self.fitted), fetch, self.labels)

    def require_known_order(self, argument: str, index: pd.Index | None) -> None:
        """Once rows have moved, a vector could be in the old order or the new, so needs labels."""
        positions = self.positions
        if positions is not None:
            is_in_order = (np.diff(positions) > 0).all()
            has_labels = index is not None and index.is_unique and self.labels.isin(index).all()
            if is_in_order or (has_labels and self.frame.index[positions].equals(self.labels)):
                return
        raise ValueError(
            "The model's data frame was sorted or changed after the model was built, so the order "
            f"of {argument} is unclear. Give the name of a column, or build the model again."
        )
