"""A model's mean as its link makes it linear:  link(E y) = offset + sum_k column_k coefficient_k.

Bambi states its columns. For PyMC, `graph_mean` finds them by moving each coefficient in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.linalg import Array
from .bambi_model import BambiModel, term_name


class Link(NamedTuple):
    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    is_of_a_probability: bool = False


LINKS = {
    "identity": Link(np.positive, np.positive),
    "log": Link(np.log, np.exp),
    "logit": Link(special.logit, special.expit, True),
    "probit": Link(special.ndtri, special.ndtr, True),
    "complementary log-log": Link(
        lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta)), True
    ),
    "inverse": Link(np.reciprocal, np.reciprocal),
}
LINK_OF_FAMILY = {"gaussian": "identity", "bernoulli": "logit", "poisson": "log"}
_SATURATED = 1e-6  # a probability this near to 0 or 1 has too few digits to undo its link

# Bambi's families whose main parameter is the mean of y, or of its share of the trials.
_WITH_A_MEAN = {
    "bernoulli", "beta", "beta_binomial", "binomial", "exponential", "gamma", "gaussian",
    "laplace", "negativebinomial", "poisson", "t", "wald",
}  # fmt: skip


class UnreadableMean(ValueError):
    """Its text completes the sentence "Its scale is unchecked, as ..."."""


@dataclass(frozen=True)
class LinearMean:
    """Every array has an entry for each row. A column is NaN where the link loses its digits."""

    link: str
    y: Array
    columns: dict[str, Array]  # by a posterior's entry; a large array has one mixture of its own
    offset: Array | None  # None if further terms hide it
    trials: Array | None = None  # where y counts successes
    counts: Array | None = None  # how many observations each row stands for
    indirect: frozenset[str] = frozenset()  # the columns that give only a term's direction
    caveat: str | None = None  # why the linear predictor may not be that of the mean

    def taken(self, rows: Array) -> "LinearMean":
        """These rows, each once."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        offset = None if self.offset is None else self.offset[rows]
        return replace(
            self, y=self.y[rows], columns=columns, offset=offset, trials=None, counts=None
        )

    def by_trial(self) -> "LinearMean":
        """Successes in trials as rows of 1 and of 0, with their counts."""
        assert self.trials is not None
        counts = np.column_stack([self.y, self.trials - self.y]).ravel()
        kept = np.flatnonzero(counts > 0)
        return replace(self.taken(kept // 2), y=1.0 - kept % 2, counts=counts[kept])


def linked(link: str, means: Array) -> Array:
    """NaN where the link is undefined, or its digits are lost."""
    with np.errstate(all="ignore"):
        eta = LINKS[link].function(means)
    is_lost = ~np.isfinite(eta)
    if LINKS[link].is_of_a_probability:
        is_lost |= np.minimum(means, 1 - means) < _SATURATED
    return np.where(is_lost, np.nan, eta)


def why_no_mean(model: BambiModel) -> str | None:
    """Why a Bambi model's formula is not for the mean of the observed outcome, if it is not."""
    if model.outcome_limit:
        return f"has a {model.outcome_limit} outcome, so its formula is not for the observed mean"
    if model.family not in _WITH_A_MEAN:
        return f"has the family {model.family!r}, whose formula does not give the mean response"
    return None


def mean_of_bambi(model: BambiModel) -> LinearMean:
    parameter = model.parameters[model.parent]
    if not hasattr(parameter, "design"):
        raise UnreadableMean("its mean is not a linear predictor")
    y, second = model.outcome_and_second_column()
    columns = {}
    if intercept := parameter.intercept_term:
        columns[term_name(intercept)] = np.ones(len(y))
    for term in parameter.common_terms.values():
        name, data = term_name(term), np.asarray(term.data, float).reshape(len(y), -1)
        levels = next(iter(term.coords.values()), None)
        labels = [name] if levels is None else [f"{name}[{level}]" for level in levels]
        columns |= zip(labels, data.T, strict=True)
    rng, direct = np.random.default_rng(0), set(columns)
    for term in parameter.group_specific_terms.values():
        mixture = term.data @ rng.normal(size=term.data.shape[1])
        columns[term_name(term)] = np.asarray(mixture, float).ravel()
    offsets = (np.ravel(term.data) for term in parameter.offset_terms.values())
    return LinearMean(
        link={"cloglog": "complementary log-log"}.get(model.link, model.link),
        y=y,
        columns=columns,
        offset=sum(offsets, np.zeros(len(y))),
        trials=second if model.family in ("binomial", "beta_binomial") else None,
        indirect=frozenset(columns.keys() - direct),
        caveat=why_no_mean(model),
    )
