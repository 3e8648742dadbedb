"""Where a fit's answer would mislead, and what to do: `fit` warns of these."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..core.reliability import Reliability
from ..core.rows import Array
from ..core.sandwich import Sandwich
from ..support.messages import listing

ISOLATED_SHARE = 0.2

_WIDENING = 1.25
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_WHEN_CORRECTED = 5
_LESS_PRIOR = "Use a smaller bound, as in alpha=UniformPrior(0.1), or alpha=0."


@dataclass(frozen=True)
class Finding:
    topic: str
    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"


def misleading(fit: Sandwich, facts: Reliability, is_resampled: bool) -> list[Finding]:
    return [*_of_the_data(fit, facts, is_resampled), *_of_the_prior(fit, facts)]


def _named(fit: Sandwich, chosen: Array) -> str:
    return listing(compress(fit.sample.names, chosen))


def _of_the_data(fit: Sandwich, facts: Reliability, is_resampled: bool) -> Iterator[Finding]:
    clusters = fit.sample.rows.n_clusters
    units = "clusters" if clusters else "rows"
    careful = "method='sandwich', " * is_resampled + "correction='small_sample'"
    careful += " on data in memory" * bool(clusters and not fit.sample.rows.in_memory)
    if facts.is_perfect:
        yield Finding(
            "perfect fit",
            "The fit is perfect: least squares leaves no residual, so the intervals do not "
            "measure noise.",
            "Check that no covariate is a copy or a function of y, and that there are more rows "
            "than coefficients.",
        )
    if facts.no_spread.any():
        yield Finding(
            "leverage one",
            f"No estimable spread for {_named(fit, facts.no_spread)}: the estimate rests on "
            f"{units} of leverage one alone, so its sd is NaN.",
            "Merge rare categories, or add data.",
        )
    partly = (facts.isolated_share > ISOLATED_SHARE) & ~facts.no_spread
    if partly.any():
        yield Finding(
            "leverage one",
            f"The sd of {_named(fit, partly)} is too small: the estimate rests on {units} of "
            "leverage one or nearly so, whose noise leaves no residual.",
            "Do not interpret it, or merge rare categories.",
        )
    is_corrected = fit.correction == "small_sample"
    few = _FEW_CLUSTERS_WHEN_CORRECTED if is_corrected else _FEW_CLUSTERS
    if 0 < clusters < few:
        yield Finding(
            "few clusters",
            f"With only {clusters} clusters (fewer than {few}), the intervals are unreliable.",
            "Use a finer grouping if one is valid." if is_corrected else f"Use {careful}.",
        )
    if facts.widening is not None and not facts.is_perfect:
        narrow = (facts.widening > _WIDENING) & ~partly & ~facts.no_spread
        narrow &= facts.least_squares.identified
        if narrow.any():
            yield Finding(
                "small sample",
                f"Few {units} carry the estimate of {_named(fit, narrow)}: the small-sample "
                f"interval is up to {facts.widening[narrow].max() - 1:.0%} wider.",
                f"Use {careful}.",
            )


def _of_the_prior(fit: Sandwich, facts: Reliability) -> Iterator[Finding]:
    identified = facts.least_squares.identified
    if not identified.all():
        is_wide = fit.sample.is_wide
        cause = "there are more columns than rows" if is_wide else "the columns are collinear"
        yield Finding(
            "only the prior identifies",
            f"Only the prior identifies {_named(fit, ~identified)}: {cause}.",
            "Use point predictions only, with alpha='loo': the prior sets the width of every "
            "interval, which may be far too narrow or too wide."
            if is_wide
            else "Interpret predictions, not these coefficients, or drop columns.",
        )
    moved = np.abs(facts.prior_shift) > 1
    if moved.any():
        yield Finding(
            "prior moves",
            f"The prior moved {_named(fit, moved)} by more than one sd from least squares (up to "
            f"{np.abs(facts.prior_shift[moved]).max():.1f}). The intervals, those of "
            "predictions too, do not allow for that bias.",
            f"If that is not intended: {_LESS_PRIOR[0].lower()}{_LESS_PRIOR[1:]}",
        )
    dominated = (facts.prior_share > 0.5) & identified
    if dominated.any():
        yield Finding(
            "prior sets the width",
            f"The prior supplies over half of the variance of {_named(fit, dominated)} (up to "
            f"{facts.prior_share[dominated].max():.0%}), as it does on nearly noise-free data or "
            "with a baseline far from them.",
            _LESS_PRIOR,
        )


def rank_deficient_draws(flags: Array, method: str) -> Finding:
    remedy = "use method='dirichlet' or" if method == "polya" else "use"
    return Finding(
        "rank-deficient draws",
        f"{flags.sum():,} of {flags.size:,} draws ({flags.mean():.1%}) were rank deficient. They "
        "took the solution of smallest penalty, and are marked in sample_stats.",
        f"Merge rare categories, drop collinear columns, or {remedy} the sandwich.",
    )
