"""Sending an object to workers once, and calling functions on it there."""

import functools
import io
import sys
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

_HELD_PARCELS = 16
# Each thread of a worker unpickles its own copy, since a solver may not be thread-safe.
_thread = threading.local()
# The payloads that have reached this process ahead of any call, by key.
DELIVERED: dict[str, bytes] = {}
# Pickling a PyTensor node changes it, so threads take turns.
_pickling = threading.RLock()
_CACHED_FUNCTION = type(functools.cache(len))


class _Pickler(cloudpickle.Pickler):
    """Sends a script's cached functions by value, as cloudpickle does its plain ones."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is _CACHED_FUNCTION:
            module = sys.modules.get(value.__module__) if value.__module__ != "__main__" else None
            if functools.reduce(_attribute, value.__qualname__.split("."), module) is not value:
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _attribute(owner: Any, name: str) -> Any:
    return getattr(owner, name, None)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class Parcel:
    def __init__(self, content: Any) -> None:
        self.key, self.content = uuid.uuid4().hex, content
        self.abandoned = threading.Event()

    @functools.cached_property
    def payload(self) -> bytes:
        try:
            with _pickling:
                _Pickler(buffer := io.BytesIO()).dump(self.content)
            return buffer.getvalue()
        except Exception as error:
            raise WorkerError(
                f"The model cannot be pickled for other processes ({error}). Create the "
                "unpicklable object inside the solver on first use, or run with `cores=1` and "
                "without `workdir`, `timeout` and `on_crash`."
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
    """This runs in an executor's worker."""
    try:
        if (held := opened(key, payload)) is None:
            return Reply(missing=True)
        content, controller = held
        with controller.limit(limits=blas_threads):
            return Reply(function(content, *arguments))
    except Exception as error:
        return failure(error)


def opened(key: str, payload: bytes | None) -> tuple[Any, ThreadpoolController] | None:
    """This thread's copy of a parcel's content, if it has one or can make one."""
    held, payload = vars(_thread), payload or DELIVERED.get(key)
    if key not in held and payload is not None:
        try:
            content = cloudpickle.loads(payload)
        except Exception as error:
            raise WorkerError(
                f"A worker cannot load the model ({error!r}). It must be able to import every "
                "module that the solver uses."
            ) from error
        # The controller comes second, to see the libraries that unpickling loads.
        held[key] = content, thread_controller(len(sys.modules))
        for old in list(held)[:-_HELD_PARCELS]:
            del held[old]
    return held.get(key)


def unpack(reply: Reply) -> Any:
    if reply.error is None:
        return reply.result
    if isinstance(reply.error, Exception):
        raise reply.error
    error, remote_traceback = cloudpickle.loads(reply.error)
    raise error from WorkerError(f"The traceback in the worker:\n{remote_traceback}")


def failure(error: BaseException) -> Reply:
    text = "".join(traceback.format_exception(error))
    try:
        pickled = cloudpickle.dumps((error, text))
        cloudpickle.loads(pickled)
    except Exception:
        stand_in = WorkerError("".join(traceback.format_exception_only(error)))
        pickled = cloudpickle.dumps((stand_in, text))
    return Reply(error=pickled)


@functools.lru_cache(maxsize=1)
def thread_controller(loaded_modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()
