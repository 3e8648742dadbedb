"""Walk and evaluate PyTensor's graphs. No other module knows what they are made of.

A graph of one draw is evaluated at many, a few at a time. Compiling takes seconds and gains little,
so all that can run as NumPy calls on stacks of draws.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from math import prod

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply
from pytensor.graph.basic import Variable as Node
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from ..core.linalg import Array

# How a graph fails when it is not that of the draws, or PyMC cannot derive it.
GRAPH_ERRORS = (
    AssertionError,
    IndexError,
    NotImplementedError,
    NullTypeGradError,
    TypeError,
    ValueError,
)

_NO_CHECKS = "local_remove_check_parameter"  # mixed draws may leave a support
STACKED_VALUES = 2**17  # the values in one call
_MOST_STACKED = 256
_VALUES_WORTH_COMPILING = 2**28  # over all the draws
_OVERHEAD_OF_A_DRAW = 2**15  # in values, where draws cannot be stacked
_STEPS = (
    ps.LT,
    ps.LE,
    ps.GT,
    ps.GE,
    ps.Floor,
    ps.Ceil,
    ps.IntDiv,
    ps.RoundHalfToEven,
    ps.RoundHalfAwayFromZero,
)


@contextmanager
def quietly() -> Iterator[None]:
    """Without what the compilers and libraries say of each other."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def upstream(outputs: Iterable[Node], blockers: Iterable[Node] = ()) -> list[Node]:
    """The outputs and all that they are made from, up to the blockers."""
    return list(ancestors(outputs, list(blockers)))


def replaced(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    return graph_replace(list(outputs), dict(replacements), strict=False)


def is_product(node: Node) -> bool:
    """Or a quotient, or a product of matrices."""
    op = node.owner and node.owner.op
    is_of_matrices = "dot" in str(op).lower() or "matmul" in str(op).lower()
    return is_of_matrices or isinstance(getattr(op, "scalar_op", None), ps.Mul | ps.TrueDiv)


def is_step(node: Node) -> bool:
    """A comparison or a rounding."""
    return bool(node.owner) and isinstance(getattr(node.owner.op, "scalar_op", None), _STEPS)


def is_random(node: Node) -> bool:
    return bool(node.owner) and isinstance(node.owner.op, RandomVariable | SymbolicRandomVariable)


def value_of(data: Node) -> Array:
    if hasattr(data, "get_value"):
        return np.asarray(data.get_value())
    return np.asarray(data.data if hasattr(data, "data") else data.eval(mode="FAST_COMPILE"))


def with_centre(rv: Node, centre: Callable[[Node], Node]) -> Node:
    """With that in place of its draw. Named dimensions wrap a plain distribution."""
    if isinstance(rv.type, pt.TensorType):
        return centre(rv)
    with quietly():
        whole = rewrite_graph(clone_replace(rv.values), ("lower_xtensor",))
    drawn = next(filter(is_random, ancestors([whole])), whole)
    return vectorize_graph(whole, {drawn: centre(drawn)})  # which allows another dtype


def compiled(inputs: list[Node], outputs: list[Node], is_large: bool) -> Callable[..., list[Array]]:
    """For one draw. As in PyMC, a parameter outside its support gives -inf."""
    options = {"allow_input_downcast": True, "on_unused_input": "ignore"}
    if is_large:
        return pm.compile(inputs, outputs, **options)
    with pytensor.config.change_flags(cxx=""):  # or each folded constant is compiled
        return pm.compile(inputs, outputs, mode=_AS_NUMPY, **options)


def over_stacks(outputs: Sequence[Node], stacks: Mapping[Node, Node]) -> list[Node]:
    """With inputs that have more leading axes. A parameter outside its support gives -inf."""
    rewrites = ["ShapeOpt", "canonicalize", "local_check_parameter_to_ninf_switch"]
    if any(hasattr(x.type, "dims") for x in ancestors(outputs)):
        rewrites.append("lower_xtensor")  # to ask for it before pymc.dims is loaded breaks that
    graph = _stabilised(rewrite_graph(clone_replace(list(outputs)), rewrites))
    return vectorize_graph(graph, dict(stacks))


def as_numpy(inputs: list[Node], outputs: list[Node]) -> Callable[..., list[Array]]:
    """The graph as it stands, which takes no time to compile."""
    return _function(inputs, outputs, Mode("py", in2out(_with_ufuncs)))


@node_rewriter([Elemwise])
def _with_ufuncs(_: object, node: Apply) -> list[Node] | None:
    """Uncompiled, PyTensor runs these one number at a time, or by functions that are slow."""
    match node.op.scalar_op, node.inputs:
        case ps.Softplus(), [x]:
            value = pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))
        case ps.Sigmoid(), [x]:
            value = pt.reciprocal(1 + pt.exp(-x))
        case ps.GammaLn() | ps.Psi(), [x] if (tied := _without_ties(x)) is not None:
            value = node.op(tied[0])[..., pt.constant(tied[1])]
        case ps.Switch(), [condition, *branches]:
            inputs = [condition, *(x.astype(node.out.dtype) for x in branches)]
            value = FromFunctionOp(_where, [x.type for x in inputs], [node.out.type], None)(*inputs)
        case ps.Log1mexp(), [x]:
            value = pt.switch(x < -np.log(2), pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x)))
        case ps.Clip(), [x, low, high]:
            value = pt.minimum(pt.maximum(x, low), high)
        case ps.Add() | ps.Mul(), [_, _, _, *_]:
            value = reduce(node.op, node.inputs)
        case _:
            return None
    return [value] if value.dtype == node.outputs[0].dtype else None


def _where(condition: Array, first: Array, second: Array) -> Array:
    """Most switches guard a support, so all rows take one branch, which needs no copy."""
    if condition.any() and not condition.all():
        return np.where(condition, first, second)
    shape = np.broadcast(condition, first, second).shape
    return np.broadcast_to(first if condition.any() else second, shape)


def _without_ties(total: Node) -> tuple[Node, Array] | None:
    """Of counts (n,) plus a parameter: that sum for each distinct count, and each row's place."""
    if not (total.ndim and total.owner and total.owner.op == pt.add):
        return None
    by_row = [x for x in total.owner.inputs if not x.type.broadcastable[-1]]
    data = pt.TensorConstant | TensorSharedVariable
    if len(by_row) != 1 or not all(isinstance(x, data) for x in graph_inputs(by_row)):
        return None
    counts = value_of(by_row[0])
    distinct, places = np.unique(counts.ravel(), return_inverse=True)
    if not 2 * len(distinct) < counts.shape[-1] == counts.size:
        return None
    return pt.add(distinct, *(x for x in total.owner.inputs if x is not by_row[0])), places


_AS_NUMPY = Mode(
    "py",
    RewriteDatabaseQuery(
        include=["fast_run"],
        exclude=["fusion", "inplace", "cxx_only", "BlasOpt"],
        extra_rewrites=[(in2out(_with_ufuncs), 100)],  # after all others
    ),
)


class GraphFunction:
    """`inputs` has every variable that the outputs may depend on, by name."""

    def __init__(
        self, inputs: Mapping[str, Node], outputs: Sequence[Node], n_passes: int = 1
    ) -> None:
        """`n_passes` is how often it will go over all the draws, which may make compiling pay."""
        self._n_passes = n_passes
        needed = set(ancestors(outputs, blockers=list(inputs.values())))
        self.inputs = {name: node for name, node in inputs.items() if node in needed}
        self.outputs = list(outputs)

    def at(self, point: Mapping[str, Array]) -> list[Array]:
        """At one draw."""
        with quietly():
            return self._in_python(*(point[name] for name in self.inputs))

    def over(self, draws: Mapping[str, Array]) -> Iterator[list[Array]]:
        """Each output as (draws, ...) for consecutive runs of `draws`, (chains, draws, ...)."""
        count = int(np.prod(next(iter(draws.values())).shape[:2]))
        flat = [draws[name].reshape(count, *draws[name].shape[2:]) for name in self.inputs]
        with quietly():
            first = self._stacked(*(values[:1] for values in flat))
        pairs = zip(first, self.outputs, strict=True)
        shapes = [stack.shape[stack.ndim - output.ndim :] for stack, output in pairs]
        largest = max(1, *map(prod, shapes))
        step = min(max(1, STACKED_VALUES // largest), _MOST_STACKED)
        work = self._n_passes * count * (largest + _OVERHEAD_OF_A_DRAW)
        is_large = bool(flat) and not self._vectorised and work > _VALUES_WORTH_COMPILING
        for start in range(0, count, step):
            size = min(step, count - start)
            with quietly():
                evaluate = self._compiled if is_large else self._stacked
                found = evaluate(*(values[start : start + size] for values in flat))
            yield [np.broadcast_to(x, (size, *one)) for x, one in zip(found, shapes, strict=True)]

    def whole(self, draws: Mapping[str, Array]) -> list[Array]:
        """Each output as (chains, draws, ...)."""
        shape, done = next(iter(draws.values())).shape[:2], 0
        results: list[Array] = []
        for parts in self.over(draws):
            results = results or [np.empty((np.prod(shape), *x.shape[1:]), x.dtype) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result[done : done + len(part)] = part
            done += len(parts[0])
        return [result.reshape(*shape, *result.shape[1:]) for result in results]

    def _function(self, mode: Mode) -> Callable[..., list[Array]]:
        return _function(list(self.inputs.values()), self.outputs, mode.including(_NO_CHECKS))

    @cached_property
    def _in_python(self) -> Callable[..., list[Array]]:
        return self._function(Mode("py", "fast_compile"))

    @cached_property
    def _compiled(self) -> Callable[..., list[Array]]:
        return _in_turn(self._function(get_default_mode()))

    @cached_property
    def _stacked(self) -> Callable[..., list[Array]]:
        if not self.inputs:
            return self._in_python
        return self._vectorised or _in_turn(self._in_python)

    @cached_property
    def _vectorised(self) -> Callable[..., list[Array]] | None:
        """None for graphs with named dimensions, or with steps that NumPy cannot stack."""
        inputs = list(self.inputs.values())
        if not all(isinstance(x.type, pt.TensorType) for x in (*inputs, *self.outputs)):
            return None
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
        try:
            blanks = {x: x.type() for x in inputs}  # an input may be a node of the model's graph
            outputs = _stabilised(graph_replace(self.outputs, blanks, strict=False))
            graph = vectorize_graph(outputs, {blanks[x]: stacks[x] for x in inputs})
        except GRAPH_ERRORS:
            return None
        if any(x.owner and _is_looped(x.owner.op) for x in ancestors(graph)):
            return None
        return as_numpy(list(stacks.values()), graph)


def _stabilised(outputs: list[Node]) -> list[Node]:
    """So that log(sigmoid(x)) and the like keep their digits."""
    copies = clone_replace(outputs)  # rewriting works in place
    # Without ShapeOpt, PyMC 5 rewrites the shapes in the gradient of a Censored for minutes.
    return rewrite_graph(copies, ("ShapeOpt", "canonicalize", "stabilize", _NO_CHECKS))


def _is_looped(op: object) -> bool:
    if not isinstance(op, Blockwise):
        return False
    return not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))


def _function(inputs: list[Node], outputs: list[Node], mode: Mode) -> Callable[..., list[Array]]:
    return pytensor.function(
        inputs, outputs, mode, on_unused_input="ignore", allow_input_downcast=True
    )


def _in_turn(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def evaluate(*stacks: Array) -> list[Array]:
        results = [function(*draw) for draw in zip(*stacks, strict=True)]
        return [np.array(parts) for parts in zip(*results, strict=True)]

    return evaluate
