"""Three likelihood-based regressions whose `beta` has this package's labels and units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..core.data.problem import Centring
from ..core.linalg import Array
from ..inputs.arguments import sort_arguments
from ..inputs.design import design_in_memory
from ..inputs.frames import is_dask
from ..results.container import savable_labels
from ..sampled.bambi_model import is_bambi_model
from ..support.messages import unknown_name
from ..support.options import Missing, Sticks, check_choice, check_count

Priors = Mapping[str, Any] | None

_DIFFUSE = partial(pm.Normal, mu=0, sigma=2.5)
_UNIT = partial(pm.Normal, mu=0, sigma=1)


@dataclass(frozen=True)
class Standardised:
    design: Array  # of the mean: with the intercept, if there is one
    features: Array  # of variances and mixture weights: always [1, z-scores]
    y: Array  # in the user's units
    weights: Array
    centring: Centring
    scale: Array  # of the design's columns, then of y
    coords: dict[str, Any]

    def beta(self, standardised: Any) -> Any:
        """Record the coefficients in the user's units."""
        to_beta = self.centring.uncentre(np.diag(self.scale[-1] / self.scale[:-1]))
        origin = self.centring.beta(np.zeros(len(to_beta)))
        return pm.Deterministic("beta", origin + pt.dot(to_beta, standardised), dims="coef")

    def location(self, standardised: Any) -> Any:
        return self.centring.shift[-1] + self.scale[-1] * standardised

    @property
    def noise_unit(self) -> Array:
        """What turns a standardised sd into each row's own."""
        return self.scale[-1] / np.sqrt(self.weights)


def standardise(
    X: Any, y: Any, data: Any, weights: Any, counts: Any, intercept: bool, missing: Missing
) -> Standardised:
    if is_dask(X) or is_dask(data):
        raise TypeError("PyMC models need the data in memory. Call .compute() on the Dask input.")
    if is_bambi_model(X):
        raise TypeError("Only fit takes a Bambi model. Pass its formula and its data.")
    arguments = sort_arguments(X, y, data, intercept, missing, weights=weights, counts=counts)
    design = design_in_memory(arguments)
    if design.encoder.effects:
        raise ValueError("The reference models take no absorbed effects. Write them as C() terms.")
    if design.rows.has_offset:
        raise ValueError("The reference models take no offset(). Subtract it, as in I(y - z) ~ x.")
    block, labels = design.rows.whole(), design.labels
    assert labels is not None
    rows = np.repeat(np.arange(len(block)), 1 if block.counts is None else block.counts.astype(int))
    values = np.column_stack([block.X, block.y])[rows]
    if not np.ptp(values[:, -1]):
        raise ValueError("y is constant, so there is no noise for a likelihood to model.")
    mean, sd = values.mean(axis=0), values.std(axis=0)
    centring = Centring(design.intercept, mean * design.intercept)
    working = centring.stack(values[:, :-1], values[:, -1])
    scale = np.sqrt(np.mean(working**2, axis=0))
    varies = np.flatnonzero(sd[:-1] > 0)
    features = np.column_stack([np.ones(len(rows)), (values - mean)[:, varies] / sd[varies]])
    coords = {
        "coef": design.names,
        "feature": ["(level)", *(design.encoder.covariates[k] for k in varies)],
        "obs": savable_labels(labels) if block.counts is None else np.arange(len(rows)),
    }
    row_weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
    return Standardised(
        (working / scale)[:, :-1], features, values[:, -1], row_weights, centring, scale, coords
    )


def homoscedastic(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    weights: Any = None,
    counts: Any = None,
    intercept: bool = True,
    missing: Missing = "drop",
    priors: Priors = None,
) -> pm.Model:
    r"""Build the normal linear model with one variance, :math:`y \sim N(x^\top b, \sigma^2)`.

    Parameters
    ----------
    X, y, data, weights, counts, intercept, missing
        As in `fit`. A row's sd is divided by the root of its weight.
    priors : dict, optional
        Replacements, on standardised data, for ``b`` ~ Normal(0, 2.5) and ``sigma`` ~
        HalfNormal(1). Each is a PreliZ distribution, or a function of ``(name, dims)`` such as
        ``functools.partial(pm.StudentT, nu=3)``.

    Returns
    -------
    pymc.Model
        With `beta` on `coef` in the data's units, and the observed `y`.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> model = mdp.models.homoscedastic(mdp.datasets.load("engel"), "foodexp")
    >>> model.coords["coef"]
    ('Intercept', 'income')
    """
    prior = _prior_maker({"b": _DIFFUSE, "sigma": partial(pm.HalfNormal, sigma=1)}, priors)
    rows = standardise(X, y, data, weights, counts, intercept, missing)
    with pm.Model(coords=rows.coords) as model:
        _normal_regression(rows, prior("b", "coef"), prior("sigma"))
    return model


def heteroscedastic(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    weights: Any = None,
    counts: Any = None,
    intercept: bool = True,
    missing: Missing = "drop",
    priors: Priors = None,
) -> pm.Model:
    r"""Build the normal linear model whose log sd is linear in the covariates.

    .. math:: y \sim N(x^\top b, \sigma^2), \qquad \log \sigma = x^\top g

    Parameters
    ----------
    X, y, data, weights, counts, intercept, missing
        As in `fit`. A row's sd is divided by the root of its weight.
    priors : dict, optional
        Replacements, as in `homoscedastic`, for the mean's coefficients ``b`` ~ Normal(0, 2.5)
        and the log sd's ``g`` ~ Normal(0, 1).

    Returns
    -------
    pymc.Model
        With `beta` on `coef` in the data's units, and the observed `y`.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> model = mdp.models.heteroscedastic("foodexp ~ income", data=engel)
    >>> [variable.name for variable in model.free_RVs]
    ['b', 'g']
    """
    prior = _prior_maker({"b": _DIFFUSE, "g": _UNIT}, priors)
    rows = standardise(X, y, data, weights, counts, intercept, missing)
    with pm.Model(coords=rows.coords) as model:
        b = prior("b", "coef")
        _normal_regression(rows, b, pt.exp(pt.dot(rows.features, prior("g", "feature"))))
    return model


def _normal_regression(rows: Standardised, b: Any, sd: Any) -> None:
    rows.beta(b)
    mean = rows.location(pt.dot(rows.design, b))
    pm.Normal("y", mean, sd * rows.noise_unit, observed=rows.y, dims="obs")


def ddp(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    weights: Any = None,
    counts: Any = None,
    intercept: bool = True,
    missing: Missing = "drop",
    components: int = 5,
    sticks: Sticks = "logit",
    priors: Priors = None,
) -> pm.Model:
    r"""Build a dependent Dirichlet process: a truncated stick-breaking mixture of regressions.

    .. math:: y \sim \sum_k w_k N(x^\top B_k, s_k^2), \qquad w_k = v_k \prod_{j < k} (1 - v_j)

    Sample it with ``target_accept=0.95``. The components swap labels, so PyMC warns of their
    r_hat; judge convergence by `beta`, which does not depend on the labels.

    Parameters
    ----------
    X, y, data, weights, counts, intercept, missing
        As in `fit`. A row's sds are divided by the root of its weight.
    components : int, default 5
        Where the mixture is truncated.
    sticks : {"logit", "constant"}, default "logit"
        With "logit" the weights vary with the row: :math:`\mathrm{logit}\, v_k = x^\top G_k`.
    priors : dict, optional
        Replacements, as in `homoscedastic`, for the components' common centre ``m`` ~
        Normal(0, 1), their sd around it ``tau`` = 0.5, their noise sds ``s`` ~
        LogNormal(log 0.4, 0.5), and the logit sticks' coefficients ``G`` ~ Normal(0, 1) or the
        constant sticks ``v`` ~ Beta(1, 1).

    Returns
    -------
    pymc.Model
        Its `beta` is the least-squares projection of the conditional mean on the design, in the
        data's units. `y` is observed.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> model = mdp.models.ddp(mdp.datasets.load("engel"), "foodexp", components=3)
    >>> len(model.coords["component"])
    3
    """
    check_count("components", components, least=2)
    check_choice("sticks", sticks, Sticks)
    defaults = {
        "m": _UNIT,
        "tau": lambda name, dims: 0.5,
        "s": partial(pm.LogNormal, mu=np.log(0.4), sigma=0.5),
    }
    defaults |= {"G": _UNIT} if sticks == "logit" else {"v": partial(pm.Beta, alpha=1, beta=1)}
    prior = _prior_maker(defaults, priors)
    rows = standardise(X, y, data, weights, counts, intercept, missing)
    coords = rows.coords | {"component": range(components), "stick": range(components - 1)}
    with pm.Model(coords=coords) as model:
        slopes = pm.Normal("B", prior("m", "coef"), prior("tau"), dims=("component", "coef"))
        means = pt.dot(slopes, rows.design.T).T
        if sticks == "logit":
            logits = pt.dot(prior("G", ("stick", "feature")), rows.features.T).T
            log_left = -pt.softplus(logits)
            shares = _break_sticks(logits + log_left, log_left, components)
        else:
            taken = prior("v", "stick")
            shares = _break_sticks(pt.log(taken), pt.log1p(-taken), components)
        root_weights = np.sqrt(rows.weights)
        projection = np.linalg.pinv(rows.design * root_weights[:, None]) * root_weights
        rows.beta(pt.dot(projection, pt.sum(shares * means, axis=-1)))
        sds = prior("s", "component") * rows.noise_unit[:, None]
        pm.NormalMixture("y", shares, rows.location(means), sds, observed=rows.y, dims="obs")
    return model


def _break_sticks(log_taken: Any, log_left: Any, components: int) -> Any:
    """A component's share is its own piece times what all earlier ones left."""
    shape = components - 1, components
    return pt.exp(pt.dot(log_taken, np.eye(*shape)) + pt.dot(log_left, np.triu(np.ones(shape), 1)))


def _prior_maker(defaults: dict[str, Any], priors: Priors) -> Callable[..., Any]:
    """A function that creates the named variable, from the user's prior or the default."""
    chosen = dict(defaults)
    for name, prior in (priors or {}).items():
        if name not in defaults:
            raise unknown_name("prior", name, defaults)
        chosen[name] = getattr(prior, "to_pymc", prior)
        if not callable(chosen[name]):
            raise TypeError(
                f"The prior {name!r} must be a PreliZ distribution, or a function of (name, dims) "
                "such as functools.partial(pm.Normal, mu=0, sigma=1)."
            )
    return lambda name, dims=None: chosen[name](name, dims=dims)
