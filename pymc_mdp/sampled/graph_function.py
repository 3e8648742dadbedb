"""Evaluate the graph of one draw at many draws, a few at a time. This loads PyTensor.

Compiling takes seconds, so the graph first runs as NumPy calls on stacks of draws. It is compiled
only when that proves slow.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from ..core.linalg import Array

# How a graph fails when it is not that of the draws, or PyMC cannot derive it.
GRAPH_ERRORS = AssertionError, IndexError, NotImplementedError, TypeError, ValueError

_NO_CHECKS = "local_remove_check_parameter"  # mixed draws may leave a support
_STACKED_VALUES = 2**17
_MOST_STACKED = 256
_SECONDS_WORTH_COMPILING = 10


@contextmanager
def quietly() -> Iterator[None]:
    """Without what the compilers and libraries say of each other."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@node_rewriter([Elemwise])
def _with_ufuncs(_: object, node: Apply) -> list[Variable] | None:
    """Uncompiled, PyTensor runs these one number at a time, which is a hundred times slower."""
    match node.op.scalar_op, node.inputs:
        case ps.Softplus(), [x]:
            value = pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))
        case ps.Log1mexp(), [x]:
            value = pt.switch(x < -np.log(2), pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x)))
        case ps.Clip(), [x, low, high]:
            value = pt.minimum(pt.maximum(x, low), high)
        case ps.Add() | ps.Mul(), [_, _, _, *_]:
            value = reduce(node.op, node.inputs)
        case _:
            return None
    return [value] if value.dtype == node.outputs[0].dtype else None


AS_NUMPY = Mode(
    "py",
    RewriteDatabaseQuery(
        include=["fast_run"],
        exclude=["fusion", "inplace", "cxx_only", "BlasOpt"],
        extra_rewrites=[(in2out(_with_ufuncs), 100)],  # after all others
    ),
)


class GraphFunction:
    """`inputs` has every variable that the outputs may depend on, by name."""

    def __init__(self, inputs: Mapping[str, Variable], outputs: Sequence[Variable]) -> None:
        needed = set(ancestors(outputs, blockers=list(inputs.values())))
        self.inputs = {name: own for name, own in inputs.items() if own in needed}
        self.outputs, self._is_compiled = list(outputs), False

    def at(self, point: Mapping[str, Array]) -> list[Array]:
        """At one draw."""
        with quietly():
            return self._in_python(*(point[name] for name in self.inputs))

    def over(self, draws: Mapping[str, Array]) -> Iterator[list[Array]]:
        """Each output as (draws, ...) for consecutive runs of `draws`, (chains, draws, ...)."""
        count = int(np.prod(next(iter(draws.values())).shape[:2]))
        flat = [draws[name].reshape(count, *draws[name].shape[2:]) for name in self.inputs]
        start, step = 0, 1
        while start < count:
            size = min(step, count - start)
            with quietly():
                evaluate, began = self._stacked, time.process_time()
                found = evaluate(*(own[start : start + size] for own in flat))
                is_slow = (time.process_time() - began) * count / size > _SECONDS_WORTH_COMPILING
                if start == 1 and is_slow and not self._is_compiled:
                    self._stacked = _in_turn(self._function(get_default_mode()))
                    self._is_compiled = True
            shapes = [
                x.shape[x.ndim - own.ndim :] for x, own in zip(found, self.outputs, strict=True)
            ]
            yield [np.broadcast_to(x, (size, *own)) for x, own in zip(found, shapes, strict=True)]
            largest = max(1, *(int(np.prod(shape)) for shape in shapes))
            start, step = start + size, min(max(1, _STACKED_VALUES // largest), _MOST_STACKED)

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
    def _stacked(self) -> Callable[..., list[Array]]:
        if not self.inputs:
            return self._in_python
        return self._vectorised() or _in_turn(self._in_python)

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
        return _function(list(stacks.values()), graph, Mode("py", in2out(_with_ufuncs)))


def _stabilised(outputs: list[Variable]) -> list[Variable]:
    """So that log(sigmoid(x)) and the like keep their digits."""
    copies = clone_replace(outputs)  # rewriting works in place
    return rewrite_graph(copies, ("canonicalize", "stabilize", _NO_CHECKS))


def _is_looped(op: object) -> bool:
    if not isinstance(op, Blockwise):
        return False
    return not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))


def _function(
    inputs: list[Variable], outputs: list[Variable], mode: Mode
) -> Callable[..., list[Array]]:
    return pytensor.function(
        inputs, outputs, mode, on_unused_input="ignore", allow_input_downcast=True
    )


def _in_turn(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def evaluate(*stacks: Array) -> list[Array]:
        results = [function(*draw) for draw in zip(*stacks, strict=True)]
        return [np.array(parts) for parts in zip(*results, strict=True)]

    return evaluate
