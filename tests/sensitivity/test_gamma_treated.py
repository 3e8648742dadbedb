"""A hidden confounder whose effect differs between the arms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import frame, quiet_fit


def confounded(rng, propensities, n=200_000):
    """The data, and the mean of y(1) - y(0) under the weights of least squares."""
    stratum = rng.integers(len(propensities), size=n)
    p = np.array(propensities)[stratum]
    t = rng.random(n) < p
    hidden = rng.random(n) < 0.1 + 0.1 * stratum + 0.4 * t
    untreated, treated = stratum + 1 * hidden, stratum + 0.5 + 4 * hidden
    y = np.where(t, treated, untreated) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "t": t * 1.0, "stratum": stratum})
    return data, np.average(treated - untreated, weights=p * (1 - p))


@pytest.mark.parametrize("propensities", [[0.2], [0.02, 0.05, 0.6]])
def test_the_corrected_estimate_is_the_true_average_effect(propensities):
    data, truth = confounded(np.random.default_rng(), propensities)
    idata = quiet_fit("y ~ t + C(stratum)", data, draws=2)
    table = mdp.hidden_bias(idata, "t", gamma=1, gamma_treated=[4, 1], imbalance=0.4)
    errors = (table["estimate"] - truth) / table.attrs["sd"]
    assert abs(errors[0]) < 4
    assert errors[1] > 20
    # The overall share of treated rows gives the right weight only with no covariates.
    p = np.array(propensities)
    weight = np.average(1 - p, weights=p * (1 - p))
    assert table.attrs["treated_weight"] == pytest.approx(weight, abs=0.01)


def test_the_weight_follows_counts_weights_and_the_treatment_s_unit():
    data = frame().eval("t = (a > 0.5) * 1.0").assign(w=np.arange(200) % 3 + 1)
    weight = 1 - np.average(data["t"], weights=data["w"])
    for options, unit in [({"counts": "w"}, 1), ({"weights": "w"}, 10)]:
        idata = quiet_fit("y ~ t", data.assign(t=unit * data["t"] + 3), **options)
        table = mdp.hidden_bias(idata, "t", gamma=1, gamma_treated=3, imbalance=0.5)
        assert_allclose(table["bias"], 0.5 * (3 * weight + 1 - weight) / unit)


def test_combinations_and_refusals():
    idata = quiet_fit("y ~ g + a", frame())
    plain = mdp.hidden_bias(idata, "g[T.v]", gamma=2, imbalance=[0.1, 0.2])
    same = mdp.hidden_bias(idata, "g[T.v]", gamma=2, gamma_treated=2, imbalance=[0.1, 0.2])
    pd.testing.assert_frame_equal(same.drop(columns="gamma_treated"), plain, check_exact=True)
    drawn = mdp.hidden_bias(idata, "g[T.v]", 3, 1, gamma_treated=[0, 1])
    assert drawn["gamma_treated"].tolist() == [0, 1] * 3
    assert_allclose(drawn["imbalance"][::2], mdp.hidden_bias(idata, "g[T.v]", 3, 1)["imbalance"])
    with pytest.raises(ValueError, match="two arms, and 'a' has 200 values"):
        mdp.hidden_bias(idata, "a", gamma_treated=1)
    with pytest.raises(ValueError, match="gamma_treated needs at least one value"):
        mdp.hidden_bias(idata, "g[T.v]", gamma_treated=np.nan)
