"""From the first pass to the closed form: settle alpha, take the sandwich, and check it."""

from dataclasses import dataclass

from .checks.reliability import Reliability, assess
from .corrections import Correction
from .default_correction import default_correction
from .dependence.base import Dependence
from .prior.imaginary import Imaginary, RidgeRows
from .prior.precision import AlphaMoments, Precision, alpha_posterior
from .prior.priors import AlphaChoice, PowerPrior, Prior
from .refits.loo import leave_one_out_alpha
from .sandwich import Sandwich, sandwich
from .solve.bound import Bound, automatic_bound
from .solve.identification import Separation
from .solve.least_squares import Unpenalised
from .solve.newton import fit_penalised, fit_unpenalised
from .solve.regression import Regression, WorkingModel

_LOWERINGS = (1e-2, 1e-4, 1e-6)


@dataclass(frozen=True)
class Estimate:
    regression: Regression
    imaginary: Imaginary
    precision: Precision
    model: WorkingModel  # at the estimate; the sandwich is that of its problem
    unpenalised_model: WorkingModel
    sandwich: Sandwich
    reliability: Reliability
    bound: Bound | None  # only under alpha="auto" with the default baseline


def estimate(
    regression: Regression,
    dependence: Dependence,
    imaginary: Imaginary,
    alpha: AlphaChoice,
    correction: Correction,
    distinct: int,
    is_resampled: bool,
) -> Estimate:
    """`alpha="auto"` is for the default baseline alone. Resampled draws take no correction."""
    n, (free, plain) = regression.rows.n, fit_unpenalised(regression)

    def with_alpha(prior: Prior | float, bound: Bound | None = None) -> Estimate:
        if isinstance(prior, int | float):
            precision, moments = Precision(None, None), AlphaMoments.fixed(prior, n)
        else:
            posterior = alpha_posterior(prior, n, distinct)
            precision, moments = Precision(prior, posterior), posterior.alpha_moments
        model = _at_the_minimum(regression, imaginary, moments.prior_strength, free, plain)
        working = regression.working_imaginary(imaginary, model.at)
        fit = sandwich(model.problem, dependence, working, moments, correction)
        if correction.is_automatic and not is_resampled:
            fit = fit.corrected(default_correction(fit))
        return Estimate(
            regression, imaginary, precision, model, free, fit, assess(fit, plain), bound
        )

    def bounded(bound: Bound) -> Estimate:
        return with_alpha(PowerPrior(0, bound.xi), bound)

    if not isinstance(alpha, str):
        return with_alpha(alpha)
    if alpha == "loo" and not regression.problem.names:
        raise ValueError("alpha='loo' has no coefficient to shrink in this fit. Leave it out.")
    if alpha == "loo":
        return with_alpha(leave_one_out_alpha(regression, imaginary))
    assert isinstance(imaginary, RidgeRows)
    bound = automatic_bound(free.problem, plain, imaginary, distinct)
    first = bounded(bound)
    if not (plain.is_finite.all() and first.reliability.prior_distorts):
        return first
    # The bound rests on the average noise, and some coefficient's own noise is far smaller.
    lowered = (bounded(Bound(bound.xi * factor, "variance")) for factor in _LOWERINGS)
    return next((fit for fit in lowered if not fit.reliability.prior_distorts), first)


def _at_the_minimum(
    regression: Regression,
    imaginary: Imaginary,
    prior_strength: float,
    free: WorkingModel,
    plain: Unpenalised,
) -> WorkingModel:
    if prior_strength:
        return fit_penalised(
            regression, imaginary, prior_strength, None if plain.separated is not None else free
        )
    if plain.estimability.separation:
        raise Separated(plain.estimability.separation)
    return free


class Separated(ValueError):
    """The outcome is separated, and there is no prior to keep the estimate finite."""

    def __init__(self, separation: Separation) -> None:
        super().__init__("The outcome is separated.")
        self.separation = separation
