"""Names stay text in every export of every selection from a table."""

import csv
import io
import tomllib

import pandas as pd
import pytest

from pymc_mdp.reporting.text_table import TextTable
from tests.helpers import ROOT

NAME = "=<b>_%|"
TABLE = TextTable(
    {NAME + "m": ["-0.52 (0.07)", NAME + "y"], "n": ["-1.2e-13 [-2.0e-13, -1.0e-14]", ""]},
    [NAME, "Outcome"],
).rename_axis(columns=NAME + "t")
SELECTIONS = {
    "whole": lambda t: t,
    "column": lambda t: t[NAME + "m"],
    "row": lambda t: t.loc[NAME],
    "positions": lambda t: t.iloc[:, 0].iloc[::-1],
    "column as a frame": lambda t: t[NAME + "m"].to_frame(),
    "transposed": lambda t: t.T,
    "stacked": lambda t: t.stack(),
    "melted": lambda t: t.melt(),
    "index as a column": lambda t: t.reset_index(),
    "frames joined": lambda t: pd.concat([t, t], keys=[NAME, "b"]),
    "columns joined": lambda t: pd.concat([t["n"], t[NAME + "m"]], axis=1),
    "text methods": lambda t: t[NAME + "m"].str.strip(),
    "applied": lambda t: t.apply(lambda column: column),
}


@pytest.mark.parametrize("select", SELECTIONS.values(), ids=SELECTIONS)
def test_names_stay_text(select):
    part = select(TABLE)
    frame = part if part.ndim == 2 else part.to_frame()
    for latex in (
        part.to_latex(),
        frame.style.to_latex(),
        frame.style.format(na_rep="").to_latex(),
    ):
        assert r"=\textless{}b\textgreater{}\_\%\textbar{}" in latex
        assert "<b>" not in latex
    styled = frame.style.set_properties(color="red").format(precision=2)
    for page in (frame.to_html(), styled.to_html(), styled._repr_html_(), part.to_markdown()):
        assert "=&lt;b&gt;" in page
        assert "<b>" not in page
    cells = [cell for row in csv.reader(io.StringIO(part.to_csv())) for cell in row]
    assert f"'{NAME}" in "".join(cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_the_users_own_formatting_is_left_alone():
    page = TABLE.style.format("<i>{}</i>", subset="n").format_index(escape="html").to_html()
    assert "<i>-1.2e-13" in page
    assert "&amp;" not in page


def test_a_styler_selects_by_the_names_as_they_are():
    styler = TABLE.assign(k=[0.123, 2]).style.format(precision=1).format("<i>{}</i>", NAME + "m")
    styler = styler.set_properties(pd.IndexSlice[[NAME], [NAME + "m"]], color="red")
    page = styler.highlight_max("k").to_html()
    assert all(part in page for part in ("row0_col0 {\n  color: red", "<i>=&lt;b&gt;_%|y", ">0.1<"))
    assert "<b>" not in page
    assert f"{NAME}y" in styler.to_string()


def test_negative_figures_stay_as_they_are_in_csv():
    read = pd.read_csv(io.StringIO(TABLE.to_csv(columns=["n", NAME + "m"])), index_col=0)
    assert read.iloc[0].tolist() == TABLE.iloc[0, ::-1].tolist()


@pytest.mark.parametrize("name", ["+a", "-a", "-1+1", "@a", " =a", "\ta", "-2 (1)+cmd"])
def test_no_name_starts_a_formula(name):
    assert TextTable({"m": ["1"]}, [name]).to_csv().splitlines()[1] == f"'{name},1"


def test_a_plain_install_has_what_pandas_writers_need():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {"jinja2", "tabulate"} <= {line.partition(">")[0] for line in required}
