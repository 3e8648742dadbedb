"""The report on a result of `robustify` or `sample`."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from ..answers.mode_table import model_table
from ..diagnostics.model_findings import diagnose_robustified
from ..results.robustified import Robustified, entry_labels, sample_method
from .lines import counted, figures, of_cuts, percent, sentences, within_a_page
from .page import Line, Report

_TITLES = {
    "": "A sampled model, checked for overconfidence",
    "sandwich": "A model fitted at its mode, with robust intervals",
    "dirichlet": "A model refitted under Dirichlet weights",
}
_NO_MODEL = "not recorded (robustify reads it from model=)"


def model_report(result: Robustified, prob: float) -> Report:
    table, diagnosis = model_table(result, prob), diagnose_robustified(result)
    variables = list(_variables(result, table))
    lines, method = within_a_page(variables), sample_method(result)
    robust = f"the standard error from the spread between {result.units.kind}s"
    robust += ", but never less than the model's" * (method != "dirichlet")
    notes = [f"Model sd is the model's own posterior sd. Robust sd is {robust}."]
    return Report(
        _TITLES.get(method, _TITLES[""]),
        _facts(result, prob),
        ["Estimate", "Model sd", "Robust sd", f"{percent(prob)} interval", "Verdict"],
        lines,
        [*notes, *of_cuts(variables, lines)],
        sentences(diagnosis.findings),
        diagnosis.checked or ["This result does not record what was checked."],
        has_verdicts=True,
    )


def _facts(result: Robustified, prob: float) -> dict[str, str]:
    attrs, units = result.attrs, result.units
    observed = ", ".join(map(str, result.groups.get("observed_data", xr.Dataset())))
    rows = f"{counted(units.sizes.sum(), 'observation')} used"
    if dropped := attrs.get("dropped"):
        rows += "; none dropped" if dropped == "0" else f"; {dropped} dropped for missing values"
    which = " in the coarsest" * (len(units.labels) < len(result.all_units.labels))
    count = f" ({counted(len(units.labels), units.kind)}{which})" * (units.kind != "row")
    is_refitted = sample_method(result) == "dirichlet"
    draws = result.posterior.sizes["chain"] * result.posterior.sizes["draw"]
    facts = {
        "Outcome": str(attrs.get("outcome", observed)),
        "Family": str(attrs.get("family") or _NO_MODEL),
        "Weights": str(attrs.get("weights", "")),
        "Rows": rows,
        "Errors": f"{result.errors}{count}",
        "Interval": f"{percent(prob)}, from the quantiles of {draws:,} "
        + ("refits" if is_refitted else "draws, widened to the robust sd"),
    }
    return {name: text for name, text in facts.items() if text}


def _variables(result: Robustified, table: pd.DataFrame) -> Iterator[list[Line]]:
    rows, references = (row for _, row in table.iterrows()), result.references
    for name, array in result.posterior.items():
        is_array = (labels := entry_labels(array)) != [name]
        lines = [Line(str(name))] * is_array
        if name in references:
            lines.append(Line(f"{references[str(name)]} (reference)", ("0",), True))
        for label, row in zip(labels, rows, strict=False):
            cells = *figures(row, "mean", "model_sd", "robust_sd", sd="model_sd"), row["verdict"]
            lines.append(Line(label[len(f"{name}[") : -1] if is_array else label, cells, is_array))
        yield lines
