"""A family's own likelihood, binomial or Poisson. The fit does not assume it; checks judge it.

    dispersion = sum t (y - mu)^2 / V(mu) / (n - K)

is Pearson's, with t the trials, and is one if the likelihood holds (McCullagh and Nelder 1989).

The textbook interval trusts the model of the errors and takes the rows as independent:

    V = sigma^2 (Z'WZ)^-1

at the fit with no prior. A binomial or Poisson likelihood fixes sigma^2, and the margins are
normal. Otherwise it is the weighted squared (Pearson) residuals over n - K, and they are a Student
t on n - K degrees of freedom, as in least squares and quasi-likelihood (Wedderburn 1974).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.problem import Centring, LeastSquaresProblem
from ..data.rows import Block
from ..linalg import Array, scaled, squares
from ..solve.families import BERNOULLI, Family
from ..solve.least_squares import Unpenalised
from ..solve.regression import Regression
from ..solve.scores import residual_squares


class PearsonSums(NamedTuple):
    rows: float
    statistic: float
    kurtosis: float

    def test(self, freedom: float) -> tuple[float, float]:
        """The chi-square is matched to the statistic's variance, which small means raise."""
        dispersion = self.statistic / freedom
        dof = 2 * freedom / max(2 + self.kurtosis / self.rows, 1e-8)
        return float(dispersion), float(special.chdtrc(dof, dof * dispersion))


@dataclass(frozen=True)
class FamilyLikelihood:
    """Each y is a number of events over its trials, or for Poisson over its exposure."""

    family: Family
    events: Array
    trials: Array

    @property
    def can_be_overdispersed(self) -> bool:
        """The mean of an outcome of 0 and 1 fixes its variance."""
        return self.family is not BERNOULLI or bool((self.trials > 1).any())

    def pearson_residuals(self, eta: Array) -> Array:
        terms = self.family.terms(eta, self.events / self.trials)
        return terms.residual * np.sqrt(self.trials / np.maximum(terms.weight, 1e-300))

    def dispersion_test(
        self, eta: Array, counts: Array | None, freedom: float
    ) -> tuple[float, float]:
        """Pearson's dispersion and its upper p-value."""
        rows = np.ones(len(eta)) if counts is None else counts
        return self.pearson_sums(eta, rows).test(freedom)

    def pearson_sums(self, eta: Array, rows: Array) -> PearsonSums:
        """`rows` (n,) is how many rows each stands for."""
        variance = np.maximum(self.family.variance(self.family.mean(eta)), 1e-8)
        kurtosis = (1 - 6 * variance * (self.family is BERNOULLI)) / (self.trials * variance)
        return PearsonSums(rows.sum(), rows @ self.pearson_residuals(eta) ** 2, rows @ kurtosis)

    def simulate(self, eta: Array, rng: np.random.Generator) -> Array:
        """Whole numbers, unless y itself is a proportion or a rate."""
        mean = self.family.mean(eta)
        if self.family is BERNOULLI:
            events = rng.binomial(self.trials.astype(np.int64), mean)
        else:
            events = rng.poisson(np.minimum(self.trials * mean, 1e18))  # NumPy's limit
        return events if (self.trials == 1).all() else events / self.trials

    def log_density(self, eta: Array) -> Array:
        events, trials = self.events, self.trials
        if self.family is BERNOULLI:
            constant = special.gammaln(trials + 1) - special.gammaln(trials - events + 1)
        else:
            constant = events * np.log(trials)
        loss = self.family.terms(eta, events / trials).loss
        return constant - special.gammaln(events + 1) - trials * loss


def family_likelihood(family: Family, block: Block, mean_weight: float) -> FamilyLikelihood | None:
    """None where y cannot be read as events: a continuous outcome has no such likelihood."""
    if family.is_linear:
        return None
    y = np.asarray(block.y, float)
    if _is_whole(y):
        return FamilyLikelihood(family, y, np.ones(len(y)))
    if block.weights is None:
        return None
    trials = block.weights * mean_weight
    if not _is_whole(y * trials) or (family is BERNOULLI and not _is_whole(trials)):
        return None
    trials = trials.round() if family is BERNOULLI else trials
    return FamilyLikelihood(family, (y * trials).round(), trials)


def trials_per_weight(regression: Regression, mean_weight: float) -> float | None:
    """None where the weights are not the trials. One pass, over rows in memory or elsewhere."""
    family = regression.family

    def statistic(block: Block) -> tuple[int, int, int]:
        """Whether it has weights, fractions in y, and fractions in the events or their trials."""
        y = np.asarray(block.y, float)
        trials = np.ones(len(y)) if block.weights is None else block.weights * mean_weight
        are_events = _is_whole(y * trials) and (family is not BERNOULLI or _is_whole(trials))
        return int(block.weights is not None), int(not _is_whole(y)), int(not are_events)

    if family.is_linear:
        return None
    is_weighted, has_fractions, lacks_events = regression.rows.total(statistic)
    if not has_fractions:
        return None if is_weighted else 1.0
    return None if lacks_events else mean_weight


def dispersion_of_trials(regression: Regression, at: Array) -> tuple[float, float]:
    """Of the rows that the user gave with `trials`; NaN if they leave no freedom."""

    def statistic(block: Block) -> PearsonSums:
        assert block.trials is not None
        assert block.counts is not None
        eta = regression.linear(block, at)
        eta += 0.0 if block.offset is None else block.offset
        events = np.where(block.y == 1, block.counts, block.trials - block.counts)
        likelihood = FamilyLikelihood(BERNOULLI, events, block.trials)
        return likelihood.pearson_sums(eta, (block.trials > 1) * block.counts / block.trials)

    sums = regression.rows.total(statistic)
    freedom = sums.rows - len(at)
    return sums.test(freedom) if freedom > 0.5 else (np.nan, np.nan)


def _is_whole(values: Array) -> bool:
    return bool(np.allclose(values, values.round(), 1e-9, 0))


class OutcomeFacts(NamedTuple):
    events: int  # observations above the family's lowest value
    non_events: int  # observations below its highest
    lowest_offset: float
    highest_offset: float
    largest_share: float  # that one observation has of the outcome's weighted total


def outcome_facts(regression: Regression) -> OutcomeFacts:
    family = regression.family

    def statistic(block: Block) -> tuple[int, int, list[float], list[float]]:
        events, non_events = (
            int(scaled(chosen, block.counts).sum())
            for chosen in (block.y > family.lowest, block.y < family.highest)
        )
        offset = np.zeros(1) if block.offset is None else block.offset
        largest = float(scaled(block.y, block.weights).max())
        return events, non_events, [float(offset.min()), float(offset.max())], [largest]

    events, non_events, offsets, largest = regression.rows.total(statistic)
    share = max(largest) / (regression.mean_y * regression.rows.n)
    return OutcomeFacts(events, non_events, min(offsets), max(offsets), share)


class Classical(NamedTuple):
    variance: float  # sigma^2, of a working row of weight one; NaN if no residual is left
    dof: float  # infinite where the likelihood fixes the variance

    def sd(self, plain: Unpenalised, centring: Centring) -> Array:
        """(K,): NaN where the data alone give no estimate."""
        sd = np.sqrt(self.variance * squares(centring.uncentre(plain.solution.bread_root)))
        return np.where(plain.is_finite, sd, np.nan)


def classical_errors(
    regression: Regression, problem: LeastSquaresProblem, plain: Unpenalised, mean_weight: float
) -> Classical:
    """`problem` is the working model at the fit with no prior, and `plain` its solution."""
    if (trials := trials_per_weight(regression, mean_weight)) is not None:
        return Classical(1 / (regression.unit_weight * trials), np.inf)
    dof = float(problem.rows.n - problem.absorbed_rank - plain.rank)
    if dof < 1:
        return Classical(np.nan, np.nan)
    return Classical(float(residual_squares(problem.root, plain.solution.centred_beta)) / dof, dof)
