"""`max_work` is never passed, as the solver itself counts it, and what it buys is right."""

import pytest

import pymc_mismc as mi
from tests.emulation.tank import FLAWS, assert_right, clean
from tests.support import sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc_mismc.ToleranceWarning")
ROUGHLY = {"largest_error": 0.15, "largest_log_z_error": 0.15}


@pytest.mark.parametrize("budget", [100, 200, 400])
def test_a_small_budget_gives_honest_errors(budget):
    model, counter, truth = clean()
    idata = sample(model, max_work=budget)
    assert counter.work <= budget
    assert_right(idata, truth, **ROUGHLY)


@pytest.mark.parametrize("name", ["digits", "log_likelihood"])
def test_a_flawed_solver_is_right_within_its_budget(name):
    model, counter, truth = FLAWS[name]()
    idata = sample(model, max_work=3000)
    assert counter.work <= 3000
    assert_right(idata, truth)


def test_a_budget_too_small_for_any_answer_is_refused_unspent():
    model, counter, _ = clean()
    with pytest.raises(mi.LimitError):
        sample(model, max_work=10)
    assert counter.solves == 0


def test_the_path_from_the_prior_keeps_its_budget_or_stops():
    model, counter, truth = clean()
    try:
        idata = sample(model, path="prior", max_work=20_000)
    except mi.LimitError:
        pass
    else:
        assert_right(idata, truth, **ROUGHLY)
    assert counter.work <= 20_000
