"""A model's posterior without MCMC: its mode, its draws, and what each unit does to the mode.

This loads PyMC. Whatever cannot be done so raises `NeedsMCMC`.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.jackknife.reweighting import LARGEST_RELIABLE_K, effective_draws, pareto_k
from ..core.linalg import Array
from ..core.solve import importance
from ..core.solve.mode import (
    STEP,
    Mode,
    NoMode,
    ascend,
    differences,
    other_modes,
    standard_normals,
)
from ..support.messages import listing
from ..support.progress import Advance
from .latents import FEWEST_POOLED
from .log_posterior import LogPosterior, NeedsMCMC, no_mode
from .marginal import integrated, tied
from .sampled_result import Halved
from .units import Units

N_STARTS = 6  # of the search for other modes
_MOST_PARAMETERS = 1000
_NEGLIGIBLE_MASS = 0.01
_SLIGHT_LEVERAGE = 0.01  # of every unit, at which its curvature changes no interval by 2%
_MOST_CURVATURES = 2**25  # terms times second differences
_CURVATURE_STEP = 0.01  # in sds
_NO_INFORMATION = 1e-9  # the squared whitened scores along a direction, which are about 1 in all
_DRAW_TOLERANCE = 1e-3  # in sds
_FEWEST_STEPS = 500  # of a chain; shorter ones are thinned from that many
_PROPOSED_AT_ONCE = 500
_LONG_TAIL = 1.3  # the draws' sd over the mode's; a quarter of an influence is then missed


class Draws(NamedTuple):
    whitened: Array  # (S, k): the shared parameters, in the mode's coordinates
    points: Array  # (chains, draws, all parameters)


class Approximation:
    def __init__(self, joint: LogPosterior, weights: Array) -> None:
        """`weights` (terms,) are a survey's, or ones."""
        self.target = target = integrated(joint)
        self.weights = weights
        if (count := len(target.start)) > _MOST_PARAMETERS:
            raise NeedsMCMC(
                f"The model has {count:,} parameters; the limit is {_MOST_PARAMETERS:,}."
            )
        if not target.is_constant_in_groups(weights):
            raise ValueError(
                f"weights differ within the groups of {listing(target.effects)}, and sample "
                "weights a group's likelihood as a whole. Give each group one weight, or drop its "
                "effects and pass it as cluster=."
            )
        try:
            self.mode = self._only_mode()
        except NoMode as failure:
            raise no_mode(failure, target.names, joint.stepped) from None
        self.uninformed = self._uninformed()
        self.spread = importance.log_weight_spread(self._log_densities, count)
        self.proposal = None
        if self.spread > importance.LARGEST_SPREAD:
            self.proposal = importance.fitted_proposal(
                self._log_densities, self.mode.root, target.is_bounded
            )
            if self.proposal is None:
                raise _far_from_normal()

    @property
    def description(self) -> str:
        """Of the route, for a report."""
        how = "mended by importance weights" if self.proposal else "which importance weights passed"
        effects = self.target.effects
        integral = f" The group effects {listing(effects)} were integrated out." if effects else ""
        return (
            f"Drawn without MCMC, from the normal at the mode, {how} (their logs have an sd of "
            f"{self.spread:.2f}).{integral}"
        )

    def _only_mode(self) -> Mode:
        """The other starts mirror it, reverse each variable, and lie as far off as one unit allows.

        They do not depend on the seed, so neither does the route.
        """
        target, names = self.target, self.target.names
        first, density = target.mode(self.weights), target.density(self.weights)
        theta = first.theta
        reversed_ = np.concatenate([theta[names == name][::-1] for name in dict.fromkeys(names)])
        normals = np.random.default_rng(0).standard_normal((N_STARTS // 2 - 1, len(theta)))
        moves = (target.n_units**0.5 * normals @ first.root.T).clip(-density.reach, density.reach)
        starts = [2 * target.start - theta, reversed_, *(theta + moves), *(theta - moves)]
        modes = [first]
        for other in other_modes(density, first, starts):
            turns = np.where(target.is_angle, np.round((other.theta - theta) / (2 * np.pi)), 0)
            if not turns.any() or first.sds_from(other.theta - 2 * np.pi * turns) > 1:
                modes.append(other)
        largest, *others = sorted(modes, key=lambda mode: -mode.log_mass)
        if others and others[0].log_mass > largest.log_mass + np.log(_NEGLIGIBLE_MASS):
            sds = np.abs(others[0].theta - largest.theta) / np.linalg.norm(largest.root, axis=1)
            raise NeedsMCMC(
                "The posterior is multimodal: it has large modes that differ in "
                f"{listing(dict.fromkeys(names[sds >= sds.max() / 2]))}. If they only swap a "
                "mixture's labels, order its components."
            )
        return largest

    def _uninformed(self) -> list[str]:
        """The variables in directions that change no term of the likelihood.

        It is tried beside the mode, where a row that fits itself exactly has a score too. Effects
        that trade off against a scale are those of a non-centred hierarchical model.
        """
        target, theta, root = self.target, self.mode.theta, self.mode.root
        count, information = len(theta), np.zeros(root.shape)
        shape = 1 + count // target.n_units, count  # few groups span few directions at one point
        for beside in np.random.default_rng(0).normal(0, 0.3 / count**0.5, shape):
            scores = differences(target.terms, theta + root @ beside, root, STEP / 10)
            scores *= self.weights[:, None]
            information += np.nan_to_num(scores.T @ scores, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(information)
        null = root @ vectors[:, values < _NO_INFORMATION]
        mask = np.linalg.norm(null, axis=1) > 0.1 * np.linalg.norm(root, axis=1)
        effects, sizes = np.unique(target.names[mask & ~target.is_bounded], return_counts=True)
        if (mask & target.is_bounded).any() and (sizes >= FEWEST_POOLED).any():
            raise tied(effects[sizes >= FEWEST_POOLED].tolist())
        return list(dict.fromkeys(target.names[mask]))

    def _thetas(self, whitened: Array) -> Array:
        return self.mode.theta + whitened @ self.mode.root.T

    def _log_densities(self, whitened: Array) -> Array:
        return self.target.weighed(self._thetas(whitened), self.weights, np.random.default_rng(0))[
            0
        ]

    def draws(self, chains: int, draws: int, rng: np.random.Generator, advance: Advance) -> Draws:
        """From the normal at the mode if that stands, and otherwise by independence Metropolis."""
        if self.proposal is None:
            whitened = standard_normals(rng, chains * draws, len(self.mode.theta))
            points = self.target.completed(self._thetas(whitened), rng)
            return Draws(whitened, points.reshape(chains, draws, -1))
        thinning, parts = -(-_FEWEST_STEPS // draws), []
        whitened, logs = self.proposal.drawn(rng, size := chains * draws * thinning)
        for run in np.array_split(whitened, size // _PROPOSED_AT_ONCE):
            parts.append(self.target.weighed(self._thetas(run), self.weights, rng))
            advance(len(run) / size)
        values, points = map(np.concatenate, zip(*parts, strict=True))
        weights = importance.normalised(values - logs)[:, None]
        is_few = effective_draws(weights) < importance.LEAST_EFFECTIVE * size
        if is_few or pareto_k(weights) > LARGEST_RELIABLE_K:
            raise _far_from_normal()
        kept = importance.metropolis((values - logs).reshape(chains, -1), rng)[:, ::thinning]
        return Draws(whitened[kept.ravel()], points[kept])

    def has_long_tail(self, whitened: Array) -> bool:
        """As the log of a scale near zero has, whose mean a unit moves far more than its mode."""
        axes = self.mode.root[self.target.is_bounded]
        return bool(((whitened @ axes.T).std(0) > _LONG_TAIL * np.linalg.norm(axes, axis=1)).any())

    def halved(self, units: Units) -> list[Halved]:
        """For each partition, (H - H_g / 2)^-1 g_g: twice what halving a unit does to the mode.

        That allows for leverage as `robustify` does. H is the identity in whitened coordinates.
        Where the units' Hessians H_g are slight or too many, their mean eigenvalue stands for each.
        """
        mode, weights = self.mode, self.weights
        size, step = len(mode.theta), _CURVATURE_STEP
        axes = step * mode.root.T
        edges = np.cumsum([part.n_units for part in units.partitions])[:-1]
        partitions = [(np.concatenate(part.codes), part.n_units) for part in units.partitions]

        def losses(move: Array) -> Array:
            """Of the units of each partition in turn."""
            terms = -weights * self.target.terms(mode.theta + move)
            return np.concatenate([np.bincount(codes, terms, count) for codes, count in partitions])

        base, up, down = (
            losses(0 * mode.theta),
            *(np.array([losses(x) for x in y]) for y in (axes, -axes)),
        )
        scores, bends = (down - up).T / (2 * step), (up + down - 2 * base).T / step**2
        repeats = np.ones(len(base)) if units.counts is None else np.maximum(units.counts, 1)
        leverage, n_pairs = bends.sum(axis=1) / repeats, size * (size - 1) // 2
        if leverage.max() <= _SLIGHT_LEVERAGE or n_pairs * (len(weights) + 1000) > _MOST_CURVATURES:
            ranks = np.minimum(np.concatenate([part.sizes for part in units.partitions]), size)
            influence = scores / (1 - (leverage / ranks).clip(0, 1) / 2)[:, None]
            return [Halved(part, None) for part in np.split(influence, edges)]
        by_pair = np.eye(size)[..., None] * bends.T  # (k, k, units)
        for i, j in combinations(range(size), 2):
            mixed = losses(axes[i] + axes[j]) - up[i] - up[j] + base
            by_pair[i, j] = by_pair[j, i] = mixed / step**2
        hessians = np.moveaxis(by_pair, 2, 0)
        # Where H_g is slight, the inverse is I + H_g / 2 to four digits.
        influence = scores + np.einsum("gij,gj->gi", hessians, scores) / (2 * repeats[:, None])
        heavy = np.einsum("gij,gij->g", hessians, hessians) ** 0.5 > _SLIGHT_LEVERAGE * repeats
        values, vectors = np.linalg.eigh(hessians[heavy])
        gains = 1 / (1 - (values / repeats[heavy, None]).clip(None, 1) / 2)
        along = np.einsum("gij,gi->gj", vectors, scores[heavy])
        influence[heavy] = np.einsum("gij,gj->gi", vectors, gains * along)
        return list(map(Halved, np.split(influence, edges), np.split(hessians, edges)))

    def refits(
        self, weightings: Iterator[Array], size: int, advance: Advance
    ) -> tuple[Array, Array]:
        """The modes (size, k), and which converged. Each climbs from the unweighted one."""
        points = []
        for weights in weightings:
            density = self.target.density(self.weights * weights)
            points.append(ascend(density, self.mode.theta, self.mode.root, _DRAW_TOLERANCE))
            advance(1 / size)
        distances = np.array([point.distance for point in points])
        return np.array([point.theta for point in points]), distances <= _DRAW_TOLERANCE


def _far_from_normal() -> NeedsMCMC:
    return NeedsMCMC("The posterior is too far from normal for importance weights to mend.")
