"""The user's choice of where to run, and the workers that follow from it."""

import multiprocessing
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from pymc_mismc._execution.workers import (
    DaskWorkers,
    OwnedWorkers,
    Workers,
    available_cores,
    process_pool,
)
from pymc_mismc._planning.settings import check_count


@dataclass(frozen=True)
class Resources:
    cores: int | None = None
    executor: Any = None
    mp_ctx: Any = None
    blas_threads: int | None = 1

    def __post_init__(self) -> None:
        for argument in ("cores", "blas_threads"):
            if getattr(self, argument) is not None:
                check_count(getattr(self, argument), argument)
        known = isinstance(self.executor, Executor) or hasattr(self.executor, "get_executor")
        if self.executor is not None and not known:
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, "
                f"not {self.executor!r}."
            )
        self.context()

    def context(self) -> Any:
        if self.mp_ctx is not None and not isinstance(self.mp_ctx, str):
            return self.mp_ctx
        chosen = self.mp_ctx or multiprocessing.get_start_method(allow_none=True)
        return multiprocessing.get_context(chosen or multiprocessing.get_all_start_methods()[0])

    def asks_for_processes(self, threads: int) -> bool:
        if self.executor is not None:
            return not isinstance(self.executor, ThreadPoolExecutor)
        return not threads and (self.cores or 1) > 1

    def requested_workers(self, threads: int) -> Workers | None:
        """`threads` is how many calls at once a solver that waits on a server wants."""
        if isinstance(self.executor, Executor):
            return Workers(self.executor, self.cores, self.blas_threads)
        if self.executor is not None:
            return DaskWorkers(self.executor, self.cores, self.blas_threads)
        if threads:
            return OwnedWorkers(partial(ThreadPoolExecutor, threads), threads, None)
        return self.processes() if self.asks_for_processes(threads) else None

    def processes(self) -> Workers:
        count = int(self.cores or available_cores())
        return OwnedWorkers(partial(process_pool, count, self.context()), count, self.blas_threads)

    def patience(self) -> float:
        """The seconds of work after which it pays to start processes unasked."""
        if (
            self.cores is not None
            or available_cores() < 2
            or multiprocessing.current_process().daemon
        ):
            return float("inf")
        return 1.0 if self.context().get_start_method() == "fork" else 8.0
