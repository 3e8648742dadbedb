"""The report on a result of `bootstrap`."""

from ..answers.bootstrap_table import bootstrapped_table
from ..results.bootstrapped import Bootstrapped
from ..support.messages import listing
from .lines import counted, figures, of_cuts, percent, rows_used, shortened, within_a_page
from .page import Line, Report

_TITLES = {"dirichlet": "Bayesian bootstrap", "polya": "Polya-urn bootstrap"}


def bootstrap_report(result: Bootstrapped, prob: float) -> Report:
    table = bootstrapped_table(result, prob)
    entries = [Line(k, figures(row, "estimate", "mean", "sd")) for k, row in table.iterrows()]
    lines, found = within_a_page([[line] for line in entries]), result.warnings
    if found is not None and len(tied := table.query("lower == upper and sd > 0").index):
        found.append(
            f"The interval of {listing(tied)} is a single value, as nearly all draws are tied. "
            "That does not show that it is certain."
        )
    checked = [
        "Checked: that each group has enough independent units, and that the draws are finite "
        "and vary.",
        "Not checked: dependence beyond the kind that you declared; whether the statistic is one "
        "that a bootstrap suits (a maximum is not); its bias; and confounding.",
    ]
    notes = ["Estimate is the statistic of the data as they are. The rest is from the draws."]
    if (table["estimate"].isna() & table["mean"].notna()).any():
        notes.append(
            "It is NaN for a variable that you added to the posterior, and where the data as they "
            "are give no value."
        )
    return Report(
        _TITLES.get(result.text("method"), "Bootstrap"),
        _facts(result, prob),
        ["Estimate", "Posterior mean", "Std. error", f"{percent(prob)} interval"],
        lines,
        [*notes, *of_cuts([entries], lines)],
        found,
        ["This result does not record what was checked."] if found is None else checked,
    )


def _facts(result: Bootstrapped, prob: float) -> dict[str, str]:
    n, alpha = result.number("n"), result.number("alpha")
    used = counted(n, "observation") if result.text("counts") else f"{n:,}"
    dropped = {
        "for missing values": int(result.number("n_missing")),
        "for a weight or count of zero": int(result.number("n_weightless")),
    }
    sizes = []
    if clusters := result.number("n_clusters"):
        sizes.append(f"{counted(clusters, 'cluster')} of {result.text('clustered_by')}")
    if strata := result.number("n_strata"):
        sizes.append(f"{strata:,} strata")
    facts = {
        "Statistic": result.text("statistic"),
        "Data": shortened(result.text("outcome")),
        "By": result.text("by"),
        "Weights": result.text("weights"),
        "Counts": result.text("counts"),
        "Rows": rows_used(used, dropped) if "n_missing" in result.attrs else f"{used} used",
        "Errors": result.text("errors") + f" ({', '.join(sizes)})" * bool(sizes),
        "Interval": f"{percent(prob)}, from the quantiles of {len(result.draws):,} draws",
        "Prior": f"a baseline with the weight of {alpha:.3g} rows (alpha)" if alpha else "",
    }
    return {name: text for name, text in facts.items() if text}
