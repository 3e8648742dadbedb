"""Means, sds and intervals of coefficients and their linear combinations."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.checks.reliability import ISOLATED_SHARE
from ..core.closed_form import critical_value
from ..core.linalg import Array
from ..core.solve.families import POISSON, Family
from ..inputs.new_rows import Causes
from ..results.result import Result
from ..support.messages import warn
from .estimability import undetermined, which, withheld

_CENTRES = "mean", "ols", "estimate"
_SPREADS = {"sd": "mean", "model_sd": "mean", "robust_sd": "mean", "ols_se": "ols"}


@dataclass(frozen=True)
class Estimates:
    """Exact moments, unless there are draws (one a row) to take everything from."""

    mean: Array
    sd: Array
    dof: Array
    draws: Array | None = None

    @classmethod
    def from_draws(cls, draws: Array) -> "Estimates":
        draws = draws.reshape(math.prod(draws.shape[:-1]), draws.shape[-1])
        sd = draws.std(axis=0, ddof=1) if len(draws) > 1 else np.full(draws.shape[1], np.nan)
        return cls(draws.mean(axis=0), sd, np.full(len(sd), np.nan), draws)

    def without_spread(self, unknown: Array) -> "Estimates":
        sd, dof = np.where(unknown, np.nan, self.sd), np.where(unknown, np.nan, self.dof)
        return Estimates(self.mean, sd, dof, self.draws)

    def without(self, unknown: Array) -> "Estimates":
        mean, sd, dof = np.where(unknown, np.nan, [self.mean, self.sd, self.dof])
        draws = None if self.draws is None else np.where(unknown, np.nan, self.draws)
        return Estimates(mean, sd, dof, draws)

    def shifted(self, offsets: Array) -> "Estimates":
        draws = None if self.draws is None else self.draws + offsets
        return Estimates(self.mean + offsets, self.sd, self.dof, draws)

    def table(self, index: pd.Index, prob: float) -> pd.DataFrame:
        if self.draws is None:
            half = critical_value(self.dof, prob) * self.sd
            lower, upper = self.mean - half, self.mean + half
        else:
            bounds = np.quantile(self.draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            lower, upper = np.where(np.isnan(self.sd), np.nan, bounds)
        with np.errstate(divide="ignore", invalid="ignore"):
            effect_size = self.mean / self.sd
        columns = {"mean": self.mean, "sd": self.sd, "effect_size": effect_size}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper, "dof": self.dof}, index)


def transformed(table: pd.DataFrame, family: Family) -> pd.DataFrame:
    """A table on a link's scale, taken to the mean's. `effect_size` stays as it is."""
    changed = {name: family.mean(table[name]) for name in ("lower", "upper")}
    changed |= {name: family.mean(table[name]) for name in _CENTRES if name in table}
    for spread, centre in _SPREADS.items():
        if spread in table:
            changed[spread] = family.variance(changed[centre]) * table[spread]
    return table.assign(**changed)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    return transformed(table, POISSON)  # whose mean is the exponential


def coefficient_table(result: Result, prob: float) -> pd.DataFrame:
    names = result.fit["coef"].values.tolist()
    mean, sd, dof = (result.fit[name].values for name in ("beta_mean", "beta_sd", "dof"))
    estimates = Estimates(mean, sd, dof)
    if result.is_resampled:
        estimates = Estimates.from_draws(result.draws(names).values).without_spread(np.isnan(sd))
    return estimates.table(pd.Index(names, name="coef"), prob)


def all_coefficients(result: Result) -> Estimates:
    """The closed form of every coefficient in the fit's order, whatever has been selected."""
    if set(result.fit["coef"].values.tolist()) == set(result.names):
        fit = result.fit.drop_duplicates("coef").sel(coef=result.names)
        return Estimates(*(fit[name].values for name in ("beta_mean", "beta_sd", "dof")))
    each = np.eye(len(result.names))
    estimates = Estimates(*result.closed_form.moments(each), result.degrees_of_freedom(each))
    if (isolation := result.isolation) is None:
        return estimates
    whitened = result.closed_form.centring.uncentre(isolation.bread_root)
    return estimates.without_spread(
        isolation.shares(whitened, result.correction.withholds_narrow_sds)[1]
    )


def combination_estimates(
    result: Result,
    contrasts: Array,
    labels: pd.Index,
    causes: Causes | None = None,
    *,
    is_exact: bool = False,
) -> Estimates:
    """Of contrasts (m, K). Warns where one rests on the prior, or on rows that hide their noise.

    `causes` replaces the test of these contrasts themselves. `is_exact` gives the closed form of a
    resampled fit too.
    """
    causes = undetermined(result, contrasts) if causes is None else causes
    unknown = withheld(result, causes, labels)
    if result.is_resampled and not is_exact:
        estimates = Estimates.from_draws(result.draws().values @ contrasts.T)
    else:
        estimates = Estimates(
            *result.closed_form.moments(contrasts), result.degrees_of_freedom(contrasts)
        )
    estimates = estimates.without(unknown)
    if (isolation := result.isolation) is None:
        return estimates
    whitened = result.closed_form.centring.centre_contrasts(contrasts) @ isolation.bread_root
    share, no_spread = isolation.shares(whitened, result.correction.withholds_narrow_sds)
    if (doubtful := (share > ISOLATED_SHARE) & ~unknown).any():
        warn(
            f"The estimates for {which(labels[doubtful])} rest on rows or clusters of leverage "
            "one or nearly so, which the fit passes through whatever their noise. Their sds are "
            f"{'NaN' if no_spread[doubtful].all() else 'too small'}. Merge rare categories."
        )
    return estimates.without_spread(no_spread)


def means_alone(result: Result, contrasts: Array, labels: pd.Index, causes: Causes) -> Estimates:
    """Of contrasts (m, K) whose spread is not known."""
    mean = result.closed_form.unwidened().moments(contrasts)[0]
    unknown = np.full(len(labels), np.nan)
    return Estimates(mean, unknown, unknown).without(withheld(result, causes, labels))
