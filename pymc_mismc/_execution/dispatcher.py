"""Spreads a run over its workers without changing a digit of it.

A per-particle solver gives the same numbers however a batch is cut. So for such a model the
sampler stays here and only solves go out, in pieces sized by the clock: the pilot, the
corners of one rare fine index and the tasks all share the workers. A vectorised model's
numbers may depend on the batch, so its tasks go out whole, as the plan cut them.
"""

import math
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._core.blame import EvenShapes
from pymc_mismc._core.dispatch import (
    BlackBox,
    Dispatcher,
    Item,
    Outcome,
    Rows,
    join_rows,
    take_rows,
)
from pymc_mismc._core.errors import ParallelWarning, WorkerError
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.table import Solves, Table
from pymc_mismc._execution.agreement import MOST_REPEATS, Agreement
from pymc_mismc._execution.closeness import agree, magnitudes
from pymc_mismc._execution.gate import Gate
from pymc_mismc._execution.journal import Journal
from pymc_mismc._execution.progress import Progress
from pymc_mismc._execution.resources import Resources
from pymc_mismc._execution.workers import ProcessWorkers, Workers
from pymc_mismc._isolation.child import Crash
from pymc_mismc._isolation.children import Abandoned
from pymc_mismc._isolation.hosted import end_visit
from pymc_mismc._isolation.parcels import Parcel
from pymc_mismc._planning.findings import Findings
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Increment, Task, run_task

Done = tuple[Increment, Table]

# Longer pieces cost less to handle; shorter ones balance the load, and lose less to a kill.
_LOCAL_PIECE_SECONDS = 0.1
# A shorter piece costs more to hand out than to solve.
_SHORTEST_PIECE_SECONDS = 1e-3
# A longer one unbalances the load, and loses more to a kill.
_LONGEST_PIECE_SECONDS = 1.0
_PIECES_PER_WORKER = 4
# A row that is quicker than this costs more to send than to solve.
_WORTH_SENDING = 3e-5
_MAX_LANES = 64
# In the user's executor, this many pieces are repeated as a check.
_REPEATED_PIECES = 4
# Each with up to this many rows, which cost solves.
_REPEATED_ROWS = 4
# Its workers may be different machines, which are allowed this many times the usual rounding.
_BETWEEN_MACHINES = 10


class RunDispatcher(Dispatcher):
    """Use it as a context manager; leaving it ends any workers that it started."""

    def __init__(
        self, target: Target, resources: Resources, progress: Progress, holdings: Holdings | None
    ) -> None:
        self.journal: Journal | None = None
        self._holdings = holdings
        self._target, self._resources, self._progress = target, resources, progress
        self._isolate_all = False
        self._by_solves = any(map(self._is_sent, target.boxes))
        self._threads = max((box.threads for box in target.boxes), default=0)
        self._asked = resources.asks_for_processes(self._threads)
        self._patience = resources.patience()
        self._children = resources.children()
        self._agreement = Agreement(self._children, self._asked, self._keep)
        self._workers: Workers | None = None
        self._parcels: dict[Any, Parcel] = {}
        self._row_seconds: dict[Any, float] = {}
        self._shapes = EvenShapes()
        self._failure: BaseException | None = None
        self._turns, self._gate = threading.RLock(), Gate()
        self._unchecked = {box.solver_id for box in target.boxes if resources.executor is not None}
        self._spare_work = math.inf
        self.calls, self._counting = Tally(), threading.Lock()

    def count(self, box: BlackBox, rows: Rows) -> None:
        """`calls` has each call of a per-particle solver, even one that no plan knows of."""
        with self._counting:
            if box.per_particle and box.role == "solve":
                self.calls.add(Tally(len(rows.failed), int(rows.failed.sum())))

    def limit_repeats(self, work: float) -> None:
        """Checks of the workers repeat few solves, and only such as fit within this work."""
        self._spare_work, self._agreement.frugal = work, True

    def __enter__(self) -> "RunDispatcher":
        # Looking at the model may have started a worker, which a run has no use for.
        end_visit(None)
        if self._asked:
            self._pack_model()
        self._workers = self._resources.requested_workers(self._threads, self._children)
        if isinstance(self._workers, ProcessWorkers) and self._by_solves:
            first = next(filter(self._is_sent, self._target.boxes))
            try:
                self._workers.start(self._parcel(first, first))
            except BaseException as error:
                self.__exit__(type(error), error, None)
                raise
        self._target.dispatcher = self
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._target.dispatcher = Dispatcher()
        self._fail(error)
        report = "".join(traceback.format_exception_only(error)) if error else ""
        with ExitStack() as ending:
            ending.callback(end_visit, None)
            ending.callback(self._children.close, report)
            if self._workers is not None:
                self._workers.close(report)

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        self._progress.tick()
        results: list[Outcome] = []
        # Any item may start the workers, which the remaining ones then share.
        while left := len(items) - len(results):
            if left > 1 and self._by_solves and self._is_parallel():
                rest = dict(self._in_threads(function, items[len(results) :], _MAX_LANES))
                return results + [rest[number] for number in range(left)]
            results.append(function(items[len(results)]))
        return results

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if not box.costly:
            return box(arguments, count)
        if self.journal is None:
            return self._solve(box, arguments, count)
        return self.journal.recall(box, arguments, count, self._solve)

    def run_tasks(
        self, findings: Findings, tasks: Sequence[Task], keep_solves: bool = False
    ) -> Generator[tuple[int, Done]]:
        """Yield each task's number as it ends, with its increment and any solves that are kept."""
        packed = self._target, findings.path, findings.centre, keep_solves
        left, began = dict(enumerate(tasks)), time.perf_counter()
        while left and not self._may_share_tasks():
            number = next(iter(left))
            yield number, _run_packed_task(packed, left.pop(number))
            elapsed = time.perf_counter() - began
            ahead = elapsed * len(left) / (number + 1)
            if not self._by_solves and elapsed > self._patience / 4 and ahead > self._patience:
                self._start_processes()
        if left and not self._by_solves:
            yield from self._send_tasks(packed, left)
        if left:
            assert self._workers is not None
            numbers, lanes = list(left), min(2 * self._workers.count, _MAX_LANES)
            ended = self._in_threads(lambda n: _run_packed_task(packed, left[n]), numbers, lanes)
            with closing(ended):
                yield from ((numbers[position], increment) for position, increment in ended)

    def _send_tasks(
        self, packed: tuple[Any, ...], left: dict[int, Task]
    ) -> Generator[tuple[int, Done]]:
        """Take tasks off `left` as they end. A crash leaves the rest to go solve by solve."""
        assert self._workers is not None
        numbers, calls = list(left), [(task,) for task in left.values()]
        parcel = self._parcels["tasks"] = Parcel(packed)
        try:
            with closing(
                self._workers.gather(parcel, _run_packed_task, calls, self._heartbeat)
            ) as ended:
                for position, increment in ended:
                    del left[numbers[position]]
                    yield numbers[position], increment
        except Crash as crash:
            if not self._target.boxes:
                raise WorkerError(
                    f"Worker processes keep dying, perhaps for lack of memory: the last {crash}. "
                    "Use fewer `cores`. With `checkpoint`, finished work is kept."
                ) from None
            parcel.abandoned.set()
            self._by_solves = self._isolate_all = True

    def _is_parallel(self) -> bool:
        return self._workers is not None and not self._agreement.refused

    def _may_share(self, box: BlackBox) -> bool:
        unchecked = isinstance(self._workers, ProcessWorkers) and not self._agreement.has_passed(
            box
        )
        return self._is_parallel() and not unchecked

    def _may_share_tasks(self) -> bool:
        if not self._by_solves:
            for box in self._agreement.noted_boxes():
                self._check_agreement(box)
        return self._is_parallel()

    def _check_agreement(self, box: BlackBox) -> None:
        if isinstance(self._workers, ProcessWorkers):
            self._agreement.check(self._parcel(box, box), self._workers.count, self._solve_alone)

    def _solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if not self._is_sent(box):
            # It may reuse a buffer, so the run's threads take turns.
            with self._turns:
                rows = box(arguments, count)
                if not self._by_solves and self._may_repeat(box, arguments, 3):
                    self._agreement.note(box, arguments, rows)
                return self._note(box, arguments, rows)
        pieces: list[Rows] = []
        while count:
            if self._may_share(box):
                with self._gate.together():
                    if self._may_share(box):
                        return join_rows(box.name, pieces + self._solve_away(box, arguments, count))
            with self._gate.alone():
                if not self._may_share(box):
                    pieces.append(self._solve_first_rows(box, arguments, count))
                    size = len(pieces[-1].failed)
                    arguments = take_rows(box.batched, arguments, slice(size, None))
                    count -= size
        return join_rows(box.name, pieces)

    def _may_repeat(self, box: BlackBox, arguments: Sequence[Any], count: int) -> bool:
        if self._spare_work == math.inf or (index := box.index_of(arguments)) is None:
            return True
        lattice = self._target.lattice
        index = (index,) if isinstance(index, int) else index
        cost = lattice.solve_cost(index) if len(index) == lattice.directions else 1.0
        return count * cost <= self._spare_work

    def _is_sent(self, box: BlackBox) -> bool:
        """Whether workers may get its solves, apart from their tasks."""
        # Only this process writes to an archive, and so it has to see every solve.
        return bool(box.per_particle or box.confinement or box.archive) or self._isolate_all

    def _solve_first_rows(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        """Solve one piece while nothing else runs, and decide whether workers should take over."""
        if self._failure is not None:
            raise Abandoned
        seconds = self._row_seconds.get(_kind(box, arguments))
        size = 1 if seconds is None else max(int(_LOCAL_PIECE_SECONDS / seconds), 1)
        size = min(size, count, MOST_REPEATS if self._is_parallel() else count)
        size = size if box.per_particle else count
        part, began = take_rows(box.batched, arguments, slice(size)), time.perf_counter()
        rows = self._note(box, part, self._solve_alone(box, part, size))
        if self._may_repeat(box, part, 3):
            self._agreement.note(box, part, rows)
        # Time-outs count here. A first call may import or compile, so it foretells nothing.
        spent = (
            rows.seconds
            if box.confinement is None or seconds is None
            else time.perf_counter() - began
        )
        if self._workers is None and spent > _WORTH_SENDING * size:
            self._patience -= spent
            ahead = min(spent / size, seconds or 0.0) * (count - size)
            if ahead > self._patience:
                self._start_processes()
        self._check_agreement(box)
        return rows

    def _solve_alone(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if box.confinement is not None or (self._asked and self._is_sent(box)):
            return self._children.solve(self._parcel(box, box), arguments, count)
        return box(arguments, count)

    def _solve_away(self, box: BlackBox, arguments: Sequence[Any], count: int) -> list[Rows]:
        size = self._piece_size(box, arguments, count)
        calls = [
            (
                take_rows(box.batched, arguments, slice(begin, begin + size)),
                min(size, count - begin),
            )
            for begin in range(0, count, size)
        ]
        repeats, pieces = self._repeats(box, calls), dict[int, Rows]()
        with closing(self._gather(box, calls + repeats)) as ended:
            for number, rows in ended:
                fresh = number < len(calls)
                pieces[number] = self._note(box, calls[number][0], rows) if fresh else rows
        for number, (part, _) in enumerate(repeats):
            _check_repeat(box, pieces[number], pieces[len(calls) + number])
            self._keep(box, part, pieces[len(calls) + number])
        return [pieces[number] for number in range(len(calls))]

    def _repeats(self, box: BlackBox, calls: Sequence[Any]) -> list[tuple[list[Any], int]]:
        """The first rows of a few pieces, to solve twice in an executor's first batch."""
        if (
            box.solver_id not in self._unchecked
            or len(calls) < _REPEATED_PIECES
            or not self._may_repeat(box, calls[0][0], _REPEATED_PIECES * _REPEATED_ROWS)
        ):
            return []
        self._unchecked.discard(box.solver_id)
        rows = min(calls[_REPEATED_PIECES - 1][1], _REPEATED_ROWS)
        return [
            (take_rows(box.batched, call[0], slice(rows)), rows)
            for call in calls[:_REPEATED_PIECES]
        ]

    def _piece_size(self, box: BlackBox, arguments: Sequence[Any], count: int) -> int:
        """Even a small batch is spread over all workers, unless its rows are very quick."""
        workers = self._workers
        assert workers is not None
        if not box.per_particle:
            return count
        size: float = math.ceil(count / (_PIECES_PER_WORKER * workers.count))
        if seconds := self._row_seconds.get(_kind(box, arguments)):
            even = math.ceil(count / workers.count)
            size = max(
                size, min(workers.shortest_call / seconds, even), _SHORTEST_PIECE_SECONDS / seconds
            )
            size = min(size, _LONGEST_PIECE_SECONDS / seconds)
        return max(int(size), 1)

    def _gather(self, box: BlackBox, calls: Sequence[Any]) -> Generator[tuple[int, Rows]]:
        assert self._workers is not None
        return self._workers.solves(self._parcel(box, box), calls, self._heartbeat)

    def _fail(self, error: BaseException | None) -> None:
        self._failure = self._failure or error
        self._children.abandon()
        for parcel in list(self._parcels.values()):
            parcel.abandoned.set()

    def _note(self, box: BlackBox, arguments: Sequence[Any], rows: Rows) -> Rows:
        self._shapes.check(box, arguments, rows)
        if rows.seconds:
            self._row_seconds[_kind(box, arguments)] = max(rows.seconds / len(rows.failed), 1e-7)
        if self.journal is not None:
            self.journal.record(box, arguments, rows)
        self._keep(box, arguments, rows)
        self._progress.solved(box.index_of(arguments), len(rows.failed))
        return rows

    def _keep(self, box: BlackBox, arguments: Sequence[Any], rows: Rows) -> None:
        self.count(box, rows)
        if self._holdings is not None:
            self._holdings.keep(box, arguments, rows)

    def _start_processes(self) -> None:
        self._patience = math.inf
        try:
            self._pack_model()
            self._workers = self._resources.processes(self._children)
        except WorkerError as error:
            warnings.warn(f"Running on one core. {error}", ParallelWarning, stacklevel=2)

    def _pack_model(self) -> list[bytes]:
        """Learn early whether the model can be sent at all."""
        return [self._parcel(box, box).payload for box in self._target.boxes]

    def _parcel(self, key: Any, content: Any) -> Parcel:
        return self._parcels.get(key) or self._parcels.setdefault(key, Parcel(content))

    def _heartbeat(self) -> None:
        if self._failure is not None:
            raise Abandoned
        self._progress.tick()

    def _in_threads(
        self, function: Callable[[Item], Outcome], items: Sequence[Item], lanes: int
    ) -> Generator[tuple[int, Outcome]]:
        """These threads only wait for workers. The first failure in any of them stops them all."""
        pool = ThreadPoolExecutor(lanes)
        try:
            futures = {pool.submit(function, item): number for number, item in enumerate(items)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except Abandoned:
            assert self._failure is not None
            raise self._failure from self._failure.__cause__
        except BaseException as error:
            self._fail(error)
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _check_repeat(box: BlackBox, rows: Rows, again: Rows) -> None:
    """An executor's workers may share a folder, or as threads a solver's state."""
    if box.confinement is not None and (rows.failed.any() or again.failed.any()):
        return  # a time-out need not repeat
    if not agree(rows, again, _BETWEEN_MACHINES * np.array(magnitudes(rows))):
        raise WorkerError(
            f"{box.name} gave other values for the same point, so it is not thread-safe or not "
            "deterministic. If it works through files, give it a `workdir`. Otherwise use `cores`, "
            "or workers that are processes with one thread."
        )


def _kind(box: BlackBox, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """Calls of one box with the same fixed integers, among them the index, take alike times."""
    fixed = (a for a, flag in zip(arguments, box.batched, strict=True) if not flag)
    small = (a for a in fixed if isinstance(a, np.ndarray | np.generic) and a.size <= 8)
    return (box, *(a.tobytes() for a in small if a.dtype.kind == "i"))


def _run_packed_task(packed: tuple[Any, ...], task: Task) -> Done:
    (target, path, centre, keep_solves), solves = packed, list[Solves]()
    if keep_solves:
        target = path.emulator.wrap(target, solves)
    increment = run_task(target, path, centre, task)
    # Corners are solved side by side, and end in any order.
    return increment, tuple(sorted(solves, key=lambda own: own.index))
