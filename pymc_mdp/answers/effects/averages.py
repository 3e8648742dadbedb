"""Effects and their gradients, averaged over groups of fitted rows in one pass for all of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.codes import Pieces, sum_by_pieces
from ...core.linalg import Array
from ...inputs.new_rows import Causes
from ...results.result import Result
from ...support.progress import Advance
from ..estimability import SEPARATED, changed_covariate, undetermined
from .changes import Change, Kind, NoEffect
from .effect_groups import EffectGroups
from .moves import Means, Move
from .variable_design import VariableDesign

_WORKING_VALUES = 2**18
_FEWEST_ROWS = 2048
_ROWS_FOR_A_FORMULA = 2**15
_UNSEEN = "need a combination of values that no fitted row has, such as an empty cell"
_SPANNING_VALUES = 2**20


class Averages(NamedTuple):
    """`means` and `gradients` are at the estimate, and then at the fit with no prior."""

    by_row: Array | None  # (lines, n): the effects at the estimate; None if all are the same
    means: Array  # (groups, 2, lines)
    gradients: Array  # (groups, 2, lines, K): in beta
    draws: Array  # (groups, draws, lines), with the rows held fixed; none for the closed form
    undetermined: dict[str, Array]  # by cause, (groups, lines)


@dataclass(frozen=True)
class Averager:
    result: Result
    variables: VariableDesign
    groups: EffectGroups
    betas: Array  # (2, K): the estimate, and that with no prior
    beta_draws: Array  # (draws, K)
    kind: Kind

    @property
    def _needs_means(self) -> bool:
        return self.kind != "difference" or not self.result.family.is_linear

    def is_a_coefficient(self, change: Change) -> bool:
        """Or a combination of them: the same in every row."""
        may_be_unseen = self.variables.chosen and self._unknown.can_occur
        return change.is_uniform and not (self._needs_means or may_be_unseen)

    def __call__(self, changes: list[Change], advance: Advance) -> Averages:
        """Means and ratios take one change at a time."""
        groups, n_lines = self.groups, sum(len(change.labels) for change in changes)
        if self.kind == "ratio":  # the reference's mean comes first
            n_lines += 1
        is_same = all(map(self.is_a_coefficient, changes))
        codes, shares = (np.zeros(1, int), np.ones(1)) if is_same else (groups.codes, groups.shares)
        by_row = np.empty((n_lines, len(codes)))
        is_quick = all(change.is_quick for change in changes)
        has_design = self._unknown.can_occur or self._needs_means
        design_of = self.variables.reader() if has_design else None

        def statistic(pieces: Pieces) -> dict[str, Array]:
            moves = [change.in_rows(pieces.rows) for change in changes]
            design = design_of(pieces.rows) if design_of else None
            with np.errstate(over="ignore", invalid="ignore"):  # a runaway draw may be infinite
                if design is None or not self._needs_means:
                    values, *parts = self._linear(moves, pieces)
                else:
                    values, *parts = self._curved(moves, design, pieces)
            by_row[:, pieces.rows] = values
            sums = dict(zip(("means", "gradients", "draws"), parts, strict=True))
            if design is not None and self._unknown.can_occur:
                sums |= self._unknown(moves, design, pieces)
            return sums

        widest = max(len(change.labels) for change in changes)
        size = max(_WORKING_VALUES // (len(self.variables.in_beta) + 2 * widest), _FEWEST_ROWS)
        size = size if is_quick else _ROWS_FOR_A_FORMULA  # and that is evaluated in one thread
        sums = sum_by_pieces(statistic, codes, shares, size, is_quick, advance)
        sums = {k: np.broadcast_to(v, (len(groups), *v.shape[1:])) for k, v in sums.items()}
        means, gradients, draws = (sums.pop(key) for key in ("means", "gradients", "draws"))
        gradients = gradients[..., self.variables.in_beta]
        if self.kind == "mean":  # the reference's is known if any difference from it is
            sums = {k: np.column_stack([v.all(axis=1), v]) for k, v in sums.items()}
        averages = Averages(None if is_same else by_row, means, gradients, draws, sums)
        return _log_ratios(averages, codes) if self.kind == "ratio" else averages

    def _linear(self, moves: list[Move], pieces: Pieces) -> tuple[Array, ...]:
        """The rows' effects, and the sums. The other terms cancel before they can cost digits."""
        at = self._coefficients(self.betas)
        values = [move.times(move.changes, at[:1])[0] for move in moves]
        gradient = np.hstack([move.linear_gradient(pieces, at.shape[1]) for move in moves])
        draws = self._coefficients(self.beta_draws) @ gradient.mT
        return np.vstack(values), at @ gradient.mT, np.stack([gradient] * 2, axis=1), draws

    def _curved(self, moves: list[Move], design: Array, pieces: Pieces) -> tuple[Array, ...]:
        family, each = self.result.family, self._coefficients(self.beta_draws)
        means = Means(family, design, self._coefficients(self.betas))
        parts, gradients = zip(*(move.with_gradients(means, pieces) for move in moves), strict=True)
        values = np.hstack(parts)
        draws = np.empty((len(pieces.groups), len(each), values.shape[1]))
        step = max(4, _WORKING_VALUES // values.size)
        for first in range(0, len(each), step):
            means = Means(family, design, each[first : first + step])
            sums = [pieces.sums(move.values(means)) for move in moves]
            draws[:, first : first + step] = np.concatenate(sums, axis=2)
        return values[0], pieces.sums(values), np.concatenate(gradients, axis=2), draws

    def _coefficients(self, beta: Array) -> Array:
        """For a design, in which the offset's is one."""
        padded = np.zeros((len(beta), len(self.variables.in_beta)))
        padded[:, self.variables.in_beta], padded[:, -1] = beta, 1.0
        return padded

    @cached_property
    def _unknown(self) -> "UnknownEffects":
        return UnknownEffects(self.result, self.variables)


def _log_ratios(averages: Averages, codes: Array) -> Averages:
    """Of each line's mean m to the first's. What moves m by d moves its logarithm by d / m."""
    by_row, means, gradients, draws, causes = averages
    assert by_row is not None
    if (means[:, 0] <= 0).any():
        raise NoEffect("An average prediction is not positive, so has no ratio. Leave kind out.")
    with np.errstate(divide="ignore", invalid="ignore"):
        logs, log_draws, slopes = np.log(means), np.log(draws), gradients / means[..., None]
    by_row = by_row / means[codes, 0].T + logs[codes, 0].T
    logs, log_draws, slopes = (x[:, :, 1:] - x[:, :, :1] for x in (logs, log_draws, slopes))
    return Averages(by_row[1:] - by_row[:1], logs, slopes, log_draws, causes)


@dataclass(frozen=True)
class UnknownEffects:
    """The groups in which the data do not give an effect, as some row's effect rests on the prior.

    Each cause is that a row, or its change, leaves some linear subspace. If any row does, so does
    one of any rows that span them all, so only those few are looked at.
    """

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
        causes, first = Causes(), 0
        shape = len(pieces.groups), sum(len(move.changes) for move in moves)
        for move in moves:
            rows = pieces.spanning(np.hstack([design, move.partners]))
            step = max(1, _SPANNING_VALUES // (rows.size * design.shape[1]))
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
        is_unseen = change[..., left_out].any(axis=-1)
        constants = self.variables.constant_row[left_out]
        for design in designs:
            is_unseen |= ~np.isclose(design[..., left_out], constants, 1e-9, 0).all(axis=-1)
        return is_unseen

    @cached_property
    def _constant_columns(self) -> Array:
        encoder = self.variables.encoder
        return 1 + np.flatnonzero(np.isin(encoder.columns, list(encoder.constants)))
