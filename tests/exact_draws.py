"""Exact posteriors laid out as `pm.sample` lays them out, for the tests of `robustify`."""

import numpy as np
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from tests.helpers import quiet

SAMPLE = ("chain", "draw")


def linear_groups(n=60, chains=2, draws=400, seed=0, is_even=False):
    """A normal regression with flat priors, whose noise grows with |x| unless it is even."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = 1 + x / 2 + rng.normal(size=n) * (1 if is_even else 0.1 + np.abs(x))
    X = np.column_stack([np.ones(n), x])
    fitted, (squares,), *_ = np.linalg.lstsq(X, y)
    sigma = np.sqrt(squares / rng.chisquare(n - 2, (chains, draws, 1)))
    root = np.linalg.cholesky(np.linalg.inv(X.T @ X))
    beta = fitted + sigma * rng.normal(size=(chains, draws, 2)) @ root.T
    terms = -np.log(sigma) - ((y - beta @ X.T) / sigma) ** 2 / 2
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = {"beta": ((*SAMPLE, "coef"), beta), "sigma": (SAMPLE, sigma[..., 0])}
    rows = {"obs": np.arange(n)}
    return {
        "posterior": xr.Dataset(posterior, coords | {"coef": ["Intercept", "x"]}),
        "log_likelihood": xr.Dataset({"y": ((*SAMPLE, "obs"), terms)}, coords | rows),
        "observed_data": xr.Dataset({"y": ("obs", y)}, rows),
        "constant_data": xr.Dataset({"x": ("obs", x)}, rows),
    }


def linear(**options):
    return make_container(linear_groups(**options))


def edited(idata, **changes):
    """A copy in which each named group has passed through a function, or is dropped by None."""
    groups = groups_of(idata)
    groups |= {name: edit(groups.get(name)) for name, edit in changes.items() if edit}
    return make_container({name: x for name, x in groups.items() if changes.get(name, True)})


def quiet_robustify(*args, **options):
    with quiet():
        return mdp.robustify(*args, **options)


def jackknife_sd(*args, **options):
    return mdp.diagnose(quiet_robustify(*args, **options)).coefficients["jackknife_sd"].to_numpy()


def assert_same_sds(left, right):
    np.testing.assert_allclose(left, right, rtol=1e-9)
