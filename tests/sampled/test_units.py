"""Clusters and likelihoods in every form give the same answer, or an error."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import make_container
from pymc_mdp.sampled import likelihood
from studies import robustify_coverage as coverage
from tests.exact_draws import SAMPLE, assert_same_sds, edited, jackknife_sd, linear, quiet_robustify
from tests.helpers import messages

IDATA = linear()
TERMS = IDATA["log_likelihood"]["y"].values
CODES = np.arange(60) // 4
SCHOOL = np.array([f"s{code}" for code in CODES])
PUPILS = [f"p{row}" for row in range(60)]
NAMED = edited(IDATA, log_likelihood=lambda x: x.assign_coords(obs=PUPILS), constant_data=None)


def with_terms(**arrays):
    terms = {name: ((*SAMPLE, *dims), values) for name, (dims, values) in arrays.items()}
    return edited(IDATA, log_likelihood=lambda _: xr.Dataset(terms), observed_data=None)


PANEL = with_terms(y=(["school", "pupil"], TERMS.reshape(2, 400, 15, 4)))
BY_ROW = jackknife_sd(IDATA)
BY_SCHOOL = jackknife_sd(with_terms(y=(["school"], TERMS.reshape(2, 400, 15, 4).sum(axis=-1))))
SHUFFLED = pd.Series(SCHOOL, PUPILS).sample(frac=1, random_state=0)

CLUSTERS = {
    "list": (IDATA, SCHOOL.tolist()),
    "polars": (IDATA, pl.Series(SCHOOL)),
    "unused categories": (IDATA, pd.Categorical(SCHOOL, ["none", *np.unique(SCHOOL)])),
    "filtered index": (IDATA, pd.Series(SCHOOL, np.arange(60) * 3)),
    "sorted frame": (IDATA, pd.Series(SCHOOL, np.arange(60)[::-1] * 3)),
    "labels in another order": (NAMED, SHUFFLED),
    "labels with dropped rows": (NAMED, pd.concat([pd.Series({"gone": None}), SHUFFLED])),
    "no labels": (NAMED, pd.Series(SCHOOL)),
    "DataArray": (NAMED, xr.DataArray(SHUFFLED.rename_axis("obs"))),
    "coordinate": (edited(IDATA, log_likelihood=lambda x: x.assign_coords(g=("obs", SCHOOL))), "g"),
    "constant": (edited(IDATA, constant_data=lambda x: x.assign(g=("obs", CODES))), "g"),
    "unnamed constant": (
        edited(IDATA, constant_data=lambda x: x.assign(g=("g_dim_0", CODES))),
        "g",
    ),
    "dimension": (PANEL, "school"),
    "along one dimension": (PANEL, np.arange(15)),
    "flat": (PANEL, SCHOOL),
    "same shape": (PANEL, SCHOOL.reshape(15, 4)),
    "transposed": (PANEL, xr.DataArray(SCHOOL.reshape(15, 4).T, dims=("pupil", "school"))),
    "dict": (
        with_terms(u=(["i"], TERMS[..., :22]), v=(["j"], TERMS[..., 22:])),
        {"u": SCHOOL[:22], "v": SCHOOL[22:]},
    ),
}


@pytest.mark.parametrize("case", CLUSTERS)
def test_clusters_equal_a_likelihood_summed_by_hand(case):
    assert_same_sds(jackknife_sd(*CLUSTERS[case]), BY_SCHOOL)


@pytest.mark.parametrize(
    ("idata", "cluster", "message"),
    [
        (IDATA, SCHOOL[1:], "59 values.*60 rows"),
        (IDATA, pd.Series([*SCHOOL, "s0"]), "61 values.*rows were dropped"),
        (IDATA, pd.Series(SCHOOL).sample(frac=1, random_state=0), "either order.*to_numpy"),
        (NAMED, SHUFFLED.rename({"p3": "other"}), "lacks some of their labels"),
        (NAMED, xr.DataArray(SCHOOL, {"obs": np.arange(60)}), "labels on 'obs' differ"),
        (NAMED, np.where(np.arange(60) == 7, np.nan, CODES), "missing in the rows 'p7'"),
        (IDATA, [None, *SCHOOL[1:]], "missing in the rows 0"),
        (IDATA, np.ones(60), "All rows are in one cluster"),
        (IDATA, "school", "no coordinate.*'school'.*model="),
        (IDATA, pd.DataFrame({"a": SCHOOL, "b": 1}), "in one cluster of 'b'"),
        (IDATA, {"other": SCHOOL}, "no entry for the observed variable 'y'"),
        (PANEL, np.arange(7), r"shape \(15, 4\)"),
    ],
)
def test_clusters_that_do_not_line_up_are_refused(idata, cluster, message):
    with pytest.raises(ValueError, match=message):
        mdp.robustify(idata, cluster)


def test_several_likelihoods():
    apart = CLUSTERS["dict"][0]
    assert_same_sds(jackknife_sd(apart), BY_ROW)
    assert {"u[0]", "v[37]"} < set(mdp.diagnose(mdp.robustify(apart)).rows.index)
    assert len(mdp.diagnose(quiet_robustify(apart, observed="v")).rows) == 38
    thirds = np.stack([TERMS / 3] * 2, axis=-1)
    shared = with_terms(u=(["i", "k"], thirds), v=(["i"], TERMS / 3))
    assert_same_sds(jackknife_sd(shared), BY_ROW)
    unclear = with_terms(u=(["u_dim_0"], TERMS / 2), v=(["v_dim_0"], TERMS / 2))
    assert any("outcomes of the same rows" in said for said in messages(mdp.robustify, unclear)[1])
    assert_same_sds(jackknife_sd(unclear, np.arange(60)), BY_ROW)
    with pytest.raises(ValueError, match="no observed variable 'w'"):
        mdp.robustify(apart, observed="w")


@pytest.mark.parametrize("storage", ["memory", "dask", "disk"])
@pytest.mark.parametrize("slab", [3, 9])
def test_blocks_and_storage_do_not_matter(storage, slab, monkeypatch, tmp_path):
    scattered = np.arange(60) % 15
    expected = jackknife_sd(IDATA, scattered)
    monkeypatch.setattr(likelihood, "_SLAB_VALUES", 800 * slab)
    monkeypatch.setattr(likelihood, "_SUMMED_VALUES", 800 * 8)
    path = tmp_path / "terms.nc"
    PANEL["log_likelihood"]["y"].transpose("school", "draw", "pupil", "chain").to_netcdf(path)
    with xr.open_dataset(path, chunks={"school": 4} if storage == "dask" else None) as terms:
        idata = edited(
            PANEL, log_likelihood=lambda _: terms.load() if storage == "memory" else terms
        )
        assert_same_sds(jackknife_sd(idata), BY_ROW)
        assert_same_sds(jackknife_sd(idata, scattered), expected)
        assert idata["log_likelihood"]["y"].variable._in_memory == (storage == "memory")


def test_draws_are_matched_by_label():
    thinned = edited(IDATA, posterior=lambda x: x.isel(draw=slice(None, None, -2)))
    assert_same_sds(jackknife_sd(thinned), jackknife_sd(IDATA.isel(draw=slice(None, None, -2))))
    with pytest.raises(ValueError, match="'draw' labels differ"):
        mdp.robustify(edited(IDATA, log_likelihood=lambda x: x.isel(draw=slice(9))))


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
@pytest.mark.parametrize("cluster", [None, SCHOOL])
def test_terms_that_are_not_finite_are_named(value, cluster):
    terms = TERMS.copy()
    terms[1, 5, 17] = value
    with pytest.raises(ValueError, match="NaN or infinite in rows such as 17,"):
        mdp.robustify(with_terms(y=(["obs"], terms)), cluster)


def test_a_likelihood_that_is_not_pointwise_is_refused():
    total = TERMS.sum(axis=-1, keepdims=True)
    square = xr.Dataset({"y": ((*SAMPLE, "a", "b"), TERMS[..., None] + TERMS[..., None, :])})
    for idata in (
        with_terms(y=([], total[..., 0])),
        with_terms(y=(["one"], total)),
        with_terms(y=(["obs"], total / np.full(60, 60))),
        with_terms(y=(["obs"], TERMS), joint=([], total[..., 0])),
        edited(IDATA, log_likelihood=lambda _: square),
    ):
        with pytest.raises(ValueError, match="not pointwise"):
            mdp.robustify(idata)


def test_an_absent_likelihood_gives_the_line_to_run():
    bare = edited(IDATA, log_likelihood=None)
    with pytest.raises(ValueError, match=r"pm.compute_log_likelihood\(idata, model=model\)"):
        mdp.robustify(bare)
    posterior = xr.Dataset(
        dict(IDATA["posterior"].data_vars), attrs={"modeling_interface": "bambi"}
    )
    with pytest.raises(ValueError, match=r"model.compute_log_likelihood\(idata\)"):
        mdp.robustify(make_container({"posterior": posterior}))


def test_counts_give_what_the_repeated_rows_do():
    idata, counts = linear(), 1 + np.arange(60) % 3
    terms = idata["log_likelihood"]["y"]
    repeated = xr.Dataset({"y": terms.isel(obs=np.repeat(range(60), counts)).drop_vars("obs")})
    whole = edited(idata, log_likelihood=lambda _: repeated, observed_data=None, constant_data=None)
    table = edited(idata, log_likelihood=lambda _: xr.Dataset({"y": terms * counts}))
    found, expected = (
        mdp.summary(result)[["robust_sd", "dof"]]
        for result in (quiet_robustify(table, counts=counts), quiet_robustify(whole))
    )
    np.testing.assert_allclose(found["robust_sd"], expected["robust_sd"], rtol=1e-9)
    np.testing.assert_allclose(found["dof"], expected["dof"], rtol=0.05)
    assert mdp.diagnose(quiet_robustify(table, counts=counts)).rows["observations"].sum() == 120
    with pytest.raises(ValueError, match="counts does not work with strata"):
        mdp.robustify(table, counts=counts, strata=counts)


def test_the_dof_is_that_of_the_units_shares_of_the_information():
    """One of 12 clusters has much of the spread in x, and little noise."""
    rng, cluster = np.random.default_rng(0), np.arange(240) // 20
    x = rng.normal(size=240) * np.where(cluster == 0, 2.5, 1)
    y = np.where(cluster == 0, 0, np.sign(x) * (-1) ** cluster) + rng.normal(size=240) / 9
    shares = np.bincount(cluster, (x - x.mean()) ** 2) / (240 * x.var())
    idata = coverage.conjugate_linear(rng, x, y).idata()
    dof = mdp.summary(quiet_robustify(idata, cluster)).loc["slope", "dof"]
    assert dof == pytest.approx(1 / (shares @ shares) - 1, rel=0.15)
