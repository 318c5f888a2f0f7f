"""Checks that a solver gives in workers, side by side, what it gave alone.

The serial side of the comparison is the run's own first solves, so it is free. The workers
repeat two of them, or a few more if they are quick.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Rows, single_rows, take_rows
from pymc_mismc._core.errors import ParallelWarning, WorkerError
from pymc_mismc._execution.closeness import agree, magnitudes
from pymc_mismc._isolation.child import Crash
from pymc_mismc._isolation.children import Abandoned, Children, solve_here
from pymc_mismc._isolation.file_watch import solve_watched
from pymc_mismc._isolation.parcels import Parcel

# A collision needs two solves at once.
_FEWEST_REPEATS = 2
# More repeats catch rarer collisions, and cost the user solves.
MOST_REPEATS = 12
_REPEAT_SECONDS = 0.05
_MOST_WORKERS = 4
_REMEDY = "If it works through files, `workdir` would help: it gives each worker its own folder."


@dataclass(frozen=True)
class SerialSolve:
    """One row that was solved while nothing else was."""

    arguments: list[Any]
    rows: Rows


@dataclass(frozen=True)
class Dispute:
    """What went wrong side by side. Without a `serial`, no value was seen to be wrong."""

    what: str
    serial: SerialSolve | None = None


class Agreement:
    """Which solvers may run in the run's own processes. `asked` is whether the user wants them.

    A solver is checked once, however many boxes call it. `keep` gets each repeat that agrees.
    """

    def __init__(self, children: Children, asked: bool, keep: Callable[..., None]) -> None:
        self._children, self._asked, self._keep = children, asked, keep
        self._serials: dict[BlackBox, list[SerialSolve]] = {}
        self._offered = Counter[BlackBox]()
        self._passed: set[Any] = set()
        self.refused, self.frugal = False, False

    def has_passed(self, box: BlackBox) -> bool:
        return _solver(box) in self._passed

    def noted_boxes(self) -> list[BlackBox]:
        return list(self._serials)

    def note(self, box: BlackBox, arguments: Sequence[Any], rows: Rows) -> None:
        held = self._serials.setdefault(box, [])
        solved = ((row, one) for row, one in enumerate(single_rows(rows)) if one.outputs)
        for row, one in solved if len(held) < MOST_REPEATS else ():
            self._offered[box] += 1
            # Swapping the files of two equal solves shows nothing, but a solver may be flat.
            if self._offered[box] > MOST_REPEATS or not any(agree(w.rows, one) for w in held):
                held.append(SerialSolve(take_rows(box.batched, arguments, [row]), one))
            if len(held) == MOST_REPEATS:
                break

    def check(self, parcel: Parcel, workers: int, alone: Callable[..., Rows]) -> None:
        """Decide, if there are enough serial solves. `alone` solves as they were solved."""
        box = parcel.content
        held = sorted(self._serials.get(box, []), key=lambda serial: serial.rows.seconds)
        if self.refused or self.has_passed(box) or len(held) < _FEWEST_REPEATS:
            return
        quick = np.cumsum([w.rows.seconds for w in held]) < _REPEAT_SECONDS * (not self.frugal)
        chosen = held[: max(int(quick.sum()), _FEWEST_REPEATS)]
        scale = np.median([magnitudes(serial.rows) for serial in held], axis=0)

        def confirms(serial: SerialSolve, rows: Rows) -> bool:
            if agrees := agree(serial.rows, rows, scale):
                self._keep(box, serial.arguments, rows)
            return agrees

        def is_repeatable(serial: SerialSolve) -> bool:
            return confirms(serial, alone(box, serial.arguments, 1))

        dispute = _rehearse(self._children, workers, parcel, chosen, confirms)
        if dispute is not None:
            said = f"In several workers at once, {box.name} {dispute.what}. {_REMEDY}"
            if not self._asked:
                self.refused = True
                _warn(f"Running on one core. {said} `cores=1` runs without this check.")
                return
            if dispute.serial is None:
                _warn(said)
            elif is_repeatable(dispute.serial):
                raise WorkerError(f"{said} Otherwise run with `cores=1`.")
        elif self._never_ran_here(box):
            here = solve_here(box, chosen[0].arguments, 1)
            if not confirms(chosen[0], here) and is_repeatable(chosen[0]):
                raise WorkerError(
                    f"{box.name} gives other values in a worker than in this process. Workers "
                    "import its modules afresh, and miss what the script has set in them since. "
                    "Set that inside the solver, or run with `cores=1`."
                )
        self._passed.add(_solver(box))

    def _never_ran_here(self, box: BlackBox) -> bool:
        sent = self._asked and box.per_particle and box.confinement is None
        return sent and not self._children.launcher().inherits


def _rehearse(
    children: Children,
    workers: int,
    parcel: Parcel,
    serials: Sequence[SerialSolve],
    confirms: Callable[[SerialSolve, Rows], bool],
) -> Dispute | None:
    """Repeat the serial solves in several workers at once."""
    box, lanes = parcel.content, min(workers, len(serials), _MOST_WORKERS)
    together, stop = threading.Barrier(lanes), threading.Event()

    def repeat(own: Sequence[SerialSolve]) -> tuple[Dispute | None, set[str]]:
        files: set[str] = set()
        calls = [(serial.arguments, 1) for serial in own]
        dispute, done = None, 0
        try:
            with children.borrowed(abandoned=stop) as child:
                list(child.results(parcel, solve_watched, [], box))
                together.wait()
                for rows, passed in child.results(parcel, solve_watched, calls, box):
                    if not confirms(own[done], rows):
                        dispute = Dispute("gave other values than alone", own[done])
                    files, done = files | passed, done + 1
        except Exception as error:
            together.abort()
            if isinstance(error, Crash):
                dispute = Dispute(str(error))
            elif not isinstance(error, Abandoned | threading.BrokenBarrierError):
                dispute = Dispute(f"raised {error!r:.300}", own[done])
        return dispute, files

    with ThreadPoolExecutor(lanes) as pool:
        try:
            outcomes = list(pool.map(repeat, [serials[n::lanes] for n in range(lanes)]))
        finally:
            stop.set()
    disputes = [dispute for dispute, _ in outcomes if dispute]
    pairs = combinations([files for _, files in outcomes], 2)
    if shared := min((file for one, other in pairs for file in one & other), default=None):
        disputes.append(Dispute(f"passed its numbers through the same file, {shared}"))
    if not disputes:
        return None
    what = " and ".join(dict.fromkeys([disputes[0].what, disputes[-1].what]))
    return Dispute(what, next((d.serial for d in disputes if d.serial), None))


def _solver(box: BlackBox) -> tuple[Any, ...]:
    """Closures of one function, such as the members of a family have, count as one."""
    return box.name, getattr(box.function, "__code__", type(box.function)), box.confinement


def _warn(message: str) -> None:
    warnings.warn(message, ParallelWarning, stacklevel=2)
