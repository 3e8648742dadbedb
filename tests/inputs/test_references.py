"""An interaction has a reference level exactly where the model needs one."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_mdp as mdp
from tests.helpers import assert_same_fit, closed, messages, quiet, quiet_fit, reloaded

RNG = np.random.default_rng(0)
D = pd.MultiIndex.from_product([range(24), range(5)], names=["firm", "t"]).to_frame(index=False)
D = D.assign(x=RNG.normal(size=120), d=D["firm"] % 2).drop([3, 17, 50])
D = D.assign(flag=D["d"] == 1, arm=np.where(D["d"], "new", "control"), dose=D["d"] * 1.0)
D["y"] = RNG.poisson(np.exp(1 + 0.2 * D["x"] + 0.5 * D["d"] * (D["t"] > 2)))
BY_HAND = "y ~ x + C(firm) + C(t) + " + " + ".join(f"I(d * (t == {t}))" for t in (0, 1, 3, 4))


def interactions(idata):
    table = mdp.summary(idata)
    return table["mean"][table.index.str.contains(":")]


@pytest.mark.parametrize(
    "terms",
    [
        "C(t, 2):d | firm + t",
        "flag:C(t, Treatment(reference=2)) | firm + t",
        "factor(t, contr.treatment(base=2)):arm | firm + t",
        "C(flag):C(t, '2') | firm + t",
        "C(t, levels=[2, 0, 1, 3, 4]):dose + C(t) | firm",
        "C(t, 2):d + C(firm) + C(t)",
    ],
)
def test_each_coefficient_is_a_difference_from_the_reference(terms, tmp_path):
    idata, expected = quiet_fit(f"y ~ x + {terms}", D, alpha=0, draws=1), smf.ols(BY_HAND, D).fit()
    assert_allclose(interactions(idata), expected.params.iloc[-4:], 1e-7)
    with quiet():
        predicted = mdp.predict(reloaded(idata, tmp_path), D)
    assert_allclose(closed(predicted, "mu_mean"), expected.fittedvalues, 1e-7)


def test_with_counts_and_absorb_as_an_argument():
    options = {"absorb": ["firm", "t"], "family": "poisson", "alpha": 0}
    expected = smf.glm(BY_HAND, D, family=sm.families.Poisson()).fit().params.iloc[-4:]
    assert_allclose(interactions(quiet_fit("y ~ x + C(t, 2):d", D, **options)), expected, 1e-6)


def test_on_dask_and_without_a_warning():
    formula = "y ~ x + C(t, 2):d | firm + t"
    idata, said = messages(mdp.fit, formula, D, correction="hc1")
    assert not any("collinear" in text or "Left out" in text for text in said)
    assert_same_fit(quiet_fit(formula, dd.from_pandas(D, 3), correction="hc1"), idata, 1e-7)


@pytest.mark.parametrize("formula", ["C(t, 2):x", "C(t, 2):x | firm + t", "C(t, 2):d | t"])
def test_every_level_keeps_its_slope_where_the_data_identify_it(formula):
    found = quiet_fit(f"y ~ {formula}", D)
    assert len(interactions(found)) == 5
    assert_same_fit(found, quiet_fit(f"y ~ {formula.replace(', 2', '')}", D))


def test_partitions_may_hold_a_group_as_a_number_and_as_text():
    mixed = D.assign(t=pd.Series([*D["t"][:60], *D["t"][60:].astype(str)], D.index, object))
    with dask.config.set({"dataframe.convert-string": False}):
        found = quiet_fit("y ~ x | t", dd.from_pandas(mixed, 4), cluster="t", correction="hc1")
    assert_same_fit(found, quiet_fit("y ~ x | t", D, cluster="t", correction="hc1"), 1e-8)
    new = [D.head(3).astype({"t": kind}) for kind in (float, str)]
    with quiet():
        idata = mdp.fit("y ~ x | t", mixed)
        assert_allclose(*(closed(mdp.predict(idata, rows), "mu_mean") for rows in new))
