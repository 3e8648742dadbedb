"""Large data take compiled loops and other short cuts. Each must agree with the plain route."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_mdp.core import kernels
from pymc_mdp.core.codes import GroupSums, occurring
from pymc_mdp.core.data import crosstab, rows
from pymc_mdp.core.solve import newton
from tests.helpers import closed, quiet_fit


def panel(is_sorted=True, n=1200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"]).assign(
        worker=np.arange(n) // 6,
        year=np.arange(n) % 6,
        firm=rng.integers(70, size=n),
        w=rng.uniform(0.5, 2, n),
        repeats=rng.integers(1, 4, n),
    )
    level = rng.normal(size=n)[data["worker"]] + rng.normal(size=70)[data["firm"]] / 2
    data["x"] += level
    data["y"] = rng.poisson(np.exp(level / 2 + data["z"] / 3 - 0.5))
    return data if is_sorted else data.sample(frac=1, random_state=0)


def both_ways(monkeypatch, *arguments, **options):
    monkeypatch.setattr(rows, "cached_rows", lambda *_: 100)
    plain = quiet_fit(*arguments, **options)
    monkeypatch.setattr(kernels, "ROWS_TO_COMPILE", 0)
    monkeypatch.setattr(newton, "_ROWS_FOR_SWEEPS", 0)
    return plain, quiet_fit(*arguments, **options)


@pytest.mark.parametrize("is_sorted", [True, False])
@pytest.mark.parametrize("most_dense", [0, 1500])
@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {"cluster": ["worker", "firm", "year"]}),
        ("| worker", {"weights": "w"}),
        ("| year + worker", {"cluster": ["firm", "worker"], "counts": "repeats"}),
        ("| worker + year + firm", {"cluster": "worker", "correction": "hc1"}),
        ("| worker", {"family": "poisson", "exposure": "w"}),
        ("| firm + worker + year", {"family": "poisson", "cluster": "worker", "weights": "w"}),
    ],
)
def test_a_fit_is_the_same(monkeypatch, is_sorted, most_dense, effects, options):
    monkeypatch.setattr(crosstab, "MOST_DENSE_LEVELS", most_dense)
    plain, fast = both_ways(monkeypatch, f"y ~ x + z {effects}", panel(is_sorted), **options)
    for name in ("beta_mean", "beta_cov"):
        assert_allclose(closed(fast, name), closed(plain, name), 2e-7)
    assert fast["fit"].attrs == pytest.approx(plain["fit"].attrs)


@pytest.mark.parametrize("size", [3, 40, 5000])
def test_the_codes_that_occur(size):
    codes = np.append(np.random.default_rng(0).integers(-1, size - 2, size=3000), size - 1)
    assert_array_equal(occurring(codes, size), np.isin(np.arange(size), codes))


def test_the_cheap_start_is_near_the_estimate(monkeypatch):
    starts, find = [], newton.proportional_start
    monkeypatch.setattr(newton, "proportional_start", lambda *a: starts.append(find(*a)))
    plain, _ = both_ways(monkeypatch, "y ~ x + z | worker + year", panel(), family="poisson")
    assert (abs(starts[0].at[:2] - closed(plain)) < closed(plain, "beta_sd")).all()


def test_a_covariate_that_separates_is_still_found(monkeypatch):
    data = panel().assign(rare=lambda d: (d["y"] == 0) & (d["z"] > 1))
    plain, fast = both_ways(monkeypatch, "y ~ x + rare | worker + year", data, family="poisson")
    assert_allclose(closed(fast), closed(plain), 1e-6)
    with pytest.raises(ValueError, match="rare"):
        quiet_fit("y ~ x + rare | worker + year", data, family="poisson", alpha=0)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", ["random", "runs", "runs with gaps", "series", "few"])
def test_sums_by_group_are_those_of_a_loop(is_large, order, kind):
    rng, position = np.random.default_rng(0), np.arange(900)
    codes = {
        "random": rng.integers(900, size=900),
        "runs": position // 13,
        "runs with gaps": position // 40 * 2,
        "series": position,
        "few": rng.integers(5, size=900),
    }[kind]
    values, expected = rng.normal(size=(900, 3)), np.zeros((900, 3))
    np.add.at(expected, codes, values)
    first, *others = (
        GroupSums.from_codes(codes[own], np.array(values[own], order=order), 900, is_large)
        for own in np.split(position, 3)
    )
    assert_allclose(sum(others, first).dense(), expected, atol=1e-12)


@pytest.mark.parametrize("code", [-1, 5])
def test_no_loop_is_given_a_code_out_of_range(code):
    with pytest.raises(IndexError, match="not among"):
        kernels.in_range(np.array([[0, 1], [7, code]]), (9, 5))
