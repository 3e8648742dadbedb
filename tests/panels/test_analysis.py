"""What reads a result gives, for a panel, what it gives for the dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import messages, quiet, quiet_fit, reloaded
from tests.panels.data import ACTIVE, FIRMS, SLOPES

LINEAR = "invest ~ value + capital"
OPTIONS = {"alpha": 0, "correction": "hc3", "draws": 5}
ABSORBED = quiet_fit(f"{LINEAR} | firm + year", FIRMS, **OPTIONS)
DUMMIES = quiet_fit(f"{LINEAR} + firm + C(year)", FIRMS, **OPTIONS)


def predicted(idata, rows, **options):
    with quiet():
        return mdp.summary(mdp.predict(idata, rows, **options))


@pytest.mark.parametrize(
    ("start", "family"), [(LINEAR, "gaussian"), ("projects ~ lvalue + lcapital", "poisson")]
)
def test_predictions_are_those_of_the_dummy_fit(start, family, tmp_path):
    cells = "C((sector * 10 + era) * (sector > 0) * (era > 0))"
    ours, whole = (
        quiet_fit(f"{start} {effects}", ACTIVE, family=family, alpha=0)
        for effects in ("| firm + sector^era", f"+ firm + C(era) + {cells}")
    )
    new = ACTIVE[::9].assign(value=900.0, lvalue=6.0)
    expected = predicted(whole, new, scale="link")["mean"]
    for idata in (ours, reloaded(ours, tmp_path)):
        assert_allclose(predicted(idata, new, scale="link")["mean"], expected, 1e-7)


def test_a_prediction_says_what_its_interval_leaves_out():
    _, said = messages(mdp.predict, ABSORBED, FIRMS[:2])
    assert any("absorbed effects" in text for text in said)


def test_arrays_predict_with_absorb():
    X, groups = FIRMS[SLOPES].to_numpy(), FIRMS[["firm", "year"]].to_numpy()
    idata = quiet_fit(X, FIRMS["invest"].to_numpy(), absorb=groups, **OPTIONS)
    assert_allclose(predicted(idata, X[:4], absorb=groups[:4]), predicted(ABSORBED, FIRMS[:4]))
    with pytest.raises(ValueError, match="absorb="):
        mdp.predict(idata, X[:4])


def test_an_unseen_level_is_an_error():
    with pytest.raises(ValueError, match="Acme"):
        mdp.predict(ABSORBED, FIRMS[:2].assign(firm="Acme"))


def test_levels_that_no_rows_link_are_nan():
    is_kept = (FIRMS["sector"] == 0) == (FIRMS["year"] < 1945)
    idata = quiet_fit(f"{LINEAR} | firm + year", FIRMS[is_kept])
    predicted, said = messages(mdp.predict, idata, FIRMS)
    assert (np.isnan(predicted["fit"]["mu_mean"]) == ~is_kept).all()
    assert any("the fitted rows do not connect" in text for text in said)


def test_robustness_is_that_of_the_dummy_fit():
    with quiet():
        ours, whole = (mdp.robustness(i, "value", "capital", 0.25) for i in (ABSORBED, DUMMIES))
    assert ours.robustness_value == pytest.approx(whole.robustness_value, 1e-8)
    assert_allclose(ours.bounds.select_dtypes(float), whole.bounds.select_dtypes(float), 1e-8)


def test_vibration_keeps_the_effects_in_every_fit():
    with quiet():
        table = mdp.vibration(ABSORBED, "value", subsets="all").query("alpha == 0")
    alone = mdp.summary(quiet_fit("invest ~ value | firm + year", FIRMS, **OPTIONS))
    expected = [alone.loc["value"], mdp.summary(ABSORBED).loc["value"]]
    assert_allclose(table[["estimate", "sd"]], [row[["mean", "sd"]] for row in expected], 1e-8)


def test_compare_sets_pooled_and_within_slopes_side_by_side():
    with quiet():
        others = {"dummies": DUMMIES, "pooled": quiet_fit(LINEAR, FIRMS, **OPTIONS)}
        table = mdp.compare(ABSORBED, others)
        logged = quiet_fit("np.log(invest) ~ value + capital | firm", FIRMS)
        assert set(mdp.compare(ABSORBED, {"log": logged})["verdict"]) == {"not comparable"}
    assert set(table.loc["dummies"].loc[SLOPES, "verdict"]) == {"agrees"}
    assert np.isfinite(table.loc["pooled"].loc[SLOPES, "shift"]).all()


def test_an_absorbed_name_has_no_contrast():
    with pytest.raises(ValueError, match="absorbed"):
        mdp.vibration(ABSORBED, "firm")


@pytest.mark.parametrize("cluster", [None, "batch"])
@pytest.mark.parametrize("correction", ["hc0", "hc3", "small_sample"])
def test_effects_are_those_of_the_dummy_fit(correction, cluster):
    start = "invest ~ np.log(value) * capital + value:sector"
    ours, whole = (
        quiet_fit(f"{start} {end}", FIRMS, alpha=0, correction=correction, cluster=cluster)
        for end in ("+ sector | firm + year", "+ firm + C(year)")
    )
    table, said = messages(mdp.effects, ours)
    assert any(text.startswith("'sector' is left out. The absorbed") for text in said)
    assert_allclose(table, mdp.effects(whole, SLOPES), 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_effects_under_two_clusterings_add_and_subtract_those_under_one(family):
    rng, (first, second) = np.random.default_rng(0), np.indices((30, 30, 2)).reshape(3, -1)[:2]
    shared = sum(rng.normal(size=(3, 30))[:, codes] for codes in (first, second))
    x, z, u = rng.normal(size=(3, 1800)) + shared
    rows = {"x": x, "z": z, "y": np.exp((x * z / 4 + x + x * u / 4 + u) / 5)}

    def variance(ways):
        idata = quiet_fit("y ~ x * z", rows, family=family, alpha=0, correction="hc0", cluster=ways)
        return mdp.effects(idata, "x")["sd"].item() ** 2

    expected = variance(first) + variance(second) - variance(30 * first + second)
    assert variance([first, second]) == pytest.approx(expected, 1e-8)
