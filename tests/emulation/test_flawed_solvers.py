"""A solver with an everyday flaw gets the right answer, quietly and at nearly the clean cost."""

import warnings

import numpy as np
import pytest

import pymc_mismc as mi
from tests.emulation.problems import Counted, is_emulated
from tests.emulation.tank import (
    FLAWS,
    NOISE,
    assert_right,
    build,
    clean,
    exact,
    hashed,
    level,
    staircase,
)
from tests.support import Conjugate, estimate, sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def clean_run():
    model, counter, truth = clean()
    return sample(model), counter, truth


def test_the_clean_tank(clean_run):
    idata, _, truth = clean_run
    assert_right(idata, truth)


def checked_run(name, seed):
    """The solver's counter after a run that is right, and warns of scattered failures alone."""
    model, counter, truth = FLAWS[name]()
    with warnings.catch_warnings(record=True) as caught:
        if name in ("edge", "scattered"):
            warnings.simplefilter("always", mi.SolverFailureWarning)
        idata = sample(model, random_seed=seed)
    assert_right(idata, truth)

    failures = [str(w.message) for w in caught if w.category is mi.SolverFailureWarning]
    assert any("scattered" in message for message in failures) == (name == "scattered"), failures
    return counter, estimate(idata, "x")[1].max()


@pytest.mark.slow
@pytest.mark.parametrize("name", FLAWS)
def test_a_flawed_solver(name, clean_run):
    # Few particles measure the mass at a failure boundary, so one run's cost varies by a quarter.
    seeds = range(1, 6) if name in ("edge", "placeholder") else [1]
    counters, errors = zip(*(checked_run(name, seed) for seed in seeds), strict=True)

    if name == "staircase":
        plain_model, plain, _ = staircase(emulate=False)
        # Without an emulator the run settles for a larger error, so work counts by its precision.
        plain_error = estimate(sample(plain_model), "x")[1].max()
        assert counters[0].work * errors[0] ** 2 <= 1.3 * plain.work * plain_error**2
    else:
        solves = np.mean([counter.solves for counter in counters])
        assert solves <= (4 if name == "scattered" else 3) * clean_run[1].solves


@pytest.mark.slow
def test_jitter_of_a_fiftieth_of_the_noise_draws_no_solves_up_the_levels():
    def solve(index, x):
        return level(index, x) + 0.02 * NOISE * hashed(index, x).normal(size=12)

    model, counter = build(solve)
    for seed in range(3):
        assert_right(sample(model, random_seed=seed), exact())
    assert counter.work / 3 < 16_000 and max(counter.calls) <= 6


def test_a_rate_that_wanders_among_slight_steps_keeps_the_emulator():
    """As where sensors lie between a grid's nodes: the steps fall by 16 and by about 2 in turn."""

    def solve(index, x):
        steps = 0.3 * np.cumprod(np.tile([0.466, 1 / 16], 40))
        return x + steps[index:].sum()

    problem, counter = Conjugate(), Counted(solve)
    model = problem.model(mi.resolution_op(counter, signature="()->()"), cost_rate=3)
    idata = sample(model)
    problem.check(idata)
    assert is_emulated(idata) and counter.solves < 1000
