"""Workers for confined solvers where no run of ours owns the process.

That is on a Dask worker or in another executor, where they belong to the run that sent the
call, and outside any run, as in PyMC's own samplers, where they serve until the next run.
"""

import atexit
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_mismc._core.dispatch import BlackBox, Rows
from pymc_mismc._isolation.children import Abandoned, Children
from pymc_mismc._isolation.parcels import Parcel

# Outside a run the user may change what a function refers to between any two calls. So it is
# pickled again as often as this share of the time allows.
_REPACKING_SHARE = 0.1
_HELD_PARCELS = 32


@dataclass(frozen=True)
class Visit:
    """A run, as the executors that it uses know it."""

    key: str
    blas_threads: int | None


@dataclass
class _Host:
    children: Children
    parcels: dict[Any, tuple[Parcel, float]] = field(default_factory=dict)


_hosts: dict[Visit | None, _Host] = {}
# A call may arrive after its run has ended, and must not start a worker that nobody would stop.
_ended: deque[Visit] = deque(maxlen=64)
_lock = threading.Lock()


def solve_confined(
    box: BlackBox, arguments: Sequence[Any], count: int, visit: Visit | None = None
) -> Rows:
    with _lock:
        if visit in _ended:
            raise Abandoned
        if visit not in _hosts:
            _hosts[visit] = _Host(Children(None, visit.blas_threads if visit else None))
        host = _hosts[visit]
        parcel = _parcel(host, box, changeable=visit is None)
    return host.children.solve(parcel, arguments, count)


def end_visit(visit: Visit | None, report: str | None = None) -> None:
    with _lock:
        host = _hosts.pop(visit, None)
        if visit is not None and visit not in _ended:
            _ended.append(visit)
    if host is not None:
        host.children.close(report)


def _parcel(host: _Host, box: BlackBox, changeable: bool) -> Parcel:
    key, began = (box.solver_id, box.name, box.batched), time.perf_counter()
    parcel, expiry = host.parcels.get(key, (None, 0.0))
    if parcel is None or (changeable and began > expiry):
        fresh = Parcel(box)
        parcel = parcel if parcel and parcel.payload == fresh.payload else fresh
        host.parcels[key] = parcel, began + (time.perf_counter() - began) / _REPACKING_SHARE
        for old in list(host.parcels)[:-_HELD_PARCELS]:
            del host.parcels[old]
    return parcel


def _end_all() -> None:
    for visit in list(_hosts):
        end_visit(visit)


def _forget() -> None:
    """A forked process must not talk to its parent's workers."""
    global _lock
    _lock = threading.Lock()
    _hosts.clear()


atexit.register(_end_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
