"""Posteriors laid out as PyMC lays them out, worked out without a sampler."""

import numpy as np
import statsmodels.api as sm
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container

SHAPE = 2, 400
DIMS = "chain", "draw"
NOT = "not comparable"
IN_DOUBT = ", but the robust fit is in doubt"
BAMBI = {"modeling_interface": "bambi"}


def compared(robust, other, names=None):
    return mdp.compare(robust, {"m": other}, names and {"m": names}).loc["m"]


def container(variables, y=None, coords=None, attrs=None, stored=None):
    """`variables` has flat draws, or (dimension, draws) for an array."""
    posterior = {}
    for name, draws in variables.items():
        dims, draws = ((draws[0],), draws[1]) if isinstance(draws, tuple) else ((), draws)
        posterior[name] = (*DIMS, *dims), draws.reshape(*SHAPE, *draws.shape[1:])
    groups = {"posterior": xr.Dataset(posterior, coords, attrs)}
    if y is not None:
        groups["observed_data"] = xr.Dataset({"y": ("y_dim_0", np.asarray(y))})
    if stored is not None:
        arrays = {name: ("row", np.asarray(values)) for name, values in stored.items()}
        groups["constant_data"] = xr.Dataset(arrays)
    return make_container(groups)


def normal_draws(mean, cov):
    root = np.linalg.cholesky(cov)
    return mean + np.random.default_rng(0).normal(size=(np.prod(SHAPE), len(mean))) @ root.T


def linear_draws(X, y, priors=None):
    """A normal model's draws. `priors` has a (mean, sd) for some of the coefficients."""
    names = ["Intercept", *X]
    Z, y = np.column_stack([np.ones(len(X)), X]), np.asarray(y, float)
    centre, sd = np.array([(priors or {}).get(name, (0, np.inf)) for name in names]).T
    variance = y.var()
    for _ in range(50):
        cov = np.linalg.inv(Z.T @ Z / variance + np.diag(sd**-2.0))
        mean = cov @ (Z.T @ y / variance + centre * sd**-2.0)
        variance = (np.sum((y - Z @ mean) ** 2) + np.trace(cov @ Z.T @ Z)) / len(y)
    sigma = np.sqrt(variance * len(y) / np.random.default_rng(1).chisquare(len(y), np.prod(SHAPE)))
    return dict(zip(names, normal_draws(mean, cov).T, strict=True)) | {"sigma": sigma}


def glm_draws(X, y, family):
    fitted = sm.GLM(np.asarray(y), np.column_stack([np.ones(len(X)), X]), family).fit()
    draws = normal_draws(fitted.params, fitted.cov_params())
    return dict(zip(["Intercept", *X], draws.T, strict=True))


def without_data(idata):
    groups = groups_of(idata)
    return make_container({name: groups[name] for name in groups if not name.endswith("_data")})


def standardised(values):
    return (values - values.mean()) / values.std()
