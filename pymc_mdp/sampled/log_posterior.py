"""A PyMC or Bambi model as a function of one unconstrained vector. This loads PyMC.

    f(theta; w) = log prior(theta) + log Jacobian(theta) + sum_i w_i log p(y_i | theta)

Second derivatives take far longer to compile than to difference, so are never compiled.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad

from ..core.linalg import Array
from ..core.solve.mode import Density, Mode, NoMode, find_mode
from ..results.container import draw_coords, groups_of, make_container
from ..results.robustified import BAMBI_ROWS, SAMPLE_DIMS
from ..support.messages import listing, unknown_name
from .graph import built, is_angle, is_bounded, labelled, sources
from .graph_function import (
    GRAPH_ERRORS,
    STACKED_VALUES,
    GraphFunction,
    Node,
    as_numpy,
    compiled,
    is_step,
    over_stacks,
    quietly,
    upstream,
)
from .likelihood import USE_MCMC

_LONGEST_TRANSFORMED_STEP = 2.0
_CALLS_WORTH_COMPILING = 5000  # it saves half a millisecond in each, and little on many rows

_CAUSES = {
    "flat": "The model is not identified: its posterior is flat along a combination of {}. Remove "
    "what is redundant or give it a proper prior.",
    "rough": "The posterior is not smooth in {}, or is far from normal: it has kinks, jumps or an "
    "edge near its mode, as with a Laplace density or a hard bound.",
    "unbounded": "The search for a mode did not converge in {}. The posterior may have none, as "
    "when a covariate separates the outcomes under a flat prior, or may not be smooth. Try proper "
    "priors or other initvals.",
}


class NeedsMCMC(ValueError):
    """With the reason that nothing faster is right."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} For the model as it is, {USE_MCMC}")
        self.cause = cause


def no_mode(failure: NoMode, names: Array, stepped: list[str]) -> NeedsMCMC:
    """`names` (k,) has each parameter's variable; the `stepped` ones pass through a step."""
    if at_fault := [name for name in stepped if name in names[failure.mask]]:
        return switch_point(at_fault)
    return NeedsMCMC(_CAUSES[failure.cause].format(listing(dict.fromkeys(names[failure.mask]))))


def switch_point(names: list[str]) -> NeedsMCMC:
    return NeedsMCMC(
        f"The model is not smooth in {listing(names)}: the likelihood depends on a comparison or a "
        "rounding of it, as at a switch point, so has jumps or kinks. Write a gradual change with "
        "pm.math.sigmoid."
    )


def in_runs(count: int, cost: int) -> list[slice]:
    """Of points that each need `cost` values, and are evaluated together."""
    step = max(1, STACKED_VALUES // cost)
    return [slice(start, start + step) for start in range(0, count, step)]


def side_by_side(terms: list[Array], shape: tuple[int, ...]) -> Array:
    """(*shape, N), from each variable's terms, which lack the axes that they do not depend on."""
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in terms], axis=-1)


class LogPosterior:
    """Any model's parameters can be laid out and saved; `prepare` makes it a smooth function."""

    effects: tuple[str, ...] = ()  # none are integrated out

    def __init__(self, model: Any, initvals: Mapping[Any, Any] | None) -> None:
        self.given = _in_context() if model is None else model
        self.model, self.bambi = built(self.given)
        free = self.model.free_RVs
        if not (free and self.model.observed_RVs):
            raise ValueError(
                "sample needs a model with parameters and an observed variable, which has a term "
                "for each row. A pm.Potential does not count: write it with pm.CustomDist."
            )
        if any(rv.dtype == "float32" for rv in free):
            raise ValueError(
                "The model is in float32, which has too few digits to find a mode's curvature. "
                'Build it with pytensor.config.floatX = "float64", the default.'
            )
        self._point = self._initial_point(initvals)
        self._sizes = sizes = [values.size for values in self._point.values()]
        self.start = np.concatenate([*self._point.values()], axis=None, dtype=float)
        self.names = np.repeat([rv.name for rv in free], sizes)  # (k,): each entry's variable
        self.is_bounded = np.repeat([is_bounded(self.model, rv) for rv in free], sizes)
        self.is_angle = np.repeat([is_angle(self.model, rv) for rv in free], sizes)
        self.reach = np.where(self.is_bounded, _LONGEST_TRANSFORMED_STEP, np.inf)

    @property
    def samplers(self) -> list[Callable[..., Any]]:
        """The first runs MCMC on this model, and may pass arguments on to the second."""
        sample = partial(pm.sample, model=self.model)
        return [self.bambi.model.fit, sample] if self.bambi else [sample]

    def prepare(self, n_refits: int) -> None:
        """`n_refits` is how many more modes will be asked for, which may make compiling pay."""
        model = self.model
        if imputed := [rv.name for rv in model.free_RVs if rv.name.endswith("_unobserved")]:
            raise NeedsMCMC(f"The model imputes missing values, {listing(imputed)}.")
        if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
            raise NeedsMCMC(f"The parameters {listing(discrete)} are discrete.")
        self.stepped = self._check_steps()
        with quietly():
            every = model.logp([*model.observed_RVs, *model.free_RVs, *model.potentials], sum=False)
            self._every = [
                getattr(x, "values", x).ravel() for x in every
            ]  # without named dimensions
            self._stacked = self.stacked([])
            first, second = (self._stacked(self.start[None]) for _ in range(2))
        self.n_terms = self.n_units = sum(x.size for x in first[: len(model.observed_RVs)])
        self._edges = np.cumsum([0, *(x.size for x in first)]).tolist()
        self.n_all_terms, self._n_refits = self._edges[-1], n_refits
        if not all(np.isfinite(x).all() for x in first):
            raise ValueError(
                "The model's log posterior is NaN or infinite at its initial point. Look for "
                "missing or impossible values in the data with model.debug(), or give initvals."
            )
        if not all(map(np.array_equal, first, second)):
            raise ValueError(
                f"The log posterior is random, as with pm.Simulator. Instead, {USE_MCMC}"
            )

    def _check_steps(self) -> list[str]:
        """Those that the likelihood compares or rounds. With no other use, they lack a gradient."""
        model = self.model
        arguments = [x for rv in model.observed_RVs for x in rv.owner.inputs]
        steps = list(filter(is_step, upstream(arguments, model.basic_RVs)))
        stepped, smooth = sources(model, steps), {*upstream(arguments, [*model.basic_RVs, *steps])}
        if hidden := [rv.name for rv in stepped if rv not in smooth]:
            raise switch_point(hidden)
        return [rv.name for rv in stepped]

    def _initial_point(self, initvals: Mapping[Any, Any] | None) -> dict[str, Array]:
        """By value variable, in the order of the free ones."""
        model = self.model
        if not isinstance(initvals, Mapping | None):
            raise TypeError("initvals must be a dict of starting values by the variable's name.")
        known = [node.name for node in (*model.free_RVs, *model.value_vars)]
        for name in initvals or ():
            if getattr(name, "name", name) not in known:
                raise unknown_name("free variable", name, known[: len(model.free_RVs)])
        with quietly(), pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = make_initial_point_fn(model=model, overrides=dict(initvals or {}))(0)
        return {value.name: point[value.name] for value in model.value_vars}

    def _graph(self, effects: Sequence[str]) -> tuple[list[Node], list[Node]]:
        """Each variable's terms, from a vector of the other parameters and one of any effects."""
        model, terms, vectors = self.model, self._every, []
        others = [rv.name for rv in model.free_RVs if rv.name not in effects]
        for names in filter(None, (others, effects)):
            values = [model.rvs_to_values[model[name]] for name in names]
            terms, vector = join_nonshared_inputs(self._point, terms, values)
            vectors.append(vector)
        return vectors, terms

    def stacked(self, effects: Sequence[str]) -> Callable[..., list[Array]]:
        """Each variable's terms at parameters (S, k); or (S, 1, k), with effects (S, P, e)."""
        vectors, terms = self._graph(effects)
        shapes = [(None, 1), (None, None)] if effects else [(None,)]
        stacks = [
            pt.tensor(shape=(*x, *y.type.shape)) for x, y in zip(shapes, vectors, strict=True)
        ]
        try:
            function = as_numpy(stacks, over_stacks(terms, dict(zip(vectors, stacks, strict=True))))
            is_effect = np.isin(self.names, effects)
            starts = [self.start[~is_effect], self.start[is_effect]][: len(stacks)]
            function(
                *(np.tile(x, (2, *[1] * len(shapes[0]))) for x in starts)
            )  # it may fail only now
        except GRAPH_ERRORS as error:
            raise NeedsMCMC("PyTensor cannot evaluate the model at many points at once.") from error
        return function

    def differentiated(self, effects: Sequence[str]) -> Callable[..., list[Array]]:
        """From parameters (k,) and all terms' weights (N,): the weighted sum, and its gradient.

        Any effects (P, e) are the second argument, and then the weights are (P, N).
        """
        (theta, *nodes), terms = self._graph(effects)
        weights = pt.dmatrix() if nodes else pt.dvector()
        if nodes:
            stack = pt.tensor(shape=(None, *nodes[0].type.shape))
            terms, nodes = over_stacks(terms, {nodes[0]: stack}), [stack]
        parts = zip(terms, self._edges, self._edges[1:], strict=False)
        total = rewrite_pregrad(sum((weights[..., a:b] * x).sum() for x, a, b in parts))
        try:
            gradient = pt.grad(total, theta, disconnected_inputs="ignore")
        except GRAPH_ERRORS as error:
            raise NeedsMCMC("The model is not smooth: PyTensor has no gradient for it.") from error
        is_large = 15 * len(self.start) + 8 * self._n_refits > _CALLS_WORTH_COMPILING
        return compiled([theta, *nodes, weights], [total, gradient], is_large and not effects)

    @cached_property
    def _function(self) -> Callable[..., list[Array]]:
        with quietly():
            return self.differentiated([])

    def every_term(self, thetas: Array) -> Array:
        """(S, N): the log likelihood's, and then the priors' and the potentials'."""
        return side_by_side(self._stacked(thetas), thetas.shape[:1])

    def terms(self, theta: Array) -> Array:
        """(terms,): the log likelihood of each observed variable in turn, in C order."""
        return self.every_term(theta[None])[0, : self.n_terms]

    def padded(self, weights: Array) -> Array:
        """The weights of all terms, from the likelihood's."""
        return np.concatenate([weights, np.ones(self.n_all_terms - self.n_terms)])

    def density(self, weights: Array) -> Density:
        """With these weights (terms,)."""
        every = self.padded(weights)

        def evaluate(theta: Array) -> tuple[float, Array]:
            value, gradient = self._function(theta, every)
            return float(value), np.array(gradient, float)

        return Density(evaluate, self.reach)

    def mode(self, weights: Array) -> Mode:
        return find_mode(self.density(weights), self.start)

    def weighed(self, thetas: Array, weights: Array, rng: object) -> tuple[Array, Array]:
        """The log densities (S,), and the draws. This and the next two are as in `Marginal`."""
        runs = in_runs(len(thetas), self.n_all_terms)
        values = np.concatenate(
            [self.every_term(thetas[run]) @ self.padded(weights) for run in runs]
        )
        return np.where(np.isfinite(values), values, -np.inf), thetas

    def completed(self, thetas: Array, rng: object) -> Array:
        return thetas

    def is_constant_in_groups(self, values: Array) -> bool:
        return True

    def split(self, thetas: Array) -> dict[str, Array]:
        """From (..., k), each free variable's unconstrained values."""
        parts = np.split(thetas, np.cumsum(self._sizes)[:-1], axis=-1)
        return {
            rv.name: part.reshape((*thetas.shape[:-1], *start.shape))
            for rv, start, part in zip(
                self.model.free_RVs, self._point.values(), parts, strict=True
            )
        }

    def nearby(self, distance: float) -> Array:
        """(1, 8, k): points that stand in for draws, where only the model's layout matters."""
        return self.start + distance * np.random.default_rng(0).random((1, 8, len(self.start)))

    @cached_property
    def _saved(self) -> tuple[list[str], GraphFunction]:
        """What `pm.sample` saves; or Bambi, which leaves out the fitted values."""
        model, dims = self.model, self.model.named_vars_to_dims
        kept = [x for x in model.deterministics if BAMBI_ROWS not in dims.get(x.name, ())]
        variables = [*model.free_RVs, *(kept if self.bambi else model.deterministics)]
        inputs = {value.name: value for value in model.value_vars}
        outputs = model.replace_rvs_by_values(variables)
        return [node.name for node in variables], GraphFunction(inputs, outputs)

    def groups(self, thetas: Array) -> dict[str, xr.Dataset]:
        """The posterior of draws (chains, draws, k), and the data, as a sampler gives them."""
        parts = zip(self._point.items(), self.split(thetas).values(), strict=True)
        values = {name: part.astype(start.dtype) for (name, start), part in parts}
        names, function = self._saved
        drawn = dict(zip(names, function.whole(values), strict=True))
        posterior = labelled(self.model, drawn, *SAMPLE_DIMS)
        groups = {
            "posterior": posterior.assign_coords(draw_coords(thetas.shape)),
            "observed_data": labelled(self.model, find_observations(self.model)),
            "constant_data": labelled(self.model, find_constants(self.model)),
        }
        groups = {name: group for name, group in groups.items() if group}
        if not self.bambi:
            return groups
        with quietly():
            return groups_of(self.bambi.as_fitted(make_container(groups)))


def _in_context() -> pm.Model:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("sample needs a model. Pass one, or call it inside `with model:`.")
    return model
