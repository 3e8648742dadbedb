"""The baselines that users choose from, and their imaginary rows for a given design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.data.problem import LeastSquaresProblem
from ..core.linalg import Array, covariance_root
from ..core.prior.imaginary import DataRows, Imaginary, NormalRows, RidgeRows
from ..core.solve.regression import Regression
from ..support.messages import listing, unknown_name, warn
from ..support.options import Mass, check_choice
from .arguments import DataArguments
from .column_types import is_missing, level_codes
from .design import Design
from .formula.parsing import parse_outcome
from .frames import as_table
from .new_rows import encode_new, whole_offset
from .roles import read_vector


@dataclass(frozen=True, eq=False)
class RidgeBaseline:
    r"""One imaginary row for each coefficient, which pulls it towards zero.

    The intercept is never shrunk.

    Parameters
    ----------
    variances : float, array or mapping, optional
        The square :math:`v` of each imaginary row's entry: one number for all, one for each
        covariate, or a mapping by name in which the others keep the default. The default is the
        covariate's variance (its mean square without an intercept), so units play no part.
    mass : {"shared", "per_row"}, default "shared"
        With "shared" the :math:`K` rows share the mass :math:`\alpha`, and the penalty is
        :math:`\alpha v / K`. With "per_row" each has that mass, and it is :math:`\alpha v`.

    Examples
    --------
    Ordinary ridge regression with penalty 10:

    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> ridge = mdp.RidgeBaseline(variances=1, mass="per_row")
    >>> idata = mdp.fit(engel, "foodexp", alpha=10, baseline=ridge)
    >>> round(float(mdp.summary(idata).loc["income", "mean"]), 4)
    0.4852
    """

    variances: ArrayLike | Mapping[str, float] | None = None
    mass: Mass = "shared"

    def __post_init__(self) -> None:
        check_choice("mass", self.mass, Mass)
        given = self.variances
        if given is not None:
            values = _numbers(
                list(given.values()) if isinstance(given, Mapping) else given, "variances"
            )
            if values.ndim > 1 or (values < 0).any():
                raise ValueError("variances must be a number or a vector, and not negative.")


@dataclass(frozen=True, eq=False)
class NormalBaseline:
    """Imaginary rows from a multivariate normal distribution, integrated in closed form.

    Parameters
    ----------
    mean : array or pandas.Series
        The means of the covariates (without the intercept) and, last, of y.
    cov : array or pandas.DataFrame
        Their covariance matrix. Labelled arguments are matched by name.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> guess = mdp.NormalBaseline([1000, 600], [[500**2, 100_000], [100_000, 250**2]])
    >>> idata = mdp.fit(engel, "foodexp", baseline=guess)
    >>> round(float(mdp.summary(idata).loc["income", "mean"]), 3)
    0.484
    """

    mean: ArrayLike
    cov: ArrayLike

    def __post_init__(self) -> None:
        mean, cov = _numbers(self.mean, "mean"), _numbers(self.cov, "cov")
        if mean.ndim != 1 or cov.shape != (len(mean), len(mean)):
            raise ValueError(
                "mean must be a vector and cov a square matrix of the same size, but their shapes "
                f"are {mean.shape} and {cov.shape}."
            )
        unit = as_correlation(cov)[0]
        if not np.allclose(unit, unit.T, atol=1e-8) or np.linalg.eigvalsh(unit)[0] < -1e-8:
            raise ValueError("cov must be symmetric and positive semi-definite.")


@dataclass(frozen=True, eq=False)
class ImaginaryData:
    """Imaginary rows of your own, which together weigh as much as alpha real rows.

    Parameters
    ----------
    X : array or data frame
        The covariates, in the form that `predict` takes: for a formula, its raw variables.
    y : array or str
        The outcome on the scale that is fitted, or the name of its column in `X`.
    offset : float, array or str, optional
        As in `predict`.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> guess = mdp.ImaginaryData({"income": [500, 1000, 2000]}, [350, 650, 1100])
    >>> idata = mdp.fit(engel, "foodexp", baseline=guess)
    >>> round(float(mdp.summary(idata).loc["income", "mean"]), 3)
    0.485
    """

    X: Any
    y: ArrayLike | str
    offset: ArrayLike | str | None = None


Baseline = RidgeBaseline | NormalBaseline | ImaginaryData


def check_baseline(baseline: object) -> None:
    if not isinstance(baseline, Baseline):
        raise TypeError(
            "baseline must be RidgeBaseline(), NormalBaseline(mean, cov) or ImaginaryData(X, y), "
            f"not {baseline!r}."
        )


def is_default(baseline: Baseline) -> bool:
    if not isinstance(baseline, RidgeBaseline):
        return False
    return baseline.variances is None and baseline.mass == "shared"


def _numbers(values: object, argument: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must hold numbers, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} must be finite.")
    return array


def as_correlation(cov: Array) -> tuple[Array, Array]:
    """The correlations (k, k) and the sds (k,) of a covariance matrix (k, k)."""
    scale = np.sqrt(np.abs(cov.diagonal()))
    scale[scale == 0] = 1.0
    return cov / scale / scale[:, None], scale


def imaginary_rows(baseline: Baseline, design: Design, regression: Regression) -> Imaginary:
    problem, family = regression.problem, regression.family
    if isinstance(baseline, RidgeBaseline):
        return RidgeRows(_ridge_variances(baseline.variances, problem), baseline.mass == "shared")
    if problem.absorbed:
        raise ValueError(
            f"{type(baseline).__name__} does not work with absorbed effects, as its rows have no "
            "levels. Use RidgeBaseline, or write the effects as C() terms."
        )
    if isinstance(baseline, ImaginaryData):
        return _data_rows(baseline, design, regression)
    if not family.is_linear or design.rows.has_offset:
        option = "an offset" if family.is_linear else f"family={family.name!r}"
        raise ValueError(
            f"NormalBaseline has no meaning with {option}. Use RidgeBaseline or ImaginaryData."
        )
    return _normal_rows(baseline, design, problem)


def _data_rows(baseline: ImaginaryData, design: Design, regression: Regression) -> DataRows:
    argument, family, encoder = "ImaginaryData's X", regression.family, design.encoder
    table, new = as_table(baseline.X, argument), encode_new(encoder, baseline.X, argument)
    arguments = DataArguments(baseline.X, {"y": baseline.y}, family=family)
    y = read_vector("y", arguments, table, table.index)[1]
    offset = whole_offset(encoder, new, baseline.X, baseline.offset, argument)
    is_finite = np.isfinite(new.X).all() and np.isfinite(offset).all()
    if isinstance(y, pd.Categorical) and not is_missing(y).any():
        y = level_codes("ImaginaryData's y", y, encoder.outcome_levels or [0, 1]).astype(float)
    if len(new.X) != len(y) or not is_finite or is_missing(y).any() or np.isinf(y).any():
        raise ValueError(
            "ImaginaryData needs one y for each row, and no missing or infinite value."
        )
    if (outside := (y < family.lowest) | (y > family.highest)).any():
        raise ValueError(
            f"ImaginaryData's y must lie between {family.lowest:g} and {family.highest:g} with "
            f"family={family.name!r}: see rows {listing(new.labels[outside])}."
        )
    _warn_of_raw_outcome(baseline.y, design)
    centring = regression.problem.centring
    if family.is_linear:
        return DataRows(centring.stack(new.X, y - offset))
    return DataRows(centring.stack(new.X, y), offset if design.rows.has_offset else None)


def _warn_of_raw_outcome(y: object, design: Design) -> None:
    formula = design.encoder.formula
    if formula is None or not isinstance(y, str) or y == design.outcome:
        return
    if y in formula.inputs_of(parse_outcome(formula.text).factors):
        warn(
            f"ImaginaryData's y is {y!r}, but the outcome is {design.outcome!r}, and y is used "
            "as it is. Pass its transformed values, as an array."
        )


def _ridge_variances(
    given: ArrayLike | Mapping[str, float] | None, problem: LeastSquaresProblem
) -> Array:
    """One for each coefficient, (K,); the intercept's is zero."""
    first = int(problem.centring.intercept)
    variances, names = problem.variances()[:-1], list(problem.names[first:])
    if isinstance(given, Mapping | pd.Series):
        for name, value in given.items():
            if str(name) not in names:
                raise unknown_name("covariate for RidgeBaseline's variances named", name, names)
            variances[first + names.index(str(name))] = value
    elif given is not None:
        values = np.asarray(given, dtype=float)
        if values.shape == variances.shape and not values[:first].any():
            return values.copy()
        if values.shape not in ((), (len(names),)):
            raise ValueError(
                f"RidgeBaseline has {len(values)} variances, but there are {len(names)} "
                f"covariates: {listing(names)}. The intercept takes none."
            )
        variances[first:] = values
    variances[:first] = 0.0
    return variances


def _normal_rows(
    baseline: NormalBaseline, design: Design, problem: LeastSquaresProblem
) -> NormalRows:
    names = [*design.encoder.covariates, design.outcome]
    mean, cov = np.asarray(baseline.mean, float), np.asarray(baseline.cov, float)
    if len(mean) != len(names):
        raise ValueError(
            f"NormalBaseline has {len(mean)} entries, but needs {len(names)}: the covariates "
            f"without the intercept, then y ({listing(names)})."
        )
    axes = [baseline.mean.index] if isinstance(baseline.mean, pd.Series) else []
    axes += baseline.cov.axes if isinstance(baseline.cov, pd.DataFrame) else []
    if orders := [_label_order(axis, names, design) for axis in axes]:
        # An unlabelled argument is taken to be in the order of the labelled one.
        mean, cov = mean[orders[0]], cov[np.ix_(*(orders * 2)[-2:])]
    unit, scale = as_correlation(cov)
    spread = covariance_root((unit + unit.T) / 2).T * scale
    if design.intercept:
        spread = np.insert(spread, 0, 0.0, axis=1)
    return NormalRows(problem.centring.stack(mean[None, :-1], mean[-1:])[0], spread)


def _label_order(index: pd.Index, names: list[str], design: Design) -> list[int]:
    labels = [str(label) for label in index]
    if set(names[:-1]) <= set(labels):  # the one label left over is y, whatever it is called
        order = [labels.index(name) for name in names[:-1]]
        return [*order, *(set(range(len(labels))) - set(order))]
    if isinstance(index, pd.RangeIndex) or not design.encoder.named:
        return list(range(len(names)))
    raise ValueError(f"NormalBaseline is labelled {listing(labels)}, but needs {listing(names)}.")
