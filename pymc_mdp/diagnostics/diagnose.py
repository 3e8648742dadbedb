"""Gather the checks of a fit into one report."""

from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from functools import singledispatch

import numpy as np
import pandas as pd
from scipy import special

from ..answers.factor_levels import factor_terms
from ..answers.fitted_values import linear_predictor, model_variance, nominal_likelihood
from ..answers.views import ModelView, View, view_of
from ..core.checks.family_likelihood import dispersion_of_trials
from ..core.checks.reliability import Reliability, assess
from ..core.checks.residuals import (
    INFLUENTIAL_SDS,
    RowInfluence,
    classical_sd,
    cluster_influence,
    residual_freedom,
    row_influence,
    variance_test,
)
from ..core.closed_form import unit_rows
from ..core.corrections import leverage_factor
from ..core.data.rows import blas_limit_for, less_offset
from ..core.estimator import effective_dof
from ..core.prior.priors import PAPERS_BOUND
from ..core.solve.families import POISSON
from ..inputs.times import gap_findings
from ..results.container import InferenceData
from ..results.result import Result
from ..support.messages import listing, with_labels
from .bootstrap_findings import diagnose_bootstrapped
from .findings import (
    OVERDISPERSED,
    SIGNIFICANT,
    Finding,
    can_check_dependence,
    dependence_findings,
    misleading,
    outcome_findings,
    rank_deficient_draws,
    stated,
    trial_findings,
    unconverged_draws,
)
from .model_findings import diagnose_robustified
from .pages import BootstrapDiagnosis, Diagnosis, InfluenceDiagnosis

_GAUSSIAN_DISTANCE = 0.03
_CHECK_IT = "Check it for errors, and report the fit with and without it."
_CHECK_THEM = "Check them for errors, and report the fit with and without them."
_BOUND_REASONS = {
    "shrinkage": "shrink a coefficient by over 5%, as the columns are strongly correlated or the "
    "rows few",
    "variance": "supply over a tenth of a coefficient's variance, as the coefficients are large "
    "beside the noise, or the columns strongly correlated",
    "shift": "move a coefficient by over a quarter of its sd",
}


def diagnose(idata: InferenceData) -> Diagnosis | InfluenceDiagnosis | BootstrapDiagnosis:
    """Report where a fit may mislead, and what to do about it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory, or of `robustify`, `sample` or `bootstrap`.

    Returns
    -------
    report
        It prints as text and as HTML. Its attributes are DataFrames, except `checked`:

        `findings`
            `topic`, `finding` and `advice`.
        `checked`
            Sentences on what was checked and what was not.
        `coefficients`
            The closed form's `sd`, the `classical_sd` under constant variance (or under a binomial
            or Poisson likelihood) and their `sd_ratio`; the effective (Bell-McCaffrey) `dof`, for
            many columns a lower bound; `prior_shift` from least squares in sds; the `prior_share`
            of the variance; and `prior_only`, true where the data do not identify the coefficient.
        `rows`
            By row label, the most influential first: `leverage`, `residual`, and `influence`, the
            largest change in sds, of `coefficient`, if the row is left out.
        `clusters`
            Likewise by clustering and cluster: its `observations`, and its `influence` on
            `coefficient` if it is left out.
        `heteroscedasticity`
            `statistic`, `dof` and `p_value` of Koenker's test, on the covariates and on the fitted
            values and their squares. It takes the rows as independent. Only for a linear fit
            with no more columns than rows.
        `dispersion`
            For counts, and successes in trials: Pearson's `dispersion`, which is one under the
            family's own likelihood, and the `p_value` of an excess.
        `alpha`
            `mean`, `sd`, the prior's upper `bound`, and whether alpha sits `at_bound`. If
            ``alpha="auto"`` lowered the bound, a finding says why.
        `draws`
            For a resampled fit, the draws against the closed form: `shift` in sds, `sd_ratio`,
            `skewness`, and the Kolmogorov `distance`.

        For `robustify` and `sample`, besides `findings`, and `checked`, which names the group
        effects and the variables left out:

        `coefficients`
            By parameter: `model_sd`; `jackknife_sd`, which may be smaller; `ratio` with its Monte
            Carlo error `ratio_mcse`; `dof`, `ess` and `r_hat`; the row or cluster that it is most
            `moved_by`, with that one's `share` of the variance; and the `verdict`.
        `rows`
            By row or cluster, the most influential first: its `observations`; its largest
            `influence`, on `coefficient`; and of its importance weights, `pareto_k` (NaN where they
            are nearly even) and the effective number of draws `weights_ess`. Under several
            clusterings, the labels are "name: label".
        `influence`
            Rows or clusters by parameters: how far each pulls each mean, in the model's sds.

        For `bootstrap`, besides `findings` and `checked`:

        `coefficients`
            By statistic: the `estimate`; the draws' `sd`, `shift` from the estimate in sds, and
            `skewness`; the number of `units` and their `dof`; the weights' `concentration` and the
            draws' `stretch`, which are 1 in Rubin's bootstrap; and the row or cluster that it is
            most `moved_by`, with that one's `share` of the squared influences.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> report = mdp.diagnose(mdp.fit(mdp.datasets.load("engel"), "foodexp"))
    >>> report.findings["topic"].tolist()
    ['influential rows', 'heteroscedasticity']
    >>> int(report.rows.index[0])
    137
    """
    return _diagnosis(view_of(idata))


@singledispatch
def _diagnosis(view: View) -> Diagnosis | InfluenceDiagnosis | BootstrapDiagnosis:
    result = Result(view.idata)  # which refuses any other kind
    with blas_limit_for(len(result.names)):
        report, fit = diagnose_fit(result), result.sandwich
        dof = effective_dof(fit).each(unit_rows(fit.influence.whitened()))
    report.coefficients.insert(3, "dof", np.where(report.coefficients["sd"].isna(), np.nan, dof))
    return report


@_diagnosis.register
def _diagnose_model(view: ModelView) -> InfluenceDiagnosis:
    return diagnose_robustified(view.result)


_diagnosis.register(diagnose_bootstrapped)


def diagnose_fit(result: Result) -> Diagnosis:
    """Without the column `dof`, which is costly and which no finding needs."""
    fit = result.sandwich
    facts, rows = assess(fit, result.unpenalised), row_influence(fit)
    report = Diagnosis(
        pd.DataFrame(),
        _coefficients(result, facts, rows),
        _rows(result, rows),
        _variance_tests(result, rows),
        _alpha(result),
        _against_gaussian(result),
        _dispersion(result, rows),
        _clusters(result),
    )
    findings = list(outcome_findings(result.regression))
    is_automatic = result.bound is not None
    findings += misleading(fit, facts, result.is_resampled, is_automatic, result.row_labels)
    findings += dependence_findings(
        fit,
        facts,
        result.unpenalised_model.problem,
        result.regression.rows,
        result.encoder.effect_labels,
        result.attrs.get("cluster_reason") == "absorbed",
    )
    findings += () if result.times is None else gap_findings(result.times)
    findings += _absorbed_effect_findings(result, rows)
    findings += advisories(result, report)
    columns = [field.name for field in fields(Finding)]
    table = pd.DataFrame(map(asdict, findings), columns=columns)
    return replace(report, findings=table, checked=_checked(result, facts, report))


def _checked(result: Result, facts: Reliability, report: Diagnosis) -> list[str]:
    fit = result.sandwich
    done = ["collinearity", "leverage", "influential rows", "the effect of the prior"]
    applies = {
        "influential clusters": len(report.clusters),
        "unequal variance": len(report.heteroscedasticity),
        "separation": not result.family.is_linear,
        "dispersion": len(report.dispersion),
    }
    done += [check for check, was_made in applies.items() if was_made]
    unseen = "dependence between the rows"
    if fit.dependence.is_declared:
        unseen = f"dependence beyond the kind that was allowed for ({fit.dependence.description})"
    elif can_check_dependence(fit, facts) and result.block.counts is None:
        done += [f"autocorrelation in the rows' order (r = {fit.meat.autocorrelation:.2f})"]
        unseen = "dependence in any other order, or in groups that you have not named"
    return [
        f"Checked: {', '.join(done)}.",
        f"Not checked: {unseen}; whether the mean has the right form; and confounding.",
    ]


def _coefficients(result: Result, facts: Reliability, rows: RowInfluence) -> pd.DataFrame:
    fit = result.sandwich
    sd = np.where(facts.no_spread, np.nan, fit.posterior.sd())
    classical = classical_sd(fit, rows, model_variance(result))
    columns = {
        "sd": sd,
        "classical_sd": classical,
        "sd_ratio": sd / np.where(classical > 0, classical, np.nan),
        "prior_shift": facts.prior_shift,
        "prior_share": facts.prior_share,
        "prior_only": ~facts.least_squares.is_finite,
    }
    return pd.DataFrame(columns, pd.Index(result.names, name="coef"))


def _absorbed_effect_findings(result: Result, rows: RowInfluence) -> Iterator[Finding]:
    kinds = {"n_singletons": "alone in their level", "n_separated": "with a count of zero"}
    if dropped := [f"{n:,} {why}" for key, why in kinds.items() if (n := result.attrs.get(key))]:
        yield Finding(
            "dropped rows",
            f"Rows that the absorbed effects fit exactly were dropped: {' and '.join(dropped)}.",
            "Nothing needs doing: they say nothing of the slopes.",
        )
    references = {term.reference for term in factor_terms(result).values()}
    if absorbed := [name for name in result.encoder.absorbed if name not in references]:
        yield Finding(
            "absorbed covariates",
            f"There is no coefficient for {listing(absorbed)}: the absorbed effects and the other "
            "columns leave no variation to estimate it from.",
            "If you need one, absorb fewer effects.",
        )
    if not rows.is_exact:
        yield Finding(
            "leverage out of reach",
            "The absorbed effects are so many that leverage and influence count only the largest.",
            "Nothing needs doing: the fit does not use them.",
        )


def _rows(result: Result, rows: RowInfluence) -> pd.DataFrame:
    residual = rows.residual
    if not result.family.is_linear:
        residual = result.block.y - result.family.mean(linear_predictor(result))
    columns = {
        "leverage": rows.leverage,
        "residual": residual,
        "influence": rows.influence,
        "coefficient": pd.Categorical.from_codes(rows.coefficient, result.names),
    }
    order = np.argsort(-rows.influence, kind="stable")
    columns = {name: values.take(order) for name, values in columns.items()}
    return pd.DataFrame(columns, result.row_labels.take(order), copy=False)


def _clusters(result: Result) -> pd.DataFrame:
    tables = {}
    for (name, labels), way in zip(result.cluster_labels(), result.dependence.ways, strict=False):
        found = cluster_influence(result.sandwich, way)
        coefficient = np.array(result.names, object)[found.coefficient]
        columns = {"observations": found.size, "influence": found.influence}
        tables[name] = pd.DataFrame(columns | {"coefficient": coefficient}, labels)
    if not tables:
        return pd.DataFrame(columns=["observations", "influence", "coefficient"])
    table = pd.concat(tables, names=["clustering", "cluster"])
    return table.sort_values("influence", ascending=False, kind="stable")


def _variance_tests(result: Result, rows: RowInfluence) -> pd.DataFrame:
    # With more columns than rows the fitted values follow y, and so would its squared residuals.
    if not result.family.is_linear or result.problem.is_wide:
        return pd.DataFrame(columns=["statistic", "dof", "p_value"], dtype=float)
    block = less_offset(result.block)
    fitted, residual = block.y - rows.residual, rows.residual
    if result.problem.absorbed:  # a small level's are smaller, whatever the errors' variance
        residual = residual * leverage_factor(rows.effect_leverage, 0.5)
    fitted = (fitted - fitted.mean()) * bool(block.X.shape[1])
    fitted /= np.abs(fitted).max() or 1.0
    tests = {
        "covariates": variance_test(block.X, residual, block),
        "fitted values": variance_test(np.array([fitted, fitted**2]).T, residual, block),
    }
    index = pd.Index(tests, name="on")
    return pd.DataFrame([*tests.values()], index, ["statistic", "dof", "p_value"])


def _dispersion(result: Result, rows: RowInfluence) -> pd.DataFrame:
    likelihood, freedom = nominal_likelihood(result), residual_freedom(result.sandwich, rows)
    columns = ["dispersion", "p_value"]
    if result.block.trials is not None and result.working_at is not None:
        test = dispersion_of_trials(result.regression, result.working_at)
        return pd.DataFrame([test], ["Pearson"], columns).dropna()
    if not (likelihood and likelihood.can_be_overdispersed and freedom > 0.5):
        return pd.DataFrame(columns=columns, dtype=float)
    test = likelihood.dispersion_test(linear_predictor(result), result.block.counts, freedom)
    return pd.DataFrame([test], ["Pearson"], columns)


def _alpha(result: Result) -> pd.DataFrame:
    mean, sd = float(result.fit["alpha_mean"]), float(result.fit["alpha_sd"])
    bound = result.prior.xi if result.prior else np.nan
    row = {"mean": mean, "sd": sd, "bound": bound, "at_bound": mean > 0.9 * bound}
    return pd.DataFrame([row], [result.attrs["alpha_prior"]])


def _against_gaussian(result: Result) -> pd.DataFrame:
    if not result.is_resampled:
        return pd.DataFrame(columns=["shift", "sd_ratio", "skewness", "distance"])
    draws = result.draws().values.reshape(-1, len(result.names))
    sd = result.closed_form.sd()
    scores = np.sort(draws - result.sandwich.beta, axis=0) / np.where(sd > 0, sd, np.nan)
    middles = (np.arange(len(scores))[:, None] + 0.5) / len(scores)
    spread = scores.std(axis=0)
    cubes = ((scores - scores.mean(axis=0)) ** 3).mean(axis=0)
    columns = {
        "shift": scores.mean(axis=0),
        "sd_ratio": spread,
        "skewness": cubes / np.where(spread > 0, spread, np.nan) ** 3,
        "distance": np.abs(special.ndtr(scores) - middles).max(axis=0) + 0.5 / len(scores),
    }
    return pd.DataFrame(columns, pd.Index(result.names, name="coef"))


def advisories(result: Result, report: Diagnosis) -> Iterator[Finding]:
    influential = report.rows.index[report.rows["influence"] > INFLUENTIAL_SDS]
    if len(influential):
        size, name = report.rows[["influence", "coefficient"]].iloc[0]
        effect = f"moves {name!r} by {size:.1f} standard errors"
        first, *others = influential.unique()
        yield Finding(
            "influential rows",
            f"Leaving out {with_labels('row', [first])} "
            f"{effect if np.isfinite(size) else f'leaves no estimate of {name!r}'}."
            + _likewise(with_labels("row", others), len(others)),
            _CHECK_THEM if others else _CHECK_IT,
        )
    if len(clusters := report.clusters[report.clusters["influence"] > INFLUENTIAL_SDS]):
        first, *others = (f"{name} = {label}" for name, label in clusters.index)
        yield Finding(
            "influential clusters",
            f"Leaving out the cluster {first!r} moves {clusters['coefficient'].iloc[0]!r} by "
            f"{clusters['influence'].iloc[0]:.1f} standard errors."
            + _likewise(listing(others), len(others)),
            _CHECK_THEM if others else _CHECK_IT,
        )
    if (p_value := report.heteroscedasticity["p_value"].min()) < SIGNIFICANT:
        yield Finding(
            "heteroscedasticity",
            f"The variance of the errors is not constant ({stated(p_value)}).",
            "These intervals allow for that; distrust those of a constant-variance model.",
        )
    for dispersion, p_value in report.dispersion.itertuples(index=False):
        if result.block.trials is not None:
            yield from trial_findings((dispersion, p_value), result.dependence)
        elif p_value < SIGNIFICANT and dispersion > OVERDISPERSED:
            model = "Poisson" if result.family is POISSON else "binomial"
            yield Finding(
                "overdispersion",
                f"The outcome is overdispersed: its variance is {dispersion:.3g} times that of a "
                f"{model} model ({stated(p_value)}).",
                f"These intervals allow for that; distrust those of a {model} model.",
            )
    yield from _alpha_findings(result, report)
    if result.is_resampled and "sample_stats" in result.groups:
        yield from _draw_findings(result, report)


def _likewise(others: str, count: int) -> str:
    if not count:
        return ""
    which = f"each of {others}" if count > 1 else others
    return f" A coefficient also moves by over half a standard error without {which}."


def _alpha_findings(result: Result, report: Diagnosis) -> Iterator[Finding]:
    bound, table = result.bound, report.coefficients
    is_felt = (table["prior_shift"].abs() > 0.25) | (table["prior_share"] > 0.1)
    if bound and bound.xi < PAPERS_BOUND:
        yield Finding(
            "alpha's bound was lowered",
            f"The prior was weakened. Its weight in rows, alpha, is at most {bound.xi:.3g}, not "
            f"the usual {PAPERS_BOUND:g}: a larger one could "
            f"{_BOUND_REASONS[bound.reason]}.",
            "Nothing needs doing. For the prior of Karabatsos (2016), pass alpha=UniformPrior(3).",
        )
    elif not bound and report.alpha["at_bound"].iloc[0] and is_felt.any():
        yield Finding(
            "alpha at its bound",
            "Alpha, the prior's weight in rows, is at its upper bound of "
            f"{report.alpha['bound'].iloc[0]:g}, so that bound alone sets the shrinkage. "
            f"The prior affects the estimate or the interval of {listing(table.index[is_felt])}.",
            "The columns prior_shift and prior_share of diagnose say how much. For a prior too "
            "weak to matter, use alpha='auto' with the default baseline.",
        )
    if result.attrs["alpha_prior"] == "loo":
        holds = (
            "hold on average over the coefficients or predictions, not for each"
            if result.correction.allows_for_bias
            else "ignore the bias of shrinkage"
        )
        yield Finding(
            "alpha was chosen",
            f"Alpha was chosen by leave-one-out, and the intervals {holds}.",
            "Use this fit for predictions; for single coefficients, use alpha='auto'.",
        )


def _draw_findings(result: Result, report: Diagnosis) -> Iterator[Finding]:
    flags = result.groups["sample_stats"]["rank_deficient"].values
    if flags.any():
        yield rank_deficient_draws(flags, result.attrs["method"])
    converged = result.groups["sample_stats"].get("converged")
    if converged is not None and not converged.all():
        yield unconverged_draws(converged.values.astype(bool), result.attrs["method"])
    noise = 1.63 / np.sqrt(flags.size)  # the 1% point of Kolmogorov's distance
    far = report.draws.index[report.draws["distance"] > _GAUSSIAN_DISTANCE + noise]
    if len(far):
        yield Finding(
            "not Gaussian",
            f"The draws of {listing(far)} are far from the sandwich's normal distribution.",
            "plot_diagnostics shows how. For a posterior use the draws; for an interval that "
            "covers in repeated samples, use the default method.",
        )
