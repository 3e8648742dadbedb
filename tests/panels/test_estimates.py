"""Absorbing effects gives what their dummies give."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import pymc_mdp as mdp
from pymc_mdp.core.data import crosstab
from tests.helpers import CORRECTIONS, assert_same_fit, closed, draws_of, messages, quiet_fit
from tests.panels.data import ACTIVE, FIRMS, SLOPES, workers

LINEAR, COUNTED = "invest ~ value + capital", "projects ~ lvalue + lcapital"
TWO_WAY = f"{LINEAR} | firm + year"
# Two groups of firms that share no year.
APART = FIRMS[(FIRMS["sector"] == 0) == (FIRMS["year"] < 1945)]
PANELS = {
    "one": (LINEAR, "firm", "firm", FIRMS, {}),
    "weights": (LINEAR, "firm + year", "firm + C(year)", FIRMS, {"weights": "w"}),
    "counts": (LINEAR, "firm + year", "firm + C(year)", FIRMS, {"counts": "w"}),
    "offset": (LINEAR, "year", "C(year)", FIRMS, {"offset": "lvalue"}),
    "poisson": (
        COUNTED, "firm + year", "firm + C(year)", ACTIVE,
        {"family": "poisson", "weights": "w", "offset": "era"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("cluster", [None, "firm", "batch", ["firm", "batch"]], ids=str)
@pytest.mark.parametrize("correction", ["hc0", "hc3", "small_sample"])
@pytest.mark.parametrize("panel", PANELS)
def test_the_slopes_are_those_of_the_dummy_fit(panel, correction, cluster):
    start, effects, dummies, rows, options = PANELS[panel]
    options = options | {"alpha": 0, "correction": correction, "cluster": cluster, "draws": 1}
    ours = mdp.summary(quiet_fit(f"{start} | {effects}", rows, **options))
    whole = mdp.summary(quiet_fit(f"{start} + {dummies}", rows, **options)).loc[ours.index]
    # Among the dummies the sum over two clusterings is indefinite, and its repair reaches all.
    columns = ["mean", "ols", "dof"] + ["sd", "ols_se"] * (not isinstance(cluster, list))
    assert_allclose(ours[columns], whole[columns], 1e-8)


@pytest.mark.parametrize(
    ("rows", "effects"),
    [(APART, ["firm", "year"]), (FIRMS, ["firm", "sector^era", "year", "sector"])],
)
def test_redundant_levels_take_no_degree_of_freedom(rows, effects):
    idata = quiet_fit(f"{LINEAR} | {' + '.join(effects)}", rows, alpha=0, correction=None)
    rows = rows.loc[idata["observed_data"]["obs"].values]
    levels = [rows.groupby(effect.split("^")).ngroup() for effect in effects]
    dummies = np.hstack([pd.get_dummies(codes, dtype=float) for codes in levels])
    Z, y, n = np.hstack([rows[SLOPES], dummies]), rows["invest"].to_numpy(), len(rows)
    solver, rank = np.linalg.pinv(Z, 1e-12), np.linalg.matrix_rank(dummies)
    variances = solver[:2] ** 2 @ (y - Z @ solver @ y) ** 2 * n / (n - rank) * n / (n + 1)
    assert_allclose(closed(idata), solver[:2] @ y, 1e-8)
    assert_allclose(closed(idata, "beta_sd"), np.sqrt(variances), 1e-8)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("cluster", [None, "firm", ["firm", "era"]], ids=str)
def test_counts_are_repeated_rows(correction, cluster):
    options = {"correction": correction, "cluster": cluster, "draws": 1}
    repeated = FIRMS.loc[FIRMS.index.repeat(FIRMS["w"])]
    assert_same_fit(
        quiet_fit(TWO_WAY, FIRMS, counts="w", **options),
        quiet_fit(TWO_WAY, repeated, **options),
        1e-8,
    )


def test_the_prior_is_the_ridge_of_the_projected_columns():
    columns = FIRMS[[*SLOPES, "invest"]]
    within = (columns - columns.groupby(FIRMS["firm"]).transform("mean")).to_numpy()
    X, y = within[:, :2], within[:, 2]
    penalty = np.diag(20 * X.var(axis=0) / 2)
    expected = np.linalg.solve(X.T @ X + penalty, X.T @ y)
    assert_allclose(closed(quiet_fit(f"{LINEAR} | firm", FIRMS, alpha=20)), expected, 1e-10)


def test_an_origin_far_away_costs_no_digits():
    far = FIRMS.assign(value=FIRMS["value"].round() + 2.0**40, invest=FIRMS["projects"] + 2.0**45)
    near = FIRMS.assign(value=FIRMS["value"].round(), invest=FIRMS["projects"])
    assert_allclose(*(closed(quiet_fit(TWO_WAY, rows, alpha=0)) for rows in (far, near)), 1e-4)


def sparse_dummy_slopes(rows):
    dummies = [
        sparse.csr_array((np.ones(len(rows)), (rows.index, rows[name])))
        for name in ("worker", "firm")
    ]
    Z = sparse.hstack([rows[["x", "z"]].to_numpy(), dummies[0], dummies[1][:, 1:]], format="csc")
    return spsolve(Z.T @ Z, Z.T @ rows["y"].to_numpy(), "MMD_AT_PLUS_A")[:2]


@pytest.mark.parametrize("is_chain", [False, True])
def test_two_large_effects(is_chain, monkeypatch):
    monkeypatch.setattr(crosstab, "MOST_DENSE_LEVELS", 10)
    rows = workers(4000, 400, 8, is_chain)
    idata = quiet_fit("y ~ x + z | worker + firm", rows, alpha=0, draws=1)
    assert_allclose(closed(idata), sparse_dummy_slopes(rows), 1e-8)


def test_a_projection_that_has_not_converged_is_an_error(monkeypatch):
    monkeypatch.setattr(crosstab, "MOST_DENSE_LEVELS", 10)
    for limit in (
        "_UNFORMED_ITERATIONS",
        "_QUICK_ITERATIONS",
        "_MOST_ITERATIONS",
        "_MOST_FACTOR_WORK",
    ):
        monkeypatch.setattr(crosstab, limit, 3)
    with pytest.raises(ValueError, match="did not converge"):
        mdp.fit("y ~ x | worker + firm", workers(400, 40, 8, is_chain=True))


@pytest.mark.parametrize("option", [{"correction": "small_sample"}, {"alpha": "loo"}])
def test_leverage_that_is_out_of_reach_is_refused(option):
    with pytest.raises(ValueError, match=r"out of reach.*Leave correction"):
        quiet_fit("y ~ x | worker + firm", workers(3000, 1700), **option)


@pytest.mark.parametrize("method", ["dirichlet", "polya"])
def test_resampling_with_nested_effects_is_that_of_the_demeaned_rows(method):
    columns = FIRMS[[*SLOPES, "invest"]]
    within = columns - columns.groupby(FIRMS["firm"]).transform("mean")
    options = {"method": method, "cluster": FIRMS["firm"], "alpha": 0, "draws": 20}
    ours = quiet_fit(f"{LINEAR} | firm", FIRMS, **options)
    assert_allclose(draws_of(ours), draws_of(quiet_fit(f"{LINEAR} - 1", within, **options)), 1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{LINEAR} | firm", {"cluster": False}),
        (TWO_WAY, {"cluster": "firm"}),
        (LINEAR, {"cluster": ["firm", "year"]}),
    ],
)
def test_other_resampling_is_refused_by_name(formula, options):
    with pytest.raises(ValueError, match="method='dirichlet'"):
        mdp.fit(formula, FIRMS, method="dirichlet", **options)


def test_an_indefinite_sum_is_repaired_with_a_warning():
    """Scores that cancel in every row and column of a table leave minus those of its cells."""
    first, second = np.divmod(np.arange(144), 12)
    y = (-1.0) ** (first + second) + first / 100
    rows = pd.DataFrame({"first": first, "second": second, "y": y})
    idata, said = messages(mdp.fit, "y ~ 1", rows, cluster=["first", "second"])
    assert any("repair" in text for text in said)
    assert_allclose(
        closed(idata, "beta_sd"), closed(quiet_fit("y ~ 1", rows, cluster="first"), "beta_sd")
    )


def test_small_sample_is_no_narrower_than_one_clustering_alone():
    fits = [
        quiet_fit(LINEAR, FIRMS, cluster=ways, correction="small_sample")
        for ways in (["era", "batch"], "era", "batch")
    ]
    both, *alone = (mdp.contrast(idata, ["value", "value - capital"]) for idata in fits)
    assert (both["sd"] >= np.maximum(*(own["sd"] for own in alone)) * (1 - 1e-12)).all()
    assert set(both["dof"]) == {3}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{LINEAR} | firm", {"correction": "hc3"}),
        (TWO_WAY, {"cluster": ["firm", "year"], "weights": "w", "correction": None}),
        (f"{LINEAR} + era | firm + sector^era", {"cluster": "firm", "correction": "hc1"}),
        (LINEAR, {"cluster": ["firm", "era", "batch"], "correction": "hc1"}),
        (f"{COUNTED} | firm + year", {"family": "poisson", "cluster": "firm", "correction": None}),
    ],
)
def test_dask_gives_what_memory_gives(formula, options):
    rows = pd.concat([FIRMS, FIRMS[:1].assign(firm="Alone")]).sample(frac=1, random_state=0)
    rows = rows.reset_index(drop=True)
    (lazy, lazy_said), (eager, said) = (
        messages(mdp.fit, formula, data, draws=1, **options)
        for data in (dd.from_pandas(rows, npartitions=3), rows)
    )
    assert_same_fit(lazy, eager, 1e-8)
    assert [text for text in lazy_said if "Dropped" in text] == [t for t in said if "Dropped" in t]


@pytest.mark.parametrize("options", [{}, {"cluster": ["firm", "year"]}])
def test_dask_refuses_small_sample_by_name(options):
    with pytest.raises(ValueError, match=r"small_sample.*Dask"):
        quiet_fit(
            TWO_WAY, dd.from_pandas(FIRMS, npartitions=2), correction="small_sample", **options
        )
