"""When a disagreement may be the robust fit's fault: its prior, or a few outliers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..answers.estimability import prior_only
from ..core.checks.reliability import assess
from ..core.influence import WhitenedRows
from ..core.linalg import Array, root_scaled, scaled
from ..results.result import DataUnavailable, Result
from ..support.messages import listing

_PRIOR_SDS = 1.0
_NEGLIGIBLE_PRIOR_SDS = 0.3
_MOST_OF = 0.5  # of a coefficient's variance
_NARROWED = 0.8  # of the sd of least squares
_DOMINANT_SDS = 2.0
_OUTLIER_SHARE = 0.3  # of the residual sum of squares
_FAR_OUT = 6.0  # in median absolute errors, which is 4 sds of a normal
_AS_WIDE = 0.6  # the least ratio of two sds that are about the same
_FEW = 0.05  # of the rows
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


@dataclass(frozen=True)
class _Outliers:
    labels: list[object]
    share: float  # of the residual sum of squares
    changes: Array  # (K,): of the coefficients, in sds, if they are left out
    sds_left: Array  # (K,): about what share of each sd would be left


class OwnDoubts:
    """The weak points of one result, coefficient by coefficient."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self.prior_only = prior_only(result)

    def about(self, name: str, shift: float, ratio: float) -> Iterator[Doubt]:
        """The doubts that bear on a model `shift` robust sds from ours, with `ratio` of its sd."""
        position = self._result.names.index(name)
        if prior := self._of_the_prior(position, shift):
            yield prior
        if outliers := self._of_the_outliers(position, shift, ratio):
            yield outliers
        elif row := self._dominant_rows.get(position):
            # A noisy row in a sparse region is heteroscedasticity, which the sd allows for. The
            # fault is ours if the row is an outlier, or is all that separates the two fits.
            explains = abs(shift - row.change) < _UNEXPLAINED * abs(row.change)
            reason = (
                f"Row {row.label} dominates the robust fit: without it, this coefficient moves by "
                f"{row.change:+.1f} sds. This fit does not resist outliers, so check the row, "
                "and compare again without it."
            )
            yield Doubt(reason, row.is_outlier or explains)

    def _of_the_outliers(self, position: int, shift: float, ratio: float) -> Doubt | None:
        """If the model is about where our fit would be without them, as a Student t is."""
        found = self._outliers
        if found is None or (len(found.labels) == 1 and position in self._dominant_rows):
            return None
        change, left = found.changes[position], found.sds_left[position]
        is_near = abs(shift - change) < max(2 * left, _UNEXPLAINED * abs(change))
        is_near &= _AS_WIDE < ratio / left < 1 / _AS_WIDE if left else False
        if not (is_near and (abs(change) > 0.5 or left < _NARROWED)):
            return None
        return Doubt(
            f"The robust fit rests on a few outliers: the rows labelled {listing(found.labels)} "
            f"make {found.share:.0%} of its squared errors. Without them this coefficient moves by "
            f"{change:+.1f} sds and keeps about {left:.0%} of its sd, which is near this model. "
            "Least squares does not resist outliers, so a model that does, such as a Student t, "
            "may be the right one. Check the rows, and compare again without them."
        )

    def _of_the_prior(self, position: int, shift: float) -> Doubt | None:
        if not self._result.alpha_moments.prior_strength:
            return None
        is_automatic = self._result.bound is not None
        if self._least_squares is None:
            cause = None if is_automatic else "may have moved it (checking needs its rows)"
        elif is_automatic and not np.isnan(self._least_squares[0]).any():
            cause = None  # its bound is chosen so that the prior hardly moves the fit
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
    def _rows(self) -> tuple[WhitenedRows, Array] | None:
        """Their influences, and (r, K) what turns one into sds of each coefficient."""
        try:
            fit = self._result.sandwich
        except DataUnavailable:
            return None
        sd = fit.posterior.sd()
        return fit.influence.whole(), fit.influence.whitened().T / np.where(sd > 0, sd, np.inf)

    @cached_property
    def _dominant_rows(self) -> dict[int, _DominantRow]:
        """By a coefficient's position, the row that makes most of its variance or moves it far."""
        if self._rows is None:
            return {}
        (rows, per_sd), fit, found = self._rows, self._result.sandwich, {}
        influence, left_out = rows.influence, fit.influence.adjusted(rows, 1.0)
        for position, direction in enumerate(per_sd.T):
            pulls, changes = influence @ direction, -left_out @ direction
            row = int(np.abs(changes).argmax())
            if not pulls[row]:
                continue
            share = pulls[row] ** 2 / scaled(pulls**2, rows.block.counts).sum()
            if (share > _MOST_OF and abs(changes[row]) > 0.5) or abs(changes[row]) > _DOMINANT_SDS:
                saved = rows.errors[row] ** 2 * abs(changes[row] / pulls[row])  # e^2 / (1 - h)
                is_outlier = bool(saved > _OUTLIER_SHARE * fit.meat.rss)
                found[position] = _DominantRow(
                    self._result.row_labels[row], changes[row], is_outlier
                )
        return found

    @cached_property
    def _outliers(self) -> _Outliers | None:
        """The rows that are far out, if they are few and yet make most of the squared errors.

        Leaving out rows with the loads Q and errors e moves the whitened estimate by
        -(I - Q'Q)^-1 Q'e (Cook and Weisberg 1982).
        """
        if self._rows is None or not self._result.family.is_linear:
            return None
        rows, per_sd = self._rows
        distance, counts = np.abs(rows.errors - np.median(rows.errors)), rows.block.counts
        is_out = distance > _FAR_OUT * np.median(distance)
        loads, errors = root_scaled(rows.loads, counts), root_scaled(rows.errors, counts)
        is_few = 0 < scaled(is_out, counts).sum() <= max(3, _FEW * rows.block.n)
        if not is_few or (share := errors[is_out] @ errors[is_out] / (errors @ errors)) < _MOST_OF:
            return None
        rest = np.eye(loads.shape[1]) - loads[is_out].T @ loads[is_out]
        inverse = np.linalg.pinv(rest, hermitian=True)
        move = -inverse @ (errors[is_out] @ loads[is_out])
        before = scaled((rows.influence @ per_sd) ** 2, counts).sum(axis=0)
        refitted = (rows.errors - rows.loads @ move) * ~is_out
        after = scaled(scaled(rows.loads @ (inverse @ per_sd), refitted) ** 2, counts).sum(axis=0)
        left = np.sqrt(after / np.where(before > 0, before, np.inf))
        return _Outliers(self._result.row_labels[is_out].tolist(), share, move @ per_sd, left)
