"""Requests to a UM-Bridge server, by version 1.0 of the protocol.

The `umbridge` package's own client has no time-outs, so the requests are made here.
"""

import json
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

from pymc_mismc._core.dispatch import ABANDONED
from pymc_mismc._core.errors import ServerError, SolverFailure
from pymc_mismc._core.extras import require

_FINAL_ERRORS = ("InvalidInput", "InvalidOutput", "ModelNotFound", "UnsupportedFeature")
# In seconds, between two tries.
_LONGEST_PAUSE = 30.0
# In seconds. A server that takes longer to connect is taken to be down.
_LONGEST_CONNECT = 10.0
# A wait looks this often for a reason to stop.
_POLL_SECONDS = 0.1
# A proxy that reports a time-out sooner than this has not been waiting for a solve.
_SHORTEST_GATEWAY_WAIT = 1.0

# Servers print these as their language does. The Python server's `nan` and `inf` are not JSON.
_NOT_FINITE = r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?)"
_BARE_ENTRY = re.compile(rf"(?<=[\[,])\s*{_NOT_FINITE}\s*(?=[\],])", re.IGNORECASE)
# How a go-between says that it met one: the C++ load balancer quotes a reply that it cannot
# parse, or passes on its JSON library's complaint about null. Others name the value.
_COMPLAINT = re.compile(
    rf"[\[,]\s*{_NOT_FINITE}\s*[\],]"
    r"|type must be number, but is null"
    r"|invalid (literal|number)[^']*last read: '[^']*output[^']*[\[, -][nNiI]a?'"
    r"|out of range float values"
    r"|(?-i:\b(NaN|Infinity)\b)|\b(non-?|not )finite\b",
    re.IGNORECASE,
)


class NotFinite(ValueError):
    """The model answered, with NaN, an infinity or null."""


class _Refused(ValueError):
    """Asking again would not help, or would pile work onto a busy server."""


class _RefusedAsNotFinite(NotFinite, _Refused):
    """The server found the model's output invalid, and names such a value."""


class Server:
    def __init__(
        self, url: str, max_requests: int, timeout: float, retries: int, first_pause: float
    ) -> None:
        self.url, self._arguments = url, (url, max_requests, timeout, retries, first_pause)
        self._timeout, self._retries, self._first_pause = timeout, retries, first_pause
        self._slots = threading.BoundedSemaphore(max_requests)

    def __reduce__(self) -> tuple[Any, ...]:
        return Server, self._arguments

    def ask(
        self, endpoint: str, body: Any, read: Callable[[Any], Any], may_fail: bool = False
    ) -> Any:
        """`read` checks the reply and extracts from it; whatever it raises counts as a fault.

        If the request `may_fail`, an output that is not finite raises `SolverFailure` instead.
        """
        text = None if body is None else json.dumps(body, default=lambda value: value.tolist())
        abandoned = ABANDONED.get() or threading.Event()
        for attempt in range(self._retries + 1):
            pause = attempt and min(self._first_pause * 2 ** (attempt - 1), _LONGEST_PAUSE)
            if abandoned.wait(pause):
                raise ServerError("The run was abandoned.")
            try:
                return read(_parse(self._exchange(endpoint, text, abandoned)))
            except NotFinite as error:
                if may_fail:
                    raise SolverFailure from None
                fault = f"{error}; pass nonfinite='failure' if that means zero likelihood"
                if isinstance(error, _Refused):
                    break
            except _Refused as error:
                fault = str(error)
                break
            except (OSError, ValueError, KeyError, TypeError) as error:
                fault = f"{type(error).__name__}: {error}"
        raise ServerError(
            f"The UM-Bridge server at {self.url} failed on {endpoint} after {attempt + 1} "
            f"attempt(s) ({fault}). The request was {str(text)[:500]}. Check the server's log; if "
            "it is only slow or restarting, raise `timeout` or `retries`."
        )

    def _exchange(self, endpoint: str, text: str | None, abandoned: threading.Event) -> Any:
        """A request cannot be interrupted, so it runs in a thread that may be left behind.

        The protocol has no way to cancel one either: a server goes on with it whether or not
        anybody waits. So its time for retries is spent on waiting longer.
        """
        seconds = self._timeout * (self._retries + 1)
        send = partial(
            require("requests", "umbridge").request,
            "GET" if text is None else "POST",
            f"{self.url}/{endpoint}",
            data=text,
            headers={"Content-Type": "application/json"},
            timeout=(min(self._timeout, _LONGEST_CONNECT), min(seconds + 1, threading.TIMEOUT_MAX)),
        )
        future: Future[Any] = Future()

        def work() -> None:
            try:
                future.set_result(send())
            except Exception as error:
                future.set_exception(error)
            finally:
                self._slots.release()

        while not self._slots.acquire(timeout=_POLL_SECONDS):
            if abandoned.is_set():
                raise _Refused("the run was abandoned")
        threading.Thread(target=work, daemon=True).start()
        deadline = time.monotonic() + seconds
        while not wait([future], min(seconds, _POLL_SECONDS)).done:
            if abandoned.is_set() or time.monotonic() > deadline:
                raise _Refused(
                    f"timed out, with no whole answer in {seconds:g} s; it was not sent again, "
                    "since the server may still be at work on it"
                )
        return future.result()


def _parse(response: Any) -> dict[str, Any]:
    try:
        reply = json.loads(_BARE_ENTRY.sub("NaN", response.text))
    except ValueError:
        reply = None
    if isinstance(reply, dict) and response.ok and "error" not in reply:
        return reply
    # The C++ servers put an exception's text in a header, and send no body.
    said = response.headers.get("EXCEPTION_WHAT") or response.text
    fault = f"HTTP {response.status_code} with {said[:300]!r}"
    if isinstance(reply, dict) and isinstance(error := reply.get("error"), dict):
        fault = f"{error.get('type', 'error')}: {error.get('message', error)}"
        if error.get("type") == "InvalidOutput" and _COMPLAINT.search(said):
            raise _RefusedAsNotFinite(fault)
        if error.get("type") in _FINAL_ERRORS:
            raise _Refused(fault)
    if response.status_code == 504 and response.elapsed.total_seconds() > _SHORTEST_GATEWAY_WAIT:
        raise _Refused(f"{fault}: a proxy stopped waiting for the server, so raise its time-out")
    is_error = response.status_code >= 500 or (isinstance(reply, dict) and "error" in reply)
    if is_error and _COMPLAINT.search(said):
        raise NotFinite(fault)
    raise ValueError(fault)
