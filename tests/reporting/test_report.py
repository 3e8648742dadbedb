import html
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from rich.cells import cell_len

import pymc_mdp as mdp
from pymc_mdp.results.result import Result
from tests.families.data import PEOPLE
from tests.helpers import DATA, frame, load, quiet, quiet_fit, reloaded

ROWS = PEOPLE.assign(
    order=np.arange(len(PEOPLE)),
    tries=PEOPLE["mdvis"] + 3,
    share=PEOPLE["mdvis"] / (PEOPLE["mdvis"] + 3),
    cost=PEOPLE["mdvis"] * 1.37,
    g=np.array(["u", "v", "w"])[np.arange(len(PEOPLE)) % 3],
)
RIGHT = "disea + idp"
POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


def fit(formula, data=ROWS, **options):
    return quiet_fit(formula, data, **{"draws": 10} | options)


def cells(page):
    return {line.label: dict(zip(page.columns, line.cells, strict=False)) for line in page.lines}


def glm(outcome, family, is_quasi=False, more="", **options):
    model = smf.glm(f"{outcome} ~ {RIGHT}{more}", ROWS, family=family, **options)
    return model.fit(tol=1e-13, scale="X2" if is_quasi else None, use_t=is_quasi)


def ols(more="", rows=ROWS):
    return smf.ols(f"mdvis ~ {RIGHT}{more}", rows).fit()


# The outcome, our options, and the textbook fit.
CASES = {
    "plain": ("mdvis", {}, ols),
    "strong prior": ("mdvis", {"alpha": 300}, ols),
    "few clusters": ("mdvis", {"cluster": "large", "correction": "small_sample"}, ols),
    "two ways": ("mdvis", {"cluster": ["small", "w"]}, ols),
    "time": ("mdvis", {"time": "order"}, ols),
    "lags": ("mdvis", {"time": "order", "lags": 3}, ols),
    "resampled": ("mdvis", {"method": "dirichlet"}, ols),
    "survey": (
        "mdvis",
        {"strata": "years", "cluster": "small", "weights": "w"},
        lambda: smf.wls(f"mdvis ~ {RIGHT}", ROWS, weights=ROWS["w"]).fit(),
    ),
    "counts": ("mdvis", {"counts": "w"}, lambda: ols(rows=ROWS.loc[ROWS.index.repeat(ROWS["w"])])),
    "absorbed": ("mdvis", {"absorb": ["small", "years"]}, lambda: ols(" + C(small) + C(years)")),
    "logistic": ("visited", {"family": "bernoulli"}, lambda: glm("visited", BINOMIAL)),
    "trials": (
        "mdvis",
        {"family": "binomial", "trials": "tries"},
        lambda: glm("share", BINOMIAL, var_weights=ROWS["tries"]),
    ),
    "proportion": (
        "share",
        {"family": "binomial", "weights": "tries"},
        lambda: glm("share", BINOMIAL, var_weights=ROWS["tries"]),
    ),
    "exposure": (
        "mdvis",
        {"family": "poisson", "exposure": "years"},
        lambda: glm("mdvis", POISSON, exposure=ROWS["years"]),
    ),
    "absorbed counts": (
        "mdvis",
        {"family": "poisson", "absorb": "small"},
        lambda: glm("mdvis", POISSON, more=" + C(small)"),
    ),
    "not counts": ("cost", {"family": "poisson"}, lambda: glm("cost", POISSON, True)),
    "weighted logistic": (
        "visited",
        {"family": "bernoulli", "weights": "w"},
        lambda: glm("visited", BINOMIAL, True, var_weights=ROWS["w"]),
    ),
}


@pytest.mark.parametrize(
    ("case", "on_dask"),
    [(case, False) for case in CASES] + [(case, True) for case in ("absorbed", "proportion")],
)
def test_the_width_is_over_that_of_statsmodels_textbook_interval(case, on_dask):
    outcome, options, peer = CASES[case]
    data = dd.from_pandas(ROWS, npartitions=2) if on_dask else ROWS
    idata, peer = fit(f"{outcome} ~ {RIGHT}", data, **options), peer()
    ours, page = mdp.summary(idata, 0.9), mdp.report(idata, prob=0.9)
    np.testing.assert_allclose(Result(idata).classical()[1], peer.bse[ours.index], 1e-6)
    widths = (ours["upper"] - ours["lower"]) / peer.conf_int(0.1).diff(axis=1)[1][ours.index]
    shown = [cells(page)[name]["Width vs\nclassical"] for name in ours.index]
    assert shown == [f"{width:.2f}x" for width in widths]
    assert ("quasi" in page.notes[-1]) == (case in ("not counts", "weighted logistic"))


@pytest.mark.parametrize("on_dask", [False, True])
def test_the_heading_counts_the_rows_used_and_dropped(on_dask, tmp_path):
    rows = ROWS.assign(disea=ROWS["disea"].mask(ROWS["order"] < 7), w=1 * (ROWS["order"] < 400))
    data = dd.from_pandas(rows, npartitions=2) if on_dask else rows
    idata = fit("mdvis ~ disea", data, weights="w", cluster="large", correction=None)
    page = mdp.report(reloaded(idata, tmp_path))
    assert page.facts["Rows"] == (
        "393 used; 7 dropped for missing values; 4 dropped for a weight or size of zero"
    )
    assert page.facts["Errors"] == "clustered by large (6 clusters)"
    assert any("only 6 clusters" in finding for finding in page.findings)
    assert ("influential rows or clusters" in page.checked[1]) == on_dask


def test_rows_of_trials_are_counted_once():
    page = mdp.report(fit("mdvis ~ idp", family="binomial", trials="tries"))
    assert page.facts["Rows"] == f"404 ({ROWS['tries'].sum():,} trials) used; none dropped"


@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("mdvis ~ g", "u"),
        ("mdvis ~ C(g, 'v') * disea", "v"),
        ("mdvis ~ C(g, 'w'):idp + idp", "w"),
        ("mdvis ~ C(g, 'w'):idp", None),  # each level has a slope of its own
        ("mdvis ~ 0 + g", None),
        ("mdvis ~ C(g, Sum)", None),
        ("mdvis ~ g:I(disea * (g != 'u') + (g == 'u')) | g", None),  # absorbed, but no reference
    ],
)
def test_the_reference_level_is_shown_where_there_is_one(formula, reference, tmp_path):
    page = mdp.report(reloaded(fit(formula), tmp_path))
    shown = {line.label for line in page.lines if "reference" in line.label}
    assert shown == ({f"{reference} (reference)"} if reference else set())


def test_a_factor_only_in_cells_has_its_reference_in_a_note():
    page = mdp.report(fit("mdvis ~ C(years) + C(years):C(g, 'v')"))
    assert "Reference levels: C(g, 'v') = v." in page.notes


@pytest.mark.parametrize(
    ("outcome", "family", "name"),
    [("answer", "bernoulli", "odds ratio"), ("mdvis", "poisson", "rate ratio")],
)
def test_exponentiated_figures_are_named(outcome, family, name):
    idata = fit(f"{outcome} ~ idp + g", family=family)
    shown, exact = (
        cells(mdp.report(idata, exponentiate=True)),
        np.exp(mdp.summary(idata).loc["idp"][:5]),
    )
    assert shown["idp"][name.capitalize()] == f"{exact['mean']:.2f}"
    assert shown["idp"]["95% interval"] == f"[{exact['lower']:.2f}, {exact['upper']:.2f}]"
    assert shown["u (reference)"] == {name.capitalize(): "1"}
    table = mdp.table({"m": idata}, prob=0.95, exponentiate=True)
    assert table.columns.name == f"{name} [95% interval]"
    assert table.loc["idp", "m"] == " ".join([*shown["idp"].values()][:2])


def test_a_table_of_both_ratios_says_which_is_which():
    fits = {f: fit("visited ~ idp", family=f) for f in ("bernoulli", "poisson", "gaussian")}
    with pytest.raises(ValueError, match="those of 'gaussian'"):
        mdp.table(fits, exponentiate=True)
    del fits["gaussian"]
    table = mdp.table(fits, exponentiate=True)
    assert table.loc["Estimates"].tolist() == ["odds ratios", "rate ratios"]


@pytest.mark.parametrize(
    "odd", ["<script>$x$</script>", "[red]a\x1b[2J\nb", "漢字" * 60, "x" * 300]
)
def test_names_stay_text_within_100_columns(odd):
    rows = ROWS[["disea", "g"]].replace({"g": {"v": odd}}).rename(columns={"disea": odd})
    idata = quiet_fit(rows, ROWS["mdvis"].rename(odd) * 1e9, correction="small_sample", draws=10)
    page, visible = mdp.report(idata), repr(odd)[1:-1]
    assert max(map(cell_len, str(page).splitlines())) <= 100
    assert visible in re.sub(r"\n +", "", str(page))
    assert all(cell in str(page) for line in page.lines for cell in line.cells)
    markup = page._repr_html_()
    assert html.escape(visible) in markup
    assert not {"script", "\x1b"} & {*re.findall(r"<(\w+)", markup), *markup}


def test_a_long_term_is_cut_before_any_other():
    page = mdp.report(fit("mdvis ~ C(order % 80) + disea"))
    assert [line.label for line in page.lines][-2:] == ["and 76 more", "disea"]
    assert "summary has them all" in page.notes[-1]


def saved_results():
    """The usual run takes one of each kind from each format."""
    for path in sorted(DATA.glob("format_*/**/*.nc")):
        is_usual = re.fullmatch("(dask|formula|robustified)_arviz1|bootstrap", path.stem)
        marks = [] if is_usual else [pytest.mark.slow]
        yield pytest.param(path, id=str(path.relative_to(DATA)), marks=marks)


@pytest.mark.parametrize("path", list(saved_results()))
def test_every_saved_result_is_reported_with_its_own_numbers(path):
    idata = load(path)
    with quiet():
        means = mdp.summary(idata)["mean"]
    page = mdp.report(idata)
    column = "Posterior mean" if "bootstrap" in path.name else "Estimate"
    texts = [line.cells[page.columns.index(column)] for line in page.lines if len(line.cells) > 1]
    if "bootstrap" in path.name:  # its groups' differences follow
        texts = texts[: len(means)]
    for text, mean in zip(texts, means, strict=True):
        assert text == f"{mean:z.{len(text.partition('.')[2])}f}"
    if "format_4" in path.parts:
        return
    # The earlier examples record neither their dropped rows, nor a Dask fit's findings.
    assert "none dropped" not in page.facts["Rows"]
    if "dask" in path.name:
        assert page.findings is None
        assert "found anything" not in str(page)


def test_a_bootstrap_keeps_its_findings(tmp_path):
    values = pd.Series([1.0, 4, 2, np.nan, 8], name="y")
    with quiet():
        idata = mdp.bootstrap(values, draws=50)
    page = mdp.report(reloaded(idata, tmp_path))
    assert page.facts["Rows"] == "4 used; 1 dropped for missing values"
    assert float(cells(page)["mean"]["Estimate"]) == pytest.approx(3.75, abs=0.051)
    assert "fewer than" in page.findings[0]


def test_an_interval_of_one_tied_value_is_a_finding():
    with quiet():
        idata = mdp.bootstrap(np.repeat([1.0, 2, 3], [37, 26, 37]), "median", random_seed=0)
    assert mdp.summary(idata).iloc[0][["lower", "upper"]].tolist() == [2, 2]
    assert "is a single value" in mdp.report(idata).findings[0]


@pytest.mark.slow
def test_a_bambi_model_gives_its_family_and_references(tmp_path):
    import bambi as bmb

    rows = ROWS[["mdvis", "g"]].astype({"g": "category"}).assign(idp=ROWS["idp"][3:])
    model = bmb.Model("mdvis ~ T(g, 'v') + idp", rows, family="poisson", dropna=True)
    with quiet():
        results = mdp.fit(model, draws=10), mdp.sample(model, draws=50, random_seed=1)
    for idata in results:
        page = mdp.report(reloaded(idata, tmp_path))
        assert (page.facts["Outcome"], page.facts["Family"]) == ("mdvis", "poisson, log link")
        assert re.fullmatch("401 .*used; 3 dropped for missing values", page.facts["Rows"])
        assert {"v (reference)", "u", "w"} <= cells(page).keys()
    assert cells(page)["idp"]["Verdict"] == mdp.summary(idata).loc["idp", "verdict"]


def test_absorbed_effects_alone_claim_no_check():
    page = mdp.report(fit("mdvis ~ 1 | small"))
    assert (page.lines, page.findings) == ([], None)


def test_a_wide_fit_of_noise_claims_no_test_of_its_variance():
    X = np.random.default_rng(0).normal(size=(30, 100))
    page = mdp.report(quiet_fit(X[:, 1:], X[:, 0], alpha="loo", draws=5))
    assert "variance" not in " ".join([*page.findings, *page.checked])
    assert "no classical interval" in page.notes[0]
    assert page.lines[-1].label == "and more"


def test_bad_arguments():
    idata = fit("mdvis ~ idp")
    with pytest.raises(ValueError, match="family='gaussian'"):
        mdp.report(idata, exponentiate=True)
    with pytest.raises(ValueError, match="prob"):
        mdp.report(idata, prob=95)
    with pytest.raises(ValueError, match="read a prediction with summary"):
        mdp.report(mdp.predict(idata, {"idp": [1]}))


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("C(g, 'v') * idp + disea", ["g, idp"]),
        ("g + g:disea", ["g"]),
        ("g:disea + idp", []),
        ("g * idp | g", ["idp"]),
    ],
)
def test_a_note_names_the_terms_that_are_also_in_an_interaction(right, named):
    idata = fit(f"mdvis ~ {right}", family="poisson")
    for exponentiate, verb in ((False, "add to"), (True, "multiply")):
        notes = "\n".join(mdp.report(idata, exponentiate=exponentiate).notes)
        assert re.findall(rf"Also in an interaction: (.*?)\. .* {verb} them", notes) == named


def test_a_note_says_why_an_added_variable_has_no_estimate():
    idata = mdp.bootstrap(ROWS["disea"], draws=50)
    assert len(mdp.report(idata).notes) == 1
    idata["posterior"]["twice"] = 2 * idata["posterior"]["mean"]
    assert "NaN for a variable that you added" in mdp.report(idata).notes[1]


def test_a_linear_fit_s_dropped_rows_are_not_called_counts():
    rows = frame().assign(firm=lambda rows: np.r_[-1, -2, np.arange(len(rows) - 2) % 12])
    page = " ".join(str(mdp.report(quiet_fit("y ~ a | firm", rows))).split())
    assert "fit exactly were dropped: 2 alone in their level. Nothing" in page
