"""Add a working likelihood to a result, for ArviZ's predictive checks."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..answers.fitted_values import linear_predictor, model_variance, nominal_likelihood
from ..core.checks.residuals import residual_freedom, row_influence
from ..core.checks.working_model import constant_log_sd, held_out_moments, loglinear_log_sd
from ..core.linalg import Array, root_scaled
from ..inputs.limits import check_draws
from ..results.container import InferenceData, make_container
from ..results.result import Result
from ..support.options import Seed, Variance, check_choice, generator

_TOO_LITTLE = (
    "The fit leaves too little residual to model the errors, or a coefficient has no standard "
    "error. See diagnose(idata)."
)


class _Predictive(NamedTuple):
    """Arrays are draws by rows."""

    name: str
    simulated: Array
    log_density: Array


def add_predictive(
    idata: InferenceData, variance: Variance = "constant", random_seed: Seed = None
) -> InferenceData:
    """Return a copy with `posterior_predictive` and `log_likelihood`, from a working model.

    The method itself has no likelihood for y given x. This adds one: normal errors around the
    fit's mean, whose variance parameters are drawn too. Predictive checks and LOO then judge
    that working model, not the robust intervals.

    The draws of beta do not come from this likelihood, so reweighting them would not leave a row
    out. `log_likelihood` therefore holds, for each draw of the variance, the density of each row
    with beta integrated out over its fit to the other rows. `az.loo` on it estimates the
    leave-one-out score; its `p_loo` counts only the variance parameters.

    For a logistic or count fit the working model is binomial or Poisson, so the simulated
    outcomes are in its support. There `log_likelihood` is taken at draws from that model's own
    normal approximation, so that `az.loo` scores it as it would a sampled one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory, without counts.
    variance : {"constant", "loglinear"}, default "constant"
        One sd for all rows, or a log sd that is linear in the covariates. Either is divided by
        the root of a row's weight. Rows are taken as independent, clusters or not. Only for a
        linear fit.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.

    Returns
    -------
    InferenceData or DataTree
        The two new groups hold `y` and describe the model in the attribute `working_model`.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> checked = mdp.add_predictive(idata, variance="loglinear", random_seed=1)
    >>> checked["log_likelihood"]["y"].shape
    (4, 1000, 235)
    """
    check_choice("variance", variance, Variance)
    result, rng = Result(idata), generator(random_seed)
    result.require_no_effects(
        "add_predictive", "they have no draws, so its checks would be too lenient"
    )
    beta, block = result.draws(), result.block
    size = beta.sizes["chain"] * beta.sizes["draw"]
    check_draws(size, len(block), "rows")
    if block.counts is not None:
        raise ValueError(
            "add_predictive needs one row for each observation, so does not work with counts or "
            "trials. Repeat the rows, or fit the proportion with the trials as weights."
        )
    if np.isnan(beta.values).any():
        raise ValueError(_TOO_LITTLE)
    eta = linear_predictor(result, beta.values.reshape(size, -1))
    model = (_normal_model if result.family.is_linear else _family_model)(
        result, eta, variance, rng
    )

    attrs = {"working_model": f"{model.name}; not part of the MDP posterior"}
    coords: dict[str, Any] = {name: beta[name].values for name in ("chain", "draw")}
    coords["obs"] = result.groups["observed_data"]["obs"].values
    groups = {name: group.copy(deep=True) for name, group in result.groups.items()}
    for name, values in (
        ("posterior_predictive", model.simulated),
        ("log_likelihood", model.log_density),
    ):
        y = ("chain", "draw", "obs"), values.reshape(*beta.shape[:2], -1)
        groups[name] = xr.Dataset({"y": y}, coords, attrs)
    return make_container(groups)


def _normal_model(
    result: Result, mean: Array, variance: Variance, rng: np.random.Generator
) -> _Predictive:
    fit, block, size = result.sandwich, result.block, len(mean)
    rows = row_influence(fit)
    freedom = residual_freedom(fit, rows)
    if freedom < 2 or not fit.meat.rss:
        raise ValueError(_TOO_LITTLE)
    if variance == "constant":
        log_sd = constant_log_sd(rng, size, fit.meat.rss, freedom)
    else:
        residual = root_scaled(rows.residual, block.weights)
        log_sd = loglinear_log_sd(rng, size, block.X, residual, rows.leverage)
    noise = np.exp(2 * log_sd) / (1.0 if block.weights is None else block.weights)

    design = result.with_intercept(np.asarray(block.X, float))
    simulated = mean + np.sqrt(noise) * rng.standard_normal(mean.shape)
    error, uncertainty = held_out_moments(fit, rows, design)
    total = noise + uncertainty
    log_density = -(np.log(2 * np.pi * total) + error**2 / total) / 2
    return _Predictive(f"normal errors, {variance} variance", simulated, log_density)


def _family_model(
    result: Result, eta: Array, variance: Variance, rng: np.random.Generator
) -> _Predictive:
    family, likelihood = result.family, nominal_likelihood(result)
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
    fit = result.sandwich
    spread = np.sqrt(model_variance(result) or 1 / result.regression.unit_weight)
    root = spread * fit.problem.centring.uncentre(fit.solution.bread_root)
    own_draws = fit.beta + rng.standard_normal((len(eta), root.shape[1])) @ root.T
    log_density = likelihood.log_density(linear_predictor(result, own_draws))
    return _Predictive(f"{family.name} likelihood", likelihood.simulate(eta, rng), log_density)
