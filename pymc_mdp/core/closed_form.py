"""The closed-form posterior: a mean and a root of the covariance, in working coordinates.

    l'beta ~ Normal(l'b, |l'R|^2)

for a contrast l, the estimate b, and R R' the covariance of `sandwich`. A dependence may widen it.

With finite dof a margin is a Student t,

    t = z sqrt(dof / x),   x the chi-square's quantile at one uniform that the margins share
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .data.problem import Centring
from .linalg import Array, scaled, squares

_GRID_SDS = 4.0


@dataclass(frozen=True)
class LowRankRoot:
    """The K x K matrix diag(diagonal) + left @ right, which is never formed."""

    diagonal: Array  # (K,)
    left: Array  # (K, r)
    right: Array  # (r, K)

    def row_squares(self) -> Array:
        low_diagonal = np.einsum("kr,rk->k", self.left, self.right)
        low_rank = np.einsum("kr,kr->k", self.left @ (self.right @ self.right.T), self.left)
        return np.maximum(self.diagonal * (self.diagonal + 2 * low_diagonal) + low_rank, 0.0)


@dataclass(frozen=True)
class ClosedForm:
    """Normal around centred_beta, with the covariance root root' + low_rank low_rank'."""

    centring: Centring
    centred_beta: Array  # (K,)
    root: Array  # (K, r)
    low_rank: LowRankRoot | None = None
    floors: Array | None = None  # (ways, K, r): roots of covariances that no variance falls below
    excess: Callable[[Array], Array] | None = None  # the variance that each contrast adds itself

    def widening(self, contrasts: Array | None = None) -> Array | None:
        """By what the floors or the excess multiply the sd of each contrast, or coefficient."""
        if self.floors is None and self.excess is None:
            return None
        contrasts = np.eye(len(self.centred_beta)) if contrasts is None else contrasts
        sd = plain_sd = self._moments(contrasts)[1]
        if self.excess is not None:
            sd = np.sqrt(np.maximum(plain_sd**2 + self.excess(contrasts), 0.0))
        for root in () if self.floors is None else self.floors:
            sd = np.maximum(sd, replace(self, root=root)._moments(contrasts)[1])
        return sd / np.where(plain_sd > 0, plain_sd, 1.0)

    def unwidened(self) -> "ClosedForm":
        return replace(self, floors=None, excess=None)

    def moments(self, contrasts: Array) -> tuple[Array, Array]:
        """The mean and sd of linear combinations (m, K) of beta."""
        mean, sd = self._moments(contrasts)
        return mean, scaled(sd, self.widening(contrasts))

    def _moments(self, contrasts: Array) -> tuple[Array, Array]:
        working = self.centring.centre_contrasts(contrasts)
        variance = squares(working @ self.root)
        if low_rank := self.low_rank:
            variance += squares(
                working * low_rank.diagonal + (working @ low_rank.left) @ low_rank.right
            )
        mean = working @ self.centred_beta + contrasts[:, :1].sum(axis=1) * self.centring.shift[-1]
        return mean, np.sqrt(variance)

    def uncentred_low_rank(self) -> LowRankRoot | None:
        """The low-rank root for beta: the intercept's new row becomes one more term."""
        low_rank = self.low_rank
        if low_rank is None or not self.centring.intercept:
            return low_rank
        row = np.append(0.0, -self.centring.shift[:-1] * low_rank.diagonal[1:])
        left = np.column_stack([self.centring.uncentre(low_rank.left), np.eye(len(row), 1)])
        return LowRankRoot(low_rank.diagonal, left, np.vstack([low_rank.right, row]))

    def sd(self) -> Array:
        variance = squares(self.centring.uncentre(self.root))
        if low_rank := self.uncentred_low_rank():
            variance += low_rank.row_squares()
        return scaled(np.sqrt(variance), self.widening())

    def covariance(self) -> Array:
        if (widening := self.widening()) is not None:
            return self.unwidened().covariance() * np.outer(widening, widening)
        root = self.centring.uncentre(self.root)
        low_rank = self.uncentred_low_rank()
        if low_rank is None:
            return root @ root.T
        cross = (
            low_rank.diagonal[:, None] * low_rank.right.T
            + low_rank.left @ (low_rank.right @ low_rank.right.T) / 2
        )
        half = np.hstack([root, low_rank.left]) @ np.hstack([root / 2, cross]).T
        half += half.T
        half[np.diag_indices_from(half)] = self.sd() ** 2
        return half

    def deviations(self, normals: Array, rng: np.random.Generator) -> Array:
        """Draws (size, K) of beta minus its mean, before any widening.

        They are made from the standard `normals` (size, r). A low-rank root takes more from `rng`.
        """
        draws = normals @ self.centring.uncentre(self.root).T
        if low_rank := self.uncentred_low_rank():
            more = rng.standard_normal(draws.shape)
            draws += more * low_rank.diagonal + (more @ low_rank.right.T) @ low_rank.left.T
        return draws


def student_scales(rng: np.random.Generator, shape: tuple[int, int], dof: Array) -> Iterator[Array]:
    """For each chain, (draws, m): factors that turn normal margins into Student t on dof (m,)."""
    # The quantile is slow, and so smooth in log(dof) and in the normal's that a grid will do.
    logs = np.log(dof[np.isfinite(dof)])
    middle, half = (logs.max() + logs.min()) / 2, max(np.ptp(logs) / 2, 1e-6)
    nodes, from_nodes = _interpolation(half)
    to_margins = chebyshev.chebvander((logs - middle) / half, len(nodes) - 1) @ from_nodes
    halves = np.exp(middle + nodes) / 2

    def log_scales(normals: Array) -> Array:
        return np.log(halves / special.gammaincinv(halves, special.ndtr(normals)[:, None])) / 2

    normals = special.ndtri(rng.uniform(1e-18, 1.0, shape))
    grid, from_grid = _interpolation(_GRID_SDS)
    series = from_grid @ log_scales(grid)
    polynomials = chebyshev.chebvander(normals / _GRID_SDS, len(grid) - 1)
    for chain, at_draws in zip(normals, polynomials, strict=True):
        found, is_beyond = at_draws @ series, np.abs(chain) > _GRID_SDS
        found[is_beyond] = log_scales(chain[is_beyond])
        scales = np.ones((len(chain), len(dof)))
        scales[:, np.isfinite(dof)] = np.exp(found @ to_margins.T)
        yield scales


def _interpolation(half: float) -> tuple[Array, Array]:
    """Nodes within +-half, enough for nine digits, and the map to their Chebyshev series."""
    count = int(np.ceil(23 / np.arcsinh(2 / half))) + 1
    angles = np.pi * (np.arange(count) + 0.5) / count
    at_nodes = np.cos(np.arange(count)[:, None] * angles)  # whose rows are orthogonal
    return half * np.cos(angles), at_nodes / squares(at_nodes)[:, None]


def critical_value(dof: Array | float, prob: float) -> Array:
    """The half-width of a central interval, in sds; infinite dof gives the normal's."""
    tail = (1 - prob) / 2
    finite = np.where(np.isinf(dof), 1.0, dof)
    return -np.where(np.isinf(dof), special.ndtri(tail), special.stdtrit(finite, tail))


def allowance(dof: Array) -> Array:
    """How much wider a Student t's 95% interval is than the normal's."""
    return critical_value(dof, 0.95) / critical_value(np.inf, 0.95)


def satterthwaite(trace: Array, trace_of_square: Array) -> Array:
    """(tr G)^2 / tr G^2, at least one; infinite where no real row has a say, only the prior."""
    has_say = trace_of_square > 0
    dof = trace**2 / np.where(has_say, trace_of_square, 1.0)
    return np.where(has_say, np.maximum(dof, 1.0), np.inf)


def unit_rows(whitened: Array) -> Array:
    """Degrees of freedom have no unit, and eighth powers of a unit could overflow."""
    return whitened / np.maximum(np.abs(whitened).max(axis=1, keepdims=True, initial=0), 1e-300)
