"""A PyMC model's mean, evaluated from its graph as each coefficient moves. This loads PyMC.

Let a small move of each free variable change link(E y) by J (rows x moves), and the coefficients
by G (coefficients x moves). If the mean is linear in them, J = X G, which gives their columns X.
That holds for free coefficients, where G is diagonal, and for those that a Deterministic makes or
converts back. The link is the one under which X also predicts moves of them all together.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.moments.means import mean as expected_value
from pymc.exceptions import UndefinedMomentException

from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS
from ..support.messages import listing
from .graph import SampledModel, is_bounded, sources, value_of
from .graph_function import GRAPH_ERRORS, GraphFunction
from .mean import LINKS, LinearMean, UnreadableMean, linked
from .posterior_variables import Entry, Variable

Point = dict[str, Array]  # a value of each free variable
Function = Callable[[Point], list[Array]]

_NO_EXPECTATION = *GRAPH_ERRORS, AttributeError, UndefinedMomentException
_LINEAR = 1e-6  # the largest error in a move, as a share of it
_ROUNDING = 1e-10  # of the linear predictor
_MOST_ENTRIES = 50  # of a further array that are moved one by one
_JOINT_MOVES = 3


def _centre(rv: pt.TensorVariable) -> pt.TensorVariable:
    """The mean; or for a Cauchy, which has none, the point about which it is symmetric."""
    if isinstance(rv.owner.op, pm.Cauchy):
        return rv.owner.op.dist_params(rv.owner)[0]
    return expected_value(rv)


def _location(rv: pt.TensorVariable) -> pt.TensorVariable:
    """The centre before any censoring or truncation."""
    if isinstance(rv.owner.op, pm.Censored):
        return _location(rv.owner.inputs[0])
    if isinstance(rv.owner.op, pm.TruncatedNormal):
        return rv.owner.op.dist_params(rv.owner)[0]
    return _centre(rv)


class GraphMean:
    """E y of the observed variables, as a function of the free ones."""

    def __init__(self, sampled: SampledModel) -> None:
        self.model, self.posterior = sampled.pymc, sampled.posterior
        self._sources, self._changed_data = partial(sources, self.model), sampled.changed_data
        if not self.model.observed_RVs:
            raise UnreadableMean("it has no observed variable")
        self._data = {
            rv.name: value_of(self.model.rvs_to_values[rv]) for rv in self.model.observed_RVs
        }

    def _compiled(self, outputs: list[pt.TensorVariable]) -> Function:
        """Where an outcome is itself a covariate, its observed values stand for it."""
        if lost := [rv.name for rv in self._sources(outputs) if rv.name not in self.posterior]:
            raise UnreadableMean(f"the posterior lacks {listing(lost)}")
        function = GraphFunction({rv.name: rv for rv in self.model.basic_RVs}, outputs)
        return lambda point: function.at(self._data | point)

    def _outcomes(
        self, observed: Sequence[pt.TensorVariable]
    ) -> tuple[Array, Array | None, Callable[[Point], Array]]:
        """y, its trials if it has any, and the mean of y over its trials."""
        if name := self._changed_data():
            raise UnreadableMean(f"its data {name!r} are no longer those sampled")
        try:
            means = [_centre(rv) for rv in observed]
        except _NO_EXPECTATION as error:
            raise UnreadableMean("PyMC cannot give the mean of its likelihood") from error
        values = [self._data[rv.name] for rv in observed]
        has_trials = [isinstance(rv.owner.op, pm.Binomial | pm.BetaBinomial) for rv in observed]
        counts = [
            rv.owner.op.dist_params(rv.owner)[0] if has else pt.constant(1)
            for rv, has in zip(observed, has_trials, strict=True)
        ]

        def by_row(parts: list[Array]) -> Array:
            pairs = zip(parts, values, strict=True)
            return np.concatenate([np.broadcast_to(a, y.shape).ravel() for a, y in pairs]) * 1.0

        trials, evaluate = by_row(self._compiled(counts)(self._draw(0))), self._compiled(means)
        return (
            by_row(values),
            trials if any(has_trials) else None,
            lambda point: by_row(evaluate(point)) / np.where(trials > 0, trials, np.nan),
        )

    def _draw(self, position: int) -> Point:
        chain, draw = divmod(position, self.posterior.sizes["draw"])
        return {
            rv.name: np.array(self.posterior[rv.name].variable.isel(chain=chain, draw=draw).values)
            for rv in self.model.free_RVs
            if rv.name in self.posterior
        }

    def at_draws(self, most: int) -> tuple[Array, Array | None, Iterator[Array]]:
        """y, its trials, and the mean in each of at most so many evenly spaced draws."""
        y, trials, mean = self._outcomes(self.model.observed_RVs)
        count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return y, trials, (mean(self._draw(k)) for k in range(0, count, -(-count // most)))

    def idle_variables(self) -> set[str]:
        """The names of those that have no part in the mean, such as the slopes of an sd."""
        start, moving = self._draw(0), set(self._sources(self.model.potentials))
        try:
            locations = self._compiled([_location(rv) for rv in self.model.observed_RVs])
            base = locations(start)
            for rv in reversed(self.model.free_RVs):  # children first
                value = start.get(rv.name)
                if rv not in moving and value is not None and value.dtype.kind == "f":
                    moved = locations(start | {rv.name: 1.01 * value + 1e-3})
                    if all(map(np.array_equal, moved, base)):
                        continue
                moving |= {rv, *self._sources(rv.owner.inputs)}
        except _NO_EXPECTATION:
            return set()
        named = [*self.model.free_RVs, *self.model.deterministics]
        return {x.name for x in named if moving.isdisjoint(self._sources([x]))}

    def linear_in(self, entries: Sequence[Entry]) -> LinearMean:
        """The columns of these coefficients, and then of whatever else moves the mean."""
        names = list(dict.fromkeys(entry.variable for entry in entries))
        if foreign := [name for name in names if name not in self.model.named_vars]:
            raise UnreadableMean(f"it has no variable {listing(foreign)}")
        variables = [self.model[name] for name in names]
        free = self._sources(variables)
        followers = self._followers(free)
        informed = {*free, *(rv for rv in self.model.free_RVs if rv.name in followers)}
        observed = [
            rv for rv in self.model.observed_RVs if informed & {*self._sources(rv.owner.inputs)}
        ]
        if not observed:
            raise UnreadableMean("the matched variables do not enter its mean")
        y, trials, mean = self._outcomes(observed)
        labels = [e.label for name in names for e in Variable(name, self.posterior[name]).entries]
        chosen, evaluate = [labels.index(e.label) for e in entries], self._compiled(variables)

        def coefficients(point: Point) -> Array:
            return np.concatenate([np.ravel(part) for part in evaluate(point)])[chosen]

        probe = _Probe(self._draw(0), self.posterior, followers, mean, coefficients)
        bounded = {rv.name for rv in self.model.free_RVs if is_bounded(self.model, rv)}
        try:
            link, columns = probe.columns([entry.label for entry in entries])
            offset = probe.offset(link, [columns[e.label] for e in entries], bounded)
        except (AssertionError, IndexError) as error:
            raise UnreadableMean("its variables do not have the shapes of the draws") from error
        return LinearMean(link, y, columns, offset, trials, indirect=frozenset(probe.further))

    def _followers(self, free: list[pt.TensorVariable]) -> dict[str, Function]:
        """The prior means of effects such as a ~ Normal(mu_a, ...), through which mu_a acts."""
        followers = {}
        for rv in self.model.free_RVs:
            if rv not in free and rv.name in self.posterior and self._sources(rv.owner.inputs):
                with suppress(*_NO_EXPECTATION):
                    followers[rv.name] = self._compiled([_centre(rv)])
        return followers


class _Probe:
    """The mean and the coefficients around one draw."""

    def __init__(
        self,
        start: Point,
        posterior: xr.Dataset,
        followers: Mapping[str, Function],
        mean: Callable[[Point], Array],
        coefficients: Callable[[Point], Array],
    ) -> None:
        self.start, self.followers = start, followers
        self.mean, self.coefficients = mean, coefficients
        self.base, self.origin = mean(start), coefficients(start)
        self.direct: list[Point] = []  # the moves that change a coefficient
        self.further: dict[str, Point] = {}  # the others, by label
        rng = np.random.default_rng(0)
        for name, value in start.items():
            if value.dtype.kind != "f":
                continue
            array = posterior[name].transpose(*SAMPLE_DIMS, ...)
            steps = np.maximum(array.values.std(axis=(0, 1)), 1e-3 * np.abs(value))
            steps = np.where(steps > 0, steps, 1e-3)
            mixture = {name: steps * rng.uniform(0.5, 1.5, value.shape)}
            if value.size > _MOST_ENTRIES and not self._moves_a_coefficient(mixture):
                self.further[name] = mixture
                continue
            for position, entry in enumerate(Variable(name, array).entries):
                move = {name: steps * (np.arange(value.size) == position).reshape(value.shape)}
                if self._moves_a_coefficient(move):
                    self.direct.append(move)
                else:
                    self.further[entry.label] = move

    def _moved(self, move: Point) -> Point:
        point = self.start | {name: self.start[name] + step for name, step in move.items()}
        for name, prior_mean in self.followers.items():
            point[name] = point[name] + (prior_mean(point)[0] - prior_mean(self.start)[0])
        return point

    def _moves_a_coefficient(self, move: Point) -> bool:
        return not np.array_equal(self.coefficients(self._moved(move)), self.origin)

    def _joint_moves(self) -> Iterator[Point]:
        for shares in np.random.default_rng(0).uniform(0.5, 2, (_JOINT_MOVES, len(self.direct))):
            joint: Point = {}
            for share, move in zip(shares, self.direct, strict=True):
                joint |= {name: joint.get(name, 0) + share * step for name, step in move.items()}
            yield joint

    def _change(self, link: str, means: Array) -> Array:
        return linked(link, means) - linked(link, self.base)

    def columns(self, labels: list[str]) -> tuple[str, dict[str, Array]]:
        points = [self._moved(move) for move in [*self.direct, *self._joint_moves()]]
        means = np.array([self.mean(point) for point in points])  # moves x rows
        moves = np.array([self.coefficients(point) - self.origin for point in points])
        single, units = slice(len(self.direct)), np.abs(moves).max(axis=0)
        if not units.all() or np.linalg.matrix_rank(moves[single] / units, 1e-9) < len(labels):
            raise UnreadableMean("the matched variables cannot be moved one at a time")
        inverse, fits = np.linalg.pinv(moves[single] / units) / units[:, None], {}
        for link in LINKS:
            changes = self._change(link, means)
            usable = np.isfinite(changes).all(axis=0)
            if usable.mean() > 0.5 and changes[:, usable].any():
                columns = inverse @ changes[single]
                error = np.abs(changes - moves @ columns)[:, usable].max()
                if error <= _LINEAR * np.abs(changes[:, usable]).max():
                    fits[link] = error / np.abs(changes[:, usable]).max(), columns
        if not fits:
            raise UnreadableMean("its mean is not linear in these coefficients under a usual link")
        link = min(fits, key=lambda name: fits[name][0])
        floor = _ROUNDING * (1e-3 + np.nanmax(np.abs(linked(link, self.base))))
        columns = dict(zip(labels, fits[link][1], strict=True))
        reach = np.nanmax(np.abs(fits[link][1]), axis=1) * units
        if (reach <= floor).any():
            raise UnreadableMean(f"{labels[int(reach.argmin())]!r} does not enter its mean")
        for label, move in self.further.items():
            change = self._change(link, self.mean(self._moved(move)))
            if (np.abs(change) > floor).any():
                columns[label] = change / max(np.abs(step).max() for step in move.values())
        return link, columns

    def offset(self, link: str, columns: list[Array], constrained: set[str]) -> Array | None:
        """What is left of link(E y) with the further terms at zero, if they can be put there."""
        is_direct = {name: np.zeros(value.shape, bool) for name, value in self.start.items()}
        for move in self.direct:
            for name, step in move.items():
                is_direct[name] = is_direct[name] | (step != 0)
        rests = []
        for share in (1.0, 0.9):  # a constrained variable must make no difference
            point = dict(self.start)
            for name, value in self.start.items():
                if value.dtype.kind == "f":
                    rest = share * value if name in constrained else 0 * value
                    if name in self.followers and name not in constrained:
                        rest = rest + self.followers[name](point)[0]
                    point[name] = np.where(is_direct[name], value, rest)
            eta = linked(link, self.mean(point))
            rests.append(eta - self.coefficients(point) @ np.array(columns))
        usable = np.isfinite(rests).all(axis=0)
        if not usable.any():
            return None
        tolerance = _LINEAR * np.abs(eta[usable]).max()
        return rests[0] if (np.abs(rests[0] - rests[1])[usable] <= tolerance).all() else None
