"""`effects`: the table of average slopes, differences, predictions and ratios."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.data.rows import blas_limit_for
from ...core.linalg import Array
from ...core.refits.ols import Ols
from ...inputs.new_rows import Causes
from ...results.container import InferenceData
from ...results.result import Result
from ...support.messages import unknown_name, warn
from ...support.options import check_choice, check_probability, name_list
from ...support.progress import Advance, part_of, progress
from ..estimability import is_absorbed, undetermined
from ..intervals import Estimates, combination_estimates, exponentiated
from .averages import Averager
from .changes import Change, Kind, NoEffect, changes_of
from .covariate_spread import CovariateSpread, DirectPart
from .effect_groups import Chosen, EffectGroups, at_each, groups_by, split_by
from .products import ProductFinder
from .ties import warn_of_ties
from .variable_design import VariableDesign, variable_design


def effects(
    idata: InferenceData,
    variables: str | list[str] | None = None,
    *,
    by: Any = None,
    kind: Kind = "difference",
    prob: float = 0.95,
    formula: str | None = None,
) -> pd.DataFrame:
    """Tabulate each variable's average effect on the mean of the outcome.

    A number gets its average slope. A factor gets the average difference of each level from the
    reference, and a variable of 0 and 1 that of 1 from 0. The change passes through every term
    that holds the variable, and the average is over the fitted rows, with their weights.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` on data in memory.
    variables : str or list of str, optional
        Columns of the data, such as ``"age"`` for the term ``bs(age, df=4)``. The default is all
        but those that are only in an offset.
    by : str, list of str, dict, array, pandas.Series or data frame, optional
        Average within groups: those of variables of the fit, or of a label for each row. A Series
        is matched to the fitted rows by its index.

        A dict chooses values: ``{"age": [30, 50]}`` averages over all the rows with age set to 30,
        and then to 50, and their other variables as they are. Several variables give every
        combination. An entry with a value for each row groups the rows instead.
    kind : {"difference", "mean", "ratio"}, default "difference"
        "mean" gives the average prediction with every row set to each level. Numbers stay as they
        are, or as `by` sets them, and share the line "average". "ratio" divides each level's by the
        reference's, as in a marginal risk ratio, with the interval and `effect_size` from the log
        scale. A number's ratio is for an increase of one in every row.
    prob : float, default 0.95
        The probability of the interval.
    formula : str, optional
        As in `predict`, for a result that was read from a file.

    Returns
    -------
    pandas.DataFrame
        The columns of `summary`, by effect and group. `sd` allows for the uncertain distribution
        of the covariates too. `ols` is the effect under the fit with no prior, and `ols_se` its
        HC0 standard error with the covariates taken as fixed, as other packages report it.

    Warns
    -----
    MDPWarning
        If an effect is NaN, as where an interaction has an empty cell; if columns were made from
        others by hand, as squares, products and one-hot dummies are; or if a variable is left out
        for having no slope, as in ``I(age > 65)``, or for being absorbed. Naming such a variable is
        an error.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> people = mdp.datasets.load("randhie")[::5]
    >>> idata = mdp.fit("mdvis ~ idp * disea", data=people, family="poisson")
    >>> mdp.effects(idata)[["mean", "sd"]].round(3)
                 mean     sd
    effect
    idp[1 - 0] -0.559  0.141
    disea       0.113  0.011
    >>> mdp.effects(idata, "disea", by="idp")[["mean", "sd"]].round(3)
                 mean     sd
    effect idp
    disea  0    0.123  0.013
           1    0.085  0.017
    >>> mdp.effects(idata, "idp", by={"disea": [5, 25]})[["mean", "sd"]].round(3)
                       mean     sd
    effect     disea
    idp[1 - 0] 5     -0.312  0.157
               25    -1.240  0.467
    >>> mdp.effects(idata, "idp", kind="ratio")[["mean", "lower", "upper"]].round(3)
                 mean  lower  upper
    effect
    idp[1 / 0]  0.813  0.731  0.905
    """
    check_probability(prob)
    check_choice("kind", kind, Kind)
    result = Result(idata)
    if result.encoder.effects and not result.family.is_linear:
        raise ValueError(
            f"effects does not work with absorbed effects and family={result.family.name!r}: each "
            "row's effect then depends on its levels, which have no posterior. Use summary(..., "
            "exponentiate=True) for rate ratios, or write the effects as C() terms."
        )
    if kind != "difference":
        result.require_no_effects(f"kind={kind!r}", "their levels have no posterior")
    with blas_limit_for(len(result.names)):
        return _effects(result, variable_design(result, formula), variables, by, kind, prob)


def _effects(
    result: Result, fitted: VariableDesign, variables: Any, by: Any, kind: Kind, prob: float
) -> pd.DataFrame:
    names = _asked(fitted, variables)
    chosen, by = split_by(by, fitted, result.row_labels)
    groups, ols = groups_by(by, fitted, result.row_labels), result.ols()
    spread, betas = CovariateSpread(result, groups), np.array([result.sandwich.beta, ols.beta])
    draws = result.draws().values.reshape(-1, betas.shape[1]) if result.is_resampled else betas[:0]
    found: dict[str, list[list[_Effect]]] = {name: [] for name in names}  # at each chosen value

    def leave_out(name: str, reason: NoEffect) -> None:
        if variables is not None or len(names) == 1:
            raise ValueError(str(reason)) from None
        warn(f"{name!r} is left out. {reason}")
        del found[name]

    with progress("Averaging effects") as advance:
        advance = part_of(advance, 1 / math.prod(map(len, chosen.values())))
        for setting in at_each(chosen, fitted):
            average = Averager(result, setting, groups, betas, draws, kind)
            for name, lines in _lines(average, spread, [*found], leave_out, advance).items():
                found[name].append(lines)
        if not found:
            raise ValueError("No variable of this fit has an average effect. The warnings say why.")
        warn_of_ties(fitted, [*names, *chosen], result.family.is_linear)
        by_effect = [each for lines in found.values() for each in zip(*lines, strict=True)]
        if kind == "mean":  # several changes can hold the same one
            by_effect = [*{each[0].label: each for each in by_effect}.values()]
        index = _index([each[0].label for each in by_effect], chosen, groups)
        table = _table(result, [*chain(*by_effect)], index, spread, ols, prob)
    table = (exponentiated(table) if kind == "ratio" else table).rename_axis(columns=result.event)
    if kind != "difference":
        table.attrs[kind] = (
            "ratio of average predictions" if kind == "ratio" else "average prediction"
        )
    table.attrs["prob"] = float(prob)  # for plot_forest
    return table


class _Effect(NamedTuple):
    """One effect at one setting of the chosen values. Arrays have a row for each group."""

    label: str
    means: Array  # (groups, 2): at the estimate, and with no prior
    gradients: Array  # (groups, 2, K)
    draws: Array  # (groups, draws)
    direct: Array  # (groups, 3): the fields of a DirectPart
    undetermined: Causes


def _lines(
    average: Averager,
    spread: CovariateSpread,
    names: list[str],
    leave_out: Callable[[str, NoEffect], None],
    advance: Advance,
) -> dict[str, list[_Effect]]:
    """Each variable's. Those that cannot fail share a pass over the rows."""
    variables, find = average.variables, ProductFinder(average.variables)

    def lines_of(changes: list[Change], share: float) -> Iterator[_Effect]:
        averages = average(changes, part_of(advance, share / len(names)))
        direct = np.stack(spread.direct_part(averages), axis=2)
        for k, label in enumerate(label for change in changes for label in change.labels):
            causes = {cause: chosen[:, k] for cause, chosen in averages.undetermined.items()}
            parts = averages.means[..., k], averages.gradients[:, :, k], averages.draws[..., k]
            yield _Effect(label, *parts, direct[:, k], causes)

    found, shared = {}, defaultdict[bool, dict[str, Change]](dict)
    for name in names:
        try:
            _require_not_absorbed(name, variables)
            _require_changeable(name, variables)
            changes = changes_of(variables, name, find, average.kind)
            if changes[0].is_quick and average.kind == "difference":
                shared[average.is_a_coefficient(changes[0])][name] = changes[0]
            else:
                found[name] = [
                    *chain(*(lines_of([change], 1 / len(changes)) for change in changes))
                ]
        except NoEffect as reason:
            leave_out(name, reason)
    for together in shared.values():
        lines = lines_of([*together.values()], len(together))
        found |= {name: [*islice(lines, len(change.labels))] for name, change in together.items()}
    return found


def _asked(fitted: VariableDesign, variables: Any) -> list[str]:
    """In the formula's order, unless the user gave another."""
    if variables is None:
        covariates = set(fitted.encoder.covariates)
        known = [*fitted.values, *fitted.unchangeable]
        names = [name for name in dict.fromkeys(known) if covariates & {*fitted.columns_of(name)}]
        if not names:
            raise ValueError("The fit has no covariate, so no effects. Use summary.")
        return names
    names = list(dict.fromkeys(name_list("variables", variables)))
    if not names:
        raise ValueError("variables is empty. Name at least one, or leave it out for all.")
    for name in names:
        if name in fitted.encoder.constants:
            raise ValueError(f"The variable {name!r} is constant, so was left out of the fit.")
        if name not in fitted.values:
            _require_not_absorbed(name, fitted)
            _require_changeable(name, fitted)
            raise unknown_name("variable", name, fitted.values)
    return names


def _require_not_absorbed(name: str, fitted: VariableDesign) -> None:
    if is_absorbed(name, fitted.values.get(name), fitted.encoder, fitted.block):
        raise NoEffect(
            f"The absorbed effects hold all or part of the effect of {name!r}. Use contrast for "
            "its interactions, or write the effects as C() terms."
        )


def _require_changeable(name: str, fitted: VariableDesign) -> None:
    if reason := fitted.unchangeable.get(name):
        raise NoEffect(reason)


def _table(
    result: Result,
    lines: list[_Effect],
    index: pd.Index,
    spread: CovariateSpread,
    ols: Ols,
    prob: float,
) -> pd.DataFrame:
    def stacked(field: str) -> Array:
        return np.concatenate([getattr(line, field) for line in lines])

    mean, ols_mean = stacked("means").T
    gradient, ols_gradient = stacked("gradients").swapaxes(0, 1)
    causes: Causes = defaultdict(lambda: np.zeros(len(index), bool))
    for k, line in enumerate(lines):
        for cause, chosen in line.undetermined.items():
            if chosen.any():
                causes[cause][k * len(chosen) : (k + 1) * len(chosen)] = chosen
    if result.family.is_linear:
        causes |= undetermined(result, gradient)
    linearised = combination_estimates(result, gradient, index, causes)
    fixed = Estimates(mean, linearised.sd, linearised.dof)
    if result.is_resampled:
        fixed = Estimates.from_draws(stacked("draws").T)
    estimates = spread.added_to(fixed, DirectPart(*stacked("direct").T), gradient)
    table = estimates.without_spread(np.isnan(linearised.sd)).table(index, prob)

    known, ols_se = ols.combinations(ols_gradient)
    table = table.assign(ols=np.where(np.isnan(known), np.nan, ols_mean), ols_se=ols_se)
    table.loc[np.isnan(linearised.mean)] = np.nan
    return table


def _index(labels: list[str], chosen: Chosen, groups: EffectGroups) -> pd.Index:
    """By effect, then by each chosen value, then by group."""
    if not chosen and groups.labels is None:
        return pd.Index(labels, name="effect")
    levels, names = [labels, *chosen.values()], ["effect", *chosen]
    *codes, group = np.indices([*map(len, levels), len(groups)]).reshape(len(levels) + 1, -1)
    if (cells := groups.labels) is not None:
        levels, names = [*levels, *cells.levels], [*names, *cells.names]
        codes += [level[group] for level in cells.codes]
    # With the levels in their own order, pandas takes the index as sorted.
    return pd.MultiIndex(levels, codes, names=names)
