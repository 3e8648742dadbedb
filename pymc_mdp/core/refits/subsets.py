"""One coefficient's sandwich in many sub-regressions, from one Gram matrix and matrix products.

For the target t of the subset S, its variance is the dependence's sum of the squares of

    psi = (row t of A_S^-1) z_S w u_S,

plus the imaginary rows' part, as in `sandwich`.

The subsets may be the nested ones of least angle regression (Efron et al. 2004). Its fit moves
along the direction that lowers the active columns' correlations c with the residual equally. Column
j, whose own falls at the rate a_j, enters after min (c -+ c_j) / (1 -+ a_j).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ...support.progress import Advance
from ...support.threads import map_in_order
from ..codes import Grouped
from ..corrections import Correction, leverage_factor
from ..cr2.hat_powers import adjusted_rows
from ..data.effect_leverage import basis_beyond_nested
from ..data.problem import LeastSquaresProblem
from ..data.rows import Block, serial_total
from ..linalg import Array, qr_root, root_scaled, scaled, squares
from ..meat import NEAR_LEVERAGE_ONE
from ..prior.imaginary import Imaginary
from ..prior.precision import AlphaMoments, divisor
from ..robust_errors import meat_factor
from ..sandwich import pooled_noise, sandwich
from ..solve.scores import Scores, penalty_at, residual_map, residual_squares
from ..units.dependence import Dependence

_BATCH = 256
_BATCH_VALUES = 2**21
_BLOCK_ROWS = 256
_LARGEST_INFLATION = 1e6  # a variance inflation factor beyond which a Gram matrix loses digits
_NODES, _DEGREE, _AGREEMENT = 16, 9, 1e-11
_NODE_PLACES = (chebyshev.chebpts2(_NODES) + 1) / 2

_DEPENDENT = 1e-13
_TIE = 1e-12


@dataclass(frozen=True)
class _Solved:
    """Regressions of one size, as far as their Gram matrices could solve them."""

    members: Array  # their positions among all the regressions
    columns: Array  # regressions x size
    bread: Array  # regressions x size x size
    centred_beta: Array  # all coefficients x regressions; zero outside a subset
    to_estimate: Array  # likewise: the target's row of the bread


@dataclass(frozen=True)
class SubsetFits:
    problem: LeastSquaresProblem
    dependence: Dependence
    imaginary: Imaginary
    correction: Correction
    target: int  # the column whose coefficient is wanted

    def __call__(self, masks: Array, alphas: Array, advance: Advance) -> Array:
        """(4, regressions): the estimate, its sd, the penalised rss, and 1 if it was repaired.

        A mask picks the columns. A subset's figures are smooth in its rising alphas: where a
        polynomial meets many more fits than it has coefficients, it gives those between them.
        """
        results, is_done = np.empty((len(masks), 4)), np.zeros(len(masks), bool)

        def record(members: Array, figures: Array) -> None:
            results[members], is_done[members] = figures, True
            advance(len(members) / len(masks))

        def fit(chosen: Array) -> None:
            for members, figures in self._fits(np.flatnonzero(chosen & ~is_done), masks, alphas):
                record(members, figures)

        keys = np.packbits(masks, axis=1)  # bytes sort far faster than rows
        subsets = Grouped(np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_inverse=True)[1])
        ranges = np.split(subsets.order, np.cumsum(subsets.sizes)) if np.ptp(alphas) else []
        while ranges := [members for members in ranges if len(members) > 2 * _NODES]:
            is_node, halves = np.zeros(len(masks), bool), []
            for members in ranges:
                is_node[members[np.rint(_NODE_PLACES * (len(members) - 1)).astype(int)]] = True
            fit(is_node)
            for members in ranges:
                between = _interpolated(alphas[members], results[members], is_done[members])
                if between is None:
                    halves += np.array_split(members, 2)
                else:
                    record(members[~is_done[members]], between)
            ranges = halves
        fit(~is_done)
        return results.T

    def _fits(self, chosen: Array, masks: Array, alphas: Array) -> Iterator[tuple[Array, Array]]:
        """Some of the chosen positions at a time, and their figures (regressions, 4)."""
        grams = self.problem.root.T @ self.problem.root, self.imaginary.gram()

        def work(batch: Array) -> tuple[Array, Array]:
            solved = self._solve(batch, masks[batch], alphas[batch], *grams)
            return solved.members, self._sandwiches(solved, alphas[solved.members])

        is_done = np.zeros(len(masks), bool)
        batches = (chosen[batch] for batch in self._batches(masks[chosen].sum(axis=1)))
        for members, figures in map_in_order(work, batches):
            is_done[members] = has_sd = ~np.isnan(figures[:, 1])
            yield members[has_sd], figures[has_sd]
        for k in chosen[~is_done[chosen]]:
            yield k[None], np.array([self._single(np.flatnonzero(masks[k]), alphas[k])])

    def _batches(self, sizes: Array) -> Iterator[Array]:
        dependence = self.dependence
        if self._adjusts_clusters and self._cluster_roots is None:
            return
        if not dependence.is_sum_of_squares:
            return
        n_clusters = dependence.n_units * dependence.is_declared
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            step = max(1, min(_BATCH, _BATCH_VALUES // max(size**2, n_clusters)))
            yield from (members[first : first + step] for first in range(0, len(members), step))

    def _solve(
        self, members: Array, masks: Array, alphas: Array, real: Array, prior: Array
    ) -> _Solved:
        """Those too ill-conditioned for this route are left out."""
        columns = np.nonzero(masks)[1].reshape(len(masks), -1)
        picked = np.column_stack([columns, np.full(len(masks), -1)])
        at = picked[:, :, None], picked[:, None, :]
        prior_strength = alphas * self.imaginary.subset_factor(columns.shape[1])
        gram = real[at] + prior_strength[:, None, None] * prior[at]
        usable, bread = _inverses(gram[:, :-1, :-1])

        columns, each = columns[usable], np.arange(len(bread))[:, None]
        centred_beta, to_estimate = np.zeros((2, len(real) - 1, len(bread)))
        centred_beta[columns, each] = (bread @ gram[usable, :-1, -1:])[..., 0]
        to_estimate[columns, each] = bread[columns == self.target]
        return _Solved(members[usable], columns, bread, centred_beta, to_estimate)

    def _sandwiches(self, solved: _Solved, alphas: Array) -> Array:
        n, size, beta = self.problem.rows.n, solved.columns.shape[1], solved.centred_beta
        prior_strength = alphas * self.imaginary.subset_factor(size)
        rss = residual_squares(self.problem.root, beta)
        rss += prior_strength * penalty_at(self.imaginary, beta)
        to_estimate = np.pad(solved.to_estimate, ((0, 1), (0, 0)))
        if self.correction.allows_for_bias:
            imaginary = pooled_noise(rss, self.problem) * squares(
                self.imaginary.root_times(to_estimate).T
            )
        else:
            imaginary = self.imaginary.fourth_moments(to_estimate, residual_map(beta))
        variance = self._real_variance(solved) * meat_factor(
            self.dependence, self.problem, self.correction, size
        )
        variance += prior_strength * imaginary
        variance *= self.correction.scale(divisor(alphas, n))
        return np.column_stack([beta[self.target], np.sqrt(variance), rss, np.zeros(len(rss))])

    def _real_variance(self, solved: _Solved) -> Array:
        if self._adjusts_clusters:
            return self._adjusted_variance(solved)
        power, partitions = self.correction.leverage_power, [p for _, p in self.dependence.terms]
        has_effects = power and not self.correction.is_plain
        of_effects = self.problem.effect_leverage() if has_effects else lambda block: 0.0

        def statistic(block: Block) -> tuple[object, ...]:
            scores = Scores.from_block(block, self.problem.centring, solved.centred_beta)
            influence = scores.influence(solved.to_estimate)
            if power:
                chosen = scores.rows.T[solved.columns]
                leverage = np.einsum("bki,bki->ib", solved.bread @ chosen, chosen)
                leverage = scaled(leverage, block.weights).T + of_effects(block)
                influence *= leverage_factor(leverage.T, power)
            return tuple(partition.square_sums(block, influence) for partition in partitions)

        sums = serial_total(statistic, self.problem.rows.whole(), _BLOCK_ROWS)
        totals = [
            partition.square_total(part) for partition, part in zip(partitions, sums, strict=True)
        ]
        return self.dependence.signed_sum(totals)

    @property
    def _adjusts_clusters(self) -> bool:
        return bool(self.correction.leverage_power) and self.dependence.is_declared

    @cached_property
    def _cluster_roots(self) -> list[Array] | None:
        """Batches of a few rows for each cluster, with its own rows' Gram matrix.

        They give the same CR2 and CR3. None where those need more than that matrix. The absorbed
        effects' dense columns follow, whose leverage is the same in every subset.
        """
        problem, block = self.problem, self.problem.rows.whole()
        is_weighted_cr2 = block.weights is not None and self.correction.leverage_power != 1
        if (is_weighted_cr2 and not self.correction.is_plain) or len(self.dependence.terms) > 1:
            return None
        codes, rows = self.dependence.terms[0].partition.codes(block), problem.centring.rows(block)
        if problem.absorbed and not self.correction.is_plain:
            basis = basis_beyond_nested(problem.absorbed, block, codes)
            if basis.sparse_effect is not None:
                return None
            rows = np.hstack([rows, basis.dense(block)])
        rows, clusters = root_scaled(rows, block.total_weights), Grouped(codes)
        batches = clusters.batches(lambda size: _BLOCK_ROWS)
        return [np.linalg.qr(batch.take(rows), mode="r") for batch in batches]

    def _adjusted_variance(self, solved: _Solved) -> Array:
        """NaN where a leverage is so near one that it needs the full estimator's digits."""
        assert self._cluster_roots is not None
        variance, bread_root = np.zeros(len(solved.bread)), np.linalg.cholesky(solved.bread)
        to_residual, power = residual_map(solved.centred_beta), self.correction.leverage_power
        for roots in self._cluster_roots:
            rows, effects = np.hsplit(roots.reshape(-1, roots.shape[2]), [len(to_residual)])
            step = 1 + _BATCH_VALUES // (8 * roots.size)
            for first in range(0, len(variance), step):
                part, shape = slice(first, first + step), (-1, roots.shape[1])
                outer = rows.T[solved.columns[part]].mT @ bread_root[part]
                outer = np.dstack([outer, np.broadcast_to(effects, (len(outer), *effects.shape))])
                errors = (to_residual[:, part].T @ rows.T).reshape(*shape, 1)
                found = adjusted_rows(
                    outer.reshape(*shape, outer.shape[2]), None, errors, None, power
                )
                loads = (solved.to_estimate[:, part].T @ rows[:, :-1].T).reshape(shape)
                scores = np.vecdot(loads, found.rows[..., 0])
                scores[found.leverage > NEAR_LEVERAGE_ONE] = np.nan
                variance[part] += squares(scores.reshape(len(outer), -1))
        return variance

    def _single(self, columns: Array, alpha: float) -> tuple[float, float, float, bool]:
        """One regression by the full estimator."""
        problem, imaginary = self.problem.restricted_to(columns), self.imaginary.subset(columns)
        moments = AlphaMoments.fixed(alpha, problem.rows.n)
        fit = sandwich(problem, self.dependence, imaginary, moments, self.correction)
        penalty = float(penalty_at(imaginary, fit.solution.centred_beta))
        position = int(np.searchsorted(columns, self.target))
        rss = fit.meat.rss + alpha * penalty
        sd = fit.posterior.moments(np.eye(1, len(columns), position))[1].item()
        return fit.beta[position], sd, rss, fit.real.is_repaired


def _interpolated(alphas: Array, figures: Array, is_known: Array) -> Array | None:
    """The other rows of figures (alphas, 4), if a polynomial in alpha meets the known ones."""
    basis = chebyshev.chebvander(np.interp(alphas, alphas[[0, -1]], [-1, 1]), _DEGREE)
    exact = figures[is_known]
    curves = exact[0] + basis @ np.linalg.lstsq(basis[is_known], exact - exact[0])[0]
    return curves[~is_known] if np.allclose(curves[is_known], exact, _AGREEMENT, 0) else None


def _inverses(grams: Array) -> tuple[Array, Array]:
    """Which Gram matrices are well conditioned, and the inverses of those."""
    scale = np.sqrt(np.einsum("bkk->bk", grams))[:, :, None]
    try:
        inverse = np.linalg.inv(grams / scale / scale.mT)
    except np.linalg.LinAlgError:
        return np.zeros(len(grams), bool), grams[:0]
    usable = np.abs(inverse).max(axis=(1, 2)) < _LARGEST_INFLATION
    return usable, (inverse / scale / scale.mT)[usable]


def lar_order(grams: Array) -> tuple[Array, Array]:
    """The order in which columns enter, and the common correlation at each entry.

    `grams` is a batch of Gram matrices of [X, y], which are standardised here. A column that
    depends on earlier ones can never enter, and is put last with correlation zero.
    """
    scale = np.sqrt(np.einsum("bkk->bk", grams).clip(1e-300))
    unit = grams / scale[:, :, None] / scale[:, None, :]
    batch, size = np.arange(len(unit)), unit.shape[1] - 1
    correlation = unit[:, :-1, -1].copy()
    level = np.abs(correlation).max(axis=1)
    cholesky, solved = np.zeros((len(unit), size, size)), np.zeros((len(unit), size))
    rate, unexplained = np.zeros_like(solved), np.einsum("bkk->bk", unit)[:, :-1].copy()
    waiting = np.ones(solved.shape, bool)
    order, levels = np.empty(solved.shape, int), np.empty(solved.shape)
    for step in range(size):
        travel = _travel_to_tie(level[:, None], correlation, rate)
        travel = np.where(unexplained > _DEPENDENT, travel, level[:, None] + 1)
        travel[~waiting] = np.inf
        entering = np.argmax(travel <= travel.min(axis=1, keepdims=True) + _TIE, axis=1)
        distance = np.minimum(travel[batch, entering], level)
        correlation -= distance[:, None] * rate
        level = level - distance
        order[:, step], levels[:, step], waiting[batch, entering] = entering, level, False

        # One more Cholesky column updates the equiangular direction without a solve.
        pivot, row = unexplained[batch, entering], cholesky[batch, entering]
        inverse = (pivot > _DEPENDENT) / np.sqrt(pivot.clip(_DEPENDENT))
        column = unit[batch, entering, :-1] - np.einsum("bks,bs->bk", cholesky, row)
        cholesky[:, :, step] = column = column * inverse[:, None]
        sign = np.where(correlation[batch, entering] < 0, -1.0, 1.0)
        solved[:, step] = (sign - np.einsum("bs,bs->b", row, solved)) * inverse
        rate += column * solved[:, step, None]
        unexplained -= column**2
    return order, levels


def _travel_to_tie(level: Array, correlation: Array, rate: Array) -> Array:
    """How far the active correlation falls before each column's, of either sign, equals it."""
    margins = np.stack([level - correlation, level + correlation])
    closing = np.stack([1 - rate, 1 + rate])
    travel = np.where(closing > _TIE, margins.clip(0) / closing.clip(_TIE), np.inf)
    return np.minimum(travel.min(axis=0), level)


def lar_orders(
    problem: LeastSquaresProblem, imaginary: Imaginary, alphas: Array, fixed: Array, free: Array
) -> Array:
    """For each alpha, the free columns in LAR's order, with the fixed ones partialled out."""
    columns = np.concatenate([fixed, free, [-1]])
    real, prior = problem.root[:, columns], imaginary.root()[:, columns]
    if not len(free):
        return np.empty((len(alphas), 0), int)
    real, prior = qr_root(real), qr_root(prior)
    step, orders = max(1, _BATCH_VALUES // len(columns) ** 2), []
    for first in range(0, len(alphas), step):
        root_alphas = np.sqrt(alphas[first : first + step, None, None])
        stacked = np.hstack(
            [np.broadcast_to(real, (len(root_alphas), *real.shape)), root_alphas * prior]
        )
        rest = np.linalg.qr(stacked, mode="r")[:, len(fixed) :, len(fixed) :]
        orders.append(free[lar_order(rest.mT @ rest)[0]])
    return np.vstack(orders)
