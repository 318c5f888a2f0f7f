"""A process that does nothing but fork workers, and clear up after them.

It never runs a solver, so it has no threads and may fork at any time: a crashed worker is
replaced in milliseconds. It outlives its parent by a moment, even after ``kill -9``, to end
the workers and remove their folders.
"""

import os
import signal
import sys
import traceback
from contextlib import suppress
from multiprocessing import connection as connections
from multiprocessing import reduction
from pathlib import Path
from typing import Any, NoReturn

from pymc_mismc._isolation import worker
from pymc_mismc._isolation.cleanup import kill_family, remove_folder

# The parent's end of the pipe may live on in a fork of it, so its life is watched too.
_WATCH_SECONDS = 0.2
# A terminal or a job queue sends these to everyone, and the fork server has to be the last to go.
_IGNORED = ("SIGINT", "SIGTERM", "SIGHUP")


def serve(connection: Any, parent: int) -> NoReturn:
    workers: set[int] = set()
    folders: set[Path] = set()
    try:
        _detach()
        while os.getppid() == parent:
            if not connection.poll(_WATCH_SECONDS):
                continue
            order, subject = connection.recv()
            if order == "start":
                pid = _fork_worker(connection, reduction.recv_handle(connection))
                workers.add(pid)
                folders.add(subject)
                connection.send(pid)
            elif order == "reap":
                workers.remove(subject)
                connection.send(os.waitstatus_to_exitcode(os.waitpid(subject, 0)[1]))
            elif order == "release":
                folders.discard(subject)
                connection.send(0)
            else:
                break
    except (EOFError, ConnectionError):
        pass
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            for pid in workers:
                kill_family(pid)
                os.waitpid(pid, 0)
            for folder in folders:
                remove_folder(folder)
        finally:
            os._exit(0)


def _detach() -> None:
    os.setpgid(0, 0)
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for name in _IGNORED:
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    # A program that asks a question then gets no answer, and does not wait for one.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def _fork_worker(connection: Any, handle: int) -> int:
    if pid := os.fork():
        os.close(handle)
        with suppress(OSError):
            os.setpgid(pid, pid)
        return pid
    try:
        os.setpgid(0, 0)
        connection.close()
        os.set_inheritable(handle, False)
        for name in _IGNORED:
            signal.signal(getattr(signal, name), signal.SIG_DFL)
        worker.serve(connections.Connection(handle))
    except BaseException:
        traceback.print_exc(file=sys.__stderr__)
    finally:
        os._exit(1)
