"""`bootstrap`: any statistic, under the Dirichlet process's random weights on the units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .core.codes import as_slice, sum_by_group
from .core.draws.posterior import LARGEST_ATOMIC_ALPHA
from .core.draws.statistics import RUNS, merged, quantiles_by_rank, with_jeffreys
from .core.jackknife.calibration import is_varying
from .core.linalg import Array
from .core.random_weights import ImaginaryShare, deal, stream
from .core.units import concentration
from .core.units.declaration import declared_dependence
from .core.units.dependence import Dependence, Independent, inverse_squares
from .core.units.partitions import Membership
from .core.units.survey import Stratified
from .diagnostics.bootstrap_findings import GroupFacts, draw_findings, group_findings, units_table
from .inputs.limits import check_draws
from .inputs.observations import (
    Atoms,
    Group,
    Observations,
    Values,
    joined,
    read_baseline,
    read_observations,
)
from .inputs.statistic import USAGE, BuiltIn, Statistic, read_statistic
from .results.bootstrapped import entry_names, with_groups, write_bootstrapped
from .results.container import InferenceData
from .support.messages import warn
from .support.options import (
    Seed,
    chain_count,
    check_choice,
    check_count,
    check_flag,
    generator,
    is_number,
)
from .support.progress import Advance, ignore_progress, part_of, progress
from .support.threads import map_in_order

BootstrapMethod = Literal["dirichlet", "polya"]

_PROBES = 8
_MOST_LEFT_OUT = 500  # units, for each of which a function is called once more
_BATCH_VALUES, _VALUES_FOR_THREADS = 2**18, 2**18
_FEWEST_DRAWS, _DRAWS_WITH_A_BASELINE = 4, 64  # in a batch


def bootstrap(
    data: Any,
    statistic: Any = "mean",
    *,
    by: Any = None,
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    weights: Any = None,
    counts: Any = None,
    alpha: float | Literal["auto"] = "auto",
    baseline: Any = None,
    correction: Literal["auto"] | None = "auto",
    method: BootstrapMethod = "dirichlet",
    draws: int = 1000,
    chains: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    """Give the posterior of any statistic, with no model for the data.

    The rows come from an unknown distribution with a Dirichlet-process prior. Each draw is the
    statistic under one set of random weights on the rows or clusters. This is the Bayesian
    bootstrap (Rubin 1981), calibrated for few units, rare yes/no outcomes and series;
    ``alpha=0, correction=None`` is Rubin's as it is.

    Parameters
    ----------
    data : vector, array or data frame
        Of any kind that `fit` reads; a lazy or Dask one is loaded. Rows with a missing value in
        any column are dropped with a warning, so pass only the columns that are needed.
    statistic : "mean", "median", list of float or function, default "mean"
        A list gives those quantiles. These three are taken of each column that no other argument
        names. A function is called as ``statistic(data, weights)``, with weights that sum to one,
        and returns a number, an array, a Series or a dict of them. It gets a pandas object as it
        is, any other frame as a pandas DataFrame, and anything else as a NumPy array.
    by : vector, str or list of str, optional
        Groups, in each of which the statistic is taken. Their draws are independent, unless they
        share clusters, strata or a stretch of time.
    cluster, strata, weights, counts : vector or str, optional
        As in `fit`, with one clustering at most.
    time : vector or str, optional
        Each row's period, as in `fit`, for a series or a panel. Runs of consecutive periods are
        then the units. It goes with neither `cluster` nor `strata`.
    alpha : "auto" or float, default "auto"
        The weight of the baseline in each group, in rows. "auto" is 0, except that the mean of a
        0/1 column gets half a row of each value (Jeffreys's prior).
    baseline : vector, data frame or distribution, optional
        The prior guess, which alpha above 0 needs: imaginary rows in the form of `data`, or for
        one column a SciPy or PreliZ distribution.
    correction : {"auto", None}, default "auto"
        "auto" makes the weights more uneven where the units are few or unequal, so that a mean's
        95% interval is Student's. What that cannot give, it gets by stretching the draws about the
        estimate. Beyond about 1,000 equal units it changes nothing.
    method : {"dirichlet", "polya"}, default "dirichlet"
        Dirichlet weights, or the counts of the Polya urn, as in the ordinary bootstrap.
    draws : int, default 1000
        The number of draws in each chain. All are independent; chains exist for ArviZ's sake.
    chains : int, optional
        By default as many as `pm.sample` runs on this machine, so that ArviZ can draw both results
        together. A seed gives the same first chains however many there are.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.
    progressbar : bool, default True
        Whether to show a bar when drawing takes more than a second.

    Returns
    -------
    InferenceData or DataTree
        Its `posterior` has the variable "mean", "median", "quantile" or "statistic", or one for
        each key of a dict, with a dimension for `by`. Read it with `summary`, `contrast`, `table`,
        `diagnose`, `plot_forest` or ArviZ.

    Warns
    -----
    MDPWarning
        Of dropped rows and empty groups; of units that are very few, lonely in their stratum,
        dominated by one, or dependent in their order; of a group with no spread; and of draws that
        are constant or not finite. `diagnose` repeats those on the answer.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::10]
    >>> idata = mdp.bootstrap(people["mdvis"], by=people["idp"], random_seed=1)
    >>> mdp.summary(idata)[["estimate", "sd"]].round(1)
               estimate   sd
    statistic
    mean[0]         3.1  0.1
    mean[1]         2.5  0.2
    >>> mdp.contrast(idata, "mean[1] - mean[0]")[["estimate", "sd"]].round(1)
                       estimate   sd
    contrast
    mean[1] - mean[0]      -0.6  0.2
    """
    _check_options(alpha, baseline, correction, method, draws, progressbar)
    chains, rng, statistic = chain_count(chains), generator(random_seed), read_statistic(statistic)
    is_built_in, draws = isinstance(statistic, BuiltIn), int(draws)
    vectors = {"cluster": cluster, "time": time, "strata": strata, "weights": weights}
    real = read_observations(data, is_built_in, by, **vectors, counts=counts)
    declared = declared_dependence(real.units.rows, real.units.stratum_sizes)
    groups = real.by_group()
    estimates = np.array([_estimate(statistic, group) for group in groups])
    layout, dim = with_groups(statistic.layout(real.columns), real.by, real.groups)
    check_draws(chains * draws, estimates.size, "statistics")

    is_yes_no = np.zeros(estimates.shape[1], bool)
    if statistic.name == "mean":
        is_yes_no = ((real.values == 0) | (real.values == 1)).all(axis=0)
    plan = _Plan(
        statistic,
        0.0 if isinstance(alpha, str) else float(alpha),
        None if baseline is None else read_baseline(baseline, real, is_built_in),
        is_yes_no & (alpha == "auto"),
        method == "polya",
        correction == "auto",
        _MOST_LEFT_OUT if time is not None else min(_MOST_LEFT_OUT, draws),
    )
    values, facts = np.empty((chains, draws, *estimates.shape)), list[GroupFacts]()
    with progress("Drawing", progressbar) as advance:
        for pool in _pools(real, groups):
            which = slice(len(facts), len(facts) + len(pool.groups))
            shape, found = _calibrate(plan, pool, estimates[which])
            facts += found
            share = part_of(advance, len(pool.groups) / len(groups))
            _draw(plan, pool, shape, int(rng.integers(2**63)), values[:, :, which], share)

    has_no_spread = _lacks_spread(plan, groups, values, rng)
    has_no_spread[[found.n_units < 2 for found in facts]] = True
    values[:, :, has_no_spread] = np.nan
    if ((stretch := np.array([found.stretch for found in facts])) > 1).any():
        centre = estimates if baseline is None else values.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            for step, operand in ((np.subtract, centre), (np.multiply, stretch), (np.add, centre)):
                step(values, operand, out=values, where=(stretch > 1) & np.isfinite(centre))
        np.clip(values, 0, 1, out=values, where=is_yes_no & (baseline is None))

    names = entry_names(layout, estimates.shape)
    findings = [*group_findings(real, declared, facts, names, is_built_in, plan.is_corrected)]
    findings += draw_findings(values, has_no_spread, facts, names)
    for finding in findings:
        warn(str(finding))
    attrs = real.facts | {"by": dim, "statistic": statistic.name, "errors": declared.description}
    attrs |= {"method": method, "correction": correction or "none", "alpha": plan.alpha}
    if plan.has_jeffreys.any():
        attrs |= {"alpha": 1.0, "baseline": "Jeffreys"}
    table = units_table(real, facts, names)
    return write_bootstrapped(values, estimates, layout, attrs, findings, table)


@dataclass(frozen=True)
class _Plan:
    statistic: Statistic
    alpha: float  # the weight of the user's baseline
    baseline: Values | Atoms | None
    has_jeffreys: Array  # (entries,)
    is_urn: bool
    is_corrected: bool
    most_left_out: int


class _Pool(NamedTuple):
    """The groups whose weights are drawn together."""

    dependence: Dependence  # of exchangeable units
    groups: list[Group]
    units: list[Array]  # for each group, each row's unit


def _estimate(statistic: Statistic, group: Group) -> Array:
    estimate = statistic.under_weights(group.values, group.where)(group.rows.total_weights[None])[0]
    if not (group.where or np.isfinite(estimate).any()):
        raise ValueError(f"The statistic of the data themselves is NaN or infinite. {USAGE}")
    return estimate


def _pools(real: Observations, groups: list[Group]) -> Iterator[_Pool]:
    """Groups share their weights if they share a survey, a cluster or a stretch of time."""
    rows, sizes = real.units.rows, real.units.stratum_sizes
    is_shared = sizes is not None
    if rows.periods is not None:
        spans = sorted((x.min(), x.max()) for x in (rows.periods[g.positions] for g in groups))
        is_shared = any(later[0] <= earlier[1] for earlier, later in pairwise(spans))
    elif rows.clusters is not None:
        counts = [len(np.unique(rows.clusters[group.positions])) for group in groups]
        is_shared |= sum(counts) > rows.clusters.max() + 1
    if is_shared:
        dependence, units = _exchangeable(rows, sizes)
        yield _Pool(dependence, groups, [units[group.positions] for group in groups])
        return
    for group in groups:
        dependence, units = _exchangeable(group.rows, None)
        yield _Pool(dependence, [group], [units])


def _exchangeable(rows: Membership, stratum_sizes: Array | None) -> tuple[Dependence, Array]:
    """The units that get a weight each, and each row's."""
    if rows.periods is not None:
        rows = replace(rows, periods=None, clusters=concentration.runs_of(rows.periods)[:, None])
    elif rows.clusters is not None:
        codes = np.unique(rows.clusters[:, 0], return_inverse=True)[1]
        rows = replace(rows, clusters=codes[:, None])
    dependence = declared_dependence(rows, stratum_sizes)
    return dependence, dependence.terms[0].partition.codes(rows)


def _calibrate(plan: _Plan, pool: _Pool, estimates: Array) -> tuple[float, list[GroupFacts]]:
    """The concentration of the pool's weights, and each group's facts with its stretch."""
    members = zip(pool.groups, pool.units, estimates, strict=True)
    found = [_assess(plan, pool.dependence, *member) for member in members]
    if not (plan.is_corrected and (usable := [x for x in found if x.n_units > 1])):
        return 1.0, found
    if is_survey := isinstance(pool.dependence, Stratified):
        shape = concentration.survey_concentration(np.array([x.dof for x in usable]))
    else:
        precision, n_units = np.array([x.precision for x in usable]), [[x.n_units] for x in usable]
        shape = concentration.concentration(precision, np.array(n_units))
    shape = 1.0 if plan.is_urn else shape
    for facts in usable:
        facts.concentration = shape
        if is_survey:
            facts.stretch[:] = concentration.survey_stretch(shape, facts.dof)
        else:
            facts.stretch = concentration.stretch(shape, facts.precision, np.array(facts.n_units))
    return shape, found


def _assess(
    plan: _Plan, dependence: Dependence, group: Group, units: Array, estimate: Array
) -> GroupFacts:
    rows, weights = group.rows, group.rows.total_weights
    units = np.unique(units, return_inverse=True)[1] if dependence.is_declared else units
    totals = np.bincount(units, weights)
    copies = np.ones(len(totals)) if dependence.n_clusters or rows.counts is None else rows.counts
    n_units, effective = int(copies.sum()), inverse_squares(totals[:, None], 1 / copies[:, None])[0]
    dof = max(effective - 1, 1.0)
    precision = np.full(len(estimate), concentration.due_precision(effective, dof))
    if isinstance(dependence, Stratified):
        assert rows.strata is not None
        information = weights if rows.weights is None else weights * rows.weights
        by_stratum = np.bincount(rows.strata, information, len(dependence.sizes))
        dof = min(dof, dependence.stratum_dof(by_stratum[:, None])[0])
    elif not dependence.is_declared and np.ptp(totals / copies) == 0:
        precision[plan.has_jeffreys] = 1 + 1 / n_units  # the beta posterior needs no allowance

    finest = units if rows.periods is None else np.unique(rows.periods, return_inverse=True)[1]
    influence = plan.statistic.influences(
        group.values, weights, finest, estimate, plan.most_left_out
    )
    rho = np.zeros(len(estimate))
    if rows.periods is not None and n_units > 1:
        rho = concentration.lag_one_rho(influence)
        if not isinstance(plan.statistic, BuiltIn):  # whose entries may be tied to each other
            rho[:] = rho.max()
        precision *= concentration.run_factor(rho, len(influence), int(finest.max()) + 1, n_units)
    shares = totals / copies / totals.sum()
    return GroupFacts(
        group, finest, influence, n_units, shares, dof, rho, precision, 1.0, np.ones(len(rho))
    )


def _draw(plan: _Plan, pool: _Pool, shape: float, seed: int, out: Array, advance: Advance) -> None:
    """Fill `out` (chains, draws, groups, entries). Each chain has its own random streams."""
    statistic, (chains, draws), group = plan.statistic, out.shape[:2], pool.groups[0]
    is_plain = isinstance(statistic, BuiltIn) and plan.baseline is None
    is_flat = is_plain and not (plan.is_urn or pool.dependence.is_declared)
    is_flat = is_flat and group.rows.weights is None and group.values.shape[1] == 1
    if is_flat and isinstance(statistic, BuiltIn) and statistic.probabilities is not None:
        order = np.argsort(values := np.ravel(group.values))
        shapes = np.append(0, shape * group.rows.total_weights[order].cumsum())
        for chain in range(chains):
            taus, rng = statistic.probabilities, stream(seed, chain)
            out[chain, :, 0] = quantiles_by_rank(values[order], shapes, taus, draws, rng)
        advance(1.0)
        return
    if is_flat and group.rows.counts is None:
        means, counts = merged(np.ravel(group.values))
        if 2 * len(means) < len(group.rows):
            fewer = Membership(len(means), counts=counts)
            group = group._replace(values=means[:, None], rows=fewer)
            pool = _Pool(Independent(fewer.n, counts), [group], [np.arange(len(means))])

    row_shape = 1.0 if isinstance(pool.dependence, Stratified) else shape  # a row's mean weight
    members = [(plan, *member) for member in zip(pool.groups, pool.units, strict=True)]
    if pool.dependence.n_clusters and isinstance(statistic, BuiltIn):
        members = [_by_cluster(*member) for member in members]
    functions = [_weighted(*member, row_shape, out.shape[-1]) for member in members]
    n_weights = max(pool.dependence.n_clusters, *(units.max() + 1 for *_, units in members))
    step = _batch_size(plan, n_weights)  # so a seed gives every statistic the same weights
    by_draw = part_of(advance, 1 / (chains * draws * len(functions)))
    in_batch = ignore_progress if is_plain else by_draw

    def fill(batch: tuple[int, int]) -> int:
        rng, part = stream(seed, *batch), out[batch[0], batch[1] : batch[1] + step]
        alpha = np.full(len(part), row_shape * plan.alpha)
        share, picks = deal(rng, pool.dependence.n_units, alpha, plan.is_urn)
        weights = pool.dependence.random_weights(rng, len(part), picks, shape)
        for k, (function, (_, member, units)) in enumerate(zip(functions, members, strict=True)):
            size = _batch_size(plan, max(len(units), len(member.values) // RUNS))
            for some in (slice(first, first + size) for first in range(0, len(part), size)):
                imaginary = replace(share, amount=share.amount[some])
                part[some, k] = function(weights[some], imaginary, rng, in_batch)
        return part[..., 0].size if is_plain else 0

    each = map_in_order if is_plain and n_weights * draws > _VALUES_FOR_THREADS else map
    for done in each(fill, product(range(chains), range(0, draws, step))):
        by_draw(done)


def _batch_size(plan: _Plan, n_weights: int) -> int:
    size = max(_BATCH_VALUES // int(n_weights), _FEWEST_DRAWS)
    return size if plan.baseline is None else min(size, _DRAWS_WITH_A_BASELINE)


def _by_cluster(plan: _Plan, group: Group, units: Array) -> tuple[_Plan, Group, Array]:
    """With one weight for each cluster, whose rows act as one in a mean."""
    assert isinstance(plan.statistic, BuiltIn)
    units, codes = np.unique(units, return_inverse=True)
    totals = np.bincount(codes, weights := group.rows.total_weights)
    group, shares = group._replace(rows=Membership(len(units), totals)), weights / totals[codes]
    if plan.statistic.probabilities is None:
        means = sum_by_group(codes, np.asarray(group.values), len(units), shares)
        return plan, group._replace(values=means), units
    return replace(plan, statistic=replace(plan.statistic, units=(codes, shares))), group, units


def _weighted(
    plan: _Plan, group: Group, units: Array, shape: float, n_entries: int
) -> Callable[[Array, ImaginaryShare, np.random.Generator, Advance], Array]:
    """From the pool's weights (draws, units) to the group's statistic (draws, entries).

    That is over its real rows and the baseline's, and NaN where no row has weight.
    """
    statistic, baseline, values = plan.statistic, plan.baseline, group.values
    fixed = group.rows.total_weights
    is_even = bool((fixed == 1).all())
    over = partial(statistic.under_weights, where=group.where)
    function = over(values if baseline is None or callable(baseline) else joined(values, baseline))
    chosen = as_slice(units)

    def evaluate(
        drawn: Array, share: ImaginaryShare, rng: np.random.Generator, advance: Advance
    ) -> Array:
        weights = drawn[:, chosen] if is_even else drawn[:, chosen] * fixed
        if callable(baseline):
            weights = np.hstack([weights, *share.atom_weights(rng)])
            atoms = baseline(rng, weights[:, len(fixed) :].shape)
        elif baseline is not None:
            chunks = share.finite_weights(rng, len(baseline))
            weights = np.hstack([weights, *(chunk for _, chunk in chunks)])
        totals = weights.sum(axis=1, keepdims=True)
        if isinstance(statistic, BuiltIn) and not callable(baseline):
            with np.errstate(invalid="ignore"):
                entries = np.where(totals > 0, function(weights), np.nan)
            if plan.has_jeffreys.any():
                means = np.nan_to_num(entries[:, plan.has_jeffreys])
                entries[:, plan.has_jeffreys] = with_jeffreys(means, totals, shape, rng)
            advance(len(weights))
            return entries
        entries = np.full((len(weights), n_entries), np.nan)
        for k in np.flatnonzero(totals):
            at_atoms = over(joined(values, atoms[k])) if callable(baseline) else function
            entries[k] = at_atoms(weights[[k]])
            advance(1)
        return entries

    return evaluate


def _lacks_spread(
    plan: _Plan, groups: list[Group], values: Array, rng: np.random.Generator
) -> Array:
    """(groups, entries): where no weights could move the statistic, so its draws are no interval.

    Ties can hold a quantile still, so a function's constant draws are tried under far more uneven
    weights. Of its several entries, one that is constant in every group is taken to be meant so.
    """
    is_still = np.array([~_vary(values[:, :, k]) for k in range(len(groups))])
    is_still &= np.isfinite(values[0, 0])
    if isinstance(plan.statistic, BuiltIn):
        is_constant = np.array([np.ptp(group.values, axis=0) == 0 for group in groups])
        is_constant = is_constant.repeat(is_still.shape[1] // is_constant.shape[1], axis=1)
        if plan.statistic.name == "mean" and values[..., 0, 0].size > 1:
            is_constant |= is_still
        return is_constant & ~plan.has_jeffreys & (plan.baseline is None)
    could_move = []
    for group, still in zip(groups, is_still, strict=True):
        if still.any() and len(group.rows) > 1:
            distinct = np.flatnonzero(~pd.DataFrame(group.values).astype(str).duplicated())
            uneven = np.full((_PROBES, len(group.rows)), 1e-3 / len(group.rows))
            uneven[np.arange(_PROBES), np.resize(rng.permutation(distinct), _PROBES)] = 1
            still &= ~_vary(plan.statistic.under_weights(group.values, group.where)(uneven))
            could_move.append(len(distinct) > 1)
    if is_still.all() and could_move and all(could_move):
        raise ValueError(
            f"The statistic ignores its weights, so all its draws are the same. {USAGE}"
        )
    return is_still & (is_still.all(axis=1, keepdims=True) | ~is_still.all(axis=0))


def _vary(draws: Array) -> Array:
    """(entries,): from draws (..., entries)."""
    return is_varying(np.nan_to_num(draws, posinf=0, neginf=0).reshape(-1, draws.shape[-1]))


def _check_options(
    alpha: Any, baseline: Any, correction: Any, method: str, draws: int, progressbar: bool
) -> None:
    check_choice("method", method, BootstrapMethod)
    check_count("draws", draws)
    check_flag("progressbar", progressbar)
    if not (correction is None or (isinstance(correction, str) and correction == "auto")):
        raise ValueError(f"The correction of bootstrap is 'auto' or None, not {correction!r}.")
    most = LARGEST_ATOMIC_ALPHA if hasattr(baseline, "rvs") else 1e15
    weight = 0 if isinstance(alpha, str) and alpha == "auto" else alpha
    if not (is_number(weight) and 0 <= weight <= most):
        raise ValueError(
            f"alpha must be 'auto' or a number of rows from 0 to {most:g}, not {alpha!r}."
        )
    if (weight > 0) != (baseline is not None):
        raise ValueError(
            "alpha is the weight of the baseline, so give both, with alpha above 0, or neither. "
            "The baseline is imaginary rows in the form of data, or a distribution."
        )
