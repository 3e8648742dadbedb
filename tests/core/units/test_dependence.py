"""The seam on a plain matrix of influences, against `fit`'s passes and the formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_mdp.core.codes import sum_by_group
from pymc_mdp.core.units.declaration import declared_dependence
from pymc_mdp.core.units.dependence import Spread
from pymc_mdp.core.units.partitions import Membership
from pymc_mdp.results.result import Result
from tests.helpers import quiet_fit

N = 240
FIRM, YEAR = np.arange(N) // 20, np.arange(N) % 20
STRATUM = np.minimum(FIRM // 2, 4)  # of 2, 2, 2, 2 and 4 firms
Y = np.random.default_rng(0).normal(size=N) + np.sin(FIRM) + np.cos(YEAR)
INFLUENCE = (Y - Y.mean())[:, None] / N
KINDS = {
    "rows": {},
    "clusters": {"cluster": [FIRM]},
    "crossed": {"cluster": [FIRM, YEAR // 2]},
    "survey": {"cluster": [FIRM], "strata": STRATUM},
    "survey of rows": {"strata": STRATUM},
    "series": {"time": np.arange(N)},
    "panel": {"cluster": [FIRM], "time": YEAR},
}


def seam(cluster=None, time=None, strata=None):
    """The dependence, and a spread for each of its terms."""
    rows = Membership(N, None, None, cluster and np.column_stack(cluster), time, strata)
    sizes = None if strata is None else np.bincount(strata) // (20 if cluster else 1)
    dependence, spreads = declared_dependence(rows, sizes), []
    for _, units in dependence.terms:
        sums = sum_by_group(units.codes(rows), INFLUENCE, units.n_units)
        spreads.append(Spread(sums, (units.mapped(sums) ** 2).sum(axis=0)))
    return dependence, spreads


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_has_the_variance_of_a_pass_over_a_design(kind):
    dependence, spreads = seam(**KINDS[kind])
    fit = Result(quiet_fit("y ~ 1", pd.DataFrame({"y": Y}), alpha=0, **KINDS[kind])).sandwich
    summed = fit.dependence.signed_sum(fit.meat.outers) / N  # it is whitened by the root of N
    assert_allclose(dependence.signed_sum([part.variance for part in spreads]), summed[0])


@pytest.mark.parametrize("shape", [1.0, 3.0])
@pytest.mark.parametrize("kind", ["survey", "survey of rows"])
def test_a_surveys_weights_have_its_variance(kind, shape):
    dependence, (spread,) = seam(**KINDS[kind])
    weights = dependence.random_weights(np.random.default_rng(), 4000, shape=shape)
    squares = (weights @ spread.influence) ** 2
    assert abs(squares.mean() - spread.variance / shape) < 4 * stats.sem(squares)


def test_shares_of_the_information_bound_the_dof():
    shares = np.repeat([1.0, 0.0], [4, 8])[:, None]
    clustered, (spread,) = seam(**KINDS["clusters"])
    assert clustered.margins([spread]).dof > 3
    assert clustered.margins([spread._replace(shares=shares)]).dof == pytest.approx(3)
    survey = seam(**KINDS["survey"])[0]
    assert survey.share_dof(shares) == pytest.approx(2)
    assert survey.share_dof(np.ones((12, 1))) == pytest.approx(12**2 / (4 * 2**2 + 4**2 / 3))


def test_time_with_clusters_has_welchs_dof():
    dependence, (serial, clustered) = seam(**KINDS["panel"])
    by_cluster = dependence.clustered.margins([clustered]).dof
    noise = serial.variance**2 / dependence.n_cosines + clustered.variance**2 / by_cluster
    due = (serial.variance + clustered.variance) ** 2 / noise
    assert_allclose(dependence.margins([serial, clustered]).dof, due)
