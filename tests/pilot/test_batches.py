"""The pilot asks for whole batches of what it knows least, whatever the number of workers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from pymc_mismc._pilot import learning
from tests.emulation import tank
from tests.support import assert_same_numbers, sample


def batches_of(monkeypatch, **arguments):
    (model, counter), sizes, solve = tank.build(), [], learning.run_trial

    def counting(*asked):
        before, solved = counter.solves, solve(*asked)
        sizes.extend(filter(None, [counter.solves - before]))
        return solved

    with monkeypatch.context() as patched:
        patched.setattr(learning, "run_trial", counting)
        tank.assert_right(sample(model, **arguments), tank.exact())
    return sizes


@pytest.mark.slow
def test_batches_fill_the_workers_and_can_be_made_larger(monkeypatch):
    usual, large = batches_of(monkeypatch), batches_of(monkeypatch, batch_size=256)
    assert all(-size % 32 <= 4 for size in usual)
    assert len(large) <= len(usual) and sum(large) > 0.8 * 256 * len(large)


def test_an_emulated_run_has_the_same_numbers_on_any_workers():
    with ThreadPoolExecutor(32) as threads:
        assert_same_numbers(
            sample(tank.build()[0], executor=threads, cores=None), sample(tank.build()[0])
        )


@pytest.mark.parametrize("size", [0, 2.5, "32"])
def test_a_bad_batch_size_is_named(size):
    with pytest.raises(ValueError, match="`batch_size` must be a positive whole number"):
        sample(tank.build()[0], batch_size=size)
