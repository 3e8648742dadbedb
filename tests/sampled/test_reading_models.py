"""What is read from the model itself: its group effects, and the rows of Bambi's frame."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from pymc_mdp.sampled.graph import SampledModel
from pymc_mdp.sampled.latents import effects_of_model
from tests.exact_draws import SAMPLE, assert_same_sds, edited, jackknife_sd, linear
from tests.models.sampling import sampler_noise

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")

IDATA = linear(n=120)
X, Y = IDATA["constant_data"]["x"].values, IDATA["observed_data"]["y"].values
WARD, SHIFT = np.arange(120) // 10, np.arange(120) % 2
BETA = IDATA["posterior"]["beta"]
BAMBI_IDATA = make_container({
    "posterior": xr.Dataset(
        {name: BETA.sel(coef=name, drop=True) for name in ("Intercept", "x")}
        | {"sigma": IDATA["posterior"]["sigma"]}
    ),
    "log_likelihood": groups_of(IDATA)["log_likelihood"].rename(obs="__obs__"),
    "sample_stats": xr.Dataset({"diverging": (SAMPLE, np.zeros((2, 400), bool))}),
})  # fmt: skip
BY_WARD = jackknife_sd(IDATA, WARD)


def ward_model(index=None):
    frame = pd.DataFrame({"x": X, "y": Y, "ward": WARD, "shift": SHIFT}, index)
    with sampler_noise():
        model = bmb.Model("y ~ x", frame)
        model.build()
    assert model.data is frame
    return model, frame


def test_names_mean_what_they_do_for_a_formula():
    by_cell = jackknife_sd(IDATA, 2 * WARD + SHIFT)
    model, _ = ward_model(pd.Index(WARD, name="unit"))
    for cluster, expected in [("unit", BY_WARD), (["ward"], BY_WARD), ("unit ^ shift", by_cell)]:
        assert_same_sds(jackknife_sd(BAMBI_IDATA, cluster, model=model), expected)
    stored = edited(IDATA, constant_data=lambda x: x.assign(a=("obs", WARD), b=("obs", SHIFT)))
    assert_same_sds(jackknife_sd(stored, "a^b"), by_cell)
    with pytest.raises(ValueError, match="'shif'"):
        mdp.robustify(BAMBI_IDATA, "ward^shif", model=model)


CHANGES = {
    "sorted": lambda frame: frame.sort_values("x", inplace=True),
    "sorted and renumbered": lambda frame: frame.sort_values("x", inplace=True, ignore_index=True),
    "shifted": lambda frame: frame.__setitem__("x", frame["x"] + 100),
    "lagged": lambda frame: frame.__setitem__("y", frame["y"].shift()),
    "indexed": lambda frame: frame.set_index(["ward", "x"], inplace=True),
}


@pytest.mark.parametrize("index", [None, np.arange(120) % 7], ids=["unique", "repeated"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_named_column_follows_its_rows(change, index):
    model, frame = ward_model(index)
    CHANGES[change](frame)
    assert_same_sds(jackknife_sd(BAMBI_IDATA, "ward", model=model), BY_WARD)


def test_an_order_that_cannot_be_told_is_refused():
    model, frame = ward_model()
    before = frame["ward"].copy()
    frame.sort_values("x", inplace=True)
    for labelled in (before, frame["ward"]):
        assert_same_sds(jackknife_sd(BAMBI_IDATA, labelled, model=model), BY_WARD)
    with pytest.raises(ValueError, match="order of cluster is unclear"):
        mdp.robustify(BAMBI_IDATA, frame["ward"].to_numpy(), model=model)
    frame.reset_index(drop=True, inplace=True)
    with pytest.raises(ValueError, match="order of cluster is unclear"):
        mdp.robustify(BAMBI_IDATA, frame["ward"], model=model)
    frame["x"] += 1
    with pytest.raises(ValueError, match="'ward' cannot be matched"):
        mdp.robustify(BAMBI_IDATA, "ward", model=model)


def effects_in(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), observed=Y)
    rng, draws = np.random.default_rng(0), {}
    for rv in model.free_RVs:
        dims = [f"{rv.name}_dim_{k}" for k in range(rv.ndim)]
        draws[rv.name] = (*SAMPLE, *dims), rng.uniform(1, 2, (1, 2, *rv.type.shape))
    found = effects_of_model(SampledModel(model, {"posterior": xr.Dataset(draws)}))
    return found.effects, found.hyperparameters, list(found.groupings.values())


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda: pm.Normal("p", 0, pm.HalfNormal("q"), shape=12)[WARD], (["p"], {"q"}, [12])),
        (lambda: (pm.Normal("p", shape=3) * pm.HalfNormal("q"))[WARD % 3], (["p"], {"q"}, [3])),
        (lambda: np.eye(12)[WARD] @ pm.Normal("beta", shape=12), (["beta"], set(), [12])),
        (lambda: pm.Normal("p", shape=(2, 12))[1, WARD] * X, (["p"], set(), [12])),
        (lambda: pm.Normal("p", shape=3)[WARD % 3], ([], set(), [])),
        (lambda: pm.Normal("p", 0, pm.HalfNormal("q"), shape=120), ([], set(), [])),
        (
            lambda: np.vander(X, 6) @ pm.Normal("a", 0, pm.HalfNormal("sigma_a"), shape=6),
            ([], set(), []),
        ),
    ],
    ids=["centred", "non-centred", "dummies", "slopes", "a factor", "one a row", "shrinkage"],
)
def test_the_graph_shows_the_group_effects_whatever_their_names(mean, expected):
    assert effects_in(mean) == expected


def test_bambi_names_its_group_effects():
    frame = pd.DataFrame({"x": X, "y": Y, "ward": WARD})
    with sampler_noise():
        found = SampledModel(bmb.Model("y ~ x + (x|ward)", frame), groups_of(BAMBI_IDATA))
    assert effects_of_model(found).effects == ["1|ward", "x|ward"]
    assert effects_of_model(found).groupings == {"ward": 12}
