"""The seam between the model's solvers and whatever runs them."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.layout import Shape

# In a thread that solves for a run, this is set once the run has given up.
ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
# While a box with a `link` is called, this holds the particles' positions, a row for each call.
POSITIONS: ContextVar[np.ndarray | None] = ContextVar("positions", default=None)


@contextmanager
def at_positions(positions: np.ndarray | None) -> Iterator[None]:
    token = POSITIONS.set(positions)
    try:
        yield
    finally:
        POSITIONS.reset(token)


Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Role = Literal["solve", "vjp", "jacobian"]
# In a chain of costly boxes: whether one hands its outputs to another, or only takes another's.
# Where variables grow, all other boxes count as ends, since their inputs may grow too.
Link = Literal["", "feeds", "ends"]


@dataclass(frozen=True)
class Rows:
    """What a black box returned for a batch. Outputs leave out the rows that failed."""

    outputs: list[np.ndarray] | None
    failed: np.ndarray
    seconds: float
    single_precision: bool = False


@dataclass(frozen=True)
class Confinement:
    """How a solver runs that must have a process of its own. A private folder begins as a copy
    of `template`, or empty."""

    private_folder: bool
    template: Path | None
    timeout: float
    crash_is_failure: bool


class BlackBox(Protocol):
    """User code in a graph, applied to a batch.

    Arguments marked in `batched` have a leading particle axis. A box that is `per_particle`
    gives the same numbers however the batch is cut. One with `threads` waits on a server,
    and wants that many calls at once. One that is not `costly` is PyTensor's own code.

    All boxes of one op share a `solver_id`. One whose `role` is "solve" takes
    ``(index, *arrays)``, may be replaced by a fitted stand-in if `emulate` is set, and offers
    the derivatives that it has as boxes of their own:

    - `vjp` takes ``(index, *arrays, *cotangents)``, the cotangents batched, and returns a
      gradient for each array. An op with only a Jacobian has one that contracts it.
    - `jacobian` takes ``(index, *arrays)``, and returns for each output in turn a block for
      each array, of shape ``output.shape + array.shape``. If it works `by_columns`, it costs a
      solve for each input.
    """

    function: Any
    name: str
    batched: tuple[bool, ...]
    per_particle: bool
    threads: int
    costly: bool
    emulate: bool
    solver_id: str
    role: Role
    confinement: Confinement | None
    link: Link
    archive: Path | None
    index_axes: int
    by_columns: bool

    @property
    def vjp(self) -> "BlackBox | None": ...

    @property
    def jacobian(self) -> "BlackBox | None": ...

    def index_of(self, arguments: Sequence[Any]) -> int | tuple[int, ...] | None:
        """The index as the user's function gets it, if the box takes one."""

    def mismatch(
        self, index: Sequence[int], inputs: Sequence[Shape], outputs: Sequence[Shape]
    ) -> str | None:
        """Say why a solve with these shapes cannot be one of its own. `outputs` may be empty."""

    def __call__(self, arguments: Sequence[Any], count: int) -> Rows:
        """Solve, in a child process if the box has a `confinement`."""

    def here(self, arguments: Sequence[Any], count: int) -> Rows:
        """Solve in this process, which a worker does for a confined box too."""


Call = tuple[BlackBox, Sequence[Any], Rows]
# While a run compiles its model, which may take a few solves, these are listed here.
EARLY_CALLS: ContextVar[list[Call] | None] = ContextVar("early_calls", default=None)


class Dispatcher:
    """Decides where work happens. This one does it here and now."""

    undivided = 1  # a batch of up to so many particles reaches it in one call

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        rows = box(arguments, count)
        if (calls := EARLY_CALLS.get()) is not None:
            calls.append((box, arguments, rows))
        return rows

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Apply a function to independent items, keeping their order."""
        return [function(item) for item in items]


def take_rows(batched: Sequence[bool], arguments: Sequence[Any], rows: Any) -> list[Any]:
    return [a[rows] if flag else a for a, flag in zip(arguments, batched, strict=True)]


def join_rows(name: str, pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    outputs = []
    for parts in zip(*(piece.outputs for piece in pieces if piece.outputs), strict=True):
        check_one_shape(name, (part.shape[1:] for part in parts))
        outputs.append(np.concatenate(parts))
    return Rows(
        outputs or None,
        np.concatenate([piece.failed for piece in pieces]),
        sum(piece.seconds for piece in pieces),
        any(piece.single_precision for piece in pieces),
    )


def single_rows(rows: Rows) -> Iterator[Rows]:
    position, seconds = 0, rows.seconds / len(rows.failed)
    for failed in rows.failed:
        outputs = None if failed else [output[[position]] for output in rows.outputs or []]
        yield Rows(outputs, np.array([failed]), seconds, rows.single_precision)
        position += not failed


def check_one_shape(name: str, shapes: Iterable[tuple[int, ...]]) -> None:
    first, *others = dict.fromkeys(shapes)
    if others:
        raise ModelError(
            f"{name} returned shape {first} at one point and {others[0]} at another. "
            "An output's shape may change with the index only: wrap a loop of varying length, "
            "with what reduces it, in a `resolution_op`."
        )
