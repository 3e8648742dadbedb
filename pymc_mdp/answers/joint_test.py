"""`joint_test`: Wald tests against chi-squared, Hotelling's T-squared or the draws.

The covariance's noise matters more with each restriction, so the fit's own warning is not enough.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..core.closed_form import ClosedForm
from ..core.influence import Influence
from ..core.linalg import Array, root_scaled, squares, sum_by_group
from ..inputs.limits import within_memory
from ..results.container import InferenceData
from ..results.result import DataUnavailable, Result
from ..support.messages import listing, warn
from .restrictions import (
    Restrictions,
    Untestable,
    determined_part,
    each_term,
    orthonormal,
    restrictions_of,
    units_of,
)

_DRAWS_PER_RESTRICTION = 20


class Answer(NamedTuple):
    statistic: float
    df: int
    dof: float
    p_value: float


def wald_test(restrictions: Restrictions, result: Result) -> Answer:
    if result.is_resampled:
        return _from_draws(restrictions, result.draws().values.reshape(-1, len(result.names)))
    if result.closed_form.excess and len(restrictions) > 1:
        restrictions = _principal_axes(restrictions, result)
    df, distance = len(restrictions), _squared_distance(restrictions, result.closed_form)
    wishart_dof = _wishart_dof(restrictions, result) if result.correction.is_student else np.inf
    if np.isinf(wishart_dof):
        return Answer(distance / df, df, np.inf, special.chdtrc(df, distance))
    if not wishart_dof > df - 1:  # or NaN
        raise Untestable(
            f"{restrictions.label!r} has {df:,} restrictions, more than the {units_of(result)} "
            "can carry: no degrees of freedom are left. Test fewer at once, or merge levels."
        )
    return hotelling(distance, df, wishart_dof)


def hotelling(distance: float, df: int, wishart_dof: float) -> Answer:
    """The test of Pustejovsky and Tipton (2018), for a squared Mahalanobis distance."""
    dof = wishart_dof - df + 1
    statistic = distance / df * dof / wishart_dof
    return Answer(statistic, df, dof, special.fdtrc(df, dof, statistic))


def _principal_axes(restrictions: Restrictions, result: Result) -> Restrictions:
    """The same hypothesis in uncorrelated parts, which do not depend on how it was written."""
    working = result.closed_form.centring.centre_contrasts(restrictions.weights)
    combinations = orthonormal(working @ result.ols().isolation.bread_root)[1]
    rotation = np.linalg.svd(combinations @ working @ result.closed_form.root)[0].T
    return restrictions.combined(rotation @ combinations)


def _squared_distance(restrictions: Restrictions, posterior: ClosedForm) -> float:
    """As a variance is at least each single clustering's, a distance is at most each one's."""
    mean = posterior.unwidened().moments(restrictions.weights)[0] + restrictions.constants
    if posterior.excess:  # the restrictions are uncorrelated, and each has a variance of its own
        return float(squares(mean / posterior.moments(restrictions.weights)[1]))
    working = posterior.centring.centre_contrasts(restrictions.weights)
    roots = [posterior.root, *([] if posterior.floors is None else posterior.floors)]
    return min(float(_mahalanobis(mean, (working @ root).T)) for root in roots)


def _mahalanobis(points: Array, root: Array) -> Array:
    """Squared, under the covariance root' root, which would lose half the digits if formed."""
    upper = np.linalg.qr(root, mode="r")
    if not upper.diagonal().all():
        return np.full(points.shape[:-1], np.inf)
    return squares(linalg.solve_triangular(upper, points.T, trans="T").T)


def _wishart_dof(restrictions: Restrictions, result: Result) -> float:
    if len(restrictions) == 1 or not result.correction.leverage_power:  # no Bell-McCaffrey algebra
        with np.errstate(divide="ignore"):
            return float(1 / np.mean(1 / result.degrees_of_freedom(restrictions.weights)))
    try:
        return result.sandwich.wishart_dof(restrictions.weights)
    except DataUnavailable as reason:
        raise Untestable(
            f"{restrictions.label!r} cannot be tested under correction='small_sample'. {reason}"
        ) from None


def _from_draws(restrictions: Restrictions, beta: Array) -> Answer:
    df, size = len(restrictions), len(beta)
    if size < _DRAWS_PER_RESTRICTION * df:
        raise Untestable(
            f"A test of {restrictions.label!r} needs at least {_DRAWS_PER_RESTRICTION * df:,} "
            f"draws, and the fit has {size:,}. Fit again with more draws."
        )
    draws = beta @ restrictions.weights.T + restrictions.constants
    deviations = draws - draws.mean(axis=0)
    # Zero counts as one more draw: it is then judged as they are, and no p-value is zero.
    points = np.vstack([draws, np.zeros(df)])
    points -= points.mean(axis=0)
    distances = _mahalanobis(points, points)
    distance = float(_mahalanobis(draws.mean(axis=0), deviations)) * (size - 1)
    return Answer(distance / df, df, np.nan, float(np.mean(distances >= distances[-1])))


_LEVEL, _LARGEST_SIZE = 0.05, 0.08


def warn_of_size(tested: list[Restrictions], result: Result) -> None:
    if result.correction.is_student:
        return
    if doubtful := [own.label for own in tested if _size(own, result) > _LARGEST_SIZE]:
        units = "clusters" if result.attrs["n_clusters"] else "rows"
        remedy = "Fit with correction='small_sample' and method='sandwich'."
        if "lags" in result.attrs:
            units, remedy = "periods", "Fit with time alone, and no lags."
        warn(
            f"The p-values of {listing(doubtful)} are too small: few {units} inform each "
            f"restriction, so the covariance is noisy. {remedy}"
        )


def _size(restrictions: Restrictions, result: Result) -> float:
    """How often the chi-squared test would reject, if Hotelling's distribution is the true one."""
    df, dof = len(restrictions), min(result.most_restrictions, result.attrs["n"] - 1.0)
    dof = min(dof, result.state.attrs.get("common_dof", dof))
    with suppress(DataUnavailable):
        dof = min(dof, _rough_wishart_dof(restrictions, result))
    return hotelling(special.chdtri(df, _LEVEL), df, dof).p_value if dof > df - 1 else 1.0


def _rough_wishart_dof(restrictions: Restrictions, result: Result) -> float:
    """With the residuals taken as the errors, which spares all the algebra of leverage."""
    influence, df = Influence(result.problem, result.unpenalised.solution), len(restrictions)
    rows = influence.whole()
    loads = rows.loads @ orthonormal(influence.whitened(restrictions.weights))[0].T
    each, loads = squares(loads), root_scaled(loads, rows.block.counts)
    # A unit whose loads have the Gram matrix P adds tr(P)^2 + tr(P^2) to the total variance.
    variances = [2 * float(each @ squares(loads))]
    for way in result.dependence.ways:
        codes = way.codes(rows.block)
        columns = (sum_by_group(codes, loads, way.n_units, own) for own in loads.T)
        traces = np.bincount(codes, squares(loads))
        variances.append(float(traces @ traces + sum(squares(own).sum() for own in columns)))
    return df * (df + 1) / max(variances)


@within_memory
def joint_test(idata: InferenceData, spec: Any = None) -> pd.DataFrame:
    """Test that all the coefficients of a term, or several contrasts, are zero together.

    The p-value is the posterior mass outside the contour through zero. It is that of the robust
    Wald test, and under ``correction="small_sample"`` of Hotelling's approximation (HTZ).

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    spec : str, dict, list, array or pandas.DataFrame, optional
        A term, such as a factor, ``"bs(age, df=4)"`` or ``"a:g"``; contrasts in any form that
        `contrast` takes; or a list of terms and contrasts. All are tested together, and one that
        follows from the others is not counted. The default tests each term in turn. A term that
        is also in an interaction is tested where the interaction's other columns are zero.

    Returns
    -------
    pandas.DataFrame
        By hypothesis: the F `statistic`, on `df` restrictions and `dof` degrees of freedom, and
        its `p_value`. With an infinite `dof`, `statistic` times `df` is chi-squared. For a
        resampled fit `dof` is NaN, and `p_value` is the share of draws at least as far from their
        mean as zero is, which is never below 1 / (draws + 1).

    Raises
    ------
    ValueError
        If the data cannot test `spec`, as with more restrictions than the clusters can carry. In
        the table of all terms, such a term is NaN, with a warning.

    Warns
    -----
    MDPWarning
        If a p-value is too small for want of ``correction="small_sample"``, or if the data
        determine only some of the restrictions.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::5]
    >>> idata = mdp.fit("mdvis ~ idp * bs(disea, df=3)", data=people, correction="small_sample")
    >>> mdp.joint_test(idata).round(3)
                         statistic  df      dof  p_value
    hypothesis
    idp                      1.135   1  239.567    0.288
    bs(disea, df=3)         21.980   3   18.942    0.000
    idp:bs(disea, df=3)      1.386   3   73.713    0.254
    >>> mdp.joint_test(idata, ["idp", "idp:bs(disea, df=3)"])["df"].item()
    4
    """
    result = Result(idata)
    asked = each_term(result) if spec is None else [restrictions_of(spec, result)]
    ols = result.ols()
    if ols.plain.rank >= result.attrs["n"] or result.closed_form.low_rank:
        raise ValueError(
            "joint_test needs more rows than coefficients: with none to spare, a p-value would "
            "come from the prior alone. Fit fewer columns."
        )
    answers, tested, reasons = [], [], []
    for hypothesis in asked:
        try:
            restrictions = determined_part(hypothesis, result, ols)
            answers.append(wald_test(restrictions, result))
            tested.append(restrictions)
        except Untestable as reason:
            answers.append(Answer(np.nan, len(hypothesis), np.nan, np.nan))
            reasons.append(str(reason))
    if not tested:
        raise ValueError(reasons[0])
    for text in reasons:
        warn(f"A test is NaN. {text}")
    warn_of_size(tested, result)
    return pd.DataFrame(answers, pd.Index([own.label for own in asked], name="hypothesis"))
