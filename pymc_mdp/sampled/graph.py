"""A user's PyMC or Bambi model beside its draws, read from its graph. This loads PyMC.

The saved draws are not always the model's free variables. Bambi reorders dimensions, moves its
intercept to the uncentred covariates, and saves a group effect in place of its `_offset`. Each free
variable is therefore first written in terms of what was saved. The model is never changed.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as expected_value
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values

from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, by_draw, own_dims
from ..support.messages import listing
from .bambi_model import BambiModel, Centring, is_bambi_model
from .graph_function import (
    GRAPH_ERRORS,
    GraphFunction,
    Node,
    is_product,
    quietly,
    replaced,
    upstream,
    value_of,
    with_centre,
)
from .likelihood import NOT_POINTWISE, Likelihood
from .posterior_variables import is_bambi

_SAMPLED_MODEL = "Pass the model that was sampled"


def built(given: Any) -> tuple[pm.Model, BambiModel | None]:
    """From a PyMC or Bambi model, or the one in `.model`, as pymc-marketing and CausalPy have."""
    for model in (given, getattr(given, "model", given)):
        if isinstance(model, pm.Model):
            return model, None
        if is_bambi_model(model):
            bambi = BambiModel(model)
            return bambi.pymc, bambi
    raise TypeError(
        f"model must be a PyMC or Bambi model, not {type(given).__name__}; or an object that holds "
        "one, already built, in .model."
    )


def sources(model: pm.Model, variables: Sequence[Node]) -> list[Node]:
    """The free variables that they are made from, parents first."""
    found = set(upstream(variables, model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def is_bounded(model: pm.Model, rv: Node) -> bool:
    transform = model.rvs_to_transforms[rv]
    return transform is not None and getattr(transform, "name", "") != "zerosum"


def labelled(model: pm.Model, arrays: Mapping[str, Array], *leading: str) -> xr.Dataset:
    """With the dimensions and labels that PyMC would give them, after the `leading` ones."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        if not isinstance(values, np.ndarray | np.generic):  # sparse data
            continue
        named, shape = model.named_vars_to_dims.get(name, ()), values.shape[len(leading) :]
        dims = [(named[k:] or [None])[0] or f"{name}_dim_{k}" for k in range(len(shape))]
        variables[name] = (*leading, *dims), values
        for dim, size in zip(dims, shape, strict=True):
            labels = pd.Index(list(model.coords.get(dim) or ()), tupleize_cols=False)
            coords[dim] = labels.to_numpy() if len(labels) == size else np.arange(size)
    return xr.Dataset(variables, coords)


class SampledModel:
    """A PyMC model, and the Bambi model that built it if there is one."""

    def __init__(self, model: Any, groups: dict[str, xr.Dataset]) -> None:
        self.pymc, self.bambi = built(model)
        self.groups, self.posterior = groups, groups["posterior"]
        self.unreadable = ""
        if not any(rv.name in self.posterior for rv in self.pymc.free_RVs):
            raise ValueError(
                f"The posterior has none of the model's variables, "
                f"{listing(rv.name for rv in self.pymc.free_RVs)}. {_SAMPLED_MODEL}."
            )
        if self.bambi:
            self._check_data()

    @property
    def observed(self) -> list[str]:
        return [rv.name for rv in self.pymc.observed_RVs]

    def must_compute(self, saved: xr.Dataset, observed: list[str] | None) -> bool:
        """Whether the saved log likelihood lacks a part that the model can supply."""
        wanted = self.observed if observed is None else observed
        return not saved or any(name in self.observed and name not in saved for name in wanted)

    def blank_log_likelihood(self) -> xr.Dataset:
        """With the shapes and labels that PyMC would give it, and no memory."""
        if not self.observed:
            raise ValueError(
                "The model has no observed variable, so its likelihood is not pointwise: a "
                f"pm.Potential does not count. {NOT_POINTWISE}."
            )
        terms = self.densities.terms_at(self.densities.point())
        draws = {dim: self.posterior.get_index(dim) for dim in SAMPLE_DIMS}
        sizes = tuple(map(len, draws.values()))
        blanks = {name: np.broadcast_to(0.0, sizes + terms[name].shape) for name in self.observed}
        return labelled(self.pymc, blanks, *SAMPLE_DIMS).assign_coords(draws)

    @cached_property
    def densities(self) -> "Densities":
        """Or a ValueError, if the model cannot be evaluated at the draws."""
        self._check_data()
        names = [_saved_name(rv, self.posterior, bool(self.bambi)) for rv in self.pymc.free_RVs]
        if lost := [name for name in names if name not in self.posterior]:
            raise ValueError(
                f"The log likelihood needs the draws of {listing(lost)}, which the posterior "
                f"lacks. {_SAMPLED_MODEL} and all of its draws; for Bambi, the bambi.Model."
            )
        try:
            with quietly():
                found = Densities(self.pymc, self.posterior, self._centrings())
                found.terms_at(found.point())
        except GRAPH_ERRORS as error:
            reason = (str(error).splitlines() or [type(error).__name__])[0]
            raise ValueError(
                f"The model cannot be evaluated at the posterior's draws ({reason}). "
                f"{_SAMPLED_MODEL}, and select from the result instead of from idata."
            ) from error
        return found

    def densities_for(self, likelihoods: list[Likelihood]) -> "Densities | None":
        """None if they do not give these terms; `unreadable` then says why."""
        try:
            terms = self.densities.terms_at(self.densities.point())
        except ValueError as error:
            self.unreadable = str(error)
            return None
        for own in likelihoods:
            if own.name not in self.observed or terms[own.name].shape != own.shape:
                self.unreadable = (
                    f"The model has no observed variable {own.name!r} whose log likelihood has the "
                    f"shape {own.shape}. {_SAMPLED_MODEL}, and its own log likelihood or none."
                )
                return None
        return self.densities

    def _centrings(self) -> list[Centring] | None:
        """Bambi samples an intercept at the covariates' means, and moves it to zero afterwards.

        It does not move that of a variational fit, which is known by its fitted means.
        """
        if not self.bambi:
            return None
        if not is_bambi(self.posterior) and self.bambi.parent in self.posterior:
            return []
        return self.bambi.centrings

    def changed_data(self) -> str | None:
        """After `pm.set_data`, the model's likelihood is no longer the posterior's."""
        held = {variable.name: variable for variable in self.pymc.data_vars}
        held |= {rv.name: self.pymc.rvs_to_values[rv] for rv in self.pymc.observed_RVs}
        for group in ("constant_data", "observed_data"):
            for name, saved in self.groups.get(group, xr.Dataset()).items():
                if name in held and not _is_same(value_of(held[name]), saved.values):
                    return str(name)
        return None

    def _check_data(self) -> None:
        if name := self.changed_data():
            raise ValueError(
                f"The model's data {name!r} are not those in idata. {_SAMPLED_MODEL}; after "
                "pm.set_data, set the fitted data again."
            )

    def families(self, names: list[str]) -> list[str]:
        """Of those that are observed variables, in words."""
        ops = [self.pymc[name].owner.op for name in names if name in self.observed]
        if self.bambi:
            return [f"{self.bambi.family}, {self.bambi.link} link"] * len(ops)
        return [str(getattr(op, "_print_name", [type(op).__name__])[0]) for op in ops]

    def transforms(self, names: Collection[str]) -> dict[str, "Transform"]:
        """Of the constrained free variables among these, parents first."""
        with quietly():
            return {
                rv.name: Transform(self.pymc, rv, self.posterior)
                for rv in self.pymc.free_RVs
                if rv.name in names and self.pymc.rvs_to_transforms[rv] is not None
            }


class Transform:
    """Takes a variable's draws (chains, draws, ...) to its unconstrained scale, and back."""

    def __init__(self, model: pm.Model, rv: Node, posterior: xr.Dataset) -> None:
        transform, inputs, self._name = model.rvs_to_transforms[rv], rv.owner.inputs, rv.name
        self.is_elementwise = not rv.ndim or getattr(transform, "ndim_supp", 1) == 0
        if not self.is_elementwise:
            _check_shape(model, rv, by_draw(posterior[rv.name]).shape[2:])
        is_plain = isinstance(rv.type, pt.TensorType)
        value = pt.tensor(dtype=rv.dtype, shape=[None] * rv.ndim) if is_plain else rv.type()
        forward = transform.forward(value, *inputs)
        free = forward.type()
        backward = transform.backward(free, *inputs)
        needed = set(upstream([forward, backward], model.free_RVs))
        parents = {own.name: own for own in model.free_RVs if own in needed}
        if lost := [name for name in parents if name not in posterior]:
            raise ValueError(
                f"The bounds of {rv.name!r} depend on {listing(lost)}, which the posterior lacks. "
                "Pass all of its draws."
            )
        self._parents = {name: by_draw(posterior[name]) for name in parents}
        self._forward = GraphFunction(parents | {rv.name: value}, [forward])
        self._backward = GraphFunction(parents | {rv.name: free}, [backward])

    def forward(self, draws: Array) -> Array:
        return self._forward.whole(self._parents | {self._name: draws})[0]

    def backward(self, free: Array, others: dict[str, Array]) -> Array:
        """`others` may have new draws of the variables that its bounds depend on."""
        return self._backward.whole(self._parents | others | {self._name: free})[0]


def _check_shape(model: pm.Model, rv: Node, saved: tuple[int, ...]) -> None:
    """A transform that mixes the entries needs them all."""
    dims = model.named_vars_to_dims.get(rv.name, [None] * rv.ndim)
    shape = tuple(
        static or len(model.coords.get(dim) or ()) or length
        for static, dim, length in zip(rv.type.shape, dims, saved, strict=False)
    )
    if shape != saved or len(saved) != rv.ndim:
        raise ValueError(
            f"{rv.name!r} has another shape in the model than {saved}, as in the posterior. "
            f"{_SAMPLED_MODEL}, and select from the result instead of from idata."
        )


def _saved_name(rv: Node, posterior: xr.Dataset, is_bambi: bool) -> str:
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
        self.free = {_saved_name(rv, posterior, centrings is not None): rv for rv in model.free_RVs}
        self.draws = {name: by_draw(posterior[name]) for name in self.free}
        self.inputs: dict[str, Node] = {}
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
        dims = list(self.model.named_vars_to_dims.get(name, ()))
        saved = own_dims(self.posterior[name])
        is_moved = dims != saved and len(dims) == len(saved) and {*dims} == {*saved}
        return [dims.index(dim) for dim in saved] if is_moved else None

    def _as_saved(self, name: str, graph: Node) -> Node:
        order = self._order(name)
        return graph.transpose(order) if order and graph.ndim == len(order) else graph

    def _of_draws(self, graphs: Sequence[Node]) -> list[Node]:
        return replace_rvs_by_values(graphs, rvs_to_values=self.values)

    def function(self, outputs: Sequence[Node]) -> GraphFunction:
        return GraphFunction(self.inputs, outputs)

    def point(self, chain: int = 0, draw: int = 0) -> dict[str, Array]:
        return {name: values[chain, draw] for name, values in self.draws.items()}

    @cached_property
    def terms(self) -> dict[str, Node]:
        """The log density of each free variable, observed variable and potential, term by term."""
        named = self.free | {rv.name: rv for rv in self.model.observed_RVs}
        blanks = {rv: rv.type() for rv in self.free.values()}
        with quietly():
            terms = transformed_conditional_logp(
                list(named.values()), rvs_to_values=self.values | blanks, rvs_to_transforms={}
            )
        filled = {blank: self.values[rv] for rv, blank in blanks.items()}
        found = dict(zip(named, replaced(terms, filled), strict=True))
        found |= {name: self._as_saved(name, found[name]) for name in self.free}
        return found | {own.name: self._of_draws([own])[0] for own in self.model.potentials}

    @cached_property
    def _all_terms(self) -> GraphFunction:
        return self.function(list(self.terms.values()))

    def terms_at(self, point: Mapping[str, Array]) -> dict[str, Array]:
        return dict(zip(self.terms, self._all_terms.at(point), strict=True))

    def joined(self, names: Sequence[str], point: Mapping[str, Array]) -> Array:
        """(terms,): those of these variables, in turn."""
        terms = self.terms_at(point)
        return np.concatenate([terms[name].ravel() for name in names])

    def terms_over_draws(self, names: Sequence[str]) -> Iterator[list[Array]]:
        """Those of these variables, each as (draws, ...), for consecutive runs of draws."""
        return self.function([self.terms[name] for name in names]).over(self.draws)

    @cached_property
    def derived(self) -> dict[str, Node]:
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

    def _sources(self, variables: Sequence[Node]) -> set[str]:
        found = sources(self.model, variables)
        return {name for name, rv in self.free.items() if rv in found}

    @cached_property
    def in_potentials(self) -> set[str]:
        return self._sources(self.model.potentials)

    def hyperparameters(self, name: str) -> set[str]:
        """The free variables in its prior, and the bounded ones that multiply it."""
        scales = self.scales.get(name, ())
        return self.parents(name) | {x for x in scales if is_bounded(self.model, self.free[x])}

    def parents(self, name: str) -> set[str]:
        """The free variables in its prior."""
        rv = self.free[name]
        return self._sources(rv.owner.inputs if rv.name == name else [self.model[name]]) - {name}

    @cached_property
    def scales(self) -> dict[str, set[str]]:
        """Of each unbounded variable, the other free ones that multiply it, as if non-centred."""
        found: dict[str, set[str]] = {}
        for node in filter(is_product, upstream(self.model.basic_RVs)):
            factors = [names for x in node.owner.inputs if (names := self._sources([x]))]
            for name, *more in factors:
                others = set().union(*factors) - {name}
                if others and not (more or is_bounded(self.model, self.free[name])):
                    found[name] = found.get(name, set()) | others
        return found

    def mean_function(self, names: Sequence[str]) -> GraphFunction | None:
        """E y of these observed variables, or else a central value of a continuous one."""
        means = [self._mean(self.model[name]) for name in names]
        return None if any(own is None for own in means) else self.function(means)

    def _mean(self, rv: Node) -> Node | None:
        others = {key: value for key, value in self.values.items() if key is not rv}
        graph = replace_rvs_by_values([rv], rvs_to_values=others)[0]
        for centre in (expected_value, support_point)[: 1 + rv.dtype.startswith("float")]:
            with suppress(*GRAPH_ERRORS, AttributeError, UndefinedMomentException):
                return with_centre(graph, centre)
        return None

    def outcome(self, name: str) -> Array:
        return self.function([self.values[self.model[name]] * 1.0]).at({})[0]

    @cached_property
    def _unconstrained(self) -> dict[Node, Node]:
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
        outputs = replaced(gradients, self._unconstrained)
        return _table(self.function(outputs).whole(self.draws))


def _table(arrays: list[Array]) -> Array:
    return np.hstack([own.reshape(own.shape[0] * own.shape[1], -1) for own in arrays])


def _is_same(held: Array, saved: Array) -> bool:
    held, saved = np.ravel(held), np.ravel(saved)
    return held.shape == saved.shape and np.allclose(held, saved, 1e-6, 0, equal_nan=True)
