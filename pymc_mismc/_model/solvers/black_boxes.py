"""Calling user code on a batch: guarding its inputs, checking its outputs, catching failures."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from pymc_mismc._core.blame import blame, uneven_output, where
from pymc_mismc._core.dispatch import BlackBox, Confinement, Link, Role, Rows, join_rows, take_rows
from pymc_mismc._core.errors import ModelError, SolverFailure, WorkerError
from pymc_mismc._core.layout import Shape
from pymc_mismc._isolation.hosted import solve_confined
from pymc_mismc._model.solvers.compile_time import solving_clock
from pymc_mismc._model.solvers.signature import Signature

_PLAIN = frozenset([np.ndarray, np.float64, float])


@dataclass(eq=False)
class SolverBox:
    """The function of a `ResolutionOp`. Its first argument is the index."""

    function: Any
    name: str
    signature: Signature
    dtype: str
    batched: tuple[bool, ...]
    per_particle: bool
    threads: int = 0
    costly: bool = True
    emulate: bool = False
    solver_id: str = ""
    role: Role = "solve"
    vjp: "SolverBox | None" = None
    jacobian: "SolverBox | None" = None
    confinement: Confinement | None = None
    link: Link = ""
    archive: Path | None = None
    index_axes: int = 0
    by_columns: bool = False

    def index_of(self, arguments: Sequence[Any]) -> int | tuple[int, ...]:
        index = np.asarray(arguments[0])
        return tuple(index.tolist()) if index.ndim else int(index)

    def mismatch(
        self, index: Sequence[int], inputs: Sequence[Shape], outputs: Sequence[Shape]
    ) -> str | None:
        signature = self.signature if outputs else replace(self.signature, outputs=())
        if len(index) > 1 and not self.index_axes:
            return f"their index is {index}, and the op takes a single number"
        if (len(inputs), len(outputs)) != (len(signature.inputs), len(signature.outputs)):
            return f"{len(inputs)} input(s) and {len(outputs)} output(s) are not {signature.text}"
        return signature.mismatch(inputs, outputs)

    def __call__(self, arguments: Sequence[Any], count: int) -> Rows:
        if self.confinement is None:
            return self.here(arguments, count)
        return solve_confined(self, arguments, count)

    def here(self, arguments: Sequence[Any], count: int) -> Rows:
        began, solve = solving_clock(), partial(self.function, self.index_of(arguments))
        if self.per_particle:
            rows = _loop(self, solve, arguments, count, len(self.signature.outputs))
        else:
            rows = self._bisect(solve, arguments, count)
        seconds = max(solving_clock() - began, 0.0)
        if rows.outputs is None:
            return Rows(None, rows.failed, seconds)
        problem = self.signature.mismatch(
            [a.shape[flag:] for a, flag in zip(arguments[1:], self.batched[1:], strict=True)],
            [output.shape[1:] for output in rows.outputs],
        )
        if problem:
            raise ModelError(
                f"In {self.name} {problem}, {where(self, arguments, int(rows.failed.argmin()))} "
                "Fix the function or the signature, or raise SolverFailure if it gave up there."
            )
        single = any(output.dtype == np.float32 for output in rows.outputs)
        outputs = [output.astype(self.dtype, copy=False) for output in rows.outputs]
        return Rows(outputs, rows.failed, seconds, single)

    def _bisect(self, solve: Callable[..., Any], arguments: Sequence[Any], count: int) -> Rows:
        """Call a vectorised function; when it raises, halve the batch to find the rows at fault."""
        arrays = [
            (array if flag else np.broadcast_to(array, (count, *array.shape))).copy()
            for array, flag in zip(arguments[1:], self.batched[1:], strict=True)
        ]
        try:
            result = solve(*arrays)
        except (Exception, SystemExit) as error:
            if count > 1:
                halves = (
                    (slice(count // 2), count // 2),
                    (slice(count // 2, None), (count + 1) // 2),
                )
                parts = [
                    self._bisect(solve, take_rows(self.batched, arguments, half), size)
                    for half, size in halves
                ]
                if isinstance(error, _failures(self)):
                    return join_rows(self.name, parts)
            elif isinstance(error, _failures(self)):
                return Rows(None, np.ones(1, bool), 0.0)
            _explain(error, self, arguments, 0)
            raise
        try:
            outputs = [
                _copied(part, self.name)
                for part in _unpack(result, len(self.signature.outputs), self.name)
            ]
            self._check_particle_axis(outputs, count)
        except ModelError as error:
            error.add_note(f"The batch's first call was {where(self, arguments, 0)}")
            raise
        return Rows(outputs, np.zeros(count, bool), 0.0)

    def _check_particle_axis(self, outputs: Sequence[np.ndarray], count: int) -> None:
        for output, core in zip(outputs, self.signature.outputs, strict=True):
            if output.shape[:1] != (count,):
                wanted = f"({', '.join((str(count), *core))}{'' if core else ','})"
                raise ModelError(
                    f"{self.name} is vectorised and returned shape {output.shape} where "
                    f"{wanted} is needed. Keep the leading particle axis in every output."
                )


@dataclass(eq=False)
class OpBox:
    """Any other op that has to run one particle at a time."""

    function: Any
    name: str
    dtypes: tuple[str, ...]
    batched: tuple[bool, ...]
    costly: bool
    per_particle: bool = True
    threads: int = 0
    emulate: bool = False
    solver_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    role: Role = "solve"
    vjp: None = None
    jacobian: None = None
    confinement: Confinement | None = None
    link: Link = ""
    archive: Path | None = None
    index_axes: int = 0
    by_columns: bool = False

    def index_of(self, arguments: Sequence[Any]) -> None:
        return None

    def mismatch(
        self, index: Sequence[int], inputs: Sequence[Shape], outputs: Sequence[Shape]
    ) -> str:
        return "it takes no index"

    def __call__(self, arguments: Sequence[Any], count: int) -> Rows:
        return self.here(arguments, count)

    def here(self, arguments: Sequence[Any], count: int) -> Rows:
        began = solving_clock()
        rows = _loop(self, self.function, arguments, count, len(self.dtypes))
        outputs = rows.outputs and [
            output.astype(dtype, copy=False)
            for output, dtype in zip(rows.outputs, self.dtypes, strict=True)
        ]
        return Rows(outputs, rows.failed, max(solving_clock() - began, 0.0))


def _loop(
    box: BlackBox, function: Callable[..., Any], arguments: Sequence[Any], count: int, outputs: int
) -> Rows:
    """`function` already has the index, if the box takes one."""
    first, name, failures = box.index_of(arguments) is not None, box.name, _failures(box)
    # Inputs and outputs are copied: a function may change the one and reuse the other.
    columns = [
        argument.copy() if flag else map(_fresh, repeat(argument, count))
        for argument, flag in zip(arguments[first:], box.batched[first:], strict=True)
    ]
    failed = np.zeros(count, bool)
    results: list[Any] = []
    for row, point in enumerate(zip(*columns, strict=True) if columns else repeat((), count)):
        try:
            result = function(*point)
            if outputs == 1 and type(result) in _PLAIN:
                results.append(np.array(result))
            else:
                results += [_copied(part, name) for part in _unpack(result, outputs, name)]
        except failures:
            failed[row] = True
        except (Exception, SystemExit) as error:
            _explain(error, box, arguments, row)
            raise
    if not results:
        return Rows(None, failed, 0.0)
    return Rows(
        [_stack(results[i::outputs], box, arguments, failed) for i in range(outputs)], failed, 0.0
    )


def _failures(box: BlackBox) -> tuple[type[BaseException], ...]:
    """The exceptions that mean zero likelihood."""
    forgiving = box.confinement is not None and box.confinement.crash_is_failure
    return (SolverFailure, SystemExit) if forgiving else (SolverFailure,)


def _copied(result: Any, name: str) -> np.ndarray:
    """A masked entry has no value, and so becomes NaN."""
    if isinstance(result, np.ma.MaskedArray):
        result = np.ma.filled(result.astype(float), np.nan)
    return _numeric(np.array(result), name)


def _fresh(argument: Any) -> Any:
    return argument.copy()[()] if isinstance(argument, np.ndarray) else argument


def _unpack(result: Any, outputs: int, name: str) -> Sequence[Any]:
    if outputs == 1:
        wrapped = type(result) is tuple and len(result) == 1 and np.ndim(result[0]) > 0
        return result if wrapped else [result]
    if not isinstance(result, tuple | list) or len(result) != outputs:
        raise ModelError(f"{name} must return a tuple of {outputs} outputs, as its signature says.")
    return result


def _stack(
    results: list[np.ndarray], box: BlackBox, arguments: Sequence[Any], failed: np.ndarray
) -> np.ndarray:
    try:
        return _numeric(np.array(results), box.name)
    except ValueError as error:
        rows = {
            result.shape: int(row)
            for result, row in zip(results, np.flatnonzero(~failed), strict=True)
        }
        if len(rows) > 1:
            calls = [(shape, arguments, row) for shape, row in rows.items()]
            raise uneven_output(box, *calls) from None
        blame(error, box, arguments, int(failed.argmin()))
        raise


def _numeric(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{name} returned {array!s:.100}; it must return real numbers.")
    return array


def _explain(error: BaseException, box: BlackBox, arguments: Sequence[Any], row: int) -> None:
    """Name the call; `sys.exit` becomes an error, since it would end a script in silence."""
    if isinstance(error, SystemExit):
        raise WorkerError(
            f"{box.name} called sys.exit({error.code!r}) {where(box, arguments, row)} Give "
            "`resolution_op` on_crash='failure' if such a point should have zero likelihood."
        ) from error
    blame(error, box, arguments, row)
