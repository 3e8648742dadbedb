"""Lay results of this package, PyMC and Bambi side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.rows import Array
from ..results.container import InferenceData, groups_of, make_container, require_dims
from ..results.reading import Result, is_ours
from ..results.writing import draw_coords
from ..support.messages import listing, unknown_name, warn
from ..support.options import check_probability
from .estimates import Estimates, coefficient_table
from .foreign import coefficient_draws, has_our_layout

Names = Mapping[str, Mapping[str, Any]] | None

_SHIFTED_SDS = 1.0
_SD_RATIO = 0.75


def align(models: Mapping[str, InferenceData], names: Names = None) -> dict[str, InferenceData]:
    """Give several results one variable, dimension, label set and draw shape.

    ArviZ's forest plot silently omits or misplaces models that differ in any of these.

    Parameters
    ----------
    models : dict
        Results of `fit`, `pm.sample` or Bambi, by name.
    names : dict, optional
        For a model whose names differ, a mapping from its variables to coefficients, such as
        ``{"mine": {"a": "Intercept", "b": ["educ", "age"], "c[0]": "tenure", "noise": None}}``.
        Equal names and Bambi's terms are matched without it.

    Returns
    -------
    dict
        For each name, a container whose posterior has only `beta` (chain, draw, coef). Longer
        runs are thinned to the shortest. A coefficient that a model lacks is NaN, with a warning.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> exact = mdp.fit(engel, "foodexp", method="dirichlet", chains=2, draws=500)
    >>> aligned = mdp.align({"sandwich": mdp.fit(engel, "foodexp"), "exact": exact})
    >>> aligned["sandwich"]["posterior"]["beta"].shape
    (2, 500, 2)
    """
    labels, found = _gather(models, names)
    shapes = [next(iter(draws.values())).shape for draws in found.values()]
    chains = min(shape[0] for shape in shapes)
    shape = chains, min(shape[0] * shape[1] for shape in shapes) // chains
    aligned = {}
    for model, draws in found.items():
        pooled = _pooled(draws, labels)
        kept = pooled[np.arange(shape[0] * shape[1]) * len(pooled) // (shape[0] * shape[1])]
        beta = ("chain", "draw", "coef"), kept.reshape(*shape, -1)
        posterior = xr.Dataset({"beta": beta}, draw_coords(shape) | {"coef": labels})
        aligned[model] = make_container({"posterior": posterior})
    return aligned


def compare(
    idata: InferenceData,
    others: Mapping[str, InferenceData],
    names: Names = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Ask whether other models' coefficients, and their certainty, survive without assumptions.

    A model whose variance is right weights the rows better than least squares does, so may be
    narrower with good reason. "overconfident" says that its certainty rests on its assumptions;
    predictive checks tell whether they hold.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`: the robust reference.
    others : dict
        Results of `pm.sample`, Bambi or `fit`, by name.
    names : dict, optional
        As in `align`.
    prob : float, default 0.95
        The probability of the intervals behind `overlap`.

    Returns
    -------
    pandas.DataFrame
        By (model, coef): `shift` of the mean in robust sds; `sd_ratio`, the model's over the
        robust one; `overlap`, the mean share of the two intervals that they have in common; and
        a `verdict`. That is "shifted" beyond one sd, "overconfident" below a ratio of 3/4, "less
        certain" above 4/3, two of these joined by "and", or else "agrees". A coefficient that
        only one side has is "not in this model" or "no robust estimate".

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> weighted = mdp.fit(engel, "foodexp", weights=engel["income"] ** -2, alpha=0)
    >>> mdp.compare(mdp.fit(engel, "foodexp"), {"wls": weighted})["verdict"].tolist()
    ['shifted and overconfident', 'shifted and overconfident']
    """
    check_probability(prob)
    robust = coefficient_table(Result(idata), prob)
    tables = {}
    for model, table in interval_tables(others, names, prob, list(robust.index)).items():
        ours = robust.reindex(table.index)
        common = np.minimum(table["upper"], ours["upper"]) - np.maximum(
            table["lower"], ours["lower"]
        )
        shares = [common.clip(0) / (side["upper"] - side["lower"]) for side in (table, ours)]
        shift, ratio = (table["mean"] - ours["mean"]) / ours["sd"], table["sd"] / ours["sd"]
        verdicts = list(map(_verdict, shift, ratio, table["mean"].isna()))
        columns = {"shift": shift, "sd_ratio": ratio, "overlap": sum(shares) / 2}
        tables[model] = pd.DataFrame(columns | {"verdict": verdicts})
    return pd.concat(tables, names=["model", "coef"])


def _verdict(shift: float, ratio: float, is_absent: bool) -> str:
    if is_absent:
        return "not in this model"
    if not np.isfinite(shift + ratio):
        return "no robust estimate"
    words = ["shifted"] * (abs(shift) > _SHIFTED_SDS) + ["overconfident"] * (ratio < _SD_RATIO)
    return " and ".join(words + ["less certain"] * (ratio > 1 / _SD_RATIO)) or "agrees"


def interval_tables(
    models: Mapping[str, InferenceData], names: Names, prob: float, first: list[str] | None = None
) -> dict[str, pd.DataFrame]:
    """Each model's summary on one label set, from all its draws or its closed form."""
    labels, found = _gather(models, names, first)
    index, tables = pd.Index(labels, name="coef"), {}
    for model, draws in found.items():
        if is_ours(groups_of(models[model])) and model not in (names or {}):
            tables[model] = coefficient_table(Result(models[model]), prob).reindex(index)
        else:
            tables[model] = Estimates.from_draws(_pooled(draws, labels)).table(index, prob)
    return tables


def _gather(
    models: Mapping[str, InferenceData], names: Names, first: list[str] | None = None
) -> tuple[list[str], dict[str, dict[str, Array]]]:
    if not isinstance(models, dict) or not models:
        raise TypeError("Pass the models as a dict by name, such as {'my model': idata}.")
    names = {} if names is None else names
    if not (isinstance(names, Mapping) and all(isinstance(m, Mapping) for m in names.values())):
        raise TypeError("names must be a dict of dicts, as in {'my model': {'b': 'income'}}.")
    for model in names.keys() - models.keys():
        raise unknown_name("model", model, models)
    posteriors = {model: _posterior(model, idata) for model, idata in models.items()}
    labels, found = dict.fromkeys(first or []), {}
    # Results that have this package's labels go first, so that the others can be matched to them.
    for model in sorted(models, key=lambda name: not has_our_layout(posteriors[name])):
        found[model] = coefficient_draws(
            model, posteriors[model], list(labels), names.get(model, {})
        )
        labels |= dict.fromkeys(found[model])
    for model in models:
        if absent := [label for label in labels if label not in found[model]]:
            warn(
                f"{model!r} has no {listing(absent)}, so shows NaN there. If it has them under "
                "other names, pass names=."
            )
    return list(labels), {model: found[model] for model in models}


def _posterior(model: str, idata: InferenceData) -> xr.Dataset:
    groups = groups_of(idata, repr(model))
    if "posterior" not in groups:
        raise ValueError(f"{model!r} has no posterior group. Pass the result of pm.sample.")
    require_dims(groups["posterior"], "chain", "draw")
    return groups["posterior"]


def _pooled(draws: dict[str, Array], labels: list[str]) -> Array:
    absent = np.full(next(iter(draws.values())).size, np.nan)
    return np.column_stack([draws.get(label, absent).ravel() for label in labels])
