"""Pieces of a result, as terms of the user's own PyMC model."""

from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..answers.intervals import all_coefficients
from ..core.linalg import Array, covariance_root, qr_root, scaled
from ..core.prior.precision import AlphaMoments, log_likelihood_ratio
from ..core.sandwich import sandwich
from ..core.solve.least_squares import NotIdentified
from ..results.container import InferenceData
from ..results.fitted import TabulatedPrior
from ..results.result import Result
from ..support.messages import listing, warn


def sandwich_likelihood(idata: InferenceData, beta: Any, name: str = "sandwich") -> Any:
    r"""Observe the robust estimate as a measurement of `beta`: :math:`\hat\beta \sim N(\beta, V)`.

    The estimate and covariance are those of alpha = 0, with the fit's weights, clusters and
    correction: the fit's prior is left out, so yours is the only one. Where its margins are
    Student t, the noise is a multivariate t on the smallest dof.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`. With Dask input it must have been fitted with ``alpha=0``.
    beta : tensor
        One entry for each coefficient, in the fit's order; a selection with
        ``.sel(coef=...)`` changes neither. If its dimension has the same labels in another order,
        it is matched by label.
    name : str, default "sandwich"
        The name of the observed variable.

    Returns
    -------
    tensor
        The observed variable, added to the model in context.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> with pm.Model(coords={"coef": ["Intercept", "income"]}) as model:
    ...     beta = pm.Normal("beta", mu=[100, 0.6], sigma=[100, 0.05], dims="coef")
    ...     _ = mdp.models.sandwich_likelihood(idata, beta)
    >>> [variable.name for variable in model.observed_RVs]
    ['sandwich']
    """
    result = Result(idata)
    posterior = result.closed_form
    if not result.alpha_moments.prior_strength:
        whole = all_coefficients(result)
        mean, dof = whole.mean, whole.dof
    else:
        if (separated := result.unpenalised.separated) is not None:
            raise ValueError(
                f"The outcome is separated, so the data give no finite estimate of "
                f"{listing(compress(result.names, separated))}. Drop the separated rows, which "
                "diagnose names, and fit again."
            )
        problem = result.unpenalised_model.problem
        without_prior = AlphaMoments.fixed(0.0, problem.rows.n)
        try:
            fit = sandwich(
                problem, result.dependence, result.imaginary, without_prior, result.correction
            )
        except NotIdentified as error:
            raise ValueError(f"{error.cause} A likelihood has no prior, so drop columns.") from None
        mean, posterior, dof = fit.beta, fit.posterior, fit.degrees_of_freedom()
    upper = qr_root(posterior.root.T)
    has_full_rank = (upper.diagonal() > 1e-7 * np.linalg.norm(upper, axis=0)).all()
    if len(result.names) > result.most_restrictions or not has_full_rank:
        raise ValueError(
            "The robust covariance is singular (too few clusters, or rows of leverage one), so it "
            "would claim to know some combination of beta exactly. Use fewer coefficients."
        )
    lower = scaled(qr_root(posterior.centring.uncentre(posterior.root).T).T, posterior.widening())
    beta, smallest = _in_order(beta, result.names), _smallest_dof(dof)
    if np.isinf(smallest):
        return pm.MvNormal(name, mu=beta, chol=lower, observed=mean)
    return pm.MvStudentT(name, nu=smallest, mu=beta, chol=lower, observed=mean)


def _in_order(beta: Any, names: list[str]) -> Any:
    model, beta = pm.modelcontext(None), pt.as_tensor_variable(beta)
    shape = tuple(map(int, beta.shape.eval(mode="FAST_COMPILE")))
    if shape != (len(names),):
        raise ValueError(f"beta has the shape {shape}, but needs one entry for {listing(names)}.")
    dims = model.named_vars_to_dims.get(beta.name) or (None,)
    labels = [str(label) for label in model.coords.get(dims[0]) or ()]
    if set(labels) == set(names):
        return beta[np.array([*map(labels.index, names)])]
    pairs = zip(labels, names, strict=False)
    if misplaced := [label for label, name in pairs if label != name and label in names]:
        warn(
            f"beta is matched by position, as its labels are not those of the fit, "
            f"{listing(names)}. That pairs {listing(misplaced)} with another coefficient. Use the "
            "fit's labels."
        )
    return beta


def _smallest_dof(dof: Array) -> float:
    return float(np.nanmin(np.append(dof, np.inf)))


def coefficients(name: str, idata: InferenceData) -> Any:
    """Add the fit's closed-form posterior of beta to your model, as a random variable.

    Use it to carry the coefficients' uncertainty into a model of other data. Where its margins are
    Student t, it is a multivariate t on the smallest dof. For a resampled fit it is the Gaussian of
    the `fit` group, not the draws.

    Parameters
    ----------
    name : str
        The variable's name.
    idata : InferenceData or DataTree
        A result of `fit`. All its coefficients are added, also after ``.sel(coef=...)``.

    Returns
    -------
    tensor
        On the dimension `coef`, or `<name>_coef` if the model's `coef` has other labels.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> with pm.Model() as model:
    ...     beta = mdp.models.coefficients("beta", idata)
    ...     _ = pm.Deterministic("spending", beta[0] + 800 * beta[1])
    >>> model.coords["coef"]
    ('Intercept', 'income')
    """
    result, model = Result(idata), pm.modelcontext(None)
    posterior, names, whole = result.closed_form, result.names, all_coefficients(result)
    if (unknown := np.isnan(whole.sd)).any():
        raise ValueError(
            f"No standard error can be estimated for {listing(np.array(names)[unknown])}. Merge "
            "rare categories, and fit again."
        )
    dim = "coef" if list(model.coords.get("coef") or names) == names else f"{name}_coef"
    model.add_coord(dim, names)
    root = scaled(posterior.centring.uncentre(posterior.root), posterior.widening())
    if posterior.low_rank:
        sd = posterior.sd()
        root = sd[:, None] * covariance_root(posterior.covariance() / sd / sd[:, None])
    noise = pt.dot(root, pm.Normal(f"{name}_z", shape=len(names)))
    if np.isfinite(dof := _smallest_dof(whole.dof)):
        noise = noise / pt.sqrt(pm.Gamma(f"{name}_mixing", dof / 2, dof / 2))
    return pm.Deterministic(name, whole.mean + noise, dims=dim)


def precision(name: str, idata: InferenceData) -> Any:
    """Add alpha to your model, with the fit's prior and the likelihood of its distinct rows.

    The likelihood is a potential, so forward sampling ignores it. A SciPy or PreliZ prior is
    interpolated from a table that spans the bulk of the prior and of the posterior.

    Parameters
    ----------
    name : str
        The variable's name.
    idata : InferenceData or DataTree
        A result of `fit` in which alpha had a prior.

    Returns
    -------
    tensor
        Alpha. With nothing else in the model, its posterior is that of the fit.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> with pm.Model() as model:
    ...     alpha = mdp.models.precision("alpha", idata)
    >>> [variable.name for variable in model.free_RVs]
    ['alpha']
    """
    result = Result(idata)
    if (prior := result.prior) is None:
        raise ValueError("Alpha was fixed in this fit, so has no model. Fit with a prior on it.")
    if isinstance(prior, TabulatedPrior):
        alpha = pm.Uniform(name, prior.grid[0], prior.grid[-1])
        log_prior = _interpolate(pt.log(alpha), np.log(prior.grid), prior.log_density)
    else:
        alpha = pm.Uniform(name, 0, prior.xi) if np.isfinite(prior.xi) else pm.HalfFlat(name)
        log_prior = -float(prior.power) * pt.log1p(alpha)
    n, distinct = np.float64(result.attrs["n"]), np.float64(result.attrs["n_distinct"])
    anchor = np.float64(result.fit["alpha_mean"].item())
    log_likelihood = log_likelihood_ratio(pt.log(alpha / anchor), anchor, n, distinct, pt)
    pm.Potential(f"{name}_distinct_rows", log_prior + log_likelihood)
    return alpha


def _interpolate(x: Any, grid: Array, values: Array) -> Any:
    """Linear interpolation as a sum of ramps, which every PyTensor back end differentiates."""
    widths = np.diff(grid)
    slopes = np.diff(values) / np.where(widths > 0, widths, np.inf)
    return values[0] + pt.sum(slopes * (pt.clip(x, grid[:-1], grid[1:]) - grid[:-1]))
