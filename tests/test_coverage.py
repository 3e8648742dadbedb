"""Seeded parts of the studies."""

import numpy as np
import pytest

import pymc_mdp as mdp
from studies import joint_size, panels, surveys
from studies import published_coverage as study
from tests.helpers import closed, quiet_fit

CELLS = [("uniform", 10, 0), ("exponential", 20, 0.15), ("normal", 50, 0.05), ("ar1", 10, 0.1)]
COUNT = 1500


def test_the_study_runs_the_estimator_of_fit():
    x, y = (part[0] for part in study.simulate(CELLS[1], 1, np.random.default_rng(0)))
    unit = {"baseline": mdp.RidgeBaseline(1), "alpha": mdp.UniformPrior(3), "correction": None}
    settings = [{}, unit | {"alpha": mdp.CauchyPrior(3)}, unit, {"alpha": 0, "correction": "hc0"}]
    for options, figures in zip(settings, study.slope_intervals(x, y), strict=True):
        idata = quiet_fit(x, y, **options)
        expected = [closed(idata, name)[1] for name in ("beta_mean", "beta_sd", "dof")]
        np.testing.assert_allclose(figures, expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_published_coverage_and_that_of_the_default(cell):
    found, paper = (
        study.run_cell(cell, 0, COUNT)["coverage"],
        study.published().sort_index().loc[cell],
    )
    error = np.sqrt(paper * (1 - paper) * (1 / COUNT + 1 / 10_000))
    assert (abs(found[paper.index] - paper) < 3.5 * error + 0.005).all()  # the paper rounds to 0.01
    assert found["default"] > 0.93 - 3 * np.sqrt(0.93 * 0.07 / COUNT)


def noise(rate, count):
    return 3 * np.sqrt(rate * (1 - rate) / count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "correction", "least"),
    [
        ("500 units x 2 periods", "auto", 0.93),
        ("500 units x 3 periods, clustered", "auto", 0.93),
        ("10 x 10 clusters", "auto", 0.92),
    ],
)
def test_the_coverage_of_panels(design, correction, least):
    assert panels.coverage(panels.DESIGNS[design], correction, 300) > least - noise(least, 300)


@pytest.mark.slow
def test_the_coverage_of_a_small_region_of_a_survey():
    region = surveys.DESIGNS["2 of 40 strata"]
    default, design = (panels.coverage(region, name, 200) for name in ("auto", None))
    assert default > 0.95 - noise(0.95, 200) > design


@pytest.mark.slow
def test_the_size_of_the_joint_test():
    rates = joint_size.rejections(joint_size.SIZES["5 to 75 rows"], 0.5, 300)
    assert rates["default"] < 0.07 + noise(0.07, 300) < rates["gaussian"]
