"""A clock that stands still while JAX or Numba compiles.

JAX compiles anew for each index and batch size. Counted as solving, that time would hide how
the solver's cost grows. Neither package is imported here unless the user has done so.
"""

import functools
import sys
import threading
import time
from typing import Any


class _Compiling(threading.local):
    def __init__(self) -> None:
        self.seconds = 0.0
        self.spans: list[tuple[float, float]] = []
        self.starts: list[float] = []

    def add(self, start: float, end: float) -> None:
        """Spans nest, and an inner one is reported first."""
        while self.spans and self.spans[-1][0] >= start:
            inner = self.spans.pop()
            self.seconds -= inner[1] - inner[0]
        self.spans.append((start, end))
        self.seconds += end - start


_compiling = _Compiling()


def solving_clock() -> float:
    """Seconds, of which only differences within one thread mean anything."""
    if "jax.monitoring" in sys.modules:
        _listen_to_jax()
    if "numba.core.event" in sys.modules:
        _listen_to_numba()
    _compiling.spans.clear()
    return time.perf_counter() - _compiling.seconds


@functools.cache
def _listen_to_jax() -> None:
    def hear(event: str, seconds: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            _compiling.add((now := time.perf_counter()) - seconds, now)

    sys.modules["jax.monitoring"].register_event_duration_secs_listener(hear)


@functools.cache
def _listen_to_numba() -> None:
    events: Any = sys.modules["numba.core.event"]

    class Listener(events.Listener):
        def on_start(self, event: Any) -> None:
            _compiling.starts.append(time.perf_counter())

        def on_end(self, event: Any) -> None:
            if _compiling.starts:
                _compiling.add(_compiling.starts.pop(), time.perf_counter())

    events.register("numba:compile", Listener())
