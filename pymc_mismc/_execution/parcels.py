"""Sending an object to workers once, and calling functions on it there."""

import functools
import traceback
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from pymc_mismc._core.errors import WorkerError

_HELD_PARCELS = 8
_held: dict[str, tuple[Any, ThreadpoolController]] = {}


class Parcel:
    def __init__(self, content: Any) -> None:
        self.key, self.content = uuid.uuid4().hex, content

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
    """A result, or a pickled error, or neither if the worker lacks the parcel."""

    result: Any = None
    error: bytes | None = None
    missing: bool = False


def call_directly(
    parcel: Parcel, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> Reply:
    """This runs in a thread, which needs no copy."""
    try:
        return Reply(function(parcel.content, *arguments))
    except Exception as error:
        return Reply(error=_pickled(error))


def call_on_parcel(
    key: str,
    payload: bytes | None,
    blas_threads: int | None,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
) -> Reply:
    """This runs in a worker."""
    try:
        held = _held.get(key)
        if held is None:
            if payload is None:
                return Reply(missing=True)
            # The controller comes second, to see the libraries that unpickling loads.
            held = _held[key] = cloudpickle.loads(payload), ThreadpoolController()
            for old in list(_held)[:-_HELD_PARCELS]:
                _held.pop(old, None)
        with held[1].limit(limits=blas_threads):
            return Reply(function(held[0], *arguments))
    except Exception as error:
        return Reply(error=_pickled(error))


def unpack(reply: Reply) -> Any:
    if reply.error is None:
        return reply.result
    error, remote_traceback = cloudpickle.loads(reply.error)
    raise error from WorkerError(f"The traceback in the worker:\n{remote_traceback}")


def _pickled(error: Exception) -> bytes:
    text = "".join(traceback.format_exception(error))
    try:
        pickled = cloudpickle.dumps((error, text))
        cloudpickle.loads(pickled)
    except Exception:
        return cloudpickle.dumps(
            (WorkerError("".join(traceback.format_exception_only(error))), text)
        )
    return pickled


@functools.lru_cache(maxsize=1)
def thread_controller(loaded_modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()
