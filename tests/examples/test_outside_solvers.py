"""The examples that run a compiled program and JAX."""

import importlib.util
import json
import runpy
import shutil
import subprocess
import sys

import executable
import numpy as np
import pytest

from tests.docs.readme_model import run_page
from tests.support import ROOT, assert_agrees

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
needs_jax = pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is not installed")


def printed_by(code):
    """JAX gets a process of its own, since its threads would stay for the other tests."""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT / "examples", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
@needs_cc
def test_a_faulty_program_killed_twice_gives_the_exact_answer(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    # The benchmarks' common module would silence logging and warnings for all later tests.
    monkeypatch.setitem(sys.modules, "common", type(sys)("common"))
    sys.modules["common"].show = print
    faults = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "faults.py"))
    attempts, found = faults["ordeal"](tmp_path, 1000)
    assert not any(row["processes left"] or row["folders left"] for row in attempts)
    exact, healthy = executable.exact(faults["FAULTY"]), executable.exact()
    for name, (mean, error) in found.items():
        assert abs(mean - exact[name]) < 4 * error < abs(healthy[name] - exact[name]) / 2


@needs_cc
def test_the_manuals_page_on_external_programs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    executable.compile_program(tmp_path)
    idata, exact = run_page("docs/executables.md", __name__="page")["idata"], executable.exact()
    assert_agrees(idata, "log_k", exact["log_k"], largest_error=2e-3)
    assert_agrees(idata, "log_z", exact["log_z"], largest_error=0.05)
    assert f"{exact['log_k']:.4f}" in (ROOT / "docs" / "executables.md").read_text(encoding="utf-8")


@pytest.mark.slow
@needs_jax
def test_the_jax_example_on_two_cores():
    (mean, error), exact = printed_by("""
import warnings, jax_solver, pymc_mismc as mi
warnings.simplefilter("error", mi.MISMCWarning)
warnings.simplefilter("ignore", mi.CostRateWarning)
idata = mi.sample_rmismc(jax_solver.build_model(), cores=2, random_seed=1)
print([idata["estimates"]["parameters"].values[:2].tolist(), jax_solver.exact().tolist()])
""")
    assert np.all(np.abs(np.subtract(mean, exact)) < 4 * np.array(error)) and max(error) < 2e-3


@pytest.mark.slow
@needs_jax
def test_compiling_is_not_counted_as_solving():
    """The compiler is made slow, so that no machine is too busy to tell the two apart."""
    wall, solving = printed_by("""
import time, jax, numpy as np, pytensor.tensor as pt, pymc_mismc as mi
from pymc_mismc._model.solvers.ops import solver_box

@jax.jit
def traced_slowly(x):
    time.sleep(1)
    return 2 * x

solve = jax.jit(jax.vmap(lambda x: traced_slowly(x) + 1))
op = mi.resolution_op(lambda index, x: solve(x), signature="()->()", vectorized=True)
box = solver_box(op.make_node(0, pt.dscalar()), (False, True))
jax.numpy.ones(1)
began = time.perf_counter()
seconds = box([np.array(0), np.ones(7)], 7).seconds
print([time.perf_counter() - began, seconds])
""")
    assert 0 < solving < wall - 0.99
