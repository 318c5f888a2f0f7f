"""A graph as a list of NumPy calls on whole arrays of particles.

A value is *batched* if it has an extra leading particle axis. Each node becomes one call
that honours its inputs' axes: by one of the `rules`, or else by a loop over particles.
Nothing is compiled to machine code, so a model is ready in a moment, at every index at
once, and can be pickled. What does not depend on the particles is computed once per index.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from pymc_mismc._core.dispatch import BlackBox, Dispatcher
from pymc_mismc._model.batching.ragged import Ragged, batch_of_one, gathered, particle

Flags = tuple[bool, ...]


class AllFailed(Exception):
    """Every particle failed, so there is no output to go on with."""


@dataclass
class Run:
    """The state of one pass over a batch. A `supervisor` makes each call in the pass's place."""

    count: int
    dispatcher: Dispatcher = field(default_factory=Dispatcher)
    rng: Any = None
    failed: np.ndarray | None = None
    solver_seconds: float = 0.0
    single_precision: bool = False
    widest: int = 1
    ragged: bool = False
    supervisor: "Callable[[Step, Run, Sequence[Any]], Sequence[Any]] | None" = None
    positions: np.ndarray | None = None

    def part(self, count: int) -> "Run":
        """A pass over some of the particles, to `absorb` when it is over."""
        return replace(self, count=count, failed=None, solver_seconds=0.0, ragged=False)

    def absorb(self, part: "Run") -> None:
        self.solver_seconds += part.solver_seconds
        self.single_precision |= part.single_precision
        self.widest = max(self.widest, part.widest * self.count // part.count)

    def gather(self, rows: Sequence[Sequence[Any]], batched: Flags) -> list[Any]:
        """Join the outputs that each particle gave."""
        outputs = list(map(gathered, zip(*rows, strict=True), batched))
        self.ragged |= any(isinstance(output, Ragged) for output in outputs)
        return outputs


@dataclass(frozen=True)
class Call:
    """How to run one node: ``function(run, *inputs)`` returns a list of outputs."""

    function: Callable[..., Sequence[Any]]
    batched: Flags
    boxes: tuple[BlackBox, ...] = ()
    direct: Callable[..., Any] | None = None  # the same without `run`, for a single output
    ruled: bool = False  # this package's arithmetic, which has to agree with PyTensor's
    solves: bool = False  # the user's own code
    slow_ops: tuple[str, ...] = ()  # PyTensor's ops in it that take one particle at a time
    loops: bool = False  # it makes many small calls, whatever the number of particles


Lowering = Callable[[Apply, Flags], Call]


@dataclass(frozen=True, eq=False)
class Step:
    """A call in a program. `batched` is for its inputs."""

    call: Call
    node: Apply
    batched: Flags
    reads: tuple[int, ...]
    writes: tuple[int, ...]


class Program:
    """The calls that compute `outputs`. Generators are not inputs: draws use ``run.rng``.

    `changing` are the inputs that differ between calls; by default, the batched ones.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, bool],
        outputs: Sequence[Variable],
        lower: Lowering,
        changing: Collection[Variable] | None = None,
    ) -> None:
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        flags = {v: flag or isinstance(v.type, RandomType) for v, flag in inputs.items()}
        self._template: list[Any] = [None] * len(inputs)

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
            alone = detached(node)
            call = lower(alone, batched)
            flags.update(zip(node.outputs, call.batched, strict=True))
            steps.append(Step(call, alone, batched, reads, tuple(map(slot_of, node.outputs))))
        self._outputs = list(map(slot_of, outputs))
        self.batched: Flags = tuple(flags[variable] for variable in outputs)
        self.boxes = [box for step in steps for box in step.call.boxes]
        self.chains = _chains(steps)
        self.slow_ops = tuple(name for step in steps for name in step.call.slow_ops)
        self.loops = any(step.call.loops for step in steps)

        # Shapes of batched values are unbatched, yet have to wait for the particles.
        changing = [v for v in inputs if flags[v]] if changing is None else changing
        varying = {slots[v] for v in slots if v in changing or isinstance(v.type, RandomType)}
        fixed, later = [], []
        for step in steps:
            if varying.isdisjoint(step.reads):
                fixed.append(step)
            else:
                varying.update(step.writes)
                later.append(step)
        needed = {*self._outputs, *(slot for step in later for slot in step.reads)}
        self._kept = sorted(needed & {slot for step in fixed for slot in step.writes})
        self._fixed, self._varying = _schedule(fixed, needed), _schedule(later, self._outputs)

    def prepare(self, run: Run, inputs: Sequence[Any]) -> dict[int, Any]:
        """Compute what the changing inputs do not affect, for any number of later calls."""
        values = [*inputs, *self._template[len(inputs) :]]
        _execute(self._fixed, run, values)
        return {slot: values[slot] for slot in self._kept}

    def __call__(
        self, run: Run, inputs: Sequence[Any], prepared: Mapping[int, Any] | None = None
    ) -> list[Any]:
        values = [*inputs, *self._template[len(inputs) :]]
        for slot, value in (self.prepare(run, inputs) if prepared is None else prepared).items():
            values[slot] = value
        _execute(self._varying, run, values)
        return [values[slot] for slot in self._outputs]


def enclosing(function: Callable[..., Any], batched: Flags, *programs: Program) -> Call:
    """The call of a node that runs other programs."""
    return Call(
        function,
        batched,
        tuple(box for program in programs for box in program.boxes),
        slow_ops=tuple(name for program in programs for name in program.slow_ops),
        loops=any(program.loops for program in programs),
    )


def detached(node: Apply) -> Apply:
    """A copy that does not drag the whole graph along when it is pickled."""
    inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    return Apply(node.op, inputs, [output.type() for output in node.outputs])


def _chains(steps: Sequence[Step]) -> list[tuple[BlackBox, BlackBox]]:
    """The pairs of the user's functions of which the second depends on the first's outputs."""
    sources: dict[int, dict[BlackBox, None]] = {}
    pairs = []
    for step in steps:
        earlier = {box: None for slot in step.reads for box in sources.get(slot, ())}
        if step.call.solves and step.call.boxes and any(step.batched):
            pairs += [(box, step.call.boxes[0]) for box in earlier]
            earlier[step.call.boxes[0]] = None
        sources.update(dict.fromkeys(step.writes, earlier))
    return pairs


def _schedule(steps: Sequence[Step], kept: Collection[int]) -> list[tuple[Any, ...]]:
    """All that the inner loop needs of each step, with the slots that it is the last to read."""
    last = {slot: step for step in steps for slot in step.reads if slot not in kept}
    return [
        (
            step,
            step.call.direct,
            step.reads,
            step.writes[-1],
            any(step.call.batched),
            [slot for slot in step.reads if last.get(slot) is step],
        )
        for step in steps
    ]


def _execute(schedule: Sequence[tuple[Any, ...]], run: Run, values: list[Any]) -> None:
    read = values.__getitem__
    for step, direct, reads, write, batched, spent in schedule:
        try:
            if direct and not (run.ragged or run.supervisor):
                values[write] = result = direct(*map(read, reads))
            else:
                results = _call(step, run, list(map(read, reads)))
                for slot, result in zip(step.writes, results, strict=True):
                    values[slot] = result
        except Exception as error:
            if not hasattr(error, "__notes__"):
                error.add_note(f"Raised by {step.node.op} in the model's graph.")
                if "broadcast" in str(error):
                    error.add_note("Check that the solver's output has the shape of the data.")
            raise
        if batched and getattr(result, "size", 1) > run.widest:
            run.widest = result.size
        for slot in spent:
            values[slot] = None


def _call(step: Step, run: Run, values: Sequence[Any]) -> Sequence[Any]:
    if run.ragged and any(isinstance(value, Ragged) for value in values):
        return _row_by_row(step, run, values)
    return run.supervisor(step, run, values) if run.supervisor else step.call.function(run, *values)


def _row_by_row(step: Step, run: Run, values: Sequence[Any]) -> list[Any]:
    """Give each particle a batch of its own, in which nothing is ragged."""
    rows = {}
    for row in range(run.count):
        if run.failed is not None and run.failed[row]:
            continue
        part = run.part(1)
        own = [batch_of_one(v, flag, row) for v, flag in zip(values, step.batched, strict=True)]
        try:
            supervisor = run.supervisor
            outputs = supervisor(step, part, own) if supervisor else step.call.function(part, *own)
            rows[row] = list(map(particle, outputs, step.call.batched, [0] * len(outputs)))
        except AllFailed:
            pass
        run.absorb(part)
    return gather_survivors(run, rows, step.call.batched)


def gather_survivors(run: Run, rows: Mapping[int, Sequence[Any]], batched: Flags) -> list[Any]:
    """The particles that are not in `rows` have failed, and borrow another's values."""
    if not rows:
        raise AllFailed
    if len(rows) < run.count:
        run.failed = ~np.isin(np.arange(run.count), list(rows))
    spare = next(iter(rows.values()))
    return run.gather([rows.get(row, spare) for row in range(run.count)], batched)


def lifted(values: Sequence[Any], batched: Flags) -> Iterator[np.ndarray]:
    """Give unbatched values a particle axis of length one."""
    for value, flag in zip(values, batched, strict=True):
        yield value if flag else np.asarray(value)[None]


def spread(values: Sequence[Any], batched: Flags, count: int) -> list[np.ndarray]:
    """Give every value a full particle axis, without copying."""
    return [
        value.stacked()
        if type(value) is Ragged
        else value
        if flag
        else np.broadcast_to(value, (count, *np.shape(value)))
        for value, flag in zip(values, batched, strict=True)
    ]
