"""Integrate each group's q effects u out, by adaptive Gauss-Hermite quadrature.

With f_g the group's log density, m_g its mode in u, and R_g R_g' its negative inverse Hessian,

    log integral exp f_g = logsumexp_k [log w_k + |x_k|^2 / 2 + f_g(m_g + R_g x_k)] + log |R_g|

up to a constant. All G groups are taken at once, at each of S values of the shared parameters.
Only values of f are needed, as those can be evaluated in stacks.
"""

from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..linalg import Array

# For the shared parameters at some positions (S,), and P points (S, P, G, q) each: f (S, P, G).
GroupDensities = Callable[[Array, Array], Array]

_STEP = 0.01  # of a difference, in sds
_NEWTON_STEPS, _HALVINGS = 40, 20
_LEAST_CURVATURE = 1e-6
_METROPOLIS_STEPS = 8


class Normals(NamedTuple):
    centre: Array  # (S, G, q)
    root: Array  # (S, G, q, q)

    def take(self, positions: Array) -> "Normals":
        return Normals(self.centre[positions], self.root[positions])

    def at(self, points: Array) -> Array:
        """(S, P, G, q), from whitened points (P, q)."""
        return self.centre[:, None] + np.moveaxis(np.tensordot(self.root, points, (3, 1)), 3, 1)

    def drawn(self, rng: np.random.Generator) -> Array:
        """(S, G, q)."""
        return self.centre + _times(self.root, rng.standard_normal(self.centre.shape))


class Integrals(NamedTuple):
    logs: Array  # (S, G)
    nodes: Array  # (K, q), whitened
    weights: Array  # (S, K, G), which sum to one over the nodes
    values: Array  # (S, K, G): f at the nodes


def group_modes(f: GroupDensities, start: Normals, tolerance: float) -> Normals:
    """By Newton's steps, halved group by group, until none is over `tolerance` sds."""
    found, size = Normals(start.centre.copy(), start.root.copy()), start.centre.shape[2]
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    stencil = _STEP * np.vstack([axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
    active = np.arange(len(found.centre))
    value = f(active, found.centre[:, None])[:, 0]
    for _ in range(_NEWTON_STEPS):
        now = found.take(active)
        rises = np.moveaxis(f(active, now.at(stencil)) - value[:, None], 1, 2)
        up, down, mixed = np.split(rises, [size, 2 * size], axis=2)
        hessian = -(up + down)[..., None] * axes
        for pair, (i, j) in enumerate(pairs):
            hessian[..., i, j] = hessian[..., j, i] = up[..., i] + up[..., j] - mixed[..., pair]
        whitener = _inverse_root(hessian / _STEP**2)
        step = _times(whitener.swapaxes(2, 3), (up - down) / (2 * _STEP))
        root = found.root[active] = now.root @ whitener
        move = _times(root, step)
        found.centre[active] += move

        was_blind = np.abs(np.log(whitener.diagonal(0, 2, 3))) > 3  # the differences' step was off
        is_open = ((np.abs(step) > tolerance) | was_blind).any(axis=(1, 2))
        is_open &= np.isfinite(move).all(axis=(1, 2))
        active, move, least = active[is_open], move[is_open], value[is_open]
        if not len(active):
            break
        least -= 1e-6 + 1e-12 * np.abs(least)
        value = f(active, found.centre[active, None])[:, 0]
        for _ in range(_HALVINGS):
            is_worse = ~(value >= least)
            if not len(again := np.flatnonzero(is_worse.any(axis=1))):
                break
            move[is_worse] /= 2
            found.centre[active] -= np.where(is_worse[..., None], move, 0)
            value[again] = f(active[again], found.centre[active[again], None])[:, 0]
    return found


def integrate(f: GroupDensities, modes: Normals, n_nodes: int) -> Integrals:
    """With that many nodes for each effect."""
    size, (line, masses) = modes.centre.shape[2], np.polynomial.hermite_e.hermegauss(n_nodes)
    grid = np.array(list(product(range(n_nodes), repeat=size)))
    values = f(np.arange(len(modes.centre)), modes.at(line[grid]))
    logs = values + (np.log(masses) + line**2 / 2)[grid].sum(axis=1)[:, None]
    largest = logs.max(axis=1)
    weights = np.exp(logs - largest[:, None])
    total, volume = weights.sum(axis=1), modes.root.diagonal(0, 2, 3).prod(axis=2)
    return Integrals(largest + np.log(total * volume), line[grid], weights / total[:, None], values)


def moments(modes: Normals, integrals: Integrals) -> Normals:
    """The normals with the mean and the covariance of each group's effects."""
    nodes, weights = integrals.nodes, integrals.weights
    mean = np.tensordot(weights, nodes, (1, 0))
    covariance = np.tensordot(weights, nodes[:, None] * nodes[..., None], (1, 0))
    covariance -= mean[..., None] * mean[..., None, :]
    root = modes.root @ covariance @ _inverse_root(covariance)
    return Normals(modes.centre + _times(modes.root, mean), root)


def by_metropolis(f: GroupDensities, laws: Normals, rng: np.random.Generator) -> Array:
    """(S, G, q): draws from exp f itself, which start from its normal. Proposals are Laplace's."""

    def log_weights(whitened: Array) -> Array:
        effects = laws.centre + _times(laws.root, whitened)
        return f(np.arange(len(effects)), effects[:, None])[:, 0] + np.abs(whitened).sum(axis=2)

    current = rng.standard_normal(laws.centre.shape)
    logs = log_weights(current)
    for _ in range(_METROPOLIS_STEPS):
        new = log_weights(proposed := rng.laplace(size=current.shape))
        is_accepted = new + rng.exponential(size=new.shape) > logs
        current[is_accepted], logs[is_accepted] = proposed[is_accepted], new[is_accepted]
    return laws.centre + _times(laws.root, current)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _inverse_root(matrices: Array) -> Array:
    """The upper triangular U with U'HU = I, by Gram-Schmidt. A negative pivot counts as positive.

    So Newton's step climbs even where f is not concave, and no one group can fail the whole stack.
    """
    root = np.zeros(matrices.shape) + np.eye(matrices.shape[-1])
    for j in range(matrices.shape[-1]):
        column = root[..., j]
        for i in range(j):
            column -= root[..., i] * (root[..., i] * matrices[..., j]).sum(axis=-1, keepdims=True)
        pivot = (column * _times(matrices, column)).sum(axis=-1, keepdims=True)
        column /= np.sqrt(np.abs(pivot).clip(_LEAST_CURVATURE))
    return root
