"""A PyMC or Bambi model as a function of one unconstrained vector. This loads PyMC.

    f(theta; w) = log prior(theta) + log Jacobian(theta) + sum_i w_i log p(y_i | theta)

Only f, its gradient and the terms are compiled: second derivatives take far longer to compile than
to difference.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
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
from ..core.solve.mode import Density, NoMode, is_finite
from ..results.container import draw_coords, groups_of, make_container
from ..results.robustified import BAMBI_ROWS, SAMPLE_DIMS
from ..support.messages import listing, unknown_name
from .graph import built, is_angle, is_bounded, labelled, sources
from .graph_function import GRAPH_ERRORS, GraphFunction, compiled, is_step, quietly, upstream
from .latents import FEWEST_POOLED
from .likelihood import USE_MCMC

_MOST_PARAMETERS = 1000
_LONGEST_TRANSFORMED_STEP = 2.0
_VALUES_WORTH_COMPILING = 2**25  # the terms, over all the evaluations
_OVERHEAD_OF_A_CALL = 1000  # in terms

_CAUSES = {
    "flat": "The model is not identified: its posterior is flat along a combination of {}. Remove "
    "what is redundant or give it a proper prior.",
    "rough": "The posterior is not smooth in {}, or is far from normal: it has kinks, jumps or an "
    "edge near its mode, as with a Laplace density or a hard bound.",
    "unbounded": "The search for a mode did not converge in {}. The posterior may have none, as "
    "when a covariate separates the outcomes under a flat prior, or may not be smooth. Try proper "
    "priors or other initvals.",
}


def no_mode(failure: NoMode, names: Array, stepped: list[str]) -> ValueError:
    """`names` (k,) has each parameter's variable; the `stepped` ones pass through a step."""
    if at_fault := [name for name in stepped if name in names[failure.mask]]:
        return switch_point(at_fault)
    return refusal(_CAUSES[failure.cause].format(listing(dict.fromkeys(names[failure.mask]))))


def refusal(cause: str) -> ValueError:
    return ValueError(f"{cause} For the model as it is, {USE_MCMC}")


def switch_point(names: list[str]) -> ValueError:
    return refusal(
        f"The model is not smooth in {listing(names)}: the likelihood depends on a comparison or a "
        "rounding of it, as at a switch point, so has jumps or kinks. Write a gradual change with "
        "pm.math.sigmoid."
    )


def hierarchical(names: list[str]) -> ValueError:
    return refusal(
        f"The model is hierarchical: the spread or the centre of {listing(names)} is itself a "
        "parameter. The mode of such a posterior is far from its mass, so sample does not apply."
    )


class LogPosterior:
    def __init__(self, model: Any, initvals: Mapping[Any, Any] | None, n_refits: int) -> None:
        """`n_refits` is how many more modes will be asked for, which may make compiling pay."""
        self.given = _in_context() if model is None else model
        self.model, self.bambi = built(self.given)
        self._check_variables()
        self.stepped = self._check_steps()
        self._point = self._initial_point(initvals)
        self._check_pooling()
        sizes, free = [own.size for own in self._point.values()], self.model.free_RVs
        self.start = np.concatenate([np.ravel(own) for own in self._point.values()], dtype=float)
        self.names = np.repeat([rv.name for rv in free], sizes)  # (k,): each entry's variable
        self.is_bounded = np.repeat([is_bounded(self.model, rv) for rv in free], sizes)
        self.is_angle = np.repeat([is_angle(self.model, rv) for rv in free], sizes)
        with quietly():
            self._compile(n_refits)
            self._check_start()

    def _check_variables(self) -> None:
        model = self.model
        if not (model.free_RVs and model.observed_RVs):
            raise ValueError(
                "sample needs a model with parameters and an observed variable, which has a term "
                "for each row. A pm.Potential does not count: write it with pm.CustomDist."
            )
        if imputed := [rv.name for rv in model.free_RVs if rv.name.endswith("_unobserved")]:
            raise refusal(
                f"The model imputes missing values, {listing(imputed)}, which a mode would take as "
                "known. Drop those rows."
            )
        if discrete := [model.values_to_rvs[own].name for own in model.discrete_value_vars]:
            raise refusal(
                f"The parameters {listing(discrete)} are discrete, and sample needs a gradient."
            )
        if any(rv.dtype == "float32" for rv in model.free_RVs):
            raise ValueError(
                "The model is in float32, which has too few digits to find a mode's curvature. "
                'Build it with pytensor.config.floatX = "float64", the default.'
            )
        if self.bambi and self.bambi.group_terms:
            raise hierarchical([term.name for term in self.bambi.group_terms])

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
        known = [own.name for own in (*model.free_RVs, *model.value_vars)]
        for name in initvals or ():
            if getattr(name, "name", name) not in known:
                raise unknown_name("free variable", name, known[: len(model.free_RVs)])
        with quietly(), pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = make_initial_point_fn(model=model, overrides=dict(initvals or {}))(0)
        return {own.name: point[own.name] for own in model.value_vars}

    def _check_pooling(self) -> None:
        large = compress(
            self.model.free_RVs, [x.size >= FEWEST_POOLED for x in self._point.values()]
        )
        if pooled := [rv.name for rv in large if sources(self.model, rv.owner.inputs)]:
            raise hierarchical(pooled)
        if (count := sum(own.size for own in self._point.values())) > _MOST_PARAMETERS:
            raise refusal(f"The model has {count:,} parameters; the limit is {_MOST_PARAMETERS:,}.")

    def _compile(self, n_refits: int) -> None:
        model = self.model
        every = model.logp([*model.observed_RVs, *model.free_RVs, *model.potentials], sum=False)
        every = [getattr(own, "values", own).ravel() for own in every]  # without named dimensions
        every, theta = join_nonshared_inputs(self._point, every, model.value_vars)
        count, weights = len(model.observed_RVs), pt.dvector("weights")
        terms = pt.concatenate(every[:count])
        total = rewrite_pregrad((weights * terms).sum() + sum(own.sum() for own in every[count:]))
        try:
            gradient = pt.grad(total, theta, disconnected_inputs="ignore")
        except GRAPH_ERRORS as error:
            raise refusal("The model is not smooth: PyTensor has no gradient for it.") from error
        self.n_terms = len(GraphFunction({"theta": theta}, [terms]).at({"theta": self.start})[0])
        calls = 100 + 15 * len(self.start) + 8 * n_refits
        is_large = (self.n_terms + _OVERHEAD_OF_A_CALL) * calls > _VALUES_WORTH_COMPILING
        self._function = compiled([theta, weights], [total, gradient, terms], is_large)

    def _check_start(self) -> None:
        evaluate = self.density(np.ones(self.n_terms)).evaluate
        if not np.isfinite(value := evaluate(self.start)[0]):
            raise ValueError(
                "The model's log posterior is NaN or infinite at its initial point. Look for "
                "missing or impossible values in the data with model.debug(), or give initvals."
            )
        if evaluate(self.start)[0] != value:
            raise refusal("The model's log posterior is random, as with pm.Simulator.")
        if not is_finite(*evaluate(self.start)):
            raise refusal("The model has no gradient at its initial point. Give initvals.")

    def terms(self, theta: Array) -> Array:
        """(terms,): the log likelihood of each observed variable in turn, in C order."""
        return np.array(self._function(theta, np.ones(self.n_terms))[2])

    def density(self, weights: Array) -> Density:
        """With these weights (terms,)."""

        def evaluate(theta: Array) -> tuple[float, Array]:
            try:
                value, gradient, _ = self._function(theta, weights)
            except (ArithmeticError, np.linalg.LinAlgError):  # far from the mode
                return -np.inf, np.full(len(theta), np.nan)
            return float(value), np.array(gradient, float)

        return Density(evaluate, np.where(self.is_bounded, _LONGEST_TRANSFORMED_STEP, np.inf))

    @cached_property
    def _saved(self) -> tuple[list[str], GraphFunction]:
        """What `pm.sample` saves; or Bambi, which leaves out the fitted values."""
        model, dims = self.model, self.model.named_vars_to_dims
        kept = [x for x in model.deterministics if BAMBI_ROWS not in dims.get(x.name, ())]
        variables = [*model.free_RVs, *(kept if self.bambi else model.deterministics)]
        inputs = {own.name: own for own in model.value_vars}
        outputs = model.replace_rvs_by_values(variables)
        return [own.name for own in variables], GraphFunction(inputs, outputs)

    def groups(self, thetas: Array) -> dict[str, xr.Dataset]:
        """The posterior of draws (chains, draws, k), and the data, as a sampler gives them."""
        edges = np.cumsum([own.size for own in self._point.values()])[:-1]
        values = {
            name: part.reshape(*thetas.shape[:2], *own.shape).astype(own.dtype)
            for (name, own), part in zip(
                self._point.items(), np.split(thetas, edges, 2), strict=True
            )
        }
        names, function = self._saved
        drawn = dict(zip(names, function.whole(values), strict=True))
        posterior = labelled(self.model, drawn, *SAMPLE_DIMS)
        groups = {
            "posterior": posterior.assign_coords(draw_coords(thetas.shape)),
            "observed_data": labelled(self.model, find_observations(self.model)),
            "constant_data": labelled(self.model, find_constants(self.model)),
        }
        groups = {name: own for name, own in groups.items() if own}
        if not self.bambi:
            return groups
        with quietly():
            return groups_of(self.bambi.as_fitted(make_container(groups)))


def _in_context() -> pm.Model:
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("sample needs a model. Pass one, or call it inside `with model:`.")
    return model
