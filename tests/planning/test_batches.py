"""The pilot asks for whole batches of what it knows least, whatever the number of workers."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_mismc._emulation.basis import Basis
from pymc_mismc._planning.batches import _Ignorance
from pymc_mismc._planning.knowledge import Knowledge
from tests.emulation import tank
from tests.support import assert_same_numbers, sample


def batches_of(monkeypatch, **arguments):
    (model, counter), sizes, solve = tank.build(), [], Knowledge.solve

    def counting(known, *asked):
        before, solved = counter.solves, solve(known, *asked)
        sizes.extend(filter(None, [counter.solves - before]))
        return solved

    with monkeypatch.context() as patched:
        patched.setattr(Knowledge, "solve", counting)
        tank.assert_right(sample(model, **arguments), tank.exact())
    return sizes


@pytest.mark.slow
def test_batches_fill_the_workers_and_larger_ones_are_fewer(monkeypatch):
    usual, large = batches_of(monkeypatch), batches_of(monkeypatch, batch_size=256)
    assert all(-size % 32 <= 4 for size in usual)
    assert len(large) < len(usual) and sum(large) > 0.8 * 256 * len(large)


def test_an_emulated_run_has_the_same_numbers_on_any_workers():
    with ThreadPoolExecutor(32) as threads:
        assert_same_numbers(
            sample(tank.build()[0], executor=threads, cores=None), sample(tank.build()[0])
        )


@pytest.mark.parametrize("size", [0, 2.5, "32"])
def test_a_bad_batch_size_is_named(size):
    with pytest.raises(ValueError, match="`batch_size` must be a positive whole number"):
        sample(tank.build()[0], batch_size=size)


def test_one_subject_beyond_the_solves_gets_its_particle_chosen():
    rng = np.random.default_rng(0)
    solved, candidates = rng.normal(size=(200, 2)), rng.normal(size=(30, 100, 2)).clip(-2, 2)
    candidates[17, 63] = 5.0
    basis = Basis(np.zeros(2), np.zeros(2), np.eye(2), 10.0, np.eye(2) / 3, solved / 3)
    site = SimpleNamespace(name="op", features=basis, boundary=None)
    table = {"op": {(0,): SimpleNamespace(inputs=dict(enumerate(solved)))}}
    ignorance = _Ignorance(SimpleNamespace(table=table, start=(0,)), site, candidates)
    assert ignorance.scores(at_edge=False).argmax() == 17
    ignorance.choose(17)
    assert ignorance.scores(at_edge=False).argmax() != 17
