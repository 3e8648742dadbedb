import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, draws_of, frame, messages, quiet_fit

ROWS = frame(180).assign(
    h=np.repeat([0, 1, 2], [40, 50, 90]),
    psu=np.r_[np.arange(40) % 2, np.arange(50) % 3, np.arange(90) % 9],
    w=np.arange(180) % 4,  # the zeros are outside the subpopulation
    c=1 + np.arange(180) % 3,
)
ROWS.loc[(ROWS["h"] == 2) & (ROWS["psu"] == 0), "a"] = np.nan  # a unit with no fitted row
DESIGNS = pytest.mark.parametrize("cluster", [None, "psu"])


@DESIGNS
def test_dask_and_counts_change_nothing(cluster):
    options = {"strata": "h", "cluster": cluster, "weights": "w"}
    expected = quiet_fit("y ~ a", ROWS.loc[ROWS.index.repeat(ROWS["c"])], **options)
    for source in (ROWS, dd.from_pandas(ROWS, npartitions=4)):
        idata = quiet_fit("y ~ a", source, counts="c", **options)
        assert_same_fit(idata, expected)
        assert_allclose(
            mdp.contrast(idata, "a + Intercept"), mdp.contrast(expected, "a + Intercept")
        )
    assert (closed(expected, "dof") <= (11 if cluster else 357)).all()


@DESIGNS
@pytest.mark.parametrize("method", ["dirichlet", "polya"])
def test_the_draws_of_a_mean_have_the_designs_variance(cluster, method):
    """Every unit has the same total weight, so the mean is linear in the random weights."""
    rows = ROWS.assign(y=ROWS["y"] + 5 * ROWS["h"])
    rows["w"] = 1 / rows.groupby(["h", "psu"])["y"].transform("size") if cluster else 1.0
    options = {"strata": "h", "cluster": cluster, "weights": "w", "alpha": 0}
    idata = quiet_fit("y ~ 1", rows, method=method, **options)
    squares = (draws_of(idata)[:, 0] - closed(idata)) ** 2
    error = squares.std() / np.sqrt(len(squares))
    assert abs(squares.mean() - closed(idata, "beta_sd") ** 2) < 4 * error


@DESIGNS
def test_an_average_effect_has_the_designs_spread_of_the_covariates(cluster):
    rows = ROWS.assign(y=ROWS["b"] ** 2 + 1e-7 * ROWS["y"], twice=2 * ROWS["b"])
    options = {"strata": "h", "cluster": cluster, "weights": "w", "alpha": 0}
    slope = mdp.effects(quiet_fit("y ~ b + I(b**2)", rows, **options))
    mean = mdp.summary(quiet_fit("twice ~ 1", rows, **options))
    assert_allclose(slope[["mean", "sd"]], mean[["mean", "sd"]], 1e-5)


@DESIGNS
def test_vibration_uses_the_design(cluster):
    options = {"strata": "h", "cluster": cluster, "alpha": 0}
    table = mdp.vibration(quiet_fit("y ~ b + c", ROWS, **options), "b", "all")
    expected = [closed(quiet_fit(f, ROWS, **options), "beta_sd")[1] for f in ("y ~ b", "y ~ b + c")]
    assert_allclose(table["sd"], expected)


def test_a_lonely_unit_is_warned_of():
    rows = ROWS.assign(psu=ROWS["psu"] * (ROWS["h"] > 0))
    _, said = messages(mdp.fit, "y ~ b", rows, strata="h", cluster="psu")
    assert [text[:31] for text in said] == ["In 1 of the 3 strata there is a"]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"cluster": "h"}, "Every stratum has a single primary unit"),
        ({"correction": "small_sample"}, "does not work with strata"),
        ({"cluster": ["psu", "c"]}, "several clusterings"),
        ({"strata": ["h", "c"]}, "one grouping"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(ValueError, match=text):
        mdp.fit("y ~ b", ROWS, **{"strata": "h"} | options)
