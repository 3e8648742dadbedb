"""A user's PyMC or Bambi model beside its draws, read from its graph. This loads PyMC."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.scalar import Mul

from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS
from ..support.messages import listing
from .bambi_model import BambiModel, is_bambi_model
from .densities import Centring, Densities, saved_name
from .graph_function import GRAPH_ERRORS, GraphFunction, quietly
from .group_effects import GroupEffects, RowReader, effects_of_bambi, effects_of_graph
from .likelihood import NOT_POINTWISE, Likelihood
from .model_facts import DrawMap, ModelFacts, Transform
from .posterior_variables import is_bambi

_SAMPLED_MODEL = "Pass the model that was sampled"
_SOURCE = ""  # no variable of a model has this name


def held_model(model: Any) -> Any:
    """A PyMC or Bambi model; or the one in `.model`, where pymc-marketing and CausalPy keep it."""
    for candidate in (model, getattr(model, "model", None)):
        if is_bambi_model(candidate) or isinstance(candidate, pm.Model):
            return candidate
    raise TypeError(
        f"model must be a PyMC or Bambi model, not {type(model).__name__}; or an object that holds "
        "one, already built, in .model."
    )


class SampledModel:
    """A PyMC model, and the Bambi model that built it if there is one."""

    def __init__(self, model: Any, groups: dict[str, xr.Dataset]) -> None:
        model = held_model(model)
        self.bambi = BambiModel(model) if is_bambi_model(model) else None
        if self.bambi and not model.built:
            model.build()
        self.pymc: pm.Model = model.backend.model if self.bambi else model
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
        terms, coords = self.densities.terms_at(self.densities.point()), self.pymc.coords
        sizes, arrays = [self.posterior.sizes[dim] for dim in SAMPLE_DIMS], {}
        for name in self.observed:
            shape, named = terms[name].shape, self.pymc.named_vars_to_dims.get(name, ())
            dims = [
                named[k] if k < len(named) and named[k] else f"{name}_dim_{k}"
                for k in range(len(shape))
            ]
            labels = {dim: self.posterior.get_index(dim) for dim in SAMPLE_DIMS}
            for dim, size in zip(dims, shape, strict=True):
                if len(coords.get(dim) or ()) == size:
                    labels[dim] = pd.Index(list(coords[dim]), tupleize_cols=False)
            blank = np.broadcast_to(0.0, (*sizes, *shape))
            arrays[name] = xr.DataArray(blank, labels, (*SAMPLE_DIMS, *dims))
        return xr.Dataset(arrays)

    @cached_property
    def densities(self) -> Densities:
        """Or a ValueError, if the model cannot be evaluated at the draws."""
        self._check_data()
        names = [saved_name(rv, self.posterior, bool(self.bambi)) for rv in self.pymc.free_RVs]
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

    def densities_for(self, likelihoods: list[Likelihood]) -> Densities | None:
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
        return [
            (
                own.component.intercept_term.alias or own.component.intercept_term.name,
                [term.alias or term.name for term in own.component.common_terms.values()],
                own.design_matrix_without_intercept.mean(axis=0),
            )
            for own in self.bambi.model.backend.distributional_components.values()
            if own.design_matrix_without_intercept is not None
        ]

    def _check_data(self) -> None:
        """After `pm.set_data`, the model's likelihood is no longer the posterior's."""
        held = {variable.name: variable for variable in self.pymc.data_vars}
        held |= {rv.name: self.pymc.rvs_to_values[rv] for rv in self.pymc.observed_RVs}
        for group in ("constant_data", "observed_data"):
            for name, saved in self.groups.get(group, xr.Dataset()).items():
                if name in held and not _is_same(_value(held[name]), saved.values):
                    raise ValueError(
                        f"The model's data {name!r} are not those in idata. {_SAMPLED_MODEL}; "
                        "after pm.set_data, set the fitted data again."
                    )

    def facts(self) -> ModelFacts:
        """All but the transforms, which are compiled only for the variables that need them."""
        free = [rv.name for rv in self.pymc.free_RVs if self.pymc.rvs_to_transforms[rv] is None]
        return ModelFacts(
            unconstrained=frozenset(free),
            potentials=tuple(potential.name for potential in self.pymc.potentials),
            rows=self.bambi.rows if self.bambi else None,
            is_given=True,
            unreadable=self.unreadable,
            families={rv.name: self._family(rv) for rv in self.pymc.observed_RVs},
            references=self.bambi.references if self.bambi else {},
        )

    def _family(self, observed: Variable) -> str:
        if self.bambi:
            return f"{self.bambi.family}, {self.bambi.link} link"
        op = observed.owner.op
        return str(getattr(op, "_print_name", [type(op).__name__])[0])

    def group_effects(self) -> GroupEffects | None:
        """None if the graph cannot be evaluated at these draws, so that they must be guessed."""
        if self.bambi:
            return effects_of_bambi(self.bambi)
        free = self.pymc.free_RVs
        if not any(rv.ndim for rv in free):
            return GroupEffects()
        if not self.observed or any(rv.name not in self.posterior for rv in free):
            return None
        draws = self.posterior[[rv.name for rv in free]].transpose(*SAMPLE_DIMS, ...)
        scales = {rv.name: self._scales_of(rv) for rv in free if rv.ndim}
        try:
            with quietly():  # draws are mixed, so may leave the support
                return effects_of_graph(self._pointwise(), draws, scales)
        except GRAPH_ERRORS:
            return None

    def _pointwise(self) -> RowReader:
        terms = [pm.logp(rv, self.pymc.rvs_to_values[rv]) for rv in self.pymc.observed_RVs]
        function = GraphFunction({rv.name: rv for rv in self.pymc.free_RVs}, terms)
        return lambda point: np.concatenate([np.ravel(part) for part in function.at(point)])

    def _scales_of(self, rv: pt.TensorVariable) -> set[str]:
        """The free variables in its prior, or the constrained ones that multiply it."""
        free = self.pymc.free_RVs

        def sources(variables: list[pt.TensorVariable]) -> set[pt.TensorVariable]:
            return set(ancestors(variables, blockers=free)) & set(free)

        found = sources(rv.owner.inputs)
        for node in applys_between(free, self.pymc.observed_RVs):
            is_product = isinstance(getattr(node.op, "scalar_op", None), Mul)
            if is_product or "dot" in str(node.op).lower():
                factors = [sources([factor]) for factor in node.inputs]
                if {rv} in factors:
                    others = set().union(*factors) - {rv}
                    found |= {x for x in others if self.pymc.rvs_to_transforms[x] is not None}
        return {parent.name for parent in found}

    def transforms(self, names: Collection[str]) -> dict[str, Transform]:
        """Of the constrained free variables among these, parents first."""
        with quietly():
            return {
                rv.name: self._transform(rv)
                for rv in self.pymc.free_RVs
                if rv.name in names and self.pymc.rvs_to_transforms[rv] is not None
            }

    def _transform(self, rv: Variable) -> Transform:
        transform, inputs = self.pymc.rvs_to_transforms[rv], rv.owner.inputs
        is_elementwise = not rv.ndim or getattr(transform, "ndim_supp", 1) == 0
        if not is_elementwise:
            self._check_shape(rv)
        is_plain = isinstance(rv.type, pt.TensorType)
        value = pt.tensor(dtype=rv.dtype, shape=[None] * rv.ndim) if is_plain else rv.type()
        forward = transform.forward(value, *inputs)
        free = forward.type()
        backward = transform.backward(free, *inputs)
        needed = set(ancestors([forward, backward], blockers=self.pymc.free_RVs))
        parents = [parent for parent in self.pymc.free_RVs if parent in needed]
        if lost := [parent.name for parent in parents if parent.name not in self.posterior]:
            raise ValueError(
                f"The bounds of {rv.name!r} depend on {listing(lost)}, which the posterior lacks. "
                "Pass all of its draws."
            )
        return Transform(
            _over_draws(value, forward, parents),
            _over_draws(free, backward, parents),
            {p.name: self.posterior[p.name].transpose(*SAMPLE_DIMS, ...).values for p in parents},
            is_elementwise,
        )

    def _check_shape(self, rv: Variable) -> None:
        """A transform that mixes the entries needs them all."""
        saved = self.posterior[rv.name].transpose(*SAMPLE_DIMS, ...).shape[2:]
        dims = self.pymc.named_vars_to_dims.get(rv.name, [None] * rv.ndim)
        shape = tuple(
            static or len(self.pymc.coords.get(dim) or ()) or length
            for static, dim, length in zip(rv.type.shape, dims, saved, strict=False)
        )
        if shape != saved or len(saved) != rv.ndim:
            raise ValueError(
                f"{rv.name!r} has another shape in the model than {saved}, as in the posterior. "
                f"{_SAMPLED_MODEL}, and select from the result instead of from idata."
            )


def _over_draws(source: Variable, result: Variable, parents: list[Variable]) -> DrawMap:
    function = GraphFunction({_SOURCE: source} | {own.name: own for own in parents}, [result])

    def apply(draws: Array, given: Mapping[str, Array]) -> Array:
        return function.whole({_SOURCE: draws, **given})[0]

    return apply


def _value(variable: Any) -> Array:
    if hasattr(variable, "get_value"):
        return variable.get_value()
    if hasattr(variable, "data"):
        return variable.data
    return variable.eval(mode="FAST_COMPILE")


def _is_same(held: Array, saved: Array) -> bool:
    held, saved = np.ravel(held), np.ravel(saved)
    return held.shape == saved.shape and np.allclose(held, saved, 1e-6, 0, equal_nan=True)
