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


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="the entropy of calls that give no seed")
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


def pytest_configure(config):
    from pymc_mdp.support import options
    from tests import helpers

    helpers.SEED = config.option.seed
    options._sampler_chains = lambda: 4  # the same draws and tolerances on every machine


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.option.no_skips and not item.get_closest_marker("may_skip"):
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
