"""Vibration of effects: one treatment's estimate over many subsets of covariates and alphas."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.prior.priors import PAPERS_BOUND, PowerPrior
from ..core.refits.subsets import SubsetFits, lar_orders
from ..results.container import InferenceData
from ..results.result import Result
from ..support.messages import listing, warn
from ..support.options import Subsets, check_choice, check_flag, name_list
from ..support.progress import progress
from .confounding import find_treatment, outcome_sd, stands_in_for_intercept

_STEP = 0.005
_LARGEST_STEPPED_BOUND = 30
_GRID_POINTS = 600
_MOST_ADJUSTERS = 20
_MOST_MASK_ENTRIES = 2**28


def vibration(
    idata: InferenceData,
    treatment: str,
    subsets: Subsets = "lars",
    *,
    always: str | Sequence[str] | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Refit over subsets of the covariates, and record the treatment's effect in each.

    Every regression is the closed form with the fit's weights, counts, clusters, correction and
    baseline, and a fixed alpha.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory.
    treatment : str
        The coefficient of interest.
    subsets : {"lars", "all"}, default "lars"
        "lars" takes, for each alpha in 0.005, 0.010, ... up to the prior's bound (3 under
        ``alpha="auto"``), the nested subsets of least angle regression that hold the treatment.
        A fixed alpha is the only one used; other priors, and bounds above 30, give 600 even
        steps. "all" takes every subset of up to 20 adjusters at the fit's own alpha; the columns
        of one term, such as a factor, move together.
    always : str or sequence of str, optional
        Adjusters that are in every subset.
    progressbar : bool, default True
        Whether to show a bar when the work takes more than a second.

    Returns
    -------
    pandas.DataFrame
        One regression a row: `alpha`, `covariates` (a tuple of names, the treatment included),
        `estimate`, `sd`, `effect_size`, and the information criterion `gic` (smaller is better).

    Warns
    -----
    MDPWarning
        If some subsets lack a column that gives the treatment's coefficient its meaning: another
        level of its factor, a term built from the same variable, or a stand-in for the intercept.
        Also if "lars" finds only the full set.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis")
    >>> table = mdp.vibration(idata, "idp", subsets="all")
    >>> table[["estimate", "effect_size"]].agg(["count", "min", "max"]).round(2)
           estimate  effect_size
    count    256.00       256.00
    min       -0.90        -6.07
    max       -0.47        -3.33
    """
    check_choice("subsets", subsets, Subsets)
    check_flag("progressbar", progressbar)
    result = Result(idata)
    result.require_linear("vibration")
    target, problem = find_treatment(result, treatment), result.problem
    fixed = np.zeros(len(result.names), bool)
    fixed[0] = problem.centring.intercept
    for name in name_list("always", always):
        fixed[result.columns_of(name, "adjuster")] = True
    choose = _lar_subsets if subsets == "lars" else _all_subsets
    masks, alphas = choose(result, fixed, target.position)
    _warn_of_mixed_estimands(result, target.name, masks)

    fits = SubsetFits(
        problem, result.dependence, result.imaginary, result.correction, target.position
    )
    with progress("Fitting subsets", progressbar) as advance:
        estimate, sd, rss, is_repaired = fits(masks, alphas, advance)
    if np.isnan(target.sd):
        sd[:] = np.nan
    if is_repaired.any():
        warn(
            f"In {int(is_repaired.sum()):,} of {len(masks):,} regressions the covariance from "
            "several clusterings was not positive semi-definite, and was repaired."
        )
    first = int(problem.centring.intercept)
    masks, names = masks[:, first:], result.names[first:]
    table = pd.DataFrame(
        {
            "alpha": alphas,
            "covariates": [tuple(compress(names, mask.tolist())) for mask in masks],
            "estimate": estimate,
            "sd": sd,
            "effect_size": estimate / sd,
            "gic": (rss / outcome_sd(result) ** 2 + 2 * masks.sum(axis=1))
            / (problem.rows.n + alphas),
        }
    )
    table.attrs = {"treatment": target.name, "dof": float(result.fit["dof"].sel(coef=target.name))}
    return table


def _alpha_grid(result: Result) -> Array:
    if (prior := result.prior) is None:
        return np.array([result.alpha_moments.prior_strength])
    top = PAPERS_BOUND if result.bound else prior.xi
    if isinstance(prior, PowerPrior) and top <= _LARGEST_STEPPED_BOUND:
        return np.append(np.arange(1, np.ceil(top / _STEP - 1e-9)) / round(1 / _STEP), top)
    top = top if np.isfinite(top) else float(result.fit["alpha_grid"][-1])
    return np.linspace(top / _GRID_POINTS, top, _GRID_POINTS)


def _lar_subsets(result: Result, fixed: Array, target: int) -> tuple[Array, Array]:
    alphas, free = _alpha_grid(result), np.flatnonzero(~fixed)
    if len(alphas) * len(free) * len(fixed) > _MOST_MASK_ENTRIES:
        raise ValueError(
            f"{len(alphas):,} alphas with {len(free):,} covariates are too many regressions. "
            "Fit with a fixed alpha, or name more adjusters in always=."
        )
    orders = lar_orders(result.problem, result.imaginary, alphas, np.flatnonzero(fixed), free)
    entry = np.zeros((len(alphas), len(fixed)), int)  # the step at which each column is in
    np.put_along_axis(entry, orders, np.arange(1, len(free) + 1), axis=1)
    masks = entry[:, None, :] <= np.arange(len(free) + 1)[:, None]
    holds = masks[:, :, target]
    if len(free) > 1 and not holds[:, :-1].any():
        warn(
            "The treatment enters last, so every regression has all the covariates, and these "
            "cannot show whether the choice matters. Pass subsets='all'."
        )
    return masks[holds], np.repeat(alphas, holds.sum(axis=1))


def _all_subsets(result: Result, fixed: Array, target: int) -> tuple[Array, Array]:
    base, groups = fixed.copy(), []
    for columns in result.encoder.terms.values():
        members = np.isin(result.names, columns)
        if members[target]:
            base |= members
        elif (members & ~fixed).any():
            groups.append(members)
    if len(groups) > _MOST_ADJUSTERS or 2 ** len(groups) * len(base) > _MOST_MASK_ENTRIES:
        raise ValueError(
            f"All subsets of {len(groups)} adjusters are 2^{len(groups)} regressions; the limit is "
            f"{_MOST_ADJUSTERS} adjusters, fewer with many columns. Name some in always=, or use "
            "subsets='lars'."
        )
    masks = base[None]
    for members in groups:
        masks = np.vstack([masks, masks | members])
    return masks, np.full(len(masks), result.alpha_moments.prior_strength)


def _warn_of_mixed_estimands(result: Result, treatment: str, masks: Array) -> None:
    """Each mask picks the coefficients of one regression."""
    sometimes_out = set(compress(result.names, ~masks.all(axis=0)))
    terms, variables = result.encoder.terms, result.encoder.term_variables()
    its_variables = next(variables.get(term, set()) for term in terms if treatment in terms[term])
    defining = [
        term
        for term, columns in terms.items()
        if sometimes_out.intersection(columns)
        and (
            variables.get(term, set()) & its_variables
            or stands_in_for_intercept(result, result.columns_of(term, "adjuster"))
        )
    ]
    if defining:
        warn(
            f"Some subsets lack columns of {listing(defining)}, without which the coefficient of "
            f"{treatment!r} means something else: another reference level or origin. Part of the "
            f"vibration is that change. To keep them in, pass always={defining!r}."
        )
