"""A family's fit as a working linear model, to which the one estimator then applies.

At given coefficients each row gets a working weight and a working outcome, such that least squares
on those is a Newton step. Weights are relative to that at the mean of y, so that alpha still counts
rows and y's unit plays no part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..data.absorbed import looked_up
from ..data.problem import LeastSquaresProblem, set_up_problem
from ..data.rows import Block, MappedRows, Rows, less_offset
from ..linalg import Array, gram_of, scaled
from ..prior.imaginary import DataRows, Imaginary
from .families import Family
from .scores import WorkingRows, penalty_at


class Loss(NamedTuple):
    value: float
    size: float  # the sum of its terms' magnitudes, which bounds its rounding


_NO_LOSS = Loss(0.0, 0.0)


@dataclass(frozen=True)
class WorkingModel:
    problem: LeastSquaresProblem
    at: Array | None = None  # centred coefficients, then absorbed effects; None if it is linear
    loss: Loss = _NO_LOSS  # of the real rows
    movement: float = 0.0  # the largest change in an eta by the step that led here
    worsening: float = 0.0  # the largest such change that a row's loss cannot bear for ever

    def with_effects(self, centred_beta: Array) -> Array:
        """These coefficients, followed by the absorbed effects that are best with them."""
        if (absorbed := self.problem.absorbed) is None:
            return centred_beta
        return np.append(centred_beta, absorbed.projection.effects_at(centred_beta))


class _Sweep(NamedTuple):
    gram: Array | None
    loss: Loss
    changes: list[tuple[float, float]]  # each block's movement and worsening


@dataclass(frozen=True)
class Regression:
    """The data after the first pass. For the Gaussian family, y is less its offset there."""

    rows: Rows
    family: Family
    problem: LeastSquaresProblem
    mean_y: float = 0.0
    largest_offset: float = 0.0

    @property
    def unit_weight(self) -> float:
        return float(self.family.variance(self.mean_y))

    def linear(self, block: Block, at: Array, rows: Array | None = None) -> Array:
        """Eta less the offset. `rows` are the block's working rows, if they are at hand."""
        size, sizes = len(self.problem.names), self.rows.groups.levels
        if sizes:  # then nothing is centred
            effects = [at[first:] for first in accumulate(sizes[:-1], initial=size)]
            return np.asarray(block.X @ at[:size] + looked_up(effects, block.levels))
        return (self.problem.centring.rows(block) if rows is None else rows)[:, :-1] @ at

    def working_rows(self, block: Block, at: Array | None, only_y: bool = False) -> WorkingRows:
        """With no coefficients yet, each mean starts halfway between its y and the mean of all."""
        rows = None if only_y else self.problem.centring.rows(block)
        offset = 0.0 if block.offset is None else block.offset
        if at is None:
            linear = self.family.link((block.y + self.mean_y) / 2) - offset
        else:
            linear = self.linear(block, at, rows)
        rows = block.y.astype(float)[:, None] if rows is None else rows
        return WorkingRows.at_eta(rows, linear, offset, self.family, self.unit_weight)

    def working_model(self, at: Array | None, step: Array | None = None) -> WorkingModel:
        """One pass. `step` is the change that led to `at`, whose effect is measured on the way."""
        if self.family.is_linear:
            return WorkingModel(self.problem)
        problem, only_y = self.problem, bool(self.problem.absorbed)
        # A projection reads the working rows several times, so their three vectors are kept.
        kept = np.empty((3, self.rows.size)) if only_y and self.rows.in_memory else None

        def working_block(block: Block) -> Block:
            if kept is None:
                return self.working_rows(block, at, only_y).as_block(block)
            y, weights, variances = kept[:, block.span]
            return replace(block, y=y, weights=weights, offset=None, variances=variances)

        def statistic(block: Block) -> _Sweep:
            working, changes, gram = self.working_rows(block, at, only_y), [], None
            if step is not None:
                change = self.linear(block, step, working.rows)
                changes = [(np.abs(change).max(), self.family.worsening(change, block.y).max())]
            loss = scaled(working.loss, block.total_weights)
            if kept is not None:
                made = working.as_block(block)
                y, weights, variances = kept[:, block.span]
                y[:], weights[:], variances[:] = made.y, made.weights, made.variances
            elif not (only_y or problem.is_wide):
                working.rows[...] *= np.sqrt(scaled(working.weights, block.total_weights))[:, None]
                gram = gram_of(working.rows)
            return _Sweep(gram, Loss(loss.sum(), np.abs(loss).sum()), changes)

        sweep = self.rows.total(statistic)
        movement, worsening = np.max(sweep.changes or [(0.0, 0.0)], axis=0)
        if not sweep.loss.value < 1e12 * self.rows.n:  # a step too far; only its loss is needed
            return WorkingModel(problem, at, Loss(np.inf, 0.0))
        rows, centring = MappedRows(self.rows, working_block), problem.centring
        working = set_up_problem(
            rows, problem.names, centring.intercept, centring.shift, sweep.gram, like=problem
        )
        return WorkingModel(working, at, sweep.loss, movement, worsening)

    def working_imaginary(self, imaginary: Imaginary, at: Array | None) -> Imaginary:
        """The user's imaginary rows take the family's loss; ridge rows keep their squared one."""
        if self.family.is_linear or not isinstance(imaginary, DataRows):
            return imaginary
        working = self._imaginary_rows(imaginary, at)
        return DataRows(working.rows * np.sqrt(working.weights)[:, None])

    def imaginary_loss(self, imaginary: Imaginary, at: Array) -> float:
        if isinstance(imaginary, DataRows):
            return float(self._imaginary_rows(imaginary, at).loss.mean())
        return float(penalty_at(imaginary, at[: len(self.problem.names)])) / 2

    def _imaginary_rows(self, imaginary: DataRows, at: Array | None) -> WorkingRows:
        rows, offset = imaginary.rows.copy(), 0.0 if imaginary.offset is None else imaginary.offset
        if at is None:
            linear = self.family.link((rows[:, -1] + self.mean_y) / 2) - offset
        else:
            linear = rows[:, :-1] @ at
        return WorkingRows.at_eta(rows, linear, offset, self.family, self.unit_weight)


def set_up_regression(
    rows: Rows,
    names: Sequence[str],
    intercept: bool,
    family: Family,
    shift: Array | None = None,
    stored_errors: Array | None = None,
) -> Regression:
    """`shift` is the centre of an earlier pass over these rows."""
    if rows.groups.levels:
        shift = None  # projected rows have none
    if family.is_linear and not rows.has_offset:
        problem = set_up_problem(rows, names, intercept, shift, stored_errors=stored_errors)
        return Regression(rows, family, problem)
    sums = rows.total(_outcome_sums)
    mean_y, lowest_y = sums.y / rows.n, min(sums.lowest_y)
    highest_y = max(sums.highest_y)
    if highest_y <= family.lowest or lowest_y >= family.highest:
        raise ValueError(
            f"The outcome is {lowest_y:g} in every row, so a {family.name} fit has no finite "
            "intercept. Check how it is coded, and which rows were kept."
        )
    if shift is None and (intercept or rows.groups.levels):
        # A working outcome is on the scale of eta, so is near zero already.
        centre = mean_y - sums.offset / rows.n if family.is_linear else 0.0
        shift = np.append(rows.centre()[:-1], centre)
    linear_rows = MappedRows(rows, less_offset) if family.is_linear else rows
    problem = set_up_problem(linear_rows, names, intercept, shift, stored_errors=stored_errors)
    return Regression(rows, family, problem, mean_y, max(sums.largest_offset))


class _OutcomeSums(NamedTuple):
    """The lists have an entry for each block."""

    y: float
    offset: float
    lowest_y: list[float]
    highest_y: list[float]
    largest_offset: list[float]


def _outcome_sums(block: Block) -> _OutcomeSums:
    y, offset = block.y, np.zeros(len(block)) if block.offset is None else block.offset
    return _OutcomeSums(
        float(scaled(y, block.total_weights).sum(dtype=float)),
        float(scaled(offset, block.total_weights).sum(dtype=float)),
        [float(y.min())],
        [float(y.max())],
        [float(offset.max())],
    )
