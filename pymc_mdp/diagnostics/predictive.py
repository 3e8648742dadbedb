"""Add a working likelihood to a result, for ArviZ's predictive checks."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from ..answers.fitted_values import linear_predictor, nominal_likelihood
from ..core.checks.working_model import (
    Predictor,
    Replicates,
    constant_noise,
    family_replicates,
    integrated_density,
    loglinear_noise,
    normal_replicates,
)
from ..inputs.limits import check_draws
from ..results.container import InferenceData, make_container
from ..results.result import Result
from ..support.options import Seed, Variance, check_choice, generator
from ..support.threads import map_in_order

Sampler = Callable[[np.random.Generator, int], Replicates]

_RUN_VALUES = 2**17


def add_predictive(
    idata: InferenceData, variance: Variance = "constant", random_seed: Seed = None
) -> InferenceData:
    """Return a copy with `posterior_predictive` and `log_likelihood`, from a working model.

    The method itself has no likelihood for y given x. This adds one around the fit's mean: normal
    errors, or for a logistic or count fit the binomial or Poisson. Its rows are independent, with
    clusters too. ArviZ's checks then judge that working model, not the robust intervals.

    Both groups come from the working model's draws, so the predictive checks are in-sample and
    those with "loo" in their name leave each row out, as for a sampled model. `posterior` keeps
    the robust draws, which the likelihood does not reweight. In a row of high influence, the mean
    is integrated out of the log likelihood, which keeps LOO accurate but lowers `p_loo`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory. With `counts`, the copy has each row repeated.
    variance : {"constant", "loglinear"}, default "constant"
        One sd for all rows, or a log sd that is linear in the covariates. Either is divided by
        the root of a row's weight. Only for a linear fit.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.

    Returns
    -------
    InferenceData or DataTree
        The two groups hold `y`, and describe the model in the attribute `working_model`. The group
        of that name has each row's mean `mu`, and `sigma`, the root of the rows' mean variance,
        for ``az.bayesian_r2(checked, "mu", "sigma", group="working_model")``.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp", chains=2)
    >>> checked = mdp.add_predictive(idata, variance="loglinear", random_seed=1)
    >>> checked["log_likelihood"]["y"].shape
    (2, 1000, 235)
    """
    check_choice("variance", variance, Variance)
    result, rng = Result(idata), generator(random_seed)
    result.require_no_effects(
        "add_predictive", "they have no draws, so its checks would be too lenient"
    )
    beta, block = result.draws(), result.block
    check_draws(beta.sizes["chain"] * beta.sizes["draw"], block.n, "rows")
    if block.trials is not None:
        raise ValueError(
            "add_predictive needs each row as it was observed, so does not work with trials. Fit "
            "the proportion with the trials as weights."
        )
    if block.counts is not None:
        result = Result(make_container(_with_repeated_rows(result.groups)))
    if result.family.is_linear:
        name, sampler = f"normal errors, {variance} variance", _normal_sampler(result, variance)
    else:
        name, sampler = f"{result.family.name} likelihood", _family_sampler(result, variance)
    step = 1 + _RUN_VALUES // int(block.n) + len(result.names) // 4  # each run reads the design
    drawn = _in_runs(sampler, rng, beta.sizes["chain"], beta.sizes["draw"], step)

    dims = "chain", "draw", "obs"
    coords = {dim: beta[dim].values for dim in dims[:2]}
    coords["obs"] = result.groups["observed_data"]["obs"].values
    new = partial(
        xr.Dataset, coords=coords, attrs={"working_model": f"{name}; not part of the MDP posterior"}
    )
    groups = {key: group.copy(deep=True) for key, group in result.groups.items()}
    # ArviZ tells a discrete outcome by its type, for rootograms and for ties in the PIT.
    groups["observed_data"] = groups["observed_data"].astype(drawn.y.dtype)
    groups["posterior_predictive"] = new({"y": (dims, drawn.y)})
    groups["log_likelihood"] = new({"y": (dims, drawn.log_likelihood)})
    groups["working_model"] = new({"mu": (dims, drawn.mu), "sigma": (dims[:2], drawn.sigma)})
    return make_container(groups)


def _in_runs(
    sampler: Sampler, rng: np.random.Generator, chains: int, draws: int, step: int
) -> Replicates:
    """A few draws at a time, so that the sampler's many arrays stay in the cache."""
    whole = [np.empty((chains, draws, *x.shape[1:]), x.dtype) for x in sampler(rng, 1)]

    def store(run: tuple[int, int, Replicates]) -> None:
        """In a thread, as the first write to new memory takes longer than the drawing."""
        chain, first, parts = run
        for array, part in zip(whole, parts, strict=True):
            array[chain, first : first + step] = part

    starts = product(range(chains), range(0, draws, step))
    list(map_in_order(store, ((c, k, sampler(rng, min(step, draws - k))) for c, k in starts)))
    return Replicates(*whole)


def _normal_sampler(result: Result, variance: Variance) -> Sampler:
    rows, block = result.sandwich.influence.whole(), result.block
    if np.sum(1 - rows.leverage) < 2 or not rows.errors.any():
        raise ValueError(
            "The fit leaves too little residual to model the errors. See diagnose(idata)."
        )
    X = np.asarray(block.X, float)
    if variance == "constant":
        noise = constant_noise(rows.errors, rows.leverage)
    else:
        noise = loglinear_noise(X, rows.errors, rows.leverage)
    predictor = Predictor(
        result.sandwich,
        result.with_intercept(X),
        linear_predictor(result),
        np.exp(2 * noise.typical),
    )
    weights = np.ones(len(block)) if block.weights is None else block.weights
    return partial(normal_replicates, predictor, block.y, weights, noise)


def _family_sampler(result: Result, variance: Variance) -> Sampler:
    family, likelihood, block = result.family, nominal_likelihood(result), result.block
    if variance != "constant":
        raise ValueError(
            f"variance={variance!r} has no meaning with family={family.name!r}, whose mean fixes "
            "its variance. Leave it out."
        )
    if likelihood is None:
        raise ValueError(
            f"add_predictive with family={family.name!r} needs whole numbers, or events over "
            "trials with the trials as weights. This outcome has no such likelihood."
        )
    weights = 1.0 if block.weights is None else block.weights
    predictor = Predictor(
        result.sandwich,
        result.with_intercept(np.asarray(block.X, float)),
        linear_predictor(result),
        weights / (result.regression.unit_weight * likelihood.trials),
    )
    score = integrated_density(likelihood, predictor.held_out)
    return partial(family_replicates, predictor, likelihood, score)


def _with_repeated_rows(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """A fit's groups, with each row as often as its count, and numbered from zero."""
    counts = groups["constant_data"]["counts"].values
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    observed, constant = (
        groups[name].isel(obs=rows).assign_coords(obs=np.arange(len(rows)))
        for name in ("observed_data", "constant_data")
    )
    constant["counts"] = xr.ones_like(constant["counts"])
    if (separated := constant.get("separated_rows")) is not None:
        constant["separated_rows"] = "separated_repeat", np.flatnonzero(np.isin(rows, separated))
    return groups | {"observed_data": observed, "constant_data": constant}
