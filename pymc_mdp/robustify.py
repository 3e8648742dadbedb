"""`robustify`: any sampled posterior, widened to the spread of its mean over the units."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .core.jackknife.calibration import UNSEEN, Influences
from .core.units.mean_errors import NO_MEAN
from .diagnostics import model_findings as findings
from .results.container import InferenceData, groups_of, made_by
from .results.robustified import Account, UnitFacts, entry_labels, write_robustified
from .sampled.posterior_variables import checked_posterior
from .sampled.sampled_result import Reading, by_reweighting, read_sampled
from .sampled.widening import widen_variables
from .support.messages import Finding, warn
from .support.options import check_flag
from .support.progress import progress


def robustify(
    idata: InferenceData,
    cluster: Any = None,
    *,
    time: Any = None,
    strata: Any = None,
    counts: Any = None,
    var_names: str | Sequence[str] | None = None,
    observed: str | Sequence[str] | None = None,
    model: Any = None,
    progressbar: bool = True,
) -> InferenceData:
    """Widen any PyMC or Bambi posterior to what its data support, with no refit.

    Each row, cluster or period in turn is given half its weight, by importance sampling. The spread
    of the posterior means that result is their sampling variance, whether or not the likelihood is
    right. Where the model is surer than that implies, its draws are stretched together, so that
    sums and predictions made from them are calibrated too; they are never narrowed. This finds
    overconfidence. It does not find bias, a wrong mean or a dependence that was not declared.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `pm.sample` or Bambi. Its `log_likelihood` may be lazy or on disk, and is read
        in blocks. It is left unchanged.
    cluster : vector, str, list, dict or False, optional
        The independent groups of rows. The default is the `model`'s pooled groups: the coarsest of
        nested ones, and all of crossed ones. False takes the rows as independent. Otherwise it is a
        value for each row, or the name of a dimension, a coordinate, constant data or, with a
        Bambi `model`, a column or index level; ``"a^b"`` makes a cluster of each pair. A Series is
        matched by its index if the rows have labels. A list or a DataFrame gives several crossed
        clusterings, and a dict has an entry for each observed variable.
    time : vector or str, optional
        Each row's period, given like `cluster`, for a series or a panel whose errors may be
        correlated in time. Pass `model` too, or the intervals can be too narrow.
    strata : vector or str, optional
        A survey's strata, given like `cluster`. Its primary units are the clusters, or the rows.
    counts : vector or str, optional
        For a table of frequencies, given like `cluster`: each term of the likelihood already stands
        for this many identical, independent rows, as with Bambi's ``weighted(y, n)``.
    var_names : str or sequence of str, optional
        The variables to report, or with ``"~"`` to leave out. The default is the continuous ones
        that are not fitted values. The result always keeps all that a prediction needs.
    observed : str or sequence of str, optional
        The observed variables to weight; the others then count as prior. The default is all.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled, or an object that holds it in ``.model``; by default the one in
        context. Without it, group-level parameters get the verdict "cannot check". It also gives
        the groups, computes the log likelihood if `idata` has none, keeps variables in their
        support, and recomputes Deterministics.
    progressbar : bool, default True
        Whether to show a bar when the reweighting takes more than a second.

    Returns
    -------
    InferenceData or DataTree
        Its `posterior` has the model's names, dimensions and labels, and `influence` has each
        unit's effect on each mean. Read it with `summary`, `diagnose`, `plot_forest`,
        `plot_diagnostics` or ArviZ.

    Warns
    -----
    MDPWarning
        Of parameters that cannot be checked, group effects that the clusters leave out, serial
        correlation, mean-field draws, few clusters, importance weights that fail, chains that have
        not converged, and too few draws. `diagnose` repeats these.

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
    check_flag("progressbar", progressbar)
    if model is None and (pymc := sys.modules.get("pymc")):  # or there can be no context
        model = pymc.Model.get_context(error_if_none=False)
    reading = read_sampled(
        _sampled_groups(idata),
        model,
        cluster=cluster,
        time=time,
        strata=strata,
        counts=counts,
        var_names=var_names,
        observed=observed,
    )
    return reweighted_result(reading, counts, progressbar)


def reweighted_result(
    reading: Reading, counts: Any, progressbar: bool, route: str = ""
) -> InferenceData:
    """`route` says how `sample` made the draws."""
    checked = route + findings.what_was_checked(reading)
    doubts = [*findings.mean_field_draws(reading)]
    with progress("Reweighting", progressbar) as advance:
        return widened_result(
            reading,
            partial(by_reweighting, reading, advance),
            checked,
            doubts,
            findings.possible_frequencies(reading, counts),
        )


def widened_result(
    reading: Reading,
    influences: Influences,
    checked: str,
    doubts: Sequence[Finding],
    notes: Iterable[Finding] = (),
) -> InferenceData:
    """Calibrate the draws by these influences, widen them, warn, and write the result.

    `checked` says what the caller looked at. After its `doubts`, no parameter can be passed.
    """
    chosen, units = reading.chosen, reading.units
    widened = widen_variables(reading, influences)
    calibration = widened.calibration
    labels = pd.Index([label for name in chosen.shown for label in entry_labels(chosen.kept[name])])

    clusterings, tables = {}, []
    for part, term in zip(units.partitions, widened.terms, strict=True):
        if part.labels is not None:
            sizes = part.sizes if units.counts is None else part.sizes * units.counts.astype(int)
            clusterings[part.name] = UnitFacts(part.kind, part.labels, sizes, term.weights)
            tables.append(term.influence[:, : len(labels)])
    influence = np.concatenate(tables)
    influence *= calibration.model_sd

    doubts = [*doubts, *findings.serial_rows(reading, calibration, influence, labels)]
    doubts += [
        *findings.repeated_measures(reading, calibration, influence, labels),
        *findings.data_in_potentials(reading),
    ]
    found = [*doubts, *findings.undeclared_groups(reading), *units.findings]
    found += findings.blind_spots(reading, calibration, labels)
    found += findings.poor_sampling(reading, calibration, labels)
    for name, facts in clusterings.items():
        found += findings.weak_units(facts, name if len(clusterings) > 1 else "")
    found += [
        *findings.model_caveats(reading, widened),
        *findings.narrow_draws(calibration, labels),
        *notes,
    ]
    if doubts or NO_MEAN in found or (reading.latents.left_out and not units.is_stated):
        calibration = replace(calibration, blind=np.maximum(calibration.blind, UNSEEN))
    for finding in found:
        warn(str(finding))
    lines = [checked, *findings.limits(reading, calibration, labels)]
    bambi, source = reading.model and reading.model.bambi, reading.terms.groups
    about = _about(reading), bambi.references if bambi else {}
    more = [str(name) for name in chosen.kept if name not in (*chosen.shown, *chosen.left_out)]
    uncalibrated = chosen.left_out + more
    account = Account(units.dependence.description, found, lines, uncalibrated, *about)
    return write_robustified(
        chosen.kept, widened.draws, calibration, influence, clusterings, account, source
    )


def _about(reading: Reading) -> dict[str, str]:
    names, rows = [x.name for x in reading.terms.likelihoods], reading.terms.rows
    families = reading.model.families(names) if reading.model else []
    about = {"outcome": ", ".join(names), "family": "; ".join(families)}
    if ways := [x.name for x in reading.units.partitions if x.kind == "cluster" and x.name]:
        about["clustered_by"] = ", ".join(ways)
    if reading.units.counts is not None:
        about["counts"] = "counts"
    return about | ({"dropped": f"{rows.n_dropped:,}"} if rows else {})


def _sampled_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    groups = groups_of(idata)
    if function := made_by(groups):
        raise ValueError(
            f"idata is a result of {function}, which is robust already. Read it with summary, or "
            "pass robustify a result of pm.sample or Bambi."
        )
    checked_posterior(groups)
    return groups
