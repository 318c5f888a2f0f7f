"""Three ways to start a worker, none of which runs the user's script again.

- "fork": from a fork server that is a copy of this process. That takes milliseconds and keeps
  compiled code, but a copy of a process with threads may hang.
- "forkserver": from a fork server that is a new interpreter, which all later runs share.
- "spawn": as a new interpreter each. Only this is safe on macOS, and possible on Windows.

The pools of `multiprocessing` would need a ``__main__`` guard, cannot be started from a Dask
worker, lose every call under way when one process dies, and end at 61 workers on Windows.
"""

import atexit
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import connection as connections
from multiprocessing import reduction
from pathlib import Path
from typing import Any, Protocol

import psutil

from pymc_mismc._core.errors import WorkerError
from pymc_mismc._isolation import fork_server, worker
from pymc_mismc._isolation.cleanup import is_running, kill_family, remove_folder
from pymc_mismc._isolation.parcels import thread_controller

_WATCH_SECONDS = 0.2
# How long threads that were told to end before a fork may still be listed.
_THREAD_EXIT_SECONDS = 0.02
_BOOTSTRAP = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import _interpreter_main; _interpreter_main(*sys.argv[2:])"
)


class Launcher(Protocol):
    """Workers that `inherit` begin as copies of this process, with all its modules' state."""

    inherits: bool

    def start(self, connection: Any, folder: Path) -> int:
        """Start a worker on this end of a pipe. `folder` is removed if this process is killed."""

    def reap(self, pid: int) -> int | None:
        """The exit code of a worker that has ended, negative for a signal, if it is known."""

    def release(self, folder: Path) -> None:
        """Leave the folder alone from now on."""

    def close(self) -> None: ...


def likely_method(chosen: str | None) -> str:
    """The user's start method, or the fastest that seems safe now."""
    if chosen is not None:
        return chosen
    if sys.platform != "linux":
        return "spawn"
    libraries = thread_controller(len(sys.modules)).lib_controllers
    # JAX and OpenMP break in a forked process even if they have no thread at the time.
    fragile = "jax" in sys.modules or any(library.user_api == "openmp" for library in libraries)
    return "forkserver" if fragile or threading.active_count() > 1 else "fork"


def make_launcher(chosen: str | None) -> Launcher:
    method = likely_method(chosen)
    if method == "spawn":
        return _Spawner()
    if method == "fork":
        copy = _forked_server()
        # OpenBLAS ends its threads for a fork. Any that are left belong to unknown code.
        if chosen or _is_single_threaded():
            return copy
        copy.close()
    with _shared.lock:
        if _shared.fork_server is None or not _shared.fork_server.is_open():
            _shared.fork_server = _fresh_server()
        return _shared.fork_server


class _ForkServer:
    def __init__(self, connection: Any, pid: int, wait: Callable[[], Any], inherits: bool) -> None:
        self._connection, self._pid, self._wait, self.inherits = connection, pid, wait, inherits
        self._lock = threading.RLock()

    def is_open(self) -> bool:
        return not self._connection.closed and is_running(self._pid)

    def start(self, connection: Any, folder: Path) -> int:
        try:
            return self._ask("start", folder, connection.fileno())
        except (EOFError, OSError) as error:
            raise WorkerError(
                "The process that starts the workers has ended; any message of its own is above. "
                "Call again; with `checkpoint`, finished work is kept."
            ) from error

    def reap(self, pid: int) -> int | None:
        try:
            return self._ask("reap", pid)
        except (EOFError, OSError):
            return None

    def release(self, folder: Path) -> None:
        with suppress(EOFError, OSError):
            self._ask("release", folder)

    def close(self) -> None:
        if self.inherits:
            self.end()

    def end(self) -> None:
        with self._lock:
            if not self._connection.closed:
                with suppress(OSError):
                    self._connection.send(("end", None))
                self._connection.close()
                with suppress(ChildProcessError):
                    self._wait()

    def _ask(self, order: str, subject: Any, handle: int | None = None) -> int:
        with self._lock:
            try:
                self._connection.send((order, subject))
                if handle is not None:
                    reduction.send_handle(self._connection, handle, self._pid)
                return self._connection.recv()
            except BaseException:
                # An interrupted exchange would leave its answer for the next one.
                self._connection.close()
                raise


class _Spawner:
    inherits = False

    def __init__(self) -> None:
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, connection: Any, folder: Path) -> int:
        process = _new_interpreter(connection, str(folder))
        self._processes[process.pid] = process
        return process.pid

    def reap(self, pid: int) -> int | None:
        return self._processes.pop(pid).wait()

    def release(self, folder: Path) -> None:
        """Each worker clears up after itself if this process is killed."""

    def close(self) -> None:
        """Nothing outlives the workers."""


class _Shared:
    """The fork server that is a new interpreter. It takes seconds to start, so it is kept."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.lock = threading.Lock()
        self.fork_server: _ForkServer | None = None

    def end(self) -> None:
        if self.fork_server is not None:
            self.fork_server.end()


_shared = _Shared()
atexit.register(_shared.end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.forget)


def _forked_server() -> _ForkServer:
    (ours, theirs), parent = multiprocessing.Pipe(), os.getpid()
    worker.flush_output()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()
    if not pid:
        ours.close()
        fork_server.serve(theirs, parent)
    theirs.close()
    return _ForkServer(ours, pid, lambda: os.waitpid(pid, 0), inherits=True)


def _fresh_server() -> _ForkServer:
    ours, theirs = multiprocessing.Pipe()
    with theirs:
        process = _new_interpreter(theirs)
    return _ForkServer(ours, process.pid, process.wait, inherits=False)


def _is_single_threaded() -> bool:
    deadline = time.monotonic() + _THREAD_EXIT_SECONDS
    while psutil.Process().num_threads() > 1:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _new_interpreter(connection: Any, *arguments: str) -> "subprocess.Popen[bytes]":
    """It gets a process group of its own, which leaves Ctrl-C to this process."""
    handle = connection.fileno()
    options: dict[str, Any] = {"pass_fds": [handle], "process_group": 0}
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        options = {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]}),
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP,
        }
    path = json.dumps(worker.import_path())
    command = [sys.executable, "-P", "-c", _BOOTSTRAP, path, str(handle), str(os.getpid())]
    return subprocess.Popen([*command, *arguments], stdin=subprocess.DEVNULL, **options)


def _interpreter_main(handle: str, parent: str, folder: str | None = None) -> None:
    """Serve as a worker if there is a folder, and otherwise as a fork server."""
    if sys.platform == "win32":
        connection = connections.PipeConnection(int(handle))
    else:
        os.set_inheritable(int(handle), False)
        connection = connections.Connection(int(handle))
    if folder is None:
        fork_server.serve(connection, int(parent))

    def clear_up() -> None:
        kill_family(os.getpid())
        os.chdir(Path(folder).parent)
        remove_folder(Path(folder))
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)

    def watch() -> None:
        while is_running(int(parent)):
            time.sleep(_WATCH_SECONDS)
        clear_up()

    threading.Thread(target=watch, daemon=True).start()
    worker.serve(connection)
    clear_up()
