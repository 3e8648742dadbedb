"""Several results side by side, and their names in LaTeX, HTML and Markdown."""

import numpy as np
import pandas as pd
import pytest

import pymc_mdp as mdp
from tests.exact_draws import SAMPLE, edited, linear, quiet_robustify
from tests.families.data import PEOPLE
from tests.helpers import frame, quiet_fit

ENGEL = mdp.datasets.load("engel")
NAMES = ["[a]_b", "50% & $5 #1", r"<b>\x|{y}^~", "*a*--b"]


def test_cells_and_facts():
    logit = quiet_fit("answer ~ idp", PEOPLE, family="bernoulli", cluster="small", correction="hc1")
    table = mdp.table({"food": mdp.fit(ENGEL, "foodexp"), "visits": logit})
    assert isinstance(table, pd.DataFrame)
    assert table["food"][:3].to_dict() == {
        "Intercept": "150 (52)",
        "income": "0.482 (0.057)",
        "idp": "",
    }
    facts = table.loc[["Outcome", "Family", "Observations", "Clusters", "Method"]]
    assert facts["food"].tolist() == ["foodexp", "gaussian", "235", "", "sandwich, small_sample"]
    assert facts["visits"].tolist() == ["answer = yes", "bernoulli", "404", "25", "sandwich, hc1"]


@pytest.mark.parametrize("options", [{"correction": "small_sample"}, {"method": "dirichlet"}])
def test_intervals_are_those_of_summary(options):
    idata = quiet_fit(ENGEL, "foodexp", draws=50, **options)
    table, row = mdp.table({"m": idata}, digits=3, prob=0.9), mdp.summary(idata, 0.9).loc["income"]
    assert table.loc["income", "m"] == "{mean:.4f} [{lower:.4f}, {upper:.4f}]".format(**row)
    assert table.columns.name == "mean [90% interval]"


@pytest.mark.parametrize(
    ("unit", "text"),
    [(1e4, "0.0000482 (0.0000057)"), (1e12, "4.82e-13 (5.7e-14)"), (1e-14, "4.82e+13 (5.7e+12)")],
)
def test_no_unit_rounds_a_figure_away(unit, text):
    idata = mdp.fit(ENGEL[["income"]] * unit, ENGEL["foodexp"])
    assert mdp.table({"m": idata}).loc["income", "m"] == text


def test_a_robustified_model_shares_the_lines_that_it_names():
    model = linear(n=200)
    rows = {"x": model["constant_data"]["x"].values}
    fit = mdp.fit(rows, model["observed_data"]["y"].values)
    robust = quiet_robustify(model, np.arange(200) // 4)
    table = mdp.table({"robust": robust, "fit": fit})
    assert table.index[:3].tolist() == ["Intercept", "x", "sigma"]
    row = mdp.summary(robust).loc["beta[x]"]
    assert table.loc["x", "robust"] == "{mean:.2f} ({robust_sd:.2f})".format(**row)
    assert table.loc[["Observations", "Clusters"], "robust"].tolist() == ["200", "50"]
    rivals = edited(model, posterior=lambda p: p.rename(beta="b").assign(c=2 * p["beta"]))
    table = mdp.table({"robust": quiet_robustify(rivals), "fit": fit})
    assert table.loc["x", "robust"] == ""
    with pytest.raises(ValueError, match="'model' is not a whole result of pymc_mdp"):
        mdp.table({"model": model})


@pytest.mark.parametrize(("levels", "is_shared"), [(["v", "w"], True), (["u", "v"], False)])
def test_bambi_s_levels_share_lines_only_under_the_same_reference(levels, is_shared):
    def as_bambi(posterior):
        terms = posterior.assign(g=((*SAMPLE, "g_dim"), posterior["beta"].values)).drop_vars("beta")
        return terms.assign_coords(g_dim=levels).assign_attrs(modeling_interface="bambi")

    robust = quiet_robustify(edited(linear(), posterior=as_bambi))
    table = mdp.table({"fit": mdp.fit("y ~ g", frame()), "robust": robust})
    assert bool(table.loc["g[T.v]", "robust"]) == is_shared


@pytest.fixture(scope="module")
def odd():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 4)), columns=NAMES)
    return mdp.table({"m_1 & <i>": mdp.fit(X, pd.Series(rng.normal(size=200) - 2, name="y_%"))})


def test_names_stay_text_in_latex(odd):
    for table in (odd, odd.drop("Method").rename({"Family": "Link"}), odd.T.T):
        text = table.to_latex()
        assert r"mean (sd) & m\_1 \& \textless{}i\textgreater{} \\" in text
        assert "\n{[}a{]}\\_b & " in text
        assert r"50\% \& \$5 \#1 & " in text
        assert r"\textbackslash{}x\textbar{}\{y\}\textasciicircum{}\textasciitilde{} & " in text
        assert "\n{*}a{*}-{}-b & " in text
        assert r"Outcome & y\_\% \\" in text
        assert "Intercept & $-$" in text
    assert odd.to_latex(escape=True, columns=["m_1 & <i>"]) == odd.to_latex()
    assert r"$\beta_0$ & " in odd.rename({"Intercept": r"$\beta_0$"}).to_latex(escape=False)


def test_names_stay_text_in_html(odd):
    for page in (odd.to_html(), odd._repr_html_()):
        assert "<b>" not in page
        assert "m_1 &amp; &lt;i&gt;" in page


def test_names_stay_text_in_markdown(odd):
    pytest.importorskip("tabulate")
    from markdown_it import MarkdownIt

    tokens = MarkdownIt().enable("table").parse(odd.to_markdown())
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    texts = ["".join(part.content for part in cell) for cell in cells]
    assert texts[::2] == ["mean (sd)", *odd.index]
    assert texts[1::2] == [*odd.columns, *odd.iloc[:, 0]]


def test_bad_arguments():
    idata = mdp.fit(ENGEL, "foodexp")
    for models in (idata, [idata], {}):
        with pytest.raises(TypeError, match="dict by name"):
            mdp.table(models)
    with pytest.raises(ValueError, match="digits must be at least 1"):
        mdp.table({"m": idata}, digits=0)
    with pytest.raises(ValueError, match="prob must"):
        mdp.table({"m": idata}, prob=95)


def test_interactions_share_a_line_in_either_order():
    fits = {order: quiet_fit(f"y ~ a + g + {order}", frame()) for order in ("a:g", "g:a")}
    lines = mdp.table(fits).filter(like=":", axis=0)
    assert len(lines) == 2
    assert lines["a:g"].tolist() == lines["g:a"].tolist()


@pytest.mark.parametrize(
    ("option", "fact", "text"),
    [
        ({"weights": "w"}, "Weights", "w"),
        ({"offset": "w"}, "Offset", "w"),
        ({"alpha": 2}, "Prior", "alpha = 2"),
        ({"time": "t"}, "Errors", "correlated in time"),
        ({"time": "t", "lags": 2}, "Errors", "Newey-West, lags=2"),
        ({"strata": "g"}, "Errors", "survey"),
    ],
)
def test_the_facts_tell_two_fits_apart(option, fact, text):
    rows = frame().assign(w=np.linspace(1, 2, 200), t=np.arange(200))
    line = mdp.table(
        {k: quiet_fit("y ~ a", rows, **own) for k, own in enumerate([{}, option])}
    ).loc[fact]
    assert line[1] == text != line[0]


def test_more_digits_than_a_double_has_are_refused():
    with pytest.raises(ValueError, match="at most 17"):
        mdp.table({"m": mdp.fit("y ~ a", frame())}, digits=10**8)
