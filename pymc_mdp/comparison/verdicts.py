"""What there is to say against each of several models' intervals, for a picture of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..answers.jackknife_table import verdicts as robustified_verdicts
from ..results.container import groups_of
from ..results.result import Result, is_ours
from ..results.robustified import Robustified, is_robustified
from .comparability import Comparability
from .compare import NOT_COMPARABLE, Judge, judged
from .hierarchy import missing_clusters
from .matching import Matched
from .own_doubts import OwnDoubts

_UNREMARKABLE = {
    "agrees",
    "constant",
    "no robust estimate",
    "no sign of overconfidence",
    "not in this model",
}


@dataclass(frozen=True)
class Verdicts:
    by_entry: dict[tuple[str, str], str]  # by model and coefficient; only what is remarkable
    reference: str | None  # the result of `fit` against which the others were judged


def verdicts_of(
    matched: Matched, tables: dict[str, pd.DataFrame], checks: dict[str, Comparability]
) -> Verdicts:
    """Those of `compare` if there is a result of `fit`, and otherwise those of `robustify`."""
    fits = [name for name, idata in matched.models.items() if is_ours(groups_of(idata))]
    reference = next((name for name in fits if name not in {*checks, *matched.renamed}), None)
    if reference is None or not checks:
        reference, found = None, _of_robustify(matched, tables)
    else:
        found = _of_compare(matched, tables, checks, reference)
    found |= {
        (model, label): NOT_COMPARABLE
        for model, check in checks.items()
        for label in matched.found[model].draws
        if check.reason_against(label)
    }
    return Verdicts(
        {k: words for k, words in found.items() if words not in _UNREMARKABLE}, reference
    )


def _of_compare(
    matched: Matched,
    tables: dict[str, pd.DataFrame],
    checks: dict[str, Comparability],
    reference: str,
) -> dict[tuple[str, str], str]:
    result = Result(matched.models[reference])
    doubts, found = OwnDoubts(result), dict[tuple[str, str], str]()
    for model, check in checks.items():
        judge = Judge(check, doubts, missing_clusters(result, matched.found[model].groupings))
        verdicts = judged(tables[model], tables[reference], judge)["verdict"]
        found |= {(model, label): words for label, words in verdicts.items()}
    return found


def _of_robustify(matched: Matched, tables: dict[str, pd.DataFrame]) -> dict[tuple[str, str], str]:
    """Each is about the model before widening, so goes to that model if it is among the others."""
    widened = [name for name, idata in matched.models.items() if is_robustified(groups_of(idata))]
    found = {}
    for name in widened:
        result = Robustified(matched.models[name])
        owners = [m for m in tables if m not in widened and _is_model_of(tables[m], result)]
        for label, words in zip(
            result.labels, robustified_verdicts(result.calibration), strict=True
        ):
            if len(owners) == 1 and len(widened) == 1:
                found[owners[0], label] = words
            else:
                found[name, label] = words.replace("overconfident by", "widened by")
    return found


def _is_model_of(table: pd.DataFrame, result: Robustified) -> bool:
    means, calibration = table["mean"].reindex(result.labels).to_numpy(), result.calibration
    is_near = np.abs(means - calibration.mean) <= 1e-4 * calibration.model_sd
    return bool((is_near | calibration.is_constant).all())
