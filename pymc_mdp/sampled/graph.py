"""A user's PyMC or Bambi model beside its draws, read from its graph. This loads PyMC.

The saved draws are not always the model's free variables. Bambi reorders dimensions, moves its
intercept to the uncentred covariates, and saves a group effect in place of its `_offset`. Each free
variable is therefore first written in terms of what was saved. The model is never changed.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.moments.means import mean as expected_value
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from scipy import linalg

from ..core.jackknife.mean_field import standardised
from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, by_draw, entry_dims
from ..support.messages import listing
from .bambi_model import BambiModel, Centring, is_bambi_model
from .graph_function import (
    GRAPH_ERRORS,
    GraphFunction,
    Node,
    is_product,
    is_random,
    quietly,
    replaced,
    upstream,
    value_of,
    with_centre,
)
from .likelihood import NOT_POINTWISE, Likelihood
from .posterior_variables import is_bambi

_SAMPLED_MODEL = "Pass the model that was sampled"
_COMPARED_DRAWS = 20
_OF_OTHER_STEPS = {"accepted", "nstep_in", "tune_lambda"}  # whose moves NUTS's density precedes
_LARGEST_RANK_TEST = 2**31  # in multiplications
_PASSES_OF_A_SOLVER = 40


def built(given: Any) -> tuple[pm.Model, BambiModel | None]:
    """From a PyMC or Bambi model, or the one in `.model`, as pymc-marketing and CausalPy have."""
    for model in (given, getattr(given, "model", given)):
        if isinstance(model, pm.Model):
            _check_whole_data(model)
            return model, None
        if is_bambi_model(model):
            bambi = BambiModel(model)
            return bambi.pymc, bambi
    raise TypeError(
        f"model must be a PyMC or Bambi model, not {type(given).__name__}; or an object that holds "
        "one, already built, in .model."
    )


def _check_whole_data(model: pm.Model) -> None:
    for rv in model.observed_RVs:
        is_scaled = isinstance(rv.owner.op, MinibatchRandomVariable)
        if is_scaled or any(map(is_random, upstream([model.rvs_to_values[rv]]))):
            raise ValueError(
                f"{rv.name!r} is observed through pm.Minibatch or total_size, so the model does "
                "not give each row's likelihood. Pass the same model built on all the data."
            )


def sources(model: pm.Model, variables: Sequence[Node]) -> list[Node]:
    """The free variables that they are made from, parents first."""
    found = set(upstream(variables, model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def transform_for(model: pm.Model, rv: Node) -> Any:
    """To its unconstrained scale; PyMC's default, where the user has switched that off."""
    if (transform := model.rvs_to_transforms[rv]) is None and is_random(rv):
        copy, blank = rv.owner.clone().outputs[rv.index], pm.Model(model=None)
        with quietly():
            return blank.rvs_to_transforms[blank.register_rv(copy, "copy")]
    return transform


def is_angle(model: pm.Model, rv: Node) -> bool:
    return getattr(transform_for(model, rv), "name", "") == "circular"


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


def _in_model_order(model: pm.Model, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The model reads arrays by position, so the same labels must come in the same order.

    The rows of a saved log likelihood stay as they are, since `cluster` may follow their order.
    """
    rows, found = groups.get("log_likelihood", xr.Dataset()).dims, {}
    for name, group in groups.items():
        for dim in group.indexes.keys() & model.coords.keys():
            saved, wanted = group.get_index(dim), pd.Index(list(model.coords[dim] or ()))
            if len(saved) == len(wanted) and saved.is_unique and wanted.is_unique:
                positions = saved.astype(str).get_indexer(wanted.astype(str))
                is_moved = (positions >= 0).all() and (np.diff(positions) < 0).any()
                if is_moved and (name == "posterior" or dim not in rows):
                    group = group.isel({dim: positions})
        found[name] = group
    return found


class SampledModel:
    """A PyMC model, and the Bambi model that built it if there is one."""

    def __init__(self, model: Any, groups: dict[str, xr.Dataset]) -> None:
        self.pymc, self.bambi = built(model)
        self.groups = _in_model_order(self.pymc, groups)
        self.posterior, self.unreadable = self.groups["posterior"], ""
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
        self._check_log_density(found)
        return found

    def _check_log_density(self, densities: "Densities") -> None:
        """Against the sampler's, where it saved one."""
        stats = self.groups.get("sample_stats", xr.Dataset())
        saved = stats.get("lp", stats.get("logp"))
        is_of_one_step = not (self.pymc.discrete_value_vars or _OF_OTHER_STEPS & {*stats})
        if saved is not None and is_of_one_step and {*saved.dims} == {*SAMPLE_DIMS}:
            graph = densities.log_posterior()
            if not (densities.reproduces(graph, saved) or densities.reproduces(graph, -saved)):
                raise ValueError(
                    "The model's log density at the draws is not the one that the sampler saved, "
                    f"so its priors, likelihood or data differ, or the draws were edited. "
                    f"{_SAMPLED_MODEL}; for Bambi, the bambi.Model."
                )
        elif is_bambi(self.posterior) and not self.bambi:
            raise ValueError(
                "The draws are Bambi's, which moves the intercept of its PyMC model after "
                "sampling. Pass the bambi.Model itself."
            )

    def densities_for(self, likelihoods: list[Likelihood], is_computed: bool) -> "Densities | None":
        """None if they do not give these terms; `unreadable` then says why."""
        try:
            terms = self.densities.terms_at(self.densities.point())
        except ValueError as error:
            self.unreadable = str(error)
            return None
        for saved in likelihoods:
            name, graphs = saved.name, self.densities.terms
            is_alike = name in self.observed and terms[name].shape == saved.shape
            if not is_alike or not (
                is_computed or self.densities.reproduces(graphs[name], saved.array)
            ):
                self.unreadable = (
                    f"The saved log likelihood of {name!r}, of shape {saved.shape}, is not the "
                    f"model's, or has its rows in another order. {_SAMPLED_MODEL}, and its own log "
                    "likelihood or none."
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

    def unwrapped(self, posterior: xr.Dataset) -> xr.Dataset:
        """With each angle within a half turn of its mean direction, so that it has a mean."""
        for rv in self.pymc.free_RVs:
            if rv.name in posterior and is_angle(self.pymc, rv):
                angles = posterior[rv.name]
                mean = np.arctan2(
                    np.sin(angles).mean(SAMPLE_DIMS), np.cos(angles).mean(SAMPLE_DIMS)
                )
                turns = ((angles - mean) / (2 * np.pi)).round()
                posterior = posterior.assign({rv.name: angles - 2 * np.pi * turns})
        return posterior

    @property
    def potentials_with_data(self) -> list[str]:
        """Those that hold an array; or that have all of an outcome's parameters, if several.

        The last is how a count of censored rows enters. With one parameter it looks like a prior.
        """
        model = self.pymc

        def is_data(node: Node) -> bool:
            is_array = not node.owner and node not in model.free_RVs and value_of(node).size > 1
            return is_array or node in model.observed_RVs or node in model.data_vars

        by_outcome = [{*sources(model, rv.owner.inputs)} for rv in model.observed_RVs]
        return [
            term.name
            for term in model.potentials
            if any(map(is_data, upstream([term], model.basic_RVs)))
            or any(len(used) > 1 and used <= {*sources(model, [term])} for used in by_outcome)
        ]

    def transforms(self, names: Collection[str]) -> dict[str, "Transform"]:
        """Of the constrained free variables among these, parents first."""
        with quietly():
            return {
                rv.name: Transform(self.pymc, rv, self.posterior)
                for rv in self.pymc.free_RVs
                if rv.name in names and transform_for(self.pymc, rv) and not is_angle(self.pymc, rv)
            }


class Transform:
    """Takes a variable's draws (chains, draws, ...) to its unconstrained scale, and back."""

    def __init__(self, model: pm.Model, rv: Node, posterior: xr.Dataset) -> None:
        transform, inputs, self._name = transform_for(model, rv), rv.owner.inputs, rv.name
        self.is_elementwise = not rv.ndim or getattr(transform, "ndim_supp", 1) == 0
        if not self.is_elementwise:
            _check_shape(model, rv, by_draw(posterior[rv.name]).shape[2:])
        is_plain = isinstance(rv.type, pt.TensorType)
        value = pt.tensor(dtype=rv.dtype, shape=[None] * rv.ndim) if is_plain else rv.type()
        forward = transform.forward(value, *inputs)
        free = self.free = forward.type()
        backward = transform.backward(free, *inputs)
        needed = set(upstream([forward, backward], model.free_RVs))
        parents = {parent.name: parent for parent in model.free_RVs if parent in needed}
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

    def backward_graph(self, others: Mapping[str, Node]) -> Node:
        """From `free`, and the graphs of the variables that its bounds depend on."""
        parents = {self._backward.inputs[name]: others[name] for name in self._parents}
        return replaced(self._backward.outputs, parents)[0]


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


class Product(NamedTuple):
    """Of free variables, such as scale * z, with fewer degrees of freedom than they have.

    The data see only the product, so the variables lie on a curved ridge.
    """

    node: Node  # in the model's graph
    factors: set[str]
    spanning: Node | None  # of the draws: entries that determine the rest, if they could be found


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
                self.inputs[name] = pt.tensor(dtype=rv.dtype, shape=[None] * rv.ndim)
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
        saved = entry_dims(self.posterior[name])
        is_moved = dims != saved and len(dims) == len(saved) and {*dims} == {*saved}
        return [dims.index(dim) for dim in saved] if is_moved else None

    def _as_saved(self, name: str, graph: Node) -> Node:
        order = self._order(name)
        return graph.transpose(order) if order and graph.ndim == len(order) else graph

    def _from_draws(self, graphs: Sequence[Node]) -> list[Node]:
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
        return found | {term.name: self._from_draws([term])[0] for term in self.model.potentials}

    @cached_property
    def _all_terms(self) -> GraphFunction:
        return self.function(list(self.terms.values()))

    def terms_at(self, point: Mapping[str, Array]) -> dict[str, Array]:
        return dict(zip(self.terms, self._all_terms.at(point), strict=True))

    def joined(self, names: Sequence[str], point: Mapping[str, Array]) -> Array:
        """(terms,): those of these variables, in turn."""
        terms = self.terms_at(point)
        return np.concatenate([terms[name].ravel() for name in names])

    def reproduces(self, graph: Node, saved: xr.DataArray) -> bool:
        """Whether it changes over the draws as the saved array does. Constants are free."""
        indexes = [self.posterior.get_index(dim) for dim in SAMPLE_DIMS]
        count = min(_COMPARED_DRAWS, max(3, 2**20 * len(indexes[1]) // saved.size))
        draws = np.unique(np.linspace(0, len(indexes[1]) - 1, count).astype(int))
        labels = {"chain": indexes[0][:1], "draw": indexes[1][draws]}
        if not all(
            saved.get_index(d).is_unique and x.isin(saved.get_index(d)).all()
            for d, x in labels.items()
        ):
            return True  # they cannot be paired
        theirs = by_draw(
            saved.isel({d: saved.get_index(d).get_indexer(x) for d, x in labels.items()})
        )[0]
        (ours,) = self.function([graph]).whole({k: x[:1, draws] for k, x in self.draws.items()})
        gaps = (ours[0] - theirs).reshape(len(draws), -1)
        allowed = 0.02 * np.ptp(theirs, axis=0) + 1e-5 * np.abs(theirs).max(axis=0) + 1e-6
        return not (np.ptp(gaps, axis=0) > np.ravel(allowed)).any()

    def terms_over_draws(self, names: Sequence[str]) -> Iterator[list[Array]]:
        """Those of these variables, each as (draws, ...), for consecutive runs of draws."""
        return self.function([self.terms[name] for name in names]).over(self.draws)

    @cached_property
    def derived(self) -> dict[str, Node]:
        """The saved Deterministics that follow from the free variables."""
        chosen = [
            node
            for node in self.model.deterministics
            if node.name in self.posterior and node.name not in self.free
        ]
        graphs = self._from_draws(chosen) if chosen else []
        return {
            node.name: self._as_saved(node.name, graph)
            for node, graph in zip(chosen, graphs, strict=True)
        }

    def _sources(self, variables: Sequence[Node]) -> set[str]:
        found = sources(self.model, variables)
        return {name for name, rv in self.free.items() if rv in found}

    @cached_property
    def in_potentials(self) -> set[str]:
        return self._sources(self.model.potentials)

    def is_pooled(self, name: str) -> bool:
        """Whether its centre or its spread is itself a parameter."""
        return bool(self.parents(name)) or name in self.scales

    def hyperparameters(self, name: str) -> set[str]:
        """The free variables in its prior, and the bounded ones that multiply it."""
        scales = self.scales.get(name, ())
        return self.parents(name) | {x for x in scales if is_bounded(self.model, self.free[x])}

    def parents(self, name: str) -> set[str]:
        """The free variables in its prior."""
        rv = self.free[name]
        return self._sources(rv.owner.inputs if rv.name == name else [self.model[name]]) - {name}

    @cached_property
    def products(self) -> dict[str, Product]:
        """The outermost ones, under names that no variable can have."""
        model, found = self.model, []
        arguments = [x for rv in model.basic_RVs for x in rv.owner.inputs]
        for node in filter(is_product, upstream(arguments, model.basic_RVs)):
            factors = self._sources([node])
            is_curved = sum(bool(self._sources([x])) for x in node.owner.inputs) > 1
            if is_curved and not all(is_bounded(model, self.free[name]) for name in factors):
                size = sum(self.draws[name][0, 0].size for name in factors)
                spanning, rank = self._spanning_entries(self._from_draws([node])[0], size)
                if rank < size:
                    found.append(Product(node, factors, spanning))
        inner = {*upstream([x for y in found for x in y.node.owner.inputs], model.basic_RVs)}
        return {f"product/{k}": x for k, x in enumerate(found) if x.node not in inner}

    def _spanning_entries(self, graph: Node, n_factors: int) -> tuple[Node | None, int]:
        """And their number, the rank, which is found at points that mix the draws' entries."""
        function = self.function([graph])
        size, count = function.at(self.point())[0].size, n_factors + 5
        is_plain = isinstance(graph.type, pt.TensorType)
        if size < n_factors:
            return graph if is_plain else None, size
        if size * count * max(count, 128) > _LARGEST_RANK_TEST:
            return None, 0
        rng, points = np.random.default_rng(0), {}
        for name, draws in self.draws.items():
            picks = rng.integers(draws.shape[1], size=(1, count, *draws.shape[2:]))
            points[name] = np.take_along_axis(draws[:1], picks, axis=1)
        values = np.nan_to_num(function.whole(points)[0].reshape(count, -1))
        root, order = linalg.qr(standardised(values)[0], mode="r", pivoting=True)
        rank = int(np.sum(np.abs(root.diagonal()) > 1e-6))
        return graph.ravel()[order[:rank]] if is_plain and rank else None, rank

    @cached_property
    def scales(self) -> dict[str, set[str]]:
        """Of each unbounded variable in a product, the other factors, as if it is non-centred."""
        found: dict[str, set[str]] = {}
        for product in self.products.values():
            for name in product.factors:
                if not is_bounded(self.model, self.free[name]):
                    found[name] = found.get(name, set()) | product.factors - {name}
        return found

    @cached_property
    def ridges(self) -> tuple[dict[str, Node], set[str]]:
        """The products' graphs, and the variables that reach the data through those alone."""
        usable = {
            name: product
            for name, product in self.products.items()
            if product.spanning is not None
            and all(
                self.draws[x].dtype.kind == "f" and self.free[x].name == x for x in product.factors
            )
        }
        model, nodes = self.model, [product.node for product in usable.values()]
        arguments = [x for rv in model.observed_RVs for x in rv.owner.inputs]
        seen = {node.name for node in upstream(arguments, [*model.basic_RVs, *nodes])}
        graphs = {
            name: product.spanning for name, product in usable.items() if product.factors - seen
        }
        return graphs, {x for name in graphs for x in usable[name].factors} - seen

    def differentiated(
        self, outputs: Sequence[Node], transforms: Mapping[str, Transform], names: Sequence[str]
    ) -> tuple[GraphFunction, GraphFunction]:
        """Of the unconstrained variables: the outputs f, and the gradients of sum(w f).

        The weights w of each output are the input named "/" and its position.
        """
        inputs, values = dict(self.inputs), dict(self.inputs)
        for name, transform in transforms.items():  # parents first
            inputs[name], values[name] = transform.free, transform.backward_graph(values)
        constrained = {self.inputs[name]: values[name] for name in transforms}
        graphs, total = replaced(outputs, constrained), 0
        for position, graph in enumerate(graphs):
            inputs[f"/{position}"] = graph.type()
            total += (inputs[f"/{position}"] * graph).sum()
        with quietly():
            gradients = pt.grad(total, [inputs[x] for x in names], disconnected_inputs="ignore")
        passes = _PASSES_OF_A_SOLVER
        return GraphFunction(inputs, graphs, passes), GraphFunction(inputs, gradients, passes)

    def mean_function(self, names: Sequence[str]) -> GraphFunction | None:
        """E y of these observed variables, if PyMC knows it."""
        means = []
        for rv in map(self.model.__getitem__, names):
            others = {key: value for key, value in self.values.items() if key is not rv}
            graph = replace_rvs_by_values([rv], rvs_to_values=others)[0]
            try:
                means.append(with_centre(graph, expected_value))
            except (*GRAPH_ERRORS, AttributeError, UndefinedMomentException):
                return None
        return self.function(means)

    def outcome(self, name: str) -> Array:
        return self.function([self.values[self.model[name]] * 1.0]).at({})[0]

    @cached_property
    def _unconstrained(self) -> dict[Node, Node]:
        """What a sampler moves, by the model's own value variables."""
        found = {}
        for rv in self.free.values():
            transform = self.model.rvs_to_transforms[rv]
            free = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            found[self.model.rvs_to_values[rv]] = self._from_draws([free])[0]
        return found

    def unconstrained_draws(self) -> Array:
        """(S, k)."""
        return _table(self.function(list(self._unconstrained.values())).whole(self.draws))

    def log_posterior(self) -> Node:
        """On that same scale."""
        with quietly():
            return replaced([self.model.logp()], self._unconstrained)[0]

    def gradients(self) -> Array:
        """(S, k): of the log posterior, on that same scale."""
        with quietly():
            gradients = pt.grad(self.model.logp(), list(self._unconstrained))
        outputs = replaced(gradients, self._unconstrained)
        return _table(self.function(outputs).whole(self.draws))


def _table(arrays: list[Array]) -> Array:
    return np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])


def _is_same(held: Array, saved: Array) -> bool:
    held, saved = np.ravel(held), np.ravel(saved)
    return held.shape == saved.shape and np.allclose(held, saved, 1e-6, 0, equal_nan=True)
