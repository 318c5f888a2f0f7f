"""How PyTensor's array ops act on a leading particle axis.

A rule takes a node and says which of its inputs are batched. It returns a function of the
input values, or None to leave the node to the loop over particles. Rules go by class name,
since the modules that hold these classes differ between PyTensor's versions.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special
from pytensor.graph.basic import Apply
from pytensor.tensor.utils import import_func_from_string

from pymc_mismc._compat import reading_node
from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.batching.program import Flags, lifted, perform, spread

Function = Callable[..., Any]
Rule = Callable[[Any, Apply, Flags], Function | None]

RULES: dict[str, Rule] = {}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _shifted(axis: Any, ndim: int) -> tuple[int, ...]:
    axes = range(ndim) if axis is None else np.atleast_1d(axis)
    return tuple(int(a) % ndim + 1 for a in axes)


def _padded(value: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the particle axis, so that the rest broadcasts from the right."""
    return value.reshape(len(value), *[1] * (ndim + 1 - value.ndim), *value.shape[1:])


def _count(values: tuple[Any, ...], batched: Flags) -> int:
    return len(values[batched.index(True)])


_SCALAR_FUNCTIONS: dict[str, Function] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": np.clip,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1],
    "Softplus": lambda x: np.logaddexp(0, x),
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
    return np.vectorize(scalar_op.impl)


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
        if any(values[number].shape[axis] != output.shape[axis] for number, axis in unsure):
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
    axes, dtype = _shifted(op.axis, node.inputs[0].type.ndim), node.outputs[0].type.dtype
    wide = "float64" if dtype == "float32" else dtype
    return ufunc and (lambda x: ufunc.reduce(x, axes, wide).astype(dtype, copy=False))


@_rule("Softmax", "LogSoftmax", "LogSumExp")
def _normalised(op: Any, node: Apply, batched: Flags) -> Function:
    special = scipy.special
    functions = {"Softmax": special.softmax, "LogSoftmax": special.log_softmax}
    function = functions.get(type(op).__name__, special.logsumexp)
    return partial(function, axis=_shifted(op.axis, node.inputs[0].type.ndim))


@_rule("CumOp")
def _cumulative(op: Any, node: Apply, batched: Flags) -> Function | None:
    if op.axis is None:
        return None
    (axis,) = _shifted(op.axis, node.inputs[0].type.ndim)
    function = np.cumsum if op.mode == "add" else np.cumprod
    return partial(function, axis=axis, dtype=node.outputs[0].type.dtype)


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
        valid = _padded(reduce(np.logical_and, conditions), ndim)
        if batched[0] and valid.all():
            return x
        return np.where(valid, x, -np.inf).astype(dtype, copy=False)

    return apply


@_rule("CheckAndRaise")
def _assertion(op: Any, node: Apply, batched: Flags) -> Function:
    def apply(*values: Any) -> np.ndarray:
        if not all(np.all(condition) for condition in values[1:]):
            raise op.exc_type(op.msg)
        return spread(values[:1], batched[:1], _count(values, batched))[0]

    return apply


@_rule("MakeVector")
def _vector(op: Any, node: Apply, batched: Flags) -> Function:
    return lambda *values: np.stack(
        spread(values, batched, _count(values, batched)), axis=1, dtype=op.dtype
    )


@_rule("Join")
def _join(op: Any, node: Apply, batched: Flags) -> Function:
    result = node.outputs[0].type
    skip = int(node.inputs[0].type.ndim == 0)  # the axis is an input before PyTensor 3

    def apply(*values: Any) -> np.ndarray:
        (axis,) = _shifted(values[0] if skip else op.axis, result.ndim)
        parts = spread(values[skip:], batched[skip:], _count(values, batched))
        return np.concatenate(parts, axis=axis, dtype=result.dtype)

    return apply


@_rule("Alloc")
def _alloc(op: Any, node: Apply, batched: Flags) -> Function | None:
    if any(batched[1:]):
        return None
    return lambda x, *shape: np.broadcast_to(_padded(x, len(shape)), (len(x), *map(int, shape)))


def _flat_positions(node: Apply, shape: tuple[int, ...], others: tuple[Any, ...]) -> list[Any]:
    """Run an op that only moves entries on their numbers, to learn where they go."""
    return perform(node, [np.arange(np.prod(shape, dtype=int)).reshape(shape), *others])


@_rule("Reshape")
def _reshape(op: Any, node: Apply, batched: Flags) -> Function | None:
    return None if batched[1] else lambda x, shape: x.reshape(len(x), *shape)


@_rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "Split")
def _gather(op: Any, node: Apply, batched: Flags) -> Function | None:
    def apply(x: np.ndarray, *others: Any) -> Any:
        flat = x.reshape(len(x), -1)
        taken = [flat.take(where, axis=1) for where in _flat_positions(node, x.shape[1:], others)]
        return taken if len(taken) > 1 else taken[0]

    return None if any(batched[1:]) else apply


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _scatter(op: Any, node: Apply, batched: Flags) -> Function | None:
    if any(batched[2:]):
        return None
    reader = reading_node(node)

    def apply(x: Any, y: Any, *indices: Any) -> np.ndarray:
        x, y = spread((x, y), batched[:2], _count((x, y), batched))
        (where,) = _flat_positions(reader, x.shape[1:], indices)
        flat, y = np.array(x, order="C").reshape(len(x), -1), _padded(y, np.ndim(where))
        if op.set_instead_of_inc:
            flat[:, where] = y
        elif getattr(op, "ignore_duplicates", False) or np.unique(where).size == where.size:
            flat[:, where] += y
        else:
            np.add.at(flat, (slice(None), where), y)  # type: ignore[arg-type]
        return flat.reshape(x.shape)

    return apply


@_rule("Dot")
def _dot(op: Any, node: Apply, batched: Flags) -> Function | None:
    if any(variable.type.ndim < 2 for variable in node.inputs):
        return None

    def apply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # With one matrix for all particles, one large product beats many small ones.
        if not batched[1] and b.size == b.shape[-2] * b.shape[-1]:
            return np.tensordot(a, b.reshape(b.shape[-2:]), 1)
        if not batched[0] and a.size == a.shape[-2] * a.shape[-1]:
            return np.tensordot(b, a.reshape(a.shape[-2:]), (-2, 1)).swapaxes(-1, -2)
        return a @ b

    return apply


@_rule("SolveTriangular")
def _triangular_solve(op: Any, node: Apply, batched: Flags) -> Function | None:
    def apply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        columns = b[..., None] if op.b_ndim == 1 else b
        size = a.shape[-1]
        if not batched[0] and a.size == size * size:
            front = np.moveaxis(columns, -2, 0)
            flat = scipy.linalg.solve_triangular(
                a.reshape(size, size), front.reshape(size, -1), lower=op.lower, check_finite=False
            )
            solution = np.moveaxis(flat.reshape(front.shape), 0, -2)
        else:
            shape = np.broadcast_shapes(a.shape[:-2], columns.shape[:-2]) + columns.shape[-2:]
            solution = np.zeros(shape, node.outputs[0].type.dtype)
            for row in range(size) if op.lower else reversed(range(size)):
                known = slice(0, row) if op.lower else slice(row + 1, size)
                rest = (a[..., row, known, None] * solution[..., known, :]).sum(axis=-2)
                solution[..., row, :] = (columns[..., row, :] - rest) / a[..., row, row, None]
        return solution[..., 0] if op.b_ndim == 1 else solution

    return None if op.unit_diagonal else apply


@_rule("Cholesky")
def _cholesky(op: Any, node: Apply, batched: Flags) -> Function:
    def factor(matrices: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.cholesky(matrices, upper=not op.lower)
        except np.linalg.LinAlgError:
            if matrices.ndim == 2:
                return np.full_like(matrices, np.nan)
            return np.stack([factor(matrix) for matrix in matrices])

    return factor


@_rule("Det")
def _determinant(op: Any, node: Apply, batched: Flags) -> Function:
    return np.linalg.det


@_rule("Blockwise")
def _blockwise(op: Any, node: Apply, batched: Flags) -> Function | None:
    # The rules of these ops broadcast over any number of leading axes.
    name = type(op.core_op).__name__
    if name in ("Dot", "SolveTriangular", "Cholesky", "Det"):
        return RULES[name](op.core_op, node, batched)
    return None
