import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
import tracemalloc
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import threadpoolctl
from distributed import Client, LocalCluster

import pymc_mismc as mi
from pymc_mismc._execution import dispatcher, progress
from pymc_mismc._execution.resources import Resources
from tests.support import Conjugate, Series, assert_same_numbers, sample, solved_by

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork")


def closure_model(vectorized=False, on_call=lambda: None):
    def solve(index, x):
        on_call()
        return x + 4.0**-index

    return solved_by(solve, vectorized=vectorized, emulate=False)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def impatient(monkeypatch):
    """Make every run look long enough for workers to pay."""
    monkeypatch.setattr(Resources, "patience", lambda self: 0.0 if self.cores is None else np.inf)
    monkeypatch.setattr(dispatcher, "_WORTH_SENDING", 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (closure_model, {"tolerance": 5e-3}),
        (lambda: closure_model(vectorized=True), {"particles": 4000, "path": "prior"}),
        (
            lambda: Series(noise=0.05).model(7),
            {"particles": 2000, "temperatures": [0.5, 1], "path": "fitted"},
        ),
    ],
)
def test_a_seed_gives_the_same_numbers_everywhere(make, arguments, client, impatient):
    model, state = make(), np.random.get_state()[1].copy()  # noqa: NPY002
    alone = sample(model, **arguments)
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2) as processes:
        executors = [{"executor": executor} for executor in (threads, processes, client)]
        for where in [{"cores": 2}, {"cores": None}, *executors]:
            assert_same_numbers(alone, sample(model, **{"cores": None, **where}, **arguments))
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert not alone["estimates"].equals(sample(model, **arguments, random_seed=2)["estimates"])


def test_a_scripts_cached_function_reaches_workers_that_cannot_fork():
    script = {"__name__": "__main__"}
    exec(
        "import functools\n"
        "@functools.cache\n"
        "def error(index): return error(index - 1) / 4 if index else 1.0\n"
        "def solve(index, x): return x + error(index)",
        script,
    )
    Conjugate().check(sample(solved_by(script["solve"]), cores=2, mp_ctx="forkserver"))


@pytest.mark.slow
def test_a_vectorised_closure_under_spawn():
    model = closure_model(vectorized=True)
    assert_same_numbers(
        sample(model, particles=3000), sample(model, particles=3000, cores=2, mp_ctx="spawn")
    )


def test_workers_start_unasked_get_the_model_once_and_limit_blas(tmp_path, impatient):
    class Witness:
        def __init__(self):
            self.seen = False

        def __call__(self):
            if not self.seen:
                self.seen = os.getpid() != parent
                threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
                with (tmp_path / "log").open("a") as log:
                    log.write(f"{os.getpid()} {threads}\n")

    parent, before = os.getpid(), set(multiprocessing.active_children())
    sample(closure_model(on_call=Witness()), particles=20_000, cores=None)
    lines = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    workers = [pid for pid, _ in lines if int(pid) != parent]
    assert {threads for _, threads in lines} == {"1"}
    assert workers and len(workers) == len(set(workers))
    assert set(multiprocessing.active_children()) <= before


def test_an_unpicklable_solver_stays_on_one_core_unless_more_were_asked_for(impatient):
    model = closure_model(on_call=threading.Lock().locked)
    with pytest.warns(mi.ParallelWarning, match="cannot be pickled.*lock"):
        Conjugate().check(sample(model, particles=2000, cores=None))
    with pytest.raises(mi.WorkerError, match="cores=1"):
        sample(model, particles=2000, cores=2)


def dying(marker, always=False):
    parent, calls = os.getpid(), []

    def on_call():
        calls.append(1)
        if (
            os.getpid() != parent
            and len(calls) > 300 * (not always)
            and (always or not marker.exists())
        ):
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return closure_model(on_call=on_call)


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_killed_worker_changes_nothing(on_dask, client, tmp_path):
    where = {"executor": client, "cores": None} if on_dask else {"cores": 2}
    survived = sample(dying(tmp_path / "died"), particles=2000, **where)
    assert (tmp_path / "died").exists()
    assert_same_numbers(survived, sample(closure_model(), particles=2000))


def test_a_solver_that_always_crashes_is_an_error(tmp_path):
    with pytest.raises(mi.WorkerError, match="died 4 times"):
        sample(dying(tmp_path / "died", always=True), particles=500, cores=2)
    with ProcessPoolExecutor(2) as pool, pytest.raises(mi.WorkerError, match="new executor"):
        sample(dying(tmp_path / "died", always=True), particles=500, executor=pool)


def test_an_exception_in_a_worker_keeps_its_type_point_and_traceback():
    def fragile(index, x):
        return {0: x + 1, 1: x + 0.25, 2: x + 0.0625}[index]

    with pytest.raises(KeyError, match="fragile at index") as caught:
        sample(solved_by(fragile), particles=2000, cores=2)
    assert "in fragile" in str(caught.value.__cause__)


@pytest.mark.slow
def test_many_calls_leak_nothing():
    model, process = closure_model(), psutil.Process()
    plan = sample(model, particles=200, dry_run=True)

    def loop(calls, **where):
        for seed in range(calls):
            sample(model, plan=plan, random_seed=seed, draws=2, **where)
        gc.collect()

    loop(2, cores=2)
    before = len(multiprocessing.active_children()), process.num_fds(), threading.active_count()
    loop(10, cores=2)
    after = len(multiprocessing.active_children()), process.num_fds(), threading.active_count()
    assert np.less_equal(after, np.add(before, [0, 3, 2])).all()
    loop(100)
    tracemalloc.start()
    loop(20)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2**20


def test_the_cache_does_not_keep_a_model_alive():
    model = closure_model()
    sample(model, particles=200)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_a_log_gets_plain_lines_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.0)
    sample(closure_model(), particles=3000, progressbar=True)
    text = capsys.readouterr().err
    assert (
        text.startswith("Pilot") and " left (" in text and text.splitlines()[-1].startswith("Done")
    )
    assert "\x1b" not in text and "\r" not in text
    sample(closure_model(), particles=300)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    sample(closure_model(), particles=300, progressbar=True)
    assert all(part in terminal.getvalue() for part in ("━", "Pilot", "Done"))


@pytest.mark.slow
def test_a_notebook_gets_a_bar():
    from jupyter_client.manager import start_new_kernel

    code = """
import pymc as pm, pymc_mismc as mi
solve = mi.resolution_op(lambda index, x: x + 4.0**-index, signature="()->()")
with pm.Model():
    pm.Normal("y", solve(mi.Resolution("alpha", 0), pm.Normal("x")), 0.5, observed=1.0)
    idata = mi.sample_rmismc(particles=500, cores=2, random_seed=1)
"""
    manager, kernel = start_new_kernel()
    messages = []
    try:
        reply = kernel.execute_interactive(code, timeout=150, output_hook=messages.append)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    bars = [
        m["content"]["data"]["text/html"]
        for m in messages
        if m["msg_type"] == "update_display_data"
    ]
    assert reply["content"]["status"] == "ok"
    assert "Pilot" in bars[0] and bars[-1].startswith("<progress value='1.000'>")
