"""Try a model's coefficients on our rows, against least squares on the same columns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.linalg import Array, squares
from .fitted_rows import FittedRows
from .interpretations import Interpretation, Transform, as_ours

_TRIAL_DRAWS = 40
_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Trial:
    """A model's draws of the coefficients that it shares with us."""

    rows: FittedRows
    shared: list[int]  # the columns that the model has
    draws: Array
    noise_sd: float | None
    has_other_terms: bool  # whether the model has coefficients that we lack
    _noises: dict[Transform, float] = field(default_factory=dict)

    @cached_property
    def plain(self) -> "Reading":
        return Reading(self, as_ours(self.rows))

    @cached_property
    def means(self) -> Array:
        return np.asarray(self.draws.mean(axis=0))

    @cached_property
    def is_slope(self) -> Array:
        return np.array([self.rows.names[k] != self.rows.intercept for k in self.shared])

    @property
    def freedom(self) -> float:
        return self.rows.n - len(self.shared)

    @property
    def lacks_terms(self) -> bool:
        return len(self.shared) < len(self.rows.names)

    @cached_property
    def has_free_level(self) -> bool:
        """Whether the model's intercept, or what takes its place, is not among the draws."""
        if self.rows.intercept is not None:
            return bool(self.is_slope.all())
        return self.has_other_terms or self.lacks_terms

    @cached_property
    def can_fit_level(self) -> bool:
        """Whether the shared columns can shift the line, as those through the origin cannot."""
        return bool(np.allclose(self._least_squares_fit(np.ones(len(self.rows.y))), 1))

    @cached_property
    def sd_ratios(self) -> Array:
        """The model's sds over those of least squares with a constant variance."""
        return np.asarray(self.draws.std(axis=0) / self._classical_sds)

    @cached_property
    def classical_z_scores(self) -> Array:
        return np.asarray(self._least_squares_step(self.rows.y) / self._classical_sds)

    @cached_property
    def _classical_sds(self) -> Array:
        return np.asarray(self.plain.noise * np.sqrt(squares(self._bread_root)))

    def pivot(self) -> Array:
        """The covariates' means in the model's own data: its line is best known there."""
        if self.is_slope.all():
            return self.rows.column_means
        centred = self.draws - self.means
        slopes, scale = centred[:, self.is_slope], centred[:, self.is_slope].std(axis=0)
        pull = np.linalg.lstsq(slopes / scale, centred[:, ~self.is_slope][:, 0], rcond=None)[0]
        pivot = np.ones(len(self.rows.names))
        pivot[np.array(self.shared)[self.is_slope]] = -pull / scale
        return pivot

    def padded(self, coefficients: Array) -> Array:
        """With zeros for the columns that the model lacks."""
        whole = np.zeros(len(self.rows.names))
        whole[self.shared] = coefficients
        return whole

    def sd_of(self, residuals: Array) -> float:
        total = self.rows.counts @ residuals**2
        return float(np.sqrt(total / self.freedom)) if np.isfinite(total) else np.inf

    def noise(self, outcome: Transform) -> float:
        """The residual sd of least squares on a function of y."""
        if outcome not in self._noises:
            y = outcome(self.rows.y)
            self._noises[outcome] = self.sd_of(y - self._least_squares_fit(y))
        return self._noises[outcome]

    def _least_squares_fit(self, y: Array) -> Array:
        rows, fitted = self.rows, np.zeros(len(y))
        for _ in range(2):  # the second pass mends the rounding of the normal equations
            fitted += rows.mean(y - fitted) * self.has_free_level
            step = self.padded(self._least_squares_step(y - fitted))
            fitted += rows.design @ step - self._origin @ step
        return fitted

    def _least_squares_step(self, residuals: Array) -> Array:
        rows = self.rows
        centred = residuals - rows.mean(residuals) * self.has_free_level
        products = (rows.counts * centred @ rows.design)[self.shared]
        return np.asarray(self._bread_root @ (products @ self._bread_root))

    @cached_property
    def _origin(self) -> Array:
        return self.rows.column_means * self.has_free_level

    @cached_property
    def _bread_root(self) -> Array:
        """A root of the shared columns' inverse Gram matrix, built without a copy of them."""
        rows, root = self.rows, np.empty((0, len(self.shared)))
        for start in range(0, len(rows.y), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            columns = (rows.design[block] - self._origin)[:, self.shared]
            root = np.linalg.qr(np.vstack([root, columns * rows.counts[block, None] ** 0.5]), "r")
        lengths = np.linalg.norm(root, axis=0)
        lengths[lengths == 0] = 1
        return np.asarray(np.linalg.pinv(root / lengths, 1e-12) / lengths[:, None])


class Reading:
    """How well the coefficients fit under one interpretation, in the units of its outcome."""

    def __init__(self, trial: Trial, interpretation: Interpretation) -> None:
        self.trial, self.interpretation = trial, interpretation
        y = interpretation.outcome(trial.rows.y)
        self.level = float(trial.rows.mean(y))
        residuals = y - self.fitted(trial.means)
        self.noise = trial.noise(interpretation.outcome)
        self.residual_sd = trial.sd_of(residuals)
        self.level_error = abs(float(trial.rows.mean(residuals)))
        # The squared error beyond that of least squares, on the scale of a chi-square: of the
        # coefficients, and of the mean outcome alone.
        self.misfit = self._excess(self.residual_sd)
        self.explained = self._excess(trial.sd_of(y - self.level))

    def fitted(self, coefficients: Array) -> Array:
        linear = self.interpretation.predictor(self.trial.padded(coefficients))
        if self.trial.has_free_level:
            linear += self.interpretation.link(np.array(self.level)) - self.trial.rows.mean(linear)
        return self.interpretation.inverse_link(linear)

    def _excess(self, residual_sd: float) -> float:
        return float(self.trial.freedom * (np.square(np.divide(residual_sd, self.noise)) - 1))

    @property
    def level_sd(self) -> float:
        """How well the data determine the mean outcome."""
        return float(self.noise / np.sqrt(self.trial.rows.n))

    @property
    def noise_gap(self) -> float:
        """How far the model's sigma is from the residuals' sd, as a log; infinite without one."""
        if self.trial.noise_sd is None:
            return np.inf
        return float(abs(np.log(self.trial.noise_sd) - np.log(self.residual_sd)))

    @cached_property
    def spread(self) -> float:
        """The sd of the fitted values, or of their mean if less, over what data would leave.

        It is near 1 for a posterior that the data made, and far below for one that a prior made.
        """
        trial, rows, centre = self.trial, self.trial.rows, self.fitted(self.trial.means)
        totals, levels = [], []
        for draw in trial.draws[np.linspace(0, len(trial.draws) - 1, _TRIAL_DRAWS).astype(int)]:
            change = self.fitted(draw) - centre
            totals.append(rows.counts @ change**2 / len(trial.shared))
            levels.append(rows.n * rows.mean(change) ** 2)
        has_level = trial.can_fit_level and not trial.has_free_level
        variance = min(np.mean(totals), np.mean(levels) if has_level else np.inf)
        # A Poisson model takes the variance to be the mean, however much larger it is.
        is_log = self.interpretation.link is np.log
        return float(np.sqrt(variance / min(self.noise**2, self.level if is_log else np.inf)))
