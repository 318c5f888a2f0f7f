"""The PyTensor op that wraps a solver."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import integer_dtypes

from pymc_mismc._compat import DifferentiableOp
from pymc_mismc._core.errors import SolverFailure
from pymc_mismc._model.black_boxes import SolverBox
from pymc_mismc._model.signature import parse_signature


class ResolutionOp(DifferentiableOp):
    """The PyTensor op for a function ``fn(index, *arrays)``.

    Call it with the model's `Resolution` and the arrays. `resolution_op` makes one, and
    describes the parameters.
    """

    # How many calls to run at once in threads, for a function that waits on a server.
    _threads = 0

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        signature: str,
        vectorized: bool = False,
        vjp: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(fn) or not (vjp is None or callable(vjp)):
            raise TypeError("`fn` and `vjp` must be functions whose first argument is the index.")
        self.fn, self.vectorized, self.vjp = fn, vectorized, vjp
        self._signature = parse_signature(signature)
        self.signature = self._signature.text
        self._name = getattr(fn, "__name__", type(fn).__name__)
        self._shapes: dict[bytes, list[tuple[int, ...]]] = {}

    def __str__(self) -> str:
        return f"ResolutionOp({self._name})"

    def make_node(self, *inputs: Any) -> Apply:
        cores = self._signature.inputs
        if len(inputs) != 1 + len(cores):
            raise TypeError(
                f"{self._name} takes the Resolution and then {len(cores)} array(s), as "
                f"{self.signature} says, but got {len(inputs)} argument(s) in all."
            )
        index, *arrays = map(pt.as_tensor_variable, inputs)
        if index.dtype not in integer_dtypes or index.ndim > 1:
            raise TypeError(f"The first argument of {self._name} must be the model's Resolution.")
        sizes: dict[str, int | None] = {}
        for number, (array, core) in enumerate(zip(arrays, cores, strict=True)):
            if array.ndim != len(core):
                raise TypeError(
                    f"Array {number} of {self._name} has {array.ndim} dimension(s) but "
                    f"{self.signature} says {len(core)}. Fix the array or the signature."
                )
            sizes.update(zip(core, array.type.shape, strict=True))
        outputs = [
            pt.tensor(
                dtype=pytensor.config.floatX,
                shape=[int(name) if name.isdigit() else sizes.get(name) for name in core],
            )
            for core in self._signature.outputs
        ]
        return Apply(self, [index, *arrays], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        box = solver_box(node, (False,) * len(inputs))
        rows = box([np.asarray(value) for value in inputs], 1)
        key = np.asarray(inputs[0], "int64").tobytes()
        if rows.outputs is None:
            outputs = self._failed_outputs(node, key)
        else:
            outputs = [output[0, ...] for output in rows.outputs]
            self._shapes[key] = [output.shape for output in outputs]
        for storage, output in zip(output_storage, outputs, strict=True):
            storage[0] = output

    def _failed_outputs(self, node: Apply, key: bytes) -> list[np.ndarray]:
        """Infinities that PyMC's own samplers see as zero likelihood; NaN would derail them."""
        shapes = self._shapes.get(key, [output.type.shape for output in node.outputs])
        if any(None in shape for shape in shapes):
            raise SolverFailure(
                f"{self._name} failed on its first call, so the size of its output is unknown. "
                "Put the size in the signature, as in '(d)->(4)', or give a better `initval`."
            )
        return [
            np.full(shape, np.inf if shape else -np.inf, output.type.dtype)
            for shape, output in zip(shapes, node.outputs, strict=True)
        ]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[number > 0] * len(node.outputs) for number in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        index, *arrays = inputs
        if self.vjp is None:
            missing = [
                grad_not_implemented(self, number, array, "Give `resolution_op` a `vjp`.")
                for number, array in enumerate(arrays, 1)
            ]
            return [DisconnectedType()(), *missing]
        cores = [f"({','.join(core)})" for core in self._signature.inputs + self._signature.outputs]
        adjoint = ResolutionOp(
            self.vjp,
            signature=f"{','.join(cores)}->{','.join(cores[: len(arrays)])}",
            vectorized=self.vectorized,
        )
        adjoint._name, adjoint._threads = f"the vjp of {self._name}", self._threads
        dense = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return [DisconnectedType()(), *adjoint.make_node(index, *arrays, *dense).outputs]


def solver_box(node: Apply, batched: tuple[bool, ...]) -> SolverBox:
    op: Any = node.op
    dtype = node.outputs[0].type.dtype
    return SolverBox(op.fn, op._name, op._signature, dtype, batched, not op.vectorized, op._threads)


def resolution_op(
    fn: Callable[..., Any] | None = None,
    *,
    signature: str,
    vectorized: bool = False,
    vjp: Callable[..., Any] | None = None,
) -> Any:
    """Wrap a solver ``fn(index, *arrays)`` for use in a model, as a decorator or a call.

    Parameters
    ----------
    fn : callable
        Any Python code. `index` is an int or a tuple of ints, like the Resolution's
        `coarsest`. It raises `SolverFailure` to give a point zero likelihood.
    signature : str
        The arrays' dimensions in NumPy's gufunc notation, without the index: ``"(d)->(n)"``
        for a forward model, ``"(d)->()"`` for a log-likelihood, ``"(d),()->(n),()"`` for
        several of each. Output sizes may be new names, and may change with the index.
    vectorized : bool, default False
        If true, every array arrives with one leading particle axis, and so must leave.
        A row's result must not depend on the other rows.
    vjp : callable, optional
        ``vjp(index, *arrays, *cotangents)`` returns the gradient for each array. It is
        vectorised if `fn` is.

    Returns
    -------
    ResolutionOp

    Examples
    --------
    >>> @resolution_op(signature="()->()")
    ... def decay(index, rate):
    ...     return (1 + rate / 2**index) ** -(2**index)
    """
    wrap = partial(ResolutionOp, signature=signature, vectorized=vectorized, vjp=vjp)
    return wrap if fn is None else wrap(fn)
