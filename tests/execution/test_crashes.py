"""Real processes, really killed."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

SCRIPT = Path(__file__).with_name("crashing_run.py")


def run(folder, cores, method, *crash):
    command = [sys.executable, SCRIPT, *map(str, (folder, cores, method, *crash))]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=150)
            deadline = time.monotonic() + 10
            while survivors(process.pid) and time.monotonic() < deadline:
                time.sleep(0.1)
            assert not survivors(process.pid)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, output, errors


def survivors(session):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def calls(folder):
    return (folder / "calls.log").stat().st_size


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    code, output, errors = run(folder, 2, "spawn")
    assert code == 0, errors
    return output, calls(folder)


@pytest.mark.slow
def test_a_run_killed_at_several_points_resumes_to_the_same_numbers(uninterrupted, tmp_path):
    output, total = uninterrupted
    for call, cores in [(total // 5, 1), (total // 2, 2), (total - 100, 2)]:
        assert run(tmp_path, cores, "fork", call, int(signal.SIGKILL))[0] == -signal.SIGKILL
    assert run(tmp_path, 1, "fork")[1] == output
    # Each kill may lose the pieces in flight, of about a tenth of a second each.
    assert calls(tmp_path) < total + 3 * 200


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_a_long_solve_and_says_what_is_saved(uninterrupted, cores, tmp_path):
    code, _, errors = run(tmp_path, cores, "fork", uninterrupted[1] - 300, int(signal.SIGINT))
    assert code != 0 and "KeyboardInterrupt" in errors
    assert f"Interrupted. Saved in {tmp_path / 'run'}: the plan" in errors
