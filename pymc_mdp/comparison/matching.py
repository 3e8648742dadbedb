"""Put several models' coefficients on one set of labels, and check that they belong there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.intervals import Estimates, coefficient_table
from ..core.linalg import Array
from ..results.container import InferenceData, groups_of, make_container, require_dims
from ..results.result import Result, is_ours
from ..results.writing import draw_coords
from ..sampled.posterior_variables import has_our_layout, is_bambi
from ..support.messages import listing, unknown_name, warn
from .coefficient_draws import CoefficientDraws, coefficient_draws
from .comparability import Comparability, Reference, comparability, different_outcomes
from .hierarchy import missing_clusters
from .outcomes import Agreement, agreement, observed_outcomes
from .same_names import draws_by_own_labels

Names = Mapping[str, Mapping[str, Any]] | None


@dataclass(frozen=True)
class Matched:
    """Several models, with their coefficients under common labels."""

    models: Mapping[str, InferenceData]
    labels: list[str]
    found: dict[str, CoefficientDraws]
    renamed: set[str]  # the models with an entry in `names`

    def pooled_draws(self, model: str) -> Array:
        """A row for each draw and a column for each label; NaN where the model lacks one."""
        draws = self.found[model].draws
        absent = np.full(next(iter(draws.values())).size, np.nan)
        return np.column_stack([draws.get(label, absent).ravel() for label in self.labels])

    def interval_table(self, model: str, prob: float) -> pd.DataFrame:
        """A model's summary, from its closed form or else from all its draws."""
        idata, index = self.models[model], pd.Index(self.labels, name="coef")
        if is_ours(groups_of(idata)) and model not in self.renamed:
            return coefficient_table(Result(idata), prob).reindex(index)
        return Estimates.from_draws(self.pooled_draws(model)).table(index, prob)


def match_models(
    models: Mapping[str, InferenceData], names: Names, first: Result | None = None
) -> Matched:
    """Match the models to each other, and to the coefficients of `first`, which lead."""
    mappings = _checked_names(models, names)
    groups = {model: _checked_groups(model, idata) for model, idata in models.items()}
    if not (first or mappings) and (shared := draws_by_own_labels(groups)):
        return _checked_match(models, *shared, renamed=set())
    results = [first] if first else [Result(models[m]) for m in models if is_ours(groups[m])]
    # Coefficients that were selected away are matched, as the checks need them, but not shown.
    known = dict.fromkeys(name for result in results for name in result.names)
    shown = dict.fromkeys(name for r in results for name in r.fit["coef"].values.tolist())
    hidden, found = known.keys() - shown.keys(), {}
    for model in sorted(models, key=lambda name: _naming_order(groups[name])):
        found[model] = coefficient_draws(model, groups[model], list(known), mappings.get(model, {}))
        known |= dict.fromkeys(found[model].draws)
    present = {label for draws in found.values() for label in draws.draws}
    labels = [label for label in shown | known if label not in hidden]
    labels = labels if first else [label for label in labels if label in present]
    renamed = {model for model, mapping in mappings.items() if mapping}
    return _checked_match(models, labels, found, renamed)


def _checked_match(
    models: Mapping[str, InferenceData],
    labels: list[str],
    found: dict[str, CoefficientDraws],
    renamed: set[str],
) -> Matched:
    for model in models:
        _warn_of_absent(model, [label for label in labels if label not in found[model].draws])
    return Matched(models, labels, {model: found[model] for model in models}, renamed)


def _checked_names(models: object, names: Names) -> Mapping[str, Mapping[str, Any]]:
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    names = {} if names is None else names
    if not (isinstance(names, Mapping) and all(isinstance(m, Mapping) for m in names.values())):
        raise TypeError("names must be a dict of dicts, as in {'my model': {'b': 'income'}}.")
    for model in names.keys() - models.keys():
        raise unknown_name("model", model, models)
    return names


def _checked_groups(model: str, idata: InferenceData) -> dict[str, xr.Dataset]:
    groups = groups_of(idata, repr(model))
    if "posterior" not in groups:
        raise ValueError(f"{model!r} has no posterior group. Pass the result of pm.sample.")
    require_dims(groups["posterior"], "chain", "draw")
    return groups


def _naming_order(groups: dict[str, xr.Dataset]) -> int:
    """Models that bring labels of their own go first, so that the others can be matched to them."""
    if has_our_layout(groups["posterior"]):
        return 0
    return 1 if is_bambi(groups["posterior"]) else 2


def _warn_of_absent(model: str, absent: list[str]) -> None:
    if absent:
        warn(
            f"{model!r} has no {listing(absent)}, so shows NaN there. If it has them under "
            "other names, pass names=."
        )


def warn_of_mismatches(matched: Matched) -> dict[str, Comparability]:
    """Check the models against a result of `fit` among them, or else against each other."""
    ours = {m: Reference(idata) for m, idata in matched.models.items() if is_ours(groups_of(idata))}
    if len(matched.models) == 1:
        return {}
    if ours:
        base = next((model for model in ours if ours[model].rows.is_real), next(iter(ours)))
        checks = {
            model: comparability(ours[base], idata, matched.found[model])
            for model, idata in matched.models.items()
            if model != base
        }
        for model in checks:
            warn_of_caveats(model, ours[base], checks[model], matched.found[model])
    else:
        base, checks = _check_observed(matched.models)
    for model, check in checks.items():
        for mismatch in check.mismatches:
            if concerned := list(filter(mismatch.concerns, matched.labels)):
                where = "" if mismatch.only is None else f" in {listing(concerned)}"
                warn(f"{model!r} is not comparable with {base!r}{where}. {mismatch.reason}")
    return checks


def warn_of_caveats(
    model: str, ours: Reference, check: Comparability, found: CoefficientDraws
) -> None:
    """Warn where a model that seems comparable may not be, or shows that we need clusters."""
    if any(mismatch.only is None for mismatch in check.mismatches):
        return
    if check.is_unconfirmed:
        warn(f"{model!r} may not be comparable. {check.unchecked}")
    if advice := missing_clusters(ours.result, found.groupings):
        warn(f"{model!r} is hierarchical. {advice}")


def _check_observed(models: Mapping[str, InferenceData]) -> tuple[str, dict[str, Comparability]]:
    """The first model that has observed data, and the others whose data differ from it."""
    observed = {model: observed_outcomes(groups_of(idata)) for model, idata in models.items()}
    base = next((model for model in models if observed[model]), next(iter(models)))
    return base, {
        model: Comparability([different_outcomes(theirs[0], observed[base][0])])
        for model, theirs in observed.items()
        if theirs and agreement(observed[base], theirs) is Agreement.DIFFERENT
    }


def align(models: Mapping[str, InferenceData], names: Names = None) -> dict[str, InferenceData]:
    """Give several results one variable, dimension, label set and draw shape.

    ArviZ's forest plot silently omits or misplaces models that differ in any of these.

    Parameters
    ----------
    models : dict
        Results of `fit`, `robustify`, `pm.sample` or Bambi, by name.
    names : dict, optional
        For a model whose names differ, a mapping from its variables to coefficients, such as
        ``{"mine": {"a": "Intercept", "b": ["educ", "age"], "c[0]": "tenure", "noise": None}}``.
        Equal names, Bambi's terms and arrays over a factor's levels are matched without it. A
        list goes by the variable's labels where they name its entries, and else by position.

    Returns
    -------
    dict
        For each name, a container whose posterior has only `beta` (chain, draw, coef). Longer
        runs are thinned to the shortest. A coefficient that a model lacks is NaN, with a warning.

    Warns
    -----
    MDPWarning
        If a model is not comparable with the others, as `compare` judges it.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> exact = mdp.fit(engel, "foodexp", method="dirichlet", chains=2, draws=500)
    >>> aligned = mdp.align({"sandwich": mdp.fit(engel, "foodexp"), "exact": exact})
    >>> aligned["sandwich"]["posterior"]["beta"].shape
    (2, 500, 2)
    """
    matched = match_models(models, names)
    warn_of_mismatches(matched)
    shapes = [next(iter(found.draws.values())).shape for found in matched.found.values()]
    chains = min(shape[0] for shape in shapes)
    shape = chains, min(shape[0] * shape[1] for shape in shapes) // chains
    aligned = {}
    for model in models:
        pooled = matched.pooled_draws(model)
        kept = pooled[np.arange(shape[0] * shape[1]) * len(pooled) // (shape[0] * shape[1])]
        beta = ("chain", "draw", "coef"), kept.reshape(*shape, -1)
        posterior = xr.Dataset({"beta": beta}, draw_coords(shape) | {"coef": matched.labels})
        aligned[model] = make_container({"posterior": posterior})
    return aligned
