"""A model's densities, Deterministics and mean as functions of its saved draws. This loads PyMC.

The saved draws are not always the model's free variables. Bambi reorders dimensions, moves its
intercept to the uncentred covariates, and saves a group effect in place of its `_offset`. Each free
variable is therefore first written in terms of what was saved. The model is never changed.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.moments.means import mean as expected_value
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.scalar import Mul, TrueDiv
from pytensor.tensor.random.op import RandomVariable

from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, own_dims
from .graph_function import GRAPH_ERRORS, GraphFunction, quietly

Draws = Mapping[str, Array]  # each as (chains, draws, ...)
Centring = tuple[str, list[str], Array]  # an intercept, its slopes, and their columns' means

_RANDOM = RandomVariable, SymbolicRandomVariable


def saved_name(rv: Variable, posterior: xr.Dataset, is_bambi: bool) -> str:
    """The variable whose draws stand for this free one."""
    is_dropped = is_bambi and rv.name not in posterior
    return rv.name.removesuffix("_offset") if is_dropped else rv.name


class Densities:
    """Variables go by their saved names, and have the posterior's order of dimensions."""

    def __init__(
        self, model: pm.Model, posterior: xr.Dataset, centrings: Sequence[Centring] | None = None
    ) -> None:
        """`centrings` is None unless Bambi built the model."""
        self.model, self.posterior = model, posterior
        self.free = {saved_name(rv, posterior, centrings is not None): rv for rv in model.free_RVs}
        self.draws = {
            name: posterior[name].transpose(*SAMPLE_DIMS, ...).values for name in self.free
        }
        self.inputs: dict[str, Variable] = {}
        self.values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        for name, rv in self.free.items():
            order = self._order(name)
            if order is None:
                value = self.inputs[name] = rv.type(name)
            else:
                self.inputs[name] = pt.tensor(name, dtype=rv.dtype, shape=[None] * rv.ndim)
                value = pt.specify_shape(
                    self.inputs[name].transpose(np.argsort(order).tolist()), rv.type.shape
                )
            if name != rv.name:  # the effect is its offset times a scale
                ones = {**self.values, rv: pt.ones_like(value)}
                value = value / replace_rvs_by_values([model[name]], rvs_to_values=ones)[0]
            self.values[rv] = value
        for intercept, slopes, means in centrings or ():
            rv = model[intercept]
            shape = (-1, *(self.values[rv].shape[axis] for axis in range(rv.ndim)))
            stacked = [self.values[model[name]].reshape(shape) for name in slopes]
            shift = pt.tensordot(means, pt.concatenate(stacked), 1)
            self.values[rv] = (self.values[rv] + shift).astype(rv.dtype)

    def _order(self, name: str) -> list[int] | None:
        """The model's axes in the posterior's order, if that differs."""
        dims, saved = (
            list(self.model.named_vars_to_dims.get(name, ())),
            own_dims(self.posterior[name]),
        )
        is_moved = dims != saved and len(dims) == len(saved) and {*dims} == {*saved}
        return [dims.index(dim) for dim in saved] if is_moved else None

    def _as_saved(self, name: str, graph: Variable) -> Variable:
        order = self._order(name)
        return graph.transpose(order) if order and graph.ndim == len(order) else graph

    def _of_draws(self, graphs: Sequence[Variable]) -> list[Variable]:
        return replace_rvs_by_values(graphs, rvs_to_values=self.values)

    def function(self, outputs: Sequence[Variable]) -> GraphFunction:
        return GraphFunction(self.inputs, outputs)

    def point(self, chain: int = 0, draw: int = 0) -> dict[str, Array]:
        return {name: values[chain, draw] for name, values in self.draws.items()}

    @cached_property
    def terms(self) -> dict[str, Variable]:
        """The log density of each free variable, observed variable and potential, term by term."""
        named = self.free | {rv.name: rv for rv in self.model.observed_RVs}
        blanks = {rv: rv.type() for rv in self.free.values()}
        with quietly():
            terms = transformed_conditional_logp(
                list(named.values()), rvs_to_values=self.values | blanks, rvs_to_transforms={}
            )
        filled = {blank: self.values[rv] for rv, blank in blanks.items()}
        found = dict(zip(named, graph_replace(terms, filled, strict=False), strict=True))
        found |= {name: self._as_saved(name, found[name]) for name in self.free}
        return found | {own.name: self._of_draws([own])[0] for own in self.model.potentials}

    @cached_property
    def _all_terms(self) -> GraphFunction:
        return self.function(list(self.terms.values()))

    def terms_at(self, point: Mapping[str, Array]) -> dict[str, Array]:
        return dict(zip(self.terms, self._all_terms.at(point), strict=True))

    def terms_over_draws(self, names: Sequence[str]) -> Iterator[list[Array]]:
        """Those of these variables, each as (draws, ...), for consecutive runs of draws."""
        return self.function([self.terms[name] for name in names]).over(self.draws)

    @cached_property
    def derived(self) -> dict[str, Variable]:
        """The saved Deterministics that follow from the free variables."""
        chosen = [
            own
            for own in self.model.deterministics
            if own.name in self.posterior and own.name not in self.free
        ]
        graphs = self._of_draws(chosen) if chosen else []
        return {
            own.name: self._as_saved(own.name, graph)
            for own, graph in zip(chosen, graphs, strict=True)
        }

    def derived_function(self, names: Sequence[str]) -> GraphFunction:
        return self.function([self.derived[name] for name in names])

    def _sources(self, variables: Sequence[Variable]) -> set[str]:
        found = set(ancestors(variables, blockers=self.model.basic_RVs))
        return {name for name, rv in self.free.items() if rv in found}

    @cached_property
    def in_potentials(self) -> set[str]:
        return self._sources(self.model.potentials)

    def parents(self, name: str) -> set[str]:
        """The free variables in its prior."""
        rv = self.free[name]
        return self._sources(rv.owner.inputs if rv.name == name else [self.model[name]]) - {name}

    @cached_property
    def scaled(self) -> set[str]:
        """The unbounded variables that other free ones multiply, as in a non-centred model."""
        found = set()
        for node in applys_between(self.model.free_RVs, self.model.basic_RVs + self._arguments):
            is_product = isinstance(getattr(node.op, "scalar_op", None), Mul | TrueDiv)
            if is_product or "dot" in str(node.op).lower() or "matmul" in str(node.op).lower():
                factors = [own for own in map(self._sources, zip(node.inputs)) if own]
                if len(set().union(*factors)) > 1 and len(factors) > 1:
                    found |= {name for own in factors if len(own) == 1 for name in own}
        return {name for name in found if not self._is_bounded(self.free[name])}

    @property
    def _arguments(self) -> list[Variable]:
        return [own for rv in self.model.basic_RVs for own in rv.owner.inputs]

    def _is_bounded(self, rv: Variable) -> bool:
        transform = self.model.rvs_to_transforms[rv]
        return transform is not None and transform.name != "zerosum"

    def mean_function(self, names: Sequence[str]) -> GraphFunction | None:
        """E y of these observed variables, or else a central value of a continuous one."""
        means = [self._mean(self.model[name]) for name in names]
        return None if any(own is None for own in means) else self.function(means)

    def _mean(self, rv: Variable) -> Variable | None:
        others = {key: value for key, value in self.values.items() if key is not rv}
        whole = inner = replace_rvs_by_values([rv], rvs_to_values=others)[0]
        if not isinstance(rv.type, pt.TensorType):  # named dimensions wrap a plain distribution
            with quietly():
                whole = rewrite_graph(clone_replace(whole.values), ("lower_xtensor",))
            drawn = (x for x in ancestors([whole]) if x.owner and isinstance(x.owner.op, _RANDOM))
            inner = next(drawn, whole)
        for centre in (expected_value, support_point)[: 1 + rv.dtype.startswith("float")]:
            with suppress(*GRAPH_ERRORS, AttributeError, UndefinedMomentException):
                mean = centre(inner)
                if inner is whole:
                    return mean
                return vectorize_graph(whole, {inner: mean})  # which allows another dtype
        return None

    def outcome(self, name: str) -> Array:
        return self.function([self.values[self.model[name]] * 1.0]).at({})[0]

    @cached_property
    def _unconstrained(self) -> dict[Variable, Variable]:
        """What a sampler moves, by the model's own value variables."""
        found = {}
        for rv in self.free.values():
            transform = self.model.rvs_to_transforms[rv]
            free = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            found[self.model.rvs_to_values[rv]] = self._of_draws([free])[0]
        return found

    def unconstrained_draws(self) -> Array:
        """(S, k)."""
        return _table(self.function(list(self._unconstrained.values())).whole(self.draws))

    def gradients(self) -> Array:
        """(S, k): of the log posterior, on that same scale."""
        with quietly():
            gradients = pt.grad(self.model.logp(), list(self._unconstrained))
        outputs = graph_replace(gradients, self._unconstrained, strict=False)
        return _table(self.function(outputs).whole(self.draws))


def _table(arrays: list[Array]) -> Array:
    return np.hstack([own.reshape(own.shape[0] * own.shape[1], -1) for own in arrays])
