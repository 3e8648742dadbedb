"""What a fit knows of its rows, and whether another model had the same outcomes, in any order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..answers.fitted_values import nominal_likelihood
from ..core.linalg import Array
from ..results.result import DataUnavailable, Result
from ..sampled.mean import LINK_OF_FAMILY, LinearMean

_ROUNDING = 1e-4  # in sds; single precision and text files lose digits


@dataclass(frozen=True)
class Outcomes:
    """A model's outcomes: their values if it holds them, and at least their number."""

    n: int
    moments: Array  # the root mean square, mean and sd, or as many of those as are known
    ranked: tuple[Array, Array] | None = None  # the distinct values in order, and their last ranks
    n_idle: int = 0  # further rows, which absorbed effects fit exactly, so that they were dropped

    @classmethod
    def from_values(cls, y: Array, counts: Array | None = None) -> "Outcomes":
        values, codes = np.unique(y, return_inverse=True)
        totals = np.bincount(codes, counts)
        mean = np.average(values, weights=totals)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=totals))
        moments = np.array([np.hypot(mean, sd), mean, sd])
        return cls(round(totals.sum()), moments, (values, np.cumsum(totals)))

    def __str__(self) -> str:
        if not len(self.moments):
            return f"{self.n:,}"
        if len(self.moments) == 1:
            return f"{self.n:,} with root mean square {self.moments[0]:.4g}"
        mean = 0 if abs(self.moments[1]) < 1e-9 * self.moments[2] else self.moments[1]
        return f"{self.n:,} with mean {mean:.4g} and sd {self.moments[2]:.4g}"


class Reference:
    """A result of `fit`, which other models are checked against."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.link = LINK_OF_FAMILY[result.family.name]

    @cached_property
    def forms(self) -> list[LinearMean]:
        """The ways in which a model of the same rows can hold them. Empty if the rows are gone."""
        try:
            block = self.result.block
        except DataUnavailable:
            return []
        columns = dict(zip(self.result.encoder.covariates, np.asarray(block.X).T, strict=True))
        if intercept := self.result.encoder.intercept:
            columns = {intercept: np.ones(len(block))} | columns
        offset = np.zeros(len(block)) if block.offset is None else block.offset
        forms = [LinearMean(self.link, block.y, columns, offset, counts=block.counts)]
        if self.result.family.is_linear and offset.any():
            forms.insert(0, replace(forms[0], y=block.y - offset, offset=0 * offset))
        likelihood = nominal_likelihood(self.result)
        if block.trials is not None:  # each row was split into its successes and its failures
            rows = np.flatnonzero((block.y == 1) | (block.counts == block.trials))
            forms.append(replace(forms[0].taken(rows), y=(block.y * block.counts)[rows]))
        elif likelihood and (likelihood.trials != 1).any():  # a proportion, or a rate
            exposure = np.log(likelihood.trials) if self.link == "log" else 0
            forms.append(replace(forms[0], y=likelihood.events, offset=offset + exposure))
        return forms

    @cached_property
    def outcomes(self) -> list[Outcomes]:
        """A likelihood may take our `counts` as repeated rows, or as weights on distinct ones."""
        attrs = self.result.attrs
        if not self.forms:
            return [Outcomes(int(attrs["n"]), _outcome_moments(self.result))]
        n_idle = int(attrs.get("n_singletons", 0) + attrs.get("n_separated", 0))
        return [
            replace(Outcomes.from_values(form.y, counts), n_idle=n_idle)
            for form in self.forms
            for counts in ([None] if form.counts is None else [form.counts, None])
        ]


def _outcome_moments(result: Result) -> Array:
    """The root mean square of y, then its mean and sd if there is an intercept.

    There are none if the result has only weighted moments, or those within absorbed levels.
    """
    if "weights" in result.attrs or result.mean_weight != 1 or result.encoder.effects:
        return np.empty(0)
    spread = result.fingerprint[0, -1] / np.sqrt(result.attrs["n"])
    centring = result.closed_form.centring
    if not centring.intercept:
        return np.array([spread])
    offset = spread * (result.fingerprint[1, 0] - 2)
    mean, sd = centring.shift[-1] + offset, np.sqrt(max(spread**2 - offset**2, 0))
    return np.array([np.hypot(mean, sd), mean, sd])


def observed_outcomes(groups: dict[str, xr.Dataset], ours: Result | None = None) -> list[Outcomes]:
    """What may be a sampled model's outcomes: each observed variable, and all of them together."""
    observed = groups.get("observed_data", xr.Dataset())
    arrays = [
        array.values.astype(float).ravel()
        for array in observed.data_vars.values()
        if array.dtype.kind in "biuf" and not _holds_estimates(array, ours)
    ]
    arrays = [array[np.isfinite(array)] for array in arrays if np.isfinite(array).any()]
    arrays.sort(key=len, reverse=True)
    if len(arrays) > 1:
        arrays.append(np.concatenate(arrays))
    return [Outcomes.from_values(array) for array in arrays]


def observes_our_estimates(groups: dict[str, xr.Dataset], ours: Result) -> bool:
    """Whether the model's likelihood is `models.sandwich_likelihood` of this very fit."""
    observed = groups.get("observed_data", xr.Dataset())
    return any(_equals_estimates(array, ours) for array in observed.data_vars.values())


def _holds_estimates(observed: xr.DataArray, ours: Result | None) -> bool:
    """`models.sandwich_likelihood` observes the least-squares estimates, not the outcomes."""
    return observed.name == "sandwich" or (ours is not None and _equals_estimates(observed, ours))


def _equals_estimates(observed: xr.DataArray, ours: Result) -> bool:
    if observed.dtype.kind != "f" or not 0 < observed.size <= len(ours.names):
        return False
    try:
        estimates = ours.ols().beta
    except DataUnavailable:
        return observed.size == len(ours.names)
    return bool(np.isclose(observed.values.reshape(-1, 1), estimates, 1e-6, 0).any(axis=1).all())


def _may_be_same(left: Outcomes, right: Outcomes) -> bool:
    if left.n != right.n:
        if not (left.ranked and right.ranked) or left.n + left.n_idle != right.n + right.n_idle:
            return False
        _, i, j = np.intersect1d(left.ranked[0], right.ranked[0], return_indices=True)
        a, b = (np.diff(last, prepend=0) for _, last in (left.ranked, right.ranked))
        return np.minimum(a[i], b[j]).sum() >= left.n - right.n_idle
    if left.ranked and right.ranked:
        ranks = np.union1d(left.ranked[1], right.ranked[1])
        a, b = (values[last.searchsorted(ranks)] for values, last in (left.ranked, right.ranked))
        return np.allclose(a, b, 2e-7, _ROUNDING * left.moments[2])
    known = min(len(left.moments), len(right.moments))
    ours, theirs = left.moments[:known], right.moments[:known]
    return not known or np.allclose(ours, theirs, 2e-7, 1e-6 * ours[-1])


def difference(ours: list[Outcomes], theirs: list[Outcomes]) -> str | None:
    """In words, if none of theirs can be any of ours."""
    if any(_may_be_same(left, right) for left in ours for right in theirs):
        return None
    remedy = "Fit both to the same rows and the same outcome, in the same units."
    if str(theirs[0]) == str(ours[0]):
        return f"The outcomes differ in some of their {ours[0].n:,} values. {remedy}"
    return f"The outcomes differ: it has {theirs[0]}, against {ours[0]}. {remedy}"
