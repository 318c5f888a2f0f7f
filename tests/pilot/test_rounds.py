"""A round on a better emulator takes the place of those before it."""

import runpy

import numpy as np
import pytest

import pymc_mismc as mi
from tests.emulation.problems import Counted, build, exact, op
from tests.support import ROOT, assert_agrees, assert_same_numbers, sample


@pytest.mark.slow
def test_the_errors_cover_after_rounds_on_poor_emulators(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    monkeypatch.setattr("logging.disable", lambda level: None)
    scores = runpy.run_path(ROOT / "examples" / "benchmarks" / "rounds.py")["scores"]
    found = np.array([scores(seed, hurried=True) for seed in range(20)])
    # A quantile's error rests on about ten batches, so its score has Student's tails.
    assert np.abs(found[:, [0, 1, -1]]).max() < 4 and np.abs(found).max() < 4.5
    assert 0.7 < np.sqrt(np.mean(found**2)) < 1.3


def test_a_tighter_tolerance_learns_from_the_rounds_so_far(tmp_path):
    model, arguments = build(op(counter := Counted())), {"checkpoint": tmp_path}
    first = sample(model, tolerance=0.01, **arguments)
    second = sample(model, tolerance=5e-5, **arguments)
    assert second.attrs["pilot_solver_calls"] > first.attrs["pilot_solver_calls"]
    assert_agrees(second, "x", exact()["x"], largest_error=5e-5)
    indices = second["increments"]["index"].values[:, 0]
    assert len(set(indices)) == len(indices) and counter.solves < 20_000
    assert_same_numbers(second, sample(model, tolerance=5e-5, **arguments))
    assert_agrees(mi.peek(model, tmp_path), "x", exact()["x"], largest_error=5e-5)
