"""Chooses how each node of a graph runs on a batch."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i

from pymc_mismc._compat import has_python_code
from pymc_mismc._model.batching import array_rules, index_rules, matrix_rules
from pymc_mismc._model.batching.boxes import box_call, lower_solver
from pymc_mismc._model.batching.branches import Branches, lower_branches, with_lazy_branches
from pymc_mismc._model.batching.draws import draw_function
from pymc_mismc._model.batching.program import Call, Flags, Program, Run, enclosing, spread
from pymc_mismc._model.batching.reference import (
    Single,
    core_node,
    each_particle,
    perform,
    reference,
)
from pymc_mismc._model.batching.scan import lower_scan
from pymc_mismc._model.solvers.black_boxes import OpBox
from pymc_mismc._model.solvers.ops import ResolutionOp

RULES = array_rules.RULES | index_rules.RULES | matrix_rules.RULES


@dataclass(frozen=True)
class Lowerer:
    """`compile_kwargs` go to `pytensor.function`, for the few ops that need compiling."""

    compile_kwargs: Mapping[str, Any]

    def __call__(self, node: Apply, batched: Flags) -> Call:
        op: Any = node.op
        flags = (any(batched),) * len(node.outputs)
        if isinstance(op, ResolutionOp):
            return replace(lower_solver(node, batched), solves=True)
        if isinstance(node.outputs[0].type, RandomType) and len(node.outputs) == 1:
            # It only retypes a generator, and draws use the run's.
            return Call(lambda run, *values: [None], flags)
        if isinstance(op, Branches):
            return lower_branches(op, batched, self)
        if any(isinstance(v.type, SparseTensorType) for v in (*node.inputs, *node.outputs)):
            product = matrix_rules.sparse_product(op, node, batched)
            return _ruled(product, flags) if product else self._plain_loop(node, batched)
        if isinstance(op, RandomVariable) and not batched[1]:
            return Call(draw_function(op, batched), flags)
        if isinstance(op, Shape | Shape_i) and batched[0]:
            axes = getattr(op, "i", slice(None))
            return _ruled(lambda x: np.array(x.shape[1:], "int64")[axes], (False,))
        if function := _array_function(node, batched):
            return _ruled(function, flags)
        if isinstance(op, Blockwise) and (call := self._blockwise(node, batched)):
            return call
        if isinstance(op, OpFromGraph) and not _has_open_loop(op):
            inputs = dict(zip(op.inner_inputs, batched, strict=True))
            inner = Program(inputs, with_lazy_branches(op.inner_outputs), self)
            return enclosing(lambda run, *values: inner(run, values), inner.batched, inner)
        if isinstance(op, Scan) and (call := lower_scan(node, batched, self)):
            return call
        return self._one_at_a_time(node, batched)

    def _blockwise(self, node: Apply, batched: Flags) -> Call | None:
        """Treat the op's own leading axes as more particles."""
        if is_black_box(node):
            return None
        op: Any = node.op
        leading = op.batch_ndim(node)
        repeated = tuple(
            flag or not all(variable.type.broadcastable[:leading])
            for variable, flag in zip(node.inputs, batched, strict=True)
        )
        if isinstance(op.core_op, Reshape) and not batched[1]:
            repeated = (repeated[0], False)  # the results make one array, so they have one shape
        core, wide = self(core_node(node), repeated), any(batched)
        if core.boxes or core.slow_ops:
            return None

        def apply(*values: Any) -> Any:
            arrays = [v if flag else v[None] for v, flag in zip(values, batched, strict=True)]
            shape = np.broadcast_shapes(*(array.shape[: leading + 1] for array in arrays))
            count, arguments = math.prod(shape), []
            for array, flag in zip(arrays, repeated, strict=True):
                own = array.shape[leading + 1 :]
                if flag:
                    arguments.append(np.broadcast_to(array, shape + own).reshape(count, *own))
                else:
                    arguments.append(array[*[0] * (leading + 1), ...])
            outputs = [
                output.reshape(shape[not wide :] + output.shape[1:])
                for output in spread(core.function(Run(count), *arguments), core.batched, count)
            ]
            return outputs if len(outputs) > 1 else outputs[0]

        return _ruled(apply, (wide,) * len(node.outputs))

    def _plain_loop(self, node: Apply, batched: Flags) -> Call:
        """A plain loop over the particles, whose results may differ in shape or be sparse."""
        flags = (any(batched) and not isinstance(node.op, Shape | Shape_i),) * len(node.outputs)
        function = partial(each_particle, self._single_call(node), batched, flags)
        slow = (str(getattr(node.op, "core_op", node.op)),) * any(flags)
        return Call(function, flags, solves=is_black_box(node), slow_ops=slow)

    def _one_at_a_time(self, node: Apply, batched: Flags) -> Call:
        random = [isinstance(variable.type, RandomType) for variable in node.inputs]
        if not is_black_box(node) and not any(random):
            return self._plain_loop(node, batched)
        flags, once = (any(batched),) * len(node.outputs), self._single_call(node)
        tensors = [isinstance(variable.type, TensorType) for variable in node.inputs]
        numeric = [n for n, output in enumerate(node.outputs) if hasattr(output.type, "dtype")]

        def function(*point: Any) -> Any:
            results = once(
                [
                    np.random.default_rng(value) if seed else np.asarray(value) if tensor else value
                    for value, seed, tensor in zip(point, random, tensors, strict=True)
                ]
            )
            return [results[n] for n in numeric] if len(numeric) > 1 else results[numeric[0]]

        dtypes = tuple(node.outputs[n].type.dtype for n in numeric)
        inner = box_call(OpBox(function, str(node.op), dtypes, batched, is_black_box(node)), flags)

        def apply(run: Run, *values: Any) -> list[Any]:
            seeded = [
                run.rng.integers(2**63, size=run.count) if seed else value
                for value, seed in zip(values, random, strict=True)
            ]
            results = dict(zip(numeric, inner.function(run, *seeded), strict=True))
            return [results.get(n) for n in range(len(node.outputs))]

        return Call(apply, flags, inner.boxes, solves=not any(random))

    def _single_call(self, node: Apply) -> Single:
        if has_python_code(node.op):
            return partial(perform if is_black_box(node) else reference, node)
        free = [n for n, variable in enumerate(node.inputs) if not isinstance(variable, Constant)]
        inputs = [v.type() if n in free else v for n, v in enumerate(node.inputs)]
        compiled = pytensor.function(
            [inputs[n] for n in free],
            node.op.make_node(*inputs).outputs,
            **{"on_unused_input": "ignore", **self.compile_kwargs},
        )
        return _Serialised(compiled, free)


class _Serialised:
    """A compiled function keeps its arguments in shared storage, so threads take turns."""

    def __init__(self, compiled: Any, free: list[int]) -> None:
        self.compiled, self.free, self.lock = compiled, free, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Serialised, (self.compiled, self.free)

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        with self.lock:
            return self.compiled(*[values[n] for n in self.free])


def _ruled(function: Callable[..., Any], flags: Flags) -> Call:
    if len(flags) > 1:
        return Call(lambda run, *values: function(*values), flags, ruled=True)
    return Call(lambda run, *values: (function(*values),), flags, direct=function, ruled=True)


def is_black_box(node: Apply) -> bool:
    """Whether a node runs code that may be costly: the user's own, or a loop."""
    op = getattr(node.op, "core_op", node.op)
    return (
        isinstance(op, Scan) or type(op).__name__ == "FromFunctionOp" or not _is_builtin(type(op))
    )


def _has_open_loop(op: Any) -> bool:
    """Such as a draw by rejection, whose steps differ in number between particles."""
    return any(isinstance(n.op, Scan) and n.op.info.as_while for n in toposort(op.inner_outputs))


def _is_builtin(kind: type) -> bool:
    package, _, rest = kind.__module__.partition(".")
    return package in ("pytensor", "pymc") and not rest.startswith("ode")


def _array_function(node: Apply, batched: Flags) -> Callable[..., Any] | None:
    kind = type(node.op)
    names = [base.__name__ for base in kind.__mro__ if base.__name__ in RULES]
    if not names or not _is_builtin(kind):
        return None
    if any(batched) or names[0] == "Elemwise":
        return RULES[names[0]](node.op, node, batched)
    if names[0] in ("CheckParameterValue", "Blockwise") or isinstance(node.op, OpFromGraph):
        # Unbatched, these would raise or compile; run them as a batch of one instead.
        function = RULES[names[0]](node.op, node, (True, *batched[1:]))
        return function and (lambda x, *rest: function(np.asarray(x)[None], *rest)[0, ...])
    return None
