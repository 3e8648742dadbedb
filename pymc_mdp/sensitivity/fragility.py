"""`fragility`: the fewest rows or clusters whose removal changes a conclusion.

Drop the unit whose leave-one-out move helps most, fit again, and repeat. Sorting the moves once
(Broderick, Giordano and Meager 2020) misses units that mask each other (Huang and others 2024).

If G influences are normal, dropping the top share p of them moves an estimate by

    sqrt(G) phi(Phi^-1(1 - p))   sds.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..answers.views import FitView, ModelView, view_of
from ..core.closed_form import critical_value
from ..core.corrections import correction_named
from ..core.data.pruning import find_uninformative
from ..core.data.rows import ArrayRows, Block, blas_limit_for
from ..core.estimator import Estimate, estimate
from ..core.linalg import Array
from ..core.meat import NEGLIGIBLE_LEVERAGE
from ..core.prior.imaginary import RidgeRows
from ..core.prior.precision import count_distinct
from ..core.prior.priors import AlphaChoice, PowerPrior
from ..core.robust_errors import applied_correction, unit_scores
from ..core.solve.families import POISSON
from ..core.solve.regression import set_up_regression
from ..core.units.declaration import declared_dependence
from ..core.units.partitions import Cells, SingleRows
from ..results.container import InferenceData
from ..results.fitted import optional_array
from ..results.result import Result
from ..support.messages import unknown_name
from ..support.options import check_probability

MOST_SHARE = 0.5
_LARGEST_BATCH = 0.95  # of the units that still seem to be needed
_COSTLY_REFIT = 3e6  # values in the data, at which batches are that large
_SINGLE_STEPS = 50  # after that many, a batch may grow with the units already dropped
_MOST_FAILURES = 20
_TIE = 1e-9  # sds: an estimate that is zero but for rounding has not turned


class Remaining(NamedTuple):
    """The answer without some units."""

    estimate: float
    lower: float
    upper: float
    sd: float
    moves: Array  # (units,): by how much the estimate falls if each is dropped too


class Removal(ABC):
    """One coefficient of a result, from which units can be dropped."""

    labels: pd.Index  # of the units; its name says what they are
    is_refitted: bool
    size: int  # the values that one answer reads

    @abstractmethod
    def without(self, is_dropped: Array) -> Remaining:
        """A ValueError if the other units give no answer."""

    @cached_property
    def whole(self) -> Remaining:
        return self.without(np.zeros(len(self.labels), bool))


class Reweighted(Removal):
    """From a sampled model's saved influences. The estimate is exact for a mean."""

    is_refitted = False

    def __init__(self, view: ModelView, name: str, prob: float) -> None:
        if name not in (table := view.summary(prob)).index:
            raise unknown_name("parameter", name, table.index)
        result, position = view.result, view.labels.index(name)
        self.row = table.loc[name]
        if self.row["verdict"] == "cannot check":
            raise ValueError(f"The influences on {name!r} are not known. diagnose says why.")
        if "counts" in result.attrs and ", " in view.facts.outcome:
            raise ValueError("fragility does not work with counts and several outcomes at once.")
        units = result.units
        influence = result.influence()[result.all_units.labels.isin(units.labels), position]
        # A row with a count is saved as the influence of one repeat, times the count's root.
        repeats = units.sizes.astype(int) if "counts" in result.attrs else 1
        self.influence = np.repeat(influence / np.sqrt(np.maximum(repeats, 1)), repeats)
        self.labels, self.size = units.labels.repeat(repeats), len(self.influence)
        self.jackknife_sd = result.calibration.jackknife_sd[position]

    def without(self, is_dropped: Array) -> Remaining:
        row, left = self.row, 1 - is_dropped.mean()
        shift = self.influence[is_dropped].sum() / left
        moves = np.where(is_dropped, 0, self.influence + shift / self.size) / left
        spread = self.jackknife_sd * np.linalg.norm(moves) / np.linalg.norm(self.influence)
        sd = max(spread, row["model_sd"] / np.sqrt(left))
        widening = sd / max(self.jackknife_sd, row["model_sd"])
        lower, upper = widening * (row[["lower", "upper"]] - row["mean"]) + row["mean"] - shift
        return Remaining(row["mean"] - shift, lower, upper, sd, moves)


class Refitted(Removal):
    """As `fit` would answer for the remaining rows, with their columns coded as they were."""

    is_refitted = True

    def __init__(self, result: Result, name: str, prob: float) -> None:
        position, *others = result.columns_of(name, "coefficient")
        if others:
            raise ValueError(f"{name!r} has several coefficients. Name one, as summary does.")
        self.result, self.name, self.prob = result, result.names[position], prob
        self.block = block = result.block
        self.size = len(block) * (len(result.names) + 2)
        self.clustering = None
        if sizes := result.regression.rows.groups.clusters:
            self.clustering = int(np.argmin(sizes))
            self.labels = (
                result.cluster_labels()[self.clustering][1].to_flat_index().rename("cluster")
            )
        else:  # each of a row's repeats is a unit
            repeats = 1 if block.counts is None else block.counts.astype(int)
            self.row_of_unit = np.repeat(np.arange(len(block)), repeats)
            self.labels = result.row_labels[self.row_of_unit].rename("row")

    def without(self, is_dropped: Array) -> Remaining:
        block, kept = self._rows(is_dropped)
        fitted = self._fit(block, is_dropped)
        fit, position = fitted.sandwich, fitted.regression.problem.names.index(self.name)
        contrast = np.eye(1, len(fit.beta), position)
        mean, sd = (float(x[0]) for x in fit.posterior.moments(contrast))
        facts = fitted.reliability
        if facts.no_spread[position] or not facts.least_squares.is_finite[position] or not sd > 0:
            raise ValueError(f"The data give no interval for {self.name!r}. diagnose says why.")
        half = sd * float(critical_value(fit.degrees_of_freedom(contrast), self.prob)[0])
        whitened = fit.influence.whitened(contrast)[0]
        power = float(fit.meat.leverage > NEGLIGIBLE_LEVERAGE)
        if (way := self.clustering) is None:
            moves = np.zeros(len(self.block))
            moves[kept] = unit_scores(SingleRows(block.n), fit.influence, power).scores @ whitened
            moves = moves[self.row_of_unit]
        else:
            moves, count = np.zeros(len(self.labels)), fit.problem.rows.groups.clusters[way]
            units = unit_scores(Cells(count, {way: count}), fit.influence, power)
            moves[self._clusters[kept]] = (units.scores @ whitened)[units.codes]
        return Remaining(mean, mean - half, mean + half, sd, moves)

    @property
    def _clusters(self) -> Array:
        assert self.block.clusters is not None
        return self.block.clusters[:, self.clustering]

    def _rows(self, is_dropped: Array) -> tuple[Block, Array]:
        """With their positions. Those that absorbed effects now fit exactly go too."""
        block = self.block
        if self.clustering is None:
            left = np.bincount(self.row_of_unit[~is_dropped], minlength=len(block))
            block = block if block.counts is None else replace(block, counts=left.astype(float))
        else:
            left = ~is_dropped[self._clusters]
        kept = np.flatnonzero(left)
        if block.levels is not None:
            counts = None if block.counts is None else block.counts[kept]
            is_positive = block.y[kept] > 0 if self.result.family is POISSON else None
            kept = kept[~find_uninformative(block.levels[kept], counts, is_positive).is_dropped]
        arrays: list[Any] = [None if x is None else x.take(kept, axis=0) for x in block.arrays]
        block = Block(*arrays)
        for codes in (block.clusters, block.levels, block.periods):
            for column in () if codes is None else np.atleast_2d(codes.T):
                column[:] = (np.cumsum(np.bincount(column) > 0) - 1)[column]
        if block.weights is not None:
            block.weights[:] /= np.average(block.weights, weights=block.counts)
        return block, kept

    def _fit(self, block: Block, is_dropped: Array) -> Estimate:
        result, imaginary, names = self.result, self.result.imaginary, self.result.names
        centring = result.closed_form.centring
        first, shift = int(centring.intercept), centring.shift
        is_default = isinstance(imaginary, RidgeRows) and np.allclose(
            imaginary.variances[first:], result.regression.problem.variances()[first:-1], 1e-9, 0
        )
        if is_default and not (occurs := block.X.any(axis=0)).all():  # as a dropped level's
            names = [*np.array(names, object)[np.append(np.ones(first, bool), occurs)]]
            block, shift = replace(block, X=block.X[:, occurs]), shift[np.append(occurs, True)]
        rows = ArrayRows(block)
        regression = set_up_regression(rows, names, centring.intercept, result.family, shift)
        if is_default:
            variances = np.append(np.zeros(first), regression.problem.variances()[first:-1])
            imaginary = replace(imaginary, variances=variances)  # type: ignore[type-var]
        dependence = declared_dependence(
            rows, self._stratum_sizes(is_dropped), result.attrs.get("lags")
        )
        correction = result.correction
        if correction.is_automatic and not correction.allows_for_bias:
            correction = applied_correction(dependence, correction_named("auto"))
        alpha: AlphaChoice = result.alpha_moments.prior_strength
        if result.bound or result.attrs["alpha_prior"] == "loo":
            alpha = "auto" if result.bound else "loo"
        elif isinstance(prior := result.prior, PowerPrior):
            alpha = prior
        distinct = count_distinct(rows)
        return estimate(
            regression, dependence, imaginary, alpha, correction, distinct, result.is_resampled
        )

    def _stratum_sizes(self, is_dropped: Array) -> Array | None:
        sizes, strata = optional_array(self.result.state, "stratum_sizes"), self.block.strata
        if sizes is None or strata is None:
            return None
        if self.clustering is None:
            of_units = strata[self.row_of_unit]
        else:
            of_units = np.zeros(len(self.labels), int)
            of_units[self._clusters] = strata
        return sizes - np.bincount(of_units[is_dropped], minlength=len(sizes))


class Search(NamedTuple):
    path: pd.DataFrame  # by the number dropped: estimate, lower and upper
    dropped: Array | None  # positions of units, in order; None if no set was found


def _shortfall(goal: str, whole: Remaining, now: Remaining) -> tuple[float, Array]:
    """How far the conclusion is from changing, and how much nearer each unit would bring it."""
    side = np.copysign(1, whole.estimate)
    if goal == "sign":
        return side * now.estimate + _TIE * whole.sd, side * now.moves
    end = now.lower if side > 0 else now.upper
    # A unit takes its part of the variance with it, which draws the end towards the estimate.
    narrowing = 1 - np.sqrt(1 - np.minimum((now.moves / now.sd) ** 2, 1))
    toward = -side if whole.lower <= 0 <= whole.upper else side
    return toward * end, toward * (now.moves + narrowing * (end - now.estimate))


def search(removal: Removal, goal: str) -> Search:
    """Large data lose a batch at a time. One that fails, or has a unit to spare, is halved."""
    now, size = removal.whole, len(removal.labels)
    dropped, path, failures = np.zeros(0, int), {0: now[:3]}, 0
    is_dropped, is_barred = np.zeros((2, size), bool)
    pace, largest = min(removal.size / _COSTLY_REFIT, _LARGEST_BATCH), size
    gap, gains = _shortfall(goal, now, now)
    while gap > 0 and (room := int(MOST_SHARE * size) - len(dropped)) and failures < _MOST_FAILURES:
        gains[is_dropped | is_barred] = -np.inf
        reaches = np.cumsum(np.sort(gains)[: -room - 1 : -1]) >= gap
        needed = int(reaches.argmax()) + 1 if reaches.any() else 2 * room
        count = max(round(pace * needed), min(needed // 2, len(dropped) // _SINGLE_STEPS), 1)
        count, trial = min(count, largest, room), is_dropped.copy()
        batch = np.argpartition(-gains, count - 1)[:count]
        batch = batch[np.argsort(-gains[batch])]
        trial[batch] = True
        try:
            after = removal.without(trial)
        except ValueError:
            after = None
        spare = np.inf if after is None else -_shortfall(goal, removal.whole, after)[0]
        if count > 1 and spare > max(gains[batch[-1]], 0):
            largest = count // 2
        elif after is None:
            is_barred[batch], failures = True, failures + 1
        else:
            now, is_dropped, dropped = after, trial, np.append(dropped, batch)
            path[len(dropped)] = now[:3]
            gap, gains = _shortfall(goal, removal.whole, now)
    table = pd.DataFrame([*path.values()], [*path], ["estimate", "lower", "upper"])
    return Search(table, dropped if gap <= 0 else None)


def searches(result: InferenceData, name: str, prob: float) -> tuple[Removal, dict[str, Search]]:
    check_probability(prob)
    view = view_of(result, "result")
    if isinstance(view, FitView):
        removal: Removal = Refitted(view.result, name, prob)
    elif isinstance(view, ModelView):
        removal = Reweighted(view, name, prob)
    else:
        raise ValueError(
            "fragility needs a result of fit, robustify or sample, as bootstrap and "
            "predict keep no units. For a mean or a difference of means, use fit."
        )
    with blas_limit_for(len(view.labels)):
        return removal, {goal: search(removal, goal) for goal in ("sign", "interval")}


def fragility(result: InferenceData, coefficient: str, *, prob: float = 0.95) -> pd.DataFrame:
    """Find the fewest rows or clusters whose removal changes a conclusion.

    The units are the clusters if there are any (of several clusterings, the coarsest), and
    otherwise the observations. The search is greedy, so fewer may exist. It stops at half of them.

    Parameters
    ----------
    result : InferenceData or DataTree
        A result of `fit` on data in memory, whose closed form is fitted again at each step. Or one
        of `robustify` or `sample`, for which the answer is predicted from the saved influences.
    coefficient : str
        A label of `summary`.
    prob : float, default 0.95
        The probability of the interval.

    Returns
    -------
    pandas.DataFrame
        The row "sign" turns the estimate's sign. The row "interval" brings zero into the interval
        or, if it is there already, takes it out. Each has `n_dropped` and its `share` of the
        units; the `expected_share` if their influences were normal; the `estimate`, `lower` and
        `upper` without them; whether those were `refitted`; and the labels `dropped`, in order.

        Where no set was found, the figures are NaN and `dropped` says so.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit("mdvis ~ idp + disea", mdp.datasets.load("randhie")[::5])
    >>> mdp.fragility(idata, "idp")[["n_dropped", "share", "expected_share"]].round(3)
              n_dropped  share  expected_share
    change
    sign             88  0.022           0.027
    interval         32  0.008           0.012
    """
    removal, found = searches(result, coefficient, prob)
    whole, labels, rows = removal.whole, removal.labels, {}
    for goal, (path, dropped) in found.items():
        density = _shortfall(goal, whole, whole)[0] / whole.sd / np.sqrt(len(labels))
        with np.errstate(divide="ignore", invalid="ignore"):  # no share may be enough
            expected = special.ndtr(-np.sqrt(-np.log(2 * np.pi * density**2)))
        count = np.nan if dropped is None else len(dropped)
        none = f"none found in {path.index[-1]:,} of {len(labels):,} {labels.name}s"
        rows[goal] = {
            "n_dropped": count,
            "share": count / len(labels),
            "expected_share": expected,
            **path.reindex([count]).iloc[0],
            "refitted": removal.is_refitted,
            "dropped": none if dropped is None else labels[dropped].tolist(),
        }
    return pd.DataFrame([*rows.values()], pd.Index([*rows], name="change"))
