"""How elementwise ops, reductions and changes of shape act on a leading particle axis."""

from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special
from pytensor.graph.basic import Apply
from pytensor.tensor.utils import import_func_from_string

from pymc_mismc._compat import cumulative_dtype
from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.batching.program import Flags, lifted, spread
from pymc_mismc._model.batching.rules import (
    Function,
    Rule,
    padded,
    particle_count,
    register,
    shifted,
)

RULES: dict[str, Rule] = {}
_rule = partial(register, RULES)

_SCALAR_FUNCTIONS: dict[str, Function] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda like, value: np.broadcast_to(value, np.broadcast(like, value).shape),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-abs(x))),
    "Log1mexp": lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": partial(scipy.special.polygamma, 1),
}


def _scalar_function(scalar_op: Any, arity: int) -> Function:
    if known := _SCALAR_FUNCTIONS.get(type(scalar_op).__name__):
        return known
    name, inputs, _ = getattr(scalar_op, "nfunc_spec", None) or (None, 0, 0)
    function = name and import_func_from_string(name)
    if function and inputs == arity:
        return function
    if function and inputs == 2:
        return lambda *values: reduce(function, values)
    return np.vectorize(scalar_op.impl, otypes=[object])


@_rule("Elemwise")
def _elementwise(op: Any, node: Apply, batched: Flags) -> Function | None:
    if len(node.outputs) > 1:
        return None
    function = _scalar_function(op.scalar_op, len(node.inputs))
    result = node.outputs[0].type
    dtype = np.dtype(result.dtype)
    # NumPy would add bools as `or`, and take the logarithm of an int8 in half precision.
    narrow = [
        variable.type.dtype in ("bool", "int8", "uint8", "int16") and dtype.kind != "b"
        for variable in node.inputs
    ]
    if type(op.scalar_op).__name__ == "Switch":
        narrow[0] = False
    unsure = [
        (number, axis)
        for number, variable in enumerate(node.inputs)
        for axis in range(-variable.type.ndim, 0)
        if variable.type.shape[axis] is None and len(node.inputs) > 1
    ]

    # With nothing to convert or check, as in most steps of a loop, NumPy's function will do.
    same = all(variable.type.dtype == dtype for variable in node.inputs)
    plain = same and dtype == np.float64 and any(batched) and not unsure
    if plain and isinstance(function, np.ufunc):
        return function

    def apply(*values: Any) -> Any:
        if any(narrow):
            values = tuple(
                np.asarray(v, dtype) if n else v for v, n in zip(values, narrow, strict=True)
            )
        try:
            output = np.asarray(function(*values), dtype)
        except ValueError as error:
            if "negative integer powers" in str(error):
                error.add_note("Give the power a float base, as in `2.0 ** -alpha`.")
            if "broadcast" not in str(error):
                raise
            raise _shape_error(values, batched) from None
        for number, axis in unsure:
            if values[number].shape[axis] != output.shape[axis]:
                raise _shape_error(values, batched)
        return output

    return apply


def _shape_error(values: tuple[Any, ...], batched: Flags) -> ModelError:
    shapes = dict.fromkeys(np.shape(v)[flag:] for v, flag in zip(values, batched, strict=True))
    return ModelError(
        f"The model combines arrays of shapes {' and '.join(map(str, shapes))}. Check that the "
        "solver's output has the shape of the data at every index."
    )


@_rule("DimShuffle")
def _dimshuffle(op: Any, node: Apply, batched: Flags) -> Function:
    order = (0, *(axis + 1 for axis in (*op.shuffle, *op.drop)))
    kept = [None if axis == "x" else slice(None) for axis in op.new_order]
    key = (slice(None), *kept, *[0] * len(op.drop))
    return lambda x: x.transpose(order)[key]


_REDUCTIONS = {
    "Add": np.add, "Mul": np.multiply, "AND": np.logical_and, "OR": np.logical_or,
    "Maximum": np.maximum, "Minimum": np.minimum,
    "ScalarMaximum": np.maximum, "ScalarMinimum": np.minimum,
}  # fmt: skip


@_rule("CAReduce")
def _reduction(op: Any, node: Apply, batched: Flags) -> Function | None:
    ufunc: Any = _REDUCTIONS.get(type(op.scalar_op).__name__)
    axes, dtype = shifted(op.axis, node.inputs[0].type.ndim), node.outputs[0].type.dtype
    wide = "float64" if dtype == "float32" else dtype
    if dtype != "bool" and ufunc in (np.logical_and, np.logical_or):
        return None  # of integers, these are bitwise
    return ufunc and (lambda x: ufunc.reduce(x, axes, wide).astype(dtype, copy=False))


def _log_sum_exp(x: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
    """SciPy's has a large overhead."""
    largest = x.max(axis, keepdims=True, initial=-np.inf)
    largest = np.where(np.isfinite(largest), largest, 0)
    return np.log(np.exp(x - largest).sum(axis)) + largest.squeeze(axis)


@_rule("Softmax", "LogSoftmax", "LogSumExp")
def _normalised(op: Any, node: Apply, batched: Flags) -> Function | None:
    if "float" not in node.inputs[0].type.dtype:
        return None
    special = scipy.special
    functions = {"Softmax": special.softmax, "LogSoftmax": special.log_softmax}
    function = functions.get(type(op).__name__, _log_sum_exp)
    return partial(function, axis=shifted(op.axis, node.inputs[0].type.ndim))


@_rule("CumOp")
def _cumulative(op: Any, node: Apply, batched: Flags) -> Function | None:
    function = partial(np.cumsum if op.mode == "add" else np.cumprod, dtype=cumulative_dtype(node))
    if op.axis is None:
        return lambda x: function(x.reshape(len(x), -1), axis=1)
    return partial(function, axis=shifted(op.axis, node.inputs[0].type.ndim)[0])


@_rule("SortOp", "ArgSortOp")
def _sort(op: Any, node: Apply, batched: Flags) -> Function | None:
    function = np.sort if type(op).__name__ == "SortOp" else np.argsort

    def apply(x: np.ndarray, *axis: Any) -> np.ndarray:
        # The axis is an input before PyTensor 3.
        return function(x, shifted(axis[0] if axis else op.axis, x.ndim - 1)[0], op.kind)

    return None if any(batched[1:]) else apply


@_rule("Argmax")
def _argmax(op: Any, node: Apply, batched: Flags) -> Function:
    axes = sorted(shifted(op.axis, node.inputs[0].type.ndim))

    def apply(x: np.ndarray) -> np.ndarray:
        last = np.moveaxis(x, axes, range(-len(axes), 0))
        return last.reshape(*last.shape[: x.ndim - len(axes)], -1).argmax(axis=-1)

    return apply


@_rule("RFFTOp")
def _fourier(op: Any, node: Apply, batched: Flags) -> Function | None:
    def apply(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        waves = np.fft.rfftn(x, sizes.tolist(), range(-len(sizes), 0))
        return np.stack([waves.real, waves.imag], axis=-1).astype(x.dtype, copy=False)

    return None if batched[1] else apply


@_rule("IRFFTOp")
def _inverse_fourier(op: Any, node: Apply, batched: Flags) -> Function | None:
    def apply(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        values = np.fft.irfftn(x[..., 0] + 1j * x[..., 1], sizes.tolist(), range(-len(sizes), 0))
        return (values * sizes.prod()).astype(x.dtype, copy=False)

    return None if batched[1] else apply


@_rule("ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp")
def _unchanged(op: Any, node: Apply, batched: Flags) -> Function:
    return lambda x: x


@_rule("SpecifyShape")
def _specified(op: Any, node: Apply, batched: Flags) -> Function | None:
    def apply(x: np.ndarray, *shape: Any) -> np.ndarray:
        if any(n is not None and n != size for n, size in zip(shape, x.shape[1:], strict=True)):
            wanted = tuple(None if n is None else int(n) for n in shape)
            raise ModelError(f"The model has an array of shape {x.shape[1:]}, but needs {wanted}.")
        return x

    return None if any(batched[1:]) else apply


@_rule("CheckParameterValue")
def _parameter_check(op: Any, node: Apply, batched: Flags) -> Function:
    ndim, dtype = node.outputs[0].type.ndim, node.outputs[0].type.dtype

    def apply(*values: Any) -> np.ndarray:
        x, *conditions = lifted(values, batched)
        valid = padded(reduce(np.logical_and, conditions), ndim)
        if batched[0] and valid.all():
            return x
        return np.where(valid, x, -np.inf).astype(dtype, copy=False)

    return apply


@_rule("CheckAndRaise")
def _assertion(op: Any, node: Apply, batched: Flags) -> Function:
    def apply(*values: Any) -> np.ndarray:
        if not all(np.all(condition) for condition in values[1:]):
            raise op.exc_type(op.msg)
        return spread(values[:1], batched[:1], particle_count(values, batched))[0]

    return apply


@_rule("MakeVector")
def _vector(op: Any, node: Apply, batched: Flags) -> Function:
    return lambda *values: np.stack(
        spread(values, batched, particle_count(values, batched)), axis=1, dtype=op.dtype
    )


@_rule("Join")
def _join(op: Any, node: Apply, batched: Flags) -> Function:
    result = node.outputs[0].type
    skip = int(node.inputs[0].type.ndim == 0)  # the axis is an input before PyTensor 3

    def apply(*values: Any) -> np.ndarray:
        (axis,) = shifted(values[0] if skip else op.axis, result.ndim)
        parts = spread(values[skip:], batched[skip:], particle_count(values, batched))
        return np.concatenate(parts, axis=axis, dtype=result.dtype)

    return apply


@_rule("Alloc")
def _alloc(op: Any, node: Apply, batched: Flags) -> Function | None:
    if any(batched[1:]):
        return None
    return lambda x, *shape: np.broadcast_to(padded(x, len(shape)), (len(x), *map(int, shape)))


@_rule("Reshape")
def _reshape(op: Any, node: Apply, batched: Flags) -> Function | None:
    return None if batched[1] else lambda x, shape: x.reshape(len(x), *shape)
