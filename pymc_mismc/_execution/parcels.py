"""Sending an object to workers once, and calling functions on it there."""

import functools
import threading
import traceback
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from pymc_mismc._core.dispatch import ABANDONED
from pymc_mismc._core.errors import WorkerError

_HELD_PARCELS = 8
# Each thread of a worker unpickles its own copy, since a solver may not be thread-safe.
_thread = threading.local()


class Parcel:
    def __init__(self, content: Any) -> None:
        self.key, self.content = uuid.uuid4().hex, content
        self.abandoned = threading.Event()

    @functools.cached_property
    def payload(self) -> bytes:
        try:
            return cloudpickle.dumps(self.content)
        except Exception as error:
            raise WorkerError(
                f"The model cannot be pickled for other processes ({error}). Create the "
                "unpicklable object inside the solver on first use, or run with `cores=1`."
            ) from error


@dataclass(frozen=True)
class Reply:
    """A result, or an error, or neither if the worker lacks the parcel."""

    result: Any = None
    error: Exception | bytes | None = None
    missing: bool = False


def call_directly(
    parcel: Parcel, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> Reply:
    """This runs in a thread, which needs no copy."""
    token = ABANDONED.set(parcel.abandoned)
    try:
        return Reply(function(parcel.content, *arguments))
    except Exception as error:
        return Reply(error=error)
    finally:
        ABANDONED.reset(token)


def call_on_parcel(
    key: str,
    payload: bytes | None,
    blas_threads: int | None,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
) -> Reply:
    """This runs in a worker."""
    held = vars(_thread)
    try:
        if key not in held:
            if payload is None:
                return Reply(missing=True)
            # The controller comes second, to see the libraries that unpickling loads.
            held[key] = cloudpickle.loads(payload), ThreadpoolController()
            for old in list(held)[:-_HELD_PARCELS]:
                del held[old]
        content, controller = held[key]
        with controller.limit(limits=blas_threads):
            return Reply(function(content, *arguments))
    except Exception as error:
        return Reply(error=_pickled(error))


def unpack(reply: Reply) -> Any:
    if reply.error is None:
        return reply.result
    if isinstance(reply.error, Exception):
        raise reply.error
    error, remote_traceback = cloudpickle.loads(reply.error)
    raise error from WorkerError(f"The traceback in the worker:\n{remote_traceback}")


def _pickled(error: Exception) -> bytes:
    text = "".join(traceback.format_exception(error))
    try:
        pickled = cloudpickle.dumps((error, text))
        cloudpickle.loads(pickled)
    except Exception:
        stand_in = WorkerError("".join(traceback.format_exception_only(error)))
        return cloudpickle.dumps((stand_in, text))
    return pickled


@functools.lru_cache(maxsize=1)
def thread_controller(loaded_modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()
