"""A graph as a list of NumPy calls on whole arrays of particles.

A value is *batched* if it has an extra leading particle axis. Each node becomes one call
that honours its inputs' axes: by a rule of `array_rules`, or else by a loop over particles.
Nothing is compiled to machine code, so a model is ready in a moment, at every index at
once, and can be pickled. What does not depend on the particles is computed once per index.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from pymc_mismc._core.dispatch import BlackBox, Dispatcher

Flags = tuple[bool, ...]


class AllFailed(Exception):
    """Every particle failed, so there is no output to go on with."""


@dataclass
class Run:
    """The state of one pass over a batch."""

    count: int
    dispatcher: Dispatcher = field(default_factory=Dispatcher)
    rng: Any = None
    failed: np.ndarray | None = None
    solver_seconds: float = 0.0
    single_precision: bool = False
    widest: int = 1


@dataclass(frozen=True)
class Call:
    """How to run one node: ``function(run, *inputs)`` returns a list of outputs."""

    function: Callable[..., Sequence[Any]]
    batched: Flags
    boxes: tuple[BlackBox, ...] = ()


Lowering = Callable[[Apply, Flags], Call]


@dataclass(frozen=True)
class _Step:
    function: Callable[..., Sequence[Any]]
    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    batched: bool


class Program:
    """The calls that compute `outputs`. Generators are not inputs: draws use ``run.rng``."""

    def __init__(
        self, inputs: Mapping[Variable, bool], outputs: Sequence[Variable], lower: Lowering
    ) -> None:
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        flags = {v: flag or isinstance(v.type, RandomType) for v, flag in inputs.items()}
        self._template: list[Any] = [None] * len(inputs)
        self.boxes: list[BlackBox] = []

        def slot_of(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._template)
                self._template.append(variable.data if isinstance(variable, Constant) else None)
                flags.setdefault(variable, isinstance(variable.type, RandomType))
            return slots[variable]

        steps = []
        for node in toposort(outputs, blockers=list(inputs)):
            reads = tuple(map(slot_of, node.inputs))
            batched = tuple(flags[variable] for variable in node.inputs)
            call = lower(node, batched)
            flags.update(zip(node.outputs, call.batched, strict=True))
            self.boxes += call.boxes
            steps.append((call, node, reads, tuple(map(slot_of, node.outputs))))
        self._outputs = list(map(slot_of, outputs))
        self.batched: Flags = tuple(flags[variable] for variable in outputs)

        # Shapes of batched values are unbatched, yet have to wait for the particles.
        varying = {slots[variable] for variable in slots if flags[variable]}
        self._fixed: list[_Step] = []
        self._varying: list[_Step] = []
        for call, node, reads, writes in steps:
            step = _Step(call.function, str(node.op), reads, writes, any(call.batched))
            if varying.isdisjoint(reads):
                self._fixed.append(step)
            else:
                varying.update(writes)
                self._varying.append(step)
        last_use = {slot: n for n, step in enumerate(self._varying) for slot in step.inputs}
        self._spent = [
            [slot for slot in step.inputs if last_use[slot] == n and slot not in self._outputs]
            for n, step in enumerate(self._varying)
        ]
        written = {slot for step in self._fixed for slot in step.outputs}
        self._kept = sorted(written & {*last_use, *self._outputs})

    def prepare(self, run: Run, inputs: Sequence[Any]) -> dict[int, Any]:
        """Compute what the particles do not affect, for any number of later calls."""
        values = self._start(inputs)
        for step in self._fixed:
            _execute(step, run, values)
        return {slot: values[slot] for slot in self._kept}

    def __call__(
        self, run: Run, inputs: Sequence[Any], prepared: Mapping[int, Any] | None = None
    ) -> list[Any]:
        values = self._start(inputs)
        for slot, value in (self.prepare(run, inputs) if prepared is None else prepared).items():
            values[slot] = value
        for step, spent in zip(self._varying, self._spent, strict=True):
            _execute(step, run, values)
            if step.batched:
                run.widest = max(run.widest, getattr(values[step.outputs[-1]], "size", 1))
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]

    def _start(self, inputs: Sequence[Any]) -> list[Any]:
        return [*inputs, *self._template[len(inputs) :]]


def _execute(step: _Step, run: Run, values: list[Any]) -> None:
    try:
        results = step.function(run, *[values[slot] for slot in step.inputs])
    except Exception as error:
        if not hasattr(error, "__notes__"):
            error.add_note(f"Raised by {step.name} in the model's graph.")
            if "broadcast" in str(error):
                error.add_note("Check that the solver's output has the shape of the data.")
        raise
    for slot, result in zip(step.outputs, results, strict=True):
        values[slot] = result


def lifted(values: Sequence[Any], batched: Flags) -> Iterator[np.ndarray]:
    """Give unbatched values a particle axis of length one."""
    for value, flag in zip(values, batched, strict=True):
        yield value if flag else np.asarray(value)[None]


def spread(values: Sequence[Any], batched: Flags, count: int) -> list[np.ndarray]:
    """Give every value a full particle axis, without copying."""
    return [
        value if flag else np.broadcast_to(value, (count, *np.shape(value)))
        for value, flag in zip(values, batched, strict=True)
    ]


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run a node once through its op's own Python code."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]
