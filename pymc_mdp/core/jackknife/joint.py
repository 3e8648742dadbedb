"""Widen draws together, so that sums, contrasts and predictions made from them are calibrated too.

To stretch a combination z of the centred draws by r is to add

    (r - 1) z Cov(theta, z) / Var(z)

to every theta: all else follows by regression, and nothing is narrowed. First the principal
directions of the jackknife's covariance are stretched, then each margin that still falls short.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..dependence.base import Dependence
from ..linalg import Array
from .calibration import allowance
from .reweighting import UnitInfluences

_DRAWS_FOR_EACH_DIRECTION = 10
_COLLINEAR = 1e-11
_SHORT = 1 + 1e-9


@dataclass(frozen=True)
class Stretches:
    """In the order in which they apply."""

    directions: Array  # (S, t): centred, of length one
    factors: Array  # (t,)

    def apply(self, draws: Array) -> Array:
        """To any variable's draws (chains, draws, ...). With no stretch, not a bit changes."""
        if not len(self.factors):
            return draws
        flat, gains = draws.reshape(len(self.directions), -1), self.factors[:, None] - 1
        # Each stretch acts on the draws as the earlier ones left them.
        earlier = np.tril(self.directions.T @ self.directions, -1)
        slopes = gains * (self.directions.T @ (flat - flat[0]))
        steps = linalg.solve_triangular(
            -gains * earlier, slopes, lower=True, unit_diagonal=True, check_finite=False
        )
        moved = self.directions @ steps
        moved += flat
        return moved.reshape(draws.shape)


def principal_stretches(
    standard: Array, joint: Array, terms: Sequence[UnitInfluences], dependence: Dependence
) -> Stretches:
    """Of the columns `joint` (k,) of the standardised draws (S, m).

    The jackknife's covariance is whitened by the posterior's, and each eigenvector is stretched to
    the jackknife's sd. Whitening needs many draws, so they limit the number of directions.
    """
    draws, outer = standard[:, joint], dependence.signed_sum([term.outer for term in terms])
    most = max(1, len(draws) // _DRAWS_FOR_EACH_DIRECTION)
    basis = np.eye(len(joint)) if len(joint) <= most else np.linalg.eigh(outer)[1][:, -most:]
    leading = draws @ basis
    values, vectors = np.linalg.eigh(leading.T @ leading / (len(draws) - 1))
    is_kept = values > _COLLINEAR * values.max(initial=0)
    basis = basis @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
    basis = basis @ np.linalg.eigh(basis.T @ outer @ basis)[1]

    variances = [np.einsum("kj,kj->j", basis, term.outer @ basis).clip(0) for term in terms]
    gain = np.ones(basis.shape[1])
    if dependence.is_of_low_rank and basis.size:  # each direction then counts as a parameter
        influences = [term.influence[:, joint] @ basis for term in terms]
        factor, dof = dependence.sampled_margins(variances, influences, draws @ basis)
        variances[0], gain = factor * variances[0], allowance(dof)
    factors = gain * np.sqrt(dependence.sampled_variance(variances))
    directions = draws @ basis[:, factors > 1]
    return Stretches(directions / np.linalg.norm(directions, axis=0), factors[factors > 1])


def with_margins(first: Stretches, margins: Array, due: Array) -> Stretches:
    """Go on until each of the centred `margins` (S, m) is `due` (m,) times as wide as it was."""
    wanted = due * np.linalg.norm(margins, axis=0)
    margins = np.array(first.apply(margins), order="F")
    directions, factors = list(first.directions.T), list(first.factors)
    squares = np.einsum("sm,sm->m", margins, margins)
    for _ in due:
        shortfalls = wanted / np.sqrt(squares)
        worst = shortfalls.argmax()
        if (factor := shortfalls[worst]) < _SHORT:
            break
        direction = margins[:, worst] / np.linalg.norm(margins[:, worst])
        slopes = direction @ margins
        margins = linalg.blas.dger(factor - 1, direction, slopes, a=margins, overwrite_a=True)
        squares += (factor**2 - 1) * slopes**2
        directions.append(direction)
        factors.append(factor)
    return Stretches(np.reshape(directions, (len(factors), len(margins))).T, np.array(factors))
