"""When a disagreement may be the robust fit's fault: its prior, or one row that dominates it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.checks.reliability import assess
from ..core.checks.residuals import row_influence
from ..core.corrections import LEVERAGE_ONE
from ..core.linalg import Array, scaled
from ..core.solve.scores import Scores
from ..results.result import DataUnavailable, Result

_PRIOR_SDS = 1.0
_NEGLIGIBLE_PRIOR_SDS = 0.3
_MOST_OF = 0.5  # of a coefficient's variance
_NARROWED = 0.8  # of the sd of least squares
_DOMINANT_SDS = 2.0
_OUTLIER_SHARE = 0.3  # of the residual sum of squares
_UNEXPLAINED = 0.3  # of a row's effect


@dataclass(frozen=True)
class Doubt:
    reason: str
    changes_verdict: bool = True


@dataclass(frozen=True)
class _DominantRow:
    label: object
    change: float  # of the coefficient, in sds, if the row is left out
    is_outlier: bool


class OwnDoubts:
    """The weak points of one result, coefficient by coefficient."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def about(self, name: str, shift: float) -> Iterator[Doubt]:
        """The doubts that bear on a model whose mean lies `shift` robust sds from ours."""
        position = self._result.names.index(name)
        if prior := self._of_the_prior(position, shift):
            yield prior
        if row := self._dominant_rows.get(position):
            # A noisy row in a sparse region is heteroscedasticity, which the sd allows for. The
            # fault is ours if the row is an outlier, or is all that separates the two fits.
            explains = abs(shift - row.change) < _UNEXPLAINED * abs(row.change)
            reason = (
                f"Row {row.label} dominates the robust fit: without it, this coefficient moves by "
                f"{row.change:+.1f} sds. This fit does not resist outliers, so check the row, "
                "and compare again without it."
            )
            yield Doubt(reason, row.is_outlier or explains)

    def _of_the_prior(self, position: int, shift: float) -> Doubt | None:
        if not self._result.alpha_moments.prior_strength:
            return None
        is_automatic = self._result.bound is not None
        if self._least_squares is None:
            cause = None if is_automatic else "may have moved it, which only its rows could tell"
        elif np.isnan(self._least_squares[0][position]):
            return Doubt("Only the robust fit's prior identifies this. See diagnose for why.")
        elif is_automatic and not np.isnan(self._least_squares[0]).any():
            cause = None  # its bound is chosen to leave least squares standing
        else:
            cause = self._effect_of_the_prior(position, shift)
        if cause is None:
            return None
        return Doubt(f"The robust fit's own prior {cause}. Compare again with alpha=0.")

    def _effect_of_the_prior(self, position: int, shift: float) -> str | None:
        assert self._least_squares is not None
        mean, sd = (values[position] for values in self._posterior)
        plain_mean, plain_sd = (values[position] for values in self._least_squares)
        moved = (mean - plain_mean) / sd if sd > 0 else 0.0
        makes_the_shift = abs(shift + moved) <= 1 < abs(shift)
        if abs(moved) > (_NEGLIGIBLE_PRIOR_SDS if makes_the_shift else _PRIOR_SDS):
            return f"moved it {moved:+.1f} sds from least squares"
        if sd < _NARROWED * plain_sd:
            return f"narrowed it to {sd / plain_sd:.0%} of the sd of least squares"
        if self._prior_shares[position] > _MOST_OF:
            return f"supplies {self._prior_shares[position]:.0%} of its variance"
        return None

    @cached_property
    def _posterior(self) -> tuple[Array, Array]:
        closed_form = self._result.closed_form
        return closed_form.centring.beta(closed_form.centred_beta), closed_form.sd()

    @cached_property
    def _least_squares(self) -> tuple[Array, Array] | None:
        try:
            return self._result.ols().coefficients()
        except DataUnavailable:
            return None

    @cached_property
    def _prior_shares(self) -> Array:
        try:
            return assess(self._result.sandwich, self._result.unpenalised).prior_share
        except DataUnavailable:  # a Dask fit: take what it has beyond least squares
            assert self._least_squares is not None
            with np.errstate(all="ignore"):
                return np.asarray(1 - (self._least_squares[1] / self._posterior[1]) ** 2)

    @cached_property
    def _dominant_rows(self) -> dict[int, _DominantRow]:
        """By a coefficient's position, the row that makes most of its variance or moves it far."""
        try:
            fit = self._result.sandwich
        except DataUnavailable:
            return {}
        block, centring = fit.problem.rows.whole(), fit.problem.centring
        rows, sd = row_influence(fit), fit.posterior.sd()
        kept = np.where(rows.leverage < LEVERAGE_ONE, 1 - rows.leverage, np.inf)
        scores = scaled(rows.residual, block.weights)
        is_outlier = scores * rows.residual / kept > _OUTLIER_SHARE * fit.meat.rss
        whitened = Scores.of(block, centring, fit.solution.centred_beta).projected(
            fit.solution.bread_root
        )
        directions, found = centring.uncentre(fit.solution.bread_root), {}
        for position in np.flatnonzero(sd > 0):
            pulls = whitened @ directions[position] * scores / sd[position]
            changes = -pulls / kept
            row = int(np.abs(changes).argmax())
            share = pulls[row] ** 2 / scaled(pulls**2, block.counts).sum() if pulls[row] else 0
            if (share > _MOST_OF and abs(changes[row]) > 0.5) or abs(changes[row]) > _DOMINANT_SDS:
                label = self._result.row_labels[row]
                found[int(position)] = _DominantRow(label, changes[row], bool(is_outlier[row]))
        return found
