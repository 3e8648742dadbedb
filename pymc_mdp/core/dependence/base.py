"""What every kind of dependence has: it turns influences into a covariance and its dof.

A kind is a signed list of partitions of the rows into units. With psi_g the sum of the influences
in unit g, and L a linear map that the partition may apply to those sums (such as cosines in time),

    V = sum over the partitions of   sign * (L psi)' (L psi).

R's sandwich (Zeileis 2006) is built likewise. Nothing outside this folder asks which kind it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...support.messages import Finding
from ..codes import GroupSums, sum_by_group
from ..corrections import Correction
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block
from ..influence import Influence, WhitenedRows
from ..linalg import Array, gram_of, scaled, squares
from ..random_weights import UnitWeights
from .dof import CommonDof, Dof

_BLOCK_VALUES = 2**19


class UnitTotals(NamedTuple):
    outer: Array  # (r, r): (L psi)' (L psi)
    leverage: Array  # a bound for each unit; for single rows, the largest of each block


class UnitScores(NamedTuple):
    """With counts and no clusters, one unit stands for all the repeats of a row."""

    codes: Array  # (n,): each row's unit
    scores: Array  # (units, r): the whitened influence of one repeat, as a correction adjusts it
    repeats: Array  # (units,)


class Partition(ABC):
    """The rows in units. Each `_sums` method is a block statistic, which its `_total` finishes."""

    n_units: int

    @abstractmethod
    def codes(self, block: Block) -> Array:
        """(n,): each row's unit."""

    def mapped(self, sums: Array) -> Array:
        """L times the units' sums (units, m), which may be sparse. Its rows are uncorrelated."""
        return sums

    @property
    def is_mapped(self) -> bool:
        """If not, the units' squares can be added as they come."""
        return type(self).mapped is not Partition.mapped

    def square_sums(self, block: Block, influence: Array) -> Any:
        """For the diagonal of V alone, from influences (n, m)."""
        return self._summed(block, self.codes(block), influence)

    def square_total(self, sums: Any) -> Array:
        return squares(self.mapped(sums.dense()).T)

    def outer_sums(self, block: Block, influence: Array, leverage: Array) -> Any:
        """From influences (n, r) and leverages (n,)."""
        codes = self.codes(block)
        return self._summed(block, codes, influence), self._summed(block, codes, leverage[:, None])

    def outer_total(self, sums: Any) -> UnitTotals:
        influence, leverage = (own.dense() for own in sums)
        return UnitTotals(gram_of(self.mapped(influence)), leverage[:, 0])

    def _summed(self, block: Block, codes: Array, values: Array) -> GroupSums:
        return GroupSums.from_codes(
            codes, scaled(values, block.counts), self.n_units, block.is_large
        )

    def unit_scores(self, influence: Influence, power: float) -> UnitScores:
        """Each unit's influence, over (1 - leverage)^power. Only for rows in memory."""
        assert not power

        def statistic(rows: WhitenedRows) -> tuple[list[Array], GroupSums]:
            codes, block = self.codes(rows.block), rows.block
            each = scaled(rows.loads, scaled(rows.errors, block.counts))
            return [codes], GroupSums.from_codes(codes, each, self.n_units, block.is_large)

        codes, sums = influence.total(statistic)
        return UnitScores(np.concatenate(codes), sums.dense(), np.ones(self.n_units))


class Term(NamedTuple):
    sign: int
    partition: Partition


@dataclass(frozen=True)
class Covariance:
    """Of the whitened estimate, from the real rows."""

    matrix: Array  # (r, r)
    floors: Sequence[Array] = ()  # covariances, below none of which a variance may fall
    # What each whitened contrast (m, r) has beyond the matrix's variance, where that is its own.
    excess: Callable[[Array], Array] | None = None
    is_repaired: bool = False  # whether the signed sum was indefinite


class FittedMean(NamedTuple):
    """A sampled model's mean, at s of its draws."""

    positions: Array  # (s,): of those draws
    draws: Array  # (s, n), centred
    residuals: Array  # (n,): the outcome less the posterior mean

    def by_group(self, codes: Array) -> "FittedMean":
        """The means within groups of rows, which all occur."""
        sizes = np.bincount(codes)
        rows = np.column_stack([self.residuals, self.draws.T])
        means = sum_by_group(codes, rows, len(sizes), 1 / sizes[codes])
        return FittedMean(self.positions, means[:, 1:].T, means[:, 0])


class Dependence(ABC):
    """`whitened` is always whitened contrasts, of shape (m, r)."""

    unit_name: str  # in the plural: what there must be many of
    n_units: int  # how many of those there are
    n_clusters: int = 0  # of the clustering that has fewest
    is_declared: bool = True  # false where the user said nothing of dependence
    varies_by_unit: bool = True  # whether V, given the correction, is just its partitions' squares
    is_of_low_rank: bool = False  # whether V rests on few terms however many the units are

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """The kind of errors, for a table."""

    @property
    def ways(self) -> tuple[Partition, ...]:
        """The leading partitions, in which one unit that fits itself would hide its noise."""
        return ()

    @property
    def rank(self) -> int:
        """The most restrictions that the covariance can carry."""
        return self.n_units - 1

    def correction(self, asked: Correction) -> Correction:
        """The one to apply; or a refusal."""
        return asked

    def degrees_factor(self, n: int, n_coefficients: int) -> float:
        """That of HC1, as Stata has it."""
        return self.n_units / (self.n_units - 1) * (n - 1) / (n - n_coefficients)

    def meat_factor(self, problem: LeastSquaresProblem, correction: Correction, size: int) -> float:
        """What multiplies the real rows' meat in a fit of `size` coefficients."""
        n, absorbed = problem.rows.n, problem.absorbed
        if not correction.counts_coefficients:
            is_multiplied = absorbed and correction.multiplies_for_levels
            return n / (n - absorbed.ranks.unnested) if absorbed and is_multiplied else 1
        size += absorbed.ranks.counted if absorbed else 0
        if n <= size:
            raise ValueError(
                f"correction={correction.name!r} divides by n - K, so needs more rows ({n:,}) than "
                f"coefficients ({size:,}). Leave correction out."
            )
        return self.degrees_factor(n, size)

    def covariance(
        self, influence: Influence, outers: Sequence[Array], correction: Correction
    ) -> Covariance:
        """`outers` has each term's (L psi)' (L psi), of shape (r, r)."""
        problem = influence.problem
        factor = self.meat_factor(problem, correction, len(problem.names))
        return Covariance(factor * self.signed_sum(outers))

    def signed_sum(self, parts: Sequence[Array]) -> Array:
        first, *others = (term.sign * part for term, part in zip(self.terms, parts, strict=True))
        return sum(others, first)

    @property
    def common_dof(self) -> float | None:
        """The degrees of freedom, where all contrasts have the same."""
        return None

    def dof(self, influence: Influence, outers: Sequence[Array], correction: Correction) -> Dof:
        """Of each contrast's Student t, whether or not the correction uses one."""
        assert self.common_dof is not None
        return CommonDof(self.common_dof)

    def check_resampling(self, method: str) -> None:
        """Refuse if no units are exchangeable."""
        return

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None
    ) -> UnitWeights | None:
        """For `size` draws; by the urn if it has `picks` (size,). None if each row has its own."""
        return None

    def findings(self, influence: Influence) -> Iterator[Finding]:
        """Where this kind's own assumptions are in doubt."""
        return iter(())

    # Influences on a sampled posterior's means come with no design. Each argument below has an
    # entry for each term: its variances (..., m), or its units' centred influences (units, m).

    def for_draws(self, block: Block, mean: Callable[[], FittedMean | None]) -> "Dependence":
        """The one that takes such influences, from these rows. Few kinds need the model's mean."""
        return self

    def sampled_variance(self, variances: Sequence[Array]) -> Array:
        return self.signed_sum(variances)

    def sampled_margins(
        self, variances: Sequence[Array], influences: Sequence[Array], draws: Array
    ) -> tuple[Array, Array]:
        """For centred draws (S, m): a factor of the first term's variance, and the dof, as (m,)."""
        return np.ones(draws.shape[1]), dof_of_squares(influences[0])

    def sampled_findings(self) -> Iterator[Finding]:
        return iter(())


def dof_of_squares(influence: Array) -> Array:
    """Satterthwaite's, from the spread of the squares of G centred influences (G, m).

    That is 2 V^2 / sum (psi^2 - V / G)^2, at least 2 and at most G - 1.
    """
    n_units = len(influence)
    second, fourth = np.zeros((2, influence.shape[1]))
    for block in np.array_split(influence, 1 + influence.size // _BLOCK_VALUES):
        squared = block.astype(float) ** 2
        second += squared.sum(axis=0)
        fourth += (squared**2).sum(axis=0)
    spread = fourth - second**2 / n_units
    dof = np.divide(2 * second**2, spread, out=np.full(len(spread), np.inf), where=spread > 0)
    return np.minimum(np.maximum(dof, 2), n_units - 1)


def unit_rows(whitened: Array) -> Array:
    """Degrees of freedom have no unit, and eighth powers of a unit could overflow."""
    return whitened / np.maximum(np.abs(whitened).max(axis=1, keepdims=True, initial=0), 1e-300)
