"""Check the normal at a mode by importance weights, and mend it by them.

All is in the mode's whitened coordinates, where that normal is the standard one. The sd of the log
weights bounds the error of any mean, in sds, to first order. Where it is large, proposals from a
Student t become draws by independence Metropolis, whose repeats keep the ESS honest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg import Array, squares

LogDensities = Callable[[Array], Array]  # whitened points (S, k) -> (S,), -inf outside the support

LARGEST_SPREAD = 0.2  # of the log weights, at which the normal stands
LEAST_EFFECTIVE = 0.2  # the share of the proposals
_CHECKED_DRAWS, _PILOT_DRAWS, _PILOTS = 50, 400, 3
_LEAST_DOF, _LEAST_DOF_APART = 6, 3


class StudentT(NamedTuple):
    """The log of a scale can have a long tail while the rest stay put, which a joint t misses."""

    centre: Array  # (k,)
    root: Array  # (k, k)
    n_apart: int  # the first axes, which each have a t of their own

    def drawn(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Points (size, k), and their log densities up to a constant."""
        n_joint = len(self.centre) - self.n_apart
        # In many dimensions, heavy tails would waste most of the proposals.
        dof, dof_apart = max(_LEAST_DOF, n_joint), max(_LEAST_DOF_APART, self.n_apart)
        apart = rng.standard_t(dof_apart, (size, self.n_apart))
        joint = rng.standard_normal((size, n_joint)) / np.sqrt(rng.chisquare(dof, (size, 1)) / dof)
        logs = -(dof + n_joint) / 2 * np.log1p(squares(joint) / dof)
        logs -= (dof_apart + 1) / 2 * np.log1p(apart**2 / dof_apart).sum(axis=1)
        return self.centre + np.hstack([apart, joint]) @ self.root.T, logs


def log_weight_spread(log_densities: LogDensities, k: int) -> float:
    """At fixed draws of the normal, so that the verdict does not depend on the seed."""
    points = np.random.default_rng(0).standard_normal((_CHECKED_DRAWS, k))
    logs = log_densities(points) + squares(points) / 2
    return float(logs.std(ddof=1)) if np.isfinite(logs).all() else np.inf


def normalised(logs: Array) -> Array:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def fitted_proposal(log_densities: LogDensities, root: Array, is_bounded: Array) -> StudentT | None:
    """With the centre and scale of weighted draws; None if too few of those ever count.

    `root` (k, k) takes whitened points to the parameters. The bounded ones get the first axes.
    """
    k, n_apart = len(root), int(is_bounded.sum())
    axes = np.linalg.qr(root[np.argsort(~is_bounded, kind="stable")].T)[0]
    rng, size = np.random.default_rng(0), max(_PILOT_DRAWS, 20 * k)
    proposal = StudentT(np.zeros(k), axes, n_apart)
    for pilot in range(1, _PILOTS + 1):
        points, logs = proposal.drawn(rng, size)
        weights = normalised(log_densities(points) - logs)
        if not np.isfinite(effective := 1 / (weights @ weights)):
            return None
        centre = weights @ points
        covariance = (points - centre).T * weights @ (points - centre)
        trust = effective / (effective + k**2)  # as its k^2 entries are noisy
        covariance = trust * covariance + (1 - trust) * proposal.root @ proposal.root.T
        proposal = StudentT(centre, axes @ np.linalg.cholesky(axes.T @ covariance @ axes), n_apart)
        if effective > (LEAST_EFFECTIVE if pilot == _PILOTS else 0.5) * size:
            return proposal
    return None


def metropolis(logs: Array, rng: np.random.Generator) -> Array:
    """From the log weights (chains, steps) of proposals, the position of each step's draw.

    A chain starts at a proposal that is drawn by its weight, so needs no warm-up.
    """
    flat, positions = logs.ravel(), np.arange(logs.size).reshape(logs.shape)
    current = rng.choice(logs.size, len(logs), p=normalised(flat))
    for step, slack in enumerate(rng.exponential(size=logs.shape).T):
        is_accepted = logs[:, step] + slack > flat[current]
        positions[:, step] = current = np.where(is_accepted, positions[:, step], current)
    return positions
