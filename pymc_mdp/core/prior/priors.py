"""Priors on the precision alpha.

The paper's two are proportional to 1 and to 1 / (1 + alpha)^2, on (0, xi) (Karabatsos 2016).
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...support.options import is_number
from ..linalg import Array

PAPERS_BOUND = 3.0


@dataclass(frozen=True)
class _Truncated:
    xi: float = 3.0

    def __post_init__(self) -> None:
        if not is_number(self.xi):
            raise TypeError(f"xi, the upper bound of alpha, must be a number, not {self.xi!r}.")
        if not self.xi > 0:
            raise ValueError(
                f"xi, the upper bound of alpha, must be positive, not {self.xi}. "
                "For no shrinkage, pass alpha=0."
            )


@dataclass(frozen=True)
class UniformPrior(_Truncated):
    r"""A uniform prior for :math:`\alpha`, the weight of the baseline, on :math:`(0, \xi)`.

    The data inform alpha only through the number of distinct rows. With continuous data its
    posterior sits at `xi`, so `xi` is the amount of shrinkage: the prior counts as `xi` rows.
    ``UniformPrior(3)`` is the prior of Karabatsos (2016).

    Parameters
    ----------
    xi : float, default 3
        The upper bound.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> idata = mdp.fit(engel, "foodexp", alpha=mdp.UniformPrior(1))
    >>> round(float(idata["fit"]["alpha_mean"]), 3)
    0.996
    """


@dataclass(frozen=True)
class CauchyPrior(_Truncated):
    r"""A Cauchy-type prior, :math:`\pi(\alpha) \propto 1 / (1 + \alpha)^2` on :math:`(0, \xi)`.

    Parameters
    ----------
    xi : float, default 3
        The upper bound.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> engel = mdp.datasets.load("engel")
    >>> idata = mdp.fit(engel, "foodexp", alpha=mdp.CauchyPrior(3))
    >>> round(float(idata["fit"]["alpha_mean"]), 2)
    2.99
    """


@dataclass(frozen=True)
class PowerPrior:
    """(1 + alpha)^-power on (0, xi): both of the paper's priors."""

    power: int
    xi: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, self.xi

    def log_density(self, alpha: Array) -> Array:
        """Up to a constant, inside the support."""
        return -self.power * np.log1p(alpha)

    def landmarks(self) -> Array:
        return np.empty(0)


class DistributionPrior:
    """A continuous SciPy (frozen or random-variable) or PreliZ distribution."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        kinds = {kind.__name__ for kind in type(distribution).__mro__}
        if getattr(distribution, "kind", "") == "discrete" or kinds & {
            "rv_discrete_frozen",
            "rv_discrete",
            "DiscreteDistribution",
        }:
            raise ValueError("alpha's prior must be a continuous distribution, not a discrete one.")
        try:
            support = distribution.support
            low, high = map(float, support() if callable(support) else support)
            usable = low < high and np.isfinite(self.landmarks()).any()
        except (TypeError, ValueError, AttributeError):
            usable = False
        if not usable:
            raise ValueError(
                "alpha's prior needs valid scalar parameters, as in scipy.stats.gamma(2, scale=1)."
            )
        if low < 0:
            raise ValueError(
                f"alpha's prior must lie on alpha > 0, but its support starts at {low}. "
                "Use a gamma, log-normal or truncated distribution."
            )
        self.support = low, high

    def log_density(self, alpha: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self._distribution.logpdf(alpha.ravel()), float)
        return np.where(np.isfinite(values), values, -np.inf).reshape(alpha.shape)

    def landmarks(self) -> Array:
        """Points that a search for the posterior's mode must not step over."""
        quantile = getattr(self._distribution, "ppf", None) or self._distribution.icdf
        return np.asarray(quantile(np.linspace(0.001, 0.999, 41)), float)


Prior = PowerPrior | DistributionPrior
AlphaChoice = Prior | float | Literal["auto", "loo"]


def as_prior(alpha: Any) -> AlphaChoice:
    """The prior, the fixed value, or the name of the rule that chooses one."""
    if isinstance(alpha, UniformPrior | CauchyPrior):
        return PowerPrior(2 * isinstance(alpha, CauchyPrior), float(alpha.xi))
    if is_number(alpha):
        if not 0 <= alpha < np.inf:
            raise ValueError(f"alpha must be finite and not negative, but is {alpha}.")
        return float(alpha)
    if isinstance(alpha, str) and alpha in ("auto", "loo"):
        return "auto" if alpha == "auto" else "loo"
    if hasattr(alpha, "logpdf") or hasattr(alpha, "logpmf"):
        return DistributionPrior(alpha)
    raise (ValueError if isinstance(alpha, str) else TypeError)(
        f"alpha={alpha!r} is not an option. Pass 'auto', UniformPrior(xi), CauchyPrior(xi), a "
        "SciPy or PreliZ distribution, a number >= 0, or 'loo'."
    )


def describe(alpha: Any) -> str:
    """A label for the `alpha` argument that holds no memory address."""
    if hasattr(alpha, "dist") and hasattr(alpha, "kwds"):
        given = [*map(str, alpha.args), *(f"{key}={value}" for key, value in alpha.kwds.items())]
        return f"{alpha.dist.name}({', '.join(given)})"
    if is_number(alpha):
        return "fixed"
    text = str(alpha).replace("\x1b[1m", "").replace("\x1b[0m", "")
    return type(alpha).__name__ if " at 0x" in text else text
