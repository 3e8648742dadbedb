"""How many chains there are by default, and what a seed gives however many there are."""

import os
import runpy

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_mdp as mdp
from pymc_mdp.support import options
from tests.helpers import frame, messages, quiet_fit

DATA = frame(60).assign(event=lambda rows: rows["y"] > rows["y"].median(), id=np.arange(60) // 5)
WIDE = np.random.default_rng(0).normal(size=(8, 12))


class Started(Exception):
    """Stops `pm.sample` once it has settled its chains."""


@pytest.mark.parametrize("cpus", [1, 2, 4, 5, 6, 7, 8, 64])
def test_the_default_is_that_of_pm_sample(cpus, monkeypatch):
    def stop(_blas_cores, chains, *_):
        raise Started(chains)

    monkeypatch.setattr(os, "cpu_count", lambda: cpus)
    monkeypatch.setattr(pm.sampling.mcmc, "setup_cores_blas_cores", stop)
    unpinned = runpy.run_path(options.__file__)["_sampler_chains"]  # conftest.py pins it at four
    monkeypatch.setattr(options, "_sampler_chains", unpinned)
    with pm.Model(), pytest.raises(Started) as started:
        pm.Normal("x"), pm.sample()
    for result in (quiet_fit("y ~ a", DATA, draws=5), mdp.bootstrap(DATA["y"], draws=5)):
        assert result["posterior"].sizes["chain"] == started.value.args[0]


def assert_same_first_chains(make, group="posterior"):
    two, five = (messages(make, chains=n, draws=30, random_seed=3)[0][group] for n in (2, 5))
    for name in two.data_vars:
        assert_array_equal(two[name], five[name][:2])
        assert not np.array_equal(five[name][0], five[name][4])


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"correction": None},
        {"correction": "small_sample", "cluster": "id"},
        {"method": "polya"},
        {"method": "dirichlet"},
        {"method": "dirichlet", "cluster": "id", "alpha": 2},
        {"method": "dirichlet", "family": "bernoulli"},
    ],
    ids=str,
)
def test_the_first_chains_of_a_fit_and_its_predictions(how):
    def fit(**shape):
        return mdp.fit("event ~ a + b", data=DATA, **how, **shape)

    assert_same_first_chains(fit)
    assert_same_first_chains(lambda **shape: mdp.predict(fit(**shape), DATA[:3]), "predictions")


@pytest.mark.parametrize("method", ["sandwich", "dirichlet"])
def test_the_first_chains_of_a_wide_fit(method):
    assert_same_first_chains(
        lambda **shape: mdp.fit(WIDE[:, 1:], WIDE[:, 0], method=method, **shape)
    )


@pytest.mark.parametrize(
    "how",
    [{}, {"statistic": "median"}, {"by": "g"}, {"cluster": "id"}, {"method": "polya"}],
    ids=str,
)
def test_the_first_chains_of_a_bootstrap(how):
    how = {name: DATA.get(value, value) for name, value in how.items()}
    assert_same_first_chains(lambda **shape: mdp.bootstrap(DATA["y"], **how, **shape))
