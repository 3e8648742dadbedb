"""`bootstrap`: any statistic, under the Dirichlet process's random weights on the units."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .core.data.rows import ArrayRows, Block
from .core.dependence.kinds import dependence_of
from .core.draws.resampling import LARGEST_ATOMIC_ALPHA, Resampler, RowWeights
from .core.draws.statistics import merged, quantiles_by_rank, streamed_means
from .core.jackknife.calibration import is_varying
from .core.linalg import Array
from .core.random_weights import stream
from .inputs.limits import check_draws
from .inputs.observations import (
    Atoms,
    Observations,
    Values,
    joined,
    read_baseline,
    read_observations,
    rows_of,
)
from .inputs.statistic import USAGE, BuiltIn, Statistic, read_statistic
from .results.bootstrapped import Bootstrapped, with_groups, write_bootstrapped
from .results.container import InferenceData
from .support.messages import listing, warn
from .support.options import (
    Seed,
    chain_count,
    check_choice,
    check_count,
    check_flag,
    generator,
    is_number,
)
from .support.progress import Advance, part_of, progress

BootstrapMethod = Literal["dirichlet", "polya"]

_FEW_UNITS = 10
_MANY_ROWS = 20_000
_PROBES = 8


def bootstrap(
    data: Any,
    statistic: Any = "mean",
    *,
    by: Any = None,
    cluster: Any = None,
    strata: Any = None,
    weights: Any = None,
    counts: Any = None,
    alpha: float = 0,
    baseline: Any = None,
    method: BootstrapMethod = "dirichlet",
    draws: int = 1000,
    chains: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    """Give the posterior of any statistic, with no model for the data.

    The rows come from an unknown distribution with a Dirichlet-process prior. Each draw is the
    statistic under one set of random weights on the rows or clusters. By default this is the
    Bayesian bootstrap (Rubin 1981).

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
        share clusters or strata.
    cluster, strata, weights, counts : vector or str, optional
        As in `fit`, with one clustering at most.
    alpha : float, default 0
        The weight of the baseline in each group, in rows.
    baseline : vector, data frame or distribution, optional
        The prior guess, which alpha above 0 needs: imaginary rows in the form of `data`, or for
        one column a SciPy or PreliZ distribution.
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
        `plot_forest` or ArviZ.

    Warns
    -----
    MDPWarning
        Of dropped rows, empty groups, few units, and draws that are constant or not finite.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")
    >>> idata = mdp.bootstrap(people["mdvis"], by=people["idp"], random_seed=1)
    >>> mdp.summary(idata)[["mean", "sd"]].round(1)
               mean   sd
    statistic
    mean[0]     3.0  0.0
    mean[1]     2.5  0.1
    >>> mdp.contrast(idata, "mean[1] - mean[0]")[["estimate", "sd"]].round(2)
                       estimate    sd
    contrast
    mean[1] - mean[0]     -0.52  0.07
    """
    _check_options(alpha, baseline, method, draws, progressbar)
    chains = chain_count(chains)
    rng, size, statistic = generator(random_seed), int(chains * draws), read_statistic(statistic)
    is_built_in = isinstance(statistic, BuiltIn)
    vectors = {"cluster": cluster, "strata": strata, "weights": weights, "counts": counts}
    real = read_observations(data, is_built_in, by, **vectors)
    imaginary = None if baseline is None else read_baseline(baseline, real, is_built_in)
    groups = _groups(real)
    estimates = np.array([_estimate(statistic, group) for group in groups])
    layout, dim = with_groups(statistic.layout(real.columns), real.by, real.groups)
    check_draws(size, estimates.size, "statistics")

    rng.integers(2**63)  # `fit` takes this seed for its closed form, and the next for its weights
    pools, drawn = [], []
    for block, pool in _pools(real, groups):
        rows = ArrayRows(block)
        pools.append((pool, rows, dependence_of(rows, None, real.stratum_sizes)))
    with progress("Drawing", progressbar) as advance:
        for _ in range(chains):  # in turn, so that the first do not depend on how many follow
            by_group, shape = [], (int(draws), estimates.shape[1])
            for pool, rows, dependence in pools:
                share = part_of(advance, len(pool) / len(groups) / chains)
                resampler = Resampler(dependence, rows, method == "polya", int(rng.integers(2**63)))
                by_group += _draw(statistic, pool, resampler, alpha, imaginary, shape, share)
            drawn.append(np.stack(by_group, axis=1))
    values, units = np.concatenate(drawn), np.array([group.n_units for group in groups])
    values[:, units < 2] = np.nan
    if not is_built_in:
        _check_uses_weights(statistic, groups, values, rng)

    attrs = real.facts | {"by": dim, "statistic": statistic.name, "alpha": float(alpha)}
    attrs |= {"method": method, "errors": dependence.description}
    idata = write_bootstrapped(
        values.reshape(chains, draws, *estimates.shape), estimates, layout, attrs
    )
    found = [*_of_units(units, real.groups, dependence.unit_name)]
    found += _of_draws(Bootstrapped(idata).draws, int((units < 2).sum()) * estimates.shape[1])
    for finding in found:
        warn(finding)
    idata["bootstrap"].attrs["findings"] = json.dumps(found)
    return idata


class _Group(NamedTuple):
    values: Values
    block: Block
    positions: Array  # among the rows whose weights are drawn together
    where: str  # its name in a message

    @property
    def n_units(self) -> int:
        return self.block.n if self.block.clusters is None else len(np.unique(self.block.clusters))


def _groups(real: Observations) -> list[_Group]:
    names = [""] if real.groups is None else [f" in group {listing([k])}" for k in real.groups]
    return [
        _Group(
            rows_of(real.values, own),
            Block(*(None if array is None else array[own] for array in real.block.arrays)),  # type: ignore[arg-type]
            own,
            name,
        )
        for own, name in zip(real.members(), names, strict=True)
    ]


def _estimate(statistic: Statistic, group: _Group) -> Array:
    weights = group.block.total_weights
    weights = np.ones(len(group.block)) if weights is None else weights
    estimate = statistic.of(group.values, group.where)(weights[None])[0]
    if not (group.where or np.isfinite(estimate).any()):
        raise ValueError(f"The statistic of the data themselves is NaN or infinite. {USAGE}")
    return estimate


def _pools(real: Observations, groups: list[_Group]) -> Iterator[tuple[Block, list[_Group]]]:
    """The rows whose weights are drawn together, and the groups among them."""
    clusters = real.block.clusters
    is_spanned = clusters is not None and sum(g.n_units for g in groups) > clusters.max() + 1
    if is_spanned or real.stratum_sizes is not None:
        yield real.block, groups
        return
    for group in groups:
        block = group.block
        if block.clusters is not None:
            codes = np.unique(block.clusters[:, 0], return_inverse=True)[1]
            block = replace(block, clusters=codes[:, None])
        yield block, [group._replace(positions=np.arange(len(block)))]


def _draw(
    statistic: Statistic,
    pool: list[_Group],
    resampler: Resampler,
    alpha: float,
    imaginary: Values | Atoms | None,
    shape: tuple[int, int],
    advance: Advance,
) -> list[Array]:
    """An array of `shape`, (draws, entries), for each group."""
    size, n_entries = shape
    if isinstance(statistic, BuiltIn) and len(pool) == 1 and imaginary is None:
        block, values = resampler.rows.whole(), np.asarray(pool[0].values)
        is_flat = resampler.chunk_counts is None and not resampler.dependence.is_declared
        is_flat &= block.weights is None and values.shape[1] == 1
        if statistic.probabilities is None:
            if is_flat and block.counts is None and len(block) > _MANY_ROWS:
                fewer = merged(values[:, 0])
                resampler = Resampler(resampler.dependence, ArrayRows(fewer), False, resampler.seed)
                values = fewer.X
            return [streamed_means(resampler, values, size, advance)]
        if is_flat:
            advance(1.0)
            taus, rng = statistic.probabilities, stream(resampler.seed)
            return [quantiles_by_rank(values[:, 0], block.counts, taus, size, rng)]
    functions = [_weighted(statistic, group, imaginary, n_entries) for group in pool]
    parts = []
    for weights in resampler.row_weights(size, alpha):
        parts.append([own(weights, part_of(advance, 1 / size / len(pool))) for own in functions])
    return [np.vstack(own) for own in zip(*parts, strict=True)]


def _weighted(
    statistic: Statistic, group: _Group, imaginary: Values | Atoms | None, n_entries: int
) -> Callable[[RowWeights, Advance], Array]:
    """A group's statistic over its real rows and the baseline's: (draws, entries).

    It is NaN where no row has weight. Its `advance` counts draws.
    """
    is_fixed = not (imaginary is None or callable(imaginary))
    fixed = statistic.of(joined(group.values, imaginary) if is_fixed else group.values, group.where)

    def evaluate(drawn: RowWeights, advance: Advance) -> Array:
        weights = drawn.real[:, group.positions]
        if callable(imaginary):
            weights = np.hstack([weights, *drawn.imaginary.atom_weights(drawn.rng)])
            atoms = imaginary(drawn.rng, weights[:, len(group.block) :].shape)
        elif imaginary is not None:
            chunks = drawn.imaginary.finite_weights(drawn.rng, len(imaginary))
            weights = np.hstack([weights, *(own for _, own in chunks)])
        entries, has_weight = np.full((len(weights), n_entries), np.nan), weights.any(axis=1)
        if isinstance(statistic, BuiltIn) and not callable(imaginary):
            entries[has_weight] = fixed(weights[has_weight])
            advance(len(weights))
            return entries
        for k in np.flatnonzero(has_weight):
            of_weights = fixed
            if callable(imaginary):
                of_weights = statistic.of(joined(group.values, atoms[k]), group.where)
            entries[k] = of_weights(weights[[k]])
            advance(1)
        return entries

    return evaluate


def _check_options(alpha: float, baseline: Any, method: str, draws: int, progressbar: bool) -> None:
    check_choice("method", method, BootstrapMethod)
    check_count("draws", draws)
    check_flag("progressbar", progressbar)
    most = LARGEST_ATOMIC_ALPHA if hasattr(baseline, "rvs") else 1e15
    if not (is_number(alpha) and 0 <= alpha <= most):
        raise ValueError(f"alpha must be a number of rows from 0 to {most:g}, not {alpha!r}.")
    if (alpha > 0) != (baseline is not None):
        raise ValueError(
            "alpha is the weight of the baseline, so give both, with alpha above 0, or neither. "
            "The baseline is imaginary rows in the form of data, or a distribution."
        )


def _check_uses_weights(
    statistic: Statistic, groups: list[_Group], values: Array, rng: np.random.Generator
) -> None:
    """Ties can hold a quantile still, so constant draws are tried under far more uneven weights."""
    groups = [group for group in groups if len(group.block) > 1 and group.n_units > 1]
    if not groups or _vary(values):
        return
    for group in groups:
        frame = pd.DataFrame(group.values)
        distinct = np.flatnonzero(~frame.astype(str).duplicated())
        if len(distinct) == 1:  # nothing could move it
            return
        uneven = np.full((_PROBES, len(frame)), 1e-3 / len(frame))
        uneven[np.arange(_PROBES), np.resize(rng.permutation(distinct), _PROBES)] = 1
        if _vary(statistic.of(group.values, group.where)(uneven)):
            return
    raise ValueError(f"The statistic ignores its weights, so all its draws are the same. {USAGE}")


def _vary(draws: Array) -> bool:
    return bool(is_varying(np.nan_to_num(draws, posinf=0, neginf=0).reshape(len(draws), -1)).any())


def _of_units(units: Array, groups: pd.Index | None, kind: str) -> Iterator[str]:
    """`units` (groups,) counts each group's independent units."""

    def subject(chosen: Array) -> str:
        return "The data have" if groups is None else f"The groups {listing(groups[chosen])} have"

    if (is_single := units < 2).any():
        cause = f"{subject(is_single)} a single {kind[:-1]}, which shows no spread"
        if is_single.all():
            raise ValueError(f"{cause}. bootstrap needs several independent {kind} in a group.")
        yield f"{cause}, so their draws are NaN. Merge them with other groups."
    if (is_few := ~is_single & (units < _FEW_UNITS)).any():
        yield (
            f"{subject(is_few)} fewer than {_FEW_UNITS} {kind}, so the intervals are much too "
            "narrow. For a mean, use fit with correction='small_sample'."
        )


def _of_draws(draws: pd.DataFrame, n_explained: int) -> Iterator[str]:
    """`n_explained` entries are NaN for a reason that was given."""
    values = draws.to_numpy()
    is_finite = np.isfinite(values).all(axis=0)
    if (~is_finite).sum() > n_explained:
        yield (
            f"Some draws of {listing(draws.columns[~is_finite])} are NaN or infinite: the "
            "statistic does not exist under their weights, or their group got none. They are kept."
        )
    is_constant = is_finite & ~is_varying(np.where(is_finite, values, 0))
    if len(values) > 1 and is_constant.any():
        yield (
            f"All draws of {listing(draws.columns[is_constant])} are the same: the values are "
            "tied, or the weights are not used. An sd of zero does not show that they are certain."
        )
