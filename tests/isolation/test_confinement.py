"""Solvers that write files, crash and hang, in real processes."""

import ctypes
import faulthandler
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytensor
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._isolation.children import Children
from pymc_mismc._isolation.cleanup import is_running
from pymc_mismc._isolation.hosted import end_visit
from pymc_mismc._isolation.parcels import Parcel
from pymc_mismc._model.solvers.ops import solver_box
from tests.support import assert_agrees, assert_same_numbers, sample, solved_by


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Where the private folders go."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    end_visit(None)


def faults():
    """They are closures, so that no worker has to import this module and all that it imports."""

    def segfault():
        faulthandler.disable()
        ctypes.string_at(0)

    def hang():
        ctypes.PyDLL(None).pause()  # compiled code that holds the interpreter's lock

    return {
        r"sys.exit\(0\)": lambda: sys.exit(0),
        "exit code 0": lambda: os._exit(0),
        "SIGSEGV": segfault,
        "timed out after 0.5 s": hang,
    }


def faulty(fault, edge=-1.5):
    def solve(index, x):
        return fault() if np.any(x < edge) else x + 4.0**-index

    return solve


def solve_rows(op, points, method=None):
    box = solver_box(op.make_node(0, pt.dscalar()), (False, True))
    children = Children(method)
    try:
        return children.solve(Parcel(box), [np.array(0), np.array(points, float)], len(points))
    finally:
        children.close()


@pytest.mark.parametrize("message", faults())
def test_a_crash_is_an_error_with_the_index_and_the_point(message):
    with pytest.raises(mi.WorkerError, match=message + r" at index 0.*with \(0, -\d\.\d+\)"):
        sample(solved_by(faulty(faults()[message]), timeout=0.5))


@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_name_the_point_of_a_crash_without_being_asked(vectorized):
    parent, segfault = os.getpid(), faults()["SIGSEGV"]

    def solve(index, x):
        return segfault() if np.any(x > 1.5) and os.getpid() != parent else x + 4.0**-index

    with pytest.raises(mi.WorkerError, match=r"SIGSEGV at index \d+ with the arguments [1-9]"):
        sample(solved_by(solve, vectorized=vectorized), particles=2000, cores=2)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("message", faults())
def test_one_crash_costs_one_point(message, vectorized, tmp_path):
    solve = faulty(faults()[message])

    def logged(index, x):
        with (tmp_path / "calls").open("a") as log:
            log.write(".")
        return solve(index, x)

    options = {"timeout": 0.5, "on_crash": "failure", "vectorized": vectorized}
    rows = solve_rows(mi.resolution_op(logged, signature="()->()", **options), [0, -2, 1])
    assert rows.failed.tolist() == [False, True, False] and rows.outputs[0].tolist() == [1, 2]
    assert vectorized or (tmp_path / "calls").read_text() == "..."


def test_a_kill_from_outside_is_not_the_points_fault(tmp_path):
    def solve(index, x):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    rows = solve_rows(mi.resolution_op(solve, signature="()->()", on_crash="failure"), [3])
    assert (tmp_path / "killed").exists() and rows.outputs[0].tolist() == [3]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "spawn"])
def test_a_time_out_ends_the_programs_that_the_solver_started(method, tmp_path, scratch):
    def solve(index, x):
        own_session = subprocess.Popen(["sleep", "600"], start_new_session=True).pid
        orphan = subprocess.check_output("sleep 600 > /dev/null & echo $!", shell=True, text=True)
        (tmp_path / "pids").write_text(f"{os.getpid()} {own_session} {orphan}")
        time.sleep(600)

    op = mi.resolution_op(solve, signature="()->()", workdir=True, timeout=1, on_crash="failure")
    assert solve_rows(op, [0], method).failed.all()
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert len(pids) == 3 and not any(map(is_running, pids)) and not any(scratch.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_files_and_crashes_give_the_same_exact_numbers_everywhere(tmp_path, scratch):
    (template := tmp_path / "template").mkdir()
    (template / "order.txt").write_text("2")
    segfault = faults()["SIGSEGV"]

    def solve(index, x):
        with (tmp_path / "workers").open("a") as log:
            log.write(f"{os.getpid()} {os.getcwd()}\n")
        Path("input.txt").write_text(repr(float(x)))
        if x > 1.0:
            segfault() if x < 1.005 else sys.exit(1)
        order = int(Path("order.txt").read_text())
        return float(Path("input.txt").read_text()) + 2.0 ** (-order * index)

    model = solved_by(solve, workdir=template, timeout=60, on_crash="failure", emulate=False)
    plan = sample(model, particles=600, dry_run=True)
    alone = sample(model, plan=plan)
    exact = stats.truncnorm.mean(-np.inf, 0.2 / 0.2**0.5, 0.8, 0.2**0.5)
    assert_agrees(alone, "x", exact, coarse=0.8)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, get_context("spawn")) as processes,
        LocalCluster(host="127.0.0.1", local_directory=tmp_path, **options) as cluster,
        Client(cluster) as client,
    ):
        for executor in (None, threads, processes, client):
            assert_same_numbers(alone, sample(model, plan=plan, cores=2, executor=executor))
            for line in set((tmp_path / "workers").read_text().splitlines()):
                pid, folder = line.split(" ", 1)
                assert not is_running(int(pid)) and not Path(folder).parent.exists()
    assert [file.name for file in template.iterdir()] == ["order.txt"]


@pytest.mark.parametrize("cores", [1, 2])
def test_only_the_folder_that_the_error_names_is_kept(cores, scratch):
    def solve(index, x):
        assert set(os.listdir()) <= {"input.txt"}
        Path("input.txt").write_text(repr(float(x)))
        return {}["mesh"] if x > 1 else x

    with pytest.raises(KeyError) as caught:
        sample(solved_by(solve, workdir=True), cores=cores)
    notes = "\n".join(caught.value.__notes__)
    folder = Path(re.search("is kept: (.*)", notes)[1])
    assert f"(0, {(folder / 'input.txt').read_text()})" in notes
    assert list(scratch.iterdir()) == [folder.parent]


def test_derivatives_are_confined_too_outside_the_samplers():
    parent, here, factor = os.getpid(), os.getcwd(), [2.0]

    def jacobian(index, x):
        assert os.getpid() != parent and os.getcwd() != here
        return time.sleep(600) if x > 5 else factor[0]

    options = {"jacobian": jacobian, "workdir": True, "timeout": 0.5}
    solve, x = mi.resolution_op(lambda i, x: 2 * x, signature="()->()", **options), pt.dscalar()
    gradient = pytensor.function([x], pt.grad(solve(0, x), x), mode="FAST_COMPILE")
    assert gradient(1.0) == 2
    with pytest.raises(mi.WorkerError, match="the vjp of <lambda> timed out"):
        gradient(6.0)
    factor[0] = 3.0
    assert gradient(1.0) == 3


def test_there_may_be_more_workers_than_windows_can_wait_for(tmp_path):
    def solve(index, x):
        (tmp_path / f"{os.getpid()}.pid").touch()
        deadline = time.monotonic() + 60
        while len(list(tmp_path.glob("*.pid"))) < 64 and time.monotonic() < deadline:
            time.sleep(0.2)
        return x

    op = mi.resolution_op(solve, signature="()->()")
    parcel, children = Parcel(solver_box(op.make_node(0, pt.dscalar()), (False, True))), Children()
    with ThreadPoolExecutor(64) as pool:
        list(pool.map(lambda x: children.solve(parcel, [np.array(0), np.ones(1)], 1), range(64)))
    children.close()
    pids = [int(file.stem) for file in tmp_path.glob("*.pid")]
    assert len(pids) == 64 and not any(map(psutil.pid_exists, pids))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workdir": "no such folder"}, "not a folder"),
        ({"workdir": 1}, "True, a folder"),
        ({"timeout": 0}, "positive"),
        ({"timeout": np.nan}, "positive"),
        ({"on_crash": "ignore"}, "'raise' or 'failure'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mi.resolution_op(abs, signature="()->()", **options)
