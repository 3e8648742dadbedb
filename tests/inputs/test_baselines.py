import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, frame, messages, quiet_fit

DATA = frame()[["a", "b", "y"]]


def fit(baseline):
    return quiet_fit(DATA, "y", alpha=50, baseline=baseline)


def test_ways_to_give_ridge_variances():
    default = DATA["b"].var(ddof=0)
    expected = fit(mdp.RidgeBaseline([4, default]))
    for variances in ({"a": 4}, [0, 4, default], pd.Series({"b": default, "a": 4})):
        assert_same_fit(fit(mdp.RidgeBaseline(variances)), expected)


def test_normal_baseline_is_matched_by_label():
    shuffled = DATA[["y", "b", "a"]]
    by_position = mdp.NormalBaseline(DATA.mean().to_numpy(), DATA.cov().to_numpy())
    mean, cov = shuffled.mean(), shuffled.cov()
    for parts in ((mean, cov), (mean, cov.to_numpy()), (mean.to_numpy(), cov), (DATA.mean(), cov)):
        assert_same_fit(fit(mdp.NormalBaseline(*parts)), fit(by_position))


def test_resampling_a_normal_baseline_of_huge_weight_is_refused():
    with pytest.raises(ValueError, match="limit is 10,000"):
        quiet_fit(
            DATA,
            "y",
            alpha=1e9,
            baseline=mdp.NormalBaseline([0] * 3, np.eye(3)),
            method="dirichlet",
        )


def test_imaginary_data_go_through_the_formula():
    rows = frame(12, seed=4)
    coded = [d.assign(a=d["a"] ** 2)[["a", "g"]] for d in (frame(), rows)]
    assert_same_fit(
        quiet_fit("y ~ I(a**2) + g", data=frame(), baseline=mdp.ImaginaryData(rows, "y")),
        quiet_fit(coded[0], frame()["y"], baseline=mdp.ImaginaryData(coded[1], rows["y"][::-1])),
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mdp.RidgeBaseline(-1), "not negative"),
        (lambda: mdp.RidgeBaseline(mass="each"), "'shared', 'per_row'"),
        (lambda: mdp.RidgeBaseline([1, 1, 1]), "intercept takes none"),
        (lambda: mdp.RidgeBaseline({"aa": 1}), "Did you mean 'a'"),
        (lambda: mdp.NormalBaseline([0, 0], np.eye(2)), "needs 3"),
        (lambda: mdp.NormalBaseline([0, 0, 0], np.eye(2)), "same size"),
        (lambda: mdp.NormalBaseline([0, 0], [[1, 2], [2, 1]]), "semi-definite"),
        (lambda: mdp.ImaginaryData([[1, 2, 3]], [1]), "has 3 columns"),
        (lambda: mdp.ImaginaryData([[1, 2]], [np.nan]), "no missing"),
        (lambda: mdp.ImaginaryData([[1, 2]], [1, 2]), "lengths must match"),
    ],
)
def test_bad_baselines(make, message):
    with pytest.raises(ValueError, match=message):
        fit(make())


def test_a_baseline_that_does_not_identify_collinear_columns():
    with pytest.raises(ValueError, match=r"'a', 'c'.*baseline does not identify"):
        mdp.fit(DATA.assign(c=DATA["a"]), "y", baseline=mdp.RidgeBaseline(0))


def test_imaginary_outcomes_named_on_the_raw_scale_are_reported():
    engel = mdp.datasets.load("engel")
    formula, rows = "np.log(foodexp) ~ income", engel.head(50)
    for y, is_raw in (("foodexp", True), (np.log(rows["foodexp"]), False)):
        said = messages(mdp.fit, formula, engel, baseline=mdp.ImaginaryData(rows, y))[1]
        assert any("transformed values" in text for text in said) == is_raw
