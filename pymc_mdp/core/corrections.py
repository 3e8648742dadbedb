"""What each correction does to the sandwich. Nothing else asks for a correction's name.

A squared residual is multiplied by n / (n - K) under HC1, by 1 / (1 - h) under HC2, and by
1 / (1 - h)^2 under HC3, where h is its leverage (MacKinnon and White 1985).
"""

from dataclasses import dataclass, replace

import numpy as np

from .linalg import Array

LEVERAGE_ONE = 1 - 1e-10


def leverage_factor(leverage: Array, power: float) -> Array:
    """(1 - leverage)^-power; zero at leverage one, where the residual says nothing."""
    if not power:
        return (leverage < LEVERAGE_ONE).astype(float)
    return np.where(leverage < LEVERAGE_ONE, np.maximum(1 - leverage, 1e-300) ** -power, 0.0)


@dataclass(frozen=True)
class Correction:
    name: str  # as a result holds it
    leverage_power: float = 0.0  # each residual is divided by (1 - leverage) to this power
    is_divided: bool = False  # by the Dirichlet process's (n + alpha + 1) / (n + alpha)
    counts_coefficients: bool = False  # as HC1's n / (n - K) does
    counts_levels: bool = False  # by n / (n - r), for the absorbed effects that no cluster nests
    is_student: bool = False  # t margins, on the degrees of freedom that the dependence gives
    allows_for_bias: bool = False  # the ridge's prior variance replaces the imaginary rows' meat
    # Whether the user left the choice to us. What is known to be too narrow is then NaN.
    is_automatic: bool = False
    # Leverage is that of the whitened covariates alone. Absorbed levels are counted instead, and
    # weights and a family's variances are taken as precisions.
    is_plain: bool = False
    bounds_dof: bool = False  # the degrees of freedom are a lower bound

    @property
    def ignores_levels(self) -> bool:
        return not (self.counts_levels or self.counts_coefficients or self.leverage_power)

    @property
    def multiplies_for_levels(self) -> bool:
        return self.counts_levels or (self.is_plain and bool(self.leverage_power))

    @property
    def withholds_narrow_sds(self) -> bool:
        """Under shrinkage the prior's variance stands for the noise that no residual shows."""
        return self.is_automatic and not self.allows_for_bias

    def or_else(self, correction: "Correction") -> "Correction":
        """The one that a dependence brings in place of the paper's Gaussian."""
        return replace(correction, is_automatic=self.is_automatic) if self.is_divided else self

    def scale(self, divisor: float | Array) -> float | Array:
        """What multiplies the whole covariance."""
        return 1 / divisor if self.is_divided else 1.0


UNCORRECTED = Correction("none", is_divided=True, counts_levels=True)
HC0 = Correction("hc0")
SMALL_SAMPLE = Correction("small_sample", 0.5, is_student=True)
SHRINKAGE = Correction("shrinkage", 0.5, allows_for_bias=True)

# These two dependences bring their own; no user names them.
COSINES = Correction("cosines", is_student=True)
SURVEY = Correction("survey", is_student=True)
_ALL = [
    UNCORRECTED,
    HC0,
    Correction("hc1", counts_coefficients=True),
    Correction("hc2", 0.5),
    Correction("hc3", 1.0),
    SMALL_SAMPLE,
    SHRINKAGE,
    COSINES,
    SURVEY,
]


def correction_named(name: str | None) -> Correction:
    """The name "auto" gives the paper's Gaussian until the rows' leverage is known."""
    if name == "auto":
        return replace(UNCORRECTED, is_automatic=True)
    for correction in _ALL:
        if correction.name == (name or UNCORRECTED.name):
            return correction
    raise ValueError(f"This pymc_mdp knows no correction {name!r}. Upgrade it, or fit again.")
