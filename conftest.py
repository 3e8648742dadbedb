"""Settings for the tests and for the examples in docstrings."""

import warnings

import matplotlib as mpl
import pytest
from hypothesis import settings

mpl.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

with warnings.catch_warnings():  # ArviZ 0.x announces its rewrite on import, once a day
    warnings.simplefilter("ignore", FutureWarning)
    import arviz  # noqa: F401


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
