"""A user's PyMC or Bambi model beside its draws, read from its graph. This loads PyMC."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.scalar import Mul
from pytensor.tensor.blockwise import Blockwise

from ..core.linalg import Array
from ..results.container import groups_of, make_container
from ..results.robustified import SAMPLE_DIMS
from ..support.messages import listing
from .bambi_model import BambiModel, is_bambi_model
from .group_effects import GroupEffects, RowReader, effects_of_bambi, effects_of_graph
from .likelihood import NOT_POINTWISE
from .model_facts import DrawMap, ModelFacts, Transform

_SAMPLED_MODEL = "Pass the model that was sampled"
_LENIENT: dict[str, Any] = {"on_unused_input": "ignore", "allow_input_downcast": True}


class SampledModel:
    """A PyMC model, and the Bambi model that built it if there is one."""

    def __init__(self, model: Any, groups: dict[str, xr.Dataset]) -> None:
        is_bambi = is_bambi_model(model)
        if not (is_bambi or isinstance(model, pm.Model)):
            raise TypeError(f"model must be a PyMC or Bambi model, not {type(model).__name__}.")
        if is_bambi and not model.built:
            model.build()
        self.bambi = BambiModel(model) if is_bambi else None
        self.pymc: pm.Model = model.backend.model if is_bambi else model
        self.groups, self.posterior = groups, groups["posterior"]
        if not any(rv.name in self.posterior for rv in self.pymc.free_RVs):
            raise ValueError(
                f"The posterior has none of the model's variables, "
                f"{listing(rv.name for rv in self.pymc.free_RVs)}. {_SAMPLED_MODEL}."
            )
        if is_bambi:
            self._check_data()

    @property
    def observed(self) -> list[str]:
        return [rv.name for rv in self.pymc.observed_RVs]

    def log_likelihood(self) -> xr.Dataset:
        """Computed beside the user's idata, which is left as it is."""
        if not self.observed:
            raise ValueError(
                "The model has no observed variable, so its likelihood is not pointwise: a "
                f"pm.Potential does not count. {NOT_POINTWISE}."
            )
        self._check_data()
        with warnings.catch_warnings():  # what the compilers and libraries say of each other
            warnings.filterwarnings("ignore", module="pytensor|numba")
            warnings.filterwarnings("ignore", "Cannot cache compiled function")
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            return self._from_bambi(self.bambi) if self.bambi else self._from_pymc()

    def _from_pymc(self) -> xr.Dataset:
        if lost := [rv.name for rv in self.pymc.free_RVs if rv.name not in self.posterior]:
            raise ValueError(
                f"The log likelihood needs the draws of {listing(lost)}, which the posterior "
                f"lacks. {_SAMPLED_MODEL} and all of its draws; for Bambi, the bambi.Model."
            )
        idata = make_container({"posterior": self.posterior.transpose(*SAMPLE_DIMS, ...)})
        return pm.compute_log_likelihood(
            idata, model=self.pymc, extend_inferencedata=False, progressbar=False
        )

    def _from_bambi(self, bambi: BambiModel) -> xr.Dataset:
        """Bambi's own method leaves censoring, truncation and weights out of the density."""
        remedy = 'Fit with idata_kwargs={"log_likelihood": True}'
        term = bambi.response
        if term.is_censored or term.is_truncated or term.is_weighted:
            raise ValueError(
                "Bambi computes the log likelihood of a censored, truncated or weighted outcome "
                f"only while sampling. {remedy}."
            )
        idata = make_container({"posterior": self.posterior.copy()})
        try:
            bambi.model.compute_log_likelihood(idata)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"Bambi could not compute the log likelihood ({error!r}). {_SAMPLED_MODEL} and all "
                f"of its draws. Otherwise: {remedy}."
            ) from error
        return groups_of(idata)["log_likelihood"]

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
        )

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
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # draws are mixed, so may leave the support
                return effects_of_graph(self._pointwise(), draws, scales)
        except (AssertionError, IndexError, NotImplementedError, TypeError, ValueError):
            return None

    def _pointwise(self) -> RowReader:
        """The log likelihood's terms, run in Python, as there are too few calls to pay for C."""
        free = self.pymc.free_RVs
        terms = [pm.logp(rv, self.pymc.rvs_to_values[rv]) for rv in self.pymc.observed_RVs]
        function = pytensor.function(free, terms, Mode("py", "fast_compile"), **_LENIENT)
        return lambda point: np.concatenate(
            [np.ravel(part) for part in function(*(point[rv.name] for rv in free))]
        )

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

    def transforms(self, chosen: xr.Dataset) -> dict[str, Transform]:
        return {
            rv.name: self._transform(rv, chosen[rv.name])
            for rv in self.pymc.free_RVs
            if rv.name in chosen and self.pymc.rvs_to_transforms[rv] is not None
        }

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return self.pymc.eval_rv_shapes()

    def _transform(self, rv: Any, draws: xr.DataArray) -> Transform:
        transform, inputs = self.pymc.rvs_to_transforms[rv], rv.owner.inputs
        shape = tuple(self._shapes[rv.name]) if rv.ndim else ()
        if shape != draws.shape[2:]:
            raise ValueError(
                f"{rv.name!r} has the shape {shape} in the model and {draws.shape[2:]} in the "
                f"posterior. {_SAMPLED_MODEL}, and select from the result instead of from idata."
            )
        value = rv.type()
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
            is_elementwise=not rv.ndim or getattr(transform, "ndim_supp", 1) == 0,
        )


def _over_draws(source: Any, result: Any, parents: list[Any]) -> DrawMap:
    """Evaluate the graph of one draw for each draw."""
    evaluate = _stacked([source, *parents], result)

    def apply(draws: Array, given: Mapping[str, Array]) -> Array:
        arrays = [draws, *(given[parent.name] for parent in parents)]
        values = evaluate(*(array.reshape(-1, *array.shape[2:]) for array in arrays))
        return values.reshape(*draws.shape[:2], *values.shape[1:])

    return apply


def _stacked(inputs: list[Any], result: Any) -> Callable[..., Array]:
    """A function of stacks of the inputs. It runs in Python, as it is too small to pay for C.

    Graphs with named dimensions cannot be vectorised, and those with a Blockwise would be compiled
    after all; they go draw by draw.
    """
    if all(isinstance(x.type, pt.TensorType) for x in (*inputs, result)):
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
        graph = vectorize_graph(result, stacks)
        if not any(x.owner and isinstance(x.owner.op, Blockwise) for x in ancestors([graph])):
            return pytensor.function(list(stacks.values()), graph, Mode("py", None), **_LENIENT)
    function = pytensor.function(inputs, result, Mode("py", "fast_compile"), **_LENIENT)
    return lambda *arrays: np.array([function(*draw) for draw in zip(*arrays, strict=True)])


def _value(variable: Any) -> Array:
    if hasattr(variable, "get_value"):
        return variable.get_value()
    if hasattr(variable, "data"):
        return variable.data
    return variable.eval(mode="FAST_COMPILE")


def _is_same(held: Array, saved: Array) -> bool:
    held, saved = np.ravel(held), np.ravel(saved)
    return held.shape == saved.shape and np.allclose(held, saved, 1e-6, 0, equal_nan=True)
