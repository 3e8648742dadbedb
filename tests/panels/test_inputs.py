"""How effects and clusterings are given, and what is dropped or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, messages, quiet_fit
from tests.panels.data import ACTIVE, FIRMS, SLOPES, workers

LINEAR = "invest ~ value + capital"
X, Y, GROUPS = FIRMS[SLOPES], FIRMS["invest"], FIRMS[["firm", "year"]]
BOTH = ["firm", "year"]
CODES = np.column_stack([pd.factorize(FIRMS[name])[0] for name in BOTH])
DATED = FIRMS.assign(year=pd.to_datetime(FIRMS["year"].astype(str), format="%Y"))
UNUSED = FIRMS.assign(firm=pd.Categorical(FIRMS["firm"], ["None", *FIRMS["firm"].unique()]))

WAYS = {
    "absorb": lambda: quiet_fit(LINEAR, FIRMS, absorb=BOTH, cluster=BOTH),
    "frame": lambda: quiet_fit(FIRMS[[*SLOPES, *BOTH]], Y, absorb=BOTH, cluster=BOTH),
    "tables": lambda: quiet_fit(X, Y, absorb=GROUPS[::-1], cluster=GROUPS),
    "arrays": lambda: quiet_fit(X.to_numpy(), Y.to_numpy(), absorb=CODES, cluster=list(CODES.T)),
    "polars": lambda: quiet_fit(f"{LINEAR} | firm + year", pl.from_pandas(FIRMS), cluster=BOTH),
    "dates": lambda: quiet_fit(f"{LINEAR} | year + C(firm)", DATED, cluster=BOTH[::-1]),
    "unused": lambda: quiet_fit(f"{LINEAR} | firm + year + firm", UNUSED, cluster=BOTH),
}  # fmt: skip


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_give_them_is_the_same_fit(way):
    assert_same_fit(WAYS[way](), quiet_fit(f"{LINEAR} | firm + year", FIRMS, cluster=BOTH))


def test_an_interaction_is_its_cells():
    rows = FIRMS.assign(cell=FIRMS["sector"] * 10 + FIRMS["era"])
    assert_same_fit(
        quiet_fit(f"{LINEAR} | sector^era", rows, cluster="sector^era"),
        quiet_fit(f"{LINEAR} | cell", rows, cluster="cell"),
    )


@pytest.mark.parametrize("term", ["sector", "I(sector * 1e9 + year / 7)", "C(era)"])
def test_an_absorbed_covariate_is_left_out_and_named(term):
    idata, said = messages(mdp.fit, f"{LINEAR} + {term} | firm + year", FIRMS)
    assert any("absorb all" in text and term[:8] in text for text in said)  # 1e9 is respelled
    assert_same_fit(idata, quiet_fit(f"{LINEAR} | firm + year", FIRMS))


def test_singletons_are_dropped_until_none_is_left():
    """Without the lone firm, its year has one row, and then that row's firm has too."""
    extra = FIRMS[:3].assign(firm=["Lone", "Next", "Next"], year=[1990, 1990, 1940])
    idata, said = messages(mdp.fit, f"{LINEAR} | firm + year", pd.concat([FIRMS, extra]))
    assert idata["fit"].attrs["n_singletons"] == 3
    assert any("Dropped 3 " in text for text in said)
    assert_same_fit(idata, quiet_fit(f"{LINEAR} | firm + year", FIRMS))


def test_levels_with_only_zero_counts_are_dropped():
    formula = "projects ~ lvalue | firm + year"
    idata, said = messages(mdp.fit, formula, FIRMS, family="poisson")
    assert idata["fit"].attrs["n_separated"] == len(FIRMS) - len(ACTIVE) > 0
    assert any("zero" in text for text in said)
    assert_same_fit(idata, quiet_fit(formula, ACTIVE, family="poisson"))


def test_a_covariate_that_separates_with_the_effects_is_named():
    rows = ACTIVE.assign(idle=(ACTIVE["projects"] == 0) + ACTIVE["sector"])
    with pytest.raises(ValueError, match=r"separated.*'idle'"):
        mdp.fit("projects ~ lvalue + idle | firm", rows, family="poisson", alpha=0)


def test_a_missing_level_drops_its_row():
    rows = FIRMS.assign(firm=FIRMS["firm"].where(FIRMS.index > 4))
    idata, said = messages(mdp.fit, f"{LINEAR} | firm", rows)
    assert any("missing" in text and "firm" in text for text in said)
    assert_same_fit(idata, quiet_fit(f"{LINEAR} | firm", FIRMS[5:]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{LINEAR} + (1 | firm)", {}, "cluster=.*robustify|robustify.*cluster="),
        ("I(w > 3) ~ value | firm", {"family": "bernoulli"}, "biased"),
        (f"{LINEAR} | firm[year]", {}, "varying slopes"),
        (f"{LINEAR} | firm | value ~ era", {}, "Instrumental"),
        (f"{LINEAR} | frim", {}, "frim"),
        (f"{LINEAR} | firm", {"absorb": "year"}, "not both"),
        ("invest ~ sector | firm", {}, "nothing to fit"),
        (f"{LINEAR} | firm^year", {}, "alone"),
        (f"{LINEAR} | firm", {"baseline": mdp.ImaginaryData(X[:3], Y[:3])}, "absorbed"),
        (LINEAR, {"cluster": []}, "empty"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mdp.fit(formula, FIRMS, **options)


def test_hundreds_of_dummies_suggest_absorbing():
    _, said = messages(mdp.fit, "y ~ x + C(worker)", workers(220, 2), draws=1)
    assert any("y ~ x | worker" in text for text in said)


def test_hc0_warns_that_it_ignores_the_levels():
    rows = workers(300, 2, periods=2)
    idata, said = messages(mdp.fit, "y ~ x + z | worker", rows, correction="hc0")
    assert any("too small" in text for text in said)
    default = mdp.fit("y ~ x + z | worker", rows)
    np.testing.assert_allclose(closed(default, "beta_sd") / closed(idata, "beta_sd"), 2**0.5, 0.01)


@pytest.mark.parametrize("correction", [None, "hc1", "small_sample"])
def test_one_treated_unit_draws_a_warning(correction):
    rows = workers(60, 2, periods=8)
    rows["treated"] = (rows["worker"] == 0) & (rows["year"] > 3)
    formula = "y ~ treated | worker + year"
    _, said = messages(mdp.fit, formula, rows, cluster="worker", correction=correction)
    assert any("'treated'" in text for text in said)
