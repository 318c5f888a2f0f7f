import pytest

from pymc_mismc._planning.schedule import Schedule


@pytest.mark.parametrize(
    ("misses", "run_work", "stalled"),
    [
        pytest.param((0.9, 0.6, 0.4), 1000, False, id="falling"),
        pytest.param((0.9, 0.8, 0.9), 1000, True, id="flat, and the run is cheaper than the loop"),
        pytest.param((0.9, 0.8, 0.9), 30_000, False, id="flat, but the run would be dear"),
        pytest.param((3.0, 2.8, 3.0), 30_000, True, id="flat, and too poor to be the base"),
    ],
)
def test_when_training_is_given_up(misses, run_work, stalled):
    history = list(zip((200, 450, 570), misses, strict=True))
    schedule = Schedule(1.0, history=history, work=1700, run_work=run_work)
    assert schedule.has_stalled() is stalled


def test_a_start_that_was_raised_late_is_given_up_sooner():
    def stalled(before_raising):
        schedule = Schedule(1.0, history=before_raising, work=1700, run_work=30_000)
        schedule.restart()
        schedule.history += [(400, 0.9), (450, 0.8), (570, 0.9)]
        return schedule.has_stalled()

    assert stalled([(300, 2.0)])
    assert not stalled([])


def test_a_test_that_meets_something_new_gets_another_batch():
    schedule = Schedule(1.0, work=1000, batch_work=50)
    cheap = []
    for run_work in (900, 10, 200, 200):
        schedule.foresee(run_work)
        cheap.append(schedule.is_cheap())
    assert cheap == [False, True, False, True]
