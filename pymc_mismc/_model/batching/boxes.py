"""Runs a black box as one step of a program, and keeps track of the particles that fail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mismc._core.dispatch import BlackBox, Rows, at_positions, take_rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.batching.program import AllFailed, Call, Flags, Run
from pymc_mismc._model.solvers.black_boxes import OpBox, SolverBox
from pymc_mismc._model.solvers.broadcasting import Subjects
from pymc_mismc._model.solvers.ops import solver_box


def lower_solver(node: Apply, batched: Flags) -> Call:
    if batched[0]:
        raise ModelError(f"The index given to {node.op} is random. Pass it the Resolution.")
    box, flags = solver_box(node, batched), (any(batched),) * len(node.outputs)
    arrays = zip(node.inputs[1:], box.signature.inputs, strict=True)
    if any(array.type.ndim > len(core) for array, core in arrays):
        return _broadcast_call(box, batched, flags)
    return box_call(box, flags)


def _broadcast_call(box: SolverBox, batched: Flags, flags: Flags) -> Call:
    """Each subject of each particle is a row, and a particle fails if any of its rows does."""
    solve_rows = box_call(box, (True,)).function

    def apply(run: Run, *values: Any) -> list[np.ndarray]:
        subjects, count = Subjects(box, batched, values), run.count if flags[0] else 1
        dead = None if run.failed is None or not flags[0] else run.failed.repeat(subjects.size)
        rows = replace(run, count=count * subjects.size, failed=dead)
        try:
            outputs = subjects.restored(solve_rows(rows, *subjects.rows(count)))
        finally:
            run.solver_seconds, run.single_precision = rows.solver_seconds, rows.single_precision
        if rows.failed is not None:
            failed = rows.failed.reshape(count, -1).any(axis=1)
            if failed.all():
                raise AllFailed
            run.failed = failed
        return outputs if flags[0] else [output[0, ...] for output in outputs]

    return Call(apply, flags, (box,))


def box_call(box: BlackBox, flags: Flags) -> Call:
    def for_all(run: Run, *values: Any) -> list[np.ndarray]:
        rows = run.dispatcher.solve(box, values, 1)
        if rows.outputs is None:
            raise AllFailed
        return [output[0, ...] for output in rows.outputs]

    def for_each(run: Run, *values: Any) -> list[np.ndarray]:
        # A particle that failed in one solver must not reach the next.
        if run.failed is None:
            rows = _solve(run, box, values, slice(None))
            failed = rows.failed
        else:
            alive, failed = np.flatnonzero(~run.failed), run.failed.copy()
            rows = _solve(run, box, take_rows(box.batched, values, alive), alive)
            failed[alive] = rows.failed
        run.solver_seconds += rows.seconds
        run.single_precision |= rows.single_precision
        if rows.outputs is None:
            raise AllFailed
        if not failed.any():
            return rows.outputs
        run.failed = failed
        # Failed rows borrow a neighbour's values, which keeps later ops and checks quiet.
        source = np.maximum(np.cumsum(~failed) - 1, 0)
        return [output[source] for output in rows.outputs]

    return Call(for_each if flags[0] else for_all, flags, (box,))


def _solve(run: Run, box: BlackBox, values: Any, alive: slice | np.ndarray) -> Rows:
    count = run.count if isinstance(alive, slice) else len(alive)
    if not box.link or run.positions is None or len(run.positions) != run.count:
        return run.dispatcher.solve(box, values, count)
    with at_positions(run.positions[alive]):
        return run.dispatcher.solve(box, values, count)


def link_chains(pairs: Sequence[tuple[BlackBox, BlackBox]]) -> None:
    """Mark chained boxes. Other code in an emulated op's chain is emulated with it."""
    for first, second in pairs:
        first.link, second.link = "feeds", second.link or "ends"
    for pair in [*pairs, *pairs]:
        for box in pair:
            if isinstance(box, OpBox) and all(dtype.startswith("float") for dtype in box.dtypes):
                box.emulate = any(member.emulate for member in pair)
