"""`joint_test`: Wald tests against chi-squared, Hotelling's T-squared or the draws.

A hypothesis is read as independent linear restrictions. The prior makes every posterior covariance
invertible, so it is the fit with no prior that says which of them the data can test. The
covariance's noise matters more with each restriction, so the fit's own warning is not enough.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..core.checks.reliability import ISOLATED_SHARE
from ..core.closed_form import ClosedForm, allowance
from ..core.data.rows import blas_limit_for
from ..core.linalg import Array, squares
from ..core.refits.ols import Ols
from ..results.container import InferenceData
from ..results.result import DataUnavailable, Result
from ..support.messages import listing, warn
from ..support.options import is_number
from .contrasts import read_contrasts, require_tangents, tangents
from .estimability import SEPARATED, undetermined
from .intervals import all_coefficients
from .views import DrawsView, FitView, ModelView, view_of

_DEPENDENT = 1e-10
_LONGEST_LABEL = 80
_DRAWS_PER_RESTRICTION = 20
_MOST_FOR_CHI_SQUARED = 20  # restrictions; at a leverage of 0.01 its 5% test then rejects 6%


@dataclass(frozen=True)
class Restrictions:
    """The hypothesis that ``weights @ beta + constants`` is zero."""

    label: str
    weights: Array
    constants: Array

    def __len__(self) -> int:
        return len(self.weights)

    def combined(self, combinations: Array) -> "Restrictions":
        return Restrictions(self.label, combinations @ self.weights, combinations @ self.constants)


def each_term(result: Result) -> list[Restrictions]:
    fitted = set(result.encoder.covariates)
    position = {name: k for k, name in enumerate(result.names)}
    terms = [
        _all_zero(term, positions, result)
        for term, columns in result.terms.items()
        if (positions := [position[column] for column in columns if column in fitted])
    ]
    if not terms:
        raise ValueError("The fit has no term but the intercept. Name what to test in spec.")
    return terms


def _items(spec: Any) -> list[Any]:
    is_list = isinstance(spec, list | tuple | pd.Index | np.ndarray) and np.iterable(spec)
    if is_list and not len(spec):
        raise ValueError("spec is empty. Name a term or some contrasts, or leave it out for all.")
    return list(spec) if is_list and not all(map(is_number, spec)) else [spec]


def _joined(labels: list[str]) -> str:
    label = ", ".join(labels)
    is_whole = len(labels) == 1 or len(label) <= _LONGEST_LABEL
    return label if is_whole else f"{label[:_LONGEST_LABEL]}..."


def restrictions_of(spec: Any, view: FitView) -> Restrictions:
    """One that is not linear is replaced by its tangent at the estimate."""
    result, labels, weights, constants = view.result, list[str](), [], []
    for item in _items(spec):
        if isinstance(item, str) and _names_a_term(item, result):
            part, names = _all_zero(item, result.columns_of(item, "term"), result), [item]
        else:
            contrasts, names = read_contrasts(item, result.encoder, view.beta[None])
            require_tangents(contrasts, names)
            part = Restrictions("", *tangents(contrasts, view.beta))
        labels += names
        weights.append(part.weights)
        constants.append(part.constants)
    return _independent(Restrictions(_joined(labels), np.vstack(weights), np.hstack(constants)))


def _names_a_term(text: str, result: Result) -> bool:
    """A bare word counts too, so that the error for a wrong one offers the terms."""
    encoder = result.encoder
    known = {*result.terms, *encoder.columns, *encoder.effect_labels}
    spellings = {text, encoder.respelled(text), f"C({text})", f"factor({text})"}
    return text.replace(":", "_").isidentifier() or bool(known & spellings)


def _all_zero(label: str, positions: list[int], result: Result) -> Restrictions:
    weights = np.zeros((len(positions), len(result.names)))
    weights[np.arange(len(positions)), positions] = 1.0
    return Restrictions(label, weights, np.zeros(len(positions)))


def _independent(given: Restrictions) -> Restrictions:
    """Without those that follow from the others, as a = c does from a = b and b = c."""
    sizes = np.abs(given.weights).max(axis=0)
    unit = given.weights[:, sizes > 0] / sizes[sizes > 0]
    lengths = np.linalg.norm(unit, axis=1)
    unit, constants = unit / lengths[:, None], given.constants / lengths
    upper, order = linalg.qr(unit.T, mode="r", pivoting=True)
    rank = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
    kept, implied = order[:rank], order[rank:]
    if not len(implied):
        return given
    multiples = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    conflict = np.abs(constants[implied] - constants[kept] @ multiples)
    if (conflict > _DEPENDENT * np.abs(constants).max()).any():
        raise ValueError(
            f"The restrictions {given.label!r} contradict each other, so cannot all hold. Check "
            "their constants."
        )
    return Restrictions(given.label, given.weights[kept], given.constants[kept])


_UNSEEN_SHARE = 0.9  # of some combination's variance
_SINGULAR = 1e-7  # the least sd of a whitened combination, over the largest


class Untestable(ValueError):
    """The data cannot test these restrictions, though they may test others."""


def determined_part(asked: Restrictions, result: Result, ols: Ols) -> Restrictions:
    restrictions = _determined(asked, result)
    if SEPARATED in undetermined(result, restrictions.weights):
        raise Untestable(
            f"The outcome is separated, so the data give no finite estimate for {asked.label!r}. "
            "Test the other levels, after dropping the separated rows, which diagnose names."
        )
    _require_enough_units(restrictions, result)
    _require_visible_noise(restrictions, ols, result.correction.withholds_narrow_sds)
    if len(restrictions) < len(asked):
        warn(
            f"The data determine only {len(restrictions)} of the {len(asked)} restrictions in "
            f"{asked.label!r}, because of collinear columns or an empty cell. The test is of those."
        )
    return restrictions


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows with the same span, and the combinations of the given ones that they are."""
    basis, upper = np.linalg.qr(rows.T)
    return basis.T, linalg.solve_triangular(upper, np.eye(len(upper))).T


def _determined(asked: Restrictions, result: Result) -> Restrictions:
    span = result.estimability.span
    working = result.closed_form.centring.centre_contrasts(asked.weights)
    if span is None or span.contains(working).all():
        return asked
    basis, combinations = orthonormal(working / span.scale)
    rotation = np.linalg.svd(basis @ span.basis.T)[0].T
    candidates = rotation @ combinations
    if not (is_determined := span.contains(candidates @ working)).any():
        raise Untestable(
            f"The data do not determine {asked.label!r}: other columns can take its place. Drop "
            "the collinear columns, or test them together."
        )
    return asked.combined(candidates[is_determined])


def _require_enough_units(restrictions: Restrictions, result: Result) -> None:
    if len(restrictions) > (most := result.most_restrictions):
        raise Untestable(
            f"{restrictions.label!r} has {len(restrictions):,} restrictions, and "
            f"{units_of(result)} can carry at most {most:,}. Test fewer at once, or merge levels."
        )


def units_of(result: Result) -> str:
    attrs = result.attrs
    if "n_periods" in attrs:
        return f"{attrs['n_periods']:,} periods of time"
    units = f"{attrs['n_clusters']:,} clusters" if attrs["n_clusters"] else f"{attrs['n']:,} rows"
    return units + (f" in {attrs['n_strata']:,} strata" if "n_strata" in attrs else "")


def _require_visible_noise(restrictions: Restrictions, ols: Ols, withholds: bool) -> None:
    """One combination with too small a variance is enough to make any hypothesis look false."""
    isolation, root = ols.isolation, ols.closed_form.root
    working = ols.closed_form.centring.centre_contrasts(restrictions.weights)
    whitened, combinations = orthonormal(working @ isolation.bread_root)
    share = 0.0
    if len(isolation.directions):
        share = float(np.linalg.norm(whitened @ isolation.directions.T, 2) ** 2)
    sds = np.linalg.svd(combinations @ working @ root, compute_uv=False)
    if share > (ISOLATED_SHARE if withholds else _UNSEEN_SHARE) or sds[-1] <= _SINGULAR * sds[0]:
        raise Untestable(
            f"The residuals cannot show the noise of {restrictions.label!r}: some part of it rests "
            "on a single row or cluster, or on rows that are fitted exactly. Merge rare levels, "
            "and do not test the factor that you cluster by."
        )
    if share > ISOLATED_SHARE:
        warn(
            f"{restrictions.label!r} rests in part on rows or clusters of leverage one or nearly "
            "so: its p-value is too small. Merge rare categories."
        )


class Answer(NamedTuple):
    statistic: float
    df: int
    dof: float
    p_value: float


def wald_test(restrictions: Restrictions, result: Result) -> Answer:
    if result.is_resampled:
        beta = result.draws().values.reshape(-1, len(result.names))
        draws = beta @ restrictions.weights.T + restrictions.constants
        return _from_draws(restrictions.label, draws)
    if result.closed_form.excess and len(restrictions) > 1:
        restrictions = _principal_axes(restrictions, result)
    df, distance = len(restrictions), _squared_distance(restrictions, result.closed_form)
    wishart_dof = np.inf
    if result.correction.is_student:
        wishart_dof = _wishart_dof(restrictions, result)
    elif _is_gaussian_by_default(result) and df > _MOST_FOR_CHI_SQUARED:
        with suppress(DataUnavailable):
            wishart_dof = result.wishart_dof(restrictions.weights)
    if np.isinf(wishart_dof):
        return Answer(distance / df, df, np.inf, special.chdtrc(df, distance))
    if not wishart_dof > df - 1:  # or NaN
        raise Untestable(
            f"{restrictions.label!r} has {df:,} restrictions, more than the {units_of(result)} "
            "can carry: no degrees of freedom are left. Test fewer at once, or merge levels."
        )
    return hotelling(distance, df, wishart_dof)


def _is_gaussian_by_default(result: Result) -> bool:
    correction = result.correction
    return correction.is_automatic and correction.is_divided and not result.is_resampled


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
    if np.count_nonzero(restrictions.weights) == 1:  # a coefficient, whose dof the fit has
        dof = all_coefficients(result).dof[restrictions.weights[0] != 0].item()
        if not np.isnan(dof):
            return float(dof)
    if len(restrictions) == 1:
        return float(result.degrees_of_freedom(restrictions.weights)[0])
    return result.wishart_dof(restrictions.weights)


def _from_draws(label: str, draws: Array) -> Answer:
    """Of the draws (S, df) of independent restrictions."""
    size, df = draws.shape
    if size < _DRAWS_PER_RESTRICTION * df:
        raise Untestable(
            f"A test of {label!r} needs at least {_DRAWS_PER_RESTRICTION * df:,} "
            f"draws, and the result has {size:,}. Make it again with more draws."
        )
    deviations = draws - draws.mean(axis=0)
    # Zero counts as one more draw: it is then judged as they are, and no p-value is zero.
    points = np.vstack([draws, np.zeros(df)])
    points -= points.mean(axis=0)
    distances = _mahalanobis(points, points)
    distance = float(_mahalanobis(draws.mean(axis=0), deviations)) * (size - 1)
    return Answer(distance / df, df, np.nan, float(np.mean(distances >= distances[-1])))


def _test_of_draws(items: list[Any], view: DrawsView) -> tuple[str, Answer]:
    """For a result that has nothing but its draws, which then show the restrictions' rank."""
    labels, contrasts, terms = list[str](), [], view.terms
    for item in items:
        is_term = isinstance(item, str) and item in terms
        found, names = view.read(terms[item] if is_term else item)
        labels += [item] if is_term else names
        contrasts += found
    label, draws = _joined(labels), np.column_stack([x.values[1:] for x in contrasts])
    try:
        if not (np.isfinite(draws).all() and np.ptp(draws, axis=0).all()):
            raise Untestable(f"Some draws of {label!r} are not finite, or none vary. See summary.")
        upper, order = linalg.qr(draws / np.linalg.norm(draws, axis=0), mode="r", pivoting=True)
        df = int((np.abs(upper.diagonal()) > _SINGULAR).sum())
        if 0 < view.n_clusters <= df:
            raise Untestable(
                f"{label!r} has {df:,} restrictions, and {view.n_clusters:,} clusters can carry at "
                f"most {view.n_clusters - 1:,}. Test fewer at once."
            )
        answer = _from_draws(label, draws[:, order[:df]])
        if not isinstance(view, ModelView) or view.method == "dirichlet":
            return label, answer
        # Widened draws allow for the dof of one restriction, and several need Hotelling's test.
        is_used = np.any([contrast.gradient for contrast in contrasts], axis=0)
        dof = float(np.nanmean(view.result.calibration.dof[is_used]))
        if not dof > df - 1:
            raise Untestable(
                f"{label!r} has more restrictions than degrees of freedom. Test fewer."
            )
        return label, hotelling(
            df * answer.statistic * allowance(np.array(dof)).item() ** 2, df, dof
        )
    except Untestable as reason:
        warn(f"A test is NaN. {reason}")
        return label, Answer(np.nan, draws.shape[1], np.nan, np.nan)


_LEVEL, _LARGEST_SIZE = 0.05, 0.08


def warn_of_size(tested: list[Restrictions], result: Result) -> None:
    """Of chi-squared tests that would reject too often, if Hotelling's distribution is true."""
    if result.correction.is_student or _is_gaussian_by_default(result):
        return

    def rejects_too_often(restrictions: Restrictions) -> bool:
        df, dof = len(restrictions), min(result.most_restrictions, result.attrs["n"] - 1.0)
        with suppress(DataUnavailable):
            dof = result.wishart_dof(restrictions.weights)
        critical = special.chdtri(df, _LEVEL)
        return not (dof > df - 1 and hotelling(critical, df, dof).p_value <= _LARGEST_SIZE)

    if doubtful := [asked.label for asked in tested if rejects_too_often(asked)]:
        warn(
            f"The p-values of {listing(doubtful)} are too small: too few of the "
            f"{units_of(result)} inform each restriction, so the covariance is noisy. Fit with the "
            f"default method and correction{', and no lags' if 'lags' in result.attrs else ''}."
        )


def joint_test(idata: InferenceData, spec: Any = None) -> pd.DataFrame:
    """Test that all the coefficients of a term, or several contrasts, are zero together.

    The p-value is the posterior mass outside the contour through zero. Where the fit has Student-t
    margins, or by default for over 20 restrictions, it is that of Hotelling's approximation (HTZ).
    Otherwise it is that of the robust Wald test.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Any result.
    spec : str, dict, list, array or pandas.DataFrame, optional
        A term, such as a factor, ``"bs(age, df=4)"`` or ``"a:g"``; contrasts in any form that
        `contrast` takes; or a list of terms and contrasts. All are tested together, and one that
        follows from the others is not counted. The default tests each term in turn. A term that
        is also in an interaction is tested where the interaction's other columns are zero.

        A sampled model's terms are its variables, without the scales and Bambi's group effects.
        Those of a `bootstrap` with `by` are its statistics, each tested for equal groups.

    Returns
    -------
    pandas.DataFrame
        By hypothesis: the F `statistic`, on `df` restrictions and `dof` degrees of freedom, and
        its `p_value`. With an infinite `dof`, `statistic` times `df` is chi-squared. Where `dof` is
        NaN, as after resampling, `p_value` is the share of draws at least as far from their mean
        as zero is, which is never below 1 / (draws + 1).

    Raises
    ------
    ValueError
        If the data cannot test `spec`, as with more restrictions than the clusters can carry. In
        the table of all terms, such a term is NaN, with a warning.

    Warns
    -----
    MDPWarning
        If a p-value is too small under the method or correction that you chose, or if the data
        determine only some of the restrictions.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::5]
    >>> idata = mdp.fit("mdvis ~ idp * bs(disea, df=3)", data=people)
    >>> mdp.joint_test(idata).round(3)
                         statistic  df      dof  p_value
    hypothesis
    idp                      1.135   1  239.567    0.288
    bs(disea, df=3)         21.980   3   18.942    0.000
    idp:bs(disea, df=3)      1.386   3   73.713    0.254
    >>> mdp.joint_test(idata, ["idp", "idp:bs(disea, df=3)"])["df"].item()
    4
    """
    view = view_of(idata)
    if isinstance(view, DrawsView):
        unasked = {"Intercept", *(label.partition("[")[0] for label in view.auxiliary)}
        terms = [[term] for term in view.terms if term not in unasked and "|" not in term]
        tests = dict(_test_of_draws(x, view) for x in (terms if spec is None else [_items(spec)]))
        index = pd.Index([*tests], name="hypothesis")
        return pd.DataFrame([*tests.values()], index, Answer._fields)
    assert isinstance(view, FitView)
    result = view.result
    result.require_coefficients()
    asked = each_term(result) if spec is None else [restrictions_of(spec, view)]
    with blas_limit_for(len(result.names)):
        return _tests(asked, result)


def _tests(asked: list[Restrictions], result: Result) -> pd.DataFrame:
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
    return pd.DataFrame(answers, pd.Index([test.label for test in asked], name="hypothesis"))
