"""`fit`: user input, design, moments, draws, container."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .core.checks.family_likelihood import dispersion_of_trials
from .core.corrections import SHRINKAGE, Correction, correction_named
from .core.data.rows import blas_limit_for
from .core.draws.posterior import check_resampling, draw
from .core.estimator import Estimate, Separated, estimate
from .core.prior.precision import count_distinct
from .core.prior.priors import PAPERS_BOUND, AlphaChoice, UniformPrior, as_prior, describe
from .core.robust_errors import applied_correction
from .core.solve.families import family_named
from .core.solve.identification import Spanned
from .core.solve.regression import Regression, set_up_regression
from .core.units.declaration import declared_dependence
from .core.units.dependence import Dependence
from .diagnostics.findings import (
    dependence_findings,
    infinite_estimate,
    misleading,
    outcome_findings,
    rank_deficient_draws,
    trial_findings,
    unconverged_draws,
)
from .inputs.arguments import DataArguments, sort_arguments
from .inputs.baselines import Baseline, RidgeBaseline, check_baseline, imaginary_rows, is_default
from .inputs.design import (
    Design,
    clustered_by_an_effect,
    clustered_by_row,
    design_in_memory,
    without_absorbed,
    without_spanned_references,
)
from .inputs.frames import is_dask
from .inputs.groups import unit_facts
from .inputs.limits import check_draws, check_unit_sums
from .inputs.times import gap_findings
from .results.container import InferenceData
from .results.fitted import write_result
from .sampled.bambi_model import design_of_bambi_model, is_bambi_model
from .support.messages import Finding, warn
from .support.options import (
    CorrectionName,
    FamilyName,
    Method,
    Missing,
    Seed,
    chain_count,
    check_choice,
    check_count,
    check_flag,
    generator,
)
from .support.progress import progress

_DESCRIBED_VECTORS = ("weights", "counts", "offset", "trials", "exposure", "time")


def fit(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    family: FamilyName | None = None,
    offset: Any = None,
    method: Method = "sandwich",
    alpha: Any = "auto",
    baseline: Baseline = RidgeBaseline(),
    correction: CorrectionName | None = "auto",
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    time: Any = None,
    lags: int | None = None,
    strata: Any = None,
    absorb: Any = None,
    trials: Any = None,
    exposure: Any = None,
    intercept: bool = True,
    missing: Missing = "drop",
    draws: int = 1000,
    chains: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    r"""Give the posterior of regression coefficients, with no model for the errors.

    The rows come from an unknown distribution :math:`F` with a mixture-of-Dirichlet-processes prior
    (Karabatsos 2016). The coefficients are its best linear fit, which minimises
    :math:`\mathrm{E}_F (y - x^\top \beta)^2`, or with a `family` its best logistic or log-linear
    one. The posterior stays valid under heteroscedasticity, and exists for collinear columns and
    for more columns than rows.

    Parameters
    ----------
    X : array, data frame, str or bambi.Model
        The covariates (NumPy, SciPy sparse, pandas, polars, pyarrow, xarray or Dask), or a
        formula such as ``"wage ~ educ + C(region)"``. A Bambi model, fitted or not, supplies its
        own design, outcome, offset, weights and family, and its grouping factor as `cluster`.
    y : array or str, optional
        The outcome, or the name of its column in `X`. Left out with a formula.
    data : data frame, optional
        The table that a formula, or a column's name, refers to.
    family : {"gaussian", "bernoulli", "poisson"}, default "gaussian"
        The link, and the loss. Only the mean is modelled, so "poisson" serves any outcome that is
        not negative. "bernoulli" (or "binomial") takes 0 and 1; successes, with `trials`; a
        proportion; or two levels, of which the second is 1 and is named in the attribute `success`.
    offset : array or str, optional
        A term whose coefficient is one, on the link's scale: the log of an exposure, say. In a
        formula, write ``offset(log(years))``.
    method : {"sandwich", "polya", "dirichlet"}, default "sandwich"
        The closed-form normal posterior, the Polya-urn bootstrap, or exact draws from the
        Dirichlet-process posterior.
    alpha : "auto", prior, float or "loo", default "auto"
        The weight of the baseline, in rows. "auto" is the uniform prior with the largest bound,
        up to 3, at which the prior hardly changes the answer; with a baseline of your own the
        bound is 3. Or give `UniformPrior` (``UniformPrior(3)`` is Karabatsos's), `CauchyPrior`, a
        continuous SciPy or PreliZ distribution, a fixed number (0 for no prior), or "loo" for
        the value with the least leave-one-out squared error, which is meant for predictions.
    baseline : RidgeBaseline, NormalBaseline or ImaginaryData, default RidgeBaseline()
        The prior guess at the distribution of the rows.
    correction : str or None, default "auto"
        For the sandwich only. "auto" gives the interval to publish: "small_sample", unless that
        provably changes no interval by 2%. It also takes the units that the data show (see
        `cluster` and `trials`), and gives NaN for an sd that is known to be too small. None is the
        Gaussian of Karabatsos (2016). "small_sample" is HC2 (CR2 with clusters) with Student-t
        margins on Bell-McCaffrey degrees of freedom. "hc0" to "hc3" match other packages.
        "shrinkage" allows for the bias of a strong prior, on average over coefficients or
        predictions; ``alpha="loo"`` takes it unless you name another.
    weights : array or str, optional
        Weights for weighted least squares. Only their ratios matter.
    counts : array or str, optional
        How many times each row occurs.
    cluster : array, str, list, data frame or False, optional
        Labels of groups within which rows may be dependent. Several names or columns, as in
        ``["firm", "year"]``, cluster in several ways. Under ``correction="auto"`` the default is
        the first absorbed effect that is not one of time, if it has 10 levels or more. False
        takes the rows as independent.
    time : array or str, optional
        Each row's period, for a series or a panel whose errors are correlated in time: numbers,
        dates or periods, in any row order. Each coefficient then gets a Student t that allows for
        that, and for any dependence within a period. It may be given with one `cluster`.
    lags : int, optional
        With `time`, use Newey-West (for a panel, Driscoll-Kraay) with this many lags instead, to
        match another package. Its intervals are too narrow in all but long series.
    strata : array or str, optional
        A survey's strata. Its primary units are the clusters within each, or else the rows. For a
        subpopulation, keep all rows and give the others a weight of zero.
    absorb : array, str, list or data frame, optional
        Fixed effects that are projected out, and get no coefficients: one for each name or column,
        with ``"state^year"`` for an interaction. In a formula, write ``y ~ x | firm + year``.
    trials : array or str, optional
        With ``family="binomial"``, the number of trials in which y counts the successes. The result
        is that of one row for each trial. Under ``correction="auto"``, rows that vary more than
        independent trials would are taken as the units instead.
    exposure : array or str, optional
        With ``family="poisson"``, the time or size over which y was counted. Its log is an offset.
    intercept : bool, default True
        Whether to add an intercept. A column of ones in `X` is always taken as the intercept.
    missing : {"drop", "raise"}, default "drop"
        Whether incomplete rows are dropped with a warning, or are an error.
    draws : int, default 1000
        The number of draws in each chain. All are independent; chains exist for ArviZ's sake.
    chains : int, optional
        By default as many as `pm.sample` runs on this machine, so that ArviZ can draw both results
        together. A seed gives the same first chains however many there are.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws reproducible.
    progressbar : bool, default True
        Whether to show a bar when resampling takes more than a second.

    Returns
    -------
    InferenceData or DataTree
        What `pm.sample` returns in this environment. `posterior` has the draws `beta` and
        `alpha`, and the group `fit` has the closed form, whatever the method. Its `gaussian_cov` is
        the covariance under ``correction=None``.

    Warns
    -----
    MDPWarning
        If rows or columns were left out, or the answer would mislead. `diagnose` tells more.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> idata = mdp.fit("foodexp ~ income", data=engel, random_seed=1)
    >>> mdp.summary(idata)[["mean", "sd", "lower", "upper"]].round(3)
                  mean      sd   lower    upper
    coef
    Intercept  150.485  51.613  44.737  256.233
    income       0.482   0.057   0.358    0.606
    """
    _check_options(method, correction, draws, progressbar)
    if cluster is True:
        raise ValueError("cluster=True does not say by what. Give a column's name, or the labels.")
    chains = chain_count(chains)
    check_baseline(baseline)
    if lags is not None:
        check_count("lags", lags, 0)
    if family is not None:
        check_choice("family", family, FamilyName)
    prior, rng, shape = as_prior(alpha), generator(random_seed), (chains, int(draws))
    if prior == "auto" and not is_default(baseline):  # the user means it to pull
        prior = as_prior(UniformPrior(PAPERS_BOUND))
    vectors = {"weights": weights, "counts": counts, "offset": offset}
    vectors |= {"cluster": cluster, "absorb": absorb, "trials": trials, "exposure": exposure}
    vectors |= {"time": time, "strata": strata}
    if is_bambi_model(X):
        given = {"y": y, "data": data, "intercept": None if intercept else intercept}
        design = design_of_bambi_model(X, family, missing, given | vectors)
    else:
        vectors["cluster"] = None if cluster is False else cluster
        outcome = family_named(family or "gaussian")
        design = _read_design(sort_arguments(X, y, data, intercept, missing, outcome, **vectors))
    check_draws(shape[0] * shape[1], len(design.names))
    if correction == "auto" and cluster is None and strata is None and lags is None:
        design = clustered_by_an_effect(design)

    with blas_limit_for(design.rows.width):
        design, fitted = _estimate(design, method, prior, baseline, correction, lags)
        if correction == "auto" and any(_overdispersion(design, fitted)):
            design = clustered_by_row(design)
            design, fitted = _estimate(design, method, prior, baseline, correction, lags)
        dof = fitted.sandwich.degrees_of_freedom()
        for finding in (found := list(_findings(design, fitted, method))):
            warn(str(finding))

    with blas_limit_for(design.rows.width), progress(f"Drawing ({method})", progressbar) as advance:
        drawn = draw(fitted, dof, method, shape, rng, advance)
    if method == "sandwich":
        drawn.beta[..., fitted.reliability.no_spread] = np.nan
    if drawn.rank_deficient is not None and drawn.rank_deficient.any():
        warn(str(rank_deficient_draws(drawn.rank_deficient, method)))
    if drawn.converged is not None and not drawn.converged.all():
        warn(str(unconverged_draws(drawn.converged, method)))
    distinct, is_estimate = design.distinct or (0, False)
    attrs = {
        "n_distinct": distinct,
        "n_distinct_is_estimate": int(is_estimate),
        "method": method,
        "alpha_prior": describe(alpha),
        "correction": fitted.sandwich.correction.name,
        "errors": fitted.sandwich.dependence.description,
        **({} if lags is None else {"lags": int(lags)}),
        **_described(design, baseline),
    }
    with blas_limit_for(design.rows.width):
        return write_result(design, fitted, dof, drawn, attrs, found)


def _estimate(
    design: Design,
    method: Method,
    prior: AlphaChoice,
    baseline: Baseline,
    correction: CorrectionName | None,
    lags: int | None,
) -> tuple[Design, Estimate]:
    """With the design as it was fitted, and its number of distinct rows."""
    design, regression = _set_up(design)
    dependence = declared_dependence(design.rows, design.stratum_sizes, lags)
    asked, is_resampled = correction_named(correction), method != "sandwich"
    if prior == "loo" and not is_resampled and asked.is_divided:
        asked = _correction_for_loo(design, dependence, asked)
    applied = applied_correction(dependence, asked)
    _check_memory(design, dependence)
    if is_resampled:
        check_resampling(regression, dependence, method)
    imaginary = imaginary_rows(baseline, design, regression)
    distinct = design.distinct or (count_distinct(regression.rows), False)
    try:
        fitted = estimate(
            regression, dependence, imaginary, prior, applied, distinct[0], is_resampled
        )
    except Separated as error:
        raise infinite_estimate(error.separation, design.names, design.labels) from None
    return replace(design, distinct=distinct), fitted


def _read_design(arguments: DataArguments) -> Design:
    if not is_dask(arguments.source):
        return design_in_memory(arguments)
    from .inputs.dask_design import design_on_dask  # Dask is optional

    return design_on_dask(arguments)


def _set_up(design: Design) -> tuple[Design, Regression]:
    """The first pass, which shows the columns that must go: absorbed ones, and references."""

    def first_pass(design: Design) -> Regression:
        rows, names, errors = design.rows, design.names, design.stored_errors
        return set_up_regression(rows, names, design.intercept, design.family, stored_errors=errors)

    regression = first_pass(design)
    whole = regression.problem
    if whole.absorbed and (is_lost := whole.absorbed.projection.is_lost[:-1]).any():
        design = without_absorbed(design, is_lost)
        regression = first_pass(design)
    if fewer := without_spanned_references(design, regression.problem):
        design, regression = fewer, first_pass(fewer)
    if design.encoder.absorbed:
        design = replace(
            design, spanned=Spanned.from_problem(whole, np.isin(whole.names, design.names))
        )
    return design, regression


def _findings(design: Design, fitted: Estimate, method: Method) -> Iterator[Finding]:
    closed, facts, regression = fitted.sandwich, fitted.reliability, fitted.regression
    yield from outcome_findings(regression)
    yield from misleading(closed, facts, method != "sandwich", bool(fitted.bound), design.labels)
    yield from _overdispersion(design, fitted)
    yield from dependence_findings(
        closed,
        facts,
        fitted.unpenalised_model.problem,
        regression.rows,
        design.encoder.effect_labels,
        design.cluster_reason == "absorbed",
    )
    if design.groupings.times is not None:
        yield from gap_findings(design.groupings.times)


def _overdispersion(design: Design, fitted: Estimate) -> Iterator[Finding]:
    if "trials" in design.given and fitted.model.at is not None:
        dispersion = dispersion_of_trials(fitted.regression, fitted.model.at)
        yield from trial_findings(dispersion, fitted.sandwich.dependence)


def _check_memory(design: Design, dependence: Dependence) -> None:
    rows = design.rows
    held = [way.n_units for _, way in dependence.terms if way.n_units < rows.n]  # rows are not
    if held:
        check_unit_sums(rows.size * rows.in_memory, sum(held), rows.width)


def _check_options(
    method: Method, correction: CorrectionName | None, draws: int, progressbar: bool
) -> None:
    check_choice("method", method, Method)
    if correction is not None:
        check_choice("correction", correction, CorrectionName)
        if method != "sandwich" and correction != "auto":
            raise ValueError(
                f"correction={correction!r} changes the sandwich, and has no meaning with "
                f"method={method!r}. Leave one of them out."
            )
    check_count("draws", draws)
    check_flag("progressbar", progressbar)


def _correction_for_loo(design: Design, dependence: Dependence, asked: Correction) -> Correction:
    try:
        applied_correction(dependence, SHRINKAGE)
    except ValueError:
        raise ValueError(
            "alpha='loo' does not work with time or strata: its intervals, and leaving out one "
            "row, take the rows as exchangeable. Use alpha='auto', or a number."
        ) from None
    rows = design.rows
    is_plain = bool(rows.groups.levels and rows.n_clusters) and not rows.in_memory
    return replace(asked.or_else(SHRINKAGE), is_plain=is_plain)


def _described(design: Design, baseline: Baseline) -> dict[str, Any]:
    formula, levels = design.encoder.formula, design.encoder.outcome_levels
    return {
        "n": design.rows.n,
        "n_missing": design.n_missing,
        "n_weightless": design.n_weightless,
        "n_clusters": design.rows.n_clusters,
        "intercept": int(design.intercept),
        "outcome": design.outcome,
        "family": design.family.name,
        **{role: design.given[role] for role in _DESCRIBED_VECTORS if role in design.given},
        **({"success": str(levels[1])} if levels else {}),
        "baseline": type(baseline).__name__,
        **({"baseline_mass": baseline.mass} if isinstance(baseline, RidgeBaseline) else {}),
        **({"formula": formula.text} if formula else {}),
        **_described_groups(design),
    }


def _described_groups(design: Design) -> dict[str, Any]:
    attrs = unit_facts(design.groupings)
    if design.cluster_reason:
        attrs["cluster_reason"] = design.cluster_reason
    if effects := design.encoder.effect_labels:
        attrs |= {
            "absorbed": " + ".join(effects),
            "n_levels": sum(design.rows.groups.levels),
            "n_singletons": design.dropped.singletons,
            "n_separated": design.dropped.separated,
        }
    return attrs
