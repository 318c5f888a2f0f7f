"""One face for our own processes, any `concurrent.futures.Executor` and a Dask client."""

import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from typing import Any

from pymc_mismc._compat import pool_processes, pool_size
from pymc_mismc._core.errors import WorkerError
from pymc_mismc._execution.parcels import Parcel, call_directly, call_on_parcel, unpack

_RESTARTS = 3


class Workers:
    """Runs calls on an executor that somebody else owns. Any thread may use it."""

    # Below this many seconds, a call costs more to send than to run.
    shortest_call = 0.01

    def __init__(self, executor: Executor, count: int | None, blas_threads: int | None) -> None:
        self._executor, self._blas_threads = executor, blas_threads
        self._count = count or pool_size(executor) or available_cores()
        self._sent: dict[str, int] = {}
        self._lock = threading.Lock()

    @property
    def count(self) -> int:
        return self._count

    def gather(
        self,
        parcel: Parcel,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        heartbeat: Callable[[], None],
    ) -> Generator[tuple[int, Any]]:
        """Yield each call's number and result as it ends. `heartbeat` may raise to give up."""
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        pending: dict[Future, tuple[int, Executor]] = {}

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
            pending[future] = number, executor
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
                number, executor = pending.pop(future)
                try:
                    reply = future.result()
                except Exception as error:
                    heartbeat()
                    self._recover(executor, error)
                    submit(number, resend=True)
                    continue
                if reply.missing:
                    submit(number, resend=True)
                else:
                    yield number, unpack(reply)
        finally:
            for future in pending:
                future.cancel()

    def close(self, abort: bool) -> None:
        """The executor is its owner's to shut down."""

    def _payload(self, parcel: Parcel, resend: bool) -> Any:
        """The first call for each worker carries the parcel; a worker without it asks."""
        sent = self._sent[parcel.key] = self._sent.get(parcel.key, 0) + 1
        return parcel.payload if resend or sent <= self.count else None

    def _recover(self, executor: Executor, error: Exception) -> None:
        raise WorkerError(
            f"The executor lost a worker or a call ({error!r}). Start a new executor and call "
            "again; with `checkpoint`, finished work is kept."
        ) from error


class DaskWorkers(Workers):
    """Dask moves a parcel to each worker once, and reruns the calls of a worker that dies."""

    shortest_call = 0.1

    def __init__(self, client: Any, count: int | None, blas_threads: int | None) -> None:
        threads = count or sum(client.nthreads().values())
        super().__init__(client.get_executor(pure=False), threads, blas_threads)
        self._client, self._fixed_count, self._counted = client, count, time.monotonic()
        self._placed: dict[str, Any] = {}

    @property
    def count(self) -> int:
        # Workers of a job queue arrive over time.
        if not self._fixed_count and time.monotonic() - self._counted > 10:
            self._counted = time.monotonic()
            self._count = max(sum(self._client.nthreads().values()), 1)
        return self._count

    def close(self, abort: bool) -> None:
        self._placed.clear()

    def _payload(self, parcel: Parcel, resend: bool) -> Any:
        with self._lock:
            if parcel.key not in self._placed:
                self._placed[parcel.key] = self._client.submit(bytes, parcel.payload, pure=False)
            return self._placed[parcel.key]


class OwnedWorkers(Workers):
    """An executor that the run makes, replaces if a worker dies, and shuts down."""

    def __init__(self, make: Callable[[], Executor], count: int, blas_threads: int | None) -> None:
        self._make, self._restarts = make, 0
        super().__init__(make(), count, blas_threads)

    def close(self, abort: bool) -> None:
        processes = pool_processes(self._executor)
        if abort:
            for process in processes:
                process.kill()
        self._executor.shutdown(wait=not abort, cancel_futures=True)
        for process in processes:
            process.join()

    def _recover(self, executor: Executor, error: Exception) -> None:
        with self._lock:
            if executor is not self._executor:
                return
            if not isinstance(error, BrokenExecutor):
                raise error
            self.close(abort=True)
            self._restarts += 1
            if self._restarts > _RESTARTS:
                raise WorkerError(
                    f"A worker process died {self._restarts} times. The solver may crash or run "
                    "out of memory: run with `cores=1` to see where. With `checkpoint`, finished "
                    "work is kept."
                ) from error
            self._executor = self._make()


def process_pool(count: int, context: Any) -> Executor:
    pool = ProcessPoolExecutor(count, context, initializer=_tie_to_parent)
    try:
        for future in [pool.submit(int) for _ in range(count)]:
            future.result()
    except BrokenExecutor as error:
        pool.shutdown()
        raise WorkerError(
            "The worker processes died while starting. Put the script's work under "
            "`if __name__ == '__main__':`, or run with `cores=1`."
        ) from error
    return pool


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _tie_to_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even by ``kill -9``."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent, launcher = multiprocessing.parent_process(), os.getppid()

    def watch() -> None:
        # Forked siblings hold each other's pipes open, so `is_alive` alone is not enough.
        while parent is not None and parent.is_alive() and os.getppid() == launcher:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
