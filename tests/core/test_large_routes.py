"""Large data take short cuts. Each must agree with the plain route."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_mdp.core.codes import GroupSums, components, occurring
from pymc_mdp.core.cr2 import cluster_adjustment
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
    monkeypatch.setattr(crosstab, "_CELLS_FOR_A_THREAD", 200)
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


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", ["random", "runs", "runs with gaps", "series", "few"])
def test_sums_by_group_are_those_of_a_loop(order, kind):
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
        GroupSums.from_codes(codes[own], np.array(values[own], order=order), 900)
        for own in np.split(position, 3)
    )
    assert_allclose(sum(others, first).dense(), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(300, 4), (300, 40), (40, 300)])
@pytest.mark.parametrize("n", [0, 50, 2000])
def test_components_are_those_of_the_whole_graph(shape, n):
    first, second = np.random.default_rng(0).integers(shape, size=(4 * n, 2)).T
    first, second = first[first % 4 == second % 4], second[first % 4 == second % 4]
    graph = sparse.coo_array((np.ones(len(first)), (first, second + shape[0])), (sum(shape),) * 2)
    expected = sparse.csgraph.connected_components(graph, directed=False)[1]
    assert_array_equal(pd.factorize(components(first, second, shape))[0], pd.factorize(expected)[0])


@pytest.mark.parametrize("effects", ["", "| worker + year + firm"])
def test_the_last_newton_step_that_many_rows_skip_changes_little(monkeypatch, effects):
    plain = quiet_fit(f"y ~ x + z {effects}", panel(), family="poisson")
    monkeypatch.setattr(newton, "_MANY_ROWS", 0)
    fast = quiet_fit(f"y ~ x + z {effects}", panel(), family="poisson")
    assert_allclose(closed(fast), closed(plain), 1e-9)
    assert_allclose(closed(fast, "beta_sd"), closed(plain, "beta_sd"), 1e-6)


@pytest.mark.parametrize("cluster", ["month", "plant", ["month", "plant"], ["line", "month"]])
@pytest.mark.parametrize(
    "options",
    [
        {"correction": "small_sample"},
        {"correction": "small_sample", "counts": "repeats"},
        {"correction": "hc3", "weights": "w", "counts": "repeats"},
    ],
)
def test_large_cells_of_a_panel_give_the_errors_of_dummies(monkeypatch, cluster, options):
    data, rng = panel(), np.random.default_rng(1)
    data[["month", "plant", "line"]] = rng.integers([6, 9, 3], size=(len(data), 3))
    hats, find = [], cluster_adjustment._hat_by_cells
    monkeypatch.setattr(
        cluster_adjustment, "_hat_by_cells", lambda *a: hats.append(find(*a)) or hats[-1]
    )
    absorbed, dummies = (
        quiet_fit(f"y ~ x + z {effects}", data, cluster=cluster, alpha=0, **options)["fit"]
        for effects in ("| plant + line", "+ C(plant) + C(line)")
    )
    assert hats
    assert all(hats)
    names = ["beta_sd", "dof"] if isinstance(cluster, str) else ["dof"]
    for name in names:
        assert_allclose(absorbed[name], dummies[name].sel(coef=["x", "z"]), 1e-9)
    monkeypatch.setattr(cluster_adjustment, "_hat_by_cells", lambda *_: None)
    by_rows = quiet_fit("y ~ x + z | plant + line", data, cluster=cluster, alpha=0, **options)
    assert_allclose(absorbed["beta_cov"], closed(by_rows, "beta_cov"), 1e-9)
