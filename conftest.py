"""Settings for the tests and for the examples in docstrings."""

import warnings
import zlib

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import settings

mpl.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

with warnings.catch_warnings():  # ArviZ 0.x announces its rewrite on import, once a day
    warnings.simplefilter("ignore", FutureWarning)
    import arviz  # noqa: F401


# Sweeps over options and damaged files, Dask, and users' PyMC models.
THOROUGH = (
    "tests/test_options.py",
    "tests/results/test_validation.py",
    "tests/results/test_safety.py",
    "tests/results/test_crafted_encoders.py",
    "tests/results/test_robustified.py::test_a_damaged",
    "tests/inputs/test_dask.py",
    "tests/test_sample.py",
    "tests/sampled/",
    "tests/comparison/test_scale.py",
    "tests/comparison/test_exact_scale.py",
)


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="the entropy of calls that give no seed")
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


def pytest_configure(config):
    from pymc_mdp.support import options
    from tests import helpers

    helpers.SEED = config.option.seed
    options._sampler_chains = lambda: 4  # the same draws and tolerances on every machine


def pytest_itemcollected(item):
    """Saving and reloading takes about a second, so most tests that write a file are thorough."""
    if item.get_closest_marker("slow") or item.get_closest_marker("sampling"):
        return
    writes = "tmp_path_factory" in getattr(item, "fixturenames", ())
    if item.nodeid.startswith(THOROUGH) or (writes and "released_format" not in item.name):
        item.add_marker("thorough")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.option.no_skips:
        report.outcome, report.longrepr = "failed", f"{report.longrepr[-1]} (--no-skips)"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Calls with no seed still differ from each other, but are the same in every run."""
    entropy = np.random.SeedSequence([item.config.option.seed, zlib.crc32(item.nodeid.encode())])
    default_rng = np.random.default_rng

    def repeatable_rng(seed=None):
        return default_rng(entropy.spawn(1)[0] if seed is None else seed)

    # A hook, since a fixture would start after the fixtures of wider scope.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", repeatable_rng)
        return (yield)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
