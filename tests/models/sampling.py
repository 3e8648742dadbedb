import warnings
from contextlib import contextmanager

import arviz as az
import numpy as np

import pymc_mdp as mdp

SETTINGS = {"cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@contextmanager
def sampler_noise():
    """The compilers and samplers warn of BLAS, deprecations and overflow while tuning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", mdp.MDPWarning)
        yield


def sample(model, **options):
    import pymc as pm

    with sampler_noise():
        return pm.sample(model=model, **SETTINGS | {"chains": 2} | options)


def assert_mean_and_sd(idata, name, mean, sd):
    """Within four Monte Carlo standard errors."""
    draws = idata["posterior"][name]
    for values, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        error = az.mcse(values.to_dataset(name=name), method="mean")[name].values
        assert (np.abs(values.mean(("chain", "draw")).values - expected) < 4 * error).all()
