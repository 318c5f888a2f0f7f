"""Workers must give what serial calls give, whatever the solver does."""

import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import pymc_mismc as mi
from pymc_mismc._execution import dispatcher, resources
from tests.support import assert_same_numbers, sample, solved_by

# Only the first calls of each process go through the file, which keeps the tests short.
CALLS_BY_FILE = 60


@pytest.fixture(autouse=True)
def eager(monkeypatch, tmp_path):
    """Start two workers unasked at the first solve, in a folder that the solver may litter."""
    monkeypatch.setattr(
        resources, "_PATIENCE_SECONDS", dict.fromkeys(resources._PATIENCE_SECONDS, 0)
    )
    monkeypatch.setattr(resources, "available_cores", lambda: 2)
    monkeypatch.setattr(dispatcher, "_WORTH_SENDING", 0.0)
    monkeypatch.chdir(tmp_path)


def through_a_file(seconds=0.002, **options):
    calls = Counter()

    def solve(index, x):
        calls[os.getpid()] += 1
        if calls[os.getpid()] < CALLS_BY_FILE:
            np.save("input.npy", x)
            time.sleep(seconds)
            x = np.load("input.npy")
        return x + 4.0**-index

    return solved_by(solve, emulate=False, **options)


def in_memory(**options):
    return solved_by(lambda index, x: x + 4.0**-index, emulate=False, **options)


@pytest.mark.parametrize(("seconds", "vectorized"), [(0.002, False), (0, False), (0, True)])
def test_a_solver_that_shares_a_file_stays_on_one_core(seconds, vectorized):
    with pytest.warns(mi.ParallelWarning, match="Running on one core.*`workdir` would help"):
        idata = sample(through_a_file(seconds, vectorized=vectorized), particles=1000, cores=None)
    assert_same_numbers(idata, sample(in_memory(vectorized=vectorized), particles=1000))


def test_with_a_workdir_it_gets_its_workers():
    idata = sample(through_a_file(workdir=True), particles=500, cores=None)
    assert_same_numbers(idata, sample(in_memory(), particles=500))
    assert not os.listdir()


def test_a_collision_in_workers_that_were_asked_for_is_an_error():
    with pytest.raises(mi.WorkerError, match=r"same file, .*input\.npy.*`workdir` would help"):
        sample(through_a_file(0.2), particles=500, cores=2)


def test_the_check_adds_few_solves_and_allows_a_shared_log():
    def logged(index, x):
        with open("calls.log", "a") as log:
            log.write(f"{os.getpid()}\n")
        return x + 4.0**-index

    callers = []
    for cores in (1, None):
        sample(solved_by(logged, emulate=False), particles=500, cores=cores)
        callers.append(Path("calls.log").read_text().split())
        os.remove("calls.log")
    assert len(set(callers[1])) == 3 and 2 <= len(callers[1]) - len(callers[0]) <= 12


def test_what_a_script_set_in_a_module_is_never_lost_in_silence(monkeypatch):
    monkeypatch.setattr(np, "offset_of_this_test", 0.5, raising=False)
    model = solved_by(lambda i, x: x + 4.0**-i + getattr(np, "offset_of_this_test", 0))
    options = {"particles": 500, "mp_ctx": "forkserver"}
    with pytest.raises(mi.WorkerError, match="import its modules afresh"):
        sample(model, cores=2, **options)
    with pytest.warns(mi.ParallelWarning, match="Running on one core"):
        assert_same_numbers(sample(model, cores=None, **options), sample(model, particles=500))


@pytest.mark.slow
def test_workers_are_safe_after_numba_and_jax_in_a_script_without_a_guard():
    command = [sys.executable, Path(__file__).with_name("threaded_run.py")]
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert done.stdout.split() == ["True"] * 3, done.stderr
