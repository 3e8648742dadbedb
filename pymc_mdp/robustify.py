"""`robustify`: any sampled posterior, widened to the spread of its mean over the units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from .core.jackknife.reweighting import UnitInfluences, jackknife
from .core.linalg import Array
from .diagnostics import model_findings as findings
from .diagnostics.findings import Finding
from .results.container import InferenceData, groups_of
from .results.result import is_ours
from .results.robustified import UnitFacts, entry_labels, is_robustified, write_robustified
from .sampled.group_effects import guess_group_effects
from .sampled.likelihood import (
    Likelihood,
    choose_likelihoods,
    missing_log_likelihood,
    summed_by_unit,
)
from .sampled.model_facts import ModelFacts
from .sampled.parameters import checked_posterior, choose_variables, is_per_observation
from .sampled.posterior_variables import variables_of
from .sampled.units import find_units
from .sampled.widening import widen_variables
from .support.messages import warn
from .support.options import name_list
from .support.progress import progress

if TYPE_CHECKING:
    from .sampled.graph import SampledModel


def robustify(
    idata: InferenceData,
    cluster: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    observed: str | Sequence[str] | None = None,
    model: Any = None,
) -> InferenceData:
    """Widen any PyMC or Bambi posterior to what its data support, with no refit.

    Each row or cluster in turn is given half its weight, by importance sampling. The spread of the
    posterior means that result is their sampling variance, whether or not the likelihood is right.
    Where the model's interval is narrower than that implies, its draws are stretched about their
    mean; they are never narrowed. This finds overconfidence. It does not find bias, a wrong mean
    or dependence between the units.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `pm.sample` or Bambi. Its `log_likelihood` may be lazy or on disk, and is read
        in blocks. It is left unchanged.
    cluster : vector, str or dict, optional
        The independent groups of rows; give them whenever the model has group effects. It is a
        value for each row, or the name of a dimension, a coordinate, constant data or, with a
        Bambi `model`, a column or index level; ``"a^b"`` makes a cluster of each pair. A Series is
        matched by its index if the rows have labels. A dict has one of these for each
        observed variable.
    var_names : str or sequence of str, optional
        The variables to keep, or with ``"~"`` to leave out. The default is the continuous ones
        that are not per observation. To calibrate a derived quantity, add it to the posterior.
    observed : str or sequence of str, optional
        The observed variables to weight; the others then count as prior. The default is all.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It computes the log likelihood if `idata` has none, and keeps
        constrained variables in their support, by widening them on the unconstrained scale.

    Returns
    -------
    InferenceData or DataTree
        Its `posterior` has the model's names, dimensions and labels, and `influence` has each
        unit's effect on each mean. Read it with `summary`, `diagnose`, `plot_forest`,
        `plot_diagnostics` or ArviZ.

    Warns
    -----
    MDPWarning
        Of group effects with no clusters, few clusters, importance weights that fail, chains that
        have not converged, and too few draws. `diagnose` repeats these.

    Examples
    --------
    Exact draws for a Poisson mean stand in for `pm.sample`. The counts vary far more than a
    Poisson allows.

    >>> import numpy as np, xarray as xr
    >>> import pymc_mdp as mdp
    >>> visits = xr.DataArray(mdp.datasets.load("randhie")["mdvis"].to_numpy()[::40], dims="row")
    >>> rate = np.random.default_rng(0).gamma(visits.sum(), 1 / visits.size, (4, 1000))
    >>> rate = xr.DataArray(rate, dims=("chain", "draw"))
    >>> idata = xr.DataTree.from_dict({
    ...     "posterior": xr.Dataset({"rate": rate}),
    ...     "log_likelihood": xr.Dataset({"visits": np.log(rate) * visits - rate}),
    ... })
    >>> mdp.summary(mdp.robustify(idata))[["model_sd", "robust_sd", "verdict"]].round(2)
               model_sd  robust_sd                verdict
    parameter
    rate           0.08        0.2  overconfident by 2.6x
    """
    groups = _sampled_groups(idata)
    names = None if var_names is None else name_list("var_names", var_names)
    outcomes = None if observed is None else name_list("observed", observed)
    sampled = None if model is None else _read_model(model, groups)
    log_likelihood = _log_likelihood(groups, outcomes, sampled)
    likelihoods = choose_likelihoods(log_likelihood, groups, outcomes)
    facts = sampled.facts() if sampled else ModelFacts()
    units = find_units(cluster, likelihoods, groups, facts)
    draws = choose_variables(groups["posterior"], names, log_likelihood)
    if sampled:
        facts = replace(facts, transforms=sampled.transforms(draws))

    with progress("Reweighting") as advance:

        def influences(standard: Array, joint: Array) -> list[UnitInfluences]:
            blocks = summed_by_unit(likelihoods, units.codes, len(units.labels), advance)
            return [jackknife(standard, blocks, own, joint) for _, own in units.dependence.terms]

        widened = widen_variables(draws, facts.transforms, influences, units.dependence)

    by_unit = UnitFacts(units.kind, units.labels, units.sizes, widened.weights)
    labels = pd.Index([label for array in draws.values() for label in entry_labels(array)])
    found: list[Finding] = []
    if cluster is None:
        effects = _group_effects(groups, log_likelihood, likelihoods, sampled)
        found += findings.of_rows(effects, likelihoods)
    found += findings.of_draws(
        widened.calibration, labels, groups.get("sample_stats", xr.Dataset())
    )
    found += [*findings.of_units(by_unit), *findings.of_model(facts, draws, widened)]
    for finding in found:
        warn(str(finding))
    return write_robustified(
        draws, widened.draws, widened.calibration, widened.influence, by_unit, found, groups
    )


def _sampled_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    groups = groups_of(idata)
    if is_robustified(groups):
        raise ValueError(
            "idata is already a result of robustify. Read it with summary or diagnose, or pass the "
            "model's own result."
        )
    if is_ours(groups):
        raise ValueError(
            "idata is a result of pymc_mdp.fit, which is robust already. Pass robustify a result "
            "of pm.sample or Bambi; for clusters, use fit(..., cluster=)."
        )
    checked_posterior(groups)
    return groups


def _read_model(model: Any, groups: dict[str, xr.Dataset]) -> "SampledModel":
    from .sampled.graph import SampledModel  # loads PyMC

    return SampledModel(model, groups)


def _group_effects(
    groups: dict[str, xr.Dataset],
    log_likelihood: xr.Dataset,
    likelihoods: list[Likelihood],
    sampled: "SampledModel | None",
) -> list[str]:
    if sampled and (found := sampled.group_effects()):
        return found.effects
    variables = variables_of(groups["posterior"])
    shared = [own for own in variables if not is_per_observation(own.array, log_likelihood)]
    return guess_group_effects(groups, shared, likelihoods).effects


def _log_likelihood(
    groups: dict[str, xr.Dataset], observed: list[str] | None, sampled: "SampledModel | None"
) -> xr.Dataset:
    """The saved one, unless the model can supply a part that it lacks."""
    saved = groups.get("log_likelihood", xr.Dataset())
    if sampled:
        wanted = sampled.observed if observed is None else observed
        if not saved or any(name in sampled.observed and name not in saved for name in wanted):
            return sampled.log_likelihood()
    if not saved:
        raise missing_log_likelihood(groups["posterior"])
    return saved
