"""How the rows depend on each other: from the units' influences to a variance and its dof.

A kind of dependence is a signed list of partitions of the rows into units. With psi the matrix
(units, m) of their influences on m estimates, and L a linear map such as cosines in time,

    V = sum over the partitions of   sign * (L psi)' (L psi).

R's sandwich (Zeileis 2006) is built likewise.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...support.messages import Finding
from ..closed_form import satterthwaite
from ..linalg import Array
from ..random_weights import unit_weights
from .autoregression import Margins
from .partitions import Cells, CodedRows, Partition, SingleRows, Term, meeting_cells

_LEAST_DOF = 2
_BLOCK_VALUES = 2**19


class Spread(NamedTuple):
    """What one partition's units do to m estimates."""

    influence: Array  # (units, m), centred
    variance: Array  # (m,): (L psi)' (L psi)
    shares: Array | None = None  # of the information, as `Dependence.share_dof` takes them


class Dependence:
    terms: tuple[Term, ...]
    # The leading partitions, in which one unit that fits itself would hide its noise.
    ways: tuple[Partition, ...] = ()
    description: str  # the kind of errors, for a table
    unit_name: str  # in the plural: what there must be many of
    n_units: int  # how many of those there are
    n_clusters = 0  # of the clustering that has fewest
    is_declared = True  # false where the user said nothing of dependence
    is_of_low_rank = False  # whether V rests on few terms however many the units are
    is_sum_of_squares = True  # whether an estimate's variance needs only its terms' squares
    common_dof: float | None = None  # where the design gives all estimates the same

    @property
    def rank(self) -> int:
        """The most restrictions that the covariance can carry."""
        return self.n_units - 1

    def signed_sum(self, parts: Sequence[Array]) -> Array:
        """V, from each term's (L psi)' (L psi) or its diagonal."""
        first, *others = (term.sign * part for term, part in zip(self.terms, parts, strict=True))
        return sum(others, first)

    def variance(self, variances: Sequence[Array]) -> Array:
        """Each estimate's, from each term's (..., m)."""
        return self.signed_sum(variances)

    def margins(self, spreads: Sequence[Spread], in_time: Margins | None = None) -> Margins:
        """From a spread for each term: a factor of the first one's variance, and the dof.

        `in_time` are the cosines' margins, which only a model of the mean can supply.
        """
        dof = self._dof(self.terms[0].partition, spreads[0])
        return Margins(np.ones(len(dof)), np.minimum(dof, self.rank))

    def _dof(self, partition: Partition, spread: Spread) -> Array:
        """The influences' spread alone says too much where a few units hold the information."""
        dof = dof_of_squares(partition.mapped(spread.influence))
        if spread.shares is None:
            return dof
        return np.minimum(dof, np.maximum(self.share_dof(spread.shares), _LEAST_DOF))

    def share_dof(self, shares: Array) -> Array:
        """(m,): 1 / sum s^2 - 1, from the units' shares s (units, m) of the information.

        They need not sum to one. Noise would add to their squares, so noisy ones come as two
        independent estimates (2, units, m), whose product stands for the square.
        """
        return inverse_squares(shares) - 1

    def check_resampling(self, method: str) -> None:
        """Refuse if no units are exchangeable."""

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None = None, shape: float = 1.0
    ) -> Array:
        """(size, units): what multiplies the weights of the rows in each unit of the first term.

        They are the urn's if it has `picks` (size,), and otherwise gamma variates of this shape.
        """
        shapes = None if shape == 1 else np.full(self.n_units, shape)
        return unit_weights(rng, size, self.n_units, shapes, picks)

    def findings(self) -> Iterator[Finding]:
        """Where this kind's assumptions are in doubt, whatever the influences."""
        return iter(())


class Independent(Dependence):
    """White's (1980). A row that has a count stands for as many units."""

    unit_name, description, is_declared = "rows", "independent rows", False

    def __init__(self, n: int, counts: Array | None = None) -> None:
        self.n_units, self._counts = n, counts
        self.terms = (Term(1, SingleRows(n)),)

    def _dof(self, partition: Partition, spread: Spread) -> Array:
        """A counted row's influence is that of one repeat, times the root of its count."""
        if self._counts is None:
            return super()._dof(partition, spread)
        per_repeat, squared = 1 / np.maximum(self._counts, 1)[:, None], spread.influence**2
        dof = 2 / (1 / inverse_squares(squared, per_repeat) - 1 / self.n_units).clip(1e-300)
        if spread.shares is not None:
            dof = np.minimum(dof, inverse_squares(spread.shares, per_repeat) - 1)
        return np.maximum(dof, _LEAST_DOF)

    def random_weights(
        self, rng: np.random.Generator, size: int, picks: Array | None = None, shape: float = 1.0
    ) -> Array:
        if (counts := self._counts) is None:
            return super().random_weights(rng, size, picks, shape)
        return unit_weights(rng, size, len(counts), shape * counts, picks) / counts


class Clustered(Dependence):
    """Independent groups of rows (Liang and Zeger 1986)."""

    unit_name, description = "clusters", "clustered"

    def __init__(self, clusters: Cells) -> None:
        self.n_units = self.n_clusters = clusters.n_units
        self.terms, self.ways = (Term(1, clusters),), (clusters,)


class Crossed(Dependence):
    """Several clusterings, by inclusion and exclusion (Cameron, Gelbach and Miller 2011).

    For two, V = V_a + V_b - V_ab, where V_ab is clustered by the cells in which they meet.
    """

    unit_name = "clusters"
    is_sum_of_squares = False  # only the whole covariance shows whether it needs repair

    def __init__(self, rows: CodedRows, ways: Sequence[Cells]) -> None:
        """Each set of clusterings takes a pass, to find its cells."""
        sizes = rows.groups.clusters
        if math.prod(sizes) >= 2**63:
            raise ValueError("The clusterings have too many cells to number. Use fewer of them.")
        self.ways, self.n_units, self.n_clusters = tuple(ways), min(sizes), min(sizes)
        self.description, self.common_dof = f"clustered in {len(ways)} ways", min(sizes) - 1.0
        terms, sign_of_rows = [Term(1, way) for way in ways], 0
        for count in range(2, len(ways) + 1):
            for columns in combinations(range(len(ways)), count):
                cells = meeting_cells(rows, {k: sizes[k] for k in columns})
                sign = (-1) ** (count + 1)
                if cells.n_units == rows.n:
                    sign_of_rows += sign
                else:
                    terms.append(Term(sign, cells))
        if sign_of_rows:
            terms.append(Term(sign_of_rows, SingleRows(rows.n)))
        self.terms = tuple(terms)

    def variance(self, variances: Sequence[Array]) -> Array:
        """No less than by any one clustering."""
        return np.max([self.signed_sum(variances), *variances[: len(self.ways)]], axis=0)

    def margins(self, spreads: Sequence[Spread], in_time: Margins | None = None) -> Margins:
        """Welch's dof, V^2 / sum V_k^2 / dof_k over the clusterings."""
        pairs = zip(self.ways, spreads, strict=False)
        noise = np.sum([part.variance**2 / self._dof(way, part) for way, part in pairs], axis=0)
        dof = satterthwaite(self.variance([part.variance for part in spreads]), noise)
        most = max(_LEAST_DOF, sum(way.n_units - 1 for way in self.ways))
        return Margins(np.ones(len(dof)), np.clip(dof, _LEAST_DOF, most))

    def check_resampling(self, method: str) -> None:
        raise ValueError(
            f"method={method!r} does not work with several clusterings, as no unit is then "
            "independent. Use the sandwich, or cluster in one way."
        )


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


def inverse_squares(shares: Array, factors: Array | float = 1.0) -> Array:
    """(m,): (sum s)^2 / sum f s^2, from shares (..., units, m) and factors f (units, 1).

    It is infinite where the shares say nothing. Two estimates are of a posterior's precision, and
    what they leave of it is the prior's.
    """
    first, second = shares if shares.ndim == 3 else (shares, shares)
    totals, squared = first.sum(axis=0) * second.sum(axis=0), (factors * first * second).sum(axis=0)
    if shares.ndim == 3:
        noise = np.sqrt((factors**2 * (first - second) ** 4).sum(axis=0) / 12)  # a standard error
        totals, squared = np.maximum(totals, 1), squared - noise
    is_known = (totals > 0) & (squared > 0)
    return np.divide(totals, squared, out=np.full(len(totals), np.inf), where=is_known)
