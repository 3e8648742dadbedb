"""A model's log posterior with each group's effects u_g integrated out. This loads PyMC.

    l_g(theta) = log integral p(y_g | theta, u_g) p(u_g | theta) du_g

takes the place of the group's rows. By Fisher's identity, its gradient is the mean of the
integrand's over the quadrature's nodes.
"""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..core.linalg import Array
from ..core.solve.mode import Density, Mode, NoMode, find_mode
from ..core.solve.quadrature import (
    Integrals,
    Normals,
    by_metropolis,
    group_modes,
    integrate,
    moments,
)
from ..support.messages import listing
from .bambi_model import is_nested
from .graph import SampledModel, sources
from .graph_function import quietly
from .latents import FEWEST_POOLED, entry_of_each_row
from .log_posterior import LogPosterior, NeedsMCMC, in_runs, side_by_side

_MOST_EFFECTS = 3  # in a group
_NODES, _MOST_NODES = (3, 5, 9, 17, 33, 65), 1100  # for each effect; for a group
_SETTLED = 0.02  # in sds: what doubling the nodes may do to the mode, and to its sds
_STEP = 0.01  # of a forward difference, in sds
_TIGHT, _LOOSE = 0.01, 0.3  # in sds: the last Newton step, for derivatives and for draws
_QUADRATURE_ERROR = 0.1  # by which the log density may disagree with its gradient
_INTERPOLATION_ERROR = 0.2  # in an effect's sds, which adds 2% to them


def integrated(joint: LogPosterior) -> "LogPosterior | Marginal":
    """The posterior of the shared parameters; that is `joint` itself if there are no groups."""
    places = joint.split(np.arange(len(joint.start)))
    large = [rv for rv in joint.model.free_RVs if places[rv.name].size >= FEWEST_POOLED]
    if not large:
        return joint
    model = SampledModel(joint.given, joint.groups(joint.nearby(1e-3))).densities
    pooled = [rv for name, rv in model.free.items() if rv in large and model.is_pooled(name)]
    if not pooled:
        return joint
    # As far from the start, where a factor may be zero, as the covariates' scales allow.
    points = np.vstack([joint.nearby(distance)[0, 0] for distance in (0, 1e-9, 1e-6, 1e-3, 0.1)])
    totals = joint.every_term(points).mean(axis=1)
    point = joint.split(points[np.abs(totals - totals[0]) < 1 + np.abs(totals[0])][-1])

    def terms(at: Mapping[str, Array]) -> Array:
        return joint.every_term(np.concatenate([*at.values()], axis=None)[None])[0]

    found: dict[str, tuple[Array, Array]] = {}  # each term's group, and the effects' places (G, q)
    for rv in pooled:
        name, shape = rv.name, places[rv.name].shape
        axis = int(np.argmax(shape))
        codes = entry_of_each_row(terms, point, name, point[name] + 0.1, axis)
        if codes is not None and (codes[: joint.n_terms] >= 0).any():
            found[name] = codes, np.moveaxis(places[name], axis, 0).reshape(shape[axis], -1)
        elif codes is not None or sources(joint.model, rv.owner.inputs):
            raise tied([name])
    if not found:  # a product that only looks non-centred; or else the mode's scores will tell
        return joint
    codes, effects = np.array([x for x, _ in found.values()]), [x for _, x in found.values()]
    group = codes.max(axis=0)
    if len({len(x) for x in effects}) > 1 or ((codes >= 0) & (codes != group)).any():
        raise NeedsMCMC(f"The group effects {listing(found)} are crossed or nested.")
    if loose := [rv.name for rv in pooled if rv.name not in found]:
        raise tied(loose)
    if sum(x.shape[1] for x in effects) > _MOST_EFFECTS:
        raise NeedsMCMC(f"Each group has more than {_MOST_EFFECTS} effects in {listing(found)}.")
    return Marginal(joint, group, np.hstack(effects))


def tied(names: list[str]) -> NeedsMCMC:
    return NeedsMCMC(
        f"The model is hierarchical in {listing(names)}, whose entries are not each the effect of "
        "one independent group of rows, as with nested effects, a spline or a Gaussian process."
    )


def _is_settled(density: Density, mode: Mode) -> bool:
    """Whether a finer density has nearly that mode, and nearly its sds."""
    gradient, root = density.evaluate(mode.theta)[1], mode.root
    shares = root / np.linalg.norm(root, axis=1, keepdims=True)
    if not (np.abs(shares @ root.T @ gradient) < _SETTLED).all():
        return False
    slopes = [gradient - density.evaluate(mode.theta + _STEP * axis)[1] for axis in root.T]
    precisions = np.sum(shares @ (slopes @ root / _STEP) * shares, axis=1)  # 1 if nothing changed
    return bool((np.abs(precisions - 1) < 2 * _SETTLED).all())


class Marginal:
    """It stands in for a `LogPosterior`. Each group's first row carries its term and its weight."""

    def __init__(self, joint: LogPosterior, codes: Array, places: Array) -> None:
        """`codes` has the group of every term, or -1; `places` (G, q) the effects' positions."""
        self.joint, self.n_terms, self.n_nodes = joint, joint.n_terms, _NODES[0]
        self._places, self._codes, self._is_shared = places, codes, codes < 0
        self.n_groups, self.effects = len(places), [*dict.fromkeys(joint.names[places[0]].tolist())]
        shared = self._shared = np.setdiff1d(np.arange(len(joint.start)), places)
        self.start, self.names = joint.start[shared], joint.names[shared]
        self.is_bounded, self.is_angle = joint.is_bounded[shared], joint.is_angle[shared]
        self.n_units = self.n_groups + int(self._is_shared[: self.n_terms].sum())
        grouped = np.flatnonzero(~self._is_shared)
        self._summing = sparse.csr_array(
            (np.ones(len(grouped)), (codes[grouped], grouped)), (self.n_groups, len(codes))
        )
        self._first = np.unique(codes, return_index=True)[1][-self.n_groups :]
        roots = np.tile(np.eye(places.shape[1]), (1, self.n_groups, 1, 1))
        self._last = Normals(joint.start[places][None], roots)  # where Newton's steps start
        self._at_mode, self._order = self._last, np.argsort(places, axis=None)
        with quietly():
            self._stacked = joint.stacked(self.effects)
            self._function = joint.differentiated(self.effects)

    def is_constant_in_groups(self, values: Array) -> bool:
        """Of the rows' values (terms,)."""
        is_grouped = ~self._is_shared[: self.n_terms]
        return is_nested(self._codes[: self.n_terms][is_grouped], values[is_grouped])

    def _joined(self, thetas: Array, effects: Array) -> Array:
        """(..., all parameters), from the shared ones (..., k) and the effects (..., G, q)."""
        points = np.empty((*effects.shape[:-2], len(self.joint.start)))
        points[..., self._shared], points[..., self._places] = thetas, effects
        return points

    def _flat(self, effects: Array) -> Array:
        """From (..., G, q), in the model's order."""
        return effects.reshape(*effects.shape[:-2], -1)[..., self._order]

    def _every_term(self, thetas: Array, effects: Array) -> Array:
        """(S, P, N), at thetas (S, k) and effects (S, P, G, q)."""
        return side_by_side(self._stacked(thetas[:, None], self._flat(effects)), effects.shape[:2])

    def _by_group(self, thetas: Array, positions: Array, effects: Array) -> Array:
        sums, size = np.empty(effects.shape[:3]), self.joint.n_all_terms
        for run in in_runs(len(effects), effects.shape[1] * size):
            for points in in_runs(effects.shape[1], 1 + size // 8):
                terms = self._every_term(thetas[positions[run]], effects[run, points])
                sums[run, points].flat = (self._summing @ terms.reshape(-1, size).T).T
        return np.where(np.isnan(sums), -np.inf, sums)

    def _integrate(self, thetas: Array, tolerance: float) -> tuple[Normals, Integrals]:
        f, start = partial(self._by_group, thetas), self._last.take(np.zeros(len(thetas), int))
        modes = group_modes(f, start, tolerance)
        return modes, integrate(f, modes, self.n_nodes)

    def _at(self, theta: Array) -> tuple[Normals, Integrals]:
        modes, integrals = self._integrate(theta[None], _TIGHT)
        self._last = modes if np.isfinite(integrals.logs).all() else self._at_mode
        return modes, integrals

    def terms(self, theta: Array) -> Array:
        """(terms,)."""
        modes, integrals = self._at(theta)
        terms = self._every_term(theta[None], modes.centre[None])[0, 0] * self._is_shared
        terms[self._first] = integrals.logs[0]
        return terms[: self.n_terms]

    def density(self, weights: Array) -> Density:
        """With these weights (terms,)."""
        every = self.joint.padded(weights)
        of_groups, of_shared = every[self._first], every * self._is_shared

        def evaluate(theta: Array) -> tuple[float, Array]:
            modes, (logs, nodes, masses, values) = self._at(theta)
            if not np.isfinite(logs).all():
                return -np.inf, np.full(len(theta), np.nan)
            masses, effects = masses[0] * of_groups, modes.at(nodes)
            weighted = np.where(self._is_shared, of_shared / len(nodes), masses[:, self._codes])
            total, gradient = self._function(theta, self._flat(effects[0]), weighted)
            return float(total + of_groups @ logs[0] - (masses * values[0]).sum()), gradient

        return Density(evaluate, self.joint.reach[self._shared], _QUADRATURE_ERROR)

    def mode(self, weights: Array) -> Mode:
        """The nodes are raised until doubling them would not move it, or change its sds."""
        density, theta, root = self.density(weights), self.start, None
        counts = [n for n in _NODES if n ** self._places.shape[1] <= _MOST_NODES]
        for count, doubled in pairwise(counts):
            self.n_nodes = count
            try:
                mode = find_mode(density, theta, root)
            except NoMode:
                if count > _NODES[1]:
                    raise
                continue
            self.n_nodes, theta, root = doubled, mode.theta, mode.root
            is_settled = _is_settled(density, mode)
            self.n_nodes = count
            if is_settled:
                self._at_mode = self._last
                if self._is_separate(theta):
                    return mode
        raise NeedsMCMC(
            f"The effects {listing(self.effects)} are too far from normal to integrate."
        )

    def _is_separate(self, theta: Array) -> bool:
        """Whether the terms that no effect moved at the initial point are still not moved."""
        effects = self._last.at(np.outer([-1, 1], np.ones(self._places.shape[1])))
        low, high = self._every_term(theta[None], effects)[0][:, self._is_shared]
        return np.allclose(low, high)

    def _conditionals(self, thetas: Array) -> tuple[Array, Normals]:
        """For thetas (S, k), the groups' terms (S, G) and the laws of their effects."""
        self._last, parts = self._at_mode, []
        for run in in_runs(
            len(thetas), 1 + self.n_nodes ** self._places.shape[1] * self.n_groups // 8
        ):
            modes, integrals = self._integrate(thetas[run], _LOOSE)
            parts.append((integrals.logs, *moments(modes, integrals)))
        logs, *laws = map(np.concatenate, zip(*parts, strict=True))
        return logs, Normals(*laws)

    def weighed(
        self, thetas: Array, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The log densities (S,), and the draws of all parameters that go with them."""
        (logs, laws), every = self._conditionals(thetas), self.joint.padded(weights)
        of_shared = every * self._is_shared
        points, runs = self._drawn(thetas, laws, rng), in_runs(len(thetas), len(every))
        shared = [self._every_term(thetas[x], laws.centre[x, None])[:, 0] @ of_shared for x in runs]
        values = logs @ every[self._first] + np.concatenate(shared)
        return np.where(np.isfinite(values), values, -np.inf), points

    def completed(self, thetas: Array, rng: np.random.Generator) -> Array:
        """With draws of the effects. Their laws are interpolated if they are linear in theta."""
        count, design = 2 * thetas.shape[1] + 10, np.c_[np.ones(len(thetas)), thetas - thetas[0]]
        if len(thetas) > count:
            known = self._conditionals(thetas[:count])[1]
            scaled = design / np.abs(design).max(axis=0)
            slopes = [np.tensordot(np.linalg.pinv(scaled[:count]), x, 1) for x in known]
            errors = np.tensordot(scaled[:count], slopes[0], 1) - known.centre
            errors = np.linalg.solve(known.root, errors[..., None])
            if 2 * np.mean(errors**2, axis=0).max() < _INTERPOLATION_ERROR**2:  # on half the dof
                laws = Normals(*(np.tensordot(scaled, x, 1) for x in slopes))
                return self._drawn(thetas, laws, rng)
        return self._drawn(thetas, self._conditionals(thetas)[1], rng)

    def _drawn(self, thetas: Array, laws: Normals, rng: np.random.Generator) -> Array:
        """All parameters. A normal misses the skew of bounded effects, such as gamma frailties."""
        if not self.joint.is_bounded[self._places].any():
            return self._joined(thetas, laws.drawn(rng))
        return self._joined(thetas, by_metropolis(partial(self._by_group, thetas), laws, rng))
