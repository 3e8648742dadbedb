"""The tables of coefficients and of contrasts."""

from typing import Any

import pandas as pd

from ..results.container import InferenceData
from ..support.options import check_flag, check_probability
from .intervals import exponentiated
from .views import View, require_ratio, view_of

_MOST_LEVELS = 120


def summary(
    idata: InferenceData, prob: float = 0.95, *, exponentiate: bool = False
) -> pd.DataFrame:
    """Tabulate a result's estimates and intervals; for `fit`, beside those of least squares.

    The figures are exact for the sandwich, and come from the draws for a resampled fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, `robustify`, `sample` or `bootstrap`. A result of `predict` gives the
        table of a fit by row, without the last two columns.
    prob : float, default 0.95
        The probability of the equal-tailed interval.
    exponentiate : bool, default False
        Give odds ratios, rate ratios or others of estimates on a log scale; a linear fit needs an
        outcome such as ``log(y)``. The estimates and the interval are transformed, the sds follow
        by the delta method, and `effect_size` is unchanged. A model's scale and shape parameters,
        such as `sigma`, are left out.

    Returns
    -------
    pandas.DataFrame
        By coefficient: `mean`, `sd`, `effect_size` (mean over sd), `lower`, `upper`, `dof`
        (infinite for a normal, NaN when resampled; with a finite one, `sd` is the scale of the
        t), and `ols` with its HC0 standard error `ols_se`. Those two use the fit's weights and
        dependence, with no adjustment for few clusters or periods, and are NaN where the data
        alone do not give them. Under a family they are the maximum-likelihood fit's. A warning
        names the coefficients that rest on the prior alone.

        For a prediction under a family, `effect_size` is that of the linear predictor.

        For `robustify` and `sample`, by ArviZ's labels: `mean` and `model_sd`; `robust_sd`, the
        larger of that and the jackknife's sd; their `ratio`; the jackknife's `dof`; `lower` and
        `upper` of the widened draws, which allow for `dof` as a t does; and a `verdict`:
        "overconfident by" the ratio, "no sign of overconfidence", "too few draws to tell",
        "cannot check" (`diagnose` says why) or "constant". Under ``method="dirichlet"``, `mean` and
        `robust_sd` are those of the draws, and the verdict is the sandwich's.

        For `bootstrap`, by ArviZ's labels: `mean`, `sd`, `effect_size`, `lower` and `upper` of the
        draws, and `estimate`, the statistic of the data as they are.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> mdp.summary(idata).round(2)
                 mean     sd  effect_size  lower   upper    dof     ols  ols_se
    coef
    Intercept  150.49  51.61         2.92  44.74  256.23  27.86  147.48   46.45
    income       0.48   0.06         8.40   0.36    0.61  12.90    0.49    0.05
    """
    check_probability(prob)
    check_flag("exponentiate", exponentiate)
    view = view_of(idata)
    table = view.summary(prob)
    if exponentiate:
        table = table.drop(view.auxiliary, errors="ignore")
    # As plain lists, which any file can hold. pandas copies them at each step, so none is long.
    table.attrs["factors"] = {
        term: [*factor]
        for term, factor in view.factors.items()
        if len(factor.levels) <= _MOST_LEVELS
    }
    return _as_asked(table, view, prob, exponentiate)


def contrast(
    idata: InferenceData, spec: Any, prob: float = 0.95, *, exponentiate: bool = False
) -> pd.DataFrame:
    """Tabulate differences, ratios and other functions of the estimates.

    The figures come from the draws if the result is draws. For the closed form of `fit` they are
    exact for a linear contrast, and by the delta method for any other. But a monotone function of
    one linear contrast, such as an odds ratio, takes its interval from that contrast's.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Any result. The names in `spec` are the labels of its `summary`. For `bootstrap` they may
        be the groups of `by`, which are then compared in every statistic.
    spec : str, dict, list, array or pandas.DataFrame
        Arithmetic with ``+ - * / **``, ``exp`` and ``log``, such as ``"a - 2 * b"``,
        ``"a / b - 1"`` or ``"(a + b) / 2 = 1"``, in which a name may be put in backticks; a dict of
        weights by name; a list of either; or a matrix with one row for each contrast and one
        column for each coefficient. Text is parsed, and never run.
    prob : float, default 0.95
        The probability of the interval.
    exponentiate : bool, default False
        As in `summary`.

    Returns
    -------
    pandas.DataFrame
        The columns of `summary`, by contrast. Each has its own degrees of freedom. One that the
        data do not determine is NaN, with a warning. For a sampled model: `mean`, `sd`,
        `effect_size`, `lower` and `upper` of the widened draws.

    Warns
    -----
    MDPWarning
        If a denominator's interval holds zero, or a model's parameter could not be checked.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> firms = mdp.datasets.load("grunfeld")
    >>> formula = "invest ~ value + capital"
    >>> idata = mdp.fit(formula, data=firms, cluster="firm")
    >>> mdp.contrast(idata, ["capital - value", "capital / value"])[["mean", "sd", "dof"]].round(2)
                     mean    sd   dof
    contrast
    capital - value  0.11  0.12  2.87
    capital / value  2.00  1.11  2.83
    """
    check_probability(prob)
    check_flag("exponentiate", exponentiate)
    view = view_of(idata)
    return _as_asked(view.contrasts(spec, prob), view, prob, exponentiate)


def _as_asked(table: pd.DataFrame, view: View, prob: float, exponentiate: bool) -> pd.DataFrame:
    """On the scale asked for, and with what `plot_forest` cannot tell from the figures."""
    if exponentiate:
        table.attrs["ratio"] = require_ratio(view)
        table = exponentiated(table)
    table.attrs["prob"] = float(prob)
    return table
