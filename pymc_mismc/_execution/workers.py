"""One face for our own processes, any `concurrent.futures.Executor` and a Dask client."""

import os
import queue
import threading
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

from pymc_mismc._compat import pool_size
from pymc_mismc._core.dispatch import BlackBox, Rows
from pymc_mismc._core.errors import WorkerError
from pymc_mismc._isolation.children import Children, solve_here
from pymc_mismc._isolation.hosted import Visit, end_visit, solve_confined
from pymc_mismc._isolation.parcels import Parcel, call_directly, call_on_parcel, unpack

# An executor cannot address each worker, so it gets this many closing calls for each.
_FAREWELLS = 3
# Each lasts this long, so that one worker does not take them all.
_FAREWELL_SECONDS = 0.05
# They are not awaited for longer.
_LONGEST_FAREWELL_SECONDS = 10.0
_RECOUNT_SECONDS = 10.0


class Workers:
    """Runs calls on an executor that somebody else owns. Any thread may use it."""

    # Below this many seconds, a call costs more to send than to run.
    shortest_call = 0.01

    def __init__(self, executor: Executor, count: int | None, blas_threads: int | None) -> None:
        self._executor, self._blas_threads = executor, blas_threads
        self._count = count or pool_size(executor) or available_cores()
        self._sent: dict[str, int] = {}
        self._lock = threading.Lock()
        self._visit, self._has_children = Visit(uuid.uuid4().hex, blas_threads), False

    @property
    def count(self) -> int:
        return self._count

    def solves(
        self, parcel: Parcel, calls: Sequence[tuple[Any, ...]], heartbeat: Callable[[], None]
    ) -> Generator[tuple[int, Rows]]:
        """Like `gather`, for the box in the parcel. A call is its arguments and their count."""
        self._has_children |= parcel.content.confinement is not None
        return self.gather(parcel, _solve, [(*call, self._visit) for call in calls], heartbeat)

    def gather(
        self,
        parcel: Parcel,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        heartbeat: Callable[[], None],
    ) -> Generator[tuple[int, Any]]:
        """Yield each call's number and result as it ends. `heartbeat` may raise to give up."""
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        pending: dict[Future, int] = {}

        def submit(number: int, resend: bool = False) -> None:
            executor, future = self._executor, Future[Any]()
            route: tuple[Any, ...] = (call_directly, parcel)
            if not isinstance(executor, ThreadPoolExecutor):
                route = (
                    call_on_parcel,
                    parcel.key,
                    self._payload(parcel, resend),
                    self._blas_threads,
                )
            try:
                future = executor.submit(*route, function, calls[number])
            except BrokenExecutor as error:
                future.set_exception(error)
            pending[future] = number
            future.add_done_callback(ended.put)

        try:
            for number in range(len(calls)):
                submit(number)
            while pending:
                heartbeat()
                try:
                    future = ended.get(timeout=0.1)
                except queue.Empty:
                    continue
                number = pending.pop(future)
                try:
                    reply = future.result()
                except Exception as error:
                    heartbeat()
                    raise WorkerError(
                        f"The executor lost a worker or a call ({error!r}). Start a new executor "
                        "and call again; with `checkpoint`, finished work is kept. If the solver "
                        "crashes, give it a `timeout`, and the error will name the point."
                    ) from error
                if reply.missing:
                    submit(number, resend=True)
                else:
                    yield number, unpack(reply)
        finally:
            for future in pending:
                future.cancel()

    def close(self, report: str) -> None:
        """End the processes of confined solvers. `report` is the run's error, if it has one.

        The executor is its owner's to shut down.
        """
        end_visit(self._visit, report)
        if self._has_children and not isinstance(self._executor, ThreadPoolExecutor):
            with suppress(RuntimeError):  # a broken executor's workers have gone
                calls = [(_end_visit_slowly, self._visit, report)] * _FAREWELLS * self.count
                wait([self._executor.submit(*call) for call in calls], _LONGEST_FAREWELL_SECONDS)

    def _payload(self, parcel: Parcel, resend: bool) -> Any:
        """The first call for each worker carries the parcel; a worker without it asks."""
        sent = self._sent[parcel.key] = self._sent.get(parcel.key, 0) + 1
        return parcel.payload if resend or sent <= self.count else None


class DaskWorkers(Workers):
    """A plugin brings a parcel to each worker, those that join later too.

    Dask reruns the calls of a worker that dies. Were the parcel a task's result, it would send all
    calls to the worker that holds it.
    """

    shortest_call = 0.1

    def __init__(self, client: Any, count: int | None, blas_threads: int | None) -> None:
        threads = count or sum(client.nthreads().values())
        super().__init__(client.get_executor(pure=False), threads, blas_threads)
        self._client, self._fixed_count, self._counted = client, count, time.monotonic()
        self._placed: set[str] = set()

    @property
    def count(self) -> int:
        # Workers of a job queue arrive over time.
        if not self._fixed_count and time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._counted = time.monotonic()
            self._count = max(sum(self._client.nthreads().values()), 1)
        return self._count

    def close(self, report: str) -> None:
        with suppress(OSError, RuntimeError):  # the cluster has gone
            while self._placed:
                self._client.unregister_worker_plugin(self._placed.pop())
            if self._has_children:
                self._client.run(end_visit, self._visit, report, on_error="ignore")

    def _payload(self, parcel: Parcel, resend: bool) -> Any:
        from pymc_mismc._execution.dask_plugin import Delivery

        with self._lock:
            if parcel.key not in self._placed:
                self._client.register_plugin(Delivery(parcel.key, parcel.payload), parcel.key)
                self._placed.add(parcel.key)
        return parcel.payload if resend else None


class ThreadWorkers(Workers):
    """Threads that the run owns, for a solver that waits on a server."""

    def __init__(self, count: int, blas_threads: int | None) -> None:
        super().__init__(ThreadPoolExecutor(count), count, blas_threads)

    def close(self, report: str) -> None:
        self._executor.shutdown(wait=not report, cancel_futures=True)
        end_visit(self._visit, report)


class ProcessWorkers(ThreadWorkers):
    """Processes that the run owns. A thread waits for each, so that each may die alone."""

    def __init__(self, children: Children, count: int) -> None:
        children.launcher()
        super().__init__(count, None)
        self._children = children

    def start(self, parcel: Parcel) -> None:
        """Start all processes and hand them the parcel, or the first batch would begin raggedly."""
        together = threading.Barrier(self.count)

        def start_one() -> None:
            try:
                with self._children.borrowed() as child:
                    list(child.results(parcel, solve_here, []))
                    with suppress(threading.BrokenBarrierError):
                        together.wait()
            except Exception:
                together.abort()  # the first real call reports it

        wait([self._executor.submit(start_one) for _ in range(self.count)])

    def solves(
        self, parcel: Parcel, calls: Sequence[tuple[Any, ...]], heartbeat: Callable[[], None]
    ) -> Generator[tuple[int, Rows]]:
        def solve(box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
            return self._children.solve(parcel, arguments, count)

        return super().gather(parcel, solve, calls, heartbeat)

    def gather(
        self,
        parcel: Parcel,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        heartbeat: Callable[[], None],
    ) -> Generator[tuple[int, Any]]:
        def call(content: Any, *arguments: Any) -> Any:
            return self._children.call(parcel, function, *arguments)

        return super().gather(parcel, call, calls, heartbeat)

    def close(self, report: str) -> None:
        self._executor.shutdown(cancel_futures=True)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _solve(box: BlackBox, arguments: Sequence[Any], count: int, visit: Visit) -> Rows:
    if box.confinement is None:
        return solve_here(box, arguments, count)
    return solve_confined(box, arguments, count, visit)


def _end_visit_slowly(visit: Visit, report: str) -> None:
    """The pause leaves the next such call to another of the executor's workers."""
    end_visit(visit, report)
    time.sleep(_FAREWELL_SECONDS)
