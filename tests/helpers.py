"""Data and plain reference implementations that many tests share."""

import json
import warnings
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

import pymc_mdp as mdp

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
OLD_ARVIZ = az.__version__.startswith("0.")
CORRECTIONS = [None, "hc0", "hc1", "hc2", "hc3", "small_sample", "shrinkage"]
SEED = 0  # set by --seed
PAPER = mdp.UniformPrior(3)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mdp.MDPWarning)
        yield


def quiet_fit(*args, **options):
    """For tests about numbers, on data that rightly draw warnings."""
    with quiet():
        return mdp.fit(*args, **{"progressbar": False, "random_seed": SEED} | options)


def messages(function, *args, **options):
    """The call's value and the texts of its warnings, which must all be ours."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function(*args, **options)
    assert all(issubclass(warning.category, mdp.MDPWarning) for warning in caught), caught
    return value, [str(warning.message) for warning in caught]


def regression(n=200, p=3, seed=0):
    """Well-behaved, mildly heteroscedastic data."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + np.arange(p)
    return X, 1 + X @ np.linspace(0.5, -0.5, p) + rng.normal(size=n) * np.exp(0.2 * X[:, 0])


def frame(n=200, seed=0):
    X, y = regression(n, 2, seed)
    group = np.random.default_rng(seed + 1).choice(["u", "v", "w"], n)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": group, "y": y + (group == "v")})


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def closed(idata, name="beta_mean"):
    return idata["fit"][name].values


def draws_of(idata):
    beta = idata["posterior"]["beta"].values
    return beta.reshape(-1, beta.shape[-1])


def assert_same_fit(left, right, tolerance=1e-10):
    sd = closed(right, "beta_sd")
    scale = np.abs(closed(right)) + sd
    np.testing.assert_allclose(closed(left) / scale, closed(right) / scale, 0, tolerance)
    covariances = [closed(fit, "beta_cov") / sd / sd[:, None] for fit in (left, right)]
    np.testing.assert_allclose(*covariances, 0, tolerance)
    np.testing.assert_allclose(closed(left, "dof"), closed(right, "dof"), 10 * tolerance)
    for name in ("n", "n_distinct"):
        assert left["fit"].attrs[name] == right["fit"].attrs[name]


def plain_sandwich(Z, y, rows, outcomes, masses, alpha, correction=None, weights=None):
    """The estimator as its formulas state it, with n x n matrices: mean, covariance, dof."""
    n, k = Z.shape
    root = np.ones(n) if weights is None else np.sqrt(weights / weights.mean())
    Z, y, masses = Z * root[:, None], y * root, alpha * np.broadcast_to(masses, len(rows))
    solver = np.linalg.pinv(np.vstack([Z, rows * np.sqrt(masses)[:, None]]))
    beta = solver @ np.append(y, np.sqrt(masses) * outcomes)
    hat = Z @ solver[:, :n]
    left = 1 - np.diag(hat)
    factor = {"hc2": 1 / left, "small_sample": 1 / left, "shrinkage": 1 / left, "hc3": left**-2}
    factor = factor.get(correction, 1)
    factor = n / (n - k) if correction == "hc1" else factor
    squares = np.append(factor * (y - Z @ beta) ** 2, (outcomes - rows @ beta) ** 2)
    if correction == "shrinkage":
        squares[n:] = (np.sum((y - Z @ beta) ** 2) + masses @ squares[n:]) / (n - 1)
    cov = solver * squares @ solver.T * (1 if correction else (n + alpha) / (n + alpha + 1))
    dof = []
    for loads in solver[:, :n] / np.sqrt(left):
        G = np.outer(loads, loads) * (np.eye(n) - hat)
        dof.append(np.trace(G) ** 2 / np.sum(G * G))
    return beta, cov, np.array(dof)


def ridge_rows(X, weights=None):
    """The default baseline of a design with an intercept: rows, outcomes and mass."""
    variances = np.average((X - np.average(X, 0, weights)) ** 2, 0, weights)
    size = X.shape[1] + 1
    return np.diag(np.sqrt(np.append(0, variances))), np.zeros(size), 1 / size


def r_answers():
    """The frozen answers of R, and the data that r_answers.R gave it."""
    firms = mdp.datasets.load("grunfeld")
    late_ibm = (firms["firm"] == "IBM") & (firms["year"] > 1937)
    firms = firms[((firms.index + 1) % 7 != 0) & ~late_ibm]
    firms = firms.assign(w=1 + firms["year"] % 5 + (firms["capital"] > 100))
    return json.loads((DATA / "r_answers.json").read_text()), firms


def darfur():
    return pd.read_csv(distribution("pysensemakr").locate_file("sensemakr/data/darfur.csv"))


DARFUR_FORMULA = (
    "peacefactor ~ directlyharmed + age + farmer_dar + herder_dar + pastvoted + hhsize_darfur"
    " + female + C(village)"
)


def load(path):
    """Read a saved result into memory, as this ArviZ's own container."""
    if OLD_ARVIZ:
        with az.rc_context({"data.load": "eager"}):
            return az.from_netcdf(str(path))
    with xr.open_datatree(path) as tree:
        return tree.load()


def reloaded(idata, folder):
    path = folder / f"result{len(list(folder.iterdir()))}.nc"
    idata.to_netcdf(str(path))
    return load(path)


def damaged(groups):
    """A result's groups, with each part lost or spoilt in turn."""
    for name, group in groups.items():
        yield {key: own for key, own in groups.items() if key != name}
        changes = [group.drop_vars(key) for key in group.variables]
        changes += [group.assign({key: group[key].astype(str)}) for key in group]
        changes += [group.isel({dim: at}) for dim in group.dims for at in (0, [], [0, 0])]
        changes += [
            group.assign_attrs({k: bad}) for k in group.attrs for bad in ("x", [1, 2], np.nan)
        ]
        yield from (groups | {name: changed} for changed in changes)
