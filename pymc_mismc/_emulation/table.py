"""The table of solves: what each emulated op gave, by index and input, whatever it was for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape, as_arrays, shapes_of, width, with_failures
from pymc_mismc._emulation.sites import Answer, Call


@dataclass(frozen=True)
class Solves:
    """Calls of one op at one index. A failure's outputs are NaN. Without `shapes`, all failed."""

    op: str
    index: Index
    inputs: np.ndarray
    outputs: np.ndarray
    failed: np.ndarray
    shapes: tuple[Shape, ...]

    def take(self, rows: np.ndarray) -> "Solves":
        kept = {name: getattr(self, name)[rows] for name in ("inputs", "outputs", "failed")}
        return replace(self, **kept)


Table = tuple[Solves, ...]


def solves_of(op: str, index: Index, inputs: np.ndarray, rows: Rows) -> Solves:
    outputs, shapes = with_failures(rows.outputs, rows.failed), shapes_of(rows.outputs or [])
    return Solves(op, index, inputs.copy(), outputs, rows.failed, shapes)


def joined(parts: Sequence[Solves]) -> Solves:
    """Of one op and index. Those with other shapes than the newest are left out."""
    last = next((part for part in reversed(parts) if part.shapes), parts[-1])
    alike = [part for part in parts if part.inputs.shape[1] == last.inputs.shape[1]]
    absent = np.full(width(last.shapes), np.nan)
    columns = [
        (part.inputs, part.outputs if part.shapes else absent + part.failed[:, None], part.failed)
        for part in alike
        if part.shapes in ((), last.shapes)
    ]
    inputs, outputs, failed = map(np.concatenate, zip(*columns, strict=True))
    return Solves(last.op, last.index, inputs, outputs, failed, last.shapes)


def recording(table: list[Solves], index: Index) -> Answer:
    """Solves for real, and appends to the table."""

    def answer(call: Call) -> Rows:
        rows = call.solve()
        if call.box.role == "solve":
            table.append(solves_of(call.op, index, call.inputs, rows))
        return rows

    return answer


def replaying(table: Sequence[Solves], index: Index) -> Answer:
    """Calls no solver. Each row gets the nearest solve, since BLAS rounds by the batch's size."""
    own = [solves for solves in table if solves.index == index]
    known = {op: joined([s for s in own if s.op == op]) for op in {s.op for s in own}}

    def answer(call: Call) -> Rows:
        if call.box.role == "vjp":
            return call.pull_back(lambda cotangents: np.zeros(call.inputs.shape))
        if call.op not in known:
            return call.fail()
        found = known[call.op].take(nearest(known[call.op].inputs, call.inputs))
        outputs = as_arrays(found.outputs[~found.failed], found.shapes) if found.shapes else None
        return call.fail() if found.failed.all() else Rows(outputs, found.failed, 0.0)

    return answer


def nearest(known: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """For each row of `inputs`, a row of `known`."""
    scale = np.median(np.abs(np.nan_to_num(known)), axis=0) + np.spacing(1.0)
    with np.errstate(all="ignore"):
        distances = cdist(inputs / scale, known / scale, "cityblock")
    return np.nan_to_num(distances, nan=np.inf).argmin(axis=1)
