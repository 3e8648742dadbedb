import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from pymc_mdp.results.container import make_container
from pymc_mdp.support import options
from tests.comparison import posteriors
from tests.helpers import OLD_ARVIZ, draws_of, frame, messages, quiet_fit, with_ones
from tests.models.sampling import SETTINGS, sampler_noise

DATA = frame()
ROBUST = mdp.fit("y ~ a + b", data=DATA, correction=None, random_seed=0)
TABLE = mdp.summary(ROBUST)


def theirs(shift=0.0, ratio=1.0):
    """A PyMC-like posterior of 2 x 500 draws, with names of its own."""
    normals = np.random.default_rng(0).normal(size=(2, 500, 3))
    normals = (normals - normals.mean((0, 1))) / normals.std((0, 1), ddof=1)
    beta = TABLE["mean"].to_numpy() + TABLE["sd"].to_numpy() * (shift + ratio * normals)
    residuals = DATA["y"] - with_ones(DATA[["a", "b"]]) @ beta.mean((0, 1))
    variables = {
        "intercept": (("chain", "draw"), beta[..., 0]),
        "slopes": (("chain", "draw", "slopes_dim_0"), beta[..., 1:]),
        "sigma": (("chain", "draw"), np.full((2, 500), np.sqrt(np.mean(residuals**2)))),
    }
    return make_container({"posterior": xr.Dataset(variables)})


NAMES = {"mine": {"slopes": ["a", "b"]}}


def drawn_intervals(aligned):
    """The horizontal extents of the wide intervals that a plain az.plot_forest draws."""
    if OLD_ARVIZ:
        az.plot_forest(list(aligned.values()), model_names=list(aligned), combined=True)
    else:
        az.plot_forest(aligned, combined=True)
    segments = []
    for ax in plt.gcf().axes:
        segments += [line.get_xydata() for line in ax.lines]
        for collection in ax.collections:
            segments += collection.get_segments() if isinstance(collection, LineCollection) else []
    extents = {}
    for segment in segments:
        if len(segment) == 2 and np.isfinite(segment).all() and segment[0, 1] == segment[1, 1]:
            extents[segment[0, 1]] = max(
                extents.get(segment[0, 1], 0), abs(np.diff(segment[:, 0])[0])
            )
    return sorted(extent for extent in extents.values() if extent > 0)


def assert_all_drawn(aligned):
    sds = sorted(np.concatenate([draws_of(idata).std(axis=0) for idata in aligned.values()]))
    assert_allclose(np.divide(drawn_intervals(aligned), sds), 3.5, atol=0.6)


def test_the_default_fit_is_drawn_beside_a_sampler_s_default_result():
    robust = mdp.fit("y ~ a + b", data=DATA)
    shape, beta = (options.chain_count(None), 1000, 3), robust["posterior"]["beta"]
    draws = beta.dims, np.random.default_rng(0).normal(0, 0.02, shape)
    sampled = make_container({"posterior": xr.Dataset({"beta": draws}, beta.coords)})
    assert len(drawn_intervals({"robust": robust, "sampled": sampled})) == 3 + 3 + 1  # and alpha


def test_a_coefficient_with_no_sd_says_so():
    rows = DATA.assign(once=np.arange(len(DATA)) == 0)
    robust = quiet_fit("y ~ a + once", rows)
    row = posteriors.compared(robust, quiet_fit("y ~ a + once", rows, correction=None)).iloc[-1]
    assert row["verdict"] == "no robust estimate"
    assert "no sd" in row["reason"]


def test_plain_arviz_draws_every_interval_after_align():
    aligned = mdp.align({"mine": theirs(1, 0.3), "robust": ROBUST}, NAMES)
    assert list(aligned) == ["mine", "robust"]
    assert {idata["posterior"]["beta"].shape for idata in aligned.values()} == {(2, 500, 3)}
    assert_all_drawn(aligned)


@pytest.mark.parametrize(
    ("shift", "ratio", "verdict"),
    [
        (0.5, 0.9, "agrees"),
        (-2, 1, "shifted"),
        (0, 0.5, "overconfident"),
        (9, 0.5, "shifted and overconfident"),
        (0, 2, "less certain"),
    ],
)
def test_compare(shift, ratio, verdict):
    table = mdp.compare(ROBUST, {"mine": theirs(shift, ratio)}, NAMES).loc["mine"]
    assert list(table) == ["shift", "sd_ratio", "overlap", "verdict", "reason"]
    assert_allclose(table[["shift", "sd_ratio"]], [[shift, ratio]] * 3, atol=1e-12)
    common = max(min(1.96, shift + 1.96 * ratio) - max(-1.96, shift - 1.96 * ratio), 0)
    assert_allclose(table["overlap"], common / 3.92 * (1 + 1 / ratio) / 2, atol=0.06)
    assert set(table["verdict"]) == {verdict}


def test_a_model_that_was_checked_over_the_same_units_is_more_precise():
    rng = np.random.default_rng(0)
    x, noise, pairs = rng.normal(size=400), np.tile([0.2, 3], 200), np.arange(400) // 2
    rows = {"x": x, "y": x + noise * rng.normal(size=400)}
    with pm.Model():
        pm.Normal("y", pm.Flat("Intercept") + pm.Flat("x") * x, noise, observed=rows["y"])
        weighted = {"weighted": mdp.sample(progressbar=False)}
    for cluster, verdict in [(None, "more precise"), (pairs, "overconfident")]:
        table = mdp.compare(mdp.fit("y ~ x", rows, cluster=cluster), weighted)
        assert table["verdict"].str.contains(verdict).all()


def test_nothing_vanishes_in_silence():
    table, said = messages(mdp.compare, ROBUST, {"mine": theirs()})
    assert "Left out of 'mine': 'slopes[0]', 'slopes[1]'" in said[0]
    assert "'mine' has no 'a', 'b'" in said[1]
    assert table["verdict"].tolist() == ["agrees", "not in this model", "not in this model"]
    larger = mdp.fit("y ~ b + a + g", data=DATA)
    table, said = messages(mdp.compare, ROBUST, {"larger": larger})
    assert table["verdict"].tolist()[3:] == ["no robust estimate"] * 2
    with pytest.warns(mdp.MDPWarning, match=r"'robust' has no 'g\[T.v\]'"):
        aligned = mdp.align({"robust": ROBUST, "larger": larger})
    assert_allclose(draws_of(aligned["larger"])[:, 1], draws_of(larger)[:, 2])
    assert len(drawn_intervals(aligned)) == 8


@pytest.mark.parametrize(
    ("models", "names", "message"),
    [
        ([ROBUST], None, "as a dict"),
        ({"mine": DATA}, None, "'mine' must be a result"),
        ({"mine": make_container({"prior": xr.Dataset({"a": 1})})}, None, "no posterior"),
        ({"mine": theirs()}, None, "No variable of 'mine' matches"),
        ({"mine": theirs()}, {"mine": {"slope": "a"}}, "Did you mean"),
        ({"mine": theirs()}, {"mine": {"slopes": "a"}}, "has 2 entries"),
        ({"mine": theirs()}, {"mine": {"slopes": ["a", "a"]}}, "Two entries"),
        ({"mine": theirs()}, {"slopes": {}}, "no model"),
    ],
)
def test_bad_models(models, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdp.align(models, names)


@pytest.mark.sampling
def test_bambi_terms_are_matched():
    data = frame(600).assign(h=["v", "u", "u", "v"] * 150, c=np.cos(np.arange(600)))
    data["y"] += 2 * ((data["g"] == "w") & (data["h"] == "v")) + np.sin(2 * data["c"])
    formula = "y ~ g * h + a + a:g + a:b + bs(c, df=4)"
    with sampler_noise():
        import bambi

        sampled = bambi.Model(formula, data).fit(**SETTINGS | {"chains": 2, "draws": 500})
    robust = mdp.fit(formula, data=data, random_seed=0)
    table = mdp.compare(robust, {"bambi": sampled})
    assert len(table) == 14
    assert table["shift"].abs().max() < 0.4
    assert_all_drawn(mdp.align({"robust": robust, "bambi": sampled}))


def test_a_student_t_agrees_with_its_own_draws():
    how = {"cluster": np.arange(200) % 5, "correction": "small_sample", "random_seed": 0}
    idata = mdp.fit("y ~ a + b", data=DATA, draws=5000, **how)
    table = mdp.compare(idata, {"draws": mdp.align({"t": idata})["t"], "t": idata}, {"t": {}})
    # The width between two quantiles of 20,000 draws has a standard error of about 1.2% here.
    assert_allclose(table.loc["draws", "sd_ratio"], 1, atol=4 * 0.012)
    assert_allclose(table.loc["t", "sd_ratio"], 1)


@pytest.mark.parametrize(
    ("formula", "levels"), [("y ~ a + g", "uvw"), ("y ~ a + g", "uw"), ("y ~ 0 + a + g", "vw")]
)
def test_a_bambi_factor_with_another_coding_is_not_matched(formula, levels):
    normals = np.random.default_rng(0).normal(size=(2, 50, 1 + len(levels)))
    variables = {
        "a": (("chain", "draw"), normals[..., 0]),
        "g": (("chain", "draw", "g_dim"), normals[..., 1:]),
    }
    posterior = xr.Dataset(variables, {"g_dim": list(levels)}, {"modeling_interface": "bambi"})
    bambi = {"bambi": make_container({"posterior": posterior})}
    table, said = messages(mdp.compare, mdp.fit(formula, data=DATA), bambi)
    assert "Left out of 'bambi': 'g[" in said[0]
    assert table["shift"].dropna().index.tolist() == [("bambi", "a")]


@pytest.mark.parametrize(
    "spoil", [np.sort, lambda draws: draws + draws.std() * 3 * (np.arange(len(draws)) < 400)]
)
def test_chains_that_have_not_mixed_are_named(spoil):
    draws = posteriors.linear_draws(DATA[["a", "b"]], DATA["y"])
    stuck = posteriors.container(draws | {"b": spoil(draws["b"])}, DATA["y"])
    with pytest.warns(mdp.MDPWarning, match="have not converged, or are too short, for 'b',"):
        table = posteriors.compared(ROBUST, stuck)
    assert table["reason"].str.contains("not converged").all()
