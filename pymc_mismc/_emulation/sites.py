"""The seam at which a model's emulated ops are answered, and how their calls are told apart.

A *site* is what one fit covers: an op with one set of data. Where an op is broadcast over subjects
with *conditions* of their own, such as doses or times, each set of conditions is a site too.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import POSITIONS, BlackBox, Dispatcher, Item, Outcome, Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import as_arrays, as_rows
from pymc_mismc._core.target import Target


def is_emulated(box: BlackBox) -> bool:
    return box.emulate and any(box.batched)


@dataclass(frozen=True)
class Call:
    """One batch of an emulated op, or of its `vjp`. The first `arrays` arguments are the op's own.

    `op` is a name that holds in any process. Fits are functions of the rows of `inputs`.
    """

    op: str
    box: BlackBox
    arguments: Sequence[Any]
    arrays: int
    inputs: np.ndarray
    inner: Dispatcher

    @property
    def data(self) -> bytes:
        return _data(self.box.batched[: self.arrays], self.arguments)

    @property
    def own_inputs(self) -> np.ndarray:
        return _varying(self.box.batched[: self.arrays], self.arguments)

    def solve(self) -> Rows:
        return self.inner.solve(self.box, self.arguments, len(self.inputs))

    def fail(self) -> Rows:
        return Rows(None, np.ones(len(self.inputs), bool), 0.0)

    def pull_back(self, function: Callable[[np.ndarray], np.ndarray]) -> Rows:
        """Answer a `vjp` by a function from rows of cotangents to rows of gradients."""
        count, pairs = len(self.inputs), list(zip(self.arguments, self.box.batched, strict=True))
        whole = [a if flag else np.broadcast_to(a, (count, *np.shape(a))) for a, flag in pairs[1:]]
        shapes = [a.shape[1:] for a, flag in pairs[1 : self.arrays] if flag]
        parts = iter(as_arrays(function(as_rows(whole[self.arrays - 1 :])), shapes))
        zeros = (np.zeros((count, *np.shape(a))) for a, flag in pairs[1:] if not flag)
        gradients = [next(parts if flag else zeros) for _, flag in pairs[1 : self.arrays]]
        return Rows(gradients, np.zeros(count, bool), 0.0)


Answer = Callable[[Call], Rows]


@dataclass(frozen=True)
class Ops:
    """What the model does with its emulated ops.

    By op, `conditions` mask the inputs that are constants of each subject. `positive` ops need
    logs. `idle` masks the coordinates that reach no op. A particle makes `calls` calls of the
    busiest one, and at most so many `inputs` of any vary freely.
    """

    conditions: dict[str, np.ndarray]
    positive: tuple[str, ...]
    idle: np.ndarray
    calls: int
    inputs: int

    @property
    def nested(self) -> bool:
        """A hierarchy's op has few inputs, and its emulator is soon good enough everywhere."""
        return bool(np.sum(~self.idle) > 2 * self.inputs)


class Seam(Dispatcher):
    """Gives the calls of emulated ops to `answer`, and all others to `inner`."""

    def __init__(self, inner: Dispatcher, boxes: Sequence[BlackBox], answer: Answer) -> None:
        self._inner, self._answer = inner, answer
        self._boxes = [box for box in dict.fromkeys(boxes) if is_emulated(box)]
        self._solvers = list(dict.fromkeys(box.solver_id for box in self._boxes))

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        own = [known for known in self._boxes if known.solver_id == box.solver_id]
        batched = box.batched[: len(own[0].batched)] if own else ()
        if not any(batched):
            return self._inner.solve(box, arguments, count)
        # What passes between chained ops may be a whole mesh, and a growing variable has no fixed
        # size. So those ops are fitted to the particles' positions.
        if box.link and box in own and (inputs := POSITIONS.get()) is not None:
            op = f"{box.link} {self._boxes.index(box)}"
        else:
            inputs = _varying(batched, arguments)
            op = f"{self._solvers.index(box.solver_id)}:{''.join('01'[flag] for flag in batched)}"
            op += f":{_digest(_data(batched, arguments))}" if len(own) > 1 else ""
        return self._answer(Call(op, box, arguments, len(batched), inputs, self._inner))

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return self._inner.each(function, items)


def answered(target: Target, answer: Answer, start: Index | None = None) -> Target:
    """A view of the target. Positions that reach the seam have the columns of any `start`."""
    return target.through(Seam(target.dispatcher, target.boxes, answer), start)


def by_site(
    op: str, inputs: np.ndarray, conditions: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each site's name, its rows, and their inputs without the columns that are `conditions`."""
    if conditions is None or len(conditions) != inputs.shape[1]:
        yield op, np.arange(len(inputs)), inputs
        return
    fixed = inputs[:, conditions]
    labels = np.einsum("ij,j->i", fixed, np.sqrt(np.arange(2.0, 2 + fixed.shape[1])))
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(labels[order]))):
        yield f"{op}@{_digest(fixed[rows[0]].tobytes())}", rows, inputs[rows][:, ~conditions]


def calls_by_point(view: Target, index: Index, points: np.ndarray, answer: Answer) -> dict:
    """Each op's inputs, by point, call and input. An op that only some points reach is absent."""
    calls: dict[str, list[np.ndarray]] = {}

    def note(call: Call) -> Rows:
        if len(call.inputs) % len(points) == 0:
            rows = call.inputs.reshape(len(points), -1, call.inputs.shape[1])
            calls.setdefault(call.op, []).append(rows)
        return answer(call)

    watched = answered(view, note)
    watched.dispatcher.undivided = len(points)
    watched.complete(index, points, watched.evaluate(index, points).carried)
    return {op: np.hstack(parts) for op, parts in calls.items()}


def _varying(batched: Sequence[bool], arguments: Sequence[Any]) -> np.ndarray:
    return as_rows([argument for argument, flag in zip(arguments, batched, strict=False) if flag])


def _data(batched: Sequence[bool], arguments: Sequence[Any]) -> bytes:
    """What tells a call's data from other data: all but the index and the particles' values."""
    return b"|".join(
        repr(np.shape(argument)[1:]).encode() if flag else np.asarray(argument, float).tobytes()
        for argument, flag in zip(arguments[1:], batched[1:], strict=False)
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
