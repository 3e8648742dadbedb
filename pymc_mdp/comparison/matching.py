"""Put several models' coefficients on one set of labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.intervals import Estimates, coefficient_table
from ..core.linalg import Array
from ..results.container import InferenceData, groups_of, is_container, require_dims
from ..results.result import Result, is_ours
from ..results.robustified import SAMPLE_DIMS, entry_labels, is_robustified
from ..sampled.bambi_model import BambiModel, is_bambi_model
from ..sampled.group_effects import GroupEffects, effects_of_bambi
from ..sampled.posterior_variables import Entry, has_our_layout, is_bambi
from ..support.messages import listing, unknown_name, warn
from .coefficient_draws import CoefficientDraws, coefficient_draws, warn_of_left_out

if TYPE_CHECKING:
    from ..sampled.graph import SampledModel

Names = Mapping[str, Mapping[str, Any]] | None
Models = Mapping[str, InferenceData | tuple[Any, InferenceData]]


class Candidate:
    """A result to compare, with the PyMC or Bambi model that it came from if that was given."""

    def __init__(self, name: str, given: Any) -> None:
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        model, self.idata = given if is_pair else (None, given)
        if is_pair and not is_container(self.idata):
            raise TypeError(
                f"{name!r} must be a result, or a pair (model, its result) in that order."
            )
        self.groups = groups_of(self.idata, repr(name))
        if "posterior" not in self.groups:
            raise ValueError(f"{name!r} has no posterior group. Pass the result of pm.sample.")
        require_dims(self.groups["posterior"], *SAMPLE_DIMS)
        if is_pair and self.is_fit:
            raise ValueError(
                f"{name!r} needs the model's own draws, as in (model, model.fit()). A result of "
                "fit goes by itself."
            )
        self.bambi = BambiModel(model) if is_bambi_model(model) else None
        self.graph: SampledModel | None = None
        if is_pair and not self.bambi:
            from ..sampled import graph  # loads PyMC

            self.graph = graph.SampledModel(model, self.groups)

    @property
    def is_fit(self) -> bool:
        return is_ours(self.groups)

    @cached_property
    def group_effects(self) -> GroupEffects | None:
        """None if they have to be guessed."""
        if self.bambi:
            return effects_of_bambi(self.bambi)
        return self.graph.group_effects() if self.graph else None


@dataclass(frozen=True)
class Matched:
    """Several models, with their coefficients under common labels."""

    models: dict[str, Candidate]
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
        candidate, index = self.models[model], pd.Index(self.labels, name="coef")
        if candidate.is_fit and model not in self.renamed:
            return coefficient_table(Result(candidate.idata), prob).reindex(index)
        return Estimates.from_draws(self.pooled_draws(model)).table(index, prob)


def match_models(given: Models, names: Names, first: Result | None = None) -> Matched:
    """Match the models to each other, and to the coefficients of `first`, which lead."""
    matched = match_quietly(given, names, first)
    warn_of_unmatched(matched)
    return matched


def match_quietly(given: Models, names: Names, first: Result | None = None) -> Matched:
    mappings = _checked_names(given, names)
    models = {name: Candidate(name, model) for name, model in given.items()}
    own = None if first or mappings else _by_own_labels(models)
    labels, found = own or _by_coefficient(models, mappings, first)
    renamed = {model for model, mapping in mappings.items() if mapping}
    return Matched(models, labels, {model: found[model] for model in models}, renamed)


def warn_of_unmatched(matched: Matched, chosen: list[str] | None = None) -> None:
    """If only some coefficients are wanted, a model that has them all draws no warning."""
    for model, found in matched.found.items():
        absent = [label for label in chosen or matched.labels if label not in found.entries]
        if absent or chosen is None:
            warn_of_left_out(model, found)
        if absent:
            warn(
                f"{model!r} has no {listing(absent)}, so has no estimate there. If it has them "
                "under other names, pass names=."
            )


def _checked_names(models: object, names: Names) -> Mapping[str, Mapping[str, Any]]:
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    names = {} if names is None else names
    if not (isinstance(names, Mapping) and all(isinstance(m, Mapping) for m in names.values())):
        raise TypeError("names must be a dict of dicts, as in {'my model': {'b': 'income'}}.")
    for model in names.keys() - models.keys():
        raise unknown_name("model", model, models)
    return names


def _by_coefficient(
    models: dict[str, Candidate], mappings: Mapping[str, Mapping[str, Any]], first: Result | None
) -> tuple[list[str], dict[str, CoefficientDraws]]:
    results = [first] if first else [Result(own.idata) for own in models.values() if own.is_fit]
    # Coefficients that were selected away are matched, as the checks need them, but not shown.
    known = dict.fromkeys(name for result in results for name in result.names)
    shown = dict.fromkeys(name for r in results for name in r.fit["coef"].values.tolist())
    hidden, found = known.keys() - shown.keys(), {}
    for name in sorted(models, key=lambda name: _naming_order(models[name].groups["posterior"])):
        model, mapping = models[name], mappings.get(name, {})
        found[name] = coefficient_draws(name, model.groups, [*known], mapping, model.group_effects)
        known |= dict.fromkeys(found[name].entries)
    present = {label for draws in found.values() for label in draws.entries}
    labels = [label for label in shown | known if label not in hidden]
    return labels if first else [label for label in labels if label in present], found


def _naming_order(posterior: xr.Dataset) -> int:
    """Models that bring labels of their own go first, so that the others can be matched to them."""
    return 0 if has_our_layout(posterior) else 1 if is_bambi(posterior) else 2


def _by_own_labels(
    models: dict[str, Candidate],
) -> tuple[list[str], dict[str, CoefficientDraws]] | None:
    """Results of `robustify` share ArviZ's labels with the models that they came from.

    None unless there is such a result, none of `fit`, and every model has some of the labels.
    """
    widened = [own.groups["posterior"] for own in models.values() if is_robustified(own.groups)]
    if not widened or any(own.is_fit for own in models.values()):
        return None
    arrays = [array for posterior in widened for array in posterior.values()]
    labels = dict.fromkeys(label for array in arrays for label in entry_labels(array))
    found = {}
    for name, model in models.items():
        draws = _entries(model.groups["posterior"], arrays)
        shared = {label: Entry(label, None, draws[label]) for label in labels if label in draws}
        if not shared:
            return None
        found[name] = CoefficientDraws(shared)
    return list(labels), found


def _entries(posterior: xr.Dataset, wanted: list[xr.DataArray]) -> dict[str, Array]:
    """Chains x draws by label, with each variable's dimensions in the wanted one's order."""
    entries: dict[str, Array] = {}
    for like in wanted:
        if like.name in posterior:
            order = [dim for dim in like.dims if dim not in SAMPLE_DIMS]
            array = posterior[like.name].transpose(*order, ..., *SAMPLE_DIMS, missing_dims="ignore")
            values = np.asarray(array.values, float).reshape(-1, *array.shape[-2:])
            entries |= zip(entry_labels(array), values, strict=True)
    return entries
