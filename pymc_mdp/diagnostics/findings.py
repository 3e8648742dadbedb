"""Where a fit's answer would mislead, and what to do: `fit` warns of these."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ..core.checks.family_likelihood import outcome_facts
from ..core.checks.reliability import ISOLATED_SHARE, SHRUNK_SHARE, Reliability
from ..core.checks.serial import group_signs, lasting_signs, serial_signs, without_bias
from ..core.closed_form import critical_value
from ..core.data.problem import LeastSquaresProblem
from ..core.data.rows import Rows
from ..core.estimator import default_correction
from ..core.linalg import Array, squares
from ..core.prior.imaginary import RidgeRows
from ..core.sandwich import Sandwich
from ..core.solve.families import POISSON
from ..core.solve.identification import Separation
from ..core.solve.regression import Regression
from ..core.units.dependence import Dependence
from ..core.units.warning_signs import FEW_WHEN_CORRECTED, few_units
from ..support.messages import Finding, listing, with_labels

SIGNIFICANT = 0.01
OVERDISPERSED = 1.1
_SMALL_SAMPLE_RATIO = 1.25
_FEW_CLUSTERS = 30
# A slope's sandwich has about one degree of freedom for each event. Below this many, an honest
# interval is wider by over the small-sample ratio.
_FEW_EVENTS = 10
_WIDE_OFFSET = 30
_DOMINANT_SHARE = 0.5
_COLLINEAR_INFLATION = 10
_HEAVY_PENALTY = 0.05  # as a share of a column's own sum of squares


def misleading(
    fit: Sandwich,
    facts: Reliability,
    is_resampled: bool,
    is_automatic: bool,
    labels: pd.Index | None,
) -> list[Finding]:
    """`is_automatic` says that alpha="auto" set the prior's bound. `labels` are the rows'."""
    found = [
        *_data_findings(fit, facts, is_resampled),
        *_identification_findings(fit, facts, labels),
    ]
    if is_automatic and facts.least_squares.separated is not None:
        return [*found, *_separated_prior_findings(fit, facts)]
    if is_automatic and facts.least_squares.identified.all():
        return [*found, *_silent_row_findings(fit, facts)]
    if fit.correction.allows_for_bias:
        return [*found, *_intended_shrinkage_findings(fit, facts)]
    return [*found, *_prior_findings(fit, facts, is_automatic)]


def outcome_findings(regression: Regression) -> Iterator[Finding]:
    if regression.family.is_linear:
        return
    facts, rows = outcome_facts(regression), regression.rows
    rarer = min(facts.events, facts.non_events)
    if rows.width and rarer < _FEW_EVENTS and 2 * rarer <= rows.n:
        kind = "above 0" if rarer == facts.events else "below 1"
        yield Finding(
            "few events",
            f"The outcome is {kind} in only {rarer} of {rows.n:,} rows. The sds rest on the "
            "spread of those few, and may be far too small under any correction.",
            "Add data, or use a model with a likelihood and informative priors.",
        )
    elif regression.family is POISSON and facts.largest_share > _DOMINANT_SHARE:
        yield Finding(  # neither its residual nor its leverage shows it
            "one row dominates",
            f"One row holds {facts.largest_share:.0%} of the outcome's total, so the fit follows "
            "it, and the intervals may be far too narrow.",
            "Check the largest outcome, and report the fit with and without it.",
        )
    if facts.lowest_offset >= 0 and facts.highest_offset - facts.lowest_offset > _WIDE_OFFSET:
        yield Finding(
            "offset",
            f"The offset runs from {facts.lowest_offset:g} to {facts.highest_offset:g}, and is on "
            "the link's scale, so it sets rows apart by a factor of over 1e13.",
            "If it is an exposure, pass its logarithm.",
        )


def _named(fit: Sandwich, chosen: Array) -> str:
    return listing(compress(fit.problem.names, chosen))


def _data_findings(fit: Sandwich, facts: Reliability, is_resampled: bool) -> Iterator[Finding]:
    clusters, units = fit.dependence.n_clusters, fit.dependence.unit_name
    remedy = "Use the default method and correction."
    if facts.is_perfect:
        yield Finding(
            "perfect fit",
            "The fit is perfect: least squares leaves no residual, so the intervals do not "
            "measure noise.",
            "Check that no covariate is a copy or a function of y, and that there are more rows "
            "than coefficients."
            if facts.least_squares.pearson is None
            else "If each row sums up many trials, give the successes as y, with family='binomial' "
            "and trials=. Otherwise fit fewer coefficients, or rows that are not summed.",
        )
    if fit.real.is_repaired:
        yield Finding(
            "covariance repaired",
            "Clustering in several ways gave a negative variance, and was repaired: each such "
            "variance is now the largest that any one clustering gives. "
            "That is a sign of few clusters, or of dummies for the clusters among the covariates.",
            "Absorb such dummies, or cluster only in the way that has the fewest clusters.",
        )
    yield from _uncounted_level_findings(fit)
    if facts.no_spread.any():
        yield Finding(
            "leverage one",
            f"No standard error for {_named(fit, facts.no_spread)}: the estimate rests on {units} "
            "that the fit passes through whatever their noise (leverage one), so its sd is NaN.",
            "A treatment needs several treated and untreated units."
            if fit.problem.absorbed
            else "Merge rare categories, or add data.",
        )
    partly = (facts.isolated_share > ISOLATED_SHARE) & ~facts.no_spread
    if partly.any():
        yield Finding(
            "leverage one",
            f"The sd of {_named(fit, partly)} is too small: the estimate rests on {units} of "
            "leverage one or nearly so, whose noise leaves no residual.",
            "Do not interpret it: a treatment needs several treated and untreated units."
            if fit.problem.absorbed
            else "Do not interpret it, or merge rare categories.",
        )
    is_corrected = fit.correction.is_student
    few = FEW_WHEN_CORRECTED if is_corrected else _FEW_CLUSTERS
    if clusters and facts.no_spread.size:  # absorbed effects alone have no intervals
        advice = "Use a finer grouping if one is valid." if is_corrected else remedy
        yield from few_units(clusters, few, "clusters", advice)
    if is_resampled and not (facts.is_perfect or fit.problem.is_wide):
        careful, sd = fit.corrected(default_correction(fit)), fit.posterior.sd()
        ratio = careful.posterior.sd() * critical_value(careful.degrees_of_freedom(), 0.95)
        ratio /= np.where(sd > 0, sd, np.inf) * critical_value(np.inf, 0.95)
        narrow = (ratio > _SMALL_SAMPLE_RATIO) & ~partly & ~facts.no_spread
        if (narrow := narrow & facts.least_squares.is_finite).any():
            yield Finding(
                "small sample",
                f"Few {units} carry the estimate of {_named(fit, narrow)}: the draws are too "
                f"narrow, and the default interval is up to {ratio[narrow].max() - 1:.0%} wider.",
                remedy,
            )


def _uncounted_level_findings(fit: Sandwich) -> Iterator[Finding]:
    absorbed, n = fit.problem.absorbed, fit.problem.rows.n
    is_uncounted = absorbed and fit.correction.ignores_levels
    if absorbed and is_uncounted and n > _SMALL_SAMPLE_RATIO**2 * (n - absorbed.ranks.unnested):
        yield Finding(
            "absorbed levels",
            f"The absorbed effects take {absorbed.ranks.unnested:,} of the {n:,} residuals' "
            f"degrees of freedom, and correction={fit.correction.name!r} ignores that, so the sds "
            "are too small.",
            "Leave correction out, or use 'hc1'.",
        )


def dependence_findings(
    fit: Sandwich,
    facts: Reliability,
    unpenalised: LeastSquaresProblem,
    rows: Rows,
    effects: Sequence[str],
    is_cluster_assumed: bool,
) -> Iterator[Finding]:
    """Of the kind that was declared, and of signs of any other. `rows` have the user's outcome."""
    yield from fit.errors.findings()
    if not can_check_dependence(fit, facts):
        return
    fit, names = without_bias(fit, facts, unpenalised), fit.problem.names
    is_open = is_cluster_assumed or not fit.dependence.is_declared
    if is_open and not rows.groups.periods and (groups := group_signs(fit)):
        effect = effects[groups.effect]
        yield Finding(
            "dependence within groups",
            f"Rows with the same {effect!r} look dependent: clustered by it, the sd of "
            f"{names[groups.coefficient]!r} is {groups.ratio:.1f} times as large. Absorbing an "
            "effect does not allow for that.",
            f"{'Add it to cluster=' if is_cluster_assumed else f'Give cluster={effect!r}'}; or "
            "give time=, if its levels are periods.",
        )
    elif lasting := lasting_signs(fit, rows):
        units = "periods" if rows.groups.periods else "clusters"
        yield Finding(
            "dependence remains",
            f"Rows in different {units} look dependent: in the order given, the rows form "
            f"{lasting.n_groups:,} groups that cross the {units}, and each group's residuals "
            f"lean one way throughout. The interval of {names[lasting.coefficient]!r} does not "
            "allow for that, so may be far too narrow.",
            "Give the panel's units as cluster= too."
            if rows.groups.periods
            else "If the data are a panel, cluster in both ways, as in cluster=['firm', 'year'].",
        )
    elif serial := serial_signs(fit, rows):
        finding = serial.finding(names[serial.estimate])
        if fit.dependence.is_declared:
            finding = replace(
                finding, advice="If they come in primary units, give those as cluster=."
            )
        yield finding


def can_check_dependence(fit: Sandwich, facts: Reliability) -> bool:
    has_residuals = not (facts.is_perfect or fit.problem.is_wide)
    return has_residuals and bool(fit.problem.names)


def trial_findings(
    dispersion_test: tuple[float, float], dependence: Dependence
) -> Iterator[Finding]:
    dispersion, p_value = dispersion_test
    if p_value < SIGNIFICANT and dispersion > OVERDISPERSED and not dependence.is_declared:
        yield Finding(
            "trials are not independent",
            f"The rows vary {dispersion:.3g} times as much as independent trials would "
            f"({stated(p_value)}), so the intervals are too narrow.",
            "Leave correction out, which then takes the row as the unit; or give cluster=.",
        )


def stated(p_value: float) -> str:
    return f"p = {p_value:.1g}" if p_value > 1e-300 else "p < 1e-300"


def infinite_estimate(
    separation: Separation, names: Sequence[str], labels: pd.Index | None
) -> ValueError:
    infinite = listing(compress(names, separation.coefficients), 12)
    return ValueError(
        f"The outcome is separated, so with no prior {infinite} would be infinite. Use alpha > 0 "
        f"(the default). {_drop_the_rows(separation, labels)}"
    )


def _drop_the_rows(separation: Separation, labels: pd.Index | None) -> str:
    if not len(separation.finite.basis):
        return "All rows are separated: add data, or use a model with informative priors."
    rows = separation.rows if labels is None else labels[separation.rows].unique()
    which = (
        f" ({len(rows):,} in all: {with_labels('row', rows)})"
        if len(rows) and labels is not None
        else ""
    )
    return (
        f"To estimate the other coefficients with no prior, drop the separated rows{which}. "
        "Dropping only the columns, or merging the levels, would bias them."
    )


def _identification_findings(
    fit: Sandwich, facts: Reliability, labels: pd.Index | None
) -> Iterator[Finding]:
    identified = facts.least_squares.identified
    if separation := facts.least_squares.estimability.separation:
        yield Finding(
            "separation",
            "The outcome is separated: some rows can be predicted perfectly, as when a level has "
            "only zeros. The data alone would make "
            f"{listing(compress(fit.problem.names, separation.coefficients), 12)} infinite or "
            "arbitrary. The prior keeps them finite, and sets their size and sd.",
            f"Do not interpret their sizes or intervals. {_drop_the_rows(separation, labels)}",
        )
    if identified.all():
        return
    cause = "the columns are collinear"
    advice = "Interpret predictions, not these coefficients, or drop columns."
    if fit.problem.is_wide:
        cause = "there are more columns than rows"
        advice = (
            "Interpret predictions; their intervals hold on average, not at each point."
            if fit.correction.allows_for_bias
            else "The prior sets the width of every interval, which may be far too narrow or too "
            "wide. For predictions, use alpha='loo' with its default correction."
        )
    yield Finding(
        "only the prior identifies",
        f"Only the prior identifies {_named(fit, ~identified)}: {cause}.",
        advice,
    )


def _separated_prior_findings(fit: Sandwich, facts: Reliability) -> Iterator[Finding]:
    """The automatic bound is not lowered then, so it no longer spares the other coefficients."""
    pulled = facts.moved | (facts.has_noise & (facts.shrunk_share > SHRUNK_SHARE))
    if pulled.any():
        yield Finding(
            "prior shrinks",
            f"The prior that keeps the fit finite also shrinks {_named(fit, pulled)}, which the "
            "data do determine. The intervals do not allow for that bias.",
            "Centre the variables of powers and interactions, or drop the separated rows.",
        )


def _silent_row_findings(fit: Sandwich, facts: Reliability) -> Iterator[Finding]:
    """Where even a vanishing prior outweighs the residuals, there are none."""
    if facts.prior_distorts:
        yield Finding(
            "no residual",
            f"The rows that carry {_named(fit, facts.moved | facts.dominated)} leave no residual, "
            "so the interval does not measure noise.",
            "Look for a group in which y is constant, and merge it with another.",
        )


def _intended_shrinkage_findings(fit: Sandwich, facts: Reliability) -> Iterator[Finding]:
    if facts.moved.any():
        yield Finding(
            "prior moves",
            f"{_moved(fit, facts)} The intervals allow for that on average over the coefficients "
            "or predictions, not for each.",
            "To interpret single coefficients, use alpha='auto' and the default baseline.",
        )


def _prior_findings(fit: Sandwich, facts: Reliability, is_automatic: bool) -> Iterator[Finding]:
    def explained(topic: str, chosen: Array, effect: str) -> Finding:
        cause, remedy = _why_the_prior_matters(fit, facts, chosen)
        if is_automatic:
            remedy = "Centre the variables, and drop the collinear columns."
        return Finding(topic, f"{effect} {cause}", remedy)

    if facts.moved.any():
        bias = "The intervals, those of predictions too, do not allow for that bias."
        yield explained("prior moves", facts.moved, f"{_moved(fit, facts)} {bias}")
    if (dominated := facts.dominated).any():
        yield explained(
            "prior sets the width",
            dominated,
            f"The prior supplies over half of the variance of {_named(fit, dominated)} (up to "
            f"{facts.prior_share[dominated].max():.0%}).",
        )
    shrunk = facts.has_noise & (facts.shrunk_share > SHRUNK_SHARE)
    if shrunk.any() and not facts.prior_distorts:
        yield explained(
            "prior shrinks",
            shrunk,
            f"The prior shrinks {_named(fit, shrunk)} by up to "
            f"{facts.shrunk_share[shrunk].max():.0%}, and the interval with it.",
        )


def _moved(fit: Sandwich, facts: Reliability) -> str:
    return (
        f"The prior moved {_named(fit, facts.moved)} by more than one sd from the fit with no "
        f"prior (up to {np.abs(facts.prior_shift[facts.moved]).max():.1f} sds)."
    )


def _why_the_prior_matters(fit: Sandwich, facts: Reliability, chosen: Array) -> tuple[str, str]:
    """The cause and the remedy, for the chosen coefficients."""
    problem, ridge, plain = fit.problem, fit.imaginary, facts.least_squares
    without = "alpha=0" if plain.is_finite.all() else "alpha='auto' with the default baseline"
    if not isinstance(ridge, RidgeRows):
        cause = "The baseline is far from the data, or alpha is large beside their rows."
        return cause, f"If that is not intended, use {without}."
    remedy = "If that is not intended, use alpha='auto' with the default baseline."
    is_shrunk, sizes = ridge.variances > 0, problem.rows.n * problem.variances()[:-1]
    inflation = squares(plain.solution.bread_root) * sizes * is_shrunk * plain.identified
    if (chosen & is_shrunk).any():  # else it is the intercept, which any slope can move
        inflation *= chosen
    if (collinear := inflation > _COLLINEAR_INFLATION).any():
        cause = (
            f"A ridge is strong on nearly collinear columns, and {_named(fit, collinear)} are so "
            f"(variance inflation up to {inflation.max():,.0f}), as uncentred interactions and "
            "powers are."
        )
    elif (fit.alpha_moments.prior_strength * ridge.penalty > _HEAVY_PENALTY * sizes)[
        is_shrunk
    ].any():
        cause = f"Alpha, or the baseline's variances, are large for {problem.rows.n:,} rows."
    elif not problem.centring.intercept:
        cause = "With no intercept, the ridge pulls the level of y itself towards zero."
    else:
        cause = "The prior's pull grows with the coefficients, and they are large beside the noise."
    return cause, remedy


def rank_deficient_draws(flags: Array, method: str) -> Finding:
    remedy = "use method='dirichlet' or" if method == "polya" else "use"
    return Finding(
        "rank-deficient draws",
        f"{flags.sum():,} of {flags.size:,} draws ({flags.mean():.1%}) were rank deficient. They "
        "left some coefficient undetermined, so took the solution nearest to zero; "
        "`rank_deficient` in sample_stats marks them.",
        f"Merge rare categories, drop collinear columns, or {remedy} the sandwich.",
    )


def unconverged_draws(converged: Array, method: str) -> Finding:
    remedy = "use method='dirichlet' or" if method == "polya" else "use"
    return Finding(
        "draws did not converge",
        f"{(~converged).sum():,} of {converged.size:,} draws ({(~converged).mean():.1%}) did not "
        "converge, as when a resample separates the outcome. They stopped far out in a tail, so "
        "means and sds mislead; `converged` in sample_stats marks the others.",
        f"Add data, or {remedy} the sandwich.",
    )
