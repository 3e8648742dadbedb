"""Newton's method for a family's loss, to convergence or to proof that it cannot converge.

A step is least squares on the working model (McCullagh and Nelder 1989). Where the loss falls for
ever in some direction, the outcome is separated (Albert and Anderson 1984). The coefficients with
no estimate are then those that the other rows do not identify. One direction of escape would not
tell: there may be many, and each spares some of the coefficients.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.problem import set_up_problem
from ..data.rows import Block, MappedRows
from ..linalg import Array, scaled, squares
from ..prior.imaginary import Imaginary
from .identification import Estimability, Separation, Span
from .least_squares import Unpenalised, solve, unpenalised
from .proportional import proportional_start
from .regression import Regression, WorkingModel
from .scores import residual_squares

_MOST_PASSES = 300
_MOST_ROUNDS = 30  # of setting separated rows aside
_TOLERANCE = 1e-17  # on the mean square change in eta that a further step would make
_ROUNDING_TOLERANCE = 1e-11  # the same, once rounding keeps the steps from shrinking
# The estimate still takes that step, so this costs only the sds a digit beyond their sixth or so.
_MANY_ROWS, _TOLERANCE_OF_MANY_ROWS = 250_000, 1e-12
_SETTLED_MOVEMENT = 0.1
_SEPARATING = 1e-9  # a step that worsens no row by more than this share of its largest change
_ROWS_FOR_SWEEPS, _WIDEST_COPIED = 20_000, 30


class NotConverged(ValueError):
    """Newton's method found no minimum."""


@dataclass(frozen=True)
class _Objective:
    """The loss of the real rows, and of the imaginary ones if they have any strength."""

    regression: Regression
    imaginary: Imaginary | None = None
    prior_strength: float = 0.0

    def value(self, model: WorkingModel) -> float:
        if self.imaginary is None or model.at is None or model.loss.value == np.inf:
            return model.loss.value
        imaginary_loss = self.regression.imaginary_loss(self.imaginary, model.at)
        return model.loss.value + self.prior_strength * imaginary_loss

    def minimiser(self, model: WorkingModel) -> Array:
        """That of the working model: one Newton step on."""
        if self.imaginary is None:
            return model.with_effects(unpenalised(model.problem).solution.centred_beta)
        imaginary = self.regression.working_imaginary(self.imaginary, model.at)
        return model.with_effects(solve(model.problem, imaginary, self.prior_strength).centred_beta)

    def decrement(self, model: WorkingModel, step: Array) -> float:
        """The weighted mean square of the changes in eta."""
        slopes = step[: len(model.problem.names)]
        if absorbed := model.problem.absorbed:
            total = absorbed.rows.total(partial(_squared_change, self.regression, step))
        else:
            total = float(squares(model.problem.root[:, :-1] @ slopes))
        if self.imaginary is not None:
            imaginary = self.regression.working_imaginary(self.imaginary, model.at)
            changes = imaginary.root_times(np.append(slopes, 0)[:, None])
            total += self.prior_strength * np.sum(changes**2)
        return float(total) / model.problem.rows.n


def _squared_change(regression: Regression, step: Array, block: Block) -> float:
    change = regression.linear(block, step)
    return float(scaled(change, block.total_weights) @ change)


@dataclass(frozen=True)
class _Outcome:
    model: WorkingModel
    escape: Array | None = None  # a direction in which the loss falls for ever


def fit_unpenalised(regression: Regression) -> tuple[WorkingModel, Unpenalised]:
    """The fit with no prior, as far as the data determine it."""
    problem = regression.problem
    if regression.family.is_linear or problem.is_wide:
        return WorkingModel(problem), unpenalised(problem)
    outcome = _iterate(_Objective(regression), _proportional_model(regression))
    return outcome.model, unpenalised_at(outcome.model, _estimability(regression, outcome))


def unpenalised_at(model: WorkingModel, estimability: Estimability | None) -> Unpenalised:
    """`estimability` is needed under separation, which the working model alone does not show."""
    plain = unpenalised(model.problem)
    if model.at is None:
        return plain
    pearson = float(residual_squares(model.problem.root, plain.solution.centred_beta))
    return replace(plain, estimability=estimability or plain.estimability, pearson=pearson)


def fit_penalised(
    regression: Regression, imaginary: Imaginary, prior_strength: float, start: WorkingModel | None
) -> WorkingModel:
    """The working model at the minimum. `start` is one nearby, or None."""
    if regression.family.is_linear:
        return WorkingModel(regression.problem)
    objective = _Objective(regression, imaginary, prior_strength)
    outcome = _iterate(objective, start if start and start.at is not None else None)
    if outcome.escape is not None:
        raise NotConverged(
            "The fit does not converge: the outcome is separated in a direction that the baseline "
            "leaves free. Use the default baseline, or add imaginary rows of both kinds there."
        )
    return outcome.model


def _proportional_model(regression: Regression) -> WorkingModel | None:
    """A start for a large panel, from cheap steps on a copy of its covariates."""
    rows, problem = regression.rows, regression.problem
    if not (rows.in_memory and problem.absorbed) or problem.gram is None:
        return None
    if rows.size < _ROWS_FOR_SWEEPS or rows.width > _WIDEST_COPIED:
        return None
    if (start := proportional_start(regression, _origin(regression))) is None:
        return None
    model = regression.working_model(start.at)
    return replace(model, movement=start.movement) if model.loss.value < np.inf else None


def _iterate(objective: _Objective, model: WorkingModel | None) -> _Outcome:
    """Newton's method, with each step halved until the loss does not rise."""
    regression = objective.regression
    if model is None:
        model = _first_model(objective)
    tolerance = _TOLERANCE if regression.rows.size < _MANY_ROWS else _TOLERANCE_OF_MANY_ROWS
    last_decrement, stalls = np.inf, 0
    for _ in range(_MOST_PASSES):
        at = model.at
        assert at is not None
        step = objective.minimiser(model) - at
        decrement = objective.decrement(model, step)
        is_flat = decrement < tolerance or last_decrement / 2 < decrement < _ROUNDING_TOLERANCE
        if is_flat and model.movement < _SETTLED_MOVEMENT:
            return _Outcome(model)
        ceiling = objective.value(model) + 1e-12 * model.loss.size
        model, step = _descend(objective, at, step, ceiling)
        last_decrement, stalls = decrement, stalls + 1 if is_flat else 0
        is_free = objective.imaginary is None and model.worsening <= _SEPARATING * model.movement
        if model.movement > _SETTLED_MOVEMENT and (is_free or stalls > 3):
            return _Outcome(model, step)
    raise _not_converged(regression)


def _first_model(objective: _Objective) -> WorkingModel:
    regression = objective.regression
    origin = _origin(regression)
    start = regression.working_model(None)
    step = objective.minimiser(start) - origin
    model = _descend(objective, origin, step, np.inf)[0]
    return replace(model, movement=0.0, worsening=0.0)  # the origin was no iterate


def _origin(regression: Regression) -> Array:
    """Coefficients at which no mean overflows: none but an intercept, or one absorbed effect."""
    size, sizes = len(regression.problem.names), regression.rows.groups.levels
    origin = np.zeros(size + sum(sizes))
    level = regression.family.link(regression.mean_y) - regression.largest_offset
    if sizes:
        origin[size : size + sizes[0]] = level
    elif regression.problem.centring.intercept:
        origin[0] = level
    return origin


def _descend(
    objective: _Objective, at: Array, step: Array, ceiling: float
) -> tuple[WorkingModel, Array]:
    """The model after the step, or after as much of it as keeps the loss under the ceiling."""
    for _ in range(100):
        model = objective.regression.working_model(at + step, step)
        if (value := objective.value(model)) <= ceiling and value < np.inf:
            return model, step
        step = step / 2
    raise _not_converged(objective.regression)


def _not_converged(regression: Regression) -> NotConverged:
    remedy = "Look for extreme values among the covariates, and rescale or transform them."
    if regression.rows.has_offset:
        remedy += " An offset is on the link's scale: for an exposure, pass its logarithm."
    return NotConverged(f"The {regression.family.name} fit did not converge. {remedy}")


def _estimability(regression: Regression, outcome: _Outcome) -> Estimability | None:
    """Under separation: set separated rows aside until the rest fit. Otherwise None."""
    if (first := outcome.escape) is None:
        return None
    rest: Regression | None = regression
    rows = np.empty(0, int)
    for _ in range(_MOST_ROUNDS):
        if rest is None or outcome.escape is None:
            if found := _without_estimates(regression, rest, first, rows):
                return found
            break  # the rows that seemed to escape are only very far out
        rest, escaped = _without_escaping_rows(rest, outcome.model, outcome.escape)
        rows = np.union1d(rows, escaped)
        if rest:
            outcome = _iterate(_Objective(rest), None)
    raise _not_converged(regression)


def _without_escaping_rows(
    regression: Regression, model: WorkingModel, escape: Array
) -> tuple[Regression | None, Array]:
    """The rest, if any, and where the others stand. `escape` is the step that led to `model`."""
    family = regression.family
    # Well above what the step does to the rows that stay. Any that it misses escape next time.
    least = np.clip(1e3 * model.worsening, 1e-6 * model.movement, 1e-2 * model.movement)

    def stays(block: Block) -> Array:
        change = regression.linear(block, escape)
        return (np.abs(change) < least) | (family.worsening(change, block.y) > 0)

    def statistic(block: Block) -> tuple[list[Block], list[Array]]:
        kept = stays(block)
        first = [copy.deepcopy(block.part(k, k + 1)) for k in np.flatnonzero(kept)[:1].tolist()]
        return first, [block.start + np.flatnonzero(~kept)]

    found, positions = regression.rows.total(statistic)
    escaped = np.concatenate(positions)
    if not found:
        return None, escaped
    stand_in = found[0]

    def remaining(block: Block) -> Block:
        """No block may be empty, so one row takes their places: copies identify nothing new."""
        kept = stays(block)
        fields: dict[str, Any] = {
            name: np.where(kept, values.T, getattr(stand_in, name).T).T
            for name in ("X", "y", "offset", "levels")
            if (values := getattr(block, name)) is not None
        }
        return replace(block, **fields)

    return replace(regression, rows=MappedRows(regression.rows, remaining)), escaped


def _without_estimates(
    regression: Regression, rest: Regression | None, escape: Array, rows: Array
) -> Estimability | None:
    """What all the rows identify and the rest do not; None if the rest lose no direction."""
    problem, centring = regression.problem, regression.problem.centring
    whole, lost = unpenalised(problem), np.ones(len(problem.names), bool)
    finite: Span | None = Span(np.empty((0, len(lost))), np.ones(len(lost)))
    if rest is not None:
        part = unpenalised(
            set_up_problem(
                rest.rows, problem.names, centring.intercept, centring.shift, like=problem
            )
        )
        lost, finite = ~part.identified & (part.rank < whole.rank), part.estimability.span
    if finite is None:
        return None
    # Collinear columns were never identified, so for them the one direction has to serve.
    sizes, escape = np.sqrt(problem.variances()[:-1]), escape[: len(lost)]
    if centring.intercept:
        sizes[0] = 1.0
    grows = np.abs(centring.uncentre(escape)) * sizes > 1e-6 * np.abs(escape * sizes).max()
    if not (lost := lost & (whole.identified | grows)).any():
        return None
    return replace(whole.estimability, separation=Separation(lost, finite, rows))
