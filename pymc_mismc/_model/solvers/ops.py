"""The PyTensor op that wraps a solver."""

import copy
import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import integer_dtypes

from pymc_mismc._archive.archive import Archive, as_archive
from pymc_mismc._compat import DifferentiableOp
from pymc_mismc._core.dispatch import Role
from pymc_mismc._core.errors import SolverFailure
from pymc_mismc._isolation.confinement import read_confinement
from pymc_mismc._model.solvers.black_boxes import SolverBox
from pymc_mismc._model.solvers.broadcasting import Subjects, static_leading_shape
from pymc_mismc._model.solvers.derivatives import ContractedJacobian, JacobianBlocks, missing_vjp
from pymc_mismc._model.solvers.signature import Signature, parse_signature


class ResolutionOp(DifferentiableOp):
    """The PyTensor op for a function ``fn(index, *arrays)``.

    Call it with the model's `Resolution` and the arrays. `resolution_op` makes one, and
    describes the parameters.
    """

    # How many calls to run at once in threads, for a function that waits on a server.
    _threads = 0
    _role: Role = "solve"
    # Whether `jacobian` takes a solve for each input.
    _by_columns = False

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        signature: str,
        vectorized: bool = False,
        vjp: Callable[..., Any] | None = None,
        jacobian: Callable[..., Any] | None = None,
        emulate: bool | Literal["auto"] = "auto",
        workdir: bool | str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        on_crash: Literal["raise", "failure"] = "raise",
        archive: Archive | str | os.PathLike[str] | None = None,
    ) -> None:
        if not callable(fn) or not all(f is None or callable(f) for f in (vjp, jacobian)):
            raise TypeError(
                "`fn`, `vjp` and `jacobian` must be functions whose first argument is the index."
            )
        self.fn, self.vectorized, self.vjp, self.jacobian = fn, vectorized, vjp, jacobian
        self.emulate = checked_emulate(emulate)
        self.workdir, self.timeout, self.on_crash = workdir, timeout, on_crash
        self._confinement = read_confinement(workdir, timeout, on_crash)
        self._signature = parse_signature(signature)
        self.signature = self._signature.text
        self.archive = as_archive(archive)
        self._name = getattr(fn, "__name__", type(fn).__name__)
        self._solver_id = uuid.uuid4().hex
        self._shapes: dict[bytes, list[tuple[int, ...]]] = {}
        self._derivatives: dict[Role, ResolutionOp | None] = {}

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
        leading = []
        for number, (array, core) in enumerate(zip(arrays, cores, strict=True)):
            extra = array.ndim - len(core)
            if extra < 0:
                raise TypeError(
                    f"Array {number} of {self._name} has {array.ndim} dimension(s) but "
                    f"{self.signature} says {len(core)}. Fix the array or the signature."
                )
            leading.append(array.type.shape[:extra])
            sizes.update(zip(core, array.type.shape[extra:], strict=True))
        subjects = static_leading_shape(self._name, leading)
        shapes = [
            (*subjects, *(int(name) if name.isdigit() else sizes.get(name) for name in core))
            for core in self._signature.outputs
        ]
        if self._role == "vjp":
            shapes = [array.type.shape for array in arrays[: len(shapes)]]
        outputs = [pt.tensor(dtype=pytensor.config.floatX, shape=shape) for shape in shapes]
        return Apply(self, [index, *arrays], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        values, unbatched = [np.asarray(value) for value in inputs], (False,) * len(inputs)
        box = solver_box(node, unbatched)
        subjects = Subjects(box, unbatched, values)
        rows = box(subjects.rows(1), subjects.size)
        key = values[0].astype("int64").tobytes()
        if rows.outputs is None:
            outputs = self._failed_rows(self._known_shapes(values, key), subjects.size, box)
        else:
            outputs, self._shapes[key] = rows.outputs, [out.shape[1:] for out in rows.outputs]
            if rows.failed.any():
                outputs = self._failed_rows(self._shapes[key], subjects.size, box)
                for output, solved in zip(outputs, rows.outputs, strict=True):
                    output[~rows.failed] = solved
        for storage, output in zip(output_storage, subjects.restored(outputs), strict=True):
            storage[0] = output[0, ...]

    def _known_shapes(self, values: list[np.ndarray], key: bytes) -> list[Any]:
        """The shapes of one call's outputs, for when no call has given any."""
        if key in self._shapes:
            return self._shapes[key]
        sizes: dict[str, int] = {}
        for core, value in zip(self._signature.inputs, values[1:], strict=True):
            sizes.update(zip(core, value.shape[value.ndim - len(core) :], strict=True))
        shapes = [
            tuple(int(name) if name.isdigit() else sizes.get(name) for name in core)
            for core in self._signature.outputs
        ]
        if any(None in shape for shape in shapes):
            raise SolverFailure(
                f"{self._name} failed on its first call, so the size of its output is unknown. "
                "Put the size in the signature, as in '(d)->(4)', or give a better `initval`."
            )
        return shapes

    @staticmethod
    def _failed_rows(shapes: list[Any], count: int, box: SolverBox) -> list[np.ndarray]:
        """Infinities that PyMC's own samplers see as zero likelihood; NaN would derail them."""
        return [np.full((count, *s), np.inf if s else -np.inf, box.dtype) for s in shapes]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[number > 0] * len(node.outputs) for number in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        index, *arrays = inputs
        adjoint = self._derivative("vjp")
        if adjoint is None:
            remedy = "Give `resolution_op` a `vjp` or a `jacobian`."
            missing = [
                grad_not_implemented(self, number, array, remedy)
                for number, array in enumerate(arrays, 1)
            ]
            return [DisconnectedType()(), *missing]
        dense = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return [DisconnectedType()(), *adjoint.make_node(index, *arrays, *dense).outputs]

    def _derivative(self, role: Role) -> "ResolutionOp | None":
        """It is made once, so that PyTensor can merge equal calls of it."""
        if role not in self._derivatives:
            signature = self._signature
            function: Any
            blocks = self.jacobian and JacobianBlocks(
                self.jacobian, self._name, signature, self.vectorized
            )
            if role == "jacobian":
                signature, function = signature.of_jacobian(), blocks
            else:
                signature = signature.of_vjp()
                function = self.vjp or (blocks and ContractedJacobian(blocks))
            self._derivatives[role] = function and self._sibling(role, function, signature)
        return self._derivatives[role]

    def _sibling(self, role: Role, fn: Callable[..., Any], signature: Signature) -> "ResolutionOp":
        """An op for another function of this solver, which is run in the same way."""
        op = copy.copy(self)
        op.fn, op.vjp, op.jacobian, op.emulate = fn, None, None, False
        op._signature, op.signature = signature, signature.text
        op._role, op._name = role, f"the {role} of {self._name}"
        op._shapes, op._derivatives = {}, {}
        return op

    def _box(self, dtype: str, batched: tuple[bool, ...], index_axes: int) -> SolverBox:
        vjp, jacobian = self._derivative("vjp"), self._derivative("jacobian")
        with_cotangents = (*batched, *(True for _ in self._signature.outputs))
        # A gradient from such a Jacobian would cost what differences do, and be counted as one.
        has_vjp = vjp and vjp.fn is not missing_vjp and (self.vjp or not self._by_columns)
        costly = not self.vectorized or self.archive is not None
        return SolverBox(
            self.fn,
            self._name,
            self._signature,
            dtype,
            batched,
            per_particle=not self.vectorized,
            threads=self._threads,
            emulate=costly if self.emulate == "auto" else bool(self.emulate),
            solver_id=self._solver_id,
            role=self._role,
            vjp=vjp._box(dtype, with_cotangents, index_axes) if vjp and has_vjp else None,
            jacobian=jacobian._box(dtype, batched, index_axes) if jacobian else None,
            confinement=self._confinement,
            archive=None if self.archive is None else self.archive.path,
            index_axes=index_axes,
            by_columns=self._by_columns,
        )


def checked_emulate(emulate: Any) -> Any:
    if not (
        emulate == "auto" if isinstance(emulate, str) else isinstance(emulate, bool | np.bool_)
    ):
        raise ValueError(f"`emulate` must be True, False or 'auto', not {emulate!r}.")
    return emulate


def solver_box(node: Apply, batched: tuple[bool, ...]) -> SolverBox:
    """An array with leading axes of its own reaches the box as rows, like one with particles."""
    op: Any = node.op
    arrays = zip(node.inputs[1:], op._signature.inputs, batched[1:], strict=True)
    by_row = (flag or array.type.ndim > len(core) for array, core, flag in arrays)
    return op._box(node.outputs[0].type.dtype, (batched[0], *by_row), node.inputs[0].type.ndim)


def with_stand_in_vjp(op: ResolutionOp) -> ResolutionOp:
    """A copy of the op that has a gradient in any case, for a dispatcher that emulates it.

    If the op has no derivatives, the gradient's box raises when it is really called, and the
    op's own box still says that it has no `vjp`.
    """
    twin = copy.copy(op)
    adjoint = op._derivative("vjp") or op._sibling("vjp", missing_vjp, op._signature.of_vjp())
    twin._derivatives = {"vjp": adjoint, "jacobian": op._derivative("jacobian")}
    return twin


def resolution_op(
    fn: Callable[..., Any] | None = None,
    *,
    signature: str,
    vectorized: bool = False,
    vjp: Callable[..., Any] | None = None,
    jacobian: Callable[..., Any] | None = None,
    emulate: bool | Literal["auto"] = "auto",
    workdir: bool | str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    on_crash: Literal["raise", "failure"] = "raise",
    archive: Archive | str | os.PathLike[str] | None = None,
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
        Arrays with further leading axes broadcast, with one call for each entry of those axes.
    vectorized : bool, default False
        If true, every array arrives with one leading particle axis, and so must leave.
        A row's result must not depend on the other rows.
    vjp : callable, optional
        ``vjp(index, *arrays, *cotangents)`` returns the gradient for each array. It is
        vectorised if `fn` is.
    jacobian : callable, optional
        ``jacobian(index, *arrays)`` returns the output's derivatives by the array, in shape
        ``output.shape + array.shape``. With several outputs or arrays it returns tuples of such
        blocks, as ``blocks[output][array]``; a level with one entry may be left out. It is
        vectorised if `fn` is, and gives the op a gradient if there is no `vjp`. Without it, the
        pilot's climbs for many inputs use `vjp` or finite differences, whichever takes fewer
        solves.
    emulate : bool or "auto", default "auto"
        Whether a fitted stand-in may take over most calls. Real solves correct it, so the
        estimates stay those of `fn`. ``"auto"`` means yes, but for a vectorised function without
        an `archive`; the clock never decides.
    workdir : bool or path, optional
        If true, each worker calls the function in an empty folder of its own. If a path, in a
        copy of that folder, which itself stays untouched. A worker keeps its folder from call to
        call. All are removed afterwards, except that of a call that raised, which the error names.
    timeout : float, optional
        The seconds that one call may take. It is then killed, with every program that it started.
    on_crash : {"raise", "failure"}, default "raise"
        What a time-out, a signal or `sys.exit` in the function means: a `WorkerError` with the
        index and the point, or zero likelihood, counted like `SolverFailure`.

        With `workdir`, `timeout` or ``on_crash="failure"``, the function and its derivatives
        always run in a child process, with ``cores=1`` too, and so must be picklable.
    archive : Archive or path, optional
        A file to which each run adds its solves, and from which later runs train their emulator.
        A few archived points are solved again first, and a solver that has changed raises
        `ValueError`.

    Returns
    -------
    ResolutionOp

    Examples
    --------
    >>> @resolution_op(signature="()->()")
    ... def decay(index, rate):
    ...     return (1 + rate / 2**index) ** -(2**index)
    """
    wrap = partial(
        ResolutionOp,
        signature=signature,
        vectorized=vectorized,
        vjp=vjp,
        jacobian=jacobian,
        emulate=emulate,
        workdir=workdir,
        timeout=timeout,
        on_crash=on_crash,
        archive=archive,
    )
    return wrap if fn is None else wrap(fn)
