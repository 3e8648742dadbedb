"""The canonical families. Only the mean is modelled, so each serves any y in its range.

mean mu         working weight      loss
Gaussian    eta             1                   (y - eta)^2 / 2
Bernoulli   expit(eta)      mu (1 - mu)         log(1 + exp(eta)) - y eta
Poisson     exp(eta)        mu                  mu - y eta
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..linalg import Array

# Far above any accepted fit, and low enough that sums of squares stay finite.
_LARGEST_LOG_MEAN = 300.0


class LossTerms(NamedTuple):
    """What each observation adds to the loss and to its two derivatives."""

    loss: Array  # half the deviance, up to a constant
    residual: Array  # y less the mean
    weight: Array  # the working weight: the slope of the mean


class Family(ABC):
    """Methods take the linear predictor eta, offset included."""

    name: str
    lowest: float
    highest: float

    @abstractmethod
    def link(self, mean: Any) -> Any: ...

    @abstractmethod
    def mean(self, eta: Any) -> Any: ...

    @abstractmethod
    def variance(self, mean: Any) -> Any:
        """The working weight at this mean."""

    @abstractmethod
    def terms(self, eta: Array, y: Array) -> LossTerms: ...

    def __reduce__(self) -> tuple[Any, ...]:
        """There is one of each, also on a Dask worker."""
        return family_named, (self.name,)

    @property
    def is_linear(self) -> bool:
        return isinstance(self, Gaussian)

    def worsening(self, change: Array, y: Array) -> Array:
        """How far each eta moves in a direction in which its loss grows without bound."""
        return np.maximum(change * (y < self.highest), -change * (y > self.lowest))


class Gaussian(Family):
    name, lowest, highest = "gaussian", -np.inf, np.inf

    def link(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: Any) -> Any:
        return eta

    def variance(self, mean: Any) -> Any:
        return np.ones_like(mean)

    def terms(self, eta: Array, y: Array) -> LossTerms:
        residual = y - eta
        return LossTerms(residual**2 / 2, residual, self.variance(eta))


class Bernoulli(Family):
    name, lowest, highest = "bernoulli", 0.0, 1.0

    def link(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: Any) -> Any:
        return special.expit(eta)

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def terms(self, eta: Array, y: Array) -> LossTerms:
        # From the smaller of the two probabilities, which keeps its digits.
        odds = np.exp(-np.abs(eta))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        miss = y - ~np.signbit(eta)  # y less the likelier outcome
        loss = np.log1p(odds, out=odds) - miss * eta
        return LossTerms(loss, miss + np.copysign(smaller, eta), smaller * larger)


class Poisson(Family):
    name, lowest, highest = "poisson", 0.0, np.inf

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: Any) -> Any:
        with np.errstate(over="ignore"):  # the end of an interval may rightly be infinite
            return np.exp(eta)

    def variance(self, mean: Any) -> Any:
        return mean

    def terms(self, eta: Array, y: Array) -> LossTerms:
        mean = np.exp(np.minimum(eta, _LARGEST_LOG_MEAN))
        return LossTerms(mean - y * eta, y - mean, mean)


GAUSSIAN, BERNOULLI, POISSON = Gaussian(), Bernoulli(), Poisson()


def family_named(name: str) -> Family:
    for family in (GAUSSIAN, BERNOULLI, POISSON):
        if family.name == {"binomial": "bernoulli"}.get(name, name):
            return family
    raise ValueError(f"This pymc_mdp knows no family {name!r}. Upgrade it, or fit again.")
