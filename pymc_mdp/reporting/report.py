"""`report`: what was computed, from what, and whether to trust it."""

from ..answers.ratios import ONLY_COEFFICIENTS
from ..results.bootstrapped import Bootstrapped, is_bootstrapped
from ..results.container import InferenceData, groups_of
from ..results.result import is_ours
from ..results.robustified import Robustified, is_robustified
from ..support.options import check_flag, check_probability
from .of_fits import fit_report
from .of_models import model_report
from .of_statistics import bootstrap_report
from .page import Report


def report(result: InferenceData, *, prob: float = 0.95, exponentiate: bool = False) -> Report:
    """Describe a result on one page: the analysis, its estimates, and what may mislead.

    It is for reading. For the same figures in a DataFrame, use `summary` and `diagnose`.

    Parameters
    ----------
    result : InferenceData or DataTree
        A result of `fit`, `robustify`, `sample` or `bootstrap`, fresh or from a file.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    exponentiate : bool, default False
        For a logistic or count result of `fit`, give odds or rate ratios.

    Returns
    -------
    report
        It prints as text of at most 100 columns, and shows as HTML in a notebook. For a fit,
        "Width vs classical" is each interval's width over that of the textbook one: least squares
        with constant variance, or the binomial or Poisson likelihood, on independent rows.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit("foodexp ~ income", data=mdp.datasets.load("engel"))
    >>> print(mdp.report(idata))  # doctest: +ELLIPSIS
    Linear regression with robust intervals
    Outcome   foodexp
    ...
                                                     Width vs
               Estimate  Std. error    95% interval  classical
    Intercept       150          46       [61, 240]      2.84x
    income        0.482       0.051  [0.383, 0.582]      3.52x
    ...
    """
    check_probability(prob)
    check_flag("exponentiate", exponentiate)
    if is_ours(groups := groups_of(result, "result")):
        return fit_report(result, prob, exponentiate)
    if not (is_robustified(groups) or is_bootstrapped(groups)):
        raise ValueError(
            "report needs a whole result of fit, robustify, sample or bootstrap. Pass a PyMC or "
            "Bambi result through robustify first, and read a prediction with summary."
        )
    if exponentiate:
        raise ValueError(ONLY_COEFFICIENTS)
    if is_bootstrapped(groups):
        return bootstrap_report(Bootstrapped(result), prob)
    return model_report(Robustified(result), prob)
