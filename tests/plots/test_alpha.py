import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from tests.families.data import PEOPLE
from tests.helpers import closed, frame, quiet_fit
from tests.plots.looks import LONG, WAGES, assert_legible

IMAGINARY = mdp.ImaginaryData({"disea": [0, 20, 10], "idp": [0, 1, 0]}, [1, 9, 0], offset=[0, 0, 0])


def legend(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().texts]


@pytest.mark.parametrize(
    ("outcome", "alpha", "options"),
    [
        ("mdvis", "auto", {"weights": "w", "cluster": "small", "offset": "years"}),
        ("mdvis", 0, {}),
        ("mdvis", "loo", {}),
        ("answer", "auto", {"family": "bernoulli"}),
        ("mdvis", 5, {"family": "poisson", "offset": "log_years", "baseline": IMAGINARY}),
    ],
)
def test_each_line_is_the_refit_at_that_alpha(outcome, alpha, options):
    def fit(alpha):
        return quiet_fit(f"{outcome} ~ disea + idp", PEOPLE, alpha=alpha, draws=2, **options)

    idata = fit(alpha)
    lines = {line.get_label(): line for line in mdp.plot_alpha(idata).lines}
    shifts = np.array([lines[name].get_ydata() for name in ("Intercept", "disea", "idp")])
    for k in (0, shifts.shape[1] // 2, -1):
        refit = closed(fit(float(lines["idp"].get_xdata()[k])))
        assert_allclose(shifts[:, k], (refit - closed(idata)) / closed(idata, "beta_sd"), 0, 1e-5)
    assert np.abs(shifts[:, -1]).max() > 1  # it goes far enough to show something


def test_the_bound_is_marked_and_34_long_names_can_be_read():
    idata = quiet_fit(LONG, WAGES)
    ax = mdp.plot_alpha(idata)
    bound = idata["fit_state"].attrs["prior_upper"]
    assert_allclose(ax.lines[-1].get_xdata(), bound)
    assert ax.get_xlim()[0] < bound < ax.get_xlim()[1]
    assert legend(ax)[7] == "27 more"
    assert legend(ax)[-1] == f"its prior's bound: {bound:.3g}"
    assert_legible(ax.figure)
    ax = plt.subplots()[1]
    assert mdp.plot_alpha(idata, coefs="ethnicity", ax=ax) is ax
    assert sorted(legend(ax)[:-2]) == ["ethnicity[T.hispanic]", "ethnicity[T.other]"]


def test_a_coefficient_that_only_the_prior_holds_keeps_moving():
    rows = frame().assign(y=lambda rows: (rows["y"] > 1) | (rows["g"] == "w"))
    ax = mdp.plot_alpha(quiet_fit("y ~ a + g", rows, family="bernoulli"), coefs="g[T.w]")
    assert ax.lines[0].get_ydata()[0] > 4


def test_a_coefficient_with_no_spread_is_named():
    rows = frame().assign(alone=np.arange(200) == 0)
    ax = mdp.plot_alpha(quiet_fit("y ~ 0 + I(a * (1 - alone)) + alone", rows, alpha=0))
    assert "no standard error: 'alone'" in ax.texts[0].get_text()


def test_the_density_shows_the_prior():
    prior = stats.gamma(3)
    idata = quiet_fit(frame(20), "y", alpha=prior)
    x, height = mdp.plot_alpha(idata, kind="density").lines[0].get_data()
    assert_allclose(height, prior.pdf(x) / prior.pdf(x).max(), 1e-9)
    with pytest.raises(ValueError, match="fixed at 2"):
        mdp.plot_alpha(mdp.fit(frame(), "y", alpha=2), kind="density")
    with pytest.raises(ValueError, match="coefs has no meaning"):
        mdp.plot_alpha(idata, coefs="a", kind="density")


def test_a_result_without_rows_has_only_the_density():
    groups = groups_of(mdp.fit(frame(), "y"))
    bare = make_container({name: group for name, group in groups.items() if "data" not in name})
    assert [line.get_label() for line in mdp.plot_alpha(bare).lines] == ["prior", "posterior"]
    with pytest.raises(ValueError, match="needs the fitted rows"):
        mdp.plot_alpha(bare, kind="path")
