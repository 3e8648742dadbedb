"""The groups in which the data do not give an effect, as some row's effect rests on the prior.

Each cause is that a row, or its change, leaves some linear subspace. If any row does, so does one
of any rows that span them all, so only those few are looked at.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.data.batches import Pieces
from ..core.linalg import Array
from ..inputs.new_rows import Causes
from ..results.result import Result
from .estimability import SEPARATED, changed_covariate, undetermined
from .moves import Move
from .variable_design import VariableDesign

_UNSEEN = "need a combination of values that no fitted row has, such as an empty cell"
_WORKING_VALUES = 2**20


@dataclass(frozen=True)
class UnknownEffects:
    result: Result
    variables: VariableDesign

    @cached_property
    def can_occur(self) -> bool:
        """A linear effect needs only its average change, which is tested later."""
        result = self.result
        if self.variables.encoder.constants or result.spanned:
            return True
        estimability = result.estimability
        return not result.family.is_linear and bool(estimability.span or estimability.separation)

    def __call__(self, moves: list[Move], design: Array, pieces: Pieces) -> Causes:
        """By cause, (pieces, lines), for the rows' design (rows, K)."""
        causes, first, shared = Causes(), 0, pieces.spanning(design)
        shape = len(pieces.groups), sum(len(move.changes) for move in moves)
        for move in moves:
            rows = shared
            if move.partners is not None:
                rows = pieces.spanning(np.hstack([design, move.partners]))
            step = max(1, _WORKING_VALUES // (rows.size * design.shape[1]))
            for start in range(0, len(move.changes), step):
                lines, spanning = slice(start, start + step), design[rows.ravel()]
                change = move.columns(move.changes[lines], rows.ravel(), np.zeros_like(spanning))
                found = self._in_rows(change, move.designs(lines, rows.ravel(), spanning))
                for cause, chosen in found.items():
                    table = causes.setdefault(cause, np.zeros(shape, bool))
                    by_piece = chosen.reshape(len(change), *rows.shape).any(axis=2)
                    table[:, first : first + len(change)] = by_piece.T
                first += len(change)
        return causes

    def _in_rows(self, change: Array, designs: list[Array]) -> Causes:
        """By cause, (lines, rows)."""
        result, in_beta, shape = self.result, self.variables.in_beta, change.shape[:2]

        def outside(rows: Array) -> Causes:
            found = undetermined(result, rows.reshape(-1, len(in_beta))[:, in_beta], are_rows=True)
            return {
                k: np.broadcast_to(mask.reshape(-1, shape[1]), shape) for k, mask in found.items()
            }

        causes = {_UNSEEN: self._is_unseen(change, designs)}
        if spanned := result.spanned:
            names = result.encoder.absorbed
            left_out = change[..., 1:-1][..., np.isin(result.encoder.columns, names)]
            departs = spanned.departs(left_out, change[..., in_beta])
            causes[changed_covariate(names)] = departs.any(axis=-1)
        if result.family.is_linear:
            return causes
        causes |= outside(change)
        for design in designs:
            # A separated row stays so under a finite change, and its effect is then about zero.
            found = outside(design)
            causes |= {
                k: mask | causes.get(k, False) for k, mask in found.items() if k != SEPARATED
            }
        return causes

    def _is_unseen(self, change: Array, designs: list[Array]) -> Array:
        """A column that never varied, such as an empty cell's, has no coefficient to go by."""
        left_out = self._constant_columns
        is_unseen, constants = (
            change[..., left_out].any(axis=-1),
            self.variables.constant_row[left_out],
        )
        for design in designs:
            is_unseen |= ~np.isclose(design[..., left_out], constants, 1e-9, 0).all(axis=-1)
        return is_unseen

    @cached_property
    def _constant_columns(self) -> Array:
        encoder = self.variables.encoder
        return 1 + np.flatnonzero(np.isin(encoder.columns, list(encoder.constants)))
