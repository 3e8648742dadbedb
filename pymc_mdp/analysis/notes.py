"""Findings that deserve a look but no warning: only `diagnose` reports these."""

from collections.abc import Iterator

import numpy as np

from ..results.reading import Result
from ..support.messages import listing
from .findings import Finding, rank_deficient_draws
from .report import Diagnosis

_INFLUENTIAL_SDS = 0.5
_SIGNIFICANT = 0.01
_GAUSSIAN_DISTANCE = 0.03


def notes(result: Result, report: Diagnosis) -> Iterator[Finding]:
    influential = report.rows.index[report.rows["influence"] > _INFLUENTIAL_SDS]
    if len(influential):
        yield Finding(
            "influential rows",
            f"Single rows move a coefficient by over half an sd: {listing(influential)}.",
            "Check them for errors, and report the fit with and without them.",
        )
    if (p_value := report.heteroscedasticity["p_value"].min()) < _SIGNIFICANT:
        yield Finding(
            "heteroscedasticity",
            f"The variance of the errors is not constant (p = {p_value:.1g}).",
            "These intervals allow for that; distrust those of a constant-variance model.",
        )
    if report.alpha["at_bound"].iloc[0]:
        yield Finding(
            "alpha at its bound",
            f"Alpha sits at its bound of {report.alpha['bound'].iloc[0]:g}: the data inform it "
            "only through the number of distinct rows, so the bound is the amount of shrinkage.",
            "See prior_shift for what that does; to choose it from y, use alpha='loo'.",
        )
    if result.attrs["alpha_prior"] == "loo":
        yield Finding(
            "alpha was chosen",
            "Alpha was chosen by leave-one-out, and the intervals ignore both that choice and "
            "the bias of shrinkage.",
            "Use this fit for point predictions; for intervals, use a small alpha.",
        )
    if result.is_resampled:
        yield from _notes_on_draws(result, report)


def _notes_on_draws(result: Result, report: Diagnosis) -> Iterator[Finding]:
    flags = result.groups["sample_stats"]["rank_deficient"].values
    if flags.any():
        yield rank_deficient_draws(flags, result.attrs["method"])
    noise = 1.63 / np.sqrt(flags.size)  # the 1% point of Kolmogorov's distance
    far = report.draws.index[report.draws["distance"] > _GAUSSIAN_DISTANCE + noise]
    if len(far):
        yield Finding(
            "not Gaussian",
            f"The draws of {listing(far)} are far from the closed form's Gaussian.",
            "plot_diagnostics shows how. For a posterior use the draws; for an interval that "
            "covers in repeated samples, use the sandwich with correction='small_sample'.",
        )
